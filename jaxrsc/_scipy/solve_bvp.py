"""`solve_bvp`: SciPy's interface to the solver.

For functions that JAX can trace, it is a thin layer on `solve`. For functions written in NumPy it runs the same search
with another evaluator, on panels that end at the knots and narrow features of `fun`, and returns SciPy's own result
types. In both cases SciPy's `tol`, `bc_tol` and `max_nodes` are first translated into the solver's `Limits`.
"""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike, DTypeLike

from jaxrsc._arguments import Domain, check_count
from jaxrsc._problem.problem import Packing, Untraced
from jaxrsc._results.solution import Solution, Status
from jaxrsc._scipy.numpy_functions import (
    MOST_CONDITION,
    Calls,
    NumPyFunctions,
    Obstacle,
    State,
    UsersFunction,
    as_doubles,
    blaming,
    lobatto_points,
    near_guess,
    shaped,
    try_tracing,
    uses_jax,
)
from jaxrsc._scipy.result import BVPResult, SplineSource, explain, rms_residuals, status_code
from jaxrsc._solve.guess import Guess
from jaxrsc._statement.options import choose_options, points_per_panel
from jaxrsc._statement.posing import Renamed, dtype_of
from jaxrsc._tracing.arrays import Array
from jaxrsc._tracing.control import (
    call_in_users_modes,
    has_x64,
    in_own_modes,
    is_compiling,
    is_traced,
    library_for,
    stage,
    with_automatic_axes,
)
from jaxrsc._tracing.program import Program, trace_pointwise
from jaxrsc._verbs.run import run
from jaxrsc._verbs.solve import solve

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

    from jaxrsc._scipy.spline import Spline

_Data = jax.Array | np.ndarray
_Arrays = tuple[_Data, _Data, _Data | None, _Data | None]  # SciPy's x, y, p and S.

_NODES_PER_PANEL = 8  # A panel does the work of far more of SciPy's nodes, so `max_nodes` never binds earlier here.
_MOST_PANELS, _MOST_SHORT_PANELS = 2048, 2**14  # These hold however large `max_nodes` is.
_MOST_NODES = 2**30  # This stands in for an infinite `max_nodes`.
_TIGHTENING = 1e-3  # SciPy's `tol` bounds a residual, which is larger than the error that ours bounds.
_ROUGH_TIGHTENING = 0.1  # This replaces `_TIGHTENING` for data that are too rough for it.
_TIGHTEST = 0.72  # The tolerance that the solver gets stays above eps to this power.
_LOWEST_TOL_ULPS = 100  # SciPy has the same floor on `tol`.
_RESULT_NODES = 257  # These are enough to plot a solution, and to start the next solve from it.

_SHORT_PANEL = 8  # The points of a short panel, as on each piece of a table. SciPy's intervals have 3.
_FEW_KNOTS = 16  # With more knots than this, the panels are short from the start.
_GUESS_COLUMNS = 512  # The guess is padded to a multiple of this, so that a new `x` compiles nothing.
_MOST_SOLVES = 4  # Each solution may reveal a feature that the last one hid, but that seldom happens twice.
_STRETCHES = 8  # The worst residual is taken from each of so many parts of `x`, so that a large one hides no other.


# --- SciPy's tolerances and limits ---


class Limits(NamedTuple):
    error: float  # The solver's `tol`.
    max_panels: int
    rough_error: float  # These two are for a second try, on short panels.
    max_short_panels: int
    bc_tol: float
    result_nodes: int


