"""Where everything sits in the flat, real vectors of one panel.

A panel's unknowns `z` are the integral form of each component, then a copy of the parameters. Derivatives in `z` are
*local*: taken in the panel's own coordinate on [-1, 1]. A *jet* lists derivatives 0..order of each component, then
the parameters. The *state* is the part of a jet that is continuous between panels: all but the highest derivatives.
A panel has as many equations as unknowns: n collocation rows for each component, then one *link* row for each entry
of the state. The first panel's link rows are the constraints, and the others' join each panel to the one before.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._arrays import last_axis, pad, product
from jaxrsc._series import _chebyshev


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
    def degree(self) -> np.ndarray:
        """Which derivative each entry of a jet is."""
        return np.concatenate([*(np.arange(order + 1) for order in self.orders), np.zeros(self.parameters, int)])

    @functools.cached_property
    def value_of(self) -> np.ndarray:
        """For each entry of a jet, the entry that holds its component's value."""
        return np.arange(self.jet_size) - self.degree

    @functools.cached_property
    def slope_of(self) -> np.ndarray:
        """Likewise for its component's first derivative; a parameter has none, and gives itself."""
        return self.value_of + ~self.is_parameter

    @functools.cached_property
    def highest(self) -> np.ndarray:
        """The entries of a jet that are highest derivatives."""
        return np.cumsum(np.array(self.orders) + 1) - 1

    @functools.cached_property
    def is_state(self) -> np.ndarray:
        return ~np.isin(np.arange(self.jet_size), self.highest)

    @functools.cached_property
    def is_parameter(self) -> np.ndarray:
        return np.arange(self.jet_size) >= self.jet_size - self.parameters

    @functools.cached_property
    def partner(self) -> np.ndarray:
        """For each entry of a jet, that of the other part of its complex number."""
        starts = np.flatnonzero(self.degree == 0)
        component = np.cumsum(self.degree == 0) - 1
        return starts[component ^ (self.parts - 1)] + self.degree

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
            _chebyshev.derivatives(form, order, self.terms).reshape(*z.shape[:-1], -1, self.terms)
            for form, (order, *_) in zip(self.forms(z), self.blocks, strict=True)
        ]
        if self.parameters:
            parts.append(pad(self.parameters_in(z)[..., None], self.terms))
        return jnp.concatenate(parts, axis=-2)

    def jets(self, z: jax.Array, basis: np.ndarray) -> jax.Array:
        """Local jets at fixed points, given the Chebyshev basis there: shape (..., jet_size, points)."""
        parts, points = [], basis.shape[1]
        for form, (order, count, *_) in zip(self.forms(z), self.blocks, strict=True):
            table = _chebyshev.derivative_table(self.n + order, order, self.terms) @ basis
            values = product(form, table.reshape(len(table), -1).astype(z.dtype))
            parts.append(values.reshape(*z.shape[:-1], count * (order + 1), points))
        if self.parameters:
            parts.append(self.parameters_in(z)[..., None] * last_axis(basis[0].astype(z.dtype), z.ndim + 1))
        return jnp.concatenate(parts, axis=-2)

    def spread(self, per_jet: jax.Array) -> jax.Array:
        """Give each entry of `z` what `per_jet` holds for its component's value."""
        forms = [
            jnp.broadcast_to(per_jet[entries].reshape(count, order + 1)[:, :1], (count, self.n + order))
            for order, count, _, entries in self.blocks
        ]
        return self.join(forms, per_jet[self.jet_size - self.parameters :])

    def to_physical(self, half_width: Any) -> jax.Array:
        """The factors that turn a local jet into one in x."""
        factors, inverse = jnp.ones(self.jet_size, half_width.dtype), 1 / half_width
        for k in range(max(self.orders)):
            factors = jnp.where(self.degree > k, factors * inverse, factors)
        return factors

    def assemble(self, slopes: jax.Array, table: Callable[[int], Any], on_top: jax.Array | None = None) -> jax.Array:
        """Collocation rows from the equations' slopes in the local jet, of shape (equations, jet_size, points).

        `table(order)` gives each derivative of each basis function at each point: shape (order + 1, points, terms).
        `on_top`, of shape (equations, components, points), is added to the column of each component's top mode.
        """
        equations, _, points = slopes.shape
        columns, first = [], 0
        for order, count, _, entries in self.blocks:
            own, values = slopes[:, entries].reshape(equations, count, order + 1, points), table(order)
            factors = [(own[:, :, k], values[k]) for k in range(order + 1)]
            if on_top is not None:
                is_top = np.eye(self.n + order, dtype=slopes.dtype)[-1:]
                factors.append((on_top[:, first : (first := first + count)], is_top))
            terms = (slope.transpose(0, 2, 1)[..., None] * value[None, :, None] for slope, value in factors)
            columns.append(functools.reduce(jnp.add, terms).reshape(equations * points, -1))
        if self.parameters:
            columns.append(slopes[:, -self.parameters :].transpose(0, 2, 1).reshape(equations * points, -1))
        return jnp.concatenate(columns, axis=1)

    @functools.cached_property
    def end_rows(self) -> np.ndarray:
        """The local state at a panel's left and right ends, as matrices on `z`: shape (2, state_size, size)."""
        rows = np.zeros((2, self.jet_size, self.size))
        ends = _chebyshev.basis_table(np.array([-1.0, 1.0]), self.terms)
        for order, count, part, entries in self.blocks:
            table = (_chebyshev.derivative_table(self.n + order, order, self.terms) @ ends).T
            rows[:, entries, part] = [np.kron(np.eye(count), side) for side in table]
        rows[:, self.jet_size - self.parameters :, self.size - self.parameters :] = np.eye(self.parameters)
        return rows[:, self.is_state]
