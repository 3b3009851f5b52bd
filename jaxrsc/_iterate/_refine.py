"""Solve, then split the panels that fall short, until the tolerance is met."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._base._arrays import largest, pick
from jaxrsc._base._status import Status
from jaxrsc._discrete import _spectrum
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _far_field, _remesh, _scan, _sensitivity, _waves
from jaxrsc._iterate._assess import GROSS_ERROR
from jaxrsc._iterate._method import Method, first_that_holds, repeat
from jaxrsc._iterate._newton import Iterate, Outcome, newton
from jaxrsc._series._mesh import Mesh

_MOST_ROUNDS = 200  # a jump takes about 40 bisections, and an infinite end up to 48 extensions
_MOST_WARM_ROUNDS = 10  # a step along a path that needs more has jumped to something singular
_MOST_STALLS = 2  # finer meshes tried for a Newton iteration that stalls on an unresolved one
_PANELS_BEFORE_SINGULAR = 32  # enough for growth by 1e17
_NEIGHBOUR_RATIO = 4  # an error this much below its neighbour's has probably leaked from there
_TIGHTENING = 0.03  # when errors add up to too much, split the panels within this share of the worst
_SENSITIVITY_AIM, _SENSITIVITY_LIMIT = 10, 1e3  # times `tol`: what refinement aims for, and where derivatives turn NaN


class Report(NamedTuple):
    status: jax.Array
    error: jax.Array
    condition: jax.Array
    steps: jax.Array
    has_derivatives: jax.Array
    grows: jax.Array  # see `FarField`


class Attempt(NamedTuple):
    iterate: Iterate
    report: Report
    panel_errors: jax.Array
    tangent: jax.Array | None  # of the continuation


def conclude(problem: Problem, mesh: Mesh, outcome: Outcome, tol: jax.Array, method: Method) -> Attempt:
    """Take the outcome on a mesh as final."""
    limit = jnp.minimum(_SENSITIVITY_LIMIT * tol, jnp.maximum(tol, GROSS_ERROR))
    has_derivatives = largest(largest(outcome.seen.sensitivity_errors)) <= limit
    grows = _far_field.settled_everywhere(problem).grows
    report = Report(outcome.status, outcome.error, outcome.seen.condition, outcome.steps, has_derivatives, grows)
    tangent = None
    if method.continued:
        tangent = outcome.store[:, 1 + _sensitivity.count(problem, method), : problem.layout.size]
    return Attempt(Iterate(mesh, outcome.z, outcome.seen.yardstick), report, outcome.seen.panel_errors, tangent)


class _Round(NamedTuple):
    iterate: Iterate
    mesh: Mesh  # to solve on next
    rounds: jax.Array
    steps: jax.Array
    stalls: jax.Array
    extensions: jax.Array
    is_unsettled: jax.Array
    condition: jax.Array


def refine(
    problem: Problem, start: Iterate, mesh: Mesh, tol: jax.Array, is_warm: Any, is_final: Any, method: Method
) -> Attempt:
    """Solve from `start`, beginning on `mesh`. The checks that only a final answer needs wait for `is_final`."""
    if not mesh.padded:
        return conclude(problem, mesh, newton(problem, start, tol, is_warm, method), tol, method)
    most_rounds = jnp.where(is_warm & ~is_final, _MOST_WARM_ROUNDS, _MOST_ROUNDS)

    def one_round(state: _Round) -> tuple[_Round, Any, jax.Array]:
        mesh, (old, z, yardstick) = state.mesh, state.iterate
        z = _remesh.transfer(problem.layout, old, z, yardstick.size, mesh, any(problem.infinite))
        outcome = newton(problem, Iterate(mesh, z, yardstick), tol, is_warm & (state.rounds == 0), method)
        outcome, is_hidden = _with_scan(problem, mesh, outcome, tol, is_final, method)

        stalls = state.stalls + outcome.stalled
        is_short = (outcome.status == Status.UNRESOLVED) & (stalls <= jnp.where(is_warm, 0, _MOST_STALLS))
        is_solved = outcome.status == Status.SUCCESS
        marked = _mark(mesh, outcome, state.condition, tol, is_short, is_final)
        has_waves = _waves.too_long(problem, mesh) & is_short
        cut = functools.partial(_cut, problem, mesh, outcome, is_hidden | has_waves)
        finer = _remesh.split(mesh, marked | has_waves, cut)

        far = _far_field.inspect(problem, mesh, outcome, tol)
        wanted = _far_field.worth_extending(far, state.extensions) & is_solved
        finer = _far_field.extend(problem, finer, wanted)
        is_unsettled = jnp.where(is_solved, largest(far.unsettled), state.is_unsettled) & any(problem.infinite)
        done = (finer.count == mesh.count) | (state.rounds + 1 >= most_rounds)

        iterate, report, errors, tangent = conclude(problem, mesh, outcome, tol, method)
        has_derivatives = report.has_derivatives & ~largest(far.sensitivity_unsettled)
        failures = [
            (is_unsettled & (is_solved | is_short | (outcome.status == Status.SINGULAR)), Status.NO_LIMIT),
            (outcome.stalled & (outcome.status == Status.UNRESOLVED), Status.NOT_CONVERGED),
        ]
        status, steps = first_that_holds(failures, outcome.status), state.steps + outcome.steps
        report = Report(status, report.error, report.condition, steps, has_derivatives, far.grows)
        extensions = state.extensions + largest(wanted)
        following = _Round(iterate, finer, state.rounds + 1, steps, stalls, extensions, is_unsettled, report.condition)
        return following, (report, errors, tangent), done

    zero = jnp.int32(0)
    first = _Round(start, mesh, zero, zero, zero, zero, jnp.bool_(False), jnp.zeros_like(tol))
    state, (report, errors, tangent) = repeat(one_round, first)
    return Attempt(state.iterate, report, errors, tangent)


def _with_scan(
    problem: Problem, mesh: Mesh, outcome: Outcome, tol: jax.Array, is_final: Any, method: Method
) -> tuple[Outcome, jax.Array]:
    """Add the errors that lie between the collocation points, and tell which panels have them."""
    seen, is_solved = outcome.seen, outcome.status == Status.SUCCESS
    unseen = _scan.unseen_errors(problem, mesh, outcome, is_solved & is_final, method)
    unseen = jnp.where(mesh.splittable()[:, None], unseen, 0)
    seen = seen._replace(
        panel_errors=jnp.maximum(seen.panel_errors, unseen[:, 0]),
        sensitivity_errors=jnp.maximum(seen.sensitivity_errors, unseen[:, 1:]),
    )
    status = jnp.where(is_solved & (largest(seen.panel_errors) > tol), Status.UNRESOLVED, outcome.status)
    error = jnp.maximum(outcome.error, largest(seen.panel_errors))
    return outcome._replace(seen=seen, status=status.astype(jnp.int32), error=error), largest(unseen) > tol


def _mark(
    mesh: Mesh, outcome: Outcome, earlier_condition: jax.Array, tol: jax.Array, is_short: jax.Array, is_final: Any
) -> jax.Array:
    """The panels to split."""
    seen, worst = outcome.seen, largest(outcome.seen.panel_errors)
    threshold = jnp.where(outcome.stalled, GROSS_ERROR, jnp.where(worst > tol, tol, _TIGHTENING * worst))
    marked = is_short & _worst(seen.panel_errors, threshold)
    # Rounding is relative to each panel's largest value, so steep growth looks singular until panels are short.
    may_improve = (mesh.count < _PANELS_BEFORE_SINGULAR) | (seen.condition < earlier_condition / 2)
    marked |= (outcome.status == Status.SINGULAR) & jnp.isfinite(seen.condition) & may_improve & is_final
    if seen.sensitivity_errors.size:
        lagging = _worst(jnp.where(mesh.splittable(), largest(seen.sensitivity_errors), 0), _SENSITIVITY_AIM * tol)
        marked |= lagging & (outcome.status == Status.SUCCESS) & is_final
    return marked


def _cut(problem: Problem, mesh: Mesh, outcome: Outcome, is_halved: jax.Array, index: Any) -> jax.Array:
    guide, seen = pick(outcome.z, index), outcome.seen
    if seen.sensitivity_errors.size:
        changes = pick(outcome.store, index)[1:, : problem.layout.size]
        lagging = pick(changes, jnp.argmax(pick(seen.sensitivity_errors, index)))
        guide = jnp.where(outcome.status == Status.SUCCESS, lagging, guide)
    share = _spectrum.best_cut(problem.layout, guide, seen.yardstick.size, mesh.walls(index, problem.breakpoints))
    return jnp.where(pick(is_halved, index), 0.5, share)  # for causes that the coefficients know nothing of


def _worst(errors: jax.Array, threshold: Any) -> jax.Array:
    padded = jnp.pad(errors, 1)
    return (errors > threshold) & (errors * _NEIGHBOUR_RATIO > jnp.maximum(padded[:-2], padded[2:]))
