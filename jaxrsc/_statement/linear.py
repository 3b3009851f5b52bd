"""Trace and check a scalar linear equation a_0 u + ... + a_m u^(m) = rhs, given by its *terms* a_0, ..., a_m and rhs.

When the collocation points are fixed in advance, the terms are sampled there, outside the compiled solver. A new
function, of whatever form, then compiles no new solver. Since the solver sees only the samples, a term that may have a
narrow feature also gets an estimate of what the samples miss.
"""

import contextlib
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from numpy.typing import ArrayLike

from jaxrsc._arguments import Domain
from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import even_cells, has_steep_cell, is_plain, term_of_x, unsampled
from jaxrsc._discrete.jumps import Sampling, guarded, nodes_of
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._linalg.solvers import Solver
from jaxrsc._problem.problem import Packing, Problem, with_anchored_domain
from jaxrsc._solve.options import Options
from jaxrsc._statement.divergence import refuse_diff
from jaxrsc._statement.equation import Derivatives, InterfacesLike, Statement
from jaxrsc._statement.mesh import Earlier
from jaxrsc._statement.options import MOST_ORDER, check_n, choose_options, is_adapted, points_per_panel
from jaxrsc._statement.posing import dtype_of, state_problem, with_settled_dtype
from jaxrsc._tracing.arrays import Array, as_array
from jaxrsc._tracing.control import (
    call_in_users_modes,
    is_traced,
    library_for,
    outside_explicit_mesh,
    stage,
    tolerating_nans,
    with_automatic_axes,
)
from jaxrsc._tracing.derivatives import frozen
from jaxrsc._tracing.enclosures import shapes_features
from jaxrsc._tracing.jaxprs import evaluate
from jaxrsc._tracing.program import Graph, Program, guard_domain, trace_pointwise

Term = ArrayLike | Callable[[jax.Array], ArrayLike]  # A number, samples, or a function of x.
_Traced = ArrayLike | Program


def _with_samples(terms: list[_Traced], problem: Problem, check: bool) -> Problem:
    """Return the problem with its `samples` filled in and, for the checks, its `unsampled` and `refusals`."""
    problem = with_anchored_domain(problem, [term for term in terms if isinstance(term, Program)])
    breakpoints, n, dtype = problem.breakpoints, problem.n, problem.packing.dtype
    x = _nodes(breakpoints, n)

    def sample(place: int, term: _Traced) -> tuple[Array, jax.Array | None, jax.Array | None]:
        if isinstance(term, Program) and not check:
            return _sampled(term, x, dtype=dtype), None, None
        if isinstance(term, Program):
            known, missed = frozen((term, breakpoints)), None
            if is_searched := _may_be_steep(*known):
                with contextlib.nullcontext() if is_traced(known) else jax.core.eval_context(), tolerating_nans():
                    missed = _unsampled(*known, n=n, is_divisor=place == len(terms) - 2)
            edges = problem.domain if len(problem.domain) > 1 else breakpoints
            sampling = Sampling(problem.is_fixed, n, n if is_searched else None)
            return *guarded(_sampled(term, x, dtype=dtype), term, edges, sampling), missed
        if isinstance(term, jax.Array) or x.size > chebyshev.TABLE_LIMIT:
            return jnp.broadcast_to(jnp.asarray(term, dtype), x.shape), None, None
        return np.broadcast_to(np.asarray(term, dtype), x.shape), None, None

    samples, refusals, missed = zip(*itertools.starmap(sample, enumerate(terms)), strict=True)
    unsampled = None if all(own is None for own in missed) else missed
    refusals = tuple(own for own in refusals if own is not None)
    return dataclasses.replace(problem, samples=samples, unsampled=unsampled, refusals=refusals)


def _may_be_steep(term: Program, edges: jax.Array) -> bool:
    """Return whether a term may have a narrow feature. Search it now, unless traced numbers shape its features."""
    if is_plain(term):
        return False
    traced = frozenset(place for place, own in enumerate(term.constants) if is_traced(own))
    if is_traced(edges) or shapes_features(term.graph, traced):
        return True
    constants = tuple(np.ones(own.shape, own.dtype) if is_traced(own) else own for own in term.constants)
    with jax.core.eval_context(), tolerating_nans():
        return bool(_is_steep(Program(constants, term.graph), edges))


