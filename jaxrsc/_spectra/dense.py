"""The eigenpairs on one panel, from the matrix of T. Vectors are rows: w T = theta w."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.pencil import Pencil, polynomial
from jaxrsc._linalg.lu import factor
from jaxrsc._series import transform
from jaxrsc._spectra.inversion import is_rough, load_units, loads_from, roughness_probes
from jaxrsc._spectra.pairs import Ritz
from jaxrsc._spectra.wanted import Shift, Wanted, as_real, choose
from jaxrsc._tracing.arrays import pad, pick, product

_SUBSPACE = 1.3, 12  # vectors for each value, and more: a string's next theta is then under half the last wanted one
_DAMPED = 0.6  # the filter damps no theta above this share of the last wanted one's estimate
_MOST_STEPS = 10  # by then all eigenvalues would have been found as soon; a string takes four
_CONVERGED_ULPS, _MIXING = 4e3, 10  # in a basis vector; an eigenvector may be this much further off


def project(pencil: Pencil, wanted: Wanted, shift: Shift, is_plain: Any) -> Ritz:
    """If it `is_plain`, and runs along the real axis, the values nearest to the shift are the first from the end."""
    layout, matrices, dtype = pencil.layout, pencil.matrices(), pencil.dtype
    units = load_units(pencil, shift, jnp.ones(layout.jet_size, shift.spread.dtype))[0]
    units = jnp.where(units > 0, units, 1)[None]
    responses = factor(polynomial(matrices, shift.point)).solve(jnp.diag(units[0]).astype(dtype))
    images = product(responses, matrices[1:].transpose(2, 0, 1)).swapaxes(0, 1) / units[None]
    inverted = jnp.hstack(loads_from(jnp.pad(images, ((1, 0), (0, 0), (0, 0))), shift))
    inverted = jnp.vstack([inverted, -jnp.eye(inverted.shape[1] - layout.size, inverted.shape[1], dtype=dtype)])

    whole = functools.partial(_from_all, pencil, wanted, shift, inverted)
    size = int(_SUBSPACE[0] * wanted.count) + _SUBSPACE[1]
    if is_plain is False or size >= layout.n:
        values, right, left = whole()
    else:
        lowest = pad(transform.value_table(size, layout.n), layout.size, np).astype(dtype)
        found, has_converged = _from_largest(wanted, shift, inverted, lowest)
        values, right, left = lax.cond(is_plain & wanted.is_from_an_end & has_converged, lambda: found, whole)
    return Ritz(values, product(right[:, : layout.size], responses)[None], (left[:, : layout.size] / units)[None])


def _from_all(pencil: Pencil, wanted: Wanted, shift: Shift, inverted: jax.Array) -> tuple[jax.Array, ...]:
    theta, left, right = lax.linalg.eig(inverted.T)
    places, values = choose(wanted, shift, theta, True, is_rough(product(right.T, roughness_probes(pencil).T)))
    return values, *(as_real(pick(own.T, places), inverted.dtype) for own in (right, left.conj()))


def _from_largest(wanted: Wanted, shift: Shift, inverted: jax.Array, lowest: np.ndarray) -> tuple[Any, jax.Array]:
    """Filtered subspace iteration from the `lowest` Chebyshev modes, in a fraction of the time of `_from_all`."""
    dtype, k, identity = inverted.dtype, wanted.k, np.eye(len(inverted), dtype=inverted.dtype)
    ends = lowest[[wanted.count - 1, -1]]
    last, beyond = (product(ends, inverted) * ends).sum(axis=1) / (ends * ends).sum(axis=1)
    damped = jnp.minimum(beyond, _DAMPED * last)

    def quartic(theta: jax.Array, one: Any, times: Any) -> jax.Array:
        """Chebyshev's, which is small from 0 to `damped`. A higher degree would lose digits to the largest theta."""
        return functools.reduce(lambda own, _: 2 * times(own, own) - one, range(2), 2 * theta / damped - one)

    def step(carry: Any) -> Any:
        basis = jnp.linalg.qr(carry[1].T)[0].T
        filtered = product(basis, sieve)
        slowest = filtered[wanted.count - 2 : wanted.count]
        misses = abs(slowest - product(product(slowest, basis.T), basis)).max()
        return basis, filtered, carry[2] + 1, misses <= least * abs(slowest).max()

    sieve, least = quartic(inverted, identity, product), _CONVERGED_ULPS * jnp.finfo(dtype).eps
    start = lowest, product(lowest, sieve), np.int32(0), np.False_
    basis, _, steps, _ = lax.while_loop(lambda carry: (carry[2] < _MOST_STEPS) & ~carry[3], step, start)
    images = product(basis, inverted)
    theta, left, right = lax.linalg.eig(product(basis, images.T))
    places, values = choose(wanted, shift, theta, True, True)
    right, left = (as_real(pick(own.T, places), dtype) for own in (right, left.conj()))
    theta = pick(theta, places).real[:, None]
    z = product(right, images) / theta
    misses = abs(z - product(right, basis))[:k].max()

    # Left vectors that are right within the subspace stay so, while the filter mends the rest.
    first = product(factor(product(right, left.T)).solve(jnp.eye(len(left), dtype=dtype)), product(left, basis))

    def left_step(_: Any, w: jax.Array) -> jax.Array:
        w = product(w, sieve.T) / quartic(theta, 1, jnp.multiply)
        return w + first - product(product(w, z.T), first)

    has_converged = (misses <= _MIXING * least) & (damped > 0) & (theta[:k] > damped).all()
    return (values, z, lax.fori_loop(np.int32(0), steps, left_step, first)), has_converged
