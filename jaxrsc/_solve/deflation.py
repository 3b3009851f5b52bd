"""Find a solution that is none of those given: solve the plain problem from each start that deflation proposes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._discrete import chebyshev, collocation
from jaxrsc._discrete.operator import Operator, Panel
from jaxrsc._linalg.inverse import solve_step
from jaxrsc._problem.linearisation import linearise
from jaxrsc._problem.problem import Packing, Problem
from jaxrsc._solve.estimate import Scales, probe_rhs, scales_at
from jaxrsc._solve.guess import Avoided, Guess, distance, first_iterate, on_mesh
from jaxrsc._solve.homotopy import solve_from
from jaxrsc._solve.inspection import blanked, inspected
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.status import Fault, Iterate, Outcome
from jaxrsc._tracing.arrays import choose, pick, product, take, uneven
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import is_known, is_traced, repeat, stage, zeros_for

# ----------------------------------------------------------------------------------------------------------------------
# Newton's method on the residual over a power of the distance to each known solution, which only rescales its step.
#
# That is deflation (Farrell, Birkisson and Funke, 2015), without their shift, which would need a unit. Its steps are
# kept short wherever they change direction, and it is restarted from a series of kicks. It only proposes starts.


_MOST_STEPS = 64  # from each restart; those come in pairs, with opposite kicks
_POWERS = 2, 1, 2  # in turn: the first drives away from a known solution, and the second sees a close neighbour
_KICKS = 0.1, 2, 0.5, 8  # in turn, times the size of the solutions
_BLIND_KICKS = 1, 1e-6, 1e-12  # if all are zero, there is no size to go by; growing from too little is quick
_WAVES, _BUMP_WIDTH = 12, 0.2  # the most half waves in a kick's load; and the share of the mesh, if it is local
_CYCLE, _LOCAL_TURN, _CONSTRAINED_TURN = 5, 2, 4  # in each cycle of kicks one is local, and one loads the constraints
_FIRST_REACH, _LEAST_REACH, _MOST_REACH = 0.25, 0.02, 8  # the longest step, over the size of the solutions
_BENT, _AHEAD = 0.6, 0.9  # cosines between two steps, at which that is halved and doubled
_STRAIGHT = 1e-3  # a plain step that comes this near to a known solution, relatively, has met nothing nonlinear yet
_RETREAT = 0.75  # of a step that went too far
_NOISE = 1e6  # times the least of the components' relative responses to a kick
_ARRIVED = 0.4  # eps to this power: the step at which a start is proposed
_SAME = 10  # times that: a start this near to a known solution is that one


class Known(NamedTuple):
    z: jax.Array  # (1 + solutions, capacity, size): the guess comes first
    counts: jax.Array  # which are to be avoided


class Walk(NamedTuple):
    z: Any
    move: Any  # that led there
    reach: Any
    restarts: Any
    steps: Any  # since the last


class _Comparison(NamedTuple):
    """Of the step, the kick, the last move, and the offset from each known solution."""

    largest: jax.Array
    squares: jax.Array
    products: jax.Array  # with the step
    blind_kick: jax.Array  # the kick's own size if all the solutions are zero, and else zero


def restarted(known: Known, restarts: Any) -> Walk:
    """From each known solution in turn, the latest first, and from the guess."""
    last = known.counts.sum(dtype=jnp.int32)
    z = pick(known.z, jnp.where(restarts == 0, 0, last - (restarts - 1) // 2 % (last + 1)).astype(jnp.int32))
    return Walk(
        z, jnp.zeros_like(z), jnp.asarray(_FIRST_REACH, z.dtype), jnp.asarray(restarts, jnp.int32), jnp.int32(0)
    )


@stage(is_light=True)
def from_guess(z: jax.Array) -> tuple[Known, Walk]:
    """With nothing to avoid, the walk follows Newton's direction to the solution whose basin it starts in."""
    known = Known(z[None], jnp.zeros(1, bool))
    return known, restarted(known, 0)


