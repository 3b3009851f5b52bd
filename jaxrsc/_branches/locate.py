"""Find a fold, a branch point or a value of the parameter within one step."""

from typing import Any, NamedTuple

import numpy as np

from jaxrsc._branches.curve import Arc, Setback
from jaxrsc._branches.resolution import finer_for_mode
from jaxrsc._branches.sections import at_parameter
from jaxrsc._branches.singularities import Singularities, find_singularities
from jaxrsc._checks.verdict import Fault, Outcome
from jaxrsc._results.status import Status

_MOST_TRIES = 16  # each search converges faster than linearly, or not at all
_SLACK = 0.05  # of a step: how far outside it a finer mesh may move something
_APPROACHES = 0.1 / 4.0 ** np.arange(4)  # distances from a branch point at which the branch is solved for
_FORETOLD = 10  # times `tol`: two solutions and an interpolant each have their own error
_BELIEVED = 0.5  # `tol` to this power: an interpolant that is this good passes on, though as a failure
_STRADDLE = 1 / 3  # eps to this power: the closest that two matrices are taken, on either side of a singular one
_RESAMPLES, _SPREAD = (1.3, 1.7), 4  # times that, for places that differ by rounding; and its reach, over their spread
_MOST_REFINEMENTS = 100  # a jump takes about 40 bisections
_NO_PART = 0.4  # eps to this power: a component with a smaller share of a null vector has none


class Waypoint(NamedTuple):
    """A solution on a branch."""

    answer: Outcome
    parameter: float
    arc: Any = None  # the step that it is on; None at the start
    place: float = 0.0
    headings: tuple[Any, ...] = ()  # a fold's tangent; or a branch point's other null vector, then its tangent
    is_fold: bool = False
    is_branch_point: bool = False

    def without_unknowns(self) -> "Waypoint":
        """For keeping: its arc has them too, with no padding."""
        return self._replace(answer=self.answer._replace(iterate=self.answer.iterate._replace(z=None)), headings=())

    def place_of(self, last: "Waypoint") -> float:
        """Where on this one's arc the point before it is."""
        return last.place if last.arc is not None and last.arc.section is self.arc.section else 0.0


def at_value(arc: Arc, value: float, low: float, high: float) -> Waypoint:
    """Between two places that have no fold between them. If it fails, that is near a singular point."""
    place, curve, status = (low + high) / 2, arc.curve, Status.NOT_CONVERGED
    for _ in range(_MOST_TRIES):
        last, place = place, arc.parameter.reaches(value, low, high, place)
        try:
            answer = curve.correct(at_parameter(curve.problem, value), arc.iterate_at(place)).answer
            miss = abs(curve.place_of(arc.section, *answer.iterate[:2]) - place)
            if miss <= max(min(place - low, high - place, _SLACK) / 2, curve.eps**_STRADDLE):
                return Waypoint(answer, value, arc, place)
        except Setback as setback:
            status = setback.status
        if abs(place - last) < curve.eps**_STRADDLE and len(arc.path.places) > 2:
            break
        arc, _ = arc.corrected_at(place)
    raise Setback(status)


def fold_in(arc: Arc) -> Waypoint:
    """Where the parameter's slope is zero. The problem is regular there, so it is solved for like any other point."""
    curve, place = arc.curve, arc.parameter.reaches(0, -_SLACK, 1, 0.5, derivative=1)
    length = curve.relative_size(arc.like, arc.path(place, 1))
    unit = length * np.asarray(arc.like.scales.parts)[0, curve.free]  # of the slope
    last_place, last_slope = np.inf, np.inf
    for _ in range(_MOST_TRIES):
        arc, answer = arc.corrected_at(place)
        slope, is_close = np.float64(arc.parameter.slopes[-1]), abs(place - last_place) < _SLACK
        # Close by, a secant is better than the interpolant, which may not see a second fold just outside the step.
        shift = slope / ((slope - last_slope) / (place - last_place) if is_close else arc.parameter(place, 2))
        # Where the branch hardly bends, rounding hides the place, though not the parameter's value there.
        is_noise = abs(last_slope) <= abs(slope) <= curve.noise * unit
        if slope == 0 or is_noise or abs(shift) * length <= curve.aim / _FORETOLD:
            return Waypoint(answer, float(arc.parameter.values[-1]), arc, place, (arc.path.slopes[-1],), is_fold=True)
        last_place, last_slope = place, slope
        place = place - shift if is_close else arc.parameter.reaches(0, -_SLACK, 1, place, derivative=1)
        if not -_SLACK <= place <= 1:
            break
    raise Setback


