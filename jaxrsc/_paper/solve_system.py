"""`solve_system`: the paper's systems, with the solver's checks and derivatives."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.domain import parse_domain
from jaxrsc._checks.verdict import first_that_holds
from jaxrsc._linalg.lu import lu_factor
from jaxrsc._linalg.solvers import GMRES, Direct, Solver
from jaxrsc._paper.iteration import TracedSolver, UsersSolver, displacement, iterate, scaled, trace_solver
from jaxrsc._paper.system import Equations, System, second_kind_series
from jaxrsc._results.function import on_one_panel
from jaxrsc._results.solution import Solution
from jaxrsc._results.status import Status
from jaxrsc._series import chebyshev
from jaxrsc._statement.options import MOST_DENSE, choose_options, choose_tol
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.modes import has_x64, in_own_modes
from jaxrsc._tracing.rules import lasting_jvp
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
            `solve_linear`, and `error_estimate` includes their distance. If that solve fails, no iteration is run.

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


@functools.partial(bounded_jit, static_argnames="blanks")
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

    def series(form: jax.Array) -> jax.Array:
        return chebyshev.derivative(form, order, 0)

    own, converged = _answer(*lax.stop_gradient((solver, equations, plain, rhs)), reference.success)
    better = lax.stop_gradient(checked if plain is None else series(checked))
    own = jnp.where(reference.success | isinstance(solver, Direct), own, better)  # No iteration ran after a failure.
    gap, size = (abs(series(part) if plain is None else part).sum() for part in (own - better, better))
    error = jnp.maximum(reference.error_estimate, jnp.where(gap == 0, 0, gap / size))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    failures = [(~reference.success, reference.status), (~converged, Status.NOT_CONVERGED)]
    status = first_that_holds([*failures, (error > tol, Status.SINGULAR)], Status.SUCCESS)

    # RSC loses digits as n grows, so its derivatives too are those of the P-RSC system.
    if isinstance(solver, TracedSolver) and solver.for_derivatives:
        moved = displacement(solver.for_derivatives, equations, checked, reference.success)
    else:
        moved = checked - lax.stop_gradient(checked)
    form, order = (own + moved, order) if plain is None else (own + series(moved), 0)
    spoiler = jnp.where(status == Status.SUCCESS, 1, jnp.nan).astype(tol.dtype)
    form = form * spoiler if blanks else _scale_derivatives(form, spoiler)
    u, iterates = on_one_panel(form, order, reference.u._edges), not isinstance(solver, Direct)
    return dataclasses.replace(reference, u=u, status=status, error_estimate=error, _iterates=iterates)


@lasting_jvp
def _scale_derivatives(form: jax.Array, factor: jax.Array) -> jax.Array:
    """Return `form` with its derivatives times `factor`, so that those of a failure are NaN though its value stays."""
    return form


_scale_derivatives.defjvp(lambda arguments, changes: (_scale_derivatives(*arguments), changes[0] * arguments[1]))


def _answer(
    solver: Solver | TracedSolver, equations: Equations, plain: jax.Array | None, rhs: jax.Array, is_solvable: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the solution's integral form, or for RSC its series, and whether the solver converged."""
    if isinstance(solver, Direct):
        assert plain is not None  # `solve_linear` factorises a P-RSC system.
        return second_kind_series(lu_factor(plain).solve(rhs[None])[0]), jnp.bool_(True)
    matrix, inner = scaled(equations, plain), solver if isinstance(solver, GMRES) else solver.for_values
    v, converged = iterate(inner, matrix, rhs / matrix.divisors, is_solvable)
    return equations.solution(v) if plain is None else second_kind_series(v), converged
