"""The collocation equations A z = b of any problem linearised on fixed pieces, and the paper's preconditioner B.

The unknowns z and the rows are those that `layout` describes: collocation rows, and *link* rows for the constraints and
the breakpoints. The P-RSC unknowns v are the highest derivatives at the nodes, and then a value for each link row. As
in the paper's equation (3.1), B v is the Birkhoff interpolant that has those derivatives and meets those values. So

    A B = [[I + K, C], [0, I]],

where K is compact, once each equation has been divided by its leading coefficient. Three more scalings keep the
condition number from depending on n or on the units:

- Derivative k is measured as H^k u^(k) on every piece, where H is half of the domain, and each component has a unit in
  which no other drives it much harder than it drives them.
- The link rows are multiplied by the 2-norm of the coefficients at the nodes, which grows as sqrt(n) or, at a singular
  end, faster. C is then of order 1.
- A link row that reads a highest derivative at a point is not bounded in that norm. The equations turn it into one that
  reads lower derivatives.

None of the scalings depends on the right-hand side, and none changes the solution, so none is differentiated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev, collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._linalg.factors import dense_inverse, regularise, small_inverse
from jaxrsc._problem.linearisation import linearise_constraints, links_and_gains
from jaxrsc._problem.problem import Packing, Problem, Samples
from jaxrsc._results.function import Function
from jaxrsc._solve.status import Fault
from jaxrsc._tracing.arrays import last_axes, product, take, total, uneven
from jaxrsc._tracing.batching import in_turn
from jaxrsc._verbs.run import unpack

_VANISHING = 0.5  # A leading coefficient below eps to this power, relative to its scale, counts as zero.
_VISIBLE = 0.5  # A link row sees a component that has this share of its largest term.
_STRONG = 0.07  # A larger coupling is strong. The number is not round, so that rounding does not decide a common case.
_MOST_PASSES = 4  # Raising one group's unit may hide another. This many passes serve a beam written as a system.
_MOST_WITHOUT_LAPACK = 12  # A matrix up to this size is inverted in plain array code, which a batch does all at once.


class Equations(NamedTuple):
    """The equations `apply(z) = rhs`. A vector holds the nodes of each component of each piece, and then the links."""

    packing: Packing
    edges: jax.Array  # (pieces + 1,)
    coefficients: list[jax.Array]  # The a_k of the local derivatives: each (pieces, components, entries, n).
    # (pieces, rows, size): each piece's part of the constraints and, on several, of the links at its two ends.
    links: jax.Array
    rhs: jax.Array  # (unknowns,)
    units: jax.Array  # (pieces, jet_size): the local jet for which each H^k u^(k) is one unit of its component.
    link_weight: jax.Array  # The size of the largest term in each link row.
    inverse: jax.Array  # (links, links): the regularised inverse of the link rows on the constants of integration.

    @property
    def layout(self) -> Layout:
        return self.packing.layout(self.coefficients[0].shape[-1])

    @property
    def pieces(self) -> int:
        return len(self.units)

    def split(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return a vector's entries for the nodes, of shape (pieces, components, n), and those for the links."""
        layout, links = self.layout, self.pieces * self.layout.state_size
        return vector[:-links].reshape(self.pieces, layout.components, layout.n), vector[-links:]

    def joined(self, on_nodes: jax.Array, on_links: jax.Array) -> jax.Array:
        return jnp.concatenate([on_nodes.ravel(), on_links])

    def apply(self, z: jax.Array) -> jax.Array:
        """Return A z, for the flat integral forms of all pieces."""
        z = z.reshape(self.pieces, -1)
        rows = jax.vmap(functools.partial(_collocate, self.layout))(self.coefficients, z)
        return self.joined(rows, _gathered(jax.vmap(product)(self.links, z)))

    def form(self, v: jax.Array) -> jax.Array:
        """Return B v, as flat integral forms."""
        layout, (on_nodes, on_links) = self.layout, self.split(v)
        series = chebyshev.to_series(on_nodes * take(self.units, layout.highest)[..., None])
        reached = jax.vmap(product)(layout.highest_series(self.links).reshape(*self.links.shape[:2], -1), _flat(series))
        constants = product(self.inverse, on_links - _gathered(reached)).reshape(self.pieces, -1)
        forms, first = [], 0
        for order, own in layout.by_order(series.swapaxes(0, 1)):
            lowest = constants[:, first : (first := first + len(own) * order)].reshape(self.pieces, len(own), order)
            forms.append(_flat(jnp.concatenate([lowest, own.swapaxes(0, 1)], axis=-1)))
        return jnp.concatenate(forms, axis=1).ravel()

    def solution(self, v: jax.Array) -> jax.Array:
        """Return the forms for the P-RSC unknowns `v`, whose last entries correct the values of the links."""
        on_nodes, on_links = self.split(v)
        return self.form(self.joined(on_nodes, on_links + self.split(self.rhs)[1]))

    def functions(self, z: jax.Array) -> list[Function]:
        """Return the user's functions, in the form that a solve gives them."""
        shapes, z = (self.packing, self.layout.n, (False, False), None), z.reshape(self.pieces, -1)
        return unpack((self.edges[:, None],), Mesh(self.edges), z, None, np.int32(Fault.NONE), shapes)[0]

    def row_sizes(self) -> jax.Array:
        """Return sum_k |a_k| for one unit of each component, with shape (pieces, equations, components, n)."""
        layout = self.layout
        # The barrier keeps XLA from reducing a long constant coefficient while it compiles, which takes seconds.
        pairs = zip(lax.optimization_barrier(self.coefficients), layout.grouped(self.units, 1), strict=True)
        terms = layout.by_block([abs(a_k) * unit[:, None, :, None] for a_k, unit in pairs])
        return jnp.concatenate([functools.reduce(jnp.add, own) for own in terms], axis=2)

    def link_sizes(self) -> jax.Array:
        """Return the size of each link row's term in one unit of each component, with shape (links, components)."""
        layout, sizes = self.layout, []
        for form, (order, count, _, jet) in zip(layout.forms(abs(self.links)), layout.blocks, strict=True):
            by_derivative = jnp.concatenate([form[..., :order], form[..., order:].max(axis=-1, keepdims=True)], axis=-1)
            sizes.append((by_derivative * self.units[:, jet].reshape(-1, 1, count, order + 1)).max(axis=-1))
        return _gathered(jnp.concatenate(sizes, axis=-1))

    def couplings(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return how strongly each component drives each other, each drives each link, and each link drives each.

        The shapes are (components, components), (links, components) and (components, links).
        """
        layout, to_links = self.layout, self.link_sizes() / self.link_weight
        constants = abs(self.inverse).reshape(self.pieces, -1, len(to_links))
        constants = (constants / take(self.units, layout.is_state)[..., None]).max(axis=0) * self.link_weight
        owners = np.repeat(np.eye(layout.components, dtype=bool), layout.orders, axis=1)
        from_links = jnp.where(owners[..., None], constants[None], 0).max(axis=1)
        direct, indirect = self.row_sizes().max(axis=(0, 3)), product(from_links, to_links)
        return jnp.maximum(_beside_diagonal(direct), _beside_diagonal(indirect)), to_links, from_links


def _flat(array: jax.Array) -> jax.Array:
    return array.reshape(len(array), -1)


def _collocate(layout: Layout, coefficients: list[jax.Array], z: jax.Array) -> jax.Array:
    return layout.apply(coefficients, collocation.local_jets(layout, z))


def _gathered(parts: jax.Array) -> jax.Array:
    """Add up the pieces' parts of the link rows, laid out as `Equations.links` is. The constraints come first."""
    if len(parts) == 1:
        return parts[0]
    constraints, lefts, rights = jnp.split(parts, 3, axis=1)
    return jnp.concatenate([constraints.sum(axis=0), (lefts[1:] + rights[:-1]).reshape(-1, *parts.shape[2:])])


# --- The units of the components ---


def driven_sizes(couplings: jax.Array, seeds: jax.Array) -> jax.Array:
    """Return the least sizes s >= seeds with couplings[i, j] s_j <= gain s_i, for the least gain >= 1 that has any.

    In logarithms these are longest paths, and the gain is the largest mean of a cycle (Karp, 1978). The diagonal of
    `couplings` counts as 1. A seed of zero is taken to be tiny beside the others.
    """
    count, least = len(seeds), np.log(jnp.finfo(seeds.dtype).tiny) / 2
    logs = jnp.where(np.eye(count, dtype=bool), 0, jnp.log(couplings))
    first = jnp.log(jnp.where(seeds.max() > 0, seeds, 1))
    first = jnp.stack([jnp.zeros_like(first), jnp.maximum(first, first.max() + least.item())])
    last, walks = lax.scan(lambda walk, _: ((logs[None] + walk[:, None]).max(axis=2), walk), first, length=count)
    steps = np.arange(count, dtype=seeds.dtype)[:, None]
    gain = ((last[:1] - walks[:, 0]) / (count - steps)).min(axis=0).max()
    return jnp.exp((walks[:, 1] - gain * steps).max(axis=0))


def _beside_diagonal(couplings: jax.Array) -> jax.Array:
    """Divide each row by its diagonal entry if that exceeds 1, since a stiff component responds so much less."""
    return couplings / jnp.maximum(jnp.diagonal(couplings), 1)[:, None]


def _strongest(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return the matrix product with maxima in place of sums."""
    return (left[:, :, None] * right[None]).max(axis=1)


def _along_paths(steps: jax.Array) -> jax.Array:
    """Return the largest product of `steps`, which are at most 1, on any path between each two components."""
    paths = jnp.where(np.eye(len(steps), dtype=bool), 1, steps)
    return lax.fori_loop(0, (len(steps) - 2).bit_length(), lambda _, own: _strongest(own, own), paths)


def _balanced(equations: Equations) -> Equations:
    """Raise the units of the components, no further than the equations and the links demand.

    No component may drive another too hard. And each group of components needs as many link rows that see it as it has
    constants of integration, which is Hall's condition for a matching. A row may see it through the equations: two
    conditions on a displacement fix a stress, whose unit must then be the elastic modulus.
    """
    frozen, layout = lax.stop_gradient(equations), equations.layout
    couplings, links = _beside_diagonal(frozen.row_sizes().max(axis=(0, 3))), frozen.link_sizes()
    constants = equations.pieces * np.array(layout.orders)

    def made_visible(_: jax.Array, sizes: jax.Array) -> jax.Array:
        steps, terms = jnp.minimum(couplings * (sizes[None] / sizes[:, None]), 1), links * sizes[None]
        # The groups are each component alone, with all that drive it strongly, and with all that are so joined to it.
        strong = (steps > _STRONG).astype(sizes.dtype)
        groups = jnp.concatenate(jax.vmap(_along_paths)(jnp.stack([0 * strong, strong, jnp.maximum(strong, strong.T)])))
        seen = _strongest(terms / terms.max(axis=1, keepdims=True), _strongest(_along_paths(steps), groups.T))
        needed = jnp.where(groups > 0, constants[None], 0).sum(axis=1)
        share = jnp.sort(seen, axis=0)[-needed, np.arange(len(groups))]
        factors = jnp.where((needed > 0) & (share > 0), jnp.maximum(_VISIBLE / share, 1), 1)
        return driven_sizes(couplings, sizes * _strongest(factors[None], groups)[0])

    sizes = driven_sizes(couplings, jnp.ones_like(couplings[0]))
    sizes = lax.fori_loop(0, min(layout.components - 1, _MOST_PASSES), made_visible, sizes)
    sizes /= sizes.max()  # The right-hand side then errs on the large side. JAX's gmres takes a tiny one for zero.
    (on_nodes, on_links), per_jet = equations.split(equations.rhs), jnp.repeat(sizes, np.add(layout.orders, 1))
    return equations._replace(
        coefficients=[a_k / sizes[None, :, None, None] for a_k in equations.coefficients],
        rhs=equations.joined(on_nodes / sizes[None, :, None], on_links),
        units=equations.units * per_jet[None],
    )


# --- Assembly ---


def assemble(problem: Problem, z: jax.Array | None, *, keeps_constraints: bool) -> tuple[Equations, jax.Array]:
    """Return the equations F(z) + F'(z) (u - z) = 0 for u, and the matrices that multiplied them at each node.

    A `z` of None means zero. With `keeps_constraints`, those that read a highest derivative stay as they were stated.
    """
    mesh, layout = Mesh(jnp.asarray(problem.breakpoints)), problem.layout

    def on_piece(
        left: jax.Array, right: jax.Array, own: jax.Array | None, samples: Samples
    ) -> tuple[list[jax.Array], jax.Array, jax.Array]:
        x, jets = collocation.at_nodes(layout, left, right, own)
        jets = jets.astype(problem.packing.flat_dtype)
        partials, values = problem.partials(x, jets, samples), problem.values(x, jets, samples)
        forcing = -values if own is None else layout.apply(partials, jets) - values
        return layout.localised(partials, (right - left) / 2), forcing, layout.to_physical(mesh.length / (right - left))

    coefficients, forcing, units = mesh.map(on_piece, z, problem.samples)
    weights, residuals = _link_weights(problem, mesh, z)
    links = _on_forms(layout, weights)
    targets = -residuals if z is None else _gathered(jax.vmap(product)(links, z)) - residuals
    rhs, units = jnp.concatenate([forcing.ravel(), targets]), lax.stop_gradient(units)

    unset = jnp.zeros(())  # `_with_inverse` fills in the last two fields.
    raw = Equations(problem.packing, mesh.edges, coefficients, links, rhs, units, unset, unset)
    equations, multipliers, is_regular = _divided(raw)
    reads_highest = any(own.derivative == problem.packing.orders[own.function] for own in problem.readings)
    if (reads_highest or problem.interfaces) and not keeps_constraints:
        equations = _without_highest(equations, weights, is_regular)
    return _with_inverse(_balanced(equations) if layout.components > 1 else equations), multipliers


def end_jets(layout: Layout, mesh: Mesh, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the jets to the left and to the right of the inner breakpoints, each of shape (pieces - 1, jet_size)."""
    series = layout.series(z) * jax.vmap(layout.to_physical)(jnp.diff(mesh.edges) / 2)[..., None]
    return chebyshev.end_value(series[:-1], True), chebyshev.end_value(series[1:], False)


def _link_weights(problem: Problem, mesh: Mesh, z: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Return the links' Jacobian in the series of the local jets, (pieces, rows, jet_size, terms), and their values."""
    layout, constraints = problem.layout, linearise_constraints(problem, mesh, z)
    if mesh.capacity == 1:
        return constraints.on_series(0)[None], constraints.residual
    zeros = jnp.zeros((mesh.capacity - 1, layout.jet_size), problem.packing.flat_dtype)
    residuals, gains = links_and_gains(problem, (zeros, zeros) if z is None else end_jets(layout, mesh, z))
    factors = jax.vmap(layout.to_physical)(jnp.diff(mesh.edges) / 2)[:, None, :, None]
    at_ends = chebyshev.basis_table(np.array([-1.0, 1.0]), layout.terms).T.astype(problem.dtype)
    unused = jnp.zeros_like(gains[:1, 0])  # The domain's own ends have no link.
    sides = jnp.concatenate([unused, gains[:-1, 1]]), jnp.concatenate([gains[:-1, 0], unused])
    joins = [own[..., None] * factors * last_axes(basis, 4) for own, basis in zip(sides, at_ends, strict=True)]
    weights = jnp.concatenate([jax.vmap(constraints.on_series)(jnp.arange(mesh.capacity)), *joins], axis=1)
    return weights, jnp.concatenate([constraints.residual, residuals.ravel()])


def _on_forms(layout: Layout, weights: jax.Array) -> jax.Array:
    """Turn weights on the series of the local jets into rows that act on the integral forms."""
    blank = jax.ShapeDtypeStruct((*weights.shape[:2], layout.size), weights.dtype)
    return jax.linear_transpose(layout.series, blank)(weights)[0]


def _divided(equations: Equations) -> tuple[Equations, jax.Array, jax.Array]:
    """Multiply by the inverse of the leading coefficient at each node.

    That coefficient is singular only where it is tiny beside both the other coefficients and its own maximum. There
    each equation is divided by the sum of the moduli of all its coefficients. Also return the multipliers, of shape
    (pieces, components, components, n), and whether each piece is free of such nodes.
    """
    frozen, layout = lax.stop_gradient(equations), equations.layout
    sizes, leading = frozen.row_sizes(), layout.leading(lax.optimization_barrier(frozen.coefficients))
    leading = leading * take(frozen.units, layout.highest)[:, None, :, None]
    least = jnp.finfo(sizes.dtype).eps ** _VANISHING * jnp.minimum(sizes, abs(leading).max(axis=-1, keepdims=True))
    inverse, sums = jax.vmap(small_inverse)(leading), total(sizes, axis=2)
    is_regular = (total(abs(inverse) * least.swapaxes(1, 2), axis=2) < 1).all(axis=1)
    identity = np.eye(layout.components, dtype=sizes.dtype)[None, :, :, None]
    inverse = jnp.where(is_regular[:, None, None], inverse, identity / jnp.where(sums > 0, sums, 1)[:, None])

    def multiplied(rows: jax.Array) -> jax.Array:
        return total(inverse[:, :, :, None] * rows[:, None], axis=2)

    on_nodes, on_links = equations.split(equations.rhs)
    rhs = equations.joined(multiplied(on_nodes[:, :, None]), on_links)
    divided = equations._replace(coefficients=list(map(multiplied, equations.coefficients)), rhs=rhs)
    return divided, inverse, is_regular.all(axis=1)


def _without_highest(equations: Equations, weights: jax.Array, is_regular: jax.Array) -> Equations:
    """Subtract from each link row the combination of the divided equations that has the same highest derivatives.

    `weights` is as `_link_weights` gives it. A piece is left alone unless its leading coefficient `is_regular`. The
    terms that cancel are made exactly zero, since their rounding could outweigh a component that has a small unit.
    """
    layout, (on_nodes, on_links) = equations.layout, equations.split(equations.rhs)
    cancels = is_regular[:, None, None, None] & last_axes(~layout.is_state[:, None], 4)
    cancelled = lax.stop_gradient(jnp.where(cancels, weights, 0))
    highest = take(cancelled, layout.highest, 2)[..., : layout.n]
    (shares,) = jax.linear_transpose(chebyshev.to_series, highest)(highest)
    shares = shares * take(equations.units, layout.highest)[:, None, :, None]
    groups = zip(equations.coefficients, layout.groups, strict=True)
    lower = [a_k if layout.is_state[group.start] else a_k - lax.stop_gradient(a_k) for a_k, group in groups]

    def combined(coefficients: list[jax.Array], own: jax.Array) -> jax.Array:
        blank = jax.ShapeDtypeStruct(equations.links.shape[1:], own.dtype)
        return jax.linear_transpose(functools.partial(_collocate, layout, coefficients), blank)(own)[0]

    links = _on_forms(layout, weights - cancelled) - jax.vmap(combined)(lower, shares)
    targets = on_links - _gathered((shares * on_nodes[:, None]).sum(axis=(2, 3)))
    return equations._replace(links=links, rhs=equations.joined(on_nodes, targets))


def _with_inverse(equations: Equations) -> Equations:
    """Scale the link rows, and invert them on the constants of integration.

    If they do not fix those constants, as Neumann or periodic conditions do not, a regular matrix near to theirs is
    inverted. A B then differs from the form above by a matrix of low rank.
    """
    layout, pieces, (on_nodes, on_links) = equations.layout, equations.pieces, equations.split(equations.rhs)
    frozen = lax.stop_gradient(equations)
    sizes, weight = frozen.link_sizes().max(axis=1), jnp.linalg.norm(frozen.row_sizes().max(axis=(1, 2)))
    sizes = jnp.where(sizes > 0, sizes, 1)
    per_piece = sizes.reshape(pieces, -1)
    if pieces > 1:
        per_piece = jnp.hstack([jnp.tile(per_piece[:1], (pieces, 1)), per_piece, jnp.roll(per_piece, -1, axis=0)])
    links, units = equations.links / per_piece[..., None], take(equations.units, layout.is_state)

    blocks = zip(layout.forms(links), layout.blocks, strict=True)
    constants = jnp.concatenate([form[..., :order].reshape(*links.shape[:2], -1) for form, (order, *_) in blocks], -1)
    spread = (constants * units[:, None])[:, :, None] * np.eye(pieces, dtype=units.dtype)[:, None, :, None]
    stated = _flat(_gathered(spread))
    matrix = regularise(stated, jnp.ones_like(sizes))
    if layout.components > 1:
        matrix = stated + _oriented(lax.stop_gradient(matrix - stated))
    inverse = small_inverse(matrix) if len(matrix) <= _MOST_WITHOUT_LAPACK else dense_inverse(matrix)
    rhs = equations.joined(on_nodes, on_links * weight / sizes)
    inverse = inverse * units.reshape(-1, 1) / weight
    return equations._replace(links=links * weight, rhs=rhs, link_weight=weight, inverse=inverse)


@in_turn  # It calls LAPACK.
def _oriented(correction: jax.Array) -> jax.Array:
    """Return the isometry between the same two null spaces that is nearest to a fixed, irregular matrix.

    Rounding decides how the singular vectors pair up those spaces, and would make the condition number jump with n.
    """
    places, adjoint = np.arange(len(correction)), correction.conj().T
    irregular = jnp.cos(jnp.asarray(np.pi * uneven(places))[:, None] * (places[None] + 1)).astype(correction.dtype)
    left, _, right = jnp.linalg.svd(functools.reduce(product, [correction, adjoint, irregular, adjoint, correction]))
    return product(jnp.where(places[None] < jnp.round((abs(correction) ** 2).sum()), left, 0), right)
