"""The matrices and the linear systems of the paper (its sections 2 to 4), in the paper's own unknowns.

The problem is a_m u^(m) + ... + a_0 u = f with m linear constraints L u = c. Rectangular spectral collocation (RSC)
represents u by its values at n + m points x, and collocates at n points y:

    A u = g,   A = [sum_k diag(a_k) D^(k); L],   g = [f; c],

where D^(k) takes values at x to the k-th derivative at y. The preconditioned method (P-RSC) solves A B v = g, where
the integration matrix B takes u^(m) at y, and the values of the constraints, to u at x. The paper's M is n - 1.

The library's own solver works with the Chebyshev coefficients of u^(m). P-RSC is the same equations in terms of its
values.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxrsc._arguments import check_count, parse_domain, parse_interval
from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._linalg.factors import dense_inverse, regularise, small_inverse
from jaxrsc._problem.linearisation import linearise_constraints
from jaxrsc._problem.problem import Problem
from jaxrsc._results.function import Function, on_one_panel
from jaxrsc._statement.linear import Term, state_linear
from jaxrsc._statement.options import MOST_DENSE, MOST_ORDER, MOST_POINTS
from jaxrsc._statement.posing import dtype_of
from jaxrsc._tracing.arrays import last_axes, product
from jaxrsc._tracing.control import bounded_jit, in_current_precision, in_own_modes, is_traced, with_automatic_axes

_ANALYTIC_ULPS = 1e3  # The Cauchy-Riemann equations hold this closely for complex arithmetic done in real parts.
_SINGULAR_ULPS = 1e3  # Constraints that are within this many ulps of singular do not determine a polynomial.


# --- Points, weights, resampling and differentiation ---


@in_own_modes
def chebyshev_points(n: int, kind: int = 2, domain: ArrayLike = (-1.0, 1.0)) -> jax.Array:
    """`n` Chebyshev points, ascending: shape (n,). The second kind includes the ends, and the first does not.

    >>> jaxrsc.chebyshev_points(3, domain=(0, 4)).tolist()
    [0.0, 2.0, 4.0]
    """
    check_count("n", n, 1, MOST_POINTS)
    check_count("kind", kind, 1, 2)
    parsed = parse_interval(domain)
    return _points(parsed.array(dtype_of(parsed.finite)), int(n), int(kind))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _points(ends: jax.Array, n: int, kind: int) -> jax.Array:
    if kind == 1 or n == 1:
        t = chebyshev.nodes(n, ends.dtype)
    else:
        t = jnp.sin((2 * lax.iota(ends.dtype, n) - (n - 1)) * (np.pi / (2 * n - 2)))
    inner = (ends[0] + ends[1]) / 2 + (ends[1] - ends[0]) / 2 * t
    return jnp.where(t == -1, ends[0], jnp.where(t == 1, ends[1], inner))


@in_own_modes
def barycentric_weights(x: ArrayLike) -> jax.Array:
    """The barycentric weights of distinct points of shape (n,), scaled so that the largest has modulus 1.

    >>> jaxrsc.barycentric_weights([-1, 0, 1]).round(12).tolist()
    [0.5, -1.0, 0.5]
    """
    return _weights(_as_points("x", x, distinct=True))


def resampling_matrix(x: ArrayLike, y: ArrayLike) -> jax.Array:
    """The matrix P from a polynomial's values at the distinct points `x` to those at `y`: shape (len(y), len(x)).

    >>> jaxrsc.resampling_matrix([0, 1], [0.25]).round(12).tolist()
    [[0.75, 0.25]]
    """
    return differentiation_matrix(x, y, 0)


@in_own_modes
def differentiation_matrix(x: ArrayLike, y: ArrayLike, order: int = 1) -> jax.Array:
    """The matrix D from a polynomial's values at `x` to its derivative's at `y`: shape (len(y), len(x)).

    >>> jaxrsc.differentiation_matrix([-1, 0, 1], [0.5], 2).round(12).tolist()
    [[1.0, -2.0, 1.0]]
    """
    check_count("order", order, 0, MOST_ORDER)
    return _differentiation(_as_points("x", x, distinct=True), _as_points("y", y, distinct=False), int(order))


def _as_points(name: str, points: ArrayLike, *, distinct: bool) -> jax.Array:
    shape = (
        np.shape(points)
        if not isinstance(points, list | tuple)
        else (len(points), *np.shape(points[0] if points else 0))
    )
    if len(shape) != 1 or not 1 <= shape[0] <= MOST_DENSE + MOST_ORDER:
        raise ValueError(f"`{name}` must be a vector of 1 to {MOST_DENSE + MOST_ORDER} points, not of shape {shape}.")
    if not is_traced(points):
        known = np.asarray(points)
        if (
            known.dtype.kind not in "iuf"
            or not np.isfinite(known).all()
            or (distinct and len(np.unique(known)) < len(known))
        ):
            raise ValueError(f"`{name}` must hold {'distinct, ' * distinct}finite, real points.")
    return jnp.asarray(points, dtype_of([points]))


def _gaps(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the matrix x_i - x_j with ones on its diagonal, and a mask of that diagonal."""
    diagonal = lax.optimization_barrier(jnp.eye(len(x), dtype=bool))
    return jnp.where(diagonal, 1, x[:, None] - x[None]), diagonal


