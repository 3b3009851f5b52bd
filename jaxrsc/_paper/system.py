"""The paper's linear systems (its sections 3 and 4), in the paper's own unknowns.

The solver works with the Chebyshev coefficients of u^(m); these are the same equations in terms of its values.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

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
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.modes import in_current_precision, in_own_modes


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

    @in_own_modes
    def matvec(self, v: jax.Array) -> jax.Array:
        """The matrix times `v`, of shape (n + m,); in O(n log n) time for P-RSC."""
        return _matvec(*self._with_checked(v))

    @in_own_modes
    def matrix(self) -> jax.Array:
        """The dense matrix: shape (n + m, n + m)."""
        if self._inverse is None:
            return self._rows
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
    return _build(problem) if preconditioned else _build_plain(problem)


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


@jax.jit
@with_automatic_axes
def _build(problem: Problem) -> System:
    weights, targets = weights_and_targets(problem)
    rows, order = on_forms(weights), len(targets)
    sizes = lax.stop_gradient(abs(rows).max(axis=1))
    rows, targets = rows / sizes[:, None], targets / sizes
    blank = jnp.zeros(problem.n + order, rows.dtype)
    system = System(blank, problem, rows, small_inverse(regularise(rows[:, :order], jnp.ones_like(sizes))), targets)
    rhs = jnp.concatenate([_local_load(problem), targets]) - system._apply(system._form(blank, targets))
    return dataclasses.replace(system, rhs=rhs)


@jax.jit
@with_automatic_axes
def _build_plain(problem: Problem) -> System:
    weights, targets = weights_and_targets(problem)
    terms, one = weights.shape[-1], np.ones((), problem.dtype)
    x, y = chebyshev_points(terms, 2, (-one, one)), chebyshev_points(problem.n, 1, (-one, one))
    rows = sum(a[:, None] * differentiation_matrix(x, y, k) for k, a in enumerate(_local_coefficients(problem)))
    series, links = second_kind_series(jnp.eye(terms, dtype=problem.dtype)), jnp.zeros_like(weights[:, 0])
    for k in range(len(targets) + 1):
        links, series = links + product(weights[:, k], series.T), chebyshev.differentiate(series)
    return System(jnp.concatenate([_local_load(problem), targets]), problem, jnp.vstack([rows, links]), None, targets)


def second_kind_series(values: jax.Array) -> jax.Array:
    """The series through values at ascending second-kind points, along the last axis."""
    degree = values.shape[-1] - 1
    descending = lax.optimization_barrier(jnp.flip(values, axis=-1))
    sums = jnp.fft.fft(jnp.concatenate([descending, values[..., 1:-1]], axis=-1))[..., : degree + 1]
    weights = (np.where(np.arange(degree + 1) % degree, 1, 0.5) / degree).astype(sums.real.dtype)
    return (sums if jnp.iscomplexobj(values) else sums.real) * last_axes(weights, values.ndim)


@jax.jit
@with_automatic_axes
def _matvec(system: System, v: jax.Array) -> jax.Array:
    return product(system._rows, v) if system._inverse is None else system._apply(system._form(v, 0))


@jax.jit
@with_automatic_axes
def _matrix(system: System) -> jax.Array:
    identity = lax.optimization_barrier(jnp.eye(len(system.rhs), dtype=system.rhs.dtype))
    return jax.vmap(_matvec, (None, 0), 1)(system, identity)


@jax.jit
@with_automatic_axes
def _function(system: System, v: jax.Array) -> Function:
    if system._inverse is None:
        return on_one_panel(second_kind_series(v), 0, system._problem.breakpoints)
    return on_one_panel(system._form(v, system._targets), len(system._targets), system._problem.breakpoints)
