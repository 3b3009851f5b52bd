"""Where to split a panel: near an end if its coefficients point to a layer there, else in the middle."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete.layout import Layout
from jaxrsc._tracing.arrays import take, total

_ONE_SIDED = 0.8  # coefficients whose signs agree to this degree come from something at one end
_SLOW_DECAY = 1e-3  # with less decay than this, that something is much thinner than the panel
_NEAR_CUT, _FAR_CUT = 1 / 4, 1 / 8  # they reach a layer in a half, or a third, of bisection's rounds
_WALL_CUT = 1 / 32  # bolder at a breakpoint, where such a thing is surely a layer and no leak from next door


def best_cut(layout: Layout, z: jax.Array, scale: jax.Array, is_wall: jax.Array) -> jax.Array:
    """Where to split an unresolved panel, as a share of its width. `is_wall` tells which ends are breakpoints."""
    n = layout.n
    upper = (layout.highest_series(z) / take(scale, layout.value_of[layout.highest])[:, None])[:, n // 2 :]
    signs = ((-1.0) ** np.arange(n - n // 2)).astype(z.dtype)[None]
    whole, right, left = total(abs(jnp.stack([abs(upper), upper, upper * signs]).sum(axis=-1)))
    near = jnp.where(
        total(total(abs(upper[:, -4:]))) > _SLOW_DECAY * whole, jnp.where(is_wall, _WALL_CUT, _FAR_CUT), _NEAR_CUT
    )
    return jnp.where(
        left > _ONE_SIDED * whole, near[0], jnp.where(right > _ONE_SIDED * whole, 1 - near[1], 0.5)
    ).astype(z.dtype)
