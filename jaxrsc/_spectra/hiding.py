"""Find where a wanted mode could be, that the mesh cannot show. It would otherwise be missed without a trace.

A mode can hide in a well between the nodes or past a cut-off, and in a thin layer that a condition binds. The tests
are made with local values, which `dispersion` defines. A well is sought by zooming in on the samples, which finds any
that a polynomial makes, and by the enclosures of `features`, which find any that a sharp operation makes.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import CELLS, even_cells, worst_near_features
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._problem.pencil import Pencil, at_rest, degree_of, local_partials_at
from jaxrsc._problem.problem import Problem
from jaxrsc._solve.far_field import LOOK_AHEAD
from jaxrsc._spectra.dispersion import Forecast, local_values
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._tracing.analysis import has_switches
from jaxrsc._tracing.arrays import largest, pick, product

_QUIET = 1e-3  # Where the modes found are smaller than this, their residuals tell little of the coefficients.
# A search takes this many samples, and zooms in this many times; the second pair where each sample is an eigenproblem.
_SAMPLING, _SYSTEM_SAMPLING = (256, 3), (48, 4)
# These wavenumbers are in a panel's units. The first wave is longer than the panel. The next two are multiplied by n: a
# mode with the second is only roughly resolved, and one with the third on a fraction `_MUCH` of the panel not at all.
_LONG_WAVE, _SHORT_WAVE, _SHORTEST_WAVE, _MUCH = 1.0, 0.5, 0.85, 0.25
_SEEN = 0.1  # A well's mode may be lost if the nodes miss its depth by this fraction of the guards' extent.
_ABREAST = 1  # A local value further to the side than this times the values' extent is left to `slicing`.

_SAMPLED_OCTAVES, _SEARCHED_OCTAVES = 16, 32  # Wells are sampled, and enclosed, so many doublings past a cut-off.
_WAVE_OCTAVES = 24  # A continuous spectrum is sought over this many octaves of wavenumbers.
# The next two are relative to the distance from the centre to the longest wave's local value.
_ON_IT = 0.25  # Within eps to this power the centre is on the continuum; a squared eigenvalue resolves no more.
_SETTLED = 1e-3  # A far field that changes by less, between the two points sampled, has its final spectrum.

_STEEP = 16, 1 / 40  # A panel shows a mode that decays at the first of these rates, or at the second times n^2.
_NEAR_SIZE = 16  # With `near`, a bound mode matters only if its value is within this factor of those found.
_LEAST_ULPS = 64  # No cut is nearer than this to a panel's end.
_SWITCH_SAMPLES = 32  # Each step of the search for a switch narrows its bracket by this factor.


# --- Wells ---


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


def _samples(problem: Problem) -> tuple[np.ndarray, int]:
    """Return evenly spaced points inside [-1, 1], and the number of zooms."""
    points, zooms = _SAMPLING if problem.layout.components == degree_of(problem) == 1 else _SYSTEM_SAMPLING
    return (np.arange(1 - points, points, 2) / points).astype(problem.dtype), zooms


def _highest(function: Callable[[jax.Array], jax.Array], t: np.ndarray, zooms: int | jax.Array) -> jax.Array:
    """Return the largest value that a function takes on the points `t`, or closer and closer to its most likely peak.

    That is the local maximum which could rise highest between its neighbours, going by its second difference.
    """

    def zoom(_: jax.Array, carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        middle, reach, highest = carry
        places = jnp.clip(middle + reach * t, t[0], t[-1])
        found = function(places)
        around = jnp.pad(found, 1, mode="edge")
        rise = 2 * found - around[:-2] - around[2:]
        is_peak = found >= jnp.maximum(around[:-2], around[2:])
        promise = jnp.where(is_peak, found + jnp.where(rise < jnp.inf, rise, 0), -jnp.inf)
        return pick(places, jnp.argmax(promise)), reach * (t[1] - t[0]), jnp.maximum(highest, found.max())

    return lax.fori_loop(0, zooms, zoom, tuple(np.array([0, 1, -np.inf], t.dtype)))[2]


def could_hide_wells(
    problem: Problem, pencil: Pencil, wanted: Wanted, values: jax.Array, amplitudes: jax.Array
) -> jax.Array:
    """Return a mask of the panels where the wanted `values` allow a mode that the nodes would not show.

    `amplitudes` has the size of the wanted modes at each node of each panel.
    """
    layout, mesh, (t, zooms) = pencil.layout, pencil.mesh, _samples(problem)
    around = jnp.pad(amplitudes, ((0, 0), (1, 1)))
    is_quiet = jnp.maximum(jnp.maximum(around[:, :-2], around[:, 2:]), amplitudes) < _QUIET
    long, short, shortest = np.array([[_LONG_WAVE], [_SHORT_WAVE * layout.n], [_SHORTEST_WAVE * layout.n]], t.dtype)
    ranks = wanted.rank(values)
    slack = _SEEN * jnp.fmax(ranks[-1] - ranks[wanted.k - 1], jnp.finfo(t.dtype).eps ** 0.5 * abs(values[wanted.k - 1]))

    def margins(partials: jax.Array, waves: np.ndarray) -> jax.Array:
        return _margins(problem, wanted, values, local_values(layout, lax.optimization_barrier(partials), waves))

    def on_panel(index: Index) -> jax.Array:
        (left, right), quiet = mesh.ends(index), pick(is_quiet, index)
        partials_at = functools.partial(local_partials_at, problem, left, right)

        def where_quiet(t: jax.Array, found: jax.Array) -> jax.Array:
            nearest = jnp.minimum((jnp.arccos(-t) * (layout.n / np.pi)).astype(jnp.int32), layout.n - 1)
            return jnp.where(pick(quiet, nearest), found, -jnp.inf)

        def unseen(t: jax.Array, basis: np.ndarray | jax.Array, waves: np.ndarray) -> tuple[jax.Array, jax.Array]:
            """Return whether the nodes' interpolant misses a well at some point, and the margins of the last wave."""
            shown = product(chebyshev.to_series(pencil.local_partials(index)), basis.astype(t.dtype))
            found = margins(jnp.concatenate([partials_at(t), shown], axis=-1), waves).reshape(len(waves), 2, -1)
            return ((where_quiet(t, found[0, 0]) > 0) & ~(abs(found[0, 0] - found[0, 1]) <= slack)).any(), found[-1, 0]

        def near_a_feature(x: jax.Array, _: jax.Array) -> jax.Array:
            t = jnp.clip((2 * x - left - right) / (right - left), -1, 1)
            return unseen(t, chebyshev.basis(t, layout.n).T, long)[0]

        hides, waves = unseen(jnp.asarray(t), chebyshev.basis_table(t, layout.n), np.concatenate([long, shortest]))
        hides |= _highest(lambda t: where_quiet(t, margins(partials_at(t), short)[0]), t, zooms * quiet.any()) > 0
        if problem.may_be_narrow(at_ends=False):
            hides |= worst_near_features(at_rest(problem), even_cells(left, right), len(t), near_a_feature)
        return hides | ((waves > 0).mean() > _MUCH)

    return mesh.stack(on_panel)


