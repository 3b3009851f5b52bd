"""The matrices of the paper (its sections 2 and 3), for one scalar equation on one interval.

The problem is a_m u^(m) + ... + a_0 u = f with m linear constraints L u = c. Rectangular spectral collocation (RSC)
represents u by its values at n + m points x, and collocates at n points y:

    A u = g,   A = [sum_k diag(a_k) D^(k); L],   g = [f; c],

where D^(k) takes values at x to the k-th derivative at y. The preconditioned method (P-RSC) solves A B v = g, where
the integration matrix B takes u^(m) at y, and the values of the constraints, to u at x. The paper's M is n - 1.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxrsc._arguments import check_count, parse_domain, parse_interval
from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._linalg.factors import dense_inverse, small_inverse
from jaxrsc._problem.linearisation import linearise_constraints
from jaxrsc._problem.problem import Problem
from jaxrsc._statement.linear import state_linear
from jaxrsc._statement.options import MOST_DENSE, MOST_ORDER, MOST_POINTS
from jaxrsc._statement.posing import dtype_of
from jaxrsc._tracing.arrays import last_axes, product
from jaxrsc._tracing.control import bounded_jit, in_own_modes, is_traced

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


# --- The RSC system ---


def plain_system(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Return the RSC matrix A and the right-hand side g, for x of the second kind and y of the first kind."""
    weights, targets = _weights_and_targets(problem)
    (order, _, terms), one = weights.shape, np.ones((), problem.dtype)
    half_width = (problem.breakpoints[1] - problem.breakpoints[0]) / 2
    *coefficients, f = (samples[0] for samples in problem.samples)
    x, y = chebyshev_points(terms, 2, (-one, one)), chebyshev_points(terms - order, 1, (-one, one))
    rows = sum(
        (a * half_width ** (order - k))[:, None] * differentiation_matrix(x, y, k) for k, a in enumerate(coefficients)
    )
    series, links = second_kind_series(jnp.eye(terms, dtype=one.dtype)), jnp.zeros_like(weights[:, 0])
    for k in range(order + 1):
        links, series = links + product(weights[:, k], series.T), chebyshev.differentiate(series)
    return jnp.vstack([rows, links]), jnp.concatenate([f * half_width**order, targets])


def second_kind_series(values: jax.Array) -> jax.Array:
    """Return the Chebyshev series through values at ascending points of the second kind, along the last axis."""
    degree = values.shape[-1] - 1
    descending = lax.optimization_barrier(jnp.flip(values, axis=-1))
    sums = jnp.fft.fft(jnp.concatenate([descending, values[..., 1:-1]], axis=-1))[..., : degree + 1]
    weights = (np.where(np.arange(degree + 1) % degree, 1, 0.5) / degree).astype(sums.real.dtype)
    return (sums if jnp.iscomplexobj(values) else sums.real) * last_axes(weights, values.ndim)
