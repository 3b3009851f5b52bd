"""Check that the mesh resolves the derivatives that are being taken.

In reverse mode the sensitivities dz/dp are never formed, so they cannot be checked afterwards. Instead a differentiated
solve also solves (dR/dz) dz = -(dR/dp) dp for a few directions dp, which between them cover whatever is being
differentiated, and resolves those too.
"""

from collections.abc import Callable
from typing import NamedTuple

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
from jaxrsc._solve.status import GROSS_ERROR, Flag, Iterate, Outcome
from jaxrsc._tracing.arrays import Array, Tree, largest, pick, take, uneven
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.derivatives import split_leaves

_AIM = 10  # Refinement aims for an error in a sensitivity of this many times `tol`.
_LIMIT = 1e3  # With an error above this many times `tol`, derivatives are NaN.
# They are NaN above this many times a gross error too. At a point, their error is often that far below its estimate.
_PESSIMISM = 5
# Their linear solves reach these multiples of `tol` on one panel and on many, where residuals weigh unevenly.
_ACCURACY = 0.01, 1e-4
_MOST_DIRECTIONS = 8  # If more numbers than this are differentiated, they share directions.
_OFF_ZERO = 1e-9  # Probing this far from an exact zero shows effects that start at second order, as that of p**2 does.
_NULL = 0.45  # A sensitivity below eps to this power of the solution is cancellation noise, and counts as zero.
_NULL_SCALE = 100  # Such a sensitivity is measured against this many times the solution's scale.
# A sensitivity's derivatives are measured against at least this share of the solution's, in proportion. Even a constant
# sensitivity has their rounding, however long the domain is.
_FLATTEST = 1e-3


class Sensitivities(NamedTuple):
    changes: jax.Array  # (directions, capacity, size)
    sizes: jax.Array  # (directions, jet_size)
    tails: jax.Array  # (capacity, directions, jet_size)
    errors: jax.Array  # (capacity, directions)


def sensitivity_aim(tol: Array) -> jax.Array:
    return jnp.minimum(_AIM * tol, jnp.maximum(tol, GROSS_ERROR))


def sensitivity_limit(tol: Array) -> jax.Array:
    return jnp.minimum(_LIMIT * tol, _PESSIMISM * jnp.maximum(tol, GROSS_ERROR))


@stage
def are_resolved(found: Sensitivities, tol: Array) -> jax.Array:
    return largest(largest(found.errors)) <= sensitivity_limit(tol)


def find_sensitivities(
    method: Method, wrt: Differentiated, problem: Problem, operator: Operator, outcome: Outcome, tol: Array
) -> Sensitivities:
    """Solve for the sensitivities, with the `operator` linearised at the outcome. On an emptied mesh they are zero."""
    forcing = _forcing(method, wrt, problem, operator.mesh, outcome.iterate.z)
    # Refinement can afford the stricter measure, which costs it only panels.
    are_mixed = np.bool_(not method.is_adaptive and _numbers_in(wrt, problem) >= 2 * len(forcing))
    tails = outcome.tails, outcome.noise_tails
    return _respond(method, operator, forcing, outcome.iterate.scales, tails, tol, are_mixed)


def _numbers_in(wrt: Differentiated, problem: Problem) -> int:
    """Count the differentiated numbers. An array of samples or an earlier solution counts as one."""
    leaves, copies = jax.tree.leaves(problem), dict(wrt.twins)
    own = ((place, field) for place, field in zip(wrt.leaves, wrt.fields(problem), strict=True) if place not in copies)
    return sum(1 if field in ("samples", "series") else np.size(leaves[place]) for place, field in own)


def along_directions(
    method: Method,
    wrt: Differentiated,
    function: Callable[..., Tree],
    problem: Problem,
    *moving: tuple[jax.Array, jax.Array],
) -> Tree:
    """Return the derivatives of `function(problem, *values)` in each direction, stacked.

    Each of `moving` is a value and its own change in each direction.
    """
    leaves, rebuild = split_leaves(problem, wrt.leaves)
    starts, changes = _directions(method, wrt, problem, leaves)

    def at(probed: list[jax.Array], *values: jax.Array) -> Tree:
        return function(rebuild(probed), *values)

    primals = (starts, *(value for value, _ in moving))
    return jax.vmap(lambda *tangents: jax.jvp(at, primals, tangents)[1])(changes, *(change for _, change in moving))


