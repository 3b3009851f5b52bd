"""The discrete problem linearised at an iterate: all that the solver ever learns of the user's functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.matrix import Blocks, Matrix, look_up
from jaxrsc._series.mesh import Index, Mesh
from jaxrsc._tracing.arrays import pick, product, take, total


class Evaluation(NamedTuple):
    """What the user's functions give on one panel."""

    values: jax.Array  # (components, n): the equations' residuals at the collocation points
    slopes: list[jax.Array]  # each (components, entries, n): their derivatives in the jet
    sizes: jax.Array  # (jet_size,): the largest value of each entry of the jet
    constraint_rows: jax.Array  # (state_size, size): the constraints' derivatives in the panel's unknowns


class Joints(NamedTuple):
    """The linearised conditions at each interface and, in a last row, those of continuity."""

    at_edge: jax.Array  # (capacity + 1,): the row that holds at each edge
    residuals: jax.Array  # (rows, state_size); the last row's is left to the panels
    gains: jax.Array  # (rows, 2, state_size, jet_size): their derivatives in the jet on the left, and on the right
    terms: jax.Array  # (rows, 2, state_size, jet_size): as `Operator.constraint_terms`


class Panel(NamedTuple):
    """One panel's rows of the linear system."""

    index: Any
    to_physical: jax.Array  # (jet_size,)
    sizes: jax.Array
    slopes: list[jax.Array]
    local_slopes: list[jax.Array]
    viscosity: jax.Array | None
    constraint_rows: jax.Array
    residual: jax.Array  # (size,)

    @property
    def is_finite(self) -> jax.Array:
        slopes = functools.reduce(jnp.add, (total(total(slope, axis=1), axis=0) for slope in self.slopes))
        return jnp.isfinite(self.residual).all() & jnp.isfinite(slopes).all()


Load = Callable[["Operator", Panel], jax.Array]  # a panel's part of several right-hand sides: shape (columns, size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operator:
    layout: Layout
    breakpoints: jax.Array
    mesh: Mesh
    z: jax.Array | None  # None is zero
    evaluation: Callable[[Any], Evaluation]  # of each panel; a `Partial`, and so a pytree
    constraint_residual: jax.Array
    # (2, state_size, jet_size): the sizes of the constraints' terms in each entry, at `z` and for an entry of size 1
    constraint_terms: jax.Array
    is_initial: Any  # (state_size,): which constraints read the first panel alone; None on one panel
    weight_errors: jax.Array | None  # (capacity,): of the quadrature of the constraints' weight functions, relative
    joints: Joints | None = None  # None without interfaces
    factors: Any = None  # of its matrix, where those were found ahead: see `factorised`
    slowing: jax.Array | None = None  # (capacity,): multiplies the rates of all modes, to test them: see `growth`

    def tabulated(self) -> "Operator":
        """The same operator, with every panel evaluated, so that it holds nothing but arrays."""
        return dataclasses.replace(self, evaluation=jax.tree_util.Partial(look_up, self.mesh.stack(self.evaluation)))

    @property
    def table(self) -> Evaluation:
        """Of one that is `tabulated`: the evaluation of all panels."""
        return self.evaluation.args[0]  # type: ignore[attr-defined]

    def blocks(self, panel: Panel) -> Blocks:
        joints = self.joints and (self.joints.at_edge, self.joints.gains)
        links = link_rows(self.layout, panel.to_physical, joints, panel.index) if self.mesh.capacity > 1 else None
        return Blocks(panel.local_slopes, panel.viscosity, panel.constraint_rows, links)

    def matrix(self) -> Matrix:
        """On a padded mesh the blocks are computed as they are needed, and on others they are stored."""
        blocks = jax.tree_util.Partial(_blocks_of, dataclasses.replace(self, factors=None))
        if self.mesh.padded:
            return Matrix(self.layout, self.mesh, blocks, self.is_initial)
        return Matrix.of_table(self.layout, self.mesh, self.mesh.stack(blocks), self.is_initial)

    def link_terms(self, panel: Panel) -> jax.Array:
        """`constraint_terms` for a panel's link rows. Those of continuity count for nothing beside the equations'."""
        elsewhere = 0 if self.joints is None else pick(self.joints.terms, pick(self.joints.at_edge, panel.index))
        return jnp.where(panel.index == 0, self.constraint_terms, elsewhere)

    def panel(self, index: Any) -> Panel:
        layout, mesh, (values, slopes, sizes, constraint_rows) = self.layout, self.mesh, self.evaluation(index)
        half_width = mesh.width(index) / 2
        span = half_width if self.slowing is None else half_width * pick(self.slowing, index)
        local_slopes, viscosity, links = layout.localised(slopes, span), None, self.constraint_residual
        if mesh.is_adapted and self.z is not None:
            viscosity = collocation.viscosity(layout, local_slopes)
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
            slopes=slopes,
            local_slopes=local_slopes,
            viscosity=viscosity,
            constraint_rows=constraint_rows,
            residual=jnp.concatenate([values.ravel(), links]),
        )


def link_rows(
    layout: Layout, to_physical: jax.Array, joints: tuple[jax.Array, jax.Array] | None, index: Index
) -> jax.Array:
    """A panel's `Blocks.links`. `joints` holds `Joints.at_edge` and `Joints.gains`, or is None without interfaces."""
    if joints is None:
        return layout.end_rows.astype(to_physical.dtype) * take(to_physical, layout.is_state)[None, :, None]
    at_edge, gains = joints
    own, following = (pick(gains, pick(at_edge, index + end)) for end in (0, 1))
    pairs = zip((own[1], -following[0]), layout.end_jet_rows.astype(to_physical.dtype), strict=True)
    return jnp.stack([product(gains * to_physical[None], rows) for gains, rows in pairs])


def _blocks_of(operator: Operator, index: Index) -> Blocks:
    return operator.blocks(operator.panel(index))
