"""Find the wanted eigenpairs of a pencil on one mesh, by visiting one shift after another.

A *visit* factorises the pencil at a shift, and accepts the nearest Ritz values for as long as they are accurate. Every
eigenvalue in the disc that holds those is then known. Whatever could be an earlier eigenvalue outside all the discs is
a *lead*, and is visited in turn. This is spectrum slicing (Grimes, Lewis and Simon, 1994), with leads in place of the
counts that only a symmetric matrix offers. A lead is one of three kinds.

    a value    A Ritz value that a visit saw but did not accept. Visiting it is a step of inverse iteration.
    a place    An eigenvalue of the last mesh, or one that `dispersion` forecasts, however far to the side.
    a probe    One of a ladder of points before the finite end, from which any outlying eigenvalue stands out.

Most spectra take one visit. Only a *thorough* search, as on the last mesh, follows the forecast and the probes, and
brings each pair to full accuracy.
"""

import enum
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Index
from jaxrsc._discrete.operator import look_up
from jaxrsc._linalg.factors import small_inverse
from jaxrsc._problem.pencil import Pencil, combined, dots, each, pairing, polynomial, slope_at
from jaxrsc._spectra.dispersion import Forecast
from jaxrsc._spectra.projection import BLOCK, MEANINGFUL, Inverted, Ritz, Sieve, by_krylov, dimension, on_small_panel
from jaxrsc._spectra.wanted import Shift, Wanted, are_within, cluster_radii, scales_of
from jaxrsc._tracing.arrays import choose, contract, pick, put, take
from jaxrsc._tracing.control import is_traced, repeat, stage

_Arrays = TypeVar("_Arrays")  # A pytree of vectors of one length.

_EXACT = 0.7  # A Ritz pair is as good as rounding allows if its residual is below eps to this power.
_ROUGHLY = 0.32  # Until the search is thorough, an error of eps to this power will do, as the mesh may yet change.
_CONVERGED = 1e-3  # With a smaller relative error, a Ritz value surely stands for an eigenvalue, and may be a guard.
_SMALL = 0.1  # An error is small beside `tol` or a distance, and a disc's edge is clear of a value, by this factor.
_BESIDE = 0.01  # A value is visited from this fraction of the distance to its neighbour.
_BESIDE_COPIES = 1e-3  # One that may have further copies is visited from this much nearer: a wide band has few steps.
_BAND_SHARE = 4  # That band takes one part in this many of the Krylov space.
_PROBE_RATIO = 256  # Each probe is this much further off, as a value stands out from one within a factor of 16.
_NEARER = 3  # A visit hits its value if that is within this many times `_BESIDE`, and gains if its error falls as much.
_MOST_IN_VAIN = 3  # The visits end after this many have neither hit their value nor gained on it.
_MOST_VISITS = 48, 8  # They also end after the first number and one for each value; on a small panel, after the second.

_EQUAL = 0.7  # Values within eps to this power are one multiple value, whose modes are made orthonormal.
_TRUSTED = 0.35  # A value that its Rayleigh quotient moves by over eps to this power may stand for another eigenvalue.
_TRUSTED_SHARE = 0.01  # It is still trusted if the move is below this fraction of the gap to its neighbour.


class _Kind(enum.IntEnum):
    PROBE = 0
    PLACE = 1
    VALUE = 2
    COPIES = 3  # A value that was found as many times as the Krylov space can hold it.
    ALL = 4  # It is no lead, but the last resort: every Ritz value at the first shift is accepted.


class _Leads(NamedTuple):
    """Arrays with an entry for each lead."""

    values: jax.Array
    spreads: jax.Array
    errors: jax.Array
    ranks: jax.Array  # The earliest rank that each could stand for; infinite once it is dealt with.
    kinds: jax.Array

    def outside(self, centres: jax.Array, radii: jax.Array) -> "_Leads":
        is_inside = (abs(self.values[:, None] - centres[None]) <= radii[None]).any(axis=1)
        return self._replace(ranks=jnp.where(is_inside | jnp.isnan(self.ranks), jnp.inf, self.ranks))


