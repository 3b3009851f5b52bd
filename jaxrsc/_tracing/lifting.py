"""Make the numbers in a jaxpr its inputs, so that new ones need no new compilation.

Those in a branch, a loop, a checkpoint or an inner `jit` are handed down to it as further operands. The literals of
JAX's own functions never change, and stay where XLA can fold them. So do the numbers in a function with a custom rule,
which could not be handed to the rule.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxrsc._tracing.jaxprs import bare, file_in_jax, is_our_stage, scan_counts, with_scan_constants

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
