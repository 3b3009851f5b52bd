"""`solve_system`: the paper's systems, with the solver's checks and derivatives."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.domain import parse_domain
from jaxrsc._checks.verdict import first_that_holds
from jaxrsc._linalg.lu import factor
from jaxrsc._linalg.solvers import GMRES, Direct, Solver
from jaxrsc._paper.iteration import Root, TracedSolver, UsersSolver, iterate, scaled, trace_solver, with_derivatives
from jaxrsc._paper.system import Equations, System, second_kind_series
from jaxrsc._results.function import on_one_panel
from jaxrsc._results.solution import Solution
from jaxrsc._results.status import Status
from jaxrsc._series import chebyshev
from jaxrsc._statement.options import MOST_DENSE, choose_options, choose_tol
from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.modes import has_x64, in_own_modes
from jaxrsc._verbs.run import raise_if_failed
from jaxrsc._verbs.solve_linear import solve_stated


@in_own_modes
def solve_system(
    system: System, *, solver: Solver | UsersSolver | None = None, tol: float | None = None, strict: bool = True
) -> Solution:
    """Solve a system from `build_system`, with the checks and the derivatives of `solve_linear`.

    Args:
        system: P-RSC or RSC. An RSC system is factorised by default, since GMRES seldom converges on it, and its
            derivatives are found from the P-RSC system.
        solver: `GMRES(...)`, `Direct()`, or a function `solver(matvec, rhs)` that returns `v` or `(v, info)`, as
            `jax.scipy.sparse.linalg.gmres` does; `rhs` and `v` have shape (n + m,), and `info` is ignored.
            `matvec` is the system's with each equation divided by its leading coefficient or, in reverse mode, the
            transpose of that. The function is called on the residual, scaled to unit norm, until that is at rounding
            level. If it stalls, the status is NOT_CONVERGED, or the derivative that it was solving for is NaN.
        tol, strict: As for `solve_linear`. The answer of a function, or of an RSC system, is checked against that of
            `solve_linear`, and `error_estimate` includes their distance.

    >>> system = jaxrsc.build_system([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8)
    >>> sol = jaxrsc.solve_system(system, solver=jax.scipy.sparse.linalg.gmres)
    >>> round(float(sol(0.0)), 10)
    -1.0
    """
    if not isinstance(system, System):
        raise TypeError(f"`system` must come from `build_system`, not be {system!r}.")
    problem, interval = system._problem, parse_domain((-1.0, 1.0))
    if problem.dtype == np.float64 and not has_x64():  # its functions were traced for that precision
        with jax.enable_x64(True):
            return solve_system(system, solver=solver, tol=tol, strict=strict)
    chosen: Solver | TracedSolver
    if callable(solver) and not isinstance(solver, type):
        chosen = trace_solver(solver, system)
        # Our GMRES can stall where the user's dense solver does not, so the check is then dense as well.
        is_dense = problem.n <= MOST_DENSE and chosen.is_dense(problem.n)
    else:
        options = choose_options(problem, interval, problem.n, solver, None, strict)
        if system._plain is None:
            return solve_stated(problem, options, tol)
        chosen, is_dense = solver if isinstance(solver, GMRES) else Direct(), True
    options = choose_options(problem, interval, problem.n, Direct() if is_dense else None, None, strict=False)
    reference, tol = solve_stated(problem, options, tol), choose_tol(tol, options, problem.dtype)
    parts, blanks = (system._equations, system._plain, system.rhs), strict and is_traced(reference.status, chosen)
    return raise_if_failed(_solve_and_compare(chosen, *parts, reference, tol, blanks=bool(blanks)), strict)


@functools.partial(jax.jit, static_argnames="blanks")
@with_automatic_axes
def _solve_and_compare(
    solver: Solver | TracedSolver,
    equations: Equations,
    plain: jax.Array | None,
    rhs: jax.Array,
    reference: Solution,
    tol: jax.Array,
    *,
    blanks: bool,
) -> Solution:
    """Solve the system itself, and judge that answer by the checked `reference`. With `blanks`, a failure is NaN."""
    order, checked = reference.u._order, reference.u._forms[0]
    v, converged = _unknowns(*lax.stop_gradient((solver, equations, plain, rhs)), reference.success)
    is_attempted = reference.success | isinstance(solver, Direct)
    if plain is None:
        form = lax.stop_gradient(jnp.where(is_attempted, equations.solution(v), checked))
        series = chebyshev.derivative(form, order, 0)
    else:  # RSC loses digits as n grows, so its derivatives are taken at the P-RSC solution.
        form, series = checked, second_kind_series(v)

    better = lax.stop_gradient(chebyshev.derivative(checked, order, 0))
    difference = jnp.where(is_attempted, series - better, 0)
    distance = jnp.where((difference == 0).all(), 0, abs(difference).sum() / abs(better).sum())
    error = jnp.maximum(reference.error_estimate, jnp.where(jnp.isnan(distance), jnp.inf, distance))
    failures = [(~reference.success, reference.status), (~converged, Status.NOT_CONVERGED)]
    status = first_that_holds([*failures, (error > tol, Status.SINGULAR)], Status.SUCCESS)

    if isinstance(solver, TracedSolver) and solver.for_derivatives:
        form = with_derivatives(Root(form, equations, solver.for_derivatives, checked, status == Status.SUCCESS))
    if plain is not None:
        form, order = chebyshev.derivative(form, order, 0) + difference, 0
    spoiler = jnp.where(blanks & (status != Status.SUCCESS), jnp.nan, 1).astype(tol.dtype)
    u, iterates = on_one_panel(form * spoiler, order, reference.u._edges), not isinstance(solver, Direct)
    return dataclasses.replace(reference, u=u, status=status, error_estimate=error, _iterates=iterates)


def _unknowns(
    solver: Solver | TracedSolver, equations: Equations, plain: jax.Array | None, rhs: jax.Array, is_solvable: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the system's unknowns, and whether the solver converged."""
    if isinstance(solver, Direct):
        assert plain is not None
        return factor(plain).solve(rhs[None])[0], jnp.bool_(True)
    matrix = scaled(equations, plain)
    # On a singular problem an iteration would run to its own limit, so it is given nothing to solve for.
    rhs = jnp.where(is_solvable, rhs / matrix.divisors, 0)
    return iterate(solver if isinstance(solver, GMRES) else solver.for_values, matrix, rhs)
