"""`solve_linear`: one linear equation, given by its coefficients."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._arrays import as_array
from jaxrsc._base._domain import Domain, parse_domain
from jaxrsc._base._program import trace
from jaxrsc._discrete._packing import Packing
from jaxrsc._discrete._problem import Problem
from jaxrsc._entry import _driver, _options
from jaxrsc._entry._guess import trace_guess
from jaxrsc._entry._sampling import sample_terms
from jaxrsc._entry._solution import Solution
from jaxrsc._entry._statement import dtype_of, state_problem, with_settled_dtype
from jaxrsc._iterate._method import Method
from jaxrsc._linalg._solvers import Solver


def solve_linear(
    coefficients: Sequence[Any],
    rhs: Any,
    constraints: Callable[..., Any],
    *,
    domain: Any = (-1.0, 1.0),
    n: int | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
    max_panels: int | None = None,
    strict: bool = True,
) -> Solution:
    """Solve `a_0 u + a_1 u' + ... + a_m u^(m) = rhs` with affine constraints.

    Args:
        coefficients: `[a_0, ..., a_m]`. Each is a number, a function of one scalar `x` or, with `n` on one piece,
            its values at `chebyshev_points(n, kind=1, domain=domain)`, of shape (n,).
        rhs: Of the same kinds.
        constraints: A function of the solution that returns m residuals, made from `u(x)`, `u(x, k)` and
            `u.integral(weight)`.
        domain, n, tol, solver, max_panels, strict: As for `solve`.

    >>> sol = jaxrsc.solve_linear([-1, 0, 1], 0, lambda u: [u(0.0) - 1, u(0.0, 1) - 1], domain=(0, 1), n=16)
    >>> round(float(sol(1.0)), 10)
    2.7182818285
    """
    problem, method = state_linear(coefficients, rhs, constraints, parse_domain(domain), n, solver, max_panels)
    return solve_stated(problem, method, tol, strict)


def solve_stated(problem: Problem, method: Method, tol: Any, strict: bool) -> Solution:
    zero = trace_guess(None, 1, False, parse_domain((-1.0, 1.0)), [], problem.dtype)
    solution = _driver.run(method, problem, zero, _options.choose_tol(tol, method, problem.dtype))
    return _driver.apply_policy(solution, strict)


def state_linear(
    coefficients: Any, rhs: Any, constraints: Any, domain: Domain, n: int | None, solver: Any, max_panels: Any
) -> tuple[Problem, Method]:
    """Check and trace the problem and, only then, sample it where `n` fixes the points."""
    _options.check_n(n)
    if not callable(constraints):
        raise TypeError(f"`constraints` must be a function, such as lambda u: [u(-1.0), u(1.0)], not {constraints!r}.")
    terms = _name_terms(coefficients, rhs, n if domain.pieces == 1 and not any(domain.infinite) else None)
    is_sampled, points = not _options.is_adaptive(n, domain), _options.points_per_panel(n, 1)

    def state(packing: Packing) -> tuple[Problem, list[Any]]:
        traced = [_trace_term(name, term, packing.real_dtype) for name, term in terms.items()]

        def equation(x: jax.Array, u: Any, _: Any, samples: Any, __: Any) -> jax.Array:
            *values, load = samples or [term(x) if callable(term) else term for term in traced]
            return functools.reduce(operator.add, (value * u[k] for k, value in enumerate(values))) - load

        samples = (jax.ShapeDtypeStruct((), packing.dtype),) * len(terms) if is_sampled else ()
        return state_problem(equation, lambda u, *_: constraints(u), packing, domain, points, samples=samples), traced

    packing = Packing((len(terms) - 2,), ((),), False, jax.tree.structure(None), (), dtype_of([]))
    numbers = [term for term in terms.values() if not callable(term)]
    problem, traced = with_settled_dtype(state, packing, [numbers, domain.finite])
    if not problem.is_linear:
        raise ValueError("`constraints` must be affine in u for a linear solve. Use `jaxrsc.solve` for nonlinear ones.")
    method = _options.choose_method(problem, domain, n, solver, max_panels)
    if is_sampled:
        samples = sample_terms(traced, problem.breakpoints, points, problem.packing.dtype)
        problem = dataclasses.replace(problem, samples=samples)
    return problem, method


def _name_terms(coefficients: Any, rhs: Any, samples: int | None) -> dict[str, Any]:
    """Each term under the name that errors use, checked. `samples` is the length that an array may have."""
    is_listed = isinstance(coefficients, Sequence) or getattr(coefficients, "ndim", 0) > 0
    if not is_listed or not 2 <= len(coefficients) <= _options.MOST_ORDER + 1:
        raise ValueError(f"`coefficients` must list a_0, ..., a_m for an order m from 1 to {_options.MOST_ORDER}.")
    terms = {f"coefficients[{k}]": coefficients[k] for k in range(len(coefficients))} | {"rhs": rhs}
    for name, term in terms.items():
        if callable(term):
            continue
        if not isinstance(term, jax.Array | int | float | complex):
            is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(term))
            terms[name] = term = jnp.asarray(term) if is_traced else np.asarray(term)
            if term.dtype.kind not in "biufc":
                raise TypeError(f"`{name}` must be a number, a function of x or an array of values, not {term!r}.")
        if np.shape(term) not in [(), (samples,)]:
            mend = (
                f"{samples} values at chebyshev_points(n, kind=1, domain=domain)"
                if samples
                else "values, with `n` on one piece"
            )
            raise ValueError(f"`{name}` has shape {np.shape(term)}, but must be a number, a function of x or {mend}.")
    if isinstance(coefficients[-1], int | float) and coefficients[-1] == 0:
        raise ValueError("`coefficients` run a_0, ..., a_m, and the last, of the highest derivative, must not be zero.")
    return terms


def _trace_term(name: str, term: Any, dtype: np.dtype) -> Any:
    if not callable(term):
        return term
    program = trace(name, lambda x: as_array(term(x)), jax.ShapeDtypeStruct((), dtype))
    if program.graph.outputs.shape:
        raise ValueError(f"`{name}` must return a scalar for a scalar x, not shape {program.graph.outputs.shape}.")
    return program
