"""What `vmap` does to the solvers: members of a batch take turns.

Run in lockstep, every member would wait for the slowest, take both sides of each branch and copy its padded arrays
at each loop trip. And jaxlib's batched LAPACK calls block a pool thread while they wait for others, so two at once
can hang a CPU for good. Taking turns has neither fault.

Wrapped functions take every traced value as an argument, and are never differentiated in reverse.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jaxrsc._base._sharding import map_locally


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap(function)` a loop over the batch."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        result = _loop(wrapped, batched, arguments)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _loop(function: Callable[..., Any], batched: list[Any], arguments: tuple[Any, ...]) -> Any:
    leaves, tree = jax.tree.flatten(arguments)
    flags = jax.tree.leaves(batched)

    def member(own: list[Any], shared: list[Any]) -> Any:
        sources = {True: iter(own), False: iter(shared)}
        return function(*jax.tree.unflatten(tree, [next(sources[flag]) for flag in flags]))

    own, shared = ([leaf for leaf, flag in zip(leaves, flags, strict=True) if flag == kind] for kind in (True, False))
    return in_turn(functools.partial(map_locally, member))(own, shared)


@custom_vmap
def batch_maximum(count: jax.Array) -> jax.Array:
    """`count`, or under `vmap` its largest value: a branch on that stays a real branch."""
    return count


@batch_maximum.def_vmap
def _largest(size: int, batched: list[bool], count: jax.Array) -> tuple[jax.Array, bool]:
    return batch_maximum(count.max(axis=0, initial=0)), False


def as_columns(solve: Callable[[Any, jax.Array], jax.Array]) -> Callable[[Any, jax.Array], jax.Array]:
    """Wrap `solve(operator, columns)` so that `vmap` over right-hand sides adds columns, and over operators loops."""
    wrapped = custom_vmap(solve)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], operator: Any, columns: jax.Array) -> tuple[jax.Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            return _loop(wrapped, batched, (operator, columns)), True
        return wrapped(operator, columns.reshape(-1, *columns.shape[2:])).reshape(columns.shape), True

    return wrapped
