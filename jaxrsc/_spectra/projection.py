"""Approximate the eigenpairs of a pencil A(lam) near one shift, from one factorisation.

The eigenvalues nearest to the shift become the largest, theta = spread / (lam - shift), of an operator T that acts on
right-hand sides (Ericsson and Ruhe, 1980). With z = A(shift)^-1 w,

    T w = -spread A'(shift) z,    or, if A is quadratic,    T (w, v) = (-spread A'(shift) z - v, spread^2 A_2 z).

So T is a Green's function at the nodes. It is well scaled at any order, it is nearly normal if the problem is, and the
infinite eigenvalues that the constraints bring are its exact zeros. The eigenvectors of its transpose give the left
vectors of A. An axis of *sides* has T's part first and its transpose's second. Vectors are rows throughout.

`by_krylov` projects both sides onto block Krylov spaces, by Arnoldi's method. On one panel T is a small matrix, and
`in_full` can find all its eigenvalues instead.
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
from jaxrsc._linalg.factors import Factors, Units, factor, small_inverse
from jaxrsc._problem.pencil import Pencil, polynomial
from jaxrsc._results.either import uninitialised
from jaxrsc._spectra.wanted import Shift, Wanted, as_real
from jaxrsc._tracing.arrays import contract, pad, pick, product, put

_Sums = TypeVar("_Sums")
_Pair = tuple[jax.Array, jax.Array]

BLOCK = 4  # T is applied to this many vectors at once.
# The Krylov space has this many vectors for each value, and this many more. In trials on a string, an oscillator and
# Coffey and Evans's potential, that brought the residuals to 1e-12.
_DIMENSION, _DIMENSION_ON_ONE = (1.7, 40), (1.35, 22)
_POWER_ON_ONE = 4  # On one panel T is so cheap to apply that the space is built from this power of it.
_CHUNK = 256  # Vectors are stored in chunks of about this many numbers, so that those of dead panels cost nothing.
_THIN = 0.2, 0.4  # A solve is refined once for each of these powers of eps that a panel's share of the mesh is below.
_BALANCED_RANGE = 0.3  # The balancing weights take up at most this share of the floating-point exponents.

_NOISE = 1.5  # Noise of eps to this power gives a new direction where rounding gives none, as at the start.
_NEARLY_ORTHONORMAL = 0.1  # From a Gram matrix this near the identity, one more pass leaves only rounding errors.
_MOST_PASSES = 7  # Two passes of Gram-Schmidt nearly always do, and five if the block holds nothing new.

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
    def of(pencil: Pencil, shift: Shift, units: jax.Array, is_balanced: jax.Array) -> "Inverted":
        """Factorise A(shift). `units` has the typical size of each entry of the jet."""
        sizes = _row_sizes(pencil, shift, units, is_balanced)
        return Inverted(pencil, shift, factor(pencil.at(shift.point), Units(units)), sizes)

    @property
    def width(self) -> int:
        return self.pencil.degree * self.pencil.layout.size

    def __call__(self, vectors: _Pair) -> _Pair:
        """Apply each side to its own set. Return the images, and the z and y of A on the way, padded to `width`."""
        (w, *rest), parts = (jnp.split(own, self.pencil.degree, axis=-1) for own in vectors)
        (point, spread), divisors = self.shift, jnp.where(self.sizes > 0, self.sizes, 1)
        weights = [[0 * spread, -spread, -2 * spread * point], [0 * spread, 0 * spread, spread**2]]
        terms = [self.pencil.combination(own[: len(parts) + 1]) for own in weights[: len(parts)]]
        z = self._solved(w * self.sizes, transposed=False)
        first, *others = (term.apply(z) / divisors for term in terms)
        rows = (term.apply_transposed(part / divisors) for term, part in zip(terms, parts, strict=True))
        y = self._solved(functools.reduce(jnp.add, rows), transposed=True)
        images = [first - sum(rest), *others], [y * self.sizes, *(-part for part in parts[:-1])]
        return jnp.stack([jnp.concatenate(own, axis=-1) for own in images]), pad(jnp.stack([z, y]), self.width)

    def matrices(self) -> _Pair:
        """Return what `__call__` makes of the unit vectors of a single panel, each of shape (sides, width, width)."""
        identity = jnp.eye(self.width, dtype=self.pencil.dtype)[None]
        images, solutions = self((identity, identity))
        return images[:, 0], solutions[:, 0]

    def _solved(self, rhs: jax.Array, *, transposed: bool) -> jax.Array:
        """Solve with A(shift). Iterative refinement mends the digits that are lost across panels of unlike widths."""
        mesh, matrix = self.pencil.mesh, self.pencil.at(self.shift.point)
        solve = self.factors.solve_transposed if transposed else self.factors.solve
        if mesh.capacity == 1:
            return solve(rhs)
        thinnest = jnp.where(mesh.live, jnp.diff(mesh.edges) / mesh.length, 1).min()
        refinements = sum(jnp.int32(thinnest < jnp.finfo(rhs.dtype).eps ** power) for power in _THIN)

        def improve(turn: jax.Array, carry: _Pair) -> _Pair:
            found, apply = carry[0] + solve(carry[1]), matrix.apply_transposed if transposed else matrix.apply
            return found, lax.cond(turn < refinements, lambda _: rhs - apply(found), lambda own: own, carry[1])

        return lax.fori_loop(np.int32(0), 1 + refinements, improve, (jnp.zeros_like(rhs), rhs))[0]


def _node_weights(n: int) -> np.ndarray:
    """Return the length of [-1, 1] that each node stands for."""
    return np.pi / n * np.sin(np.pi * (np.arange(n) + 0.5) / n)


def _row_sizes(pencil: Pencil, shift: Shift, units: jax.Array, is_balanced: jax.Array) -> jax.Array:
    """Return the size of the terms in lam in each row, over the square root of the row's weight in the L2 norm.

    Convection makes modes grow by many decades, and T far from normal. If `is_balanced`, the sizes take in the mean
    growth of the solutions, exp(-integral of trace(a_m^-1 a_(m-1)) / sum of m), by Liouville's formula.
    """
    layout, mesh, weights = pencil.layout, pencil.mesh, _node_weights(pencil.layout.n).astype(units.dtype)
    smooth = layout.is_lowest * layout.spread(units)
    read = pencil.constraint_sizes(jnp.broadcast_to(smooth, (mesh.capacity, 1, layout.size)))

    def on_panel(index: Index) -> tuple[jax.Array, jax.Array]:
        rows = pencil.term_sizes(index, units[None])[:, 0]
        equations, links = jnp.split(rows, [layout.size - layout.state_size], axis=1)
        equations *= lax.rsqrt(np.tile(weights, layout.components)[None] * mesh.width(index) / (2 * mesh.length))
        rows = jnp.hstack([equations, jnp.where(index == 0, read[:, 0], links)])
        partials = pencil.at(shift.point).blocks(index).coefficients
        trace = (small_inverse(layout.leading(partials)) * layout.leading(partials, 1).swapaxes(0, 1)).sum(axis=(0, 1))
        growth = jnp.where(is_balanced & jnp.isfinite(trace), -trace.real * weights / sum(layout.orders), 0)
        return shift.spread * polynomial(rows[1:], abs(shift.point) + shift.spread), growth

    sizes, growth = mesh.stack(on_panel)
    if mesh.capacity == 1:  # Rounding is relative to a panel's largest value, whatever the weights.
        return sizes[:, None]
    across, most = growth.sum(axis=1), _BALANCED_RANGE * jnp.finfo(units.dtype).maxexp * np.log(2)
    before = (jnp.cumsum(across) - across - across.sum() / 2)[:, None]
    within = product(growth, np.tile(np.tri(layout.n).T - np.eye(layout.n) / 2, layout.components).astype(units.dtype))
    return (sizes * jnp.exp(jnp.clip(before + pad(within, layout.size), -most, most)))[:, None]


class _Chunks(NamedTuple):
    """The storage of vectors as arrays of shape (chunks, sides, count, length). A chunk holds several whole panels."""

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

    def shape(self, count: int) -> tuple[int, int, int, int]:
        return -(-self.capacity // self.panels), 2, count, self.panels * self.width

    def gathered(self, vectors: jax.Array) -> jax.Array:
        """Convert sets of shape (sides, capacity, count, width) to chunks."""
        shape = self.shape(vectors.shape[2])
        vectors = jnp.pad(vectors, ((0, 0), (0, shape[0] * self.panels - self.capacity), (0, 0), (0, 0)))
        return vectors.reshape(2, shape[0], self.panels, -1, self.width).transpose(1, 0, 3, 2, 4).reshape(shape)

    def by_panel(self, vectors: jax.Array) -> _Pair:
        """Return each side's set, from chunks."""
        panels = vectors.reshape(*vectors.shape[:3], self.panels, self.width).swapaxes(2, 3)
        right, left = (panels[:, side].reshape(-1, *panels.shape[3:])[: self.capacity] for side in (0, 1))
        return right, left

    def fold(self, step: Callable[[Index, _Sums], _Sums], carry: _Sums) -> _Sums:
        """Run `carry = step(chunk, carry)` over the live chunks."""
        return step(0, carry) if self.capacity <= self.panels else lax.fori_loop(0, self.live, step, carry)


