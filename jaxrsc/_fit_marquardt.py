"""The default optimiser: Gauss–Newton steps in a trust region (Levenberg–Marquardt)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxrsc._fit_objective import Expansion, Objective, select
from jaxrsc._fit_progress import Progress
from jaxrsc._fit_quadratic import NEGLIGIBLE_ERRORS, Quadratic, Search, approximate, model_error, nonzero

# Converged when each parameter's step is below this share of its value or of its standard error. That leaves six
# digits even if a step covers only a twentieth of the way, as it may when the residuals are large.
STEP_TOLERANCE = 5e-8
# The share of its predicted gain that a step must achieve to be taken, to keep the region, and to widen it.
ACCEPTABLE, FAIR, GOOD = 1e-4, 0.25, 0.75
SHRINK, WIDEN = 0.5, 2.2  # not reciprocal, so that the radius cannot cycle
SHRINK_AFTER_FAILURE = 0.25  # or after a rise in the loss as large as the predicted fall
# A gain this close to the prediction shows a nearly linear model, for which the region may open at once.
EXACT, WIDEN_IF_EXACT = 1e-3, 100.0
# The model is straight along a step if its bend explains less than this share of what it did unexpectedly.
STRAIGHT = 0.1
# A parameter that keeps less than this share of its effect after one step has lost it.
LOST_EFFECT = 1e-2
# A first step that changes a parameter by this many times its value suggests a start of the wrong magnitude.
LEAP = 10.0
# Of a rejected step's length, the most that its correction may have: it must not simply walk back.
CORRECTION_SHARE = 0.3
# The damping need only bring the step near the radius; Newton's method does so in about three trips.
RADIUS_SLACK, MAX_DAMPING_TRIPS = 1.1, 30


class _State(NamedTuple):
    search: Search
    trial: Array  # the next point to evaluate
    promised: Array  # the fall in the loss predicted for it
    scale: Array  # the largest column norms so far, so that a parameter that loses its effect cannot run off
    radius: Array  # the limit on |scale * step|
    suspects: Array  # the parameters still to be tried alone
    alone: Array  # whether `trial` moves just one of them
    corrected: Array  # whether `trial` is the correction of a rejected one
    done: Array
    bar: Array


def levenberg_marquardt(objective: Objective, start: Array, max_steps: int, progress: Progress) -> Search:
    """Each trip evaluates the model and its Jacobian once; the first does so at `start`."""

    def advance(state: _State) -> _State:
        old, steps = state.search.best, state.search.steps + 1
        first = steps == 0
        new = objective.expand(state.trial)
        step = new.x - old.x
        usable = new.finite & ~_runs_off(old, new)
        gain = _gain(objective, old, new, state.search.quadratic)
        ratio = jnp.where(usable & (state.promised > 0), gain / state.promised, -1)
        suspects = jnp.where((steps == 1) & (ratio < GOOD), _suspects(old.x, step), state.suspects)
        worthwhile = jnp.where(state.alone, ratio > GOOD, (ratio > ACCEPTABLE) & ~suspects.any())
        accepted = usable & (first | worthwhile)
        # A straight step along a curved valley climbs its side. A short one from there often lands far below.
        correct = usable & ~(accepted | state.corrected | state.alone | suspects.any())
        base = select(accepted | correct, new, old)
        local = approximate(objective, base)
        best, quadratic = select(correct, (old, state.search.quadratic), (base, local))

        scale = jnp.maximum(state.scale, quadratic.norms)
        length = norm(state.scale * step)
        radius = jnp.where(correct, jnp.fmin(length, state.radius), _next_radius(state.radius, length, ratio))
        # At first the parameters may change by their own size or, if they are small, by enough to meet the data.
        radius = jnp.where(first | state.alone, jnp.maximum(norm(scale * best.x), quadratic.distance), radius)

        stalled = ~accepted & ~state.alone & ~(length > objective.eps * quadratic.size)
        converged = _has_arrived(objective, best, quadratic)
        converged |= ~first & (quadratic.distance <= _roughness(objective, old, new, quadratic))
        converged |= stalled & (quadratic.distance <= NEGLIGIBLE_ERRORS * quadratic.scatter)
        done = converged | stalled | ~jnp.isfinite(best.loss) | (steps >= max_steps)

        chosen = suspects & (jnp.arange(start.size) == jnp.argmax(suspects))
        lone_step = jnp.where(chosen, -best.half_gradient / quadratic.norms / quadratic.norms, 0)
        joint_step = _step_within(local, scale, jnp.where(correct, CORRECTION_SHARE * radius, radius))
        trial = base.x + jnp.where(suspects.any(), lone_step, joint_step)
        promised = jnp.where(correct, state.promised, local.gain(trial - base.x))

        search = Search(best, quadratic, state.search.history.at[steps].set(best.loss), steps, converged)
        bar = progress.show(state.bar, steps, objective.in_user_units(best.loss))
        return _State(search, trial, promised, scale, radius, suspects & ~chosen, suspects.any(), correct, done, bar)

    blank = objective.blank(start)
    quadratic = jax.tree.map(jnp.zeros_like, jax.eval_shape(approximate, objective, blank))
    zeros, no = jnp.zeros_like(start), jnp.bool(False)
    search = Search(blank, quadratic, jnp.full(max_steps + 1, jnp.inf, start.dtype), jnp.int32(-1), no)
    state = _State(search, start, zeros[0], zeros, zeros[0], zeros.astype(bool), no, no, no, progress.open())
    state = lax.while_loop(lambda state: ~state.done, advance, state)
    progress.close(state.bar)
    # Steps taken on the evidence of gradients can raise the loss by its rounding error; that is not worth recording.
    return state.search._replace(history=jnp.maximum(lax.cummin(state.search.history), state.search.best.loss))


def _suspects(start: Array, step: Array) -> Array:
    """The parameters to try one at a time after a poor first step.

    If a starts far too small in a exp(-k t), then k looks weak too, and every joint step throws it far off. Tried
    alone, a proves linear and finds its size, which gives k its true scale.
    """
    leaps = jnp.abs(step) > LEAP * jnp.abs(start)
    return leaps & (leaps.sum() > 1) & jnp.any(leaps & (start != 0))


def _gain(objective: Objective, old: Expansion, new: Expansion, quadratic: Quadratic) -> Array:
    """The fall in the loss. Near the optimum a difference drowns in rounding, but the gradient's integral does not."""
    by_difference = old.loss - new.loss
    by_gradient = -(old.half_gradient + new.half_gradient) @ (new.x - old.x)
    error = _roughness(objective, old, new, quadratic) + 2 * objective.eps * quadratic.size
    blur = 2 * norm(old.residual) * error + 4 * objective.eps * jnp.abs(old.penalty)
    return jnp.where(jnp.abs(by_difference - by_gradient) <= blur, by_gradient, by_difference)


