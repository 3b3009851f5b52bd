"""The status, standard errors and covariance of a fit, from the curvature of the loss where the search stopped.

For least squares the covariance is s^2 (J^T J + stiffness)^-1, where s is the standard deviation of the noise.

For a robust loss it is Huber's sandwich A^-1 B A^-1 (Robust Statistics, chapter 7), with A = J^T diag(psi') J and
B = J^T diag(psi^2) J. An outlier enters with its own psi and psi'. The other residuals share mean values, since one by
one they would give a noisy estimate, and too small a one where few points decide a parameter.

A covariance is kept as its *spread*: a matrix F of shape (P, K) such that the covariance is F F^T. The error of a
quantity with gradient g is |g F|, which has neither the cancellation of g F F^T g nor its range of magnitudes.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsc._fitting.matrices import all_finite, cholesky, column_norms, nonzero, solve_symmetric, unused
from jaxrsc._fitting.objective import Expansion, Objective, RobustLoss
from jaxrsc._fitting.quadratic import Quadratic, Search, approximate, grazes_bound, optimum_error
from jaxrsc._results.solution import Status
from jaxrsc._tracing.arrays import choose

# A parameter is undetermined if more than this share of its square lies along directions that the data cannot see.
# Rounding alone leaves a few eps there.
_HIDDEN_SHARE_IN_EPS = 1e4
_MAX_HIDDEN_SHARE = 2e-5  # This limit is the smaller one in float32.
# Cholesky's factor serves for the errors as it is if its defect is below this, and else it is refined.
_NEGLIGIBLE_DEFECT = 1e-8
# Fewer degrees of freedom than this are rounding error in a count that should be zero.
MIN_FREEDOM = 1e-2
# Where the terms of a robust loss are linear, the model's second derivatives make a minimum only if they give this many
# times the substitute curvature of those terms. Less is within the error of the probes.
_FIRM_CURVATURE = 100.0
_OUTLIER_DEVIATIONS = 4.0  # Gaussian noise goes further once in 16,000 times.
_MEDIAN_DEVIATION = 0.6745  # This is the median size of standard Gaussian noise.
# The mean of psi' is measured at a scale of at least this many standard deviations times N^(-1/3), which is the rate of
# Hall and Sheather's bandwidth for the error of a median. Less is noisy, and more is biased by a peaked density.
_BANDWIDTH = 1.5
# In that mean, the value for Gaussian noise counts as this many residuals, which steadies it for few data.
_GAUSSIAN_COUNT = 5.0
# A loss that is not convex has errors only if its mean curvature exceeds this many of its own standard deviations. In
# simulations they are up to 1.4 times the scatter at this limit, and their ratio to it grows without bound below.
_MIN_CURVATURE_IN_DEVIATIONS = 0.5
# No fit scatters less than least squares does (Cramér and Rao), so errors within this factor of its own also stand.
_MAX_INFLATION = 1.4
# The nodes for means over Gaussian noise are even in the logarithm, as `loss_scale` may be far below the noise.
_NODES = np.exp(np.linspace(-16, 2, 360))
_DENSITY = _NODES * np.exp(-(_NODES**2) / 2)


# --- Curvature, and the errors of least squares ---


def whitening(point: Expansion, quadratic: Quadratic) -> Array:
    """Return W, of shape (P, K), such that W W^T is the inverse of J^T J + stiffness on the determined directions.

    The SVD left out any negative curvature of the penalty, and Cholesky's factor may be inexact. So either is refined.
    """
    basis, defect = quadratic.basis, quadratic.factor.defect
    is_exact = (defect <= _NEGLIGIBLE_DEFECT) | (jnp.isnan(defect) & (point.stiffness is None))
    return lax.cond(is_exact, lambda: basis, lambda: _refined(point, basis))


def _refined(point: Expansion, basis: Array) -> Array:
    """Return a whitening as a smooth function of `point`, given a `basis` that is nearly one. Its zero columns stay."""
    return basis @ cholesky(_curvature(point, basis) + unused(basis))[1].T


def _curvature(point: Expansion, basis: Array) -> Array:
    """Return J^T J + stiffness in `basis`, with the rows of J weighted for a robust loss."""
    response = point.stiffened(point.jacobian @ basis)
    return response.T @ response + (0 if point.stiffness is None else basis.T @ point.stiffness @ basis)


def _noise_level(objective: Objective, point: Expansion, parameters_used: Array) -> Array:
    """Return the standard deviation s of a weighted residual. A penalty makes `parameters_used` fractional."""
    if objective.noise_is_known:
        return 1 / objective.unit
    freedom = objective.count - parameters_used
    misfit = point.residual @ point.residual
    # The infinite derivative of sqrt at a perfect fit must not spread to the derivatives of the parameters.
    level = jnp.where(misfit == 0, 0, jnp.sqrt(nonzero(misfit) / jnp.maximum(freedom, MIN_FREEDOM)))
    return jnp.where(freedom > MIN_FREEDOM, level, jnp.nan)


def _undetermined(objective: Objective, quadratic: Quadratic) -> Array:
    """Return a mask of the parameters that have a component in the null space of the Gauss–Newton model."""
    hidden = 1 - jnp.sum(quadratic.factor.inverse * quadratic.factor.root.T, axis=1)
    if quadratic.held is not None:
        hidden = jnp.where(quadratic.held, 0, hidden)
    return ~quadratic.is_determined & (hidden > min(_HIDDEN_SHARE_IN_EPS * objective.eps, _MAX_HIDDEN_SHARE))


def _near_corners(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """Return a mask of the residuals that may lie on either side of a jump in psi', given the optimum's error."""
    assert point.robust is not None
    reach = jnp.minimum(column_norms((point.jacobian @ quadratic.basis).T), 1)
    return point.robust.is_near_corner(point.residual, optimum_error(objective, quadratic) * reach)


def _on_plateau(objective: Objective, point: Expansion, quadratic: Quadratic, hessian: Array) -> Array:
    """Return a mask of the parameters that can move while outliers' influences cancel, like an even count's median."""
    assert point.robust is not None
    basis, response = quadratic.basis, point.jacobian @ quadratic.basis
    sure = jnp.where(_near_corners(objective, point, quadratic), 0, point.robust.curvatures(point.residual).clip(0))
    firm = response.T @ (sure[:, None] * response) + unused(basis)
    if point.stiffness is not None:
        firm += basis.T @ point.stiffness @ basis
    # A true curvature that is small beside the terms' may have either sign. `minimise` has judged it by the loss.
    firm += hessian / _FIRM_CURVATURE - jnp.eye(len(firm), dtype=firm.dtype) / 2

    def loose() -> Array:
        values, vectors = jnp.linalg.eigh(firm)
        moves = quadratic.factor.inverse @ vectors
        shares = (moves / nonzero(column_norms(moves))[None, :]) ** 2
        return jnp.any((values < 0)[None, :] & (shares > _MAX_HIDDEN_SHARE), axis=1)

    return lax.cond(all_finite(jnp.linalg.cholesky(firm)), lambda: jnp.zeros(len(basis), bool), loose)


def _spread(objective: Objective, point: Expansion, basis: Array) -> Array:
    """Return the spread, given a `whitening`."""
    if point.robust is not None:
        return _robust_spread(objective, point, basis)
    return basis * _noise_level(objective, point, jnp.sum((point.jacobian @ basis) ** 2))


def smooth_spread(objective: Objective, point: Expansion, basis: Array) -> Array:
    """Return the spread as a smooth function of `point`, given the `whitening` at a point close by."""
    return _spread(objective, point, _refined(point, basis) if point.robust is None else basis)


def errors_and_covariance(spread: Array, marks: Array) -> tuple[Array, Array]:
    """Return both. A mark that is not zero replaces a parameter's error and variance, and makes its covariances NaN."""
    which, lost = marks != 0, 0 * marks
    covariance = jnp.where(which[:, None] | which[None, :], lost[:, None] + lost[None, :], spread @ spread.T)
    return jnp.where(which, marks, column_norms(spread.T)), jnp.where(jnp.diag(which), marks[:, None], covariance)


