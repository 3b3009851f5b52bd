"""Trace a user's function into a `Program`: a pytree whose structure is static and whose numbers are leaves.

Passed to a jitted function, a `Program` compiles once for each structure. A new lambda or a new closed-over number
costs a trace but no compilation, and since the function is traced on every call it is never stale.

Structures are compared by a *fingerprint*, a key that two jaxprs share only if they compute the same values,
derivatives and batches. JAX keeps a custom rule as a Python function, which it wraps anew at each trace. So a rule is
traced too, and compared by what it computes, as are the rules that it calls in turn. Whatever cannot be compared in
this way is compared by identity, which may cost a compilation but is never stale.

`trace_pointwise` is for the functions that the solver evaluates point by point. It and the checks after it refuse a
derivative that such a function lacks, with an error that names the function.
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
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxrsc._tracing.arrays import Array
from jaxrsc._tracing.control import Transient, count_new_program, has_x64, outside_explicit_mesh, without_explicit_axes
from jaxrsc._tracing.derivatives import generic_direction, lasting_jvp, moving_leaves, split_leaves
from jaxrsc._tracing.jaxprs import (
    INDEXING,
    AnyJaxpr,
    Atom,
    apply,
    aval_of,
    bare,
    check_indices,
    evaluate,
    file_in_jax,
    is_our_stage,
    lift_numbers,
    steps_in,
)
from jaxrsc._tracing.repairs import CALLBACKS, NEEDS_REPAIR, has_missing_derivative, run_repaired

# A rule usually calls its own function, so the chain of rules has no end. The first three orders are always compared,
# since the Hessian of a solve takes three. After that the search ends at a rule that it has met before, or else at an
# order of derivative that nobody takes.
_SURE_ORDERS, _MOST_ORDERS = 3, 6
_MOST_STEPS = 400  # Tracing the rules of a function with more equations is hardly quicker than compiling it.
_MOST_RULES = 64  # The search stops after tracing this many rules for one call of a custom function.
# The rules in these parts of JAX depend on the function alone, unlike those of `defjvps` or `custom_root`, which wrap
# the user's code.
_FIXED_RULES = ("_src/numpy/", "_src/scipy/", "_src/nn/", "_src/lax/other.py", "_src/lax/linalg.py", "experimental/ode")
_NUMPY_MISUSE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)

_TracerId = int | None  # It is None if JAX says that there is a tracer, but not which.


# --- Fingerprints ---


class _Fingerprint:
    """The key by which jaxprs are compared, and some facts that were gathered while computing it."""

    def __init__(
        self, key: Hashable, primitives: frozenset[str], can_change: bool, tracers: frozenset[_TracerId]
    ) -> None:
        self._key, self._hash = key, hash(key)
        self.primitives = primitives  # The names of the primitives in the jaxpr and in its rules.
        self.can_change = can_change  # Whether the jaxpr refers to a NumPy array, or to a rule that JAX runs anew.
        self.tracers = tracers  # The `id` of each tracer that a rule closes over.

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fingerprint) and self._key == other._key


class _Identity:
    """A key that compares an item by identity. It keeps the item alive, so that no other can take its `id`."""

    def __init__(self, item: object) -> None:
        self._item = item

    def __hash__(self) -> int:
        return id(self._item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._item is other._item


_jitted: weakref.WeakKeyDictionary[ClosedJaxpr, _Fingerprint] = weakref.WeakKeyDictionary()


def _fingerprint(closed: AnyJaxpr) -> _Fingerprint:
    return _Reader(order=0, met=[]).whole(closed)


class _Reader:
    """A walk over a jaxpr that computes its fingerprint.

    The jaxpr lies `order` rules deep, and `met` holds the rules traced so far. If `order` is None, rules are skipped.
    """

    def __init__(self, order: int | None, met: list[Hashable]) -> None:
        self._order, self._met = order, met
        self._primitives: set[str] = set()
        self._can_change = False
        self._tracers: set[_TracerId] = set()

    def whole(self, closed: AnyJaxpr) -> _Fingerprint:
        key = self._jaxpr(closed)
        return _Fingerprint(key, frozenset(self._primitives), self._can_change, frozenset(self._tracers))

    def _including(self, part: _Fingerprint) -> _Fingerprint:
        self._primitives |= part.primitives
        self._can_change |= part.can_change
        self._tracers |= part.tracers
        return part

    def _jaxpr(self, closed: AnyJaxpr) -> Hashable:
        """Return a key in which each variable is named by its position, so that two traces can agree."""
        jaxpr = bare(closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        places: dict[Var, Hashable] = {variable: i for i, variable in enumerate(inputs)}

        def name(atom: Atom) -> Hashable:
            return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else places[atom]

        steps = []
        for eqn in jaxpr.eqns:
            self._primitives.add(eqn.primitive.name)
            steps.append((eqn.primitive, tuple(map(name, eqn.invars)), self._params(eqn), self._item(eqn.ctx)))
            places.update((variable, (len(steps), i)) for i, variable in enumerate(eqn.outvars))
        constants = tuple(map(self._array, getattr(closed, "consts", ())))
        return tuple(variable.aval for variable in inputs), constants, tuple(steps), tuple(map(name, jaxpr.outvars))

    def _params(self, eqn: JaxprEqn) -> Hashable:
        params = eqn.params
        if eqn.primitive.name == "jit":
            params = params | {"jaxpr": self._jitted(eqn)}
        elif eqn.primitive.name in _RULES:
            params = {key: value for key, value in params.items() if isinstance(bare(value), Jaxpr | int)}
            params["rules"] = None if self._order is None else self._rules(eqn, self._order)
        elif "callback" in params:
            params = params | {"callback": _callback(params["callback"])}
        return tuple(params), tuple(map(self._item, params.values()))

    def _jitted(self, eqn: JaxprEqn) -> Hashable:
        """Return the key of a jitted call. It can be cached, since JAX hands out the same jaxpr for the same call.

        Identity is enough for our own stages. JAX keys their jaxprs on graphs, so they are never stale.
        """
        closed = eqn.params["jaxpr"]
        if is_our_stage(eqn):
            return _Identity(closed)
        if self._order != 0:
            return self._jaxpr(closed)
        found = _jitted.get(closed) or _fingerprint(closed)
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

    def _array(self, value: object) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            self._tracers.add(id(value))
            return _Identity(value)
        kind = jax.typeof(value)
        if not isinstance(kind, jax.core.ShapedArray) or jnp.issubdtype(kind.dtype, jax.dtypes.extended):
            return _Identity(value)
        self._can_change |= not isinstance(value, jax.Array)
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()

    def _rules(self, eqn: JaxprEqn, order: int) -> Hashable:
        """Return the key of a custom function's rule, found by tracing a transformation that calls the rule."""
        key, transform = _RULES[eqn.primitive.name]
        if file_in_jax(rule := eqn.params.get(key)).startswith(_FIXED_RULES):
            return eqn.params[key].debug_info.func_src_info
        met, identity = self._met if order else [], _Identity(eqn.params if rule is None else rule)
        if len(met) > _MOST_RULES or next(itertools.islice(steps_in([eqn]), _MOST_STEPS, None), None):
            return identity
        self._can_change |= eqn.primitive.name != "custom_jvp_call"  # JAX caches the trace of that rule alone.
        keys: list[Hashable] = []
        for places in _operand_choices(eqn, is_outermost=order == 0):
            try:
                traced = jax.make_jaxpr(functools.partial(transform, eqn, places))(*(v.aval for v in eqn.invars))
            except Exception as error:  # The user meets this error only if that derivative is ever taken.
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


