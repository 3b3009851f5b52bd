"""The Gauss–Newton model of the loss about a point: how far the optimum is, and what the data determine.

Distances are measured by how much the weighted predictions change, so they do not depend on the parameters' units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxrsc._fitting.objective import Bounds, Expansion, Objective
from jaxrsc._tracing.arrays import choose

# ----------------------------------------------------------------------------------------------------------------------
# The Gauss–Newton model of the loss about a point: how far the optimum is, and what the data determine.
#
# Distances are measured by how much the weighted predictions change, so they do not depend on the parameters' units.


# Singular values below this share of the largest are within the error of a solve's derivatives, so count as zero.
RANK_CUTOFF = 1e-10
RANK_CUTOFF_IN_EPS = 100  # takes over in float32
# A point this many standard errors from the optimum is the optimum for every statistical purpose.
NEGLIGIBLE_ERRORS = 1e-3
# A model's own error may reach eps to this power: 5e-7 in float64 and 2e-3 in float32, above the solver's defaults.
MODEL_ERROR_POWER = 0.4
# The damping need only bring the step near the radius; Newton's method does so in about three trips.
RADIUS_SLACK, MAX_DAMPING_TRIPS = 1.1, 30
# With large residuals a step may cover only a twentieth of the way, and a model rounds more than once.
DOUBT_IN_STEPS, DOUBT_IN_EPS = 20, 10


class Quadratic(NamedTuple):
    """The loss after a step is about `|values * (axes @ (norms * step)) + offset|**2`, plus a constant.

    With K = min(N, P) directions. Those that the data do not determine have zero `values`, `axes` and `offset`.
    """

    norms: Array  # (P,), of the Jacobian's columns
    values: Array  # (K,), singular values of the Jacobian with unit columns
    axes: Array  # (K, P), its right singular vectors
    offset: Array  # (K,)
    scatter: Array  # the root mean square of the residuals
    size: Array  # of the terms that make up the residuals; their rounding is eps times this
    held: Array | None  # (P,), the parameters that stay on their bounds, and have no part in `axes`

    @staticmethod
    def blank(rows: Array, held: Array | None) -> "Quadratic":
        """To start a loop with."""
        axes = jnp.zeros((min(rows.shape), rows.shape[1]), rows.dtype)
        return Quadratic(axes[0], axes[:, 0], axes, axes[:, 0], axes[0, 0], axes[0, 0], held)

    @property
    def is_determined(self) -> Array:
        """Whether the data determine every parameter that is not held."""
        if self.held is None:
            return (self.values.size == self.norms.size) & (self.values[-1] > 0)
        return jnp.sum(self.values > 0) == jnp.sum(~self.held)

    @property
    def distance(self) -> Array:
        """To the optimum. Divided by `scatter`, it is in standard errors."""
        return jnp.linalg.norm(self.offset)

    @property
    def basis(self) -> Array:
        """(P, K): steps that change the weighted predictions by orthonormal vectors."""
        return self.axes.T / nonzero(self.values)[None, :] / nonzero(self.norms)[:, None]

    @property
    def full_step(self) -> Array:
        return -(self.offset / nonzero(self.values)) @ self.axes / nonzero(self.norms)

    def gain(self, step: Array) -> Array:
        """The fall in the loss that `step` should bring."""
        change = self.values * (self.axes @ (self.norms * step))
        return -change @ (2 * self.offset + change)


class Search(NamedTuple):
    """Where an optimiser stopped. Losses are in the objective's unit."""

    best: Expansion
    quadratic: Quadratic
    history: Array
    steps: Array
    converged: Array
    hessian: Array | None = None  # (K, K): for a robust loss, half the true one in `quadratic.basis`, as probed
    is_too_flat: Array | np.bool = np.False_  # whether it has more flat directions than were searched for a lower loss


