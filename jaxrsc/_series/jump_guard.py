"""Make the derivatives of what was computed from samples of a function NaN, where samples cannot give them.

That is so if they move a jump, or if they bring out a narrow feature that the samples miss, as from a height of zero.
The derivative of a kink is a jump, so each further derivative searches the one before it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._series import chebyshev
from jaxrsc._series.features import is_plain, term_of_x, unsampled
from jaxrsc._series.jumps import carried, is_rough, jump_moves
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.leaves import generic_direction, moving_leaves, poison, split_leaves
from jaxrsc._tracing.program import Program, WithSlope
from jaxrsc._tracing.rules import lasting_jvp
from jaxrsc._tracing.smoothness import may_jump

_DIRECTIONS = 8  # more numbers than this share directions
_MISSED = 1e-3  # of a derivative's integral: the error that a solve with `n` allows by default

Edges = jax.Array | tuple[jax.Array, ...]  # a vector, or separate numbers if a derivative is to tell them apart


class Sampling(NamedTuple):
    is_fixed: tuple[bool, ...]  # for each edge; a jump on any other that is differentiated goes along: see `anchors`
    nodes: int  # between which to look for a jump, on each piece
    samples: int | None  # that were taken on each piece; None if they are known to miss no feature


def guarded(value: jax.Array, term: Program, edges: Edges, sampling: Sampling) -> jax.Array:
    """Return the `value` that was computed from samples of `term(x)`. The last edge may repeat."""
    sampling = sampling._replace(samples=None) if is_plain(term) else sampling
    return _guard(sampling, value, term, edges) if may_jump(term.graph, range(1)) or sampling.samples else value


def nodes_of(edges: jax.Array, n: int) -> jax.Array:
    """The collocation points between each pair of edges: shape (pieces, n)."""
    return edges[:-1, None] + jnp.diff(edges)[:, None] / 2 * (1 + chebyshev.nodes(n, edges.dtype))[None]


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _guard(sampling: Sampling, value: jax.Array, term: Program | WithSlope, edges: Edges) -> jax.Array:
    """A zero to be added would not do: `vmap` needs a rule's result to be batched just when the function's is."""
    return value


@functools.partial(_guard.defjvp, symbolic_zeros=True)
def _guard_jvp(sampling: Sampling, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (_, term, edges), value = primals, _guard(sampling, *primals)
    changes, constants, moving = moving_leaves(tangents[1:]), moving_leaves(tangents[1]), moving_leaves(tangents[2])
    change = moving_leaves(tangents[0]).get(0, jnp.zeros_like(value))
    if not changes:
        return value, change
    stays = (fixed or (i if isinstance(edges, tuple) else 0) not in moving for i, fixed in enumerate(sampling.is_fixed))
    is_lost = _is_lost(sampling._replace(is_fixed=tuple(stays)), tuple(changes), *lax.stop_gradient((term, edges)))
    change += poison(is_lost, changes.values(), value.dtype)
    if not may_jump(term.program.graph, range(1)):
        return value, change
    slope = WithSlope(term, {0: lax.stop_gradient(edges[-1] - edges[0])} if moving else {}, tuple(constants))
    return value, change * _guard(sampling, jnp.ones((), value.dtype), slope, edges)


@functools.partial(bounded_jit, static_argnums=(0, 1))
def _is_lost(sampling: Sampling, places: tuple[int, ...], term: Program | WithSlope, edges: Edges) -> jax.Array:
    is_lost, constants = jnp.bool_(False), [place for place in places if place < len(jax.tree.leaves(term))]
    if may_jump(term.program.graph, range(1)) and sampling.nodes * (len(edges) - 1) > 1:
        is_lost |= _moves_jump(sampling, places, term, edges)
    if constants and sampling.samples:
        is_lost |= _misses_feature(sampling.samples, constants, term, jnp.asarray(edges))
    return is_lost


def _moves_jump(sampling: Sampling, places: tuple[int, ...], term: Program | WithSlope, edges: Edges) -> jax.Array:
    is_fixed, n = np.array(sampling.is_fixed), sampling.nodes
    points = nodes_of(jnp.asarray(edges), n).reshape(-1, 1)

    def rows(term: Program | WithSlope, edges: Edges, numbers: list[jax.Array], point: jax.Array) -> jax.Array:
        moved_term, moved = split_leaves((term, edges), places)[1](numbers)
        x = point[0] if is_fixed.all() else carried(point[0], jnp.asarray(edges), jnp.asarray(moved), is_fixed)
        value = jnp.ravel(moved_term(x))
        return (jnp.concatenate([value.real, value.imag]) if jnp.iscomplexobj(value) else value).astype(point.dtype)

    function, (numbers, _) = Partial(rows, term, edges), split_leaves((term, edges), places)
    samples = jax.vmap(functools.partial(function, numbers), out_axes=1)(points).reshape(-1, len(edges) - 1, n)
    is_searched = jnp.where(np.arange(n)[None] < n - 1, is_rough(samples).any(axis=0)[:, None], is_fixed[1:, None])
    return jump_moves(function, numbers, points, is_searched.ravel()[:-1], np.zeros((), points.dtype))


def _misses_feature(n: int, places: list[int], term: Program | WithSlope, edges: jax.Array) -> jax.Array:
    numbers, rebuild = split_leaves(term, places)
    ends = np.cumsum([own.size for own in numbers])
    counts = (np.arange(end - own.size, end).reshape(own.shape) for own, end in zip(numbers, ends, strict=True))
    turns = [count % _DIRECTIONS for count in counts]

    def slopes(x: jax.Array) -> jax.Array:
        def along(turn: jax.Array) -> jax.Array:
            direction = [own * (mine == turn) for own, mine in zip(generic_direction(numbers), turns, strict=True)]
            return jax.jvp(lambda moved: rebuild(moved)(x) * 1.0, (numbers,), (direction,))[1]

        return jax.vmap(along)(jnp.arange(min(ends[-1], _DIRECTIONS)))

    mesh = Mesh(edges) if len(edges) == 2 else Mesh(edges, (jnp.diff(edges) > 0).sum(dtype=jnp.int32))
    watched = term_of_x(term.program)
    missed, whole = mesh.stack(lambda index: unsampled(watched, slopes, mesh.ends(index), n)).sum(axis=0)
    return (missed > _MISSED * whole).any()
