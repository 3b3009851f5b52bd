"""One step with its probes, which finishes a scalar problem on one panel: no damping is left to do, and no loop."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxrsc._checks import growth
from jaxrsc._checks.diagnostics import Diagnostics, diagnose
from jaxrsc._checks.measurements import measure_only_step, measure_step
from jaxrsc._checks.probes import probe_loads
from jaxrsc._checks.scales import scales_of, unknown_scales
from jaxrsc._checks.verdict import Iterate, Outcome, revoked, verdict
from jaxrsc._discrete import decay
from jaxrsc._discrete.operator import Operator
from jaxrsc._discrete.sizes import component_sizes
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.direct import ROUGH
from jaxrsc._linalg.routes import FULL_ACCURACY, Solved, inverse_of, solve_step, stage_if_direct, step_load
from jaxrsc._method import Method
from jaxrsc._newton.damping import has_arrived, step_lengths
from jaxrsc._newton.full_steps import MARGIN, Approach, aim
from jaxrsc._results.status import Status
from jaxrsc._tracing.arrays import Array
from jaxrsc._tracing.batch import Batch
from jaxrsc._tracing.batching import batched_by
from jaxrsc._tracing.control import is_traced, stage

_DEFECT_SHARE = 0.1  # of `tol`: the most that iterating in lockstep may add to the error


def takes_single_step(problem: Problem) -> bool:
    return problem.is_one_interval and problem.is_linear and problem.layout.is_scalar


@stage_if_direct
def single_step(method: Method, operator: Operator, tol: jax.Array) -> Outcome:
    """Solve a linear problem from zero. Its matrix is free of the right-hand side, so a batch of those shares it."""
    inverse, responses, accuracy = _probe(method, operator, tol)
    z, defects, *_ = inverse.solve(step_load(operator), accuracy, refined=True)
    return _diagnose_single(method, operator, z, defects, responses, tol)


def unless_growing(method: Method, operator: Operator, outcome: Outcome) -> Outcome:
    """Climb the ladder of `growth` after a `single_step`."""
    steepness = _steepness(operator, outcome)
    if is_traced(steepness):
        return _revoked(outcome, _grows_in_turn(steepness, method, operator))
    return _revoked(outcome, _grows(steepness, method, operator)) if np.asarray(steepness)[0] > 1 else outcome


@stage
def _steepness(operator: Operator, outcome: Outcome) -> jax.Array:
    return growth.steepness(operator, outcome.iterate.scales, outcome.status == Status.SUCCESS)


@stage
def _grows(steepness: jax.Array, method: Method, operator: Operator) -> Array:
    def climb(ladder: growth.Ladder) -> growth.Ladder:
        slowed = dataclasses.replace(operator, slowing=ladder.slowing, factors=None)
        sizes, _ = _probe(method, slowed, ladder.folds)[1]
        return growth.next_rung(operator.layout.n, ladder, sizes[0, 0])

    first = growth.first_rung(operator.layout.n, steepness)
    return lax.while_loop(lambda ladder: ladder.is_climbing, climb, first).is_growing


def _if_stiff(steepness: jax.Array, method: Method, operator: Operator) -> Array:
    # Many operands, or any that did not wait for the verdict, would be enough parallel work for XLA to wake a thread.
    is_stiff, (flat, rebuild) = steepness[0] > 1, ravel_pytree(dataclasses.replace(operator, factors=None))
    tied = jnp.where(is_stiff, flat, 0)
    return lax.cond(is_stiff, lambda: _grows(steepness, method, rebuild(tied)), lambda: np.False_)


def _where_stiff(batch: Batch) -> jax.Array:
    is_stiff = jnp.broadcast_to(batch.stacked()[0][:, 0] > 1, (batch.size,))
    return batch.in_turn_where(is_stiff, _grows, jnp.zeros_like(is_stiff))


_grows_in_turn, _revoked = batched_by(lambda batch: batch.on_each_device(_where_stiff), _if_stiff), stage(revoked)


@stage
def last_step(method: Method, operator: Operator, approach: Approach, tol: jax.Array) -> Outcome:
    """Finish a nonlinear problem that full steps have brought close."""
    layout, z = operator.layout, approach.z
    scales = scales_of(layout, operator.mesh.length, operator.evaluation(0).sizes)
    solved = solve_step(method.solver, operator, scales.size, Partial(probe_loads, scales))
    diagnostics = diagnose(method, operator, measure_step(operator, solved.solutions, None), scales)
    plain, excess = step_lengths(layout, diagnostics)
    ratio = component_sizes(layout, diagnostics.step)[0] / approach.step_size[0]
    remaining = excess * jnp.fmin(jnp.maximum(2 * ratio, ROUGH), 1)
    converged = has_arrived(diagnostics, plain, remaining, MARGIN * aim(method, tol))
    outcome = _outcome(operator, z + solved.solutions[:, 0], solved, diagnostics, converged, tol)
    outcome = outcome._replace(error=jnp.maximum(outcome.error, remaining), steps=approach.steps + 1)
    return _unless_stiff(operator, outcome)


@stage
def _probe(method: Method, operator: Operator, tol: jax.Array) -> tuple[Any, Any, jax.Array]:
    """The solver; the sizes of its responses to the probes, and the first one's tails; and the accuracy to solve to."""
    scales = unknown_scales(operator.layout, operator.mesh.length)
    inverse = inverse_of(method.solver, operator, scales.size)
    responses = inverse.estimate(probe_loads(scales, operator, operator.panel(0)))
    sizes, noise_tails = inverse.sizes_of(responses), decay.tails(operator.layout, responses[:1])
    accuracy = jnp.minimum(jnp.finfo(tol.dtype).eps ** FULL_ACCURACY, _DEFECT_SHARE * tol / sizes[0].max())
    return inverse, (sizes, noise_tails), accuracy


@stage
def _diagnose_single(
    method: Method, operator: Operator, z: jax.Array, defects: jax.Array, responses: Any, tol: jax.Array
) -> Outcome:
    measured = measure_only_step(operator, z, *responses, derivatives=method.is_adapted)
    diagnostics = diagnose(method, operator, measured, unknown_scales(operator.layout, operator.mesh.length))
    left_over = defects[0] * jnp.maximum(diagnostics.condition, 1)
    diagnostics = diagnostics._replace(global_error=jnp.maximum(diagnostics.global_error, left_over))
    solved = Solved(z, operator.panel(0).is_finite, defects[0])
    outcome = _outcome(operator, z, solved, diagnostics, jnp.bool_(True), tol)
    return _unless_stiff(operator, outcome) if method.is_adaptive else outcome


def _unless_stiff(operator: Operator, outcome: Outcome) -> Outcome:
    """Leave a panel that is too long for some mode to the general search, which looks for growth."""
    return revoked(outcome, _steepness(operator, outcome)[0] > 1)


def _outcome(
    operator: Operator, z: jax.Array, solved: Solved, diagnostics: Diagnostics, converged: jax.Array, tol: jax.Array
) -> Outcome:
    return Outcome(
        iterate=Iterate(operator.mesh, z, diagnostics.scales),
        status=verdict(solved, diagnostics, converged, tol),
        error=diagnostics.error,
        condition=diagnostics.condition,
        steps=jnp.int32(1),
        stalled=jnp.bool_(False),
        panel_errors=diagnostics.panel_errors,
        tails=diagnostics.tails,
        noise_tails=diagnostics.noise_tails,
    )
