"""Between the user's unknowns (vectors, tuples, complex numbers, pytrees) and the solver's flat real vectors."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.layout import Layout
from jaxrsc._tracing.modes import has_x64

Shape = tuple[int, ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    orders: tuple[int, ...]  # of each unknown function
    shapes: tuple[Shape, ...]
    is_tuple: bool  # whether the user sees a tuple of functions
    parameter_tree: Any
    parameter_shapes: tuple[Shape, ...]
    dtype: np.dtype
    integrals: int = 0  # how many of the last functions are running integrals for the constraints, and not the user's
    is_analytic: bool = False  # in the unknowns, as an eigenproblem is; the flat vectors may then be complex
    is_extended: bool = False  # whether the second half of the user's functions, and of the integrals, are variations

    @property
    def stated(self) -> int:
        """How many functions the user has."""
        return len(self.orders) - self.integrals

    def with_integral(self, shape: Shape) -> "Packing":
        orders, shapes = (*self.orders, 1), (*self.shapes, shape)
        return dataclasses.replace(self, orders=orders, shapes=shapes, integrals=self.integrals + 1)

    @property
    def parts(self) -> int:
        return 2 if self.dtype.kind == "c" and not self.is_analytic else 1

    @property
    def flat_dtype(self) -> np.dtype:
        return self.dtype if self.is_analytic else self.real_dtype

    @property
    def real_dtype(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    @property
    def constraint_count(self) -> int:
        return self.interface_count + sum(map(math.prod, self.parameter_shapes))

    @property
    def interface_count(self) -> int:
        """The user's units of order."""
        return sum(self.orders[i] * math.prod(self.shapes[i]) for i in range(self.stated))

    def layout(self, n: int) -> Layout:
        return self._layout(n, has_x64())

    @functools.lru_cache(maxsize=64)  # noqa: B019  (packings are small, and layouts cache their tables)
    def _layout(self, n: int, has_x64: bool) -> Layout:
        """JAX remembers the precision in which it first saw a NumPy array, so each mode has its own tables."""
        orders = np.repeat(self.orders, [self.parts * math.prod(shape) for shape in self.shapes])
        return Layout(n, tuple(orders.tolist()), self.parts * sum(map(math.prod, self.parameter_shapes)), self.parts)

    @functools.cached_property
    def is_stated_value(self) -> np.ndarray:
        """Which entries of a jet are the values of the user's functions and parameters."""
        layout, components = self.layout(1), self.parts * sum(map(math.prod, self.shapes[: self.stated]))
        return (layout.degree == 0) & ((np.cumsum(layout.degree == 0) <= components) | layout.is_parameter)

    def present(self, functions: list[Any]) -> Any:
        """One item for each of the user's functions, as the user expects them."""
        return tuple(functions[: self.stated]) if self.is_tuple else functions[0]

    def unpack(self, flat: jax.Array, extra: int) -> list[jax.Array]:
        """Cut the last axis into one (..., *shape, order + extra) array for each function.

        `extra` is 1 for a jet and n for a panel's unknowns.
        """
        functions, start = [], 0
        for order, shape in zip(self.orders, self.shapes, strict=True):
            part = flat[..., start : (start := start + math.prod(shape) * self.parts * (order + extra))]
            functions.append(self._combine(part.reshape(*flat.shape[:-1], *shape, self.parts, order + extra), -2))
        return functions

    def unpack_derivatives(self, layout: Layout, groups: list[jax.Array]) -> list[list[jax.Array]]:
        """Each derivative of each function, from the groups of one jet."""
        functions, blocks, start = [], iter(layout.by_block(groups)), 0
        for shape in self.shapes:
            if start == 0:
                block = next(blocks)
            own = slice(start, start + self.parts * math.prod(shape))
            functions.append([self._combine(group[own].reshape(*shape, self.parts), -1) for group in block])
            start = own.stop % len(block[0])
        return functions

    def unpack_parameters(self, flat: jax.Array) -> Any:
        """The parameters' pytree, from the end of a vector."""
        leaves, start = [], len(flat) - self.parts * sum(map(math.prod, self.parameter_shapes))
        for shape in self.parameter_shapes:
            part = flat[start : (start := start + self.parts * math.prod(shape))]
            leaves.append(self._combine(part.reshape(*shape, self.parts), -1))
        return self.parameter_tree.unflatten(leaves)

    def pack(self, arrays: list[Any]) -> jax.Array:
        """One flat vector of all the arrays' entries."""
        if not arrays:
            return jnp.zeros(0, self.real_dtype)
        flat = jnp.concatenate([jnp.ravel(jnp.asarray(array, self.dtype)) for array in arrays])
        return flat if self.parts == 1 else jnp.stack([flat.real, flat.imag], axis=-1).ravel()

    def _combine(self, array: jax.Array, axis: int) -> jax.Array:
        parts = [lax.index_in_dim(array, i, axis % array.ndim, keepdims=False) for i in range(self.parts)]
        return parts[0] if self.parts == 1 else lax.complex(*parts)
