"""The first step of a branch: from an ordinary solution, or from a fold or a branch point."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrsc._branches.curve import Corrected, Curve, Setback
from jaxrsc._branches.locate import Waypoint
from jaxrsc._branches.sections import at_parameter
from jaxrsc._branches.step import Foothold, parameter_noise
from jaxrsc._checks.scales import NEGLIGIBLE
from jaxrsc._core.search import search
from jaxrsc._newton.poles import may_have_poles
from jaxrsc._refinement.first_iterate import Guess, on_fixed_mesh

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
