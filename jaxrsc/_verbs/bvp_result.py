"""What `solve_bvp` reports, and its result for functions written in JAX."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._arguments.counts import check_count
from jaxrsc._results.function import Function
from jaxrsc._results.solution import SINGLE_PRECISION, Solution
from jaxrsc._results.status import Status
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.arrays import first_axes
from jaxrsc._tracing.control import is_compiling, is_traced, stage
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.modes import has_x64, in_current_precision, in_own_modes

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
