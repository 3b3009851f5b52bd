"""`Function`: a piecewise Chebyshev series that knows its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.domain import parse_domain
from jaxrsc._results.storage import Stored
from jaxrsc._series import chebyshev, quadrature
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import first_axes, pick, product
from jaxrsc._tracing.batching import batch_maximum
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.program import Program, trace
from jaxrsc._tracing.sharding import with_automatic_axes

_INTEGRAL_DOUBT = 0.4  # an integral whose relative error may pass eps to this power is NaN
_OUTER_STRETCH = 0.25  # of the way to an infinite end's cut-off: what lies beyond must add nothing to an integral


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function(Stored):
    """A function of x, as an immutable pytree. It comes from a solve or from `chebyshev_series`.

    One that `vmap` returned holds a batch, and its results gain the batch's axes in front.

    >>> u = jaxrsc.chebyshev_series([0.0, 0.0, 1.0])  # 2 x^2 - 1
    >>> round(float(u(0.5)), 12), round(float(u(0.5, derivative=1)), 12), round(float(u.integral()), 12)
    (-0.5, 2.0, -0.666666666667)
    """

    _forms: jax.Array  # (capacity, *shape, terms): each panel's local integral form
    _edges: jax.Array
    _count: jax.Array
    _anchors: jax.Array  # the first and last finite breakpoints
    _grows: jax.Array  # (2, *shape): whether it goes straight on past an infinite end's cut-off, or stays level
    _order: int = dataclasses.field(metadata={"static": True})
    _padded: bool = dataclasses.field(metadata={"static": True})
    _infinite: tuple[bool, bool] = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Any, derivative: int = 0) -> jax.Array:
        """The values at `x`, with shape `x.shape` then the value's axes. NaN outside the domain."""
        check_count("derivative", derivative, 0)
        x = x if isinstance(x, jax.Array | float) else _as_array(x)
        if jnp.iscomplexobj(x):
            raise TypeError("`x` must be real.")
        return _evaluate(self, x, int(derivative), self._is_on_one_panel())

    def integral(self, weight: Callable[[jax.Array], Any] | None = None) -> jax.Array:
        """The integral of `weight(x) * u(x)` over the domain, with the value's shape.

        It is NaN if it diverges, or if the weight is too rough for 512 points a panel; a breakpoint mends that.
        """
        traced = None if weight is None else trace_weight(weight, self._edges.dtype)
        return _integrate(self, traced, self._is_on_one_panel())

    @property
    def domain(self) -> tuple[Any, Any]:
        """The two ends."""
        first, last = self._anchors[..., 0], self._anchors[..., 1]
        return first - jnp.inf if self._infinite[0] else first, last + jnp.inf if self._infinite[1] else last

    @property
    def edges(self) -> np.ndarray:
        """The edges of the panels, outside a trace. On an infinite domain they stop where the function has settled."""
        return np.asarray(self._edges)[: self._panels() + 1]

    @property
    def coefficients(self) -> np.ndarray:
        """The Chebyshev coefficients on each panel, outside a trace: shape (panels, terms, *value shape)."""
        return np.moveaxis(np.asarray(chebyshev.derivative(self._forms, self._order, 0))[: self._panels()], -1, 1)

    def _panels(self) -> int:
        if isinstance(self._count, jax.core.Tracer) or self._count.ndim:
            raise ValueError("The panels are known only outside a trace, for one member of a batch at a time.")
        return int(self._count)

    @property
    def _mesh(self) -> Mesh:
        return Mesh(self._edges, self._count if self._padded else None)

    def _is_on_one_panel(self) -> bool | None:
        """Whether it is padded, yet uses only one panel; None if that is not known yet."""
        if not self._padded or any(self._infinite) or self._edges.shape[-1] == 2:
            return False
        if isinstance(self._count, jax.core.Tracer) or not getattr(self._count, "is_fully_addressable", True):
            return None
        return bool(np.all(np.asarray(self._count) == 1))

    def __repr__(self) -> str:
        if not all(isinstance(leaf, jax.Array | np.ndarray) for leaf in (self._forms, self._count)):
            return "Function(...)"
        batch = self._count.shape
        kind = f"{self._forms.dtype}{list(self._forms.shape[len(batch) + 1 : -1]) or ''}"
        if batch or any(isinstance(leaf, jax.core.Tracer) for leaf in (self._count, self._anchors)):
            return f"Function({kind}, {f'batch of shape {batch}' if batch else 'traced'})"
        (first, last), panels = self.domain, self._panels()
        size = f"{panels} panel{'s' * (panels > 1)} of {self._forms.shape[-1]} terms"
        return f"Function({kind} on [{first:g}, {last:g}], {size})"


