"""Look between the collocation points for what they missed: a narrow source, or a jump close to a panel's end."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._arrays import largest, pick, put, take, total
from jaxrsc._discrete import _collocation
from jaxrsc._discrete._layout import Layout
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _sensitivity
from jaxrsc._iterate._method import Method
from jaxrsc._iterate._newton import Outcome
from jaxrsc._series import _chebyshev
from jaxrsc._series._mesh import Mesh

_POINTS = 512  # evenly spaced, so even on a single panel they meet anything 0.2% of the domain wide
_NEAR, _NEARER = 2e-6, 2e-13  # two more points at each end, this far in on [-1, 1]
_EXPLAINED = 8  # a residual within this many times what the tails and rounding explain is no news
_LENGTHS = 4  # trial widths of the operator's response to a point load


@functools.cache
def _places() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points in [-1, 1], and the share of the panel that each stands for: beside a panel, and beside a breakpoint.

    The user's functions may be singular at a breakpoint, so the points nearest to it count for little.
    """
    t = np.concatenate(
        [[_NEARER - 1, _NEAR - 1], np.arange(1 - _POINTS, _POINTS, 2) / _POINTS, [1 - _NEAR, 1 - _NEARER]]
    )
    inner, outer = np.full((2, len(t)), 1 / _POINTS)
    inner[[0, -1]], outer[[0, -1]], outer[[1, -2]] = _NEAR, _NEARER, _NEAR
    return t, inner, outer


def points_and_jets(layout: Layout, left: jax.Array, right: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    t, half_width = _places()[0], (right - left) / 2
    jets = layout.jets(z, _chebyshev.basis_table(t, layout.terms)) * layout.to_physical(half_width)[:, None]
    return left + half_width * (1 + t).astype(z.dtype), jets


def unseen_errors(problem: Problem, mesh: Mesh, outcome: Outcome, when: jax.Array, method: Method) -> jax.Array:
    """The relative error that each panel's residual implies, for the solution and then each probed sensitivity."""
    layout, seen, probed = problem.layout, outcome.seen, _sensitivity.count(problem, method)
    t, inner, outer = _places()
    eps = jnp.finfo(problem.dtype).eps
    sizes = jnp.concatenate([seen.yardstick.size[None], seen.sensitivity_sizes])

    def sample(moved: Problem, z: jax.Array, ends: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        x, jets = points_and_jets(layout, ends[0], ends[1], z)
        return x, jets, _collocation.equation_values(moved, x, jets, ())

    if probed:
        base = _sensitivity.probed_iterate(problem, outcome.z, method)
        shifts = _sensitivity.along_directions(lambda moved: mesh.following(moved.breakpoints).edges, problem, method)

    def on_panel(index: Any, errors: jax.Array) -> jax.Array:
        (left, right), z = mesh.ends(index), pick(outcome.z, index)
        x, jets, residuals = sample(problem, z, jnp.stack([left, right]))
        slopes = abs(_collocation.equation_slopes(problem, x, jets, ()))
        residuals = residuals[None]
        jitter = abs(x[None] * _collocation.equation_drift(problem, x, jets))[None]
        if probed:
            changes = pick(outcome.store, index)[1 : 1 + probed, : layout.size]
            moving = (
                (pick(base, index), changes),
                (jnp.stack([left, right]), jax.lax.dynamic_slice_in_dim(shifts, index, 2, axis=1)),
            )
            residuals = jnp.concatenate([residuals, _sensitivity.along_directions(sample, problem, method, *moving)[2]])
        explained = total(slopes[None] * (pick(seen.tails, index) + eps * sizes)[:, None, :, None], axis=2)
        # What is explained for the solution is explained, in proportion, for its sensitivities.
        explained += (explained[:1] + eps * jitter) * (sizes / sizes[:1])[:, :1, None] if probed else eps * jitter

        walls = mesh.walls(index, problem.breakpoints)
        is_break = jnp.where(t < 0, walls[0], walls[1])
        widths = (right - left) * jnp.where(is_break, outer, inner).astype(x.dtype)
        stiffness = _point_stiffness(layout, slopes, sizes, (right - left) / _POINTS, mesh.length)
        error = (abs(residuals) - _EXPLAINED * explained) * widths[None, None] / stiffness
        counts = ((x > left) & (x < right))[None, None] & jnp.isfinite(error)
        return put(errors, index, largest(jnp.where(counts & (error > 0), error, 0), axis=1).max(axis=1))

    return mesh.fold(on_panel, jnp.zeros((mesh.capacity, 1 + probed), problem.dtype), when=when)


def _point_stiffness(layout: Layout, slopes: jax.Array, sizes: jax.Array, shortest: Any, longest: Any) -> jax.Array:
    """About the smallest point load on each equation that moves the solution by its own size."""
    lengths = shortest * (longest / shortest) ** np.linspace(0, 1, _LENGTHS).astype(slopes.dtype)
    shapes = lengths[:, None] * jax.vmap(layout.to_physical)(lengths)
    costs = shapes[:, None] * take(sizes, layout.value_of)[None]
    return functools.reduce(jnp.minimum, (total(slopes[None] * cost[:, None, :, None], axis=2) for cost in costs))
