"""Where a wanted mode could hide from the mesh, so that its eigenvalue would be missed without a trace."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.pencil import Pencil, polynomial
from jaxrsc._evaluation.eigenproblem import (
    constraints_of,
    degree_of,
    local_slopes_at,
    powers_of_eigenvalue,
    programs_by_part,
)
from jaxrsc._evaluation.problem import Problem
from jaxrsc._refinement.far_field import LOOK_AHEAD
from jaxrsc._series import chebyshev, transform
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra.dispersion import local_values
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._tracing.arrays import first_axes, largest, pick, product

STEEP = 16  # any panel resolves a mode that decays at this rate, in its units
_OCTAVES = 16  # a mode that decays faster still has an eigenvalue too large to be found beside the others
QUIET = 1e-3  # where the modes found are smaller than this, their residuals tell little of the coefficients
_POINTS, _SYSTEM_POINTS = 512, 64  # for a system, each takes a small eigenvalue problem
# Wavenumbers, in a panel's units. The first is longer than the panel. The others are times n: a mode with the second is
# only roughly resolved, and one with the third over `_MUCH` of the panel not at all.
_LONG_WAVE, _SHORT_WAVE, _SHORTEST_WAVE, _MUCH = 1.0, 0.5, 0.85, 0.25
_SEEN = 0.1  # of the way from the last wanted value to the last guard: nodes that miss more of a well may lose its mode
_ABREAST = 1  # times the extent of the values: a local one further to the side, as of i x^2, stands for no mode


def inspect_panels(problem: Problem, pencil: Pencil, wanted: Wanted, values: jax.Array, is_quiet: jax.Array) -> Any:
    """The panels in which the wanted `values` allow a mode that the nodes would not show.

    Also about the first value that any well holds, which may be too far from the shift to be found. `is_quiet` has an
    entry for each node of each panel.
    """
    layout, mesh, points, dtype = pencil.layout, pencil.mesh, _points(problem), problem.dtype
    t = np.arange(1 - points, points, 2) / points
    nearest = layout.n - 1 - np.floor(np.arccos(t) * layout.n / np.pi).astype(int)
    waves = np.array([_LONG_WAVE, _SHORT_WAVE * layout.n, _SHORTEST_WAVE * layout.n], dtype)
    ranks = wanted.rank(values)
    slack = _SEEN * jnp.fmax(ranks[-1] - ranks[wanted.k - 1], jnp.finfo(dtype).eps ** 0.5 * abs(values[wanted.k - 1]))

    def on_panel(index: Any) -> tuple[jax.Array, jax.Array]:
        quiet, slopes = pick(is_quiet, index)[nearest], local_slopes_at(problem, *mesh.ends(index), t.astype(dtype))
        local = local_values(layout, lax.optimization_barrier(slopes), waves)
        long, short, shortest = _margins(problem, wanted, values, local)
        series = transform.to_series(pencil.local_slopes(index))
        shown = product(series, chebyshev.basis_table(t, layout.n).astype(dtype))
        (seen,) = _margins(problem, wanted, values, local_values(layout, shown, waves[:1]))
        could_hide = quiet & ((short > 0) | ((long > 0) & ~(abs(long - seen) <= slack)))
        first = _first_in_windows(layout, wanted, slopes) if mesh.capacity > 1 else local[0, 0, 0] * np.nan
        return could_hide.any() | ((shortest > 0).mean() > _MUCH), first

    too_long, firsts = mesh.stack(on_panel)
    return too_long, wanted.first_of(jnp.where(mesh.live, firsts, jnp.nan))


def _first_in_windows(layout: Layout, wanted: Wanted, slopes: jax.Array) -> jax.Array:
    """Of the half waves that fill a panel, its halves, its quarters and so on, with the mean coefficients there."""
    counts = 2 ** np.arange(slopes.shape[-1].bit_length() - 2)
    means = jnp.concatenate([slopes.reshape(*slopes.shape[:-1], count, -1).mean(axis=-1) for count in counts], axis=-1)
    waves = (np.pi / 2 * np.repeat(counts, counts)).astype(np.finfo(slopes.dtype).dtype)

    def in_window(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        return local_values(layout, inputs[0][..., None], inputs[1][None])

    return wanted.first_of(lax.map(in_window, (jnp.moveaxis(means, -1, 0), waves)))


def are_allowed_ahead(problem: Problem, mesh: Mesh, wanted: Wanted, values: jax.Array, side: int) -> jax.Array:
    """Whether they allow waves past an infinite end's cut-off: in a further well, or in a continuous spectrum."""
    anchor = problem.breakpoints[-side]
    reach = abs(mesh.edges[-side] - anchor)
    t = ((2 * side - 1) * np.geomspace(1, LOOK_AHEAD, _points(problem))).astype(problem.dtype)
    slopes = local_slopes_at(problem, anchor - reach, anchor + reach, t)
    local = local_values(problem.layout, slopes, jnp.full(1, 1 / LOOK_AHEAD, problem.dtype))[0]
    return (_margins(problem, wanted, values, local) > 0).any()


def _points(problem: Problem) -> int:
    return _POINTS if problem.layout.components == degree_of(problem) == 1 else _SYSTEM_POINTS


def _margins(problem: Problem, wanted: Wanted, values: jax.Array, local: jax.Array) -> jax.Array:
    """At each point, how far the first `local` value comes before the last wanted one. If it does, it is allowed."""
    aside = abs(((local - values[0]) * jnp.conj(wanted.direction)).imag)
    is_abreast = aside <= _ABREAST * jnp.nanmax(abs(values - values[0]))
    before = jnp.where(is_abreast, jnp.nanmax(wanted.along(values[: wanted.k])) - wanted.along(local), -jnp.inf)
    # The values near a point in the plane may lie beside a spectrum that begins before them.
    is_on_a_line = (wanted.direction != 0) & (not wanted.is_near or problem.packing.dtype.kind != "c")
    nearer = jnp.nanmax(wanted.distance(values[: wanted.k])) - wanted.distance(local)
    margins = jnp.where(is_on_a_line, before, nearer)
    return largest(jnp.where(jnp.isnan(margins), -jnp.inf, margins))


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
            slopes = pencil.local_slopes(index)
            sizes = abs(local_values(layout, pick(slopes.T, end * (layout.n - 1)).T[..., None], rates)[:, 0, 0])
            gains = polynomial(gains, jnp.nan_to_num(sizes)[:, None, None])[None]
        terms = jnp.log(gains[0]) + (jnp.log(rates / half_width)[:, None] * layout.degree[None].astype(dtype))[:, None]
        leaders = jnp.argmax(jnp.where(is_same, terms[:, :, None], -jnp.inf), axis=-1)
        is_resolvable = rates[1:] / half_width <= 4 * rates[-1] / mesh.length
        return jnp.where((leaders[1:] != leaders[:-1]).any(axis=(1, 2)) & is_resolvable, rates[1:], 0).max()

    return mesh.stack(lambda index: lax.map(functools.partial(at_end, index), jnp.arange(2, dtype=jnp.int32)))
