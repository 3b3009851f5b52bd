"""The loss of a fit as a function of one real vector x, with its derivatives and the bounds on x.

    loss(x) = sum_i C^2 rho((r_i / C)^2) + weight * penalty(x) / unit^2,    r = (model(x) - data) / (sigma * unit).

If the noise has the correlation matrix L L^T, then r is multiplied by L^-1, which makes its entries independent.
Least squares has rho(z) = z. The rho of a robust loss grows more slowly, so that an outlier has little influence.

Throughout this package there are P real parameters and N real residuals, J = dr/dx is the Jacobian, and psi(r) is half
the derivative of a residual's term in the sum. Most derivatives of the loss are halved, as in J^T psi and J^T J.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsc._fitting.matrices import all_finite, hessian_and_gradient, jacobian_and_value, nonzero
from jaxrsc._tracing.arrays import first_axes
from jaxrsc._tracing.program import Program

LOSSES = ("linear", "soft_l1", "huber", "cauchy")

_MaybeProgram = TypeVar("_MaybeProgram", Program, Program | None)


class Bounds(NamedTuple):
    """The box low <= x <= high, which the parameters must stay in."""

    low: Array  # (P,)
    high: Array  # (P,)

    def clip(self, x: Array) -> Array:
        """Return the nearest point in the box. On a bound its derivative is 1, where `jnp.clip` gives a half."""
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def contain(self, x: Array) -> Array:
        return jnp.all((self.low <= x) & (x <= self.high))

    def touch(self, x: Array) -> Array:
        return (x == self.low) | (x == self.high)

    def gap(self, x: Array) -> Array:
        """Return each parameter's distance to its nearer bound."""
        return jnp.minimum(x - self.low, self.high - x)

    def hold(self, x: Array, gradient: Array, margin: Array | float = 0) -> Array:
        """Return the active set: a mask of the parameters that a bound keeps from moving downhill.

        The gradient must exceed `margin` in size, unless the two bounds are equal.
        """
        return (self.low == self.high) | (x == self.low) & (gradient > margin) | (x == self.high) & (gradient < -margin)

    def sides(self, x: Array, gradient: Array) -> Array:
        """Return -1 on `low`, 1 on `high` and 0 elsewhere. If they are equal, take the one that blocks descent."""
        on_low = (x == self.low) & ((x != self.high) | (gradient >= 0))
        return jnp.where(on_low, -1, x == self.high).astype(x.dtype)

    def at(self, sides: Array) -> Array:
        """Return the bounds that `sides` names, else zero. Products let reverse mode pass a NaN to each bound."""
        low, high = (jnp.where(jnp.isinf(bound), 0, bound) for bound in self)
        return jnp.maximum(-sides, 0) * low + jnp.maximum(sides, 0) * high


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RobustLoss:
    """A residual r adds `scale**2 * rho((r / scale)**2)` to the loss. No large r is squared, as that may overflow."""

    scale: Array  # C, in the objective's unit.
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
        tiny = square < jnp.finfo(square.dtype).eps  # It may have underflowed.
        return jnp.where(near & tiny, residual**2 * (1 - square / 2), self.scale * logarithm * self.scale)

    def weights(self, residual: Array) -> Array:
        """Return psi(r) / r: the influence of each residual, relative to that in least squares."""
        ratio = residual / self.scale
        if self.name == "huber":
            return 1 / jnp.where(jnp.abs(ratio) <= 1, 1, jnp.abs(ratio))
        return (1 / _hypotenuse(ratio)) ** (1 if self.name == "soft_l1" else 2)

    def curvatures(self, residual: Array) -> Array:
        """Return psi'(r), which is 1 near zero, and small, zero or negative for an outlier."""
        if self.name == "huber":
            return (jnp.abs(residual / self.scale) <= 1).astype(residual.dtype)
        weights = self.weights(residual)
        return weights**3 if self.name == "soft_l1" else weights * (2 * weights - 1)

    def convex_curvatures(self, residual: Array, caution: Array | None = None) -> Array:
        """Return max(psi'(r), caution * psi(r) / r), a positive substitute for `curvatures`.

        A `caution` of 1 gives reweighted least squares, whose parabolas lie above the terms, so its steps are safe but
        slow. The default is just enough not to lose a direction of descent along which the terms are linear.
        """
        least = least_caution(residual) if caution is None else caution
        return jnp.maximum(self.curvatures(residual), least * self.weights(residual))

    def is_near_corner(self, residual: Array, margin: Array) -> Array:
        """Test whether psi' jumps within `margin` of each residual."""
        return (jnp.abs(jnp.abs(residual) - self.scale) <= margin) & (self.name == "huber")


