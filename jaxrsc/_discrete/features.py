"""Find the features of a user's function that are too narrow for any samples to meet, such as a point source.

The function's program is run in interval arithmetic on a few dozen cells. A cell is bisected for as long as some
operation's enclosure on it is wide beside the range of all that operation's samples, which leads to a peak or an edge
of the feature. The caller then measures what it wants to know at points that close in on that place geometrically.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._tracing.arrays import Array, largest, pick
from jaxrsc._tracing.control import zeros_for
from jaxrsc._tracing.enclosures import Enclosure, Value, hull, may_be_narrow, sharp_steps
from jaxrsc._tracing.program import Program

# ----------------------------------------------------------------------------------------------------------------------
# Find the features of a user's function that are too narrow for any samples to meet, such as a point source.
#
# The function's program is run in interval arithmetic on a few dozen cells. A cell is bisected for as long as some
# operation's enclosure on it is wide beside the range of all that operation's samples, which leads to a peak or an edge
# of the feature. The caller then measures what it wants to know at points that close in on that place geometrically.


CELLS = 32  # each finds one feature at a time; any other in it is found once the panel has been split
EXPLAINED = 8  # a miss within this many times what a series' tail and rounding explain is no news
_STEEP = 1 / 8  # of an operation's range: eight times what a straight line gains across half a cell
_FINEST_ULPS = 16  # a cell is not bisected below this, and a jump this near to an end lies on it
_NOISE_ULPS = 64  # of an operation's largest value; a range below this is rounding
_HALVED = 3 / 4  # of its first width: a cell that is narrower has been bisected
_WIDEST = 1 / 4  # of the interval; even a few points meet a wider feature

Arguments = Callable[[jax.Array], Sequence[jax.Array]]  # from x to a program's flat arguments
Measure = Callable[[jax.Array, jax.Array], jax.Array]  # from points, and the widths that they stand for, to errors


class Watched(NamedTuple):
    """A program as a function of x."""

    program: Program
    arguments_at: Arguments
    varying: range  # the flat arguments that change with x


class _Search(NamedTuple):
    cells: jax.Array  # (2, CELLS): their ends
    is_steep: Array
    bounds: jax.Array  # (2, entries): the least and the greatest sample so far of the sharp operations


def worst_near_features(watched: Watched, edges: jax.Array, points: int, measure: Measure) -> jax.Array:
    """The largest `measure` beside the features that so many `points` could miss, or zero if there are none.

    `edges` are those of the first cells, ascending. Nothing here may be differentiated.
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
    """If not, `worst_near_features` is zero."""
    halve, start = _bisection(watched, edges)
    return halve(start).is_steep.any()


def even_cells(left: jax.Array, right: jax.Array) -> jax.Array:
    shares = np.linspace(0, 1, CELLS + 1, dtype=left.dtype)
    return left * (1 - shares) + right * shares


def is_plain(term: Program) -> bool:
    """Whether a function of x alone is known to have no narrow feature, even at an end."""
    return not may_be_narrow(term.graph, range(1), range(0))


