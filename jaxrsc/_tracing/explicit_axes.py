"""Explicit mesh axes would refuse many of the solver's operations, so it runs with automatic ones in their place."""

import contextlib
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr
from jax.sharding import PartitionSpec

from jaxrsc._tracing.control import is_traced
from jaxrsc._tracing.jaxprs import apply, bare, interpret, steps_in

_REFUSAL = (
    "This call does not work with explicit mesh axes. Give `jax.make_mesh` axis_types of `jax.sharding.AxisType.Auto`, "
    "or make the call and its arrays inside `with jax.set_mesh(None):`."
)
_NAMES_EXPLICIT_AXES = re.compile(r"axis_types=\([\w, ]*Explicit|\{Explicit:")


def explicit_mesh(*arguments: Any) -> Any:
    """The mesh that the arguments or the context have, if its axes are explicit."""
    if jax.device_count() == 1 and not is_traced(arguments) and jax.sharding.get_abstract_mesh().empty:
        return None
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    if any(kind.manual_axis_type.varying for kind in types):
        raise TypeError("Pass check_vma=False to `jax.shard_map`, or shard the batch and use `jax.vmap` alone.")
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh is not None and mesh.explicit_axes else None


def with_automatic_axes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Leave sharding inside `function` to the compiler. Its keyword arguments are static."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **settings: Any) -> Any:
        if (mesh := explicit_mesh(arguments)) is None:
            return function(*arguments, **settings)
        bound = functools.partial(function, **settings)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)

    return wrapped


def outside_explicit_mesh() -> Any:
    """A context to trace the user's functions in, so that they can later run `with_automatic_axes`."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def without_explicit_axes(closed: Any) -> Any:
    """What a function makes of an array that it closes over has that array's axes, until it is traced anew."""
    if not any(map(_is_explicit, (jaxpr := bare(closed)).constvars)):
        return closed

    def step(eqn: Any, *operands: Any) -> Any:
        if eqn.primitive.name == "jit":
            return interpret(step, eqn.params["jaxpr"], *operands)
        if eqn.primitive.name == "reshard":
            return operands
        unsaid = dict.fromkeys({"sharding", "out_sharding"} & {*eqn.params})
        return apply(eqn.replace(params=eqn.params | unsaid), *operands)

    inputs, count = [*jaxpr.constvars, *jaxpr.invars], len(jaxpr.constvars)
    types: list[Any] = [own.aval for own in inputs]
    plain = (jax.core.ShapedArray(own.shape, own.dtype, own.weak_type) for own in types)
    anew = jax.make_jaxpr(functools.partial(interpret, step, jaxpr.replace(constvars=[], invars=inputs)))(*plain)
    jaxpr = bare(anew)
    jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *jaxpr.invars[:count]], invars=jaxpr.invars[count:])
    return ClosedJaxpr(jaxpr, [*anew.consts, *closed.consts])


def blame_explicit_axes(error: Exception) -> None:
    """Loops and custom rules keep their axes even so, and JAX then refuses them deep inside the solver."""
    if _NAMES_EXPLICIT_AXES.search(str(error)):
        raise TypeError(_REFUSAL) from error


def refuse_explicit_axes(jaxpr: Any) -> None:
    if any(_is_explicit(own) for eqn in steps_in(jaxpr.eqns) for own in eqn.outvars):
        raise TypeError(_REFUSAL)


def _is_explicit(variable: Any) -> bool:
    return isinstance(variable.aval, jax.core.ShapedArray) and bool(variable.aval.sharding.mesh.explicit_axes)
