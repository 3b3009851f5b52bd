"""Find where a function of x is not smooth, as at the nodes of a table, so that panels can end there."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from jaxrsc._series.jumps import OFF_CENTRE

Rows = Callable[[np.ndarray], np.ndarray]  # from points, (m,), to values, (rows, m)

_POINTS = 17  # on an interval, its ends among them, so that no kink hides beside one
_INSIDE = 1e-12  # the ends are taken this far inside, since the function may jump or be singular on them
_NOISE_ULPS = 1e3
_CONTRAST = 100  # across a knot, a series' tail is this many times what it is to either side
_NARROW = 1e-7  # of the domain: what is still rough on an interval this short is a kink, or worse
_APART = 1e-6  # of the domain: knots that are nearer count as one
_MOST_ROUGH = 2**13  # intervals; with more, it is noise, or a table too long to give each piece a panel
_MOST_CUTS = 60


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


def _bisect(rows: Rows, left: np.ndarray, right: np.ndarray, floor: np.ndarray, length: float) -> np.ndarray:
    """Follow rough intervals down until they are smooth or cannot be cut. The narrowest of each cluster is a knot."""
    narrow = [np.zeros((2, 0))]
    for _ in range(_MOST_CUTS):
        if not 0 < len(left) <= _MOST_ROUGH:
            break
        narrow.append(np.stack([(left + right) / 2, right - left])[:, right - left < _NARROW * length])
        cuts = left + OFF_CENTRE * (right - left)
        left, right = np.concatenate([left, cuts]), np.concatenate([cuts, right])
        tails, sizes = _tails(rows, left, right)
        has_floats = right - left > _POINTS * np.finfo(float).eps * np.maximum(abs(left), abs(right))
        goes_on = (tails > _noise(sizes, floor)).any(axis=0) & has_floats
        left, right = left[goes_on], right[goes_on]
    places, widths = (both := np.hstack(narrow))[:, both[0].argsort()]
    clusters = np.cumsum(np.diff(places, prepend=-np.inf) > _APART * length)
    order = np.lexsort((widths, clusters))
    return places[order][np.diff(clusters[order], prepend=0) > 0]


def _tails(rows: Rows, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last coefficients of each row's series on each interval, and its size there: each (rows, intervals)."""
    points = left[:, None] + (right - left)[:, None] * (1 + _PLACES) / 2
    values = rows(points.ravel()).reshape(-1, *points.shape)
    return abs(values @ _TO_TAIL).max(axis=-1), abs(values).max(axis=-1)


def _noise(sizes: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return _NOISE_ULPS * np.finfo(float).eps * np.fmax(sizes, floor)


_PLACES = chebyshev.chebpts2(_POINTS) * (1 - _INSIDE)
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(_PLACES, _POINTS - 1))[-3:].T
