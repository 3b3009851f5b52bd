"""The search for a lower loss beside a stationary point, along the directions in which its curvature is soft.

A walk goes out along a ray in growing strides, until the loss rises. It judges by values, so it also leaves a point
that second derivatives cannot tell from a minimum, as of p**3 or -p**4. Offsets are in `Quadratic.basis`.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy.linalg import norm

from jaxrsc._fitting.curvature import FLAT, SOFT, Curvature, Look, probe_length
from jaxrsc._fitting.objective import Objective
from jaxrsc._fitting.quadratic import NEGLIGIBLE_ERRORS, Search, loss_blur, model_error, nonzero

MAX_WALKED = 4  # of the softest directions; with the diagonals that is up to 80 rays
TURN = 0.1  # radians; so far a diagonal ray may turn downhill at each stride, to find a narrow way down
STRIDE = 4.0  # each point of a walk is this many times as far out as the last


class Walk(NamedTuple):
    ray: Array  # which one is being walked
    offset: Array  # of the next point
    corrected: Array  # whether that is the last point, moved to the floor of its valley
    lowest: Array  # the best parameters seen
    fall: Array  # in the loss, down to them; zero until one is beyond doubt
    done: Array


def unwalked(search: Search) -> Walk:
    x, no = search.best.x, jnp.bool(False)
    return Walk(jnp.int32(-1), jnp.zeros_like(search.quadratic.values), no, jnp.zeros_like(x), jnp.zeros_like(x[0]), no)


def next_ray(objective: Objective, search: Search, curvature: Curvature, walk: Walk) -> Walk:
    """The walk is done when no ray is left, or the last one led down."""
    values, vectors = curvature.values[:MAX_WALKED], curvature.vectors[:MAX_WALKED]
    signs = np.array(sorted(itertools.product((1, -1, 0), repeat=len(values)), key=np.count_nonzero)[1:], values.dtype)
    limits = np.where(np.count_nonzero(signs, axis=1) == 1, SOFT, FLAT)[:, None]
    limits = np.where(signs, limits, np.inf).astype(values.dtype)
    rays = np.arange(len(signs), dtype=np.int32)
    ray = jnp.where((values[None, :] < limits).all(axis=1) & (rays > walk.ray), rays, len(rays)).min()
    offset = probe_length(objective, search, curvature.most_shortenings) * (jnp.asarray(signs)[ray] @ vectors)
    return walk._replace(ray=ray, offset=offset, corrected=jnp.bool(False), done=(ray == len(rays)) | (walk.fall > 0))


def record_stride(
    objective: Objective, search: Search, curvature: Curvature, walk: Walk, look: Look
) -> tuple[Walk, Array]:
    """Take in the look at `walk.offset`. Also returns whether the ray ends there."""
    old, quadratic = search.best, search.quadratic
    before, after = quadratic.offset, look.point.half_gradient @ look.basis
    noise = model_error(objective, quadratic._replace(size=objective.data_norm(old) + norm(old.influence)))
    fall, length = look.fall, norm(walk.offset)

    # A fall that the model's noise could fake must be borne out by the slopes.
    by_slopes = -(before + after) @ walk.offset
    if objective.bounds is not None:  # they may have cut the stride short
        by_slopes = -(old.half_gradient + look.point.half_gradient) @ (look.point.x - old.x)
    certain = jnp.maximum(jnp.minimum(fall, by_slopes), fall - loss_blur(objective, old, noise))
    negligible = jnp.where(curvature.values[0] < 0, 0, (NEGLIGIBLE_ERRORS * quadratic.scatter) ** 2)
    rounding = loss_blur(objective, old, 2 * objective.eps * quadratic.size)
    lower = look.finite & (fall > walk.fall + rounding) & (certain > negligible)

    rises = (fall < walk.fall) & ((after @ walk.offset > noise * length) | (walk.fall > 0) & (fall < 0))
    far = ~(length < nonzero(quadratic.size + jnp.sqrt(jnp.abs(old.penalty)))) | (length == 0)
    # The way down may be a curved valley, which a straight ray leaves.
    correction = _stiff_step(curvature, after - before) + _turn(curvature, walk, after - before)
    offset = jnp.where(walk.corrected, STRIDE * walk.offset, walk.offset - correction)
    return walk._replace(
        offset=offset,
        corrected=~walk.corrected,
        lowest=jnp.where(lower, look.point.x, walk.lowest),
        fall=jnp.where(lower, fall, walk.fall),
    ), ~look.finite | (walk.corrected & (rises | far))


def _stiff_step(curvature: Curvature, half_gradient: Array) -> Array:
    """Newton's step, backwards, in all but the soft directions."""
    inverse = jnp.where(curvature.values < SOFT, 0, 1 / curvature.values)
    return half_gradient + ((inverse - 1) * (curvature.vectors @ half_gradient)) @ curvature.vectors


def _turn(curvature: Curvature, walk: Walk, half_gradient: Array) -> Array:
    """A step uphill, across a diagonal ray and within the flat directions."""
    slope = jnp.where(curvature.values < FLAT, curvature.vectors @ half_gradient, 0) @ curvature.vectors
    length = nonzero(norm(walk.offset))
    across = slope - (slope @ walk.offset / length) * (walk.offset / length)
    is_diagonal = walk.ray >= 2 * min(len(curvature.values), MAX_WALKED)
    return jnp.where(is_diagonal, TURN * length * across / nonzero(norm(slope)), 0)
