"""A problem with a free parameter, and what the solver does for it: correct a prediction, and find the tangent.

A branch is followed outside a trace, so its own arithmetic is done in NumPy and compiles nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import chebyshev, collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import solve_columns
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
from jaxrsc._tracing.arrays import pick, total
from jaxrsc._tracing.control import stage

# ----------------------------------------------------------------------------------------------------------------------
# The hyperplanes that pick one solution from a branch.
#
# A section reads the jet at a few points, so it means the same on every mesh. Its points and weights are arrays, so
# nothing is compiled for a new one.


POINTS = 16  # a section need only be roughly normal to the branch


def at_parameter(problem: Problem, value: Any, unit: float = 1.0) -> Section:
    """The free parameter is `value` on it, and `unit` more for each unit that it is shifted."""
    layout, weights = problem.layout, np.zeros((POINTS, problem.layout.jet_size), problem.dtype)
    weights[0, -layout.parts] = 1 / unit
    return Section(np.full(POINTS, problem.breakpoints[0]), weights, *np.array([value / unit, 0], problem.dtype))


@stage(static="infinite", is_light=True)
def across(
    layout: Layout,
    infinite: Any,
    breakpoints: jax.Array,
    mesh: Mesh,
    z: jax.Array,
    move: jax.Array,
    units: jax.Array,
    parallel: jax.Array,
) -> Section:
    """The one through `z` that is normal to `move`, and that passes through `z + move` when shifted by 1.

    Each entry of the jet is measured against its entry of `units`, which is infinite if it does not count. The points
    are spread as the move is, so they find a thin layer. It is then tilted to contain `parallel`, if any.
    """

    def on_panel(index: Any) -> Any:
        x, jets = collocation.at_nodes(layout, *mesh.ends(index), pick(move, index))
        return x, jets.T

    x, moves = mesh.stack(on_panel)
    for side in np.flatnonzero(infinite).tolist():  # a point near the cut-off would push that out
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
    return section._replace(offset=place_of(layout, section, mesh, z))


def _spread_as(density: jax.Array) -> jax.Array:
    """Flat indices at even shares of a density of shape (capacity, n): first each one's panel, then its node."""
    totals = density.sum(axis=1)
    ends = jnp.cumsum(totals)
    levels = ((np.arange(POINTS) + 0.5) / POINTS).astype(ends.dtype) * ends[-1]
    panels = (ends[None] < levels[:, None]).sum(axis=1, dtype=jnp.int32)
    within = jnp.cumsum(pick(density, panels), axis=1) + pick(ends - totals, panels)[:, None]
    return panels * density.shape[1] + (within[:, :-1] < levels[:, None]).sum(axis=1, dtype=jnp.int32)


@stage(is_light=True)
def place_of(layout: Layout, section: Section, mesh: Mesh, z: jax.Array) -> jax.Array:
    """How far the section must be shifted to pass through `z`."""
    return section.residual(collocation.jets_at(layout, mesh, z, section.positions))


@stage(is_light=lambda solver, operator, scales: operator.mesh.padded)
def tangent_of(solver: Solver, operator: Operator, scales: Scales) -> jax.Array:
    """How the solution moves as its section is shifted."""
    return solve_columns(solver, operator, scales.size, shift_rhs(operator)[None], 0)[0]


def shift_rhs(operator: Operator) -> jax.Array:
    layout = operator.layout
    return jnp.zeros((operator.mesh.capacity, layout.size), operator.mesh.edges.dtype).at[0, -layout.parts].set(1)


# ----------------------------------------------------------------------------------------------------------------------
# A problem with a free parameter, and what the solver does for it: correct a prediction, and find the tangent.
#
# A branch is followed outside a trace, so its own arithmetic is done in NumPy and compiles nothing.


_FINEST_ULPS = 1e6  # a place is a quotient of small differences
_NOISE_ULPS = 100  # in a solution or a parameter whose estimated error is less


class Setback(Exception):
    """A step cannot be taken, or trusted. The next try should be this `share` of it."""

    def __init__(self, status: int = Status.NOT_CONVERGED, share: float = 0.5) -> None:
        self.status, self.share = Status(status), share


class Corrected(NamedTuple):
    answer: Outcome
    panel_errors: Any
    operator: Operator  # linearised there
    tangent: Any  # how the solution moves as its section is shifted


