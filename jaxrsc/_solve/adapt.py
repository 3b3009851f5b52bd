"""Refine the mesh: solve, estimate, mark and split, until the tolerance is met.

Each round of `adapt` runs Newton's method and then makes the estimates that it cannot make itself: of the residual
between the nodes, of the sensitivities, and of what a cut-off leaves out. `_mark` picks the panels with large errors.
Three further tests pick panels whose own error does not give them away: `_too_steep`, `_too_long_for_waves` and
`_narrow_jumps`. On a mesh that cannot grow, `checked` makes the same estimates and turns them into faults.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import collocation
from jaxrsc._discrete.decay import hidden_by_aliasing, magnitudes
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._problem.problem import Problem
from jaxrsc._results.solution import Status
from jaxrsc._solve import far_field, remesh
from jaxrsc._solve.between_nodes import is_checked, missed_errors, with_missed_errors
from jaxrsc._solve.newton import PLAIN, Aim, Tactics, newton
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.remesh import best_cut
from jaxrsc._solve.sensitivities import Sensitivities, are_resolved, find_sensitivities, sensitivity_aim
from jaxrsc._solve.single_step import linearised
from jaxrsc._solve.status import GROSS_ERROR, Count, Fault, Flag, Iterate, Outcome
from jaxrsc._tracing.analysis import may_jump
from jaxrsc._tracing.arrays import Array, largest, pick, smallest, take
from jaxrsc._tracing.control import repeat, stage

_MOST_ROUNDS = 200  # A jump takes about 40 bisections, and an infinite end up to 48 extensions.
_MOST_WARM_ROUNDS = 10  # A step along a path that needs more rounds has jumped to something singular.
_MOST_STALLS = 2  # This many finer meshes are tried when Newton's method stalls on an unresolved one.

_NEIGHBOUR_RATIO = 4  # An error this much below its neighbour's has probably leaked from there.
_TIGHTENING = 0.03  # If errors within `tol` add up to too much, those above this share of the worst are marked.
_RADIANS_PER_POINT = 0.6  # With a larger phase over half a panel, a wave is not resolved to even six digits.
_OVERSHOOT = 2  # A series overshoots a jump by less than this factor.

# Solutions that grow by decades.
_PANELS_BEFORE_SINGULAR = 32  # This many panels are enough for growth by 1e17.
_MOST_GROWTH = 10  # Where growth matters, this factor is allowed from one half of a panel to the other.
_AMPLIFIED = 100  # An error of this many times the worst panel's is more than the sum over all panels would be.
_FAR_AMPLIFIED = 1e6  # At this many times, splitting the worst panels has stopped helping, however near `tol` is.
_SHOWS_GROWTH = 1e-5  # A panel that is far too long for a growing mode leaves a tail, and an estimate, of about 1e-3.
_CANCELLATION = 30  # Integrating a steep derivative three times or more loses this factor, which no probe sees.
_ROUNDING_FOR_DERIVATIVES = 0.5  # With rounding far above eps to this power, solves for derivatives fail their check.
_FADED = 0.3  # Scaling an iterate by the least float to this power leaves room below for its own small values.


class _Estimates(NamedTuple):
    sensitivities: Sensitivities | None
    missed: jax.Array | Any  # It may be None, but never on a mesh that is being refined.
    long_waves: jax.Array | None
    far: far_field.FarField | None


class _Evidence(NamedTuple):
    """What the marking of panels is based on."""

    outcome: Outcome
    sensitivities: Sensitivities | None
    earlier_condition: jax.Array  # The condition number on the previous mesh.
    is_short: jax.Array  # Whether more panels may mend the outcome.


class _Tally(NamedTuple):
    """What one round passes on to the next."""

    is_warm: Flag  # Only the first round can be warm.
    condition: jax.Array
    kept: jax.Array  # See `_share_to_keep`.
    rounds: Count = np.int32(0)
    steps: Count = np.int32(0)
    stalls: Count = np.int32(0)
    extensions: Count = np.int32(0)  # How often a cut-off has moved out.
    is_unsettled: Flag = np.False_


# --- The rounds ---


def adapt(
    options: Options, problem: Problem, start: Iterate, mesh: Mesh, aim: Aim, tactics: Tactics = PLAIN
) -> Outcome:
    """Solve from `start`, beginning on `mesh`, and refine that if it is padded."""
    method, layout = options.method, problem.layout
    if not mesh.padded:
        return solve_on(options, problem, start, aim, tactics)
    has_jumps = problem.is_untraced or may_jump(problem.equation.graph, problem.varying)

    def one_round(carry: tuple[Iterate, Mesh, _Tally]) -> tuple[tuple[Iterate, Mesh, _Tally], Outcome, Array]:
        iterate, mesh, tally = carry
        iterate = remesh.transfer(layout, iterate, mesh, any(problem.infinite), tally.kept)
        outcome = newton(method, problem, iterate, aim._replace(is_warm=tally.is_warm), options.watch, tactics)
        estimates = _estimate(options, problem, outcome, aim)
        finer, tally, judged, done = _mark_and_split(
            method, layout, problem.breakpoints, outcome, estimates, tally, aim, has_jumps
        )
        return (outcome.iterate, finer, tally), judged, done

    (iterate, _, _), outcome = repeat(one_round, (start, mesh, _Tally(aim.is_warm, *np.array([0, 1], problem.dtype))))
    return outcome._replace(iterate=iterate)


def solve_on(options: Options, problem: Problem, start: Iterate, aim: Aim, tactics: Tactics = PLAIN) -> Outcome:
    """Solve on the mesh of `start`, which is not padded."""
    return checked(options, problem, newton(options.method, problem, start, aim, options.watch, tactics), aim)


def checked(options: Options, problem: Problem, outcome: Outcome, aim: Aim) -> Outcome:
    """Check a solution on a mesh that cannot grow. Whatever would call for more panels is a fault."""
    if not options.method.is_checked:
        return outcome
    estimates = _estimate(options, problem, outcome, aim)
    if all(own is None for own in estimates):
        return outcome
    return _without_refining(options.method, problem.layout, outcome, estimates, aim.tol)


def _estimate(options: Options, problem: Problem, outcome: Outcome, aim: Aim) -> _Estimates:
    """Estimate what Newton's method cannot see for itself."""
    method, wrt, (mesh, z, _), found = options.method, options.differentiated, outcome.iterate, None
    live = _if_answer(mesh, outcome.fault, aim.is_final) if mesh.padded else mesh
    if wrt is not None:
        found = find_sensitivities(method, wrt, problem, linearised(problem, live, z), outcome, aim.tol)
    return _Estimates(
        sensitivities=found,
        missed=missed_errors(method, wrt, problem, live, outcome, found) if is_checked(method, problem) else None,
        long_waves=_too_long_for_waves(problem, mesh) if mesh.padded and _has_waves(problem) else None,
        far=far_field.inspect(problem, outcome, found, aim.tol) if any(problem.infinite) else None,
    )


