"""Evaluate the user's functions at an iterate, to give the discrete residual or its linearisation.

`residual` returns the rows that `layout` describes, and is what the implicit derivative rule differentiates.
`linearise` returns an `Operator` for the solver. It linearises the equation point by point, the constraints in the jets
that they read, and the interface conditions in the jets on their two sides. The *gains* of a constraint or an interface
condition are its Jacobian in those jets.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxrsc._arguments import ROUNDING_ULPS
from jaxrsc._discrete import chebyshev, collocation
from jaxrsc._discrete.decay import component_sizes, magnitudes, with_floor
from jaxrsc._discrete.features import integral_weights, weight_error
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import Evaluation, Joints, Misreadings, Operator, look_up
from jaxrsc._linalg.factors import small_inverse
from jaxrsc._problem.problem import Problem, Samples, Untraced, padded
from jaxrsc._tracing.analysis import factors, has_factors, radicand
from jaxrsc._tracing.arrays import Array, largest, largest_size, pick, product, total
from jaxrsc._tracing.control import bounded_jit, is_traced, stage
from jaxrsc._tracing.program import Program

_Tree = TypeVar("_Tree")  # A pytree of arrays.

_MISREADING_MARGIN = 2  # Beside a square root, the first-order estimate fell short by up to this factor.
_REACH = 100  # Within this many times `secant_width` of a radicand's zero, the secant replaces the tangent.


# --- Interface conditions ---


def panels_after_interfaces(problem: Problem, mesh: Mesh) -> jax.Array:
    """Return the panel that starts at each inner breakpoint."""
    if not mesh.is_adapted:
        return jnp.arange(1, mesh.capacity)
    first, last = (int(not is_infinite) for is_infinite in problem.infinite)
    inner = lax.stop_gradient(problem.breakpoints[first : len(problem.is_fixed) - last])
    return jnp.maximum(lax.stop_gradient(mesh).locate(inner)[0], 1)  # An emptied mesh would give -1.


def _jets_beside(layout: Layout, mesh: Mesh, z: jax.Array, panels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the jets to the left and to the right of the edges at which `panels` start, each (panels, jet_size)."""
    at_end = functools.partial(collocation.end_jet, layout, mesh, z)
    return jax.vmap(functools.partial(at_end, 1))(panels - 1), jax.vmap(functools.partial(at_end, 0))(panels)


def _linearise_interfaces(problem: Problem, mesh: Mesh, z: jax.Array) -> Joints:
    layout, panels = problem.layout, panels_after_interfaces(problem, mesh)
    residuals, gains = links_and_gains(problem, _jets_beside(layout, mesh, z, panels))

    def sizes_on(panel: jax.Array) -> jax.Array:
        sizes = magnitudes(layout, pick(z, panel)) * layout.to_physical(mesh.width(panel) / 2)
        return with_floor(layout, sizes, component_sizes(layout, sizes), mesh.length)

    sizes = jax.vmap(jax.vmap(sizes_on))(jnp.stack([panels - 1, panels], axis=1))
    terms = jnp.stack([total(abs(gains[:-1]) * sizes[:, :, None], axis=1), total(abs(gains[:-1]), axis=1)], axis=1)
    return Joints(
        at_edge=rows_at_edges(mesh, panels),
        residuals=jnp.pad(residuals, ((0, 1), (0, 0))),
        gains=gains,
        terms=jnp.pad(terms, ((0, 1), (0, 0), (0, 0), (0, 0))),
    )


