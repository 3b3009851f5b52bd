"""One step along a branch: predict, correct, and judge whether anything could lie hidden in it."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrsc._branches.curve import Arc, Corrected, Curve, Setback, at_parameter, have_same_panels
from jaxrsc._branches.locate import (
    Singularities,
    Waypoint,
    branch_points_in,
    find_singularities,
    finer_for_mode,
    finer_for_operator,
    fold_in,
)
from jaxrsc._discrete.operator import Operator
from jaxrsc._problem.problem import Section
from jaxrsc._results.solution import Status
from jaxrsc._solve.inspection import has_wrong_partials
from jaxrsc._solve.status import GROSS_ERROR, Iterate, Outcome
from jaxrsc._tracing.analysis import may_jump

# ----------------------------------------------------------------------------------------------------------------------
# Could anything lie hidden in a step? Each `limit` is on the next step, over this one; or it sets this one back.


LONGER, SHORTER = 2.0, 0.1  # the most that a step differs from the last
CLEARANCE = 1 / 8  # of a step: no nearer to a branch point does it end, so that its side is never in doubt
OVERSHOOT = 1.5  # times the distance to a branch point ahead
_TURN = 0.125  # between the chord and a tangent, in radians: about 25 steps to a circle
_WIGGLE = 0.25  # the surprise in the parameter's slope, over that slope: about five points from fold to fold
_LEAP = 0.1  # twice the error of the trapezoidal rule in one component, over its slope
_STILL = 1e-3  # of a step: a component that moves less is not judged by itself
_EXCESS = 2  # a step that exceeds those limits by this factor is taken again
_EASY_STEPS, _HARD_STEPS = 4, 7  # of Newton's method; it takes more only where other solutions are near
_DIP, _DIP_REACH = 0.1, 0.25  # a slope whose parabola comes this near to zero, this near the step, may have crossed it
_SLOPE_NOISE = 6  # times that in the parameter's values: what a cubic through them makes of it
_SECOND_ORDER = 1e-6  # a component whose size and tangent are below this share of its change has only just been born
_REAL, _CLUSTER = 0.01, 2e-3  # of a step: places that are this near to the branch, and to each other
_SETTLED = 0.03  # the residual at which a place is believed


def limit_by_turn(arc: Arc, earlier_units: np.ndarray, units: np.ndarray) -> float:
    (first, last), (leaving, arriving) = arc.path.values, arc.path.slopes
    chord = last - first
    vectors = chord, leaving, arriving, leaving - chord, arriving - chord, leaving + arriving - 2 * chord
    sizes = arc.curve.sizes(arc.like.mesh, *vectors)
    # One that grows from nothing as a power looks the same however short the step is.
    is_newborn = np.maximum(earlier_units, sizes[1]) <= _SECOND_ORDER * sizes[0]
    sizes /= np.where(is_newborn | (units == 0), np.inf, units)[None]
    length, _, _, *bends, _ = np.linalg.norm(sizes, axis=1)
    # A component may leap while another moves far more, so each must also be what its own tangents add up to.
    least = max(_STILL * length, _SLOPE_NOISE * arc.curve.aim)
    leap = (sizes[5] / np.maximum(sizes[1:3].max(axis=0), least)).max()
    return min(_limit(max(bends) / length / _TURN, 1), _limit(leap / _LEAP, 2))


def limit_by_slope(arc: Arc, last: Arc, stride: float, noise: float) -> float:
    """Folds may be faint beside the rest of the motion, so the parameter's slope must be resolved in itself."""
    rise, (leaving, arriving) = float(np.diff(arc.parameter.values)[0]), arc.parameter.slopes.astype(float)
    bend = 3 * (leaving + arriving - 2 * rise)  # the slope is leaving + tilt s + bend s^2
    tilt = arriving - leaving - bend
    if leaving * arriving > 0 and bend * np.sign(leaving) > _SLOPE_NOISE * noise:
        lowest = -tilt / (2 * bend)
        if abs(lowest - 0.5) < 0.5 + _DIP_REACH and (leaving + tilt * lowest / 2) / bend < _DIP:
            raise Setback
    if 0 < arriving / leaving < _DIP / 2 and abs(leaving) > _SLOPE_NOISE * noise / _DIP:  # it may be just past a pair
        raise Setback(share=1 - 2 * CLEARANCE)
    surprise = abs(arriving - stride * float(last.parameter(1 + stride, 1)))
    return _limit((surprise - _SLOPE_NOISE * noise) / (max(abs(leaving), abs(arriving), noise) * _WIGGLE), 2)


def _limit(excess: float, power: int) -> float:
    """For a measure that grows as this power of the step, and is `excess` times what it should be."""
    if not excess <= _EXCESS:
        raise Setback(share=max(SHORTER, excess ** (-1 / power)))
    return excess ** (-1 / power) if excess > 0 else np.inf


