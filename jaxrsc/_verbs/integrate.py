"""`integrate`: the integral of any function of a solution, or of the unknown in the constraints.

In the constraints it becomes a running integral: see `_statement/constraints.py`. On a result, the integrand may be
rougher than the solution, so the panels are bisected into *cells* until a Chebyshev series resolves it on each. Fejér's
first rule then integrates each cell.

Derivatives are those of the quadrature sum, on cells that also resolve the integrand's derivative. That omits the
contribution of a jump that moves within a panel, so such a derivative is called *lost*, and is made NaN.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import Partial

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import Watched, unsampled
from jaxrsc._discrete.jumps import LEAST_JUMP, OFF_CENTRE, with_slivers
from jaxrsc._discrete.mesh import Mesh, leaning
from jaxrsc._problem.problem import Jet
from jaxrsc._results.function import Function
from jaxrsc._results.reading import INTEGRAL_DOUBT, converges, values_at
from jaxrsc._results.solution import Solution
from jaxrsc._solve import remesh
from jaxrsc._statement.constraints import Unknown, integral_of_unknowns
from jaxrsc._statement.equation import explaining_misuse, shown_to
from jaxrsc._tracing.analysis import may_jump
from jaxrsc._tracing.arrays import first_axes, pick, product, strictly_between, uneven
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import (
    call_in_users_modes,
    in_current_precision,
    in_own_modes,
    repeat,
    stage,
    with_automatic_axes,
)
from jaxrsc._tracing.derivatives import lasting_jvp, moving_leaves, poison, split_leaves
from jaxrsc._tracing.enclosures import may_be_narrow
from jaxrsc._tracing.program import Program, WithSlope, trace_pointwise

_POINTS = 64  # This many points in a cell are enough for the square of a panel's series.
_FEWEST_CELLS = 8  # With this many, the points meet any feature that is 0.3% of the domain wide.
_SPARE_CELLS = 4096  # The room for bisection. A kink takes up to 30 cells, though 12 are enough to accept the integral.
_RESOLVED = 0.8  # A cell is resolved if its error is below eps to this power, relative to the integrand's size.
_NOISE_ULPS = 64  # The rounding error that is assumed in the integrand's arguments.
_SLIVER = 0.4  # A cell is a sliver if its share of its panel is below eps to this power.
_INSIDE = 1e-13  # A cell's series is compared with the integrand this far inside each end.
_NUDGE = 0.65  # A relative change of eps to this power crosses a jump on an edge, but cannot make a kink look like one.

_Integrand = Program | WithSlope


class _Cells(NamedTuple):
    mesh: Mesh
    is_resolved: jax.Array  # One flag for each entry of the integral.
    has_jump: jax.Array  # Likewise.
    is_lost: jax.Array  # Whether the derivatives that are being taken may move a jump.


@stage
@with_automatic_axes
def _adaptive_integral(integrand: Program, functions: list[Function]) -> jax.Array:
    """Integrate `integrand(x, derivatives of each function)` over the domain, for each member of a batch."""
    u = functions[0]
    if u._count.ndim:
        return jax.vmap(functools.partial(_adaptive_integral, integrand))(functions)
    cells, is_resolved, _, is_lost = _cells_for(integrand, functions)
    cells = _moving_with(u._mesh, cells)

    def on_cell(left: jax.Array, right: jax.Array) -> jax.Array:
        x = _points(left, right, chebyshev.nodes(_POINTS, left.dtype))
        values = jax.vmap(integrand)(x, _derivatives(functions, x))
        return product(chebyshev.fejer_weights(_POINTS, left.dtype), values) * ((right - left) / 2)

    shares = cells.map(on_cell)
    for side in np.flatnonzero(u._infinite).tolist():
        is_resolved &= converges(dataclasses.replace(u, _edges=cells.edges), shares, side)
    integral = shares.sum(axis=0) * jnp.where(is_resolved, 1, jnp.nan).astype(cells.edges.dtype)
    integral = with_slivers(integral, integrand, Partial(_call, integrand), Partial(_derivatives, functions), u._mesh)
    return _unless_lost(integral, is_lost, integrand, functions)


def _derivative_count(u: Function) -> int:
    """Return how many of u, u', ... an integrand gets. A plain series has no order, but a penalty may need u''."""
    return (u._order or 2) + 1


