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

_SUBSPACE = 1.5, 12  # vectors for each value, and more: a string's next value is then three times the last wanted one
_STEPS = 7  # with the fourth power of T; a third to the 28th is rounding
_CONVERGED_ULPS = 4e3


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
    """Subspace iteration from the lowest Chebyshev modes, in a fraction of the time of `_from_all`."""
    size, dtype, square = len(lowest), inverted.dtype, product(inverted, inverted)
    fourth = product(square, square)

    def step(_: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        packed, order = factor(product(carry[0], fourth))  # its lower factor is a sound basis, cheaper than QR's
        lower = jnp.tril(packed, -1) + np.eye(*packed.shape, dtype=dtype)
        return jnp.zeros_like(lower).at[order].set(lower, unique_indices=True).T, order[:size]

    start = jnp.asarray(lowest), jnp.zeros(size, jnp.int32)
    basis, pivots = lax.fori_loop(0, _STEPS, step, start)
    images = product(basis, inverted)
    coordinates = factor(pick(basis.T, pivots))  # a vector of the subspace is known by its entries at the pivots
    theta, left, right = lax.linalg.eig(coordinates.solve(pick(images.T, pivots).T).T)
    places, values = choose(wanted, shift, theta, True, True)
    right, left = (as_real(pick(own.T, places), dtype) for own in (right, left.conj()))
    theta, z = pick(theta, places).real[:, None], product(right, basis)
    misses = abs(product(right, images) - theta * z).max(axis=1) / (abs(theta).max() * abs(z).max(axis=1))

    # Left vectors that are right within the subspace stay so, while the powers of T mend the rest.
    first = jnp.zeros_like(z.T).at[pivots].set(coordinates.solve_transposed(left).T, unique_indices=True)
    first = factor(product(z, first).T).solve(first).T

    def left_step(_: Any, w: jax.Array) -> jax.Array:
        w = product(w, fourth.T) / theta**4
        return w + first - product(product(w, z.T), first)

    has_converged = (misses[: wanted.k] <= _CONVERGED_ULPS * jnp.finfo(dtype).eps).all()
    return (values, z, lax.fori_loop(0, _STEPS, left_step, first)), has_converged
