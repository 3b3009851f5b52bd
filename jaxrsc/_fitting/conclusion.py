"""What the point at which a search stopped is worth: its status, its errors, and whether it has derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrsc._fitting.active_set import grazes_bound
from jaxrsc._fitting.curvature import FLAT
from jaxrsc._fitting.errors import marked, near_corners, on_level_ground, uncertainty, undetermined, whitening
from jaxrsc._fitting.objective import Objective, all_finite
from jaxrsc._fitting.quadratic import Search, approximate
from jaxrsc._fitting.sandwich import robust_uncertainty
from jaxrsc._results.status import Status


class Footing(NamedTuple):
    """What the derivatives of an optimum need to know of it. All are floats, which have plain zeros for tangents."""

    basis: Array  # the whitening of the parameters that are on no bound
    sides: Array | None = None  # `Bounds.sides`
    smooth: Array | None = None  # 1, or NaN at a kink; None if there can be none


def conclude(objective: Objective, search: Search) -> tuple[Array, Array, Array, Footing]:
    """The status, standard errors, covariance and footing."""
    point, quadratic, bounds = search.best, search.quadratic, objective.bounds
    unknown, kinks, sides = undetermined(objective, quadratic), [], None
    if search.hessian is not None:
        unknown |= search.converged & on_level_ground(objective, point, quadratic, search.hessian)
        kinks.append(near_corners(objective, point, quadratic).any())
    if bounds is not None:
        kinks.append(grazes_bound(objective, point, quadratic))
        sides = bounds.sides(point.x, point.half_gradient)
        quadratic = approximate(objective, point, held=sides != 0)

    basis = whitening(point, quadratic)
    errors, covariance = (uncertainty if objective.robust is None else robust_uncertainty)(objective, point, basis)
    if sides is not None:
        errors, covariance = marked(errors, covariance, sides != 0, jnp.nan)
    # A flat direction may as well be a plateau or a saddle as a valley of equal optima.
    isolated = ~unknown.any() & all_finite(basis) & ~search.is_too_flat
    if search.hessian is not None:  # beside a vast outlier's term, rounding hides the way down from a maximum
        isolated &= jnp.linalg.eigvalsh(search.hessian)[0] > -FLAT
    status = jnp.where(search.converged, jnp.where(isolated, Status.SUCCESS, Status.SINGULAR), Status.NOT_CONVERGED)
    smooth = jnp.where(jnp.stack(kinks).any(), jnp.nan, 1).astype(basis.dtype) if kinks else None
    return status, *marked(errors, covariance, unknown, jnp.inf), Footing(basis, sides, smooth)