@stage
def _if_answer(mesh: Mesh, fault: jax.Array, is_final: jax.Array) -> Mesh:
    """Empty the mesh unless it holds a final solution, so that the checks on it cost nothing."""
    return mesh.emptied_unless((fault == Fault.NONE) & is_final)


@stage
def _without_refining(
    method: Method, layout: Layout, outcome: Outcome, estimates: _Estimates, tol: Array
) -> Outcome:
    found, far = estimates.sensitivities, estimates.far
    if estimates.missed is not None:
        outcome, found = with_missed_errors(outcome, found, estimates.missed, tol)
    if outcome.iterate.mesh.is_reused:
        evidence = _Evidence(outcome, found, outcome.condition, jnp.bool_(False))
        outcome = _too_steep(method, layout, evidence, tol, np.False_)[0].outcome
    if method.is_adaptive and found is not None:
        outcome = outcome.flagged({Fault.MISSED: ~(largest(largest(found.errors)) <= sensitivity_aim(tol))})
    if far is not None:
        is_cut_short = outcome.is_solved & largest(far.unsettled)
        outcome = outcome.flagged({Fault.MISSED: is_cut_short})
        outcome = outcome.with_error(jnp.where(is_cut_short, jnp.inf, largest(far.error)))
    return _with_derivatives(outcome, found, far, tol)


