"""The discrete problem linearised at an iterate. Panels are built on demand, so memory follows the solver's needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._base._arrays import pick, product, take, total
from jaxrsc._discrete import _collocation
from jaxrsc._discrete._layout import Layout
from jaxrsc._discrete._problem import Problem
from jaxrsc._series import _chebyshev, _quadrature, _transform
from jaxrsc._series._mesh import Mesh


class Panel(NamedTuple):
    index: Any
    to_physical: jax.Array  # (jet_size,)
    sizes: jax.Array  # (jet_size,): the largest value of each entry of the jet
    slopes: jax.Array  # (components, jet_size, n), on the jet in x
    viscosity: jax.Array | None
    residual: jax.Array  # (size,)

    @property
    def local_slopes(self) -> jax.Array:
        return self.slopes * self.to_physical[None, :, None]

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.residual).all() & jnp.isfinite(total(total(self.slopes, axis=1), axis=0)).all()


Load = Callable[[Panel], jax.Array]  # a panel's part of several right-hand sides: shape (columns, size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operator:
    problem: Problem
    mesh: Mesh
    z: jax.Array | None  # None is zero
    scale: jax.Array  # (jet_size,): typical sizes, which make pivoting independent of units
    constraint_residual: jax.Array
    gains: jax.Array  # (state_size, sites, jet_size): the constraints' derivatives in what they read
    parameter_gains: jax.Array  # (state_size, parameters)
    site_panels: jax.Array
    site_basis: jax.Array  # (points, terms)
    weights: list[Any]
    weight_sizes: jax.Array  # about the integral of each weight's modulus

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def column_scale(self) -> jax.Array:
        return self.layout.spread(self.scale)

    def panel(self, index: Any) -> Panel:
        problem, layout = self.problem, self.layout
        left, right = self.mesh.ends(index)
        z = None if self.z is None else pick(self.z, index)
        samples = tuple(pick(array, index) for array in problem.samples)
        x, jets = _collocation.at_nodes(problem, left, right, z)
        rows = _collocation.equation_values(problem, x, jets, samples)
        slopes = _collocation.equation_slopes(problem, x, jets, samples)
        to_physical, viscosity, links = layout.to_physical((right - left) / 2), None, self.constraint_residual
        if self.mesh.padded and z is not None:
            viscosity = _collocation.viscosity(layout, slopes * to_physical[None, :, None])
            # In a thin layer away from zero, rounding moves a node by a noticeable share of the panel.
            rounding = (right - left) / 2 * (1 + _chebyshev.nodes(layout.n, x.dtype)) - (x - left)
            rows += _collocation.equation_drift(problem, x, jets) * rounding[None]
            rows += _collocation.viscous_term(layout, viscosity, z)
        if self.mesh.capacity > 1 and self.z is not None:
            before = jnp.maximum(index - 1, 0)
            arriving = _collocation.end_states(layout, *self.mesh.ends(before), pick(self.z, before))[1]
            leaving = _collocation.end_states(layout, left, right, pick(self.z, index))[0]
            links = jnp.where(index == 0, links, leaving - arriving)
        sizes = jnp.zeros_like(to_physical) if z is None else abs(jets).max(axis=1)
        return Panel(index, to_physical, sizes, slopes, viscosity, jnp.concatenate([rows.ravel(), links]))

    def collocation_rows(self, panel: Panel) -> jax.Array:
        """Shape (components * n, size)."""
        layout, dtype = self.layout, self.problem.dtype
        return layout.assemble(panel.local_slopes, lambda order: _node_table(layout.n, order, dtype), panel.viscosity)

    def constraints_on_series(self, panel: Panel) -> jax.Array:
        """The constraints' weights on the series of the panel's local jet: shape (state_size, jet_size, terms)."""
        points = jnp.where((self.site_panels == panel.index)[:, None], self.site_basis, 0)
        left, right = self.mesh.ends(panel.index)
        integrals = [_quadrature.integral_weights(w, left, right, self.layout.terms)[None] for w in self.weights]
        gains = (self.gains * panel.to_physical[None, None]).transpose(0, 2, 1)
        return product(gains, jnp.concatenate([points, *integrals]))

    def constraint_rows(self, panel: Panel) -> jax.Array:
        """The panel's part of the constraints: shape (state_size, size)."""
        layout, on_series = self.layout, self.constraints_on_series(panel)
        blank = jax.ShapeDtypeStruct((layout.state_size, layout.size), on_series.dtype)
        (rows,) = jax.linear_transpose(layout.series, blank)(on_series)
        if layout.parameters:
            own = jnp.where(panel.index == 0, self.parameter_gains, 0)
            rows += jnp.pad(own, ((0, 0), (layout.size - layout.parameters, 0)))
        return rows

    def end_rows(self, panel: Panel) -> jax.Array:
        """The state at the panel's two ends: shape (2, state_size, size)."""
        factors = take(panel.to_physical, self.layout.is_state)
        return self.layout.end_rows.astype(factors.dtype) * factors[None, :, None]


def linearise(problem: Problem, mesh: Mesh, z: jax.Array | None, scale: jax.Array) -> Operator:
    layout = problem.layout
    parameters = jnp.zeros(layout.parameters, problem.dtype) if z is None else layout.parameters_in(z[0])
    jets = _collocation.site_jets(problem, mesh, z, parameters)
    residual, pull = jax.vjp(lambda read: problem.constraints_at(read, parameters), jets)
    (gains,) = jax.vmap(pull)(np.eye(layout.state_size, dtype=problem.dtype))
    parameter_gains = jnp.zeros((layout.state_size, 0), problem.dtype)
    if layout.parameters and z is not None:  # a parameter may also move a site or change a weight
        parameter_gains = jax.jacfwd(lambda p: _collocation.constraint_residual(problem, mesh, z, p))(parameters)
    positions, weights = problem.sites(parameters)
    site_panels, t = mesh.locate(positions)
    basis = _chebyshev.basis(t, layout.terms)
    sizes = jnp.array([_weight_size(weight, mesh) for weight in weights], problem.dtype)
    return Operator(problem, mesh, z, scale, residual, gains, parameter_gains, site_panels, basis, weights, sizes)


def _weight_size(weight: Any, mesh: Mesh) -> jax.Array:
    return mesh.length if weight is None else _quadrature.weight_error(weight, mesh.edges[0], mesh.edges[-1], 1)[1]


def _node_table(n: int, order: int, dtype: np.dtype) -> Any:
    """Each derivative of each basis function at each node: shape (order + 1, n, n + order)."""
    terms = n + order
    if terms <= _chebyshev.TABLE_LIMIT:
        table = _chebyshev.derivative_table(terms, order, terms) @ _transform.value_table(terms, n)
        return table.transpose(1, 2, 0).astype(dtype)
    identity = lax.optimization_barrier(jnp.eye(terms, dtype=dtype))  # too large to fold at compile time
    return _transform.to_values(_chebyshev.derivatives(identity, order, terms), n).transpose(1, 2, 0)
