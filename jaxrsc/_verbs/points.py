"""Between the solver's waypoints and the user's `Point`s."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxrsc._branches.curve import Curve
from jaxrsc._branches.locate import Waypoint
from jaxrsc._checks.verdict import Fault, Outcome
from jaxrsc._refinement.first_iterate import Guess, on_mesh, with_running_integrals
from jaxrsc._results.branch import Point
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution
from jaxrsc._series.mesh import Mesh
from jaxrsc._verbs.run import solution_of


def as_solution(curve: Curve, answer: Outcome, z: Any = None) -> tuple[Solution, Any]:
    """And the parameter. `z` takes the place of the answer's own."""
    if z is not None:
        answer = answer._replace(iterate=answer.iterate._replace(z=curve.filled(answer.iterate.mesh, z)))
    options = curve.options
    if options.max_panels is not None and not answer.iterate.mesh.padded:  # a branch has too many points to pad
        options = dataclasses.replace(options, max_panels=1)
    solution = solution_of(options, curve.problem, answer)
    return dataclasses.replace(solution, unknowns=solution.unknowns[0]), solution.unknowns[1]


def as_point(curve: Curve, waypoint: Waypoint) -> Point:
    solution, _ = as_solution(curve, waypoint.answer)

    def heading(z: np.ndarray) -> tuple[Any, ...]:
        change, parameter = as_solution(curve, waypoint.answer, z)
        pairs = zip(solution._functions, change._functions, strict=True)  # on the solution's domain, if that moves
        functions = [dataclasses.replace(u, _forms=v._forms) for u, v in pairs]
        return curve.problem.packing.present(functions), change.unknowns, parameter

    parameter, headings = curve.problem.dtype.type(waypoint.parameter), tuple(map(heading, waypoint.headings))
    return Point(parameter, solution, headings, bool(waypoint.is_fold), waypoint.is_branch_point)


def as_waypoint(curve: Curve, point: Point, guess: Guess) -> Waypoint:
    """Of a fold or a branch point, which `guess` was made from."""
    problem, mesh = curve.problem, _own_mesh(curve, point.solution._functions[0])
    iterate = with_running_integrals(problem, on_mesh(problem.layout, guess, mesh))
    answer = Outcome(iterate, Fault.behind(int(point.status)), point.solution.error_estimate, np.int32(0))

    def interpolated(u: Any, *parameters: Any) -> np.ndarray:
        functions = Partial(_values_of, u if isinstance(u, tuple) else (u,))
        heading = Guess(functions, jax.tree.leaves(parameters), None, problem.packing, False)
        return np.asarray(on_mesh(problem.layout, heading, mesh).z)

    return Waypoint(answer, float(point.parameter), headings=tuple(itertools.starmap(interpolated, point._headings)))


def _own_mesh(curve: Curve, u: Function) -> Mesh:
    breakpoints, capacity, edges = curve.problem.breakpoints, curve.options.max_panels, u.edges
    if capacity is None or (len(edges) == 2 and curve.problem.is_one_interval):
        return Mesh(breakpoints)
    # They may differ from the breakpoints by rounding.
    is_apart = ~np.isclose(edges[:, None], breakpoints[None], rtol=8 * curve.eps, atol=0).any(axis=1)
    edges = np.union1d(edges[is_apart], breakpoints).astype(curve.problem.dtype)
    if len(edges) > capacity:
        raise ValueError(f"`guess` has {len(edges) - 1} panels. Raise `max_panels` above that.")
    return Mesh(jax.device_put(np.pad(edges, (0, capacity + 1 - len(edges)), mode="edge")), np.int32(len(edges) - 1))


def _values_of(functions: tuple[Function, ...], x: jax.Array) -> list[jax.Array]:
    return [u(x) for u in functions]
