"""The solve, and the one derivative rule: implicit differentiation of the discrete equations on the final mesh."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxrsc._base._arrays import smallest
from jaxrsc._base._batching import in_turn
from jaxrsc._base._status import Status
from jaxrsc._discrete import _collocation
from jaxrsc._discrete._operator import linearise
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _path, _sensitivity
from jaxrsc._iterate._jumps import has_moving_jump
from jaxrsc._iterate._method import Method
from jaxrsc._iterate._newton import solve_once
from jaxrsc._iterate._probes import unit_yardstick
from jaxrsc._iterate._refine import Report, conclude, refine
from jaxrsc._iterate._start import Guess, first_iterate
from jaxrsc._linalg import _linear
from jaxrsc._series._mesh import Mesh


class Root(NamedTuple):
    z: jax.Array
    mesh: Mesh
    scale: jax.Array
    report: Report
    stage: jax.Array  # how far `_path.follow` came


def _takes_one_step(problem: Problem, method: Method) -> bool:
    is_one_panel = method.max_panels is None and len(problem.breakpoints) == 2
    return is_one_panel and problem.is_linear and problem.layout.is_scalar


@functools.partial(jax.jit, static_argnums=0)
def _search(method: Method, problem: Problem, guess: Guess, tol: jax.Array) -> Root:
    stage = jnp.ones((), problem.dtype)
    if _takes_one_step(problem, method):
        mesh = Mesh(problem.breakpoints, 1, False)
        iterate, report, _, _ = conclude(problem, mesh, solve_once(problem, mesh, tol, method), tol, method)
    elif problem.is_linear:
        start = first_iterate(problem, guess, method)
        iterate, report, _, _ = refine(problem, start, start.mesh, tol, jnp.bool_(False), jnp.bool_(True), method)
    else:
        iterate, report, stage = _path.follow(problem, first_iterate(problem, guess, method), tol, method)

    positions, _ = problem.sites(problem.layout.parameters_in(iterate.z[0]))
    widths = jnp.diff(problem.breakpoints)
    is_proper = smallest(
        jnp.concatenate(
            [(widths > 0) & (widths < jnp.inf), iterate.mesh.contains(positions, problem.infinite), np.ones(1, bool)]
        )
    )
    status = jnp.where(is_proper, report.status, Status.BAD_DOMAIN).astype(jnp.int32)
    mesh = dataclasses.replace(iterate.mesh, count=jnp.asarray(iterate.mesh.count, jnp.int32))
    is_smooth = ~has_moving_jump(problem, iterate.mesh, iterate.z, iterate.yardstick.size, method)
    report = report._replace(status=status, has_derivatives=report.has_derivatives & is_smooth)
    return Root(iterate.z, mesh, iterate.yardstick.size, report, stage)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_root(method: Method, problem: Problem, guess: Guess, tol: jax.Array) -> Root:
    """Only `z` has derivatives; it is relative to the mesh as `Mesh.following` moves it."""
    search = functools.partial(_search, method)
    return (search if _takes_one_step(problem, method) else in_turn(search))(problem, guess, tol)


@functools.partial(find_root.defjvp, symbolic_zeros=True)
def _find_root_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Root, Root]:
    problem, guess, tol = primals
    changes = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    moving = [
        i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero) and change.dtype.kind in "fc"
    ]
    # Calling itself gives the root the derivatives that higher orders need.
    probed = tuple(sorted({*method.probed, *moving}))
    root = find_root(
        dataclasses.replace(method, probed=probed, is_second_order=bool(method.probed)), problem, guess, tol
    )
    unchanged = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), root)
    if not moving:
        return root, unchanged
    mesh = lax.stop_gradient(root.mesh if root.mesh.padded else Mesh(problem.breakpoints, root.mesh.capacity, False))
    mesh = mesh if mesh.padded else dataclasses.replace(mesh, count=mesh.capacity)

    here, rebuild = _sensitivity.split(problem, moving)

    def residual(moved: list[Any], z: jax.Array) -> jax.Array:
        return _collocation.residual(rebuild(moved), mesh, z)

    _, forcing = jax.jvp(lambda moved: residual(moved, root.z), (here,), ([changes[i] for i in moving],))
    if _takes_one_step(problem, method):
        # Built just as the solve built it, so that XLA finds the factorisation already done.
        operator = linearise(lax.stop_gradient(problem), mesh, None, unit_yardstick(problem.layout, mesh.length).size)
    else:
        operator = linearise(*lax.stop_gradient((problem, mesh, root.z, root.scale)))
    # The operator is frozen, so higher derivatives must come through `matvec`; `custom_linear_solve` sees to that.
    change = lax.custom_linear_solve(
        lambda v: jax.jvp(lambda z: residual(here, z), (root.z,), (v,))[1],
        -forcing,
        functools.partial(_linear.invert, operator, method.solver, transposed=False),
        functools.partial(_linear.invert, operator, method.solver, transposed=True),
    )
    is_sound = (root.report.status == Status.SUCCESS) & root.report.has_derivatives
    poison = jnp.where(is_sound, 0, jnp.nan).astype(change.dtype)
    # The second term carries NaN back even to a number in which the equations show no slope, such as a jump's place.
    reach = jnp.asarray(sum(changes[i].real.sum() for i in moving), change.dtype)
    change = (change * (1 + poison)).at[0, 0].add(poison * reach)
    return root, unchanged._replace(z=change)
