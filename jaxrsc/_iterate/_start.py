"""The first mesh and iterate, from the user's guess."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._base._arrays import pad, pick, put
from jaxrsc._base._program import Program
from jaxrsc._discrete import _spectrum
from jaxrsc._discrete._problem import Problem
from jaxrsc._iterate import _probes, _remesh
from jaxrsc._iterate._far_field import GROWTH
from jaxrsc._iterate._method import Method, repeat
from jaxrsc._iterate._newton import Iterate
from jaxrsc._series import _chebyshev, _transform
from jaxrsc._series._mesh import Mesh

_GUESS_ERROR = 1e-3  # a guess needs only its shape resolved
_GUESS_ROUNDS = 10  # enough to reach a layer of 1e-9 at an end, and too few to chase a jump far
_GUESS_SHARE = 4  # the guess may use one in this many of the panels
_CHOP_ULPS = 16  # smaller coefficients are noise, which differentiating would amplify
_INSIDE = 1e-10  # the guess is compared with its interpolant this far inside each end
_PLAIN_REACH = 16.0  # the first cut-off of an infinite end, where the guess shows no length scale
_FIRST_FAR_PANELS = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Guess:
    functions: Program  # x -> the value of each unknown function
    parameters: list[Any]
    edges: jax.Array | None  # of an earlier solution
    is_constant: bool = dataclasses.field(metadata={"static": True})


def first_iterate(problem: Problem, guess: Guess, method: Method) -> Iterate:
    layout = problem.layout
    if method.max_panels is None:
        mesh = Mesh(problem.breakpoints, len(problem.breakpoints) - 1, False)
    else:
        mesh = _first_mesh(problem, guess, method.max_panels)

    def interpolate(mesh: Mesh) -> tuple[jax.Array, jax.Array]:
        def on_panel(index: Any, carry: Any) -> Any:
            return tuple(
                put(a, index, b) for a, b in zip(carry, _on_panel(problem, guess, *mesh.ends(index)), strict=True)
            )

        blank = jnp.zeros((mesh.capacity, layout.size), problem.dtype)
        return mesh.fold(on_panel, (blank, jnp.zeros((mesh.capacity, 2, layout.components), problem.dtype)))

    def resolve(carry: tuple[Mesh, jax.Array]) -> tuple[Any, Any, jax.Array]:
        mesh, rounds = carry
        z, measures = interpolate(mesh)
        sizes = measures[:, 0].max(axis=0)
        marked = (measures[:, 1] > _GUESS_ERROR * sizes[None]).any(axis=1) & mesh.splittable()
        marked &= (rounds < _GUESS_ROUNDS) & (mesh.count + marked.sum() <= mesh.capacity // _GUESS_SHARE)
        scale = jnp.ones(layout.jet_size, problem.dtype)
        finer = _remesh.split(
            mesh,
            marked,
            lambda index: _spectrum.best_cut(layout, pick(z, index), scale, mesh.walls(index, problem.breakpoints)),
        )
        return (finer, rounds + 1), z, ~marked.any()

    if guess.is_constant:
        z = jnp.tile(_constant(problem, guess), (mesh.capacity, 1))
    elif mesh.padded:
        (mesh, _), z = repeat(resolve, (mesh, jnp.int32(0)))
    else:
        z, _ = interpolate(mesh)
    return Iterate(mesh, z, _probes.unit_yardstick(layout, mesh.length))


def _values(problem: Problem, guess: Guess, x: jax.Array) -> jax.Array:
    """Shape (components, points)."""
    return jax.vmap(lambda point: problem.packing.pack(guess.functions(point)), out_axes=1)(x)


def _constant(problem: Problem, guess: Guess) -> jax.Array:
    layout, values = problem.layout, _values(problem, guess, problem.breakpoints[:1])
    forms = [pad(own, layout.n + order) for order, own in layout.by_order(values)]
    return layout.join(forms, problem.packing.pack(guess.parameters))


def _on_panel(problem: Problem, guess: Guess, left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The panel's unknowns; and each component's size and interpolation error."""
    layout, dtype = problem.layout, problem.dtype
    ends = np.array([_INSIDE - 1, 1 - _INSIDE], dtype)
    values = _values(
        problem, guess, left + (right - left) / 2 * (1 + jnp.concatenate([_chebyshev.nodes(layout.terms, dtype), ends]))
    )
    series, sizes = _transform.to_series(values[:, :-2]), abs(values[:, :-2]).max(axis=1)
    misses = abs(_chebyshev.evaluate(series, jnp.asarray(ends)).T - values[:, -2:])
    errors = jnp.hstack([abs(series[:, -4:]), jnp.where(jnp.isfinite(misses), misses, 0)]).max(axis=1)
    series = jnp.where(abs(series) < _CHOP_ULPS * jnp.finfo(dtype).eps * sizes[:, None], 0, series)
    forms = []
    for order, block in layout.by_order(series):
        own, constants = block[:, : layout.n + order], []
        for _ in range(order):
            constants.append(own[:, :1])
            own = _chebyshev.differentiate(own)
        forms.append(jnp.hstack([*constants, own[:, : layout.n]]))
    return layout.join(forms, problem.packing.pack(guess.parameters)), jnp.stack([sizes, errors])