class Curve(NamedTuple):
    options: Options
    problem: Problem
    tol: Any

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def free(self) -> int:
        """The parameter's place in a jet, and among a panel's unknowns."""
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
        """The error allowed in a place. On the user's own mesh that goes on to the finest, as Newton's method does."""
        return float(self.tol) if self.options.method.is_adaptive else min(float(self.tol), _FINEST_ULPS * self.eps)

    def filled(self, mesh: Mesh, z: Any) -> Any:
        """As stages take it: arcs keep only the panels in use."""
        z = np.asarray(z, self.problem.dtype)
        return z if len(z) == mesh.capacity else np.pad(z, ((0, mesh.capacity - len(z)), (0, 0)))

    def arc(self, section: Section, like: Iterate, values: list[Any], slopes: list[Any]) -> "Arc":
        """From the unknowns at its two ends; or at the last alone, which makes it a straight line."""
        path = Hermite(np.array([0.0, 1.0])[-len(values) :], _live(like.mesh, values), _live(like.mesh, slopes))
        return Arc(self, section, like._replace(z=None), path)

    def cut_by(self, section: Section) -> Problem:
        return dataclasses.replace(self.problem, section=section)

    def across(self, mesh: Mesh, z: Any, move: Any, units: np.ndarray, parallel: Any = None) -> Section:
        parallel = np.zeros_like(move) if parallel is None else parallel
        z, move, parallel = (self.filled(mesh, own) for own in (z, move, parallel))
        problem, units = self.problem, units.astype(self.problem.dtype)
        return across(self.layout, problem.infinite, problem.breakpoints, mesh, z, move, units, parallel)

    def place_of(self, section: Section, mesh: Mesh, z: Any) -> float:
        return float(place_of(self.layout, section, mesh, self.filled(mesh, z)))

    def correct(self, section: Section, start: Iterate) -> Corrected:
        """The solution on the section. One panel is kept to for as long as it will do."""
        problem, method = self.cut_by(section), self.options.method
        start = start._replace(z=self.filled(start.mesh, start.z))
        if np.asarray(start.scales.parts)[1].any():  # a component that was zero may not stay so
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

    def linearise(self, section: Section, mesh: Mesh, z: Any) -> Operator:
        return linearise(self.cut_by(section), mesh, self.filled(mesh, z))

    def tangent(self, operator: Operator, scales: Scales) -> np.ndarray:
        return _checked(tangent_of(self.options.method.solver, operator, scales))

    def values(self, mesh: Mesh, *vectors: Any) -> np.ndarray:
        """Of each component and parameter: shape (vectors, panels, entries, points)."""
        layout, z = self.layout, _live(mesh, vectors)
        parts = [
            chebyshev.survey(form, order) for form, (order, *_) in zip(layout.forms(z), layout.blocks, strict=True)
        ]
        return np.concatenate([*parts, layout.parameters_in(z)[..., None].repeat(parts[0].shape[-1], -1)], axis=-2)

    def sizes(self, mesh: Mesh, *vectors: Any) -> np.ndarray:
        """The largest `values`, in their places in a jet: shape (vectors, jet_size)."""
        sizes = np.zeros((len(vectors), self.layout.jet_size))
        sizes[:, self.layout.degree == 0] = abs(self.values(mesh, *vectors)).max(axis=(1, 3))
        return sizes

    def units(self, scales: Scales) -> np.ndarray:
        """What each entry of a jet is measured against: zero if it shows no size, and infinite if it does not count."""
        size, stand_in = np.asarray(scales.parts, float)[:2]
        return np.where(self.problem.packing.is_stated_value, np.where(stand_in > 0, 0, size), np.inf)

    def relative_size(self, like: Iterate, vector: Any) -> float:
        """In the measure of `tol`, for a solution `like` this one."""
        units = np.maximum(self.units(like.scales), np.asarray(like.scales.parts)[0])
        return float((self.sizes(like.mesh, vector)[0] / units).max())

    def with_room(self, iterate: Iterate) -> Iterate:
        if iterate.mesh.padded:
            return iterate
        mesh, z = _with_room(iterate.mesh, iterate.z, self.options.max_panels)
        return Iterate(mesh, z, iterate.scales)

    def moved(self, like: Iterate, z: Any, mesh: Mesh) -> np.ndarray:
        """From the mesh of `like` to one that was made from it."""
        if have_same_panels(like.mesh, mesh):
            return self.filled(mesh, z)
        iterate = self.with_room(like._replace(z=self.filled(like.mesh, z)))
        return np.asarray(remesh.transfer(self.layout, iterate, mesh, any(self.problem.infinite)).z)


class Arc(NamedTuple):
    """One step of a branch. A *place* on it is the shift of its section: 0 where it starts, and 1 where it ends."""

    curve: Curve
    section: Section
    like: Iterate  # only its mesh, and the scales at the arc's end
    path: Hermite  # of the unknowns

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
        """With one more node, which is the solution there."""
        answer, _, _, tangent = self.curve.correct(self.section.shifted(place), self.iterate_at(place))
        arc = self.on(answer.iterate.mesh)
        return arc._replace(path=arc.path.through(place, *_live(arc.like.mesh, [answer.iterate.z, tangent]))), answer

    def last_prediction_error(self) -> float:
        """How far the other nodes were from foretelling the newest."""
        places, values, _ = self.path
        foretold = Hermite(*(own[:-1] for own in self.path))(places[-1])
        return self.curve.relative_size(self.like, values[-1] - foretold)


def have_same_panels(mesh: Mesh, other: Mesh) -> bool:
    return mesh.padded == other.padded and (not mesh.padded or np.array_equal(mesh.edges, other.edges))


def _live(mesh: Mesh, vectors: Any) -> Any:
    return np.stack([np.asarray(own)[: int(mesh.count)] for own in vectors])


def _checked(tangent: jax.Array) -> np.ndarray:
    if not np.isfinite(known := np.asarray(tangent)).all():
        raise Setback(Status.SINGULAR)
    return known


@stage(is_hot=True)
def _correct_on_fixed_mesh(options: Options, problem: Problem, start: Iterate, tol: Any) -> tuple[Corrected, jax.Array]:
    """And whether it stalled. It is compiled whole, as calling its stages one by one would take thrice as long."""
    outcome = solve_on(options, problem, start, Aim(tol, is_warm=np.True_))
    answer = inspected(None, problem, outcome)
    operator = linearise(problem, *answer.iterate[:2]).tabulated()
    tangent = tangent_of(options.method.solver, operator, answer.iterate.scales)
    return Corrected(answer, None, operator, tangent), outcome.stalled


@stage
def _unknown_scales(layout: Layout, mesh: Mesh) -> Scales:
    return unknown_scales(layout, mesh.length)


@stage(static="capacity", is_light=True)
def _with_room(mesh: Mesh, z: jax.Array, capacity: int) -> tuple[Mesh, jax.Array]:
    return mesh.with_room(capacity), jnp.pad(z, ((0, capacity - len(z)), (0, 0)))
