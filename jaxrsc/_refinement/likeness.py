"""Compare solutions that lie on different meshes, through their values."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxrsc._checks.verdict import Iterate
from jaxrsc._discrete import collocation
from jaxrsc._evaluation.packing import Packing
from jaxrsc._refinement.first_iterate import Guess
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import pick, take
from jaxrsc._tracing.control import stage


@stage(static="n", is_light=True)
def as_guess(packing: Packing, n: int, mesh: Mesh, z: jax.Array) -> Guess:
    parameters = jax.tree.leaves(packing.unpack_parameters(z[0]))
    return Guess(Partial(_values, packing, packing.layout(n), mesh, z), parameters, None, packing, False)


def _values(packing: Packing, layout: Any, mesh: Mesh, z: jax.Array, x: jax.Array) -> list[jax.Array]:
    functions = packing.unpack(collocation.jets_at(layout, mesh, z, x[None])[0], 1)
    return [own[..., 0] for own in functions[: packing.stated]]


@stage(static="n", is_light=True)
def distance(n: int, iterate: Iterate, other: Guess, units: jax.Array) -> jax.Array:
    """The largest difference in a value, over the larger of `other`'s size and its entry of `units`, a jet."""
    packing, (mesh, z, _) = other.packing, iterate
    layout, counts = packing.layout(n), packing.is_stated_value

    def on_panel(index: Any) -> jax.Array:
        x, jets = collocation.at_nodes(layout, *mesh.ends(index), pick(z, index))
        parameters = jnp.broadcast_to(packing.pack(other.parameters)[:, None], (layout.parameters, n))
        values = jnp.concatenate([other.values(x), parameters])
        return abs(jnp.stack([take(jets, layout.degree == 0, 0) - values, values])).max(axis=-1)

    gaps, sizes = take(mesh.stack(on_panel).max(axis=0), counts[layout.degree == 0])
    return jnp.where(gaps == 0, 0, gaps / jnp.maximum(sizes, take(units, counts))).max()
