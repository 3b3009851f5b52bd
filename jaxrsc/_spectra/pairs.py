"""From Ritz vectors to eigenpairs of the pencil itself, with left and right vectors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.pencil import Pencil, combined, dots, each, pairing, polynomial, slope_at
from jaxrsc._linalg.lu import lu_factor
from jaxrsc._series import transform
from jaxrsc._spectra.resolvent import solve_beside
from jaxrsc._spectra.wanted import Shift, scales_of
from jaxrsc._tracing.arrays import contract, take
from jaxrsc._tracing.control import stage

_EQUAL = 0.7  # values within eps to this power are one multiple value, whose modes are made orthonormal
_CLUSTERED = 0.46  # within eps to this power, rounding mixes their modes too much for their derivatives
_TRUSTED = 0.35  # a Ritz value that was off by eps to this power may have stood for another eigenvalue
_TRUSTED_SHARE = 0.01  # unless that is less than this share of the way to the next
_INVERSE_STEPS = 3  # two find the vectors; the last, like a step of Newton's method, mends what rounding left


class Ritz(NamedTuple):
    values: jax.Array  # complex; NaN where there is none
    right: jax.Array  # or, if there are no `left` vectors yet, the loads whose responses they are
    left: Any


class Pairs(NamedTuple):
    """A(lam) z = 0 and y A(lam) = 0, with y_i A'(lam) z_j the identity. Those that do not count have zero vectors."""

    values: jax.Array
    right: jax.Array
    left: jax.Array
    scales: jax.Array  # what their errors are relative to
    is_trusted: jax.Array  # whether each stayed close to its Ritz value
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
        known, right, left = _by_inverse_iteration(pencil, jnp.where(exists, values, 0), scales, units, right, counts)
    is_equal = are_within(jnp.where(counts, known, jnp.nan), jnp.finfo(scales.dtype).eps ** _EQUAL * scales)
    right = lax.cond(is_equal.sum() > len(values), _orthonormal, lambda _, z, __: z, pencil, right, is_equal)

    images, left = pencil.images(right), _kept(counts, _normalised(left))
    overlaps = pairing(left, slope_at(images, each(known)))
    is_mate = are_within(known, radii) & counts[None] & counts[:, None]
    overlaps = jnp.where(is_mate, overlaps, np.eye(len(values), dtype=values.dtype))
    left = combined(left, lu_factor(overlaps).solve(jnp.eye(len(values), dtype=values.dtype)))
    better = known - dots(left, polynomial(images, each(known)))
    apart = abs(values[:, None] - values[None])
    nearest = jnp.where(exists[:, None] & ~np.eye(len(values), dtype=bool), apart, scales[None]).min(axis=0)
    allowed = jnp.maximum(jnp.finfo(scales.dtype).eps ** _TRUSTED * scales, _TRUSTED_SHARE * nearest)
    is_trusted = counts & (abs(better - values) <= allowed)
    return Pairs(
        jnp.where(is_trusted, better, values), right, left, scales, is_trusted, abs(ritz.values - values) / scales
    )


def _by_inverse_iteration(
    pencil: Pencil, values: jax.Array, scales: jax.Array, units: jax.Array, loads: jax.Array, counts: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Two-sided Rayleigh quotient iteration. A value that does not count gets only a rough right vector."""

    def step(turn: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        values, z, y, images = carry
        is_first, is_last = turn == 0, turn == _INVERSE_STEPS - 1

        def improved(vectors: jax.Array, images: jax.Array, first: jax.Array, transposed: bool) -> jax.Array:
            rhs = jnp.where(is_last, polynomial(images, each(values)), slope_at(images, each(values)))
            rhs = jnp.where(is_first, first, _kept(counts, rhs))
            solved = solve_beside(pencil, values, scales, units, rhs, transposed)
            own = dots(vectors.conj(), solved) / dots(vectors.conj(), vectors)  # large, and it would only rescale
            across = solved - vectors * each(jnp.where(jnp.isfinite(own), own, 0))
            return _normalised(jnp.where(is_last, vectors - across, solved))

        z = jnp.where(is_first | each(counts), improved(z, images, loads, False), z)
        dual = _kept(counts, z.conj() / pencil.layout.spread(units)[None, None] ** 2)
        y, images = improved(y, pencil.transposed_images(y), _normalised(dual), True), pencil.images(z)
        correction = dots(y, polynomial(images, each(values))) / dots(y, slope_at(images, each(values)))
        return values - jnp.where(jnp.isfinite(correction), correction, 0), z, y, images

    blank = jnp.zeros_like(loads)
    return lax.fori_loop(0, _INVERSE_STEPS, step, (values, blank, blank, jnp.stack([blank] * (pencil.degree + 1))))[:3]


def _orthonormal(pencil: Pencil, z: jax.Array, is_equal: jax.Array) -> jax.Array:
    """In the square integral, among those of each multiple value."""
    layout, points = pencil.layout, 2 * pencil.layout.terms

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array) -> jax.Array:
        values = transform.to_values(take(layout.series(own), layout.degree == 0, -2), points)
        weights = transform.fejer_weights(points, left.dtype) * (right - left) / pencil.mesh.length
        return contract("icx,jcx->ij", values * weights[None, None], values.conj())

    identity, gram = np.eye(len(is_equal), dtype=z.dtype), pencil.mesh.map(on_panel, z).sum(axis=0)
    root = jnp.linalg.cholesky(jnp.where(is_equal & (is_equal.sum(axis=0) > 1)[None], gram, identity))
    return combined(z, lu_factor(root).solve(jnp.asarray(identity)))


def _normalised(vectors: jax.Array) -> jax.Array:
    sizes = abs(vectors).max(axis=(0, 2))
    return vectors / each(jnp.where(sizes > 0, sizes, 1))


def _kept(counts: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.where(each(counts), vectors, 0)
