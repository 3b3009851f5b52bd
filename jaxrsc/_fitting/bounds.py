"""The box that the parameters must stay in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Bounds(NamedTuple):
    low: Array  # (P,)
    high: Array  # (P,)

    def clip(self, x: Array) -> Array:
        """On a bound its derivative is 1, where that of `jnp.clip` is a half."""
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def contain(self, x: Array) -> Array:
        return jnp.all((self.low <= x) & (x <= self.high))

    def touch(self, x: Array) -> Array:
        return (x == self.low) | (x == self.high)

    def gap(self, x: Array) -> Array:
        """To the nearer bound."""
        return jnp.minimum(x - self.low, self.high - x)

    def hold(self, x: Array, slope: Array, margin: Array | float = 0) -> Array:
        """(P,), true for a parameter that has no room, or that the loss presses on a bound by more than `margin`."""
        return (self.low == self.high) | (x == self.low) & (slope > margin) | (x == self.high) & (slope < -margin)

    def sides(self, x: Array, slope: Array) -> Array:
        """(P,): -1 on `low`, 1 on `high`, else 0. Where they are equal, it is the one that the loss presses on."""
        on_low = (x == self.low) & ((x != self.high) | (slope >= 0))
        return jnp.where(on_low, -1, x == self.high).astype(x.dtype)

    def at(self, sides: Array) -> Array:
        """The bounds that `sides` names, else zero. By products, which in reverse mode hand a NaN on to each bound."""
        low, high = (jnp.where(jnp.isinf(bound), 0, bound) for bound in self)
        return jnp.maximum(-sides, 0) * low + jnp.maximum(sides, 0) * high
