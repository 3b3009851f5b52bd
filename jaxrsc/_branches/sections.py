"""The hyperplanes that pick one solution from a branch.

A section reads the jet at a few points, so it means the same on every mesh. Its points and weights are arrays, so
nothing is compiled for a new one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.scales import Scales
from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Operator
from jaxrsc._evaluation.problem import Problem, Section
from jaxrsc._linalg.routes import solve_columns
from jaxrsc._linalg.solvers import Solver
from jaxrsc._refinement.far_field import GROWTH
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import pick, total
from jaxrsc._tracing.control import stage

POINTS = 16  # a section need only be roughly normal to the branch


def at_parameter(problem: Problem, value: Any, unit: float = 1.0) -> Section:
    """The free parameter is `value` on it, and `unit` more for each unit that it is shifted."""
    layout, weights = problem.layout, np.zeros((POINTS, problem.layout.jet_size), problem.dtype)
    weights[0, -layout.parts] = 1 / unit
    return Section(np.full(POINTS, problem.breakpoints[0]), weights, *np.array([value / unit, 0], problem.dtype))


@stage(static="infinite", is_light=True)
def across(
    layout: Layout,
    infinite: Any,
    breakpoints: jax.Array,
    mesh: Mesh,
    z: jax.Array,
    move: jax.Array,
    units: jax.Array,
    parallel: jax.Array,
) -> Section:
    """The one through `z` that is normal to `move`, and that passes through `z + move` when shifted by 1.

    Each entry of the jet is measured against its entry of `units`, which is infinite if it does not count. The points
    are spread as the move is, so they find a thin layer. It is then tilted to contain `parallel`, if any.
    """

    def on_panel(index: Any) -> Any:
        x, jets = collocation.at_nodes(layout, *mesh.ends(index), pick(move, index))
        return x, jets.T

    x, moves = mesh.stack(on_panel)
    for side in np.flatnonzero(infinite).tolist():  # a point near the cut-off would push that out
        is_far = (x - breakpoints[-side]) / (mesh.edges[-side] - breakpoints[-side]) > 1 / GROWTH
        moves = jnp.where(is_far[..., None], 0, moves)
    units = jnp.maximum(
        units, mesh.fold(lambda i, most: jnp.maximum(most, abs(pick(moves, i)).max(axis=0)), 0 * moves[0, 0])
    )

    def scaled(moves: jax.Array) -> tuple[jax.Array, jax.Array]:
        shares = jnp.where(moves == 0, 0, moves / units[None])
        return shares, jnp.sqrt(total(shares**2))

    chosen = _spread_as(mesh.stack(lambda index: scaled(pick(moves, index))[1]))
    positions, moves = (pick(array.reshape(-1, *array.shape[2:]), chosen) for array in (x, moves))
    shares, density = scaled(moves)
    weights = jnp.where(moves == 0, 0, shares / (density[:, None] * units[None]))
    along = collocation.jets_at(layout, mesh, parallel, positions)
    tilt = jnp.where(units[None] > 0, along / units[None] / units[None], 0)
    weights -= jnp.where(tilt == 0, 0, tilt * (weights * along).sum() / (tilt * along).sum())
    section = Section(positions, weights / (weights * moves).sum(), *np.zeros(2, x.dtype))
    return section._replace(offset=place_of(layout, section, mesh, z))


def _spread_as(density: jax.Array) -> jax.Array:
    """Flat indices at even shares of a density of shape (capacity, n): first each one's panel, then its node."""
    totals = density.sum(axis=1)
    ends = jnp.cumsum(totals)
    levels = ((np.arange(POINTS) + 0.5) / POINTS).astype(ends.dtype) * ends[-1]
    panels = (ends[None] < levels[:, None]).sum(axis=1, dtype=jnp.int32)
    within = jnp.cumsum(pick(density, panels), axis=1) + pick(ends - totals, panels)[:, None]
    return panels * density.shape[1] + (within[:, :-1] < levels[:, None]).sum(axis=1, dtype=jnp.int32)


@stage(is_light=True)
def place_of(layout: Layout, section: Section, mesh: Mesh, z: jax.Array) -> jax.Array:
    """How far the section must be shifted to pass through `z`."""
    return section.residual(collocation.jets_at(layout, mesh, z, section.positions))


@stage(is_light=lambda solver, operator, scales: operator.mesh.padded)
def tangent_of(solver: Solver, operator: Operator, scales: Scales) -> jax.Array:
    """How the solution moves as its section is shifted."""
    return solve_columns(solver, operator, scales.size, shift_load(operator)[None], 0)[0]


def shift_load(operator: Operator) -> jax.Array:
    layout = operator.layout
    return jnp.zeros((operator.mesh.capacity, layout.size), operator.mesh.edges.dtype).at[0, -layout.parts].set(1)
