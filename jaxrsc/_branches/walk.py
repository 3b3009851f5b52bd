"""The algorithm, file by file.

`departure` sets out from a solution, a fold or a branch point. Then, until the branch ends, `step` predicts and
corrects, `stride` sets back a step that might hide something, and `locate` finds what it passed.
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
from jaxrsc._branches.step import Foothold, parameter_noise, step_round_corner, take_step
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._results.branch import Ending
from jaxrsc._results.solution import Status
from jaxrsc._solve import remesh
from jaxrsc._solve.estimate import NEGLIGIBLE
from jaxrsc._solve.guess import Guess, as_guess, distance, on_fixed_mesh
from jaxrsc._solve.poles import may_have_poles
from jaxrsc._solve.search import search
from jaxrsc._solve.status import GROSS_ERROR
from jaxrsc._tracing.control import stage

# ----------------------------------------------------------------------------------------------------------------------
# The first step of a branch: from an ordinary solution, or from a fold or a branch point.


_FIRST_SHARE, _FIRST_FROM_ZERO = 0.2, 1e-3  # of the parameter or its range; and of the range, if the parameter is zero
_FIRST_MOVE = 0.01  # along a heading, relative to the solution; if that is zero, the search starts far below
_DECADES = range(-14, 32, 2)  # from there, in which a first solution is sought
_BEND = 1e-3  # between the first chord and the tangent at its end, relative to the solution
_MOST_BEND, _BEND_PER_NOISE = 0.05, 300  # nearer, the problem is too singular for `tol`
_FACTORS, _MOST_TRIES = (2.0, 100.0), 25  # for the search for that bend
_LOBE = 0.3  # of the largest value: less may be a ripple


class _Trial(NamedTuple):
    size: float  # the multiple of the heading
    bend: float
    there: Foothold


def first_solution(curve: Curve, guess: Guess, value: float) -> Waypoint:
    """The one that `solve` finds. That too begins with full steps, so the corrector can spare compiling its stages."""
    problem, section = curve.problem, at_parameter(curve.problem, value)
    if problem.is_one_interval and not may_have_poles(problem) and not problem.packing.integrals:
        start, suits_guess = on_fixed_mesh(problem.layout, guess, problem.fixed_mesh)
        with contextlib.suppress(Setback):
            if suits_guess:
                return Waypoint(curve.correct(section, start).answer, value)
    return Waypoint(search(curve.options, curve.cut_by(section), guess, curve.tol), value)


def from_solution(curve: Curve, start: Waypoint, direction: int, span: float) -> Foothold:
    """The start itself, with a straight line to predict from."""
    (mesh, z, scales), value = start.answer.iterate, start.parameter
    length = _FIRST_SHARE * min(abs(value), span) or _FIRST_FROM_ZERO * (span if span < np.inf else 1)
    section = at_parameter(curve.problem, value, direction * length)
    tangent = curve.tangent(operator := curve.linearise(section, mesh, z), scales)
    units = curve.units(scales)
    units[curve.free] = min(abs(value), span)
    arc = curve.arc(section, start.answer.iterate, [z], [tangent])
    return Foothold(arc, Corrected(start.answer, None, operator, tangent), False, units, direction, 1.0)


def from_special_point(curve: Curve, start: Waypoint, direction: int, span: float) -> Foothold:
    """A first point along the heading. If its sides go opposite ways in the parameter, `direction` picks by that."""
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
    """The components that are zero at a branch point, but not along the branch that it was found on."""
    own, tangent = curve.sizes(*start.answer.iterate[:2], start.headings[1])
    is_function = curve.problem.packing.is_stated_value & ~curve.layout.is_parameter
    return is_function & (own == 0) & (tangent > 0)


def _along_heading(curve: Curve, start: Waypoint, direction: int, span: float) -> Foothold:
    attempt = functools.partial(_along, curve, start, span)
    most = float(np.clip(_BEND_PER_NOISE * curve.eps / curve.tol, _BEND, _MOST_BEND))
    size, is_blind = _first_size(curve, start)

    def search_from(share: float) -> _Trial:
        trial = _first_success(attempt, direction * size * share)
        if trial.bend > most:
            return _shortened(attempt, trial, most)
        return _lengthened(attempt, trial, most, curve.eps**-2) or attempt(direction * size)  # if straight, any will do

    try:
        trial = search_from(curve.eps if is_blind else 1)
    except Setback:  # so short a move may be lost in the start's own error
        if not is_blind:
            raise
        trial = search_from(1)
    is_reversed = trial.there.sense == -direction and (other := attempt(-trial.size).there).sense == direction
    return other if is_reversed else trial.there


def _first_size(curve: Curve, start: Waypoint) -> tuple[float, bool]:
    """A multiple of the heading, signed so that its first lobe rises; and whether the solution gave no hint of it."""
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
    """A longer move is better conditioned. None if it has not bent at `limit` times the size."""
    longest = abs(trial.size) * limit
    with contextlib.suppress(Setback):
        while (longer := attempt(trial.size * np.clip(np.sqrt(most / np.float64(trial.bend)), *_FACTORS))).bend <= most:
            if abs((trial := longer).size) > longest:
                return None
    return trial


def _along(curve: Curve, start: Waypoint, span: float, size: float) -> _Trial:
    """The section is parallel to the branch that is being left, so it meets only the other."""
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
    counts = (units > 0) & ((own > 0) | (along > 0) | curve.layout.is_parameter)  # others grow from nothing as a power
    bends, moves = curve.sizes(mesh, arriving - chord, chord) / np.where(counts, units, np.inf)[None]
    bend = max(bends.max(), moves[curve.free])  # the step is not searched for branch points, so it must be short

    units[curve.free], slope = min(abs(arc.parameter.values).max(), span), float(arc.parameter.slopes[-1])
    sense = np.sign(slope) * (abs(slope) > 2 * parameter_noise(curve, answer))
    return _Trial(size, float(bend), Foothold(arc, end, False, units, sense, 1.0))


# ----------------------------------------------------------------------------------------------------------------------
# The algorithm, file by file.
#
# `departure` sets out from a solution, a fold or a branch point. Then, until the branch ends, `step` predicts and
# corrects, `stride` sets back a step that might hide something, and `locate` finds what it passed.


_FEWEST_STEPS = 12  # across the whole range, so that a local effect of the parameter is met
_TOWARDS_ZERO = 0.5  # of the parameter, if zero is outside its range: it may be singular there
_SHORTEST = 0.6  # eps to this power: a shorter step, relative to the solution, is lost in its errors
_PAST_CORNER = 16  # times that: a step that is sure to pass whatever stops those
_MOST_SETBACKS = 60  # in a row
_MOST_REFUSALS = 12  # failures of the mesh or of rounding, which shorter steps only creep up on, and which are slow
_FORGIVEN = 0.25  # of one of those, by each step that has none
_MERGE_EVERY = 4  # steps; a merge that was wrong costs a round of refinement
_SAME = 100  # times `tol`: solutions that are this close are one
_ALIGNED = 0.5  # the cosine between two tangents of the same branch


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
    """Every point after the start, in order."""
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


def _steps(curve: Curve, start: Waypoint, direction: int, within: Range) -> Iterator[tuple[Foothold, list[Waypoint]]]:
    span = within.high - within.low
    if not start.headings:
        here = from_solution(curve, start, direction, span)
    else:
        here = from_special_point(curve, start, direction, span)
        yield here, [Waypoint(here.end.answer, here.parameter, here.arc, 1.0)]
    refusals = 0.0
    for count in itertools.count(1):
        if count % _MERGE_EVERY == 0:
            here = _on_coarser_mesh(here)
        here, passed, refused = _persevere(here, within, refusals)
        refusals = refused if refused > refusals else max(refusals - _FORGIVEN, 0)
        yield here, passed


def _persevere(here: Foothold, within: Range, refusals: float) -> tuple[Foothold, list[Waypoint], float]:
    """Shorten the step until it can be taken."""
    arc, span, cause = here.arc, within.high - within.low, Status.NOT_CONVERGED
    stride, may_land = min(here.stride, _longest_stride(here, within)), True
    for _ in range(_MOST_SETBACKS):
        bound = within.nearest(predicted := float(arc.parameter(1 + stride)))
        if bound != predicted and bound != here.parameter and may_land:  # beyond it, the problem may not be defined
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


def _longest_stride(here: Foothold, within: Range) -> float:
    slope, longest = float(here.arc.parameter.slopes[-1]), (within.high - within.low) / _FEWEST_STEPS
    if within.nearest(0) != 0 and slope * here.parameter < 0:
        longest = min(longest, _TOWARDS_ZERO * abs(here.parameter))
    return longest / abs(slope) if slope else np.inf


def _on_coarser_mesh(here: Foothold) -> Foothold:
    """Layers move and fade. Merging two panels about takes the square root of their error."""
    arc = here.arc
    if not here.may_coarsen or not arc.like.mesh.padded:
        return here
    is_slack = np.asarray(here.end.panel_errors) < float(arc.curve.tol) ** 2
    return here._replace(arc=arc.on(_merged(arc.like.mesh, is_slack, arc.curve.problem.breakpoints)))


@stage(is_light=True)
def _merged(mesh: Mesh, is_slack: jax.Array, breakpoints: jax.Array) -> Mesh:
    return remesh.merge(mesh, is_slack, breakpoints)


def _closing(start: Waypoint, first: Foothold, here: Foothold, last: Waypoint, point: Waypoint) -> Waypoint | None:
    """The start again, if the branch comes back to it between the `last` point and this one."""
    curve, value = here.arc.curve, start.parameter
    if start.headings:
        if not point.headings:
            return None
    elif (last.parameter - value) * (rise := first.parameter - value) < 0 <= (point.parameter - value) * rise:
        with contextlib.suppress(Setback):  # the start was regular, so a failure here is elsewhere
            point = at_value(point.arc, value, point.place_of(last), point.place)
    else:
        return None
    problem = curve.problem
    origin = as_guess(problem.packing, problem.n, *start.answer.iterate[:2])
    gap = distance(problem.n, point.answer.iterate, origin, here.units.astype(problem.dtype))
    if not float(gap) <= min(_SAME * max(curve.aim, float(start.answer.error)), GROSS_ERROR):
        return None
    return point if not start.headings or _is_aligned(first, here, point) else None


def _is_aligned(first: Foothold, here: Foothold, point: Waypoint) -> bool:
    """A branch may also come back to a branch point as the other one that crosses there."""
    curve, section = here.arc.curve, first.arc.section
    arcs = (first.arc, 0.0), (point.arc, point.place)
    units = np.where(here.units > 0, here.units, np.inf)
    lengths = [(curve.sizes(arc.like.mesh, arc.path(place, 1))[0] / units).max() for arc, place in arcs]
    section = section._replace(offset=0 * section.offset)
    along = curve.place_of(section, point.arc.like.mesh, point.arc.path(point.place, 1))
    return bool(abs(along) * lengths[0] > _ALIGNED * lengths[1])
