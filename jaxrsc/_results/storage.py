"""Pickles that name no private module and carry a format version."""

import dataclasses
from typing import Any

import jax
import numpy as np

FORMAT = 3  # raise it when a stored class changes its fields, and migrate older ones in `_restore`

_KINDS: dict[str, type] = {}


class Stored:
    """A frozen dataclass that pickles as its class name, the format version and a dict of NumPy arrays."""

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.__name__, cls)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        return _restore, (type(self).__name__, FORMAT, _convert(fields, jax.Array, np.asarray))


def _restore(kind: str, version: int, fields: dict[str, Any]) -> Any:
    if version > FORMAT:
        raise ValueError(f"This {kind} is stored in format {version}, newer than format {FORMAT}. Upgrade jaxrsc.")
    if version == 1 and kind == "Function":  # it could only stay level or go straight on past a cut-off
        fields = dict(fields)
        fields["_far_degrees"] = np.asarray(fields.pop("_grows"), np.int8)
    if version <= 2 and kind in ("Solution", "Spectrum"):  # of their breakpoints, only the outer two were kept
        functions = fields["u" if kind == "Solution" else "_modes"]
        u = functions[0] if isinstance(functions, tuple) else functions
        anchors = np.asarray(u._anchors)
        has_one = any(u._infinite) and (anchors[..., 0] == anchors[..., 1]).all()
        fields = fields | {"_breakpoints": anchors[..., : 2 - has_one], "_reuses_mesh": False}
    return _KINDS[kind](**_convert(fields, np.ndarray, _to_device))


_restore.__module__ = "jaxrsc"  # pickles name it, so `jaxrsc._restore` must exist for good


def _to_device(array: np.ndarray) -> Any:
    """Keep 64-bit data in NumPy while JAX is in 32-bit mode, so that opening it loses nothing."""
    return jax.device_put(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array


def _convert(fields: dict[str, Any], kind: type, convert: Any) -> dict[str, Any]:
    return jax.tree.map(
        lambda leaf: convert(leaf) if isinstance(leaf, kind) else leaf,
        fields,
        is_leaf=lambda node: isinstance(node, Stored),
    )
