"""Take one step along a branch: predict, correct, and judge whether the step could have passed over anything.

The last arc, extended, is the predictor. A step's length is given as a *stride*: its ratio to the step before. Each
`_limit_by_*` function returns the largest stride that it allows next, and most raise `Setback` if this step must be
taken again, shorter. A *slope* is a derivative with respect to the place on the arc, which runs from 0 to 1.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrsc._branches.curve import Arc, Corrected, Curve, Setback, at_parameter, have_same_panels, step_and_tangent
from jaxrsc._branches.locate import (
    Singularities,
    Waypoint,
    branch_points_in,
    find_singularities,
    finer_for_mode,
    finer_for_operator,
    fold_in,
)
from jaxrsc._branches.narrow import hidden_places
from jaxrsc._discrete.operator import Operator
from jaxrsc._problem.problem import Section
from jaxrsc._results.solution import Status
from jaxrsc._solve.inspection import has_wrong_partials
from jaxrsc._solve.status import GROSS_ERROR, Iterate, Outcome
from jaxrsc._tracing.analysis import may_jump

_LONGER, _SHORTER = 2.0, 0.1  # A step is lengthened or shortened by at most these factors.
_CLEARANCE = 1 / 8  # A step ends at least this fraction of itself from a branch point, so its side is never in doubt.
_OVERSHOOT = 1.5  # A step towards a branch point is at most this multiple of the distance to it.
_TURN = 0.125  # The target angle between the chord and a tangent, in radians. It gives about 25 steps to a circle.
_WIGGLE = 0.25  # The target relative error in the parameter's predicted slope. It gives about 5 points between folds.
_LEAP = 0.1  # The target for twice the trapezoidal rule's error in one component's change, relative to its slope.
_STILL = 1e-3  # A component that moves by less than this fraction of the step is not judged by itself.
_EXCESS = 2  # A step that exceeds one of those targets by this factor is taken again.
_SURPRISE = 0.5  # Within a step, the branch and its tangent may miss the arc by this fraction of the slope.
_EASY_STEPS, _HARD_STEPS = 4, 7  # Newton's method takes more steps than these only where other solutions are near.
# The parameter's slope is a parabola in the place. It may have crossed zero if its extremum is within `_DIP_REACH` of
# the step, and is nearer to zero than `_DIP` times the leading coefficient.
_DIP, _DIP_REACH = 0.1, 0.25
_SLOPE_NOISE = 6  # The cubic through the parameter's values multiplies their noise by this in its slope.
_SECOND_ORDER = 1e-6  # A component whose size and tangent are below this fraction of its change has just left zero.
_REAL, _CLUSTER = 0.01, 2e-3  # Singular places this near the real axis are real, and this near each other one cluster.
_SETTLED = 0.03  # A singular place is believed once its relative residual is below this.
# A step measures each entry against at most `_MOST_OFFSET` times the distance that it has moved. A distance below
# `_LEAST_TRAVEL` times the error allowed may be mere noise.
_MOST_OFFSET, _LEAST_TRAVEL = 10, 100

_TANGENT_SLOPE = 0.4  # At a branch point, a slope below eps to this power of its own derivative is zero.
# A step is divided into at most `_MOST_PARTS`, so that in a plot no chord is further from the branch than `_SAG` of the
# parameter's largest size so far. That is about the width of a line.
_SAG, _MOST_PARTS = 4e-3, 6
_FEWEST_POINTS = 20  # The whole range gets this many, since what is plotted may bend where the parameter does not.
_SHARPEST = 100  # A step round a corner that is this many times longer than predicted has left the branch.
_MOST_REFINEMENTS = 60  # The mesh is refined at most this often for the modes. An infinite end may take 48.


# --- Step-size control ---


def _limit_by_turn(arc: Arc, earlier_units: np.ndarray, units: np.ndarray, metric: np.ndarray) -> float:
    """Limit the angle between the chord and the tangents, and each component's departure from its own tangents."""
    (first, last), (leaving, arriving) = arc.path.values, arc.path.slopes
    chord = last - first
    vectors = chord, leaving, arriving, leaving - chord, arriving - chord, leaving + arriving - 2 * chord
    sizes = arc.curve.sizes(arc.like.mesh, *vectors)
    # A component that grows from zero as a power looks the same however short the step is.
    is_newborn = np.maximum(earlier_units, sizes[1]) <= _SECOND_ORDER * sizes[0]
    sizes /= np.where(is_newborn | (metric == 0), np.inf, metric)[None]
    length, _, _, *bends, _ = np.linalg.norm(sizes, axis=1)
    # A component may leap while another moves far more, so each one's change must also fit its own tangents.
    least = np.fmax(_STILL * length, _SLOPE_NOISE * arc.curve.aim * units / metric)
    leap = (sizes[5] / np.maximum(sizes[1:3].max(axis=0), least)).max()
    return min(_limit(max(bends) / length / _TURN, 1), _limit(leap / _LEAP, 2))


