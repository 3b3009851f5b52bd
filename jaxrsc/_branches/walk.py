"""The algorithm, file by file.

`departure` sets out from a solution, a fold or a branch point. Then, until the branch ends, `step` predicts and
corrects, `stride` sets back a step that might hide something, and `locate` finds what it passed.
"""

import contextlib
import itertools
from collections.abc import Generator, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxrsc._branches.curve import Curve, Setback
from jaxrsc._branches.departure import from_solution, from_special_point
from jaxrsc._branches.locate import Waypoint, at_value
from jaxrsc._branches.step import Foothold, parameter_noise, step_round_corner, take_step
from jaxrsc._checks.verdict import GROSS_ERROR
from jaxrsc._refinement import remesh
from jaxrsc._refinement.likeness import as_guess, distance
from jaxrsc._results.branch import Ending
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.control import stage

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
