"""Iterate on the paper's system, by GMRES or by the user's solver, for its solution and for its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._linalg.gmres import Iteration, Map, guarded_solve, norm
from jaxrsc._linalg.solvers import GMRES
from jaxrsc._paper.system import Equations, System, matvec_of
from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.jaxprs import steps_in
from jaxrsc._tracing.program import Program, trace

UsersSolver = Callable[[Map, jax.Array], jax.Array | tuple[jax.Array, object]]

_VANISHING = 0.5  # below eps to this power of its scale, a leading coefficient is a zero and is not divided by


class Scaled(NamedTuple):
    """The matrix M = D^-1 A: the system's own, with each equation divided by its leading coefficient.

    M is free of units. For P-RSC it is the identity plus a compact operator, on which Krylov methods are quick.
    """

    equations: Equations
    plain: jax.Array | None
    divisors: jax.Array  # (n + m,): the diagonal of D
    gains: jax.Array  # (n + m,): the size of the terms that each row of M adds up, for a vector of unit size


def scaled(equations: Equations, plain: jax.Array | None = None) -> Scaled:
    """Scale the RSC matrix `plain` or, if there is none, the P-RSC matrix of the `equations`."""
    leading, sizes = equations.coefficients[-1], abs(equations.coefficients).sum(axis=0)
    # The leading coefficient has a zero only where it is tiny beside both the other coefficients and its own maximum.
    # There the divisor is the sum of all the coefficients' moduli.
    least = jnp.finfo(sizes.dtype).eps ** _VANISHING * jnp.minimum(sizes, abs(leading).max())
    leading, ones = jnp.where(abs(leading) > least, leading, sizes), jnp.ones(len(equations.constraints), sizes.dtype)
    if plain is None:
        weakness = jnp.maximum(abs(equations.inverse).sum(axis=1).max(), 1)  # weak constraints make large constants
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
    return matrix.gains.max() * norm(v)


def _magnitude_transposed(matrix: Scaled, y: jax.Array) -> jax.Array:
    return norm(matrix.gains * abs(y))


def iterate(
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
    for_derivatives: tuple[Program, Program] | None  # on the P-RSC matrix and its transpose; None outside a trace

    def is_dense(self, n: int) -> bool:
        """Whether it works with an array as large as the matrix."""
        steps = steps_in(self.for_values.graph.jaxpr.eqns)
        return any(getattr(operand.aval, "size", 0) >= n * n for step in steps for operand in step.invars)


def trace_solver(solver: UsersSolver, system: System) -> TracedSolver:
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
            return trace("solver", solve, jax.eval_shape(scaled, equations, plain), rhs)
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


def displacement(
    solvers: tuple[Program, Program], equations: Equations, checked: jax.Array, is_solvable: jax.Array
) -> jax.Array:
    """Return zeros that have the derivatives of the solution, to any order, as the user's solver finds them.

    If z0 solves A z = b for the present numbers, then z - z0 = A^-1 (b - A z0) for all others, and JAX differentiates
    that linear solve. z0 is the `checked` form, whose own derivatives are NaN if the points do not resolve them.
    """
    frozen, (forward, backward) = lax.stop_gradient((equations, solvers))
    matrix = scaled(frozen)

    def solved(solver: Program, rhs: jax.Array, transposed: bool) -> jax.Array:
        v, converged = iterate(solver, matrix, rhs, is_solvable, transposed=transposed)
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
