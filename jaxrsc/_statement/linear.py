"""Trace and check one linear equation, given by its coefficients."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrsc._arguments.domain import Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._statement.mesh import Earlier
from jaxrsc._statement.options import MOST_ORDER, check_n, choose_options, is_adapted, points_per_panel
from jaxrsc._statement.precision import dtype_of, with_settled_dtype
from jaxrsc._statement.problem import state_problem
from jaxrsc._statement.samples import with_samples
from jaxrsc._statement.statement import Statement
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.control import library_for
from jaxrsc._tracing.modes import call_in_users_modes
from jaxrsc._tracing.pointwise import guard_domain, trace_pointwise
from jaxrsc._tracing.program import Program


def state_linear(
    coefficients: Any,
    rhs: Any,
    constraints: Any,
    domain: Domain,
    n: int | None,
    solver: Any = None,
    max_panels: Any = None,
    strict: bool = True,
    interfaces: Any = None,
    mesh: Earlier | None = None,
) -> tuple[Problem, Options]:
    """Check and trace the problem and, only then, sample it where `n` fixes the points."""
    check_n(n)
    if not callable(constraints):
        raise TypeError(f"`constraints` must be a function, such as lambda u: [u(-1.0), u(1.0)], not {constraints!r}.")
    if mesh:
        mesh.check(domain)
    is_sampled, points = not is_adapted(n, domain, mesh), mesh.n if mesh else points_per_panel(n, 1)
    terms = _name_terms(coefficients, rhs, points if is_sampled and domain.pieces == 1 else None)

    def state(packing: Packing) -> tuple[Problem, list[Any]]:
        traced = [_trace_term(name, term, packing.real_dtype) for name, term in terms.items()]
        ends = domain.finite
        for name, term in zip(terms, traced, strict=True):
            ends = guard_domain(name, term, 0, ends) if isinstance(term, Program) else ends

        def equation(x: jax.Array, u: Any, _: Any, samples: Any, __: Any) -> jax.Array:
            *values, load = samples or [term(x) if callable(term) else term for term in traced]
            return functools.reduce(operator.add, (value * u[k] for k, value in enumerate(values))) - load

        samples = (jax.ShapeDtypeStruct((), packing.dtype),) * len(terms) if is_sampled else ()
        guarded = domain._replace(finite=ends)
        statement = Statement(equation, constraints, interfaces)
        return state_problem(statement, packing, guarded, points, samples, mesh), traced

    packing = Packing((len(terms) - 2,), ((),), False, jax.tree.structure(None), (), dtype_of([]))
    numbers = [term for term in terms.values() if not callable(term)]
    problem, traced = with_settled_dtype(state, packing, [numbers, domain.finite])
    if not problem.is_linear:
        names = "`constraints`" if interfaces is None else "`constraints` and `interfaces`"
        raise ValueError(f"{names} must be affine in u for a linear solve. Use `jaxrsc.solve` for nonlinear ones.")
    options = choose_options(problem, domain, n, solver, max_panels, strict, mesh)
    if is_sampled:
        problem = with_samples(traced, problem)
    return problem, options


def _name_terms(coefficients: Any, rhs: Any, samples: int | None) -> dict[str, Any]:
    """Each term under the name that errors use, checked. `samples` is the length that an array may have."""
    is_listed = isinstance(coefficients, Sequence) or getattr(coefficients, "ndim", 0) > 0
    if not is_listed or not 2 <= len(coefficients) <= MOST_ORDER + 1:
        raise ValueError(f"`coefficients` must list a_0, ..., a_m for an order m from 1 to {MOST_ORDER}.")
    terms = {f"coefficients[{k}]": coefficients[k] for k in range(len(coefficients))} | {"rhs": rhs}
    for name, term in terms.items():
        if callable(term):
            continue
        if not isinstance(term, jax.Array | int | float | complex):
            terms[name] = term = library_for(term).array(term)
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
    program = trace_pointwise(name, lambda x: as_array(call_in_users_modes(term, x)), jax.ShapeDtypeStruct((), dtype))
    if program.graph.outputs.shape:
        raise ValueError(f"`{name}` must return a scalar for a scalar x, not shape {program.graph.outputs.shape}.")
    return program