def unstarted(objective: Objective, start: Array, max_steps: int) -> Search:
    """The state of a loop whose first trip, step 0, evaluates `start`."""
    blank = objective.blank(start)
    held = None if objective.bounds is None else jnp.zeros(start.shape, bool)
    quadratic = jax.tree.map(jnp.zeros_like, jax.eval_shape(approximate, objective, blank, held))
    return Search(blank, quadratic, jnp.full(max_steps + 1, jnp.inf, start.dtype), jnp.int32(-1), jnp.bool(False))


def approximate(
    objective: Objective, point: Expansion, held: Array | None = None, caution: Array | None = None
) -> Quadratic:
    """`point` must be finite, or blank. `caution` is that of `RobustLoss.convex_curvatures`."""
    rows = gauss_newton_rows(point, caution)
    norms = column_norms(rows)
    # The SVD of the rows themselves: the normal equations would square their condition number.
    left, values, axes, kept = _decompose(objective, rows / nonzero(norms)[None, :], held)
    if point.robust is not None:  # an outlier's row is tiny and its residual huge, so `left` is too coarse for it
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


def gauss_newton_rows(point: Expansion, caution: Array | None = None) -> Array:
    """R such that `R.T @ R` stands in for half the Hessian."""
    rows = point.stiffened(point.jacobian, caution)
    return rows if point.stiffness is None else jnp.concatenate([rows, convex_root(point.stiffness)])


def with_pinned(objective: Objective, quadratic: Quadratic, pinned: Array, step: Array) -> Quadratic:
    """The quadratic in the other parameters, once the `pinned` ones have made their part of `step`."""
    matrix = quadratic.values[:, None] * quadratic.axes
    left, values, axes, kept = _decompose(objective, matrix, pinned)
    offset = (quadratic.offset + matrix @ jnp.where(pinned, quadratic.norms * step, 0)) @ left
    values, offset = choose(kept, (values, offset), (0, 0))
    return quadratic._replace(values=values, axes=jnp.where(kept[:, None], axes, 0), offset=offset, held=pinned)


def _decompose(objective: Objective, matrix: Array, held: Array | None) -> tuple[Array, Array, Array, Array]:
    """The SVD without the `held` columns, and which of its values count."""
    if held is None:
        left, values, axes = jnp.linalg.svd(matrix, full_matrices=False)
    else:
        left, values, axes = jnp.linalg.svd(jnp.where(held[None, :], 0, matrix), full_matrices=False)
        axes = jnp.where(held[None, :], 0, axes)  # rounding must not move a parameter off its bound
    return left, values, axes, values > max(RANK_CUTOFF, RANK_CUTOFF_IN_EPS * objective.eps) * values[0]


def step_within(quadratic: Quadratic, scale: Array, radius: Array) -> Array:
    """The step that lowers the quadratic most while `|scale * step| <= radius`."""

    def damped() -> Array:
        matrix = quadratic.values[:, None] * quadratic.axes * (quadratic.norms / nonzero(scale))[None, :]
        left, values, axes = jnp.linalg.svd(matrix, full_matrices=False)
        # In units of the largest singular value and of the radius, so that nothing overflows.
        target = quadratic.offset @ left / (values[0] * radius)
        values = values / values[0]
        target, values = choose(values > jnp.finfo(values.dtype).eps, (target, values), (0, 1))

        def solution(damping: Array) -> Array:
            return values * target / (values**2 + damping)

        def improve(carry: tuple[Array, int]) -> tuple[Array, int]:
            # Newton's method on 1 / length, which is nearly linear in the damping and never overshoots.
            damping, trips = carry
            length = jnp.linalg.norm(solution(damping))
            return damping + (length - 1) / jnp.sum(
                (solution(damping) / length) ** 2 / (values**2 + damping)
            ), trips + 1

        def too_long(carry: tuple[Array, int]) -> Array:
            return (jnp.linalg.norm(solution(carry[0])) > RADIUS_SLACK) & (carry[1] < MAX_DAMPING_TRIPS)

        least = jnp.max(jnp.abs(values * target) - values**2, initial=0)
        return -radius * (solution(lax.while_loop(too_long, improve, (least, 0))[0]) @ axes) / nonzero(scale)

    full = quadratic.full_step
    return lax.cond(jnp.linalg.norm(scale * full) <= RADIUS_SLACK * radius, lambda: full, damped)