@stage(static="has_jumps")
def _mark_and_split(
    method: Method,
    layout: Layout,
    breakpoints: jax.Array,
    outcome: Outcome,
    estimates: _Estimates,
    tally: _Tally,
    aim: Aim,
    has_jumps: bool,
) -> tuple[Mesh, _Tally, Outcome, Array]:
    """Judge a round. Return the next mesh, the tally, the outcome if this round is the last, and whether it is."""
    mesh, far = outcome.iterate.mesh, estimates.far
    stalls = tally.stalls + (outcome.stalled & (outcome.status == Status.UNRESOLVED))
    outcome, found = with_missed_errors(outcome, estimates.sensitivities, estimates.missed, aim.tol)
    if has_jumps:
        outcome = _allowing_for_kinks(layout, outcome, aim.tol)
    is_short = (outcome.status == Status.UNRESOLVED) & (stalls <= jnp.where(aim.is_warm, 0, _MOST_STALLS))
    is_short &= ~_has_pole(layout, breakpoints, outcome, aim.tol)
    evidence = _Evidence(outcome, found, tally.condition, is_short)
    evidence, too_long = _too_steep(method, layout, evidence, aim.tol, aim.is_final)
    outcome, is_short, is_solved = evidence.outcome, evidence.is_short, evidence.outcome.is_solved

    if estimates.long_waves is not None:
        too_long |= estimates.long_waves & is_short
    if has_jumps:
        too_long |= _narrow_jumps(layout, breakpoints, evidence, aim.tol)
    marked = _mark(evidence, aim.tol, aim.is_final) | too_long
    is_halved = too_long | (largest(estimates.missed) > aim.tol)
    finer = remesh.split(mesh, marked, functools.partial(_cut, layout, breakpoints, evidence, is_halved))

    extensions, is_unsettled = tally.extensions, tally.is_unsettled
    if far is not None:
        wanted = far_field.worth_extending(far, extensions) & is_solved
        finer, extensions = far_field.extend(finer, breakpoints, wanted), extensions + largest(wanted)
        is_unsettled = jnp.where(is_solved, largest(far.unsettled), is_unsettled)
        outcome = outcome.with_error(largest(far.error))

    faults = {
        Fault.UNSETTLED: is_unsettled & (is_solved | is_short | (outcome.status == Status.SINGULAR)),
        Fault.STALLED: outcome.stalled & (outcome.status == Status.UNRESOLVED),
    }
    outcome = outcome.flagged(faults)._replace(steps=tally.steps + outcome.steps)
    tally = _Tally(
        is_warm=np.False_,
        condition=outcome.condition,
        rounds=tally.rounds + 1,
        steps=outcome.steps,
        stalls=stalls,
        extensions=extensions,
        is_unsettled=is_unsettled,
        kept=_share_to_keep(outcome) if method.is_linear else tally.kept,
    )
    most_rounds = jnp.where(aim.is_warm & ~aim.is_final, _MOST_WARM_ROUNDS, _MOST_ROUNDS)
    outcome = _with_derivatives(outcome, found, far, aim.tol)._replace(iterate=None, tails=None, noise_tails=None)
    return finer, tally, outcome, (finer.count == mesh.count) | (tally.rounds >= most_rounds)


def _with_derivatives(
    outcome: Outcome, found: Sensitivities | None, far: far_field.FarField | None, tol: Array
) -> Outcome:
    """Record whether the derivatives can be trusted, and which components grow towards an infinite end."""
    if found is not None:
        outcome = outcome._replace(has_derivatives=are_resolved(found, tol))
    if far is None:
        return outcome
    has_derivatives = outcome.has_derivatives & ~largest(far.sensitivity_unsettled)
    return outcome._replace(has_derivatives=has_derivatives, is_growing=far.is_growing)


