"""Where near a step is the linearised problem singular? With the section as its last row, those are branch points.

Between the matrices at two places, B + t (A - B) is singular where t = -1 / nu for an eigenvalue nu of B^-1 (A - B).
The few large ones are found by Arnoldi's method. The sign of a determinant would count them modulo 2; this also tells
where each is, sees a pair, and gives warning of those that lie ahead.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._checks.probes import probe_loads
from jaxrsc._checks.scales import Scales
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.routes import solve_columns
from jaxrsc._linalg.solvers import Solver
from jaxrsc._tracing.arrays import product, put
from jaxrsc._tracing.control import stage

_BLOCK = 2  # vectors at a time, so that a double eigenvalue shows as one
_MOST_BLOCKS = 6
_FEWEST_BLOCKS, _HARMLESS = 3, 0.2  # if that many are all shrunk this much, nothing is near
_EXHAUSTED_ULPS = 1e3  # a vector that orthogonalising shrinks to this is noise


class Singularities(NamedTuple):
    """Nearest to the end first."""

    places: np.ndarray  # complex; 0 is the start, and 1 the end
    residuals: np.ndarray  # of the eigenvalue problem, relative
    weights: np.ndarray  # (dimension, places)
    basis: jax.Array

    def mode(self, index: int) -> np.ndarray:
        """A null vector there."""
        weights = self.weights[:, index]
        weights = (weights / weights[np.argmax(abs(weights))]).real
        return np.tensordot(weights, np.asarray(self.basis)[: len(weights)], 1)


def find_singularities(solver: Solver, start: Operator, end: Operator, scales: Scales, passes: int = 1) -> Singularities:
    """With more than one pass, each solve is refined, which mends the digits lost across panels of unlike sizes."""
    noise = _noise(end.mesh.capacity, end.layout.size, scales.parts.dtype)
    basis, projected = _arnoldi(solver, start, end, scales, noise, np.int32(passes))
    projected = np.nan_to_num(np.asarray(projected, float))
    values, weights = np.linalg.eig(projected[:-_BLOCK])
    order = np.argsort(-abs(values))[: np.count_nonzero(abs(values) > np.finfo(noise.dtype).eps)]
    values, weights = values[order].astype(complex), weights[:, order]
    return Singularities(1 + 1 / values, np.linalg.norm(projected[-_BLOCK:] @ weights / values, axis=0), weights, basis)


@functools.lru_cache(maxsize=4)
def _noise(capacity: int, size: int, dtype: np.dtype) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(_BLOCK, capacity, size)).astype(dtype)


@stage(is_light=lambda solver, start, *_: start.mesh.padded)
def _arnoldi(solver: Solver, start: Operator, end: Operator, scales: Scales, noise: jax.Array, passes: Any) -> Any:
    """An orthonormal basis, and the operator's action on all but its last block, in that basis."""
    units, dimension = end.layout.spread(scales.size)[None, None], _BLOCK * (_MOST_BLOCKS + 1)
    first = end.mesh.stack(lambda index: probe_loads(scales, end, end.panel(index))[0])[None] * noise

    def orthonormalise(index: jax.Array, carry: Any) -> Any:
        basis, overlaps = carry
        vector, earlier = basis[index], jnp.arange(dimension) < index
        before, found = jnp.linalg.norm(vector), jnp.zeros(dimension, vector.dtype)
        for _ in range(2):
            found += (own := jnp.where(earlier, product(basis, vector), 0))
            vector -= product(own, basis)
        length = jnp.linalg.norm(vector)
        is_new = length > _EXHAUSTED_ULPS * jnp.finfo(length.dtype).eps * before
        found = jnp.where(is_new & (jnp.arange(dimension) == index), length, found)
        return put(basis, index, jnp.where(is_new, vector / length, 0)), put(overlaps, index, found)

    def extend(carry: Any) -> Any:
        basis, overlaps, filled = carry
        last = lax.dynamic_slice_in_dim(basis, filled - _BLOCK, _BLOCK).reshape(noise.shape) * units
        loads = jnp.where(filled == 0, first, start.images(last) - end.images(last))

        def improve(index: jax.Array, found: jax.Array) -> jax.Array:
            left = lax.cond(index > 0, lambda: loads - end.images(found), lambda: loads)
            return found + solve_columns(solver, end, scales.size, left, 0)

        block = (lax.fori_loop(0, passes, improve, jnp.zeros_like(loads)) / units).reshape(_BLOCK, -1)
        basis = lax.dynamic_update_slice_in_dim(basis, block, filled, 0)
        return *lax.fori_loop(filled, filled + _BLOCK, orthonormalise, (basis, overlaps)), filled + _BLOCK

    def goes_on(carry: Any) -> jax.Array:
        _, overlaps, filled = carry
        is_near = abs(overlaps[_BLOCK:]).max() > _HARMLESS
        return (filled < dimension) & (is_near | (filled <= _BLOCK * _FEWEST_BLOCKS))

    blank = (jnp.zeros((dimension, size), noise.dtype) for size in (noise[0].size, dimension))
    basis, overlaps, _ = lax.while_loop(goes_on, extend, (*blank, jnp.int32(0)))
    return basis.reshape(dimension, *noise.shape[1:]) * units, overlaps[_BLOCK:].T
