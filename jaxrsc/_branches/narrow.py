"""Find where a step may have passed over a narrow feature of the user's functions, which its two ends cannot show.

At one point x, the equation is a function of the place along the step. So are the constraints, and the conditions at
one interface. `_discrete/features.py` finds where such a function is steep, by interval arithmetic.

A feature in u is met at one place for each x, as a front that moves through the domain. The step's ends see that front.
They miss only its birth or its death, where that place is least or greatest among the neighbouring x. Only those
*events* are reported. A feature that is met at every x at once is one too.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._branches.curve import Arc
from jaxrsc._discrete import collocation
from jaxrsc._discrete.features import CELLS, Watched, steep_places
from jaxrsc._problem.linearisation import locate_sites, panels_after_interfaces, site_jets
from jaxrsc._problem.problem import Problem
from jaxrsc._solve.status import Iterate
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.enclosures import may_be_narrow
from jaxrsc._tracing.program import Program, trace

# The equation is watched at this many evenly spaced x, and at as many that are shared equally among the panels. One
# panel holds no thin front, so it needs few.
_POINTS, _ON_ONE_PANEL = 64, 8
# Two cells on each side lie beyond the step, so that a front which goes on moving there is not taken for an event.
_EDGES = np.r_[-1, -0.5, np.linspace(0, 1, CELLS - 3), 1.5, 2]
_MOST_EVENTS = 4  # Only the strongest are reported, since each knot of a table is an event.
_OFFSETS = 2.0 ** -np.arange(1, 33)  # A feature's peak is sought at these distances, down to the shortest step.


class _Family(NamedTuple):
    """A function of a vector, at several *sites*: the points x, some interfaces, or the one set of constraints."""

    function: Callable[..., jax.Array]  # It maps (vector, *site) to the residuals.
    sites: tuple[object, ...]  # Each leaf has a first axis for the sites.
    series: jax.Array  # (sites, 4, entries): the vector, which is made of jets, as a cubic in the place.


def hidden_places(arc: Arc) -> list[float]:
    """Return the places within a step at which its events are steepest, and those at which they peak."""
    problem, found = arc.curve.cut_by(arc.section), []
    if not any(_may_be_narrow(problem)):
        return []
    (first, last), (leaving, arriving) = arc.path.values, arc.path.slopes
    bend = leaving + arriving - 2 * (last - first)
    powers = bend, last - first - leaving - bend, leaving, first
    cubic = arc.like._replace(z=np.stack([arc.curve.filled(arc.like.mesh, z) for z in powers]))
    for family, places in enumerate(jax.device_get(_steep_places(problem, cubic))):
        sites, centres = _events(places)
        if np.isfinite(centres).any():
            peaks, strengths = jax.device_get(_peaks(problem, cubic, sites, centres, family))
            strongest = [k for k in np.argsort(-strengths) if np.isfinite(centres[k])][:_MOST_EVENTS]
            found += [*centres[strongest].tolist(), *peaks[strongest].tolist()]
    return sorted(set(found))


def _events(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the site and the place, or NaN, of an event in each cell, given the steep `places` at each site."""
    sites, centres = np.zeros(CELLS, np.int32), np.full(CELLS, np.nan, places.dtype)
    for cell in np.flatnonzero(((places > 0) & (places < 1)).any(axis=0)):
        gaps = np.nan_to_num(abs(places - _EDGES[cell : cell + 2].mean()), nan=np.inf)
        nearest = places[np.arange(len(places)), gaps.argmin(axis=1)]
        distinct = np.flatnonzero(np.diff(nearest, prepend=np.nan) != 0)
        rises = np.diff(nearest[distinct], prepend=np.nan, append=np.nan)
        for site in distinct[~(rises[:-1] * rises[1:] > 0) & np.isfinite(places[distinct, cell])][:1]:
            sites[cell], centres[cell] = site, places[site, cell]
    return sites, centres


def _may_be_narrow(problem: Problem) -> list[bool]:
    """Tell whether the equation, the constraints and each group of interfaces can have a feature along a branch."""

    def is_sharp(program: Program, variables: range) -> bool:
        return may_be_narrow(program.graph, variables, variables)

    weights = filter(None, problem.constraints.graph.outputs[2])  # The parameters are among their constants.
    in_weights = any(is_sharp(own, range(-own.graph.constants, 0)) for own in weights)
    sides = 2 * sum(order + 1 for order in problem.packing.orders[: problem.packing.joined])
    joined = range(1, 1 + sides + len(problem.packing.parameter_shapes))
    found = [is_sharp(problem.equation, problem.unknown), is_sharp(problem.constraints, problem.read) or in_weights]
    return found + [is_sharp(own.conditions, joined) for own in problem.interfaces]


