"""The arguments of a function under `vmap`, and the ways to run it over them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._tracing.arrays import first_axes, pick, put
from jaxrsc._tracing.sharding import on_each_device


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    own: list[Any]  # the leaves that differ between members, stacked along a first axis
    shared: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    is_own: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(arguments: tuple[Any, ...], batched: Any) -> "Batch":
        leaves, structure = jax.tree.flatten(arguments)
        flags = tuple(jax.tree.leaves(batched))
        own, shared = (
            [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag == kind] for kind in (True, False)
        )
        return Batch(own, shared, structure, flags)

    @property
    def size(self) -> int:
        return len(self.own[0])

    def arguments(self, own: list[Any], shared: list[Any] | None = None) -> Any:
        """The arguments, with these leaves in them."""
        sources = {True: iter(own), False: iter(self.shared if shared is None else shared)}
        return jax.tree.unflatten(self.structure, [next(sources[flag]) for flag in self.is_own])

    def flags(self) -> Any:
        """The arguments, with each leaf replaced by whether it differs between members."""
        return jax.tree.unflatten(self.structure, self.is_own)

    def shapes(self) -> Any:
        """One member's arguments, as far as tracing needs them."""
        return self.arguments(
            [jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=jax.typeof(a).weak_type) for a in self.own]
        )

    def stacked(self) -> Any:
        """The arguments with a first axis on every leaf, of length 1 where it is shared."""
        return self.arguments(self.own, [jnp.asarray(leaf)[None] for leaf in self.shared])

    def together(self, function: Callable[..., Any]) -> Any:
        return jax.vmap(lambda own: function(*self.arguments(own)))(self.own)

    def in_turn(self, function: Callable[..., Any]) -> Any:
        return lax.map(lambda own: function(*self.arguments(own)), self.own)

    def in_turn_where(self, needed: jax.Array, function: Callable[..., Any], others: Any) -> Any:
        """Run the members that need it, at no cost for the rest, which keep their part of `others`."""
        if not self.size:
            return others
        places = jnp.where(needed, jnp.arange(self.size, dtype=jnp.int32), self.size)
        last = jnp.where(needed, places, -1).max()  # not a constant: see `repeat`

        def take_turn(state: Any) -> Any:
            index, results = state
            own = function(*self.arguments([pick(leaf, index) for leaf in self.own]))
            results = jax.tree.map(lambda stack, result: put(stack, index, result), results, own)
            return jnp.where(places > index, places, self.size).min(), results

        return lax.while_loop(lambda state: state[0] <= last, take_turn, (places.min(), others))[1]

    def together_where(self, needed: jax.Array, function: Callable[..., Any], others: Any) -> Any:
        """Like `in_turn_where`, but if any member needs it, all of them run at once."""

        def run() -> Any:
            found = self.together(function)
            return jax.tree.map(lambda new, old: jnp.where(first_axes(needed, old.ndim), new, old), found, others)

        return lax.cond(needed.any(), run, lambda: others)

    def in_chunks(self, function: Callable[["Batch"], Any], longest: int) -> Any:
        """Run `function` on equal parts of at most `longest` members. The last member fills up the last part."""
        chunks = -(-self.size // longest)
        if chunks <= 1:
            return function(self)
        length = -(-self.size // chunks)

        def cut(leaf: jax.Array) -> jax.Array:
            filler = jnp.broadcast_to(leaf[-1:], (chunks * length - self.size, *leaf.shape[1:]))
            return jnp.concatenate([leaf, filler]).reshape(chunks, length, *leaf.shape[1:])

        results = lax.map(lambda own: function(dataclasses.replace(self, own=own)), list(map(cut, self.own)))
        return jax.tree.map(lambda a: a.reshape(chunks * length, *a.shape[2:])[: self.size], results)

    def on_each_device(self, function: Callable[["Batch"], Any]) -> Any:
        """Run `function` on each device's own members."""
        structure, is_own = self.structure, self.is_own
        return on_each_device(
            lambda own, shared: function(Batch(own, shared, structure, is_own)), self.own, self.shared
        )

    def flattened(self, size: int, batched: "Batch") -> "Batch":
        """Make one batch of `size` of them. `batched` tells which leaves have gained a first axis for that."""
        inner = self.own[0].shape[int(batched.own[0])]

        def merge(leaf: Any, has_outer: bool, has_inner: bool) -> Any:
            if not (has_outer or has_inner):
                return leaf
            shape = leaf.shape[has_outer + has_inner :]
            leaf = leaf.reshape(size if has_outer else 1, inner if has_inner else 1, *shape)
            return jnp.broadcast_to(leaf, (size, inner, *shape)).reshape(size * inner, *shape)

        leaves, outer = (jax.tree.leaves(batch.arguments(batch.own)) for batch in (self, batched))
        merged = [merge(*entry) for entry in zip(leaves, outer, self.is_own, strict=True)]
        flags = [a or b for a, b in zip(outer, self.is_own, strict=True)]
        return Batch.of(jax.tree.unflatten(self.structure, merged), flags)
