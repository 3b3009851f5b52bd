"""Inspect, run and rewrite jaxprs, which are JAX's records of traced functions.

A jaxpr is a list of equations, each of which applies one primitive operation. This package also calls them *steps*.
Besides an interpreter, there are two passes here. `lift_numbers` makes the numbers in a jaxpr its inputs, so that new
values need no new compilation. `check_indices` refuses an index that is out of range, which JAX would clamp, and so
silently solve another problem.
"""

import functools
import os
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params
from jax.interpreters import partial_eval
from jax.typing import ArrayLike

from jaxrsc._tracing.arrays import Array

Atom = Var | Literal  # An operand of an equation.
AnyJaxpr = Jaxpr | ClosedJaxpr  # A closed jaxpr carries the values of its constants.
_Value = TypeVar("_Value")
_Numbers = dict[Var, ArrayLike]  # The new inputs of a jaxpr, with their values.
_HandDown = Callable[[_Numbers], list[Var]]  # It makes a nested jaxpr's numbers inputs of the enclosing jaxpr.
_KnownIndex = tuple[tuple[int, ...], tuple[int, ...]]  # The shape and entries of an integer array, which can be hashed.

_OUR_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

_MOST_TRIPS = 256  # A longer scan is not unrolled. The same work on one array is far quicker to compile.

INDEXING = frozenset({"dynamic_slice", "gather", "scatter", "scatter-add", "scatter-mul"})
# `jax.numpy` applies these operations to an index. Repeating them in NumPy compiles nothing.
_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": np.asarray,
}
# An index is followed through these too, which JAX evaluates.
_SHAPING = frozenset({"broadcast_in_dim", "concatenate", "iota", "reshape", "squeeze", "sub", "mul"})

# This caches the lifted form of each jitted function, for which JAX hands out the same jaxpr at every call. None means
# that there is nothing to lift.
_jitted: weakref.WeakKeyDictionary[ClosedJaxpr, tuple[ClosedJaxpr, _Numbers] | None] = weakref.WeakKeyDictionary()


def bare(closed: Any) -> Jaxpr:
    """Return the jaxpr in a closed jaxpr, and anything else as it is. Newer versions of JAX have one class for both."""
    return getattr(closed, "jaxpr", closed)


def aval_of(atom: Atom) -> jax.core.ShapedArray:
    """Return the shape and dtype of an array operand. JAX declares only their base class, which has neither."""
    return atom.aval  # type: ignore[return-value]


def kind_of(atom: Atom) -> str:
    """Return NumPy's letter for the kind of an operand's dtype, or "V" for a PRNG key, whose dtype has none."""
    return getattr(aval_of(atom).dtype, "kind", "V")


def is_our_stage(eqn: JaxprEqn) -> bool:
    """Return whether this calls a jitted part of jaxrsc, as when the user's function solves or evaluates a solution."""
    return eqn.primitive.name == "jit" and _file(bare(eqn.params["jaxpr"])).startswith(_OUR_FOLDER)


def file_in_jax(traced: object) -> str:
    """Return the source file of a jaxpr or a custom rule, relative to JAX's folder, or "" if it lies elsewhere."""
    file = _file(traced)
    return file.removeprefix(_JAX_FOLDER).replace(os.sep, "/") if file.startswith(_JAX_FOLDER) else ""


def _file(traced: object) -> str:
    return getattr(getattr(traced, "debug_info", None), "func_filename", None) or ""


