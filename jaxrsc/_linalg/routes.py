"""The way in to the two linear solvers: a factorisation on any mesh, and GMRES on one long panel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete.matrix import Blocks, Matrix
from jaxrsc._discrete.operator import Load, Operator
from jaxrsc._discrete.sizes import component_sizes, magnitudes
from jaxrsc._linalg.direct import ROUGH, Inverse
from jaxrsc._linalg.factors import Factors, Growth, Units, factor_and_solve
from jaxrsc._linalg.solvers import GMRES, Lockstep, Solver
from jaxrsc._linalg.two_level import TwoLevel, two_level
from jaxrsc._series.mesh import Index
from jaxrsc._tracing.arrays import Array, largest, pick
from jaxrsc._tracing.control import is_traced, stage

Result = TypeVar("Result")

FULL_ACCURACY = 0.8  # A relative residual of eps to this power is as good as a factorisation's.
_SMALL = 1e-3  # A component below this share of its largest value on the panel of a constraint may be hidden from it.


class Solved(NamedTuple):
    solutions: jax.Array  # (capacity, columns, size)
    is_finite: jax.Array  # Whether the problem's own numbers were.
    defect: jax.Array  # The relative residual that an iteration left; infinite if it did not converge.
    was_hidden: jax.Array | None = None  # As in `Sweep`; None on one panel.


def stage_if_direct(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function of a `Method`, an `Operator` and more as a stage, unless GMRES must cycle from Python."""
    compiled = stage(function, is_light=lambda method, operator, *_: operator.mesh.padded)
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
    return inverse_of(solver, operator, None).factors


def solve_step(solver: Solver, operator: Operator, scale: jax.Array, probes: Load, wanted: Array = np.True_) -> Solved:
    """Solve for a Newton step, and for the responses to `probes`, of which only the sizes matter.

    `wanted` may have a flag for each of these. The others may come out as zero, which spares an iteration.
    """
    if isinstance(solver, GMRES):
        inverse = inverse_of(solver, operator, scale)
        return _with_responses(inverse, operator, probes, *inverse.solve(step_load(operator)))
    mesh, units, no_defect = operator.mesh, _units(operator, scale), jnp.zeros((), scale.dtype)

    def panel_at(index: Index) -> tuple[Blocks, jax.Array, jax.Array]:
        panel = operator.panel(index)
        rhs = jnp.concatenate([-panel.residual[None], probes(operator, panel)])
        return operator.blocks(panel), jnp.where(jnp.reshape(wanted, (-1, 1)), rhs, 0), panel.is_finite

    # The next Newton step is this one's iterative refinement, so a rough solve will do.
    if mesh.padded and mesh.capacity > 1:
        solutions, is_finite, was_hidden = factor_and_solve(operator.matrix(), units, panel_at)
        return Solved(solutions, is_finite, no_defect, was_hidden)
    table, rhs, is_finite = mesh.stack(panel_at)
    matrix = Matrix.of_table(operator.layout, mesh, table, operator.is_initial)
    inverse = Inverse(matrix, units, isinstance(solver, Lockstep), operator.factors)
    solutions, _, hidden = inverse.solve(rhs.swapaxes(0, 1), ROUGH)
    return Solved(solutions.swapaxes(0, 1), is_finite.all(), no_defect, None if hidden is None else hidden[0])


@stage
def step_load(operator: Operator) -> jax.Array:
    """The right-hand side of a Newton step on one panel: shape (1, size)."""
    return -operator.panel(0).residual[None]


@stage
def _with_responses(inverse: TwoLevel, operator: Operator, probes: Load, step: jax.Array, defects: jax.Array) -> Solved:
    panel = operator.panel(0)
    return Solved(jnp.concatenate([step, inverse.estimate(probes(operator, panel))])[None], panel.is_finite, defects[0])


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
    layout, mesh, z = operator.layout, operator.mesh, operator.z
    if mesh.capacity == 1 and layout.is_scalar:  # No scale is needed, so none should keep a batch from sharing factors.
        return Units(jnp.ones(layout.jet_size, mesh.edges.dtype))
    if mesh.capacity == 1 or z is None:
        return Units(scale)
    terms, gains = operator.constraint_terms
    gains = jnp.where(operator.is_initial[:, None], 0, gains)
    shares = largest(jnp.where(gains > 0, terms / (gains * scale[None]), -1), axis=0)
    shares = jnp.where(layout.value_of[:, None] == layout.value_of[None], shares[None], -1).max(axis=1)
    outgrows = ((shares >= 0) & (shares < _SMALL)).any()
    are_needed = outgrows if mesh.padded else True  # On other meshes, lockstep may need them too.
    sizes = mesh.stack(lambda index: component_sizes(layout, magnitudes(layout, pick(z, index))), when=are_needed)
    return Units(scale, Growth(sizes, gains * layout.to_physical(mesh.length)[None], outgrows))
