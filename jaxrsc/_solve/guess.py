"""Turn the user's guess into a first mesh and iterate, and compare an iterate with a guess.

A `Guess` is a function of x, so it can be interpolated on any mesh. An earlier solution becomes one too, which lets
solutions on different meshes be compared through their values.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrsc._discrete import chebyshev, collocation
from jaxrsc._discrete.decay import component_sizes
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._problem.problem import Packing, Problem
from jaxrsc._solve import remesh
from jaxrsc._solve.estimate import unknown_scales
from jaxrsc._solve.far_field import GROWTH
from jaxrsc._solve.remesh import best_cut
from jaxrsc._solve.status import Iterate
from jaxrsc._tracing.arrays import pad, pick, take
from jaxrsc._tracing.control import repeat, stage

_GUESS_ERROR = 1e-3  # Only the shape of a guess needs to be resolved.
_GUESS_ROUNDS = 10  # These are enough to reach a layer of 1e-9 at an end, and too few to chase a jump far.
_GUESS_SHARE = 4  # The guess may use one in this many of the panels.
_CHOP_ULPS = 16  # Smaller coefficients are noise, which differentiating would amplify.
_INSIDE = 1e-10  # The guess is compared with its interpolant this far inside each end of a panel.
_PLAIN_REACH = 16.0  # This is the first cut-off of an infinite end, if the guess shows no length scale.
FIRST_FAR_PANELS = 3  # Each infinite end starts with this many panels.
_VANISHED = 0.75  # A function counts as zero if it is below eps to this power of its scale.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Guess:
    functions: Callable[..., Sequence[ArrayLike]]  # A pytree that maps x to each function's value, up to broadcasting.
    parameters: Sequence[ArrayLike]
    edges: jax.Array | None  # The edges of the mesh, if the guess is an earlier solution.
    packing: Packing
    is_constant: bool = dataclasses.field(metadata={"static": True})
    avoided: tuple["Avoided", ...] = ()
    is_given: bool = dataclasses.field(default=True, metadata={"static": True})  # False for the default of zero.

    def values(self, x: jax.Array) -> jax.Array:
        """Return the values at `x`, with shape (components, points)."""

        def at(point: jax.Array) -> jax.Array:
            values = [*self.functions(point), *[0] * (len(self.packing.orders) - self.packing.stated)]
            return self.packing.pack(list(map(jnp.broadcast_to, values, self.packing.shapes)))

        return jax.vmap(at, out_axes=1)(x)


class Avoided(NamedTuple):
    """An earlier solution, from which the next must differ."""

    solution: Guess
    error: jax.Array  # Its relative error. That of a failure is infinite, and a failure need not be avoided.


# --- The first iterate ---


def first_iterate(problem: Problem, guess: Guess, max_panels: int | None) -> Iterate:
    if max_panels is None:
        start, _ = on_fixed_mesh(problem.layout, guess, problem.fixed_mesh)
    else:
        start = _on_own_mesh(problem.layout, guess, problem.breakpoints, problem.infinite, max_panels)
    return completed(problem, start)


@stage
def on_fixed_mesh(layout: Layout, guess: Guess, mesh: Mesh) -> tuple[Iterate, jax.Array]:
    """Return the first iterate, and whether the guess asks for no more than one panel on each piece."""
    z, is_rough = _interpolate(layout, guess, mesh)
    had_more = jnp.bool_(False) if guess.edges is None else (guess.edges[2:3] < guess.edges[-1]).any()
    return Iterate(mesh, z, unknown_scales(layout, mesh.length)), ~(is_rough.any() | had_more)


@stage(static=("infinite", "capacity"))
def _on_own_mesh(
    layout: Layout, guess: Guess, breakpoints: jax.Array, infinite: tuple[bool, bool], capacity: int
) -> Iterate:
    """Return the first iterate on a padded mesh that resolves the shape of the guess."""

    def resolve(carry: tuple[Mesh, jax.Array]) -> tuple[tuple[Mesh, jax.Array], jax.Array, jax.Array]:
        mesh, rounds = carry
        z, is_rough = _interpolate(layout, guess, mesh)
        marked = is_rough & mesh.splittable()
        marked &= (rounds < _GUESS_ROUNDS) & (mesh.count + marked.sum() <= capacity // _GUESS_SHARE)
        scale = jnp.ones(layout.jet_size, z.dtype)
        finer = remesh.split(mesh, marked, lambda i: best_cut(layout, pick(z, i), scale, mesh.walls(i, breakpoints)))
        return (finer, rounds + 1), z, ~marked.any()

    mesh = _first_mesh(guess, breakpoints, infinite, capacity)
    if guess.is_constant:
        z, _ = _interpolate(layout, guess, mesh)
    else:
        (mesh, _), z = repeat(resolve, (mesh, jnp.int32(0)))
    return Iterate(mesh, z, unknown_scales(layout, mesh.length))


@stage
def on_mesh(layout: Layout, guess: Guess, mesh: Mesh) -> Iterate:
    return Iterate(mesh, _interpolate(layout, guess, mesh)[0], unknown_scales(layout, mesh.length))


def completed(problem: Problem, start: Iterate) -> Iterate:
    """Give the fluxes and running integrals the guess's own values. Where they are zero, Jacobians may be singular."""
    if problem.packing.stated == len(problem.packing.orders) or problem.is_linear:
        return start
    at_start = dataclasses.replace(problem, homotopy=None if problem.homotopy is None else np.zeros((), problem.dtype))
    z = _with_fluxes(at_start, start.mesh, start.z) if problem.packing.fluxes else start.z
    return start._replace(z=_integrated(at_start, start.mesh, z) if problem.packing.integrals else z)


