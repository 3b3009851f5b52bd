"""The first step of a branch: from an ordinary solution, or from a fold or a branch point."""

import contextlib
import itertools

import numpy as np

from jaxrsc._branches.curve import Arc, Curve, Setback
from jaxrsc._branches.locate import Waypoint
from jaxrsc._branches.sections import at_parameter
from jaxrsc._branches.step import Foothold, parameter_noise
from jaxrsc._series.hermite import Hermite

_FIRST_SHARE, _FIRST_FROM_ZERO = 0.1, 1e-3  # of the parameter or its range; and of the range, if the parameter is zero
_FIRST_MOVE = 0.01  # along a heading, relative to the solution; if that is zero, there is nothing to go by
_DECADES = 15  # to either side of that, in which a first solution is sought
_BEND = 1e-3  # the relative distance from the heading at which the first point should lie
_MOST_BEND, _BEND_PER_NOISE = 0.05, 300  # nearer, the problem is too singular for `tol`
_FACTOR, _MOST_TRIES = 3.0, 25  # for the search for that distance


def from_solution(curve: Curve, start: Waypoint, direction: int, span: float) -> Foothold:
    """The start itself, with a straight line to predict from."""
    (mesh, z, scales), value = start.answer.iterate, start.parameter
    length = _FIRST_SHARE * min(abs(value), span) or _FIRST_FROM_ZERO * (span if span < np.inf else 1)
    section = at_parameter(curve.problem, value, direction * length)
    tangent = curve.tangent(curve.linearise(section, mesh, z), scales)
    units = curve.units(scales)
    units[curve.free] = min(abs(value), span)
    arc = Arc(curve, section, start.answer.iterate, Hermite(np.ones(1), np.asarray(z)[None], tangent[None]))
    return Foothold(arc, start.answer, None, units, direction, 1.0)


def from_special_point(curve: Curve, start: Waypoint, direction: int, span: float) -> Foothold:
    """A first point along the heading. If the two sides go opposite ways in the parameter, `direction` picks by that."""
    mesh, z, _ = start.answer.iterate
    own, along = curve.sizes(mesh, z, start.heading)
    units = np.where(np.isinf(curve.units(start.answer.iterate.scales)), np.inf, own)
    has_part = np.isfinite(units) & (along > 0)
    has_scale = has_part & (own > 0) & ~curve.layout.is_parameter
    size = _FIRST_MOVE / (along[has_scale] / own[has_scale] if has_scale.any() else along[has_part]).max()
    counts = np.isfinite(units) & ((own > 0) | has_part | curve.layout.is_parameter)

    def attempt(size: float) -> tuple[Foothold, float]:
        there = _along(curve, start, size * start.heading, units, span)
        arc, scales = there.arc, np.minimum(there.units, curve.units(there.answer.iterate.scales))
        scales[curve.free] = min(curve.units(there.answer.iterate.scales)[curve.free], span)
        move = curve.moved(start.answer.iterate, size * start.heading, arc.like.mesh)
        bends = curve.sizes(arc.like.mesh, np.diff(arc.path.values, axis=0)[0] - move)[0]
        return there, float((bends / np.where(counts & (scales > 0), scales, np.inf)).max())

    most = float(np.clip(_BEND_PER_NOISE * curve.eps / curve.tol, _BEND, _MOST_BEND))
    size, (there, bend) = _first_success(attempt, direction * size)
    if bend < most / _FACTOR**2:  # a longer one is better conditioned, unless the branch is straight
        size, there = _lengthened(attempt, size, there, most)
    for tries in itertools.count():
        if bend <= most:
            break
        if tries == _MOST_TRIES:
            raise Setback
        there, bend = attempt(size := size / _FACTOR)
    if there.sense == -direction and (other := attempt(-size)[0]).sense == direction:
        return other
    return there


def _first_success(attempt, size):
    failure = Setback()
    for decade in sorted(range(-_DECADES, _DECADES + 1), key=abs):
        try:
            return size * 10.0**decade, attempt(size * 10.0**decade)
        except Setback as setback:
            failure = setback if decade == 0 else failure
    raise failure


def _lengthened(attempt, size, there, most):
    first = size, there
    with contextlib.suppress(Setback):
        for _ in range(_MOST_TRIES):
            longer, bend = attempt(size * _FACTOR)
            if bend > most:
                return size, there
            size, there = size * _FACTOR, longer
        return first
    return size, there


def _along(curve: Curve, start: Waypoint, move: np.ndarray, units: np.ndarray, span: float) -> Foothold:
    """The start may be singular, so its tangent is that of the parabola which the other end fixes."""
    first = start.answer.iterate
    section = curve.across(first.mesh, first.z, move, units)
    answer, _ = curve.correct(section.shifted(1), first._replace(z=np.asarray(first.z) + move))
    mesh, z, scales = answer.iterate
    ends = np.stack([curve.moved(first, first.z, mesh), z])
    tangent = curve.tangent(curve.linearise(section, mesh, z), scales)
    path = Hermite(np.array([0.0, 1.0]), ends, np.stack([2 * (ends[1] - ends[0]) - tangent, tangent]))
    arc, units = Arc(curve, section, answer.iterate, path), np.maximum(units, curve.units(scales))
    units[curve.free] = min(abs(arc.parameter.values).max(), span)
    slope = float(arc.parameter.slopes[-1])
    return Foothold(arc, answer, None, units, np.sign(slope) * (abs(slope) > 2 * parameter_noise(curve, answer)), 1.0)
