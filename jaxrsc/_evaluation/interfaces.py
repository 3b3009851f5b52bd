"""The conditions at the inner breakpoints, linearised at an iterate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Joints
from jaxrsc._discrete.sizes import component_sizes, magnitudes, with_floor
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import pick, total


def panels_after_interfaces(problem: Problem, mesh: Mesh) -> jax.Array:
    """The panel that starts at each inner breakpoint."""
    if not mesh.is_adapted:
        return jnp.arange(1, mesh.capacity)
    first, last = (int(not is_infinite) for is_infinite in problem.infinite)
    inner = lax.stop_gradient(problem.breakpoints[first : len(problem.is_fixed) - last])
    return jnp.maximum(lax.stop_gradient(mesh).locate(inner)[0], 1)  # an emptied mesh has none


def jets_beside(layout: Layout, mesh: Mesh, z: jax.Array, panels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """On the left and on the right of the edges at which `panels` start: each of shape (panels, jet_size)."""
    at_end = functools.partial(collocation.end_jet, layout, mesh, z)
    return jax.vmap(functools.partial(at_end, 1))(panels - 1), jax.vmap(functools.partial(at_end, 0))(panels)


def linearise_interfaces(problem: Problem, mesh: Mesh, z: jax.Array) -> Joints:
    layout, panels = problem.layout, panels_after_interfaces(problem, mesh)
    residuals, gains = links_and_gains(problem, jets_beside(layout, mesh, z, panels))

    def sizes_on(panel: jax.Array) -> jax.Array:
        sizes = magnitudes(layout, pick(z, panel)) * layout.to_physical(mesh.width(panel) / 2)
        return with_floor(layout, sizes, component_sizes(layout, sizes), mesh.length)

    sizes = jax.vmap(jax.vmap(sizes_on))(jnp.stack([panels - 1, panels], axis=1))
    terms = jnp.stack([total(abs(gains[:-1]) * sizes[:, :, None], axis=1), total(abs(gains[:-1]), axis=1)], axis=1)
    return Joints(
        at_edge=rows_at_edges(mesh, panels),
        residuals=jnp.pad(residuals, ((0, 1), (0, 0))),
        gains=gains,
        terms=jnp.pad(terms, ((0, 1), (0, 0), (0, 0), (0, 0))),
    )


def links_and_gains(problem: Problem, jets: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Each interface's residuals at the jets beside it, and `Joints.gains`."""
    layout, dtype = problem.layout, jets[0].dtype

    def along(direction: Any) -> tuple[jax.Array, jax.Array]:  # one serves all interfaces, as each reads its own jets
        return jax.jvp(problem.links_at, jets, tuple(jnp.broadcast_to(own, jets[0].shape) for own in direction))

    directions = np.eye(2 * layout.jet_size, dtype=dtype).reshape(-1, 2, 1, layout.jet_size)
    residuals, gains = jax.vmap(along, out_axes=(None, 2))(directions)
    gains = gains.reshape(len(residuals), layout.state_size, 2, layout.jet_size).swapaxes(1, 2)
    state = np.eye(layout.jet_size, dtype=dtype)[layout.is_state]
    return residuals, jnp.concatenate([gains, np.stack([-state, state])[None]])


def rows_at_edges(mesh: Mesh, panels: jax.Array) -> jax.Array:
    """`Joints.at_edge`, given the panel after each interface."""
    return jnp.full(mesh.capacity + 1, len(panels), jnp.int32).at[panels].set(jnp.arange(len(panels), dtype=jnp.int32))