@stage(is_light=True)
def deflated_step(method: Method, packing: Packing, operator: Operator, known: Known, walk: Walk, most: Any) -> Any:
    """The walk, whether it has come to a new solution, and whether it is over, after `most` restarts."""
    scales, turn = scales_at(operator), jnp.maximum(walk.restarts - 1, 0) // 2
    solved = solve_step(method.solver, operator, scales.size, Partial(_kick_load, scales, turn)).solutions
    seen = _compare(operator, packing.is_stated_value, solved, walk, known)
    (length, kick, taken), gaps = seen.largest[:3], seen.largest[3:]
    squares, products = seen.squares[3:], seen.products[3:]

    pull = jnp.where(known.counts, products / squares, 0).sum()
    is_straight = (known.counts & (squares + 2 * products + seen.squares[0] < _STRAIGHT**2 * squares)).any()
    factor = jnp.where(is_straight, -_MOST_REACH, 1 / (1 + _in_turn(_POWERS, turn, length.dtype) * pull))

    cosine = jnp.sign(factor) * seen.products[2] / jnp.sqrt(seen.squares[0] * seen.squares[2])
    is_bent = (cosine < _BENT) & (taken > _LEAST_REACH)
    reach = jnp.where(is_bent, jnp.minimum(walk.reach, taken) / 2, jnp.where(cosine > _AHEAD, 2, 1) * walk.reach)
    reach = jnp.clip(reach, _LEAST_REACH, _MOST_REACH)
    move = jnp.clip(factor, -reach / length, reach / length) * solved[:, 0]

    is_kicked, sign = (walk.steps == 0) & (walk.restarts > 0), jnp.where(walk.restarts % 2 == 1, 1, -1)
    size = jnp.where(seen.blind_kick > 0, _in_turn(_BLIND_KICKS, turn, length.dtype) / seen.blind_kick, 1 / kick)
    move = jnp.where(is_kicked, sign * _in_turn(_KICKS, turn, length.dtype) * size * solved[:, 1], move)
    is_too_far = is_bent & (walk.steps > 1) & (walk.reach > 2 * _FIRST_REACH)
    retreats = (walk.steps > 0) & (is_too_far | ~jnp.isfinite(move).all())
    z = walk.z + jnp.where(retreats, -_RETREAT * walk.move, move)
    onward = Walk(z, jnp.where(retreats, (1 - _RETREAT) * walk.move, move), reach, walk.restarts, walk.steps + 1)

    least = jnp.finfo(z.dtype).eps ** _ARRIVED
    is_new = ~(known.counts & (gaps < _SAME * least)).any()
    has_arrived = ~is_kicked & (length < least) & is_new & (walk.restarts <= most)
    is_lost = ~jnp.isfinite(z).all() | (walk.steps >= _MOST_STEPS)
    walk = choose(has_arrived, walk, choose(is_lost, restarted(known, walk.restarts + 1), onward))
    return walk, has_arrived, has_arrived | (walk.restarts > most)


def _in_turn(choices: tuple[float, ...], turn: jax.Array, dtype: Any) -> jax.Array:
    return pick(jnp.asarray(choices, dtype), turn % len(choices))


def _compare(operator: Operator, compared: np.ndarray, solved: jax.Array, walk: Walk, known: Known) -> _Comparison:
    """At the collocation points, with each component over its largest size among the solutions."""
    layout, mesh = operator.layout, operator.mesh

    def values_on(index: Any) -> jax.Array:
        rows = [pick(solved, index), pick(walk.move, index)[None], pick(walk.z, index)[None]]
        rows.append(lax.dynamic_index_in_dim(known.z, index, 1, keepdims=False))
        return take(collocation.local_jets(layout, jnp.concatenate(rows)), compared, 1)

    zeros = jnp.zeros((4 + len(known.z), int(compared.sum())), solved.dtype)
    sizes = mesh.fold(lambda index, most: jnp.maximum(most, abs(values_on(index)).max(axis=-1)), zeros)
    step, kick, units = sizes[0], sizes[1], sizes[3:].max(axis=0)
    # A component that is mere rounding responds to the kick far beyond its size, which shows its true units.
    responses = jnp.where(units > 0, kick / units, 0)
    least = jnp.where(responses > 0, responses, jnp.inf).min()
    units = jnp.where(responses > _NOISE * least, kick / least, units)
    units = jnp.where(units > jnp.finfo(units.dtype).eps ** _ARRIVED * step, units, step)[None, :, None]

    def add(index: Any, so_far: Any) -> Any:
        values = jnp.where(units == 0, 0, values_on(index) / units).reshape(len(sizes), -1)
        rows = jnp.concatenate([values[:3], values[3:4] - values[4:]])
        largest = jnp.maximum(so_far[0], abs(rows).max(axis=1))
        return largest, so_far[1] + (rows**2).sum(axis=1), so_far[2] + product(rows, rows[0])

    largest, squares, products = mesh.fold(add, (zeros[1:, 0],) * 3)
    return _Comparison(largest, squares, products, jnp.where((units > 0).any(), 0, kick.max()))


