"""The loss of a fit as a function of one real vector, and its derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsc._tracing.arrays import first_axes
from jaxrsc._tracing.program import Program

# ----------------------------------------------------------------------------------------------------------------------
# The box that the parameters must stay in.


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


# ----------------------------------------------------------------------------------------------------------------------
# Losses that grow more slowly than the square, so that an outlier has little pull.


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


# ----------------------------------------------------------------------------------------------------------------------
# The loss of a fit as a function of one real vector, and its derivatives.


@dataclass(frozen=True)
class Raveling:
    """Where each leaf of the parameters lies in a real vector. A complex entry takes two adjacent places."""

    tree: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype

    @property
    def sizes(self) -> list[int]:
        return [math.prod(leaf.shape) * (2 if is_complex(leaf) else 1) for leaf in self.leaves]

    def flatten(self, params: Any) -> Array:
        return jnp.concatenate([real_vector(leaf).astype(self.dtype) for leaf in jax.tree.leaves(params)])

    def unflatten(self, vector: Array) -> Any:
        def restore(part: Array, leaf: jax.ShapeDtypeStruct) -> Array:
            if is_complex(leaf):
                part = lax.complex(part[::2], part[1::2])
            return part.reshape(leaf.shape).astype(leaf.dtype)

        return self.tree.unflatten(map(restore, jnp.split(vector, np.cumsum(self.sizes)[:-1]), self.leaves))


class Expansion(NamedTuple):
    """The loss about the point `x`, in the objective's `unit`: `residual @ residual + penalty`, unless `robust`."""

    x: Array  # (P,)
    residual: Array  # (N,)
    jacobian: Array  # (N, P)
    penalty: Array  # ()
    pull: Array  # (P,), half the penalty's gradient
    stiffness: Array | None  # (P, P), half the penalty's Hessian; None without a penalty
    robust: RobustLoss | None

    @property
    def loss(self) -> Array:
        return _misfit(self.robust, self.residual) + self.penalty

    @property
    def influence(self) -> Array:
        """(N,), half the derivative of the loss in each residual."""
        return self.weighted(self.residual)

    @property
    def half_gradient(self) -> Array:
        return self.influence @ self.jacobian + self.pull

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.loss) & all_finite((self.x, self.jacobian, self.pull, self.stiffness))

    def weighted(self, values: Array) -> Array:
        """One value for each residual, with those of outliers scaled down as their pull is."""
        return values if self.robust is None else self.robust.weights(self.residual) * values

    def stiffened(self, values: Array, caution: Array | None = None) -> Array:
        """A value or a row for each residual, scaled so that squares add up to the loss's convex curvature."""
        if self.robust is None:
            return values
        return first_axes(jnp.sqrt(self.robust.convex_curvatures(self.residual, caution)), values.ndim) * values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """What is minimised. `data` and `weights` have an entry for each leaf of the model's output."""

    model: Program
    penalty: Program | None
    data: list[Array]  # zero where missing
    weights: list[Array]  # 1 / (sigma * unit); zero where missing
    unit: Array  # a power of two near the largest data / sigma, which keeps squares from under- or overflowing
    bounds: Bounds | None
    robust: RobustLoss | None  # None for the sum of squares
    raveling: Raveling = field(metadata={"static": True})
    noise_is_known: bool = field(metadata={"static": True})

    @property
    def eps(self) -> float:
        """The rounding unit of the least precise parameter or prediction."""
        leaves = [*self.raveling.leaves, *jax.tree.leaves(self.model.graph.outputs)]
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact))

    @property
    def count(self) -> Array:
        """Of real numbers measured."""
        return self.measured.sum().astype(self.raveling.dtype)

    @property
    def measured(self) -> Array:
        """(N,), false for the residual of a missing value."""
        pairs = zip(self.data, self.weights, strict=True)
        return jnp.concatenate([jnp.repeat(w.ravel() != 0, 1 + is_complex(d)) for d, w in pairs])

    def data_norm(self, point: Expansion) -> Array:
        """An outlier counts only as far as it pulls at `point`."""
        if self.robust is not None:
            return jnp.linalg.norm(point.weighted(self._residual_of_zero()))
        return jnp.sqrt(sum(jnp.sum(jnp.abs(d * w) ** 2) for d, w in zip(self.data, self.weights, strict=True)))

    def with_forward_mode(self) -> "Objective":
        """For second derivatives, which need it even of a `custom_vjp`."""

        def repaired(program: Any) -> Any:
            if program is None or "custom_vjp_call" not in program.graph.fingerprint.primitives:
                return program
            return replace(program, graph=replace(program.graph, is_repaired=True))

        return replace(self, model=repaired(self.model), penalty=repaired(self.penalty))

    def residual(self, x: Array) -> Array:
        return self._weigh(jax.tree.leaves(self.model(self.raveling.unflatten(x))))

    def penalise(self, x: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), x.dtype)
        return self.penalty(self.raveling.unflatten(x)).astype(x.dtype) / self.unit / self.unit

    def loss(self, x: Array) -> Array:
        return _misfit(self.robust, self.residual(x)) + self.penalise(x)

    def in_user_units(self, loss: Array) -> Array:
        return loss * self.unit * self.unit

    def expand(self, x: Array) -> Expansion:
        jacobian, residual = jacobian_and_value(self.residual, x)
        if self.penalty is None:
            return Expansion(x, residual, jacobian, self.penalise(x), jnp.zeros_like(x), None, self.robust)
        hessian, gradient = jacobian_and_value(lambda y: jacobian_and_value(self.penalise, y)[0], x)
        return Expansion(x, residual, jacobian, self.penalise(x), gradient / 2, hessian / 2, self.robust)

    def blank(self, x: Array) -> Expansion:
        """An expansion of infinite loss to start a loop with, which spares compiling the model a second time."""
        residual = jnp.zeros_like(self._residual_of_zero())
        stiffness = None if self.penalty is None else jnp.zeros((x.size, x.size), x.dtype)
        jacobian = jnp.zeros((residual.size, x.size), x.dtype)
        infinite = jnp.full((), jnp.inf, x.dtype)
        return Expansion(x, residual, jacobian, infinite, jnp.zeros_like(x), stiffness, self.robust)

    def _residual_of_zero(self) -> Array:
        return self._weigh([jnp.zeros(own.shape, own.dtype) for own in jax.tree.leaves(self.model.graph.outputs)])

    def _weigh(self, predictions: list[Array]) -> Array:
        # The model may be NaN where nothing was measured.
        triples = zip(predictions, self.data, self.weights, strict=True)
        return jnp.concatenate([real_vector((jnp.where(w == 0, 0, p) - d) * w) for p, d, w in triples])


def _misfit(robust: RobustLoss | None, residual: Array) -> Array:
    return residual @ residual if robust is None else robust.terms(residual).sum()


def jacobian_and_value(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """In forward mode, where every direction shares one factorisation in each solve."""

    def twice(y: Array) -> tuple[Array, Array]:
        value = function(y)
        return value, value

    try:
        return jax.jacfwd(twice, has_aux=True)(x)
    except TypeError:  # a custom_vjp has no forward mode
        return jax.jacrev(twice, has_aux=True)(x)


def is_complex(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.complexfloating)


def real_vector(array: Array) -> Array:
    return jnp.stack([array.real, array.imag], axis=-1).ravel() if is_complex(array) else array.ravel()


def all_finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
