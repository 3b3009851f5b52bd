"""Find the wanted eigenpairs of a pencil on one mesh, by visiting one shift after another.

A *visit* factorises the pencil at a shift, and accepts the nearest Ritz values for as long as they are accurate. Every
eigenvalue in the disc that holds those is then known. Whatever could be an earlier eigenvalue outside all the discs is
a *lead*, and is visited in turn. This is spectrum slicing (Grimes, Lewis and Simon, 1994), with leads in place of the
counts that only a symmetric matrix offers. A lead is one of three kinds.

    a value    A Ritz value that a visit saw but did not accept. Visiting it is a step of inverse iteration.
    a place    An eigenvalue of the last mesh, or one that `dispersion` forecasts, however far to the side.
    a probe    One of a ladder of points before the finite end, from which any outlying eigenvalue stands out.

Most spectra take one visit. If the visits make no headway, the whole matrix is solved, provided that it is small.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Index
from jaxrsc._linalg.factors import small_inverse
from jaxrsc._problem.pencil import Pencil, combined, dots, each, pairing, polynomial, slope_at
from jaxrsc._spectra.dispersion import Forecast
from jaxrsc._spectra.projection import BLOCK, MEANINGFUL, Inverted, Ritz, Sieve, by_krylov, dimension, on_one_panel
from jaxrsc._spectra.wanted import Shift, Wanted, are_within, cluster_radii, scales_of
from jaxrsc._tracing.arrays import choose, contract, pick, put, take
from jaxrsc._tracing.control import is_traced, repeat, stage

_EXACT = 0.7  # A Ritz pair is as good as rounding allows if its residual is below eps to this power.
_SHARE_OF_TOL = 0.1  # Its errors must also be below this fraction of `tol`.
_ROUGHLY = 0.32  # Until the search is thorough, an error of eps to this power will do, as the mesh may yet change.
_CONVERGED = 1e-3  # With a smaller relative error, a Ritz value surely stands for an eigenvalue, and will do as a guard.
_CLEAR = 0.1  # An error is small beside a distance, and the edge of a disc clear of a value, by this factor.
_NEARER = 10  # An accepted value is not replaced by one seen from this many times further off.
_BESIDE = 0.01  # A value is visited from this fraction of the distance to its neighbour.
_BESIDE_COPIES = 1e-3  # If it may have further copies, from this much nearer, as a wide band leaves room for few steps.
_BAND_SHARE = 4  # That band takes one part in this many of the Krylov space.
_PROBE_RATIO = 256  # An eigenvalue stands out from any probe within 16 times its distance, so each is this much further.
_MOST_IN_VAIN = 3  # The visits end after this many have failed to accept the value that they aimed at.
_MOST_VISITS = 48, 8  # Beyond one for each value, on many panels; and in all on one panel, where each may be in full.

_EQUAL = 0.7  # Values within eps to this power are one multiple value, whose modes are made orthonormal.
_TRUSTED = 0.35  # A value that its Rayleigh quotient moves by over eps to this power may stand for another eigenvalue.
_TRUSTED_SHARE = 0.01  # It is still trusted if the move is below this fraction of the gap to its neighbour.


class _Kind(enum.IntEnum):
    PROBE = 0
    PLACE = 1
    VALUE = 2
    COPIES = 3  # A value that was found as many times as the Krylov space can hold it.
    ALL = 4  # No lead, but the order to solve the whole matrix and accept what it gives.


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


class Pairs(NamedTuple):
    """Eigenpairs: A(lam) z = 0 and y A(lam) = 0, normalised so that y_i A'(lam) z_j is the identity.

    A value that is missing is NaN, and has zero vectors. One that is complex, in a real problem, has a zero left vector.
    """

    values: jax.Array
    right: jax.Array
    left: jax.Array
    images: jax.Array  # A_p z, for each power p.
    scales: jax.Array  # The error in each value is relative to this.
    is_trusted: jax.Array  # Whether each stayed close to its Ritz value.
    ritz_values: jax.Array  # They are complex even in a real problem.
    is_stuck: jax.Array  # Whether the visits gave up on a lead.
    has_leads: jax.Array  # Whether a thorough search would have visited more.
    slack: jax.Array  # The largest error in a wanted pair that such a search would have removed, or zero.


class Start(NamedTuple):
    """What is known before the first visit."""

    shift: Shift
    units: jax.Array  # (jet_size,): the typical size of each entry of the jet.
    least_scale: jax.Array  # The error in a value near zero is relative to this.
    earlier: jax.Array  # The Ritz values of the last mesh, or NaN.
    is_thorough: jax.Array  # Whether to visit the local values and the probes too.
    is_balanced: jax.Array  # Whether to take the growth that convection causes out of the vectors.


class _Slices(NamedTuple):
    """What one visit passes to the next."""

    lead: _Leads  # The one to visit next.
    is_full: jax.Array  # Whether that visit solves the whole matrix.
    values: jax.Array  # (count,): the first of the accepted values, or NaN.
    seen_from: jax.Array  # (count,): the distance of each from the shift at which it was accepted.
    slack: jax.Array  # (count,): the error that is left in each for want of thoroughness.
    right: jax.Array
    left: jax.Array
    centres: jax.Array  # These two describe the disc of each visit so far.
    radii: jax.Array
    queue: _Leads  # The leads that are always followed.
    further: _Leads  # Those that only a thorough search follows.
    visits: jax.Array
    in_vain: jax.Array


def eigenpairs(pencil: Pencil, forecast: Forecast, start: Start, tol: jax.Array) -> Pairs:
    """Return the first `count` eigenpairs of the discrete problem."""

    def visit(slices: _Slices) -> tuple[_Slices, tuple[jax.Array, jax.Array], jax.Array]:
        is_full: bool | None = None
        if pencil.mesh.capacity == 1 and not _suits_krylov(pencil, forecast):
            is_full = True
        elif pencil.mesh.capacity > 1:
            is_full = False
        elif not is_traced(slices):  # Outside a trace, only the projection that is needed is compiled.
            is_full = bool(slices.is_full)
        return _visit(pencil, forecast, start, slices, tol, is_full=is_full)

    slices, flags = repeat(visit, _begin(pencil, forecast, start))
    return _normalised(pencil, slices.values, slices.right, slices.left, forecast.shift.spread, *flags)


def _suits_krylov(pencil: Pencil, forecast: Forecast) -> bool:
    """Return whether a single panel may take one visit in a Krylov space, and not one in full."""
    return forecast.is_plain is not None and not forecast.wanted.is_near and pencil.layout.n > dimension(forecast.wanted, 1)


@stage
def _begin(pencil: Pencil, forecast: Forecast, start: Start) -> _Slices:
    wanted, (point, spread), mesh = forecast.wanted, start.shift, pencil.mesh
    is_plain = np.False_ if forecast.is_plain is None else forecast.is_plain

    def leads(values: jax.Array, ranks: jax.Array, kind: _Kind) -> _Leads:
        values, ranks = values.astype(start.earlier.dtype), jnp.where(jnp.isnan(ranks), jnp.inf, ranks)
        spreads = jnp.fmax(abs(values - point), spread)
        return _Leads(values, spreads, 0 * spreads, ranks, jnp.full(ranks.shape, kind, jnp.int32))

    steps = np.arange(1, np.log(jnp.finfo(spread.dtype).eps) / -np.log(_PROBE_RATIO))
    ladder = point - wanted.direction * spread * (float(_PROBE_RATIO) ** steps).astype(spread.dtype)
    probes = leads(ladder, jnp.where(is_plain, jnp.inf, wanted.rank(ladder)), _Kind.PROBE)
    bound = point - wanted.direction * jnp.where(forecast.bindings.sizes > spread, forecast.bindings.sizes, jnp.nan)
    places = leads(bound, wanted.rank(bound), _Kind.PLACE), leads(forecast.places, forecast.ranks, _Kind.PLACE)
    further = _joined(probes, *places)
    earlier = start.earlier - wanted.direction * _BESIDE * spread / wanted.count
    vectors = jnp.zeros((mesh.capacity, wanted.count, pencil.layout.size), pencil.dtype)
    most = _MOST_VISITS[0] + wanted.count if mesh.capacity > 1 else _MOST_VISITS[1]
    return _Slices(
        lead=leads(point, spread, _Kind.PLACE),
        is_full=(mesh.capacity == 1) & (~(is_plain & wanted.is_from_an_end) | (not _suits_krylov(pencil, forecast))),
        values=jnp.full_like(start.earlier, jnp.nan),
        seen_from=jnp.zeros(wanted.count, spread.dtype),
        slack=jnp.zeros(wanted.count, spread.dtype),
        right=vectors,
        left=vectors,
        centres=jnp.full(most + 1, jnp.inf, start.earlier.dtype),
        radii=jnp.zeros(most + 1, spread.dtype),
        queue=leads(earlier, wanted.rank(start.earlier), _Kind.PLACE),
        further=further._replace(ranks=jnp.where(wanted.is_from_an_end, further.ranks, jnp.inf)),
        visits=jnp.int32(0),
        in_vain=jnp.int32(0),
    )


def _joined(*leads: _Leads) -> _Leads:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *leads)


@stage(static="is_full", is_hot=lambda pencil, *_: pencil.mesh.capacity > 1)
def _visit(
    pencil: Pencil, forecast: Forecast, start: Start, slices: _Slices, tol: jax.Array, is_full: bool | None
) -> tuple[_Slices, tuple[jax.Array, jax.Array], jax.Array]:
    """Visit the next lead. Return the new state, the last two fields of `Pairs`, and whether the search has ended."""
    wanted, lead, mesh = forecast.wanted, slices.lead, pencil.mesh
    inverted = Inverted.of(pencil, shift := _shift_for(wanted, lead, pencil.dtype), start.units, start.is_balanced)
    sieve, size = Sieve(wanted, forecast.onset, lead.kinds == _Kind.PROBE), dimension(wanted, mesh.capacity)
    band = jnp.where(lead.kinds == _Kind.COPIES, BLOCK * (size // (_BAND_SHARE * BLOCK)), BLOCK).astype(jnp.int32)
    if mesh.capacity == 1:
        ritz, band = on_one_panel(inverted, sieve, slices.is_full if is_full is None else is_full), jnp.int32(size)
    else:
        ritz = by_krylov(inverted, sieve, band)
    values, slack, radius, empty, error, found = _accepted(wanted, start, slices, shift, ritz, band, tol)

    # The accepted values replace any earlier ones in their disc.
    ranks, places = lax.top_k(-_ranks(wanted, values), wanted.count)
    values = jnp.where(abs(slices.values - shift.point) <= radius, jnp.nan, slices.values), pick(values, places)
    kept = lax.top_k(jnp.concatenate([-_ranks(wanted, values[0]), ranks]), wanted.count)[1]
    vectors = zip((slices.right, slices.left), ritz.vectors(inverted, wanted, places), strict=True)
    right, left = (jnp.take(jnp.concatenate(pair, axis=1), kept, axis=1, mode="clip") for pair in vectors)

    seen = jnp.maximum(radius, jnp.where(lead.kinds == _Kind.PROBE, 0, empty))  # No probe stands in for the next.
    centres, radii = put(slices.centres, slices.visits, shift.point), put(slices.radii, slices.visits, seen)
    queue, seen = _joined(slices.queue, found).outside(centres, radii), jnp.where(slices.is_full, jnp.inf, seen)
    is_missed = (lead.kinds >= _Kind.VALUE) & ~(abs(lead.values - shift.point) < radius) & ~(3 * error < lead.errors)
    slices = slices._replace(
        values=pick(jnp.concatenate(values), kept),
        slack=pick(jnp.concatenate([slices.slack, pick(slack, places)]), kept),
        seen_from=pick(jnp.concatenate([slices.seen_from, abs(values[1] - shift.point)]), kept),
        right=right,
        left=left,
        centres=centres,
        radii=radii,
        queue=jax.tree.map(lambda own: pick(own, lax.top_k(-queue.ranks, wanted.count)[1]), queue),
        further=slices.further.outside(jnp.stack([shift.point, lead.values]), jnp.stack([seen, seen])),
        visits=slices.visits + 1,
        in_vain=slices.in_vain + is_missed,
    )
    return _with_next_lead(wanted, start, slices, mesh.capacity == 1)


def _shift_for(wanted: Wanted, lead: _Leads, dtype: np.dtype) -> Shift:
    """Return a shift just beside a value, or on any other lead. A real pencil views a complex lead from the front."""
    point = lead.values + jnp.where((lead.kinds == _Kind.VALUE) | (lead.kinds == _Kind.COPIES), _BESIDE, 0) * lead.spreads
    return Shift(point if dtype.kind == "c" else point.real - wanted.direction.real * abs(point.imag), lead.spreads)


def _ranks(wanted: Wanted, values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(values), jnp.inf, wanted.rank(values))


def _accepted(
    wanted: Wanted, start: Start, slices: _Slices, shift: Shift, ritz: Ritz, band: jax.Array, tol: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array, jax.Array, _Leads]:
    """Return the Ritz values with NaN for those not accepted, the radius of the visit's disc, and the new leads."""
    lead, theta, eps = slices.lead, ritz.theta[0], jnp.finfo(tol.dtype).eps
    values, distances = jnp.where(theta == 0, jnp.nan, shift.point + shift.spread / theta), shift.spread / abs(theta)
    ranks, scales = _ranks(wanted, values), jnp.fmax(abs(values), start.least_scale)
    errors, has_converged = (ritz.errors + eps) * distances, ritz.errors < _CONVERGED
    apart = abs(values[:, None] - values[None])
    is_copy = are_within(values, cluster_radii(scales))
    gaps = jnp.where(is_copy | jnp.isnan(apart), jnp.inf, apart).min(axis=1)

    behind = ranks + lax.top_k(jnp.where(has_converged, -ranks, -jnp.inf), wanted.k)[0][-1]
    is_guard = has_converged & (errors < _CLEAR * behind)
    is_exact = ritz.residuals * jnp.maximum(distances / scales, 1) <= jnp.minimum(eps**_EXACT, _SHARE_OF_TOL * tol)
    is_exact &= errors <= _SHARE_OF_TOL * tol * scales
    # No further visit could improve the value that this one aimed at.
    is_exact |= (lead.kinds >= _Kind.VALUE) & (abs(theta) * _BESIDE > 1 / 3) & (ritz.residuals <= tol)
    slack = jnp.where(is_exact | start.is_thorough, 0, ritz.errors * jnp.maximum(distances / scales, 1))
    is_exact |= ~start.is_thorough & (slack <= eps**_ROUGHLY)
    may_lack_copies = (is_copy & has_converged[None]).sum(axis=1) >= band
    is_good = is_guard | (is_exact & ~may_lack_copies) | (lead.kinds == _Kind.ALL)

    # The disc ends in a clear gap before the first value that is not good, or that was seen from much nearer before.
    known = abs(slices.values - shift.point)
    known = jnp.where((known > _NEARER * slices.seen_from) & (lead.kinds != _Kind.ALL), known, jnp.inf).min()
    is_good &= distances < (1 - _CLEAR) * known
    beyond = jnp.where(distances[None] > distances[:, None], distances[None], jnp.inf).min(axis=1) - distances
    is_edge = (distances < jnp.where(is_good, jnp.inf, distances).min()) & (beyond > _CONVERGED * distances)
    radius = jnp.where(is_edge, distances + _CLEAR * jnp.minimum(beyond, distances + shift.spread), 0).max()
    radius = jnp.minimum(radius, (1 - _CLEAR) * known)
    is_accepted = distances < radius

    is_next = distances <= jnp.where(is_accepted, jnp.inf, distances).min()
    stands_out = errors < _CLEAR * abs(values - start.shift.point)
    is_lead = ~is_accepted & jnp.where(lead.kinds == _Kind.PROBE, stands_out, is_next | (ritz.errors < MEANINGFUL))
    spreads = jnp.minimum(gaps, jnp.maximum(distances, shift.spread)) * jnp.where(may_lack_copies, _BESIDE_COPIES, 1)
    kinds = jnp.where(may_lack_copies & is_exact, _Kind.COPIES, _Kind.VALUE).astype(jnp.int32)
    # Ritz values approach from afar, so the next eigenvalue may be nearer than its Ritz value, by the error of that.
    doubts = jnp.where(is_next | (lead.kinds == _Kind.PROBE), jnp.minimum(errors, distances / 2), 0)
    places = values - jnp.where(has_converged & (errors < _BESIDE * gaps), 0, doubts / distances) * (values - shift.point)
    found = _Leads(places, spreads, errors, jnp.where(is_lead, ranks - doubts, jnp.inf), kinds)
    nearest = jnp.argmin(distances)
    empty = jnp.nan_to_num(pick(distances - 2 * jnp.maximum(errors, _CONVERGED * distances), nearest), nan=0.0)
    return jnp.where(is_accepted, values, jnp.nan), jnp.where(is_exact, slack, 0), radius, empty, pick(errors, nearest), found