class Doubts(NamedTuple):
    """Reasons why the pairs may not be the first of the discrete problem, to full accuracy."""

    is_stuck: jax.Array  # Whether the visits gave up on a lead.
    has_leads: jax.Array  # Whether a thorough search would have visited more.
    slack: jax.Array  # The largest error in a wanted pair that such a search would have removed, or zero.


class Pairs(NamedTuple):
    """Eigenpairs: A(lam) z = 0 and y A(lam) = 0, normalised so that y_i A'(lam) z_j is the identity.

    A missing value is NaN, and has zero vectors. One that is complex, in a real problem, has a zero left vector.
    """

    values: jax.Array
    right: jax.Array
    left: jax.Array
    images: jax.Array  # A_p z, for each power p.
    scales: jax.Array  # The error in each value is relative to this.
    is_trusted: jax.Array  # Whether each stayed close to its Ritz value.
    ritz_values: jax.Array  # They are complex even in a real problem.
    doubts: Doubts


class Start(NamedTuple):
    """What is known before the first visit."""

    shift: Shift
    units: jax.Array  # (jet_size,): the typical size of each entry of the jet.
    least_scale: jax.Array  # The error in a value near zero is relative to this.
    earlier: jax.Array  # The Ritz values of the last mesh, or NaN.
    is_thorough: jax.Array  # Whether to visit the local values and the probes too.
    is_balanced: jax.Array  # Whether to take the growth that convection causes out of the vectors.


class _Accepted(NamedTuple):
    """Accepted values, with NaN for the rest."""

    values: jax.Array
    distances: jax.Array  # How far each is from the shift at which it was accepted.
    slack: jax.Array  # The error that is left in each for want of thoroughness.


class _Slices(NamedTuple):
    """What one visit passes to the next."""

    lead: _Leads  # The one to visit next.
    is_full: jax.Array  # Whether that visit finds all the eigenvalues of a small panel.
    first: _Accepted  # The first `count` so far.
    right: jax.Array
    left: jax.Array
    centres: jax.Array  # These two describe the disc that each visit has cleared.
    radii: jax.Array
    queue: _Leads  # The leads that are always followed.
    further: _Leads  # Those that only a thorough search follows.
    visits: jax.Array
    in_vain: jax.Array


def eigenpairs(pencil: Pencil, forecast: Forecast, start: Start, tol: jax.Array) -> Pairs:
    """Return the first `count` eigenpairs of the discrete problem."""

    def visit(slices: _Slices) -> tuple[_Slices, Doubts, jax.Array]:
        is_full: bool | None = pencil.is_small
        if _may_skip_full(pencil, forecast):  # Outside a trace, only the projection that is needed is compiled.
            is_full = None if is_traced(slices) else bool(slices.is_full)
        return _visit(pencil, forecast, start, slices, tol, is_full=is_full)

    slices, doubts = repeat(visit, _begin(pencil, forecast, start))
    return _normalised(pencil, slices.first.values, slices.right, slices.left, forecast.shift.spread, doubts)


def _may_skip_full(pencil: Pencil, forecast: Forecast) -> bool:
    """Return whether the pencil is a small panel, for which the largest eigenvalues of T may be all that is needed."""
    is_suited = forecast.is_plain is not None and not forecast.wanted.is_near
    return pencil.is_small and is_suited and pencil.layout.n > dimension(forecast.wanted, is_small=True)


