"""`solve_bvp`: SciPy's interface. For functions written in JAX it is a thin layer on `solve`."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.counts import check_count
from jaxrsc._results.solution import Solution
from jaxrsc._statement.numpy_functions import shaped
from jaxrsc._statement.precision import dtype_of
from jaxrsc._tracing.control import is_compiling, is_traced
from jaxrsc._tracing.modes import call_in_users_modes, in_own_modes, without_users_modes
from jaxrsc._tracing.pointwise import trace_pointwise
from jaxrsc._tracing.program import Program
from jaxrsc._verbs.bvp_result import RESULT_NODES, BVPResult, rms_residuals, status_code
from jaxrsc._verbs.numpy_bvp import interpolated, solve_in_numpy
from jaxrsc._verbs.solve import Renamed, solve

_NODES_PER_PANEL = 8  # a panel does the work of far more of SciPy's nodes, so `max_nodes` never bites earlier here
_MOST_PANELS = 2048
_MOST_NODES = 2**30  # stands in for infinity
_TIGHTENING = 1e-3  # SciPy's `tol` bounds a residual, which is larger than the error that ours bounds
_TIGHTEST = 0.72  # the tolerance passed on stays above eps to this power
_LOWEST_TOL_ULPS = 100  # as in SciPy
_UNTRACEABLE = (
    "`{}` cannot be traced by JAX, so this call cannot be made under jit, vmap or grad. Call it outside them, or write "
    "it with jax.numpy in place of numpy or math, and with jnp.where in place of `if`."
)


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
    max_nodes = int(min(max_nodes, _MOST_NODES)) if isinstance(max_nodes, float) else max_nodes
    check_count("max_nodes", max_nodes, 1)
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, not {verbose!r}.")
    size, extra = len(y), 0 if p is None else len(p)

    @in_own_modes
    def slope(point: jax.Array, state: jax.Array, *found: jax.Array) -> jax.Array:
        rates = jnp.asarray(call_in_users_modes(fun, point[None], state[:, None], *found))
        rates = shaped("fun", rates, (size, 1), " (it is called on one point at a time)")[:, 0]
        return rates if S is None else rates + jnp.matmul(S, state, precision="highest") / (point - x[0])

    @in_own_modes
    def ends(first: jax.Array, last: jax.Array, *found: jax.Array) -> jax.Array:
        return shaped("bc", jnp.asarray(call_in_users_modes(bc, first, last, *found)), (size + extra,))

    def trace(name: str, dtype: np.dtype) -> Program:
        state, found = jax.ShapeDtypeStruct((size,), dtype), [jax.ShapeDtypeStruct((extra,), dtype)] * bool(extra)
        first = jax.ShapeDtypeStruct((), np.finfo(dtype).dtype) if name == "fun" else state
        return _traced(name, slope if name == "fun" else ends, first, state, *found)

    dtype = dtype_of([x, y])
    programs, obstacle = _try_tracing(functools.partial(trace, dtype=dtype), is_traced(arrays))
    eps = float(np.finfo(dtype if obstacle is None else float).eps)
    if tol < _LOWEST_TOL_ULPS * eps:
        tol = _LOWEST_TOL_ULPS * eps
        warnings.warn(f"`tol` is too low for this precision, and is raised to {tol:.2e}.", stacklevel=2)
    error, bc_tol = max(min(tol, 1) * _TIGHTENING, eps**_TIGHTEST), tol if bc_tol is None else bc_tol
    max_panels = int(np.clip(max_nodes // _NODES_PER_PANEL, 1, _MOST_PANELS))

    if obstacle is not None:
        functions = {"fun": fun, "bc": bc, "fun_jac": fun_jac, "bc_jac": bc_jac}
        with _blaming(*obstacle):
            result = solve_in_numpy(functions, arrays, tol, bc_tol, (error, max_panels, max_nodes))
    else:
        _check_components(fun, bc, size, extra, dtype)
        solution = solve(
            Renamed(in_own_modes(lambda point, u, *found: u[1] - slope(point, u[0], *found)), ("fun", "bc")),
            in_own_modes(lambda u, *found: ends(u(x[0]), u(x[-1]), *found)),
            order=1,
            domain=(x[0], x[-1]),
            guess=in_own_modes(lambda point: interpolated(jnp.asarray(x, float), y, point)[0]),
            unknowns=p if extra else None,
            tol=error,
            max_panels=max_panels,
            strict=False,
        )
        if solution.u._forms.dtype != dtype:
            programs = [trace(name, solution.u._forms.dtype) for name in ("fun", "bc")]
        result = _summarise(max(len(x), min(int(max_nodes), RESULT_NODES)), solution, *programs, bc_tol)
        if not is_traced(result.status):
            result = dataclasses.replace(result, status=np.int32(result.status), niter=np.int32(result.niter))
    if verbose:
        _print_report(result)
    return result


class _Escape(BaseException):
    """Carries an error past JAX, whose tidying of it would take longer than a solve in NumPy."""


def _traced(name: str, function: Callable[..., jax.Array], *arguments: Any) -> Program:
    def guarded(*inputs: jax.Array) -> jax.Array:
        try:
            return function(*inputs)
        except Exception as error:
            raise _Escape(error) from None

    try:
        return trace_pointwise(name, guarded, *arguments)
    except _Escape as escape:
        raise escape.args[0] from None


def _try_tracing(trace: Callable[[str], Program], has_tracers: bool) -> tuple[list[Program], Any]:
    """Both functions' programs; or else the name of one that JAX cannot trace, and the error that shows it."""
    programs = []
    for name in ("fun", "bc"):
        try:
            with without_users_modes():  # the dtype is not settled yet
                programs.append(trace(name))
        except Exception as error:
            if not (has_tracers or is_compiling()):
                return [], (name, error)
            is_assignment = isinstance(error, TypeError) and "immutable" in str(error)
            if is_assignment or isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                raise TypeError(_UNTRACEABLE.format(name)) from error
            raise
    return programs, None


@contextlib.contextmanager
def _blaming(name: str, obstacle: Exception) -> Iterator[None]:
    """Where functions that could not be traced fail on NumPy's arrays too, report the error that says more."""
    try:
        yield
    except jax.errors.JAXTypeError as error:  # they close over a traced value
        raise TypeError(_UNTRACEABLE.format(name)) from error
    except AttributeError as error:
        raise obstacle if error.name == "at" else error from None


def _check_components(fun: Any, bc: Any, size: int, extra: int, dtype: np.dtype) -> None:
    """JAX clamps an index that is out of range, so the functions are shown NumPy's arrays once."""
    state, found = np.ones((size, 1), dtype), [np.ones(extra, dtype)] * bool(extra)

    def show(name: str, function: Any, *arguments: Any) -> None:
        try:
            with np.errstate(all="ignore"):
                jax.make_jaxpr(lambda: function(*arguments, *found))()  # so that JAX computes nothing
        except IndexError as error:
            if "out of bounds" in str(error):
                raise IndexError(f"`{name}` reads a component that `y` or `p` does not have: {error}.") from error
        except Exception:  # it needs JAX's arrays
            pass

    show("fun", fun, state[0].real, state)
    show("bc", bc, state[:, 0], state[:, 0])


def _as_array(value: Any) -> Any:
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    return array if array.dtype.kind in "fc" else array.astype(jnp.result_type(float))


def _check_shapes(x: Any, y: Any, p: Any, S: Any) -> None:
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


@functools.partial(jax.jit, static_argnums=0)
def _summarise(nodes: int, solution: Solution, slope: Program, ends: Program, bc_tol: Any) -> BVPResult:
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
