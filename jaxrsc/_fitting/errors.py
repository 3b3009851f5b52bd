"""The uncertainty of fitted parameters, from the curvature of the loss at its optimum."""

import jax.numpy as jnp
from jax import Array

from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import Quadratic, column_norms, nonzero

# A parameter is undetermined if more than this share of its square lies along directions that the data cannot see.
# Rounding alone leaves a few eps there.
HIDDEN_SHARE_IN_EPS = 1e4
MAX_HIDDEN_SHARE = 2e-5  # takes over in float32
# Fewer degrees of freedom than this are rounding error in a count that should be zero.
MIN_FREEDOM = 1e-2


def whitening(point: Expansion, quadratic: Quadratic) -> Array:
    """B, of shape (P, K), such that `B @ B.T` is the inverse of `J.T @ J + stiffness` on the determined directions."""
    basis = quadratic.basis
    if point.stiffness is None:
        return basis
    # The quadratic left out any negative curvature of the penalty, which widens the errors.
    unused = jnp.diag(quadratic.values == 0).astype(basis.dtype)
    values, vectors = jnp.linalg.eigh(curvature(point, basis) + unused)
    return basis @ vectors / jnp.sqrt(values)[None, :]


def curvature(point: Expansion, basis: Array) -> Array:
    """`J.T @ J + stiffness` in `basis`."""
    response = point.jacobian @ basis
    return response.T @ response + (0 if point.stiffness is None else basis.T @ point.stiffness @ basis)


def noise_level(objective: Objective, point: Expansion, parameters_used: Array) -> Array:
    """The standard deviation of a weighted residual. A penalty makes `parameters_used` fractional."""
    if objective.noise_is_known:
        return 1 / objective.unit
    freedom = objective.count - parameters_used
    misfit = point.residual @ point.residual
    # The root's infinite slope at a perfect fit must not spread to the derivatives of the parameters.
    level = jnp.where(misfit == 0, 0, jnp.sqrt(nonzero(misfit) / jnp.maximum(freedom, MIN_FREEDOM)))
    return jnp.where(freedom > MIN_FREEDOM, level, jnp.nan)


def undetermined(objective: Objective, quadratic: Quadratic) -> Array:
    """(P,), true for each parameter that takes part in a direction along which the loss is flat."""
    hidden = 1 - jnp.sum(quadratic.axes**2, axis=0)
    deficient = jnp.sum(quadratic.values > 0) < len(hidden)
    return deficient & (hidden > min(HIDDEN_SHARE_IN_EPS * objective.eps, MAX_HIDDEN_SHARE))


def uncertainty(objective: Objective, point: Expansion, basis: Array, unknown: Array) -> tuple[Array, Array]:
    """Standard errors and covariance, from the `whitening` basis. They are infinite for the `unknown` parameters."""
    spread = basis * noise_level(objective, point, jnp.sum((point.jacobian @ basis) ** 2))
    covariance = jnp.where(unknown[:, None] | unknown[None, :], jnp.nan, spread @ spread.T)
    return jnp.where(unknown, jnp.inf, column_norms(spread.T)), jnp.where(jnp.diag(unknown), jnp.inf, covariance)
