"""Find a jump in the equation, or in a weight, that the differentiated numbers or the solution itself can move.

Derivatives are then NaN; see `_switches`. At a breakpoint the mesh moves with the jump, and nothing is lost.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._arrays import largest, pick, smallest, total
from jaxrsc._base._switches import NUDGE, can_jump, jump_moves, nudges, uneven
from jaxrsc._discrete import _collocation
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _scan, _sensitivity
from jaxrsc._iterate._method import Method
from jaxrsc._series import _chebyshev
from jaxrsc._series._mesh import Mesh

_CLEARANCE = 100  # nudges; points nearer to a breakpoint would cross it
_UNFORESEEN = 10  # a change this many times what the slope foretells is a jump,
_NOTICEABLE = 1e3  # if it is also this many nudges of the row's terms


def has_moving_jump(problem: Problem, mesh: Mesh, z: jax.Array, size: jax.Array, method: Method) -> jax.Array:
    weights = [weight for weight in problem.sites(problem.layout.parameters_in(z[0]))[1] if weight is not None]
    if not method.probed or problem.n < 3 or not any(can_jump(f.graph.jaxpr) for f in [problem.equation, *weights]):
        return jnp.bool_(False)
    search = _beside_scan_points if mesh.padded else _between_nodes
    return mesh.fold(lambda index, found: found | search(problem, mesh, z, size, method, index), jnp.bool_(False))


def _rows(problem: Problem, parameters: jax.Array, x: jax.Array, jets: jax.Array) -> jax.Array:
    """The equations, unless their terms come sampled, then the weights."""
    rows = [jax.vmap(weight)(x)[None].astype(x.dtype) for weight in problem.sites(parameters)[1] if weight is not None]
    return jnp.concatenate(rows if problem.samples else [_collocation.equation_values(problem, x, jets, ()), *rows])


def _jet_nudge(jets: jax.Array) -> jax.Array:
    sizes = jnp.finfo(jets.dtype).eps ** NUDGE * uneven(np.arange(len(jets))).astype(jets.dtype) * abs(jets).max(axis=1)
    return jnp.broadcast_to(sizes[:, None], jets.shape)


def _beside_scan_points(
    problem: Problem, mesh: Mesh, z: jax.Array, size: jax.Array, method: Method, index: Any
) -> jax.Array:
    """Refinement has closed in on every jump, so a nudge carries it across a point."""
    layout, nudge = problem.layout, jnp.finfo(problem.dtype).eps ** NUDGE
    here, rebuild = _sensitivity.split(problem, method.probed)
    x, jets = _scan.points_and_jets(layout, *mesh.ends(index), pick(z, index))

    def rows(values: list[jax.Array], jets: jax.Array) -> jax.Array:
        return _rows(rebuild(values), layout.parameters_in(z[0]), x, jets)

    changes, shift = nudges(here, mesh.length), _jet_nudge(jets)
    before, foretold = jax.jvp(rows, (here, jets), (changes, shift))
    after = rows(jax.tree.map(jnp.add, here, changes), jets + shift)
    terms = total(abs(_collocation.equation_slopes(problem, x, jets, ())) * size[None, :, None], axis=1)
    measures = abs(jnp.stack([after - before, foretold, jnp.concatenate([terms, before[layout.components :]])]))
    reach = jnp.maximum(abs(problem.breakpoints), 0 if any(problem.infinite) else mesh.length)
    is_clear = smallest(abs(x[:, None] - problem.breakpoints[None]) - _CLEARANCE * nudge * reach[None]) > 0
    change, slope, scale = jnp.where(is_clear[None, None] & jnp.isfinite(measures), measures, 0).max(axis=-1)
    return largest(change > _UNFORESEEN * slope + _NOTICEABLE * nudge * scale)


def _between_nodes(problem: Problem, mesh: Mesh, z: jax.Array, _: jax.Array, method: Method, index: Any) -> jax.Array:
    here, rebuild = _sensitivity.split(problem, method.probed)
    nodes = jnp.asarray(_chebyshev.nodes(problem.n, problem.dtype))
    _, jets = _collocation.at_nodes(problem, *mesh.ends(index), pick(z, index))

    def rows(moved: Problem, jets: jax.Array, t: jax.Array) -> jax.Array:
        left, right = pick(moved.breakpoints, index), pick(moved.breakpoints, index + 1)
        between = jax.vmap(functools.partial(jnp.interp, t, nodes))(jets)
        # The residual vanishes at the nodes on both sides of a jump. With the highest derivatives at rest, it jumps.
        between = jnp.where(problem.layout.is_state[:, None], between, abs(jets).max(axis=1, keepdims=True))
        return _rows(moved, problem.layout.parameters_in(z[0]), left + (right - left) / 2 * (1 + t), between)

    nudged = rebuild(jax.tree.map(jnp.add, here, nudges(here, mesh.length)))
    before, after = functools.partial(rows, problem, jets), functools.partial(rows, nudged, jets + _jet_nudge(jets))
    return jump_moves(before, after, nodes)
