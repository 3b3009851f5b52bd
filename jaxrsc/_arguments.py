"""Read and check the user's `domain`."""

import inspect
import itertools
import numbers
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# ----------------------------------------------------------------------------------------------------------------------
# Checks on arguments that several entry points share.


def check_count(name: str, value: object, least: int, most: float = float("inf")) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, not {value!r}. Under jit, make it a static argument.")
    if not least <= int(value) <= most:
        limits = f"at least {least}" if most == float("inf") else f"between {least} and {most}"
        raise ValueError(f"`{name}` must be {limits}, not {value}.")


# ----------------------------------------------------------------------------------------------------------------------
# Optional dependencies.


def import_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm. Install it with: pip install tqdm") from error
    return tqdm


# ----------------------------------------------------------------------------------------------------------------------
# What a user's function can be called with.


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


# ----------------------------------------------------------------------------------------------------------------------
# Read and check the user's `domain`.


ROUNDING_ULPS = 8  # a point this close to the domain counts as inside it
_MOST_APART = 8  # each breakpoint that is a leaf of its own adds to every stage's compilation


class Domain(NamedTuple):
    finite: list[Any]  # the finite breakpoints; on the whole line with none, 0 stands in
    infinite: tuple[bool, bool]
    has_stand_in: bool = False

    @property
    def is_traced(self) -> bool:
        return any(isinstance(point, jax.core.Tracer) for point in self.finite)

    @property
    def pieces(self) -> int:
        return len(self.finite) - 1 + sum(self.infinite)

    @property
    def inner(self) -> int:
        """How many inner breakpoints the user gave."""
        return self.pieces - 1 - self.has_stand_in

    def array(self, dtype: Any) -> Any:
        return (
            jnp.array([jnp.asarray(p, dtype) for p in self.finite]) if self.is_traced else np.array(self.finite, dtype)
        )

    def leaves(self, dtype: Any) -> tuple[Any, ...]:
        """A few traced breakpoints stay apart, so that a derivative can tell which of them it moves.

        Others form a column: XLA turns the vector [0, 1] into an iota, and then folds nothing that is made of it.
        """
        if not self.is_traced or len(self.finite) > _MOST_APART:
            return (self.array(dtype)[:, None],)
        points: list[Any] = [p if isinstance(p, jax.core.Tracer) else np.asarray(p, dtype) for p in self.finite]
        return tuple(point if point.dtype == dtype else point.astype(dtype) for point in points)

    def known_ends(self) -> tuple[float, float]:
        """The ends, as far as they are known while tracing."""
        first, last = (
            sign * np.inf if infinite or isinstance(point, jax.core.Tracer) else float(point)
            for sign, infinite, point in zip((-1, 1), self.infinite, (self.finite[0], self.finite[-1]), strict=True)
        )
        return first, last


def parse_domain(domain: Any) -> Domain:
    usage = "`domain` must be ascending real breakpoints, such as (a, b) or (a, c, b)"
    try:
        is_concrete_array = isinstance(domain, jax.Array) and not isinstance(domain, jax.core.Tracer)
        points = [
            p if isinstance(p, jax.core.Tracer | float) else _scalar(p)
            for p in (np.asarray(domain) if is_concrete_array else domain)
        ]
    except (TypeError, ValueError):
        raise TypeError(f"{usage}, not {domain!r}.") from None
    if len(points) < 2 or any(np.ndim(point) or np.iscomplexobj(point) for point in points):
        raise ValueError(f"{usage}, not {domain!r}.")
    known = [point for point in points if not isinstance(point, jax.core.Tracer)]
    if np.isnan(known).any() or not all(a < b for a, b in itertools.pairwise(known)):
        raise ValueError(f"{usage}, but {domain!r} does not ascend.")
    left, right = (not isinstance(end, jax.core.Tracer) and bool(np.isinf(end)) for end in (points[0], points[-1]))
    finite = points[left : len(points) - right]
    return Domain(finite or [0.0], (left, right), not finite)


def parse_interval(domain: Any, otherwise: str = "") -> Domain:
    parsed = parse_domain(domain)
    if parsed.pieces != 1 or any(parsed.infinite):
        raise ValueError(f"`domain` must be two finite ends, (a, b). {otherwise}".rstrip())
    return parsed


def parse_side(side: Any) -> int:
    """-1 for the left, 1 for the right, and 0 if none is named."""
    if side is not None and not (isinstance(side, str) and side in ("left", "right")):
        raise ValueError(f'`side` must be "left" or "right", not {side!r}.')
    return {"left": -1, None: 0, "right": 1}[side]


def _scalar(point: Any) -> Any:
    array = np.asarray(point)
    if array.dtype.kind not in "iufc":
        raise TypeError
    return float(array) if array.dtype.kind in "iu" or getattr(point, "weak_type", False) else array[()]
