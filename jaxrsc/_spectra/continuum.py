"""Is the point that the values are to be near in a continuous spectrum?

Moving the cut-off out would then only bring more and more waves, and a failure after minutes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._evaluation.eigenproblem import local_slopes_at
from jaxrsc._evaluation.problem import Problem
from jaxrsc._refinement.far_field import LOOK_AHEAD
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra.dispersion import local_values
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._tracing.arrays import pick

_OCTAVES, _SAMPLES, _ZOOMS = 24, 33, 8  # of wavenumbers; each zoom is on two of the last one's intervals
_ON_IT = 0.25  # eps to this power, of the way to the longest wave's value: a squared eigenvalue resolves no more
_SETTLED = 1e-3  # likewise: a far field that changes less, between the two distances, has its final spectrum


def is_in_continuum(problem: Problem, mesh: Mesh, wanted: Wanted, side: int) -> jax.Array:
    """Whether some wave, far past this end's cut-off, has the centre for its local value."""
    anchor, dtype = problem.breakpoints[-side], problem.dtype
    reach, t = abs(mesh.edges[-side] - anchor), (2 * side - 1) * np.array([LOOK_AHEAD, LOOK_AHEAD**0.5], dtype)
    slopes = local_slopes_at(problem, anchor - reach, anchor + reach, t)
    steps = np.linspace(-1, 1, _SAMPLES, dtype=dtype)

    def zoom(turn: jax.Array, carry: Any) -> Any:
        middle, width, _, edge = carry
        octaves = middle + width * steps
        local = local_values(problem.layout, slopes, 2**octaves)
        distances = jnp.nan_to_num(wanted.distance(local), nan=jnp.inf).min(axis=-1)
        best = jnp.argmin(distances[:, 0])
        edge = jnp.where(turn == 0, distances[0], edge)
        return pick(octaves, best), width * (steps[1] - steps[0]), pick(distances, best)[0], edge

    half = jnp.asarray(_OCTAVES / 2, dtype)
    _, _, least, edge = lax.fori_loop(0, _ZOOMS, zoom, (half, half, half, jnp.zeros(2, dtype)))
    has_settled = abs(edge[0] - edge[1]) < _SETTLED * edge[0]
    return ~wanted.is_from_an_end & has_settled & (least < jnp.finfo(dtype).eps ** _ON_IT * edge[0])
