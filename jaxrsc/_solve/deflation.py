"""Find a solution that differs from the known ones, by deflation (Farrell, Birkisson and Funke, 2015).

Newton's method is applied to F(z) / prod_i |z - z_i|^p, where the z_i are the known solutions. The shift of those
authors is left out, as it would need a unit. The deflated step is then a multiple of the plain Newton step d:

    d / (1 + p sum_i <z - z_i, d> / |z - z_i|^2).

This iteration, the *walk*, keeps its steps short wherever they change direction. It restarts from the known solutions
and the guess, each time perturbed by the linearised problem's response to a different right-hand side. It only proposes
starts: the plain problem is solved from each, and the result is compared with the known solutions.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._discrete import chebyshev, collocation
from jaxrsc._discrete.mesh import Index
from jaxrsc._discrete.operator import Operator, Panel
from jaxrsc._linalg.inverse import solve_step
from jaxrsc._problem.linearisation import linearise
from jaxrsc._problem.problem import Packing, Problem
from jaxrsc._solve.estimate import Scales, probe_rhs, scales_at
from jaxrsc._solve.guess import Avoided, Guess, distance, first_iterate, on_mesh
from jaxrsc._solve.homotopy import solve_from
from jaxrsc._solve.inspection import finished
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.status import Count, Fault, Flag, Iterate, Outcome
from jaxrsc._tracing.arrays import Array, choose, pick, product, take, uneven
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import is_known, is_traced, repeat, stage, zeros_for

# The search.
_RESTARTS = np.int32(48)  # For a small problem, this many take a few seconds. They come in pairs of opposite sign.
_MOST_STEPS = 64  # The walk takes at most this many steps from each restart.
_MOST_PROPOSALS = 12  # Each proposed start costs a whole solve.
_DISTINCT, _LEAST_APART = 30, 0.5  # Solutions differ if this many times their errors apart, and eps to this power.
_ROOM = 4  # The known solutions are padded to a multiple of this, so that a search for all of them compiles little.

# The perturbations. Each pair of restarts takes the next entry of a tuple.
_AMPLITUDES = 0.1, 2, 0.5, 8  # These are relative to the size of the solutions.
_ABSOLUTE_AMPLITUDES = 1, 1e-6, 1e-12  # If all solutions are zero, there is no size. Growing from too little is quick.
_WAVES, _BUMP_WIDTH = 12, 0.2  # The most half waves in a right-hand side, and the share of the mesh under a local one.
_CYCLE, _LOCAL_TURN, _CONSTRAINED_TURN = 5, 2, 4  # In each cycle, one is local and one perturbs the constraints too.
_NOISE = 1e6  # A component whose relative response is this many times the least one is mere rounding.

# The steps.
_POWERS = 2, 1, 2  # p, in turn: 2 drives the walk away from a known solution, and 1 lets it see a close neighbour.
_FIRST_REACH, _LEAST_REACH, _MOST_REACH = 0.25, 0.02, 8  # The reach is the longest step, over the solutions' size.
_BENT, _AHEAD = 0.6, 0.9  # The reach halves below, and doubles above, these cosines between successive steps.
_STRAIGHT = 1e-3  # A plain step that lands this near to a known solution, relatively, has met nothing nonlinear yet.
_RETREAT = 0.75  # This share of a step that went too far is taken back.
_ARRIVED = 0.4  # A start is proposed once the Newton step is below eps to this power.
_SAME = 10  # A start within this many times that distance of a known solution is that solution.


class _Known(NamedTuple):
    z: jax.Array  # (1 + solutions, capacity, size): the guess, and then the known solutions.
    counts: jax.Array  # Which of them are to be avoided.


class Walk(NamedTuple):
    """The state of the deflated iteration."""

    z: jax.Array
    move: jax.Array  # The move that led to `z`.
    reach: jax.Array
    restarts: jax.Array
    steps: jax.Array  # The number of steps since the last restart.


_Attempt = tuple[Iterate, Walk, Outcome | Any, Count]  # The start, the walk, the outcome kept (None at first), tries.


class _Comparison(NamedTuple):

    """Norms of the Newton step, the perturbation, the last move, and the offset from each row of `_Known.z`."""

    largest: jax.Array
    squares: jax.Array
    products: jax.Array  # The inner products with the Newton step.
    absolute_size: jax.Array  # The perturbation's own size if all the solutions are zero, and otherwise zero.


def _restarted(known: _Known, restarts: jax.Array | int) -> Walk:
    """Start a walk: first from the guess, and then twice from each known solution, latest first, and from the guess."""
    last = known.counts.sum(dtype=jnp.int32)
    z = pick(known.z, jnp.where(restarts == 0, 0, last - (restarts - 1) // 2 % (last + 1)).astype(jnp.int32))
    return Walk(
        z, jnp.zeros_like(z), jnp.asarray(_FIRST_REACH, z.dtype), jnp.asarray(restarts, jnp.int32), jnp.int32(0)
    )


@stage
def from_guess(z: jax.Array) -> tuple[_Known, Walk]:
    """Start a walk with nothing to avoid. It follows Newton's direction to the solution whose basin it starts in."""
    known = _Known(z[None], jnp.zeros(1, bool))
    return known, _restarted(known, 0)


