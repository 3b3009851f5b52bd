"""`follow`: a branch of solutions.

The continuation itself is in `_branches/walk.py`. This module checks the arguments, finds the first solution, and
converts between the solver's `Waypoint`s and the user's `Point`s. It also supplies the solutions between two points:
these are solved for on request or, when the branch is pickled and so loses its equation, tabulated as Chebyshev series.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jaxrsc._arguments import ROUNDING_ULPS, check_count
from jaxrsc._branches.curve import Arc, Curve, Setback
from jaxrsc._branches.hopf import Sample, first_sample, with_stability
from jaxrsc._branches.locate import Waypoint, at_value
from jaxrsc._branches.walk import End, Range, first_solution, walk
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._linalg.solvers import Solver
from jaxrsc._results.branch import Branch, Ending, Point, Spans, series_through, span_through
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution, Status
from jaxrsc._solve.guess import Guess, completed, on_mesh
from jaxrsc._solve.status import Fault, Outcome
from jaxrsc._statement.equation import InterfacesLike
from jaxrsc._statement.options import ShapeLike, check_parameter, choose_options, choose_tol
from jaxrsc._statement.perturbation import MassLike, parse_mass
from jaxrsc._statement.posing import AvoidLike, DomainLike, GuessLike, pose
from jaxrsc._tracing.control import call_in_users_modes, in_own_modes, is_compiling, is_traced, tolerating_nans
from jaxrsc._verbs.run import branch_bar, raise_if_failed, solution_of
from jaxrsc._verbs.solve import solve
from jaxrsc._verbs.stability import Gauge

_MOST_STEPS = 10**5  # Each step keeps a solution, which takes 130 kB or more once it has several panels.
# The Chebyshev points at which one step is tabulated: the second number is tried if the first leaves too large a last
# coefficient. So few are enough because a step is short compared with the bends of the branch.
_SAMPLES = 11, 21
# A nearby fold amplifies the samples' errors, so they aim at tol / _SPARE, though at no less than _FINEST_ULPS * eps.
_SPARE, _FINEST_ULPS = 100, 1e4
_TRACED = (
    "`follow` runs outside jit, vmap and grad, since the number of its points is not known ahead. Follow the branch "
    "first; then give one of its points as the `guess` of `fold` or `solve`, which can be traced."
)


# --- Waypoints and points ---


def _as_solution(curve: Curve, answer: Outcome, z: np.ndarray | None = None) -> tuple[Solution, jax.Array]:
    """Return the user's solution and the branch's parameter. A given `z` replaces the answer's own."""
    if z is not None:
        answer = answer._replace(iterate=answer.iterate._replace(z=curve.filled(answer.iterate.mesh, z)))
    options = curve.options
    if options.max_panels is not None and not answer.iterate.mesh.padded:  # A branch has too many points to pad.
        options = dataclasses.replace(options, max_panels=1)
    solution = solution_of(options, curve.problem, answer)
    return dataclasses.replace(solution, unknowns=solution.unknowns[0]), solution.unknowns[1]


def _as_point(curve: Curve, waypoint: Waypoint) -> Point:
    solution, _ = _as_solution(curve, waypoint.answer)

    def heading(z: np.ndarray) -> tuple[Function | tuple[Function, ...], object, jax.Array]:
        """Return a direction as changes in (u, unknowns, parameter), on the solution's own domain if that moves."""
        change, parameter = _as_solution(curve, waypoint.answer, z)
        pairs = zip(solution._functions, change._functions, strict=True)
        functions = [dataclasses.replace(u, _forms=v._forms) for u, v in pairs]
        return curve.problem.packing.present(functions), change.unknowns, parameter

    parameter, headings = curve.problem.dtype.type(waypoint.parameter), tuple(map(heading, waypoint.headings))
    return Point(parameter, solution, headings, bool(waypoint.is_fold), waypoint.is_branch_point)


def _with_rates(point: Point, sample: Sample | None) -> Point:
    if sample is None:
        return point
    frequency = None if sample.frequency is None else point.parameter.dtype.type(sample.frequency)
    return dataclasses.replace(point, unstable=sample.unstable, frequency=frequency)


def _as_waypoint(curve: Curve, point: Point, guess: Guess) -> Waypoint:
    """Convert a fold or a branch point, from which `guess` was made, back to a waypoint to start from."""
    problem, mesh = curve.problem, _own_mesh(curve, point.solution._functions[0])
    iterate = completed(problem, on_mesh(problem.layout, guess, mesh))
    answer = Outcome(iterate, Fault.behind(int(point.status)), point.solution.error_estimate, np.int32(0))

    def interpolated(u: Function | tuple[Function, ...], *parameters: object) -> np.ndarray:
        functions = Partial(_values_of, u if isinstance(u, tuple) else (u,))
        heading = Guess(functions, jax.tree.leaves(parameters), None, problem.packing, False)
        return np.asarray(on_mesh(problem.layout, heading, mesh).z)

    return Waypoint(answer, float(point.parameter), headings=tuple(itertools.starmap(interpolated, point._headings)))


