"""A boundary value problem as traced functions of flat, real vectors.

A `Packing` converts between the user's unknowns (vectors, tuples, complex numbers, pytrees) and those flat vectors.
A stage that takes a `Problem` is compiled for each equation, so it does little but evaluate. All other stages see
arrays alone, and serve every equation of the same shapes. If JAX cannot trace the functions, the problem is `Untraced`,
and they are called from Python between two stages.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial, PyTreeDef
from jax.typing import ArrayLike

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import Watched
from jaxrsc._discrete.jumps import anchored
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._tracing.analysis import Switches, has_switches, may_jump, output_degrees, switches
from jaxrsc._tracing.arrays import Array, pick, take, uneven
from jaxrsc._tracing.control import has_x64, library_for, stage
from jaxrsc._tracing.derivatives import frozen
from jaxrsc._tracing.enclosures import may_be_narrow
from jaxrsc._tracing.program import Program

Shape = tuple[int, ...]
Samples = tuple[jax.Array, ...]  # Data for the equation, at collocation points.
Jet = list[list[jax.Array]]  # At one point, jet[i][k] is the k-th derivative of the i-th unknown function.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure of the unknown functions and parameters, and their places in flat vectors.

    The user's functions come first, then the fluxes that `diff` adds, and then the constraints' running integrals.
    """

    orders: tuple[int, ...]  # The order of each unknown function.
    shapes: tuple[Shape, ...]
    is_tuple: bool  # Whether the user sees a tuple of functions.
    parameter_tree: PyTreeDef
    parameter_shapes: tuple[Shape, ...]
    dtype: np.dtype
    fluxes: tuple[int, ...] = ()  # For each flux, the function whose order it has lowered.
    integrals: int = 0  # The number of running integrals.
    is_analytic: bool = False  # Whether it is analytic in u, as an eigenproblem is. Flat vectors may then be complex.
    is_extended: bool = False  # Whether the second half of each of the three kinds of function are variations.

    @property
    def stated(self) -> int:
        """The number of the user's own functions."""
        return self.joined - len(self.fluxes)

    @property
    def joined(self) -> int:
        """The number of functions that an interface's conditions join: the user's and the fluxes."""
        return len(self.orders) - self.integrals

    @property
    def kinds(self) -> tuple[int, int, int]:
        """The numbers of the user's functions, of fluxes and of running integrals."""
        return self.stated, len(self.fluxes), self.integrals

    @property
    def stated_orders(self) -> list[int]:
        """The orders of the user's functions, with each `diff` written out."""
        return [self.orders[i] + self.fluxes.count(i) for i in range(self.stated)]

    def blank_jet(self) -> list[list[jax.ShapeDtypeStruct]]:
        pairs = zip(self.orders, self.shapes, strict=True)
        return [[jax.ShapeDtypeStruct(shape, self.dtype)] * (order + 1) for order, shape in pairs]

    def with_flux(self, lowered: int) -> "Packing":
        orders, shapes = (*self.orders, 1), (*self.shapes, self.shapes[lowered])
        return dataclasses.replace(self, orders=orders, shapes=shapes, fluxes=(*self.fluxes, lowered))

    def with_integral(self, shape: Shape) -> "Packing":
        orders, shapes = (*self.orders, 1), (*self.shapes, shape)
        return dataclasses.replace(self, orders=orders, shapes=shapes, integrals=self.integrals + 1)

    @property
    def parts(self) -> int:
        return 2 if self.dtype.kind == "c" and not self.is_analytic else 1

    @property
    def flat_dtype(self) -> np.dtype:
        return self.dtype if self.is_analytic else self.real_dtype

    @property
    def real_dtype(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    @property
    def constraint_count(self) -> int:
        return self.interface_count + sum(map(math.prod, self.parameter_shapes))

    @property
    def interface_count(self) -> int:
        """The number of conditions at an interface: the sum of the orders of the user's components."""
        return sum(self.orders[i] * math.prod(self.shapes[i]) for i in range(self.joined))

    def by_component(self, items: Sequence[int] | np.ndarray) -> np.ndarray:
        """Repeat an item of each function for each of its real components."""
        return np.repeat(items, [self.parts * math.prod(shape) for shape in self.shapes])

    def layout(self, n: int) -> Layout:
        return self._layout(n, has_x64())

    @functools.lru_cache(maxsize=64)  # noqa: B019  (packings are small, and layouts cache their tables)
    def _layout(self, n: int, has_x64: bool) -> Layout:
        """Cache a layout for each precision, since JAX remembers the one in which it first saw a NumPy table."""
        orders = tuple(self.by_component(self.orders).tolist())
        parameters, fluxes = self.parameter_shapes, self.shapes[self.stated : self.joined]
        parameter_count, flux_count = (self.parts * sum(map(math.prod, own)) for own in (parameters, fluxes))
        return Layout(n, orders, parameter_count, self.parts, flux_count)

    @functools.cached_property
    def is_stated_value(self) -> np.ndarray:
        """Which entries of a jet are the values of the user's functions and parameters."""
        layout, components = self.layout(1), self.parts * sum(map(math.prod, self.shapes[: self.stated]))
        return (layout.degree == 0) & ((np.cumsum(layout.degree == 0) <= components) | layout.is_parameter)

    def present(self, functions: Sequence[object]) -> Any:
        """Return the items of the user's own functions as the user expects them: in a tuple, or one alone."""
        return tuple(functions[: self.stated]) if self.is_tuple else functions[0]

    def unpack(self, flat: jax.Array, extra: int) -> list[jax.Array]:
        """Cut the last axis into one (..., *shape, order + extra) array for each function.

        `extra` is 1 for a jet and n for a panel's unknowns.
        """
        functions, start = [], 0
        for order, shape in zip(self.orders, self.shapes, strict=True):
            part = flat[..., start : (start := start + math.prod(shape) * self.parts * (order + extra))]
            functions.append(self._combine(part.reshape(*flat.shape[:-1], *shape, self.parts, order + extra), -2))
        return functions

    def stated_forms(self, z: jax.Array, n: int) -> list[jax.Array]:
        """Return the integral form of each of the user's functions, of its `stated_orders`, from panels' unknowns."""
        forms = zip(self.unpack(z, n), self.orders, self.stated_orders, strict=False)
        return [chebyshev.raised(form, order, stated) for form, order, stated in forms]

    def unpack_derivatives(self, layout: Layout, groups: list[jax.Array]) -> Jet:
        """Return each derivative of each function, from the groups of one jet."""
        functions, blocks, start = [], iter(layout.by_block(groups)), 0
        for shape in self.shapes:
            if start == 0:
                block = next(blocks)
            own = slice(start, start + self.parts * math.prod(shape))
            functions.append([self._combine(group[own].reshape(*shape, self.parts), -1) for group in block])
            start = own.stop % len(block[0])
        return functions

    def unpack_parameters(self, flat: jax.Array) -> Any:
        """Return the user's pytree of parameters, from the end of a vector."""
        leaves, start = [], len(flat) - self.parts * sum(map(math.prod, self.parameter_shapes))
        for shape in self.parameter_shapes:
            part = flat[start : (start := start + self.parts * math.prod(shape))]
            leaves.append(self._combine(part.reshape(*shape, self.parts), -1).astype(self.dtype))
        return self.parameter_tree.unflatten(leaves)

    def pack(self, arrays: Sequence[ArrayLike]) -> jax.Array:
        """Return one flat vector of all the arrays' entries."""
        if not arrays:
            return jnp.zeros(0, self.real_dtype)
        flat = jnp.concatenate([jnp.ravel(jnp.asarray(array, self.dtype)) for array in arrays])
        return flat if self.parts == 1 else jnp.stack([flat.real, flat.imag], axis=-1).ravel()

    def _combine(self, array: jax.Array, axis: int) -> jax.Array:
        """Remove the axis of `parts`, by joining real and imaginary parts if there are two."""
        parts = [lax.index_in_dim(array, i, axis % array.ndim, keepdims=False) for i in range(self.parts)]
        return parts[0] if self.parts == 1 else lax.complex(*parts)


# --- The problem ---


class Reading(NamedTuple):
    """One use of the solution in the constraints: values at points of some shape, or an integral (shape None)."""

    function: int
    derivative: int
    shape: Shape | None
    side: int = 0  # The side of a breakpoint, -1 or 1, if the user names one.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interfaces:
    """Inner breakpoints whose conditions have the same structure."""

    conditions: Program  # (index, left derivatives, right derivatives, parameters, homotopy) -> residuals
    indices: np.ndarray | jax.Array  # Their places among the inner breakpoints.
    is_stacked: bool = dataclasses.field(metadata={"static": True})  # Whether each has constants of its own.


class Section(NamedTuple):
    """A hyperplane across a branch. It is the last constraint of a problem whose last parameter is left free."""

    positions: np.ndarray | jax.Array  # (points,)
    weights: np.ndarray | jax.Array  # (points, jet_size)
    offset: ArrayLike
    shift: ArrayLike  # It adds to the offset, but is kept apart so that changing it takes no arithmetic.

    def shifted(self, shift: float) -> "Section":
        return self._replace(shift=self.weights.dtype.type(shift))

    def residual(self, jets: jax.Array) -> jax.Array:
        return (self.weights * jets).sum() - self.offset - self.shift


def breakpoints_of(domain: tuple[Array, ...]) -> Any:
    """Return `Problem.domain` as a vector, which is a NumPy array unless it is traced."""
    library = library_for(domain)
    return library.asarray(domain[0])[:, 0] if np.ndim(domain[0]) else library.array(domain)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The equation and constraints, with every number that they depend on as a leaf.

    A *site* is a place where the constraints read the jet. The section's points come first, then the constraints' own
    points, and then each integral.
    """

    equation: Program  # (derivatives, parameters, x, samples, homotopy) -> residuals
    constraints: Program  # (readings, parameters, homotopy) -> (residuals, positions, weights, integrands)
    domain: tuple[Array, ...]  # The finite breakpoints, one by one or as one column.
    samples: Samples  # Each has shape (pieces, n).
    homotopy: Array | None  # It is 0 at `continue_from` and 1 at `args`. In an eigenproblem it is the eigenvalue.
    inflation: jax.Array | None  # It multiplies the highest derivatives, to ease a cold start. None means 1.
    packing: Packing = dataclasses.field(metadata={"static": True})
    n: int = dataclasses.field(metadata={"static": True})
    readings: tuple[Reading, ...] = dataclasses.field(metadata={"static": True})
    infinite: tuple[bool, bool] = dataclasses.field(metadata={"static": True})
    is_fixed: tuple[bool, ...] = dataclasses.field(metadata={"static": True})  # Which breakpoints are plain numbers.
    is_linear: bool = dataclasses.field(metadata={"static": True})
    secant_width: jax.Array | None = None  # (jet_size,): the least length of a secant. None means no secants.
    interfaces: tuple[Interfaces, ...] = ()  # At any other breakpoint the state is continuous.
    moving_domain: Program | None = None  # (parameters, homotopy) -> the user's breakpoints; `domain` maps onto them.
    unsampled: tuple[jax.Array | None, ...] | None = None  # Each (pieces,): `unsampled` for one of the `samples`.
    refusals: tuple[jax.Array, ...] = ()  # Whether the derivatives of some `samples` are NaN: see `guarded`.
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
        """Whether the problem has no programs: see `Untraced`."""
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
        """Which of the equation's flat arguments vary along a solution: the unknowns and x."""
        return range(len(self.unknown) + 1)

    @property
    def read(self) -> range:
        """Which of the constraints' flat arguments depend on the unknowns."""
        return range(len(self.readings) + len(self.packing.parameter_shapes))

    @property
    def highest_sites(self) -> np.ndarray:
        """The points at which the constraints read a highest derivative, of an equation that is known between nodes."""
        flags = [False] * len(self._section_positions)
        for function, derivative, shape, _ in self.readings:
            flags += [] if shape is None else [derivative == self.packing.orders[function]] * math.prod(shape)
        return np.flatnonzero([] if self.samples else flags)

    @property
    def joins_highest(self) -> bool:
        """Whether the conditions at an interface read a highest derivative, in the same sense."""
        places = np.cumsum(np.tile(np.add(self.packing.orders[: self.packing.joined], 1), 2)).tolist()
        graphs = [] if self.samples else [own.conditions.graph for own in self.interfaces]
        return any(any(output_degrees(graph, range(place, place + 1))) for graph in graphs for place in places)

    def values(self, x: jax.Array, jets: jax.Array, samples: Samples = ()) -> jax.Array:
        """Return the equations' residuals F, of shape (components, points), at jets of shape (jet_size, points)."""
        return self._on_groups(x, self.layout.grouped(jets), samples)

    def partials(self, x: jax.Array, jets: jax.Array, samples: Samples = ()) -> list[jax.Array]:
        """Return dF/du^(k) at each point, as one (components, entries, points) array for each group of the jet."""
        groups = self.layout.grouped(jets)

        def along(index: int, direction: np.ndarray | jax.Array) -> jax.Array:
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
        """Return dF/dx at fixed jets, which tells how much rounding x changes F. It is zero where not finite."""
        _, drift = jax.jvp(lambda moved: self.values(moved, jets), (x,), (jnp.ones_like(x),))
        return jnp.where(jnp.isfinite(drift), drift, 0)

    def _on_groups(self, x: jax.Array, groups: list[jax.Array], samples: Samples) -> jax.Array:
        def at_point(x: jax.Array, groups: list[jax.Array], samples: Samples) -> jax.Array:
            residuals = self.equation(*self._arguments(x, groups, samples, unlowered))
            if self.inflation is not None and defining:
                inflated = self.equation(*self._arguments(x, groups, samples, defining))
                residuals = [inflated[row] if row in defining.values() else own for row, own in enumerate(residuals)]
            return self.packing.pack(residuals)

        # In (a u')' + b u', inflation must spare the second u'. So it acts only where the innermost flux is defined.
        stated = self.packing.stated
        defining = {i: stated + flux for flux, i in enumerate(self.packing.fluxes) if i < stated}
        unlowered = [i for i in range(stated) if self.packing.orders[i] and i not in defining]
        return jax.vmap(at_point, (0, 1, 0), 1)(x, groups, samples)

    def _arguments(
        self, x: jax.Array, groups: list[jax.Array], samples: Samples, inflated: Iterable[int] = ()
    ) -> tuple[object, ...]:
        """Return the arguments of `equation` at one point, with the highest derivatives of some functions inflated."""
        derivatives = self.packing.unpack_derivatives(self.layout, groups)
        if self.inflation is not None:
            for i in inflated:
                derivatives[i][-1] *= self.inflation
        return derivatives, self.packing.unpack_parameters(groups[-1]), x, samples, self.homotopy

    def may_be_narrow(self, *, at_ends: bool) -> bool:
        """Return whether the equation can have a feature that samples miss. With `at_ends`, a layer there counts."""
        smooth = self.unknown if at_ends else self.varying
        return not self.is_untraced and may_be_narrow(self.equation.graph, self.varying, smooth)

    def along(self, jet_at: Callable[[jax.Array], jax.Array]) -> Watched:
        """Return the equation as a function of x alone, given the jet at each x."""

        def arguments_at(x: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(self._arguments(x, self.layout.grouped(jet_at(x)), ()))

        return Watched(self.equation, arguments_at, self.varying)

    @property
    def may_switch(self) -> bool:
        """Whether the equation may jump at a switch in x, such as x - c in `x < c`."""
        graph, place = self.equation.graph, len(self.unknown)
        return may_jump(graph, range(place, place + 1)) and has_switches(graph, place)

    def switches_at(self, x: jax.Array) -> Switches:
        """Return the equation's switches. The unknowns get irregular values, so none that depends on them is zero."""
        jet = jnp.asarray(uneven(1 + np.arange(self.layout.jet_size)), self.packing.flat_dtype)
        return switches(self.equation, len(self.unknown), self.along(lambda _: jet).arguments_at(x))

    def sites(self, parameters: jax.Array) -> tuple[jax.Array, list[Program | None]]:
        """Return the positions of the points, and a real weight function (or None) for each integral."""
        blank = blank_readings(self.packing, self.readings)
        _, positions, weights, _ = self.constraints(blank, self.packing.unpack_parameters(parameters), self.homotopy)
        return jnp.concatenate([self._section_positions, *map(jnp.ravel, positions)]), weights

    @property
    def _section_positions(self) -> np.ndarray | jax.Array:
        return np.zeros(0, self.dtype) if self.section is None else self.section.positions

    @property
    def sides(self) -> np.ndarray | None:
        """The `Reading.side` of each point, or None if no point has one."""
        sides = [r.side for r in self.readings if r.shape is not None for _ in range(math.prod(r.shape))]
        return np.array([0] * len(self._section_positions) + sides) if any(sides) else None

    def constraints_at(self, jets: jax.Array, parameters: jax.Array) -> jax.Array:
        """Return the constraints' residuals, from `jets` of shape (sites, jet_size)."""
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
        imaginary = parameters[len(parameters) + 1 - self.packing.parts :]  # The free parameter must be real.
        return jnp.concatenate(
            [self.packing.pack(residuals), self.section.residual(jets[:on_section])[None], imaginary]
        )

    def links_at(self, lefts: jax.Array, rights: jax.Array) -> jax.Array:
        """Return the link rows at the inner breakpoints, from the jets on each side, both (breakpoints, jet_size)."""

        def at_one(conditions: Program, index: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
            sides = (self.packing.unpack_derivatives(self.layout, self.layout.grouped(jet)) for jet in (left, right))
            joined = (own[: self.packing.joined] for own in sides)
            return self.packing.pack(conditions(index, *joined, self.packing.unpack_parameters(left), self.homotopy))

        rows = take(rights - lefts, self.layout.is_state)
        for own in self.interfaces:
            on_each = jax.vmap(at_one, (0 if own.is_stacked else None, 0, 0, 0))
            indices = jnp.asarray(own.indices)
            found = on_each(own.conditions, indices, pick(lefts, indices), pick(rights, indices))
            rows = rows.at[indices, : found.shape[1]].set(found, unique_indices=True)
        return rows

    def users_breakpoints(self, parameters: jax.Array) -> jax.Array:
        """Return the breakpoints in the user's coordinate. They differ from the solver's if the domain moves."""
        if self.moving_domain is None:
            return self.breakpoints
        return self.moving_domain(self.packing.unpack_parameters(parameters), self.homotopy)


def value_shape(packing: Packing, reading: Reading) -> Shape:
    return (*(reading.shape or ()), *packing.shapes[reading.function])


def blank_readings(packing: Packing, readings: tuple[Reading, ...]) -> list[np.ndarray]:
    """Return zeros for the readings, to get those results of the constraints that do not depend on them."""
    return [np.zeros(value_shape(packing, reading), packing.dtype) for reading in readings]


# --- Moving the breakpoints with the jumps that lie on them ---


def with_anchored_domain(problem: Problem, terms: Sequence[Program] = ()) -> Problem:
    """Give each inner breakpoint the velocity of any jump that lies on it: see `anchored`.

    `terms` are the functions of x that the problem will hold as samples.
    """
    is_inner = np.array([problem.infinite[0], *[True] * (len(problem.is_fixed) - 2), problem.infinite[1]])
    if len(problem.is_fixed) == 1:  # Its one breakpoint is inner only on the whole line.
        is_inner = np.array([is_inner.all()])
    is_free = is_inner & ~np.array(problem.is_fixed)
    if not is_free.any() or problem.moving_domain is not None:
        return problem
    anything = jnp.asarray(uneven(np.arange(problem.layout.parameters)), problem.dtype)
    terms = [term for term in (*terms, *problem.sites(anything)[1]) if term and has_switches(term.graph, 0)]
    if not (terms or problem.may_switch):
        return problem
    unsampled = dataclasses.replace(problem, samples=())  # They may be mere shapes as yet.
    found_at = Partial(_switches, dataclasses.replace(unsampled, domain=()), terms)
    domain = anchored(tuple(is_free.tolist()), problem.domain, *_reach_and_pins(frozen(unsampled)), found_at)
    return dataclasses.replace(problem, domain=domain)


@stage
def _reach_and_pins(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Return how near to each breakpoint a jump counts as on it, and which breakpoints an interface pins.

    A jump counts as on a breakpoint if no collocation point lies between them.
    """
    widths = jnp.pad(jnp.diff(problem.breakpoints), 1, constant_values=jnp.inf)
    reach = jnp.minimum(widths[:-1], widths[1:]) * float(1 - np.cos(np.pi / (2 * problem.n))) / 2
    is_pinned = jnp.zeros(len(reach), bool)
    for own in problem.interfaces:
        is_pinned = is_pinned.at[own.indices + (not problem.infinite[0])].set(True)
    rounding = jnp.finfo(reach.dtype).eps ** 0.5 * abs(problem.breakpoints)
    return jnp.where(jnp.isfinite(reach), reach, rounding), is_pinned


def _switches(problem: Problem, terms: list[Program], x: jax.Array) -> Switches:
    found = [switches(term, 0, x) for term in terms] + ([problem.switches_at(x)] if problem.may_switch else [])
    return [own for jumps, _ in found for own in jumps], [own for _, kinks in found for own in kinks]


# --- Functions that JAX cannot trace ---


class Evaluator(Protocol):
    """The user's functions on NumPy arrays. Jets have shape (jet_size, points)."""

    def values(self, x: np.ndarray, jets: np.ndarray) -> np.ndarray:
        """Return the equations' residuals, with shape (components, points)."""

    def partials(self, x: np.ndarray, jets: np.ndarray, by_differences: bool) -> np.ndarray:
        """Return the residuals' derivatives in the jet, with shape (components, jet_size, points)."""

    def constraints(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals at the jets at the two ends, and their Jacobian, of shape (state_size, jet_size, 2)."""


@dataclasses.dataclass(frozen=True)
class Untraced(Problem):
    """A problem with no programs. A stage sees all but the last two fields, so it is compiled once for each shape."""

    evaluator: Evaluator = None  # type: ignore[assignment]  # Inside a stage there is none.
    detuning: float = 0  # The partials in the state are made too large by this share, to get past a resonance.

    def sites(self, parameters: jax.Array) -> tuple[jax.Array, list[Program | None]]:
        return jnp.stack([self.breakpoints[0], self.breakpoints[-1]]), []

    def jets_at(self, t: tuple[float, ...], edges: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x and the jets at places `t` of each panel, shaped (panels, places) and (jet_size, panels, places)."""
        layout, half_widths = self.layout, (edges[1:, None] - edges[:-1, None]) / 2
        blocks = [
            (form @ _table(order, layout.n, t)).reshape(len(z), -1, len(t))
            for form, (order, *_) in zip(layout.forms(z), layout.blocks, strict=True)
        ]
        local = np.concatenate([*blocks, layout.parameters_in(z)[..., None].repeat(len(t), axis=2)], axis=1)
        x = np.minimum(edges[:-1, None] + half_widths * (1 + np.array(t)), edges[1:, None])
        return x, local.swapaxes(0, 1) / half_widths ** layout.degree[:, None, None]

    def tables(self, x: np.ndarray, jets: np.ndarray, rows: int, *, for_check: bool = False) -> list[np.ndarray]:
        """Return the residuals and the partials, each with a first axis for the panels that is padded to `rows`.

        With `for_check`, the `drift` is returned too, and the partials do not rely on the user's Jacobian.
        """
        is_state, points = self.layout.is_state[:, None], x.shape[1]
        inflation = np.where(is_state, 1, 1 if self.inflation is None else float(self.inflation))
        x, jets = x.ravel(), jets.reshape(len(jets), -1) * inflation
        values, partials = self.evaluator.values(x, jets), self.evaluator.partials(x, jets, for_check)
        found = [values, partials * (inflation + self.detuning * is_state)]
        if for_check:
            inward = x + np.finfo(x.dtype).eps ** 0.5 * (self.breakpoints[[0, -1]].mean() - x)
            drift = (self.evaluator.values(inward, jets) - values) / (inward - x)
            found.append(np.where(np.isfinite(drift), drift, 0))
        return [padded(np.moveaxis(own.reshape(*own.shape[:-1], -1, points), -2, 0), rows) for own in found]


def padded(array: np.ndarray, rows: int) -> np.ndarray:
    """Append rows of zeros, up to this many rows."""
    if len(array) == rows:
        return array
    table = np.zeros((rows, *array.shape[1:]), array.dtype)
    table[: len(array)] = array
    return table


@functools.lru_cache(maxsize=16)
def _table(order: int, n: int, t: tuple[float, ...]) -> np.ndarray:
    """Return the matrix that takes an integral form to each of its derivatives at each place `t`."""
    terms = n + order
    table = chebyshev.derivative_table(terms, order, terms) @ chebyshev.basis_table(np.array(t), terms)
    return table.reshape(terms, -1)


_FIELDS = {
    is_static: [own.name for own in dataclasses.fields(Problem) if own.metadata.get("static", False) == is_static]
    for is_static in (False, True)
}
jax.tree_util.register_dataclass(Untraced, _FIELDS[False], _FIELDS[True], drop_fields=["evaluator", "detuning"])
