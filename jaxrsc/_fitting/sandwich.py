"""The covariance of a fit with a robust loss: its inverse curvature on both sides of the variance of its slope.

An outlier enters with its own pull and curvature. The other residuals share theirs, since one by one they would give a
noisy estimate, and too small a one where few points decide a parameter.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsc._fitting.errors import MIN_FREEDOM, curvature, from_basis, solve_symmetric, unused
from jaxrsc._fitting.losses import RobustLoss
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import nonzero

OUTLIER_DEVIATIONS = 4.0  # Gaussian noise goes further once in 16,000 times
MEDIAN_DEVIATION = 0.6745  # the median size of standard Gaussian noise
# Only residuals within `loss_scale` show the curvature. Where there are fewer than about this many, they are mostly
# those that the fit has drawn there, and what Gaussian noise would give counts for more than they do.
TRUSTED_COUNT = 10.0
# Nodes for averages over Gaussian noise: even in the logarithm, as `loss_scale` may be far below the noise.
_NODES = np.exp(np.linspace(-16, 2, 360))
_DENSITY = _NODES**3 * np.exp(-(_NODES**2) / 2)  # of the square of the noise


def robust_uncertainty(objective: Objective, point: Expansion, basis: Array) -> tuple[Array, Array]:
    """Standard errors and covariance, as smooth functions of `point`. `basis` only scales the equations."""
    assert point.robust is not None
    response, identity = point.jacobian @ basis, jnp.eye(basis.shape[1], dtype=basis.dtype)
    prior = 0 * identity if point.stiffness is None else basis.T @ point.stiffness @ basis

    def summed(weights: Array) -> Array:
        return response.T @ (weights[:, None] * response)

    own = point.robust.convex_curvatures(point.residual)
    used = jnp.trace(identity - unused(basis))
    if point.stiffness is not None:
        used = jnp.trace(solve_symmetric(curvature(point, basis) + unused(basis), summed(own)))
    is_typical = _is_typical(objective, point, used)
    variance, slope = _shared_terms(objective, point, is_typical, used)

    inverse = solve_symmetric(summed(jnp.where(is_typical, slope, own)) + prior + unused(basis), identity)
    prior_variance = objective.unit**-2 if objective.noise_is_known else variance / slope
    # Relative to the largest, so that the products below stay in range.
    variances = jnp.where(is_typical, variance, point.influence**2)
    level = lax.stop_gradient(nonzero(variances.max()))
    middle = summed(variances / level) + prior * (prior_variance / level)
    return from_basis(basis, inverse @ middle @ inverse, jnp.sqrt(level), may_vanish=True)


def _is_typical(objective: Objective, point: Expansion, used: Array) -> Array:
    """(N,): measured, and no outlier."""
    sizes, measured = lax.stop_gradient(jnp.abs(point.residual)), objective.measured
    if objective.noise_is_known:
        return measured & (sizes <= OUTLIER_DEVIATIONS / objective.unit)
    # The fit can make as many residuals vanish as it has parameters, so the median is that of the rest.
    middle = jnp.minimum((measured.sum() + jnp.round(used).astype(int)) // 2, measured.sum() - 1)
    median = jnp.sort(jnp.where(measured, sizes, jnp.inf))[middle]
    return measured & (sizes <= OUTLIER_DEVIATIONS / MEDIAN_DEVIATION * median)


def _shared_terms(objective: Objective, point: Expansion, is_typical: Array, used: Array) -> tuple[Array, Array]:
    """The mean squared pull and the mean curvature of a typical residual."""
    assert point.robust is not None
    if objective.noise_is_known:
        return _gaussian_terms(point.robust, 1 / objective.unit)
    freedom = is_typical.sum().astype(used.dtype) - used
    freedom = jnp.where(freedom > MIN_FREEDOM, freedom, jnp.nan)
    residual = jnp.where(is_typical, point.residual, 0)
    expected = _gaussian_terms(point.robust, jnp.sqrt(nonzero(residual @ residual) / freedom) * residual.any())[1]
    seen = jnp.maximum(jnp.where(is_typical, point.robust.curvatures(residual), 0).sum() - used, 0)
    pulls = jnp.where(is_typical, point.influence, 0)
    return pulls @ pulls / freedom, (seen + TRUSTED_COUNT) / (freedom + TRUSTED_COUNT / expected)


def _gaussian_terms(loss: RobustLoss, deviation: Array) -> tuple[Array, Array]:
    """`_shared_terms` for Gaussian noise. The curvature is integrated by parts, which leaves no jump."""
    weights = loss.weights(deviation * _NODES.astype(deviation.dtype))
    shares = (_DENSITY / _DENSITY.sum()).astype(deviation.dtype)
    return deviation**2 * (weights**2 @ shares), weights @ shares