def propagated(jacobian: Array, spread: Array, errors: Array) -> Array:
    """Return the standard errors of the quantities with this (M, P) Jacobian, given the parameters' own `errors`.

    A parameter on a bound, whose error is NaN, is held fixed, so a quantity that depends on no other has NaN too.
    One that depends on an undetermined parameter has infinity.
    """
    free, depends = jnp.isfinite(errors), jacobian != 0
    own = column_norms((jnp.where(free[None, :], jacobian, 0) @ jnp.where(free[:, None], spread, 0)).T)
    own = jnp.where(depends.any(axis=1) & ~(depends & free[None, :]).any(axis=1), jnp.nan, own)
    return jnp.where((depends & jnp.isinf(errors)[None, :]).any(axis=1), jnp.inf, own)


# --- The errors of a robust loss ---


def _robust_spread(objective: Objective, point: Expansion, basis: Array) -> Array:
    """Return the spread of the sandwich, as a smooth function of `point`. `basis` only scales the equations."""
    assert point.robust is not None
    response, identity = point.jacobian @ basis, jnp.eye(basis.shape[1], dtype=basis.dtype)
    prior = 0 * identity if point.stiffness is None else basis.T @ point.stiffness @ basis

    def summed(weights: Array) -> Array:
        return response.T @ (weights[:, None] * response)

    own = point.robust.convex_curvatures(point.residual)
    used = jnp.trace(identity - unused(basis))
    if point.stiffness is not None:
        used = jnp.trace(solve_symmetric(_curvature(point, basis) + unused(basis), summed(own)))
    is_typical, deviation, variance, mean_curvature = _noise(objective, point, used)

    curvatures = jnp.where(is_typical, mean_curvature, own)
    inverse = solve_symmetric(summed(curvatures) + prior + unused(basis), identity)
    prior_variance = objective.unit**-2 if objective.noise_is_known else variance / mean_curvature
    # The variances are taken relative to the largest, so that the products below stay in range.
    variances = jnp.where(is_typical, variance, point.influence**2)
    level = lax.stop_gradient(nonzero(variances.max()))
    middle = summed(variances / level) + prior * (prior_variance / level)
    size = jnp.sqrt(level)
    if point.robust.name == "cauchy":  # The other losses are convex.
        effects = jnp.where(is_typical[:, None], response @ inverse, 0)
        leverages = curvatures * jnp.sum(effects * response, axis=1)
        size *= jnp.where(_formula_holds(point.robust, deviation, leverages, effects @ basis.T), 1, jnp.nan)
    # Where residuals vanish the middle matrix is singular, so its diagonal is raised by the size of its rounding error.
    diagonal = jnp.diagonal(middle)
    raised = middle + jnp.diag(jnp.where(diagonal == 0, 1, (len(middle) + 1) * jnp.finfo(size.dtype).eps * diagonal))
    return size * basis @ (inverse @ jnp.where(diagonal[None, :] == 0, 0, cholesky(raised)[0]))


