"""Estimate the errors of the eigenpairs and of their derivatives, and give a spectrum its status.

`examine` makes every observation that needs the user's functions, and `judge` turns those into a status.

A mode is judged by the tail of its Chebyshev series. A value is judged by its residual r = A(lam) z, which to first
order moves it by the integral of y r, where y is the left vector and y A'(lam) z = 1. So each estimate includes the
value's condition number, and none depends on units.

As in `solve`, a differentiated search also probes a few directions that cover whatever is being differentiated. They
show which derivatives exist, and whether the mesh resolves them.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev, collocation, decay
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._problem.linearisation import linearise_constraints, misreadings
from jaxrsc._problem.pencil import (
    Pencil,
    at_eigenvalue,
    constraints_of,
    dots,
    each,
    local_partials_at,
    missed_partials,
    pairing,
    pencil_of,
    polynomial,
    slope_at,
    sources,
)
from jaxrsc._problem.problem import Problem
from jaxrsc._results.solution import Status
from jaxrsc._solve import between_nodes
from jaxrsc._solve.estimate import unknown_scales
from jaxrsc._solve.inspection import has_moving_jump, has_proper_domain
from jaxrsc._solve.options import Differentiated, Method
from jaxrsc._solve.sensitivities import along_directions, sensitivity_aim, sensitivity_limit
from jaxrsc._solve.status import GROSS_ERROR, Iterate, believed_error, first_that_holds
from jaxrsc._spectra import hiding
from jaxrsc._spectra.dispersion import Forecast
from jaxrsc._spectra.slicing import Pairs
from jaxrsc._spectra.wanted import GUARDS, Wanted, are_within, cluster_radii
from jaxrsc._tracing.arrays import contract, largest, pad, pick, product, take, total
from jaxrsc._tracing.control import stage

_MOMENTS = 3  # This many low moments of the residual are taken. With fewer, symmetry could hide it.
_TYPICAL_ULPS = 0.5  # The typical rounding error of a row, in ulps of the sum of its terms' sizes.
_LIFT = 1e-3  # A component may be noise, so it is measured against at least this fraction of its mode's largest.

_UNSURE = 100  # Two values that are within this many times their errors may be equal.
_NULL = 0.45  # A forcing below eps to this power, relative to the value, is cancellation noise.

_NOISE = 10  # A defect below this many times the rounding error, or the residual, is no reason to split a panel.
_DECAYED = 0.75  # The modes must have decayed by this fraction of the way to a cut-off.
_SHORT_OF = 0.3  # A guard may be in error by this fraction of its distance behind the last wanted value.
_OUT_OF_REACH = 0.5  # A guard that is allowed this relative error need not be resolved at all.
_PLAINLY_COMPLEX = 100  # Discretisation alone leaves no imaginary part above this many times the mode's tail.


# --- Errors in the pairs ---


class Accuracy(NamedTuple):
    """Error estimates and sizes. All are relative, and all but `units` have a last axis for the pairs."""

    tails: jax.Array  # (capacity, ...): the truncation error in the mode.
    defects: jax.Array  # (capacity, ...): the error in the value from the residual between the nodes.
    amplitudes: jax.Array  # (capacity, n, ...): the size of the mode at each node.
    rounding: jax.Array  # The error in the value from rounding.
    residual: jax.Array  # The error in the pair from the residual at the nodes.
    units: jax.Array  # (jet_size,): the size of each entry's component, over all modes.

    @property
    def value_errors(self) -> jax.Array:
        return jnp.maximum(self.defects.sum(axis=0), jnp.maximum(self.rounding, self.residual))


def _measure(problem: Problem, pencil: Pencil, pairs: Pairs) -> Accuracy:
    layout, mesh = pencil.layout, pencil.mesh
    images, is_value = pairs.images, layout.degree == 0
    values = _best_fitting(pairs, images)

    def on_panel(index: Index) -> tuple[jax.Array, ...]:
        z, y = pick(pairs.right, index), pick(pairs.left, index)
        jets = abs(collocation.local_jets(layout, z))
        sizes = jets.max(axis=-1)
        moments = _residual_moments(problem, mesh.ends(index), mesh.walls(index, problem.breakpoints), z, values)
        weights = _moment_weights(layout, y)
        defects = (weights * abs(moments)).sum(axis=-1)
        if problem.may_be_narrow(at_ends=False):
            missed = missed_partials(problem, mesh.ends(index), lambda own: own(problem))
            defects += weights[..., 0] * _missed_residuals(missed, sizes, values)
        rounding = (abs(y) * polynomial(pencil.term_sizes(index, sizes), abs(values)[:, None])).sum(axis=-1)
        return take(jets, is_value, 1), take(decay.tails(layout, abs(z)), is_value), total(defects), rounding

    at_nodes, tails, defects, rounding = mesh.stack(on_panel)
    read = polynomial(pencil.constraint_sizes(pairs.right), abs(values)[:, None])
    rounding = rounding.sum(axis=0) + (abs(pairs.left[0, :, -layout.state_size :]) * read).sum(axis=-1)
    own = at_nodes.max(axis=(0, 3))
    peaks = jnp.maximum(largest(own), jnp.finfo(own.dtype).tiny)[:, None]
    against = jnp.maximum(own, _LIFT * peaks)[None]
    if len(problem.highest_sites) or problem.joins_highest:
        defects += jax.vmap(functools.partial(_misread, problem, mesh), (0, 1, 1), 1)(values, pairs.right, pairs.left)
    weight_errors = constraints_of(problem, mesh).weight_errors()
    defects = defects / pairs.scales[None] + (0 if weight_errors is None else weight_errors[:, None])
    residuals = polynomial(images, each(values))
    shares = jnp.fmax((own / peaks).max(axis=0), jnp.finfo(own.dtype).eps ** 2)
    return Accuracy(
        tails=largest(tails / against),
        defects=defects,
        amplitudes=largest(at_nodes / against[..., None], 2).swapaxes(1, 2),
        rounding=_TYPICAL_ULPS * jnp.finfo(own.dtype).eps * rounding / pairs.scales,
        residual=_residual_errors(pairs, values, residuals, peaks[:, 0], rounding / pairs.scales),
        units=take(shares, np.cumsum(is_value) - 1),
    )


def _misread(problem: Problem, mesh: Mesh, value: jax.Array, z: jax.Array, y: jax.Array) -> jax.Array:
    """Return each panel's share of the error in one value that comes of `misreadings`."""
    problem = at_eigenvalue(problem, value)
    misread = misreadings(problem, linearise_constraints(problem, mesh, None), z)
    assert misread is not None
    effects = (abs(pick(y, misread.owners)[:, -problem.layout.state_size :]) * misread.links).sum(axis=1)
    return jnp.zeros(mesh.capacity, effects.dtype).at[misread.panels].add(effects)


