"""Newton's method for a linear scalar equation on one panel: a single step from zero, with its probes.

That step's matrix and probes are free of the right-hand side, so a batch of right-hand sides shares them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxrsc._discrete import decay
from jaxrsc._discrete.decay import component_sizes, value_magnitudes
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import (
    FULL_ACCURACY,
    ROUGH,
    Step,
    factorised,
    inverse_of,
    solve_step,
    stage_if_direct,
    step_rhs,
)
from jaxrsc._problem.linearisation import evaluate_untraced, linearise, operator_from
from jaxrsc._problem.problem import Problem, Untraced
from jaxrsc._solve import growth
from jaxrsc._solve.estimate import (
    NEGLIGIBLE,
    Diagnostics,
    Scales,
    diagnose,
    measure_only_step,
    measure_step,
    probe_rhs,
    scales_of,
    unknown_scales,
)
from jaxrsc._solve.options import Method, Watch
from jaxrsc._solve.poles import crosses_divisor, may_have_poles, safe_share
from jaxrsc._solve.status import GROSS_ERROR, Fault, Iterate, Outcome, first_fault, step_faults, with_growth
from jaxrsc._tracing.arrays import Array, choose, largest, pick
from jaxrsc._tracing.batching import Batch, batch_any, batched_by
from jaxrsc._tracing.control import is_known, is_traced, library_for, repeat, stage, zeros_beside

# ----------------------------------------------------------------------------------------------------------------------
# How far to go along a Newton step, and when to stop.
#
# Only Newton steps are ever compared, never residuals, so nothing depends on how the equations are scaled.


_TARGET_SHARE = 0.1  # of `tol`, left to Newton's method
_FIXED_MESH_TARGET = 0.8  # on the user's own mesh it goes on to eps to this power, whatever `tol` is
_MOST_DEVIATION = 0.6  # the distance from the expected step that is still accepted, over the last step's length
_SAME_STEP = 0.1  # a step that differs from the last by less than this share of it
_STEADY_DAMPING = 0.1  # steps damped more than this make little progress
_FRESH_START = 0.1  # a step this much shorter than the last shows that the trouble has been left behind
_WIDTH_SHARE = 0.1  # of the last step: the shortest secant, and so the most that one overshoots a zero
_LEAST_WIDTH = 1e-6  # of the target: a reaction of order p turns an error e in a dead core into a rate e^p
_WIDTH_KEPT = 0.5  # secants shorten no faster than this, since the error may lag behind the steps
_PLATEAU = 0.4  # steps that stop shrinking below eps to this power are noise in the user's function
_STEADY_JACOBIAN = 0.1  # step times condition number: above it the Jacobian may yet turn singular


class History(NamedTuple):
    """The trial point is the last accepted one, plus `damping` times the step found there."""

    steps: Array
    damping: Array
    step_size: Array
    scales: Scales
    was_noise: Array  # whether the last step was within the target, or mere rounding
    is_bold: Array  # whether every step that stays finite is taken in full
    secant_width: Any  # (jet_size,): as in `Problem`, for the trial point; zero unless secants are wanted


class Decision(NamedTuple):
    accepted: jax.Array
    damping: jax.Array  # for the next trial
    length: jax.Array  # of the new step
    converged: jax.Array
    remaining: jax.Array  # the error that a full step would leave
    is_noise: jax.Array
    is_setback: jax.Array  # whether, even if accepted, it shows little progress


def newton_target(method: Method, tol: jax.Array) -> jax.Array:
    """The relative error at which to stop."""
    target = _TARGET_SHARE * tol
    return target if method.is_adaptive else jnp.minimum(target, jnp.finfo(tol.dtype).eps ** _FIXED_MESH_TARGET)


@stage
def least_width(method: Method, scales: Scales, tol: jax.Array, is_wanted: Any) -> jax.Array:
    """The length at which secants start: far below the error allowed, or a guess if there are no scales yet."""
    share = jnp.where(scales.is_known, _LEAST_WIDTH * newton_target(method, tol), _WIDTH_SHARE)
    return jnp.where(is_wanted, share * scales.size, 0)


def next_width(method: Method, secant_width: Any, step_size: jax.Array, scales: Scales, tol: jax.Array) -> Any:
    if secant_width is None:
        return None
    following = jnp.maximum(_WIDTH_SHARE * step_size, jnp.minimum(_WIDTH_KEPT * secant_width, scales.size))
    return jnp.where(secant_width > 0, jnp.maximum(following, least_width(method, scales, tol, True)), 0)


def judge(
    method: Method, layout: Layout, past: History, diagnostics: Diagnostics, tol: jax.Array, is_warm: Any
) -> Decision:
    """A warm start gets no damping: it is better to fail early than to wander to another branch."""
    eps, target = jnp.finfo(tol.dtype).eps, newton_target(method, tol)
    accepted, damping, length, ratio = _damp(method, layout, past, diagnostics, is_warm)
    sizes = jnp.stack([diagnostics.step, diagnostics.step - diagnostics.noise]) / diagnostics.scales.size[None]
    plain, excess = largest(jnp.where(layout.is_converging[None], sizes, 0))  # The excess is over rounding noise.
    is_bold = past.is_bold & jnp.isfinite(length)
    is_setback = (past.damping < _STEADY_DAMPING) | is_bold
    accepted, damping = accepted | is_bold, jnp.where(is_bold, 1, damping)
    if past.secant_width is not None:  # secants that lengthen with the steps hold them back, in place of damping
        uses_secants = (past.secant_width[0] > 0) & jnp.isfinite(length)
        accepted, damping = accepted | uses_secants, jnp.where(uses_secants, 1, damping)
        is_setback |= uses_secants & (diagnostics.step[0] > past.step_size[0])

    # After a full step, the next one shrinks at least as much again.
    is_full = (past.steps > 0) & (past.damping == 1)
    remaining = excess * jnp.where(is_full, jnp.minimum(2 * ratio, 1), 1)
    is_steady = (plain * diagnostics.condition < _STEADY_JACOBIAN) | past.was_noise
    arrived = (remaining <= target) & is_steady & (plain < GROSS_ERROR)
    on_plateau = is_full & (ratio > 0.5) & (plain < jnp.minimum(tol, eps**_PLATEAU))
    converged = past.scales.is_known & (arrived | on_plateau)
    remaining = jnp.where(arrived & ~on_plateau, remaining, plain)
    return Decision(accepted | converged, damping, length, converged, remaining, excess <= target, is_setback)


def _damp(
    method: Method, layout: Layout, past: History, diagnostics: Diagnostics, is_warm: Any
) -> tuple[jax.Array, ...]:
    """Keep the trial point if its step is shorter than the last, or points nearly where the Newton path foretold.

    Returns whether to keep it, the next damping, the new step's length, and that over the last one's.
    """
    is_first = past.steps == 0
    scales = choose(is_first, diagnostics.scales, past.scales)
    # A component that was zero has no size yet by which to judge its first move.
    counts = (layout.degree == 0) & (scales.share > jnp.finfo(past.damping.dtype).eps ** NEGLIGIBLE)
    sizes = jnp.stack([past.step_size, diagnostics.step, diagnostics.deviation, diagnostics.change]) / scales.size[None]
    last, length, deviation, change = largest(sizes * counts[None])
    ratio = jnp.where(length == 0, 0, length / last)
    if method.is_linear:
        return jnp.isfinite(length), jnp.ones_like(ratio), length, ratio
    accepted = jnp.isfinite(length) & (is_first | (ratio < 1) | (~is_warm & (deviation < _MOST_DEVIATION * last)))
    # The surprise grows in proportion to the damping, which tells how far the linearisation can be trusted.
    trusted = past.damping * last / deviation
    onward = jnp.where(is_first | is_warm | (ratio < _FRESH_START), 1, jnp.fmin(trusted / jnp.maximum(ratio, 0.5), 1))
    back = jnp.fmin(jnp.fmax(trusted / 2, past.damping / 10), past.damping / 2)
    # Down an exponential, each step is the last one over again, however far there is to go. So they are stretched.
    is_marching = ~is_first & ~is_warm & (past.damping >= 0.5) & (change < _SAME_STEP * last)
    damping = jnp.where(is_marching, 2 * past.damping, jnp.where(accepted, onward, back))
    return accepted | is_marching, damping, length, ratio


# ----------------------------------------------------------------------------------------------------------------------
# Damped Newton steps, each with the probes that show its error.


_MOST_SETBACKS = 30  # very short steps from a cold start; past this a homotopy is the quicker way
_MOST_WARM_STEPS = 10  # from a predicted start, or on a linear problem
_MOST_STEPS = 400  # while they go well: an exponential may take one for each factor of e
_MOST_UNCHECKED = 12  # Convergence that takes more steps than this is not quadratic.
_MARGIN = 10  # The checked step may leave this many times the error that was predicted for it.
_HOPELESS_TAIL = 1e3  # Rounding noise could not account for a tail of this many times `tol`.
_LEAST_DAMPING, _LEAST_AFTER_OVERFLOW = 1e-3, 1e-12
_CLOSE_WITH_SECANTS = 0.3  # with secants, the share of the tails that Newton's own error may be when the mesh is refined
_CLOSE_ENOUGH_TO_REFINE = (0.01, 0.3)  # bounds on the step at which an unresolved mesh is not worth more steps


class Tactics(NamedTuple):
    """Each is a flag, or None where the equation gives no occasion for it."""

    shuns_poles: Any = None  # see `poles`
    uses_secants: Any = None  # see `secants`
    is_bold: Any = None  # whether to take every step in full: see `homotopy`


PLAIN = Tactics()


class Aim(NamedTuple):
    tol: Array
    is_warm: Array = np.False_  # Whether the start is close to the solution, so that no step is damped.
    is_final: Array = np.True_  # If not, the checks that only an answer needs are left out.


class _State(NamedTuple):
    z: Any  # the trial point
    step: Any  # from the last accepted point
    past: History
    outcome: Outcome  # How things stand if the last step is final. Its `panel_errors` are the last accepted point's.
    ladder: growth.Ladder  # after a success, further solves climb it and leave all else as it is
    setbacks: Any = np.int32(0)
    is_over: Any = np.False_  # whether the steps have ended; in a batch, those of other members may go on


class _Approach(NamedTuple):
    """Where steps without checks have led."""

    z: jax.Array  # NaN if they were in vain.
    step_size: Array  # (jet_size,): of the last step in each component.
    steps: Array


def newton(
    method: Method, problem: Problem, start: Iterate, aim: Aim, watch: Watch, tactics: Tactics = PLAIN
) -> Outcome:
    """Iterate until converged or stalled or, on a mesh that the solver picks, until it is time to refine.

    A final solution is then checked for growth that the mesh hides.
    """
    mesh = start.mesh
    if takes_single_step(problem) and not mesh.padded:
        outcome = single_step(method, linearised(problem, mesh, start.z), aim.tol)
        watch(mesh, outcome.error)
        return outcome._replace(iterate=outcome.iterate._replace(mesh=mesh))

    def iterate(state: _State) -> tuple[_State, tuple[()], jax.Array]:
        with_secants = problem if state.past.secant_width is None else dataclasses.replace(problem, secant_width=state.past.secant_width)
        if isinstance(problem, Untraced):
            state, done = _step_untraced(method, problem, mesh, evaluate_untraced(problem, mesh, state.z), state, aim)
        else:
            state, done = _step(method, linearise(with_secants, mesh, state.z), state, aim)
        if tactics.shuns_poles is not None:
            state = _short_of_poles(problem, mesh, state, tactics.shuns_poles)
        watch(mesh, state.outcome.error)
        return state, (), done

    return _outcome_of(mesh, repeat(iterate, _first_state(method, start, aim.tol, tactics))[0])


def undamped_newton(method: Method, problem: Problem, start: Iterate, tol: Array, watch: Watch) -> Outcome:
    """Succeed only if each step is shorter than the last. `newton` would then take the very same steps.

    On one panel the checks cost more than a step, so only the last steps have them. That halves the time of a small
    solve, and of a batch.
    """
    mesh, aim, has_poles = start.mesh, Aim(tol, is_warm=np.True_), may_have_poles(problem)
    if mesh.capacity > 1 or problem.is_linear or problem.is_untraced:
        return newton(method, problem, start, aim, watch, Tactics(shuns_poles=np.True_ if has_poles else None))

    def iterate(last: _Approach) -> tuple[_Approach, jax.Array, jax.Array]:
        following, in_vain, done = _unchecked_step(method, linearise(problem, mesh, last.z), last, tol)
        if has_poles:
            return _given_up_if(crosses_divisor(problem, mesh, last.z, following.z), following, in_vain, done)
        return following, in_vain, done

    first = _Approach(start.z, np.zeros(problem.layout.jet_size, problem.dtype), np.int32(0))
    approach, in_vain = repeat(iterate, first)
    if is_known(in_vain):
        return Outcome(start, np.int32(Fault.DIVERGED), np.inf, approach.steps)
    if not problem.layout.is_scalar:  # A system needs two checked steps to find its scales.
        outcome = newton(method, problem, start._replace(z=approach.z), aim, watch)
        return outcome._replace(steps=library_for(approach.steps).add(approach.steps, outcome.steps))
    outcome = _last_step(method, factorised(method.solver, linearise(problem, mesh, approach.z)), approach, aim)
    watch(mesh, outcome.error)
    return outcome


def _first_state(method: Method, start: Iterate, tol: Array, tactics: Tactics) -> _State:
    mesh, z, scales = start
    past = History(
        steps=np.int32(0),
        damping=np.ones((), z.dtype),
        step_size=np.ones(scales.parts.shape[1], z.dtype),
        scales=scales,
        was_noise=np.False_,
        is_bold=np.False_ if tactics.is_bold is None else tactics.is_bold,
        secant_width=None if tactics.uses_secants is None else least_width(method, scales, tol, tactics.uses_secants),
    )
    zero, errors = zeros_beside(z, ()), zeros_beside(z, (mesh.capacity,))
    tails = zeros_beside(z, (mesh.capacity, len(past.step_size)))
    outcome = Outcome(None, np.int32(0), zero, None, zero, np.False_, errors, tails, tails, None, None, None)
    return _State(z, zeros_beside(z, z.shape), past, outcome, growth.off_ladder(mesh.capacity, z.dtype))


def _outcome_of(mesh: Mesh, state: _State) -> Outcome:
    found = Iterate(mesh, state.z, state.past.scales)
    return state.outcome._replace(iterate=found, steps=state.past.steps, has_derivatives=np.True_, progress=1.0)


@stage
def _unchecked_step(
    method: Method, operator: Operator, last: _Approach, tol: jax.Array
) -> tuple[_Approach, jax.Array, jax.Array]:
    """Take a full step. Also tell whether the steps are in vain, and whether they are over."""
    layout, eps = operator.layout, jnp.finfo(tol.dtype).eps
    size = component_sizes(layout, operator.evaluation(0).sizes)
    scale = jnp.where(size > 0, size, jnp.where(largest(size) > 0, eps * largest(size), 1))
    step, defects, *_ = inverse_of(method.solver, operator, scale).solve(step_rhs(operator), ROUGH)
    z, step_size = last.z + step, component_sizes(layout, value_magnitudes(layout, step)[0])

    # A component that is zero, or may be but for rounding, has no size by which to judge its moves.
    negligible = eps**NEGLIGIBLE * largest(size)
    before, length = (largest(jnp.where(size > negligible, own / scale, 0)) for own in (last.step_size, step_size))
    has_new_component = largest((size <= negligible) & (step_size > negligible))
    theta = length / jnp.maximum(before, jnp.finfo(tol.dtype).tiny)
    # With quadratic convergence the next step is theta^2 times this one, and leaves 2 theta^2 times itself.
    share = jnp.maximum(theta**2, defects[0])
    remaining = length * share * jnp.maximum(2 * share, ROUGH)
    arrived = (last.steps > 0) & ~has_new_component & (_MARGIN * remaining <= newton_target(method, tol))
    goes_on = jnp.isfinite(largest(step_size)) & ((theta < 1) | (last.steps == 0)) & (last.steps + 1 < _MOST_UNCHECKED)

    in_vain, z = ~(arrived & goes_on), jnp.where(goes_on, z, jnp.nan)
    if layout.is_scalar:
        in_vain |= decay.tails(layout, z)[0, 0] > _HOPELESS_TAIL * tol * (size + step_size)[0]
    return _Approach(z, step_size, last.steps + 1), in_vain, arrived | ~goes_on


@stage
def _given_up_if(
    is_unsafe: jax.Array, approach: _Approach, in_vain: jax.Array, done: jax.Array
) -> tuple[_Approach, jax.Array, jax.Array]:
    return approach._replace(z=jnp.where(is_unsafe, jnp.nan, approach.z)), in_vain | is_unsafe, done | is_unsafe


@stage
def _last_step(method: Method, operator: Operator, approach: _Approach, aim: Aim) -> Outcome:
    """Take one checked step, and fail if another should follow. With a loop here, XLA would hand work to a thread."""
    scales = scales_of(operator.layout, operator.mesh.length, operator.evaluation(0).sizes)
    state = _first_state(method, Iterate(operator.mesh, approach.z, scales), aim.tol, PLAIN)
    state = state._replace(past=state.past._replace(steps=approach.steps, step_size=approach.step_size))
    solved = solve_step(method.solver, operator, scales.size, Partial(probe_rhs, scales))
    state, _ = _take_step(method, operator, solved, state, aim)
    is_stiff = growth.steepness(operator, state.past.scales)[0] > 1  # Only the ladder could then rule out growth.
    return _outcome_of(operator.mesh, state).flagged({Fault.UNCONVERGED: ~state.is_over | is_stiff})


@stage
def _short_of_poles(problem: Problem, mesh: Mesh, state: _State, is_wanted: jax.Array) -> _State:
    move = state.past.damping * state.step
    share = jnp.where(is_wanted & ~state.past.is_bold, safe_share(problem, mesh, state.z - move, state.z), 1)
    z = jnp.where(share < 1, state.z - (1 - share) * move, state.z)
    return state._replace(z=z, past=state.past._replace(damping=share * state.past.damping))


@stage_if_direct
def _step(method: Method, operator: Operator, state: _State, aim: Aim) -> tuple[_State, jax.Array]:
    scales, slowed = state.past.scales, dataclasses.replace(operator, slowing=state.ladder.slowing)
    wanted = _wanted(operator.layout, state)
    solved = solve_step(method.solver, slowed, scales.size, Partial(probe_rhs, scales), wanted)
    return _take_step(method, operator, solved, state, aim)


@stage
def _wanted(layout: Layout, state: _State) -> jax.Array:
    """Flag the columns to solve for: the step, and then the probes. The ladder needs only those for rounding."""
    columns = np.arange(3 if layout.is_scalar else 4)
    return ~state.is_over | (state.ladder.is_climbing & state.outcome.is_solved & (columns % 2 == 1))


@stage(is_light=lambda method, problem, mesh, *_: mesh.padded)
def _step_untraced(method: Method, problem: Untraced, mesh: Mesh, evaluated: Any, state: _State, *rest: Any) -> Any:
    return _step(method, operator_from(problem, mesh, state.z, evaluated), state, *rest)


@stage
def _take_step(
    method: Method, operator: Operator, solved: Step, state: _State, aim: Aim
) -> tuple[_State, jax.Array]:
    tol, is_warm, is_final = aim
    past, is_first, is_undamped = state.past, state.past.steps == 0, method.is_linear | is_warm
    measured = measure_step(operator, solved.solutions, (state.step, past.damping))
    diagnostics = diagnose(method, operator, measured, past.scales)
    step = judge(method, operator.layout, past, diagnostics, tol, is_warm)
    converged = step.converged & solved.is_finite
    if solved.was_hidden is not None:  # then a step may be short for having lost a constraint, and so may the probes
        is_met = abs(operator.constraint_residual) <= tol * operator.constraint_terms[0].sum(axis=-1)
        converged &= is_met.all() | ~solved.was_hidden
    accepted = step.accepted & solved.is_finite & jnp.isfinite(solved.defect)
    scales, step_size, errors = choose(
        accepted,
        (diagnostics.scales, diagnostics.step, diagnostics.panel_errors),
        (past.scales, past.step_size, state.outcome.panel_errors),
    )

    worst = largest(errors)
    is_close = method.is_linear | (step.length < jnp.clip(worst, *_CLOSE_ENOUGH_TO_REFINE))
    if past.secant_width is not None:  # until then the tails are mostly those of the iterate's own error
        is_close &= (past.secant_width[0] == 0) | (step.remaining < _CLOSE_WITH_SECANTS * worst)
    needs_panels = method.is_adaptive & accepted & is_close & (worst > tol)
    least_damping = jnp.where(solved.is_finite, _LEAST_DAMPING, _LEAST_AFTER_OVERFLOW)
    setbacks = state.setbacks + (is_undamped | step.is_setback)
    is_stuck = (~accepted & (is_first | is_undamped)) | (step.damping < least_damping)
    is_stuck |= (setbacks >= jnp.where(is_undamped, _MOST_WARM_STEPS, _MOST_SETBACKS)) | (past.steps >= _MOST_STEPS)
    stalled, done = is_stuck & ~converged & ~needs_panels, is_stuck | converged | needs_panels
    if not method.is_adaptive:
        # The global error is estimated from the iterate before this step, which a rough solve may have left noisy.
        is_premature = (diagnostics.global_error > tol) & ~step.is_noise & (step.remaining < step.length / 2)
        done &= is_stuck | ~is_premature
    faults = step_faults(solved, diagnostics, converged, tol) | {
        Fault.COARSE: needs_panels | (stalled & ~is_first & (worst > GROSS_ERROR)),
        Fault.DIVERGED: ~(is_first | method.is_linear | converged),  # Overflow there is not the problem's fault.
    }
    outcome = state.outcome._replace(
        fault=first_fault(faults),
        error=jnp.maximum(diagnostics.error, step.remaining),
        condition=diagnostics.condition,
        stalled=stalled,
        panel_errors=errors,
        tails=diagnostics.tails,
        noise_tails=diagnostics.noise_tails,
    )

    damping = jnp.where(stalled, method.is_linear & accepted, jnp.where(done, 1, step.damping)).astype(tol.dtype)
    damping = jnp.where(state.is_over, past.damping, damping)
    z, direction = _advance(operator, solved, diagnostics, state, accepted & ~state.is_over, damping, done)
    past = History(
        steps=past.steps + 1,
        damping=damping,
        step_size=step_size,
        scales=scales,
        was_noise=step.is_noise,
        is_bold=past.is_bold,
        secant_width=next_width(method, past.secant_width, step_size, scales, tol),
    )
    kept = state.past, state.outcome, state.setbacks
    past, outcome, setbacks = choose(state.is_over, kept, (past, outcome, setbacks))
    state = _State(z, direction, past, outcome, state.ladder, setbacks, state.is_over | done)
    return _with_ladder(operator, state, diagnostics.condition, is_final)


def _with_ladder(
    operator: Operator, state: _State, condition: jax.Array, is_final: jax.Array
) -> tuple[_State, jax.Array]:
    """Start the ladder once all steps have ended, or go to its next rung. Also tell whether nothing is left to do."""
    n, ladder, are_all_over = operator.layout.n, state.ladder, ~batch_any(~state.is_over)
    is_solved = state.outcome.is_solved & is_final
    starts = are_all_over & ~ladder.is_climbing & batch_any(is_solved)
    first = growth.first_rung(n, growth.steepness(operator, state.past.scales, starts), is_solved)
    ladder = choose(ladder.is_climbing, growth.next_rung(n, ladder, condition, is_solved), first)
    outcome = with_growth(state.outcome, ladder.is_growing & is_solved)
    return state._replace(outcome=outcome, ladder=ladder), are_all_over & ~ladder.is_climbing


def _advance(
    operator: Operator, solved: Step, diagnostics: Diagnostics, state: _State, accepted: Any, damping: Any, done: Any
) -> tuple[jax.Array, jax.Array]:
    """The next trial point, and the step that it lies on: the new one if this point is accepted, else the old."""
    # Without this, a component whose true value is zero would shrink for ever and never converge relatively.
    kept = operator.layout.spread((~(diagnostics.vanishes & accepted & (damping == 1) & ~done)).astype(damping.dtype))
    distance = jnp.where(accepted, damping, damping - state.past.damping)

    def on_panel(index: Any, rows: Any, _: None) -> Any:
        direction = jnp.where(accepted, pick(solved.solutions, index)[0], rows[1])
        return ((rows[0] + distance * direction) * kept, direction), None

    return operator.mesh.rewrite(on_panel, (state.z, state.step), None)[0]


# ----------------------------------------------------------------------------------------------------------------------
# Newton's method for a linear scalar equation on one panel: a single step from zero, with its probes.
#
# That step's matrix and probes are free of the right-hand side, so a batch of right-hand sides shares them.


_DEFECT_SHARE = 0.1  # of `tol`: the most that iterating in lockstep may add to the error


def takes_single_step(problem: Problem) -> bool:
    return problem.is_one_interval and problem.is_linear and problem.layout.is_scalar


def linearised(problem: Problem, mesh: Mesh, z: Array) -> Operator:
    """Linearise at a solution just as its solve did, so that XLA finds a single step's factorisation already done."""
    if takes_single_step(problem) and not mesh.padded:
        return linearise(problem, Mesh(problem.breakpoints), None)
    return linearise(problem, mesh, z)


