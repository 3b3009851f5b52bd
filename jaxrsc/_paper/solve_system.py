"""`solve_system`: solve the paper's systems, with the checks and the derivatives of the library's own solver.

A P-RSC system with one of our solvers is simply passed to that solver. An RSC system, or any system with the user's
own solver, is solved as it stands, and the answer is compared with a checked reference solution of the same problem.
The derivatives always come from the P-RSC system, since RSC loses digits as n grows.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._arguments import parse_domain
from jaxrsc._discrete import chebyshev
from jaxrsc._linalg.factors import lu_factor
from jaxrsc._linalg.gmres import Iteration, Map, guarded_solve, norm
from jaxrsc._linalg.solvers import GMRES, Direct, Solver
from jaxrsc._paper.system import Equations, System, matvec_of, second_kind_series
from jaxrsc._results.function import on_one_panel
from jaxrsc._results.solution import Solution, Status
from jaxrsc._solve.status import first_that_holds
from jaxrsc._statement.options import MOST_DENSE, choose_options, choose_tol
from jaxrsc._tracing.control import bounded_jit, has_x64, in_own_modes, is_traced, with_automatic_axes
from jaxrsc._tracing.derivatives import lasting_jvp
from jaxrsc._tracing.jaxprs import steps_in
from jaxrsc._tracing.program import Program, trace
from jaxrsc._verbs.run import raise_if_failed
from jaxrsc._verbs.solve import solve_stated

_UsersSolver = Callable[[Map, jax.Array], jax.Array | tuple[jax.Array, object]]

_VANISHING = 0.5  # A leading coefficient below eps to this power, relative to its scale, counts as zero.


# --- Iterative solves ---


class Scaled(NamedTuple):
    """The matrix M = D^-1 A: the system's own, with each equation divided by its leading coefficient.

    M is free of units. For P-RSC it is the identity plus a compact operator, on which Krylov methods are quick.
    """

    equations: Equations
    plain: jax.Array | None  # The RSC matrix, or None for P-RSC.
    divisors: jax.Array  # (n + m,): the diagonal of D.
    gains: jax.Array  # (n + m,): the size of the terms that each row of M adds up, for a vector of unit size.


def _scaled(equations: Equations, plain: jax.Array | None = None) -> Scaled:
    """Scale the RSC matrix `plain` or, if there is none, the P-RSC matrix of the `equations`."""
    leading, sizes = equations.coefficients[-1], abs(equations.coefficients).sum(axis=0)
    # The leading coefficient has a zero only where it is tiny beside both the other coefficients and its own maximum.
    # There the divisor is the sum of all the coefficients' moduli.
    least = jnp.finfo(sizes.dtype).eps ** _VANISHING * jnp.minimum(sizes, abs(leading).max())
    leading, ones = jnp.where(abs(leading) > least, leading, sizes), jnp.ones(len(equations.constraints), sizes.dtype)
    if plain is None:
        weakness = jnp.maximum(abs(equations.inverse).sum(axis=1).max(), 1)  # Weak constraints give large constants.
        gains = weakness * jnp.concatenate([sizes / abs(leading), ones])
        return Scaled(equations, None, jnp.concatenate([leading, ones]), gains)
    divisors = jnp.concatenate([leading, abs(plain[equations.n :]).max(axis=1)])
    return Scaled(equations, plain, divisors, abs(plain).sum(axis=1) / abs(divisors))


@jax.jit
def _matvec(matrix: Scaled, v: jax.Array) -> jax.Array:
    return matvec_of(matrix.equations, matrix.plain, v) / matrix.divisors


@jax.jit
def _vecmat(matrix: Scaled, y: jax.Array) -> jax.Array:
    return jax.linear_transpose(Partial(_matvec, matrix), y)(y)[0]


def _magnitude(matrix: Scaled, v: jax.Array) -> jax.Array:
    """Return the size of the terms that M v adds up, which sets the rounding level of a residual."""
    return matrix.gains.max() * norm(v)


def _magnitude_transposed(matrix: Scaled, y: jax.Array) -> jax.Array:
    return norm(matrix.gains * abs(y))


def _iterate(
    solver: GMRES | Program, matrix: Scaled, rhs: jax.Array, is_solvable: jax.Array, *, transposed: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Solve M v = rhs, or M^T v = rhs. Return v, and whether its residual came down to rounding level.

    On a singular problem an iteration would run to its own limit, so unless it `is_solvable`, v is zero.
    """
    times, magnitude = (_vecmat, _magnitude_transposed) if transposed else (_matvec, _magnitude)
    maps = Partial(times, matrix), Partial(jnp.asarray), Partial(magnitude, matrix)
    if isinstance(solver, GMRES):
        iteration = Iteration(*maps, solver)
    else:
        iteration = Iteration(*maps, GMRES(), solver=Partial(Program.__call__, solver, matrix))
    v, defect = guarded_solve(iteration, jnp.where(is_solvable, rhs, 0))
    return v, jnp.isfinite(defect)


class TracedSolver(NamedTuple):
    """The user's solver, as programs of a `Scaled` matrix and a right-hand side."""

    for_values: Program
    for_derivatives: tuple[Program, Program] | None  # For the P-RSC matrix and its transpose; None outside a trace.

    def is_dense(self, n: int) -> bool:
        """Return whether the solver works with an array as large as the matrix."""
        steps = steps_in(self.for_values.graph.jaxpr.eqns)
        return any(getattr(operand.aval, "size", 0) >= n * n for step in steps for operand in step.invars)


