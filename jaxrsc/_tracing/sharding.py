"""Loop over a batch on whichever devices hold it. Left alone, XLA would gather a sharded batch onto each of them.

The devices of a program are known only when it is lowered, so the loop is a primitive that lowers to a `shard_map`.
JAX's `custom_partitioning` would do too, but it puts an address into the program, which defeats the persistent cache.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

Loop = Callable[[list[jax.Array], list[jax.Array]], Any]


def on_each_device(loop: Loop, own: list[jax.Array], shared: list[jax.Array]) -> Any:
    """`loop(own, shared)`, which has a result for each row of the arrays in `own`, on the rows that each device has."""
    if jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return loop(own, shared)
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)(own, shared)
    results = _primitive.bind(*own, *shared, loop=loop, count=len(own), whole=closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _lower(context: mlir.LoweringRuleContext, *operands: Any, loop: Loop, count: int, **_: Any) -> Any:
    devices: Any = context.module_context.axis_context
    known = devices.abstract_mesh or AbstractMesh((devices.num_devices,), ("members",))
    mesh = AbstractMesh(known.axis_sizes, known.axis_names, (AxisType.Auto,) * len(known.axis_names))

    def on_all(*arrays: jax.Array) -> list[jax.Array]:
        own, shared, members = list(arrays[:count]), list(arrays[count:]), len(arrays[0])
        if mesh.size == 1 or not members:
            return jax.tree.leaves(loop(own, shared))
        own = [jnp.pad(leaf, [(0, -members % mesh.size)] + [(0, 0)] * (leaf.ndim - 1), mode="edge") for leaf in own]
        split = PartitionSpec(mesh.axis_names)
        with jax.sharding.use_abstract_mesh(mesh):
            on_each = jax.shard_map(loop, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)
            return [leaf[:members] for leaf in jax.tree.leaves(on_each(own, shared))]

    return mlir.lower_fun(on_all)(context, *operands)


_primitive = Primitive("on_each_device")
_primitive.multiple_results = True
_primitive.def_effectful_abstract_eval(lambda *_, whole, **__: (whole.out_avals, whole.effects))
mlir.register_lowering(_primitive, _lower, cacheable=False)
