"""Loop over a batch on whichever devices hold it. Left alone, XLA would gather a sharded batch onto each of them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from jaxrsc._tracing.control import is_traced


def outside_explicit_mesh() -> Any:
    """A context to trace the user's functions in, so that they can later run `with_automatic_axes`."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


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
    """Leave sharding inside `function` to the compiler: explicit axes would refuse many of the solver's reshapes.

    Its keyword arguments are static.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **settings: Any) -> Any:
        if (mesh := explicit_mesh(arguments)) is None:
            return function(*arguments, **settings)
        bound = functools.partial(function, **settings)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)

    return wrapped


def on_each_device(loop: Callable[[list[Any], list[Any]], Any], own: list[jax.Array], shared: list[Any]) -> Any:
    """`loop(own, shared)`, which has a result for each row of the arrays in `own`, on the rows that each device has."""
    if jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return loop(own, shared)
    return _partitioned(loop, own, shared)


def _partitioned(loop: Callable[..., Any], own: list[jax.Array], shared: list[Any]) -> Any:
    """Only the compiler knows the sharding, so it is told how to split the loop."""
    loop = jax.jit(loop)
    outputs, tree = jax.tree.flatten(jax.eval_shape(loop, own, shared))

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(loop(list(arrays[: len(own)]), list(arrays[len(own) :])))

    def partition(mesh: Any, inputs: Any, _: Any) -> Any:
        axes = next((spec[0] for array in inputs[: len(own)] if (spec := array.sharding.spec) and spec[0]), None)
        split, whole = NamedSharding(mesh, PartitionSpec(axes)), NamedSharding(mesh, PartitionSpec())
        return mesh, flat, [split] * len(outputs), (split,) * len(own) + (whole,) * len(shared)

    def mappings(name: str, arrays: list[Any], is_batched: bool) -> tuple[ArrayMapping, ...]:
        return tuple(
            ArrayMapping(*("batch" if is_batched and axis == 0 else f"{name}{i}_{axis}" for axis in range(array.ndim)))
            for i, array in enumerate(arrays)
        )

    rule = SdyShardingRule(
        mappings("own", own, True) + mappings("shared", shared, False), mappings("out", outputs, True)
    )
    split_loop = custom_partitioning(flat)
    split_loop.def_partition(partition, sharding_rule=rule)
    return jax.tree.unflatten(tree, split_loop(*own, *shared))
