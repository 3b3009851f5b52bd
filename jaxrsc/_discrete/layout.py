"""The layout of one panel's unknowns and equations in flat, real vectors.

A panel's unknowns `z` are the integral form of each component, then a copy of the parameters. Derivatives in `z` are
*local*: they are taken in the panel's own coordinate on [-1, 1]. A *jet* lists derivatives 0..order of each component,
then the parameters. The *state* is the part of a jet that links panels: all but the highest derivatives. So an
algebraic component, which has order 0, has no part in it.

A panel has as many equations as unknowns: n collocation rows for each component, then one *link* row for each entry
of the state. The first panel's link rows are the constraints. Those of any other panel join it to the one before, by
continuity or by the conditions at an interface.

The *partials* are the derivatives dF/du^(k) of the equations in the entries of the jet: the a_k of a linear equation.
They are a list with one array for each *group* of entries, so that those which a `vmap` batch shares stay unbatched.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._tracing.arrays import last_axes, pad, product, total

_Item = TypeVar("_Item")
_Rows = TypeVar("_Rows", np.ndarray, jax.Array)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    n: int  # The number of collocation points.
    orders: tuple[int, ...]  # The order of each real component.
    parameters: int  # The number of real unknown parameters.
    parts: int  # It is 2 if neighbours are the real and imaginary parts of one number, and otherwise 1.
    fluxes: int = 0  # How many of the components `diff` has added.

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
        """The number of a panel's unknowns."""
        return self.n * self.components + self.state_size

    @property
    def terms(self) -> int:
        """The length of the longest series."""
        return self.n + max(self.orders)

    @property
    def is_scalar(self) -> bool:
        """Whether there is just one real or complex unknown, so that no relative units need to be found."""
        return self.components == self.parts and not self.parameters

    @property
    def has_one_unit(self) -> bool:
        """Whether there is one unknown beside its fluxes, so that the matrix fixes the ratios of their units."""
        return self.components - self.fluxes == self.parts and not self.parameters

    @functools.cached_property
    def blocks(self) -> list[tuple[int, int, slice, slice]]:
        """The (order, components, slice of z, slice of the jet) of each run of components that have one order."""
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
        """The order of the derivative in each entry of a jet."""
        return np.concatenate([*(np.arange(order + 1) for order in self.orders), np.zeros(self.parameters, int)])

    @functools.cached_property
    def value_of(self) -> np.ndarray:
        """For each entry of a jet, the entry that holds its component's value."""
        return np.arange(self.jet_size) - self.degree

    @functools.cached_property
    def slope_of(self) -> np.ndarray:
        """For each entry, that of its component's first derivative. A parameter or an algebraic one gives itself."""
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
        """The entries of `z` that hold each component's polynomial of its own order, and the parameters."""
        forms = [np.arange(self.n + order) <= order for order in self.orders]
        return np.concatenate([*forms, np.ones(self.parameters, bool)])

    @functools.cached_property
    def partner(self) -> np.ndarray:
        """For each entry of a jet, that of the other part of its complex number. A real number gives itself."""
        starts = np.flatnonzero(self.degree == 0)
        component = np.cumsum(self.degree == 0) - 1
        return starts[component ^ (self.parts - 1)] + self.degree

    def grouped(self, jets: jax.Array, axis: int = 0) -> list[jax.Array]:
        """Split the jet axis of an array into its `groups`."""
        return [lax.slice_in_dim(jets, g.start, g.stop, g.step, axis % jets.ndim) for g in self.groups]

    def by_block(self, groups: list[_Item]) -> list[list[_Item]]:
        """Arrange one item for each group by block and then by derivative. That of the parameters is left out."""
        items = iter(groups)
        return [[next(items) for _ in range(order + 1)] for order, *_ in self.blocks]

    def apply(self, partials: list[jax.Array], jets: jax.Array) -> jax.Array:
        """Return sum_k a_k u^(k) for jets of shape (..., jet_size, points or 1), as (..., components, points)."""
        pairs = zip(partials, self.grouped(jets, -2), strict=True)
        terms = (total(last_axes(a_k, jets.ndim + 1) * own[..., None, :, :], axis=-2) for a_k, own in pairs)
        return functools.reduce(jnp.add, terms)

    def leading(self, partials: list[jax.Array], below: int = 0) -> jax.Array:
        """Return the partials in u^(m - below), where m is the order, as (..., components, components, points)."""
        blocks = self.by_block(partials)
        return jnp.concatenate([own[-1 - below] if below < len(own) else jnp.zeros_like(own[0]) for own in blocks], -2)

    def localised(self, partials: list[jax.Array], half_width: jax.Array) -> list[jax.Array]:
        """Turn partials in the jet into partials in the local jet: a_k / half_width^k."""
        factors = self.to_physical(half_width)
        return [a_k * factors[group.start] for a_k, group in zip(partials, self.groups, strict=True)]

    def forms(self, z: _Rows) -> list[_Rows]:
        """Return the integral forms in `z`, as one (..., components, terms) array for each block."""
        return [z[..., part].reshape(*z.shape[:-1], count, self.n + order) for order, count, part, _ in self.blocks]

    def by_order(self, array: _Rows) -> list[tuple[int, _Rows]]:
        """Cut an array with a row for each component into the blocks, each with its order."""
        ends = np.cumsum([count for _, count, _, _ in self.blocks]).tolist()
        return [(order, array[end - count : end]) for (order, count, _, _), end in zip(self.blocks, ends, strict=True)]

    def join(self, forms: Sequence[np.ndarray | jax.Array], parameters: jax.Array) -> jax.Array:
        """Assemble `z` from its `forms` and the parameters."""
        flat = [form.reshape(*form.shape[:-2], -1) for form in forms]
        return jnp.concatenate([*flat, parameters] if self.parameters else flat, axis=-1)

    def parameters_in(self, z: _Rows) -> _Rows:
        return z[..., self.size - self.parameters :]

    def highest_series(self, z: jax.Array) -> jax.Array:
        """Return the series of the highest derivatives, with shape (..., components, n)."""
        return jnp.concatenate([form[..., -self.n :] for form in self.forms(z)], axis=-2)

    def series(self, z: jax.Array) -> jax.Array:
        """Return the series of each entry of the local jet, with shape (..., jet_size, terms)."""
        parts = [
            chebyshev.derivatives(form, order, self.terms).reshape(*z.shape[:-1], -1, self.terms)
            for form, (order, *_) in zip(self.forms(z), self.blocks, strict=True)
        ]
        if self.parameters:
            parts.append(pad(self.parameters_in(z)[..., None], self.terms))
        return jnp.concatenate(parts, axis=-2)

    def jets(self, z: jax.Array, basis: np.ndarray | jax.Array) -> jax.Array:
        """Return local jets of shape (..., jet_size, points), given the Chebyshev basis of shape (terms, points)."""
        parts, points = [], basis.shape[1]
        for form, (order, count, *_) in zip(self.forms(z), self.blocks, strict=True):
            table: np.ndarray | jax.Array = chebyshev.derivative_table(self.n + order, order, self.terms)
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
        """Do the same as `spread`, in NumPy."""
        return np.repeat(per_jet[self.degree == 0], [self.n + order for order in self.orders] + [1] * self.parameters)

    def to_physical(self, half_width: jax.Array | np.ndarray) -> jax.Array:
        """Return the factors half_width^-k that turn a local jet into a jet in x."""
        factors, inverse = jnp.ones(self.jet_size, half_width.dtype), 1 / half_width
        for k in range(max(self.orders)):
            factors = jnp.where(self.degree > k, factors * inverse, factors)
        return factors

    def assemble(
        self, partials: list[jax.Array], table: Callable[[int], np.ndarray | jax.Array], on_top: jax.Array | None = None
    ) -> jax.Array:
        """Return the paper's A = sum_k diag(a_k) B_k from local partials, with shape (components * points, size).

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
            terms = (a_k.transpose(0, 2, 1)[..., None] * value[None, :, None] for a_k, value in factors)
            columns.append(functools.reduce(jnp.add, terms).reshape(equations * points, -1))
        if self.parameters:
            columns.append(partials[-1].transpose(0, 2, 1).reshape(equations * points, -1))
        return jnp.concatenate(columns, axis=1)

    @functools.cached_property
    def end_rows(self) -> np.ndarray:
        """The rows of `end_jet_rows` that give the state."""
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
