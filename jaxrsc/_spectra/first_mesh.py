"""The first panels of an eigenproblem, which has no guess to show its lengths."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.pencil import by_entry
from jaxrsc._evaluation.eigenproblem import at_eigenvalue, pencil_of
from jaxrsc._evaluation.problem import Problem
from jaxrsc._refinement import remesh
from jaxrsc._refinement.first_iterate import with_far_panels
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra.hidden import STEEP, boundary_rates
from jaxrsc._tracing.arrays import largest, pick, take

_POINTS_PER_VALUE = 2.5
_CUT = 1 / 8
_REACH = 16  # times the equation's own length
_FELT = 0.3  # a change in a term by this much of the highest one's size gives the equation a length
_NOISE_ULPS = 64
_OCTAVES = 0.3  # of the exponent's range, on either side of 1


def first_mesh(problem: Problem, count: int, capacity: int) -> tuple[Mesh, jax.Array]:
    """It has points enough for `count` values. Also whether it is graded towards a condition that could bind a mode."""
    edges = with_far_panels(problem.breakpoints, problem.infinite, functools.partial(_reach, problem))
    panels = len(edges) - 1
    parts = int(np.ceil(_POINTS_PER_VALUE * count / (panels * problem.n * problem.layout.components)))
    shares = np.linspace(0, 1, min(parts, capacity // panels), endpoint=False, dtype=problem.dtype)
    inner = (edges[:-1, None] + jnp.diff(edges)[:, None] * shares[None]).ravel()
    mesh = Mesh(jnp.concatenate([inner, jnp.full(capacity + 1 - len(inner), edges[-1])]), jnp.int32(len(inner)))

    def grade(carry: tuple[Mesh, Any]) -> tuple[Mesh, jax.Array]:
        mesh = carry[0]
        is_steep = boundary_rates(problem, pencil_of(problem, mesh)) > STEEP
        marked = largest(is_steep) & mesh.splittable()
        marked &= 2 * (mesh.count + marked.sum()) <= capacity + len(inner)  # the modes need room too
        cuts = jnp.where(is_steep[:, 0], _CUT, 1 - _CUT).astype(problem.dtype)
        return remesh.split(mesh, marked, functools.partial(pick, cuts)), marked.any()

    mesh, _ = lax.while_loop(lambda carry: carry[1], grade, (mesh, jnp.bool_(True)))
    return mesh, mesh.count > len(inner)


def _reach(problem: Problem, anchor: jax.Array, outward: int) -> jax.Array:
    """From the least distance over which the lower terms change enough to be felt beside the highest."""
    layout, info = problem.layout, jnp.finfo(problem.dtype)
    distances = (2.0 ** np.arange(_OCTAVES * info.minexp, _OCTAVES * info.maxexp, 0.5)).astype(problem.dtype)
    jets = jnp.zeros((layout.jet_size, len(distances)), problem.packing.dtype)
    slopes = by_entry(layout, at_eigenvalue(problem, 0).slopes(anchor + outward * distances, jets))
    factors = jax.vmap(layout.to_physical, out_axes=1)(distances)[None]
    top = take(abs(slopes) * factors, ~layout.is_state & ~layout.is_algebraic, 1).sum(axis=1, keepdims=True)

    def change(terms: jax.Array) -> jax.Array:
        return abs(jnp.diff(terms)) - _NOISE_ULPS * info.eps * abs(terms[..., 1:])

    def strength(changes: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(changes) & layout.is_state[None, :, None], changes, 0).max(axis=(0, 1))

    # A term such as 1 / x^2 changes, but not beside the highest one; a constant does the opposite.
    relative = change(slopes * factors / top)
    strengths = strength(jnp.minimum(relative, change(slopes) * (factors / top)[..., :-1]))
    is_felt = jnp.where(strengths.max() > info.eps**0.5, strengths >= jnp.minimum(_FELT, strengths.max()), False)
    is_felt = jnp.where(is_felt.any(), is_felt, strength(relative) >= _FELT)
    span = problem.breakpoints[-1] - problem.breakpoints[0]
    length = jnp.where(is_felt.any(), pick(jnp.asarray(distances), jnp.argmax(is_felt)), jnp.where(span > 0, span, 1))
    return _REACH * jnp.maximum(length, abs(anchor) * info.eps**0.5)
