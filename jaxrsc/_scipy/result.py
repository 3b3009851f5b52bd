"""What `solve_bvp` returns: SciPy's status codes, messages and residuals, and the solution in SciPy's conventions.

For functions written in JAX the result is a `BVPResult`, a pytree whose `sol` is an `Interpolant`. For functions
written in NumPy, `SplineSource` converts the solution to one of SciPy's piecewise polynomials, which NumPy evaluates
with nothing to compile.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev as series_of
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from jaxrsc._arguments import check_count
from jaxrsc._discrete import chebyshev
from jaxrsc._results.function import Function
from jaxrsc._results.solution import SINGLE_PRECISION, Solution, Status
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.arrays import Array, first_axes
from jaxrsc._tracing.control import (
    has_x64,
    in_current_precision,
    in_own_modes,
    is_compiling,
    is_traced,
    stage,
    with_automatic_axes,
)

if TYPE_CHECKING:
    from jaxrsc._scipy.spline import Spline

_Result = TypeVar("_Result")
_Values = TypeVar("_Values", jax.Array, np.ndarray)

_DEGREE = 9  # The power basis loses digits beyond this degree.
_PIECES = 32  # A panel of higher degree is cut into this many, which hold even its fastest mode to a relative 1e-7.
_OUTER_DEGREE = 3  # Past the ends the solution continues as a cubic, like SciPy's. A high degree would soon blow up.
_ZERO_ULPS = 8  # An end value this small beside its series is taken to be a boundary condition of zero.
_GAUSS = np.polynomial.legendre.leggauss(3)  # The quadrature rule for `rms_residuals`.
_KEYS = ("sol", "p", "x", "y", "yp", "rms_residuals", "niter", "status", "message", "success")

# SciPy's codes: 1 is too many nodes, 2 a singular Jacobian, 3 an iteration that did not meet its conditions.
_CODES = {Status.SUCCESS: 0, Status.UNRESOLVED: 1, Status.SINGULAR: 2, Status.NONFINITE: 2}
_OTHER_CODE = 3

_ADVICE = {
    Status.SUCCESS: "The boundary conditions are not met to `bc_tol`. Loosen it, or rescale them.",
    Status.NONFINITE: (
        "`fun`, `bc` or their derivatives are NaN or infinite. Check them across the range of `x`, and give a guess "
        "`y` at which they are defined, closer to the solution if they overflow easily."
    ),
    Status.SINGULAR: (
        "The problem is singular, or so nearly singular that rounding alone exceeds `tol`: it has no solution or a "
        "continuum of them. Look for a repeated or missing condition in `bc`, or a resonance. If it is only ill "
        "conditioned, loosen `tol`; if it is nonlinear, try another guess `y` or `p`."
    ),
    Status.NOT_CONVERGED: (
        "Newton's method stalled. Give a guess `y`, and `p` if there is one, closer to the solution. One way is to "
        "solve an easier problem first, and pass on its `x` and `y`."
    ),
    Status.UNRESOLVED: (
        "The solution could not be resolved to `tol`. Raise `max_nodes`, loosen `tol`, or look for a singularity in "
        "`fun`."
    ),
    Status.NO_SOLUTION: (
        "The solution was followed from easier problems until its branch turned back at a fold, so there is probably "
        "none here. Check the equations; if you expect a solution on another branch, give a guess `y` near it."
    ),
    Status.BAD_DOMAIN: "`x` must be strictly increasing and finite.",
}


# --- The solution as a PPoly ---


@dataclasses.dataclass(frozen=True, eq=False)
class SplineSource(Stored):
    """A known vector function on a finite domain, and the derivatives that have been taken of it, in order."""

    u: Function
    steps: tuple[int, ...] = ()  # The order of each derivative. A negative one is an antiderivative.

    def __call__(self) -> "Spline":
        """Return the result as a `scipy.interpolate.PPoly`, with the components first."""
        from jaxrsc._scipy.spline import Spline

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
    """Return the cuts of [-1, 1] into pieces, and a table of shape (terms, pieces, degree + 1).

    The table holds each T_k on each piece, in powers of a variable that runs from 0 to 1 across the piece.
    """
    cuts = -np.cos(np.linspace(0, np.pi, 2 if terms <= _DEGREE + 1 else _PIECES + 1))
    shares = (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2
    values = series_of.chebvander(cuts[None, :-1] + shares[:, None] * np.diff(cuts)[None], terms - 1)
    table = np.linalg.solve(polynomial.polyvander(shares, _DEGREE), values.reshape(len(shares), -1))
    return cuts, table.reshape(values.shape).T


def _taylor(series: np.ndarray, t: int, width: float) -> np.ndarray:
    """Return the Taylor coefficients at the end t = -1 or 1, from a panel's series of shape (components, terms).

    They make an outer piece of zero width, which `PPoly` uses to extrapolate.
    """
    powers = _end_derivatives(series.shape[-1], t) @ series.T * (2 / width) ** np.arange(_DEGREE + 1)[:, None]
    powers[0] *= abs(powers[0]) > _ZERO_ULPS * np.finfo(float).eps * abs(series).sum(axis=1)
    return powers


@functools.lru_cache(maxsize=16)
def _end_derivatives(terms: int, t: int) -> np.ndarray:
    """Return the Taylor coefficients of each T_k at an end, up to the outer degree: shape (degree + 1, terms)."""
    table = np.zeros((_DEGREE + 1, terms))
    for k in range(_OUTER_DEGREE + 1):
        table[k] = series_of.chebval(t, series_of.chebder(np.eye(terms), k)) / math.factorial(k)
    return table


# --- The result for functions written in JAX ---


def _in_its_own_precision(method: Callable[..., _Result]) -> Callable[..., _Result]:
    """Make a method on 64-bit data return 64-bit NumPy arrays outside a trace, even in JAX's 32-bit mode."""

    @functools.wraps(method)
    def wrapped(self: "Interpolant", *arguments: object, **keywords: object) -> _Result:
        if has_x64() or self.u._edges.dtype != np.float64 or is_traced(self, arguments, keywords) or is_compiling():
            return method(self, *arguments, **keywords)
        with jax.enable_x64(True):
            return jax.device_get(method(self, *arguments, **keywords))

    return in_own_modes(wrapped)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Interpolant(Stored):
    """The solution in SciPy's conventions: the components come first, and it continues past the ends as a cubic."""

    u: Function

    @_in_its_own_precision
    def __call__(self, x: ArrayLike, nu: int = 0, extrapolate: bool | None = None) -> jax.Array:
        check_count("nu", nu, 0)
        if extrapolate in (None, True) and not self._is_known_to_hold(x):
            values = _extrapolated(int(nu), *in_current_precision((self.u, jnp.asarray(x))))
        else:
            values = self.u(x, nu)
        return jnp.moveaxis(values, -1, self.u._count.ndim)

    @_in_its_own_precision
    def derivative(self, nu: int = 1) -> "Interpolant":
        return Interpolant(self.u.derivative(nu)) if nu >= 0 else self.antiderivative(-nu)

    @_in_its_own_precision
    def antiderivative(self, nu: int = 1) -> "Interpolant":
        """Return the antiderivative that is zero at the left end."""
        if nu < 0:
            return self.derivative(-nu)
        return Interpolant(functools.reduce(lambda u, _: u.antiderivative(), range(nu), self.u))

    @_in_its_own_precision
    def integrate(self, a: ArrayLike, b: ArrayLike, extrapolate: bool | None = None) -> jax.Array:
        primitive = self.antiderivative()
        return primitive(b, 0, extrapolate) - primitive(a, 0, extrapolate)

    def _is_known_to_hold(self, x: ArrayLike) -> bool:
        """Return whether all of `x` is known to lie in the domain, so that nothing need be extrapolated."""
        if is_traced(x, self.u._anchors) or self.u._count.ndim:
            return False
        (first, last), x = np.asarray(self.u._anchors), np.asarray(x)
        return not ((x < first) | (x > last)).any()


