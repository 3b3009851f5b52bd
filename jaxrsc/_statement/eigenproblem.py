"""Refuse what is no eigenproblem, and say why."""

import jax
import numpy as np

from jaxrsc._evaluation.eigenproblem import PARTS, degree_of, powers_of_eigenvalue, programs_by_part, sources
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.degree import BEYOND_QUADRATIC, output_powers


def check_structure(problem: Problem) -> None:
    for name, program in programs_by_part(problem):
        arguments = len(program.graph.jaxpr.invars) - program.graph.constants
        in_u = {PARTS[0]: problem.unknown, PARTS[1]: problem.read, PARTS[2]: range(1, arguments - 1)}[name]
        if max(output_powers(program.graph, in_u)) > 1:
            raise ValueError(
                f"`{name}` must be linear in u, with no conjugate, real part or modulus of it. Linearise it about a "
                "solution, or find one nonlinear eigenvalue with `solve` and `unknowns`."
            )
        if max(powers_of_eigenvalue(program)) >= BEYOND_QUADRATIC:
            raise ValueError(
                f"`{name}` must be a polynomial in lam of degree at most 2, written with lam**2 or lam * lam. Multiply "
                "through by a denominator, or lower the degree with a further unknown, lam * u, whose `order` is 0. "
                "Or find one eigenvalue with `solve` and `unknowns`."
            )
    residuals, positions, weights, _ = (len(jax.tree.leaves(own)) for own in problem.constraints.graph.outputs)
    if any(powers_of_eigenvalue(problem.constraints)[residuals : residuals + positions + weights]):
        raise ValueError(
            "In `constraints`, a position or a weight depends on lam. Multiply the reading by lam instead."
        )
    if not degree_of(problem):
        raise ValueError("Neither `equation` nor `constraints` uses lam, the eigenvalue, which comes after u.")


def refuse_sources(problem: Problem, mesh: Mesh) -> None:
    """Only values can tell that a problem is inhomogeneous, so this follows a search that found it so."""
    name = PARTS[int(np.argmax(_sources(problem, mesh)))]
    raise ValueError(
        f"`{name}` must be homogeneous, but is not zero at u = 0. Drop the terms without u, or use `solve` for the "
        "response to them."
    )


_sources = stage(sources)
