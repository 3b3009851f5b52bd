"""The discrete eigenproblem A(lam) z = 0, and its evaluation from the user's functions.

A(lam) = A_0 + lam A_1 (+ lam^2 A_2) has the rows that `layout` describes. A set of vectors, of unknowns or of rows, has
shape (capacity, count, size), and is complex if the problem is.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrsc._discrete import collocation
from jaxrsc._discrete.features import Watched, unsampled
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import Blocks, Matrix, link_rows
from jaxrsc._problem.linearisation import (
    Constraints,
    linearise_constraints,
    links_and_gains,
    on_nodes,
    panels_after_interfaces,
    rows_at_edges,
)
from jaxrsc._problem.problem import Problem
from jaxrsc._tracing.analysis import output_powers
from jaxrsc._tracing.arrays import Array, contract, first_axes, pick, product, take, total
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.program import Program

_Tree = TypeVar("_Tree")  # A pytree of arrays.

_MOST_SMALL = 1024  # All the eigenvalues of a matrix of this size take about a second.
PARTS = ("equation", "constraints", "interfaces")  # These are the parts of a problem's statement.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pencil:
    """The coefficients A_p. The fields are those of an `Operator`, with an added axis `powers` for p."""

    layout: Layout
    mesh: Mesh
    partials: list[jax.Array]  # each (capacity, powers, components, entries, n)
    constraint_rows: jax.Array  # (capacity, powers, state_size, size)
    is_initial: jax.Array
    at_edge: jax.Array | None  # This and `gains` are as in `Joints`, or None without interfaces.
    gains: jax.Array | None  # (powers, rows, 2, state_size, jet_size)

    @property
    def degree(self) -> int:
        return self.constraint_rows.shape[1] - 1

    @property
    def dtype(self) -> np.dtype:
        return self.constraint_rows.dtype

    @property
    def is_small(self) -> bool:
        """Whether it is one panel, and so small that all its eigenvalues can be found."""
        return self.mesh.capacity == 1 and self.degree * self.layout.size <= _MOST_SMALL

    def at(self, lam: jax.Array) -> Matrix:
        """Return A(lam), for the linear solvers."""
        return self.combination([jnp.ones_like(lam), lam, lam * lam][: self.degree + 1])

    def combination(self, weights: list[jax.Array]) -> Matrix:
        """Return the sum of weights[p] A_p."""
        return Matrix(self.layout, self.mesh, jax.tree_util.Partial(_blocks, self, weights), self.is_initial)

    def times(self, weights: list[jax.Array], vectors: jax.Array, *, transposed: bool = False) -> jax.Array:
        """Apply a `combination` or its transpose. Unlike `images` it has no reverse mode, and compiles far sooner."""
        matrix = self.combination(weights)
        if self.is_small:
            return product(vectors, matrix.dense() if transposed else matrix.dense().T)
        return matrix.apply_transposed(vectors) if transposed else matrix.apply(vectors)

    def local_partials(self, index: Index) -> jax.Array:
        """Return a panel's partials in its local jet, with shape (powers, components, jet_size, n)."""
        partials = [pick(a_k, index) for a_k in self.partials]
        return by_entry(self.layout, self.layout.localised(partials, self.mesh.width(index) / 2))

    @stage
    def images(self, z: jax.Array) -> jax.Array:
        """Return A_p z for each power p, with shape (powers, *z.shape)."""
        layout, mesh = self.layout, self.mesh

        def on_panel(
            left: jax.Array, right: jax.Array, own: jax.Array, partials: list[jax.Array], constraints: jax.Array
        ) -> tuple[jax.Array, jax.Array, jax.Array]:
            half_width, jets = (right - left) / 2, collocation.local_jets(layout, own)
            rows = jax.vmap(layout.apply, (0, None))(layout.localised(partials, half_width), jets)
            ends = product(own, layout.end_jet_rows.T.astype(own.dtype)) * layout.to_physical(half_width)[None, :, None]
            return rows.reshape(*rows.shape[:2], -1), contract("dcs,ks->dkc", constraints, own), ends

        rows, constraints, ends = mesh.map(on_panel, z, self.partials, self.constraint_rows)
        links = constraints.sum(axis=0, keepdims=True)
        if mesh.capacity > 1:
            joins = self._joins(jnp.stack([ends[:-1, ..., 1], ends[1:, ..., 0]], axis=1))
            links = jnp.concatenate([links, jnp.where(first_axes(mesh.live[1:], 4), joins, 0)])
        return jnp.concatenate([rows, links], axis=-1).swapaxes(0, 1)

    @stage
    def transposed_images(self, y: jax.Array) -> jax.Array:
        """Return A_p^T y for each power p, with shape (powers, *y.shape)."""
        _, pull = jax.vjp(self.images, jnp.zeros_like(y))
        return jax.vmap(lambda power: pull(first_axes(power, 4) * y[None])[0])(np.eye(self.degree + 1, dtype=y.dtype))

    def term_sizes(self, index: Index, jets: jax.Array) -> jax.Array:
        """Sum the moduli of the terms in each of a panel's rows, for local `jets` of the given sizes.

        The result has shape (powers, count, size), with zeros for the constraints.
        """
        layout, half_width = self.layout, self.mesh.width(index) / 2
        partials = layout.localised([abs(pick(a_k, index)) for a_k in self.partials], half_width)
        rows = jax.vmap(layout.apply, (0, None))(partials, jets[..., None])
        jets = jets * layout.to_physical(half_width)[None]
        if self.gains is None or self.at_edge is None:
            links = jnp.pad(take(jets, layout.is_state)[None], ((0, self.degree), (0, 0), (0, 0)))
        else:
            gains = abs(pick(self.gains.swapaxes(0, 1), pick(self.at_edge, index))).max(axis=1)
            links = contract("dcj,kj->dkc", gains, jets)
        return jnp.concatenate([rows.reshape(*rows.shape[:2], -1), jnp.where(index == 0, 0, links)], axis=-1)

    def constraint_sizes(self, z: jax.Array) -> jax.Array:
        """Sum the moduli of the terms in each constraint at `z`. The result has shape (powers, count, state_size)."""
        return contract("pdcs,pks->dkc", abs(self.constraint_rows), abs(z))

    def _joins(self, sides: jax.Array) -> jax.Array:
        """Return the link rows at the inner edges, from jets on their sides of shape (edges, 2, count, jet_size)."""
        if self.gains is None or self.at_edge is None:
            jumps = take(sides[:, 1] - sides[:, 0], self.layout.is_state)[:, None]
            return jnp.pad(jumps, ((0, 0), (0, self.degree), (0, 0), (0, 0)))
        return contract("edscj,eskj->edkc", pick(self.gains.swapaxes(0, 1), self.at_edge[1:-1]), sides)


