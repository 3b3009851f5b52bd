"""Fitting with an optax optimiser, which brings no stopping rule and no way round a failed solve."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsc._fitting.minimum import Progress, Steps, minimise
from jaxrsc._fitting.objective import Expansion, Objective, all_finite
from jaxrsc._fitting.quadratic import NEGLIGIBLE_ERRORS, Search, approximate_free, model_error, nonzero, unstarted
from jaxrsc._tracing.arrays import choose
from jaxrsc._tracing.control import refuse_explicit_axes
from jaxrsc._tracing.program import Program, trace

# ----------------------------------------------------------------------------------------------------------------------
# Any optax optimiser as one kind of thing, whatever its `update` takes and wherever it keeps its answer.


_REFUSED_ARGUMENT = re.compile(r"unexpected keyword argument '(\w+)'")
_MEND = (
    "Its `update` gets the gradient, its state and the parameters, and those of `value`, `grad`, `value_fn`, `obj_fn` "
    "and `grad_fn` that all its parts accept; it must return updates shaped like the parameters. Bind any other "
    "argument in a wrapper, put `lookahead` outermost, or choose another optimiser."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Optimizer:
    """An optax optimiser as a pytree, so that an equal one, or a new learning rate, is not compiled again."""

    init: Program
    update: Program
    average: Program | None  # from the state and the parameters, the answer of a schedule-free optimiser


def trace_optimizer(optimizer: Any, objective: Objective) -> Optimizer:
    """The optimiser sees the user's own pytree and loss."""
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(f"`optimizer` must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}.")
    try:
        traced = _traced(optimizer, objective)
    except (TypeError, ValueError, AttributeError, IndexError, NotImplementedError) as error:
        raise TypeError(f"`optimizer` cannot be used for this fit. {_MEND} The cause: {error}") from error
    refuse_explicit_axes(traced.update.graph.jaxpr)  # a line search has a loop that closes over the data
    return traced


def _traced(optimizer: Any, objective: Objective) -> Optimizer:
    raveling, init, update = objective.raveling, optimizer.init, optimizer.update
    if getattr(init, "__module__", "").endswith(".lookahead"):  # by its state, we would know only after a warning
        init, update = _holding_slow_weights(optimizer)

    def step(gradient: Any, memory: Any, params: Any, loss: Array, held: Array | None) -> Any:
        def allowed(trial: Any) -> Array:
            """A line search sees a loss that is level beyond the bounds, and in the parameters that they hold."""
            x = raveling.flatten(trial)
            if objective.bounds is None or held is None:
                return x
            return jnp.where(held | jnp.isnan(x), lax.stop_gradient(raveling.flatten(params)), objective.bounds.clip(x))

        def loss_of(trial: Any, obj_fn: Any = None, grad_fn: Any = None) -> Array:  # a line search hands on the rest
            return objective.in_user_units(objective.loss(allowed(trial)))

        def loss_for_hessian(trial: Any) -> Array:
            return objective.in_user_units(objective.with_forward_mode().loss(allowed(trial)))

        def gradient_of(trial: Any, _step: Any = None) -> Any:
            slope = objective.in_user_units(jax.grad(objective.loss)(allowed(trial)))
            return raveling.unflatten(slope if held is None else jnp.where(held, 0, slope))

        extras = {
            "value": loss,
            "grad": gradient,
            "value_fn": loss_of,
            "obj_fn": loss_for_hessian,
            "grad_fn": gradient_of,
        }
        updates, new_memory = _call_with_accepted(update, (gradient, memory, params), extras)
        for name, before, after in [("updates", params, updates), ("state", memory, new_memory)]:
            if _shapes(before) != _shapes(after):
                raise ValueError(f"the shapes of its {name} are {_shapes(after)}, not {_shapes(before)}.")
        return updates, new_memory

    params = raveling.tree.unflatten(raveling.leaves)
    first = trace("optimizer", init, params)
    held = None if objective.bounds is None else jax.ShapeDtypeStruct(objective.bounds.low.shape, bool)
    later = trace(
        "optimizer", step, params, first.graph.outputs, params, jax.ShapeDtypeStruct((), raveling.dtype), held
    )
    return Optimizer(first, later, _trace_average(later.graph.outputs[1], params))


def _call_with_accepted(update: Callable[..., Any], arguments: tuple[Any, ...], extras: dict[str, Any]) -> Any:
    """No signature tells what is accepted: a chain takes anything, and hands it on to parts that may not."""
    try:
        return update(*arguments, **extras)
    except TypeError as error:
        refused = _REFUSED_ARGUMENT.search(str(error))
        if refused is None or refused[1] not in extras:
            raise
    return _call_with_accepted(update, arguments, {name: extras[name] for name in extras if name != refused[1]})


