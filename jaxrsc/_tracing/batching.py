"""Batching rules, which decide what `vmap` does to the solvers.

Each problem in a batch is a *member*. Left to itself, `vmap` would make every member wait for the slowest, take both
sides of each branch, and copy padded arrays at each trip of a loop. Also, jaxlib's batched LAPACK calls block a thread
of the pool while they wait for others, so two at once can deadlock a CPU. So whatever cannot run for all the members at
once runs *in turn*, in a loop over the members.

A function that is wrapped here must take every traced value as an argument. Reverse mode cannot differentiate it,
except through `linear_where_needed`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxrsc._tracing.arrays import Array, Tree, first_axes, pick, put
from jaxrsc._tracing.control import Result, bounded_jit, in_own_modes, is_traced, zeros_for
from jaxrsc._tracing.derivatives import frozen_unless

_Function = Callable[..., Result]
_BatchRule = Callable[["Batch"], Result]  # It returns the members' results, stacked along a first axis.
_Loop = Callable[[list[jax.Array], list[jax.Array]], Result]

_MOST_COPIED = 2**24  # If merging an outer `vmap` into the batch would copy more numbers than this, it becomes a loop.


# --- Loops on several devices ---


def _on_each_device(loop: _Loop[Result], own: list[jax.Array], shared: list[jax.Array]) -> Result:
    """Run `loop(own, shared)` on the rows of `own` that each device holds. It must give a result for each row.

    XLA would otherwise gather a sharded batch onto every device. The devices of a program are known only when it is
    lowered, so the loop is a primitive that lowers to a `shard_map`. JAX's `custom_partitioning` would do too, but it
    puts an address into the program, which defeats the persistent cache.
    """
    if jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return loop(own, shared)
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)(own, shared)
    results = _primitive.bind(*own, *shared, loop=loop, count=len(own), whole=closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _lower(context: mlir.LoweringRuleContext, *operands: object, loop: _Loop, count: int, **_: object) -> Sequence:
    """Lower the loop to a `shard_map`. Copies of the last member pad the batch so that the devices get equal parts."""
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


# --- The arguments under `vmap` ---


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """The arguments of a function under `vmap`, and the ways to run it over them."""

    own: list[jax.Array]  # The leaves that differ between members, stacked along a first axis.
    shared: list[jax.Array]  # The leaves that all members have in common.
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})
    is_own: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(arguments: tuple[object, ...], batched: object) -> "Batch":
        """Sort the leaves of `arguments` by `batched`, which has a flag for each leaf."""
        leaves, structure = jax.tree.flatten(arguments)
        flags = tuple(jax.tree.leaves(batched))
        own, shared = (
            [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag == kind] for kind in (True, False)
        )
        return Batch(own, shared, structure, flags)

    @property
    def size(self) -> int:
        return len(self.own[0])

    def arguments(self, own: Sequence[object], shared: Sequence[object] | None = None) -> tuple:
        """Return the arguments, rebuilt from these leaves."""
        sources = {True: iter(own), False: iter(self.shared if shared is None else shared)}
        return jax.tree.unflatten(self.structure, [next(sources[flag]) for flag in self.is_own])

    def flags(self) -> tuple:
        """Return the arguments, with each leaf replaced by whether it differs between members."""
        return jax.tree.unflatten(self.structure, self.is_own)

    def shapes(self) -> tuple:
        """Return one member's arguments, with only a shape and a dtype for each leaf that differs between members."""
        return self.arguments(
            [jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=jax.typeof(a).weak_type) for a in self.own]
        )

    def stacked(self) -> tuple:
        """Return the arguments with a first axis on every leaf, of length 1 where the leaf is shared."""
        return self.arguments(self.own, [jnp.asarray(leaf)[None] for leaf in self.shared])

    def together(self, function: _Function[Result]) -> Result:
        return jax.vmap(lambda own: function(*self.arguments(own)))(self.own)

    def in_turn(self, function: _Function[Result]) -> Result:
        return lax.map(lambda own: function(*self.arguments(own)), self.own)

    def in_turn_where(self, needed: jax.Array, function: _Function[Result], others: Result) -> Result:
        """Run `function` for each member that needs it. The rest cost nothing, and keep their rows of `others`."""
        if not self.size:
            return others
        places = jnp.where(needed, jnp.arange(self.size, dtype=jnp.int32), self.size)
        last = jnp.where(needed, places, -1).max()  # A constant bound would compile slowly: see `repeat`.

        def run_next(state: tuple[jax.Array, Result]) -> tuple[jax.Array, Result]:
            index, results = state
            own = function(*self.arguments([pick(leaf, index) for leaf in self.own]))
            results = jax.tree.map(lambda stack, result: put(stack, index, result), results, own)
            return jnp.where(places > index, places, self.size).min(), results

        return lax.while_loop(lambda state: state[0] <= last, run_next, (places.min(), others))[1]

    def together_where(self, needed: jax.Array, function: _Function[Result], others: Result) -> Result:
        """Return the same as `in_turn_where`, but run all the members at once if any of them needs it."""

        def run() -> Result:
            found = self.together(function)
            return jax.tree.map(lambda new, old: jnp.where(first_axes(needed, old.ndim), new, old), found, others)

        return lax.cond(needed.any(), run, lambda: others)

    def in_chunks(self, function: _BatchRule[Result], longest: int) -> Result:
        """Run `function` on equal parts of at most `longest` members. Copies of the last member pad the last part."""
        chunks = -(-self.size // longest)
        if chunks <= 1:
            return function(self)
        length = -(-self.size // chunks)

        def cut(leaf: jax.Array) -> jax.Array:
            filler = jnp.broadcast_to(leaf[-1:], (chunks * length - self.size, *leaf.shape[1:]))
            return jnp.concatenate([leaf, filler]).reshape(chunks, length, *leaf.shape[1:])

        results = lax.map(lambda own: function(dataclasses.replace(self, own=own)), list(map(cut, self.own)))
        return jax.tree.map(lambda a: a.reshape(chunks * length, *a.shape[2:])[: self.size], results)

    def on_each_device(self, function: _BatchRule[Result]) -> Result:
        """Run `function` on each device's own members."""
        structure, is_own = self.structure, self.is_own
        return _on_each_device(
            lambda own, shared: function(Batch(own, shared, structure, is_own)), self.own, self.shared
        )

    def flattened(self, size: int, batched: "Batch") -> "Batch":
        """Merge an outer `vmap` of length `size` into this batch. `batched` tells which leaves have its axis."""
        inner = self.own[0].shape[int(batched.own[0])]

        def merge(leaf: jax.Array, has_outer: bool, has_inner: bool) -> jax.Array:
            if not (has_outer or has_inner):
                return leaf
            shape = leaf.shape[has_outer + has_inner :]
            leaf = leaf.reshape(size if has_outer else 1, inner if has_inner else 1, *shape)
            return jnp.broadcast_to(leaf, (size, inner, *shape)).reshape(size * inner, *shape)

        leaves, outer = (jax.tree.leaves(batch.arguments(batch.own)) for batch in (self, batched))
        merged = [merge(*entry) for entry in zip(leaves, outer, self.is_own, strict=True)]
        flags = [a or b for a, b in zip(outer, self.is_own, strict=True)]
        return Batch.of(jax.tree.unflatten(self.structure, merged), flags)


# --- Batching rules ---


def _zeros(shapes: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, shapes)


def batched_by(rule: _BatchRule[Result], function: _Function[Result]) -> _Function[Result]:
    """Make `vmap(function)` call `rule`. Nested `vmap`s reach it as one batch, unless that would copy too much."""
    return _with_rule(function, _calling(rule))


def in_turn(function: _Function[Result]) -> _Function[Result]:
    """Make `vmap(function)` a loop over the batch."""
    return batched_by(_looping_rule(function), function)


def in_chunks(longest: int, function: _Function[Result]) -> _Function[Result]:
    """Make `vmap(function)` run at most `longest` members at once.

    With several devices it runs them all at once, since XLA would otherwise gather the batch.
    """

    def rule(batch: Batch) -> Result:
        length = longest if jax.device_count() == 1 else max(longest, batch.size)
        return batch.in_chunks(lambda part: part.together(function), length)

    return batched_by(rule, function)


def in_turn_on_cpu(function: _Function[Result], elsewhere: _Function[Result] | None = None) -> _BatchRule[Result]:
    """Return the rule for a call of LAPACK: a loop over the batch on a CPU, and `vmap(elsewhere)` on other devices."""

    def together(batch: Batch) -> Result:
        return batch.together(elsewhere or function)

    return lambda batch: lax.platform_dependent(batch, cpu=_looping_rule(function), default=together)


def as_columns(
    solve: _Function[Result], rule: _BatchRule[Result] | None = None, spare: _Function = lambda operator: operator
) -> _Function[Result]:
    """Wrap `solve(operator, columns)` so that `vmap` over right-hand sides adds columns, outside other `vmap`s too.

    A batch of operators is solved in turn, or else by `rule`. First `spare` removes from the operator whatever the rule
    has no use for.
    """
    on_operators = _calling(rule or _looping_rule(solve))

    def on_batch(batched: list, operator: object, columns: jax.Array) -> Result:
        if not any(jax.tree.leaves(batched[0])):
            return _as_more_columns(wrapped, operator, columns, 0, 0)
        solve_all = functools.partial(on_operators, [spare(batched[0]), batched[1]])

        @in_own_modes
        def on_outer_batch(size: int, outer: list, operator: object, columns: jax.Array) -> tuple[Result, object]:
            if any(jax.tree.leaves(outer[0])):
                return _all_batched(Batch.of((operator, columns), outer).together(solve_all))
            return _all_batched(_as_more_columns(traced, operator, columns, int(batched[1]), 1))

        traced = custom_vmap(lambda *arguments: solve_all(*arguments))
        traced.def_vmap(on_outer_batch)
        return (traced if is_traced(operator, columns) else solve_all)(spare(operator), columns)

    wrapped = _with_rule(solve, on_batch)
    return wrapped


def _as_more_columns(
    solve: _Function[Result], operator: object, columns: jax.Array, axis: int, result_axis: int
) -> Result:
    """Solve for a batch of sets of columns at once. Each set, and each result, has its columns along the given axis."""
    columns = jnp.moveaxis(columns, 0, axis)
    members, count = columns.shape[axis : axis + 2]

    def apart(result: jax.Array) -> jax.Array:
        shape = *result.shape[:result_axis], members, count, *result.shape[result_axis + 1 :]
        return jnp.moveaxis(result.reshape(shape), result_axis, 0)

    return jax.tree.map(apart, solve(operator, lax.collapse(columns, axis, axis + 2)))


def where_needed(function: _Function[Result], filler: _Function = _zeros) -> _Function[Result]:
    """Return `wrapped(needed, fixed, varied)`, which gives `function(fixed, varied)` only if it is `needed`.

    Otherwise it gives `filler(shapes)`, for the shapes of that result. Under `vmap` the members that need it run in
    turn, unless they differ in `varied` alone, in which case they run together.
    """
    function = bounded_jit(function)

    def filled(arguments: tuple, *members: int) -> Result:
        shapes = jax.eval_shape(function, *arguments)
        return filler(jax.tree.map(lambda own: jax.ShapeDtypeStruct((*members, *own.shape), own.dtype), shapes))

    def single(needed: ArrayLike, *arguments: object) -> Result:
        return lax.cond(needed, function, lambda *arguments: filled(arguments), *arguments)

    @bounded_jit
    def turns(batch: Batch) -> Result:
        def local(part: Batch) -> Result:
            needed = jnp.broadcast_to(part.stacked()[0], (part.size,))
            return part.in_turn_where(needed, lambda _, *rest: function(*rest), filled(part.shapes()[1:], part.size))

        return batch.on_each_device(local)

    def on_batch(batched: list, needed: ArrayLike, fixed: object, varied: object) -> Result:
        if not any(jax.tree.leaves(batched[:2])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched[2])
            return where_needed(jax.vmap(function, (None, axes)), filler)(needed, fixed, varied)
        batch = Batch.of((needed, fixed, varied), batched)
        if not is_traced(batch) and jax.device_count() == 1 and not np.any(needed):  # Nothing need be compiled.
            return filled(batch.shapes()[1:], batch.size)
        return _merging_vmaps(turns, batch)

    return _with_rule(single, on_batch)


def linear_where_needed(function: _Function[Result]) -> _Function[Result]:
    """Do as `where_needed` for a function that is linear in `varied`, with derivatives of any order in either mode.

    JAX cannot transpose a batching rule, but lets a linear solve bring its own transpose. So the result y is found as
    part of the solution of the triangular system (v, y - function(v)) = (varied, 0).
    """

    def transposed(fixed: object, pair: tuple[Tree, Result]) -> Tree:
        like, cotangent = pair
        return jax.linear_transpose(functools.partial(function, fixed), like)(cotangent)[0]

    forward, backward = where_needed(function), where_needed(transposed)

    def add(first: Tree, second: Tree) -> Tree:
        return jax.tree.map(jnp.add, first, second)

    def wrapped(needed: jax.Array, fixed: object, varied: object) -> Result:
        varied = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), varied)  # A weak type would cost a second trace.
        zeros = zeros_for(function, fixed, varied)
        # A checkpoint really copies what it keeps, if that is also used elsewhere. So only `matvec` gets this copy,
        # which a first derivative drops unused.
        kept = jax.tree.map(jnp.copy, fixed)

        def counted(varied: object) -> tuple[object, object]:
            return frozen_unless(needed, kept), jax.tree.map(lambda leaf: jnp.where(needed, leaf, 0), varied)

        def matvec(pair: tuple[object, Result]) -> tuple[object, Result]:  # Only higher derivatives run this.
            pair, is_anyone = tied(pair), batch_any(needed)  # The transpose needs the input tied too.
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
    """Return `count`, or under `vmap` its largest value. That is not batched, so a branch on it stays a branch."""
    return count