def _callback(function: object) -> Hashable:
    """Return the key of a callback.

    Compiled code calls the original function, which can stand in for a new one with the same code and variables.
    """
    if hasattr(function, "callback_func"):
        return _callback(function.callback_func), getattr(function, "in_tree", None)
    if isinstance(function, types.FunctionType) and not function.__kwdefaults__:
        parts = function.__code__, function.__globals__, *(function.__closure__ or ()), *(function.__defaults__ or ())
        return tuple(map(_Identity, parts))
    if isinstance(function, types.MethodType):
        return _Identity(function.__self__), _callback(function.__func__)
    return _Identity(function)


def _operand_choices(eqn: JaxprEqn, is_outermost: bool) -> list[tuple[int, ...]]:
    """Return the sets of operands to transform: all together, and each alone if the rule can tell the difference."""
    is_batch = eqn.primitive.name == "custom_vmap_call"
    closed_over = eqn.params["in_tree"].children()[0].num_leaves if is_batch else eqn.params.get("num_consts", 0)
    places = tuple(i for i, v in enumerate(eqn.invars) if i >= closed_over and (is_batch or _is_inexact(aval_of(v))))
    can_tell = is_outermost and len(places) > 1 and (is_batch or eqn.params.get("symbolic_zeros"))
    return [places, *((place,) for place in places if can_tell)] if places else []


