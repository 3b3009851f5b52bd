"""Give sqrt(maximum(u, 0)) and its like the slope 0 where they are flat. JAX finds 0 times infinity there."""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxrsc._tracing.control import outside_explicit_mesh
from jaxrsc._tracing.jaxprs import apply, bare, interpret, is_our_stage, scan_counts, steps_in
from jaxrsc._tracing.program import Graph, Program
from jaxrsc._tracing.repairs import apply_repaired

# ----------------------------------------------------------------------------------------------------------------------
# Tell from a traced function's structure how its outputs depend on some of its inputs.


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2  # or not known to be affine


LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "real", "imag", "conj", "complex", "reduce_sum", "cumsum", "fft"}
    | {"copy", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "slice"}
    | {"concatenate", "split", "stack", "unstack", "tile"}
)
BILINEAR = frozenset({"mul", "dot_general"})
# The operands in which each is linear; the others must be constant.
PARTLY_LINEAR = {
    "div": slice(0, 1),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, 2),
}
_NOT_ANALYTIC = frozenset({"real", "imag", "conj"})
_CALLS = frozenset({"jit", "remat2"})
BEYOND_QUADRATIC = 3  # or not known to be a polynomial


@functools.lru_cache(maxsize=256)
def output_degrees(graph: Graph, variables: range) -> tuple[Degree, ...]:
    """The degree of each flat output in the flat arguments numbered `variables`."""
    return tuple(Degree(min(power, Degree.NONLINEAR)) for power in output_powers(graph, variables, False))


@functools.lru_cache(maxsize=256)
def output_powers(graph: Graph, variables: range, is_analytic: bool = True) -> tuple[int, ...]:
    """Likewise, up to `BEYOND_QUADRATIC`. If it `is_analytic`, a polynomial may take no part of a complex number."""
    arguments = [int(i - graph.constants in variables) for i in range(len(graph.jaxpr.invars))]
    return tuple(_propagate(graph.jaxpr, arguments, is_analytic))


