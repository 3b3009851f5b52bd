"""Find a solution that is none of those given: solve the plain problem from each start that deflation proposes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.answer import blanked, inspected
from jaxrsc._checks.verdict import Fault, Iterate, Outcome
from jaxrsc._core.tactics import solve_from
from jaxrsc._evaluation.linearisation import linearise
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._newton.deflated import Known, Walk, deflated_step, restarted
from jaxrsc._refinement.first_iterate import Avoided, Guess, first_iterate, on_mesh
from jaxrsc._refinement.likeness import distance
from jaxrsc._tracing.arrays import choose
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import is_known, is_traced, repeat, stage, zeros_for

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
