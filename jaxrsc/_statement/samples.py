"""Sample a linear problem's terms at the collocation points, outside the compiled solver.

That way a new function, of whatever form, compiles no new solver.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._evaluation.problem import Problem
from jaxrsc._series import chebyshev
from jaxrsc._series.features import is_plain, term_of_x, unsampled
from jaxrsc._series.jump_guard import guarded, nodes_of
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.explicit_axes import outside_explicit_mesh, with_automatic_axes
from jaxrsc._tracing.jaxprs import evaluate
from jaxrsc._tracing.leaves import frozen
from jaxrsc._tracing.program import Graph, Program


def with_samples(terms: list[Any], problem: Problem) -> Problem:
    """Give the problem its `samples` and `unsampled`. Each term is a `Program`, a number or its own samples."""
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

    samples = tuple(map(sample, terms))
    rough = {k: term for k, term in enumerate(terms) if isinstance(term, Program) and not is_plain(term)}
    if not rough:
        return dataclasses.replace(problem, samples=samples)
    missed = _unsampled(*frozen((rough, {k: samples[k] for k in rough}, breakpoints)), count=len(terms))
    return dataclasses.replace(problem, samples=samples, unsampled=missed)


@stage(static="count")
@with_automatic_axes
def _unsampled(terms: dict[int, Program], samples: dict[int, jax.Array], edges: jax.Array, *, count: int) -> jax.Array:
    """Return `Problem.unsampled` for `count` terms, of which only these can be missed. The last but one leads."""
    mesh = Mesh(edges)

    def on_piece(index: jax.Array) -> jax.Array:
        missed = [jnp.zeros((), edges.dtype)] * count
        for k, term in terms.items():
            missed[k] = unsampled(term_of_x(term), mesh.ends(index), pick(samples[k], index), is_divisor=k == count - 2)
        return jnp.stack(missed)

    return mesh.stack(on_piece).T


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
