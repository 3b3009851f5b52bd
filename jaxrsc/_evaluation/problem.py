"""A boundary value problem as traced functions of flat, real vectors.

A stage that takes a `Problem` is compiled for each equation, so it does little but evaluate. All other stages see
arrays alone, and serve every equation of the same shapes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete.layout import Layout
from jaxrsc._evaluation.packing import Packing, Shape
from jaxrsc._series.features import Watched
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.arrays import pick, take
from jaxrsc._tracing.control import library_for
from jaxrsc._tracing.enclosures import may_be_narrow
from jaxrsc._tracing.program import Program


class Reading(NamedTuple):
    """One use of the solution in the constraints: values at points of some shape, or an integral (shape None)."""

    function: int
    derivative: int
    shape: Shape | None
    side: int = 0  # of a breakpoint: -1 or 1, if the user names one


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interfaces:
    """Inner breakpoints whose conditions have the same structure."""

    conditions: Program  # (index, left derivatives, right derivatives, parameters, homotopy) -> residuals
    indices: Any
    is_stacked: bool = dataclasses.field(metadata={"static": True})  # whether each has constants of its own


class Section(NamedTuple):
    """A hyperplane across a branch: the last constraint, where the problem's last parameter is left free."""

    positions: Any  # (points,)
    weights: Any  # (points, jet_size)
    offset: Any
    shift: Any  # adds to the offset; apart from it, so that a new one takes no arithmetic

    def shifted(self, shift: float) -> "Section":
        return self._replace(shift=self.weights.dtype.type(shift))

    def residual(self, jets: jax.Array) -> jax.Array:
        return (self.weights * jets).sum() - self.offset - self.shift


