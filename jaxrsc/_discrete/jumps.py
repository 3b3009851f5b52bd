"""Find, from values alone, a jump that the differentiated numbers move.

Automatic differentiation sees no slope in a jump, so it would leave out that part of a derivative without a word. So
each interval between collocation points is bisected towards whatever is rough in it. If that turns out to be a step,
the numbers are nudged, to see whether it stays where it was.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import is_plain, term_of_x, unsampled
from jaxrsc._discrete.mesh import Mesh, leaning
from jaxrsc._tracing.analysis import Switches, has_switches, may_jump, switches
from jaxrsc._tracing.arrays import Array, first_axes, largest, uneven
from jaxrsc._tracing.batching import in_chunks
from jaxrsc._tracing.control import bounded_jit, only_if
from jaxrsc._tracing.derivatives import generic_direction, lasting_jvp, moving_leaves, poison, split_leaves
from jaxrsc._tracing.program import Program, WithSlope

# ----------------------------------------------------------------------------------------------------------------------
# Find, from values alone, a jump that the differentiated numbers move.
#
# Automatic differentiation sees no slope in a jump, so it would leave out that part of a derivative without a word. So
# each interval between collocation points is bisected towards whatever is rough in it. If that turns out to be a step,
# the numbers are nudged, to see whether it stays where it was.


Rows = Callable[[list[jax.Array], jax.Array], jax.Array]  # a `Partial`: (numbers, point) -> a vector; x is point[0]

LEAST_JUMP = 0.45  # eps to this power, relatively: a lower step may be the rounding of a sum that cancels
OFF_CENTRE = 0.4871  # where to bisect: at a half, a jump at a round number would hide on the end of an interval
_DIFFERENCES = 6  # of this order, over half an interval, a resolved function shows less than the least jump
_TAIL_ULPS = 4  # coefficients this small are rounding
_FINEST_ULPS = 16
_WINDOWS = (2.0**-6, 2.0**-16)  # of an interval: the first takes in a steep sigmoid, and the second nothing but a jump
_REACHES = np.array([1, 2, 4, 8])  # in windows, to either side
_SAME_HEIGHT = 1 / 16  # a step has one height at every reach, unlike a kink, a cusp or a pole
_MOVED = 0.01  # of the step's height
_NUDGE, _SHIFT = 0.3, 0.75  # eps to these powers: relative to each number, and to the domain, for tiny numbers
_INTERVALS_AT_ONCE = 1024
_MEMBERS_AT_ONCE = 32  # XLA reserves the workspace even if nothing is searched, and a large one slows every call


@functools.partial(in_chunks, _MEMBERS_AT_ONCE)
def jump_moves(rows: Rows, numbers: list[jax.Array], points: jax.Array, is_searched: jax.Array, floor: Any) -> Any:
    """Whether `numbers` move a jump of `rows` along the straight path through `points`, of shape (count + 1, size).

    `is_searched` has an entry for each interval. `floor` is the least jump that counts in each row, if above rounding.
    """
    search = functools.partial(_search, rows, is_searched, floor)
    return only_if(is_searched.any(), search, (numbers, points), jnp.bool_(False))


def is_rough(samples: jax.Array) -> jax.Array:
    """Whether values at collocation points, along the last axis, leave room for a jump between two of them."""
    n, eps = samples.shape[-1], jnp.finfo(samples.dtype).eps
    tail = largest(abs(chebyshev.last_coefficients(samples)))
    return ~(tail <= max(eps**LEAST_JUMP / n**2, _TAIL_ULPS * eps) * abs(samples).max(axis=-1))


def carried(x: jax.Array, edges: jax.Array, moved: jax.Array, is_fixed: Any) -> jax.Array:
    """Where a point of the mesh goes as its edges move."""
    return x + jnp.interp(x, edges, jnp.where(is_fixed, 0, moved - edges))


def _search(rows: Rows, is_searched: jax.Array, floor: Any, numbers: list[jax.Array], points: jax.Array) -> jax.Array:
    values, eps = abs(jax.vmap(functools.partial(rows, numbers))(points)), jnp.finfo(points.dtype).eps
    least = jnp.maximum(floor, eps**LEAST_JUMP * jnp.where(jnp.isfinite(values), values, 0).max(axis=0))
    least = jnp.maximum(least, jnp.finfo(points.dtype).tiny)

    def along(start: jax.Array, end: jax.Array, numbers: list[jax.Array], shares: jax.Array) -> jax.Array:
        return jax.vmap(lambda share: rows(numbers, start + share * (end - start)) / least)(shares)

    def bisect(start: jax.Array, end: jax.Array, is_searched: jax.Array) -> Any:
        return _bisect(functools.partial(along, start, end, numbers), _finest(start[0], end[0]), is_searched)

    def judge(start: jax.Array, end: jax.Array, low: jax.Array, width: jax.Array) -> jax.Array:
        versions = _nudged(numbers, abs(points[:, 0]).max())
        return _is_moving_step(functools.partial(along, start, end), versions, low, width, _finest(start[0], end[0]))

    def judge_all(*brackets: jax.Array) -> jax.Array:
        return (is_suspect & _for_each(judge, points[:-1], points[1:], *brackets)).any()

    low, width, is_suspect = _for_each(bisect, points[:-1], points[1:], is_searched)
    return only_if(is_suspect.any(), judge_all, (low, width), jnp.bool_(False))


def _for_each(function: Callable[..., Any], *arrays: jax.Array) -> Any:
    if len(arrays[0]) <= _INTERVALS_AT_ONCE:
        return jax.vmap(function)(*arrays)
    return lax.map(lambda own: function(*own), arrays, batch_size=_INTERVALS_AT_ONCE)


def _finest(start: jax.Array, end: jax.Array) -> jax.Array:
    """The share of an interval below which floats are too few to bisect it."""
    return _FINEST_ULPS * jnp.finfo(start.dtype).eps * jnp.maximum(abs(start), abs(end)) / (end - start)


def _bisect(values: Callable[[jax.Array], jax.Array], finest: jax.Array, is_searched: jax.Array) -> Any:
    """The start and width of the roughest part of [0, 1], and whether it is narrow enough to be a jump."""
    grid = np.linspace(0, 1, 2 * _DIFFERENCES + 1, dtype=finest.dtype)

    def halve(bracket: Any) -> Any:
        low, width, _ = bracket
        differences = abs(jnp.diff(values(low + width * grid), _DIFFERENCES, axis=0)[::_DIFFERENCES])
        left, right = jnp.where(jnp.isnan(differences), jnp.inf, differences).max(axis=1)  # as at 0 / 0 on a jump
        return low + jnp.where(right > left, width / 2, 0), width / 2, jnp.maximum(left, right) > 1

    def goes_on(bracket: Any) -> jax.Array:
        return bracket[2] & ((bracket[1] > finest) | (bracket[1] == 1))

    start = jnp.zeros_like(finest), jnp.ones_like(finest), is_searched & jnp.isfinite(finest)
    low, width, is_rough = lax.while_loop(goes_on, halve, start)
    return low, width, is_rough | (width < _WINDOWS[0])


def _nudged(numbers: list[jax.Array], unit: jax.Array) -> list[jax.Array]:
    """Each number as it is, nudged, and shifted, along a new first axis."""
    versions, used, eps = [], 0, jnp.finfo(unit.dtype).eps
    for number in numbers:
        real, coarsest = np.finfo(number.dtype).dtype, float(max(eps, jnp.finfo(number.dtype).eps))
        weights = uneven(np.arange(used, used := used + number.size)).reshape(number.shape).astype(real)
        nudge = coarsest**_NUDGE * weights * jnp.where(number == 0, jnp.maximum(unit, 1).astype(real), number)
        versions.append(jnp.stack([number, number + nudge, number + coarsest**_SHIFT * weights * unit.astype(real)]))
    return versions


def _is_moving_step(values: Any, versions: list[jax.Array], low: jax.Array, width: jax.Array, finest: jax.Array) -> Any:
    """`values(numbers, shares)` is in units of the least jump."""
    dtype = low.dtype

    def in_window(window: jax.Array) -> jax.Array:
        reaches, near = window * _REACHES.astype(dtype), jnp.stack([-width, width])
        shares = low + width / 2 + jnp.concatenate([-reaches, reaches, near])
        sampled = jax.vmap(lambda numbers: values(numbers, shares))(versions).swapaxes(0, 1)
        left, right, inner = jnp.split(sampled, [len(_REACHES), 2 * len(_REACHES)])  # (points, versions, rows)
        # These combinations are blind to the slope and the curvature beside the step.
        spans, sums = right - left, right + left
        heights, slope, level = 2 * spans[:-1] - spans[1:], (spans[1] - spans[0]) / 2, (4 * sums[0] - sums[1]) / 6
        climbed = (inner - level[None] - slope[None] * (near / window)[:, None, None]) / heights[:1]

        # Rounding x makes a staircase of a slope, and a kink that is off centre has a height of its own.
        height, steepness = abs(heights[0, 0]), abs(slope[0]) + abs(sums[1, 0] - sums[0, 0])
        is_step = height > 1 + steepness * (finest + 4 * width) / window
        is_step &= (abs(heights[1:, 0] - heights[:1, 0]) < _SAME_HEIGHT * height[None]).all(axis=0)
        stays = (abs(climbed[:, 1:] - climbed[:, :1]) < _MOVED).all(axis=0)
        stays &= abs(heights[0, 1:]) > _MOVED * height[None]
        is_swamped = ~(abs(sampled[:, 2] - sampled[:, 0]) < 2 * height[None]).all(axis=0)
        return (2 * width <= window) & (is_step & ~(stays[0] & (stays[1] | is_swamped))).any()

    return jax.vmap(in_window)(jnp.maximum(np.array(_WINDOWS, dtype), 2 * finest)).any()


# ----------------------------------------------------------------------------------------------------------------------
# Make a breakpoint that lies on a jump move as that jump does.
#
# A derivative is taken on a mesh whose breakpoints move, which is right only if each jump stays on its own. A solution
# does not depend on where a plain breakpoint is, so whatever the user made it of, it may take the jump's velocity. For
# a
# switch S(x, p) = 0 that is dx/dp = -S_p / S_x, by the implicit function theorem.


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


# ----------------------------------------------------------------------------------------------------------------------
# Make the derivatives of what was computed from samples of a function NaN, where samples cannot give them.
#
# That is so if they move a jump, or if they bring out a narrow feature that the samples miss, as from a height of zero.
# The derivative of a kink is a jump, so each further derivative searches the one before it.


_DIRECTIONS = 8  # more numbers than this share directions
_MISSED = 1e-3  # of a derivative's integral: the error that a solve with `n` allows by default

Edges = jax.Array | tuple[jax.Array, ...]  # a vector, or separate numbers if a derivative is to tell them apart


class Sampling(NamedTuple):
    is_fixed: tuple[bool, ...]  # for each edge; a jump on any other that is differentiated goes along: see `anchors`
    nodes: int  # between which to look for a jump, on each piece
    samples: int | None  # that were taken on each piece; None if they are known to miss no feature


def guarded(value: jax.Array, term: Program, edges: Edges, sampling: Sampling) -> jax.Array:
    """Return the `value` that was computed from samples of `term(x)`. The last edge may repeat."""
    sampling = sampling._replace(samples=None) if is_plain(term) else sampling
    return _guard(sampling, value, term, edges) if may_jump(term.graph, range(1)) or sampling.samples else value


def nodes_of(edges: jax.Array, n: int) -> jax.Array:
    """The collocation points between each pair of edges: shape (pieces, n)."""
    return edges[:-1, None] + jnp.diff(edges)[:, None] / 2 * (1 + chebyshev.nodes(n, edges.dtype))[None]


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _guard(sampling: Sampling, value: jax.Array, term: Program | WithSlope, edges: Edges) -> jax.Array:
    """A zero to be added would not do: `vmap` needs a rule's result to be batched just when the function's is."""
    return value


@functools.partial(_guard.defjvp, symbolic_zeros=True)
def _guard_jvp(sampling: Sampling, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (_, term, edges), value = primals, _guard(sampling, *primals)
    changes, constants, moving = moving_leaves(tangents[1:]), moving_leaves(tangents[1]), moving_leaves(tangents[2])
    change = moving_leaves(tangents[0]).get(0, jnp.zeros_like(value))
    if not changes:
        return value, change
    stays = (fixed or (i if isinstance(edges, tuple) else 0) not in moving for i, fixed in enumerate(sampling.is_fixed))
    is_lost = _is_lost(sampling._replace(is_fixed=tuple(stays)), tuple(changes), *lax.stop_gradient((term, edges)))
    change += poison(is_lost, changes.values(), value.dtype)
    if not may_jump(term.program.graph, range(1)):
        return value, change
    slope = WithSlope(term, {0: lax.stop_gradient(edges[-1] - edges[0])} if moving else {}, tuple(constants))
    return value, change * _guard(sampling, jnp.ones((), value.dtype), slope, edges)


@functools.partial(bounded_jit, static_argnums=(0, 1))
def _is_lost(sampling: Sampling, places: tuple[int, ...], term: Program | WithSlope, edges: Edges) -> jax.Array:
    is_lost, constants = jnp.bool_(False), [place for place in places if place < len(jax.tree.leaves(term))]
    if may_jump(term.program.graph, range(1)) and sampling.nodes * (len(edges) - 1) > 1:
        is_lost |= _moves_jump(sampling, places, term, edges)
    if constants and sampling.samples:
        is_lost |= _misses_feature(sampling.samples, constants, term, jnp.asarray(edges))
    return is_lost


def _moves_jump(sampling: Sampling, places: tuple[int, ...], term: Program | WithSlope, edges: Edges) -> jax.Array:
    is_fixed, n = np.array(sampling.is_fixed), sampling.nodes
    points = nodes_of(jnp.asarray(edges), n).reshape(-1, 1)

    def rows(term: Program | WithSlope, edges: Edges, numbers: list[jax.Array], point: jax.Array) -> jax.Array:
        moved_term, moved = split_leaves((term, edges), places)[1](numbers)
        x = point[0] if is_fixed.all() else carried(point[0], jnp.asarray(edges), jnp.asarray(moved), is_fixed)
        value = jnp.ravel(moved_term(x))
        return (jnp.concatenate([value.real, value.imag]) if jnp.iscomplexobj(value) else value).astype(point.dtype)

    function, (numbers, _) = Partial(rows, term, edges), split_leaves((term, edges), places)
    samples = jax.vmap(functools.partial(function, numbers), out_axes=1)(points).reshape(-1, len(edges) - 1, n)
    is_searched = jnp.where(np.arange(n)[None] < n - 1, is_rough(samples).any(axis=0)[:, None], is_fixed[1:, None])
    return jump_moves(function, numbers, points, is_searched.ravel()[:-1], np.zeros((), points.dtype))


def _misses_feature(n: int, places: list[int], term: Program | WithSlope, edges: jax.Array) -> jax.Array:
    numbers, rebuild = split_leaves(term, places)
    ends = np.cumsum([own.size for own in numbers])
    counts = (np.arange(end - own.size, end).reshape(own.shape) for own, end in zip(numbers, ends, strict=True))
    turns = [count % _DIRECTIONS for count in counts]

    def slopes(x: jax.Array) -> jax.Array:
        def along(turn: jax.Array) -> jax.Array:
            direction = [own * (mine == turn) for own, mine in zip(generic_direction(numbers), turns, strict=True)]
            return jax.jvp(lambda moved: rebuild(moved)(x) * 1.0, (numbers,), (direction,))[1]

        return jax.vmap(along)(jnp.arange(min(ends[-1], _DIRECTIONS)))

    mesh = Mesh(edges) if len(edges) == 2 else Mesh(edges, (jnp.diff(edges) > 0).sum(dtype=jnp.int32))
    watched = term_of_x(term.program)
    missed, whole = mesh.stack(lambda index: unsampled(watched, slopes, mesh.ends(index), n)).sum(axis=0)
    return (missed > _MISSED * whole).any()
