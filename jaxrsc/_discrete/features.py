"""Find features of a user's function that are too narrow for samples to meet, such as a point source.

The function's program is run in interval arithmetic (Moore, Kearfott and Cloud, 2009) on a few dozen cells. Only its
*sharp* operations are watched, which are those that can make a narrow feature. A cell is *steep*, and is bisected,
while the enclosure of some such operation is wide compared with the range of all its samples. That leads to a peak or
an edge of the feature. The caller then measures an error at points that close in on that place geometrically.

The module also integrates the weight functions of integral constraints, whose error estimate uses this search.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._tracing.arrays import largest, pick
from jaxrsc._tracing.control import zeros_for
from jaxrsc._tracing.enclosures import Enclosure, Value, hull, may_be_narrow, sharp_steps
from jaxrsc._tracing.program import Program

Weight = Callable[[jax.Array], jax.Array]
_Measure = Callable[[jax.Array, jax.Array], jax.Array]  # It maps points, and the widths that they stand for, to errors.

CELLS = 32  # Each cell finds one feature at a time. Any other in it is found once the panel has been split.
EXPLAINED = 8  # An interpolation error is ignored up to this multiple of what the series' tail and rounding explain.
_STEEP = 1 / 8  # A steep enclosure spans this share of the range: eight times what a line gains across half a cell.
# Samples confirm that a cell is steep if they rise `_CONFIRMED` times as fast as a line through their whole range, and
# by `_LEAST_RISE` of that range. Otherwise its enclosure was only an overestimate.
_CONFIRMED, _LEAST_RISE = 2, _STEEP / 8
_FINEST_ULPS = 16  # No cell is bisected below this width, and a jump this near to an end counts as on it.
_NOISE_ULPS = 64  # A range below this many eps times an operation's largest value is only rounding.
_HALVED = 3 / 4  # A cell that is narrower than this share of its first width has been bisected.
_WIDEST = 1 / 4  # Even a few points meet a feature that is wider than this share of the interval.
_FEWEST_POINTS = 512  # A weight may be far rougher than the solution, so it is sampled as finely as the residual is.


class Watched(NamedTuple):
    """A program whose arguments are all given as functions of x."""

    program: Program
    arguments_at: Callable[[jax.Array], Sequence[jax.Array]]  # It maps x to the program's flat arguments.
    varying: range  # The flat arguments that change with x.


class _Search(NamedTuple):
    cells: jax.Array  # (2, CELLS): the ends of each cell.
    is_steep: jax.Array | np.ndarray
    bounds: jax.Array  # (2, entries): the least and the greatest sample so far of each sharp operation.


def worst_near_features(watched: Watched, edges: jax.Array, points: int, measure: _Measure) -> jax.Array:
    """Return the largest `measure` beside the features that so many `points` could miss, or zero if there are none.

    `edges` holds the ascending edges of the first cells. Nothing here may be differentiated.
    """
    shares = 2.0 ** -np.arange(jnp.finfo(edges.dtype).nmant)
    shares, measure = np.concatenate([-shares, shares]).astype(edges.dtype), jax.jit(measure)
    cells = lax.while_loop(lambda search: search.is_steep.any(), *_bisection(watched, edges)).cells
    reach = jnp.diff(edges) * CELLS * min(_WIDEST, 2 / points)

    def visit(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        cell = jnp.argmax(state[0]).astype(jnp.int32)
        offsets = pick(reach, cell) * shares
        x = pick(cells.mean(axis=0), cell) + offsets
        is_inside = (x > edges[0]) & (x < edges[-1])
        found = measure(jnp.where(is_inside, x, pick(cells[0], cell)), jnp.where(is_inside, abs(offsets), 0))
        return state[0] & (np.arange(CELLS) != cell), jnp.maximum(state[1], found)

    is_narrow = cells[1] - cells[0] < jnp.minimum(reach, _HALVED * jnp.diff(edges))
    return lax.while_loop(lambda state: state[0].any(), visit, (is_narrow, zeros_for(measure, shares, shares)))[1]


def has_steep_cell(watched: Watched, edges: jax.Array) -> jax.Array:
    """Return whether any of the first cells is steep. If none is, `worst_near_features` is zero."""
    halve, start = _bisection(watched, edges)
    return jnp.any(halve(start).is_steep)


def steep_places(watched: Watched, edges: jax.Array) -> jax.Array:
    """Return the place to which each cell's bisection leads, or NaN unless the values there confirm a steep change."""
    cells, _, bounds = lax.while_loop(lambda search: search.is_steep.any(), *_bisection(watched, edges))
    x, shares = jnp.stack([cells.mean(axis=0), *cells]), (cells[1] - cells[0]) / (edges[-1] - edges[0])
    samples = _enclosures(watched, x.ravel(), x.ravel()).left.reshape(3, CELLS, len(bounds[0]))
    samples /= _spread(*bounds)[None, None]
    gaps = jnp.fmax(abs(samples[:, None] - samples[None]), 0).max(axis=3, initial=0)
    # Of the middle and the two ends, take the one that differs most from the others, as it is on any narrow peak.
    places = jnp.take_along_axis(x, gaps.sum(axis=1).argmax(axis=0)[None], axis=0)[0]
    return jnp.where(gaps.max(axis=(0, 1)) > jnp.maximum(_LEAST_RISE, _CONFIRMED * shares), places, jnp.nan)


