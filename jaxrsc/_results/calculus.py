"""The derivatives and the antiderivative of one `Function`. Its integral form makes both little more than a slice."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._results.reading import CURVED, INTEGRAL_DOUBT, LEVEL, OUTER_STRETCH, converges, values_at
from jaxrsc._series import chebyshev
from jaxrsc._tracing.arrays import first_axes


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
