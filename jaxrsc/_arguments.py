"""Checks of the arguments that several entry points share: counts, signatures, domains and sides."""

import inspect
import itertools
import numbers
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

ROUNDING_ULPS = 8  # A point within this many rounding errors of the domain counts as inside it.
_MOST_APART = 8  # At most this many breakpoints are leaves of their own, since each adds to every stage's compilation.


def check_count(name: str, value: object, least: int, most: float = float("inf")) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, not {value!r}. Under jit, make it a static argument.")
    if not least <= int(value) <= most:
        limits = f"at least {least}" if most == float("inf") else f"between {least} and {most}"
        raise ValueError(f"`{name}` must be {limits}, not {value}.")


def import_tqdm() -> type:
    """Return tqdm's class of progress bars, which is an optional dependency."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm. Install it with: pip install tqdm") from error
    return tqdm


def accepts(function: Any, arguments: list[str]) -> bool:
    """Tell whether a user's function takes this many positional arguments, as far as its signature shows."""
    code = function.__code__ if isinstance(function, types.FunctionType) else None
    if code is not None and code.co_argcount == len(arguments) and not code.co_kwonlyargcount:
        return True  # This is the usual case, and `inspect` is too slow for it.
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # It has no signature to check.
        pass
    return True


class Domain(NamedTuple):
    """The user's `domain`, checked, with its infinite ends set apart."""

    finite: list[Any]  # The finite breakpoints: real scalars, any of which may be traced.
    infinite: tuple[bool, bool]  # Whether the left end is infinite, and whether the right is.
    has_stand_in: bool = False  # Whether the domain is the whole line with no breakpoint, so that `finite` is [0].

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

    def array(self, dtype: DTypeLike) -> jax.Array | np.ndarray:
        return (
            jnp.array([jnp.asarray(p, dtype) for p in self.finite]) if self.is_traced else np.array(self.finite, dtype)
        )

    def leaves(self, dtype: DTypeLike) -> tuple[jax.Array | np.ndarray, ...]:
        """Return the finite breakpoints as the leaves of a pytree.

        If there are few and some are traced, each is a leaf, so that a derivative can tell which of them it moves.
        Otherwise they form one column: XLA would turn the vector [0, 1] into an iota, and then fold no constant that is
        computed from it.
        """
        if not self.is_traced or len(self.finite) > _MOST_APART:
            return (self.array(dtype)[:, None],)
        points: list[Any] = [p if isinstance(p, jax.core.Tracer) else np.asarray(p, dtype) for p in self.finite]
        return tuple(point if point.dtype == dtype else point.astype(dtype) for point in points)

    def known_ends(self) -> tuple[float, float]:
        """Return the two ends as floats. An end that is traced counts as infinite."""
        first, last = (
            sign * np.inf if infinite or isinstance(point, jax.core.Tracer) else float(point)
            for sign, infinite, point in zip((-1, 1), self.infinite, (self.finite[0], self.finite[-1]), strict=True)
        )
        return first, last


def parse_domain(domain: Any) -> Domain:
    usage = "`domain` must be ascending real breakpoints, such as (a, b) or (a, c, b)"
    try:
        is_concrete_array = isinstance(domain, jax.Array) and not isinstance(domain, jax.core.Tracer)
        points: list[Any] = [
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
    """Parse a domain that must be two finite ends. `otherwise` is advice to add to the error."""
    parsed = parse_domain(domain)
    if parsed.pieces != 1 or any(parsed.infinite):
        raise ValueError(f"`domain` must be two finite ends, (a, b). {otherwise}".rstrip())
    return parsed


def parse_side(side: str | None) -> int:
    """Return -1 for the left, 1 for the right, and 0 if no side is named."""
    if side is not None and not (isinstance(side, str) and side in ("left", "right")):
        raise ValueError(f'`side` must be "left" or "right", not {side!r}.')
    return {"left": -1, None: 0, "right": 1}[side]


def _scalar(point: object) -> float | np.number | np.ndarray:
    """Convert a known breakpoint. An integer or a weakly typed number becomes a float, which has no dtype to impose."""
    array = np.asarray(point)
    if array.dtype.kind not in "iufc":
        raise TypeError
    return float(array) if array.dtype.kind in "iu" or getattr(point, "weak_type", False) else array[()]
