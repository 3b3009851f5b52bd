"""A first guess at the variation of a fold: the tangent at the user's guess, less its part in the parameter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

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
from jaxrsc._refinement.first_iterate import Guess, first_iterate, on_fixed_mesh
from jaxrsc._refinement.likeness import as_guess, stated_values
from jaxrsc._series.jumps import uneven
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import is_compiling, is_known, is_traced, plainly, stage
from jaxrsc._tracing.leaves import frozen


def with_variation(options: Options, problem: Problem, guess: Guess, packing: Packing) -> tuple[Guess, Section]:
    """For the extended problem, which has this `packing`: its guess, and the section that fixes the variation's size."""
    problem, guess = frozen((problem, guess))
    with plainly(problem, guess):
        is_whole = is_compiling() or is_traced(problem, guess)
        varied, section = (_compiled if is_whole else _variation)(options, problem, guess)
    parameters = varied.parameters[:-1] + guess.parameters
    return Guess(Partial(_joined, guess.functions, varied.functions), parameters, guess.edges, packing, False), section


def _joined(functions: Any, variations: Any, x: jax.Array) -> list[jax.Array]:
    return [*functions(x), *variations(x)]


def _variation(options: Options, problem: Problem, guess: Guess) -> tuple[Guess, Section]:
    is_smooth = problem.is_one_interval
    if is_smooth and guess.edges is not None:
        is_smooth = is_known(on_fixed_mesh(problem.layout, guess, problem.breakpoints)[1])
    start = first_iterate(problem, guess, None if is_smooth else options.max_panels)
    operator = linearise(dataclasses.replace(problem, section=_any_section(problem.packing, problem.n, start)), *start[:2])
    return _from_tangent(options.method.solver, problem.packing, problem.infinite, operator)


_compiled = jax.jit(in_turn(_variation))


@stage(static="n")
def _any_section(packing: Packing, n: int, start: Iterate) -> Section:
    """The tangent's direction is the same for every one that does not happen to lie along it."""
    (left, right), counts = start.mesh.ends(start.mesh.count // 2), stated_values(packing, n)
    weights = uneven(np.arange(POINTS * len(counts))).reshape(POINTS, -1) * counts[None]
    shares = ((np.arange(POINTS) + 0.5) / POINTS).astype(left.dtype)
    return Section(left + (right - left) * shares, weights.astype(left.dtype), jnp.zeros_like(left))


@stage(static="infinite", is_light=True)
def _from_tangent(solver: Solver, packing: Packing, infinite: Any, operator: Operator) -> tuple[Guess, Section]:
    layout, mesh = operator.layout, operator.mesh
    scales = scales_at(operator)
    probe = mesh.stack(lambda index: probe_loads(scales, operator, operator.panel(index))[0])
    found = solve_columns(solver, operator, scales.size, jnp.stack([shift_load(operator), probe]), 0)
    # The response to rounding shows the units of a component even if the tangent has next to no part in it.
    sizes, natural = sizes_and_tails(layout, mesh, lambda index: pick(found.swapaxes(0, 1), index), 2, 0)[0]
    counts = stated_values(packing, layout.n) & (np.arange(layout.jet_size) < layout.jet_size - layout.parts)
    natural = jnp.where(counts & (natural > 0), natural, jnp.inf)
    variation = found[0] / (sizes / natural).max()
    positions, weights, _ = across(layout, infinite, operator.breakpoints, mesh, variation, variation, natural, 0 * variation)

    stated = layout.parts * sum(int(np.prod(packing.shapes[i])) * (packing.orders[i] + 1) for i in range(packing.stated))
    functions = layout.jet_size - layout.parameters
    zeros = [jnp.zeros((POINTS, width), weights.dtype) for width in (stated, 2 * (functions - stated), layout.parameters)]
    weights = jnp.hstack([zeros[0], weights[:, :stated], zeros[1], weights[:, functions : -layout.parts], zeros[2]])
    return as_guess(packing, layout.n, mesh, variation), Section(positions, weights, jnp.ones((), weights.dtype))
