"""The algorithm.

    try one panel                      one_panel     Newton's method, then every check; batches go in lockstep
    else, member by member:
      for easier problems, if need be  homotopy
        until `tol` is met             rounds        solve, estimate, mark, split
          until converged              iteration     evaluate, solve, diagnose, damp

`derivative` differentiates what this finds.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.answer import Answer, blanked, inspected
from jaxrsc._core import one_panel
from jaxrsc._core.homotopy import follow_homotopy
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._refinement.first_iterate import Guess, on_fixed_mesh, on_own_mesh
from jaxrsc._refinement.rounds import Aim, refine
from jaxrsc._results.status import Status
from jaxrsc._tracing.arrays import choose
from jaxrsc._tracing.batching import in_turn, where_needed
from jaxrsc._tracing.control import is_compiling, is_traced, stage
from jaxrsc._tracing.uninitialised import uninitialised

_FIRST_NUMBERS, _FIRST_PANELS = 2**21, (16, 504)  # about 16 MB a step, and the default for a small problem


def search(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    if not (one_panel.is_worth_trying(options, problem) or one_panel.is_the_only_way(options, problem)):
        return (_general_in_turn if is_traced(problem, guess, tol) else _general_with_room)(
            options, problem, guess, tol
        )
    smooth: Any = one_panel.try_one_panel(options, problem, guess, tol)
    if one_panel.is_the_only_way(options, problem):
        return smooth
    if smooth is None or not is_traced(smooth.status):
        is_solved = smooth is not None and int(smooth.status) == Status.SUCCESS
        return smooth if is_solved else _general_with_room(options, problem, guess, tol)
    return _either(smooth, _general_where_needed(smooth.status != Status.SUCCESS, (options, problem, guess, tol), ()))


def _general(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    if options.max_panels is None:
        start, _ = on_fixed_mesh(problem.layout, guess, problem.breakpoints)
    else:
        start = on_own_mesh(problem.layout, guess, problem.breakpoints, problem.infinite, options.max_panels)
    if problem.is_linear:
        answer = refine(options, problem, start, start.mesh, Aim(tol)).as_answer()
    else:
        answer = follow_homotopy(options, problem, start, tol)
    return blanked(inspected(options.differentiated, problem, answer), options.strict)


def _general_with_room(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    """Outside a trace, arrays start out short if `max_panels` is far more than most problems need."""
    layout = problem.layout
    panels = int(np.clip(_FIRST_NUMBERS // (layout.size * layout.jet_size), *_FIRST_PANELS)) + 4 * len(problem.column)
    if (options.max_panels or 0) >= 2 * panels and guess.edges is None and not is_compiling():
        answer = _general(dataclasses.replace(options, max_panels=panels), problem, guess, tol)
        if answer.has_derivatives:  # which a failure has not
            return answer
    return _general(options, problem, guess, tol)


def _blank(shapes: Answer) -> Answer:
    """What stands in for a search that was not needed."""
    answer = jax.tree.map(jnp.zeros_like, shapes)
    return answer._replace(iterate=answer.iterate._replace(z=uninitialised(shapes.iterate.z)))


_general_in_turn = in_turn(_general)
_general_where_needed = where_needed(lambda arguments, _: _general(*arguments), _blank)


@stage
def _either(smooth: Answer, general: Answer) -> Answer:
    """The first if it is a success."""
    is_smooth = smooth.status == Status.SUCCESS
    if not general.iterate.mesh.padded:
        return choose(is_smooth, smooth, general)
    verdict = choose(is_smooth, smooth._replace(iterate=None), general._replace(iterate=None))
    return verdict._replace(iterate=general.iterate, smooth=(is_smooth, smooth.iterate))