@batch_maximum.def_vmap
def _largest(size: int, batched: list[bool], count: jax.Array) -> tuple[jax.Array, bool]:
    return batch_maximum(count.max(axis=0, initial=0)), False


def batch_any(flag: Array) -> jax.Array:
    """Return `flag`, or under `vmap` whether it holds for any member."""
    return batch_maximum(flag.astype(jnp.int32)) > 0


def tied(tree: Tree) -> Tree:
    """Make every leaf seem to depend on all, at no cost: JAX transposes a linear solve only if no leaf is constant."""
    nothing = jnp.where(False, sum(leaf[(0,) * leaf.ndim].real for leaf in jax.tree.leaves(tree) if leaf.size), 0)
    return jax.tree.map(lambda leaf: leaf + nothing.astype(leaf.dtype), tree)


def _looping_rule(function: _Function[Result]) -> _BatchRule[Result]:
    return lambda batch: batch.on_each_device(lambda part: part.in_turn(function))


def _calling(rule: _BatchRule[Result]) -> _Function[Result]:
    """Adapt a rule on a `Batch` to the signature `on_batch(batched, *arguments)` that `_with_rule` needs."""
    compiled = bounded_jit(rule)
    return lambda batched, *arguments: _merging_vmaps(compiled, Batch.of(arguments, batched))


