"""Extra right-hand sides, solved beside each Newton step, whose solutions show how far errors are amplified.

0. Rounding: every row is disturbed by the size of its own terms. The response, over the solution, is the condition
   number of the problem itself, whatever its units and resolution.
1. Truncation: the equation is disturbed as the unresolved modes disturb it. The response is the global error.
2. For systems, rounding again, now in proportion to the last response. This step of the power method tells a
   component that rounding swamps because it is zero from one that the problem leaves undetermined.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._base._arrays import pick, take, total
from jaxrsc._discrete import _spectrum
from jaxrsc._discrete._layout import Layout
from jaxrsc._discrete._operator import Load, Operator, Panel


class Yardstick(NamedTuple):
    """What each entry of the jet is measured against. Its parts share one array, as they always move together."""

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


def unit_yardstick(layout: Layout, length: jax.Array) -> Yardstick:
    ones = jnp.ones(layout.jet_size, length.dtype)
    return Yardstick(jnp.stack([layout.to_physical(length / 2), ones, ones, -ones]))


def count(layout: Layout) -> int:
    return 2 if layout.is_scalar else 3


def component_values(layout: Layout, sizes: jax.Array) -> jax.Array:
    """For each entry, the size of its component's value, which the two parts of a complex number share."""
    values = take(sizes, layout.value_of)
    return values if layout.parts == 1 else jnp.maximum(values, take(values, layout.partner))


def with_floor(layout: Layout, sizes: jax.Array, values: jax.Array, length: jax.Array) -> jax.Array:
    """Raise each derivative's size to that of a function which changes by its value across the domain."""
    if layout.parts == 2:
        sizes = jnp.maximum(sizes, take(sizes, layout.partner))
    factors = layout.to_physical(length / 2)
    return jnp.maximum(sizes, values * factors.reshape((1,) * (sizes.ndim - 1) + factors.shape))


def loads(operator: Operator, yardstick: Yardstick) -> Load:
    """With no iterate, the rounding probe is for a solution of size 1, and truncation for a smooth defect of 1."""
    layout, mesh, dtype = operator.layout, operator.mesh, operator.problem.dtype
    weights = jnp.ones((1, layout.jet_size), dtype)
    if not layout.is_scalar:
        weights = jnp.concatenate([weights, yardstick.amplification[None]])

    def term_sizes(local: jax.Array) -> jax.Array:
        return with_floor(layout, local, component_values(layout, local) + yardstick.stand_in, mesh.length)

    def at_sites(panel: Panel) -> jax.Array:
        if mesh.capacity == 1 or operator.z is None:
            return term_sizes(panel.sizes)[None]
        return site_sizes

    if mesh.capacity > 1 and operator.z is not None:
        # Sizes are local, so that a solution which grows by many decades is not taken for an ill-posed one.
        widths = mesh.width(operator.site_panels)
        local = _spectrum.magnitudes(layout, pick(operator.z, operator.site_panels)) * jax.vmap(layout.to_physical)(
            widths / 2
        )
        site_sizes = jnp.concatenate(
            [jax.vmap(term_sizes)(local), jnp.tile(yardstick.size, (len(operator.weights), 1))]
        )

    def load(panel: Panel) -> jax.Array:
        sizes, slopes = term_sizes(panel.sizes)[None] * weights, abs(panel.slopes)
        rows = total(slopes[None] * sizes[:, None, :, None], axis=2).reshape(len(weights), -1)
        reach = jnp.concatenate([jnp.ones(len(operator.site_basis), dtype), operator.weight_sizes])
        read = total(abs(operator.gains) * (at_sites(panel) * reach[:, None])[None], axis=1)
        links = total(read[None] * weights[:, None])
        if layout.parameters:
            links += total(abs(operator.parameter_gains)[None] * sizes[:, None, -layout.parameters :])
        rounding = jnp.hstack([rows, jnp.where(panel.index == 0, links, 0)]) * _scatter(layout.size, dtype)[None]

        defect = take(panel.to_physical, layout.highest)
        if operator.z is not None:
            defect *= _spectrum.smooth_defect(layout, pick(operator.z, panel.index))
        truncation = total(take(slopes, layout.highest, axis=1) * defect[None, :, None], axis=1).ravel()
        return jnp.concatenate([rounding[:1], jnp.pad(truncation, (0, layout.state_size))[None], rounding[1:]])

    return load


def _scatter(size: int, dtype: np.dtype) -> jax.Array:
    """Irregular numbers in (0, 2): their mean excites smooth modes, and their scatter all others."""
    index = np.arange(size, dtype=np.uint32) if size <= 2**12 else lax.iota(jnp.uint32, size)
    mixed = (index + np.uint32(1)) * np.uint32(2654435761)  # Knuth's multiplicative hash, then once more
    mixed = (mixed ^ (mixed >> np.uint32(15))) * np.uint32(2654435761)
    return (mixed >> np.uint32(8)).astype(dtype) * dtype.type(2.0**-23)  # type: ignore[return-value]
