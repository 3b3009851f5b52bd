"""The one derivative rule: implicit differentiation of the discrete equations on the final mesh."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._checks.scales import Scales, unknown_scales
from jaxrsc._checks.verdict import Iterate, Outcome
from jaxrsc._core.launch import differentiable
from jaxrsc._core.search import search
from jaxrsc._discrete.operator import Operator
from jaxrsc._evaluation.problem import Problem
from jaxrsc._evaluation.residual import residual
from jaxrsc._linalg.routes import factorised, invert
from jaxrsc._linalg.solvers import Solver
from jaxrsc._method import Differentiated, Options
from jaxrsc._newton.single_step import linearised
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.batching import linear_where_needed
from jaxrsc._tracing.control import plainly, stage
from jaxrsc._tracing.leaves import frozen, frozen_unless, poison, split_leaves


class _Root(NamedTuple):
    solver: Solver
    moving: Differentiated
    problem: Problem
    iterate: Iterate
    has_derivatives: jax.Array


def _tangent(
    options: Options, moving: Differentiated, problem: Problem, outcome: Outcome, zero: Any, changes: list[jax.Array]
) -> Outcome:
    """Only `z` has derivatives; it is relative to the mesh as `Mesh.following` moves it."""
    root = _Root(options.method.solver, moving, problem, outcome.iterate, outcome.has_derivatives)
    if outcome.smooth is None:
        return zero._replace(iterate=zero.iterate._replace(z=_implicit(root, changes)))
    on_one, on_many = _on_one_or_many(root, *outcome.smooth, changes)
    smooth = zero.smooth[0], zero.smooth[1]._replace(z=on_one)
    return zero._replace(iterate=zero.iterate._replace(z=on_many), smooth=smooth)


differentiable_search = differentiable(search, _tangent)


def _implicit(root: _Root, changes: list[jax.Array]) -> jax.Array:
    """Solve (dR/dz) dz = -(dR/dp) dp."""
    with plainly(root):
        problem, (mesh, z, scales) = frozen((root.problem, root.iterate))
        if mesh.capacity == 1 or not mesh.is_adapted:
            mesh = Mesh(problem.breakpoints)
        operator = factorised(root.solver, linearised(problem, mesh, z))
    return _solve_linearised(root, operator, scales, changes)


@stage
@functools.partial(jax.checkpoint, prevent_cse=False)  # so that reverse mode compiles one piece, not two
def _solve_linearised(root: _Root, operator: Operator, scales: Scales, changes: list[jax.Array]) -> jax.Array:
    problem, mesh, z = root.problem, operator.mesh, root.iterate.z
    if operator.z is None:
        scales = unknown_scales(problem.layout, mesh.length)
    here, rebuild = split_leaves(problem, root.moving.leaves)
    _, forcing = jax.jvp(lambda moved: residual(rebuild(moved), mesh, z), (here,), (changes,))
    # The operator is frozen, so higher derivatives must come through `matvec`; `custom_linear_solve` sees to that.
    change = lax.custom_linear_solve(
        jax.jit(lambda v: jax.jvp(lambda moved: residual(problem, mesh, moved), (z,), (v,))[1]),  # it has two callers
        -forcing,
        lambda _, rhs: invert(root.solver, operator, scales.size, rhs, transposed=False),
        lambda _, rhs: invert(root.solver, operator, scales.size, rhs, transposed=True),
    )
    # The factor depends on `z`, so that it carries NaN to the derivatives of this one. Nor can JAX differentiate a
    # transposed linear solve unless its matrix or its right-hand side varies, as in a linear problem neither would.
    kept = 1 + poison(~root.has_derivatives, [z[0, 0]], change.dtype)
    # The second term carries NaN back even to a number in which the equations show no slope, such as a jump's place.
    return change * kept + poison(~root.has_derivatives, changes, change.dtype)


_implicit_where_needed = linear_where_needed(_implicit)


@stage
def _on_one_or_many(root: _Root, is_smooth: jax.Array, smooth: Iterate, changes: list[jax.Array]) -> Any:
    """Members on one panel go in lockstep, and the others take turns."""
    here, rebuild = split_leaves(root.problem, root.moving.leaves)
    here, z = frozen_unless(is_smooth, (here, smooth.z))
    on_one = root._replace(problem=rebuild(here), iterate=smooth._replace(z=z))
    own_changes = [jnp.where(is_smooth, change, 0) for change in changes]
    return jnp.where(is_smooth, _implicit(on_one, own_changes), 0), _implicit_where_needed(~is_smooth, root, changes)
