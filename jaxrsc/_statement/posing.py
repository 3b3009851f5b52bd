"""From the arguments of `solve`, `follow` or `fold` to a `Problem` and its first guess."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.domain import Domain, parse_domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Problem
from jaxrsc._refinement.first_iterate import Guess
from jaxrsc._statement.guess import SAMPLES_ARE_COMPONENTS, may_be_samples, trace_guess
from jaxrsc._statement.mesh import Earlier
from jaxrsc._statement.options import check_n, points_per_panel
from jaxrsc._statement.precision import dtype_of, with_settled_dtype
from jaxrsc._statement.problem import state_problem
from jaxrsc._statement.shapes import parse_orders, parse_shapes
from jaxrsc._statement.signatures import check_args, check_signature, check_signatures
from jaxrsc._statement.statement import NAMES, Statement
from jaxrsc._tracing.leaves import frozen
from jaxrsc._tracing.modes import call_in_users_modes
from jaxrsc._tracing.pointwise import blaming_closures

# These may couple the components of a vector, and yet accept a scalar.
_MIXING = frozenset({"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "dot_general", "cumsum", "rev", "slice"})


@dataclasses.dataclass(frozen=True)
class Renamed:
    """The `equation` of another entry point, with the names by which its user knows it and the constraints."""

    equation: Callable[..., Any]
    names: tuple[str, str]

    def __call__(self, *arguments: Any) -> Any:
        return self.equation(*arguments)


class Posed(NamedTuple):
    problem: Problem
    guess: Guess
    domain: Domain
    statement: Statement

    def blaming_closures(self) -> contextlib.AbstractContextManager[None]:
        programs = self.problem.equation, self.problem.constraints
        return blaming_closures(dict(zip(self.statement.names, programs, strict=True)))


def pose(
    equation: Callable[..., Any],
    constraints: Callable[..., Any],
    *,
    order: Any,
    domain: Any,
    interfaces: Any,
    shape: Any,
    guess: Any,
    unknowns: Any,
    args: tuple[Any, ...],
    n: int | None,
    continue_from: tuple[Any, ...] | None = None,
    mesh: Earlier | None = None,
    is_free: bool = False,
    is_followed: bool = False,
) -> Posed:
    """If args[0] `is_free`, the problem's parameters are the pair of `unknowns` and that, and it lacks a constraint."""
    orders, is_tuple = parse_orders(order)
    check_n(n)
    if mesh and guess is None:
        unknowns = mesh.unknowns_like(unknowns)
    args_at, first = args_along(args, continue_from), (unknowns, args[0]) if is_free else unknowns
    parameters, parameter_tree = jax.tree.flatten(first)
    if not all(map(is_number, parameters)):
        raise TypeError(f"`unknowns` must be a pytree of numbers or arrays, not {unknowns!r}.")

    extra = ["p"] * (unknowns is not None) + [f"args[{i}]" for i in range(len(args))]
    check_signatures(equation, constraints, interfaces, extra)
    if callable(domain):
        check_signature("domain", domain, extra)

    def rest(found: Any, homotopy: Any) -> tuple[Any, ...]:
        found, given = (found[0], (found[1].real, *args[1:])) if is_free else (found, args_at(homotopy))
        return given if unknowns is None else (found, *given)

    statement = Statement(
        equation=lambda x, u, found, _, homotopy: call_in_users_modes(equation, x, u, *rest(found, homotopy)),
        constraints=constraints,
        interfaces=interfaces,
        moving_domain=domain if callable(domain) and (parameters or continue_from is not None) else None,
        rest=rest,
        is_continued=continue_from is not None,
        names=equation.names if isinstance(equation, Renamed) else NAMES,
        is_free=is_free,
    )
    parsed = _first_domain(statement, domain, first)
    if mesh:
        mesh.check(parsed)
        n, guess = mesh.n, mesh.guess_on(parsed) if guess is None else guess

    def state(packing: Packing) -> tuple[Problem, Guess]:
        start = trace_guess(guess, packing, parsed, parameters)
        points = points_per_panel(n, packing.parts * sum(map(math.prod, start.packing.shapes)), is_followed)
        problem = state_problem(statement, start.packing, parsed, points, mesh=mesh)
        return problem, dataclasses.replace(start, packing=problem.packing)

    shapes, parameter_shapes = parse_shapes(shape, len(orders), is_tuple), tuple(np.shape(leaf) for leaf in parameters)
    packing = Packing(orders, shapes, is_tuple, parameter_tree, parameter_shapes, dtype_of([]))
    problem, start = with_settled_dtype(state, packing, [args, parameters, parsed.finite])
    if shape is None and may_be_samples(guess) and _suits_a_scalar(statement, problem, parsed):
        warnings.warn(SAMPLES_ARE_COMPONENTS.format(len(guess)), stacklevel=4)
    return Posed(problem, start, parsed, statement)


def _suits_a_scalar(statement: Statement, problem: Problem, domain: Domain) -> bool:
    """Whether its components are copies of one equation."""
    if problem.packing.is_tuple or problem.packing.integrals or problem.equation.graph.fingerprint.primitives & _MIXING:
        return False
    try:
        state_problem(statement, dataclasses.replace(problem.packing, shapes=((),)), domain, problem.n)
    except (IndexError, TypeError, ValueError):
        return False
    return True


def _first_domain(statement: Statement, domain: Any, unknowns: Any) -> Domain:
    """One that moves is taken at the guess, and then serves only as the solver's coordinate."""
    if not callable(domain):
        return parse_domain(domain)
    first = call_in_users_modes(domain, *statement.rest(unknowns, 0.0))
    return parse_domain(first if statement.moving_domain is None else frozen(first))


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex | np.number | np.ndarray | jax.Array) and not isinstance(leaf, bool)


def args_along(args: Any, easier: Any) -> Callable[[Any], tuple[Any, ...]]:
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
        if not is_number(end) or (isinstance(start, int) and isinstance(end, int) and start == end):
            return end
        first, last = (lax.stop_gradient(jnp.asarray(value) * jnp.ones_like(homotopy)) for value in (start, end))
        on_the_way = first + homotopy * (last - first)
        if not jnp.iscomplexobj(on_the_way):  # where the sign allows, equal strides are equal ratios
            is_geometric = jnp.sign(first) * jnp.sign(last) > 0
            decades = jnp.log(jnp.where(is_geometric, abs(last), 1)) - jnp.log(jnp.where(is_geometric, abs(first), 1))
            on_the_way = jnp.where(is_geometric, first * jnp.exp(homotopy * decades), on_the_way)
        return jnp.where(homotopy >= 1, end, on_the_way)

    return lambda homotopy: tree.unflatten([between(a, b, homotopy) for a, b in zip(starts, ends, strict=True)])
