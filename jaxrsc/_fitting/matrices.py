"""The dense matrices of a fit: Jacobians in the cheaper mode, and factorisations that can be differentiated."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxrsc._tracing.batching import batch_any, batched_by, in_turn, in_turn_on_cpu
from jaxrsc._tracing.derivatives import lasting_jvp

# Up to this many parameters, forward mode and an SVD run in less time than their alternatives would take to compile.
FEW_PARAMETERS = 32
# A Jacobian is formed this many rows or columns at a time, so it needs at most this many times the function's memory.
_CHUNK = 256
_SPARE_CHUNK = 8  # XLA reserves memory even for a branch that is not taken, so the spare forward pass is narrow.

_Function = Callable[[Array], Array]


def jacobian_and_value(function: _Function, x: Array, *, prefers_forward: bool = False) -> tuple[Array, Array]:
    """Return both at the vector `x`: by reverse mode if there are fewer values than parameters, and else by forward.

    Either mode stands in where the function lacks the other. All directions of a chunk share each solve's factors.
    """
    if prefers_forward or x.size <= FEW_PARAMETERS or jax.eval_shape(function, x).size >= x.size:
        try:
            return _by_columns(function, x, _CHUNK)
        except TypeError:  # A `custom_vjp` has no forward mode.
            return _by_rows(function, x)
    try:
        jacobian, value = _by_rows(function, x)
    except (ValueError, TypeError, NotImplementedError):  # A `while_loop` has no reverse mode, nor have some rules.
        return _by_columns(function, x, _CHUNK)
    # A NaN that the function discards, such as a prediction for a missing value, spoils only reverse mode.
    is_spoilt = batch_any(all_finite(value) & ~all_finite(jacobian))
    with contextlib.suppress(TypeError):
        jacobian = lax.cond(is_spoilt, lambda: _by_columns(function, x, _SPARE_CHUNK)[0], lambda: jacobian)
    return jacobian, value


def hessian_and_gradient(function: _Function, x: Array) -> tuple[Array, Array]:
    """Return both for a scalar function. With many parameters, each row of the Hessian costs about one gradient."""
    hessian, gradient = jacobian_and_value(lambda y: jacobian_and_value(function, y)[0], x)
    return hessian.T, gradient  # It is symmetric, and this undoes the transposition in `_by_columns`.


def _by_columns(function: _Function, x: Array, chunk: int) -> tuple[Array, Array]:
    def columns(directions: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,)), out_axes=(None, 0))(directions)

    values, changes = _on_identity(columns, x, chunk)
    return jnp.moveaxis(changes, 0, -1), values


def _by_rows(function: _Function, x: Array) -> tuple[Array, Array]:
    value, pull = jax.vjp(function, x)
    each = jax.vmap(lambda weights: pull(weights.reshape(value.shape))[0])
    rows = _on_identity(lambda weights: (value, each(weights)), value, _CHUNK)[1]
    return rows.reshape(*value.shape, x.size), value


def _on_identity(apply: Callable[[Array], tuple[Array, Array]], like: Array, chunk: int) -> tuple[Array, Array]:
    """Call `apply` on chunks of the identity's rows. It gives one shared value and a result for each row."""
    count = -(-like.size // chunk)
    if count <= 1:
        return apply(jnp.eye(like.size, dtype=like.dtype))
    indices = jnp.arange(count * -(-like.size // count)).reshape(count, -1)
    values, results = lax.map(lambda own: apply(jax.nn.one_hot(own, like.size, dtype=like.dtype)), indices)
    return values[0], results.reshape(-1, *results.shape[2:])[: like.size]


def triangular_factors(matrix: Array) -> tuple[Array, Array]:
    """Return Cholesky's factor L and its inverse, which are NaN unless the matrix is positive definite."""
    lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return lower, solve_triangular(lower, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@lasting_jvp
def cholesky(matrix: Array) -> tuple[Array, Array]:
    """Return the `triangular_factors`, with derivatives of every order and with no batched LAPACK call on a CPU."""
    return batched_by(in_turn_on_cpu(triangular_factors), triangular_factors)(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # A = L L^T gives L^-1 dA L^-T = X + X^T, where X = L^-1 dL is lower triangular.
    lower, inverse = cholesky(*primals)
    both = inverse @ tangents[0] @ inverse.T
    change = jnp.tril(both) - jnp.diag(jnp.diagonal(both)) / 2
    return (lower, inverse), (lower @ change, -change @ inverse)


def solve_symmetric(matrix: Array, rhs: Array) -> Array:
    """Return matrix^-1 rhs, with correct derivatives of every order and with no batched LAPACK call."""
    inverse = in_turn(jnp.linalg.inv)(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(lambda v: matrix @ v, rhs, lambda _, b: inverse @ b, symmetric=True)


def unused(basis: Array) -> Array:
    """Return the (K, K) identity on the zero columns of `basis`. Adding it makes a matrix in that basis invertible."""
    return jnp.diag(~basis.any(axis=0)).astype(basis.dtype)


def column_norms(matrix: Array) -> Array:
    """Return the 2-norm of each column without under- or overflow. A column of zeros has the derivative zero."""
    largest = lax.stop_gradient(jnp.abs(matrix).max(axis=0, initial=0))
    return largest * jnp.sqrt(nonzero(jnp.sum((matrix / nonzero(largest)[None, :]) ** 2, axis=0)))


def nonzero(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)


def all_finite(tree: object) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
