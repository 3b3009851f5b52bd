"""The roots and extrema of a real `Function`, and their derivatives.

Both searches work on *pieces*, which are short Chebyshev series. A panel is one piece if its series is short. A long
one is cut into pieces of equal width in the angle arccos(t), each a series in that angle, so the search takes time in
proportion to the number of terms. Each panel also has a *noise*: the size of its rounding and truncation errors.

Between two turning points the function passes a level at most once, so the search for roots visits the turning points
from left to right. One that is within the noise of the level counts as on neither side of it, which is why a root on
a panel's edge is neither missed nor doubled. Where the function comes within the noise and does not cross, `_meets`
tells a root from a tail that has decayed. A maximum lies at a turning point or on the edge of a panel.

The searches are not differentiated. If u^(k)(x) = level defines x, with k = 0 for a root and 1 for an extremum, the
implicit function theorem gives dx = -(du^(k)(x) - dlevel) / u^(k+1)(x). A point at a jump or a kink moves with that
edge of the mesh instead.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._results.reading import LEVEL, STRAIGHT, values_at
from jaxrsc._tracing.arrays import as_array, choose, largest, pad, pick, product, put
from jaxrsc._tracing.derivatives import lasting_jvp, moving_leaves, poison, split_leaves

if TYPE_CHECKING:
    from jaxrsc._results.function import Function

_Carry = TypeVar("_Carry")
_Best = tuple[jax.Array, jax.Array, jax.Array, jax.Array]  # A candidate maximum: its score, noise, piece and s.

# Cutting a panel into pieces.
_SHORT = 64  # A series with at most this many terms is not cut.
_TERMS_PER_PIECE, _PIECE_TERMS = 4, 32  # A piece then spans two waves of the top term, which 32 terms resolve fully.

# Estimating the noise.
_FEWEST_ULPS, _MOST_ROUNDING = 32, 0.75  # Rounding adds up to an ulp for each term, but not past eps to this power.
_FORM_ULPS = 4  # A solve and the summation of the series each round a term about twice.
_TAIL_TERMS, _TAIL_FACTOR = 4, 10  # The error on a panel is within this factor of its last few coefficients.
_FEWEST_TERMS = 12  # In a shorter series, the last coefficients are the function itself and not its error.
_SLIGHT = 1e-3  # The largest relative error that a solve allows by default. Far larger coefficients are no error.
_MOST_NOISE = 3  # The truncation noise is capped at this multiple of `_SLIGHT`, in case the estimate was too low.

# Thresholds, as multiples of the noise.
_FLAT = 10  # Where u changes by less over half a panel, the position of a root or an extremum is undetermined.
_FLAT_AT_AN_END = 1e3  # This replaces `_FLAT` at an end of the domain, where a series' slope is least accurate.
_JUMP = 100  # A smaller step between two panels is their error, and not a jump.
_SMOOTH = 1e3  # At an extremum on an edge, a smaller slope or step is an error of the series, and not a kink.

# Telling a root from a decayed tail, in `_meets`.
_PER_OCTAVE = 4  # This many distances are tried for each doubling, which resolves the first lobe of a wave.
_OCTAVES = (-24, 40)  # In panel widths, these reach from the foot of a layer to the far end of a graded mesh.
_DISTANCES = 2.0 ** np.arange(*_OCTAVES, 1 / _PER_OCTAVE)
_SLOWEST_RISE = 0.25  # A rise ends where it is slower than the distance to this power.
_FOOT = 0.75  # This share of a rise, on a logarithmic scale, counts as its foot.
_BENT = 0.6  # h(d / 2) / h(d) is at most 0.5 on an exponential tail, and 0.584 on the foot of a Gaussian.

_POLISH = 1e-3  # A Newton step may correct an extremum by at most this share of its panel.
_CROSSING, _AT_JUMP, _TOUCH = np.arange(3, dtype=np.int32)  # The kinds of root.


# --- Pieces and their noise ---


class Pieces(NamedTuple):
    """A real scalar function as short Chebyshev series, each in its own coordinate s on [-1, 1]."""

    mesh: Mesh
    series: jax.Array  # (capacity * pieces of a panel, terms)
    noise: jax.Array  # (capacity,): values on a panel that differ by less than this cannot be told apart.

    @property
    def per_panel(self) -> int:
        return len(self.series) // self.mesh.capacity

    @property
    def used(self) -> jax.Array:
        return jnp.asarray(self.mesh.count * self.per_panel, jnp.int32)

    def fold(self, step: Callable[[jax.Array, _Carry], _Carry], carry: _Carry) -> _Carry:
        return lax.fori_loop(jnp.int32(0), self.used, step, carry)

    def place(self, piece: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the panel of the point `s` in a piece, its x, and the index of the edge that it is on, or -1."""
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


