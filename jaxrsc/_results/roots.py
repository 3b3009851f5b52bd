"""Where a real scalar `Function` has a given level.

Between two turning points it passes the level once at most, so those are visited from left to right. One that is
within the noise of the level is on neither side; that is why a root on a panel's edge is neither missed nor doubled.
Where the function comes within the noise and does not cross, `_meets` tells a root from a tail that has decayed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._results.reading import LEVEL, STRAIGHT, values_at
from jaxrsc._tracing.arrays import as_array, choose, largest, pad, pick, product, put
from jaxrsc._tracing.derivatives import lasting_jvp, moving_leaves, poison, split_leaves

# ----------------------------------------------------------------------------------------------------------------------
# A real scalar `Function` as short series, in which its roots and peaks are sought; and how those move.
#
# A panel is one piece if its series is short. A long one is cut into pieces that are equal in the angle arccos(t), and
# are series in that angle, so the search takes time in proportion to the terms.


Carry = TypeVar("Carry")

FLAT = 10  # times the noise: where the function moves less over half a panel, a root or a peak has no place of its own
_SHORT = 64  # terms
_TERMS_PER_PIECE, _PIECE_TERMS = 4, 32  # a piece then spans two waves of the top term, which these hold to rounding
_FEWEST_ULPS, _MOST_ROUNDING = 32, 0.75  # rounding adds up to an ulp for each term, but not past eps to this power
_FORM_ULPS = 4  # a solve and the sum of the series each round a term about twice
_TAIL_TERMS, _TAIL_FACTOR = 4, 10  # the error on a panel is within this factor of its last few coefficients
_FEWEST_TERMS = 12  # in a shorter series, they are the function itself
_SLIGHT = 1e-3  # of the size: the most error that a solve allows by default, so far larger coefficients are no error
_MOST_NOISE = 3  # times that, which leaves room for an estimate that is too low


class Pieces(NamedTuple):
    mesh: Mesh
    series: jax.Array  # (capacity * pieces of a panel, terms)
    noise: jax.Array  # (capacity,): values on a panel that differ by less cannot be told apart

    @property
    def per_panel(self) -> int:
        return len(self.series) // self.mesh.capacity

    @property
    def used(self) -> jax.Array:
        return jnp.asarray(self.mesh.count * self.per_panel, jnp.int32)

    def fold(self, step: Callable[[jax.Array, Carry], Carry], carry: Carry) -> Carry:
        return lax.fori_loop(jnp.int32(0), self.used, step, carry)

    def place(self, piece: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The panel of a point `s` in a piece; its x; and which edge of the mesh it is, or else -1."""
        panel, within = jnp.divmod(piece, self.per_panel)
        share = (1 + s) / 2
        if self.per_panel > 1:
            share = jnp.sin((within.astype(s.dtype) + share) * (np.pi / 2 / self.per_panel)) ** 2
        left, right = self.mesh.ends(panel)
        is_left, is_right = (within == 0) & (s == -1), (within == self.per_panel - 1) & (s == 1)
        x = jnp.where(is_right, right, jnp.minimum(left + share * (right - left), right))
        return panel, x, jnp.where(is_left, panel, jnp.where(is_right, panel + 1, -1))

    def read(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the values and the noise at a vector of points, at a cost that is the same for any series."""
        panel, s = self.mesh.locate(x)
        piece = panel * self.per_panel
        if self.per_panel > 1:
            angle = jnp.arccos(-s) * (self.per_panel / np.pi)
            within = jnp.minimum(jnp.floor(angle), self.per_panel - 1)
            piece, s = piece + within.astype(piece.dtype), 2 * (angle - within) - 1
        return chebyshev.values(pick(self.series, piece), s), pick(self.noise, panel)


def pieces_of(u: Any) -> Pieces:
    mesh = u._mesh
    series = jnp.where(mesh.live[:, None], chebyshev.derivative(u._forms, u._order, 0), 0)
    sizes = abs(series).sum(axis=-1)
    # The largest size would not do: beside a thin layer's slope, all else would be noise.
    mean = (sizes * jnp.diff(mesh.edges)).sum() / mesh.length
    eps, terms = jnp.finfo(series.dtype).eps, series.shape[-1]
    ulps = jnp.maximum(mesh.count * terms, _FEWEST_ULPS).astype(series.dtype)
    noise = jnp.minimum(ulps * eps, eps**_MOST_ROUNDING) * jnp.maximum(sizes, mean)
    # The integral form of a high order has large terms that cancel, and each brings its own rounding.
    leading = min(terms, _SHORT)
    gains = abs(chebyshev.derivative_table(leading, u._order, leading)[:, 0]).sum(axis=-1).astype(series.dtype)
    noise = jnp.maximum(noise, _FORM_ULPS * eps * jnp.where(mesh.live, product(abs(u._forms[:, :leading]), gains), 0))
    if (u._padded or u._order) and terms >= _FEWEST_TERMS:  # a series that the user wrote is exact
        tails, slight = largest(abs(series[:, -_TAIL_TERMS:])), _SLIGHT * sizes.max()
        noise += jnp.where(tails < _TAIL_FACTOR * slight, jnp.minimum(_TAIL_FACTOR * tails, _MOST_NOISE * slight), 0)
        noise = _spread(jnp.where((sizes < slight) & (tails > _SLIGHT * sizes), sizes + noise, noise), sizes)
    return Pieces(mesh, series if terms <= _SHORT else _cut(series), noise)


def _spread(noise: jax.Array, sizes: jax.Array) -> jax.Array:
    """Past a layer, all that a panel holds may be the error of its neighbour."""

    def raised(noise: jax.Array) -> jax.Array:
        padded = jnp.pad(noise, 1)
        return jnp.where(sizes <= jnp.maximum(padded[:-2], padded[2:]), jnp.maximum(noise, swamped), noise)

    swamped = sizes + noise
    return lax.while_loop(lambda noise: (raised(noise) > noise).any(), raised, noise)


def _cut(series: jax.Array) -> jax.Array:
    """The values at the same point of every piece are one Fourier transform."""
    panels, terms = series.shape
    pieces = 2 ** (-(-terms // _TERMS_PER_PIECE) - 1).bit_length()
    degrees = lax.iota(series.dtype, terms)[None]
    mirrored = series * (1 - 2 * (degrees % 2))  # so that the angle ascends with x

    def at(s: jax.Array) -> jax.Array:
        shifted = mirrored * jnp.exp(-1j * degrees * ((1 + s) * (np.pi / 2 / pieces)))
        folded = pad(shifted, _TERMS_PER_PIECE * pieces).reshape(panels, -1, 2 * pieces).sum(axis=1)
        return jnp.fft.fft(folded)[:, :pieces].real.ravel()

    return chebyshev.to_series(lax.map(at, chebyshev.nodes(_PIECE_TERMS, series.dtype)).T)


class Places(NamedTuple):
    """Points at which a derivative of a function has some level. Each field has an entry for each point."""

    x: jax.Array
    edge: jax.Array  # the edge of the mesh that it moves with, or -1 if it goes where the level is kept
    is_stuck: jax.Array  # whether it is to be held still, as there is no slope to tell where it goes


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def moving(derivative: int, u: Any, level: jax.Array, places: Places) -> jax.Array:
    """`places.x`, with the derivatives that the implicit function theorem gives."""
    return places.x


@functools.partial(moving.defjvp, symbolic_zeros=True)
def _moving_jvp(derivative: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (u, _, places), x, changes = primals, moving(derivative, *primals), moving_leaves(tangents[:2])
    here, rebuild = split_leaves(primals[:2], tuple(changes))

    def gap_and_edge(moved: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        u, level = rebuild(moved)
        return values_at(u, x, derivative) - level, pick(u._edges, jnp.maximum(places.edge, 0))

    gap, edge = jax.jvp(gap_and_edge, (here,), (list(map(as_array, changes.values())),))[1]
    is_free = (places.edge < 0) & ~places.is_stuck
    slope = jnp.where(is_free, values_at(u, x, derivative + 1), 1)
    return x, jnp.where(is_free, -gap / slope, jnp.where(places.is_stuck, 0, edge))


@lasting_jvp
def without_derivative(is_lost: jax.Array, x: jax.Array, u: Any, level: jax.Array) -> jax.Array:
    """`x`, whose derivatives in `u` and `level` are NaN where they are lost."""
    return x


@functools.partial(without_derivative.defjvp, symbolic_zeros=True)
def _without_derivative_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x = without_derivative(*primals)
    return x, moving_leaves(tangents[1]).get(0, 0) + poison(primals[0], moving_leaves(tangents[2:]).values(), x.dtype)


# ----------------------------------------------------------------------------------------------------------------------
# Where a real scalar `Function` has a given level.
#
# Between two turning points it passes the level once at most, so those are visited from left to right. One that is
# within the noise of the level is on neither side; that is why a root on a panel's edge is neither missed nor doubled.
# Where the function comes within the noise and does not cross, `_meets` tells a root from a tail that has decayed.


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
    panel, x, edge = pieces.place(found.piece, s := chebyshev.zero_between(rows, found.low, found.high))

    rise = abs(chebyshev.values(chebyshev.differentiate(rows), s)) * pieces.per_panel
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
        s, points = chebyshev.turning_points(series := pick(pieces.series, piece))
        gaps, noise = chebyshev.values(series[None], s) - level, pick(pieces.noise, piece // pieces.per_panel)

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


# ----------------------------------------------------------------------------------------------------------------------
# The highest point of a real `Function`: a turning point, or an edge of a panel.


_SMOOTH = 1e3  # times the noise: a slope or a step below this, at an edge, is an error of the series
_POLISH = 1e-3  # of a panel: the longest step that is only a correction


def peak_of(u: Any, sign: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where each component of `sign * u` is highest, and the value of `u` there."""
    (capacity, *shape, terms), degrees = u._forms.shape, u._far_degrees.reshape(2, -1)

    def of_component(forms: jax.Array, degrees: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _highest(dataclasses.replace(u, _forms=sign * forms, _far_degrees=degrees))

    x, value = jax.vmap(of_component, 1)(u._forms.reshape(capacity, -1, terms), degrees)
    return x.reshape(shape), sign * value.reshape(shape)


def _highest(u: Any) -> tuple[jax.Array, jax.Array]:
    known = lax.stop_gradient(u)
    pieces, zero = pieces_of(known), jnp.zeros((), u._edges.dtype)
    panel, x, edge = pieces.place(*_search(pieces))
    edge = jnp.where(_is_smooth_at(known, pieces, edge), -1, edge)

    width, curvature = pieces.mesh.width(panel), values_at(known, x, 2)
    is_flat = (edge < 0) & ~(-curvature * (width / 2) ** 2 > FLAT * pick(pieces.noise, panel))
    step = -values_at(known, x, 1) / curvature
    x += jnp.where((edge < 0) & ~is_flat & (abs(step) < _POLISH * width), step, 0)
    x = moving(1, u, zero, Places(jnp.clip(x, *known._edges[np.array([0, -1])]), edge, is_flat))
    value = jnp.where(edge < 0, values_at(u, x, 0), _at_end(u, panel, edge > panel, 0))

    is_sound = jnp.isfinite(pieces.noise).all()
    x = without_derivative(is_flat | ~is_sound, x, u, zero)
    for side in np.flatnonzero(u._infinite).tolist():
        outward, cut_off = 2 * side - 1, known._edges[-side]
        climbs = (u._far_degrees[side] > LEVEL) & (outward * values_at(known, cut_off, 1) > 0)
        is_there = climbs | ((edge == side * pieces.mesh.count) & (value < jnp.inf))
        x, value = jnp.where(is_there, outward * jnp.inf, x), jnp.where(climbs, jnp.inf, value)
    poison = jnp.where(is_sound, 1, jnp.nan).astype(x.dtype)
    return x * poison, value * poison


def _search(pieces: Pieces) -> tuple[jax.Array, jax.Array]:
    """The piece, and the point in it. Within the noise, an end of the domain comes first, and an inner edge last."""

    def on_piece(piece: jax.Array, best: Any) -> Any:
        s, _ = chebyshev.turning_points(series := pick(pieces.series, piece))
        noise = pick(pieces.noise, piece // pieces.per_panel)
        scores = chebyshev.values(series[None], s) + jnp.where(abs(s) < 1, noise, 0)
        return choose(scores.max() > best[0], (scores.max(), noise, piece, pick(s, jnp.argmax(scores))), best)

    lowest, left, right = jnp.array([-np.inf, -1, 1], pieces.series.dtype)
    score, noise, *place = pieces.fold(on_piece, (lowest, right, jnp.int32(0), left))
    for piece, s in [(pieces.used - 1, right), (jnp.int32(0), left)]:
        place = choose(chebyshev.values(pick(pieces.series, piece), s) >= score - 2 * noise, [piece, s], place)
    return place[0], place[1]


def _is_smooth_at(u: Any, pieces: Pieces, edge: jax.Array) -> jax.Array:
    """Whether an inner edge just happens to lie on a smooth peak, and is no kink or jump."""
    before, after = (jnp.clip(panel, 0, pieces.mesh.count - 1) for panel in (edge - 1, edge))
    step = _at_end(u, after, False, 0) - _at_end(u, before, True, 0)
    roughness = abs(step) + abs(_at_end(u, after, False, 1)) + abs(_at_end(u, before, True, 1))
    return (before < after) & (roughness <= _SMOOTH * (pick(pieces.noise, before) + pick(pieces.noise, after)))


def _at_end(u: Any, panel: jax.Array, is_right: Any, derivative: int) -> jax.Array:
    """A one-sided value, or a slope in the panel's own coordinate."""
    return chebyshev.end_value(chebyshev.derivative(pick(u._forms, panel), u._order, derivative), is_right)
