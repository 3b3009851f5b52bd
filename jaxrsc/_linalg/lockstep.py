"""Solve many members' dense systems at once, with one factorisation.

Members share the integration matrices B_k in A = sum_k diag(a_k) B_k. With W the inverse of a typical member's matrix,
A W = I + sum_k diag(a_k - typical a_k) B_k W, so a product with every member's is one matrix product. Integration
makes the sum compact, and BiCGSTAB (van der Vorst, 1992) converges in a few steps whatever n is.

Arrays have a first axis for the members, of length 1 where they all share it. The iteration's own have that axis last,
so that its inner products run across the members.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._linalg.lu import factor
from jaxrsc._tracing.arrays import first_axes, last_axes, pad, product, take, total

Map = Callable[[jax.Array], jax.Array]

_MOST_ITERATIONS = 20  # they cost about as much as a factorisation
_MEMBERS_PER_STRAGGLER = 128  # an iteration of this many costs more than factorising one
_LARGE_COLUMN = 4096  # numbers; XLA shares a few such columns among its threads, which then fight for the cache
_AIM = 0.25  # of the accuracy, since the recurrence's own residual is optimistic
_OUTLIER = 4  # coefficients this many times the geometric mean's are left out of the typical member
_MOST_GROWTH = 1e3  # a member whose solution outgrows the typical one's by more may be singular


class Solved(NamedTuple):
    solutions: jax.Array  # (members, columns, size)
    defects: jax.Array  # (members, columns): relative residuals
    is_sound: jax.Array  # (members,); the others need a factorisation of their own


def solve(
    layout: Layout,
    slopes: list[jax.Array],
    constraint_rows: jax.Array,
    scale: jax.Array,
    rhs: jax.Array,
    accuracy: jax.Array,
    *,
    transposed: bool,
) -> Solved:
    """`slopes` are local, and `scale` has the typical size of each member's jet."""
    # Dividing by the leading coefficient gives all members the same identity part.
    leading, links = total(abs(layout.leading(slopes)), axis=2), abs(constraint_rows).max(axis=2)
    parts = [*(slope / leading[:, :, None] for slope in slopes), constraint_rows / links[..., None]]
    average = _averager(parts, scale)
    typical = list(map(average, parts))

    scale = scale / scale[:, :1]
    typical_scale = jnp.exp(average(jnp.log(scale)))[None]
    columns = layout.spread(typical_scale[0])[None]
    matrix = jnp.concatenate([collocation.rows(layout, typical[:-1]), typical[-1]]) * columns
    rows = abs(matrix).max(axis=1)
    matrix, identity = matrix / rows[:, None], np.eye(layout.size, dtype=rhs.dtype)
    inverse = factor(matrix).solve(identity)
    inverse_error = jnp.sqrt(((product(inverse, matrix.T) - identity) ** 2).sum() / layout.size)
    inverse *= columns

    matvec = _preconditioned(layout, parts, typical, rows, inverse, transposed)
    rows = (_side_by_side(leading, links) * rows[None])[:, None]
    rhs = product(inverse, rhs.T) if transposed else (rhs / rows).T
    if layout.is_scalar:
        found, residuals, growth = _iterate(matvec, rhs, accuracy)
        rounding = growth
    else:
        # A small component would count for nothing in the typical member's units, so each member iterates in its own.
        # Rounding still happens in the typical units, and counts for as much more as the two differ.
        of_rows = _row_sizes(layout, [own[None] for own in typical], typical_scale) / _row_sizes(layout, parts, scale)
        ratios = _side_by_side(of_rows, take(typical_scale / scale, layout.degree == 0)) ** (-1 if transposed else 1)
        weights = ratios[:, : layout.size].T[:, None]
        found, residuals, growth = _iterate(lambda y: weights * matvec(y / weights), weights * rhs, accuracy)
        found /= weights
        rounding = jnp.fmax(growth, ratios.max(axis=1)[None] * abs(found).max(axis=0) / abs(weights * rhs).max(axis=0))
    defects = residuals + inverse_error * rounding
    if transposed:  # the residual is then relative to the typical member's solution, which may be far larger
        defects = jnp.where(defects == 0, 0, defects / jnp.minimum(growth / _AIM, 1))
    found, defects, growth = found.T, defects.T, growth.T
    is_sound = ((defects <= accuracy[:, None]) & (growth <= _MOST_GROWTH)).all(axis=1)
    return Solved(found / rows if transposed else product(found, inverse), defects, is_sound)


def _row_sizes(layout: Layout, parts: list[jax.Array], scale: jax.Array) -> jax.Array:
    """The size of the terms in each row, for unknowns of size `scale`: shape (members, size)."""
    values = take(scale, layout.value_of)
    equations = layout.apply([abs(slope) for slope in parts[:-1]], values[..., None]).max(axis=-1, keepdims=True)
    links = (abs(parts[-1]) * jax.vmap(layout.spread)(values)[:, None]).max(axis=-1)
    return _side_by_side(jnp.repeat(equations, layout.n, axis=-1), links)


def _side_by_side(first: jax.Array, second: jax.Array) -> jax.Array:
    """Join two arrays into one row for each member."""
    members = max(len(first), len(second))
    return jnp.hstack([jnp.broadcast_to(own.reshape(len(own), -1), (members, own[0].size)) for own in (first, second)])


def _averager(parts: list[jax.Array], scale: jax.Array) -> Map:
    """The mean over the members, but for any that is not finite or far from the rest."""
    sizes = functools.reduce(jnp.add, (abs(part).reshape(len(part), -1).mean(axis=1) for part in parts))
    logs = jnp.log(sizes) + 0 * total(jnp.log(scale))
    is_finite = jnp.isfinite(logs)
    counts = is_finite & (logs <= jnp.mean(logs, where=is_finite) + np.log(_OUTLIER).item())

    def average(array: jax.Array) -> jax.Array:
        return array[0] if len(array) == 1 else jnp.mean(array, axis=0, where=first_axes(counts, array.ndim))

    return average