def _best_fitting(pairs: Pairs, images: jax.Array) -> jax.Array:
    """Return the values that minimise the weighted residuals. With any other, a value's error is amplified twice."""
    values = jnp.where(jnp.isfinite(pairs.values), pairs.values, 0)
    partials, residuals = (abs(pairs.left) * own(images, each(values)) for own in (slope_at, polynomial))
    changes = dots(partials.conj(), residuals) / dots(partials.conj(), partials)
    return values - jnp.where(jnp.isfinite(changes), changes, 0)


def _residual_errors(
    pairs: Pairs, values: jax.Array, residuals: jax.Array, peaks: jax.Array, conditions: jax.Array
) -> jax.Array:
    """Estimate the error that its residual causes in each pair.

    A residual mixes a mode with the others that were found, and far more weakly with those further off.
    """
    apart = jnp.maximum(
        jnp.where(pairs.is_trusted[:, None], abs(values[:, None] - values[None]), 0), pairs.scales[None]
    )
    # Modes that are worse conditioned are nearly parallel, so their large shares cancel.
    weights = peaks[:, None] / peaks[None] * jnp.fmin(conditions[None] / conditions[:, None], 1)
    near = (abs(pairing(pairs.left, residuals)) * weights / apart)[:-GUARDS].max(axis=0)
    return jnp.maximum(near, dots(abs(pairs.left), abs(residuals)) / apart.max(axis=0))


