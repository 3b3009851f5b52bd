"""Chebyshev series on [-1, 1]: calculus, evaluation, transforms and zeros. The last axis holds the coefficients.

A function of order m is stored in *integral form*: m constants, then the series of its m-th derivative. Constant k
is the T_0 coefficient of derivative k, so every derivative comes from integrating, which loses no accuracy.

The *nodes* are the Chebyshev points of the first kind. A short series goes to and from its values there by a product
with a table, and a long one by Makhoul's (1980) cosine transform, which takes one real FFT.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrsc._tracing.arrays import Array, last_axes, pad, pick, product
from jaxrsc._tracing.derivatives import lasting_jvp

_Series = TypeVar("_Series", np.ndarray, jax.Array)
_Brackets = tuple[jax.Array, jax.Array, jax.Array, jax.Array, jax.Array]  # (t, low, high, is_done, steps)

# Up to this many terms a product with a table beats recurrences and transforms; the tables stay near a megabyte.
TABLE_LIMIT = 272
_WORTH_FOLDING = 8192  # XLA takes longer to constant-fold more basis values than to compile a kernel for them.
_SURVEY_POINTS = 63  # A panel has about this many terms. A far longer series is only sampled.
_COSINE_TERMS = 11  # The first Taylor term that is left out is 2e-17.
_TAIL_TERMS = 4  # Symmetry may make every other coefficient zero, and chance may make another one zero.
_CELLS_PER_TERM, _FEWEST_CELLS = 8, 256  # These size the grid on which sign changes are sought.
_DERIVATIVES = 3  # The zeros of each derivative separate those of the one below, even four roots in one cell.
_ROUNDING_ULPS = 4  # The rounding error in a value is taken to be this many eps times sum |c_k|.
_MOST_STEPS = 100  # This is enough to bisect down to one float.


def nodes(n: int, dtype: DTypeLike) -> np.ndarray | jax.Array:
    """Return the n first-kind points in ascending order. The sine keeps them exactly symmetric."""
    if n <= 2 * TABLE_LIMIT:
        return np.sin(np.arange(1 - n, n, 2) * (np.pi / (2 * n))).astype(dtype)
    return jnp.sin((2 * lax.iota(dtype, n) + (1 - n)) * (np.pi / (2 * n)))


def _integrate(series: _Series, constant: _Series, xp: ModuleType) -> _Series:
    """Return the antiderivative whose T_0 coefficient is `constant`, by the paper's equation (2.5).

    Its other coefficients are (c_(k-1) - c_(k+1)) / 2k, with c_0 doubled. `xp` is `numpy` or `jax.numpy`.
    """
    terms = series.shape[-1]
    degree = last_axes(xp.arange(1, terms + 1, dtype=series.real.dtype), series.ndim)
    below = xp.where(degree == 1, 2 * series, series)
    above = pad(series, terms + 2, xp)[..., 2:]
    return xp.concatenate([constant, (below - above) / (2 * degree)], axis=-1)


def _derivatives(form: _Series, order: int, length: int, xp: ModuleType) -> _Series:
    """Compute `derivatives` by repeated integration, as an array of the library `xp`."""
    levels = [form[..., order:]]
    for k in reversed(range(order)):
        levels.append(_integrate(levels[-1], form[..., k : k + 1], xp))
    return xp.stack([pad(level, length, xp) for level in reversed(levels)], axis=-2)


@functools.lru_cache(maxsize=64)
def derivative_table(terms: int, order: int, length: int) -> np.ndarray:
    """Return the linear map `derivatives` as an array of shape (terms, order + 1, length)."""
    return _derivatives(np.eye(terms), order, length, np)


def derivatives(form: jax.Array, order: int, length: int) -> jax.Array:
    """Return the series of derivatives 0..order of an integral form, padded to shape (..., order + 1, length)."""
    if form.shape[-1] > TABLE_LIMIT:
        return _derivatives(form, order, length, jnp)
    table = derivative_table(form.shape[-1], order, length).astype(form.dtype)
    return product(form, table.reshape(len(table), -1)).reshape(*form.shape[:-1], order + 1, length)


def survey(form: np.ndarray, order: int) -> np.ndarray:
    """Evaluate an integral form in NumPy, at enough ascending points to show its size and its lobes."""
    terms = form.shape[-1]
    if terms <= TABLE_LIMIT:
        return form @ _survey_table(terms, order)
    return _derivatives(form, order, terms, np)[..., 0, :] @ _survey_basis(terms)


@functools.lru_cache(maxsize=64)
def _survey_table(terms: int, order: int) -> np.ndarray:
    return derivative_table(terms, order, terms)[:, 0] @ _survey_basis(terms)


def _survey_basis(terms: int) -> np.ndarray:
    return basis_table(np.asarray(nodes(_SURVEY_POINTS, float)), terms)


def derivative(form: jax.Array, order: int, k: int) -> jax.Array:
    """Return the series of derivative k of an integral form. Only those above the order need differentiation."""
    if k >= order:
        return functools.reduce(lambda series, _: differentiate(series), range(k - order), form[..., order:])
    terms = form.shape[-1] - k
    if terms > TABLE_LIMIT:
        return _derivatives(form[..., k:], order - k, terms, jnp)[..., 0, :]
    return product(form[..., k:], derivative_table(terms, order - k, terms)[:, 0].astype(form.dtype))


def differentiate(series: jax.Array) -> jax.Array:
    """Return the series of the derivative, with the same length."""
    terms = series.shape[-1]
    if terms <= TABLE_LIMIT:
        table = np.polynomial.chebyshev.chebder(np.eye(terms + 1)[:, :terms])
        return product(series, table.T.astype(series.dtype))
    # Coefficient j sums 2 k c_k over k = j + 1, j + 3, ...: a cumulative sum within each parity.
    weighted = series * last_axes(2 * jnp.arange(terms, dtype=series.real.dtype), series.ndim)
    pairs = pad(weighted[..., 1:], terms + terms % 2).reshape(*series.shape[:-1], -1, 2)
    sums = lax.cumsum(pairs, axis=series.ndim - 1, reverse=True).reshape(*series.shape[:-1], -1)
    return sums[..., :terms].at[..., 0].multiply(0.5)


def raised(form: jax.Array, order: int, higher: int) -> jax.Array:
    """Return the integral form of a higher order for the same polynomial. It gains a term for each unit of order."""
    for k in range(order, higher):
        form = jnp.concatenate([form[..., : k + 1], differentiate(form[..., k:])], axis=-1)
    return form


def basis_table(t: np.ndarray, terms: int) -> np.ndarray:
    """Return T_k(t) at fixed points, with shape (terms, len(t))."""
    return np.cos(np.outer(np.arange(terms), np.arccos(t)))


def _turns(t: jax.Array, terms: int, stride: int = 1) -> jax.Array:
    """Return k arccos(t) / 2 pi for k = 0, stride, 2 stride, ..., along a new last axis."""
    if t.size * terms <= _WORTH_FOLDING:  # At fixed points XLA folds a product with a table, but not with an iota.
        degrees: Array = np.tile(stride * np.arange(terms, dtype=t.dtype), (*t.shape, 1))
    else:
        degrees = last_axes(stride * lax.iota(t.dtype, terms), t.ndim + 1)
    return (jnp.arccos(t) / (2 * np.pi))[..., None] * degrees


@jax.jit  # Its many terms are then traced only once.
def _cosine(turns: jax.Array) -> jax.Array:
    """Return cos(2 pi turns) by a Taylor series on a quarter turn. XLA's own is not vectorised, and 5 times slower."""
    offset = abs(turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN))
    square, value = jnp.minimum(offset, 0.5 - offset) ** 2, jnp.zeros_like(turns)
    for k in reversed(range(_COSINE_TERMS)):
        value = value * square + (-4 * np.pi**2) ** k / math.factorial(2 * k)
    return jnp.copysign(value, 0.25 - offset)


