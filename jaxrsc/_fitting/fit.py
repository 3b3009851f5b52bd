"""`fit`: from measurements to parameters with error bars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.extras import import_tqdm
from jaxrsc._fitting.inputs import prepare
from jaxrsc._fitting.objective import Objective
from jaxrsc._fitting.optimizer import Optimizer, trace_optimizer
from jaxrsc._fitting.optimum import MAX_DENSE_PARAMETERS, find_optimum
from jaxrsc._fitting.progress import Progress
from jaxrsc._fitting.result import Fit
from jaxrsc._results.status import Status
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.jaxprs import steps_in
from jaxrsc._tracing.modes import in_own_modes

_LARGE_ARRAY = 2**15  # numbers, in a model; a padded scalar solution has half as many


@in_own_modes
def fit(
    model: Callable[[Any], Any],
    initial: Any,
    data: Any,
    *,
    sigma: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    optimizer: Any = None,
    max_steps: int = 500,
    progress: bool = False,
) -> Fit:
    """Minimise `sum(|(model(params) - data) / sigma|**2) + penalty(params)`, and estimate the errors of `params`.

    It works under `jit` and `vmap`, and can be differentiated with respect to `data`, `sigma`, `bounds`, `loss_scale`
    and whatever `model` and `penalty` close over. A fit that does not converge raises nothing: check `success`.

    Args:
        model: Maps the parameters to the predictions: an array of any shape, or a pytree of arrays. Where it or its
            derivative is not finite, as after a failed solve, the step is shortened.
        initial: The starting parameters: any pytree of real or complex numbers and arrays.
        data: With exactly the shape of the predictions, and complex just where they are. NaN marks a missing value.
        sigma: The standard deviation of the noise (of each part, for complex data): a number, or an array that
            broadcasts to `data` in just one way. Without it, one level for all the data is estimated from the
            residuals.
        penalty: Maps the parameters to a real number; twice differentiable.
        bounds: `(low, high)`, each a number or a pytree like `initial`, in which a number may stand for an array.
            -inf and inf are no bound. `model` and `penalty` are never evaluated outside. A parameter that ends on a
            bound has a standard error of NaN, and the errors of the others hold it fixed.
        loss: "linear" for the sum of squares; "soft_l1", "huber" or "cauchy" to give outliers less weight, as in
            SciPy's `least_squares`.
        loss_scale: The size of `(model(params) - data) / sigma` at which outliers begin: SciPy's `f_scale`. If it
            is far below the noise, "cauchy" has many minima, and its standard errors are NaN.
        optimizer: Any optax optimiser. The default is Levenberg–Marquardt, which needs no scaling or tuning.
            With more than 1000 parameters it is `optax.lbfgs()`, and with any optimiser there are then no standard
            errors and no test of convergence.
        max_steps: The limit on trial steps, rejected ones included.
        progress: Show a bar with the loss. It needs tqdm.

    Raises:
        ValueError, TypeError: For malformed arguments and, outside a trace, if the model fails at `initial`.

    >>> sensors = np.linspace(0.1, 0.9, 9)
    >>> def model(k):  # u'' = k^2 u,  u(0) = 1,  u(1) = 0
    ...     ends = lambda u: [u(0.0) - 1, u(1.0)]
    ...     return jaxrsc.solve_linear([-k**2, 0, 1], 0, ends, domain=(0, 1), n=16)(sensors)
    >>> result = jaxrsc.fit(model, 1.0, np.sinh(3 * (1 - sensors)) / np.sinh(3), sigma=0.01)
    >>> print(f"{result.success}: k = {result.params:.4f} +- {result.standard_errors:.2f}")
    True: k = 3.0000 +- 0.04
    """
    check_count("max_steps", max_steps, 0)
    if progress:
        import_tqdm()
    objective, params = prepare(model, initial, data, sigma, penalty, bounds, loss, loss_scale)
    if optimizer is None and sum(objective.raveling.sizes) > MAX_DENSE_PARAMETERS:
        import optax  # here, as it takes long to import

        optimizer = optax.lbfgs()
    traced_optimizer = None if optimizer is None else trace_optimizer(optimizer, objective)
    result = _fit(objective, traced_optimizer, params, max_steps=int(max_steps), progress=bool(progress))
    if not isinstance(result.status, jax.core.Tracer) and int(result.status) == Status.NONFINITE and not result.steps:
        _explain_bad_start(model, objective, params)
    return result


def _runs_long(objective: Objective, optimizer: Optimizer | None, _: Any) -> bool:
    """Else its few steps take far less time than optimising its code would."""
    arrays = (own.aval for eqn in steps_in(objective.model.graph.jaxpr.eqns) for own in eqn.outvars)
    return optimizer is not None or any(getattr(array, "size", 0) > _LARGE_ARRAY for array in arrays)


@stage(static=("max_steps", "progress"), is_hot=_runs_long)
@with_automatic_axes
def _fit(objective: Objective, optimizer: Optimizer | None, params: Any, *, max_steps: int, progress: bool) -> Fit:
    raveling = objective.raveling
    best = find_optimum(max_steps, Progress(progress, max_steps), objective, optimizer, _start(objective, params))
    params, errors = raveling.unflatten(best.x), raveling.unflatten(best.errors)
    return Fit(params, errors, best.covariance, best.loss, best.history, best.steps, best.status)


def _start(objective: Objective, params: Any) -> jax.Array:
    """NaN outside the bounds. They were rounded inwards, so a start that was on one may now be just beyond it."""
    raveling, bounds = objective.raveling, objective.bounds
    x = raveling.flatten(params)
    if bounds is None:
        return x
    fixed, inside = jax.lax.stop_gradient((x, bounds.clip(x)))
    is_near = bounds.contain(inside) & jnp.all(jnp.abs(fixed - inside) <= objective.eps * jnp.abs(fixed))
    return inside + (x - fixed) + jnp.where(is_near, 0, jnp.nan)


def _explain_bad_start(model: Callable[[Any], Any], objective: Objective, params: Any) -> None:
    mend = "Start from parameters at which it works."
    x = _start(objective, params)
    if not jnp.isfinite(objective.residual(x)).all():
        try:
            model(objective.raveling.unflatten(x))  # outside a trace, a failed solve says why
        except Exception as error:
            raise ValueError(f"`model` fails at `initial`. {mend} The cause: {error}") from error
        raise ValueError(
            f"`model` fails at `initial`: it returns NaN or infinity. {mend} A solution is also NaN outside its domain."
        )
    if not jnp.isfinite(objective.penalise(x)):
        raise ValueError(f"`penalty` is not finite at `initial`. {mend}")
    if not jnp.isfinite(objective.loss(x)):
        raise ValueError("The loss overflows at `initial`. Start from parameters at which `model` is nearer `data`.")
    culprit = "`model`" if objective.penalty is None else "`model` or `penalty`"
    raise ValueError(f"A derivative of {culprit} is not finite at `initial`. Start from a point where it is smooth.")
