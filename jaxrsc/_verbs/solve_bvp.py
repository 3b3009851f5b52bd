"""`solve_bvp`: SciPy's interface, as a thin layer on `solve`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.counts import check_count
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution
from jaxrsc._results.status import Status
from jaxrsc._results.storage import Stored
from jaxrsc._statement.precision import dtype_of
from jaxrsc._tracing.modes import call_in_users_modes, in_own_modes
from jaxrsc._tracing.pointwise import trace_pointwise
from jaxrsc._tracing.program import Program
from jaxrsc._verbs.solve import Renamed, solve

_NODES_PER_PANEL = 8  # a panel does the work of far more of SciPy's nodes, so `max_nodes` never bites earlier here
_MOST_PANELS = 2048
_RESULT_NODES = 257  # enough to plot a solution and to start the next from it
_TIGHTENING = 1e-3  # SciPy's `tol` bounds a residual, which is larger than the error that ours bounds
_TIGHTEST = 0.72  # the tolerance passed on stays above eps to this power
_LOWEST_TOL_ULPS = 100  # as in SciPy
# SciPy's codes: 1 is too many nodes, 2 a singular Jacobian, 3 an iteration that did not meet its conditions.
_CODES = {Status.SUCCESS: 0, Status.UNRESOLVED: 1, Status.SINGULAR: 2, Status.NONFINITE: 2}
_OTHER_CODE = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Interpolant(Stored):
    """The solution with SciPy's axes: components first."""

    u: Function

    def __call__(self, x: Any, nu: int = 0) -> jax.Array:
        return jnp.moveaxis(self.u(x, nu), -1, self.u._count.ndim)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BVPResult(Stored):
    """The fields of SciPy's result, as an immutable pytree."""

    p: jax.Array | None
    x: jax.Array
    y: jax.Array
    yp: jax.Array
    rms_residuals: jax.Array
    niter: jax.Array
    status: jax.Array
    _solution: Solution

    @property
    def sol(self) -> Interpolant:
        return Interpolant(self._solution.u)

    @property
    def success(self) -> jax.Array:
        return self.status == 0

    @property
    def message(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or self.status.ndim or self._solution.success == self.success:
            return self._solution.message.replace("`max_panels`", "`max_nodes`").replace("`guess`", "guess `y`")
        return "The boundary conditions are not met to `bc_tol`. Loosen it, or rescale them."

    def keys(self) -> list[str]:
        return ["sol", "p", "x", "y", "yp", "rms_residuals", "niter", "status", "message", "success"]

    def __getitem__(self, key: str) -> Any:
        if key not in self.keys():
            raise KeyError(key)
        return getattr(self, key)

    def __repr__(self) -> str:
        return f"BVPResult(status={self.status}, niter={self.niter}, p={self.p}, message={self.message!r})"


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
    max_nodes: int = 1000,
    verbose: int = 0,
    bc_tol: float | None = None,
) -> BVPResult:
    """`scipy.integrate.solve_bvp` for functions written with `jax.numpy`; its result can be differentiated.

    It solves `y' = fun(x, y, p) + S y / (x - a)` with `bc(y(a), y(b), p) = 0`. A failure is a `status`.

    Args:
        fun: Takes `x` of shape (m,), `y` of shape (n, m) and, if there is one, `p`; returns shape (n, m).
        bc: Takes `ya` and `yb` of shape (n,) and, if there is one, `p`; returns shape (n + k,).
        x: Strictly increasing points, of shape (m,), whose ends are the domain's.
        y: The guess at them, of shape (n, m).
        p: The guess at unknown parameters, of shape (k,).
        S: The singular term, of shape (n, n).
        fun_jac, bc_jac: Ignored: Jacobians come from automatic differentiation.
        tol, max_nodes, verbose, bc_tol: As in SciPy.

    >>> result = jaxrsc.solve_bvp(lambda x, y: jnp.vstack([y[1], -jnp.exp(y[0])]),
    ...                           lambda ya, yb: jnp.array([ya[0], yb[0]]), np.linspace(0, 1, 5), np.zeros((2, 5)))
    >>> int(result.status), round(float(result.sol(0.5)[0]), 6)
    (0, 0.140539)
    """
    x, y, p, S = (None if value is None else _as_array(value) for value in (x, y, p, S))
    _check_shapes(x, y, p, S)
    check_count("max_nodes", int(max_nodes) if isinstance(max_nodes, float) else max_nodes, 1)
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, not {verbose!r}.")
    eps = float(np.finfo(dtype_of([x, y])).eps)
    if tol < _LOWEST_TOL_ULPS * eps:
        tol = _LOWEST_TOL_ULPS * eps
        warnings.warn(f"`tol` is too low for this precision, and is raised to {tol:.2e}.", stacklevel=2)
    size, extra = len(y), 0 if p is None else len(p)

    @in_own_modes
    def slope(point: jax.Array, state: jax.Array, *found: jax.Array) -> jax.Array:
        rates = _shaped("fun", call_in_users_modes(fun, point[None], state[:, None], *found), (size, 1))[:, 0]
        return rates if S is None else rates + jnp.matmul(S, state, precision="highest") / (point - x[0])

    @in_own_modes
    def ends(first: jax.Array, last: jax.Array, *found: jax.Array) -> jax.Array:
        return _shaped("bc", call_in_users_modes(bc, first, last, *found), (size + extra,))

    solution = solve(
        Renamed(in_own_modes(lambda point, u, *found: u[1] - slope(point, u[0], *found)), ("fun", "bc")),
        in_own_modes(lambda u, *found: ends(u(x[0]), u(x[-1]), *found)),
        order=1,
        domain=(x[0], x[-1]),
        guess=in_own_modes(lambda point: jax.vmap(lambda row: jnp.interp(point, jnp.asarray(x, float), row))(y)),
        unknowns=p if extra else None,
        tol=max(min(tol, 1) * _TIGHTENING, eps**_TIGHTEST),
        max_panels=int(np.clip(max_nodes // _NODES_PER_PANEL, 1, _MOST_PANELS)),
        strict=False,
    )
    state = jax.ShapeDtypeStruct((size,), solution.u._forms.dtype)
    found, point = [solution.unknowns] * bool(extra), jax.ShapeDtypeStruct((), solution.u._edges.dtype)
    programs = trace_pointwise("fun", slope, point, state, *found), trace_pointwise("bc", ends, state, state, *found)
    nodes = max(len(x), min(int(max_nodes), _RESULT_NODES))
    result = _summarise(nodes, solution, *programs, tol if bc_tol is None else bc_tol)
    if verbose:
        _print_report(result)
    return result


def _as_array(value: Any) -> Any:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    array = jnp.asarray(value) if is_traced else np.asarray(value)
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


def _shaped(name: str, returned: Any, shape: tuple[int, ...]) -> jax.Array:
    array = jnp.asarray(returned)
    if array.shape != shape:
        note = " (it is called on one point at a time)" * (name == "fun")
        raise ValueError(f"`{name}` must return shape {shape}{note}, but returned shape {array.shape}.")
    return array


@functools.partial(jax.jit, static_argnums=0)
def _summarise(nodes: int, solution: Solution, slope: Program, ends: Program, bc_tol: Any) -> BVPResult:
    u, found = solution.u, [] if solution.unknowns is None else [solution.unknowns]
    # Every panel gets as many nodes, so that they crowd into layers while their number stays fixed.
    places = jnp.linspace(0, u._count, nodes, dtype=u._edges.dtype)
    x = jnp.interp(places, jnp.arange(len(u._edges), dtype=places.dtype), u._edges)
    y = u(x)

    # SciPy's measure: the root mean square over each interval of the residual relative to 1 + |fun|.
    abscissae, weights = (table.astype(x.dtype) for table in np.polynomial.legendre.leggauss(3))
    inner = (x[:-1, None] + jnp.diff(x)[:, None] * (1 + abscissae[None]) / 2).ravel()
    rates = jax.vmap(lambda point, state: slope(point, state, *found))(inner, u(inner))
    squares = ((abs(u(inner, 1) - rates) / (1 + abs(rates))) ** 2).sum(axis=1).reshape(-1, len(weights))
    rms = lax.stop_gradient(jnp.sqrt((squares * weights[None] / 2).sum(axis=1)))

    code = jnp.select([solution.status == status for status in _CODES], list(_CODES.values()), _OTHER_CODE)
    code = jnp.where((code == 0) & ~(abs(ends(y[0], y[-1], *found)).max() <= bc_tol), _OTHER_CODE, code)
    return BVPResult(solution.unknowns, x, y.T, u(x, 1).T, rms, solution._steps, code.astype(jnp.int32), solution)


def _print_report(result: BVPResult) -> None:
    numbers = (result.status, result.niter, result.sol.u._count, result.rms_residuals.max())
    report = "Status {}. Newton steps: {}. Panels: {}. Largest relative residual: {:.2e}."
    if any(isinstance(number, jax.core.Tracer) for number in numbers):
        jax.debug.callback(lambda *known: print(report.format(*map(np.asarray, known))), *numbers)
    else:
        print(result.message, report.format(*numbers))
