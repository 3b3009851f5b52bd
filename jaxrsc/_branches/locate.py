"""Locate a fold, a branch point or a given value of the parameter within one step.

A fold is a zero of the parameter's slope. A branch point is a place where the Jacobian, with the section as its last
row, is singular. Between the Jacobians A and B at a step's start and end,

    B + t (A - B) is singular at t = -1 / nu,    for each eigenvalue nu of B^-1 (A - B).

Arnoldi's method finds the few large nu. The sign of a determinant would only count the singular places modulo 2. The
eigenvalues also tell where each one is, show a pair, and give warning of those that lie ahead.

A mesh that resolves a branch may not resolve the modes that bifurcate from it: u = 0 needs no points at all. So the
mesh is also refined for the linearised equation, and for its null vectors.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._branches.curve import Arc, Curve, Setback, at_parameter, have_same_panels
from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import column_solver
from jaxrsc._linalg.solvers import Solver
from jaxrsc._problem.problem import Problem
from jaxrsc._results.solution import Status
from jaxrsc._solve import far_field, remesh
from jaxrsc._solve.between_nodes import missed_errors, missed_partials
from jaxrsc._solve.estimate import Scales, probe_rhs, sizes_and_tails
from jaxrsc._solve.options import Differentiated, Method
from jaxrsc._solve.sensitivities import Sensitivities, measure_changes
from jaxrsc._solve.status import Fault, Iterate, Outcome
from jaxrsc._tracing.analysis import may_jump, output_degrees
from jaxrsc._tracing.arrays import Array, pick, product, put
from jaxrsc._tracing.control import stage

_LONGEST_PHASE = 0.5  # A wave of this many radians per point, across half a panel, is resolved to 4 digits or more.
_MOST_DECAY = 8  # A wave that decays by more e-folds than this across half a panel never reaches the other end.
_STATES_SQUARED, _FEWEST_PROBES = 12, 6  # Waves are sought at every (states^2 / 12)th node, but at 6 or more.
_SINGULAR_END = 1e-3  # Fine structure in a panel at a breakpoint, under this fraction of the domain, is a singularity.
_MISSED_PARTIALS = 2e-3  # This relative error in the Jacobian moves a branch point far less than a step's clearance.

_BLOCK = 2  # Arnoldi's method takes this many vectors at a time, so that it sees both copies of a double eigenvalue.
_MOST_BLOCKS = 6
_FEWEST_BLOCKS, _HARMLESS = 3, 0.3  # If this many blocks give no projected entry above this, nothing singular is near.
_EXHAUSTED_ULPS = 1e3  # A vector that orthogonalisation shrinks to this many ulps is noise.

_MOST_TRIES = 16  # Each search converges faster than linearly, or not at all.
_SLACK = 0.05  # A finer mesh may move a point outside its step by this fraction of the step.
_APPROACHES = 0.1 / 4.0 ** np.arange(4)  # The branch is solved for at these distances from a branch point.
_MARGIN = 10  # Comparisons allow this multiple of `tol`, since two solutions and an interpolant each have an error.
_BELIEVED = 0.5  # An interpolant within `tol` to this power lets the branch go on, though its point is a failure.
_STRADDLE = 1 / 3  # Jacobians are taken no closer than eps to this power, on either side of a singular one.
# From Jacobians at a distance r the place is p + c r^2, plus rounding. So it is found at these multiples of that
# distance, and p is fitted (Richardson's extrapolation). Its error is `_SPREAD` times the range of the residuals.
_RESAMPLES, _SPREAD = np.array([1, 1.3, 1.7, 2.2]), 4
_MOST_REFINEMENTS = 100  # A jump takes about 40 bisections.
_NO_PART = 0.4  # A component below eps to this power of a null vector's size is set to zero.

_Krylov = tuple[jax.Array, jax.Array, jax.Array]  # The basis, its overlaps, and how many of its rows are filled.


# --- Resolving the modes ---


def finer_for_operator(
    curve: Curve, problem: Problem, operator: Operator, like: Iterate, is_solved: bool = True
) -> Mesh | None:
    """Return a finer mesh if a panel does not resolve the linearised equation's coefficients or waves, else None.

    If the iterate `is_solved` and the equation is free of x, the coefficients are as smooth as the iterate.
    """
    marked = _has_short_waves(operator)
    may_be_rough = not is_solved or any(output_degrees(problem.equation.graph, problem.varying[-1:]))
    if curve.options.method.is_adaptive and may_be_rough:
        missed = missed_partials(problem, operator, np.asarray(like.scales.parts)[0])
        marked |= np.asarray(missed)[: len(marked)] > _MISSED_PARTIALS
    if marked.any():
        edges = np.asarray(operator.mesh.edges)[: len(marked) + 1]
        is_wall = np.isin(edges, problem.breakpoints)
        length = np.ptp(problem.breakpoints) or 1.0
        marked &= ~((is_wall[:-1] | is_wall[1:]) & (np.diff(edges) < _SINGULAR_END * length))
    return _finer(curve, like, marked, np.zeros(2, bool))


def _has_short_waves(operator: Operator) -> np.ndarray:
    """Return which panels have waves too short for their nodes, with the coefficients frozen at some of those."""
    layout, mesh = operator.layout, operator.mesh
    count, most = int(mesh.count), max(layout.n // _FEWEST_PROBES, 1)
    every = int(np.clip(layout.state_size**2 // _STATES_SQUARED, 1, most))
    half_widths, longest = np.diff(np.asarray(mesh.edges)[: count + 1]) / 2, _LONGEST_PHASE * layout.n
    if layout.components == 1 and not _may_exceed(operator, longest / half_widths):
        return np.zeros(count, bool)
    jets = np.zeros((count, len(range(0, layout.n, every)), layout.components, layout.jet_size))
    for group, partials in zip(layout.groups, operator.table.partials, strict=True):
        jets[..., group] = np.moveaxis(np.asarray(partials)[:count, ..., ::every], -1, 1)
    rates = _local_rates(layout, jets) * half_widths[:, None, None]
    spacing = np.sqrt(1 - np.asarray(chebyshev.nodes(layout.n, mesh.edges.dtype))[None, ::every, None] ** 2)
    return ((abs(rates.imag) * spacing > longest) & (abs(rates.real) < _MOST_DECAY)).any(axis=(1, 2))


def _may_exceed(operator: Operator, rates: np.ndarray) -> bool:
    """Return whether a scalar equation may have a local rate above a panel's `rates`, by Cauchy's bound on roots."""
    partials = operator.table.partials[: operator.layout.orders[0] + 1]
    *lower, leading = (abs(np.asarray(own)[: len(rates), 0, 0]) * rates[:, None] ** k for k, own in enumerate(partials))
    return bool((sum(lower) > leading).any())


def _local_rates(layout: Layout, partials: np.ndarray) -> np.ndarray:
    """Return the r of each solution exp(r x), for frozen `partials` of shape (..., components, jet_size)."""
    state = np.flatnonzero(layout.is_state & ~layout.is_parameter)
    leading = partials[..., layout.highest]
    is_regular = (np.isfinite(partials).all(axis=(-2, -1)) & (np.linalg.slogdet(leading)[0] != 0))[..., None, None]
    jets = np.zeros((*partials.shape[:-2], layout.jet_size, len(state)))
    jets[..., state, :] = np.eye(len(state))
    highest = np.linalg.solve(np.where(is_regular, leading, np.eye(layout.components)), -partials[..., state])
    jets[..., layout.highest, :] = np.where(is_regular & np.isfinite(highest), highest, 0)
    return np.linalg.eigvals(jets[..., state + 1, :])


def finer_for_mode(
    curve: Curve, problem: Problem, at: Iterate, mode: np.ndarray, aim: ArrayLike, is_exact: bool
) -> Mesh | None:
    """Return a finer mesh if the error in the null vector `mode` exceeds `aim`, else None.

    If it `is_exact`, and not an approximation from the ends of a step, it is checked between the nodes too.
    """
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
    """Select the section's shift, which is the problem's last leaf.

    The equation is free of it, so a null vector can pass for the sensitivity to it.
    """
    return Differentiated((len(jax.tree.leaves(problem)) - 1,))


@stage
def _measure(
    method: Method, layout: Layout, breakpoints: jax.Array, at: Iterate, mode: jax.Array, aim: jax.Array
) -> tuple[Outcome, Sensitivities]:
    """Estimate the error in a null vector, as if it were a sensitivity of the solution `at`."""
    tails = sizes_and_tails(layout, at.mesh, lambda index: pick(at.z, index)[None], 1, 1)[1][:, 0]
    changes = jnp.stack([mode, *[jnp.zeros_like(mode)] * at.mesh.is_adapted])
    found = measure_changes(method, layout, breakpoints, at._replace(z=changes), (tails, jnp.zeros_like(tails)), aim)
    return Outcome(at, None, None, None, tails=tails), found


def _finer(curve: Curve, like: Iterate, marked: np.ndarray, is_unsettled: np.ndarray) -> Mesh | None:
    """Halve the `marked` panels and extend the unsettled ends. Return None if that changes nothing."""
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


@stage
def _halved(mesh: Mesh, breakpoints: jax.Array, marked: jax.Array, is_unsettled: jax.Array) -> Mesh:
    return far_field.extend(
        remesh.split(mesh, marked & mesh.splittable(), lambda _: jnp.asarray(0.5)), breakpoints, is_unsettled
    )


# --- Singular places ---


class Singularities(NamedTuple):
    """The places where the Jacobian is singular, with the nearest to the step's end first."""

    places: np.ndarray  # They are complex; 0 is the step's start, and 1 its end.
    residuals: np.ndarray  # The relative residual of each Ritz pair.
    weights: np.ndarray  # (dimension, places): the Ritz vectors' coordinates in the basis.
    basis: tuple[jax.Array, jax.Array]  # The vectors, of shape (capacity, dimension, size), and their units.

    def mode(self, index: int) -> np.ndarray:
        """Return a real null vector at the place with this `index`."""
        weights = self.weights[:, index]
        weights = (weights / weights[np.argmax(abs(weights))]).real
        basis, units = map(np.asarray, self.basis)
        return weights.astype(basis.dtype) @ basis[:, : len(weights)] * units


