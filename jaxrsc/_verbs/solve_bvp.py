"""`solve_bvp`: SciPy's interface. For functions written in JAX it is a thin layer on `solve`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._results.solution import Solution
from jaxrsc._statement.numpy_functions import as_doubles, shaped
from jaxrsc._statement.posing import Renamed
from jaxrsc._statement.precision import dtype_of
from jaxrsc._statement.scipy_limits import Limits, blaming_size, limits_of
from jaxrsc._statement.traceability import Obstacle, blaming, try_tracing, uses_jax
from jaxrsc._tracing.control import is_compiling, is_traced, library_for, stage
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.modes import call_in_users_modes, has_x64, in_own_modes
from jaxrsc._tracing.pointwise import trace_pointwise
from jaxrsc._tracing.program import Program
from jaxrsc._verbs.bvp_result import BVPResult, rms_residuals, status_code
from jaxrsc._verbs.numpy_bvp import interpolated, solve_in_numpy
from jaxrsc._verbs.solve import solve


@in_own_modes
def solve_bvp(
    fun: Callable[..., Any],
    bc: Callable[..., Any],
    x: Any,
    y: Any,
    p: Any = None,
    S: Any = None,
    fun_jac: Any = None,
    bc_jac: Any = None,
    tol: float = 1e-3,
    max_nodes: float = 1000,
    verbose: int = 0,
    bc_tol: float | None = None,
) -> Any:
    """`scipy.integrate.solve_bvp` for functions written in NumPy, or in JAX for a result that can be differentiated.

    It solves `y' = fun(x, y, p) + S y / (x - a)` with `bc(y(a), y(b), p) = 0`. A failure is a `status`.

    Args:
        fun: Takes `x` of shape (m,), `y` of shape (n, m) and, if there is one, `p`; returns shape (n, m).
        bc: Takes `ya` and `yb` of shape (n,) and, if there is one, `p`; returns shape (n + k,).
        x: Strictly increasing points, of shape (m,), whose ends are the domain's.
        y: The guess at them, of shape (n, m).
        p: The guess at unknown parameters, of shape (k,).
        S: The singular term, of shape (n, n).
        fun_jac, bc_jac: As in SciPy, for NumPy functions. JAX differentiates its own.
        tol, max_nodes, verbose, bc_tol: As in SciPy.

    >>> result = jaxrsc.solve_bvp(lambda x, y: np.vstack([y[1], -np.exp(y[0])]),
    ...                           lambda ya, yb: np.array([ya[0], yb[0]]), np.linspace(0, 1, 5), np.zeros((2, 5)))
    >>> result.status, round(float(result.sol(0.5)[0]), 6)
    (0, 0.140539)
    """
    arrays = x, y, p, S = tuple(None if value is None else _as_array(value) for value in (x, y, p, S))
    _check_shapes(x, y, p, S)
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, not {verbose!r}.")
    dtype, limits_for = dtype_of([x, y]), functools.partial(limits_of, tol, bc_tol, max_nodes)
    traced = try_tracing(fun, _pointwise(fun, bc, arrays, dtype), is_traced(arrays))
    if isinstance(traced, Obstacle):
        functions = {"fun": fun, "bc": bc, "fun_jac": fun_jac, "bc_jac": bc_jac}
        with blaming(traced), blaming_size():
            result = solve_in_numpy(functions, arrays, limits_for(float))
    elif _suits_both(fun, bc, arrays, dtype) and not (has_x64() or is_compiling()):
        with jax.enable_x64(True):  # it is a SciPy program, which knows nothing of JAX's default
            result = jax.device_get(_solve_in_jax(fun, bc, arrays, limits_for(dtype_of([x, y])), None))
    else:
        result = _solve_in_jax(fun, bc, arrays, limits_for(dtype), (dtype, traced))
    if isinstance(result, BVPResult) and not is_traced(result.status):
        result = dataclasses.replace(result, status=np.int32(result.status), niter=np.int32(result.niter))
    if verbose:
        _print_report(result)
    return result


def _pointwise(fun: Any, bc: Any, arrays: Any, dtype: np.dtype) -> dict[str, tuple[Any, ...]]:
    """y' at one point, and the boundary conditions, each with the shapes of its arguments."""
    x, y, p, S = arrays
    size, extra = len(y), 0 if p is None else len(p)

    @in_own_modes
    def slope(point: jax.Array, state: jax.Array, *found: jax.Array) -> jax.Array:
        columns = lax.reshape(point, (1,)), lax.reshape(state, (size, 1))  # far quicker to trace than indexing
        rates = jnp.asarray(call_in_users_modes(fun, *columns, *found))
        rates = shaped("fun", rates, (size, 1), " (it is called on one point at a time)")[:, 0]
        return rates if S is None else rates + jnp.matmul(S, state, precision="highest") / (point - x[0])

    @in_own_modes
    def ends(first: jax.Array, last: jax.Array, *found: jax.Array) -> jax.Array:
        return shaped("bc", jnp.asarray(call_in_users_modes(bc, first, last, *found)), (size + extra,))

    state, found = jax.ShapeDtypeStruct((size,), dtype), [jax.ShapeDtypeStruct((extra,), dtype)] * bool(extra)
    point = jax.ShapeDtypeStruct((), np.finfo(dtype).dtype)
    return {"fun": (slope, point, state, *found), "bc": (ends, state, state, *found)}


