"""`solve_linear`: one linear equation, given by its coefficients."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxrsc._arguments.domain import parse_domain
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.solvers import Solver
from jaxrsc._method import Options
from jaxrsc._results.solution import Solution
from jaxrsc._statement.guess import zero_guess
from jaxrsc._statement.linear import state_linear
from jaxrsc._statement.mesh import MeshLike, read_mesh
from jaxrsc._statement.options import choose_tol
from jaxrsc._tracing.modes import in_own_modes
from jaxrsc._verbs.run import raise_if_failed, run


@in_own_modes
def solve_linear(
    coefficients: Sequence[Any],
    rhs: Any,
    constraints: Callable[..., Any],
    *,
    domain: Any = (-1.0, 1.0),
    interfaces: Any = None,
    n: int | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
    max_panels: int | None = None,
    strict: bool = True,
    mesh: MeshLike | None = None,
) -> Solution:
    """Solve `a_0 u + a_1 u' + ... + a_m u^(m) = rhs` with affine constraints.

    Args:
        coefficients: `[a_0, ..., a_m]`. Each is a number, a function of one scalar `x` or, with `n` on one piece,
            its values at `chebyshev_points(n, kind=1, domain=domain)`, of shape (n,).
        rhs: Of the same kinds.
        constraints: A function of the solution that returns m residuals, made from `u(x)`, `u(x, k)` and
            `u.integral(weight)`.
        domain, interfaces, n, tol, solver, max_panels, strict, mesh: As for `solve`.

    >>> sol = jaxrsc.solve_linear([-1, 0, 1], 0, lambda u: [u(0.0) - 1, u(0.0, 1) - 1], domain=(0, 1), n=16)
    >>> round(float(sol(1.0)), 10)
    2.7182818285
    """
    parsed, earlier = parse_domain(domain), read_mesh(mesh, n)
    stated = state_linear(coefficients, rhs, constraints, parsed, n, solver, max_panels, strict, interfaces, earlier)
    return solve_stated(*stated, tol)


def solve_stated(problem: Problem, options: Options, tol: Any) -> Solution:
    solution = run(options, problem, zero_guess(problem.packing, []), choose_tol(tol, options, problem.dtype))
    return raise_if_failed(solution, options.strict)
