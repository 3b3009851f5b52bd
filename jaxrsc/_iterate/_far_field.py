"""Infinite ends. The mesh stops at a cut-off, which moves out until the solution has settled well before it.

Panels grow geometrically, so even 1e20 is a few dozen away. No map is involved, so the discretisation is the usual
one, and it holds exponential tails, algebraic tails and linear growth alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._arrays import pick, take
from jaxrsc._discrete import _collocation
from jaxrsc._discrete._operator import linearise
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _remesh
from jaxrsc._iterate._newton import Outcome
from jaxrsc._series._mesh import Mesh

GROWTH = 4  # from one cut-off to the next: a panel with this ratio still resolves a power law to rounding
MOST_EXTENSIONS = 48  # 4^48 is 1e29: enough for a tail as slow as x^(-1/3)
_INTEGRAL_EXTENSIONS = 32  # those that serve only a later `u.integral()`
_SAMPLES = 17
_STILL_GROWING = 0.01  # of its size, over the last stretch: true even of a logarithm
_TRUE_TAIL = 1e-6  # a remnant whose series decays this far is a real algebraic tail, not noise
_LOOK_AHEAD, _LOOK_AHEAD_POINTS = 256, 512  # how far past the cut-off the equation is checked for sources
_LOOK_AHEAD_SLACK = 100  # a settled solution leaves a residual of about `tol` out there


class FarField(NamedTuple):
    """Each has a first axis for the two ends."""

    unsettled: jax.Array
    sensitivity_unsettled: jax.Array
    slow_tail: jax.Array  # settled, though its integral has not
    grows: jax.Array  # (2, jet_size): the components that have no limit, but whose slopes have


def settled_everywhere(problem: Problem) -> FarField:
    no = jnp.zeros(2, bool)
    return FarField(no, no, no, jnp.zeros((2, problem.layout.jet_size), bool))


def inspect(problem: Problem, mesh: Mesh, outcome: Outcome, tol: jax.Array) -> FarField:
    report = settled_everywhere(problem)
    for side in np.flatnonzero(problem.infinite).tolist():
        found = _inspect_end(problem, mesh, outcome, tol, side)
        report = FarField(*(both.at[side].set(one) for both, one in zip(report, found, strict=True)))
    return report


def extend(problem: Problem, mesh: Mesh, wanted: jax.Array) -> Mesh:
    for side in np.flatnonzero(problem.infinite).tolist():
        anchor = problem.breakpoints[-side]
        mesh = _remesh.append(mesh, side, anchor + GROWTH * (mesh.edges[-side] - anchor), wanted[side])
    return mesh


def worth_extending(report: FarField, extensions: jax.Array) -> jax.Array:
    needed = (report.unsettled | report.sensitivity_unsettled) & (extensions < MOST_EXTENSIONS)
    return needed | (report.slow_tail & (extensions < _INTEGRAL_EXTENSIONS))


def _inspect_end(problem: Problem, mesh: Mesh, outcome: Outcome, tol: jax.Array, side: int) -> tuple[jax.Array, ...]:
    layout, z, seen = problem.layout, outcome.z, outcome.seen
    anchor, size, is_value = problem.breakpoints[-side], seen.yardstick.size, layout.degree == 0
    reach = mesh.edges[-side] - anchor
    x = anchor + reach * np.geomspace(1 / GROWTH, 1, _SAMPLES).astype(z.dtype)
    operator = linearise(problem, mesh, z, size)
    positions, weights = problem.sites(layout.parameters_in(z[0]))
    outward = jnp.sign(reach) * (positions - anchor)
    is_pinned = ((operator.gains[:, : len(positions)] != 0) & (outward == jnp.inf)[None, :, None]).any(axis=(0, 1))

    def examine(column: jax.Array, size: jax.Array, tol: jax.Array) -> tuple[jax.Array, ...]:
        jets = _collocation.jets_at(layout, mesh, column, x)
        variation = abs(jets - jets[-1:]).max(axis=0)
        is_settled = variation <= tol * size
        has_slope = take(is_settled, layout.slope_of)
        grows = is_value & has_slope & (variation > _STILL_GROWING * size) & (abs(jets[-1]) >= abs(jets).max(axis=0))
        is_fine = is_settled | (~is_pinned & (grows | ~is_value | layout.is_parameter))
        return ~is_fine.all(), grows, variation, abs(jets[-1])

    unsettled, grows, variation, limit = examine(z, size, tol)
    unsettled |= (jnp.isfinite(outward) & (outward > abs(reach) / GROWTH)).any()
    unsettled |= _source_ahead(problem, mesh, z, size, anchor, reach) > _LOOK_AHEAD_SLACK * tol
    if weights:
        shares = abs(_collocation.panel_integrals(layout, mesh, z, weights))
        is_outer = (mesh.edges[1:] + mesh.edges[:-1] - 2 * anchor) / (2 * reach) > 1 / GROWTH
        is_read = (operator.gains[:, len(positions) :] != 0).any(axis=0)
        unsettled |= (is_read & (jnp.where(is_outer[:, None, None], shares, 0).sum(0) > tol * shares.sum(0))).any()

    changes = outcome.store[:, 1 : 1 + len(seen.sensitivity_sizes), : layout.size]
    sensitivities = jax.vmap(examine, (1, 0, None))(changes, seen.sensitivity_sizes, 10 * tol)[0]

    width = size / take(size, layout.slope_of)
    is_real = pick(seen.tails, side * (mesh.count - 1))[0] < _TRUE_TAIL * variation
    is_slow = is_value & is_real & (limit < variation) & (variation * abs(reach) > tol * size * width)
    return unsettled, sensitivities.any(), (is_slow & ~grows).any(), grows


def _source_ahead(
    problem: Problem, mesh: Mesh, z: jax.Array, size: jax.Array, anchor: jax.Array, reach: jax.Array
) -> jax.Array:
    """The largest relative residual of the settled solution past the cut-off."""
    layout = problem.layout
    x = anchor + reach * np.geomspace(1, _LOOK_AHEAD, _LOOK_AHEAD_POINTS + 1)[1:].astype(z.dtype)
    jets = _remesh.jets_beyond(layout, mesh, z, size, x).T
    residuals = _collocation.equation_values(problem, x, jets, ())
    sizes = jnp.maximum(size[:, None], abs(jets))
    relative = abs(residuals) / (abs(_collocation.equation_slopes(problem, x, jets, ())) * sizes[None]).sum(axis=1)
    return jnp.where(jnp.isfinite(relative), relative, 0).max()