def _with_rule(function: _Function[Result], on_batch: _Function[Result]) -> _Function[Result]:
    """Make `vmap(function)` call `on_batch`. Known values go straight to `function`, which may then loop in Python."""
    traced = custom_vmap(bounded_jit(function))
    traced.def_vmap(in_own_modes(lambda size, batched, *arguments: _all_batched(on_batch(batched, *arguments))))
    return lambda *arguments: (traced if is_traced(arguments) else function)(*arguments)


def _merging_vmaps(rule: _BatchRule[Result], batch: Batch) -> Result:
    """Return `rule(batch)`, in such a way that a further `vmap` makes the batch longer."""

    @in_own_modes
    def on_outer_batch(size: int, batched: list[Batch], batches: Batch) -> tuple[Result, object]:
        copied = sum(leaf.size for leaf, has_outer in zip(batches.own, batched[0].own, strict=True) if not has_outer)
        if size * copied > _MOST_COPIED:
            return _all_batched(Batch.of((batches,), batched).in_turn(functools.partial(_merging_vmaps, rule)))
        results = _merging_vmaps(rule, batches.flattened(size, batched[0]))
        return _all_batched(jax.tree.map(lambda result: result.reshape(size, length, *result.shape[1:]), results))

    if not is_traced(batch):
        return rule(batch)
    length, traced = batch.size, custom_vmap(rule)
    traced.def_vmap(on_outer_batch)
    return traced(batch)


def _all_batched(results: Result) -> tuple[Result, object]:
    return results, jax.tree.map(lambda _: True, results)