# --- Infinite ends, each given by its nearest breakpoint and the signed distance from there to its cut-off ---


def are_allowed_ahead(
    problem: Problem, wanted: Wanted, values: jax.Array, anchor: jax.Array, reach: jax.Array
) -> jax.Array:
    """Return whether the `values` allow waves past the cut-off, in a further well or a continuous spectrum."""
    longest = np.full(1, 1 / LOOK_AHEAD, problem.dtype)

    def margins(multiples: jax.Array) -> jax.Array:
        partials = local_partials_at(problem, anchor - abs(reach), anchor + abs(reach), jnp.sign(reach) * multiples)
        return _margins(problem, wanted, values, local_values(problem.layout, partials, longest)[0])

    found = _highest(lambda t: margins(2 ** (_SAMPLED_OCTAVES * (1 + t) / 2)), *_samples(problem))
    if problem.may_be_narrow(at_ends=False):
        cells = jnp.sort(anchor + reach * np.geomspace(1, 2.0**_SEARCHED_OCTAVES, CELLS + 1).astype(problem.dtype))
        narrow = worst_near_features(at_rest(problem), cells, CELLS, lambda x, _: margins((x - anchor) / reach).max())
        found = jnp.fmax(found, narrow)
    return found > 0


def is_in_continuum(problem: Problem, wanted: Wanted, anchor: jax.Array, reach: jax.Array) -> jax.Array:
    """Return whether the centre is the local value of some wave far past the cut-off.

    Moving that out would then only bring more and more waves, and a failure after minutes.
    """
    far = jnp.sign(reach) * np.array([LOOK_AHEAD, LOOK_AHEAD**0.5], problem.dtype)
    partials, (t, zooms) = local_partials_at(problem, anchor - abs(reach), anchor + abs(reach), far), _samples(problem)

    def distances(partials: jax.Array, waves: jax.Array | np.ndarray) -> jax.Array:
        return jnp.nan_to_num(wanted.distance(local_values(problem.layout, partials, waves)), nan=jnp.inf).min(axis=-1)

    (edge,) = distances(partials, np.ones(1, problem.dtype))
    is_sought = ~wanted.is_from_an_end & (abs(edge[0] - edge[1]) < _SETTLED * edge[0])

    def nearness(t: jax.Array) -> jax.Array:
        return -distances(partials[..., :1], 2 ** (_WAVE_OCTAVES * (1 + t) / 2))[:, 0]

    return -_highest(nearness, t, 2 * zooms * is_sought) < jnp.finfo(problem.dtype).eps ** _ON_IT * edge[0]


