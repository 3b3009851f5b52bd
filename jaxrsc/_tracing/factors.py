"""The quantities inside a traced function at whose zeros it may be singular: its divisors, and its radicands.

They only steer Newton's method, so one that is overlooked costs no accuracy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from jaxrsc._tracing.jaxprs import bare
from jaxrsc._tracing.program import Graph, Program
from jaxrsc._tracing.smoothness import called_by, varying_in, varying_steps

Kind = Callable[[Any], int | None]  # which operand of an operation it watches, if any

# A zero of one of these is a zero of an operand, which may change its sign where the result does not.
_PRODUCTS = frozenset(
    {"mul", "div", "neg", "abs", "max", "square", "integer_pow", "pow", "sqrt", "convert_element_type"}
    | {"jit", "custom_jvp_call"}
)


def divisor(eqn: Any) -> int | None:
    name = eqn.primitive.name
    return 1 if name == "div" else 0 if name == "pow" or (name == "integer_pow" and eqn.params["y"] < 0) else None


def radicand(eqn: Any) -> int | None:
    return 0 if eqn.primitive.name in ("sqrt", "cbrt", "pow") else None


@functools.lru_cache(maxsize=256)
def has_factors(kind: Kind, graph: Graph, variables: range) -> bool:
    """Whether any of that kind depends on the flat arguments numbered `variables`."""
    return any(_watched(kind, eqn, varies) for eqn, varies in varying_steps(graph, variables))


def factors(kind: Kind, program: Program, variables: range, *arguments: Any) -> list[jax.Array]:
    """Their values at `arguments`."""
    inputs = [*program.constants, *jax.tree.leaves(arguments)]
    return _factors(
        kind, program.graph.jaxpr, (), inputs, [i - program.graph.constants in variables for i in range(len(inputs))]
    )


def _watched(kind: Kind, eqn: Any, varies: list[bool]) -> list[Any]:
    place = kind(eqn)
    return [eqn.invars[place]] if place is not None and varies[place] and _is_real(eqn.invars[place]) else []


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _factors(kind: Kind, jaxpr: Jaxpr, constants: Any, inputs: list[Any], varying: list[bool]) -> list[jax.Array]:
    steps = varying_in(jaxpr, varying)
    makers = {variable: step for step in steps for variable in step[0].outvars}

    def split(atom: Any) -> list[Any]:
        if atom not in makers or makers[atom][0].primitive.name not in _PRODUCTS:
            return [atom]
        eqn, varies = makers[atom]
        operands = [own for own, counts in zip(eqn.invars, varies, strict=True) if counts and _is_real(own)]
        return [atom, *(factor for operand in operands for factor in split(operand))]

    def evaluate(atoms: Any) -> list[jax.Array]:
        return jax.core.eval_jaxpr(jaxpr.replace(outvars=list(atoms)), constants, *inputs)

    found = evaluate(dict.fromkeys(own for step in steps for atom in _watched(kind, *step) for own in split(atom)))
    for eqn, varies in steps:
        called = called_by(eqn)
        if called is not None and any(_watched(kind, *step) for step in varying_in(bare(called), varies, deep=True)):
            found += _factors(kind, bare(called), getattr(called, "consts", ()), evaluate(eqn.invars), varies)
    return found
