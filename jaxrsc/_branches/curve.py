"""The corrector of pseudo-arclength continuation (Keller, 1977), and the arcs that its solutions are joined into.

The parameter is one more unknown, and one more constraint keeps the solution on a *section*: a hyperplane that cuts the
branch. A section reads the jet at a few points, so it means the same on every mesh. Its points and weights are arrays,
so a new section compiles nothing. Shifting it moves the solution along the branch. The shift that reaches a point is
that point's *place*, and tangents and slopes are derivatives with respect to the place.

A branch is followed outside a trace, so its own arithmetic is done in NumPy and compiles nothing.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev, collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import column_solver, solve_columns
from jaxrsc._linalg.solvers import Solver
from jaxrsc._problem.linearisation import linearise
from jaxrsc._problem.problem import Problem, Section
from jaxrsc._results.branch import Hermite
from jaxrsc._results.solution import Status
from jaxrsc._solve import remesh
from jaxrsc._solve.adapt import adapt, solve_on
from jaxrsc._solve.estimate import Scales, unknown_scales
from jaxrsc._solve.far_field import GROWTH
from jaxrsc._solve.inspection import inspected
from jaxrsc._solve.newton import Aim
from jaxrsc._solve.options import Options
from jaxrsc._solve.status import Iterate, Outcome
from jaxrsc._tracing.arrays import Array, pick, total
from jaxrsc._tracing.control import stage

POINTS = 16  # A section reads this many points. It need only be roughly normal to the branch.
_FINEST_ULPS = 1e6  # A place is a quotient of small differences, so it cannot be found to fewer ulps.
_NOISE_ULPS = 100  # A solution or a parameter has this much error, even if its estimate is less.


# --- Sections ---


def at_parameter(problem: Problem, value: float, unit: float = 1.0) -> Section:
    """Return the section on which the free parameter is `value + unit * shift`."""
    layout, weights = problem.layout, np.zeros((POINTS, problem.layout.jet_size), problem.dtype)
    weights[0, -layout.parts] = 1 / unit
    return Section(np.full(POINTS, problem.breakpoints[0]), weights, *np.array([value / unit, 0], problem.dtype))


@stage(static="infinite")
def across(
    layout: Layout,
    infinite: tuple[bool, bool],
    breakpoints: jax.Array,
    mesh: Mesh,
    z: jax.Array,
    move: jax.Array,
    units: jax.Array,
    parallel: jax.Array,
) -> Section:
    """Return the section through `z` that is normal to `move`, and passes through `z + move` when shifted by 1.

    Each entry of the jet is measured against its entry of `units`, which is infinite if it does not count. The points
    are concentrated where the move is large, so they find a thin layer. The section is then tilted to contain the
    direction `parallel`, unless that is zero.
    """

    def on_panel(index: Index) -> tuple[jax.Array, jax.Array]:
        x, jets = collocation.at_nodes(layout, *mesh.ends(index), pick(move, index))
        return x, jets.T

    x, moves = mesh.stack(on_panel)
    for side in np.flatnonzero(infinite).tolist():  # A point near the cut-off would push the cut-off out.
        is_far = (x - breakpoints[-side]) / (mesh.edges[-side] - breakpoints[-side]) > 1 / GROWTH
        moves = jnp.where(is_far[..., None], 0, moves)
    units = jnp.maximum(
        units, mesh.fold(lambda i, most: jnp.maximum(most, abs(pick(moves, i)).max(axis=0)), 0 * moves[0, 0])
    )

    def scaled(moves: jax.Array) -> tuple[jax.Array, jax.Array]:
        shares = jnp.where(moves == 0, 0, moves / units[None])
        return shares, jnp.sqrt(total(shares**2))

    chosen = _spread_as(mesh.stack(lambda index: scaled(pick(moves, index))[1]))
    positions, moves = (pick(array.reshape(-1, *array.shape[2:]), chosen) for array in (x, moves))
    shares, density = scaled(moves)
    weights = jnp.where(moves == 0, 0, shares / (density[:, None] * units[None]))
    along = collocation.jets_at(layout, mesh, parallel, positions)
    tilt = jnp.where(units[None] > 0, along / units[None] / units[None], 0)
    weights -= jnp.where(tilt == 0, 0, tilt * (weights * along).sum() / (tilt * along).sum())
    section = Section(positions, weights / (weights * moves).sum(), *np.zeros(2, x.dtype))
    return section._replace(offset=_place_of(layout, section, mesh, z))


def _spread_as(density: jax.Array) -> jax.Array:
    """Return the flat indices of `POINTS` evenly spaced quantiles of a density of shape (capacity, n)."""
    totals = density.sum(axis=1)
    ends = jnp.cumsum(totals)
    levels = ((np.arange(POINTS) + 0.5) / POINTS).astype(ends.dtype) * ends[-1]
    panels = (ends[None] < levels[:, None]).sum(axis=1, dtype=jnp.int32)
    within = jnp.cumsum(pick(density, panels), axis=1) + pick(ends - totals, panels)[:, None]
    return panels * density.shape[1] + (within[:, :-1] < levels[:, None]).sum(axis=1, dtype=jnp.int32)


@stage
def _place_of(layout: Layout, section: Section, mesh: Mesh, z: jax.Array) -> jax.Array:
    """Return how far the section must be shifted to pass through `z`."""
    return section.residual(collocation.jets_at(layout, mesh, z, section.positions))


@stage
def _tangent_of(solver: Solver, operator: Operator, scales: Scales) -> jax.Array:
    """Return the derivative of the solution with respect to the shift of its section."""
    rhs = shift_rhs(operator)[None]
    if not operator.mesh.padded:
        return solve_columns(solver, operator, scales.size, rhs, 0)[0]
    solve, matrix = column_solver(solver, operator, scales.size), operator.matrix()

    def improve(_: jax.Array, found: jax.Array) -> jax.Array:
        """Take a pass of iterative refinement. The second restores the digits lost across unequal panels."""
        return found + solve(rhs - matrix.apply(found.swapaxes(0, 1)).swapaxes(0, 1))

    return lax.fori_loop(0, 2, improve, jnp.zeros_like(rhs))[0]


@stage
def step_and_tangent(solver: Solver, operator: Operator, scales: Scales) -> jax.Array:
    """Return the Newton step and the tangent, at an iterate that need not be a solution."""
    rhs = jnp.stack([-operator.mesh.stack(lambda index: operator.panel(index).residual), shift_rhs(operator)])
    return solve_columns(solver, operator, scales.size, rhs, 0)


def shift_rhs(operator: Operator) -> jax.Array:
    """Return the right-hand side whose solution is the tangent: 1 in the section's row, and 0 elsewhere."""
    layout = operator.layout
    return jnp.zeros((operator.mesh.capacity, layout.size), operator.mesh.edges.dtype).at[0, -layout.parts].set(1)


