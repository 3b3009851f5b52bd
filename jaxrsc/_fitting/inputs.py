"""Check the arguments of `fit`, trace its functions, and gather them into an `Objective`.

Concrete values stay in NumPy, where a check compiles nothing. Traced values cannot be checked, so bad ones end the fit
with the status NONFINITE.
"""

import contextlib
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from jaxrsc._arguments import accepts
from jaxrsc._fitting.matrices import cholesky, jacobian_and_value
from jaxrsc._fitting.objective import LOSSES, Bounds, Objective, Raveling, RobustLoss, is_complex, real_vector
from jaxrsc._tracing.control import call_in_users_modes, stage, with_automatic_axes
from jaxrsc._tracing.program import Program, trace
from jaxrsc._tracing.repairs import CALLBACKS, LAPACK, has_missing_derivative

_FORM = "Give each as one number, or with the structure of `initial`; -inf and inf are no bound."
# A covariance counts as singular if rounding could change its inverse by more than this fraction.
_MAX_ROUNDING = 1e-2
# The two halves of a computed covariance may differ by eps to this power, relative to its diagonal.
_ASYMMETRY_POWER = 0.5

_Numbers = Array | np.ndarray  # They are in NumPy wherever their values can be inspected.


# --- Arrays from the user's numbers ---


def _to_array(name: str, value: object) -> _Numbers:
    """Return an array of real or complex floats, which is in NumPy unless `value` is traced."""
    array = _to_numbers(name, value)
    inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    return array.astype(jax.dtypes.canonicalize_dtype(jnp.promote_types(array.dtype, "float32") if inexact else float))


def _to_numbers(name: str, value: Any) -> _Numbers:
    """Return an array like that of `_to_array`, but of any numeric dtype, so that nothing is rounded."""
    try:
        if any(isinstance(leaf, jax.Array) and not _is_inspectable(leaf) for leaf in jax.tree.leaves(value)):
            array: Any = jnp.asarray(value)
        elif np.ma.isMaskedArray(value):
            array = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        else:
            array = np.asarray(value)
        if array.dtype == object:  # None may stand for a missing value.
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise TypeError(f"it has dtype {array.dtype}")
    except (ValueError, TypeError) as error:
        raise TypeError(f"`{name}` must hold numbers or arrays of numbers: {error}") from error
    return array


def _is_inspectable(array: Array) -> bool:
    return not isinstance(array, jax.core.Tracer) and array.is_fully_addressable


def _is_concrete(array: _Numbers) -> bool:
    return isinstance(array, np.ndarray)


def _is_scalar(value: object) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def _is_list_of_numbers(node: object) -> bool:
    return type(node) is list and bool(node) and all(_is_scalar(item) or _is_list_of_numbers(item) for item in node)


# --- Bounds, the loss and the penalty's weight ---


def _read_weight(weight: object, penalty: object) -> _Numbers | None:
    """Check the weight and return it as an array, or None if the evidence is to choose it."""
    if isinstance(weight, str) and weight == "evidence":
        if penalty is None:
            raise ValueError(
                'penalty_weight="evidence" needs a `penalty` to weigh, such as lambda p: jnp.sum(jnp.diff(p)**2).'
            )
        return None
    array = None if weight is None or isinstance(weight, str) else _to_array("penalty_weight", weight)
    if array is None or array.shape or is_complex(array) or (_is_concrete(array) and not 0 <= array < np.inf):
        raise ValueError(f'`penalty_weight` must be "evidence" or one finite number of at least 0, not {weight!r}.')
    return array


