"""A boundary value problem as the solver sees it: traced functions of flat, real vectors."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._program import Program
from jaxrsc._discrete._layout import Layout
from jaxrsc._discrete._packing import Packing, Shape


class Reading(NamedTuple):
    """One use of the solution in the constraints: values at points of some shape, or an integral (shape None)."""

    function: int
    derivative: int
    shape: Shape | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The equation and constraints, with every number that they depend on as a leaf.

    A *site* is a place where the constraints read the jet: first each point, then each integral.
    """

    equation: Program  # (derivatives, parameters, x, samples, blend) -> residuals
    constraints: Program  # (readings, parameters, blend) -> (residuals, positions, weights)
    breakpoints: jax.Array  # the finite ones
    samples: tuple[jax.Array, ...]  # each (pieces, n): data for the equation, at the collocation points
    blend: Any  # 0 at `continue_from`, 1 at `args`
    inflation: Any  # multiplies the highest derivatives, to ease a cold start; None is 1
    packing: Packing = dataclasses.field(metadata={"static": True})
    n: int = dataclasses.field(metadata={"static": True})
    readings: tuple[Reading, ...] = dataclasses.field(metadata={"static": True})
    infinite: tuple[bool, bool] = dataclasses.field(metadata={"static": True})
    is_linear: bool = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> Layout:
        return self.packing.layout(self.n)

    @property
    def dtype(self) -> np.dtype:
        return self.packing.real_dtype

    def equation_at(self, x: jax.Array, jet: jax.Array, samples: Any) -> jax.Array:
        """The residuals at one point."""
        derivatives = []
        for array in self.packing.unpack(jet, 1):
            *lower, highest = (array[..., k] for k in range(array.shape[-1]))
            derivatives.append([*lower, highest if self.inflation is None else highest * self.inflation])
        parameters = self.packing.unpack_parameters(jet)
        return self.packing.pack(self.equation(derivatives, parameters, x, samples, self.blend))

    def sites(self, parameters: jax.Array) -> tuple[jax.Array, list[Program | None]]:
        """The points' positions, and a real weight function (or None) for each integral."""
        blank = [
            np.zeros((*(reading.shape or ()), *self.packing.shapes[reading.function]), self.packing.dtype)
            for reading in self.readings
        ]
        _, positions, weights = self.constraints(blank, self.packing.unpack_parameters(parameters), self.blend)
        return jnp.concatenate([*map(jnp.ravel, positions), np.zeros(0, self.dtype)]), weights

    def constraints_at(self, jets: jax.Array, parameters: jax.Array) -> jax.Array:
        """The constraints' residuals, from the jet at each site: `jets` has shape (sites, jet_size)."""
        functions = self.packing.unpack(jets, 1)
        point, integral = 0, sum(math.prod(r.shape) for r in self.readings if r.shape is not None)
        values = []
        for function, derivative, shape in self.readings:
            column = functions[function][..., derivative]
            if shape is None:
                values.append(column[(integral := integral + 1) - 1])
            else:
                values.append(column[point : (point := point + math.prod(shape))].reshape(shape + column.shape[1:]))
        residuals, _, _ = self.constraints(values, self.packing.unpack_parameters(parameters), self.blend)
        return self.packing.pack(residuals)
