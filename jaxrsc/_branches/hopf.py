"""Count the growing modes at each point of a branch, and locate the Hopf points between them.

Let r_1 >= r_2 >= ... be the real parts of the growth rates. Each r_j is continuous along the branch, so no rate need be
matched with another from point to point, and a pair crosses the imaginary axis wherever some r_j is zero. A step is
halved until the second differences show each r_j to be monotonic or clear of zero. A change of sign then brackets one
zero, which regula falsi finds, with the Anderson-Björck modification.

A rate is found only roughly unless its sign is in doubt. If it is in doubt even at `tol`, its mode is *neutral*, and
does not count as growing. A pair that has been neutral since the start of the branch is *idle*: a symmetry keeps it
on the axis, so it is left out of the r_j.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from jaxrsc._branches.curve import Arc, Curve, Setback
from jaxrsc._branches.locate import Waypoint
from jaxrsc._branches.walk import End
from jaxrsc._results.branch import Ending
from jaxrsc._results.solution import Status
from jaxrsc._solve.status import GROSS_ERROR, Fault, Iterate
from jaxrsc._spectra.wanted import NEAR_ZERO

# At first this many rates are found, for one equation and for a system. The number is doubled, up to `_MOST_RATES`,
# until the last `_SPARE` are clearly stable, so that the next pair to cross is among them.
_FIRST_RATES, _MOST_RATES, _SPARE = (3, 8), 256, 2
_MARGIN = 10  # A sign is believed if the number exceeds this multiple of its estimated error.
# Over half a step, a curve is taken for monotonic if it changes by this multiple of its second difference. A parabola
# would need 1 / 2, but the r_j have corners where two rates change places.
_STEADY = 2
_SHARE = 0.4  # A rate's error may take this share of a Hopf point's tolerance, and its distance from zero as much.
_MOST_TRIES = 24  # Regula falsi takes about six.


class Rates(NamedTuple):
    """The first growth rates of a solution, least stable first."""

    values: np.ndarray
    error: float  # It is relative to their `scales`.

    @property
    def scales(self) -> np.ndarray:
        gaps = np.sort(abs(self.values[:, None] - self.values[None]))
        floors = np.maximum(NEAR_ZERO[0] * gaps[:, :4][:, -1], NEAR_ZERO[1] * gaps.max() / len(gaps))
        return np.maximum(abs(self.values), floors)

    def margins(self, noise: float) -> np.ndarray:
        """Return the size below which a part of each rate may be zero, if the solution has this relative error."""
        return _MARGIN * max(self.error, noise) * self.scales


# Given a solution, k and a tolerance, it returns rates or raises `Setback`. With no tolerance it makes one cheap try.
RatesAt = Callable[[Iterate, int, float | None], Rates]


class Sample(NamedTuple):
    """A point of a branch with its rates. The real part of one that is known to be neutral is exactly zero."""

    waypoint: Waypoint
    values: np.ndarray
    scales: np.ndarray
    margins: np.ndarray
    error: float
    frequency: float | None = None  # It is None except at a Hopf point.

    @property
    def unstable(self) -> int:
        return int((self.values.real > self.margins).sum())

    @property
    def oscillates(self) -> np.ndarray:
        return abs(self.values.imag) > self.margins

    @property
    def is_neutral(self) -> np.ndarray:
        return abs(self.values.real) <= self.margins

    @property
    def is_in_doubt(self) -> bool:
        """Whether some rate has no clear sign, and is not known to be neutral."""
        return bool((self.is_neutral & (self.values.real != 0)).any())

    def on_axis(self, which: np.ndarray) -> "Sample":
        return self._replace(values=np.where(which, 1j * self.values.imag, self.values))

    def ranked(self, idle: np.ndarray) -> np.ndarray:
        """Return the indices of the rates r_1, r_2, ..., which are all but the neutral ones nearest to the `idle`."""
        order = np.argsort(-self.values.real, kind="stable")
        for value in idle:
            order = np.delete(order, np.lexsort((abs(self.values[order] - value), ~self.is_neutral[order]))[0])
        return order


# --- The rates at one point ---


def _sample(rates_at: RatesAt, curve: Curve, waypoint: Waypoint, k: int, finest: float = 1.0) -> Sample:
    """Find k rates or more, to ever finer tolerances until their signs are clear. The last is the aim, or `finest`."""
    noise, believed = max(float(waypoint.answer.error), curve.noise), max(np.sqrt(GROSS_ERROR * curve.aim), curve.aim)
    found, status = None, Status.UNRESOLVED  # A mode is neutral only if it is in doubt at the `believed` tolerance.
    for tol in (None, GROSS_ERROR, believed, curve.aim, max(finest, curve.noise)):
        if found is not None and found.error <= max(tol or 1, noise):
            continue
        try:
            rates = rates_at(waypoint.answer.iterate, k, tol)
        except Setback as setback:
            status = setback.status
            if tol is None:
                continue
            break
        values = rates.values + (rates.values.real == 0) * curve.eps**2 * rates.scales  # A zero by chance is not known.
        found = Sample(waypoint, values, rates.scales, rates.margins(noise), rates.error)
        if (rates.values.real > found.margins)[-_SPARE:].any():
            break
        if waypoint.headings:  # A fold or a branch point has a rate of zero, unless it is a corner.
            sizes = abs(rates.values) / found.scales
            found = found.on_axis(sizes <= min(sizes.min() + _MARGIN * curve.aim, _MARGIN * GROSS_ERROR))
        if not found.is_in_doubt:
            break
    if found is None:
        raise Setback(status)
    if (found.values.real >= -found.margins)[-_SPARE:].any():
        if 2 * k > _MOST_RATES:
            raise Setback(Status.UNRESOLVED)
        return _sample(rates_at, curve, waypoint, 2 * k, finest)
    if found.is_in_doubt and found.error > max(believed, noise):
        raise Setback(status)
    return found


class _Search(NamedTuple):
    """The search for Hopf points along one arc."""

    rates_at: RatesAt
    arc: Arc
    k: int
    idle: np.ndarray

    def sample(self, place: float, like: Sample, finest: float = 1.0) -> Sample:
        """Solve at `place`. Next to a branch point that may fail, and the arc's own value then serves."""
        try:
            arc, answer = self.arc.corrected_at(place)
        except Setback as setback:
            arc, fault = self.arc, Fault.behind(setback.status)
            answer = like.waypoint.answer._replace(iterate=arc.iterate_at(place), fault=fault)
        waypoint = Waypoint(answer, float(np.asarray(answer.iterate.z)[0, arc.curve.free]), arc, place)
        return _sample(self.rates_at, arc.curve, waypoint, self.k, finest)

    def columns(self, *samples: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the r_j that all the samples have, their margins, and whether they oscillate: each (samples, j)."""
        rows = [np.array([own.values.real, own.margins, own.oscillates])[:, own.ranked(self.idle)] for own in samples]
        count = min(row.shape[1] for row in rows)
        parts, margins, oscillates = np.stack([row[:, :count] for row in rows], axis=1)
        return parts, margins, oscillates > 0

    def length(self, first: Sample, last: Sample) -> float:
        """Return the relative change in the solution and the parameter between two samples."""
        change = self.arc.path(last.waypoint.place) - self.arc.path(first.waypoint.place)
        return max(self.arc.curve.relative_size(self.arc.like, change), self.arc.curve.eps)

    def after(self, first: Sample, last: Sample) -> list[Sample]:
        """Return samples past `first`, up to `last`, with every Hopf point among them."""
        middle = self.sample((first.waypoint.place + last.waypoint.place) / 2, last)
        found = [first]
        for half, end in enumerate((middle, last)):
            parts, margins, oscillates = self.columns(first, middle, last)
            bend, (left, right) = abs(np.diff(parts, 2, axis=0)[0]), parts[half : half + 2]
            is_clear = (abs(right - left) > _STEADY * bend) | (np.minimum(abs(left), abs(right)) > bend)
            # A real rate crosses only at a fold or a branch point, and those are among the points already.
            if (is_clear | (bend <= margins.max(axis=0)) | ~oscillates.any(axis=0)).all():
                found += self.across(found[-1], end)
            elif self.length(found[-1], end) > self.arc.curve.aim:
                found += self.after(found[-1], end)
            else:
                raise Setback
        return found[1:]

    def across(self, first: Sample, last: Sample) -> list[Sample]:
        """Do the same as `after`, if each r_j is known to have one zero at most."""
        (left, right), _, oscillates = self.columns(first, last)
        slopes = abs(right - left) / self.length(first, last)
        # A step of a round length may well end on a Hopf point.
        lands = oscillates[1] & (right != 0) & (abs(right) <= slopes * self.arc.curve.aim / _MARGIN)
        crosses = np.flatnonzero(((left * right < 0) | lands) & (left != 0))
        if not len(crosses) or (len(crosses) == 1 and not oscillates[:, crosses].any()):
            return [last]  # A lone real rate may jump across the axis at a corner of the branch.
        point = self.zero(first, last, crosses[0], slopes[crosses[0]])
        later = [] if point.waypoint.place == last.waypoint.place else self.after(point, last)
        return self.across(first, point) + later

    def zero(self, first: Sample, last: Sample, j: int, slope: float) -> Sample:
        """Return the sample at which r_j is zero. `slope` is the change in r_j over the `length` of the bracket."""
        curve, found, far, near = self.arc.curve, last, first.waypoint.place, last.waypoint.place
        at_far, at_near = self.columns(first, last)[0][:, j]
        for _ in range(_MOST_TRIES):
            i = found.ranked(self.idle)[j]
            doubt = found.error * found.scales[i]
            if abs(at_near) <= max(doubt, slope * curve.aim / _MARGIN):
                break
            place = near - at_near * (near - far) / (at_near - at_far)
            found = self.sample(place, last, _SHARE * slope * curve.aim / found.scales[i])
            value = self.columns(found)[0][0, j]
            shrink = 1 - value / at_near
            far, at_far = (near, at_near) if shrink > 1 else (far, at_far * (shrink if shrink > 0 else 0.5))
            near, at_near = place, value
        else:
            raise Setback
        found = found.on_axis(abs(found.values.real) <= abs(at_near) + found.margins)
        if not found.oscillates[i]:
            return found
        answer = found.waypoint.answer
        error = max(float(answer.error), (abs(at_near) + doubt) / slope)
        fault = answer.fault if error <= curve.tol else np.int32(Fault.ILL_CONDITIONED)
        answer = answer._replace(fault=fault, error=np.asarray(error, curve.problem.dtype))
        return found._replace(waypoint=found.waypoint._replace(answer=answer), frequency=abs(found.values[i].imag))


# --- Along the branch ---


def first_sample(rates_at: RatesAt, curve: Curve, start: Waypoint) -> Sample:
    """Return a branch's start with its rates, or raise `Setback`. A pair that starts on the axis is no crossing."""
    found = _sample(rates_at, curve, start, _FIRST_RATES[curve.layout.components > 1])
    return found.on_axis(found.is_neutral)


def with_stability(
    rates_at: RatesAt, curve: Curve, last: Sample, onward: Generator[Waypoint, None, End]
) -> Generator[Sample, None, End]:
    """Yield the points of a `walk` with their rates, and the Hopf points between them. Return how the branch ended."""
    idle = last.values[last.is_neutral & last.oscillates]
    while True:
        try:
            point = next(onward)
            found = _sample(rates_at, curve, point, len(last.values))
            neutral = found.values[found.is_neutral & found.oscillates]
            idle = neutral if len(neutral) <= len(idle) else idle
            last = last._replace(waypoint=last.waypoint._replace(place=point.place_of(last.waypoint)))
            passed = _passed(_Search(rates_at, point.arc, len(found.values), idle), last, found)
        except StopIteration as ended:
            return ended.value
        except Setback as setback:
            return End(Ending.UNCOUNTED, setback.status)
        yield from passed
        last = passed[-1]


def _passed(search: _Search, first: Sample, last: Sample) -> list[Sample]:
    """Return the points to add in a step: its Hopf points, its end, and any that shows more growth between those."""
    (left, right), _, oscillates = search.columns(first, last)
    # Most single equations have only real rates, and are spared the sample in the middle.
    if search.arc.curve.layout.components == 1 and not oscillates.any() and (left * right >= 0).all():
        return [last]
    *samples, last = search.after(first, last)
    kept = [first]
    for index, own in enumerate(samples):
        following = next((later for later in samples[index:] if later.frequency is not None), last)
        is_telling = own.unstable > max(kept[-1].unstable, following.unstable) and not own.waypoint.answer.status
        if own is following or is_telling:
            kept.append(own)
    return [*kept[1:], last]