@stage
def _with_fluxes(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    """Subtract from each flux q its residual q - Q. The Q of one flux may hold another, so that is repeated."""
    layout, packing = problem.layout, problem.packing
    is_flux = packing.by_component([packing.stated <= i < packing.joined for i in range(len(packing.orders))])

    def on_panel(index: Index, own: jax.Array, _: None) -> tuple[jax.Array, None]:
        def corrected(_: jax.Array, own: jax.Array) -> jax.Array:
            residuals = problem.values(*collocation.at_nodes(layout, *mesh.ends(index), own))
            series = chebyshev.to_series(jnp.where(is_flux[:, None] & jnp.isfinite(residuals), residuals, 0))
            forms = [chebyshev.raised(block, 0, order) for order, block in layout.by_order(series)]
            return own - layout.join(forms, jnp.zeros(layout.parameters, z.dtype))

        return lax.fori_loop(0, len(packing.fluxes), corrected, own), None

    return mesh.rewrite(on_panel, z, None)[0]


@stage
def _integrated(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    layout, packing = problem.layout, problem.packing
    count = packing.parts * sum(map(math.prod, packing.shapes[packing.joined :]))
    end = layout.size - layout.parameters

    def on_panel(index: Index, own: jax.Array, so_far: jax.Array) -> tuple[jax.Array, jax.Array]:
        residuals = problem.values(*collocation.at_nodes(layout, *mesh.ends(index), own))[-count:]
        forms = jnp.pad(chebyshev.to_series(-residuals * mesh.width(index) / 2), ((0, 0), (1, 0)))
        first, last = chebyshev.evaluate(chebyshev.derivative(forms, 1, 0), jnp.array([-1, 1], z.dtype))
        return own.at[end - forms.size : end].set(forms.at[:, 0].set(so_far - first).ravel()), so_far + last - first

    return mesh.rewrite(on_panel, z, jnp.zeros(count, z.dtype))[0]


def _interpolate(layout: Layout, guess: Guess, mesh: Mesh) -> tuple[jax.Array, jax.Array]:
    """Return the unknowns that interpolate the guess, and flags for the panels that are too long for it."""
    if guess.is_constant:
        forms = [pad(own, layout.n + order) for order, own in layout.by_order(guess.values(mesh.edges[:1]))]
        z = layout.join(forms, guess.packing.pack(guess.parameters))
        return jnp.tile(z, (mesh.capacity, 1)), jnp.zeros(mesh.capacity, bool)
    z, sizes, errors = mesh.stack(lambda index: _on_panel(layout, guess, *mesh.ends(index)))
    return z, (errors > _GUESS_ERROR * sizes.max(axis=0, keepdims=True)).any(axis=1)


def _on_panel(layout: Layout, guess: Guess, left: jax.Array, right: jax.Array) -> tuple[jax.Array, ...]:
    """Return one panel's unknowns, and each component's size and interpolation error."""
    dtype = left.dtype
    ends = np.array([_INSIDE - 1, 1 - _INSIDE], dtype)
    values = guess.values(
        left + (right - left) / 2 * (1 + jnp.concatenate([chebyshev.nodes(layout.terms, dtype), ends]))
    )
    series, sizes = chebyshev.to_series(values[:, :-2]), abs(values[:, :-2]).max(axis=1)
    misses = abs(chebyshev.evaluate(series, jnp.asarray(ends)).T - values[:, -2:])
    errors = jnp.hstack([abs(series[:, -4:]), jnp.where(jnp.isfinite(misses), misses, 0)]).max(axis=1)
    series = jnp.where(abs(series) < _CHOP_ULPS * jnp.finfo(dtype).eps * sizes[:, None], 0, series)
    forms = []
    for order, block in layout.by_order(series):
        own, constants = block[:, : layout.n + order], []
        for _ in range(order):
            constants.append(own[:, :1])
            own = chebyshev.differentiate(own)
        forms.append(jnp.hstack([*constants, own[:, : layout.n]]))
    return layout.join(forms, guess.packing.pack(guess.parameters)), sizes, errors


def with_far_panels(
    breakpoints: jax.Array, infinite: tuple[bool, bool], reach: Callable[[jax.Array, int], jax.Array]
) -> jax.Array:
    """Return the first edges. An infinite end is cut off `reach(anchor, outward)` past the nearest breakpoint."""
    pieces = [breakpoints]
    for side in np.flatnonzero(infinite).tolist():
        anchor, outward = breakpoints[-side], 2 * side - 1
        steps = (float(GROWTH) ** np.arange(1 - FIRST_FAR_PANELS, 1)).astype(breakpoints.dtype)
        far = anchor + outward * reach(anchor, outward) * steps
        pieces = [*pieces, far] if side else [far[::-1], *pieces]
    return jnp.concatenate(pieces)


def _first_mesh(guess: Guess, breakpoints: jax.Array, infinite: tuple[bool, bool], capacity: int) -> Mesh:
    edges = with_far_panels(breakpoints, infinite, functools.partial(_reach, guess))
    count = jnp.int32(len(edges) - 1)
    if guess.edges is not None and len(guess.edges) <= capacity + 1:
        edges, count = _with_earlier_edges(edges, guess.edges.astype(edges.dtype), capacity)
    return Mesh(jnp.pad(edges, (0, capacity + 1 - len(edges)), mode="edge"), count)


def _with_earlier_edges(edges: jax.Array, earlier: jax.Array, capacity: int) -> tuple[jax.Array, jax.Array]:
    """Add every other one of an earlier solution's inner edges, so that a chain of guesses does not pile up panels."""
    inner = earlier[2:-1:2][: capacity + 1 - len(edges)]
    slack = jnp.sqrt(jnp.finfo(edges.dtype).eps) ** 1.5 * abs(inner)
    is_new = (inner > edges[0]) & (inner < jnp.minimum(edges[-1], earlier[-1]))
    is_new &= (abs(inner[:, None] - edges[None]) > slack[:, None]).all(axis=1)
    joined = jnp.sort(jnp.concatenate([edges, jnp.where(is_new, inner, edges[-1])]))
    return joined, (len(edges) - 1 + is_new.sum()).astype(jnp.int32)


def _reach(guess: Guess, anchor: jax.Array, outward: int) -> jax.Array:
    """Return the distance from `anchor` out to which the guess still bends, or a default if it shows none."""
    info = jnp.finfo(anchor.dtype)
    plain = _PLAIN_REACH * jnp.maximum(1, abs(anchor) * info.eps**0.5)
    if guess.is_constant:
        return plain
    distances = (2.0 ** np.arange(-info.nmant, info.nmant)).astype(anchor.dtype)
    values = guess.values(anchor + outward * distances)
    # This difference is blind to constants and straight lines.
    bend = abs(values[:, 2:] - 3 * values[:, 1:-1] + 2 * values[:, :-2])
    noise = _CHOP_ULPS * info.eps * lax.cummax(abs(values), axis=1)[:, 2:] * (1 + abs(anchor) / distances[None, :-2])
    bend = jnp.where(bend > noise, bend, 0)
    bends = (bend > _GUESS_ERROR * bend.max(axis=1, keepdims=True)).any(axis=0)
    furthest = jnp.where(bends, distances[2:], 0).max()
    return jnp.where((furthest > 0) & (furthest < distances[-1]), furthest, plain)


# --- Comparisons ---


@stage(static="n")
def as_guess(packing: Packing, n: int, mesh: Mesh, z: jax.Array) -> Guess:
    """Wrap the unknowns `z` on a mesh as a `Guess`."""
    parameters = jax.tree.leaves(packing.unpack_parameters(z[0]))
    return Guess(Partial(_values, packing, packing.layout(n), mesh, z), parameters, None, packing, False)


def _values(packing: Packing, layout: Layout, mesh: Mesh, z: jax.Array, x: jax.Array) -> list[jax.Array]:
    functions = packing.unpack(collocation.jets_at(layout, mesh, z, x[None])[0], 1)
    return [own[..., 0] for own in functions[: packing.stated]]


@stage(static="n")
def distance(n: int, iterate: Iterate, other: Guess, units: jax.Array) -> jax.Array:
    """Return the largest difference in a value, over the larger of `other`'s size and its entry in the jet `units`."""
    packing, (mesh, z, _) = other.packing, iterate
    layout, counts = packing.layout(n), packing.is_stated_value

    def on_panel(index: Index) -> jax.Array:
        x, jets = collocation.at_nodes(layout, *mesh.ends(index), pick(z, index))
        parameters = jnp.broadcast_to(packing.pack(other.parameters)[:, None], (layout.parameters, n))
        values = jnp.concatenate([other.values(x), parameters])
        return abs(jnp.stack([take(jets, layout.degree == 0, 0) - values, values])).max(axis=-1)

    gaps, sizes = take(mesh.stack(on_panel).max(axis=0), counts[layout.degree == 0])
    return jnp.where(gaps == 0, 0, gaps / jnp.maximum(sizes, take(units, counts))).max()


class Likeness(NamedTuple):
    """How an iterate compares with the guess, in those of the user's components whose guess is not zero."""

    has_size: jax.Array  # Whether there are any such components.
    is_trivial: jax.Array  # Whether one of them has vanished, or the iterate is a constant.
    is_near: jax.Array  # Whether it is not trivial, lies beyond no pole, and is nearer to the guess than zero is.


@stage(static="n")
def likeness_to(packing: Packing, n: int, guess: jax.Array, iterate: Iterate, crosses_pole: jax.Array) -> Likeness:
    """Compare an iterate with `guess`, which holds unknowns on the same mesh, in the L1 norm."""
    (mesh, z, _), layout = iterate, packing.layout(n)
    counts, tiny = packing.is_stated_value & ~layout.is_parameter, jnp.finfo(z.dtype).eps ** _VANISHED

    def on_panel(index: Index) -> jax.Array:
        first, last = (collocation.at_nodes(layout, *mesh.ends(index), pick(own, index))[1] for own in (guess, z))
        slopes = take(last, layout.slope_of, 0) * mesh.length
        return abs(jnp.stack([first, last, last - first, slopes])).mean(axis=-1) * mesh.width(index)

    guessed, size, gap, variation = take(component_sizes(layout, mesh.stack(on_panel).sum(axis=0)), counts)
    has_size = guessed > 0
    is_trivial = (has_size & (size <= tiny * guessed)).any() | (has_size.any() & (variation <= tiny * size).all())
    is_near = jnp.where(has_size, gap / guessed - 1, 0).sum() < 0
    return Likeness(has_size.any(), is_trivial, is_near & ~is_trivial & ~crosses_pole)