def _read_loss_scale(loss: object, loss_scale: ArrayLike) -> _Numbers | None:
    """Check both, and return the scale as an array, or None for the linear loss, which has no use for it."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}.")
    scale = _to_array("loss_scale", loss_scale)
    if scale.shape or is_complex(scale) or (_is_concrete(scale) and not 0 < scale < np.inf):
        raise ValueError(
            f"`loss_scale` must be one positive, finite number, not {loss_scale!r}. Give the size of residual at which "
            "outliers begin: in units of `sigma`, which may vary by point, or without it in those of `data`."
        )
    return None if loss == "linear" else scale


def _read_bounds(bounds: Any, params: object, raveling: Raveling) -> Bounds | None:
    """Check the bounds and return them as vectors, or None if they are known to bound nothing."""
    if bounds is None:
        return None
    is_array = isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim > 0
    if not (is_array or isinstance(bounds, tuple | list)) or len(bounds) != 2:
        raise ValueError(f"`bounds` must be a pair (low, high), not {bounds!r}. {_FORM}")
    lows, highs = (_broadcast_bound(name, side, params) for name, side in zip(("low", "high"), bounds, strict=True))
    rounded: list[tuple[_Numbers, _Numbers]] = []
    for (path, start), low, high in zip(jax.tree.leaves_with_path(params), lows, highs, strict=True):
        name = "initial" + jax.tree_util.keystr(path)
        if is_complex(start):
            rounded.append(_unbounded(name, start, low, high))
        else:
            _check_bounds(name, start, low, high)
            rounded.append(_round_inwards(low, high, start.dtype))
    if all(_bounds_nothing(*pair) for pair in rounded):
        return None
    return Bounds(*(_flatten(side, raveling.dtype) for side in zip(*rounded, strict=True)))


def _broadcast_bound(name: str, side: object, params: object) -> list[_Numbers]:
    """Return one side of the bounds as a list of arrays, with the shapes of the leaves of `params`."""
    leaves, tree = jax.tree.flatten(params)
    try:
        parts = _parts(side, params)
    except (ValueError, TypeError) as error:
        raise ValueError(f"In `bounds`, {name} does not have the structure of `initial`, {tree}. {_FORM}") from error
    arrays = []
    for part, leaf in zip(parts, leaves, strict=True):
        try:
            array = _to_numbers("bounds", part)
        except TypeError as error:
            raise ValueError(f"In `bounds`, {name} has {part!r} where `initial` has numbers. {_FORM}") from error
        if is_complex(array):
            raise ValueError(f"In `bounds`, {name} is complex. Give real numbers.")
        if _is_concrete(array) and np.isnan(array).any():
            raise ValueError(f"In `bounds`, {name} holds NaN or None. For no bound, give -inf or inf.")
        fits = array.ndim == leaf.ndim and all(a in (1, b) for a, b in zip(array.shape, leaf.shape, strict=True))
        if array.ndim and not fits:
            raise ValueError(f"In `bounds`, {name} has shape {array.shape} where `initial` has {leaf.shape}. {_FORM}")
        array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
        arrays.append(_library(array).broadcast_to(array, leaf.shape))
    return arrays


def _parts(side: Any, params: object) -> list[object]:
    """Return the part of `side` for each leaf of `params`.

    A number stands for every leaf below it. A list, a tuple and an array may stand for each other.
    """
    if side is None or _is_scalar(side):
        return [side] * len(jax.tree.leaves(params))
    node: Any  # The stub of `PyTreeDef` lacks `flatten_up_to`.
    children, node = jax.tree.flatten(params, is_leaf=lambda child: child is not params)
    if children and children[0] is params:
        return [side]
    if isinstance(params, list | tuple) and (type(side) in (list, tuple) or hasattr(side, "ndim")):
        sides = list(side)
    else:
        sides = node.flatten_up_to(side)
    return [part for pair in zip(sides, children, strict=True) for part in _parts(*pair)]


def _check_bounds(name: str, start: _Numbers, low: _Numbers, high: _Numbers) -> None:
    def first(wrong: _Numbers) -> tuple[str, tuple[int, ...]]:
        index = tuple(np.argwhere(wrong)[0].tolist())
        return f"`{name}{list(index) or ''}`", index

    if _is_concrete(low) and _is_concrete(high) and (low > high).any():
        entry, i = first(low > high)
        raise ValueError(
            f"`bounds` has low > high for {entry}: {low[i]} > {high[i]}. "
            "Give (low, high): first all the lower bounds, then all the upper ones."
        )
    for side, bound, is_beyond in [("below its low", low, np.less), ("above its high", high, np.greater)]:
        if _is_concrete(start) and _is_concrete(bound) and (wrong := is_beyond(start, _cast(bound, start.dtype))).any():
            entry, i = first(wrong)
            raise ValueError(
                f"{entry} is {start[i]}, {side} of {bound[i]} in `bounds`. "
                "Start within the bounds, or on them, or widen them."
            )


def _unbounded(name: str, start: _Numbers, low: _Numbers, high: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Return infinite bounds for both parts of a complex parameter, and refuse any others."""
    if not _bounds_nothing(low, high):
        raise ValueError(
            f"`bounds` cannot apply to `{name}`, which is complex. Give it -inf and inf, "
            "or fit its real and imaginary parts as two real parameters."
        )
    return np.full(2 * start.size, -np.inf), np.full(2 * start.size, np.inf)