def _pieces_of(u: "Function") -> Pieces:
    mesh = u._mesh
    series = jnp.where(mesh.live[:, None], chebyshev.derivative(u._forms, u._order, 0), 0)
    sizes = abs(series).sum(axis=-1)
    # The floor is the mean size. Beside the largest, such as a derivative in a thin layer, all else would be noise.
    mean = (sizes * jnp.diff(mesh.edges)).sum() / mesh.length
    eps, terms = jnp.finfo(series.dtype).eps, series.shape[-1]
    ulps = jnp.maximum(mesh.count * terms, _FEWEST_ULPS).astype(series.dtype)
    noise = jnp.minimum(ulps * eps, eps**_MOST_ROUNDING) * jnp.maximum(sizes, mean)
    # The integral form of a high order has large terms that cancel, and each brings its own rounding.
    leading = min(terms, _SHORT)
    gains = abs(chebyshev.derivative_table(leading, u._order, leading)[:, 0]).sum(axis=-1).astype(series.dtype)
    noise = jnp.maximum(noise, _FORM_ULPS * eps * jnp.where(mesh.live, product(abs(u._forms[:, :leading]), gains), 0))
    if (u._padded or u._order) and terms >= _FEWEST_TERMS:  # A series that the user wrote has no truncation error.
        tails, slight = largest(abs(series[:, -_TAIL_TERMS:])), _SLIGHT * sizes.max()
        noise += jnp.where(tails < _TAIL_FACTOR * slight, jnp.minimum(_TAIL_FACTOR * tails, _MOST_NOISE * slight), 0)
        noise = _spread(jnp.where((sizes < slight) & (tails > _SLIGHT * sizes), sizes + noise, noise), sizes)
    return Pieces(mesh, series if terms <= _SHORT else _cut(series), noise)


def _spread(noise: jax.Array, sizes: jax.Array) -> jax.Array:
    """Count a panel as all noise if it is smaller than a neighbour's noise, as it may be past a layer."""

    def raised(noise: jax.Array) -> jax.Array:
        padded = jnp.pad(noise, 1)
        return jnp.where(sizes <= jnp.maximum(padded[:-2], padded[2:]), jnp.maximum(noise, swamped), noise)

    swamped = sizes + noise
    return lax.while_loop(lambda noise: (raised(noise) > noise).any(), raised, noise)


