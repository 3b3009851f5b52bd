"""Find the features of a user's function that are too narrow for any samples to meet, such as a point source.

The function's program is run in interval arithmetic on a few dozen cells. A cell is bisected for as long as some
operation's enclosure on it is wide beside the range of all that operation's samples, which leads to a peak or an edge
of the feature. The caller then measures what it wants to know at points that close in on that place geometrically.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._series import chebyshev, transform
from jaxrsc._tracing.arrays import first_axes, largest, pick
from jaxrsc._tracing.control import zeros_for
from jaxrsc._tracing.enclosures import Value, hull, may_be_narrow, sharp_steps
from jaxrsc._tracing.program import Program

CELLS = 32  # each finds one feature at a time; any other in it is found once the panel has been split
EXPLAINED = 8  # a miss within this many times what a series' tail and rounding explain is no news
_STEEP = 1 / 8  # of an operation's range: eight times what a straight line gains across half a cell
_FINEST_ULPS = 16  # a cell is not bisected below this, and a jump this near to an end lies on it
_NOISE_ULPS = 64  # of an operation's largest value; a range below this is rounding
_WIDEST = 1 / 4  # of the interval; even a few points meet a wider feature

Arguments = Callable[[jax.Array], Sequence[jax.Array]]  # from x to a program's flat arguments
Measure = Callable[[jax.Array, jax.Array], jax.Array]  # from points, and the widths that they stand for, to errors


class Watched(NamedTuple):
    """A program as a function of x."""

    program: Program
    arguments_at: Arguments
    varying: range  # the flat arguments that change with x


class _Search(NamedTuple):
    cells: jax.Array  # (2, cells): their ends
    is_steep: jax.Array
    bounds: jax.Array  # (2, results): the least and the greatest sample so far of each sharp operation


def worst_near_features(watched: Watched, edges: jax.Array, points: int, measure: Measure) -> jax.Array:
    """The largest `measure` beside the features that so many `points` could miss, or zero if there are none.

    `edges` are those of the first cells, ascending. Nothing here may be differentiated.
    """
    cells, dtype = _bisected(watched, edges), edges.dtype
    reach = jnp.diff(edges) * CELLS * min(_WIDEST, 2 / points)
    is_narrow = jnp.diff(cells, axis=0)[0] < jnp.minimum(reach, 0.75 * jnp.diff(edges))
    shares = 2.0 ** -np.arange(jnp.finfo(dtype).nmant)
    shares, measure = np.concatenate([-shares, shares]).astype(dtype), jax.jit(measure)

    def visit(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        cell = jnp.argmax(state[0]).astype(jnp.int32)
        offsets = pick(reach, cell) * shares
        x = pick(cells.mean(axis=0), cell) + offsets
        is_inside = (x > edges[0]) & (x < edges[-1])
        found = measure(jnp.where(is_inside, x, pick(cells[0], cell)), jnp.where(is_inside, abs(offsets), 0))
        return state[0] & (np.arange(CELLS) != cell), jnp.maximum(state[1], found)

    return lax.while_loop(lambda state: state[0].any(), visit, (is_narrow, zeros_for(measure, shares, shares)))[1]


def even_cells(left: jax.Array, right: jax.Array) -> jax.Array:
    shares = np.linspace(0, 1, CELLS + 1, dtype=left.dtype)
    return left * (1 - shares) + right * shares


def is_plain(term: Program) -> bool:
    """Whether a function of x alone is known to have no narrow feature, even at an end."""
    return not may_be_narrow(term.graph, range(1), range(0))


def unsampled(watched: Watched, ends: Sequence[jax.Array], samples: jax.Array, is_divisor: bool = False) -> jax.Array:
    """About the integral of what the `samples` at a panel's nodes miss of the function, for each of its entries.

    The nodes are the last axis of `samples`. What a divisor lacks counts for more where the divisor is small.
    """
    (left, right), (*shape, n) = ends, samples.shape

    def measure(x: jax.Array, widths: jax.Array) -> jax.Array:
        values = jax.vmap(lambda point: watched.program(watched.arguments_at(point)))(x).reshape(len(x), -1)
        series = transform.to_series(samples.reshape(-1, n))
        noise = _NOISE_ULPS * jnp.finfo(x.dtype).eps * largest(abs(series))
        explained = EXPLAINED * largest(abs(series[:, -min(4, n // 2) :])) + noise
        misses = abs(values - chebyshev.evaluate(series, (2 * x - left - right) / (right - left))) - explained[None]
        if is_divisor:
            misses *= jnp.maximum(largest(abs(series))[None] / abs(values), 1)
        misses *= first_axes(widths, 2)
        return jnp.where((misses > 0) & jnp.isfinite(values), misses, 0).max(axis=0).astype(x.dtype)

    return worst_near_features(watched, even_cells(left, right), n, measure).reshape(shape)


def term_of_x(term: Program) -> Watched:
    return Watched(term, lambda x: [x], range(1))


def _bisected(watched: Watched, edges: jax.Array) -> jax.Array:
    """Return the ends of each cell, or of the part of it to which bisection has led: shape (2, CELLS)."""
    info = jnp.finfo(edges.dtype)
    finest = _FINEST_ULPS * info.eps * jnp.maximum(abs(edges[:-1]), abs(edges[1:]))
    enclose = jax.jit(jax.vmap(jax.vmap(functools.partial(_enclosures, watched), out_axes=1), out_axes=1))
    # Two more cells have no width. A pole on one of these ends makes an operation's range infinite, and so hides it.
    starts = jnp.concatenate([edges[:1], edges[:1] + finest[:1], edges[1:]])
    stops = jnp.concatenate([edges[:-1], edges[-1:] - finest[-1:], edges[-1:]])
    is_end = np.isin(np.arange(CELLS + 2), [0, CELLS + 1])

    def halve(search: _Search) -> _Search:
        (start, stop), middle = search.cells, search.cells.mean(axis=0)
        lower, upper = jnp.stack([start, middle]), jnp.stack([middle, stop])
        found = enclose(lower, upper)  # (4, halves, cells, results)
        samples = jnp.where(is_end[None, None, :, None] & ~jnp.isfinite(found[:2]), jnp.inf, found[:2])
        low = jnp.fmin(search.bounds[0], jnp.nanmin(samples, axis=(0, 1, 2)))
        high = jnp.fmax(search.bounds[1], jnp.nanmax(samples, axis=(0, 1, 2)))
        spread = high - low + _NOISE_ULPS * info.eps * jnp.maximum(abs(low), abs(high)) + info.tiny
        scores = jnp.log(found[3] - found[2]) - jnp.log(spread)[None, None]
        first, second = jnp.where(jnp.isnan(scores), -jnp.inf, scores).max(axis=2, initial=-jnp.inf)
        is_steep = search.is_steep & (jnp.maximum(first, second) > np.log(_STEEP)) & (stop - start > jnp.pad(finest, 1))
        half = jnp.where((second > first)[None], upper, lower)
        return _Search(jnp.where(is_steep[None], half, search.cells), is_steep, jnp.stack([low, high]))

    cells = jnp.stack([starts, stops])
    count = jax.eval_shape(enclose, cells, cells).shape[-1]
    first = _Search(cells, jnp.asarray(~is_end), jnp.full((2, count), np.nan, edges.dtype))
    return lax.while_loop(lambda search: search.is_steep.any(), halve, first).cells[:, 1:-1]


def _enclosures(watched: Watched, start: jax.Array, stop: jax.Array) -> jax.Array:
    """Return the fields of each sharp operation's `Enclosure` on a cell, as real numbers: shape (4, results)."""
    pairs = enumerate(zip(watched.arguments_at(start), watched.arguments_at(stop), strict=True))
    arguments: list[Value] = [hull(*pair) if place in watched.varying else pair[0] for place, pair in pairs]
    stacks = [jnp.stack(own).reshape(4, -1) for own in sharp_steps(watched.program, *arguments)]
    parts = [part for own in stacks for part in ((own.real, own.imag) if jnp.iscomplexobj(own) else (own,))]
    return jnp.concatenate([np.zeros((4, 0), start.dtype), *(part.astype(start.dtype) for part in parts)], axis=1)