def _limit_by_slope(arc: Arc, last: Arc, stride: float, noise: float) -> float:
    """Limit the error in the parameter's predicted slope, since folds may be faint beside the rest of the motion."""
    rise, (leaving, arriving) = float(np.diff(arc.parameter.values)[0]), arc.parameter.slopes.astype(float)
    bend = 3 * (leaving + arriving - 2 * rise)  # The slope at place s is leaving + tilt s + bend s^2.
    tilt = arriving - leaving - bend
    if leaving * arriving > 0 and bend * np.sign(leaving) > _SLOPE_NOISE * noise:
        lowest = -tilt / (2 * bend)
        if abs(lowest - 0.5) < 0.5 + _DIP_REACH and (leaving + tilt * lowest / 2) / bend < _DIP:
            raise Setback
    if 0 < arriving / leaving < _DIP / 2 and abs(leaving) > _SLOPE_NOISE * noise / _DIP:
        raise Setback(share=1 - 2 * _CLEARANCE)  # The step may end just past a close pair of folds.
    mismatch = abs(arriving - stride * float(last.parameter(1 + stride, 1)))
    return _limit((mismatch - _SLOPE_NOISE * noise) / (max(abs(leaving), abs(arriving), noise) * _WIGGLE), 2)


def _limit(excess: float, power: int) -> float:
    """Return the stride that meets a target, for a measure that is `excess` times it and grows as step^`power`."""
    if not excess <= _EXCESS:
        raise Setback(share=max(_SHORTER, excess ** (-1 / power)))
    return excess ** (-1 / power) if excess > 0 else np.inf


def _limit_by_effort(steps: int) -> float:
    """Limit the number of `steps` that Newton's method takes."""
    if steps > _HARD_STEPS:
        raise Setback
    return np.inf if steps <= _EASY_STEPS else 1.0


def _limit_by_modes(found: Singularities) -> float:
    """Limit how far the next step goes past the nearest singular place ahead."""
    ahead = found.places[found.places.real > 1] - 1
    return max(_OVERSHOOT * abs(ahead).min(initial=np.inf), _SHORTER)


def _lie_between(found: Singularities) -> np.ndarray:
    """Return which singular places are real and within the step."""
    return (abs(found.places.real - 0.5) < 0.5) & (abs(found.places.imag) < _REAL)


def _crossings(found: Singularities, is_landing: bool) -> np.ndarray:
    """Return which singular places the step passed. Raise `Setback` unless they are certain, and form one cluster."""
    is_between, places = _lie_between(found), found.places.real
    if (found.residuals[abs(found.places - 0.25) < 0.75] > _SETTLED).any():
        raise Setback
    if is_between.any() and np.ptp(places[is_between]) > _CLUSTER:
        raise Setback(share=max(places[is_between].min() / (1 + 2 * _CLEARANCE), _SHORTER))
    if not is_landing and (abs(found.places - 1) < _CLEARANCE).any():
        raise Setback(share=1 - 3 * _CLEARANCE)
    return is_between


# --- Taking a step ---


class StepEnd(NamedTuple):
    """The end of a step, with all that the next one starts from."""

    arc: Arc  # Its ends are its only nodes. Extended, it predicts the next step.
    end: Corrected
    may_coarsen: bool
    units: np.ndarray  # Each entry's largest size so far: see `Curve.units`.
    sense: float  # The sign of the parameter's slope when that was last clear, or zero.
    stride: float  # The length proposed for the next step, relative to this one.
    travel: np.ndarray | float = 0.0  # The sum of each entry's changes over the steps so far.

    @property
    def metric(self) -> np.ndarray:
        """The `units`, reduced for an entry that changes little beside its size, as one with a large offset does."""
        least = _LEAST_TRAVEL * self.arc.curve.aim * self.units
        return np.minimum(self.units, _MOST_OFFSET * np.maximum(self.travel, least))

    @property
    def parameter(self) -> float:
        return float(self.arc.parameter.values[-1])

    @property
    def length(self) -> float:
        """The length of the step, in `units`."""
        (sizes,) = self.arc.curve.sizes(self.arc.like.mesh, self.arc.path.slopes[-1])
        return float((sizes / np.where(self.units > 0, self.units, np.inf)).max()) or 1.0


