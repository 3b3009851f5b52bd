"""Where a real scalar `Function` has a given level.

Between two turning points it passes the level once at most, so those are visited from left to right. One that is
within the noise of the level is on neither side; that is why a root on a panel's edge is neither missed nor doubled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._results.pieces import FLAT, Pieces, Places, moving, pieces_of, without_derivative
from jaxrsc._results.reading import STRAIGHT, values_at
from jaxrsc._series import chebyshev, zeros
from jaxrsc._tracing.arrays import choose, pick, put

_BRIEF = 0.01  # of a panel: a function that rests at the level for longer has decayed to it, and does not touch it
_JUMP = 100  # times the noise: less than this between two panels is their error
_FLAT_AT_AN_END = 1e3  # in place of `FLAT`: a series' slope is least accurate at its ends
_CROSSING, _LEAP, _TOUCH = np.arange(3, dtype=np.int32)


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
    rest_span: Any  # the first and last x of the present run of points within the noise; NaN outside one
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
    one, nowhere = jnp.ones_like(level), jnp.full(2, jnp.nan, level.dtype)
    first, last = _Bracket(jnp.int32(0), -one, -one, _CROSSING), _Bracket(pieces.used - 1, one, one, _CROSSING)

    def record(walk: _Walk, is_root: Any, bracket: _Bracket) -> _Walk:
        row = jnp.where(is_root, jnp.minimum(walk.roots, size), size)
        found = jax.tree.map(lambda rows, own: put(rows, row, own), walk.found, bracket)
        return walk._replace(found=found, roots=walk.roots + is_root)

    def on_piece(piece: jax.Array, walk: _Walk) -> _Walk:
        s, points = zeros.turning_points(series := pick(pieces.series, piece))
        panel, x, _ = pieces.place(piece, s)
        gaps, noise = zeros.values(series[None], s) - level, pick(pieces.noise, panel)

        def at_point(i: jax.Array, walk: _Walk) -> _Walk:
            gap, here, before = pick(gaps, i), pick(s, i), pick(s, jnp.maximum(i - 1, 0))
            kind = jnp.where((i == 0) & (abs(gap - walk.gap) > _JUMP * (noise + walk.noise)), _LEAP, _CROSSING)
            crossing = choose((gap > 0) != (walk.gap > 0), _Bracket(piece, before, here, kind), walk.crossing)

            is_clear, has_rested, is_first = abs(gap) > noise, ~jnp.isnan(walk.rest_span[0]), walk.side == 0
            is_brief = walk.rest_span[1] - walk.rest_span[0] <= _BRIEF * pieces.mesh.width(panel)
            has_crossed, has_touched = jnp.sign(gap) != walk.side, is_brief & (abs(gap) > 2 * walk.noise)
            is_root = is_clear & jnp.where(is_first, has_rested & (not infinite[0]), has_crossed | has_touched)
            walk = record(walk, is_root, choose(is_first, first, choose(has_crossed, crossing, walk.rest)))
            span = jnp.stack([jnp.fmin(walk.rest_span[0], pick(x, i)), pick(x, i)])
            return walk._replace(
                side=jnp.where(is_clear, jnp.sign(gap), walk.side),
                gap=gap,
                noise=noise,
                crossing=crossing,
                rest=_Bracket(piece, here, here, _TOUCH),
                rest_span=jnp.where(is_clear, nowhere, span),
            )

        return lax.fori_loop(jnp.int32(0), points, at_point, walk)

    blank = jax.tree.map(lambda own: jnp.full(size + 1, own), first)
    zero, none = jnp.zeros_like(level), jnp.int32(0)
    start = _Walk(
        side=zero, gap=zero, noise=zero, crossing=first, rest=first, rest_span=nowhere, found=blank, roots=none
    )
    walk = pieces.fold(on_piece, start)
    walk = record(walk, ~jnp.isnan(walk.rest_span[0]) & (not infinite[1]), last)
    return jax.tree.map(lambda rows: rows[:size], walk.found), walk.roots


def _past_cut_off(u: Any, level: jax.Array, side: int) -> tuple[jax.Array, jax.Array]:
    """Where a function that goes straight on reaches the level, and whether it does."""
    cut_off = u._edges[-side]
    step = (level - values_at(u, cut_off, 0)) / values_at(u, cut_off, 1)
    is_there = (u._far_degrees[side] == STRAIGHT) & jnp.isfinite(step) & (step >= 0 if side else step <= 0)
    return cut_off + jnp.where(is_there, step, 0), is_there
