"""A mesh that resolves a branch may not resolve the modes that bifurcate from it: u = 0 needs no points at all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._branches.curve import Curve, Setback, have_same_panels
from jaxrsc._checks.between_nodes import missed_errors, missed_slopes
from jaxrsc._checks.measurements import sizes_and_tails
from jaxrsc._checks.sensitivities import measure_changes
from jaxrsc._checks.verdict import Iterate, Outcome
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Operator
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated, Method
from jaxrsc._refinement import far_field, remesh
from jaxrsc._results.status import Status
from jaxrsc._series import chebyshev
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.degree import output_degrees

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
        missed = missed_slopes(problem, operator, np.asarray(like.scales.parts)[0])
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
    for group, slopes in zip(layout.groups, operator.table.slopes, strict=True):
        jets[..., group] = np.moveaxis(np.asarray(slopes)[:count, ..., ::every], -1, 1)
    rates = _local_rates(layout, jets) * half_widths[:, None, None]
    spacing = np.sqrt(
        1 - np.asarray(chebyshev.nodes(layout.n, mesh.edges.dtype))[None, ::every, None] ** 2
    )  # of the points
    return ((abs(rates.imag) * spacing > longest) & (abs(rates.real) < _MOST_DECAY)).any(axis=(1, 2))


def _may_exceed(operator: Operator, rates: np.ndarray) -> bool:
    """A quick test for a scalar equation, by Cauchy's bound on the roots of a polynomial. `rates` are each panel's."""
    slopes = operator.table.slopes[: operator.layout.orders[0] + 1]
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
