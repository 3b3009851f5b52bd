"""Bound the code that is kept for equations which may never be solved again.

JAX keeps thousands of compiled versions of a jitted function. Each takes megabytes and some tens of memory maps, of
which Linux allows a process 65,530. So the functions that were compiled for a user's program are noted here, and their
caches are emptied from time to time. Those that see arrays alone serve every equation, and are left as they are.
"""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax

MOST_PROGRAMS = 128  # new ones between two clearings; they take 0.6 GB, and a program in use is compiled once more

_compiled_for_programs: weakref.WeakSet[Any] = weakref.WeakSet()
_new_programs = itertools.count(1)


class Transient:
    """A pytree whose structure is that of a user's function, so that there is no end to its kinds."""


def bounded_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, for a lasting function whose arguments may hold a `Transient`."""

    @functools.wraps(function)
    def noting(*arguments: Any, **settings: Any) -> Any:  # it runs only when JAX traces it
        if any(map(_is_transient, jax.tree.leaves(arguments, is_leaf=_is_transient))):
            _compiled_for_programs.add(jitted)
        return function(*arguments, **settings)

    jitted = jax.jit(noting, **options)
    return jitted


def count_new_program() -> None:
    if next(_new_programs) % MOST_PROGRAMS == 0:
        for jitted in list(_compiled_for_programs):
            jitted.clear_cache()


def _is_transient(node: object) -> bool:
    return isinstance(node, Transient)
