"""Trace `model` and `penalty` so that they have a Jacobian, or say why they have none."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._fitting.objective import Raveling, jacobian_and_value, real_vector
from jaxrsc._tracing.modes import call_in_users_modes
from jaxrsc._tracing.program import Program, trace
from jaxrsc._tracing.repairs import CALLBACKS, LAPACK, has_missing_derivative


def trace_differentiable(name: str, function: Callable[[Any], Any], params: Any) -> Program:
    """Trace `function`, and repair it if it has no Jacobian or calls LAPACK, whose batched calls can deadlock.

    A `custom_vjp` is left alone where possible, since the repair makes its gradient cost a Jacobian.
    """
    function = functools.partial(call_in_users_modes, function)
    program = trace(name, function, params)
    primitives = program.graph.fingerprint.primitives
    if not primitives & {*CALLBACKS, "custom_vjp_call"} or _has_jacobian(program, params):
        if primitives & LAPACK and "custom_vjp_call" not in primitives:
            return trace(name, function, params, repair=True)
        return program
    program = trace(name, function, params, repair=True)
    if has_missing_derivative(_trace_jacobian(program, params)):
        raise TypeError(
            f"`{name}` passes the parameters through a callback, which has no derivative. "
            "Give it one with jax.custom_jvp, or write it with jax.numpy."
        )
    return program


def _has_jacobian(program: Program, params: Any) -> bool:
    try:
        _trace_jacobian(program, params)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _trace_jacobian(program: Program, params: Any) -> Any:
    leaves, tree = jax.tree.flatten(params)
    raveling = Raveling(tree, tuple(leaves), np.dtype(jax.dtypes.canonicalize_dtype(float)))

    def outputs(x: jax.Array) -> jax.Array:
        parts = jax.tree.leaves(program(raveling.unflatten(x)))
        return jnp.concatenate([real_vector(part).astype(x.dtype) for part in parts])

    x = jax.ShapeDtypeStruct((sum(raveling.sizes),), raveling.dtype)
    return jax.make_jaxpr(functools.partial(jacobian_and_value, outputs))(x)
