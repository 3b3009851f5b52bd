"""What `solve_bvp` reports, and its result for functions written in JAX."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev as series_of
from numpy.polynomial import polynomial

from jaxrsc._arguments import check_count
from jaxrsc._discrete import chebyshev
from jaxrsc._results.function import Function
from jaxrsc._results.solution import SINGLE_PRECISION, Solution, Status
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.arrays import first_axes
from jaxrsc._tracing.control import (
    has_x64,
    in_current_precision,
    in_own_modes,
    is_compiling,
    is_traced,
    stage,
    with_automatic_axes,
)

# ----------------------------------------------------------------------------------------------------------------------
# A `Function` as one of SciPy's piecewise polynomials, which NumPy evaluates with nothing to compile.


if TYPE_CHECKING:
    from jaxrsc._scipy.spline import Spline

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


# ----------------------------------------------------------------------------------------------------------------------
# What `solve_bvp` reports, and its result for functions written in JAX.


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
_GAUSS = np.polynomial.legendre.leggauss(3)
_KEYS = ("sol", "p", "x", "y", "yp", "rms_residuals", "niter", "status", "message", "success")


def _in_its_own_precision(method: Callable[..., Any]) -> Callable[..., Any]:
    """Outside a trace, 64-bit data give NumPy's 64-bit results, even in JAX's 32-bit mode."""

    @functools.wraps(method)
    def wrapped(self: "Interpolant", *arguments: Any, **keywords: Any) -> Any:
        if has_x64() or self.u._edges.dtype != np.float64 or is_traced(self, arguments, keywords) or is_compiling():
            return method(self, *arguments, **keywords)
        with jax.enable_x64(True):
            return jax.device_get(method(self, *arguments, **keywords))

    return in_own_modes(wrapped)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Interpolant(Stored):
    """The solution as SciPy has it: with the components first, and going on past the ends as a cubic."""

    u: Function

    @_in_its_own_precision
    def __call__(self, x: Any, nu: int = 0, extrapolate: bool | None = None) -> jax.Array:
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
        """It is zero at the left end."""
        if nu < 0:
            return self.derivative(-nu)
        return Interpolant(functools.reduce(lambda u, _: u.antiderivative(), range(nu), self.u))

    @_in_its_own_precision
    def integrate(self, a: Any, b: Any, extrapolate: bool | None = None) -> jax.Array:
        primitive = self.antiderivative()
        return primitive(b, 0, extrapolate) - primitive(a, 0, extrapolate)

    def _is_known_to_hold(self, x: Any) -> bool:
        if is_traced(x, self.u._anchors) or self.u._count.ndim:
            return False
        (first, last), x = np.asarray(self.u._anchors), np.asarray(x)
        return not ((x < first) | (x > last)).any()


@stage(static="nu")
def _extrapolated(nu: int, u: Function, x: jax.Array) -> jax.Array:
    def on_member(u: Function, x: jax.Array) -> jax.Array:
        if u._count.ndim:
            return jax.vmap(on_member, (0, None))(u, x)
        first, last = u._anchors
        nearest = jnp.where(x < first, first, jnp.where(x > last, last, x))
        values, degree = u(nearest, nu), u._order + 2  # the solution has order 1
        past, is_right = (first_axes(own, values.ndim) for own in (x - nearest, x > last))
        values = values if nu <= degree else jnp.where(past == 0, values, 0)
        for k in range(nu + 1, degree + 1):
            at_first, at_last = (jnp.broadcast_to(own, values.shape) for own in u(u._anchors, k))
            slope = jnp.where(past == 0, 0, jnp.where(is_right, at_last, at_first))
            values += slope * past ** (k - nu) / math.factorial(k - nu)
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
    niter: Any
    status: Any
    _solution: Solution

    __eq__, __hash__ = object.__eq__, object.__hash__  # a mapping's own would compare arrays

    @property
    def sol(self) -> Interpolant:
        return Interpolant(self._solution.u)

    @property
    def success(self) -> jax.Array:
        return self.status == 0

    @property
    def message(self) -> str:
        return explain(self._solution, self.status)

    def keys(self) -> Any:
        return list(_KEYS)

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)

    def __getitem__(self, key: str) -> Any:
        if key not in _KEYS:
            raise KeyError(key)
        return getattr(self, key)

    def __repr__(self) -> str:
        return f"BVPResult(status={self.status}, niter={self.niter}, p={self.p}, message={self.message!r})"


def status_code(xp: Any, status: Any, is_met: Any) -> Any:
    """SciPy's, given ours and whether the boundary conditions meet `bc_tol`."""
    code = xp.select([status == own for own in _CODES], list(_CODES.values()), _OTHER_CODE)
    return xp.where((code == 0) & ~is_met, _OTHER_CODE, code).astype(np.int32)


def explain(solution: Solution, code: int | jax.Array) -> str:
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


def rms_residuals(xp: Any, x: Any, both_sides: Callable[[Any], tuple[Any, Any]]) -> Any:
    """SciPy's measure: the root mean square over each interval of the residual relative to 1 + |fun|.

    `both_sides(points)` gives y' and what it should be, each of shape (components, points).
    """
    abscissae, weights = (table.astype(x.dtype) for table in _GAUSS)
    slopes, rates = both_sides((x[:-1, None] + xp.diff(x)[:, None] * (1 + abscissae[None]) / 2).ravel())
    squares = ((abs(slopes - rates) / (1 + abs(rates))) ** 2).sum(axis=0).reshape(-1, len(weights))
    return xp.sqrt((squares * weights[None] / 2).sum(axis=1))