def _kick_load(scales: Scales, turn: jax.Array, operator: Operator, panel: Panel) -> jax.Array:
    """A wave in each equation, in proportion to its terms. Now and then it is local, or loads the constraints."""
    layout, dtype = operator.layout, scales.parts.dtype
    terms = layout.apply([abs(slope) for slope in panel.partials], scales.size[:, None])
    along = (panel.index + (1 + chebyshev.nodes(layout.n, dtype)) / 2) / operator.mesh.count
    phases, share = turn * uneven(np.arange(1, layout.components + 1))[:, None], uneven(1) - 1
    waves = jnp.cos(np.pi * (turn * share % _WAVES * along[None] + phases))
    bump = jnp.exp(-(((along - turn // _CYCLE * share % 1) / _BUMP_WIDTH) ** 2))
    waves *= jnp.where(turn % _CYCLE == _LOCAL_TURN, bump, 1)[None]
    links = probe_rhs(scales, operator, panel)[0, layout.size - layout.state_size :]
    links = jnp.where((turn % _CYCLE == _CONSTRAINED_TURN) & (panel.index == 0), links, 0)
    return jnp.concatenate([(terms * waves.astype(dtype)).ravel(), links])[None]


# ----------------------------------------------------------------------------------------------------------------------
# Find a solution that is none of those given: solve the plain problem from each start that deflation proposes.


_RESTARTS = np.int32(48)  # a few seconds of search in vain, for a small problem
_MOST_PROPOSALS = 12  # each costs a whole solve
_DISTINCT, _LEAST_APART = 30, 0.5  # times the errors of two solutions; and eps to this power
_ROOM = 4  # the known solutions are padded to a multiple of this, so that a search for all of them compiles little


def search_elsewhere(options: Options, problem: Problem, guess: Guess, tol: Any) -> Outcome:
    return (_member_by_member if is_traced(problem, guess, tol) else _search)(options, problem, guess, tol)


def _search(options: Options, problem: Problem, guess: Guess, tol: Any) -> Outcome:
    """The first start is the guess itself."""
    avoided, guess = guess.avoided, dataclasses.replace(guess, avoided=())
    start, like = (first_iterate(problem, own, options.max_panels) for own in (guess, avoided[-1].solution))
    earlier = [(on_mesh(problem.layout, own.solution, like.mesh).z, own.error) for own in avoided]
    earlier += [(earlier[0][0], np.asarray(np.inf, problem.dtype))] * (-len(avoided) % _ROOM)
    known, walk = _gathered(on_mesh(problem.layout, guess, like.mesh).z, earlier)

    def solve_and_compare(start: Iterate) -> tuple[Outcome, Any]:
        outcome, is_new = solve_from(options, problem, start, tol), np.True_
        for own in avoided:
            is_new = _differs(problem.n, outcome, own, is_new)
        return outcome, is_new

    def step(walk: Walk) -> Any:
        operator = linearise(problem, like.mesh, walk.z)
        return deflated_step(options.method, problem.packing, operator, known, walk, _RESTARTS)

    def attempt(carry: Any) -> Any:
        start, walk, kept, tries = carry
        kept, walk, is_over = _keep(kept, *solve_and_compare(start), walk, tries)
        if problem.is_linear or is_known(is_over):
            return (start, walk, kept, tries), (), np.True_
        walk, has_arrived = repeat(step, walk)
        following, tries, done = _after(known, walk, tries, has_arrived)
        return (like._replace(z=walk.z), following, kept, tries), (), done

    kept = None
    if is_traced(start):  # XLA's loop must carry an outcome from the start
        solve_and_compare = jax.jit(solve_and_compare)
        kept = zeros_for(solve_and_compare, start)[0]
    (_, _, outcome, _), _ = repeat(attempt, (start, walk, kept, np.int32(0)))
    return blanked(inspected(options.differentiated, problem, outcome), options.strict)


_member_by_member = in_turn(_search)


@stage(is_light=True)
def _gathered(guess: jax.Array, earlier: list[tuple[jax.Array, jax.Array]]) -> tuple[Known, Walk]:
    """Those that count come first."""
    z = jnp.stack([own for own, _ in earlier])
    counts = jnp.isfinite(jnp.stack([error for _, error in earlier])) & jnp.isfinite(z).all(axis=(1, 2))
    order = jnp.argsort(~counts, stable=True)
    z = jnp.where(counts[order][:, None, None], z[order], guess[None])
    known = Known(jnp.concatenate([guess[None], z]), jnp.pad(counts[order], (1, 0)))
    return known, restarted(known, 0)


@stage(static="n", is_light=True)
def _differs(n: int, outcome: Outcome, other: Avoided, so_far: Any) -> jax.Array:
    gap = distance(n, outcome.iterate, other.solution, outcome.iterate.scales.size)
    least = jnp.maximum(_DISTINCT * (outcome.error + other.error), jnp.finfo(gap.dtype).eps ** _LEAST_APART)
    return so_far & (~jnp.isfinite(other.error) | (gap > least))


@stage(is_light=True)
def _keep(kept: Outcome | None, outcome: Outcome, is_new: jax.Array, walk: Walk, tries: jax.Array) -> Any:
    """A new solution, or else the first try as a failure; the walk; and whether the search is over."""
    outcome = outcome.flagged({Fault.NOT_NEW: ~is_new})
    kept = outcome if kept is None else choose(outcome.is_solved | (tries == 0), outcome, kept)
    is_over = outcome.is_solved | (tries >= _MOST_PROPOSALS)
    return kept, walk._replace(restarts=jnp.where(is_over, _RESTARTS + 1, walk.restarts)), is_over


@stage(is_light=True)
def _after(known: Known, walk: Walk, tries: jax.Array, has_arrived: jax.Array) -> tuple[Walk, jax.Array, jax.Array]:
    return restarted(known, walk.restarts + 1), tries + 1, ~has_arrived
