"""The algorithm.

    try one panel                      one_panel     Newton's method, then every check; batches go in lockstep
    else, on fixed panels together,    batches
    and on others member by member:    fallback
      in other ways, if need be        tactics       only for poles and fractional powers
        for easier problems            homotopy
          until `tol` is met           rounds        solve, estimate, mark, split
            until converged            iteration     evaluate, solve, diagnose, damp

With solutions to avoid, `deflation` proposes the starts. `derivative` differentiates what is found.
"""

from typing import Any

from jaxrsc._checks.answer import Answer, blanked, inspected
from jaxrsc._core import batches, one_panel
from jaxrsc._core.deflation import search_elsewhere
from jaxrsc._core.fallback import as_fallback
from jaxrsc._core.tactics import solve_by_full_steps, solve_from
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._refinement.first_iterate import Guess, first_iterate
from jaxrsc._results.status import Status
from jaxrsc._tracing.batch import Batch


def search(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    if guess.avoided:
        return search_elsewhere(options, problem, guess, tol)
    if one_panel.is_the_only_way(options, problem):
        return one_panel.solve_at_once(options, problem, guess, tol)
    smooth = one_panel.attempt(options, problem, guess, tol) if one_panel.is_worth_trying(options, problem) else None
    return _unless_solved(smooth, options, problem, guess, tol)


def _general(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    answer = solve_from(options, problem, first_iterate(problem, guess, options.max_panels), tol, guess.is_given)
    return blanked(inspected(options.differentiated, problem, answer), options.strict)


def _by_full_steps(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    answer = solve_by_full_steps(options, problem, first_iterate(problem, guess, None), tol)
    return inspected(options.differentiated, problem, answer)


def _on_device(members: Batch) -> Answer:
    """Search for a batch. On fixed panels the members go together, and only those that need a homotopy take turns."""
    options, problem, *_ = members.shapes()
    if options.method.is_adaptive or problem.panels == 1:
        return members.in_turn(_general)
    if problem.is_linear or options.reuses_mesh:
        return batches.together(_general, members)
    if problem.homotopy is not None or not batches.suits_lockstep(members):
        return members.in_turn(_general)
    easy = batches.together(_by_full_steps, members)
    return members.in_turn_where(easy.status != Status.SUCCESS, _general, easy)


_unless_solved = as_fallback(_general, lambda batch: batch.on_each_device(_on_device))
