"""A `Function` as one of SciPy's piecewise polynomials, which NumPy evaluates with nothing to compile."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.polynomial import chebyshev as series_of
from numpy.polynomial import polynomial

from jaxrsc._results.function import Function
from jaxrsc._results.storage import Stored
from jaxrsc._series import chebyshev

if TYPE_CHECKING:
    from jaxrsc._results.spline import Spline

_DEGREE = 9  # powers of x lose digits beyond this
_PIECES = 32  # of a panel with more terms; these hold even its fastest mode to 1e-7 of that mode's size
_OUTER_DEGREE = 3  # it goes on past the ends as a cubic, like SciPy's; a high degree would soon blow up
_ZERO_ULPS = 8  # an end value this small beside its series is a boundary condition of zero


@dataclasses.dataclass(frozen=True, eq=False)
class SplineSource(Stored):
    """A known vector function on a finite domain, and the derivatives that have been taken of it, in order."""

    u: Function
    steps: tuple[int, ...] = ()  # a negative one is an antiderivative

    def __call__(self) -> "Spline":
        """Return the result as a `scipy.interpolate.PPoly`, with the components first."""
        from jaxrsc._results.spline import Spline

        spline = functools.reduce(Spline.derivative, self.steps, Spline(*_pieces(self.u), axis=1))
        spline.source = self
        return spline

    def roots(self, component: int, level: float) -> np.ndarray:
        """Return the points of the domain at which one component of the result has this level."""
        u = jax.tree.map(np.asarray, self.u)
        u = dataclasses.replace(u, _forms=u._forms[:, component], _far_degrees=u._far_degrees[:, component])
        with jax.enable_x64(True):
            for step in self.steps:
                u = u.derivative(max(step, 0))
                for _ in range(-step):
                    u = u.antiderivative()
            return np.asarray(u.roots(level))


def _pieces(u: Function) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and the breakpoints that `PPoly` takes."""
    edges, terms = u.edges, u._forms.shape[-1]
    series = np.asarray(u._forms)[: len(edges) - 1] @ chebyshev.derivative_table(terms, u._order, terms)[:, 0]
    cuts, table = _to_powers(terms)
    x = np.append((edges[:-1, None] + np.diff(edges)[:, None] * (1 + cuts[:-1]) / 2).ravel(), edges[-1])
    widths = (np.diff(edges)[:, None] * np.diff(cuts) / 2).reshape(-1, 1)
    powers = np.tensordot(series, table, 1).transpose(3, 0, 2, 1).reshape(_DEGREE + 1, len(widths), -1)
    powers = powers / widths ** np.arange(_DEGREE + 1)[:, None, None]

    first, last = _taylor(series[0], -1, edges[1] - edges[0]), _taylor(series[-1], 1, edges[-1] - edges[-2])
    powers[0, 0] = first[0]
    powers = np.concatenate([first[:, None], powers, last[:, None]], axis=1)
    return powers[::-1].transpose(2, 0, 1), np.concatenate([x[:1], x, x[-1:]])


@functools.lru_cache(maxsize=8)
def _to_powers(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Cuts of [-1, 1], and each T_k on each piece in powers of the share of the way: (terms, pieces, degree + 1)."""
    cuts = -np.cos(np.linspace(0, np.pi, 2 if terms <= _DEGREE + 1 else _PIECES + 1))
    shares = (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2
    values = series_of.chebvander(cuts[None, :-1] + shares[:, None] * np.diff(cuts)[None], terms - 1)
    table = np.linalg.solve(polynomial.polyvander(shares, _DEGREE), values.reshape(len(shares), -1))
    return cuts, table.reshape(values.shape).T


def _taylor(series: np.ndarray, t: int, width: float) -> np.ndarray:
    """The powers for an outer piece of no width, from series of shape (components, terms)."""
    powers = _end_derivatives(series.shape[-1], t) @ series.T * (2 / width) ** np.arange(_DEGREE + 1)[:, None]
    powers[0] *= abs(powers[0]) > _ZERO_ULPS * np.finfo(float).eps * abs(series).sum(axis=1)
    return powers


@functools.lru_cache(maxsize=16)
def _end_derivatives(terms: int, t: int) -> np.ndarray:
    """The Taylor coefficients of each T_k at an end, as far as the outer degree: shape (degree + 1, terms)."""
    table = np.zeros((_DEGREE + 1, terms))
    for k in range(_OUTER_DEGREE + 1):
        table[k] = series_of.chebval(t, series_of.chebder(np.eye(terms), k)) / math.factorial(k)
    return table
