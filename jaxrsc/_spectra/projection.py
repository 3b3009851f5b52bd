"""Approximate the eigenpairs of a pencil A(lam) near one shift, from one factorisation.

The eigenvalues nearest to the shift become the largest, theta = spread / (lam - shift), of an operator T that acts on
right-hand sides (Ericsson and Ruhe, 1980). With z = A(shift)^-1 w,

    T w = -spread A'(shift) z,    or, if A is quadratic,    T (w, v) = (-spread A'(shift) z - v, spread^2 A_2 z).

So T is a Green's function at the nodes. It is well scaled at any order, it is nearly normal if the problem is, and the
infinite eigenvalues that the constraints bring are its exact zeros. The eigenvectors of its transpose give the left
vectors of A. An axis of *sides* has T's part first and its transpose's second. Vectors are rows throughout.

`by_krylov` projects both sides onto block Krylov spaces, by Arnoldi's method. If there is one small panel,
T is formed as a matrix, and `on_small_panel` finds its eigenvalues directly.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Index
from jaxrsc._linalg.factors import Factors, Units, factor, lu_factor, small_inverse
from jaxrsc._problem.pencil import Pencil, polynomial
from jaxrsc._results.either import uninitialised
from jaxrsc._spectra.wanted import Shift, Wanted, as_real
from jaxrsc._tracing.arrays import contract, pad, pick, product, put

_Sums = TypeVar("_Sums")
_Pair = tuple[jax.Array, jax.Array]

BLOCK = 4  # T is applied to this many vectors at once.
# The Krylov space has this many vectors for each value, and this many more. In trials on a string, an oscillator and
# Coffey and Evans's potential, that brought the residuals to 1e-12.
_DIMENSION = 1.7, 36
_SUBSPACE = 1.3, 12  # The same on a small panel. For a string, the first theta left out is under half the last wanted.
_DAMPED = 0.6  # The filter damps no theta above this fraction of the estimate of the last wanted one.
_MOST_STEPS = 10  # More steps of the filter would cost as much as finding all eigenvalues. A string takes five.
_SETTLED = 0.65  # A vector whose residual is below eps to this power has converged.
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


def dimension(wanted: Wanted, *, is_small: bool) -> int:
    """Return how many Ritz pairs a projection gives."""
    each, more = _SUBSPACE if is_small else _DIMENSION
    return BLOCK * int((each * wanted.count + more + BLOCK / 2) // BLOCK)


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

    def __call__(self, vectors: Sequence[jax.Array]) -> tuple[_Pair, _Pair]:
        """Apply each side to its own set. Return the images, and the z and y of A on the way, padded to `width`."""
        (w, *rest), parts = (jnp.split(own, self.pencil.degree, axis=-1) for own in vectors)
        (point, spread), divisors = self.shift, jnp.where(self.sizes > 0, self.sizes, 1)
        weights = [[0 * spread, -spread, -2 * spread * point], [0 * spread, 0 * spread, spread**2]]
        terms = [functools.partial(self.pencil.times, own[: len(parts) + 1]) for own in weights[: len(parts)]]
        z = self._solved(w * self.sizes, transposed=False)
        first, *others = (term(z) / divisors for term in terms)
        rows = (term(part / divisors, transposed=True) for term, part in zip(terms, parts, strict=True))
        y = self._solved(functools.reduce(jnp.add, rows), transposed=True)
        right = jnp.concatenate([first - sum(rest), *others], axis=-1)
        left = jnp.concatenate([y * self.sizes, *(-part for part in parts[:-1])], axis=-1)
        return (right, left), (pad(z, self.width), pad(y, self.width))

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
    across, most = growth.sum(axis=1), _BALANCED_RANGE * jnp.finfo(units.dtype).maxexp * math.log(2)
    before = (jnp.cumsum(across) - across - across.sum() / 2)[:, None]
    within = jnp.tile(jnp.cumsum(growth, axis=1) - growth / 2, (1, layout.components))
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
        least = max(min(_CHUNK, mesh.capacity * width), 2 * dimension(wanted, is_small=False))
        panels = 1 if mesh.capacity == 1 else -(-least // width)
        return _Chunks(mesh.capacity, width, panels, -(-mesh.count // panels))

    def shape(self, count: int) -> tuple[int, int, int, int]:
        return -(-self.capacity // self.panels), 2, count, self.panels * self.width

    def gathered(self, sides: _Pair) -> jax.Array:
        """Convert each side's set to chunks."""
        shape = self.shape(sides[0].shape[1])
        vectors = jnp.pad(jnp.stack(sides), ((0, 0), (0, shape[0] * self.panels - self.capacity), (0, 0), (0, 0)))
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
    weights: jax.Array | None  # (sides, dimension, dimension). None means that `solutions` are T's own vectors.
    solutions: jax.Array  # (chunks, sides, dimension, length)

    def vectors(self, inverted: Inverted, wanted: Wanted, places: jax.Array) -> _Pair:
        """Return the right and left vectors of A for the pairs at `places`."""

        def claim(is_free: jax.Array, theta: jax.Array) -> _Pair:
            """Pair a value with the nearest of the transpose's that no other has taken."""
            nearest = jnp.argmin(jnp.where(is_free, abs(self.theta[1] - theta), jnp.inf))
            return put(is_free, nearest, False), nearest

        chunks, dtype, size = _Chunks.of(inverted, wanted), inverted.pencil.dtype, inverted.pencil.layout.size
        if self.weights is None:
            right, left = inverted(chunks.by_panel(jnp.take(self.solutions, places, axis=2, mode="clip")))[1]
            return right[..., :size], left[..., :size]
        _, partners = lax.scan(claim, jnp.ones(len(self.errors), bool), pick(self.theta[0], places))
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
        leading = lax.top_k(pad(sizes, max(len(sizes), wanted.count)), wanted.count)[0]
        offsets, depth = shift.spread / theta * jnp.conj(wanted.direction), wanted.along(shift.point - self.onset)
        is_allowed = offsets.real >= -jnp.maximum(_DEEPER * depth, depth / _DEEPER)
        is_allowed &= (abs(offsets.imag) * leading[-1] <= _FAR * shift.spread) & wanted.is_from_an_end & ~self.is_probe
        is_noise = ((energies[0] * energies[1] > _ROUGH**2) & ~is_allowed) | (errors > MEANINGFUL)
        is_infinite = ~(sizes > _INFINITE_ULPS * jnp.finfo(sizes.dtype).eps * leading[0])
        return jnp.where(is_infinite | (is_noise & (self.is_probe | (_FAR * sizes < leading[-1]))), 0, theta)


