"""Where a wanted mode could hide from the mesh, so that its eigenvalue would be missed without a trace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.pencil import Pencil
from jaxrsc._evaluation.eigenproblem import constraints_of, degree_of, local_slopes_at
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra.dispersion import local_values
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._tracing.arrays import pick

QUIET = 1e-3  # where the modes found are smaller than this, their residuals tell little of the coefficients
_POINTS, _SYSTEM_POINTS = 512, 64  # for a system, each takes a small eigenvalue problem
_LONG_WAVE = 3.0  # about one to a panel: a well that can hold it has several nodes
_SHORT_WAVE = 0.6  # times n: no mode with such waves over much of a panel is resolved
_MUCH = 0.25
_LOOK_AHEAD = 256  # how far past a cut-off, as in `far_field`


def are_too_long(problem: Problem, mesh: Mesh, wanted: Wanted, values: jax.Array, is_quiet: jax.Array) -> jax.Array:
    """The panels in which the wanted `values` allow waves that the nodes would not show."""
    points = _points(problem)
    t = (np.arange(1 - points, points, 2) / points).astype(problem.dtype)

    def on_panel(index: Any) -> jax.Array:
        quiet = pick(is_quiet, index)
        wavenumber = jnp.where(quiet, _LONG_WAVE, _SHORT_WAVE * problem.n).astype(problem.dtype)
        share = _are_allowed(problem, mesh.ends(index), t, wavenumber, wanted, values).mean()
        return share > jnp.where(quiet, 0, _MUCH)

    return mesh.stack(on_panel)


def are_allowed_ahead(problem: Problem, mesh: Mesh, wanted: Wanted, values: jax.Array, side: int) -> jax.Array:
    """Whether they allow waves past an infinite end's cut-off: in a further well, or in a continuous spectrum."""
    anchor = problem.breakpoints[-side]
    reach = abs(mesh.edges[-side] - anchor)
    t = ((2 * side - 1) * np.geomspace(1, _LOOK_AHEAD, _points(problem))).astype(problem.dtype)
    ends, wavenumber = (anchor - reach, anchor + reach), jnp.asarray(1 / _LOOK_AHEAD, problem.dtype)
    return _are_allowed(problem, ends, t, wavenumber, wanted, values).any()


def _points(problem: Problem) -> int:
    return _POINTS if problem.layout.components == degree_of(problem) == 1 else _SYSTEM_POINTS


def _are_allowed(problem: Problem, ends: Any, t: Any, wavenumber: jax.Array, wanted: Wanted, values: Any) -> jax.Array:
    """At each point, whether the local value of this wave comes before the last wanted one."""
    local = local_values(problem.layout, local_slopes_at(problem, *ends, t), wavenumber[None])[0]
    values = values[: wanted.k]
    is_before = wanted.along(local) < jnp.nanmax(wanted.along(values))
    is_nearer = wanted.distance(local) < jnp.nanmax(wanted.distance(values))
    # The values near a point in the plane may lie beside a spectrum that begins before them.
    is_on_a_line = (wanted.direction != 0) & (not wanted.is_near or problem.packing.dtype.kind != "c")
    return jnp.where(is_on_a_line, is_before, is_nearer).any(axis=-1)


def boundary_rates(problem: Problem, pencil: Pencil) -> jax.Array:
    """How fast a mode could decay from a condition at each end of each panel, in its units: shape (capacity, 2).

    A condition such as u' + h u = 0 can bind exp(-h x), whose eigenvalue lies far beyond all others.
    """
    layout, mesh = pencil.layout, lax.stop_gradient(pencil.mesh)
    constraints = constraints_of(problem, mesh)
    points = len(constraints.site_panels)
    at_points = _rate(layout, abs(constraints.gains[0, :, :points])).max(axis=0)
    sides = (constraints.site_basis[:, 1] > 0).astype(jnp.int32)
    rates = jnp.zeros((mesh.capacity, 2), problem.dtype).at[constraints.site_panels, sides].max(at_points)
    if pencil.gains is not None and pencil.at_edge is not None:
        at_edges = pick(_rate(layout, abs(pencil.gains[0]).max(axis=1)).max(axis=1), pencil.at_edge)
        rates = jnp.maximum(rates, jnp.stack([at_edges[:-1], at_edges[1:]], axis=1))
    return rates * jnp.diff(mesh.edges)[:, None] / 2


def _rate(layout: Layout, gains: jax.Array) -> jax.Array:
    """The fastest at which two derivatives of one component balance, given their gains along the last axis."""
    rate = jnp.zeros_like(gains[..., 0])
    for apart in range(1, max(layout.orders) + 1):
        entries = np.flatnonzero(layout.degree >= apart)
        lower, higher = gains[..., entries - apart], gains[..., entries]
        rate = jnp.maximum(rate, jnp.where(higher > 0, lower / higher, 0).max(axis=-1) ** (1 / apart))
    return rate
