"""Checks on arguments that several entry points share."""

import numbers


def check_count(name: str, value: object, least: int, most: float = float("inf")) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, not {value!r}. Under jit, make it a static argument.")
    if not least <= int(value) <= most:
        limits = f"at least {least}" if most == float("inf") else f"between {least} and {most}"
        raise ValueError(f"`{name}` must be {limits}, not {value}.")
