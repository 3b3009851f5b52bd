"""The mesh of panels, and loops over it whose cost is in proportion to the panels in use.

JAX needs fixed shapes, so a mesh that refinement may grow is *padded* to a fixed capacity. The panels in use are
*live*, and the rest are *dead*.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._arguments import ROUNDING_ULPS
from jaxrsc._tracing.arrays import first_axes, largest, pick, put, total
from jaxrsc._tracing.batching import batch_maximum
from jaxrsc._tracing.control import zeros_for
from jaxrsc._tracing.derivatives import lasting_jvp

_Carry = TypeVar("_Carry")
_Tree = TypeVar("_Tree")  # A pytree of arrays.
Index = int | jax.Array  # The number of a panel.

_NARROWEST_ULPS = 128  # A narrower panel has too few distinct floats for splitting to tell anything.
_DEEPEST = 0.8  # A highest derivative may take up this share of the range of floating-point exponents.
_BESIDE_ULPS = 2**12  # This near to a singularity, interpolating between floats is still off by 1e-8.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mesh:
    """Panels between ascending `edges`. A padded mesh has `used` of them, and repeats its last edge to its capacity."""

    edges: jax.Array
    used: Any = None  # An int32 of JAX or NumPy, or None if the mesh is not padded.
    is_reused: bool = dataclasses.field(default=False, metadata={"static": True})  # Whether an earlier solve chose it.

    @property
    def is_adapted(self) -> bool:
        """Whether refinement made the mesh. Its panels may then be very thin, and not all edges are breakpoints."""
        return self.padded or self.is_reused

    @property
    def padded(self) -> bool:
        return self.used is not None

    @property
    def count(self) -> Index:
        """The number of live panels."""
        return self.used if self.padded else self.capacity

    @property
    def capacity(self) -> int:
        return self.edges.shape[-1] - 1

    @property
    def live(self) -> jax.Array:
        return jnp.arange(self.capacity) < self.count

    @property
    def length(self) -> jax.Array:
        return self.edges[-1] - self.edges[0]

    def ends(self, panel: Index) -> tuple[jax.Array, jax.Array]:
        return pick(self.edges, panel), pick(self.edges, panel + 1)

    def width(self, panel: Index) -> jax.Array:
        left, right = self.ends(panel)
        return right - left

    def walls(self, panel: Index, breakpoints: jax.Array) -> jax.Array:
        """Return whether each end of the panel is a breakpoint."""
        return largest(jnp.stack(self.ends(panel))[:, None] == breakpoints[None])

    def splittable(self) -> jax.Array:
        """Return which panels are wide enough to split. The limit holds near zero too, but see `may_deepen`."""
        left, right = self.edges[:-1], self.edges[1:]
        return right - left > _NARROWEST_ULPS * self._ulp(jnp.maximum(abs(left), abs(right)))

    def has_floats(self) -> jax.Array:
        """Return which panels hold more than one float between their ends."""
        left, right = self.edges[:-1], self.edges[1:]
        return right - left > 2 * self._ulp(jnp.maximum(abs(left), abs(right)))

    def is_last_beside(self, breakpoints: jax.Array) -> jax.Array:
        """Return which panels are not `splittable`, and lie at a breakpoint or too near to be told from it."""
        left, right, points = self.edges[:-1, None], self.edges[1:, None], breakpoints[None]
        distance = jnp.maximum(left - points, points - right)
        return ~self.splittable() & largest(distance <= _BESIDE_ULPS * self._ulp(abs(points)))

    def may_deepen(self, order: int) -> jax.Array:
        """Return which panels have floats to spare, and are wide enough that width^-order does not overflow."""
        left, right, info = self.edges[:-1], self.edges[1:], jnp.finfo(self.edges.dtype)
        deepest = float(info.tiny) ** (_DEEPEST / order)
        return right - left > jnp.maximum(_NARROWEST_ULPS * info.eps * jnp.maximum(abs(left), abs(right)), deepest)

    def _ulp(self, distance: jax.Array) -> jax.Array:
        """Return the spacing of floats at this distance from zero, with a floor of eps^2 min(length, 1)."""
        eps = jnp.finfo(self.edges.dtype).eps
        return eps * jnp.maximum(distance, eps * jnp.minimum(self.length, 1))

    def contains(self, x: jax.Array, infinite: tuple[bool, bool]) -> jax.Array:
        """Return which points lie in the domain, to within rounding. An infinite end sets no bound."""
        first, last = self.edges[0], self.edges[-1]
        reach = jnp.maximum(0 if infinite[0] else abs(first), 0 if infinite[1] else abs(last))
        slack = ROUNDING_ULPS * jnp.finfo(x.dtype).eps * reach
        return (x >= (-jnp.inf if infinite[0] else first - slack)) & (x <= (jnp.inf if infinite[1] else last + slack))

    def locate(self, x: jax.Array, sides: ArrayLike | None = None) -> tuple[jax.Array, jax.Array]:
        """Return the panel of each point of a vector, and its local coordinate in [-1, 1].

        A point outside goes to the nearer end. A point on an edge goes to the right, unless its side is -1.
        """
        first, last = self.edges[0], self.edges[-1]
        slack = ROUNDING_ULPS * jnp.finfo(x.dtype).eps * jnp.maximum(abs(first), abs(last))
        x = jnp.where(x < first - slack, first, jnp.where(x > last + slack, last, x))
        if self.capacity == 1:
            panel, left, right = jnp.zeros(x.shape, jnp.int32), first, last
        else:
            sought = lax.stop_gradient(x if sides is None else leaning(x, sides))
            panel = jnp.minimum(_count_below(lax.stop_gradient(self.edges[1:]), sought), self.count - 1)
            left, right = self.ends(panel)
        t = ((x - left) - (right - x)) / (right - left)
        return panel, t + lax.stop_gradient(jnp.clip(t, -1, 1) - t)

    def following(self, breakpoints: jax.Array) -> "Mesh":
        """Return the same mesh, with derivatives that move its edges in proportion between the breakpoints."""
        return dataclasses.replace(self, edges=_tied(self.edges, breakpoints) if self.is_adapted else breakpoints)

    def with_room(self, capacity: int) -> "Mesh":
        """Return the same panels, padded to this capacity."""
        spare = jnp.broadcast_to(self.edges[-1], (capacity - self.capacity,))
        return Mesh(jnp.concatenate([self.edges, spare]), jnp.asarray(self.count, jnp.int32))

    def emptied_unless(self, wanted: ArrayLike) -> "Mesh":
        """Drop all panels of a padded mesh unless `wanted`. Loops over it then cost nothing, and need no branch."""
        return Mesh(self.edges, jnp.where(wanted, self.used, 0)) if self.padded else self

    def fold(self, step: Callable[[Index, _Carry], _Carry], carry: _Carry, *, when: ArrayLike = True) -> _Carry:
        """Run `carry = step(panel, carry)` over the live panels in order, or over none if `when` is false."""
        if self.capacity == 1 and when is True:
            return step(0, carry)
        return lax.fori_loop(jnp.int32(0), jnp.where(when, self.count, 0).astype(jnp.int32), step, carry)

    def stack(self, function: Callable[[Index], _Tree], *, when: ArrayLike = True) -> _Tree:
        """Stack `function(panel)` along a new first axis. It is zero for dead panels, and for all unless `when`."""
        if self.capacity == 1 and when is True:
            return jax.tree.map(lambda row: row[None], function(0))
        if not self.padded and when is True:
            return lax.map(function, jnp.arange(self.capacity, dtype=jnp.int32))
        function = jax.jit(function)  # Finding its shapes then does not trace it a second time.
        blank = jax.tree.map(lambda row: lax.broadcast(row, (self.capacity,)), zeros_for(function, jnp.int32(0)))

        def write(panel: Index, arrays: _Tree) -> _Tree:
            return jax.tree.map(lambda array, row: put(array, panel, row), arrays, function(panel))

        return self.fold(write, blank, when=when)

    def rewrite(
        self, step: Callable[..., tuple[_Tree, _Carry]], arrays: _Tree, carry: _Carry, *, reverse: bool = False
    ) -> tuple[_Tree, _Carry]:
        """Replace each panel's rows of `arrays` by `rows, carry = step(panel, rows, carry)`."""

        def place(turn: Index) -> jax.Array:
            return jnp.clip(self.count - 1 - turn if reverse else turn, 0, self.capacity - 1).astype(jnp.int32)

        def read(arrays: _Tree, turn: Index) -> _Tree:
            return jax.tree.map(lambda array: pick(array, place(turn)), arrays)

        def one(turn: Index, state: tuple[_Tree, _Tree, _Carry]) -> tuple[_Tree, _Tree, _Carry]:
            rows, carry = step(place(turn), *state[1:])
            arrays = jax.tree.map(lambda array, row: put(array, place(turn), row), state[0], rows)
            # XLA updates in place only if each trip reads the next rows after its write, and none before it.
            return arrays, read(arrays, turn + 1), carry

        arrays, _, carry = self.fold(one, (arrays, read(arrays, 0), carry))
        return arrays, carry

    def map(self, function: Callable[..., _Tree], *arrays: object) -> _Tree:
        """Stack `function(left, right, *rows)`, with zeros for dead panels. Unlike `fold`, this has a reverse mode."""
        rows = (self.edges[:-1], self.edges[1:], *arrays)
        if not self.padded:
            return jax.vmap(function)(*rows)
        size = math.isqrt(self.capacity)  # This balances the work on dead panels against the trips over dead chunks.
        chunks, function = -(-self.capacity // size), jax.jit(function)  # It is then traced only once.

        def live_chunk(live: jax.Array, *chunk: object) -> _Tree:
            # A dead panel repeats the first. Its own zeros might give NaN, which no mask would stop in reverse mode.
            chunk = jax.tree.map(lambda part, row: _mask(live, part, row[None]), chunk, first)
            return jax.tree.map(lambda part: _mask(live, part, 0), jax.vmap(function)(*chunk))

        def split(array: jax.Array) -> jax.Array:
            padding = [(0, chunks * size - self.capacity)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(chunks, size, *array.shape[1:])

        def step(inputs: tuple[object, ...]) -> _Tree:
            return lax.cond(inputs[0], live_chunk, lambda *_: empty, *inputs[1:])

        first = jax.tree.map(lambda array: array[0], rows)
        empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), jax.eval_shape(function, *first))
        needed = size * jnp.arange(chunks) < batch_maximum(self.count)
        stacked = lax.map(jax.checkpoint(step, prevent_cse=False), (needed, *jax.tree.map(split, (self.live, *rows))))
        return jax.tree.map(lambda array: array.reshape(chunks * size, *array.shape[2:])[: self.capacity], stacked)