def _own_mesh(curve: Curve, u: Function) -> Mesh:
    """Return the panels of u as a padded mesh, or just the breakpoints if the mesh is fixed or u has one panel."""
    breakpoints, capacity, edges = curve.problem.breakpoints, curve.options.max_panels, u.edges
    if capacity is None or (len(edges) == 2 and curve.problem.is_one_interval):
        return Mesh(breakpoints)
    # Drop the edges that differ from a breakpoint only by rounding.
    is_apart = ~np.isclose(edges[:, None], breakpoints[None], rtol=ROUNDING_ULPS * curve.eps, atol=0).any(axis=1)
    edges = np.union1d(edges[is_apart], breakpoints).astype(curve.problem.dtype)
    if len(edges) > capacity:
        raise ValueError(f"`guess` has {len(edges) - 1} panels. Raise `max_panels` above that.")
    return Mesh(jax.device_put(np.pad(edges, (0, capacity + 1 - len(edges)), mode="edge")), np.int32(len(edges) - 1))


def _values_of(functions: tuple[Function, ...], x: jax.Array) -> list[jax.Array]:
    return [u(x) for u in functions]


# --- Solutions between the points ---


@dataclasses.dataclass(frozen=True, eq=False)
class _Between:
    """The source of solutions between a branch's points, for as long as the branch has its equation."""

    curve: Curve
    waypoints: tuple[Waypoint, ...]

    def solution_at(self, index: int, value: float, _: Solution) -> Solution:
        """Solve at `value` in the step after point `index`. A failure has the interpolant as its last iterate."""
        last, point = self.waypoints[index : index + 2]
        with tolerating_nans():
            try:
                answer = at_value(point.arc, value, point.place_of(last), point.place).answer
            except Setback as setback:
                place = point.arc.parameter.reaches(value, point.place_of(last), point.place, point.place)
                fault, error = Fault.behind(setback.status), self.curve.problem.dtype.type(np.inf)
                answer = point.answer._replace(iterate=point.arc.iterate_at(place), fault=fault, error=error)
            return _as_solution(self.curve, answer)[0]

    @functools.cached_property
    @in_own_modes
    def stored(self) -> Spans:
        with tolerating_nans():
            return Spans(tuple(itertools.starmap(_span, itertools.pairwise(self.waypoints))), float(self.curve.tol))


def _span(last: Waypoint, point: Waypoint) -> dict[str, object]:
    """Tabulate the solutions between two neighbouring waypoints, as one entry of `Spans`."""
    arc, low, curve = point.arc, point.place_of(last), point.arc.curve
    aim = min(max(float(curve.tol) / _SPARE, _FINEST_ULPS * curve.eps), float(curve.tol))
    for count in _SAMPLES:
        places, errors = low + (point.place - low) * (1 + chebyshev.chebpts1(count)) / 2, [curve.eps]
        for place in places:
            arc, error = _sampled(arc, place, aim)
            errors.append(max(float(last.answer.error), float(point.answer.error)) if error is None else error)
        z = np.stack([arc.path(place) for place in places])
        series = series_through(z)
        if (tail := curve.relative_size(arc.like, series[-1])) <= aim:
            break
    answer = point.answer._replace(iterate=arc.like)
    return span_through(
        z[:, 0, curve.free].tolist(),
        [_as_solution(curve, answer, own)[0] for own in z],
        error=max(*errors, tail),
        speed=curve.relative_size(arc.like, series[1]),
        scale=float(np.asarray(arc.like.scales.parts)[0, curve.free]),
    )


def _sampled(arc: Arc, place: float, aim: float) -> tuple[Arc, float | None]:
    """Return the arc with a node added at `place`, and the error of the solution there.

    Next to a branch point the corrector may fail. The arc is accurate there already, so it is returned as it is, with
    None.
    """
    for tol in (np.asarray(aim, arc.curve.problem.dtype), arc.curve.tol):
        with contextlib.suppress(Setback):
            nearer, answer = arc._replace(curve=arc.curve._replace(tol=tol)).corrected_at(place)
            return nearer._replace(curve=arc.curve), float(answer.error)
    return arc, None


# --- Following a branch ---


