"""Array operations, written so that XLA makes few kernels of them.

At the size of one panel, each kernel costs more to compile and to launch than its arithmetic does. So `largest`,
`smallest`, `total`, `take` and `product` unroll a short axis into slices, which XLA fuses with the operations around.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

Array = jax.Array | np.ndarray | np.number | np.bool_  # Outside a stage, making an array in NumPy compiles nothing.
Tree = TypeVar("Tree")  # Any pytree.
_Values = TypeVar("_Values", jax.Array, np.ndarray)

_UNROLLED = 6  # A reduction or a gather is a kernel of its own, while up to this many slices fuse into their consumer.
_SHORT_ROW = 32  # XLA reduces a longer row in two passes.
_FUSED_PRODUCT = 1024  # A product with a short inner axis and at most this many multiplications is unrolled too.
_GOLDEN = 0.6180339887498949  # (sqrt(5) - 1) / 2, whose multiples are spread evenly modulo 1.


def as_array(value: object) -> jax.Array:
    """Return `jnp.asarray(value)`, but skip that call for a JAX array, since it is slow even then."""
    return value if isinstance(value, jax.Array) else jnp.asarray(value)


def product(left: jax.Array | np.ndarray, right: jax.Array | np.ndarray) -> jax.Array:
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
    """Return `largest(abs(array))`, in one reduction if the rows are short.

    For a batch of short rows, XLA would otherwise store the absolute values and share them among its threads.
    """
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
    """Return `maximum`, with NaN wherever the last axis of `array` holds a NaN.

    XLA's own maximum ignores NaN in an array of 4096 numbers or more.
    """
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


def pick(array: jax.Array, index: int | Array) -> jax.Array:
    """Return `array[index]`, for a scalar or a vector of indices that are not negative."""
    if isinstance(index, int):
        return array[index]
    if index.ndim:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: jax.Array, index: int | Array, row: ArrayLike) -> jax.Array:
    """Return `array.at[index].set(row)`, in a form that XLA updates in place."""
    return lax.dynamic_update_index_in_dim(array, jnp.asarray(row, array.dtype), index, 0, allow_negative_indices=False)


def first_axes(array: jax.Array, rank: int) -> jax.Array:
    """Shape an array to broadcast along the leading axes."""
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def last_axes(array: _Values, rank: int) -> _Values:
    """Shape an array to broadcast along the trailing axes, even where implicit rank promotion is an error."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def pad(series: _Values, length: int, xp: ModuleType = jnp) -> _Values:
    """Append zeros to the last axis."""
    if series.shape[-1] == length:
        return series
    return xp.pad(series, [(0, 0)] * (series.ndim - 1) + [(0, length - series.shape[-1])])


def choose(condition: ArrayLike, yes: Tree, no: object) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two pytrees with the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def uneven(indices: int | np.ndarray) -> np.ndarray:
    """Return a weight between 1 and 2 for each index, such that no simple combination of the weights cancels."""
    return 1 + np.asarray(indices) * _GOLDEN % 1


def strictly_between(x: jax.Array, left: ArrayLike, right: ArrayLike) -> jax.Array:
    """Move `x` just inside (left, right) if rounding has put it on an end. Its derivatives are unchanged."""
    left, right, known = lax.stop_gradient((left, right, x))
    return x + (jnp.clip(known, jnp.nextafter(left, right), jnp.nextafter(right, left)) - known)
