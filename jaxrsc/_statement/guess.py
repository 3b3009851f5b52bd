"""Read the user's `guess` and `unknowns`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._arguments.domain import Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._refinement.first_iterate import Guess
from jaxrsc._results.branch import Point
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution
from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.degree import output_degrees
from jaxrsc._tracing.modes import call_in_users_modes, has_x64, in_current_precision
from jaxrsc._tracing.program import Program, trace

_FEWEST_SAMPLES = 10  # a shorter vector may well be meant to start several copies of one equation
SAMPLES_ARE_COMPONENTS = (
    "`guess` is taken as a constant of {0} components, so this solves {0} copies of one equation. For values on a "
    "grid, write guess=lambda x: jnp.interp(x, grid, values). If copies are meant, pass shape=({0},)."
)


def may_be_samples(guess: Any) -> bool:
    """As SciPy's solver would take them. One that is level serves to show a shape."""
    is_known = isinstance(guess, np.ndarray | jax.Array) and not is_traced(guess)
    return is_known and guess.ndim == 1 and len(guess) >= _FEWEST_SAMPLES and len(np.unique(guess)) > 1


def zero_guess(packing: Packing, parameters: list[Any]) -> Guess:
    packing = dataclasses.replace(packing, shapes=packing.shapes or ((),) * len(packing.orders))
    return Guess(_zeros(packing.stated, packing.real_dtype, has_x64()), parameters, None, packing, True, is_given=False)


def trace_guess(guess: Any, packing: Packing, domain: Domain, parameters: list[Any]) -> Guess:
    """Its packing is the given one, with the shapes that the guess shows if it had none."""
    if guess is None:
        return zero_guess(packing, parameters)
    count, is_tuple, dtype = len(packing.orders), packing.is_tuple, packing.real_dtype
    guess = guess.solution if isinstance(guess, Point) else guess
    guess = guess.u if isinstance(guess, Solution) else guess
    guess = in_current_precision(guess)

    def evaluate(entry: Any, x: jax.Array) -> Any:
        if isinstance(entry, Function):
            return entry(_into(entry, domain, x))
        return call_in_users_modes(entry, x) if callable(entry) else 0.0 if entry is None else entry

    def values(x: jax.Array) -> list[jax.Array]:
        entries = evaluate(guess, x)
        if not is_tuple:
            is_listed = isinstance(entries, tuple | list)
            entries = [[evaluate(entry, x) for entry in entries] if is_listed else entries]
        elif not isinstance(entries, tuple | list) and jnp.ndim(entries) == 0:
            entries = [entries] * count
        if len(entries) != count:
            raise ValueError(f"`guess` must have {count} entries, one for each entry of `order`, not {len(entries)}.")
        try:
            return [jnp.asarray(value) for value in [evaluate(entry, x) for entry in entries]]
        except TypeError as error:
            if isinstance(error, jax.errors.JAXTypeError):
                raise
            raise TypeError(f"`guess` must be a number, an array, a function of x or a Solution: {error}") from error

    functions: Program = trace("guess", values, jax.ShapeDtypeStruct((), dtype), repair=True)
    if any(output.size == 0 for output in functions.graph.outputs):
        raise ValueError("`guess` must have at least one component.")
    earlier = guess[0] if isinstance(guess, tuple) and guess else guess
    edges = _edges_from(earlier, domain) if isinstance(earlier, Function) and earlier._padded else None
    shown = tuple(output.shape for output in functions.graph.outputs)
    for own, wanted in zip(shown, packing.shapes, strict=False):
        if own not in (wanted, ()):
            raise ValueError(f"`guess` has shape {own}, but `shape` says {wanted}. Make them agree, or leave one out.")
    packing = dataclasses.replace(packing, shapes=packing.shapes or shown)
    return Guess(functions, parameters, edges, packing, not any(output_degrees(functions.graph, range(1))))


@functools.lru_cache(maxsize=16)
def _zeros(count: int, dtype: np.dtype, has_x64: bool) -> Program:
    """A trace holds only in the mode that it was made in, so that is part of the key."""
    return trace("guess", lambda _: [0.0] * count, jax.ShapeDtypeStruct((), dtype))


def _stretch(x: jax.Array, source: Any, target: Any) -> jax.Array:
    """Map one pair of anchors onto another; with an infinite end they coincide, and it only shifts."""
    is_interval = (source[1] > source[0]) & (target[1] > target[0])
    ratio = jnp.where(is_interval, (target[1] - target[0]) / jnp.where(is_interval, source[1] - source[0], 1), 1)
    return jnp.where((source[0] == target[0]) & (ratio == 1), x, target[0] + (x - source[0]) * ratio)


def _into(earlier: Function, domain: Domain, x: jax.Array) -> jax.Array:
    """An earlier solution is stretched to the new domain, or held level past its own."""
    first, last = earlier.domain
    if earlier._infinite == domain.infinite:
        x = _stretch(x, (domain.finite[0], domain.finite[-1]), earlier._anchors)
    return jnp.clip(x, first, last)


def _edges_from(earlier: Function, domain: Domain) -> jax.Array:
    if earlier._infinite != domain.infinite:
        return earlier._edges
    return _stretch(earlier._edges, earlier._anchors, (domain.finite[0], domain.finite[-1]))
