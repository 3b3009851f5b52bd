"""The optimum of a fit as a differentiable function of its data and of whatever its functions close over.

The steps of the search are never differentiated. The gradient g of the loss stays zero as the inputs change, so by the
implicit function theorem `hessian @ dx + dg = 0`, with the exact Hessian. With bounds, that holds for the free
parameters, while the others move with their bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrsc._fitting.errors import Geometry, conclude, robust_uncertainty, smooth_uncertainty, solve_symmetric, unused
from jaxrsc._fitting.marquardt import levenberg_marquardt
from jaxrsc._fitting.minimum import Progress
from jaxrsc._fitting.objective import Expansion, Objective, jacobian_and_value
from jaxrsc._fitting.optax_descent import Optimizer, descend, descend_untested
from jaxrsc._fitting.quadratic import nonzero
from jaxrsc._results.solution import Status
from jaxrsc._tracing.batching import Batch, batched_by
from jaxrsc._tracing.control import in_own_modes, is_on_cpu
from jaxrsc._tracing.derivatives import moving_leaves, split_leaves

# Up to this size the SVD of a dense Jacobian takes under a second. A larger fit uses only gradients.
MAX_DENSE_PARAMETERS = 1000
_CHUNK_NUMBERS = 2**24  # The Jacobians of the fits in lockstep hold this many numbers, and a fit keeps a few copies.
# The derivative rule needs two checkpoints around it, as reverse mode removes the outer before a `scan` looks inside.
_CHECKPOINTS = 2

_Inputs = tuple[Objective, Optimizer | None, Array]  # The last is the start.


class Optimum(NamedTuple):
    """The fields of a `Fit`, with the parameters and their errors as real vectors."""

    x: Array
    loss: Array
    errors: Array
    covariance: Array
    history: Array
    steps: Array
    status: Array
    geometry: Geometry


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
    x, loss, errors, covariance = (lax.nextafter(v, v) for v in (best.x, best.loss, best.errors, best.covariance))
    return best._replace(x=x, loss=loss, errors=errors, covariance=covariance)


def _search_batch(search: Callable[..., Optimum], progress: Progress, batch: Batch) -> Optimum:
    """Fit the members in lockstep, or one by one on a CPU, where the SVD of each step must not be batched.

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
    if start.size > MAX_DENSE_PARAMETERS:
        descent = descend_untested(objective, optimizer, start, max_steps, progress)
        x, loss, history, steps = descent.best, descent.best_loss, descent.history, descent.steps
        errors, covariance = jnp.full_like(x, jnp.nan), jnp.zeros((0, 0), x.dtype)
        status, geometry = jnp.asarray(Status.NOT_CONVERGED), Geometry(covariance)
    else:
        if optimizer is None:
            search = levenberg_marquardt(objective, start, max_steps, progress)
        else:
            search = descend(objective, optimizer, start, max_steps, progress)
        x, loss, history, steps = search.best.x, search.best.loss, search.history, search.steps
        status, errors, covariance, geometry = conclude(objective, search)

    # An earlier loss can be the lower one by a rounding error, which is not worth recording.
    history = jnp.where(jnp.arange(max_steps + 1) < steps, jnp.maximum(history, loss), loss)
    failed = ~jnp.isfinite(loss)
    x, loss, errors, covariance, history = (
        jnp.where(failed, jnp.nan, value)
        for value in (x, objective.in_user_units(loss), errors, covariance, objective.in_user_units(history))
    )
    status = jnp.where(failed, Status.NONFINITE, status).astype(jnp.int32)
    return Optimum(x, loss, errors, covariance, history, steps, status, geometry)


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
    x = optimum.x
    if objective.bounds is not None:  # Not even a failed fit may evaluate the model outside the bounds.
        x, basis = objective.bounds.clip(jnp.where(jnp.isnan(x), 0, x)), jnp.where(jnp.isfinite(basis), basis, 0)
    # This factor is NaN if the fit failed. The result then depends on `start`, so that gets a NaN derivative too.
    valid = jnp.where(optimum.status == Status.SUCCESS, 1, jnp.nan).astype(start.dtype)
    d_start = jnp.zeros_like(start) if isinstance(tangents[2], SymbolicZero) else 0 * valid * tangents[2]
    moving = moving_leaves(tangents[0])
    rebuild: Callable[[list[Array]], Any]  # It gives an `Objective`, which has bounds whenever there are `sides`.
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
    if smooth is not None:  # Where the optimum has a kink, the loss is still differentiable.
        dx, d_errors, d_covariance = smooth * dx, smooth * d_errors, smooth * d_covariance
    d_history, d_geometry = jax.tree.map(jnp.zeros_like, (optimum.history, optimum.geometry))
    d_count: Any = np.zeros((), jax.dtypes.float0)
    return optimum, Optimum(dx, d_loss, d_errors, d_covariance, d_history, d_count, d_count, d_geometry)
