"""The matrix of a discrete linear problem, as a few blocks for each panel. The linear solvers need nothing else.

Its rows are those that `layout` describes: on each panel, the collocation rows sum_k diag(a_k) B_k and then the link
rows. Several vectors, of unknowns or of rows, have shape (capacity, count, size).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._series.mesh import Index, Mesh
from jaxrsc._tracing.arrays import pick, product

Table = TypeVar("Table")


class Blocks(NamedTuple):
    """Everything in the matrix that multiplies one panel's unknowns."""

    coefficients: list[jax.Array]  # The a_k of the local derivatives, each of shape (components, entries, n).
    viscosity: jax.Array | None  # See `collocation.viscosity`.
    constraints: jax.Array  # (state_size, size): the panel's part of the constraints.
    # (2, state_size, size): its part of its own link rows, and minus its part of the next panel's. None on one panel.
    links: jax.Array | None

    def collocation_rows(self, layout: Layout) -> jax.Array:
        return collocation.rows(layout, self.coefficients, self.viscosity)

    def apply(self, layout: Layout, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        """Multiply `z`, of shape (count, size), by the collocation rows, the constraints and the links."""
        rows = layout.apply(self.coefficients, collocation.local_jets(layout, z))
        if self.viscosity is not None:
            rows += jax.vmap(functools.partial(collocation.viscous_term, layout, self.viscosity))(z)
        ends = None if self.links is None else product(z, self.links.transpose(2, 0, 1))
        return rows.reshape(len(z), -1), product(z, self.constraints.T), ends


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix:
    layout: Layout
    mesh: Mesh
    blocks: Callable[[Index], Blocks]  # A `Partial`, so that a padded mesh need not store blocks for its dead panels.
    is_initial: jax.Array | None  # (state_size,): which constraints read the first panel alone. None on one panel.

    @staticmethod
    def of_table(layout: Layout, mesh: Mesh, table: Blocks, is_initial: jax.Array | None) -> "Matrix":
        """Make a matrix from blocks that are stacked along a first axis for the panels."""
        return Matrix(layout, mesh, Partial(look_up, table), is_initial)

    @property
    def table(self) -> Blocks:
        """The stacked blocks of a matrix that `of_table` made."""
        assert isinstance(self.blocks, Partial)
        return self.blocks.args[0]

    def apply(self, vectors: jax.Array) -> jax.Array:
        """Multiply vectors of unknowns by the matrix."""
        layout, mesh = self.layout, self.mesh
        rows, constraints, ends = mesh.stack(lambda index: self.blocks(index).apply(layout, pick(vectors, index)))
        if ends is None:
            return jnp.concatenate([rows, constraints], axis=-1)
        joins = jnp.where(mesh.live[1:, None, None], ends[1:, :, 0] - ends[:-1, :, 1], 0)
        return jnp.concatenate([rows, jnp.concatenate([constraints.sum(axis=0, keepdims=True), joins])], axis=-1)

    def apply_transposed(self, vectors: jax.Array) -> jax.Array:
        """Multiply vectors of rows by the transpose of the matrix."""
        layout, mesh, states = self.layout, self.mesh, self.layout.state_size

        def on_panel(index: Index) -> jax.Array:
            own, following = pick(vectors, index), pick(vectors, jnp.minimum(index + 1, mesh.count - 1))
            is_joined = jnp.stack([index > 0, index + 1 < mesh.count])[None, :, None]
            ends = jnp.where(is_joined, jnp.stack([own[:, -states:], -following[:, -states:]], axis=1), 0)
            transposed = jax.linear_transpose(functools.partial(self.blocks(index).apply, layout), own)
            return transposed((own[:, :-states], vectors[0, :, -states:], ends if mesh.capacity > 1 else None))[0]

        return mesh.stack(on_panel)

    def dense(self) -> jax.Array:
        """Assemble the matrix of a single panel."""
        blocks = self.blocks(0)
        return jnp.concatenate([blocks.collocation_rows(self.layout), blocks.constraints])


def look_up(table: Table, index: Index) -> Table:
    """Take one panel's row from each array of a pytree."""
    return jax.tree.map(lambda array: pick(array, index), table)
