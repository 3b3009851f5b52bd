"""State a fold as an ordinary problem, and find a start for it. After Moore and Spence (1980), the problem is

    F(u, lam) = 0,    F_u(u, lam) v = 0,    v has a given size.

Here u is every function and parameter but lam, and the null vector v is its *variation*. The solver, its checks and its
derivative rule treat this *extended* problem like any other. Each kind of function in the `Packing` is followed by
its variations. The parameters are the variation of `unknowns`, then the pair of `unknowns` and lam.

The start should lie close to the fold that is nearest to the user's guess. So the guess is moved onto the branch, and
the tangent there is the first v. A full Newton step might leap over one fold to another, so short ones are taken.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._branches.curve import POINTS, across, shift_rhs
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import solve_columns
from jaxrsc._linalg.solvers import Solver
from jaxrsc._problem.linearisation import linearise
from jaxrsc._problem.problem import Interfaces, Jet, Packing, Problem, Reading, Section, blank_readings, value_shape
from jaxrsc._solve.deflation import Walk, deflated_step, from_guess
from jaxrsc._solve.estimate import probe_rhs, scales_at, sizes_and_tails
from jaxrsc._solve.guess import Guess, as_guess, first_iterate
from jaxrsc._solve.kinks import with_moving_kinks
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.status import Iterate
from jaxrsc._statement.equation import Blanks
from jaxrsc._tracing.analysis import output_degrees
from jaxrsc._tracing.arrays import Array, first_axes, pick, uneven
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import (
    bounded_jit,
    is_compiling,
    is_traced,
    plainly,
    repeat,
    stage,
    tolerating_nans,
    with_automatic_axes,
)
from jaxrsc._tracing.derivatives import frozen
from jaxrsc._tracing.program import Program, trace_pointwise

_Item = TypeVar("_Item")
_Parameters = tuple[object, tuple[object, jax.Array]]  # (variation of unknowns, (unknowns, lam)), with pytrees.


# --- The extended problem ---


def extended(problem: Problem) -> Problem:
    """Return the extended problem of one with a free parameter. It still lacks the section that fixes the size of v."""
    packing = _doubled(problem.packing)
    blanks, readings = Blanks.of(packing, False), _readings(problem)
    values = [jax.ShapeDtypeStruct(value_shape(packing, reading), packing.dtype) for reading in readings]
    equation = trace_pointwise(
        "equation", functools.partial(_equation, problem), blanks.derivatives, blanks.parameters, blanks.x
    )
    moving_domain = None
    if (stated := problem.moving_domain) is not None:
        moving_domain = trace_pointwise("domain", lambda parameters: stated(parameters[1]), blanks.parameters)
    return dataclasses.replace(
        problem,
        equation=equation,
        constraints=trace_pointwise("constraints", functools.partial(_constraints, problem), values, blanks.parameters),
        packing=packing,
        readings=readings,
        interfaces=tuple(_interfaces(problem.packing, own, blanks) for own in problem.interfaces),
        moving_domain=moving_domain,
    )


def _joined(packing: Packing, extra: int, own: Any, varied: jax.Array | np.ndarray) -> jax.Array:
    """Join flat vectors for u and for v into one of the extended problem. `extra` is as in `Packing.unpack`."""
    widths = [
        packing.parts * math.prod(shape) * (order + extra)
        for order, shape in zip(packing.orders, packing.shapes, strict=True)
    ]
    (*u, parameters), (*v, change) = (jnp.split(flat, np.cumsum(widths), axis=-1) for flat in (own, varied))
    return jnp.concatenate([*_interleaved(packing, u, v), change[..., : -packing.parts], parameters], axis=-1)


def _interleaved(packing: Packing, own: Sequence[_Item], varied: Sequence[_Item]) -> list[_Item]:
    """Arrange the items of the functions and of their variations in the order of the extended problem."""
    kinds = itertools.pairwise((0, packing.stated, packing.joined, len(own)))
    return [item for start, end in kinds for item in (*own[start:end], *varied[start:end])]


def _parted(packing: Packing, both: list[_Item]) -> tuple[list[_Item], list[_Item]]:
    """Undo `_interleaved`."""
    count = len(both) // 2
    is_own = _interleaved(packing, [True] * count, [False] * count)
    return list(itertools.compress(both, is_own)), [item for item, own in zip(both, is_own, strict=True) if not own]


def _doubled(packing: Packing) -> Packing:
    """Return the packing of the extended problem."""
    unknowns, _ = tree = packing.parameter_tree.unflatten([0] * len(packing.parameter_shapes))
    places = _parted(packing, list(range(2 * len(packing.orders))))
    return dataclasses.replace(
        packing,
        orders=tuple(_interleaved(packing, packing.orders, packing.orders)),
        shapes=tuple(_interleaved(packing, packing.shapes, packing.shapes)),
        is_tuple=True,
        parameter_tree=jax.tree.structure((unknowns, tree)),
        parameter_shapes=packing.parameter_shapes[:-1] + packing.parameter_shapes,
        fluxes=tuple(own[i] for own in places for i in packing.fluxes),
        integrals=2 * packing.integrals,
        is_extended=True,
    )


def _with_variation(
    packing: Packing, function: Callable[..., list[jax.Array]], own: object, varied: object, parameters: _Parameters
) -> tuple[list[jax.Array], list[jax.Array]]:
    """Return the residuals of `function` at `own`, and their derivatives in the direction of the variation."""
    change, (unknowns, lam) = parameters

    def residuals(own: object, unknowns: object) -> list[jax.Array]:
        return [jnp.asarray(residual, packing.dtype) for residual in function(own, (unknowns, lam))]

    return jax.jvp(residuals, (own, unknowns), (varied, change))


def _equation(problem: Problem, derivatives: Jet, parameters: _Parameters, x: jax.Array) -> list[jax.Array]:
    def equation(own: Jet, parameters: object) -> list[jax.Array]:
        return problem.equation(own, parameters, x)

    packing = problem.packing
    return _interleaved(packing, *_with_variation(packing, equation, *_parted(packing, derivatives), parameters))


def _interfaces(packing: Packing, stated: Interfaces, blanks: Blanks) -> Interfaces:
    def conditions(
        program: Program, index: jax.Array, left: Jet, right: Jet, parameters: _Parameters
    ) -> list[jax.Array]:
        own, varied = zip(_parted(packing, left), _parted(packing, right), strict=True)
        values, changes = _with_variation(packing, lambda sides, p: program(index, *sides, p), own, varied, parameters)
        return values + changes

    sides, index = blanks.derivatives[: 2 * packing.joined], jax.ShapeDtypeStruct((), stated.indices.dtype)

    def traced(program: Program) -> Program:
        return trace_pointwise(
            "interfaces", functools.partial(conditions, program), index, sides, sides, blanks.parameters
        )

    if not stated.is_stacked:
        return dataclasses.replace(stated, conditions=traced(stated.conditions))
    return dataclasses.replace(stated, conditions=jax.vmap(traced, axis_size=len(stated.indices))(stated.conditions))


def _moving_readings(problem: Problem) -> list[int]:
    """Return the indices of the constraints' readings whose position or weight depends on `unknowns`."""
    graph, count = problem.constraints.graph, len(problem.readings)
    degrees = output_degrees(graph, range(count, count + len(problem.packing.parameter_shapes) - 1))
    _, *sites, _ = jax.tree.unflatten(jax.tree.structure(graph.outputs), degrees)
    return [i for i, site in enumerate(_by_reading(problem, *sites)) if any(jax.tree.leaves(site))]


