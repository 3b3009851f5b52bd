"""The constraints, linearised at an iterate."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.sizes import component_sizes, magnitudes, with_floor
from jaxrsc._evaluation.problem import Problem
from jaxrsc._evaluation.residual import constraint_residual, locate_sites, site_jets
from jaxrsc._series import quadrature
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import largest, pick, product, total


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    layout: Layout
    mesh: Mesh
    residual: jax.Array
    gains: jax.Array  # (state_size, sites, jet_size): their derivatives in what they read
    parameter_gains: jax.Array  # (state_size, parameters)
    site_panels: jax.Array  # (points,)
    site_basis: jax.Array  # (points, terms)
    weights: list[Any]

    def on_series(self, panel: Any) -> jax.Array:
        """Their weights on the series of a panel's local jet: shape (state_size, jet_size, terms)."""
        left, right = self.mesh.ends(panel)
        points = jnp.where((self.site_panels == panel)[:, None], self.site_basis, 0)
        integrals = [quadrature.integral_weights(w, left, right, self.layout.terms)[None] for w in self.weights]
        gains = (self.gains * self.layout.to_physical((right - left) / 2)[None, None]).transpose(0, 2, 1)
        return product(gains, jnp.concatenate([points, *integrals]))

    def rows(self, panel: Any) -> jax.Array:
        """A panel's part of them: shape (state_size, size)."""
        layout, on_series = self.layout, self.on_series(panel)
        blank = jax.ShapeDtypeStruct((layout.state_size, layout.size), on_series.dtype)
        (rows,) = jax.linear_transpose(layout.series, blank)(on_series)
        if layout.parameters:
            own = jnp.where(panel == 0, self.parameter_gains, 0)
            rows += jnp.pad(own, ((0, 0), (layout.size - layout.parameters, 0)))
        return rows

    def are_initial(self) -> jax.Array:
        """Which of them read the first panel alone."""
        is_beyond = jnp.concatenate([self.site_panels > 0, np.ones(len(self.weights), bool)])
        return ~((self.gains != 0) & is_beyond[None, :, None]).any(axis=(1, 2))

    def terms(self, sizes: jax.Array) -> jax.Array:
        """`Operator.constraint_terms`, given the size of the jet at each site, or one for all."""
        layout, dtype = self.layout, self.gains.dtype
        reach = jnp.concatenate([jnp.ones(len(self.site_basis), dtype), *map(self._weight_size, self.weights)])
        gains = abs(self.gains) * reach[None, :, None]
        if layout.parameters:
            own = jnp.pad(abs(self.parameter_gains), ((0, 0), (layout.jet_size - layout.parameters, 0)))
            gains += own[:, None] / len(reach)
        sizes = with_floor(layout, sizes, component_sizes(layout, sizes), self.mesh.length)
        return jnp.stack([total(gains * sizes[None], axis=1), total(gains, axis=1)])

    def site_sizes(self, z: jax.Array) -> jax.Array:
        """They are local, so that a solution which grows by many decades is not taken for an ill-posed one."""

        def sizes(rows: jax.Array, widths: jax.Array) -> jax.Array:
            return magnitudes(self.layout, rows) * jax.vmap(self.layout.to_physical)(widths / 2)

        at_points = sizes(pick(z, self.site_panels), self.mesh.width(self.site_panels))
        if not self.weights:
            return at_points
        anywhere = self.mesh.map(lambda left, right, own: sizes(own[None], (right - left)[None]), z).max(axis=0)
        return jnp.concatenate([at_points, *[anywhere] * len(self.weights)])

    def weight_errors(self) -> jax.Array | None:
        """Each panel's relative error in the integrals of the weight functions."""
        weights = [weight for weight in self.weights if weight is not None]
        if not weights:
            return None

        def on_panel(left: jax.Array, right: jax.Array) -> jax.Array:
            return jnp.array([quadrature.weight_error(weight, left, right, self.layout.terms) for weight in weights])

        errors, sizes = jnp.moveaxis(self.mesh.map(on_panel), -1, 0)
        whole = sizes.sum(axis=0, keepdims=True)
        return largest(jnp.where(whole > 0, errors / whole, 0))

    def _weight_size(self, weight: Any) -> jax.Array:
        """About the integral of its modulus."""
        first, last = self.mesh.edges[0], self.mesh.edges[-1]
        return (last - first if weight is None else quadrature.weight_error(weight, first, last, 1)[1])[None]


def linearise_constraints(problem: Problem, mesh: Mesh, z: jax.Array | None) -> Constraints:
    layout = problem.layout
    parameters = jnp.zeros(layout.parameters, problem.dtype) if z is None else layout.parameters_in(z[0])
    sites = locate_sites(problem, mesh, parameters)
    jets = site_jets(problem, mesh, z, sites)
    residual, pull = jax.vjp(lambda read: problem.constraints_at(read, parameters), jets)
    (gains,) = jax.vmap(pull)(np.eye(layout.state_size, dtype=residual.dtype))
    parameter_gains = jnp.zeros((layout.state_size, 0), problem.dtype)
    if layout.parameters and z is not None:  # a parameter may also move a site or change a weight
        parameter_gains = jax.jacfwd(lambda p: constraint_residual(problem, mesh, z, p))(parameters)
    return Constraints(layout, mesh, residual, gains, parameter_gains, *sites)
