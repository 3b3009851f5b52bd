"""Panels, and loops that cost in proportion to the panels in use."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._batching import batch_maximum

Carry = TypeVar("Carry")

_COMPARISON_LIMIT = 2**15  # points times panels; below it, comparing all pairs beats a binary search
_ROUNDING_ULPS = 8  # a point this close to the domain counts as inside it
_NARROWEST_ULPS = 128  # a narrower panel has too few distinct floats to tell anything by splitting


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mesh:
    """`count` panels between ascending `edges`. A padded mesh repeats its last edge up to its capacity."""

    edges: jax.Array
    count: Any
    padded: bool = dataclasses.field(metadata={"static": True})

    @property
    def capacity(self) -> int:
        return self.edges.shape[-1] - 1

    @property
    def live(self) -> jax.Array:
        return jnp.arange(self.capacity) < self.count

    @property
    def length(self) -> jax.Array:
        return self.edges[-1] - self.edges[0]

    def ends(self, panel: Any) -> tuple[jax.Array, jax.Array]:
        return pick(self.edges, panel), pick(self.edges, panel + 1)

    def splittable(self) -> jax.Array:
        left, right, info = self.edges[:-1], self.edges[1:], jnp.finfo(self.edges.dtype)
        # Floats are dense near zero; there the limit keeps powers of 1 / width from overflowing.
        reach = jnp.maximum(jnp.maximum(abs(left), abs(right)), info.eps * jnp.minimum(self.length, 1))
        return right - left > _NARROWEST_ULPS * info.eps * reach

    def contains(self, x: jax.Array, infinite: tuple[bool, bool]) -> jax.Array:
        first, last = self.edges[0], self.edges[-1]
        reach = jnp.maximum(0 if infinite[0] else abs(first), 0 if infinite[1] else abs(last))
        slack = _ROUNDING_ULPS * jnp.finfo(x.dtype).eps * reach
        return (x >= (-jnp.inf if infinite[0] else first - slack)) & (x <= (jnp.inf if infinite[1] else last + slack))

    def locate(self, x: jax.Array) -> tuple[Any, jax.Array]:
        """The panel of each point of a vector, and its place there in [-1, 1]. Points outside go to the nearer end."""
        first, last = self.edges[0], self.edges[-1]
        x = jnp.where(x < first, first, jnp.where(x > last, last, x))
        if self.capacity == 1:
            panel, left, right = jnp.zeros(x.shape, jnp.int32), first, last
        else:
            method = "compare_all" if x.size * self.capacity <= _COMPARISON_LIMIT else "scan"
            above = jnp.searchsorted(lax.stop_gradient(self.edges), lax.stop_gradient(x), side="right", method=method)
            panel = jnp.clip(above - 1, 0, self.count - 1).astype(jnp.int32)
            left, right = self.edges[panel], self.edges[panel + 1]
        t = ((x - left) - (right - x)) / (right - left)
        return panel, t + lax.stop_gradient(jnp.clip(t, -1, 1) - t)

    def following(self, breakpoints: jax.Array) -> "Mesh":
        """The same mesh, with derivatives that move its edges in proportion between the breakpoints."""
        if not self.padded:
            return dataclasses.replace(self, edges=breakpoints)
        anchors, edges = lax.stop_gradient((breakpoints, self.edges))
        shifts = breakpoints - anchors
        passed = jnp.clip((edges[:, None] - anchors[None, :-1]) / jnp.diff(anchors)[None], 0, 1)
        shares = -jnp.diff(passed, axis=1, prepend=1.0, append=0.0) if len(anchors) > 1 else jnp.ones((len(edges), 1))
        return dataclasses.replace(self, edges=edges + (shares * shifts[None]).sum(axis=1).astype(edges.dtype))

    def fold(self, step: Callable[[Any, Carry], Carry], carry: Carry, *, when: Any = True) -> Carry:
        """Run `step(panel, carry)` over the live panels in order; over none unless `when`."""
        if self.capacity == 1 and when is True:
            return step(0, carry)
        return lax.fori_loop(jnp.int32(0), jnp.where(when, self.count, 0).astype(jnp.int32), step, carry)

    def map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Stack `function(left, right, *rows)` over the panels, zero for dead ones. Unlike `fold`, it has a reverse mode."""
        rows = (self.edges[:-1], self.edges[1:], *arrays)
        if not self.padded:
            return jax.vmap(function)(*rows)
        size = math.isqrt(self.capacity)  # balances the work on dead panels against the trips over dead chunks
        chunks = -(-self.capacity // size)

        def live_chunk(live: jax.Array, *chunk: Any) -> Any:
            # A dead panel repeats the first one: its own zeros might give NaN, which a mask would not stop in reverse.
            chunk = jax.tree.map(lambda part, row: _mask(live, part, row[None]), chunk, first)
            return jax.tree.map(lambda part: _mask(live, part, 0), jax.vmap(function)(*chunk))

        def split(array: jax.Array) -> jax.Array:
            padding = [(0, chunks * size - self.capacity)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(chunks, size, *array.shape[1:])

        def step(inputs: tuple[Any, ...]) -> Any:
            return lax.cond(inputs[0], live_chunk, lambda *_: empty, *inputs[1:])

        first = jax.tree.map(lambda array: array[0], rows)
        empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), jax.eval_shape(function, *first))
        needed = size * jnp.arange(chunks) < batch_maximum(self.count)
        stacked = lax.map(jax.checkpoint(step, prevent_cse=False), (needed, *jax.tree.map(split, (self.live, *rows))))
        return jax.tree.map(lambda array: array.reshape(chunks * size, *array.shape[2:])[: self.capacity], stacked)


def _mask(live: jax.Array, array: jax.Array, other: Any) -> jax.Array:
    return jnp.where(live.reshape(-1, *[1] * (array.ndim - 1)), array, other)


def pick(array: jax.Array, index: Any) -> jax.Array:
    """`array[index]`, without the wrap-around of negative indices and its kernels."""
    if isinstance(index, int):
        return array[index]
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: jax.Array, index: Any, row: Any) -> jax.Array:
    """`array.at[index].set(row)` as an update in place."""
    return lax.dynamic_update_index_in_dim(array, jnp.asarray(row, array.dtype), index, 0, allow_negative_indices=False)
