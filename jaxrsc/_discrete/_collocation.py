"""The discretisation: the residual of a problem on a mesh. `_layout` describes its rows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._base._arrays import largest, pick, product, take, total
from jaxrsc._discrete._layout import Layout
from jaxrsc._discrete._problem import Problem
from jaxrsc._series import _chebyshev, _quadrature, _transform
from jaxrsc._series._mesh import Mesh

_SQUARINGS = 4  # the 16th power of a matrix shows its spectral radius well enough to size the viscosity


def residual(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    """Every equation of the discrete problem, shaped like `z`; differentiable in `problem` and `z`."""
    mesh, layout = mesh.following(problem.breakpoints), problem.layout

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array, samples: Any) -> Any:
        x, jets = at_nodes(problem, left, right, own)
        rows = equation_values(problem, x, jets, samples)
        if mesh.padded:
            slopes = equation_slopes(*lax.stop_gradient((problem, x, jets, samples)))
            local = slopes * layout.to_physical(lax.stop_gradient(right - left) / 2)[None, :, None]
            rows += viscous_term(layout, viscosity(layout, local), own)
        return rows.ravel(), end_states(layout, left, right, own) if mesh.capacity > 1 else None

    rows, states = mesh.map(on_panel, z, problem.samples)
    links = constraint_residual(problem, mesh, z, layout.parameters_in(z[0]))[None]
    if states is not None:
        links = jnp.concatenate([links, jnp.where(mesh.live[1:, None], states[1:, 0] - states[:-1, 1], 0)])
    return jnp.concatenate([rows, links], axis=1)


def at_nodes(problem: Problem, left: Any, right: Any, z: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """A panel's collocation points, and the jets there: shape (jet_size, n). None stands for zero."""
    layout, half_width = problem.layout, (right - left) / 2
    x = left + half_width * (1 + _chebyshev.nodes(layout.n, problem.dtype))
    if z is None:
        return x, jnp.zeros((layout.jet_size, layout.n), problem.dtype)
    if layout.terms <= _chebyshev.TABLE_LIMIT:
        local = layout.jets(z, _transform.value_table(layout.terms, layout.n))
    else:
        local = _transform.to_values(layout.series(z), layout.n)
    return x, local * layout.to_physical(half_width)[:, None]


def equation_values(problem: Problem, x: jax.Array, jets: jax.Array, samples: Any) -> jax.Array:
    """Shape (components, points)."""
    return jax.vmap(problem.equation_at, (0, 1, 0), 1)(x, jets, samples)


def equation_slopes(problem: Problem, x: jax.Array, jets: jax.Array, samples: Any) -> jax.Array:
    """The coefficients of the linearised equation, point by point: shape (components, jet_size, points)."""

    def along(direction: Any) -> jax.Array:
        change = jnp.broadcast_to(direction[:, None], jets.shape)
        return jax.jvp(lambda moved: equation_values(problem, x, moved, samples), (jets,), (change,))[1]

    return jax.vmap(along, out_axes=1)(np.eye(len(jets), dtype=jets.dtype))


def equation_drift(problem: Problem, x: jax.Array, jets: jax.Array) -> jax.Array:
    """The equation's own derivative in x, which tells what rounding x does to it."""
    _, drift = jax.jvp(lambda moved: equation_values(problem, moved, jets, ()), (x,), (jnp.ones_like(x),))
    return jnp.where(jnp.isfinite(drift), drift, 0)


def end_states(layout: Layout, left: Any, right: Any, z: jax.Array) -> jax.Array:
    """The state at a panel's two ends: shape (2, state_size)."""
    factors = take(layout.to_physical((right - left) / 2), layout.is_state)
    return product(layout.end_rows.astype(z.dtype), z) * factors[None]


def viscosity(layout: Layout, local_slopes: jax.Array) -> jax.Array:
    """Extra weight for the top mode of the highest derivatives: shape (components, components, n).

    Symmetric collocation carries a mode that is too fast for a panel across it undamped, so one unresolved layer
    would spoil every panel. Weighting the top mode by rate * half_width / 2n turns that mode into Radau's, which dies
    in the direction that the true one does. Where the panel resolves the solution, the term is as small as its tail.
    """
    leading, sizes = take(local_slopes, layout.highest, axis=1), abs(local_slopes).sum(axis=-1)
    top, below = take(sizes, layout.highest), take(sizes, layout.highest - 1)
    pivots = largest(top)[:, None]
    rates = jnp.where(pivots > 0, below / pivots, 0)
    rate = (
        rates[0, 0] if layout.components == 1 else _spectral_radius(product((top == pivots).T.astype(top.dtype), rates))
    )
    top_mode = _transform.value_table(layout.n, layout.n)[-1].astype(top.dtype)
    return leading * (rate / (2 * layout.n) * top_mode)[None, None]


def viscous_term(layout: Layout, weights: jax.Array, z: jax.Array) -> jax.Array:
    return total(weights * layout.highest_series(z)[None, :, -1:], axis=1)


def _spectral_radius(matrix: jax.Array) -> jax.Array:
    def square(_: Any, power: jax.Array) -> jax.Array:
        power = power / jnp.maximum(power.max(), jnp.finfo(power.dtype).tiny)
        return product(power, power)

    power = lax.fori_loop(0, _SQUARINGS, square, matrix)
    # Two more steps, not one: a pair of opposite rates makes single steps alternate.
    growth = functools.reduce(product, [power, matrix, matrix]).max()
    return jnp.sqrt(jnp.where(growth > 0, growth / power.max(), 0))


def jets_at(layout: Layout, mesh: Mesh, z: jax.Array, x: jax.Array) -> jax.Array:
    """The jets at any points: shape (points, jet_size)."""
    panel, t = mesh.locate(x)
    basis = _chebyshev.basis(t, layout.terms)
    if mesh.capacity == 1:
        return product(basis, layout.series(z[0]).T) * layout.to_physical(mesh.length / 2)[None]
    factors = jax.vmap(layout.to_physical)(mesh.width(panel) / 2)
    return (layout.series(pick(z, panel)) * basis[:, None]).sum(axis=-1) * factors


def panel_integrals(layout: Layout, mesh: Mesh, z: jax.Array, weights: list[Any]) -> jax.Array:
    """Each panel's share of each weighted integral of the jet: shape (capacity, integrals, jet_size)."""

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array) -> jax.Array:
        rows = jnp.stack([_quadrature.integral_weights(weight, left, right, layout.terms) for weight in weights])
        return product(rows, layout.series(own).T) * layout.to_physical((right - left) / 2)[None]

    return mesh.map(on_panel, z)


def site_jets(problem: Problem, mesh: Mesh, z: jax.Array | None, parameters: jax.Array) -> jax.Array:
    """What the constraints read: shape (sites, jet_size)."""
    positions, weights = problem.sites(parameters)
    if z is None:
        return jnp.zeros((len(positions) + len(weights), problem.layout.jet_size), problem.dtype)
    jets = [jets_at(problem.layout, mesh, z, positions)] if len(positions) else []
    if weights:
        jets.append(panel_integrals(problem.layout, mesh, z, weights).sum(axis=0))
    return jnp.concatenate(jets)


def constraint_residual(problem: Problem, mesh: Mesh, z: jax.Array, parameters: jax.Array) -> jax.Array:
    return problem.constraints_at(site_jets(problem, mesh, z, parameters), parameters)