def _families(problem: Problem, cubic: Iterate) -> list[_Family]:
    """Return the families that can have a narrow feature. The unknowns of `cubic` are the step's four coefficients."""
    layout, packing, mesh = problem.layout, problem.packing, cubic.mesh
    count = _POINTS if mesh.capacity > 1 else _ON_ONE_PANEL
    shares = np.arange(1, 2 * count, dtype=problem.dtype) / (2 * count)
    in_panels = jnp.interp(shares[1::2] * mesh.count, np.arange(mesh.capacity + 1, dtype=shares.dtype), mesh.edges)
    x = jnp.sort(jnp.concatenate([mesh.edges[0] + mesh.length * shares[::2], in_panels.astype(shares.dtype)]))
    readings = locate_sites(problem, mesh, layout.parameters_in(cubic.z[-1, 0]))

    def equation(jet: jax.Array, x: jax.Array) -> jax.Array:
        return problem.values(x[None], jet[:, None])[:, 0]

    def constraints(jets: jax.Array) -> jax.Array:
        jets = jets.reshape(-1, layout.jet_size)
        positions, weights = problem.sites(parameters := layout.grouped(jets[0])[-1])
        samples = [jax.vmap(weight)(x).astype(x.dtype) for weight in filter(None, weights)]
        return jnp.concatenate([problem.constraints_at(jets, parameters), positions, *samples])

    def interface(jets: jax.Array, conditions: Program, index: jax.Array) -> jax.Array:
        sides = (packing.unpack_derivatives(layout, layout.grouped(own)) for own in jets.reshape(2, -1))
        left, right = (own[: packing.joined] for own in sides)
        return packing.pack(conditions(index, left, right, packing.unpack_parameters(jets), problem.homotopy))

    def beside(panel: jax.Array, z: jax.Array) -> jax.Array:
        return jnp.concatenate([collocation.end_jet(layout, mesh, z, end, panel - end) for end in (1, 0)])

    def series(vectors: Callable[[jax.Array], jax.Array]) -> jax.Array:
        return jax.vmap(vectors, out_axes=1)(cubic.z)

    families = [
        _Family(equation, (x,), series(lambda z: collocation.jets_at(layout, mesh, z, x))),
        _Family(constraints, (), series(lambda z: site_jets(problem, mesh, z, readings).reshape(1, -1))),
    ]
    for own in problem.interfaces:
        panels = pick(panels_after_interfaces(problem, mesh), jnp.asarray(own.indices))
        conditions = own.conditions if own.is_stacked else jax.vmap(lambda _, own=own: own.conditions)(panels)
        sides = series(functools.partial(jax.vmap(beside, (0, None)), panels))
        families.append(_Family(interface, (conditions, own.indices), sides))
    return list(itertools.compress(families, _may_be_narrow(problem)))


@stage
def _steep_places(problem: Problem, cubic: Iterate) -> list[jax.Array]:
    """Return the steep place, or NaN, in each cell. Each family's array has the shape (sites, CELLS)."""

    def at_site(function: Callable[..., jax.Array], site: tuple[object, ...], series: jax.Array) -> jax.Array:
        program = trace("equation", lambda vector: function(vector, *site), series[0])
        watched = Watched(program, lambda place: [_at(series, place)], range(1))
        return steep_places(watched, jnp.asarray(_EDGES, series.dtype))

    families = _families(problem, cubic)
    return [jax.vmap(functools.partial(at_site, own.function))(own.sites, own.series) for own in families]


@stage(static="family")
def _peaks(problem: Problem, cubic: Iterate, sites: jax.Array, centres: jax.Array, family: int) -> list[jax.Array]:
    """Return the place near each event where the residuals and their Jacobian are furthest from their chord.

    Also return that distance, relative to the size of each residual's terms.
    """
    function, *rest = _families(problem, cubic)[family]

    def near(centre: jax.Array, site: tuple[object, ...], series: jax.Array) -> list[jax.Array]:
        def terms(place: jax.Array) -> jax.Array:
            vector, sizes = _at(series, place), jnp.resize(cubic.scales.size, (1, series.shape[1]))
            return jnp.column_stack([function(vector, *site), jax.jacfwd(function)(vector, *site) * sizes])

        places = centre + np.r_[-_OFFSETS, _OFFSETS].astype(centre.dtype)
        places = jnp.where((places > 0) & (places < 1), places, centre)
        ends, found = jnp.split(jax.vmap(terms)(jnp.concatenate([np.arange(2, dtype=centre.dtype), places])), [2])
        chord = ends[:1] + places[:, None, None] * (ends[1:] - ends[:1])
        distances = jnp.nan_to_num(abs(found - chord).sum(axis=2) / abs(ends).sum(axis=(0, 2))[None]).max(axis=1)
        return [places[distances.argmax()], distances.max()]

    return jax.vmap(near)(centres, *jax.tree.map(lambda own: pick(own, sites), rest))


def _at(series: jax.Array, place: jax.Array) -> jax.Array:
    return functools.reduce(lambda higher, coefficient: higher * place + coefficient, series)
