"""A start for the extended problem, close to the fold that is nearest to the user's guess.

The guess is moved onto the branch, and the tangent there is the first variation. A full Newton step might leap over
one fold to another, so short ones are taken.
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
from jaxrsc._method import Method, Options
from jaxrsc._newton.deflated import Walk, deflated_step, from_guess
from jaxrsc._refinement.first_iterate import Guess, first_iterate
from jaxrsc._refinement.likeness import as_guess
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import pick, uneven
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.control import is_compiling, is_traced, plainly, repeat, stage
from jaxrsc._tracing.explicit_axes import with_automatic_axes
from jaxrsc._tracing.leaves import frozen
from jaxrsc._tracing.modes import tolerating_nans


def approach_fold(
    options: Options, problem: Problem, extended: Problem, guess: Guess, is_smooth: bool
) -> tuple[Guess, Section]:
    """The guess for the `extended` problem, and its section. If the user's `is_smooth`, one panel is used."""
    problem, extended, guess = frozen((problem, extended, guess))
    options = dataclasses.replace(options, max_panels=None) if is_smooth and problem.is_one_interval else options
    with plainly(problem, extended, guess), tolerating_nans():
        is_whole = is_compiling() or is_traced(problem, extended, guess)
        found, section = (_compiled if is_whole else _approach)(options, problem, extended, guess)
    return dataclasses.replace(found, edges=guess.edges), section


def _approach(options: Options, problem: Problem, extended: Problem, guess: Guess) -> tuple[Guess, Section]:
    mesh, z, _ = start = first_iterate(problem, guess, options.max_panels)
    amplitude, other = _first_sections(problem.packing, problem.n, problem.infinite, problem.breakpoints, start)
    z = _walked(options.method, dataclasses.replace(problem, section=amplitude), mesh, z)
    operator = linearise(dataclasses.replace(problem, section=other), mesh, z)
    z, section = _varied(options.method.solver, problem.packing, problem.infinite, operator)
    z = _walked(options.method, dataclasses.replace(extended, section=section), mesh, z)
    return as_guess(extended.packing, problem.n, mesh, z), section


def _walked(method: Method, problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    """Close to a solution or, if that fails, `z` again."""
    known, walk = from_guess(z)

    def step(walk: Walk) -> Any:
        return deflated_step(method, problem.packing, linearise(problem, mesh, walk.z), known, walk, np.int32(0))

    return repeat(step, walk)[0].z


_compiled = bounded_jit(with_automatic_axes(in_turn(_approach)))


@stage(static=("n", "infinite"), is_light=True)
def _first_sections(
    packing: Packing, n: int, infinite: Any, breakpoints: Any, start: Iterate
) -> tuple[Section, Section]:
    """One that keeps the guess's amplitude; and one for the tangent, whose direction is the same on almost any."""
    layout, (mesh, z, _), counts = packing.layout(n), start, _varying(packing)
    amplitude = across(layout, infinite, breakpoints, mesh, z, z, np.where(counts, 0, np.inf).astype(z.dtype), 0 * z)
    (left, right), shares = mesh.ends(mesh.count // 2), ((np.arange(POINTS) + 0.5) / POINTS).astype(z.dtype)
    weights = uneven(np.arange(POINTS * len(counts))).reshape(POINTS, -1) * packing.is_stated_value[None]
    return amplitude, Section(left + (right - left) * shares, weights.astype(z.dtype), *np.zeros(2, z.dtype))


def _varying(packing: Packing) -> np.ndarray:
    """The stated values, but for the free parameter."""
    counts = packing.is_stated_value
    return counts & (np.arange(len(counts)) < len(counts) - packing.parts)


@stage(static="infinite", is_light=True)
def _varied(solver: Solver, packing: Packing, infinite: Any, operator: Operator) -> tuple[jax.Array, Section]:
    """The unknowns of the extended problem, and the section that keeps their variation at its size."""
    layout, mesh, scales = operator.layout, operator.mesh, scales_at(operator)
    probe = mesh.stack(lambda index: probe_loads(scales, operator, operator.panel(index))[0])
    found = solve_columns(solver, operator, scales.size, jnp.stack([shift_load(operator), probe]), 0)
    # The response to rounding shows the units of a component even if the tangent has next to no part in it.
    sizes, natural = sizes_and_tails(layout, mesh, lambda index: pick(found.swapaxes(0, 1), index), 2, 0)[0]
    natural = jnp.where(_varying(packing) & (natural > 0), natural, jnp.inf)
    size = (sizes / natural).max()
    variation = jnp.where(size > 0, found[0] / size, found[1])
    positions, weights, *_ = across(
        layout, infinite, operator.breakpoints, mesh, variation, variation, natural, 0 * variation
    )
    section = Section(positions, joined(packing, 1, 0 * weights, weights), *np.array([0, 1], weights.dtype))
    return joined(packing, layout.n, operator.z, variation), section
