"""Under a plain `grad`, compile only the derivative of a stage: the code for its value is compiled already."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxrsc._tracing.arrays import uneven
from jaxrsc._tracing.control import in_own_modes, is_compiling, is_traced, plainly, stage

# ----------------------------------------------------------------------------------------------------------------------
# Differentiate in some leaves of a pytree alone: the zero tangent of another might turn to NaN.


Twins = tuple[tuple[int, int], ...]  # the place of a leaf, and that of an earlier one that is the very same number


def twins_in(tree: Any) -> Twins:
    """One traced number that stands in several places moves in all of them at once."""
    first: dict[int, int] = {}
    traced = [(i, id(leaf)) for i, leaf in enumerate(jax.tree.leaves(tree)) if isinstance(leaf, jax.core.Tracer)]
    return tuple((place, first[key]) for place, key in traced if first.setdefault(key, place) != place)


def strongly_typed(tree: Any) -> Any:
    """Known numbers as a plain call has them, so that a differentiated one shares its stages."""

    def convert(leaf: Any) -> Any:
        is_weak = not isinstance(leaf, jax.core.Tracer) and (kind := jax.typeof(leaf)).weak_type
        return np.array(leaf, kind.dtype) if is_weak else leaf

    return jax.tree.map(convert, tree)


def frozen(tree: Any) -> Any:
    """`stop_gradient`, which leaves known values as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


def frozen_unless(counts: jax.Array, tree: Any) -> Any:
    """Let derivatives through only if it `counts`. Selecting a result afterwards would not stop NaN in reverse."""
    return jax.tree.map(lambda leaf: _gate(counts, leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, tree)


def _gate(is_open: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.where(is_open, value, jax.lax.stop_gradient(value))


def moving_leaves(tangent: Any) -> dict[int, jax.Array]:
    """The leaves of a tangent that are not zero by construction, by their places."""
    leaves = enumerate(jax.tree.leaves(tangent))
    moving = {i: leaf for i, leaf in leaves if not isinstance(leaf, SymbolicZero)}
    return {i: leaf for i, leaf in moving.items() if jax.typeof(leaf).dtype != jax.dtypes.float0}


def poison(is_lost: Any, changes: Iterable[Any], dtype: Any) -> jax.Array:
    """A tangent of zero or, if it `is_lost`, NaN. Reverse mode carries that back to all of `changes`."""
    real = np.finfo(dtype).dtype
    reach = jnp.asarray(sum(jnp.sum(change).real.astype(real) for change in changes), real)
    return (jnp.where(is_lost, jnp.nan, 0).astype(real) * reach).astype(dtype)


def generic_direction(numbers: Sequence[jax.Array]) -> list[jax.Array]:
    """A change of each number by about its own size, or by 1 if it is zero, in which no two effects cancel."""
    ends = np.cumsum([number.size for number in numbers])
    counts = (np.arange(end - own.size, end).reshape(own.shape) for own, end in zip(numbers, ends, strict=True))
    weights = map(uneven, counts)
    sizes = (jax.lax.stop_gradient(jnp.where(own == 0, 1, own)) for own in numbers)
    return [size * weight.astype(size.dtype) for size, weight in zip(sizes, weights, strict=True)]


def split_leaves(tree: Any, places: Sequence[int]) -> tuple[list[jax.Array], Callable[[list[jax.Array]], Any]]:
    """The leaves at `places`, and the tree as a function of them."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(values: list[jax.Array]) -> Any:
        replaced = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [jnp.asarray(leaves[i]) for i in places], rebuild


# ----------------------------------------------------------------------------------------------------------------------
# Derivative rules that hold wherever JAX may meet them.


class lasting_jvp:
    """`jax.custom_jvp`, with a rule that runs in our own modes and that no loop can strip.

    Differentiating a `scan` inlines the custom functions in its body, so that a further derivative sees through them.
    It spares those inside a checkpoint. This one saves everything, so it repeats no work.
    """

    def __init__(self, function: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> None:
        functools.update_wrapper(self, function)
        self._custom, self._static = jax.custom_jvp(function, nondiff_argnums=nondiff_argnums), nondiff_argnums

    def defjvp(self, rule: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        self._custom.defjvp(in_own_modes(rule), symbolic_zeros=symbolic_zeros)
        return rule

    def defjvps(self, *rules: Callable[..., Any]) -> None:
        """As in JAX, a `rule(change, result, *arguments)` for each argument. The result is one array."""

        def rule(arguments: Any, changes: Any) -> tuple[jax.Array, jax.Array]:
            result = self(*arguments)
            parts = (own(change, result, *arguments) for own, change in zip(rules, changes, strict=True))
            return result, functools.reduce(operator.add, parts)

        self.defjvp(rule)

    def __call__(self, *arguments: Any) -> Any:
        if not is_compiling():  # so it is in no loop's body
            return self._custom(*arguments)

        def call(traced: dict[int, Any]) -> Any:
            return self._custom(*(traced.get(i, argument) for i, argument in enumerate(arguments)))

        kept = jax.checkpoint(call, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable)
        return kept({i: argument for i, argument in enumerate(arguments) if i not in self._static})


# ----------------------------------------------------------------------------------------------------------------------
# Under a plain `grad`, compile only the derivative of a stage: the code for its value is compiled already.


def sharing_its_value(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Make a stage of `function(settings, *arguments)`, whose `settings` are static."""
    compiled = stage(function, static="settings")
    differentiable = jax.custom_jvp(compiled, nondiff_argnums=(0,))

    @stage(static=("settings", "places"))
    def change(settings: Any, places: tuple[int, ...], arguments: Any, changes: list[jax.Array]) -> jax.Array:
        @functools.partial(jax.checkpoint, prevent_cse=False)  # so that reverse mode compiles one piece, not two
        def along(arguments: Any, changes: list[jax.Array]) -> jax.Array:
            here, rebuild = split_leaves(arguments, places)
            return jax.jvp(lambda moved: function(settings, *rebuild(moved)), (here,), (changes,))[1]

        return along(arguments, changes)

    @functools.partial(differentiable.defjvp, symbolic_zeros=True)
    @in_own_modes
    def _jvp(settings: Any, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        changes = moving_leaves(tangents)
        with plainly(primals):
            value = call(settings, *primals)
        return value, change(settings, tuple(changes), primals, list(changes.values()))

    def call(settings: Any, *arguments: Any) -> jax.Array:
        return (differentiable if is_traced(arguments) and not is_compiling() else compiled)(settings, *arguments)

    return call