def _inner(first: jax.Array, second: jax.Array | np.ndarray) -> jax.Array:
    return contract("sil,sjl->sij", first, second.conj())


def _mixed(weights: jax.Array, rows: jax.Array) -> jax.Array:
    return contract("sij,sjl->sil", weights, rows)


def _probes(pencil: Pencil, panels: int) -> np.ndarray:
    """Return random combinations of the top third of the Chebyshev polynomials on so many panels, for each side."""
    layout, top = pencil.layout, pencil.layout.n // 3 or 1
    weights = np.random.default_rng(0).normal(size=(_PROBES, panels, layout.components, top))
    angles = np.pi * (np.arange(layout.n) + 0.5) / layout.n
    values = weights @ np.cos(np.outer(np.arange(layout.n - top, layout.n), angles))
    values *= 2 / layout.n / _node_weights(layout.n) ** 0.5  # This undoes the weights in `_row_sizes`.
    rows = pad(values.reshape(_PROBES, panels, -1), pencil.degree * layout.size, np)
    return np.stack([rows.reshape(_PROBES, -1).astype(pencil.dtype)] * 2)


# --- Ritz pairs ---


class Ritz(NamedTuple):
    """The eigenpairs of a projection of T. The z or y of pair i is the sum over j of weights[i, j] solutions[j]."""

    theta: jax.Array  # (sides, dimension). That of T is zero for an infinite or a spurious eigenvalue.
    residuals: jax.Array  # (dimension,): the larger of the two sides', relative to theta.
    errors: jax.Array  # (dimension,): the relative error in theta, which takes in its condition number.
    weights: jax.Array  # (sides, dimension, dimension)
    solutions: jax.Array  # (chunks, sides, dimension, length)

    def vectors(self, inverted: Inverted, wanted: Wanted, places: jax.Array) -> _Pair:
        """Return the right and left vectors of A for the pairs at `places`."""

        def claim(is_free: jax.Array, theta: jax.Array) -> _Pair:
            """Pair a value with the nearest of the transpose's that no other has taken."""
            nearest = jnp.argmin(jnp.where(is_free, abs(self.theta[1] - theta), jnp.inf))
            return put(is_free, nearest, False), nearest

        _, partners = lax.scan(claim, jnp.ones(len(self.errors), bool), pick(self.theta[0], places))
        chunks, dtype, size = _Chunks.of(inverted, wanted), inverted.pencil.dtype, inverted.pencil.layout.size
        weights = as_real(jnp.stack([pick(self.weights[0], places), pick(self.weights[1], partners)]), dtype)
        found = chunks.fold(
            lambda index, found: put(found, index, _mixed(weights, pick(self.solutions, index))),
            jnp.zeros(chunks.shape(len(places)), dtype),
        )
        right, left = (own[..., :size] for own in chunks.by_panel(found))
        return right, left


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
        largest = lax.top_k(pad(sizes, max(len(sizes), wanted.count)), wanted.count)[0]
        offsets, depth = shift.spread / theta * jnp.conj(wanted.direction), wanted.along(shift.point - self.onset)
        is_allowed = offsets.real >= -jnp.maximum(_DEEPER * depth, depth / _DEEPER)
        is_allowed &= (abs(offsets.imag) * largest[-1] <= _FAR * shift.spread) & wanted.is_from_an_end & ~self.is_probe
        is_noise = ((energies[0] * energies[1] > _ROUGH**2) & ~is_allowed) | (errors > MEANINGFUL)
        is_infinite = ~(sizes > _INFINITE_ULPS * jnp.finfo(sizes.dtype).eps * largest[0])
        return jnp.where(is_infinite | (is_noise & (self.is_probe | (_FAR * sizes < largest[-1]))), 0, theta)


