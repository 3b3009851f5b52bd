"""Pickling of results.

A pickle holds a class name, a format version and the fields, and names no private module, so it still loads after
the code is rearranged. The names of stored classes and of their fields are therefore part of the format.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

_Leaf = TypeVar("_Leaf")

FORMAT = 5  # Raise this when a stored class changes its fields, and migrate the older formats in `_restore`.

_KINDS: dict[str, type["Stored"]] = {}  # The stored classes, by name.


class Stored:
    """A frozen dataclass that pickles as its class name, the format version and a dict of NumPy arrays."""

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.__name__, cls)

    def __reduce__(self) -> tuple[object, ...]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        return _restore, (type(self).__name__, FORMAT, _convert(fields, jax.Array, np.asarray))


def _restore(kind: str, version: int, fields: dict[str, Any]) -> Stored:
    """Rebuild a pickled result, migrating its fields from an older format if need be."""
    if version > FORMAT:
        raise ValueError(f"This {kind} is stored in format {version}, newer than format {FORMAT}. Upgrade jaxrsc.")
    if version == 1 and kind == "Function":  # In format 1 it could only be constant or linear past a cut-off.
        fields = dict(fields)
        fields["_far_degrees"] = np.asarray(fields.pop("_grows"), np.int8)
    if version <= 2 and kind in ("Solution", "Spectrum"):  # Formats 1 and 2 kept only the outer two breakpoints.
        functions = fields["u" if kind == "Solution" else "_modes"]
        u = functions[0] if isinstance(functions, tuple) else functions
        anchors = np.asarray(u._anchors)
        has_one = any(u._infinite) and (anchors[..., 0] == anchors[..., 1]).all()
        fields = fields | {"_breakpoints": anchors[..., : 2 - has_one], "_reuses_mesh": False}
    if version <= 3 and kind in ("Solution", "Spectrum"):  # Formats 1 to 3 did not say if derivatives were refused.
        fields = fields | {"_resolves_derivatives": np.ones(np.shape(fields["status"]), bool)}
    if version <= 4 and kind == "Spectrum":  # Formats 1 to 4 had no unknown numbers.
        fields = fields | {"_unknowns": None}
    if version <= 4 and kind == "Point":  # Formats 1 to 4 knew nothing of stability.
        fields = fields | {"unstable": None, "frequency": None}
    if version <= 3 and kind == "Fit":  # Formats 1 to 3 had no weight, and kept neither residuals nor a factor.
        status, covariance = np.asarray(fields["status"]), np.asarray(fields["covariance"])
        weight, choice = np.ones(status.shape, covariance.dtype), np.zeros_like(status)
        fields = fields | {"residuals": None, "penalty_weight": weight, "_spread": _root(covariance), "_choice": choice}
    return _KINDS[kind](**_convert(fields, np.ndarray, _to_device))


_restore.__module__ = "jaxrsc"  # Pickles refer to `jaxrsc._restore`, so that name must always exist.


def _root(covariance: np.ndarray) -> np.ndarray:
    """Return F such that F F^T is the covariance, or a batch of them, with zeros for entries that are not finite."""
    known = np.where(np.isfinite(covariance), covariance, 0)
    errors = np.sqrt(np.diagonal(known, axis1=-2, axis2=-1))[..., None]
    scale = np.where(errors == 0, 1, errors)
    values, vectors = np.linalg.eigh(known / scale / scale.swapaxes(-1, -2))
    return errors * vectors * np.sqrt(values.clip(0))[..., None, :]


def _to_device(array: np.ndarray) -> jax.Array | np.ndarray:
    """Return a JAX array, but leave 64-bit data in NumPy while JAX is in 32-bit mode, so that loading loses nothing."""
    return jax.device_put(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array


def _convert(fields: dict[str, object], kind: type[_Leaf], convert: Callable[[_Leaf], object]) -> dict[str, object]:
    """Apply `convert` to each leaf of this `kind`. A nested `Stored` is left alone, since it pickles itself."""
    return jax.tree.map(
        lambda leaf: convert(leaf) if isinstance(leaf, kind) else leaf,
        fields,
        is_leaf=lambda node: isinstance(node, Stored),
    )
