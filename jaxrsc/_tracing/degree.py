"""Tell from a traced function's structure how its outputs depend on some of its inputs."""

import enum
import functools
from typing import Any

from jax.extend.core import Jaxpr, Literal

from jaxrsc._tracing.jaxprs import bare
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


@functools.lru_cache(maxsize=256)
def output_degrees(graph: Graph, variables: range) -> tuple[Degree, ...]:
    """The degree of each flat output in the flat arguments numbered `variables`."""
    arguments = [Degree(i - graph.constants in variables) for i in range(len(graph.jaxpr.invars))]
    return tuple(_propagate(graph.jaxpr, arguments))


def _propagate(jaxpr: Jaxpr, arguments: list[Degree]) -> list[Degree]:
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Degree:
        return Degree.CONSTANT if isinstance(atom, Literal) else known.get(atom, Degree.CONSTANT)

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if any(operands):
            known.update(zip(eqn.outvars, _step(eqn, operands), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _step(eqn: Any, operands: list[Degree]) -> list[Degree]:
    name, degree = eqn.primitive.name, Degree.NONLINEAR
    if name == "jit":
        return _propagate(bare(eqn.params["jaxpr"]), operands)
    if name == "cond" and not operands[0]:
        branches = [_propagate(bare(branch), operands[1:]) for branch in eqn.params["branches"]]
        return [max(outputs) for outputs in zip(*branches, strict=True)]
    if name in LINEAR and eqn.outvars[0].aval.dtype.kind in "fc":
        degree = max(operands)
    elif name in BILINEAR:
        degree = Degree(min(sum(operands), Degree.NONLINEAR))
    elif name in PARTLY_LINEAR and sum(operands[PARTLY_LINEAR[name]]) == sum(operands):
        degree = max(operands)
    elif name == "integer_pow" and eqn.params["y"] == 1:
        degree = operands[0]
    return [degree] * len(eqn.outvars)
