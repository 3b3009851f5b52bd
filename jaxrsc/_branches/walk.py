"""The algorithm for a branch: pseudo-arclength continuation (Keller, 1977). `walk` runs it.

    set out                           walk      from an ordinary solution, a fold or a branch point
    until the branch ends:            walk      it leaves its range, closes, fails or runs out of steps
      predict and correct             curve     on a hyperplane normal to the step
      judge the step                  step      and shorten it if it might have passed over something
        look between its ends         narrow    wherever the user's functions are steep
      find what it passed             locate    folds, branch points and the ends of the range

A fold or a branch point is left along a *heading*, which is a null vector there. Nothing says how far to go, so the
length of that first step is searched for.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxrsc._branches.curve import Corrected, Curve, Setback, at_parameter
from jaxrsc._branches.locate import Waypoint, at_value
from jaxrsc._branches.step import StepEnd, parameter_noise, step_round_corner, take_step
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._results.branch import Ending
from jaxrsc._results.solution import Status
from jaxrsc._solve import remesh
from jaxrsc._solve.estimate import NEGLIGIBLE
from jaxrsc._solve.guess import Guess, as_guess, completed, distance, on_fixed_mesh
from jaxrsc._solve.poles import may_have_poles
from jaxrsc._solve.search import search
from jaxrsc._solve.status import GROSS_ERROR
from jaxrsc._tracing.control import stage

# From an ordinary solution, the first step is this fraction of the parameter's size, or of its range if that is less;
# or, if the parameter is zero, the second fraction of its range.
_FIRST_SHARE, _FIRST_FROM_ZERO = 0.2, 1e-3
_FIRST_MOVE = 0.01  # The first move along a heading, relative to the solution. If that is zero, it starts far smaller.
_DECADES = range(-14, 32, 2)  # That move is scaled by these powers of ten until a solution is found.
_BEND = 1e-3  # The target gap between the first chord and the tangent at its end, relative to the solution.
# The target rises to `_BEND_PER_NOISE` eps / tol, up to `_MOST_BEND`, as nearer the start it is too singular for `tol`.
_MOST_BEND, _BEND_PER_NOISE = 0.05, 300
_FACTORS, _MOST_TRIES = (2.0, 100.0), 25  # Each try for that target changes the move by a factor in this range.
_LOBE = 0.3  # A peak below this fraction of the largest may be a ripple, so it does not fix the heading's sign.

_FEWEST_STEPS = 12  # The whole range takes this many steps at least, so that a smooth, local effect is met too.
_TOWARDS_ZERO = 0.5  # A step goes at most this fraction of the way to a zero outside the range, which may be singular.
_SHORTEST = 0.6  # A step below eps to this power, relative to the solution, is lost in the solution's errors.
_PAST_CORNER = 16  # A step this many times the shortest is sure to pass whatever stopped the shortest.
_MOST_SETBACKS = 60  # One step is shortened at most this often.
_MOST_REFUSALS = 12  # Failures of the mesh or of rounding are slow, and shorter steps only creep up on them.
_FORGIVEN = 0.25  # Each step without such a failure takes this much off their count.
_MERGE_EVERY = 4  # Panels are merged only once in this many steps, since a wrong merge costs a round of refinement.
_SAME = 100  # Solutions within this multiple of `tol` are the same.
_ALIGNED = 0.5  # Two tangents with a larger cosine belong to the same branch.


# --- The first step ---


class _Trial(NamedTuple):
    """One try at the first step along a heading."""

    size: float  # The multiple of the heading.
    bend: float  # The relative gap between the chord and the last tangent, or the parameter's move if that is larger.
    there: StepEnd


def first_solution(curve: Curve, guess: Guess, value: float) -> Waypoint:
    """Return the solution that `solve` would find at this `value` of the parameter.

    The corrector is tried first. Like `solve` it begins with full Newton steps, and it saves compiling `solve`'s
    stages.
    """
    problem, section = curve.problem, at_parameter(curve.problem, value)
    if problem.is_one_interval and not may_have_poles(problem):
        start, suits_guess = on_fixed_mesh(problem.layout, guess, problem.fixed_mesh)
        with contextlib.suppress(Setback):
            if suits_guess:
                return Waypoint(curve.correct(section, completed(problem, start)).answer, value)
    return Waypoint(search(curve.options, curve.cut_by(section), guess, curve.tol), value)


def _from_solution(curve: Curve, start: Waypoint, direction: int, span: float) -> StepEnd:
    """Return the start as the end of a step, with its tangent line to predict from."""
    (mesh, z, scales), value = start.answer.iterate, start.parameter
    length = _FIRST_SHARE * min(abs(value), span) or _FIRST_FROM_ZERO * (span if span < np.inf else 1)
    section = at_parameter(curve.problem, value, direction * length)
    tangent = curve.tangent(operator := curve.linearise(section, mesh, z), scales)
    units = curve.units(scales)
    units[curve.free] = min(abs(value), span)
    arc = curve.arc(section, start.answer.iterate, [z], [tangent])
    return StepEnd(arc, Corrected(start.answer, None, operator, tangent), False, units, direction, 1.0)


def _from_special_point(curve: Curve, start: Waypoint, direction: int, span: float) -> StepEnd:
    """Take a first step along the heading. If the parameter rises on just one side, `direction` picks by that."""
    # Often the crossing branch is one on which some components are zero. Only from exact zeros do they stay so.
    if len(start.headings) == 2 and (is_zero := _leaving_zero(curve, start)).any():
        (heading, tangent), mask = start.headings, curve.layout.for_unknowns(is_zero)[None]
        heading = np.where(mask, 0, heading - tangent * (mask * heading * tangent).sum() / (mask * tangent**2).sum())
        with contextlib.suppress(Setback):
            there = _along_heading(curve, start._replace(headings=(heading,)), direction, span)
            if not (mask * there.arc.path.values).any():
                return there
    return _along_heading(curve, start, direction, span)


def _leaving_zero(curve: Curve, start: Waypoint) -> np.ndarray:
    """Return which components are zero at a branch point, but not along the branch that it was found on."""
    own, tangent = curve.sizes(*start.answer.iterate[:2], start.headings[1])
    is_function = curve.problem.packing.is_stated_value & ~curve.layout.is_parameter
    return is_function & (own == 0) & (tangent > 0)


def _along_heading(curve: Curve, start: Waypoint, direction: int, span: float) -> StepEnd:
    """Search for a first step whose bend is just within the target."""
    attempt = functools.partial(_along, curve, start, span)
    most = float(np.clip(_BEND_PER_NOISE * curve.eps / curve.tol, _BEND, _MOST_BEND))
    size, is_blind = _first_size(curve, start)

    def search_from(share: float) -> _Trial:
        trial = _first_success(attempt, direction * size * share)
        if trial.bend > most:
            return _shortened(attempt, trial, most)
        return _lengthened(attempt, trial, most, curve.eps**-2) or attempt(direction * size)  # None: it is straight.

    try:
        trial = search_from(curve.eps if is_blind else 1)
    except Setback:  # So short a move may be lost in the start's own error.
        if not is_blind:
            raise
        trial = search_from(1)
    if trial.there.sense != -direction:
        return trial.there
    other = _shortened(attempt, trial._replace(size=-_FACTORS[0] * trial.size), most).there
    return other if other.sense == direction else trial.there


def _first_size(curve: Curve, start: Waypoint) -> tuple[float, bool]:
    """Return a multiple of the heading, signed so that its first lobe rises, and whether that size is a blind guess."""
    (mesh, z, _), heading, layout = start.answer.iterate, start.headings[0], curve.layout
    own, along = curve.sizes(mesh, z, heading)
    has_part = curve.problem.packing.is_stated_value & (along > 0) & ~layout.is_parameter
    has_part = has_part if has_part.any() else layout.is_parameter & (along > 0)
    if not has_part.any():
        raise Setback
    has_scale = has_part & (own > 0)
    shares = np.where(has_scale, along / np.where(own > 0, own, 1), 0) if has_scale.any() else along * has_part
    entry = int(np.argmax(shares[layout.degree == 0] > shares.max() * _LOBE))
    values = curve.values(mesh, heading)[0, :, entry].ravel()
    lobe = values[np.argmax(abs(values) > _LOBE * abs(values).max())]
    return float(np.sign(lobe) * _FIRST_MOVE / shares.max()), not has_scale.any()


def _first_success(attempt: Callable[[float], _Trial], size: float) -> _Trial:
    setbacks = []
    for decade in sorted(_DECADES, key=abs):
        try:
            return attempt(size * 10.0**decade)
        except Setback as setback:
            setbacks.append(setback)
    raise setbacks[0]


def _shortened(attempt: Callable[[float], _Trial], trial: _Trial, most: float) -> _Trial:
    size = trial.size
    for _ in range(_MOST_TRIES):
        size /= np.clip(np.sqrt(trial.bend / most), *_FACTORS)
        with contextlib.suppress(Setback):
            if (trial := attempt(size)).bend <= most:
                return trial
    raise Setback


def _lengthened(attempt: Callable[[float], _Trial], trial: _Trial, most: float, limit: float) -> _Trial | None:
    """Lengthen the move while its bend is within `most`, as a longer one is better conditioned.

    Return None if it has still not bent at `limit` times the size.
    """
    longest = abs(trial.size) * limit
    with contextlib.suppress(Setback):
        while (longer := attempt(trial.size * np.clip(np.sqrt(most / np.float64(trial.bend)), *_FACTORS))).bend <= most:
            if abs((trial := longer).size) > longest:
                return None
    return trial


def _along(curve: Curve, start: Waypoint, span: float, size: float) -> _Trial:
    """Try a step of `size` times the heading. The section is parallel to the old branch, so it meets only the new."""
    first, (heading, *tangent) = start.answer.iterate, start.headings
    own, along = curve.sizes(first.mesh, first.z, heading)
    units = np.where(curve.problem.packing.is_stated_value, own, np.inf)
    section = curve.across(first.mesh, first.z, size * heading, units, *tangent)
    end = curve.correct(section.shifted(1), first._replace(z=np.asarray(first.z) + size * heading))
    answer, arriving, (mesh, z, scales) = end.answer, end.tangent, end.answer.iterate

    # The start may be singular, so its tangent is taken from the parabola that the other end fixes.
    origin = curve.moved(first, first.z, mesh)
    chord = np.asarray(z) - origin
    arc = curve.arc(section, answer.iterate, [origin, z], [2 * chord - arriving, arriving])
    units = np.maximum(units, curve.units(scales))
    whole = span if span < np.inf else 1
    is_at_zero = abs(start.parameter) <= curve.eps**NEGLIGIBLE * whole
    units[curve.free] = min(max(units[curve.free], whole * is_at_zero), span)
    counts = (units > 0) & ((own > 0) | (along > 0) | curve.layout.is_parameter)  # Others grow from zero as a power.
    bends, moves = curve.sizes(mesh, arriving - chord, chord) / np.where(counts, units, np.inf)[None]
    bend = max(bends.max(), moves[curve.free])  # The step is not searched for branch points, so it must be short.

    units[curve.free], slope = min(abs(arc.parameter.values).max(), span), float(arc.parameter.slopes[-1])
    sense = np.sign(slope) * (abs(slope) > 2 * parameter_noise(curve, answer))
    return _Trial(size, float(bend), StepEnd(arc, end, False, units, sense, 1.0))


# --- Along the branch ---


class Range(NamedTuple):
    low: float
    high: float

    def rounded(self, dtype: np.dtype) -> "Range":
        return Range(*np.array(self, dtype).tolist())

    def nearest(self, value: float) -> float:
        return min(max(value, self.low), self.high)


class End(NamedTuple):
    ending: Ending
    status: Status = Status.SUCCESS


def walk(
    curve: Curve, start: Waypoint, direction: int, within: Range, most_steps: int
) -> Generator[Waypoint, None, End]:
    """Yield every point after the start, in order, and return how the branch ended."""
    if not start.headings and start.parameter == within[direction > 0]:
        return End(Ending.LEFT)
    last, first = start, None
    try:
        for here, passed in itertools.islice(_steps(curve, start, direction, within), most_steps):
            first = first or here
            for point in passed:
                if (closing := _closing(start, first, here, last, point)) is not None:
                    yield closing
                    return End(Ending.CLOSED)
                bound = within.nearest(point.parameter)
                is_outside = abs(point.parameter - bound) > parameter_noise(curve, point.answer)
                if is_outside and abs(last.parameter - bound) > parameter_noise(curve, last.answer):
                    yield at_value(point.arc, bound, point.place_of(last), point.place)
                if not is_outside:
                    yield (last := point)
                if is_outside or (not point.headings and point.parameter in within):
                    return End(Ending.LEFT)
    except Setback as setback:
        return End(Ending.FAILED, setback.status)
    return End(Ending.FAILED, Status.STEP_LIMIT)


def _steps(curve: Curve, start: Waypoint, direction: int, within: Range) -> Iterator[tuple[StepEnd, list[Waypoint]]]:
    """Yield the end of each step and the points along it, until a `Setback` cannot be overcome."""
    span = within.high - within.low
    if not start.headings:
        here = _from_solution(curve, start, direction, span)
    else:
        here = _from_special_point(curve, start, direction, span)
        yield here, [Waypoint(here.end.answer, here.parameter, here.arc, 1.0)]
    refusals = 0.0
    for count in itertools.count(1):
        if count % _MERGE_EVERY == 0:
            here = _on_coarser_mesh(here)
        here, passed, refused = _step_with_retries(here, within, refusals)
        refusals = refused if refused > refusals else max(refusals - _FORGIVEN, 0)
        yield here, passed


def _step_with_retries(here: StepEnd, within: Range, refusals: float) -> tuple[StepEnd, list[Waypoint], float]:
    """Shorten the step until it can be taken. Return its end, its points, and the new count of `refusals`."""
    arc, span, cause = here.arc, within.high - within.low, Status.NOT_CONVERGED
    stride, may_land = min(here.stride, _longest_stride(here, within)), True
    for _ in range(_MOST_SETBACKS):
        bound = within.nearest(predicted := float(arc.parameter(1 + stride)))
        if bound != predicted and bound != here.parameter and may_land:  # The problem may be undefined beyond.
            with contextlib.suppress(Setback):
                return *take_step(here, arc.parameter.reaches(bound, 1, 1 + stride, 1) - 1, bound, span), refusals
            may_land = False
        try:
            return *take_step(here, stride, None, span), refusals
        except Setback as setback:
            stride, may_land = stride * setback.share, True
            cause = cause if setback.status == Status.NOT_CONVERGED else setback.status
            refusals += setback.status in (Status.UNRESOLVED, Status.SINGULAR, Status.NO_LIMIT)
        if refusals >= _MOST_REFUSALS:
            break
        if stride * here.length < arc.curve.eps**_SHORTEST:
            if cause != Status.NOT_CONVERGED:
                break
            return *step_round_corner(here, _PAST_CORNER * arc.curve.eps**_SHORTEST / here.length), refusals
    raise Setback(cause)


def _longest_stride(here: StepEnd, within: Range) -> float:
    slope, longest = float(here.arc.parameter.slopes[-1]), (within.high - within.low) / _FEWEST_STEPS
    if within.nearest(0) != 0 and slope * here.parameter < 0:
        longest = min(longest, _TOWARDS_ZERO * abs(here.parameter))
    return longest / abs(slope) if slope else np.inf


def _on_coarser_mesh(here: StepEnd) -> StepEnd:
    """Merge panels whose error is below tol^2, as layers move and fade. A merge takes about the error's square root."""
    arc = here.arc
    if not here.may_coarsen or not arc.like.mesh.padded:
        return here
    is_slack = np.asarray(here.end.panel_errors) < float(arc.curve.tol) ** 2
    return here._replace(arc=arc.on(_merged(arc.like.mesh, is_slack, arc.curve.problem.breakpoints)))


