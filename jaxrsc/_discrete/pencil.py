"""A discrete eigenproblem: A(lam) z = 0, where A(lam) = A_0 + lam A_1 (+ lam^2 A_2) has the rows of `layout`.

Several vectors, of unknowns or of rows, have shape (capacity, count, size). They are complex if the problem is.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.matrix import Blocks, Matrix
from jaxrsc._discrete.operator import link_rows
from jaxrsc._series.mesh import Index, Mesh
from jaxrsc._tracing.arrays import contract, first_axes, pick, product, take, total
from jaxrsc._tracing.control import stage


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pencil:
    """`powers` counts the coefficients A_p. The fields are those of an `Operator`, with that axis added."""

    layout: Layout
    mesh: Mesh
    slopes: list[jax.Array]  # each (capacity, powers, components, entries, n)
    constraint_rows: jax.Array  # (capacity, powers, state_size, size)
    is_initial: jax.Array
    at_edge: jax.Array | None  # these two are None without interfaces
    gains: jax.Array | None  # (powers, rows, 2, state_size, jet_size)

    @property
    def degree(self) -> int:
        return self.constraint_rows.shape[1] - 1

    @property
    def dtype(self) -> np.dtype:
        return self.constraint_rows.dtype

    def at(self, lam: jax.Array) -> Matrix:
        """A(lam), for the linear solvers."""
        return Matrix(self.layout, self.mesh, jax.tree_util.Partial(_blocks, self, lam), self.is_initial)

    def local_slopes(self, index: Any) -> jax.Array:
        """A panel's, in its own units: shape (powers, components, jet_size, n)."""
        slopes = [pick(slope, index) for slope in self.slopes]
        return by_entry(self.layout, self.layout.localised(slopes, self.mesh.width(index) / 2))

    def matrices(self) -> jax.Array:
        """The coefficients on a single panel: shape (powers, size, size)."""
        local = self.layout.localised([slope[0] for slope in self.slopes], self.mesh.length / 2)
        rows = jax.vmap(functools.partial(collocation.rows, self.layout))(local)
        return jnp.concatenate([rows, self.constraint_rows[0]], axis=1)

    @stage
    def images(self, z: jax.Array) -> jax.Array:
        """A_p z for each power p: shape (powers, *z.shape)."""
        layout, mesh = self.layout, self.mesh

        def on_panel(left: jax.Array, right: jax.Array, own: jax.Array, slopes: Any, constraints: jax.Array) -> Any:
            half_width, jets = (right - left) / 2, collocation.local_jets(layout, own)
            rows = jax.vmap(layout.apply, (0, None))(layout.localised(slopes, half_width), jets)
            ends = product(own, layout.end_jet_rows.T.astype(own.dtype)) * layout.to_physical(half_width)[None, :, None]
            return rows.reshape(*rows.shape[:2], -1), contract("dcs,ks->dkc", constraints, own), ends

        rows, constraints, ends = mesh.map(on_panel, z, self.slopes, self.constraint_rows)
        links = constraints.sum(axis=0, keepdims=True)
        if mesh.capacity > 1:
            joins = self._joins(jnp.stack([ends[:-1, ..., 1], ends[1:, ..., 0]], axis=1))
            links = jnp.concatenate([links, jnp.where(first_axes(mesh.live[1:], 4), joins, 0)])
        return jnp.concatenate([rows, links], axis=-1).swapaxes(0, 1)

    @stage
    def transposed_images(self, y: jax.Array) -> jax.Array:
        """Likewise for the transposes."""
        _, pull = jax.vjp(self.images, jnp.zeros_like(y))
        return jax.vmap(lambda power: pull(first_axes(power, 4) * y[None])[0])(np.eye(self.degree + 1, dtype=y.dtype))

    def term_sizes(self, index: Any, jets: jax.Array) -> jax.Array:
        """The sum of the sizes of the terms in a panel's rows, for local `jets` of these sizes: (powers, count, size).

        The constraints are left at zero.
        """
        layout, half_width = self.layout, self.mesh.width(index) / 2
        slopes = layout.localised([abs(pick(slope, index)) for slope in self.slopes], half_width)
        rows = jax.vmap(layout.apply, (0, None))(slopes, jets[..., None])
        jets = jets * layout.to_physical(half_width)[None]
        if self.gains is None or self.at_edge is None:
            links = jnp.pad(take(jets, layout.is_state)[None], ((0, self.degree), (0, 0), (0, 0)))
        else:
            gains = abs(pick(self.gains.swapaxes(0, 1), pick(self.at_edge, index))).max(axis=1)
            links = contract("dcj,kj->dkc", gains, jets)
        return jnp.concatenate([rows.reshape(*rows.shape[:2], -1), jnp.where(index == 0, 0, links)], axis=-1)

    def constraint_sizes(self, z: jax.Array) -> jax.Array:
        """Likewise for the constraints, from the unknowns themselves: shape (powers, count, state_size)."""
        return contract("pdcs,pks->dkc", abs(self.constraint_rows), abs(z))

    def _joins(self, sides: jax.Array) -> jax.Array:
        """The link rows at the inner edges, from the jets on their two sides: (edges, 2, count, jet_size)."""
        if self.gains is None or self.at_edge is None:
            jumps = take(sides[:, 1] - sides[:, 0], self.layout.is_state)[:, None]
            return jnp.pad(jumps, ((0, 0), (0, self.degree), (0, 0), (0, 0)))
        return contract("edscj,eskj->edkc", pick(self.gains.swapaxes(0, 1), self.at_edge[1:-1]), sides)


def _blocks(pencil: Pencil, lam: jax.Array, index: Index) -> Blocks:
    layout, half_width = pencil.layout, pencil.mesh.width(index) / 2
    slopes = layout.localised([polynomial(pick(slope, index), lam) for slope in pencil.slopes], half_width)
    joints = None if pencil.gains is None or pencil.at_edge is None else (pencil.at_edge, polynomial(pencil.gains, lam))
    links = link_rows(layout, layout.to_physical(half_width), joints, index)
    return Blocks(slopes, None, polynomial(pick(pencil.constraint_rows, index), lam), links.astype(pencil.dtype))


def by_entry(layout: Layout, slopes: list[jax.Array]) -> jax.Array:
    """The groups as one array, in the order of a jet."""
    entries = np.concatenate([np.arange(layout.jet_size)[group] for group in layout.groups])
    return take(jnp.concatenate(slopes, axis=-2), np.argsort(entries), -2)


def polynomial(coefficients: jax.Array, lam: Any) -> jax.Array:
    """With its coefficients along the first axis. `lam` is one number, or broadcasts against one of them."""
    return functools.reduce(lambda value, own: value * lam + own, list(coefficients)[::-1])


def slope_at(coefficients: jax.Array, lam: Any) -> jax.Array:
    """The derivative of `polynomial`."""
    return coefficients[1] if len(coefficients) == 2 else coefficients[1] + 2 * lam * coefficients[2]


def each(numbers: jax.Array) -> jax.Array:
    """One number for each of several vectors, shaped to multiply them."""
    return numbers[None, :, None]


def pairing(left: jax.Array, right: jax.Array) -> jax.Array:
    """The products of all vectors of one set with all of another, without conjugation."""
    return contract("pis,pjs->ij", left, right)


def dots(left: jax.Array, right: jax.Array) -> jax.Array:
    """The diagonal of `pairing`."""
    return total((left * right).sum(axis=-1), axis=0)


def combined(vectors: jax.Array, weights: jax.Array) -> jax.Array:
    """Vector j of the result is the sum of `weights[i, j]` times vector i."""
    return contract("pis,ij->pjs", vectors, weights)
