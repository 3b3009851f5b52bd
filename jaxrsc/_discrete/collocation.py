"""From a mesh's unknowns to jets, end states and integrals; and the viscosity that keeps panels apart."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import integral_weights
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._tracing.arrays import largest, pick, product, take, total

_SQUARINGS = 4  # the 16th power of a matrix shows its spectral radius well enough to size the viscosity


@jax.jit  # so that the many stages which evaluate share one trace of it
def at_nodes(layout: Layout, left: Any, right: Any, z: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """A panel's collocation points, and the jets there: shape (jet_size, n). None stands for zero."""
    half_width = (right - left) / 2
    x = left + half_width * (1 + chebyshev.nodes(layout.n, half_width.dtype))
    if z is None:
        return x, jnp.zeros((layout.jet_size, layout.n), x.dtype)
    return x, local_jets(layout, z) * layout.to_physical(half_width)[:, None]


def straddling(left: Any, right: Any, n: int) -> tuple[jax.Array, jax.Array]:
    """The float nearest to each collocation point and the next one beyond it, shape (2, n); and the second's share.

    In a thin layer away from zero, rounding moves a point by a noticeable part of its panel. No float is on an end,
    where the user's functions may be singular.
    """
    offsets = (right - left) / 2 * (1 + chebyshev.nodes(n, left.dtype))
    x = left + offsets
    left, right, offsets, rounded = lax.stop_gradient((left, right, offsets, x))
    first, last = _next_float(left, True), _next_float(right, False)
    nearest = jnp.clip(rounded, first, last)
    rounding = offsets - (nearest - left)
    beyond = jnp.clip(_next_float(nearest, rounding > 0), first, last)
    # XLA computes a quotient once, whereas it would repeat a selection for each entry of the panel's matrix.
    share = rounding / jnp.where(beyond != nearest, beyond - nearest, jnp.inf)
    return x[None] + (jnp.stack([nearest, beyond]) - rounded[None]), share


def _next_float(x: jax.Array, is_upward: Any) -> jax.Array:
    """Zero stays as it is. `jnp.nextafter` takes ten times the operations, which every evaluation would compile."""
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jnp.where(x == 0, x, lax.bitcast_convert_type(jnp.where((x > 0) == is_upward, bits + 1, bits - 1), x.dtype))


def local_jets(layout: Layout, z: jax.Array) -> jax.Array:
    """At the collocation points: shape (..., jet_size, n)."""
    if layout.terms <= chebyshev.TABLE_LIMIT:
        return layout.jets(z, chebyshev.value_table(layout.terms, layout.n))
    return chebyshev.to_values(layout.series(z), layout.n)


def rows(layout: Layout, local_partials: list[jax.Array], viscosity: jax.Array | None = None) -> jax.Array:
    """The linearised equations at the collocation points, as a matrix on `z`: shape (components * n, size)."""
    return layout.assemble(local_partials, lambda order: _node_table(layout.n, order, local_partials[0].dtype), viscosity)


def _node_table(n: int, order: int, dtype: np.dtype) -> Any:
    """The integration matrices B_k: each derivative of each basis function at each node, (order + 1, n, n + order)."""
    terms = n + order
    if terms <= chebyshev.TABLE_LIMIT:
        table = chebyshev.derivative_table(terms, order, terms) @ chebyshev.value_table(terms, n)
        return table.transpose(1, 2, 0).astype(dtype)
    identity = lax.optimization_barrier(jnp.eye(terms, dtype=dtype))  # too large to fold at compile time
    return chebyshev.to_values(chebyshev.derivatives(identity, order, terms), n).transpose(1, 2, 0)


def end_states(layout: Layout, left: Any, right: Any, z: jax.Array) -> jax.Array:
    """The state at a panel's two ends: shape (2, state_size)."""
    factors = take(layout.to_physical((right - left) / 2), layout.is_state)
    return product(layout.end_rows.astype(z.dtype), z) * factors[None]


def end_jet(layout: Layout, mesh: Mesh, z: jax.Array, end: int, panel: Any) -> jax.Array:
    """The jet at a panel's left (0) or right (1) end."""
    return product(layout.end_jet_rows[end].astype(z.dtype), pick(z, panel)) * layout.to_physical(mesh.width(panel) / 2)


@jax.jit  # likewise
def located(layout: Layout, mesh: Mesh, x: jax.Array, sides: Any = None) -> tuple[jax.Array, jax.Array]:
    """Each point's panel, and the Chebyshev basis there: shapes (points,) and (points, terms)."""
    panel, t = mesh.locate(x, sides)
    return panel, chebyshev.basis(t, layout.terms)


def jets_at(layout: Layout, mesh: Mesh, z: jax.Array, x: jax.Array) -> jax.Array:
    """The jets at any points: shape (points, jet_size)."""
    return jets_on(layout, mesh, z, *located(layout, mesh, x))


@jax.jit
def jets_on(layout: Layout, mesh: Mesh, z: jax.Array, panel: jax.Array, basis: jax.Array) -> jax.Array:
    """`jets_at` points that have been `located`."""
    if mesh.capacity == 1 and layout.terms <= chebyshev.TABLE_LIMIT:  # the table for fixed points leaves Newton's loop
        return (layout.jets(z[0], basis.T) * layout.to_physical(mesh.length / 2)[:, None]).T
    if mesh.capacity == 1:
        return product(basis, layout.series(z[0]).T) * layout.to_physical(mesh.length / 2)[None]
    factors = jax.vmap(layout.to_physical)(mesh.width(panel) / 2)
    return (layout.series(pick(z, panel)) * basis[:, None]).sum(axis=-1) * factors


def panel_integrals(layout: Layout, mesh: Mesh, z: jax.Array, weights: list[Any]) -> jax.Array:
    """Each panel's share of each weighted integral of the jet: shape (capacity, integrals, jet_size)."""

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array) -> jax.Array:
        rows = jnp.stack([integral_weights(weight, left, right, layout.terms) for weight in weights])
        return product(rows, layout.series(own).T) * layout.to_physical((right - left) / 2)[None]

    return mesh.map(on_panel, z)


def viscosity(layout: Layout, local_partials: list[jax.Array]) -> jax.Array:
    """Extra weight for the top mode of the highest derivatives: shape (components, components, n).

    Symmetric collocation carries a mode that is too fast for a panel across it undamped, so one unresolved layer
    would spoil every panel. Weighting the top mode by rate * half_width / 2n turns that mode into Radau's, which dies
    in the direction that the true one does. Where the panel resolves the solution, the term is as small as its tail.
    """
    leading = layout.leading(local_partials)
    top, below = abs(leading).sum(axis=-1), abs(layout.leading(local_partials, 1)).sum(axis=-1)
    pivots = largest(top)[:, None]
    rates = jnp.where(pivots > 0, below / pivots, 0)
    rate = (
        rates[0, 0] if layout.components == 1 else _spectral_radius(product((top == pivots).T.astype(top.dtype), rates))
    )
    top_mode = chebyshev.value_table(layout.n, layout.n)[-1].astype(top.dtype)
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
