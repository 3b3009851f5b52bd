"""Evaluate an eigenproblem's functions, and hand the solver a `Pencil`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import collocation
from jaxrsc._discrete.pencil import Pencil, by_entry
from jaxrsc._evaluation.constraints import Constraints, linearise_constraints
from jaxrsc._evaluation.interfaces import links_and_gains, panels_after_interfaces, rows_at_edges
from jaxrsc._evaluation.problem import Problem
from jaxrsc._evaluation.residual import on_nodes
from jaxrsc._series.features import unsampled
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.degree import output_powers
from jaxrsc._tracing.program import Program

PARTS = ("equation", "constraints", "interfaces")  # of a statement


def programs_by_part(problem: Problem) -> list[tuple[str, Program]]:
    conditions = [(PARTS[2], own.conditions) for own in problem.interfaces]
    return [(PARTS[0], problem.equation), (PARTS[1], problem.constraints), *conditions]


def powers_of_eigenvalue(program: Program) -> tuple[int, ...]:
    """In each flat output. The eigenvalue is a program's last argument."""
    last = len(program.graph.jaxpr.invars) - program.graph.constants
    return output_powers(program.graph, range(last - 1, last))


def degree_of(problem: Problem) -> int:
    return max(max(powers_of_eigenvalue(program)) for _, program in programs_by_part(problem))


def at_eigenvalue(problem: Problem, lam: Any) -> Problem:
    return dataclasses.replace(problem, homotopy=jnp.asarray(lam, problem.packing.dtype))


def coefficients(problem: Problem, function: Callable[[Problem], Any]) -> Any:
    """Those of each power of the eigenvalue in `function(problem)`, along a new first axis.

    They are derivatives at zero, since differences of values would cancel in some units.
    """
    zero, one = (np.asarray(number, problem.packing.dtype) for number in (0, 1))

    def with_slope(lam: Any) -> Any:
        return jax.jvp(lambda moved: function(at_eigenvalue(problem, moved)), (lam,), (one,))

    if degree_of(problem) == 1:
        return jax.tree.map(lambda *terms: jnp.stack(terms), *with_slope(zero))
    lower, (_, curvature) = jax.jvp(with_slope, (zero,), (one,))
    return jax.tree.map(lambda value, slope, bend: jnp.stack([value, slope, bend / 2]), *lower, curvature)


@stage
def slopes_at(problem: Problem, x: jax.Array) -> list[jax.Array]:
    """The equation's coefficients: for each group, shape (powers, components, entries, points)."""
    return coefficients(problem, lambda own: own.slopes(x, _nothing(problem, len(x))))


def local_slopes_at(problem: Problem, left: Any, right: Any, t: Any) -> jax.Array:
    """In a panel's own units, at places `t` in [-1, 1]: shape (powers, components, jet_size, points)."""
    layout, half_width = problem.layout, (right - left) / 2
    return by_entry(layout, layout.localised(slopes_at(problem, left + half_width * (1 + t)), half_width))


def missed_slopes(
    problem: Problem, ends: Sequence[jax.Array], along: Callable[[Callable[[Problem], jax.Array]], jax.Array]
) -> jax.Array:
    """Estimate the integral over [-1, 1] of what a panel's nodes miss of the `local_slopes_at` a narrow feature.

    `along` evaluates a function of the problem, or its derivatives. The last axes are (powers, components, jet_size).
    """
    layout, half_width = problem.layout, (ends[1] - ends[0]) / 2

    def slopes(x: jax.Array) -> jax.Array:
        return along(lambda own: by_entry(layout, layout.localised(slopes_at(own, x[None]), half_width))[..., 0])

    watched = at_eigenvalue(problem, 1).along(lambda _: _nothing(problem, 1)[:, 0])
    return unsampled(watched, slopes, ends, layout.n)[0] / half_width


@stage
def constraints_of(problem: Problem, mesh: Mesh) -> Constraints:
    """Their `residual` and `gains` have a first axis for the powers."""
    gains, residual = coefficients(problem, lambda own: _gains_and_residual(linearise_constraints(own, mesh, None)))
    return dataclasses.replace(linearise_constraints(problem, mesh, None), gains=gains, residual=residual)


def _gains_and_residual(constraints: Constraints) -> tuple[jax.Array, jax.Array]:
    return constraints.gains, constraints.residual


@stage(is_light=True)
def pencil_of(problem: Problem, mesh: Mesh) -> Pencil:
    """It is differentiable in `problem`, with the mesh `following` its breakpoints."""
    layout, mesh = problem.layout, mesh.following(problem.breakpoints)
    constraints = constraints_of(problem, mesh)

    def on_panel(left: jax.Array, right: jax.Array, index: jax.Array) -> Any:
        x, _ = collocation.at_nodes(layout, left, right, None)
        rows = jax.vmap(lambda gains: dataclasses.replace(constraints, gains=gains).rows(index))(constraints.gains)
        return on_nodes(functools.partial(slopes_at, problem), x, left, right, mesh.is_adapted), rows

    slopes, rows = mesh.map(on_panel, np.arange(mesh.capacity, dtype=np.int32))
    is_initial = dataclasses.replace(constraints, gains=abs(constraints.gains).sum(axis=0)).are_initial()
    if not problem.interfaces:
        return Pencil(layout, mesh, slopes, rows, is_initial, None, None)
    panels = panels_after_interfaces(problem, mesh)
    return Pencil(layout, mesh, slopes, rows, is_initial, rows_at_edges(mesh, panels), _at_interfaces(problem)[1])


def sources(problem: Problem, mesh: Mesh) -> jax.Array:
    """Which of the `PARTS` have a term without the unknown."""

    def on_panel(index: Any) -> jax.Array:
        x, _ = collocation.at_nodes(problem.layout, *mesh.ends(index), None)
        return (abs(coefficients(problem, lambda own: own.values(x, _nothing(problem, len(x))))) > 0).any()

    in_links = (abs(_at_interfaces(problem)[0]) > 0).any() if problem.interfaces else np.False_
    return jnp.stack([mesh.stack(on_panel).any(), (abs(constraints_of(problem, mesh).residual) > 0).any(), in_links])


def _at_interfaces(problem: Problem) -> tuple[jax.Array, jax.Array]:
    blank = _nothing(problem, len(problem.is_fixed) - 2 + sum(problem.infinite)).T
    return coefficients(problem, lambda own: links_and_gains(own, (blank, blank)))


def _nothing(problem: Problem, points: int) -> jax.Array:
    return jnp.zeros((problem.layout.jet_size, points), problem.packing.dtype)