@stage
def deflated_step(
    method: Method, packing: Packing, operator: Operator, known: _Known, walk: Walk, most: Count
) -> tuple[Walk, jax.Array, jax.Array]:
    """Take a step. Return the walk, whether it found a new solution, and whether it did or is past `most` restarts."""
    scales, turn = scales_at(operator), jnp.maximum(walk.restarts - 1, 0) // 2
    solved = solve_step(method.solver, operator, scales.size, Partial(_perturbation_rhs, scales, turn)).solutions
    seen = _compare(operator, packing.is_stated_value, solved, walk, known)
    (length, response, taken), gaps = seen.largest[:3], seen.largest[3:]
    squares, products = seen.squares[3:], seen.products[3:]

    pull = jnp.where(known.counts, products / squares, 0).sum()
    is_straight = (known.counts & (squares + 2 * products + seen.squares[0] < _STRAIGHT**2 * squares)).any()
    factor = jnp.where(is_straight, -_MOST_REACH, 1 / (1 + _in_turn(_POWERS, turn, length.dtype) * pull))

    cosine = jnp.sign(factor) * seen.products[2] / jnp.sqrt(seen.squares[0] * seen.squares[2])
    is_bent = (cosine < _BENT) & (taken > _LEAST_REACH)
    reach = jnp.where(is_bent, jnp.minimum(walk.reach, taken) / 2, jnp.where(cosine > _AHEAD, 2, 1) * walk.reach)
    reach = jnp.clip(reach, _LEAST_REACH, _MOST_REACH)
    move = jnp.clip(factor, -reach / length, reach / length) * solved[:, 0]

    is_perturbed, sign = (walk.steps == 0) & (walk.restarts > 0), jnp.where(walk.restarts % 2 == 1, 1, -1)
    size = jnp.where(
        seen.absolute_size > 0, _in_turn(_ABSOLUTE_AMPLITUDES, turn, length.dtype) / seen.absolute_size, 1 / response
    )
    move = jnp.where(is_perturbed, sign * _in_turn(_AMPLITUDES, turn, length.dtype) * size * solved[:, 1], move)
    is_too_far = is_bent & (walk.steps > 1) & (walk.reach > 2 * _FIRST_REACH)
    retreats = (walk.steps > 0) & (is_too_far | ~jnp.isfinite(move).all())
    z = walk.z + jnp.where(retreats, -_RETREAT * walk.move, move)
    onward = Walk(z, jnp.where(retreats, (1 - _RETREAT) * walk.move, move), reach, walk.restarts, walk.steps + 1)

    least = jnp.finfo(z.dtype).eps ** _ARRIVED
    is_new = ~(known.counts & (gaps < _SAME * least)).any()
    has_arrived = ~is_perturbed & (length < least) & is_new & (walk.restarts <= most)
    is_lost = ~jnp.isfinite(z).all() | (walk.steps >= _MOST_STEPS)
    walk = choose(has_arrived, walk, choose(is_lost, _restarted(known, walk.restarts + 1), onward))
    return walk, has_arrived, has_arrived | (walk.restarts > most)


