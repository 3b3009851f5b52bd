"""Find, between sample points, a jump that the differentiated numbers move.

Automatic differentiation sees no slope in a jump, so it would leave out that part of a derivative without a word.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, jaxprs_in_params

NUDGE = 0.55  # eps to this power, relatively: far more than rounding, and less than any layer's width
_GOLDEN = 0.6180339887498949
_SWITCHES = frozenset({"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"})
_SUSPICIOUS = 1.5  # a difference between samples this many times its neighbours' may hide a jump
_HALVINGS = 0.7  # times the bits of a float: enough to bracket it far more closely than a nudge


def uneven(indices: Any) -> np.ndarray:
    """Weights between 1 and 2 that do not cancel in any simple combination."""
    return 1 + np.asarray(indices) * _GOLDEN % 1


def nudges(values: list[jax.Array], unit: jax.Array) -> list[jax.Array]:
    """A small change in each value; `unit` stands in for the size of a zero."""
    size = jnp.finfo(unit.dtype).eps ** NUDGE
    return [(size * uneven(i).item() * jnp.where(v == 0, unit, v)).astype(v.dtype) for i, v in enumerate(values)]


def can_jump(jaxpr: Jaxpr) -> bool:
    """Whether it compares or rounds anything, outside functions that answer for their own derivatives."""
    return any(
        eqn.primitive.name in _SWITCHES or any(map(can_jump, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
        if not eqn.primitive.name.startswith("custom_") and eqn.params.get("name") != "_evaluate"
    )


def jump_moves(
    before: Callable[[jax.Array], jax.Array], after: Callable[[jax.Array], jax.Array], t: jax.Array, floor: Any = 0
) -> jax.Array:
    """Whether `before` has a jump between the points `t` that `after`, its nudged twin, has elsewhere.

    Both take a vector of points to an array of shape (rows, points). A jump is measured against its row's largest
    value, or against `floor` if that is larger.
    """
    info, values = jnp.finfo(t.dtype), before(t)
    scale = jnp.maximum(abs(values).max(axis=1, keepdims=True), floor)

    def gap(first: jax.Array, second: jax.Array) -> jax.Array:
        return jnp.where(scale > 0, abs(first - second) / scale, 0).max(axis=0)

    def halve(_: Any, bracket: Any) -> Any:
        low, high, at_low, at_high = bracket
        at_middle = before(middle := (low + high) / 2)
        is_lower = gap(at_low, at_middle) > gap(at_middle, at_high)
        low, high = jnp.where(is_lower, low, middle), jnp.where(is_lower, middle, high)
        return low, high, jnp.where(is_lower[None], at_low, at_middle), jnp.where(is_lower[None], at_middle, at_high)

    bracket = t[:-1], t[1:], values[:, :-1], values[:, 1:]
    gaps = jnp.pad(gap(*bracket[2:]), 1, mode="reflect")
    is_suspect = (gaps[1:-1] > _SUSPICIOUS * jnp.maximum(gaps[:-2], gaps[2:])).any()
    low, high, at_low, at_high = lax.fori_loop(0, is_suspect * int(_HALVINGS * info.nmant), halve, bracket)
    jumps = gap(at_low, at_high)
    return is_suspect & ((jumps > info.eps**0.4) & (gap(after(low), after(high)) < jumps / 2)).any()
