"""The optimum of a fit as a differentiable function of its data and of whatever its functions close over."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrsc._fitting.errors import Footing, conclude, robust_uncertainty, smooth_uncertainty, solve_symmetric, unused
from jaxrsc._fitting.marquardt import levenberg_marquardt
from jaxrsc._fitting.minimum import Progress
from jaxrsc._fitting.objective import Expansion, Objective, jacobian_and_value
from jaxrsc._fitting.optax_descent import Optimizer, descend, descend_untested
from jaxrsc._fitting.quadratic import nonzero
from jaxrsc._results.solution import Status
from jaxrsc._tracing.batching import Batch, batched_by
from jaxrsc._tracing.control import in_own_modes
from jaxrsc._tracing.derivatives import moving_leaves, split_leaves

# Up to here the SVD of a dense Jacobian takes under a second. Beyond, a fit uses gradients only.
MAX_DENSE_PARAMETERS = 1000
_CHUNK_NUMBERS = 2**24  # The Jacobians of the fits in lockstep hold this many numbers, and a fit keeps a few copies.
CHECKPOINTS = 2  # around the derivative rule; reverse mode takes off the outermost before a `scan` looks inside


class Optimum(NamedTuple):
    x: Array
    loss: Array
    errors: Array
    covariance: Array
    history: Array
    steps: Array
    status: Array
    footing: Footing


def find_optimum(
    max_steps: int, progress: Progress, objective: Objective, optimizer: Optimizer | None, start: Array
) -> Optimum:
    """Differentiating a `scan` strips the custom rules from its body, but for those inside a checkpoint."""
    search: Any = partial(_optimum, max_steps, progress)
    if not progress.shown:  # a checkpoint admits no callback
        for _ in range(CHECKPOINTS):
            search = jax.checkpoint(search, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable)
    return search(objective, optimizer, start)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _optimum(max_steps: int, progress: Progress, objective: Objective, optimizer: Any, start: Array) -> Optimum:
    search = partial(_search, max_steps, progress)
    best = batched_by(partial(_search_batch, search, progress), search)(objective, optimizer, start)
    # Should the rule be lost after all, JAX would differentiate the steps. It refuses at this identity instead.
    guarded = {name: lax.nextafter(*[getattr(best, name)] * 2) for name in ("x", "loss", "errors", "covariance")}
    return best._replace(**guarded)


def _search_batch(search: Callable[..., Optimum], progress: Progress, batch: Batch) -> Optimum:
    """Fit the members in lockstep, or one by one on a CPU, where the SVD of each step must not be batched.

    A progress bar also needs one fit at a time, since JAX cannot batch a loop that holds a callback.
    """
    if jax.default_backend() == "cpu" or progress.shown:
        return batch.on_each_device(lambda members: members.in_turn(search))
    objective, _, start = batch.shapes()
    point = jax.eval_shape(Objective.blank, objective, start)
    length = max(_CHUNK_NUMBERS // (point.jacobian.size + start.size**2), 1)
    return batch.on_each_device(lambda members: members.in_chunks(lambda chunk: chunk.together(search), length))


def _search(max_steps: int, progress: Progress, objective: Objective, optimizer: Any, start: Array) -> Optimum:
    if start.size > MAX_DENSE_PARAMETERS:
        descent = descend_untested(objective, optimizer, start, max_steps, progress)
        x, loss, history, steps = descent.best, descent.best_loss, descent.history, descent.steps
        errors, covariance = jnp.full_like(x, jnp.nan), jnp.zeros((0, 0), x.dtype)
        status, footing = jnp.asarray(Status.NOT_CONVERGED), Footing(covariance)
    else:
        if optimizer is None:
            search = levenberg_marquardt(objective, start, max_steps, progress)
        else:
            search = descend(objective, optimizer, start, max_steps, progress)
        x, loss, history, steps = search.best.x, search.best.loss, search.history, search.steps
        status, errors, covariance, footing = conclude(objective, search)

    # An earlier loss can be the lower one by a rounding error, which is not worth recording.
    history = jnp.where(jnp.arange(max_steps + 1) < steps, jnp.maximum(history, loss), loss)
    failed = ~jnp.isfinite(loss)
    x, loss, errors, covariance, history = (
        jnp.where(failed, jnp.nan, value)
        for value in (x, objective.in_user_units(loss), errors, covariance, objective.in_user_units(history))
    )
    status = jnp.where(failed, Status.NONFINITE, status).astype(jnp.int32)
    return Optimum(x, loss, errors, covariance, history, steps, status, footing)


@partial(_optimum.defjvp, symbolic_zeros=True)
@in_own_modes
def _derivative(max_steps: int, progress: Progress, primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    """The gradient of the loss stays zero, so `hessian @ dx + d(gradient) = 0`, with the exact Hessian.

    With bounds that holds for the free parameters, while the others move with their bounds.
    """
    objective, _, start = primals
    if start.size > MAX_DENSE_PARAMETERS:
        raise ValueError(
            f"A fit of more than {MAX_DENSE_PARAMETERS} parameters cannot be differentiated. "
            "Pass its inputs through jax.lax.stop_gradient."
        )
    optimum = find_optimum(max_steps, progress, *primals)
    basis, sides, smooth = lax.stop_gradient(optimum.footing)  # the basis only scales the equations
    x = optimum.x
    if objective.bounds is not None:  # not even a failed fit may take the model out of them
        x, basis = objective.bounds.clip(jnp.where(jnp.isnan(x), 0, x)), jnp.where(jnp.isfinite(basis), basis, 0)
    # NaN unless the fit succeeded; also for `start`, on which the result then depends.
    valid = jnp.where(optimum.status == Status.SUCCESS, 1, jnp.nan).astype(start.dtype)
    d_start = jnp.zeros_like(start) if isinstance(tangents[2], SymbolicZero) else 0 * valid * tangents[2]
    moving = moving_leaves(tangents[0])
    (inputs, rebuild), d_inputs = split_leaves(objective.with_forward_mode(), list(moving)), list(moving.values())

    def expand(x: Array, inputs: list[Array]) -> tuple[Objective, Expansion]:
        return rebuild(inputs), rebuild(inputs).expand(x)

    def gradient(x: Array, inputs: list[Array]) -> Array:
        # This is (J^T psi + pull) @ basis. With each parameter in units of its error, no tangent under- or overflows.
        point, units = expand(x, inputs)[1], nonzero(jnp.abs(basis).max(axis=1))
        return (point.influence @ (point.jacobian * units[None, :]) + point.pull * units) @ (basis / units[:, None])

    hessian = jacobian_and_value(lambda z: gradient(x + basis @ z, inputs), jnp.zeros(basis.shape[1], start.dtype))[0]
    if sides is None:
        d_gradient = jax.jvp(partial(gradient, x), (inputs,), (d_inputs,))[1]
    else:
        d_held = jax.jvp(lambda inputs: rebuild(inputs).bounds.at(sides), (inputs,), (d_inputs,))[1]
        d_gradient = jax.jvp(gradient, (x, inputs), (d_held, d_inputs))[1]
        hessian, d_start = hessian + unused(basis), d_start + valid * d_held
    dx = d_start - valid * (basis @ solve_symmetric(hessian, d_gradient))

    def statistics(x: Array, inputs: list[Array]) -> tuple[Array, Array, Array]:
        moved, point = expand(x, inputs)
        spread = smooth_uncertainty if objective.robust is None else robust_uncertainty
        return moved.in_user_units(point.loss), *spread(moved, point, basis)

    d_loss, d_errors, d_covariance = jax.jvp(statistics, (x, inputs), (dx, d_inputs))[1]
    if smooth is not None:  # at a kink of the optimum, the loss has none
        dx, d_errors, d_covariance = smooth * dx, smooth * d_errors, smooth * d_covariance
    d_history, d_footing = jax.tree.map(jnp.zeros_like, (optimum.history, optimum.footing))
    d_count: Any = np.zeros((), jax.dtypes.float0)
    return optimum, Optimum(dx, d_loss, d_errors, d_covariance, d_history, d_count, d_count, d_footing)
