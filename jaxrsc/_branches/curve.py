"""A problem with a free parameter, and what the solver does for it: correct a prediction, and find the tangent.

A branch is followed outside a trace, so its own arithmetic is done in NumPy and compiles nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._branches.sections import across, place_of, tangent_of
from jaxrsc._checks.answer import inspected
from jaxrsc._checks.scales import Scales, unknown_scales
from jaxrsc._checks.verdict import Iterate, Outcome
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Operator
from jaxrsc._evaluation.linearisation import linearise
from jaxrsc._evaluation.problem import Problem, Section
from jaxrsc._method import Options
from jaxrsc._newton.iteration import Aim
from jaxrsc._refinement import remesh
from jaxrsc._refinement.rounds import adapt, solve_on
from jaxrsc._results.status import Status
from jaxrsc._series import chebyshev
from jaxrsc._series.hermite import Hermite
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.control import stage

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

    def last_surprise(self) -> float:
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
