"""The optimum of a fit as a differentiable function of its data and of whatever its functions close over."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrsc._fitting.errors import curvature, noise_level, uncertainty, undetermined, whitening
from jaxrsc._fitting.marquardt import levenberg_marquardt
from jaxrsc._fitting.objective import Expansion, Objective, all_finite, jacobian_and_value
from jaxrsc._fitting.optax_descent import descend, descend_untested
from jaxrsc._fitting.optimizer import Optimizer
from jaxrsc._fitting.progress import Progress
from jaxrsc._fitting.quadratic import nonzero
from jaxrsc._results.status import Status
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.leaves import moving_leaves, split_leaves
from jaxrsc._tracing.modes import in_own_modes

# Up to here the SVD of a dense Jacobian takes under a second. Beyond, a fit uses gradients only.
MAX_DENSE_PARAMETERS = 1000
CHECKPOINTS = 2  # around the derivative rule; reverse mode takes off the outermost before a `scan` looks inside


class Optimum(NamedTuple):
    x: Array
    loss: Array
    errors: Array
    covariance: Array
    history: Array
    steps: Array
    status: Array
    basis: Array  # the whitening, kept for the derivatives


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
    best = in_turn(partial(_search, max_steps, progress))(objective, optimizer, start)
    # Should the rule be lost after all, JAX would differentiate the steps. It refuses at this identity instead.
    guarded = {name: lax.nextafter(*[getattr(best, name)] * 2) for name in ("x", "loss", "errors", "covariance")}
    return best._replace(**guarded)


def _search(max_steps: int, progress: Progress, objective: Objective, optimizer: Any, start: Array) -> Optimum:
    if start.size > MAX_DENSE_PARAMETERS:
        descent = descend_untested(objective, optimizer, start, max_steps, progress)
        x, loss, history, steps = descent.best, descent.best_loss, descent.history, descent.steps
        errors, covariance, basis = jnp.full_like(x, jnp.nan), jnp.zeros((0, 0), x.dtype), jnp.zeros((0, 0), x.dtype)
        status = jnp.asarray(Status.NOT_CONVERGED)
    else:
        if optimizer is None:
            point, quadratic, history, steps, converged = levenberg_marquardt(objective, start, max_steps, progress)
        else:
            point, quadratic, history, steps, converged = descend(objective, optimizer, start, max_steps, progress)
        x, loss = point.x, point.loss
        basis, unknown = whitening(point, quadratic), undetermined(objective, quadratic)
        errors, covariance = uncertainty(objective, point, basis, unknown)
        # A flat direction may as well be a plateau or a saddle as a valley of equal optima.
        isolated = ~unknown.any() & all_finite(basis)
        status = jnp.where(converged, jnp.where(isolated, Status.SUCCESS, Status.SINGULAR), Status.NOT_CONVERGED)

    # An earlier loss can be the lower one by a rounding error, which is not worth recording.
    history = jnp.where(jnp.arange(max_steps + 1) < steps, jnp.maximum(history, loss), loss)
    failed = ~jnp.isfinite(loss)
    x, loss, errors, covariance, history = (
        jnp.where(failed, jnp.nan, value)
        for value in (x, objective.in_user_units(loss), errors, covariance, objective.in_user_units(history))
    )
    status = jnp.where(failed, Status.NONFINITE, status).astype(jnp.int32)
    return Optimum(x, loss, errors, covariance, history, steps, status, basis)


@partial(_optimum.defjvp, symbolic_zeros=True)
@in_own_modes
def _derivative(max_steps: int, progress: Progress, primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    """The gradient of the loss stays zero, so `hessian @ dx + d(gradient) = 0`, with the exact Hessian."""
    objective, _, start = primals
    if start.size > MAX_DENSE_PARAMETERS:
        raise ValueError(
            f"A fit of more than {MAX_DENSE_PARAMETERS} parameters cannot be differentiated. "
            "Pass its inputs through jax.lax.stop_gradient."
        )
    optimum = find_optimum(max_steps, progress, *primals)
    basis = lax.stop_gradient(optimum.basis)  # it only scales the equations
    # NaN unless the fit succeeded; also for `start`, on which the result then depends.
    valid = jnp.where(optimum.status == Status.SUCCESS, 1, jnp.nan).astype(start.dtype)
    d_start = jnp.zeros_like(start) if isinstance(tangents[2], SymbolicZero) else 0 * valid * tangents[2]
    moving = moving_leaves(tangents[0])
    (inputs, rebuild), d_inputs = split_leaves(objective.with_forward_mode(), list(moving)), list(moving.values())

    def expand(x: Array, inputs: list[Array]) -> tuple[Objective, Expansion]:
        return rebuild(inputs), rebuild(inputs).expand(x)

    def gradient(x: Array, inputs: list[Array]) -> Array:
        return expand(x, inputs)[1].half_gradient @ basis

    hessian = jacobian_and_value(
        lambda z: gradient(optimum.x + basis @ z, inputs), jnp.zeros(basis.shape[1], start.dtype)
    )[0]
    d_gradient = jax.jvp(partial(gradient, optimum.x), (inputs,), (d_inputs,))[1]
    dx = d_start - valid * (basis @ _solve(hessian, d_gradient))

    def statistics(x: Array, inputs: list[Array]) -> tuple[Array, Array, Array]:
        moved, point = expand(x, inputs)
        return moved.in_user_units(point.loss), *_smooth_uncertainty(moved, point, basis)

    d_loss, d_errors, d_covariance = jax.jvp(statistics, (optimum.x, inputs), (dx, d_inputs))[1]
    d_history = jnp.zeros_like(optimum.history)
    d_count: Any = np.zeros((), jax.dtypes.float0)
    return optimum, Optimum(dx, d_loss, d_errors, d_covariance, d_history, d_count, d_count, jnp.zeros_like(basis))


def _smooth_uncertainty(objective: Objective, point: Expansion, basis: Array) -> tuple[Array, Array]:
    """What `uncertainty` gives for determined parameters, without the SVD, which has no reliable derivative."""
    inverse = _solve(curvature(point, basis), jnp.eye(basis.shape[1], dtype=basis.dtype))
    response = point.jacobian @ basis
    noise = noise_level(objective, point, jnp.sum((response @ inverse) * response))
    scale = nonzero(jnp.abs(basis).max(axis=1))
    shape = (basis / scale[:, None]) @ inverse @ (basis / scale[:, None]).T
    size = noise * scale
    return size * jnp.sqrt(jnp.diagonal(shape)), size[:, None] * shape * size[None, :]


def _solve(matrix: Array, rhs: Array) -> Array:
    """For a symmetric `matrix`: right in derivatives of any order, and with no batched LAPACK call."""
    inverse = in_turn(jnp.linalg.inv)(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(lambda v: matrix @ v, rhs, lambda _, b: inverse @ b, symmetric=True)
