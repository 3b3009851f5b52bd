"""Which derivatives of a spectrum exist, and does the mesh resolve them?

As in `solve`, a differentiated search probes a few directions that cover whatever is being differentiated.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.moving_jumps import has_moving_jump
from jaxrsc._checks.scales import unknown_scales
from jaxrsc._checks.sensitivities import along_directions, sensitivity_limit
from jaxrsc._checks.verdict import Iterate
from jaxrsc._discrete import collocation
from jaxrsc._discrete.pencil import dots, each, pairing, polynomial
from jaxrsc._evaluation.eigenproblem import at_eigenvalue, missed_slopes, pencil_of
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated, Method
from jaxrsc._series import transform
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra.accuracy import (
    against_basis,
    mean_density,
    missed_loads,
    on_equations,
    residual_moments,
    test_functions,
)
from jaxrsc._spectra.pairs import Pairs, are_within, cluster_radii
from jaxrsc._tracing.arrays import contract, pick, product

_UNSURE = 100  # times their errors: values nearer than this may be equal
_NULL = 0.45  # a forcing below eps to this power of the value is cancellation noise


class Sensitivities(NamedTuple):
    errors: jax.Array  # (capacity, count): relative
    guides: jax.Array  # (capacity, components, n): the series of the forcing that each panel resolves worst
    clusters: jax.Array  # (count, count): whether two values belong to one
    is_smooth: jax.Array  # (count,): whether a value has a derivative of its own
    has_moving_jump: Any


def probe(
    method: Method, wrt: Differentiated, problem: Problem, mesh: Mesh, pairs: Pairs, errors: jax.Array, tol: jax.Array
) -> Sensitivities:
    """`errors` are the values' own."""
    layout, values = problem.layout, jnp.where(jnp.isfinite(pairs.values), pairs.values, 0)
    along = functools.partial(along_directions, method, wrt, problem=problem)
    forcing = along(lambda moved: polynomial(pencil_of(moved, mesh).images(pairs.right), each(values)))
    sizes = jax.vmap(dots, (None, 0))(abs(pairs.left), abs(forcing))
    sizes = jnp.maximum(sizes, jnp.finfo(sizes.dtype).eps ** _NULL * pairs.scales[None])

    def on_panel(index: Any) -> tuple[jax.Array, jax.Array]:
        z, walls = pick(pairs.right, index), mesh.walls(index, problem.breakpoints)
        series = transform.to_series(on_equations(layout, pick(forcing.swapaxes(0, 1), index)))
        moments = along(
            lambda moved: residual_moments(moved, mesh.following(moved.breakpoints).ends(index), walls, z, values)
        )
        tests = against_basis(test_functions(layout, walls, problem.dtype)[1], layout.n)
        misses = abs(moments - product(series, tests.T.astype(series.dtype))).sum(axis=-1)
        misses += abs(series[..., -2:]).max(axis=-1) / layout.n
        if problem.may_be_narrow(at_ends=False):
            jets = abs(collocation.local_jets(layout, z)).max(axis=-1)
            missed = missed_slopes(problem, mesh.ends(index), along)
            misses += jax.vmap(missed_loads, (0, None, None))(missed, jets, values)
        own = (misses * mean_density(layout, pick(pairs.left, index))[None]).sum(axis=-1) / sizes
        return own.max(axis=0), pick(series.reshape(-1, *series.shape[2:]), jnp.argmax(own))

    clusters = _clusters(pairs, errors)
    couplings = jax.vmap(pairing, (None, 0))(pairs.left, forcing)
    is_smooth = _stay_apart(pairs, errors, clusters, couplings, sensitivity_limit(tol) * sizes)
    is_simple = clusters.sum(axis=0) == 1
    # The cluster of the last value may have further members.
    is_smooth = is_simple | (is_smooth & ~clusters[-1] & (wrt.times == 1))
    misses, guides = mesh.stack(on_panel)
    return Sensitivities(misses, guides, clusters, is_smooth, _has_moving_jump(wrt, problem, mesh, pairs))


def _clusters(pairs: Pairs, errors: jax.Array) -> jax.Array:
    radii = jnp.fmax(
        cluster_radii(pairs.scales), _UNSURE * jnp.where(errors < 1 / _UNSURE**2, errors, 0) * pairs.scales
    )
    linked = are_within(pairs.values, radii).astype(radii.dtype)
    for _ in range(len(radii).bit_length()):
        linked = jnp.minimum(contract("ij,jk->ik", linked, linked), 1)
    return linked > 0


def _stay_apart(pairs: Pairs, errors: jax.Array, clusters: jax.Array, couplings: jax.Array, limits: Any) -> jax.Array:
    """Whether a value's derivative is the same however its error mixes its mode with those of its cluster."""
    doubts = errors * pairs.scales
    mixing = jnp.fmin((doubts[:, None] + doubts[None]) / abs(pairs.values[:, None] - pairs.values[None]), 1)[None]
    own = jnp.diagonal(couplings, axis1=1, axis2=2)
    effects = mixing * (abs(couplings) + abs(couplings.swapaxes(1, 2))) + mixing**2 * abs(own[:, None] - own[..., None])
    is_mate = clusters & ~np.eye(len(clusters), dtype=bool)
    return (jnp.where(is_mate[None], effects, 0).max(axis=2) <= limits).all(axis=0)


def _has_moving_jump(wrt: Differentiated, problem: Problem, mesh: Mesh, pairs: Pairs) -> Any:
    """A jump in a coefficient shows with any function, and any eigenvalue but a few."""
    problem = at_eigenvalue(problem, pairs.values[0] + pairs.scales[0] / np.pi)
    problem = dataclasses.replace(problem, packing=dataclasses.replace(problem.packing, is_analytic=False))
    layout = problem.layout
    # Its derivatives are in units of the whole domain, or on a narrow panel they would drown the lower terms.
    degrees = np.concatenate([np.minimum(np.arange(layout.n + order), order) for order in layout.orders])
    shares = (jnp.diff(mesh.edges) / mesh.length)[:, None]
    anything = jnp.where(layout.is_lowest[None], shares ** degrees[None].astype(shares.dtype), 0)
    return has_moving_jump(wrt, problem, Iterate(mesh, anything, unknown_scales(layout, mesh.length)))