def _points(left: jax.Array, right: jax.Array, t: jax.Array | np.ndarray) -> jax.Array:
    """Map t from [-1, 1] to the inside of a cell, avoiding its ends, which may belong to the next panel."""
    return strictly_between(left + (right - left) / 2 * (1 + t), left, right)


def _derivatives(functions: list[Function], x: jax.Array) -> Jet:
    return [[values_at(u, x, k) for k in range(_derivative_count(u))] for u in functions]


def _call(integrand: Program, *arguments: object) -> jax.Array:
    return integrand(*arguments)


@lasting_jvp
def _cells_for(integrand: _Integrand, functions: list[Function]) -> _Cells:
    return _find_cells(integrand, functions)


@functools.partial(_cells_for.defjvp, symbolic_zeros=True)
def _cells_for_jvp(primals: tuple[_Integrand, list[Function]], tangents: tuple) -> tuple[_Cells, _Cells]:
    """Find cells that also resolve the integrand's derivative, and test whether the perturbation can move a jump.

    A higher derivative comes here again with the pair (integrand, derivative) as its integrand, and so finds the jump
    that a kink leaves in the derivative.
    """
    (integrand, functions), graph = primals, primals[0].program.graph
    constants, edges = tuple(moving_leaves(tangents[0])), moving_leaves(tangents[1][0]._edges)
    steps = _steps(lax.stop_gradient(functions)) if moving_leaves(tangents[1]) else {}
    steps = {place: step for place, step in steps.items() if place or edges}
    mesh, is_resolved, has_jump, is_lost = _cells_for(WithSlope(integrand, steps, constants), functions)
    if may_jump(graph, frozenset([*(place - graph.constants for place in constants), *steps])):
        is_lost |= has_jump[0].any()
        if not edges:  # If the edges move, `with_slivers` accounts for a jump on one.
            moving = [*constants, *(len(jax.tree.leaves(integrand)) + place for place in steps)]
            is_lost |= _leaves_an_edge(moving, *lax.stop_gradient(primals))
    cells = _Cells(lax.stop_gradient(mesh), is_resolved[0], has_jump[0], is_lost)
    return cells, jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), cells)


def _steps(functions: list[Function]) -> dict[int, jax.Array]:
    """Choose a perturbation of x, and of each derivative of each function, that is of about its own size."""
    mesh = functions[0]._mesh
    x = _points(mesh.edges[0], mesh.edges[-1], chebyshev.nodes(_POINTS, mesh.edges.dtype))
    sizes = [mesh.length, *(abs(own).max() for own in jax.tree.leaves(_derivatives(functions, x)))]
    return {place: float(uneven(place)) * jnp.where(size > 0, size, 1) for place, size in enumerate(sizes)}


@in_turn
def _find_cells(integrand: _Integrand, functions: list[Function]) -> _Cells:
    """Bisect the panels until the integrand is resolved on every cell, or no cell can be split."""
    panels, eps = functions[0]._mesh, jnp.finfo(functions[0]._edges.dtype).eps

    def bisect(cells: Mesh) -> tuple[Mesh, tuple[jax.Array, jax.Array], jax.Array]:
        measured = cells.stack(lambda index: _measure(integrand, functions, *cells.ends(index)))
        tails, sizes, noise, moduli = measured.swapaxes(0, 1)
        widths, whole = first_axes(jnp.diff(cells.edges), tails.ndim), moduli.sum(axis=0)
        excess = (tails - noise) / jnp.maximum(sizes, whole[None] / cells.length)
        marked = (excess > eps**_RESOLVED).reshape(cells.capacity, -1).any(axis=1)
        marked |= jnp.diff(cells.edges) * (_FEWEST_CELLS - 1) > cells.length
        finer = remesh.split(cells, marked & cells.splittable(), lambda _: jnp.asarray(OFF_CENTRE, cells.edges.dtype))
        # Next to a pole, rounding noise could explain any error, so it is not subtracted on a sliver.
        is_wide = widths > first_axes(eps**_SLIVER * panels.width(panels.locate(cells.edges[:-1])[0]), tails.ndim)
        doubt = (jnp.maximum(tails - jnp.where(is_wide, noise, 0), 0) * widths).sum(axis=0)
        is_resolved = (doubt <= eps**INTEGRAL_DOUBT * whole) & jnp.isfinite(whole)
        is_inner = first_axes(~cells.is_last_beside(functions[0]._anchors), tails.ndim)
        has_jump = ((excess > eps**LEAST_JUMP) & is_inner).any(axis=0)
        return finer, (is_resolved, has_jump), jnp.equal(finer.count, cells.count)

    first = Mesh(jnp.pad(panels.edges, (0, _SPARE_CELLS), mode="edge"), jnp.asarray(panels.count, jnp.int32))
    cells, flags = repeat(bisect, first)
    return _Cells(cells, *flags, jnp.bool_(False))


