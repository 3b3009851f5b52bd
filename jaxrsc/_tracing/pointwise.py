"""Trace a function that the solver takes point by point, and refuse by name the derivatives that it has not."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxrsc._tracing.explicit_axes import outside_explicit_mesh
from jaxrsc._tracing.leaves import moving_leaves, split_leaves
from jaxrsc._tracing.program import Graph, Program, trace
from jaxrsc._tracing.repairs import CALLBACKS, has_missing_derivative
from jaxrsc._tracing.rules import lasting_jvp


def trace_pointwise(name: str, function: Callable[..., Any], *arguments: Any) -> Program:
    """`trace`, with repairs. A number that a rule closes over, or a bare callback takes, may not be differentiated."""
    program = trace(name, function, *arguments, repair=True)
    graph = program.graph
    if not (graph.is_repaired or graph.fingerprint.tracers):
        return program

    def guarded(place: int, number: Any) -> Any:
        if id(number) in graph.fingerprint.tracers:
            return _refusing(_explain_closure(name), number)
        if isinstance(number, jax.core.Tracer) and _lacks_derivative(graph, range(place, place + 1)):
            return _refusing(_explain(name, "a number that is being differentiated"), number)
        return number

    return dataclasses.replace(program, constants=tuple(itertools.starmap(guarded, enumerate(program.constants))))


@contextlib.contextmanager
def blaming_closures(programs: dict[str, Program]) -> Iterator[None]:
    """A rule that closes over a traced value works only by luck, and fails deep inside JAX in many ways."""
    try:
        yield
    except Exception as error:
        for name, program in programs.items():
            if program.graph.fingerprint.tracers:
                raise TypeError(_explain_closure(name)) from error
        raise


def check_derivatives(name: str, program: Program, unknowns: int) -> None:
    """Newton's method needs those in the first flat arguments, which are the `unknowns`."""
    first = program.graph.constants
    if _lacks_derivative(program.graph, range(first, first + unknowns)):
        raise TypeError(_explain(name, "the solution or its unknown parameters"))


def guard_domain(name: str, program: Program, x: int, breakpoints: list[Any]) -> list[Any]:
    """The breakpoints, which may not be differentiated if the program has no derivative in its flat argument `x`."""
    place = program.graph.constants + x
    if not _lacks_derivative(program.graph, range(place, place + 1)):
        return breakpoints
    message = _explain(name, "x, which moves with the differentiated `domain`,")
    return [_refusing(message, point) if isinstance(point, jax.core.Tracer) else point for point in breakpoints]


def _explain(name: str, what: str) -> str:
    return (
        f"`{name}` passes {what} to a callback, such as jax.pure_callback, which has no derivative. Give the callback "
        "one with jax.custom_jvp, or write it with jax.numpy."
    )


def _explain_closure(name: str) -> str:
    return (
        f"In `{name}`, a function with a custom_jvp or a custom_vjp closes over a traced value, such as x or a "
        "parameter. Pass that value to it as an argument, and give its derivative in the rule."
    )


def _lacks_derivative(graph: Graph, inputs: range) -> bool:
    return graph.is_repaired and bool(graph.fingerprint.primitives & CALLBACKS) and _reaches_callback(graph, inputs)


@functools.lru_cache(maxsize=256)
def _reaches_callback(graph: Graph, inputs: range) -> bool:
    avals: list[Any] = [variable.aval for variable in graph.jaxpr.invars]

    def change(*values: Any) -> Any:
        here, rebuild = split_leaves(values, [i for i in inputs if jnp.issubdtype(avals[i].dtype, jnp.inexact)])
        return jax.jvp(lambda moved: Program((), graph)(rebuild(moved)), (here,), (here,))[1]

    with outside_explicit_mesh():
        return has_missing_derivative(jax.make_jaxpr(change)(*avals))


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _refusing(message: str, number: jax.Array) -> jax.Array:
    return number


@functools.partial(_refusing.defjvp, symbolic_zeros=True)
def _refusing_jvp(message: str, primals: Any, tangents: Any) -> tuple[jax.Array, Any]:
    if moving_leaves(tangents):
        raise TypeError(message)
    return _refusing(message, *primals), tangents[0]
