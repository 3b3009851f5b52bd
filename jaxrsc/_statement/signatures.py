"""Check that the user's functions take what they will be given."""

from typing import Any

from jaxrsc._arguments.functions import accepts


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
    if not accepts(function, arguments):
        given = "the eigenvalue" if "lam" in arguments else "`unknowns`, if there are any,"
        raise TypeError(
            f"`{name}` must be a function that can be called as {name}({', '.join(arguments)}). "
            f"All the functions get {given} and all of `args`."
        )
