"""Find the eigenpairs of a pencil A(lam) on one mesh: shift and invert, project, then polish.

The eigenvalues nearest to a shift become the largest, theta = spread / (lam - shift), of an operator T that acts on
right-hand sides. With z = A(shift)^-1 w,

    T w = -spread A'(shift) z,    or, if A is quadratic,    T (w, v) = (-spread A'(shift) z - v, spread^2 A_2 z).

So T is a Green's function at the nodes. It is well scaled at any order, it is nearly normal if the problem is, and the
infinite eigenvalues that the constraints bring are its exact zeros. A vector lists the right-hand sides of one panel
after another. Vectors are stored as rows, so the matrix of T multiplies from the right: w T = theta w.

On one panel, `project_densely` forms that matrix. On any mesh, `project_by_krylov` forms it while it is small, and
otherwise projects T onto a block Krylov space by Arnoldi's method. Both give Ritz pairs, which `polished` turns into
eigenpairs of the pencil itself, with left and right vectors.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Index
from jaxrsc._linalg.factors import Factors, Units, factor, lu_factor
from jaxrsc._problem.pencil import Pencil, combined, dots, each, pairing, polynomial, slope_at
from jaxrsc._results.either import uninitialised
from jaxrsc._spectra.dispersion import onset
from jaxrsc._spectra.wanted import Shift, Wanted, as_real, choose_wanted, scales_of
from jaxrsc._tracing.arrays import contract, pad, pick, product, put, take
from jaxrsc._tracing.control import stage

_BESIDE = 0.75  # At a relative distance of eps to this power from an eigenvalue, A is regular, but only just.

_PROBES = 16  # This many probes estimate a vector's roughness to within a third.
_PERIOD = 9973  # The probes repeat with this period. It is prime, so that no number of equal panels repeats with it.
_ROUGH = 1e-3  # A vector with over this fraction of its energy in the top third of the degrees is made by the grid.

_EQUAL = 0.7  # Values within eps to this power are one multiple value, whose modes are made orthonormal.
_CLUSTERED = 0.46  # Within eps to this power, rounding mixes two values' modes too much for their derivatives.
_TRUSTED = 0.35  # A Ritz value that polishing moves by over eps to this power may have stood for another eigenvalue.
_TRUSTED_SHARE = 0.01  # It is still trusted if the move is below this fraction of the gap to its neighbour.
_INVERSE_STEPS = 3  # Two steps find the vectors. The last, like a step of Newton's method, removes rounding errors.

# The subspace has 1.3 vectors for each value, and 12 more. For a vibrating string, the first theta outside it is then
# under half the last wanted one.
_SUBSPACE = 1.3, 12
_DAMPED = 0.6  # The filter damps no theta above this fraction of the estimate of the last wanted one.
_MOST_STEPS = 10  # More steps of the filter would cost as much as finding all eigenvalues. A string takes five.
_ROUGH_STEPS = 2  # These are enough for left vectors that serve only to estimate errors.
_CONVERGED_ULPS = 4e4  # The subspace iteration has converged below this. The filter's rounding is up to a tenth of it.

BLOCK = 16  # T is applied to this many vectors at once. A Krylov space holds no more copies of one eigenvalue.
_CHUNK = 128  # This many vectors of the basis are multiplied at once. It is also the smallest projected matrix.
_WHOLE = 512  # Up to this many unknowns, finding all eigenvalues takes about as long as using a Krylov space.
_FIRST, _MOST = (256, 4), (1024, 8)  # The space's first and largest dimensions, each as (at least, for each value).
_MEANINGFUL = 0.1  # A Ritz value with a larger relative residual stands for no eigenvalue.

_Count = int | np.int32 | jax.Array  # The number of live panels.
_Triple = tuple[jax.Array, jax.Array, jax.Array]


# --- Solves with A(lam) ---


def _factors_at(pencil: Pencil, lam: jax.Array, units: jax.Array) -> Factors:
    """Factorise A(lam), as `solve` does its Jacobian. `units` has the typical size of each entry of the jet."""
    return factor(pencil.at(lam), Units(units))


@stage(static="transposed")
def solve_beside(
    pencil: Pencil, values: jax.Array, scales: jax.Array, units: jax.Array, rhs: jax.Array, transposed: bool
) -> jax.Array:
    """Solve A(lam_j) z_j = rhs_j, with each lam_j moved just off its eigenvalue. A zero rhs_j costs nothing."""

    def solve(lam: jax.Array, own: jax.Array) -> jax.Array:
        factors = _factors_at(pencil, lam, units)
        return (factors.solve_transposed if transposed else factors.solve)(own[:, None])[:, 0]

    def unless_zero(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        return lax.cond((inputs[1] != 0).any(), solve, lambda _, own: own, *inputs)

    beside = values + jnp.finfo(scales.dtype).eps ** _BESIDE * scales
    return lax.map(unless_zero, (beside, rhs.swapaxes(0, 1))).swapaxes(0, 1)


# --- The operator T ---


def _next_rhs(images: jax.Array, shift: Shift) -> list[jax.Array]:
    """Return the parts of T w, from the `images` A_p z of z = A(shift)^-1 w. The caller subtracts any v."""
    return [-shift.spread * slope_at(images, shift.point), *(shift.spread**2 * own for own in images[2:])]


def _rhs_units(pencil: Pencil, shift: Shift, units: jax.Array) -> jax.Array:
    """Return the size of the terms in lam in each row, for a function of unit L2 norm: (capacity, size). Many are 0."""
    layout, mesh = pencil.layout, pencil.mesh
    smooth = layout.is_lowest * layout.spread(units)
    read = pencil.constraint_sizes(jnp.broadcast_to(smooth, (mesh.capacity, 1, layout.size)))
    reach = abs(shift.point) + shift.spread

    def on_panel(index: Index) -> jax.Array:
        rows = pencil.term_sizes(index, units[None])[:, 0]
        equations, links = jnp.split(rows, [layout.size - layout.state_size], axis=1)
        equations *= jnp.sqrt(layout.n * mesh.length / mesh.width(index))
        return shift.spread * polynomial(jnp.hstack([equations, jnp.where(index == 0, read[:, 0], links)])[1:], reach)

    return mesh.stack(on_panel)


def _scattered(count: int, length: int, dtype: DTypeLike) -> jax.Array:
    """Return `count` rows of fixed pseudo-random numbers, with a mean square of 1."""
    rates = np.sqrt(np.arange(count) + np.pi).astype(dtype)[:, None]
    return 2**0.5 * jnp.sin(rates * (lax.iota(dtype, length)[None] % _PERIOD + np.pi) ** 2)


def _roughness_probes(pencil: Pencil) -> jax.Array:
    """Return pseudo-random combinations of the top third of the Chebyshev polynomials, as rows, for `_is_rough`."""
    layout, capacity, dtype = pencil.layout, pencil.mesh.capacity, pencil.mesh.edges.dtype
    top = layout.n // 3 or 1
    weights = _scattered(_PROBES, capacity * layout.components * top, dtype).reshape(_PROBES, capacity, -1, top)
    values = (
        chebyshev.to_values(jnp.pad(weights, [(0, 0)] * 3 + [(layout.n - top, 0)]), layout.n) * (2 / layout.n) ** 0.5
    )
    return pad(values.reshape(_PROBES, capacity, -1), pencil.degree * layout.size).reshape(_PROBES, -1)


def _is_rough(products: jax.Array) -> jax.Array:
    """Return which unit vectors are made by the grid, from their `products` with the probes along the last axis."""
    return (abs(products) ** 2).mean(axis=-1) > _ROUGH


# --- Polishing ---


class Ritz(NamedTuple):
    """The approximate eigenpairs that a projection gives."""

    values: jax.Array  # They are complex, and NaN where there is none.
    right: jax.Array  # If `left` is None, these are instead the right-hand sides w = A(shift) z.
    left: jax.Array | None


class Pairs(NamedTuple):
    """Eigenpairs: A(lam) z = 0 and y A(lam) = 0, normalised so that y_i A'(lam) z_j is the identity.

    A value that is missing has zero vectors. One that is complex, in a real problem, has a zero left vector.
    """

    values: jax.Array
    right: jax.Array
    left: jax.Array
    scales: jax.Array  # The error in each value is relative to this.
    is_trusted: jax.Array  # Whether each stayed close to its Ritz value.
    imaginary: jax.Array  # In a real problem, the relative size of the imaginary part that was dropped.


def are_within(values: jax.Array, distances: jax.Array) -> jax.Array:
    """Return, for each two values, whether they are nearer than the larger of their `distances`."""
    is_near = abs(values[:, None] - values[None]) <= jnp.maximum(distances[:, None], distances[None])
    return is_near | np.eye(len(values), dtype=bool)


def cluster_radii(scales: jax.Array) -> jax.Array:
    return jnp.finfo(scales.dtype).eps ** _CLUSTERED * scales


@stage
def polished(pencil: Pencil, ritz: Ritz, shift: Shift, units: jax.Array) -> Pairs:
    """Return eigenpairs of the pencil, restoring the digits that shifting and inverting costs the distant values.

    Each value is corrected by its two-sided Rayleigh quotient. If `ritz` has no left vectors, inverse iteration comes
    first; only that needs `units`, which may otherwise be None.
    """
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
    pencil: Pencil, values: jax.Array, scales: jax.Array, units: jax.Array, start: jax.Array, counts: jax.Array
) -> _Triple:
    """Run two-sided Rayleigh quotient iteration, and return the values, right vectors and left vectors.

    Where `counts` is false, a value gets only a rough right vector.
    """

    def step(turn: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        values, z, y, images = carry
        is_first, is_last = turn == 0, turn == _INVERSE_STEPS - 1

        def improved(vectors: jax.Array, images: jax.Array, first: jax.Array, transposed: bool) -> jax.Array:
            rhs = jnp.where(is_last, polynomial(images, each(values)), slope_at(images, each(values)))
            rhs = jnp.where(is_first, first, _kept(counts, rhs))
            solved = solve_beside(pencil, values, scales, units, rhs, transposed)
            own = dots(vectors.conj(), solved) / dots(vectors.conj(), vectors)  # This large part would only rescale.
            across = solved - vectors * each(jnp.where(jnp.isfinite(own), own, 0))
            return _normalised(jnp.where(is_last, vectors - across, solved))

        z = jnp.where(is_first | each(counts), improved(z, images, start, False), z)
        dual = _kept(counts, z.conj() / pencil.layout.spread(units)[None, None] ** 2)
        y, images = improved(y, pencil.transposed_images(y), _normalised(dual), True), pencil.images(z)
        correction = dots(y, polynomial(images, each(values))) / dots(y, slope_at(images, each(values)))
        return values - jnp.where(jnp.isfinite(correction), correction, 0), z, y, images

    blank = jnp.zeros_like(start)
    return lax.fori_loop(0, _INVERSE_STEPS, step, (values, blank, blank, jnp.stack([blank] * (pencil.degree + 1))))[:3]


def _orthonormal(pencil: Pencil, z: jax.Array, is_equal: jax.Array) -> jax.Array:
    """Return the modes `z`, with those of each multiple value made orthonormal in L2."""
    layout, points = pencil.layout, 2 * pencil.layout.terms

    def on_panel(left: jax.Array, right: jax.Array, own: jax.Array) -> jax.Array:
        values = chebyshev.to_values(take(layout.series(own), layout.degree == 0, -2), points)
        weights = chebyshev.fejer_weights(points, left.dtype) * (right - left) / pencil.mesh.length
        return contract("icx,jcx->ij", values * weights[None, None], values.conj())

    identity, gram = np.eye(len(is_equal), dtype=z.dtype), pencil.mesh.map(on_panel, z).sum(axis=0)
    root = jnp.linalg.cholesky(jnp.where(is_equal & (is_equal.sum(axis=0) > 1)[None], gram, identity))
    return combined(z, lu_factor(root).solve(jnp.asarray(identity)))


def _normalised(vectors: jax.Array) -> jax.Array:
    sizes = abs(vectors).max(axis=(0, 2))
    return vectors / each(jnp.where(sizes > 0, sizes, 1))


def _kept(counts: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.where(each(counts), vectors, 0)


# --- One panel: the matrix of T ---


def project_densely(pencil: Pencil, wanted: Wanted, shift: Shift, is_plain: jax.Array | bool, is_exact: bool) -> Ritz:
    """Return the Ritz pairs on a single panel, from the matrix of T.

    `is_plain` says that the wanted values are the nearest to the shift, so that subspace iteration may be tried. Unless
    `is_exact`, the left vectors may then be rough.
    """
    layout, matrices, dtype = pencil.layout, pencil.matrices(), pencil.dtype
    units = _rhs_units(pencil, shift, jnp.ones(layout.jet_size, shift.spread.dtype))[0]
    units = jnp.where(units > 0, units, 1)[None]
    responses = lu_factor(polynomial(matrices, shift.point)).solve(jnp.diag(units[0]).astype(dtype))
    images = jnp.stack([_times(responses, own.T) / units for own in matrices[1:]])
    inverted = jnp.hstack(_next_rhs(jnp.pad(images, ((1, 0), (0, 0), (0, 0))), shift))
    inverted = jnp.vstack([inverted, -jnp.eye(inverted.shape[1] - layout.size, inverted.shape[1], dtype=dtype)])

    whole = functools.partial(_from_all, pencil, wanted, shift, inverted)
    size = int(_SUBSPACE[0] * wanted.count) + _SUBSPACE[1]
    if is_plain is False or size >= layout.n:
        values, right, left = whole()
    else:
        lowest = pad(chebyshev.value_table(size, layout.n), layout.size, np).astype(dtype)
        found, has_converged = _from_largest(pencil, wanted, shift, inverted, lowest, is_exact)
        values, right, left = lax.cond(is_plain & wanted.is_from_an_end & has_converged, lambda: found, whole)
    return Ritz(values, _times(right[:, : layout.size], responses)[None], (left[:, : layout.size] / units)[None])


def _from_all(pencil: Pencil, wanted: Wanted, shift: Shift, inverted: jax.Array) -> tuple[jax.Array, ...]:
    """Return the wanted values, right vectors and left vectors, from all eigenpairs of the matrix `inverted` of T."""
    theta, left, right = lax.linalg.eig(inverted.T)
    places, values = choose_wanted(wanted, shift, theta, True, _is_rough(_times(right.T, _roughness_probes(pencil).T)))
    return values, *(as_real(pick(own.T, places), inverted.dtype) for own in (right, left.conj()))


def _from_largest(
    pencil: Pencil, wanted: Wanted, shift: Shift, inverted: jax.Array, lowest: np.ndarray, is_exact: bool
) -> tuple[_Triple, jax.Array]:
    """Return what `_from_all` does, in a fraction of the time, and whether that has converged.

    The method is subspace iteration with a Chebyshev filter, starting from the `lowest` Chebyshev polynomials.
    """
    dtype, k, identity = inverted.dtype, wanted.k, np.eye(len(inverted), dtype=inverted.dtype)
    ends = lowest[[wanted.count - 1, -1]]
    last, beyond = (_times(ends, inverted) * ends).sum(axis=1) / (ends * ends).sum(axis=1)
    damped = jnp.minimum(beyond, _DAMPED * last)

    def quartic(
        theta: jax.Array, one: np.ndarray | int, times: Callable[[jax.Array, jax.Array], jax.Array]
    ) -> jax.Array:
        """Return T_4(2 theta / damped - 1). A higher degree would lose digits to the largest theta."""
        return functools.reduce(lambda own, _: 2 * times(own, own) - one, range(2), 2 * theta / damped - one)

    filter_matrix, eps = quartic(inverted, identity, _times), jnp.finfo(dtype).eps
    steps = jnp.ceil(-np.log(eps) / jnp.log(quartic(last, 1, jnp.multiply)))
    steps = jnp.where(steps < _MOST_STEPS, steps, _MOST_STEPS).astype(jnp.int32)

    def step(turn: jax.Array, vectors: jax.Array) -> jax.Array:
        """Apply the filter. Early steps renew the basis only every other time; the last two restore the digits lost."""
        waits = (turn % 2 == 1) & (turn < steps - 2)
        return lax.cond(waits, lambda own: own, _independent, _times(vectors, filter_matrix))

    basis = lax.fori_loop(np.int32(1), steps, step, jnp.asarray(lowest))
    basis = jnp.linalg.qr(_times(basis, filter_matrix).T)[0].T
    images = _times(basis, inverted)
    theta, left, right = lax.linalg.eig(_times(basis, images.T))
    probes = _times(basis, _roughness_probes(pencil).T)
    places, values = choose_wanted(wanted, shift, theta, True, _is_rough(_times(right.T, probes)))
    right, left = (as_real(pick(own.T, places), dtype) for own in (right, left.conj()))
    theta = pick(theta, places).real[:, None]
    z = _times(right, images) / theta
    misses = abs(z - _times(right, basis)).max(axis=1) * abs(values - shift.point) / scales_of(values, shift)

    # The left vectors are correct within the subspace. That part is kept, while the filter corrects the rest.
    first = _times(lu_factor(_times(right, left.T)).solve(jnp.eye(len(left), dtype=dtype)), _times(left, basis))

    def left_step(_: jax.Array, w: jax.Array) -> jax.Array:
        w = _times(w, filter_matrix.T) / quartic(theta, 1, jnp.multiply)
        return w + first - _times(_times(w, z.T), first)

    has_converged = ((misses <= _CONVERGED_ULPS * eps) & (theta[:, 0] > damped))[:k].all() & (damped > 0)
    return (values, z, lax.fori_loop(np.int32(0), steps if is_exact else _ROUGH_STEPS, left_step, first)), has_converged


def _independent(vectors: jax.Array) -> jax.Array:
    """Return a well-conditioned basis of the rows' span: the L of an LU, which takes a third of the time of a QR."""
    factors = lu_factor(vectors)
    return factors.unpivoted(jnp.tril(factors.packed, -1) + np.eye(*factors.packed.shape, dtype=vectors.dtype)).T


