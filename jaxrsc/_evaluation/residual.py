"""The residual of the discrete equations, whose rows `layout` describes. Derivatives differentiate this."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._evaluation.interfaces import jets_beside, panels_after_interfaces
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.caches import bounded_jit


class Sites(NamedTuple):
    """Where on a mesh the constraints read the solution."""

    panels: jax.Array  # (points,)
    basis: jax.Array  # (points, terms)
    weights: list[Any]  # of each integral


def residual(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    """Shaped like `z`; differentiable in `problem` and `z`."""
    mesh, layout = mesh.following(problem.breakpoints), problem.layout

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array, samples: Any) -> Any:
        x, jets = collocation.at_nodes(layout, left, right, own)
        rows = on_nodes(lambda x: problem.values(x, jets, samples), x, left, right, mesh.is_adapted)
        if mesh.is_adapted:
            viscosity = _viscosity(*lax.stop_gradient((problem, left, right, x, jets, samples)))
            rows += collocation.viscous_term(layout, viscosity, own)
        return rows.ravel(), collocation.end_states(layout, left, right, own) if mesh.capacity > 1 else None

    rows, states = mesh.map(on_panel, z, problem.samples)
    links = constraint_residual(problem, mesh, z, layout.parameters_in(z[0]))[None]
    if states is not None:
        links = jnp.concatenate([links, jnp.where(mesh.live[1:, None], states[1:, 0] - states[:-1, 1], 0)])
    if problem.interfaces:
        panels = panels_after_interfaces(problem, mesh)
        links = links.at[panels].set(problem.links_at(*jets_beside(layout, mesh, z, panels)), unique_indices=True)
    return jnp.concatenate([rows, links], axis=1)


@bounded_jit  # so that no derivative is traced through it
def _viscosity(problem: Problem, left: Any, right: Any, x: jax.Array, jets: jax.Array, samples: Any) -> jax.Array:
    slopes = on_nodes(lambda x: problem.slopes(x, jets, samples), x, left, right, True)
    return collocation.viscosity(problem.layout, problem.layout.localised(slopes, (right - left) / 2))


def on_nodes(function: Callable[[jax.Array], Any], x: jax.Array, left: Any, right: Any, may_be_thin: bool) -> Any:
    """`function(x)`, with the collocation points along its last axes. In a thin panel they lie between floats."""
    if not may_be_thin:
        return function(x)
    both, share = collocation.straddling(left, right, len(x))

    def interpolate(pair: jax.Array) -> jax.Array:
        return pair[0] + jnp.broadcast_to(share, pair.shape[1:]) * (pair[1] - pair[0])

    return jax.tree.map(interpolate, jax.vmap(function)(both))


def constraint_residual(problem: Problem, mesh: Mesh, z: jax.Array, parameters: jax.Array) -> jax.Array:
    return problem.constraints_at(site_jets(problem, mesh, z, locate_sites(problem, mesh, parameters)), parameters)


def locate_sites(problem: Problem, mesh: Mesh, parameters: jax.Array) -> Sites:
    positions, weights = problem.sites(parameters)
    panels, basis = collocation.located(problem.layout, mesh, positions, problem.sides)
    return Sites(panels, basis, weights)


def site_jets(problem: Problem, mesh: Mesh, z: jax.Array | None, sites: Sites) -> jax.Array:
    """What the constraints read: shape (sites, jet_size)."""
    panels, basis, weights = sites
    if z is None:
        return jnp.zeros((len(panels) + len(weights), problem.layout.jet_size), problem.packing.flat_dtype)
    jets = [collocation.jets_on(problem.layout, mesh, z, panels, basis)] if len(panels) else []
    if weights:
        jets.append(collocation.panel_integrals(problem.layout, mesh, z, weights).sum(axis=0))
    return jnp.concatenate(jets)
