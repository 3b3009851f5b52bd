"""What each entry of the jet is measured against, so that every error is relative and no unit matters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Operator
from jaxrsc._discrete.sizes import component_sizes, with_floor
from jaxrsc._tracing.arrays import largest, smallest

NEGLIGIBLE = 0.6  # a component below eps to this power of its scale counts as zero
_LIFT = 1e-3  # a component this much smaller than the terms that drive it is measured against those instead


class Scales(NamedTuple):
    """Its parts share one array, as they always move together."""

    parts: jax.Array  # (4, jet_size)

    @property
    def size(self) -> jax.Array:
        return self.parts[0]

    @property
    def stand_in(self) -> jax.Array:
        """The size to assume for a component that is exactly zero; zero for the others."""
        return self.parts[1]

    @property
    def amplification(self) -> jax.Array:
        """Of rounding in each component, over that in the least affected."""
        return self.parts[2]

    @property
    def share(self) -> jax.Array:
        """Each component's own size, over `size`."""
        return self.parts[3]

    @property
    def is_known(self) -> jax.Array:
        """False until a first step has shown the units."""
        return self.share[0] >= 0


def unknown_scales(layout: Layout, length: jax.Array) -> Scales:
    ones = jnp.ones(layout.jet_size, length.dtype)
    return Scales(jnp.stack([layout.to_physical(length / 2), ones, ones, -ones]))


def scales_of(
    layout: Layout,
    length: jax.Array,
    sizes: jax.Array,
    natural: jax.Array | None = None,
    ratios: jax.Array | None = None,
) -> Scales:
    """The scales for a jet of these `sizes`.

    For a system, `natural` is the size that the terms of the equations would give each entry, were nothing to cancel,
    and `ratios` is each one's response to rounding.
    """
    eps, values = jnp.finfo(sizes.dtype).eps, component_sizes(layout, sizes)
    least = smallest(jnp.where(values > 0, values, jnp.inf))
    stand_in = jnp.where(values > 0, 0, jnp.where(jnp.isinf(least), 1, eps * least))
    floor, amplification = values + stand_in, jnp.ones_like(values)
    if not layout.is_scalar and natural is not None and ratios is not None:
        lift = jnp.where(layout.is_parameter, 1, _LIFT).astype(sizes.dtype) * component_sizes(layout, natural)
        floor = jnp.fmax(floor, lift)
        amplification = jnp.fmax(ratios / smallest(jnp.where(ratios > 0, ratios, jnp.inf)), 1)
    return Scales(jnp.stack([with_floor(layout, sizes, floor, length), stand_in, amplification, values / floor]))


def sizes_to_judge_by(scales: Scales) -> jax.Array:
    """A solution that is zero throughout has a stand-in for its size, yet any load that it lacks is a gross error."""
    return scales.size * jnp.where(largest(scales.share) == 0, jnp.finfo(scales.size.dtype).tiny ** 0.5, 1)


def scales_at(operator: Operator) -> Scales:
    """From the iterate alone. A component that is zero shows no unit, so it is given the size 1."""
    layout, mesh = operator.layout, operator.mesh
    own = scales_of(layout, mesh.length, mesh.stack(lambda index: operator.evaluation(index).sizes).max(axis=0))
    return Scales(jnp.where(own.stand_in[None] > 0, unknown_scales(layout, mesh.length).parts, own.parts))
