"""Read the user's `avoid`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._refinement.first_iterate import Avoided, Guess
from jaxrsc._results.branch import Point
from jaxrsc._results.solution import Solution
from jaxrsc._statement.chart import Chart
from jaxrsc._statement.posing import Posed
from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.modes import in_current_precision

MOST_AVOIDED = 256  # each is interpolated, and compared at every step
_SAME_END = 1e-6  # relative: the earlier solution may have had 32 bits


def with_avoided(posed: Posed, avoid: Any) -> Guess:
    listed = [] if avoid is None else [avoid] if isinstance(avoid, Solution | Point) else avoid
    if not isinstance(listed, list | tuple) or not all(isinstance(own, Solution | Point) for own in listed):
        raise TypeError(f"`avoid` must be a list of the Solutions that `solve` returned, not {avoid!r}.")
    if len(listed) > MOST_AVOIDED:
        raise ValueError(f"`avoid` may hold at most {MOST_AVOIDED} solutions, not {len(listed)}.")
    avoided = tuple(_read(posed, own.solution if isinstance(own, Point) else own) for own in listed)
    return dataclasses.replace(posed.guess, avoided=avoided) if avoided else posed.guess


def _read(posed: Posed, solution: Solution) -> Avoided:
    problem, solution = posed.problem, in_current_precision(solution)
    packing, functions, parameters = problem.packing, solution._functions, jax.tree.leaves(solution.unknowns)
    if np.ndim(solution.status):
        raise ValueError("`avoid` holds a batch of solutions. List its members, or pass it through `vmap`.")
    shapes = tuple(u._forms.shape[1:-1] for u in functions), tuple(map(np.shape, parameters))
    is_alike = shapes == (packing.shapes[: packing.stated], packing.parameter_shapes)
    is_alike &= functions[0]._infinite == problem.infinite
    is_alike &= packing.dtype.kind == "c" or not jnp.iscomplexobj(functions[0]._forms)
    if problem.moving_domain is None and not is_traced(problem.domain, functions[0]._anchors):
        is_alike &= np.allclose(functions[0]._anchors, problem.breakpoints[[0, -1]], rtol=_SAME_END, atol=0)
    if not is_alike:
        raise ValueError("`avoid` must hold solutions of this same problem, with its `shape`, `unknowns` and `domain`.")
    chart = None
    if problem.moving_domain is not None:
        chart = problem.breakpoints, problem.moving_domain(solution.unknowns, problem.homotopy)
    values = jax.tree_util.Partial(_values, functions, chart)
    edges = None if chart or not functions[0]._padded else functions[0]._edges
    return Avoided(Guess(values, parameters, edges, packing, False), solution.error_estimate)


def _values(functions: Any, chart: Any, x: jax.Array) -> list[jax.Array]:
    """In the solver's coordinate, if the domain moves."""
    if chart is not None:
        x = Chart(chart[0], chart[1], functions[0]._infinite).to_x(x)
    return [u(jnp.clip(x, *u.domain).astype(u._edges.dtype)) for u in functions]