def take_step(here: StepEnd, stride: float, landing: float | None, span: float) -> tuple[StepEnd, list[Waypoint]]:
    """Take a step, or raise `Setback`. Return its end, and the points along it, of which the end is the last.

    With a `landing`, the step ends at exactly that value of the parameter. `span` is the length of the parameter's
    range.
    """
    last, curve = here.arc, here.arc.curve
    z, predicted = last.path.values[-1], last.iterate_at(1 + stride)
    if landing is None:
        section = curve.across(last.like.mesh, z, last.path(1 + stride) - z, here.metric)
    else:
        section = at_parameter(curve.problem, here.parameter, landing - here.parameter)
    arc, corrected, found = _corrected(here, section, predicted)
    answer = corrected.answer

    units = np.maximum(here.units, curve.units(answer.iterate.scales))
    units[curve.free] = min(max(here.units[curve.free], *abs(arc.parameter.values)), span)
    noise = parameter_noise(curve, answer) + parameter_noise(curve, here.end.answer)
    slope = float(arc.parameter.slopes[-1])
    sense = np.sign(slope) if abs(slope) > noise else here.sense
    is_quiet = not (abs(found.places - 1) < 1 + _OVERSHOOT).any()
    travel = here.travel + curve.sizes(arc.like.mesh, arc.path.values[1] - arc.path.values[0])[0]
    there = StepEnd(arc, corrected, is_quiet, units, sense, _LONGER, travel)

    limits = [_limit_by_turn(arc, here.units, units, there.metric), _limit_by_slope(arc, last, stride, noise)]
    limits.append(_limit_by_modes(found))
    if have_same_panels(last.like.mesh, arc.like.mesh):
        limits.append(_limit_by_effort(int(np.asarray(answer.steps))))
    crossed = _crossings(found, is_landing=landing is not None)
    for place in hidden_places(arc):
        if not _is_as_predicted(there, found, place, noise):
            raise Setback(share=max((1 - _CLEARANCE) * place, _SHORTER))

    passed = _special_points(arc, answer, found.places[crossed].real, has_turned=sense * here.sense < 0)
    passed = sorted([*passed, *_fillers(arc, passed, units[curve.free], span)], key=lambda point: point.place)
    end = Waypoint(answer, float(arc.parameter.values[-1]) if landing is None else landing, arc, 1.0)
    return there._replace(stride=min(*limits, _LONGER)), [*passed, end]


def step_round_corner(here: StepEnd, stride: float) -> tuple[StepEnd, list[Waypoint]]:
    """Step past a corner, which a kink in the user's functions can give the branch.

    No length would meet the limits, so they are not applied. But the parameter must not turn twice within the step.
    """
    last, curve = here.arc, here.arc.curve
    z, move = last.path.values[-1], stride * last.path.slopes[-1]
    section = curve.across(last.like.mesh, z, move, here.metric)
    answer, _, _, tangent = corrected = curve.correct(section.shifted(1), last.like._replace(z=z + move))
    end = answer.iterate
    start, line = curve.moved(last.like, z, end.mesh), curve.arc(section, end, [end.z], [tangent])
    across = curve.arc(section, end, [start, end.z], [np.asarray(end.z) - start] * 2)
    there = here._replace(arc=line, end=corrected, sense=np.sign(line.parameter.slopes[-1]), stride=_LONGER)
    if there._replace(arc=across).length > _SHARPEST * stride * here.length:
        raise Setback
    is_fold = there.sense * here.sense < 0
    for place in [] if is_fold else hidden_places(across):
        slope = curve.tangent(curve.linearise(section, end.mesh, across.path(place)), end.scales)[0, curve.free]
        if slope * here.sense < -parameter_noise(curve, answer):
            raise Setback
    return there, [Waypoint(answer, there.parameter, across, 1.0, (tangent,) * int(is_fold), is_fold)]


def parameter_noise(curve: Curve, answer: Outcome) -> float:
    """Return the absolute uncertainty in a solution's parameter."""
    scale = float(np.asarray(answer.iterate.scales.parts)[0, curve.free])
    return scale * (min(float(np.asarray(answer.error)), np.sqrt(curve.eps)) + curve.noise)


