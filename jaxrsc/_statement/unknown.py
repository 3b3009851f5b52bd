"""What the constraints see in place of a `Function`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.domain import parse_side
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Reading
from jaxrsc._results.function import trace_weight
from jaxrsc._statement.chart import Chart
from jaxrsc._statement.readings import INTEGRAND, Read
from jaxrsc._statement.statement import Blanks
from jaxrsc._tracing.control import library_for
from jaxrsc._tracing.modes import in_own_modes
from jaxrsc._tracing.pointwise import trace_pointwise


@jax.tree_util.register_static  # so that it passes through the user's own `jit` or `checkpoint`
class Unknown:
    def __init__(self, read: Read, packing: Packing, index: int, chart: Chart | None) -> None:
        self._read, self._packing, self._index, self._chart = read, packing, index, chart

    @in_own_modes
    def __call__(self, x: Any, derivative: int = 0, side: str | None = None) -> jax.Array:
        check_count("derivative", derivative, 0, self._packing.orders[self._index])
        x = library_for(x).asarray(x, self._packing.real_dtype)
        reading = Reading(self._index, int(derivative), x.shape, parse_side(side))
        if self._chart is None:
            return self._read(reading, x)
        s, piece = self._chart.to_s(jnp.asarray(x), reading.side)
        return self._chart.in_x(piece, self._read(reading, s), reading.derivative)

    @in_own_modes
    def integral(self, weight: Callable[[jax.Array], Any] | None = None) -> jax.Array:
        parts: list[Any] = [None] if weight is None else trace_weight(weight, self._packing.real_dtype)
        real, *imaginary = (self._read(Reading(self._index, 0, None), self._in_s(part)) for part in parts)
        return real + 1j * imaginary[0] if imaginary else real

    def __getitem__(self, index: Any) -> Any:
        raise TypeError(
            "In `constraints`, u is a function: write u(x, k) for a derivative, and u(x)[i] for a component."
        )

    def _in_s(self, weight: Any) -> Any:
        if (chart := self._chart) is None:
            return weight

        def stretched(s: jax.Array) -> jax.Array:
            x, _, stretch = chart.at_point(s, [])
            return stretch if weight is None else stretch * weight(x)

        return trace_pointwise("weight", stretched, jax.ShapeDtypeStruct((), self._packing.real_dtype))


def integral_of_unknowns(integrand: Callable[[jax.Array, list[list[Any]]], jax.Array], u: list[Unknown]) -> jax.Array:
    """Of `integrand(x, the derivatives of each)`."""
    read, packing, chart = u[0]._read, u[0]._packing, u[0]._chart

    def at_point(x: jax.Array, derivatives: list[list[Any]]) -> jax.Array:
        own = [derivatives[unknown._index] for unknown in u]
        if chart is None:
            return integrand(x, own)
        x, own, stretch = chart.at_point(x, own)
        return stretch * integrand(x, own)

    blanks = Blanks.of(packing, False)
    program = trace_pointwise("integrand", at_point, blanks.x, blanks.derivatives)
    value = read(Reading(INTEGRAND, 0, None), program)
    return value if program.graph.outputs.dtype.kind == "c" else value.real
