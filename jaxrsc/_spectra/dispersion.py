"""Predict the spectrum from the dispersion relation of the equation, with its coefficients frozen at each x.

Put a wave exp(i xi t), in a panel's own coordinate t, into the frozen equation. The values of lam that let it solve
that equation are its *local values*, one for each branch of the dispersion relation. A wave is *allowed* at a point if
one of its local values there comes before the last wanted eigenvalue. Local values serve four purposes.

    `survey`             Short waves show in which direction the spectrum runs off, and long ones about where it begins.
    `is_in_continuum`    If `near` lies in a continuous spectrum, moving the cut-off out would only bring more and more
                         waves, and a failure after minutes. So the search fails at once.
    `inspect_panels`,    A mode that the mesh cannot show would be missed without a trace. These find where one could
    `are_allowed_ahead`, be: in a narrow well, past a cut-off, or in a thin layer that a boundary condition binds.
    `boundary_rates`
    `first_mesh`         An eigenproblem has no guess to show its length scales, so they are taken from the equation.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._linalg.factors import lu_factor
from jaxrsc._problem.pencil import (
    Pencil,
    at_eigenvalue,
    by_entry,
    constraints_of,
    degree_of,
    local_partials_at,
    pencil_of,
    polynomial,
    powers_of_eigenvalue,
    programs_by_part,
)
from jaxrsc._problem.problem import Problem
from jaxrsc._solve import remesh
from jaxrsc._solve.far_field import LOOK_AHEAD
from jaxrsc._solve.guess import with_far_panels
from jaxrsc._spectra.wanted import Shift, Wanted, off_centre
from jaxrsc._tracing.arrays import contract, first_axes, largest, pick, product, take

_LOST = 0.45  # A local value is lost in rounding if the smallest is below eps to this power, relative to it.
_SHORT_WAVES = 0.16, 0.5  # Their xi is 1 / eps to these powers. The first serves where the second loses a branch.
_MOVES = 1.3  # A branch that changes by less than this factor as the wavenumber doubles is bounded.
_LEAST_COSINE = 0.2  # An axis orders the spectrum only if its cosine with the direction of each branch exceeds this.
_LONGEST_WAVE = 0.1  # This wavenumber stands in for zero, at which some equations have no local value.
_SYSTEM_POINTS = 8  # The survey samples a panel at so few points where each costs a small eigenvalue problem.
# The first shift lies this fraction of the wanted values' extent before the finite end. That is near enough to separate
# them, and far enough to keep their digits.
_BEYOND_END = 0.137
_AXES = np.array([1, -1, 1j, -1j])

# A continuum is sought over this many octaves of wavenumbers. Each zoom samples two intervals of the one before.
_OCTAVES, _SAMPLES, _ZOOMS = 24, 33, 8
# The next two are relative to the distance from the centre to the longest wave's local value.
_ON_IT = 0.25  # Within eps to this power the centre is on the continuum; a squared eigenvalue resolves no more.
_SETTLED = 1e-3  # A far field that changes by less, between the two points sampled, has its final spectrum.

STEEP = 16  # Any panel resolves a mode that decays at this rate, in the panel's own units.
_DECAY_OCTAVES = 16  # Past this many doublings of that rate, an eigenvalue is too large to find with the others.
QUIET = 1e-3  # Where the modes found are smaller than this, their residuals tell little of the coefficients.
_POINTS, _WELL_POINTS = 512, 64  # Wells are sought at this many points; the fewer where each costs an eigenproblem.
# These wavenumbers are in a panel's units. The first wave is longer than the panel. The next two are multiplied by n: a
# mode with the second is only roughly resolved, and one with the third on a fraction `_MUCH` of the panel not at all.
_LONG_WAVE, _SHORT_WAVE, _SHORTEST_WAVE, _MUCH = 1.0, 0.5, 0.85, 0.25
_SEEN = 0.1  # A well's mode may be lost if the nodes miss its depth by this fraction of the guards' extent.
_ABREAST = 1  # A local value further to the side than this times the values' extent, as for i x^2, is no mode's.

_POINTS_PER_VALUE = 2.5  # The first mesh has this many points for each value, if it has room.
_CUT = 1 / 8  # It is graded by cutting this fraction off a panel, beside a condition that could bind a mode.
_REACH = 16  # The first cut-off of an infinite end lies at this multiple of the equation's length scale.
_FELT = 0.3  # That scale is the distance over which a lower term changes by this fraction of the highest.
_NOISE_ULPS = 64  # A smaller change in a term is rounding.
_EXPONENT_SHARE = 0.3  # The scale is sought over this fraction of the floating-point exponents, on either side of 1.


# --- Local values ---


def _has_closed_form(partials: jax.Array) -> bool:
    """Return whether the equation is scalar and of degree 1 in lam, so that a local value is a quotient."""
    return partials.shape[:2] == (2, 1)


def local_values(layout: Layout, partials: jax.Array, wavenumbers: Any) -> jax.Array:
    """Return the local values, in ascending size, with shape (wavenumbers, points, branches). NaN stands for none.

    `partials` are the equation's coefficients at the points, as `local_partials_at` gives them. Unknown numbers
    are no waves, and are left out.
    """
    layout = dataclasses.replace(layout, parameters=0)
    partials = partials[:, :, : layout.jet_size]
    orders = np.repeat(layout.orders, np.add(layout.orders, 1))[None]
    sizes, turns = abs(wavenumbers)[:, None], jnp.where(wavenumbers[:, None] < 0, -1, 1) ** layout.degree[None]
    # Each component is divided by its highest power, which changes no value and lets none overflow.
    powers = jnp.where(sizes > 1, layout.degree[None] - orders, layout.degree[None]).astype(sizes.dtype)
    waves = (sizes**powers * turns) * (1j**layout.degree)[None].astype(np.result_type(sizes.dtype, np.complex64))
    if _has_closed_form(partials):
        symbols = (partials[:, 0, None] * waves[None, :, :, None]).sum(axis=2)
        values = (-symbols[0] / symbols[1])[..., None]
    else:
        owners = (layout.value_of[:, None] == layout.value_of[layout.highest][None]).astype(waves.dtype)
        symbols = contract("dejx,wj,jc->wxdec", partials.astype(waves.dtype), waves, owners)
        values = lax.map(_roots, symbols.reshape(-1, *symbols.shape[2:])).reshape(*symbols.shape[:2], -1)
    return jnp.where(jnp.isfinite(values), values, jnp.nan)


def _roots(symbol: jax.Array) -> jax.Array:
    """Return the lam at which a small matrix polynomial is singular. Its companion matrix has eigenvalues 1 / lam."""
    size, inverse = symbol.shape[1], lu_factor(symbol[0])
    companion = jnp.concatenate([inverse.solve(-own.T) for own in symbol[1:]])
    companion = jnp.hstack([companion, jnp.eye(len(companion), len(companion) - size, dtype=symbol.dtype)])
    inverses = jnp.linalg.eigvals(companion)
    inverses = inverses[jnp.argsort(-abs(inverses))]
    return jnp.where(abs(inverses) > jnp.finfo(symbol.dtype).eps ** _LOST * abs(inverses[0]), 1 / inverses, jnp.nan)


def survey(pencil: Pencil, wanted: Wanted) -> tuple[Wanted, Shift]:
    """Return `wanted` with the direction in which the spectrum runs off, and a first shift."""
    layout, mesh = pencil.layout, pencil.mesh
    real = mesh.edges.dtype
    short = np.outer(float(jnp.finfo(real).eps) ** -np.array(_SHORT_WAVES), [1, 2])
    short = np.stack([short, -short] if pencil.dtype.kind == "c" else [short], axis=-1).astype(real)

    def on_panel(index: Index) -> tuple[jax.Array, jax.Array, jax.Array]:
        half_width = mesh.width(index) / 2
        partials = pencil.local_partials(index)
        few = partials[..., :: -(-layout.n // _SYSTEM_POINTS)]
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


def onset(pencil: Pencil, wanted: Wanted) -> jax.Array:
    """Return the first local value of a very long wave, over all nodes: the floor of the deepest well."""
    longest = np.array([_LONGEST_WAVE], pencil.mesh.edges.dtype)
    firsts = pencil.mesh.stack(
        lambda index: wanted.first_of(local_values(pencil.layout, pencil.local_partials(index), longest))
    )
    return wanted.first_of(jnp.where(pencil.mesh.live, firsts, jnp.nan))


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


# --- Continuous spectra ---


def is_in_continuum(problem: Problem, mesh: Mesh, wanted: Wanted, side: int) -> jax.Array:
    """Return whether the centre is the local value of some wave far past this end's cut-off."""
    anchor, dtype = problem.breakpoints[-side], problem.dtype
    reach, t = abs(mesh.edges[-side] - anchor), (2 * side - 1) * np.array([LOOK_AHEAD, LOOK_AHEAD**0.5], dtype)
    partials = local_partials_at(problem, anchor - reach, anchor + reach, t)
    steps = np.linspace(-1, 1, _SAMPLES, dtype=dtype)

    def zoom(turn: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        middle, width, _, edge = carry
        octaves = middle + width * steps
        local = local_values(problem.layout, partials, 2**octaves)
        distances = jnp.nan_to_num(wanted.distance(local), nan=jnp.inf).min(axis=-1)
        best = jnp.argmin(distances[:, 0])
        edge = jnp.where(turn == 0, distances[0], edge)
        return pick(octaves, best), width * (steps[1] - steps[0]), pick(distances, best)[0], edge

    half = jnp.asarray(_OCTAVES / 2, dtype)
    _, _, least, edge = lax.fori_loop(0, _ZOOMS, zoom, (half, half, half, jnp.zeros(2, dtype)))
    has_settled = abs(edge[0] - edge[1]) < _SETTLED * edge[0]
    return ~wanted.is_from_an_end & has_settled & (least < jnp.finfo(dtype).eps ** _ON_IT * edge[0])


# --- Modes that the mesh could miss ---


def inspect_panels(
    problem: Problem, pencil: Pencil, wanted: Wanted, values: jax.Array, is_quiet: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a mask of the panels where the wanted `values` allow a mode that the nodes would not show.

    Also return an estimate of the first eigenvalue of any well, which may be too far from the shift to have been found.
    `is_quiet` says, for each node of each panel, whether all the wanted modes are small there.
    """
    layout, mesh, points, dtype = pencil.layout, pencil.mesh, _points(problem), problem.dtype
    t = np.arange(1 - points, points, 2) / points
    nearest = layout.n - 1 - np.floor(np.arccos(t) * layout.n / np.pi).astype(int)
    waves = np.array([_LONG_WAVE, _SHORT_WAVE * layout.n, _SHORTEST_WAVE * layout.n], dtype)
    ranks = wanted.rank(values)
    slack = _SEEN * jnp.fmax(ranks[-1] - ranks[wanted.k - 1], jnp.finfo(dtype).eps ** 0.5 * abs(values[wanted.k - 1]))

    def on_panel(index: Index) -> tuple[jax.Array, jax.Array]:
        quiet, partials = pick(is_quiet, index)[nearest], local_partials_at(problem, *mesh.ends(index), t.astype(dtype))
        local = local_values(layout, lax.optimization_barrier(partials), waves)
        long, short, shortest = _margins(problem, wanted, values, local)
        series = chebyshev.to_series(pencil.local_partials(index))
        shown = product(series, chebyshev.basis_table(t, layout.n).astype(dtype))
        (seen,) = _margins(problem, wanted, values, local_values(layout, shown, waves[:1]))
        could_hide = quiet & ((short > 0) | ((long > 0) & ~(abs(long - seen) <= slack)))
        first = _first_in_windows(layout, wanted, partials) if mesh.capacity > 1 else local[0, 0, 0] * np.nan
        return could_hide.any() | ((shortest > 0).mean() > _MUCH), first

    too_long, firsts = mesh.stack(on_panel)
    return too_long, wanted.first_of(jnp.where(mesh.live, firsts, jnp.nan))


def _first_in_windows(layout: Layout, wanted: Wanted, partials: jax.Array) -> jax.Array:
    """Return the first local value of a half wave that fills a panel, a half of it, a quarter, and so on.

    Each such window takes the mean of the coefficients over it.
    """
    counts = 2 ** np.arange(partials.shape[-1].bit_length() - 2)
    by_count = [partials.reshape(*partials.shape[:-1], count, -1).mean(axis=-1) for count in counts]
    means = jnp.concatenate(by_count, axis=-1)
    waves = (np.pi / 2 * np.repeat(counts, counts)).astype(np.finfo(partials.dtype).dtype)

    def in_window(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        return local_values(layout, inputs[0][..., None], inputs[1][None])

    return wanted.first_of(lax.map(in_window, (jnp.moveaxis(means, -1, 0), waves)))


def are_allowed_ahead(problem: Problem, mesh: Mesh, wanted: Wanted, values: jax.Array, side: int) -> jax.Array:
    """Return whether the `values` allow waves past an end's cut-off, in a further well or a continuous spectrum."""
    anchor = problem.breakpoints[-side]
    reach = abs(mesh.edges[-side] - anchor)
    t = ((2 * side - 1) * np.geomspace(1, LOOK_AHEAD, _points(problem))).astype(problem.dtype)
    partials = local_partials_at(problem, anchor - reach, anchor + reach, t)
    local = local_values(problem.layout, partials, jnp.full(1, 1 / LOOK_AHEAD, problem.dtype))[0]
    return (_margins(problem, wanted, values, local) > 0).any()


def _points(problem: Problem) -> int:
    return _POINTS if problem.layout.components == degree_of(problem) == 1 else _WELL_POINTS


def _margins(problem: Problem, wanted: Wanted, values: jax.Array, local: jax.Array) -> jax.Array:
    """Return by how much the first `local` value at each point precedes the last wanted one; positive is allowed."""
    aside = abs(((local - values[0]) * jnp.conj(wanted.direction)).imag)
    is_abreast = aside <= _ABREAST * jnp.nanmax(abs(values - values[0]))
    before = jnp.where(is_abreast, jnp.nanmax(wanted.along(values[: wanted.k])) - wanted.along(local), -jnp.inf)
    # The values near a point in the plane may lie beside a spectrum that begins before them.
    is_on_a_line = (wanted.direction != 0) & (not wanted.is_near or problem.packing.dtype.kind != "c")
    nearer = jnp.nanmax(wanted.distance(values[: wanted.k])) - wanted.distance(local)
    margins = jnp.where(is_on_a_line, before, nearer)
    return largest(jnp.where(jnp.isnan(margins), -jnp.inf, margins))


def boundary_rates(problem: Problem, pencil: Pencil) -> jax.Array:
    """Return how fast a mode could decay from a condition at each panel end, in the panel's units: (capacity, 2).

    A condition such as u' + h u = 0 can bind exp(-h x), whose eigenvalue lies far beyond all others. So the result is
    the highest rate at which the dominant derivative in a condition changes, with lam as large as that rate makes it.
    """
    layout, mesh, dtype = pencil.layout, pencil.mesh, problem.dtype
    constraints = constraints_of(problem, mesh)
    points, sides = len(constraints.site_panels), (constraints.site_basis[:, 1] > 0).astype(jnp.int32)
    at_points = abs(constraints.gains[:, :, :points]).transpose(2, 0, 1, 3)
    rates = (STEEP * 2.0 ** np.arange(_DECAY_OCTAVES + 1)).astype(dtype)
    has_lam = any(any(powers_of_eigenvalue(program)) for _, program in programs_by_part(problem)[1:])
    is_same = (layout.value_of[layout.highest][:, None] == layout.value_of[None])[None, None]

    def at_end(index: Index, end: jax.Array) -> jax.Array:
        half_width, is_here = mesh.width(index) / 2, (constraints.site_panels == index) & (sides == end)
        gains = jnp.where(first_axes(is_here, 4), at_points, 0).sum(axis=0)
        if pencil.gains is not None and pencil.at_edge is not None:
            joined = pick(abs(pencil.gains).max(axis=2).swapaxes(0, 1), pick(pencil.at_edge, index + end))
            gains = jnp.concatenate([gains, joined], axis=1)
        gains = gains[:, None]
        if has_lam:
            partials = pencil.local_partials(index)
            sizes = abs(local_values(layout, pick(partials.T, end * (layout.n - 1)).T[..., None], rates)[:, 0, 0])
            gains = polynomial(gains, jnp.nan_to_num(sizes)[:, None, None])[None]
        terms = jnp.log(gains[0]) + (jnp.log(rates / half_width)[:, None] * layout.degree[None].astype(dtype))[:, None]
        leaders = jnp.argmax(jnp.where(is_same, terms[:, :, None], -jnp.inf), axis=-1)
        is_resolvable = rates[1:] / half_width <= 4 * rates[-1] / mesh.length
        return jnp.where((leaders[1:] != leaders[:-1]).any(axis=(1, 2)) & is_resolvable, rates[1:], 0).max()

    return mesh.stack(lambda index: lax.map(functools.partial(at_end, index), jnp.arange(2, dtype=jnp.int32)))


# --- The first mesh ---


def first_mesh(problem: Problem, count: int, capacity: int) -> tuple[Mesh, jax.Array | np.bool_ | bool]:
    """Return a mesh with enough points for `count` values, and whether it is graded towards a binding condition."""
    edges = with_far_panels(problem.breakpoints, problem.infinite, functools.partial(_reach, problem))
    panels = len(edges) - 1
    parts = int(np.ceil(_POINTS_PER_VALUE * count / (panels * problem.n * problem.layout.components)))
    shares = np.linspace(0, 1, min(parts, capacity // panels), endpoint=False, dtype=problem.dtype)
    inner = (edges[:-1, None] + jnp.diff(edges)[:, None] * shares[None]).ravel()
    mesh = Mesh(jnp.concatenate([inner, jnp.full(capacity + 1 - len(inner), edges[-1])]), jnp.int32(len(inner)))

    def grade(carry: tuple[Mesh, jax.Array]) -> tuple[Mesh, jax.Array]:
        mesh = carry[0]
        is_steep = boundary_rates(problem, pencil_of(problem, mesh)) > STEEP
        marked = largest(is_steep) & mesh.splittable()
        marked &= 2 * (mesh.count + marked.sum()) <= capacity + len(inner)  # Leave room to resolve the modes too.
        cuts = jnp.where(is_steep[:, 0], _CUT, 1 - _CUT).astype(problem.dtype)
        return remesh.split(mesh, marked, functools.partial(pick, cuts)), marked.any()

    mesh, _ = lax.while_loop(lambda carry: carry[1], grade, (mesh, jnp.bool_(True)))
    return mesh, mesh.count > len(inner)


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