@functools.partial(lasting_jvp, nondiff_argnums=(1,))
def basis(t: jax.Array, terms: int) -> jax.Array:
    """Return T_k(t) along a new last axis."""
    return _cosine(_turns(t, terms))


@basis.defjvp
def _basis_jvp(terms: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # The chain rule would fail at the ends, where the derivative of the arccosine is infinite.
    values = basis(primals[0], terms)
    (slopes,) = jax.linear_transpose(differentiate, values)(values)
    return values, slopes * tangents[0][..., None]


def evaluate(series: jax.Array, t: jax.Array) -> jax.Array:
    """Evaluate series of shape (rows, terms) at a vector of points. The result has shape (points, rows)."""
    if series.shape[-1] <= TABLE_LIMIT:
        return product(series, basis(t, series.shape[-1]).T.astype(series.dtype)).T
    return _evaluate_long(series, t)


@lasting_jvp
def _evaluate_long(series: jax.Array, t: jax.Array) -> jax.Array:
    # Writing the degree as a * block + b needs only O(sqrt(terms)) cosines and memory for each point.
    block = math.isqrt(series.shape[-1] - 1) + 1
    square = pad(series, block * block).reshape(-1, block, block).T
    fine, coarse = _turns(t, block), _turns(t, block, block)

    def part(wave: Callable[[jax.Array], jax.Array]) -> jax.Array:
        return (product(wave(fine).astype(series.dtype), square) * wave(coarse)[..., None]).sum(axis=1)

    return part(_cosine) - part(lambda turns: _cosine(turns - 0.25))


_evaluate_long.defjvps(
    lambda change, _, series, t: _evaluate_long(change, t),
    lambda shift, _, series, t: _evaluate_long(differentiate(series), t) * shift[:, None],
)


def end_value(series: jax.Array, is_right: bool | jax.Array) -> jax.Array:
    """Return the value at t = 1 if `is_right`, and otherwise at t = -1."""
    is_even = last_axes(lax.iota(jnp.int32, series.shape[-1]) % 2 == 0, series.ndim)
    return jnp.where(is_right | is_even, series, -series).sum(axis=-1)


def moments(terms: int, dtype: DTypeLike) -> np.ndarray | jax.Array:
    """Return the integral of each T_k over [-1, 1]: 2 / (1 - k^2) for even k, and zero for odd k."""
    xp = np if terms <= TABLE_LIMIT else jnp
    degree = xp.arange(terms)
    odd = degree % 2
    return ((1 - odd) * 2 / (1 + odd - degree.astype(dtype) ** 2)).astype(dtype)


# --- Transforms between coefficients and values at the nodes ---


@functools.lru_cache(maxsize=64)
def value_table(terms: int, n: int) -> np.ndarray:
    """Return T_k at the n nodes, with shape (terms, n)."""
    # Reducing the angle in integers keeps high degrees accurate to rounding.
    quarter_turns = np.outer(np.arange(terms), np.arange(2 * n - 1, 0, -2)) % (4 * n)
    return np.cos(quarter_turns * (np.pi / (2 * n)))


def to_values(series: jax.Array, n: int) -> jax.Array:
    """Evaluate series of at most 2 n terms at the n nodes."""
    terms = series.shape[-1]
    if jnp.iscomplexobj(series):
        return lax.complex(to_values(series.real, n), to_values(series.imag, n))
    if terms <= TABLE_LIMIT and terms * n <= TABLE_LIMIT**2:
        return product(series, value_table(terms, n).astype(series.dtype))
    low = pad(series[..., :n], n)
    if terms > n + 1:  # At the nodes, T_n = 0 and T_(n+j) = -T_(n-j).
        low = low - jnp.flip(pad(series[..., n + 1 :], n), axis=-1)
    half = n // 2 + 1
    mirrored = jnp.concatenate([jnp.zeros_like(low[..., :1]), jnp.flip(low[..., n - half + 1 :], axis=-1)], axis=-1)
    weight = last_axes(jnp.where(jnp.arange(half) == 0, n, n / 2).astype(series.dtype), series.ndim)
    spectrum = lax.complex(low[..., :half] * weight, -mirrored * weight) * _twiddles(n, series).conj()
    shuffled = jnp.fft.irfft(spectrum, n)
    evens, odds = shuffled[..., : (n + 1) // 2], pad(jnp.flip(shuffled[..., (n + 1) // 2 :], axis=-1), (n + 1) // 2)
    return jnp.flip(jnp.stack([evens, odds], axis=-1).reshape(*series.shape[:-1], -1)[..., :n], axis=-1)


def to_series(values: jax.Array) -> jax.Array:
    """Return the series that interpolates values at the nodes."""
    n = values.shape[-1]
    if jnp.iscomplexobj(values):
        return lax.complex(to_series(values.real), to_series(values.imag))
    if n <= TABLE_LIMIT:
        return product(values, (value_table(n, n).T * np.where(np.arange(n) == 0, 1, 2) / n).astype(values.dtype))
    descending = jnp.flip(values, axis=-1)
    odds = lax.slice_in_dim(descending, 1, None, 2, axis=values.ndim - 1)
    evens = lax.slice_in_dim(descending, 0, None, 2, axis=values.ndim - 1)
    spectrum = jnp.fft.rfft(jnp.concatenate([evens, jnp.flip(odds, axis=-1)], axis=-1)) * _twiddles(n, values)
    sums = jnp.concatenate([spectrum.real, -jnp.flip(spectrum.imag[..., 1 : (n + 1) // 2], axis=-1)], axis=-1)
    return sums * last_axes(jnp.where(jnp.arange(n) == 0, 1 / n, 2 / n).astype(values.dtype), values.ndim)


def last_coefficients(values: jax.Array) -> jax.Array:
    """Return the last few coefficients of `to_series(values)`, which tell whether the nodes resolve a function."""
    n = values.shape[-1]
    if n > 2 * TABLE_LIMIT:
        return to_series(values)[..., -_TAIL_TERMS:]
    return product(values, (value_table(n, n)[-_TAIL_TERMS:].T * (2 / n)).astype(values.dtype))


def _twiddles(n: int, like: jax.Array) -> jax.Array:
    """Return exp(-i pi k / 2n) for k = 0..n/2, computed as an outer product of two short tables."""
    block = math.isqrt(n // 2) + 1
    steps = np.exp(np.outer([1, block], np.arange(block)) * (-0.5j * np.pi / n))
    # The barrier stops XLA from folding the long product at compile time, which takes minutes.
    fine, coarse = lax.optimization_barrier(jnp.asarray(steps, np.result_type(like.dtype, np.complex64)))
    return last_axes(jnp.outer(coarse, fine).ravel()[: n // 2 + 1], like.ndim)


@functools.lru_cache(maxsize=8)
def _fejer_table(n: int) -> np.ndarray:
    even = np.arange(0, n, 2)
    return (np.where(even == 0, 2, 4) / (n * (1.0 - even**2))) @ value_table.__wrapped__(n, n)[::2]


def fejer_weights(n: int, dtype: DTypeLike) -> np.ndarray | jax.Array:
    """Return the weights of Fejér's first quadrature rule, whose points are the n nodes."""
    if n <= 2 * TABLE_LIMIT:
        return _fejer_table(n).astype(dtype)
    return to_values(moments(n, dtype) * jnp.where(jnp.arange(n) == 0, 1 / n, 2 / n).astype(dtype), n)


# --- Turning points and zeros of one short series ---


def turning_points(series: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return ascending points from -1 to 1 between which the series is monotone, padded with 1, and their number."""
    terms = len(series)
    grid = -np.cos(np.linspace(0, np.pi, max(_CELLS_PER_TERM * terms, _FEWEST_CELLS) + 1)).astype(series.dtype)
    derivatives = [series]
    for _ in range(_DERIVATIVES):
        derivatives.insert(0, differentiate(derivatives[0]))

    def zeros_of(higher_zeros: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Shift the series off zero. Where it is flat, rounding would give more sign changes than the result can hold.
        own = own.at[0].add(-2 * _rounding(own))
        t = jnp.sort(jnp.concatenate([grid, higher_zeros]))
        is_above = values(own[None], t) > 0
        changes = is_above[:-1] != is_above[1:]
        (cells,) = jnp.nonzero(changes, size=terms, fill_value=len(t) - 1)
        found = zero_between(own[None], pick(t, cells), pick(t, jnp.minimum(cells + 1, len(t) - 1)))
        return found, jnp.minimum(changes.sum(dtype=jnp.int32), terms)

    found, counts = lax.scan(zeros_of, jnp.ones(terms, series.dtype), jnp.stack(derivatives[:-1]))
    return jnp.pad(found, 1, constant_values=(-1, 1)), counts[-1] + 2


def zero_between(series: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Find a zero in each bracket [low, high] over which the sign changes, by Newton's method guarded by bisection.

    Each bracket has its own row of `series`, or all share one row.
    """
    slopes, rises = differentiate(series), values(series, high) > values(series, low)

    def step(state: _Brackets) -> _Brackets:
        t, low, high, is_done, steps = state
        value = values(series, t)
        is_past = (value > 0) == rises
        low, high = jnp.where(is_past, low, t), jnp.where(is_past, t, high)
        newton = t - value / values(slopes, t)
        is_inside = (newton > low) & (newton < high)
        arrives = (abs(value) <= _rounding(series)) | (newton == t) | (high - low <= jnp.finfo(t.dtype).eps)
        following = jnp.where(is_inside, newton, jnp.where(arrives, t, (low + high) / 2))
        return jnp.where(is_done, t, following), low, high, is_done | arrives, steps + 1

    start = (low + high) / 2, low, high, low == high, jnp.int32(0)
    return lax.while_loop(lambda state: ~state[3].all() & (state[4] < _MOST_STEPS), step, start)[0]


def values(series: jax.Array, t: jax.Array) -> jax.Array:
    """Evaluate row i of `series` at point i, or a single row at every point."""
    return (series * basis(t, series.shape[-1])).sum(axis=-1)


def _rounding(series: jax.Array) -> jax.Array:
    return _ROUNDING_ULPS * jnp.finfo(series.dtype).eps * abs(series).sum(axis=-1)
