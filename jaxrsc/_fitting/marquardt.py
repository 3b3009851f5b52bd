"""The default optimiser: Levenberg–Marquardt, as Gauss–Newton steps in a scaled trust region. Compare Moré (1978).

Each iteration evaluates the model and its Jacobian at one trial point. The ratio of the actual to the predicted
reduction in the loss decides whether the point is accepted, and how the radius changes. There are three additions:

- A rejected step is followed by a short correction from the rejected point, which helps in a curved valley.
- After a poor first step, or repeated failures of the model, parameters are tried one at a time.
- A step that makes a parameter lose its effect, on a plateau or on a bound, is refused even if the loss falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.numpy.linalg import norm

from jaxrsc._fitting.matrices import nonzero
from jaxrsc._fitting.minimum import Iteration, Progress, minimise
from jaxrsc._fitting.objective import Bounds, Expansion, Objective, least_caution
from jaxrsc._fitting.quadratic import (
    NEGLIGIBLE_ERRORS,
    Quadratic,
    Search,
    approximate_free,
    loss_error,
    model_error,
    step_inside,
    step_within,
)
from jaxrsc._tracing.arrays import choose

# The fit has converged when each parameter's step is below this fraction of its value or of its standard error. That
# leaves six digits even if a step covers only a twentieth of the way, as it may when the residuals are large.
_STEP_TOLERANCE = 5e-8
# A step must achieve these fractions of its predicted reduction to be accepted, to keep the radius, and to widen it.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75
_SHRINK, _WIDEN = 0.5, 2.2  # These are not reciprocal, so that the radius cannot cycle.
_SHRINK_AFTER_FAILURE = 0.25  # This also applies after a rise in the loss as large as the predicted reduction.
# A reduction this close to the prediction shows a nearly linear model, for which the radius may grow at once.
_EXACT, _WIDEN_IF_EXACT = 1e-3, 100.0
# The model is linear along a step if the change in its Jacobian explains less than this fraction of the remainder.
_STRAIGHT = 0.1
# A parameter has lost its effect if one step shrinks its column of the Jacobian by this factor.
_LOST_EFFECT = 1e-2
# A first step that changes a parameter by this many times its value suggests a start of the wrong magnitude.
_LEAP = 10.0
# Joint steps can stay pinned against a region where the model fails, while single parameters are free to move. Those
# are tried alone after this many failures, and again each time that the count doubles. It must be a power of two.
_FAILURES_BEFORE_SWEEP = 4
# A correction has at most this fraction of the rejected step's length, so that it cannot simply undo that step.
_CORRECTION_SHARE = 0.3
# With a robust loss the steps start as those of reweighted least squares, which are safe however far off, and turn into
# Newton's: the `caution` of `convex_curvatures` falls by this factor after a good step, and rises after a poor one.
_CAUTION_FACTOR = 4.0
# On a bound a parameter may switch another off, as an amplitude of zero does its rate, or have an infinite derivative.
# It is hard to leave such a point, so this many steps that would land there are shortened, while the others adjust.
_MAX_REFUSED_LANDINGS = 6


class _Trial(NamedTuple):
    """The next point to evaluate."""

    x: Array
    predicted: Array  # The predicted reduction in the loss.
    first: Array  # Whether the search starts, or starts again, from it.
    alone: Array  # Whether it moves just one parameter.
    corrected: Array  # Whether it is the correction of a rejected trial.
    suspects: Array  # A mask of the parameters to be tried alone after it.


class _Verdict(NamedTuple):
    ratio: Array  # The actual over the predicted reduction, or -1 for a point that cannot be used.
    accepted: Array
    correct: Array  # Whether to try a correction from the rejected point.
    suspects: Array
    failures: Array  # How often the model has failed, in steps that move all the parameters.
    refusals: Array | None  # How many landings on a bound have been refused.


class _State(NamedTuple):
    search: Search
    trial: _Trial
    scale: Array  # The largest column norms so far, so that a parameter that loses its effect cannot run off.
    radius: Array  # The limit on |scale * step|.
    failures: Array
    done: Array
    refusals: Array | None  # None without bounds.
    caution: Array | None  # None for least squares.


def levenberg_marquardt(objective: Objective, search: Search, limit: Array | int, progress: Progress) -> Search:
    """Minimise the loss from an `initial_search` in at most `limit` steps, and return the state in which it ended."""

    def absorb(state: _State, new: Expansion) -> _State:
        old, steps, alone = state.search.best, state.search.steps + 1, state.trial.alone
        verdict = _judge(objective, state, new)
        base = choose(verdict.accepted | verdict.correct, new, old)
        local = approximate_free(objective, base)
        best, quadratic = choose(verdict.correct, (old, state.search.quadratic), (base, local))
        caution, guide = _next_caution(state, verdict), quadratic
        if caution is not None:  # It shapes the steps, but must not make the optimum look near.
            local = approximate_free(objective, base, caution)
            guide = choose(verdict.correct, quadratic, local)

        scale = jnp.maximum(_relaxed_scale(objective.bounds, state.scale, old, best), guide.norms)
        length = norm(state.scale * (new.x - old.x))
        radius = jnp.where(alone, state.radius, _next_radius(state.radius, length, verdict))
        # On a fresh start the parameters may change by their own size or, if that is small, by enough to meet the data.
        fresh = verdict.accepted & (state.trial.first | alone)
        radius = jnp.where(fresh, jnp.maximum(norm(scale * best.x), guide.distance), radius)

        stalled = ~verdict.accepted & ~alone & ~(length > objective.eps * quadratic.size)
        converged = _has_converged(objective, best, quadratic)
        converged |= ~state.trial.first & (quadratic.distance <= _observed_noise(objective, old, new, quadratic))
        converged |= stalled & (quadratic.distance <= NEGLIGIBLE_ERRORS * quadratic.scatter)
        done = converged | stalled | ~jnp.isfinite(best.loss) | (steps >= limit)

        history = state.search.history.at[steps].set(jnp.minimum(best.loss, state.search.history[steps - 1]))
        trial = _propose(objective, state.trial, verdict, base, local, scale, radius)
        bar = progress.show(state.search.bar, steps, objective.in_user_units(best.loss))
        search = Search(best, quadratic, history, steps, converged, bar)
        return _State(search, trial, scale, radius, verdict.failures, done, verdict.refusals, caution)

    start = search.best.x
    zeros, no = jnp.zeros_like(start), jnp.bool(False)
    trial = _Trial(start, predicted=zeros[0], first=~no, alone=no, corrected=no, suspects=zeros.astype(bool))
    refusals = None if objective.bounds is None else jnp.int32(0)
    caution = None if objective.robust is None else jnp.ones((), start.dtype)
    state = _State(search, trial, zeros, zeros[0], jnp.int32(0), no, refusals, caution)
    method = Iteration(
        propose=lambda state: (state, state.trial.x),
        absorb=absorb,
        restart=lambda state, x: state._replace(trial=trial._replace(x=x)),
    )
    return minimise(objective, method, state, limit).search


def _judge(objective: Objective, state: _State, new: Expansion) -> _Verdict:
    """Decide whether to accept the trial point, whose expansion is `new`, and what kind of trial comes next."""
    old, trial, steps = state.search.best, state.trial, state.search.steps + 1
    usable = new.finite & (trial.first | ~_runs_off(old, new))
    refusals = state.refusals
    if objective.bounds is not None and refusals is not None:
        refused = usable & ~trial.first & (refusals < _MAX_REFUSED_LANDINGS) & _lands_badly(objective.bounds, old, new)
        usable, refusals = usable & ~refused, refusals + refused.astype(jnp.int32)
    gain = _gain(objective, old, new, state.search.quadratic)
    ratio = jnp.where(usable & (trial.predicted > 0), gain / trial.predicted, -1)

    failed = ~new.finite & ~trial.alone
    failures = state.failures + failed.astype(jnp.int32)
    pinned = failed & (failures >= _FAILURES_BEFORE_SWEEP) & (failures & (failures - 1) == 0) & (new.x.size > 1)
    poor_start = (steps == 1) & ~trial.first & (ratio < _GOOD)
    suspects = pinned | jnp.where(poor_start, _suspects(old.x, new.x - old.x), trial.suspects)

    worthwhile = jnp.where(trial.alone, ratio > _GOOD, (ratio > _ACCEPTABLE) & ~suspects.any())
    accepted = usable & (trial.first | worthwhile)
    # A straight step along a curved valley climbs its side, and a short step from there often lands far lower.
    correct = usable & ~(accepted | trial.corrected | trial.alone | suspects.any())
    return _Verdict(ratio, accepted, correct, suspects, failures, refusals)


def _propose(
    objective: Objective,
    last: _Trial,
    verdict: _Verdict,
    base: Expansion,
    local: Quadratic,
    scale: Array,
    radius: Array,
) -> _Trial:
    """Return the next trial from `base`: a Gauss–Newton step in one suspect parameter, else a trust-region step."""
    alone = verdict.suspects.any()
    chosen = verdict.suspects & (jnp.arange(base.x.size) == jnp.argmax(verdict.suspects))
    lone_step = jnp.where(chosen, -base.half_gradient / nonzero(local.norms) / nonzero(local.norms), 0)
    radius = jnp.where(verdict.correct, _CORRECTION_SHARE * radius, radius)
    if (bounds := objective.bounds) is None:
        x = base.x + jnp.where(alone, lone_step, step_within(local, scale, radius))
    else:
        x = jnp.where(
            alone, bounds.clip(base.x + lone_step), step_inside(objective, bounds, base, local, scale, radius)
        )
    predicted = jnp.where(verdict.correct, last.predicted, local.gain(x - base.x))
    return _Trial(x, predicted, jnp.bool(False), alone, verdict.correct, verdict.suspects & ~chosen)


def _suspects(start: Array, step: Array) -> Array:
    """Return a mask of the parameters to try one at a time after a poor first step.

    If a starts far too small in a exp(-k t), then k seems to have little effect, and every joint step throws it far
    off. A step in a alone is exact, as the model is linear in a, and that gives k its true scale.
    """
    leaps = jnp.abs(step) > _LEAP * jnp.abs(start)
    return leaps & (leaps.sum() > 1) & jnp.any(leaps & (start != 0))


def _gain(objective: Objective, old: Expansion, new: Expansion, quadratic: Quadratic) -> Array:
    """Return the actual reduction in the loss.

    Near the optimum the difference of two losses is lost in rounding, but the trapezoidal rule on the gradient is not.
    So that is used wherever the two agree to within the error of the loss.
    """
    by_difference = old.loss - new.loss
    by_gradient = -(old.half_gradient + new.half_gradient) @ (new.x - old.x)
    error = _observed_noise(objective, old, new, quadratic) + 2 * objective.eps * quadratic.size
    tolerance = loss_error(objective, old, error)
    return jnp.where(jnp.abs(by_difference - by_gradient) <= tolerance, by_gradient, by_difference)


def _runs_off(old: Expansion, new: Expansion) -> Array:
    """Test whether a parameter leaps onto a plateau, as k can in exp(-k t), from which there is no way back."""
    before, after = (jnp.abs(point.jacobian).max(axis=0) for point in (old, new))
    return jnp.any((after < _LOST_EFFECT * before) & (jnp.abs(new.x) > 2 * jnp.abs(old.x)))


def _lands_badly(bounds: Bounds, old: Expansion, new: Expansion) -> Array:
    """Test whether a step onto a bound makes a column of the Jacobian collapse, or its own column blow up."""
    before, after = (jnp.abs(point.jacobian).max(axis=0) for point in (old, new))
    lands = bounds.touch(new.x) & (new.x != old.x)
    return lands.any() & jnp.any((after < _LOST_EFFECT * before) | lands & (before < _LOST_EFFECT * after))


def _relaxed_scale(bounds: Bounds | None, scale: Array, old: Expansion, new: Expansion) -> Array:
    """Return `scale`, lowered for each parameter that leaves a bound at which its derivative is singular.

    The sign of this is that its column of the Jacobian shrinks, but more slowly than its distance from the bound grows.
    """
    if bounds is None:
        return scale
    before, after = (jnp.abs(point.jacobian).max(axis=0) for point in (old, new))
    leaves = (after < before) & (after * bounds.gap(new.x) > before * bounds.gap(old.x))
    return jnp.where(leaves, scale * (after / before), scale)


def _observed_noise(objective: Objective, old: Expansion, new: Expansion, quadratic: Quadratic) -> Array:
    """Estimate the noise in the model's values as the remainder |r_new - r_old - (J_old + J_new) step / 2|.

    Return zero if nonlinearity or a jump could be the cause.
    """
    step = new.x - old.x
    before, after = old.weighted(old.jacobian @ step), old.weighted(new.jacobian @ step)
    remainder = norm(old.weighted(new.residual - old.residual) - (before + after) / 2)
    straight = norm(after - before) <= _STRAIGHT * jnp.minimum(remainder, norm(before))
    small = jnp.maximum(remainder, norm(before)) <= model_error(objective, quadratic)
    return jnp.where(straight & small, remainder, 0)


def _next_radius(radius: Array, length: Array, verdict: _Verdict) -> Array:
    ratio = verdict.ratio
    wider = jnp.maximum(radius, length * jnp.where(jnp.abs(ratio - 1) < _EXACT, _WIDEN_IF_EXACT, _WIDEN))
    shrink = jnp.where(verdict.correct, 1, jnp.where(ratio > -1, _SHRINK, _SHRINK_AFTER_FAILURE))
    return jnp.where(ratio > _GOOD, wider, jnp.where(ratio > _FAIR, radius, shrink * jnp.fmin(length, radius)))


def _next_caution(state: _State, verdict: _Verdict) -> Array | None:
    if state.caution is None:
        return None
    factor = jnp.where(verdict.ratio > _GOOD, 1 / _CAUTION_FACTOR, jnp.where(verdict.ratio > _FAIR, 1, _CAUTION_FACTOR))
    return jnp.clip(state.caution * factor, least_caution(state.caution), 1)


def _has_converged(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """Test for convergence: the Gauss–Newton step is negligible, or within the rounding error of the residuals."""
    scale = jnp.maximum(jnp.abs(point.x), quadratic.scatter * quadratic.reach)
    settled = jnp.all(jnp.abs(quadratic.full_step) <= max(_STEP_TOLERANCE, 4 * objective.eps) * scale)
    # A small relative step is not enough where a parameter is a large offset, such as a date.
    settled &= quadratic.distance <= NEGLIGIBLE_ERRORS * quadratic.scatter
    return settled | (quadratic.distance <= objective.eps * quadratic.size)
