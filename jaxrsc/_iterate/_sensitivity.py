"""Whether the mesh resolves the derivatives that are being taken.

In reverse mode the sensitivities are never formed, so they cannot be checked afterwards. Instead a differentiated
solve also solves for a few of them, in directions that cover whatever is being differentiated, and resolves those too.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._base._switches import uneven
from jaxrsc._discrete import _collocation
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate._method import Method
from jaxrsc._series import _chebyshev
from jaxrsc._series._mesh import Mesh

_MOST_DIRECTIONS = 8  # more numbers than this share directions
_OFF_ZERO = 1e-9  # probing this far from an exact zero shows effects that start at second order, as of load**2


def split(problem: Problem, indices: Sequence[int]) -> tuple[list[jax.Array], Callable[[list[jax.Array]], Problem]]:
    """Some of the problem's leaves, and the problem as a function of them.

    Only these are differentiated: a zero tangent of another leaf might turn to NaN.
    """
    leaves, tree = jax.tree.flatten(problem)

    def rebuild(values: list[jax.Array]) -> Problem:
        replaced = dict(zip(indices, values, strict=True))
        return jax.tree.unflatten(tree, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [jnp.asarray(leaves[i]) for i in indices], rebuild


def count(problem: Problem, method: Method) -> int:
    """The number of directions."""
    sizes = [1 if is_sample else np.size(leaf) for leaf, is_sample in _probed_leaves(problem, method)]
    if method.max_panels is None:  # each may cost a GMRES solve, and the check is only for a gross failure
        return min(len(sizes), _MOST_DIRECTIONS if problem.layout.terms <= _chebyshev.TABLE_LIMIT else 1)
    return min(sum(sizes), _MOST_DIRECTIONS)


def along_directions(function: Callable[..., Any], problem: Problem, method: Method, *moving: tuple[Any, Any]) -> Any:
    """The derivatives of `function(problem, *values)` in each direction, stacked.

    Each of `moving` is a value and its own change in each direction.
    """
    _, rebuild = split(problem, method.probed)
    directions, starts, changes, used = count(problem, method), [], [], 0
    for leaf, is_sample in _probed_leaves(problem, method):
        leaf = jnp.asarray(leaf)
        if is_sample:
            # Smooth, and in proportion to the samples, so that it keeps whatever regularity they have.
            size = jnp.where((leaf == 0).all(), 1, leaf) * (1 + _chebyshev.nodes(problem.n, problem.dtype) / 3)[None]
            column: Any = np.full((1, 1), used)
        else:
            index = np.arange(used, used + leaf.size).reshape(leaf.shape)
            size = jnp.maximum(abs(leaf), 1).astype(leaf.dtype) * uneven(index).astype(leaf.dtype)
            column = index
        used += column.size
        changes.append(jnp.stack([jnp.where(column % directions == k, size, 0) for k in range(directions)]))
        is_place = leaf.shape == problem.breakpoints.shape and leaf.ndim == 1
        starts.append(leaf if is_sample or is_place else jnp.where(leaf == 0, _OFF_ZERO * size, leaf))

    def at(probed: list[jax.Array], *values: Any) -> Any:
        return function(rebuild(probed), *values)

    primals = (starts, *(value for value, _ in moving))
    return jax.vmap(lambda *tangents: jax.jvp(at, primals, tangents)[1])(changes, *(change for _, change in moving))


def probed_iterate(problem: Problem, z: jax.Array, method: Method) -> jax.Array:
    """Where to probe. At u = 0 a coefficient has no effect to first order, yet has one in a mixed derivative."""
    if not method.is_second_order or method.max_panels is None:
        return z
    layout = problem.layout
    forms = [np.eye(layout.n + order, dtype=z.dtype)[[0] * count] for order, count, _, _ in layout.blocks]
    return jnp.where((z == 0).all(), _OFF_ZERO * layout.join(forms, jnp.zeros(layout.parameters, z.dtype))[None], z)


def forcing(problem: Problem, mesh: Mesh, z: jax.Array, method: Method) -> jax.Array | None:
    """Right-hand sides of shape (capacity, columns, size): the probes', then that of the continuation's tangent."""
    columns = []
    if method.probed:
        probed = probed_iterate(problem, z, method)
        columns.append(along_directions(lambda moved: _collocation.residual(moved, mesh, probed), problem, method))
    if method.continued:

        def at(blend: jax.Array) -> jax.Array:
            return _collocation.residual(dataclasses.replace(problem, blend=blend), mesh, z)

        columns.append(jax.jvp(at, (problem.blend,), (jnp.ones_like(problem.blend),))[1][None])
    return -jnp.concatenate(columns).swapaxes(0, 1) if columns else None


def _probed_leaves(problem: Problem, method: Method) -> list[tuple[Any, bool]]:
    leaves = jax.tree_util.tree_leaves_with_path(problem)
    return [(leaves[i][1], leaves[i][0][0].name == "samples") for i in method.probed]