def single_step(method: Method, operator: Operator, tol: jax.Array) -> Outcome:
    """Solve, and climb the ladder of `growth` if the panel is too long for some mode."""
    outcome, steepness = _solve_from_zero(method, operator, tol)
    if is_traced(steepness):
        return _with_growth(outcome, _grows_in_turn(steepness, method, operator))
    return _with_growth(outcome, _grows(steepness, method, operator)) if np.asarray(steepness)[0] > 1 else outcome


@stage_if_direct
def _solve_from_zero(method: Method, operator: Operator, tol: jax.Array) -> tuple[Outcome, jax.Array]:
    inverse, responses, accuracy = _probe(method, operator, tol)
    z, defects, *_ = inverse.solve(step_rhs(operator), accuracy, refined=True)
    return _diagnose_single(method, operator, z, defects, responses, tol)


@stage
def _grows(steepness: jax.Array, method: Method, operator: Operator) -> Array:
    def climb(ladder: growth.Ladder) -> growth.Ladder:
        slowed = dataclasses.replace(operator, slowing=ladder.slowing, factors=None)
        sizes, _ = _probe(method, slowed, ladder.folds)[1]
        return growth.next_rung(operator.layout.n, ladder, sizes[0, 0])

    first = growth.first_rung(operator.layout.n, steepness)
    return lax.while_loop(lambda ladder: ladder.is_climbing, climb, first).is_growing


