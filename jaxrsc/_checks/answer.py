"""The last checks on a search's result, and the form in which it is handed on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.moving_jumps import has_moving_jump, has_wrong_slopes
from jaxrsc._checks.verdict import Iterate, believed_error
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import Array, smallest
from jaxrsc._tracing.control import is_traced, stage

_COLLAPSED = 1e-4  # of its first width: an iteration that stalls with a piece this short wanted its ends to cross


class Answer(NamedTuple):
    iterate: Any  # an `Iterate`; None on the way out of a stage whose caller has it, which spares a copy
    status: Array
    error: Array
    steps: Any  # of Newton's method
    has_derivatives: Any
    is_growing: Any  # see `FarField`; None on a finite domain
    progress: Any = 1.0  # how far the homotopy came: see `homotopy`
    # In a trace, whether one panel was enough, and the iterate there. If so, `iterate` is uninitialised.
    smooth: tuple[jax.Array, Iterate] | None = None


@stage(is_light=True)
def inspected(wrt: Differentiated | None, problem: Problem, answer: Answer) -> Answer:
    """Check the domain, and look for moving jumps."""
    mesh, z, _ = answer.iterate
    status = jnp.where(has_proper_domain(problem, mesh, z, answer.status), answer.status, jnp.int32(Status.BAD_DOMAIN))
    if problem.packing.is_extended:  # a fold's very place depends on the slopes
        is_wrong = (status == Status.SUCCESS) & has_wrong_slopes(problem, answer.iterate)
        status = jnp.where(is_wrong, jnp.int32(Status.UNRESOLVED), status)
    has_derivatives = answer.has_derivatives & (status == Status.SUCCESS)
    if wrt is not None:
        has_derivatives &= ~has_moving_jump(wrt, problem, answer.iterate)
    error, progress = believed_error(status, answer.error), jnp.asarray(answer.progress, z.dtype)
    return answer._replace(status=status, error=error, has_derivatives=has_derivatives, progress=progress)


def blanked(answer: Answer, strict: bool) -> Answer:
    """A strict failure that cannot be raised, since its status is traced, becomes NaN."""
    if not (strict and is_traced(answer.status)):
        return answer
    z = answer.iterate.z
    z *= jnp.where(answer.status == Status.SUCCESS, 1, jnp.nan).astype(z.dtype)
    return answer._replace(iterate=answer.iterate._replace(z=z))


def has_proper_domain(problem: Problem, mesh: Mesh, z: jax.Array, status: jax.Array) -> jax.Array:
    """Traced breakpoints and positions could not be checked when the problem was stated."""
    positions, _ = problem.sites(parameters := problem.layout.parameters_in(z[0]))
    widths = jnp.diff(problem.breakpoints)
    if problem.moving_domain is not None:  # NaN is the fault of a failed iteration, not the domain's
        least = jnp.where(status == Status.NOT_CONVERGED, _COLLAPSED * widths, 0)
        widths = jnp.where(jnp.diff(problem.users_breakpoints(parameters)) <= least, 0, widths)
    tests: list[Any] = [(widths > 0) & (widths < jnp.inf), mesh.contains(positions, problem.infinite), np.ones(1, bool)]
    return smallest(jnp.concatenate(tests))
