"""Find a fold, a branch point or a value of the parameter within one step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._branches.curve import Arc, Curve, Setback, at_parameter, have_same_panels
from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import column_solver
from jaxrsc._linalg.solvers import Solver
from jaxrsc._problem.problem import Problem
from jaxrsc._results.solution import Status
from jaxrsc._solve import far_field, remesh
from jaxrsc._solve.between_nodes import missed_errors, missed_partials
from jaxrsc._solve.estimate import Scales, probe_rhs, sizes_and_tails
from jaxrsc._solve.options import Differentiated, Method
from jaxrsc._solve.sensitivities import measure_changes
from jaxrsc._solve.status import Fault, Iterate, Outcome
from jaxrsc._tracing.analysis import output_degrees
from jaxrsc._tracing.arrays import pick, product, put
from jaxrsc._tracing.control import stage

# ----------------------------------------------------------------------------------------------------------------------
# A mesh that resolves a branch may not resolve the modes that bifurcate from it: u = 0 needs no points at all.


_LONGEST_PHASE = 0.5  # radians across half a panel, for each point: such a wave is resolved to 4 digits or more
_MOST_DECAY = 8  # likewise, in all: a wave that dies faster never reaches the panel's other end
_STATES_SQUARED, _FEWEST_PROBES = 12, 6  # a system with more states has its waves looked for at fewer points
_SINGULAR_END = 1e-3  # of the domain: what is still too fine in so short a panel at a breakpoint is a singularity
_MISSED_SLOPES = 2e-3  # moves a branch point by far less than a step's clearance of it


def finer_for_operator(curve: Curve, problem: Problem, operator: Operator, like: Iterate) -> Mesh | None:
    """If the linearised equation has coefficients or waves that are too fine for some panel."""
    marked = _has_short_waves(operator)
    x = problem.varying[-1:]  # without it, the slopes are as smooth as the solution
    if curve.options.method.is_adaptive and any(output_degrees(problem.equation.graph, x)):
        missed = missed_partials(problem, operator, np.asarray(like.scales.parts)[0])
        marked |= np.asarray(missed)[: len(marked)] > _MISSED_SLOPES
    if marked.any():
        edges = np.asarray(operator.mesh.edges)[: len(marked) + 1]
        is_wall = np.isin(edges, problem.breakpoints)
        length = np.ptp(problem.breakpoints) or 1.0
        marked &= ~((is_wall[:-1] | is_wall[1:]) & (np.diff(edges) < _SINGULAR_END * length))
    return _finer(curve, like, marked, np.zeros(2, bool))


def _has_short_waves(operator: Operator) -> np.ndarray:
    """For each panel, with the coefficients frozen at some of its points."""
    layout, mesh = operator.layout, operator.mesh
    count, most = int(mesh.count), max(layout.n // _FEWEST_PROBES, 1)
    every = int(np.clip(layout.state_size**2 // _STATES_SQUARED, 1, most))
    half_widths, longest = np.diff(np.asarray(mesh.edges)[: count + 1]) / 2, _LONGEST_PHASE * layout.n
    if layout.components == 1 and not _may_exceed(operator, longest / half_widths):
        return np.zeros(count, bool)
    jets = np.zeros((count, len(range(0, layout.n, every)), layout.components, layout.jet_size))
    for group, slopes in zip(layout.groups, operator.table.partials, strict=True):
        jets[..., group] = np.moveaxis(np.asarray(slopes)[:count, ..., ::every], -1, 1)
    rates = _local_rates(layout, jets) * half_widths[:, None, None]
    spacing = np.sqrt(
        1 - np.asarray(chebyshev.nodes(layout.n, mesh.edges.dtype))[None, ::every, None] ** 2
    )  # of the points
    return ((abs(rates.imag) * spacing > longest) & (abs(rates.real) < _MOST_DECAY)).any(axis=(1, 2))


def _may_exceed(operator: Operator, rates: np.ndarray) -> bool:
    """A quick test for a scalar equation, by Cauchy's bound on the roots of a polynomial. `rates` are each panel's."""
    slopes = operator.table.partials[: operator.layout.orders[0] + 1]
    *lower, leading = (abs(np.asarray(own)[: len(rates), 0, 0]) * rates[:, None] ** k for k, own in enumerate(slopes))
    return bool((sum(lower) > leading).any())


def _local_rates(layout: Layout, slopes: np.ndarray) -> np.ndarray:
    """The r of each solution exp(r x), from slopes of shape (..., components, jet_size)."""
    state = np.flatnonzero(layout.is_state & ~layout.is_parameter)
    leading = slopes[..., layout.highest]
    is_regular = (np.isfinite(slopes).all(axis=(-2, -1)) & (np.linalg.slogdet(leading)[0] != 0))[..., None, None]
    jets = np.zeros((*slopes.shape[:-2], layout.jet_size, len(state)))
    jets[..., state, :] = np.eye(len(state))
    highest = np.linalg.solve(np.where(is_regular, leading, np.eye(layout.components)), -slopes[..., state])
    jets[..., layout.highest, :] = np.where(is_regular & np.isfinite(highest), highest, 0)
    return np.linalg.eigvals(jets[..., state + 1, :])


def finer_for_mode(curve: Curve, problem: Problem, at: Iterate, mode: Any, aim: Any, is_exact: bool) -> Mesh | None:
    """If a null vector is resolved less well than `aim`. One that `is_exact` is checked between the points too."""
    mode, aim = (np.asarray(own, problem.dtype) for own in (mode, aim))
    method, wrt = curve.options.method, _in_shift(problem)
    outcome, found = _measure(method, problem.layout, problem.breakpoints, at, mode, aim)
    errors, is_unsettled = np.asarray(found.errors)[:, 0], np.zeros(2, bool)
    if is_exact and method.is_adaptive:
        errors = np.maximum(errors, np.asarray(missed_errors(method, wrt, problem, at.mesh, outcome, found))[:, 1])
    if any(problem.infinite):
        is_unsettled = np.asarray(far_field.inspect(problem, outcome, found, aim).sensitivity_unsettled)
    return _finer(curve, at, errors[: int(at.mesh.count)] > aim, is_unsettled)


def _in_shift(problem: Problem) -> Differentiated:
    """The last leaf. The equation is free of it, so a null vector can pass for a sensitivity to that."""
    return Differentiated((len(jax.tree.leaves(problem)) - 1,))


@stage(is_light=True)
def _measure(method: Method, layout: Layout, breakpoints: Any, at: Iterate, mode: jax.Array, aim: jax.Array) -> Any:
    tails = sizes_and_tails(layout, at.mesh, lambda index: pick(at.z, index)[None], 1, 1)[1][:, 0]
    changes = jnp.stack([mode, *[jnp.zeros_like(mode)] * at.mesh.is_adapted])
    found = measure_changes(method, layout, breakpoints, at._replace(z=changes), (tails, jnp.zeros_like(tails)), aim)
    return Outcome(at, None, None, None, tails=tails), found


def _finer(curve: Curve, like: Iterate, marked: np.ndarray, is_unsettled: np.ndarray) -> Mesh | None:
    if not (marked.any() or is_unsettled.any()):
        return None
    if curve.options.max_panels is None:
        raise Setback(Status.UNRESOLVED)
    mesh = curve.with_room(like).mesh
    marked = np.pad(marked, (0, mesh.capacity - len(marked)))
    finer = _halved(mesh, curve.problem.breakpoints, marked, is_unsettled)
    if int(finer.count) == mesh.capacity:
        raise Setback(Status.NO_LIMIT if is_unsettled.any() else Status.UNRESOLVED)
    return None if have_same_panels(finer, mesh) else finer


@stage(is_light=True)
def _halved(mesh: Mesh, breakpoints: jax.Array, marked: jax.Array, is_unsettled: jax.Array) -> Mesh:
    return far_field.extend(
        remesh.split(mesh, marked & mesh.splittable(), lambda _: jnp.asarray(0.5)), breakpoints, is_unsettled
    )


# ----------------------------------------------------------------------------------------------------------------------
# Where near a step is the linearised problem singular? With the section as its last row, those are branch points.
#
# Between the matrices at two places, B + t (A - B) is singular where t = -1 / nu for an eigenvalue nu of B^-1 (A - B).
# The few large ones are found by Arnoldi's method. The sign of a determinant would count them modulo 2; this also tells
# where each is, sees a pair, and gives warning of those that lie ahead.


_BLOCK = 2  # vectors at a time, so that a double eigenvalue shows as one
_MOST_BLOCKS = 6
_FEWEST_BLOCKS, _HARMLESS = 3, 0.3  # if that many are all shrunk this much, nothing is near
_EXHAUSTED_ULPS = 1e3  # a vector that orthogonalising shrinks to this is noise


class Singularities(NamedTuple):
    """Nearest to the end first."""

    places: np.ndarray  # complex; 0 is the start, and 1 the end
    residuals: np.ndarray  # of the eigenvalue problem, relative
    weights: np.ndarray  # (dimension, places)
    basis: tuple[jax.Array, jax.Array]  # (capacity, dimension, size), and the units that it is in

    def mode(self, index: int) -> np.ndarray:
        """A null vector there."""
        weights = self.weights[:, index]
        weights = (weights / weights[np.argmax(abs(weights))]).real
        basis, units = map(np.asarray, self.basis)
        return weights.astype(basis.dtype) @ basis[:, : len(weights)] * units


def find_singularities(
    solver: Solver, start: Operator, end: Operator, scales: Scales, passes: int = 1
) -> Singularities:
    """With more than one pass, each solve is refined, which mends the digits lost across panels of unlike sizes."""
    noise = _noise(end.mesh.capacity, end.layout.size, scales.parts.dtype)
    basis, projected = _arnoldi(solver, start, end, scales, noise, np.int32(passes))
    projected = np.nan_to_num(np.asarray(projected, float))
    values, weights = np.linalg.eig(projected[:-_BLOCK])
    order = np.argsort(-abs(values))[: np.count_nonzero(abs(values) > np.finfo(noise.dtype).eps)]
    values, weights = values[order].astype(complex), weights[:, order]
    return Singularities(1 + 1 / values, np.linalg.norm(projected[-_BLOCK:] @ weights / values, axis=0), weights, basis)


@functools.lru_cache(maxsize=4)
def _noise(capacity: int, size: int, dtype: np.dtype) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(capacity, _BLOCK, size)).astype(dtype)


@stage(is_hot=True)
def _arnoldi(solver: Solver, start: Operator, end: Operator, scales: Scales, noise: jax.Array, passes: Any) -> Any:
    """A basis that is orthonormal in scaled units; and, in it, the operator's action on all but its last block."""
    layout, mesh, dimension = end.layout, end.mesh, _BLOCK * (_MOST_BLOCKS + 1)
    units, solve = layout.spread(scales.size)[None], column_solver(solver, end, scales.size)
    at_start, at_end = start.matrix(), end.matrix()
    first = mesh.stack(lambda index: probe_rhs(scales, end, end.panel(index))[:1] * pick(noise, index)).swapaxes(0, 1)

    def orthonormalise(row: jax.Array, carry: Any) -> Any:
        basis, overlaps = carry
        is_earlier, is_own = jnp.arange(dimension) < row, jnp.arange(dimension) == row

        def rewritten(basis: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            """With this combination in place of the row; and its products with all of them."""

            def on_panel(_: Any, own: jax.Array, products: jax.Array) -> Any:
                own = put(own, row, vector := product(weights, own))
                return own, products + product(own, vector)

            return mesh.rewrite(on_panel, basis, jnp.zeros(dimension, basis.dtype))

        def one_pass(turn: jax.Array, state: Any) -> Any:
            """The first only measures, the next two orthogonalise, and the last scales."""
            basis, products, before, found = state
            length = jnp.sqrt(pick(products, row))
            is_new = length > _EXHAUSTED_ULPS * jnp.finfo(length.dtype).eps * before
            scaling = jnp.where(is_own & is_new, 1 / length, 0)
            removed = jnp.where(is_earlier & (turn < 3), products, 0)
            found += removed + jnp.where(is_own & is_new & (turn == 3), length, 0)
            return (
                *rewritten(basis, jnp.where(turn == 3, scaling, is_own - removed)),
                jnp.maximum(before, length),
                found,
            )

        zeros = jnp.zeros(dimension, basis.dtype)
        basis, _, _, found = lax.fori_loop(0, 4, one_pass, (basis, zeros, zeros[0], zeros))
        return basis, put(overlaps, row, found)

    def extend(carry: Any) -> Any:
        basis, overlaps, filled = carry
        last = mesh.stack(lambda index: lax.dynamic_slice_in_dim(pick(basis, index), filled - _BLOCK, _BLOCK) * units)
        change = (at_start.apply(last) - at_end.apply(last)).swapaxes(0, 1)
        loads = jnp.where(filled == 0, first, change).at[:, 0, -layout.parts].set(0)  # both have the end's section

        def improve(index: jax.Array, found: jax.Array) -> jax.Array:
            def residual() -> jax.Array:
                return loads - at_end.apply(found.swapaxes(0, 1)).swapaxes(0, 1)

            return found + solve(lax.cond(index > 0, residual, lambda: loads))

        block = lax.fori_loop(0, passes, improve, jnp.zeros_like(loads)).swapaxes(0, 1)

        def append(index: Any, own: jax.Array, _: None) -> Any:
            return lax.dynamic_update_slice_in_dim(own, pick(block, index) / units, filled, 0), None

        basis, _ = mesh.rewrite(append, basis, None)
        return *lax.fori_loop(filled, filled + _BLOCK, orthonormalise, (basis, overlaps)), filled + _BLOCK

    def goes_on(carry: Any) -> jax.Array:
        _, overlaps, filled = carry
        is_near = abs(overlaps[_BLOCK:]).max() > _HARMLESS
        return (filled < dimension) & (is_near | (filled <= _BLOCK * _FEWEST_BLOCKS))

    blank = (
        jnp.zeros((mesh.capacity, dimension, layout.size), noise.dtype),
        jnp.zeros((dimension, dimension), noise.dtype),
    )
    basis, overlaps, _ = lax.while_loop(goes_on, extend, (*blank, jnp.int32(0)))
    return (basis, units), overlaps[_BLOCK:].T


# ----------------------------------------------------------------------------------------------------------------------
# Find a fold, a branch point or a value of the parameter within one step.


_MOST_TRIES = 16  # each search converges faster than linearly, or not at all
_SLACK = 0.05  # of a step: how far outside it a finer mesh may move something
_APPROACHES = 0.1 / 4.0 ** np.arange(4)  # distances from a branch point at which the branch is solved for
_FORETOLD = 10  # times `tol`: two solutions and an interpolant each have their own error
_BELIEVED = 0.5  # `tol` to this power: an interpolant that is this good passes on, though as a failure
_STRADDLE = 1 / 3  # eps to this power: the closest that two matrices are taken, on either side of a singular one
_RESAMPLES, _SPREAD = (1.3, 1.7), 4  # times that, for places that differ by rounding; and its reach, over their spread
_MOST_REFINEMENTS = 100  # a jump takes about 40 bisections
_NO_PART = 0.4  # eps to this power: a component with a smaller share of a null vector has none


class Waypoint(NamedTuple):
    """A solution on a branch."""

    answer: Outcome
    parameter: float
    arc: Any = None  # the step that it is on; None at the start
    place: float = 0.0
    headings: tuple[Any, ...] = ()  # a fold's tangent; or a branch point's other null vector, then its tangent
    is_fold: bool = False
    is_branch_point: bool = False

    def without_unknowns(self) -> "Waypoint":
        """For keeping: its arc has them too, with no padding."""
        return self._replace(answer=self.answer._replace(iterate=self.answer.iterate._replace(z=None)), headings=())

    def place_of(self, last: "Waypoint") -> float:
        """Where on this one's arc the point before it is."""
        return last.place if last.arc is not None and last.arc.section is self.arc.section else 0.0


def at_value(arc: Arc, value: float, low: float, high: float) -> Waypoint:
    """Between two places that have no fold between them. If it fails, that is near a singular point."""
    place, curve, status = (low + high) / 2, arc.curve, Status.NOT_CONVERGED
    for _ in range(_MOST_TRIES):
        last, place = place, arc.parameter.reaches(value, low, high, place)
        try:
            answer = curve.correct(at_parameter(curve.problem, value), arc.iterate_at(place)).answer
            miss = abs(curve.place_of(arc.section, *answer.iterate[:2]) - place)
            if miss <= max(min(place - low, high - place, _SLACK) / 2, curve.eps**_STRADDLE):
                return Waypoint(answer, value, arc, place)
        except Setback as setback:
            status = setback.status
        if abs(place - last) < curve.eps**_STRADDLE and len(arc.path.places) > 2:
            break
        arc, _ = arc.corrected_at(place)
    raise Setback(status)


def fold_in(arc: Arc) -> Waypoint:
    """Where the parameter's slope is zero. The problem is regular there, so it is solved for like any other point."""
    curve, place = arc.curve, arc.parameter.reaches(0, -_SLACK, 1, 0.5, derivative=1)
    length = curve.relative_size(arc.like, arc.path(place, 1))
    unit = length * np.asarray(arc.like.scales.parts)[0, curve.free]  # of the slope
    last_place, last_slope = np.inf, np.inf
    for _ in range(_MOST_TRIES):
        arc, answer = arc.corrected_at(place)
        slope, is_close = np.float64(arc.parameter.slopes[-1]), abs(place - last_place) < _SLACK
        # Close by, a secant is better than the interpolant, which may not see a second fold just outside the step.
        shift = slope / ((slope - last_slope) / (place - last_place) if is_close else arc.parameter(place, 2))
        # Where the branch hardly bends, rounding hides the place, though not the parameter's value there.
        is_noise = abs(last_slope) <= abs(slope) <= curve.noise * unit
        if slope == 0 or is_noise or abs(shift) * length <= curve.aim / _FORETOLD:
            return Waypoint(answer, float(arc.parameter.values[-1]), arc, place, (arc.path.slopes[-1],), is_fold=True)
        last_place, last_slope = place, slope
        place = place - shift if is_close else arc.parameter.reaches(0, -_SLACK, 1, place, derivative=1)
        if not -_SLACK <= place <= 1:
            break
    raise Setback


def branch_points_in(arc: Arc, like: Outcome, places: np.ndarray) -> list[Waypoint]:
    """Near `places`, which lie close together. A multiple one is listed once.

    The problem is singular there, but the branch is smooth. So it is solved for on either side, and interpolated. If
    the two sides do not join, the step has jumped from one branch to another.
    """
    arc, centre, error = _bridged(arc, float(places.mean()), len(places))
    found: list[Waypoint] = []
    for rank in range(len(places)):
        point = _pinned(arc, like, centre, (rank, len(places)), error)
        gaps = (arc.curve.relative_size(arc.like, arc.path(point.place) - arc.path(own.place)) for own in found)
        if all(gap > _FORETOLD * max(arc.curve.aim, point.answer.error) for gap in gaps):
            found.append(point)
    return found


def _bridged(arc: Arc, centre: float, count: int) -> tuple[Arc, float, float]:
    """With nodes ever nearer to the centre, until they are foretold; the centre then; and the error there."""
    aim, error = arc.curve.aim, np.inf
    for reach in _APPROACHES:
        nearer, surprise = arc, 0.0
        try:
            for side in (-1, 1):
                nearer, answer = nearer.corrected_at(centre + side * reach)
                surprise, aim = max(surprise, nearer.last_prediction_error()), max(aim, float(answer.error))
        except Setback:
            break
        if surprise > max(error / 2, _FORETOLD * aim):
            raise Setback
        arc, error = nearer, surprise
        centre = float(_singular_near(arc, centre, reach, count)[0].mean())
        if error <= _FORETOLD * aim:
            return arc, centre, error / _FORETOLD
    if error > aim**_BELIEVED:
        raise Setback(Status.SINGULAR)
    return arc, centre, error


def _singular_near(arc: Arc, place: float, reach: float, count: int) -> tuple[np.ndarray, np.ndarray, Singularities]:
    """The nearest few places, ascending, and their indices among all that were found."""
    curve, (mesh, _, scales) = arc.curve, arc.like
    before, after = (curve.linearise(arc.section, mesh, arc.path(place + side * reach)) for side in (-1, 1))
    found = find_singularities(curve.options.method.solver, before, after, scales, passes=2)
    offsets = reach * (2 * found.places - 1)
    nearest = np.argsort(abs(offsets))[:count]
    nearest = nearest[np.argsort(offsets[nearest].real)]
    if len(nearest) < count or (abs(place + offsets[nearest] - 0.5) > 0.5 + _SLACK).any():
        raise Setback
    if (abs(offsets[nearest].imag) > reach).any():
        raise Setback
    return place + offsets[nearest].real, nearest, found


def _pinned(arc: Arc, like: Outcome, place: float, which: tuple[int, int], error: float) -> Waypoint:
    """The place of one of a cluster, on a mesh that resolves its null vector."""
    curve, (rank, count), tol = arc.curve, which, float(arc.curve.tol)
    length, least = curve.relative_size(arc.like, arc.path(place, 1)), curve.eps**_STRADDLE
    aim = max(tol, curve.noise)
    for _ in range(_MOST_REFINEMENTS):
        for _ in range(_MOST_TRIES):
            places, indices, found = _singular_near(arc, place, least, count)
            shift, place = abs(places[rank] - place), float(places[rank])
            if shift <= least:  # the next would be its square
                break
        at, mode = arc.iterate_at(place), found.mode(indices[rank])
        finer = finer_for_mode(curve, curve.cut_by(arc.section), at, mode, aim, is_exact=True)
        if finer is None:
            break
        arc = arc.on(finer)
    else:
        raise Setback(Status.UNRESOLVED)
    others = [_singular_near(arc, place, factor * least, count)[0][rank] for factor in _RESAMPLES]
    error = max(error, _SPREAD * float(np.ptp([place, *others])) * length, float(like.error))
    answer = like._replace(
        iterate=at._replace(z=_without_traces(arc, at.z, _FORETOLD * max(error, curve.eps))),
        fault=np.int32(Fault.NONE if error <= tol else Fault.ILL_CONDITIONED),
        error=np.asarray(error, curve.problem.dtype),
    )
    headings = _without_traces(arc, mode, curve.eps**_NO_PART * curve.relative_size(at, mode)), arc.path(place, 1)
    return Waypoint(answer, float(arc.parameter(place)), arc, place, headings, is_branch_point=True)


def _without_traces(arc: Arc, z: np.ndarray, share: float) -> np.ndarray:
    """Zero in each component that is below this share of its scale."""
    layout, (mesh, _, scales) = arc.curve.layout, arc.like
    is_kept = arc.curve.sizes(mesh, z)[0] > share * np.asarray(scales.parts)[0]
    return (z * layout.for_unknowns(is_kept)[None]).astype(arc.curve.problem.dtype)
