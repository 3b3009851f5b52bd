"""The true curvature of the loss at a stationary point, by Lanczos's method on differences of the Jacobian.

Gauss–Newton leaves out the model's own bend, so to it every stationary point is a minimum. Here directions are in
`Quadratic.basis`, where it takes the curvature for 1 whichever way. A probe needs no second derivative of the model.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import Search, nonzero

# Below this the curvature does not settle the matter: just short of an inflection it is positive too.
SOFT = 0.5
# Directions with less curvature than this are mixed at random by its error, so their diagonals are walked too.
FLAT = 1e-2
# Probing ends once a direction of negative curvature could have at most this share in the first probe, relative to an
# average direction. So this is about the chance to miss one. Small residuals get there in two or three probes.
MISSED_SHARE = 1e-5
# Lanczos's method finds the ends of a spectrum first, so this many probes give a steep way down well enough to walk.
ENOUGH_DIRECTIONS = 64
# A probe is eps to this power of a standard error long, so that neither rounding nor the third derivative shows,
LENGTH_POWER = 0.25
MIN_LENGTH_IN_EPS = 100  # but long enough to survive the rounding of the parameters.
# If the Jacobian changes by more than this share along it, or the model fails, it is shortened and turned round.
MAX_BEND, SHORTEN, MAX_SHORTENINGS = 0.1, -1 / 64, 10


class Look(NamedTuple):
    """The loss beside a stationary point."""

    point: Expansion
    finite: Array
    fall: Array  # in the loss, from the stationary point
    step: Array  # (P,), from there
    basis: Array  # (P, K), `Quadratic.basis` there


class Curvature(NamedTuple):
    """What the probes have shown so far. Directions that are not yet probed are zero."""

    directions: Array  # (K, K), orthonormal
    projected: Array  # (K, K), half the Hessian on them, in the lower triangle; 1 on the rest of the diagonal
    values: Array  # (K,), its eigenvalues, rising
    vectors: Array  # (K, K), and its eigenvectors
    probed: Array  # the number of directions so far
    log_leak: Array  # of the product of what each probe's image had outside the directions before it
    shortenings: Array  # of the present probe
    most_shortenings: Array  # of any
    done: Array


def unprobed(search: Search) -> Curvature:
    size, dtype = search.quadratic.values.size, search.best.x.dtype
    directions = np.zeros((size, size), dtype)
    first = np.random.default_rng(0).normal(size=size)  # shares no symmetry with the problem
    directions[0] = first / np.linalg.norm(first)
    none = jnp.int32(0)
    return Curvature(
        directions=jnp.asarray(directions),
        projected=jnp.asarray(np.eye(size, dtype=dtype)),
        values=jnp.ones(size, dtype),
        vectors=jnp.zeros((size, size), dtype),
        probed=none,
        log_leak=jnp.zeros((), dtype),
        shortenings=none,
        most_shortenings=none,
        done=jnp.bool(False),
    )


def probed_hessian(curvature: Curvature) -> Array:
    """(K, K). Where there was no probe, Gauss–Newton's stands."""
    vectors = curvature.vectors
    return jnp.eye(vectors.shape[1], dtype=vectors.dtype) + vectors.T @ ((curvature.values - 1)[:, None] * vectors)


def probe_length(objective: Objective, search: Search, shortenings: Array) -> Array:
    """With a sign."""
    scatter, size = search.quadratic.scatter, nonzero(search.quadratic.size)
    first = jnp.maximum(objective.eps**LENGTH_POWER * scatter, MIN_LENGTH_IN_EPS * objective.eps * size)
    return first * jnp.asarray(SHORTEN ** np.arange(MAX_SHORTENINGS + 1), first.dtype)[shortenings]


def next_probe(objective: Objective, search: Search, curvature: Curvature) -> Array:
    return probe_length(objective, search, curvature.shortenings) * curvature.directions[curvature.probed]


def record_probe(objective: Objective, search: Search, curvature: Curvature, look: Look) -> Curvature:
    """Take in the look at `next_probe`."""
    length = probe_length(objective, search, curvature.shortenings)
    image, bend = _hessian_times(search, look, curvature.directions[curvature.probed], length)

    def shorten() -> Curvature:
        count = curvature.shortenings + 1
        return curvature._replace(shortenings=count, most_shortenings=jnp.maximum(curvature.most_shortenings, count))

    again = ~(look.finite & (bend <= MAX_BEND * jnp.abs(length))) & (curvature.shortenings < MAX_SHORTENINGS)
    # Where the model fails on either side, the direction counts as flat, and is judged by the loss along it.
    return lax.cond(again, shorten, lambda: _extend(curvature, jnp.where(look.finite, image, 0)))


def _hessian_times(search: Search, look: Look, direction: Array, length: Array) -> tuple[Array, Array]:
    """Half the Hessian times `direction`, and about how far the probe bends away from its tangent."""
    old, new = search.best, look.point
    change = new.jacobian - old.jacobian
    # The new residuals stay out of it: their noise, divided by the length, could be of any size.
    neglected, bend = old.influence @ change, norm(old.stiffened(change @ look.step))
    if old.stiffness is None and old.robust is None:
        return direction + neglected @ look.basis / length, bend
    response = old.jacobian @ look.step
    if old.robust is not None:
        response *= old.robust.curvatures(old.residual)
    total = response @ old.jacobian + neglected
    if old.stiffness is not None:
        surprise = new.pull - old.pull - old.stiffness @ (new.x - old.x)
        total, bend = total + old.stiffness @ look.step + surprise, bend + jnp.abs(surprise @ look.step / length)
    image = total @ look.basis / length
    # A held parameter leaves a direction that leads nowhere, and must not pass for a flat one.
    return (image if search.quadratic.held is None else jnp.where(search.quadratic.values > 0, image, direction)), bend


def _extend(curvature: Curvature, image: Array) -> Curvature:
    """One step of Lanczos's method."""
    directions, count = curvature.directions, curvature.probed + 1
    rows = jnp.arange(len(directions))[:, None]
    inside = directions @ image
    outside = image - inside @ directions
    outside -= (directions @ outside) @ directions  # twice, as little may be left
    leak = norm(outside)

    projected = jnp.where(rows == curvature.probed, inside[None, :], curvature.projected)
    values, vectors = jnp.linalg.eigh(projected, UPLO="L", symmetrize_input=False)
    # An eigenvector whose value is not positive has at most the share prod(leaks) / prod(values) in the first probe.
    log_leak = curvature.log_leak + jnp.log(leak)
    is_minimum = log_leak - jnp.log(values).sum() < math.log(MISSED_SHARE / math.sqrt(image.size))
    settled = jnp.where(count < ENOUGH_DIRECTIONS, is_minimum & (values[0] >= SOFT), is_minimum | (values[0] < -SOFT))
    return curvature._replace(
        directions=jnp.where(rows == count, (outside / nonzero(leak))[None, :], directions),
        projected=projected,
        values=values,
        vectors=vectors.T @ directions,
        probed=count,
        log_leak=log_leak,
        shortenings=jnp.int32(0),
        done=settled | (leak == 0) | (count == len(directions)),
    )
