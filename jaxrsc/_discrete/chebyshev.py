"""Arithmetic on Chebyshev series over [-1, 1]. The last axis always holds the coefficients.

A function of order m is stored in *integral form*: m constants, then the series of its m-th derivative. Constant k
is the T_0 coefficient of derivative k, so every derivative comes from integrating, which loses no accuracy.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._tracing.arrays import last_axes, pad, pick, product
from jaxrsc._tracing.derivatives import lasting_jvp

# ----------------------------------------------------------------------------------------------------------------------
# Arithmetic on Chebyshev series over [-1, 1]. The last axis always holds the coefficients.
#
# A function of order m is stored in *integral form*: m constants, then the series of its m-th derivative. Constant k
# is the T_0 coefficient of derivative k, so every derivative comes from integrating, which loses no accuracy.


# Up to this many terms a product with a table beats recurrences and transforms; the tables stay near a megabyte.
TABLE_LIMIT = 272
_WORTH_FOLDING = 8192  # values of the basis; folding more would take longer than compiling a kernel for them
_SURVEY_POINTS = 63  # as many as a panel has terms; a far longer series is only sampled
_COSINE_TERMS = 11  # the first one left out is 2e-17


def nodes(n: int, dtype: Any) -> Any:
    """The n first-kind points, ascending. The sine keeps them exactly symmetric."""
    if n <= 2 * TABLE_LIMIT:
        return np.sin(np.arange(1 - n, n, 2) * (np.pi / (2 * n))).astype(dtype)
    return jnp.sin((2 * lax.iota(dtype, n) + (1 - n)) * (np.pi / (2 * n)))


def _integrate(series: Any, constant: Any, xp: Any) -> Any:
    """The antiderivative with the given T_0 coefficient, by the paper's equation (2.5)."""
    terms = series.shape[-1]
    degree = last_axes(xp.arange(1, terms + 1, dtype=series.real.dtype), series.ndim)
    below = xp.where(degree == 1, 2 * series, series)
    above = pad(series, terms + 2, xp)[..., 2:]
    return xp.concatenate([constant, (below - above) / (2 * degree)], axis=-1)


def _derivatives(form: Any, order: int, length: int, xp: Any) -> Any:
    levels = [form[..., order:]]
    for k in reversed(range(order)):
        levels.append(_integrate(levels[-1], form[..., k : k + 1], xp))
    return xp.stack([pad(level, length, xp) for level in reversed(levels)], axis=-2)


@functools.lru_cache(maxsize=64)
def derivative_table(terms: int, order: int, length: int) -> np.ndarray:
    """`derivatives` as an array of shape (terms, order + 1, length)."""
    return _derivatives(np.eye(terms), order, length, np)


def derivatives(form: jax.Array, order: int, length: int) -> jax.Array:
    """The series of derivatives 0..order of an integral form, padded: shape (..., order + 1, length)."""
    if form.shape[-1] > TABLE_LIMIT:
        return _derivatives(form, order, length, jnp)
    table = derivative_table(form.shape[-1], order, length).astype(form.dtype)
    return product(form, table.reshape(len(table), -1)).reshape(*form.shape[:-1], order + 1, length)


def survey(form: Any, order: int) -> np.ndarray:
    """In NumPy, the values of an integral form at enough ascending points to show its size and its lobes."""
    terms = form.shape[-1]
    if terms <= TABLE_LIMIT:
        return form @ _survey_table(terms, order)
    return _derivatives(form, order, terms, np)[..., 0, :] @ basis_table(nodes(_SURVEY_POINTS, float), terms)


@functools.lru_cache(maxsize=64)
def _survey_table(terms: int, order: int) -> np.ndarray:
    return derivative_table(terms, order, terms)[:, 0] @ basis_table(nodes(_SURVEY_POINTS, float), terms)


def derivative(form: jax.Array, order: int, k: int) -> jax.Array:
    """The series of derivative k alone; past the order it comes from differentiating."""
    if k >= order:
        return functools.reduce(lambda series, _: differentiate(series), range(k - order), form[..., order:])
    terms = form.shape[-1] - k
    if terms > TABLE_LIMIT:
        return _derivatives(form[..., k:], order - k, terms, jnp)[..., 0, :]
    return product(form[..., k:], derivative_table(terms, order - k, terms)[:, 0].astype(form.dtype))


def differentiate(series: jax.Array) -> jax.Array:
    """The derivative's series, of the same length."""
    terms = series.shape[-1]
    if terms <= TABLE_LIMIT:
        table = np.polynomial.chebyshev.chebder(np.eye(terms + 1)[:, :terms])
        return product(series, table.T.astype(series.dtype))
    # Coefficient j sums 2 k c_k over k = j + 1, j + 3, ...: a cumulative sum within each parity.
    weighted = series * last_axes(2 * jnp.arange(terms, dtype=series.real.dtype), series.ndim)
    pairs = pad(weighted[..., 1:], terms + terms % 2).reshape(*series.shape[:-1], -1, 2)
    sums = lax.cumsum(pairs, axis=series.ndim - 1, reverse=True).reshape(*series.shape[:-1], -1)
    return sums[..., :terms].at[..., 0].multiply(0.5)


