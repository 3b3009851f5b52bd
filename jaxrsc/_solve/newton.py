"""Damped Newton's method for the discrete equations F(z) = 0 on one mesh.

Each iteration starts from the trial point z + lambda d, where d is the Newton step at the last accepted point z and
lambda is the damping factor.

1. `linearise` evaluates F and its Jacobian J at the trial point.
2. `_step` solves J d_new = -F and, with the same factors, the probes of `estimate`.
3. `_take_step` has `estimate.diagnose` turn those solutions into a condition number and error estimates.
4. `_damp` accepts or rejects the trial point and chooses the next lambda, and `_judge` tests for convergence.
5. `status.step_faults` says what would be wrong if this step were the last, and `_advance` moves to the next point.

Only Newton steps are compared, never residuals, so nothing depends on how the equations are scaled. This is in the
manner of Deuflhard's affine-covariant Newton methods (Deuflhard, 2004), and the test on the contraction

    theta = |d_new| / |d| < 1

resembles his natural monotonicity test. It differs in that d_new uses the Jacobian at the trial point, where his
simplified correction reuses the one at z. Norms are maximum norms, with each component divided by its scale.

There are two short cuts. `undamped_newton` leaves out the probes until the last steps, and `single_step` solves a
scalar linear equation on one panel.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrsc._discrete import decay
from jaxrsc._discrete.decay import component_sizes, value_magnitudes
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import (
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
    measure_step,
    probe_rhs,
    scales_of,
)
from jaxrsc._solve.kinks import with_moving_kinks
from jaxrsc._solve.options import Method, Watch
from jaxrsc._solve.poles import crosses_divisor, may_have_poles, safe_share
from jaxrsc._solve.single_step import linearised, single_step, takes_single_step
from jaxrsc._solve.status import (
    GROSS_ERROR,
    Count,
    Fault,
    Flag,
    Iterate,
    Outcome,
    first_fault,
    step_faults,
    with_growth,
)
from jaxrsc._tracing.arrays import Array, choose, largest, pick
from jaxrsc._tracing.batching import batch_any
from jaxrsc._tracing.control import is_known, library_for, repeat, stage, zeros_beside

# Convergence.
_TARGET_SHARE = 0.1  # Newton's own error may be this share of `tol`.
_FIXED_MESH_TARGET = 0.8  # On a fixed mesh the target is at most eps to this power, whatever `tol` is.
_PLATEAU = 0.4  # Steps that stop shrinking below eps to this power are noise in the user's function.
_STEADY_JACOBIAN = 0.1  # While |d_new| times the condition number exceeds this, the Jacobian may yet turn singular.
_MARGIN = 10  # The checked step of `undamped_newton` may leave this many times the error predicted for it.

# Damping: see `_damp`.
_MOST_DEVIATION = 0.6  # A new step within this multiple of |d| of its prediction is accepted, even if it is longer.
_SAME_STEP = 0.1  # A new step within this multiple of |d| of the last one repeats it.
_FRESH_START = 0.1  # A theta below this shows that the nonlinearity is past, so lambda returns to 1.
_STEADY_DAMPING = 0.1  # A step with a smaller lambda makes little progress, and counts as a setback.

# Giving up.
_LEAST_DAMPING, _LEAST_AFTER_OVERFLOW = 1e-3, 1e-12  # The least lambda, and the least if F or J was not finite.
_MOST_SETBACKS = 30  # After this many from a cold start, a homotopy is the quicker way.
_MOST_WARM_STEPS = 10  # A warm start or a linear problem gets no more steps than this.
_MOST_STEPS = 400  # Steps that go well get this many, as an exponential may take one for each factor of e.
_MOST_UNCHECKED = 12  # Convergence that takes more steps than this is not quadratic.
_HOPELESS_TAIL = 1e3  # Rounding noise could not account for a tail of this many times `tol`.

# Stopping to refine an unresolved mesh.
_CLOSE_ENOUGH_TO_REFINE = (0.01, 0.3)  # |d_new| must be below the worst panel's error, clipped to these bounds.
_CLOSE_WITH_SECANTS = 0.3  # With secants, Newton's own error must also be below this share of that panel's.

# The width of the secants that replace the partial derivatives of a fractional power near its zero.
_WIDTH_SHARE = 0.1  # It is at least this share of the last step, which limits how far a step overshoots the zero.
_WIDTH_KEPT = 0.5  # It shrinks no faster than by this factor, since the error may lag behind the steps.
_LEAST_WIDTH = 1e-6  # Its least share of the target: a reaction of order p turns an error e in a dead core into e^p.


class Aim(NamedTuple):
    """What one solve is asked for."""

    tol: Array
    is_warm: Flag = np.False_  # Whether the start is close to the solution, so that no step is damped.
    is_final: Flag = np.True_  # If not, the checks that only an answer needs are left out.


class Tactics(NamedTuple):
    """Variations on the iteration. One that the equation gives no occasion for is None, and is not compiled."""

    shuns_poles: Flag | None = None  # Whether steps stop short of a pole of the equation: see `poles`.
    uses_secants: Flag | None = None  # Whether to use secants of fractional powers: see `linearisation`.
    full_steps: Flag | None = None  # Whether every finite step is accepted, with lambda = 1: see `homotopy`.


PLAIN = Tactics()


class _History(NamedTuple):
    """What is remembered of the steps so far. The trial point is the last accepted one plus lambda d."""

    steps: Count
    damping: jax.Array | np.ndarray  # lambda
    step_size: jax.Array | np.ndarray  # (jet_size,): the size of d in each entry of the jet.
    scales: Scales
    was_noise: Flag  # Whether the last step, less its rounding noise, was within the target.
    full_steps: Flag  # As in `Tactics`.
    secant_width: jax.Array | None  # (jet_size,): as in `Problem`, for the trial point; zero unless secants are wanted.


class _State(NamedTuple):
    z: jax.Array  # The trial point.
    step: jax.Array  # The Newton step d at the last accepted point.
    past: _History
    outcome: Outcome  # How things stand if the last step is final. Its `panel_errors` are the last accepted point's.
    ladder: growth.Ladder  # After a success, further iterations climb it and leave the other fields as they are.
    setbacks: Count = np.int32(0)
    is_over: Flag = np.False_  # Whether the steps have ended. In a batch, those of other members may go on.


class _Decision(NamedTuple):
    accepted: jax.Array
    damping: jax.Array  # The lambda of the next trial.
    length: jax.Array  # |d_new|
    converged: jax.Array
    remaining: jax.Array  # The error that a full step would leave.
    is_noise: jax.Array  # Whether d_new, less its rounding noise, is within the target.
    is_setback: jax.Array | np.ndarray  # Whether the trial shows little progress, even if it is accepted.


class _Approach(NamedTuple):
    """The state of `undamped_newton` while it takes steps without probes."""

    z: jax.Array  # NaN if the iteration did not contract.
    step_size: jax.Array | np.ndarray  # (jet_size,): the size of the last step in each component.
    steps: Count


# --- The iteration ---


def newton(
    method: Method, problem: Problem, start: Iterate, aim: Aim, watch: Watch, tactics: Tactics = PLAIN
) -> Outcome:
    """Iterate until Newton's method converges or stalls or, if the mesh can be refined, until it is time to refine.

    After a final solution, the same loop goes on to test for a growing mode that the mesh hides: see `growth`.
    """
    mesh = start.mesh
    if takes_single_step(problem) and not mesh.padded:
        outcome = single_step(method, linearised(problem, mesh, start.z), aim.tol)
        watch(mesh, outcome.error)
        return outcome._replace(iterate=outcome.iterate._replace(mesh=mesh))

    def iterate(state: _State) -> tuple[_State, tuple[()], jax.Array]:
        width = state.past.secant_width
        with_secants = problem if width is None else dataclasses.replace(problem, secant_width=width)
        if isinstance(problem, Untraced):
            state, done = _step_untraced(method, problem, mesh, evaluate_untraced(problem, mesh, state.z), state, aim)
        else:
            state, done = _step(method, linearise(with_moving_kinks(with_secants), mesh, state.z), state, aim)
        if tactics.shuns_poles is not None:
            state = _short_of_poles(problem, mesh, state, tactics.shuns_poles)
        watch(mesh, state.outcome.error)
        return state, (), done

    return _outcome_of(mesh, repeat(iterate, _first_state(method, start, aim.tol, tactics))[0])


def _first_state(method: Method, start: Iterate, tol: Array, tactics: Tactics) -> _State:
    mesh, z, scales = start
    past = _History(
        steps=np.int32(0),
        damping=np.ones((), z.dtype),
        step_size=np.ones(scales.parts.shape[1], z.dtype),
        scales=scales,
        was_noise=np.False_,
        full_steps=np.False_ if tactics.full_steps is None else tactics.full_steps,
        secant_width=None if tactics.uses_secants is None else _least_width(method, scales, tol, tactics.uses_secants),
    )
    zero, errors = zeros_beside(z, ()), zeros_beside(z, (mesh.capacity,))
    tails = zeros_beside(z, (mesh.capacity, len(past.step_size)))
    outcome = Outcome(None, np.int32(0), zero, None, zero, np.False_, errors, tails, tails, None, None, None)
    return _State(z, zeros_beside(z, z.shape), past, outcome, growth.off_ladder(mesh.capacity, z.dtype))


def _outcome_of(mesh: Mesh, state: _State) -> Outcome:
    found = Iterate(mesh, state.z, state.past.scales)
    return state.outcome._replace(iterate=found, steps=state.past.steps, has_derivatives=np.True_, progress=1.0)


@stage_if_direct
def _step(method: Method, operator: Operator, state: _State, aim: Aim) -> tuple[_State, jax.Array]:
    """Solve for the Newton step and the probes, and take the step. Return the new state and whether the loop ends."""
    scales, slowed = state.past.scales, dataclasses.replace(operator, slowing=state.ladder.slowing)
    wanted = _wanted_columns(operator.layout, state)
    solved = solve_step(method.solver, slowed, scales.size, Partial(probe_rhs, scales), wanted)
    return _take_step(method, operator, solved, state, aim)


@stage
def _wanted_columns(layout: Layout, state: _State) -> jax.Array:
    """Flag the columns to solve for: the step, and then the probes. The ladder needs only those for rounding."""
    columns = np.arange(3 if layout.is_scalar else 4)
    return ~state.is_over | (state.ladder.is_climbing & state.outcome.is_solved & (columns % 2 == 1))


@stage
def _step_untraced(
    method: Method, problem: Untraced, mesh: Mesh, evaluated: tuple[jax.Array, ...], state: _State, *rest: Aim
) -> tuple[_State, jax.Array]:
    return _step(method, operator_from(problem, mesh, state.z, evaluated), state, *rest)


@stage
def _take_step(
    method: Method, operator: Operator, solved: Step, state: _State, aim: Aim
) -> tuple[_State, jax.Array]:
    """Judge the step that was `solved`, record the outcome so far, and move on. Also return whether the loop ends."""
    tol, is_warm, is_final = aim
    past, is_first, is_undamped = state.past, state.past.steps == 0, method.is_linear | is_warm
    measured = measure_step(operator, solved.solutions, (state.step, past.damping))
    diagnostics = diagnose(method, operator, measured, past.scales)
    decision = _judge(method, operator.layout, past, diagnostics, tol, is_warm)
    converged = decision.converged & solved.is_finite
    # If a growing mode was hidden from a constraint, the step and the probes may be small for having lost that
    # constraint. Its residual is then tested directly.
    if solved.was_hidden is not None:
        is_met = abs(operator.constraint_residual) <= tol * operator.constraint_terms[0].sum(axis=-1)
        converged &= is_met.all() | ~solved.was_hidden
    accepted = decision.accepted & solved.is_finite & jnp.isfinite(solved.defect)
    scales, step_size, errors = choose(
        accepted,
        (diagnostics.scales, diagnostics.step, diagnostics.panel_errors),
        (past.scales, past.step_size, state.outcome.panel_errors),
    )

    # Stop on convergence, on a stall, or once the iterate is close enough to show which panels to split.
    worst = largest(errors)
    is_close = method.is_linear | (decision.length < jnp.clip(worst, *_CLOSE_ENOUGH_TO_REFINE))
    if past.secant_width is not None:  # Until the test holds, the tails are mostly those of the iterate's own error.
        is_close &= (past.secant_width[0] == 0) | (decision.remaining < _CLOSE_WITH_SECANTS * worst)
    needs_panels = method.is_adaptive & accepted & is_close & (worst > tol)
    least_damping = jnp.where(solved.is_finite, _LEAST_DAMPING, _LEAST_AFTER_OVERFLOW)
    setbacks = state.setbacks + (is_undamped | decision.is_setback)
    is_stuck = (~accepted & (is_first | is_undamped)) | (decision.damping < least_damping)
    is_stuck |= (setbacks >= jnp.where(is_undamped, _MOST_WARM_STEPS, _MOST_SETBACKS)) | (past.steps >= _MOST_STEPS)
    stalled, done = is_stuck & ~converged & ~needs_panels, is_stuck | converged | needs_panels
    if not method.is_adaptive:
        # The global error is estimated from the iterate before this step, which a rough solve may have left noisy.
        is_premature = (diagnostics.global_error > tol) & ~decision.is_noise
        is_premature &= decision.remaining < decision.length / 2
        done &= is_stuck | ~is_premature
    faults = step_faults(method, solved, diagnostics, converged, tol) | {
        Fault.COARSE: needs_panels | (stalled & ~is_first & (worst > GROSS_ERROR)),
        Fault.DIVERGED: ~(is_first | method.is_linear | converged),  # Overflow there is not the problem's fault.
    }
    outcome = state.outcome._replace(
        fault=first_fault(faults),
        error=jnp.maximum(diagnostics.error, decision.remaining),
        condition=diagnostics.condition,
        stalled=stalled,
        panel_errors=errors,
        tails=diagnostics.tails,
        noise_tails=diagnostics.noise_tails,
    )

    # The last step is taken in full. A stall returns to the last accepted point, unless the problem is linear.
    damping = jnp.where(stalled, method.is_linear & accepted, jnp.where(done, 1, decision.damping)).astype(tol.dtype)
    damping = jnp.where(state.is_over, past.damping, damping)
    z, direction = _advance(operator, solved, diagnostics, state, accepted & ~state.is_over, damping, done)
    past = _History(
        steps=past.steps + 1,
        damping=damping,
        step_size=step_size,
        scales=scales,
        was_noise=decision.is_noise,
        full_steps=past.full_steps,
        secant_width=_next_width(method, past.secant_width, step_size, scales, tol),
    )
    # Once the steps are over, the loop runs only for the ladder or for other members of a batch.
    kept = state.past, state.outcome, state.setbacks
    past, outcome, setbacks = choose(state.is_over, kept, (past, outcome, setbacks))
    state = _State(z, direction, past, outcome, state.ladder, setbacks, state.is_over | done)
    if not method.is_checked:
        return state, ~batch_any(~state.is_over)
    return _with_ladder(operator, state, diagnostics.condition, is_final)


def _advance(
    operator: Operator,
    solved: Step,
    diagnostics: Diagnostics,
    state: _State,
    accepted: jax.Array,
    damping: jax.Array,
    done: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return the next trial point, and the step that it lies on: d_new if this point is accepted, and otherwise d."""
    # A component that the step all but cancels is set to zero. Otherwise, if that is its true value, it would shrink
    # for ever and never converge in relative terms.
    kept = operator.layout.spread((~(diagnostics.vanishes & accepted & (damping == 1) & ~done)).astype(damping.dtype))
    distance = jnp.where(accepted, damping, damping - state.past.damping)

    def on_panel(index: Index, rows: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], None]:
        direction = jnp.where(accepted, pick(solved.solutions, index)[0], rows[1])
        return ((rows[0] + distance * direction) * kept, direction), None

    return operator.mesh.rewrite(on_panel, (state.z, state.step), None)[0]


