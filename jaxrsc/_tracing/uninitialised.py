"""Arrays that cost nothing until they are written to.

A traced result must have room for `max_panels`, though a smooth one uses a single panel. For a batch, clearing that
room takes several times as long as solving. `lax.empty` is meant for this, but on a CPU it clears all the same; there
a callback that writes nothing does its job.
"""

import math
from typing import Any

import jax
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import mlir

_WORTH_A_CALLBACK = 2**21  # bytes


def uninitialised(like: Any) -> jax.Array:
    """An array of the same shape and type, for use inside a trace. What is read of it must have been written."""
    if math.prod(like.shape) * like.dtype.itemsize < _WORTH_A_CALLBACK or jax.device_count() > 1:
        return lax.full(like.shape, 0, like.dtype)
    return _primitive.bind(shape=tuple(like.shape), dtype=like.dtype)


def _lower(context: Any, *, shape: tuple[int, ...], dtype: Any) -> Any:
    # A program with a callback can be neither exported nor kept in the persistent cache, which matters more.
    is_exported = getattr(getattr(context.module_context, "lowering_parameters", None), "for_export", True)
    is_cached = bool(jax.config.values["jax_compilation_cache_dir"])
    if is_exported or is_cached or tuple(context.module_context.platforms) != ("cpu",):
        return mlir.lower_fun(lambda: lax.empty(shape, dtype), multiple_results=False)(context)
    allocate = buffer_callback(lambda *_: None, jax.ShapeDtypeStruct(shape, dtype))
    return mlir.lower_fun(allocate, multiple_results=False)(context)


_primitive = Primitive("uninitialised")
_primitive.def_abstract_eval(lambda *, shape, dtype: jax.core.ShapedArray(shape, dtype))
_primitive.def_impl(lambda *, shape, dtype: lax.full(shape, 0, dtype))
mlir.register_lowering(_primitive, _lower, cacheable=False)
