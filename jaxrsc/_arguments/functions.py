"""What a user's function can be called with."""

import inspect
import types
from typing import Any


def accepts(function: Any, arguments: list[str]) -> bool:
    """Whether it takes this many, as far as can be told."""
    code = function.__code__ if isinstance(function, types.FunctionType) else None
    if code is not None and code.co_argcount == len(arguments) and not code.co_kwonlyargcount:
        return True  # the usual case, for which `inspect` is too slow
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # it has no signature to check
        pass
    return True
