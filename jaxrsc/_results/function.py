"""`Function`: a piecewise Chebyshev series that knows its derivatives.

Its methods check their arguments and map over any batch axes. The arithmetic on one function is in `reading.py`, and
the searches for roots and extrema are in `roots.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxrsc._arguments import check_count, parse_interval, parse_side
from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._results.either import Either
from jaxrsc._results.reading import antiderivative_of, derivative_of, integral_of, values_at
from jaxrsc._results.roots import peak_of, roots_of
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.control import (
    call_in_users_modes,
    in_current_precision,
    in_own_modes,
    is_compiling,
    is_traced,
    library_for,
    stage,
    tolerating_nans,
    with_automatic_axes,
)
from jaxrsc._tracing.derivatives import sharing_its_value
from jaxrsc._tracing.program import Program, trace_pointwise

_Result = TypeVar("_Result")

_FIRST_ROOTS = 64  # `roots` first makes room for this many, and searches again if there are more.
_MOST_ROOTS = 2**24  # The longest series has no more roots than this.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function(Stored):
    """A function of x, as an immutable pytree. It comes from a solve or from `chebyshev_series`.

    One that `vmap` returned holds a batch, and its results gain the batch's axes in front.

    >>> u = jaxrsc.chebyshev_series([0.0, 0.0, 1.0])  # 2 x^2 - 1
    >>> round(float(u(0.5)), 12), round(float(u(0.5, derivative=1)), 12), round(float(u.integral()), 12)
    (-0.5, 2.0, -0.666666666667)
    """

    _forms: jax.Array  # (capacity, *shape, terms): each panel's integral form, in its own coordinate on [-1, 1].
    _edges: jax.Array  # (capacity + 1,)
    _count: jax.Array  # The number of panels in use. Its shape is that of the batch.
    _anchors: jax.Array  # The first and last finite breakpoints.
    _far_degrees: jax.Array  # (2, *shape): `LEVEL`, `STRAIGHT` or `CURVED`, past an infinite end's cut-off.
    _order: int = dataclasses.field(metadata={"static": True})
    _padded: bool = dataclasses.field(metadata={"static": True})
    _infinite: tuple[bool, bool] = dataclasses.field(metadata={"static": True})

    @in_own_modes
    def __call__(self, x: ArrayLike, derivative: int = 0, side: str | None = None) -> jax.Array:
        """The values at `x`, with shape `x.shape` then the value's axes. NaN outside the domain.

        At a breakpoint, they are those on its right, unless `side` is "left".
        """
        check_count("derivative", derivative, 0)
        x = x if isinstance(x, jax.Array | float) else library_for(x).asarray(x)
        if jnp.iscomplexobj(x):
            raise TypeError("`x` must be real.")
        settings = int(derivative), parse_side(side), self._is_on_one_panel()
        return _values(settings, self._for_reading(), in_current_precision(x))

    @in_own_modes
    def integral(self, weight: Callable[[jax.Array], ArrayLike] | None = None) -> jax.Array:
        """The integral of `weight(x) * u(x)` over the domain, with the value's shape.

        It is NaN if it diverges, or if the weight is too rough for 512 points a panel; a breakpoint mends that.
        """
        traced = None if weight is None else trace_weight(weight, jax.dtypes.canonicalize_dtype(self._edges.dtype))
        return _integrate(self._for_reading(), traced, self._is_on_one_panel())

    @in_own_modes
    def derivative(self, k: int = 1) -> "Function":
        """The k-th derivative. Up to the equation's order it is as accurate as `u(x, k)`, which it equals.

        >>> round(float(jaxrsc.chebyshev_series([0.0, 0.0, 1.0]).derivative()(0.5)), 12)
        2.0
        """
        check_count("k", k, 0)
        return _apply(derivative_of, (int(k),), in_current_precision(self))

    @in_own_modes
    def antiderivative(self) -> "Function":
        """The integral from the left end to x; NaN if it diverges there.

        If it outgrows a straight line towards infinity, it is NaN past the last of the `edges`.

        >>> round(float(jaxrsc.chebyshev_series([0.0, 1.0]).antiderivative()(0.0)), 12)
        -0.5
        """
        return _apply(antiderivative_of, (), in_current_precision(self))

    @in_own_modes
    def roots(self, level: ArrayLike = 0, size: int | None = None) -> jax.Array:
        """Where a real scalar function reaches `level`, or jumps across it, in ascending order.

        With `size`, which a trace or a batch needs, they are the first that many, padded with NaN. A root at which it
        only touches the level counts once, and has a NaN derivative. A tail that has only decayed to within its error
        of the level has no root.

        >>> jaxrsc.chebyshev_series([0.0, 0.0, 1.0]).roots(level=-0.5).round(6).tolist()
        [-0.5, 0.5]
        """
        u, level = self._real("roots"), _as_level(level, self._edges.dtype)
        if u._forms.ndim > u._count.ndim + 2:
            raise ValueError("`roots` needs a scalar function. Give a system's `order` as a tuple, for one of each.")
        if size is not None:
            check_count("size", size, 1, _MOST_ROOTS)
            return _apply(roots_of, (int(size),), u, level)[0]
        if is_traced(u, level) or u._count.ndim or is_compiling():
            raise ValueError("Under a trace, or for a batch, `roots` needs `size`: the most roots to return.")
        size, count = 0, _FIRST_ROOTS
        while count > size:
            size = 1 << (count - 1).bit_length()  # Powers of two keep the number of compilations small.
            with tolerating_nans():  # The NaN padding is no part of the result.
                found, count = jax.device_get(_apply(roots_of, (size,), u, level))
            count = int(count)
        return jax.device_put(found[:count])

    def max(self) -> jax.Array:
        """The highest value of each component of a real function, over the whole domain.

        >>> u = jaxrsc.chebyshev_series([0.0, 1.0, 1.0])  # 2 x^2 + x - 1
        >>> [round(float(found), 12) for found in (u.max(), u.argmax(), u.min(), u.argmin())]
        [2.0, 1.0, -1.125, -0.25]
        """
        return self._peak("max", 1)[1]

    def min(self) -> jax.Array:
        """The lowest value, as in `max`."""
        return self._peak("min", -1)[1]

    def argmax(self) -> jax.Array:
        """The x of `max`. It may be infinite; on a plateau it is any point of that."""
        return self._peak("argmax", 1)[0]

    def argmin(self) -> jax.Array:
        """The x of `min`, as in `argmax`."""
        return self._peak("argmin", -1)[0]

    @in_own_modes
    def _peak(self, name: str, sign: int) -> tuple[jax.Array, jax.Array]:
        u = self._real(name)
        with tolerating_nans():  # On a plateau, x has a NaN derivative even if only the value is wanted.
            return _apply(peak_of, (), u, np.asarray(sign, u._edges.dtype))

    def _real(self, name: str) -> "Function":
        if jnp.iscomplexobj(self._forms):
            raise TypeError(f"`{name}` needs a real function. Solve for the real and imaginary parts as two unknowns.")
        return in_current_precision(self)

    @property
    @in_own_modes
    def domain(self) -> tuple[jax.Array, jax.Array]:
        """The two ends."""
        anchors = in_current_precision(self._anchors)
        first, last = anchors[..., 0], anchors[..., 1]
        return first - jnp.inf if self._infinite[0] else first, last + jnp.inf if self._infinite[1] else last

    @property
    def edges(self) -> np.ndarray:
        """The edges of the panels, outside a trace. On an infinite domain they stop where the function has settled."""
        return np.asarray(self._edges)[: self._panels() + 1]

    @property
    @in_own_modes
    def coefficients(self) -> np.ndarray:
        """The Chebyshev coefficients on each panel, outside a trace: shape (panels, terms, *value shape)."""
        series = chebyshev.derivative(in_current_precision(self._forms), self._order, 0)
        return np.moveaxis(np.asarray(series)[: self._panels()], -1, 1)

    def _panels(self) -> int:
        if isinstance(self._count, jax.core.Tracer) or self._count.ndim:
            raise ValueError("The panels are known only outside a trace, for one member of a batch at a time.")
        return int(self._count)

    @property
    def _mesh(self) -> Mesh:
        return Mesh(self._edges, self._count if self._padded else None)

    def _for_reading(self) -> "Function | Either":
        return in_current_precision(self.__dict__.get("_either", self))

    def _is_on_one_panel(self) -> bool:
        """Return whether this is a padded function that is known to use only its first panel."""
        is_known = not isinstance(self._count, jax.core.Tracer) and getattr(self._count, "is_fully_addressable", True)
        return self._padded and is_known and not any(self._infinite) and bool((np.asarray(self._count) == 1).all())

    def __repr__(self) -> str:
        if not all(isinstance(leaf, jax.Array | np.ndarray) for leaf in (self._forms, self._count)):
            return "Function(...)"
        batch = self._count.shape
        kind = f"{self._forms.dtype}{list(self._forms.shape[len(batch) + 1 : -1]) or ''}"
        if batch or is_traced(self._count, self._anchors):
            return f"Function({kind}, {f'batch of shape {batch}' if batch else 'traced'})"
        (first, last), panels = self.domain, self._panels()
        size = f"{panels} panel{'s' * (panels > 1)} of {self._forms.shape[-1]} terms"
        return f"Function({kind} on [{first:g}, {last:g}], {size})"


@in_own_modes
def chebyshev_series(coefficients: ArrayLike, domain: ArrayLike = (-1.0, 1.0)) -> Function:
    """The sum of `coefficients[k] * T_k` on a finite `domain`: the way to parametrise a coefficient for fitting.

    Args:
        coefficients: Shape (terms,), or (terms, ...) for an array-valued function.
        domain: The two ends.

    >>> round(float(jaxrsc.chebyshev_series([1.0, 1.0], domain=(0.0, 2.0))(1.5)), 12)
    1.5
    """
    coefficients, parsed = jnp.asarray(coefficients), parse_interval(domain)
    if coefficients.ndim == 0 or len(coefficients) == 0:
        raise ValueError(f"`coefficients` must list at least one term, but has shape {coefficients.shape}.")
    dtype = coefficients.dtype if coefficients.dtype.kind in "fc" else jnp.result_type(float)
    return on_one_panel(jnp.moveaxis(coefficients.astype(dtype), 0, -1), 0, parsed.array(np.finfo(dtype).dtype))


def on_one_panel(form: jax.Array, order: int, ends: jax.Array | np.ndarray) -> Function:
    """Return the `Function` that has this integral form on the interval between `ends`."""
    level = jnp.zeros((2, *form.shape[:-1]), jnp.int8)
    edges, anchors = jnp.array(ends), jnp.array(ends)  # A leaf can be donated only if it has a buffer of its own.
    return Function(form[None], edges, jnp.int32(1), anchors, level, order, False, (False, False))


def from_either(either: Either) -> Function:
    """Return a `Function` that reads from `either`. Its padded arrays are computed only if it is used as a pytree."""
    u = _merge(either)
    u.__dict__["_either"] = either
    return u


_merge = stage(with_automatic_axes(Either.merged))


def trace_weight(weight: object, dtype: DTypeLike) -> list[Program]:
    """Trace a weight function. Return its real part, followed by its imaginary part if it is complex."""
    if not callable(weight):
        raise TypeError(f"`weight` must be a function of x, not {weight!r}. The integral is over the whole domain.")
    x = jax.ShapeDtypeStruct((), dtype)
    whole = trace_pointwise("weight", lambda point: jnp.asarray(call_in_users_modes(weight, point)), x)
    if whole.graph.outputs.shape:
        raise ValueError(f"`weight` must return a scalar, not shape {whole.graph.outputs.shape}.")
    if whole.graph.outputs.dtype.kind != "c":
        return [whole]
    return [trace_pointwise("weight", lambda point, part=part: part(whole(point)), x) for part in (jnp.real, jnp.imag)]


def _as_level(level: ArrayLike, dtype: DTypeLike) -> jax.Array | np.ndarray:
    level = level if isinstance(level, jax.Array) else np.asarray(level)
    if level.ndim or level.dtype.kind not in "iuf":
        raise ValueError(f"`level` must be one real number, not {level!r}. For several, use `jax.vmap`.")
    return level.astype(jax.dtypes.canonicalize_dtype(dtype))


def _evaluate(settings: tuple[int, int, bool], u: Function | Either, x: jax.Array) -> jax.Array:
    derivative, side, is_on_one_panel = settings
    read = functools.partial(values_at, derivative=derivative, side=side)
    return with_automatic_axes(functools.partial(_for_each, read, is_on_one_panel))(u, x)


_values = sharing_its_value(_evaluate)


@stage(static="is_on_one_panel")
def _integrate(u: Function | Either, weight: list[Program] | None, is_on_one_panel: bool) -> jax.Array:
    return with_automatic_axes(functools.partial(_for_each, integral_of, is_on_one_panel))(u, weight)


@stage(static=("operation", "counts"))
def _apply(operation: Callable[..., _Result], counts: tuple[int, ...], u: Function, *rest: object) -> _Result:
    """Return `operation(u, *rest, *counts)` for each member of a batch. The `counts` are static."""

    def on_member(member: Function, rest: tuple[object, ...]) -> _Result:
        return operation(member, *rest, *counts)

    return with_automatic_axes(functools.partial(_for_each, on_member, False))(u, rest)


def _for_each(read: Callable[..., Any], is_on_one_panel: bool, u: Function | Either, other: object) -> Any:
    """Return `read(u, other)` for each member of a batch, without the padding if only one panel is in use."""
    if isinstance(u, Either):
        return u.read(read, other)
    if u._count.ndim:
        return jax.vmap(lambda member: _for_each(read, is_on_one_panel, member, other))(u)
    if is_on_one_panel:
        u = dataclasses.replace(u, _forms=u._forms[:1], _edges=u._anchors, _padded=False)
    return read(u, other)
