"""Does the mesh resolve the derivatives that are being taken?

In reverse mode the sensitivities are never formed, so they cannot be checked afterwards. Instead a differentiated
solve also solves for a few of them, in directions that cover whatever is being differentiated, and resolves those too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.decay import with_floor
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.inverse import solve_columns, stage_if_direct
from jaxrsc._problem.linearisation import residual
from jaxrsc._problem.problem import Problem
from jaxrsc._solve.estimate import Scales, sizes_and_tails, worst_tail
from jaxrsc._solve.options import Differentiated, Method
from jaxrsc._solve.status import GROSS_ERROR, Iterate, Outcome
from jaxrsc._tracing.arrays import largest, pick, take, uneven
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.derivatives import split_leaves

_AIM = 10  # times `tol`: the error in a sensitivity that refinement aims for
_LIMIT = 1e3  # times `tol`: where derivatives turn NaN
_ACCURACY = 0.01, 1e-4  # times `tol`: of their linear solves on one panel, and on many, where residuals weigh unevenly
_MOST_DIRECTIONS = 8  # more numbers than this share directions
_OFF_ZERO = 1e-9  # probing this far from an exact zero shows effects that start at second order, as of load**2
_NULL = 0.45  # a sensitivity below eps to this power of the solution is cancellation noise, and counts as zero
_FLATTEST = 1e-3  # of the solution's slopes: a constant sensitivity has their rounding, however long the domain is
_NULL_SCALE = 100  # times the solution's


class Sensitivities(NamedTuple):
    changes: jax.Array  # (directions, capacity, size)
    sizes: jax.Array  # (directions, jet_size)
    tails: jax.Array  # (capacity, directions, jet_size)
    errors: jax.Array  # (capacity, directions)


def sensitivity_aim(tol: jax.Array) -> jax.Array:
    return _short_of_gross(_AIM, tol)


def sensitivity_limit(tol: jax.Array) -> jax.Array:
    return _short_of_gross(_LIMIT, tol)


@stage
def are_resolved(found: Sensitivities, tol: jax.Array) -> jax.Array:
    return largest(largest(found.errors)) <= sensitivity_limit(tol)


def _short_of_gross(factor: float, tol: jax.Array) -> jax.Array:
    return jnp.minimum(factor * tol, jnp.maximum(tol, GROSS_ERROR))


def find_sensitivities(
    method: Method, wrt: Differentiated, problem: Problem, operator: Operator, outcome: Outcome, tol: jax.Array
) -> Sensitivities:
    """`operator` is the problem linearised at the outcome. If its mesh has been emptied, they are all zero."""
    forcing = _forcing(method, wrt, problem, operator.mesh, outcome.iterate.z)
    return _respond(method, operator, forcing, outcome.iterate.scales, (outcome.tails, outcome.noise_tails), tol)


def along_directions(
    method: Method, wrt: Differentiated, function: Callable[..., Any], problem: Problem, *moving: tuple[Any, Any]
) -> Any:
    """The derivatives of `function(problem, *values)` in each direction, stacked.

    Each of `moving` is a value and its own change in each direction.
    """
    leaves, rebuild = split_leaves(problem, wrt.leaves)
    starts, changes = _directions(method, wrt, problem, leaves)

    def at(probed: list[jax.Array], *values: Any) -> Any:
        return function(rebuild(probed), *values)

    primals = (starts, *(value for value, _ in moving))
    return jax.vmap(lambda *tangents: jax.jvp(at, primals, tangents)[1])(changes, *(change for _, change in moving))


def _directions(method: Method, wrt: Differentiated, problem: Problem, leaves: list[jax.Array]) -> Any:
    """Where each leaf is probed, and its change in each direction.

    Twins move together. Apart, they could part a singularity from its end, or a far value from its equation.
    """
    origins = [dict(wrt.twins).get(place, place) for place in wrt.leaves]
    numbers, fields = dict(zip(origins, leaves, strict=True)), dict(zip(origins, wrt.fields(problem), strict=True))
    if method.is_adapted:
        directions = min(sum(leaf.size for leaf in numbers.values()), _MOST_DIRECTIONS)
    else:  # each may cost a GMRES solve, and the check is only for a gross failure
        directions = min(len(numbers), _MOST_DIRECTIONS if problem.layout.terms <= chebyshev.TABLE_LIMIT else 1)

    starts, changes, used = {}, {}, 0
    for origin, leaf in numbers.items():
        if fields[origin] == "samples":
            # Smooth, and in proportion to the samples, so that it keeps whatever regularity they have.
            size = jnp.where((leaf == 0).all(), 1, leaf) * (1 + chebyshev.nodes(problem.n, problem.dtype) / 3)[None]
            column: Any = np.full((1, 1), used)
        else:
            column = np.arange(used, used + leaf.size).reshape(leaf.shape)
            size = jnp.maximum(abs(leaf), 1).astype(leaf.dtype) * uneven(column).astype(leaf.dtype)
        used += column.size
        changes[origin] = jnp.stack([jnp.where(column % directions == k, size, 0) for k in range(directions)])
        is_exact = fields[origin] in ("samples", "domain")
        starts[origin] = leaf if is_exact else jnp.where(leaf == 0, _OFF_ZERO * size, leaf)
    return [starts[origin] for origin in origins], [changes[origin] for origin in origins]


def probed_iterate(method: Method, wrt: Differentiated, layout: Layout, z: jax.Array) -> jax.Array:
    """Where to probe. At u = 0 a coefficient has no effect to first order, yet has one in a mixed derivative."""
    if not (wrt.times > 1 and method.is_adapted):
        return z
    forms = [np.eye(layout.n + order, dtype=z.dtype)[[0] * count] for order, count, _, _ in layout.blocks]
    return jnp.where((z == 0).all(), _OFF_ZERO * layout.join(forms, jnp.zeros(layout.parameters, z.dtype))[None], z)


@stage
def _forcing(method: Method, wrt: Differentiated, problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    z = probed_iterate(method, wrt, problem.layout, z)
    return -along_directions(method, wrt, lambda moved: residual(moved, mesh, z), problem)


@stage_if_direct
def _respond(
    method: Method, operator: Operator, forcing: jax.Array, scales: Scales, tails: Any, tol: jax.Array
) -> Sensitivities:
    """`tails` are the solution's own, and those of rounding."""
    layout, mesh = operator.layout, operator.mesh
    if mesh.is_adapted:  # also what each owes to the panels at a singular end
        is_equation = np.arange(layout.size) < layout.size - layout.state_size
        is_innermost = mesh.is_last_beside(operator.breakpoints)[:, None] & is_equation[None]
        forcing = jnp.concatenate([forcing, jnp.where(is_innermost[None], forcing, 0)])
    changes = solve_columns(method.solver, operator, scales.size, forcing, _ACCURACY[mesh.capacity > 1] * tol)
    return measure_changes(method, layout, operator.breakpoints, Iterate(mesh, changes, scales), tails, tol)


