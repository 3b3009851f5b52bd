"""Where one short Chebyshev series turns, and where it passes through zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._series import chebyshev
from jaxrsc._tracing.arrays import pick

_CELLS_PER_TERM, _FEWEST_CELLS = 8, 256
_DERIVATIVES = 3  # each one's zeros part the next lower one's, so even four roots in one cell are told apart
_ROUNDING_ULPS = 4  # of the sum of the coefficients: the error in a value
_MOST_STEPS = 100  # enough to bisect down to one float


def turning_points(series: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ascending points from -1 to 1 between which the series is monotone, padded with 1; and how many there are."""
    terms = len(series)
    grid = -np.cos(np.linspace(0, np.pi, max(_CELLS_PER_TERM * terms, _FEWEST_CELLS) + 1)).astype(series.dtype)
    derivatives = [series]
    for _ in range(_DERIVATIVES):
        derivatives.insert(0, chebyshev.differentiate(derivatives[0]))

    def zeros_of(higher_zeros: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Where it is flat, rounding would change its sign more often than there is room for.
        own = own.at[0].add(-2 * _rounding(own))
        t = jnp.sort(jnp.concatenate([grid, higher_zeros]))
        is_above = values(own[None], t) > 0
        changes = is_above[:-1] != is_above[1:]
        (cells,) = jnp.nonzero(changes, size=terms, fill_value=len(t) - 1)
        found = zero_between(own[None], pick(t, cells), pick(t, jnp.minimum(cells + 1, len(t) - 1)))
        return found, jnp.minimum(changes.sum(dtype=jnp.int32), terms)

    found, counts = lax.scan(zeros_of, jnp.ones(terms, series.dtype), jnp.stack(derivatives[:-1]))
    return jnp.pad(found, 1, constant_values=(-1, 1)), counts[-1] + 2


def zero_between(series: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Newton's method, within brackets over which the sign changes. Each has a row of `series`, or all share one."""
    slopes, rises = chebyshev.differentiate(series), values(series, high) > values(series, low)

    def step(state: Any) -> Any:
        t, low, high, is_done, steps = state
        value = values(series, t)
        is_past = (value > 0) == rises
        low, high = jnp.where(is_past, low, t), jnp.where(is_past, t, high)
        newton = t - value / values(slopes, t)
        is_inside = (newton > low) & (newton < high)
        arrives = (abs(value) <= _rounding(series)) | (newton == t) | (high - low <= jnp.finfo(t.dtype).eps)
        following = jnp.where(is_inside, newton, jnp.where(arrives, t, (low + high) / 2))
        return jnp.where(is_done, t, following), low, high, is_done | arrives, steps + 1

    start = (low + high) / 2, low, high, low == high, jnp.int32(0)
    return lax.while_loop(lambda state: ~state[3].all() & (state[4] < _MOST_STEPS), step, start)[0]


def values(series: jax.Array, t: jax.Array) -> jax.Array:
    """At each point, of its own row of `series` or of the only one."""
    return (series * chebyshev.basis(t, series.shape[-1])).sum(axis=-1)


def _rounding(series: jax.Array) -> jax.Array:
    return _ROUNDING_ULPS * jnp.finfo(series.dtype).eps * abs(series).sum(axis=-1)
