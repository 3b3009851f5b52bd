"""The constraints as the paper has them: linear functionals of a polynomial, and their values."""

import jax
from jax import lax

from jaxrsc._evaluation.constraints import linearise_constraints
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series import chebyshev
from jaxrsc._series.mesh import Mesh


def weights_and_targets(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Their weights on the series of each local derivative, of shape (m, m + 1, terms), and their target values."""
    constraints = linearise_constraints(problem, Mesh(problem.breakpoints), None)
    weights, targets = constraints.on_series(0), -constraints.residual
    if problem.packing.parts == 2:
        weights = weights[:, : problem.packing.orders[0] + 1]
        return lax.complex(weights[::2], weights[1::2]), lax.complex(targets[::2], targets[1::2])
    return weights, targets


def on_forms(weights: jax.Array) -> jax.Array:
    order, _, terms = weights.shape
    return jax.linear_transpose(lambda forms: chebyshev.derivatives(forms, order, terms), weights[:, 0])(weights)[0]