def even_cells(left: jax.Array, right: jax.Array) -> jax.Array:
    shares = np.linspace(0, 1, CELLS + 1, dtype=left.dtype)
    return left * (1 - shares) + right * shares


def is_plain(term: Program) -> bool:
    """Return whether a function of x alone is known to have no narrow feature, even at an end."""
    return not may_be_narrow(term.graph, range(1), range(0))


def unsampled(
    watched: Watched,
    function: Callable[[jax.Array], jax.Array],
    ends: Sequence[jax.Array],
    n: int,
    is_divisor: bool = False,
) -> jax.Array:
    """Estimate the integral of what samples at a panel's n nodes miss of `function`, which depends on `watched`.

    The result stacks that estimate and one of the integral of |function|. Both are zero if there is no narrow feature.
    If the function `is_divisor`, its error counts for more where the function is small.
    """
    left, right = ends

    def measure(x: jax.Array, widths: jax.Array) -> jax.Array:
        nodes = left + (right - left) / 2 * (1 + chebyshev.nodes(n, x.dtype))
        found = jax.vmap(function)(jnp.concatenate([nodes, x])) * x.dtype.type(1)
        samples, values = jnp.split(found.reshape(len(found), -1), [n])
        series = chebyshev.to_series(samples.T)
        noise = _NOISE_ULPS * jnp.finfo(x.dtype).eps * largest(abs(series))
        explained = max(EXPLAINED, 2 * n) * largest(abs(series[:, 3 * n // 4 :])) + noise  # 2n suits a jump.
        misses = abs(values - chebyshev.evaluate(series, (2 * x - left - right) / (right - left))) - explained[None]
        if is_divisor:
            misses *= jnp.maximum(largest(abs(series))[None] / abs(values), 1)
        misses = jnp.where((misses > 0) & jnp.isfinite(values), misses * widths[:, None], 0).max(axis=0)
        whole = misses + (right - left) * abs(samples).mean(axis=0)
        return jnp.stack([misses, whole]).reshape(2, *found.shape[1:]).astype(x.dtype)

    return worst_near_features(watched, even_cells(left, right), n, measure)


def term_of_x(term: Program) -> Watched:
    """Watch a program whose only argument is x."""
    return Watched(term, lambda x: [x], range(1))


def _bisection(watched: Watched, edges: jax.Array) -> tuple[Callable[[_Search], _Search], _Search]:
    """Return the search's step and its first state. The step replaces a cell by its steeper half, if that is steep."""
    info, enclose = jnp.finfo(edges.dtype), jax.jit(functools.partial(_enclosures, watched))
    finest, ends = _FINEST_ULPS * info.eps * jnp.maximum(abs(edges[:-1]), abs(edges[1:])), edges[::CELLS]

    def halve(search: _Search) -> _Search:
        (start, stop), middle = search.cells, search.cells.mean(axis=0)
        # The two ends are cells of no width. A pole on one makes an operation's range infinite, and so hides it.
        found = enclose(jnp.concatenate([start, middle, ends]), jnp.concatenate([middle, stop, ends]))
        is_end = np.arange(len(found.left))[:, None] >= 2 * CELLS
        samples = jnp.where(is_end & ~jnp.isfinite(found.left), jnp.inf, found.left)
        low, high = (extreme(jnp.concatenate([samples, search.bounds]), axis=0) for extreme in (jnp.nanmin, jnp.nanmax))
        scores = jnp.fmax((found.high - found.low) / _spread(low, high)[None], 0).max(axis=1, initial=0)
        first, second = scores[: 2 * CELLS].reshape(2, CELLS)
        is_steep = search.is_steep & (jnp.maximum(first, second) > _STEEP) & (stop - start > finest)
        half = jnp.where((second > first)[None], jnp.stack([middle, stop]), jnp.stack([start, middle]))
        return _Search(jnp.where(is_steep[None], half, search.cells), is_steep, jnp.stack([low, high]))

    places, points = np.arange(CELLS), jax.ShapeDtypeStruct((2 * CELLS + 2,), edges.dtype)
    cells = jnp.stack([edges[:-1] + finest * (places == 0), edges[1:] - finest * (places == CELLS - 1)])
    bounds = jnp.full((2, jax.eval_shape(enclose, points, points).left.shape[1]), jnp.nan, edges.dtype)
    return halve, _Search(cells, np.ones(CELLS, bool), bounds)


def _spread(low: jax.Array, high: jax.Array) -> jax.Array:
    """Return the range of an operation's samples, which is at least that of their rounding."""
    info = jnp.finfo(low.dtype)
    return high - low + _NOISE_ULPS * info.eps * jnp.maximum(abs(low), abs(high)) + info.tiny**0.5


def _enclosures(watched: Watched, starts: jax.Array, stops: jax.Array) -> Enclosure:
    """Enclose all the sharp operations on each cell, in real numbers of shape (cells, entries)."""

    def on_cell(start: jax.Array, stop: jax.Array) -> Enclosure:
        pairs = enumerate(zip(watched.arguments_at(start), watched.arguments_at(stop), strict=True))
        arguments: list[Value] = [hull(*pair) if place in watched.varying else pair[0] for place, pair in pairs]
        found = [
            part(jnp.stack(own)).reshape(len(own), -1).astype(start.dtype)
            for own in sharp_steps(watched.program, *arguments)
            for part in (jnp.real, jnp.imag)[: 1 + jnp.iscomplexobj(own.left)]
        ]
        return Enclosure(*jnp.concatenate([jnp.zeros((len(Enclosure._fields), 0), start.dtype), *found], axis=1))

    return jax.vmap(on_cell)(starts, stops)


# --- Weighted integrals over one panel ---


def integral_weights(weight: Weight | None, left: jax.Array, right: jax.Array, terms: int) -> jax.Array:
    """Return the integral of `weight(x) * T_k` over the panel, for each k. The weight is real, and None means 1."""
    half_width = (right - left) / 2
    if weight is None:
        return half_width * chebyshev.moments(terms, half_width.dtype)
    values = _sample(weight, left, right, terms)
    values = values * chebyshev.fejer_weights(len(values), values.dtype)
    summed = jax.linear_transpose(lambda c: chebyshev.to_values(c, len(values)), jnp.zeros(terms, values.dtype))
    return half_width * summed(values)[0]


def weight_error(weight: Program, left: jax.Array, right: jax.Array, terms: int) -> tuple[jax.Array, jax.Array]:
    """Estimate the quadrature error in the integral of the weight over the panel, and the integral of |weight|."""
    weight, left, right = lax.stop_gradient((weight, left, right))
    values = _sample(weight, left, right, terms)
    missed = 0 if is_plain(weight) else unsampled(term_of_x(weight), weight, (left, right), len(values))[0]
    modulus = (abs(values) * chebyshev.fejer_weights(len(values), values.dtype)).sum() / 2
    return (right - left) * abs(chebyshev.last_coefficients(values)).max() + missed, (right - left) * modulus + missed


def weight_points(terms: int) -> int:
    """Return the number of quadrature points for a weight times a series of this length."""
    return max(_FEWEST_POINTS, 2 ** int(np.ceil(np.log2(1.5 * terms))))


def _sample(weight: Weight, left: jax.Array, right: jax.Array, terms: int) -> jax.Array:
    t = chebyshev.nodes(weight_points(terms), left.dtype)
    return jax.vmap(weight)(left + (right - left) / 2 * (1 + t)).astype(left.dtype)
