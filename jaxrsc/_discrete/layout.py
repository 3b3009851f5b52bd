"""Where everything sits in the flat, real vectors of one panel.

A panel's unknowns `z` are the integral form of each component, then a copy of the parameters. Derivatives in `z` are
*local*: taken in the panel's own coordinate on [-1, 1]. A *jet* lists derivatives 0..order of each component, then
the parameters. The *state* is the part of a jet that links panels: all but the highest derivatives. So a component of
order 0, an algebraic one, has no part in it.
A panel has as many equations as unknowns: n collocation rows for each component, then one *link* row for each entry
of the state. The first panel's link rows are the constraints, and the others' join each panel to the one before: by
continuity, or by the conditions at an interface.

*Slopes* are the derivatives of the equations in the jet: the a_k of a linear equation. They are kept as a list with an
array for each *group* of entries, so that under `vmap` those that all members share stay shared.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._tracing.arrays import last_axes, pad, product, total


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    n: int
    orders: tuple[int, ...]  # of each real component
    parameters: int
    parts: int  # 2 if neighbours are the real and imaginary parts of one number, else 1

    @property
    def components(self) -> int:
        return len(self.orders)

    @property
    def state_size(self) -> int:
        return sum(self.orders) + self.parameters

    @property
    def jet_size(self) -> int:
        return self.state_size + self.components

    @property
    def size(self) -> int:
        return self.n * self.components + self.state_size

    @property
    def terms(self) -> int:
        """The length of the longest series."""
        return self.n + max(self.orders)

    @property
    def is_scalar(self) -> bool:
        """With one real or complex unknown, no ratio of units is to be found."""
        return self.components == self.parts and not self.parameters

    @functools.cached_property
    def blocks(self) -> list[tuple[int, int, slice, slice]]:
        """(order, components, slice of z, slice of the jet) for each run of components of one order."""
        blocks, z, jet = [], 0, 0
        for run in np.split(np.array(self.orders), np.flatnonzero(np.diff(self.orders)) + 1):
            order, count = int(run[0]), len(run)
            blocks.append(
                (
                    order,
                    count,
                    slice(z, z := z + count * (self.n + order)),
                    slice(jet, jet := jet + count * (order + 1)),
                )
            )
        return blocks

    @functools.cached_property
    def groups(self) -> list[slice]:
        """The entries of a jet that hold each derivative of each block, then those of the parameters."""
        groups = [
            slice(jet.start + k, jet.stop, order + 1) for order, _, _, jet in self.blocks for k in range(order + 1)
        ]
        return groups + [slice(self.jet_size - self.parameters, self.jet_size, 1)] * bool(self.parameters)

    @functools.cached_property
    def degree(self) -> np.ndarray:
        """Which derivative each entry of a jet is."""
        return np.concatenate([*(np.arange(order + 1) for order in self.orders), np.zeros(self.parameters, int)])

    @functools.cached_property
    def value_of(self) -> np.ndarray:
        """For each entry of a jet, the entry that holds its component's value."""
        return np.arange(self.jet_size) - self.degree

    @functools.cached_property
    def slope_of(self) -> np.ndarray:
        """Likewise for its component's first derivative; a parameter or an algebraic one gives itself."""
        return self.value_of + ~(self.is_parameter | self.is_algebraic)

    @functools.cached_property
    def highest(self) -> np.ndarray:
        """The entries of a jet that are highest derivatives."""
        return np.cumsum(np.array(self.orders) + 1) - 1

    @functools.cached_property
    def is_state(self) -> np.ndarray:
        return ~np.isin(np.arange(self.jet_size), self.highest)

    @functools.cached_property
    def is_algebraic(self) -> np.ndarray:
        return ~self.is_state & (self.degree == 0)

    @functools.cached_property
    def is_converging(self) -> np.ndarray:
        """The entries that Newton's method and refinement must get right: the values, and the rest of the state."""
        return self.is_state | self.is_algebraic

    @functools.cached_property
    def is_parameter(self) -> np.ndarray:
        return np.arange(self.jet_size) >= self.jet_size - self.parameters

    @functools.cached_property
    def is_lowest(self) -> np.ndarray:
        """The entries of `z` that hold each component's polynomial of its own order. Parameters are left out."""
        return np.concatenate([np.arange(self.n + order) <= order for order in self.orders])

    @functools.cached_property
    def partner(self) -> np.ndarray:
        """For each entry of a jet, that of the other part of its complex number."""
        starts = np.flatnonzero(self.degree == 0)
        component = np.cumsum(self.degree == 0) - 1
        return starts[component ^ (self.parts - 1)] + self.degree

    def grouped(self, jets: jax.Array, axis: int = 0) -> list[jax.Array]:
        return [lax.slice_in_dim(jets, g.start, g.stop, g.step, axis % jets.ndim) for g in self.groups]

    def by_block(self, groups: list[Any]) -> list[list[Any]]:
        """Sort something for each group into each block's derivatives, and leave out the parameters'."""
        items = iter(groups)
        return [[next(items) for _ in range(order + 1)] for order, *_ in self.blocks]

    def apply(self, partials: list[jax.Array], jets: jax.Array) -> jax.Array:
        """The linearised equations at jets of shape (..., jet_size, points or 1): shape (..., components, points)."""
        pairs = zip(partials, self.grouped(jets, -2), strict=True)
        terms = (total(last_axes(slope, jets.ndim + 1) * own[..., None, :, :], axis=-2) for slope, own in pairs)
        return functools.reduce(jnp.add, terms)

    def leading(self, partials: list[jax.Array], below: int = 0) -> jax.Array:
        """The slopes in the highest derivatives, or in those `below`: shape (..., components, components, points)."""
        blocks = self.by_block(partials)
        return jnp.concatenate([own[-1 - below] if below < len(own) else jnp.zeros_like(own[0]) for own in blocks], -2)

    def localised(self, partials: list[jax.Array], half_width: Any) -> list[jax.Array]:
        """Turn slopes in the jet into slopes in the local jet."""
        factors = self.to_physical(half_width)
        return [slope * factors[group.start] for slope, group in zip(partials, self.groups, strict=True)]

    def forms(self, z: jax.Array) -> list[jax.Array]:
        """The integral forms in `z`, a (..., components, terms) array for each block."""
        return [z[..., part].reshape(*z.shape[:-1], count, self.n + order) for order, count, part, _ in self.blocks]

    def by_order(self, array: Any) -> list[tuple[int, Any]]:
        """Cut an array with a row for each component into the blocks, each with its order."""
        ends = np.cumsum([count for _, count, _, _ in self.blocks]).tolist()
        return [(order, array[end - count : end]) for (order, count, _, _), end in zip(self.blocks, ends, strict=True)]

    def join(self, forms: list[Any], parameters: jax.Array) -> jax.Array:
        """The inverse of `forms`."""
        flat = [form.reshape(*form.shape[:-2], -1) for form in forms]
        return jnp.concatenate([*flat, parameters] if self.parameters else flat, axis=-1)

    def parameters_in(self, z: jax.Array) -> jax.Array:
        return z[..., self.size - self.parameters :]

    def highest_series(self, z: jax.Array) -> jax.Array:
        """The series of the highest derivatives: shape (..., components, n)."""
        return jnp.concatenate([form[..., -self.n :] for form in self.forms(z)], axis=-2)

    def series(self, z: jax.Array) -> jax.Array:
        """The series of each entry of the local jet: shape (..., jet_size, terms)."""
        parts = [
            chebyshev.derivatives(form, order, self.terms).reshape(*z.shape[:-1], -1, self.terms)
            for form, (order, *_) in zip(self.forms(z), self.blocks, strict=True)
        ]
        if self.parameters:
            parts.append(pad(self.parameters_in(z)[..., None], self.terms))
        return jnp.concatenate(parts, axis=-2)

    def jets(self, z: jax.Array, basis: Any) -> jax.Array:
        """Local jets at some points, given the Chebyshev basis there: shape (..., jet_size, points)."""
        parts, points = [], basis.shape[1]
        for form, (order, count, *_) in zip(self.forms(z), self.blocks, strict=True):
            table: Any = chebyshev.derivative_table(self.n + order, order, self.terms)
            table = table @ basis if isinstance(basis, np.ndarray) else product(table.astype(basis.dtype), basis)
            values = product(form, table.reshape(len(table), -1).astype(z.dtype))
            parts.append(values.reshape(*z.shape[:-1], count * (order + 1), points))
        if self.parameters:
            parts.append(self.parameters_in(z)[..., None] * last_axes(basis[0].astype(z.dtype), z.ndim + 1))
        return jnp.concatenate(parts, axis=-2)

    def spread(self, per_jet: jax.Array) -> jax.Array:
        """Give each entry of `z` what `per_jet` holds for its component's value."""
        forms = [
            jnp.broadcast_to(per_jet[entries].reshape(count, order + 1)[:, :1], (count, self.n + order))
            for order, count, _, entries in self.blocks
        ]
        return self.join(forms, per_jet[self.jet_size - self.parameters :])

    def for_unknowns(self, per_jet: np.ndarray) -> np.ndarray:
        """`spread`, in NumPy."""
        return np.repeat(per_jet[self.degree == 0], [self.n + order for order in self.orders] + [1] * self.parameters)

    def to_physical(self, half_width: Any) -> jax.Array:
        """The factors that turn a local jet into one in x."""
        factors, inverse = jnp.ones(self.jet_size, half_width.dtype), 1 / half_width
        for k in range(max(self.orders)):
            factors = jnp.where(self.degree > k, factors * inverse, factors)
        return factors

    def assemble(self, partials: list[Any], table: Callable[[int], Any], on_top: jax.Array | None = None) -> jax.Array:
        """The paper's A = sum_k diag(a_k) B_k, from local slopes: shape (components * points, size).

        `table(order)` gives each derivative of each basis function at each point: shape (order + 1, points, terms).
        `on_top`, of shape (equations, components, points), is added to the column of each component's top mode.
        """
        equations, _, points = partials[0].shape
        columns, first = [], 0
        for (order, count, *_), own in zip(self.blocks, self.by_block(partials), strict=True):
            factors = list(zip(own, table(order), strict=True))
            if on_top is not None:
                is_top = np.eye(self.n + order, dtype=on_top.dtype)[-1:]
                factors.append((on_top[:, first : (first := first + count)], is_top))
            terms = (slope.transpose(0, 2, 1)[..., None] * value[None, :, None] for slope, value in factors)
            columns.append(functools.reduce(jnp.add, terms).reshape(equations * points, -1))
        if self.parameters:
            columns.append(partials[-1].transpose(0, 2, 1).reshape(equations * points, -1))
        return jnp.concatenate(columns, axis=1)

    @functools.cached_property
    def end_rows(self) -> np.ndarray:
        """`end_jet_rows` for the state alone."""
        return self.end_jet_rows[:, self.is_state]

    @functools.cached_property
    def end_jet_rows(self) -> np.ndarray:
        """The local jet at a panel's left and right ends, as matrices on `z`: shape (2, jet_size, size)."""
        rows = np.zeros((2, self.jet_size, self.size))
        ends = chebyshev.basis_table(np.array([-1.0, 1.0]), self.terms)
        for order, count, part, entries in self.blocks:
            table = (chebyshev.derivative_table(self.n + order, order, self.terms) @ ends).T
            rows[:, entries, part] = [np.kron(np.eye(count), side) for side in table]
        rows[:, self.jet_size - self.parameters :, self.size - self.parameters :] = np.eye(self.parameters)
        return rows
