"""The default optimiser: Gauss–Newton steps in a trust region (Levenberg–Marquardt)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.numpy.linalg import norm

from jaxrsc._fitting.minimum import Progress, Steps, minimise
from jaxrsc._fitting.objective import Bounds, Expansion, Objective, least_caution
from jaxrsc._fitting.quadratic import (
    NEGLIGIBLE_ERRORS,
    Quadratic,
    Search,
    approximate_free,
    loss_blur,
    model_error,
    nonzero,
    step_inside,
    step_within,
    unstarted,
)
from jaxrsc._tracing.arrays import choose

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
# Joint steps can stay pinned against a region where the model fails, while single parameters are free to move. They
# are tried alone after this many failures, and again each time that the count doubles. A power of two.
FAILURES_BEFORE_SWEEP = 4
# Of a rejected step's length, the most that its correction may have: it must not simply walk back.
CORRECTION_SHARE = 0.3
# With a robust loss the steps start as those of reweighted least squares, which are safe however far off, and turn into
# Newton's: the caution falls by this factor after a good step, and rises by it after a poor one.
CAUTION_FACTOR = 4.0
# On a bound a parameter may switch another off, as an amplitude of zero does its rate, or have an infinite slope. It is
# hard to get away from there, so this many steps that would land there are shortened, to let the others adjust first.
MAX_REFUSED_LANDINGS = 6


class _Trial(NamedTuple):
    """The next point to evaluate."""

    x: Array
    promised: Array  # the fall in the loss predicted for it
    first: Array  # whether the search starts, or starts again, from it
    alone: Array  # whether it moves just one parameter
    corrected: Array  # whether it is the correction of a rejected trial
    suspects: Array  # the parameters to be tried alone after it


class _Verdict(NamedTuple):
    ratio: Array  # the fall in the loss over its prediction; -1 for a point that cannot be used
    accepted: Array
    correct: Array  # whether to try a correction from the rejected point
    suspects: Array
    failures: Array  # of the model so far, in joint steps
    refusals: Array | None  # of a landing on a bound so far


class _State(NamedTuple):
    search: Search
    trial: _Trial
    scale: Array  # the largest column norms so far, so that a parameter that loses its effect cannot run off
    radius: Array  # the limit on |scale * step|
    failures: Array
    done: Array
    bar: Array
    refusals: Array | None  # with bounds
    caution: Array | None  # with a robust loss


def levenberg_marquardt(objective: Objective, start: Array, max_steps: int, progress: Progress) -> Search:
    """Each trip evaluates the model and its Jacobian once; the first does so at `start`."""

    def absorb(state: _State, new: Expansion) -> _State:
        old, steps, alone = state.search.best, state.search.steps + 1, state.trial.alone
        verdict = _judge(objective, state, new)
        base = choose(verdict.accepted | verdict.correct, new, old)
        local = approximate_free(objective, base)
        best, quadratic = choose(verdict.correct, (old, state.search.quadratic), (base, local))
        caution, guide = _next_caution(state, verdict), quadratic
        if caution is not None:  # it shapes the steps, but must not make the optimum look near
            local = approximate_free(objective, base, caution)
            guide = choose(verdict.correct, quadratic, local)

        scale = jnp.maximum(_remembered(objective.bounds, state.scale, old, best), guide.norms)
        length = norm(state.scale * (new.x - old.x))
        radius = jnp.where(alone, state.radius, _next_radius(state.radius, length, verdict))
        # On a fresh start the parameters may change by their own size or, if that is small, by enough to meet the data.
        fresh = verdict.accepted & (state.trial.first | alone)
        radius = jnp.where(fresh, jnp.maximum(norm(scale * best.x), guide.distance), radius)

        stalled = ~verdict.accepted & ~alone & ~(length > objective.eps * quadratic.size)
        converged = _has_arrived(objective, best, quadratic)
        converged |= ~state.trial.first & (quadratic.distance <= _roughness(objective, old, new, quadratic))
        converged |= stalled & (quadratic.distance <= NEGLIGIBLE_ERRORS * quadratic.scatter)
        done = converged | stalled | ~jnp.isfinite(best.loss) | (steps >= max_steps)

        history = state.search.history.at[steps].set(jnp.minimum(best.loss, state.search.history[steps - 1]))
        trial = _propose(objective, state.trial, verdict, base, local, scale, radius)
        bar = progress.show(state.bar, steps, objective.in_user_units(best.loss))
        search = Search(best, quadratic, history, steps, converged)
        return _State(search, trial, scale, radius, verdict.failures, done, bar, verdict.refusals, caution)

    zeros, no = jnp.zeros_like(start), jnp.bool(False)
    trial = _Trial(start, promised=zeros[0], first=~no, alone=no, corrected=no, suspects=zeros.astype(bool))
    refusals = None if objective.bounds is None else jnp.int32(0)
    caution = None if objective.robust is None else jnp.ones((), start.dtype)
    search = unstarted(objective, start, max_steps)
    state = _State(search, trial, zeros, zeros[0], jnp.int32(0), no, progress.open(), refusals, caution)
    method = Steps(
        propose=lambda state: (state, state.trial.x),
        absorb=absorb,
        restart=lambda state, x: state._replace(trial=trial._replace(x=x)),
    )
    state = minimise(objective, method, state, max_steps)
    progress.close(state.bar)
    return state.search


def _judge(objective: Objective, state: _State, new: Expansion) -> _Verdict:
    old, trial, steps = state.search.best, state.trial, state.search.steps + 1
    usable = new.finite & (trial.first | ~_runs_off(old, new))
    refusals = state.refusals
    if objective.bounds is not None and refusals is not None:
        refused = usable & ~trial.first & (refusals < MAX_REFUSED_LANDINGS) & _lands_badly(objective.bounds, old, new)
        usable, refusals = usable & ~refused, refusals + refused.astype(jnp.int32)
    gain = _gain(objective, old, new, state.search.quadratic)
    ratio = jnp.where(usable & (trial.promised > 0), gain / trial.promised, -1)

    failed = ~new.finite & ~trial.alone
    failures = state.failures + failed.astype(jnp.int32)
    pinned = failed & (failures >= FAILURES_BEFORE_SWEEP) & (failures & (failures - 1) == 0) & (new.x.size > 1)
    poor_start = (steps == 1) & ~trial.first & (ratio < GOOD)
    suspects = pinned | jnp.where(poor_start, _suspects(old.x, new.x - old.x), trial.suspects)

    worthwhile = jnp.where(trial.alone, ratio > GOOD, (ratio > ACCEPTABLE) & ~suspects.any())
    accepted = usable & (trial.first | worthwhile)
    # A straight step along a curved valley climbs its side. A short one from there often lands far below.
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
    alone = verdict.suspects.any()
    chosen = verdict.suspects & (jnp.arange(base.x.size) == jnp.argmax(verdict.suspects))
    lone_step = jnp.where(chosen, -base.half_gradient / nonzero(local.norms) / nonzero(local.norms), 0)
    radius = jnp.where(verdict.correct, CORRECTION_SHARE * radius, radius)
    if (bounds := objective.bounds) is None:
        x = base.x + jnp.where(alone, lone_step, step_within(local, scale, radius))
    else:
        x = jnp.where(
            alone, bounds.clip(base.x + lone_step), step_inside(objective, bounds, base, local, scale, radius)
        )
    promised = jnp.where(verdict.correct, last.promised, local.gain(x - base.x))
    return _Trial(x, promised, jnp.bool(False), alone, verdict.correct, verdict.suspects & ~chosen)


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
    blur = loss_blur(objective, old, error)
    return jnp.where(jnp.abs(by_difference - by_gradient) <= blur, by_gradient, by_difference)


def _runs_off(old: Expansion, new: Expansion) -> Array:
    """Whether a parameter leaps onto a plateau, as k does in exp(-k t). The loss may fall, but there is no way back."""
    before, after = (jnp.abs(point.jacobian).max(axis=0) for point in (old, new))
    return jnp.any((after < LOST_EFFECT * before) & (jnp.abs(new.x) > 2 * jnp.abs(old.x)))


def _lands_badly(bounds: Bounds, old: Expansion, new: Expansion) -> Array:
    """Whether a step onto a bound changes the effect of some parameter out of all proportion."""
    before, after = (jnp.abs(point.jacobian).max(axis=0) for point in (old, new))
    lands = bounds.touch(new.x) & (new.x != old.x)
    return lands.any() & jnp.any((after < LOST_EFFECT * before) | lands & (before < LOST_EFFECT * after))


def _remembered(bounds: Bounds | None, scale: Array, old: Expansion, new: Expansion) -> Array:
    """`scale`, lowered for a parameter that leaves a steep bound. Its slope falls, but slower than its gap grows."""
    if bounds is None:
        return scale
    before, after = (jnp.abs(point.jacobian).max(axis=0) for point in (old, new))
    leaves = (after < before) & (after * bounds.gap(new.x) > before * bounds.gap(old.x))
    return jnp.where(leaves, scale * (after / before), scale)


def _roughness(objective: Objective, old: Expansion, new: Expansion, quadratic: Quadratic) -> Array:
    """The error in the model's values, as one step reveals it; zero if a bend or a jump could be the cause."""
    step = new.x - old.x
    before, after = old.weighted(old.jacobian @ step), old.weighted(new.jacobian @ step)
    surprise = norm(old.weighted(new.residual - old.residual) - (before + after) / 2)
    straight = norm(after - before) <= STRAIGHT * jnp.minimum(surprise, norm(before))
    small = jnp.maximum(surprise, norm(before)) <= model_error(objective, quadratic)
    return jnp.where(straight & small, surprise, 0)


