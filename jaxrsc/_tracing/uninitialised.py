"""Arrays that cost nothing until they are written to.

A traced result must have room for `max_panels`, though a smooth one uses a single panel. For a batch, clearing that
room takes several times as long as solving. `lax.empty` is meant for this, but on a CPU it clears all the same, and a
Python callback that wrote nothing would make the user's whole program synchronous and deaf to Ctrl-C. So there the
array is the output of one of jaxlib's kernels that is given no work: the LU factorisation of an empty batch.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_LEAST_BYTES = 2**20  # a smaller array is cleared in less time than a solve takes
_LAPACK_PREFIXES = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}


def uninitialised(like: Any) -> jax.Array:
    """An array of the same shape and type, for use inside a trace. What is read of it must have been written."""
    if not _is_worthwhile(like):
        return lax.full(like.shape, 0, like.dtype)
    return _primitive.bind(np.zeros((), like.dtype), kept=0, shape=tuple(like.shape))


def ignoring(array: jax.Array, value: jax.Array) -> jax.Array:
    """`value`. In reverse mode, `array` gets an uninitialised cotangent in place of zeros: none of it may be read."""
    return value if jax.device_count() > 1 else value + _primitive.bind(array, kept=0, shape=())


def _is_worthwhile(like: Any) -> bool:
    is_large = math.prod(like.shape) * like.dtype.itemsize >= _LEAST_BYTES
    return is_large and like.dtype.name in _LAPACK_PREFIXES and jax.device_count() == 1


def _like(operand: Any, *, kept: int, shape: tuple[int, ...]) -> Any:
    """The primitive is the zero map, from the operand to an array with its first `kept` axes and then `shape`."""
    return jax.core.ShapedArray((*operand.shape[:kept], *shape), operand.dtype)


def _zeros(operand: Any, **parameters: Any) -> jax.Array:
    return lax.full(_like(operand, **parameters).shape, 0, operand.dtype)


def _transpose(cotangent: Any, operand: Any, *, kept: int, shape: tuple[int, ...]) -> list[jax.Array]:
    return [_primitive.bind(cotangent, kept=kept, shape=tuple(operand.aval.shape[kept:]))]


def _batch(operands: Any, axes: Any, *, kept: int, shape: tuple[int, ...]) -> tuple[jax.Array, int]:
    return _primitive.bind(jnp.moveaxis(operands[0], axes[0], 0), kept=kept + 1, shape=shape), 0


def _untouched(like: jax.core.ShapedArray) -> jax.Array:
    """The kernel's name is among those that `jax.export` keeps stable."""
    outputs = [jax.ShapeDtypeStruct(like.shape, like.dtype), *(jax.ShapeDtypeStruct((0,), np.int32),) * 2]
    factorise = jax.ffi.ffi_call(f"lapack_{_LAPACK_PREFIXES[like.dtype.name]}getrf_ffi", outputs)
    return factorise(np.zeros((0, 1, 1), like.dtype))[0]


def _lower(context: Any, operand: Any, **parameters: Any) -> Any:
    (like,) = context.avals_out

    def allocate(operand: jax.Array) -> jax.Array:
        if not (parameters["shape"] and _is_worthwhile(like)) or jax.config.values["jax_debug_nans"]:
            return _zeros(operand, **parameters)
        is_cpu = tuple(context.module_context.platforms) == ("cpu",)
        return _untouched(like) if is_cpu else lax.empty(like.shape, like.dtype)

    return mlir.lower_fun(allocate, multiple_results=False)(context, operand)


_primitive = Primitive("uninitialised")
_primitive.def_abstract_eval(_like)
_primitive.def_impl(_zeros)
ad.deflinear2(_primitive, _transpose)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lower, cacheable=False)
