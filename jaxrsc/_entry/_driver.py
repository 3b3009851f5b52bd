"""From a traced problem to a `Solution`: the compiled core that every entry point calls."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._base._sharding import with_automatic_axes
from jaxrsc._base._status import Status
from jaxrsc._discrete._problem import Problem
from jaxrsc._entry._solution import Solution, SolveError
from jaxrsc._iterate._implicit import find_root
from jaxrsc._iterate._method import Method
from jaxrsc._iterate._start import Guess
from jaxrsc._linalg._solvers import coarse_modes
from jaxrsc._series._function import Function
from jaxrsc._series._mesh import Mesh


def functions_of(problem: Problem, mesh: Mesh, z: jax.Array, grows: jax.Array) -> Any:
    """The user's view of the unknown functions in `z`."""
    packing, mesh = problem.packing, mesh.following(problem.breakpoints)
    anchors, count = jnp.stack([problem.breakpoints[0], problem.breakpoints[-1]]), jnp.asarray(mesh.count, jnp.int32)
    forms, growing = packing.unpack(z, problem.n), packing.unpack(grows.astype(z.dtype), 1)
    return packing.present(
        [
            Function(form, mesh.edges, count, anchors, flags[..., 0] != 0, order, mesh.padded, problem.infinite)
            for form, flags, order in zip(forms, growing, packing.orders, strict=True)
        ]
    )


@jax.jit
@with_automatic_axes
def run(method: Method, problem: Problem, guess: Guess, tol: Any) -> Solution:
    z, mesh, _, report, stage = find_root(method, problem, *lax.stop_gradient((guess, tol)))
    unknowns = problem.packing.unpack_parameters(z[0])
    u = functions_of(problem, mesh, z, report.grows)
    iterates = coarse_modes(method.solver, problem.layout) < problem.n
    return Solution(u, unknowns, report.status, report.error, report.steps, stage, None, problem.is_linear, iterates)


def apply_policy(solution: Solution, strict: bool) -> Solution:
    """A strict failure raises where its status is known; inside a trace its values become NaN."""
    if not strict:
        return solution
    if isinstance(solution.status, jax.core.Tracer):
        return _blank(solution)
    if int(solution.status) != Status.SUCCESS:
        raise SolveError(solution)
    return solution


@jax.jit
@with_automatic_axes
def _blank(solution: Solution) -> Solution:
    def spoil(values: jax.Array) -> jax.Array:
        return values * jnp.where(solution.success, 1, jnp.nan).astype(values.dtype)

    functions = [dataclasses.replace(u, _forms=spoil(u._forms)) for u in solution._functions]
    u = tuple(functions) if isinstance(solution.u, tuple) else functions[0]
    return dataclasses.replace(solution, u=u, unknowns=jax.tree.map(spoil, solution.unknowns))
