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

from jaxrsc._tracing.arrays import last_axes, pad, product
from jaxrsc._tracing.rules import lasting_jvp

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
