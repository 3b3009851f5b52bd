"""Reach a hard problem through easier ones, by continuation with an adaptive stride.

One coordinate, the *progress*, covers both ways of doing so. From 0 to 1 it is the homotopy parameter that leads from
`continue_from` to `args`, with a tangent predictor. Below 0 it *inflates* the highest derivatives by 10^-progress,
which widens every layer. That is the fall-back when a cold start fails.

Inflation forgets the guess, and an inflated problem may have lost all solutions but a trivial one. So where the user
gave a guess, and damped steps from it fail or end on a trivial solution, full steps are tried next. They count only if
they end near the guess. A trivial solution that inflation leads to is refused.

An equation with poles or fractional powers of the unknowns may need all this repeated with other `Tactics`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import solve_columns, stage_if_direct
from jaxrsc._problem.linearisation import has_radicands, linearise, residual
from jaxrsc._problem.problem import Problem
from jaxrsc._results.solution import Status
from jaxrsc._solve import remesh
from jaxrsc._solve.adapt import adapt
from jaxrsc._solve.estimate import Scales
from jaxrsc._solve.guess import Likeness, likeness_to
from jaxrsc._solve.newton import PLAIN, Aim, Tactics
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.poles import crosses_divisor, may_have_poles
from jaxrsc._solve.status import Count, Fault, Flag, Iterate, Outcome
from jaxrsc._tracing.arrays import Array, choose, pad, pick
from jaxrsc._tracing.control import is_traced, repeat, stage, zeros_beside, zeros_for

_Turn = tuple[Count, Outcome | Any]  # A row of the tactics, and the outcome kept, which is None at first.

_RETREAT, _FURTHEST_RETREAT = 2.0, 12.0  # The decades of inflation added after each failed cold start, and in all.
_FIRST_STRIDES = (0.5, 0.125)  # The first stride in decades of inflation, and the first in the homotopy parameter.
_SHORTEST_STRIDE = 1e-4  # A path that needs a shorter stride is stuck.
_MOST_ATTEMPTS = 1000
_EASY_STEPS, _LENGTHENING = 9, 1.6  # An attempt within this many Newton steps earns a stride this much longer.
_ON_THE_WAY = 0.35  # Until the goal, the tolerance is no tighter than eps to this power.
_BEND = 0.1  # The hump that is added to a flat guess is this share of its size.
_FOLD_CONDITION = 10  # At a fold, the condition number has grown at least this much along the path.

# See `_unless_resonant`.
_DETUNING = 1e-4  # This relative error is far above the noise of a difference, and small enough for fast convergence.
_NEARLY_SINGULAR = 1e6  # With a lower condition number, the failure had another cause.
_MOST_STEPS = 15  # With more, a resonance that has no solution could grow until its steps look small.


class _Base(NamedTuple):
    """The last solution on the path or, before there is one, the guess."""

    iterate: Iterate
    panel_errors: jax.Array
    tangent: jax.Array | None  # dz/dt for the homotopy parameter t, if there is one.


class _Path(NamedTuple):
    base: _Base
    progress: jax.Array  # The progress of the base; -inf for the guess.
    trial: jax.Array  # The progress to try for next.
    least_condition: jax.Array
    last_condition: jax.Array
    attempts: Count = np.int32(0)
    steps: Count = np.int32(0)
    cold_fault: Count = np.int32(0)  # The fault of the first attempt.
    full_steps: Flag = np.False_  # Whether the next attempt takes undamped steps.

    @property
    def goal(self) -> float:
        return float(self.base.tangent is not None)


def solve_from(options: Options, problem: Problem, start: Iterate, tol: Array, is_guessed: bool = False) -> Outcome:
    """Try each of the tactics. Return the first success, or else the first failure.

    `is_guessed` says that the user chose the start.
    """
    if problem.is_linear:
        return adapt(options, problem, start, start.mesh, Aim(tol))
    poles, radicands = may_have_poles(problem), has_radicands(problem)

    def solve(tactics: Tactics) -> Outcome:
        if options.reuses_mesh:
            return adapt(options, problem, start, start.mesh, Aim(tol), tactics)
        return follow_homotopy(options, problem, start, tol, tactics, is_guessed)

    if not (poles or radicands):
        return solve(PLAIN)
    # A solution on the guess's side of every pole is preferred, but there may be none.
    shuns, uses_secants = np.array([(True, False), *[(True, True)] * radicands, *[(False, False)] * poles]).T
    table = Tactics(shuns_poles=shuns if poles else None, uses_secants=uses_secants if radicands else None)

    def follow(turn: Count) -> Outcome:
        return solve(_row(table, turn))

    def attempt(carry: _Turn) -> tuple[_Turn, tuple[()], jax.Array]:
        turn, kept, done = _keep(*carry, follow(carry[0]), len(shuns))
        return (turn, kept), (), done

    turn = np.int32(0)
    kept = None
    if is_traced(start):  # XLA's loop must carry an outcome from the start.
        follow = jax.jit(follow)  # Finding its shapes then does not trace it twice.
        kept = zeros_for(follow, turn)
    first: _Turn = turn, kept
    return repeat(attempt, first)[0][1]


@stage
def _row(table: Tactics, turn: jax.Array) -> Tactics:
    return jax.tree.map(lambda column: pick(column, turn), table)


@stage(static="turns")
def _keep(turn: jax.Array, kept: Outcome | None, outcome: Outcome, turns: int) -> tuple[jax.Array, Outcome, jax.Array]:
    succeeded = outcome.is_solved
    kept = outcome if kept is None else choose(succeeded | (turn == 0), outcome, kept)
    return turn + 1, kept, succeeded | (turn + 1 == jnp.int32(turns))


def follow_homotopy(
    options: Options, problem: Problem, guess: Iterate, tol: Array, tactics: Tactics, is_guessed: bool
) -> Outcome:
    """Return the solution or the last iterate. Without `continue_from`, the first attempt is on the problem itself."""
    layout, is_continued = problem.layout, problem.homotopy is not None

    def attempt(path: _Path) -> tuple[_Path, Outcome, jax.Array]:
        start, mesh, aim, inflation, homotopy = _predict(problem.breakpoints, path, tol)
        eased = dataclasses.replace(problem, inflation=inflation, homotopy=homotopy if is_continued else None)
        own = tactics._replace(full_steps=path.full_steps) if is_guessed else tactics
        found = adapt(options.watching(path.trial, path.goal), eased, start, mesh, aim, own)
        if problem.is_untraced and int(path.attempts) == 0:
            found = _unless_resonant(options, eased, start, aim, found)
        tangent = _tangent(options.method, eased, found.iterate) if is_continued else None
        likeness = _likeness(eased, guess, found.iterate) if is_guessed else None
        return _plan(layout, path, found, tangent, tactics.uses_secants, likeness)

    zero, infinity = np.array([0, np.inf], problem.dtype)
    tangent = zeros_beside(guess.z, guess.z.shape) if is_continued else None
    base = _Base(guess, zeros_beside(guess.z, (guess.mesh.capacity,)), tangent)
    first = _Path(base, progress=-infinity, trial=zero, least_condition=infinity, last_condition=infinity)
    path, outcome = repeat(attempt, first)
    return outcome._replace(iterate=path.base.iterate, steps=path.steps, progress=path.progress)


@stage
def _predict(breakpoints: jax.Array, path: _Path, tol: Array) -> tuple[Iterate, Mesh, Aim, jax.Array, jax.Array]:
    """Return the start, mesh, aim, inflation and homotopy parameter of the next attempt."""
    (start, panel_errors, tangent), is_warm, is_final = path.base, path.progress > -jnp.inf, path.trial == path.goal
    mesh, loose = start.mesh, jnp.maximum(tol, jnp.finfo(tol.dtype).eps ** _ON_THE_WAY)
    if mesh.padded:  # Merging two panels about takes the square root of their error.
        mesh = remesh.merge(mesh, is_warm & (panel_errors < loose**2), breakpoints)
    if tangent is not None:
        is_predictable = (path.progress >= 0) & jnp.isfinite(tangent).all()
        start = start._replace(z=start.z + jnp.where(is_predictable, (path.trial - path.progress) * tangent, 0))
    aim = Aim(jnp.where(is_final, tol, loose), is_warm, is_final)
    return start, mesh, aim, 10 ** jnp.maximum(-path.trial, 0), jnp.maximum(path.trial, 0)


def _tangent(method: Method, problem: Problem, iterate: Iterate) -> jax.Array:
    """Solve (dF/dz) dz/dt = -dF/dt, where t is the homotopy parameter."""
    mesh, z, scales = iterate
    return _respond(method, linearise(problem, mesh, z), scales, _forcing(problem, mesh, z))


@stage
def _forcing(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    def at(homotopy: jax.Array) -> jax.Array:
        return residual(dataclasses.replace(problem, homotopy=homotopy), mesh, z)

    here: Any = problem.homotopy  # It is None only if there is no homotopy.
    return -jax.jvp(at, (here,), (jnp.ones_like(here),))[1][None]


@stage_if_direct
def _respond(method: Method, operator: Operator, scales: Scales, forcing: jax.Array) -> jax.Array:
    return solve_columns(method.solver, operator, scales.size, forcing, 0)[0]


def _likeness(problem: Problem, guess: Iterate, found: Iterate) -> Likeness:
    if found.mesh.padded:
        guess = remesh.transfer(problem.layout, guess, found.mesh, any(problem.infinite))
    crosses = crosses_divisor(problem, found.mesh, guess.z, found.z) if may_have_poles(problem) else np.False_
    return likeness_to(problem.packing, problem.n, guess.z, found, crosses)


@stage
def _plan(
    layout: Layout,
    path: _Path,
    found: Outcome,
    tangent: jax.Array | None,
    uses_secants: Flag | None,
    likeness: Likeness | None,
) -> tuple[_Path, Outcome, jax.Array]:
    """Plan the next attempt. Return the path, the outcome if this attempt is the last, and whether it is.

    The stride halves after a failure, and lengthens after an easy success. Before any success, inflation increases.
    """
    tried, goal, is_first = path.trial, path.goal, path.attempts == 0
    had_base, cold_fault = path.progress > -jnp.inf, jnp.where(is_first, found.fault, path.cold_fault)
    is_astray: Flag = np.False_
    if likeness is not None:
        is_astray = jnp.where(path.full_steps, ~likeness.is_near, likeness.is_trivial & (is_first | had_base))
        is_astray &= found.is_solved & (tried == 0)
        found = found.flagged({Fault.ASTRAY: is_astray})
    succeeded = found.is_solved
    progress = jnp.where(succeeded, tried, path.progress)
    has_base = progress > -jnp.inf

    taken = tried - path.progress
    onward = jnp.where(had_base, taken * jnp.where(found.steps <= _EASY_STEPS, _LENGTHENING, 1), _FIRST_STRIDES[0])
    stride = jnp.where(succeeded, jnp.where(tried == 0, _FIRST_STRIDES[1], onward), taken / 2)
    trial = jnp.where(has_base, jnp.minimum(progress + stride, jnp.where(progress < 0, 0, goal)), tried - _RETREAT)
    # A flat or zero guess often makes the Jacobian singular, which no inflation mends: bend it, and try again.
    is_flat = is_first & (found.status == Status.SINGULAR) & (found.steps == 1)
    full_steps = ~has_base & (tried == 0) & ~is_flat & ~path.full_steps & (found.status != Status.UNRESOLVED)
    full_steps &= is_first | (cold_fault != Fault.NONE)
    full_steps &= likeness is not None and likeness.has_size
    # If damped steps ended on a trivial solution and full ones found no better, the first attempt is made again.
    is_repeated = path.full_steps & ~succeeded & (cold_fault == Fault.NONE)
    trial = jnp.where(is_flat | full_steps | is_repeated, tried, trial)
    least_condition = jnp.where(succeeded, jnp.minimum(path.least_condition, found.condition), path.least_condition)
    last_condition = jnp.where(succeeded, found.condition, path.last_condition)

    # What is not finite after the first step may be an iterate that ran wild, which an easier problem would tame.
    is_undefined = (found.status == Status.NONFINITE) & (found.steps == 1)
    is_hopeless = is_first & (is_undefined | (found.status == Status.NO_LIMIT))
    if uses_secants is not None:  # The easier problems have been tried already, without secants.
        is_hopeless |= uses_secants & is_first & ~succeeded
    # Newton's method converged, so a shorter stride would end the same way.
    is_hopeless |= had_base & (found.status == Status.UNRESOLVED) & (tried == goal)
    is_hopeless |= had_base & is_astray
    is_stuck = jnp.where(has_base, stride < _SHORTEST_STRIDE, trial < -_FURTHEST_RETREAT)
    arrived = succeeded & (tried == goal)
    done = arrived | is_hopeless | is_stuck | (path.attempts + 1 >= _MOST_ATTEMPTS)

    is_fold = has_base & is_stuck & (last_condition > _FOLD_CONDITION * least_condition)
    is_fold &= (found.status == Status.NOT_CONVERGED) | ((found.status == Status.SINGULAR) & (tried != goal))
    fault = jnp.where(has_base & ((progress >= 0) | (tried == 0)), found.fault, cold_fault)
    judged = found._replace(fault=fault).flagged({Fault.FOLD: is_fold & ~arrived, Fault.ASTRAY: ~arrived})

    kept = path.base._replace(iterate=_bent(layout, path.base.iterate, is_flat))
    is_replaced = succeeded | (done & (is_hopeless | ~has_base))
    following = _Path(
        base=choose(is_replaced, _Base(found.iterate, found.panel_errors, tangent), kept),
        progress=progress,
        trial=trial,
        least_condition=least_condition,
        last_condition=last_condition,
        attempts=path.attempts + 1,
        steps=path.steps + found.steps,
        cold_fault=cold_fault,
        full_steps=full_steps,
    )
    error = jnp.where(is_replaced & (tried == goal), found.error, jnp.inf)  # Otherwise it solves another problem.
    left_out = dict.fromkeys(["iterate", "steps", "panel_errors", "tails", "noise_tails", "progress"])
    return following, judged._replace(error=error, **left_out), done


def _bent(layout: Layout, guess: Iterate, is_wanted: jax.Array) -> Iterate:
    """Add a hump to each panel. None of its derivatives is zero."""
    forms = [
        np.tile(pad(np.r_[1, np.full(order, -0.3)], layout.n + order, np), (count, 1))
        for order, count, *_ in layout.blocks
    ]
    hump = layout.join(forms, jnp.ones(layout.parameters)).astype(guess.z.dtype)
    size = abs(guess.z[0]).max()
    return guess._replace(z=guess.z + (is_wanted * jnp.where(size > 0, _BEND * size, 1) * hump)[None])


def _unless_resonant(options: Options, problem: Any, start: Iterate, aim: Aim, found: Outcome) -> Outcome:
    """Return what was `found` from `start` or, if that failed as nearly singular, a solution that is not isolated.

    The problem is `Untraced`. Programs written for SciPy may have a continuum of solutions, such as a mode whose size
    nothing fixes, and expect one of them. SciPy's own discretisation error lifts such a resonance. Here a slightly
    wrong Jacobian does so: Newton's method still converges, to a solution near the guess, and only if there is one.
    """
    if found.is_solved or float(found.condition) < _NEARLY_SINGULAR:
        return found
    detuned = dataclasses.replace(problem, detuning=_DETUNING)
    again = adapt(options, detuned, start, start.mesh, aim._replace(is_warm=np.True_))
    return again if again.is_solved and int(again.steps) <= _MOST_STEPS else found
