"""Array operations written so that XLA makes few kernels of them.

At the sizes of one panel each kernel costs more to compile, and to launch, than its arithmetic does.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array = jax.Array | np.ndarray | np.generic  # Outside a stage, making an array in NumPy compiles nothing.

_UNROLLED = 6  # a reduction or a gather is a kernel of its own, while this few slices fuse into their consumer
_SHORT_ROW = 32  # XLA reduces a longer one in two passes
_FUSED_PRODUCT = 1024  # multiplications; a smaller product with a short inner axis is unrolled likewise
_GOLDEN = 0.6180339887498949


def as_array(value: Any) -> jax.Array:
    """`jnp.asarray`, which is slow even on an array, and would be on every eager call."""
    return value if isinstance(value, jax.Array) else jnp.asarray(value)


def product(left: Any, right: Any) -> jax.Array:
    """Contract the last axis of `left` with the first of `right`, at full precision on any device."""
    if left.ndim == right.ndim == 2 and 0 < len(right) <= _UNROLLED and left.size * right.shape[1] <= _FUSED_PRODUCT:
        # An implicit broadcast would transpose to a reshape, which JAX cannot batch over a mesh's explicit axis.
        return total(jnp.multiply(*jnp.broadcast_arrays(left[:, :, None], jnp.asarray(right)[None])), axis=1)
    return jnp.tensordot(left, right, axes=1, precision=lax.Precision.HIGHEST)


contract = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def _reduce(whole: Callable[..., jax.Array], pair: Callable[..., jax.Array], array: jax.Array, axis: int) -> jax.Array:
    if not 0 < array.shape[axis] <= _UNROLLED:
        return whole(array, axis=axis, initial=0 if array.shape[axis] == 0 else None)
    axis %= array.ndim
    return functools.reduce(pair, (lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])))


def largest(array: jax.Array, axis: int = -1) -> jax.Array:
    return _reduce(jnp.max, lax.max, array, axis)


def largest_size(array: jax.Array) -> jax.Array:
    """`largest(abs(array))`. For a batch of short rows, XLA would copy out the sizes and hand them to its threads."""
    if not _UNROLLED < array.shape[-1] <= _SHORT_ROW or jnp.iscomplexobj(array):
        return largest(abs(array))
    return lax.reduce(array, np.zeros((), array.dtype), _larger_size, (array.ndim - 1,))


def _larger_size(first: jax.Array, second: jax.Array) -> jax.Array:
    return lax.max(abs(first), abs(second))


def smallest(array: jax.Array, axis: int = -1) -> jax.Array:
    return _reduce(jnp.min, lax.min, array, axis)


def total(array: jax.Array, axis: int = -1) -> jax.Array:
    return _reduce(jnp.sum, lax.add, array, axis)


def keeping_nan(maximum: jax.Array, array: jax.Array) -> jax.Array:
    """NaN where the last axis of `array` holds one. XLA's own maximum passes over it, from 4096 numbers on."""
    return maximum + first_axes(0 * total(array), maximum.ndim)


def take(array: jax.Array, entries: np.ndarray, axis: int = -1) -> jax.Array:
    """Select fixed entries, given as indices or as a mask."""
    axis %= array.ndim
    entries = np.flatnonzero(entries) if entries.dtype == bool else entries
    if (entries == entries[0]).all():
        shape = (*array.shape[:axis], len(entries), *array.shape[axis + 1 :])
        return jnp.broadcast_to(lax.slice_in_dim(array, entries[0], entries[0] + 1, axis=axis), shape)
    runs = np.split(entries, np.flatnonzero(np.diff(entries) != 1) + 1)
    if len(runs) > _UNROLLED:
        return jnp.take(array, entries, axis=axis, mode="clip")
    return jnp.concatenate([lax.slice_in_dim(array, run[0], run[-1] + 1, axis=axis) for run in runs], axis=axis)


def pick(array: jax.Array, index: Any) -> jax.Array:
    """`array[index]`, for a scalar or a vector of indices that are not negative."""
    if isinstance(index, int):
        return array[index]
    if index.ndim:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: jax.Array, index: Any, row: Any) -> jax.Array:
    """`array.at[index].set(row)` as an update in place."""
    return lax.dynamic_update_index_in_dim(array, jnp.asarray(row, array.dtype), index, 0, allow_negative_indices=False)


def first_axes(array: jax.Array, rank: int) -> jax.Array:
    """Shape an array to broadcast along the leading axes."""
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def last_axes(array: Any, rank: int) -> Any:
    """Shape an array to broadcast along the trailing axes, even where implicit rank promotion is an error."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def pad(series: Any, length: int, xp: Any = jnp) -> Any:
    """Append zeros to the last axis."""
    if series.shape[-1] == length:
        return series
    return xp.pad(series, [(0, 0)] * (series.ndim - 1) + [(0, length - series.shape[-1])])


def choose(condition: Any, yes: Any, no: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def uneven(indices: Any) -> np.ndarray:
    """Weights between 1 and 2 that do not cancel in any simple combination."""
    return 1 + np.asarray(indices) * _GOLDEN % 1


def strictly_between(x: jax.Array, left: Any, right: Any) -> jax.Array:
    """`x`, moved off an end that rounding has put it on, with its own derivatives."""
    left, right, known = lax.stop_gradient((left, right, x))
    return x + (jnp.clip(known, jnp.nextafter(left, right), jnp.nextafter(right, left)) - known)
