"""A user's function, traced into a pytree: its structure is static and its numbers are leaves.

Passed to a jitted function, a `Program` compiles once for each structure. A new lambda or a new closed-over number
costs a trace but no compilation, and since the function is traced on every call it is never stale.
"""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxrsc._tracing.caches import Transient, count_new_program
from jaxrsc._tracing.explicit_axes import outside_explicit_mesh, without_explicit_axes
from jaxrsc._tracing.fingerprint import Fingerprint, fingerprint
from jaxrsc._tracing.indices import INDEXING, check_indices
from jaxrsc._tracing.jaxprs import bare, evaluate
from jaxrsc._tracing.leaves import generic_direction, split_leaves
from jaxrsc._tracing.lifting import lift_numbers
from jaxrsc._tracing.modes import has_x64
from jaxrsc._tracing.repairs import IN_NEED, run_repaired

_NUMPY_MISUSE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@dataclass(frozen=True, eq=False)
class Graph:
    """The structure of a traced function. Functions that compute the same thing get the very same graph."""

    jaxpr: Jaxpr = field(repr=False)  # it takes the constants, then the arguments
    constants: int
    outputs: Any  # a pytree of ShapeDtypeStruct
    array_dtypes: frozenset[np.dtype]  # of the arrays that it closes over
    fingerprint: Fingerprint = field(repr=False)
    is_repaired: bool


# Every stage compares its graphs at every call, which must therefore be quick. JAX's caches keep them alive.
_graphs: weakref.WeakValueDictionary[Hashable, Graph] = weakref.WeakValueDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program(Transient):
    """Call it with arguments of the shapes and dtypes that it was traced with."""

    constants: tuple[Any, ...]
    graph: Graph = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        graph, inputs = self.graph, (*self.constants, *jax.tree.leaves(arguments))
        outputs = (run_repaired if graph.is_repaired else evaluate)(graph.jaxpr, *inputs)
        return jax.tree.unflatten(jax.tree.structure(graph.outputs), outputs)

    @property
    def program(self) -> "Program":
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithSlope:
    """A function whose one result is stacked with its derivative in one direction, where a kink shows as a jump."""

    function: "Program | WithSlope"
    steps: dict[int, jax.Array]  # the change of some of its flat arguments
    places: tuple[int, ...] = field(metadata={"static": True})  # of the constants that change as well

    def __call__(self, *arguments: Any) -> jax.Array:
        flat, first = jax.tree.leaves(arguments), len(jax.tree.leaves(self.function))
        numbers, rebuild = split_leaves((self.function, flat), [*self.places, *(first + i for i in self.steps)])
        steps = [jnp.full_like(flat[i], step) for i, step in self.steps.items()]

        def at(moved: list[jax.Array]) -> jax.Array:
            function, flat = rebuild(moved)
            return function(flat) * 1.0

        return jnp.stack(jax.jvp(at, (numbers,), (generic_direction(numbers[: len(self.places)]) + steps,)))

    @property
    def program(self) -> Program:
        return self.function.program


def trace(name: str, function: Callable[..., Any], *arguments: Any, repair: bool = False) -> Program:
    """Trace `function` at `arguments` (arrays or `ShapeDtypeStruct`s); errors call it `name`.

    With `repair`, it can be batched and differentiated in either mode, at a cost that suits a function of one point.
    """
    with outside_explicit_mesh():
        try:
            # The new lambda defeats JAX's trace cache, which would miss a changed global.
            closed, outputs = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)
        except _NUMPY_MISUSE as error:
            raise TypeError(
                f"`{name}` cannot be traced by JAX. Write it with jax.numpy in place of numpy or math, "
                "and with jnp.where in place of `if`."
            ) from error
        jaxpr, numbers = lift_numbers(without_explicit_axes(closed))
        dtypes = frozenset(v.aval.dtype for v in bare(closed).constvars if not v.aval.weak_type)  # type: ignore
        found = fingerprint(jaxpr)
        graph = _shared(Graph(jaxpr, len(numbers), outputs, dtypes, found, repair and bool(found.primitives & IN_NEED)))
    # A copy, as the user's own array may be written to while a result still refers to it.
    constants = tuple(n if isinstance(n, jax.Array) else np.array(n) for n in numbers.values())
    if found.primitives & INDEXING:
        check_indices(name, graph.jaxpr, constants)
    return Program(constants, graph)


def _shared(graph: Graph) -> Graph:
    """An earlier graph that is like this one, and still is what it was; or else this one."""
    outputs = jax.tree.structure(graph.outputs)
    key = graph.fingerprint, graph.constants, outputs, graph.array_dtypes, graph.is_repaired, has_x64()
    earlier = _graphs.setdefault(key, graph)
    if earlier is not graph and earlier.fingerprint.can_change and fingerprint(earlier.jaxpr) != earlier.fingerprint:
        earlier = _graphs[key] = graph
    if earlier is graph:
        count_new_program()
    return earlier
