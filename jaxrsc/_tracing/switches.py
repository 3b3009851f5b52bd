"""The *switches* of a traced function: the quantities at whose zeros it may jump or have a kink, as x - c in x < c."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxrsc._tracing.jaxprs import bare, interpret, scan_counts
from jaxrsc._tracing.program import Graph, Program
from jaxrsc._tracing.repairs import apply_repaired
from jaxrsc._tracing.smoothness import COMPARISONS, KINKS, PIECEWISE, ROUNDINGS, called_by, is_opaque_call, varying_in

Switches = tuple[list[jax.Array], list[jax.Array]]  # those of jumps, and those of kinks


def switches(program: Program, place: int, *arguments: object) -> Switches:
    """Evaluate the switches that depend on the flat argument at this `place`."""
    inputs = [*program.constants, *jax.tree.leaves(arguments)]
    return _inside(program.graph.jaxpr, [i == program.graph.constants + place for i in range(len(inputs))], inputs)[1]


@functools.lru_cache(maxsize=256)
def has_switches(graph: Graph, place: int) -> bool:
    def found(*inputs: jax.Array) -> Switches:
        return switches(Program(inputs[: graph.constants], graph), place, *inputs[graph.constants :])

    return any(jax.eval_shape(found, *(variable.aval for variable in graph.jaxpr.invars)))


def _inside(jaxpr: Jaxpr, varies: list[bool], inputs: Sequence[jax.Array]) -> tuple[list[jax.Array], Switches]:
    """Return the results and the switches of a jaxpr, given which of its inputs vary."""
    varying = {id(eqn): flags for eqn, flags in varying_in(bare(jaxpr), varies)}
    found: Switches = [], []

    def step(eqn: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
        if id(eqn) in varying:
            for kind, own in zip(found, _of_step(eqn, varying[id(eqn)], operands), strict=True):
                kind.extend(own)
        return apply_repaired(eqn, *operands) if eqn.outvars else []  # The user need not see a debug print for this.

    return interpret(step, jaxpr, *inputs), found


def _of_step(eqn: JaxprEqn, varies: list[bool], operands: Sequence[jax.Array]) -> Switches:
    name, title = eqn.primitive.name, eqn.params.get("name")
    if title == "searchsorted":
        return [_from_knots(operands[1], operands[0])], []
    if title in ("_interp", PIECEWISE):
        return [], [_from_knots(operands[-1 if title == PIECEWISE else 0], operands[1])]
    if (called := called_by(eqn)) is not None and not is_opaque_call(eqn):
        return _inside(called, varies, operands)[1]
    if name == "cond":
        jumps, kinks = zip(*(_inside(own, varies[1:], operands[1:])[1] for own in eqn.params["branches"]), strict=True)
        return [*itertools.chain(*jumps)], [*itertools.chain(*kinks)]
    if name == "scan":
        return _of_scan(eqn, varies, operands)
    first, *rest = operands
    if not jnp.issubdtype(jnp.result_type(first), jnp.floating):
        return [], []
    if name in COMPARISONS:
        return [first - rest[0]], []
    if name in ("sign", "atan2"):
        return [first], []
    if name in ROUNDINGS or (name == "convert_element_type" and eqn.params["new_dtype"].kind in "iu"):
        shifted = first + (0.5 if name == "round" else 0)
        return [shifted - jnp.round(shifted)], []
    if name == "rem":
        return [first - rest[0] * jnp.round(first / rest[0])], []
    if name == "clamp":
        return [], [rest[0] - first, rest[0] - rest[1]]
    return [], [first - sum(rest)] if name in KINKS else []


def _from_knots(x: jax.Array, knots: jax.Array) -> jax.Array:
    return jnp.ravel(x)[:, None] * 1.0 - jnp.ravel(knots)[None]


def _of_scan(eqn: JaxprEqn, varies: list[bool], operands: Sequence[jax.Array]) -> Switches:
    first, count = scan_counts(eqn.params)
    varies = [own or first <= i < first + count for i, own in enumerate(varies)]

    def trip(carry: Sequence[jax.Array], rows: Sequence[jax.Array]) -> tuple[list[jax.Array], Switches]:
        results, found = _inside(eqn.params["jaxpr"], varies, [*operands[:first], *carry, *rows])
        return results[:count], found

    start, rows = list(operands[first : first + count]), operands[first + count :]
    return lax.scan(trip, start, rows, eqn.params["length"], eqn.params["reverse"])[1]
