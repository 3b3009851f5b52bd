"""Sizes and tails of a Newton step and of what was solved beside it. All are of jets in x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._base._arrays import largest, pick, put
from jaxrsc._discrete import _spectrum
from jaxrsc._discrete._operator import Operator
from jaxrsc._iterate import _probes


class Survey(NamedTuple):
    """The last axis of each has length jet_size."""

    old: jax.Array  # the iterate
    new: jax.Array  # after a full step
    step: jax.Array
    surprise: jax.Array  # the step's distance from the expected one
    sensitivities: jax.Array  # (probed, ...)
    responses: jax.Array  # (probes, ...)
    tails: jax.Array  # (capacity, 1 + probed, ...): of the new iterate, then of each sensitivity
    noise_tails: jax.Array  # (capacity, ...): of the rounding probe


def after_step(
    operator: Operator, store: jax.Array, columns: int, probed: int, expected: Callable[[Any], jax.Array]
) -> Survey:
    """`store` holds `columns` solutions a panel: the step, `probed` sensitivities, any others, then the probes."""
    layout, mesh, probes = operator.layout, operator.mesh, _probes.count(operator.layout)
    assert operator.z is not None
    iterate = operator.z

    def on_panel(index: Any, carry: Any) -> Any:
        own, z = pick(store, index)[:columns, : layout.size], pick(iterate, index)[None]
        rows = jnp.concatenate([z + own[:1], own[1 : 1 + probed], own[-probes:], z, own[:1], own[:1] - expected(index)])
        factors = layout.to_physical(mesh.width(index) / 2)[None]
        sizes = jnp.maximum(carry[0], _spectrum.magnitudes(layout, rows) * factors)
        return sizes, put(carry[1], index, _spectrum.tails(layout, rows[: probed + 2]) * factors)

    blank = jnp.zeros((probed + probes + 4, layout.jet_size), store.dtype)
    sizes, tails = mesh.fold(on_panel, (blank, jnp.zeros((mesh.capacity, probed + 2, layout.jet_size), store.dtype)))
    old, step, surprise = sizes[-3:]
    return Survey(
        old, sizes[0], step, surprise, sizes[1 : 1 + probed], sizes[1 + probed : -3], tails[:, :-1], tails[:, -1]
    )


def after_only_step(operator: Operator, solutions: jax.Array, probes: jax.Array) -> Survey:
    """On one panel, from zero. `solutions` are the step and the sensitivities; the probes were of unit size."""
    layout = operator.layout
    factors = layout.to_physical(operator.mesh.length / 2)[None]
    sizes, responses = (_spectrum.value_magnitudes(layout, rows) * factors for rows in (solutions, probes))
    tails, noise_tails = (_spectrum.tails(layout, rows) * factors for rows in (solutions, probes[:1]))
    responses = jnp.stack([responses[0], responses[1] * largest(_spectrum.smooth_defect(layout, solutions[0]))])
    return Survey(
        jnp.zeros_like(sizes[0]), sizes[0], sizes[0], sizes[0], sizes[1:], responses, tails[None], noise_tails
    )
