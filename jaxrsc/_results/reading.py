"""The values, integral, derivatives and antiderivative of one `Function`, without batch axes.

Each panel holds an integral form (see `_discrete/chebyshev.py`). So up to the function's order a derivative only drops
leading constants, and an antiderivative only adds one.

On an infinite domain the panels stop at a finite cut-off. Beyond it each component continues as a constant or as a
straight line, or else is unknown and evaluates to NaN.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import Partial

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import integral_weights, weight_error, weight_points
from jaxrsc._discrete.jumps import Sampling, guarded, with_slivers
from jaxrsc._tracing.analysis import SOLVED
from jaxrsc._tracing.arrays import first_axes, pick, product
from jaxrsc._tracing.program import Program

if TYPE_CHECKING:
    from jaxrsc._results.function import Function

INTEGRAL_DOUBT = 0.4  # An integral is NaN if its relative error may exceed eps to this power.
# The samples on a panel in the search for a weight's jumps. Few are needed, since a weight that is accepted is smooth
# there, except for a slight jump or one at an edge.
_JUMP_POINTS = 16
_OUTER_STRETCH = 0.25  # Past this share of the way to a cut-off, a convergent integral must gain nothing more.

LEVEL, STRAIGHT, CURVED = range(3)  # Past a cut-off, a function is constant, linear or unknown.


# --- Values ---


def values_at(u: "Function", x: jax.Array, derivative: int, side: int = 0) -> jax.Array:
    """Return a derivative of u at x, or NaN outside the domain. On an edge, `side` -1 selects the left panel."""
    if u._order:  # The check of a derivative treats these coefficients apart: see `sensitivities`.
        u = dataclasses.replace(u, _forms=checkpoint_name(u._forms, SOLVED))
    is_polynomial = u._mesh.capacity == 1 and not any(u._infinite)
    return polynomial_values(u, x, derivative) if is_polynomial else piecewise_values(u, x, derivative, side)


@functools.partial(jax.jit, static_argnums=2)
def polynomial_values(u: "Function", x: jax.Array, derivative: int) -> jax.Array:
    """Evaluate u on its only panel. `_tracing/analysis.py` knows from this function's name that there is no jump."""
    return _values(u, x, derivative)


@functools.partial(jax.jit, static_argnums=(2, 3))
def piecewise_values(u: "Function", x: jax.Array, derivative: int, side: int) -> jax.Array:
    """Evaluate u on many panels. `_tracing/analysis.py` knows from this function's name to look for narrow ones."""
    return _values(u, x, derivative, side)


def _values(u: "Function", x: jax.Array, derivative: int, side: int = 0) -> jax.Array:
    points, mesh = jnp.ravel(x).astype(u._edges.dtype), u._mesh
    values = _inside(u, points, derivative, side)
    for end in np.flatnonzero(u._infinite).tolist():
        values = _past_cut_off(u, end, points, derivative, values)
    # The NaN outside the domain comes from arithmetic, not from `where`, so that derivatives there are NaN too.
    is_inside = mesh.contains(points, u._infinite)
    poison, stray = jnp.where(is_inside, 0, jnp.nan).astype(points.dtype), jnp.where(is_inside, 0, points)
    values = values * first_axes(1 + poison, values.ndim) + first_axes(poison * stray, values.ndim)
    return values.reshape(x.shape + values.shape[1:])


def _past_cut_off(u: "Function", side: int, points: jax.Array, derivative: int, values: jax.Array) -> jax.Array:
    """Continue u past the cut-off at one end, where `values` holds its values at the cut-off itself."""
    cut_off, degrees = u._edges[-side], u._far_degrees[side][None]
    past, grows = first_axes(points - cut_off, values.ndim), degrees == STRAIGHT
    is_past = past > 0 if side else past < 0
    values *= jnp.where(is_past & (degrees == CURVED), jnp.nan, 1).astype(values.dtype)
    if derivative == 0:
        return values + jnp.where(is_past & grows, past, 0) * _inside(u, cut_off[None], 1)
    return jnp.where(~is_past | (grows & (derivative == 1)), values, values * 0)


def _inside(u: "Function", points: jax.Array, derivative: int, side: int = 0) -> jax.Array:
    """Evaluate a derivative of u at a vector of points. A point outside the panels is moved to the nearer end."""
    mesh, shape = u._mesh, u._forms.shape[1:-1]
    panel, t = mesh.locate(points, side or None)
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


# --- Integrals ---


