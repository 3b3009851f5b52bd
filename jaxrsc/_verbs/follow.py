"""`follow`: a branch of solutions."""

from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np

from jaxrsc._arguments.counts import check_count
from jaxrsc._branches.curve import Curve
from jaxrsc._branches.departure import first_solution
from jaxrsc._branches.locate import Waypoint
from jaxrsc._branches.walk import End, Range, walk
from jaxrsc._linalg.solvers import Solver
from jaxrsc._results.branch import Branch, Ending, Point
from jaxrsc._results.status import Status
from jaxrsc._statement.options import choose_options, choose_tol
from jaxrsc._statement.parameter import check_parameter
from jaxrsc._statement.posing import pose
from jaxrsc._tracing.control import is_compiling, is_traced
from jaxrsc._tracing.modes import call_in_users_modes, in_own_modes, tolerating_nans
from jaxrsc._verbs.between import Between
from jaxrsc._verbs.points import as_point, as_waypoint
from jaxrsc._verbs.progress import branch_bar
from jaxrsc._verbs.run import raise_if_failed
from jaxrsc._verbs.solve import solve

MOST_STEPS = 10**5  # each keeps a solution, of 130 kB or more once that has several panels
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
        progress: Show a bar with the steps, the parameter and what has been found. It needs tqdm.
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
        args = args if special is None else (special.parameter, *args[1:])
        guess, unknowns = guess.solution, guess.solution.unknowns
    bounds = _parse_within(within, args[0])

    stated: dict[str, Any] = {"order": order, "domain": domain, "interfaces": interfaces, "shape": shape, "n": n}
    if special is None and (continue_from is not None or avoid not in (None, (), [])):
        given: Any = {"tol": tol, "solver": solver, "max_panels": max_panels, "strict": strict, "avoid": avoid}
        given |= {"guess": guess, "unknowns": unknowns, "args": args, "continue_from": continue_from}
        guess = solve(equation, constraints, **stated, **given)
        if not is_traced(guess) and not guess.success:
            return _never_begun(Point(np.float64(args[0]), guess, (), False, False))
        unknowns = guess.unknowns
    posed = pose(
        equation, constraints, guess=guess, unknowns=unknowns, args=args, is_free=True, is_followed=True, **stated
    )
    if is_traced(posed.problem, posed.guess):
        raise TypeError(_TRACED)
    options = choose_options(posed.problem, posed.domain, n, solver, max_panels, False)
    curve = Curve(options, posed.problem, choose_tol(tol, options, posed.problem.dtype))

    with tolerating_nans(), branch_bar(progress) as show:
        if special is None:
            start = first_solution(curve, posed.guess, float(np.asarray(args[0], posed.problem.dtype)))
            first = as_point(curve, start)
        else:
            start, first = as_waypoint(curve, special, posed.guess), Point(special.parameter, guess, (), False, False)
        if not raise_if_failed(first, strict).success:
            return _never_begun(first)
        onward = walk(curve, start, int(direction), bounds.rounded(posed.problem.dtype), max_steps)
        found, end = _gathered(curve, (start, first), onward, stop, show)
    waypoints, points = zip(*found, strict=True)
    status = end.status or next(
        (int(own.answer.status) for own in waypoints if own.is_branch_point and own.answer.status), 0
    )
    return Branch(points, jax.device_put(np.int32(status)), int(end.ending), bool(strict), Between(curve, waypoints))


def _gathered(
    curve: Curve, first: tuple[Waypoint, Point], onward: Generator[Waypoint, None, End], stop: Any, show: Any
) -> tuple[list[tuple[Waypoint, Point]], End]:
    found = [first]
    try:
        while stop is None or not call_in_users_modes(stop, found[-1][1]):
            try:
                waypoint = next(onward)
            except StopIteration as ended:
                return found, ended.value
            found.append((waypoint.without_unknowns(), as_point(curve, waypoint)))
            show(found[-1][1])
    except KeyboardInterrupt:
        return found, End(Ending.FAILED, Status.INTERRUPTED)
    return found, End(Ending.STOPPED)


def _never_begun(point: Point) -> Branch:
    return Branch((point,), point.status, int(Ending.NEVER_BEGUN), False, None)


def _parse_within(within: Any, start: Any) -> Range:
    is_pair = isinstance(within, tuple | list | np.ndarray | jax.Array) and np.shape(within) == (2,)
    if not is_pair or np.asarray(within).dtype.kind not in "iuf" or not within[0] < within[1]:
        raise ValueError(f"`within` must be two ascending real numbers, (low, high), not {within!r}.")
    if not within[0] <= start <= within[1]:
        raise ValueError(
            f"The branch starts at {float(start):.10g}, which is outside `within` = {within!r}. Widen that."
        )
    return Range(*map(float, within))