def _is_inexact(like: jax.Array | jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(like.dtype, jnp.inexact)


def _pushed(eqn: JaxprEqn, places: tuple[int, ...], *operands: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
    here, rebuild = split_leaves(operands, places)
    return jax.jvp(lambda moved: apply(eqn, *rebuild(moved)), (here,), (_unrelated(here),))


def _pulled(eqn: JaxprEqn, places: tuple[int, ...], *operands: jax.Array) -> tuple[list[jax.Array], object]:
    here, rebuild = split_leaves(operands, places)
    results, pull = jax.vjp(lambda moved: list(filter(_is_inexact, apply(eqn, *rebuild(moved)))), here)
    return results, pull(_unrelated(results))


def _batched(eqn: JaxprEqn, places: tuple[int, ...], *operands: jax.Array) -> list[jax.Array]:
    here, rebuild = split_leaves(operands, places)
    return jax.vmap(lambda own: apply(eqn, *rebuild(own)))([jax.lax.broadcast(leaf, (2,)) for leaf in here])


def _unrelated(values: list[jax.Array]) -> list[jax.Array]:
    """Copy values into new variables, so that a rule that uses a value in place of its tangent gets another key."""
    return jax.lax.optimization_barrier(values)


# Each kind of custom function has a parameter that holds its rule, and a transformation that calls the rule.
_RULES: dict[str, tuple[str, Callable[..., object]]] = {
    "custom_jvp_call": ("jvp_jaxpr_fun", _pushed),
    "custom_vjp_call": ("bwd", _pulled),
    "custom_vmap_call": ("rule", _batched),
}


# --- Programs ---


@dataclass(frozen=True, eq=False)
class Graph:
    """The structure of a traced function. Functions that compute the same thing share one `Graph` object."""

    jaxpr: Jaxpr = field(repr=False)  # It takes the constants, then the flat arguments: the leaves of the arguments.
    constants: int  # How many constants there are.
    outputs: Any  # A pytree of `ShapeDtypeStruct`.
    array_dtypes: frozenset[np.dtype]  # The dtypes of the arrays that the function closes over.
    fingerprint: _Fingerprint = field(repr=False)
    is_repaired: bool  # Whether it must be run by `run_repaired`.


# Every stage compares its graphs at every call, so they are shared and compared by identity, which is quick. JAX's
# caches keep them alive.
_graphs: weakref.WeakValueDictionary[Hashable, Graph] = weakref.WeakValueDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program(Transient):
    """A traced function. Call it with arguments of the shapes and dtypes that it was traced with."""

    constants: tuple[Array, ...]
    graph: Graph = field(metadata={"static": True})

    def __call__(self, *arguments: object) -> Any:
        graph, inputs = self.graph, (*self.constants, *jax.tree.leaves(arguments))
        outputs = (run_repaired if graph.is_repaired else evaluate)(graph.jaxpr, *inputs)
        return jax.tree.unflatten(jax.tree.structure(graph.outputs), outputs)

    @property
    def program(self) -> "Program":
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithSlope:
    """A function's one result, stacked with a directional derivative, in which a kink of the function is a jump."""

    function: "Program | WithSlope"
    steps: dict[int, jax.Array]  # The direction's components along some of the flat arguments, by position.
    places: tuple[int, ...] = field(metadata={"static": True})  # These constants move too, in a generic direction.

    def __call__(self, *arguments: object) -> jax.Array:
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


def trace(name: str, function: Callable[..., object], *arguments: object, repair: bool = False) -> Program:
    """Trace `function` at `arguments` (arrays or `ShapeDtypeStruct`s), and return its program. Errors call it `name`.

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
        dtypes = frozenset(aval_of(v).dtype for v in bare(closed).constvars if not aval_of(v).weak_type)
        found = _fingerprint(jaxpr)
        is_repaired = repair and bool(found.primitives & NEEDS_REPAIR)
        graph = _shared(Graph(jaxpr, len(numbers), outputs, dtypes, found, is_repaired))
    # Copy NumPy arrays, since the user may write to one while a result still refers to it.
    constants = tuple(n if isinstance(n, jax.Array) else np.array(n) for n in numbers.values())
    if found.primitives & INDEXING:
        check_indices(name, graph.jaxpr, constants)
    return Program(constants, graph)


def _shared(graph: Graph) -> Graph:
    """Return an earlier graph with the same key, if it has not changed since. Otherwise store and return this one."""
    outputs = jax.tree.structure(graph.outputs)
    key = graph.fingerprint, graph.constants, outputs, graph.array_dtypes, graph.is_repaired, has_x64()
    earlier = _graphs.setdefault(key, graph)
    if earlier is not graph and earlier.fingerprint.can_change and _fingerprint(earlier.jaxpr) != earlier.fingerprint:
        earlier = _graphs[key] = graph
    if earlier is graph:
        count_new_program()
    return earlier


# --- Missing derivatives ---


def trace_pointwise(name: str, function: Callable[..., object], *arguments: object) -> Program:
    """Trace a function of one point, with repairs, and return its program.

    Differentiating a number that a custom rule closes over, or that reaches a callback with no rule, raises TypeError.
    """
    program = trace(name, function, *arguments, repair=True)
    graph = program.graph
    if not (graph.is_repaired or graph.fingerprint.tracers):
        return program

    def guarded(place: int, number: Array) -> Array:
        if id(number) in graph.fingerprint.tracers:
            return _refusing(_explain_closure(name), number)
        if isinstance(number, jax.core.Tracer) and _lacks_derivative(graph, range(place, place + 1)):
            return _refusing(_explain(name, "a number that is being differentiated"), number)
        return number

    return dataclasses.replace(program, constants=tuple(itertools.starmap(guarded, enumerate(program.constants))))


@contextlib.contextmanager
def blaming_closures(programs: dict[str, Program]) -> Iterator[None]:
    """Turn any error into a TypeError that names the program, if one of them has a rule that closes over a tracer.

    Such a rule works only by luck, and fails deep inside JAX in many ways.
    """
    try:
        yield
    except Exception as error:
        for name, program in programs.items():
            if program.graph.fingerprint.tracers:
                raise TypeError(_explain_closure(name)) from error
        raise


def check_derivatives(name: str, program: Program, unknowns: int) -> None:
    """Raise a TypeError if Newton's method would lack a derivative in one of the first `unknowns` flat arguments."""
    first = program.graph.constants
    if _lacks_derivative(program.graph, range(first, first + unknowns)):
        raise TypeError(_explain(name, "the solution or its unknown parameters"))


def guard_domain(name: str, program: Program, x: int, breakpoints: list[Any]) -> list[Any]:
    """Return the breakpoints, which refuse differentiation if the program has no derivative in flat argument `x`."""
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
    """Return whether the derivative in these inputs of the jaxpr passes through a callback that has no rule."""
    avals = [aval_of(variable) for variable in graph.jaxpr.invars]

    def change(*values: jax.Array) -> object:
        here, rebuild = split_leaves(values, [i for i in inputs if jnp.issubdtype(avals[i].dtype, jnp.inexact)])
        return jax.jvp(lambda moved: Program((), graph)(rebuild(moved)), (here,), (here,))[1]

    with outside_explicit_mesh():
        return has_missing_derivative(jax.make_jaxpr(change)(*avals))


@functools.partial(lasting_jvp, nondiff_argnums=(0,))
def _refusing(message: str, number: jax.Array) -> jax.Array:
    """Return the number unchanged. Differentiating it raises a TypeError with this message."""
    return number


@functools.partial(_refusing.defjvp, symbolic_zeros=True)
def _refusing_jvp(
    message: str, primals: tuple[jax.Array], tangents: tuple[jax.Array | SymbolicZero]
) -> tuple[jax.Array, jax.Array | SymbolicZero]:
    if moving_leaves(tangents):
        raise TypeError(message)
    return _refusing(message, *primals), tangents[0]
