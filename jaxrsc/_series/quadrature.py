"""Integrals over one panel, as weights on a series' coefficients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._series import chebyshev, transform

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


def weight_error(weight: Weight, left: Any, right: Any, terms: int) -> tuple[jax.Array, jax.Array]:
    """An estimate of the error in the integral of the weight over the panel, and the integral of its modulus."""
    values = lax.stop_gradient(_sample(weight, left, right, terms))
    n, width = len(values), lax.stop_gradient(right - left)
    tail = transform.last_coefficients(values)
    return width * abs(tail).max(), width * (abs(values) * transform.fejer_weights(n, values.dtype)).sum() / 2


def _sample(weight: Weight, left: Any, right: Any, terms: int) -> jax.Array:
    n = max(_FEWEST_POINTS, 2 ** int(np.ceil(np.log2(1.5 * terms))))
    t = chebyshev.nodes(n, left.dtype)
    return jax.vmap(weight)(left + (right - left) / 2 * (1 + t)).astype(left.dtype)
