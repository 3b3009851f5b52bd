"""LU factorisation with column pivoting, for square and wide matrices. Vectors are rows throughout.

Pivoting on columns makes the result independent of how the equations are scaled, and picks a wide matrix's free
unknowns. The caller scales the columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._tracing.arrays import largest, pad, pick, product
from jaxrsc._tracing.batch import Batch
from jaxrsc._tracing.batching import as_columns, batched_by, in_turn, in_turn_on_cpu

_ROWS_FOR_INVERSE = 8  # times the matrix's size: enough right-hand sides to repay forming its inverse
# From this many numbers on OpenBLAS wakes its threads, which then fight XLA's: a small solve takes 100 times as long.
_UNTHREADED, _WORTH_THREADS = 1024, 100  # the second is a matrix's size
_WEAKEST_CONSTRAINT = 1e-4  # constraints that fix a polynomial more weakly than this would spoil a preconditioner


class LU(NamedTuple):
    """The factors in `matrix.T = (lower @ upper)[places]`, packed as LAPACK packs them."""

    packed: jax.Array
    places: jax.Array

    def solve(self, rhs: Any) -> jax.Array:
        """Return a solution for each row of `rhs`. The free unknowns of a wide matrix are zero in it."""
        return _solve(self, rhs)

    def solve_transposed(self, rhs: jax.Array) -> jax.Array:
        """The transpose of `solve`."""
        return _solve_transposed(self, rhs)

    def null_space(self) -> jax.Array:
        """Return a basis of the null space of a wide matrix, with a 1 for one free unknown in each vector."""
        square, below = jnp.split(self.packed, [self.packed.shape[1]])
        pivoted = jnp.hstack([_divide(square, -below, lower=True), jnp.eye(len(below), dtype=below.dtype)])
        return self.unpivoted(pivoted.T).T

    def solve_linearly(self, apply: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
        """`solve` for a square matrix, in a way that JAX can transpose, and differentiate through its map `apply`."""
        return lax.custom_linear_solve(
            apply, rhs, lambda _, rows: self.solve(rows), lambda _, rows: self.solve_transposed(rows)
        )

    def unpivoted(self, rows: jax.Array) -> jax.Array:
        """Take rows that are in the pivots' order back to that of the unknowns."""
        return pick(rows, self.places)


def lu_factor(matrix: jax.Array) -> LU:
    packed, pivots = _lu(matrix.T)
    return LU(packed, _places(pivots, len(packed)))


def _places(pivots: jax.Array, size: int) -> jax.Array:
    """Find where each row ends if rows k and pivots[k] are swapped, for k = 0, 1, ...

    A row that waits at position p ends at k if some step k picks it first. Otherwise step p displaces it to pivots[p],
    where it waits again. These chains are followed by pointer jumping, since XLA's loop over the swaps takes longer
    than the factorisation of a small matrix.
    """
    count = len(pivots)
    steps, entries = lax.iota(pivots.dtype, count), lax.iota(pivots.dtype, count + size)
    # The first entries are the rows that each step displaces, and the others are the rows as they start.
    waiting_at = jnp.concatenate([pivots, entries[:size]])
    since = jnp.where(entries < count, entries, -1)
    is_picked = (pivots[None] == waiting_at[:, None]) & (steps[None] > since[:, None])
    picked_at = jnp.where(is_picked, steps[None], size).min(axis=1)
    stays = (waiting_at >= count) | (waiting_at == since)
    # An entry is the step that displaces the row next, or else the bitwise complement of the row's final position.
    following = jnp.where(picked_at < size, ~picked_at, jnp.where(stays, ~waiting_at, waiting_at))
    for _ in range(count.bit_length()):
        following = jnp.where(following < 0, following, pick(following, jnp.maximum(following, 0)))
    return ~following[count:]


def _substitute(factors: LU, rhs: jax.Array) -> jax.Array:
    unknowns, equations = factors.packed.shape
    square = factors.packed[:equations]
    return factors.unpivoted(pad(_divide(square, _divide(square, rhs, lower=False), lower=True), unknowns).T).T


def _substitute_back(factors: LU, rhs: jax.Array) -> jax.Array:
    equations = factors.packed.shape[1]
    # The inverse permutation is found by a search, as a scatter would be slower.
    order = jnp.argmax(factors.places[None] == lax.iota(factors.places.dtype, equations)[:, None], axis=1)
    square, pivoted = factors.packed[:equations], pick(rhs.T, order).T
    return _divide(square, _divide(square, pivoted, lower=True, transposed=True), lower=False, transposed=True)


