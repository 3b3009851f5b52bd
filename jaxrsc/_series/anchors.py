"""Make a breakpoint that lies on a jump move as that jump does.

A derivative is taken on a mesh whose breakpoints move, which is right only if each jump stays on its own. A solution
does not depend on where a plain breakpoint is, so whatever the user made it of, it may take the jump's velocity. For a
switch S(x, p) = 0 that is dx/dp = -S_p / S_x, by the implicit function theorem.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._series.jumps import OFF_CENTRE
from jaxrsc._series.mesh import Mesh, leaning
from jaxrsc._tracing.arrays import Array, first_axes
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.leaves import generic_direction, moving_leaves, split_leaves
from jaxrsc._tracing.program import Program
from jaxrsc._tracing.rules import lasting_jvp
from jaxrsc._tracing.switches import Switches, has_switches, switches

Points = tuple[jax.Array, ...]  # numbers or arrays, read as one vector


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def anchored(is_free: tuple[bool, ...], points: Points, reach: Array, is_pinned: Array, found_at: Partial) -> Points:
    """Return the points. Each that `is_free` and is differentiated follows a switch within its `reach`, if any.

    `found_at(x)` gives the switches. A point that `is_pinned`, as an interface is, keeps its own velocity. Where one
    thing stays and another on the same point moves, there is no derivative, and the velocity is NaN.
    """
    return points


@functools.partial(anchored.defjvp, symbolic_zeros=True)
def _anchored_jvp(is_free: tuple[bool, ...], primals: tuple, tangents: tuple) -> tuple[Points, Points]:
    points, given, changes = anchored(is_free, *primals), moving_leaves(tangents[0]), moving_leaves(tangents[3])
    owners = np.repeat(np.arange(len(points)), [np.size(own) for own in points])
    moving = set(owners[np.array(is_free)].tolist()) & given.keys()
    if not moving:
        return points, tangents[0]
    own = [given.get(i, jnp.zeros_like(point)) for i, point in enumerate(points)]
    found = _velocities(is_free, tuple(changes), points, *primals[1:], own, list(changes.values()))
    return points, tuple(found[i] if i in moving else tangent for i, tangent in enumerate(tangents[0]))


@functools.partial(bounded_jit, static_argnums=(0, 1))
def _velocities(
    is_free: tuple[bool, ...],
    places: tuple[int, ...],
    points: Points,
    reach: jax.Array,
    is_pinned: jax.Array,
    found_at: Partial,
    given: list[jax.Array],
    changes: list[jax.Array],
) -> list[jax.Array]:
    x, own = (jnp.concatenate([jnp.ravel(part) for part in parts]) for parts in (points, given))
    numbers, rebuild = split_leaves(found_at, places)
    inner = np.flatnonzero(is_free)

    def values(numbers: list[jax.Array], x: jax.Array) -> jax.Array:
        return jax.vmap(lambda point: _joined(rebuild(numbers)(point)).astype(x.dtype))(x)

    def rates(changes: list[jax.Array]) -> jax.Array:
        changes = [jnp.asarray(change, number.dtype) for change, number in zip(changes, numbers, strict=True)]
        return jax.jvp(lambda moved: values(moved, x[inner]), (numbers,), (changes,))[1]

    gaps, slopes = jax.jvp(functools.partial(values, numbers), (x[inner],), (jnp.ones_like(x[inner]),))
    is_jump = np.arange(gaps.shape[1])[None] < sum(own.size for own in jax.eval_shape(found_at, x[0])[0])
    is_on = (abs(gaps) <= reach[inner, None] * abs(slopes)) & (slopes != 0)
    moves = rates(generic_direction(numbers)) != 0
    ranks = is_on * (1 + moves + 2 * is_jump)  # A jump goes before a kink.
    is_chosen = is_on & (np.arange(gaps.shape[1])[None] == ranks.argmax(axis=1, keepdims=True))
    velocity = -(jnp.where(is_chosen, rates(changes), 0) / jnp.where(is_chosen, slopes, 1)).sum(axis=1)
    velocity = jnp.where(is_on.any(axis=1) & ~is_pinned[inner], velocity, own[inner])
    is_torn = (is_on & is_jump & ~moves).any(axis=1) & (is_pinned[inner] | (is_on & is_jump & moves).any(axis=1))
    found = own.at[inner].set(velocity * jnp.where(is_torn, jnp.nan, 1).astype(x.dtype), unique_indices=True)
    parts = jnp.split(found, np.cumsum([point.size for point in points])[:-1])
    return [part.reshape(point.shape) for part, point in zip(parts, points, strict=True)]


def _joined(found: Switches) -> jax.Array:
    return jnp.concatenate([jnp.ravel(own) for kind in found for own in kind])


def with_slivers(integral: jax.Array, program: Program, integrand: Partial, rest_at: Partial, mesh: Mesh) -> jax.Array:
    """Mend the derivatives of the integral of `integrand(x, rest_at(x))`, if a jump parts from a panel's edge.

    They were taken as if the jump at s had stayed on the edge e. That leaves out (s - e) (g_left - g_right).
    The jumps are those of the `program`, which takes x and perhaps the rest.
    """
    if mesh.capacity == 1 or not has_switches(program.graph, 0):
        return integral
    return _with_slivers(integral, mesh, program, integrand, rest_at)


@lasting_jvp
def _with_slivers(integral: jax.Array, mesh: Mesh, *functions: Program | Partial) -> jax.Array:
    return integral


@functools.partial(_with_slivers.defjvp, symbolic_zeros=True)
def _with_slivers_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    integral, changes = _with_slivers(*primals), moving_leaves(tangents[1:])
    change = moving_leaves(tangents[0]).get(0, jnp.zeros_like(integral))
    if not moving_leaves(tangents[1]):
        return integral, change
    numbers, rebuild = split_leaves(primals[1:], tuple(changes))
    _, missing = jax.jvp(lambda moved: _slivers(*rebuild(moved)), (numbers,), (list(changes.values()),))
    return integral, change + missing.astype(change.dtype)


@bounded_jit
def _slivers(mesh: Mesh, program: Program, integrand: Partial, rest_at: Partial) -> jax.Array:
    inside = lax.stop_gradient(mesh.edges[0] + OFF_CENTRE * mesh.width(0))
    edges = jnp.where(mesh.live[1:], mesh.edges[1:-1], inside)
    rest = jax.tree.leaves(rest_at(inside))[: len(program.graph.jaxpr.invars) - program.graph.constants - 1]
    reach, found_at = lax.stop_gradient(leaning(edges, 1) - edges), Partial(_at_x, program, lax.stop_gradient(rest))
    (jumps,) = anchored((True,) * len(edges), (edges,), reach, np.zeros(len(edges), bool), found_at)

    def step_at(x: jax.Array, reach: jax.Array) -> jax.Array:
        return integrand(x - 2 * reach, rest_at(x)) - integrand(x + 2 * reach, rest_at(x))

    steps = jax.vmap(step_at)((edges + jumps) / 2, reach)
    return (first_axes(jumps - edges, steps.ndim) * steps).sum(axis=0)


def _at_x(program: Program, rest: list[jax.Array], x: jax.Array) -> Switches:
    return switches(program, 0, x, rest)
