"""Try to finish on one panel. Most problems are smooth, and then touch neither a padded array nor the homotopy.

All members of a batch take this road together, in lockstep.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrsc._checks import between_nodes
from jaxrsc._checks.answer import Answer, blanked, inspected
from jaxrsc._checks.sensitivities import are_resolved, find_sensitivities, sensitivity_aim
from jaxrsc._checks.verdict import Iterate, Outcome
from jaxrsc._core import batches
from jaxrsc._evaluation.linearisation import linearise
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.routes import factorised
from jaxrsc._linalg.solvers import Direct
from jaxrsc._method import Method, Options, keep_quiet
from jaxrsc._newton.full_steps import take_full_steps
from jaxrsc._newton.iteration import newton
from jaxrsc._newton.last_step import last_step, single_step, takes_single_step, unless_growing
from jaxrsc._refinement.first_iterate import Guess, on_fixed_mesh, with_running_integrals
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import largest
from jaxrsc._tracing.batch import Batch
from jaxrsc._tracing.batching import batched_by
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.control import is_known, is_traced, stage


def is_worth_trying(options: Options, problem: Problem) -> bool:
    is_continued = problem.homotopy is not None and not problem.is_linear
    return problem.is_one_interval and isinstance(options.method.solver, Direct) and not is_continued


def is_the_only_way(options: Options, problem: Problem) -> bool:
    return takes_single_step(problem) and not options.method.is_adaptive


def solve_at_once(options: Options, problem: Problem, guess: Guess, tol: Any) -> Any:
    """Where it is the only way. That has no loop, so `vmap` needs no help."""
    return (_compiled if is_traced(problem, tol) else _attempt)(options, problem, guess, tol)


def _attempt(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer | None:
    """An answer that counts only if it is a success; None if it is known to have failed before its last checks."""
    method, wrt, mesh = options.method, options.differentiated, Mesh(problem.breakpoints)
    steps: Any = np.int32(0)
    suits_guess, operator, found = np.True_, None, None
    if not takes_single_step(problem) or not guess.is_constant:
        start, suits_guess = on_fixed_mesh(problem.layout, guess, mesh)
        start = with_running_integrals(problem, start)

    if takes_single_step(problem):
        outcome = single_step(method, operator := linearise(problem, mesh, None), tol)
        outcome = outcome if method.is_adaptive else unless_growing(method, operator, outcome)
    elif problem.is_linear or problem.is_untraced:  # beside the calls of an evaluator, the probes cost little
        outcome = newton(method, problem, start, tol, np.True_, options.watch)
    else:
        approach, in_vain = take_full_steps(method, problem, start.z, tol)
        if is_known(in_vain):
            return None
        if problem.layout.is_scalar:
            operator = factorised(method.solver, linearise(problem, mesh, approach.z))
            outcome = last_step(method, operator, approach, tol)
        else:  # a system's scales take two steps to find
            steps = approach.steps
            outcome = newton(method, problem, start._replace(z=approach.z), tol, np.True_, options.watch)
    options.watch(mesh, outcome.error)
    if not (is_the_only_way(options, problem) or is_traced(outcome.status)) and int(outcome.status) != Status.SUCCESS:
        return None

    if wrt is not None:
        operator = operator or linearise(problem, mesh, outcome.iterate.z)
        found = find_sensitivities(method, wrt, problem, operator, outcome, tol)
    # Programs are evaluated inside the last stage, which spares compiling another.
    missed = between_nodes.missed_errors(method, None, problem, mesh, outcome, None) if problem.is_untraced else None
    return blanked(_conclude(method, wrt, problem, outcome, (found, missed), suits_guess, steps, tol), options.strict)


def from_nearby(method: Method, problem: Problem, start: Iterate, tol: Any) -> tuple[Answer, Outcome]:
    """With no damping, since it is better to fail than to wander."""
    outcome = newton(method, problem, start, tol, np.True_, keep_quiet)
    return _conclude(method, None, problem, outcome, (None, None), np.True_, np.int32(0), tol), outcome


@stage
def _conclude(
    method: Method, wrt: Any, problem: Problem, outcome: Outcome, checks: Any, suits_guess: Any, steps: Any, tol: Any
) -> Answer:
    found, missed = checks
    if between_nodes.is_checked(method, problem):
        if missed is None:
            missed = between_nodes.missed_errors(method, wrt, problem, Mesh(problem.breakpoints), outcome, found)
        outcome, found = between_nodes.with_missed_errors(outcome, found, missed, tol)
    status = outcome.status
    if method.is_adaptive:  # the mesh is ours to pick, so whatever refinement would mend is no success here
        is_enough = suits_guess if found is None else suits_guess & (largest(found.errors[0]) <= sensitivity_aim(tol))
        status = jnp.where(is_enough, status, jnp.int32(Status.UNRESOLVED))
    has_derivatives = np.True_ if found is None else are_resolved(found, tol)
    answer = Answer(outcome.iterate, status, outcome.error, steps + outcome.steps, has_derivatives, is_growing=None)
    return inspected(wrt, problem, answer)


def _on_device(members: Batch) -> Answer:
    return batches.together(_attempt, members) if batches.suits_lockstep(members) else members.in_turn(_attempt)


attempt, _compiled = batched_by(lambda batch: batch.on_each_device(_on_device), _attempt), bounded_jit(_attempt)
