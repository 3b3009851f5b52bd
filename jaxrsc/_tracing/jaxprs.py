"""Looking into jaxprs, and running them step by step."""

import functools
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# ----------------------------------------------------------------------------------------------------------------------
# Looking into jaxprs, and running them step by step.


_OUR_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def bare(closed: Any) -> Jaxpr:
    """The jaxpr in a closed one; newer versions of JAX have one class for both."""
    return getattr(closed, "jaxpr", closed)


def is_our_stage(eqn: Any) -> bool:
    """Whether it is a jitted part of this library, such as a solve or a reading inside the user's function."""
    return eqn.primitive.name == "jit" and _file(bare(eqn.params["jaxpr"])).startswith(_OUR_FOLDER)


def file_in_jax(traced: Any) -> str:
    """The source of a jaxpr or a rule, relative to JAX's folder; empty if it is not there."""
    file = _file(traced)
    return file.removeprefix(_JAX_FOLDER).replace(os.sep, "/") if file.startswith(_JAX_FOLDER) else ""


def _file(traced: Any) -> str:
    return getattr(getattr(traced, "debug_info", None), "func_filename", None) or ""


def steps_in(eqns: Sequence[Any]) -> Iterator[Any]:
    """These equations and all that are nested in them, short of the insides of our own stages."""
    for eqn in eqns:
        yield eqn
        if not is_our_stage(eqn):
            for nested in jaxprs_in_params(eqn.params):
                yield from steps_in(nested.eqns)