def branch_points_in(arc: Arc, like: Outcome, places: np.ndarray) -> list[Waypoint]:
    """Near `places`, which lie close together. A multiple one is listed once.

    The problem is singular there, but the branch is smooth. So it is solved for on either side, and interpolated. If
    the two sides do not join, the step has jumped from one branch to another.
    """
    arc, centre, error = _bridged(arc, float(places.mean()), len(places))
    found: list[Waypoint] = []
    for rank in range(len(places)):
        point = _pinned(arc, like, centre, (rank, len(places)), error)
        gaps = (arc.curve.relative_size(arc.like, arc.path(point.place) - arc.path(own.place)) for own in found)
        if all(gap > _FORETOLD * max(arc.curve.aim, point.answer.error) for gap in gaps):
            found.append(point)
    return found


def _bridged(arc: Arc, centre: float, count: int) -> tuple[Arc, float, float]:
    """With nodes ever nearer to the centre, until they are foretold; the centre then; and the error there."""
    aim, error = arc.curve.aim, np.inf
    for reach in _APPROACHES:
        nearer, surprise = arc, 0.0
        try:
            for side in (-1, 1):
                nearer, answer = nearer.corrected_at(centre + side * reach)
                surprise, aim = max(surprise, nearer.last_surprise()), max(aim, float(answer.error))
        except Setback:
            break
        if surprise > max(error / 2, _FORETOLD * aim):
            raise Setback
        arc, error = nearer, surprise
        centre = float(_singular_near(arc, centre, reach, count)[0].mean())
        if error <= _FORETOLD * aim:
            return arc, centre, error / _FORETOLD
    if error > aim**_BELIEVED:
        raise Setback(Status.SINGULAR)
    return arc, centre, error


def _singular_near(arc: Arc, place: float, reach: float, count: int) -> tuple[np.ndarray, np.ndarray, Singularities]:
    """The nearest few places, ascending, and their indices among all that were found."""
    curve, (mesh, _, scales) = arc.curve, arc.like
    before, after = (curve.linearise(arc.section, mesh, arc.path(place + side * reach)) for side in (-1, 1))
    found = find_singularities(curve.options.method.solver, before, after, scales, passes=2)
    offsets = reach * (2 * found.places - 1)
    nearest = np.argsort(abs(offsets))[:count]
    nearest = nearest[np.argsort(offsets[nearest].real)]
    if len(nearest) < count or (abs(place + offsets[nearest] - 0.5) > 0.5 + _SLACK).any():
        raise Setback
    if (abs(offsets[nearest].imag) > reach).any():
        raise Setback
    return place + offsets[nearest].real, nearest, found


def _pinned(arc: Arc, like: Outcome, place: float, which: tuple[int, int], error: float) -> Waypoint:
    """The place of one of a cluster, on a mesh that resolves its null vector."""
    curve, (rank, count), tol = arc.curve, which, float(arc.curve.tol)
    length, least = curve.relative_size(arc.like, arc.path(place, 1)), curve.eps**_STRADDLE
    aim = max(tol, curve.noise)
    for _ in range(_MOST_REFINEMENTS):
        for _ in range(_MOST_TRIES):
            places, indices, found = _singular_near(arc, place, least, count)
            shift, place = abs(places[rank] - place), float(places[rank])
            if shift <= least:  # the next would be its square
                break
        at, mode = arc.iterate_at(place), found.mode(indices[rank])
        finer = finer_for_mode(curve, curve.cut_by(arc.section), at, mode, aim, is_exact=True)
        if finer is None:
            break
        arc = arc.on(finer)
    else:
        raise Setback(Status.UNRESOLVED)
    others = [_singular_near(arc, place, factor * least, count)[0][rank] for factor in _RESAMPLES]
    error = max(error, _SPREAD * float(np.ptp([place, *others])) * length, float(like.error))
    answer = like._replace(
        iterate=at._replace(z=_without_traces(arc, at.z, _FORETOLD * max(error, curve.eps))),
        fault=np.int32(Fault.NONE if error <= tol else Fault.ILL_CONDITIONED),
        error=np.asarray(error, curve.problem.dtype),
    )
    headings = _without_traces(arc, mode, curve.eps**_NO_PART * curve.relative_size(at, mode)), arc.path(place, 1)
    return Waypoint(answer, float(arc.parameter(place)), arc, place, headings, is_branch_point=True)


def _without_traces(arc: Arc, z: np.ndarray, share: float) -> np.ndarray:
    """Zero in each component that is below this share of its scale."""
    layout, (mesh, _, scales) = arc.curve.layout, arc.like
    is_kept = arc.curve.sizes(mesh, z)[0] > share * np.asarray(scales.parts)[0]
    return (z * layout.for_unknowns(is_kept)[None]).astype(arc.curve.problem.dtype)
