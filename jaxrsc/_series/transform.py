"""Between Chebyshev coefficients and values at first-kind points: tables when small, real FFTs when large.

The FFT route is Makhoul's (1980) cosine transform. The last axis is the one transformed.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._series.chebyshev import TABLE_LIMIT, moments
from jaxrsc._tracing.arrays import last_axes, pad, product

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