def _propagate(jaxpr: Jaxpr, arguments: list[int], is_analytic: bool) -> list[int]:
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> int:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    makers = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if eqn.outvars} if is_analytic else {}
    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if is_analytic and any(operands) and (whole := _put_together(eqn, makers, read)) is not None:
            known[eqn.outvars[0]] = read(whole)
        elif any(operands):
            known.update(zip(eqn.outvars, _step(eqn, operands, is_analytic), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _put_together(eqn: Any, makers: dict[Any, Any], read: Callable[[Any], int]) -> Any:
    """z, if this is an affine function of z that was worked out part by part, as newer versions of JAX do 2 * z."""

    def traced_back(atom: Any) -> tuple[Any, ...] | None:
        """Which part of which number it is, and by what that was scaled."""
        maker = makers.get(atom) if read(atom) else None
        if maker is None or sum(map(bool, varies := list(map(read, maker.invars)))) != 1:
            return None
        name, place = maker.primitive.name, int(not varies[0])
        if name in ("real", "imag"):
            return name, maker.invars[0]
        if name not in ("add", "sub", "neg", "mul", "div") or (name, place) == ("div", 1):
            return None
        scaling: list[Any] = [(name, id(maker.invars[1 - place]))] if name in ("mul", "div") else []
        scaling += ["negated"] * (name == "neg" or (name, place) == ("sub", 1))
        return (part := traced_back(maker.invars[place])) and (*part, *scaling)

    if eqn.primitive.name != "complex":
        return None
    real, imaginary = map(traced_back, eqn.invars)
    return real[1] if real and real[0] == "real" and imaginary == ("imag", *real[1:]) else None


def _step(eqn: Any, operands: list[int], is_analytic: bool) -> list[int]:
    name, params, power = eqn.primitive.name, eqn.params, BEYOND_QUADRATIC
    if name in _CALLS:
        return _propagate(bare(params["jaxpr"]), operands, is_analytic)
    if name == "cond" and not operands[0]:
        branches = [_propagate(bare(branch), operands[1:], is_analytic) for branch in params["branches"]]
        return [max(outputs) for outputs in zip(*branches, strict=True)]
    if name == "scan":
        return _through_scan(params, operands, is_analytic)
    if is_analytic and (
        name in _NOT_ANALYTIC or eqn.outvars[0].aval.dtype.kind != eqn.invars[0].aval.dtype.kind == "c"
    ):
        power = BEYOND_QUADRATIC
    elif name in LINEAR and eqn.outvars[0].aval.dtype.kind in "fc":
        power = max(operands)
    elif name in BILINEAR:
        power = sum(operands)
    elif (linear := _linear_operands(eqn)) and sum(operands[linear]) == sum(operands):
        power = max(operands)
    elif name == "square" or (name == "integer_pow" and params["y"] >= 0):
        power = operands[0] * params.get("y", 2)
    return [min(power, BEYOND_QUADRATIC)] * len(eqn.outvars)


def _linear_operands(eqn: Any) -> slice | None:
    is_solve = eqn.primitive.name == "custom_linear_solve"
    return slice(-len(eqn.outvars), None) if is_solve else PARTLY_LINEAR.get(eqn.primitive.name)


def _through_scan(params: Any, operands: list[int], is_analytic: bool) -> list[int]:
    """The most on any trip."""
    (first, count), operands = scan_counts(params), list(operands)
    for _ in range(max(params["length"], 1)):
        results, carry = _propagate(bare(params["jaxpr"]), operands, is_analytic), operands[first : first + count]
        operands[first : first + count] = results[:count] = list(map(max, carry, results))
        if carry == results[:count]:
            break
    return results


# ----------------------------------------------------------------------------------------------------------------------
# Tell from a traced function's structure where it cannot be rough, so that checks of its values may be left out.


Step = tuple[Any, list[bool]]  # an operation, and which of its operands vary

SMOOTH = frozenset({"polynomial_values", "through_chart"})  # jitted functions of these names, whatever they hold
PIECEWISE = "piecewise_values"  # and one of this name reads a result: its second operand is the edges, and its last x

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
KINKS = frozenset({"abs", "max", "min", "clamp"})
ROUNDINGS = frozenset({"floor", "ceil", "round"})

_ENTIRE = frozenset({"exp", "exp2", "expm1", "sin", "cos", "sinh", "cosh", "square"})
_BODY_OF_CALL = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr"}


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
    return None if eqn.params.get("name") in SMOOTH else eqn.params.get(_BODY_OF_CALL.get(eqn.primitive.name, ""))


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


# ----------------------------------------------------------------------------------------------------------------------
# The quantities inside a traced function at whose zeros it may be singular: its divisors, and its radicands.
#
# They only steer Newton's method, so one that is overlooked costs no accuracy.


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


# ----------------------------------------------------------------------------------------------------------------------
# The *switches* of a traced function: the quantities at whose zeros it may jump or have a kink, as x - c in x < c.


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


# ----------------------------------------------------------------------------------------------------------------------
# Give sqrt(maximum(u, 0)) and its like the slope 0 where they are flat. JAX finds 0 times infinity there.


_CUT_OFFS = frozenset({"max", "clamp", "select_n"})  # after any other, the slope stays NaN


def with_flat_roots(program: Program, variables: range) -> Program:
    """For the roots of what depends on the flat arguments numbered `variables`."""
    return Program(program.constants, _rewritten(program.graph, variables))


@functools.lru_cache(maxsize=256)
def _rewritten(graph: Graph, variables: range) -> Graph:
    inputs = graph.jaxpr.invars
    steps = [eqn for eqn, _ in varying_in(graph.jaxpr, [i - graph.constants in variables for i in range(len(inputs))])]
    cut_off = [eqn.outvars[0] for eqn in steps if any(step.primitive.name in _CUT_OFFS for step in steps_in([eqn]))]
    roots = {id(eqn) for eqn in steps if radicand(eqn) == 0 and any(eqn.invars[0] is own for own in cut_off)}
    if not roots:
        return graph

    def step(eqn: Any, *operands: Any) -> list[Any]:
        if id(eqn) not in roots:
            return apply(eqn, *operands)
        is_zero = operands[0] == 0
        (at_zero,) = apply(eqn, *lax.stop_gradient(operands))
        (elsewhere,) = apply(eqn, jnp.where(is_zero, 1, operands[0]), *operands[1:])
        return [jnp.where(is_zero, at_zero, elsewhere)]

    with outside_explicit_mesh():
        closed = jax.make_jaxpr(functools.partial(interpret, step, graph.jaxpr))(*(own.aval for own in inputs))
    return graph if closed.consts else dataclasses.replace(graph, jaxpr=bare(closed))
