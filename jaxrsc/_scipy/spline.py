"""The `PPoly` that `solve_bvp` returns for NumPy functions. Import it late: SciPy takes a third of a second."""

import dataclasses
import operator
from typing import TYPE_CHECKING, SupportsIndex

import numpy as np
from scipy.interpolate import PPoly

if TYPE_CHECKING:
    from jaxrsc._scipy.result import SplineSource

_APART = 1e-9  # Between distinct roots, a component leaves the level by this share of its size: more than its error.


class Spline(PPoly):
    """A `PPoly` whose roots are those of the `Function` that it was made from.

    SciPy searches each piece on its own. So it doubles or misses a root where two pieces meet, splits or misses a
    double root, and reports the noise in a tail that has decayed.
    """

    source: "SplineSource | None" = None

    def derivative(self, nu: int = 1) -> "Spline":
        return self._following(super().derivative(nu), nu)

    def antiderivative(self, nu: int = 1) -> "Spline":
        return self._following(super().antiderivative(nu), -nu)

    def solve(self, y: float = 0.0, discontinuity: bool = True, extrapolate: bool | str | None = None) -> np.ndarray:
        """Return the roots of `self(x) = y` for each component, as `PPoly.solve` does. `roots` calls this too."""
        found = super().solve(y, discontinuity, extrapolate)
        if self.source is None or not self._equals(self.source()):  # The user has changed the coefficients.
            return found
        first, last, sizes = self.x[0], self.x[-1], abs(self.c[-1]).max(axis=0)
        for component, theirs in enumerate(found):
            if np.isnan(theirs).any() and (self.c[-1, :, component] == y).all():
                continue  # SciPy has its own way to say that every point is a root.
            inside = self.source.roots(component, y)
            if not discontinuity:
                sides = self(np.nextafter(inside, [[-np.inf], [np.inf]]))[component] - y
                is_jump = np.isin(inside, self.x[2:-2]) & (abs(sides).min(axis=0) > _APART * sizes[component])
                inside = inside[~is_jump]
            outside = theirs[(theirs < first) | (theirs > last)]
            halfway = self((outside + outside.clip(first, last)) / 2)[component]
            found[component] = np.union1d(inside, outside[abs(halfway - y) > _APART * sizes[component]])
        return found

    def _following(self, result: "Spline", nu: int) -> "Spline":
        """Record in `result` that it is derivative `nu` of this spline, and return it."""
        if self.source is not None:
            result.source = dataclasses.replace(self.source, steps=(*self.source.steps, int(nu)))
        return result

    def _equals(self, other: PPoly) -> bool:
        return np.array_equal(self.c, other.c) and np.array_equal(self.x, other.x)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        """Pickle it through its source, since a pickle must name no private module."""
        if self.source is None:
            return PPoly.construct_fast, (self.c, self.x, self.extrapolate, self.axis)
        return operator.call, (self.source,), self.__getstate__()
