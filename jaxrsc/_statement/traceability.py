"""Are SciPy's `fun` and `bc` written in JAX, in NumPy, or in what suits both?"""

import contextlib
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrsc._tracing.control import is_compiling
from jaxrsc._tracing.modes import without_users_modes
from jaxrsc._tracing.pointwise import trace_pointwise
from jaxrsc._tracing.program import Program

_DEEPEST = 3  # levels of functions that call functions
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


# Where NumPy itself has refused a traced value. Trying that function again would be a sixth of a warm solve.
_known_to_be_numpy: weakref.WeakKeyDictionary[types.CodeType, set[Hashable]] = weakref.WeakKeyDictionary()


def try_tracing(fun: Any, calls: dict[str, tuple[Any, ...]], has_tracers: bool) -> list[Program] | Obstacle:
    """Each of `calls` is a function and its arguments; the first wraps `fun`. Under a trace, an obstacle raises."""
    is_plain, programs = not (has_tracers or is_compiling()), []
    refused = _known_to_be_numpy.setdefault(fun.__code__, set()) if isinstance(fun, types.FunctionType) else set()
    if is_plain and refused and _behaviour(fun) in refused:
        return Obstacle("fun", TypeError(_UNTRACEABLE.format("fun")))
    for name, (function, *arguments) in calls.items():
        try:
            with without_users_modes():  # the dtype is not settled yet
                programs.append(trace_pointwise(name, _escaping(function), *arguments))
        except _Escape as escape:
            (error,) = escape.args
            if name == "fun" and isinstance(error, jax.errors.TracerArrayConversionError):
                refused.add(_behaviour(fun))
            if is_plain:
                return Obstacle(name, error)
            is_assignment = isinstance(error, TypeError) and "immutable" in str(error)
            if is_assignment or isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                raise TypeError(_UNTRACEABLE.format(name)) from error
            raise error from None
    return programs


def _behaviour(value: Any, depth: int = _DEEPEST) -> Any:
    """What may decide whether a function uses NumPy: the modules, functions and flags that it refers to."""
    if not isinstance(value, types.FunctionType) or not depth:
        return value if isinstance(value, types.ModuleType | bool | str) else type(value)
    referred = [*map(value.__globals__.get, value.__code__.co_names), *(value.__defaults__ or ())]
    for cell in value.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is empty
            referred.append(cell.cell_contents)
    return id(value.__code__), tuple(_behaviour(own, depth - 1) for own in referred)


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
