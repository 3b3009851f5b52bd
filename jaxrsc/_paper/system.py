"""The paper's linear systems (its sections 3 and 4), in the paper's own unknowns.

The solver works with the Chebyshev coefficients of u^(m); these are the same equations in terms of its values.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.domain import parse_interval
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.lu import regularise, small_inverse
from jaxrsc._paper.barycentric import chebyshev_points, differentiation_matrix
from jaxrsc._paper.constraints import on_forms, weights_and_targets
from jaxrsc._results.function import Function, on_one_panel
from jaxrsc._series import chebyshev, transform
from jaxrsc._statement.linear import state_linear
from jaxrsc._statement.options import MOST_DENSE, MOST_POINTS
from jaxrsc._tracing.arrays import last_axes, product
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.modes import in_current_precision, in_own_modes


class Equations(NamedTuple):
    """The collocation equations on [-1, 1], `apply(form) = rhs`, for the integral form of the solution.

    The P-RSC matrix is `apply` after `form`, which is the paper's right preconditioner.
    """

    coefficients: jax.Array  # (m + 1, n): a_k h^(m - k) at the collocation points, where h is half of the interval
    constraints: jax.Array  # (m, n + m): each row's largest entry has modulus 1
    inverse: jax.Array  # (m, m): of the constraints on polynomials of degree below m, regularised
    rhs: jax.Array  # (n + m,): f h^m at the collocation points, then the values of the constraints

    @property
    def n(self) -> int:
        return self.coefficients.shape[1]

    def apply(self, form: jax.Array) -> jax.Array:
        jets = transform.to_values(chebyshev.derivatives(form, len(self.constraints), len(form)), self.n)
        return jnp.concatenate([(self.coefficients * jets).sum(axis=0), product(self.constraints, form)])

    def form(self, v: jax.Array) -> jax.Array:
        """The Birkhoff interpolant of equation (3.1), with m-th derivative v[:n] and constraints' values v[n:]."""
        series = transform.to_series(v[: self.n])
        constants = product(self.inverse, v[self.n :] - product(self.constraints[:, -self.n :], series))
        return jnp.concatenate([constants, series])

    def solution(self, v: jax.Array) -> jax.Array:
        """The form that the P-RSC unknowns stand for, whose last m are corrections to the constraints' values."""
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
    _plain: jax.Array | None  # the RSC matrix; None for P-RSC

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

    def _with_checked(self, v: Any) -> tuple["System", jax.Array]:
        if np.shape(v) != self.rhs.shape:
            raise ValueError(f"`v` must have the shape of `rhs`, {self.rhs.shape}, not {np.shape(v)}.")
        system, v = in_current_precision((self, v))
        return system, jnp.asarray(v, jnp.result_type(v, system.rhs))

    def __repr__(self) -> str:
        kind = "P-RSC" if self._plain is None else "RSC"
        return f"System({kind}, n={self._problem.n}, order={self._problem.packing.orders[0]})"


@in_own_modes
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
    weights, targets = weights_and_targets(problem)
    order, half_width = len(targets), (problem.breakpoints[1] - problem.breakpoints[0]) / 2
    coefficients = jnp.stack([a[0] * half_width ** (order - k) for k, a in enumerate(problem.samples[:-1])])
    load, rows = problem.samples[-1][0] * half_width**order, on_forms(weights)
    sizes = lax.stop_gradient(abs(rows).max(axis=1))
    rows /= sizes[:, None]
    inverse = small_inverse(regularise(rows[:, :order], jnp.ones_like(sizes)))
    equations = Equations(coefficients, rows, inverse, jnp.concatenate([load, targets / sizes]))
    if not preconditioned:
        return System(jnp.concatenate([load, targets]), problem, equations, _plain_matrix(coefficients, weights))
    rhs = equations.rhs - equations.apply(equations.solution(jnp.zeros_like(equations.rhs)))
    return System(rhs, problem, equations, None)


def _plain_matrix(coefficients: jax.Array, weights: jax.Array) -> jax.Array:
    (order, _, terms), one = weights.shape, np.ones((), coefficients.real.dtype)
    x, y = chebyshev_points(terms, 2, (-one, one)), chebyshev_points(terms - order, 1, (-one, one))
    rows = sum(a[:, None] * differentiation_matrix(x, y, k) for k, a in enumerate(coefficients))
    series, links = second_kind_series(jnp.eye(terms, dtype=one.dtype)), jnp.zeros_like(weights[:, 0])
    for k in range(order + 1):
        links, series = links + product(weights[:, k], series.T), chebyshev.differentiate(series)
    return jnp.vstack([rows, links])


def matvec_of(equations: Equations, plain: jax.Array | None, v: jax.Array) -> jax.Array:
    """The RSC matrix `plain` times `v` or, if there is none, the P-RSC matrix of the `equations`."""
    return equations.apply(equations.form(v)) if plain is None else product(plain, v)


def second_kind_series(values: jax.Array) -> jax.Array:
    """The series through values at ascending second-kind points, along the last axis."""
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
