"""`solve`: any boundary value problem."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.domain import Domain, parse_domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.solvers import Solver
from jaxrsc._refinement.first_iterate import Guess
from jaxrsc._results.solution import Solution
from jaxrsc._statement.guess import trace_guess
from jaxrsc._statement.options import check_n, choose_options, choose_tol, points_per_panel
from jaxrsc._statement.precision import dtype_of, with_settled_dtype
from jaxrsc._statement.problem import state_problem
from jaxrsc._statement.shapes import parse_orders, parse_shapes
from jaxrsc._statement.signatures import check_args, check_signature, check_signatures
from jaxrsc._statement.statement import NAMES, Statement
from jaxrsc._tracing.leaves import frozen
from jaxrsc._tracing.modes import call_in_users_modes, in_own_modes
from jaxrsc._tracing.pointwise import blaming_closures
from jaxrsc._verbs.progress import with_bar
from jaxrsc._verbs.run import raise_if_failed, run


@dataclasses.dataclass(frozen=True)
class Renamed:
    """The `equation` of another entry point, with the names by which its user knows it and the constraints."""

    equation: Callable[..., Any]
    names: tuple[str, str]

    def __call__(self, *arguments: Any) -> Any:
        return self.equation(*arguments)


@in_own_modes
def solve(
    equation: Callable[..., Any],
    constraints: Callable[..., Any],
    *,
    order: int | tuple[int, ...],
    domain: Any = (-1.0, 1.0),
    interfaces: Any = None,
    shape: Any = None,
    guess: Any = None,
    unknowns: Any = None,
    args: tuple[Any, ...] = (),
    continue_from: tuple[Any, ...] | None = None,
    n: int | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
    max_panels: int | None = None,
    strict: bool = True,
    progress: bool = False,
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
            with `n`.
        solver: `GMRES(...)`, the default with `n` on one piece, or `Direct()`.
        max_panels: The most panels to use; by default 512 for a linear problem, else 256; fewer for a large system.
        strict: Whether a failure raises `SolveError` (inside a trace: gives NaN) or returns the last iterate.
        progress: Outside a trace, show a bar with the stage, the panels and the error. It needs `jaxrsc[progress]`.

    >>> sol = jaxrsc.solve(lambda x, u: u[2] + jnp.exp(u[0]), lambda u: [u(0.0), u(1.0)], order=2, domain=(0, 1))
    >>> round(float(sol(0.5)), 10)
    0.1405392144
    """
    orders, is_tuple = parse_orders(order)
    check_n(n)
    args_at, (parameters, parameter_tree) = _args_along(args, continue_from), jax.tree.flatten(unknowns)
    if not all(map(_is_number, parameters)):
        raise TypeError(f"`unknowns` must be a pytree of numbers or arrays, not {unknowns!r}.")

    extra = ["p"] * (unknowns is not None) + [f"args[{i}]" for i in range(len(args))]
    check_signatures(equation, constraints, interfaces, extra)
    if callable(domain):
        check_signature("domain", domain, extra)

    def rest(found: Any, homotopy: Any) -> tuple[Any, ...]:
        return args_at(homotopy) if unknowns is None else (found, *args_at(homotopy))

    statement = Statement(
        equation=lambda x, u, found, _, homotopy: call_in_users_modes(equation, x, u, *rest(found, homotopy)),
        constraints=constraints,
        interfaces=interfaces,
        moving_domain=domain if callable(domain) and (parameters or continue_from is not None) else None,
        rest=rest,
        is_continued=continue_from is not None,
        names=equation.names if isinstance(equation, Renamed) else NAMES,
    )
    parsed = _first_domain(statement, domain, unknowns)

    def state(packing: Packing) -> tuple[Problem, Guess]:
        start = trace_guess(guess, packing, parsed, parameters)
        points = points_per_panel(n, packing.parts * sum(map(math.prod, start.packing.shapes)))
        problem = state_problem(statement, start.packing, parsed, points)
        return problem, dataclasses.replace(start, packing=problem.packing)

    shapes, parameter_shapes = parse_shapes(shape, len(orders), is_tuple), tuple(np.shape(leaf) for leaf in parameters)
    packing = Packing(orders, shapes, is_tuple, parameter_tree, parameter_shapes, dtype_of([]))
    problem, start = with_settled_dtype(state, packing, [args, parameters, parsed.finite])
    with (
        with_bar(choose_options(problem, parsed, n, solver, max_panels, strict), progress) as options,
        blaming_closures(dict(zip(statement.names, (problem.equation, problem.constraints), strict=True))),
    ):
        solution = run(options, problem, start, choose_tol(tol, options, problem.dtype))
    if continue_from is not None and not problem.is_linear:
        reached = [leaf for leaf in jax.tree.leaves(args_at(jnp.maximum(solution._progress, 0))) if _is_number(leaf)]
        solution = dataclasses.replace(solution, _reached=[lax.stop_gradient(jnp.asarray(leaf)) for leaf in reached])
    return raise_if_failed(solution, strict)


def _first_domain(statement: Statement, domain: Any, unknowns: Any) -> Domain:
    """One that moves is taken at the guess, and then serves only as the solver's coordinate."""
    if not callable(domain):
        return parse_domain(domain)
    first = call_in_users_modes(domain, *statement.rest(unknowns, 0.0))
    return parse_domain(first if statement.moving_domain is None else frozen(first))


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex | np.number | np.ndarray | jax.Array) and not isinstance(leaf, bool)


def _args_along(args: Any, easier: Any) -> Callable[[Any], tuple[Any, ...]]:
    """The arguments at each share of the way from `easier` to `args`."""
    check_args(args)
    if easier is None:
        return lambda _: tuple(args)
    tree: Any
    ends, tree = jax.tree.flatten(tuple(args))
    starts, easier_tree = jax.tree.flatten(tuple(easier) if isinstance(easier, list) else easier)
    if tree != easier_tree or any(np.shape(a) not in (np.shape(b), ()) for a, b in zip(starts, ends, strict=True)):
        raise ValueError(f"`continue_from` must be a tuple shaped like `args`, not {easier!r}.")

    def between(start: Any, end: Any, homotopy: jax.Array) -> Any:
        if not _is_number(end) or (isinstance(start, int) and isinstance(end, int) and start == end):
            return end
        first, last = (lax.stop_gradient(jnp.asarray(value) * jnp.ones_like(homotopy)) for value in (start, end))
        on_the_way = first + homotopy * (last - first)
        if not jnp.iscomplexobj(on_the_way):  # where the sign allows, equal strides are equal ratios
            is_geometric = jnp.sign(first) * jnp.sign(last) > 0
            decades = jnp.log(jnp.where(is_geometric, abs(last), 1)) - jnp.log(jnp.where(is_geometric, abs(first), 1))
            on_the_way = jnp.where(is_geometric, first * jnp.exp(homotopy * decades), on_the_way)
        return jnp.where(homotopy >= 1, end, on_the_way)

    return lambda homotopy: tree.unflatten([between(a, b, homotopy) for a, b in zip(starts, ends, strict=True)])
