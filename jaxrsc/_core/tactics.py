"""An equation that has poles or fractional powers of the unknowns may need Newton's method run in more than one way."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.verdict import Iterate, Outcome
from jaxrsc._core.homotopy import follow_homotopy
from jaxrsc._evaluation.problem import Problem
from jaxrsc._evaluation.secants import has_radicands
from jaxrsc._method import Options
from jaxrsc._newton.iteration import PLAIN, Aim, Tactics
from jaxrsc._newton.poles import may_have_poles
from jaxrsc._refinement.rounds import adapt
from jaxrsc._tracing.arrays import choose, pick
from jaxrsc._tracing.control import is_traced, repeat, stage, zeros_for


def solve_from(options: Options, problem: Problem, start: Iterate, tol: Any, is_guessed: bool = False) -> Outcome:
    """The first success, or else the first failure. `is_guessed` says that the user chose the start."""
    if problem.is_linear:
        return adapt(options, problem, start, start.mesh, Aim(tol))
    poles, radicands = may_have_poles(problem), has_radicands(problem)

    def solve(tactics: Tactics) -> Outcome:
        if options.reuses_mesh:
            return adapt(options, problem, start, start.mesh, Aim(tol), tactics)
        return follow_homotopy(options, problem, start, tol, tactics, is_guessed)

    if not (poles or radicands):
        return solve(PLAIN)
    # A solution on the guess's side of every pole is preferred, but there may be none.
    shuns, blurs = np.array([(True, False), *[(True, True)] * radicands, *[(False, False)] * poles]).T
    table = Tactics(shuns_poles=shuns if poles else None, blurs=blurs if radicands else None)

    def follow(turn: Any) -> Outcome:
        return solve(_row(table, turn))

    def attempt(carry: tuple[Any, Outcome | None]) -> Any:
        turn, kept, done = _keep(*carry, follow(carry[0]), len(shuns))
        return (turn, kept), (), done

    turn = np.int32(0)
    kept: Any = None
    if is_traced(start):  # XLA's loop must carry an answer from the start
        follow = jax.jit(follow)  # so that finding its shapes does not trace it twice
        kept = zeros_for(follow, turn)
    return repeat(attempt, (turn, kept))[0][1]


@stage
def _row(table: Tactics, turn: jax.Array) -> Tactics:
    return jax.tree.map(lambda column: pick(column, turn), table)


@stage(static="turns", is_light=True)
def _keep(turn: jax.Array, kept: Outcome | None, outcome: Outcome, turns: int) -> Any:
    succeeded = outcome.is_solved
    kept = outcome if kept is None else choose(succeeded | (turn == 0), outcome, kept)
    return turn + 1, kept, succeeded | (turn + 1 == jnp.int32(turns))
