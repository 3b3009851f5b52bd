"""The discrete problem linearised at an iterate, and its matrix.

An `Operator` is all that the solver ever learns of the user's functions. The linear solvers need only its `Matrix`,
which is a few blocks for each panel. The rows are those that `layout` describes: on each panel, the collocation rows
sum_k diag(a_k) B_k and then the link rows. A set of vectors, of unknowns or of rows, has shape (capacity, count, size).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._tracing.arrays import pick, product, take, total

_Table = TypeVar("_Table")
PanelRHS = Callable[["Operator", "Panel"], jax.Array]  # It gives a panel's part of right-hand sides: (columns, size).


# --- The matrix ---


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


def look_up(table: _Table, index: Index) -> _Table:
    """Take one panel's row from each array of a pytree."""
    return jax.tree.map(lambda array: pick(array, index), table)


# --- The operator ---


class Evaluation(NamedTuple):
    """What the user's functions give on one panel."""

    values: jax.Array  # (components, n): the equations' residuals at the collocation points.
    partials: list[jax.Array]  # each (components, entries, n): their derivatives in the jet.
    sizes: jax.Array  # (jet_size,): the largest value of each entry of the jet.
    constraint_rows: jax.Array  # (state_size, size): the constraints' derivatives in the panel's unknowns.


class Joints(NamedTuple):
    """The linearised conditions at each interface and, in a last row, those of continuity."""

    at_edge: jax.Array  # (capacity + 1,): the row that holds at each edge.
    residuals: jax.Array  # (rows, state_size). The last row is zero, as the panels compute their own jumps.
    gains: jax.Array  # (rows, 2, state_size, jet_size): their Jacobians in the left jet and in the right jet.
    terms: jax.Array  # (rows, 2, state_size, jet_size): as in `Operator.constraint_terms`.


class Misreadings(NamedTuple):
    """The errors where a constraint or an interface condition reads a highest derivative: see `misreadings`."""

    panels: jax.Array  # (sites,): the panel that is read.
    errors: jax.Array  # (sites, jet_size): the error in each entry of the jet that is read, and zero in the others.
    owners: jax.Array  # (sites,): the panel whose link rows hold the conditions.
    links: jax.Array  # (sites, state_size): the error that results in each of those rows.


