"""`System`, and its two builders: `build_system` for a linear equation, and `linearize` for Newton's step.

The library's own solver works with the Chebyshev coefficients of the highest derivatives. P-RSC is the same equations
in terms of their values. `equations.py` has the algebra, which is the same for every problem.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments import Domain, check_count, parse_domain
from jaxrsc._paper.equations import Equations, assemble
from jaxrsc._paper.matrices import plain_system, second_kind_series
from jaxrsc._paper.newton_step import unknowns_of
from jaxrsc._problem.problem import Problem, with_anchored_domain
from jaxrsc._results.branch import Point
from jaxrsc._results.function import Function, on_one_panel
from jaxrsc._results.solution import Solution
from jaxrsc._solve.guess import Guess
from jaxrsc._statement.equation import InterfacesLike
from jaxrsc._statement.linear import Term, state_linear
from jaxrsc._statement.options import MOST_DENSE, MOST_POINTS, ShapeLike, check_args
from jaxrsc._statement.posing import DomainLike, GuessLike, pose
from jaxrsc._tracing.analysis import output_powers
from jaxrsc._tracing.arrays import product
from jaxrsc._tracing.control import (
    bounded_jit,
    call_in_users_modes,
    in_current_precision,
    in_own_modes,
    is_traced,
    with_automatic_axes,
)

_MOST_LINKS = 2048  # The preconditioner takes the singular values of a dense matrix of this size, in some seconds.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class System:
    """The square linear system of `build_system` or `linearize`, as an immutable pytree.

    For one equation of order m on one piece, it has n + m unknowns. In the P-RSC system they are the m-th derivative
    at the n collocation points, then m corrections to the constraints' values, which are zero whenever the paper's
    preconditioner exists. In the RSC system they are the solution's values at n + m second-kind points.

    In general there are n unknowns for each component on each piece, scaled to be free of units, and then a correction
    for each constraint and each condition at a breakpoint. A complex problem gives a complex system if it is complex
    linear in u, and otherwise a real one of twice the size. These parts check nothing; `solve_system` does.

    >>> system = jaxrsc.build_system([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8)
    >>> v = jnp.linalg.solve(system.matrix(), system.rhs)
    >>> v.shape, bool(jnp.allclose(system.matvec(v), system.rhs)), round(float(system.function(v)(0.0)), 10)
    ((10,), True, -1.0)
    """

    rhs: jax.Array
    _problem: Problem
    _at: jax.Array | None  # The unknowns at which a nonlinear problem was linearised.
    _equations: Equations
    _divisors: jax.Array | None  # For the paper's own problem, what `_equations` divided each of its rows by.
    _plain: jax.Array | None  # The RSC matrix, or None for P-RSC.

    @in_own_modes
    def matvec(self, v: jax.Array) -> jax.Array:
        """The matrix times `v`, which is shaped like `rhs`; in O(n log n) time for P-RSC."""
        return _matvec(*in_current_precision((self._equations, self._plain, self._divisors)), self._checked(v))

    @in_own_modes
    def matrix(self) -> jax.Array:
        """The dense matrix, with as many rows and columns as `rhs` has entries."""
        if self._plain is not None:
            return self._plain
        _check_dense(self._problem.n, self._equations.pieces * self._equations.layout.components)
        return _matrix(*in_current_precision((self._equations, self._divisors)))

    @in_own_modes
    def function(self, v: jax.Array) -> Function | tuple[Function, ...]:
        """The solution, or Newton's next iterate, that the unknowns `v` stand for; a tuple if `order` is one."""
        return _function(in_current_precision(self._equations), self._checked(v), is_plain=self._plain is not None)

    def _checked(self, v: jax.Array) -> jax.Array:
        if np.shape(v) != self.rhs.shape:
            raise ValueError(f"`v` must have the shape of `rhs`, {self.rhs.shape}, not {np.shape(v)}.")
        rhs, v = in_current_precision((self.rhs, v))
        return jnp.asarray(v, jnp.result_type(v, rhs))

    def __repr__(self) -> str:
        kind, problem = "P-RSC" if self._plain is None else "RSC", self._problem
        order = problem.packing.present(problem.packing.stated_orders)
        pieces = f", {problem.panels} pieces" * (problem.panels > 1)
        return f"System({kind}, n={problem.n}, order={order}{pieces})"


def matvec_of(equations: Equations, plain: jax.Array | None, v: jax.Array) -> jax.Array:
    """Return the RSC matrix `plain` times `v` or, if `plain` is None, the P-RSC matrix of the `equations` times `v`."""
    return equations.apply(equations.form(v)) if plain is None else product(plain, v)


@bounded_jit
@with_automatic_axes
def _matvec(equations: Equations, plain: jax.Array | None, divisors: jax.Array | None, v: jax.Array) -> jax.Array:
    found = matvec_of(equations, plain, v)
    return found * divisors if plain is None and divisors is not None else found


@bounded_jit
@with_automatic_axes
def _matrix(equations: Equations, divisors: jax.Array | None) -> jax.Array:
    identity = lax.optimization_barrier(jnp.eye(len(equations.rhs), dtype=equations.rhs.dtype))
    return jax.vmap(functools.partial(_matvec, equations, None, divisors), out_axes=1)(identity)


@functools.partial(bounded_jit, static_argnames="is_plain")
@with_automatic_axes
def _function(equations: Equations, v: jax.Array, *, is_plain: bool) -> Function | tuple[Function, ...]:
    if is_plain:
        return on_one_panel(second_kind_series(v), 0, equations.edges)
    return equations.packing.present(equations.functions(equations.solution(v)))


# --- The builders ---


@in_own_modes
def build_system(
    coefficients: Sequence[Term] | jax.Array | np.ndarray,
    rhs: Term,
    constraints: Callable[..., object],
    *,
    n: int,
    domain: DomainLike = (-1.0, 1.0),
    interfaces: InterfacesLike | None = None,
    preconditioned: bool = True,
) -> System:
    """The P-RSC system of a linear problem, stated as for `solve_linear`, on `n` points of each finite piece.

    On [-1, 1], `matrix()[:n, :n]` is the paper's P-RSC matrix. With `preconditioned=False`, which needs a single piece,
    `matrix()` is its RSC matrix A.

    >>> system = jaxrsc.build_system([lambda x: 2 * x, 1], 0, lambda u: [u(-1) + u(1)], n=128)
    >>> round(float(np.linalg.cond(system.matrix()[:128, :128])), 2)
    3.19
    """
    parsed = _finite(domain, n, "solve_linear")
    if not preconditioned:
        _check_dense(n, 1)
    problem, _ = state_linear(coefficients, rhs, constraints, parsed, n, interfaces=interfaces)
    _check_size(problem)
    is_analytic = _is_analytic(problem)
    if not (preconditioned or _is_papers(problem, is_analytic)):
        raise ValueError(
            "`preconditioned=False` gives the paper's RSC matrix, which has no place for breakpoints in `domain`, nor "
            "for `integrate`, a conjugate or a real part in `constraints`. Leave `preconditioned` out."
        )
    return _build(problem, None, is_analytic=is_analytic, preconditioned=bool(preconditioned))


@in_own_modes
def linearize(
    equation: Callable[..., object],
    constraints: Callable[..., object],
    *,
    order: int | tuple[int, ...],
    n: int,
    domain: DomainLike | Callable[..., DomainLike] = (-1.0, 1.0),
    at: GuessLike = None,
    interfaces: InterfacesLike | None = None,
    shape: ShapeLike | None = None,
    args: Sequence[object] = (),
) -> System:
    """The P-RSC system of Newton's step from `at`, for a problem stated as for `solve`.

    `system.function(v)` is the next iterate, and not the change in it, so for a linear problem it is the solution.
    The condition number does not grow with `n`. Derivatives pass through `at`, as through all the other arguments.

    Args:
        equation, constraints, order, interfaces, shape, args: As for `solve`.
        n: Collocation points on each piece.
        domain: Ascending, finite breakpoints, which may be traced.
        at: None (zero), a constant, a function of `x`, a `Function` or a `Solution`; a tuple if `order` is one.

    >>> bratu, u = (lambda x, u: u[2] + jnp.exp(u[0]), lambda u: [u(0.0), u(1.0)]), None
    >>> for _ in range(4):
    ...     system = jaxrsc.linearize(*bratu, order=2, n=16, domain=(0, 1), at=u)
    ...     u = system.function(jnp.linalg.solve(system.matrix(), system.rhs))
    >>> round(float(u(0.5)), 10)
    0.1405392144
    """
    check_args(args)
    domain = call_in_users_modes(domain, *args) if callable(domain) else domain
    _finite(domain, n, "solve")
    with _calling_the_guess_at():
        stated = {"order": order, "domain": domain, "interfaces": interfaces, "shape": shape, "args": args, "n": n}
        posed = pose(equation, constraints, guess=at, unknowns=None, **stated)  # type: ignore[arg-type]
    _check_size(posed.problem)
    problem = with_anchored_domain(posed.problem) if is_traced(posed.problem) else posed.problem
    start = None if problem.is_linear else (posed.guess, _on_the_pieces(at, problem))
    with posed.blaming_closures():
        return _build(problem, start, is_analytic=_is_analytic(problem), preconditioned=True)


@functools.partial(bounded_jit, static_argnames=("is_analytic", "preconditioned"))
@with_automatic_axes
def _build(
    problem: Problem, at: tuple[Guess, tuple[Function, ...] | None] | None, *, is_analytic: bool, preconditioned: bool
) -> System:
    z, is_papers = None if at is None else unknowns_of(problem, *at), _is_papers(problem, is_analytic)
    flat = dataclasses.replace(problem, packing=dataclasses.replace(problem.packing, is_analytic=is_analytic))
    equations, multipliers = assemble(flat, z, keeps_constraints=is_papers)
    rhs = equations.rhs - equations.apply(equations.solution(jnp.zeros_like(equations.rhs)))
    if not is_papers:
        return System(rhs, problem, z, equations, None, None)

    # The paper does not divide by the leading coefficient. The links get its size, so that its unit does not matter.
    order, half_width = problem.packing.orders[0], lax.stop_gradient(equations.edges[1] - equations.edges[0]) / 2
    leading = half_width**order / multipliers.ravel()
    divisors = jnp.concatenate([leading, jnp.full(order, abs(leading).max())])
    if preconditioned:
        return System(rhs * divisors, problem, z, equations, divisors, None)
    plain, rhs = plain_system(problem)
    return System(rhs, problem, z, equations, divisors, plain)


def _is_analytic(problem: Problem) -> bool:
    """Return whether the problem is complex, and linear in u with no conjugate or real part of it."""
    if problem.packing.parts == 1 or not problem.is_linear:
        return False
    inputs = [(problem.equation.graph, problem.unknown), (problem.constraints.graph, problem.read)]
    inputs += [(own.conditions.graph, range(1, len(own.conditions.graph.jaxpr.invars))) for own in problem.interfaces]
    return all(max(output_powers(*own)) <= 1 for own in inputs)


def _is_papers(problem: Problem, is_analytic: bool) -> bool:
    """Return whether this is the paper's own problem: one equation on one piece, given by its coefficients."""
    return bool(problem.samples) and problem.panels == 1 and problem.layout.components == 1 + is_analytic


def _on_the_pieces(at: GuessLike, problem: Problem) -> tuple[Function, ...] | None:
    """Return the functions in `at`, if each has the shape of its unknown and one panel for each piece."""
    solution = at.solution if isinstance(at, Point) else at
    found: object = solution.u if isinstance(solution, Solution) else solution
    functions, packing = found if isinstance(found, tuple) else (found,), problem.packing
    shapes = [u._forms.shape[:-1] if isinstance(u, Function) and not any(u._infinite) else None for u in functions]
    is_alike = shapes == [(problem.panels, *own) for own in packing.shapes[: packing.stated]]
    return in_current_precision(functions) if is_alike else None


@contextlib.contextmanager
def _calling_the_guess_at() -> Iterator[None]:
    """Make the errors of `pose` name the argument `at`, which it knows as `guess`."""
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        error.args = tuple(own.replace("`guess`", "`at`") if isinstance(own, str) else own for own in error.args)
        error.__notes__ = [note.replace("a `guess`", "`at`") for note in getattr(error, "__notes__", [])]
        raise


# --- Limits ---


def _finite(domain: DomainLike, n: int, verb: str) -> Domain:
    """Check `domain` and `n`, before anything is traced. `verb` is the function that takes an infinite domain."""
    parsed = parse_domain(domain)
    if any(parsed.infinite):
        raise ValueError(f"A system needs a finite `domain`. Cut it off, or call `{verb}`, which finds a cut-off.")
    check_count("n", n, 1, MOST_POINTS)
    if parsed.pieces > 1 and n > min(MOST_DENSE, MOST_POINTS // parsed.pieces):
        most = min(MOST_DENSE, MOST_POINTS // parsed.pieces)
        raise ValueError(f"On {parsed.pieces} pieces, `n` may be at most {most}, not {n}. Lower it, or use one piece.")
    return parsed


def _check_size(problem: Problem) -> None:
    layout, pieces = problem.layout, problem.panels
    if problem.n > (most := MOST_POINTS * layout.parts // (pieces * layout.components**2)):
        raise ValueError(f"`n` may be at most {most} here, not {problem.n}. Lower it, or use fewer components.")
    if pieces * layout.state_size > _MOST_LINKS:
        raise ValueError(
            f"A system takes at most {_MOST_LINKS} constraints and conditions at breakpoints, but this one has "
            f"{pieces * layout.state_size}. Put fewer breakpoints in `domain`, or call `solve`."
        )


def _check_dense(n: int, copies: int) -> None:
    """Refuse a dense matrix that is too large. There are so many `copies` of the n nodes."""
    if n * copies > MOST_DENSE:
        most = MOST_DENSE // copies
        raise ValueError(f"A dense matrix takes `n` up to {most} here, not {n}. Use the P-RSC system's `matvec`.")
