"""Estimate the size of a panel's solution, and its truncation error, from its Chebyshev coefficients.

The error is judged by the last coefficients of the highest derivatives, and by how fast they decay. Two further factors
allow for solutions that are not smooth, whose last coefficients understate the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.layout import Layout
from jaxrsc._tracing.arrays import keeping_nan, largest, largest_size, last_axes, pad, product, take, total

_SURVEY = np.cos(np.linspace(0, np.pi, 29))  # These points are few enough for XLA to take a maximum in one pass.
_LONG_SERIES_WINDOWS = 64  # A long series is judged on its last n / 64 terms, since its envelope may pass through zero.
_SLOW = 0.02  # A series that keeps more than this from its third quarter to its last may decay as a power.
_SLOWED = 0.3  # For a power, the last quarter is below this share of a geometric extrapolation from the first half.
_NO_KNEE = 0.1  # For a power, the last eighth keeps more than this share of the last quarter's largest coefficient.
_KEPT_AT_2N = 0.25  # At degree 2n, a power keeps about this share of the last quarter's largest coefficient.
_MILD_POWER, _MOST_HIDDEN = 0.5, 100  # In trials on d^(a - 1) the shortfall was about 0.5 / a. The second is a cap.
_NO_DECAY = 0.01  # A series that keeps more than this over its second half may come from a singularity.


# --- The size of each entry of a jet ---


def magnitudes(layout: Layout, z: jax.Array) -> jax.Array:
    """Estimate the largest modulus on the panel of each entry of the local jet."""
    if layout.terms <= 2 * len(_SURVEY):
        return keeping_nan(largest_size(layout.jets(z, chebyshev.basis_table(_SURVEY, layout.terms))), z.real)
    # Neither the largest coefficient nor an end value can much exceed the largest value.
    series = layout.series(z)
    signs = last_axes(1 - 2 * (jnp.arange(layout.terms) % 2).astype(z.dtype), series.ndim)
    return jnp.maximum(abs(series).max(axis=-1), jnp.maximum(abs(series.sum(-1)), abs((series * signs).sum(-1))))


def value_magnitudes(layout: Layout, z: jax.Array) -> jax.Array:
    """Return `magnitudes`, but perhaps with zeros for the derivatives. In a large batch that is a third of the work."""
    if layout.terms > 2 * len(_SURVEY) or not layout.is_scalar:
        return magnitudes(layout, z)
    order, terms = layout.orders[0], layout.terms
    table = chebyshev.derivative_table(terms, order, terms)[:, 0] @ chebyshev.basis_table(_SURVEY, terms)
    # Without the barrier XLA folds a transpose into the product, and then hands it to another thread.
    values = product(jax.lax.optimization_barrier(z.reshape(-1, terms)), table.astype(z.dtype))
    return pad(largest_size(values)[:, None], order + 1).reshape(*z.shape[:-1], layout.jet_size)


def component_sizes(layout: Layout, sizes: jax.Array) -> jax.Array:
    """Give each entry of a jet the size of its component's value. A complex number's two parts share the larger."""
    values = take(sizes, layout.value_of)
    return values if layout.parts == 1 else jnp.maximum(values, take(values, layout.partner))


def with_floor(layout: Layout, sizes: jax.Array, values: jax.Array, length: jax.Array) -> jax.Array:
    """Raise each derivative's size to that of a function which changes by its value across the domain."""
    if layout.parts == 2:
        sizes = jnp.maximum(sizes, take(sizes, layout.partner))
    return jnp.maximum(sizes, values * last_axes(layout.to_physical(length / 2), sizes.ndim))


# --- The truncation error ---


class _Decay(NamedTuple):
    """The decay of the series of the highest local derivatives. Each field has shape (..., components)."""

    last: jax.Array  # The largest of the last few coefficients.
    slowness: jax.Array  # Its ratio to the largest of those half way along, capped at 1.


