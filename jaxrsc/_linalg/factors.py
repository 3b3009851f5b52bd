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
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete.matrix import Blocks, Matrix, look_up
from jaxrsc._linalg.lu import LU, lu_factor, small_inverse, solve_small
from jaxrsc._series.mesh import Index
from jaxrsc._tracing.arrays import Array, largest, pad, pick, product, put, take, total
from jaxrsc._tracing.uninitialised import uninitialised

Stored = TypeVar("Stored")

_HIDDEN = 0.7  # A mode is hidden if the constraints see less than eps to this power of it.
_MOST_STORED = 2**24  # If the panels' LU factors would take more numbers than this, each solve computes them again.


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


class Step(NamedTuple):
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
    steps: Step  # Stacked along a first axis.
    arriving: jax.Array  # (capacity, state_size, state_size): the ends of the old basis, which each panel is joined to.
    constraints: jax.Array  # (state_size, state_size): the constraints' values for each vector of the last basis.
    was_hidden: jax.Array  # Whether a mode was hidden from the constraints in the first sweep.

    def step(self, index: Index) -> Step:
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
        """The transpose of each operation of `solve`, in the reverse order."""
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
_Kept = tuple[Step, jax.Array]  # `Sweep.steps` and `Sweep.arriving`, or one panel's rows of them.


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
    bases: jax.Array  # Each panel's `Step.homogeneous`.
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
) -> tuple[Step, jax.Array]:
    """Extend the basis across a panel. `arriving` holds the outputs of the old basis; those of the new are returned."""
    assert blocks.links is not None and matrix.is_initial is not None
    ends, constraints = jnp.split(arriving, 2, axis=1)
    lu = _join(matrix, index, blocks, columns, ends)
    own_outputs = jnp.concatenate([blocks.links[1], jnp.where(matrix.is_initial[:, None], 0, blocks.constraints)]).T
    outputs = jnp.concatenate([own_outputs, jnp.pad(constraints, ((0, 0), (len(constraints), 0)))])
    step = Step(lu, _orthonormalised(lu.null_space()), columns, outputs, (index == 0) & ~matrix.is_initial)
    return step, product(step.homogeneous, outputs)


def _join(matrix: Matrix, index: Index, blocks: Blocks, columns: jax.Array, ends: jax.Array) -> LU:
    """Factorise a panel's wide matrix. On the first panel, the link rows are the initial constraints."""
    assert blocks.links is not None and matrix.is_initial is not None
    links = jnp.where(index == 0, jnp.where(matrix.is_initial[:, None], blocks.constraints, 0), blocks.links[0])
    rows = pad(blocks.collocation_rows(matrix.layout), len(columns))
    return lu_factor(jnp.concatenate([rows, jnp.hstack([links, -ends.T])]) * columns[None])


def _first_basis(matrix: Matrix, dtype: jnp.dtype) -> jax.Array:
    """The outputs that arrive at the first panel. Its link rows then drop one vector for each deferred constraint."""
    assert matrix.is_initial is not None
    is_initial = matrix.is_initial.astype(dtype)
    return jnp.hstack([jnp.diag(1 - is_initial), jnp.diag(is_initial)])


def _columns(matrix: Matrix, units: Units, is_local: jax.Array, index: Index) -> jax.Array:
    """The size of each of a panel's unknowns. Dividing by sqrt(scale) lets growth by 300 decades stay in range."""
    sizes = units.scale
    if units.growth is not None:
        own = pick(units.growth.sizes, index)
        sizes = jnp.where(is_local & (own > 0), own, sizes)
    own_columns = matrix.layout.spread(sizes * lax.rsqrt(units.scale[0]))
    return jnp.pad(own_columns, (0, matrix.layout.state_size), constant_values=1)


class _Sweeps(NamedTuple, Generic[Stored]):
    stored: Stored
    constraints: jax.Array
    was_hidden: jax.Array
    is_dependent: jax.Array  # Whether the constraints could not tell the last basis's vectors apart.
    made: jax.Array
    goes_on: jax.Array


def _until_seen(
    matrix: Matrix,
    units: Units,
    sweep: Callable[[jax.Array, Stored], tuple[Stored, jax.Array]],
    blank: Stored,
    dtype: jnp.dtype,
) -> tuple[Stored, jax.Array, jax.Array]:
    """Sweep, and again in local units if a mode was hidden. Return what was stored, and the last two of `Sweep`.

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

    def once(state: _Sweeps[Stored]) -> _Sweeps[Stored]:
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
