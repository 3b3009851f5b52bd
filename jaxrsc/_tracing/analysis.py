"""Read from the structure of a traced function how it depends on some of its arguments.

    output_degrees, output_powers  give the degree of each output as a polynomial
    may_jump                       is False if the function is surely smooth, so that its values need no checks
    factors                        evaluates its divisors or radicands, at whose zeros it may be singular
    switches                       evaluates the quantities at whose zeros it may jump or kink, such as x - c in x < c
    with_flat_roots                rewrites sqrt(maximum(u, 0)) and the like to have derivative 0 where they are flat

Throughout, `variables` holds positions among the flat arguments, which are the leaves of the arguments. A quantity
*varies* if it depends on one of those.
"""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxrsc._tracing.arrays import Array
from jaxrsc._tracing.control import outside_explicit_mesh
from jaxrsc._tracing.jaxprs import (
    AnyJaxpr,
    Atom,
    apply,
    aval_of,
    bare,
    interpret,
    is_our_stage,
    kind_of,
    scan_counts,
    steps_in,
)
from jaxrsc._tracing.program import Graph, Program
from jaxrsc._tracing.repairs import apply_repaired

Switches = tuple[list[jax.Array], list[jax.Array]]  # The switches of jumps, and those of kinks.
_Step = tuple[JaxprEqn, list[bool]]  # An operation, and which of its operands vary.
_Kind = Callable[[JaxprEqn], int | None]  # Either `divisor` or `radicand`.

BEYOND_QUADRATIC = 3  # This stands for any degree above 2, and for what is not known to be a polynomial.

LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "real", "imag", "conj", "complex", "reduce_sum", "cumsum", "fft"}
    | {"copy", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "slice"}
    | {"concatenate", "split", "stack", "unstack", "tile"}
)
_BILINEAR = frozenset({"mul", "dot_general"})
# Each of these is linear in the given operands, provided that the others are constant.
_PARTLY_LINEAR = {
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
_ENTIRE = frozenset({"exp", "exp2", "expm1", "sin", "cos", "sinh", "cosh", "square"})
COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
KINKS = frozenset({"abs", "max", "min", "clamp"})
ROUNDINGS = frozenset({"floor", "ceil", "round"})
# A zero of one of these may be a zero of an operand, which can change its sign where the result does not.
_PRODUCTS = frozenset(
    {"mul", "div", "neg", "abs", "max", "square", "integer_pow", "pow", "sqrt", "convert_element_type"}
    | {"jit", "custom_jvp_call"}
)
_CUT_OFFS = frozenset({"max", "clamp", "select_n"})  # After any other operation, the derivative of a root stays NaN.

_CALLS = frozenset({"jit", "remat2"})
_BODY_OF_CALL = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr"}
# Jitted functions with these names count as smooth, whatever they contain.
_SMOOTH_CALLS = frozenset({"polynomial_values", "through_chart"})
# The jitted function with this name evaluates a piecewise result. Its second operand is the edges, and its last is x.
PIECEWISE = "piecewise_values"
SOLVED = "solved_series"  # The coefficients of a function that a solve returned get this `checkpoint_name`.


# --- Polynomial degree ---


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2  # This includes whatever is not known to be affine.


@functools.lru_cache(maxsize=256)
def output_degrees(graph: Graph, variables: range) -> tuple[Degree, ...]:
    """Return whether each flat output is constant, affine or nonlinear in the `variables`, over the real numbers."""
    return tuple(Degree(min(power, Degree.NONLINEAR)) for power in output_powers(graph, variables, False))


@functools.lru_cache(maxsize=256)
def output_powers(graph: Graph, variables: range, is_analytic: bool = True) -> tuple[int, ...]:
    """Return the degree of each flat output as a polynomial in the `variables`, up to `BEYOND_QUADRATIC`.

    With `is_analytic`, a real part, an imaginary part or a conjugate does not count as a polynomial.
    """
    arguments = [int(i - graph.constants in variables) for i in range(len(graph.jaxpr.invars))]
    return tuple(_propagate(graph.jaxpr, arguments, is_analytic))


def _propagate(jaxpr: Jaxpr, arguments: list[int], is_analytic: bool) -> list[int]:
    """Return the degrees of a jaxpr's outputs, given those of its inputs."""
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Atom) -> int:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    makers: dict[Atom, JaxprEqn] = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if eqn.outvars} if is_analytic else {}
    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if is_analytic and any(operands) and (whole := _recombined(eqn, makers, read)) is not None:
            known[eqn.outvars[0]] = read(whole)
        elif any(operands):
            known.update(zip(eqn.outvars, _result_powers(eqn, operands, is_analytic), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _recombined(eqn: JaxprEqn, makers: dict[Atom, JaxprEqn], read: Callable[[Atom], int]) -> Atom | None:
    """Return z if this equation forms a z + b from Re z and Im z, which is how newer versions of JAX compute 2 * z.

    `makers` gives the equation that defines each variable, and `read` gives its degree.
    """

    def traced_back(atom: Atom) -> tuple[Any, ...] | None:
        """Return ("real" or "imag", z, *scalings) if the atom is an affine function of that part of some z."""
        maker = makers.get(atom) if read(atom) else None
        if maker is None or sum(map(bool, varies := list(map(read, maker.invars)))) != 1:
            return None
        name, place = maker.primitive.name, int(not varies[0])
        if name in ("real", "imag"):
            return name, maker.invars[0]
        if name not in ("add", "sub", "neg", "mul", "div") or (name, place) == ("div", 1):
            return None
        scaling: list[Hashable] = [(name, id(maker.invars[1 - place]))] if name in ("mul", "div") else []
        scaling += ["negated"] * (name == "neg" or (name, place) == ("sub", 1))
        return (part := traced_back(maker.invars[place])) and (*part, *scaling)

    if eqn.primitive.name != "complex":
        return None
    real, imaginary = map(traced_back, eqn.invars)
    return real[1] if real and real[0] == "real" and imaginary == ("imag", *real[1:]) else None


def _result_powers(eqn: JaxprEqn, operands: list[int], is_analytic: bool) -> list[int]:
    """Return the degrees of an equation's results, given those of its operands."""
    name, params, power = eqn.primitive.name, eqn.params, BEYOND_QUADRATIC
    if name in _CALLS:
        return _propagate(bare(params["jaxpr"]), operands, is_analytic)
    if name == "cond" and not operands[0]:
        branches = [_propagate(bare(branch), operands[1:], is_analytic) for branch in params["branches"]]
        return [max(outputs) for outputs in zip(*branches, strict=True)]
    if name == "scan":
        return _through_scan(params, operands, is_analytic)
    if not eqn.outvars:  # It has only an effect, as a print does.
        return []
    if is_analytic and (name in _NOT_ANALYTIC or kind_of(eqn.outvars[0]) != kind_of(eqn.invars[0]) == "c"):
        power = BEYOND_QUADRATIC
    elif name in LINEAR and kind_of(eqn.outvars[0]) in "fc":
        power = max(operands)
    elif name in _BILINEAR:
        power = sum(operands)
    elif (linear := _linear_operands(eqn)) and sum(operands[linear]) == sum(operands):
        power = max(operands)
    elif name == "square" or (name == "integer_pow" and params["y"] >= 0):
        power = operands[0] * params.get("y", 2)
    return [min(power, BEYOND_QUADRATIC)] * len(eqn.outvars)


def _linear_operands(eqn: JaxprEqn) -> slice | None:
    is_solve = eqn.primitive.name == "custom_linear_solve"
    return slice(-len(eqn.outvars), None) if is_solve else _PARTLY_LINEAR.get(eqn.primitive.name)


def _through_scan(params: Mapping[str, Any], operands: list[int], is_analytic: bool) -> list[int]:
    """Return the highest degree that each of a scan's results has in any iteration."""
    (first, count), operands = scan_counts(params), list(operands)
    for _ in range(max(params["length"], 1)):
        results, carry = _propagate(bare(params["jaxpr"]), operands, is_analytic), operands[first : first + count]
        operands[first : first + count] = results[:count] = list(map(max, carry, results))
        if carry == results[:count]:
            break
    return results


# --- Smoothness ---


@functools.lru_cache(maxsize=256)
def may_jump(graph: Graph, variables: range | frozenset[int]) -> bool:
    """Return False only if every operation that depends on the `variables` is known to be smooth."""
    return not all(is_smooth_step(eqn, varies) for eqn, varies in varying_steps(graph, variables))


def varying_steps(graph: Graph, variables: range | frozenset[int]) -> list[_Step]:
    """Return the operations that depend on the `variables`, including those inside calls."""
    arguments = [i - graph.constants in variables for i in range(len(graph.jaxpr.invars))]
    return _varying_in(graph.jaxpr, arguments, deep=True)


def _varying_in(jaxpr: Jaxpr, arguments: list[bool], *, deep: bool = False) -> list[_Step]:
    """Return the operations that depend on the flagged arguments. If `deep`, a call is replaced by its contents."""
    varying = {variable for variable, varies in zip(jaxpr.invars, arguments, strict=True) if varies}
    steps: list[_Step] = []
    for eqn in jaxpr.eqns:
        if any(operands := [not isinstance(atom, Literal) and atom in varying for atom in eqn.invars]):
            called = called_by(eqn) if deep else None
            steps += [(eqn, operands)] if called is None else _varying_in(bare(called), operands, deep=True)
            varying.update(eqn.outvars)
    return steps


def called_by(eqn: JaxprEqn) -> AnyJaxpr | None:
    """Return the jaxpr that an operation merely calls, if there is one and it does not count as smooth."""
    body = eqn.params.get(_BODY_OF_CALL.get(eqn.primitive.name, ""))
    return None if eqn.params.get("name") in _SMOOTH_CALLS else body


def is_opaque_call(eqn: JaxprEqn) -> bool:
    """Return whether this is a part of jaxrsc, such as a solve, that an analysis should not look inside.

    A stage that contains the evaluation of a piecewise result is not opaque, so that the evaluation can be found.
    """

    def reads(step: JaxprEqn) -> bool:
        nested = (inner for jaxpr in jaxprs_in_params(step.params) for inner in jaxpr.eqns)
        return step.params.get("name") == PIECEWISE or any(map(reads, nested))

    return eqn.params.get("name") in {*_SMOOTH_CALLS, PIECEWISE} or (is_our_stage(eqn) and not reads(eqn))


def is_smooth_step(eqn: JaxprEqn, varies: list[bool]) -> bool:
    """Return whether an operation is known to be smooth everywhere in the operands that vary."""
    name = eqn.primitive.name
    if name in _PARTLY_LINEAR:
        return sum(varies[_PARTLY_LINEAR[name]]) == sum(varies)
    if name == "integer_pow":
        return eqn.params["y"] >= 0
    if name in LINEAR:
        return kind_of(eqn.outvars[0]) in "fc"
    return name in _ENTIRE | _BILINEAR or eqn.params.get("name") in _SMOOTH_CALLS


@functools.lru_cache(maxsize=256)
def solved_series(graph: Graph) -> frozenset[int]:
    """Return the positions of the constants that are the coefficients of an earlier solution."""

    def named_in(jaxpr: Jaxpr) -> Iterator[Atom]:
        for eqn in jaxpr.eqns:
            if eqn.params.get("name") == SOLVED:
                yield eqn.invars[0]
            elif eqn.primitive.name in _CALLS:
                inner = bare(eqn.params["jaxpr"])
                yield from (eqn.invars[inner.invars.index(own)] for own in named_in(inner) if own in inner.invars)

    named = list(named_in(graph.jaxpr))
    return frozenset(place for place, own in enumerate(graph.jaxpr.invars[: graph.constants]) if own in named)


# --- Divisors and radicands ---


def divisor(eqn: JaxprEqn) -> int | None:
    """Return the position of the operand whose zero may be a pole, if there is one."""
    name = eqn.primitive.name
    return 1 if name == "div" else 0 if name == "pow" or (name == "integer_pow" and eqn.params["y"] < 0) else None


def radicand(eqn: JaxprEqn) -> int | None:
    """Return the position of the operand whose root or power is taken, if there is one."""
    return 0 if eqn.primitive.name in ("sqrt", "cbrt", "pow") else None


@functools.lru_cache(maxsize=256)
def has_factors(kind: _Kind, graph: Graph, variables: range) -> bool:
    """Return whether any real divisor or radicand, as `kind` says, depends on the `variables`."""
    return any(_watched(kind, eqn, varies) for eqn, varies in varying_steps(graph, variables))


def factors(kind: _Kind, program: Program, variables: range, *arguments: object) -> list[jax.Array]:
    """Evaluate the real divisors or radicands that depend on the `variables`, and the factors of each.

    They only steer Newton's method, so one that is overlooked costs no accuracy.
    """
    inputs = [*program.constants, *jax.tree.leaves(arguments)]
    return _factors(
        kind, program.graph.jaxpr, (), inputs, [i - program.graph.constants in variables for i in range(len(inputs))]
    )


def _watched(kind: _Kind, eqn: JaxprEqn, varies: list[bool]) -> list[Atom]:
    """Return a list of the operand that `kind` selects, which is empty unless that operand is real and varies."""
    place = kind(eqn)
    return [eqn.invars[place]] if place is not None and varies[place] and _is_real(eqn.invars[place]) else []


def _is_real(atom: Atom) -> bool:
    return jnp.issubdtype(aval_of(atom).dtype, jnp.floating)


def _factors(
    kind: _Kind, jaxpr: Jaxpr, constants: Sequence[Array], inputs: Sequence[Array], varying: list[bool]
) -> list[jax.Array]:
    steps = _varying_in(jaxpr, varying)
    makers: dict[Atom, _Step] = {variable: step for step in steps for variable in step[0].outvars}

    def split(atom: Atom) -> list[Atom]:
        if atom not in makers or makers[atom][0].primitive.name not in _PRODUCTS:
            return [atom]
        eqn, varies = makers[atom]
        operands = [own for own, counts in zip(eqn.invars, varies, strict=True) if counts and _is_real(own)]
        return [atom, *(factor for operand in operands for factor in split(operand))]

    def evaluate(atoms: Iterable[Atom]) -> list[jax.Array]:
        return jax.core.eval_jaxpr(jaxpr.replace(outvars=list(atoms)), constants, *inputs)

    found = evaluate(dict.fromkeys(own for step in steps for atom in _watched(kind, *step) for own in split(atom)))
    for eqn, varies in steps:
        called = called_by(eqn)
        if called is not None and any(_watched(kind, *step) for step in _varying_in(bare(called), varies, deep=True)):
            found += _factors(kind, bare(called), getattr(called, "consts", ()), evaluate(eqn.invars), varies)
    return found


# --- Switches ---


def switches(program: Program, place: int, *arguments: object) -> Switches:
    """Evaluate the switches that depend on the flat argument at this `place`."""
    inputs = [*program.constants, *jax.tree.leaves(arguments)]
    varies = [i == program.graph.constants + place for i in range(len(inputs))]
    return _run_with_switches(program.graph.jaxpr, varies, inputs)[1]


@functools.lru_cache(maxsize=256)
def has_switches(graph: Graph, place: int) -> bool:
    """Return whether `switches` would find any, without evaluating the function."""
    def found(*inputs: jax.Array) -> Switches:
        return switches(Program(inputs[: graph.constants], graph), place, *inputs[graph.constants :])

    return any(jax.eval_shape(found, *(variable.aval for variable in graph.jaxpr.invars)))


def _run_with_switches(
    jaxpr: AnyJaxpr, varies: list[bool], inputs: Sequence[Array]
) -> tuple[list[jax.Array], Switches]:
    """Return the results and the switches of a jaxpr, given which of its inputs vary."""
    varying = {id(eqn): flags for eqn, flags in _varying_in(bare(jaxpr), varies)}
    found: Switches = [], []

    def step(eqn: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
        if id(eqn) in varying:
            for kind, own in zip(found, _switches_of(eqn, varying[id(eqn)], operands), strict=True):
                kind.extend(own)
        return apply_repaired(eqn, *operands) if eqn.outvars else []  # Skip the user's debug prints.

    return interpret(step, jaxpr, *inputs), found


def _switches_of(eqn: JaxprEqn, varies: list[bool], operands: Sequence[jax.Array]) -> Switches:
    name, title = eqn.primitive.name, eqn.params.get("name")
    if title == "searchsorted":
        return [_from_knots(operands[1], operands[0])], []
    if title in ("_interp", PIECEWISE):
        return [], [_from_knots(operands[-1 if title == PIECEWISE else 0], operands[1])]
    if (called := called_by(eqn)) is not None and not is_opaque_call(eqn):
        return _run_with_switches(called, varies, operands)[1]
    if name == "cond":
        branches = (_run_with_switches(own, varies[1:], operands[1:])[1] for own in eqn.params["branches"])
        jumps, kinks = zip(*branches, strict=True)
        return [*itertools.chain(*jumps)], [*itertools.chain(*kinks)]
    if name == "scan":
        return _switches_of_scan(eqn, varies, operands)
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
    """Return the matrix of x[i] - knots[j], which are the switches of a look-up in a table."""
    return jnp.ravel(x)[:, None] * 1.0 - jnp.ravel(knots)[None]


def _switches_of_scan(eqn: JaxprEqn, varies: list[bool], operands: Sequence[jax.Array]) -> Switches:
    first, count = scan_counts(eqn.params)
    varies = [own or first <= i < first + count for i, own in enumerate(varies)]

    def trip(carry: Sequence[jax.Array], rows: Sequence[jax.Array]) -> tuple[list[jax.Array], Switches]:
        results, found = _run_with_switches(eqn.params["jaxpr"], varies, [*operands[:first], *carry, *rows])
        return results[:count], found

    start, rows = list(operands[first : first + count]), operands[first + count :]
    return lax.scan(trip, start, rows, eqn.params["length"], eqn.params["reverse"])[1]


# --- Roots that are cut off at zero ---


def with_flat_roots(program: Program, variables: range) -> Program:
    """Return the program with the derivative 0 for sqrt(maximum(u, 0)) and the like, where the radicand is zero.

    JAX's chain rule gives 0 times infinity there. Only radicands that depend on the `variables` are treated.
    """
    return Program(program.constants, _rewritten(program.graph, variables))


@functools.lru_cache(maxsize=256)
def _rewritten(graph: Graph, variables: range) -> Graph:
    inputs = graph.jaxpr.invars
    steps = [eqn for eqn, _ in _varying_in(graph.jaxpr, [i - graph.constants in variables for i in range(len(inputs))])]
    cut_off = [eqn.outvars[0] for eqn in steps if any(step.primitive.name in _CUT_OFFS for step in steps_in([eqn]))]
    roots = {id(eqn) for eqn in steps if radicand(eqn) == 0 and any(eqn.invars[0] is own for own in cut_off)}
    if not roots:
        return graph

    def step(eqn: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
        if id(eqn) not in roots:
            return apply(eqn, *operands)
        is_zero = operands[0] == 0
        (at_zero,) = apply(eqn, *lax.stop_gradient(operands))
        (elsewhere,) = apply(eqn, jnp.where(is_zero, 1, operands[0]), *operands[1:])
        return [jnp.where(is_zero, at_zero, elsewhere)]

    with outside_explicit_mesh():
        closed = jax.make_jaxpr(functools.partial(interpret, step, graph.jaxpr))(*(own.aval for own in inputs))
    return graph if closed.consts else dataclasses.replace(graph, jaxpr=bare(closed))