# --- The corrector, and arcs ---


class Setback(Exception):
    """Raised when a step fails or cannot be trusted. The next try should be the fraction `share` of its length."""

    def __init__(self, status: int = Status.NOT_CONVERGED, share: float = 0.5) -> None:
        self.status, self.share = Status(status), share


class Corrected(NamedTuple):
    """A solution on a section."""

    answer: Outcome
    panel_errors: Array | None  # None on a fixed mesh.
    operator: Operator  # The linearisation at the solution.
    tangent: np.ndarray  # The derivative of the solution with respect to the section's shift.


class Curve(NamedTuple):
    """A problem with a free parameter, and the operations that following its branch needs."""

    options: Options
    problem: Problem
    tol: Any  # A scalar array of NumPy's or JAX's, which the solver takes as a JAX array.

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def free(self) -> int:
        """The parameter's index in a jet, and among a panel's unknowns."""
        return -self.layout.parts

    @property
    def eps(self) -> float:
        return float(np.finfo(self.problem.dtype).eps)

    @property
    def noise(self) -> float:
        """The least relative error that is believed."""
        return _NOISE_ULPS * self.eps

    @property
    def aim(self) -> float:
        """The error allowed in a place. On the user's own mesh it is as small as can be, as for Newton's method."""
        return float(self.tol) if self.options.method.is_adaptive else min(float(self.tol), _FINEST_ULPS * self.eps)

    def filled(self, mesh: Mesh, z: Array) -> Any:
        """Pad `z` to the mesh's capacity, in NumPy, to stand in for a JAX array. An arc keeps only the live panels."""
        z = np.asarray(z, self.problem.dtype)
        return z if len(z) == mesh.capacity else np.pad(z, ((0, mesh.capacity - len(z)), (0, 0)))

    def arc(self, section: Section, like: Iterate, values: Sequence[Array], slopes: Sequence[Array]) -> "Arc":
        """Return the arc with these unknowns and tangents at its two ends. Given only the last end, it is a line."""
        path = Hermite(np.array([0.0, 1.0])[-len(values) :], _live(like.mesh, values), _live(like.mesh, slopes))
        return Arc(self, section, like._replace(z=None), path)

    def cut_by(self, section: Section) -> Problem:
        return dataclasses.replace(self.problem, section=section)

    def across(self, mesh: Mesh, z: Array, move: Array, units: np.ndarray, parallel: Array | None = None) -> Section:
        parallel = np.zeros_like(move) if parallel is None else parallel
        z, move, parallel = (self.filled(mesh, own) for own in (z, move, parallel))
        problem, units = self.problem, units.astype(self.problem.dtype)
        return across(self.layout, problem.infinite, problem.breakpoints, mesh, z, move, units, parallel)

    def place_of(self, section: Section, mesh: Mesh, z: Array) -> float:
        return float(_place_of(self.layout, section, mesh, self.filled(mesh, z)))

    def correct(self, section: Section, start: Iterate) -> Corrected:
        """Solve on the section, or raise `Setback`. A single panel is kept for as long as it is enough."""
        problem, method = self.cut_by(section), self.options.method
        start = start._replace(z=self.filled(start.mesh, start.z))
        if np.asarray(start.scales.parts)[1].any():  # A component that was zero may not stay zero.
            start = start._replace(scales=_unknown_scales(self.layout, start.mesh))
        if not start.mesh.padded:
            found, stalled = _correct_on_fixed_mesh(self.options, problem, start, self.tol)
            if (status := int(found.answer.status)) == Status.SUCCESS:
                return found._replace(tangent=_checked(found.tangent))
            if not method.is_adaptive or status not in (Status.UNRESOLVED, Status.SINGULAR) or stalled:
                raise Setback(Status.NOT_CONVERGED if method.is_adaptive and stalled else status)
            start = self.with_room(start)
        attempt = adapt(self.options, problem, start, start.mesh, Aim(self.tol, np.True_))
        answer = inspected(None, problem, attempt)
        if int(answer.status) != Status.SUCCESS:
            raise Setback(int(answer.status))
        operator = self.linearise(section, *answer.iterate[:2])
        return Corrected(answer, attempt.panel_errors, operator, self.tangent(operator, answer.iterate.scales))

    def linearise(self, section: Section, mesh: Mesh, z: Array) -> Operator:
        return linearise(self.cut_by(section), mesh, self.filled(mesh, z))

    def tangent(self, operator: Operator, scales: Scales) -> np.ndarray:
        return _checked(_tangent_of(self.options.method.solver, operator, scales))

    def values(self, mesh: Mesh, *vectors: Array) -> np.ndarray:
        """Sample each component and parameter of the `vectors`: shape (vectors, panels, entries, points)."""
        layout, z = self.layout, _live(mesh, vectors)
        parts = [
            chebyshev.survey(form, order) for form, (order, *_) in zip(layout.forms(z), layout.blocks, strict=True)
        ]
        return np.concatenate([*parts, layout.parameters_in(z)[..., None].repeat(parts[0].shape[-1], -1)], axis=-2)

    def sizes(self, mesh: Mesh, *vectors: Array) -> np.ndarray:
        """Return the largest of the absolute `values`, each at its index in a jet: shape (vectors, jet_size)."""
        sizes = np.zeros((len(vectors), self.layout.jet_size))
        sizes[:, self.layout.degree == 0] = abs(self.values(mesh, *vectors)).max(axis=(1, 3))
        return sizes

    def units(self, scales: Scales) -> np.ndarray:
        """Return the unit of each entry of a jet: zero if it has no size yet, and infinite if it does not count."""
        size, stand_in = np.asarray(scales.parts, float)[:2]
        return np.where(self.problem.packing.is_stated_value, np.where(stand_in > 0, 0, size), np.inf)

    def relative_size(self, like: Iterate, vector: Array) -> float:
        """Return the size of `vector` in the norm of `tol`, relative to a solution `like` this one."""
        units = np.maximum(self.units(like.scales), np.asarray(like.scales.parts)[0])
        return float((self.sizes(like.mesh, vector)[0] / units).max())

    def with_room(self, iterate: Iterate) -> Iterate:
        """Return the iterate on a padded mesh, which can be refined."""
        if iterate.mesh.padded:
            return iterate
        mesh, z = _with_room(iterate.mesh, iterate.z, self.options.max_panels)
        return Iterate(mesh, z, iterate.scales)

    def moved(self, like: Iterate, z: Array, mesh: Mesh) -> Any:
        """Transfer `z` from the mesh of `like` to a `mesh` that was made from it."""
        if have_same_panels(like.mesh, mesh):
            return self.filled(mesh, z)
        iterate = self.with_room(like._replace(z=self.filled(like.mesh, z)))
        return np.asarray(remesh.transfer(self.layout, iterate, mesh, any(self.problem.infinite)).z)