def _if_stiff(steepness: jax.Array, method: Method, operator: Operator) -> Array:
    # Many operands, or any that did not wait for the verdict, would be enough parallel work for XLA to wake a thread.
    is_stiff, (flat, rebuild) = steepness[0] > 1, ravel_pytree(dataclasses.replace(operator, factors=None))
    tied = jnp.where(is_stiff, flat, 0)
    return lax.cond(is_stiff, lambda: _grows(steepness, method, rebuild(tied)), lambda: np.False_)


def _where_stiff(batch: Batch) -> jax.Array:
    is_stiff = jnp.broadcast_to(batch.stacked()[0][:, 0] > 1, (batch.size,))
    return batch.in_turn_where(is_stiff, _grows, jnp.zeros_like(is_stiff))


_grows_in_turn = batched_by(lambda batch: batch.on_each_device(_where_stiff), _if_stiff)
_with_growth = stage(with_growth)


@stage
def _probe(method: Method, operator: Operator, tol: jax.Array) -> tuple[Any, Any, jax.Array]:
    """The solver; the sizes of its responses to the probes, and the first one's tails; and the accuracy to solve to."""
    scales = unknown_scales(operator.layout, operator.mesh.length)
    inverse = inverse_of(method.solver, operator, scales.size)
    responses = inverse.estimate(probe_rhs(scales, operator, operator.panel(0)))
    sizes, noise_tails = inverse.sizes_of(responses), decay.tails(operator.layout, responses[:1])
    accuracy = jnp.minimum(jnp.finfo(tol.dtype).eps ** FULL_ACCURACY, _DEFECT_SHARE * tol / sizes[0].max())
    return inverse, (sizes, noise_tails), accuracy


@stage
def _diagnose_single(
    method: Method, operator: Operator, z: jax.Array, defects: jax.Array, responses: Any, tol: jax.Array
) -> tuple[Outcome, jax.Array]:
    measured = measure_only_step(operator, z, *responses, derivatives=method.is_adapted)
    diagnostics = diagnose(method, operator, measured, unknown_scales(operator.layout, operator.mesh.length))
    left_over = defects[0] * jnp.maximum(diagnostics.condition, 1)
    diagnostics = diagnostics._replace(global_error=jnp.maximum(diagnostics.global_error, left_over))
    solved = Step(z, operator.panel(0).is_finite, defects[0])
    outcome = Outcome(
        iterate=Iterate(operator.mesh, z, diagnostics.scales),
        fault=first_fault(step_faults(solved, diagnostics, jnp.bool_(True), tol)),
        error=diagnostics.error,
        steps=jnp.int32(1),
        condition=diagnostics.condition,
        stalled=jnp.bool_(False),
        panel_errors=diagnostics.panel_errors,
        tails=diagnostics.tails,
        noise_tails=diagnostics.noise_tails,
    )
    return outcome, growth.steepness(operator, diagnostics.scales, outcome.is_solved)
