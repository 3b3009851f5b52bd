"""Newton's method on one mesh."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._base._arrays import choose, largest, pick
from jaxrsc._base._status import Status
from jaxrsc._discrete._operator import Panel, linearise
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _probes, _sensitivity, _survey
from jaxrsc._iterate._assess import GROSS_ERROR, Assessment, assess, verdict
from jaxrsc._iterate._damping import History, judge
from jaxrsc._iterate._method import Method, repeat
from jaxrsc._iterate._probes import Yardstick
from jaxrsc._linalg import _linear
from jaxrsc._series._mesh import Mesh

_MOST_STEPS = 40  # from a cold start; past this a homotopy is the quicker way
_MOST_WARM_STEPS = 10  # from a predicted start, or on a linear problem
_LEAST_DAMPING = 1e-3
_TARGET_SHARE = 0.1  # of `tol`, left to Newton's method
_FIXED_MESH_TARGET = 0.8  # on the user's own mesh it goes on to eps to this power, whatever `tol` is
_CLOSE_ENOUGH_TO_REFINE = (0.01, 0.3)  # bounds on the step at which an unresolved mesh is not worth more steps


class Iterate(NamedTuple):
    mesh: Mesh
    z: jax.Array
    yardstick: Yardstick


class Outcome(NamedTuple):
    z: jax.Array
    seen: Assessment
    store: jax.Array  # the last linear solutions: see `_survey.after_step`
    status: jax.Array
    error: jax.Array
    steps: jax.Array
    stalled: jax.Array


class _State(NamedTuple):
    z: jax.Array  # the trial point
    step: jax.Array  # from the last accepted point
    store: jax.Array
    past: History
    panel_errors: jax.Array  # of the last accepted point
    worst_error: jax.Array


def solve_once(problem: Problem, mesh: Mesh, tol: jax.Array, method: Method) -> Outcome:
    """A scalar linear problem on one panel takes a single step from zero.

    Nothing in its matrix depends on the right-hand side, so a batch of those shares the factorisation.
    """
    yardstick = _probes.unit_yardstick(problem.layout, mesh.length)
    operator = linearise(problem, mesh, None, yardstick.size)
    panel = operator.panel(0)
    inverse = _linear.OnePanel(operator, panel, method.solver)
    z, defects = inverse.solve(-panel.residual[None])
    forcing = _sensitivity.forcing(problem, mesh, z, method)
    solutions = z if forcing is None else jnp.concatenate([z, inverse.solve(forcing[0])[0]])
    solved = _linear.Solved(solutions[None], panel.is_finite, defects[0])
    probes = inverse.estimate(_probes.loads(operator, yardstick)(panel))
    seen = assess(operator, _survey.after_only_step(operator, solutions, probes), yardstick)
    seen = seen._replace(global_error=jnp.maximum(seen.global_error, solved.defect * jnp.maximum(seen.condition, 1)))
    status = verdict(solved, seen, jnp.bool_(True), tol)
    return Outcome(z, seen, solved.store, status, seen.error, jnp.int32(1), jnp.bool_(False))


def newton(problem: Problem, start: Iterate, tol: jax.Array, is_warm: Any, method: Method) -> Outcome:
    """Iterate until converged or stalled or, on a padded mesh, until it is time to refine."""
    mesh, layout, dtype = start.mesh, problem.layout, problem.dtype
    columns = 1 + _sensitivity.count(problem, method) + method.continued + _probes.count(layout)
    target = _TARGET_SHARE * tol
    target = target if mesh.padded else jnp.minimum(target, jnp.finfo(dtype).eps ** _FIXED_MESH_TARGET)
    is_undamped = problem.is_linear | is_warm

    def iterate(state: _State) -> tuple[_State, Any, jax.Array]:
        past, is_first = state.past, state.past.steps == 0
        solved, seen = _find_step(problem, mesh, state, columns, method)
        step = judge(problem, past, seen, target, tol, is_warm)
        converged = step.converged & solved.is_finite
        accepted = step.accepted & solved.is_finite & jnp.isfinite(solved.defect)
        yardstick, step_size, errors, worst = choose(
            accepted,
            (seen.yardstick, seen.step, seen.panel_errors, largest(seen.panel_errors)),
            (past.yardstick, past.step_size, state.panel_errors, state.worst_error),
        )

        is_close = problem.is_linear | (step.length < jnp.clip(worst, *_CLOSE_ENOUGH_TO_REFINE))
        needs_panels = mesh.padded & accepted & is_close & (worst > tol)
        is_stuck = (~accepted & (is_first | is_undamped)) | (step.damping < _LEAST_DAMPING)
        is_stuck |= past.steps + 1 >= jnp.where(is_undamped, _MOST_WARM_STEPS, _MOST_STEPS)
        stalled, done = is_stuck & ~converged & ~needs_panels, is_stuck | converged | needs_panels
        # Overflow at a wild trial step is the iteration's fault, not the problem's.
        is_own_fault = is_first | problem.is_linear | converged
        status = jnp.where(is_own_fault, verdict(solved, seen, converged, tol), Status.NOT_CONVERGED)
        is_coarse = needs_panels | (stalled & ~is_first & (worst > GROSS_ERROR))
        status = jnp.where(is_coarse, Status.UNRESOLVED, status).astype(jnp.int32)

        damping = jnp.where(stalled, problem.is_linear & accepted, jnp.where(done, 1, step.damping)).astype(dtype)
        # Without this, a component whose true value is zero would shrink for ever and never converge relatively.
        kept = layout.spread((~(seen.vanishes & accepted & (damping == 1) & ~done)).astype(dtype))

        def advance(index: Any, rows: Any, _: None) -> Any:
            direction = jnp.where(accepted, pick(solved.store, index)[0, : layout.size], rows[1])
            distance = jnp.where(accepted, damping, damping - past.damping)
            return ((rows[0] + distance * direction) * kept, direction), None

        (z, direction), _ = mesh.rewrite(advance, (state.z, state.step), None)
        history = History(past.steps + 1, damping, step_size, yardstick, step.is_noise)
        report = seen, status, jnp.maximum(seen.error, step.remaining), stalled
        return _State(z, direction, solved.store, history, errors, worst), report, done

    history = History(jnp.int32(0), jnp.ones((), dtype), start.yardstick.size, start.yardstick, jnp.bool_(False))
    store, errors = _linear.workspace(layout, mesh, columns), jnp.zeros(mesh.capacity, dtype)
    state = _State(start.z, jnp.zeros_like(start.z), store, history, errors, jnp.zeros((), dtype))
    state, (seen, status, error, stalled) = repeat(iterate, state)
    seen = seen._replace(yardstick=state.past.yardstick, panel_errors=state.panel_errors)
    return Outcome(state.z, seen, state.store, status, error, state.past.steps, stalled)


def _find_step(
    problem: Problem, mesh: Mesh, state: _State, columns: int, method: Method
) -> tuple[_linear.Solved, Assessment]:
    yardstick = state.past.yardstick
    operator = linearise(problem, mesh, state.z, yardstick.size)
    forcing = _sensitivity.forcing(problem, mesh, state.z, method)

    def load(panel: Panel) -> jax.Array:
        step = -panel.residual[None]
        return step if forcing is None else jnp.concatenate([step, pick(forcing, panel.index)])

    def expected(index: Any) -> jax.Array:
        return (1 - state.past.damping) * pick(state.step, index)[None]

    solved = _linear.solve(operator, method.solver, load, _probes.loads(operator, yardstick), state.store)
    survey = _survey.after_step(operator, solved.store, columns, _sensitivity.count(problem, method), expected)
    return solved, assess(operator, survey, yardstick)