def _cut(series: jax.Array) -> jax.Array:
    """Cut each panel's series into pieces. One Fourier transform gives the values at the same s in every piece."""
    panels, terms = series.shape
    pieces = 2 ** (-(-terms // _TERMS_PER_PIECE) - 1).bit_length()
    degrees = lax.iota(series.dtype, terms)[None]
    mirrored = series * (1 - 2 * (degrees % 2))  # This makes the angle ascend with x.

    def at(s: jax.Array) -> jax.Array:
        shifted = mirrored * jnp.exp(-1j * degrees * ((1 + s) * (np.pi / 2 / pieces)))
        folded = pad(shifted, _TERMS_PER_PIECE * pieces).reshape(panels, -1, 2 * pieces).sum(axis=1)
        return jnp.fft.fft(folded)[:, :pieces].real.ravel()

    return chebyshev.to_series(lax.map(at, chebyshev.nodes(_PIECE_TERMS, series.dtype)).T)


# --- Derivatives of a position ---


class Places(NamedTuple):
    """Points at which a derivative of a function has some level. Each field has an entry for each point."""

    x: jax.Array
    edge: jax.Array  # The edge of the mesh that the point moves with, or -1 if it moves to stay at the level.
    is_stuck: jax.Array  # Whether the point is held still, because the slope that would move it is zero.


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _located(derivative: int, u: "Function", level: jax.Array, places: Places) -> jax.Array:
    """Return `places.x`, with the derivatives that the implicit function theorem gives."""
    return places.x


@functools.partial(_located.defjvp, symbolic_zeros=True)
def _located_jvp(
    derivative: int, primals: tuple["Function", jax.Array, Places], tangents: tuple[object, ...]
) -> tuple[jax.Array, jax.Array]:
    (u, _, places), x, changes = primals, _located(derivative, *primals), moving_leaves(tangents[:2])
    here, rebuild = split_leaves(primals[:2], tuple(changes))

    def gap_and_edge(moved: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        u, level = rebuild(moved)
        return values_at(u, x, derivative) - level, pick(u._edges, jnp.maximum(places.edge, 0))

    gap, edge = jax.jvp(gap_and_edge, (here,), (list(map(as_array, changes.values())),))[1]
    is_free = (places.edge < 0) & ~places.is_stuck
    slope = jnp.where(is_free, values_at(u, x, derivative + 1), 1)
    return x, jnp.where(is_free, -gap / slope, jnp.where(places.is_stuck, 0, edge))


@lasting_jvp
def _without_derivative(is_lost: jax.Array, x: jax.Array, u: "Function", level: jax.Array) -> jax.Array:
    """Return `x`, with derivatives in `u` and `level` that are NaN where `is_lost`."""
    return x


@functools.partial(_without_derivative.defjvp, symbolic_zeros=True)
def _without_derivative_jvp(
    primals: tuple[jax.Array, jax.Array, "Function", jax.Array], tangents: tuple[object, ...]
) -> tuple[jax.Array, jax.Array]:
    x = _without_derivative(*primals)
    return x, moving_leaves(tangents[1]).get(0, 0) + poison(primals[0], moving_leaves(tangents[2:]).values(), x.dtype)


# --- Roots ---


class _Bracket(NamedTuple):
    """An interval [low, high] of s in one piece that holds a root, and the kind of that root."""

    piece: jax.Array
    low: jax.Array
    high: jax.Array
    kind: jax.Array | np.int32


class _Walk(NamedTuple):
    """The state of the search for roots, as it visits the turning points from left to right."""

    side: jax.Array  # The sign of u - level where that last exceeded the noise, or 0 if it has not yet.
    gap: jax.Array  # u - level at the last point.
    noise: jax.Array  # The noise there.
    crossing: _Bracket  # The last change of the gap's sign.
    rest: _Bracket  # The last point, in case u touches the level there.
    is_resting: jax.Array | np.bool_  # Whether that point is within the noise of the level.
    found: _Bracket  # The roots so far, as arrays. A spare last row takes the writes that do not count.
    roots: jax.Array  # How many have been found.


def roots_of(u: "Function", level: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Return the first `size` roots of u - level, padded with NaN, and the number of roots in all."""
    known, known_level = lax.stop_gradient((u, level))
    pieces = _pieces_of(known)
    found, count = _bracket(pieces, known_level, u._infinite, size)
    rows = pick(pieces.series, found.piece).at[:, 0].add(-known_level)
    panel, x, edge = pieces.place(found.piece, s := chebyshev.zero_between(rows, found.low, found.high))

    rise = abs(chebyshev.values(chebyshev.differentiate(rows), s)) * pieces.per_panel
    is_end, noise = (edge == 0) | (edge == pieces.mesh.count), pick(pieces.noise, panel)
    is_held = (found.kind == _AT_JUMP) | (is_end & (rise <= _FLAT_AT_AN_END * noise))
    is_lost = ~is_held & ((found.kind == _TOUCH) | (rise <= _FLAT * noise))
    places, exists = Places(x, jnp.where(is_held, edge, -1), is_lost), jnp.arange(size) < count
    for side in np.flatnonzero(u._infinite).tolist():
        beyond, is_there = _past_cut_off(known, known_level, side)
        places = jax.tree.map(lambda *both: jnp.append(*both), places, Places(beyond, jnp.int32(-1), jnp.bool_(False)))
        exists, count = jnp.append(exists, is_there), count + is_there

    is_sound = jnp.isfinite(pieces.noise).all() & ~jnp.isnan(known_level)
    x = _located(0, u, level, places._replace(is_stuck=places.is_stuck | ~exists))
    x = _without_derivative((places.is_stuck & exists) | ~is_sound, x, u, level)
    x = jnp.where(exists, x, jnp.nan) * jnp.where(is_sound, 1, jnp.nan).astype(x.dtype)
    return jnp.sort(x)[:size] if any(u._infinite) else x, jnp.where(is_sound, count, 1)


def _bracket(pieces: Pieces, level: jax.Array, infinite: tuple[bool, bool], size: int) -> tuple[_Bracket, jax.Array]:
    """Return brackets for the first `size` roots on the panels, and the number of roots there."""
    one = jnp.ones_like(level)
    first, last = _Bracket(jnp.int32(0), -one, -one, _CROSSING), _Bracket(pieces.used - 1, one, one, _CROSSING)
    meets_end = _meets(pieces, level, pieces.mesh.edges[np.array([0, -1])], jnp.stack([one, -one]))
    meets_end &= ~np.array(infinite)

    def record(walk: _Walk, is_root: jax.Array, bracket: _Bracket) -> _Walk:
        row = jnp.where(is_root, jnp.minimum(walk.roots, size), size)
        found = jax.tree.map(lambda rows, own: put(rows, row, own), walk.found, bracket)
        return walk._replace(found=found, roots=walk.roots + is_root)

    def touches(is_asked: jax.Array, rest: _Bracket) -> jax.Array:
        def from_both_sides(*_: jax.Array) -> jax.Array:
            return _meets(
                pieces, level, jnp.full(2, pieces.place(rest.piece, rest.low)[1]), jnp.stack([one, -one])
            ).all()

        # Unlike a `cond`, a loop with no iterations costs nothing even under `vmap`.
        return lax.fori_loop(jnp.int32(0), is_asked.astype(jnp.int32), from_both_sides, np.False_)

    def on_piece(piece: jax.Array, walk: _Walk) -> _Walk:
        s, points = chebyshev.turning_points(series := pick(pieces.series, piece))
        gaps, noise = chebyshev.values(series[None], s) - level, pick(pieces.noise, piece // pieces.per_panel)

        def at_point(i: jax.Array, walk: _Walk) -> _Walk:
            gap, here, before = pick(gaps, i), pick(s, i), pick(s, jnp.maximum(i - 1, 0))
            kind = jnp.where((i == 0) & (abs(gap - walk.gap) > _JUMP * (noise + walk.noise)), _AT_JUMP, _CROSSING)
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
    has_stalled &= distances[:-1] > 0  # The shortest steps may be lost in the rounding of x.
    heights = jnp.where(jnp.cumsum(has_stalled) == 0, jnp.log(gaps / noise)[1:], -jnp.inf)
    near, far = heights[:-_PER_OCTAVE], heights[_PER_OCTAVE:]
    return ((near > 1) & (near > _BENT * far) & (far > near) & (far <= _FOOT * heights.max())).any()


def _past_cut_off(u: "Function", level: jax.Array, side: int) -> tuple[jax.Array, jax.Array]:
    """Return where the linear continuation of u past a cut-off reaches the level, and whether it does."""
    cut_off = u._edges[-side]
    step = (level - values_at(u, cut_off, 0)) / values_at(u, cut_off, 1)
    is_there = (u._far_degrees[side] == STRAIGHT) & jnp.isfinite(step) & (step >= 0 if side else step <= 0)
    return cut_off + jnp.where(is_there, step, 0), is_there


# --- Extrema ---


def peak_of(u: "Function", sign: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the x at which each component of `sign * u` is highest, and the value of `u` there."""
    (capacity, *shape, terms), degrees = u._forms.shape, u._far_degrees.reshape(2, -1)

    def of_component(forms: jax.Array, degrees: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _highest(dataclasses.replace(u, _forms=sign * forms, _far_degrees=degrees))

    x, value = jax.vmap(of_component, 1)(u._forms.reshape(capacity, -1, terms), degrees)
    return x.reshape(shape), sign * value.reshape(shape)


def _highest(u: "Function") -> tuple[jax.Array, jax.Array]:
    """Return the position and the value of the maximum of a scalar function. Either may be infinite."""
    known = lax.stop_gradient(u)
    pieces, zero = _pieces_of(known), jnp.zeros((), u._edges.dtype)
    panel, x, edge = pieces.place(*_search(pieces))
    edge = jnp.where(_is_smooth_at(known, pieces, edge), -1, edge)

    width, curvature = pieces.mesh.width(panel), values_at(known, x, 2)
    is_flat = (edge < 0) & ~(-curvature * (width / 2) ** 2 > _FLAT * pick(pieces.noise, panel))
    step = -values_at(known, x, 1) / curvature
    x += jnp.where((edge < 0) & ~is_flat & (abs(step) < _POLISH * width), step, 0)
    x = _located(1, u, zero, Places(jnp.clip(x, *known._edges[np.array([0, -1])]), edge, is_flat))
    value = jnp.where(edge < 0, values_at(u, x, 0), _at_end(u, panel, edge > panel, 0))

    is_sound = jnp.isfinite(pieces.noise).all()
    x = _without_derivative(is_flat | ~is_sound, x, u, zero)
    for side in np.flatnonzero(u._infinite).tolist():
        outward, cut_off = 2 * side - 1, known._edges[-side]
        climbs = (u._far_degrees[side] > LEVEL) & (outward * values_at(known, cut_off, 1) > 0)
        is_there = climbs | ((edge == side * pieces.mesh.count) & (value < jnp.inf))
        x, value = jnp.where(is_there, outward * jnp.inf, x), jnp.where(climbs, jnp.inf, value)
    poison = jnp.where(is_sound, 1, jnp.nan).astype(x.dtype)
    return x * poison, value * poison


def _search(pieces: Pieces) -> tuple[jax.Array, jax.Array]:
    """Return the piece and the s of the maximum. Ties within the noise favour an end, then a turning point."""

    def on_piece(piece: jax.Array, best: _Best) -> _Best:
        s, _ = chebyshev.turning_points(series := pick(pieces.series, piece))
        noise = pick(pieces.noise, piece // pieces.per_panel)
        scores = chebyshev.values(series[None], s) + jnp.where(abs(s) < 1, noise, 0)
        return choose(scores.max() > best[0], (scores.max(), noise, piece, pick(s, jnp.argmax(scores))), best)

    lowest, left, right = jnp.array([-np.inf, -1, 1], pieces.series.dtype)
    score, noise, *place = pieces.fold(on_piece, (lowest, right, jnp.int32(0), left))
    for piece, s in [(pieces.used - 1, right), (jnp.int32(0), left)]:
        place = choose(chebyshev.values(pick(pieces.series, piece), s) >= score - 2 * noise, [piece, s], place)
    return place[0], place[1]


def _is_smooth_at(u: "Function", pieces: Pieces, edge: jax.Array) -> jax.Array:
    """Return whether an inner edge merely happens to lie on a smooth maximum, with no kink or jump there."""
    before, after = (jnp.clip(panel, 0, pieces.mesh.count - 1) for panel in (edge - 1, edge))
    step = _at_end(u, after, False, 0) - _at_end(u, before, True, 0)
    roughness = abs(step) + abs(_at_end(u, after, False, 1)) + abs(_at_end(u, before, True, 1))
    return (before < after) & (roughness <= _SMOOTH * (pick(pieces.noise, before) + pick(pieces.noise, after)))


def _at_end(u: "Function", panel: jax.Array, is_right: jax.Array | bool, derivative: int) -> jax.Array:
    """Return a derivative of u at one end of a panel, in the panel's own coordinate."""
    return chebyshev.end_value(chebyshev.derivative(pick(u._forms, panel), u._order, derivative), is_right)
