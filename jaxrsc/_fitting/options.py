"""Checks and conversions of `bounds`, `loss` and `loss_scale`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._fitting.bounds import Bounds
from jaxrsc._fitting.losses import LOSSES
from jaxrsc._fitting.objective import Raveling, is_complex
from jaxrsc._fitting.values import is_concrete, is_scalar, to_array, to_numbers

_FORM = "Give each as one number, or with the structure of `initial`; -inf and inf are no bound."


def read_loss_scale(loss: Any, loss_scale: Any) -> Any:
    """The scale as an array, or None for the linear loss, which has no use for it."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}.")
    scale = to_array("loss_scale", loss_scale)
    if scale.shape or is_complex(scale) or (is_concrete(scale) and not 0 < scale < np.inf):
        raise ValueError(
            f"`loss_scale` must be one positive, finite number, not {loss_scale!r}. Give the size of residual at which "
            "outliers begin: in units of `sigma`, which may vary by point, or without it in those of `data`."
        )
    return None if loss == "linear" else scale


def read_bounds(bounds: Any, params: Any, raveling: Raveling) -> Bounds | None:
    """None if they are known to bound nothing. Traced values go unchecked here, and end the fit as NONFINITE."""
    if bounds is None:
        return None
    is_array = isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim > 0
    if not (is_array or isinstance(bounds, tuple | list)) or len(bounds) != 2:
        raise ValueError(f"`bounds` must be a pair (low, high), not {bounds!r}. {_FORM}")
    lows, highs = (_like(name, side, params) for name, side in zip(("low", "high"), bounds, strict=True))
    rounded = []
    for (path, start), low, high in zip(jax.tree.leaves_with_path(params), lows, highs, strict=True):
        name = "initial" + jax.tree_util.keystr(path)
        if is_complex(start):
            rounded.append(_unbounded(name, start, low, high))
        else:
            _check(name, start, low, high)
            rounded.append(_round_inwards(low, high, start.dtype))
    if all(_bounds_nothing(*pair) for pair in rounded):
        return None
    return Bounds(*(_flatten(side, raveling.dtype) for side in zip(*rounded, strict=True)))


def _like(name: str, side: Any, params: Any) -> list[Any]:
    """An array of the shape of each leaf of `params`."""
    leaves, tree = jax.tree.flatten(params)
    try:
        parts = _parts(side, params)
    except (ValueError, TypeError) as error:
        raise ValueError(f"In `bounds`, {name} does not have the structure of `initial`, {tree}. {_FORM}") from error
    arrays = []
    for part, leaf in zip(parts, leaves, strict=True):
        try:
            array = to_numbers("bounds", part)
        except TypeError as error:
            raise ValueError(f"In `bounds`, {name} has {part!r} where `initial` has numbers. {_FORM}") from error
        if is_complex(array):
            raise ValueError(f"In `bounds`, {name} is complex. Give real numbers.")
        if is_concrete(array) and np.isnan(array).any():
            raise ValueError(f"In `bounds`, {name} holds NaN or None. For no bound, give -inf or inf.")
        fits = array.ndim == leaf.ndim and all(a in (1, b) for a, b in zip(array.shape, leaf.shape, strict=True))
        if array.ndim and not fits:
            raise ValueError(f"In `bounds`, {name} has shape {array.shape} where `initial` has {leaf.shape}. {_FORM}")
        array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
        arrays.append(_library(array).broadcast_to(array, leaf.shape))
    return arrays


def _parts(side: Any, params: Any) -> list[Any]:
    """A number stands for every leaf below it. A list, a tuple and an array may stand for each other."""
    if side is None or is_scalar(side):
        return [side] * len(jax.tree.leaves(params))
    node: Any
    children, node = jax.tree.flatten(params, is_leaf=lambda child: child is not params)
    if children and children[0] is params:
        return [side]
    if isinstance(params, list | tuple) and (type(side) in (list, tuple) or hasattr(side, "ndim")):
        sides = list(side)
    else:
        sides = node.flatten_up_to(side)
    return [part for pair in zip(sides, children, strict=True) for part in _parts(*pair)]


def _check(name: str, start: Any, low: Any, high: Any) -> None:
    def first(wrong: Any) -> tuple[str, tuple[int, ...]]:
        index = tuple(np.argwhere(wrong)[0].tolist())
        return f"`{name}{list(index) or ''}`", index

    if is_concrete(low) and is_concrete(high) and (low > high).any():
        entry, i = first(low > high)
        raise ValueError(
            f"`bounds` has low > high for {entry}: {low[i]} > {high[i]}. "
            "Give (low, high): first all the lower bounds, then all the upper ones."
        )
    for side, bound, is_beyond in [("below its low", low, np.less), ("above its high", high, np.greater)]:
        if is_concrete(start) and is_concrete(bound) and (wrong := is_beyond(start, _cast(bound, start.dtype))).any():
            entry, i = first(wrong)
            raise ValueError(
                f"{entry} is {start[i]}, {side} of {bound[i]} in `bounds`. "
                "Start within the bounds, or on them, or widen them."
            )


def _unbounded(name: str, start: Any, low: Any, high: Any) -> tuple[Any, Any]:
    if not _bounds_nothing(low, high):
        raise ValueError(
            f"`bounds` cannot apply to `{name}`, which is complex. Give it -inf and inf, "
            "or fit its real and imaginary parts as two real parameters."
        )
    return np.full(2 * start.size, -np.inf), np.full(2 * start.size, np.inf)


def _bounds_nothing(low: Any, high: Any) -> bool:
    return is_concrete(low) and is_concrete(high) and bool(np.all((low == -np.inf) & (high == np.inf)))


def _round_inwards(low: Any, high: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """To the precision of the parameter; to the nearest number if none lies between them."""

    def inwards(bound: Any, sign: int) -> Any:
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


def _cast(array: Any, dtype: np.dtype) -> Any:
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def _flatten(arrays: tuple[Any, ...], dtype: np.dtype) -> Any:
    return _library(*arrays).concatenate([array.ravel().astype(dtype) for array in arrays])


def _library(*arrays: Any) -> Any:
    return np if all(map(is_concrete, arrays)) else jnp
