"""Sample a linear problem's terms at the collocation points, outside the compiled solver.

That way a new function, of whatever form, compiles no new solver.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._evaluation.problem import Problem
from jaxrsc._series import chebyshev
from jaxrsc._series.jump_guard import guarded, nodes_of
from jaxrsc._tracing.explicit_axes import outside_explicit_mesh, with_automatic_axes
from jaxrsc._tracing.jaxprs import evaluate
from jaxrsc._tracing.program import Graph, Program


def sample_terms(terms: list[Any], problem: Problem) -> tuple[Any, ...]:
    """Each term is a `Program`, a number or its own samples; each result has shape (pieces, n)."""
    breakpoints, n, dtype = problem.breakpoints, problem.n, problem.packing.dtype
    x = _nodes(breakpoints, n)

    def sample(term: Any) -> Any:
        if isinstance(term, Program):
            values = _sampled(term, x, dtype=dtype)
            edges = problem.domain if len(problem.domain) > 1 else breakpoints
            return guarded(values, term, edges, problem.is_fixed, values)
        if isinstance(term, jax.Array) or x.size > chebyshev.TABLE_LIMIT:
            return jnp.broadcast_to(jnp.asarray(term, dtype), x.shape)
        return np.broadcast_to(np.asarray(term, dtype), x.shape)

    return tuple(map(sample, terms))


@with_automatic_axes
def _sampled(term: Program, x: jax.Array, *, dtype: np.dtype) -> jax.Array:
    return evaluate(_on_grid(term.graph, x.shape, dtype), *term.constants, x)[0]


@functools.lru_cache(maxsize=256)
def _on_grid(graph: Graph, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """The term for a whole grid, as a jaxpr. Run eagerly, `vmap` would cost more than the solve."""
    *constants, x = (variable.aval for variable in graph.jaxpr.invars)

    def values(*inputs: Any) -> jax.Array:
        return jax.vmap(Program(inputs[:-1], graph))(inputs[-1].ravel()).reshape(shape).astype(dtype)

    with outside_explicit_mesh():
        return jax.make_jaxpr(values)(*constants, jax.ShapeDtypeStruct(shape, x.dtype))  # type: ignore[attr-defined]


_nodes = jax.jit(nodes_of, static_argnums=1)
