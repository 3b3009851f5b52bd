"""Trace the user's constraints into a function of the few numbers that they read from the solution."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.domain import ROUNDING_ULPS, Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Reading
from jaxrsc._results.function import trace_weight
from jaxrsc._statement.readings import Read, answering, deferred, value_shape
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.degree import output_degrees
from jaxrsc._tracing.modes import in_own_modes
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
        self._trace = get_opaque_trace_state()

    def read(self, reading: Reading, where: Any) -> jax.Array:
        """`where` is the positions, or for an integral its weight."""
        if reading.shape is not None and not is_traced(where):
            _check_inside(np.asarray(where), self.domain)
        (self.weights if reading.shape is None else self.positions).append(where)
        index, shape = len(self.readings), value_shape(self.packing, reading)
        self.readings.append(reading)
        is_foreseen = index < len(self.values) and self.values[index].shape == shape
        return self.values[index] if is_foreseen else jnp.zeros(shape, self.packing.dtype)

    def read_if_safe(self, reading: Reading, where: Any) -> jax.Array:
        if is_traced(where) and get_opaque_trace_state() != self._trace:
            raise _InsideTransformation
        return self.read(reading, where)

    def read_later(self, reading: Reading, where: Any) -> jax.Array:
        return deferred(self.packing, reading, where) if is_traced(where) else self.read(reading, where)


class _Unknown:
    """What the constraints see in place of a `Function`."""

    def __init__(self, read: Read, packing: Packing, index: int) -> None:
        self._read, self._packing, self._index = read, packing, index

    @in_own_modes
    def __call__(self, x: Any, derivative: int = 0) -> jax.Array:
        check_count("derivative", derivative, 0, self._packing.orders[self._index])
        x = (jnp if is_traced(x) else np).asarray(x, self._packing.real_dtype)
        return self._read(Reading(self._index, int(derivative), x.shape), x)

    @in_own_modes
    def integral(self, weight: Callable[[jax.Array], Any] | None = None) -> jax.Array:
        parts: list[Any] = [None] if weight is None else trace_weight(weight, self._packing.real_dtype)
        real, *imaginary = (self._read(Reading(self._index, 0, None), part) for part in parts)
        return real + 1j * imaginary[0] if imaginary else real

    def __getitem__(self, index: Any) -> Any:
        raise TypeError(
            "In `constraints`, u is a function: write u(x, k) for a derivative, and u(x)[i] for a component."
        )


def trace_constraints(
    name: str, constraints: Callable[..., Any], packing: Packing, domain: Domain, parameters: Any, homotopy: Any
) -> tuple[Program, tuple[Reading, ...]]:
    """`constraints(u, parameters, homotopy)` as `Problem.constraints` has it, and what it reads."""
    readings: list[Reading] = []

    def record(values: Any, parameters: Any, homotopy: Any) -> Any:
        def residuals_by(read: Read) -> list[jax.Array]:
            u = packing.present([_Unknown(read, packing, i) for i in range(len(packing.orders))])
            return _as_residuals(constraints(u, parameters, homotopy), packing)

        tape, residuals = _Tape(packing, domain, values), None
        with contextlib.suppress(_InsideTransformation):
            residuals = residuals_by(tape.read_if_safe)
        if residuals is None:  # the slower way, which costs a further trace
            tape = _Tape(packing, domain, values)
            residuals = answering(tape.read, lambda: residuals_by(tape.read_later))
        readings[:] = tape.readings
        return residuals, tape.positions, tape.weights

    def trace_with(shapes: list[tuple[int, ...]]) -> Program:
        values = [jax.ShapeDtypeStruct(shape, packing.dtype) for shape in shapes]
        return trace_pointwise(name, record, values, parameters, homotopy)

    # The readings are known only after a trace. Guessing the commonest case, a scalar for each constraint, saves one.
    guessed: list[tuple[int, ...]] = [()] * packing.constraint_count
    program = trace_with(guessed)
    if (shapes := [value_shape(packing, reading) for reading in readings]) != guessed:
        program = trace_with(shapes)
    if not readings:
        raise ValueError("`constraints` never uses the solution. Return residuals such as [u(0.0) - 1, u(1.0, 1)].")
    if any(output_degrees(program.graph, range(len(readings)))[len(program.graph.outputs[0]) :]):
        raise ValueError(
            "In `constraints`, a position or a weight depends on the solution. Give it a parameter in `unknowns`, "
            "or integrate a nonlinear term as one more unknown function."
        )
    check_derivatives(name, program, len(readings) + len(packing.parameter_shapes))
    return program, tuple(readings)


def _as_residuals(returned: Any, packing: Packing) -> list[jax.Array]:
    residuals = [as_array(leaf) for leaf in jax.tree.leaves(returned)]
    if any(residual.dtype == bool for residual in residuals):
        raise TypeError(
            "`constraints` must return residuals, such as u(0.0) - 1, not comparisons, such as u(0.0) == 1."
        )
    count = sum(residual.size for residual in residuals)
    if count != packing.constraint_count:
        raise ValueError(
            f"`constraints` must return {packing.constraint_count} residuals, one for each unit of order and each "
            f"unknown parameter, but returned {count}."
        )
    return residuals


def _check_inside(x: np.ndarray, domain: Domain) -> None:
    first, last = domain.known_ends()
    slack = (
        ROUNDING_ULPS * np.finfo(x.dtype).eps * max((abs(end) for end in (first, last) if np.isfinite(end)), default=0)
    )
    if not ((x >= first - slack) & (x <= last + slack)).all():
        raise ValueError(f"`constraints` reads the solution at {x}, outside the `domain` [{first:g}, {last:g}].")
