"""`Function`: a piecewise Chebyshev series that knows its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._base._arrays import first_axes, pick, product
from jaxrsc._base._checks import check_count
from jaxrsc._base._domain import parse_domain
from jaxrsc._base._program import Program, trace
from jaxrsc._base._sharding import with_automatic_axes
from jaxrsc._base._storage import Stored
from jaxrsc._series import _chebyshev, _quadrature
from jaxrsc._series._mesh import Mesh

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
        return _evaluate(self, x, int(derivative))

    def integral(self, weight: Callable[[jax.Array], Any] | None = None) -> jax.Array:
        """The integral of `weight(x) * u(x)` over the domain, with the value's shape.

        It is NaN if it diverges, or if the weight is too rough for 512 points a panel; a breakpoint mends that.
        """
        return _integrate(self, None if weight is None else trace_weight(weight, self._edges.dtype))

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
        return np.moveaxis(np.asarray(_chebyshev.derivative(self._forms, self._order, 0))[: self._panels()], -1, 1)

    def _panels(self) -> int:
        if isinstance(self._count, jax.core.Tracer) or self._count.ndim:
            raise ValueError("The panels are known only outside a trace, for one member of a batch at a time.")
        return int(self._count)

    @property
    def _mesh(self) -> Mesh:
        return Mesh(self._edges, self._count, self._padded)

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


@functools.partial(jax.jit, static_argnums=2)
def _evaluate(u: Function, x: jax.Array, derivative: int) -> jax.Array:
    return with_automatic_axes(functools.partial(_values, derivative=derivative))(u, x)


def _values(u: Function, x: jax.Array, derivative: int) -> jax.Array:
    if u._count.ndim:
        return jax.vmap(lambda member: _values(member, x, derivative))(u)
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
        series = _chebyshev.derivative(u._forms[0], u._order, derivative)
        values = _chebyshev.evaluate(series.reshape(-1, series.shape[-1]), t).reshape(len(points), *shape)
        widths = mesh.length[None]
    else:
        if len(points) < mesh.capacity:
            series = _chebyshev.derivative(pick(u._forms, panel), u._order, derivative)
        else:
            series = pick(_chebyshev.derivative(u._forms, u._order, derivative), panel)
        basis = _chebyshev.basis(t, series.shape[-1])
        values = (series * basis.reshape(len(points), *[1] * len(shape), series.shape[-1])).sum(axis=-1)
        widths = mesh.width(panel)
    return functools.reduce(lambda v, _: v * first_axes(2 / widths, v.ndim), range(derivative), values)


@jax.jit
@with_automatic_axes
def _integrate(u: Function, weight: list[Program] | None) -> jax.Array:
    if u._count.ndim:
        return jax.vmap(lambda member: _integrate(member, weight))(u)
    terms, limit = u._forms.shape[-1], jnp.finfo(u._edges.dtype).eps ** _INTEGRAL_DOUBT
    parts: list[Any] = weight or [None]

    def on_panel(left: jax.Array, right: jax.Array, form: jax.Array) -> Any:
        real, *imaginary = (_quadrature.integral_weights(part, left, right, terms) for part in parts)
        row = lax.complex(real, *imaginary) if imaginary else real
        doubts = sum(jnp.stack(_quadrature.weight_error(part, left, right, terms)) for part in weight or [])
        return product(_chebyshev.derivative(form, u._order, 0), row), doubts if weight else None

    shares, doubts = u._mesh.map(on_panel, u._forms)
    is_sound = jnp.bool_(True) if doubts is None else doubts[:, 0].sum() <= limit * doubts[:, 1].sum()
    for side in np.flatnonzero(u._infinite).tolist():
        anchor = u._anchors[side]
        is_outer = ((u._edges[1:] + u._edges[:-1]) / 2 - anchor) / (u._edges[-side] - anchor) > _OUTER_STRETCH
        is_sound &= jnp.where(first_axes(is_outer, shares.ndim), abs(shares), 0).sum(0) <= limit * abs(shares).sum(0)
    return shares.sum(axis=0) * jnp.where(is_sound, 1, jnp.nan).astype(u._edges.dtype)
