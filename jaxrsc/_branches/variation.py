"""A start for the extended problem, close to the fold that is nearest to the user's guess.

The first variation is the tangent there. A full Newton step might then leap over one fold to another, so short ones
are taken.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._branches.extended import joined
from jaxrsc._branches.sections import POINTS, across, shift_load
from jaxrsc._checks.measurements import sizes_and_tails
from jaxrsc._checks.probes import probe_loads
from jaxrsc._checks.scales import scales_at
from jaxrsc._checks.verdict import Iterate
from jaxrsc._discrete.operator import Operator
from jaxrsc._evaluation.linearisation import linearise
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Problem, Section
from jaxrsc._linalg.routes import solve_columns
from jaxrsc._linalg.solvers import Solver
from jaxrsc._method import Options
from jaxrsc._newton.deflated import Walk, deflated_step, from_guess
from jaxrsc._refinement.first_iterate import Guess, first_iterate
from jaxrsc._refinement.likeness import as_guess, stated_values
from jaxrsc._series.jumps import uneven
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import is_compiling, is_traced, plainly, repeat, stage
from jaxrsc._tracing.leaves import frozen
from jaxrsc._tracing.sharding import with_automatic_axes


def approach_fold(options: Options, problem: Problem, extended: Problem, guess: Guess, is_smooth: bool) -> tuple[Guess, Section]:
    """The guess for the `extended` problem, and its section. If the user's `is_smooth`, one panel is used."""
    problem, extended, guess = frozen((problem, extended, guess))
    options = dataclasses.replace(options, max_panels=None) if is_smooth and problem.is_one_interval else options
    with plainly(problem, extended, guess), jax.debug_nans(False), jax.debug_infs(False):
        is_whole = is_compiling() or is_traced(problem, extended, guess)
        found, section = (_compiled if is_whole else _approach)(options, problem, extended, guess)
    return dataclasses.replace(found, edges=guess.edges), section


def _approach(options: Options, problem: Problem, extended: Problem, guess: Guess) -> tuple[Guess, Section]:
    start, packing = first_iterate(problem, guess, options.max_panels), extended.packing
    cut = dataclasses.replace(problem, section=_any_section(problem.packing, problem.n, start))
    z, section = _varied(options.method.solver, problem.packing, problem.infinite, linearise(cut, *start[:2]))
    extended, compared = dataclasses.replace(extended, section=section), tuple(stated_values(packing, problem.n).tolist())
    known, walk = from_guess(z)

    def step(walk: Walk) -> Any:
        return deflated_step(options.method, compared, linearise(extended, start.mesh, walk.z), known, walk, np.int32(0))

    # A walk that does not arrive ends where it began.
    return as_guess(packing, problem.n, start.mesh, repeat(step, walk)[0].z), section


_compiled = jax.jit(with_automatic_axes(in_turn(_approach)))


@stage(static="n")
def _any_section(packing: Packing, n: int, start: Iterate) -> Section:
    """The tangent's direction is the same for every one that does not happen to lie along it."""
    (left, right), counts = start.mesh.ends(start.mesh.count // 2), stated_values(packing, n)
    weights = uneven(np.arange(POINTS * len(counts))).reshape(POINTS, -1) * counts[None]
    shares = ((np.arange(POINTS) + 0.5) / POINTS).astype(left.dtype)
    return Section(left + (right - left) * shares, weights.astype(left.dtype), jnp.zeros_like(left))


@stage(static="infinite", is_light=True)
def _varied(solver: Solver, packing: Packing, infinite: Any, operator: Operator) -> tuple[jax.Array, Section]:
    """The unknowns of the extended problem, and the section that keeps their variation at its size."""
    layout, mesh, scales = operator.layout, operator.mesh, scales_at(operator)
    probe = mesh.stack(lambda index: probe_loads(scales, operator, operator.panel(index))[0])
    found = solve_columns(solver, operator, scales.size, jnp.stack([shift_load(operator), probe]), 0)
    # The response to rounding shows the units of a component even if the tangent has next to no part in it.
    sizes, natural = sizes_and_tails(layout, mesh, lambda index: pick(found.swapaxes(0, 1), index), 2, 0)[0]
    counts = stated_values(packing, layout.n) & (np.arange(layout.jet_size) < layout.jet_size - layout.parts)
    natural = jnp.where(counts & (natural > 0), natural, jnp.inf)
    size = (sizes / natural).max()
    variation = jnp.where(size > 0, found[0] / size, found[1])
    positions, weights, _ = across(layout, infinite, operator.breakpoints, mesh, variation, variation, natural, 0 * variation)
    section = Section(positions, joined(packing, 1, 0 * weights, weights), jnp.ones((), weights.dtype))
    return joined(packing, layout.n, operator.z, variation), section
