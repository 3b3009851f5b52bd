"""The paper's linear systems and its integration matrix (its sections 3 and 4), in the paper's own unknowns.

The solver works with the Chebyshev coefficients of u^(m); these are the same equations in terms of its values.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.domain import parse_domain
from jaxrsc._evaluation.constraints import linearise_constraints
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.gmres import Iteration, guarded_gmres, norm
from jaxrsc._linalg.lu import factor, regularise, small_inverse
from jaxrsc._linalg.solvers import GMRES, Direct, Solver
from jaxrsc._paper.barycentric import as_points, chebyshev_points, differentiation_matrix
from jaxrsc._results.function import Function, on_one_panel
from jaxrsc._results.solution import Solution
from jaxrsc._results.status import Status
from jaxrsc._series import chebyshev, transform
from jaxrsc._series.mesh import Mesh
from jaxrsc._statement.linear import state_linear
from jaxrsc._statement.options import MOST_DENSE, MOST_ORDER, MOST_POINTS, choose_options, choose_tol
from jaxrsc._tracing.arrays import last_axes, product
from jaxrsc._tracing.control import is_traced
from jaxrsc._verbs.run import raise_if_failed
from jaxrsc._verbs.solve_linear import solve_stated

_SINGULAR_ULPS = 1e3  # constraints that fix a polynomial no better than this many ulps do not fix it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class System:
    """The square linear system of `build_system`, of size n + m, as an immutable pytree.

    In the P-RSC system the unknowns are the m-th derivative at the n collocation points, then m corrections to the
    constraints' values, which are zero whenever the paper's preconditioner exists. In the RSC system they are the
    solution's values at n + m second-kind points.

    >>> system = jaxrsc.build_system([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8)
    >>> v, _ = jax.scipy.sparse.linalg.gmres(system.matvec, system.rhs, tol=1e-12)
    >>> system.matrix().shape, round(float(system.function(v)(0.0)), 10)
    ((10, 10), -1.0)
    """

    rhs: jax.Array
    _problem: Problem
    _rows: jax.Array  # P-RSC: the constraints on the integral form. RSC: the whole matrix.
    _inverse: jax.Array | None  # of the constraints on polynomials of degree below m, regularised; None for RSC
    _targets: jax.Array

    def matvec(self, v: jax.Array) -> jax.Array:
        """The matrix times `v`, of shape (n + m,); in O(n log n) time for P-RSC."""
        return _matvec(self, self._checked(v))

    def matrix(self) -> jax.Array:
        """The dense matrix: shape (n + m, n + m)."""
        if self._inverse is None:
            return self._rows
        _check_dense(self._problem.n)
        return _matrix(self)

    def function(self, v: jax.Array) -> Function:
        """The solution that the unknowns `v` stand for."""
        return _function(self, self._checked(v))

    def _checked(self, v: Any) -> jax.Array:
        if np.shape(v) != self.rhs.shape:
            raise ValueError(f"`v` must have the shape of `rhs`, {self.rhs.shape}, not {np.shape(v)}.")
        return jnp.asarray(v, jnp.result_type(v, self.rhs))

    def _form(self, v: jax.Array, targets: Any) -> jax.Array:
        """The Birkhoff interpolant of equation (3.1)."""
        n = self._problem.n
        series = transform.to_series(v[:n])
        return jnp.concatenate([product(self._inverse, v[n:] + targets - product(self._rows[:, -n:], series)), series])

    def _apply(self, form: jax.Array) -> jax.Array:
        problem, order = self._problem, len(self._targets)
        jets = transform.to_values(chebyshev.derivatives(form, order, len(form)), problem.n)
        return jnp.concatenate([(_local_coefficients(problem) * jets).sum(axis=0), product(self._rows, form)])

    def __repr__(self) -> str:
        kind = "RSC" if self._inverse is None else "P-RSC"
        return f"System({kind}, n={self._problem.n}, order={self._problem.packing.orders[0]})"


def build_system(
    coefficients: Sequence[Any],
    rhs: Any,
    constraints: Callable[..., Any],
    *,
    n: int,
    domain: Any = (-1.0, 1.0),
    preconditioned: bool = True,
) -> System:
    """The P-RSC system of a linear problem, stated as for `solve_linear`, on `n` points of one finite interval.

    On [-1, 1], `matrix()[:n, :n]` is the paper's P-RSC matrix. With `preconditioned=False`, `matrix()` is its RSC
    matrix A.

    >>> system = jaxrsc.build_system([lambda x: 2 * x, 1], 0, lambda u: [u(-1) + u(1)], n=128)
    >>> round(float(np.linalg.cond(system.matrix()[:128, :128])), 2)
    3.19
    """
    parsed = parse_domain(domain)
    if parsed.pieces != 1 or any(parsed.infinite):
        raise ValueError("`domain` must be two finite ends, (a, b). For any other, call `solve_linear`.")
    check_count("n", n, 1, MOST_POINTS)
    if not preconditioned:
        _check_dense(n)
    problem, _ = state_linear(coefficients, rhs, constraints, parsed, n)
    return _build(problem) if preconditioned else _build_plain(problem)


def solve_system(
    system: System, *, solver: Solver | None = None, tol: float | None = None, strict: bool = True
) -> Solution:
    """Solve a system from `build_system`, with the checks and the derivatives of `solve_linear`.

    An RSC system is factorised by default, since GMRES seldom converges on it. Its `error_estimate` includes its
    distance from the P-RSC solution, whose derivatives it takes.

    >>> sol = jaxrsc.solve_system(jaxrsc.build_system([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8))
    >>> round(float(sol(0.0)), 10)
    -1.0
    """
    if not isinstance(system, System):
        raise TypeError(f"`system` must come from `build_system`, not be {system!r}.")
    problem = system._problem
    options = choose_options(problem, parse_domain((-1.0, 1.0)), problem.n, solver, None, strict)
    if system._inverse is not None:
        return solve_stated(problem, options, tol)
    direct = dataclasses.replace(options, method=dataclasses.replace(options.method, solver=Direct()), strict=False)
    reference, tol = solve_stated(problem, direct, tol), choose_tol(tol, options, problem.dtype)
    blanks = strict and is_traced(reference.status)
    return raise_if_failed(_solve_plain(solver or Direct(), system, reference, tol, blanks), strict)


def integration_matrix(x: Any, y: Any, constraints: Callable[..., Any], derivative: int = 0) -> jax.Array:
    """The paper's pseudospectral integration matrix B on [-1, 1], of order m = len(x) - len(y).

    It takes a polynomial's m-th derivative at the points `y`, then the values of the m `constraints`, to the
    polynomial's values (or those of a derivative) at `x`: shape (len(x), len(x)). It does not exist unless the
    constraints fix a polynomial of degree below m; that is an error, or NaN inside a trace.

    >>> jaxrsc.integration_matrix([-1, 1], [0], lambda u: [u(-1)]).round(12).tolist()
    [[0.0, 1.0], [2.0, 1.0]]
    """
    x, y = as_points("x", x, distinct=False), as_points("y", y, distinct=True)
    order = len(x) - len(y)
    if not 1 <= order <= MOST_ORDER:
        raise ValueError(f"`x` must have 1 to {MOST_ORDER} more points than `y`, one for each constraint, not {order}.")
    check_count("derivative", derivative, 0)
    one = np.ones((), x.dtype)
    problem, _ = state_linear([0] * order + [one], 0, constraints, parse_domain((-1.0, 1.0)), len(y))
    matrix, exists = _integration_matrix(problem, x, y, int(derivative))
    if not isinstance(exists, jax.core.Tracer) and not exists:
        raise ValueError(
            f"These `constraints` do not fix a polynomial of degree below {order}, so the integration matrix does not "
            "exist. `build_system` and `solve_linear` do not need it to."
        )
    return matrix


def _check_dense(n: int) -> None:
    if n > MOST_DENSE:
        raise ValueError(f"A dense matrix takes `n` up to {MOST_DENSE}, not {n}. Use the P-RSC system's `matvec`.")


def _half_width(problem: Problem) -> jax.Array:
    return (problem.breakpoints[1] - problem.breakpoints[0]) / 2


def _local_coefficients(problem: Problem) -> jax.Array:
    """The equation on [-1, 1], scaled to keep its leading coefficient: shape (m + 1, n)."""
    *samples, _ = problem.samples
    return jnp.stack([a[0] * _half_width(problem) ** (len(samples) - 1 - k) for k, a in enumerate(samples)])


def _local_load(problem: Problem) -> jax.Array:
    return problem.samples[-1][0] * _half_width(problem) ** problem.packing.orders[0]


def _constraints(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Their weights on the series of each local derivative, of shape (m, m + 1, terms), and their target values."""
    constraints = linearise_constraints(problem, Mesh(problem.breakpoints), None)
    weights, targets = constraints.on_series(0), -constraints.residual
    if problem.packing.parts == 2:
        weights = weights[:, : problem.packing.orders[0] + 1]
        return lax.complex(weights[::2], weights[1::2]), lax.complex(targets[::2], targets[1::2])
    return weights, targets


def _on_forms(weights: jax.Array) -> jax.Array:
    order, _, terms = weights.shape
    return jax.linear_transpose(lambda forms: chebyshev.derivatives(forms, order, terms), weights[:, 0])(weights)[0]


@jax.jit
def _build(problem: Problem) -> System:
    weights, targets = _constraints(problem)
    rows, order = _on_forms(weights), len(targets)
    sizes = lax.stop_gradient(abs(rows).max(axis=1))
    rows, targets = rows / sizes[:, None], targets / sizes
    blank = jnp.zeros(problem.n + order, rows.dtype)
    system = System(blank, problem, rows, small_inverse(regularise(rows[:, :order], jnp.ones_like(sizes))), targets)
    rhs = jnp.concatenate([_local_load(problem), targets]) - system._apply(system._form(blank, targets))
    return dataclasses.replace(system, rhs=rhs)


@jax.jit
def _build_plain(problem: Problem) -> System:
    weights, targets = _constraints(problem)
    terms, one = weights.shape[-1], np.ones((), problem.dtype)
    x, y = chebyshev_points(terms, 2, (-one, one)), chebyshev_points(problem.n, 1, (-one, one))
    rows = sum(a[:, None] * differentiation_matrix(x, y, k) for k, a in enumerate(_local_coefficients(problem)))
    series, links = _second_kind_series(jnp.eye(terms, dtype=problem.dtype)), jnp.zeros_like(weights[:, 0])
    for k in range(len(targets) + 1):
        links, series = links + product(weights[:, k], series.T), chebyshev.differentiate(series)
    return System(jnp.concatenate([_local_load(problem), targets]), problem, jnp.vstack([rows, links]), None, targets)


def _second_kind_series(values: jax.Array) -> jax.Array:
    """The series through values at ascending second-kind points, along the last axis."""
    degree = values.shape[-1] - 1
    descending = lax.optimization_barrier(jnp.flip(values, axis=-1))
    sums = jnp.fft.fft(jnp.concatenate([descending, values[..., 1:-1]], axis=-1))[..., : degree + 1]
    weights = (np.where(np.arange(degree + 1) % degree, 1, 0.5) / degree).astype(sums.real.dtype)
    return (sums if jnp.iscomplexobj(values) else sums.real) * last_axes(weights, values.ndim)


@jax.jit
def _matvec(system: System, v: jax.Array) -> jax.Array:
    return product(system._rows, v) if system._inverse is None else system._apply(system._form(v, 0))


@jax.jit
def _matrix(system: System) -> jax.Array:
    identity = lax.optimization_barrier(jnp.eye(len(system.rhs), dtype=system.rhs.dtype))
    return jax.vmap(_matvec, (None, 0), 1)(system, identity)


@jax.jit
def _function(system: System, v: jax.Array) -> Function:
    if system._inverse is None:
        return on_one_panel(_second_kind_series(v), 0, system._problem.breakpoints)
    return on_one_panel(system._form(v, system._targets), len(system._targets), system._problem.breakpoints)


@functools.partial(jax.jit, static_argnames="blanks")
def _solve_plain(solver: Solver, system: System, reference: Solution, tol: jax.Array, blanks: bool) -> Solution:
    system = lax.stop_gradient(system)
    matrix, rhs, converged = system._rows, system.rhs, jnp.bool_(True)
    if isinstance(solver, GMRES):
        iteration = Iteration(Partial(product, matrix), Partial(jnp.asarray), Partial(norm), solver)
        values, defect = guarded_gmres(iteration, rhs, trust_preconditioner=False)
        converged = jnp.isfinite(defect)
    else:
        values = factor(matrix).solve(rhs[None])[0]
    series, better = _second_kind_series(values), chebyshev.derivative(reference.u._forms[0], reference.u._order, 0)
    difference = lax.stop_gradient(series - better)
    error = jnp.fmax(reference.error_estimate, abs(difference).sum() / lax.stop_gradient(abs(better).sum()))
    own = jnp.where(converged, jnp.where(error <= tol, Status.SUCCESS, Status.SINGULAR), Status.NOT_CONVERGED)
    status = jnp.where(reference.success, own, reference.status).astype(jnp.int32)
    spoiler = jnp.where(blanks & (status != Status.SUCCESS), jnp.nan, 1).astype(tol.dtype)
    u = on_one_panel((better + difference) * spoiler, 0, reference.u._edges)
    return dataclasses.replace(reference, u=u, status=status, error_estimate=error, _iterates=isinstance(solver, GMRES))


@functools.partial(jax.jit, static_argnums=3)
def _integration_matrix(problem: Problem, x: jax.Array, y: jax.Array, derivative: int) -> tuple[jax.Array, jax.Array]:
    rows, order = _on_forms(_constraints(problem)[0]), len(x) - len(y)
    lagrange = jnp.linalg.inv(chebyshev.basis(y, len(y)))  # the paper's beta
    inverse = small_inverse(rows[:, :order])
    constants = product(inverse, jnp.hstack([-product(rows[:, order:], lagrange), jnp.eye(order, dtype=rows.dtype)]))
    forms = jnp.vstack([constants, jnp.pad(lagrange, ((0, 0), (0, order)))]).T
    condition = abs(inverse * abs(rows).max(axis=1)[None]).max()
    exists = condition * _SINGULAR_ULPS * jnp.finfo(x.dtype).eps < 1
    matrix = chebyshev.evaluate(chebyshev.derivative(forms, order, derivative), x)
    return matrix * jnp.where(exists, 1, jnp.nan).astype(x.dtype), exists