def _measure(integrand: _Integrand, functions: list[Function], left: jax.Array, right: jax.Array) -> jax.Array:
    """Return, for the integrand f on a cell, the error of its series, max |f|, its noise and the integral of |f|."""
    dtype, ends = left.dtype, np.array([_INSIDE - 1, 1 - _INSIDE])
    x = _points(left, right, np.concatenate([chebyshev.nodes(_POINTS, dtype), ends.astype(dtype)]))
    inputs, tree = jax.tree.flatten((x, _derivatives(functions, x)))
    values, linearised = jax.linearize(lambda *moved: jax.vmap(integrand)(*jax.tree.unflatten(tree, moved)), *inputs)

    # The rounding error of a series is relative to its size on the whole panel, however small it is on this cell.
    mesh = functions[0]._mesh
    across = _points(*mesh.ends(mesh.locate(x[:1])[0][0]), chebyshev.nodes(len(x), dtype))
    sizes = [abs(x), *(abs(own).max(axis=0, keepdims=True) for own in jax.tree.leaves(_derivatives(functions, across)))]
    rounded = [jnp.broadcast_to(size, own.shape).astype(own.dtype) for size, own in zip(sizes, inputs, strict=True)]
    changes = (linearised(*(own * (i == k) for i, own in enumerate(rounded))) for k in range(len(inputs)))
    noise = sum(jnp.where(jnp.isfinite(change), abs(change), 0) for change in changes)

    inner, outer = jnp.moveaxis(values[:_POINTS], 0, -1), jnp.moveaxis(values[_POINTS:], 0, -1)
    series = chebyshev.to_series(inner)
    misses = abs(product(series, chebyshev.basis_table(ends, _POINTS).astype(dtype)) - outer)
    is_end = (jnp.stack([left, right]) == functions[0]._anchors).reshape((1,) * (misses.ndim - 1) + (2,))
    tail = jnp.maximum(abs(series[..., -4:]).max(axis=-1), jnp.where(is_end, 0, misses).max(axis=-1) / _POINTS)
    if may_be_narrow(integrand.program.graph, every := range(len(inputs)), every):
        watched = Watched(integrand.program, lambda x: [x, *jax.tree.leaves(_derivatives(functions, x))], every)
        missed, _ = unsampled(watched, lambda x: integrand(watched.arguments_at(x)), (left, right), _POINTS)
        tail = jnp.maximum(tail, missed / (right - left))
    modulus = product(abs(inner), chebyshev.fejer_weights(_POINTS, dtype)) * ((right - left) / 2)
    least_noise = _NOISE_ULPS * jnp.finfo(dtype).eps * jnp.median(noise, axis=0)
    return jnp.stack([tail, abs(inner).max(axis=-1), least_noise, modulus]).astype(dtype)


def _moving_with(panels: Mesh, cells: Mesh) -> Mesh:
    """Return the same cells, with derivatives that keep each at its relative position within its panel."""
    panel, t = lax.stop_gradient(panels).locate(cells.edges)
    shifts = panels.edges - lax.stop_gradient(panels.edges)
    return Mesh(cells.edges + (pick(shifts, panel) * (1 - t) + pick(shifts, panel + 1) * (1 + t)) / 2, cells.used)


@lasting_jvp
def _unless_lost(integral: jax.Array, is_lost: jax.Array, *inputs: Program | list[Function]) -> jax.Array:
    """Return the integral, whose derivatives in all the inputs are NaN if it `is_lost`."""
    return integral