@in_own_modes
def follow(
    equation: Callable[..., object],
    constraints: Callable[..., object],
    *,
    order: int | tuple[int, ...],
    domain: DomainLike | Callable[..., DomainLike] = (-1.0, 1.0),
    args: Sequence[Any],
    within: Sequence[float] | jax.Array | np.ndarray,
    guess: GuessLike = None,
    direction: int = 1,
    stop: Callable[[Point], object] | None = None,
    max_steps: int = 1000,
    mass: MassLike | None = None,
    progress: bool = False,
    interfaces: InterfacesLike | None = None,
    shape: ShapeLike | None = None,
    unknowns: object = None,
    continue_from: Sequence[object] | None = None,
    avoid: AvoidLike = (),
    n: int | None = None,
    tol: ArrayLike | None = None,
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
        mass: As for `stability`. With it, each point has its number of `unstable` modes, and Hopf points are located.
        progress: Show a bar with the steps, the parameter and what has been found. It needs tqdm.
        strict: Whether it raises `SolveError` if there is no first solution. A later failure never raises.

    >>> column = jaxrsc.follow(lambda s, u, load: u[2] + load * jnp.sin(u[0]), lambda u, load: [u(0.0), u(1.0)],
    ...                        order=2, domain=(0, 1), args=(1.0,), within=(1, 50))
    >>> [round(float(point.parameter) / np.pi**2, 9) for point in column.branch_points]
    [1.0, 4.0]
    """
    check_parameter(args)
    if is_compiling() or is_traced(args, within, guess, tol, mass):
        raise TypeError(_TRACED)
    check_count("max_steps", max_steps, 1, _MOST_STEPS)
    if isinstance(direction, bool) or np.ndim(direction) or direction not in (1, -1):
        raise ValueError(f"`direction` must be 1 or -1, not {direction!r}.")
    if stop is not None and not callable(stop):
        raise TypeError(f"`stop` must be a function of a Point, not {stop!r}.")
    special = guess if isinstance(guess, Point) and guess._headings else None
    if isinstance(guess, Point):
        args = args if special is None else (special.parameter, *args[1:])
        unknowns, guess = guess.solution.unknowns, guess.solution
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
    gauge = None if mass is None else Gauge(curve.problem, parse_mass(mass, curve.problem.packing), max_panels)

    with tolerating_nans(), branch_bar(progress) as show:
        if special is None:
            start = first_solution(curve, posed.guess, float(np.asarray(args[0], posed.problem.dtype)))
            first = _as_point(curve, start)
        else:
            start = _as_waypoint(curve, special, posed.guess)
            first = Point(special.parameter, special.solution, (), False, False)
        if not raise_if_failed(first, strict).success:
            return _never_begun(first)
        steps = walk(curve, start, int(direction), bounds.rounded(posed.problem.dtype), max_steps)
        onward: Generator[Waypoint | Sample, None, End] = steps
        if gauge is not None:
            gauge.check(start.answer.iterate)
            try:
                sample = first_sample(gauge.rates, curve, start)
            except Setback as setback:
                return Branch((first,), jax.device_put(np.int32(setback.status)), int(Ending.UNCOUNTED), False, None)
            first, onward = _with_rates(first, sample), with_stability(gauge.rates, curve, sample, steps)
        found, end = _gathered(curve, (start, first), onward, stop, show)
    waypoints, points = zip(*found, strict=True)
    status = jax.device_put(np.int32(end.status))
    return Branch(points, status, int(end.ending), bool(strict), _Between(curve, waypoints))


def _gathered(
    curve: Curve,
    first: tuple[Waypoint, Point],
    onward: Generator[Waypoint | Sample, None, End],
    stop: Callable[[Point], object] | None,
    show: Callable[[Point], None],
) -> tuple[list[tuple[Waypoint, Point]], End]:
    """Collect points until the walk ends, `stop` is true or the user interrupts. Return them, and the ending."""
    found = [first]
    try:
        while stop is None or not call_in_users_modes(stop, found[-1][1]):
            try:
                passed = next(onward)
            except StopIteration as ended:
                return found, ended.value
            waypoint, sample = (passed.waypoint, passed) if isinstance(passed, Sample) else (passed, None)
            found.append((waypoint.without_unknowns(), _with_rates(_as_point(curve, waypoint), sample)))
            show(found[-1][1])
    except KeyboardInterrupt:
        return found, End(Ending.FAILED, Status.INTERRUPTED)
    return found, End(Ending.STOPPED)


def _never_begun(point: Point) -> Branch:
    """Return the branch for a failure to find the first solution."""
    return Branch((point,), point.status, int(Ending.NEVER_BEGUN), False, None)


def _parse_within(within: Sequence[float] | jax.Array | np.ndarray, start: float) -> Range:
    is_pair = isinstance(within, tuple | list | np.ndarray | jax.Array) and np.shape(within) == (2,)
    if not is_pair or np.asarray(within).dtype.kind not in "iuf" or not within[0] < within[1]:
        raise ValueError(f"`within` must be two ascending real numbers, (low, high), not {within!r}.")
    if not within[0] <= start <= within[1]:
        raise ValueError(
            f"The branch starts at {float(start):.10g}, which is outside `within` = {within!r}. Widen that."
        )
    return Range(*map(float, within))
