"""Tell from a traced function's structure how its outputs depend on some of its inputs."""

import enum
import functools
from collections.abc import Callable
from typing import Any

from jax.extend.core import Jaxpr, Literal

from jaxrsc._tracing.jaxprs import bare, scan_counts
from jaxrsc._tracing.program import Graph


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
