"""Panels that are too long for the waves of a linear equation.

An unresolved wave dies out within a panel or two, so the solution's own tails would find such panels one at a time.
"""

import jax
import jax.numpy as jnp

from jaxrsc._discrete import _collocation
from jaxrsc._discrete._problem import Problem
from jaxrsc._series._mesh import Mesh

_RADIANS_PER_POINT = 0.6  # over half a panel; with more, a wave is not resolved to even six digits


def too_long(problem: Problem, mesh: Mesh) -> jax.Array:
    """Judged by the three highest coefficients at each panel's middle; known only for one real equation."""
    layout = problem.layout
    if not problem.is_linear or layout.components > 1 or layout.orders[0] < 2:
        return jnp.zeros(mesh.capacity, bool)
    middles, zero = (mesh.edges[:-1] + mesh.edges[1:]) / 2, jnp.zeros((layout.jet_size, mesh.capacity), problem.dtype)
    spring, drag, mass = _collocation.equation_slopes(problem, middles, zero, ())[0, layout.orders[0] - 2 :][:3]
    rate_squared = spring / mass - (drag / mass / 2) ** 2
    return (rate_squared * (jnp.diff(mesh.edges) / 2) ** 2 > (_RADIANS_PER_POINT * layout.n) ** 2) & mesh.splittable()
