"""Differentiate in some leaves of a pytree alone: the zero tangent of another might turn to NaN."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxrsc._tracing.arrays import uneven

Twins = tuple[tuple[int, int], ...]  # the place of a leaf, and that of an earlier one that is the very same number


def twins_in(tree: Any) -> Twins:
    """One traced number that stands in several places moves in all of them at once."""
    first: dict[int, int] = {}
    traced = [(i, id(leaf)) for i, leaf in enumerate(jax.tree.leaves(tree)) if isinstance(leaf, jax.core.Tracer)]
    return tuple((place, first[key]) for place, key in traced if first.setdefault(key, place) != place)


def strongly_typed(tree: Any) -> Any:
    """Known numbers as a plain call has them, so that a differentiated one shares its stages."""

    def convert(leaf: Any) -> Any:
        is_weak = not isinstance(leaf, jax.core.Tracer) and (kind := jax.typeof(leaf)).weak_type
        return np.array(leaf, kind.dtype) if is_weak else leaf

    return jax.tree.map(convert, tree)


def frozen(tree: Any) -> Any:
    """`stop_gradient`, which leaves known values as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


def frozen_unless(counts: jax.Array, tree: Any) -> Any:
    """Let derivatives through only if it `counts`. Selecting a result afterwards would not stop NaN in reverse."""
    return jax.tree.map(lambda leaf: _gate(counts, leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, tree)


def _gate(is_open: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.where(is_open, value, jax.lax.stop_gradient(value))


def moving_leaves(tangent: Any) -> dict[int, jax.Array]:
    """The leaves of a tangent that are not zero by construction, by their places."""
    leaves = enumerate(jax.tree.leaves(tangent))
    moving = {i: leaf for i, leaf in leaves if not isinstance(leaf, SymbolicZero)}
    return {i: leaf for i, leaf in moving.items() if jax.typeof(leaf).dtype != jax.dtypes.float0}


def poison(is_lost: Any, changes: Iterable[Any], dtype: Any) -> jax.Array:
    """A tangent of zero or, if it `is_lost`, NaN. Reverse mode carries that back to all of `changes`."""
    real = np.finfo(dtype).dtype
    reach = jnp.asarray(sum(jnp.sum(change).real.astype(real) for change in changes), real)
    return (jnp.where(is_lost, jnp.nan, 0).astype(real) * reach).astype(dtype)


def generic_direction(numbers: Sequence[jax.Array]) -> list[jax.Array]:
    """A change of each number by about its own size, or by 1 if it is zero, in which no two effects cancel."""
    ends = np.cumsum([number.size for number in numbers])
    counts = (np.arange(end - own.size, end).reshape(own.shape) for own, end in zip(numbers, ends, strict=True))
    weights = map(uneven, counts)
    sizes = (jax.lax.stop_gradient(jnp.where(own == 0, 1, own)) for own in numbers)
    return [size * weight.astype(size.dtype) for size, weight in zip(sizes, weights, strict=True)]


def split_leaves(tree: Any, places: Sequence[int]) -> tuple[list[jax.Array], Callable[[list[jax.Array]], Any]]:
    """The leaves at `places`, and the tree as a function of them."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(values: list[jax.Array]) -> Any:
        replaced = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [jnp.asarray(leaves[i]) for i in places], rebuild
