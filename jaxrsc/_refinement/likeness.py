"""Compare solutions that lie on different meshes, through their values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxrsc._checks.verdict import Iterate
from jaxrsc._discrete import collocation
from jaxrsc._discrete.sizes import component_sizes
from jaxrsc._evaluation.packing import Packing
from jaxrsc._refinement.first_iterate import Guess
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import Array, pick, take
from jaxrsc._tracing.control import stage

_VANISHED = 0.75  # a function is zero if it is below eps to this power of its scale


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


class Likeness(NamedTuple):
    """How an iterate compares with the guess, in those of the user's components that the guess gives a size."""

    has_size: jax.Array  # whether there are any
    is_trivial: jax.Array  # whether one of them has vanished, or the iterate is a constant
    is_near: jax.Array  # whether it is not trivial, lies beyond no pole, and is nearer to the guess than zero is


@stage(static="n", is_light=True)
def likeness_to(packing: Packing, n: int, guess: jax.Array, iterate: Iterate, crosses_pole: Array) -> Likeness:
    """`guess` holds unknowns on the iterate's mesh. Sizes are integrals of moduli."""
    (mesh, z, _), layout = iterate, packing.layout(n)
    counts, tiny = packing.is_stated_value & ~layout.is_parameter, jnp.finfo(z.dtype).eps ** _VANISHED

    def on_panel(index: jax.Array) -> jax.Array:
        first, last = (collocation.at_nodes(layout, *mesh.ends(index), pick(own, index))[1] for own in (guess, z))
        slopes = take(last, layout.slope_of, 0) * mesh.length
        return abs(jnp.stack([first, last, last - first, slopes])).mean(axis=-1) * mesh.width(index)

    guessed, size, gap, variation = take(component_sizes(layout, mesh.stack(on_panel).sum(axis=0)), counts)
    has_size = guessed > 0
    is_trivial = (has_size & (size <= tiny * guessed)).any() | (has_size.any() & (variation <= tiny * size).all())
    is_near = jnp.where(has_size, gap / guessed - 1, 0).sum() < 0
    return Likeness(has_size.any(), is_trivial, is_near & ~is_trivial & ~crosses_pole)
