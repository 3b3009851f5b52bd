"""Sample a linear problem's terms at the collocation points, outside the compiled solver.

That way a new function, of whatever form, compiles no new solver.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxrsc._checks.jumps import can_jump, jump_moves, nudges
from jaxrsc._series import chebyshev
from jaxrsc._tracing.program import Graph, Program, bare
from jaxrsc._tracing.rules import lasting_jvp
from jaxrsc._tracing.sharding import outside_explicit_mesh


def sample_terms(terms: list[Any], breakpoints: Any, n: int, dtype: np.dtype) -> tuple[Any, ...]:
    """Each term is a `Program`, a number or its own samples; each result has shape (pieces, n)."""
    x = _nodes(breakpoints, n)

    def sample(term: Any) -> Any:
        if isinstance(term, Program):
            values = jax.core.eval_jaxpr(*_on_grid(term.graph, x.shape, dtype), *term.constants, x)[0]
            return values + _jump_guard(n, term, breakpoints) if n > 2 and can_jump(term.graph.jaxpr) else values
        if isinstance(term, jax.Array) or x.size > chebyshev.TABLE_LIMIT:
            return jnp.broadcast_to(jnp.asarray(term, dtype), x.shape)
        return np.broadcast_to(np.asarray(term, dtype), x.shape)

    return tuple(map(sample, terms))


@functools.lru_cache(maxsize=256)
def _on_grid(graph: Graph, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any]:
    """The term for a whole grid, as a jaxpr and its constants. Run eagerly, `vmap` would cost more than the solve."""
    *constants, x = (variable.aval for variable in graph.jaxpr.invars)

    def values(*inputs: Any) -> jax.Array:
        return jax.vmap(Program(inputs[:-1], graph))(inputs[-1].ravel()).reshape(shape).astype(dtype)

    with outside_explicit_mesh():
        closed = jax.make_jaxpr(values)(*constants, jax.ShapeDtypeStruct(shape, x.dtype))  # type: ignore[attr-defined]
    return bare(closed), closed.consts


def _points(breakpoints: jax.Array, t: Any) -> jax.Array:
    return breakpoints[:-1, None] + jnp.diff(breakpoints)[:, None] / 2 * (1 + t)[None]


@functools.partial(jax.jit, static_argnums=1)
def _nodes(breakpoints: jax.Array, n: int) -> jax.Array:
    return _points(breakpoints, chebyshev.nodes(n, breakpoints.dtype))


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _jump_guard(n: int, term: Program, breakpoints: jax.Array) -> jax.Array:
    """Zero, with a derivative that is NaN if what is differentiated moves a jump across the points."""
    return jnp.zeros((), breakpoints.dtype)


@functools.partial(_jump_guard.defjvp, symbolic_zeros=True)
def _jump_guard_jvp(n: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    changes = [*tangents[0].constants, tangents[1]]
    moving = tuple(not isinstance(change, SymbolicZero) and change.dtype.kind in "fc" for change in changes)
    zero = _jump_guard(n, *primals)
    poison = jnp.where(_has_moving_jump(n, moving, *lax.stop_gradient(primals)), jnp.nan, 0).astype(zero.dtype)
    reach = sum(change.real.sum() for change, moves in zip(changes, moving, strict=True) if moves)
    return zero, poison * jnp.asarray(reach, zero.dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _has_moving_jump(n: int, moving: tuple[bool, ...], term: Program, breakpoints: jax.Array) -> jax.Array:
    here = [*term.constants, breakpoints]
    steps = iter(nudges([v for v, moves in zip(here, moving, strict=True) if moves], breakpoints[-1] - breakpoints[0]))
    there = [value + next(steps) if moves else value for value, moves in zip(here, moving, strict=True)]

    def values(numbers: list[jax.Array], t: jax.Array) -> jax.Array:
        return (
            jax.vmap(jax.vmap(dataclasses.replace(term, constants=tuple(numbers[:-1]))))(_points(numbers[-1], t)) * 1.0
        )

    t = jnp.asarray(chebyshev.nodes(n, breakpoints.dtype))
    return jump_moves(functools.partial(values, here), functools.partial(values, there), t)
