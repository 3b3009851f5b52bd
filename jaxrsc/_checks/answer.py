"""The last checks on a search's result, and the form in which it is handed on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.moving_jumps import has_moving_jump
from jaxrsc._checks.verdict import Iterate
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated, Options
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import smallest
from jaxrsc._tracing.control import is_traced, stage


class Answer(NamedTuple):
    iterate: Iterate
    status: jax.Array
    error: jax.Array
    steps: jax.Array  # of Newton's method
    has_derivatives: Any
    is_growing: Any  # see `FarField`; None on a finite domain
    progress: Any = 1.0  # how far the homotopy came: see `homotopy`
    # In a trace, whether one panel was enough, and the iterate there. If so, `iterate` is uninitialised.
    smooth: tuple[jax.Array, Iterate] | None = None


def finalised(options: Options, problem: Problem, answer: Answer) -> Answer:
    """Check the domain and look for moving jumps. A strict failure, if it cannot be raised, becomes NaN."""
    status, has_derivatives = _inspect(
        options.differentiated, problem, answer.iterate, answer.status, answer.has_derivatives
    )
    iterate = answer.iterate
    if options.strict and is_traced(status):
        iterate = iterate._replace(z=iterate.z * jnp.where(status == Status.SUCCESS, 1, jnp.nan).astype(problem.dtype))
    progress = answer.progress if isinstance(answer.progress, jax.Array) else np.asarray(answer.progress, problem.dtype)
    return answer._replace(iterate=iterate, status=status, has_derivatives=has_derivatives, progress=progress)


@stage
def _inspect(wrt: Differentiated | None, problem: Problem, iterate: Iterate, status: Any, has_derivatives: Any) -> Any:
    if wrt is not None:
        has_derivatives &= ~has_moving_jump(wrt, problem, iterate)
    status = jnp.where(_has_proper_domain(problem, iterate.mesh, iterate.z), status, jnp.int32(Status.BAD_DOMAIN))
    return status, has_derivatives & (status == Status.SUCCESS)


def _has_proper_domain(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    """Traced breakpoints and positions could not be checked when the problem was stated."""
    positions, _ = problem.sites(problem.layout.parameters_in(z[0]))
    widths = jnp.diff(problem.breakpoints)
    tests = [(widths > 0) & (widths < jnp.inf), mesh.contains(positions, problem.infinite), np.ones(1, bool)]
    return smallest(jnp.concatenate(tests))