# --- One small panel ---


def on_small_panel(inverted: Inverted, sieve: Sieve, is_full: bool | jax.Array) -> Ritz:
    """Return the first of all the eigenpairs of T's matrix or, unless `is_full`, of its largest."""
    pencil, wanted, (point, spread) = inverted.pencil, sieve.wanted, inverted.shift
    size, identity = dimension(wanted, is_small=True), jnp.eye(inverted.width, dtype=pencil.dtype)[None]
    matrix = inverted((identity, identity))[0][0][0]

    def first_of(theta: jax.Array, vectors: jax.Array, residuals: jax.Array) -> tuple[jax.Array, ...]:
        energies = (abs(_inner(vectors, _probes(pencil, 1))) ** 2).mean(axis=-1)
        norm = jnp.maximum(abs(theta).max(), abs(matrix).max())
        residuals = jnp.maximum(residuals, jnp.finfo(theta.dtype).eps * norm / abs(theta))
        errors = residuals / abs((vectors[0] * vectors[1]).sum(axis=-1))
        theta = pad(sieve(inverted.shift, theta, energies, errors), max(size, len(theta)))
        places = lax.top_k(jnp.where(theta == 0, -jnp.inf, -wanted.rank(point + spread / theta)), size)[1]
        theta, places = pick(theta, places), jnp.minimum(places, len(errors) - 1)
        vectors = as_real(jnp.take(vectors, places, axis=1, mode="clip"), pencil.dtype)
        return theta, pick(residuals, places), pick(errors, places), vectors

    def of_all() -> tuple[jax.Array, ...]:
        theta, left, right = lax.linalg.eig(matrix.T)
        return first_of(theta, jnp.stack([right.T, left.conj().T]), jnp.zeros_like(theta.real))

    def of_largest() -> tuple[jax.Array, ...]:
        lowest = chebyshev.value_table(size, pencil.layout.n) * _node_weights(pencil.layout.n)[None] ** 0.5
        return first_of(*_largest_pairs(matrix, pad(lowest, len(matrix), np).astype(matrix.dtype), wanted.count))

    if isinstance(is_full, bool):
        theta, residuals, errors, vectors = of_all() if is_full else of_largest()
    else:
        theta, residuals, errors, vectors = lax.cond(is_full, of_all, of_largest)
    return Ritz(jnp.stack([theta] * 2), residuals, errors, None, vectors[None])


