"""The direct solver on one panel: a factorisation or, for a batch of different matrices, `lockstep`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.sizes import value_magnitudes
from jaxrsc._linalg import lockstep
from jaxrsc._linalg.lu import Factors, factor
from jaxrsc._series.chebyshev import TABLE_LIMIT
from jaxrsc._tracing.arrays import product
from jaxrsc._tracing.batch import Batch
from jaxrsc._tracing.batching import as_columns

CHUNK = 256  # members that iterate together; their vectors stay in the cache
FEWEST_IN_LOCKSTEP = 16  # fewer do not repay inverting the typical member
_LARGEST_IN_LOCKSTEP = 512  # unknowns
_FINEST_ULPS = 128  # an iteration is not asked for a smaller residual than this
ROUGH = 1e-5  # a singular matrix leaves far more than this of a probe


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """One panel's matrix. Right-hand sides have shape (columns, size)."""

    layout: Layout
    slopes: list[jax.Array]  # local
    viscosity: jax.Array | None
    constraint_rows: jax.Array
    scale: jax.Array  # (jet_size,): typical sizes, which make pivoting independent of units
    is_chunk: bool = dataclasses.field(metadata={"static": True})  # whether a batch is on one device, and short
    factorisation: tuple[jax.Array, Factors] | None = None  # the matrix, and its factors

    def factorise(self) -> tuple[jax.Array, Factors]:
        matrix = jnp.concatenate([collocation.rows(self.layout, self.slopes, self.viscosity), self.constraint_rows])
        return matrix, factor(matrix * self.columns)

    @property
    def columns(self) -> Any:
        """A scalar problem needs no scale. Without it, XLA finds that a derivative's factorisation is the solve's."""
        return 1 if self.layout.is_scalar else self.layout.spread(self.scale)[None]

    def estimate(self, rhs: jax.Array) -> jax.Array:
        """Solutions with a few correct digits at least, which a singular matrix makes huge."""
        return self.solve(rhs, ROUGH)[0]

    def sizes_of(self, estimates: jax.Array) -> jax.Array:
        return value_magnitudes(self.layout, estimates)

    def solve(
        self, rhs: jax.Array, accuracy: Any, *, refined: bool = False, transposed: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """The solutions, and their defects: relative residuals within `accuracy`, or zero from a factorisation."""
        accuracy = jnp.maximum(jnp.asarray(accuracy, rhs.dtype), _FINEST_ULPS * jnp.finfo(rhs.dtype).eps)
        return _solve(_Task(self, accuracy, refined, transposed), rhs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Task:
    matrix: Dense
    accuracy: jax.Array
    refined: bool = dataclasses.field(metadata={"static": True})
    transposed: bool = dataclasses.field(metadata={"static": True})


def suits_lockstep(layout: Layout) -> bool:
    return layout.terms <= TABLE_LIMIT and layout.size <= _LARGEST_IN_LOCKSTEP


def _substitute(task: _Task, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
    (matrix, factors), columns = task.matrix.factorisation or task.matrix.factorise(), task.matrix.columns

    def substitute(rows: jax.Array) -> jax.Array:
        return factors.solve_transposed(rows * columns) if task.transposed else factors.solve(rows) * columns

    solutions = substitute(rhs)
    if task.refined:  # one step makes the error in each row small beside that row's own terms
        solutions += substitute(rhs - product(solutions, matrix if task.transposed else matrix.T))
    return solutions, jnp.zeros(len(rhs), rhs.dtype)


def _without_factors(task: _Task) -> _Task:
    """Where nothing is left to use a batch's factors, they are never computed."""
    if not suits_lockstep(task.matrix.layout) or task.matrix.viscosity is not None:
        return task
    return dataclasses.replace(task, matrix=dataclasses.replace(task.matrix, factorisation=None))


def _on_batch(batch: Batch) -> Any:
    def on_device(members: Batch) -> Any:
        if members.size < FEWEST_IN_LOCKSTEP or dense.factorisation is not None:
            return members.in_turn(_substitute)
        return members.in_chunks(_on_chunk, CHUNK)

    dense = batch.arguments(batch.own)[0].matrix
    return on_device(batch) if dense.is_chunk else batch.on_each_device(on_device)


def _on_chunk(chunk: Batch) -> Any:
    task, rhs = chunk.stacked()
    dense, rhs = task.matrix, jnp.broadcast_to(rhs, (chunk.size, *rhs.shape[1:]))
    scale = jnp.ones_like(dense.scale[:1]) if dense.layout.is_scalar else dense.scale
    solutions, defects, is_sound = lockstep.solve(
        dense.layout, dense.slopes, dense.constraint_rows, scale, rhs, task.accuracy, transposed=task.transposed
    )
    return chunk.in_turn_where(~is_sound, _substitute, (solutions, defects))


_solve = as_columns(_substitute, _on_batch, _without_factors)
