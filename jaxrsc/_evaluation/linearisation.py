"""Evaluate the user's functions at an iterate, and hand the solver an `Operator`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrsc._discrete import collocation
from jaxrsc._discrete.matrix import look_up
from jaxrsc._discrete.operator import Evaluation, Operator
from jaxrsc._evaluation.constraints import Constraints, linearise_constraints
from jaxrsc._evaluation.interfaces import linearise_interfaces
from jaxrsc._evaluation.problem import Problem
from jaxrsc._evaluation.residual import locate_sites, on_nodes
from jaxrsc._evaluation.secants import secant_slopes
from jaxrsc._evaluation.untraced import Untraced, padded
from jaxrsc._series import chebyshev
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import largest_size, pick
from jaxrsc._tracing.control import is_traced, stage


def linearise(problem: Problem, mesh: Mesh, z: jax.Array | None) -> Operator:
    """Inside a trace all is compiled together anyway, so panels are evaluated as the solver reaches them."""
    if mesh.capacity > 1 and is_traced(z):
        return _on_demand(problem, mesh, z)
    return dataclasses.replace(_tabulated(problem, mesh, z), z=z)


@stage(is_light=lambda problem, mesh, z: mesh.padded)  # most of which is never touched
def _tabulated(problem: Problem, mesh: Mesh, z: jax.Array | None) -> Operator:
    return dataclasses.replace(_on_demand(problem, mesh, z).tabulated(), z=None)  # which spares a copy


def _on_demand(problem: Problem, mesh: Mesh, z: jax.Array | None) -> Operator:
    constraints = linearise_constraints(problem, mesh, z)
    return _operator(problem, constraints, z, Partial(_evaluate, problem, constraints, z))


def evaluate_untraced(problem: Untraced, mesh: Mesh, z: Any) -> Any:
    """The half of `linearise` that runs in Python. A stage gives the result to `operator_from`."""
    live, places = int(mesh.count), (-1, *chebyshev.nodes(problem.n, problem.dtype).tolist(), 1)
    x, jets = problem.jets_at(places, np.asarray(mesh.edges)[: live + 1], np.asarray(z)[:live])
    at_ends, x, jets = problem.evaluator.constraints(jets[:, [0, -1], [0, -1]]), x[:, 1:-1], jets[..., 1:-1]
    return *problem.tables(x, jets, mesh.capacity), padded(abs(jets).max(axis=-1).T, mesh.capacity), *at_ends


def operator_from(problem: Untraced, mesh: Mesh, z: jax.Array, evaluated: Any) -> Operator:
    values, slopes, sizes, residual, gains = evaluated
    layout, gains = problem.layout, gains.swapaxes(1, 2)
    sites = locate_sites(problem, mesh, layout.parameters_in(z[0]))
    in_parameters = gains[:, 0, layout.jet_size - layout.parameters :]
    gains = jnp.where(layout.is_parameter[None, None], 0, gains)
    constraints = Constraints(layout, mesh, residual, gains, in_parameters, *sites)
    table = Evaluation(values, layout.grouped(slopes, 2), sizes, mesh.stack(constraints.rows))
    return _operator(problem, constraints, z, Partial(look_up, table))


def _operator(problem: Problem, constraints: Constraints, z: jax.Array | None, evaluation: Any) -> Operator:
    mesh = constraints.mesh
    if z is None:
        sizes = jnp.zeros((1, problem.layout.jet_size), problem.dtype)
    elif mesh.capacity == 1:
        sizes = largest_size(collocation.at_nodes(problem.layout, *mesh.ends(0), z[0])[1])[None]
    else:
        sizes = constraints.site_sizes(z)
    return Operator(
        layout=problem.layout,
        breakpoints=problem.breakpoints,
        mesh=mesh,
        z=z,
        evaluation=evaluation,
        constraint_residual=constraints.residual,
        constraint_terms=constraints.terms(sizes),
        is_initial=constraints.are_initial() if mesh.capacity > 1 else None,
        weight_errors=constraints.weight_errors(),
        joints=linearise_interfaces(problem, mesh, z) if problem.interfaces and z is not None else None,
    )


def _evaluate(problem: Problem, constraints: Constraints, z: jax.Array | None, panel: Any) -> Evaluation:
    left, right = constraints.mesh.ends(panel)
    samples = tuple(pick(array, panel) for array in problem.samples)
    own = None if z is None else pick(z, panel)
    x, jets = collocation.at_nodes(problem.layout, left, right, own)
    sizes = jnp.zeros(len(jets), jets.dtype) if z is None else largest_size(jets)

    def values_and_slopes(x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        slopes = problem.slopes(x, jets, samples) if problem.blur is None else secant_slopes(problem, x, jets)
        return problem.values(x, jets, samples), slopes

    values, slopes = on_nodes(values_and_slopes, x, left, right, constraints.mesh.is_adapted)
    return Evaluation(values, slopes, sizes, constraints.rows(panel))
