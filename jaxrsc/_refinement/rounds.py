"""Solve, estimate, mark and split, until the tolerance is met."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.between_nodes import is_checked, missed_errors, with_missed_errors
from jaxrsc._checks.sensitivities import Sensitivities, are_resolved, find_sensitivities, sensitivity_aim
from jaxrsc._checks.verdict import Fault, Iterate, Outcome
from jaxrsc._discrete.layout import Layout
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Method, Options
from jaxrsc._newton.iteration import PLAIN, Aim, Tactics, newton
from jaxrsc._newton.single_step import linearised
from jaxrsc._refinement import far_field, long_waves, marking, remesh
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import largest
from jaxrsc._tracing.control import repeat, stage
from jaxrsc._tracing.smoothness import may_jump

_MOST_ROUNDS = 200  # a jump takes about 40 bisections, and an infinite end up to 48 extensions
_MOST_WARM_ROUNDS = 10  # a step along a path that needs more has jumped to something singular
_MOST_STALLS = 2  # finer meshes tried for a Newton iteration that stalls on an unresolved one


class _Estimates(NamedTuple):
    sensitivities: Sensitivities | None
    missed: jax.Array | None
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


def solve_on(options: Options, problem: Problem, start: Iterate, aim: Aim, tactics: Tactics = PLAIN) -> Outcome:
    """Solve on the mesh of `start`, which is not padded."""
    return checked(options, problem, newton(options.method, problem, start, aim, options.watch, tactics), aim)


def checked(options: Options, problem: Problem, outcome: Outcome, aim: Aim) -> Outcome:
    """Check a solution on a mesh that cannot grow. Whatever would call for more panels is a fault."""
    estimates = _estimate(options, problem, outcome, aim)
    if all(own is None for own in estimates):
        return outcome
    return _without_refining(options.method, problem.layout, outcome, estimates, aim.tol)


def adapt(
    options: Options, problem: Problem, start: Iterate, mesh: Mesh, aim: Aim, tactics: Tactics = PLAIN
) -> Outcome:
    """Solve from `start`, beginning on `mesh`, and refine that if it is padded."""
    method, layout = options.method, problem.layout
    if not mesh.padded:
        return solve_on(options, problem, start, aim, tactics)
    has_jumps = problem.is_untraced or may_jump(problem.equation.graph, problem.varying)

    def one_round(carry: tuple[Iterate, Mesh, _Tally]) -> Any:
        iterate, mesh, tally = carry
        iterate = remesh.transfer(layout, iterate, mesh, any(problem.infinite), tally.kept)
        outcome = newton(method, problem, iterate, aim._replace(is_warm=tally.is_warm), options.watch, tactics)
        estimates = _estimate(options, problem, outcome, aim)
        finer, tally, judged, done = _mark_and_split(
            method, layout, problem.breakpoints, outcome, estimates, tally, aim, has_jumps
        )
        return (outcome.iterate, finer, tally), judged, done

    (iterate, _, _), outcome = repeat(one_round, (start, mesh, _Tally(aim.is_warm, *np.array([0, 1], problem.dtype))))
    return outcome._replace(iterate=iterate)


def _estimate(options: Options, problem: Problem, outcome: Outcome, aim: Aim) -> _Estimates:
    """Estimate what Newton's method cannot see for itself."""
    method, wrt, (mesh, z, _), found = options.method, options.differentiated, outcome.iterate, None
    live = _if_answer(mesh, outcome.fault, aim.is_final) if mesh.padded else mesh
    if wrt is not None:
        found = find_sensitivities(method, wrt, problem, linearised(problem, live, z), outcome, aim.tol)
    return _Estimates(
        sensitivities=found,
        missed=missed_errors(method, wrt, problem, live, outcome, found) if is_checked(method, problem) else None,
        long_waves=long_waves.too_long(problem, mesh) if mesh.padded and long_waves.has_waves(problem) else None,
        far=far_field.inspect(problem, outcome, found, aim.tol) if any(problem.infinite) else None,
    )


@stage
def _if_answer(mesh: Mesh, fault: jax.Array, is_final: jax.Array) -> Mesh:
    return mesh.emptied_unless((fault == Fault.NONE) & is_final)


@stage(is_light=True)
def _without_refining(
    method: Method, layout: Layout, outcome: Outcome, estimates: _Estimates, tol: jax.Array
) -> Outcome:
    found, far = estimates.sensitivities, estimates.far
    if estimates.missed is not None:
        outcome, found = with_missed_errors(outcome, found, estimates.missed, tol)
    if outcome.iterate.mesh.is_reused:
        evidence = marking.Evidence(outcome, found, outcome.condition, jnp.bool_(False))
        outcome = marking.too_steep(method, layout, evidence, tol, np.False_)[0].outcome
    if method.is_adaptive and found is not None:
        outcome = outcome.flagged({Fault.MISSED: ~(largest(largest(found.errors)) <= sensitivity_aim(tol))})
    if far is not None:
        is_cut_short = outcome.is_solved & largest(far.unsettled)
        outcome = outcome.flagged({Fault.MISSED: is_cut_short})
        outcome = outcome.with_error(jnp.where(is_cut_short, jnp.inf, largest(far.error)))
    return _with_derivatives(outcome, found, far, tol)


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
) -> tuple[Mesh, _Tally, Outcome, jax.Array]:
    mesh, far = outcome.iterate.mesh, estimates.far
    stalls = tally.stalls + (outcome.stalled & (outcome.status == Status.UNRESOLVED))
    outcome, found = with_missed_errors(outcome, estimates.sensitivities, estimates.missed, aim.tol)
    is_short = (outcome.status == Status.UNRESOLVED) & (stalls <= jnp.where(aim.is_warm, 0, _MOST_STALLS))
    is_short &= ~marking.has_pole(layout, breakpoints, outcome, aim.tol)
    evidence = marking.Evidence(outcome, found, tally.condition, is_short)
    evidence, too_long = marking.too_steep(method, layout, evidence, aim.tol, aim.is_final)
    outcome, is_short, is_solved = evidence.outcome, evidence.is_short, evidence.outcome.is_solved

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
        outcome = outcome.with_error(largest(far.error))

    faults = {
        Fault.UNSETTLED: is_unsettled & (is_solved | is_short | (outcome.status == Status.SINGULAR)),
        Fault.STALLED: outcome.stalled & (outcome.status == Status.UNRESOLVED),
    }
    outcome = outcome.flagged(faults)._replace(steps=tally.steps + outcome.steps)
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
    outcome = _with_derivatives(outcome, found, far, aim.tol)._replace(iterate=None, tails=None, noise_tails=None)
    return finer, tally, outcome, (finer.count == mesh.count) | (tally.rounds >= most_rounds)


def _with_derivatives(
    outcome: Outcome, found: Sensitivities | None, far: far_field.FarField | None, tol: jax.Array
) -> Outcome:
    """Record whether the derivatives can be trusted, and which components grow towards an infinite end."""
    if found is not None:
        outcome = outcome._replace(has_derivatives=are_resolved(found, tol))
    if far is None:
        return outcome
    has_derivatives = outcome.has_derivatives & ~largest(far.sensitivity_unsettled)
    return outcome._replace(has_derivatives=has_derivatives, is_growing=far.is_growing)
