"""The way in to the two linear solvers: a factorisation on any mesh, and GMRES on one long panel.

Under `vmap`, the members of a batch share factors where they can. Members with one matrix become further right-hand
sides of one solve. Many members with different matrices go in `lockstep`. A few, and those for which lockstep fails,
are factorised one by one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.chebyshev import TABLE_LIMIT
from jaxrsc._discrete.decay import component_sizes, magnitudes, value_magnitudes
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index
from jaxrsc._discrete.operator import Blocks, Matrix, Operator, PanelRHS
from jaxrsc._linalg import lockstep
from jaxrsc._linalg.factors import Dense, Factors, Growth, Units, factor, factor_and_solve
from jaxrsc._linalg.gmres import TwoLevel, two_level
from jaxrsc._linalg.solvers import GMRES, Lockstep, Solver
from jaxrsc._tracing.arrays import Array, largest, pick, product
from jaxrsc._tracing.batching import Batch, as_columns
from jaxrsc._tracing.control import Result, is_on_cpu, is_traced, stage

FULL_ACCURACY = 0.8  # A relative residual of eps to this power is as good as a factorisation's.
ROUGH = 1e-5  # An iteration on a singular matrix leaves a far larger relative residual than this.
_FINEST_ULPS = 128  # An iteration is not asked for a smaller residual than this.
_MOST_SOLVES = 3  # Iterative refinement on many panels takes at most this many solves, and nearly always two.
_LARGEST_IN_LOCKSTEP = 512  # With more unknowns on a panel, inverting the typical member's blocks takes too long.
_FEWEST_IN_LOCKSTEP = 16, 32  # Fewer members than this, on one panel and on many, do not repay that inversion.
_CHUNK = 256  # This many members iterate together on a CPU, so that their vectors stay in its cache.
_CHUNK_NUMBERS, _DEVICE_NUMBERS = 2**23, 2**27  # The most numbers in a chunk's largest array, on a CPU and elsewhere.
_SMALL = 1e-3  # A component below this share of its largest value on the panel of a constraint may be hidden from it.


# --- Solving with a `Matrix` ---


class _Columns(NamedTuple):
    solutions: jax.Array  # Shaped like the right-hand sides.
    defects: jax.Array  # (columns,): the relative residual that an iteration left, or infinity if it failed.
    was_hidden: jax.Array | None = None  # (columns,): as in `Sweep`; None on one panel.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inverse:
    """Solves with a matrix or its transpose. Right-hand sides have shape (columns, capacity, size)."""

    matrix: Matrix
    units: Units
    is_chunk: bool = dataclasses.field(metadata={"static": True})  # Whether a batch is on one device, and short.
    factors: Factors | None = None  # Without them, each solve factorises for itself.

    def factorised(self) -> "Inverse":
        return dataclasses.replace(self, factors=self.factors or factor(self.matrix, self.units))

    def estimate(self, rhs: jax.Array) -> jax.Array:
        """Return solutions with a few correct digits at least, which a singular matrix makes huge."""
        return self.solve(rhs, ROUGH).solutions

    def sizes_of(self, estimates: jax.Array) -> jax.Array:
        return value_magnitudes(self.matrix.layout, estimates)

    def solve(
        self, rhs: jax.Array, accuracy: jax.Array | float, *, refined: bool = False, transposed: bool = False
    ) -> _Columns:
        """Solve for `rhs`, which on one panel may leave out the middle axis.

        An iteration stops at the relative residual `accuracy`. If `refined`, iterative refinement makes the error in
        each row small beside that row's own terms (Skeel, 1980).
        """
        accuracy = jnp.maximum(jnp.asarray(accuracy, rhs.dtype), _FINEST_ULPS * jnp.finfo(rhs.dtype).eps)
        solved = _solve(_Task(self, accuracy, refined, transposed), rhs if rhs.ndim == 3 else rhs[:, None])
        return solved._replace(solutions=solved.solutions.reshape(rhs.shape))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Task:
    inverse: Inverse
    accuracy: jax.Array
    refined: bool = dataclasses.field(metadata={"static": True})
    transposed: bool = dataclasses.field(metadata={"static": True})


def suits_lockstep(layout: Layout, panels: int, members: int) -> bool:
    is_small = layout.terms <= TABLE_LIMIT and layout.size <= _LARGEST_IN_LOCKSTEP
    return is_small and members >= _FEWEST_IN_LOCKSTEP[panels > 1]


def chunk_length(numbers: int) -> int:
    """Return how many members of a batch to handle at once, if each needs this many numbers."""
    return max(min(_CHUNK, _CHUNK_NUMBERS // numbers) if is_on_cpu() else _DEVICE_NUMBERS // numbers, 1)


def _alone(task: _Task, rhs: jax.Array) -> _Columns:
    """Solve with one matrix, by its own factors."""
    inverse, by_panel, defects = task.inverse, rhs.swapaxes(0, 1), jnp.zeros(len(rhs), rhs.dtype)
    matrix = inverse.matrix
    if matrix.mesh.capacity > 1 and not (inverse.factors or task.refined or task.transposed):
        found = factor_and_solve(matrix, inverse.units, lambda i: (matrix.blocks(i), pick(by_panel, i), np.True_))
        return _Columns(found[0].swapaxes(0, 1), defects, jnp.full(len(rhs), found[2]))
    factors = inverse.factors or factor(matrix, inverse.units)
    solve = factors.solve_transposed if task.transposed else factors.solve
    if isinstance(factors, Dense):
        solutions = solve(by_panel)
        if task.refined:
            solutions += solve(by_panel - product(solutions, factors.matrix if task.transposed else factors.matrix.T))
        return _Columns(solutions.swapaxes(0, 1), defects)
    solutions, is_sound = _refined(task, solve, by_panel) if task.refined else (solve(by_panel), np.True_)
    defects = jnp.where(is_sound, defects, jnp.inf)
    return _Columns(solutions.swapaxes(0, 1), defects, jnp.full(len(rhs), factors.was_hidden))


def _refined(task: _Task, solve: lockstep.Map, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Refine a solve, to mend the digits lost across panels of unlike sizes. Also tell which columns settled."""
    matrix = task.inverse.matrix
    apply = matrix.apply_transposed if task.transposed else matrix.apply
    units = 1 if task.transposed else matrix.layout.spread(task.inverse.units.scale)[None, None]

    def improve(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        solutions, _, solves = state
        solutions += (change := solve(rhs - apply(solutions)))
        change, size = (abs(own / units).max(axis=(0, 2)) for own in (change, solutions))
        return solutions, change <= lockstep.settled_share(rhs.dtype) * size, solves + 1

    start = jnp.zeros_like(rhs), jnp.zeros(rhs.shape[1], bool), jnp.int32(0)
    return lax.while_loop(lambda state: ~state[1].all() & (state[2] < _MOST_SOLVES), improve, start)[:2]


def _without_factors(task: _Task) -> _Task:
    """Drop the members' own factors where lockstep may replace them. If nothing uses them, they are never computed."""
    matrix = task.inverse.matrix
    if matrix.mesh.padded or not suits_lockstep(matrix.layout, 1, _CHUNK):
        return task
    return dataclasses.replace(task, inverse=dataclasses.replace(task.inverse, factors=None))


def _on_batch(batch: Batch) -> _Columns:
    """Choose how to solve for a batch of tasks: with one shared matrix, in lockstep, or member by member."""
    inverse = batch.shapes()[0].inverse
    layout, mesh = inverse.matrix.layout, inverse.matrix.mesh
    if layout.has_one_unit and batch.size and not any(jax.tree.leaves(batch.flags()[0].inverse.matrix)):
        return _with_one_matrix(batch)

    def on_device(members: Batch) -> _Columns:
        if suits_lockstep(layout, mesh.capacity, members.size) and not mesh.padded:
            return members.in_chunks(_in_lockstep, chunk_length(mesh.capacity * layout.size * layout.jet_size))
        if is_on_cpu() or mesh.padded:
            return members.in_turn(_alone)
        return members.in_chunks(lambda chunk: chunk.together(_alone), chunk_length(mesh.capacity * layout.size**2))

    return on_device(batch) if inverse.is_chunk else batch.on_each_device(on_device)


def _with_one_matrix(batch: Batch) -> _Columns:
    """Solve for members that share the matrix of one unknown. Its units cancel, so the typical ones serve."""
    stacked, rhs = batch.stacked()
    task = batch.arguments([leaf[0] for leaf in batch.own])[0]
    inverse = dataclasses.replace(task.inverse, units=lockstep.typical_units(stacked.inverse.units), factors=None)
    rhs = jnp.broadcast_to(rhs, (batch.size, *rhs.shape[1:]))
    solved = _alone(dataclasses.replace(task, inverse=inverse), rhs.reshape(-1, *rhs.shape[2:]))
    return jax.tree.map(lambda own: own.reshape(*rhs.shape[:2], *own.shape[1:]), solved)


def _in_lockstep(chunk: Batch) -> _Columns:
    """Solve a chunk in lockstep, and factorise those members whose solutions cannot be trusted."""
    task, rhs = chunk.stacked()
    matrix, rhs = task.inverse.matrix, jnp.broadcast_to(rhs, (chunk.size, *rhs.shape[1:]))
    # In single precision one pass of the iteration is rough. On many panels the checks would take its noise for a lack
    # of resolution, and on one it would leave few digits in the derivatives of a system's small components.
    is_rough = bool(_FINEST_ULPS * jnp.finfo(rhs.dtype).eps > ROUGH)
    is_one_panel, is_system = matrix.is_initial is None, not matrix.layout.is_scalar
    refined = task.refined and is_rough and is_system if is_one_panel else task.refined or is_rough
    solutions, defects, is_sound = lockstep.solve(
        matrix, task.inverse.units, rhs, task.accuracy, refined=refined, transposed=task.transposed
    )
    solved = _Columns(solutions, defects, None if matrix.is_initial is None else jnp.zeros(defects.shape, bool))
    return (chunk.in_turn_where if is_on_cpu() else chunk.together_where)(~is_sound, _alone, solved)


_solve = as_columns(_alone, _on_batch, _without_factors)


# --- Solving with an `Operator` ---


class Step(NamedTuple):
    """A Newton step, and the responses to the probes that were solved for with it."""

    solutions: jax.Array  # (capacity, columns, size)
    is_finite: jax.Array  # Whether the residuals and the partial derivatives were finite.
    defect: jax.Array  # The relative residual that an iteration left; infinite if it did not converge.
    was_hidden: jax.Array | None = None  # As in `Sweep`; None on one panel.


def stage_if_direct(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function of a `Method`, an `Operator` and more as a stage, unless GMRES must cycle from Python."""
    compiled = stage(function)
    return functools.wraps(function)(
        lambda method, *rest: (function if isinstance(method.solver, GMRES) else compiled)(method, *rest)
    )


@stage
def inverse_of(solver: Solver, operator: Operator, scale: jax.Array) -> Inverse | TwoLevel:
    """Prepare to solve with the operator's matrix. `scale` has the typical size of each entry of the jet.

    Many panels are not factorised yet, so that a batch of them need never hold the factors of all its members.
    """
    if isinstance(solver, GMRES):
        return two_level(solver, operator.layout, operator.panel(0), scale)
    inverse = Inverse(operator.matrix(), _units(operator, scale), isinstance(solver, Lockstep), operator.factors)
    return inverse.factorised() if operator.mesh.capacity == 1 else inverse


def factorised(solver: Solver, operator: Operator) -> Operator:
    """Outside a trace, factorise ahead if that takes no scales, so that no stage after it compiles its own copy."""
    is_dense = operator.mesh.capacity == 1 and not isinstance(solver, GMRES)
    if is_traced(operator) or not (is_dense and operator.layout.is_scalar):
        return operator
    return dataclasses.replace(operator, factors=_factors(solver, operator))


@stage
def _factors(solver: Solver, operator: Operator) -> Factors:
    inverse: Any = inverse_of(solver, operator, None)  # A direct solver on one panel always has factors.
    return inverse.factors


def solve_step(
    solver: Solver, operator: Operator, scale: jax.Array, probes: PanelRHS, wanted: Array = np.True_
) -> Step:
    """Solve for a Newton step, and for the responses to `probes`, of which only the sizes matter.

    `wanted` may have a flag for each of these. The others may come out as zero, which spares an iteration.
    """
    if isinstance(solver, GMRES):
        iterative: Any = inverse_of(solver, operator, scale)  # For GMRES it is a `TwoLevel`.
        return _with_responses(iterative, operator, probes, *iterative.solve(step_rhs(operator)))
    mesh, units, no_defect = operator.mesh, _units(operator, scale), jnp.zeros((), scale.dtype)

    def panel_at(index: Index) -> tuple[Blocks, jax.Array, jax.Array]:
        panel = operator.panel(index)
        rhs = jnp.concatenate([-panel.residual[None], probes(operator, panel)])
        return operator.blocks(panel), jnp.where(jnp.reshape(wanted, (-1, 1)), rhs, 0), panel.is_finite

    # The next Newton step is this one's iterative refinement, so a rough solve will do.
    if mesh.padded and mesh.capacity > 1:
        solutions, is_finite, was_hidden = factor_and_solve(operator.matrix(), units, panel_at)
        return Step(solutions, is_finite, no_defect, was_hidden)
    table, rhs, is_finite = mesh.stack(panel_at)
    matrix = Matrix.of_table(operator.layout, mesh, table, operator.is_initial)
    inverse = Inverse(matrix, units, isinstance(solver, Lockstep), operator.factors)
    solutions, _, hidden = inverse.solve(rhs.swapaxes(0, 1), ROUGH)
    return Step(solutions.swapaxes(0, 1), is_finite.all(), no_defect, None if hidden is None else hidden[0])


@stage
def step_rhs(operator: Operator) -> jax.Array:
    """Return the right-hand side of a Newton step on one panel, of shape (1, size)."""
    return -operator.panel(0).residual[None]


@stage
def _with_responses(
    inverse: TwoLevel, operator: Operator, probes: PanelRHS, step: jax.Array, defects: jax.Array
) -> Step:
    panel = operator.panel(0)
    return Step(jnp.concatenate([step, inverse.estimate(probes(operator, panel))])[None], panel.is_finite, defects[0])


def solve_columns(
    solver: Solver, operator: Operator, scale: jax.Array, rhs: jax.Array, accuracy: jax.Array | float
) -> jax.Array:
    """Solve for right-hand sides of shape (columns, capacity, size)."""
    return _solved(inverse_of(solver, operator, scale), rhs, accuracy)[0]


def column_solver(solver: Solver, operator: Operator, scale: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """Factorise once, and return `solve_columns` for use in a loop."""
    inverse = inverse_of(solver, operator, scale)
    inverse = inverse.factorised() if isinstance(inverse, Inverse) else inverse
    return lambda rhs: _solved(inverse, rhs, 0)[0]


def invert(solver: Solver, operator: Operator, scale: jax.Array, rhs: jax.Array, *, transposed: bool) -> jax.Array:
    """Solve to full accuracy for a derivative, with `rhs` shaped like the unknowns. A failure gives NaN."""
    inverse, accuracy = inverse_of(solver, operator, scale), jnp.finfo(rhs.dtype).eps ** FULL_ACCURACY
    solutions, defects = _solved(inverse, rhs[None], accuracy, refined=True, transposed=transposed)
    return jnp.where(jnp.isfinite(defects[0]), solutions[0], jnp.nan)


def _solved(
    inverse: Inverse | TwoLevel, rhs: jax.Array, accuracy: jax.Array | float, **options: bool
) -> tuple[jax.Array, jax.Array]:
    if isinstance(inverse, Inverse):
        return inverse.solve(rhs, accuracy, **options)[:2]
    solutions, defects = inverse.solve(rhs[:, 0], **options)
    return solutions[:, None], defects


def _units(operator: Operator, scale: jax.Array) -> Units:
    """Return the sizes to measure the unknowns against and, on many panels, what the iterate shows of their growth."""
    layout, mesh, z = operator.layout, operator.mesh, operator.z
    if mesh.capacity == 1 and layout.is_scalar:  # No scale is needed, so none should keep a batch from sharing factors.
        return Units(jnp.ones(layout.jet_size, mesh.edges.dtype))
    if operator.is_initial is None or z is None:  # There is one panel, or no iterate.
        return Units(scale)
    terms, gains = operator.constraint_terms
    gains = jnp.where(operator.is_initial[:, None], 0, gains)
    shares = largest(jnp.where(gains > 0, terms / (gains * scale[None]), -1), axis=0)
    shares = jnp.where(layout.value_of[:, None] == layout.value_of[None], shares[None], -1).max(axis=1)
    outgrows = ((shares >= 0) & (shares < _SMALL)).any()
    are_needed = outgrows if mesh.padded else True  # On other meshes, lockstep may need them too.
    sizes = mesh.stack(lambda index: component_sizes(layout, magnitudes(layout, pick(z, index))), when=are_needed)
    return Units(scale, Growth(sizes, gains * layout.to_physical(mesh.length)[None], outgrows))
