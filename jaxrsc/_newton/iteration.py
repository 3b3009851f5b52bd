"""Damped Newton steps, each with the probes that show its error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrsc._checks import growth
from jaxrsc._checks.diagnostics import Diagnostics, diagnose
from jaxrsc._checks.measurements import measure_step
from jaxrsc._checks.probes import probe_loads
from jaxrsc._checks.verdict import GROSS_ERROR, Iterate, Outcome, revoked, verdict
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Operator
from jaxrsc._evaluation.linearisation import evaluate_untraced, linearise, operator_from
from jaxrsc._evaluation.problem import Problem
from jaxrsc._evaluation.untraced import Untraced
from jaxrsc._linalg.routes import Solved, solve_step, stage_if_direct
from jaxrsc._method import Method, Watch
from jaxrsc._newton.damping import History, judge, least_blur, next_blur
from jaxrsc._newton.poles import safe_share
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import Array, choose, largest, pick
from jaxrsc._tracing.batching import batch_any
from jaxrsc._tracing.control import repeat, stage, zeros_beside

_MOST_SETBACKS = 30  # very short steps from a cold start; past this a homotopy is the quicker way
_MOST_WARM_STEPS = 10  # from a predicted start, or on a linear problem
_MOST_STEPS = 400  # while they go well: an exponential may take one for each factor of e
_LEAST_DAMPING, _LEAST_AFTER_OVERFLOW = 1e-3, 1e-12
_BLURRED_CLOSE = 0.3  # with secants, the share of the tails that Newton's own error may be when the mesh is refined
_CLOSE_ENOUGH_TO_REFINE = (0.01, 0.3)  # bounds on the step at which an unresolved mesh is not worth more steps


class Tactics(NamedTuple):
    """Each is a flag, or None where the equation gives no occasion for it."""

    shuns_poles: Any = None  # see `poles`
    blurs: Any = None  # see `secants`
    is_bold: Any = None  # whether to take every step in full: see `homotopy`


PLAIN = Tactics()


class _Ending(NamedTuple):
    """How things stand if a step is the last."""

    status: Array
    error: jax.Array
    condition: jax.Array
    stalled: Array
    tails: jax.Array
    noise_tails: jax.Array


class _State(NamedTuple):
    z: Any  # the trial point
    step: Any  # from the last accepted point
    past: History
    panel_errors: jax.Array  # of the last accepted point
    ending: _Ending
    ladder: growth.Ladder  # after a success, further solves climb it and leave all else as it is
    setbacks: Any = np.int32(0)
    is_over: Any = np.False_  # whether the steps have ended; in a batch, those of other members may go on


def newton(
    method: Method,
    problem: Problem,
    start: Iterate,
    tol: Any,
    is_warm: Any,
    watch: Watch,
    tactics: Tactics = PLAIN,
    is_final: Any = np.True_,
) -> Outcome:
    """Iterate until converged or stalled or, on a mesh that the solver picks, until it is time to refine.

    A solution that `is_final` is then checked for growth that the mesh hides.
    """
    mesh, z, scales = start

    def iterate(state: _State) -> tuple[_State, tuple[()], jax.Array]:
        blurred = problem if state.past.blur is None else dataclasses.replace(problem, blur=state.past.blur)
        if isinstance(problem, Untraced):
            evaluated = evaluate_untraced(problem, mesh, state.z)
            state, done = _step_untraced(method, problem, mesh, evaluated, state, tol, is_warm, is_final)
        else:
            state, done = _step(method, linearise(blurred, mesh, state.z), state, tol, is_warm, is_final)
        if tactics.shuns_poles is not None:
            state = _short_of_poles(problem, mesh, state, tactics.shuns_poles)
        watch(mesh, state.ending.error)
        return state, (), done

    past = History(
        steps=np.int32(0),
        damping=np.ones((), z.dtype),
        step_size=np.ones(problem.layout.jet_size, z.dtype),
        scales=scales,
        was_noise=np.False_,
        is_bold=np.False_ if tactics.is_bold is None else tactics.is_bold,
        blur=None if tactics.blurs is None else least_blur(method, scales, tol, tactics.blurs),
    )
    zero, errors = zeros_beside(z, ()), zeros_beside(z, (mesh.capacity,))
    tails = zeros_beside(z, (mesh.capacity, scales.size.size))
    ending = _Ending(np.int32(0), zero, zero, np.False_, tails, tails)
    ladder = growth.off_ladder(mesh.capacity, z.dtype)
    state, _ = repeat(iterate, _State(z, zeros_beside(z, z.shape), past, errors, ending, ladder))
    found = Iterate(mesh, state.z, state.past.scales)
    return Outcome(iterate=found, steps=state.past.steps, panel_errors=state.panel_errors, **state.ending._asdict())


@stage
def _short_of_poles(problem: Problem, mesh: Mesh, state: _State, is_wanted: jax.Array) -> _State:
    move = state.past.damping * state.step
    share = jnp.where(is_wanted & ~state.past.is_bold, safe_share(problem, mesh, state.z - move, state.z), 1)
    z = jnp.where(share < 1, state.z - (1 - share) * move, state.z)
    return state._replace(z=z, past=state.past._replace(damping=share * state.past.damping))


@stage_if_direct
def _step(method: Method, operator: Operator, state: _State, *settings: jax.Array) -> Any:
    scales, slowed = state.past.scales, dataclasses.replace(operator, slowing=state.ladder.slowing)
    wanted = _wanted(operator.layout, state)
    solved = solve_step(method.solver, slowed, scales.size, Partial(probe_loads, scales), wanted)
    return _take_step(method, operator, solved, state, *settings)


@stage
def _wanted(layout: Layout, state: _State) -> jax.Array:
    """Which of the step and the probes are to be solved for. The ladder needs only the responses to rounding."""
    is_tested = state.ladder.is_climbing & (state.ending.status == Status.SUCCESS)
    is_rounding = np.array([False, True, False, True])[: 3 if layout.is_scalar else 4]
    return ~state.is_over | (is_tested & is_rounding)


@stage(is_light=lambda method, problem, mesh, *_: mesh.padded)
def _step_untraced(method: Method, problem: Untraced, mesh: Mesh, evaluated: Any, state: _State, *rest: Any) -> Any:
    return _step(method, operator_from(problem, mesh, state.z, evaluated), state, *rest)


@stage
def _take_step(
    method: Method,
    operator: Operator,
    solved: Solved,
    state: _State,
    tol: jax.Array,
    is_warm: jax.Array,
    is_final: jax.Array,
) -> tuple[_State, jax.Array]:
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
        (past.scales, past.step_size, state.panel_errors),
    )

    worst = largest(errors)
    is_close = method.is_linear | (step.length < jnp.clip(worst, *_CLOSE_ENOUGH_TO_REFINE))
    if past.blur is not None:  # until then the tails are mostly those of the iterate's own error
        is_close &= (past.blur[0] == 0) | (step.remaining < _BLURRED_CLOSE * worst)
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
    # Overflow at a wild trial step is the iteration's fault, not the problem's.
    is_own_fault = is_first | method.is_linear | converged
    status = jnp.where(is_own_fault, verdict(solved, diagnostics, converged, tol), Status.NOT_CONVERGED)
    is_coarse = needs_panels | (stalled & ~is_first & (worst > GROSS_ERROR))
    ending = _Ending(
        status=jnp.where(is_coarse, Status.UNRESOLVED, status).astype(jnp.int32),
        error=jnp.maximum(diagnostics.error, step.remaining),
        condition=diagnostics.condition,
        stalled=stalled,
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
        blur=next_blur(method, past.blur, step_size, scales, tol),
    )
    kept = state.past, state.panel_errors, state.ending, state.setbacks
    past, errors, ending, setbacks = choose(state.is_over, kept, (past, errors, ending, setbacks))
    state = _State(z, direction, past, errors, ending, state.ladder, setbacks, state.is_over | done)
    return _with_ladder(operator, state, diagnostics.condition, is_final)


def _with_ladder(
    operator: Operator, state: _State, condition: jax.Array, is_final: jax.Array
) -> tuple[_State, jax.Array]:
    """Start the ladder once all steps have ended, or go to its next rung. Also tell whether nothing is left to do."""
    n, ladder, are_all_over = operator.layout.n, state.ladder, ~batch_any(~state.is_over)
    is_solved = (state.ending.status == Status.SUCCESS) & is_final
    starts = are_all_over & ~ladder.is_climbing & batch_any(is_solved)
    first = growth.first_rung(n, growth.steepness(operator, state.past.scales, starts), is_solved)
    ladder = choose(ladder.is_climbing, growth.next_rung(n, ladder, condition, is_solved), first)
    ending = revoked(state.ending, ladder.is_growing & is_solved)
    return state._replace(ending=ending, ladder=ladder), are_all_over & ~ladder.is_climbing


def _advance(
    operator: Operator, solved: Solved, diagnostics: Diagnostics, state: _State, accepted: Any, damping: Any, done: Any
) -> tuple[jax.Array, jax.Array]:
    """The next trial point, and the step that it lies on: the new one if this point is accepted, else the old."""
    # Without this, a component whose true value is zero would shrink for ever and never converge relatively.
    kept = operator.layout.spread((~(diagnostics.vanishes & accepted & (damping == 1) & ~done)).astype(damping.dtype))
    distance = jnp.where(accepted, damping, damping - state.past.damping)

    def on_panel(index: Any, rows: Any, _: None) -> Any:
        direction = jnp.where(accepted, pick(solved.solutions, index)[0], rows[1])
        return ((rows[0] + distance * direction) * kept, direction), None

    return operator.mesh.rewrite(on_panel, (state.z, state.step), None)[0]