class Arc(NamedTuple):
    """One step of a branch, as a Hermite interpolant in the place, which is 0 at its start and 1 at its end."""

    curve: Curve
    section: Section
    like: Iterate  # It holds only the mesh, and the scales at the arc's end.
    path: Hermite  # The interpolant of the unknowns.

    @property
    def parameter(self) -> Hermite:
        return self.path.part(0, self.curve.free)

    def iterate_at(self, place: float) -> Iterate:
        return self.like._replace(z=self.curve.filled(self.like.mesh, self.path(place)))

    def on(self, mesh: Mesh) -> "Arc":
        if have_same_panels(self.like.mesh, mesh):
            return self
        values, slopes = (_live(mesh, [self.curve.moved(self.like, z, mesh) for z in own]) for own in self.path[1:])
        return self._replace(like=self.like._replace(mesh=mesh), path=Hermite(self.path.places, values, slopes))

    def corrected_at(self, place: float) -> tuple["Arc", Outcome]:
        """Solve at `place`. Return the arc with that solution as one more node, and the outcome."""
        answer, _, _, tangent = self.curve.correct(self.section.shifted(place), self.iterate_at(place))
        arc = self.on(answer.iterate.mesh)
        return arc._replace(path=arc.path.through(place, *_live(arc.like.mesh, [answer.iterate.z, tangent]))), answer

    def last_prediction_error(self) -> float:
        """Return the relative error with which the other nodes predict the newest."""
        places, values, _ = self.path
        predicted = Hermite(*(own[:-1] for own in self.path))(places[-1])
        return self.curve.relative_size(self.like, values[-1] - predicted)


