"""A traced result that is on one panel or on many, before it is known which.

A traced result must have room for `max_panels`, though a smooth solution uses a single panel. For a batch, clearing
that room takes several times as long as solving. So `Either` holds both candidates, and the padded one is left
uninitialised unless it is needed.

`lax.empty` is meant for this, but on a CPU it clears the array all the same, and a Python callback that wrote nothing
would make the user's whole program synchronous and deaf to Ctrl-C. So on a CPU the array is the output of one of
jaxlib's kernels that is given no work: the LU factorisation of an empty batch. To JAX's transformations, the primitive
that makes the array is the zero linear map.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrsc._tracing.arrays import Array
from jaxrsc._tracing.batching import batch_any, where_needed
from jaxrsc._tracing.control import in_own_modes
from jaxrsc._tracing.derivatives import frozen_unless, moving_leaves, split_leaves

if TYPE_CHECKING:
    from jaxrsc._results.function import Function

_Other = TypeVar("_Other")  # What a function is read with, such as the points x or a weight.
_Read = Callable[["Function", _Other], jax.Array]
_Shaped = Array | jax.ShapeDtypeStruct | jax.core.ShapedArray

_LEAST_BYTES = 2**20  # A smaller array is simply cleared, which takes less time than a solve.
_LAPACK_PREFIXES = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}


# --- Uninitialised arrays ---


def uninitialised(like: _Shaped) -> jax.Array:
    """Return an array of this shape and dtype, for use inside a trace. Only what has been written may be read."""
    if not _is_worthwhile(like):
        return lax.full(like.shape, 0, like.dtype)
    return _primitive.bind(np.zeros((), like.dtype), kept=0, shape=tuple(like.shape))


def _ignoring(array: jax.Array, value: jax.Array) -> jax.Array:
    """Return `value`. In reverse mode `array` gets an uninitialised cotangent, not zeros, so none of it may be read."""
    return value if jax.device_count() > 1 else value + _primitive.bind(array, kept=0, shape=())


def _is_worthwhile(like: _Shaped) -> bool:
    is_large = math.prod(like.shape) * like.dtype.itemsize >= _LEAST_BYTES
    return is_large and like.dtype.name in _LAPACK_PREFIXES and jax.device_count() == 1


def _like(operand: _Shaped, *, kept: int, shape: tuple[int, ...]) -> jax.core.ShapedArray:
    """Return the type of the primitive's output, which has the operand's first `kept` axes and then `shape`."""
    return jax.core.ShapedArray((*operand.shape[:kept], *shape), operand.dtype)


def _zeros(operand: jax.Array, *, kept: int, shape: tuple[int, ...]) -> jax.Array:
    return lax.full(_like(operand, kept=kept, shape=shape).shape, 0, operand.dtype)


def _transpose(
    cotangent: jax.Array, operand: ad.UndefinedPrimal, *, kept: int, shape: tuple[int, ...]
) -> list[jax.Array]:
    return [_primitive.bind(cotangent, kept=kept, shape=tuple(operand.aval.shape[kept:]))]


def _batch(
    operands: Sequence[jax.Array], axes: Sequence[int], *, kept: int, shape: tuple[int, ...]
) -> tuple[jax.Array, int]:
    return _primitive.bind(jnp.moveaxis(operands[0], axes[0], 0), kept=kept + 1, shape=shape), 0


def _untouched(like: jax.core.ShapedArray) -> jax.Array:
    """Return an output buffer that LAPACK never writes to. `jax.export` keeps the name of this kernel stable."""
    outputs = [jax.ShapeDtypeStruct(like.shape, like.dtype), *(jax.ShapeDtypeStruct((0,), np.int32),) * 2]
    factorise = jax.ffi.ffi_call(f"lapack_{_LAPACK_PREFIXES[like.dtype.name]}getrf_ffi", outputs)
    return factorise(np.zeros((0, 1, 1), like.dtype))[0]


def _lower(
    context: mlir.LoweringRuleContext, operand: "mlir.ir.Value", *, kept: int, shape: tuple[int, ...]
) -> "Sequence[mlir.ir.Value]":
    (like,) = context.avals_out

    def allocate(operand: jax.Array) -> jax.Array:
        if not (shape and _is_worthwhile(like)) or jax.config.values["jax_debug_nans"]:
            return _zeros(operand, kept=kept, shape=shape)
        is_cpu = tuple(context.module_context.platforms) == ("cpu",)
        return _untouched(like) if is_cpu else lax.empty(like.shape, like.dtype)

    return mlir.lower_fun(allocate, multiple_results=False)(context, operand)


_primitive = Primitive("uninitialised")
_primitive.def_abstract_eval(_like)
_primitive.def_impl(_zeros)
ad.deflinear2(_primitive, _transpose)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lower, cacheable=False)


# --- One panel or many ---


class Either(NamedTuple):
    """Two candidate `Function`s, of which `is_smooth` selects one. The other may be NaN, or even uninitialised."""

    is_smooth: jax.Array
    smooth: "Function"  # On one panel.
    padded: "Function"  # With room for `max_panels`.

    def read(self, read: _Read[_Other], other: _Other) -> jax.Array:
        """Return `read(u, other)` for the selected u. If a whole batch is smooth, no padded array is read."""
        # Differentiating a `scan` strips the custom rules from its body, except for those inside a checkpoint.
        return jax.checkpoint(functools.partial(_read, read), prevent_cse=False)(self, other)

    def merged(self) -> "Function":
        """Return the selected candidate as a padded `Function`."""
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
def _read(read: _Read[_Other], u: Either, other: _Other) -> jax.Array:
    """Read the members of a batch that have many panels one at a time, so that a few do not slow the rest."""
    return jnp.where(u.is_smooth, read(u.smooth, other), where_needed(read)(~u.is_smooth, u.padded, other))


@functools.partial(_read.defjvp, symbolic_zeros=True)
@in_own_modes
def _read_jvp(
    read: _Read[_Other], primals: tuple[Either, _Other], tangents: tuple[Either, _Other]
) -> tuple[jax.Array, jax.Array]:
    """Read both candidates for every member if any is padded, since the loop in `_read` has no reverse mode."""
    changes = moving_leaves(tangents)
    here, rebuild = split_leaves(primals, tuple(changes))

    def from_smooth(u: Either, other: _Other) -> jax.Array:
        return _ignoring(u.padded._forms, read(u.smooth, other))

    def from_both(u: Either, other: _Other) -> jax.Array:
        smooth = read(*frozen_unless(u.is_smooth, (u.smooth, other)))
        return jnp.where(u.is_smooth, smooth, read(*frozen_unless(~u.is_smooth, (u.padded, other))))

    def together(u: Either, other: _Other) -> jax.Array:
        is_anyone_padded = batch_any(~u.is_smooth)
        # Without the checkpoint, the smooth branch would fill in zeros for all that the other saves for reverse mode.
        lean = jax.checkpoint(from_both, prevent_cse=False)
        return lax.cond(is_anyone_padded, lean, from_smooth, u, other)

    return jax.jvp(lambda moved: together(*rebuild(moved)), (here,), (list(changes.values()),))
