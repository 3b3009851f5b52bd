"""Check that the user's functions take what they will be given."""

import inspect
import types
from typing import Any


def check_args(args: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as (eps,), not {args!r}.")


def check_signatures(equation: Any, constraints: Any, interfaces: Any, rest: list[str]) -> None:
    """`rest` names what follows u."""
    check_signature("equation", equation, ["x", "u", *rest])
    check_signature("constraints", constraints, ["u", *rest])
    for function in filter(callable, interfaces if isinstance(interfaces, list | tuple) else [interfaces]):
        check_signature("interfaces", function, ["i", "left", "right", *rest])


def check_signature(name: str, function: Any, arguments: list[str]) -> None:
    code = function.__code__ if isinstance(function, types.FunctionType) else None
    if code is not None and code.co_argcount == len(arguments) and not code.co_kwonlyargcount:
        return  # the usual case, for which `inspect` is too slow
    usage = f"`{name}` must be a function that can be called as {name}({', '.join(arguments)})."
    given = "the eigenvalue" if "lam" in arguments else "`unknowns`, if there are any,"
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise TypeError(f"{usage} All the functions get {given} and all of `args`.") from None
    except ValueError:  # it has no signature to check
        pass
