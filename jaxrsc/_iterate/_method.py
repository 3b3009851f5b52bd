"""The choices that shape a compiled solve, and the loop that its stages share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._linalg._solvers import Solver


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    solver: Solver
    max_panels: int | None  # None when `n` fixes the mesh
    continued: bool = False
    probed: tuple[int, ...] = ()  # the problem's leaves that are being differentiated
    is_second_order: bool = False  # whether they are being differentiated more than once


def repeat(step: Callable[[Any], tuple[Any, Any, jax.Array]], carry: Any) -> tuple[Any, Any]:
    """Call `carry, output, done = step(carry)` until done; return the last carry and output."""
    step = jax.jit(step)  # so that finding the output's shapes does not trace it twice
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(step, carry)[1])
    carry, output, _ = lax.while_loop(lambda s: ~s[2], lambda s: step(s[0]), (carry, blank, jnp.bool_(False)))
    return carry, output


def first_that_holds(cases: Sequence[tuple[Any, int]], otherwise: Any) -> jax.Array:
    """The status code of the first true case."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.int32(code), status)
    return status