# --- Where to cut a panel, as a share of its width. NaN means that it does not matter. ---


def cuts_for_bound_modes(pencil: Pencil, forecast: Forecast, values: jax.Array) -> jax.Array:
    """Return the cuts that give a panel of its own to each mode that a condition could bind, and that is too thin."""
    mesh, wanted, (panels, ends, rates, sizes) = pencil.mesh, forecast.wanted, forecast.bindings
    reach = jnp.abs(wanted.centre) + jnp.nanmax(wanted.distance(values))
    matters = wanted.is_from_an_end | ((sizes < _NEAR_SIZE * reach) & (_NEAR_SIZE * sizes > jnp.abs(wanted.centre)))
    is_steep = matters & (rates > max(_STEEP[0], _STEEP[1] * pencil.layout.n**2))
    eps = jnp.finfo(rates.dtype).eps
    least = jnp.maximum(_LEAST_ULPS * eps * abs(pick(mesh.edges, panels + ends)) / mesh.width(panels), eps**0.5)
    shares = jnp.minimum(jnp.maximum((_STEEP[0] - 1) / rates, least), 0.5)
    cuts = jnp.where(ends, 1 - shares, shares)
    is_here = is_steep[None] & (panels[None] == np.arange(mesh.capacity)[:, None])
    return jnp.where(is_here.any(axis=1), jnp.where(is_here, cuts[None], 1).min(axis=1, initial=1), jnp.nan)


def cuts_at_switches(problem: Problem, mesh: Mesh) -> jax.Array:
    """Return the cut at the jump or kink of the equation that is nearest to each panel's middle.

    Bisection would take forty rounds to confine a jump. But a switch, such as x - c in `x < c`, changes sign there.
    """
    if not has_switches(problem.equation.graph, len(problem.unknown)):
        return jnp.full(mesh.capacity, jnp.nan, problem.dtype)
    eps, shares = jnp.finfo(problem.dtype).eps, np.linspace(0, 1, _SWITCH_SAMPLES + 1, dtype=problem.dtype)
    centrality = 1 - abs(shares[1:] - 0.5)

    def signs(x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.ravel(own > 0) for own in jax.tree.leaves(problem.switches_at(x))])

    def narrow(bracket: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        low, high, steps = bracket
        x = jnp.minimum(low + (high - low) * shares, high).at[-1].set(high)
        found = jax.vmap(signs)(x)
        scores = (found[1:] != found[:-1]).any(axis=1) * centrality
        best = jnp.argmax(scores)
        return jnp.where(scores.max() > 0, pick(x, best), jnp.nan), pick(x, best + 1), steps - 1

    def on_panel(index: Index) -> jax.Array:
        left, right = mesh.ends(index)
        inset = _LEAST_ULPS * eps * jnp.maximum(abs(left), abs(right))
        start = left + inset, right - inset, jnp.int32(2 - np.log(eps) / np.log(_SWITCH_SAMPLES))
        low, *_ = lax.while_loop(lambda bracket: (bracket[0] < bracket[1]) & (bracket[2] > 0), narrow, start)
        return jnp.where(right - left > 2 * inset, (low - left) / (right - left), jnp.nan)

    return mesh.stack(on_panel)