def _next_radius(radius: Array, length: Array, verdict: _Verdict) -> Array:
    ratio = verdict.ratio
    wider = jnp.maximum(radius, length * jnp.where(jnp.abs(ratio - 1) < EXACT, WIDEN_IF_EXACT, WIDEN))
    shrink = jnp.where(verdict.correct, 1, jnp.where(ratio > -1, SHRINK, SHRINK_AFTER_FAILURE))
    return jnp.where(ratio > GOOD, wider, jnp.where(ratio > FAIR, radius, shrink * jnp.fmin(length, radius)))


def _next_caution(state: _State, verdict: _Verdict) -> Array | None:
    if state.caution is None:
        return None
    factor = jnp.where(verdict.ratio > GOOD, 1 / CAUTION_FACTOR, jnp.where(verdict.ratio > FAIR, 1, CAUTION_FACTOR))
    return jnp.clip(state.caution * factor, least_caution(state.caution), 1)


def _has_arrived(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    errors = quadratic.scatter * norm(quadratic.axes / nonzero(quadratic.values)[:, None], axis=0)
    scale = jnp.maximum(jnp.abs(point.x), errors / nonzero(quadratic.norms))
    settled = jnp.all(jnp.abs(quadratic.full_step) <= max(STEP_TOLERANCE, 4 * objective.eps) * scale)
    # A small relative step is not enough where a parameter is a large offset, such as a date.
    settled &= quadratic.distance <= NEGLIGIBLE_ERRORS * quadratic.scatter
    return settled | (quadratic.distance <= objective.eps * quadratic.size)
