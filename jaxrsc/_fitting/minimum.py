"""The loop of a fit: descend to a stationary point, see whether it is a minimum, and if not go on from below it.

The model may hold a whole solver, which would be compiled again for a second call site. So each trip makes one
expansion, for whichever stage is under way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsc._fitting.active_set import firmly_held
from jaxrsc._fitting.curvature import FLAT, Curvature, Look, next_probe, probed_hessian, record_probe, unprobed
from jaxrsc._fitting.downhill import MAX_WALKED, Walk, next_ray, record_stride, unwalked
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.one_sided import expand_inside
from jaxrsc._fitting.quadratic import Search, approximate

EXACT_IN_EPS = 10  # residuals this small are rounding errors, and no loss is lower than none


class Steps(NamedTuple):
    """A way to a stationary point. Its state has the fields `search` and `done`."""

    propose: Callable[[Any], tuple[Any, Array]]  # where to expand the loss next; it leaves a state that is done alone
    absorb: Callable[[Any, Expansion], Any]  # the expansion there
    restart: Callable[[Any, Array], Any]  # from a point that is lower than the best


_Carry = tuple[Any, Curvature, Walk]


def minimise(objective: Objective, method: Steps, state: Any, max_steps: int) -> Any:
    """The method's last state. The looks around a stationary point are not steps, but the move away from it is one."""
    uninspected = unprobed(state.search), unwalked(state.search)

    def advance(carry: _Carry) -> _Carry:
        state, curvature, walk = carry
        state, proposed = method.propose(state)
        search, basis = state.search, state.search.quadratic.basis
        step = basis @ jnp.where(curvature.done, walk.offset, next_probe(objective, search, curvature))
        x = jnp.where(state.done, search.best.x + step, proposed)
        if objective.bounds is None:
            # Without a branch, XLA hoists a solve's constants out of the loop, and then factorises equal matrices anew.
            new = lax.cond(jnp.isfinite(x).all(), objective.expand, objective.blank, x)
        else:
            new = expand_inside(objective, objective.bounds, search.best, x, mirrors=state.done & ~curvature.done)

        def inspect() -> _Carry:
            look = Look(new, new.finite, search.best.loss - new.loss, step, basis)
            probed, walked = _record(objective, search, curvature, walk, look)
            return lax.cond(walked.done & (walked.fall > 0), leave, lambda _: (state, probed, walked), walked.lowest)

        def leave(x: Array) -> _Carry:
            moving = state._replace(search=search._replace(converged=jnp.bool(False)), done=search.steps >= max_steps)
            return method.restart(moving, x), *uninspected

        return lax.cond(state.done, inspect, lambda: (_loosened(objective, method.absorb(state, new)), curvature, walk))

    def goes_on(carry: _Carry) -> Array:
        state, _, walk = carry
        return ~state.done | (_is_in_doubt(objective, state.search) & ~walk.done)

    state, curvature, _ = lax.while_loop(goes_on, advance, (state, *uninspected))
    hessian = None if objective.robust is None else probed_hessian(curvature)
    is_too_flat = jnp.sum(curvature.values < FLAT) > MAX_WALKED
    return state._replace(search=state.search._replace(hessian=hessian, is_too_flat=is_too_flat))


def _loosened(objective: Objective, state: Any) -> Any:
    """Once it is done, free the parameters that merely rest on their bounds: the loss may curve down from there."""
    if objective.bounds is None:
        return state
    point, quadratic = state.search.best, state.search.quadratic
    quadratic = lax.cond(
        state.done, lambda: approximate(objective, point, firmly_held(objective, point, quadratic)), lambda: quadratic
    )
    return state._replace(search=state.search._replace(quadratic=quadratic))


def _record(
    objective: Objective, search: Search, curvature: Curvature, walk: Walk, look: Look
) -> tuple[Curvature, Walk]:
    """First the curvature is probed, and then any soft directions are walked."""

    def probe() -> tuple[Curvature, Walk, Array]:
        probed = record_probe(objective, search, curvature, look)
        return probed, walk, probed.done

    def stride() -> tuple[Curvature, Walk, Array]:
        return curvature, *record_stride(objective, search, curvature, walk, look)

    probed, walked, turns = lax.cond(curvature.done, stride, probe)
    return probed, lax.cond(turns, lambda: next_ray(objective, search, probed, walked), lambda: walked)


def _is_in_doubt(objective: Objective, search: Search) -> Array:
    """Whether the search is about to claim a minimum that may be none. A flat direction is a failure anyway."""
    quadratic = search.quadratic
    claimed = search.converged & quadratic.is_determined
    if quadratic.held is not None:
        claimed &= ~quadratic.held.all()
    if objective.penalty is not None:
        return claimed
    misfit = quadratic.scatter * jnp.sqrt(objective.count) if objective.robust is None else jnp.sqrt(search.best.loss)
    return claimed & (misfit > EXACT_IN_EPS * objective.eps * quadratic.size)