def _limits_of(tol: float, bc_tol: float | None, max_nodes: float, dtype: DTypeLike) -> Limits:
    max_nodes = int(min(max_nodes, _MOST_NODES)) if isinstance(max_nodes, float) else max_nodes
    check_count("max_nodes", max_nodes, 1)
    eps = float(np.finfo(dtype).eps)
    if tol < _LOWEST_TOL_ULPS * eps:
        tol = _LOWEST_TOL_ULPS * eps
        warnings.warn(f"`tol` is too low for this precision, and is raised to {tol:.2e}.", stacklevel=4)
    return Limits(
        error=max(min(tol, 1) * _TIGHTENING, eps**_TIGHTEST),
        max_panels=int(np.clip(max_nodes // _NODES_PER_PANEL, 1, _MOST_PANELS)),
        rough_error=min(tol, 1) * _ROUGH_TIGHTENING,
        max_short_panels=int(min(max_nodes, _MOST_SHORT_PANELS)),
        bc_tol=tol if bc_tol is None else bc_tol,
        result_nodes=int(min(max_nodes, _RESULT_NODES)),
    )


@contextlib.contextmanager
def _blaming_size() -> Iterator[None]:
    """Reword the solver's refusal of a problem that is too large, which names arguments that `solve_bvp` lacks."""
    try:
        yield
    except ValueError as error:
        if "`max_panels`" not in str(error) and "unknowns a panel" not in str(error):
            raise
        raise ValueError(
            "The problem needs too much memory. Lower `max_nodes`, give `y` fewer rows, or shorten a table in `fun`."
        ) from None


# --- Functions written in NumPy ---


def _solve_in_numpy(functions: Mapping[str, object], arrays: _Arrays, limits: Limits) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # It is imported late, since that takes a third of a second.

    x, y, p, S = arrays
    x, y, p = as_doubles(x), as_doubles(y), as_doubles([] if p is None else p)
    S = None if S is None else as_doubles(S)
    y = y.astype(np.result_type(y, p, 0 if S is None else S))
    first = NumPyFunctions(functions, S, x[0], y, len(p))
    dtype = np.result_type(y, first.call("fun", x, y, p.astype(y.dtype)), first.call("bc", *y.T[[0, -1]], p))
    y, p = y.astype(dtype), p.astype(dtype)
    evaluator = NumPyFunctions(functions, S, x[0], y, len(p))

    with np.errstate(all="ignore"), jax.enable_x64(True):  # A SciPy program expects float64, whatever JAX's mode.
        solution, sol = _solve_with_features(evaluator, x, y, p, limits)
        edges = solution.u.edges
        parts = math.ceil((max(len(x), limits.result_nodes) - 1) / (len(edges) - 1))
        nodes = np.unique(np.linspace(edges[:-1], edges[1:], parts + 1))
        found, y = p if solution.unknowns is None else np.array(solution.unknowns), sol(nodes)
        rms = rms_residuals(np, nodes, lambda points: (sol(points, 1), evaluator.rates(points, sol(points), found)))
        is_met = abs(evaluator.call("bc", y[:, 0], y[:, -1], found)).max() <= limits.bc_tol
    status = int(status_code(np, solution.status, is_met))
    return OptimizeResult(
        sol=sol,
        p=found if len(found) else None,
        x=nodes,
        y=y,
        yp=sol(nodes, 1),
        rms_residuals=rms,
        niter=int(solution._steps),
        status=status,
        message=explain(solution, status),
        success=status == 0,
    )


def _solve_with_features(
    evaluator: NumPyFunctions, x: np.ndarray, y: np.ndarray, p: np.ndarray, limits: Limits
) -> tuple[Solution, "Spline"]:
    """Solve on panels that end at the features of `fun`, and again if the solution shows some that the guess hid.

    A narrow term such as k(x) max(y - 1, 0) is zero near a guess of zero, so only a solution can reveal it.
    """
    states, previous = [near_guess(y, p)], None
    inner = evaluator.breakpoints(x, states)
    for _ in range(_MOST_SOLVES):
        solution = _solve(evaluator, Domain([x[0], *inner, x[-1]], (False, False)), x, y, p, limits)
        sol = SplineSource(solution.u)()
        values = sol(x)
        allowed = max(limits.error, limits.rough_error) * abs(sol.c[-1]).max(axis=0)[:, None]
        if solution.status != Status.SUCCESS or (previous is not None and (abs(values - previous) <= allowed).all()):
            return solution, sol
        found = p if solution.unknowns is None else solution.unknowns
        points = np.setdiff1d(lobatto_points(x), [x[0], *inner])
        violating = _violating_states(evaluator, points, sol, found, limits.error)
        if not violating or np.array_equal(more := evaluator.breakpoints(x, states + violating), inner):
            return solution, sol
        states, inner, previous = states + violating, more, values
    failure: dict[str, Any] = {"status": np.int32(Status.UNRESOLVED), "error_estimate": np.float64(np.inf)}
    return dataclasses.replace(solution, **failure), sol


def _violating_states(
    evaluator: NumPyFunctions, points: np.ndarray, sol: "Spline", p: np.ndarray, error: float
) -> list[State]:
    """Return the solution's states at a few of the points where it does not satisfy the equation.

    With r = y' - fun(x, y) and h the spacing of the points, those are where |r| h > error * max |y| in some component.
    """
    y, sizes = sol(points), abs(sol.c[-1]).max(axis=0)[:, None]
    areas = abs(sol(points, 1) - evaluator.rates(points, y, p)) * np.gradient(points)
    excess = np.nan_to_num(areas / (error * sizes)).max(axis=0)
    stretches = np.array_split(np.arange(len(points)), min(_STRETCHES, len(points)))
    worst = [stretch[excess[stretch].argmax()] for stretch in stretches]
    return [(y[:, i], p) for i in worst if excess[i] > 1]


def _solve(
    evaluator: NumPyFunctions, domain: Domain, x: np.ndarray, y: np.ndarray, p: np.ndarray, limits: Limits
) -> Solution:
    """Solve on this domain, and if it cannot be resolved, again on short panels. The result holds NumPy arrays."""
    search, evaluator.refusal = functools.partial(_search, evaluator, domain, x, y, p), None
    solution = search(_SHORT_PANEL if domain.inner > _FEW_KNOTS else None, limits.error, limits.max_panels)
    if int(solution.status) == Status.UNRESOLVED and limits.rough_error > limits.error:
        solution = search(_SHORT_PANEL, limits.rough_error, limits.max_short_panels)
    solution = jax.tree.map(np.asarray, solution)
    if solution.status != Status.SUCCESS and evaluator.refusal is not None:
        raise evaluator.refusal
    return solution


def _search(
    evaluator: NumPyFunctions,
    domain: Domain,
    x: np.ndarray,
    y: np.ndarray,
    p: np.ndarray,
    n: int | None,
    tol: float,
    panels: int,
) -> Solution:
    """Run the adaptive solver with `n` points a panel, and room for this many `panels` plus one for each knot."""
    parameters = [p] if len(p) else []
    tree = jax.tree.structure(p if len(p) else None)
    packing = Packing((1,), ((len(y),),), False, tree, tuple(own.shape for own in parameters), y.dtype)
    problem = Untraced(
        equation=None,  # type: ignore[arg-type]
        constraints=None,  # type: ignore[arg-type]
        domain=domain.leaves(float),
        samples=(),
        homotopy=None,
        inflation=None,
        packing=packing,
        n=points_per_panel(n, packing.parts * len(y)),
        readings=(),
        infinite=domain.infinite,
        is_fixed=(True,) * len(domain.finite),
        is_linear=False,
        evaluator=evaluator,
    )
    options = choose_options(problem, domain, None, None, panels + domain.inner, False)
    options = dataclasses.replace(options, method=dataclasses.replace(options.method, most_condition=MOST_CONDITION))
    return run(options, problem, _guess(x, y, packing, parameters), np.asarray(tol))


def _guess(x: np.ndarray, y: np.ndarray, packing: Packing, parameters: list[Any]) -> Guess:
    is_constant = bool((y == y[:, :1]).all())
    padded = np.minimum(np.arange(2 if is_constant else len(x) + -len(x) % _GUESS_COLUMNS), len(x) - 1)
    return Guess(Partial(_interpolated, x[padded], y[:, padded]), parameters, None, packing, is_constant)


def _interpolated(x: jax.Array, y: _Data, point: jax.Array) -> list[jax.Array]:
    """Interpolate SciPy's guess linearly between its nodes. The result is a list, as `Guess.functions` requires."""
    return [jax.vmap(lambda row: jnp.interp(point, x, row))(y)]


# --- The entry point, and functions written in JAX ---


@in_own_modes
def solve_bvp(
    fun: UsersFunction,
    bc: UsersFunction,
    x: ArrayLike,
    y: ArrayLike,
    p: ArrayLike | None = None,
    S: ArrayLike | None = None,
    fun_jac: Callable[..., object] | None = None,
    bc_jac: Callable[..., object] | None = None,
    tol: float = 1e-3,
    max_nodes: float = 1000,
    verbose: int = 0,
    bc_tol: float | None = None,
) -> "BVPResult | OptimizeResult":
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
    arrays: tuple[Any, ...] = tuple(None if value is None else _as_array(value) for value in (x, y, p, S))
    x, y = arrays[:2]
    _check_shapes(*arrays)
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, not {verbose!r}.")
    dtype, limits_for = dtype_of([x, y]), functools.partial(_limits_of, tol, bc_tol, max_nodes)
    traced = try_tracing(fun, _pointwise(fun, bc, arrays, dtype), is_traced(arrays))
    if isinstance(traced, Obstacle):
        functions = {"fun": fun, "bc": bc, "fun_jac": fun_jac, "bc_jac": bc_jac}
        with blaming(traced), _blaming_size():
            result = _solve_in_numpy(functions, arrays, limits_for(float))
    elif _suits_both(fun, bc, arrays, dtype) and not (has_x64() or is_compiling()):
        with jax.enable_x64(True):  # This is a SciPy program, which expects float64 whatever JAX's mode.
            result = jax.device_get(_solve_in_jax(fun, bc, arrays, limits_for(dtype_of([x, y])), None))
    else:
        result = _solve_in_jax(fun, bc, arrays, limits_for(dtype), (dtype, traced))
    if isinstance(result, BVPResult) and not is_traced(result.status):
        result = dataclasses.replace(result, status=np.int32(result.status), niter=np.int32(result.niter))
    if verbose:
        _print_report(result)
    return result


def _pointwise(fun: UsersFunction, bc: UsersFunction, arrays: _Arrays, dtype: np.dtype) -> Calls:
    """Return the right-hand side at one point and the boundary conditions, each with the shapes of its arguments."""
    x, y, p, S = arrays
    size, extra = len(y), 0 if p is None else len(p)

    @in_own_modes
    def rate(point: jax.Array, state: jax.Array, *found: jax.Array) -> jax.Array:
        columns = lax.reshape(point, (1,)), lax.reshape(state, (size, 1))  # Indexing is far slower to trace.
        rates = jnp.asarray(call_in_users_modes(fun, *columns, *found))
        rates = shaped("fun", rates, (size, 1), " (it is called on one point at a time)")[:, 0]
        return rates if S is None else rates + jnp.matmul(S, state, precision="highest") / (point - x[0])

    @in_own_modes
    def ends(first: jax.Array, last: jax.Array, *found: jax.Array) -> jax.Array:
        return shaped("bc", jnp.asarray(call_in_users_modes(bc, first, last, *found)), (size + extra,))

    state, found = jax.ShapeDtypeStruct((size,), dtype), [jax.ShapeDtypeStruct((extra,), dtype)] * bool(extra)
    point = jax.ShapeDtypeStruct((), np.finfo(dtype).dtype)
    return {"fun": (rate, [point, state, *found]), "bc": (ends, [state, state, *found])}


def _suits_both(fun: UsersFunction, bc: UsersFunction, arrays: _Arrays, dtype: np.dtype) -> bool:
    """Return whether nothing in the call belongs to JAX. Raise if a function reads a component that does not exist."""
    _, y, p, _ = arrays
    state, found = np.ones(len(y), dtype), [] if p is None or not len(p) else [np.ones(len(p), dtype)]
    in_fun = uses_jax("fun", fun, state[:1].real, state[:, None], *found)
    in_bc = uses_jax("bc", bc, state, state, *found)
    return not (in_fun or in_bc or is_traced(arrays))


def _solve_in_jax(
    fun: UsersFunction,
    bc: UsersFunction,
    arrays: _Arrays,
    limits: Limits,
    traced: tuple[np.dtype, list[Program]] | None,
) -> BVPResult:
    """Solve with `solve`. `traced` may hold a dtype and the programs for it, which are reused if the dtype matches."""
    x, y, p, _ = arrays
    rate, ends = (call[0] for call in _pointwise(fun, bc, arrays, y.dtype).values())
    if isinstance(x, np.ndarray):
        _check_rounding(x, np.finfo(dtype_of([x, y])).dtype, limits)
    with _blaming_size():
        solution = solve(
            Renamed(in_own_modes(lambda point, u, *found: u[1] - rate(point, u[0], *found)), ("fun", "bc")),
            in_own_modes(lambda u, *found: ends(u(x[0]), u(x[-1]), *found)),
            order=1,
            domain=(x[0], x[-1]),
            guess=in_own_modes(lambda point: _interpolated(jnp.asarray(x, float), y, point)[0]),
            unknowns=p if p is not None and len(p) else None,
            tol=limits.error,
            max_panels=limits.max_panels,
            strict=False,
        )
    dtype = solution.u._forms.dtype
    if traced is None or traced[0] != dtype:
        calls = _pointwise(fun, bc, arrays, dtype)
        traced = dtype, [trace_pointwise(name, function, *shapes) for name, (function, shapes) in calls.items()]
    return _summarise(solution, *traced[1], limits.bc_tol, nodes=max(len(x), limits.result_nodes))


def _check_rounding(x: np.ndarray, dtype: np.dtype, limits: Limits) -> None:
    """Refuse a known `x` if rounding it to `dtype` would move an end by more than the error that is allowed."""
    ends = x[[0, -1]]
    if abs(ends.astype(dtype) - ends).max() > max(limits.error, limits.rough_error) * (x[-1] - x[0]):
        raise ValueError(
            f"`x` runs from {x[0]} to {x[-1]}, which {dtype} cannot hold to `tol`. Shift it towards 0, or first call "
            'jax.config.update("jax_enable_x64", True).'
        )


def _as_array(value: ArrayLike) -> _Data:
    """Convert to an array. Known integers become float64, as in SciPy, since JAX's mode may turn out not to matter."""
    array = library_for(value).asarray(value)
    if array.dtype.kind in "fc" and array.dtype.char not in "gG":  # JAX has no long doubles.
        return array
    return array.astype(float) if is_traced(array) else as_doubles(array)


def _check_shapes(x: _Data, y: _Data, p: _Data | None, S: _Data | None) -> None:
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


@stage(static="nodes")
@with_automatic_axes
def _summarise(solution: Solution, rate: Program, ends: Program, bc_tol: jax.Array, *, nodes: int) -> BVPResult:
    """Return SciPy's fields for a solution, sampled at this many `nodes`."""
    u, found = solution.u, [] if solution.unknowns is None else [solution.unknowns]
    # The panels share the nodes equally, so the nodes crowd into layers while their number stays fixed.
    places = jnp.linspace(0, u._count, nodes, dtype=u._edges.dtype)
    x = jnp.interp(places, jnp.arange(len(u._edges), dtype=places.dtype), u._edges)
    y = u(x)

    def both_sides(points: jax.Array) -> tuple[jax.Array, jax.Array]:
        return u(points, 1).T, jax.vmap(lambda point, state: rate(point, state, *found))(points, u(points)).T

    rms = lax.stop_gradient(rms_residuals(jnp, x, both_sides))
    code = status_code(jnp, solution.status, abs(ends(y[0], y[-1], *found)).max() <= bc_tol)
    return BVPResult(solution.unknowns, x, y.T, u(x, 1).T, rms, solution._steps, code, solution)


def _print_report(result: "BVPResult | OptimizeResult") -> None:
    def show(status: Array | int, steps: Array | int, residual: Array, message: str = "") -> None:
        outcome = "Solved in" if np.all(np.asarray(status) == 0) else "Stopped after"
        print(f"Status {status}. {outcome} {steps} Newton steps. Max residual: {residual:.2e}. {message}".rstrip())

    numbers = result.status, result.niter, result.rms_residuals.max()
    if is_traced(numbers):
        jax.debug.callback(show, *numbers)
    else:
        show(*numbers, "" if result.success else result.message)
