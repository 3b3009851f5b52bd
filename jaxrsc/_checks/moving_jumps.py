"""Can the differentiated numbers, or the solution itself, move a jump in the equation or in a weight?

Derivatives are then NaN. At a breakpoint the mesh moves with the jump, and nothing is lost.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.jumps import NUDGE, can_jump, jump_moves, nudges, uneven
from jaxrsc._checks.verdict import Iterate
from jaxrsc._discrete import collocation
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated
from jaxrsc._series import chebyshev
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.leaves import split_leaves

_OVERLAP = 0.01  # the search runs this far past a panel's edge on [-1, 1], since refinement leads edges to jumps


def has_moving_jump(wrt: Differentiated, problem: Problem, iterate: Iterate) -> Any:
    (mesh, z, scales), layout = iterate, problem.layout
    parameters = layout.parameters_in(z[0])
    weights = [weight for weight in problem.sites(parameters)[1] if weight is not None]
    if problem.n < 3 or not any(can_jump(function.graph.jaxpr) for function in [problem.equation, *weights]):
        return np.False_
    here, rebuild = split_leaves(problem, wrt.leaves)
    nudged = rebuild(jax.tree.map(jnp.add, here, nudges(here, mesh.length)))
    nodes = jnp.asarray(chebyshev.nodes(problem.n, problem.dtype))

    def on_panel(index: Any, found: jax.Array) -> jax.Array:
        left, right = mesh.ends(index)
        x, jets = collocation.at_nodes(layout, left, right, pick(z, index))
        largest = abs(jets).max(axis=1, keepdims=True)

        def rows(moved: Problem, jets: jax.Array, t: jax.Array) -> jax.Array:
            x = left + (right - left) / 2 * (1 + t)
            x += jnp.interp(x, problem.breakpoints, moved.breakpoints - problem.breakpoints)
            between = jax.vmap(functools.partial(jnp.interp, t, nodes, left="extrapolate", right="extrapolate"))(jets)
            # The residual vanishes on both sides of a jump. With the highest derivatives at rest, it jumps.
            return _rows(moved, parameters, x, jnp.where(layout.is_state[:, None], between, largest))

        t, floor = nodes, jnp.zeros((), z.dtype)
        if mesh.padded:
            ends = jnp.where(mesh.walls(index, problem.breakpoints), (1 + nodes[-1]) / 2, 1 + _OVERLAP)
            t = jnp.concatenate([-ends[:1], nodes, ends[1:]])
            # On a narrow panel the rows may hold nothing but rounding, so they are measured against their terms.
            terms = layout.apply([abs(slope) for slope in problem.slopes(x, jets)], scales.size[:, None])
            floor = jnp.pad(jnp.where(jnp.isfinite(terms), terms, 0).max(axis=1), (0, len(weights)))[:, None]
        shift = jnp.finfo(z.dtype).eps ** NUDGE * uneven(np.arange(len(jets))).astype(z.dtype)[:, None] * largest
        before, after = functools.partial(rows, problem, jets), functools.partial(rows, nudged, jets + shift)
        return found | jump_moves(before, after, t, floor)

    return mesh.fold(on_panel, jnp.bool_(False))


def _rows(problem: Problem, parameters: jax.Array, x: jax.Array, jets: jax.Array) -> jax.Array:
    """The equations, unless their terms come sampled, then the weights."""
    rows = [jax.vmap(weight)(x)[None].astype(x.dtype) for weight in problem.sites(parameters)[1] if weight is not None]
    return jnp.concatenate(rows if problem.samples else [problem.values(x, jets), *rows])