def _times(left: jax.Array | np.ndarray, right: jax.Array | np.ndarray) -> jax.Array:
    """Multiply matrices behind barriers, or XLA would fold in a transpose and take a kernel four times slower."""
    return lax.optimization_barrier(product(*lax.optimization_barrier((left, right))))


# --- Any mesh: a block Krylov space ---


def first_dimension(wanted: Wanted) -> int:
    return _power_of_two(max(_FIRST[0], _FIRST[1] * wanted.count))


def most_dimension(wanted: Wanted) -> int:
    return _power_of_two(max(_MOST[0], _MOST[1] * wanted.count))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def finds_all(pencil: Pencil, dimension: jax.Array | int) -> jax.Array:
    """Return whether `project_by_krylov` forms the whole matrix of T, and so finds all eigenvalues."""
    return jnp.maximum(dimension, _WHOLE) >= pencil.mesh.count * pencil.degree * pencil.layout.size


@stage
def project_by_krylov(pencil: Pencil, wanted: Wanted, shift: Shift, units: jax.Array, dimension: jax.Array) -> Ritz:
    """Return Ritz pairs without left vectors, from a Krylov space whose `dimension` is a power of two.

    If `finds_all`, the same loop runs over blocks of unit vectors, and so builds the whole matrix of T.
    """
    layout, mesh, dtype = pencil.layout, pencil.mesh, pencil.dtype
    width = pencil.degree * layout.size
    room = min(most_dimension(wanted), max(_power_of_two(mesh.capacity * width), _CHUNK))
    unknowns, whole = mesh.count * width, finds_all(pencil, dimension)
    used = jnp.where(whole, unknowns, jnp.where(unknowns < dimension + 2 * BLOCK, dimension // 2, dimension))
    used, is_live = used.astype(jnp.int32), jnp.arange(mesh.capacity * width)[None] < unknowns
    sizes = _rhs_units(pencil, shift, units)[:, None]
    columns, noise = jnp.where(sizes > 0, sizes, 1), _scattered(BLOCK, mesh.capacity * width, sizes.dtype)
    factors = _factors_at(pencil, shift.point, units)

    def transformed(block: jax.Array) -> jax.Array:
        w, *rest = jnp.split(block.reshape(BLOCK, mesh.capacity, width).swapaxes(0, 1), pencil.degree, axis=-1)
        parts = _next_rhs(pencil.images(factors.solve(w * sizes)), shift)
        first, *others = (rhs / columns for rhs in parts)
        return jnp.concatenate([first - sum(rest), *others], axis=-1).swapaxes(0, 1).reshape(BLOCK, -1)

    def unit_block(first: jax.Array | int) -> jax.Array:
        places = first + jnp.arange(BLOCK)[:, None]
        return ((jnp.arange(mesh.capacity * width)[None] == places) & (places < unknowns)).astype(dtype)

    def step(index: jax.Array, carry: tuple[_Basis, jax.Array, jax.Array]) -> tuple[_Basis, jax.Array, jax.Array]:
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

    probes = _roughness_probes(pencil).astype(dtype)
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
    wanted: Wanted, shift: Shift, first: jax.Array, whole: jax.Array, size: int, matrix: jax.Array, probes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the wanted values of the leading `size` rows of `matrix`, and their vectors' coordinates in the basis."""
    theta, vectors = jnp.linalg.eig(matrix[:size, :size].T)
    vectors = vectors.T
    residuals = jnp.linalg.norm(product(vectors[:, -BLOCK:], matrix[size - BLOCK : size, size : size + BLOCK]), axis=1)
    is_sound = whole | (residuals <= _MEANINGFUL * abs(theta))
    places, values = choose_wanted(
        wanted, shift, theta, is_sound, _is_rough(product(vectors, probes[:, :size].conj().T)), first
    )
    return values, pad(as_real(pick(vectors, places), matrix.dtype), len(matrix))


class _Basis(NamedTuple):
    """Orthonormal vectors in chunks, of which only the live panels' parts are ever written or read."""

    chunks: jax.Array  # (capacity, chunks, _CHUNK, width)

    @staticmethod
    def blank(capacity: int, room: int, width: int, dtype: DTypeLike) -> "_Basis":
        return _Basis(uninitialised(jax.ShapeDtypeStruct((capacity, room // _CHUNK, _CHUNK, width), dtype)))

    def with_block(self, panels: jax.Array, first: jax.Array, block: jax.Array) -> "_Basis":
        """Write `block` from row `first` on. The rest of its chunk is then zero."""
        chunk, offset = jnp.divmod(first, _CHUNK)
        parts, zero = self._by_panel(block), jnp.int32(0)

        def clear(panel: jax.Array, chunks: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice(chunks, jnp.zeros_like(chunks[:1, :1]), (panel, chunk, zero, zero))

        def write(panel: jax.Array, chunks: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice(chunks, pick(parts, panel)[None, None], (panel, chunk, offset, zero))

        chunks = lax.fori_loop(zero, jnp.where(offset == 0, panels, 0).astype(jnp.int32), clear, self.chunks)
        return _Basis(lax.fori_loop(zero, jnp.asarray(panels, jnp.int32), write, chunks))

    def weights_of(self, panels: _Count, used: jax.Array, vectors: jax.Array) -> jax.Array:
        """Return the inner products of `vectors` with the basis: shape (vectors, room)."""
        parts = self._by_panel(vectors)

        def add(panel: jax.Array, chunk: jax.Array, own: jax.Array, found: jax.Array) -> jax.Array:
            return put(found, chunk, pick(found, chunk) + contract("vw,bw->vb", pick(parts, panel), own.conj()))

        blank = jnp.zeros((self.chunks.shape[1], len(vectors), _CHUNK), vectors.dtype)
        return self._fold(panels, used, add, blank).swapaxes(0, 1).reshape(len(vectors), -1)

    def combination(self, panels: _Count, used: jax.Array, weights: jax.Array) -> jax.Array:
        by_chunk = weights.reshape(len(weights), -1, _CHUNK).swapaxes(0, 1)

        def add(panel: jax.Array, chunk: jax.Array, own: jax.Array, found: jax.Array) -> jax.Array:
            return put(found, panel, pick(found, panel) + product(pick(by_chunk, chunk), own))

        blank = jnp.zeros((len(self.chunks), len(weights), self.chunks.shape[-1]), weights.dtype)
        return self._fold(panels, used, add, blank).swapaxes(0, 1).reshape(len(weights), -1)

    def _by_panel(self, vectors: jax.Array) -> jax.Array:
        return vectors.reshape(len(vectors), len(self.chunks), -1).swapaxes(0, 1)

    def _fold(
        self, panels: _Count, used: jax.Array, add: Callable[..., jax.Array], blank: jax.Array
    ) -> jax.Array:
        """Accumulate `add(panel, chunk, its vectors, so far)` over the live panels and the chunks in use."""
        count, zero = -(-used // _CHUNK), jnp.int32(0)

        def one(turn: jax.Array, found: jax.Array) -> jax.Array:
            panel, chunk = jnp.divmod(turn, count)
            own = lax.dynamic_slice(self.chunks, (panel, chunk, zero, zero), (1, 1, *self.chunks.shape[2:]))
            return add(panel, chunk, own[0, 0], found)

        return lax.fori_loop(zero, (panels * count).astype(jnp.int32), one, blank)


def _orthonormalised(
    basis: _Basis, panels: _Count, used: jax.Array, image: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the coordinates of `image` in the basis and in a new orthonormal block, and that block.

    Gram-Schmidt is applied twice, since "twice is enough" (Kahan, Parlett).
    """

    def once(_: jax.Array, carry: _Triple) -> _Triple:
        weights, mixing, block = carry
        found = basis.weights_of(panels, used, block)
        block, triangle = jnp.linalg.qr((block - basis.combination(panels, used, found)).T)
        return weights + product(mixing, found), product(mixing, triangle.T), block.T

    room = basis.chunks.shape[1] * _CHUNK
    start = jnp.zeros((BLOCK, room), image.dtype), jnp.eye(BLOCK, dtype=image.dtype), image
    weights, mixing, block = lax.fori_loop(0, 2, once, start)
    return lax.dynamic_update_slice_in_dim(pad(weights, room + BLOCK), mixing, used, 1), block


def _roughened(image: jax.Array, noise: jax.Array, is_live: jax.Array, turn: jax.Array) -> jax.Array:
    """Add noise at rounding level, so that there is a new direction even once the space holds T's whole range."""
    size = jnp.finfo(noise.dtype).eps * jnp.maximum(abs(image).max(), 1) / jnp.sqrt(is_live.sum().astype(noise.dtype))
    return image + size * jnp.where(is_live, jnp.roll(noise, turn, axis=1), 0)