def _holding_slow_weights(lookahead: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`optax.lookahead` wants two copies of the parameters. The slow one goes into the state."""
    import optax  # here, as it takes long to import

    def init(params: Any) -> Any:
        return lookahead.init(optax.LookaheadParams.init_synced(params)), params

    def update(gradient: Any, memory: Any, params: Any) -> Any:
        state, slow = memory
        updates, state = lookahead.update(gradient, state, optax.LookaheadParams(params, slow))
        return updates.fast, (state, optax.apply_updates(slow, updates.slow))

    return init, update


def _trace_average(memory: Any, params: Any) -> Program | None:
    import optax

    def is_schedule_free(node: Any) -> bool:
        return isinstance(node, optax.contrib.ScheduleFreeState) and _shapes(node.z) == _shapes(params)

    def states(memory: Any) -> list[Any]:
        return list(filter(is_schedule_free, jax.tree.leaves(memory, is_leaf=is_schedule_free)))

    def average(memory: Any, params: Any) -> Any:
        return optax.contrib.schedule_free_eval_params(states(memory)[0], params)

    return trace("optimizer", average, memory, params) if states(memory) else None


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]


# ----------------------------------------------------------------------------------------------------------------------
# Fitting with an optax optimiser, which brings no stopping rule and no way round a failed solve.


# A test of convergence costs a Jacobian, about as much as a step for each parameter, so it comes no more often than
# that, nor than this.
MIN_STEPS_BETWEEN_TESTS = 10
# Where exact data leave no standard error to compare with, this relative step counts as negligible.
STEP_TOLERANCE = 1e-6
# A schedule-free optimiser answers with an average that it never visits, so one step in this many goes to trying that.
STEPS_PER_AVERAGE = 10


class Descent(NamedTuple):
    x: Array  # the latest point at which the model worked
    step: Array  # to try from there
    memory: Any  # the optimiser's state
    best: Array
    best_loss: Array
    history: Array
    steps: Array
    bar: Array


class _State(NamedTuple):
    descent: Descent
    search: Search
    done: Array


def descend(objective: Objective, optimizer: Optimizer, start: Array, max_steps: int, progress: Progress) -> Search:
    """Take steps, and now and then test the best point so far against the Gauss–Newton estimate of the optimum."""
    interval = max(MIN_STEPS_BETWEEN_TESTS, start.size)

    def propose(state: _State) -> tuple[_State, Array]:
        until = jnp.minimum(jnp.maximum(state.descent.steps, 0) + interval, max_steps)
        descent = _run(objective, optimizer, state.descent, jnp.where(state.done, 0, until), progress)
        return state._replace(descent=descent), descent.best

    def absorb(state: _State, best: Expansion) -> _State:
        descent = state.descent
        best = choose(best.finite & jnp.isfinite(descent.best_loss), best, objective.blank(descent.best))
        quadratic = approximate_free(objective, best)

        # Steps are ranked by their loss, which cannot tell points apart once the gain is below its rounding error.
        rounding = objective.eps * quadratic.size
        arrived = quadratic.distance**2 <= rounding * (rounding + quadratic.scatter)
        free = best.x if quadratic.held is None else jnp.where(quadratic.held, 0, best.x)
        moved, whole = (jnp.linalg.norm(quadratic.norms * v) for v in (quadratic.full_step, free))
        small_step = moved <= max(STEP_TOLERANCE, 100 * objective.eps) * whole
        noise = model_error(objective, quadratic._replace(size=objective.data_norm(best)))
        near = small_step & (quadratic.distance <= noise)
        near |= quadratic.distance <= NEGLIGIBLE_ERRORS * quadratic.scatter
        converged = jnp.isfinite(best.loss) & (arrived | near)
        # Momentum can go many steps without a new best, so wait as long again as the search has taken.
        idle = descent.best_loss >= descent.history[descent.steps // 2]
        done = converged & (arrived | idle)
        search = Search(best, quadratic, descent.history, descent.steps, converged)
        return _State(descent, search, done | ~_can_go_on(descent, max_steps))

    def restart(state: _State, x: Array) -> _State:
        memory = _first_memory(objective, optimizer, x)  # the old one may pull back, or have let its rate decay
        return state._replace(descent=state.descent._replace(x=x, step=jnp.zeros_like(x), memory=memory))

    descent, search = _begin(objective, optimizer, start, max_steps, progress), unstarted(objective, start, max_steps)
    state = minimise(objective, Steps(propose, absorb, restart), _State(descent, search, jnp.bool(False)), max_steps)
    progress.close(state.descent.bar)
    return state.search


def descend_untested(
    objective: Objective, optimizer: Optimizer, start: Array, max_steps: int, progress: Progress
) -> Descent:
    """Take every step: for problems too large for a Jacobian."""
    descent = _run(objective, optimizer, _begin(objective, optimizer, start, max_steps, progress), max_steps, progress)
    progress.close(descent.bar)
    return descent


def _begin(objective: Objective, optimizer: Optimizer, start: Array, max_steps: int, progress: Progress) -> Descent:
    memory = _first_memory(objective, optimizer, start)
    history = jnp.full(max_steps + 1, jnp.inf, start.dtype)
    return Descent(start, jnp.zeros_like(start), memory, start, history[0], history, jnp.int32(-1), progress.open())


def _first_memory(objective: Objective, optimizer: Optimizer, x: Array) -> Any:
    # Some optimisers start their state in another precision than they go on in.
    return jax.tree.map(_cast_like, optimizer.init(objective.raveling.unflatten(x)), optimizer.update.graph.outputs[1])


def _cast_like(array: Array, other: Any) -> Array:
    return array if array.dtype == other.dtype else array.astype(other.dtype)


def _can_go_on(descent: Descent, until: Array | int) -> Array:
    started = (descent.steps < 0) | jnp.isfinite(descent.best_loss)
    return started & (descent.steps < until) & all_finite(descent.step)


def _evaluate(objective: Objective, x: Array) -> tuple[Array, Array, Array, Array | None]:
    """The nearest point within the bounds, its loss, its gradient without the parameters they hold, and those."""
    evaluate = jax.value_and_grad(objective.loss)
    if (bounds := objective.bounds) is None:
        return x, *evaluate(x), None
    x = bounds.clip(x)
    loss, gradient = lax.cond(bounds.contain(x), evaluate, lambda x: (jnp.full_like(x[0], jnp.nan), x), x)
    held = bounds.hold(x, gradient)
    # Of an infinite slope on a bound, as a root has at zero, only the sign is of use.
    is_steep = bounds.touch(x) & jnp.isinf(gradient)
    usual = nonzero(jnp.abs(jnp.where(held | is_steep, 0, gradient)).max())
    return x, loss, jnp.where(held, 0, jnp.where(is_steep, jnp.sign(gradient) * usual, gradient)), held


def _run(
    objective: Objective, optimizer: Optimizer, descent: Descent, until: Array | int, progress: Progress
) -> Descent:
    raveling, bounds = objective.raveling, objective.bounds

    def advance(descent: Descent) -> Descent:
        trial, steps = descent.x + descent.step, descent.steps + 1
        is_aside = jnp.bool(False)
        if optimizer.average is not None:
            is_aside = (steps > 0) & (steps % STEPS_PER_AVERAGE == 0)
            average = raveling.flatten(optimizer.average(descent.memory, raveling.unflatten(trial)))
            trial = jnp.where(is_aside if bounds is None else is_aside & ~bounds.touch(descent.x), average, trial)
        trial, loss, gradient, held = _evaluate(objective, trial)
        works = all_finite((loss, gradient))

        def go_on() -> tuple[Array, Array, Any]:
            slope, value = raveling.unflatten(objective.in_user_units(gradient)), objective.in_user_units(loss)
            memory = jax.tree.map(_cast_like, descent.memory, optimizer.init.graph.outputs)
            updates, memory = optimizer.update(slope, memory, raveling.unflatten(trial), value, held)
            return (
                trial,
                raveling.flatten(updates) if held is None else jnp.where(held, 0, raveling.flatten(updates)),
                memory,
            )

        def stay() -> tuple[Array, Array, Any]:
            tried = descent.step if bounds is None else trial - descent.x
            return descent.x, jnp.where(is_aside, descent.step, tried / 2), descent.memory

        x, step, memory = lax.cond(works & ~is_aside, go_on, stay)
        best, best_loss = choose(works & (loss < descent.best_loss), (trial, loss), (descent.best, descent.best_loss))
        bar = progress.show(descent.bar, steps, objective.in_user_units(best_loss))
        return Descent(x, step, memory, best, best_loss, descent.history.at[steps].set(best_loss), steps, bar)

    return lax.while_loop(lambda descent: _can_go_on(descent, until), advance, descent)
