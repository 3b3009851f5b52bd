"""The Gauss–Newton model of the loss about a point, and the steps that it gives in a trust region and within bounds.

Half the Hessian is approximated by R^T R, where R is the Jacobian with rows added for the penalty. The model is kept as
the SVD of R with unit columns, which shows how far away the optimum is and which directions the data determine. The
length of a step d is |R d|, the change in the weighted predictions, so it does not depend on the parameters' units.

Bounds are handled by an active set: a parameter is *held* while a bound keeps it from moving downhill. The user's
functions are never evaluated outside the bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxrsc._fitting.objective import Bounds, Expansion, Objective
from jaxrsc._tracing.arrays import choose

# A point this many standard errors from the optimum is the optimum for every statistical purpose.
NEGLIGIBLE_ERRORS = 1e-3
# Singular values below this fraction of the largest are within the error of a solve's derivatives, so count as zero.
_RANK_CUTOFF = 1e-10
_RANK_CUTOFF_IN_EPS = 100  # This cutoff is the larger one in float32.
# A model's own error may reach eps to this power: 5e-7 in float64 and 2e-3 in float32, above the solver's defaults.
_MODEL_ERROR_POWER = 0.4
# The damping need only bring the step near the radius, which Newton's method does in about three iterations.
_RADIUS_SLACK, _MAX_DAMPING_ITERATIONS = 1.1, 30
# These bound the error of an optimum. With large residuals a step may cover only a twentieth of the way to it, and a
# model makes more than one rounding error.
_ERROR_IN_STEPS, _ERROR_IN_EPS = 20, 10
# A point beside a bound at zero is eps from it, or eps^2, and so on. This many powers suit parameters in any unit.
_MAX_NUDGES = 4


class Quadratic(NamedTuple):
    """The model `|values * (axes @ (norms * step)) + offset|**2` of the loss after a step, up to a constant.

    It has K directions, where K is the smaller dimension of R. Those that the data do not determine have zero `values`,
    `axes` and `offset`.
    """

    norms: Array  # (P,): The norms of the columns of R.
    values: Array  # (K,): The singular values of R with unit columns.
    axes: Array  # (K, P): Its right singular vectors.
    offset: Array  # (K,): Half the gradient of the loss, in `basis`.
    scatter: Array  # The root mean square of psi(r), which estimates the noise.
    size: Array  # The size of the terms that make up the residuals, whose rounding error is eps times this.
    held: Array | None  # (P,): The active set, which has no part in `axes`. None without bounds.

    @staticmethod
    def blank(rows: Array, held: Array | None) -> "Quadratic":
        """Return zeros of the right shapes, to start a loop with."""
        axes = jnp.zeros((min(rows.shape), rows.shape[1]), rows.dtype)
        return Quadratic(axes[0], axes[:, 0], axes, axes[:, 0], axes[0, 0], axes[0, 0], held)

    @property
    def is_determined(self) -> Array:
        """Test whether the data determine every parameter that is not held."""
        if self.held is None:
            return (self.values.size == self.norms.size) & (self.values[-1] > 0)
        return jnp.sum(self.values > 0) == jnp.sum(~self.held)

    @property
    def distance(self) -> Array:
        """Return the length |R d| of the Gauss–Newton step d. Divided by `scatter`, it is in standard errors."""
        return jnp.linalg.norm(self.offset)

    @property
    def basis(self) -> Array:
        """Return B, of shape (P, K), such that R B has orthonormal columns on the determined directions."""
        return self.axes.T / nonzero(self.values)[None, :] / nonzero(self.norms)[:, None]

    @property
    def full_step(self) -> Array:
        return -(self.offset / nonzero(self.values)) @ self.axes / nonzero(self.norms)

    def gain(self, step: Array) -> Array:
        """Return the reduction in the loss that the model predicts for `step`."""
        change = self.values * (self.axes @ (self.norms * step))
        return -change @ (2 * self.offset + change)


class Search(NamedTuple):
    """The best point that an optimiser has found, and what is known of it. Losses are in the objective's unit."""

    best: Expansion
    quadratic: Quadratic
    history: Array
    steps: Array
    converged: Array
    hessian: Array | None = None  # (K, K): For a robust loss, half the true Hessian in `quadratic.basis`, as probed.
    is_too_flat: Array | np.bool = np.False_  # Whether there are more flat directions than could be searched.


