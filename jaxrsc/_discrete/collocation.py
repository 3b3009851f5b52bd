"""Turn the unknowns on a mesh into jets, end states, integrals and collocation rows. `layout` defines these words.

The module also has the artificial viscosity that keeps the error of an unresolved panel out of the other panels.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import Weight, integral_weights
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._tracing.arrays import Array, contract, largest, pick, product, take, total

_SQUARINGS = 4  # The 16th power of a matrix shows its spectral radius well enough to size the viscosity.


@jax.jit  # The many stages that call this then share one trace of it.
def at_nodes(layout: Layout, left: jax.Array, right: jax.Array, z: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Return a panel's collocation points, and the jets there with shape (jet_size, n). A `z` of None means zero."""
    half_width = (right - left) / 2
    x = left + half_width * (1 + chebyshev.nodes(layout.n, half_width.dtype))
    if z is None:
        return x, jnp.zeros((layout.jet_size, layout.n), x.dtype)
    return x, local_jets(layout, z) * layout.to_physical(half_width)[:, None]


def straddling(left: jax.Array, right: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    """Return the two floats around each collocation point, with shape (2, n), and the weight of the second.

    In a thin layer away from zero, rounding moves a point by a noticeable part of its panel, so callers interpolate
    between the two floats. The nearer comes first. Neither is on an end, where the user's functions may be singular.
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


def _next_float(x: jax.Array, is_upward: bool | jax.Array) -> jax.Array:
    """Return the adjacent float, but leave zero as it is. `jnp.nextafter` compiles to ten times the operations."""
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jnp.where(x == 0, x, lax.bitcast_convert_type(jnp.where((x > 0) == is_upward, bits + 1, bits - 1), x.dtype))


def local_jets(layout: Layout, z: jax.Array) -> jax.Array:
    """Return the local jets at the collocation points, with shape (..., jet_size, n)."""
    if layout.terms <= chebyshev.TABLE_LIMIT:
        return layout.jets(z, chebyshev.value_table(layout.terms, layout.n))
    return chebyshev.to_values(layout.series(z), layout.n)


def rows(layout: Layout, local_partials: list[jax.Array], viscosity: jax.Array | None = None) -> jax.Array:
    """Return the linearised equations at the collocation points, as a (components * n, size) matrix on `z`."""
    return layout.assemble(
        local_partials, lambda order: _node_table(layout.n, order, local_partials[0].dtype), viscosity
    )


def _node_table(n: int, order: int, dtype: np.dtype) -> np.ndarray | jax.Array:
    """Return the integration matrices B_k, with shape (order + 1, n, n + order).

    B_k takes an integral form to the values of its derivative k at the nodes.
    """
    terms = n + order
    if terms <= chebyshev.TABLE_LIMIT:
        table = chebyshev.derivative_table(terms, order, terms) @ chebyshev.value_table(terms, n)
        return table.transpose(1, 2, 0).astype(dtype)
    identity = lax.optimization_barrier(jnp.eye(terms, dtype=dtype))  # It is too large to constant-fold.
    return chebyshev.to_values(chebyshev.derivatives(identity, order, terms), n).transpose(1, 2, 0)


def end_states(layout: Layout, left: jax.Array, right: jax.Array, z: jax.Array) -> jax.Array:
    """Return the state at a panel's two ends, with shape (2, state_size)."""
    factors = take(layout.to_physical((right - left) / 2), layout.is_state)
    return product(layout.end_rows.astype(z.dtype), z) * factors[None]


def end_jet(layout: Layout, mesh: Mesh, z: jax.Array, end: int, panel: Index) -> jax.Array:
    """Return the jet at a panel's left (0) or right (1) end."""
    return product(layout.end_jet_rows[end].astype(z.dtype), pick(z, panel)) * layout.to_physical(mesh.width(panel) / 2)


@jax.jit  # As for `at_nodes`, its callers share one trace.
def located(layout: Layout, mesh: Mesh, x: jax.Array, sides: Array | None = None) -> tuple[jax.Array, jax.Array]:
    """Return each point's panel and the Chebyshev basis there, with shapes (points,) and (points, terms)."""
    panel, t = mesh.locate(x, sides)
    return panel, chebyshev.basis(t, layout.terms)


def jets_at(layout: Layout, mesh: Mesh, z: jax.Array, x: Array) -> jax.Array:
    """Return the jets at any points, with shape (points, jet_size)."""
    return jets_on(layout, mesh, z, *located(layout, mesh, x))


@jax.jit
def jets_on(layout: Layout, mesh: Mesh, z: jax.Array, panel: jax.Array, basis: jax.Array) -> jax.Array:
    """Return the jets at points whose panel and basis have been found by `located`."""
    if mesh.capacity == 1 and layout.terms <= chebyshev.TABLE_LIMIT:
        # For fixed points, XLA can hoist this form's table out of Newton's loop.
        return (layout.jets(z[0], basis.T) * layout.to_physical(mesh.length / 2)[:, None]).T
    if mesh.capacity == 1:
        return product(basis, layout.series(z[0]).T) * layout.to_physical(mesh.length / 2)[None]
    factors = jax.vmap(layout.to_physical)(mesh.width(panel) / 2)
    return contract("pjt,pt->pj", layout.series(pick(z, panel)), basis) * factors


def panel_integrals(layout: Layout, mesh: Mesh, z: jax.Array, weights: Sequence[Weight | None]) -> jax.Array:
    """Integrate the jet against each weight function on each panel. The shape is (capacity, integrals, jet_size)."""

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array) -> jax.Array:
        rows = jnp.stack([integral_weights(weight, left, right, layout.terms) for weight in weights])
        return product(rows, layout.series(own).T) * layout.to_physical((right - left) / 2)[None]

    return mesh.map(on_panel, z)


def viscosity(layout: Layout, local_partials: list[jax.Array]) -> jax.Array:
    """Return the extra weight on the top mode of the highest derivatives, with shape (components, components, n).

    Symmetric collocation carries a mode that is too fast for a panel across it undamped, so one unresolved layer
    would spoil every panel. Weighting the top mode by rate * half_width / 2n turns that mode into Radau's, which dies
    in the direction that the true one does. Where the panel resolves the solution, the term is as small as its tail.
    For one equation of order m, the rate is sum |a_(m-1)| / sum |a_m| over the nodes.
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
    """Return what the `viscosity` adds to a panel's residuals, with shape (components, n)."""
    return total(weights * layout.highest_series(z)[None, :, -1:], axis=1)


def _spectral_radius(matrix: jax.Array) -> jax.Array:
    """Estimate the spectral radius of a non-negative matrix by repeated squaring."""
    def square(_: jax.Array, power: jax.Array) -> jax.Array:
        power = power / jnp.maximum(power.max(), jnp.finfo(power.dtype).tiny)
        return product(power, power)

    power = lax.fori_loop(0, _SQUARINGS, square, matrix)
    # Measure the growth over two steps, because a pair of opposite eigenvalues makes single steps alternate.
    growth = functools.reduce(product, [power, matrix, matrix]).max()
    return jnp.sqrt(jnp.where(growth > 0, growth / power.max(), 0))
