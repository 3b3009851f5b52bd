"""Slopes for Newton's method where a fractional power, such as a reaction's rate, reaches zero.

Near that zero the tangent overshoots it, at it the tangent is vertical, and Newton's method cycles. The chord to the
zero does neither. It is used only as far out as the steps reach, so convergence elsewhere stays fast.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._evaluation.problem import Problem
from jaxrsc._tracing.factors import factors, has_factors, radicand

_REACH = 100  # times the blur: this near to a zero, the chord is used


def has_radicands(problem: Problem) -> bool:
    return not problem.is_untraced and has_factors(radicand, problem.equation.graph, problem.unknown)


def secant_slopes(problem: Problem, x: jax.Array, jets: jax.Array) -> list[jax.Array]:
    """`problem.slopes`, but near the zero of a radicand. No secant is shorter than `problem.blur`."""
    watched: Any = functools.partial(factors, radicand, problem.equation, problem.unknown)
    radicands = functools.partial(dataclasses.replace(problem, equation=watched).values, x)

    def in_entry(entry: Any, blur: jax.Array) -> tuple[jax.Array, jax.Array]:
        direction = jnp.broadcast_to(entry[:, None], jets.shape)
        distances = jnp.divide(*jax.jvp(radicands, (jets,), (direction,)))
        distances = jnp.where(jnp.isnan(distances), jnp.inf, distances)
        distance = jnp.take_along_axis(distances, abs(distances).argmin(axis=0)[None], axis=0)
        is_close = abs(distance) < blur
        offsets = jnp.stack([0 * distance, jnp.where(is_close, -blur, 0), jnp.where(is_close, blur, distance)])
        values = jax.vmap(lambda offset: problem.values(x, jets - distance * direction + offset * direction))(offsets)
        is_defined = jnp.isfinite(values)  # a bare root is not, on one side
        values, offsets = jnp.where(is_defined, values, values[:1]), jnp.where(is_defined, offsets, 0)
        return (values[2] - values[1]) / (offsets[2] - offsets[1]), abs(distance) < _REACH * blur

    found = jax.vmap(in_entry, out_axes=1)(np.eye(len(jets), dtype=jets.dtype), problem.blur)
    # Past its zero, the derivative of a power that is cut off there comes out as 0 times infinity.
    return [
        jnp.where((is_near | (jnp.isnan(slope) & (problem.blur[0] > 0))) & jnp.isfinite(secant), secant, slope)
        for slope, secant, is_near in zip(
            problem.slopes(x, jets), *(problem.layout.grouped(own, 1) for own in found), strict=True
        )
    ]
