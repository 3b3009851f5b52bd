"""The paper's points, weights, and resampling and differentiation matrices (its section 2)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.domain import parse_interval
from jaxrsc._series import chebyshev
from jaxrsc._statement.options import MOST_DENSE, MOST_ORDER, MOST_POINTS
from jaxrsc._statement.precision import dtype_of
from jaxrsc._tracing.arrays import product
from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.modes import in_own_modes


@in_own_modes
def chebyshev_points(n: int, kind: int = 2, domain: Any = (-1.0, 1.0)) -> jax.Array:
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
def barycentric_weights(x: Any) -> jax.Array:
    """The barycentric weights of distinct points of shape (n,), scaled so that the largest has modulus 1.

    >>> jaxrsc.barycentric_weights([-1, 0, 1]).round(12).tolist()
    [0.5, -1.0, 0.5]
    """
    return _weights(as_points("x", x, distinct=True))


def resampling_matrix(x: Any, y: Any) -> jax.Array:
    """The matrix P from a polynomial's values at the distinct points `x` to those at `y`: shape (len(y), len(x)).

    >>> jaxrsc.resampling_matrix([0, 1], [0.25]).round(12).tolist()
    [[0.75, 0.25]]
    """
    return differentiation_matrix(x, y, 0)


@in_own_modes
def differentiation_matrix(x: Any, y: Any, order: int = 1) -> jax.Array:
    """The matrix D from a polynomial's values at `x` to its derivative's at `y`: shape (len(y), len(x)).

    >>> jaxrsc.differentiation_matrix([-1, 0, 1], [0.5], 2).round(12).tolist()
    [[1.0, -2.0, 1.0]]
    """
    check_count("order", order, 0, MOST_ORDER)
    return _differentiation(as_points("x", x, distinct=True), as_points("y", y, distinct=False), int(order))


def as_points(name: str, points: Any, *, distinct: bool) -> jax.Array:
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
    """x_i - x_j, with ones on the diagonal; and where that is."""
    diagonal = lax.optimization_barrier(jnp.eye(len(x), dtype=bool))
    return jnp.where(diagonal, 1, x[:, None] - x[None]), diagonal


@jax.jit
def _weights(x: jax.Array) -> jax.Array:
    # The products of equation (2.2) overflow, so their powers of two are summed apart, exactly.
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
    for k in range(1, order + 1):  # Welfert's (1997) recurrence; each row sums to zero
        square = jnp.where(
            diagonal, 0, k / gaps * (weights[None] / weights[:, None] * jnp.diagonal(square)[:, None] - square)
        )
        square = jnp.where(diagonal, -square.sum(axis=1, keepdims=True), square)
    return product(resampling, square)
