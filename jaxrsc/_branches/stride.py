"""Could anything lie hidden in a step? Each `limit` is on the next step, over this one; or it sets this one back."""

import numpy as np

from jaxrsc._branches.curve import Arc, Setback
from jaxrsc._branches.singularities import Singularities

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