def scan_counts(params: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many of the next are its carry."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # newer versions of JAX list them in groups
    return len(constants), len(carry)


def with_scan_constants(params: Any, count: int) -> dict[str, Any]:
    """The parameters that change if a scan has this many constants."""
    if "num_consts" in params:
        return {"num_consts": count}
    group, (_, carry, inputs) = type(params["ft_in"]), params["ft_in"].unpack()
    return {"ft_in": group(group(*[_one_operand()] * count), carry, inputs)}


@functools.cache
def _one_operand() -> Any:
    (eqn,) = bare(jax.make_jaxpr(lambda x: jax.lax.scan(lambda own, _: (-own, None), x, length=2))(0)).eqns
    return eqn.params["ft_in"].unpack()[1]


def apply(eqn: Any, *operands: Any) -> list[Any]:
    """The results of one equation, on the present mesh of devices and not the one that it was traced on."""
    mesh = jax.sharding.get_abstract_mesh()
    with eqn.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def evaluate(closed: Any, *arguments: Any) -> list[Any]:
    """Run a jaxpr. One that was traced on no mesh would have `vmap` take a mesh's automatic axes for explicit."""
    if jax.sharding.get_abstract_mesh().empty:
        return jax.core.eval_jaxpr(bare(closed), getattr(closed, "consts", ()), *arguments)
    return interpret(apply, closed, *arguments)


def interpret(step: Callable[..., Sequence[Any]], closed: Any, *arguments: Any) -> list[Any]:
    """Run a jaxpr, with `step(eqn, *operands)` for each equation."""
    jaxpr = bare(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, step(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


# ----------------------------------------------------------------------------------------------------------------------
# Make the numbers in a jaxpr its inputs, so that new ones need no new compilation.
#
# Those in a branch, a loop, a checkpoint or an inner `jit` are handed down to it as further operands. The literals of
# JAX's own functions never change, and stay where XLA can fold them. So do the numbers in a function with a custom
# rule,
# which could not be handed to the rule.


Numbers = dict[Var, Any]


class Lifted(NamedTuple):
    jaxpr: Jaxpr  # it takes the numbers, then what it took before
    numbers: Numbers


# JAX hands out the same jaxpr at each call of a jitted function. None stands for one with nothing to lift.
_jitted: weakref.WeakKeyDictionary[Any, tuple[Any, Numbers] | None] = weakref.WeakKeyDictionary()


def lift_numbers(closed: Any, keeps_literals: bool = False) -> Lifted:
    """They come in order of use, so that a Python float and a tracer of it give the same jaxpr."""
    jaxpr = bare(closed)
    known: dict[Any, Any] = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    numbers: Numbers = {}
    eqns: list[Any] = []
    literals: dict[int, Var] = {}
    converted: dict[Any, Var] = {}  # from a weakly typed number to its first conversion
    renamed: dict[Var, Var] = {}  # and from any later conversion to that

    def add(aval: Any, value: Any) -> Var:
        numbers[variable := Var(aval)] = value
        return variable

    def lift(atom: Any) -> Any:
        if isinstance(atom, Literal) and not keeps_literals:
            # Newer versions of JAX scale the two parts of a complex number in turn. That takes one number, not two.
            if not (id(atom) in literals and eqns and eqns[-1].primitive.name == "imag"):
                literals[id(atom)] = add(atom.aval, np.asarray(atom.val, atom.aval.dtype))  # type: ignore
            return literals[id(atom)]
        if isinstance(atom, Literal):
            return atom
        if (atom := renamed.get(atom, atom)) in known:
            numbers.setdefault(atom, known[atom])
        return atom

    def hand_down(nested: Numbers) -> list[Var]:
        return [add(variable.aval, value) for variable, value in nested.items()]

    for eqn in jaxpr.eqns:
        if _only_drops_weak_type(eqn) and eqn.invars[0] in known:  # a literal would have been converted in place
            (weak,), (strong,) = eqn.invars, eqn.outvars
            renamed[strong] = converted.setdefault(weak, strong)
            # A tracer stays the very same, so that it is recognised wherever else it stands.
            known[strong] = known[weak] if isinstance(known[weak], jax.core.Tracer) else np.asarray(known[weak])
            continue
        eqn = eqn.replace(invars=[lift(atom) for atom in eqn.invars])
        if eqn.primitive.name in _NESTING and all(isinstance(v.aval, jax.core.ShapedArray) for v in eqn.invars):
            eqn = _NESTING[eqn.primitive.name](eqn, hand_down, keeps_literals)
        eqns.append(eqn)
    outvars = [lift(atom) for atom in jaxpr.outvars]
    return Lifted(jaxpr.replace(constvars=[], invars=[*numbers, *jaxpr.invars], eqns=eqns, outvars=outvars), numbers)


def _only_drops_weak_type(eqn: Any) -> bool:
    if eqn.primitive.name != "convert_element_type" or isinstance(eqn.invars[0], Literal):
        return False
    before, after = eqn.invars[0].aval, eqn.outvars[0].aval
    return before.dtype == after.dtype and before.weak_type and not after.weak_type


HandDown = Callable[[Numbers], list[Var]]


def _lift_body(closed: Any, keeps_literals: bool) -> Lifted:
    """One of JAX's own functions, such as `odeint`, may have the user's inside it."""
    return lift_numbers(closed, keeps_literals and bool(file_in_jax(bare(closed))))


def _changed(eqn: Any, invars: list[Any], **params: Any) -> Any:
    return eqn.replace(invars=invars, params=eqn.params | params)


def _in_jit(eqn: Any, hand_down: HandDown, keeps_literals: bool) -> Any:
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
def _plain_operand() -> dict[str, tuple[Any]]:
    """What a `jit` notes about an operand of which nothing was said."""
    (eqn,) = bare(jax.make_jaxpr(jax.jit(lambda x: -x))(0)).eqns
    return {key: eqn.params[key] for key in ("in_shardings", "in_layouts", "donated_invars")}


def _in_checkpoint(eqn: Any, hand_down: HandDown, keeps_literals: bool) -> Any:
    jaxpr, numbers = _lift_body(eqn.params["jaxpr"], keeps_literals)
    flags = eqn.params["prevent_cse"]
    flags = (False,) * len(numbers) + flags if isinstance(flags, tuple) else flags
    return _changed(eqn, [*hand_down(numbers), *eqn.invars], jaxpr=jaxpr, prevent_cse=flags)


def _in_scan(eqn: Any, hand_down: HandDown, keeps_literals: bool) -> Any:
    jaxpr, numbers = _lift_body(eqn.params["jaxpr"], keeps_literals)
    counts = with_scan_constants(eqn.params, scan_counts(eqn.params)[0] + len(numbers))
    return _changed(eqn, [*hand_down(numbers), *eqn.invars], jaxpr=ClosedJaxpr(jaxpr, ()), **counts)


def _in_while(eqn: Any, hand_down: HandDown, keeps_literals: bool) -> Any:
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


def _in_cond(eqn: Any, hand_down: HandDown, keeps_literals: bool) -> Any:
    """No branch keeps its literals: in `jnp.piecewise` the user's pass for JAX's own."""
    branches = [lift_numbers(branch) for branch in eqn.params["branches"]]

    def taking_all(own: Lifted) -> Any:
        first = [number if other is own else Var(number.aval) for other in branches for number in other.numbers]
        return ClosedJaxpr(own.jaxpr.replace(invars=[*first, *own.jaxpr.invars[len(own.numbers) :]]), ())

    handed = [variable for branch in branches for variable in hand_down(branch.numbers)]
    return _changed(eqn, [eqn.invars[0], *handed, *eqn.invars[1:]], branches=tuple(map(taking_all, branches)))


_NESTING = {"jit": _in_jit, "remat2": _in_checkpoint, "scan": _in_scan, "while": _in_while, "cond": _in_cond}


# ----------------------------------------------------------------------------------------------------------------------
# Refuse an index that is out of range. JAX would clamp it, and so solve another problem without a word.


INDEXING = frozenset({"dynamic_slice", "gather", "scatter", "scatter-add", "scatter-mul"})

# What `jax.numpy` does to an index. In NumPy it compiles nothing.
_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": np.asarray,
}
_SHAPING = frozenset({"broadcast_in_dim", "concatenate", "iota", "reshape", "squeeze", "sub", "mul"})


def check_indices(name: str, jaxpr: Jaxpr, constants: tuple[Any, ...]) -> None:
    """The `constants` are the jaxpr's first inputs. Only indices that follow from those that are known are checked."""
    known = tuple(
        (np.shape(own), tuple(np.ravel(own).tolist())) if _is_index(own) else None for own in constants
    )
    if (found := _first_stray(jaxpr, known)) is not None:
        index, size = found
        raise IndexError(
            f"`{name}` uses the index {index} on an axis of size {size}. Components count from 0; to change their "
            "number, give `shape`."
        )


def _is_index(number: Any) -> bool:
    return not isinstance(number, jax.core.Tracer) and number.dtype.kind in "iub"


@functools.lru_cache(maxsize=256)
def _first_stray(jaxpr: Jaxpr, known: tuple[Any, ...]) -> tuple[int, int] | None:
    with jax.core.eval_context():
        return _search(jaxpr, [own and np.reshape(own[1], own[0]) for own in known])


def _search(jaxpr: Jaxpr, inputs: list[np.ndarray | None]) -> tuple[int, int] | None:
    """Follow the known integers through the jaxpr, and return the first index out of range with its axis's size."""
    values: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=False))
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        operands = [np.asarray(atom.val) if isinstance(atom, Literal) else values.get(atom) for atom in eqn.invars]
        if name in ("jit", "remat2") and not is_our_stage(eqn):
            found = _search(bare(eqn.params["jaxpr"]), operands)
        else:
            found = _stray_in(eqn, operands) if name in INDEXING else None
        if found is not None:
            return found
        is_integer = all(own.aval.dtype.kind in "iub" for own in eqn.outvars)  # type: ignore[attr-defined]
        if is_integer and name in {*_IN_NUMPY, *_SHAPING} and all(own is not None for own in operands):
            values[eqn.outvars[0]] = _evaluated(eqn, operands)
    return None


