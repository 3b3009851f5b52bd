"""The residual of the discrete equations, whose rows `layout` describes. Derivatives differentiate this."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series.mesh import Mesh


def residual(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    """Shaped like `z`; differentiable in `problem` and `z`."""
    mesh, layout = mesh.following(problem.breakpoints), problem.layout

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array, samples: Any) -> Any:
        x, jets = collocation.at_nodes(layout, left, right, own)
        rows = problem.values(x, jets, samples)
        if mesh.padded:
            frozen, half_width, *point = lax.stop_gradient((problem, (right - left) / 2, x, jets, samples))
            viscosity = collocation.viscosity(layout, layout.localised(frozen.slopes(*point), half_width))
            rows += collocation.viscous_term(layout, viscosity, own)
        return rows.ravel(), collocation.end_states(layout, left, right, own) if mesh.capacity > 1 else None

    rows, states = mesh.map(on_panel, z, problem.samples)
    links = constraint_residual(problem, mesh, z, layout.parameters_in(z[0]))[None]
    if states is not None:
        links = jnp.concatenate([links, jnp.where(mesh.live[1:, None], states[1:, 0] - states[:-1, 1], 0)])
    return jnp.concatenate([rows, links], axis=1)


def constraint_residual(problem: Problem, mesh: Mesh, z: jax.Array, parameters: jax.Array) -> jax.Array:
    return problem.constraints_at(site_jets(problem, mesh, z, parameters), parameters)


def site_jets(problem: Problem, mesh: Mesh, z: jax.Array | None, parameters: jax.Array) -> jax.Array:
    """What the constraints read: shape (sites, jet_size)."""
    positions, weights = problem.sites(parameters)
    if z is None:
        return jnp.zeros((len(positions) + len(weights), problem.layout.jet_size), problem.dtype)
    jets = [collocation.jets_at(problem.layout, mesh, z, positions)] if len(positions) else []
    if weights:
        jets.append(collocation.panel_integrals(problem.layout, mesh, z, weights).sum(axis=0))
    return jnp.concatenate(jets)