def _directions(
    method: Method, wrt: Differentiated, problem: Problem, leaves: list[jax.Array]
) -> tuple[list[jax.Array], list[jax.Array]]:
    """Return the value at which each leaf is probed, and its change in each direction.

    Twins, which hold the same traced number, move together. Otherwise they could part a singularity from its end of the
    domain, or a value at infinity from its equation.
    """
    origins = [dict(wrt.twins).get(place, place) for place in wrt.leaves]
    numbers, fields = dict(zip(origins, leaves, strict=True)), dict(zip(origins, wrt.fields(problem), strict=True))
    if method.is_adapted:
        directions = min(sum(leaf.size for leaf in numbers.values()), _MOST_DIRECTIONS)
    else:  # Each direction may cost a GMRES solve, and the check is only for a gross failure.
        directions = min(len(numbers), _MOST_DIRECTIONS if problem.layout.terms <= chebyshev.TABLE_LIMIT else 1)

    starts, changes, used = {}, {}, 0
    for origin, leaf in numbers.items():
        if fields[origin] == "samples":
            # The change is smooth and in proportion to the samples, so that it keeps whatever regularity they have.
            size = jnp.where((leaf == 0).all(), 1, leaf) * (1 + chebyshev.nodes(problem.n, problem.dtype) / 3)[None]
            column: np.ndarray = np.full((1, 1), used)
        elif fields[origin] == "series" and not method.is_adaptive:
            # As in a time step, the same points have resolved its derivatives, so they are smooth too. Changing each
            # coefficient by about 1 would be far rougher, and no more panels can be had for that.
            size = jnp.where((leaf == 0).all(), jnp.zeros_like(leaf).at[..., 0].set(1), leaf)
            column = np.full((1,) * leaf.ndim, used)
        else:
            column = np.arange(used, used + leaf.size).reshape(leaf.shape)
            size = jnp.maximum(abs(leaf), 1).astype(leaf.dtype) * uneven(column).astype(leaf.dtype)
        used += column.size
        changes[origin] = jnp.stack([jnp.where(column % directions == k, size, 0) for k in range(directions)])
        is_exact = fields[origin] in ("samples", "series", "domain")
        starts[origin] = leaf if is_exact else jnp.where(leaf == 0, _OFF_ZERO * size, leaf)
    return [starts[origin] for origin in origins], [changes[origin] for origin in origins]


def probed_iterate(method: Method, wrt: Differentiated, layout: Layout, z: jax.Array) -> jax.Array:
    """Move a zero solution slightly: there a coefficient has no effect to first order, yet has a mixed derivative."""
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
    method: Method,
    operator: Operator,
    forcing: jax.Array,
    scales: Scales,
    tails: tuple[jax.Array, jax.Array],
    tol: jax.Array,
    are_mixed: Flag,
) -> Sensitivities:
    """Solve for the sensitivities and measure them. `tails` holds the solution's own tails, and those of rounding."""
    layout, mesh = operator.layout, operator.mesh
    if mesh.is_adapted:  # Also solve for the part of each that the panels at a singular end cause.
        is_equation = np.arange(layout.size) < layout.size - layout.state_size
        is_innermost = mesh.is_last_beside(operator.breakpoints)[:, None] & is_equation[None]
        forcing = jnp.concatenate([forcing, jnp.where(is_innermost[None], forcing, 0)])
    changes = solve_columns(method.solver, operator, scales.size, forcing, _ACCURACY[mesh.capacity > 1] * tol)
    return measure_changes(method, layout, operator.breakpoints, Iterate(mesh, changes, scales), tails, tol, are_mixed)


@stage
def measure_changes(
    method: Method,
    layout: Layout,
    breakpoints: jax.Array,
    found: Iterate,
    known_tails: tuple[jax.Array, jax.Array],
    tol: Array,
    are_mixed: Flag = np.False_,
) -> Sensitivities:
    """Measure each sensitivity in `found.z` against the solution's scales, rescaled to its own largest component.

    If the directions `are_mixed` from several numbers each, one of them may be small by mere cancellation. They are
    then all measured against the largest.
    """
    (mesh, changes, scales), (own_tails, noise_tails) = found, known_tails
    by_panel, count = changes.swapaxes(0, 1), len(changes) // (2 if mesh.is_adapted else 1)
    sizes, tails = sizes_and_tails(layout, mesh, lambda index: pick(by_panel, index), len(changes), count)
    sizes, owed = sizes[:count], sizes[count:]
    sizes = jnp.where(are_mixed, largest(sizes, axis=0)[None], sizes)
    values, info, share = take(scales.size, layout.value_of), jnp.finfo(sizes.dtype), largest(scales.share)
    ratio = largest(take(sizes, layout.value_of) / values[None])[:, None]
    # One that is zero may only have missed a narrow feature, so it keeps a scale: one too large for noise.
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
        if layout.is_algebraic.any():  # Where a kink in such an unknown moves, its sensitivity has a jump.
            relative = jnp.where(~mesh.splittable()[:, None, None] & layout.is_algebraic[None, None], 0, relative)
    return Sensitivities(changes[:count], sizes, tails, worst_tail(method, layout, relative))