def model_error(objective: Objective, quadratic: Quadratic) -> Array:
    """The most error in the predictions that may be put down to inexact arithmetic."""
    return objective.eps**MODEL_ERROR_POWER * quadratic.size


def loss_blur(objective: Objective, point: Expansion, error: Array) -> Array:
    """The error in the loss at `point`, if that in the predictions is `error`."""
    blur = 2 * jnp.linalg.norm(point.influence) * error + 4 * objective.eps * jnp.abs(point.penalty)
    # `error` leaves out the size of the outliers, whose terms are rounded all the same.
    return blur if point.robust is None else blur + 4 * objective.eps * (point.loss - point.penalty)


def doubt(objective: Objective, quadratic: Quadratic) -> Array:
    """How far the exact optimum may be from one that passed for it."""
    return DOUBT_IN_STEPS * quadratic.distance + DOUBT_IN_EPS * objective.eps * quadratic.size


def convex_root(matrix: Array) -> Array:
    """R such that `R.T @ R` is the symmetric `matrix` without its negative curvature."""
    scale = nonzero(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
    values, vectors = jnp.linalg.eigh(matrix / scale[:, None] / scale[None, :])
    # The root of a rounding error would be large enough to pass for information.
    rounding = len(values) * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return jnp.sqrt(jnp.where(values > rounding, values, 0))[:, None] * vectors.T * scale[None, :]


def column_norms(matrix: Array) -> Array:
    """Safe from under- and overflow, as a parameter may come in any unit."""
    largest = nonzero(jnp.abs(matrix).max(axis=0))
    return largest * jnp.linalg.norm(matrix / largest[None, :], axis=0)


def nonzero(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)


# ----------------------------------------------------------------------------------------------------------------------
# Which parameters their bounds hold, and the Gauss–Newton steps of the others.


def approximate_free(objective: Objective, point: Expansion, caution: Array | None = None) -> Quadratic:
    """The quadratic in the parameters that are free to move. Its `distance` is zero just if the KKT conditions hold."""
    if objective.bounds is None:
        return approximate(objective, point, caution=caution)
    bounds, rows = objective.bounds, gauss_newton_rows(point, caution)

    def release(carry: tuple[Quadratic, Array, Array]) -> tuple[Quadratic, Array, Array]:
        held = carry[1]
        quadratic = approximate(objective, point, held, caution)
        still = held & bounds.hold(point.x, _multipliers(point, rows, quadratic))
        return quadratic, still, (still != held).any()

    pressed = bounds.hold(point.x, point.half_gradient)
    return lax.while_loop(lambda carry: carry[2], release, (Quadratic.blank(rows, pressed), pressed, jnp.bool(True)))[0]


def firmly_held(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """(P,): those of `quadratic.held` that are pressed on their bounds by more than the error of the optimum."""
    assert objective.bounds is not None and quadratic.held is not None
    rows = gauss_newton_rows(point)
    response = rows @ quadratic.basis
    own_effect = column_norms(rows - response @ (response.T @ rows))  # which the free parameters cannot mimic
    rounding = DOUBT_IN_EPS * objective.eps * (norm(point.influence) * quadratic.norms + jnp.abs(point.pull))
    margin = doubt(objective, quadratic) * own_effect + rounding
    return quadratic.held & objective.bounds.hold(point.x, _multipliers(point, rows, quadratic), margin)


def grazes_bound(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """Whether a free parameter is on a bound, to within the error of the optimum, which then has a kink."""
    assert objective.bounds is not None and quadratic.held is not None
    gap = objective.bounds.gap(point.x)
    return jnp.any(~quadratic.held & (gap <= doubt(objective, quadratic) * column_norms(quadratic.basis.T)))


def step_inside(
    objective: Objective, bounds: Bounds, point: Expansion, quadratic: Quadratic, scale: Array, radius: Array
) -> Array:
    """Where `step_within` leads if each parameter that meets a bound stops exactly there, and the others go on."""
    assert quadratic.held is not None
    start, pressed = point.x, bounds.hold(point.x, point.half_gradient)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, pinned, _ = carry
        step = step_within(with_pinned(objective, quadratic, pinned, x - start), scale, radius)
        target = jnp.where(pinned, x, start + step)
        clipped, crosses = bounds.clip(target), (target < bounds.low) | (target > bounds.high)
        shares = jnp.where(crosses, (clipped - x) / (target - x), 1)
        first = crosses & (shares == shares.min())
        # One that the slope leads inwards may only be blocked by way of one that it does not.
        first &= pressed | ~(first & pressed).any()
        stopped = jnp.where(first, clipped, bounds.clip(x + shares.min() * (target - x)))
        all_at_once = ~first.any() | (quadratic.gain(clipped - start) > quadratic.gain(stopped - start))
        return jnp.where(all_at_once, clipped, stopped), pinned | jnp.where(all_at_once, crosses, first), first.any()

    return lax.while_loop(lambda carry: carry[2], advance, (start, quadratic.held, jnp.bool(True)))[0]


def _multipliers(point: Expansion, rows: Array, quadratic: Quadratic) -> Array:
    """Half the gradient once the free parameters have made their step, which may well turn its sign."""
    return point.half_gradient + (rows @ quadratic.full_step) @ rows


# ----------------------------------------------------------------------------------------------------------------------
# Expansions on and beyond a bound, from evaluations that are all within the bounds.
#
# Each is a loop around one call of the model, which is therefore compiled once.


# A point beside a bound is eps from it, or eps squared, and so on. This many powers suit parameters in any unit.
MAX_NUDGES = 4


def expand_inside(objective: Objective, bounds: Bounds, centre: Expansion, x: Array, mirrors: Array) -> Expansion:
    """The expansion at `x`, clipped; or, if it `mirrors`, at `x` itself to first order about `centre`.

    For that, the part of the step that leaves the bounds is taken backwards, and its effect subtracted.
    """
    clipped = bounds.clip(x)
    points = jnp.stack([clipped, centre.x - (x - clipped)])

    def look(index: Array, ahead: Expansion) -> Expansion:
        new = _expand_on_bound(objective, bounds, points[index])
        return choose(index == 0, new, jax.tree.map(lambda a, c, behind: a + (c - behind), ahead, centre, new))

    return lax.fori_loop(0, jnp.where(mirrors & (x != clipped).any(), 2, 1), look, objective.blank(x))


def _expand_on_bound(objective: Objective, bounds: Bounds, x: Array) -> Expansion:
    """Where only the derivatives fail on a bound, as those of a root do at zero, they are taken just beside it."""
    inwards = (x == bounds.low).astype(x.dtype) - (x == bounds.high).astype(x.dtype)
    powers = np.maximum(objective.eps ** np.arange(1.0, MAX_NUDGES + 1), np.finfo(x.dtype).tiny ** 0.5)
    nudges = jnp.asarray(np.append(0, powers), x.dtype)

    def look(carry: tuple[Array, Expansion]) -> tuple[Array, Expansion]:
        tries, exact = carry
        beside = bounds.clip(x + inwards * jnp.where(x == 0, nudges[tries], objective.eps * jnp.abs(x)))
        y = jnp.where(tries == 0, x, beside)
        new = lax.cond(bounds.contain(y) & jnp.isfinite(y).all(), objective.expand, objective.blank, y)
        change = norm(new.weighted(new.residual - exact.residual))
        is_close = change <= objective.eps**MODEL_ERROR_POWER * (objective.data_norm(new) + norm(new.influence))
        mended = new._replace(x=x, residual=exact.residual, penalty=exact.penalty)
        return tries + 1, choose(tries == 0, new, choose(is_close, mended, exact))

    def goes_on(carry: tuple[Array, Expansion]) -> Array:
        tries, point = carry
        return (tries == 0) | (tries <= MAX_NUDGES) & jnp.isfinite(point.loss) & ~point.finite & (inwards != 0).any()

    return lax.while_loop(goes_on, look, (jnp.int32(0), objective.blank(x)))[1]