def basis_table(t: np.ndarray, terms: int) -> np.ndarray:
    """T_k(t) at fixed points: shape (terms, len(t))."""
    return np.cos(np.outer(np.arange(terms), np.arccos(t)))


def _turns(t: jax.Array, terms: int, stride: int = 1) -> jax.Array:
    """k * arccos(t) for k = 0, stride, ..., in whole turns."""
    if t.size * terms <= _WORTH_FOLDING:  # XLA folds a product with a table at fixed points, but not one with an iota
        degrees: Any = np.tile(stride * np.arange(terms, dtype=t.dtype), (*t.shape, 1))
    else:
        degrees = last_axes(stride * lax.iota(t.dtype, terms), t.ndim + 1)
    return (jnp.arccos(t) / (2 * np.pi))[..., None] * degrees


@jax.jit  # so that its many terms are traced once
def _cosine(turns: jax.Array) -> jax.Array:
    """cos(2 pi turns), by its Taylor series over a quarter turn. XLA's own is not vectorised, and 5 times slower."""
    offset = abs(turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN))
    square, value = jnp.minimum(offset, 0.5 - offset) ** 2, jnp.zeros_like(turns)
    for k in reversed(range(_COSINE_TERMS)):
        value = value * square + (-4 * np.pi**2) ** k / math.factorial(2 * k)
    return jnp.copysign(value, 0.25 - offset)


@functools.partial(lasting_jvp, nondiff_argnums=(1,))
def basis(t: jax.Array, terms: int) -> jax.Array:
    """T_k(t) along a new last axis."""
    return _cosine(_turns(t, terms))