def leaning(x: jax.Array, sides: ArrayLike) -> jax.Array:
    """Move finite points to the left (side -1) or the right (side 1) by more than their rounding error."""
    info = jnp.finfo(x.dtype)
    return x + jnp.asarray(sides, x.dtype) * jnp.clip(ROUNDING_ULPS * info.eps * abs(x), info.tiny, info.max)


def _mask(live: jax.Array, array: jax.Array, other: ArrayLike) -> jax.Array:
    return jnp.where(first_axes(live, array.ndim), array, other)


def _count_below(edges: jax.Array, x: jax.Array) -> jax.Array:
    """Count the edges at or below each point, by a search in two levels that needs no loop."""
    size = math.isqrt(len(edges) - 1) + 1
    blocks = jnp.pad(edges, (0, size * size - len(edges)), constant_values=jnp.inf).reshape(size, size)
    block = (blocks[None, :-1, -1] <= x[:, None]).sum(axis=1, dtype=jnp.int32)
    return size * block + (pick(blocks, block) <= x[:, None]).sum(axis=1, dtype=jnp.int32)


@lasting_jvp
def _tied(edges: jax.Array, breakpoints: jax.Array) -> jax.Array:
    """Return the edges. Their tangents are interpolated linearly from those of the breakpoints."""
    return edges


@_tied.defjvp
def _tied_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    edges, anchors = lax.stop_gradient(primals)
    # Unlike `clip`, these leave no NaN for an uninitialised edge, which would reach the breakpoints in reverse mode.
    passed = jnp.fmin(jnp.fmax((edges[:, None] - anchors[None, :-1]) / jnp.diff(anchors)[None], 0), 1)
    shares = jnp.pad(passed, ((0, 0), (1, 0)), constant_values=1) - jnp.pad(passed, ((0, 0), (0, 1)))
    return _tied(*primals), total(shares * tangents[1][None])
