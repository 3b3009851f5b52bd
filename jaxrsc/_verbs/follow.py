"""`follow`: a branch of solutions."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxrsc._arguments.counts import check_count
from jaxrsc._branches.curve import Curve, Setback
from jaxrsc._branches.locate import Waypoint, at_value
from jaxrsc._branches.sections import at_parameter
from jaxrsc._branches.walk import End, Range, walk
from jaxrsc._checks.answer import Answer
from jaxrsc._core.search import search
from jaxrsc._linalg.solvers import Solver
from jaxrsc._refinement.first_iterate import Guess, on_mesh, with_running_integrals
from jaxrsc._results.branch import Branch, Ending, Point
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._statement.options import choose_options, choose_tol
from jaxrsc._statement.parameter import check_parameter
from jaxrsc._statement.posing import Posed, pose
from jaxrsc._tracing.control import is_compiling, is_traced
from jaxrsc._tracing.modes import call_in_users_modes, in_own_modes
from jaxrsc._verbs.progress import branch_bar
from jaxrsc._verbs.run import raise_if_failed, solution_of
from jaxrsc._verbs.solve import solve

MOST_STEPS = 10**5  # each keeps a solution, of 70 kB or more
_TRACED = (
    "`follow` runs outside jit, vmap and grad, since the number of its points is not known ahead. Follow the branch "
    "first; then give one of its points as the `guess` of `fold` or `solve`, which can be traced."
)


@in_own_modes
def follow(
    equation: Callable[..., Any],
    constraints: Callable[..., Any],
    *,
    order: int | tuple[int, ...],
    domain: Any = (-1.0, 1.0),
    args: tuple[Any, ...],
    within: tuple[float, float],
    guess: Any = None,
    direction: int = 1,
    stop: Callable[[Point], Any] | None = None,
    max_steps: int = 1000,
    progress: bool = False,
    interfaces: Any = None,
    shape: Any = None,
    unknowns: Any = None,
    continue_from: tuple[Any, ...] | None = None,
    avoid: Any = (),
    n: int | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
    max_panels: int | None = None,
    strict: bool = True,
) -> Branch:
    """Follow the solutions of `solve`'s problem as the parameter `args[0]` varies, round any folds.

    It runs outside a trace only. The keywords that are not listed here are `solve`'s.

    Args:
        args: The parameter's first value, a real number; then any further arguments.
        within: `(low, high)`: the branch ends where the parameter leaves this range. Either may be infinite.
        guess: For the first solution, as in `solve`. Given a branch point or a fold of the same problem, the branch
            starts there and not at `args[0]`; from a branch point, it is the one that crosses.
        direction: 1 sets out towards higher values of the parameter, and -1 towards lower. Where both sides go the
            same way, as from a fold or a pitchfork, 1 is the side on which the solution first rises.
        stop: A function of a `Point`. The branch ends at the first for which it is true.
        max_steps: The most steps to take, up to 100,000.
        progress: Show a bar with the steps, the parameter and what has been found. It needs `jaxrsc[progress]`.
        strict: Whether it raises `SolveError` if there is no first solution. A later failure never raises.

    >>> column = jaxrsc.follow(lambda s, u, load: u[2] + load * jnp.sin(u[0]), lambda u, load: [u(0.0), u(1.0)],
    ...                        order=2, domain=(0, 1), args=(1.0,), within=(1, 50))
    >>> [round(float(point.parameter) / np.pi**2, 9) for point in column.branch_points]
    [1.0, 4.0]
    """
    check_parameter(args)
    if is_compiling() or is_traced(args, within, guess, tol):
        raise TypeError(_TRACED)
    check_count("max_steps", max_steps, 1, MOST_STEPS)
    if isinstance(direction, bool) or np.ndim(direction) or direction not in (1, -1):
        raise ValueError(f"`direction` must be 1 or -1, not {direction!r}.")
    if stop is not None and not callable(stop):
        raise TypeError(f"`stop` must be a function of a Point, not {stop!r}.")
    special = guess if isinstance(guess, Point) and guess._headings else None
    if isinstance(guess, Point):
        args = (raise_if_failed(special, True).parameter, *args[1:]) if special else args
        guess, unknowns = guess.solution, guess.solution.unknowns
    bounds = _parse_within(within, float(args[0]))

    stated: dict[str, Any] = {"order": order, "domain": domain, "interfaces": interfaces, "shape": shape, "n": n}
    if special is None and (continue_from is not None or avoid not in (None, (), [])):
        given = {"continue_from": continue_from, "avoid": avoid, "tol": tol, "solver": solver, "max_panels": max_panels}
        guess = solve(equation, constraints, guess=guess, unknowns=unknowns, args=args, strict=strict, **stated, **given)
        if not guess.success:
            return _never_begun([Point(jax.device_put(float(args[0])), guess, (), False, False)], guess.status)
        unknowns = guess.unknowns
    posed = pose(equation, constraints, guess=guess, unknowns=unknowns, args=args, is_free=True, **stated)
    if is_traced(posed.problem, posed.guess):
        raise TypeError(_TRACED)
    options = choose_options(posed.problem, posed.domain, n, solver, max_panels, False)
    curve = Curve(options, posed.problem, choose_tol(tol, options, posed.problem.dtype))
    with jax.debug_nans(False), jax.debug_infs(False), branch_bar(progress) as show:
        start = _first_solution(curve, posed, float(args[0])) if special is None else _restored(curve, posed, special)
        first = dataclasses.replace(special, _is_fold=False, _is_branch_point=False) if special else _point(curve, start)
        if not raise_if_failed(first, strict).success:
            return _never_begun([first], first.status)
        waypoints, points = [start], [first]
        steps = walk(curve, start, int(direction), bounds, max_steps)
        try:
            while stop is None or not call_in_users_modes(stop, points[-1]):
                try:
                    waypoint = next(steps)
                except StopIteration as ended:
                    end = ended.value
                    break
                point = _point(curve, waypoint)
                waypoints.append(waypoint)
                points.append(point)
                show(point)
            else:
                end = End(Ending.STOPPED)
        except KeyboardInterrupt:
            end = End(Ending.FAILED, Status.INTERRUPTED)
    status = end.status or next((int(point.status) for point in points if int(point.status)), Status.SUCCESS)
    return Branch(tuple(points), jax.device_put(np.int32(status)), int(end.ending), bool(strict), _Between(tuple(waypoints)))


def _never_begun(points: list[Point], status: Any) -> Branch:
    return Branch(tuple(points), status, int(Ending.NEVER_BEGUN), False, None)


@dataclasses.dataclass(frozen=True, eq=False)
class _Between:
    waypoints: tuple[Waypoint, ...]

    def __call__(self, index: int, value: float) -> Solution:
        last, point = self.waypoints[index : index + 2]
        arc = point.arc
        low = last.place if last.arc is not None and last.arc.section is arc.section else 0.0
        try:
            answer = at_value(arc, value, low, point.place).answer
        except Setback as setback:
            iterate = arc.iterate_at(arc.parameter.reaches(value, low, point.place, low))
            answer = point.answer._replace(iterate=iterate, status=np.int32(setback.status), error=np.inf)
        return _solution(arc.curve, answer)


def _parse_within(within: Any, start: float) -> Range:
    is_pair = isinstance(within, tuple | list | np.ndarray | jax.Array) and np.shape(within) == (2,)
    if not is_pair or np.asarray(within).dtype.kind not in "iuf" or not within[0] < within[1]:
        raise ValueError(f"`within` must be two ascending real numbers, (low, high), not {within!r}.")
    bounds = Range(*map(float, within))
    if bounds.nearest(start) != start:
        raise ValueError(f"The branch starts at {start:.10g}, which is outside `within` = {within!r}. Widen that.")
    return bounds


def _first_solution(curve: Curve, posed: Posed, value: float) -> Waypoint:
    answer = search(curve.options, curve.cut_by(at_parameter(curve.problem, value)), posed.guess, curve.tol)
    return Waypoint(answer, value)


def _restored(curve: Curve, posed: Posed, point: Point) -> Waypoint:
    """On the very panels that it had."""
    problem, function = curve.problem, point.solution._functions[0]
    mesh, edges = Mesh(problem.breakpoints), np.array(function.edges, problem.dtype)
    if (capacity := curve.options.max_panels) is not None and (len(edges) > 2 or not problem.is_one_interval):
        edges[abs(edges[:, None] - problem.breakpoints[None]).argmin(axis=0)] = problem.breakpoints
        if len(edges) > capacity:
            raise ValueError(f"`guess` has {len(edges) - 1} panels. Raise `max_panels` above that.")
        mesh = Mesh(np.pad(edges, (0, capacity + 1 - len(edges)), mode="edge"), np.int32(len(edges) - 1))
    iterate = with_running_integrals(problem, on_mesh(problem.layout, posed.guess, mesh))
    answer = Answer(iterate, point.status, point.solution.error_estimate, np.int32(0), np.True_, None)

    def interpolated(u: Any, *parameters: Any) -> np.ndarray:
        functions = Partial(_values_of, u if isinstance(u, tuple) else (u,))
        guess = Guess(functions, jax.tree.leaves(parameters), None, problem.packing, False)
        return np.asarray(on_mesh(problem.layout, guess, mesh).z)

    return Waypoint(answer, float(point.parameter), headings=tuple(itertools.starmap(interpolated, point._headings)))


def _values_of(functions: tuple[Function, ...], x: jax.Array) -> list[jax.Array]:
    return [u(x) for u in functions]


def _solution(curve: Curve, answer: Answer) -> Solution:
    solution = solution_of(curve.options, curve.problem, answer)
    return dataclasses.replace(solution, unknowns=solution.unknowns[0])


def _point(curve: Curve, waypoint: Waypoint) -> Point:
    answer, dtype = waypoint.answer, curve.problem.dtype
    solution = _solution(curve, answer)

    def heading(z: np.ndarray) -> tuple[Any, ...]:
        iterate = answer.iterate._replace(z=z.astype(dtype))
        change = solution_of(curve.options, curve.problem, answer._replace(iterate=iterate))
        pairs = zip(solution._functions, change._functions, strict=True)  # on the solution's domain, if that moves
        return curve.problem.packing.present([dataclasses.replace(u, _forms=v._forms) for u, v in pairs]), *change.unknowns

    parameter, headings = jax.device_put(np.asarray(waypoint.parameter, dtype)), tuple(map(heading, waypoint.headings))
    return Point(parameter, solution, headings, bool(waypoint.is_fold), waypoint.is_branch_point)