def _bounds_nothing(low: _Numbers, high: _Numbers) -> bool:
    return _is_concrete(low) and _is_concrete(high) and bool(np.all((low == -np.inf) & (high == np.inf)))


def _round_inwards(low: _Numbers, high: _Numbers, dtype: np.dtype) -> tuple[_Numbers, _Numbers]:
    """Return the bounds rounded inwards to `dtype`, or to the nearest number if none lies between them."""

    def inwards(bound: _Numbers, sign: int) -> _Numbers:
        nearest, xp = _cast(bound, dtype), _library(bound)
        if bound.dtype == dtype:
            return nearest
        fixed = nearest if xp is np else jax.lax.stop_gradient(nearest)
        with np.errstate(invalid="ignore", over="ignore"):
            spacing = xp.nextafter(fixed, dtype.type(sign * np.inf)) - fixed
            return nearest + xp.where((sign * fixed < sign * bound) & xp.isfinite(fixed), spacing, 0)

    inner, xp = (inwards(low, 1), inwards(high, -1)), _library(low, high)
    is_empty = inner[0] > inner[1]
    return xp.where(is_empty, _cast(low, dtype), inner[0]), xp.where(is_empty, _cast(high, dtype), inner[1])


def _cast(array: _Numbers, dtype: np.dtype) -> _Numbers:
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def _flatten(arrays: tuple[_Numbers, ...], dtype: np.dtype) -> Any:
    return _library(*arrays).concatenate([array.ravel().astype(dtype) for array in arrays])


def _library(*arrays: _Numbers) -> ModuleType:
    return np if all(map(_is_concrete, arrays)) else jnp


# --- Tracing `model` and `penalty` so that they have a Jacobian ---


def trace_differentiable(name: str, function: Callable[..., object], params: object) -> Program:
    """Return `function` traced, and repaired if it has no Jacobian or calls LAPACK, whose batched calls can deadlock.

    A `custom_vjp` is left alone where possible, since the repair makes its gradient cost a Jacobian.
    """
    function = functools.partial(call_in_users_modes, function)
    program = trace(name, function, params)
    primitives = program.graph.fingerprint.primitives
    if not primitives & {*CALLBACKS, "custom_vjp_call"} or _has_jacobian(program, params):
        if primitives & LAPACK and "custom_vjp_call" not in primitives:
            return trace(name, function, params, repair=True)
        return program
    program = trace(name, function, params, repair=True)
    if has_missing_derivative(_trace_jacobian(program, params)):
        raise TypeError(
            f"`{name}` passes the parameters through a callback, which has no derivative. "
            "Give it one with jax.custom_jvp, or write it with jax.numpy."
        )
    return program


def _has_jacobian(program: Program, params: object) -> bool:
    try:
        _trace_jacobian(program, params)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _trace_jacobian(program: Program, params: object) -> ClosedJaxpr:
    raveling = Raveling.of(params, np.dtype(jax.dtypes.canonicalize_dtype(float)))

    def outputs(x: jax.Array) -> jax.Array:
        parts = jax.tree.leaves(program(raveling.unflatten(x)))
        return jnp.concatenate([real_vector(part).astype(x.dtype) for part in parts])

    x = jax.ShapeDtypeStruct((sum(raveling.sizes),), raveling.dtype)
    return jax.make_jaxpr(functools.partial(jacobian_and_value, outputs))(x)


# --- The objective ---


