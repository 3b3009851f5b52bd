"""The one derivative rule: implicit differentiation of the discrete equations on the final mesh.

If R(z, p) = 0 are the discrete equations and p the differentiated leaves of the problem, then

    (dR/dz) dz = -(dR/dp) dp.

No iteration is differentiated. `launcher` and `differentiable` serve the search for eigenvalues too.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import factorised, invert
from jaxrsc._linalg.solvers import Solver
from jaxrsc._problem.linearisation import residual
from jaxrsc._problem.problem import Problem, with_anchored_domain
from jaxrsc._solve.estimate import Scales, unknown_scales
from jaxrsc._solve.options import Differentiated, Options
from jaxrsc._solve.search import search
from jaxrsc._solve.single_step import linearised
from jaxrsc._solve.status import Iterate, Outcome
from jaxrsc._tracing.arrays import Array, as_array
from jaxrsc._tracing.batching import linear_where_needed
from jaxrsc._tracing.control import (
    bounded_jit,
    explicit_mesh,
    is_compiling,
    is_traced,
    plainly,
    stage,
    tolerating_nans,
    with_automatic_axes,
)
from jaxrsc._tracing.derivatives import (
    frozen,
    frozen_unless,
    lasting_jvp,
    moving_leaves,
    poison,
    split_leaves,
    strongly_typed,
    twins_in,
)

Result = TypeVar("Result")
Hint = TypeVar("Hint")  # It says where to look: a guess, or a place in the spectrum.
Tol = TypeVar("Tol", bound=Array)
Search = Callable[[Options, Problem, Hint, Tol], Result]


def launcher(run: Search[Hint, Tol, Result]) -> Search[Hint, Tol, Result]:
    """Wrap a search so that it runs stage by stage, or is compiled whole, as its caller's transformations demand."""
    compiled = bounded_jit(with_automatic_axes(run))

    @functools.wraps(run)
    def launch(options: Options, problem: Problem, hint: Hint, tol: Tol) -> Result:
        if is_traced(problem):
            options = dataclasses.replace(options, twins=twins_in(problem))
            problem = problem if problem.samples else with_anchored_domain(problem)  # Sampling has done so already.
        with tolerating_nans():
            is_whole = is_compiling() or (not problem.is_untraced and explicit_mesh(problem, hint, tol) is not None)
            return (compiled if is_whole else run)(options, problem, hint, tol)

    return launch


def differentiable(search: Search[Hint, Tol, Result], implicit: Callable[..., Result]) -> Search[Hint, Tol, Result]:
    """Give `search` derivatives with respect to the problem alone.

    `implicit(options, moving, problem, found, zero, changes)` returns the tangent of what was `found`. That is `zero`,
    except for the parts that follow the `changes` of the `moving` leaves.
    """
    with_rule = lasting_jvp(search, nondiff_argnums=(0,))

    @functools.partial(with_rule.defjvp, symbolic_zeros=True)
    def _jvp(
        options: Options, primals: tuple[Problem, Hint, Tol], tangents: tuple[Problem, Hint, Tol]
    ) -> tuple[Result, Result]:
        changes, primals = moving_leaves(tangents[0]), strongly_typed(primals)
        with plainly(primals):  # Calling the rule itself gives the result the derivatives that higher orders need.
            found = with_rule(options.differentiating(changes), *primals)
        zero = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), found)
        if not changes:
            return found, zero
        moving = Differentiated(tuple(changes))
        return found, implicit(options, moving, primals[0], found, zero, list(map(as_array, changes.values())))

    def wrapped(options: Options, problem: Problem, hint: Hint, tol: Tol) -> Result:
        if not is_traced(problem, hint, tol):  # This spares the cost of calling a custom rule.
            return search(options, problem, hint, tol)
        return with_rule(options, problem, *frozen((hint, tol)))

    return wrapped


class _Root(NamedTuple):
    solver: Solver
    moving: Differentiated
    problem: Problem
    iterate: Iterate
    has_derivatives: jax.Array


def _tangent(
    options: Options,
    moving: Differentiated,
    problem: Problem,
    outcome: Outcome,
    zero: Any,
    changes: list[jax.Array],
) -> Outcome:
    """Return the outcome's tangent. Only `z` has one, and it is relative to the mesh as `Mesh.following` moves it."""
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
@functools.partial(jax.checkpoint, prevent_cse=False)  # Reverse mode then compiles one piece, not two.
def _solve_linearised(root: _Root, operator: Operator, scales: Scales, changes: list[jax.Array]) -> jax.Array:
    problem, mesh, z = root.problem, operator.mesh, root.iterate.z
    if operator.z is None:
        scales = unknown_scales(problem.layout, mesh.length)
    here, rebuild = split_leaves(problem, root.moving.leaves)
    _, forcing = jax.jvp(lambda moved: residual(rebuild(moved), mesh, z), (here,), (changes,))
    # The operator is frozen, so higher derivatives must come through `matvec`; `custom_linear_solve` sees to that.
    change = lax.custom_linear_solve(
        jax.jit(lambda v: jax.jvp(lambda moved: residual(problem, mesh, moved), (z,), (v,))[1]),  # It is called twice.
        -forcing,
        lambda _, rhs: invert(root.solver, operator, scales.size, rhs, transposed=False),
        lambda _, rhs: invert(root.solver, operator, scales.size, rhs, transposed=True),
    )
    # The factor depends on `z`, so that it carries NaN to the derivatives of this one. Nor can JAX differentiate a
    # transposed linear solve unless its matrix or its right-hand side varies, as in a linear problem neither would.
    kept = 1 + poison(~root.has_derivatives, [z[0, 0]], change.dtype)
    # The second term carries NaN back even to a number in which the equations show no derivative, as a jump's place.
    return change * kept + poison(~root.has_derivatives, changes, change.dtype)


_implicit_where_needed = linear_where_needed(_implicit)


@stage
def _on_one_or_many(
    root: _Root, is_smooth: jax.Array, smooth: Iterate, changes: list[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Return dz on one panel and on many. Members of a batch go in lockstep on one panel, and otherwise one by one."""
    here, rebuild = split_leaves(root.problem, root.moving.leaves)
    here, z = frozen_unless(is_smooth, (here, smooth.z))
    on_one = root._replace(problem=rebuild(here), iterate=smooth._replace(z=z))
    own_changes = [jnp.where(is_smooth, change, 0) for change in changes]
    return jnp.where(is_smooth, _implicit(on_one, own_changes), 0), _implicit_where_needed(~is_smooth, root, changes)
