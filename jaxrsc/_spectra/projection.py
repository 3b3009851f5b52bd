"""Approximate the eigenpairs of a pencil A(lam) near one shift, from one factorisation.

The eigenvalues nearest to the shift become the largest, theta = spread / (lam - shift), of an operator T that acts on
right-hand sides (Ericsson and Ruhe, 1980). With z = A(shift)^-1 w,

    T w = -spread A'(shift) z,    or, if A is quadratic,    T (w, v) = (-spread A'(shift) z - v, spread^2 A_2 z).

So T is a Green's function at the nodes. It is well scaled at any order, it is nearly normal if the problem is, and the
infinite eigenvalues that the constraints bring are its exact zeros. The eigenvectors of its transpose give the left
vectors of A. An array with a first axis of *sides* has T's part first and its transpose's second.

`by_krylov` projects both onto block Krylov spaces, by Arnoldi's method. `in_full` finds all eigenvalues of T's matrix,
which LAPACK balances, and so copes with modes that grow by many decades. Vectors are rows throughout.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.mesh import Index
from jaxrsc._linalg.factors import Factors, Units, factor
from jaxrsc._problem.pencil import Pencil, polynomial
from jaxrsc._spectra.wanted import Shift, Wanted, as_real
from jaxrsc._tracing.arrays import contract, pad, pick, product, put

_Carry = TypeVar("_Carry")

BLOCK = 4  # T is applied to this many vectors at once.
# The Krylov space has this many vectors for each value, and this many more. In trials on a string, an oscillator and
# Coffey and Evans's potential, that brought the residuals to 1e-12.
_DIMENSION, _DIMENSION_ON_ONE = (1.7, 40), (1.45, 24)
_POWER_ON_ONE = 4  # On one panel T is a small matrix, so cheap to apply that the space is built from this power of it.
MOST_IN_FULL = 1024  # On many panels, `in_full` takes at most this many unknowns, and then a few seconds.
_RUNGS = 256, 512  # It solves a smaller matrix if one of these sizes will do.
_CHUNK = 512  # Vectors are stored in chunks of about this many numbers, so that those of dead panels cost nothing.
_THIN = 0.2, 0.4  # A solve is refined once for each of these powers of eps that a panel's share of the mesh is below.
_COLUMNS = 32  # `in_full` applies T to this many unit vectors at once.
_NEARLY_ORTHONORMAL = 0.1  # From a Gram matrix this near the identity, one more pass leaves only rounding errors.
_MOST_PASSES = 6  # Two passes nearly always do, and four if the block is dependent.

_PROBES = 16  # This many probes estimate a vector's roughness to within a third.
_ROUGH = 1e-3  # A vector with over this fraction of its energy in the top third of the degrees is made by the grid.
_INFINITE_ULPS = 1e3  # A theta within this many ulps of zero, relative to the largest, is an infinite eigenvalue.
_FAR = 3  # A value is far off beyond this many times the radius, about the shift, that holds `count` values.
_DEEPER = 1.5  # An unresolved mode's value may lie this many times further from the shift than its well's floor.
MEANINGFUL = 0.1  # A Ritz value with a larger relative error stands for no eigenvalue.


def dimension(wanted: Wanted, panels: int) -> int:
    """Return the dimension of the Krylov space."""
    each, more = _DIMENSION if panels > 1 else _DIMENSION_ON_ONE
    return BLOCK * -int(-(each * wanted.count + more) // BLOCK)


# --- The operator T ---


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inverted:
    """The operator T. It acts on sets of shape (capacity, count, width), whose entries are in units of `sizes`."""

    pencil: Pencil
    shift: Shift
    factors: Factors
    sizes: jax.Array  # (capacity, 1, size): zero in the rows that have no term in lam.

    @staticmethod
    def of(pencil: Pencil, shift: Shift, units: jax.Array) -> "Inverted":
        """Factorise A(shift). `units` has the typical size of each entry of the jet."""
        return Inverted(pencil, shift, factor(pencil.at(shift.point), Units(units)), _row_sizes(pencil, shift, units))

    @property
    def width(self) -> int:
        return self.pencil.degree * self.pencil.layout.size

    @property
    def unknowns(self) -> Index:
        return self.pencil.mesh.count * self.width

    def right(self, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return z and T (w, v)."""
        w, *rest = jnp.split(vectors, self.pencil.degree, axis=-1)
        z = self._solved(w * self.sizes, transposed=False)
        first, *others = (self.pencil.combination(own).apply(z) / self._divisors for own in self._weights)
        return z, jnp.concatenate([first - sum(rest), *others], axis=-1)

    def left(self, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the left vectors y of A that go with these of T, and the product with T's transpose."""
        parts = jnp.split(vectors, self.pencil.degree, axis=-1)
        pairs = zip(self._weights, parts, strict=True)
        rows = [self.pencil.combination(own).apply_transposed(part / self._divisors) for own, part in pairs]
        y = self._solved(sum(rows[1:], rows[0]), transposed=True)
        return y, jnp.concatenate([y * self.sizes, *(-part for part in parts[:-1])], axis=-1)

    def matrix(self) -> jax.Array:
        """Return T applied to each unit vector, as rows. On many panels it is padded or cut to `MOST_IN_FULL`."""
        capacity, dtype = self.pencil.mesh.capacity, self.pencil.dtype
        if capacity == 1:
            return self.right(jnp.eye(self.width, dtype=dtype)[None])[1][0]
        room = min(MOST_IN_FULL, _COLUMNS * -(-capacity * self.width // _COLUMNS))
        entries = jnp.arange(capacity * self.width, dtype=jnp.int32).reshape(capacity, 1, -1)

        def fill(turn: jax.Array, matrix: jax.Array) -> jax.Array:
            units = entries == turn * _COLUMNS + np.arange(_COLUMNS, dtype=np.int32)[None, :, None]
            rows = self.right(units.astype(dtype))[1].swapaxes(0, 1).reshape(_COLUMNS, -1)
            return lax.dynamic_update_slice_in_dim(matrix, pad(rows[:, :room], room), turn * _COLUMNS, 0)

        turns = jnp.int32(-(-jnp.minimum(self.unknowns, room) // _COLUMNS))
        return lax.fori_loop(jnp.int32(0), turns, fill, jnp.zeros((room, room), dtype))

    def _solved(self, rhs: jax.Array, *, transposed: bool) -> jax.Array:
        """Solve with A(shift). Iterative refinement mends the digits that are lost across panels of unlike widths."""
        mesh, matrix = self.pencil.mesh, self.pencil.at(self.shift.point)
        solve = self.factors.solve_transposed if transposed else self.factors.solve
        if mesh.capacity == 1:
            return solve(rhs)
        thinnest = jnp.where(mesh.live, jnp.diff(mesh.edges) / mesh.length, 1).min()
        refinements = (thinnest < jnp.finfo(rhs.dtype).eps ** np.array(_THIN, thinnest.dtype)).sum(dtype=jnp.int32)

        def improve(turn: jax.Array, found: jax.Array) -> jax.Array:
            apply = matrix.apply_transposed if transposed else matrix.apply
            return found + solve(lax.cond(turn > 0, lambda: rhs - apply(found), lambda: rhs))

        return lax.fori_loop(np.int32(0), 1 + refinements, improve, jnp.zeros_like(rhs))

    @property
    def _weights(self) -> list[list[jax.Array]]:
        """The weights of the A_p in -spread A'(shift) and, if A is quadratic, in spread^2 A_2."""
        point, spread = self.shift
        if self.pencil.degree == 1:
            return [[0 * spread, -spread]]
        return [[0 * spread, -spread, -2 * spread * point], [0 * spread, 0 * spread, spread**2]]

    @property
    def _divisors(self) -> jax.Array:
        return jnp.where(self.sizes > 0, self.sizes, 1)


def _node_weights(n: int) -> np.ndarray:
    """Return the length of [-1, 1] that each node stands for."""
    return np.pi / n * np.sin(np.pi * (np.arange(n) + 0.5) / n)


def _row_sizes(pencil: Pencil, shift: Shift, units: jax.Array) -> jax.Array:
    """Return the size of the terms in lam in each row, over the square root of the row's weight in the L2 norm."""
    layout, mesh = pencil.layout, pencil.mesh
    smooth = layout.is_lowest * layout.spread(units)
    read = pencil.constraint_sizes(jnp.broadcast_to(smooth, (mesh.capacity, 1, layout.size)))
    weights = np.tile(_node_weights(layout.n), layout.components).astype(units.dtype)[None]

    def on_panel(index: Index) -> jax.Array:
        rows = pencil.term_sizes(index, units[None])[:, 0]
        equations, links = jnp.split(rows, [layout.size - layout.state_size], axis=1)
        equations *= lax.rsqrt(weights * mesh.width(index) / (2 * mesh.length))
        rows = jnp.hstack([equations, jnp.where(index == 0, read[:, 0], links)])
        return shift.spread * polynomial(rows[1:], abs(shift.point) + shift.spread)[None]

    return mesh.stack(on_panel)


class _Chunks(NamedTuple):
    """The storage of vectors as arrays of shape (sides, chunks, count, length). A chunk holds several whole panels."""

    capacity: int
    width: int
    panels: int  # The number in a chunk. One chunk has room for the whole Krylov space, however few panels are live.
    live: Index  # The number of chunks that hold live panels.

    @staticmethod
    def of(inverted: Inverted, wanted: Wanted) -> "_Chunks":
        mesh, width = inverted.pencil.mesh, inverted.width
        least = max(min(_CHUNK, mesh.capacity * width), 2 * dimension(wanted, mesh.capacity))
        panels = 1 if mesh.capacity == 1 else -(-least // width)
        return _Chunks(mesh.capacity, width, panels, -(-mesh.count // panels))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chunks, and their length."""
        return -(-self.capacity // self.panels), self.panels * self.width

    def gathered(self, vectors: jax.Array) -> jax.Array:
        """Convert one side's set of vectors to chunks."""
        chunks, length = self.shape
        vectors = jnp.pad(vectors, ((0, chunks * self.panels - self.capacity), (0, 0), (0, 0)))
        return vectors.reshape(chunks, self.panels, -1, self.width).swapaxes(1, 2).reshape(chunks, -1, length)

    def by_panel(self, vectors: jax.Array) -> jax.Array:
        """The inverse of `gathered`."""
        chunks, count, _ = vectors.shape
        panels = vectors.reshape(chunks, count, self.panels, self.width).swapaxes(1, 2)
        return panels.reshape(-1, count, self.width)[: self.capacity]

    def sum(self, function: Callable[..., _Carry], *arrays: jax.Array) -> _Carry:
        """Sum a function of each array's chunk over the live chunks."""

        def term(index: Index) -> _Carry:
            return function(*(lax.dynamic_index_in_dim(array, index, 1, keepdims=False) for array in arrays))

        if self.shape[0] == 1:
            return term(0)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))
        return lax.fori_loop(0, self.live, lambda index, sums: jax.tree.map(jnp.add, sums, term(index)), zeros)

    def plus(self, vectors: jax.Array, weights: jax.Array, basis: jax.Array) -> jax.Array:
        """Return vectors + weights @ basis, on each side."""

        def add(index: Index, sums: jax.Array) -> jax.Array:
            own, rows = (lax.dynamic_index_in_dim(array, index, 1, keepdims=False) for array in (vectors, basis))
            return lax.dynamic_update_index_in_dim(sums, own + contract("sib,sbl->sil", weights, rows), index, 1)

        return add(0, vectors) if self.shape[0] == 1 else lax.fori_loop(0, self.live, add, jnp.zeros_like(vectors))


def _inner(first: jax.Array, second: jax.Array) -> jax.Array:
    return contract("sil,sjl->sij", first, second.conj())


def _probes(pencil: Pencil, panels: int) -> np.ndarray:
    """Return random combinations of the top third of the Chebyshev polynomials on so many panels, as rows."""
    layout, top = pencil.layout, pencil.layout.n // 3 or 1
    weights = np.random.default_rng(0).normal(size=(_PROBES, panels, layout.components, top))
    angles = np.pi * (np.arange(layout.n) + 0.5) / layout.n
    values = weights @ np.cos(np.outer(np.arange(layout.n - top, layout.n), angles))
    values *= 2 / layout.n / _node_weights(layout.n) ** 0.5  # This undoes the weights in `_row_sizes`.
    rows = pad(values.reshape(_PROBES, panels, -1), pencil.degree * layout.size, np)
    return rows.reshape(_PROBES, -1).astype(pencil.dtype)


# --- Ritz pairs ---


class Ritz(NamedTuple):
    """The eigenpairs of a projection of T. The vector of pair i is the sum over j of weights[i, j] basis[j]."""

    theta: jax.Array  # (sides, dimension). That of T is zero for an infinite or a spurious eigenvalue.
    residuals: jax.Array  # (dimension,): the larger of the two sides', relative to theta.
    errors: jax.Array  # (dimension,): the relative error in theta, which takes in its condition number.
    weights: jax.Array  # (sides, dimension, dimension)
    basis: jax.Array  # (sides, chunks, dimension, length)

    def vectors(self, inverted: Inverted, wanted: Wanted, places: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the right and left vectors of A for the pairs at `places`."""

        def claim(is_free: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Pair a value with the nearest of the transpose's that no other has taken."""
            nearest = jnp.argmin(jnp.where(is_free, abs(self.theta[1] - theta), jnp.inf))
            return put(is_free, nearest, False), nearest

        _, partners = lax.scan(claim, jnp.ones(len(self.errors), bool), pick(self.theta[0], places))
        weights = jnp.stack([pick(self.weights[0], places), pick(self.weights[1], partners)])
        chunks = _Chunks.of(inverted, wanted)
        blank = jnp.zeros_like(self.basis[:, :, : len(places)])
        w, y = map(chunks.by_panel, chunks.plus(blank, as_real(weights, blank.dtype), self.basis))
        return inverted.right(w)[0], inverted.left(y)[0]


class Sieve(NamedTuple):
    """The test for spurious eigenvalues, which collocation makes, and which run away as the mesh is refined.

    A value is spurious if its vectors are rough, it is far from the shift, and it lies before the onset or far to the
    side. Rough vectors elsewhere are those of a true mode that is not yet resolved.
    """

    wanted: Wanted
    onset: jax.Array  # The first local value: see `dispersion`.
    is_probe: jax.Array  # Whether nothing suggests an eigenvalue near the shift, so that every value counts as far.

    def __call__(self, shift: Shift, theta: jax.Array, energies: jax.Array, errors: jax.Array) -> jax.Array:
        """Return `theta`, with zeros for what is infinite or spurious. `energies` is each side's rough fraction."""
        wanted, sizes = self.wanted, abs(theta)
        last = lax.top_k(pad(sizes, max(len(sizes), wanted.count)), wanted.count)[0][-1]
        offsets, depth = shift.spread / theta * jnp.conj(wanted.direction), wanted.along(shift.point - self.onset)
        is_allowed = offsets.real >= -jnp.maximum(_DEEPER * depth, depth / _DEEPER)
        is_allowed &= (abs(offsets.imag) * last <= _FAR * shift.spread) & wanted.is_from_an_end & ~self.is_probe
        is_noise = ((energies[0] * energies[1] > _ROUGH**2) & ~is_allowed) | (errors > MEANINGFUL)
        is_infinite = ~(sizes > _INFINITE_ULPS * jnp.finfo(sizes.dtype).eps * sizes.max())
        return jnp.where(is_infinite | (is_noise & (self.is_probe | (_FAR * sizes < last))), 0, theta)


def by_krylov(inverted: Inverted, sieve: Sieve, band: jax.Array) -> Ritz:
    """Return the Ritz pairs of Krylov spaces that start from `band` random vectors, a multiple of `BLOCK`.

    Such a space holds at most `band` copies of a multiple eigenvalue (Ruhe, 1979).
    """
    pencil, chunks = inverted.pencil, _Chunks.of(inverted, sieve.wanted)
    size, dtype = dimension(sieve.wanted, pencil.mesh.capacity), pencil.dtype
    if is_one_panel := pencil.mesh.capacity == 1:
        matrix = inverted.matrix()
        matrices = jnp.stack([matrix, matrix.T])

    def transformed(block: jax.Array) -> jax.Array:
        if is_one_panel:
            return contract("sil,slm->sim", block[:, 0], matrices)[:, None]
        sides = zip((inverted.right, inverted.left), block, strict=True)
        return jnp.stack([chunks.gathered(apply(chunks.by_panel(own))[1]) for apply, own in sides])

    def step(turn: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        basis, images = carry
        first = turn * BLOCK
        block = jnp.where(first < band, 0, lax.dynamic_slice_in_dim(images, jnp.maximum(first - band, 0), BLOCK, 2))
        for _ in range((_POWER_ON_ONE - 1) * is_one_panel):
            block = transformed(block / _largest(block))
        block = _orthonormalised(chunks, basis, block / _largest(block) + _noise(turn, block))
        return tuple(  # type: ignore[return-value]
            lax.dynamic_update_slice_in_dim(whole, own, first, 2)
            for whole, own in ((basis, block), (images, transformed(block)))
        )

    blank = jnp.zeros((2, chunks.shape[0], size, chunks.shape[1]), dtype)
    basis, images = lax.fori_loop(np.int32(0), np.int32(size // BLOCK), step, (blank, blank))
    probes = np.stack([_probes(pencil, chunks.panels)] * 2)
    projected, on_probes = chunks.sum(lambda v, tv: (_inner(tv, v), _inner(v, probes)), basis, images)
    theta, weights = lax.map(lambda own: tuple(jnp.linalg.eig(own.T)), projected)
    weights = weights.swapaxes(1, 2)

    def squares(rows: jax.Array) -> jax.Array:
        """Return the squared norms of the Ritz vectors' combinations of `rows`, in real products if those are real."""
        parts = weights if dtype.kind == "c" else jnp.hstack([weights.real, weights.imag])
        return (abs(contract("sib,sbl->sil", parts, rows)) ** 2).sum(axis=-1).reshape(2, -1, size).sum(axis=1)

    remainders = chunks.sum(lambda v, tv: squares(tv - contract("sib,sbl->sil", projected, v)), basis, images)
    apart = abs(theta[0][:, None] - theta[1][None])
    partners, energies = apart.argmin(axis=1), squares(on_probes) / _PROBES
    residuals = jnp.sqrt(jnp.maximum(remainders[0], pick(remainders[1], partners))) / abs(theta[0])
    errors = jnp.maximum(apart.min(axis=1) / abs(theta[0]), residuals)
    kept = sieve(inverted.shift, theta[0], jnp.stack([energies[0], pick(energies[1], partners)]), errors)
    return Ritz(jnp.stack([kept, theta[1]]), residuals, errors, weights, basis)


def _largest(block: jax.Array) -> jax.Array:
    """Return the size of the largest entry, or a tiny number if all are zero."""
    sizes = abs(block.real)
    return jnp.maximum(sizes.max(), jnp.finfo(sizes.dtype).tiny ** 0.5)


def _noise(turn: jax.Array, block: jax.Array) -> jax.Array:
    """Return pseudo-random numbers at rounding level, which give a new direction even once the space holds T's range.

    They are an integer hash of their position, as a generator of JAX's would take far longer to compile.
    """
    bits = lax.iota(np.uint32, block[0].size) + turn.astype(np.uint32) * np.uint32(block[0].size) + np.uint32(1)
    for _ in range(3):
        bits = (bits ^ (bits >> np.uint32(15))) * np.uint32(0x9E3779B1)
    real = jnp.finfo(block.dtype)
    return (bits.astype(real.dtype) / 2.0**32 - 0.5).reshape(1, *block.shape[1:]) * real.eps


def _orthonormalised(chunks: _Chunks, basis: jax.Array, block: jax.Array) -> jax.Array:
    """Make the block orthogonal to the basis by Gram-Schmidt, and orthonormal by Cholesky's factor of its Gram matrix.

    The Gram matrix is shifted by its rounding error, so that the factor exists however dependent the block is (Fukaya,
    Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020). Both steps are repeated until they change little.
    """
    identity, eps = np.eye(BLOCK, dtype=block.dtype)[None], jnp.finfo(block.dtype).eps

    def once(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        block, passes_left = state
        block = chunks.plus(block, -chunks.sum(_inner, block, basis), basis)
        gram = chunks.sum(lambda own: _inner(own, own), block)
        rows = jnp.concatenate([gram * (1 + 4 * BLOCK * eps * identity), jnp.broadcast_to(identity, gram.shape)], 2)
        for i in range(BLOCK):  # Gaussian elimination turns [G | I] into [L^H | L^-1].
            pivot = jnp.maximum(rows[:, i, i].real, eps * gram[:, i, i].real)
            row = rows[:, i, None] * lax.rsqrt(pivot)[:, None, None]
            below = (np.arange(BLOCK) > i)[None, :, None] * row[:, 0, :BLOCK, None].conj()
            rows = jnp.where(identity[:, :, i, None] == 1, row, rows - below * row)
        block = functools.reduce(jnp.add, (rows[:, None, :, BLOCK + j, None] * block[:, :, j, None] for j in range(BLOCK)))
        return block, jnp.where(abs(gram - identity).max() > _NEARLY_ORTHONORMAL, passes_left - 1, 0)

    return lax.while_loop(lambda state: state[1] > 0, once, (block, np.int32(_MOST_PASSES)))[0]


def _all_eigenpairs(size: int, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the eigenvalues and each side's eigenvectors of a matrix that is zero past its first `size` rows."""
    theta, left, right = lax.linalg.eig(matrix[:size, :size].T)
    spare = 0, len(matrix) - size
    return jnp.pad(theta, spare), jnp.pad(jnp.stack([right.T, left.conj().T]), ((0, 0), spare, spare))


def in_full(inverted: Inverted, sieve: Sieve) -> Ritz:
    """Return the first of all the eigenpairs of T, in the form that `by_krylov` gives."""
    pencil, wanted, chunks = inverted.pencil, sieve.wanted, _Chunks.of(inverted, sieve.wanted)
    matrix, size = inverted.matrix(), dimension(wanted, pencil.mesh.capacity)
    rungs = [rung for rung in _RUNGS if pencil.mesh.capacity > 1 and rung < len(matrix)]
    solvers = [functools.partial(_all_eigenpairs, rung) for rung in (*rungs, len(matrix))]
    theta, vectors = lax.switch(sum(jnp.int32(inverted.unknowns > rung) for rung in rungs), solvers, matrix)
    eps = jnp.finfo(theta.dtype).eps
    probes = _probes(pencil, -(-len(matrix) // inverted.width))[:, : len(matrix)]
    energies = (abs(product(vectors, probes.T.astype(vectors.dtype))) ** 2).mean(axis=-1)
    residuals = eps * abs(theta).max() / abs(theta)
    errors = residuals / abs((vectors[0] * vectors[1]).sum(axis=-1))
    theta = pad(sieve(inverted.shift, theta, energies, errors), max(size, len(theta)))
    ranks = wanted.rank(inverted.shift.point + inverted.shift.spread / theta)
    places = lax.top_k(jnp.where(theta == 0, -jnp.inf, -ranks), size)[1]
    theta, places = pick(theta, places), jnp.minimum(places, len(matrix) - 1)
    room = chunks.shape[0] * chunks.shape[1]
    basis = pad(as_real(vectors[:, places, :room], pencil.dtype), room).reshape(2, size, *chunks.shape).swapaxes(1, 2)
    weights = jnp.stack([jnp.eye(size, dtype=theta.dtype)] * 2)
    return Ritz(jnp.stack([theta, theta]), pick(residuals, places), pick(errors, places), weights, basis)