def _share_to_keep(outcome: Outcome) -> jax.Array:
    """Return the factor that scales a linear problem's iterate for the next round.

    It is tiny if the iterate's errors might grow, on a finer mesh, until they swamp the solution. The iterate's shape
    still tells the factorisation where the solution grows. If even that has misled it, the factor is zero.
    """
    is_bad = ~(outcome.condition <= _AMPLIFIED**2) & ~(outcome.error <= GROSS_ERROR)
    faded = jnp.full_like(outcome.error, float(jnp.finfo(outcome.error.dtype).tiny) ** _FADED)
    return jnp.where(is_bad, jnp.where(jnp.isnan(outcome.condition), 0, faded), 1)


# --- Which panels to split, and where ---


def _mark(evidence: _Evidence, tol: Array, is_final: Flag) -> jax.Array:
    """Flag the panels to split for the error of the solution or of its sensitivities, or all if it looks singular."""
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


def stands_out(errors: jax.Array, threshold: jax.Array | float) -> jax.Array:
    """Flag the errors that exceed the threshold and are not far below a neighbour's."""
    padded = jnp.pad(errors, 1)
    return (errors > threshold) & (errors * _NEIGHBOUR_RATIO > jnp.maximum(padded[:-2], padded[2:]))


def _cut(layout: Layout, breakpoints: jax.Array, evidence: _Evidence, is_halved: jax.Array, index: Index) -> jax.Array:
    """Return the share of its width at which to cut a panel. No coefficient shows the fault of one that `is_halved`."""
    (mesh, z, scales), found = evidence.outcome.iterate, evidence.sensitivities
    guide = pick(z, index)
    if found is not None:
        lagging = pick(pick(found.changes.swapaxes(0, 1), index), jnp.argmax(pick(found.errors, index)))
        guide = jnp.where(evidence.outcome.is_solved, lagging, guide)
    return jnp.where(pick(is_halved, index), 0.5, best_cut(layout, guide, scales.size, mesh.walls(index, breakpoints)))


def _has_pole(layout: Layout, breakpoints: jax.Array, outcome: Outcome, tol: Array) -> jax.Array:
    """Tell whether the only error left is a gross one on a panel that cannot be split, so that refining is in vain."""
    mesh, _, scales = outcome.iterate
    is_gross = largest((outcome.tails > jnp.maximum(tol, GROSS_ERROR) * scales.size[None]) & layout.is_state[None])
    is_stuck = mesh.live & ~mesh.splittable() & ~mesh.is_last_beside(breakpoints)
    return (largest(outcome.panel_errors) <= tol) & (is_gross & is_stuck).any()


