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
from jaxrsc._linalg.routes import column_solver
from jaxrsc._linalg.solvers import Solver
from jaxrsc._tracing.arrays import pick, product, put
from jaxrsc._tracing.control import stage

_BLOCK = 2  # vectors at a time, so that a double eigenvalue shows as one
_MOST_BLOCKS = 6
_FEWEST_BLOCKS, _HARMLESS = 3, 0.3  # if that many are all shrunk this much, nothing is near
_EXHAUSTED_ULPS = 1e3  # a vector that orthogonalising shrinks to this is noise


class Singularities(NamedTuple):
    """Nearest to the end first."""

    places: np.ndarray  # complex; 0 is the start, and 1 the end
    residuals: np.ndarray  # of the eigenvalue problem, relative
    weights: np.ndarray  # (dimension, places)
    basis: tuple[jax.Array, jax.Array]  # (capacity, dimension, size), and the units that it is in

    def mode(self, index: int) -> np.ndarray:
        """A null vector there."""
        weights = self.weights[:, index]
        weights = (weights / weights[np.argmax(abs(weights))]).real
        basis, units = map(np.asarray, self.basis)
        return weights.astype(basis.dtype) @ basis[:, : len(weights)] * units


def find_singularities(
    solver: Solver, start: Operator, end: Operator, scales: Scales, passes: int = 1
) -> Singularities:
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
    return np.random.default_rng(0).normal(size=(capacity, _BLOCK, size)).astype(dtype)


@stage(is_hot=True)
def _arnoldi(solver: Solver, start: Operator, end: Operator, scales: Scales, noise: jax.Array, passes: Any) -> Any:
    """A basis that is orthonormal in scaled units; and, in it, the operator's action on all but its last block."""
    layout, mesh, dimension = end.layout, end.mesh, _BLOCK * (_MOST_BLOCKS + 1)
    units, solve = layout.spread(scales.size)[None], column_solver(solver, end, scales.size)
    at_start, at_end = start.matrix(), end.matrix()
    first = mesh.stack(lambda index: probe_loads(scales, end, end.panel(index))[:1] * pick(noise, index)).swapaxes(0, 1)

    def orthonormalise(row: jax.Array, carry: Any) -> Any:
        basis, overlaps = carry
        is_earlier, is_own = jnp.arange(dimension) < row, jnp.arange(dimension) == row

        def rewritten(basis: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            """With this combination in place of the row; and its products with all of them."""

            def on_panel(_: Any, own: jax.Array, products: jax.Array) -> Any:
                own = put(own, row, vector := product(weights, own))
                return own, products + product(own, vector)

            return mesh.rewrite(on_panel, basis, jnp.zeros(dimension, basis.dtype))

        def one_pass(turn: jax.Array, state: Any) -> Any:
            """The first only measures, the next two orthogonalise, and the last scales."""
            basis, products, before, found = state
            length = jnp.sqrt(pick(products, row))
            is_new = length > _EXHAUSTED_ULPS * jnp.finfo(length.dtype).eps * before
            scaling = jnp.where(is_own & is_new, 1 / length, 0)
            removed = jnp.where(is_earlier & (turn < 3), products, 0)
            found += removed + jnp.where(is_own & is_new & (turn == 3), length, 0)
            return (
                *rewritten(basis, jnp.where(turn == 3, scaling, is_own - removed)),
                jnp.maximum(before, length),
                found,
            )

        zeros = jnp.zeros(dimension, basis.dtype)
        basis, _, _, found = lax.fori_loop(0, 4, one_pass, (basis, zeros, zeros[0], zeros))
        return basis, put(overlaps, row, found)

    def extend(carry: Any) -> Any:
        basis, overlaps, filled = carry
        last = mesh.stack(lambda index: lax.dynamic_slice_in_dim(pick(basis, index), filled - _BLOCK, _BLOCK) * units)
        change = (at_start.apply(last) - at_end.apply(last)).swapaxes(0, 1)
        loads = jnp.where(filled == 0, first, change).at[:, 0, -layout.parts].set(0)  # both have the end's section

        def improve(index: jax.Array, found: jax.Array) -> jax.Array:
            def residual() -> jax.Array:
                return loads - at_end.apply(found.swapaxes(0, 1)).swapaxes(0, 1)

            return found + solve(lax.cond(index > 0, residual, lambda: loads))

        block = lax.fori_loop(0, passes, improve, jnp.zeros_like(loads)).swapaxes(0, 1)

        def append(index: Any, own: jax.Array, _: None) -> Any:
            return lax.dynamic_update_slice_in_dim(own, pick(block, index) / units, filled, 0), None

        basis, _ = mesh.rewrite(append, basis, None)
        return *lax.fori_loop(filled, filled + _BLOCK, orthonormalise, (basis, overlaps)), filled + _BLOCK

    def goes_on(carry: Any) -> jax.Array:
        _, overlaps, filled = carry
        is_near = abs(overlaps[_BLOCK:]).max() > _HARMLESS
        return (filled < dimension) & (is_near | (filled <= _BLOCK * _FEWEST_BLOCKS))

    blank = (
        jnp.zeros((mesh.capacity, dimension, layout.size), noise.dtype),
        jnp.zeros((dimension, dimension), noise.dtype),
    )
    basis, overlaps, _ = lax.while_loop(goes_on, extend, (*blank, jnp.int32(0)))
    return (basis, units), overlaps[_BLOCK:].T
