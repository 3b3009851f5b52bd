"""Shift and invert: the operator T whose largest eigenvalues, theta, are the pencil's nearest to a shift.

T takes a load w to the load that lam's terms make of its response, z = A(shift)^-1 w:

    T w = -spread A'(shift) z,    or with a second power    T (w, v) = (-spread A'(shift) z - v, spread^2 A_2 z).

So it is a Green's function at the nodes. That is well scaled at any order, nearly normal if the problem is, and the
constraints' infinite eigenvalues are its exact zeros. A vector lists the loads of one panel after another.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.pencil import Pencil, polynomial, slope_at
from jaxrsc._series import transform
from jaxrsc._spectra.wanted import Shift
from jaxrsc._tracing.arrays import pad

_PROBES = 16  # they tell a vector's roughness to within a third
_PERIOD = 9973  # a prime, so that no number of equal panels repeats with it
_ROUGH = 1e-3  # of its energy: with more in its top third of degrees, it is made by the grid


def loads_from(images: jax.Array, shift: Shift) -> list[jax.Array]:
    """What T makes of w, from the `images` of its response."""
    return [-shift.spread * slope_at(images, shift.point), *(shift.spread**2 * own for own in images[2:])]


def load_units(pencil: Pencil, shift: Shift, units: jax.Array) -> jax.Array:
    """The load in each row from a function of unit square integral, about: shape (capacity, size). Many are zero."""
    layout, mesh = pencil.layout, pencil.mesh
    smooth = layout.is_lowest * layout.spread(units)
    read = pencil.constraint_sizes(jnp.broadcast_to(smooth, (mesh.capacity, 1, layout.size)))
    reach = abs(shift.point) + shift.spread

    def on_panel(index: Any) -> jax.Array:
        rows = pencil.term_sizes(index, units[None])[:, 0]
        equations, links = jnp.split(rows, [layout.size - layout.state_size], axis=1)
        equations *= jnp.sqrt(layout.n * mesh.length / mesh.width(index))
        return shift.spread * polynomial(jnp.hstack([equations, jnp.where(index == 0, read[:, 0], links)])[1:], reach)

    return mesh.stack(on_panel)


def scattered(count: int, length: int, dtype: Any) -> jax.Array:
    """Rows of numbers with no pattern, and a mean square of 1."""
    rates = np.sqrt(np.arange(count) + np.pi).astype(dtype)[:, None]
    return 2**0.5 * jnp.sin(rates * (lax.iota(dtype, length)[None] % _PERIOD + np.pi) ** 2)


def roughness_probes(pencil: Pencil) -> jax.Array:
    """Vectors whose products with another tell if it `is_rough`."""
    layout, capacity, dtype = pencil.layout, pencil.mesh.capacity, pencil.mesh.edges.dtype
    top = layout.n // 3 or 1
    weights = scattered(_PROBES, capacity * layout.components * top, dtype).reshape(_PROBES, capacity, -1, top)
    values = (
        transform.to_values(jnp.pad(weights, [(0, 0)] * 3 + [(layout.n - top, 0)]), layout.n) * (2 / layout.n) ** 0.5
    )
    return pad(values.reshape(_PROBES, capacity, -1), pencil.degree * layout.size).reshape(_PROBES, -1)


def is_rough(products: jax.Array) -> jax.Array:
    """From those of unit vectors with the probes, which are along the last axis."""
    return (abs(products) ** 2).mean(axis=-1) > _ROUGH