def _preconditioned(
    layout: Layout,
    parts: list[jax.Array],
    typical: list[jax.Array],
    rows: jax.Array,
    inverse: jax.Array,
    transposed: bool,
) -> Map:
    """The product with A W or its transpose, for vectors of shape (size, columns, members).

    Only the parts in which members differ cost anything.
    """
    equation_rows, link_rows = rows[: -layout.state_size].reshape(1, -1, 1, layout.n), rows[None, -layout.state_size :]
    responses = layout.grouped(collocation.local_jets(layout, inverse), axis=1)
    # With one equation, zeros in the factors can stand for the constraints' rows, which keeps the product unbroken.
    width = layout.size if layout.components == 1 else layout.n
    varying = [
        (
            jnp.moveaxis(pad((part - mean[None]) / equation_rows, width), 0, -1)[..., None, :],
            _as_factor(pad(response, width).reshape(layout.size, -1), transposed),
        )
        for part, mean, response in zip(parts[:-1], typical[:-1], responses, strict=True)
        if len(part) > 1
    ]
    links = None
    if len(parts[-1]) > 1:
        links = product((parts[-1] - typical[-1][None]) / link_rows[..., None], inverse.T)
        links = links.transpose(1, 2, 0)[:, :, None]

    def matvec(y: jax.Array) -> jax.Array:
        result = y
        for change, response in varying:
            term = total(change * product(response, y).reshape(1, -1, width, *y.shape[1:]), axis=1)
            result += _as_rows(term.reshape(-1, *y.shape[1:]), 0, layout.size)
        if links is not None:
            term = (links * y[None]).sum(axis=1)
            result += _as_rows(term, layout.size - layout.state_size, layout.size)
        return result

    def vecmat(y: jax.Array) -> jax.Array:
        """JAX's own transpose would move the members' axis about."""
        result, equations = y, y[: layout.components * width].reshape(-1, 1, width, *y.shape[1:])
        for change, response in varying:
            result += product(response, total(change * equations, axis=0).reshape(-1, *y.shape[1:]))
        if links is not None:
            result += total(links * y[-layout.state_size :, None], axis=0)
        return result

    return vecmat if transposed else matvec


def _as_factor(responses: jax.Array, transposed: bool) -> jax.Array:
    """XLA would fold the transpose into a product, and then take a kernel that is several times slower."""
    return responses if transposed else lax.optimization_barrier(responses.T)


def _as_rows(part: jax.Array, first: int, size: int) -> jax.Array:
    return jnp.pad(part, ((first, size - first - len(part)), (0, 0), (0, 0)))


def _iterate(matvec: Map, rhs: jax.Array, accuracy: jax.Array) -> tuple[jax.Array, ...]:
    """`_bicgstab`, for all columns together or, if they are large, in turn."""
    size, columns, members = rhs.shape
    if columns == 1 or size * members < _LARGE_COLUMN:
        return _bicgstab(matvec, rhs, accuracy)
    each = lax.map(lambda column: _bicgstab(matvec, column[:, None], accuracy), rhs.swapaxes(0, 1))
    return each[0][:, :, 0].swapaxes(0, 1), each[1][:, 0], each[2][:, 0]


def _bicgstab(matvec: Map, rhs: jax.Array, accuracy: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The solutions; and the norms of their true residuals and of themselves, over those of `rhs`."""
    size = _sum(abs(rhs))
    rhs = rhs / jnp.where(size == 0, 1, size)
    start = _dot(rhs, rhs)
    aim = start * last_axes(_AIM * accuracy, 3) ** 2

    def iterate(state: Any) -> Any:
        x, residual, direction, overlap, left, iterations = state
        image = matvec(direction)
        alpha = _ratio(jnp.where(left > aim, overlap, 0), _dot(rhs, image))
        halfway = residual - alpha * image
        smoothed = matvec(halfway)
        omega = _ratio(jnp.where(left > aim, _dot(smoothed, halfway), 0), _dot(smoothed, smoothed))
        x, residual = x + alpha * direction + omega * halfway, halfway - omega * smoothed
        following = _dot(rhs, residual)
        direction = residual + _ratio(following * alpha, overlap * omega) * (direction - omega * image)
        return x, residual, direction, following, _dot(residual, residual), iterations + 1

    def is_worthwhile(state: Any) -> jax.Array:
        *_, left, iterations = state
        unfinished = (left > aim).any(axis=(0, 1)).sum()
        return (unfinished > rhs.shape[-1] // _MEMBERS_PER_STRAGGLER) & (iterations < _MOST_ITERATIONS)

    x = lax.while_loop(is_worthwhile, iterate, (jnp.zeros_like(rhs), rhs, rhs, start, start, jnp.int32(0)))[0]
    both = jnp.concatenate([rhs - matvec(x), x], axis=1)  # apart, XLA would fuse the product and the norm, slowly
    residuals, growth = jnp.split(_dot(both, both), 2, axis=1)
    start = jnp.where(size == 0, 1, start)
    return x * size, jnp.sqrt(residuals / start)[0], jnp.sqrt(growth / start)[0]


def _dot(first: jax.Array, second: jax.Array) -> jax.Array:
    return _sum(first * second)


def _sum(vectors: jax.Array) -> jax.Array:
    """XLA's own reductions along a first axis take ten times as long."""
    return product(np.ones(len(vectors), vectors.dtype), vectors)[None]


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom == 0, 0, top / bottom)
