"""Find, from values alone, a jump that the differentiated numbers move.

Automatic differentiation sees no slope in a jump, so it would leave out that part of a derivative without a word. So
each interval between collocation points is bisected towards whatever is rough in it. If that turns out to be a step,
the numbers are nudged, to see whether it stays where it was.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._series import transform
from jaxrsc._tracing.arrays import largest, uneven
from jaxrsc._tracing.batching import in_chunks
from jaxrsc._tracing.control import only_if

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
    tail = largest(abs(transform.last_coefficients(samples)))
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
