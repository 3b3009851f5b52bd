"""Reach a hard problem through easier ones.

One coordinate, the *progress*, covers both ways of doing so. From 0 to 1 it is the homotopy parameter that leads from
`continue_from` to `args`. Below 0 it inflates the highest derivatives by 10^-progress, which widens every layer: the
fall-back when a cold start fails.

That fall-back forgets the guess, and an inflated problem may have lost all solutions but a trivial one. So where the
user gave a guess, and damped steps from it fail or end on a trivial solution, full steps are tried next. They count
only if they end near the guess. A trivial solution that inflation leads to is refused.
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
from jaxrsc._solve.guess import Likeness, likeness_to
from jaxrsc._solve.newton import PLAIN, Aim, Tactics
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.poles import crosses_divisor, may_have_poles
from jaxrsc._solve.status import Fault, Iterate, Outcome
from jaxrsc._tracing.arrays import Array, choose, pad, pick
from jaxrsc._tracing.control import is_traced, repeat, stage, zeros_beside, zeros_for

# ----------------------------------------------------------------------------------------------------------------------
# SciPy's programs may have a continuum of solutions, such as a mode whose size nothing fixes, and expect one of them.
#
# SciPy's own discretisation error lifts such a resonance. Here slopes that are slightly off do so: Newton's method
# still
# converges, to a solution near the guess, and only if there is one.


_DETUNING = 1e-4  # relative: far above the noise of a difference, and small enough for fast convergence
_NEARLY_SINGULAR = 1e6  # a condition number; with a lower one, the failure had another cause
_MOST_STEPS = 15  # with more, a resonance that has no solution could grow until its steps look small


def unless_resonant(options: Options, problem: Any, start: Iterate, aim: Aim, found: Outcome) -> Outcome:
    """What was `found` from `start`, or else a solution that is not isolated. The problem is `Untraced`."""
    if found.is_solved or float(found.condition) < _NEARLY_SINGULAR:
        return found
    detuned = dataclasses.replace(problem, detuning=_DETUNING)
    again = adapt(options, detuned, start, start.mesh, aim._replace(is_warm=np.True_))
    return again if again.is_solved and int(again.steps) <= _MOST_STEPS else found


# ----------------------------------------------------------------------------------------------------------------------
# Reach a hard problem through easier ones.
#
# One coordinate, the *progress*, covers both ways of doing so. From 0 to 1 it is the homotopy parameter that leads from
# `continue_from` to `args`. Below 0 it inflates the highest derivatives by 10^-progress, which widens every layer: the
# fall-back when a cold start fails.
#
# That fall-back forgets the guess, and an inflated problem may have lost all solutions but a trivial one. So where the
# user gave a guess, and damped steps from it fail or end on a trivial solution, full steps are tried next. They count
# only if they end near the guess. A trivial solution that inflation leads to is refused.


_RETREAT, _FURTHEST_RETREAT = 2.0, 12.0  # decades of inflation added after each failed cold start, and in all
_FIRST_STRIDES = (0.5, 0.125)  # in decades of inflation, and as a share of the continuation
_SHORTEST_STRIDE = 1e-4
_MOST_ATTEMPTS = 1000
_EASY_STEPS, _LENGTHENING = 9, 1.6  # an attempt within this many Newton steps earns a stride this much longer
_ON_THE_WAY = 0.35  # until the goal, the tolerance is eps to this power
_BEND = 0.1  # of the guess's size
_FOLD_CONDITION = 10  # at a fold the condition number has grown at least this much along the path


class _Foothold(NamedTuple):
    """The last solution on the path or, before there is one, the guess."""

    iterate: Iterate
    panel_errors: jax.Array
    tangent: jax.Array | None  # in the homotopy parameter, if there is one


class _Path(NamedTuple):
    foothold: _Foothold
    progress: Any  # of the foothold; -inf for the guess
    trial: Any  # the progress to try for next
    least_condition: Any
    last_condition: Any
    attempts: Any = np.int32(0)
    steps: Any = np.int32(0)
    cold_fault: Any = np.int32(0)
    is_bold: Any = np.False_  # whether the next attempt takes undamped steps

    @property
    def goal(self) -> float:
        return float(self.foothold.tangent is not None)


def follow_homotopy(
    options: Options, problem: Problem, guess: Iterate, tol: Any, tactics: Tactics, is_guessed: bool
) -> Outcome:
    """The solution or the last iterate. The first attempt is on the problem itself, unless it has `continue_from`."""
    layout, is_continued = problem.layout, problem.homotopy is not None

    def attempt(path: _Path) -> tuple[_Path, Outcome, jax.Array]:
        start, mesh, aim, inflation, homotopy = _predict(problem.breakpoints, path, tol)
        eased = dataclasses.replace(problem, inflation=inflation, homotopy=homotopy if is_continued else None)
        own = tactics._replace(is_bold=path.is_bold) if is_guessed else tactics
        found = adapt(options.watching(path.trial, path.goal), eased, start, mesh, aim, own)
        if problem.is_untraced and int(path.attempts) == 0:
            found = unless_resonant(options, eased, start, aim, found)
        tangent = _tangent(options.method, eased, found.iterate) if is_continued else None
        likeness = _likeness(eased, guess, found.iterate) if is_guessed else None
        return _plan(layout, path, found, tangent, tactics.uses_secants, likeness)

    zero, infinity = np.array([0, np.inf], problem.dtype)
    tangent = zeros_beside(guess.z, guess.z.shape) if is_continued else None
    foothold = _Foothold(guess, zeros_beside(guess.z, (guess.mesh.capacity,)), tangent)
    first = _Path(foothold, progress=-infinity, trial=zero, least_condition=infinity, last_condition=infinity)
    path, outcome = repeat(attempt, first)
    return outcome._replace(iterate=path.foothold.iterate, steps=path.steps, progress=path.progress)


@stage(is_light=True)
def _predict(breakpoints: jax.Array, path: _Path, tol: jax.Array) -> tuple[Iterate, Mesh, Aim, jax.Array, jax.Array]:
    """The start, the mesh and the aim of the next attempt; and its inflation and homotopy parameter."""
    (start, panel_errors, tangent), is_warm, is_final = path.foothold, path.progress > -jnp.inf, path.trial == path.goal
    mesh, loose = start.mesh, jnp.maximum(tol, jnp.finfo(tol.dtype).eps ** _ON_THE_WAY)
    if mesh.padded:  # merging two panels about takes the square root of their error
        mesh = remesh.merge(mesh, is_warm & (panel_errors < loose**2), breakpoints)
    if tangent is not None:
        is_predictable = (path.progress >= 0) & jnp.isfinite(tangent).all()
        start = start._replace(z=start.z + jnp.where(is_predictable, (path.trial - path.progress) * tangent, 0))
    aim = Aim(jnp.where(is_final, tol, loose), is_warm, is_final)
    return start, mesh, aim, 10 ** jnp.maximum(-path.trial, 0), jnp.maximum(path.trial, 0)


def _tangent(method: Method, problem: Problem, iterate: Iterate) -> jax.Array:
    mesh, z, scales = iterate
    return _respond(method, linearise(problem, mesh, z), scales, _forcing(problem, mesh, z))


@stage
def _forcing(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    def at(homotopy: jax.Array) -> jax.Array:
        return residual(dataclasses.replace(problem, homotopy=homotopy), mesh, z)

    return -jax.jvp(at, (problem.homotopy,), (jnp.ones_like(problem.homotopy),))[1][None]


@stage_if_direct
def _respond(method: Method, operator: Operator, scales: Any, forcing: jax.Array) -> jax.Array:
    return solve_columns(method.solver, operator, scales.size, forcing, 0)[0]


def _likeness(problem: Problem, guess: Iterate, found: Iterate) -> Likeness:
    if found.mesh.padded:
        guess = remesh.transfer(problem.layout, guess, found.mesh, any(problem.infinite))
    crosses = crosses_divisor(problem, found.mesh, guess.z, found.z) if may_have_poles(problem) else np.False_
    return likeness_to(problem.packing, problem.n, guess.z, found, crosses)


@stage(is_light=True)
def _plan(
    layout: Layout, path: _Path, found: Outcome, tangent: Any, uses_secants: Any, likeness: Likeness | None
) -> tuple[_Path, Outcome, jax.Array]:
    """The path after an attempt, the answer if that was the last, and whether it was."""
    tried, goal, is_first = path.trial, path.goal, path.attempts == 0
    had_foothold, cold_fault = path.progress > -jnp.inf, jnp.where(is_first, found.fault, path.cold_fault)
    is_astray: Array = np.False_
    if likeness is not None:
        is_astray = jnp.where(path.is_bold, ~likeness.is_near, likeness.is_trivial & (is_first | had_foothold))
        is_astray &= found.is_solved & (tried == 0)
        found = found.flagged({Fault.ASTRAY: is_astray})
    succeeded = found.is_solved
    progress = jnp.where(succeeded, tried, path.progress)
    has_foothold = progress > -jnp.inf

    taken = tried - path.progress
    onward = jnp.where(had_foothold, taken * jnp.where(found.steps <= _EASY_STEPS, _LENGTHENING, 1), _FIRST_STRIDES[0])
    stride = jnp.where(succeeded, jnp.where(tried == 0, _FIRST_STRIDES[1], onward), taken / 2)
    trial = jnp.where(has_foothold, jnp.minimum(progress + stride, jnp.where(progress < 0, 0, goal)), tried - _RETREAT)
    # A flat or zero guess often makes the Jacobian singular, which no inflation mends: bend it, and try again.
    is_flat = is_first & (found.status == Status.SINGULAR) & (found.steps == 1)
    is_bold = ~has_foothold & (tried == 0) & ~is_flat & ~path.is_bold & (found.status != Status.UNRESOLVED)
    is_bold &= is_first | (cold_fault != Fault.NONE)
    is_bold &= likeness is not None and likeness.has_size
    # If damped steps ended on a trivial solution and full ones found no better, the first attempt is made again.
    is_repeated = path.is_bold & ~succeeded & (cold_fault == Fault.NONE)
    trial = jnp.where(is_flat | is_bold | is_repeated, tried, trial)
    least_condition = jnp.where(succeeded, jnp.minimum(path.least_condition, found.condition), path.least_condition)
    last_condition = jnp.where(succeeded, found.condition, path.last_condition)

    # What is not finite after the first step may be an iterate that ran wild, which an easier problem would tame.
    is_undefined = (found.status == Status.NONFINITE) & (found.steps == 1)
    is_hopeless = is_first & (is_undefined | (found.status == Status.NO_LIMIT))
    if uses_secants is not None:  # the easier problems have been tried already
        is_hopeless |= uses_secants & is_first & ~succeeded
    # Newton's method converged, so a shorter stride would end the same way.
    is_hopeless |= had_foothold & (found.status == Status.UNRESOLVED) & (tried == goal)
    is_hopeless |= had_foothold & is_astray
    is_stuck = jnp.where(has_foothold, stride < _SHORTEST_STRIDE, trial < -_FURTHEST_RETREAT)
    arrived = succeeded & (tried == goal)
    done = arrived | is_hopeless | is_stuck | (path.attempts + 1 >= _MOST_ATTEMPTS)

    is_fold = has_foothold & is_stuck & (last_condition > _FOLD_CONDITION * least_condition)
    is_fold &= (found.status == Status.NOT_CONVERGED) | ((found.status == Status.SINGULAR) & (tried != goal))
    fault = jnp.where(has_foothold & ((progress >= 0) | (tried == 0)), found.fault, cold_fault)
    judged = found._replace(fault=fault).flagged({Fault.FOLD: is_fold & ~arrived, Fault.ASTRAY: ~arrived})

    kept = path.foothold._replace(iterate=_bent(layout, path.foothold.iterate, is_flat))
    is_replaced = succeeded | (done & (is_hopeless | ~has_foothold))
    following = _Path(
        foothold=choose(is_replaced, _Foothold(found.iterate, found.panel_errors, tangent), kept),
        progress=progress,
        trial=trial,
        least_condition=least_condition,
        last_condition=last_condition,
        attempts=path.attempts + 1,
        steps=path.steps + found.steps,
        cold_fault=cold_fault,
        is_bold=is_bold,
    )
    error = jnp.where(is_replaced & (tried == goal), found.error, jnp.inf)  # else the iterate is another problem's
    left_out = dict.fromkeys(["iterate", "steps", "panel_errors", "tails", "noise_tails", "progress"])
    return following, judged._replace(error=error, **left_out), done


def _bent(layout: Layout, guess: Iterate, is_wanted: jax.Array) -> Iterate:
    """Add a hump to each panel, with no derivative zero."""
    forms = [
        np.tile(pad(np.r_[1, np.full(order, -0.3)], layout.n + order, np), (count, 1))
        for order, count, *_ in layout.blocks
    ]
    hump = layout.join(forms, jnp.ones(layout.parameters)).astype(guess.z.dtype)
    size = abs(guess.z[0]).max()
    return guess._replace(z=guess.z + (is_wanted * jnp.where(size > 0, _BEND * size, 1) * hump)[None])


# ----------------------------------------------------------------------------------------------------------------------
# An equation that has poles or fractional powers of the unknowns may need Newton's method run in more than one way.


def solve_from(options: Options, problem: Problem, start: Iterate, tol: Any, is_guessed: bool = False) -> Outcome:
    """The first success, or else the first failure. `is_guessed` says that the user chose the start."""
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

    def follow(turn: Any) -> Outcome:
        return solve(_row(table, turn))

    def attempt(carry: tuple[Any, Outcome | None]) -> Any:
        turn, kept, done = _keep(*carry, follow(carry[0]), len(shuns))
        return (turn, kept), (), done

    turn = np.int32(0)
    kept: Any = None
    if is_traced(start):  # XLA's loop must carry an answer from the start
        follow = jax.jit(follow)  # so that finding its shapes does not trace it twice
        kept = zeros_for(follow, turn)
    return repeat(attempt, (turn, kept))[0][1]


@stage
def _row(table: Tactics, turn: jax.Array) -> Tactics:
    return jax.tree.map(lambda column: pick(column, turn), table)


@stage(static="turns", is_light=True)
def _keep(turn: jax.Array, kept: Outcome | None, outcome: Outcome, turns: int) -> Any:
    succeeded = outcome.is_solved
    kept = outcome if kept is None else choose(succeeded | (turn == 0), outcome, kept)
    return turn + 1, kept, succeeded | (turn + 1 == jnp.int32(turns))
