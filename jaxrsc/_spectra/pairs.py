"""From Ritz vectors to eigenpairs of the pencil itself, with left and right vectors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.pencil import Pencil, combined, contract, dots, each, pairing, polynomial, slope_at
from jaxrsc._linalg.lu import factor
from jaxrsc._series import transform
from jaxrsc._spectra.shifted import solve_beside
from jaxrsc._spectra.wanted import Shift, scales_of
from jaxrsc._tracing.arrays import take
from jaxrsc._tracing.control import stage

_EQUAL = 0.7  # values within eps to this power are one multiple value, whose modes are made orthonormal
_CLUSTERED = 0.46  # within eps to this power, rounding mixes their modes too much for their derivatives
_INVERSE_STEPS = 2  # each gains the digits that the Ritz value had


class Ritz(NamedTuple):
    values: jax.Array  # complex; NaN where there is none
    right: jax.Array
    left: Any  # None if it is still to be found


class Pairs(NamedTuple):
    """A(lam) z = 0 and y A(lam) = 0, with y_i A'(lam) z_j the identity. Those that do not count have zero vectors."""

    values: jax.Array
    right: jax.Array
    left: jax.Array
    scales: jax.Array  # what their errors are relative to
    correction: jax.Array  # how far each is from its Ritz value, relatively
    imaginary: jax.Array  # in a real problem, the relative size of the part that was dropped


def are_within(values: jax.Array, distances: jax.Array) -> jax.Array:
    """For each two values, whether they are nearer than the larger of their `distances`."""
    is_near = abs(values[:, None] - values[None]) <= jnp.maximum(distances[:, None], distances[None])
    return is_near | np.eye(len(values), dtype=bool)


def cluster_radii(scales: jax.Array) -> jax.Array:
    return jnp.finfo(scales.dtype).eps ** _CLUSTERED * scales


@stage
def polished(pencil: Pencil, ritz: Ritz, shift: Shift, units: jax.Array) -> Pairs:
    """A shift costs the distant values their digits. Inverse iteration and a Rayleigh quotient give them back."""
    scales = scales_of(ritz.values, shift)
    values = ritz.values if pencil.dtype.kind == "c" else ritz.values.real
    exists, radii = jnp.isfinite(ritz.values), cluster_radii(scales)
    counts = abs(ritz.values - values) <= radii
    known, right, left = jnp.where(counts, values, 0), _kept(exists, _normalised(ritz.right)), ritz.left
    if left is None:
        right, left = _by_inverse_iteration(pencil, known, scales, units, right, counts)
    is_equal = are_within(jnp.where(counts, values, jnp.nan), jnp.finfo(scales.dtype).eps ** _EQUAL * scales)
    right = lax.cond(is_equal.sum() > len(values), _orthonormal, lambda _, z, __: z, pencil, right, is_equal)

    images, left = pencil.images(right), _kept(counts, _normalised(left))
    overlaps = pairing(left, slope_at(images, each(known)))
    is_mate = are_within(values, radii) & counts[None] & counts[:, None]
    overlaps = jnp.where(is_mate, overlaps, np.eye(len(values), dtype=values.dtype))
    left = combined(left, factor(overlaps).solve(jnp.eye(len(values), dtype=values.dtype)))
    correction = dots(left, polynomial(images, each(known)))
    return Pairs(values - correction, right, left, scales, abs(correction) / scales, abs(ritz.values - values) / scales)


def _by_inverse_iteration(
    pencil: Pencil, values: jax.Array, scales: jax.Array, units: jax.Array, right: jax.Array, counts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def solved(rhs: jax.Array, transposed: bool) -> jax.Array:
        return _normalised(solve_beside(pencil, values, scales, units, _kept(counts, _normalised(rhs)), transposed))

    def step(_: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        z, y = solved(slope_at(pencil.images(carry[0]), each(values)), False), solved(carry[2], True)
        return z, y, slope_at(pencil.transposed_images(y), each(values))

    dual = right.conj() / pencil.layout.spread(units)[None, None] ** 2
    z, y, _ = lax.fori_loop(0, _INVERSE_STEPS, step, (right, right, dual))
    return jnp.where(each(counts), z, right), y


def _orthonormal(pencil: Pencil, z: jax.Array, is_equal: jax.Array) -> jax.Array:
    """In the square integral, among those of each multiple value."""
    layout, points = pencil.layout, 2 * pencil.layout.terms

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array) -> jax.Array:
        values = transform.to_values(take(layout.series(own), layout.degree == 0, -2), points)
        weights = transform.fejer_weights(points, left.dtype) * (right - left) / pencil.mesh.length
        return contract("icx,jcx->ij", values * weights[None, None], values.conj())

    identity, gram = np.eye(len(is_equal), dtype=z.dtype), pencil.mesh.map(on_panel, z).sum(axis=0)
    root = jnp.linalg.cholesky(jnp.where(is_equal & (is_equal.sum(axis=0) > 1)[None], gram, identity))
    return combined(z, factor(root).solve(jnp.asarray(identity)))


def _normalised(vectors: jax.Array) -> jax.Array:
    sizes = abs(vectors).max(axis=(0, 2))
    return vectors / each(jnp.where(sizes > 0, sizes, 1))


def _kept(counts: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.where(each(counts), vectors, 0)