def least_caution(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def _hypotenuse(ratio: Array) -> Array:
    """Return sqrt(1 + ratio^2). `jnp.hypot` has the wrong second derivative where its arguments are equal."""
    size = lax.stop_gradient(jnp.maximum(1, jnp.abs(ratio)))
    return size * jnp.sqrt((1 / size) ** 2 + (ratio / size) ** 2)


@dataclass(frozen=True)
class Raveling:
    """Where each leaf of a pytree lies in a real vector. A complex entry takes two adjacent places."""

    tree: jax.tree_util.PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype

    @staticmethod
    def of(like: object, dtype: np.dtype) -> "Raveling":
        """Return the raveling of a pytree of arrays or shapes. A leaf of integers is restored as one of `dtype`."""
        leaves, tree = jax.tree.flatten(like)
        kinds = (leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else dtype for leaf in leaves)
        return Raveling(tree, tuple(map(jax.ShapeDtypeStruct, (leaf.shape for leaf in leaves), kinds)), dtype)

    @property
    def sizes(self) -> list[int]:
        return [math.prod(leaf.shape) * (2 if is_complex(leaf) else 1) for leaf in self.leaves]

    def flatten(self, params: object) -> Array:
        return jnp.concatenate([real_vector(leaf).astype(self.dtype) for leaf in jax.tree.leaves(params)])

    def unflatten(self, vector: Array) -> object:
        return self.tree.unflatten(self.parts(vector))

    def parts(self, vector: Array) -> list[Array]:
        def restore(part: Array, leaf: jax.ShapeDtypeStruct) -> Array:
            if is_complex(leaf):
                part = lax.complex(part[::2], part[1::2])
            return part.reshape(leaf.shape).astype(leaf.dtype)

        return list(map(restore, jnp.split(vector, np.cumsum(self.sizes)[:-1]), self.leaves))


class Expansion(NamedTuple):
    """The residuals to first order about the point `x`, and the penalty to second, in the objective's `unit`."""

    x: Array  # (P,)
    deviation: Array  # (N,): The residuals before any correlation is removed.
    residual: Array  # (N,)
    jacobian: Array  # (N, P)
    penalty: Array  # ()
    pull: Array  # (P,): Half the penalty's gradient.
    stiffness: Array | None  # (P, P): Half the penalty's Hessian, or None without a penalty.
    robust: RobustLoss | None

    @property
    def loss(self) -> Array:
        return _misfit(self.robust, self.residual) + self.penalty

    @property
    def influence(self) -> Array:
        """Return psi(r), of shape (N,). For least squares it is r itself."""
        return self.weighted(self.residual)

    @property
    def half_gradient(self) -> Array:
        return self.influence @ self.jacobian + self.pull

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.loss) & all_finite((self.x, self.jacobian, self.pull, self.stiffness))

    def weighted(self, values: Array) -> Array:
        """Multiply one value for each residual by psi(r) / r, which scales down those of outliers."""
        return values if self.robust is None else self.robust.weights(self.residual) * values

    def stiffened(self, values: Array, caution: Array | None = None) -> Array:
        """Multiply a value or a row for each residual by the square root of its `convex_curvatures`."""
        if self.robust is None:
            return values
        return first_axes(jnp.sqrt(self.robust.convex_curvatures(self.residual, caution)), values.ndim) * values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """The function to minimise. Each list has an entry for each leaf of the model's output."""

    model: Program
    penalty: Program | None
    penalty_weight: Array | None  # None while it is left to the evidence.
    data: list[Array]  # Zero where a value is missing.
    weights: list[Array]  # 1 / (sigma * unit), or zero where a value is missing.
    decorrelations: list[Array | None]  # L^-1, or None for independent noise. It leaves a missing value alone.
    unit: Array  # A power of two near the largest data / sigma, which keeps squares from under- or overflowing.
    bounds: Bounds | None
    robust: RobustLoss | None  # None for least squares.
    raveling: Raveling = field(metadata={"static": True})
    noise_is_known: bool = field(metadata={"static": True})

    @property
    def eps(self) -> float:
        """Return the machine epsilon of the least precise parameter or prediction."""
        leaves = [*self.raveling.leaves, *jax.tree.leaves(self.model.graph.outputs)]
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact))

    @property
    def count(self) -> Array:
        """Return how many real numbers were measured."""
        return self.measured.sum().astype(self.raveling.dtype)

    @property
    def measured(self) -> Array:
        """Return a mask of shape (N,) that is false for the residual of a missing value."""
        pairs = zip(self.data, self.weights, strict=True)
        return jnp.concatenate([jnp.repeat(w.ravel() != 0, 1 + is_complex(d)) for d, w in pairs])

    def data_norm(self, point: Expansion) -> Array:
        """Return the norm of the weighted data, with outliers scaled down by psi(r) / r at `point`."""
        sizes = [real_vector(d * w) for d, w in zip(self.data, self.weights, strict=True)]
        for i, matrix in enumerate(self.decorrelations):
            if matrix is not None:  # The rounding errors of the data do not cancel, as the data themselves may.
                sizes[i] = jnp.sqrt(matrix**2 @ sizes[i].reshape(len(matrix), -1) ** 2).ravel()
        return jnp.linalg.norm(point.weighted(jnp.concatenate(sizes)))

    def with_weight(self, weight: Array) -> "Objective":
        return replace(self, penalty_weight=weight)

    def with_forward_mode(self) -> "Objective":
        """Return a copy in which even a `custom_vjp` has forward mode, as second derivatives require."""

        def repaired(program: _MaybeProgram) -> _MaybeProgram:
            if program is None or "custom_vjp_call" not in program.graph.fingerprint.primitives:
                return program
            return replace(program, graph=replace(program.graph, is_repaired=True))

        return replace(self, model=repaired(self.model), penalty=repaired(self.penalty))

    def deviation(self, x: Array) -> Array:
        """Return (model - data) / (sigma * unit) as a real vector. The model may be NaN where nothing was measured."""
        triples = zip(jax.tree.leaves(self.model(self.raveling.unflatten(x))), self.data, self.weights, strict=True)
        return jnp.concatenate([real_vector((jnp.where(w == 0, 0, p) - d) * w) for p, d, w in triples])

    def residual(self, x: Array) -> Array:
        return self._decorrelated(self.deviation(x))

    def differences(self, deviation: Array) -> object:
        """Return model - data in the user's units, with the structure of the predictions and NaN for missing values."""
        parts = zip(Raveling.of(self.data, deviation.dtype).parts(deviation), self.weights, strict=True)
        leaves = [jnp.where(w == 0, jnp.nan, part / nonzero(w)) for part, w in parts]
        return jax.tree.unflatten(jax.tree.structure(self.model.graph.outputs), leaves)

    def penalise(self, x: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), x.dtype)
        assert self.penalty_weight is not None
        return self.penalty(self.raveling.unflatten(x)).astype(x.dtype) * (self.penalty_weight / self.unit) / self.unit

    def loss(self, x: Array) -> Array:
        return _misfit(self.robust, self.residual(x)) + self.penalise(x)

    def in_user_units(self, loss: Array) -> Array:
        return loss * self.unit * self.unit

    def expand(self, x: Array, *, prefers_forward: bool = False) -> Expansion:
        jacobian, deviation = jacobian_and_value(self.deviation, x, prefers_forward=prefers_forward)
        misfit = deviation, self._decorrelated(deviation), self._decorrelated(jacobian)
        if self.penalty is None:
            return Expansion(x, *misfit, self.penalise(x), jnp.zeros_like(x), None, self.robust)
        stiffness, pull = hessian_and_gradient(lambda y: self.penalise(y) / 2, x)
        return Expansion(x, *misfit, self.penalise(x), pull, stiffness, self.robust)

    def blank(self, x: Array) -> Expansion:
        """Return an expansion of infinite loss. A loop that starts from it need not compile the model twice."""
        residual = jnp.zeros(self.measured.size, x.dtype)
        stiffness = None if self.penalty is None else jnp.zeros((x.size, x.size), x.dtype)
        jacobian = jnp.zeros((residual.size, x.size), x.dtype)
        infinite = jnp.full((), jnp.inf, x.dtype)
        return Expansion(x, residual, residual, jacobian, infinite, jnp.zeros_like(x), stiffness, self.robust)

    def _decorrelated(self, rows: Array) -> Array:
        """Multiply a value or a row for each residual by L^-1. The two parts of complex data are treated alike."""
        if all(matrix is None for matrix in self.decorrelations):
            return rows
        ends = np.cumsum(Raveling.of(self.data, rows.dtype).sizes)
        pairs = zip(self.decorrelations, jnp.split(rows, ends[:-1]), strict=True)
        return jnp.concatenate([r if m is None else (m @ r.reshape(len(m), -1)).reshape(r.shape) for m, r in pairs])


def _misfit(robust: RobustLoss | None, residual: Array) -> Array:
    return residual @ residual if robust is None else robust.terms(residual).sum()


def is_complex(array: Array | np.ndarray | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(array.dtype, jnp.complexfloating)


def real_vector(array: Array) -> Array:
    return jnp.stack([array.real, array.imag], axis=-1).ravel() if is_complex(array) else array.ravel()