def _with_next_lead(
    wanted: Wanted, start: Start, slices: _Slices, is_one_panel: bool
) -> tuple[_Slices, tuple[jax.Array, jax.Array], jax.Array]:
    """Choose the earliest lead, and return what `_visit` does."""
    last, guard = _ranks(wanted, slices.values)[wanted.k - 1 : wanted.k + 1]
    further = jax.tree.map(lambda own: pick(own, jnp.argmin(slices.further.ranks)), slices.further)
    lead, has_leads = jax.tree.map(lambda own: own[0], slices.queue), further.ranks < last
    takes_further = has_leads & start.is_thorough & ~(lead.ranks < guard)
    goes_on = ((lead.ranks < guard) | takes_further) & (slices.lead.kinds != _Kind.ALL)
    is_tired = (slices.in_vain >= _MOST_IN_VAIN) | (slices.visits + 1 >= len(slices.radii))
    is_tired |= jnp.isnan(slices.values[0]) & ~goes_on
    is_stuck = is_tired & (jnp.isinf(last) | (jnp.minimum(lead.ranks, further.ranks) < last))
    is_last = slices.lead.kinds == _Kind.ALL

    starts_again = is_one_panel & ~slices.is_full & (goes_on | is_tired)  # The whole matrix follows a Krylov space.
    goes_home = starts_again | (is_stuck & ~is_last)
    kind = jnp.where(starts_again, _Kind.PLACE, _Kind.ALL).astype(jnp.int32)
    home = _Leads(start.shift.point + 0 * lead.values, start.shift.spread, lead.errors, lead.ranks, kind)
    queue = slices.queue._replace(ranks=put(slices.queue.ranks, 0, jnp.where(takes_further, lead.ranks, jnp.inf)))
    slices = slices._replace(
        lead=choose(goes_home, home, choose(takes_further, further, lead)),
        is_full=jnp.bool_(is_one_panel),
        radii=jnp.where(starts_again, 0, slices.radii),
        queue=queue,
    )
    flags = is_last & ~slices.is_full, has_leads, slices.slack[: wanted.k].max()
    return slices, flags, ~(goes_home | (goes_on & ~is_tired))


