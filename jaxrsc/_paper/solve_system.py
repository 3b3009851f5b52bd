"""`solve_system`: the paper's systems, with the solver's checks and derivatives."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._arguments.domain import parse_domain
from jaxrsc._linalg.gmres import Iteration, guarded_gmres, norm
from jaxrsc._linalg.lu import factor
from jaxrsc._linalg.solvers import GMRES, Direct, Solver
from jaxrsc._paper.system import System, second_kind_series
from jaxrsc._results.function import on_one_panel
from jaxrsc._results.solution import Solution
from jaxrsc._results.status import Status
from jaxrsc._series import chebyshev
from jaxrsc._statement.options import choose_options, choose_tol
from jaxrsc._tracing.arrays import product
from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.modes import has_x64, in_own_modes
from jaxrsc._verbs.run import raise_if_failed
from jaxrsc._verbs.solve_linear import solve_stated


@in_own_modes
def solve_system(
    system: System, *, solver: Solver | None = None, tol: float | None = None, strict: bool = True
) -> Solution:
    """Solve a system from `build_system`, with the checks and the derivatives of `solve_linear`.

    An RSC system is factorised by default, since GMRES seldom converges on it. Its `error_estimate` includes its
    distance from the P-RSC solution, whose derivatives it takes.

    >>> sol = jaxrsc.solve_system(jaxrsc.build_system([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8))
    >>> round(float(sol(0.0)), 10)
    -1.0
    """
    if not isinstance(system, System):
        raise TypeError(f"`system` must come from `build_system`, not be {system!r}.")
    problem = system._problem
    if problem.dtype == np.float64 and not has_x64():  # its functions were traced for that precision
        with jax.enable_x64(True):
            return solve_system(system, solver=solver, tol=tol, strict=strict)
    options = choose_options(problem, parse_domain((-1.0, 1.0)), problem.n, solver, None, strict)
    if system._inverse is not None:
        return solve_stated(problem, options, tol)
    direct = dataclasses.replace(options, method=dataclasses.replace(options.method, solver=Direct()), strict=False)
    reference, tol = solve_stated(problem, direct, tol), choose_tol(tol, options, problem.dtype)
    blanks = strict and is_traced(reference.status)
    return raise_if_failed(_solve_plain(solver or Direct(), system, reference, tol, blanks=blanks), strict)


@functools.partial(jax.jit, static_argnames="blanks")
@with_automatic_axes
def _solve_plain(solver: Solver, system: System, reference: Solution, tol: jax.Array, *, blanks: bool) -> Solution:
    system = lax.stop_gradient(system)
    matrix, rhs, converged = system._rows, system.rhs, jnp.bool_(True)
    if isinstance(solver, GMRES):
        iteration = Iteration(Partial(product, matrix), Partial(jnp.asarray), Partial(norm), solver)
        values, defect = guarded_gmres(iteration, rhs, trust_preconditioner=False)
        converged = jnp.isfinite(defect)
    else:
        values = factor(matrix).solve(rhs[None])[0]
    series, better = second_kind_series(values), chebyshev.derivative(reference.u._forms[0], reference.u._order, 0)
    difference = lax.stop_gradient(series - better)
    error = jnp.fmax(reference.error_estimate, abs(difference).sum() / lax.stop_gradient(abs(better).sum()))
    own = jnp.where(converged, jnp.where(error <= tol, Status.SUCCESS, Status.SINGULAR), Status.NOT_CONVERGED)
    status = jnp.where(reference.success, own, reference.status).astype(jnp.int32)
    spoiler = jnp.where(blanks & (status != Status.SUCCESS), jnp.nan, 1).astype(tol.dtype)
    u = on_one_panel((better + difference) * spoiler, 0, reference.u._edges)
    return dataclasses.replace(reference, u=u, status=status, error_estimate=error, _iterates=isinstance(solver, GMRES))
