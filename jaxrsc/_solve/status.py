"""The record of a solve, and the one table that gives its status.

No check sets a status. Each one reports a `Fault` to `Outcome.flagged`, which keeps the fault that comes first in the
table, so the order in which the checks run does not matter. `step_faults` has the checks that follow each Newton step.
"""

import enum
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrsc._discrete.mesh import Mesh
from jaxrsc._linalg.inverse import Step
from jaxrsc._results.solution import Status
from jaxrsc._solve.estimate import Diagnostics, Scales
from jaxrsc._solve.options import Method
from jaxrsc._tracing.arrays import Array
from jaxrsc._tracing.control import is_traced, stage

# Scalars that start as NumPy's, since making one outside a stage compiles nothing.
Flag = jax.Array | np.bool_
Count = jax.Array | np.int32

GROSS_ERROR = 1e-3  # A solution with a larger relative error is not even roughly resolved.
_BELIEVED_ERROR = 1e-2  # A failure's estimate above this may be far too small.


class Fault(enum.IntEnum):
    """What can go wrong in a solve, in order of precedence. A cause comes before the symptoms that it would explain."""

    status: Status

    def __new__(cls, status: Status) -> "Fault":
        fault = int.__new__(cls, rank := len(cls.__members__))
        fault._value_, fault.status = rank, status
        return fault

    BAD_DOMAIN = Status.BAD_DOMAIN  # The breakpoints do not ascend, or a constraint lies outside them.
    FOLD = Status.NO_SOLUTION  # The homotopy's path turned back before its goal.
    UNSETTLED = Status.NO_LIMIT  # The solution still changes at the furthest cut-off of an infinite end.
    STALLED = Status.NOT_CONVERGED  # Newton's method stalled on the finest mesh that it was given.
    COARSE = Status.UNRESOLVED  # Newton's method stopped early, because the mesh is too coarse.
    DIVERGED = Status.NOT_CONVERGED  # It gave up at a trial point, which says nothing about the problem.
    NONFINITE = Status.NONFINITE  # The user's functions gave NaN or infinity.
    ILL_CONDITIONED = Status.SINGULAR  # Rounding alone would exceed `tol`.
    UNCONVERGED = Status.NOT_CONVERGED  # Newton's method or the linear solver did not reach its target.
    INACCURATE = Status.UNRESOLVED  # The error estimate exceeds `tol`.
    HIDDEN_GROWTH = Status.SINGULAR  # A mode grows too fast for the mesh to show it.
    MISSED = Status.UNRESOLVED  # A later check found something that the collocation points do not resolve.
    ASTRAY = Status.NOT_CONVERGED  # The iteration converged, but far from the guess or short of the homotopy's goal.
    NOT_NEW = Status.NO_OTHER  # The solution is one of those to avoid.
    NONE = Status.SUCCESS

    @staticmethod
    def behind(status: int) -> np.int32:
        """Return a fault that has this status."""
        return np.int32(next(fault for fault in Fault if fault.status == status))


_STATUSES = np.array([fault.status for fault in Fault], np.int32)


class Iterate(NamedTuple):
    """An approximate solution: `z` has shape (capacity, size), and holds the unknowns of each panel."""

    mesh: Mesh
    z: jax.Array | Any  # Along a branch it may be held in NumPy, or left out as None.
    scales: Scales


