"""Solve with the different matrices of many members at once, from one factorisation.

The members share the integration matrices B_k in A = sum_k diag(a_k) B_k. With W the inverse of a typical member's
matrix, A W = I + sum_k diag(a_k - typical a_k) B_k W, so a product with every member's A W is one matrix product on
each panel. Integration makes the sum compact, so BiCGSTAB (van der Vorst, 1992) converges in a few steps whatever n is.

Arrays have a first axis for the members, of length 1 where all of them share it. The iteration's own vectors have
shape (capacity * size, columns, members), so that its inner products run across the members.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import Blocks, Matrix
from jaxrsc._linalg.factors import Growth, Sweep, Units, factor, lu_factor, solve_small
from jaxrsc._tracing.arrays import contract, first_axes, last_axes, pad, product, take, total

Map = Callable[[jax.Array], jax.Array]

_MOST_ITERATIONS = 20  # This many cost about as much as factorising each member.
_MEMBERS_PER_STRAGGLER = 128  # An iteration of this many members costs more than factorising one.
_LARGE_COLUMN = 4096  # XLA shares a few columns of this many numbers among its threads, which then fight for the cache.
_AIM = 0.25  # The iteration aims at this share of the accuracy, since its recurrence for the residual is optimistic.
_OUTLIER = 4  # Coefficients this many times the geometric mean's are left out of the typical member.
_MOST_GROWTH = 1e3  # A member whose solution outgrows the typical one's by more than this may be singular.
_MOST_CORRECTION = 1e-3  # On many panels, the relative error that a solve may have by a second measure.
_SETTLED = 0.4  # A step of refinement may change the solution by at most eps to this power.
# The accuracy of each pass of refinement, by the bits in a float. Two reach rounding level, with digits to spare.
_PASS_ACCURACY = {64: 1.5e-8, 32: 1.5e-5}


class _Typical(NamedTuple):
    """The typical member's inverse, for rows that have been divided by `rows`.

    The solution on a panel is a combination of the rows of `responses`. Its `coordinates` are the panel's right-hand
    side and, on many panels, what arrives from the left and the weights of the sweep's basis.
    """

    rows: jax.Array  # (capacity, size): the largest entry of each row.
    responses: jax.Array  # (capacity, coordinates, size)
    coordinates: Map  # From vectors of rows to shape (capacity, coordinates, columns, members).
    error: jax.Array | float  # The relative residual that rounding leaves in the responses.
    was_hidden: jax.Array | np.bool_

    def solve(self, y: jax.Array) -> jax.Array:
        """Return W y, for vectors in the iteration's shape."""
        return _on_each_panel(self.responses.swapaxes(1, 2), self.coordinates(y)).reshape(y.shape)

    def solve_transposed(self, z: jax.Array) -> jax.Array:
        by_panel = z.reshape(len(self.rows), -1, *z.shape[1:])
        return jax.linear_transpose(self.coordinates, z)(_on_each_panel(self.responses, by_panel))[0]


def settled_share(dtype: jnp.dtype) -> float:
    """Return the largest relative change that a step of iterative refinement may make in a sound solve."""
    return float(jnp.finfo(dtype).eps) ** _SETTLED


