"""Expansions on and beyond a bound, from evaluations that are all within the bounds.

Each is a loop around one call of the model, which is therefore compiled once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxrsc._fitting.bounds import Bounds
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import MODEL_ERROR_POWER
from jaxrsc._tracing.arrays import choose

# A point beside a bound is eps from it, or eps squared, and so on. This many powers suit parameters in any unit.
MAX_NUDGES = 4


def expand_inside(objective: Objective, bounds: Bounds, centre: Expansion, x: Array, mirrors: Array) -> Expansion:
    """The expansion at `x`, clipped; or, if it `mirrors`, at `x` itself to first order about `centre`.

    For that, the part of the step that leaves the bounds is taken backwards, and its effect subtracted.
    """
    clipped = bounds.clip(x)
    points = jnp.stack([clipped, centre.x - (x - clipped)])

    def look(index: Array, ahead: Expansion) -> Expansion:
        new = _expand_on_bound(objective, bounds, points[index])
        return choose(index == 0, new, jax.tree.map(lambda a, c, behind: a + (c - behind), ahead, centre, new))

    return lax.fori_loop(0, jnp.where(mirrors & (x != clipped).any(), 2, 1), look, objective.blank(x))


def _expand_on_bound(objective: Objective, bounds: Bounds, x: Array) -> Expansion:
    """Where only the derivatives fail on a bound, as those of a root do at zero, they are taken just beside it."""
    inwards = (x == bounds.low).astype(x.dtype) - (x == bounds.high).astype(x.dtype)
    powers = np.maximum(objective.eps ** np.arange(1.0, MAX_NUDGES + 1), np.finfo(x.dtype).tiny ** 0.5)
    nudges = jnp.asarray(np.append(0, powers), x.dtype)

    def look(carry: tuple[Array, Expansion]) -> tuple[Array, Expansion]:
        tries, exact = carry
        beside = bounds.clip(x + inwards * jnp.where(x == 0, nudges[tries], objective.eps * jnp.abs(x)))
        y = jnp.where(tries == 0, x, beside)
        new = lax.cond(bounds.contain(y) & jnp.isfinite(y).all(), objective.expand, objective.blank, y)
        change = norm(new.weighted(new.residual - exact.residual))
        is_close = change <= objective.eps**MODEL_ERROR_POWER * (objective.data_norm(new) + norm(new.influence))
        mended = new._replace(x=x, residual=exact.residual, penalty=exact.penalty)
        return tries + 1, choose(tries == 0, new, choose(is_close, mended, exact))

    def goes_on(carry: tuple[Array, Expansion]) -> Array:
        tries, point = carry
        return (tries == 0) | (tries <= MAX_NUDGES) & jnp.isfinite(point.loss) & ~point.finite & (inwards != 0).any()

    return lax.while_loop(goes_on, look, (jnp.int32(0), objective.blank(x)))[1]