class Panel(NamedTuple):
    """One panel's rows of the linear system."""

    index: Any  # An `Index`. mypy lets no other type override `tuple.index`.
    to_physical: jax.Array  # (jet_size,)
    sizes: jax.Array
    partials: list[jax.Array]
    local_partials: list[jax.Array]
    viscosity: jax.Array | None
    constraint_rows: jax.Array
    residual: jax.Array  # (size,)

    @property
    def is_finite(self) -> jax.Array:
        partials = functools.reduce(jnp.add, (total(total(a_k, axis=1), axis=0) for a_k in self.partials))
        return jnp.isfinite(self.residual).all() & jnp.isfinite(partials).all()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operator:
    layout: Layout
    breakpoints: jax.Array
    mesh: Mesh
    z: jax.Array | None  # The iterate. None means zero.
    evaluation: Callable[[Index], Evaluation]  # It evaluates one panel. It is a `Partial`, and so a pytree.
    constraint_residual: jax.Array
    # (2, state_size, jet_size): the sizes of the constraints' terms in each entry, at `z` and for an entry of size 1.
    constraint_terms: jax.Array
    is_initial: jax.Array | None  # (state_size,): which constraints read the first panel alone. None on one panel.
    weight_errors: jax.Array | None  # (capacity,): the relative quadrature error of the constraints' weights.
    joints: Joints | None = None  # None without interfaces.
    misreadings: Misreadings | None = None
    factors: Any = None  # The matrix's `Factors` from `_linalg`, if they were computed ahead: see `factorised`.
    slowing: jax.Array | np.ndarray | None = None  # (capacity,): a factor on the rates of all modes: see `growth`.

    def tabulated(self) -> "Operator":
        """Return the same operator with every panel evaluated, so that it holds nothing but arrays."""
        return dataclasses.replace(self, evaluation=jax.tree_util.Partial(look_up, self.mesh.stack(self.evaluation)))

    @property
    def table(self) -> Evaluation:
        """The stacked evaluations of all panels of an operator that is `tabulated`."""
        return self.evaluation.args[0]  # type: ignore[attr-defined]

    def blocks(self, panel: Panel) -> Blocks:
        joints = self.joints and (self.joints.at_edge, self.joints.gains)
        links = link_rows(self.layout, panel.to_physical, joints, panel.index) if self.mesh.capacity > 1 else None
        return Blocks(panel.local_partials, panel.viscosity, panel.constraint_rows, links)

    def matrix(self) -> Matrix:
        """Return the Jacobian. On a padded mesh its blocks are computed when needed, and on others they are stored."""
        blocks = jax.tree_util.Partial(_blocks_of, dataclasses.replace(self, factors=None))
        if self.mesh.padded:
            return Matrix(self.layout, self.mesh, blocks, self.is_initial)
        return Matrix.of_table(self.layout, self.mesh, self.mesh.stack(blocks), self.is_initial)

    def link_terms(self, panel: Panel) -> jax.Array:
        """Return the sizes of the terms in a panel's link rows, as in `constraint_terms`.

        Those of continuity are negligible beside the terms of the equations, and count as zero.
        """
        elsewhere = 0 if self.joints is None else pick(self.joints.terms, pick(self.joints.at_edge, panel.index))
        return jnp.where(panel.index == 0, self.constraint_terms, elsewhere)

    def panel(self, index: Index) -> Panel:
        """Evaluate one panel, and add the viscosity and the link rows to its residual."""
        layout, mesh, (values, partials, sizes, constraint_rows) = self.layout, self.mesh, self.evaluation(index)
        half_width = mesh.width(index) / 2
        span = half_width if self.slowing is None else half_width * pick(jnp.asarray(self.slowing), index)
        local_partials, viscosity, links = layout.localised(partials, span), None, self.constraint_residual
        if mesh.is_adapted and self.z is not None:
            viscosity = collocation.viscosity(layout, local_partials)
            values += collocation.viscous_term(layout, viscosity, pick(self.z, index))
        if mesh.capacity > 1 and self.z is not None:
            before = jnp.maximum(index - 1, 0)
            arriving = collocation.end_states(layout, *mesh.ends(before), pick(self.z, before))[1]
            leaving = collocation.end_states(layout, *mesh.ends(index), pick(self.z, index))[0]
            jump = leaving - arriving
            if (joints := self.joints) is not None:
                row = pick(joints.at_edge, index)
                jump = jnp.where(row < len(joints.residuals) - 1, pick(joints.residuals, row), jump)
            links = jnp.where(index == 0, links, jump)
        return Panel(
            index=index,
            to_physical=layout.to_physical(half_width),
            sizes=sizes,
            partials=partials,
            local_partials=local_partials,
            viscosity=viscosity,
            constraint_rows=constraint_rows,
            residual=jnp.concatenate([values.ravel(), links]),
        )


def link_rows(
    layout: Layout, to_physical: jax.Array, joints: tuple[jax.Array, jax.Array] | None, index: Index
) -> jax.Array:
    """Return a panel's `Blocks.links`. `joints` is (`Joints.at_edge`, `Joints.gains`), or None without interfaces."""
    if joints is None:
        return layout.end_rows.astype(to_physical.dtype) * take(to_physical, layout.is_state)[None, :, None]
    at_edge, gains = joints
    own, following = (pick(gains, pick(at_edge, index + end)) for end in (0, 1))
    pairs = zip((own[1], -following[0]), layout.end_jet_rows.astype(to_physical.dtype), strict=True)
    return jnp.stack([product(gains * to_physical[None], rows) for gains, rows in pairs])


def _blocks_of(operator: Operator, index: Index) -> Blocks:
    return operator.blocks(operator.panel(index))
