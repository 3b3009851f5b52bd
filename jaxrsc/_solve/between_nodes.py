"""Look between the collocation points for what they missed: a narrow source, or a jump close to a panel's end.

The residual r is sampled at many points of each panel. The part that the tails and rounding do not explain acts as a
point source of strength |r| dx, where dx is the width that the point stands for. That causes a relative error of about

    |r| dx / min_L sum_k |a_k| |u| L^(1 - k),

where a_k = dF/du^(k), and L runs over a few trial widths of the response. The denominator is called the *stiffness*.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import EXPLAINED, even_cells, worst_near_features
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._problem.problem import Problem, Untraced, padded
from jaxrsc._solve.estimate import Scales, sizes_to_judge_by
from jaxrsc._solve.options import Differentiated, Method
from jaxrsc._solve.sensitivities import Sensitivities, along_directions, probed_iterate
from jaxrsc._solve.status import Fault, Outcome
from jaxrsc._tracing.arrays import Array, first_axes, largest, pick, product, take
from jaxrsc._tracing.control import stage

POINTS = 512  # They are evenly spaced, so even on a single panel they meet anything 0.2% of the domain wide.
_NEAR, _NEARER = 2e-6, 2e-13  # Two more points lie at these distances inside each end of [-1, 1].
_END_POINTS = 4  # The number of those extra points.
_LENGTHS = 4  # The number of trial widths L.
_MOST_ERROR = 1e6  # Without this cap, a solution that is all but zero would make errors overflow.
_POINTS_PER_NODE = 32  # An untraced problem gets no more, as it may have thousands of short panels.
_CHUNK_NUMBERS = 2**16  # Its Jacobians come in chunks of this size. A nearly empty chunk costs as much as a full one.


class _Sampled(NamedTuple):
    """The equation at the sample points of one panel, which lie along the last axis."""

    x: jax.Array
    widths: jax.Array  # The width dx that each point stands for.
    residuals: jax.Array  # The solution's residuals, and then those of its sensitivities.
    partials: list[jax.Array]
    drift: jax.Array  # dF/dx, which tells what rounding x does to the residual.


def missed_errors(
    method: Method,
    wrt: Differentiated | None,
    problem: Problem,
    mesh: Mesh,
    outcome: Outcome,
    found: Sensitivities | None,
) -> jax.Array | np.ndarray:
    """Return the relative error that each panel's residual implies, with shape (capacity, 1 + directions).

    The first column is the solution's, and any others belong to the sensitivities that were `found`. `mesh` is the
    outcome's, or an emptied copy of it. On a mesh that `n` fixes, only narrow features are looked for.
    """
    if isinstance(problem, Untraced):
        return _from_evaluator(problem, int(mesh.count), outcome)
    if problem.samples:
        return jnp.pad(_from_samples(problem, mesh, outcome), ((0, 0), (0, 0 if found is None else len(found.sizes))))
    return _from_programs(method, wrt, problem, mesh, outcome, found)


def is_checked(method: Method, problem: Problem) -> bool:
    """Tell whether there can be any `missed_errors`."""
    return method.is_adapted or problem.unsampled is not None or problem.may_be_narrow(at_ends=True)


@stage
def _from_programs(
    method: Method, wrt: Differentiated | None, problem: Problem, mesh: Mesh, outcome: Outcome, found: Sensitivities
) -> jax.Array:
    layout, z = problem.layout, outcome.iterate.z
    sizes, tails = sizes_to_judge_by(outcome.iterate.scales)[None], outcome.tails[:, None]
    if wrt is not None:
        sizes, tails = jnp.concatenate([sizes, found.sizes]), jnp.concatenate([tails, found.tails], axis=1)
        base, changes = probed_iterate(method, wrt, layout, z), found.changes.swapaxes(0, 1)
        shifts = along_directions(method, wrt, lambda moved: mesh.following(moved.breakpoints).edges, problem)

    def on_panel(index: Index) -> jax.Array:
        ends, own = jnp.stack(mesh.ends(index)), pick(z, index)

        def errors(
            place: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]], widths: jax.Array
        ) -> jax.Array:
            """Return the errors at the points that `place(unknowns, ends)` returns with their jets."""
            x, jets = place(own, ends)
            residuals = problem.values(x, jets)[None]
            if wrt is not None:
                end_shifts = lax.dynamic_slice_in_dim(shifts, index, 2, 1)
                moving = (pick(base, index), pick(changes, index)), (ends, end_shifts)
                moved = along_directions(method, wrt, lambda own, *rest: own.values(*place(*rest)), problem, *moving)
                residuals = jnp.concatenate([residuals, moved])
            sampled = _Sampled(x, widths, residuals, problem.partials(x, jets), problem.drift(x, jets))
            return _unexplained(problem, mesh, index, sampled, sizes, pick(tails, index))

        rows = []
        if method.is_adapted:
            rows.append(errors(functools.partial(_jets_at, layout, _places(POINTS)[0]), _widths(problem, mesh, index)))
        if problem.may_be_narrow(at_ends=not method.is_adapted):
            place = functools.partial(_jets_at_points, layout, ends)
            watched = problem.along(lambda x: place(x[None], own, ends)[1][:, 0])
            cells, points = even_cells(*ends), POINTS if method.is_adapted else layout.n
            worst = worst_near_features(watched, cells, points, lambda x, w: errors(functools.partial(place, x), w))
            rows.append(worst)
        return functools.reduce(jnp.maximum, rows)

    return mesh.stack(on_panel)


def _from_samples(problem: Problem, mesh: Mesh, outcome: Outcome) -> jax.Array:
    """Treat what the samples of sum_k a_k u^(k) = f miss as a point source, sum_k |missed a_k| |u^(k)| + |missed f|."""
    layout, sizes = problem.layout, sizes_to_judge_by(outcome.iterate.scales)
    derivatives = [largest(own) for own in layout.grouped(sizes)[: len(problem.samples) - 1]]
    pairs = zip([*derivatives, jnp.ones_like(derivatives[0])], problem.unsampled or (), strict=True)
    sources = sum(size * missed for size, missed in pairs if missed is not None)
    widths, stiffness = jnp.diff(mesh.edges), []
    for length in _trial_lengths(widths / POINTS, mesh.length):
        terms = (abs(own).mean(axis=1) * length ** (1 - k) for k, own in enumerate(problem.samples[:-1]))
        stiffness.append(derivatives[0] * sum(terms))
    return jnp.where(sources > 0, sources / functools.reduce(jnp.minimum, stiffness), 0)[:, None]


def _from_evaluator(problem: Untraced, live: int, outcome: Outcome) -> np.ndarray:
    """Check an untraced problem a few panels at a time, so that its Jacobians take little memory."""
    layout, (mesh, z, scales) = problem.layout, outcome.iterate
    points = min(POINTS, _POINTS_PER_NODE * layout.n)
    chunk = int(np.clip(_CHUNK_NUMBERS // (points * layout.components * layout.jet_size), 1, mesh.capacity))
    missed, places = np.zeros((mesh.capacity, 1), problem.dtype), tuple(_places(points)[0].tolist())
    for first in range(0, live, chunk):
        last = min(first + chunk, live)
        x, jets = problem.jets_at(places, np.asarray(mesh.edges)[first : last + 1], np.asarray(z)[first:last])
        panels = np.arange(first, first + chunk, dtype=np.int32).clip(max=last - 1)
        tables = padded(x, chunk), *problem.tables(x, jets, chunk, for_check=True)
        found = _unexplained_on_panels(problem, mesh, panels, tables, scales, outcome.tails)
        missed[first:last] = np.asarray(found)[: last - first]
    return missed


@stage
def _unexplained_on_panels(
    problem: Untraced, mesh: Mesh, panels: jax.Array, tables: tuple[jax.Array, ...], scales: Scales, tails: jax.Array
) -> jax.Array:
    def on_panel(index: jax.Array, x: jax.Array, values: jax.Array, partials: jax.Array, drift: jax.Array) -> jax.Array:
        widths = _widths(problem, mesh, index, len(x) - _END_POINTS)
        sampled = _Sampled(x, widths, values[None], problem.layout.grouped(partials, 1), drift)
        return _unexplained(problem, mesh, index, sampled, sizes_to_judge_by(scales)[None], pick(tails, index)[None])

    return jax.vmap(on_panel)(panels, *tables)


def _unexplained(
    problem: Problem, mesh: Mesh, index: Index, sampled: _Sampled, sizes: jax.Array, tails: jax.Array
) -> jax.Array:
    """Return a panel's row of `missed_errors`. `sizes` and `tails` have a row for each of its entries."""
    layout, (left, right), (x, widths, residuals, partials, drift) = problem.layout, mesh.ends(index), sampled
    eps, partials = jnp.finfo(x.dtype).eps, [abs(partial) for partial in partials]
    explained = layout.apply(partials, (tails + eps * sizes)[..., None])
    jitter = eps * abs(x[None] * drift)[None]
    if len(sizes) > 1:  # What is explained for the solution is explained, in proportion, for its sensitivities.
        jitter = (explained[:1] + jitter) * (sizes / sizes[:1])[:, :1, None]

    stiffness = _point_stiffness(layout, partials, sizes, (right - left) / POINTS, mesh.length)
    sources = (abs(residuals) - EXPLAINED * (explained + jitter)) * widths[None, None]
    counts = ((x > left) & (x < right))[None, None] & jnp.isfinite(sources) & (sources > 0) & (stiffness > 0)
    return largest(jnp.where(counts, jnp.minimum(sources / stiffness, _MOST_ERROR), 0), axis=1).max(axis=1)


