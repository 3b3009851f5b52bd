"""Sample a linear problem's terms at the collocation points, outside the compiled solver.

That way a new function, of whatever form, compiles no new solver.
"""

import contextlib
import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._evaluation.anchoring import with_anchored_domain
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series import chebyshev
from jaxrsc._series.features import even_cells, has_steep_cell, is_plain, term_of_x, unsampled
from jaxrsc._series.jump_guard import Sampling, guarded, nodes_of
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import Array
from jaxrsc._tracing.control import is_traced, stage
from jaxrsc._tracing.enclosures import shapes_features
from jaxrsc._tracing.explicit_axes import outside_explicit_mesh, with_automatic_axes
from jaxrsc._tracing.jaxprs import evaluate
from jaxrsc._tracing.leaves import frozen
from jaxrsc._tracing.modes import tolerating_nans
from jaxrsc._tracing.program import Graph, Program


def with_samples(terms: list[Any], problem: Problem) -> Problem:
    """Give the problem its `samples` and `unsampled`. Each term is a `Program`, a number or its own samples."""
    problem = with_anchored_domain(problem, [term for term in terms if isinstance(term, Program)])
    breakpoints, n, dtype = problem.breakpoints, problem.n, problem.packing.dtype
    x = _nodes(breakpoints, n)

    def sample(place: int, term: Any) -> tuple[Array, jax.Array | None]:
        if isinstance(term, Program):
            known, missed = frozen((term, breakpoints)), None
            if is_searched := _may_be_steep(*known):
                with contextlib.nullcontext() if is_traced(known) else jax.core.eval_context(), tolerating_nans():
                    missed = _unsampled(*known, n=n, is_divisor=place == len(terms) - 2)
            edges = problem.domain if len(problem.domain) > 1 else breakpoints
            sampling = Sampling(problem.is_fixed, n, n if is_searched else None)
            return guarded(_sampled(term, x, dtype=dtype), term, edges, sampling), missed
        if isinstance(term, jax.Array) or x.size > chebyshev.TABLE_LIMIT:
            return jnp.broadcast_to(jnp.asarray(term, dtype), x.shape), None
        return np.broadcast_to(np.asarray(term, dtype), x.shape), None

    samples, missed = zip(*itertools.starmap(sample, enumerate(terms)), strict=True)
    unsampled = None if all(own is None for own in missed) else missed
    return dataclasses.replace(problem, samples=samples, unsampled=unsampled)


def _may_be_steep(term: Program, edges: jax.Array) -> bool:
    """Survey a term while it is being traced, unless its features depend on numbers that are not known yet."""
    if is_plain(term):
        return False
    traced = frozenset(place for place, own in enumerate(term.constants) if is_traced(own))
    if is_traced(edges) or shapes_features(term.graph, traced):
        return True
    constants = tuple(np.ones(own.shape, own.dtype) if is_traced(own) else own for own in term.constants)
    with jax.core.eval_context(), tolerating_nans():
        return bool(_is_steep(Program(constants, term.graph), edges))


@stage(is_light=True)
@with_automatic_axes
def _is_steep(term: Program, edges: jax.Array) -> jax.Array:
    mesh = Mesh(edges)
    return mesh.stack(lambda index: has_steep_cell(term_of_x(term), even_cells(*mesh.ends(index)))).any()


@stage(static=("n", "is_divisor"), is_light=True)
@with_automatic_axes
def _unsampled(term: Program, edges: jax.Array, *, n: int, is_divisor: bool) -> jax.Array:
    mesh = Mesh(edges)
    return mesh.stack(lambda index: unsampled(term_of_x(term), term, mesh.ends(index), n, is_divisor)[0])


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
