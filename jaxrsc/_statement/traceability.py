"""Are SciPy's `fun` and `bc` written in JAX, in NumPy, or in what suits both?"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrsc._tracing.control import is_compiling
from jaxrsc._tracing.modes import without_users_modes
from jaxrsc._tracing.pointwise import trace_pointwise
from jaxrsc._tracing.program import Program

_UNTRACEABLE = (
    "`{}` cannot be traced by JAX, so this call cannot be made under jit, vmap or grad. Call it outside them, or write "
    "it with jax.numpy in place of numpy or math, and with jnp.where in place of `if`."
)


class Obstacle(NamedTuple):
    """A function that JAX cannot trace, and the error that shows it."""

    name: str
    error: Exception


class _Escape(BaseException):
    """Carries an error past JAX, whose tidying of it would take longer than a solve in NumPy."""


def try_tracing(calls: dict[str, tuple[Any, ...]], has_tracers: bool) -> list[Program] | Obstacle:
    """Each of `calls` is a function and its arguments. Under a trace, an obstacle is an error."""
    programs = []
    for name, (function, *arguments) in calls.items():
        try:
            with without_users_modes():  # the dtype is not settled yet
                programs.append(trace_pointwise(name, _escaping(function), *arguments))
        except _Escape as escape:
            (error,) = escape.args
            if not (has_tracers or is_compiling()):
                return Obstacle(name, error)
            is_assignment = isinstance(error, TypeError) and "immutable" in str(error)
            if is_assignment or isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                raise TypeError(_UNTRACEABLE.format(name)) from error
            raise error from None
    return programs


def _escaping(function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapped(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise _Escape(error) from None

    return wrapped


@contextlib.contextmanager
def blaming(obstacle: Obstacle) -> Iterator[None]:
    """Where functions that could not be traced fail on NumPy's arrays too, report the error that says more."""
    try:
        yield
    except jax.errors.JAXTypeError as error:  # they close over a traced value
        raise TypeError(_UNTRACEABLE.format(obstacle.name)) from error
    except AttributeError as error:
        raise obstacle.error if error.name == "at" else error from None


def uses_jax(name: str, function: Callable[..., Any], *arguments: np.ndarray) -> bool:
    """Show a traceable function NumPy's arrays, which also refuse an index that JAX would clamp."""
    found: list[bool] = []

    def show() -> None:
        found.extend(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(function(*arguments)))

    try:
        with np.errstate(all="ignore"):
            jax.make_jaxpr(_escaping(show))()  # so that JAX computes nothing
    except _Escape as escape:
        (error,) = escape.args
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise IndexError(f"`{name}` reads a component that `y` or `p` does not have: {error}.") from error
        return True
    return any(found)
