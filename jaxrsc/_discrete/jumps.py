"""Keep derivatives right, or make them NaN, where the differentiated numbers move a jump in a user's function.

Automatic differentiation sees a zero derivative on both sides of a jump, so it silently leaves out the part of a
derivative that comes from the jump's motion. There are three remedies.

- `jump_moves` detects such a jump from values alone. It bisects each interval between collocation points towards its
  roughest part. If that is a step, it perturbs the numbers, and looks whether the step stays where it was.
- `anchored` makes a breakpoint that lies on a jump move with it. Derivatives are taken on a mesh whose breakpoints
  move, which is right only if each jump stays on its breakpoint. The solution does not depend on where a plain
  breakpoint lies, so that may take the jump's velocity, however the user computed it. For a *switch* S(x, p) = 0, such
  as x - c in `x < c`, the implicit function theorem gives dx/dp = -S_p / S_x.
- `guarded` makes derivatives NaN where samples of a function cannot give them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import is_plain, term_of_x, unsampled
from jaxrsc._discrete.mesh import Mesh, leaning
from jaxrsc._tracing.analysis import Switches, has_switches, may_jump, switches
from jaxrsc._tracing.arrays import Array, first_axes, largest, uneven
from jaxrsc._tracing.batching import in_chunks
from jaxrsc._tracing.control import bounded_jit, is_traced, only_if
from jaxrsc._tracing.derivatives import generic_direction, lasting_jvp, moving_leaves, poison, split_leaves
from jaxrsc._tracing.program import Program, WithSlope

_Tree = TypeVar("_Tree")
_Rows = Callable[[list[jax.Array], jax.Array], jax.Array]  # It maps (numbers, point) to a vector.
_Bracket = tuple[jax.Array, jax.Array, jax.Array]  # The start and width of a part of [0, 1], and whether it is rough.
_Points = tuple[jax.Array, ...]  # Numbers or arrays, which are read as one vector.
_Guarded = tuple[jax.Array, jax.Array]
_Edges = jax.Array | tuple[Array, ...]  # A vector, or separate numbers if a derivative must tell them apart.

LEAST_JUMP = 0.45  # A relative step below eps to this power may be the rounding error of a sum that cancels.
OFF_CENTRE = 0.4871  # Bisect here. At a half, a jump at a round number would hide on the end of an interval.
_DIFFERENCES = 6  # Over half an interval, a resolved function's difference of this order is below the least jump.
_TAIL_ULPS = 4  # Coefficients this small are rounding error.
_FINEST_ULPS = 16  # A narrower interval has too few floats to bisect.
_WINDOWS = (2.0**-6, 2.0**-16)  # As shares of an interval, the first holds a steep sigmoid and the second only a jump.
_REACHES = np.array([1, 2, 4, 8])  # A step is sampled at this many windows to either side.
_SAME_HEIGHT = 1 / 16  # A step has the same height at every reach, to this share, unlike a kink, a cusp or a pole.
_MOVED = 0.01  # A step has moved if the values beside it change by this share of its height.
_NUDGE = 0.3  # Each number is perturbed by eps to this power, relative to itself.
_SHIFT = 0.75  # In case it is tiny, it is also perturbed by eps to this power, relative to the domain.
_INTERVALS_AT_ONCE = 1024  # This bounds the memory of a search.
_MEMBERS_AT_ONCE = 32  # XLA reserves the workspace even if nothing is searched, and a large one slows every call.
_DIRECTIONS = 8  # If more numbers than this are differentiated, they share directions.
_MISSED = 1e-3  # Samples may miss this share of a derivative's integral, as a solve with `n` allows by default.


# --- Detecting a jump that moves ---


@functools.partial(in_chunks, _MEMBERS_AT_ONCE)
def jump_moves(
    rows: _Rows, numbers: list[jax.Array], points: jax.Array, is_searched: jax.Array, floor: ArrayLike
) -> jax.Array:
    """Return whether `numbers` move a jump of `rows` along the polygon through `points`, of shape (count + 1, size).

    `is_searched` has an entry for each interval. `floor` is the least jump that counts in each row, if above rounding.
    `rows` must be a `Partial`, and the first entry of each point is x.
    """
    search = functools.partial(_search, rows, is_searched, floor)
    return only_if(is_searched.any(), search, (numbers, points), jnp.bool_(False))


def is_rough(samples: jax.Array) -> jax.Array:
    """Return whether values at the nodes, along the last axis, leave room for a jump between two of them."""
    n, eps = samples.shape[-1], jnp.finfo(samples.dtype).eps
    tail = largest(abs(chebyshev.last_coefficients(samples)))
    return ~(tail <= max(eps**LEAST_JUMP / n**2, _TAIL_ULPS * eps) * abs(samples).max(axis=-1))


def carried(x: jax.Array, edges: jax.Array, moved: jax.Array, is_fixed: ArrayLike) -> jax.Array:
    """Return where the point x goes when the edges that are not fixed go to `moved`."""
    return x + jnp.interp(x, edges, jnp.where(is_fixed, 0, moved - edges))


def _search(
    rows: _Rows, is_searched: jax.Array, floor: ArrayLike, numbers: list[jax.Array], points: jax.Array
) -> jax.Array:
    values, eps = abs(jax.vmap(functools.partial(rows, numbers))(points)), jnp.finfo(points.dtype).eps
    least = jnp.maximum(floor, eps**LEAST_JUMP * jnp.where(jnp.isfinite(values), values, 0).max(axis=0))
    least = jnp.maximum(least, jnp.finfo(points.dtype).tiny)

    def along(start: jax.Array, end: jax.Array, numbers: list[jax.Array], shares: jax.Array) -> jax.Array:
        return jax.vmap(lambda share: rows(numbers, start + share * (end - start)) / least)(shares)

    def bisect(start: jax.Array, end: jax.Array, is_searched: jax.Array) -> _Bracket:
        return _bisect(functools.partial(along, start, end, numbers), _finest(start[0], end[0]), is_searched)

    def judge(start: jax.Array, end: jax.Array, low: jax.Array, width: jax.Array) -> jax.Array:
        versions = _nudged(numbers, abs(points[:, 0]).max())
        return _is_moving_step(functools.partial(along, start, end), versions, low, width, _finest(start[0], end[0]))

    def judge_all(*brackets: jax.Array) -> jax.Array:
        return (is_suspect & _for_each(judge, points[:-1], points[1:], *brackets)).any()

    low, width, is_suspect = _for_each(bisect, points[:-1], points[1:], is_searched)
    return only_if(is_suspect.any(), judge_all, (low, width), jnp.bool_(False))


def _for_each(function: Callable[..., _Tree], *arrays: jax.Array) -> _Tree:
    if len(arrays[0]) <= _INTERVALS_AT_ONCE:
        return jax.vmap(function)(*arrays)
    return lax.map(lambda own: function(*own), arrays, batch_size=_INTERVALS_AT_ONCE)


def _finest(start: jax.Array, end: jax.Array) -> jax.Array:
    """Return the share of an interval below which there are too few floats to bisect."""
    return _FINEST_ULPS * jnp.finfo(start.dtype).eps * jnp.maximum(abs(start), abs(end)) / (end - start)


def _bisect(values: Callable[[jax.Array], jax.Array], finest: jax.Array, is_searched: jax.Array) -> _Bracket:
    """Return the start and width of the roughest part of [0, 1], and whether it may be a jump."""
    grid = np.linspace(0, 1, 2 * _DIFFERENCES + 1, dtype=finest.dtype)

    def halve(bracket: _Bracket) -> _Bracket:
        low, width, _ = bracket
        differences = abs(jnp.diff(values(low + width * grid), _DIFFERENCES, axis=0)[::_DIFFERENCES])
        left, right = jnp.where(jnp.isnan(differences), jnp.inf, differences).max(axis=1)  # A jump may give 0 / 0.
        return low + jnp.where(right > left, width / 2, 0), width / 2, jnp.maximum(left, right) > 1

    def goes_on(bracket: _Bracket) -> jax.Array:
        return bracket[2] & ((bracket[1] > finest) | (bracket[1] == 1))

    start = jnp.zeros_like(finest), jnp.ones_like(finest), is_searched & jnp.isfinite(finest)
    low, width, is_rough = lax.while_loop(goes_on, halve, start)
    return low, width, is_rough | (width < _WINDOWS[0])


def _nudged(numbers: list[jax.Array], unit: jax.Array) -> list[jax.Array]:
    """Stack three versions of each number: unchanged, perturbed by `_NUDGE`, and perturbed by `_SHIFT`."""
    versions, used, eps = [], 0, jnp.finfo(unit.dtype).eps
    for number in numbers:
        real, coarsest = np.finfo(number.dtype).dtype, float(max(eps, jnp.finfo(number.dtype).eps))
        weights = uneven(np.arange(used, used := used + number.size)).reshape(number.shape).astype(real)
        nudge = coarsest**_NUDGE * weights * jnp.where(number == 0, jnp.maximum(unit, 1).astype(real), number)
        versions.append(jnp.stack([number, number + nudge, number + coarsest**_SHIFT * weights * unit.astype(real)]))
    return versions


def _is_moving_step(
    values: _Rows, versions: list[jax.Array], low: jax.Array, width: jax.Array, finest: jax.Array
) -> jax.Array:
    """Return whether the bracket holds a step that moves between the `versions` of the numbers.

    `values(numbers, shares)` gives the rows at shares of the interval, in units of the least jump.
    """
    dtype = low.dtype

    def in_window(window: jax.Array) -> jax.Array:
        reaches, near = window * _REACHES.astype(dtype), jnp.stack([-width, width])
        shares = low + width / 2 + jnp.concatenate([-reaches, reaches, near])
        sampled = jax.vmap(lambda numbers: values(numbers, shares))(versions).swapaxes(0, 1)
        left, right, inner = jnp.split(sampled, [len(_REACHES), 2 * len(_REACHES)])  # (points, versions, rows)
        # These combinations cancel the slope and the curvature beside the step.
        spans, sums = right - left, right + left
        heights, slope, level = 2 * spans[:-1] - spans[1:], (spans[1] - spans[0]) / 2, (4 * sums[0] - sums[1]) / 6
        climbed = (inner - level[None] - slope[None] * (near / window)[:, None, None]) / heights[:1]

        # Rounding x turns a slope into a staircase, and a kink that is off centre seems to have a height.
        height, steepness = abs(heights[0, 0]), abs(slope[0]) + abs(sums[1, 0] - sums[0, 0])
        is_step = height > 1 + steepness * (finest + 4 * width) / window
        is_step &= (abs(heights[1:, 0] - heights[:1, 0]) < _SAME_HEIGHT * height[None]).all(axis=0)
        stays = (abs(climbed[:, 1:] - climbed[:, :1]) < _MOVED).all(axis=0)
        stays &= abs(heights[0, 1:]) > _MOVED * height[None]
        is_swamped = ~(abs(sampled[:, 2] - sampled[:, 0]) < 2 * height[None]).all(axis=0)
        return (2 * width <= window) & (is_step & ~(stays[0] & (stays[1] | is_swamped))).any()

    return jax.vmap(in_window)(jnp.maximum(np.array(_WINDOWS, dtype), 2 * finest)).any()


# --- Moving a breakpoint with its jump ---


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def anchored(is_free: tuple[bool, ...], points: _Points, reach: Array, is_pinned: Array, found_at: Partial) -> _Points:
    """Return the points. Each that `is_free` and is differentiated moves with a switch within its `reach`, if any.

    `found_at(x)` gives the switches. A point that `is_pinned`, as an interface is, keeps its own velocity. If a jump
    stays while another jump or an interface on the same point moves, there is no derivative, and the velocity is NaN.
    """
    return points


@functools.partial(anchored.defjvp, symbolic_zeros=True)
def _anchored_jvp(is_free: tuple[bool, ...], primals: tuple, tangents: tuple) -> tuple[_Points, _Points]:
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
    points: _Points,
    reach: jax.Array,
    is_pinned: jax.Array,
    found_at: Partial,
    given: list[jax.Array],
    changes: list[jax.Array],
) -> list[jax.Array]:
    """Return the points' tangents: -S_p dp / S_x on a switch, and elsewhere those that are `given`."""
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
    ranks = is_on * (1 + moves + 2 * is_jump)  # A jump takes precedence over a kink.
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
    """Correct the derivatives of the integral of g = `integrand(x, rest_at(x))`, if a jump leaves a panel's edge.

    They were taken as if the jump at s had stayed on the edge e, which leaves out the sliver
    (s - e) (g_left - g_right). The jumps are those of `program`, whose arguments are x and perhaps `rest_at(x)`.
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
    """Return the sum of (s - e) (g_left - g_right) over the inner edges. It is zero, but its derivative is not."""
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


# --- Guarding the derivatives of sampled functions ---


class Sampling(NamedTuple):
    """How a function was sampled between some edges."""

    is_fixed: tuple[bool, ...]  # For each edge. A jump on any other differentiated edge moves with it: see `anchored`.
    nodes: int  # The number of points on each piece between which to look for a jump.
    samples: int | None  # The number of samples on each piece, or None if they are known to miss no feature.


def guarded(value: jax.Array, term: Program, edges: _Edges, sampling: Sampling) -> tuple[jax.Array, jax.Array | None]:
    """Return a `value` that was computed from samples of `term(x)`, with NaN derivatives where samples cannot give any.

    That is so if the differentiated numbers move a jump, or bring out a narrow feature that the samples miss, as when
    its height starts from zero. The derivative of a kink is a jump, so each further derivative searches the one before
    it. The last edge may repeat. The second result says whether derivatives were refused, or is None if none can be.
    """
    sampling = sampling._replace(samples=None) if is_plain(term) else sampling
    if is_traced(term, edges) and (may_jump(term.graph, range(1)) or sampling.samples):
        return _guard(sampling, value, term, edges)
    return value, None


def nodes_of(edges: jax.Array, n: int) -> jax.Array:
    """Return the collocation points between each pair of edges, with shape (pieces, n)."""
    return edges[:-1, None] + jnp.diff(edges)[:, None] / 2 * (1 + chebyshev.nodes(n, edges.dtype))[None]


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _guard(sampling: Sampling, value: jax.Array, term: Program | WithSlope, edges: _Edges) -> _Guarded:
    """Return `value` and False. Both depend on `value`, as `vmap` must batch a rule just as it does the function."""
    return value, value.ravel()[0].real < -jnp.inf


@functools.partial(_guard.defjvp, symbolic_zeros=True)
def _guard_jvp(sampling: Sampling, primals: tuple, tangents: tuple) -> tuple[_Guarded, _Guarded]:
    (_, term, edges), (value, was_lost) = primals, _guard(sampling, *primals)
    changes, constants, moving = moving_leaves(tangents[1:]), moving_leaves(tangents[1]), moving_leaves(tangents[2])
    change, no_change = moving_leaves(tangents[0]).get(0, jnp.zeros_like(value)), zero_from_primal(was_lost, True)
    if not changes:
        return (value, was_lost), (change, no_change)
    stays = (fixed or (i if isinstance(edges, tuple) else 0) not in moving for i, fixed in enumerate(sampling.is_fixed))
    is_lost = _is_lost(sampling._replace(is_fixed=tuple(stays)), tuple(changes), *lax.stop_gradient((term, edges)))
    change += poison(is_lost, changes.values(), value.dtype)
    if may_jump(term.program.graph, range(1)):
        extended = WithSlope(term, {0: lax.stop_gradient(edges[-1] - edges[0])} if moving else {}, tuple(constants))
        one, is_next_lost = _guard(sampling, jnp.ones((), value.dtype), extended, edges)
        change, is_lost = change * one, is_lost | is_next_lost
    return (value, was_lost | is_lost), (change, no_change)


@functools.partial(bounded_jit, static_argnums=(0, 1))
def _is_lost(sampling: Sampling, places: tuple[int, ...], term: Program | WithSlope, edges: _Edges) -> jax.Array:
    """Return whether samples cannot give the derivative in the leaves of (term, edges) at these `places`."""
    is_lost, constants = jnp.bool_(False), [place for place in places if place < len(jax.tree.leaves(term))]
    if may_jump(term.program.graph, range(1)) and sampling.nodes * (len(edges) - 1) > 1:
        is_lost |= _moves_jump(sampling, places, term, edges)
    if constants and sampling.samples:
        is_lost |= _misses_feature(sampling.samples, constants, term, jnp.asarray(edges))
    return is_lost


def _moves_jump(sampling: Sampling, places: tuple[int, ...], term: Program | WithSlope, edges: _Edges) -> jax.Array:
    is_fixed, n = np.array(sampling.is_fixed), sampling.nodes
    points = nodes_of(jnp.asarray(edges), n).reshape(-1, 1)

    def rows(term: Program | WithSlope, edges: _Edges, numbers: list[jax.Array], point: jax.Array) -> jax.Array:
        moved_term, moved = split_leaves((term, edges), places)[1](numbers)
        x = point[0] if is_fixed.all() else carried(point[0], jnp.asarray(edges), jnp.asarray(moved), is_fixed)
        value = jnp.ravel(moved_term(x))
        return (jnp.concatenate([value.real, value.imag]) if jnp.iscomplexobj(value) else value).astype(point.dtype)

    function, (numbers, _) = Partial(rows, term, edges), split_leaves((term, edges), places)
    samples = jax.vmap(functools.partial(function, numbers), out_axes=1)(points).reshape(-1, len(edges) - 1, n)
    is_searched = jnp.where(np.arange(n)[None] < n - 1, is_rough(samples).any(axis=0)[:, None], is_fixed[1:, None])
    return jump_moves(function, numbers, points, is_searched.ravel()[:-1], np.zeros((), points.dtype))


def _misses_feature(n: int, places: list[int], term: Program | WithSlope, edges: jax.Array) -> jax.Array:
    """Return whether n samples on each piece miss a feature of the term's derivative in the leaves at `places`."""
    numbers, rebuild = split_leaves(term, places)
    ends = np.cumsum([own.size for own in numbers])
    counts = (np.arange(end - own.size, end).reshape(own.shape) for own, end in zip(numbers, ends, strict=True))
    turns = [count % _DIRECTIONS for count in counts]

    def derivatives(x: jax.Array) -> jax.Array:
        def along(turn: jax.Array) -> jax.Array:
            direction = [own * (mine == turn) for own, mine in zip(generic_direction(numbers), turns, strict=True)]
            return jax.jvp(lambda moved: rebuild(moved)(x) * 1.0, (numbers,), (direction,))[1]

        return jax.vmap(along)(jnp.arange(min(ends[-1], _DIRECTIONS)))

    mesh = Mesh(edges) if len(edges) == 2 else Mesh(edges, (jnp.diff(edges) > 0).sum(dtype=jnp.int32))
    watched = term_of_x(term.program)
    missed, whole = mesh.stack(lambda index: unsampled(watched, derivatives, mesh.ends(index), n)).sum(axis=0)
    return (missed > _MISSED * whole).any()
