"""What `vmap` does to the solvers.

Left to itself, it would make every member wait for the slowest, take both sides of each branch and copy padded arrays
at each loop trip. And jaxlib's batched LAPACK calls block a pool thread while they wait for others, so two at once can
hang a CPU for good. So whatever cannot run in lockstep takes turns.

Wrapped functions take every traced value as an argument, and are never differentiated in reverse.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxrsc._tracing.arrays import first_axes, pick, put
from jaxrsc._tracing.control import bounded_jit, in_own_modes, is_traced, zeros_for
from jaxrsc._tracing.derivatives import frozen_unless

# ----------------------------------------------------------------------------------------------------------------------
# Loop over a batch on whichever devices hold it. Left alone, XLA would gather a sharded batch onto each of them.
#
# The devices of a program are known only when it is lowered, so the loop is a primitive that lowers to a `shard_map`.
# JAX's `custom_partitioning` would do too, but it puts an address into the program, which defeats the persistent cache.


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


# ----------------------------------------------------------------------------------------------------------------------
# The arguments of a function under `vmap`, and the ways to run it over them.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    own: list[Any]  # the leaves that differ between members, stacked along a first axis
    shared: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    is_own: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(arguments: tuple[Any, ...], batched: Any) -> "Batch":
        leaves, structure = jax.tree.flatten(arguments)
        flags = tuple(jax.tree.leaves(batched))
        own, shared = (
            [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag == kind] for kind in (True, False)
        )
        return Batch(own, shared, structure, flags)

    @property
    def size(self) -> int:
        return len(self.own[0])

    def arguments(self, own: list[Any], shared: list[Any] | None = None) -> Any:
        """The arguments, with these leaves in them."""
        sources = {True: iter(own), False: iter(self.shared if shared is None else shared)}
        return jax.tree.unflatten(self.structure, [next(sources[flag]) for flag in self.is_own])

    def flags(self) -> Any:
        """The arguments, with each leaf replaced by whether it differs between members."""
        return jax.tree.unflatten(self.structure, self.is_own)

    def shapes(self) -> Any:
        """One member's arguments, as far as tracing needs them."""
        return self.arguments(
            [jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=jax.typeof(a).weak_type) for a in self.own]
        )

    def stacked(self) -> Any:
        """The arguments with a first axis on every leaf, of length 1 where it is shared."""
        return self.arguments(self.own, [jnp.asarray(leaf)[None] for leaf in self.shared])

    def together(self, function: Callable[..., Any]) -> Any:
        return jax.vmap(lambda own: function(*self.arguments(own)))(self.own)

    def in_turn(self, function: Callable[..., Any]) -> Any:
        return lax.map(lambda own: function(*self.arguments(own)), self.own)

    def in_turn_where(self, needed: jax.Array, function: Callable[..., Any], others: Any) -> Any:
        """Run the members that need it, at no cost for the rest, which keep their part of `others`."""
        if not self.size:
            return others
        places = jnp.where(needed, jnp.arange(self.size, dtype=jnp.int32), self.size)
        last = jnp.where(needed, places, -1).max()  # not a constant: see `repeat`

        def take_turn(state: Any) -> Any:
            index, results = state
            own = function(*self.arguments([pick(leaf, index) for leaf in self.own]))
            results = jax.tree.map(lambda stack, result: put(stack, index, result), results, own)
            return jnp.where(places > index, places, self.size).min(), results

        return lax.while_loop(lambda state: state[0] <= last, take_turn, (places.min(), others))[1]

    def together_where(self, needed: jax.Array, function: Callable[..., Any], others: Any) -> Any:
        """Like `in_turn_where`, but if any member needs it, all of them run at once."""

        def run() -> Any:
            found = self.together(function)
            return jax.tree.map(lambda new, old: jnp.where(first_axes(needed, old.ndim), new, old), found, others)

        return lax.cond(needed.any(), run, lambda: others)

    def in_chunks(self, function: Callable[["Batch"], Any], longest: int) -> Any:
        """Run `function` on equal parts of at most `longest` members. The last member fills up the last part."""
        chunks = -(-self.size // longest)
        if chunks <= 1:
            return function(self)
        length = -(-self.size // chunks)

        def cut(leaf: jax.Array) -> jax.Array:
            filler = jnp.broadcast_to(leaf[-1:], (chunks * length - self.size, *leaf.shape[1:]))
            return jnp.concatenate([leaf, filler]).reshape(chunks, length, *leaf.shape[1:])

        results = lax.map(lambda own: function(dataclasses.replace(self, own=own)), list(map(cut, self.own)))
        return jax.tree.map(lambda a: a.reshape(chunks * length, *a.shape[2:])[: self.size], results)

    def on_each_device(self, function: Callable[["Batch"], Any]) -> Any:
        """Run `function` on each device's own members."""
        structure, is_own = self.structure, self.is_own
        return on_each_device(
            lambda own, shared: function(Batch(own, shared, structure, is_own)), self.own, self.shared
        )

    def flattened(self, size: int, batched: "Batch") -> "Batch":
        """Make one batch of `size` of them. `batched` tells which leaves have gained a first axis for that."""
        inner = self.own[0].shape[int(batched.own[0])]

        def merge(leaf: Any, has_outer: bool, has_inner: bool) -> Any:
            if not (has_outer or has_inner):
                return leaf
            shape = leaf.shape[has_outer + has_inner :]
            leaf = leaf.reshape(size if has_outer else 1, inner if has_inner else 1, *shape)
            return jnp.broadcast_to(leaf, (size, inner, *shape)).reshape(size * inner, *shape)

        leaves, outer = (jax.tree.leaves(batch.arguments(batch.own)) for batch in (self, batched))
        merged = [merge(*entry) for entry in zip(leaves, outer, self.is_own, strict=True)]
        flags = [a or b for a, b in zip(outer, self.is_own, strict=True)]
        return Batch.of(jax.tree.unflatten(self.structure, merged), flags)


# ----------------------------------------------------------------------------------------------------------------------
# What `vmap` does to the solvers.
#
# Left to itself, it would make every member wait for the slowest, take both sides of each branch and copy padded arrays
# at each loop trip. And jaxlib's batched LAPACK calls block a pool thread while they wait for others, so two at once
# can
# hang a CPU for good. So whatever cannot run in lockstep takes turns.
#
# Wrapped functions take every traced value as an argument, and are never differentiated in reverse.


Function = Callable[..., Any]
BatchRule = Callable[[Batch], Any]  # returns the members' results, stacked

_MOST_COPIED = 2**24  # numbers; an outer `vmap` that would copy more to make one batch takes turns instead


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, shapes)


def batched_by(rule: BatchRule, function: Function) -> Function:
    """Make `vmap(function)` call `rule`. Nested `vmap`s are mostly one batch to it."""
    return _with_rule(function, _calling(rule))


def in_turn(function: Function) -> Function:
    """Make `vmap(function)` a loop over the batch."""
    return batched_by(_taking_turns(function), function)


def in_chunks(longest: int, function: Function) -> Function:
    """Make `vmap(function)` take this many members at once; with several devices, all, or XLA would gather them."""

    def rule(batch: Batch) -> Any:
        length = longest if jax.device_count() == 1 else max(longest, batch.size)
        return batch.in_chunks(lambda part: part.together(function), length)

    return batched_by(rule, function)


def in_turn_on_cpu(function: Function, elsewhere: Function | None = None) -> BatchRule:
    """Return the rule for a call of LAPACK: a loop over the batch on a CPU, and `vmap(elsewhere)` on other devices."""

    def together(batch: Batch) -> Any:
        return batch.together(elsewhere or function)

    return lambda batch: lax.platform_dependent(batch, cpu=_taking_turns(function), default=together)


def as_columns(solve: Function, rule: BatchRule | None = None, spare: Function = lambda operator: operator) -> Function:
    """Wrap `solve(operator, columns)` so that `vmap` over right-hand sides adds columns, outside other `vmap`s too.

    A batch of operators takes turns, or goes to `rule` once `spare` has taken out of them what that has no use for.
    """
    on_operators = _calling(rule or _taking_turns(solve))

    def on_batch(batched: list[Any], operator: Any, columns: jax.Array) -> Any:
        if not any(jax.tree.leaves(batched[0])):
            return _as_more_columns(wrapped, operator, columns, 0, 0)
        solve_all = functools.partial(on_operators, [spare(batched[0]), batched[1]])

        @in_own_modes
        def on_outer_batch(size: int, outer: list[Any], operator: Any, columns: jax.Array) -> tuple[Any, Any]:
            if any(jax.tree.leaves(outer[0])):
                return _all_batched(Batch.of((operator, columns), outer).together(solve_all))
            return _all_batched(_as_more_columns(traced, operator, columns, int(batched[1]), 1))

        traced = custom_vmap(lambda *arguments: solve_all(*arguments))
        traced.def_vmap(on_outer_batch)
        return (traced if is_traced(operator, columns) else solve_all)(spare(operator), columns)

    wrapped = _with_rule(solve, on_batch)
    return wrapped


def _as_more_columns(solve: Function, operator: Any, columns: jax.Array, axis: int, result_axis: int) -> Any:
    """Solve for a batch of sets of columns at once. Each set, and each result, has its columns along the given axis."""
    columns = jnp.moveaxis(columns, 0, axis)
    members, count = columns.shape[axis : axis + 2]

    def apart(result: jax.Array) -> jax.Array:
        shape = *result.shape[:result_axis], members, count, *result.shape[result_axis + 1 :]
        return jnp.moveaxis(result.reshape(shape), result_axis, 0)

    return jax.tree.map(apart, solve(operator, lax.collapse(columns, axis, axis + 2)))


def where_needed(function: Function, filler: Function = _zeros) -> Function:
    """`wrapped(needed, fixed, varied)` is `function(fixed, varied)` if `needed`, else `filler(its shapes)`.

    Under `vmap` the members that need it take turns, unless they differ in `varied` alone.
    """
    function = bounded_jit(function)

    def filled(arguments: Any, *members: int) -> Any:
        shapes = jax.eval_shape(function, *arguments)
        return filler(jax.tree.map(lambda own: jax.ShapeDtypeStruct((*members, *own.shape), own.dtype), shapes))

    def single(needed: Any, *arguments: Any) -> Any:
        return lax.cond(needed, function, lambda *arguments: filled(arguments), *arguments)

    @bounded_jit
    def turns(batch: Batch) -> Any:
        def local(part: Batch) -> Any:
            needed = jnp.broadcast_to(part.stacked()[0], (part.size,))
            return part.in_turn_where(needed, lambda _, *rest: function(*rest), filled(part.shapes()[1:], part.size))

        return batch.on_each_device(local)

    def on_batch(batched: list[Any], needed: Any, fixed: Any, varied: Any) -> Any:
        if not any(jax.tree.leaves(batched[:2])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched[2])
            return where_needed(jax.vmap(function, (None, axes)), filler)(needed, fixed, varied)
        batch = Batch.of((needed, fixed, varied), batched)
        if not is_traced(batch) and jax.device_count() == 1 and not np.any(needed):  # spare the compilation
            return filled(batch.shapes()[1:], batch.size)
        return _whole(turns, batch)

    return _with_rule(single, on_batch)


def linear_where_needed(function: Function) -> Function:
    """`where_needed` for a function that is linear in `varied`, with derivatives of any order in either mode.

    JAX cannot transpose a batching rule, but lets a linear solve bring its own transpose. So the result y is found as
    part of the solution of the triangular system (v, y - function(v)) = (varied, 0).
    """

    def transposed(fixed: Any, pair: Any) -> Any:
        like, cotangent = pair
        return jax.linear_transpose(functools.partial(function, fixed), like)(cotangent)[0]

    forward, backward = where_needed(function), where_needed(transposed)

    def add(first: Any, second: Any) -> Any:
        return jax.tree.map(jnp.add, first, second)

    def wrapped(needed: jax.Array, fixed: Any, varied: Any) -> Any:
        varied = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), varied)  # a weak type would cost a second trace
        zeros = zeros_for(function, fixed, varied)
        # A checkpoint makes a real copy of what it keeps, if that is also used. This one is dropped at first order.
        kept = jax.tree.map(jnp.copy, fixed)

        def counted(varied: Any) -> tuple[Any, Any]:
            return frozen_unless(needed, kept), jax.tree.map(lambda leaf: jnp.where(needed, leaf, 0), varied)

        def matvec(pair: Any) -> Any:  # only higher derivatives run it
            pair, is_anyone = tied(pair), batch_any(needed)  # this tie is its transpose's
            image = lax.cond(is_anyone, function, lambda *_: zeros, *counted(pair[0]))
            return tied((pair[0], jax.tree.map(lambda y, own: y - jnp.where(needed, own, 0), pair[1], image)))

        frozen = lax.stop_gradient(fixed)
        return lax.custom_linear_solve(
            matvec,
            tied((varied, zeros)),
            lambda _, pair: (pair[0], add(pair[1], forward(needed, frozen, pair[0]))),
            lambda _, pair: (add(pair[0], backward(needed, frozen, pair)), pair[1]),
        )[1]

    return wrapped


