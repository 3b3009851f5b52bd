"""The eigenpairs on one panel, from the matrix of T. Vectors are rows: w T = theta w."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.pencil import Pencil, polynomial
from jaxrsc._linalg.lu import lu_factor
from jaxrsc._series import transform
from jaxrsc._spectra.inversion import is_rough, load_units, loads_from, roughness_probes
from jaxrsc._spectra.pairs import Ritz
from jaxrsc._spectra.wanted import Shift, Wanted, as_real, choose, scales_of
from jaxrsc._tracing.arrays import pad, pick, product

_SUBSPACE = 1.3, 12  # vectors for each value, and more: a string's next theta is then under half the last wanted one
_DAMPED = 0.6  # the filter damps no theta above this share of the last wanted one's estimate
_MOST_STEPS = 10  # by then all eigenvalues would have been found as soon; a string takes five
_ROUGH_STEPS = 2  # for left vectors that serve only to estimate errors
_CONVERGED_ULPS = 4e4  # the filter's own rounding is up to a tenth of this


def project(pencil: Pencil, wanted: Wanted, shift: Shift, is_plain: Any, is_exact: bool) -> Ritz:
    """If it `is_plain`, the values nearest to the shift come first. Unless it `is_exact`, left vectors may be rough."""
    layout, matrices, dtype = pencil.layout, pencil.matrices(), pencil.dtype
    units = load_units(pencil, shift, jnp.ones(layout.jet_size, shift.spread.dtype))[0]
    units = jnp.where(units > 0, units, 1)[None]
    responses = lu_factor(polynomial(matrices, shift.point)).solve(jnp.diag(units[0]).astype(dtype))
    images = jnp.stack([_times(responses, own.T) / units for own in matrices[1:]])
    inverted = jnp.hstack(loads_from(jnp.pad(images, ((1, 0), (0, 0), (0, 0))), shift))
    inverted = jnp.vstack([inverted, -jnp.eye(inverted.shape[1] - layout.size, inverted.shape[1], dtype=dtype)])

    whole = functools.partial(_from_all, pencil, wanted, shift, inverted)
    size = int(_SUBSPACE[0] * wanted.count) + _SUBSPACE[1]
    if is_plain is False or size >= layout.n:
        values, right, left = whole()
    else:
        lowest = pad(transform.value_table(size, layout.n), layout.size, np).astype(dtype)
        found, has_converged = _from_largest(pencil, wanted, shift, inverted, lowest, is_exact)
        values, right, left = lax.cond(is_plain & wanted.is_from_an_end & has_converged, lambda: found, whole)
    return Ritz(values, _times(right[:, : layout.size], responses)[None], (left[:, : layout.size] / units)[None])


def _from_all(pencil: Pencil, wanted: Wanted, shift: Shift, inverted: jax.Array) -> tuple[jax.Array, ...]:
    theta, left, right = lax.linalg.eig(inverted.T)
    places, values = choose(wanted, shift, theta, True, is_rough(_times(right.T, roughness_probes(pencil).T)))
    return values, *(as_real(pick(own.T, places), inverted.dtype) for own in (right, left.conj()))


def _from_largest(
    pencil: Pencil, wanted: Wanted, shift: Shift, inverted: jax.Array, lowest: np.ndarray, is_exact: bool
) -> tuple[Any, jax.Array]:
    """Filtered subspace iteration from the `lowest` Chebyshev modes, in a fraction of the time of `_from_all`."""
    dtype, k, identity = inverted.dtype, wanted.k, np.eye(len(inverted), dtype=inverted.dtype)
    ends = lowest[[wanted.count - 1, -1]]
    last, beyond = (_times(ends, inverted) * ends).sum(axis=1) / (ends * ends).sum(axis=1)
    damped = jnp.minimum(beyond, _DAMPED * last)

    def quartic(theta: jax.Array, one: Any, times: Any) -> jax.Array:
        """Chebyshev's, which is small from 0 to `damped`. A higher degree would lose digits to the largest theta."""
        return functools.reduce(lambda own, _: 2 * times(own, own) - one, range(2), 2 * theta / damped - one)

    sieve, eps = quartic(inverted, identity, _times), jnp.finfo(dtype).eps
    steps = jnp.ceil(-np.log(eps) / jnp.log(quartic(last, 1, jnp.multiply)))
    steps = jnp.where(steps < _MOST_STEPS, steps, _MOST_STEPS).astype(jnp.int32)

    def step(turn: jax.Array, vectors: jax.Array) -> jax.Array:
        """The first steps go in pairs, since the last two mend the digits which that loses."""
        waits = (turn % 2 == 1) & (turn < steps - 2)
        return lax.cond(waits, lambda own: own, _independent, _times(vectors, sieve))

    basis = lax.fori_loop(np.int32(1), steps, step, jnp.asarray(lowest))
    basis = jnp.linalg.qr(_times(basis, sieve).T)[0].T
    images = _times(basis, inverted)
    theta, left, right = lax.linalg.eig(_times(basis, images.T))
    probes = _times(basis, roughness_probes(pencil).T)
    places, values = choose(wanted, shift, theta, True, is_rough(_times(right.T, probes)))
    right, left = (as_real(pick(own.T, places), dtype) for own in (right, left.conj()))
    theta = pick(theta, places).real[:, None]
    z = _times(right, images) / theta
    misses = abs(z - _times(right, basis)).max(axis=1) * abs(values - shift.point) / scales_of(values, shift)

    # Left vectors that are right within the subspace stay so, while the filter mends the rest.
    first = _times(lu_factor(_times(right, left.T)).solve(jnp.eye(len(left), dtype=dtype)), _times(left, basis))

    def left_step(_: Any, w: jax.Array) -> jax.Array:
        w = _times(w, sieve.T) / quartic(theta, 1, jnp.multiply)
        return w + first - _times(_times(w, z.T), first)

    has_converged = ((misses <= _CONVERGED_ULPS * eps) & (theta[:, 0] > damped))[:k].all() & (damped > 0)
    return (values, z, lax.fori_loop(np.int32(0), steps if is_exact else _ROUGH_STEPS, left_step, first)), has_converged


def _independent(vectors: jax.Array) -> jax.Array:
    """A sound basis for their span: the lower factor of an LU, which takes a third of the time of a QR."""
    factors = lu_factor(vectors)
    return factors.unpivoted(jnp.tril(factors.packed, -1) + np.eye(*factors.packed.shape, dtype=vectors.dtype)).T


def _times(left: Any, right: Any) -> jax.Array:
    """XLA would fold a transpose into the product, and then take a kernel that is four times slower."""
    return lax.optimization_barrier(product(*lax.optimization_barrier((left, right))))