def _largest_pairs(matrix: jax.Array, start: np.ndarray, count: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the largest eigenvalues of a real matrix, each side's unit vectors, and their relative residuals.

    The method is subspace iteration with a Chebyshev filter (Rutishauser, 1970), which suits real, positive values.
    """
    ends = start[[count - 1, -1]]
    last, beyond = (_times(ends, matrix) * ends).sum(axis=1) / (ends * ends).sum(axis=1)
    damped, identity = jnp.minimum(beyond, _DAMPED * last), np.eye(len(matrix), dtype=matrix.dtype)

    def quartic(theta: jax.Array, one: np.ndarray | int, times: Callable[..., jax.Array]) -> jax.Array:
        """Return T_4(2 theta / damped - 1). A higher degree would lose digits to the largest theta."""
        return functools.reduce(lambda own, _: 2 * times(own, own) - one, range(2), 2 * theta / damped - one)

    def step(turn: jax.Array, vectors: jax.Array) -> jax.Array:
        """Apply the filter. Early steps renew the basis only every other time; the last two restore the digits lost."""
        waits = (turn % 2 == 1) & (turn < steps - 2)
        return lax.cond(waits, lambda own: own, _independent, _times(vectors, filtered))

    filtered = quartic(matrix, identity, _times)
    steps = -np.log(jnp.finfo(matrix.dtype).eps) / jnp.log(quartic(last, 1, jnp.multiply))
    steps = jnp.where(steps < _MOST_STEPS, jnp.ceil(steps), _MOST_STEPS).astype(jnp.int32)
    basis = jnp.linalg.qr(_times(lax.fori_loop(np.int32(1), steps, step, jnp.asarray(start)), filtered).T)[0].T
    theta, left, right = lax.linalg.eig(_times(basis, _times(basis, matrix).T))
    # Only the first `count` are needed, and one more to show what follows. A negative theta lies before the shift.
    places = lax.top_k(jnp.where(theta.real < 0, jnp.inf, abs(theta)), count + 1)[1]
    right, left = (_times(as_real(pick(own.T, places), matrix.dtype), basis) for own in (right, left.conj()))
    real = (theta := pick(theta, places)).real[:, None]

    def residuals(vectors: jax.Array, matrix: jax.Array) -> jax.Array:
        remainders = _times(vectors, matrix) - real * vectors
        return jnp.sqrt((remainders**2).sum(axis=1) / (vectors**2).sum(axis=1)) / abs(theta)

    # Each left vector stays biorthogonal to the right ones that have converged, while the filter corrects the rest.
    within, on_right = left / (left * right).sum(axis=1, keepdims=True), residuals(right, matrix)
    settled = float(jnp.finfo(matrix.dtype).eps) ** _SETTLED
    kept = jnp.where(on_right[:, None] < settled, within, 0)

    def correct(state: _Pair) -> _Pair:
        left = _times(state[0], filtered.T) / quartic(real, 1, jnp.multiply)
        left += kept - _times(_times(left, right.T), kept)
        has_settled = (abs(left - state[0]).max(axis=1) <= settled * abs(left).max(axis=1)) | ~(on_right < settled)
        return left, jnp.where(has_settled.all(), 0, state[1] - 1)

    left = lax.while_loop(lambda state: state[1] > 0, correct, (within, steps))[0]
    vectors, worse = jnp.stack([right, left]), jnp.maximum(on_right, residuals(left, matrix.T))
    return theta, vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True), jnp.nan_to_num(worse, nan=1.0)


def _independent(vectors: jax.Array) -> jax.Array:
    """Return a well-conditioned basis of the rows' span: the L of an LU, which takes a third of the time of a QR."""
    factors = lu_factor(vectors)
    return factors.unpivoted(jnp.tril(factors.packed, -1) + np.eye(*factors.packed.shape, dtype=vectors.dtype)).T


def _times(left: jax.Array | np.ndarray, right: jax.Array | np.ndarray) -> jax.Array:
    """Multiply matrices behind barriers, or XLA would fold in a transpose and take a kernel four times slower."""
    return lax.optimization_barrier(product(*lax.optimization_barrier((left, right))))


# --- Any mesh ---


def by_krylov(inverted: Inverted, sieve: Sieve, band: jax.Array) -> Ritz:
    """Return the Ritz pairs of Krylov spaces that start from `band` random vectors, a multiple of `BLOCK`.

    Such a space holds at most `band` copies of a multiple eigenvalue (Ruhe, 1979).
    """
    pencil, chunks = inverted.pencil, _Chunks.of(inverted, sieve.wanted)
    size, dtype = dimension(sieve.wanted, is_small=False), pencil.dtype

    def step(turn: jax.Array, stored: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Append a block to the basis, its images, and its solutions."""
        first = turn * BLOCK
        block = _next_block(chunks, stored[0], stored[1], first, band)
        found = block, *map(chunks.gathered, inverted(chunks.by_panel(block)))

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
        return (abs(_mixed(parts, rows)) ** 2).sum(axis=-1).reshape(2, -1, size).sum(axis=1)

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


def _next_block(chunks: _Chunks, basis: jax.Array, images: jax.Array, first: jax.Array, band: jax.Array) -> jax.Array:
    """Return the block of the basis that starts at row `first`: the images of those `band` rows before, orthonormal.

    Each pass makes it orthogonal to the basis by Gram-Schmidt, and orthonormal by Cholesky's factor of its Gram matrix.
    The passes end when they change little.
    """
    dtype, identity = basis.dtype, np.stack([np.eye(BLOCK, dtype=basis.dtype)] * 2)
    is_written = (np.arange(basis.shape[2]) < first)[None, :, None]

    def start(index: Index, block: jax.Array) -> jax.Array:
        own = lax.dynamic_slice_in_dim(pick(images, index), jnp.maximum(first - band, 0), BLOCK, 1)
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
    identity, eps = np.eye(BLOCK, dtype=gram.dtype)[None], jnp.finfo(gram.dtype).eps
    places = np.arange(BLOCK)[None, :, None]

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
