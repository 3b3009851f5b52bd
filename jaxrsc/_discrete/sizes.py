"""How large each entry of a jet is."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete.layout import Layout
from jaxrsc._series import chebyshev
from jaxrsc._tracing.arrays import keeping_nan, largest_size, last_axes, pad, product, take

_SURVEY = np.cos(np.linspace(0, np.pi, 29))  # few enough for XLA to take their maximum in one pass


def magnitudes(layout: Layout, z: jax.Array) -> jax.Array:
    """About the largest value of each entry of the local jet."""
    if layout.terms <= 2 * len(_SURVEY):
        return keeping_nan(largest_size(layout.jets(z, chebyshev.basis_table(_SURVEY, layout.terms))), z.real)
    # Neither the largest coefficient nor an end value can much exceed the largest value.
    series = layout.series(z)
    signs = last_axes(1 - 2 * (jnp.arange(layout.terms) % 2).astype(z.dtype), series.ndim)
    return jnp.maximum(abs(series).max(axis=-1), jnp.maximum(abs(series.sum(-1)), abs((series * signs).sum(-1))))


def value_magnitudes(layout: Layout, z: jax.Array) -> jax.Array:
    """`magnitudes`, but those of derivatives may be left at zero: a third of the work, for a large batch."""
    if layout.terms > 2 * len(_SURVEY) or not layout.is_scalar:
        return magnitudes(layout, z)
    order, terms = layout.orders[0], layout.terms
    table = chebyshev.derivative_table(terms, order, terms)[:, 0] @ chebyshev.basis_table(_SURVEY, terms)
    # Without the barrier XLA folds a transpose into the product, and then hands it to another thread.
    values = product(jax.lax.optimization_barrier(z.reshape(-1, terms)), table.astype(z.dtype))
    return pad(largest_size(values)[:, None], order + 1).reshape(*z.shape[:-1], layout.jet_size)


def component_sizes(layout: Layout, sizes: jax.Array) -> jax.Array:
    """For each entry, the size of its component's value, which the two parts of a complex number share."""
    values = take(sizes, layout.value_of)
    return values if layout.parts == 1 else jnp.maximum(values, take(values, layout.partner))


def with_floor(layout: Layout, sizes: jax.Array, values: jax.Array, length: jax.Array) -> jax.Array:
    """Raise each derivative's size to that of a function which changes by its value across the domain."""
    if layout.parts == 2:
        sizes = jnp.maximum(sizes, take(sizes, layout.partner))
    return jnp.maximum(sizes, values * last_axes(layout.to_physical(length / 2), sizes.ndim))
