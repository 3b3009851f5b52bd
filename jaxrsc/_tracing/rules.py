"""Derivative rules that hold wherever JAX may meet them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax

from jaxrsc._tracing.control import is_compiling
from jaxrsc._tracing.modes import in_own_modes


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