class Outcome(NamedTuple):
    """An iterate, and what is known of it.

    A stage leaves out, as None, the arrays that its caller already has or ignores. Those fields are typed `T | Any`,
    because with `T | None` every reader would have to test for a None that it never meets.
    """

    iterate: Iterate | Any
    fault: jax.Array | Any
    error: jax.Array | Any  # The estimate of the relative error.
    steps: jax.Array | Any  # How many steps Newton's method took.
    condition: jax.Array | Any = None
    stalled: jax.Array | Any = None  # Whether Newton's method gave up.
    panel_errors: jax.Array | Any = None  # These three are as in `Diagnostics`.
    tails: jax.Array | Any = None
    noise_tails: jax.Array | Any = None
    has_derivatives: jax.Array | Any = np.True_  # Whether the mesh resolves the derivatives that are being taken.
    is_growing: jax.Array | None = None  # As in `FarField`; None on a finite domain.
    progress: jax.Array | Any = 1.0  # How far the homotopy came.
    # In a trace, whether one panel was enough, and the iterate there. If it was, `iterate` is uninitialised.
    smooth: tuple[jax.Array, Iterate] | None = None

    @property
    def status(self) -> Count:
        return status_of(self.fault)

    @property
    def is_solved(self) -> jax.Array:
        return (self.fault if is_traced(self.fault) else np.asarray(self.fault)) == Fault.NONE

    def flagged(self, faults: Mapping[Fault, ArrayLike]) -> "Outcome":
        """Record those of the faults whose flags are true."""
        return self._replace(fault=first_fault(faults, self.fault))

    def with_error(self, error: ArrayLike) -> "Outcome":
        """Raise the error estimate to at least this."""
        return self._replace(error=jnp.maximum(self.error, error))


def first_fault(faults: Mapping[Fault, ArrayLike], so_far: ArrayLike = Fault.NONE) -> jax.Array:
    """Return the fault that comes first in the table, among `so_far` and those whose flags are true."""
    first = jnp.asarray(so_far, jnp.int32)
    for fault, holds in faults.items():
        first = jnp.where(holds, jnp.minimum(first, np.int32(fault)), first)
    return first


def status_of(fault: Count) -> Count:
    return jnp.asarray(_STATUSES)[fault] if is_traced(fault) else _STATUSES[np.asarray(fault)]


def step_faults(
    method: Method, solved: Step, diagnostics: Diagnostics, converged: jax.Array, tol: Array
) -> dict[Fault, jax.Array]:
    """Flag the faults that the iterate would have if this Newton step were the last. A NaN fails each comparison."""
    if not method.is_checked:  # What a singular matrix returns is no solution of the discrete equations.
        has_digits = jnp.isfinite(solved.defect) & (diagnostics.rounding_error < _BELIEVED_ERROR)
        return {Fault.NONFINITE: ~solved.is_finite, Fault.UNCONVERGED: ~(converged & has_digits)}
    is_coarse = diagnostics.local_error > GROSS_ERROR  # Such a mesh can be nearly singular on its own account.
    return {
        Fault.NONFINITE: ~solved.is_finite,
        Fault.ILL_CONDITIONED: ~(diagnostics.rounding_error <= tol) & ~is_coarse,
        Fault.UNCONVERGED: ~jnp.isfinite(solved.defect) | (~converged & ~is_coarse),
        Fault.INACCURATE: ~(diagnostics.error <= tol) | ~converged,
    }


def with_growth(outcome: Outcome, is_growing: Flag) -> Outcome:
    """Revoke a success, and raise its error estimate to 1, if a mode grows too fast for the mesh to show it."""
    return outcome.flagged({Fault.HIDDEN_GROWTH: is_growing}).with_error(is_growing)


@stage
def without_checks(outcome: Outcome) -> Outcome:
    """Drop the error estimate, and reduce any fault to one of the two that an unchecked solve reports."""
    is_undefined = (outcome.fault == Fault.NONFINITE) | (outcome.fault == Fault.BAD_DOMAIN)
    fault = first_fault({Fault.NONFINITE: is_undefined, Fault.UNCONVERGED: ~outcome.is_solved})
    return outcome._replace(fault=fault, error=jnp.full_like(outcome.error, jnp.nan))


def believed_error(status: Count, error: jax.Array) -> jax.Array:
    """Return the error to report. Estimates are of first order, so far from a solution they say nothing."""
    is_near = ((status == Status.UNRESOLVED) | (status == Status.SINGULAR)) & (error < _BELIEVED_ERROR)
    return jnp.where((status == Status.SUCCESS) | is_near, error, jnp.inf)


def first_that_holds(cases: Sequence[tuple[ArrayLike, ArrayLike]], otherwise: ArrayLike) -> jax.Array:
    """Return the status of the first true case. Spectra and the paper's systems have tables of their own."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status