def breakpoints_of(domain: tuple[Any, ...]) -> Any:
    library = library_for(domain)
    return library.asarray(domain[0])[:, 0] if np.ndim(domain[0]) else library.array(domain)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The equation and constraints, with every number that they depend on as a leaf.

    A *site* is a place where the constraints read the jet: each point, the section's first, then each integral.
    """

    equation: Program  # (derivatives, parameters, x, samples, homotopy) -> residuals
    constraints: Program  # (readings, parameters, homotopy) -> (residuals, positions, weights, integrands)
    domain: tuple[Any, ...]  # the finite breakpoints: one by one, or as one column
    samples: tuple[jax.Array, ...]  # each (pieces, n): data for the equation, at the collocation points
    homotopy: Any  # the homotopy parameter: 0 at `continue_from`, 1 at `args`. In an eigenproblem, the eigenvalue
    inflation: Any  # multiplies the highest derivatives, to ease a cold start; None is 1
    packing: Packing = dataclasses.field(metadata={"static": True})
    n: int = dataclasses.field(metadata={"static": True})
    readings: tuple[Reading, ...] = dataclasses.field(metadata={"static": True})
    infinite: tuple[bool, bool] = dataclasses.field(metadata={"static": True})
    is_fixed: tuple[bool, ...] = dataclasses.field(metadata={"static": True})  # which breakpoints are plain numbers
    is_linear: bool = dataclasses.field(metadata={"static": True})
    blur: Any = None  # (jet_size,): how far to either side the slopes of a fractional power are taken; None is 0
    interfaces: tuple[Interfaces, ...] = ()  # at any other breakpoint, the state is continuous
    moving_domain: Program | None = None  # (parameters, homotopy) -> the user's breakpoints, for which `domain` stands
    unsampled: tuple[jax.Array | None, ...] | None = None  # each (pieces,): about the integral of what `samples` miss
    mesh: Mesh | None = None  # The panels that `mesh` gives, unless there is just one on each piece.
    section: Section | None = None

    @property
    def breakpoints(self) -> Any:
        return breakpoints_of(self.domain)

    @property
    def fixed_mesh(self) -> Mesh:
        """The mesh of a solve that does not refine."""
        return self.mesh or Mesh(self.breakpoints)

    @property
    def panels(self) -> int:
        """How many panels the `fixed_mesh` has."""
        return self.mesh.capacity if self.mesh else len(self.is_fixed) - 1

    @property
    def layout(self) -> Layout:
        return self.packing.layout(self.n)

    @property
    def dtype(self) -> np.dtype:
        return self.packing.real_dtype

    @property
    def is_untraced(self) -> bool:
        """Whether it has no programs: see `Untraced`."""
        return self.equation is None

    @property
    def is_one_interval(self) -> bool:
        return self.panels == 1 and not any(self.infinite)

    @property
    def unknown(self) -> range:
        """Which of the equation's flat arguments are the unknowns."""
        return range(sum(self.packing.orders) + len(self.packing.orders) + len(self.packing.parameter_shapes))

    @property
    def varying(self) -> range:
        """Those, and x."""
        return range(len(self.unknown) + 1)

    @property
    def read(self) -> range:
        """Which of the constraints' flat arguments are unknown."""
        return range(len(self.readings) + len(self.packing.parameter_shapes))

    def values(self, x: jax.Array, jets: jax.Array, samples: Any = ()) -> jax.Array:
        """The equations' residuals at jets of shape (jet_size, points): shape (components, points)."""
        return self._on_groups(x, self.layout.grouped(jets), samples)

    def slopes(self, x: jax.Array, jets: jax.Array, samples: Any = ()) -> list[jax.Array]:
        """Their derivatives in each group of the jet, point by point: each of shape (components, entries, points)."""
        groups = self.layout.grouped(jets)

        def along(index: int, direction: Any) -> jax.Array:
            def moved(group: jax.Array) -> jax.Array:
                return self._on_groups(x, [*groups[:index], group, *groups[index + 1 :]], samples)

            return jax.jvp(moved, (groups[index],), (jnp.broadcast_to(direction[:, None], groups[index].shape),))[1]

        return [
            along(index, np.ones(1, jets.dtype))[:, None]
            if len(group) == 1
            else jax.vmap(functools.partial(along, index), out_axes=1)(np.eye(len(group), dtype=jets.dtype))
            for index, group in enumerate(groups)
        ]

    def drift(self, x: jax.Array, jets: jax.Array) -> jax.Array:
        """Their own derivative in x, which tells what rounding x does to them."""
        _, drift = jax.jvp(lambda moved: self.values(moved, jets), (x,), (jnp.ones_like(x),))
        return jnp.where(jnp.isfinite(drift), drift, 0)

    def _on_groups(self, x: jax.Array, groups: list[jax.Array], samples: Any) -> jax.Array:
        def at_point(x: jax.Array, groups: list[jax.Array], samples: Any) -> jax.Array:
            return self.packing.pack(self.equation(*self._arguments(x, groups, samples)))

        return jax.vmap(at_point, (0, 1, 0), 1)(x, groups, samples)

    def _arguments(self, x: jax.Array, groups: list[jax.Array], samples: Any) -> tuple[Any, ...]:
        derivatives = self.packing.unpack_derivatives(self.layout, groups)
        if self.inflation is not None:
            for own in derivatives[: self.packing.stated]:
                own[-1] *= self.inflation if len(own) > 1 else 1
        return derivatives, self.packing.unpack_parameters(groups[-1]), x, samples, self.homotopy

    def may_be_narrow(self, *, at_ends: bool) -> bool:
        """Whether the equation can have a feature that samples miss; a layer `at_ends` may count as one."""
        smooth = self.unknown if at_ends else self.varying
        return not self.is_untraced and may_be_narrow(self.equation.graph, self.varying, smooth)

    def along(self, jet_at: Callable[[jax.Array], jax.Array]) -> Watched:
        """The equation as a function of x alone, given the jet at each x."""

        def arguments_at(x: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(self._arguments(x, self.layout.grouped(jet_at(x)), ()))

        return Watched(self.equation, arguments_at, self.varying)

    def sites(self, parameters: jax.Array) -> tuple[jax.Array, list[Program | None]]:
        """The points' positions, and a real weight function (or None) for each integral."""
        blank = blank_readings(self.packing, self.readings)
        _, positions, weights, _ = self.constraints(blank, self.packing.unpack_parameters(parameters), self.homotopy)
        return jnp.concatenate([self._section_positions, *map(jnp.ravel, positions)]), weights

    @property
    def _section_positions(self) -> Any:
        return np.zeros(0, self.dtype) if self.section is None else self.section.positions

    @property
    def sides(self) -> np.ndarray | None:
        """Of each point, if any has one."""
        sides = [r.side for r in self.readings if r.shape is not None for _ in range(math.prod(r.shape))]
        return np.array([0] * len(self._section_positions) + sides) if any(sides) else None

    def constraints_at(self, jets: jax.Array, parameters: jax.Array) -> jax.Array:
        """The constraints' residuals, from the jet at each site: `jets` has shape (sites, jet_size)."""
        on_section = len(self._section_positions)
        functions = self.packing.unpack(jets[on_section:], 1)
        point, integral = 0, sum(math.prod(r.shape) for r in self.readings if r.shape is not None)
        values = []
        for function, derivative, shape, _ in self.readings:
            column = functions[function][..., derivative]
            if shape is None:
                values.append(column[(integral := integral + 1) - 1])
            else:
                values.append(column[point : (point := point + math.prod(shape))].reshape(shape + column.shape[1:]))
        residuals, *_ = self.constraints(values, self.packing.unpack_parameters(parameters), self.homotopy)
        if self.section is None:
            return self.packing.pack(residuals)
        imaginary = parameters[len(parameters) + 1 - self.packing.parts :]  # the free parameter is real
        return jnp.concatenate(
            [self.packing.pack(residuals), self.section.residual(jets[:on_section])[None], imaginary]
        )

    def links_at(self, lefts: jax.Array, rights: jax.Array) -> jax.Array:
        """The link rows at the inner breakpoints, from the jets on their two sides: each (breakpoints, jet_size)."""

        def at_one(conditions: Program, index: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
            sides = (self.packing.unpack_derivatives(self.layout, self.layout.grouped(jet)) for jet in (left, right))
            stated = (own[: self.packing.stated] for own in sides)
            return self.packing.pack(conditions(index, *stated, self.packing.unpack_parameters(left), self.homotopy))

        rows = take(rights - lefts, self.layout.is_state)
        for own in self.interfaces:
            on_each = jax.vmap(at_one, (0 if own.is_stacked else None, 0, 0, 0))
            indices = jnp.asarray(own.indices)
            found = on_each(own.conditions, indices, pick(lefts, indices), pick(rights, indices))
            rows = rows.at[indices, : found.shape[1]].set(found, unique_indices=True)
        return rows

    def users_breakpoints(self, parameters: jax.Array) -> Any:
        if self.moving_domain is None:
            return self.breakpoints
        return self.moving_domain(self.packing.unpack_parameters(parameters), self.homotopy)


def value_shape(packing: Packing, reading: Reading) -> Shape:
    return (*(reading.shape or ()), *packing.shapes[reading.function])


def blank_readings(packing: Packing, readings: tuple[Reading, ...]) -> list[np.ndarray]:
    """For those results of the constraints that do not depend on what they read."""
    return [np.zeros(value_shape(packing, reading), packing.dtype) for reading in readings]
