"""Is it a success, and if not, why? This is the one failure policy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._checks.diagnostics import Diagnostics
from jaxrsc._checks.scales import Scales
from jaxrsc._linalg.routes import Solved
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import Array

GROSS_ERROR = 1e-3  # above this a solution is not even roughly resolved
_BELIEVED_ERROR = 1e-2  # a failure's larger estimate may be far too small


class Iterate(NamedTuple):
    mesh: Mesh
    z: Array
    scales: Scales


class Outcome(NamedTuple):
    """An iterate, and what is known of it."""

    iterate: Iterate
    status: jax.Array
    error: jax.Array
    condition: jax.Array
    steps: jax.Array  # of Newton's method
    stalled: jax.Array
    panel_errors: jax.Array  # these three are as in `Diagnostics`
    tails: jax.Array
    noise_tails: jax.Array


def verdict(solved: Solved, diagnostics: Diagnostics, converged: Any, tol: jax.Array) -> jax.Array:
    is_coarse = diagnostics.local_error > GROSS_ERROR  # such a mesh can be nearly singular on its own account
    return first_that_holds(
        [
            (~solved.is_finite, Status.NONFINITE),
            (~(diagnostics.rounding_error <= tol) & ~is_coarse, Status.SINGULAR),
            (~jnp.isfinite(solved.defect), Status.NOT_CONVERGED),
            (~converged & ~is_coarse, Status.NOT_CONVERGED),
            (~(diagnostics.error <= tol) | ~converged, Status.UNRESOLVED),
        ],
        Status.SUCCESS,
    )


def revoked(judged: Any, is_growing: Array) -> Any:
    """A success is SINGULAR after all if a mode grows unseen. `judged` is a named tuple with a status and an error."""
    status = jnp.where(is_growing, jnp.int32(Status.SINGULAR), judged.status)
    return judged._replace(status=status, error=jnp.maximum(judged.error, is_growing))


def believed_error(status: jax.Array, error: jax.Array) -> jax.Array:
    """Estimates are of first order, about a solution of the discrete equations. Far from one, they say nothing."""
    is_near = ((status == Status.UNRESOLVED) | (status == Status.SINGULAR)) & (error < _BELIEVED_ERROR)
    return jnp.where((status == Status.SUCCESS) | is_near, error, jnp.inf)


def first_that_holds(cases: Sequence[tuple[Any, Any]], otherwise: Any) -> jax.Array:
    """The status code of the first true case."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status
