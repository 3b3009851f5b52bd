"""`jax.scipy.sparse.linalg.gmres`, with the guards that it lacks.

JAX's routine reports success whatever happens, returns zero for NaN input, treats norms below machine epsilon as
zero and never reorthogonalises. So it runs one cycle at a time, on the true residual scaled to unit size, and only
the true residual is believed. It is preconditioned on the right, here, since its own `M` is not transposed for us.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres

Map = Callable[[jax.Array], jax.Array]

_TARGET_ULPS = 32  # the default relative residual, in units of machine epsilon
_FLOOR_ULPS = 64  # a residual this small beside the terms that sum to it is rounding
_HIGHEST_FLOOR = 1e-3  # past this, the terms are large because the matrix is singular
_NO_PROGRESS = 0.99  # a cycle that leaves this share of the residual will not do better when repeated
_CYCLE_MARGIN = 0.25  # a cycle aims below the target, since its own estimate of the residual is optimistic


def norm(vector: jax.Array) -> jax.Array:
    """The 2-norm, safe from overflow and underflow."""
    largest = abs(vector).max()
    return jnp.where(largest == 0, 0, largest * jnp.linalg.norm(vector / largest))


def guarded_gmres(
    matvec: Map,
    precondition: Map,
    rhs: jax.Array,
    *,
    magnitude: Map,
    tol: float | None,
    restart: int,
    max_restarts: int,
    trust_preconditioner: bool,
) -> tuple[jax.Array, jax.Array]:
    """Return the solution and its relative residual: zero if that is rounding, infinite if GMRES did not converge.

    `magnitude(x)` bounds the norm of the terms that `matvec(x)` adds up.
    """
    eps = jnp.finfo(rhs.dtype).eps
    size = norm(rhs)
    rhs = rhs / jnp.where(size == 0, 1, size)
    target = _TARGET_ULPS * eps if tol is None else tol

    def is_rounding(x: jax.Array, left: jax.Array) -> jax.Array:
        return left <= jnp.minimum(_FLOOR_ULPS * eps * (1 + magnitude(x)), _HIGHEST_FLOOR)

    def cycle(state: Any) -> Any:
        x, residual, left, _, cycles = state
        unit = residual / left
        step, _ = gmres(
            lambda y: matvec(precondition(y)),
            unit,
            # JAX applies the operator to the start even if that is zero, so the preconditioner's answer is free.
            x0=jnp.where(trust_preconditioner & (cycles == 0), unit, 0),
            tol=jnp.clip(_CYCLE_MARGIN * target / left, eps**0.75, eps**0.25),
            restart=restart,
            maxiter=1,
            solve_method="incremental",
        )
        x = x + left * precondition(step)
        residual = rhs - matvec(x)
        now = norm(residual)
        stuck = (now > _NO_PROGRESS * left) & (cycles > 0)
        return x, residual, now, stuck | ((now > left / 2) & is_rounding(x, now)), cycles + 1

    def unfinished(state: Any) -> jax.Array:
        _, _, left, stopped, cycles = state
        return (left > target) & ~stopped & (cycles < max_restarts)

    start = (jnp.zeros_like(rhs), rhs, jnp.sign(size), jnp.bool_(False), jnp.int32(0))
    x, _, left, _, _ = lax.while_loop(unfinished, cycle, start)
    defect = jnp.where(is_rounding(x, left), 0, jnp.where(left <= target, left, jnp.inf))
    return x * size, defect