def unsampled(
    watched: Watched,
    function: Callable[[jax.Array], jax.Array],
    ends: Sequence[jax.Array],
    n: int,
    is_divisor: bool = False,
) -> jax.Array:
    """Estimate the integral of what samples at a panel's n nodes miss of a function that is made of the watched one.

    The result is stacked with that of the modulus of the function, and both are zero if it has no narrow feature.
    What a divisor lacks counts for more where the divisor is small.
    """
    left, right = ends

    def measure(x: jax.Array, widths: jax.Array) -> jax.Array:
        nodes = left + (right - left) / 2 * (1 + chebyshev.nodes(n, x.dtype))
        found = jax.vmap(function)(jnp.concatenate([nodes, x])) * x.dtype.type(1)
        samples, values = jnp.split(found.reshape(len(found), -1), [n])
        series = chebyshev.to_series(samples.T)
        noise = _NOISE_ULPS * jnp.finfo(x.dtype).eps * largest(abs(series))
        explained = max(EXPLAINED, 2 * n) * largest(abs(series[:, 3 * n // 4 :])) + noise  # as after a jump
        misses = abs(values - chebyshev.evaluate(series, (2 * x - left - right) / (right - left))) - explained[None]
        if is_divisor:
            misses *= jnp.maximum(largest(abs(series))[None] / abs(values), 1)
        misses = jnp.where((misses > 0) & jnp.isfinite(values), misses * widths[:, None], 0).max(axis=0)
        whole = misses + (right - left) * abs(samples).mean(axis=0)
        return jnp.stack([misses, whole]).reshape(2, *found.shape[1:]).astype(x.dtype)

    return worst_near_features(watched, even_cells(left, right), n, measure)


def term_of_x(term: Program) -> Watched:
    return Watched(term, lambda x: [x], range(1))


def _bisection(watched: Watched, edges: jax.Array) -> tuple[Callable[[_Search], _Search], _Search]:
    """The step, which replaces each steep cell by its steeper half unless neither is steep, and the first state."""
    info, enclose = jnp.finfo(edges.dtype), jax.jit(functools.partial(_enclosures, watched))
    finest, ends = _FINEST_ULPS * info.eps * jnp.maximum(abs(edges[:-1]), abs(edges[1:])), edges[::CELLS]

    def halve(search: _Search) -> _Search:
        (start, stop), middle = search.cells, search.cells.mean(axis=0)
        # The two ends are cells of no width. A pole on one makes an operation's range infinite, and so hides it.
        found = enclose(jnp.concatenate([start, middle, ends]), jnp.concatenate([middle, stop, ends]))
        is_end = np.arange(len(found.left))[:, None] >= 2 * CELLS
        samples = jnp.where(is_end & ~jnp.isfinite(found.left), jnp.inf, found.left)
        low, high = (extreme(jnp.concatenate([samples, search.bounds]), axis=0) for extreme in (jnp.nanmin, jnp.nanmax))
        spread = high - low + _NOISE_ULPS * info.eps * jnp.maximum(abs(low), abs(high)) + info.tiny**0.5
        scores = jnp.fmax((found.high - found.low) / spread[None], 0).max(axis=1, initial=0)
        first, second = scores[: 2 * CELLS].reshape(2, CELLS)
        is_steep = search.is_steep & (jnp.maximum(first, second) > _STEEP) & (stop - start > finest)
        half = jnp.where((second > first)[None], jnp.stack([middle, stop]), jnp.stack([start, middle]))
        return _Search(jnp.where(is_steep[None], half, search.cells), is_steep, jnp.stack([low, high]))

    places, points = np.arange(CELLS), jax.ShapeDtypeStruct((2 * CELLS + 2,), edges.dtype)
    cells = jnp.stack([edges[:-1] + finest * (places == 0), edges[1:] - finest * (places == CELLS - 1)])
    bounds = jnp.full((2, jax.eval_shape(enclose, points, points).left.shape[1]), jnp.nan, edges.dtype)
    return halve, _Search(cells, np.ones(CELLS, bool), bounds)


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


# ----------------------------------------------------------------------------------------------------------------------
# Integrals over one panel, as weights on a series' coefficients.


Weight = Callable[[jax.Array], jax.Array]

_FEWEST_POINTS = 512  # a weight may be far rougher than the solution; this is as fine as the residual scan


def integral_weights(weight: Weight | None, left: Any, right: Any, terms: int) -> jax.Array:
    """The integral of `weight(x) * T_k` over the panel, for each k. The weight is real."""
    half_width = (right - left) / 2
    if weight is None:
        return half_width * chebyshev.moments(terms, half_width.dtype)
    values = _sample(weight, left, right, terms)
    values = values * chebyshev.fejer_weights(len(values), values.dtype)
    summed = jax.linear_transpose(lambda c: chebyshev.to_values(c, len(values)), jnp.zeros(terms, values.dtype))
    return half_width * summed(values)[0]


def weight_error(weight: Program, left: Any, right: Any, terms: int) -> tuple[jax.Array, jax.Array]:
    """An estimate of the error in the integral of the weight over the panel, and the integral of its modulus."""
    weight, left, right = lax.stop_gradient((weight, left, right))
    values = _sample(weight, left, right, terms)
    missed = 0 if is_plain(weight) else unsampled(term_of_x(weight), weight, (left, right), len(values))[0]
    modulus = (abs(values) * chebyshev.fejer_weights(len(values), values.dtype)).sum() / 2
    return (right - left) * abs(chebyshev.last_coefficients(values)).max() + missed, (right - left) * modulus + missed


def weight_points(terms: int) -> int:
    return max(_FEWEST_POINTS, 2 ** int(np.ceil(np.log2(1.5 * terms))))


def _sample(weight: Weight, left: Any, right: Any, terms: int) -> jax.Array:
    t = chebyshev.nodes(weight_points(terms), left.dtype)
    return jax.vmap(weight)(left + (right - left) / 2 * (1 + t)).astype(left.dtype)
