"""Trace the user's constraints into a function of the few numbers that they read from the solution."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxrsc._arguments.domain import ROUNDING_ULPS, Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Reading, value_shape
from jaxrsc._statement.chart import ChartAt
from jaxrsc._statement.readings import INTEGRAND, Read, answering, deferred
from jaxrsc._statement.statement import Blanks, Statement
from jaxrsc._statement.unknown import Unknown
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.control import is_traced, library_for
from jaxrsc._tracing.degree import output_degrees
from jaxrsc._tracing.modes import call_in_users_modes
from jaxrsc._tracing.pointwise import check_derivatives, trace_pointwise
from jaxrsc._tracing.program import Program


class _InsideTransformation(Exception):
    """A reading was given something traced, which may not outlive the transformation that it was made in."""


class _Tape:
    """Notes each reading, and answers it from `values` where they have its shape, else with zeros."""

    def __init__(self, packing: Packing, domain: Domain, values: list[jax.Array]) -> None:
        self.packing, self.domain, self.values = packing, domain, values
        self.readings: list[Reading] = []
        self.positions: list[Any] = []
        self.weights: list[Program | None] = []
        self.integrands: list[Program] = []
        self._trace = get_opaque_trace_state()

    def read(self, reading: Reading, where: Any) -> jax.Array:
        """`where` is the positions, or for an integral its weight or its integrand."""
        if reading.function == INTEGRAND:
            self.integrands.append(where)
            self.packing = self.packing.with_integral(where.graph.outputs.shape)
            return self.running_integral(len(self.integrands) - 1, 1)
        if reading.shape is not None and not is_traced(where):
            _check_inside(np.asarray(where), self.domain)
        (self.weights if reading.shape is None else self.positions).append(where)
        index, shape = len(self.readings), value_shape(self.packing, reading)
        self.readings.append(reading)
        is_foreseen = index < len(self.values) and self.values[index].shape == shape
        return self.values[index] if is_foreseen else jnp.zeros(shape, self.packing.dtype)

    def running_integral(self, index: int, end: int) -> jax.Array:
        """Its value at the left (0) or right (1) end."""
        x = (2 * end - 1) * np.inf if self.domain.infinite[end] else self.domain.finite[-end]
        x = library_for(x).asarray(x, self.packing.real_dtype)
        return self.read(Reading(self.packing.stated + index, 0, ()), x)

    def read_if_safe(self, reading: Reading, where: Any) -> jax.Array:
        if is_traced(where) and get_opaque_trace_state() != self._trace:
            raise _InsideTransformation
        return self.read(reading, where)

    def read_later(self, reading: Reading, where: Any) -> jax.Array:
        return deferred(self.packing, reading, where) if is_traced(where) else self.read(reading, where)


def trace_constraints(
    statement: Statement, packing: Packing, domain: Domain, blanks: Blanks, chart_at: ChartAt
) -> tuple[Program, tuple[Reading, ...], Packing]:
    """`Problem.constraints`, what they read, and the packing with their running integrals."""
    name, count = statement.names[1], packing.constraint_count - statement.is_free
    tapes: list[tuple[tuple[Reading, ...], Packing]] = []

    def record(values: Any, parameters: Any, homotopy: Any) -> Any:
        def residuals_by(read: Read) -> list[jax.Array]:
            chart = chart_at(parameters, homotopy)
            u = packing.present([Unknown(read, packing, i, chart) for i in range(len(packing.orders))])
            returned = call_in_users_modes(statement.constraints, u, *statement.rest(parameters, homotopy))
            each = "each unit of order and each unknown parameter"
            return as_residuals("constraints", returned, count, each)

        tape, residuals = _Tape(packing, domain, values), None
        with contextlib.suppress(_InsideTransformation):
            residuals = residuals_by(tape.read_if_safe)
        if residuals is None:  # the slower way, which costs a further trace
            tape = _Tape(packing, domain, values)
            residuals = answering(tape.read, lambda: residuals_by(tape.read_later))
        residuals += [tape.running_integral(i, 0) for i in range(len(tape.integrands))]
        tapes[:] = [(tuple(tape.readings), tape.packing)]
        return residuals, tape.positions, tape.weights, tape.integrands

    def trace_with(shapes: list[tuple[int, ...]]) -> Program:
        values = [jax.ShapeDtypeStruct(shape, packing.dtype) for shape in shapes]
        return trace_pointwise(name, record, values, blanks.parameters, blanks.homotopy)

    # The readings are known only after a trace. Guessing the commonest case, a scalar for each constraint, saves one.
    guessed: list[tuple[int, ...]] = [()] * count
    program = trace_with(guessed)
    ((readings, whole),) = tapes
    if (shapes := [value_shape(whole, reading) for reading in readings]) != guessed:
        program = trace_with(shapes)
    if not readings:
        raise ValueError("`constraints` never uses the solution. Return residuals such as [u(0.0) - 1, u(1.0, 1)].")
    if any(output_degrees(program.graph, range(len(readings)))[len(program.graph.outputs[0]) :]):
        raise ValueError(
            "In `constraints`, a position, a weight or a number in an integrand depends on the solution. Give it a "
            "parameter in `unknowns`. For a nonlinear term, write jaxrsc.integrate(lambda x, u: ..., u)."
        )
    check_derivatives(name, program, len(readings) + len(packing.parameter_shapes))
    return program, readings, whole


def as_residuals(name: str, returned: Any, wanted: int, each: str) -> list[jax.Array]:
    residuals = [as_array(leaf) for leaf in jax.tree.leaves(returned)]
    if any(residual.dtype == bool for residual in residuals):
        raise TypeError(f"`{name}` must return residuals, such as u(0.0) - 1, not comparisons, such as u(0.0) == 1.")
    if (count := sum(residual.size for residual in residuals)) != wanted:
        raise ValueError(f"`{name}` must return {wanted} residuals, one for {each}, but returned {count}.")
    return residuals


def _check_inside(x: np.ndarray, domain: Domain) -> None:
    first, last = domain.known_ends()
    slack = (
        ROUNDING_ULPS * np.finfo(x.dtype).eps * max((abs(end) for end in (first, last) if np.isfinite(end)), default=0)
    )
    if not ((x >= first - slack) & (x <= last + slack)).all():
        raise ValueError(f"`constraints` reads the solution at {x}, outside the `domain` [{first:g}, {last:g}].")