@stage
@with_automatic_axes
def _is_steep(term: Program, edges: jax.Array) -> jax.Array:
    mesh = Mesh(edges)
    return mesh.stack(lambda index: has_steep_cell(term_of_x(term), even_cells(*mesh.ends(index)))).any()


@stage(static=("n", "is_divisor"))
@with_automatic_axes
def _unsampled(term: Program, edges: jax.Array, *, n: int, is_divisor: bool) -> jax.Array:
    """Estimate, for each piece, the integral of what n samples miss. The leading coefficient `is_divisor`."""
    mesh = Mesh(edges)
    return mesh.stack(lambda index: unsampled(term_of_x(term), term, mesh.ends(index), n, is_divisor)[0])


@with_automatic_axes
def _sampled(term: Program, x: jax.Array, *, dtype: np.dtype) -> jax.Array:
    return evaluate(_on_grid(term.graph, x.shape, dtype), *term.constants, x)[0]


@functools.lru_cache(maxsize=256)
def _on_grid(graph: Graph, shape: tuple[int, ...], dtype: np.dtype) -> ClosedJaxpr:
    """Return a jaxpr that evaluates the term on a whole grid. An eager `vmap` would cost more than the solve."""
    *constants, x = (variable.aval for variable in graph.jaxpr.invars)

    def values(*inputs: jax.Array) -> jax.Array:
        return jax.vmap(Program(inputs[:-1], graph))(inputs[-1].ravel()).reshape(shape).astype(dtype)

    with outside_explicit_mesh():
        return jax.make_jaxpr(values)(*constants, jax.ShapeDtypeStruct(shape, x.dtype))  # type: ignore[attr-defined]


_nodes = jax.jit(nodes_of, static_argnums=1)


def state_linear(
    coefficients: Sequence[Term] | jax.Array | np.ndarray,
    rhs: Term,
    constraints: Callable[..., object],
    domain: Domain,
    n: int | None,
    solver: Solver | None = None,
    max_panels: int | None = None,
    strict: bool = True,
    interfaces: InterfacesLike | None = None,
    mesh: Earlier | None = None,
    check: bool = True,
) -> tuple[Problem, Options]:
    """Return the problem and its options. The terms are sampled last, once all the sizes have been checked."""
    check_n(n)
    if not callable(constraints):
        raise TypeError(f"`constraints` must be a function, such as lambda u: [u(-1.0), u(1.0)], not {constraints!r}.")
    if mesh:
        mesh.check(domain)
    is_sampled, points = not is_adapted(n, domain, mesh), mesh.n if mesh else points_per_panel(n, 1)
    terms = _name_terms(coefficients, rhs, points if is_sampled and domain.pieces == 1 else None)

    def state(packing: Packing) -> tuple[Problem, list[_Traced]]:
        traced = [_trace_term(name, term, packing.real_dtype) for name, term in terms.items()]
        ends = domain.finite
        for name, term in zip(terms, traced, strict=True):
            ends = guard_domain(name, term, 0, ends) if isinstance(term, Program) else ends

        def equation(x: jax.Array, u: Derivatives, _: object, samples: tuple[jax.Array, ...], __: object) -> jax.Array:
            *values, forcing = samples or [term(x) if callable(term) else term for term in traced]
            return functools.reduce(operator.add, (value * u[k] for k, value in enumerate(values))) - forcing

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
    options = choose_options(problem, domain, n, solver, max_panels, strict, mesh, check)
    if is_sampled:
        problem = _with_samples(traced, problem, check)
    return problem, options


def _name_terms(
    coefficients: Sequence[Term] | jax.Array | np.ndarray, rhs: Term, samples: int | None
) -> dict[str, Any]:
    """Check the terms, and key them by their names in error messages. `samples` is the length an array may have."""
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


def _trace_term(name: str, term: Term, dtype: np.dtype) -> _Traced:
    if not callable(term):
        return term
    program = trace_pointwise(name, lambda x: as_array(call_in_users_modes(term, x)), jax.ShapeDtypeStruct((), dtype))
    refuse_diff(program)
    if program.graph.outputs.shape:
        raise ValueError(f"`{name}` must return a scalar for a scalar x, not shape {program.graph.outputs.shape}.")
    return program