def _moment_weights(layout: Layout, y: jax.Array) -> jax.Array:
    """Return the size of the part of each left vector that meets each moment: shape (count, components, moments).

    As a function on [-1, 1], its mean size stands for its low Chebyshev coefficients, and its last two for the next
    two. Those are small unless the adjoint problem is singular at an end, as it is for a black hole's overtones.
    """
    y = _on_equations(layout, y)
    density = y / chebyshev.fejer_weights(layout.n, abs(y).dtype)[None, None].astype(y.dtype)
    mean, last = abs(y).sum(axis=-1) / 2, largest(abs(chebyshev.to_series(density)[..., -2:]))
    return jnp.stack([mean] * _MOMENTS + [last] * 2, axis=-1)


def _on_equations(layout: Layout, rows: jax.Array) -> jax.Array:
    """Return the collocation rows among a panel's `rows`: shape (..., components, n)."""
    return rows[..., : layout.components * layout.n].reshape(*rows.shape[:-1], layout.components, layout.n)


def _residual_moments(
    problem: Problem, ends: Sequence[jax.Array], walls: jax.Array, z: jax.Array, values: jax.Array
) -> jax.Array:
    """Integrate A(lam) z against the lowest Chebyshev polynomials, T_n and T_(n+1): (count, components, moments)."""
    layout = problem.layout
    t, tests = _test_functions(layout, walls, problem.dtype)
    partials = local_partials_at(problem, ends[0], ends[1], t)
    partials = jnp.where(jnp.isfinite(partials), partials, 0)  # Rounding may put a point on a singular end.
    partials, tests = lax.optimization_barrier((partials, tests))  # XLA would evaluate them for each moment.
    on_series = _against_basis(partials[:, :, None] * tests[None, None, :, None], layout.terms)
    return polynomial(contract("demjt,kjt->dkem", on_series, layout.series(z)), values[:, None, None])


def _missed_residuals(missed: jax.Array, sizes: jax.Array, values: jax.Array) -> jax.Array:
    """Bound the integral of A(lam) z due to the `missed_partials`, for jets of these `sizes`: (count, components)."""
    return polynomial(contract("dej,kj->dke", missed, sizes), abs(values)[:, None])