def initial_search(objective: Objective, start: Array, max_steps: int) -> Search:
    """Return the state before step 0, which is the iteration that evaluates `start`."""
    blank = objective.blank(start)
    held = None if objective.bounds is None else jnp.zeros(start.shape, bool)
    quadratic = jax.tree.map(jnp.zeros_like, jax.eval_shape(approximate, objective, blank, held))
    return Search(blank, quadratic, jnp.full(max_steps + 1, jnp.inf, start.dtype), jnp.int32(-1), jnp.bool(False))


def approximate(
    objective: Objective, point: Expansion, held: Array | None = None, caution: Array | None = None
) -> Quadratic:
    """Return the model about `point`, which must be finite or blank. For `caution`, see `convex_curvatures`."""
    rows = _gauss_newton_rows(point, caution)
    norms = column_norms(rows)
    # Take the SVD of R itself, since the normal equations would square its condition number.
    left, values, axes, kept = _decompose(objective, rows / nonzero(norms)[None, :], held)
    if point.robust is not None:  # An outlier's row is tiny and its residual huge, so `left` is too inaccurate.
        offset = axes @ (point.half_gradient / nonzero(norms)) / nonzero(values)
    else:
        offset = point.residual @ left[: point.residual.size]
        if point.stiffness is not None:
            offset += axes @ (point.pull / nonzero(norms)) / nonzero(values)
    misfit = jnp.linalg.norm(point.influence)
    return Quadratic(
        norms,
        jnp.where(kept, values, 0),
        jnp.where(kept[:, None], axes, 0),
        jnp.where(kept, offset, 0),
        scatter=misfit / jnp.sqrt(objective.count),
        size=objective.data_norm(point) + misfit + jnp.linalg.norm(norms * point.x),
        held=held,
    )


def _gauss_newton_rows(point: Expansion, caution: Array | None = None) -> Array:
    """Return R, such that R^T R approximates half the Hessian of the loss."""
    rows = point.stiffened(point.jacobian, caution)
    return rows if point.stiffness is None else jnp.concatenate([rows, _convex_root(point.stiffness)])


def _with_pinned(objective: Objective, quadratic: Quadratic, pinned: Array, step: Array) -> Quadratic:
    """Return the model in the other parameters, once the `pinned` ones have made their part of `step`."""
    matrix = quadratic.values[:, None] * quadratic.axes
    left, values, axes, kept = _decompose(objective, matrix, pinned)
    offset = (quadratic.offset + matrix @ jnp.where(pinned, quadratic.norms * step, 0)) @ left
    values, offset = choose(kept, (values, offset), (0, 0))
    return quadratic._replace(values=values, axes=jnp.where(kept[:, None], axes, 0), offset=offset, held=pinned)


def _decompose(objective: Objective, matrix: Array, held: Array | None) -> tuple[Array, Array, Array, Array]:
    """Return the SVD of `matrix` with its `held` columns zeroed, and a mask of the values above the rank cutoff."""
    if held is None:
        left, values, axes = jnp.linalg.svd(matrix, full_matrices=False)
    else:
        left, values, axes = jnp.linalg.svd(jnp.where(held[None, :], 0, matrix), full_matrices=False)
        axes = jnp.where(held[None, :], 0, axes)  # Rounding must not move a parameter off its bound.
    return left, values, axes, values > max(_RANK_CUTOFF, _RANK_CUTOFF_IN_EPS * objective.eps) * values[0]


def step_within(quadratic: Quadratic, scale: Array, radius: Array) -> Array:
    """Return the step that minimises the model subject to `|scale * step| <= radius`.

    If the Gauss–Newton step is too long, this solves (R^T R + damping * diag(scale)^2) step = -gradient / 2, with
    the damping that brings it near the radius. Compare Moré (1978).
    """

    def damped() -> Array:
        matrix = quadratic.values[:, None] * quadratic.axes * (quadratic.norms / nonzero(scale))[None, :]
        left, values, axes = jnp.linalg.svd(matrix, full_matrices=False)
        # Work in units of the largest singular value and of the radius, so that nothing overflows.
        target = quadratic.offset @ left / (values[0] * radius)
        values = values / values[0]
        target, values = choose(values > jnp.finfo(values.dtype).eps, (target, values), (0, 1))

        def solution(damping: Array) -> Array:
            return values * target / (values**2 + damping)

        def improve(carry: tuple[Array, int]) -> tuple[Array, int]:
            # Apply Newton's method to 1 / length, which is nearly linear in the damping. It never overshoots.
            damping, count = carry
            length = jnp.linalg.norm(solution(damping))
            return damping + (length - 1) / jnp.sum(
                (solution(damping) / length) ** 2 / (values**2 + damping)
            ), count + 1

        def too_long(carry: tuple[Array, int]) -> Array:
            return (jnp.linalg.norm(solution(carry[0])) > _RADIUS_SLACK) & (carry[1] < _MAX_DAMPING_ITERATIONS)

        least = jnp.max(jnp.abs(values * target) - values**2, initial=0)
        return -radius * (solution(lax.while_loop(too_long, improve, (least, 0))[0]) @ axes) / nonzero(scale)

    full = quadratic.full_step
    return lax.cond(jnp.linalg.norm(scale * full) <= _RADIUS_SLACK * radius, lambda: full, damped)


