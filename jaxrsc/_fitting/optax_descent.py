"""Fitting with an optax optimiser.

Every optimiser is first traced into the same form, whatever its `update` takes and wherever it keeps its answer. Optax
has no stopping rule, so the best point is tested at intervals against the Gauss–Newton estimate of the optimum. Nor can
it recover from a failed solve, so a step to a point where the loss or its gradient is not finite is halved.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsc._fitting.matrices import all_finite, nonzero
from jaxrsc._fitting.minimum import Iteration, Progress, minimise
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import NEGLIGIBLE_ERRORS, Search, approximate_free, model_error
from jaxrsc._tracing.arrays import choose
from jaxrsc._tracing.control import refuse_explicit_axes
from jaxrsc._tracing.program import Program, trace

if TYPE_CHECKING:
    import optax

# A test of convergence costs a Jacobian, or about P steps. So tests are at least P steps apart, and at least this many.
_MIN_STEPS_BETWEEN_TESTS = 10
# Where exact data leave no standard error to compare with, this relative step counts as negligible.
_STEP_TOLERANCE = 1e-6
# A schedule-free optimiser answers with an average that it never visits, so one step in this many goes to trying that.
_STEPS_PER_AVERAGE = 10

_REFUSED_ARGUMENT = re.compile(r"unexpected keyword argument '(\w+)'")
_ADVICE = (
    "Its `update` gets the gradient, its state and the parameters, and those of `value`, `grad`, `value_fn`, `obj_fn` "
    "and `grad_fn` that all its parts accept; it must return updates shaped like the parameters. Bind any other "
    "argument in a wrapper, put `lookahead` outermost, or choose another optimiser."
)

_Update = Callable[..., tuple[object, object]]  # It returns the updates and the optimiser's new state.


# --- Tracing the optimiser ---


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Optimizer:
    """An optax optimiser as a pytree, so that an equal one, or a new learning rate, is not compiled again."""

    init: Program
    update: Program
    average: Program | None  # For a schedule-free optimiser, this maps its state and parameters to its answer.


def trace_optimizer(optimizer: "optax.GradientTransformation", objective: Objective) -> Optimizer:
    """Return the optimiser as programs. It sees the user's own pytree, and the loss in the user's units."""
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(f"`optimizer` must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}.")
    try:
        traced = _traced(optimizer, objective)
    except (TypeError, ValueError, AttributeError, IndexError, NotImplementedError) as error:
        raise TypeError(f"`optimizer` cannot be used for this fit. {_ADVICE} The cause: {error}") from error
    refuse_explicit_axes(traced.update.graph.jaxpr)  # A line search has a loop that closes over the data.
    return traced


def _traced(optimizer: "optax.GradientTransformation", objective: Objective) -> Optimizer:
    raveling, init, update = objective.raveling, optimizer.init, optimizer.update
    if getattr(init, "__module__", "").endswith(".lookahead"):  # Its state would tell us too, but only after a warning.
        init, update = _holding_slow_weights(optimizer)

    def step(
        gradient: object, opt_state: object, params: object, loss: Array, weight: Array, held: Array | None
    ) -> object:
        weighted = objective.with_weight(weight)

        def allowed(trial: object) -> Array:
            """Return the point to evaluate: a line search sees a loss that is constant beyond and on active bounds."""
            x = raveling.flatten(trial)
            if objective.bounds is None or held is None:
                return x
            return jnp.where(held | jnp.isnan(x), lax.stop_gradient(raveling.flatten(params)), objective.bounds.clip(x))

        # A line search passes on the extra arguments that it does not use itself.
        def loss_of(trial: object, obj_fn: object = None, grad_fn: object = None) -> Array:
            return objective.in_user_units(weighted.loss(allowed(trial)))

        def loss_for_hessian(trial: object) -> Array:
            return objective.in_user_units(weighted.with_forward_mode().loss(allowed(trial)))

        def gradient_of(trial: object, _step: object = None) -> object:
            full = objective.in_user_units(jax.grad(weighted.loss)(allowed(trial)))
            return raveling.unflatten(full if held is None else jnp.where(held, 0, full))

        extras = {
            "value": loss,
            "grad": gradient,
            "value_fn": loss_of,
            "obj_fn": loss_for_hessian,
            "grad_fn": gradient_of,
        }
        updates, new_state = _call_with_accepted(update, (gradient, opt_state, params), extras)
        for name, before, after in [("updates", params, updates), ("state", opt_state, new_state)]:
            if _shapes(before) != _shapes(after):
                raise ValueError(f"the shapes of its {name} are {_shapes(after)}, not {_shapes(before)}.")
        return updates, new_state

    params = raveling.tree.unflatten(raveling.leaves)
    first = trace("optimizer", init, params)
    held = None if objective.bounds is None else jax.ShapeDtypeStruct(objective.bounds.low.shape, bool)
    number = jax.ShapeDtypeStruct((), raveling.dtype)
    later = trace("optimizer", step, params, first.graph.outputs, params, number, number, held)
    return Optimizer(first, later, _trace_average(later.graph.outputs[1], params))


def _call_with_accepted(
    update: _Update, arguments: tuple[object, ...], extras: Mapping[str, object]
) -> tuple[object, object]:
    """Call `update` with those of the `extras` that it accepts, and return its result.

    They are found by trial, since the signature of a chain takes anything and passes it to parts that may refuse it.
    """
    try:
        return update(*arguments, **extras)
    except TypeError as error:
        refused = _REFUSED_ARGUMENT.search(str(error))
        if refused is None or refused[1] not in extras:
            raise
    return _call_with_accepted(update, arguments, {name: extras[name] for name in extras if name != refused[1]})


def _holding_slow_weights(lookahead: "optax.GradientTransformation") -> tuple[Callable[..., object], _Update]:
    """Return `init` and `update` for `optax.lookahead`, with its slow copy of the parameters kept in the state."""
    import optax  # It is imported late, because that takes long.

    def init(params: object) -> tuple[object, object]:
        return lookahead.init(optax.LookaheadParams.init_synced(params)), params

    def update(gradient: object, opt_state: tuple[object, object], params: object) -> tuple[object, object]:
        state, slow = opt_state
        updates, state = lookahead.update(gradient, state, optax.LookaheadParams(params, slow))
        return updates.fast, (state, optax.apply_updates(slow, updates.slow))

    return init, update


def _trace_average(opt_state: object, params: object) -> Program | None:
    """Return the program for `Optimizer.average`, or None if the optimiser is not schedule-free."""
    import optax

    def is_schedule_free(node: object) -> bool:
        return isinstance(node, optax.contrib.ScheduleFreeState) and _shapes(node.z) == _shapes(params)

    def states(opt_state: object) -> list["optax.contrib.ScheduleFreeState"]:
        return list(filter(is_schedule_free, jax.tree.leaves(opt_state, is_leaf=is_schedule_free)))

    def average(opt_state: object, params: object) -> object:
        return optax.contrib.schedule_free_eval_params(states(opt_state)[0], params)

    return trace("optimizer", average, opt_state, params) if states(opt_state) else None


def _shapes(tree: object) -> list[tuple[int, ...]]:
    return [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]


# --- The descent ---


class Descent(NamedTuple):
    """The state of the loop of optax steps."""

    x: Array  # The latest point at which the model worked.
    step: Array  # The step to try from there.
    opt_state: object
    best: Array
    best_loss: Array
    history: Array
    steps: Array
    bar: Array  # The handle of the progress bar.


class _State(NamedTuple):
    descent: Descent
    search: Search
    done: Array


def descend(
    objective: Objective, optimizer: Optimizer, search: Search, limit: Array | int, progress: Progress
) -> Search:
    """Minimise the loss from an `initial_search` in at most `limit` steps, and return the state in which it ended."""
    interval = max(_MIN_STEPS_BETWEEN_TESTS, search.best.x.size)

    def propose(state: _State) -> tuple[_State, Array]:
        until = jnp.minimum(jnp.maximum(state.descent.steps, 0) + interval, limit)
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
        small_step = moved <= max(_STEP_TOLERANCE, 100 * objective.eps) * whole
        noise = model_error(objective, quadratic._replace(size=objective.data_norm(best)))
        near = small_step & (quadratic.distance <= noise)
        near |= quadratic.distance <= NEGLIGIBLE_ERRORS * quadratic.scatter
        converged = jnp.isfinite(best.loss) & (arrived | near)
        # Momentum can go many steps without a new best, so wait as long again as the search has taken.
        idle = descent.best_loss >= descent.history[descent.steps // 2]
        done = converged & (arrived | idle)
        search = Search(best, quadratic, descent.history, descent.steps, converged, descent.bar)
        return _State(descent, search, done | ~_can_go_on(descent, limit))

    def restart(state: _State, x: Array) -> _State:
        opt_state = _initial_state(objective, optimizer, x)  # The old one may pull back, or have a decayed rate.
        return state._replace(descent=state.descent._replace(x=x, step=jnp.zeros_like(x), opt_state=opt_state))

    state = _State(_begin(objective, optimizer, search.best.x, search.history, search.bar), search, jnp.bool(False))
    return minimise(objective, Iteration(propose, absorb, restart), state, limit).search


def descend_untested(
    objective: Objective, optimizer: Optimizer, start: Array, max_steps: int, progress: Progress
) -> Descent:
    """Return the state after `max_steps` steps with no test of convergence, for a fit too large for a Jacobian."""
    history = jnp.full(max_steps + 1, jnp.inf, start.dtype)
    descent = _begin(objective, optimizer, start, history, progress.open())
    return _run(objective, optimizer, descent, max_steps, progress)


def _begin(objective: Objective, optimizer: Optimizer, start: Array, history: Array, bar: Array) -> Descent:
    opt_state = _initial_state(objective, optimizer, start)
    return Descent(start, jnp.zeros_like(start), opt_state, start, history[0], history, jnp.int32(-1), bar)


def _initial_state(objective: Objective, optimizer: Optimizer, x: Array) -> object:
    # Some optimisers start their state in another precision than they go on in.
    return jax.tree.map(_cast_like, optimizer.init(objective.raveling.unflatten(x)), optimizer.update.graph.outputs[1])


def _cast_like(array: Array, other: jax.ShapeDtypeStruct) -> Array:
    return array if array.dtype == other.dtype else array.astype(other.dtype)


def _can_go_on(descent: Descent, until: Array | int) -> Array:
    started = (descent.steps < 0) | jnp.isfinite(descent.best_loss)
    return started & (descent.steps < until) & all_finite(descent.step)


def _evaluate(objective: Objective, x: Array) -> tuple[Array, Array, Array, Array | None]:
    """Return the clipped `x`, its loss, its gradient with zeros for the held parameters, and a mask of those."""
    evaluate = jax.value_and_grad(objective.loss)
    if (bounds := objective.bounds) is None:
        return x, *evaluate(x), None
    x = bounds.clip(x)
    loss, gradient = lax.cond(bounds.contain(x), evaluate, lambda x: (jnp.full_like(x[0], jnp.nan), x), x)
    held = bounds.hold(x, gradient)
    # If a derivative is infinite on a bound, as that of sqrt is at zero, only its sign is of use.
    is_steep = bounds.touch(x) & jnp.isinf(gradient)
    usual = nonzero(jnp.abs(jnp.where(held | is_steep, 0, gradient)).max())
    return x, loss, jnp.where(held, 0, jnp.where(is_steep, jnp.sign(gradient) * usual, gradient)), held


def _run(
    objective: Objective, optimizer: Optimizer, descent: Descent, until: Array | int, progress: Progress
) -> Descent:
    """Return the state after step number `until`, or earlier if the start or an update is not finite."""
    raveling, bounds = objective.raveling, objective.bounds

    def advance(descent: Descent) -> Descent:
        trial, steps = descent.x + descent.step, descent.steps + 1
        is_average = jnp.bool(False)
        if optimizer.average is not None:
            is_average = (steps > 0) & (steps % _STEPS_PER_AVERAGE == 0)
            average = raveling.flatten(optimizer.average(descent.opt_state, raveling.unflatten(trial)))
            trial = jnp.where(is_average if bounds is None else is_average & ~bounds.touch(descent.x), average, trial)
        trial, loss, gradient, held = _evaluate(objective, trial)
        works = all_finite((loss, gradient))

        def go_on() -> tuple[Array, Array, object]:
            grads, value = raveling.unflatten(objective.in_user_units(gradient)), objective.in_user_units(loss)
            opt_state = jax.tree.map(_cast_like, descent.opt_state, optimizer.init.graph.outputs)
            params = raveling.unflatten(trial)
            updates, opt_state = optimizer.update(grads, opt_state, params, value, objective.penalty_weight, held)
            return (
                trial,
                raveling.flatten(updates) if held is None else jnp.where(held, 0, raveling.flatten(updates)),
                opt_state,
            )

        def stay() -> tuple[Array, Array, object]:
            tried = descent.step if bounds is None else trial - descent.x
            return descent.x, jnp.where(is_average, descent.step, tried / 2), descent.opt_state

        x, step, opt_state = lax.cond(works & ~is_average, go_on, stay)
        best, best_loss = choose(works & (loss < descent.best_loss), (trial, loss), (descent.best, descent.best_loss))
        bar = progress.show(descent.bar, steps, objective.in_user_units(best_loss))
        return Descent(x, step, opt_state, best, best_loss, descent.history.at[steps].set(best_loss), steps, bar)

    return lax.while_loop(lambda descent: _can_go_on(descent, until), advance, descent)
