"""A curve through points at which its slope is known too. It is for known values, so it is all NumPy."""

import math
from typing import NamedTuple

import numpy as np

_MOST_NODES = 5  # the nearest, which make a polynomial of degree 9
_LEAST_GAP = 1e-3  # between two nodes in use; across less, their own errors would decide the higher derivatives
_GAP_SHARE = 0.1  # of a node's distance: likewise, for a pair that is seen from afar
_REAL = 1e-6  # rounding splits a double root by less than this


class Hermite(NamedTuple):
    """Its places are of the order of 1."""

    places: np.ndarray  # (nodes,)
    values: np.ndarray  # (nodes, ...)
    slopes: np.ndarray

    def __call__(self, place: float, derivative: int = 0) -> np.ndarray:
        return self._taylor(place, derivative + 1)[derivative] * math.factorial(derivative)

    def part(self, panel: int, entry: int) -> "Hermite":
        return Hermite(self.places, self.values[:, panel, entry], self.slopes[:, panel, entry])

    def through(self, place: float, value: np.ndarray, slope: np.ndarray) -> "Hermite":
        return Hermite(*(np.concatenate([own, [new]]) for own, new in zip(self, (place, value, slope), strict=True)))

    def reaches(self, level: float, low: float, high: float, near: float, derivative: int = 0) -> float:
        """Where between `low` and `high` a scalar curve has this level, or is closest to it."""
        for _ in range(2):  # the second time, with the nodes that are nearest to the answer
            series = np.polynomial.polynomial.polyder(self._taylor(near, 2 * _MOST_NODES), derivative)
            series[0] -= level
            roots = np.roots(series[::-1])
            offsets = np.r_[np.clip(roots.real, low - near, high - near), low - near, high - near]
            is_root = np.r_[abs(roots - offsets[:-2]) < _REAL, False, False]
            misses = abs(np.polynomial.polynomial.polyval(offsets, series))
            near += float(offsets[np.argmin(np.where(is_root, abs(offsets), np.inf) if is_root.any() else misses)])
        return near

    def _taylor(self, place: float, terms: int) -> np.ndarray:
        """The first coefficients about `place`, by Newton's divided differences."""
        used = self._nearest(place)
        x = [float(self.places[node]) - place for node in used for _ in range(2)]
        table = [self.values[node].astype(np.result_type(self.values, float)) for node in used for _ in range(2)]
        for step in range(1, len(x)):
            for i in reversed(range(step, len(x))):
                gap = x[i] - x[i - step]
                table[i] = (table[i] - table[i - 1]) / gap if gap else self.slopes[used[i // 2]]
        series = [0 * table[0]] * terms
        for node, difference in zip(x[::-1], table[::-1], strict=True):
            series = [lower - node * own for lower, own in zip([difference, *series], series, strict=False)]
        return np.array(series)

    def _nearest(self, place: float) -> list[int]:
        chosen: list[int] = []
        distances = abs(self.places - place).tolist()
        for node in sorted(range(len(distances)), key=distances.__getitem__):
            gap = max(_LEAST_GAP, _GAP_SHARE * min(distances[node], 1))
            if all(abs(self.places[node] - self.places[other]) > gap for other in chosen):
                chosen.append(node)
        return chosen[:_MOST_NODES]
