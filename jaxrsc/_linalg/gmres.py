"""`jax.scipy.sparse.linalg.gmres`, or a solver of the user's, with the guards that it lacks.

JAX's routine reports success whatever happens, returns zero for NaN input, treats norms below machine epsilon as
zero and never reorthogonalises. So it is the inner step of iterative refinement, x <- x + |r| solve(r / |r|) with
r = b - A x (Higham, Accuracy and Stability of Numerical Algorithms, chapter 12), and only that true residual is
believed. It is preconditioned on the right, here, since its own `M` is not transposed for us.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres

from jaxrsc._linalg.solvers import GMRES, cycle_length
from jaxrsc._tracing.arrays import choose
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import repeat, stage

Map = Callable[[jax.Array], jax.Array]

_TARGET_ULPS = 32  # the default relative residual, in units of machine epsilon
_FLOOR_ULPS = 64  # a residual this small beside the terms that sum to it is rounding
_STRICTER = 8  # the user's solver may stop at any accuracy, so both of those are this many times lower for it
_HIGHEST_FLOOR = 1e-3  # past this, the terms are large because the matrix is singular
_NO_PROGRESS = 0.99  # a cycle that leaves this share of the residual will not do better when repeated
_CYCLE_MARGIN = 0.25  # a cycle aims below the target, since its own estimate of the residual is optimistic


def norm(vector: jax.Array) -> jax.Array:
    """The 2-norm, safe from overflow and underflow."""
    largest = abs(vector).max()
    return jnp.where(largest == 0, 0, largest * jnp.linalg.norm(vector / largest))


class Iteration(NamedTuple):
    """A system and how to iterate on it. Its maps are `Partial`s, so that it is a pytree."""

    matvec: Map
    precondition: Map
    magnitude: Map  # bounds the norm of the terms that `matvec` adds up
    settings: GMRES
    trusts_preconditioner: bool = False  # whether its answer is a better start than zero
    solver: Map | None = None  # takes the place of a cycle of GMRES


class _State(NamedTuple):
    x: jax.Array
    residual: jax.Array
    left: jax.Array  # its norm
    cycles: jax.Array


@in_turn  # JAX's gmres calls LAPACK, as the user's solver may, so `vmap` must loop over the batch.
def guarded_solve(iteration: Iteration, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the solution and its relative residual: zero if that is rounding, infinite if it did not converge."""
    start, size = _start(rhs)
    state, defect = repeat(lambda state: _cycle(iteration, start.residual, state), start)
    return _rescaled(state.x, size), defect


@stage
def _start(rhs: jax.Array) -> tuple[_State, jax.Array]:
    size = norm(rhs)
    return _State(jnp.zeros_like(rhs), rhs / jnp.where(size == 0, 1, size), jnp.sign(size), jnp.int32(0)), size


@stage
def _cycle(iteration: Iteration, rhs: jax.Array, state: _State) -> tuple[_State, jax.Array, jax.Array]:
    """Take one step of refinement. Return the new state, its defect, and whether to stop."""
    settings, eps = iteration.settings, jnp.finfo(rhs.dtype).eps / (1 if iteration.solver is None else _STRICTER)
    target = _TARGET_ULPS * eps if settings.tol is None else settings.tol
    x = state.x + state.left * iteration.precondition(_correction(iteration, state, target))
    residual = rhs - iteration.matvec(x)
    left = norm(residual)
    # A step on a residual that is all rounding may spoil the answer, and is then taken back.
    is_spoiled = (state.left == 0) | (~(left <= state.left) & (state.cycles > 0))
    x, left = choose(is_spoiled, (state.x, state.left), (x, left))
    is_rounding = left <= jnp.minimum(_FLOOR_ULPS * eps * (1 + iteration.magnitude(x)), _HIGHEST_FLOOR)
    is_stuck = ((left > _NO_PROGRESS * state.left) & (state.cycles > 0)) | ((left > state.left / 2) & is_rounding)
    done = ~(left > target) | is_stuck | (state.cycles + 1 >= settings.max_restarts)
    defect = jnp.where(is_rounding, 0, jnp.where(left <= target, left, jnp.inf))
    return _State(x, residual, left, state.cycles + 1), defect, done


def _correction(iteration: Iteration, state: _State, target: float) -> jax.Array:
    """Solve roughly for the residual, scaled to unit norm."""
    unit, eps = state.residual / jnp.where(state.left == 0, 1, state.left), jnp.finfo(state.left.dtype).eps
    if iteration.solver is not None:
        return lax.cond(state.left > 0, iteration.solver, jnp.zeros_like, unit)
    return gmres(
        lambda y: iteration.matvec(iteration.precondition(y)),
        unit,
        # JAX applies the operator to the start even if that is zero, so the preconditioner's answer is free.
        x0=jnp.where(iteration.trusts_preconditioner & (state.cycles == 0), unit, 0),
        tol=jnp.clip(_CYCLE_MARGIN * target / state.left, eps**0.75, eps**0.25),
        restart=cycle_length(iteration.settings, len(unit)),
        maxiter=1,
        solve_method="incremental",
    )[0]


_rescaled = stage(jnp.multiply)
