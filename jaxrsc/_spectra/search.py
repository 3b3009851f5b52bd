"""The algorithm for a spectrum.

    try one long panel               dense      shift and invert; every check
    else, until `tol` is met:        rounds
      shift and invert               krylov     the whole matrix, or a block Krylov space
      polish each pair               pairs      inverse iteration, which also finds the left vectors
      examine them                   verdict    their errors (`accuracy`), and where one could hide (`hidden`)
      split panels, move the shift

`dispersion` finds the spectrum's finite end, and `derivative` differentiates what this finds.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._evaluation.eigenproblem import degree_of, pencil_of
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated, Method, Options
from jaxrsc._results.status import Status
from jaxrsc._series.chebyshev import TABLE_LIMIT
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra import dense, dispersion, rounds
from jaxrsc._spectra.hidden import STEEP, boundary_rates
from jaxrsc._spectra.pairs import polished
from jaxrsc._spectra.verdict import Found, examine, judge
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._tracing.batching import in_turn, where_needed
from jaxrsc._tracing.control import is_traced, stage
from jaxrsc._tracing.uninitialised import uninitialised

# The points of the long panel: this many for the coefficients, and this many for each value. A string's take pi / 2.
_SCALAR_POINTS, _SYSTEM_POINTS = (80, 1.44), (44, 2.0)
_MOST_TRIED, _MOST_GIVEN = 420, 1024  # its unknowns, if we choose them and if `n` does
_STEEPEST = 1 / 40  # times n^2: a mode that decays faster is not even roughly resolved


class Outcome(NamedTuple):
    """The first counts if it is a success, or if there is no other. Outside a trace, only one is there."""

    on_one: Found | None
    on_many: Found | None


def search(options: Options, problem: Problem, wanted: Wanted, tol: Any) -> Outcome:
    long = on_long_panel(options, problem, wanted)
    if long is None:
        return Outcome(None, _refine(options, problem, wanted, tol))
    first = _attempt(options.method, options.differentiated, long, wanted, tol)
    if not options.method.is_adaptive:
        return Outcome(first, None)
    if is_traced(first):
        return Outcome(first, _refine_if(first.status != Status.SUCCESS, (options, problem, wanted, tol), ()))
    if int(first.status) == Status.SUCCESS:
        return Outcome(first, None)
    return Outcome(None, _refine(options, problem, wanted, tol))


def on_long_panel(options: Options, problem: Problem, wanted: Wanted) -> Problem | None:
    """The problem with the points of the first attempt; None if that is not worth making."""
    width = problem.layout.components * degree_of(problem)
    if not problem.is_one_interval:
        return None
    if not options.method.is_adaptive:
        return problem if problem.n * width <= _MOST_GIVEN else None
    least, each = _SCALAR_POINTS if problem.layout.components == 1 else _SYSTEM_POINTS
    n = least + 8 * -int(-each * wanted.k // 8)  # so that few sizes are ever compiled
    fits = n * width <= _MOST_TRIED and n + max(problem.layout.orders) <= TABLE_LIMIT
    return dataclasses.replace(problem, n=n) if fits else None


def _one_attempt(method: Method, wrt: Differentiated | None, problem: Problem, wanted: Wanted, tol: Any) -> Found:
    pencil, rate = _evaluate(problem)
    # Only a real scalar equation is sure to have its first values nearest to a shift before them.
    is_plain = problem.layout.components == degree_of(problem) == 1 and problem.packing.dtype.kind != "c"
    is_plain = is_plain and is_traced(pencil)  # outside a trace, compiling that way takes longer than it ever saves
    wanted, pairs = _solve(pencil, wanted, rate, is_plain and not wanted.is_near, wrt is not None)
    evidence = examine(method, wrt, problem, pencil, wanted, pairs, tol)
    return _conclude(method, pencil, wanted, pairs, evidence, rate, tol)


@stage
def _evaluate(problem: Problem) -> Any:
    pencil = pencil_of(problem, Mesh(problem.breakpoints))
    return pencil, boundary_rates(problem, pencil).max()


@stage(static=("is_plain", "is_differentiated"))
def _solve(pencil: Any, wanted: Wanted, rate: jax.Array, is_plain: bool, is_differentiated: bool) -> Any:
    wanted, shift = dispersion.survey(pencil, wanted)
    ritz = dense.project(pencil, wanted, shift, is_plain and rate <= STEEP, is_differentiated)
    return wanted, polished(pencil, ritz, shift, None)


@stage
def _conclude(
    method: Method, pencil: Any, wanted: Wanted, pairs: Any, evidence: Any, rate: jax.Array, tol: Any
) -> Found:
    is_steep = wanted.is_from_an_end & (rate > max(STEEP, _STEEPEST * pencil.layout.n**2))
    judged = judge(pencil, wanted, pairs, evidence._replace(too_long=evidence.too_long | is_steep), tol)
    if not method.is_adaptive:
        return judged.found
    lags = (judged.found.status == Status.SUCCESS) & (judged.lagging > 1).any()
    return judged.found._replace(status=jnp.where(lags, jnp.int32(Status.UNRESOLVED), judged.found.status))


def _stand_in(shapes: Found) -> Found:
    """For a search that was not needed."""
    found = jax.tree.map(jnp.zeros_like, shapes)
    return found._replace(vectors=uninitialised(found.vectors))


_attempt, _refine = in_turn(_one_attempt), in_turn(rounds.refine)
_refine_if = where_needed(lambda arguments, _: rounds.refine(*arguments), _stand_in)