def _suits_both(fun: Any, bc: Any, arrays: Any, dtype: np.dtype) -> bool:
    """Whether nothing in the call is JAX's. A component that does not exist is an error."""
    _, y, p, _ = arrays
    state, found = np.ones(len(y), dtype), [] if p is None or not len(p) else [np.ones(len(p), dtype)]
    in_fun = uses_jax("fun", fun, state[:1].real, state[:, None], *found)
    in_bc = uses_jax("bc", bc, state, state, *found)
    return not (in_fun or in_bc or is_traced(arrays))


def _solve_in_jax(fun: Any, bc: Any, arrays: Any, limits: Limits, traced: Any) -> BVPResult:
    """`traced` may have a dtype, and the programs for it."""
    x, y, p, _ = arrays
    slope, ends = (call[0] for call in _pointwise(fun, bc, arrays, y.dtype).values())
    if isinstance(x, np.ndarray):
        _check_rounding(x, np.finfo(dtype_of([x, y])).dtype, limits)
    with blaming_size():
        solution = solve(
            Renamed(in_own_modes(lambda point, u, *found: u[1] - slope(point, u[0], *found)), ("fun", "bc")),
            in_own_modes(lambda u, *found: ends(u(x[0]), u(x[-1]), *found)),
            order=1,
            domain=(x[0], x[-1]),
            guess=in_own_modes(lambda point: interpolated(jnp.asarray(x, float), y, point)[0]),
            unknowns=p if p is not None and len(p) else None,
            tol=limits.error,
            max_panels=limits.max_panels,
            strict=False,
        )
    dtype = solution.u._forms.dtype
    if traced is None or traced[0] != dtype:
        traced = dtype, [trace_pointwise(name, *call) for name, call in _pointwise(fun, bc, arrays, dtype).items()]
    return _summarise(solution, *traced[1], limits.bc_tol, nodes=max(len(x), limits.result_nodes))


def _check_rounding(x: np.ndarray, dtype: np.dtype, limits: Limits) -> None:
    """Refuse a known `x` if rounding it to `dtype` would move an end by more than the error that is allowed."""
    ends = x[[0, -1]]
    if abs(ends.astype(dtype) - ends).max() > max(limits.error, limits.rough_error) * (x[-1] - x[0]):
        raise ValueError(
            f"`x` runs from {x[0]} to {x[-1]}, which {dtype} cannot hold to `tol`. Shift it towards 0, or first call "
            'jax.config.update("jax_enable_x64", True).'
        )


def _as_array(value: Any) -> Any:
    """Known integers become float64, as in SciPy, since JAX's mode may turn out not to matter."""
    array = library_for(value).asarray(value)
    if array.dtype.kind in "fc" and array.dtype.char not in "gG":  # JAX has no long doubles
        return array
    return array.astype(float) if is_traced(array) else as_doubles(array)


def _check_shapes(x: Any, y: Any, p: Any, S: Any) -> None:
    if x.dtype.kind == "c":
        raise ValueError("`x` must be real.")
    if x.ndim != 1 or len(x) < 2:
        raise ValueError(f"`x` must be 1 dimensional, with at least two points, not of shape {x.shape}.")
    if isinstance(x, np.ndarray) and not (np.isfinite(x).all() and (np.diff(x) > 0).all()):
        raise ValueError("`x` must be strictly increasing and finite. For an infinite domain, use `jaxrsc.solve`.")
    if y.ndim != 2:
        raise ValueError(f"`y` must be 2 dimensional, not of shape {y.shape}.")
    if y.shape[1] != len(x):
        raise ValueError(f"`y` must have {len(x)} columns, one for each point of `x`, not {y.shape[1]}.")
    if p is not None and p.ndim != 1:
        raise ValueError(f"`p` must be 1 dimensional, not of shape {p.shape}.")
    if S is not None and S.shape != (len(y), len(y)):
        raise ValueError(f"`S` must have shape {(len(y), len(y))}, not {S.shape}.")


@stage(static="nodes", is_light=True)
@with_automatic_axes
def _summarise(solution: Solution, slope: Program, ends: Program, bc_tol: Any, *, nodes: int) -> BVPResult:
    u, found = solution.u, [] if solution.unknowns is None else [solution.unknowns]
    # Every panel gets as many nodes, so that they crowd into layers while their number stays fixed.
    places = jnp.linspace(0, u._count, nodes, dtype=u._edges.dtype)
    x = jnp.interp(places, jnp.arange(len(u._edges), dtype=places.dtype), u._edges)
    y = u(x)

    def both_sides(points: jax.Array) -> tuple[jax.Array, jax.Array]:
        return u(points, 1).T, jax.vmap(lambda point, state: slope(point, state, *found))(points, u(points)).T

    rms = lax.stop_gradient(rms_residuals(jnp, x, both_sides))
    code = status_code(jnp, solution.status, abs(ends(y[0], y[-1], *found)).max() <= bc_tol)
    return BVPResult(solution.unknowns, x, y.T, u(x, 1).T, rms, solution._steps, code, solution)


def _print_report(result: Any) -> None:
    def show(status: Any, steps: Any, residual: Any, message: str = "") -> None:
        outcome = "Solved in" if np.all(np.asarray(status) == 0) else "Stopped after"
        print(f"Status {status}. {outcome} {steps} Newton steps. Max residual: {residual:.2e}. {message}".rstrip())

    numbers = result.status, result.niter, result.rms_residuals.max()
    if is_traced(numbers):
        jax.debug.callback(show, *numbers)
    else:
        show(*numbers, "" if result.success else result.message)