def _decay(layout: Layout, z: jax.Array) -> _Decay:
    n, series = layout.n, layout.highest_series(z)
    # The window holds at least two coefficients, since symmetry may make every other one zero.
    window = max(min(2, -(-n // 2)), min(4, n // 7), n // _LONG_SERIES_WINDOWS)
    last, middle = map(largest_size, (series[..., -window:], series[..., max(n // 2 - window, 0) : max(n // 2, 1)]))
    return _Decay(last, jnp.where(last < middle, last / middle, 1))


def tails(layout: Layout, z: jax.Array) -> jax.Array:
    """Estimate the truncation error in each entry of the local jet, with shape (..., jet_size)."""
    last, slowness = _decay(layout, z)
    # Each integration divides the top coefficients by 2n; a series that decays slowly leaves out many like them.
    lowered = np.zeros((layout.components, layout.jet_size))
    for component, (entry, order) in enumerate(zip(layout.highest, layout.orders, strict=True)):
        lowered[component, entry - order : entry + 1] = (2.0 * layout.n) ** np.arange(-order, 1)
    left_out = (last * (1 + layout.n * slowness**2))[..., None]
    return total(left_out * lowered.astype(z.dtype).reshape((1,) * (z.ndim - 1) + lowered.shape), axis=-2)


def smooth_defect(layout: Layout, z: jax.Array) -> jax.Array:
    """Return the size of a smooth error in each highest local derivative that acts as truncation does far away.

    It has two terms: modes near 2n alias onto the lowest, and the first mode left out integrates to about 1 / n^2.
    """
    last, slowness = _decay(layout, z)
    return last * (slowness**2 + 0.5 / layout.n**2)


def hidden_by_aliasing(layout: Layout, z: jax.Array) -> jax.Array:
    """Return the largest factor by which `smooth_defect` falls short if the coefficients decay as a power.

    They do so after a kink. They also oscillate, and aliasing may all but cancel the last few, so whole quarters of the
    series are compared. `z` holds every panel.
    """
    n, series = layout.n, layout.highest_series(z)
    if n < 9:  # From 9 on, the last eighth starts at least two terms after the last quarter does.
        return jnp.ones((), z.dtype)
    half, quarter, eighth = n // 2 - 1, 3 * n // 4 - 1, n - max(n // 8, 2)
    spans = (0, half), (half, quarter), (quarter, n), (eighth, n)
    head, middle, late, last = (largest_size(series[..., start:end]) for start, end in spans)
    kept = jnp.fmin(jnp.maximum(late / middle, (last / late) ** 2), 1)  # A smooth part may dominate `middle`.
    is_power = (kept > _SLOW) & (late < _SLOWED * head * kept**3) & (last > _NO_KNEE * late)
    rough = jnp.where(is_power, late * jnp.minimum(kept, _KEPT_AT_2N), 0)
    return jnp.fmax(largest(rough, axis=0) / largest(smooth_defect(layout, z), axis=0), 1).max()


def hidden_at_ends(layout: Layout, z: jax.Array) -> jax.Array:
    """Return the factor by which `smooth_defect` falls short if a highest derivative is like d^(a - 1) at an end.

    Here d is the distance from the end, and a is fitted to the two nearest nodes. For small a, most of the derivative's
    integral lies nearer to the end than any node.
    """
    if layout.n < 4:
        return jnp.ones((), z.dtype)
    table = chebyshev.value_table(layout.n, layout.n)[:, [0, -1, 1, -2]].astype(z.dtype)
    values = abs(product(layout.highest_series(z), table))
    distances = 1 - np.cos(np.array([1, 3]) * np.pi / (2 * layout.n))
    power = 1 + jnp.log(values[:, :2] / values[:, 2:]) / float(np.log(distances[0] / distances[1]))
    factor = largest(jnp.where(power > 0, jnp.clip(_MILD_POWER / power, 1, _MOST_HIDDEN), 1))
    return jnp.where(_decay(layout, z).slowness > _NO_DECAY, factor, 1)
