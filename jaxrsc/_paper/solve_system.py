"""`solve_system`: solve the paper's systems, with the checks and the derivatives of the library's own solver.

A system stands for a linear problem, which for Newton's step is the `tangent_problem`. A P-RSC system with one of our
solvers is simply passed to that solver. An RSC system, or any system with the user's own solver, is solved as it
stands, and the answer is compared with a checked reference solution of the same problem. The derivatives always come
from the P-RSC system, since RSC loses digits as n grows.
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
from jaxrsc._discrete.decay import magnitudes
from jaxrsc._linalg.factors import lu_factor
from jaxrsc._linalg.gmres import Iteration, Map, guarded_solve, norm
from jaxrsc._linalg.solvers import GMRES, Direct, Solver
from jaxrsc._paper.equations import Equations, driven_sizes
from jaxrsc._paper.matrices import second_kind_series
from jaxrsc._paper.newton_step import tangent_problem
from jaxrsc._paper.system import System, matvec_of
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution, Status
from jaxrsc._solve.status import first_that_holds
from jaxrsc._statement.options import MOST_DENSE, choose_options, choose_tol
from jaxrsc._tracing.arrays import product, take
from jaxrsc._tracing.control import bounded_jit, has_x64, in_own_modes, is_traced, with_automatic_axes
from jaxrsc._tracing.derivatives import lasting_jvp
from jaxrsc._tracing.jaxprs import steps_in
from jaxrsc._tracing.program import Program, trace
from jaxrsc._verbs.run import raise_if_failed
from jaxrsc._verbs.solve import solve_stated

_UsersSolver = Callable[[Map, jax.Array], jax.Array | tuple[jax.Array, object]]

_LIFT = 1e-3  # A component's error is judged against at least this share of what drives it, as it may be only noise.


# --- Iterative solves ---


class Scaled(NamedTuple):
    """The matrix M = R^-1 A C, where R and C are diagonal and A is the RSC matrix or that of the `equations`.

    M is free of units. For P-RSC it is the identity plus a compact operator, on which Krylov methods are quick.
    """

    equations: Equations
    plain: jax.Array | None  # The RSC matrix, or None for P-RSC.
    rows: jax.Array  # (unknowns,): the diagonal of R.
    columns: jax.Array  # (unknowns,): the diagonal of C.
    gains: jax.Array  # (unknowns,): the size of the terms that each row of M adds up, for a vector of unit size.


def _scaled_plain(equations: Equations, plain: jax.Array, divisors: jax.Array) -> Scaled:
    """Divide the RSC matrix's equations by their leading coefficient, and its constraints by their largest entry."""
    n = equations.layout.n
    rows = jnp.concatenate([divisors[:n], abs(plain[n:]).max(axis=1)])
    return Scaled(equations, plain, rows, jnp.ones_like(rows), abs(plain).sum(axis=1) / abs(rows))


def _scaled(equations: Equations, rhs: jax.Array, *, transposed: bool = False) -> Scaled:
    """Scale the P-RSC matrix by a similarity that gives each component of the solution for `rhs` about the same size.

    One norm of the residual then judges them all. A tangent or a cotangent has sizes of its own, unlike the solution's.
    """
    layout, terms = equations.layout, equations.row_sizes()
    couplings, to_links, from_links = equations.couplings()
    sizes, links = jnp.ones(layout.components, terms.dtype), jnp.ones(len(to_links), terms.dtype)
    if layout.components > 1:
        graph, outward, inward = couplings, to_links, from_links
        if transposed:
            graph, outward, inward = couplings.T, from_links.T, to_links.T
        on_nodes, on_links = equations.split(abs(rhs))
        sizes = driven_sizes(graph, jnp.maximum(on_nodes.max(axis=(0, 2)), product(inward, on_links)))
        sizes = sizes / sizes.max()
        links = jnp.maximum(product(outward, sizes), sizes.min())
        sizes, links = (1 / sizes, 1 / links) if transposed else (sizes, links)
    similarity = equations.joined(jnp.broadcast_to(sizes[None, :, None], terms[:, 0].shape), links).astype(rhs.dtype)
    weakness = jnp.maximum((product(from_links, links) / sizes).max(), 1)  # Weak constraints give large constants.
    gains = (terms * (sizes[None] / sizes[:, None])[None, ..., None]).sum(axis=2)
    gains = equations.joined(gains, jnp.full_like(links, equations.link_weight / np.sqrt(len(rhs)).item()))
    return Scaled(equations, None, similarity, similarity, weakness * gains)


