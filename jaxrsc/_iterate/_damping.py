"""How far to go along a Newton step, and when to stop.

Only Newton steps are ever compared, never residuals, so nothing depends on how the equations are scaled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._base._arrays import choose, largest
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate._assess import GROSS_ERROR, NEGLIGIBLE, Assessment
from jaxrsc._iterate._probes import Yardstick

_MOST_SURPRISE = 0.6  # the distance from the expected step that is still accepted, over the last step's length
_PLATEAU = 0.4  # steps that stop shrinking below eps to this power are noise in the user's function
_STEADY_JACOBIAN = 0.1  # step times condition number: above it the Jacobian may yet turn singular


class History(NamedTuple):
    """The trial point is the last accepted one, plus `damping` times the step found there."""

    steps: jax.Array
    damping: jax.Array
    step_size: jax.Array
    yardstick: Yardstick
    was_noise: jax.Array  # whether the last step was within the target, or mere rounding


class Judgement(NamedTuple):
    accepted: jax.Array
    damping: jax.Array  # for the next trial
    length: jax.Array  # of the new step
    converged: jax.Array
    remaining: jax.Array  # the error that a full step would leave
    is_noise: jax.Array


def judge(
    problem: Problem, past: History, seen: Assessment, target: jax.Array, tol: jax.Array, is_warm: Any
) -> Judgement:
    """A warm start gets no damping: it is better to fail early than to wander to another branch."""
    layout, eps = problem.layout, jnp.finfo(problem.dtype).eps
    accepted, damping, length, ratio = _damp(problem, past, seen, is_warm)
    sizes = jnp.stack([seen.step, seen.step - seen.noise]) / seen.yardstick.size[None]
    plain, excess = largest(jnp.where(layout.is_state[None], sizes, 0))

    # After a full step, the next one shrinks at least as much again.
    is_full = (past.steps > 0) & (past.damping == 1)
    remaining = excess * jnp.where(is_full, jnp.minimum(2 * ratio, 1), 1)
    is_steady = (plain * seen.condition < _STEADY_JACOBIAN) | past.was_noise
    has_arrived = (remaining <= target) & is_steady & (plain < GROSS_ERROR)
    on_plateau = is_full & (ratio > 0.5) & (plain < jnp.minimum(tol, eps**_PLATEAU))
    converged = past.yardstick.is_known & (has_arrived | on_plateau)
    remaining = jnp.where(has_arrived & ~on_plateau, remaining, plain)
    return Judgement(accepted | converged, damping, length, converged, remaining, excess <= target)


def _damp(problem: Problem, past: History, seen: Assessment, is_warm: Any) -> tuple[jax.Array, ...]:
    """Keep the trial point if its step is shorter than the last, or points nearly where the Newton path foretold.

    Returns whether to keep it, the next damping, the new step's length, and that over the last one's.
    """
    is_first = past.steps == 0
    yardstick = choose(is_first, seen.yardstick, past.yardstick)
    # A component that was zero has no size yet by which to judge its first move.
    counts = (problem.layout.degree == 0) & (yardstick.share > jnp.finfo(problem.dtype).eps ** NEGLIGIBLE)
    sizes = jnp.stack([past.step_size, seen.step, seen.surprise]) / yardstick.size[None]
    last, length, surprise = largest(sizes * counts[None])
    ratio = jnp.where(length == 0, 0, length / last)
    if problem.is_linear:
        return jnp.isfinite(length), jnp.ones_like(ratio), length, ratio
    accepted = jnp.isfinite(length) & (is_first | (ratio < 1) | (~is_warm & (surprise < _MOST_SURPRISE * last)))
    # The surprise grows in proportion to the damping, which tells how far the linearisation can be trusted.
    trusted = past.damping * last / surprise
    onward = jnp.where(is_first | is_warm, 1, jnp.fmin(trusted / jnp.maximum(ratio, 0.5), 1))
    back = jnp.fmin(jnp.fmax(trusted / 2, past.damping / 10), past.damping / 2)
    return accepted, jnp.where(accepted, onward, back), length, ratio