def limit_by_effort(steps: int) -> float:
    if steps > _HARD_STEPS:
        raise Setback
    return np.inf if steps <= _EASY_STEPS else 1.0


def limit_by_modes(found: Singularities) -> float:
    ahead = found.places[found.places.real > 1] - 1
    return max(OVERSHOOT * abs(ahead).min(initial=np.inf), SHORTER)


def lie_between(found: Singularities) -> np.ndarray:
    return (abs(found.places.real - 0.5) < 0.5) & (abs(found.places.imag) < _REAL)


def crossings(found: Singularities, is_landing: bool) -> np.ndarray:
    """Which places are in the step. It is taken again unless they are beyond doubt, and make one cluster."""
    is_between, places = lie_between(found), found.places.real
    if (found.residuals[abs(found.places - 0.25) < 0.75] > _SETTLED).any():
        raise Setback
    if is_between.any() and np.ptp(places[is_between]) > _CLUSTER:
        raise Setback(share=max(places[is_between].min() / (1 + 2 * CLEARANCE), SHORTER))
    if not is_landing and (abs(found.places - 1) < CLEARANCE).any():
        raise Setback(share=1 - 3 * CLEARANCE)
    return is_between


# ----------------------------------------------------------------------------------------------------------------------
# One step along a branch: predict, correct, and judge whether anything could lie hidden in it.


_TANGENT_SLOPE = 0.4  # eps to this power: a slope at a branch point that is this small, beside its change, is zero
_SAG, _MOST_PARTS = 4e-3, 6  # of the parameter's range so far: about a line's width, between a chord and the branch
_FEWEST_POINTS = 20  # across the whole range, as what is plotted may bend where the parameter does not
_SHARPEST = 100  # times its prediction: a longer step round a corner has left the branch
_MOST_REFINEMENTS = 60  # for the modes; an infinite end may take 48


class Foothold(NamedTuple):
    """The end of a step."""

    arc: Arc  # with its ends as the only nodes; extended, it predicts the next step
    end: Corrected
    may_coarsen: bool
    units: np.ndarray  # each entry's largest size so far: see `Curve.units`
    sense: float  # the sign of the parameter's slope, when that was last clear; or zero
    stride: float  # the next step, over this one

    @property
    def parameter(self) -> float:
        return float(self.arc.parameter.values[-1])

    @property
    def length(self) -> float:
        """Of the step, in `units`."""
        (sizes,) = self.arc.curve.sizes(self.arc.like.mesh, self.arc.path.slopes[-1])
        return float((sizes / np.where(self.units > 0, self.units, np.inf)).max()) or 1.0


def take_step(here: Foothold, stride: float, landing: float | None, span: float) -> tuple[Foothold, list[Waypoint]]:
    """The next foothold, and what lies on the way, itself last. With a `landing`, its parameter is exactly that.

    `span` is the length of the parameter's range.
    """
    last, curve = here.arc, here.arc.curve
    z, predicted = last.path.values[-1], last.iterate_at(1 + stride)
    if landing is None:
        section = curve.across(last.like.mesh, z, last.path(1 + stride) - z, here.units)
    else:
        section = at_parameter(curve.problem, here.parameter, landing - here.parameter)
    arc, corrected, found = _corrected(here, section, predicted)
    answer = corrected.answer

    units = np.maximum(here.units, curve.units(answer.iterate.scales))
    units[curve.free] = min(max(here.units[curve.free], *abs(arc.parameter.values)), span)
    noise = parameter_noise(curve, answer) + parameter_noise(curve, here.end.answer)
    limits = [limit_by_turn(arc, here.units, units), limit_by_slope(arc, last, stride, noise), limit_by_modes(found)]
    if have_same_panels(last.like.mesh, arc.like.mesh):
        limits.append(limit_by_effort(int(np.asarray(answer.steps))))
    crossed = crossings(found, is_landing=landing is not None)

    slope = float(arc.parameter.slopes[-1])
    sense = np.sign(slope) if abs(slope) > noise else here.sense
    passed = _special_points(arc, answer, found.places[crossed].real, has_turned=sense * here.sense < 0)
    passed = sorted([*passed, *_fillers(arc, passed, units[curve.free], span)], key=lambda point: point.place)
    end = Waypoint(answer, float(arc.parameter.values[-1]) if landing is None else landing, arc, 1.0)
    is_quiet = not (abs(found.places - 1) < 1 + OVERSHOOT).any()
    there = Foothold(arc, corrected, is_quiet, units, sense, min(*limits, LONGER))
    return there, [*passed, end]


