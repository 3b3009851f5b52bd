"""Let `constraints` read the solution under `grad`, `vmap` and the like.

A position that belongs to an inner transformation cannot be noted down. So each reading is then a primitive, whose
derivative is the reading of the next derivative, and is answered only once the transformations have done their work.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, partial_eval

from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Reading
from jaxrsc._tracing.arrays import first_axes
from jaxrsc._tracing.jaxprs import apply, bare, interpret, steps_in
from jaxrsc._tracing.modes import in_own_modes
from jaxrsc._tracing.program import Graph, Program

Read = Callable[[Reading, Any], jax.Array]  # given the positions, or else the weight

IN_CONTROL_FLOW = (
    "`constraints` may not use u at a position, or with a weight, that is made inside scan, cond, while_loop or a "
    "function with a custom rule. Read u outside it; u takes an array of points."
)


class InsideControlFlow(Exception):
    """A reading is in a loop or a branch, which works only if all that it is given comes from outside."""


def deferred(packing: Packing, reading: Reading, where: Any) -> jax.Array:
    """A reading, for `answering` to find."""
    weight = where.graph if isinstance(where, Program) else None
    operands = where.constants if weight else () if where is None else (where,)
    return _primitive.bind(*operands, packing=packing, reading=reading, weight=weight, is_transformed=False)


def answering(read: Read, function: Callable[[], list[jax.Array]]) -> list[jax.Array]:
    """`function()`, with each of its deferred readings that is used made by `read`."""

    def step(eqn: Any, *operands: Any) -> list[Any]:
        if eqn.primitive is _primitive:
            weight = eqn.params["weight"]
            return [read(eqn.params["reading"], Program(operands, weight) if weight else next(iter(operands), None))]
        nested = [inner for inner in steps_in([eqn]) if inner.primitive is _primitive]
        if not nested:
            return apply(eqn, *operands)
        if eqn.primitive.name in ("jit", "remat2"):
            return interpret(step, eqn.params["jaxpr"], *operands)
        if any(inner.params["is_transformed"] for inner in nested):
            raise TypeError(IN_CONTROL_FLOW)
        raise InsideControlFlow

    closed = jax.make_jaxpr(function)()
    # The value that `grad` discards might be that of a function with no limit at infinity.
    used, _ = partial_eval.dce_jaxpr(bare(closed), True, instantiate=True)
    return interpret(step, closed.replace(jaxpr=used))


def value_shape(packing: Packing, reading: Reading) -> tuple[int, ...]:
    return (*(reading.shape or ()), *packing.shapes[reading.function])


def _like(*_: Any, packing: Packing, reading: Reading, **__: Any) -> Any:
    return jax.core.ShapedArray(value_shape(packing, reading), packing.dtype)


def _again(*operands: Any, packing: Packing, reading: Reading, weight: Graph | None = None) -> jax.Array:
    return _primitive.bind(*operands, packing=packing, reading=reading, weight=weight, is_transformed=True)


@in_own_modes
def _jvp(operands: Any, changes: Any, *, packing: Packing, reading: Reading, **_: Any) -> tuple[jax.Array, jax.Array]:
    if reading.shape is None:
        raise TypeError(
            "`constraints` may not differentiate u.integral in its weight. Integrate against the weight's derivative."
        )
    if reading.derivative == (order := packing.orders[reading.function]):
        raise ValueError(
            f"`constraints` differentiates u more often than its `order`, {order}. Use the equation to write that "
            "derivative in terms of lower ones."
        )
    slope = _again(*operands, packing=packing, reading=reading._replace(derivative=reading.derivative + 1))
    change = first_axes(jnp.asarray(ad.instantiate_zeros(changes[0])), slope.ndim)
    return _again(*operands, packing=packing, reading=reading), slope * change


def _batch(operands: Any, axes: Any, *, packing: Packing, reading: Reading, weight: Any, **_: Any) -> tuple[Any, int]:
    if reading.shape is not None:
        x = jnp.moveaxis(operands[0], axes[0], 0)
        return _again(x, packing=packing, reading=reading._replace(shape=x.shape)), 0
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    members = ([own if axis is None else jnp.take(own, i, axis) for own, axis in pairs] for i in range(size))
    return jnp.stack([_again(*own, packing=packing, reading=reading, weight=weight) for own in members]), 0


_primitive = Primitive("reading")
_primitive.def_abstract_eval(_like)
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