@jax.jit
def _matvec(matrix: Scaled, v: jax.Array) -> jax.Array:
    return matvec_of(matrix.equations, matrix.plain, v * matrix.columns) / matrix.rows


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
    """Solve A v = rhs, or A^T v = rhs, by way of M. Return v, and whether its residual came down to rounding level.

    On a singular problem an iteration would run to its own limit, so unless it `is_solvable`, v is zero.
    """
    times, magnitude = (_vecmat, _magnitude_transposed) if transposed else (_matvec, _magnitude)
    maps = Partial(times, matrix), Partial(jnp.asarray), Partial(magnitude, matrix)
    if isinstance(solver, GMRES):
        iteration = Iteration(*maps, solver)
    else:
        iteration = Iteration(*maps, GMRES(), solver=Partial(Program.__call__, solver, matrix))
    rhs = rhs * matrix.columns if transposed else rhs / matrix.rows
    v, defect = guarded_solve(iteration, jnp.where(is_solvable, rhs, 0))
    return v / matrix.rows if transposed else v * matrix.columns, jnp.isfinite(defect)


class TracedSolver(NamedTuple):
    """The user's solver, as programs of a `Scaled` matrix and a right-hand side."""

    for_values: Program
    for_derivatives: tuple[Program, Program] | None  # For the P-RSC matrix and its transpose; None outside a trace.

    def is_dense(self, n: int) -> bool:
        """Return whether the solver works with an array as large as a matrix of n rows."""
        steps = steps_in(self.for_values.graph.jaxpr.eqns)
        return any(getattr(operand.aval, "size", 0) >= n * n for step in steps for operand in step.invars)


def _trace_solver(solver: _UsersSolver, system: System) -> TracedSolver:
    """Trace the solver on every call, so that it is never stale. Only a new structure is compiled again."""
    equations, plain, rhs = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (system._equations, system._plain, system.rhs)
    )
    gains = rhs.update(dtype=np.finfo(rhs.dtype).dtype)

    def traced(times: Callable[[Scaled, jax.Array], jax.Array], plain: jax.Array | None) -> Program:
        def solve(matrix: Scaled, rhs: jax.Array) -> jax.Array:
            found = solver(lambda v: times(matrix, _like(rhs, v, "`matvec` takes")), rhs)
            v = found[0] if isinstance(found, tuple) and len(found) == 2 else found
            return _like(rhs, v, "`solver(matvec, rhs)` must return v or (v, info), with v")

        try:
            return trace("solver", solve, Scaled(equations, plain, rhs, rhs, gains), rhs)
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
    solvers: tuple[Program, Program], equations: Equations, z: jax.Array, is_solvable: jax.Array
) -> jax.Array:
    """Return zeros that have the derivatives of the solution, to any order, as the user's solver finds them.

    If z solves A z = b for the present numbers, then for all others the solution is z + A^-1 (b - A z), and JAX
    differentiates that linear solve.
    """
    frozen, (forward, backward) = lax.stop_gradient((equations, solvers))

    def solved(solver: Program, rhs: jax.Array, transposed: bool) -> jax.Array:
        matrix = _scaled(frozen, rhs, transposed=transposed)
        v, converged = _iterate(solver, matrix, rhs, is_solvable, transposed=transposed)
        return jnp.where(converged, v, jnp.nan)

    # With the preconditioner B = `form`, the P-RSC matrix is A B, so that A^-1 = B (A B)^-1.
    def solve(_: Map, rhs: jax.Array) -> jax.Array:
        return frozen.form(solved(forward, rhs, False))

    def solve_transposed(_: Map, rhs: jax.Array) -> jax.Array:
        return solved(backward, jax.linear_transpose(frozen.form, rhs)(rhs)[0], True)

    residual = equations.rhs - equations.apply(lax.stop_gradient(z))
    residual -= lax.stop_gradient(residual)  # Its value is only rounding, which is not worth a solve.
    return lax.custom_linear_solve(equations.apply, residual, solve, solve_transposed)


