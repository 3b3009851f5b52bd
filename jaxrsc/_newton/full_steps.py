"""Full Newton steps on one panel, without probes, for as long as each is shorter than the last.

Damping would take the very same steps, so this only saves work. It decides nothing: a checked step has the last word.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.scales import NEGLIGIBLE
from jaxrsc._discrete import decay
from jaxrsc._discrete.operator import Operator
from jaxrsc._discrete.sizes import component_sizes, value_magnitudes
from jaxrsc._evaluation.linearisation import linearise
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.direct import ROUGH
from jaxrsc._linalg.routes import inverse_of, step_load
from jaxrsc._method import Method
from jaxrsc._newton.damping import newton_target
from jaxrsc._newton.poles import crosses_divisor, may_have_poles
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import Array, largest
from jaxrsc._tracing.control import repeat, stage

MARGIN = 10  # the checked step may leave this many times the error that was foretold
_MOST_STEPS = 12  # convergence that is slower than this is not quadratic
_HOPELESS_TAIL = 1e3  # times `tol`; rounding noise could not account for it


class Approach(NamedTuple):
    z: jax.Array  # NaN if the steps were in vain
    step_size: Array  # (jet_size,): of the last step in each component
    steps: Array


def aim(method: Method, tol: jax.Array) -> jax.Array:
    return newton_target(method, tol / MARGIN)


def take_full_steps(method: Method, problem: Problem, z: jax.Array, tol: Any) -> tuple[Approach, Any]:
    """Come within one step of the solution. Also tell whether that was in vain, or the panel is far too long."""
    mesh = Mesh(problem.breakpoints)

    def iterate(state: Approach) -> tuple[Approach, jax.Array, jax.Array]:
        following, in_vain, done = _step(method, linearise(problem, mesh, state.z), state, tol)
        if may_have_poles(problem):
            return _given_up_if(crosses_divisor(problem, mesh, state.z, following.z), following, in_vain, done)
        return following, in_vain, done

    return repeat(iterate, Approach(z, np.zeros(problem.layout.jet_size, problem.dtype), np.int32(0)))


@stage
def _given_up_if(is_unsafe: jax.Array, state: Approach, in_vain: jax.Array, done: jax.Array) -> Any:
    return state._replace(z=jnp.where(is_unsafe, jnp.nan, state.z)), in_vain | is_unsafe, done | is_unsafe


@stage
def _step(method: Method, operator: Operator, state: Approach, tol: jax.Array) -> Any:
    layout, eps = operator.layout, jnp.finfo(tol.dtype).eps
    size = component_sizes(layout, operator.evaluation(0).sizes)
    scale = jnp.where(size > 0, size, jnp.where(largest(size) > 0, eps * largest(size), 1))
    step, defects, *_ = inverse_of(method.solver, operator, scale).solve(step_load(operator), ROUGH)
    z, step_size = state.z + step, component_sizes(layout, value_magnitudes(layout, step)[0])

    # A component that is zero, or may be but for rounding, has no size by which to judge its moves.
    negligible = eps**NEGLIGIBLE * largest(size)
    last, now = (largest(jnp.where(size > negligible, own / scale, 0)) for own in (state.step_size, step_size))
    has_new_component = largest((size <= negligible) & (step_size > negligible))
    ratio = now / jnp.maximum(last, jnp.finfo(tol.dtype).tiny)
    # The next step will be this share of the present one, and will leave twice the same share of itself.
    share = jnp.maximum(ratio**2, defects[0])
    arrived = (state.steps > 0) & ~has_new_component & (now * share * jnp.maximum(2 * share, ROUGH) <= aim(method, tol))
    goes_on = jnp.isfinite(largest(step_size)) & ((ratio < 1) | (state.steps == 0)) & (state.steps + 1 < _MOST_STEPS)

    in_vain = ~(arrived & goes_on)
    z = jnp.where(goes_on, z, jnp.nan)
    if layout.is_scalar:
        in_vain |= decay.tails(layout, z)[0, 0] > _HOPELESS_TAIL * tol * (size + step_size)[0]
    return Approach(z, step_size, state.steps + 1), in_vain, arrived | ~goes_on
