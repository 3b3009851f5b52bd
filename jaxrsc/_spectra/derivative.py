"""Differentiate eigenpairs implicitly, and turn the result of a search into a `Spectrum`.

This is the derivative rule of `solve`, applied to the discrete eigenproblem. The values form a block-diagonal matrix L,
with a block for each cluster of nearly equal values, and the modes Z solve

    sum_p A_p Z L^p = 0.

This invariant pair (Z, L) is smooth even where single values are not. `_members` then takes the single values and modes
from it, and gives NaN for each derivative that does not exist.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.mesh import Mesh
from jaxrsc._linalg.factors import Units, factor
from jaxrsc._problem.pencil import Pencil, combined, each, pairing, pencil_of, polynomial, slope_at
from jaxrsc._problem.problem import Packing, Problem
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Status
from jaxrsc._results.spectrum import Spectrum
from jaxrsc._solve.derivative import differentiable, launcher
from jaxrsc._solve.options import Differentiated, Options
from jaxrsc._spectra.search import Candidates, search
from jaxrsc._spectra.verdict import Found
from jaxrsc._spectra.wanted import GUARDS, Wanted
from jaxrsc._tracing.arrays import choose, pad
from jaxrsc._tracing.batching import in_turn, linear_where_needed, tied
from jaxrsc._tracing.control import is_traced, stage
from jaxrsc._tracing.derivatives import frozen, frozen_unless, lasting_jvp, poison, split_leaves

_BESIDE = 0.75  # At a relative distance of eps to this power from an eigenvalue, A is regular, but only just.
_SOLVES = 2  # The second solve removes the error that comes of factorising beside the eigenvalue, and not at it.

_Pair = tuple[jax.Array, jax.Array]  # The change in Z and the change in L, or the two right-hand sides for them.


# --- The implicit rule ---


class _Root(NamedTuple):
    """The eigenpairs that were found, with their problem and the leaves of it that are differentiated."""

    moving: Differentiated
    problem: Problem
    found: Found


class _Frozen(NamedTuple):
    """The linearised equations. The vectors of a pair that is in no wanted value's cluster are zero."""

    pencil: Pencil
    values: jax.Array
    scales: jax.Array
    units: jax.Array
    right: jax.Array
    left: jax.Array
    clusters: jax.Array


def _tangent(
    _: Options,
    moving: Differentiated,
    problem: Problem,
    outcome: Candidates,
    zero: Candidates,
    changes: list[jax.Array],
) -> Candidates:
    """Return the tangent of the `outcome`. Only each `block` and the right vectors have derivatives."""
    roots: Any = [found and _Root(moving, dataclasses.replace(problem, n=found.layout.n), found) for found in outcome]
    if all(roots):
        parts: Sequence[Any] = _on_one_or_many(roots[0], roots[1], changes)
    else:
        parts = [root and _implicit(root, changes) for root in roots]
    tangents = (own and own._replace(vectors=new[0], block=new[1]) for own, new in zip(zero, parts, strict=True))
    return Candidates(*tangents)


_differentiable_search = differentiable(search, _tangent)


@stage
@functools.partial(jax.checkpoint, prevent_cse=False)  # Reverse mode then compiles one piece, not two.
def _implicit(root: _Root, changes: list[jax.Array]) -> _Pair:
    """Solve the linearised equations of the invariant pair, and return the changes in `vectors` and in `block`."""
    problem, found = root.problem, root.found
    is_used = found.clusters[:-GUARDS].any(axis=0)
    clusters = found.clusters & is_used[None]
    right, left = (jnp.where(each(is_used), own, 0) for own in (found.right, found.left))
    block = jnp.where(clusters, found.block, 0)

    def residual(problem: Problem, right: jax.Array, block: jax.Array) -> jax.Array:
        images = list(pencil_of(problem, found.mesh).images(right))
        return functools.reduce(lambda value, image: combined(value, block) + image, images[::-1])

    here, rebuild = split_leaves(problem, root.moving.leaves)
    _, forcing = jax.jvp(lambda moved: residual(rebuild(moved), right, block), (here,), (changes,))
    pencil = pencil_of(frozen(problem), found.mesh)
    system = frozen(_Frozen(pencil, jnp.diagonal(block), found.scales, found.units, right, left, clusters))
    duals = slope_at(system.pencil.transposed_images(system.left), each(system.values))

    @jax.jit  # This saves tracing it again for its transpose.
    def matvec(change: _Pair) -> _Pair:
        """Apply the linearised equations, and the normalisation: a mode's change has no part along its cluster."""
        _, image = jax.jvp(functools.partial(residual, problem), (right, block), (change[0], clusters * change[1]))
        return image, jnp.where(clusters, pairing(duals, change[0]), change[1])

    # The second part of a right-hand side is always zero, so neither solve need be exact in it.
    def solve(_: object, rhs: _Pair) -> _Pair:
        return _off_the_modes(system, rhs[0]), jnp.where(clusters, pairing(system.left, rhs[0]), rhs[1])

    def solve_transposed(_: object, rhs: _Pair) -> _Pair:
        rows = _off_the_duals(system, rhs[0]) + combined(system.left, jnp.where(clusters, rhs[1], 0))
        return rows, jnp.where(clusters, pairing(system.right, rhs[0]), rhs[1])

    found_changes = lax.custom_linear_solve(matvec, tied((-forcing, jnp.zeros_like(block))), solve, solve_transposed)
    kept = 1 + poison(~found.has_derivatives, [block[0, 0]], block.dtype)  # Higher derivatives are then NaN too.
    lost = poison(~found.has_derivatives, changes, block.dtype)
    return pad(found_changes[0].ravel() * kept + lost, found.vectors.size), found_changes[1] * kept + lost