@functools.partial(_unless_lost.defjvp, symbolic_zeros=True)
def _unless_lost_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    integral, changes = _unless_lost(*primals), moving_leaves(tangents[2:]).values()
    change = moving_leaves(tangents[0]).get(0, jnp.zeros_like(integral))
    one = _unless_lost(jnp.ones((), integral.dtype), *primals[1:])  # It carries NaN to the derivatives of this one.
    return integral, change * one + poison(primals[1], changes, integral.dtype)


def _leaves_an_edge(moving: list[int], integrand: _Integrand, functions: list[Function]) -> jax.Array:
    """Return whether perturbing the `moving` inputs takes a jump across a point just beside a panel's edge."""
    mesh, eps = functions[0]._mesh, jnp.finfo(functions[0]._edges.dtype).eps
    if mesh.capacity == 1:
        return jnp.bool_(False)
    inner = jnp.where(mesh.live[1:], mesh.edges[1:-1], mesh.edges[0] + OFF_CENTRE * mesh.width(0))
    x = jnp.concatenate([leaning(inner, -1), leaning(inner, 1)])
    inputs, rebuild = split_leaves((integrand, x, _derivatives(functions, x)), moving)
    sizes = [abs(own).max() * float(uneven(i)) for i, own in enumerate(inputs)]

    def values(nudge: float) -> jax.Array:
        program, *rest = rebuild([a + nudge * jnp.where(b > 0, b, 1) for a, b in zip(inputs, sizes, strict=True)])
        return jax.vmap(program)(*rest)

    below, here, above = (values(sign * float(eps) ** _NUDGE) for sign in (-1, 0, 1))
    size = abs(jnp.stack([below, here, above])).max(axis=(0, 1))
    return (abs(below - 2 * here + above) > eps**LEAST_JUMP * size[None]).any()


@in_own_modes
def integrate(
    integrand: Callable[..., object], u: Solution | Function | Unknown | Sequence[Function] | Sequence[Unknown]
) -> jax.Array:
    """The integral of `integrand(x, u)` over the whole domain.

    On a result it is NaN if it diverges or cannot be resolved, and so is a derivative that moves a jump in it.

    Args:
        integrand: Written like an equation: `x` is one scalar, and `u[k]` is the k-th derivative there, up to the
            order (the second for a `chebyshev_series`). It returns a number or an array, whose shape is the result's.
        u: What the constraints receive, or `sol.u`: one function, or a tuple of them.

    >>> sol = jaxrsc.solve_linear([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8)  # x^2 - 1
    >>> round(float(jaxrsc.integrate(lambda x, u: jnp.sqrt(1 + u[1] ** 2), sol.u)), 10)  # its length
    2.9578857151
    """
    if not callable(integrand):
        raise TypeError(f"`integrand` must be a function such as lambda x, u: u[0] ** 2, not {integrand!r}.")
    u = u.u if isinstance(u, Solution) else u
    functions: list[Any] = list(u) if (is_tuple := isinstance(u, tuple | list)) else [u]

    def at_point(x: jax.Array, derivatives: Jet) -> jax.Array:
        shown = shown_to("integrand", derivatives)
        with explaining_misuse("integrand"):
            value = jnp.asarray(call_in_users_modes(integrand, x, tuple(shown) if is_tuple else shown[0]))
        return value if value.dtype.kind in "fc" else value.astype(x.dtype)

    if functions and all(isinstance(own, Unknown) for own in functions):
        return integral_of_unknowns(at_point, functions)
    if not functions or not all(isinstance(own, Function) for own in functions):
        raise TypeError(f"`u` must be what the constraints receive, or `sol.u`, not {u!r}.")
    functions = in_current_precision(functions)
    derivatives = [
        [jax.ShapeDtypeStruct(own._forms.shape[own._count.ndim + 1 : -1], own._forms.dtype)] * _derivative_count(own)
        for own in functions
    ]
    x = jax.ShapeDtypeStruct((), functions[0]._edges.dtype)
    return _adaptive_integral(trace_pointwise("integrand", at_point, x, derivatives), functions)
