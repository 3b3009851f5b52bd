"""Where a real scalar `Function` has a given level.

Between two turning points it passes the level once at most, so those are visited from left to right. One that is
within the noise of the level is on neither side; that is why a root on a panel's edge is neither missed nor doubled.
Where the function comes within the noise and does not cross, `_meets` tells a root from a tail that has decayed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._results.pieces import FLAT, Pieces, Places, moving, pieces_of, without_derivative
from jaxrsc._results.reading import STRAIGHT, values_at
from jaxrsc._series import chebyshev, zeros
from jaxrsc._tracing.arrays import choose, pick, put

_JUMP = 100  # times the noise: less than this between two panels is their error
_FLAT_AT_AN_END = 1e3  # in place of `FLAT`: a series' slope is least accurate at its ends
_CROSSING, _LEAP, _TOUCH = np.arange(3, dtype=np.int32)

_PER_OCTAVE = 4  # so many distances are tried for each doubling, which resolves the first lobe of a wave
_OCTAVES = (-24, 40)  # of a panel's width: they reach from the foot of a layer to the far end of a graded mesh
_DISTANCES = 2.0 ** np.arange(*_OCTAVES, 1 / _PER_OCTAVE)
_SLOWEST_RISE = 0.25  # a rise ends where it is slower than the distance to this power
_FOOT = 0.75  # the share of a rise, on a logarithmic scale, that counts as its foot
_BENT = 0.6  # h(d / 2) / h(d) is at most 0.5 on an exponential tail, and 0.584 on the foot of a Gaussian


class _Bracket(NamedTuple):
    piece: Any
    low: Any
    high: Any
    kind: Any


class _Walk(NamedTuple):
    side: Any  # of the level, where it was last clear of it; 0 until then
    gap: Any  # from the level, at the last point
    noise: Any  # there
    crossing: _Bracket  # the last change of the gap's sign
    rest: _Bracket  # the last point, as the place of a touch
    is_resting: Any  # whether that point is within the noise
    found: _Bracket  # of arrays, with a spare row
    roots: Any  # how many


def roots_of(u: Any, level: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """The first `size` roots, padded with NaN; and how many there are in all."""
    known, known_level = lax.stop_gradient((u, level))
    pieces = pieces_of(known)
    found, count = _bracket(pieces, known_level, u._infinite, size)
    rows = pick(pieces.series, found.piece).at[:, 0].add(-known_level)
    panel, x, edge = pieces.place(found.piece, s := zeros.zero_between(rows, found.low, found.high))

    rise = abs(zeros.values(chebyshev.differentiate(rows), s)) * pieces.per_panel
    is_end, noise = (edge == 0) | (edge == pieces.mesh.count), pick(pieces.noise, panel)
    is_held = (found.kind == _LEAP) | (is_end & (rise <= _FLAT_AT_AN_END * noise))
    is_lost = ~is_held & ((found.kind == _TOUCH) | (rise <= FLAT * noise))
    places, exists = Places(x, jnp.where(is_held, edge, -1), is_lost), jnp.arange(size) < count
    for side in np.flatnonzero(u._infinite).tolist():
        beyond, is_there = _past_cut_off(known, known_level, side)
        places = jax.tree.map(lambda *both: jnp.append(*both), places, Places(beyond, jnp.int32(-1), jnp.bool_(False)))
        exists, count = jnp.append(exists, is_there), count + is_there

    is_sound = jnp.isfinite(pieces.noise).all() & ~jnp.isnan(known_level)
    x = moving(0, u, level, places._replace(is_stuck=places.is_stuck | ~exists))
    x = without_derivative((places.is_stuck & exists) | ~is_sound, x, u, level)
    x = jnp.where(exists, x, jnp.nan) * jnp.where(is_sound, 1, jnp.nan).astype(x.dtype)
    return jnp.sort(x)[:size] if any(u._infinite) else x, jnp.where(is_sound, count, 1)


def _bracket(pieces: Pieces, level: jax.Array, infinite: tuple[bool, bool], size: int) -> tuple[_Bracket, jax.Array]:
    one = jnp.ones_like(level)
    first, last = _Bracket(jnp.int32(0), -one, -one, _CROSSING), _Bracket(pieces.used - 1, one, one, _CROSSING)
    meets_end = _meets(pieces, level, pieces.mesh.edges[np.array([0, -1])], jnp.stack([one, -one]))
    meets_end &= ~np.array(infinite)

    def record(walk: _Walk, is_root: Any, bracket: _Bracket) -> _Walk:
        row = jnp.where(is_root, jnp.minimum(walk.roots, size), size)
        found = jax.tree.map(lambda rows, own: put(rows, row, own), walk.found, bracket)
        return walk._replace(found=found, roots=walk.roots + is_root)

    def touches(is_asked: jax.Array, rest: _Bracket) -> jax.Array:
        def from_both_sides(*_: jax.Array) -> jax.Array:
            return _meets(
                pieces, level, jnp.full(2, pieces.place(rest.piece, rest.low)[1]), jnp.stack([one, -one])
            ).all()

        # Unlike a `cond`, a loop of no turns costs nothing under `vmap` too.
        return lax.fori_loop(jnp.int32(0), is_asked.astype(jnp.int32), from_both_sides, np.False_)

    def on_piece(piece: jax.Array, walk: _Walk) -> _Walk:
        s, points = zeros.turning_points(series := pick(pieces.series, piece))
        gaps, noise = zeros.values(series[None], s) - level, pick(pieces.noise, piece // pieces.per_panel)

        def at_point(i: jax.Array, walk: _Walk) -> _Walk:
            gap, here, before = pick(gaps, i), pick(s, i), pick(s, jnp.maximum(i - 1, 0))
            kind = jnp.where((i == 0) & (abs(gap - walk.gap) > _JUMP * (noise + walk.noise)), _LEAP, _CROSSING)
            crossing = choose((gap > 0) != (walk.gap > 0), _Bracket(piece, before, here, kind), walk.crossing)

            is_clear, is_first, has_crossed = abs(gap) > noise, walk.side == 0, jnp.sign(gap) != walk.side
            has_touched = touches(is_clear & walk.is_resting & ~has_crossed, walk.rest)
            is_root = is_clear & jnp.where(is_first, walk.is_resting & meets_end[0], has_crossed | has_touched)
            walk = record(walk, is_root, choose(is_first, first, choose(has_crossed, crossing, walk.rest)))
            return walk._replace(
                side=jnp.where(is_clear, jnp.sign(gap), walk.side),
                gap=gap,
                noise=noise,
                crossing=crossing,
                rest=_Bracket(piece, here, here, _TOUCH),
                is_resting=~is_clear,
            )

        return lax.fori_loop(jnp.int32(0), points, at_point, walk)

    blank = jax.tree.map(lambda own: jnp.full(size + 1, own), first)
    zero, none = jnp.zeros_like(level), jnp.int32(0)
    start = _Walk(
        side=zero, gap=zero, noise=zero, crossing=first, rest=first, is_resting=np.False_, found=blank, roots=none
    )
    walk = pieces.fold(on_piece, start)
    is_level_throughout = (walk.side == 0) & (not infinite[1])
    walk = record(walk, walk.is_resting & (meets_end[1] | is_level_throughout), last)
    return jax.tree.map(lambda rows: rows[:size], walk.found), walk.roots


@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _meets(pieces: Pieces, level: jax.Array, x: jax.Array, direction: jax.Array) -> jax.Array:
    """Tell whether a function that is within its noise of the level at `x` has a root there, or has only decayed.

    Let h(d) = log(|u - level| / noise) at a distance d in this direction. An exponential tail is a straight line with
    h(0) <= 0, so h(d / 2) <= h(d) / 2. At a root of multiplicity m, h(d / 2) = h(d) - m log 2, which is more wherever
    h(d) > 2 m log 2. Only the foot of the first rise is compared, since at its top every function is flat.
    """
    mesh = pieces.mesh
    steps = mesh.width(mesh.locate(x[None])[0]) * _DISTANCES.astype(x.dtype)
    points = jnp.clip(x + direction * steps, mesh.edges[0], mesh.edges[-1])
    values, noise = pieces.read(points)
    gaps, distances, noise = abs(values - level), abs(points - x), lax.cummax(noise)
    has_stalled = (gaps + noise)[1:] < gaps[:-1] * (distances[1:] / distances[:-1]) ** _SLOWEST_RISE
    has_stalled &= distances[:-1] > 0  # the shortest steps may be lost in the rounding of x
    heights = jnp.where(jnp.cumsum(has_stalled) == 0, jnp.log(gaps / noise)[1:], -jnp.inf)
    near, far = heights[:-_PER_OCTAVE], heights[_PER_OCTAVE:]
    return ((near > 1) & (near > _BENT * far) & (far > near) & (far <= _FOOT * heights.max())).any()


def _past_cut_off(u: Any, level: jax.Array, side: int) -> tuple[jax.Array, jax.Array]:
    """Where a function that goes straight on reaches the level, and whether it does."""
    cut_off = u._edges[-side]
    step = (level - values_at(u, cut_off, 0)) / values_at(u, cut_off, 1)
    is_there = (u._far_degrees[side] == STRAIGHT) & jnp.isfinite(step) & (step >= 0 if side else step <= 0)
    return cut_off + jnp.where(is_there, step, 0), is_there