# --- The solve and its check ---


@in_own_modes
def solve_system(
    system: System, *, solver: Solver | _UsersSolver | None = None, tol: float | None = None, strict: bool = True
) -> Solution:
    """Solve a system from `build_system` or `linearize`, with the checks and the derivatives of `solve_linear`.

    For Newton's step, the checks are those of the linearised problem: they do not say that the iteration has converged.

    Args:
        system: P-RSC or RSC. An RSC system is factorised by default, since GMRES seldom converges on it, and its
            derivatives are found from the P-RSC system.
        solver: `GMRES(...)`, `Direct()`, or a function `solver(matvec, rhs)` that returns `v` or `(v, info)`, as
            `jax.scipy.sparse.linalg.gmres` does; `rhs` and `v` are shaped like `system.rhs`, and `info` is ignored.
            `matvec` is the system's with its rows and columns scaled to be free of units or, in reverse mode, the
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
        raise TypeError(f"`system` must come from `build_system` or `linearize`, not be {system!r}.")
    if system._problem.dtype == np.float64 and not has_x64():  # Its functions were traced for that precision.
        with jax.enable_x64(True):
            return solve_system(system, solver=solver, tol=tol, strict=strict)
    problem = system._problem if system._at is None else tangent_problem(system._problem, system._at)
    pieces = parse_domain(range(problem.panels + 1))  # The options depend only on their number.
    chosen: Solver | TracedSolver
    if callable(solver) and not isinstance(solver, type):
        chosen, unknowns = _trace_solver(solver, system), problem.n * problem.layout.components
        # Our GMRES can stall where the user's dense solver does not, so the check is then dense as well.
        is_dense = unknowns <= MOST_DENSE and chosen.is_dense(len(system.rhs) - problem.layout.state_size)
    else:
        options = choose_options(problem, pieces, problem.n, solver, None, strict)
        if system._plain is None:
            return solve_stated(problem, options, tol)
        chosen, is_dense = solver if isinstance(solver, GMRES) else Direct(), True
    options = choose_options(problem, pieces, problem.n, Direct() if is_dense else None, None, strict=False)
    reference, target = solve_stated(problem, options, tol), choose_tol(tol, options, problem.dtype)
    parts = _Parts(system._equations, system._plain, system._divisors, system.rhs)
    blanks = bool(strict and is_traced(reference.status, chosen))
    return raise_if_failed(_solve_and_compare(chosen, parts, reference, target, blanks=blanks), strict)


class _Parts(NamedTuple):
    """The arrays of a `System`. Without its problem, one compiled solve serves all equations of the same shapes."""

    equations: Equations
    plain: jax.Array | None
    divisors: jax.Array | None
    rhs: jax.Array


@functools.partial(bounded_jit, static_argnames="blanks")
@with_automatic_axes
def _solve_and_compare(
    solver: Solver | TracedSolver, parts: _Parts, reference: Solution, tol: jax.Array, *, blanks: bool
) -> Solution:
    """Solve the system itself, and judge that answer by the checked `reference`. With `blanks`, a failure is NaN."""
    equations, checked, is_plain = parts.equations, reference._functions, parts.plain is not None
    found, converged = _answer(*lax.stop_gradient((solver, parts)), reference.success)
    if is_plain:
        z, floors = checked[0]._forms.ravel(), [jnp.zeros_like(tol)]
        own = [dataclasses.replace(checked[0], _forms=found[None], _order=0)]
    else:
        z, own, floors = found, equations.functions(found), _floors(lax.stop_gradient(equations), found)

    def forms_of(u: Function) -> jax.Array:
        return _series(u) if is_plain else u._forms

    def distance(u: Function, better: Function, floor: jax.Array) -> jax.Array:
        gap, size = (abs(part).sum(axis=-1).max(axis=0) for part in (_series(u) - _series(better), _series(better)))
        return jnp.where(gap == 0, 0, gap / jnp.maximum(size, floor)).max()

    has_run = reference.success | isinstance(solver, Direct)  # No iteration runs after a failure.
    gaps = jnp.stack(list(map(distance, own, lax.stop_gradient(checked), floors)))
    error = jnp.maximum(reference.error_estimate, jnp.where(has_run, gaps.max(), 0))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    status = first_that_holds(
        [(~reference.success, reference.status), (~converged, Status.NOT_CONVERGED), (error > tol, Status.SINGULAR)],
        Status.SUCCESS,
    )

    # RSC loses digits as n grows, so its derivatives too are those of the P-RSC system.
    if isinstance(solver, TracedSolver) and solver.for_derivatives:
        moved = equations.functions(_displacement(solver.for_derivatives, equations, z, reference.success))
        # The second term carries the NaN of a derivative that the reference refuses, in either mode.
        changes = [forms_of(u) + 0 * forms_of(better) for u, better in zip(moved, checked, strict=True)]
    else:
        changes = [forms_of(u) - lax.stop_gradient(forms_of(u)) for u in checked]
    nan_if_failed = jnp.where(status == Status.SUCCESS, 1, jnp.nan).astype(tol.dtype)

    def finished(u: Function, better: Function, change: jax.Array) -> Function:
        forms = jnp.where(has_run, u._forms, lax.stop_gradient(forms_of(better))) + change
        forms = forms * nan_if_failed if blanks else _scale_derivatives(forms, nan_if_failed)
        return dataclasses.replace(better, _forms=forms, _order=u._order)

    u, iterates = equations.packing.present(list(map(finished, own, checked, changes))), not isinstance(solver, Direct)
    return dataclasses.replace(reference, u=u, status=status, error_estimate=error, _iterates=iterates)


def _series(u: Function) -> jax.Array:
    return chebyshev.derivative(u._forms, u._order, 0)


def _floors(equations: Equations, z: jax.Array) -> list[jax.Array]:
    """Return the least size against which the error of each component of each function is judged."""
    layout, packing = equations.layout, equations.packing
    if layout.components == 1:
        return [jnp.zeros(packing.shapes[0], packing.real_dtype)]
    units = take(equations.units[0], layout.degree == 0)
    sizes = take(magnitudes(layout, z.reshape(-1, layout.size)), layout.degree == 0).max(axis=0) / units
    floors = _LIFT * units * jnp.where(sizes > 0, driven_sizes(equations.couplings()[0], sizes), sizes.max())
    return [abs(own[..., 0]) for own in packing.unpack(jnp.repeat(floors, np.add(layout.orders, 1)), 1)]


@lasting_jvp
def _scale_derivatives(form: jax.Array, factor: jax.Array) -> jax.Array:
    """Return `form` with its derivatives times `factor`, so that those of a failure are NaN though its value stays."""
    return form


_scale_derivatives.defjvp(lambda arguments, changes: (_scale_derivatives(*arguments), changes[0] * arguments[1]))


def _answer(solver: Solver | TracedSolver, parts: _Parts, is_solvable: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the solution's integral forms, or for RSC its series, and whether the solver converged."""
    equations, plain, divisors, rhs = parts
    if isinstance(solver, Direct):
        assert plain is not None  # `solve_linear` factorises a P-RSC system.
        return second_kind_series(lu_factor(plain).solve(rhs[None])[0]), jnp.bool_(True)
    inner = solver if isinstance(solver, GMRES) else solver.for_values
    if plain is not None:
        assert divisors is not None
        v, converged = _iterate(inner, _scaled_plain(equations, plain, divisors), rhs, is_solvable)
        return second_kind_series(v), converged
    rhs = rhs if divisors is None else rhs / divisors
    v, converged = _iterate(inner, _scaled(equations, rhs), rhs, is_solvable)
    return equations.solution(v), converged