def have_same_panels(mesh: Mesh, other: Mesh) -> bool:
    return mesh.padded == other.padded and (not mesh.padded or np.array_equal(mesh.edges, other.edges))


def _live(mesh: Mesh, vectors: Sequence[Array]) -> Any:
    """Stack the `vectors`, without their padding."""
    return np.stack([np.asarray(own)[: int(mesh.count)] for own in vectors])


def _checked(tangent: Array) -> np.ndarray:
    if not np.isfinite(known := np.asarray(tangent)).all():
        raise Setback(Status.SINGULAR)
    return known


@stage(is_hot=True)
def _correct_on_fixed_mesh(
    options: Options, problem: Problem, start: Iterate, tol: jax.Array
) -> tuple[Corrected, Array]:
    """Run the Newton corrector on a fixed mesh. Return the solution, and whether Newton's method stalled.

    It is compiled whole, as calling its stages one by one would take three times as long.
    """
    outcome = solve_on(options, problem, start, Aim(tol, is_warm=np.True_))
    answer = inspected(None, problem, outcome)
    operator = linearise(problem, *answer.iterate[:2]).tabulated()
    tangent: Any = _tangent_of(options.method.solver, operator, answer.iterate.scales)  # The caller moves it to NumPy.
    return Corrected(answer, None, operator, tangent), outcome.stalled


@stage
def _unknown_scales(layout: Layout, mesh: Mesh) -> Scales:
    return unknown_scales(layout, mesh.length)


@stage(static="capacity")
def _with_room(mesh: Mesh, z: jax.Array, capacity: int) -> tuple[Mesh, jax.Array]:
    return mesh.with_room(capacity), jnp.pad(z, ((0, capacity - len(z)), (0, 0)))
