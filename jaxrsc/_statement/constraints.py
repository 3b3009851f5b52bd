"""Trace the user's constraints into a function of the few numbers that they read from the solution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.domain import ROUNDING_ULPS, Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Reading
from jaxrsc._results.function import trace_weight
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.degree import output_degrees
from jaxrsc._tracing.modes import in_own_modes
from jaxrsc._tracing.program import Program, trace


class _Tape:
    """Notes each reading, and answers it from `values` where they have its shape, else with zeros."""

    def __init__(self, packing: Packing, domain: Domain, values: list[jax.Array]) -> None:
        self.packing, self.domain, self.values = packing, domain, values
        self.readings: list[Reading] = []
        self.positions: list[Any] = []
        self.weights: list[Program | None] = []

    def read(self, reading: Reading) -> jax.Array:
        index, shape = len(self.readings), _value_shape(self.packing, reading)
        self.readings.append(reading)
        is_foreseen = index < len(self.values) and self.values[index].shape == shape
        return self.values[index] if is_foreseen else jnp.zeros(shape, self.packing.dtype)


class _Unknown:
    """What the constraints see in place of a `Function`."""

    def __init__(self, tape: _Tape, index: int) -> None:
        self._tape, self._index = tape, index

    @in_own_modes
    def __call__(self, x: Any, derivative: int = 0) -> jax.Array:
        tape = self._tape
        check_count("derivative", derivative, 0, tape.packing.orders[self._index])
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x)):
            x = jnp.asarray(x, tape.packing.real_dtype)
        else:
            x = np.asarray(x, tape.packing.real_dtype)
            _check_inside(x, tape.domain)
        tape.positions.append(x)
        return tape.read(Reading(self._index, int(derivative), x.shape))

    @in_own_modes
    def integral(self, weight: Callable[[jax.Array], Any] | None = None) -> jax.Array:
        parts: list[Any] = [None] if weight is None else trace_weight(weight, self._tape.packing.real_dtype)
        self._tape.weights += parts
        real, *imaginary = (self._tape.read(Reading(self._index, 0, None)) for _ in parts)
        return real + 1j * imaginary[0] if imaginary else real

    def __getitem__(self, index: Any) -> Any:
        raise TypeError(
            "In `constraints`, u is a function: write u(x, k) for a derivative, and u(x)[i] for a component."
        )


def trace_constraints(
    constraints: Callable[..., Any], packing: Packing, domain: Domain, parameters: Any, homotopy: Any
) -> tuple[Program, tuple[Reading, ...]]:
    """`constraints(u, parameters, homotopy)` as `Problem.constraints` has it, and what it reads."""
    readings: list[Reading] = []

    def record(values: Any, parameters: Any, homotopy: Any) -> Any:
        tape = _Tape(packing, domain, values)
        residuals = constraints(
            packing.present([_Unknown(tape, i) for i in range(len(packing.orders))]), parameters, homotopy
        )
        readings[:] = tape.readings
        return _as_residuals(residuals, packing), tape.positions, tape.weights

    def trace_with(shapes: list[tuple[int, ...]]) -> Program:
        return trace(
            "constraints", record, [jax.ShapeDtypeStruct(s, packing.dtype) for s in shapes], parameters, homotopy
        )

    # The readings are known only after a trace. Guessing the commonest case, a scalar for each constraint, saves one.
    guessed: list[tuple[int, ...]] = [()] * packing.constraint_count
    try:
        program = trace_with(guessed)
        if (shapes := [_value_shape(packing, reading) for reading in readings]) != guessed:
            program = trace_with(shapes)
    except jax.errors.UnexpectedTracerError as error:
        raise TypeError(
            "`constraints` may not use u inside vmap, scan or cond. Pass u an array of points instead."
        ) from error
    if not readings:
        raise ValueError("`constraints` never uses the solution. Return residuals such as [u(0.0) - 1, u(1.0, 1)].")
    if any(output_degrees(program.graph, range(len(readings)))[len(program.graph.outputs[0]) :]):
        raise ValueError(
            "In `constraints`, a position or a weight depends on the solution. Give it a parameter in `unknowns`, "
            "or integrate a nonlinear term as one more unknown function."
        )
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


def _value_shape(packing: Packing, reading: Reading) -> tuple[int, ...]:
    return (*(reading.shape or ()), *packing.shapes[reading.function])


def _check_inside(x: np.ndarray, domain: Domain) -> None:
    first, last = domain.known_ends()
    slack = (
        ROUNDING_ULPS * np.finfo(x.dtype).eps * max((abs(end) for end in (first, last) if np.isfinite(end)), default=0)
    )
    if not ((x >= first - slack) & (x <= last + slack)).all():
        raise ValueError(f"`constraints` reads the solution at {x}, outside the `domain` [{first:g}, {last:g}].")
