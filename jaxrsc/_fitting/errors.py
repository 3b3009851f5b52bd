"""The uncertainty of fitted parameters, from the curvature of the loss at its optimum."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import Quadratic, column_norms, doubt, nonzero
from jaxrsc._tracing.batching import in_turn

# A parameter is undetermined if more than this share of its square lies along directions that the data cannot see.
# Rounding alone leaves a few eps there.
HIDDEN_SHARE_IN_EPS = 1e4
MAX_HIDDEN_SHARE = 2e-5  # takes over in float32
# Fewer degrees of freedom than this are rounding error in a count that should be zero.
MIN_FREEDOM = 1e-2
# Where the terms of a robust loss are straight, the model's own bend makes a minimum only if it gives this many times
# the curvature that stands in for theirs. Less is within the error of the probes.
FIRM_BEND = 100.0


def whitening(point: Expansion, quadratic: Quadratic) -> Array:
    """B, of shape (P, K), such that `B @ B.T` is the inverse of `J.T @ J + stiffness` on the determined directions."""
    basis = quadratic.basis
    if point.stiffness is None:
        return basis
    # The quadratic left out any negative curvature of the penalty, which widens the errors.
    is_unused = quadratic.values == 0
    values, vectors = jnp.linalg.eigh(curvature(point, basis) + jnp.diag(is_unused).astype(basis.dtype))
    whitened = basis @ vectors / jnp.sqrt(values)[None, :]
    if quadratic.held is None and point.robust is None:
        return whitened
    return jnp.where(is_unused[None, :], 0, whitened @ vectors.T)  # turned back, so that `unused` can tell


def unused(basis: Array) -> Array:
    """(K, K): the identity on the columns of `basis` that are zero, which makes a matrix in that basis invertible."""
    return jnp.diag(~basis.any(axis=0)).astype(basis.dtype)


def curvature(point: Expansion, basis: Array) -> Array:
    """`J.T @ J + stiffness` in `basis`."""
    response = point.stiffened(point.jacobian @ basis)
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
    deficient = jnp.sum(quadratic.values > 0) < len(hidden) if quadratic.held is None else ~quadratic.is_determined
    if quadratic.held is not None:
        hidden = jnp.where(quadratic.held, 0, hidden)
    return deficient & (hidden > min(HIDDEN_SHARE_IN_EPS * objective.eps, MAX_HIDDEN_SHARE))


def near_corners(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """(N,), true for a residual that may lie on either side of a jump in the curvature of a robust loss."""
    assert point.robust is not None
    reach = jnp.minimum(column_norms((point.jacobian @ quadratic.basis).T), 1)
    return point.robust.is_near_corner(point.residual, doubt(objective, quadratic) * reach)


def on_level_ground(objective: Objective, point: Expansion, quadratic: Quadratic, hessian: Array) -> Array:
    """(P,), true for each parameter that can move while outliers' pulls cancel, as a median of an even number can."""
    assert point.robust is not None
    basis, response = quadratic.basis, point.jacobian @ quadratic.basis
    sure = jnp.where(near_corners(objective, point, quadratic), 0, point.robust.curvatures(point.residual).clip(0))
    firm = response.T @ (sure[:, None] * response) + unused(basis)
    if point.stiffness is not None:
        firm += basis.T @ point.stiffness @ basis
    # A bend that is small beside the terms' curvature may have either sign; `minimise` has judged it by the loss.
    values, vectors = jnp.linalg.eigh(firm + hessian / FIRM_BEND)
    moves = quadratic.norms[:, None] * (basis @ vectors)
    shares = (moves / nonzero(column_norms(moves))[None, :]) ** 2
    return jnp.any((values < 1 / 2)[None, :] & (shares > MAX_HIDDEN_SHARE), axis=1)


def uncertainty(objective: Objective, point: Expansion, basis: Array) -> tuple[Array, Array]:
    """Standard errors and covariance of a least-squares fit, from the `whitening` basis."""
    spread = basis * noise_level(objective, point, jnp.sum((point.jacobian @ basis) ** 2))
    return column_norms(spread.T), spread @ spread.T


def smooth_uncertainty(objective: Objective, point: Expansion, basis: Array) -> tuple[Array, Array]:
    """What `uncertainty` gives, without the SVD, which has no reliable derivative."""
    matrix = curvature(point, basis) if objective.bounds is None else curvature(point, basis) + unused(basis)
    inverse = solve_symmetric(matrix, jnp.eye(basis.shape[1], dtype=basis.dtype))
    response = point.jacobian @ basis
    noise = noise_level(objective, point, jnp.sum((response @ inverse) * response))
    return from_basis(basis, inverse, noise, may_vanish=objective.bounds is not None)


def from_basis(basis: Array, matrix: Array, noise: Array, may_vanish: bool) -> tuple[Array, Array]:
    """Standard errors and covariance, if that in `basis` is `noise**2 * matrix`."""
    scale = nonzero(jnp.abs(basis).max(axis=1))
    shape = (basis / scale[:, None]) @ matrix @ (basis / scale[:, None]).T
    size, variances = noise * scale, jnp.diagonal(shape)
    # The root's infinite slope at a variance of zero must not spread to the derivatives of the others.
    roots = jnp.where(variances == 0, 0, jnp.sqrt(nonzero(variances))) if may_vanish else jnp.sqrt(variances)
    return size * roots, size[:, None] * shape * size[None, :]


def marked(errors: Array, covariance: Array, which: Array, mark: float) -> tuple[Array, Array]:
    """With `mark` for the errors and variances of some parameters, and NaN for their covariances."""
    covariance = jnp.where(which[:, None] | which[None, :], jnp.nan, covariance)
    return jnp.where(which, mark, errors), jnp.where(jnp.diag(which), mark, covariance)


def solve_symmetric(matrix: Array, rhs: Array) -> Array:
    """Right in derivatives of any order, and with no batched LAPACK call."""
    inverse = in_turn(jnp.linalg.inv)(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(lambda v: matrix @ v, rhs, lambda _, b: inverse @ b, symmetric=True)