@stage
def measure_changes(
    method: Method, layout: Layout, breakpoints: jax.Array, found: Iterate, known_tails: Any, tol: jax.Array
) -> Sensitivities:
    """Each sensitivity is measured against the solution's scales, rescaled to its own largest component."""
    (mesh, changes, scales), (own_tails, noise_tails) = found, known_tails
    by_panel, count = changes.swapaxes(0, 1), len(changes) // (2 if mesh.is_adapted else 1)
    sizes, tails = sizes_and_tails(layout, mesh, lambda index: pick(by_panel, index), len(changes), count)
    sizes, owed = sizes[:count], sizes[count:]
    values, info, share = take(scales.size, layout.value_of), jnp.finfo(sizes.dtype), largest(scales.share)
    ratio = largest(take(sizes, layout.value_of) / values[None])[:, None]
    # A null one may only have missed a narrow feature, so it keeps a scale: one that is too large for noise.
    null_sizes = scales.size[None] * jnp.maximum(_NULL_SCALE * share, info.tiny**0.25)
    own_sizes = with_floor(layout, sizes, ratio * values[None], mesh.length)
    own_sizes = jnp.maximum(own_sizes, _FLATTEST * ratio * scales.size[None])
    sizes = jnp.where(ratio <= info.eps**_NULL * share, null_sizes, own_sizes)
    relative = tails / sizes[None] - noise_tails[:, None]
    if mesh.is_adapted:
        # At a singular end they may be as rough as the solution, whose error is known to be small. Their derivatives
        # may be rougher still, if the values owe next to nothing to that end.
        is_singular = mesh.is_last_beside(breakpoints)[:, None]
        roughness = _LIMIT * jnp.where(is_singular, own_tails, 0).max(axis=0) / scales.size
        at_stake = jnp.maximum(owed, jnp.where(is_singular[:, None], tails, 0).max(axis=0))
        is_idle = largest(take(at_stake / sizes, layout.degree == 0)) <= tol
        excused = jnp.where(is_idle[:, None] & (layout.degree > 0)[None], jnp.inf, roughness[None])
        relative -= jnp.where(is_singular[:, None], excused[None], 0)
        if layout.is_algebraic.any():  # where a kink in such an unknown moves, its sensitivity has a jump
            relative = jnp.where(~mesh.splittable()[:, None, None] & layout.is_algebraic[None, None], 0, relative)
    return Sensitivities(changes[:count], sizes, tails, worst_tail(method, layout, relative))
