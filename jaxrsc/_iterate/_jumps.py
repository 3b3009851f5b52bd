"""Find a jump that the differentiated numbers, or the solution itself, can move.

Automatic differentiation sees no slope in a jump, so it would leave out that part of a derivative without a word.
At a breakpoint the mesh moves with the jump, and nothing is lost.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._arrays import largest, pick, smallest, total
from jaxrsc._discrete import _collocation
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _scan, _sensitivity
from jaxrsc._iterate._method import Method
from jaxrsc._series._mesh import Mesh

_NUDGE = 0.55  # eps to this power, relatively: more than the scan's spacing beside a jump, less than a layer's width
_CLEARANCE = 100  # nudges; points nearer to a breakpoint would cross it
_UNFORESEEN = 10  # a change this many times what the slope foretells is a jump,
_NOTICEABLE = 1e3  # if it is also this many nudges of the row's terms


def has_moving_jump(
    problem: Problem, mesh: Mesh, z: jax.Array, size: jax.Array, when: Any, method: Method
) -> jax.Array:
    layout, nudge = problem.layout, jnp.finfo(problem.dtype).eps ** _NUDGE
    here, rebuild = _sensitivity.split(problem, method.probed)
    uneven = (1 + np.arange(len(here) + layout.jet_size) * _sensitivity.GOLDEN % 1).astype(problem.dtype)
    changes = [
        (nudge * w * jnp.where(v == 0, mesh.length, v)).astype(v.dtype) for v, w in zip(here, uneven, strict=False)
    ]
    clearance = (
        _CLEARANCE * nudge * jnp.maximum(abs(problem.breakpoints), mesh.length if not any(problem.infinite) else 0)
    )

    def on_panel(index: Any, found: jax.Array) -> jax.Array:
        x, jets = _scan.points_and_jets(layout, *mesh.ends(index), pick(z, index))

        def rows(values: list[jax.Array], jets: jax.Array) -> jax.Array:
            moved = rebuild(values)
            weights = [
                jax.vmap(w)(x)[None].astype(x.dtype)
                for w in moved.sites(layout.parameters_in(z[0]))[1]
                if w is not None
            ]
            return jnp.concatenate([_collocation.equation_values(moved, x, jets, ()), *weights])

        shift = jnp.broadcast_to((nudge * uneven[len(here) :] * abs(jets).max(axis=1))[:, None], jets.shape)
        before, foretold = jax.jvp(rows, (here, jets), (changes, shift))
        after = rows([value + change for value, change in zip(here, changes, strict=True)], jets + shift)
        terms = total(abs(_collocation.equation_slopes(problem, x, jets, ())) * size[None, :, None], axis=1)
        terms = jnp.concatenate([terms, abs(before[layout.components :])])
        counts = (smallest(abs(x[:, None] - problem.breakpoints[None]) - clearance[None]) > 0)[None, None]
        measures = abs(jnp.stack([after - before, foretold, terms]))
        change, slope, scale = jnp.where(counts & jnp.isfinite(measures), measures, 0).max(axis=-1)
        return found | largest(change > _UNFORESEEN * slope + _NOTICEABLE * nudge * scale)

    return mesh.fold(on_panel, jnp.bool_(False), when=when)
