"""The values and the integral of one `Function`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import integral_weights, weight_error, weight_points
from jaxrsc._discrete.jumps import Sampling, guarded, with_slivers
from jaxrsc._tracing.arrays import first_axes, pick, product
from jaxrsc._tracing.program import Program

# ----------------------------------------------------------------------------------------------------------------------
# The values and the integral of one `Function`.


INTEGRAL_DOUBT = 0.4  # an integral whose relative error may pass eps to this power is NaN
_JUMP_POINTS = 16  # on a panel; a weight that is not refused is smooth there, but for a slight jump or one at an edge
OUTER_STRETCH = 0.25  # of the way to an infinite end's cut-off: what lies beyond must add nothing to an integral

LEVEL, STRAIGHT, CURVED = range(3)  # how a function goes on past a cut-off; a curved one is not known there


def values_at(u: Any, x: jax.Array, derivative: int, side: int = 0) -> jax.Array:
    is_polynomial = u._mesh.capacity == 1 and not any(u._infinite)
    return polynomial_values(u, x, derivative) if is_polynomial else piecewise_values(u, x, derivative, side)


@functools.partial(jax.jit, static_argnums=2)
def polynomial_values(u: Any, x: jax.Array, derivative: int) -> jax.Array:
    """By this name `smoothness` knows that it has no jump."""
    return _values(u, x, derivative)


@functools.partial(jax.jit, static_argnums=(2, 3))
def piecewise_values(u: Any, x: jax.Array, derivative: int, side: int) -> jax.Array:
    """By this name `enclosures` knows to look for its narrow panels."""
    return _values(u, x, derivative, side)


def _values(u: Any, x: jax.Array, derivative: int, side: int = 0) -> jax.Array:
    points, mesh = jnp.ravel(x).astype(u._edges.dtype), u._mesh
    values = _inside(u, points, derivative, side)
    for end in np.flatnonzero(u._infinite).tolist():
        values = _past_cut_off(u, end, points, derivative, values)
    # Arithmetic, not a selection, so that outside the domain derivatives are NaN too.
    is_inside = mesh.contains(points, u._infinite)
    poison, stray = jnp.where(is_inside, 0, jnp.nan).astype(points.dtype), jnp.where(is_inside, 0, points)
    values = values * first_axes(1 + poison, values.ndim) + first_axes(poison * stray, values.ndim)
    return values.reshape(x.shape + values.shape[1:])


def _past_cut_off(u: Any, side: int, points: jax.Array, derivative: int, values: jax.Array) -> jax.Array:
    """Go on straight or level from `values`, which are those at the cut-off."""
    cut_off, degrees = u._edges[-side], u._far_degrees[side][None]
    past, grows = first_axes(points - cut_off, values.ndim), degrees == STRAIGHT
    is_past = past > 0 if side else past < 0
    values *= jnp.where(is_past & (degrees == CURVED), jnp.nan, 1).astype(values.dtype)
    if derivative == 0:
        return values + jnp.where(is_past & grows, past, 0) * _inside(u, cut_off[None], 1)
    return jnp.where(~is_past | (grows & (derivative == 1)), values, values * 0)


def _inside(u: Any, points: jax.Array, derivative: int, side: int = 0) -> jax.Array:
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


def integral_of(u: Any, weight: list[Program] | None) -> jax.Array:
    terms, limit = u._forms.shape[-1], jnp.finfo(u._edges.dtype).eps ** INTEGRAL_DOUBT
    parts: list[Any] = weight or [None]

    def on_panel(left: jax.Array, right: jax.Array, form: jax.Array) -> Any:
        real, *imaginary = (integral_weights(part, left, right, terms) for part in parts)
        row = lax.complex(real, *imaginary) if imaginary else real
        doubts = sum(jnp.stack(weight_error(part, left, right, terms)) for part in weight or [])
        return product(chebyshev.derivative(form, u._order, 0), row), doubts if weight else None

    shares, doubts = u._mesh.map(on_panel, u._forms)
    is_sound = jnp.bool_(True) if doubts is None else doubts[:, 0].sum() <= limit * doubts[:, 1].sum()
    for side in np.flatnonzero(u._infinite).tolist():
        is_sound &= converges(u, shares, side)
    integral = shares.sum(axis=0) * jnp.where(is_sound, 1, jnp.nan).astype(u._edges.dtype)
    for part in weight or []:
        sampling = Sampling((False,) * len(u._edges), _JUMP_POINTS, weight_points(terms))
        integral = guarded(integral, part, u._edges, sampling)
    for unit, part in zip((1, 1j), weight or [], strict=False):
        integral = with_slivers(integral, part, Partial(_weighted, part, unit), Partial(_value_at, u), u._mesh)
    return integral


def _weighted(weight: Program, unit: complex, x: jax.Array, value: jax.Array) -> jax.Array:
    return unit * weight(x) * value


def _value_at(u: Any, x: jax.Array) -> jax.Array:
    return values_at(u, x, 0)


def converges(u: Any, shares: jax.Array, side: int) -> jax.Array:
    """Whether an integral with these shares on the panels has settled at an infinite end."""
    anchor, limit = u._anchors[side], jnp.finfo(u._edges.dtype).eps ** INTEGRAL_DOUBT
    is_outer = ((u._edges[1:] + u._edges[:-1]) / 2 - anchor) / (u._edges[-side] - anchor) > OUTER_STRETCH
    return jnp.where(first_axes(is_outer, shares.ndim), abs(shares), 0).sum(0) <= limit * abs(shares).sum(0)


# ----------------------------------------------------------------------------------------------------------------------
# The derivatives and the antiderivative of one `Function`. Its integral form makes both little more than a slice.


def derivative_of(u: Any, k: int) -> Any:
    forms, half_widths = _live(u)
    forms = forms[..., k:] if k <= u._order else chebyshev.derivative(forms, u._order, k)
    for _ in range(k):  # a power of a thin panel's width might underflow
        forms /= half_widths
    degrees = jnp.maximum(u._far_degrees - min(k, CURVED), LEVEL)
    return dataclasses.replace(u, _forms=forms, _far_degrees=degrees, _order=max(u._order - k, 0))


def antiderivative_of(u: Any) -> Any:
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
        far, nearer = values_at(u, jnp.stack([cut_off, u._anchors[1] + OUTER_STRETCH * (cut_off - u._anchors[1])]), 0)
        grows = jnp.where(abs(far - nearer) <= limit * abs(far), jnp.minimum(degrees[1] + 1, CURVED), CURVED)
        degrees = degrees.at[1].set(jnp.where(converges(u, shares, 1), LEVEL, grows))
    return dataclasses.replace(u, _forms=forms, _far_degrees=degrees, _order=u._order + 1)


def _live(u: Any) -> tuple[jax.Array, jax.Array]:
    """The forms and the panels' half widths, with 0 and 1 for the padding."""
    live, widths = (first_axes(array, u._forms.ndim) for array in (u._mesh.live, jnp.diff(u._edges)))
    return jnp.where(live, u._forms, 0), jnp.where(live, widths / 2, 1)