def _widths(problem: Problem, mesh: Mesh, index: Index, points: int = POINTS) -> jax.Array:
    (t, inner, outer), walls = _places(points), mesh.walls(index, problem.breakpoints)
    return mesh.width(index) * jnp.where(jnp.where(t < 0, walls[0], walls[1]), outer, inner).astype(problem.dtype)


@stage
def missed_partials(problem: Problem, operator: Operator, sizes: jax.Array) -> jax.Array:
    """Return the relative error, on each panel, of interpolating the partial derivatives from the nodes.

    That shows a feature which the solution does not, such as a narrow well in a term that is zero on it.
    """
    layout, mesh, (t, *_) = problem.layout, operator.mesh, _places(POINTS)
    t = t[_END_POINTS // 2 : -_END_POINTS // 2]
    sizes = take(sizes, layout.value_of) * layout.to_physical(mesh.length / 2)  # The jet of a smooth change.

    def on_panel(index: Index) -> jax.Array:
        ends = jnp.stack(mesh.ends(index))
        partials = problem.partials(*_jets_at(layout, t, pick(operator.z, index), ends))  # type: ignore[arg-type]
        table, width = chebyshev.basis_table(t, layout.n).astype(ends.dtype), (ends[1] - ends[0]) / POINTS
        walls, order = mesh.walls(index, problem.breakpoints), max(layout.orders)

        def tamed(partial: jax.Array, t: jax.Array | np.ndarray) -> jax.Array:
            """Scale the rows to vanish at a breakpoint, so that a regular singular point there is no feature."""
            distances = jnp.stack([1 + t, 1 - t]).astype(ends.dtype) ** order
            return partial * jnp.where(walls[:, None], distances, 1).prod(axis=0)[None, None]

        at_nodes = (tamed(own, chebyshev.nodes(layout.n, ends.dtype)) for own in operator.evaluation(index).partials)
        misses = [tamed(a, t) - product(chebyshev.to_series(b), table) for a, b in zip(partials, at_nodes, strict=True)]
        sources = width * layout.apply(list(map(abs, misses)), sizes[:, None])
        errors = sources / _point_stiffness(layout, [abs(own) for own in partials], sizes[None], width, mesh.length)[0]
        return jnp.where(jnp.isfinite(errors), errors, 0).sum(axis=-1).max()

    return mesh.stack(on_panel)


def _jets_at(layout: Layout, t: np.ndarray, z: jax.Array, ends: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return x and the jets at the fixed places `t` of a panel."""
    half_width = (ends[1] - ends[0]) / 2
    jets = layout.jets(z, chebyshev.basis_table(t, layout.terms)) * layout.to_physical(half_width)[:, None]
    return ends[0] + half_width * (1 + t).astype(z.dtype), jets


def _jets_at_points(
    layout: Layout, home: jax.Array, x: jax.Array, z: jax.Array, ends: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Like `_jets_at`, for any points of the panel `home`. They keep their places in it if it moves to `ends`."""
    t = jnp.clip((x - home[0] - (home[1] - x)) / (home[1] - home[0]), -1, 1)
    jets = chebyshev.evaluate(layout.series(z), t).T * layout.to_physical((ends[1] - ends[0]) / 2)[:, None]
    return x + ((ends[0] - home[0]) * (1 - t) + (ends[1] - home[1]) * (1 + t)) / 2, jets


def with_missed_errors(
    outcome: Outcome, found: Sensitivities | None, missed: jax.Array, tol: Array
) -> tuple[Outcome, Sensitivities | None]:
    """Include the `missed` errors in the outcome and the sensitivities, wherever splitting could mend them."""
    missed = jnp.where(outcome.iterate.mesh.splittable()[:, None], missed, 0)
    errors = jnp.maximum(outcome.panel_errors, missed[:, 0])
    outcome = outcome.flagged({Fault.MISSED: largest(errors) > tol}).with_error(largest(errors))
    outcome = outcome._replace(panel_errors=errors)
    return outcome, None if found is None else found._replace(errors=jnp.maximum(found.errors, missed[:, 1:]))


def _places(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points in [-1, 1] and their shares of the panel, for an inner edge and for one at a breakpoint.

    The user's functions may be singular at a breakpoint, so the points nearest to it count for little.
    """
    t = np.concatenate([[_NEARER - 1, _NEAR - 1], np.arange(1 - points, points, 2) / points, [1 - _NEAR, 1 - _NEARER]])
    inner, outer = np.full((2, len(t)), 1 / points)
    inner[[0, -1]], outer[[0, -1]], outer[[1, -2]] = _NEAR, _NEARER, _NEAR
    return t, inner, outer


def _point_stiffness(
    layout: Layout, partials: list[jax.Array], sizes: jax.Array, shortest: jax.Array, longest: jax.Array
) -> jax.Array:
    """Estimate the smallest point source in each equation that moves the solution by its own size."""
    lengths = _trial_lengths(shortest, longest)
    shapes = lengths[:, None] * jax.vmap(layout.to_physical)(lengths)
    costs = shapes[:, None] * take(sizes, layout.value_of)[None]
    return functools.reduce(jnp.minimum, (layout.apply(partials, cost[..., None]) for cost in costs))


def _trial_lengths(shortest: jax.Array, longest: jax.Array) -> jax.Array:
    powers = first_axes(jnp.asarray(np.linspace(0, 1, _LENGTHS), shortest.dtype), shortest.ndim + 1)
    return shortest[None] * (longest / shortest)[None] ** powers
