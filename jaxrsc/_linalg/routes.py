"""One way in to the three linear solvers: dense on one panel, GMRES on one panel, and a sweep over many."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete.operator import Load, Operator, Panel
from jaxrsc._linalg import sweep
from jaxrsc._linalg.dense import Dense
from jaxrsc._linalg.solvers import GMRES, Lockstep, Solver
from jaxrsc._linalg.two_level import TwoLevel, two_level
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.batching import as_columns
from jaxrsc._tracing.control import is_traced, stage

FULL_ACCURACY = 0.8  # a relative residual of eps to this power is as good as a factorisation's
_REFINEMENT_CHECK = 0.4  # a correction above eps to this power, relatively, shows that the last solve was unsound
_MOST_SOLVES = 3  # of one system on many panels; two are nearly always enough


class Solved(NamedTuple):
    solutions: jax.Array  # (capacity, columns, size)
    is_finite: jax.Array  # whether the problem's own numbers were
    defect: jax.Array  # the relative residual left by an iteration; infinite if it did not converge
    was_hidden: Any = None  # on many panels, whether a mode was hidden from the constraints: see `sweep`


def stage_if_direct(function: Callable[..., Any]) -> Callable[..., Any]:
    """One stage for a function of a `Method`, an `Operator` and more, unless GMRES must run its cycles from Python."""
    compiled = stage(function, is_light=lambda method, operator, *_: operator.mesh.padded)
    return functools.wraps(function)(
        lambda method, *rest: (function if isinstance(method.solver, GMRES) else compiled)(method, *rest)
    )


@stage
def on_one_panel(solver: Solver, operator: Operator, scale: jax.Array) -> Dense | TwoLevel:
    panel = operator.panel(0)
    if isinstance(solver, GMRES):
        return two_level(solver, operator.layout, panel, scale)
    is_chunk = isinstance(solver, Lockstep)
    dense = Dense(operator.layout, panel.local_slopes, panel.viscosity, panel.constraint_rows, scale, is_chunk)
    return dataclasses.replace(dense, factorisation=operator.factorisation or dense.factorise())


def factorised(solver: Solver, operator: Operator) -> Operator:
    """Outside a trace, factorise ahead if that takes no scales, so that no stage after it compiles its own copy."""
    is_dense = operator.mesh.capacity == 1 and not isinstance(solver, GMRES)
    if is_traced(operator) or not (is_dense and operator.layout.is_scalar):
        return operator
    return dataclasses.replace(operator, factorisation=_factorisation(solver, operator))


@stage
def _factorisation(solver: Solver, operator: Operator) -> Any:
    return on_one_panel(solver, operator, None).factorisation


def solve_step(solver: Solver, operator: Operator, scale: jax.Array, probes: Load) -> Solved:
    """A Newton step, then the responses to `probes`, whose sizes alone matter."""

    def both(operator: Operator, panel: Panel) -> jax.Array:
        return jnp.concatenate([-panel.residual[None], probes(operator, panel)])

    if operator.mesh.capacity > 1:
        solutions, is_finite, was_hidden = sweep.solve(operator, scale, both)
        return Solved(solutions, is_finite, jnp.zeros((), scale.dtype), was_hidden)
    inverse = on_one_panel(solver, operator, scale)
    if isinstance(inverse, TwoLevel):
        return _with_responses(inverse, operator, probes, *inverse.solve(step_load(operator)))
    panel = operator.panel(0)  # the next step is this one's refinement
    return Solved(inverse.estimate(both(operator, panel))[None], panel.is_finite, jnp.zeros((), scale.dtype))


@stage
def step_load(operator: Operator) -> jax.Array:
    """The right-hand side of a Newton step on one panel: shape (1, size)."""
    return -operator.panel(0).residual[None]


@stage
def _with_responses(inverse: TwoLevel, operator: Operator, probes: Load, step: jax.Array, defects: jax.Array) -> Solved:
    panel = operator.panel(0)
    return Solved(jnp.concatenate([step, inverse.estimate(probes(operator, panel))])[None], panel.is_finite, defects[0])


def solve_columns(solver: Solver, operator: Operator, scale: jax.Array, rhs: jax.Array, accuracy: Any) -> jax.Array:
    """For right-hand sides of shape (columns, capacity, size)."""
    return column_solver(solver, operator, scale, accuracy)(rhs)


def column_solver(solver: Solver, operator: Operator, scale: jax.Array, accuracy: Any) -> Callable[[Any], jax.Array]:
    """`solve_columns`, for use in a loop: one panel is factorised once."""
    if operator.mesh.capacity > 1:
        return functools.partial(_sweep_forward, (operator, scale))
    inverse = on_one_panel(solver, operator, scale)
    return lambda rhs: inverse.solve(rhs[:, 0], accuracy)[0][:, None]


def invert(
    solver: Solver,
    operator: Operator,
    scale: jax.Array,
    matvec: Callable[[jax.Array], jax.Array],
    rhs: jax.Array,
    *,
    transposed: bool,
) -> jax.Array:
    """Solve `matvec(x) = rhs` for a derivative, with `rhs` shaped like the unknowns. A failure gives NaN."""
    eps = jnp.finfo(rhs.dtype).eps
    if operator.mesh.capacity == 1:
        inverse = on_one_panel(solver, operator, scale)
        solution, defects = inverse.solve(rhs, eps**FULL_ACCURACY, refined=True, transposed=transposed)
        return jnp.where(jnp.isfinite(defects[0]), solution, jnp.nan)
    solve = _many_transposed if transposed else _many_forward
    units = 1 if transposed else operator.layout.spread(scale)[None]

    # Each further solve, for the residual, mends the digits lost across panels of unlike sizes, and is the check.
    def improve(state: Any) -> Any:
        solution, _, solves = state
        solution += (change := solve((operator, scale), (rhs - matvec(solution))[None])[0])
        is_sound = abs(change / units).max() <= eps**_REFINEMENT_CHECK * abs(solution / units).max()
        return solution, is_sound, solves + 1

    start = jnp.zeros_like(rhs), jnp.bool_(False), jnp.int32(0)
    solution, is_sound, _ = lax.while_loop(lambda state: ~state[1] & (state[2] < _MOST_SOLVES), improve, start)
    return jnp.where(is_sound, solution, jnp.nan)


def _sweep_forward(system: tuple[Operator, jax.Array], rhs: jax.Array) -> jax.Array:
    by_panel = rhs.swapaxes(0, 1)
    return sweep.solve(*system, lambda _, panel: pick(by_panel, panel.index))[0].swapaxes(0, 1)


def _sweep_transposed(system: tuple[Operator, jax.Array], rhs: jax.Array) -> jax.Array:
    return sweep.solve_transposed(*system, rhs.swapaxes(0, 1)).swapaxes(0, 1)


_many_forward, _many_transposed = as_columns(_sweep_forward), as_columns(_sweep_transposed)
