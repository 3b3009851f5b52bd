"""The highest point of a real `Function`: a turning point, or an edge of a panel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._results.pieces import FLAT, Pieces, Places, moving, pieces_of, without_derivative
from jaxrsc._results.reading import LEVEL, values_at
from jaxrsc._series import chebyshev, zeros
from jaxrsc._tracing.arrays import choose, pick

_SMOOTH = 1e3  # times the noise: a slope or a step below this, at an edge, is an error of the series
_POLISH = 1e-3  # of a panel: the longest step that is only a correction


def peak_of(u: Any, sign: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where each component of `sign * u` is highest, and the value of `u` there."""
    (capacity, *shape, terms), degrees = u._forms.shape, u._far_degrees.reshape(2, -1)

    def of_component(forms: jax.Array, degrees: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _highest(dataclasses.replace(u, _forms=sign * forms, _far_degrees=degrees))

    x, value = jax.vmap(of_component, 1)(u._forms.reshape(capacity, -1, terms), degrees)
    return x.reshape(shape), sign * value.reshape(shape)


def _highest(u: Any) -> tuple[jax.Array, jax.Array]:
    known = lax.stop_gradient(u)
    pieces, zero = pieces_of(known), jnp.zeros((), u._edges.dtype)
    panel, x, edge = pieces.place(*_search(pieces))
    edge = jnp.where(_is_smooth_at(known, pieces, edge), -1, edge)

    width, curvature = pieces.mesh.width(panel), values_at(known, x, 2)
    is_flat = (edge < 0) & ~(-curvature * (width / 2) ** 2 > FLAT * pick(pieces.noise, panel))
    step = -values_at(known, x, 1) / curvature
    x += jnp.where((edge < 0) & ~is_flat & (abs(step) < _POLISH * width), step, 0)
    x = moving(1, u, zero, Places(jnp.clip(x, *known._edges[np.array([0, -1])]), edge, is_flat))
    value = jnp.where(edge < 0, values_at(u, x, 0), _at_end(u, panel, edge > panel, 0))

    is_sound = jnp.isfinite(pieces.noise).all()
    x = without_derivative(is_flat | ~is_sound, x, u, zero)
    for side in np.flatnonzero(u._infinite).tolist():
        outward, cut_off = 2 * side - 1, known._edges[-side]
        climbs = (u._far_degrees[side] > LEVEL) & (outward * values_at(known, cut_off, 1) > 0)
        is_there = climbs | ((edge == side * pieces.mesh.count) & (value < jnp.inf))
        x, value = jnp.where(is_there, outward * jnp.inf, x), jnp.where(climbs, jnp.inf, value)
    poison = jnp.where(is_sound, 1, jnp.nan).astype(x.dtype)
    return x * poison, value * poison


def _search(pieces: Pieces) -> tuple[jax.Array, jax.Array]:
    """The piece, and the point in it. Within the noise, an end of the domain comes first, and an inner edge last."""

    def on_piece(piece: jax.Array, best: Any) -> Any:
        s, _ = zeros.turning_points(series := pick(pieces.series, piece))
        noise = pick(pieces.noise, piece // pieces.per_panel)
        scores = zeros.values(series[None], s) + jnp.where(abs(s) < 1, noise, 0)
        return choose(scores.max() > best[0], (scores.max(), noise, piece, pick(s, jnp.argmax(scores))), best)

    lowest, left, right = jnp.array([-np.inf, -1, 1], pieces.series.dtype)
    score, noise, *place = pieces.fold(on_piece, (lowest, right, jnp.int32(0), left))
    for piece, s in [(pieces.used - 1, right), (jnp.int32(0), left)]:
        place = choose(zeros.values(pick(pieces.series, piece), s) >= score - 2 * noise, [piece, s], place)
    return place[0], place[1]


def _is_smooth_at(u: Any, pieces: Pieces, edge: jax.Array) -> jax.Array:
    """Whether an inner edge just happens to lie on a smooth peak, and is no kink or jump."""
    before, after = (jnp.clip(panel, 0, pieces.mesh.count - 1) for panel in (edge - 1, edge))
    step = _at_end(u, after, False, 0) - _at_end(u, before, True, 0)
    roughness = abs(step) + abs(_at_end(u, after, False, 1)) + abs(_at_end(u, before, True, 1))
    return (before < after) & (roughness <= _SMOOTH * (pick(pieces.noise, before) + pick(pieces.noise, after)))


def _at_end(u: Any, panel: jax.Array, is_right: Any, derivative: int) -> jax.Array:
    """A one-sided value, or a slope in the panel's own coordinate."""
    return chebyshev.end_value(chebyshev.derivative(pick(u._forms, panel), u._order, derivative), is_right)
