"""Which panels to split, and where."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._checks.sensitivities import Sensitivities, sensitivity_aim
from jaxrsc._checks.verdict import GROSS_ERROR, Fault, Outcome
from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.sizes import magnitudes
from jaxrsc._method import Method
from jaxrsc._refinement.cuts import best_cut
from jaxrsc._results.status import Status
from jaxrsc._tracing.arrays import largest, pick, smallest, take

_PANELS_BEFORE_SINGULAR = 32  # enough for growth by 1e17
_MOST_GROWTH = 10  # from one half of a panel to the other, where that matters
_AMPLIFIED = 100  # times the worst panel's error: more than the sum over all panels would be
_FAR_AMPLIFIED = 1e6  # by then splitting the worst panels has stopped helping, however near `tol` is
_CANCELLATION = 30  # integrating a steep derivative three times or more loses this much that no probe sees
_ROUNDING_FOR_DERIVATIVES = 0.5  # eps to this power: with much more, their solves fail their own check
_SHOWS_GROWTH = 1e-5  # a panel that is far too long for a growing mode leaves a tail, and an estimate, of about 1e-3
_NEIGHBOUR_RATIO = 4  # an error this much below its neighbour's has probably leaked from there
_FADED = 0.3  # the least float to this power leaves room below for the iterate's own small values
_OVERSHOOT = 2  # a series overshoots a jump by less than this factor
_TIGHTENING = 0.03  # when errors add up to too much, split the panels within this share of the worst


class Evidence(NamedTuple):
    outcome: Outcome
    sensitivities: Sensitivities | None
    earlier_condition: jax.Array  # on the last mesh
    is_short: jax.Array  # whether more panels may mend the outcome


def share_to_keep(outcome: Outcome) -> jax.Array:
    """Little is kept of an iterate whose errors might grow, on a finer mesh, until they swamp the solution.

    Its shape still tells the sweep where the solution grows. If even that has misled the sweep, nothing is kept.
    """
    is_bad = ~(outcome.condition <= _AMPLIFIED**2) & ~(outcome.error <= GROSS_ERROR)
    faded = jnp.full_like(outcome.error, float(jnp.finfo(outcome.error.dtype).tiny) ** _FADED)
    return jnp.where(is_bad, jnp.where(jnp.isnan(outcome.condition), 0, faded), 1)


def has_pole(layout: Layout, breakpoints: jax.Array, outcome: Outcome, tol: jax.Array) -> jax.Array:
    """Whether all that is left is a gross error where no panel can be split, so that more panels would be in vain."""
    mesh, _, scales = outcome.iterate
    is_gross = largest((outcome.tails > jnp.maximum(tol, GROSS_ERROR) * scales.size[None]) & layout.is_converging[None])
    is_stuck = mesh.live & ~mesh.splittable() & ~mesh.is_last_beside(breakpoints)
    return (largest(outcome.panel_errors) <= tol) & (is_gross & is_stuck).any()


def too_steep(
    method: Method, layout: Layout, evidence: Evidence, tol: jax.Array, is_final: Any
) -> tuple[Evidence, jax.Array]:
    """The evidence, doubted if need be; and the panels across which the solution grows by decades, if that matters.

    Rounding and truncation are relative to a panel's largest value, and what they do to its smallest may grow on. So
    an amplified error is not believed while a panel is unresolved in itself, however small the solution is there.
    """
    outcome = evidence.outcome
    mesh, error, worst = outcome.iterate.mesh, outcome.error, largest(outcome.panel_errors)
    is_suspect = error > jnp.maximum(_AMPLIFIED * worst, _SHOWS_GROWTH)
    is_amplified = evidence.is_short & (
        error > jnp.minimum(_AMPLIFIED * jnp.maximum(worst, tol), _FAR_AMPLIFIED * worst)
    )
    matters = is_amplified | (is_final & _is_noisy(method, layout, evidence, tol))

    measured = mesh.stack(functools.partial(_growth_and_tail, layout, outcome), when=is_suspect | matters)
    growth, tail = jnp.where(mesh.splittable()[:, None], measured, 0).T
    is_doubted = is_suspect & (tail > _SHOWS_GROWTH).any()
    evidence = _doubted(evidence, is_doubted)
    matters |= is_doubted & evidence.is_short
    return evidence, matters & ((growth > _MOST_GROWTH) | (tail > tol))


def _doubted(evidence: Evidence, is_doubted: jax.Array) -> Evidence:
    """If so, its error is unknown, and it is no success."""
    outcome = evidence.outcome
    doubted = outcome.flagged({Fault.MISSED: is_doubted}).with_error(is_doubted)
    return evidence._replace(outcome=doubted, is_short=evidence.is_short | (is_doubted & outcome.is_solved))


def _is_noisy(method: Method, layout: Layout, evidence: Evidence, tol: jax.Array) -> jax.Array:
    """Whether rounding stands in the way, or nearly so."""
    status, condition, eps = evidence.outcome.status, evidence.outcome.condition, jnp.finfo(tol.dtype).eps
    stalls_in_noise = (status == Status.NOT_CONVERGED) & (method.is_linear | (condition * eps > GROSS_ERROR))
    is_noisy = (status == Status.SINGULAR) | stalls_in_noise
    may_improve = (status == Status.SUCCESS) & (condition < evidence.earlier_condition / 2)
    if max(layout.orders) > 2:
        is_noisy |= may_improve & (_CANCELLATION * condition * eps > tol)
    if evidence.sensitivities is not None:
        is_noisy |= may_improve & (condition * eps > eps**_ROUNDING_FOR_DERIVATIVES)
    return is_noisy


def _growth_and_tail(layout: Layout, outcome: Outcome, index: Any) -> jax.Array:
    """The most that any component grows from half to half of a panel, and the largest tail over its own size there."""
    mesh, z, scales = outcome.iterate
    jets = abs(collocation.at_nodes(layout, *mesh.ends(index), pick(z, index))[1])
    left, right = (half.max(axis=1) for half in jnp.array_split(jets, 2, axis=1))
    larger = jnp.maximum(left, right)
    counts = (layout.degree == 0) & (scales.share > 0.5) & (larger > 0)  # one that is all but zero may be mere noise
    ratios = jnp.stack([larger / jnp.minimum(left, right), pick(outcome.tails, index) / larger])
    return largest(jnp.where(counts[None], ratios, 0))


def narrow_jumps(layout: Layout, breakpoints: jax.Array, evidence: Evidence, tol: jax.Array) -> jax.Array:
    """The panels that are too narrow to split as a rule, but hold a jump so high that its very float matters.

    Halving goes on until no float is left on one side of it. That would hide a pole, so the highest derivatives must be
    no larger there than on a neighbour.
    """
    outcome = evidence.outcome
    mesh, z, _ = outcome.iterate
    is_narrow = mesh.live & mesh.has_floats() & ~mesh.splittable() & ~mesh.is_last_beside(breakpoints)
    is_narrow &= evidence.is_short & (largest(outcome.panel_errors) <= tol)

    def highest(index: jax.Array) -> jax.Array:
        return take(magnitudes(layout, pick(z, index)) * layout.to_physical(mesh.width(index) / 2), layout.highest)

    sizes = mesh.stack(highest, when=is_narrow.any())
    beside = jnp.pad(sizes, ((1, 1), (0, 0)))
    is_bounded = smallest(sizes <= _OVERSHOOT * jnp.maximum(beside[:-2], beside[2:]))
    return is_narrow & is_bounded & largest(take(outcome.tails, layout.highest) > GROSS_ERROR * sizes)


def mark(evidence: Evidence, tol: jax.Array, is_final: Any) -> jax.Array:
    outcome, found, earlier_condition, is_short = evidence
    mesh, worst = outcome.iterate.mesh, largest(outcome.panel_errors)
    threshold = jnp.where(outcome.stalled, GROSS_ERROR, jnp.where(worst > tol, tol, _TIGHTENING * worst))
    marked = is_short & stands_out(outcome.panel_errors, threshold)
    # Rounding is relative to each panel's largest value, so steep growth looks singular until panels are short.
    may_improve = (mesh.count < _PANELS_BEFORE_SINGULAR) | (outcome.condition < earlier_condition / 2)
    marked |= (outcome.status == Status.SINGULAR) & jnp.isfinite(outcome.condition) & may_improve & is_final
    if found is not None:
        lagging = stands_out(jnp.where(mesh.splittable(), largest(found.errors), 0), sensitivity_aim(tol))
        marked |= lagging & outcome.is_solved & is_final
    return marked


def cut(layout: Layout, breakpoints: jax.Array, evidence: Evidence, is_halved: jax.Array, index: Any) -> jax.Array:
    """As a share of the panel's width. Those that `is_halved` names have a fault that no coefficient shows."""
    (mesh, z, scales), found = evidence.outcome.iterate, evidence.sensitivities
    guide = pick(z, index)
    if found is not None:
        lagging = pick(pick(found.changes.swapaxes(0, 1), index), jnp.argmax(pick(found.errors, index)))
        guide = jnp.where(evidence.outcome.is_solved, lagging, guide)
    return jnp.where(pick(is_halved, index), 0.5, best_cut(layout, guide, scales.size, mesh.walls(index, breakpoints)))


def stands_out(errors: jax.Array, threshold: Any) -> jax.Array:
    padded = jnp.pad(errors, 1)
    return (errors > threshold) & (errors * _NEIGHBOUR_RATIO > jnp.maximum(padded[:-2], padded[2:]))
