"""A real scalar `Function` as short series, in which its roots and peaks are sought; and how those move.

A panel is one piece if its series is short. A long one is cut into pieces that are equal in the angle arccos(t), and
are series in that angle, so the search takes time in proportion to the terms.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._results.reading import values_at
from jaxrsc._series import chebyshev, transform, zeros
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import as_array, largest, pad, pick, product
from jaxrsc._tracing.leaves import moving_leaves, poison, split_leaves
from jaxrsc._tracing.rules import lasting_jvp

Carry = TypeVar("Carry")

FLAT = 10  # times the noise: where the function moves less over half a panel, a root or a peak has no place of its own
_SHORT = 64  # terms
_TERMS_PER_PIECE, _PIECE_TERMS = 4, 32  # a piece then spans two waves of the top term, which these hold to rounding
_FEWEST_ULPS, _MOST_ROUNDING = 32, 0.75  # rounding adds up to an ulp for each term, but not past eps to this power
_FORM_ULPS = 4  # a solve and the sum of the series each round a term about twice
_TAIL_TERMS, _TAIL_FACTOR = 4, 10  # the error on a panel is within this factor of its last few coefficients
_FEWEST_TERMS = 12  # in a shorter series, they are the function itself
_SLIGHT = 1e-3  # of the size: the most error that a solve allows by default, so far larger coefficients are no error
_MOST_NOISE = 3  # times that, which leaves room for an estimate that is too low


class Pieces(NamedTuple):
    mesh: Mesh
    series: jax.Array  # (capacity * pieces of a panel, terms)
    noise: jax.Array  # (capacity,): values on a panel that differ by less cannot be told apart

    @property
    def per_panel(self) -> int:
        return len(self.series) // self.mesh.capacity

    @property
    def used(self) -> jax.Array:
        return jnp.asarray(self.mesh.count * self.per_panel, jnp.int32)

    def fold(self, step: Callable[[jax.Array, Carry], Carry], carry: Carry) -> Carry:
        return lax.fori_loop(jnp.int32(0), self.used, step, carry)

    def place(self, piece: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The panel of a point `s` in a piece; its x; and which edge of the mesh it is, or else -1."""
        panel, within = jnp.divmod(piece, self.per_panel)
        share = (1 + s) / 2
        if self.per_panel > 1:
            share = jnp.sin((within.astype(s.dtype) + share) * (np.pi / 2 / self.per_panel)) ** 2
        left, right = self.mesh.ends(panel)
        is_left, is_right = (within == 0) & (s == -1), (within == self.per_panel - 1) & (s == 1)
        x = jnp.where(is_right, right, jnp.minimum(left + share * (right - left), right))
        return panel, x, jnp.where(is_left, panel, jnp.where(is_right, panel + 1, -1))

    def read(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the values and the noise at a vector of points, at a cost that is the same for any series."""
        panel, s = self.mesh.locate(x)
        piece = panel * self.per_panel
        if self.per_panel > 1:
            angle = jnp.arccos(-s) * (self.per_panel / np.pi)
            within = jnp.minimum(jnp.floor(angle), self.per_panel - 1)
            piece, s = piece + within.astype(piece.dtype), 2 * (angle - within) - 1
        return zeros.values(pick(self.series, piece), s), pick(self.noise, panel)


def pieces_of(u: Any) -> Pieces:
    mesh = u._mesh
    series = jnp.where(mesh.live[:, None], chebyshev.derivative(u._forms, u._order, 0), 0)
    sizes = abs(series).sum(axis=-1)
    # The largest size would not do: beside a thin layer's slope, all else would be noise.
    mean = (sizes * jnp.diff(mesh.edges)).sum() / mesh.length
    eps, terms = jnp.finfo(series.dtype).eps, series.shape[-1]
    ulps = jnp.maximum(mesh.count * terms, _FEWEST_ULPS).astype(series.dtype)
    noise = jnp.minimum(ulps * eps, eps**_MOST_ROUNDING) * jnp.maximum(sizes, mean)
    # The integral form of a high order has large terms that cancel, and each brings its own rounding.
    leading = min(terms, _SHORT)
    gains = abs(chebyshev.derivative_table(leading, u._order, leading)[:, 0]).sum(axis=-1).astype(series.dtype)
    noise = jnp.maximum(noise, _FORM_ULPS * eps * jnp.where(mesh.live, product(abs(u._forms[:, :leading]), gains), 0))
    if (u._padded or u._order) and terms >= _FEWEST_TERMS:  # a series that the user wrote is exact
        tails, slight = largest(abs(series[:, -_TAIL_TERMS:])), _SLIGHT * sizes.max()
        noise += jnp.where(tails < _TAIL_FACTOR * slight, jnp.minimum(_TAIL_FACTOR * tails, _MOST_NOISE * slight), 0)
        noise = _spread(jnp.where((sizes < slight) & (tails > _SLIGHT * sizes), sizes + noise, noise), sizes)
    return Pieces(mesh, series if terms <= _SHORT else _cut(series), noise)


def _spread(noise: jax.Array, sizes: jax.Array) -> jax.Array:
    """Past a layer, all that a panel holds may be the error of its neighbour."""

    def raised(noise: jax.Array) -> jax.Array:
        padded = jnp.pad(noise, 1)
        return jnp.where(sizes <= jnp.maximum(padded[:-2], padded[2:]), jnp.maximum(noise, swamped), noise)

    swamped = sizes + noise
    return lax.while_loop(lambda noise: (raised(noise) > noise).any(), raised, noise)


def _cut(series: jax.Array) -> jax.Array:
    """The values at the same point of every piece are one Fourier transform."""
    panels, terms = series.shape
    pieces = 2 ** (-(-terms // _TERMS_PER_PIECE) - 1).bit_length()
    degrees = lax.iota(series.dtype, terms)[None]
    mirrored = series * (1 - 2 * (degrees % 2))  # so that the angle ascends with x

    def at(s: jax.Array) -> jax.Array:
        shifted = mirrored * jnp.exp(-1j * degrees * ((1 + s) * (np.pi / 2 / pieces)))
        folded = pad(shifted, _TERMS_PER_PIECE * pieces).reshape(panels, -1, 2 * pieces).sum(axis=1)
        return jnp.fft.fft(folded)[:, :pieces].real.ravel()

    return transform.to_series(lax.map(at, chebyshev.nodes(_PIECE_TERMS, series.dtype)).T)


class Places(NamedTuple):
    """Points at which a derivative of a function has some level. Each field has an entry for each point."""

    x: jax.Array
    edge: jax.Array  # the edge of the mesh that it moves with, or -1 if it goes where the level is kept
    is_stuck: jax.Array  # whether it is to be held still, as there is no slope to tell where it goes


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def moving(derivative: int, u: Any, level: jax.Array, places: Places) -> jax.Array:
    """`places.x`, with the derivatives that the implicit function theorem gives."""
    return places.x


@functools.partial(moving.defjvp, symbolic_zeros=True)
def _moving_jvp(derivative: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (u, _, places), x, changes = primals, moving(derivative, *primals), moving_leaves(tangents[:2])
    here, rebuild = split_leaves(primals[:2], tuple(changes))

    def gap_and_edge(moved: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        u, level = rebuild(moved)
        return values_at(u, x, derivative) - level, pick(u._edges, jnp.maximum(places.edge, 0))

    gap, edge = jax.jvp(gap_and_edge, (here,), (list(map(as_array, changes.values())),))[1]
    is_free = (places.edge < 0) & ~places.is_stuck
    slope = jnp.where(is_free, values_at(u, x, derivative + 1), 1)
    return x, jnp.where(is_free, -gap / slope, jnp.where(places.is_stuck, 0, edge))


@lasting_jvp
def without_derivative(is_lost: jax.Array, x: jax.Array, u: Any, level: jax.Array) -> jax.Array:
    """`x`, whose derivatives in `u` and `level` are NaN where they are lost."""
    return x


@functools.partial(without_derivative.defjvp, symbolic_zeros=True)
def _without_derivative_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x = without_derivative(*primals)
    return x, moving_leaves(tangents[1]).get(0, 0) + poison(primals[0], moving_leaves(tangents[2:]).values(), x.dtype)