def _by_reading(problem: Problem, positions: list[_Item], weights: list[_Item]) -> list[_Item]:
    """Merge the points' `positions` and the integrals' `weights` into the order of the readings."""
    points, integrals = iter(positions), iter(weights)
    return [next(integrals if reading.shape is None else points) for reading in problem.readings]


def _readings(problem: Problem) -> tuple[Reading, ...]:
    """Return the extended problem's readings: those of u, the same of v, then one more for each that moves.

    That one gives the effect of the motion. It is the next derivative at a point, or the integral with a varied weight.
    """
    packing, readings = problem.packing, problem.readings
    own, varied = _parted(packing, list(range(2 * len(packing.orders))))
    both = [reading._replace(function=places[reading.function]) for places in (own, varied) for reading in readings]
    for i in _moving_readings(problem):
        derivative = min(readings[i].derivative + 1, packing.orders[readings[i].function])
        both.append(both[i] if readings[i].shape is None else both[i]._replace(derivative=derivative))
    return tuple(both)


def _constraints(problem: Problem, values: list[jax.Array], parameters: _Parameters) -> tuple[Sequence[object], ...]:
    """Evaluate the extended constraints, with the outputs that `Problem.constraints` has."""
    packing, readings, (change, (unknowns, lam)) = problem.packing, problem.readings, parameters
    count, blank = len(readings), blank_readings(packing, readings)

    def sites(unknowns: object) -> list[Any]:
        return _by_reading(problem, *problem.constraints(blank, (unknowns, lam))[1:3])

    def variation_of(function: Callable[[object], jax.Array]) -> jax.Array:
        return jax.jvp(function, (unknowns,), (change,))[1]

    own, varied, where = values[:count], values[count : 2 * count], 2 * sites(unknowns)
    for i, value in zip(_moving_readings(problem), values[2 * count :], strict=True):
        if readings[i].shape is None:
            x = jax.ShapeDtypeStruct((), packing.real_dtype)
            where.append(trace_pointwise("weight", lambda x, i=i: variation_of(lambda p: sites(p)[i](x)), x))
            varied[i] += value
            continue
        speed = first_axes(variation_of(lambda p, i=i: sites(p)[i]), value.ndim)  # type: ignore[misc]
        if readings[i].derivative == packing.orders[readings[i].function]:  # No higher derivative can be read.
            value = jnp.where(speed == 0, 0, jnp.nan).astype(value.dtype)
        where.append(where[i])
        varied[i] += speed * value

    residuals, changes = _with_variation(
        packing, lambda read, p: problem.constraints(read, p)[0], own, varied, parameters
    )
    is_point = [reading.shape is not None for reading in _readings(problem)]
    positions, weights = (
        [site for site, kind in zip(where, is_point, strict=True) if kind == wanted] for wanted in (True, False)
    )
    return residuals + changes, positions, weights, []