def solve(
    matrix: Matrix, units: Units, rhs: jax.Array, accuracy: jax.Array, *, refined: bool, transposed: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Solve for `rhs`, of shape (members, columns, capacity, size).

    Return the solutions, their relative residuals, and for each member whether they can be trusted.
    """
    shared, vectors = _share(matrix, units, transposed), rhs.reshape(*rhs.shape[:2], -1).T
    if refined:
        solutions, is_sound = _refined(matrix, shared, vectors)
        defects = jnp.zeros(is_sound.shape, rhs.dtype)
    else:
        solutions, defects, is_sound = _by_column(functools.partial(shared.solve, accuracy), vectors)
    return solutions.T.reshape(rhs.shape), defects.T, is_sound.all(axis=0) & ~shared.typical.was_hidden


class _Shared(NamedTuple):
    """The typical member's inverse, with all that it takes to solve for the others."""

    typical: _Typical
    matvec: Map  # The product with A W, or with its transpose.
    transposed: bool
    rows: jax.Array  # What each row of each member has been divided by.
    columns: jax.Array  # The size of each unknown of each member.
    # The iteration's norm is weighted, since in the typical member's units a small component would count for nothing.
    weights: jax.Array | int
    disparity: jax.Array | None  # (members,): how far their units are from the typical. None for a scalar problem.
    terms: jax.Array | int  # The size of the terms in each row, at the iterate.

    def solve(self, accuracy: jax.Array, rhs: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the solutions, their relative residuals, and whether each is sound."""
        typical, weights, is_one_panel = self.typical, self.weights, len(self.typical.rows) == 1
        start = weights * (typical.solve_transposed(rhs) if self.transposed else rhs / self.rows)
        found, residuals, defects, growth = _bicgstab(
            lambda y: weights * self.matvec(y / weights), start, accuracy, recomputes_residual=is_one_panel
        )
        found, residuals, rounding = found / weights, residuals / weights, growth
        if self.disparity is not None:  # Rounding happens in the typical units, so it counts for this much more.
            rounding = jnp.fmax(growth, self.disparity[None] * abs(found).max(axis=0) / abs(start).max(axis=0))
        defects += typical.error * rounding
        if self.transposed:  # The residual is then relative to the typical member's solution, which may be far larger.
            defects = jnp.where(defects == 0, 0, defects / jnp.minimum(growth / _AIM, 1))
        is_sound = (defects <= accuracy[None]) & (growth <= _MOST_GROWTH)
        if is_one_panel:
            return found / self.rows if self.transposed else typical.solve(found), defects, is_sound

        # Across many panels a solution may grow by decades, so a residual that is small in the iteration's norm may
        # have a large effect. It is measured again: against the iterate's terms, or by the correction that it implies.
        if self.transposed:
            is_sound &= _is_small(residuals * self.terms, found * self.terms, _MOST_CORRECTION)
            return found / self.rows, defects, is_sound
        solutions, corrections = jnp.split(typical.solve(jnp.concatenate([found, residuals], axis=1)), 2, axis=1)
        is_sound &= _is_small(corrections / self.columns, solutions / self.columns, _MOST_CORRECTION)
        return solutions, defects, is_sound


def _share(matrix: Matrix, units: Units, transposed: bool) -> _Shared:
    """Choose the typical member, invert its matrix, and prepare the iteration for all the members."""
    layout, (table, divisors) = matrix.layout, _normalised(matrix.layout, matrix.table)
    scale = jnp.ones_like(units.scale[:1]) if layout.is_scalar else units.scale / units.scale[:, :1]
    average = _averager(table, scale)
    mean, mean_scale = jax.tree.map(average, table), jnp.exp(average(jnp.log(scale)))
    if matrix.is_initial is None:
        typical = _invert_one_panel(layout, mean, mean_scale)
    else:
        growth = units.growth and _typical_growth(units.growth, divisors[:, 0, -layout.state_size :], average)
        mean_matrix = Matrix.of_table(layout, Mesh(matrix.mesh.edges[0]), mean, matrix.is_initial.all(axis=0))
        typical = _invert_many_panels(mean_matrix, Units(mean_scale, growth))

    weights: jax.Array | int = 1
    disparity, power = None, -1 if transposed else 1
    if not layout.is_scalar:
        mean_sizes = _row_sizes(layout, jax.tree.map(lambda own: own[None], mean), mean_scale[None, None])
        weights = _members_last(mean_sizes / _row_sizes(layout, table, scale[:, None])) ** power
        of_columns = take(mean_scale[None] / scale, layout.degree == 0) ** power
        disparity = jnp.maximum(weights.max(axis=(0, 1)), of_columns.max(axis=1))
    return _Shared(
        typical=typical,
        matvec=_preconditioned(layout, table, mean, typical, transposed),
        transposed=transposed,
        rows=_members_last(divisors * typical.rows[None]),
        columns=_members_last(jnp.tile(jax.vmap(layout.spread)(scale)[:, None], (1, len(typical.rows), 1))),
        weights=weights,
        disparity=disparity,
        terms=_members_last(_row_sizes(layout, table, units.growth.sizes) / typical.rows[None]) if units.growth else 1,
    )


def typical_units(units: Units) -> Units:
    """Take the geometric mean over the members, of those sizes that they know."""

    def mean(sizes: jax.Array) -> jax.Array:
        is_known = jnp.isfinite(logs := jnp.log(sizes))
        return jnp.where(is_known.any(axis=0), jnp.exp(jnp.mean(logs, axis=0, where=is_known)), 0)

    scale = mean(units.scale)
    scale = jnp.where(scale > 0, scale, 1)
    if units.growth is None:
        return Units(scale)
    sizes, gains, outgrows = units.growth
    shares = jnp.where(first_axes(outgrows, 3), sizes / units.scale[:, None], 0)
    return Units(scale, Growth(mean(shares) * scale[None], mean(gains), outgrows.any()))


def _refined(matrix: Matrix, shared: _Shared, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve twice, the second time for the residual of the members' true matrices. Also tell whether that settled."""
    layout, mesh, table = matrix.layout, Mesh(matrix.mesh.edges[0]), matrix.table
    solve = functools.partial(shared.solve, jnp.full(1, _PASS_ACCURACY[jnp.finfo(rhs.dtype).bits], rhs.dtype))
    units = 1 / shared.rows if shared.transposed else shared.columns

    def apply(table: Blocks, vectors: jax.Array) -> jax.Array:
        own = Matrix.of_table(layout, mesh, table, None)
        by_panel = vectors.reshape(mesh.capacity, layout.size, -1).swapaxes(1, 2)
        images = own.apply_transposed(by_panel) if shared.transposed else own.apply(by_panel)
        return images.swapaxes(1, 2).reshape(vectors.shape)

    axes = jax.tree.map(lambda own: 0 if len(own) > 1 else None, table)
    table = jax.tree.map(lambda own: own if len(own) > 1 else own[0], table)

    def improve(turn: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        solutions, was_sound = state
        residuals = lax.cond(turn > 0, lambda: rhs - jax.vmap(apply, (axes, 2), 2)(table, solutions), lambda: rhs)
        change, _, is_sound = _by_column(solve, residuals)
        is_settled = _is_small(change / units, solutions / units, settled_share(rhs.dtype))
        return solutions + change, was_sound & is_sound & (is_settled | (turn == 0))

    return lax.fori_loop(0, 2, improve, (jnp.zeros_like(rhs), jnp.ones(rhs.shape[1:], bool)))


def _is_small(part: jax.Array, whole: jax.Array, share: float) -> jax.Array:
    return abs(part).max(axis=0) <= share * abs(whole).max(axis=0)


def _normalised(layout: Layout, table: Blocks) -> tuple[Blocks, jax.Array]:
    """Divide each row by its leading coefficient, which gives all members the same identity part.

    Also return the divisors, of shape (members, capacity, size).
    """
    leading = layout.leading(table.coefficients)
    leading = leading[:, :, 0] if layout.components == 1 else total(abs(leading), axis=3)
    coefficients = [own / leading[:, :, :, None] for own in table.coefficients]
    if layout.components == 1:  # The highest coefficient is now 1 for all members, so it costs the iteration nothing.
        coefficients[layout.orders[0]] = jnp.ones_like(coefficients[layout.orders[0]][:1])
    viscosity = None if table.viscosity is None else table.viscosity / leading[:, :, :, None]
    constraints, joins = _link_maxima(table, 1)
    links = None
    if joins is not None and table.links is not None:
        sides = (jnp.pad(joins, ((0, 0), ends, (0, 0)), constant_values=1) for ends in ((1, 0), (0, 1)))
        links = table.links / jnp.stack(list(sides), axis=2)[..., None]
    normalised = Blocks(coefficients, viscosity, table.constraints / constraints[..., None], links)
    return normalised, _by_row(leading, constraints, joins)


def _link_maxima(table: Blocks, columns: jax.Array | int) -> tuple[jax.Array, jax.Array | None]:
    """Return the largest term in each constraint and in each later link row, for unknowns of the sizes `columns`.

    Those have shape (members, capacity, size), and the results (members, 1 or capacity - 1, state_size).
    """
    sizes = first_axes(jnp.asarray(columns, table.constraints.dtype), 3)[:, :, None]
    constraints = abs(table.constraints * sizes).max(axis=(1, 3))[:, None]
    if table.links is None:
        return constraints, None
    sides = abs(table.links * sizes[:, :, None]).max(axis=-1)
    return constraints, jnp.maximum(sides[:, 1:, 0], sides[:, :-1, 1])


def _by_row(equations: jax.Array, constraints: jax.Array, joins: jax.Array | None) -> jax.Array:
    """Join a number for each row of each kind into shape (members, capacity, size)."""
    parts = [equations.reshape(*equations.shape[:2], -1), constraints, *([] if joins is None else [joins])]
    equations, *links = (jnp.broadcast_to(own, (max(map(len, parts)), *own.shape[1:])) for own in parts)
    return jnp.concatenate([equations, jnp.concatenate(links, axis=1)], axis=2)


def _row_sizes(layout: Layout, table: Blocks, sizes: jax.Array) -> jax.Array:
    """Return the size of each row's terms. The components' `sizes` have shape (members, capacity or 1, jet_size)."""
    values = take(sizes, layout.value_of)
    equations = layout.apply([abs(own) for own in table.coefficients], values[..., None]).max(axis=-1, keepdims=True)
    columns = jax.vmap(jax.vmap(layout.spread))(values)
    return _by_row(jnp.repeat(equations, layout.n, axis=-1), *_link_maxima(table, columns))


def _members_last(array: jax.Array) -> jax.Array:
    """Shape an array of shape (members, capacity, size) to multiply the iteration's vectors."""
    return array.reshape(len(array), -1).T[:, None]


def _averager(table: Blocks, scale: jax.Array) -> Map:
    """Return a function that averages over the members, leaving out any that is not finite or is far from the rest."""
    means = (abs(part).reshape(len(part), -1).mean(axis=1) for part in jax.tree.leaves(table))
    logs = jnp.log(functools.reduce(jnp.add, means)) + 0 * total(jnp.log(scale))
    is_finite = jnp.isfinite(logs)
    counts = is_finite & (logs <= jnp.mean(logs, where=is_finite) + np.log(_OUTLIER).item())

    def average(array: jax.Array) -> jax.Array:
        return array[0] if len(array) == 1 else jnp.mean(array, axis=0, where=first_axes(counts, array.ndim))

    return average


def _typical_growth(growth: Growth, divisors: jax.Array, average: Map) -> Growth:
    """Return a `Growth` that allows one sweep only. If a mode is then hidden, each member needs factors of its own."""
    return Growth(jnp.zeros_like(growth.sizes[0]), average(growth.gains / divisors[..., None]), jnp.bool_(False))


def _invert_one_panel(layout: Layout, mean: Blocks, scale: jax.Array) -> _Typical:
    blocks, columns = jax.tree.map(lambda own: own[0], mean), layout.spread(scale)[None]
    matrix = jnp.concatenate([blocks.collocation_rows(layout), blocks.constraints]) * columns
    rows = abs(matrix).max(axis=1)
    matrix, identity = matrix / rows[:, None], np.eye(layout.size, dtype=matrix.dtype)
    inverse = lu_factor(matrix).solve(identity)
    error = jnp.sqrt(((product(inverse, matrix.T) - identity) ** 2).sum() / layout.size)
    return _Typical(rows[None], (inverse * columns)[None], lambda y: y[None], error, np.False_)


def _invert_many_panels(matrix: Matrix, units: Units) -> _Typical:
    """Write out `Sweep.solve` as a product on each panel, and two recurrences of the size of the state."""
    layout, mesh, size, states = matrix.layout, matrix.mesh, matrix.layout.size, matrix.layout.state_size
    columns, factors = layout.spread(units.scale)[None], factor(matrix, units)
    assert isinstance(factors, Sweep)
    equations = jax.vmap(lambda blocks: abs(blocks.collocation_rows(layout) * columns).max(axis=1))(matrix.table)
    (rows,) = _by_row(equations[None], *_link_maxima(jax.tree.map(lambda own: own[None], matrix.table), columns[None]))

    def on_panel(index: Index) -> tuple[jax.Array, jax.Array]:
        """Return the responses to each row, and then to each entry that arrives from the left."""
        step, rhs = factors.step(index), jnp.eye(size + states, size, dtype=rows.dtype) * rows[index][None]
        found, outputs = step.particular(rhs, pad(jnp.eye(size + states, states, -size, rows.dtype), 2 * states))
        return jnp.concatenate([found, step.homogeneous]), outputs

    unknowns, outputs = mesh.stack(on_panel)
    responses, earlier_weights = jnp.split(unknowns, [size], axis=2)
    outputs = jnp.concatenate([outputs, earlier_weights[:, :-states]], axis=2).swapaxes(1, 2)
    to_last_weights = -solve_small(factors.constraints.T, jnp.eye(states, dtype=rows.dtype)).T

    # The rows of `outputs` are the ends, the constraints and the earlier weights.
    def forward(ends: jax.Array, panel: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        found = panel[0] + _small_product(panel[1], ends)
        return found[:states], (ends, found[states:])

    def backward(weights: jax.Array, panel: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return panel[0] + _small_product(panel[1].T, weights), weights

    def coordinates(y: jax.Array) -> jax.Array:
        y = y.reshape(mesh.capacity, size, *y.shape[1:])
        from_rows = _on_each_panel(outputs[..., :size], y)
        from_left = lax.scan(forward, jnp.zeros_like(y[0, :states]), (from_rows, outputs[..., size:]))[1]
        arriving, found = from_left
        last = _small_product(to_last_weights, found[:, :states].sum(axis=0))
        _, weights = lax.scan(backward, last, (found[:, states:], earlier_weights[:, -states:]), reverse=True)
        return jnp.concatenate([y, arriving, weights], axis=1)

    return _Typical(rows, responses, coordinates, 0.0, factors.was_hidden)


def _small_product(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    return total(matrix[:, :, None, None] * vectors[None], axis=1)


def _on_each_panel(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    """Multiply vectors of shape (capacity, length, columns, members), each by its own panel's matrix."""
    if len(matrices) == 1:
        return product(matrices[0], vectors[0])[None]
    return contract("pij,pjcm->picm", matrices, vectors)


def _preconditioned(layout: Layout, table: Blocks, mean: Blocks, typical: _Typical, transposed: bool) -> Map:
    """Return the product with A W, or with its transpose. Only the blocks in which members differ cost anything."""
    (capacity, size), states = typical.rows.shape, layout.state_size
    equation_rows = typical.rows[:, :-states].reshape(1, capacity, -1, 1, layout.n)
    jets = layout.grouped(collocation.local_jets(layout, typical.responses), axis=2)
    pairs = list(zip(table.coefficients, mean.coefficients, jets, strict=True))
    if table.viscosity is not None and mean.viscosity is not None:
        top_modes = layout.highest_series(typical.responses)[..., -1:]
        pairs.append((table.viscosity, mean.viscosity, jnp.repeat(top_modes, layout.n, axis=-1)))
    # With one equation, zeros in the factors can stand for the link rows, which keeps the product unbroken.
    width = size if layout.components == 1 else layout.n
    varying = [
        (
            jnp.moveaxis(pad((own - mean[None]) / equation_rows, width), 0, -1)[..., None, :],
            _as_factor(pad(response, width).reshape(*response.shape[:2], -1), transposed),
        )
        for own, mean, response in pairs
        if len(own) > 1
    ]
    links = _link_changes(table, mean, typical)

    def matvec(y: jax.Array) -> jax.Array:
        result, coordinates = y.reshape(capacity, size, *y.shape[1:]), typical.coordinates(y)
        for change, response in varying:
            values = _on_each_panel(response, coordinates).reshape(capacity, 1, -1, width, *y.shape[1:])
            result += _as_rows(total(change * values, axis=2).reshape(capacity, -1, *y.shape[1:]), 0, size)
        if links is not None:
            result += _as_rows(links(coordinates), size - states, size)
        return result.reshape(y.shape)

    def vecmat(y: jax.Array) -> jax.Array:
        """Multiply by the transpose. JAX's own transpose of the first loop would move the members' axis about."""
        by_panel = y.reshape(capacity, size, *y.shape[1:])
        equations = by_panel[:, : layout.components * width].reshape(capacity, -1, 1, width, *y.shape[1:])
        pulled = jnp.zeros((*typical.responses.shape[:2], *y.shape[1:]), y.dtype)
        for change, response in varying:
            pulled += _on_each_panel(response, total(change * equations, axis=1).reshape(capacity, -1, *y.shape[1:]))
        if links is not None:
            pulled += jax.linear_transpose(links, pulled)(by_panel[:, -states:])[0]
        return y + jax.linear_transpose(typical.coordinates, y)(pulled)[0]

    return vecmat if transposed else matvec


def _link_changes(table: Blocks, mean: Blocks, typical: _Typical) -> Map | None:
    """Return the link rows of A W - I, as a map from coordinates to shape (capacity, state_size, columns, members)."""
    rows = typical.rows[:, -table.constraints.shape[2] :, None, None]

    def change(own: jax.Array | None, mean: jax.Array | None) -> jax.Array | None:
        if own is None or mean is None or len(own) == 1:
            return None
        return contract("mp...s,pws->p...wm", own - mean[None], typical.responses)[..., None, :]

    in_constraints, in_links = change(table.constraints, mean.constraints), change(table.links, mean.links)

    def links(coordinates: jax.Array) -> jax.Array:
        zeros = jnp.zeros((*rows.shape[:2], *coordinates.shape[2:]), rows.dtype)
        first, others = zeros[:1], zeros[1:]
        if in_constraints is not None:
            first = (in_constraints * coordinates[:, None]).sum(axis=(0, 2))[None]
        if in_links is not None:
            ends = (in_links * coordinates[:, None, None]).sum(axis=3)
            others = ends[1:, 0] - ends[:-1, 1]
        return jnp.concatenate([first, others]) / rows

    return None if in_constraints is None and in_links is None else links


def _as_factor(responses: jax.Array, transposed: bool) -> jax.Array:
    """Transpose the responses ahead of the product, since XLA would fold that in and use a much slower kernel."""
    return responses if transposed else lax.optimization_barrier(responses.swapaxes(1, 2))


def _as_rows(part: jax.Array, first: int, size: int) -> jax.Array:
    return jnp.pad(part, ((0, 0), (first, size - first - part.shape[1]), (0, 0), (0, 0)))


def _by_column(solve: Callable[[jax.Array], tuple[jax.Array, ...]], rhs: jax.Array) -> tuple[jax.Array, ...]:
    """Solve for all columns together or, if they are large, in turn. One that is zero then costs nothing."""
    size, columns, members = rhs.shape
    if columns == 1 or size * members < _LARGE_COLUMN:
        return solve(rhs)

    def unless_zero(column: jax.Array) -> tuple[jax.Array, ...]:
        zeros = jnp.zeros_like(column), jnp.zeros_like(column[0]), jnp.ones(column.shape[1:], bool)
        return lax.cond((column != 0).any(), lambda: solve(column), lambda: zeros)

    return tuple(jnp.moveaxis(own[..., 0, :], 0, -2) for own in lax.map(unless_zero, rhs.swapaxes(0, 1)[:, :, None]))


def _bicgstab(matvec: Map, rhs: jax.Array, accuracy: jax.Array, *, recomputes_residual: bool) -> tuple[jax.Array, ...]:
    """Return the solutions x, their residuals r, and the ratios |r| / |rhs| and |x| / |rhs|.

    The recurrence's residual drifts from the true one by rounding, which matters only near full accuracy.
    """
    size = _sum(abs(rhs))
    rhs = rhs / jnp.where(size == 0, 1, size)
    start = _dot(rhs, rhs)
    aim = start * last_axes(_AIM * accuracy, 3) ** 2

    def iterate(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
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

    def is_worthwhile(state: tuple[jax.Array, ...]) -> jax.Array:
        *_, left, iterations = state
        unfinished = (left > aim).any(axis=(0, 1)).sum()
        return (unfinished > rhs.shape[-1] // _MEMBERS_PER_STRAGGLER) & (iterations < _MOST_ITERATIONS)

    first: tuple[jax.Array, ...] = jnp.zeros_like(rhs), rhs, rhs, start, start, jnp.int32(0)
    x, residuals, *_ = lax.while_loop(is_worthwhile, iterate, first)
    residuals = rhs - matvec(x) if recomputes_residual else residuals
    both = jnp.concatenate([residuals, x], axis=1)  # Apart, XLA would fuse the product and the norm, slowly.
    defects, growth = jnp.split(_dot(both, both), 2, axis=1)
    start = jnp.where(size == 0, 1, start)
    return x * size, residuals * size, jnp.sqrt(defects / start)[0], jnp.sqrt(growth / start)[0]


def _dot(first: jax.Array, second: jax.Array) -> jax.Array:
    return _sum(first * second)


def _sum(vectors: jax.Array) -> jax.Array:
    """Sum along the first axis by a product, since XLA's own reduction takes ten times as long."""
    return product(np.ones(len(vectors), vectors.dtype), vectors)[None]


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom == 0, 0, top / bottom)
