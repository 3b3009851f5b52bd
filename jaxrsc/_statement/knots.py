"""Find where panels should end for a function of x that can only be sampled.

A *knot* is a point at which it is not smooth, as a node of a table is. A narrow feature gets panels of its own, which
shrink towards it until it is so large a part of one that the solver's own samples meet it.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from jaxrsc._series.jumps import OFF_CENTRE

Rows = Callable[[np.ndarray], np.ndarray]  # from points, (m,), to values, (rows, m)

_POINTS = 17  # on an interval, its ends among them, so that no kink hides beside one
_TAIL = 3  # coefficients, so that both an even and an odd one count
_INSIDE = 1e-12  # the ends are taken this far inside, since the function may jump or be singular on them
_NOISE_ULPS = 1e3
_CONTRAST = 100  # across a knot, a series' tail is this many times what it is to either side
_NARROW = 1e-7  # of the domain: what is still rough on an interval this short is a kink, or worse
_APART = 1e-6  # of the domain: knots that are nearer count as one
_MOST_ROUGH = 2**13  # intervals; with more, it is noise, or a table too long to give each piece a panel
_MOST_CUTS = 60
_SLOPE_ULPS = 8  # of x: its rounding, times the slope, is noise too
_UNDERFLOW = 1e-280  # a smaller value may have lost digits on its way

_CELLS = 256  # their samples are at most 0.04% of the domain apart; the solver itself meets what one cell resolves
# SciPy samples each interval of `x` at the five Lobatto points, of which the last is the next interval's first.
_WITNESSES = np.array([0, 1 - (3 / 7) ** 0.5, 1, 1 + (3 / 7) ** 0.5]) / 2
_UNRESOLVED = 1e-4  # of the variation on an interval: a cubic spline or a power of x leaves a smaller tail
_FAINT = (1e-11, 1e-7, 1e-3)  # of a row's size: less is no feature; the next is tried if this one meets noise
_MOST_UNRESOLVED = 2**11  # intervals at once; with more, it is noise
_FINEST, _FINEST_ULPS = 1e-13, 1e3  # of the domain, and of x: what is unresolved on so short an interval is singular
_GRADING = 32  # the ratio of the scales at which a feature is enclosed, well below the solver's samples on a panel


def find_breakpoints(rows: Rows, x: np.ndarray) -> np.ndarray:
    """Return the knots, and the edges of panels around each narrow feature that `x` or an even grid meets."""
    knots = find_knots(rows, x)
    edges = _around_features(rows, x, knots)
    if len(edges):  # a feature may have knots of its own, as a box has
        finer = np.union1d(x, edges[np.diff(edges, prepend=x[0]) > _APART * (x[-1] - x[0])])
        if len(more := find_knots(rows, finer)) > len(knots):
            knots, edges = more, _around_features(rows, x, more)
    return np.union1d(knots, edges)


def witnesses_of(x: np.ndarray) -> np.ndarray:
    """Return the points at which SciPy first samples `fun`, in ascending order and without the right end."""
    return (x[:-1, None] + np.diff(x)[:, None] * _WITNESSES).ravel()


def find_knots(rows: Rows, x: np.ndarray) -> np.ndarray:
    """Any inner points of `x` at which some derivative jumps, and any kinks and jumps between those."""
    tails, sizes = _tails(rows, x[:-1], x[1:])
    floor, knots = np.median(sizes, axis=1, keepdims=True), x[:0]
    if len(x) > 2:
        middles, beside = (x[:-1] + x[1:]) / 2, tails + _noise(sizes, floor)
        across, _ = _tails(rows, middles[:-1], middles[1:])
        knots = x[1:-1][(across > _CONTRAST * np.maximum(beside[:, :-1], beside[:, 1:])).any(axis=0)]
    is_rough = (tails > _noise(sizes, floor)).any(axis=0)
    if not is_rough.any():
        return knots
    known, gap = np.concatenate([x[:1], knots, x[-1:]]), _APART * (x[-1] - x[0])
    found = _bisect(rows, x[:-1][is_rough], x[1:][is_rough], floor, x[-1] - x[0])
    after = np.clip(np.searchsorted(known, found), 1, len(known) - 1)
    return np.union1d(knots, found[np.minimum(found - known[after - 1], known[after] - found) > gap])


def _around_features(rows: Rows, x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """At each scale, enclose the intervals of that scale on which a series does not resolve the function."""
    walls, length = np.concatenate([x[:1], knots, x[-1:]]), x[-1] - x[0]
    cells = np.union1d(walls, x[0] + length * (np.arange(1, _CELLS) + OFF_CENTRE / 2) / _CELLS)
    witnesses = np.setdiff1d(witnesses_of(x), walls)
    seen = witnesses, rows(witnesses)
    found = next((own for faint in _FAINT if (own := _unresolved(rows, cells, walls, seen, faint)) is not None), None)
    if found is None or not found.size:
        return x[:0]
    scales = np.floor(np.log(length / _CELLS / (found[1] - found[0])).clip(0) / np.log(_GRADING))
    runs = [_merged(*found[:, scales == scale]) for scale in np.unique(scales)]
    return np.setdiff1d(np.hstack(runs), walls)


def _unresolved(
    rows: Rows, cells: np.ndarray, walls: np.ndarray, seen: tuple[np.ndarray, np.ndarray], faint: float
) -> np.ndarray | None:
    """Bisect the cells until each is resolved, and return the ends of all that were not; None if they are too many.

    An interval is resolved if its series has a small tail, and agrees with the values already `seen` inside it.
    Intervals at a wall are left out where the solver needs no help: at a singularity, and on a wide steep rise.
    """
    left, right, length = cells[:-1], cells[1:], cells[-1] - cells[0]
    values, (witnesses, known) = _sample(rows, left, right), seen
    sizes = abs(values[:, 1:-1]).max(axis=-1)
    sizes = np.sort(np.where(np.isfinite(sizes), sizes, 0))
    floor, usual = sizes.mean(axis=1, keepdims=True) + _UNDERFLOW, sizes[:, [sizes.shape[1] // 2]]
    found, singular = np.zeros((2, 0)), cells[:0]
    while len(left) <= max(_MOST_UNRESOLVED, len(cells)):
        series = values @ _TO_SERIES
        errors = abs(series[..., -_TAIL:]).max(axis=-1)
        owners = np.searchsorted(left, witnesses, "right") - 1
        is_inside = (owners >= 0) & (witnesses < right[owners])
        witnesses, known, owners = witnesses[is_inside], known[:, is_inside], owners[is_inside]
        places = 2 * (witnesses - left[owners]) / (right - left)[owners] - 1
        for row, own in enumerate(series):
            np.fmax.at(errors[row], owners, abs(_evaluate(own, owners, places) - known[row]))
        spreads = abs(series[..., 1:]).sum(axis=-1)
        is_rough = errors > np.maximum(_UNRESOLVED * spreads, faint * np.maximum(abs(series[..., 0]), floor))
        goes_on = is_rough.any(axis=0)
        if not goes_on.any():
            break

        steps = np.diff(values)
        is_monotone = (~is_rough | (steps >= 0).all(axis=-1) | (steps <= 0).all(axis=-1)).all(axis=0)
        is_steep = (~is_rough | (errors < spreads)).all(axis=0) & is_monotone & (right - left > _APART * length)
        is_finest = right - left < np.maximum(_FINEST * length, _FINEST_ULPS * np.spacing(abs(left)))
        has_area = (is_rough & (errors * (right - left) > faint * usual * length)).any(axis=0)
        is_kept = has_area & ~(is_steep & (np.isin(left, walls) | np.isin(right, walls)))
        found = np.hstack([found, np.stack([left, right])[:, is_kept]])
        singular = np.union1d(singular, ((left + right) / 2)[goes_on & is_finest])
        if not (goes_on := goes_on & ~is_finest).any():
            break
        left, right = _halved(left[goes_on], right[goes_on])
        values = _sample(rows, left, right)
    else:
        return None
    is_singular = np.searchsorted(singular, found[0]) < np.searchsorted(singular, found[1])
    return found[:, ~(is_singular & np.isin(found, walls).any(axis=0))]


def _evaluate(series: np.ndarray, owners: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Sum row `owners[i]` of `series` at `places[i]` by Clenshaw's recurrence, without copying it for each place."""
    last = before = np.zeros_like(places)
    for terms in series.T[:0:-1]:
        last, before = terms[owners] + 2 * places * last - before, last
    return series[owners, 0] + places * last - before