def step_round_corner(here: Foothold, stride: float) -> tuple[Foothold, list[Waypoint]]:
    """Where a function has a kink, the branch may too. The step is too short to hide anything, so it is not judged."""
    last, curve = here.arc, here.arc.curve
    z, move = last.path.values[-1], stride * last.path.slopes[-1]
    section = curve.across(last.like.mesh, z, move, here.units)
    answer, _, _, tangent = corrected = curve.correct(section.shifted(1), last.like._replace(z=z + move))
    end = answer.iterate
    start, line = curve.moved(last.like, z, end.mesh), curve.arc(section, end, [end.z], [tangent])
    across = curve.arc(section, end, [start, end.z], [np.asarray(end.z) - start] * 2)
    there = here._replace(arc=line, end=corrected, sense=np.sign(line.parameter.slopes[-1]), stride=LONGER)
    if there._replace(arc=across).length > _SHARPEST * stride * here.length:
        raise Setback
    is_fold = there.sense * here.sense < 0
    return there, [Waypoint(answer, there.parameter, across, 1.0, (tangent,) * int(is_fold), is_fold)]


def parameter_noise(curve: Curve, answer: Outcome) -> float:
    scale = float(np.asarray(answer.iterate.scales.parts)[0, curve.free])
    return scale * (min(float(np.asarray(answer.error)), np.sqrt(curve.eps)) + curve.noise)


def _corrected(here: Foothold, section: Section, predicted: Iterate) -> tuple[Arc, Corrected, Singularities]:
    """Both ends are linearised on one mesh, which also resolves whatever bifurcates between them."""
    curve, problem, start = here.arc.curve, here.arc.curve.cut_by(section), here.end.answer.iterate
    for _ in range(_MOST_REFINEMENTS):
        corrected = curve.correct(section.shifted(1), predicted)
        end = corrected.answer.iterate
        if may_jump(problem.equation.graph, problem.unknown) and has_wrong_partials(problem, end):
            raise Setback(Status.UNRESOLVED)
        if (finer := finer_for_operator(curve, problem, corrected.operator, end)) is None:
            z, before, tangent = np.asarray(start.z), here.end.operator, here.end.tangent
            if not have_same_panels(start.mesh, end.mesh):
                z = curve.moved(start, z, end.mesh)
                tangent = curve.tangent(before := curve.linearise(section, end.mesh, z), end.scales)
            found = find_singularities(curve.options.method.solver, before, corrected.operator, end.scales)
            for index in np.flatnonzero(lie_between(found))[:1]:
                finer = finer_for_mode(curve, problem, end, found.mode(index), GROSS_ERROR, is_exact=False)
        if finer is None:
            tangents = [tangent / _pace(corrected.operator, tangent), corrected.tangent]
            return curve.arc(section, end, [z, end.z], tangents), corrected, found
        predicted = Iterate(finer, curve.moved(end, end.z, finer), end.scales)
    raise Setback(Status.UNRESOLVED)


def _pace(operator: Operator, tangent: np.ndarray) -> Any:
    """How far the operator's section is shifted along a tangent."""
    return np.vdot(np.asarray(operator.table.constraint_rows)[:, -operator.layout.parts], tangent)


def _special_points(arc: Arc, end: Outcome, singular: np.ndarray, has_turned: bool) -> list[Waypoint]:
    if not len(singular):
        return [fold_in(arc)] if has_turned else []
    points = branch_points_in(arc, end, singular)
    if not has_turned:
        return points
    # The curved branch of a pitchfork turns back at the branch point, which is no fold: the other one goes on.
    curve, point = arc.curve, points[0]
    slope, bend = (float(point.arc.parameter(point.place, k)) for k in (1, 2))
    if abs(slope) <= max(curve.eps**_TANGENT_SLOPE, curve.aim, point.answer.error) * abs(bend):
        return [point._replace(is_fold=point.headings[0][0, curve.free] == 0), *points[1:]]
    turn = point.arc.parameter.reaches(0, 0, 1, point.place, derivative=1)
    if abs(turn - point.place) < CLEARANCE:
        raise Setback(share=max(min(turn, point.place) / (1 + 2 * CLEARANCE), SHORTER))
    return [*points, fold_in(point.arc)]


def _fillers(arc: Arc, special: list[Waypoint], unit: float, span: float) -> Iterator[Waypoint]:
    """Points within the step, which cost far less than one, where a diagram would else show a corner."""
    sag, rise = abs(np.diff(arc.parameter.slopes)[0]) / 8, abs(np.diff(arc.parameter.values)[0])
    parts = int(np.clip(np.ceil(np.fmax(np.sqrt(sag / (_SAG * unit)), _FEWEST_POINTS * rise / span)), 1, _MOST_PARTS))
    for place in np.arange(1, parts) / parts:
        if all(abs(place - point.place) * parts > CLEARANCE for point in special):
            with contextlib.suppress(Setback):
                arc, answer = arc.corrected_at(place)
                yield Waypoint(answer, float(arc.parameter.values[-1]), arc, place)
