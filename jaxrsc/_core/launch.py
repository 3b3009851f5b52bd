"""Run a search stage by stage, or compiled as a whole, as its caller's transformations demand."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import zero_from_primal

from jaxrsc._evaluation.anchoring import with_anchored_domain
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated, Options
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.control import is_compiling, is_traced, plainly
from jaxrsc._tracing.explicit_axes import explicit_mesh, with_automatic_axes
from jaxrsc._tracing.leaves import frozen, moving_leaves, strongly_typed, twins_in
from jaxrsc._tracing.modes import tolerating_nans
from jaxrsc._tracing.rules import lasting_jvp

Result = TypeVar("Result")
Search = Callable[[Options, Problem, Any, Any], Result]  # the last two say where to look, and the tolerance


def launcher(run: Search[Result]) -> Search[Result]:
    compiled = bounded_jit(with_automatic_axes(run))

    @functools.wraps(run)
    def launch(options: Options, problem: Problem, hint: Any, tol: Any) -> Result:
        if is_traced(problem):
            options = dataclasses.replace(options, twins=twins_in(problem))
            problem = problem if problem.samples else with_anchored_domain(problem)  # Sampling has done so already.
        with tolerating_nans():
            is_whole = is_compiling() or (not problem.is_untraced and explicit_mesh(problem, hint, tol) is not None)
            return (compiled if is_whole else run)(options, problem, hint, tol)

    return launch


def differentiable(search: Search[Result], implicit: Callable[..., Result]) -> Search[Result]:
    """`search`, with derivatives in the problem alone.

    `implicit(options, moving, problem, found, zero, changes)` gives the tangent of what was `found`: it is `zero`, but
    for the parts that follow the `changes` of the `moving` leaves.
    """
    with_rule = lasting_jvp(search, nondiff_argnums=(0,))

    @functools.partial(with_rule.defjvp, symbolic_zeros=True)
    def _jvp(options: Options, primals: Any, tangents: Any) -> tuple[Result, Result]:
        changes, primals = moving_leaves(tangents[0]), strongly_typed(primals)
        with plainly(primals):  # calling itself gives the result the derivatives that higher orders need
            found = with_rule(options.differentiating(changes), *primals)
        zero = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), found)
        if not changes:
            return found, zero
        moving = Differentiated(tuple(changes))
        return found, implicit(options, moving, primals[0], found, zero, list(map(as_array, changes.values())))

    def wrapped(options: Options, problem: Problem, hint: Any, tol: Any) -> Result:
        if not is_traced(problem, hint, tol):  # spare the cost of calling a custom rule
            return search(options, problem, hint, tol)
        return with_rule(options, problem, *frozen((hint, tol)))

    return wrapped