def _merged(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Join intervals that touch or overlap. The result has a row of left ends, and one of right ends."""
    left, right = np.sort(left), np.sort(right)
    is_apart = left[1:] > right[:-1]
    return np.stack([left[np.append(True, is_apart)], right[np.append(is_apart, True)]])


def _halved(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cuts = left + OFF_CENTRE * (right - left)
    return np.column_stack([left, cuts]).ravel(), np.column_stack([cuts, right]).ravel()


def _bisect(rows: Rows, left: np.ndarray, right: np.ndarray, floor: np.ndarray, length: float) -> np.ndarray:
    """Follow rough intervals down until they are smooth or cannot be cut. The narrowest of each cluster is a knot."""
    narrow = [np.zeros((2, 0))]
    for _ in range(_MOST_CUTS):
        if not 0 < len(left) <= _MOST_ROUGH:
            break
        narrow.append(np.stack([(left + right) / 2, right - left])[:, right - left < _NARROW * length])
        left, right = _halved(left, right)
        tails, sizes = _tails(rows, left, right)
        has_floats = right - left > _POINTS * np.finfo(float).eps * np.maximum(abs(left), abs(right))
        goes_on = (tails > _noise(sizes, floor)).any(axis=0) & has_floats
        left, right = left[goes_on], right[goes_on]
    places, widths = (both := np.hstack(narrow))[:, both[0].argsort()]
    clusters = np.cumsum(np.diff(places, prepend=-np.inf) > _APART * length)
    order = np.lexsort((widths, clusters))
    return places[order][np.diff(clusters[order], prepend=0) > 0]


def _tails(rows: Rows, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the last coefficients of each row's series on each interval, and its size there: each (rows, intervals).

    The tail is less what the rounding of x explains, at the median slope, which a jump does not raise.
    """
    tails, sizes = [], []
    for first in range(0, len(left), _MOST_ROUGH):  # so that a long `x` takes little memory
        low, high = left[first : first + _MOST_ROUGH], right[first : first + _MOST_ROUGH]
        values = _sample(rows, low, high)
        slopes = np.sort(abs(np.diff(values)) / np.diff(_PLACES))[..., _POINTS // 2] * 2 / (high - low)
        jitter = _SLOPE_ULPS * np.spacing(np.maximum(abs(low), abs(high))) * slopes
        tails.append((abs(values @ _TO_SERIES[:, -_TAIL:]).max(axis=-1) - jitter).clip(0))
        sizes.append(abs(values).max(axis=-1))
    return np.hstack(tails), np.hstack(sizes)


def _sample(rows: Rows, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the values at each interval's Chebyshev points: shape (rows, intervals, points)."""
    points = left[:, None] + (right - left)[:, None] * (1 + _PLACES) / 2
    return rows(points.ravel()).reshape(-1, *points.shape)


def _noise(sizes: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return _NOISE_ULPS * np.finfo(float).eps * np.fmax(sizes, floor) + _UNDERFLOW


_PLACES = chebyshev.chebpts2(_POINTS) * (1 - _INSIDE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_PLACES, _POINTS - 1)).T