@basis.defjvp
def _basis_jvp(terms: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The arccosine's own derivative is infinite at the ends.
    values = basis(primals[0], terms)
    (slopes,) = jax.linear_transpose(differentiate, values)(values)
    return values, slopes * tangents[0][..., None]


def evaluate(series: jax.Array, t: jax.Array) -> jax.Array:
    """Series of shape (rows, terms) at points of shape (points,): shape (points, rows)."""
    if series.shape[-1] <= TABLE_LIMIT:
        return product(series, basis(t, series.shape[-1]).T.astype(series.dtype)).T
    return _evaluate_long(series, t)


@lasting_jvp
def _evaluate_long(series: jax.Array, t: jax.Array) -> jax.Array:
    # Writing the degree as a * block + b needs only O(sqrt(terms)) cosines and memory for each point.
    block = math.isqrt(series.shape[-1] - 1) + 1
    square = pad(series, block * block).reshape(-1, block, block).T
    fine, coarse = _turns(t, block), _turns(t, block, block)

    def part(wave: Any) -> jax.Array:
        return (product(wave(fine).astype(series.dtype), square) * wave(coarse)[..., None]).sum(axis=1)

    return part(_cosine) - part(lambda turns: _cosine(turns - 0.25))


_evaluate_long.defjvps(
    lambda change, _, series, t: _evaluate_long(change, t),
    lambda shift, _, series, t: _evaluate_long(differentiate(series), t) * shift[:, None],
)


def end_value(series: jax.Array, is_right: Any) -> jax.Array:
    """At 1 or at -1."""
    is_even = last_axes(lax.iota(jnp.int32, series.shape[-1]) % 2 == 0, series.ndim)
    return jnp.where(is_right | is_even, series, -series).sum(axis=-1)


def moments(terms: int, dtype: Any) -> Any:
    """The integral of each T_k over [-1, 1]."""
    xp: Any = np if terms <= TABLE_LIMIT else jnp
    degree = xp.arange(terms)
    odd = degree % 2
    return ((1 - odd) * 2 / (1 + odd - degree.astype(dtype) ** 2)).astype(dtype)


# ----------------------------------------------------------------------------------------------------------------------
# Between Chebyshev coefficients and values at first-kind points: tables when small, real FFTs when large.
#
# The FFT route is Makhoul's (1980) cosine transform. The last axis is the one transformed.


_TAIL_TERMS = 4  # symmetry may empty every other one, and chance another


@functools.lru_cache(maxsize=64)
def value_table(terms: int, n: int) -> np.ndarray:
    """T_k at the n nodes: shape (terms, n)."""
    # Reducing the angle in integers keeps high degrees accurate to rounding.
    quarter_turns = np.outer(np.arange(terms), np.arange(2 * n - 1, 0, -2)) % (4 * n)
    return np.cos(quarter_turns * (np.pi / (2 * n)))


def to_values(series: jax.Array, n: int) -> jax.Array:
    """The values at n nodes of series with at most 2 n terms."""
    terms = series.shape[-1]
    if jnp.iscomplexobj(series):
        return lax.complex(to_values(series.real, n), to_values(series.imag, n))
    if terms <= TABLE_LIMIT and terms * n <= TABLE_LIMIT**2:
        return product(series, value_table(terms, n).astype(series.dtype))
    low = pad(series[..., :n], n)
    if terms > n + 1:  # at the nodes T_n vanishes and T_(n+j) = -T_(n-j)
        low = low - jnp.flip(pad(series[..., n + 1 :], n), axis=-1)
    half = n // 2 + 1
    mirrored = jnp.concatenate([jnp.zeros_like(low[..., :1]), jnp.flip(low[..., n - half + 1 :], axis=-1)], axis=-1)
    weight = last_axes(jnp.where(jnp.arange(half) == 0, n, n / 2).astype(series.dtype), series.ndim)
    spectrum = lax.complex(low[..., :half] * weight, -mirrored * weight) * _twiddles(n, series).conj()
    shuffled = jnp.fft.irfft(spectrum, n)
    evens, odds = shuffled[..., : (n + 1) // 2], pad(jnp.flip(shuffled[..., (n + 1) // 2 :], axis=-1), (n + 1) // 2)
    return jnp.flip(jnp.stack([evens, odds], axis=-1).reshape(*series.shape[:-1], -1)[..., :n], axis=-1)


def to_series(values: jax.Array) -> jax.Array:
    """The series that interpolates values at the nodes."""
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
    """The last few of `to_series(values)`, which tell whether the points resolve a function."""
    n = values.shape[-1]
    if n > 2 * TABLE_LIMIT:
        return to_series(values)[..., -_TAIL_TERMS:]
    return product(values, (value_table(n, n)[-_TAIL_TERMS:].T * (2 / n)).astype(values.dtype))


def _twiddles(n: int, like: jax.Array) -> jax.Array:
    """exp(-i pi k / 2n) for k = 0..n/2, as an outer product of two short tables."""
    block = math.isqrt(n // 2) + 1
    steps = np.exp(np.outer([1, block], np.arange(block)) * (-0.5j * np.pi / n))
    # The barrier stops XLA from folding the long product at compile time, which takes minutes.
    fine, coarse = lax.optimization_barrier(jnp.asarray(steps, np.result_type(like.dtype, np.complex64)))
    return last_axes(jnp.outer(coarse, fine).ravel()[: n // 2 + 1], like.ndim)


@functools.lru_cache(maxsize=8)
def _fejer_table(n: int) -> np.ndarray:
    even = np.arange(0, n, 2)
    return (np.where(even == 0, 2, 4) / (n * (1.0 - even**2))) @ value_table.__wrapped__(n, n)[::2]


def fejer_weights(n: int, dtype: Any) -> Any:
    """Quadrature weights at the n nodes."""
    if n <= 2 * TABLE_LIMIT:
        return _fejer_table(n).astype(dtype)
    return to_values(moments(n, dtype) * jnp.where(jnp.arange(n) == 0, 1 / n, 2 / n).astype(dtype), n)


# ----------------------------------------------------------------------------------------------------------------------
# Where one short Chebyshev series turns, and where it passes through zero.


_CELLS_PER_TERM, _FEWEST_CELLS = 8, 256
_DERIVATIVES = 3  # each one's zeros part the next lower one's, so even four roots in one cell are told apart
_ROUNDING_ULPS = 4  # of the sum of the coefficients: the error in a value
_MOST_STEPS = 100  # enough to bisect down to one float


def turning_points(series: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ascending points from -1 to 1 between which the series is monotone, padded with 1; and how many there are."""
    terms = len(series)
    grid = -np.cos(np.linspace(0, np.pi, max(_CELLS_PER_TERM * terms, _FEWEST_CELLS) + 1)).astype(series.dtype)
    derivatives = [series]
    for _ in range(_DERIVATIVES):
        derivatives.insert(0, differentiate(derivatives[0]))

    def zeros_of(higher_zeros: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Where it is flat, rounding would change its sign more often than there is room for.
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
    """Newton's method, within brackets over which the sign changes. Each has a row of `series`, or all share one."""
    slopes, rises = differentiate(series), values(series, high) > values(series, low)

    def step(state: Any) -> Any:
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
    """At each point, of its own row of `series` or of the only one."""
    return (series * basis(t, series.shape[-1])).sum(axis=-1)


def _rounding(series: jax.Array) -> jax.Array:
    return _ROUNDING_ULPS * jnp.finfo(series.dtype).eps * abs(series).sum(axis=-1)
