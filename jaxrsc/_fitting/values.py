"""Arrays from whatever holds the user's numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def to_array(name: str, value: Any) -> Any:
    """An array of real or complex floats, in NumPy unless `value` is traced."""
    array = to_numbers(name, value)
    inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    return array.astype(jax.dtypes.canonicalize_dtype(jnp.promote_types(array.dtype, "float32") if inexact else float))


def to_numbers(name: str, value: Any) -> Any:
    """`to_array`, but of any numeric dtype, so that nothing is rounded."""
    try:
        if any(isinstance(leaf, jax.Array) and not _is_inspectable(leaf) for leaf in jax.tree.leaves(value)):
            array: Any = jnp.asarray(value)
        elif np.ma.isMaskedArray(value):
            array = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        else:
            array = np.asarray(value)
        if array.dtype == object:  # None for a missing value
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise TypeError(f"it has dtype {array.dtype}")
    except (ValueError, TypeError) as error:
        raise TypeError(f"`{name}` must hold numbers or arrays of numbers: {error}") from error
    return array


def _is_inspectable(array: Array) -> bool:
    return not isinstance(array, jax.core.Tracer) and array.is_fully_addressable


def is_concrete(array: Any) -> bool:
    return isinstance(array, np.ndarray)


def is_scalar(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def is_list_of_numbers(node: Any) -> bool:
    return type(node) is list and bool(node) and all(is_scalar(item) or is_list_of_numbers(item) for item in node)
