"""A short cut for a scalar linear equation on one panel: a single Newton step from zero.

It has the factors, the probes, the estimates and the faults of `newton`. But its matrix and its probes do not depend on
the right-hand side, so a batch of right-hand sides shares them, and it has no loop.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxrsc._discrete import decay
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.gmres import TwoLevel
from jaxrsc._linalg.inverse import FULL_ACCURACY, Inverse, Step, inverse_of, stage_if_direct, step_rhs
from jaxrsc._problem.linearisation import linearise
from jaxrsc._problem.problem import Problem
from jaxrsc._solve import growth
from jaxrsc._solve.estimate import diagnose, measure_only_step, probe_rhs, unknown_scales
from jaxrsc._solve.options import Method
from jaxrsc._solve.status import Iterate, Outcome, first_fault, step_faults, with_growth
from jaxrsc._tracing.arrays import Array
from jaxrsc._tracing.batching import Batch, batched_by
from jaxrsc._tracing.control import is_traced, stage

_DEFECT_SHARE = 0.1  # An iterative linear solve may add this share of `tol` to the error.


def takes_single_step(problem: Problem) -> bool:
    is_plain = problem.is_one_interval and problem.is_linear and problem.layout.is_scalar
    return is_plain and not len(problem.highest_sites)


def linearised(problem: Problem, mesh: Mesh, z: jax.Array) -> Operator:
    """Linearise at a solution just as its solve did, so that XLA finds a single step's factorisation already done."""
    if takes_single_step(problem) and not mesh.padded:
        return linearise(problem, Mesh(problem.breakpoints), None)
    return linearise(problem, mesh, z)


def single_step(method: Method, operator: Operator, tol: Array) -> Outcome:
    """Solve the problem, and test for growth if the panel is too long for a mode."""
    outcome, steepness = _solve_from_zero(method, operator, tol)
    if not method.is_checked:
        return outcome
    if is_traced(steepness):
        return _with_growth(outcome, _grows_in_turn(steepness, method, operator))
    return _with_growth(outcome, _grows(steepness, method, operator)) if np.asarray(steepness)[0] > 1 else outcome


@stage_if_direct
def _solve_from_zero(method: Method, operator: Operator, tol: Array) -> tuple[Outcome, jax.Array]:
    inverse, responses, accuracy = _probe(method, operator, tol)
    z, defects, *_ = inverse.solve(step_rhs(operator), accuracy, refined=True)
    return _diagnose_single(method, operator, z, defects, responses, tol)


@stage
def _probe(
    method: Method, operator: Operator, tol: Array
) -> tuple[Inverse | TwoLevel, tuple[jax.Array, jax.Array], jax.Array]:
    """Solve the probes. Return the inverse, (the responses' sizes, the first one's tails), and the accuracy needed."""
    scales = unknown_scales(operator.layout, operator.mesh.length)
    inverse = inverse_of(method.solver, operator, scales.size)
    responses = inverse.estimate(probe_rhs(scales, operator, operator.panel(0)))
    sizes, noise_tails = inverse.sizes_of(responses), decay.tails(operator.layout, responses[:1])
    accuracy = jnp.minimum(jnp.finfo(tol.dtype).eps ** FULL_ACCURACY, _DEFECT_SHARE * tol / sizes[0].max())
    return inverse, (sizes, noise_tails), accuracy


@stage
def _diagnose_single(
    method: Method,
    operator: Operator,
    z: jax.Array,
    defects: jax.Array,
    responses: tuple[jax.Array, jax.Array],
    tol: Array,
) -> tuple[Outcome, jax.Array]:
    """Return the outcome of a single step, and the panel's `growth.steepness`."""
    measured = measure_only_step(operator, z, *responses, derivatives=method.is_adapted)
    diagnostics = diagnose(method, operator, measured, unknown_scales(operator.layout, operator.mesh.length))
    left_over = defects[0] * jnp.maximum(diagnostics.condition, 1)
    diagnostics = diagnostics._replace(global_error=jnp.maximum(diagnostics.global_error, left_over))
    solved = Step(z, operator.panel(0).is_finite, defects[0])
    outcome = Outcome(
        iterate=Iterate(operator.mesh, z, diagnostics.scales),
        fault=first_fault(step_faults(method, solved, diagnostics, jnp.bool_(True), tol)),
        error=diagnostics.error,
        steps=jnp.int32(1),
        condition=diagnostics.condition,
        stalled=jnp.bool_(False),
        panel_errors=diagnostics.panel_errors,
        tails=diagnostics.tails,
        noise_tails=diagnostics.noise_tails,
    )
    return outcome, growth.steepness(operator, diagnostics.scales, outcome.is_solved)


@stage
def _grows(steepness: jax.Array, method: Method, operator: Operator) -> jax.Array:
    """Climb the ladder of `growth`, and return whether it finds a growing mode."""

    def climb(ladder: growth.Ladder) -> growth.Ladder:
        slowed = dataclasses.replace(operator, slowing=ladder.slowing, factors=None)
        sizes, _ = _probe(method, slowed, ladder.folds)[1]
        return growth.next_rung(operator.layout.n, ladder, sizes[0, 0])

    first = growth.first_rung(operator.layout.n, steepness)
    return jnp.asarray(lax.while_loop(lambda ladder: ladder.is_climbing, climb, first).is_growing)


def _if_stiff(steepness: jax.Array, method: Method, operator: Operator) -> jax.Array:
    # The operands are packed into one array that depends on `is_stiff`. Many operands, or any that could be computed
    # sooner, would be enough parallel work for XLA to wake a thread.
    is_stiff, (flat, rebuild) = steepness[0] > 1, ravel_pytree(dataclasses.replace(operator, factors=None))
    tied = jnp.where(is_stiff, flat, 0)
    return lax.cond(is_stiff, lambda: _grows(steepness, method, rebuild(tied)), lambda: np.False_)


def _where_stiff(batch: Batch) -> jax.Array:
    is_stiff = jnp.broadcast_to(batch.stacked()[0][:, 0] > 1, (batch.size,))
    return batch.in_turn_where(is_stiff, _grows, jnp.zeros_like(is_stiff))


_grows_in_turn = batched_by(lambda batch: batch.on_each_device(_where_stiff), _if_stiff)
_with_growth = stage(with_growth)