def _batched(substitute: Callable[[LU, jax.Array], jax.Array]) -> Callable[[LU, jax.Array], jax.Array]:
    def in_blocks(factors: LU, rhs: jax.Array) -> jax.Array:
        count, size = rhs.shape
        if count * size < _UNTHREADED or size >= _WORTH_THREADS:
            return substitute(factors, rhs)
        batch = Batch.of((factors, rhs), ((False, False), True))
        return batch.in_chunks(lambda block: substitute(*block.arguments(block.own)), (_UNTHREADED - 1) // size)

    def solve(factors: LU, rhs: jax.Array) -> jax.Array:
        """For very many right-hand sides a product with the inverse is faster; callers refine what it loses."""
        count, size = rhs.shape
        if count > _ROWS_FOR_INVERSE * max(size, _ROWS_FOR_INVERSE):
            return product(rhs, in_blocks(factors, jnp.eye(size, dtype=rhs.dtype)))
        return in_blocks(factors, rhs)

    return as_columns(solve, in_turn_on_cpu(solve))


def _lu_alone(matrix: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(lax.linalg.lu(matrix)[:2])


def _lu_as_square(matrix: jax.Array) -> tuple[jax.Array, ...]:
    """A GPU factorises a batch at once only if the matrices are square. Zero columns change none of the pivots."""
    packed, pivots, _ = lax.linalg.lu(pad(matrix, len(matrix)))
    return packed[:, : matrix.shape[1]], pivots[: matrix.shape[1]]


_solve, _solve_transposed = _batched(_substitute), _batched(_substitute_back)
_lu = batched_by(in_turn_on_cpu(_lu_alone, _lu_as_square), _lu_alone)
_svd = in_turn(lambda matrix: tuple(jnp.linalg.svd(matrix)))


def _divide(square: jax.Array, rows: jax.Array, *, lower: bool, transposed: bool = False) -> jax.Array:
    """`rows` times the inverse of one of the triangles."""
    return lax.linalg.triangular_solve(
        square, rows.T, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=not transposed
    ).T


def solve_small(matrix: jax.Array, rhs: jax.Array, *, transposed: bool = False) -> jax.Array:
    """As `lu_factor(matrix).solve(rhs)`, without LAPACK's kernels in the commonest cases."""
    if len(matrix) <= 2:
        return product(rhs, small_inverse(matrix) if transposed else small_inverse(matrix).T)
    return lu_factor(matrix).solve_transposed(rhs) if transposed else lu_factor(matrix).solve(rhs)


def dense_inverse(matrix: jax.Array) -> jax.Array:
    """As `jnp.linalg.inv`, with all its derivatives, but with no batched LAPACK call under `vmap`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lu_factor(lax.stop_gradient(matrix)).solve_linearly(lambda rows: product(rows, matrix.T), identity).T


def regularise(matrix: jax.Array, row_sizes: jax.Array) -> jax.Array:
    """Raise a square matrix's tiny singular values to one, with its rows measured against `row_sizes`."""
    sizes = lax.stop_gradient(jnp.where(row_sizes > 0, row_sizes, 1))[:, None]
    scaled = jnp.nan_to_num(lax.stop_gradient(matrix) / sizes)
    left, values, right = _svd(scaled)
    return matrix + sizes * product(jnp.where(values[None] < _WEAKEST_CONSTRAINT, left, 0), right)


def small_inverse(matrices: jax.Array) -> jax.Array:
    """Invert many small matrices, of shape (size, size, ...), by Gauss–Jordan elimination in plain array code."""
    size = len(matrices)
    if size == 1:
        return 1 / matrices
    if size == 2:  # Cramer's rule is stable at this size; scaling the rows keeps the determinant in range
        rows = largest(abs(matrices), axis=1)
        (a, b), (c, d) = matrices / rows[:, None]
        return jnp.stack([jnp.stack([d, -b]), jnp.stack([-c, a])]) / ((a * d - b * c)[None] * rows)[None]
    row = jnp.arange(size).reshape(size, *[1] * (matrices.ndim - 1))
    identity = jnp.broadcast_to(row == row.swapaxes(0, 1), matrices.shape)

    def eliminate(k: jax.Array, both: jax.Array) -> jax.Array:
        column = lax.dynamic_slice_in_dim(both, k, 1, axis=1)
        is_pivot = row == jnp.argmax(jnp.where(row >= k, abs(column), -1), axis=0, keepdims=True)
        pivot_row = jnp.where(is_pivot, both, 0).sum(axis=0, keepdims=True)
        pivot_row /= lax.dynamic_slice_in_dim(pivot_row, k, 1, axis=1)
        both = jnp.where(is_pivot, lax.dynamic_slice_in_dim(both, k, 1), both)
        return jnp.where(row == k, pivot_row, both - lax.dynamic_slice_in_dim(both, k, 1, axis=1) * pivot_row)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, identity], axis=1))[:, size:]