def model_error(objective: Objective, quadratic: Quadratic) -> Array:
    """Return the largest error in the predictions that may be put down to inexact arithmetic."""
    return objective.eps**_MODEL_ERROR_POWER * quadratic.size


def loss_error(objective: Objective, point: Expansion, error: Array) -> Array:
    """Return the error in the loss at `point`, given the `error` in the predictions."""
    total = 2 * jnp.linalg.norm(point.influence) * error + 4 * objective.eps * jnp.abs(point.penalty)
    # `error` leaves out the size of the outliers, whose terms are rounded all the same.
    return total if point.robust is None else total + 4 * objective.eps * (point.loss - point.penalty)


def optimum_error(objective: Objective, quadratic: Quadratic) -> Array:
    """Return how far the exact optimum may be from a point that passed the test of convergence."""
    return _ERROR_IN_STEPS * quadratic.distance + _ERROR_IN_EPS * objective.eps * quadratic.size


def _convex_root(matrix: Array) -> Array:
    """Return a factor F such that F^T F is the symmetric `matrix` without its negative curvature."""
    scale = nonzero(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
    values, vectors = jnp.linalg.eigh(matrix / scale[:, None] / scale[None, :])
    # The square root of a rounding error would be large enough to pass for information.
    rounding = len(values) * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return jnp.sqrt(jnp.where(values > rounding, values, 0))[:, None] * vectors.T * scale[None, :]


def column_norms(matrix: Array) -> Array:
    """Return the 2-norm of each column without under- or overflow, as a parameter may come in any unit."""
    largest = nonzero(jnp.abs(matrix).max(axis=0))
    return largest * jnp.linalg.norm(matrix / largest[None, :], axis=0)


def nonzero(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)


# --- The active set, and steps within the bounds ---


def approximate_free(objective: Objective, point: Expansion, caution: Array | None = None) -> Quadratic:
    """Return the model in the free parameters. Its `distance` is zero if and only if the KKT conditions hold.

    Held parameters are released until the Lagrange multipliers of all that remain have the right sign.
    """
    if objective.bounds is None:
        return approximate(objective, point, caution=caution)
    bounds, rows = objective.bounds, _gauss_newton_rows(point, caution)

    def release(carry: tuple[Quadratic, Array, Array]) -> tuple[Quadratic, Array, Array]:
        held = carry[1]
        quadratic = approximate(objective, point, held, caution)
        still = held & bounds.hold(point.x, _multipliers(point, rows, quadratic))
        return quadratic, still, (still != held).any()

    pressed = bounds.hold(point.x, point.half_gradient)
    return lax.while_loop(lambda carry: carry[2], release, (Quadratic.blank(rows, pressed), pressed, jnp.bool(True)))[0]


def firmly_held(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """Return a mask of the held parameters whose multipliers exceed what the error of the optimum could explain."""
    assert objective.bounds is not None and quadratic.held is not None
    rows = _gauss_newton_rows(point)
    response = rows @ quadratic.basis
    own_effect = column_norms(rows - response @ (response.T @ rows))  # The part that no free parameter can mimic.
    rounding = _ERROR_IN_EPS * objective.eps * (norm(point.influence) * quadratic.norms + jnp.abs(point.pull))
    margin = optimum_error(objective, quadratic) * own_effect + rounding
    return quadratic.held & objective.bounds.hold(point.x, _multipliers(point, rows, quadratic), margin)


def grazes_bound(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """Test whether a free parameter is on a bound, to within the error of the optimum, which then has a kink."""
    assert objective.bounds is not None and quadratic.held is not None
    gap = objective.bounds.gap(point.x)
    return jnp.any(~quadratic.held & (gap <= optimum_error(objective, quadratic) * column_norms(quadratic.basis.T)))


def step_inside(
    objective: Objective, bounds: Bounds, point: Expansion, quadratic: Quadratic, scale: Array, radius: Array
) -> Array:
    """Return the point that `step_within` leads to if each parameter that meets a bound stops there exactly."""
    assert quadratic.held is not None
    start, pressed = point.x, bounds.hold(point.x, point.half_gradient)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, pinned, _ = carry
        step = step_within(_with_pinned(objective, quadratic, pinned, x - start), scale, radius)
        target = jnp.where(pinned, x, start + step)
        clipped, crosses = bounds.clip(target), (target < bounds.low) | (target > bounds.high)
        shares = jnp.where(crosses, (clipped - x) / (target - x), 1)
        first = crosses & (shares == shares.min())
        # A parameter whose descent leads inwards may be blocked only through its coupling to one that is pressed
        # outwards, so the pressed ones are pinned first.
        first &= pressed | ~(first & pressed).any()
        stopped = jnp.where(first, clipped, bounds.clip(x + shares.min() * (target - x)))
        all_at_once = ~first.any() | (quadratic.gain(clipped - start) > quadratic.gain(stopped - start))
        return jnp.where(all_at_once, clipped, stopped), pinned | jnp.where(all_at_once, crosses, first), first.any()

    return lax.while_loop(lambda carry: carry[2], advance, (start, quadratic.held, jnp.bool(True)))[0]


def _multipliers(point: Expansion, rows: Array, quadratic: Quadratic) -> Array:
    """Return the Lagrange multipliers: half the gradient after the free parameters' step, which may flip its sign."""
    return point.half_gradient + (rows @ quadratic.full_step) @ rows


# --- Expansions at a bound: each is a loop around one call of the model, which is thus compiled once ---


def expand_inside(objective: Objective, bounds: Bounds, centre: Expansion, x: Array, mirrors: Array) -> Expansion:
    """Return the expansion at the clipped `x` or, if `mirrors` is true, at `x` itself to first order about `centre`.

    In the second case, the part of the step that leaves the bounds is taken backwards, and its effect is subtracted.
    """
    clipped = bounds.clip(x)
    points = jnp.stack([clipped, centre.x - (x - clipped)])

    def evaluate(index: Array, ahead: Expansion) -> Expansion:
        new = _expand_on_bound(objective, bounds, points[index])
        return choose(index == 0, new, jax.tree.map(lambda a, c, behind: a + (c - behind), ahead, centre, new))

    return lax.fori_loop(0, jnp.where(mirrors & (x != clipped).any(), 2, 1), evaluate, objective.blank(x))


def _expand_on_bound(objective: Objective, bounds: Bounds, x: Array) -> Expansion:
    """Return the expansion at `x`. Derivatives that fail on a bound, as sqrt's do at 0, are taken just inside it."""
    inwards = (x == bounds.low).astype(x.dtype) - (x == bounds.high).astype(x.dtype)
    powers = np.maximum(objective.eps ** np.arange(1.0, _MAX_NUDGES + 1), np.finfo(x.dtype).tiny ** 0.5)
    nudges = jnp.asarray(np.append(0, powers), x.dtype)

    def evaluate(carry: tuple[Array, Expansion]) -> tuple[Array, Expansion]:
        tries, exact = carry
        beside = bounds.clip(x + inwards * jnp.where(x == 0, nudges[tries], objective.eps * jnp.abs(x)))
        y = jnp.where(tries == 0, x, beside)
        new = lax.cond(bounds.contain(y) & jnp.isfinite(y).all(), objective.expand, objective.blank, y)
        change = norm(new.weighted(new.residual - exact.residual))
        is_close = change <= objective.eps**_MODEL_ERROR_POWER * (objective.data_norm(new) + norm(new.influence))
        mended = new._replace(x=x, residual=exact.residual, penalty=exact.penalty)
        return tries + 1, choose(tries == 0, new, choose(is_close, mended, exact))

    def goes_on(carry: tuple[Array, Expansion]) -> Array:
        tries, point = carry
        return (tries == 0) | (tries <= _MAX_NUDGES) & jnp.isfinite(point.loss) & ~point.finite & (inwards != 0).any()

    return lax.while_loop(goes_on, evaluate, (jnp.int32(0), objective.blank(x)))[1]