@jax.jit
def _weights(x: jax.Array) -> jax.Array:
    # The products of equation (2.2) overflow, so their powers of two are summed separately, and exactly.
    gaps, _ = _gaps(x)
    powers = jnp.frexp(lax.stop_gradient(gaps) * np.sqrt(0.5).item())[1]
    logs = -jnp.log(abs(gaps) * jnp.ldexp(jnp.ones_like(gaps), -powers)).sum(axis=1)
    totals = -powers.sum(axis=1)
    logs = logs + (totals - totals[len(x) // 2]).astype(x.dtype) * np.log(2).item()
    return jnp.sign(gaps).prod(axis=1) * jnp.exp(logs - logs.max())


@functools.partial(jax.jit, static_argnums=2)
def _differentiation(x: jax.Array, y: jax.Array, order: int) -> jax.Array:
    weights, distances = _weights(x), y[:, None] - x[None]
    # Multiplied through by the nearest distance, the barycentric formula is smooth where two points coincide.
    is_nearest = jnp.arange(len(x))[None] == jnp.argmin(abs(distances), axis=1, keepdims=True)
    nearest = jnp.where(is_nearest, distances, 0).sum(axis=1, keepdims=True)
    terms = weights[None] * jnp.where(is_nearest, 1, nearest / jnp.where(is_nearest, 1, distances))
    resampling = terms / terms.sum(axis=1, keepdims=True)
    if order == 0:
        return resampling
    gaps, diagonal = _gaps(x)
    square = diagonal.astype(x.dtype)
    for k in range(1, order + 1):  # This is Welfert's (1997) recurrence. Each row sums to zero.
        square = jnp.where(
            diagonal, 0, k / gaps * (weights[None] / weights[:, None] * jnp.diagonal(square)[:, None] - square)
        )
        square = jnp.where(diagonal, -square.sum(axis=1, keepdims=True), square)
    return product(resampling, square)


# --- The constraints as linear functionals ---


def _weights_and_targets(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Return the constraints as linear functionals, and the values that they must take.

    The functionals are weights on the series of each derivative on [-1, 1], of shape (m, m + 1, terms). A constraint
    that takes a real part or a conjugate is not complex linear, so its weights are NaN.
    """
    constraints = linearise_constraints(problem, Mesh(problem.breakpoints), None)
    weights, targets = constraints.on_series(0), -constraints.residual
    if problem.packing.parts == 2:
        on_real, on_imaginary = jnp.split(lax.complex(weights[::2], weights[1::2]), 2, axis=1)
        defect, size = (abs(part).max(axis=(1, 2), keepdims=True) for part in (on_imaginary - 1j * on_real, on_real))
        is_analytic = defect <= _ANALYTIC_ULPS * jnp.finfo(size.dtype).eps * size
        return jnp.where(is_analytic, on_real, jnp.nan), lax.complex(targets[::2], targets[1::2])
    return weights, targets


def _on_forms(weights: jax.Array) -> jax.Array:
    """Return the same functionals as rows that act on an integral form: shape (m, terms)."""
    order, _, terms = weights.shape
    return jax.linear_transpose(lambda forms: chebyshev.derivatives(forms, order, terms), weights[:, 0])(weights)[0]


# --- The integration matrix ---


@in_own_modes
def integration_matrix(
    x: ArrayLike, y: ArrayLike, constraints: Callable[..., object], derivative: int = 0
) -> jax.Array:
    """The paper's pseudospectral integration matrix B on [-1, 1], of order m = len(x) - len(y).

    It takes a polynomial's m-th derivative at the points `y`, then the values of the m `constraints`, to the
    polynomial's values (or those of a derivative) at `x`: shape (len(x), len(x)). It does not exist unless the
    constraints fix a polynomial of degree below m; that is an error, or NaN inside a trace.

    >>> jaxrsc.integration_matrix([-1, 1], [0], lambda u: [u(-1)]).round(12).tolist()
    [[0.0, 1.0], [2.0, 1.0]]
    """
    x, y = _as_points("x", x, distinct=False), _as_points("y", y, distinct=True)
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


@functools.partial(bounded_jit, static_argnums=3)
def _integration_matrix(problem: Problem, x: jax.Array, y: jax.Array, derivative: int) -> tuple[jax.Array, jax.Array]:
    """Return the matrix B, or NaN if the constraints do not determine it, and whether they do."""
    rows, order = _on_forms(_weights_and_targets(problem)[0]), len(x) - len(y)
    lagrange = dense_inverse(chebyshev.basis(y, len(y)))  # The paper's beta_kj: the Lagrange basis as Chebyshev series.
    inverse = small_inverse(rows[:, :order])
    constants = product(inverse, jnp.hstack([-product(rows[:, order:], lagrange), jnp.eye(order, dtype=rows.dtype)]))
    forms = jnp.vstack([constants, jnp.pad(lagrange, ((0, 0), (0, order)))]).T
    condition = abs(inverse * abs(rows).max(axis=1)[None]).max()
    exists = condition * _SINGULAR_ULPS * jnp.finfo(x.dtype).eps < 1
    matrix = chebyshev.evaluate(chebyshev.derivative(forms, order, derivative), x)
    return matrix * jnp.where(exists, 1, jnp.nan).astype(x.dtype), exists


# --- The RSC and P-RSC systems ---


class Equations(NamedTuple):
    """The collocation equations on [-1, 1], `apply(form) = rhs`, for the integral form of the solution.

    The P-RSC matrix is `apply` after `form`, which is the paper's right preconditioner.
    """

    coefficients: jax.Array  # (m + 1, n): a_k h^(m - k) at the collocation points, where h is half of the interval.
    constraints: jax.Array  # (m, n + m): scaled so that each row's largest entry has modulus 1.
    inverse: jax.Array  # (m, m): the regularised inverse of the constraints on polynomials of degree below m.
    rhs: jax.Array  # (n + m,): f h^m at the collocation points, then the values of the constraints.

    @property
    def n(self) -> int:
        return self.coefficients.shape[1]

    def apply(self, form: jax.Array) -> jax.Array:
        jets = chebyshev.to_values(chebyshev.derivatives(form, len(self.constraints), len(form)), self.n)
        return jnp.concatenate([(self.coefficients * jets).sum(axis=0), product(self.constraints, form)])

    def form(self, v: jax.Array) -> jax.Array:
        """Return the Birkhoff interpolant of equation (3.1), with m-th derivative v[:n] and constraint values v[n:]."""
        series = chebyshev.to_series(v[: self.n])
        constants = product(self.inverse, v[self.n :] - product(self.constraints[:, -self.n :], series))
        return jnp.concatenate([constants, series])

    def solution(self, v: jax.Array) -> jax.Array:
        """Return the form for the P-RSC unknowns `v`, whose last m entries correct the values of the constraints."""
        return self.form(v.at[self.n :].add(self.rhs[self.n :]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class System:
    """The square linear system of `build_system`, of size n + m, as an immutable pytree.

    In the P-RSC system the unknowns are the m-th derivative at the n collocation points, then m corrections to the
    constraints' values, which are zero whenever the paper's preconditioner exists. In the RSC system they are the
    solution's values at n + m second-kind points. These parts check nothing; `solve_system` does.

    >>> system = jaxrsc.build_system([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8)
    >>> v = jnp.linalg.solve(system.matrix(), system.rhs)
    >>> v.shape, bool(jnp.allclose(system.matvec(v), system.rhs)), round(float(system.function(v)(0.0)), 10)
    ((10,), True, -1.0)
    """

    rhs: jax.Array
    _problem: Problem
    _equations: Equations
    _plain: jax.Array | None  # The RSC matrix, or None for P-RSC.

    @in_own_modes
    def matvec(self, v: jax.Array) -> jax.Array:
        """The matrix times `v`, of shape (n + m,); in O(n log n) time for P-RSC."""
        return _matvec(*self._with_checked(v))

    @in_own_modes
    def matrix(self) -> jax.Array:
        """The dense matrix: shape (n + m, n + m)."""
        if self._plain is not None:
            return self._plain
        _check_dense(self._problem.n)
        return _matrix(in_current_precision(self))

    @in_own_modes
    def function(self, v: jax.Array) -> Function:
        """The solution that the unknowns `v` stand for."""
        return _function(*self._with_checked(v))

    def _with_checked(self, v: jax.Array) -> tuple["System", jax.Array]:
        if np.shape(v) != self.rhs.shape:
            raise ValueError(f"`v` must have the shape of `rhs`, {self.rhs.shape}, not {np.shape(v)}.")
        system, v = in_current_precision((self, v))
        return system, jnp.asarray(v, jnp.result_type(v, system.rhs))

    def __repr__(self) -> str:
        kind = "P-RSC" if self._plain is None else "RSC"
        return f"System({kind}, n={self._problem.n}, order={self._problem.packing.orders[0]})"


@in_own_modes
def build_system(
    coefficients: Sequence[Term] | jax.Array | np.ndarray,
    rhs: Term,
    constraints: Callable[..., object],
    *,
    n: int,
    domain: ArrayLike = (-1.0, 1.0),
    preconditioned: bool = True,
) -> System:
    """The P-RSC system of a linear problem, stated as for `solve_linear`, on `n` points of one finite interval.

    On [-1, 1], `matrix()[:n, :n]` is the paper's P-RSC matrix. With `preconditioned=False`, `matrix()` is its RSC
    matrix A.

    >>> system = jaxrsc.build_system([lambda x: 2 * x, 1], 0, lambda u: [u(-1) + u(1)], n=128)
    >>> round(float(np.linalg.cond(system.matrix()[:128, :128])), 2)
    3.19
    """
    parsed = parse_interval(domain, "For any other, call `solve_linear`.")
    check_count("n", n, 1, MOST_POINTS)
    if not preconditioned:
        _check_dense(n)
    problem, _ = state_linear(coefficients, rhs, constraints, parsed, n)
    if problem.packing.integrals:
        raise ValueError("Here `constraints` may not call `integrate`. Use u.integral(weight), or `solve_linear`.")
    return _build(problem, preconditioned=bool(preconditioned))


def _check_dense(n: int) -> None:
    if n > MOST_DENSE:
        raise ValueError(f"A dense matrix takes `n` up to {MOST_DENSE}, not {n}. Use the P-RSC system's `matvec`.")


@functools.partial(bounded_jit, static_argnames="preconditioned")
@with_automatic_axes
def _build(problem: Problem, *, preconditioned: bool) -> System:
    weights, targets = _weights_and_targets(problem)
    order, half_width = len(targets), (problem.breakpoints[1] - problem.breakpoints[0]) / 2
    coefficients = jnp.stack([a[0] * half_width ** (order - k) for k, a in enumerate(problem.samples[:-1])])
    f, rows = problem.samples[-1][0] * half_width**order, _on_forms(weights)
    sizes = lax.stop_gradient(abs(rows).max(axis=1))
    rows /= sizes[:, None]
    inverse = small_inverse(regularise(rows[:, :order], jnp.ones_like(sizes)))
    equations = Equations(coefficients, rows, inverse, jnp.concatenate([f, targets / sizes]))
    if not preconditioned:
        return System(jnp.concatenate([f, targets]), problem, equations, _plain_matrix(coefficients, weights))
    rhs = equations.rhs - equations.apply(equations.solution(jnp.zeros_like(equations.rhs)))
    return System(rhs, problem, equations, None)


def _plain_matrix(coefficients: jax.Array, weights: jax.Array) -> jax.Array:
    """Return the RSC matrix A, for x of the second kind and y of the first kind."""
    (order, _, terms), one = weights.shape, np.ones((), coefficients.real.dtype)
    x, y = chebyshev_points(terms, 2, (-one, one)), chebyshev_points(terms - order, 1, (-one, one))
    rows = sum(a[:, None] * differentiation_matrix(x, y, k) for k, a in enumerate(coefficients))
    series, links = second_kind_series(jnp.eye(terms, dtype=one.dtype)), jnp.zeros_like(weights[:, 0])
    for k in range(order + 1):
        links, series = links + product(weights[:, k], series.T), chebyshev.differentiate(series)
    return jnp.vstack([rows, links])


def matvec_of(equations: Equations, plain: jax.Array | None, v: jax.Array) -> jax.Array:
    """Return the RSC matrix `plain` times `v` or, if `plain` is None, the P-RSC matrix of the `equations` times `v`."""
    return equations.apply(equations.form(v)) if plain is None else product(plain, v)


def second_kind_series(values: jax.Array) -> jax.Array:
    """Return the Chebyshev series through values at ascending points of the second kind, along the last axis."""
    degree = values.shape[-1] - 1
    descending = lax.optimization_barrier(jnp.flip(values, axis=-1))
    sums = jnp.fft.fft(jnp.concatenate([descending, values[..., 1:-1]], axis=-1))[..., : degree + 1]
    weights = (np.where(np.arange(degree + 1) % degree, 1, 0.5) / degree).astype(sums.real.dtype)
    return (sums if jnp.iscomplexobj(values) else sums.real) * last_axes(weights, values.ndim)


@bounded_jit
@with_automatic_axes
def _matvec(system: System, v: jax.Array) -> jax.Array:
    return matvec_of(system._equations, system._plain, v)


@bounded_jit
@with_automatic_axes
def _matrix(system: System) -> jax.Array:
    identity = lax.optimization_barrier(jnp.eye(len(system.rhs), dtype=system.rhs.dtype))
    return jax.vmap(_matvec, (None, 0), 1)(system, identity)


@bounded_jit
@with_automatic_axes
def _function(system: System, v: jax.Array) -> Function:
    problem = system._problem
    if system._plain is not None:
        return on_one_panel(second_kind_series(v), 0, problem.breakpoints)
    return on_one_panel(system._equations.solution(v), problem.packing.orders[0], problem.breakpoints)
