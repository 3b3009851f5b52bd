"""Which panels to split, and where."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._checks.sensitivities import Sensitivities, sensitivity_aim
from jaxrsc._checks.verdict import GROSS_ERROR, Outcome
from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._method import Method
from jaxrsc._refinement.cuts import best_cut
from jaxrsc._results.status import Status
from jaxrsc._tracing.arrays import largest, pick, smallest, take

_PANELS_BEFORE_SINGULAR = 32  # enough for growth by 1e17
_MOST_GROWTH = 100  # across one panel, where that matters
_AMPLIFIED = 100  # times the worst panel's error: more than the sum over all panels would be
_SHOWS_GROWTH = 1e-5  # a panel that is far too long for a growing mode leaves a tail, and an estimate, of about 1e-3
_NEIGHBOUR_RATIO = 4  # an error this much below its neighbour's has probably leaked from there
_TIGHTENING = 0.03  # when errors add up to too much, split the panels within this share of the worst


class Evidence(NamedTuple):
    outcome: Outcome
    sensitivities: Sensitivities | None
    earlier_condition: jax.Array  # on the last mesh
    is_short: jax.Array  # whether more panels may mend the outcome


def is_bad_start(outcome: Outcome) -> jax.Array:
    """Whether the iterate's errors might grow, on a finer mesh, until they swamp the solution."""
    return ~(outcome.condition <= _AMPLIFIED**2) & ~(outcome.error <= GROSS_ERROR)


def too_steep(method: Method, layout: Layout, evidence: Evidence, tol: jax.Array, is_final: Any) -> jax.Array:
    """Panels across which the solution grows by decades, if errors that are small in themselves add up to too much.

    Rounding and truncation are relative to a panel's largest value, and what they do to its smallest may grow on.
    """
    outcome = evidence.outcome
    mesh = outcome.iterate.mesh
    is_amplified = evidence.is_short & (outcome.error > _AMPLIFIED * jnp.maximum(largest(outcome.panel_errors), tol))
    is_mere_noise = outcome.condition * jnp.finfo(tol.dtype).eps > GROSS_ERROR
    stalls_in_noise = (outcome.status == Status.NOT_CONVERGED) & (method.is_linear | is_mere_noise)
    is_noisy = (outcome.status == Status.SINGULAR) | stalls_in_noise

    def on_panel(index: Any) -> jax.Array:
        ends, tail = _ends_and_tail(layout, outcome, index)
        return (largest(ends) > _MOST_GROWTH * smallest(ends)) | (tail > tol * largest(ends))

    return mesh.stack(on_panel, when=is_amplified | (is_noisy & is_final)) & mesh.splittable()


def doubted_if_steep(layout: Layout, outcome: Outcome) -> Outcome:
    """An amplified error is not believed while a panel is unresolved in itself, however small the solution is there."""
    mesh = outcome.iterate.mesh

    def on_panel(index: Any, found: jax.Array) -> jax.Array:
        ends, tail = _ends_and_tail(layout, outcome, index)
        return found | ((tail > _SHOWS_GROWTH * largest(ends)) & pick(mesh.splittable(), index))

    is_amplified = outcome.error > jnp.maximum(_AMPLIFIED * largest(outcome.panel_errors), _SHOWS_GROWTH)
    is_doubted = mesh.fold(on_panel, jnp.bool_(False), when=is_amplified)
    status = jnp.where(is_doubted & (outcome.status == Status.SUCCESS), jnp.int32(Status.UNRESOLVED), outcome.status)
    return outcome._replace(status=status, error=jnp.maximum(outcome.error, is_doubted.astype(outcome.error.dtype)))


def _ends_and_tail(layout: Layout, outcome: Outcome, index: Any) -> tuple[jax.Array, jax.Array]:
    """The size of the state at each end of a panel, and of its tail, relative to the whole solution."""
    mesh, z, scales = outcome.iterate
    states = abs(collocation.end_states(layout, *mesh.ends(index), pick(z, index)))
    tails = take(pick(outcome.tails, index) / scales.size, layout.is_state)
    return largest(states / take(scales.size, layout.is_state)[None]), largest(tails)


def mark(evidence: Evidence, tol: jax.Array, is_final: Any) -> jax.Array:
    outcome, found, earlier_condition, is_short = evidence
    mesh, worst = outcome.iterate.mesh, largest(outcome.panel_errors)
    threshold = jnp.where(outcome.stalled, GROSS_ERROR, jnp.where(worst > tol, tol, _TIGHTENING * worst))
    marked = is_short & _stands_out(outcome.panel_errors, threshold)
    # Rounding is relative to each panel's largest value, so steep growth looks singular until panels are short.
    may_improve = (mesh.count < _PANELS_BEFORE_SINGULAR) | (outcome.condition < earlier_condition / 2)
    marked |= (outcome.status == Status.SINGULAR) & jnp.isfinite(outcome.condition) & may_improve & is_final
    if found is not None:
        lagging = _stands_out(jnp.where(mesh.splittable(), largest(found.errors), 0), sensitivity_aim(tol))
        marked |= lagging & (outcome.status == Status.SUCCESS) & is_final
    return marked


def cut(layout: Layout, breakpoints: jax.Array, evidence: Evidence, is_halved: jax.Array, index: Any) -> jax.Array:
    """As a share of the panel's width. Those that `is_halved` names have a fault that no coefficient shows."""
    (mesh, z, scales), found = evidence.outcome.iterate, evidence.sensitivities
    guide = pick(z, index)
    if found is not None:
        lagging = pick(pick(found.changes.swapaxes(0, 1), index), jnp.argmax(pick(found.errors, index)))
        guide = jnp.where(evidence.outcome.status == Status.SUCCESS, lagging, guide)
    return jnp.where(pick(is_halved, index), 0.5, best_cut(layout, guide, scales.size, mesh.walls(index, breakpoints)))


def _stands_out(errors: jax.Array, threshold: Any) -> jax.Array:
    padded = jnp.pad(errors, 1)
    return (errors > threshold) & (errors * _NEIGHBOUR_RATIO > jnp.maximum(padded[:-2], padded[2:]))
