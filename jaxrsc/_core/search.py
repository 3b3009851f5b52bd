"""The algorithm.

    try one panel                      one_panel     Newton's method, then every check; batches go in lockstep
    else, member by member:            fallback
      in other ways, if need be        tactics       only for poles and fractional powers
        for easier problems            homotopy
          until `tol` is met           rounds        solve, estimate, mark, split
            until converged            iteration     evaluate, solve, diagnose, damp

With solutions to avoid, `deflation` proposes the starts. `derivative` differentiates what is found.
"""

from typing import Any

from jaxrsc._checks.answer import Answer, blanked, inspected
from jaxrsc._core import one_panel
from jaxrsc._core.deflation import search_elsewhere
from jaxrsc._core.fallback import as_fallback
from jaxrsc._core.tactics import solve_from
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._refinement.first_iterate import Guess, first_iterate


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


_unless_solved = as_fallback(_general)
