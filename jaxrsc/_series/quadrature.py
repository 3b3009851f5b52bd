"""Integrals over one panel, as weights on a series' coefficients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._series import chebyshev, transform
from jaxrsc._series.features import is_plain, term_of_x, unsampled
from jaxrsc._tracing.program import Program

Weight = Callable[[jax.Array], jax.Array]

_FEWEST_POINTS = 512  # a weight may be far rougher than the solution; this is as fine as the residual scan


def integral_weights(weight: Weight | None, left: Any, right: Any, terms: int) -> jax.Array:
    """The integral of `weight(x) * T_k` over the panel, for each k. The weight is real."""
    half_width = (right - left) / 2
    if weight is None:
        return half_width * chebyshev.moments(terms, half_width.dtype)
    values = _sample(weight, left, right, terms)
    values = values * transform.fejer_weights(len(values), values.dtype)
    summed = jax.linear_transpose(lambda c: transform.to_values(c, len(values)), jnp.zeros(terms, values.dtype))
    return half_width * summed(values)[0]


def weight_error(weight: Program, left: Any, right: Any, terms: int) -> tuple[jax.Array, jax.Array]:
    """An estimate of the error in the integral of the weight over the panel, and the integral of its modulus."""
    weight, left, right = lax.stop_gradient((weight, left, right))
    values = _sample(weight, left, right, terms)
    missed = 0 if is_plain(weight) else unsampled(term_of_x(weight), weight, (left, right), len(values))[0]
    modulus = (abs(values) * transform.fejer_weights(len(values), values.dtype)).sum() / 2
    return (right - left) * abs(transform.last_coefficients(values)).max() + missed, (right - left) * modulus + missed


def weight_points(terms: int) -> int:
    return max(_FEWEST_POINTS, 2 ** int(np.ceil(np.log2(1.5 * terms))))


def _sample(weight: Weight, left: Any, right: Any, terms: int) -> jax.Array:
    t = chebyshev.nodes(weight_points(terms), left.dtype)
    return jax.vmap(weight)(left + (right - left) / 2 * (1 + t)).astype(left.dtype)
