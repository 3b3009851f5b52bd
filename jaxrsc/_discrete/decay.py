"""What a panel's Chebyshev coefficients say about its resolution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.layout import Layout
from jaxrsc._tracing.arrays import keeping_nan, largest, largest_size, last_axes, pad, product, take, total

# ----------------------------------------------------------------------------------------------------------------------
# How large each entry of a jet is.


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


# ----------------------------------------------------------------------------------------------------------------------
# What a panel's Chebyshev coefficients say about its resolution.


_LONG_SERIES_WINDOWS = 64  # a long series is judged on this fraction, since its envelope may pass through zero
_MILD_POWER, _MOST_HIDDEN = 0.5, 100  # the factor is about the first over a, by trials on such powers
_SLOW = 0.02  # a series that keeps more than this from its third quarter to its last may fall as a power
_SLOWED, _NO_KNEE = 0.3, 0.1  # of the geometric prediction, and of the last quarter's largest
_KEPT_AT_2N = 0.25  # about what a power keeps of the last quarter's largest
_NO_DECAY = 0.01  # a series that falls less than this over its second half may come from a singularity


class Decay(NamedTuple):
    """Of the highest derivatives' series, in local units: shape (..., components)."""

    last: jax.Array  # the largest of the last few coefficients
    slowness: jax.Array  # their ratio to those half way along, at most 1


def decay(layout: Layout, z: jax.Array) -> Decay:
    n, series = layout.n, layout.highest_series(z)
    # Two at least, since symmetry empties every other one.
    window = max(min(2, -(-n // 2)), min(4, n // 7), n // _LONG_SERIES_WINDOWS)
    last, middle = map(largest_size, (series[..., -window:], series[..., max(n // 2 - window, 0) : max(n // 2, 1)]))
    return Decay(last, jnp.where(last < middle, last / middle, 1))


def tails(layout: Layout, z: jax.Array) -> jax.Array:
    """The truncation error in each entry of the local jet: shape (..., jet_size)."""
    last, slowness = decay(layout, z)
    # Each integration divides the top coefficients by 2n; a series that decays slowly leaves out many like them.
    lowered = np.zeros((layout.components, layout.jet_size))
    for component, (entry, order) in enumerate(zip(layout.highest, layout.orders, strict=True)):
        lowered[component, entry - order : entry + 1] = (2.0 * layout.n) ** np.arange(-order, 1)
    left_out = (last * (1 + layout.n * slowness**2))[..., None]
    return total(left_out * lowered.astype(z.dtype).reshape((1,) * (z.ndim - 1) + lowered.shape), axis=-2)


def smooth_defect(layout: Layout, z: jax.Array) -> jax.Array:
    """The smooth error in each highest local derivative that matches its truncation's effect far away.

    Modes near 2n alias onto the lowest, and the first mode left out integrates to 1 / n^2.
    """
    last, slowness = decay(layout, z)
    return last * (slowness**2 + 0.5 / layout.n**2)


def hidden_by_aliasing(layout: Layout, z: jax.Array) -> jax.Array:
    """The factor by which `smooth_defect` falls short, on any panel of `z`, if the coefficients fall as a power.

    They do after a kink. They also swing, and aliasing may all but cancel the last few, so whole quarters are compared.
    """
    n, series = layout.n, layout.highest_series(z)
    if n < 9:  # so that the last eighth starts two after the last quarter
        return jnp.ones((), z.dtype)
    half, quarter, eighth = n // 2 - 1, 3 * n // 4 - 1, n - max(n // 8, 2)
    spans = (0, half), (half, quarter), (quarter, n), (eighth, n)
    head, middle, late, last = (largest_size(series[..., start:end]) for start, end in spans)
    kept = jnp.fmin(jnp.maximum(late / middle, (last / late) ** 2), 1)  # a smooth part may still fill the middle
    is_power = (kept > _SLOW) & (late < _SLOWED * head * kept**3) & (last > _NO_KNEE * late)
    rough = jnp.where(is_power, late * jnp.minimum(kept, _KEPT_AT_2N), 0)
    return jnp.fmax(largest(rough, axis=0) / largest(smooth_defect(layout, z), axis=0), 1).max()


def hidden_at_ends(layout: Layout, z: jax.Array) -> jax.Array:
    """The factor by which `smooth_defect` falls short if a highest derivative is like d^(a - 1) at an end, for small a.

    Most of its integral then lies nearer to the end than any collocation point.
    """
    if layout.n < 4:
        return jnp.ones((), z.dtype)
    table = chebyshev.value_table(layout.n, layout.n)[:, [0, -1, 1, -2]].astype(z.dtype)
    values = abs(product(layout.highest_series(z), table))
    distances = 1 - np.cos(np.array([1, 3]) * np.pi / (2 * layout.n))
    power = 1 + jnp.log(values[:, :2] / values[:, 2:]) / float(np.log(distances[0] / distances[1]))
    factor = largest(jnp.where(power > 0, jnp.clip(_MILD_POWER / power, 1, _MOST_HIDDEN), 1))
    return jnp.where(decay(layout, z).slowness > _NO_DECAY, factor, 1)