def _test_functions(layout: Layout, walls: jax.Array, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
    """Return quadrature points in [-1, 1], and their weights for each moment.

    A coefficient may be singular at a breakpoint, where it would magnify rounding. So at an end that `walls` marks as
    one, the weights fade to zero past the outermost node.
    """
    points = max(between_nodes.POINTS, 1 << (2 * layout.terms).bit_length())
    t, margin = jnp.asarray(chebyshev.nodes(points, dtype)), float(1 - np.cos(np.pi / (2 * layout.n)))
    window = jnp.minimum(jnp.where(jnp.where(t < 0, walls[0], walls[1]), (1 - abs(t)) / margin, 1), 1)
    degrees, angles = [*range(_MOMENTS), layout.n, layout.n + 1], np.pi * np.arange(points - 0.5, 0, -1) / points
    return t, np.cos(np.outer(degrees, angles)).astype(dtype) * (window * chebyshev.fejer_weights(points, dtype))[None]


def _against_basis(weights: jax.Array, terms: int) -> jax.Array:
    """Return sum_j weights_j T_k(t_j) for each k < `terms`. The t_j are first-kind points, along the last axis."""
    like = jax.ShapeDtypeStruct((*weights.shape[:-1], terms), weights.dtype)
    return jax.linear_transpose(lambda series: chebyshev.to_values(series, weights.shape[-1]), like)(weights)[0]


# --- Derivatives ---


class ModeSensitivities(NamedTuple):
    """What probing shows of the derivatives. A *forcing* is the derivative of A(lam) z at fixed lam and z."""

    errors: jax.Array  # (capacity, count): the relative error in each value's derivative.
    guides: jax.Array  # (capacity, components, n): the series of the forcing that each panel resolves worst.
    clusters: jax.Array  # (count, count): whether two values belong to one cluster.
    is_smooth: jax.Array  # (count,): whether a value has a derivative of its own.
    has_moving_jump: jax.Array | np.bool_  # Whether a jump in a coefficient moves with what is differentiated.


def _probe(
    method: Method, wrt: Differentiated, problem: Problem, mesh: Mesh, pairs: Pairs, errors: jax.Array, tol: jax.Array
) -> ModeSensitivities:
    """Find which derivatives exist, and how well each panel resolves them. `errors` are those of the values."""
    layout, values = problem.layout, jnp.where(jnp.isfinite(pairs.values), pairs.values, 0)
    along = functools.partial(along_directions, method, wrt, problem=problem)
    forcing = along(lambda moved: polynomial(pencil_of(moved, mesh).images(pairs.right), each(values)))
    sizes = jax.vmap(dots, (None, 0))(abs(pairs.left), abs(forcing))
    sizes = jnp.maximum(sizes, jnp.finfo(sizes.dtype).eps ** _NULL * pairs.scales[None])

    def on_panel(index: Index) -> tuple[jax.Array, jax.Array]:
        z, walls = pick(pairs.right, index), mesh.walls(index, problem.breakpoints)
        series = chebyshev.to_series(_on_equations(layout, pick(forcing.swapaxes(0, 1), index)))
        moments = along(
            lambda moved: _residual_moments(moved, mesh.following(moved.breakpoints).ends(index), walls, z, values)
        )
        tests = _against_basis(_test_functions(layout, walls, problem.dtype)[1], layout.n)
        misses = abs(moments - product(series, tests.T.astype(series.dtype)))[..., :_MOMENTS].sum(axis=-1)
        misses += abs(series[..., -2:]).max(axis=-1) / layout.n
        if problem.may_be_narrow(at_ends=False):
            jets = abs(collocation.local_jets(layout, z)).max(axis=-1)
            missed = missed_partials(problem, mesh.ends(index), along)
            misses += jax.vmap(_missed_residuals, (0, None, None))(missed, jets, values)
        own = (misses * _moment_weights(layout, pick(pairs.left, index))[None, ..., 0]).sum(axis=-1) / sizes
        return own.max(axis=0), pick(series.reshape(-1, *series.shape[2:]), jnp.argmax(own))

    clusters = _clusters(pairs, errors)
    couplings = jax.vmap(pairing, (None, 0))(pairs.left, forcing)
    is_smooth = _stay_apart(pairs, errors, clusters, couplings, sensitivity_limit(tol) * sizes)
    is_simple = clusters.sum(axis=0) == 1
    # The cluster of the last value may have further members.
    is_smooth = is_simple | (is_smooth & ~clusters[-1] & (wrt.times == 1))
    misses, guides = mesh.stack(on_panel)
    return ModeSensitivities(misses, guides, clusters, is_smooth, _has_moving_jump(wrt, problem, mesh, pairs))


def _clusters(pairs: Pairs, errors: jax.Array) -> jax.Array:
    """Return whether each two values are joined by a chain of values that may be equal."""
    radii = jnp.fmax(
        cluster_radii(pairs.scales), _UNSURE * jnp.where(errors < 1 / _UNSURE**2, errors, 0) * pairs.scales
    )
    linked = are_within(pairs.values, radii).astype(radii.dtype)
    for _ in range(len(radii).bit_length()):
        linked = jnp.minimum(contract("ij,jk->ik", linked, linked), 1)
    return linked > 0


def _stay_apart(
    pairs: Pairs, errors: jax.Array, clusters: jax.Array, couplings: jax.Array, limits: jax.Array
) -> jax.Array:
    """Return whether each value's derivative is the same, however its error mixes its mode with its cluster's."""
    doubts = errors * pairs.scales
    mixing = jnp.fmin((doubts[:, None] + doubts[None]) / abs(pairs.values[:, None] - pairs.values[None]), 1)[None]
    own = jnp.diagonal(couplings, axis1=1, axis2=2)
    effects = mixing * (abs(couplings) + abs(couplings.swapaxes(1, 2))) + mixing**2 * abs(own[:, None] - own[..., None])
    is_mate = clusters & ~np.eye(len(clusters), dtype=bool)
    return (jnp.where(is_mate[None], effects, 0).max(axis=2) <= limits).all(axis=0)


def _has_moving_jump(wrt: Differentiated, problem: Problem, mesh: Mesh, pairs: Pairs) -> jax.Array | np.bool_:
    """Apply the check of `solve` to an arbitrary function and lam, since almost any shows a jump in a coefficient."""
    problem = at_eigenvalue(problem, pairs.values[0] + pairs.scales[0] / np.pi)
    problem = dataclasses.replace(problem, packing=dataclasses.replace(problem.packing, is_analytic=False))
    layout = problem.layout
    # The function's derivatives are in the domain's units, or on a narrow panel they would drown the lower terms.
    degrees = np.concatenate([np.minimum(np.arange(layout.n + order), order) for order in layout.orders])
    degrees = pad(degrees, layout.size, np)
    shares = (jnp.diff(mesh.edges) / mesh.length)[:, None]
    anything = jnp.where(layout.is_lowest[None], shares ** degrees[None].astype(shares.dtype), 0)
    return has_moving_jump(wrt, problem, Iterate(mesh, anything, unknown_scales(layout, mesh.length)))


# --- The status ---


class Found(NamedTuple):
    """A search's result. The first `k` pairs are the wanted ones."""

    layout: Layout
    mesh: Mesh
    block: jax.Array  # The values, as a diagonal matrix. Its derivatives couple the values of a cluster.
    vectors: jax.Array  # Right, then left, in one flat array, which XLA passes out of a branch without a copy.
    scales: jax.Array
    units: jax.Array
    status: jax.Array
    error: jax.Array
    has_derivatives: jax.Array
    clusters: Any  # These two are as in `ModeSensitivities`, if the search is differentiated.
    is_smooth: jax.Array | np.ndarray

    @property
    def right(self) -> jax.Array:
        return self._by_side()[0]

    @property
    def left(self) -> jax.Array:
        return self._by_side()[1]

    def _by_side(self) -> jax.Array:
        return self.vectors.reshape(2, self.mesh.capacity, len(self.scales), self.layout.size)


class Observations(NamedTuple):
    """Everything that `judge` needs from the user's functions."""

    accuracy: Accuracy
    sensitivities: ModeSensitivities | None
    too_long: jax.Array  # (capacity,): whether a wanted mode could hide between a panel's nodes.
    cuts: jax.Array  # (capacity,): the share of its width at which a panel is best cut, if the equation says; else NaN.
    is_cut_short: jax.Array  # (2,): whether the modes, or the constraints, reach each end's cut-off.
    lies_ahead: jax.Array  # (2,): whether a wanted mode could lie past that cut-off.
    fault: jax.Array  # A status that no mesh would change, or SUCCESS.


class Ruling(NamedTuple):
    """A result with its status, and what refinement needs to improve it."""

    found: Found
    panel_errors: jax.Array  # (capacity, count): the error that splitting could remove, over the error allowed.
    lagging: jax.Array  # (capacity,): the same ratio for the derivatives.
    is_coarse: jax.Array  # Whether some mode is not even roughly resolved.
    has_converged: jax.Array  # Whether the pairs solve the discrete problem, and are its first.
    rounding: jax.Array  # The largest relative rounding error in a wanted value.

    @property
    def is_doubtful(self) -> jax.Array:
        """Whether the failure could come of modes that grow by many decades."""
        status = self.found.status
        return (status == Status.SINGULAR) | (status == Status.NOT_REAL) | (status == Status.NOT_CONVERGED)


@stage
def examine(
    method: Method,
    wrt: Differentiated | None,
    problem: Problem,
    pencil: Pencil,
    forecast: Forecast,
    pairs: Pairs,
    tol: jax.Array,
) -> Observations:
    """Measure the errors of the pairs, and look for missed modes and for faults in the problem itself."""
    mesh, wanted = pencil.mesh, forecast.wanted
    accuracy = _measure(problem, pencil, pairs)
    amplitudes = accuracy.amplitudes[..., : wanted.k].max(axis=-1)
    cuts = hiding.cuts_for_bound_modes(pencil, forecast, pairs.values)
    too_long = ~jnp.isnan(cuts) | hiding.could_hide_wells(problem, pencil, wanted, pairs.values, amplitudes)
    if mesh.padded:
        cuts = jnp.where(jnp.isnan(cuts), hiding.cuts_at_switches(problem, mesh), cuts)
    ends = jnp.zeros((2, 3), bool)
    if any(problem.infinite):
        is_felt = amplitudes > jnp.maximum(tol, _NOISE * accuracy.tails[:, : wanted.k].max())
        inspect = functools.partial(_inspect_end, problem, mesh, wanted, pairs.values, is_felt)
        sides = np.flatnonzero(problem.infinite).astype(np.int32)
        ends = ends.at[sides[0] : sides[-1] + 1].set(lax.map(inspect, sides))
    is_cut_short, lies_ahead, is_in_continuum = ends.T
    numbers = [leaf for leaf in (*pencil.partials, pencil.constraint_rows, pencil.gains) if leaf is not None]
    blank = jnp.zeros((1, pencil.layout.size), problem.dtype)
    faults = [
        (~has_proper_domain(problem, mesh, blank, jnp.int32(Status.SUCCESS)), Status.BAD_DOMAIN),
        (sources(problem, mesh).any(), Status.INHOMOGENEOUS),
        (~jnp.stack([jnp.isfinite(leaf).all() for leaf in numbers]).all(), Status.NONFINITE),
        (is_in_continuum.any(), Status.NO_LIMIT),
    ]
    found = None if wrt is None else _probe(method, wrt, problem, mesh, pairs, accuracy.value_errors, tol)
    fault = first_that_holds(faults, Status.SUCCESS)
    return Observations(accuracy, found, too_long, cuts, is_cut_short, lies_ahead, fault)


def _inspect_end(
    problem: Problem, mesh: Mesh, wanted: Wanted, values: jax.Array, is_felt: jax.Array, side: jax.Array
) -> jax.Array:
    """Return an infinite end's `is_cut_short` and `lies_ahead`, and whether the centre is in its continuum."""
    anchor, reach = _span(mesh, problem.breakpoints, side)
    positions, _ = problem.sites(jnp.zeros(problem.layout.parameters))
    is_read = jnp.isfinite(positions) & (2 * (positions - anchor) / reach > 1)
    x = mesh.edges[:-1, None] + jnp.outer(jnp.diff(mesh.edges), (1 + chebyshev.nodes(problem.n, problem.dtype)) / 2)
    is_cut_short = (is_felt & ((x - anchor) / reach > _DECAYED)).any() | is_read.any()
    lies_ahead = hiding.are_allowed_ahead(problem, wanted, values, anchor, reach)
    return jnp.stack([is_cut_short, lies_ahead, hiding.is_in_continuum(problem, wanted, anchor, reach)])


def _span(mesh: Mesh, breakpoints: jax.Array, side: Index) -> tuple[jax.Array, jax.Array]:
    """Return the breakpoint nearest to an infinite end, and the signed distance from it to the cut-off."""
    anchor = jnp.where(side, breakpoints[-1], breakpoints[0])
    return anchor, jnp.where(side, mesh.edges[-1], mesh.edges[0]) - anchor


def are_outer(mesh: Mesh, breakpoints: jax.Array, side: Index) -> jax.Array:
    """Return which panels lie mostly in the outer half of the way to an infinite end's cut-off."""
    anchor, reach = _span(mesh, breakpoints, side)
    return (mesh.edges[1:] + mesh.edges[:-1] - 2 * anchor) / reach > 1


def judge(pencil: Pencil, forecast: Forecast, pairs: Pairs, evidence: Observations, tol: jax.Array) -> Ruling:
    """Give the pairs the status of the first failure that holds, and each panel its share of their errors."""
    mesh, accuracy, probed, wanted = pencil.mesh, evidence.accuracy, evidence.sensitivities, forecast.wanted
    k, (is_stuck, _, slack) = wanted.k, pairs.doubts
    is_wanted, exists = np.arange(wanted.count) < k, jnp.isfinite(pairs.values)
    goal = jnp.maximum(tol, slack)  # The pairs cannot show a smaller error than their own.

    def worst(errors: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(errors[:k]), jnp.inf, errors[:k]).max()

    # A guard's mode need only be resolved well enough to be sure that it comes after the wanted values. The error in
    # its value is ignored, as it may stand for a continuous spectrum, and only grow with refinement.
    ranks = wanted.rank(pairs.values)
    allowed = jnp.where(is_wanted, goal, jnp.fmax(_SHORT_OF * (ranks - ranks[k - 1]) / pairs.scales, goal))
    # Where eigenvalues pile up, as a component that does not diffuse makes them, no mesh resolves the first of them.
    piles_up = (abs(pairs.values[:, None] - forecast.limits[None]) < (allowed * pairs.scales)[:, None]).any(axis=1)
    matters = is_wanted | (exists & (allowed < _OUT_OF_REACH) & ~piles_up)
    tails = jnp.where(matters[None], accuracy.tails, 0)
    is_defect = accuracy.defects > _NOISE * jnp.maximum(accuracy.rounding, accuracy.residual)[None]
    defects = jnp.where(is_wanted[None] & is_defect, accuracy.defects, 0)
    shares = defects / jnp.maximum(defects.max(axis=0, keepdims=True), jnp.finfo(tol.dtype).tiny)
    panel_errors = jnp.maximum(tails, shares * defects.sum(axis=0, keepdims=True)) / allowed[None]

    tail, rounding = worst(accuracy.tails.max(axis=0)), worst(accuracy.rounding)
    error = jnp.maximum(tail, worst(accuracy.value_errors))
    imaginary = worst(abs(pairs.ritz_values.imag) / pairs.scales) * (pencil.dtype.kind == "f")
    is_coarse, is_real = tail > GROSS_ERROR, imaginary <= cluster_radii(jnp.ones_like(tol))
    has_converged = pairs.is_trusted[:k].all() & (worst(accuracy.residual) <= jnp.maximum(tol, _NOISE * rounding))
    has_converged = (has_converged | (slack > 0)) & ~is_stuck
    is_short = (panel_errors > 1).any() | evidence.too_long.any()
    failures: list[tuple[jax.Array, jax.Array | Status]] = [
        (evidence.fault != Status.SUCCESS, evidence.fault),
        (~exists[:k].all(), jnp.where(is_stuck, np.int32(Status.NOT_CONVERGED), np.int32(Status.NO_SOLUTION))),
        ((evidence.is_cut_short | evidence.lies_ahead).any(), Status.NO_LIMIT),
        (~is_real & ~is_coarse & (imaginary > _PLAINLY_COMPLEX * tail), Status.NOT_REAL),
        (~(rounding <= tol) & ~is_coarse, Status.SINGULAR),
        (~has_converged & ~is_coarse, Status.NOT_CONVERGED),
        (is_short | ~is_real, Status.UNRESOLVED),
        (~(error <= tol) & (slack == 0), Status.SINGULAR),
    ]
    status = first_that_holds(failures, Status.SUCCESS)

    lagging, has_derivatives = jnp.zeros(mesh.capacity, tol.dtype), status == Status.SUCCESS
    if probed is not None:
        lagging = largest(probed.errors[:, :k]) / sensitivity_aim(tol)
        has_derivatives &= (worst(probed.errors.max(axis=0)) <= sensitivity_limit(tol)) & ~probed.has_moving_jump
    found = Found(
        layout=pencil.layout,
        mesh=mesh,
        block=jnp.diag(pairs.values),
        vectors=jnp.stack([pairs.right, pairs.left]).ravel(),
        scales=pairs.scales,
        units=accuracy.units,
        status=status,
        error=believed_error(status, error),
        has_derivatives=has_derivatives,
        clusters=np.eye(wanted.count, dtype=bool) if probed is None else probed.clusters,
        is_smooth=np.ones(wanted.count, bool) if probed is None else probed.is_smooth,
    )
    return Ruling(found, panel_errors, lagging, is_coarse, has_converged, rounding)
