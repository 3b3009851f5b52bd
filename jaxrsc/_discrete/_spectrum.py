"""What a panel's Chebyshev coefficients say about its size and its resolution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._arrays import largest, last_axis, pad, product, take, total
from jaxrsc._discrete._layout import Layout
from jaxrsc._series import _chebyshev

_LONG_SERIES_WINDOWS = 64  # a long series is judged on this fraction, since its envelope may pass through zero
_ONE_SIDED = 0.8  # coefficients whose signs agree to this degree come from something at one end
_SLOW_DECAY = 1e-3  # with less decay than this, that something is much thinner than the panel
_NEAR_CUT, _FAR_CUT = 1 / 4, 1 / 8  # they reach a layer in a half, or a third, of bisection's rounds
_WALL_CUT = 1 / 32  # bolder at a breakpoint, where such a thing is surely a layer and no leak from next door
_SURVEY = np.cos(np.linspace(0, np.pi, 29))  # few enough for XLA to take their maximum in one pass


class Decay(NamedTuple):
    """Of the highest derivatives' series, in local units: shape (..., components)."""

    last: jax.Array  # the largest of the last few coefficients
    slowness: jax.Array  # their ratio to those half way along, at most 1


def decay(layout: Layout, z: jax.Array) -> Decay:
    n, series = layout.n, abs(layout.highest_series(z))
    # Two at least, since symmetry empties every other one.
    window = max(min(2, -(-n // 2)), min(4, n // 7), n // _LONG_SERIES_WINDOWS)
    last, middle = largest(series[..., -window:]), largest(series[..., max(n // 2 - window, 0) : max(n // 2, 1)])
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


def magnitudes(layout: Layout, z: jax.Array) -> jax.Array:
    """About the largest value of each entry of the local jet."""
    if layout.terms <= 2 * len(_SURVEY):
        return abs(layout.jets(z, _chebyshev.basis_table(_SURVEY, layout.terms))).max(axis=-1)
    # Neither the largest coefficient nor an end value can much exceed the largest value.
    series = layout.series(z)
    signs = last_axis(1 - 2 * (jnp.arange(layout.terms) % 2).astype(z.dtype), series.ndim)
    return jnp.maximum(abs(series).max(axis=-1), jnp.maximum(abs(series.sum(-1)), abs((series * signs).sum(-1))))


def value_magnitudes(layout: Layout, z: jax.Array) -> jax.Array:
    """`magnitudes` for one unknown, with zero for its derivatives: a third of the work, for a large batch."""
    if layout.terms > 2 * len(_SURVEY):
        return magnitudes(layout, z)
    order, terms = layout.orders[0], layout.terms
    table = _chebyshev.derivative_table(terms, order, terms)[:, 0] @ _chebyshev.basis_table(_SURVEY, terms)
    # Without the barrier XLA folds a transpose into the product, and then hands it to another thread.
    values = product(jax.lax.optimization_barrier(z.reshape(-1, terms)), table.astype(z.dtype))
    return pad(abs(values).max(axis=-1, keepdims=True), order + 1).reshape(*z.shape[:-1], layout.jet_size)


def best_cut(layout: Layout, z: jax.Array, scale: jax.Array, is_wall: jax.Array) -> jax.Array:
    """Where to split an unresolved panel, as a share of its width. `is_wall` tells which ends are breakpoints."""
    n = layout.n
    upper = (layout.highest_series(z) / take(scale, layout.value_of[layout.highest])[:, None])[:, n // 2 :]
    signs = ((-1.0) ** np.arange(n - n // 2)).astype(z.dtype)[None]
    whole, right, left = total(abs(jnp.stack([abs(upper), upper, upper * signs]).sum(axis=-1)))
    near = jnp.where(
        total(total(abs(upper[:, -4:]))) > _SLOW_DECAY * whole, jnp.where(is_wall, _WALL_CUT, _FAR_CUT), _NEAR_CUT
    )
    return jnp.where(
        left > _ONE_SIDED * whole, near[0], jnp.where(right > _ONE_SIDED * whole, 1 - near[1], 0.5)
    ).astype(z.dtype)
