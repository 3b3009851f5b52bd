"""Find a solution that is none of those given, by deflation (Farrell, Birkisson and Funke, 2015).

Dividing the residual by a power of the distance to each known solution only rescales Newton's step, and turns it round
near them. Here that is done in so far as the step heads for one, which needs no length to be chosen. The iteration is
restarted from a series of kicks. It only proposes a start: the plain problem is then solved and judged as ever.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrsc._checks.answer import Answer, blanked, inspected
from jaxrsc._checks.probes import probe_loads
from jaxrsc._checks.scales import Scales, scales_at
from jaxrsc._checks.verdict import Iterate
from jaxrsc._core.tactics import solve_from
from jaxrsc._discrete import collocation
from jaxrsc._discrete.operator import Operator, Panel
from jaxrsc._evaluation.linearisation import linearise
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.routes import solve_step
from jaxrsc._method import Method, Options
from jaxrsc._refinement.first_iterate import Avoided, Guess, first_iterate, on_mesh
from jaxrsc._refinement.likeness import distance, stated_values
from jaxrsc._results.status import Status
from jaxrsc._series import chebyshev
from jaxrsc._tracing.arrays import choose, pick, product, take
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import is_traced, repeat, stage, zeros_for

_MOST_RESTARTS, _MOST_STEPS = 48, 50  # the second is for each restart
_MOST_PROPOSALS = 6  # each costs a whole solve
_POWER = 2  # of the distance: at a known solution, a step then doubles the distance from it
_AIM = 0.5  # a step that ends within this share of its distance from a known solution is heading for that
_STRAIGHT, _LEAP = 1e-3, 8  # one that ends within this share has met nothing nonlinear yet, so it is this much longer
_LONGEST = 3  # times the size of the iterate or of a known solution
_ARRIVED = 0.4  # eps to this power: the step at which a start is proposed
_KICK_SIZES = np.array([1, -1, 4, -4, 0.25, -0.25, 16, -16])  # times the size of the solution that is kicked
_KICK_WAVES = 12  # the most half waves in a kick's load
_DISTINCT, _LEAST_APART = 30, 0.5  # times the errors of two solutions; and eps to this power
_ROOM = 4  # the known solutions are padded to a multiple of this, so that a search for all compiles little


class _Walk(NamedTuple):
    z: Any
    restarts: Any = np.int32(0)
    steps: Any = np.int32(0)  # since the last restart
    size: Any = None  # of the last iterate that was finite, for a problem whose known solutions are all zero


class _Known(NamedTuple):
    z: jax.Array  # (solutions, capacity, size): the guess, then the solutions
    counts: jax.Array  # (solutions,)


def _search_elsewhere(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    """The first try is from the guess itself."""
    layout, avoided, guess = problem.layout, guess.avoided, dataclasses.replace(guess, avoided=())
    start = first_iterate(problem, guess, options.max_panels)
    mesh = first_iterate(problem, avoided[-1].solution, options.max_panels).mesh
    padding = [None] * (-len(avoided) % _ROOM)
    earlier = [(on_mesh(layout, own.solution, mesh).z, own.error) for own in avoided]
    known = _stacked(on_mesh(layout, guess, mesh).z, earlier + [(earlier[0][0], np.asarray(np.inf, problem.dtype)) for _ in padding])
    counts = stated_values(problem.packing, problem.n)

    def judged(start: Iterate) -> tuple[Answer, jax.Array]:
        answer = solve_from(options, problem, start, tol)
        is_new: Any = np.True_
        for own in avoided:
            is_new = _differs(problem.n, answer, own, is_new)
        return answer, is_new

    def one_step(walk: _Walk) -> tuple[_Walk, jax.Array, jax.Array]:
        return _step(options.method, tuple(counts.tolist()), linearise(problem, mesh, walk.z), known, walk)

    def one_try(carry: Any) -> Any:
        start, walk, kept, tries = carry
        kept, walk, tries = _keep(kept, *judged(start), walk, tries, problem.is_linear)
        walk, has_arrived = repeat(one_step, walk) if is_traced(walk) or int(walk.restarts) < _MOST_RESTARTS else (walk, np.False_)
        start, walk, done = _proposal(start._replace(mesh=mesh), walk, has_arrived, known)
        return (start, walk, kept, tries), (), done

    kept = None
    if is_traced(start, problem, avoided):  # XLA's loop must carry an answer from the start
        judged = jax.jit(judged)
        kept = zeros_for(judged, start)[0]
    (_, _, answer, _), _ = repeat(one_try, (start, _Walk(known.z[0]), kept, np.int32(0)))
    return blanked(inspected(options.differentiated, problem, answer), options.strict)


def search_elsewhere(options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    return (in_turn(_search_elsewhere) if is_traced(problem, guess, tol) else _search_elsewhere)(options, problem, guess, tol)


@stage(is_light=True)
def _stacked(guess: jax.Array, earlier: list[tuple[jax.Array, jax.Array]]) -> _Known:
    counts = jnp.stack([jnp.bool_(False), *(jnp.isfinite(error) & jnp.isfinite(z).all() for z, error in earlier)])
    return _Known(jnp.stack([guess, *(jnp.where(count, z, guess) for count, (z, _) in zip(counts[1:], earlier, strict=True))]), counts)


@stage(static="n", is_light=True)
def _differs(n: int, answer: Answer, other: Avoided, so_far: Any) -> jax.Array:
    gap = distance(n, answer.iterate, other.solution, answer.iterate.scales.size)
    least = jnp.maximum(_DISTINCT * (answer.error + other.error), jnp.finfo(gap.dtype).eps ** _LEAST_APART)
    return so_far & (~jnp.isfinite(other.error) | (gap > least))


@stage(static="is_linear", is_light=True)
def _keep(kept: Answer | None, answer: Answer, is_new: Any, walk: _Walk, tries: jax.Array, is_linear: bool) -> Any:
    """The first new solution; or else the first try, as a failure. The walk is over if nothing more is to be tried."""
    succeeded = answer.status == Status.SUCCESS
    answer = answer._replace(status=jnp.where(succeeded & ~is_new, jnp.int32(Status.NO_OTHER), answer.status))
    kept = answer if kept is None else choose((succeeded & is_new) | (tries == 0), answer, kept)
    is_over = (succeeded & is_new) | (tries >= _MOST_PROPOSALS) | is_linear
    return kept, walk._replace(restarts=jnp.where(is_over, _MOST_RESTARTS, walk.restarts)), tries + 1


@stage(is_light=True)
def _proposal(like: Iterate, walk: _Walk, has_arrived: Any, known: _Known) -> tuple[Iterate, _Walk, jax.Array]:
    return like._replace(z=walk.z), _restarted(walk, known), ~has_arrived


def _restarted(walk: _Walk, known: _Known) -> _Walk:
    """From each known solution in turn, the latest first, and from the guess."""
    restarts, turns = walk.restarts + 1, 1 + known.counts.sum(dtype=jnp.int32)
    return _Walk(pick(known.z, (turns - 1 - (restarts // 2) % turns).astype(jnp.int32)), restarts, jnp.int32(0))


def _kick_load(scales: Scales, restarts: jax.Array, operator: Operator, panel: Panel) -> jax.Array:
    """A wave, in proportion to the terms of each equation."""
    layout, mesh = operator.layout, operator.mesh
    terms = layout.apply([abs(slope) for slope in panel.slopes], scales.size[:, None])
    along = (panel.index + (1 + chebyshev.nodes(layout.n, terms.dtype)) / 2) / mesh.count
    turn = (restarts // 2).astype(terms.dtype)
    phases = turn * (1 + np.arange(layout.components, dtype=terms.dtype))[:, None] * 2.4
    waves = jnp.cos(np.pi * (turn * 0.618 % _KICK_WAVES) * along[None].astype(terms.dtype) + phases)
    links = probe_loads(scales, operator, panel)[0, layout.size - layout.state_size :]
    return jnp.concatenate([(terms * waves).ravel(), links * (restarts % 8 >= 6) * (panel.index == 0)])[None]


@stage(static="counts", is_light=True)
def _step(method: Method, counts: tuple[bool, ...], operator: Operator, known: _Known, walk: _Walk) -> Any:
    layout, mesh, eps = operator.layout, operator.mesh, jnp.finfo(walk.z.dtype).eps
    scales = scales_at(operator)
    solved = solve_step(method.solver, operator, scales.size, Partial(_kick_load, scales, walk.restarts))
    by_panel = jnp.concatenate([solved.solutions, walk.z[:, None], known.z.swapaxes(0, 1)], axis=1)
    values = mesh.stack(lambda index: take(collocation.local_jets(layout, pick(by_panel, index)), np.array(counts), 1))
    sizes = abs(values).max(axis=(0, 3))
    units = jnp.maximum(sizes[2], sizes[3:].max(axis=0))
    units = jnp.where(units > eps**0.5 * sizes[0], units, sizes[0])
    has_units = (units > 0).any()
    values = jnp.where((units > 0)[None, None, :, None], values / units[None, None, :, None], 0).swapaxes(0, 1)
    step, kick, here, others = values[0].ravel(), values[1].ravel(), values[2].ravel(), values[3:].reshape(len(known.z), -1)

    offsets = here[None] - others
    squares = (offsets**2).sum(axis=1)
    misses = jnp.sqrt(((offsets + step[None]) ** 2).sum(axis=1) / squares)
    weights = jnp.where(known.counts, 1 / (1 + (misses / _AIM) ** 4), 0)
    factor = 1 / (1 + _POWER * jnp.where(known.counts, weights * product(offsets, step) / squares, 0).sum())
    factor *= jnp.where((known.counts & (misses < _STRAIGHT)).any(), _LEAP, 1)
    length = abs(step).max()
    factor = jnp.clip(factor, -_LONGEST / length, _LONGEST / length)

    is_kicked = (walk.steps == 0) & (walk.restarts > 0)
    reach = jnp.where(has_units, abs(kick).max(), sizes[1].max())
    size = pick(jnp.asarray(_KICK_SIZES, step.dtype), (walk.restarts + walk.restarts // 8 * 2) % len(_KICK_SIZES))
    z = walk.z + jnp.where(is_kicked, size / reach * solved.solutions[:, 1], factor * solved.solutions[:, 0])
    is_on_known = (known.counts & ~(abs(offsets).max(axis=1) > 10 * eps**_ARRIVED)).any()
    has_arrived = ~is_kicked & (length < eps**_ARRIVED) & ~is_on_known & (walk.restarts < _MOST_RESTARTS)
    is_lost = ~has_arrived & (~jnp.isfinite(z).all() | (walk.steps >= _MOST_STEPS))
    walk = choose(is_lost, _restarted(walk, known), walk._replace(z=jnp.where(has_arrived, walk.z, z), steps=walk.steps + 1))
    return walk, has_arrived, has_arrived | (walk.restarts >= _MOST_RESTARTS)