@stage
def _merged(mesh: Mesh, is_slack: jax.Array, breakpoints: jax.Array) -> Mesh:
    return remesh.merge(mesh, is_slack, breakpoints)


def _closing(start: Waypoint, first: StepEnd, here: StepEnd, last: Waypoint, point: Waypoint) -> Waypoint | None:
    """Return the point at which the branch comes back to its start, between `last` and `point`, or None."""
    curve, value = here.arc.curve, start.parameter
    if start.headings:
        if not point.headings:
            return None
    elif (last.parameter - value) * (rise := first.parameter - value) < 0 <= (point.parameter - value) * rise:
        with contextlib.suppress(Setback):  # The start was regular, so a failure means that this is another point.
            point = at_value(point.arc, value, point.place_of(last), point.place)
    else:
        return None
    problem = curve.problem
    origin = as_guess(problem.packing, problem.n, *start.answer.iterate[:2])
    gap = distance(problem.n, point.answer.iterate, origin, here.units.astype(problem.dtype))
    if not float(gap) <= min(_SAME * max(curve.aim, float(start.answer.error)), GROSS_ERROR):
        return None
    return point if not start.headings or _is_aligned(first, here, point) else None


def _is_aligned(first: StepEnd, here: StepEnd, point: Waypoint) -> bool:
    """Return whether the branch comes back along its first tangent, and not as the other branch that crosses there."""
    curve, section = here.arc.curve, first.arc.section
    arcs = (first.arc, 0.0), (point.arc, point.place)
    units = np.where(here.units > 0, here.units, np.inf)
    lengths = [(curve.sizes(arc.like.mesh, arc.path(place, 1))[0] / units).max() for arc, place in arcs]
    section = section._replace(offset=0 * section.offset)
    along = curve.place_of(section, point.arc.like.mesh, point.arc.path(point.place, 1))
    return bool(abs(along) * lengths[0] > _ALIGNED * lengths[1])
