"""How large a Newton step and the responses to its probes are, and how large their tails. All are of jets in x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._discrete import decay
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Operator
from jaxrsc._discrete.sizes import magnitudes, value_magnitudes
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import largest, pick, put


class Measurements(NamedTuple):
    """The last axis of each has length jet_size."""

    old: jax.Array  # the iterate
    new: jax.Array  # after a full step
    step: jax.Array
    surprise: jax.Array  # the step's distance from the expected one
    change: jax.Array  # and from the last one
    responses: jax.Array  # (probes, ...)
    tails: jax.Array  # (capacity, ...): of the new iterate
    noise_tails: jax.Array  # (capacity, ...): of the response to the rounding probe
    aliasing: Any  # see `hidden_by_aliasing`; 1 on a mesh that can grow, which is checked between its points


def sizes_and_tails(layout: Layout, mesh: Mesh, rows: Callable[[Any], jax.Array], count: int, tailed: int) -> Any:
    """Measure `count` functions, whose unknowns are `rows(panel)`.

    Returns their sizes, (count, jet_size), and the tails of the first few, (capacity, tailed, jet_size).
    """

    def on_panel(index: Any, carry: Any) -> Any:
        own, factors = rows(index), layout.to_physical(mesh.width(index) / 2)[None]
        sizes = jnp.maximum(carry[0], magnitudes(layout, own) * factors)
        return sizes, put(carry[1], index, decay.tails(layout, own[:tailed]) * factors)

    shapes = (count, layout.jet_size), (mesh.capacity, tailed, layout.jet_size)
    return mesh.fold(on_panel, tuple(jnp.zeros(shape, mesh.edges.dtype) for shape in shapes))


def measure_step(operator: Operator, solutions: jax.Array, last: tuple[jax.Array, Any] | None) -> Measurements:
    """`solutions` has, for each panel, the step and then the responses. `last` is the step before, and its damping."""
    iterate: Any = operator.z

    def rows(index: Any) -> jax.Array:
        own, z = pick(solutions, index), pick(iterate, index)[None]
        misses = [] if last is None else [own[:1] - share * pick(last[0], index)[None] for share in (1 - last[1], 1)]
        return jnp.concatenate([z + own[:1], own[1:], z, own[:1], *misses])

    columns = solutions.shape[1]
    sizes, tails = sizes_and_tails(operator.layout, operator.mesh, rows, columns + (2 if last is None else 4), 2)
    return Measurements(
        old=sizes[columns],
        new=sizes[0],
        step=sizes[columns + 1],
        surprise=sizes[-1 if last is None else -2],
        change=sizes[-1],
        responses=sizes[1:columns],
        tails=tails[:, 0],
        noise_tails=tails[:, 1],
        aliasing=1 if operator.mesh.is_adapted else decay.hidden_by_aliasing(operator.layout, iterate),
    )


def measure_only_step(
    operator: Operator, z: jax.Array, responses: jax.Array, noise_tails: jax.Array, *, derivatives: bool
) -> Measurements:
    """On one panel, from zero. Sizes of `derivatives` are measured only on request.

    `responses` and `noise_tails` are local, and for probes of unit size.
    """
    layout = operator.layout
    factors = layout.to_physical(operator.mesh.length / 2)[None]
    (size,) = (magnitudes if derivatives else value_magnitudes)(layout, z) * factors
    rounding, truncation = responses * factors
    tails, noise_tails = decay.tails(layout, z) * factors, noise_tails * factors
    both = jnp.stack([rounding, truncation * largest(decay.smooth_defect(layout, z[0]))])
    aliasing = decay.hidden_by_aliasing(layout, z)
    return Measurements(jnp.zeros_like(size), size, size, size, size, both, tails, noise_tails, aliasing)