def _runs_off(old: Expansion, new: Expansion) -> Array:
    """Whether a parameter leaps onto a plateau, as k does in exp(-k t). The loss may fall, but there is no way back."""
    before, after = (jnp.abs(point.jacobian).max(axis=0) for point in (old, new))
    return jnp.any((after < LOST_EFFECT * before) & (jnp.abs(new.x) > 2 * jnp.abs(old.x)))


def _roughness(objective: Objective, old: Expansion, new: Expansion, quadratic: Quadratic) -> Array:
    """The error in the model's values, as one step reveals it; zero if a bend or a jump could be the cause."""
    step = new.x - old.x
    before, after = old.jacobian @ step, new.jacobian @ step
    surprise = norm(new.residual - old.residual - (before + after) / 2)
    straight = norm(after - before) <= STRAIGHT * jnp.minimum(surprise, norm(before))
    small = jnp.maximum(surprise, norm(before)) <= model_error(objective, quadratic)
    return jnp.where(straight & small, surprise, 0)


def _next_radius(radius: Array, length: Array, ratio: Array) -> Array:
    wider = jnp.maximum(radius, length * jnp.where(jnp.abs(ratio - 1) < EXACT, WIDEN_IF_EXACT, WIDEN))
    narrower = jnp.fmin(length, radius) * jnp.where(ratio > -1, SHRINK, SHRINK_AFTER_FAILURE)
    return jnp.where(ratio > GOOD, wider, jnp.where(ratio > FAIR, radius, narrower))


def _has_arrived(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    errors = quadratic.scatter * norm(quadratic.axes / nonzero(quadratic.values)[:, None], axis=0)
    yardstick = jnp.maximum(jnp.abs(point.x), errors / nonzero(quadratic.norms))
    settled = jnp.all(jnp.abs(quadratic.full_step) <= max(STEP_TOLERANCE, 4 * objective.eps) * yardstick)
    # A small relative step is not enough where a parameter is a large offset, such as a date.
    settled &= quadratic.distance <= NEGLIGIBLE_ERRORS * quadratic.scatter
    return settled | (quadratic.distance <= objective.eps * quadratic.size)


def _step_within(quadratic: Quadratic, scale: Array, radius: Array) -> Array:
    """The step that lowers the quadratic most while `|scale * step| <= radius`."""

    def damped() -> Array:
        matrix = quadratic.values[:, None] * quadratic.axes * (quadratic.norms / nonzero(scale))[None, :]
        left, values, axes = jnp.linalg.svd(matrix, full_matrices=False)
        # In units of the largest singular value and of the radius, so that nothing overflows.
        target = quadratic.offset @ left / (values[0] * radius)
        values = values / values[0]
        target, values = select(values > jnp.finfo(values.dtype).eps, (target, values), (0, 1))

        def solution(damping: Array) -> Array:
            return values * target / (values**2 + damping)

        def improve(carry: tuple[Array, int]) -> tuple[Array, int]:
            # Newton's method on 1 / length, which is nearly linear in the damping and never overshoots.
            damping, trips = carry
            length = norm(solution(damping))
            return damping + (length - 1) / jnp.sum(
                (solution(damping) / length) ** 2 / (values**2 + damping)
            ), trips + 1

        def too_long(carry: tuple[Array, int]) -> Array:
            return (norm(solution(carry[0])) > RADIUS_SLACK) & (carry[1] < MAX_DAMPING_TRIPS)

        least = jnp.max(jnp.abs(values * target) - values**2, initial=0)
        return -radius * (solution(lax.while_loop(too_long, improve, (least, 0))[0]) @ axes) / nonzero(scale)

    full = quadratic.full_step
    return lax.cond(norm(scale * full) <= RADIUS_SLACK * radius, lambda: full, damped)
