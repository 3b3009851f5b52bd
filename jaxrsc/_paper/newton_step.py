"""The iterate that Newton's step starts from, and that step as an ordinary linear `Problem`.

The step from a solves F(a) + F'(a) (u - a) = 0 for the next iterate u, where F is the equation, the constraints and the
interface conditions. This is quasilinearisation (Bellman and Kalaba, 1965). Stated as programs of u, with a as a
function of x inside them, it gets every check that the solver makes of a linear problem.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import look_up
from jaxrsc._paper.equations import end_jets
from jaxrsc._problem.linearisation import locate_sites, site_jets
from jaxrsc._problem.problem import Interfaces, Problem, blank_readings
from jaxrsc._results.function import Function
from jaxrsc._results.reading import values_at
from jaxrsc._solve.estimate import unknown_scales
from jaxrsc._solve.guess import Guess, completed
from jaxrsc._solve.status import Iterate
from jaxrsc._tracing.arrays import pad
from jaxrsc._tracing.control import stage, with_automatic_axes
from jaxrsc._tracing.jaxprs import aval_of
from jaxrsc._tracing.program import Program, trace_pointwise
from jaxrsc._verbs.interpolate import series_on

_Tree = TypeVar("_Tree")


class _Seen(NamedTuple):
    """An iterate, as each of the problem's programs takes it."""

    functions: list[Function]  # All those of the packing.
    readings: list[jax.Array]
    sides: list[list[jax.Array]]  # To the left and to the right of all inner breakpoints, each flat argument.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _CountedMesh(Mesh):
    """A plain mesh whose loops make a known number of trips. Unlike the solver's, they then have a reverse mode."""

    def fold(self, step: Callable[[Index, _Tree], _Tree], carry: _Tree, *, when: ArrayLike = True) -> _Tree:
        assert when is True
        return lax.fori_loop(np.int32(0), np.int32(self.capacity), step, carry)


def unknowns_of(problem: Problem, at: Guess, functions: tuple[Function, ...] | None) -> jax.Array:
    """Return the unknowns z that interpolate `at`, in a way that passes all its derivatives on.

    If `at` is made of `functions` with one panel for each piece, their own series serve. Samples would take n^2
    operations, and on a thin piece they lose the digits of the higher derivatives.
    """
    mesh, layout, packing = _CountedMesh(jnp.asarray(problem.breakpoints)), problem.layout, problem.packing

    def own_series(functions: tuple[Function, ...]) -> jax.Array:
        own = [pad(chebyshev.derivative(u._forms, u._order, 0)[..., : layout.terms], layout.terms) for u in functions]
        own += [jnp.zeros((mesh.capacity, *shape, layout.terms), packing.dtype) for shape in packing.shapes[len(own) :]]
        return jax.vmap(jax.vmap(packing.pack, -1, -1))(own)

    if functions and mesh.capacity == 1:  # A guess is stretched onto the domain, which leaves its series as it is.
        series = own_series(functions)
    else:
        series = mesh.map(lambda left, right: series_on(at.values, left, right, layout.terms))
        if functions:  # The derivatives still come from the samples, since the two sets of edges may move apart.
            is_aligned = jnp.stack([u._edges == mesh.edges for u in functions]).all()
            series += lax.stop_gradient(jnp.where(is_aligned, own_series(functions) - series, 0))
    blocks = layout.by_order(series.swapaxes(0, 1))
    forms = [chebyshev.raised(block, 0, order)[..., : layout.n + order].swapaxes(0, 1) for order, block in blocks]
    start = Iterate(mesh, layout.join(forms, packing.pack([])), unknown_scales(layout, mesh.length))
    return completed(problem, start).z


def tangent_problem(problem: Problem, z: jax.Array) -> Problem:
    """Return the linear problem whose solution is Newton's next iterate after `z`."""
    functions, readings, sides = _seen_by_programs(problem, z)

    def equation(*arguments: jax.Array) -> object:
        *u, x = arguments
        at = [values_at(a, x, k) for a in functions for k in range(a._order + 1)]
        return _tangent(lambda jet: (problem.equation(jet, x), None), at, u)[0]

    def constraints(*u: jax.Array) -> object:
        def residuals(values: list[jax.Array]) -> tuple[list[jax.Array], list[object]]:
            found, *places = problem.constraints(values)
            return found, places

        found, places = _tangent(residuals, readings, list(u))
        return found, *places

    def linearised(own: Interfaces) -> Interfaces:
        def conditions(index: jax.Array, *u: jax.Array) -> object:
            program = look_up(own.conditions, jnp.argmax(own.indices == index)) if own.is_stacked else own.conditions
            at = [leaf for side in look_up(sides, index) for leaf in side[: len(u) // 2]]
            return _tangent(lambda jets: (program(index, jets), None), at, list(u))[0]

        return Interfaces(_traced_like("interfaces", conditions, own.conditions), own.indices, is_stacked=False)

    return dataclasses.replace(
        problem,
        equation=_traced_like("equation", equation, problem.equation),
        constraints=_traced_like("constraints", constraints, problem.constraints),
        interfaces=tuple(map(linearised, problem.interfaces)),
        is_linear=True,
    )


def _tangent(
    function: Callable[[list[jax.Array]], tuple[list[jax.Array], _Tree]], at: list[jax.Array], u: list[jax.Array]
) -> tuple[list[jax.Array], _Tree]:
    """Return F(at) + F'(at) (u - at), where F is the first result of `function`, and its second result at `at`."""
    steps = [new - old for new, old in zip(u, at, strict=True)]
    values, changes, rest = jax.jvp(function, (at,), (steps,), has_aux=True)
    return list(map(jnp.add, values, changes)), rest


def _traced_like(name: str, function: Callable[..., object], program: Program) -> Program:
    """Trace a function of the flat arguments that `program` takes."""
    kinds = map(aval_of, program.graph.jaxpr.invars[program.graph.constants :])
    return trace_pointwise(name, function, *(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds))


@stage
@with_automatic_axes
def _seen_by_programs(problem: Problem, z: jax.Array) -> _Seen:
    mesh, layout, packing = Mesh(jnp.asarray(problem.breakpoints)), problem.layout, problem.packing
    panels = mesh.edges, jnp.int32(mesh.capacity), mesh.edges[:: mesh.capacity]
    forms = packing.unpack(z, problem.n)
    functions = [
        Function(own, *panels, jnp.zeros((2, *own.shape[1:-1]), jnp.int8), order, False, problem.infinite)
        for own, order in zip(forms, packing.orders, strict=True)
    ]

    # Constraints that return their readings show them, packed as parameters of those shapes would be.
    none, (blanks, tree) = packing.pack([]), jax.tree.flatten(blank_readings(packing, problem.readings))
    echo = dataclasses.replace(problem, constraints=lambda values, *_: (values,))  # type: ignore[arg-type]
    packed = echo.constraints_at(site_jets(problem, mesh, z, locate_sites(problem, mesh, none)), none)
    unpacking = dataclasses.replace(packing, parameter_tree=tree, parameter_shapes=tuple(own.shape for own in blanks))

    def derivatives(jet: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(packing.unpack_derivatives(layout, layout.grouped(jet)))

    sides = list(map(jax.vmap(derivatives), end_jets(layout, mesh, z))) if problem.interfaces else []
    return _Seen(functions, unpacking.unpack_parameters(packed), sides)
