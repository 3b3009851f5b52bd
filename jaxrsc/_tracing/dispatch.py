"""Have a short program run on the thread that calls it.

On a CPU, JAX hands all but the tiniest programs to another thread, and waking that one and then the caller can take
several times as long as a whole solve. A program that has a callback is run on the spot, so ours are given one that
is never called.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir


def on_callers_thread(array: Any) -> jax.Array:
    """`array`. A program that uses it runs on its caller's thread, unless it does so only in a loop or an inner `jit`.

    Those may run for long, and Ctrl-C is heard only by a caller that waits.
    """
    return _primitive.bind(array)


def may_have_callback(context: Any) -> bool:
    """Of a program that is being lowered. One with a callback can be neither exported nor kept in JAX's cache."""
    module = context.module_context
    is_exported = getattr(getattr(module, "lowering_parameters", None), "for_export", True)
    is_cached = bool(jax.config.values["jax_compilation_cache_dir"])
    return tuple(module.platforms) == ("cpu",) and jax.device_count() == 1 and not (is_exported or is_cached)


def _lower(context: Any, operand: Any) -> list[Any]:
    around = ir.InsertionPoint.current.block.owner.attributes
    if may_have_callback(context) and "sym_name" in around and around["sym_name"].value == "main":
        context.module_context.add_host_callback(_never_called)
    return [operand]


def _never_called() -> None:
    """It has a name so that a compiled program can still be pickled."""


_primitive = Primitive("on_callers_thread")
_primitive.def_abstract_eval(lambda like: like)
_primitive.def_impl(lambda array: array)
ad.defjvp(_primitive, lambda change, _: change)
batching.defvectorized(_primitive)
mlir.register_lowering(_primitive, _lower, cacheable=False)
