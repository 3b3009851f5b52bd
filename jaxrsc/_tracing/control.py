"""Control flow that is written once, and runs in Python on known values and in XLA on traced ones.

A *stage* is a jitted function. The code between stages does no arithmetic, since outside a trace each stray operation
would be a compilation of its own. So a stage is compiled only when a problem first reaches it, and Ctrl-C is heard.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaxrsc._tracing.caches import bounded_jit

Carry = TypeVar("Carry")

# LLVM's level of optimisation for stages whose arrays are within these sizes. On the first, calling a stage takes
# longer than running it; on the second, LAPACK and XLA's loops do, so vectorising would gain nothing.
_LEVELS = ((2**10, 0), (2**15, 1))
_QUICKEST: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 0,
}
_MOST_PARTS = 32  # XLA's own number
_LIGHTNESS = 32  # about a panel's unknowns, of which a light stage copies most and computes few

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def stage(
    function: Any = None, *, static: str | tuple[str, ...] = (), is_light: Any = False, is_hot: Any = False
) -> Any:
    """Compile a function once for each set of shapes, and of values of the arguments named in `static`.

    One that `is_light` does so little with its arrays, or so seldom, that it is compiled as if they were smaller.
    One that `is_hot` runs long or often, and is always optimised. Each may also be a function of the arguments.
    """
    if function is None:
        return functools.partial(stage, static=static, is_light=is_light, is_hot=is_hot)
    nested = bounded_jit(function, static_argnames=static)

    @functools.cache
    def alone(level: int | None) -> Any:
        return bounded_jit(function, static_argnames=static, compiler_options=_compiler_options(level))

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        if get_opaque_trace_state() != _NO_TRACE:  # only an outermost `jit` may choose how it is compiled
            # In a derivative rule JAX names the mesh even if there is none, and would trace each stage again for that.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return nested(*arguments, **settings)
        if is_hot(*arguments) if callable(is_hot) else is_hot:
            return alone(None)(*arguments, **settings)
        size = max((getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments)), default=1)
        size //= _LIGHTNESS if (is_light(*arguments) if callable(is_light) else is_light) else 1
        return alone(next((level for most, level in _LEVELS if size <= most), None))(*arguments, **settings)

    return call


@functools.cache
def _compiler_options(level: int | None) -> dict[str, Any]:
    """XLA's older CPU code generator takes half the time for as fast a stage, and half again if it need not be fast."""
    if jax.default_backend() != "cpu":
        return {}
    # Each part that the code is split into takes time to set up, which only a core of its own repays.
    parts = 1 if level == 0 else min(os.cpu_count() or 1, _MOST_PARTS)
    chosen = _QUICKEST | {"xla_cpu_parallel_codegen_split_count": parts, "xla_backend_optimization_level": level}
    flags = os.environ.get("XLA_FLAGS", "")  # what the user has set there stands
    options = {name: value for name, value in chosen.items() if value is not None and name not in flags}
    return {name: value for name, value in options.items() if name in _known_options()}


@functools.cache
def _known_options() -> set[str]:
    """Those that this version of XLA has. Each trial is a compilation, so they are first tried together."""
    return {*_QUICKEST} if _compiles_with(_QUICKEST) else {n for n in _QUICKEST if _compiles_with({n: _QUICKEST[n]})}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def plainly(*arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work on known `arguments` under a plain `grad` shares the stages compiled without it."""
    return contextlib.nullcontext() if is_traced(arguments) or is_compiling() else jax.core.eval_context()


def is_compiling() -> bool:
    """Whether even known values are being traced, as under `jit` but not under a plain `grad` or `vmap`."""
    return get_opaque_trace_state() != _NO_TRACE and is_traced(jax.device_put(np.False_))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def library_for(*trees: Any) -> Any:
    """`numpy` for known values, in which it compiles nothing; else `jax.numpy`."""
    return jnp if is_traced(trees) else np


def has_values(*arrays: Any) -> bool:
    """False in a trace, and where a tree function has put other things in place of a result's arrays."""
    return not is_traced(arrays) and all(isinstance(own, jax.Array | np.ndarray | np.generic) for own in arrays)


def is_known(flag: Any) -> bool:
    """Whether `flag` is true already, so that what it rules out need not even be compiled."""
    return not isinstance(flag, jax.core.Tracer) and bool(flag)


def repeat(step: Callable[[Carry], tuple[Carry, Any, Any]], carry: Carry) -> tuple[Carry, Any]:
    """Call `carry, output, done = step(carry)` until done; return the last carry and output.

    Inside a trace, the first carry must hold something traced.
    """
    if not is_traced(carry):
        done = False
        while not done:
            carry, output, done = step(carry)
        return carry, output
    step = jax.jit(step)  # so that finding the output's shapes does not trace it twice

    # Given a condition on one variable alone, XLA looks for a trip count by copying the whole body, at each of its
    # many passes. That would be a third of the time to compile; a condition on two makes it give up at once.
    def goes_on(state: Any) -> jax.Array:
        return ~state[2] & (state[3] >= 0)

    start: Any = carry, zeros_for(step, carry)[1], np.False_, np.int32(0)
    return lax.while_loop(goes_on, lambda state: (*step(state[0]), state[3] + 1), start)[:2]


def only_if(
    is_needed: jax.Array, function: Callable[..., Carry], arguments: tuple[Any, ...], otherwise: Carry
) -> Carry:
    """Call the function in a loop of one trip or none, since under `vmap` a branch would be taken in any case."""

    def once(state: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        # XLA would hoist out of the loop whatever did not depend on its state.
        tied = jax.tree.map(lambda leaf: jnp.where(state[0], leaf, jnp.zeros_like(leaf)), arguments)
        return jnp.bool_(False), function(*tied)

    return lax.while_loop(lambda state: state[0], once, (is_needed, otherwise))[1]


def zeros_for(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros shaped like what `function` returns."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *arguments))


def zeros_beside(array: Any, shape: tuple[int, ...]) -> Any:
    """Zeros of `array`'s type that cost neither a compilation outside a trace nor a large constant inside one."""
    return library_for(array).zeros(shape, array.dtype)