def prepare(
    model: Callable[..., object],
    initial: object,
    data: object,
    sigma: object,
    penalty: Callable[..., object] | None,
    penalty_weight: object,
    bounds: object,
    loss: str,
    loss_scale: ArrayLike,
) -> tuple[Objective, object]:
    """Check the arguments of `fit`. Return the objective, and `initial` with arrays of floats for leaves."""
    if not callable(model):
        raise TypeError(f"`model` must be a function of the parameters, not a {type(model).__name__}.")
    if not accepts(model, ["params"]):
        raise TypeError("`model` must take one argument, shaped like `initial`. For several, write lambda p: f(*p).")
    if penalty is not None and not callable(penalty):
        raise TypeError("`penalty` must be a function of the parameters, such as lambda p: 0.1 * jnp.sum(p**2).")
    scale, weight = _read_loss_scale(loss, loss_scale), _read_weight(penalty_weight, penalty)
    try:
        params, program, penalty_program = _trace_functions(model, penalty, initial, None)
    except (TypeError, AttributeError):
        if not any(map(_is_list_of_numbers, jax.tree.leaves(initial, is_leaf=_is_list_of_numbers))):
            raise
        # A list is a pytree, but these functions want it to be an array.
        params, program, penalty_program = _trace_functions(model, penalty, initial, _is_list_of_numbers)

    predictions = jax.tree.leaves(program.graph.outputs)
    measured = _match("data", data, program.graph.outputs)
    _check_data(measured, program.graph.outputs)
    if sigma is None or _is_scalar(sigma):
        sigmas = [_to_array("sigma", 1.0 if sigma is None else sigma)] * len(measured)
    else:
        sigmas = _match("sigma", sigma, program.graph.outputs)

    dtype = jnp.finfo(jnp.result_type(np.float32, *(own.dtype for own in jax.tree.leaves((params, predictions))))).dtype
    for part, noise in zip(measured, sigmas, strict=True):
        _check_sigma(noise, part, dtype)
    raveling = Raveling.of(params, dtype)
    box = _read_bounds(bounds, params, raveling)
    weight, values, weights, decorrelations, unit, scale = _weigh(weight, measured, sigmas, scale, dtype=dtype)
    robust = None if scale is None else RobustLoss(scale, loss)
    fields = weight, values, weights, decorrelations, unit, box, robust, raveling
    return Objective(program, penalty_program, *fields, noise_is_known=sigma is not None), params


def _trace_functions(
    model: Callable[..., object],
    penalty: Callable[..., object] | None,
    initial: object,
    is_leaf: Callable[[object], bool] | None,
) -> tuple[object, Program, Program | None]:
    params = jax.tree.map(lambda leaf: _to_array("initial", leaf), initial, is_leaf=is_leaf)
    leaves = jax.tree.leaves(params)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("`initial` holds no parameters. Give a starting value for each one to be fitted.")
    if not all(np.isfinite(leaf).all() for leaf in leaves if _is_concrete(leaf)):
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


def _returning_values(model: Callable[..., object]) -> Callable[..., object]:
    def checked(params: object) -> object:
        predictions = model(params)
        leaves = jax.tree.leaves(predictions, is_leaf=callable)
        if not leaves or any(map(callable, leaves)):
            raise TypeError(
                f"`model` must return the predicted data, not a {type(predictions).__name__}. "
                "Evaluate a solution where it was measured: return solution(sensors)."
            )
        return predictions

    return checked


def _match(name: str, values: Any, predictions: Any) -> list[_Numbers]:
    """Return an array from `values` for each leaf of `predictions`."""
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
    return [_to_array(name, part) for part in parts]


def _check_data(measured: list[_Numbers], predictions: object) -> None:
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
        if _is_concrete(values) and np.isinf(values).any():
            raise ValueError("`data` holds infinity. Mark a missing value with NaN.")
    if all(values.size == 0 or (_is_concrete(values) and np.isnan(values).all()) for values in measured):
        raise ValueError("`data` has no finite value to fit: it is empty or all NaN.")


def _check_sigma(sigma: _Numbers, data: _Numbers, dtype: np.dtype) -> None:
    if is_complex(sigma):
        raise ValueError("`sigma` must be real: it is the standard deviation of the real and of the imaginary part.")
    if _is_covariance(sigma, data):
        if isinstance(sigma, np.ndarray):  # Traced data may be missing anywhere, which excuses a variance of NaN.
            seen = ~np.isnan(data if _is_concrete(data) else np.diagonal(sigma))
            _check_covariance(sigma[np.ix_(seen, seen)], _epsilon(sigma, dtype))
        return

    def fits_at(axis: int) -> bool:
        return all(s in (1, d) for s, d in zip(sigma.shape, data.shape[axis:], strict=False))

    spare = data.ndim - sigma.ndim
    if spare < 0 or not fits_at(spare) or (sigma.size > 1 and any(map(fits_at, range(spare)))):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}, which does not match the shape of `data`, {data.shape}, in just one "
            "way. Give one number, or as many axes as `data` has, of length 1 where values are shared. "
            "A covariance has shape (N, N), for `data` of shape (N,)."
        )
    if _is_concrete(sigma):
        usable = np.isfinite(sigma) & (sigma > 0)
        # Traced data may be missing anywhere, which excuses a NaN.
        excused = np.isnan(data) if _is_concrete(data) else np.isnan(sigma)
        if not (usable | excused).all():
            raise ValueError("`sigma` must be positive and finite. To leave a value out, set it to NaN in `data`.")


