"""The constraints as the paper has them: linear functionals of a polynomial, and their values."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._evaluation.constraints import linearise_constraints
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series import chebyshev
from jaxrsc._series.mesh import Mesh

_ANALYTIC_ULPS = 1e3  # the Cauchy-Riemann equations hold this closely for complex arithmetic done in real parts


def weights_and_targets(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Their weights on the series of each local derivative, of shape (m, m + 1, terms), and their target values.

    A constraint that takes a real part or a conjugate is no complex functional, so its weights are NaN.
    """
    constraints = linearise_constraints(problem, Mesh(problem.breakpoints), None)
    weights, targets = constraints.on_series(0), -constraints.residual
    if problem.packing.parts == 2:
        on_real, on_imaginary = jnp.split(lax.complex(weights[::2], weights[1::2]), 2, axis=1)
        defect, size = (abs(part).max(axis=(1, 2), keepdims=True) for part in (on_imaginary - 1j * on_real, on_real))
        is_analytic = defect <= _ANALYTIC_ULPS * jnp.finfo(size.dtype).eps * size
        return jnp.where(is_analytic, on_real, jnp.nan), lax.complex(targets[::2], targets[1::2])
    return weights, targets


def on_forms(weights: jax.Array) -> jax.Array:
    order, _, terms = weights.shape
    return jax.linear_transpose(lambda forms: chebyshev.derivatives(forms, order, terms), weights[:, 0])(weights)[0]
