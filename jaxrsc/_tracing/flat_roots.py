"""Give sqrt(maximum(u, 0)) and its like the slope 0 where they are flat. JAX finds 0 times infinity there."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._tracing.explicit_axes import outside_explicit_mesh
from jaxrsc._tracing.factors import radicand
from jaxrsc._tracing.jaxprs import apply, bare, interpret, steps_in
from jaxrsc._tracing.program import Graph, Program
from jaxrsc._tracing.smoothness import varying_in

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
