"""The eigenvalues on any mesh: from the whole matrix of T while that is small, else from a block Krylov space."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.pencil import Pencil
from jaxrsc._spectra.dispersion import onset
from jaxrsc._spectra.inversion import is_rough, load_units, loads_from, roughness_probes, scattered
from jaxrsc._spectra.pairs import Ritz
from jaxrsc._spectra.resolvent import factors_at
from jaxrsc._spectra.wanted import Shift, Wanted, as_real, choose
from jaxrsc._tracing.arrays import contract, pad, pick, product, put
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.uninitialised import uninitialised

BLOCK = 16  # vectors that are solved for at once; a Krylov space holds no more copies of one eigenvalue than this
_CHUNK = 128  # vectors of the basis that are multiplied at once; also the smallest matrix
_WHOLE = 512  # unknowns: up to here, finding all eigenvalues takes about as long as a Krylov space
_FIRST, _MOST = (256, 4), (1024, 8)  # its dimension: at least this, and this for each value
_MEANINGFUL = 0.1  # a Ritz value whose relative residual is larger stands for no eigenvalue


def first_dimension(wanted: Wanted) -> int:
    return _power_of_two(max(_FIRST[0], _FIRST[1] * wanted.count))


def most_dimension(wanted: Wanted) -> int:
    return _power_of_two(max(_MOST[0], _MOST[1] * wanted.count))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def is_whole(pencil: Pencil, dimension: Any) -> Any:
    """Whether `project` finds all eigenvalues."""
    return pencil.mesh.count * pencil.degree * pencil.layout.size <= jnp.maximum(dimension, _WHOLE)


@stage
def project(pencil: Pencil, wanted: Wanted, shift: Shift, units: jax.Array, dimension: Any) -> Ritz:
    """`dimension` is a power of two."""
    layout, mesh, dtype = pencil.layout, pencil.mesh, pencil.dtype
    width = pencil.degree * layout.size
    room = min(most_dimension(wanted), max(_power_of_two(mesh.capacity * width), _CHUNK))
    unknowns, whole = mesh.count * width, is_whole(pencil, dimension)
    used = jnp.where(whole, unknowns, jnp.where(unknowns < dimension + 2 * BLOCK, dimension // 2, dimension))
    used, is_live = used.astype(jnp.int32), jnp.arange(mesh.capacity * width)[None] < unknowns
    sizes = load_units(pencil, shift, units)[:, None]
    columns, noise = jnp.where(sizes > 0, sizes, 1), scattered(BLOCK, mesh.capacity * width, sizes.dtype)
    factors = factors_at(pencil, shift.point, units)

    def transformed(block: jax.Array) -> jax.Array:
        w, *rest = jnp.split(block.reshape(BLOCK, mesh.capacity, width).swapaxes(0, 1), pencil.degree, axis=-1)
        loads = loads_from(pencil.images(factors.solve(w * sizes)), shift)
        first, *others = (load / columns for load in loads)
        return jnp.concatenate([first - sum(rest), *others], axis=-1).swapaxes(0, 1).reshape(BLOCK, -1)

    def unit_block(first: Any) -> jax.Array:
        places = first + jnp.arange(BLOCK)[:, None]
        return ((jnp.arange(mesh.capacity * width)[None] == places) & (places < unknowns)).astype(dtype)

    def step(index: jax.Array, carry: Any) -> Any:
        basis, matrix, block = carry
        first = index * BLOCK
        basis = basis.with_block(jnp.where(whole, 0, mesh.count), first, block)
        image = transformed(block)
        rows, block = lax.cond(
            whole,
            lambda: (pad(image[:, :room], room + BLOCK), unit_block(first + BLOCK)),
            lambda: _orthonormalised(basis, mesh.count, first + BLOCK, _roughened(image, noise, is_live, first)),
        )
        return basis, lax.dynamic_update_slice_in_dim(matrix, rows, first, 0), block

    # The basis is made in a branch, or XLA would move it out of the rounds' loop and copy all of it for each round.
    blank = functools.partial(_Basis.blank, mesh.capacity, room, width, dtype)
    basis, start = lax.cond(
        whole,
        lambda: (blank(), unit_block(0)),
        lambda: (blank(), jnp.linalg.qr((noise * is_live).T.astype(dtype))[0].T),
    )
    carry = basis, jnp.zeros((room, room + BLOCK), dtype), start
    basis, matrix, _ = lax.fori_loop(jnp.int32(0), -(-used // BLOCK), step, carry)

    probes = roughness_probes(pencil).astype(dtype)
    probes = jnp.where(
        whole, pad(probes[:, :room], room), basis.weights_of(jnp.where(whole, 0, mesh.count), used, probes)
    )
    first = onset(pencil, wanted)
    rungs = [_CHUNK << power for power in range((room // _CHUNK).bit_length())]
    solvers = [functools.partial(_ritz_pairs, wanted, shift, first, whole, size) for size in rungs]
    values, weights = lax.switch((used > np.array(rungs[:-1], np.int32)).sum(), solvers, matrix, probes)
    vectors = lax.cond(
        whole,
        lambda: pad(weights[:, : mesh.capacity * width], mesh.capacity * width),
        lambda: basis.combination(mesh.count, used, weights),
    )
    w = vectors.reshape(wanted.count, mesh.capacity, width)[..., : layout.size].swapaxes(0, 1)
    return Ritz(values, w * sizes, None)


def _ritz_pairs(
    wanted: Wanted, shift: Shift, first: Any, whole: Any, size: int, matrix: jax.Array, probes: jax.Array
) -> Any:
    """The wanted values, and their vectors' weights on the basis."""
    theta, vectors = jnp.linalg.eig(matrix[:size, :size].T)
    vectors = vectors.T
    residuals = jnp.linalg.norm(product(vectors[:, -BLOCK:], matrix[size - BLOCK : size, size : size + BLOCK]), axis=1)
    is_sound = whole | (residuals <= _MEANINGFUL * abs(theta))
    places, values = choose(
        wanted, shift, theta, is_sound, is_rough(product(vectors, probes[:, :size].conj().T)), first
    )
    return values, pad(as_real(pick(vectors, places), matrix.dtype), len(matrix))


