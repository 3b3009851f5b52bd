"""The factorisation of a `Matrix`, as a value: `factor(matrix, units)` can `solve` and `solve_transposed` at will.

One panel has a plain LU factorisation. Many are factorised by a sweep whose cost is linear in their number, for any
constraints. It is the orthogonalisation method of Godunov (1961) and Conte (1966), applied to the collocation rows.
Going from left to right, it keeps an orthonormal basis of the homogeneous solutions so far. On each panel the unknowns
are that panel's z and the weights t of the old basis, and the rows

    collocation_rows z = f,        own_links z - t old_ends = g

form a wide matrix. Its null space, made orthonormal, is the new basis. The map from the new weights to the old is
then a contraction, which keeps growing and decaying modes apart. At the right end the constraints fix the last
weights, and a pass back recovers z.

A constraint cannot see a mode that has yet to grow by many decades where it reads the solution. So *initial*
constraints, which read the first panel alone, are imposed there, and each leaves a zero vector in the basis. If a
mode is hidden from the other constraints, the sweep is repeated with each panel measured against the size of the
iterate there, since in those units the mode does not grow.

Each LU factorisation, of a square or a wide matrix, pivots on columns. That makes it independent of how the equations
are scaled, and picks a wide matrix's free unknowns. The caller scales the columns. Vectors are rows throughout.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.mesh import Index
from jaxrsc._discrete.operator import Blocks, Matrix, look_up
from jaxrsc._results.either import uninitialised
from jaxrsc._tracing.arrays import Array, largest, pad, pick, product, put, take, total
from jaxrsc._tracing.batching import Batch, as_columns, batched_by, in_turn, in_turn_on_cpu

_Stored = TypeVar("_Stored")

_ROWS_FOR_INVERSE = 8  # This many right-hand sides for each row of a matrix repay forming its inverse.
# From this many numbers on, OpenBLAS wakes its threads, which compete with XLA's: a small solve takes 100 times longer.
_UNTHREADED = 1024
_WORTH_THREADS = 100  # A matrix with this many rows gains from those threads all the same.
_WEAKEST_CONSTRAINT = 1e-4  # Constraints that fix a polynomial more weakly than this would spoil a preconditioner.
_HIDDEN = 0.7  # A mode is hidden if the constraints see less than eps to this power of it.
_MOST_STORED = 2**24  # If the panels' LU factors would take more numbers than this, each solve computes them again.


# --- Dense matrices ---


class LU(NamedTuple):
    """The factors in `matrix.T = (lower @ upper)[places]`, packed as LAPACK packs them."""

    packed: jax.Array
    places: jax.Array

    def solve(self, rhs: jax.Array | np.ndarray) -> jax.Array:
        """Return a solution for each row of `rhs`. The free unknowns of a wide matrix are zero in it."""
        return _solve(self, rhs)

    def solve_transposed(self, rhs: jax.Array) -> jax.Array:
        """The transpose of `solve`."""
        return _solve_transposed(self, rhs)

    def null_space(self) -> jax.Array:
        """Return a basis of the null space of a wide matrix, with a 1 for one free unknown in each vector."""
        square, below = jnp.split(self.packed, [self.packed.shape[1]])
        pivoted = jnp.hstack([_divide(square, -below, lower=True), jnp.eye(len(below), dtype=below.dtype)])
        return self.unpivoted(pivoted.T).T

    def solve_linearly(self, apply: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
        """`solve` for a square matrix, in a way that JAX can transpose, and differentiate through its map `apply`."""
        return lax.custom_linear_solve(
            apply, rhs, lambda _, rows: self.solve(rows), lambda _, rows: self.solve_transposed(rows)
        )

    def unpivoted(self, rows: jax.Array) -> jax.Array:
        """Take rows that are in the pivots' order back to that of the unknowns."""
        return pick(rows, self.places)


def lu_factor(matrix: jax.Array) -> LU:
    packed, pivots = _lu(matrix.T)
    return LU(packed, _places(pivots, len(packed)))