def chebyshev_series(coefficients: Any, domain: Any = (-1.0, 1.0)) -> Function:
    """The sum of `coefficients[k] * T_k` on a finite `domain`: the way to parametrise a coefficient for fitting.

    Args:
        coefficients: Shape (terms,), or (terms, ...) for an array-valued function.
        domain: The two ends.

    >>> round(float(jaxrsc.chebyshev_series([1.0, 1.0], domain=(0.0, 2.0))(1.5)), 12)
    1.5
    """
    coefficients, parsed = jnp.asarray(coefficients), parse_domain(domain)
    if coefficients.ndim == 0 or len(coefficients) == 0:
        raise ValueError(f"`coefficients` must list at least one term, but has shape {coefficients.shape}.")
    if len(parsed.finite) != 2 or any(parsed.infinite):
        raise ValueError("`domain` must be two finite ends, (a, b).")
    dtype = coefficients.dtype if coefficients.dtype.kind in "fc" else jnp.result_type(float)
    edges = jnp.asarray(parsed.array(np.finfo(dtype).dtype))
    return on_one_panel(jnp.moveaxis(coefficients.astype(dtype), 0, -1), 0, edges)


def on_one_panel(form: jax.Array, order: int, ends: jax.Array) -> Function:
    return Function(
        form[None], ends, jnp.int32(1), ends, jnp.zeros((2, *form.shape[:-1]), bool), order, False, (False, False)
    )


def trace_weight(weight: Any, dtype: Any) -> list[Program]:
    """A weight function's real part, then its imaginary part if it has one."""
    if not callable(weight):
        raise TypeError(f"`weight` must be a function of x, not {weight!r}. The integral is over the whole domain.")
    x = jax.ShapeDtypeStruct((), dtype)
    whole = trace("weight", lambda point: jnp.asarray(weight(point)), x)
    if whole.graph.outputs.shape:
        raise ValueError(f"`weight` must return a scalar, not shape {whole.graph.outputs.shape}.")
    if whole.graph.outputs.dtype.kind != "c":
        return [whole]
    return [trace("weight", lambda point, part=part: part(whole(point)), x) for part in (jnp.real, jnp.imag)]


def _as_array(x: Any) -> Any:
    try:
        return np.asarray(x)
    except jax.errors.TracerArrayConversionError:  # a list that holds traced values
        return jnp.asarray(x)


def _for_each(function: Callable[..., jax.Array], u: Function, other: Any, is_on_one_panel: bool | None) -> jax.Array:
    """`function(u, other)` for each member of a batch. If one panel is all that any of them has, only that is read."""

    def unpadded(member: Function) -> jax.Array:
        first = dataclasses.replace(member, _forms=member._forms[:1], _edges=member._anchors, _padded=False)
        return function(first, other)

    def padded(member: Function) -> jax.Array:
        return function(member, other)

    if u._count.ndim:
        return jax.vmap(lambda member: _for_each(function, member, other, is_on_one_panel))(u)
    if is_on_one_panel is None:
        return lax.cond(batch_maximum(u._count) == 1, unpadded, padded, u)
    return unpadded(u) if is_on_one_panel else padded(u)


