"""Let `constraints` read the solution under `grad`, `vmap` and the like.

A position that belongs to an inner transformation cannot be noted down. So each reading is then a primitive, whose
derivative is the reading of the next derivative, and is answered only once the transformations have done their work.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, partial_eval

from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Reading, value_shape
from jaxrsc._tracing.arrays import first_axes
from jaxrsc._tracing.jaxprs import apply, bare, interpret, scan_counts, steps_in
from jaxrsc._tracing.modes import in_own_modes
from jaxrsc._tracing.program import Graph, Program

Read = Callable[[Reading, Any], jax.Array]  # given the positions, or else the weight or the integrand

INTEGRAND = -1  # in place of a reading's function: it is the integral of a function of them all

_MOST_TRIPS = 256  # of a loop that is unrolled for its readings; one array of points is far quicker to compile


def deferred(packing: Packing, reading: Reading, where: Any) -> jax.Array:
    """A reading, for `answering` to find."""
    weight = where.graph if isinstance(where, Program) else None
    operands = where.constants if weight else () if where is None else (where,)
    return _bind(*operands, packing=packing, reading=reading, weight=weight)


def answering(read: Read, function: Callable[[], list[jax.Array]]) -> list[jax.Array]:
    """`function()`, with each of its deferred readings that is used made by `read`."""

    def step(eqn: Any, *operands: Any) -> list[Any]:
        if eqn.primitive is _primitive:
            weight = eqn.params["weight"]
            return [read(eqn.params["reading"], Program(operands, weight) if weight else next(iter(operands), None))]
        if not any(inner.primitive is _primitive for inner in steps_in([eqn])):
            return apply(eqn, *operands)
        return _inlined(functools.partial(interpret, step), eqn, *operands)

    closed = jax.make_jaxpr(function)()
    # The value that `grad` discards might be that of a function with no limit at infinity.
    used, _ = partial_eval.dce_jaxpr(bare(closed), True, instantiate=True)
    return interpret(step, closed.replace(jaxpr=used))


def _inlined(run: Callable[..., list[Any]], eqn: Any, *operands: Any) -> list[Any]:
    """A call, a branch or a loop as straight code, since the readings are made once and for all."""
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "remat2"):
        return run(params["jaxpr"], *operands)
    if name == "cond":
        results = [run(branch, *operands[1:]) for branch in params["branches"]]
        return [lax.select_n(operands[0], *choices) for choices in zip(*results, strict=True)]
    if name == "scan" and 0 < params["length"] <= _MOST_TRIPS:
        (first, count), direction = scan_counts(params), -1 if params["reverse"] else 1
        carry, rows = list(operands[first : first + count]), []
        for trip in range(params["length"])[::direction]:
            results = run(params["jaxpr"], *operands[:first], *carry, *(xs[trip] for xs in operands[first + count :]))
            carry = results[:count]
            rows.append(results[count:])
        return [*carry, *(jnp.stack(column) for column in zip(*rows[::direction], strict=True))]
    raise TypeError(
        "`constraints` may not use u at a traced position, or with a traced weight, inside a while_loop, a long scan "
        "or a function with a custom rule. Read u outside it; u takes an array of points."
    )


def _like(*_: Any, packing: Packing, reading: Reading, weight: Any) -> Any:
    shape = weight.outputs.shape if reading.function == INTEGRAND else value_shape(packing, reading)
    return jax.core.ShapedArray(shape, packing.dtype)


def _bind(*operands: Any, packing: Packing, reading: Reading, weight: Graph | None = None) -> jax.Array:
    return _primitive.bind(*operands, packing=packing, reading=reading, weight=weight)


@in_own_modes
def _jvp(operands: Any, changes: Any, *, packing: Packing, reading: Reading, **_: Any) -> tuple[jax.Array, jax.Array]:
    if reading.shape is None:
        raise TypeError(
            "`constraints` may not differentiate an integral in its weight or integrand. Integrate the derivative."
        )
    if reading.derivative == (order := packing.orders[reading.function]):
        raise ValueError(
            f"`constraints` differentiates u more often than its `order`, {order}. Use the equation to write that "
            "derivative in terms of lower ones."
        )
    slope = _bind(*operands, packing=packing, reading=reading._replace(derivative=reading.derivative + 1))
    change = first_axes(jnp.asarray(ad.instantiate_zeros(changes[0])), slope.ndim)
    return _bind(*operands, packing=packing, reading=reading), slope * change


def _batch(operands: Any, axes: Any, *, packing: Packing, reading: Reading, weight: Any) -> tuple[Any, int]:
    if reading.shape is not None:
        x = jnp.moveaxis(operands[0], axes[0], 0)
        return _bind(x, packing=packing, reading=reading._replace(shape=x.shape)), 0
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    members = ([own if axis is None else jnp.take(own, i, axis) for own, axis in pairs] for i in range(size))
    return jnp.stack([_bind(*own, packing=packing, reading=reading, weight=weight) for own in members]), 0


_primitive = Primitive("reading")
_primitive.def_abstract_eval(_like)
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
