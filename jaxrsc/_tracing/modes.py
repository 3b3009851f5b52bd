"""JAX's debugging modes are for the user's code. Ours always runs with jit on and with standard promotion.

So all that JAX or the user can call from outside is wrapped `in_own_modes`: entry points, and the rules that a
transformation calls after they have returned. Nothing below them need care.

The same wrapper asks for full precision in matrix products, which an accelerator would otherwise round to about three
digits in float32. That holds in the user's functions too, since no check of a residual can see an error in the equation
itself. A product that names its own `precision` keeps it.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxrsc._tracing.explicit_axes import blame_explicit_axes

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Modes(NamedTuple):
    is_jit_disabled: bool
    promotion: Any


_OWN = _Modes(False, "standard")
_set_aside: contextvars.ContextVar[_Modes] = contextvars.ContextVar("the user's modes", default=_OWN)


def in_own_modes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        current = _Modes(jax.config.jax_disable_jit, jax.config.jax_numpy_dtype_promotion)  # type: ignore[attr-defined]
        try:
            with jax.default_matmul_precision("highest"):
                if current == _OWN:
                    return function(*arguments, **keywords)
                with _switched(_OWN, aside=current):
                    return function(*arguments, **keywords)
        except Exception as error:
            blame_explicit_axes(error)
            raise

    return wrapped


def call_in_users_modes(function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Call one of the user's functions in the modes that the entry point was called in."""
    if not has_users_modes():
        return function(*arguments, **keywords)
    with _switched(_set_aside.get(), aside=_OWN):
        return function(*arguments, **keywords)


def has_users_modes() -> bool:
    return _set_aside.get() != _OWN


def without_users_modes() -> contextlib.AbstractContextManager[None]:
    """For a trial of the user's functions, at dtypes that they may not have been written for."""
    return _switched(_OWN, aside=_OWN)


@contextlib.contextmanager
def _switched(modes: _Modes, aside: _Modes) -> Iterator[None]:
    token = _set_aside.set(aside)
    try:
        with jax.disable_jit(modes.is_jit_disabled), jax.numpy_dtype_promotion(modes.promotion):
            yield
    finally:
        _set_aside.reset(token)


@contextlib.contextmanager
def tolerating_nans() -> Iterator[None]:
    """An iterate may well be NaN on the way to a success, so only a result is for the user's checks to see."""
    with jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
        yield


def has_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def in_current_precision(tree: Any) -> Any:
    """Round the 64-bit arrays of an earlier result, if 64-bit mode has been turned off since."""

    def rounded(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray)
        if not is_array or (dtype := jax.dtypes.canonicalize_dtype(leaf.dtype)) == leaf.dtype:
            return leaf
        return leaf.astype(dtype) if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf).astype(dtype)

    return tree if has_x64() else jax.tree.map(rounded, tree)
