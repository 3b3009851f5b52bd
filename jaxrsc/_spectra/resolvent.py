"""Solve with A(lam), by the solvers that `solve` has."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete.pencil import Pencil, polynomial
from jaxrsc._linalg import sweep
from jaxrsc._linalg.lu import factor
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.control import stage

_BESIDE = 0.75  # eps to this power, relatively, from an eigenvalue: A is regular there, and all but singular


def solve_at(pencil: Pencil, lam: Any, units: jax.Array, rhs: jax.Array, transposed: bool = False) -> jax.Array:
    """`units` has the typical size of each entry of the jet."""
    if pencil.mesh.capacity == 1:
        columns = pencil.layout.spread(units)[None]
        factors = factor(polynomial(pencil.matrices(), lam) * columns)
        return (factors.solve_transposed(rhs[0] * columns) if transposed else factors.solve(rhs[0]) * columns)[None]
    if transposed:
        return sweep.solve_transposed(pencil.at(lam), units, rhs)
    return sweep.solve(pencil.at(lam), units, lambda _, panel: pick(rhs, panel.index))[0]


@stage(static="transposed")
def solve_beside(
    pencil: Pencil, values: jax.Array, scales: jax.Array, units: jax.Array, rhs: jax.Array, transposed: bool
) -> jax.Array:
    """Solve for each vector next to its own eigenvalue. One that is zero costs nothing."""

    def solve(lam: jax.Array, own: jax.Array) -> jax.Array:
        return solve_at(pencil, lam, units, own[:, None], transposed)[:, 0]

    def unless_zero(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        return lax.cond((inputs[1] != 0).any(), solve, lambda _, own: own, *inputs)

    beside = values + jnp.finfo(scales.dtype).eps ** _BESIDE * scales
    return lax.map(unless_zero, (beside, rhs.swapaxes(0, 1))).swapaxes(0, 1)