def _noise(objective: Objective, point: Expansion, used: Array) -> tuple[Array, Array, Array, Array]:
    """Return a mask of the residuals that are no outliers, their standard deviation, and their mean psi^2 and psi'.

    These follow from `sigma`, unless it is missing or would make outliers of most of the data.
    """
    assert point.robust is not None
    sizes, measured = lax.stop_gradient(jnp.abs(point.residual)), objective.measured
    # The fit can make as many residuals vanish as it has parameters, so the median is that of the rest.
    middle = jnp.minimum((measured.sum() + jnp.round(used).astype(int)) // 2, measured.sum() - 1)
    median = jnp.sort(jnp.where(measured, sizes, jnp.inf))[middle]
    is_typical = measured & (sizes <= _OUTLIER_DEVIATIONS / _MEDIAN_DEVIATION * median)
    freedom = is_typical.sum().astype(used.dtype) - used
    has_freedom = freedom > MIN_FREEDOM
    if not objective.noise_is_known:
        return is_typical, *_estimated_means(point, is_typical, jnp.where(has_freedom, freedom, jnp.nan), used)
    estimated = is_typical, *_estimated_means(point, is_typical, jnp.where(has_freedom, freedom, 1), used)
    deviation = 1 / objective.unit
    is_within = measured & (sizes <= _OUTLIER_DEVIATIONS * deviation)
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
    wide = replace(point.robust, scale=jnp.maximum(point.robust.scale, _BANDWIDTH * deviation / jnp.cbrt(freedom)))
    seen = jnp.maximum(jnp.where(is_typical, wide.curvatures(residual), 0).sum() - used, 0)
    ratio = (seen + _GAUSSIAN_COUNT) / (freedom * _gaussian_means(wide, deviation)[1] + _GAUSSIAN_COUNT)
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
    is_efficient = jnp.sqrt(square) < _MAX_INFLATION * deviation * mean
    return is_efficient | (mean**2 > _MIN_CURVATURE_IN_DEVIATIONS**2 * leverage * variance)


# --- The status ---


class Geometry(NamedTuple):
    """What the derivative rule needs to know of an optimum. All are floats, so that their tangents are plain zeros."""

    basis: Array  # The `whitening` of the parameters that are on no bound.
    sides: Array | None = None  # As from `Bounds.sides`, or None without bounds.
    smooth: Array | None = None  # 1, or NaN if the optimum has a kink. None if it can have none.


def conclude(objective: Objective, search: Search) -> tuple[Array, Array, Array, Geometry]:
    """Return the status, spread, marks and geometry of the point at which a search stopped.

    The marks are infinite for undetermined parameters, NaN for those on a bound, and zero for the rest.
    """
    point, quadratic, bounds = search.best, search.quadratic, objective.bounds
    unknown, kinks, sides = _undetermined(objective, quadratic), [], None
    if search.hessian is not None:
        unknown |= search.converged & _on_plateau(objective, point, quadratic, search.hessian)
        kinks.append(_near_corners(objective, point, quadratic).any())
    if bounds is not None:
        kinks.append(grazes_bound(objective, point, quadratic))
        sides = bounds.sides(point.x, point.half_gradient)
        quadratic = approximate(objective, point, held=sides != 0)

    basis = whitening(point, quadratic)
    marks = jnp.where(unknown, jnp.inf, 0 if sides is None else jnp.where(sides != 0, jnp.nan, 0)).astype(basis.dtype)
    # A flat direction may as well be a plateau or a saddle as a valley of equal optima.
    isolated = ~unknown.any() & all_finite(basis) & ~search.is_doubtful
    status = jnp.where(search.converged, jnp.where(isolated, Status.SUCCESS, Status.SINGULAR), Status.NOT_CONVERGED)
    smooth = jnp.where(jnp.stack(kinks).any(), jnp.nan, 1).astype(basis.dtype) if kinks else None
    return status, _spread(objective, point, basis), marks, Geometry(basis, sides, smooth)