class _Basis(NamedTuple):
    """Orthonormal vectors in chunks, of which only the live panels' parts are ever written or read."""

    chunks: jax.Array  # (capacity, chunks, _CHUNK, width)

    @staticmethod
    def blank(capacity: int, room: int, width: int, dtype: Any) -> "_Basis":
        return _Basis(uninitialised(jax.ShapeDtypeStruct((capacity, room // _CHUNK, _CHUNK, width), dtype)))

    def with_block(self, panels: Any, first: jax.Array, block: jax.Array) -> "_Basis":
        """Past the block, its chunk is zero."""
        chunk, offset = jnp.divmod(first, _CHUNK)
        parts, zero = self._by_panel(block), jnp.int32(0)

        def clear(panel: jax.Array, chunks: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice(chunks, jnp.zeros_like(chunks[:1, :1]), (panel, chunk, zero, zero))

        def write(panel: jax.Array, chunks: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice(chunks, pick(parts, panel)[None, None], (panel, chunk, offset, zero))

        chunks = lax.fori_loop(zero, jnp.where(offset == 0, panels, 0).astype(jnp.int32), clear, self.chunks)
        return _Basis(lax.fori_loop(zero, jnp.asarray(panels, jnp.int32), write, chunks))

    def weights_of(self, panels: Any, used: jax.Array, vectors: jax.Array) -> jax.Array:
        """Their inner products with the basis: shape (vectors, room)."""
        parts = self._by_panel(vectors)

        def add(panel: jax.Array, chunk: jax.Array, own: jax.Array, found: jax.Array) -> jax.Array:
            return put(found, chunk, pick(found, chunk) + contract("vw,bw->vb", pick(parts, panel), own.conj()))

        blank = jnp.zeros((self.chunks.shape[1], len(vectors), _CHUNK), vectors.dtype)
        return self._fold(panels, used, add, blank).swapaxes(0, 1).reshape(len(vectors), -1)

    def combination(self, panels: Any, used: jax.Array, weights: jax.Array) -> jax.Array:
        by_chunk = weights.reshape(len(weights), -1, _CHUNK).swapaxes(0, 1)

        def add(panel: jax.Array, chunk: jax.Array, own: jax.Array, found: jax.Array) -> jax.Array:
            return put(found, panel, pick(found, panel) + product(pick(by_chunk, chunk), own))

        blank = jnp.zeros((len(self.chunks), len(weights), self.chunks.shape[-1]), weights.dtype)
        return self._fold(panels, used, add, blank).swapaxes(0, 1).reshape(len(weights), -1)

    def _by_panel(self, vectors: jax.Array) -> jax.Array:
        return vectors.reshape(len(vectors), len(self.chunks), -1).swapaxes(0, 1)

    def _fold(self, panels: Any, used: jax.Array, add: Any, blank: jax.Array) -> jax.Array:
        count, zero = -(-used // _CHUNK), jnp.int32(0)

        def one(turn: jax.Array, found: jax.Array) -> jax.Array:
            panel, chunk = jnp.divmod(turn, count)
            own = lax.dynamic_slice(self.chunks, (panel, chunk, zero, zero), (1, 1, *self.chunks.shape[2:]))
            return add(panel, chunk, own[0, 0], found)

        return lax.fori_loop(zero, (panels * count).astype(jnp.int32), one, blank)


def _orthonormalised(basis: _Basis, panels: Any, used: jax.Array, image: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weights of `image` on the basis and on a next block; and that block. Twice is enough (Kahan, Parlett)."""

    def once(_: Any, carry: Any) -> Any:
        weights, mixing, block = carry
        found = basis.weights_of(panels, used, block)
        block, triangle = jnp.linalg.qr((block - basis.combination(panels, used, found)).T)
        return weights + product(mixing, found), product(mixing, triangle.T), block.T

    room = basis.chunks.shape[1] * _CHUNK
    start = jnp.zeros((BLOCK, room), image.dtype), jnp.eye(BLOCK, dtype=image.dtype), image
    weights, mixing, block = lax.fori_loop(0, 2, once, start)
    return lax.dynamic_update_slice_in_dim(pad(weights, room + BLOCK), mixing, used, 1), block


def _roughened(image: jax.Array, noise: jax.Array, is_live: jax.Array, turn: jax.Array) -> jax.Array:
    """With rounding in every live entry, so that there is a new direction even once the space holds T's whole range."""
    size = jnp.finfo(noise.dtype).eps * jnp.maximum(abs(image).max(), 1) / jnp.sqrt(is_live.sum().astype(noise.dtype))
    return image + size * jnp.where(is_live, jnp.roll(noise, turn, axis=1), 0)