def _with_ladder(operator: Operator, state: _State, condition: jax.Array, is_final: Flag) -> tuple[_State, jax.Array]:
    """Start the ladder once all steps have ended, or go to its next rung. Also return whether the loop ends."""
    n, ladder, are_all_over = operator.layout.n, state.ladder, ~batch_any(~state.is_over)
    is_solved = state.outcome.is_solved & is_final
    starts = are_all_over & ~ladder.is_climbing & batch_any(is_solved)
    first = growth.first_rung(n, growth.steepness(operator, state.past.scales, starts), is_solved)
    ladder = choose(ladder.is_climbing, growth.next_rung(n, ladder, condition, is_solved), first)
    outcome = with_growth(state.outcome, ladder.is_growing & is_solved)
    return state._replace(outcome=outcome, ladder=ladder), are_all_over & ~ladder.is_climbing


@stage
def _short_of_poles(problem: Problem, mesh: Mesh, state: _State, is_wanted: jax.Array) -> _State:
    """Reduce lambda, and move the trial point back, if the step to it would cross a pole of the equations."""
    move = state.past.damping * state.step
    share = jnp.where(is_wanted & ~state.past.full_steps, safe_share(problem, mesh, state.z - move, state.z), 1)
    z = jnp.where(share < 1, state.z - (1 - share) * move, state.z)
    return state._replace(z=z, past=state.past._replace(damping=share * state.past.damping))