def in_full(inverted: Inverted, matrices: _Pair, sieve: Sieve) -> Ritz:
    """Return the first of all the eigenpairs of T on a single panel, from its `matrices`."""
    pencil, wanted, (point, spread), size = inverted.pencil, sieve.wanted, inverted.shift, dimension(sieve.wanted, 1)
    theta, left, right = lax.linalg.eig(matrices[0][0].T)
    vectors = jnp.stack([right.T, left.conj().T])
    energies = (abs(_inner(vectors, _probes(pencil, 1).astype(vectors.dtype))) ** 2).mean(axis=-1)
    residuals = jnp.finfo(theta.dtype).eps * abs(theta).max() / abs(theta)
    errors = residuals / abs((vectors[0] * vectors[1]).sum(axis=-1))
    theta = pad(sieve(inverted.shift, theta, energies, errors), max(size, len(theta)))
    places = lax.top_k(jnp.where(theta == 0, -jnp.inf, -wanted.rank(point + spread / theta)), size)[1]
    theta, places = pick(theta, places), jnp.minimum(places, len(errors) - 1)
    solutions = _mixed(as_real(jnp.take(vectors, places, axis=1, mode="clip"), pencil.dtype), matrices[1])
    weights = jnp.stack([jnp.eye(size, dtype=theta.dtype)] * 2)
    return Ritz(jnp.stack([theta, theta]), pick(residuals, places), pick(errors, places), weights, solutions[None])