def _solve_beside(system: _Frozen, rhs: jax.Array, transposed: bool) -> jax.Array:
    """Solve A(lam_j) z_j = rhs_j, with each lam_j moved just off its eigenvalue. A zero rhs_j costs nothing."""

    def solve(lam: jax.Array, own: jax.Array) -> jax.Array:
        factors = factor(system.pencil.at(lam), Units(system.units))
        return (factors.solve_transposed if transposed else factors.solve)(own[:, None])[:, 0]

    def unless_zero(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        return lax.cond((inputs[1] != 0).any(), solve, lambda _, own: own, *inputs)

    beside = system.values + jnp.finfo(system.scales.dtype).eps ** _BESIDE * system.scales
    return lax.map(unless_zero, (beside, rhs.swapaxes(0, 1))).swapaxes(0, 1)


def _reduced_resolvent(system: _Frozen, rhs: jax.Array, transposed: bool) -> jax.Array:
    """Solve A(lam_j) w_j = rhs_j with the modes of each cluster projected out, and return w.

    A zero right-hand side, as in a gradient of the values alone, skips the solve.
    """
    pencil, values, clusters = system.pencil, each(system.values), system.clusters
    sides = [(system.right, pencil.images), (system.left, pencil.transposed_images)]
    (modes, images), (duals, dual_images) = sides[::-1] if transposed else sides

    def without(vectors: jax.Array, parts: jax.Array, tests: jax.Array) -> jax.Array:
        return vectors - combined(parts, jnp.where(clusters, pairing(tests, vectors), 0))

    def solve() -> jax.Array:
        mode_rhs, tests = slope_at(images(modes), values), slope_at(dual_images(duals), values)

        def improve(_: jax.Array, w: jax.Array) -> jax.Array:
            left_over = without(rhs - polynomial(images(w), values), mode_rhs, duals)
            left_over = jnp.where(each(clusters.any(axis=0)), left_over, 0)
            w += _solve_beside(system, left_over, transposed)
            return without(w, modes, tests)

        return lax.fori_loop(0, _SOLVES, improve, jnp.zeros_like(rhs))

    return lax.cond((rhs != 0).any(), solve, lambda: rhs)


_off_the_modes = in_turn(lambda system, rhs: _reduced_resolvent(system, rhs, False))
_off_the_duals = in_turn(lambda system, rhs: _reduced_resolvent(system, rhs, True))
# The two parts are computed separately, so that a gradient of values alone makes no padded cotangent for the modes.
_parts_where_needed = [linear_where_needed(lambda *inputs, i=i: _implicit(*inputs)[i]) for i in range(2)]


def _on_one_or_many(first: _Root, general: _Root, changes: list[jax.Array]) -> Sequence[Sequence[jax.Array]]:
    """Return the changes in both candidates of a traced search. Those of the one that is not used are zero."""
    counts = first.found.status == Status.SUCCESS
    here, rebuild = split_leaves(first.problem, first.moving.leaves)
    here, vectors, block = frozen_unless(counts, (here, first.found.vectors, first.found.block))
    first = first._replace(problem=rebuild(here), found=first.found._replace(vectors=vectors, block=block))
    on_one = _implicit(first, [jnp.where(counts, change, 0) for change in changes])
    return [jnp.where(counts, own, 0) for own in on_one], [
        part(~counts, general, changes) for part in _parts_where_needed
    ]


def _members(found: Found) -> tuple[jax.Array, jax.Array]:
    """Return the values and the modes, with NaN for each derivative that does not exist.

    In reverse mode the NaN reaches only results that use that derivative, and the sum over a cluster keeps its
    gradient.
    """
    values, is_clustered = jnp.diagonal(found.block), found.clusters.sum(axis=0) > 1
    return _guard_values(values, found.clusters, ~found.is_smooth), _guard_modes(found.right, each(is_clustered))


def _nan_where_lost(is_lost: jax.Array, spoils: Callable[[jax.Array], jax.Array], change: jax.Array) -> jax.Array:
    """Return `change` with NaN where `is_lost`; in reverse mode, only where `spoils(cotangent)` is true as well.

    It is written as a linear solve, because JAX lets that bring its own transpose.
    """
    return lax.custom_linear_solve(
        lambda own: own,
        change,
        lambda _, own: jnp.where(is_lost, np.nan, own),
        lambda _, own: jnp.where(is_lost & spoils(own), np.nan, own),
    )


@lasting_jvp
def _guard_values(values: jax.Array, clusters: jax.Array, is_lost: jax.Array) -> jax.Array:
    return values


@_guard_values.defjvp
def _guard_values_jvp(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    _, clusters, is_lost = primals

    def is_uneven(weights: jax.Array) -> jax.Array:
        slack = jnp.finfo(weights.dtype).eps ** 0.5 * abs(weights)[None]
        return (clusters & (abs(weights[:, None] - weights[None]) > slack)).any(axis=1)

    return _guard_values(*primals), _nan_where_lost(is_lost, is_uneven, tangents[0])


@lasting_jvp
def _guard_modes(modes: jax.Array, is_lost: jax.Array) -> jax.Array:
    return modes


@_guard_modes.defjvp
def _guard_modes_jvp(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return _guard_modes(*primals), _nan_where_lost(primals[1], lambda weights: weights != 0, tangents[0])


# --- The result ---


@launcher
def spectrum_of(options: Options, problem: Problem, wanted: Wanted, tol: jax.Array) -> tuple[Spectrum, Mesh]:
    """Return the spectrum and its mesh. A strict failure cannot raise if its status is traced, so it is NaN."""
    outcome = _differentiable_search(options, problem, wanted, tol)
    last: Any = outcome.on_many or outcome.on_one
    shapes = (
        problem.packing,
        problem.infinite,
        options.method.is_adapted,
        options.reuses_mesh,
        options.strict and is_traced(last.status),
    )
    return _present(problem.breakpoints, outcome, shapes), last.mesh


@stage(static="shapes")
def _present(
    breakpoints: jax.Array, outcome: Candidates, shapes: tuple[Packing, tuple[bool, bool], bool, bool, bool]
) -> Spectrum:
    """Return the `Spectrum` of the candidate that counts."""
    parts = [found for found in outcome if found is not None]
    capacity, most_points = parts[-1].mesh.capacity, max(found.layout.n for found in parts)
    first, *others = (_as_spectrum(breakpoints, found, capacity, most_points, *shapes) for found in parts)
    return choose(first.status == Status.SUCCESS, first, *others) if others else first


def _as_spectrum(
    breakpoints: jax.Array,
    found: Found,
    capacity: int,
    most_points: int,
    packing: Packing,
    infinite: tuple[bool, bool],
    is_adaptive: bool,
    reuses_mesh: bool,
    blanks: bool,
) -> Spectrum:
    """Return the wanted pairs, padded to `capacity` panels of `most_points`. With `blanks`, a failure is NaN."""
    values, z = _members(found)
    values, z = values[:-GUARDS], z[:, :-GUARDS]
    if blanks:
        kept = jnp.where(found.status == Status.SUCCESS, 1, jnp.nan).astype(z.dtype)
        values, z = values * kept, z * kept
    mesh = found.mesh.following(breakpoints)
    edges = mesh.with_room(capacity).edges
    anchors, count = jnp.stack([breakpoints[0], breakpoints[-1]]), jnp.asarray(mesh.count, jnp.int32)
    functions = []
    for forms, order in zip(packing.stated_forms(z, found.layout.n), packing.stated_orders, strict=True):
        forms = jnp.pad(pad(forms, most_points + order), [(0, capacity - mesh.capacity)] + [(0, 0)] * (forms.ndim - 1))
        level = jnp.zeros((2, *forms.shape[1:-1]), jnp.int8)
        functions.append(Function(forms, edges, count, anchors, level, order, capacity > 1 and is_adaptive, infinite))
    modes, breakpoints = packing.present(functions), jnp.array(frozen(breakpoints))
    judged = found.status, found.error, found.has_derivatives
    unknowns = jax.vmap(packing.unpack_parameters)(z[0])
    return Spectrum(values, *judged, modes, unknowns, breakpoints, is_adaptive, reuses_mesh)