def find_singularities(
    solver: Solver, start: Operator, end: Operator, scales: Scales, passes: int = 1
) -> Singularities:
    """Find the singular places of the line through the Jacobians `start` and `end`.

    More than one pass adds iterative refinement to each solve, which restores the digits lost across unequal panels.
    """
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
def _arnoldi(
    solver: Solver, start: Operator, end: Operator, scales: Scales, noise: jax.Array, passes: jax.Array
) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
    """Run block Arnoldi on B^-1 (A - B). Return the basis with its units, and the block Hessenberg matrix.

    The basis is orthonormal in those units. The matrix gives the operator's action on all of it but the last block.
    """
    layout, mesh, dimension = end.layout, end.mesh, _BLOCK * (_MOST_BLOCKS + 1)
    units, solve = layout.spread(scales.size)[None], column_solver(solver, end, scales.size)
    at_start, at_end = start.matrix(), end.matrix()
    first = mesh.stack(lambda index: probe_rhs(scales, end, end.panel(index))[:1] * pick(noise, index)).swapaxes(0, 1)

    def orthonormalise(row: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        basis, overlaps = carry
        is_earlier, is_own = jnp.arange(dimension) < row, jnp.arange(dimension) == row

        def rewritten(basis: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Replace the row by this combination of the basis. Return the basis, and the row's products with it."""

            def on_panel(_: Index, own: jax.Array, products: jax.Array) -> tuple[jax.Array, jax.Array]:
                own = put(own, row, vector := product(weights, own))
                return own, products + product(own, vector)

            return mesh.rewrite(on_panel, basis, jnp.zeros(dimension, basis.dtype))

        def one_pass(turn: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            """Measure the row on the first pass, orthogonalise it on the next two, and normalise it on the last."""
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

    def extend(carry: _Krylov) -> _Krylov:
        basis, overlaps, filled = carry
        last = mesh.stack(lambda index: lax.dynamic_slice_in_dim(pick(basis, index), filled - _BLOCK, _BLOCK) * units)
        change = (at_start.apply(last) - at_end.apply(last)).swapaxes(0, 1)
        rhs = jnp.where(filled == 0, first, change).at[:, 0, -layout.parts].set(0)  # Both use the end's section.

        def improve(index: jax.Array, found: jax.Array) -> jax.Array:
            def residual() -> jax.Array:
                return rhs - at_end.apply(found.swapaxes(0, 1)).swapaxes(0, 1)

            return found + solve(lax.cond(index > 0, residual, lambda: rhs))

        block = lax.fori_loop(0, passes, improve, jnp.zeros_like(rhs)).swapaxes(0, 1)

        def append(index: Index, own: jax.Array, _: None) -> tuple[jax.Array, None]:
            return lax.dynamic_update_slice_in_dim(own, pick(block, index) / units, filled, 0), None

        basis, _ = mesh.rewrite(append, basis, None)
        basis, overlaps = lax.fori_loop(filled, filled + _BLOCK, orthonormalise, (basis, overlaps))
        return basis, overlaps, filled + _BLOCK

    def goes_on(carry: _Krylov) -> jax.Array:
        _, overlaps, filled = carry
        is_near = abs(overlaps[_BLOCK:]).max() > _HARMLESS
        return (filled < dimension) & (is_near | (filled <= _BLOCK * _FEWEST_BLOCKS))

    blank = (
        jnp.zeros((mesh.capacity, dimension, layout.size), noise.dtype),
        jnp.zeros((dimension, dimension), noise.dtype),
    )
    basis, overlaps, _ = lax.while_loop(goes_on, extend, (*blank, jnp.int32(0)))
    return (basis, units), overlaps[_BLOCK:].T


# --- Locating points ---


class Waypoint(NamedTuple):
    """A solution on a branch."""

    answer: Outcome
    parameter: float
    arc: Any = None  # The `Arc` that it lies on. It is None only at the start of a branch.
    place: float = 0.0
    headings: tuple[np.ndarray, ...] = ()  # A fold's tangent; or a branch point's other null vector, then its tangent.
    is_fold: bool = False
    is_branch_point: bool = False

    def without_unknowns(self) -> "Waypoint":
        """Return a smaller copy to keep. The arc has the unknowns too, without padding."""
        return self._replace(answer=self.answer._replace(iterate=self.answer.iterate._replace(z=None)), headings=())

    def place_of(self, last: "Waypoint") -> float:
        """Return the place of the point before this one, on this one's arc."""
        return last.place if last.arc is not None and last.arc.section is self.arc.section else 0.0


def at_value(arc: Arc, value: float, low: float, high: float) -> Waypoint:
    """Return the solution whose parameter is `value`, between two places that have no fold between them.

    A `Setback` means that it is near a singular point.
    """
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
    """Return the point where the parameter's slope is zero. With a section, the problem is regular there."""
    curve, place = arc.curve, arc.parameter.reaches(0, -_SLACK, 1, 0.5, derivative=1)
    length = curve.relative_size(arc.like, arc.path(place, 1))
    unit = length * np.asarray(arc.like.scales.parts)[0, curve.free]  # The unit of the slope.
    last_place, last_slope = np.inf, np.inf
    for _ in range(_MOST_TRIES):
        arc, answer = _with_resolved_tangent(arc, place)
        slope, is_close = np.float64(arc.parameter.slopes[-1]), abs(place - last_place) < _SLACK
        # Close by, a secant is better than the interpolant, which may not see a second fold just outside the step.
        shift = slope / ((slope - last_slope) / (place - last_place) if is_close else arc.parameter(place, 2))
        # Where the branch hardly bends, rounding hides the place, though not the parameter's value there.
        is_noise = abs(last_slope) <= abs(slope) <= curve.noise * unit
        if slope == 0 or is_noise or abs(shift) * length <= curve.aim / _MARGIN:
            return Waypoint(answer, float(arc.parameter.values[-1]), arc, place, (arc.path.slopes[-1],), is_fold=True)
        last_place, last_slope = place, slope
        place = place - shift if is_close else arc.parameter.reaches(0, -_SLACK, 1, place, derivative=1)
        if not -_SLACK <= place <= 1:
            break
    raise Setback


def _with_resolved_tangent(arc: Arc, place: float) -> tuple[Arc, Outcome]:
    """Like `Arc.corrected_at`. At a kink the tangent is rougher than the solution, so the mesh is refined for it."""
    curve, problem = arc.curve, arc.curve.cut_by(arc.section.shifted(place))
    aim = max(curve.aim, curve.noise)
    for _ in range(_MOST_REFINEMENTS):
        nearer, answer = arc.corrected_at(place)
        at = answer.iterate
        if not (at.mesh.padded and may_jump(problem.equation.graph, problem.varying)):
            return nearer, answer
        tangent = curve.filled(at.mesh, nearer.path.slopes[-1])
        if (finer := finer_for_mode(curve, problem, at, tangent, aim, is_exact=True)) is None:
            return nearer, answer
        arc = arc.on(finer)
    raise Setback(Status.UNRESOLVED)


def branch_points_in(arc: Arc, like: Outcome, places: np.ndarray) -> list[Waypoint]:
    """Return the branch points near `places`, which lie close together. A multiple one is listed once.

    The problem is singular there, but the branch is smooth. So it is solved for on either side, and interpolated. If
    the two sides do not join, the step has jumped from one branch to another.
    """
    arc, centre, error = _bridged(arc, float(places.mean()), len(places))
    found: list[Waypoint] = []
    for rank in range(len(places)):
        point = _located(arc, like, centre, (rank, len(places)), error)
        gaps = (arc.curve.relative_size(arc.like, arc.path(point.place) - arc.path(own.place)) for own in found)
        if all(gap > _MARGIN * max(arc.curve.aim, point.answer.error) for gap in gaps):
            found.append(point)
    return found


def _bridged(arc: Arc, centre: float, count: int) -> tuple[Arc, float, float]:
    """Add nodes ever nearer to both sides of `centre`, until the arc predicts them.

    Return that arc, the improved centre, and the error of interpolation there.
    """
    aim, error = arc.curve.aim, np.inf
    for reach in _APPROACHES:
        nearer, mismatch = arc, 0.0
        try:
            for side in (-1, 1):
                nearer, answer = nearer.corrected_at(centre + side * reach)
                mismatch, aim = max(mismatch, nearer.last_prediction_error()), max(aim, float(answer.error))
        except Setback:
            break
        if mismatch > max(error / 2, _MARGIN * aim):
            raise Setback
        arc, error = nearer, mismatch
        centre = float(_singular_near(arc, centre, reach, count)[0].mean())
        if error <= _MARGIN * aim:
            return arc, centre, error / _MARGIN
    if error > aim**_BELIEVED:
        raise Setback(Status.SINGULAR)
    return arc, centre, error


def _singular_near(arc: Arc, place: float, reach: float, count: int) -> tuple[np.ndarray, np.ndarray, Singularities]:
    """Return the `count` singular places nearest to `place`, ascending, their indices, and all that were found."""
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


def _located(arc: Arc, like: Outcome, place: float, which: tuple[int, int], error: float) -> Waypoint:
    """Locate one branch point of a cluster, on a mesh that resolves its null vector. `which` is (rank, count)."""
    curve, (rank, count), tol = arc.curve, which, float(arc.curve.tol)
    length, least = curve.relative_size(arc.like, arc.path(place, 1)), curve.eps**_STRADDLE
    aim = max(tol, curve.noise)
    for _ in range(_MOST_REFINEMENTS):
        for _ in range(_MOST_TRIES):
            places, indices, found = _singular_near(arc, place, least, count)
            shift, place = abs(places[rank] - place), float(places[rank])
            if shift <= least:  # Convergence is quadratic, so the next shift would be its square.
                break
        at, mode = arc.iterate_at(place), found.mode(indices[rank])
        finer = finer_for_mode(curve, curve.cut_by(arc.section), at, mode, aim, is_exact=True)
        if finer is None:
            break
        arc = arc.on(finer)
    else:
        raise Setback(Status.UNRESOLVED)
    shifts = np.array([_singular_near(arc, place, factor * least, count)[0][rank] for factor in _RESAMPLES]) - place
    bend, shift = np.polyfit(_RESAMPLES**2, shifts, 1).tolist()
    error = max(error, _SPREAD * float(np.ptp(shifts - bend * _RESAMPLES**2)) * length, float(like.error))
    at = arc.iterate_at(place := place + shift)
    answer = like._replace(
        iterate=at._replace(z=_without_negligible(arc, at.z, _MARGIN * max(error, curve.eps))),
        fault=np.int32(Fault.NONE if error <= tol else Fault.ILL_CONDITIONED),
        error=np.asarray(error, curve.problem.dtype),
    )
    headings = _without_negligible(arc, mode, curve.eps**_NO_PART * curve.relative_size(at, mode)), arc.path(place, 1)
    return Waypoint(answer, float(arc.parameter(place)), arc, place, headings, is_branch_point=True)


def _without_negligible(arc: Arc, z: Array, share: float) -> Any:
    """Return `z` with zero for each component that is below this `share` of its scale."""
    layout, (mesh, _, scales) = arc.curve.layout, arc.like
    is_kept = arc.curve.sizes(mesh, z)[0] > share * np.asarray(scales.parts)[0]
    return (z * layout.for_unknowns(is_kept)[None]).astype(arc.curve.problem.dtype)