def _places(pivots: jax.Array, size: int) -> jax.Array:
    """Find where each row ends if rows k and pivots[k] are swapped, for k = 0, 1, ...

    A row that waits at position p ends at k if some step k picks it first. Otherwise step p displaces it to pivots[p],
    where it waits again. These chains are followed by pointer jumping, since XLA's loop over the swaps takes longer
    than the factorisation of a small matrix.
    """
    count = len(pivots)
    steps, entries = lax.iota(pivots.dtype, count), lax.iota(pivots.dtype, count + size)
    # The first entries are the rows that each step displaces, and the others are the rows as they start.
    waiting_at = jnp.concatenate([pivots, entries[:size]])
    since = jnp.where(entries < count, entries, -1)
    is_picked = (pivots[None] == waiting_at[:, None]) & (steps[None] > since[:, None])
    picked_at = jnp.where(is_picked, steps[None], size).min(axis=1)
    stays = (waiting_at >= count) | (waiting_at == since)
    # An entry is the step that displaces the row next, or else the bitwise complement of the row's final position.
    following = jnp.where(picked_at < size, ~picked_at, jnp.where(stays, ~waiting_at, waiting_at))
    for _ in range(count.bit_length()):
        following = jnp.where(following < 0, following, pick(following, jnp.maximum(following, 0)))
    return ~following[count:]


def _substitute(factors: LU, rhs: jax.Array) -> jax.Array:
    unknowns, equations = factors.packed.shape
    square = factors.packed[:equations]
    return factors.unpivoted(pad(_divide(square, _divide(square, rhs, lower=False), lower=True), unknowns).T).T


def _substitute_back(factors: LU, rhs: jax.Array) -> jax.Array:
    equations = factors.packed.shape[1]
    # The inverse permutation is found by a search, as a scatter would be slower.
    order = jnp.argmax(factors.places[None] == lax.iota(factors.places.dtype, equations)[:, None], axis=1)
    square, pivoted = factors.packed[:equations], pick(rhs.T, order).T
    return _divide(square, _divide(square, pivoted, lower=True, transposed=True), lower=False, transposed=True)