# --- A start near the fold ---


def approach_fold(
    options: Options, problem: Problem, extended: Problem, guess: Guess, is_smooth: bool
) -> tuple[Guess, Section]:
    """Return a guess for the `extended` problem, and its section. If the user's guess `is_smooth`, use one panel."""
    problem, extended, guess = frozen((problem, extended, guess))
    options = dataclasses.replace(options, max_panels=None) if is_smooth and problem.is_one_interval else options
    with plainly(problem, extended, guess), tolerating_nans():
        is_whole = is_compiling() or is_traced(problem, extended, guess)
        found, section = (_compiled if is_whole else _approach)(options, problem, extended, guess)
    return dataclasses.replace(found, edges=guess.edges), section


def _approach(options: Options, problem: Problem, extended: Problem, guess: Guess) -> tuple[Guess, Section]:
    mesh, z, _ = start = first_iterate(problem, guess, options.max_panels)
    amplitude, other = _first_sections(problem.packing, problem.n, problem.infinite, problem.breakpoints, start)
    z = _damped_solve(options.method, dataclasses.replace(problem, section=amplitude), mesh, z)
    operator = linearise(dataclasses.replace(problem, section=other), mesh, z)
    z, section = _varied(options.method.solver, problem.packing, problem.infinite, operator)
    z = _damped_solve(options.method, with_moving_kinks(dataclasses.replace(extended, section=section)), mesh, z)
    return as_guess(extended.packing, problem.n, mesh, z), section


def _damped_solve(method: Method, problem: Problem, mesh: Mesh, z: Array) -> jax.Array:
    """Take short Newton steps from `z`. Return a point close to a solution or, if that fails, `z` again."""
    known, walk = from_guess(z)

    def step(walk: Walk) -> tuple[Walk, jax.Array, jax.Array]:
        return deflated_step(method, problem.packing, linearise(problem, mesh, walk.z), known, walk, np.int32(0))

    return repeat(step, walk)[0].z


_compiled = bounded_jit(with_automatic_axes(in_turn(_approach)))


@stage(static=("n", "infinite"))
def _first_sections(
    packing: Packing, n: int, infinite: tuple[bool, bool], breakpoints: jax.Array, start: Iterate
) -> tuple[Section, Section]:
    """Return a section that keeps the guess's amplitude, and a generic one for the tangent, as almost any will do."""
    layout, (mesh, z, _), counts = packing.layout(n), start, _varying(packing)
    amplitude = across(layout, infinite, breakpoints, mesh, z, z, np.where(counts, 0, np.inf).astype(z.dtype), 0 * z)
    (left, right), shares = mesh.ends(mesh.count // 2), ((np.arange(POINTS) + 0.5) / POINTS).astype(z.dtype)
    weights = uneven(np.arange(POINTS * len(counts))).reshape(POINTS, -1) * packing.is_stated_value[None]
    return amplitude, Section(left + (right - left) * shares, weights.astype(z.dtype), *np.zeros(2, z.dtype))


def _varying(packing: Packing) -> np.ndarray:
    """Return which entries of a jet are values of the user's functions and `unknowns`, without the free parameter."""
    counts = packing.is_stated_value
    return counts & (np.arange(len(counts)) < len(counts) - packing.parts)


@stage(static="infinite")
def _varied(
    solver: Solver, packing: Packing, infinite: tuple[bool, bool], operator: Operator
) -> tuple[jax.Array, Section]:
    """Return the unknowns of the extended problem, with the tangent as v, and the section that fixes the size of v."""
    layout, mesh, scales = operator.layout, operator.mesh, scales_at(operator)
    probe = mesh.stack(lambda index: probe_rhs(scales, operator, operator.panel(index))[0])
    found = solve_columns(solver, operator, scales.size, jnp.stack([shift_rhs(operator), probe]), 0)
    # The response to rounding shows the units of a component even if the tangent has next to no part in it.
    sizes, natural = sizes_and_tails(layout, mesh, lambda index: pick(found.swapaxes(0, 1), index), 2, 0)[0]
    natural = jnp.where(_varying(packing) & (natural > 0), natural, jnp.inf)
    size = (sizes / natural).max()
    variation = jnp.where(size > 0, found[0] / size, found[1])
    positions, weights, *_ = across(
        layout, infinite, operator.breakpoints, mesh, variation, variation, natural, 0 * variation
    )
    section = Section(positions, _joined(packing, 1, 0 * weights, weights), *np.array([0, 1], weights.dtype))
    return _joined(packing, layout.n, operator.z, variation), section
