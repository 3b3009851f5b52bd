"""The discrete problem linearised at an iterate: all that the solver ever learns of the user's functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._series.mesh import Mesh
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
    factorisation: Any = None  # of its matrix, where that was found ahead: see `factorised`
    slowing: jax.Array | None = None  # (capacity,): multiplies the rates of all modes, to test them: see `growth`

    def tabulated(self) -> "Operator":
        """The same operator, with every panel evaluated, so that it holds nothing but arrays."""
        return dataclasses.replace(self, evaluation=jax.tree_util.Partial(look_up, self.mesh.stack(self.evaluation)))

    @property
    def table(self) -> Evaluation:
        """Of one that is `tabulated`: the evaluation of all panels."""
        return self.evaluation.args[0]  # type: ignore[attr-defined]

    def link_rows(self, panel: Panel) -> jax.Array:
        """A panel's part of its own link rows, and minus its part of the next one's: shape (2, state_size, size)."""
        layout, factors = self.layout, panel.to_physical
        if self.joints is None:
            return layout.end_rows.astype(factors.dtype) * take(factors, layout.is_state)[None, :, None]
        own, following = (pick(self.joints.gains, pick(self.joints.at_edge, panel.index + end)) for end in (0, 1))
        pairs = zip((own[1], -following[0]), layout.end_jet_rows.astype(factors.dtype), strict=True)
        return jnp.stack([product(gains * factors[None], rows) for gains, rows in pairs])

    def images(self, vectors: jax.Array) -> jax.Array:
        """The matrix times vectors of shape (columns, capacity, size)."""
        layout, by_panel = self.layout, vectors.swapaxes(0, 1)

        def on_panel(index: Any) -> Any:
            panel, own = self.panel(index), pick(by_panel, index)
            rows = layout.apply(panel.local_slopes, collocation.local_jets(layout, own))
            if panel.viscosity is not None:
                rows += jax.vmap(functools.partial(collocation.viscous_term, layout, panel.viscosity))(own)
            rows = rows.reshape(len(own), -1)
            return rows, product(own, panel.constraint_rows.T), product(own, self.link_rows(panel).transpose(2, 0, 1))

        rows, constraints, ends = self.mesh.stack(on_panel)
        joins = jnp.where(self.mesh.live[1:, None, None], ends[1:, :, 0] - ends[:-1, :, 1], 0)
        links = jnp.concatenate([constraints.sum(axis=0, keepdims=True), joins])
        return jnp.concatenate([rows, links], axis=-1).swapaxes(0, 1)

    def link_terms(self, panel: Panel) -> jax.Array:
        """`constraint_terms` for a panel's link rows. Those of continuity count for nothing beside the equations'."""
        elsewhere = 0 if self.joints is None else pick(self.joints.terms, pick(self.joints.at_edge, panel.index))
        return jnp.where(panel.index == 0, self.constraint_terms, elsewhere)

    def panel(self, index: Any) -> Panel:
        layout, mesh, (values, slopes, sizes, constraint_rows) = self.layout, self.mesh, self.evaluation(index)
        half_width = mesh.width(index) / 2
        span = half_width if self.slowing is None else half_width * pick(self.slowing, index)
        local_slopes, viscosity, links = layout.localised(slopes, span), None, self.constraint_residual
        if mesh.padded and self.z is not None:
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


def look_up(table: Evaluation, index: Any) -> Evaluation:
    return jax.tree.map(lambda array: pick(array, index), table)
