"""Solve, then split the panels that fall short, until the tolerance is met."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc import _far_field, _remesh, _scan, _sensitivity, _spectrum
from jaxrsc._arrays import largest, pick
from jaxrsc._assess import GROSS_ERROR
from jaxrsc._jumps import has_moving_jump
from jaxrsc._mesh import Mesh
from jaxrsc._method import Method, first_that_holds, repeat
from jaxrsc._newton import Iterate, Outcome, newton
from jaxrsc._problem import Problem
from jaxrsc._status import Status

_MOST_ROUNDS = 200  # a jump takes about 40 bisections, and an infinite end up to 48 extensions
_MOST_STALLS = 2  # finer meshes tried for a Newton iteration that stalls on an unresolved one
_PANELS_BEFORE_SINGULAR = 32  # enough for growth by 1e100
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
    layout, is_infinite = problem.layout, any(problem.infinite)

    def one_round(state: _Round) -> tuple[_Round, Any, jax.Array]:
        mesh = state.mesh
        z = _remesh.transfer(
            layout, state.iterate.mesh, state.iterate.z, state.iterate.yardstick.size, mesh, is_infinite
        )
        outcome = newton(problem, Iterate(mesh, z, state.iterate.yardstick), tol, is_warm & (state.rounds == 0), method)
        is_solved = outcome.status == Status.SUCCESS
        unseen = _scan.unseen_errors(problem, mesh, outcome, is_solved & is_final, method)

        unseen = jnp.where(mesh.splittable()[:, None], unseen, 0)
        errors = jnp.maximum(outcome.seen.panel_errors, unseen[:, 0])
        stalls = state.stalls + outcome.stalled
        may_refine = (outcome.status == Status.UNRESOLVED) & (stalls <= jnp.where(is_warm, 0, _MOST_STALLS))
        is_short = may_refine | (is_solved & (errors.max() > tol))
        threshold = jnp.where(errors.max() > tol, tol, _TIGHTENING * errors.max())
        marked = is_short & _worst(errors, jnp.where(outcome.stalled, GROSS_ERROR, threshold))
        is_solved &= ~is_short
        # Rounding is relative to each panel's largest value, so steep growth looks singular until panels are short.
        may_improve = (mesh.count < _PANELS_BEFORE_SINGULAR) | (outcome.seen.condition < state.condition / 2)
        marked |= (outcome.status == Status.SINGULAR) & jnp.isfinite(outcome.seen.condition) & may_improve & is_final

        lags = jnp.maximum(outcome.seen.sensitivity_errors, unseen[:, 1:])
        if method.probed:
            lagging = _worst(jnp.where(mesh.splittable(), largest(lags), 0), _SENSITIVITY_AIM * tol)
            marked |= lagging & is_solved & is_final

        def cut(index: Any) -> jax.Array:
            guide = pick(outcome.z, index)
            if method.probed:
                changes = pick(outcome.store, index)[1:, : layout.size]
                guide = jnp.where(is_solved, pick(changes, jnp.argmax(pick(lags, index))), guide)
            is_hidden = largest(pick(unseen, index)) > tol  # the coefficients know nothing of it
            return jnp.where(
                is_hidden,
                0.5,
                _spectrum.best_cut(layout, guide, outcome.seen.yardstick.size, mesh.walls(index, problem.breakpoints)),
            )

        finer = _remesh.split(mesh, marked, cut)
        far, extensions, is_unsettled = _far_field.settled_everywhere(problem), state.extensions, state.is_unsettled
        if is_infinite:
            far = _far_field.inspect(problem, mesh, outcome, tol)
            wanted = _far_field.worth_extending(far, extensions) & is_solved
            finer, extensions = _far_field.extend(problem, finer, wanted), extensions + wanted.any()
            is_unsettled = jnp.where(is_solved, far.unsettled.any(), is_unsettled)

        is_smooth = jnp.bool_(True)
        if method.probed:
            is_last = is_solved & is_final & (finer.count == mesh.count)
            is_smooth = ~has_moving_jump(problem, mesh, outcome.z, outcome.seen.yardstick.size, is_last, method)

        outcome = outcome._replace(seen=outcome.seen._replace(sensitivity_errors=lags))
        iterate, report, _, tangent = conclude(problem, mesh, outcome, tol, method)
        failures = [
            (is_unsettled & (is_solved | is_short | (outcome.status == Status.SINGULAR)), Status.NO_LIMIT),
            (outcome.stalled & (outcome.status == Status.UNRESOLVED), Status.NOT_CONVERGED),
            (is_short, Status.UNRESOLVED),
        ]
        report = report._replace(
            status=first_that_holds(failures, outcome.status),
            error=jnp.maximum(report.error, unseen[:, 0].max()),
            steps=state.steps + outcome.steps,
            has_derivatives=report.has_derivatives & is_smooth & ~far.sensitivity_unsettled.any(),
            grows=far.grows,
        )
        following = _Round(
            iterate, finer, state.rounds + 1, report.steps, stalls, extensions, is_unsettled, report.condition
        )
        return following, (report, errors, tangent), (finer.count == mesh.count) | (following.rounds >= _MOST_ROUNDS)

    zero = jnp.int32(0)
    state, (report, errors, tangent) = repeat(
        one_round, _Round(start, mesh, zero, zero, zero, zero, jnp.bool_(False), jnp.zeros_like(tol))
    )
    return Attempt(state.iterate, report, errors, tangent)


def _worst(errors: jax.Array, threshold: Any) -> jax.Array:
    padded = jnp.pad(errors, 1)
    return (errors > threshold) & (errors * _NEIGHBOUR_RATIO > jnp.maximum(padded[:-2], padded[2:]))