@stage
def _begin(pencil: Pencil, forecast: Forecast, start: Start) -> _Slices:
    wanted, (point, spread) = forecast.wanted, start.shift
    is_plain = np.False_ if forecast.is_plain is None else forecast.is_plain

    def leads(values: jax.Array, ranks: jax.Array, kind: _Kind = _Kind.PLACE) -> _Leads:
        values = values.astype(start.earlier.dtype)
        spreads, ranks = jnp.fmax(abs(values - point), spread), jnp.where(jnp.isnan(ranks), jnp.inf, ranks)
        return _Leads(values, spreads, 0 * spreads, ranks, jnp.full(ranks.shape, kind, jnp.int32))

    steps = np.arange(1, np.log(jnp.finfo(spread.dtype).eps) / -np.log(_PROBE_RATIO))
    ladder = point - wanted.direction * spread * (float(_PROBE_RATIO) ** steps).astype(spread.dtype)
    bound = point - wanted.direction * jnp.where(forecast.bindings.sizes > spread, forecast.bindings.sizes, jnp.nan)
    further = _joined(
        leads(ladder, jnp.where(is_plain, jnp.inf, wanted.rank(ladder)), _Kind.PROBE),
        leads(bound, wanted.rank(bound)),
        leads(forecast.places, forecast.ranks),
    )
    vectors = jnp.zeros((pencil.mesh.capacity, wanted.count, pencil.layout.size), pencil.dtype)
    most = _MOST_VISITS[1] if pencil.is_small else _MOST_VISITS[0] + wanted.count
    return _Slices(
        lead=leads(point, spread),
        is_full=pencil.is_small & ~(_may_skip_full(pencil, forecast) & is_plain & wanted.is_from_an_end),
        first=_Accepted(jnp.full_like(start.earlier, jnp.nan), *jnp.zeros((2, wanted.count), spread.dtype)),
        right=vectors,
        left=vectors,
        centres=jnp.full(most + 1, jnp.inf, start.earlier.dtype),
        radii=jnp.zeros(most + 1, spread.dtype),
        queue=leads(start.earlier - wanted.direction * _BESIDE * spread / wanted.count, wanted.rank(start.earlier)),
        further=further._replace(ranks=jnp.where(wanted.is_from_an_end, further.ranks, jnp.inf)),
        visits=jnp.int32(0),
        in_vain=jnp.int32(0),
    )


def _joined(*parts: _Arrays) -> _Arrays:
    return jax.tree.map(lambda *own: jnp.concatenate(own), *parts)


def _ranks(wanted: Wanted, values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(values), jnp.inf, wanted.rank(values))


# --- One visit ---