def _blocks(pencil: Pencil, weights: list[jax.Array], index: Index) -> Blocks:
    def summed(coefficients: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, map(jnp.multiply, weights, coefficients))

    layout, half_width = pencil.layout, pencil.mesh.width(index) / 2
    partials = layout.localised([summed(pick(a_k, index)) for a_k in pencil.partials], half_width)
    joints = None if pencil.gains is None or pencil.at_edge is None else (pencil.at_edge, summed(pencil.gains))
    links = link_rows(layout, layout.to_physical(half_width), joints, index).astype(pencil.dtype)
    links = links if joints else weights[0] * links  # Plain continuity belongs to A_0.
    constraints = summed(pick(pencil.constraint_rows, index))
    return Blocks(partials, None, constraints, links if pencil.mesh.capacity > 1 else None)


def by_entry(layout: Layout, partials: list[jax.Array]) -> jax.Array:
    """Join the groups of partials into one array, in the order of a jet's entries."""
    entries = np.concatenate([np.arange(layout.jet_size)[group] for group in layout.groups])
    return take(jnp.concatenate(partials, axis=-2), np.argsort(entries), -2)


def polynomial(coefficients: jax.Array, lam: ArrayLike) -> jax.Array:
    """Return sum_p coefficients[p] lam^p. `lam` is one number, or broadcasts against one coefficient."""
    return functools.reduce(lambda value, own: value * lam + own, list(coefficients)[::-1])