@stage(static="nu")
def _extrapolated(nu: int, u: Function, x: jax.Array) -> jax.Array:
    """Return derivative `nu` of u at x, continued past each end by its Taylor polynomial there."""

    def on_member(u: Function, x: jax.Array) -> jax.Array:
        if u._count.ndim:
            return jax.vmap(on_member, (0, None))(u, x)
        first, last = u._anchors
        nearest = jnp.where(x < first, first, jnp.where(x > last, last, x))
        values, degree = u(nearest, nu), u._order + 2  # The solution itself has order 1, and continues as a cubic.
        past, is_right = (first_axes(own, values.ndim) for own in (x - nearest, x > last))
        values = values if nu <= degree else jnp.where(past == 0, values, 0)
        for k in range(nu + 1, degree + 1):
            at_first, at_last = (jnp.broadcast_to(own, values.shape) for own in u(u._anchors, k))
            derivative = jnp.where(past == 0, 0, jnp.where(is_right, at_last, at_first))
            values += derivative * past ** (k - nu) / math.factorial(k - nu)
        return values

    return with_automatic_axes(on_member)(u, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BVPResult(Stored, Mapping[str, Any]):
    """The fields of SciPy's result, as an immutable pytree and a mapping."""

    p: jax.Array | None
    x: jax.Array
    y: jax.Array
    yp: jax.Array
    rms_residuals: jax.Array
    niter: jax.Array | np.int32
    status: jax.Array | np.int32
    _solution: Solution

    __eq__, __hash__ = object.__eq__, object.__hash__  # Those of a mapping would compare arrays.

    @property
    def sol(self) -> Interpolant:
        return Interpolant(self._solution.u)

    @property
    def success(self) -> jax.Array:
        return self.status == 0

    @property
    def message(self) -> str:
        return explain(self._solution, self.status)

    def keys(self) -> Any:  # A list, where `Mapping` declares a view.
        return list(_KEYS)

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)

    def __getitem__(self, key: str) -> object:
        if key not in _KEYS:
            raise KeyError(key)
        return getattr(self, key)

    def __repr__(self) -> str:
        return f"BVPResult(status={self.status}, niter={self.niter}, p={self.p}, message={self.message!r})"


