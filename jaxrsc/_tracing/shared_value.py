"""Under a plain `grad`, compile only the derivative of a stage: the code for its value is compiled already."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxrsc._tracing.control import is_compiling, is_traced, plainly, stage
from jaxrsc._tracing.leaves import moving_leaves, split_leaves
from jaxrsc._tracing.modes import in_own_modes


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
