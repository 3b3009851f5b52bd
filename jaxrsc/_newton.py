"""Damped Newton's method on one mesh.

Only Newton steps are ever compared, never residuals, so the damping does not depend on how the equations are scaled.
A damped step is kept if the next step is shorter, or points nearly where the Newton path says that it should.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc import _linear, _probes, _sensitivity, _survey
from jaxrsc._arrays import choose, largest, pick
from jaxrsc._assess import GROSS_ERROR, NEGLIGIBLE, Assessment, assess, verdict
from jaxrsc._mesh import Mesh
from jaxrsc._method import Method, repeat
from jaxrsc._operator import Operator, Panel, linearise
from jaxrsc._probes import Yardstick
from jaxrsc._problem import Problem
from jaxrsc._status import Status

_MOST_STEPS = 40  # from a cold start; past this a homotopy is the quicker way
_MOST_WARM_STEPS = 10  # from a predicted start, or on a linear problem
_LEAST_DAMPING = 1e-3
_MOST_SURPRISE = 0.6  # the distance from the expected step that is still accepted, over the last step's length
_TARGET_SHARE = 0.1  # of `tol`, left to Newton's method
_FIXED_MESH_TARGET = 0.8  # on the user's own mesh it goes on to eps to this power, whatever `tol` is
_PLATEAU = 0.4  # steps that stop shrinking below eps to this power are noise in the user's function
_STEADY_JACOBIAN = 0.1  # step times condition number: above it the Jacobian may yet turn singular
_CLOSE_ENOUGH_TO_REFINE = (0.01, 0.3)  # bounds on the step at which an unresolved mesh is not worth more steps


class Iterate(NamedTuple):
    mesh: Mesh
    z: jax.Array
    yardstick: Yardstick


class Outcome(NamedTuple):
    z: jax.Array
    seen: Assessment
    store: jax.Array  # the last solutions: see `_survey.after_step`
    status: jax.Array
    error: jax.Array
    steps: jax.Array
    stalled: jax.Array


class _State(NamedTuple):
    z: jax.Array  # the trial point: the last one accepted, plus damping * step
    step: jax.Array
    store: jax.Array
    damping: jax.Array
    step_size: jax.Array
    yardstick: Yardstick
    base_errors: jax.Array
    was_noise: jax.Array
    steps: jax.Array


def solve_once(problem: Problem, mesh: Mesh, tol: jax.Array, method: Method) -> Outcome:
    """A scalar linear problem on one panel takes a single step from zero.

    Nothing in its matrix depends on the right-hand side, so a batch of those shares the factorisation.
    """
    layout = problem.layout
    yardstick = _probes.unit_yardstick(layout, mesh.length)
    operator = linearise(problem, mesh, None, yardstick.size)
    panel = operator.panel(0)
    inverse = _linear.OnePanel(operator, panel, method.solver)
    solutions, defects = inverse.solve(-panel.residual[None])
    z, forcing = solutions, _sensitivity.forcing(problem, mesh, solutions, method)
    if forcing is not None:
        solutions = jnp.concatenate([z, inverse.solve(forcing[0])[0]])
    solved = _linear.Solved(solutions[None], panel.is_finite, defects[0])
    probes = inverse.estimate(_probes.loads(operator, yardstick)(panel))
    seen = assess(operator, _survey.after_only_step(operator, solutions, probes), yardstick)
    seen = seen._replace(global_error=jnp.maximum(seen.global_error, solved.defect * jnp.maximum(seen.condition, 1)))
    return Outcome(
        z, seen, solved.store, verdict(solved, seen, jnp.bool_(True), tol), seen.error, jnp.int32(1), jnp.bool_(False)
    )


def newton(problem: Problem, start: Iterate, tol: jax.Array, is_warm: Any, method: Method) -> Outcome:
    """Iterate until converged or stalled or, on a padded mesh, until it is time to refine.

    A warm start gets no damping: it is better to fail early than to wander to another branch.
    """
    mesh, layout, dtype = start.mesh, problem.layout, problem.dtype
    eps, probed = jnp.finfo(dtype).eps, _sensitivity.count(problem, method)
    columns = 1 + probed + method.continued + _probes.count(layout)
    target = _TARGET_SHARE * tol if mesh.padded else jnp.minimum(_TARGET_SHARE * tol, eps**_FIXED_MESH_TARGET)
    most_steps = _MOST_WARM_STEPS if problem.is_linear else jnp.where(is_warm, _MOST_WARM_STEPS, _MOST_STEPS)

    def iterate(state: _State) -> tuple[_State, Any, jax.Array]:
        operator = linearise(problem, mesh, state.z, state.yardstick.size)
        exact = _step_load(_sensitivity.forcing(problem, mesh, state.z, method))
        solved = _linear.solve(operator, method.solver, exact, _probes.loads(operator, state.yardstick), state.store)
        expected = lambda index: (1 - state.damping) * pick(state.step, index)[None]  # noqa: E731
        seen = assess(operator, _survey.after_step(operator, solved.store, columns, probed, expected), state.yardstick)
        is_first = state.steps == 0
        accepted, damping, length, ratio = _damp(operator, state, seen, is_warm)
        accepted &= solved.is_finite & jnp.isfinite(solved.defect)

        size = seen.yardstick.size
        plain = largest(jnp.where(layout.is_state, seen.step / size, 0))
        excess = largest(jnp.where(layout.is_state, (seen.step - seen.noise) / size, 0))
        is_full = ~is_first & (state.damping == 1)
        remaining = excess * jnp.where(is_full, jnp.minimum(2 * ratio, 1), 1)
        is_steady = (plain * seen.condition < _STEADY_JACOBIAN) | state.was_noise
        on_plateau = is_full & (ratio > 0.5) & (plain < jnp.minimum(tol, eps**_PLATEAU))
        converged = state.yardstick.is_known & (
            ((remaining <= target) & is_steady & (plain < GROSS_ERROR)) | on_plateau
        )
        converged &= solved.is_finite
        accepted |= converged

        errors = jnp.where(accepted, seen.panel_errors, state.base_errors)
        is_close = problem.is_linear | (length < jnp.clip(largest(errors), *_CLOSE_ENOUGH_TO_REFINE))
        needs_panels = mesh.padded & accepted & is_close & (largest(errors) > tol)
        is_stuck = ~accepted & (is_first | is_warm | problem.is_linear)
        stalled = ~converged & ~needs_panels & (is_stuck | (damping < _LEAST_DAMPING) | (state.steps + 1 >= most_steps))
        done = converged | needs_panels | stalled

        # Overflow at a wild trial step is the iteration's fault, not the problem's.
        is_own_fault = is_first | problem.is_linear | converged
        status = jnp.where(is_own_fault, verdict(solved, seen, converged, tol), Status.NOT_CONVERGED)
        is_coarse = needs_panels | (stalled & ~is_first & (largest(errors) > GROSS_ERROR))
        status = jnp.where(is_coarse, Status.UNRESOLVED, status).astype(jnp.int32)
        error = jnp.maximum(seen.error, jnp.where(converged & ~on_plateau, remaining, plain))

        damping = jnp.where(stalled, problem.is_linear & accepted, jnp.where(done, 1, damping)).astype(dtype)
        # Without this, a component whose true value is zero would shrink for ever and never converge relatively.
        kept = layout.spread((~(seen.vanishes & accepted & (damping == 1) & ~done)).astype(dtype))

        advance = jnp.where(accepted, damping, damping - state.damping)

        def commit(index: Any, rows: Any, _: None) -> Any:
            step = jnp.where(accepted, pick(solved.store, index)[0, : layout.size], rows[1])
            return ((rows[0] + advance * step) * kept, step), None

        yardstick, step_size = choose(accepted, (seen.yardstick, seen.step), (state.yardstick, state.step_size))
        arrays, _ = mesh.rewrite(commit, (state.z, state.step), None)
        following = _State(
            *arrays, solved.store, damping, step_size, yardstick, errors, excess <= target, state.steps + 1
        )
        return following, (seen, status, error, stalled), done

    blank = jnp.zeros_like(start.z)
    store = _linear.workspace(layout, mesh, columns)
    errors, one = jnp.zeros(mesh.capacity, dtype), jnp.ones((), dtype)
    state = _State(
        start.z, blank, store, one, start.yardstick.size, start.yardstick, errors, jnp.bool_(False), jnp.int32(0)
    )
    state, (seen, status, error, stalled) = repeat(iterate, state)
    seen = seen._replace(yardstick=state.yardstick, panel_errors=state.base_errors)
    return Outcome(state.z, seen, state.store, status, error, state.steps, stalled)


def _step_load(forcing: jax.Array | None) -> Any:
    def load(panel: Panel) -> jax.Array:
        step = -panel.residual[None]
        return step if forcing is None else jnp.concatenate([step, pick(forcing, panel.index)])

    return load


def _damp(operator: Operator, state: _State, seen: Assessment, is_warm: Any) -> tuple[jax.Array, ...]:
    """Whether to keep the trial point, the next damping, the new step's length, and that over the last one's."""
    is_first, is_value = state.steps == 0, operator.layout.degree == 0
    yardstick = choose(is_first, seen.yardstick, state.yardstick)
    # A component that was zero has no size yet by which to judge its first move.
    weights = jnp.where(
        is_value & (yardstick.share > jnp.finfo(state.z.dtype).eps ** NEGLIGIBLE), 1 / yardstick.size, 0
    )
    last, length, surprise = largest(jnp.stack([state.step_size, seen.step, seen.surprise]) * weights[None])
    ratio = jnp.where(length == 0, 0, length / last)
    one = jnp.ones_like(ratio)
    if operator.problem.is_linear:
        return jnp.isfinite(length), one, length, ratio
    accepted = jnp.isfinite(length) & (is_first | (ratio < 1) | (~is_warm & (surprise < _MOST_SURPRISE * last)))
    # The surprise grows in proportion to the damping, which predicts how far the linearisation can be trusted.
    trusted = state.damping * last / surprise
    onward = jnp.where(is_first | is_warm, one, jnp.fmin(trusted / jnp.maximum(ratio, 0.5), 1))
    back = jnp.fmin(jnp.fmax(trusted / 2, state.damping / 10), state.damping / 2)
    return accepted, jnp.where(accepted, onward, back), length, ratio