def _trace_solver(solver: _UsersSolver, system: System) -> TracedSolver:
    """Trace the solver on every call, so that it is never stale. Only a new structure is compiled again."""
    equations, plain, rhs = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (system._equations, system._plain, system.rhs)
    )

    def traced(times: Callable[[Scaled, jax.Array], jax.Array], plain: jax.Array | None) -> Program:
        def solve(matrix: Scaled, rhs: jax.Array) -> jax.Array:
            found = solver(lambda v: times(matrix, _like(rhs, v, "`matvec` takes")), rhs)
            v = found[0] if isinstance(found, tuple) and len(found) == 2 else found
            return _like(rhs, v, "`solver(matvec, rhs)` must return v or (v, info), with v")

        try:
            return trace("solver", solve, jax.eval_shape(_scaled, equations, plain), rhs)
        except TypeError as error:
            error.add_note("`solver` is called as solver(matvec, rhs), and must be written in JAX; SciPy's are not.")
            raise

    for_values = traced(_matvec, plain)
    if not is_traced(system):
        return TracedSolver(for_values, None)
    return TracedSolver(for_values, (for_values if plain is None else traced(_matvec, None), traced(_vecmat, None)))


def _like(rhs: jax.Array, v: object, rule: str) -> jax.Array:
    """Check that `v` is a vector like `rhs`, and give it that precision."""
    if not isinstance(v, jax.Array | np.ndarray):
        raise TypeError(f"{rule} an array, not {type(v).__name__}.")
    if v.shape != rhs.shape or (jnp.iscomplexobj(v) and not jnp.iscomplexobj(rhs)):
        raise ValueError(f"{rule} a vector like `rhs`, {rhs.dtype} of shape {rhs.shape}, not {v.dtype} of {v.shape}.")
    return jnp.asarray(v, rhs.dtype)


def _displacement(
    solvers: tuple[Program, Program], equations: Equations, checked: jax.Array, is_solvable: jax.Array
) -> jax.Array:
    """Return zeros that have the derivatives of the solution, to any order, as the user's solver finds them.

    If z0 solves A z = b for the present numbers, then z - z0 = A^-1 (b - A z0) for all others, and JAX differentiates
    that linear solve. z0 is the `checked` form, whose own derivatives are NaN if the points do not resolve them.
    """
    frozen, (forward, backward) = lax.stop_gradient((equations, solvers))
    matrix = _scaled(frozen)

    def solved(solver: Program, rhs: jax.Array, transposed: bool) -> jax.Array:
        v, converged = _iterate(solver, matrix, rhs, is_solvable, transposed=transposed)
        return jnp.where(converged, v, jnp.nan)

    # With the preconditioner B = `form`, the scaled matrix is M = D^-1 A B, so that A^-1 = B M^-1 D^-1.
    def solve(_: Map, rhs: jax.Array) -> jax.Array:
        return frozen.form(solved(forward, rhs / matrix.divisors, False))

    def solve_transposed(_: Map, rhs: jax.Array) -> jax.Array:
        return solved(backward, jax.linear_transpose(frozen.form, rhs)(rhs)[0], True) / matrix.divisors

    residual = equations.rhs - equations.apply(lax.stop_gradient(checked))
    residual -= lax.stop_gradient(residual)  # Its value is only rounding, which is not worth a solve.
    # The second term carries the NaN of a refused derivative, in either mode.
    return lax.custom_linear_solve(equations.apply, residual, solve, solve_transposed) + 0 * checked


# --- The solve and its check ---


@in_own_modes
def solve_system(
    system: System, *, solver: Solver | _UsersSolver | None = None, tol: float | None = None, strict: bool = True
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
    if problem.dtype == np.float64 and not has_x64():  # Its functions were traced for that precision.
        with jax.enable_x64(True):
            return solve_system(system, solver=solver, tol=tol, strict=strict)
    chosen: Solver | TracedSolver
    if callable(solver) and not isinstance(solver, type):
        chosen = _trace_solver(solver, system)
        # Our GMRES can stall where the user's dense solver does not, so the check is then dense as well.
        is_dense = problem.n <= MOST_DENSE and chosen.is_dense(problem.n)
    else:
        options = choose_options(problem, interval, problem.n, solver, None, strict)
        if system._plain is None:
            return solve_stated(problem, options, tol)
        chosen, is_dense = solver if isinstance(solver, GMRES) else Direct(), True
    options = choose_options(problem, interval, problem.n, Direct() if is_dense else None, None, strict=False)
    reference, target = solve_stated(problem, options, tol), choose_tol(tol, options, problem.dtype)
    parts, blanks = (system._equations, system._plain, system.rhs), strict and is_traced(reference.status, chosen)
    return raise_if_failed(_solve_and_compare(chosen, *parts, reference, target, blanks=bool(blanks)), strict)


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
    status = first_that_holds(
        [(~reference.success, reference.status), (~converged, Status.NOT_CONVERGED), (error > tol, Status.SINGULAR)],
        Status.SUCCESS,
    )

    # RSC loses digits as n grows, so its derivatives too are those of the P-RSC system.
    if isinstance(solver, TracedSolver) and solver.for_derivatives:
        moved = _displacement(solver.for_derivatives, equations, checked, reference.success)
    else:
        moved = checked - lax.stop_gradient(checked)
    form, order = (own + moved, order) if plain is None else (own + series(moved), 0)
    nan_if_failed = jnp.where(status == Status.SUCCESS, 1, jnp.nan).astype(tol.dtype)
    form = form * nan_if_failed if blanks else _scale_derivatives(form, nan_if_failed)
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
    matrix, inner = _scaled(equations, plain), solver if isinstance(solver, GMRES) else solver.for_values
    v, converged = _iterate(inner, matrix, rhs / matrix.divisors, is_solvable)
    return equations.solution(v) if plain is None else second_kind_series(v), converged
