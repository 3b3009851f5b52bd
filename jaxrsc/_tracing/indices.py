"""Refuse an index that is out of range. JAX would clamp it, and so solve another problem without a word."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxrsc._tracing.jaxprs import apply, bare, is_our_stage

INDEXING = frozenset({"dynamic_slice", "gather", "scatter", "scatter-add", "scatter-mul"})

# What `jax.numpy` does to an index. In NumPy it compiles nothing.
_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": np.asarray,
}
_SHAPING = frozenset({"broadcast_in_dim", "concatenate", "iota", "reshape", "squeeze", "sub", "mul"})


def check_indices(name: str, jaxpr: Jaxpr, constants: tuple[Any, ...]) -> None:
    """The `constants` are the jaxpr's first inputs. Only indices that follow from those that are known are checked."""
    known = tuple(
        (np.shape(own), tuple(np.ravel(own).tolist())) if _is_index(own) else None for own in constants
    )
    if (found := _first_stray(jaxpr, known)) is not None:
        index, size = found
        raise IndexError(
            f"`{name}` uses the index {index} on an axis of size {size}. Components count from 0; to change their "
            "number, give `shape`."
        )


def _is_index(number: Any) -> bool:
    return not isinstance(number, jax.core.Tracer) and number.dtype.kind in "iub"


@functools.lru_cache(maxsize=256)
def _first_stray(jaxpr: Jaxpr, known: tuple[Any, ...]) -> tuple[int, int] | None:
    with jax.core.eval_context():
        return _search(jaxpr, [own and np.reshape(own[1], own[0]) for own in known])


def _search(jaxpr: Jaxpr, inputs: list[np.ndarray | None]) -> tuple[int, int] | None:
    """Follow the known integers through the jaxpr, and return the first index out of range with its axis's size."""
    values: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=False))
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        operands = [np.asarray(atom.val) if isinstance(atom, Literal) else values.get(atom) for atom in eqn.invars]
        if name in ("jit", "remat2") and not is_our_stage(eqn):
            found = _search(bare(eqn.params["jaxpr"]), operands)
        else:
            found = _stray_in(eqn, operands) if name in INDEXING else None
        if found is not None:
            return found
        is_integer = all(own.aval.dtype.kind in "iub" for own in eqn.outvars)  # type: ignore[attr-defined]
        if is_integer and name in {*_IN_NUMPY, *_SHAPING} and all(own is not None for own in operands):
            values[eqn.outvars[0]] = _evaluated(eqn, operands)
    return None


def _evaluated(eqn: JaxprEqn, operands: list[Any]) -> np.ndarray:
    if eqn.primitive.name in _IN_NUMPY:
        return np.asarray(_IN_NUMPY[eqn.primitive.name](*operands))
    typed = [np.asarray(own, atom.aval.dtype) for own, atom in zip(operands, eqn.invars, strict=True)]  # type: ignore
    return np.asarray(apply(eqn, *typed)[0])


def _stray_in(eqn: JaxprEqn, operands: list[Any]) -> tuple[int, int] | None:
    """A `mode` other than the default says that the user expects indices out of range."""
    shape, params, modes = eqn.invars[0].aval.shape, eqn.params, lax.GatherScatterMode  # type: ignore[attr-defined]
    if eqn.primitive.name == "dynamic_slice":
        starts = [(own, axis) for axis, own in enumerate(operands[1:]) if params["slice_sizes"][axis] == 1]
    elif operands[1] is None:
        return None
    elif eqn.primitive.name == "gather":
        axes = params["dimension_numbers"].start_index_map if params["mode"] == modes.PROMISE_IN_BOUNDS else ()
        starts = [(operands[1][..., i], axis) for i, axis in enumerate(axes)]
    else:  # the default of an update cannot be told from mode="drop", which has no use with one known index
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        is_checked = operands[1].ndim == 1 and params["mode"] != modes.CLIP
        starts = [(operands[1][..., i], axis) for i, axis in enumerate(axes) if is_checked]
    for indices, axis in starts:
        if indices is not None and len(stray := indices[(indices < 0) | (indices >= shape[axis])]):
            return int(stray[0] - shape[axis] * (stray[0] < 0)), shape[axis]  # JAX has added the size to a negative one
    return None
