"""Extra right-hand sides, solved beside each Newton step, whose solutions show how far errors are amplified.

0. Rounding: every row is disturbed by the size of its own terms. The response, over the solution, is the condition
   number of the problem itself, whatever its units and resolution.
1. Truncation: the equation is disturbed as the unresolved modes disturb it. The response is the global error.
2. For systems, rounding again, now in proportion to the last response. This step of the power method tells a
   component that rounding swamps because it is zero from one that the problem leaves undetermined.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._checks.scales import Scales
from jaxrsc._discrete.decay import hidden_at_ends, smooth_defect
from jaxrsc._discrete.operator import Operator, Panel
from jaxrsc._discrete.sizes import component_sizes, with_floor
from jaxrsc._tracing.arrays import pick, take, total, uneven

_CROWDED = 32  # where the outer collocation points share a float, a singularity shows about this much too weakly


def probe_loads(scales: Scales, operator: Operator, panel: Panel) -> jax.Array:
    """With no iterate, the rounding probe is for a solution of size 1, and truncation for a smooth defect of 1."""
    layout, length, dtype = operator.layout, operator.mesh.length, scales.parts.dtype
    weights = jnp.ones((1, layout.jet_size), dtype)
    if not layout.is_scalar:
        weights = jnp.concatenate([weights, scales.amplification[None]])

    sizes = with_floor(layout, panel.sizes, component_sizes(layout, panel.sizes) + scales.stand_in, length)
    slopes = [abs(slope) for slope in panel.slopes]
    rows = layout.apply(slopes, (sizes[None] * weights)[..., None]).reshape(len(weights), -1)
    own, per_unit = operator.link_terms(panel)
    terms = own + per_unit * (scales.stand_in * layout.to_physical(length / 2))[None]
    links = total(terms[None] * weights[:, None])
    rounding = jnp.hstack([rows, links]) * _scatter(layout.size, dtype)[None]

    defect = take(panel.to_physical, layout.highest)
    if operator.z is not None:
        defect *= smooth_defect(layout, pick(operator.z, panel.index))
    if operator.z is not None and operator.mesh.is_adapted:
        left, right = operator.mesh.ends(panel.index)
        is_crowded = right - left < layout.n**2 * jnp.finfo(dtype).eps * jnp.maximum(abs(left), abs(right))
        defect *= jnp.where(is_crowded, _CROWDED, hidden_at_ends(layout, pick(operator.z, panel.index)))
    truncation = total(layout.leading(slopes) * defect[None, :, None], axis=1).ravel()
    loads = jnp.concatenate([rounding[:1], jnp.pad(truncation, (0, layout.state_size))[None], rounding[1:]])
    if operator.mesh.capacity == 1:
        return loads
    # Equal panels that each turn a growing solution's sign would otherwise cancel each other's responses exactly.
    return loads * pick(jnp.asarray(uneven(np.arange(operator.mesh.capacity)) / 1.5, dtype), panel.index)


def _scatter(size: int, dtype: np.dtype) -> jax.Array:
    """Irregular numbers in (0, 2): their mean excites smooth modes, and their scatter all others."""
    index = np.arange(size, dtype=np.uint32) if size <= 2**12 else lax.iota(jnp.uint32, size)
    mixed = (index + np.uint32(1)) * np.uint32(2654435761)  # Knuth's multiplicative hash, then once more
    mixed = (mixed ^ (mixed >> np.uint32(15))) * np.uint32(2654435761)
    return (mixed >> np.uint32(8)).astype(dtype) * dtype.type(2.0**-23)  # type: ignore[return-value]
