"""A user's function, traced into a pytree: its structure is static and its numbers are leaves.

Passed to a jitted function, a `Program` compiles once for each structure. A new lambda or a new closed-over number
costs a trace but no compilation, and since the function is traced on every call it is never stale.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxrsc._tracing.modes import has_x64
from jaxrsc._tracing.sharding import outside_explicit_mesh

_NUMPY_MISUSE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@dataclass(frozen=True, eq=False)
class Graph:
    """The structure of a traced function. Functions that compute the same thing get the very same graph."""

    jaxpr: Jaxpr = field(repr=False)  # it takes the constants, then the arguments
    constants: int
    outputs: Any  # a pytree of ShapeDtypeStruct
    array_dtypes: frozenset[np.dtype]  # of the arrays that it closes over


# Every stage compares its graphs at every call, which must therefore be quick. JAX's caches keep them alive.
_graphs: weakref.WeakValueDictionary[Hashable, Graph] = weakref.WeakValueDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """Call it with arguments of the shapes and dtypes that it was traced with."""

    constants: tuple[Any, ...]
    graph: Graph = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.graph.jaxpr, (), *self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.graph.outputs), outputs)


def trace(name: str, function: Callable[..., Any], *arguments: Any) -> Program:
    """Trace `function` at `arguments` (arrays or `ShapeDtypeStruct`s); errors call it `name`."""
    try:
        # The new lambda defeats JAX's trace cache, which would miss a changed global.
        with outside_explicit_mesh():
            closed, outputs = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)
    except _NUMPY_MISUSE as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX. Write it with jax.numpy in place of numpy or math, "
            "and with jnp.where in place of `if`."
        ) from error
    jaxpr, constants = _lift_literals(closed)
    array_dtypes = frozenset(v.aval.dtype for v in bare(closed).constvars if not v.aval.weak_type)  # type: ignore
    key = (
        _fingerprint(jaxpr),
        len(constants),
        jax.tree.structure(outputs),
        array_dtypes,
        _custom_rules(jaxpr),
        has_x64(),
    )
    return Program(constants, _graphs.setdefault(key, Graph(jaxpr, len(constants), outputs, array_dtypes)))


def bare(closed: Any) -> Jaxpr:
    """The jaxpr in a closed one; newer versions of JAX have one class for both."""
    return getattr(closed, "jaxpr", closed)


def _lift_literals(closed: Any) -> tuple[Jaxpr, tuple[Any, ...]]:
    """Make every number an input, in order of use, so that a Python float and a tracer of it give the same graph."""
    jaxpr = bare(closed)
    known: dict[Any, Any] = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    inputs: dict[Var, Any] = {}
    converted: dict[Any, Var] = {}  # from a weakly typed number to its first conversion
    renamed: dict[Var, Var] = {}  # and from any later conversion to that

    def lift(atom: Any) -> Any:
        if isinstance(atom, Literal):
            value, atom = np.asarray(atom.val, atom.aval.dtype), Var(atom.aval)  # type: ignore[attr-defined]
            inputs[atom] = value
        elif (atom := renamed.get(atom, atom)) in known and atom not in inputs:
            inputs[atom] = known[atom] if isinstance(known[atom], jax.Array) else np.asarray(known[atom])
        return atom

    eqns = []
    for eqn in jaxpr.eqns:
        if _only_drops_weak_type(eqn) and eqn.invars[0] in known:  # a literal would have been converted in place
            (weak,), (strong,) = eqn.invars, eqn.outvars
            renamed[strong] = converted.setdefault(weak, strong)
            known[strong] = jax.lax.convert_element_type(known[weak], eqn.params["new_dtype"])
        else:
            eqns.append(eqn.replace(invars=[lift(atom) for atom in eqn.invars]))
    outvars = [lift(atom) for atom in jaxpr.outvars]
    lifted = jaxpr.replace(constvars=[], invars=[*inputs, *jaxpr.invars], eqns=eqns, outvars=outvars)
    return lifted, tuple(inputs.values())


def _only_drops_weak_type(eqn: Any) -> bool:
    if eqn.primitive.name != "convert_element_type" or isinstance(eqn.invars[0], Literal):
        return False
    before, after = eqn.invars[0].aval, eqn.outvars[0].aval
    return before.dtype == after.dtype and before.weak_type and not after.weak_type


def _fingerprint(item: Any) -> Hashable:
    if isinstance(bare(item), Jaxpr):
        return _jaxpr_fingerprint(bare(item)), tuple(map(_array_fingerprint, getattr(item, "consts", ())))
    if isinstance(item, tuple | list):
        return tuple(_fingerprint(part) for part in item)
    if isinstance(item, np.ndarray):
        return _array_fingerprint(item)
    try:
        hash(item)
    except TypeError:
        return id(item)  # safe, as the graph keeps the item alive
    return item


def _array_fingerprint(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended):
        return id(value)
    array = np.asarray(value)
    return array.shape, array.dtype, array.tobytes()


def _jaxpr_fingerprint(jaxpr: Jaxpr) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: i for i, variable in enumerate(inputs)}

    def name(atom: Any) -> Hashable:
        return _array_fingerprint(atom.val) if isinstance(atom, Literal) else numbers[atom]

    steps = []
    for eqn in jaxpr.eqns:
        params = eqn.params
        if eqn.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
            # Their rules are wrapped anew at each trace, so comparing them would always recompile.
            params = {key: value for key, value in params.items() if isinstance(bare(value), Jaxpr | int)}
        steps.append((eqn.primitive, tuple(map(name, eqn.invars)), _fingerprint(list(params.items()))))
        numbers.update((variable, (len(steps), i)) for i, variable in enumerate(eqn.outvars))  # type: ignore[misc]
    return tuple(variable.aval for variable in inputs), tuple(steps), tuple(map(name, jaxpr.outvars))


def _custom_rules(jaxpr: Jaxpr) -> Hashable:
    """Fingerprint the user's own derivative rules by what they compute, so that an edited one is not stale."""
    if not any(eqn.primitive.name.startswith(("custom_jvp", "custom_vjp")) for eqn in jaxpr.eqns):
        return None

    def pullback(*inputs: Any) -> Any:
        outputs, pull = jax.vjp(functools.partial(jax.core.eval_jaxpr, jaxpr, ()), *inputs)
        return pull(outputs)

    try:
        return _fingerprint(jax.make_jaxpr(pullback)(*(variable.aval for variable in jaxpr.invars)))
    except (ValueError, TypeError, NotImplementedError):
        return object()  # it has no reverse mode to compare by: compile it again