def links_and_gains(problem: Problem, jets: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Return each interface's residuals at the jets on its two sides, and `Joints.gains`."""
    layout, dtype = problem.layout, jets[0].dtype

    def along(direction: jax.Array | np.ndarray) -> tuple[jax.Array, jax.Array]:
        """Differentiate all interfaces at once, which works because each reads only its own jets."""
        return jax.jvp(problem.links_at, jets, tuple(jnp.broadcast_to(own, jets[0].shape) for own in direction))

    directions = np.eye(2 * layout.jet_size, dtype=dtype).reshape(-1, 2, 1, layout.jet_size)
    residuals, gains = jax.vmap(along, out_axes=(None, 2))(directions)
    gains = gains.reshape(len(residuals), layout.state_size, 2, layout.jet_size).swapaxes(1, 2)
    state = np.eye(layout.jet_size, dtype=dtype)[layout.is_state]
    return residuals, jnp.concatenate([gains, np.stack([-state, state])[None]])


def rows_at_edges(mesh: Mesh, panels: jax.Array) -> jax.Array:
    """Return `Joints.at_edge`, given the panel after each interface."""
    return jnp.full(mesh.capacity + 1, len(panels), jnp.int32).at[panels].set(jnp.arange(len(panels), dtype=jnp.int32))


# --- The residual ---


class _Sites(NamedTuple):
    """The places on a mesh where the constraints read the solution."""

    panels: jax.Array  # (points,)
    basis: jax.Array  # (points, terms)
    weights: list[Program | None]  # The weight function of each integral. None means 1.


def residual(problem: Problem, mesh: Mesh, z: jax.Array) -> jax.Array:
    """Return the residual of the discrete equations, shaped like `z`. It is differentiable in `problem` and `z`."""
    mesh, layout = mesh.following(problem.breakpoints), problem.layout

    def on_panel(
        left: jax.Array, right: jax.Array, own: jax.Array, samples: Samples
    ) -> tuple[jax.Array, jax.Array | None]:
        x, jets = collocation.at_nodes(layout, left, right, own)
        rows = on_nodes(lambda x: problem.values(x, jets, samples), x, left, right, mesh.is_adapted)
        if mesh.is_adapted:
            viscosity = _viscosity(*lax.stop_gradient((problem, left, right, x, jets, samples)))
            rows += collocation.viscous_term(layout, viscosity, own)
        return rows.ravel(), collocation.end_states(layout, left, right, own) if mesh.capacity > 1 else None

    rows, states = mesh.map(on_panel, z, problem.samples)
    links = _constraint_residual(problem, mesh, z, layout.parameters_in(z[0]))[None]
    if states is not None:
        links = jnp.concatenate([links, jnp.where(mesh.live[1:, None], states[1:, 0] - states[:-1, 1], 0)])
    if problem.interfaces:
        panels = panels_after_interfaces(problem, mesh)
        links = links.at[panels].set(problem.links_at(*_jets_beside(layout, mesh, z, panels)), unique_indices=True)
    return jnp.concatenate([rows, links], axis=1)


@bounded_jit  # No derivative is then traced through it.
def _viscosity(
    problem: Problem, left: jax.Array, right: jax.Array, x: jax.Array, jets: jax.Array, samples: Samples
) -> jax.Array:
    partials = on_nodes(lambda x: problem.partials(x, jets, samples), x, left, right, True)
    return collocation.viscosity(problem.layout, problem.layout.localised(partials, (right - left) / 2))


def on_nodes(
    function: Callable[[jax.Array], _Tree], x: jax.Array, left: jax.Array, right: jax.Array, may_be_thin: bool
) -> _Tree:
    """Return `function(x)` at a panel's collocation points, which lie along the last axis of each array.

    In a thin panel the points lie between floats, so the result is interpolated from the float on each side.
    """
    if not may_be_thin:
        return function(x)
    both, share = collocation.straddling(left, right, len(x))

    def interpolate(pair: jax.Array) -> jax.Array:
        return pair[0] + jnp.broadcast_to(share, pair.shape[1:]) * (pair[1] - pair[0])

    return jax.tree.map(interpolate, jax.vmap(function)(both))


def _constraint_residual(problem: Problem, mesh: Mesh, z: jax.Array, parameters: jax.Array) -> jax.Array:
    return problem.constraints_at(site_jets(problem, mesh, z, locate_sites(problem, mesh, parameters)), parameters)


def locate_sites(problem: Problem, mesh: Mesh, parameters: jax.Array) -> _Sites:
    positions, weights = problem.sites(parameters)
    panels, basis = collocation.located(problem.layout, mesh, positions, problem.sides)
    return _Sites(panels, basis, weights)


def site_jets(problem: Problem, mesh: Mesh, z: jax.Array | None, sites: _Sites) -> jax.Array:
    """Return the jets that the constraints read, with shape (sites, jet_size)."""
    panels, basis, weights = sites
    if z is None:
        return jnp.zeros((len(panels) + len(weights), problem.layout.jet_size), problem.packing.flat_dtype)
    jets = [collocation.jets_on(problem.layout, mesh, z, panels, basis)] if len(panels) else []
    if weights:
        jets.append(collocation.panel_integrals(problem.layout, mesh, z, weights).sum(axis=0))
    return jnp.concatenate(jets)


# --- Constraints ---


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """The constraints, linearised at an iterate."""

    layout: Layout
    mesh: Mesh
    residual: jax.Array
    gains: jax.Array  # (state_size, sites, jet_size): the Jacobian in the jet at each site.
    parameter_gains: jax.Array  # (state_size, parameters)
    site_panels: jax.Array  # (points,)
    site_basis: jax.Array  # (points, terms)
    weights: list[Program | None]

    def on_series(self, panel: Index) -> jax.Array:
        """Return the Jacobian in the series of a panel's local jet, with shape (state_size, jet_size, terms)."""
        left, right = self.mesh.ends(panel)
        points = jnp.where((self.site_panels == panel)[:, None], self.site_basis, 0)
        integrals = [integral_weights(w, left, right, self.layout.terms)[None] for w in self.weights]
        gains = (self.gains * self.layout.to_physical((right - left) / 2)[None, None]).transpose(0, 2, 1)
        return product(gains, jnp.concatenate([points, *integrals]))

    def rows(self, panel: Index) -> jax.Array:
        """Return the Jacobian in a panel's unknowns, with shape (state_size, size)."""
        layout, on_series = self.layout, self.on_series(panel)
        blank = jax.ShapeDtypeStruct((layout.state_size, layout.size), on_series.dtype)
        (rows,) = jax.linear_transpose(layout.series, blank)(on_series)
        if layout.parameters:
            own = jnp.where(panel == 0, self.parameter_gains, 0)
            rows += jnp.pad(own, ((0, 0), (layout.size - layout.parameters, 0)))
        return rows

    def are_initial(self) -> jax.Array:
        """Return which constraints read the first panel alone."""
        is_beyond = jnp.concatenate([self.site_panels > 0, np.ones(len(self.weights), bool)])
        return ~((self.gains != 0) & is_beyond[None, :, None]).any(axis=(1, 2))

    def terms(self, sizes: jax.Array) -> jax.Array:
        """Return `Operator.constraint_terms`, given the size of the jet at each site, or one size for all sites."""
        layout, dtype = self.layout, self.gains.dtype
        reach = jnp.concatenate([jnp.ones(len(self.site_basis), dtype), *map(self._weight_size, self.weights)])
        gains = abs(self.gains) * reach[None, :, None]
        if layout.parameters:
            own = jnp.pad(abs(self.parameter_gains), ((0, 0), (layout.jet_size - layout.parameters, 0)))
            gains += own[:, None] / len(reach)
        sizes = with_floor(layout, sizes, component_sizes(layout, sizes), self.mesh.length)
        return jnp.stack([total(gains * sizes[None], axis=1), total(gains, axis=1)])

    def site_sizes(self, z: jax.Array) -> jax.Array:
        """Return the size of the jet on the panel of each point, and over the whole mesh for each integral.

        With global sizes at the points, a solution that grows by many decades would make the problem look ill-posed.
        """

        def sizes(rows: jax.Array, widths: jax.Array) -> jax.Array:
            return magnitudes(self.layout, rows) * jax.vmap(self.layout.to_physical)(widths / 2)

        at_points = sizes(pick(z, self.site_panels), self.mesh.width(self.site_panels))
        if not self.weights:
            return at_points
        anywhere = self.mesh.map(lambda left, right, own: sizes(own[None], (right - left)[None]), z).max(axis=0)
        return jnp.concatenate([at_points, *[anywhere] * len(self.weights)])

    def weight_errors(self) -> jax.Array | None:
        """Return each panel's relative error in the integrals of the weight functions, or None if there are none."""
        weights = [weight for weight in self.weights if weight is not None]
        if not weights:
            return None

        def on_panel(left: jax.Array, right: jax.Array) -> jax.Array:
            return jnp.array([weight_error(weight, left, right, self.layout.terms) for weight in weights])

        errors, sizes = jnp.moveaxis(self.mesh.map(on_panel), -1, 0)
        whole = sizes.sum(axis=0, keepdims=True)
        return largest(jnp.where(whole > 0, errors / whole, 0))

    def _weight_size(self, weight: Program | None) -> jax.Array:
        """Estimate the integral of |weight| over the mesh."""
        first, last = self.mesh.edges[0], self.mesh.edges[-1]
        return (last - first if weight is None else weight_error(weight, first, last, 1)[1])[None]


def linearise_constraints(problem: Problem, mesh: Mesh, z: jax.Array | None) -> Constraints:
    layout = problem.layout
    parameters = jnp.zeros(layout.parameters, problem.packing.flat_dtype) if z is None else layout.parameters_in(z[0])
    sites = locate_sites(problem, mesh, parameters)
    jets = site_jets(problem, mesh, z, sites)
    residual, pull = jax.vjp(problem.constraints_at, jets, parameters)
    gains, parameter_gains = jax.vmap(pull)(np.eye(layout.state_size, dtype=residual.dtype))
    if layout.parameters and z is not None:  # A parameter may also move a site or change a weight.
        parameter_gains = jax.jacfwd(lambda p: _constraint_residual(problem, mesh, z, p))(parameters)
    return Constraints(layout, mesh, residual, gains, parameter_gains, *sites)


# --- Readings of the highest derivatives ---


def misreadings(problem: Problem, constraints: Constraints, z: jax.Array) -> Misreadings | None:
    """Estimate the errors in the conditions that read a highest derivative, or return None if there are none.

    The state is an integral, and so is far more accurate at a point than the highest derivative, which is merely
    interpolated from the nodes. With `diff`, the u' of a condition on the flux is such a derivative.
    """
    mesh, sites, found = constraints.mesh, problem.highest_sites, []
    if len(sites):
        panels, gains = constraints.site_panels[sites], constraints.gains[:, sites].swapaxes(0, 1)
        found.append((panels, constraints.site_basis[sites, 1], jnp.zeros_like(panels), gains))
    if problem.joins_highest:
        after = panels_after_interfaces(problem, mesh).astype(jnp.int32)
        gains, ends = links_and_gains(problem, _jets_beside(problem.layout, mesh, z, after))[1], jnp.ones(len(after))
        found += [(after - 1, ends, after, gains[:-1, 0]), (after, -ends, after, gains[:-1, 1])]
    if not found:
        return None
    panels, t, owners, gains = map(jnp.concatenate, zip(*found, strict=True))
    errors = _errors_in_highest(problem, mesh, z, panels, t.astype(problem.dtype))
    errors = jnp.where((gains != 0).any(axis=1) & jnp.isfinite(errors), errors, 0)
    return Misreadings(panels, errors, owners, total(abs(gains) * errors[:, None]))


def _errors_in_highest(problem: Problem, mesh: Mesh, z: jax.Array, panels: jax.Array, t: jax.Array) -> jax.Array:
    """Return |a_m^-1 F| at places `t` of some panels, in the highest entries of an array of shape (points, jet_size).

    That is the change which would make the residuals F vanish there. The leading coefficient a_m is taken at the
    nearest node, as it may vanish at an end.
    """
    layout, (left, right) = problem.layout, mesh.ends(panels)

    def at(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        margin = ROUNDING_ULPS * jnp.finfo(t.dtype).eps * jnp.maximum(abs(left), abs(right))
        x = jnp.clip(left + (right - left) / 2 * (1 + t), left + margin, right - margin)
        return x, collocation.jets_on(layout, mesh, z, panels, chebyshev.basis(t, layout.terms)).T

    nodes = jnp.asarray(chebyshev.nodes(layout.n, t.dtype))
    leading = layout.leading(problem.partials(*at(pick(nodes, abs(t[:, None] - nodes[None]).argmin(axis=1)))))
    residuals = problem.values(*at(t))
    errors = total(small_inverse(leading) * jnp.where(jnp.isfinite(residuals), residuals, 0)[None], axis=1)
    return jnp.zeros((len(t), layout.jet_size), t.dtype).at[:, layout.highest].set(_MISREADING_MARGIN * abs(errors).T)


# --- Secants for fractional powers ---


def has_radicands(problem: Problem) -> bool:
    """Return whether the equation takes a root or a fractional power of something that depends on the unknowns."""
    return not problem.is_untraced and has_factors(radicand, problem.equation.graph, problem.unknown)


def _secant_partials(problem: Problem, x: jax.Array, jets: jax.Array, widths: jax.Array) -> list[jax.Array]:
    """Return `problem.partials`, with secants in place of tangents near the zero of a radicand.

    Where a fractional power such as a reaction rate reaches zero, Newton's method cycles: near the zero the tangent
    overshoots it, and at the zero the tangent is vertical. The secant to the zero does neither. It is used only as far
    out as the steps reach, so convergence elsewhere stays fast. No secant is shorter than its entry of `widths`.
    """
    watched: Any = functools.partial(factors, radicand, problem.equation, problem.unknown)
    radicands = functools.partial(dataclasses.replace(problem, equation=watched).values, x)

    def in_entry(entry: jax.Array | np.ndarray, width: jax.Array) -> tuple[jax.Array, jax.Array]:
        direction = jnp.broadcast_to(entry[:, None], jets.shape)
        distances = jnp.divide(*jax.jvp(radicands, (jets,), (direction,)))
        distances = jnp.where(jnp.isnan(distances), jnp.inf, distances)
        distance = jnp.take_along_axis(distances, abs(distances).argmin(axis=0)[None], axis=0)
        is_close = abs(distance) < width
        offsets = jnp.stack([0 * distance, jnp.where(is_close, -width, 0), jnp.where(is_close, width, distance)])
        values = jax.vmap(lambda offset: problem.values(x, jets - distance * direction + offset * direction))(offsets)
        is_defined = jnp.isfinite(values)  # A bare root is undefined on one side of its zero.
        values, offsets = jnp.where(is_defined, values, values[:1]), jnp.where(is_defined, offsets, 0)
        return (values[2] - values[1]) / (offsets[2] - offsets[1]), abs(distance) < _REACH * width

    found = jax.vmap(in_entry, out_axes=1)(np.eye(len(jets), dtype=jets.dtype), widths)
    # Past its zero, the derivative of a power that is cut off there comes out as 0 times infinity.
    return [
        jnp.where((is_near | (jnp.isnan(exact) & (widths[0] > 0))) & jnp.isfinite(secant), secant, exact)
        for exact, secant, is_near in zip(
            problem.partials(x, jets), *(problem.layout.grouped(own, 1) for own in found), strict=True
        )
    ]


# --- The operator ---


def linearise(problem: Problem, mesh: Mesh, z: jax.Array | None) -> Operator:
    """Linearise the problem at `z`, where None means zero.

    Inside a trace everything is compiled together anyway, so several panels are evaluated as the solver reaches them.
    """
    if mesh.capacity > 1 and is_traced(z):
        return _on_demand(problem, mesh, z)
    return dataclasses.replace(_tabulated(problem, mesh, z), z=z)


@stage
def _tabulated(problem: Problem, mesh: Mesh, z: jax.Array | None) -> Operator:
    return dataclasses.replace(_on_demand(problem, mesh, z).tabulated(), z=None)  # Leaving out `z` saves a copy.


def _on_demand(problem: Problem, mesh: Mesh, z: jax.Array | None) -> Operator:
    constraints = linearise_constraints(problem, mesh, z)
    return _operator(problem, constraints, z, Partial(_evaluate, problem, constraints, z))


def evaluate_untraced(problem: Untraced, mesh: Mesh, z: Array) -> tuple[np.ndarray, ...]:
    """Run the half of `linearise` that calls NumPy functions. A stage passes the result to `operator_from`."""
    live, places = int(mesh.count), (-1, *chebyshev.nodes(problem.n, problem.dtype).tolist(), 1)
    x, jets = problem.jets_at(places, np.asarray(mesh.edges)[: live + 1], np.asarray(z)[:live])
    at_ends, x, jets = problem.evaluator.constraints(jets[:, [0, -1], [0, -1]]), x[:, 1:-1], jets[..., 1:-1]
    return *problem.tables(x, jets, mesh.capacity), padded(abs(jets).max(axis=-1).T, mesh.capacity), *at_ends


def operator_from(problem: Untraced, mesh: Mesh, z: jax.Array, evaluated: tuple[Any, ...]) -> Operator:
    """Build the operator from the result of `evaluate_untraced`."""
    values, partials, sizes, residual, gains = evaluated
    layout, gains = problem.layout, gains.swapaxes(1, 2)
    sites = locate_sites(problem, mesh, layout.parameters_in(z[0]))
    in_parameters = gains[:, 0, layout.jet_size - layout.parameters :]
    gains = jnp.where(layout.is_parameter[None, None], 0, gains)
    constraints = Constraints(layout, mesh, residual, gains, in_parameters, *sites)
    table = Evaluation(values, layout.grouped(partials, 2), sizes, mesh.stack(constraints.rows))
    return _operator(problem, constraints, z, Partial(look_up, table))


def _operator(
    problem: Problem, constraints: Constraints, z: jax.Array | None, evaluation: Callable[[Index], Evaluation]
) -> Operator:
    mesh = constraints.mesh
    if z is None:
        sizes = jnp.zeros((1, problem.layout.jet_size), problem.dtype)
    elif mesh.capacity == 1:
        sizes = largest_size(collocation.at_nodes(problem.layout, *mesh.ends(0), z[0])[1])[None]
    else:
        sizes = constraints.site_sizes(z)
    return Operator(
        layout=problem.layout,
        breakpoints=problem.breakpoints,
        mesh=mesh,
        z=z,
        evaluation=evaluation,
        constraint_residual=constraints.residual,
        constraint_terms=constraints.terms(sizes),
        is_initial=constraints.are_initial() if mesh.capacity > 1 else None,
        weight_errors=constraints.weight_errors(),
        joints=_linearise_interfaces(problem, mesh, z) if problem.interfaces and z is not None else None,
        misreadings=None if z is None else misreadings(problem, constraints, z),
    )


def _evaluate(problem: Problem, constraints: Constraints, z: jax.Array | None, panel: Index) -> Evaluation:
    left, right = constraints.mesh.ends(panel)
    samples = tuple(pick(array, panel) for array in problem.samples)
    own = None if z is None else pick(z, panel)
    x, jets = collocation.at_nodes(problem.layout, left, right, own)
    sizes = jnp.zeros(len(jets), jets.dtype) if z is None else largest_size(jets)

    def values_and_partials(x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        widths = problem.secant_width
        partials = problem.partials(x, jets, samples) if widths is None else _secant_partials(problem, x, jets, widths)
        return problem.values(x, jets, samples), partials

    values, partials = on_nodes(values_and_partials, x, left, right, constraints.mesh.is_adapted)
    return Evaluation(values, partials, sizes, constraints.rows(panel))
