"""Loop over a batch on whichever devices hold it. Left alone, XLA would gather a sharded batch onto each of them."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from jaxrsc._tracing.explicit_axes import outside_explicit_mesh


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

    def on_one(*arrays: jax.Array) -> list[jax.Array]:
        with outside_explicit_mesh():  # it is traced while XLA compiles, when the user's mesh is in force again
            return flat(*arrays)

    def partition(mesh: Any, inputs: Any, _: Any) -> Any:
        axes = next((spec[0] for array in inputs[: len(own)] if (spec := array.sharding.spec) and spec[0]), None)
        split, whole = NamedSharding(mesh, PartitionSpec(axes)), NamedSharding(mesh, PartitionSpec())
        return mesh, on_one, [split] * len(outputs), (split,) * len(own) + (whole,) * len(shared)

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
