"""How far to go along a Newton step, and when to stop.

Only Newton steps are ever compared, never residuals, so nothing depends on how the equations are scaled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._checks.diagnostics import Diagnostics
from jaxrsc._checks.scales import NEGLIGIBLE, Scales
from jaxrsc._checks.verdict import GROSS_ERROR
from jaxrsc._discrete.layout import Layout
from jaxrsc._method import Method
from jaxrsc._tracing.arrays import Array, choose, largest
from jaxrsc._tracing.control import stage

_TARGET_SHARE = 0.1  # of `tol`, left to Newton's method
_FIXED_MESH_TARGET = 0.8  # on the user's own mesh it goes on to eps to this power, whatever `tol` is
_MOST_SURPRISE = 0.6  # the distance from the expected step that is still accepted, over the last step's length
_SAME_STEP = 0.1  # a step that differs from the last by less than this share of it
_STEADY_DAMPING = 0.1  # steps damped more than this make little progress
_FRESH_START = 0.1  # a step this much shorter than the last shows that the trouble has been left behind
_BLUR_SHARE = 0.1  # of the last step: the shortest secant, and so the most that one overshoots a zero
_LEAST_BLUR = 1e-6  # of the target: a reaction of order p turns an error e in a dead core into a rate e^p
_BLUR_KEPT = 0.5  # secants shorten no faster than this, since the error may lag behind the steps
_PLATEAU = 0.4  # steps that stop shrinking below eps to this power are noise in the user's function
_STEADY_JACOBIAN = 0.1  # step times condition number: above it the Jacobian may yet turn singular


class History(NamedTuple):
    """The trial point is the last accepted one, plus `damping` times the step found there."""

    steps: Array
    damping: Array
    step_size: Array
    scales: Scales
    was_noise: Array  # whether the last step was within the target, or mere rounding
    is_bold: Array  # whether every step that stays finite is taken in full
    blur: Any  # (jet_size,): as in `Problem`, for the trial point; zero unless secants are wanted


class Judgement(NamedTuple):
    accepted: jax.Array
    damping: jax.Array  # for the next trial
    length: jax.Array  # of the new step
    converged: jax.Array
    remaining: jax.Array  # the error that a full step would leave
    is_noise: jax.Array
    is_setback: jax.Array  # whether, even if accepted, it shows little progress


def newton_target(method: Method, tol: jax.Array) -> jax.Array:
    """The relative error at which to stop."""
    target = _TARGET_SHARE * tol
    return target if method.is_adaptive else jnp.minimum(target, jnp.finfo(tol.dtype).eps ** _FIXED_MESH_TARGET)


@stage
def least_blur(method: Method, scales: Scales, tol: jax.Array, is_wanted: Any) -> jax.Array:
    """The length at which secants start: far below the error allowed, or a guess if there are no scales yet."""
    share = jnp.where(scales.is_known, _LEAST_BLUR * newton_target(method, tol), _BLUR_SHARE)
    return jnp.where(is_wanted, share * scales.size, 0)


def next_blur(method: Method, blur: Any, step_size: jax.Array, scales: Scales, tol: jax.Array) -> Any:
    if blur is None:
        return None
    following = jnp.maximum(_BLUR_SHARE * step_size, jnp.minimum(_BLUR_KEPT * blur, scales.size))
    return jnp.where(blur > 0, jnp.maximum(following, least_blur(method, scales, tol, True)), 0)


def judge(
    method: Method, layout: Layout, past: History, diagnostics: Diagnostics, tol: jax.Array, is_warm: Any
) -> Judgement:
    """A warm start gets no damping: it is better to fail early than to wander to another branch."""
    eps, target = jnp.finfo(tol.dtype).eps, newton_target(method, tol)
    accepted, damping, length, ratio = _damp(method, layout, past, diagnostics, is_warm)
    sizes = jnp.stack([diagnostics.step, diagnostics.step - diagnostics.noise]) / diagnostics.scales.size[None]
    plain, excess = largest(jnp.where(layout.is_converging[None], sizes, 0))  # The excess is over rounding noise.
    is_bold = past.is_bold & jnp.isfinite(length)
    is_setback = (past.damping < _STEADY_DAMPING) | is_bold
    accepted, damping = accepted | is_bold, jnp.where(is_bold, 1, damping)
    if past.blur is not None:  # secants that lengthen with the steps hold them back, in place of damping
        is_blurred = (past.blur[0] > 0) & jnp.isfinite(length)
        accepted, damping = accepted | is_blurred, jnp.where(is_blurred, 1, damping)
        is_setback |= is_blurred & (diagnostics.step[0] > past.step_size[0])

    # After a full step, the next one shrinks at least as much again.
    is_full = (past.steps > 0) & (past.damping == 1)
    remaining = excess * jnp.where(is_full, jnp.minimum(2 * ratio, 1), 1)
    is_steady = (plain * diagnostics.condition < _STEADY_JACOBIAN) | past.was_noise
    arrived = (remaining <= target) & is_steady & (plain < GROSS_ERROR)
    on_plateau = is_full & (ratio > 0.5) & (plain < jnp.minimum(tol, eps**_PLATEAU))
    converged = past.scales.is_known & (arrived | on_plateau)
    remaining = jnp.where(arrived & ~on_plateau, remaining, plain)
    return Judgement(accepted | converged, damping, length, converged, remaining, excess <= target, is_setback)


def _damp(
    method: Method, layout: Layout, past: History, diagnostics: Diagnostics, is_warm: Any
) -> tuple[jax.Array, ...]:
    """Keep the trial point if its step is shorter than the last, or points nearly where the Newton path foretold.

    Returns whether to keep it, the next damping, the new step's length, and that over the last one's.
    """
    is_first = past.steps == 0
    scales = choose(is_first, diagnostics.scales, past.scales)
    # A component that was zero has no size yet by which to judge its first move.
    counts = (layout.degree == 0) & (scales.share > jnp.finfo(past.damping.dtype).eps ** NEGLIGIBLE)
    sizes = jnp.stack([past.step_size, diagnostics.step, diagnostics.surprise, diagnostics.change]) / scales.size[None]
    last, length, surprise, change = largest(sizes * counts[None])
    ratio = jnp.where(length == 0, 0, length / last)
    if method.is_linear:
        return jnp.isfinite(length), jnp.ones_like(ratio), length, ratio
    accepted = jnp.isfinite(length) & (is_first | (ratio < 1) | (~is_warm & (surprise < _MOST_SURPRISE * last)))
    # The surprise grows in proportion to the damping, which tells how far the linearisation can be trusted.
    trusted = past.damping * last / surprise
    onward = jnp.where(is_first | is_warm | (ratio < _FRESH_START), 1, jnp.fmin(trusted / jnp.maximum(ratio, 0.5), 1))
    back = jnp.fmin(jnp.fmax(trusted / 2, past.damping / 10), past.damping / 2)
    # Down an exponential, each step is the last one over again, however far there is to go. So they are stretched.
    is_marching = ~is_first & ~is_warm & (past.damping >= 0.5) & (change < _SAME_STEP * last)
    damping = jnp.where(is_marching, 2 * past.damping, jnp.where(accepted, onward, back))
    return accepted | is_marching, damping, length, ratio