def _is_covariance(sigma: _Numbers, data: _Numbers) -> bool:
    return data.ndim == 1 and sigma.shape == 2 * data.shape


def _epsilon(array: _Numbers, dtype: np.dtype) -> float:
    return float(max(jnp.finfo(array.dtype).eps, jnp.finfo(dtype).eps))


def _check_covariance(covariance: np.ndarray, eps: float) -> None:
    subject = "`sigma` has shape (N, N), so it is the covariance of the noise, but it is not"
    variances = np.diagonal(covariance).astype(float)
    if not (np.isfinite(covariance).all() and (variances > 0).all()):
        raise ValueError(
            f"{subject} positive definite: it must be finite, with a positive diagonal. "
            "To leave a value out, set it to NaN in `data`."
        )
    correlation = covariance / np.sqrt(variances)[:, None] / np.sqrt(variances)
    if not _is_symmetric(correlation, eps):
        raise ValueError(f"{subject} symmetric and positive definite. If you have a factor L of it, give L @ L.T.")
    with contextlib.suppress(np.linalg.LinAlgError):
        if _is_invertible(np.linalg.inv(np.linalg.cholesky(correlation)), eps):
            return
    raise ValueError(
        f"{subject} positive definite, to within rounding. Add the variance of some independent noise to its diagonal."
    )


def _is_symmetric(correlation: _Numbers, eps: float) -> _Numbers:
    return _library(correlation).abs(correlation - correlation.T).max(initial=0) <= eps**_ASYMMETRY_POWER


def _is_invertible(decorrelation: _Numbers, eps: float) -> _Numbers:
    """Test a correlation matrix L L^T by the diagonal of its inverse, given L^-1."""
    return eps * (decorrelation**2).sum(axis=0).max(initial=0) <= _MAX_ROUNDING


def _decorrelation(covariance: Array, missing: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Return the standard deviations, and L^-1 for the correlation L L^T of the measured values. Bad ones give NaN."""
    eps, identity = _epsilon(covariance, dtype), jnp.eye(len(covariance), dtype=dtype)
    covariance = jnp.where(missing[:, None] | missing[None, :], identity, covariance.astype(dtype))
    sigma = jnp.sqrt(jnp.diagonal(covariance))
    correlation = covariance / sigma[:, None] / sigma[None, :]
    inverse = cholesky((correlation + correlation.T) / 2)[1]
    return jnp.where(_is_symmetric(correlation, eps) & _is_invertible(inverse, eps), sigma, jnp.nan), inverse


@stage(static="dtype")
@with_automatic_axes
def _weigh(
    weight: Array | None, measured: list[Array], sigmas: list[Array], scale: Array | None, *, dtype: np.dtype
) -> tuple[Array | None, list[Array], list[Array], list[Array | None], Array, Array | None]:
    """Return an `Objective`'s fields from `penalty_weight` to `unit`, and `scale` in that unit. Bad values give NaN."""
    data, weights, decorrelations = [], [], []
    for values, noise in zip(measured, sigmas, strict=True):
        missing = jnp.isnan(values)
        sigma, decorrelation = _decorrelation(noise, missing, dtype) if _is_covariance(noise, values) else (noise, None)
        decorrelations.append(decorrelation)
        sigma = jnp.where(missing, 1, jnp.broadcast_to(sigma, values.shape)).astype(dtype)
        data.append(jnp.where(missing, 0, values).astype(jnp.result_type(dtype, 1j) if is_complex(values) else dtype))
        weights.append(jnp.where(missing, 0, jnp.where((sigma > 0) & (sigma < jnp.inf), 1 / sigma, jnp.nan)))
    largest = jnp.stack([jnp.abs(d * w).max(initial=0) for d, w in zip(data, weights, strict=True)]).max()
    if scale is not None:  # The largest value may be an outlier, beside which all else would underflow.
        largest = jnp.minimum(largest, scale.astype(dtype))
    unit = jnp.ldexp(jnp.ones((), dtype), jnp.frexp(lax.stop_gradient(largest))[1])
    unit = jnp.where(jnp.stack([(w != 0).any() for w in weights]).any(), unit, jnp.nan)
    if scale is not None:
        unit = jnp.where((scale > 0) & (scale < jnp.inf), unit, jnp.nan)
        scale = scale.astype(dtype) / unit
    if weight is not None:
        weight = jnp.where(weight >= 0, weight, jnp.nan).astype(dtype)
    return weight, data, [w / unit for w in weights], decorrelations, unit, scale
