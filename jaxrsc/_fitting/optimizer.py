"""Any optax optimiser as one kind of thing, whatever its `update` takes and wherever it keeps its answer."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsc._fitting.objective import Objective
from jaxrsc._tracing.explicit_axes import refuse_explicit_axes
from jaxrsc._tracing.program import Program, trace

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
