"""Tell from a traced function's structure where it cannot be rough, so that checks of its values may be left out."""

import functools
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxrsc._tracing.degree import BILINEAR, LINEAR, PARTLY_LINEAR
from jaxrsc._tracing.jaxprs import bare, is_our_stage
from jaxrsc._tracing.program import Graph

Step = tuple[Any, list[bool]]  # an operation, and which of its operands vary

SMOOTH = frozenset({"polynomial_values", "through_chart"})  # jitted functions of these names, whatever they hold
PIECEWISE = "piecewise_values"  # and one of this name reads a result: its second operand is the edges, and its last x

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
KINKS = frozenset({"abs", "max", "min", "clamp"})
ROUNDINGS = frozenset({"floor", "ceil", "round"})

_ENTIRE = frozenset({"exp", "exp2", "expm1", "sin", "cos", "sinh", "cosh", "square"})
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr"}


@functools.lru_cache(maxsize=256)
def may_jump(graph: Graph, variables: range | frozenset[int]) -> bool:
    """False only if all that it does to the flat arguments numbered `variables` is known to be gentle."""
    return not all(is_gentle(eqn, varies) for eqn, varies in varying_steps(graph, variables))


def varying_steps(graph: Graph, variables: range | frozenset[int]) -> list[Step]:
    """The operations that depend on those arguments, inside calls too."""
    arguments = [i - graph.constants in variables for i in range(len(graph.jaxpr.invars))]
    return varying_in(graph.jaxpr, arguments, deep=True)


def varying_in(jaxpr: Jaxpr, arguments: list[bool], *, deep: bool = False) -> list[Step]:
    """The operations that depend on the flagged arguments; if `deep`, those inside a call stand in its place."""
    varying = {variable for variable, varies in zip(jaxpr.invars, arguments, strict=True) if varies}
    steps: list[Step] = []
    for eqn in jaxpr.eqns:
        if any(operands := [not isinstance(atom, Literal) and atom in varying for atom in eqn.invars]):
            called = called_by(eqn) if deep else None
            steps += [(eqn, operands)] if called is None else varying_in(bare(called), operands, deep=True)
            varying.update(eqn.outvars)
    return steps


def called_by(eqn: Any) -> Any:
    """The jaxpr that an operation merely calls, if any."""
    return None if eqn.params.get("name") in SMOOTH else eqn.params.get(_CALLS.get(eqn.primitive.name, ""))


def is_opaque_call(eqn: JaxprEqn) -> bool:
    """Whether it is a part of this library, such as a solve, and does not merely wrap the reading of a result."""

    def reads(step: JaxprEqn) -> bool:
        nested = (inner for jaxpr in jaxprs_in_params(step.params) for inner in jaxpr.eqns)
        return step.params.get("name") == PIECEWISE or any(map(reads, nested))

    return eqn.params.get("name") in {*SMOOTH, PIECEWISE} or (is_our_stage(eqn) and not reads(eqn))


def is_gentle(eqn: Any, varies: list[bool]) -> bool:
    name = eqn.primitive.name
    if name in PARTLY_LINEAR:
        return sum(varies[PARTLY_LINEAR[name]]) == sum(varies)
    if name == "integer_pow":
        return eqn.params["y"] >= 0
    if name in LINEAR:
        return eqn.outvars[0].aval.dtype.kind in "fc"
    return name in _ENTIRE | BILINEAR or eqn.params.get("name") in SMOOTH
