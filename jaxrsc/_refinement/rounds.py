"""Solve, estimate, mark and split, until the tolerance is met."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.answer import Answer
from jaxrsc._checks.between_nodes import is_checked, missed_errors, with_missed_errors
from jaxrsc._checks.sensitivities import Sensitivities, are_resolved, find_sensitivities
from jaxrsc._checks.verdict import Iterate, Outcome, first_that_holds
from jaxrsc._discrete.layout import Layout
from jaxrsc._evaluation.linearisation import linearise
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated, Method, Options
from jaxrsc._newton.iteration import PLAIN, Tactics, newton
from jaxrsc._refinement import far_field, long_waves, marking, remesh
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import largest
from jaxrsc._tracing.control import repeat, stage
from jaxrsc._tracing.smoothness import may_jump

_MOST_ROUNDS = 200  # a jump takes about 40 bisections, and an infinite end up to 48 extensions
_MOST_WARM_ROUNDS = 10  # a step along a path that needs more has jumped to something singular
_MOST_STALLS = 2  # finer meshes tried for a Newton iteration that stalls on an unresolved one


class Aim(NamedTuple):
    tol: Any
    is_warm: Any = np.False_  # whether the start is close to the solution
    is_final: Any = np.True_  # if not, the checks that only an answer needs are left out


class Attempt(NamedTuple):
    iterate: Any  # as in `Answer`
    status: jax.Array
    error: jax.Array
    condition: jax.Array
    steps: jax.Array
    panel_errors: jax.Array
    has_derivatives: Any
    is_growing: Any  # see `FarField`; None on a finite domain

    def as_answer(self) -> Answer:
        return Answer(self.iterate, self.status, self.error, self.steps, self.has_derivatives, self.is_growing)


class _Estimates(NamedTuple):
    sensitivities: Sensitivities | None
    missed: jax.Array
    long_waves: jax.Array | None
    far: far_field.FarField | None


class _Tally(NamedTuple):
    is_warm: Any  # only the first round can be
    condition: Any
    kept: Any  # the share of the iterate to go on from; a linear problem may start afresh
    rounds: Any = np.int32(0)
    steps: Any = np.int32(0)
    stalls: Any = np.int32(0)
    extensions: Any = np.int32(0)
    is_unsettled: Any = np.False_


def refine(
    options: Options, problem: Problem, start: Iterate, mesh: Mesh, aim: Aim, tactics: Tactics = PLAIN
) -> Attempt:
    """Solve from `start`, beginning on `mesh`."""
    method, layout = options.method, problem.layout
    if not mesh.padded:
        outcome = newton(method, problem, start, aim.tol, aim.is_warm, options.watch, tactics, aim.is_final)
        if mesh.is_reused:
            return _without_refining(method, layout, outcome, _estimate(options, problem, outcome, aim), aim.tol)
        found = _sensitivities(options, problem, mesh, outcome, aim.tol)
        if is_checked(method, problem):
            outcome, found = _checked(method, options.differentiated, problem, outcome, found, aim.tol)
        return _as_attempt(outcome, found, None, aim.tol)

    has_jumps = problem.is_untraced or may_jump(problem.equation.graph, problem.varying)

    def one_round(carry: tuple[Iterate, Mesh, _Tally]) -> Any:
        iterate, mesh, tally = carry
        iterate = remesh.transfer(layout, iterate, mesh, any(problem.infinite), tally.kept)
        outcome = newton(method, problem, iterate, aim.tol, tally.is_warm, options.watch, tactics, aim.is_final)
        estimates = _estimate(options, problem, outcome, aim)
        finer, tally, attempt, done = _mark_and_split(
            method, layout, problem.breakpoints, outcome, estimates, tally, aim, has_jumps
        )
        return (outcome.iterate, finer, tally), attempt, done

    (iterate, _, _), attempt = repeat(one_round, (start, mesh, _Tally(aim.is_warm, *np.array([0, 1], problem.dtype))))
    return attempt._replace(iterate=iterate)


@stage
def _checked(
    method: Method,
    wrt: Differentiated | None,
    problem: Problem,
    outcome: Outcome,
    found: Sensitivities | None,
    tol: jax.Array,
) -> tuple[Outcome, Sensitivities | None]:
    missed = missed_errors(method, wrt, problem, outcome.iterate.mesh, outcome, found)
    return with_missed_errors(outcome, found, missed, tol)


@stage(is_light=True)
def _without_refining(
    method: Method, layout: Layout, outcome: Outcome, estimates: _Estimates, tol: jax.Array
) -> Attempt:
    """Judge a solution on a reused mesh. Whatever would have called for another round makes it UNRESOLVED."""
    outcome, found = with_missed_errors(outcome, estimates.sensitivities, estimates.missed, tol)
    evidence = marking.Evidence(outcome, found, outcome.condition, jnp.bool_(False))
    outcome = marking.too_steep(method, layout, evidence, tol, np.False_)[0].outcome
    if (far := estimates.far) is not None:
        is_cut_short = (outcome.status == Status.SUCCESS) & largest(far.unsettled)
        status = jnp.where(is_cut_short, jnp.int32(Status.UNRESOLVED), outcome.status)
        error = jnp.where(is_cut_short, jnp.inf, jnp.maximum(outcome.error, largest(far.error)))
        outcome = outcome._replace(status=status, error=error)
    return _as_attempt(outcome, found, far, tol)


def _estimate(options: Options, problem: Problem, outcome: Outcome, aim: Aim) -> _Estimates:
    """What Newton's method cannot see for itself."""
    mesh = outcome.iterate.mesh
    checked = _if_answer(mesh, outcome.status, aim.is_final)
    found = _sensitivities(options, problem, checked, outcome, aim.tol)
    return _Estimates(
        sensitivities=found,
        missed=missed_errors(options.method, options.differentiated, problem, checked, outcome, found),
        long_waves=long_waves.too_long(problem, mesh) if mesh.padded and long_waves.has_waves(problem) else None,
        far=far_field.inspect(problem, outcome, found, aim.tol) if any(problem.infinite) else None,
    )