def _evaluated(eqn: JaxprEqn, operands: list[Any]) -> np.ndarray:
    if eqn.primitive.name in _IN_NUMPY:
        return np.asarray(_IN_NUMPY[eqn.primitive.name](*operands))
    typed = [np.asarray(own, atom.aval.dtype) for own, atom in zip(operands, eqn.invars, strict=True)]  # type: ignore
    return np.asarray(apply(eqn, *typed)[0])


def _stray_in(eqn: JaxprEqn, operands: list[Any]) -> tuple[int, int] | None:
    """A `mode` other than the default says that the user expects indices out of range."""
    shape, params, modes = eqn.invars[0].aval.shape, eqn.params, lax.GatherScatterMode  # type: ignore[attr-defined]
    if eqn.primitive.name == "dynamic_slice":
        starts = [(own, axis) for axis, own in enumerate(operands[1:]) if params["slice_sizes"][axis] == 1]
    elif operands[1] is None:
        return None
    elif eqn.primitive.name == "gather":
        axes = params["dimension_numbers"].start_index_map if params["mode"] == modes.PROMISE_IN_BOUNDS else ()
        starts = [(operands[1][..., i], axis) for i, axis in enumerate(axes)]
    else:  # the default of an update cannot be told from mode="drop", which has no use with one known index
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        is_checked = operands[1].ndim == 1 and params["mode"] != modes.CLIP
        starts = [(operands[1][..., i], axis) for i, axis in enumerate(axes) if is_checked]
    for indices, axis in starts:
        if indices is not None and len(stray := indices[(indices < 0) | (indices >= shape[axis])]):
            return int(stray[0] - shape[axis] * (stray[0] < 0)), shape[axis]  # JAX has added the size to a negative one
    return None
