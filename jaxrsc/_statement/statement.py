"""A problem as the user states it, before anything is traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrsc._evaluation.packing import Packing

NAMES = ("equation", "constraints")  # what errors call the two functions


class Statement(NamedTuple):
    equation: Callable[..., Any]  # (x, u, parameters, samples, homotopy)
    constraints: Callable[..., Any]  # this and the next two are the user's own, and take `rest` last
    interfaces: Any = None
    moving_domain: Callable[..., Any] | None = None
    rest: Callable[[Any, Any], tuple[Any, ...]] = lambda parameters, homotopy: ()  # what follows u
    is_continued: bool = False
    names: tuple[str, str] = NAMES
    is_free: bool = False  # whether the last parameter has no constraint: it is args[0], along a branch


class Blanks(NamedTuple):
    """The shapes that the functions are traced at."""

    derivatives: list[list[Any]]
    parameters: Any
    x: Any
    homotopy: Any

    @classmethod
    def of(cls, packing: Packing, is_continued: bool) -> "Blanks":
        def like(shape: tuple[int, ...], dtype: np.dtype = packing.dtype) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        derivatives = [[like(shape)] * (order + 1) for order, shape in zip(packing.orders, packing.shapes, strict=True)]
        parameters = packing.parameter_tree.unflatten([like(shape) for shape in packing.parameter_shapes])
        homotopy = like((), packing.flat_dtype) if is_continued else None
        return cls(derivatives, parameters, like((), packing.real_dtype), homotopy)

    @property
    def unknowns(self) -> int:
        """How many flat arguments the derivatives and the parameters are."""
        return len(jax.tree.leaves((self.derivatives, self.parameters)))
