"""From a statement to a `Problem`: trace each of its functions, and check them against each other."""

from typing import Any

import jax
import numpy as np

from jaxrsc._arguments.domain import Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Problem
from jaxrsc._statement.chart import trace_domain
from jaxrsc._statement.constraints import trace_constraints
from jaxrsc._statement.equation import check_order, trace_equation, with_integrands
from jaxrsc._statement.interfaces import are_linear, trace_interfaces
from jaxrsc._statement.mesh import Earlier
from jaxrsc._statement.statement import Blanks, Statement
from jaxrsc._tracing.degree import Degree, output_degrees
from jaxrsc._tracing.flat_roots import with_flat_roots
from jaxrsc._tracing.pointwise import check_derivatives, guard_domain


def state_problem(
    statement: Statement,
    packing: Packing,
    domain: Domain,
    n: int,
    samples: tuple[Any, ...] = (),
    mesh: Earlier | None = None,
) -> Problem:
    """Its packing is the given one, with any running integrals that the constraints need."""
    blanks = Blanks.of(packing, statement.is_continued)
    data = tuple(jax.ShapeDtypeStruct((), array.dtype) for array in samples)
    moving_domain, chart_at = trace_domain(statement, domain, blanks)
    equation = trace_equation(statement, packing, blanks, data, chart_at)
    constraints, readings, whole = trace_constraints(statement, packing, domain, blanks, chart_at)
    interfaces = trace_interfaces(statement, packing, domain, blanks, chart_at)
    check_derivatives(statement.names[0], equation, blanks.unknowns)
    check_order(equation, packing)

    is_linear = are_linear(interfaces, blanks)
    if whole.integrals:
        blanks = Blanks.of(whole, statement.is_continued)
        equation = with_integrands(equation, constraints, readings, whole, blanks, data)
        check_derivatives("integrand", equation, blanks.unknowns)
    unknowns, residuals = range(blanks.unknowns), len(constraints.graph.outputs[0])
    in_readings = output_degrees(constraints.graph, range(len(readings) + len(packing.parameter_shapes)))
    is_linear &= max(output_degrees(equation.graph, unknowns) + in_readings) <= Degree.AFFINE
    domain = domain._replace(finite=guard_domain(statement.names[0], equation, len(unknowns), domain.finite))
    return Problem(
        equation=with_flat_roots(equation, unknowns),
        constraints=constraints,
        domain=domain.leaves(packing.real_dtype),
        samples=samples,
        homotopy=np.ones((), packing.flat_dtype) if statement.is_continued else None,
        inflation=None,
        packing=whole,
        n=n,
        readings=readings,
        infinite=domain.infinite,
        is_fixed=tuple(not isinstance(point, jax.core.Tracer) for point in domain.finite),
        is_linear=is_linear and not any(in_readings[residuals:]) and not statement.is_free,
        interfaces=interfaces,
        moving_domain=moving_domain,
        mesh=mesh.mesh_on(domain, packing.real_dtype) if mesh else None,
    )
