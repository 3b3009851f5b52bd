"""Reach a hard problem through easier ones.

One coordinate, the *stage*, covers both ways of doing so. From 0 to 1 it blends `continue_from` into `args`. Below 0
it inflates the highest derivatives by 10^-stage, which widens every layer: the fall-back when a cold start fails.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._arrays import choose, pad
from jaxrsc._base._status import Status
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _remesh
from jaxrsc._iterate._method import Method, repeat
from jaxrsc._iterate._newton import Iterate
from jaxrsc._iterate._refine import Attempt, Report, refine

_RETREAT, _FURTHEST_RETREAT = 2.0, 12.0  # decades of inflation added after each failed cold start, and in all
_FIRST_STRIDES = (0.5, 0.125)  # in decades of inflation, and as a share of the continuation
_SHORTEST_STRIDE = 1e-4
_MOST_ATTEMPTS = 1000
_EASY_STEPS, _LENGTHENING = 9, 1.6  # an attempt within this many Newton steps earns a stride this much longer
_ON_THE_WAY = 0.35  # until the last stage, the tolerance is eps to this power
_BEND = 0.1  # of the guess's size
_FOLD_CONDITION = 10  # at a fold the condition number has grown at least this much along the path


class _State(NamedTuple):
    reached: Iterate  # the last solution, or the guess
    panel_errors: jax.Array
    tangent: jax.Array | None
    has_foothold: jax.Array
    stage: jax.Array  # of `reached`
    next_stage: jax.Array
    stride: jax.Array
    attempts: jax.Array
    steps: jax.Array
    cold_status: jax.Array
    conditions: jax.Array  # the least on the path, and the latest


def follow(problem: Problem, guess: Iterate, tol: jax.Array, method: Method) -> tuple[Iterate, Report, jax.Array]:
    """The solution or the last iterate, its report, and the stage that was reached."""
    dtype, goal = problem.dtype, float(method.continued)
    loose = jnp.maximum(tol, jnp.finfo(dtype).eps ** _ON_THE_WAY)

    def attempt(state: _State) -> tuple[_State, Any, jax.Array]:
        stage, start, is_warm = state.next_stage, state.reached, state.has_foothold
        staged = dataclasses.replace(
            problem, inflation=10 ** jnp.maximum(-stage, 0), blend=jnp.maximum(stage, 0) if method.continued else None
        )
        mesh, is_final = start.mesh, stage == goal
        if mesh.padded:  # merging two panels about takes the square root of their error
            mesh = _remesh.merge(mesh, is_warm & (state.panel_errors < loose**2), problem.breakpoints)
        if state.tangent is not None:
            is_predictable = is_warm & (state.stage >= 0) & jnp.isfinite(state.tangent).all()
            start = start._replace(z=start.z + jnp.where(is_predictable, (stage - state.stage) * state.tangent, 0))
        result = refine(staged, start, mesh, jnp.where(is_final, tol, loose), is_warm, is_final, method)
        following, status, done = _plan(problem, state, result, goal)
        return following, result.report._replace(status=status, steps=following.steps), done

    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    tangent = jnp.zeros_like(guess.z) if method.continued else None
    errors, conditions = jnp.zeros(guess.mesh.capacity, dtype), jnp.full(2, jnp.inf, dtype)
    state = _State(
        guess, errors, tangent, jnp.bool_(False), zero, zero, zero + _FIRST_STRIDES[0], none, none, none, conditions
    )
    state, report = repeat(attempt, state)
    return state.reached, report, jnp.where(state.has_foothold, state.stage, -jnp.inf)


def _plan(problem: Problem, state: _State, result: Attempt, goal: float) -> tuple[_State, jax.Array, jax.Array]:
    """The state after an attempt, the status if it is the last, and whether it is."""
    report, tried = result.report, state.next_stage
    succeeded = report.status == Status.SUCCESS
    has_foothold, stage = state.has_foothold | succeeded, jnp.where(succeeded, tried, state.stage)
    cold_status = jnp.where(state.attempts == 0, report.status, state.cold_status)

    taken = tried - state.stage
    onward = jnp.where(
        state.has_foothold, taken * jnp.where(report.steps <= _EASY_STEPS, _LENGTHENING, 1), _FIRST_STRIDES[0]
    )
    stride = jnp.where(succeeded, jnp.where(tried == 0, _FIRST_STRIDES[1], onward), taken / 2)
    next_stage = jnp.where(has_foothold, jnp.minimum(stage + stride, jnp.where(stage < 0, 0, goal)), tried - _RETREAT)
    # A flat or zero guess often makes the Jacobian singular, which no inflation mends: bend it, and try again.
    is_flat = (state.attempts == 0) & (report.status == Status.SINGULAR) & (report.steps == 1)
    next_stage = jnp.where(is_flat, tried, next_stage)
    conditions = jnp.stack([jnp.minimum(state.conditions[0], report.condition), report.condition])
    conditions = jnp.where(succeeded, conditions, state.conditions)

    is_hopeless = (state.attempts == 0) & ((report.status == Status.NONFINITE) | (report.status == Status.NO_LIMIT))
    # Newton's method converged, so a shorter stride would end the same way.
    is_hopeless |= state.has_foothold & (report.status == Status.UNRESOLVED) & (tried == goal)
    is_stuck = jnp.where(has_foothold, stride < _SHORTEST_STRIDE, next_stage < -_FURTHEST_RETREAT)
    arrived = succeeded & (tried == goal)
    done = arrived | is_hopeless | is_stuck | (state.attempts + 1 >= _MOST_ATTEMPTS)

    is_fold = has_foothold & is_stuck & (conditions[1] > _FOLD_CONDITION * conditions[0])
    is_fold &= (report.status == Status.NOT_CONVERGED) | ((report.status == Status.SINGULAR) & (tried != goal))
    failure = jnp.where(has_foothold & ((stage >= 0) | (tried == 0)), report.status, cold_status)
    failure = jnp.where(failure == Status.SUCCESS, Status.NOT_CONVERGED, failure)
    status = jnp.where(arrived, Status.SUCCESS, jnp.where(is_fold, Status.NO_SOLUTION, failure)).astype(jnp.int32)

    reached, errors, tangent = choose(
        succeeded | (done & (is_hopeless | ~has_foothold)),
        (result.iterate, result.panel_errors, result.tangent),
        (_bent(problem, state.reached, is_flat), state.panel_errors, state.tangent),
    )
    steps = state.steps + report.steps
    following = _State(
        reached,
        errors,
        tangent,
        has_foothold,
        stage,
        next_stage,
        stride,
        state.attempts + 1,
        steps,
        cold_status,
        conditions,
    )
    return following, status, done


def _bent(problem: Problem, guess: Iterate, is_wanted: jax.Array) -> Iterate:
    """Add a hump to each panel, with no derivative zero."""
    layout = problem.layout
    forms = [
        np.tile(pad(np.r_[1, np.full(order, -0.3)], layout.n + order, np), (count, 1))
        for order, count, *_ in layout.blocks
    ]
    hump = layout.join(forms, jnp.ones(layout.parameters)).astype(problem.dtype)
    size = abs(guess.z[0]).max()
    return guess._replace(z=guess.z + (is_wanted * jnp.where(size > 0, _BEND * size, 1) * hump)[None])
