"""The optimum of a fit as a differentiable function of its data and of whatever its functions close over.

The steps of the search are never differentiated. The gradient g of the loss stays zero as the inputs change, so by the
implicit function theorem `hessian @ dx + dg = 0`, with the exact Hessian. With bounds, that holds for the free
parameters, while the others move with their bounds. A weight that the evidence chose moves too, so that the slope of
the evidence stays zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxrsc._fitting.errors import Geometry, conclude, smooth_spread
from jaxrsc._fitting.evidence import Choice, Prior, choose_weight, evidence_slope
from jaxrsc._fitting.marquardt import levenberg_marquardt
from jaxrsc._fitting.matrices import hessian_and_gradient, nonzero, solve_symmetric, unused
from jaxrsc._fitting.minimum import Progress
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.optax_descent import Optimizer, descend, descend_untested
from jaxrsc._fitting.quadratic import Search, initial_search
from jaxrsc._results.solution import Status
from jaxrsc._tracing.batching import Batch, batched_by
from jaxrsc._tracing.control import in_own_modes, is_on_cpu
from jaxrsc._tracing.derivatives import moving_leaves, split_leaves

# At this size a (P, P) matrix takes half a gigabyte, and its factors take seconds. A larger fit uses only gradients.
MAX_DENSE_PARAMETERS = 8192
_CHUNK_NUMBERS = 2**24  # The Jacobians of the fits in lockstep hold this many numbers, and a fit keeps a few copies.
# The derivative rule needs two checkpoints around it, as reverse mode removes the outer before a `scan` looks inside.
_CHECKPOINTS = 2
_MOVING = "x", "weight", "loss", "deviation", "spread", "marks"  # These fields of an `Optimum` have derivatives.

_Inputs = tuple[Objective, Optimizer | None, Array]  # The last is the start.


class Optimum(NamedTuple):
    """What a `Fit` is made from, with real vectors for the parameters and the residuals."""

    x: Array
    weight: Array
    loss: Array
    deviation: Array
    spread: Array  # (P, K), where K is zero if the fit is too large to have errors.
    marks: Array  # (P,): As from `conclude`.
    history: Array
    steps: Array
    status: Array
    choice: Array  # A `Choice`.
    geometry: Geometry
    prior: Prior | None  # None unless the evidence chose the weight.


def find_optimum(
    max_steps: int, progress: Progress, objective: Objective, optimizer: Optimizer | None, start: Array
) -> Optimum:
    """Return the optimum. Checkpoints keep its derivative rule, which JAX would strip from a differentiated `scan`."""
    search: Callable[..., Optimum] = partial(_optimum, max_steps, progress)
    if not progress.shown:  # A checkpoint admits no callback.
        for _ in range(_CHECKPOINTS):
            search = jax.checkpoint(search, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable)
    return search(objective, optimizer, start)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _optimum(
    max_steps: int, progress: Progress, objective: Objective, optimizer: Optimizer | None, start: Array
) -> Optimum:
    search = partial(_search, max_steps, progress)
    best = batched_by(partial(_search_batch, search, progress), search)(objective, optimizer, start)
    # Should the rule be lost after all, JAX would differentiate the steps. It refuses at this identity instead.
    guarded = jax.tree.map(lambda value: lax.nextafter(value, value), {name: getattr(best, name) for name in _MOVING})
    return best._replace(**guarded)


def _search_batch(search: Callable[..., Optimum], progress: Progress, batch: Batch) -> Optimum:
    """Fit the members in lockstep, or one by one on a CPU, where the factorisation of each step must not be batched.

    A progress bar also needs one fit at a time, since JAX cannot batch a loop that holds a callback.
    """
    if is_on_cpu() or progress.shown:
        return batch.on_each_device(lambda members: members.in_turn(search))
    objective, _, start = batch.shapes()
    point = jax.eval_shape(Objective.blank, objective, start)
    length = max(_CHUNK_NUMBERS // (point.jacobian.size + start.size**2), 1)
    return batch.on_each_device(lambda members: members.in_chunks(lambda chunk: chunk.together(search), length))


def _search(max_steps: int, progress: Progress, objective: Objective, optimizer: Any, start: Array) -> Optimum:
    """Run one fit, and return its results in the units of the user. `fit` supplies an `optimizer` for a large one."""

    def minimise(objective: Objective, start: Array, limit: Array | int, bar: Array) -> Search:
        search = initial_search(objective, start, max_steps, bar)
        if optimizer is None:
            return levenberg_marquardt(objective, search, limit, progress)
        return descend(objective, optimizer, search, limit, progress)

    weight, choice, prior = objective.penalty_weight, jnp.int32(Choice.MADE), None
    if start.size > MAX_DENSE_PARAMETERS:
        descent = descend_untested(objective, optimizer, start, max_steps, progress)
        x, loss, history, steps, bar = descent.best, descent.best_loss, descent.history, descent.steps, descent.bar
        deviation, spread, marks = objective.deviation(x), jnp.zeros((x.size, 0), x.dtype), jnp.full_like(x, jnp.nan)
        status, geometry = jnp.asarray(Status.NOT_CONVERGED), Geometry(spread)
    else:
        if weight is None:
            search, weight, choice, prior = choose_weight(
                objective, minimise, start, max_steps, progress.open(), can_pause=optimizer is None
            )
        else:
            search = minimise(objective, start, max_steps, progress.open())
        x, loss, history, steps, bar = search.best.x, search.best.loss, search.history, search.steps, search.bar
        deviation = search.best.deviation
        status, spread, marks, geometry = conclude(objective.with_weight(weight), search)
    progress.close(bar)
    assert weight is not None

    if prior is None:  # An earlier loss can be the lower one by a rounding error, which is not worth recording.
        history = jnp.maximum(history, loss)
    history = jnp.where(jnp.arange(max_steps + 1) < steps, history, loss)
    failed = ~jnp.isfinite(loss)
    x, weight, loss, deviation, marks, history = (
        jnp.where(failed, jnp.nan, value)
        for value in (x, weight, objective.in_user_units(loss), deviation, marks, objective.in_user_units(history))
    )
    status = jnp.where(failed, Status.NONFINITE, status).astype(jnp.int32)
    return Optimum(x, weight, loss, deviation, spread, marks, history, steps, status, choice, geometry, prior)


@partial(_optimum.defjvp, symbolic_zeros=True)
@in_own_modes
def _derivative(max_steps: int, progress: Progress, primals: _Inputs, tangents: _Inputs) -> tuple[Optimum, Optimum]:
    """Return the optimum and its tangent. That is NaN if the fit failed, and for all but the loss at a kink."""
    objective, _, start = primals
    if start.size > MAX_DENSE_PARAMETERS:
        raise ValueError(
            f"A fit of more than {MAX_DENSE_PARAMETERS} parameters cannot be differentiated. "
            "Pass its inputs through jax.lax.stop_gradient."
        )
    optimum = find_optimum(max_steps, progress, *primals)
    basis, sides, smooth = lax.stop_gradient(optimum.geometry)  # The basis only scales the equations.
    x, weight, prior = optimum.x, optimum.weight, lax.stop_gradient(optimum.prior)
    if objective.bounds is not None:  # Not even a failed fit may evaluate the model outside the bounds.
        x, basis = objective.bounds.clip(jnp.where(jnp.isnan(x), 0, x)), jnp.where(jnp.isfinite(basis), basis, 0)
    # This factor is NaN if the fit failed. The result then depends on `start`, so that gets a NaN derivative too.
    valid = jnp.where(optimum.status == Status.SUCCESS, 1, jnp.nan).astype(start.dtype)
    d_start = jnp.zeros_like(start) if isinstance(tangents[2], SymbolicZero) else 0 * valid * tangents[2]
    moving = moving_leaves(tangents[0])
    rebuild: Callable[[list[Array]], Any]  # It gives an `Objective`, which has bounds whenever there are `sides`.
    (inputs, rebuild), d_inputs = split_leaves(objective.with_forward_mode(), list(moving)), list(moving.values())

    # With each parameter in units of its error, no tangent under- or overflows.
    units = nonzero(jnp.abs(basis).max(axis=1))
    axes = basis / units[:, None]

    def expand(x: Array, weight: Array, inputs: list[Array]) -> tuple[Objective, Expansion]:
        moved = rebuild(inputs) if prior is None else rebuild(inputs).with_weight(weight)
        # The Hessian takes P passes through the model in any case, and derivatives of forward mode compile sooner.
        return moved, moved.expand(x, prefers_forward=True)

    def at_optimum(x: Array, weight: Array, inputs: list[Array]) -> tuple[Array, tuple[Objective, Expansion]]:
        moved, point = expand(x, weight, inputs)
        return (point.influence @ (point.jacobian * units[None, :]) + point.pull * units) @ axes, (moved, point)

    if sides is None:
        _, d_gradient, (here, point) = jax.jvp(partial(at_optimum, x, weight), (inputs,), (d_inputs,), has_aux=True)
    else:
        d_held = jax.jvp(lambda inputs: rebuild(inputs).bounds.at(sides), (inputs,), (d_inputs,))[1]
        _, d_gradient, (here, point) = jax.jvp(
            lambda x, inputs: at_optimum(x, weight, inputs), (x, inputs), (d_held, d_inputs), has_aux=True
        )
        d_start += valid * d_held
    hessian = _half_hessian(here, point, units, axes) + unused(basis)
    dx = d_start - valid * (basis @ solve_symmetric(hessian, d_gradient))

    d_weight = jnp.zeros_like(weight)
    if prior is not None:

        def slope(x: Array, weight: Array, inputs: list[Array]) -> Array:
            return evidence_slope(*expand(x, weight, inputs), prior)

        by_log_weight = -basis @ solve_symmetric(hessian, point.pull * units @ axes)
        curvature = jax.jvp(partial(slope, inputs=inputs), (x, weight), (by_log_weight, weight))[1]
        d_log_weight = -jax.jvp(lambda x, inputs: slope(x, weight, inputs), (x, inputs), (dx, d_inputs))[1] / curvature
        dx, d_weight = dx + by_log_weight * d_log_weight, weight * d_log_weight

    def results(x: Array, weight: Array, inputs: list[Array]) -> tuple[Array | None, ...]:
        moved, point = expand(x, weight, inputs)
        loss = moved.in_user_units(point.loss)
        # The marks are constant, but their derivatives too are NaN if the fit failed.
        return x, moved.penalty_weight, loss, point.deviation, smooth_spread(moved, point, basis), 0 * x

    changes = dict(zip(_MOVING, jax.jvp(results, (x, weight, inputs), (dx, d_weight, d_inputs))[1], strict=True))
    if smooth is not None:  # At a kink of the optimum, a given weight and its loss are still differentiable.
        spared = ("weight", "loss") if prior is None else ()
        changes = {name: change if name in spared else smooth * change for name, change in changes.items()}
    return optimum, jax.tree.map(zero_from_primal, optimum)._replace(**changes)


def _half_hessian(objective: Objective, point: Expansion, units: Array, axes: Array) -> Array:
    """Return J^T diag(psi') J + sum_i psi_i Hess(r_i) + stiffness, in the basis `units[:, None] * axes`."""

    def weighted_sum(step: Array) -> Array:
        x = point.x + units * step
        return point.influence @ objective.residual(x) + objective.penalise(x) / 2

    response = point.jacobian * units[None, :] @ axes
    bent = response if point.robust is None else point.robust.curvatures(point.residual)[:, None] * response
    return response.T @ bent + axes.T @ hessian_and_gradient(weighted_sum, jnp.zeros_like(units))[0] @ axes