@stage(static="is_full", is_hot=lambda pencil, *_: not pencil.is_small)
def _visit(
    pencil: Pencil, forecast: Forecast, start: Start, slices: _Slices, tol: jax.Array, is_full: bool | None
) -> tuple[_Slices, Doubts, jax.Array]:
    """Visit the next lead. Return the new state, the doubts if this visit is the last, and whether it is."""
    wanted, lead, size = forecast.wanted, slices.lead, dimension(forecast.wanted, is_small=pencil.is_small)
    is_on_a_value = (lead.kinds == _Kind.VALUE) | (lead.kinds == _Kind.COPIES)
    point = lead.values + jnp.where(is_on_a_value, _BESIDE * lead.spreads, 0)
    if pencil.dtype.kind == "f":  # A real shift sees a complex lead best from in front of it.
        point = point.real - wanted.direction.real * abs(point.imag)
    inverted = Inverted.of(pencil, shift := Shift(point, lead.spreads), start.units, start.is_balanced)
    sieve = Sieve(wanted, forecast.onset, lead.kinds == _Kind.PROBE)
    if pencil.is_small:
        band, ritz = jnp.int32(size), on_small_panel(inverted, sieve, slices.is_full if is_full is None else is_full)
    else:
        band = jnp.where(lead.kinds == _Kind.COPIES, size // (_BAND_SHARE * BLOCK), 1).astype(jnp.int32) * BLOCK
        ritz = by_krylov(inverted, sieve, band)
    graded = _grade(wanted, start, lead, shift, ritz, band, tol)
    radius = _radius(graded, slices, shift)

    # The values in the disc replace any that were accepted there before.
    old = slices.first
    old = old._replace(values=jnp.where(abs(old.values - point) <= radius, jnp.nan, old.values))
    new = _Accepted(jnp.where(graded.distances < radius, graded.values, jnp.nan), graded.distances, graded.slack)
    places = lax.top_k(-_ranks(wanted, new.values), wanted.count)[1]
    both = _joined(old, look_up(new, places))
    kept = lax.top_k(-_ranks(wanted, both.values), wanted.count)[1]
    vectors = zip((slices.right, slices.left), ritz.vectors(inverted, wanted, places), strict=True)
    right, left = (jnp.take(jnp.concatenate(pair, axis=1), kept, axis=1, mode="clip") for pair in vectors)

    # No eigenvalue is much nearer than the nearest Ritz value, accepted or not. But no probe stands in for the next.
    distance, error = look_up((graded.distances, graded.errors), jnp.argmin(graded.distances))
    cleared = jnp.fmax(radius, (lead.kinds != _Kind.PROBE) * (distance - 2 * jnp.maximum(error, _CONVERGED * distance)))
    centres, radii = put(slices.centres, slices.visits, point), put(slices.radii, slices.visits, cleared)
    queue = _joined(slices.queue, _new_leads(graded, lead, shift, radius, start.shift.point)).outside(centres, radii)
    offset = abs(lead.values - point)
    has_gained = (offset < radius) | ((offset < lead.spreads) & (_NEARER * error < lead.errors))
    slices = slices._replace(
        first=look_up(both, kept),
        right=right,
        left=left,
        centres=centres,
        radii=radii,
        queue=look_up(queue, lax.top_k(-queue.ranks, wanted.count)[1]),
        further=slices.further.outside(lead.values[None], jnp.where(slices.is_full, jnp.inf, cleared)[None]),
        visits=slices.visits + 1,
        in_vain=slices.in_vain + (is_on_a_value & ~has_gained),
    )
    return _with_next_lead(wanted, start, slices, pencil.is_small)


class _Graded(NamedTuple):
    """A visit's Ritz values. One that is infinite or spurious is NaN, at an infinite distance."""

    values: jax.Array
    ranks: jax.Array
    distances: jax.Array  # From the shift.
    errors: jax.Array
    gaps: jax.Array  # The distance from each to the nearest other that is no copy of it.
    is_good: jax.Array  # Whether each is accurate enough to accept.
    may_lack_copies: jax.Array
    slack: jax.Array


def _grade(
    wanted: Wanted, start: Start, lead: _Leads, shift: Shift, ritz: Ritz, band: jax.Array, tol: jax.Array
) -> _Graded:
    """Judge each Ritz value. A wanted one must be exact, whereas a guard need only be sure to come after those."""
    theta, eps = ritz.theta[0], jnp.finfo(tol.dtype).eps
    values, distances = jnp.where(theta == 0, jnp.nan, shift.point + shift.spread / theta), shift.spread / abs(theta)
    ranks, scales = _ranks(wanted, values), jnp.fmax(abs(values), start.least_scale)
    errors, has_converged = (ritz.errors + eps) * distances, ritz.errors < _CONVERGED
    apart, is_copy = abs(values[:, None] - values[None]), are_within(values, cluster_radii(scales))

    # An error that is relative to the distance from the shift is this much larger beside the value itself.
    magnified = jnp.maximum(distances / scales, 1)
    is_exact = ritz.residuals * magnified <= jnp.minimum(eps**_EXACT, _SMALL * tol)
    is_exact &= errors <= _SMALL * tol * scales
    # No further visit could improve a value that this one has hit.
    is_exact |= (lead.kinds >= _Kind.VALUE) & (abs(theta) * _BESIDE * _NEARER > 1) & (ritz.residuals <= tol)
    is_roughly_so = ~is_exact & ~start.is_thorough & (ritz.errors * magnified <= eps**_ROUGHLY)
    may_lack_copies = (is_exact | is_roughly_so) & ((is_copy & has_converged[None]).sum(axis=1) >= band)
    behind = ranks + lax.top_k(jnp.where(has_converged, -ranks, -jnp.inf), wanted.k)[0][-1]
    is_guard = has_converged & (errors < _SMALL * behind)
    return _Graded(
        values=values,
        ranks=ranks,
        distances=distances,
        errors=errors,
        gaps=jnp.where(is_copy | jnp.isnan(apart), jnp.inf, apart).min(axis=1),
        is_good=is_guard | ((is_exact | is_roughly_so) & ~may_lack_copies) | (lead.kinds == _Kind.ALL),
        may_lack_copies=may_lack_copies,
        slack=jnp.where(is_roughly_so, ritz.errors * magnified, 0),
    )


def _radius(graded: _Graded, slices: _Slices, shift: Shift) -> jax.Array:
    """Return the radius of the disc in which the values are accepted.

    It ends in a clear gap, before the first value that is not good, or that an earlier visit saw from much nearer.
    """
    distances, known = graded.distances, abs(slices.first.values - shift.point)
    is_better = (_SMALL * known > slices.first.distances) & (slices.lead.kinds != _Kind.ALL)
    most = (1 - _SMALL) * jnp.where(is_better, known, jnp.inf).min()
    beyond = jnp.where(distances[None] > distances[:, None], distances[None], jnp.inf).min(axis=1) - distances
    is_edge = distances < jnp.minimum(jnp.where(graded.is_good, jnp.inf, distances).min(), most)
    edges = distances + _SMALL * jnp.minimum(beyond, distances + shift.spread)
    return jnp.minimum(jnp.where(is_edge & (beyond > _CONVERGED * distances), edges, 0).max(), most)


def _new_leads(graded: _Graded, lead: _Leads, shift: Shift, radius: jax.Array, home: jax.Array) -> _Leads:
    """Return the Ritz values outside the disc as leads. Of a probe's, only those count that stand apart from `home`."""
    values, ranks, distances, errors, gaps = graded[:5]
    is_probe, is_next = lead.kinds == _Kind.PROBE, distances <= jnp.where(distances < radius, jnp.inf, distances).min()
    is_lead = jnp.where(is_probe, errors < _SMALL * abs(values - home), is_next | (errors < MEANINGFUL * distances))
    # Ritz values approach from afar, so the next eigenvalue may be nearer than its Ritz value, by the error in that.
    doubts = jnp.where(is_next | is_probe, jnp.minimum(errors, distances / 2), 0)
    is_sharp = errors < jnp.minimum(_CONVERGED * distances, _BESIDE * gaps)
    spreads = jnp.minimum(gaps, jnp.maximum(distances, shift.spread))
    return _Leads(
        values=values - jnp.where(is_sharp, 0, doubts / distances) * (values - shift.point),
        spreads=jnp.where(graded.may_lack_copies, _BESIDE_COPIES * spreads, spreads),
        errors=errors,
        ranks=jnp.where(is_lead & (distances >= radius), ranks - doubts, jnp.inf),
        kinds=jnp.where(graded.may_lack_copies, _Kind.COPIES, _Kind.VALUE).astype(jnp.int32),
    )


def _with_next_lead(wanted: Wanted, start: Start, slices: _Slices, is_small: bool) -> tuple[_Slices, Doubts, jax.Array]:
    """Choose the earliest lead, and return what `_visit` does."""
    last, guard = _ranks(wanted, slices.first.values)[wanted.k - 1 : wanted.k + 1]
    lead, further = look_up(slices.queue, 0), look_up(slices.further, jnp.argmin(slices.further.ranks))
    was_last_resort, has_leads = slices.lead.kinds == _Kind.ALL, further.ranks < last
    takes_further = has_leads & start.is_thorough & ~(lead.ranks < guard)
    goes_on = ((lead.ranks < guard) | takes_further) & ~was_last_resort
    is_tired = (slices.in_vain >= _MOST_IN_VAIN) | (slices.visits + 1 >= len(slices.radii))
    is_tired |= jnp.isnan(slices.first.values[0]) & ~goes_on
    is_stuck = is_tired & (jnp.isinf(last) | (lead.ranks < last) | (has_leads & start.is_thorough))

    # If the largest eigenvalues of a small panel do not suffice, all are found, at the same shift.
    starts_again = is_small & ~slices.is_full & (goes_on | is_tired)
    goes_home = starts_again | (is_stuck & ~was_last_resort)
    kind = jnp.where(starts_again, _Kind.PLACE, _Kind.ALL).astype(jnp.int32)
    home = lead._replace(values=start.shift.point.astype(lead.values.dtype), spreads=start.shift.spread, kinds=kind)
    following = slices._replace(
        lead=choose(goes_home, home, choose(takes_further, further, lead)),
        is_full=jnp.bool_(is_small),
        radii=jnp.where(starts_again, 0, slices.radii),
        queue=slices.queue._replace(ranks=put(slices.queue.ranks, 0, jnp.where(takes_further, lead.ranks, jnp.inf))),
    )
    doubts = Doubts(was_last_resort & (not is_small), has_leads, slices.first.slack[: wanted.k].max())
    return following, doubts, ~(goes_home | (goes_on & ~is_tired))


# --- From Ritz pairs to `Pairs` ---


@stage
def _normalised(
    pencil: Pencil, found: jax.Array, right: jax.Array, left: jax.Array, unit: jax.Array, doubts: Doubts
) -> Pairs:
    """Make the two sets of vectors biorthogonal, and correct each value by its two-sided Rayleigh quotient."""
    scales, identity = scales_of(found, unit), np.eye(len(found), dtype=pencil.dtype)
    values, eps = found if pencil.dtype.kind == "c" else found.real, jnp.finfo(scales.dtype).eps
    exists, radii = jnp.isfinite(found), cluster_radii(scales)
    counts = abs(found - values) <= radii
    known, right, left = jnp.where(counts, values, 0), _kept(exists, right), _kept(counts, left)
    is_equal = are_within(jnp.where(counts, known, jnp.nan), eps**_EQUAL * scales)
    right = lax.cond(is_equal.sum() > len(values), _orthonormal, lambda _, z, __: z, pencil, right, is_equal)

    powers = np.eye(pencil.degree + 1, dtype=pencil.dtype)
    images = lax.map(lambda weights: pencil.times(list(weights), right), powers)
    overlaps = pairing(left, slope_at(images, each(known)))
    is_mate = are_within(known, radii) & counts[None] & counts[:, None]
    own, within = jnp.diagonal(overlaps), jnp.where(is_mate, overlaps, identity)
    inverse = lax.cond(is_mate.sum() > counts.sum(), small_inverse, lambda m: identity / jnp.diagonal(m)[None], within)
    left = combined(left, inverse.T)
    better = known - dots(left, polynomial(images, each(known)))

    apart = jnp.where(exists[:, None] & (identity == 0), abs(values[:, None] - values[None]), scales[None])
    allowed = jnp.maximum(eps**_TRUSTED * scales, _TRUSTED_SHARE * apart.min(axis=0))
    # Two close values whose vectors are not nearly biorthogonal are one, which two visits have both accepted.
    is_twin = (4 * abs(overlaps * overlaps.T) > abs(jnp.outer(own, own))) & (apart < _CONVERGED * scales[None])
    is_trusted = counts & (abs(better - values) <= allowed) & ~(is_twin & ~is_mate).any(axis=0)
    return Pairs(jnp.where(is_trusted, better, values), right, left, images, scales, is_trusted, found, doubts)


def _orthonormal(pencil: Pencil, z: jax.Array, is_equal: jax.Array) -> jax.Array:
    """Return the modes `z`, with those of each multiple value made orthonormal in L2."""
    layout, mesh, points = pencil.layout, pencil.mesh, 2 * pencil.layout.terms

    def add_panel(index: Index, gram: jax.Array) -> jax.Array:
        values = chebyshev.to_values(take(layout.series(pick(z, index)), layout.degree == 0, -2), points)
        weights = chebyshev.fejer_weights(points, mesh.edges.dtype) * mesh.width(index) / mesh.length
        return gram + contract("icx,jcx->ij", values * weights[None, None], values.conj())

    identity = jnp.eye(len(is_equal), dtype=z.dtype)
    gram = jnp.where(is_equal & (is_equal.sum(axis=0) > 1)[None], mesh.fold(add_panel, 0 * identity), identity)
    return combined(z, lax.linalg.triangular_solve(jnp.linalg.cholesky(gram), identity, lower=True).T)


def _kept(counts: jax.Array, vectors: jax.Array) -> jax.Array:
    """Return the vectors scaled to a largest entry of 1, or zeros where `counts` is false."""
    return jnp.where(each(counts), vectors / each(abs(vectors).max(axis=(0, 2))), 0)
