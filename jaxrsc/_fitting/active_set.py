"""Which parameters their bounds hold, and the Gauss–Newton steps of the others."""

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxrsc._fitting.bounds import Bounds
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import (
    DOUBT_IN_EPS,
    Quadratic,
    approximate,
    column_norms,
    doubt,
    gauss_newton_rows,
    step_within,
    with_pinned,
)


def approximate_free(objective: Objective, point: Expansion, caution: Array | None = None) -> Quadratic:
    """The quadratic in the parameters that are free to move. Its `distance` is zero just if the KKT conditions hold."""
    if objective.bounds is None:
        return approximate(objective, point, caution=caution)
    bounds, rows = objective.bounds, gauss_newton_rows(point, caution)

    def release(carry: tuple[Quadratic, Array, Array]) -> tuple[Quadratic, Array, Array]:
        held = carry[1]
        quadratic = approximate(objective, point, held, caution)
        still = held & bounds.hold(point.x, _multipliers(point, rows, quadratic))
        return quadratic, still, (still != held).any()

    pressed = bounds.hold(point.x, point.half_gradient)
    return lax.while_loop(lambda carry: carry[2], release, (Quadratic.blank(rows, pressed), pressed, jnp.bool(True)))[0]


def firmly_held(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """(P,): those of `quadratic.held` that are pressed on their bounds by more than the error of the optimum."""
    assert objective.bounds is not None and quadratic.held is not None
    rows = gauss_newton_rows(point)
    response = rows @ quadratic.basis
    own_effect = column_norms(rows - response @ (response.T @ rows))  # which the free parameters cannot mimic
    rounding = DOUBT_IN_EPS * objective.eps * (norm(point.influence) * quadratic.norms + jnp.abs(point.pull))
    margin = doubt(objective, quadratic) * own_effect + rounding
    return quadratic.held & objective.bounds.hold(point.x, _multipliers(point, rows, quadratic), margin)


def grazes_bound(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """Whether a free parameter is on a bound, to within the error of the optimum, which then has a kink."""
    assert objective.bounds is not None and quadratic.held is not None
    gap = objective.bounds.gap(point.x)
    return jnp.any(~quadratic.held & (gap <= doubt(objective, quadratic) * column_norms(quadratic.basis.T)))


def step_inside(
    objective: Objective, bounds: Bounds, point: Expansion, quadratic: Quadratic, scale: Array, radius: Array
) -> Array:
    """Where `step_within` leads if each parameter that meets a bound stops exactly there, and the others go on."""
    assert quadratic.held is not None
    start, pressed = point.x, bounds.hold(point.x, point.half_gradient)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, pinned, _ = carry
        step = step_within(with_pinned(objective, quadratic, pinned, x - start), scale, radius)
        target = jnp.where(pinned, x, start + step)
        clipped, crosses = bounds.clip(target), (target < bounds.low) | (target > bounds.high)
        shares = jnp.where(crosses, (clipped - x) / (target - x), 1)
        first = crosses & (shares == shares.min())
        # One that the slope leads inwards may only be blocked by way of one that it does not.
        first &= pressed | ~(first & pressed).any()
        stopped = jnp.where(first, clipped, bounds.clip(x + shares.min() * (target - x)))
        all_at_once = ~first.any() | (quadratic.gain(clipped - start) > quadratic.gain(stopped - start))
        return jnp.where(all_at_once, clipped, stopped), pinned | jnp.where(all_at_once, crosses, first), first.any()

    return lax.while_loop(lambda carry: carry[2], advance, (start, quadratic.held, jnp.bool(True)))[0]


def _multipliers(point: Expansion, rows: Array, quadratic: Quadratic) -> Array:
    """Half the gradient once the free parameters have made their step, which may well turn its sign."""
    return point.half_gradient + (rows @ quadratic.full_step) @ rows