def status_code(xp: ModuleType, status: Array, is_met: jax.Array | np.bool_) -> jax.Array | np.int32:
    """Return SciPy's status code, given ours and whether the boundary conditions meet `bc_tol`."""
    code = xp.select([status == own for own in _CODES], list(_CODES.values()), _OTHER_CODE)
    return xp.where((code == 0) & ~is_met, _OTHER_CODE, code).astype(np.int32)


def explain(solution: Solution, code: int | Array) -> str:
    """Return the cause of a failure and what to try, in the terms of `solve_bvp`'s own arguments."""
    if is_traced(code):
        return "The outcome is not known inside a trace: return `status` or the whole result from it."
    failed = np.argwhere(np.asarray(code) != 0)
    if not len(failed):
        return "Solved."
    index = tuple(failed[0].tolist())
    batch = f"{len(failed)} of {np.size(code)} solves failed. The first is at index {list(index)}. " * bool(index)
    status, error = Status(int(np.asarray(solution.status)[index])), np.asarray(solution.error_estimate)[index]
    if status == Status.NOT_CONVERGED and solution._is_linear:
        status = Status.SINGULAR
    advice = _ADVICE.get(status, _ADVICE[Status.NOT_CONVERGED])
    advice += f" The estimated error is {error:.1e}." * bool(status == Status.UNRESOLVED and np.isfinite(error))
    return batch + advice + SINGLE_PRECISION * (error.dtype == np.float32)


def rms_residuals(xp: ModuleType, x: _Values, both_sides: Callable[[_Values], tuple[_Values, _Values]]) -> _Values:
    """Return SciPy's measure of error: the root mean square of (y' - fun) / (1 + |fun|) over each interval of `x`.

    `both_sides(points)` returns y' and the right-hand side, each of shape (components, points).
    """
    abscissae, weights = (table.astype(x.dtype) for table in _GAUSS)
    slopes, rates = both_sides((x[:-1, None] + xp.diff(x)[:, None] * (1 + abscissae[None]) / 2).ravel())
    squares = ((abs(slopes - rates) / (1 + abs(rates))) ** 2).sum(axis=0).reshape(-1, len(weights))
    return xp.sqrt((squares * weights[None] / 2).sum(axis=1))
