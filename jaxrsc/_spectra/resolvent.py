"""Solve with A(lam), by the factors that `solve` uses."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete.pencil import Pencil
from jaxrsc._linalg.factors import Factors, Units, factor
from jaxrsc._tracing.control import stage

_BESIDE = 0.75  # eps to this power, relatively, from an eigenvalue: A is regular there, and all but singular


def factors_at(pencil: Pencil, lam: jax.Array, units: jax.Array) -> Factors:
    """Factorise A(lam). `units` has the typical size of each entry of the jet."""
    return factor(pencil.at(lam), Units(units))


@stage(static="transposed")
def solve_beside(
    pencil: Pencil, values: jax.Array, scales: jax.Array, units: jax.Array, rhs: jax.Array, transposed: bool
) -> jax.Array:
    """Solve for each vector next to its own eigenvalue. One that is zero costs nothing."""

    def solve(lam: jax.Array, own: jax.Array) -> jax.Array:
        factors = factors_at(pencil, lam, units)
        return (factors.solve_transposed if transposed else factors.solve)(own[:, None])[:, 0]

    def unless_zero(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        return lax.cond((inputs[1] != 0).any(), solve, lambda _, own: own, *inputs)

    beside = values + jnp.finfo(scales.dtype).eps ** _BESIDE * scales
    return lax.map(unless_zero, (beside, rhs.swapaxes(0, 1))).swapaxes(0, 1)
