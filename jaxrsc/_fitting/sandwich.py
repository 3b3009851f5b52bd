"""The covariance of a fit with a robust loss, by Huber's sandwich formula A^-1 B A^-1 (Robust Statistics, chapter 7).

With psi half the derivative of a residual's term, A = J^T diag(psi') J and B = J^T diag(psi^2) J. An outlier enters
with its own psi and psi'. The other residuals share mean values, since one by one they would give a noisy estimate,
and too small a one where few points decide a parameter.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsc._fitting.errors import MIN_FREEDOM, curvature, from_basis, solve_symmetric, unused
from jaxrsc._fitting.losses import RobustLoss
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import column_norms, nonzero
from jaxrsc._tracing.arrays import choose

OUTLIER_DEVIATIONS = 4.0  # Gaussian noise goes further once in 16,000 times.
MEDIAN_DEVIATION = 0.6745  # This is the median size of standard Gaussian noise.
# The mean of psi' is measured at a scale of at least this many standard deviations times N^(-1/3), which is the rate of
# Hall and Sheather's bandwidth for the error of a median. Less is noisy, and more is biased by a peaked density.
BANDWIDTH = 1.5
# In that mean, the value for Gaussian noise counts as this many residuals, which steadies it for few data.
GAUSSIAN_COUNT = 5.0
# A loss that is not convex has errors only if its mean curvature exceeds this many of its own standard deviations. In
# simulations they are up to 1.4 times the scatter at this limit, and their ratio to it grows without bound below.
MIN_CURVATURE_IN_DEVIATIONS = 0.5
# No fit scatters less than least squares does (Cramer and Rao), so errors within this factor of its own also stand.
MAX_INFLATION = 1.4
# The nodes for means over Gaussian noise are even in the logarithm, as `loss_scale` may be far below the noise.
_NODES = np.exp(np.linspace(-16, 2, 360))
_DENSITY = _NODES * np.exp(-(_NODES**2) / 2)


def robust_uncertainty(objective: Objective, point: Expansion, basis: Array) -> tuple[Array, Array]:
    """Return the standard errors and covariance, as smooth functions of `point`. `basis` only scales the equations."""
    assert point.robust is not None
    response, identity = point.jacobian @ basis, jnp.eye(basis.shape[1], dtype=basis.dtype)
    prior = 0 * identity if point.stiffness is None else basis.T @ point.stiffness @ basis

    def summed(weights: Array) -> Array:
        return response.T @ (weights[:, None] * response)

    own = point.robust.convex_curvatures(point.residual)
    used = jnp.trace(identity - unused(basis))
    if point.stiffness is not None:
        used = jnp.trace(solve_symmetric(curvature(point, basis) + unused(basis), summed(own)))
    is_typical, deviation, variance, slope = _noise(objective, point, used)

    curvatures = jnp.where(is_typical, slope, own)
    inverse = solve_symmetric(summed(curvatures) + prior + unused(basis), identity)
    prior_variance = objective.unit**-2 if objective.noise_is_known else variance / slope
    # The variances are taken relative to the largest, so that the products below stay in range.
    variances = jnp.where(is_typical, variance, point.influence**2)
    level = lax.stop_gradient(nonzero(variances.max()))
    middle = summed(variances / level) + prior * (prior_variance / level)
    size = jnp.sqrt(level)
    if point.robust.name == "cauchy":  # The other losses are convex.
        effects = jnp.where(is_typical[:, None], response @ inverse, 0)
        leverages = curvatures * jnp.sum(effects * response, axis=1)
        size *= jnp.where(_formula_holds(point.robust, deviation, leverages, effects @ basis.T), 1, jnp.nan)
    return from_basis(basis, inverse @ middle @ inverse, size, may_vanish=True)


def _noise(objective: Objective, point: Expansion, used: Array) -> tuple[Array, Array, Array, Array]:
    """Return a mask of the residuals that are no outliers, their standard deviation, and their mean psi^2 and psi'.

    These follow from `sigma`, unless it is missing or would make outliers of most of the data.
    """
    assert point.robust is not None
    sizes, measured = lax.stop_gradient(jnp.abs(point.residual)), objective.measured
    # The fit can make as many residuals vanish as it has parameters, so the median is that of the rest.
    middle = jnp.minimum((measured.sum() + jnp.round(used).astype(int)) // 2, measured.sum() - 1)
    median = jnp.sort(jnp.where(measured, sizes, jnp.inf))[middle]
    is_typical = measured & (sizes <= OUTLIER_DEVIATIONS / MEDIAN_DEVIATION * median)
    freedom = is_typical.sum().astype(used.dtype) - used
    has_freedom = freedom > MIN_FREEDOM
    if not objective.noise_is_known:
        return is_typical, *_estimated_means(point, is_typical, jnp.where(has_freedom, freedom, jnp.nan), used)
    estimated = is_typical, *_estimated_means(point, is_typical, jnp.where(has_freedom, freedom, 1), used)
    deviation = 1 / objective.unit
    is_within = measured & (sizes <= OUTLIER_DEVIATIONS * deviation)
    stated = is_within, deviation, *_gaussian_means(point.robust, deviation)
    return choose(has_freedom & (2 * is_within.sum() < measured.sum()), estimated, stated)


def _estimated_means(point: Expansion, is_typical: Array, freedom: Array, used: Array) -> tuple[Array, Array, Array]:
    """Estimate the standard deviation, mean psi^2 and mean psi' of the typical residuals.

    Only residuals within the loss's scale C show psi', and there may be none but the `used` ones that the fit has drawn
    there. So psi' is compared with its mean for Gaussian noise at a scale W >= C, and that ratio is taken to hold at C.
    """
    assert point.robust is not None
    residual, psi = jnp.where(is_typical, point.residual, 0), jnp.where(is_typical, point.influence, 0)
    deviation = jnp.sqrt(nonzero(residual @ residual) / freedom) * residual.any()
    wide = replace(point.robust, scale=jnp.maximum(point.robust.scale, BANDWIDTH * deviation / jnp.cbrt(freedom)))
    seen = jnp.maximum(jnp.where(is_typical, wide.curvatures(residual), 0).sum() - used, 0)
    ratio = (seen + GAUSSIAN_COUNT) / (freedom * _gaussian_means(wide, deviation)[1] + GAUSSIAN_COUNT)
    return deviation, psi @ psi / freedom, ratio * _gaussian_means(point.robust, deviation)[1]


def _gaussian_means(loss: RobustLoss, deviation: Array) -> tuple[Array, Array]:
    """Return the means of psi^2 and psi' for Gaussian noise r = deviation * z.

    Stein's lemma gives E psi'(r) = E z^2 psi(r) / r, in which the integrand has no jump.
    """
    weights = loss.weights(deviation * _NODES.astype(deviation.dtype))
    shares = (_NODES**2 * _DENSITY / (_NODES**2 @ _DENSITY)).astype(deviation.dtype)
    return deviation**2 * (weights**2 @ shares), weights @ shares


def _formula_holds(loss: RobustLoss, deviation: Array, leverages: Array, effects: Array) -> Array:
    """Test whether the curvature A is near enough to its mean for the sandwich formula to hold.

    Where it is not, the loss has many minima within the errors, and the scatter of a fit depends on its start. For each
    parameter, A has the relative variance h Var(psi') / E(psi')^2. Here h, about P / N, is the mean of the `leverages`,
    weighted by the squares of the residuals' `effects` on that parameter, which have shape (N, P).
    """
    leverage = jnp.max(leverages @ (effects / nonzero(column_norms(effects))[None, :]) ** 2)
    square, mean = _gaussian_means(loss, deviation)
    shares = (_DENSITY / _DENSITY.sum()).astype(deviation.dtype)
    variance = (loss.curvatures(deviation * _NODES.astype(deviation.dtype)) - mean) ** 2 @ shares
    is_efficient = jnp.sqrt(square) < MAX_INFLATION * deviation * mean
    return is_efficient | (mean**2 > MIN_CURVATURE_IN_DEVIATIONS**2 * leverage * variance)
