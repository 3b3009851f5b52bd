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
from jaxrsc._tracing.rules import lasting_jvp

UsersSolver = Callable[[Map, jax.Array], jax.Array | tuple[jax.Array, object]]

_VANISHING = 0.5  # a leading coefficient below eps to this power of the others is a zero, and is not divided by


class Scaled(NamedTuple):
    """The matrix M = D^-1 A: the system's own, with each equation divided by its leading coefficient.

    M is free of units. For P-RSC it is the identity plus a compact operator, on which Krylov methods are quick.
    """

    equations: Equations
    plain: jax.Array | None
    divisors: jax.Array  # (n + m,): the diagonal of D
    gain: jax.Array  # about the norm of M, so that a product M v has a rounding error of about eps gain |v|


def scaled(equations: Equations, plain: jax.Array | None = None) -> Scaled:
    leading, sizes = equations.coefficients[-1], abs(equations.coefficients).sum(axis=0)
    leading = jnp.where(abs(leading) > jnp.finfo(sizes.dtype).eps ** _VANISHING * sizes, leading, sizes)
    if plain is None:
        divisors = jnp.pad(leading, (0, len(equations.constraints)), constant_values=1)
        return Scaled(equations, None, divisors, (sizes / abs(leading)).max())
    divisors = jnp.concatenate([leading, abs(plain[equations.n :]).max(axis=1)])
    return Scaled(equations, plain, divisors, (abs(plain).sum(axis=1) / abs(divisors)).max())


@jax.jit
def _matvec(matrix: Scaled, v: jax.Array) -> jax.Array:
    return matvec_of(matrix.equations, matrix.plain, v) / matrix.divisors


@jax.jit
def _vecmat(matrix: Scaled, y: jax.Array) -> jax.Array:
    return jax.linear_transpose(Partial(_matvec, matrix), y)(y)[0]


def _magnitude(matrix: Scaled, v: jax.Array) -> jax.Array:
    return matrix.gain * norm(v)


def iterate(
    solver: GMRES | Program, matrix: Scaled, rhs: jax.Array, *, transposed: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Solve M v = rhs, or M^T v = rhs. Return v, and whether its residual came down to rounding level."""
    maps = Partial(_vecmat if transposed else _matvec, matrix), Partial(jnp.asarray), Partial(_magnitude, matrix)
    if isinstance(solver, GMRES):
        iteration = Iteration(*maps, solver)
    else:
        iteration = Iteration(*maps, GMRES(), solver=Partial(Program.__call__, solver, matrix))
    v, defect = guarded_solve(iteration, rhs)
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
    """Trace it anew, so that it is never stale. It is compiled again only if its structure has changed."""
    equations, plain, rhs = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (system._equations, system._plain, system.rhs)
    )

    def traced(times: Callable[[Scaled, jax.Array], jax.Array], plain: jax.Array | None) -> Program:
        def solve(matrix: Scaled, rhs: jax.Array) -> jax.Array:
            found = solver(lambda v: times(matrix, _like(rhs, v, "`matvec` takes")), rhs)
            v = found[0] if isinstance(found, tuple) and len(found) == 2 else found
            return _like(rhs, v, "`solver(matvec, rhs)` must return v or (v, info), with v")

        return trace("solver", solve, jax.eval_shape(scaled, equations, plain), rhs)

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


class Root(NamedTuple):
    """A solution of A form = b, and what its derivatives need."""

    form: jax.Array
    equations: Equations
    solvers: tuple[Program, Program]  # for M and for its transpose
    checked: jax.Array  # the form from `solve_linear`, whose derivatives are NaN if the points do not resolve them
    success: jax.Array


@lasting_jvp
def with_derivatives(root: Root) -> jax.Array:
    """Return its `form`, with the derivatives that the user's solver finds from A d(form) = db - dA form."""
    return root.form


@with_derivatives.defjvp
def _implicit(arguments: tuple[Root], changes: tuple[Root]) -> tuple[jax.Array, jax.Array]:
    (root,), (change,) = arguments, changes
    form, (frozen, (forward, backward)) = with_derivatives(root), lax.stop_gradient((root.equations, root.solvers))
    matrix = scaled(frozen)

    # With the preconditioner B = `form`, the scaled matrix is M = D^-1 A B, so that A^-1 = B M^-1 D^-1.
    def solve(_: Map, rhs: jax.Array) -> jax.Array:
        v, converged = iterate(forward, matrix, rhs / matrix.divisors)
        return jnp.where(converged, frozen.form(v), jnp.nan)

    def solve_transposed(_: Map, rhs: jax.Array) -> jax.Array:
        y, converged = iterate(backward, matrix, jax.linear_transpose(frozen.form, rhs)(rhs)[0], transposed=True)
        return jnp.where(converged, y / matrix.divisors, jnp.nan)

    _, forcing = jax.jvp(lambda moved: moved.rhs - moved.apply(form), (root.equations,), (change.equations,))
    tangent = lax.custom_linear_solve(root.equations.apply, forcing, solve, solve_transposed)
    # The second term is zero, or else NaN wherever `solve_linear` refuses the derivative, in either mode.
    return form, tangent * jnp.where(root.success, 1, jnp.nan).astype(tangent.dtype) + 0 * change.checked
