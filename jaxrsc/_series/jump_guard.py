"""Make the derivatives of what was computed from samples of a function NaN, if they move a jump in it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._series import chebyshev
from jaxrsc._series.jumps import carried, is_rough, jump_moves
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.leaves import moving_leaves, poison, split_leaves
from jaxrsc._tracing.program import Program
from jaxrsc._tracing.rules import lasting_jvp
from jaxrsc._tracing.smoothness import may_jump


def guarded(value: Any, term: Program, edges: Any, is_fixed: tuple[bool, ...], samples: jax.Array) -> Any:
    """`value`, given the `samples` of `term(x)` at `nodes_of(edges, n)`.

    The edges are a vector, or a tuple of numbers if a derivative is to tell them apart.
    A jump at an edge that is differentiated, and not known to be fixed, is taken to move with it.
    """
    if not may_jump(term.graph, range(1)):
        return value
    return _guard(is_fixed, value, term, edges, samples)


def nodes_of(edges: jax.Array, n: int) -> jax.Array:
    """The collocation points between each pair of edges: shape (pieces, n)."""
    return edges[:-1, None] + jnp.diff(edges)[:, None] / 2 * (1 + chebyshev.nodes(n, edges.dtype))[None]


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _guard(is_fixed: tuple[bool, ...], value: jax.Array, term: Program, edges: jax.Array, samples: jax.Array) -> Any:
    """A zero to be added would not do: `vmap` needs a rule's result to be batched just when the function's is."""
    return value


@functools.partial(_guard.defjvp, symbolic_zeros=True)
def _guard_jvp(is_fixed: tuple[bool, ...], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    changes, value = moving_leaves(tangents[1:3]), _guard(is_fixed, *primals)
    moving, is_apart = moving_leaves(tangents[2]), isinstance(primals[2], tuple)
    is_fixed = tuple(fixed or (i if is_apart else 0) not in moving for i, fixed in enumerate(is_fixed))
    lost = poison(_moves(is_fixed, tuple(changes), *lax.stop_gradient(primals[1:])), changes.values(), value.dtype)
    return value, moving_leaves(tangents[0]).get(0, jnp.zeros_like(value)) + lost


@functools.partial(bounded_jit, static_argnums=(0, 1))
def _moves(is_fixed: Any, places: tuple[int, ...], term: Program, edges: jax.Array, samples: jax.Array) -> jax.Array:
    points = nodes_of(jnp.asarray(edges), n := samples.shape[1]).reshape(-1, 1)
    if samples.size == 1 or not places:
        return jnp.bool_(False)

    def rows(term: Program, edges: Any, numbers: list[jax.Array], point: jax.Array) -> jax.Array:
        moved_term, moved = split_leaves((term, edges), places)[1](numbers)
        edges, moved = jnp.asarray(edges), jnp.asarray(moved)
        value = moved_term(point[0] if all(is_fixed) else carried(point[0], edges, moved, np.array(is_fixed)))
        return jnp.stack([value.real, value.imag] if jnp.iscomplexobj(value) else [value]).astype(point.dtype)

    is_searched = jnp.where(np.arange(n)[None] < n - 1, is_rough(samples)[:, None], np.array(is_fixed)[1:, None])
    numbers, _ = split_leaves((term, edges), places)
    return jump_moves(Partial(rows, term, edges), numbers, points, is_searched.ravel()[:-1], np.zeros((), points.dtype))