def _first_mesh(problem: Problem, guess: Guess, capacity: int) -> Mesh:
    pieces = [problem.breakpoints]
    for side in np.flatnonzero(problem.infinite).tolist():
        anchor, outward = problem.breakpoints[-side], 2 * side - 1
        steps = (float(GROWTH) ** np.arange(1 - _FIRST_FAR_PANELS, 1)).astype(problem.dtype)
        far = anchor + outward * _reach(problem, guess, anchor, outward) * steps
        pieces = [*pieces, far] if side else [far[::-1], *pieces]
    edges = jnp.concatenate(pieces)
    count = jnp.int32(len(edges) - 1)
    if guess.edges is not None and len(guess.edges) <= capacity + 1:
        edges, count = _with_earlier_edges(edges, guess.edges.astype(edges.dtype), capacity)
    return Mesh(jnp.pad(edges, (0, capacity + 1 - len(edges)), mode="edge"), count, True)


def _with_earlier_edges(edges: jax.Array, earlier: jax.Array, capacity: int) -> tuple[jax.Array, jax.Array]:
    """Add every other one of an earlier solution's inner edges, so that a chain of guesses does not pile up panels."""
    inner = earlier[2:-1:2][: capacity + 1 - len(edges)]
    slack = jnp.sqrt(jnp.finfo(edges.dtype).eps) ** 1.5 * abs(inner)
    is_new = (inner > edges[0]) & (inner < jnp.minimum(edges[-1], earlier[-1]))
    is_new &= (abs(inner[:, None] - edges[None]) > slack[:, None]).all(axis=1)
    joined = jnp.sort(jnp.concatenate([edges, jnp.where(is_new, inner, edges[-1])]))
    return joined, (len(edges) - 1 + is_new.sum()).astype(jnp.int32)


def _reach(problem: Problem, guess: Guess, anchor: jax.Array, outward: int) -> jax.Array:
    """How far out the guess still bends."""
    info = jnp.finfo(problem.dtype)
    plain = _PLAIN_REACH * jnp.maximum(1, abs(anchor) * info.eps**0.5)
    if guess.is_constant:
        return plain
    distances = (2.0 ** np.arange(-info.nmant, info.nmant)).astype(problem.dtype)
    values = _values(problem, guess, anchor + outward * distances)
    # This difference is blind to constants and straight lines.
    bend = abs(values[:, 2:] - 3 * values[:, 1:-1] + 2 * values[:, :-2])
    noise = _CHOP_ULPS * info.eps * lax.cummax(abs(values), axis=1)[:, 2:] * (1 + abs(anchor) / distances[None, :-2])
    bend = jnp.where(bend > noise, bend, 0)
    bends = (bend > _GUESS_ERROR * bend.max(axis=1, keepdims=True)).any(axis=0)
    furthest = jnp.where(bends, distances[2:], 0).max()
    return jnp.where((furthest > 0) & (furthest < distances[-1]), furthest, plain)
