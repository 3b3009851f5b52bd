"""`solve`, for any boundary value problem, and `solve_linear`, for a linear equation given by its coefficients."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._arguments import parse_domain
from jaxrsc._linalg.solvers import Solver
from jaxrsc._problem.problem import Problem
from jaxrsc._results.solution import Solution
from jaxrsc._solve.options import Options
from jaxrsc._statement.equation import InterfacesLike
from jaxrsc._statement.linear import Term, state_linear
from jaxrsc._statement.mesh import MeshLike, read_mesh
from jaxrsc._statement.options import ShapeLike, choose_options, choose_tol
from jaxrsc._statement.posing import (
    AvoidLike,
    DomainLike,
    GuessLike,
    args_along,
    is_number,
    pose,
    with_avoided,
    zero_guess,
)
from jaxrsc._tracing.control import in_own_modes
from jaxrsc._verbs.run import raise_if_failed, run, with_bar


@in_own_modes
def solve(
    equation: Callable[..., object],
    constraints: Callable[..., object],
    *,
    order: int | tuple[int, ...],
    domain: DomainLike | Callable[..., DomainLike] = (-1.0, 1.0),
    interfaces: InterfacesLike | None = None,
    shape: ShapeLike | None = None,
    guess: GuessLike = None,
    unknowns: object = None,
    args: Sequence[object] = (),
    continue_from: Sequence[object] | None = None,
    n: int | None = None,
    tol: ArrayLike | None = None,
    solver: Solver | None = None,
    max_panels: int | None = None,
    strict: bool = True,
    progress: bool = False,
    avoid: AvoidLike = (),
    mesh: MeshLike | None = None,
    check: bool = True,
) -> Solution:
    """Solve `equation(x, u, *args) = 0` with `constraints(u, *args) = 0`, linear or not.

    Args:
        equation: The residual at one scalar `x`, shaped like the unknown; `u[k]` is the k-th derivative there.
        constraints: Residuals made from `u(x)`, `u(x, k, side)`, `u.integral(weight)` and `integrate(integrand, u)`:
            one for each unit of order of each component, and one for each unknown parameter.
        order: The highest derivative. A tuple makes a system of mixed orders, whose `u`, `guess` and residuals are
            tuples too. An entry of 0 is an algebraic unknown.
        domain: Ascending breakpoints. Finite ones may be traced; an end may be infinite. If they depend on
            `unknowns`, give a function of what follows `u` in the equation.
        interfaces: `interfaces(i, left, right, *args)` gives the residuals that replace continuity at inner breakpoint
            `i`, one for each unit of order; `left[k]` and `right[k]` are like `u[k]`. Or a list of such functions and
            None, one for each inner breakpoint.
        shape: Of the unknown's value, such as `(d,)`, or a tuple of those for a tuple `order`. By default the guess's.
        guess: None (zero), a constant, a function of `x` or an earlier `Solution`.
        unknowns: A first guess at unknown parameters, as any pytree. The functions then take them after `u`.
        args: Further arguments for all the functions.
        continue_from: Easier values of `args`, from which the solution is followed.
        n: Collocation points on each piece of the domain. Without it, panels are chosen to meet `tol`.
        tol: The error allowed, relative to each unknown's largest value: by default 1e-10 (1e-4 in float32), or 1e-3
            with `n` or `mesh`.
        solver: `GMRES(...)`, the default with `n` on one piece, or `Direct()`.
        max_panels: The most panels to use; by default 512 for a linear problem, else 256; fewer for a large system.
        strict: Whether a failure raises `SolveError` (inside a trace: gives NaN) or returns the last iterate.
        progress: Outside a trace, show a bar with the stage, the panels and the error. It needs tqdm.
        avoid: Earlier solutions of the same problem. The result differs from them all, or is a failure.
        mesh: An earlier `Solution`, `Spectrum` or `Point`, or a list of them. The problem is solved on its panels,
            stretched to `domain`, and checked but not refined. With no `guess`, it starts from that result.
        check: If false, which needs `n` or `mesh`, return the solution of the discrete equations and its derivatives,
            however far they are from the true ones. `error_estimate` is then NaN, and a failure is NONFINITE or
            NOT_CONVERGED.

    >>> sol = jaxrsc.solve(lambda x, u: u[2] + jnp.exp(u[0]), lambda u: [u(0.0), u(1.0)], order=2, domain=(0, 1))
    >>> round(float(sol(0.5)), 10)
    0.1405392144
    """
    earlier = read_mesh(mesh, n, continue_from)
    posed = pose(
        equation,
        constraints,
        order=order,
        domain=domain,
        interfaces=interfaces,
        shape=shape,
        guess=guess,
        unknowns=unknowns,
        args=args,
        n=n,
        continue_from=continue_from,
        mesh=earlier,
    )
    problem, start = posed.problem, with_avoided(posed, avoid)
    chosen = choose_options(problem, posed.domain, n, solver, max_panels, strict, earlier, check)
    with with_bar(chosen, progress) as options, posed.blaming_closures():
        solution = run(options, problem, start, choose_tol(tol, options, problem.dtype))
    if continue_from is not None and not problem.is_linear:
        leaves = jax.tree.leaves(args_along(args, continue_from)(jnp.maximum(solution._progress, 0)))
        reached = [lax.stop_gradient(jnp.asarray(leaf)) for leaf in leaves if is_number(leaf)]
        solution = dataclasses.replace(solution, _reached=reached)
    return raise_if_failed(solution, strict)


@in_own_modes
def solve_linear(
    coefficients: Sequence[Term] | jax.Array | np.ndarray,
    rhs: Term,
    constraints: Callable[..., object],
    *,
    domain: DomainLike = (-1.0, 1.0),
    interfaces: InterfacesLike | None = None,
    n: int | None = None,
    tol: ArrayLike | None = None,
    solver: Solver | None = None,
    max_panels: int | None = None,
    strict: bool = True,
    mesh: MeshLike | None = None,
    check: bool = True,
) -> Solution:
    """Solve `a_0 u + a_1 u' + ... + a_m u^(m) = rhs` with affine constraints.

    Args:
        coefficients: `[a_0, ..., a_m]`. Each is a number, a function of one scalar `x` or, with `n` on one piece,
            its values at `chebyshev_points(n, kind=1, domain=domain)`, of shape (n,).
        rhs: Of the same kinds.
        constraints: A function of the solution that returns m residuals, made from `u(x)`, `u(x, k)` and
            `u.integral(weight)`.
        domain, interfaces, n, tol, solver, max_panels, strict, mesh, check: As for `solve`.

    >>> sol = jaxrsc.solve_linear([-1, 0, 1], 0, lambda u: [u(0.0) - 1, u(0.0, 1) - 1], domain=(0, 1), n=16)
    >>> round(float(sol(1.0)), 10)
    2.7182818285
    """
    parsed, earlier = parse_domain(domain), read_mesh(mesh, n)
    problem, options = state_linear(
        coefficients, rhs, constraints, parsed, n, solver, max_panels, strict, interfaces, earlier, check
    )
    return solve_stated(problem, options, tol)


def solve_stated(problem: Problem, options: Options, tol: ArrayLike | None) -> Solution:
    """Solve a linear problem that `state_linear` has traced, and raise on failure if the options are strict."""
    solution = run(options, problem, zero_guess(problem.packing, []), choose_tol(tol, options, problem.dtype))
    return raise_if_failed(solution, options.strict)
