"""Panels that are too long for the waves of a linear equation.

An unresolved wave dies out within a panel or two, so the solution's own tails would find such panels one at a time.
"""

import jax
import jax.numpy as jnp

from jaxrsc._evaluation.problem import Problem
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.control import stage

_RADIANS_PER_POINT = 0.6  # over half a panel; with more, a wave is not resolved to even six digits


def has_waves(problem: Problem) -> bool:
    """Their length is known only for one real equation."""
    return problem.is_linear and problem.layout.components == 1 and problem.layout.orders[0] >= 2


@stage
def too_long(problem: Problem, mesh: Mesh) -> jax.Array:
    """Judged by the three highest coefficients at each panel's middle."""
    middles = (mesh.edges[:-1] + mesh.edges[1:]) / 2
    slopes = problem.slopes(middles, jnp.zeros((problem.layout.jet_size, mesh.capacity), problem.dtype))
    spring, drag, mass = (slope[0, 0] for slope in problem.layout.by_block(slopes)[0][-3:])
    rate_squared = spring / mass - (drag / mass / 2) ** 2
    return (rate_squared * (jnp.diff(mesh.edges) / 2) ** 2 > (_RADIANS_PER_POINT * problem.n) ** 2) & mesh.splittable()
