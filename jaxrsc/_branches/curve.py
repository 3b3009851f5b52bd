"""A problem with a free parameter, and what the solver does for it: correct a prediction, and find the tangent.

A branch is followed outside a trace, so its own arithmetic is done in NumPy and compiles nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._branches.sections import across, place_of, tangent_of
from jaxrsc._checks.answer import Answer, inspected
from jaxrsc._checks.measurements import sizes_and_tails
from jaxrsc._checks.scales import Scales, unknown_scales
from jaxrsc._checks.verdict import Iterate
from jaxrsc._core.one_panel import from_nearby
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Operator
from jaxrsc._evaluation.linearisation import linearise
from jaxrsc._evaluation.problem import Problem, Section
from jaxrsc._method import Options
from jaxrsc._refinement import remesh
from jaxrsc._refinement.likeness import stated_values
from jaxrsc._refinement.rounds import Aim, refine
from jaxrsc._results.status import Status
from jaxrsc._series.hermite import Hermite
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.control import stage


class Setback(Exception):
    """A step cannot be taken, or trusted. The next try should be this `share` of it."""

    def __init__(self, status: int = Status.NOT_CONVERGED, share: float = 0.5) -> None:
        self.status, self.share = Status(status), share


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

    def cut_by(self, section: Section) -> Problem:
        return dataclasses.replace(self.problem, section=section)

    def across(self, mesh: Mesh, z: Any, move: Any, units: np.ndarray, parallel: Any = None) -> Section:
        parallel = np.zeros_like(move) if parallel is None else parallel
        known = (np.asarray(own, self.problem.dtype) for own in (z, move, units, parallel))
        return jax.device_get(across(self.layout, self.problem.infinite, self.problem.breakpoints, mesh, *known))

    def place_of(self, section: Section, mesh: Mesh, z: Any) -> float:
        return float(place_of(self.layout, section, mesh, np.asarray(z, self.problem.dtype)))

    def correct(self, section: Section, start: Iterate) -> tuple[Answer, jax.Array]:
        """The solution on the section, and its panels' errors. One panel is kept to for as long as it will do."""
        problem, method = self.cut_by(section), self.options.method
        start = start._replace(z=np.asarray(start.z, problem.dtype))
        if np.asarray(start.scales.parts)[1].any():  # a component that was zero may not stay so
            start = start._replace(scales=_unknown_scales(self.layout, start.mesh))
        if not start.mesh.padded:
            answer, outcome = from_nearby(method, problem, start, self.tol, self.options.watch)
            if (status := int(answer.status)) == Status.SUCCESS:
                return answer, outcome.panel_errors
            if not method.is_adaptive or status not in (Status.UNRESOLVED, Status.SINGULAR) or outcome.stalled:
                raise Setback(Status.NOT_CONVERGED if method.is_adaptive and outcome.stalled else status)
            start = self.with_room(start)
        found = refine(self.options, problem, start, start.mesh, Aim(self.tol, np.True_))
        answer = inspected(None, problem, found.as_answer())
        if int(answer.status) != Status.SUCCESS:
            raise Setback(int(answer.status))
        return answer, found.panel_errors

    def linearise(self, section: Section, mesh: Mesh, z: Any) -> Operator:
        return linearise(self.cut_by(section), mesh, np.asarray(z, self.problem.dtype))

    def tangent(self, operator: Operator, scales: Scales) -> np.ndarray:
        tangent = np.asarray(tangent_of(self.options.method.solver, operator, np.asarray(scales.parts)[0]))
        if not np.isfinite(tangent).all():
            raise Setback(Status.SINGULAR)
        return tangent

    def sizes(self, mesh: Mesh, *vectors: Any) -> np.ndarray:
        """Of each entry of each one's jet."""
        return np.asarray(_sizes(self.layout, mesh, np.stack(vectors, axis=1, dtype=self.problem.dtype)), float)

    def units(self, scales: Scales) -> np.ndarray:
        """What each entry of a jet is measured against: zero if it shows no size, and infinite if it does not count."""
        size, stand_in = np.asarray(scales.parts, float)[:2]
        return np.where(stated_values(self.problem.packing, self.problem.n), np.where(stand_in > 0, 0, size), np.inf)

    def relative_size(self, like: Iterate, vector: Any) -> float:
        """In the measure of `tol`, for a solution `like` this one."""
        units = np.maximum(self.units(like.scales), np.asarray(like.scales.parts)[0])
        return float((self.sizes(like.mesh, vector)[0] / units).max())

    def with_room(self, iterate: Iterate) -> Iterate:
        if iterate.mesh.padded:
            return iterate
        return Iterate(*_with_room(iterate.mesh, iterate.z, self.options.max_panels), iterate.scales)

    def moved(self, like: Iterate, z: Any, mesh: Mesh) -> np.ndarray:
        """From the mesh of `like` to one that was made from it."""
        if have_same_panels(like.mesh, mesh):
            return np.asarray(z)
        iterate = self.with_room(like._replace(z=np.asarray(z, self.problem.dtype)))
        return np.asarray(remesh.transfer(self.layout, iterate, mesh, any(self.problem.infinite), np.False_).z)


class Arc(NamedTuple):
    """One step of a branch. A *place* on it is the shift of its section: 0 where it starts, and 1 where it ends."""

    curve: Curve
    section: Section
    like: Iterate  # the mesh, and the scales at its end
    path: Hermite  # of the unknowns

    @property
    def parameter(self) -> Hermite:
        return self.path.part(0, self.curve.free)

    def iterate_at(self, place: float) -> Iterate:
        return self.like._replace(z=self.path(place).astype(self.curve.problem.dtype))

    def on(self, mesh: Mesh) -> "Arc":
        if have_same_panels(self.like.mesh, mesh):
            return self
        values, slopes = (np.stack([self.curve.moved(self.like, z, mesh) for z in own]) for own in self.path[1:])
        return self._replace(like=self.like._replace(mesh=mesh), path=Hermite(self.path.places, values, slopes))

    def corrected_at(self, place: float) -> tuple["Arc", Answer]:
        """With one more node, which is the solution there."""
        section = self.section.shifted(place)
        answer, _ = self.curve.correct(section, self.iterate_at(place))
        mesh, z, scales = answer.iterate
        arc, tangent = self.on(mesh), self.curve.tangent(self.curve.linearise(section, mesh, z), scales)
        return arc._replace(path=arc.path.through(place, np.asarray(z), tangent)), answer

    def last_surprise(self) -> float:
        """How far the other nodes were from foretelling the newest."""
        places, values, _ = self.path
        foretold = Hermite(*(own[:-1] for own in self.path))(places[-1])
        return self.curve.relative_size(self.like, values[-1] - foretold)


def have_same_panels(mesh: Mesh, other: Mesh) -> bool:
    return mesh.padded == other.padded and int(mesh.count) == int(other.count)


@stage(is_light=True)
def _sizes(layout: Layout, mesh: Mesh, by_panel: jax.Array) -> jax.Array:
    return sizes_and_tails(layout, mesh, lambda index: pick(by_panel, index), by_panel.shape[1], 0)[0]


@stage
def _unknown_scales(layout: Layout, mesh: Mesh) -> Scales:
    return unknown_scales(layout, mesh.length)


@stage(static="capacity", is_light=True)
def _with_room(mesh: Mesh, z: jax.Array, capacity: int) -> tuple[Mesh, jax.Array]:
    return mesh.with_room(capacity), jnp.pad(z, ((0, capacity - len(z)), (0, 0)))