# --- From Ritz pairs to `Pairs` ---


@stage
def _normalised(
    pencil: Pencil,
    found: jax.Array,
    right: jax.Array,
    left: jax.Array,
    unit: jax.Array,
    is_stuck: jax.Array,
    has_leads: jax.Array,
    slack: jax.Array,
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
    images = lax.map(lambda weights: pencil.combination(list(weights)).apply(right), powers)
    overlaps = pairing(left, slope_at(images, each(known)))
    is_mate = are_within(known, radii) & counts[None] & counts[:, None]
    within = jnp.where(is_mate, overlaps, identity)
    inverse = lax.cond(is_mate.sum() > counts.sum(), small_inverse, lambda own: identity / jnp.diagonal(own)[None], within)
    left = combined(left, inverse.T)
    better = known - dots(left, polynomial(images, each(known)))

    apart = jnp.where(exists[:, None] & (identity == 0), abs(values[:, None] - values[None]), scales[None])
    allowed = jnp.maximum(eps**_TRUSTED * scales, _TRUSTED_SHARE * apart.min(axis=0))
    # Two close values whose vectors are not nearly biorthogonal are one, which two visits have both accepted.
    own = jnp.diagonal(overlaps)
    is_twin = ~is_mate & (apart < _CONVERGED * scales[None]) & (4 * abs(overlaps * overlaps.T) > abs(jnp.outer(own, own)))
    is_trusted = counts & (abs(better - values) <= allowed) & ~is_twin.any(axis=0)
    return Pairs(jnp.where(is_trusted, better, values), right, left, images, scales, is_trusted, found, is_stuck, has_leads, slack)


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