def _batched(substitute: Callable[[LU, jax.Array], jax.Array]) -> Callable[..., jax.Array]:
    """Wrap a substitution so that it keeps OpenBLAS on one thread for a small matrix, and is safe under `vmap`."""

    def in_blocks(factors: LU, rhs: jax.Array) -> jax.Array:
        count, size = rhs.shape
        if count * size < _UNTHREADED or size >= _WORTH_THREADS:
            return substitute(factors, rhs)
        batch = Batch.of((factors, rhs), ((False, False), True))
        return batch.in_chunks(lambda block: substitute(*block.arguments(block.own)), (_UNTHREADED - 1) // size)

    def solve(factors: LU, rhs: jax.Array) -> jax.Array:
        """Multiply by the inverse if there are very many right-hand sides. Callers refine away what that loses."""
        count, size = rhs.shape
        if count > _ROWS_FOR_INVERSE * max(size, _ROWS_FOR_INVERSE):
            return product(rhs, in_blocks(factors, jnp.eye(size, dtype=rhs.dtype)))
        return in_blocks(factors, rhs)

    return as_columns(solve, in_turn_on_cpu(solve))


def _lu_alone(matrix: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(lax.linalg.lu(matrix)[:2])


def _lu_as_square(matrix: jax.Array) -> tuple[jax.Array, ...]:
    """Factorise with zero columns added, which change no pivot. A GPU batches only square factorisations."""
    packed, pivots, _ = lax.linalg.lu(pad(matrix, len(matrix)))
    return packed[:, : matrix.shape[1]], pivots[: matrix.shape[1]]


_solve, _solve_transposed = _batched(_substitute), _batched(_substitute_back)
_lu = batched_by(in_turn_on_cpu(_lu_alone, _lu_as_square), _lu_alone)
_svd = in_turn(lambda matrix: tuple(jnp.linalg.svd(matrix)))


def _divide(square: jax.Array, rows: jax.Array, *, lower: bool, transposed: bool = False) -> jax.Array:
    """Multiply `rows` by the inverse of one of the triangles that are packed in `square`."""
    return lax.linalg.triangular_solve(
        square, rows.T, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=not transposed
    ).T


def solve_small(matrix: jax.Array, rhs: jax.Array, *, transposed: bool = False) -> jax.Array:
    """Return `lu_factor(matrix).solve(rhs)`, without LAPACK's kernels for one or two unknowns."""
    if len(matrix) <= 2:
        return product(rhs, small_inverse(matrix) if transposed else small_inverse(matrix).T)
    return lu_factor(matrix).solve_transposed(rhs) if transposed else lu_factor(matrix).solve(rhs)


def dense_inverse(matrix: jax.Array) -> jax.Array:
    """Return `jnp.linalg.inv(matrix)`, with all its derivatives, but with no batched LAPACK call under `vmap`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lu_factor(lax.stop_gradient(matrix)).solve_linearly(lambda rows: product(rows, matrix.T), identity).T


def regularise(matrix: jax.Array, row_sizes: jax.Array) -> jax.Array:
    """Raise a square matrix's tiny singular values to one, with its rows measured against `row_sizes`."""
    sizes = lax.stop_gradient(jnp.where(row_sizes > 0, row_sizes, 1))[:, None]
    scaled = jnp.nan_to_num(lax.stop_gradient(matrix) / sizes)
    left, values, right = _svd(scaled)
    return matrix + sizes * product(jnp.where(values[None] < _WEAKEST_CONSTRAINT, left, 0), right)


def small_inverse(matrices: jax.Array) -> jax.Array:
    """Invert many small matrices, of shape (size, size, ...), by Gauss–Jordan elimination in plain array code."""
    size = len(matrices)
    if size == 1:
        return 1 / matrices
    if size == 2:  # Cramer's rule is stable at this size. Scaling the rows keeps the determinant in range.
        rows = largest(abs(matrices), axis=1)
        (a, b), (c, d) = matrices / rows[:, None]
        return jnp.stack([jnp.stack([d, -b]), jnp.stack([-c, a])]) / ((a * d - b * c)[None] * rows)[None]
    row = jnp.arange(size).reshape(size, *[1] * (matrices.ndim - 1))
    identity = jnp.broadcast_to(row == row.swapaxes(0, 1), matrices.shape)

    def eliminate(k: jax.Array, both: jax.Array) -> jax.Array:
        column = lax.dynamic_slice_in_dim(both, k, 1, axis=1)
        is_pivot = row == jnp.argmax(jnp.where(row >= k, abs(column), -1), axis=0, keepdims=True)
        pivot_row = jnp.where(is_pivot, both, 0).sum(axis=0, keepdims=True)
        pivot_row /= lax.dynamic_slice_in_dim(pivot_row, k, 1, axis=1)
        both = jnp.where(is_pivot, lax.dynamic_slice_in_dim(both, k, 1), both)
        return jnp.where(row == k, pivot_row, both - lax.dynamic_slice_in_dim(both, k, 1, axis=1) * pivot_row)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, identity], axis=1))[:, size:]


# --- The factors on a mesh ---


class Growth(NamedTuple):
    """What the iterate shows of the solution's growth across the panels."""

    sizes: jax.Array  # (capacity, jet_size): the size of each entry's component on each panel, or zero if unknown.
    gains: jax.Array  # (state_size, jet_size): each constraint's response to a smooth component of size 1.
    outgrows_constraints: jax.Array  # Whether some component is small wherever a constraint reads it.


class Units(NamedTuple):
    """The sizes that unknowns are measured against, which make pivoting independent of the user's units."""

    scale: jax.Array  # (jet_size,): the typical size of each entry of the jet.
    growth: Growth | None = None


class Dense(NamedTuple):
    """The factors on a single panel."""

    matrix: jax.Array
    lu: LU
    columns: jax.Array | None  # The size of each unknown. A scalar problem needs none.

    def solve(self, rhs: jax.Array) -> jax.Array:
        return self._scaled(self.lu.solve(rhs[0]))[None]

    def solve_transposed(self, rhs: jax.Array) -> jax.Array:
        return self.lu.solve_transposed(self._scaled(rhs[0]))[None]

    def _scaled(self, rows: jax.Array) -> jax.Array:
        return rows if self.columns is None else rows * self.columns[None]


