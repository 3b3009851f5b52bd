"""A user's function, traced into a pytree: its structure is static and its numbers are leaves.

Passed to a jitted function, a `Program` compiles once for each structure. A new lambda or a new closed-over number
costs a trace but no compilation, and since the function is traced on every call it is never stale.
"""

import contextlib
import dataclasses
import functools
import itertools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxrsc._tracing.control import Transient, count_new_program, has_x64, outside_explicit_mesh, without_explicit_axes
from jaxrsc._tracing.derivatives import generic_direction, lasting_jvp, moving_leaves, split_leaves
from jaxrsc._tracing.jaxprs import (
    INDEXING,
    apply,
    bare,
    check_indices,
    evaluate,
    file_in_jax,
    is_our_stage,
    lift_numbers,
    steps_in,
)
from jaxrsc._tracing.repairs import CALLBACKS, IN_NEED, has_missing_derivative, run_repaired

# ----------------------------------------------------------------------------------------------------------------------
# A key that two jaxprs share only if they compute the same, and so do their derivatives and batches.
#
# JAX keeps a custom rule as a Python function, wrapped anew at each trace. So a rule is traced, and known by what it
# computes, as are the rules that it calls in turn. What cannot be compared so is known by its identity, which may cost
# a
# compilation but is never stale.


# A rule usually calls its own function, so there is no last one. These many orders are always compared: a solve's
# Hessian takes three. Past them the search ends at a rule that was met before, or else at an order that nobody takes.
_SURE_ORDERS, _MOST_ORDERS = 3, 6
_MOST_STEPS = 400  # in a function whose rules are traced; for a larger one, that is hardly quicker than compiling
_MOST_RULES = 64  # that are traced for one call of a custom function
# The rules written here follow from the function alone. Those of `defjvps` or `custom_root` wrap the user's.
_FIXED_RULES = ("_src/numpy/", "_src/scipy/", "_src/nn/", "_src/lax/other.py", "_src/lax/linalg.py", "experimental/ode")

TracerId = int | None  # None where JAX says that there is a tracer, but not which


class Fingerprint:
    """A jaxpr's key, with what was seen on the way."""

    def __init__(
        self, key: Hashable, primitives: frozenset[str], can_change: bool, tracers: frozenset[TracerId]
    ) -> None:
        self._key, self._hash = key, hash(key)
        self.primitives = primitives  # the names of those in it and in its rules
        self.can_change = can_change  # whether the jaxpr refers to a NumPy array, or to a rule that JAX runs anew
        self.tracers = tracers  # those that a rule closes over

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._key == other._key