def steps_in(eqns: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Yield these equations and all that are nested in them, except for those inside our own stages."""
    for eqn in eqns:
        yield eqn
        if not is_our_stage(eqn):
            for nested in jaxprs_in_params(eqn.params):
                yield from steps_in(nested.eqns)


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """Return how many of a scan's operands are constants, and how many of those that follow are its carry."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # Newer versions of JAX list the operands in groups.
    return len(constants), len(carry)


def _with_scan_constants(params: Mapping[str, Any], count: int) -> dict[str, object]:
    """Return the parameters that must change for a scan to have `count` constants."""
    if "num_consts" in params:
        return {"num_consts": count}
    group, (_, carry, inputs) = type(params["ft_in"]), params["ft_in"].unpack()
    return {"ft_in": group(group(*[_one_operand()] * count), carry, inputs)}


@functools.cache
def _one_operand() -> object:
    """Return the entry that stands for one array in a scan's `ft_in`, found by tracing a small scan."""
    (eqn,) = bare(jax.make_jaxpr(lambda x: jax.lax.scan(lambda own, _: (-own, None), x, length=2))(0)).eqns
    return eqn.params["ft_in"].unpack()[1]


def apply(eqn: JaxprEqn, *operands: ArrayLike) -> list[jax.Array]:
    """Return the results of one equation, on the current mesh of devices and not the one that it was traced on."""
    mesh = jax.sharding.get_abstract_mesh()
    with eqn.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def evaluate(closed: AnyJaxpr, *arguments: ArrayLike) -> list[jax.Array]:
    """Run a jaxpr, and return its outputs.

    JAX's own evaluator will not do on a mesh of devices: if the jaxpr was traced on none, `vmap` would mistake the
    mesh's automatic axes for explicit ones.
    """
    if jax.sharding.get_abstract_mesh().empty:
        return jax.core.eval_jaxpr(bare(closed), getattr(closed, "consts", ()), *arguments)
    return interpret(apply, closed, *arguments)


def interpret(step: Callable[..., Sequence[_Value]], closed: AnyJaxpr, *arguments: object) -> list[_Value]:
    """Run a jaxpr by calling `step(eqn, *operands)` for each equation, and return its outputs."""
    jaxpr = bare(closed)
    values: dict[Var, Any]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(atom: Atom) -> _Value:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, step(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def pruned(function: Callable[..., _Value]) -> Callable[..., _Value]:
    """Return the function without the operations that its result does not depend on."""

    def run(*arguments: object) -> _Value:
        closed, result = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        used, _ = partial_eval.dce_jaxpr(bare(closed), True, instantiate=True)
        return jax.tree.unflatten(jax.tree.structure(result), evaluate(closed.replace(jaxpr=used)))

    return run


def intercepting(
    primitive: Primitive, answer: Callable[..., jax.Array], refusal: str, closed: AnyJaxpr, *arguments: object
) -> list[jax.Array]:
    """Run a jaxpr, with `answer(eqn, *operands)` called once in the place of each use of a primitive.

    A call, a branch or a short scan around it becomes straight-line code. Anything else raises TypeError(refusal).
    """
    run = functools.partial(intercepting, primitive, answer, refusal)

    def step(eqn: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
        name, params = eqn.primitive.name, eqn.params
        if eqn.primitive is primitive:
            return [answer(eqn, *operands)]
        if not any(inner.primitive is primitive for inner in steps_in([eqn])):
            return apply(eqn, *operands)
        if name in ("jit", "remat2"):
            return run(params["jaxpr"], *operands)
        if name == "cond":
            by_branch = [run(branch, *operands[1:]) for branch in params["branches"]]
            return [lax.select_n(operands[0], *choices) for choices in zip(*by_branch, strict=True)]
        if name != "scan" or not 0 < params["length"] <= _MOST_TRIPS:
            raise TypeError(refusal)
        (first, count), direction = scan_counts(params), -1 if params["reverse"] else 1
        carry, rows = list(operands[first : first + count]), []
        for trip in range(params["length"])[::direction]:
            results = run(params["jaxpr"], *operands[:first], *carry, *(xs[trip] for xs in operands[first + count :]))
            carry = results[:count]
            rows.append(results[count:])
        return [*carry, *(jax.numpy.stack(column) for column in zip(*rows[::direction], strict=True))]

    return interpret(step, closed, *arguments)


# --- Lifting numbers ---


class _Lifted(NamedTuple):
    jaxpr: Jaxpr  # It takes the numbers, followed by its original inputs.
    numbers: _Numbers


def lift_numbers(closed: AnyJaxpr, keeps_literals: bool = False) -> _Lifted:
    """Turn the constants and literals of a jaxpr into its first inputs. Return the new jaxpr, and their values.

    They come in order of use, so that a Python float and a tracer of it give the same jaxpr. The numbers of a branch, a
    loop, a checkpoint or an inner `jit` are handed down to it as further operands. Two kinds stay in place: the
    literals of JAX's own functions (`keeps_literals`), which never change and which XLA can fold, and the numbers in a
    function with a custom rule, which could not be handed to the rule.
    """
    jaxpr = bare(closed)
    known: dict[Atom, ArrayLike] = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    numbers: _Numbers = {}
    eqns: list[JaxprEqn] = []
    literals: dict[int, Var] = {}
    converted: dict[Atom, Var] = {}  # This maps a weakly typed number to its first conversion to a strong type,
    renamed: dict[Var, Var] = {}  # and this maps every conversion to that first one.

    def add(aval: jax.core.AbstractValue, value: ArrayLike) -> Var:
        numbers[variable := Var(aval)] = value
        return variable

    def lift(atom: Atom) -> Atom:
        if isinstance(atom, Literal) and not keeps_literals:
            # Newer versions of JAX scale the two parts of a complex number in turn. Both must use one input.
            if not (id(atom) in literals and eqns and eqns[-1].primitive.name == "imag"):
                literals[id(atom)] = add(atom.aval, np.asarray(atom.val, aval_of(atom).dtype))
            return literals[id(atom)]
        if isinstance(atom, Literal):
            return atom
        if (atom := renamed.get(atom, atom)) in known:
            numbers.setdefault(atom, known[atom])
        return atom

    def hand_down(nested: _Numbers) -> list[Var]:
        return [add(variable.aval, value) for variable, value in nested.items()]

    for eqn in jaxpr.eqns:
        if _only_drops_weak_type(eqn) and eqn.invars[0] in known:  # JAX would have converted a literal in place.
            (weak,), (strong,) = eqn.invars, eqn.outvars
            renamed[strong] = converted.setdefault(weak, strong)
            # A tracer must remain the same object, so that its other uses can be recognised by identity.
            known[strong] = known[weak] if isinstance(known[weak], jax.core.Tracer) else np.asarray(known[weak])
            continue
        eqn = eqn.replace(invars=[lift(atom) for atom in eqn.invars])
        if eqn.primitive.name in _NESTING and all(isinstance(v.aval, jax.core.ShapedArray) for v in eqn.invars):
            eqn = _NESTING[eqn.primitive.name](eqn, hand_down, keeps_literals)
        eqns.append(eqn)
    outvars = [lift(atom) for atom in jaxpr.outvars]
    return _Lifted(jaxpr.replace(constvars=[], invars=[*numbers, *jaxpr.invars], eqns=eqns, outvars=outvars), numbers)


def _only_drops_weak_type(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "convert_element_type" or isinstance(eqn.invars[0], Literal):
        return False
    before, after = aval_of(eqn.invars[0]), aval_of(eqn.outvars[0])
    return before.dtype == after.dtype and before.weak_type and not after.weak_type


def _lift_body(closed: AnyJaxpr, keeps_literals: bool) -> _Lifted:
    """Lift a nested jaxpr. It keeps its literals only if it is JAX's own: `odeint`, say, holds the user's code."""
    return lift_numbers(closed, keeps_literals and bool(file_in_jax(bare(closed))))


def _changed(eqn: JaxprEqn, invars: list[Atom], **params: object) -> JaxprEqn:
    return eqn.replace(invars=invars, params=eqn.params | params)


def _in_jit(eqn: JaxprEqn, hand_down: _HandDown, keeps_literals: bool) -> JaxprEqn:
    closed = eqn.params["jaxpr"]
    if closed not in _jitted:
        lifted = None if is_our_stage(eqn) else _lift_body(closed, True)
        _jitted[closed] = (ClosedJaxpr(lifted.jaxpr, ()), lifted.numbers) if lifted and lifted.numbers else None
    if (found := _jitted[closed]) is None:
        return eqn
    closed, numbers = found
    for_each = {key: plain * len(numbers) + eqn.params[key] for key, plain in _plain_operand().items()}
    return _changed(eqn, [*hand_down(numbers), *eqn.invars], jaxpr=closed, **for_each)


@functools.cache
def _plain_operand() -> dict[str, tuple[object]]:
    """Return the default sharding, layout and donation flag that `jit` records for one operand."""
    (eqn,) = bare(jax.make_jaxpr(jax.jit(lambda x: -x))(0)).eqns
    return {key: eqn.params[key] for key in ("in_shardings", "in_layouts", "donated_invars")}


def _in_checkpoint(eqn: JaxprEqn, hand_down: _HandDown, keeps_literals: bool) -> JaxprEqn:
    jaxpr, numbers = _lift_body(eqn.params["jaxpr"], keeps_literals)
    flags = eqn.params["prevent_cse"]
    flags = (False,) * len(numbers) + flags if isinstance(flags, tuple) else flags
    return _changed(eqn, [*hand_down(numbers), *eqn.invars], jaxpr=jaxpr, prevent_cse=flags)


def _in_scan(eqn: JaxprEqn, hand_down: _HandDown, keeps_literals: bool) -> JaxprEqn:
    jaxpr, numbers = _lift_body(eqn.params["jaxpr"], keeps_literals)
    counts = _with_scan_constants(eqn.params, scan_counts(eqn.params)[0] + len(numbers))
    return _changed(eqn, [*hand_down(numbers), *eqn.invars], jaxpr=ClosedJaxpr(jaxpr, ()), **counts)


def _in_while(eqn: JaxprEqn, hand_down: _HandDown, keeps_literals: bool) -> JaxprEqn:
    test, body = (_lift_body(eqn.params[key], keeps_literals) for key in ("cond_jaxpr", "body_jaxpr"))
    split = eqn.params["cond_nconsts"]
    return _changed(
        eqn,
        [*hand_down(test.numbers), *eqn.invars[:split], *hand_down(body.numbers), *eqn.invars[split:]],
        cond_jaxpr=ClosedJaxpr(test.jaxpr, ()),
        cond_nconsts=split + len(test.numbers),
        body_jaxpr=ClosedJaxpr(body.jaxpr, ()),
        body_nconsts=eqn.params["body_nconsts"] + len(body.numbers),
    )


def _in_cond(eqn: JaxprEqn, hand_down: _HandDown, keeps_literals: bool) -> JaxprEqn:
    """Lift the literals of every branch, since in `jnp.piecewise` the user's branches look like JAX's own."""
    branches = [lift_numbers(branch) for branch in eqn.params["branches"]]

    def taking_all(own: _Lifted) -> ClosedJaxpr:
        first = [number if other is own else Var(number.aval) for other in branches for number in other.numbers]
        return ClosedJaxpr(own.jaxpr.replace(invars=[*first, *own.jaxpr.invars[len(own.numbers) :]]), ())

    handed = [variable for branch in branches for variable in hand_down(branch.numbers)]
    return _changed(eqn, [eqn.invars[0], *handed, *eqn.invars[1:]], branches=tuple(map(taking_all, branches)))


# For each primitive that holds jaxprs, this rewrites its equation to take their numbers as operands.
_NESTING = {"jit": _in_jit, "remat2": _in_checkpoint, "scan": _in_scan, "while": _in_while, "cond": _in_cond}


# --- Checking indices ---


def check_indices(name: str, jaxpr: Jaxpr, constants: tuple[Array, ...]) -> None:
    """Raise an IndexError, which calls the function `name`, if an index is out of range.

    The `constants` are the jaxpr's first inputs. An index is checked only if it follows from those that are not traced.
    """
    known = tuple(
        (np.shape(own), tuple(np.ravel(own).tolist())) if _is_index(own) else None for own in constants
    )
    if (found := _first_bad_index(jaxpr, known)) is not None:
        index, size = found
        raise IndexError(
            f"`{name}` uses the index {index} on an axis of size {size}. Components count from 0; to change their "
            "number, give `shape`."
        )


def _is_index(number: Array) -> bool:
    return not isinstance(number, jax.core.Tracer) and getattr(number.dtype, "kind", "V") in "iub"


@functools.lru_cache(maxsize=256)
def _first_bad_index(jaxpr: Jaxpr, known: tuple[_KnownIndex | None, ...]) -> tuple[int, int] | None:
    with jax.core.eval_context():
        return _search(jaxpr, [own and np.reshape(own[1], own[0]) for own in known])


def _search(jaxpr: Jaxpr, inputs: list[np.ndarray | None]) -> tuple[int, int] | None:
    """Follow the known integers through the jaxpr, and return the first index out of range with its axis's size."""
    values: dict[Var, np.ndarray | None] = dict(zip(jaxpr.invars, inputs, strict=False))
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        operands = [np.asarray(atom.val) if isinstance(atom, Literal) else values.get(atom) for atom in eqn.invars]
        if name in ("jit", "remat2") and not is_our_stage(eqn):
            found = _search(bare(eqn.params["jaxpr"]), operands)
        else:
            found = _bad_index_in(eqn, operands) if name in INDEXING else None
        if found is not None:
            return found
        is_integer = all(kind_of(own) in "iub" for own in eqn.outvars)
        if is_integer and name in {*_IN_NUMPY, *_SHAPING} and all(own is not None for own in operands):
            values[eqn.outvars[0]] = _evaluated(eqn, operands)
    return None


def _evaluated(eqn: JaxprEqn, operands: Sequence[np.ndarray | None]) -> np.ndarray:
    if eqn.primitive.name in _IN_NUMPY:
        return np.asarray(_IN_NUMPY[eqn.primitive.name](*operands))
    typed = [np.asarray(own, aval_of(atom).dtype) for own, atom in zip(operands, eqn.invars, strict=True)]
    return np.asarray(apply(eqn, *typed)[0])


def _bad_index_in(eqn: JaxprEqn, operands: Sequence[np.ndarray | None]) -> tuple[int, int] | None:
    """Return a known index that is out of range, with its axis's size, unless the user's `mode` allows for one."""
    shape, params, modes = aval_of(eqn.invars[0]).shape, eqn.params, lax.GatherScatterMode
    if eqn.primitive.name == "dynamic_slice":
        starts = [(own, axis) for axis, own in enumerate(operands[1:]) if params["slice_sizes"][axis] == 1]
    elif operands[1] is None:
        return None
    elif eqn.primitive.name == "gather":
        axes = params["dimension_numbers"].start_index_map if params["mode"] == modes.PROMISE_IN_BOUNDS else ()
        starts = [(operands[1][..., i], axis) for i, axis in enumerate(axes)]
    else:  # An update's default mode looks like "drop", but nobody would ask for that with a single known index.
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        is_checked = operands[1].ndim == 1 and params["mode"] != modes.CLIP
        starts = [(operands[1][..., i], axis) for i, axis in enumerate(axes) if is_checked]
    for indices, axis in starts:
        if indices is not None and len(stray := indices[(indices < 0) | (indices >= shape[axis])]):
            # JAX has added the axis's size to a negative index, so take it off again.
            return int(stray[0] - shape[axis] * (stray[0] < 0)), shape[axis]
    return None