# --- Damping and convergence ---


def _damp(
    method: Method, layout: Layout, past: _History, diagnostics: Diagnostics, is_warm: Flag
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Test the trial point z + lambda d. Return whether it is accepted, the next lambda, |d_new| and theta.

    If F were linear, d_new would be (1 - lambda) d. The deviation from that grows in proportion to lambda, so

        h = |d_new - (1 - lambda) d| / (lambda |d|)

    measures the nonlinearity along d, and the linearisation can be trusted up to a damping of about 1 / h.

        accept if      theta < 1   or   |d_new - (1 - lambda) d| < 0.6 |d|
        if accepted    go along d_new, with lambda = min(1, 1 / (h max(theta, 1/2))), or 1 if theta < 0.1
        if rejected    go along d again, with lambda = 1 / (2 h), clipped to [lambda / 10, lambda / 2]

    The start is accepted, and its step is taken in full. A warm start needs theta < 1 and is never damped, since it is
    better to fail early than to wander to another branch.
    """
    is_first = past.steps == 0
    scales = choose(is_first, diagnostics.scales, past.scales)
    # A component that was zero has no size yet by which to judge its first move.
    counts = (layout.degree == 0) & (scales.share > jnp.finfo(past.damping.dtype).eps ** NEGLIGIBLE)
    sizes = jnp.stack([past.step_size, diagnostics.step, diagnostics.deviation, diagnostics.change]) / scales.size[None]
    last, length, deviation, change = largest(sizes * counts[None])
    theta = jnp.where(length == 0, 0, length / last)
    if method.is_linear:
        return jnp.isfinite(length), jnp.ones_like(theta), length, theta
    accepted = jnp.isfinite(length) & (is_first | (theta < 1) | (~is_warm & (deviation < _MOST_DEVIATION * last)))
    trusted = past.damping * last / deviation  # 1 / h
    is_full = is_first | is_warm | (theta < _FRESH_START)
    if_accepted = jnp.where(is_full, 1, jnp.fmin(trusted / jnp.maximum(theta, 0.5), 1))
    if_rejected = jnp.fmin(jnp.fmax(trusted / 2, past.damping / 10), past.damping / 2)
    # Down an exponential d_new = d, however far there is to go. Such a trial is accepted, and lambda is doubled.
    is_repeating = ~is_first & ~is_warm & (past.damping >= 0.5) & (change < _SAME_STEP * last)
    damping = jnp.where(is_repeating, 2 * past.damping, jnp.where(accepted, if_accepted, if_rejected))
    return accepted | is_repeating, damping, length, theta


def _judge(
    method: Method, layout: Layout, past: _History, diagnostics: Diagnostics, tol: Array, is_warm: Flag
) -> _Decision:
    """Decide whether to accept the trial point, how to damp the next step, and whether the iteration has converged.

    Let e be the size of d_new less its rounding noise. Taking d_new leaves an error of about e min(2 theta, 1) if the
    last step was full, and otherwise of e. The iteration has converged if that is within the target, and d_new is too
    small to change the Jacobian much. It has also converged if small full steps have stopped shrinking (theta > 1/2).
    """
    eps, target = jnp.finfo(tol.dtype).eps, _newton_target(method, tol)
    accepted, damping, length, theta = _damp(method, layout, past, diagnostics, is_warm)
    sizes = jnp.stack([diagnostics.step, diagnostics.step - diagnostics.noise]) / diagnostics.scales.size[None]
    plain, excess = largest(jnp.where(layout.is_converging[None], sizes, 0))  # `excess` is e.
    full_steps = past.full_steps & jnp.isfinite(length)
    is_setback = (past.damping < _STEADY_DAMPING) | full_steps
    accepted, damping = accepted | full_steps, jnp.where(full_steps, 1, damping)
    if past.secant_width is not None:  # Secants widen with the steps, which restrains them in place of damping.
        uses_secants = (past.secant_width[0] > 0) & jnp.isfinite(length)
        accepted, damping = accepted | uses_secants, jnp.where(uses_secants, 1, damping)
        is_setback |= uses_secants & (diagnostics.step[0] > past.step_size[0])

    # After a full step, the next one contracts at least as much again.
    is_full = (past.steps > 0) & (past.damping == 1)
    remaining = excess * jnp.where(is_full, jnp.minimum(2 * theta, 1), 1)
    is_steady = (plain * diagnostics.condition < _STEADY_JACOBIAN) | past.was_noise
    arrived = (remaining <= target) & is_steady & (plain < GROSS_ERROR)
    on_plateau = is_full & (theta > 0.5) & (plain < jnp.minimum(tol, eps**_PLATEAU))
    converged = past.scales.is_known & (arrived | on_plateau)
    remaining = jnp.where(arrived & ~on_plateau, remaining, plain)
    return _Decision(accepted | converged, damping, length, converged, remaining, excess <= target, is_setback)


def _newton_target(method: Method, tol: Array) -> Array:
    """Return the relative error at which Newton's method stops."""
    target = _TARGET_SHARE * tol
    return target if method.is_adaptive else jnp.minimum(target, jnp.finfo(tol.dtype).eps ** _FIXED_MESH_TARGET)


@stage
def _least_width(method: Method, scales: Scales, tol: Array, is_wanted: Flag | bool) -> jax.Array:
    """Return the first secant width: far below the error allowed, or a rough guess if the scales are not known yet."""
    share = jnp.where(scales.is_known, _LEAST_WIDTH * _newton_target(method, tol), _WIDTH_SHARE)
    return jnp.where(is_wanted, share * scales.size, 0)


def _next_width(
    method: Method, secant_width: jax.Array | None, step_size: jax.Array, scales: Scales, tol: Array
) -> jax.Array | None:
    """Return the next secant width, which follows the size of the step. A width of zero stays zero."""
    if secant_width is None:
        return None
    following = jnp.maximum(_WIDTH_SHARE * step_size, jnp.minimum(_WIDTH_KEPT * secant_width, scales.size))
    return jnp.where(secant_width > 0, jnp.maximum(following, _least_width(method, scales, tol, True)), 0)


# --- Full steps, with probes only at the end ---


def undamped_newton(method: Method, problem: Problem, start: Iterate, tol: Array, watch: Watch) -> Outcome:
    """Take full steps, and succeed only if each has theta < 1. `newton` would then take the very same steps.

    On one panel the probes and checks cost more than a step, so only the last steps have them. That halves the time of
    a small solve, and of a batch.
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


@stage
def _unchecked_step(
    method: Method, operator: Operator, last: _Approach, tol: Array
) -> tuple[_Approach, jax.Array, jax.Array]:
    """Take a full step without probes. Return the new state, whether to fail if it is the last, and whether it is."""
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
    arrived = (last.steps > 0) & ~has_new_component & (_MARGIN * remaining <= _newton_target(method, tol))
    goes_on = jnp.isfinite(largest(step_size)) & ((theta < 1) | (last.steps == 0)) & (last.steps + 1 < _MOST_UNCHECKED)

    in_vain, z = ~(arrived & goes_on), jnp.where(goes_on, z, jnp.nan)
    if layout.is_scalar and method.is_checked:
        in_vain |= decay.tails(layout, z)[0, 0] > _HOPELESS_TAIL * tol * (size + step_size)[0]
    return _Approach(z, step_size, last.steps + 1), in_vain, arrived | ~goes_on


@stage
def _given_up_if(
    is_unsafe: jax.Array, approach: _Approach, in_vain: jax.Array, done: jax.Array
) -> tuple[_Approach, jax.Array, jax.Array]:
    return approach._replace(z=jnp.where(is_unsafe, jnp.nan, approach.z)), in_vain | is_unsafe, done | is_unsafe


@stage
def _last_step(method: Method, operator: Operator, approach: _Approach, aim: Aim) -> Outcome:
    """Take one step with probes, and fail if another should follow. A loop here would make XLA wake a thread."""
    scales = scales_of(operator.layout, operator.mesh.length, operator.evaluation(0).sizes)
    state = _first_state(method, Iterate(operator.mesh, approach.z, scales), aim.tol, PLAIN)
    state = state._replace(past=state.past._replace(steps=approach.steps, step_size=approach.step_size))
    solved = solve_step(method.solver, operator, scales.size, Partial(probe_rhs, scales))
    state, _ = _take_step(method, operator, solved, state, aim)
    # If the panel is stiff, only the ladder could rule out growth.
    is_stiff = method.is_checked and growth.steepness(operator, state.past.scales)[0] > 1
    return _outcome_of(operator.mesh, state).flagged({Fault.UNCONVERGED: ~state.is_over | is_stiff})
