"""Losses that grow more slowly than the square, so that an outlier has little pull."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

LOSSES = ("linear", "soft_l1", "huber", "cauchy")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RobustLoss:
    """A residual r adds `scale**2 * rho((r / scale)**2)` to the loss. No large r is squared, as that may overflow."""

    scale: Array  # in the objective's unit
    name: str = field(metadata={"static": True})

    def terms(self, residual: Array) -> Array:
        ratio = residual / self.scale
        if self.name == "soft_l1":
            return 2 * residual * (residual / (1 + _hypotenuse(ratio)))
        near = jnp.abs(ratio) <= 1
        if self.name == "huber":
            return jnp.where(near, residual**2, self.scale * (2 * jnp.abs(residual) - self.scale))
        square = jnp.where(near, ratio, 0) ** 2
        logarithm = jnp.where(near, jnp.log1p(square), 2 * jnp.log(_hypotenuse(ratio)))
        tiny = square < jnp.finfo(square.dtype).eps  # it may have underflowed
        return jnp.where(near & tiny, residual**2 * (1 - square / 2), self.scale * logarithm * self.scale)

    def weights(self, residual: Array) -> Array:
        """The pull of each residual, relative to that under the square."""
        ratio = residual / self.scale
        if self.name == "huber":
            return 1 / jnp.where(jnp.abs(ratio) <= 1, 1, jnp.abs(ratio))
        return (1 / _hypotenuse(ratio)) ** (1 if self.name == "soft_l1" else 2)

    def curvatures(self, residual: Array) -> Array:
        """Half the second derivative of each term: 1 near zero, and far out small, zero or negative."""
        if self.name == "huber":
            return (jnp.abs(residual / self.scale) <= 1).astype(residual.dtype)
        weights = self.weights(residual)
        return weights**3 if self.name == "soft_l1" else weights * (2 * weights - 1)

    def convex_curvatures(self, residual: Array, caution: Array | None = None) -> Array:
        """Positive stand-ins for `curvatures`: at least `caution` times the weights.

        At 1 their parabolas lie above the terms, which makes for safe steps and slow convergence. The default is just
        enough to keep in sight a slope along which the terms are straight.
        """
        least = least_caution(residual) if caution is None else caution
        return jnp.maximum(self.curvatures(residual), least * self.weights(residual))

    def is_near_corner(self, residual: Array, margin: Array) -> Array:
        """Whether the curvature of each term jumps within `margin` of its residual."""
        return (jnp.abs(jnp.abs(residual) - self.scale) <= margin) & (self.name == "huber")


def least_caution(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def _hypotenuse(ratio: Array) -> Array:
    """Of 1 and `ratio`. `jnp.hypot` has the wrong second derivative where they are equal."""
    size = lax.stop_gradient(jnp.maximum(1, jnp.abs(ratio)))
    return size * jnp.sqrt((1 / size) ** 2 + (ratio / size) ** 2)
