"""A traced result that is on one panel or on many, before it is known which."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrsc._tracing.batching import batch_any, where_needed
from jaxrsc._tracing.control import in_own_modes
from jaxrsc._tracing.derivatives import frozen_unless, moving_leaves, split_leaves

# ----------------------------------------------------------------------------------------------------------------------
# Arrays that cost nothing until they are written to.
#
# A traced result must have room for `max_panels`, though a smooth one uses a single panel. For a batch, clearing that
# room takes several times as long as solving. `lax.empty` is meant for this, but on a CPU it clears all the same, and a
# Python callback that wrote nothing would make the user's whole program synchronous and deaf to Ctrl-C. So there the
# array is the output of one of jaxlib's kernels that is given no work: the LU factorisation of an empty batch.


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


# ----------------------------------------------------------------------------------------------------------------------
# A traced result that is on one panel or on many, before it is known which.


Read = Callable[..., jax.Array]


class Either(NamedTuple):
    """Two `Function`s. The one that does not count may be NaN, or even uninitialised."""

    is_smooth: jax.Array
    smooth: Any  # on one panel
    padded: Any

    def read(self, read: Read, other: Any) -> jax.Array:
        """`read(u, other)`. While all members of a batch are smooth, nothing padded is read."""
        # Differentiating a `scan` strips the custom rules from its body, but for those inside a checkpoint.
        return jax.checkpoint(functools.partial(_read, read), prevent_cse=False)(self, other)

    def merged(self) -> Any:
        """As one padded `Function`."""
        is_smooth, smooth, padded = self
        spare = [(0, len(padded._forms) - 1)] + [(0, 0)] * (padded._forms.ndim - 1)
        edges = jnp.where(np.arange(len(padded._edges)) == 0, smooth._edges[0], smooth._edges[1])
        return dataclasses.replace(
            padded,
            _forms=jnp.where(is_smooth, jnp.pad(smooth._forms, spare), padded._forms),
            _edges=jnp.where(is_smooth, edges, padded._edges),
            _count=jnp.where(is_smooth, 1, padded._count),
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _read(read: Read, u: Either, other: Any) -> jax.Array:
    """The members on many panels take turns, so that a few do not slow the rest."""
    return jnp.where(u.is_smooth, read(u.smooth, other), where_needed(read)(~u.is_smooth, u.padded, other))


@functools.partial(_read.defjvp, symbolic_zeros=True)
@in_own_modes
def _read_jvp(read: Read, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Taking turns has no reverse mode, so for a derivative all members read both, if any must."""
    changes = moving_leaves(tangents)
    here, rebuild = split_leaves(primals, tuple(changes))

    def from_smooth(u: Either, other: Any) -> jax.Array:
        return ignoring(u.padded._forms, read(u.smooth, other))

    def from_both(u: Either, other: Any) -> jax.Array:
        smooth = read(*frozen_unless(u.is_smooth, (u.smooth, other)))
        return jnp.where(u.is_smooth, smooth, read(*frozen_unless(~u.is_smooth, (u.padded, other))))

    def together(u: Either, other: Any) -> jax.Array:
        is_anyone_padded = batch_any(~u.is_smooth)
        # Without the checkpoint, the smooth branch would clear room for all that the other keeps for reverse mode.
        lean = jax.checkpoint(from_both, prevent_cse=False)
        return lax.cond(is_anyone_padded, lean, from_smooth, u, other)

    return jax.jvp(lambda moved: together(*rebuild(moved)), (here,), (list(changes.values()),))