def _too_steep(
    method: Method, layout: Layout, evidence: _Evidence, tol: Array, is_final: Flag
) -> tuple[_Evidence, jax.Array]:
    """Check for steep growth. Return the evidence, made UNRESOLVED if growth voids its estimate, and panels to split.

    Rounding and truncation are relative to a panel's largest value, and the error that they cause in its smallest may
    be amplified further on. So an amplified error is not believed while a panel is unresolved relative to its own size,
    however small the solution is there. Panels are flagged only if amplification or rounding stands in the way.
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


def _doubted(evidence: _Evidence, is_doubted: jax.Array) -> _Evidence:
    """Where `is_doubted`, revoke a success and raise the error estimate to 1."""
    outcome = evidence.outcome
    doubted = outcome.flagged({Fault.MISSED: is_doubted}).with_error(is_doubted)
    return evidence._replace(outcome=doubted, is_short=evidence.is_short | (is_doubted & outcome.is_solved))


def _is_noisy(method: Method, layout: Layout, evidence: _Evidence, tol: Array) -> jax.Array:
    """Tell whether rounding keeps the solve or its derivatives from their tolerance, or nearly does."""
    status, condition, eps = evidence.outcome.status, evidence.outcome.condition, jnp.finfo(tol.dtype).eps
    stalls_in_noise = (status == Status.NOT_CONVERGED) & (method.is_linear | (condition * eps > GROSS_ERROR))
    is_noisy = (status == Status.SINGULAR) | stalls_in_noise
    may_improve = (status == Status.SUCCESS) & (condition < evidence.earlier_condition / 2)
    if max(layout.orders) > 2:
        is_noisy |= may_improve & (_CANCELLATION * condition * eps > tol)
    if evidence.sensitivities is not None:
        is_noisy |= may_improve & (condition * eps > eps**_ROUNDING_FOR_DERIVATIVES)
    return is_noisy


def _growth_and_tail(layout: Layout, outcome: Outcome, index: Index) -> jax.Array:
    """Return the largest ratio of a component's sizes on a panel's two halves, and of its tail to its size there."""
    mesh, z, scales = outcome.iterate
    jets = abs(collocation.at_nodes(layout, *mesh.ends(index), pick(z, index))[1])
    left, right = (half.max(axis=1) for half in jnp.array_split(jets, 2, axis=1))
    larger = jnp.maximum(left, right)
    counts = (layout.degree == 0) & (scales.share > 0.5) & (larger > 0)  # A component near zero may be mere noise.
    ratios = jnp.stack([larger / jnp.minimum(left, right), pick(outcome.tails, index) / larger])
    return largest(jnp.where(counts[None], ratios, 0))


def _allowing_for_kinks(layout: Layout, outcome: Outcome, tol: Array) -> Outcome:
    """Raise the error by what aliasing hides of a kink inside the worst panel, if that can be split."""
    mesh, z, _ = outcome.iterate
    worst = jnp.argmax(outcome.panel_errors)
    is_mendable = outcome.is_solved & pick(mesh.splittable(), worst) & (pick(outcome.panel_errors, worst) > 0)
    error = outcome.error * jnp.where(is_mendable, hidden_by_aliasing(layout, pick(z, worst)[None]), 1)
    return outcome.flagged({Fault.MISSED: is_mendable & (error > tol)}).with_error(error)


def _narrow_jumps(layout: Layout, breakpoints: jax.Array, evidence: _Evidence, tol: Array) -> jax.Array:
    """Flag the panels that are normally too narrow to split, but hold a jump so high that its exact place matters.

    They are halved until no float is left on one side of the jump. That would hide a pole, so the highest derivatives
    must be little larger there than on a neighbour.
    """
    outcome = evidence.outcome
    mesh, z, _ = outcome.iterate
    is_narrow = mesh.live & mesh.has_floats() & ~mesh.splittable() & ~mesh.is_last_beside(breakpoints)
    is_narrow &= evidence.is_short & (largest(outcome.panel_errors) <= tol)

    def highest(index: Index) -> jax.Array:
        return take(magnitudes(layout, pick(z, index)) * layout.to_physical(mesh.width(index) / 2), layout.highest)

    sizes = mesh.stack(highest, when=is_narrow.any())
    beside = jnp.pad(sizes, ((1, 1), (0, 0)))
    is_bounded = smallest(sizes <= _OVERSHOOT * jnp.maximum(beside[:-2], beside[2:]))
    return is_narrow & is_bounded & largest(take(outcome.tails, layout.highest) > GROSS_ERROR * sizes)


def _has_waves(problem: Problem) -> bool:
    """Tell whether local wavelengths can be found, which takes one real linear equation of order 2 or more."""
    return problem.is_linear and problem.layout.components == 1 and problem.layout.orders[0] >= 2


@stage
def _too_long_for_waves(problem: Problem, mesh: Mesh) -> jax.Array:
    """Flag the panels that are too long for the equation's waves.

    An unresolved wave dies out within a panel or two, so the tails would find such panels only one at a time. The three
    highest coefficients at a panel's middle make an oscillator m u'' + c u' + k u, with omega^2 = k / m - (c / 2m)^2.
    """
    middles = (mesh.edges[:-1] + mesh.edges[1:]) / 2
    partials = problem.partials(middles, jnp.zeros((problem.layout.jet_size, mesh.capacity), problem.dtype))
    spring, drag, mass = (partial[0, 0] for partial in problem.layout.by_block(partials)[0][-3:])
    rate_squared = spring / mass - (drag / mass / 2) ** 2
    return (rate_squared * (jnp.diff(mesh.edges) / 2) ** 2 > (_RADIANS_PER_POINT * problem.n) ** 2) & mesh.splittable()