@custom_vmap
def batch_maximum(count: jax.Array) -> jax.Array:
    """`count`, or under `vmap` its largest value: a branch on that stays a real branch."""
    return count


@batch_maximum.def_vmap
def _largest(size: int, batched: list[bool], count: jax.Array) -> tuple[jax.Array, bool]:
    return batch_maximum(count.max(axis=0, initial=0)), False


def batch_any(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether it holds for any member."""
    return batch_maximum(flag.astype(jnp.int32)) > 0


def tied(tree: Any) -> Any:
    """Make every leaf seem to depend on all, at no cost: JAX transposes a linear solve only if no leaf is constant."""
    nothing = jnp.where(False, sum(leaf[(0,) * leaf.ndim].real for leaf in jax.tree.leaves(tree) if leaf.size), 0)
    return jax.tree.map(lambda leaf: leaf + nothing.astype(leaf.dtype), tree)


def _taking_turns(function: Function) -> BatchRule:
    return lambda batch: batch.on_each_device(lambda part: part.in_turn(function))


def _calling(rule: BatchRule) -> Function:
    compiled = bounded_jit(rule)
    return lambda batched, *arguments: _whole(compiled, Batch.of(arguments, batched))


def _with_rule(function: Function, on_batch: Function) -> Function:
    """Known values go straight to `function`, whose control flow may then run in Python."""
    traced = custom_vmap(bounded_jit(function))
    traced.def_vmap(in_own_modes(lambda size, batched, *arguments: _all_batched(on_batch(batched, *arguments))))
    return lambda *arguments: (traced if is_traced(arguments) else function)(*arguments)


def _whole(rule: BatchRule, batch: Batch) -> Any:
    """`rule(batch)`, which a further `vmap` lengthens."""

    @in_own_modes
    def lengthened(size: int, batched: list[Batch], batches: Batch) -> tuple[Any, Any]:
        copied = sum(leaf.size for leaf, has_outer in zip(batches.own, batched[0].own, strict=True) if not has_outer)
        if size * copied > _MOST_COPIED:
            return _all_batched(Batch.of((batches,), batched).in_turn(functools.partial(_whole, rule)))
        results = _whole(rule, batches.flattened(size, batched[0]))
        return _all_batched(jax.tree.map(lambda result: result.reshape(size, length, *result.shape[1:]), results))

    if not is_traced(batch):
        return rule(batch)
    length, traced = batch.size, custom_vmap(rule)
    traced.def_vmap(lengthened)
    return traced(batch)


def _all_batched(results: Any) -> tuple[Any, Any]:
    return results, jax.tree.map(lambda _: True, results)
