"""What `vmap` does to the solvers: members of a batch take turns.

Run in lockstep, every member would wait for the slowest, take both sides of each branch and copy its padded arrays
at each loop trip. And jaxlib's batched LAPACK calls block a pool thread while they wait for others, so two at once
can hang a CPU for good. Taking turns has neither fault.

Wrapped functions take every traced value as an argument, and are never differentiated in reverse.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap


def in_turn(function: Callable[..., Any], *, share_first: bool = False) -> Callable[..., Any]:
    """Make `vmap(function)` a loop over the batch.

    With `share_first`, a batch that leaves the first argument alone is vectorised, and shares the work on it.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def member(whole: list[Any], own: list[Any], call: Callable[..., Any]) -> Any:
            parts = iter(own)
            return call(*tree.unflatten([next(parts) if f else leaf for leaf, f in zip(whole, flags, strict=True)]))

        def over_batch(loop: Callable[..., Any], call: Callable[..., Any], whole: list[Any]) -> Any:
            return loop(lambda own: member(whole, own, call), [x for x, f in zip(whole, flags, strict=True) if f])

        def vectorised(*inputs: Any) -> Any:
            return over_batch(lambda f, own: jax.vmap(f)(own), function, jax.tree.leaves(inputs))

        if share_first and not any(jax.tree.leaves(batched[0])):
            result = in_turn(vectorised, share_first=True)(*arguments)
        else:
            result = over_batch(lax.map, wrapped, leaves)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@custom_vmap
def batch_maximum(count: jax.Array) -> jax.Array:
    """`count`, or under `vmap` its largest value: a branch on that stays a real branch."""
    return count


@batch_maximum.def_vmap
def _largest(size: int, batched: list[bool], count: jax.Array) -> tuple[jax.Array, bool]:
    return batch_maximum(count.max(axis=0, initial=0)), False