def _corrected(here: StepEnd, section: Section, predicted: Iterate) -> tuple[Arc, Corrected, Singularities]:
    """Correct the prediction, and return the arc, its end and the singular places near it.

    Both ends are linearised on one mesh, which is refined until it also resolves whatever bifurcates between them.
    """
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
            for index in np.flatnonzero(_lie_between(found))[:1]:
                finer = finer_for_mode(curve, problem, end, found.mode(index), GROSS_ERROR, is_exact=False)
        if finer is None:
            tangents = [tangent / _shift_along(corrected.operator, tangent), corrected.tangent]
            return curve.arc(section, end, [z, end.z], tangents), corrected, found
        predicted = Iterate(finer, curve.moved(end, end.z, finer), end.scales)
    raise Setback(Status.UNRESOLVED)


def _is_as_predicted(step: StepEnd, found: Singularities, place: float, noise: float) -> bool:
    """Linearise at a `place` on the arc. Tell whether the Newton step, the tangent and the Jacobian fit the ends'.

    The arc is not corrected there, as that could move it off a feature that is higher than it is wide.
    """
    arc, curve, solver = step.arc, step.arc.curve, step.arc.curve.options.method.solver
    problem, scales = curve.cut_by(section := arc.section.shifted(place)), arc.like.scales
    for _ in range(_MOST_REFINEMENTS):
        operator = curve.linearise(section, mesh := arc.like.mesh, z := arc.path(place))
        if (finer := finer_for_operator(curve, problem, operator, arc.like._replace(z=z), is_solved=False)) is None:
            break
        arc = arc.on(finer)
    else:
        return False
    correction, tangent = np.asarray(step_and_tangent(solver, operator, scales))
    sizes = curve.sizes(mesh, correction, tangent - curve.filled(mesh, arc.path(place, 1)), *arc.path.slopes)
    slopes, metric = sizes[2:].max(axis=0), np.where(step.metric > 0, step.metric, np.inf)
    allowed = _SURPRISE * np.maximum(slopes, _STILL * (slopes / metric).max() * metric)
    allowed += _SLOPE_NOISE * curve.aim * step.units
    allowed[curve.free] = _SURPRISE * abs(arc.parameter(place, 1)) + _SLOPE_NOISE * noise

    # The eigenvalues of B^-1 (A - B) should reach no further, in any direction, than those of the whole step.
    later = find_singularities(solver, operator, curve.linearise(section, mesh, arc.path.values[-1]), scales)
    part, whole = (np.outer([1, 1j, -1], 1 / (own.places - 1)).real.max(axis=1, initial=0) for own in (later, found))
    is_near = (part < whole + _SURPRISE / 2 * (1 + whole)).all()
    return is_near and _lie_between(later).sum() <= _lie_between(found).sum() and (sizes[:2] <= allowed[None]).all()


def _shift_along(operator: Operator, tangent: np.ndarray) -> float:
    """Return how far the operator's section is shifted by a move along `tangent`."""
    return np.vdot(np.asarray(operator.table.constraint_rows)[:, -operator.layout.parts], tangent)


def _special_points(arc: Arc, end: Outcome, singular: np.ndarray, has_turned: bool) -> list[Waypoint]:
    """Return the folds and branch points in a step, given its `singular` places and whether the parameter turned."""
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
    if abs(turn - point.place) < _CLEARANCE:
        raise Setback(share=max(min(turn, point.place) / (1 + 2 * _CLEARANCE), _SHORTER))
    return [*points, fold_in(point.arc)]


def _fillers(arc: Arc, special: list[Waypoint], unit: float, span: float) -> Iterator[Waypoint]:
    """Yield extra points within the step, where a diagram would show a corner. They cost far less than steps."""
    sag, rise = abs(np.diff(arc.parameter.slopes)[0]) / 8, abs(np.diff(arc.parameter.values)[0])
    parts = int(np.clip(np.ceil(np.fmax(np.sqrt(sag / (_SAG * unit)), _FEWEST_POINTS * rise / span)), 1, _MOST_PARTS))
    for place in np.arange(1, parts) / parts:
        if all(abs(place - point.place) * parts > _CLEARANCE for point in special):
            with contextlib.suppress(Setback):
                arc, answer = arc.corrected_at(place)
                yield Waypoint(answer, float(arc.parameter.values[-1]), arc, place)
