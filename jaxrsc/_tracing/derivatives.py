"""Tools for derivative rules: choose the leaves to differentiate in, and keep a rule in force inside loops.

A rule differentiates only in those leaves of a pytree that have a tangent. The zero tangent of any other leaf might
meet an infinite partial derivative, and turn to NaN.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxrsc._tracing.arrays import Tree, uneven
from jaxrsc._tracing.control import Result, in_own_modes, is_compiling, is_traced, plainly, stage

Twins = tuple[tuple[int, int], ...]  # Each pair has the index of a leaf, and of an earlier one that is the same tracer.
_Rule = Callable[..., tuple[Any, Any]]  # A JVP rule returns a result and its tangent.


def twins_in(tree: object) -> Twins:
    """Find the leaves that repeat an earlier tracer. A derivative varies all the copies of a number together."""
    first: dict[int, int] = {}
    traced = [(i, id(leaf)) for i, leaf in enumerate(jax.tree.leaves(tree)) if isinstance(leaf, jax.core.Tracer)]
    return tuple((place, first[key]) for place, key in traced if first.setdefault(key, place) != place)


def strongly_typed(tree: Tree) -> Tree:
    """Remove the weak types of known numbers, so that a differentiated call shares the stages of a plain one."""

    def convert(leaf: ArrayLike) -> ArrayLike:
        is_weak = not isinstance(leaf, jax.core.Tracer) and (kind := jax.typeof(leaf)).weak_type
        return np.array(leaf, kind.dtype) if is_weak else leaf

    return jax.tree.map(convert, tree)


def frozen(tree: Tree) -> Tree:
    """Apply `stop_gradient` to the traced leaves, and leave known values as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


def frozen_unless(counts: jax.Array, tree: Tree) -> Tree:
    """Let derivatives through only if `counts` is true. Masking the result would not stop NaN in reverse mode."""
    return jax.tree.map(lambda leaf: _gate(counts, leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, tree)


def _gate(is_open: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.where(is_open, value, jax.lax.stop_gradient(value))


def moving_leaves(tangent: object) -> dict[int, jax.Array]:
    """Return the leaves of a tangent that are not zero by construction, keyed by their indices."""
    leaves = enumerate(jax.tree.leaves(tangent))
    moving = {i: leaf for i, leaf in leaves if not isinstance(leaf, SymbolicZero)}
    return {i: leaf for i, leaf in moving.items() if jax.typeof(leaf).dtype != jax.dtypes.float0}


def poison(is_lost: ArrayLike, changes: Iterable[ArrayLike], dtype: np.dtype) -> jax.Array:
    """Return a tangent that is NaN if `is_lost`, and else zero. Reverse mode carries the NaN to all of `changes`."""
    real = np.finfo(dtype).dtype
    reach = jnp.asarray(sum(jnp.sum(change).real.astype(real) for change in changes), real)
    return (jnp.where(is_lost, jnp.nan, 0).astype(real) * reach).astype(dtype)


def generic_direction(numbers: Sequence[jax.Array]) -> list[jax.Array]:
    """Return a change of each number by about its own size, or 1 if it is zero, in which no two effects cancel."""
    ends = np.cumsum([number.size for number in numbers])
    counts = (np.arange(end - own.size, end).reshape(own.shape) for own, end in zip(numbers, ends, strict=True))
    weights = map(uneven, counts)
    sizes = (jax.lax.stop_gradient(jnp.where(own == 0, 1, own)) for own in numbers)
    return [size * weight.astype(size.dtype) for size, weight in zip(sizes, weights, strict=True)]


def split_leaves(tree: Tree, places: Sequence[int]) -> tuple[list[jax.Array], Callable[[list[jax.Array]], Tree]]:
    """Return the leaves with the indices `places`, and a function that rebuilds the tree from new values of them."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(values: list[jax.Array]) -> Tree:
        replaced = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [jnp.asarray(leaves[i]) for i in places], rebuild


class lasting_jvp(Generic[Result]):
    """A `jax.custom_jvp` whose rule runs `in_own_modes`, and survives the differentiation of a loop.

    When JAX differentiates a `scan`, it inlines the custom functions in the body, so that a further derivative ignores
    their rules. It spares those inside a checkpoint. The checkpoint here saves everything, so it repeats no work.
    """

    def __init__(self, function: Callable[..., Result], nondiff_argnums: tuple[int, ...] = ()) -> None:
        functools.update_wrapper(self, function)
        self._custom, self._static = jax.custom_jvp(function, nondiff_argnums=nondiff_argnums), nondiff_argnums

    def defjvp(self, rule: _Rule, symbolic_zeros: bool = False) -> _Rule:
        self._custom.defjvp(in_own_modes(rule), symbolic_zeros=symbolic_zeros)
        return rule

    def defjvps(self, *rules: Callable[..., jax.Array]) -> None:
        """Define a `rule(change, result, *arguments)` for each argument, as in JAX. The result must be one array."""

        def rule(arguments: tuple[object, ...], changes: tuple[jax.Array, ...]) -> tuple[Result, jax.Array]:
            result = self(*arguments)
            parts = (own(change, result, *arguments) for own, change in zip(rules, changes, strict=True))
            return result, functools.reduce(operator.add, parts)

        self.defjvp(rule)

    def __call__(self, *arguments: object) -> Result:
        if not is_compiling():  # The call cannot then be in the body of a loop.
            return self._custom(*arguments)

        def call(traced: dict[int, object]) -> Result:
            return self._custom(*(traced.get(i, argument) for i, argument in enumerate(arguments)))

        # JAX rounds a saved value that the checkpoint also uses, which fails if it is complex. A `jit` hides the use.
        traced = {i: argument for i, argument in enumerate(arguments) if i not in self._static}
        whole = jax.jit(call) if any(map(jnp.iscomplexobj, jax.tree.leaves(traced))) else call
        return jax.checkpoint(whole, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable)(traced)


def sharing_its_value(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Make a stage of `function(settings, *arguments)`, whose `settings` are static.

    Under a plain `grad` only the derivative is compiled, and the value comes from the code that a plain call uses.
    """
    compiled = stage(function, static="settings")
    differentiable = jax.custom_jvp(compiled, nondiff_argnums=(0,))

    @stage(static=("settings", "places"))
    def change(settings: Hashable, places: tuple[int, ...], arguments: tuple, changes: list[jax.Array]) -> jax.Array:
        @functools.partial(jax.checkpoint, prevent_cse=False)  # Reverse mode then compiles one program, not two.
        def along(arguments: tuple, changes: list[jax.Array]) -> jax.Array:
            here, rebuild = split_leaves(arguments, places)
            return jax.jvp(lambda moved: function(settings, *rebuild(moved)), (here,), (changes,))[1]

        return along(arguments, changes)

    @functools.partial(differentiable.defjvp, symbolic_zeros=True)
    @in_own_modes
    def _jvp(settings: Hashable, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        changes = moving_leaves(tangents)
        with plainly(primals):
            value = call(settings, *primals)
        return value, change(settings, tuple(changes), primals, list(changes.values()))

    def call(settings: Hashable, *arguments: object) -> jax.Array:
        return (differentiable if is_traced(arguments) and not is_compiling() else compiled)(settings, *arguments)

    return call
