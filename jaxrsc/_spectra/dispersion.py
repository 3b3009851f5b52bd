"""Predict the spectrum from the dispersion relation of the equation, with its coefficients frozen at each x.

Put a wave exp(i xi t), in a panel's own coordinate t, into the frozen equation. The values of lam that let it solve
that equation are its *local values*, one for each branch of the dispersion relation. A wave is *allowed* at a point if
one of its local values there comes before the last wanted eigenvalue. Local values serve three purposes here, and
`hiding` has the checks that rest on them.

    `survey`       Short waves show in which direction the spectrum runs off, and long ones about where it begins.
    `forecast`     It adds the places in the plane where a mode could have its value, and the thin modes that a boundary
                   condition could bind.
    `first_mesh`   An eigenproblem has no guess to show its length scales, so they are taken from the equation.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._linalg.factors import lu_factor
from jaxrsc._problem.linearisation import panels_after_interfaces
from jaxrsc._problem.pencil import (
    Pencil,
    at_eigenvalue,
    by_entry,
    constraints_of,
    degree_of,
    powers_of_eigenvalue,
)
from jaxrsc._problem.problem import Problem
from jaxrsc._solve.guess import with_far_panels
from jaxrsc._spectra.wanted import Shift, Wanted, off_centre
from jaxrsc._tracing.arrays import contract, first_axes, pad, pick, take
from jaxrsc._tracing.control import stage

_LOST = 0.45  # A local value is lost in rounding if the smallest is below eps to this power, relative to it.
_SHORT_WAVES = 0.16, 0.5  # Their xi is 1 / eps to these powers. The first serves where the second loses a branch.
_MOVES = 1.3  # A branch that changes by less than this factor as the wavenumber doubles is bounded.
_LEAST_COSINE = 0.2  # An axis orders the spectrum only if its cosine with the direction of each branch exceeds this.
_SYSTEM_POINTS = 8  # The survey samples a panel at so few points where each costs a small eigenvalue problem.
# The first shift lies this fraction of the wanted values' extent before the finite end. That is near enough to separate
# them, and far enough to keep their digits.
_BEYOND_END = 0.137
_AXES = np.array([1, -1, 1j, -1j])

# Where the local values drift sideways along x at a rate s, a mode of wavenumber xi ranks later by this times s / xi.
# For Airy's equation that gives two thirds of the true delay.
_DRIFT = 0.25
_WAVES = 4  # This many wavenumbers are tried for each place, from the longest wave to the shortest that a panel holds.
_LIMIT_WAVE = 16  # A wavenumber of this times n is far beyond those of the discrete modes.
_THIN_WAVE = 0.19  # Its xi is 1 / eps to this power. It is short, yet keeps the branches of a system of mixed orders.
_MOST_TERMS = 8  # Only so many of the largest terms in a condition are compared.
_CANCELS = 0.1  # Two terms may cancel if the cosine of the angle between them is below this.
_MILD_RATE = 4  # A mode that decays by fewer e-folds than this across the domain has its value near the others.

_POINTS_PER_VALUE = 2.5  # The first mesh has this many points for each value, if it has room.
_REACH = 16  # The first cut-off of an infinite end lies at this multiple of the equation's length scale.
_FELT = 0.3  # That scale is the distance over which a lower term changes by this fraction of the highest.
_NOISE_ULPS = 64  # A smaller change in a term is rounding.
_EXPONENT_SHARE = 0.3  # The scale is sought over this fraction of the floating-point exponents, on either side of 1.


# --- Local values ---


def _has_closed_form(partials: jax.Array) -> bool:
    """Return whether the equation is scalar and of degree 1 in lam, so that a local value is a quotient."""
    return partials.shape[:2] == (2, 1)


def thinned(values: jax.Array) -> jax.Array:
    """Return the values at a few of a panel's nodes, which run along the last axis."""
    return values[..., :: -(-values.shape[-1] // _SYSTEM_POINTS)]


def local_values(layout: Layout, partials: jax.Array, wavenumbers: jax.Array | np.ndarray) -> jax.Array:
    """Return the local values, in ascending size, with shape (wavenumbers, points, branches). NaN stands for none.

    `partials` are the equation's coefficients at the points, as `local_partials_at` gives them. Unknown numbers
    are no waves, and are left out.
    """
    return _local_waves(layout, partials, wavenumbers)[0]


def _local_waves(
    layout: Layout, partials: jax.Array, wavenumbers: jax.Array | np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """Return `local_values`, and the jet of each one's wave along a further axis."""
    layout = dataclasses.replace(layout, parameters=0)
    partials, component = partials[:, :, : layout.jet_size], np.cumsum(layout.degree == 0) - 1
    sizes, turns = jnp.abs(wavenumbers)[:, None], jnp.where(wavenumbers[:, None] < 0, -1, 1) ** layout.degree[None]
    # Each component is divided by its highest power, which changes no value and lets none overflow.
    orders = np.array(layout.orders)[None, component]
    powers = jnp.where(sizes > 1, layout.degree[None] - orders, layout.degree[None]).astype(sizes.dtype)
    waves = (sizes**powers * turns) * (1j**layout.degree)[None].astype(np.result_type(sizes.dtype, np.complex64))
    if _has_closed_form(partials):
        symbols = (partials[:, 0, None] * waves[None, :, :, None]).sum(axis=2)
        values = (-symbols[0] / symbols[1])[..., None]
        amplitudes = jnp.ones_like(values)[..., None]
    else:
        owners = np.eye(layout.components, dtype=waves.dtype)[component]
        symbols = contract("dejx,wj,jc->wxdec", partials.astype(waves.dtype), waves, owners)
        found = lax.map(_roots, symbols.reshape(-1, *symbols.shape[2:]))
        values, amplitudes = (own.reshape(*symbols.shape[:2], *own.shape[1:]) for own in found)
    return jnp.where(jnp.isfinite(values), values, jnp.nan), take(amplitudes, component) * waves[:, None, None]


def _roots(symbol: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the lam at which a small matrix polynomial is singular, and its null vectors there, as rows.

    Its companion matrix has eigenvalues 1 / lam.
    """
    size, inverse = symbol.shape[1], lu_factor(symbol[0])
    companion = jnp.concatenate([inverse.solve(-own.T) for own in symbol[1:]])
    companion = jnp.hstack([companion, jnp.eye(len(companion), len(companion) - size, dtype=symbol.dtype)])
    inverses, vectors = jnp.linalg.eig(companion.T)
    order = jnp.argsort(-abs(inverses))
    inverses, vectors = pick(inverses, order), pick(vectors.T, order)[:, :size]
    is_kept = abs(inverses) > jnp.finfo(symbol.dtype).eps ** _LOST * abs(inverses[0])
    return jnp.where(is_kept, 1 / inverses, jnp.nan), vectors


def survey(pencil: Pencil, wanted: Wanted) -> tuple[Wanted, Shift]:
    """Return `wanted` with the direction in which the spectrum runs off, and a first shift."""
    layout, mesh = pencil.layout, pencil.mesh
    real = mesh.edges.dtype
    short = np.outer(float(jnp.finfo(real).eps) ** -np.array(_SHORT_WAVES), [1, 2])
    short = np.stack([short, -short] if pencil.dtype.kind == "c" else [short], axis=-1).astype(real)

    def on_panel(index: Index) -> tuple[jax.Array, jax.Array, jax.Array]:
        half_width = mesh.width(index) / 2
        partials = pencil.local_partials(index)
        few = thinned(partials)
        long = np.array([np.pi, np.pi * wanted.count], real) * half_width / mesh.length
        lowest, highest = local_values(layout, partials if _has_closed_form(partials) else few, long)
        far = local_values(layout, few, jnp.asarray(short.ravel()))
        return _cosines(far.reshape(*short.shape, *far.shape[1:])), lowest, abs(highest - lowest)[:, 0]

    cosines, lowest, extents = mesh.stack(on_panel)
    cosines = jnp.where(mesh.live[:, None], cosines, jnp.inf).min(axis=0)
    is_axis = (cosines > _LEAST_COSINE) & (cosines < jnp.inf) & ((_AXES.imag == 0) | (pencil.dtype.kind == "c"))
    direction = jnp.where(is_axis.any(), pick(jnp.asarray(_AXES, lowest.dtype), jnp.argmax(is_axis)), 0)
    wanted = dataclasses.replace(wanted, direction=direction)

    counts = mesh.live[:, None] & (extents > 0)
    extent = jnp.exp(jnp.where(counts, jnp.log(extents), 0).sum() / counts.sum().astype(real))
    extent = jnp.where(counts.any(), extent, _constraints_unit(pencil))
    end = wanted.first_of(jnp.where(first_axes(mesh.live, 3), lowest, jnp.nan))
    is_end = wanted.is_from_an_end & jnp.isfinite(end)
    point = jnp.where(is_end, end - direction * _BEYOND_END * extent, off_centre(wanted, extent / wanted.count**2))
    return wanted, Shift(point if pencil.dtype.kind == "c" else point.real, extent)


def _cosines(values: jax.Array) -> jax.Array:
    """Return, for each of `_AXES`, its least cosine with the direction in which a branch moves as xi grows.

    It is infinite if no branch moves. `values` has shape (short waves, doubling, sign, points, branches).
    """
    found = jnp.isfinite(values[:, 0]).sum(axis=-1, keepdims=True)
    first, doubled = jnp.where((found[0] > found[1])[None], values[0], values[1])
    growth = abs(doubled / first)
    ways = jnp.where(growth > _MOVES, 1, jnp.where(growth < 1 / _MOVES, -1, jnp.nan)) * doubled / abs(doubled)
    cosines = (ways.reshape(1, -1) * _AXES.conj()[:, None].astype(values.dtype)).real
    return jnp.where(jnp.isnan(cosines), jnp.inf, cosines).min(axis=1).astype(growth.dtype)


def _constraints_unit(pencil: Pencil) -> jax.Array:
    """Return a typical size for an eigenvalue that appears only in the constraints."""
    sizes = abs(pencil.constraint_rows[..., : max(pencil.layout.orders)]).max(axis=(0, 3))
    ratios = jnp.where((sizes[0] > 0) & (sizes[1] > 0), sizes[0] / sizes[1], 0).max()
    return jnp.where(ratios > 0, ratios, 1)


# --- Where modes could be ---


class Bindings(NamedTuple):
    """The thinnest mode that the conditions could bind at each site: a constraint's point, or an interface's side."""

    panels: jax.Array
    ends: jax.Array  # Whether the site is at its panel's left (0) or right (1) end.
    rates: jax.Array  # The mode's rate of decay, in the panel's units, or zero.
    sizes: jax.Array  # The modulus of its value.


class Forecast(NamedTuple):
    wanted: Wanted  # It has its direction.
    shift: Shift  # A first shift.
    onset: jax.Array  # The first local value of a long wave: the floor of the deepest well.
    places: jax.Array  # Local values, near which an eigenvalue could lie.
    ranks: jax.Array  # The earliest rank that such an eigenvalue could have, or NaN.
    limits: jax.Array  # The local values of a very short wave. Eigenvalues pile up at any that is not huge.
    bindings: Bindings
    # Whether the equation is real and scalar, and its conditions are separated and bind nothing, so that no eigenvalue
    # lies far from the local values. It is None if the problem's form rules that out.
    is_plain: jax.Array | None


@stage
def forecast(problem: Problem, pencil: Pencil, wanted: Wanted, is_thorough: jax.Array) -> Forecast:
    """Predict the spectrum. Unless `is_thorough`, only a plain problem has its `places`, as a system's take long."""
    layout, mesh, (wanted, shift) = pencil.layout, pencil.mesh, survey(pencil, wanted)
    onset, is_plain = shift.point + wanted.direction * _BEYOND_END * shift.spread, None
    bindings, are_separated = _bindings(problem, pencil)
    is_scalar = layout.is_scalar and degree_of(problem) == 1 and pencil.dtype.kind == "f"
    if is_scalar and not (problem.interfaces or any(powers_of_eigenvalue(problem.constraints))):
        is_plain = are_separated & (2 * bindings.rates * mesh.length <= _MILD_RATE * mesh.width(bindings.panels)).all()
    places, ranks, limits = onset[None], wanted.rank(onset)[None], onset[None][:0]
    if layout.components > 1:
        wave = np.full(1, _LIMIT_WAVE * layout.n, problem.dtype)
        limits = mesh.stack(lambda index: local_values(layout, thinned(pencil.local_partials(index)), wave))
        limits = jnp.where(first_axes(mesh.live, 4), limits, jnp.nan).ravel()
    if not (pencil.is_small or wanted.is_near):
        is_needed = is_thorough | (is_plain is not None)
        places, ranks = mesh.stack(functools.partial(_places, pencil, wanted), when=is_needed)
        places, ranks = places.ravel(), jnp.where(first_axes(mesh.live & is_needed, 3), ranks, jnp.nan).ravel()
    return Forecast(wanted, shift, onset, places, ranks, limits, bindings, is_plain)


def _places(pencil: Pencil, wanted: Wanted, index: Index) -> tuple[jax.Array, jax.Array]:
    """Return a panel's `Forecast.places` and `ranks`, each of shape (points, branches)."""
    layout, mesh, partials = pencil.layout, pencil.mesh, pencil.local_partials(index)
    t = jnp.asarray(chebyshev.nodes(layout.n, mesh.edges.dtype))
    shares = np.linspace(0, 1, _WAVES, dtype=mesh.edges.dtype)
    if not _has_closed_form(partials):
        t, partials = thinned(t), thinned(partials)
    waves = (mesh.width(index) / mesh.length) ** (1 - shares) * (layout.n / 2) ** shares
    waves = jnp.concatenate([waves, -waves]) if pencil.dtype.kind == "c" else waves
    local = local_values(layout, partials, waves)
    drifts = jnp.diff((local * jnp.conj(wanted.direction)).imag, axis=1) / jnp.diff(t)[None, :, None]
    drifts = jnp.pad(drifts, ((0, 0), (1, 1), (0, 0)), mode="edge" if len(t) > 1 else "constant")
    before, after = drifts[:, :-1], drifts[:, 1:]
    drifts = jnp.where(before * after > 0, jnp.minimum(abs(before), abs(after)), 0)  # It is zero at a turning point.
    ranks = wanted.rank(local) + _DRIFT * drifts / abs(waves)[:, None, None]
    ranks = jnp.where(jnp.isnan(ranks), jnp.inf, ranks)
    return jnp.take_along_axis(local, ranks.argmin(axis=0)[None], 0, mode="clip")[0], ranks.min(axis=0)


def _bindings(problem: Problem, pencil: Pencil) -> tuple[Bindings, jax.Array]:
    """Return the `Bindings`, and whether each constraint reads just one end of the domain.

    A condition such as u' + h u = 0 can bind exp(-h x), whose eigenvalue lies far beyond all others. On a short wave,
    each term of a condition is a power of xi. A wave with lam ~ xi^b has its value before the finite end, and decays,
    if xi has the phase pi / b. So a mode can be bound where two terms are equal in size there, and opposed in phase.
    """
    layout, mesh, constraints = pencil.layout, pencil.mesh, constraints_of(problem, pencil.mesh)
    panels, t, eps = constraints.site_panels, constraints.site_basis[:, 1], jnp.finfo(problem.dtype).eps
    ends, is_on_edge = (t > 0).astype(jnp.int32), abs(t) > 1 - eps**0.5
    is_same = (panels[:, None] == panels[None]) & (ends[:, None] == ends[None]) & is_on_edge[:, None] & is_on_edge[None]
    gains = contract("ab,drbj->adrj", is_same.astype(pencil.dtype), constraints.gains[:, :, : len(t)])
    is_read = (constraints.gains != 0).any(axis=(0, 3))
    at_ends = [pad(is_on_edge & (ends == end) & (panels == end * (mesh.count - 1)), is_read.shape[1]) for end in (0, 1)]
    are_separated = jnp.stack([(~is_read | own[None]).all(axis=1) for own in at_ends]).any(axis=0).all()
    if pencil.gains is not None:
        after = panels_after_interfaces(problem, mesh).astype(jnp.int32)
        panels = jnp.concatenate([panels, after - 1, after])
        ends = jnp.concatenate([ends, jnp.ones_like(after), jnp.zeros_like(after)])
        gains = jnp.concatenate([gains, *(pencil.gains[:, :-1, side].swapaxes(0, 1) for side in (0, 1))])
    is_mixed = any(own.derivative for own in problem.readings) or any(powers_of_eigenvalue(problem.constraints))
    if layout.is_scalar and not (is_mixed or problem.interfaces):  # Each condition then has one term at each site.
        return Bindings(panels[:0], ends[:0], t[:0], t[:0]), are_separated
    xi = float(eps) ** -_THIN_WAVE

    def at_site(site: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        index, end, gains = site
        partials = pick(pencil.local_partials(index).T, end * (layout.n - 1)).T[..., None]
        waves = (1 - 2 * end).astype(problem.dtype) * np.array([xi, 2 * xi], problem.dtype)
        values, jets = (jnp.log(own[:, 0]) for own in _local_waves(layout, partials, waves))
        in_lam = jnp.stack([jnp.zeros_like(values), values, 2 * values][: len(gains)], axis=-1)
        gains = (gains * layout.to_physical(mesh.width(index) / 2)[None, None])[..., : jets.shape[-1]].swapaxes(0, 1)
        # These are the logarithms of the terms, with shape (waves, branches, conditions, terms).
        terms = jnp.log(gains.astype(jets.dtype))[None, None] + in_lam[:, :, None, :, None] + jets[:, :, None, None]
        terms = terms.reshape(*terms.shape[:3], -1)
        if terms.shape[-1] > _MOST_TERMS:
            largest = lax.top_k(jnp.nan_to_num(terms[0].real, nan=-jnp.inf), _MOST_TERMS)[1]
            terms = jnp.take_along_axis(terms, largest[None], -1, mode="clip")
        ratios = terms[..., :, None] - terms[..., None, :]
        powers, growth = (jnp.round((own[1] - own[0]).real / math.log(2)) for own in (ratios, values))
        growth = growth[:, None, None, None]
        is_opposed = jnp.cos(ratios[0].imag + powers * np.pi / jnp.fmax(growth, 2)) < _CANCELS
        binds = (powers > 0) & jnp.isfinite(ratios[0].real) & is_opposed
        rates = jnp.where(binds, -ratios[0].real / powers, -jnp.inf)
        sizes = jnp.where(rates == rates.max(), values[0].real[:, None, None, None] + growth * rates, jnp.inf)
        return xi * jnp.exp(rates.max()), jnp.where(binds.any(), jnp.exp(sizes.min()), 0)

    return Bindings(panels, ends, *lax.map(at_site, (panels, ends, gains))), are_separated


# --- The first mesh ---


def first_mesh(problem: Problem, count: int, capacity: int) -> Mesh:
    """Return a mesh with enough points for `count` values."""
    edges = with_far_panels(problem.breakpoints, problem.infinite, functools.partial(_reach, problem))
    panels = len(edges) - 1
    parts = int(np.ceil(_POINTS_PER_VALUE * count / (panels * problem.n * problem.layout.components)))
    shares = np.linspace(0, 1, min(parts, capacity // panels), endpoint=False, dtype=problem.dtype)
    inner = (edges[:-1, None] + jnp.diff(edges)[:, None] * shares[None]).ravel()
    return Mesh(jnp.concatenate([inner, jnp.full(capacity + 1 - len(inner), edges[-1])]), jnp.int32(len(inner)))


def _reach(problem: Problem, anchor: jax.Array, outward: int) -> jax.Array:
    """Return the distance from `anchor` to the first cut-off of an infinite end.

    It is a multiple of the least distance over which the lower terms change appreciably, relative to the highest.
    """
    layout, info = problem.layout, jnp.finfo(problem.dtype)
    exponents = np.arange(_EXPONENT_SHARE * info.minexp, _EXPONENT_SHARE * info.maxexp, 0.5)
    distances: Any = (2.0**exponents).astype(problem.dtype)
    jets = jnp.zeros((layout.jet_size, len(distances)), problem.packing.dtype)
    partials = by_entry(layout, at_eigenvalue(problem, 0).partials(anchor + outward * distances, jets))
    factors = jax.vmap(layout.to_physical, out_axes=1)(distances)[None]
    top = take(abs(partials) * factors, ~layout.is_state & ~layout.is_algebraic, 1).sum(axis=1, keepdims=True)

    def change(terms: jax.Array) -> jax.Array:
        return abs(jnp.diff(terms)) - _NOISE_ULPS * info.eps * abs(terms[..., 1:])

    def strength(changes: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(changes) & layout.is_state[None, :, None], changes, 0).max(axis=(0, 1))

    # A term such as 1 / x^2 changes, but not relative to the highest one; a constant does the opposite. Both must.
    relative = change(partials * factors / top)
    strengths = strength(jnp.minimum(relative, change(partials) * (factors / top)[..., :-1]))
    is_felt = jnp.where(strengths.max() > info.eps**0.5, strengths >= jnp.minimum(_FELT, strengths.max()), False)
    is_felt = jnp.where(is_felt.any(), is_felt, strength(relative) >= _FELT)
    span = problem.breakpoints[-1] - problem.breakpoints[0]
    length = jnp.where(is_felt.any(), pick(jnp.asarray(distances), jnp.argmax(is_felt)), jnp.where(span > 0, span, 1))
    return _REACH * jnp.maximum(length, abs(anchor) * info.eps**0.5)
