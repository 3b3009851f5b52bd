"""A domain that moves with the unknowns. The solver stays on the first one, in a coordinate s of its own.

Each piece is mapped linearly onto the user's, so the mesh moves with the breakpoints, and the rest of the solver sees
an ordinary problem with parameters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.domain import Domain
from jaxrsc._series.mesh import leaning
from jaxrsc._statement.statement import Blanks, Statement
from jaxrsc._tracing.arrays import first_axes, pick, strictly_between
from jaxrsc._tracing.modes import call_in_users_modes
from jaxrsc._tracing.pointwise import trace_pointwise
from jaxrsc._tracing.program import Program


class Chart(NamedTuple):
    fixed: Any  # the finite breakpoints in s
    moved: jax.Array  # and in x
    infinite: tuple[bool, bool]

    def to_x(self, s: jax.Array) -> jax.Array:
        piece = self._piece(self.fixed, s)
        return self._mapped(self.fixed, self.moved, piece, self.stretch(piece), s)

    def to_s(self, x: jax.Array, side: int) -> tuple[jax.Array, Any]:
        """Also the piece. A point within rounding of a breakpoint lands on it."""
        is_finite = jnp.isfinite(x)
        piece = self._piece(self.moved, leaning(x, side or 1))
        s = self._mapped(self.moved, self.fixed, piece, self._shrinkage(piece), jnp.where(is_finite, x, 0), snaps=True)
        return jnp.where(is_finite, s, lax.stop_gradient(x)), piece

    def at_point(self, s: jax.Array, derivatives: list[list[Any]]) -> tuple[jax.Array, list[list[Any]], jax.Array]:
        """x, the derivatives in x, and dx/ds. No x is on a breakpoint, where the user's functions may be singular."""
        return through_chart(self.fixed, self.moved, self.infinite, s, derivatives)

    def derivatives_on(self, piece: Any, derivatives: list[list[Any]]) -> list[list[Any]]:
        return [[self.in_x(piece, value, k) for k, value in enumerate(own)] for own in derivatives]

    def in_x(self, piece: Any, value: jax.Array, k: int) -> jax.Array:
        """A k-th derivative in s, as one in x."""
        return value * first_axes(self._shrinkage(piece) ** k, value.ndim) if k else value

    def stretch(self, piece: Any) -> jax.Array:
        """dx/ds. It is NaN once breakpoints have crossed, which makes Newton's method shorten its step."""
        ratios = jnp.diff(self.moved) / jnp.diff(self.fixed)
        ratios *= jnp.where(ratios > 0, 1, np.nan).astype(ratios.dtype)
        return pick(jnp.pad(ratios, tuple(map(int, self.infinite)), constant_values=1), piece)

    def _shrinkage(self, piece: Any) -> jax.Array:
        return lax.exp(-lax.log(self.stretch(piece)))  # a division would be watched as a pole of the equation

    def _piece(self, breakpoints: Any, points: jax.Array) -> jax.Array:
        inner = breakpoints[int(not self.infinite[0]) : len(breakpoints) - (not self.infinite[1])]
        return (inner[None] <= points.reshape(-1, 1)).sum(axis=1, dtype=jnp.int32).reshape(points.shape)

    def _mapped(self, source: Any, target: Any, piece: Any, slope: Any, points: Any, snaps: bool = False) -> jax.Array:
        """Measured from the nearer end of the piece, so that a thin layer there keeps its digits."""
        source, target = jnp.asarray(source), jnp.asarray(target)
        first, last = (jnp.clip(piece + end - int(self.infinite[0]), 0, len(source) - 1) for end in (0, 1))
        nearer = jnp.where(points - pick(source, first) <= pick(source, last) - points, first, last)
        offset = points - pick(source, nearer)
        if snaps:
            offset -= lax.stop_gradient(jnp.where(abs(offset) <= leaning(points, 1) - points, offset, 0))
        return pick(target, nearer) + offset * slope


@functools.partial(jax.jit, static_argnums=2)
def through_chart(
    fixed: jax.Array, moved: jax.Array, infinite: tuple[bool, bool], s: jax.Array, derivatives: list[list[jax.Array]]
) -> tuple[jax.Array, list[list[jax.Array]], jax.Array]:
    """`Chart.at_point`. By this name `smoothness` knows that it has no jump or narrow feature within a piece."""
    chart = Chart(fixed, moved, infinite)
    piece, ends = chart._piece(fixed, s), jnp.pad(moved, tuple(map(int, infinite)), constant_values=(-np.inf, np.inf))
    x = strictly_between(chart.to_x(s), pick(ends, piece), pick(ends, piece + 1))
    return x, chart.derivatives_on(piece, derivatives), chart.stretch(piece)


ChartAt = Callable[[Any, Any], Chart | None]  # given the parameters and the homotopy parameter; None if nothing moves


def trace_domain(statement: Statement, domain: Domain, blanks: Blanks) -> tuple[Program | None, ChartAt]:
    """`Problem.moving_domain`, and the chart from `domain`, which is where it starts."""
    function, dtype, (left, right) = statement.moving_domain, blanks.x.dtype, domain.infinite
    if function is None or domain.has_stand_in:
        return None, lambda *_: None

    def breakpoints(parameters: Any, homotopy: Any) -> jax.Array:
        points = list(call_in_users_modes(function, *statement.rest(parameters, homotopy)))
        return jnp.stack([jnp.real(point).astype(dtype) for point in points[left : len(points) - right]])

    program = trace_pointwise("domain", breakpoints, blanks.parameters, blanks.homotopy)
    return program, lambda *arguments: Chart(domain.array(dtype), program(*arguments), domain.infinite)
