"""Checks and conversions of the arguments of `fit`. Concrete values stay in NumPy, where a check compiles nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsc._arguments.functions import accepts
from jaxrsc._fitting.functions import trace_differentiable
from jaxrsc._fitting.losses import RobustLoss
from jaxrsc._fitting.objective import Objective, Raveling, is_complex
from jaxrsc._fitting.options import read_bounds, read_loss_scale
from jaxrsc._fitting.values import is_concrete, is_list_of_numbers, is_scalar, to_array
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.program import Program


def prepare(
    model: Any, initial: Any, data: Any, sigma: Any, penalty: Any, bounds: Any, loss: Any, loss_scale: Any
) -> tuple[Objective, Any]:
    """The objective, and `initial` with arrays of floats for leaves."""
    if not callable(model):
        raise TypeError(f"`model` must be a function of the parameters, not a {type(model).__name__}.")
    if not accepts(model, ["params"]):
        raise TypeError("`model` must take one argument, shaped like `initial`. For several, write lambda p: f(*p).")
    if penalty is not None and not callable(penalty):
        raise TypeError("`penalty` must be a function of the parameters, such as lambda p: 0.1 * jnp.sum(p**2).")
    scale = read_loss_scale(loss, loss_scale)
    try:
        params, program, penalty_program = _trace_functions(model, penalty, initial, None)
    except (TypeError, AttributeError):
        if not any(map(is_list_of_numbers, jax.tree.leaves(initial, is_leaf=is_list_of_numbers))):
            raise
        # A list is a pytree, but these functions want it to be an array.
        params, program, penalty_program = _trace_functions(model, penalty, initial, is_list_of_numbers)

    predictions = jax.tree.leaves(program.graph.outputs)
    measured = _match("data", data, program.graph.outputs)
    _check_data(measured, program.graph.outputs)
    if sigma is None or is_scalar(sigma):
        sigmas = [to_array("sigma", 1.0 if sigma is None else sigma)] * len(measured)
    else:
        sigmas = _match("sigma", sigma, program.graph.outputs)
    for values, deviations in zip(measured, sigmas, strict=True):
        _check_sigma(deviations, values)

    leaves, tree = jax.tree.flatten(params)
    dtype = jnp.finfo(jnp.result_type(np.float32, *(leaf.dtype for leaf in [*leaves, *predictions]))).dtype
    raveling = Raveling(tree, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves), dtype)
    box = read_bounds(bounds, params, raveling)
    values, weights, unit, scale = _weigh(measured, sigmas, scale, dtype=dtype)
    robust = None if scale is None else RobustLoss(scale, loss)
    return Objective(program, penalty_program, values, weights, unit, box, robust, raveling, sigma is not None), params


def _trace_functions(model: Any, penalty: Any, initial: Any, is_leaf: Any) -> tuple[Any, Program, Program | None]:
    params = jax.tree.map(lambda leaf: to_array("initial", leaf), initial, is_leaf=is_leaf)
    leaves = jax.tree.leaves(params)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("`initial` holds no parameters. Give a starting value for each one to be fitted.")
    if not all(np.isfinite(leaf).all() for leaf in leaves if is_concrete(leaf)):
        raise ValueError("`initial` holds NaN or infinity. Give a finite starting value for each parameter.")
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), params)
    program = trace_differentiable("model", _returning_values(model), shapes)
    if penalty is None:
        return params, program, None
    penalty_program = trace_differentiable("penalty", penalty, shapes)
    value = penalty_program.graph.outputs
    if getattr(value, "shape", None) != () or is_complex(value):
        raise ValueError(f"`penalty` must return one real number, not {value}. Sum its terms with jnp.sum.")
    return params, program, penalty_program


def _returning_values(model: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def checked(params: Any) -> Any:
        predictions = model(params)
        leaves = jax.tree.leaves(predictions, is_leaf=callable)
        if not leaves or any(map(callable, leaves)):
            raise TypeError(
                f"`model` must return the predicted data, not a {type(predictions).__name__}. "
                "Evaluate a solution where it was measured: return solution(sensors)."
            )
        return predictions

    return checked


def _match(name: str, values: Any, predictions: Any) -> list[Any]:
    """An array from `values` for each leaf of `predictions`."""
    tree: Any = jax.tree.structure(predictions)
    try:
        if type(predictions) in (list, tuple) and not isinstance(values, dict):
            values = type(predictions)(np.asarray(values) if hasattr(values, "columns") else values)
        elif isinstance(predictions, dict) and hasattr(values, "columns"):
            values = {key: values[key] for key in values.columns}
        parts = tree.flatten_up_to(values)
    except (ValueError, TypeError) as error:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), predictions)
        raise ValueError(f"`{name}` must have the structure and shapes of what `model` returns: {shapes}.") from error
    return [to_array(name, part) for part in parts]


def _check_data(measured: list[Any], predictions: object) -> None:
    for values, (path, prediction) in zip(measured, jax.tree.leaves_with_path(predictions), strict=True):
        name = "data" + jax.tree_util.keystr(path)
        if values.shape != prediction.shape:
            raise ValueError(
                f"`{name}` has shape {values.shape}, but `model` returns shape {prediction.shape}. "
                "Reshape one of them: they are not broadcast."
            )
        if is_complex(prediction) and not is_complex(values):
            raise TypeError(
                f"`{name}` is real, but `model` predicts complex values for it. Return the quantity that was measured, "
                f"such as their `.real` or `abs`. If the imaginary parts were measured as zero, pass `{name} + 0j`."
            )
        if is_complex(values) and not is_complex(prediction):
            raise TypeError(
                f"`{name}` is complex, but `model` predicts real values for it. Pass the quantity that it predicts, "
                f"such as `{name}.real` or `abs({name})`. If it predicts imaginary parts of zero, add 0j to its result."
            )
        if is_concrete(values) and np.isinf(values).any():
            raise ValueError("`data` holds infinity. Mark a missing value with NaN.")
    if all(values.size == 0 or (is_concrete(values) and np.isnan(values).all()) for values in measured):
        raise ValueError("`data` has no finite value to fit: it is empty or all NaN.")


def _check_sigma(sigma: Any, data: Any) -> None:
    if is_complex(sigma):
        raise ValueError("`sigma` must be real: it is the standard deviation of the real and of the imaginary part.")

    def fits_at(axis: int) -> bool:
        return all(s in (1, d) for s, d in zip(sigma.shape, data.shape[axis:], strict=False))

    spare = data.ndim - sigma.ndim
    if spare < 0 or not fits_at(spare) or (sigma.size > 1 and any(map(fits_at, range(spare)))):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}, which does not match the shape of `data`, {data.shape}, in just one "
            "way. Give one number, or as many axes as `data` has, of length 1 where values are shared."
        )
    if is_concrete(sigma):
        usable = np.isfinite(sigma) & (sigma > 0)
        # Traced data may be missing anywhere, which excuses a NaN.
        excused = np.isnan(data) if is_concrete(data) else np.isnan(sigma)
        if not (usable | excused).all():
            raise ValueError("`sigma` must be positive and finite. To leave a value out, set it to NaN in `data`.")


@stage(static="dtype")
@with_automatic_axes
def _weigh(
    measured: list[Array], sigmas: list[Array], scale: Array | None, *, dtype: np.dtype
) -> tuple[list[Array], list[Array], Array, Array | None]:
    """The `data`, `weights` and `unit` of an `Objective`, and `scale` in that unit. Bad traced values make them NaN."""
    data, weights = [], []
    for values, sigma in zip(measured, sigmas, strict=True):
        missing = jnp.isnan(values)
        sigma = jnp.where(missing, 1, jnp.broadcast_to(sigma, values.shape)).astype(dtype)
        data.append(jnp.where(missing, 0, values).astype(jnp.result_type(dtype, 1j) if is_complex(values) else dtype))
        weights.append(jnp.where(missing, 0, jnp.where((sigma > 0) & (sigma < jnp.inf), 1 / sigma, jnp.nan)))
    largest = jnp.stack([jnp.abs(d * w).max(initial=0) for d, w in zip(data, weights, strict=True)]).max()
    if scale is not None:  # the largest may be an outlier, beside which all else would underflow
        largest = jnp.minimum(largest, scale.astype(dtype))
    unit = jnp.ldexp(jnp.ones((), dtype), jnp.frexp(lax.stop_gradient(largest))[1])
    unit = jnp.where(jnp.stack([(w != 0).any() for w in weights]).any(), unit, jnp.nan)
    if scale is not None:
        unit = jnp.where((scale > 0) & (scale < jnp.inf), unit, jnp.nan)
        scale = scale.astype(dtype) / unit
    return data, [w / unit for w in weights], unit, scale
