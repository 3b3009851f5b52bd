"""The last checks on a search's result, and the form in which it is handed on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.moving_jumps import has_moving_jump, has_wrong_slopes
from jaxrsc._checks.verdict import Fault, Outcome, believed_error
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import Array, smallest
from jaxrsc._tracing.control import is_traced, stage

_COLLAPSED = 1e-4  # of its first width: an iteration that stalls with a piece this short wanted its ends to cross


@stage(is_light=True)
def inspected(
    wrt: Differentiated | None, problem: Problem, outcome: Outcome, suits_guess: Array | None = None
) -> Outcome:
    """Check the domain, look for moving jumps, and drop what only the search needed.

    `suits_guess` is false if the guess has detail that the mesh lost, so that this may not be the solution meant.
    """
    mesh, z, _ = iterate = outcome.iterate
    faults = {Fault.BAD_DOMAIN: ~has_proper_domain(problem, mesh, z, outcome.status)}
    if suits_guess is not None:
        faults[Fault.ASTRAY] = ~suits_guess
    if problem.packing.is_extended:  # The very place of a fold depends on the Jacobian.
        faults[Fault.MISSED] = has_wrong_slopes(problem, iterate)
    outcome = outcome.flagged(faults)
    has_derivatives = outcome.has_derivatives & outcome.is_solved
    if wrt is not None:
        has_derivatives &= ~has_moving_jump(wrt, problem, iterate)
    return Outcome(
        iterate,
        outcome.fault,
        believed_error(outcome.status, outcome.error),
        outcome.steps,
        has_derivatives=has_derivatives,
        is_growing=outcome.is_growing,
        progress=jnp.asarray(outcome.progress, z.dtype),
    )


def blanked(outcome: Outcome, strict: bool) -> Outcome:
    """Turn a strict failure into NaN if it cannot be raised, because its status is traced."""
    if not (strict and is_traced(outcome.fault)):
        return outcome
    z = outcome.iterate.z
    z *= jnp.where(outcome.is_solved, 1, jnp.nan).astype(z.dtype)
    return outcome._replace(iterate=outcome.iterate._replace(z=z))


def has_proper_domain(problem: Problem, mesh: Mesh, z: jax.Array, status: jax.Array) -> jax.Array:
    """Traced breakpoints and positions could not be checked when the problem was stated."""
    positions, _ = problem.sites(parameters := problem.layout.parameters_in(z[0]))
    widths = jnp.diff(problem.breakpoints)
    if problem.moving_domain is not None:  # NaN is the fault of a failed iteration, not the domain's
        least = jnp.where(status == Status.NOT_CONVERGED, _COLLAPSED * widths, 0)
        widths = jnp.where(jnp.diff(problem.users_breakpoints(parameters)) <= least, 0, widths)
    tests: list[Any] = [(widths > 0) & (widths < jnp.inf), mesh.contains(positions, problem.infinite), np.ones(1, bool)]
    return smallest(jnp.concatenate(tests))