@stage(static=("derivative", "is_on_one_panel"))
def _evaluate(u: Function, x: jax.Array, derivative: int, is_on_one_panel: bool | None) -> jax.Array:
    values = functools.partial(_values, derivative=derivative)
    return with_automatic_axes(lambda u, x: _for_each(values, u, x, is_on_one_panel))(u, x)


def _values(u: Function, x: jax.Array, derivative: int) -> jax.Array:
    points, mesh = jnp.ravel(x).astype(u._edges.dtype), u._mesh
    values = _inside(u, points, derivative)
    if any(u._infinite):
        past = first_axes(points - jnp.clip(points, u._edges[0], u._edges[-1]), values.ndim)
        grows = jnp.where(past < 0, u._grows[:1], u._grows[1:])
        if derivative == 0:
            values += jnp.where(grows, past, 0) * _inside(u, points, 1)
        else:
            values = jnp.where((past == 0) | (grows & (derivative == 1)), values, values * 0)
    # Arithmetic, not a selection, so that outside the domain derivatives are NaN too.
    is_inside = mesh.contains(points, u._infinite)
    poison, stray = jnp.where(is_inside, 0, jnp.nan).astype(points.dtype), jnp.where(is_inside, 0, points)
    values = values * first_axes(1 + poison, values.ndim) + first_axes(poison * stray, values.ndim)
    return values.reshape(x.shape + values.shape[1:])


def _inside(u: Function, points: jax.Array, derivative: int) -> jax.Array:
    mesh, shape = u._mesh, u._forms.shape[1:-1]
    panel, t = mesh.locate(points)
    if mesh.capacity == 1:
        series = chebyshev.derivative(u._forms[0], u._order, derivative)
        values = chebyshev.evaluate(series.reshape(-1, series.shape[-1]), t).reshape(len(points), *shape)
        widths = mesh.length[None]
    else:
        if len(points) < mesh.capacity:
            series = chebyshev.derivative(pick(u._forms, panel), u._order, derivative)
        else:
            series = pick(chebyshev.derivative(u._forms, u._order, derivative), panel)
        basis = chebyshev.basis(t, series.shape[-1])
        values = (series * basis.reshape(len(points), *[1] * len(shape), series.shape[-1])).sum(axis=-1)
        widths = mesh.width(panel)
    return functools.reduce(lambda v, _: v * first_axes(2 / widths, v.ndim), range(derivative), values)


@stage(static="is_on_one_panel")
def _integrate(u: Function, weight: list[Program] | None, is_on_one_panel: bool | None) -> jax.Array:
    return with_automatic_axes(lambda u, weight: _for_each(_integral, u, weight, is_on_one_panel))(u, weight)


def _integral(u: Function, weight: list[Program] | None) -> jax.Array:
    terms, limit = u._forms.shape[-1], jnp.finfo(u._edges.dtype).eps ** _INTEGRAL_DOUBT
    parts: list[Any] = weight or [None]

    def on_panel(left: jax.Array, right: jax.Array, form: jax.Array) -> Any:
        real, *imaginary = (quadrature.integral_weights(part, left, right, terms) for part in parts)
        row = lax.complex(real, *imaginary) if imaginary else real
        doubts = sum(jnp.stack(quadrature.weight_error(part, left, right, terms)) for part in weight or [])
        return product(chebyshev.derivative(form, u._order, 0), row), doubts if weight else None

    shares, doubts = u._mesh.map(on_panel, u._forms)
    is_sound = jnp.bool_(True) if doubts is None else doubts[:, 0].sum() <= limit * doubts[:, 1].sum()
    for side in np.flatnonzero(u._infinite).tolist():
        anchor = u._anchors[side]
        is_outer = ((u._edges[1:] + u._edges[:-1]) / 2 - anchor) / (u._edges[-side] - anchor) > _OUTER_STRETCH
        is_sound &= jnp.where(first_axes(is_outer, shares.ndim), abs(shares), 0).sum(0) <= limit * abs(shares).sum(0)
    return shares.sum(axis=0) * jnp.where(is_sound, 1, jnp.nan).astype(u._edges.dtype)