def slope_at(coefficients: jax.Array, lam: ArrayLike) -> jax.Array:
    """Return the derivative in `lam` of a `polynomial` of degree 1 or 2."""
    return coefficients[1] if len(coefficients) == 2 else coefficients[1] + 2 * lam * coefficients[2]


def each(numbers: jax.Array) -> jax.Array:
    """Shape one number for each vector of a set, so that it multiplies that vector."""
    return numbers[None, :, None]


def pairing(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return the matrix of dot products of one set of vectors with another, without conjugation."""
    return contract("pis,pjs->ij", left, right)


def dots(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return the diagonal of `pairing`."""
    return total((left * right).sum(axis=-1), axis=0)


def combined(vectors: jax.Array, weights: jax.Array) -> jax.Array:
    """Return the set of vectors whose member j is the sum over i of `weights[i, j]` times vector i."""
    return contract("pis,ij->pjs", vectors, weights)


# --- From a problem to its pencil ---


def programs_by_part(problem: Problem) -> list[tuple[str, Program]]:
    conditions = [(PARTS[2], own.conditions) for own in problem.interfaces]
    return [(PARTS[0], problem.equation), (PARTS[1], problem.constraints), *conditions]


def powers_of_eigenvalue(program: Program) -> tuple[int, ...]:
    """Return the degree of each flat output in the eigenvalue, which is the program's last argument."""
    last = len(program.graph.jaxpr.invars) - program.graph.constants
    return output_powers(program.graph, range(last - 1, last))


def degree_of(problem: Problem) -> int:
    return max(max(powers_of_eigenvalue(program)) for _, program in programs_by_part(problem))


def at_eigenvalue(problem: Problem, lam: ArrayLike) -> Problem:
    return dataclasses.replace(problem, homotopy=jnp.asarray(lam, problem.packing.dtype))


def _coefficients(problem: Problem, function: Callable[[Problem], _Tree]) -> _Tree:
    """Return the coefficient of each power of the eigenvalue in `function(problem)`, along a new first axis.

    They come from derivatives at zero, since differences of values would cancel in some units.
    """
    zero, one = (np.asarray(number, problem.packing.dtype) for number in (0, 1))

    def with_derivative(lam: Array) -> tuple[_Tree, _Tree]:
        return jax.jvp(lambda moved: function(at_eigenvalue(problem, moved)), (lam,), (one,))

    if degree_of(problem) == 1:
        return jax.tree.map(lambda *terms: jnp.stack(terms), *with_derivative(zero))
    lower, (_, curvature) = jax.jvp(with_derivative, (zero,), (one,))
    return jax.tree.map(lambda value, first, second: jnp.stack([value, first, second / 2]), *lower, curvature)


@stage
def _partials_at(problem: Problem, x: jax.Array) -> list[jax.Array]:
    """Return the equation's partials at x. Each group has shape (powers, components, entries, points)."""
    return _coefficients(problem, lambda own: own.partials(x, _zero_jets(problem, len(x))))


def local_partials_at(problem: Problem, left: jax.Array, right: jax.Array, t: np.ndarray | jax.Array) -> jax.Array:
    """Return a panel's local partials at places `t` in [-1, 1], with shape (powers, components, jet_size, points)."""
    layout, half_width = problem.layout, (right - left) / 2
    return by_entry(layout, layout.localised(_partials_at(problem, left + half_width * (1 + t)), half_width))


def at_rest(problem: Problem) -> Watched:
    """Return the equation as a function of x alone, in which to look for narrow features of its coefficients."""
    return at_eigenvalue(problem, 1).along(lambda _: _zero_jets(problem, 1)[:, 0])


def missed_partials(
    problem: Problem, ends: Sequence[jax.Array], along: Callable[[Callable[[Problem], jax.Array]], jax.Array]
) -> jax.Array:
    """Estimate the integral over [-1, 1] of what a panel's nodes miss of the local partials, near narrow features.

    `along` evaluates a function of the problem, or its derivatives. The last axes are (powers, components, jet_size).
    """
    layout, half_width = problem.layout, (ends[1] - ends[0]) / 2

    def partials(x: jax.Array) -> jax.Array:
        return along(lambda own: by_entry(layout, layout.localised(_partials_at(own, x[None]), half_width))[..., 0])

    return unsampled(at_rest(problem), partials, ends, layout.n)[0] / half_width


@stage
def constraints_of(problem: Problem, mesh: Mesh) -> Constraints:
    """Linearise the constraints, with a first axis for the powers in their `residual` and in both their gains."""

    def in_lam(own: Problem) -> tuple[jax.Array, jax.Array, jax.Array]:
        found = linearise_constraints(own, mesh, None)
        return found.residual, found.gains, found.parameter_gains

    residual, gains, in_parameters = _coefficients(problem, in_lam)
    plain = linearise_constraints(problem, mesh, None)
    return dataclasses.replace(plain, residual=residual, gains=gains, parameter_gains=in_parameters)


@stage
def pencil_of(problem: Problem, mesh: Mesh) -> Pencil:
    """Evaluate the pencil on a mesh. It is differentiable in `problem`, and the mesh moves with the breakpoints."""
    layout, mesh = problem.layout, mesh.following(problem.breakpoints)
    constraints = constraints_of(problem, mesh)

    def rows_of(gains: jax.Array, parameter_gains: jax.Array, index: jax.Array) -> jax.Array:
        return dataclasses.replace(constraints, gains=gains, parameter_gains=parameter_gains).rows(index)

    def on_panel(left: jax.Array, right: jax.Array, index: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        x, _ = collocation.at_nodes(layout, left, right, None)
        rows = jax.vmap(rows_of, (0, 0, None))(constraints.gains, constraints.parameter_gains, index)
        return on_nodes(functools.partial(_partials_at, problem), x, left, right, mesh.is_adapted), rows

    partials, rows = mesh.map(on_panel, np.arange(mesh.capacity, dtype=np.int32))
    is_initial = dataclasses.replace(constraints, gains=abs(constraints.gains).sum(axis=0)).are_initial()
    if not problem.interfaces:
        return Pencil(layout, mesh, partials, rows, is_initial, None, None)
    panels = panels_after_interfaces(problem, mesh)
    return Pencil(layout, mesh, partials, rows, is_initial, rows_at_edges(mesh, panels), _at_interfaces(problem)[1])


def sources(problem: Problem, mesh: Mesh) -> jax.Array:
    """Return which of the `PARTS` are inhomogeneous, that is, have a term without the unknown."""

    def on_panel(index: Index) -> jax.Array:
        x, _ = collocation.at_nodes(problem.layout, *mesh.ends(index), None)
        return (abs(_coefficients(problem, lambda own: own.values(x, _zero_jets(problem, len(x))))) > 0).any()

    in_links = (abs(_at_interfaces(problem)[0]) > 0).any() if problem.interfaces else np.False_
    return jnp.stack([mesh.stack(on_panel).any(), (abs(constraints_of(problem, mesh).residual) > 0).any(), in_links])


def _at_interfaces(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Return the interfaces' residuals and gains at u = 0, for each power of the eigenvalue."""
    blank = _zero_jets(problem, len(problem.is_fixed) - 2 + sum(problem.infinite)).T
    return _coefficients(problem, lambda own: links_and_gains(own, (blank, blank)))


def _zero_jets(problem: Problem, points: int) -> jax.Array:
    return jnp.zeros((problem.layout.jet_size, points), problem.packing.dtype)