@stage
def _if_answer(mesh: Mesh, status: jax.Array, is_final: jax.Array) -> Mesh:
    return mesh.emptied_unless((status == Status.SUCCESS) & is_final)


def _sensitivities(options: Options, problem: Problem, mesh: Mesh, outcome: Outcome, tol: Any) -> Sensitivities | None:
    if options.differentiated is None:
        return None
    operator = linearise(problem, mesh, outcome.iterate.z)
    return find_sensitivities(options.method, options.differentiated, problem, operator, outcome, tol)


@stage(static="has_jumps", is_light=True)
def _mark_and_split(
    method: Method,
    layout: Layout,
    breakpoints: jax.Array,
    outcome: Outcome,
    estimates: _Estimates,
    tally: _Tally,
    aim: Aim,
    has_jumps: bool,
) -> tuple[Mesh, _Tally, Attempt, jax.Array]:
    mesh, far = outcome.iterate.mesh, estimates.far
    stalls = tally.stalls + (outcome.stalled & (outcome.status == Status.UNRESOLVED))
    outcome, found = with_missed_errors(outcome, estimates.sensitivities, estimates.missed, aim.tol)
    is_short = (outcome.status == Status.UNRESOLVED) & (stalls <= jnp.where(aim.is_warm, 0, _MOST_STALLS))
    is_short &= ~marking.has_pole(layout, breakpoints, outcome, aim.tol)
    evidence = marking.Evidence(outcome, found, tally.condition, is_short)
    evidence, too_long = marking.too_steep(method, layout, evidence, aim.tol, aim.is_final)
    outcome, is_short, is_solved = evidence.outcome, evidence.is_short, evidence.outcome.status == Status.SUCCESS

    if estimates.long_waves is not None:
        too_long |= estimates.long_waves & is_short
    if has_jumps:
        too_long |= marking.narrow_jumps(layout, breakpoints, evidence, aim.tol)
    marked = marking.mark(evidence, aim.tol, aim.is_final) | too_long
    is_halved = too_long | (largest(estimates.missed) > aim.tol)
    finer = remesh.split(mesh, marked, functools.partial(marking.cut, layout, breakpoints, evidence, is_halved))

    extensions, is_unsettled = tally.extensions, tally.is_unsettled
    if far is not None:
        wanted = far_field.worth_extending(far, extensions) & is_solved
        finer, extensions = far_field.extend(finer, breakpoints, wanted), extensions + largest(wanted)
        is_unsettled = jnp.where(is_solved, largest(far.unsettled), is_unsettled)
        outcome = outcome._replace(error=jnp.maximum(outcome.error, largest(far.error)))

    failures = [
        (is_unsettled & (is_solved | is_short | (outcome.status == Status.SINGULAR)), Status.NO_LIMIT),
        (outcome.stalled & (outcome.status == Status.UNRESOLVED), Status.NOT_CONVERGED),
    ]
    outcome = outcome._replace(status=first_that_holds(failures, outcome.status), steps=tally.steps + outcome.steps)
    tally = _Tally(
        is_warm=np.False_,
        condition=outcome.condition,
        rounds=tally.rounds + 1,
        steps=outcome.steps,
        stalls=stalls,
        extensions=extensions,
        is_unsettled=is_unsettled,
        kept=marking.share_to_keep(outcome) if method.is_linear else tally.kept,
    )
    most_rounds = jnp.where(aim.is_warm & ~aim.is_final, _MOST_WARM_ROUNDS, _MOST_ROUNDS)
    attempt = _as_attempt(outcome, found, far, aim.tol)._replace(iterate=None)
    return finer, tally, attempt, (finer.count == mesh.count) | (tally.rounds >= most_rounds)


def _as_attempt(outcome: Outcome, found: Sensitivities | None, far: far_field.FarField | None, tol: Any) -> Attempt:
    has_derivatives: Any = np.True_ if found is None else are_resolved(found, tol)
    return Attempt(
        iterate=outcome.iterate,
        status=outcome.status,
        error=outcome.error,
        condition=outcome.condition,
        steps=outcome.steps,
        panel_errors=outcome.panel_errors,
        has_derivatives=has_derivatives if far is None else has_derivatives & ~largest(far.sensitivity_unsettled),
        is_growing=None if far is None else far.is_growing,
    )