def by_krylov(inverted: Inverted, matrices: _Pair | None, sieve: Sieve, band: jax.Array) -> Ritz:
    """Return the Ritz pairs of Krylov spaces that start from `band` random vectors, a multiple of `BLOCK`.

    Such a space holds at most `band` copies of a multiple eigenvalue (Ruhe, 1979). A single panel has `matrices`.
    """
    pencil, chunks = inverted.pencil, _Chunks.of(inverted, sieve.wanted)
    size, dtype = dimension(sieve.wanted, pencil.mesh.capacity), pencil.dtype

    def step(turn: jax.Array, stored: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Append a block to the basis, its images, and its solutions."""
        first = turn * BLOCK
        block = _next_block(chunks, stored[0], stored[1], first, band, matrices)
        if matrices is None:
            found = block, *map(chunks.gathered, inverted(chunks.by_panel(block)))
        else:
            found = block, *(_mixed(block[0], own)[None] for own in matrices)

        def write(index: Index, stored: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            corner = [jnp.int32(own) for own in (index, 0, first, 0)]
            pairs = zip(stored, found, strict=True)
            return tuple(lax.dynamic_update_slice(whole, pick(own, index)[None], corner) for whole, own in pairs)

        return chunks.fold(write, stored)

    blank = tuple(uninitialised(jax.ShapeDtypeStruct(chunks.shape(size), dtype)) for _ in range(3))
    basis, images, solutions = lax.fori_loop(np.int32(0), np.int32(size // BLOCK), step, blank)

    def project(index: Index, sums: jax.Array) -> jax.Array:
        rows = jnp.hstack([pick(images, index), _probes(pencil, chunks.panels)])
        return sums + _inner(rows, pick(basis, index))

    projected, on_probes = jnp.split(chunks.fold(project, jnp.zeros((2, size + _PROBES, size), dtype)), [size], axis=1)
    theta, weights = lax.map(lambda own: tuple(jnp.linalg.eig(own.T)), projected)
    weights = weights.swapaxes(1, 2)

    def squares(rows: jax.Array) -> jax.Array:
        """Return the squared norms of the Ritz vectors' combinations of `rows`, by real products if those are real."""
        parts = weights if dtype.kind == "c" else jnp.hstack([weights.real, weights.imag])
        return (abs(_mixed(parts, rows)) ** 2).reshape(2, -1, size, rows.shape[-1]).sum(axis=(1, 3))

    remainders = chunks.fold(
        lambda index, sums: sums + squares(pick(images, index) - _mixed(projected, pick(basis, index))),
        jnp.zeros(theta.shape, theta.real.dtype),
    )
    apart, energies = abs(theta[0][:, None] - theta[1][None]), squares(on_probes.conj().swapaxes(1, 2)) / _PROBES
    partners = apart.argmin(axis=1)
    residuals = jnp.sqrt(jnp.maximum(remainders[0], pick(remainders[1], partners))) / abs(theta[0])
    errors = jnp.maximum(abs(theta[0] - pick(theta[1], partners)) / abs(theta[0]), residuals)
    kept = sieve(inverted.shift, theta[0], jnp.stack([energies[0], pick(energies[1], partners)]), errors)
    return Ritz(jnp.stack([kept, theta[1]]), residuals, errors, weights, solutions)


def _next_block(
    chunks: _Chunks, basis: jax.Array, images: jax.Array, first: jax.Array, band: jax.Array, matrices: _Pair | None
) -> jax.Array:
    """Return the block of the basis that starts at row `first`: the images of those `band` rows before, orthonormal.

    Each pass makes it orthogonal to the basis by Gram-Schmidt, and orthonormal by Cholesky's factor of its Gram matrix.
    The passes end when they change little.
    """
    dtype, identity = basis.dtype, np.stack([np.eye(BLOCK, dtype=basis.dtype)] * 2)
    is_written = (np.arange(basis.shape[2]) < first)[None, :, None]

    def start(index: Index, block: jax.Array) -> jax.Array:
        own = lax.dynamic_slice_in_dim(pick(images, index), jnp.maximum(first - band, 0), BLOCK, 1)
        for _ in range(0 if matrices is None else _POWER_ON_ONE - 1):
            own = _mixed(own, matrices[0])  # type: ignore[index]
        return put(block, index, jnp.where(first < band, 0, own) + _noise(first * len(block) + index, own))

    def once(state: _Pair) -> _Pair:
        block, passes_left = state

        def rows_of(index: Index) -> jax.Array:
            return jnp.where(is_written, pick(basis, index), 0)

        def subtract(index: Index, carry: _Pair) -> _Pair:
            own = pick(block, index) - _mixed(parts, rows_of(index))
            return put(carry[0], index, own), carry[1] + _inner(own, own)

        blank = jnp.zeros((2, BLOCK, basis.shape[2]), dtype)
        parts = chunks.fold(lambda index, sums: sums + _inner(pick(block, index), rows_of(index)), blank)
        rest, gram = chunks.fold(subtract, (block, jnp.zeros_like(identity)))
        mixing = _inverse_root(gram)
        block = chunks.fold(lambda index, found: put(found, index, _mixed(mixing, pick(rest, index))), block)
        return block, jnp.where(abs(gram - identity).max() > _NEARLY_ORTHONORMAL, passes_left - 1, 0)

    block = chunks.fold(start, jnp.zeros(chunks.shape(BLOCK), dtype))
    return lax.while_loop(lambda state: state[1] > 0, once, (block, jnp.int32(_MOST_PASSES)))[0]


def _inverse_root(gram: jax.Array) -> jax.Array:
    """Return the inverse of Cholesky's factor L of each side's Gram matrix G, by reducing [G | I] to [L^H | L^-1].

    G is shifted by its rounding error, so that L exists however dependent the vectors are (Fukaya, Kannan,
    Nakatsukasa, Yamamoto and Yanagisawa, 2020).
    """
    identity, eps, places = np.eye(BLOCK, dtype=gram.dtype)[None], jnp.finfo(gram.dtype).eps, np.arange(BLOCK)[None, :, None]

    def eliminate(i: jax.Array, rows: jax.Array) -> jax.Array:
        row = lax.dynamic_slice_in_dim(rows, i, 1, 1)
        row *= lax.rsqrt(abs(lax.dynamic_slice_in_dim(row, i, 1, 2))).astype(row.dtype)
        return jnp.where(places == i, row, rows - jnp.where(places > i, row[:, 0, :BLOCK, None].conj() * row, 0))

    both = jnp.concatenate([gram * (1 + 8 * BLOCK * eps * identity), jnp.broadcast_to(identity, gram.shape)], axis=2)
    return lax.fori_loop(0, BLOCK, eliminate, both)[..., BLOCK:]


def _noise(seed: Index, like: jax.Array) -> jax.Array:
    """Return tiny pseudo-random numbers, the same on both sides. A hash compiles far sooner than JAX's generator."""
    count, real = like[0].size, jnp.finfo(like.dtype)
    bits = lax.iota(np.uint32, count) + jnp.uint32(seed) * np.uint32(count) + np.uint32(1)
    for _ in range(3):
        bits = (bits ^ (bits >> np.uint32(15))) * np.uint32(0x9E3779B1)
    return (bits.astype(real.dtype) / 2.0**32 - 0.5).reshape(1, *like.shape[1:]) * float(real.eps) ** _NOISE