class _Identity:
    """It keeps the item alive, so that no other can take its `id`."""

    def __init__(self, item: Any) -> None:
        self._item = item

    def __hash__(self) -> int:
        return id(self._item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._item is other._item


_jitted: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(closed: Any) -> Fingerprint:
    return _Reader(order=0, met=[]).whole(closed)


class _Reader:
    """Reads a jaxpr that lies `order` rules deep, after those in `met`. With no `order`, it leaves rules unread."""

    def __init__(self, order: int | None, met: list[Hashable]) -> None:
        self._order, self._met = order, met
        self._primitives: set[str] = set()
        self._can_change = False
        self._tracers: set[TracerId] = set()

    def whole(self, closed: Any) -> Fingerprint:
        key = self._jaxpr(closed)
        return Fingerprint(key, frozenset(self._primitives), self._can_change, frozenset(self._tracers))

    def _including(self, part: Fingerprint) -> Fingerprint:
        self._primitives |= part.primitives
        self._can_change |= part.can_change
        self._tracers |= part.tracers
        return part

    def _jaxpr(self, closed: Any) -> Hashable:
        jaxpr = bare(closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        places: dict[Any, Hashable] = {variable: i for i, variable in enumerate(inputs)}

        def name(atom: Any) -> Hashable:
            return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else places[atom]

        steps = []
        for eqn in jaxpr.eqns:
            self._primitives.add(eqn.primitive.name)
            steps.append((eqn.primitive, tuple(map(name, eqn.invars)), self._params(eqn), self._item(eqn.ctx)))
            places.update((variable, (len(steps), i)) for i, variable in enumerate(eqn.outvars))
        constants = tuple(map(self._array, getattr(closed, "consts", ())))
        return tuple(variable.aval for variable in inputs), constants, tuple(steps), tuple(map(name, jaxpr.outvars))

    def _params(self, eqn: Any) -> Hashable:
        params = eqn.params
        if eqn.primitive.name == "jit":
            params = params | {"jaxpr": self._jitted(eqn)}
        elif eqn.primitive.name in _RULES:
            params = {key: value for key, value in params.items() if isinstance(bare(value), Jaxpr | int)}
            params["rules"] = None if self._order is None else self._rules(eqn, self._order)
        elif "callback" in params:
            params = params | {"callback": _callback(params["callback"])}
        return tuple(params), tuple(map(self._item, params.values()))

    def _jitted(self, eqn: Any) -> Hashable:
        """JAX hands out the same jaxpr for the same call. Those of our stages are keyed on graphs, so never stale."""
        closed = eqn.params["jaxpr"]
        if is_our_stage(eqn):
            return _Identity(closed)
        if self._order != 0:
            return self._jaxpr(closed)
        found = _jitted.get(closed) or fingerprint(closed)
        if not found.can_change:
            _jitted[closed] = found
        return self._including(found)

    def _item(self, item: Any) -> Hashable:
        if isinstance(bare(item), Jaxpr):
            return self._jaxpr(item)
        if isinstance(item, tuple | list):
            return tuple(map(self._item, item))
        if isinstance(item, np.ndarray):
            return self._array(item)
        try:
            hash(item)
        except TypeError:
            return _Identity(item)
        return item

    def _array(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            self._tracers.add(id(value))
            return _Identity(value)
        kind = jax.typeof(value)
        if not isinstance(kind, jax.core.ShapedArray) or jnp.issubdtype(kind.dtype, jax.dtypes.extended):
            return _Identity(value)
        self._can_change |= not isinstance(value, jax.Array)
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()

    def _rules(self, eqn: Any, order: int) -> Hashable:
        key, transform = _RULES[eqn.primitive.name]
        if file_in_jax(rule := eqn.params.get(key)).startswith(_FIXED_RULES):
            return rule.debug_info.func_src_info
        met, identity = self._met if order else [], _Identity(eqn.params if rule is None else rule)
        if len(met) > _MOST_RULES or next(itertools.islice(steps_in([eqn]), _MOST_STEPS, None), None):
            return identity
        self._can_change |= eqn.primitive.name != "custom_jvp_call"  # whose trace JAX remembers
        keys: list[Hashable] = []
        for places in _operand_choices(eqn, is_outermost=order == 0):
            try:
                traced = jax.make_jaxpr(functools.partial(transform, eqn, places))(*(v.aval for v in eqn.invars))
            except Exception as error:  # which the user meets only if that derivative is ever taken
                self._can_change = True
                if isinstance(error, jax.errors.UnexpectedTracerError):
                    self._tracers.add(None)
                keys.append(None)
                continue
            alone = _Reader(None, met).whole(traced)
            is_last = order + 1 >= (_SURE_ORDERS if alone in met else _MOST_ORDERS)
            met.append(alone)
            keys.append(self._including(alone if is_last else _Reader(order + 1, met).whole(traced)))
        return tuple(keys) if any(keys) or not keys else identity


def _callback(function: Any) -> Hashable:
    """Compiled code calls the very function. A new one of the same code and the same variables is as good."""
    if hasattr(function, "callback_func"):
        return _callback(function.callback_func), getattr(function, "in_tree", None)
    if isinstance(function, types.FunctionType) and not function.__kwdefaults__:
        parts = function.__code__, function.__globals__, *(function.__closure__ or ()), *(function.__defaults__ or ())
        return tuple(map(_Identity, parts))
    if isinstance(function, types.MethodType):
        return _Identity(function.__self__), _callback(function.__func__)
    return _Identity(function)


def _operand_choices(eqn: Any, is_outermost: bool) -> list[tuple[int, ...]]:
    """Which operands to transform: all, and each alone if the rule can tell the difference."""
    is_batch = eqn.primitive.name == "custom_vmap_call"
    closed_over = eqn.params["in_tree"].children()[0].num_leaves if is_batch else eqn.params.get("num_consts", 0)
    places = tuple(i for i, v in enumerate(eqn.invars) if i >= closed_over and (is_batch or _is_inexact(v.aval)))
    can_tell = is_outermost and len(places) > 1 and (is_batch or eqn.params.get("symbolic_zeros"))
    return [places, *((place,) for place in places if can_tell)] if places else []


def _is_inexact(like: Any) -> bool:
    return jnp.issubdtype(like.dtype, jnp.inexact)


def _pushed(eqn: Any, places: tuple[int, ...], *operands: Any) -> Any:
    here, rebuild = split_leaves(operands, places)
    return jax.jvp(lambda moved: apply(eqn, *rebuild(moved)), (here,), (_unrelated(here),))


def _pulled(eqn: Any, places: tuple[int, ...], *operands: Any) -> Any:
    here, rebuild = split_leaves(operands, places)
    results, pull = jax.vjp(lambda moved: list(filter(_is_inexact, apply(eqn, *rebuild(moved)))), here)
    return results, pull(_unrelated(results))


def _batched(eqn: Any, places: tuple[int, ...], *operands: Any) -> Any:
    here, rebuild = split_leaves(operands, places)
    return jax.vmap(lambda own: apply(eqn, *rebuild(own)))([jax.lax.broadcast(leaf, (2,)) for leaf in here])


def _unrelated(values: list[jax.Array]) -> list[jax.Array]:
    """Variables of their own, so that a rule that uses a value for its change reads differently."""
    return jax.lax.optimization_barrier(values)


# For each custom function: the parameter that holds its rule, and a transformation that calls it.
_RULES: dict[str, tuple[str, Callable[..., Any]]] = {
    "custom_jvp_call": ("jvp_jaxpr_fun", _pushed),
    "custom_vjp_call": ("bwd", _pulled),
    "custom_vmap_call": ("rule", _batched),
}


# ----------------------------------------------------------------------------------------------------------------------
# A user's function, traced into a pytree: its structure is static and its numbers are leaves.
#
# Passed to a jitted function, a `Program` compiles once for each structure. A new lambda or a new closed-over number
# costs a trace but no compilation, and since the function is traced on every call it is never stale.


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


# ----------------------------------------------------------------------------------------------------------------------
# Trace a function that the solver takes point by point, and refuse by name the derivatives that it has not.


def trace_pointwise(name: str, function: Callable[..., Any], *arguments: Any) -> Program:
    """`trace`, with repairs. A number that a rule closes over, or a bare callback takes, may not be differentiated."""
    program = trace(name, function, *arguments, repair=True)
    graph = program.graph
    if not (graph.is_repaired or graph.fingerprint.tracers):
        return program

    def guarded(place: int, number: Any) -> Any:
        if id(number) in graph.fingerprint.tracers:
            return _refusing(_explain_closure(name), number)
        if isinstance(number, jax.core.Tracer) and _lacks_derivative(graph, range(place, place + 1)):
            return _refusing(_explain(name, "a number that is being differentiated"), number)
        return number

    return dataclasses.replace(program, constants=tuple(itertools.starmap(guarded, enumerate(program.constants))))


@contextlib.contextmanager
def blaming_closures(programs: dict[str, Program]) -> Iterator[None]:
    """A rule that closes over a traced value works only by luck, and fails deep inside JAX in many ways."""
    try:
        yield
    except Exception as error:
        for name, program in programs.items():
            if program.graph.fingerprint.tracers:
                raise TypeError(_explain_closure(name)) from error
        raise


def check_derivatives(name: str, program: Program, unknowns: int) -> None:
    """Newton's method needs those in the first flat arguments, which are the `unknowns`."""
    first = program.graph.constants
    if _lacks_derivative(program.graph, range(first, first + unknowns)):
        raise TypeError(_explain(name, "the solution or its unknown parameters"))


def guard_domain(name: str, program: Program, x: int, breakpoints: list[Any]) -> list[Any]:
    """The breakpoints, which may not be differentiated if the program has no derivative in its flat argument `x`."""
    place = program.graph.constants + x
    if not _lacks_derivative(program.graph, range(place, place + 1)):
        return breakpoints
    message = _explain(name, "x, which moves with the differentiated `domain`,")
    return [_refusing(message, point) if isinstance(point, jax.core.Tracer) else point for point in breakpoints]


def _explain(name: str, what: str) -> str:
    return (
        f"`{name}` passes {what} to a callback, such as jax.pure_callback, which has no derivative. Give the callback "
        "one with jax.custom_jvp, or write it with jax.numpy."
    )


def _explain_closure(name: str) -> str:
    return (
        f"In `{name}`, a function with a custom_jvp or a custom_vjp closes over a traced value, such as x or a "
        "parameter. Pass that value to it as an argument, and give its derivative in the rule."
    )


def _lacks_derivative(graph: Graph, inputs: range) -> bool:
    return graph.is_repaired and bool(graph.fingerprint.primitives & CALLBACKS) and _reaches_callback(graph, inputs)


@functools.lru_cache(maxsize=256)
def _reaches_callback(graph: Graph, inputs: range) -> bool:
    avals: list[Any] = [variable.aval for variable in graph.jaxpr.invars]

    def change(*values: Any) -> Any:
        here, rebuild = split_leaves(values, [i for i in inputs if jnp.issubdtype(avals[i].dtype, jnp.inexact)])
        return jax.jvp(lambda moved: Program((), graph)(rebuild(moved)), (here,), (here,))[1]

    with outside_explicit_mesh():
        return has_missing_derivative(jax.make_jaxpr(change)(*avals))


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _refusing(message: str, number: jax.Array) -> jax.Array:
    return number


@functools.partial(_refusing.defjvp, symbolic_zeros=True)
def _refusing_jvp(message: str, primals: Any, tangents: Any) -> tuple[jax.Array, Any]:
    if moving_leaves(tangents):
        raise TypeError(message)
    return _refusing(message, *primals), tangents[0]