def _in_turn(choices: tuple[float, ...], turn: jax.Array, dtype: np.dtype) -> jax.Array:
    return pick(jnp.asarray(choices, dtype), turn % len(choices))


def _compare(operator: Operator, compared: np.ndarray, solved: jax.Array, walk: Walk, known: _Known) -> _Comparison:
    """Take the norms at the collocation points, with each component divided by its largest size among the solutions."""
    layout, mesh = operator.layout, operator.mesh

    def values_on(index: Index) -> jax.Array:
        rows = [pick(solved, index), pick(walk.move, index)[None], pick(walk.z, index)[None]]
        rows.append(lax.dynamic_index_in_dim(known.z, index, 1, keepdims=False))
        return take(collocation.local_jets(layout, jnp.concatenate(rows)), compared, 1)

    zeros = jnp.zeros((4 + len(known.z), int(compared.sum())), solved.dtype)
    sizes = mesh.fold(lambda index, most: jnp.maximum(most, abs(values_on(index)).max(axis=-1)), zeros)
    step, response, units = sizes[0], sizes[1], sizes[3:].max(axis=0)
    # A component that is mere rounding responds to the perturbation far beyond its size, which shows its true units.
    responses = jnp.where(units > 0, response / units, 0)
    least = jnp.where(responses > 0, responses, jnp.inf).min()
    units = jnp.where(responses > _NOISE * least, response / least, units)
    units = jnp.where(units > jnp.finfo(units.dtype).eps ** _ARRIVED * step, units, step)[None, :, None]

    def add(index: Index, so_far: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        values = jnp.where(units == 0, 0, values_on(index) / units).reshape(len(sizes), -1)
        rows = jnp.concatenate([values[:3], values[3:4] - values[4:]])
        largest = jnp.maximum(so_far[0], abs(rows).max(axis=1))
        return largest, so_far[1] + (rows**2).sum(axis=1), so_far[2] + product(rows, rows[0])

    largest, squares, products = mesh.fold(add, (zeros[1:, 0],) * 3)
    return _Comparison(largest, squares, products, jnp.where((units > 0).any(), 0, response.max()))


def _perturbation_rhs(scales: Scales, turn: jax.Array, operator: Operator, panel: Panel) -> jax.Array:
    """Return a wave in each equation, scaled to its terms. On some turns it is local, or the constraints join in."""
    layout, dtype = operator.layout, scales.parts.dtype
    terms = layout.apply([abs(partial) for partial in panel.partials], scales.size[:, None])
    along = (panel.index + (1 + chebyshev.nodes(layout.n, dtype)) / 2) / operator.mesh.count
    phases, share = turn * uneven(np.arange(1, layout.components + 1))[:, None], uneven(1) - 1
    waves = jnp.cos(np.pi * (turn * share % _WAVES * along[None] + phases))
    bump = jnp.exp(-(((along - turn // _CYCLE * share % 1) / _BUMP_WIDTH) ** 2))
    waves *= jnp.where(turn % _CYCLE == _LOCAL_TURN, bump, 1)[None]
    links = probe_rhs(scales, operator, panel)[0, layout.size - layout.state_size :]
    links = jnp.where((turn % _CYCLE == _CONSTRAINED_TURN) & (panel.index == 0), links, 0)
    return jnp.concatenate([(terms * waves.astype(dtype)).ravel(), links])[None]


def search_elsewhere(options: Options, problem: Problem, guess: Guess, tol: Array) -> Outcome:
    """Solve for a solution that is none of `guess.avoided`. The members of a batch are solved one by one."""
    return (_member_by_member if is_traced(problem, guess, tol) else _search)(options, problem, guess, tol)


def _search(options: Options, problem: Problem, guess: Guess, tol: Array) -> Outcome:
    """Solve from the guess itself, and then from each start that the walk proposes, until a solution is new."""
    avoided, guess = guess.avoided, dataclasses.replace(guess, avoided=())
    start, like = (first_iterate(problem, own, options.max_panels) for own in (guess, avoided[-1].solution))
    earlier: list[tuple[jax.Array, jax.Array | np.ndarray]]
    earlier = [(on_mesh(problem.layout, own.solution, like.mesh).z, own.error) for own in avoided]
    earlier += [(earlier[0][0], np.asarray(np.inf, problem.dtype))] * (-len(avoided) % _ROOM)
    known, walk = _gathered(on_mesh(problem.layout, guess, like.mesh).z, earlier)

    def solve_and_compare(start: Iterate) -> tuple[Outcome, Flag]:
        is_new: Flag
        outcome, is_new = solve_from(options, problem, start, tol), np.True_
        for own in avoided:
            is_new = _differs(problem.n, outcome, own, is_new)
        return outcome, is_new

    def step(walk: Walk) -> tuple[Walk, jax.Array, jax.Array]:
        operator = linearise(problem, like.mesh, walk.z)
        return deflated_step(options.method, problem.packing, operator, known, walk, _RESTARTS)

    def attempt(carry: _Attempt) -> tuple[_Attempt, tuple[()], Flag]:
        start, walk, kept, tries = carry
        kept, walk, is_over = _keep(kept, *solve_and_compare(start), walk, tries)
        if problem.is_linear or is_known(is_over):
            return (start, walk, kept, tries), (), np.True_
        walk, has_arrived = repeat(step, walk)
        following, tries, done = _after(known, walk, tries, has_arrived)
        return (like._replace(z=walk.z), following, kept, tries), (), done

    kept = None
    if is_traced(start):  # XLA's loop must carry an outcome from the start.
        solve_and_compare = jax.jit(solve_and_compare)
        kept = zeros_for(solve_and_compare, start)[0]
    first: _Attempt = start, walk, kept, np.int32(0)
    (_, _, outcome, _), _ = repeat(attempt, first)
    return finished(options, problem, outcome)


_member_by_member = in_turn(_search)


@stage
def _gathered(guess: jax.Array, earlier: list[tuple[jax.Array, jax.Array | np.ndarray]]) -> tuple[_Known, Walk]:
    """Stack the guess and the earlier solutions, with the failures among those last, and start a walk."""
    z = jnp.stack([own for own, _ in earlier])
    counts = jnp.isfinite(jnp.stack([error for _, error in earlier])) & jnp.isfinite(z).all(axis=(1, 2))
    order = jnp.argsort(~counts, stable=True)
    z = jnp.where(counts[order][:, None, None], z[order], guess[None])
    known = _Known(jnp.concatenate([guess[None], z]), jnp.pad(counts[order], (1, 0)))
    return known, _restarted(known, 0)


@stage(static="n")
def _differs(n: int, outcome: Outcome, other: Avoided, so_far: Flag) -> jax.Array:
    gap = distance(n, outcome.iterate, other.solution, outcome.iterate.scales.size)
    least = jnp.maximum(_DISTINCT * (outcome.error + other.error), jnp.finfo(gap.dtype).eps ** _LEAST_APART)
    return so_far & (~jnp.isfinite(other.error) | (gap > least))


@stage
def _keep(
    kept: Outcome | None, outcome: Outcome, is_new: jax.Array, walk: Walk, tries: jax.Array
) -> tuple[Outcome, Walk, jax.Array]:
    """Return the outcome to keep (a new solution, or else the first failure), the walk, and whether the search ends."""
    outcome = outcome.flagged({Fault.NOT_NEW: ~is_new})
    kept = outcome if kept is None else choose(outcome.is_solved | (tries == 0), outcome, kept)
    is_over = outcome.is_solved | (tries >= _MOST_PROPOSALS)
    return kept, walk._replace(restarts=jnp.where(is_over, _RESTARTS + 1, walk.restarts)), is_over


@stage
def _after(known: _Known, walk: Walk, tries: jax.Array, has_arrived: jax.Array) -> tuple[Walk, jax.Array, jax.Array]:
    return _restarted(known, walk.restarts + 1), tries + 1, ~has_arrived
