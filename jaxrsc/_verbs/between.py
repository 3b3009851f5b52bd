"""The solutions between a branch's points: solved for on request, or tabulated when the branch is stored."""

import contextlib
import dataclasses
import functools
import itertools

import numpy as np
from numpy.polynomial import chebyshev

from jaxrsc._branches.curve import Arc, Curve, Setback
from jaxrsc._branches.locate import Waypoint, at_value
from jaxrsc._checks.verdict import Fault
from jaxrsc._results.solution import Solution
from jaxrsc._results.spans import Spans, series_through, span_through
from jaxrsc._tracing.modes import in_own_modes, tolerating_nans
from jaxrsc._verbs.points import as_solution

_SAMPLES = 11, 21  # on each span, the second if the first leaves a tail; a step is short beside the branch's bends
_SPARE, _FINEST_ULPS = 100, 1e4  # samples are this much better than `tol`, as a fold nearby will amplify their error


@dataclasses.dataclass(frozen=True, eq=False)
class Between:
    curve: Curve
    waypoints: tuple[Waypoint, ...]

    def solution_at(self, index: int, value: float, _: Solution) -> Solution:
        """After the point with this `index`. A failure has the interpolant for its last iterate."""
        last, point = self.waypoints[index : index + 2]
        with tolerating_nans():
            try:
                answer = at_value(point.arc, value, point.place_of(last), point.place).answer
            except Setback as setback:
                place = point.arc.parameter.reaches(value, point.place_of(last), point.place, point.place)
                fault, error = Fault.behind(setback.status), self.curve.problem.dtype.type(np.inf)
                answer = point.answer._replace(iterate=point.arc.iterate_at(place), fault=fault, error=error)
            return as_solution(self.curve, answer)[0]

    @functools.cached_property
    @in_own_modes
    def stored(self) -> Spans:
        with tolerating_nans():
            return Spans(tuple(itertools.starmap(_span, itertools.pairwise(self.waypoints))), float(self.curve.tol))


def _span(last: Waypoint, point: Waypoint) -> dict[str, object]:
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
        [as_solution(curve, answer, own)[0] for own in z],
        error=max(*errors, tail),
        speed=curve.relative_size(arc.like, series[1]),
        scale=float(np.asarray(arc.like.scales.parts)[0, curve.free]),
    )


def _sampled(arc: Arc, place: float, aim: float) -> tuple[Arc, float | None]:
    """With a node there, and its error. Beside a branch point there may be none, but there the arc is good already."""
    for tol in (np.asarray(aim, arc.curve.problem.dtype), arc.curve.tol):
        with contextlib.suppress(Setback):
            nearer, answer = arc._replace(curve=arc.curve._replace(tol=tol)).corrected_at(place)
            return nearer._replace(curve=arc.curve), float(answer.error)
    return arc, None
