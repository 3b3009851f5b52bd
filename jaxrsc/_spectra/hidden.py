"""Where a wanted mode could hide from the mesh, so that its eigenvalue would be missed without a trace."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.pencil import Pencil, polynomial
from jaxrsc._evaluation.eigenproblem import (
    by_entry,
    constraints_of,
    degree_of,
    local_slopes_at,
    powers_of_eigenvalue,
    programs_by_part,
)
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra.dispersion import local_values
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._tracing.arrays import first_axes, pick

STEEP = 16  # any panel resolves a mode that decays at this rate, in its units
_OCTAVES = 16  # a mode that decays faster still has an eigenvalue too large to be found beside the others
QUIET = 1e-3  # where the modes found are smaller than this, their residuals tell little of the coefficients
_POINTS, _SYSTEM_POINTS = 512, 64  # for a system, each takes a small eigenvalue problem
_LONG_WAVE = 3.0  # about one to a panel: a well that can hold it has several nodes
_SHORT_WAVE = 0.85  # times n: no mode with such waves over much of a panel is resolved
_MUCH = 0.25
_ABREAST = 1  # times the extent of the values: a local one further to the side, as of i x^2, stands for no mode
_LOOK_AHEAD = 256  # how far past a cut-off, as in `far_field`


def inspect_panels(problem: Problem, mesh: Mesh, wanted: Wanted, values: jax.Array, is_quiet: jax.Array) -> Any:
    """The panels in which the wanted `values` allow waves that the nodes would not show.

    Also the first local value in a quiet panel, about which there may be modes that the shift was too far to find.
    """
    points = _points(problem)
    t = (np.arange(1 - points, points, 2) / points).astype(problem.dtype)

    def on_panel(index: Any) -> tuple[jax.Array, jax.Array]:
        quiet, slopes = pick(is_quiet, index), local_slopes_at(problem, *mesh.ends(index), t)
        wavenumber = jnp.where(quiet, _LONG_WAVE, _SHORT_WAVE * problem.n).astype(problem.dtype)
        local = local_values(problem.layout, slopes, wavenumber[None])[0]
        return _are_allowed(problem, wanted, values, local).mean() > jnp.where(quiet, 0, _MUCH), wanted.first_of(local)

    too_long, firsts = mesh.stack(on_panel)
    return too_long, wanted.first_of(jnp.where(mesh.live & is_quiet, firsts, jnp.nan))


def are_allowed_ahead(problem: Problem, mesh: Mesh, wanted: Wanted, values: jax.Array, side: int) -> jax.Array:
    """Whether they allow waves past an infinite end's cut-off: in a further well, or in a continuous spectrum."""
    anchor = problem.breakpoints[-side]
    reach = abs(mesh.edges[-side] - anchor)
    t = ((2 * side - 1) * np.geomspace(1, _LOOK_AHEAD, _points(problem))).astype(problem.dtype)
    slopes = local_slopes_at(problem, anchor - reach, anchor + reach, t)
    local = local_values(problem.layout, slopes, jnp.full(1, 1 / _LOOK_AHEAD, problem.dtype))[0]
    return _are_allowed(problem, wanted, values, local).any()


def _points(problem: Problem) -> int:
    return _POINTS if problem.layout.components == degree_of(problem) == 1 else _SYSTEM_POINTS


def _are_allowed(problem: Problem, wanted: Wanted, values: jax.Array, local: jax.Array) -> jax.Array:
    """At each point, whether a `local` value comes before the last wanted one."""
    aside = abs(((local - values[0]) * jnp.conj(wanted.direction)).imag)
    is_abreast = aside <= _ABREAST * jnp.nanmax(abs(values - values[0]))
    values = values[: wanted.k]
    is_before = is_abreast & (wanted.along(local) < jnp.nanmax(wanted.along(values)))
    is_nearer = wanted.distance(local) < jnp.nanmax(wanted.distance(values))
    # The values near a point in the plane may lie beside a spectrum that begins before them.
    is_on_a_line = (wanted.direction != 0) & (not wanted.is_near or problem.packing.dtype.kind != "c")
    return jnp.where(is_on_a_line, is_before, is_nearer).any(axis=-1)


def boundary_rates(problem: Problem, pencil: Pencil) -> jax.Array:
    """How fast a mode could decay from a condition at each end of each panel, in its units: shape (capacity, 2).

    A condition such as u' + h u = 0 can bind exp(-h x), whose eigenvalue lies far beyond all others. So this is the
    last rate at which another derivative takes the lead in a condition, with lam as large as that rate makes it.
    """
    layout, mesh, dtype = pencil.layout, pencil.mesh, problem.dtype
    constraints = constraints_of(problem, mesh)
    points, sides = len(constraints.site_panels), (constraints.site_basis[:, 1] > 0).astype(jnp.int32)
    at_points = abs(constraints.gains[:, :, :points]).transpose(2, 0, 1, 3)
    rates = (STEEP * 2.0 ** np.arange(_OCTAVES + 1)).astype(dtype)
    has_lam = any(any(powers_of_eigenvalue(program)) for _, program in programs_by_part(problem)[1:])
    is_same = (layout.value_of[layout.highest][:, None] == layout.value_of[None])[None, None]

    def at_end(index: Any, end: jax.Array) -> jax.Array:
        half_width, is_here = mesh.width(index) / 2, (constraints.site_panels == index) & (sides == end)
        gains = jnp.where(first_axes(is_here, 4), at_points, 0).sum(axis=0)
        if pencil.gains is not None and pencil.at_edge is not None:
            joined = pick(abs(pencil.gains).max(axis=2).swapaxes(0, 1), pick(pencil.at_edge, index + end))
            gains = jnp.concatenate([gains, joined], axis=1)
        gains = gains[:, None]
        if has_lam:
            slopes = by_entry(layout, layout.localised([pick(slope, index) for slope in pencil.slopes], half_width))
            sizes = abs(local_values(layout, pick(slopes.T, end * (layout.n - 1)).T[..., None], rates)[:, 0, 0])
            gains = polynomial(gains, jnp.nan_to_num(sizes)[:, None, None])[None]
        terms = jnp.log(gains[0]) + (jnp.log(rates / half_width)[:, None] * layout.degree[None].astype(dtype))[:, None]
        leaders = jnp.argmax(jnp.where(is_same, terms[:, :, None], -jnp.inf), axis=-1)
        is_resolvable = rates[1:] / half_width <= 4 * rates[-1] / mesh.length
        return jnp.where((leaders[1:] != leaders[:-1]).any(axis=(1, 2)) & is_resolvable, rates[1:], 0).max()

    return mesh.stack(lambda index: lax.map(functools.partial(at_end, index), jnp.arange(2, dtype=jnp.int32)))
