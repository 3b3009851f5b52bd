"""Run a search stage by stage, or compiled as a whole, as its caller's transformations demand."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._tracing.control import is_compiling, is_traced
from jaxrsc._tracing.leaves import frozen, twins_in
from jaxrsc._tracing.modes import tolerating_nans
from jaxrsc._tracing.sharding import explicit_mesh, with_automatic_axes

Result = TypeVar("Result")
Search = Callable[[Options, Problem, Any, Any], Result]  # the last two say where to look, and the tolerance


def launcher(run: Search[Result]) -> Search[Result]:
    compiled = jax.jit(with_automatic_axes(run))

    @functools.wraps(run)
    def launch(options: Options, problem: Problem, hint: Any, tol: Any) -> Result:
        if is_traced(problem):
            options = dataclasses.replace(options, twins=twins_in(problem))
        with tolerating_nans():
            is_whole = is_compiling() or explicit_mesh(problem, hint, tol) is not None
            return (compiled if is_whole else run)(options, problem, hint, tol)

    return launch


def searched(
    plain: Search[Result], with_rule: Search[Result], options: Options, problem: Problem, *rest: Any
) -> Result:
    """Only the problem has derivatives; and known values are spared the cost of calling a custom rule."""
    return with_rule(options, problem, *frozen(rest)) if is_traced(problem, rest) else plain(options, problem, *rest)