def integral_of(u: "Function", weight: list[Program] | None) -> jax.Array:
    """Return the integral of weight(x) u(x), or NaN if it diverges or the quadrature does not resolve the weight.

    `weight` lists the real part and any imaginary part. The last two loops concern the weight's jumps, which move when
    the integral is differentiated: see `_discrete/jumps.py`.
    """
    terms, limit = u._forms.shape[-1], jnp.finfo(u._edges.dtype).eps ** INTEGRAL_DOUBT
    parts: Sequence[Program | None] = weight or [None]

    def on_panel(left: jax.Array, right: jax.Array, form: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        real, *imaginary = (integral_weights(part, left, right, terms) for part in parts)
        row = lax.complex(real, *imaginary) if imaginary else real
        doubts = [jnp.stack(weight_error(part, left, right, terms)) for part in weight or []]
        return product(chebyshev.derivative(form, u._order, 0), row), sum(doubts[1:], doubts[0]) if doubts else None

    shares, doubts = u._mesh.map(on_panel, u._forms)
    is_sound = jnp.bool_(True) if doubts is None else doubts[:, 0].sum() <= limit * doubts[:, 1].sum()
    for side in np.flatnonzero(u._infinite).tolist():
        is_sound &= converges(u, shares, side)
    integral = shares.sum(axis=0) * jnp.where(is_sound, 1, jnp.nan).astype(u._edges.dtype)
    for part in weight or []:
        sampling = Sampling((False,) * len(u._edges), _JUMP_POINTS, weight_points(terms))
        integral, _ = guarded(integral, part, u._edges, sampling)
    for unit, part in zip((1, 1j), weight or [], strict=False):
        integral = with_slivers(integral, part, Partial(_weighted, part, unit), Partial(_value_at, u), u._mesh)
    return integral


def _weighted(weight: Program, unit: complex, x: jax.Array, value: jax.Array) -> jax.Array:
    return unit * weight(x) * value


def _value_at(u: "Function", x: jax.Array) -> jax.Array:
    return values_at(u, x, 0)


def converges(u: "Function", shares: jax.Array, side: int) -> jax.Array:
    """Return whether an integral converges at an infinite end, given each panel's contribution in `shares`."""
    anchor, limit = u._anchors[side], jnp.finfo(u._edges.dtype).eps ** INTEGRAL_DOUBT
    is_outer = ((u._edges[1:] + u._edges[:-1]) / 2 - anchor) / (u._edges[-side] - anchor) > _OUTER_STRETCH
    return jnp.where(first_axes(is_outer, shares.ndim), abs(shares), 0).sum(0) <= limit * abs(shares).sum(0)


# --- Derivatives and the antiderivative ---


def derivative_of(u: "Function", k: int) -> "Function":
    forms, half_widths = _live(u)
    forms = forms[..., k:] if k <= u._order else chebyshev.derivative(forms, u._order, k)
    for _ in range(k):  # A power of a thin panel's width might underflow.
        forms /= half_widths
    degrees = jnp.maximum(u._far_degrees - min(k, CURVED), LEVEL)
    return dataclasses.replace(u, _forms=forms, _far_degrees=degrees, _order=max(u._order - k, 0))


def antiderivative_of(u: "Function") -> "Function":
    """Return the integral of u from the left end. Each panel's new constant makes it continuous across the edges."""
    forms, half_widths = _live(u)
    forms = jnp.pad(forms * half_widths, [(0, 0)] * (forms.ndim - 1) + [(1, 0)])
    series = chebyshev.derivative(forms, u._order + 1, 0)
    lefts, rights = chebyshev.end_value(series, False), chebyshev.end_value(series, True)
    shares = rights - lefts
    constants = jnp.concatenate([jnp.zeros_like(shares[:1]), jnp.cumsum(shares[:-1], axis=0)]) - lefts
    forms, degrees = forms.at[..., 0].set(constants), u._far_degrees

    if u._infinite[0]:
        forms *= jnp.where(converges(u, shares, 0), 1, np.nan).astype(forms.dtype)[None, ..., None]
    if u._infinite[1]:
        cut_off, limit = u._edges[-1], jnp.finfo(forms.dtype).eps ** INTEGRAL_DOUBT
        far, nearer = values_at(u, jnp.stack([cut_off, u._anchors[1] + _OUTER_STRETCH * (cut_off - u._anchors[1])]), 0)
        grows = jnp.where(abs(far - nearer) <= limit * abs(far), jnp.minimum(degrees[1] + 1, CURVED), CURVED)
        degrees = degrees.at[1].set(jnp.where(converges(u, shares, 1), LEVEL, grows))
    return dataclasses.replace(u, _forms=forms, _far_degrees=degrees, _order=u._order + 1)


def _live(u: "Function") -> tuple[jax.Array, jax.Array]:
    """Return the forms and the panels' half widths, with 0 and 1 in their places for the padding."""
    live, widths = (first_axes(array, u._forms.ndim) for array in (u._mesh.live, jnp.diff(u._edges)))
    return jnp.where(live, u._forms, 0), jnp.where(live, widths / 2, 1)
