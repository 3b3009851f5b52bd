"""Infinite ends. The mesh stops at a cut-off, which moves out until the solution has settled well before it.

Panels grow geometrically, so even 1e20 is a few dozen away. No map is involved, so the discretisation is the usual
one, and it holds exponential tails, algebraic tails and linear growth alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import collocation
from jaxrsc._discrete.features import CELLS, worst_near_features
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._problem.linearisation import linearise_constraints
from jaxrsc._problem.problem import Problem
from jaxrsc._solve import remesh
from jaxrsc._solve.estimate import sizes_to_judge_by
from jaxrsc._solve.sensitivities import Sensitivities, sensitivity_aim
from jaxrsc._solve.status import Count, Outcome
from jaxrsc._tracing.arrays import Array, pick, take
from jaxrsc._tracing.control import stage

GROWTH = 4  # The ratio of two cut-offs. A panel with this ratio still resolves a power law to rounding.
_MOST_EXTENSIONS = 48  # 4^48 is 1e29, which is enough for a tail as slow as x^(-1/3).
_INTEGRAL_EXTENSIONS = 32  # Extensions that serve only a later `u.integral()` stop at this many.
_SAMPLES = 17  # The solution is sampled at this many points between the last two cut-offs.
_STILL_GROWING = 0.01  # A growing component changes by this share of its size there. Even a logarithm does.
_TRUE_TAIL = 1e-6  # A remnant whose series decays this far is a real algebraic tail, not noise.
LOOK_AHEAD, _LOOK_AHEAD_POINTS = 256, 512  # The equation is sampled for sources out to this multiple of the cut-off.
_SEARCH_AHEAD = 2.0**32  # Its program is searched for narrow ones out to this multiple, in cells that double.
_LOOK_AHEAD_SLACK = 100  # A residual out there may be this many times `tol`; a settled solution leaves about `tol`.


class FarField(NamedTuple):
    """How the solution behaves towards the cut-offs. Each field has a first axis for the two ends."""

    unsettled: jax.Array
    sensitivity_unsettled: jax.Array
    slow_tail: jax.Array  # Whether a component decays too slowly for its integral to have settled.
    is_growing: jax.Array  # (2, jet_size): the components that have no limit, but whose slopes have one.
    error: jax.Array  # What the cut-off leaves out of the values that have settled.


@stage
def inspect(problem: Problem, outcome: Outcome, found: Sensitivities | None, tol: Array) -> FarField:
    no = jnp.zeros((), bool)
    finite_end = no, no, no, jnp.zeros(problem.layout.jet_size, bool), jnp.zeros_like(tol)
    ends = [
        _inspect_end(problem, outcome, found, tol, side) if problem.infinite[side] else finite_end for side in (0, 1)
    ]
    return FarField(*map(jnp.stack, zip(*ends, strict=True)))


def extend(mesh: Mesh, breakpoints: jax.Array, wanted: jax.Array) -> Mesh:
    """Move out the cut-off of each end that is `wanted`."""
    for side in (0, 1):
        anchor = breakpoints[-side]
        mesh = remesh.append(mesh, side, anchor + GROWTH * (mesh.edges[-side] - anchor), wanted[side])
    return mesh


def worth_extending(report: FarField, extensions: Count) -> jax.Array:
    needed = (report.unsettled | report.sensitivity_unsettled) & (extensions < _MOST_EXTENSIONS)
    return needed | (report.slow_tail & (extensions < _INTEGRAL_EXTENSIONS))


def _inspect_end(
    problem: Problem, outcome: Outcome, found: Sensitivities | None, tol: Array, side: int
) -> tuple[jax.Array, ...]:
    """Return one end's fields of `FarField`.

    An entry of the jet has settled if it varies by at most `tol` over the last three quarters of the way to the
    cut-off. An entry that a constraint reads at infinity must settle. Any other value may instead grow with a settled
    slope. The end is also unsettled if a constraint reads that stretch or beyond, or if a source lies ahead.
    """
    layout, (mesh, z, scales) = problem.layout, outcome.iterate
    anchor, size, is_value = problem.breakpoints[-side], scales.size, layout.degree == 0
    reach = mesh.edges[-side] - anchor
    x = anchor + reach * np.geomspace(1 / GROWTH, 1, _SAMPLES).astype(z.dtype)
    gains = linearise_constraints(problem, mesh, z).gains
    positions, weights = problem.sites(layout.parameters_in(z[0]))
    outward = jnp.sign(reach) * (positions - anchor)
    is_pinned = ((gains[:, : len(positions)] != 0) & (outward == jnp.inf)[None, :, None]).any(axis=(0, 1))

    def examine(column: jax.Array, size: jax.Array, tol: Array) -> tuple[jax.Array, ...]:
        jets = collocation.jets_at(layout, mesh, column, x)
        variation = abs(jets - jets[-1:]).max(axis=0)
        is_settled = variation <= tol * size
        has_slope = take(is_settled, layout.slope_of)
        is_growing = (
            is_value & has_slope & (variation > _STILL_GROWING * size) & (abs(jets[-1]) >= abs(jets).max(axis=0))
        )
        is_fine = is_settled | (~is_pinned & (is_growing | ~is_value | layout.is_parameter))
        last_half = abs(jets[_SAMPLES // 2] - jets[-1]) / size
        return (
            ~is_fine.all(),
            is_growing,
            variation,
            abs(jets[-1]),
            jnp.where(is_settled & is_value, last_half, 0).max(),
        )

    unsettled, is_growing, variation, limit, error = examine(z, size, tol)
    unsettled |= (jnp.isfinite(outward) & (outward > abs(reach) / GROWTH)).any()
    unsettled |= _source_ahead(problem, mesh, z, sizes_to_judge_by(scales), anchor, reach) > _LOOK_AHEAD_SLACK * tol
    if weights:
        shares = abs(collocation.panel_integrals(layout, mesh, z, weights))
        is_outer = (mesh.edges[1:] + mesh.edges[:-1] - 2 * anchor) / (2 * reach) > 1 / GROWTH
        is_read = (gains[:, len(positions) :] != 0).any(axis=0)
        unsettled |= (is_read & (jnp.where(is_outer[:, None, None], shares, 0).sum(0) > tol * shares.sum(0))).any()

    lagging = jnp.zeros((), bool)
    if found is not None:
        lagging = jax.vmap(examine, (0, 0, None))(found.changes, found.sizes, sensitivity_aim(tol))[0].any()

    width = size / take(size, layout.slope_of)
    is_real = pick(outcome.tails, side * (mesh.count - 1)) < _TRUE_TAIL * variation
    is_slow = is_value & is_real & (limit < variation) & (variation * abs(reach) > tol * size * width)
    return unsettled, lagging, (is_slow & ~is_growing).any(), is_growing, error


def _source_ahead(
    problem: Problem, mesh: Mesh, z: jax.Array, size: jax.Array, anchor: jax.Array, reach: jax.Array
) -> jax.Array:
    """Return the largest relative residual past the cut-off, with the solution continued by `jets_beyond`."""
    layout = problem.layout

    def relative_residual(x: jax.Array, _: object = None) -> jax.Array:
        jets = remesh.jets_beyond(layout, mesh, z, size, x).T
        sizes = jnp.maximum(size[:, None], abs(jets))
        terms = layout.apply([abs(partial) for partial in problem.partials(x, jets)], sizes)
        residuals = abs(problem.values(x, jets))
        return jnp.where(jnp.isfinite(residuals) & (terms > 0), residuals / terms, 0).max()

    worst = relative_residual(anchor + reach * np.geomspace(1, LOOK_AHEAD, _LOOK_AHEAD_POINTS + 1)[1:].astype(z.dtype))
    if not problem.may_be_narrow(at_ends=False):
        return worst
    watched = problem.along(lambda x: remesh.jets_beyond(layout, mesh, z, size, x[None])[0])
    cells = jnp.sort(anchor + reach * np.geomspace(1, _SEARCH_AHEAD, CELLS + 1).astype(z.dtype))
    return jnp.maximum(worst, worst_near_features(watched, cells, CELLS, relative_residual))