class _PanelFactors(NamedTuple):
    """The sweep's factors on one panel. Its unknowns are z and then t, so they number size + state_size."""

    lu: LU | None  # `Sweep` leaves it out for a large system.
    basis: jax.Array  # (state_size, unknowns): orthonormal once each unknown is divided by its entry of `columns`.
    columns: jax.Array  # (unknowns,)
    outputs: jax.Array  # (unknowns, 2 state_size): the map to the next panel's link rows, and to the constraints.
    is_deferred: jax.Array  # (state_size,): which of the link rows are constraints that wait for the right end.

    def particular(self, rhs: jax.Array, arriving: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Extend particular solutions across the panel. Return their unknowns here, and their new outputs.

        `rhs` has shape (count, size), and `arriving` holds the outputs of the same solutions on the panel before.
        """
        assert self.lu is not None
        states = len(self.basis)
        ends, constraints = jnp.split(arriving, 2, axis=1)
        deferred = jnp.where(self.is_deferred[None], rhs[:, -states:], 0)
        found = self.lu.solve(jnp.hstack([rhs[:, :-states], rhs[:, -states:] - deferred + ends]))
        found = (found - product(product(found, self.basis.conj().T), self.basis)) * self.columns[None]
        return found, product(found, self.outputs) + jnp.pad(constraints - deferred, ((0, 0), (states, 0)))

    def particular_transposed(self, found: jax.Array, outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The transpose of `particular`."""
        assert self.lu is not None
        states = len(self.basis)
        found = (found + product(outputs, self.outputs.T)) * self.columns[None]
        rows = self.lu.solve_transposed(found - product(product(found, self.basis.T), self.basis.conj()))
        links = jnp.where(self.is_deferred[None], -outputs[:, states:], rows[:, -states:])
        return jnp.hstack([rows[:, :-states], links]), jnp.hstack([rows[:, -states:], outputs[:, states:]])

    @property
    def homogeneous(self) -> jax.Array:
        """The basis in the true units of the unknowns."""
        return self.basis * self.columns[None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sweep:
    """The factors on many panels."""

    matrix: Matrix
    steps: _PanelFactors  # Stacked along a first axis.
    arriving: jax.Array  # (capacity, state_size, state_size): the ends of the old basis, which each panel is joined to.
    constraints: jax.Array  # (state_size, state_size): the constraints' values for each vector of the last basis.
    was_hidden: jax.Array  # Whether a mode was hidden from the constraints in the first sweep.

    def step(self, index: Index) -> _PanelFactors:
        """Return one panel's factors, computing its LU again if that was not stored."""
        step = look_up(self.steps, index)
        if step.lu is not None:
            return step
        blocks, ends = self.matrix.blocks(index), pick(self.arriving, index)
        return step._replace(lu=_join(self.matrix, index, blocks, step.columns, ends))

    def homogeneous(self, index: Index) -> jax.Array:
        return look_up(self.steps, index).homogeneous

    def solve(self, rhs: jax.Array) -> jax.Array:
        def forward(index: Index, carry: tuple[_Particular, jax.Array]) -> tuple[_Particular, jax.Array]:
            found, outputs = self.step(index).particular(pick(rhs, index), carry[1])
            return carry[0].with_panel(index, found), outputs

        particular, outputs = self.matrix.mesh.fold(forward, _Particular.blank(self.matrix, rhs.shape[1], rhs.dtype))
        return _back_substitute(self.matrix, particular, outputs, self.constraints, self.homogeneous)

    def solve_transposed(self, rhs: jax.Array) -> jax.Array:
        """Apply the transpose of each operation of `solve`, in the reverse order."""
        mesh, states = self.matrix.mesh, self.matrix.layout.state_size

        def forward(index: Index, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            earlier, weights = carry
            unknowns = jnp.hstack([pick(rhs, index), weights])
            return put(earlier, index, weights), product(unknowns, self.homogeneous(index).T)

        def backward(turn: Index, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            index = mesh.count - 1 - turn
            found = jnp.hstack([pick(rhs, index), pick(earlier, index)])
            rows, outputs = self.step(index).particular_transposed(found, carry[1])
            return put(carry[0], index, rows), outputs

        zeros = jnp.zeros_like(rhs[..., :states])
        earlier, weights = mesh.fold(forward, (zeros, zeros[0]))
        multipliers = solve_small(self.constraints.T, weights, transposed=True)
        return mesh.fold(backward, (jnp.zeros_like(rhs), jnp.hstack([zeros[0], -multipliers])))[0]


Factors = Dense | Sweep
_Kept = tuple[_PanelFactors, jax.Array]  # `Sweep.steps` and `Sweep.arriving`, or one panel's rows of them.


def factor(matrix: Matrix, units: Units) -> Factors:
    layout, capacity = matrix.layout, matrix.mesh.capacity
    if capacity == 1:
        # Without a scale, XLA finds that the factorisation for a derivative is the one that the solve has made.
        dense, columns = matrix.dense(), None if layout.is_scalar else layout.spread(units.scale)
        return Dense(dense, lu_factor(dense if columns is None else dense * columns[None]), columns)
    keeps_lu = capacity * layout.size**2 <= _MOST_STORED

    @jax.jit  # This spares a second trace of it, for its shapes.
    def factor_panel(is_local: jax.Array, index: Index, arriving: jax.Array) -> tuple[_Kept, jax.Array]:
        columns = _columns(matrix, units, is_local, index)
        step, outputs = _factor_panel(matrix, index, matrix.blocks(index), columns, arriving)
        return (step if keeps_lu else step._replace(lu=None), arriving[:, : layout.state_size]), outputs

    def sweep(is_local: jax.Array, room: _Kept) -> tuple[_Kept, jax.Array]:
        def forward(index: Index, carry: tuple[_Kept, jax.Array]) -> tuple[_Kept, jax.Array]:
            own, outputs = factor_panel(is_local, index, carry[1])
            return jax.tree.map(lambda stack, row: put(stack, index, row), carry[0], own), outputs

        return matrix.mesh.fold(forward, (room, first))

    first = _first_basis(matrix, jax.eval_shape(matrix.blocks, jnp.int32(0)).constraints.dtype)
    shapes = jax.eval_shape(factor_panel, jnp.bool_(False), jnp.int32(0), first)[0]
    room = jax.tree.map(lambda own: uninitialised(jax.ShapeDtypeStruct((capacity, *own.shape), own.dtype)), shapes)
    (steps, arriving), constraints, was_hidden = _until_seen(matrix, units, sweep, room, first.dtype)
    return Sweep(matrix, steps, arriving, constraints, was_hidden)


def factor_and_solve(
    matrix: Matrix, units: Units, panel_at: Callable[[Index], tuple[Blocks, jax.Array, Array]]
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Do `factor(matrix, units).solve(rhs)` on many panels in one pass, which needs no room for the LU factors.

    `panel_at(index)` evaluates a panel once for both: it returns the blocks, the right-hand sides and a flag. The
    result is the solutions, whether all the flags were true, and `Sweep.was_hidden`.
    """
    layout, panel_at = matrix.layout, jax.jit(panel_at)
    rhs = jax.eval_shape(panel_at, jnp.int32(0))[1]
    bases = jnp.zeros((matrix.mesh.capacity, layout.state_size, layout.size + layout.state_size), rhs.dtype)
    blank = _Pass(*_Particular.blank(matrix, len(rhs), rhs.dtype), bases, jnp.bool_(True))

    def sweep(is_local: jax.Array, room: _Pass) -> tuple[_Pass, jax.Array]:
        def forward(index: Index, carry: tuple[_Pass, jax.Array]) -> tuple[_Pass, jax.Array]:
            (particular, outputs, bases, flags), (blocks, rhs, flag) = carry[0], panel_at(index)
            step, arriving = _factor_panel(matrix, index, blocks, _columns(matrix, units, is_local, index), carry[1])
            found, outputs = step.particular(rhs, outputs)
            bases = put(bases, index, step.homogeneous)
            return _Pass(particular.with_panel(index, found), outputs, bases, flags & flag), arriving

        start = room._replace(outputs=blank.outputs, flags=blank.flags)
        return matrix.mesh.fold(forward, (start, _first_basis(matrix, rhs.dtype)))

    (particular, outputs, bases, flags), constraints, was_hidden = _until_seen(matrix, units, sweep, blank, rhs.dtype)
    return _back_substitute(matrix, particular, outputs, constraints, lambda i: pick(bases, i)), flags, was_hidden


class _Particular(NamedTuple):
    """Particular solutions on all panels. Their two parts are apart so that `z` can become the result in place."""

    z: jax.Array  # (capacity, count, size)
    weights: jax.Array  # (capacity, count, state_size): the t of each panel.

    @staticmethod
    def blank(matrix: Matrix, count: int, dtype: jnp.dtype) -> tuple["_Particular", jax.Array]:
        """Return zero solutions, and the outputs that arrive at the first panel."""
        layout, shape = matrix.layout, (matrix.mesh.capacity, count)
        parts = (jnp.zeros((*shape, width), dtype) for width in (layout.size, layout.state_size))
        return _Particular(*parts), jnp.zeros((count, 2 * layout.state_size), dtype)

    def with_panel(self, index: Index, found: jax.Array) -> "_Particular":
        z, weights = jnp.split(found, [self.z.shape[-1]], axis=1)
        return _Particular(put(self.z, index, z), put(self.weights, index, weights))


class _Pass(NamedTuple):
    """What `factor_and_solve` gathers on its way to the right."""

    particular: _Particular
    outputs: jax.Array
    bases: jax.Array  # Each panel's `_PanelFactors.homogeneous`.
    flags: jax.Array


def _back_substitute(
    matrix: Matrix,
    particular: _Particular,
    outputs: jax.Array,
    constraints: jax.Array,
    homogeneous: Callable[[Index], jax.Array],
) -> jax.Array:
    """Add the homogeneous solution that makes the particular ones meet the constraints."""
    size, states = matrix.layout.size, matrix.layout.state_size

    def backward(index: Index, z: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        added = product(weights, homogeneous(index))
        return z + added[:, :size], pick(particular.weights, index) + added[:, size:]

    last_weights = solve_small(constraints.T, -outputs[:, states:])
    return matrix.mesh.rewrite(backward, particular.z, last_weights, reverse=True)[0]


def _factor_panel(
    matrix: Matrix, index: Index, blocks: Blocks, columns: jax.Array, arriving: jax.Array
) -> tuple[_PanelFactors, jax.Array]:
    """Extend the basis across a panel. `arriving` holds the outputs of the old basis; those of the new are returned."""
    assert blocks.links is not None and matrix.is_initial is not None
    ends, constraints = jnp.split(arriving, 2, axis=1)
    lu = _join(matrix, index, blocks, columns, ends)
    own_outputs = jnp.concatenate([blocks.links[1], jnp.where(matrix.is_initial[:, None], 0, blocks.constraints)]).T
    outputs = jnp.concatenate([own_outputs, jnp.pad(constraints, ((0, 0), (len(constraints), 0)))])
    step = _PanelFactors(lu, _orthonormalised(lu.null_space()), columns, outputs, (index == 0) & ~matrix.is_initial)
    return step, product(step.homogeneous, outputs)


def _join(matrix: Matrix, index: Index, blocks: Blocks, columns: jax.Array, ends: jax.Array) -> LU:
    """Factorise a panel's wide matrix. On the first panel, the link rows are the initial constraints."""
    assert blocks.links is not None and matrix.is_initial is not None
    links = jnp.where(index == 0, jnp.where(matrix.is_initial[:, None], blocks.constraints, 0), blocks.links[0])
    rows = pad(blocks.collocation_rows(matrix.layout), len(columns))
    return lu_factor(jnp.concatenate([rows, jnp.hstack([links, -ends.T])]) * columns[None])


def _first_basis(matrix: Matrix, dtype: jnp.dtype) -> jax.Array:
    """Return the outputs that arrive at the first panel, whose link rows drop a vector for each deferred constraint."""
    assert matrix.is_initial is not None
    is_initial = matrix.is_initial.astype(dtype)
    return jnp.hstack([jnp.diag(1 - is_initial), jnp.diag(is_initial)])


def _columns(matrix: Matrix, units: Units, is_local: jax.Array, index: Index) -> jax.Array:
    """Return the size of each of a panel's unknowns, over sqrt(scale) so that growth by 300 decades stays in range."""
    sizes = units.scale
    if units.growth is not None:
        own = pick(units.growth.sizes, index)
        sizes = jnp.where(is_local & (own > 0), own, sizes)
    own_columns = matrix.layout.spread(sizes * lax.rsqrt(units.scale[0]))
    return jnp.pad(own_columns, (0, matrix.layout.state_size), constant_values=1)


class _Sweeps(NamedTuple, Generic[_Stored]):
    stored: _Stored
    constraints: jax.Array
    was_hidden: jax.Array
    is_dependent: jax.Array  # Whether the constraints could not tell the last basis's vectors apart.
    made: jax.Array  # The number of sweeps so far.
    goes_on: jax.Array


def _until_seen(
    matrix: Matrix,
    units: Units,
    sweep: Callable[[jax.Array, _Stored], tuple[_Stored, jax.Array]],
    blank: _Stored,
    dtype: jnp.dtype,
) -> tuple[_Stored, jax.Array, jax.Array]:
    """Sweep, and again in local units if a mode was hidden. Return what was stored, `constraints` and `was_hidden`.

    `sweep(is_local, room)` returns what it stored and the outputs of the last basis. If the constraints become
    dependent only in local units, as they do at a singular end, a third sweep goes back to the first units.
    """
    layout, growth, states, no = matrix.layout, units.growth, matrix.layout.state_size, jnp.bool_(False)
    if growth is None:
        stored, outputs = sweep(no, blank)
        return stored, outputs[:, states:], no
    # A constraint that sees far less of the basis than its response to a smooth function sees only noise.
    smooth = take(units.scale * lax.rsqrt(units.scale[0]), layout.value_of)
    nominal, most = total(growth.gains * smooth[None]), jnp.finfo(dtype).eps ** -_HIDDEN

    def once(state: _Sweeps[_Stored]) -> _Sweeps[_Stored]:
        stored, _, was_hidden, was_dependent, sweeps, _ = state
        stored, outputs = sweep(sweeps == 1, stored)
        seen = outputs[:, states:]
        own = largest(abs(seen), axis=0)
        gains = largest(abs(small_inverse(seen / own[None])))  # These lead from each constraint to the basis.
        is_dependent = ~(largest(gains) < most)
        is_hidden = was_hidden | ~(largest(gains * jnp.maximum(nominal / own, 1)) < most)
        is_worse = (sweeps == 1) & is_dependent & ~was_dependent
        again = jnp.where(sweeps == 0, is_hidden & growth.outgrows_constraints, is_worse)
        return _Sweeps(stored, seen, is_hidden, is_dependent, sweeps + 1, again)

    start = _Sweeps(blank, jnp.zeros((states, states), dtype), no, no, jnp.int32(0), ~no)
    return lax.while_loop(lambda state: state.goes_on, once, start)[:3]


def _orthonormalised(basis: jax.Array) -> jax.Array:
    """Multiply the basis by the inverse of the Cholesky factor of its Gram matrix.

    Pivoting has left the basis well conditioned, so its Gram matrix is safe. Unlike Householder reflections, this only
    combines whole vectors, so the tiny derivatives on a tiny panel keep their digits.
    """
    gram = product(basis, basis.conj().T)
    if len(gram) > 2:
        root, identity = lax.linalg.cholesky(gram, symmetrize_input=False), jnp.eye(len(gram), dtype=gram.dtype)
        return product(lax.linalg.triangular_solve(root, identity, left_side=True, lower=True), basis)
    # The closed form for one or two vectors saves LAPACK's kernels.
    first = basis[:1] * lax.rsqrt(gram[0, 0])
    if len(gram) == 1:
        return first
    length = gram[1, 1] - gram[1, 0] * gram[1, 0].conj() / gram[0, 0]
    return jnp.concatenate([first, (basis[1:] - gram[1, 0] / gram[0, 0] * basis[:1]) * lax.rsqrt(length)])
