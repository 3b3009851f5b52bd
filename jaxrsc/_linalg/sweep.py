"""The direct solver on many panels, linear in their number for any constraints.

Going left to right, it keeps the family of all solutions of the equation so far: a particular one for each
right-hand side and an orthonormal basis of the homogeneous ones. Each panel extends the family, and stores how the
old basis follows from the new. Those maps never grow, which is what keeps growing and decaying modes apart. The
constraints then pick one member, and a pass back recovers it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Load, Operator, Panel
from jaxrsc._linalg.lu import Factors, factor, solve_small
from jaxrsc._tracing.arrays import pick, product, put, take


def solve(operator: Operator, scale: jax.Array, load: Load) -> tuple[jax.Array, jax.Array]:
    """The solutions, of shape (capacity, columns, size), and whether the problem's numbers were finite.

    `scale` has the typical size of each entry of the jet, which makes pivoting independent of units.
    """
    layout, mesh, size, states = operator.layout, operator.mesh, operator.layout.size, operator.layout.state_size

    @jax.jit  # so that counting the columns does not trace it twice
    def build(index: jax.Array) -> tuple[Panel, jax.Array]:
        panel = operator.panel(index)
        return panel, load(operator, panel)

    scale = _centred(scale)
    columns, first_basis = len(jax.eval_shape(build, jnp.int32(0))[1]), _first_basis(operator, scale)
    scale = layout.spread(scale)
    is_particular = (jnp.arange(columns + states) < columns)[:, None]

    def forward(index: jax.Array, carry: Any) -> Any:
        families, arriving, constraints, finite = carry
        panel, rhs = build(index)
        own_links = jnp.where(index == 0, 0, rhs[:, -states:])
        factors = _join(layout, panel, scale, arriving[columns:])
        family = _orthonormalise(factors.solve(jnp.hstack([rhs[:, :-states], own_links + arriving[:columns]])), columns)
        family = family * jnp.concatenate([scale, jnp.ones(states, scale.dtype)])[None]
        outputs = product(family, _outputs(layout, panel, constraints[columns:]))
        wanted = jnp.pad(rhs[:, -states:] - own_links, ((0, states), (0, 0)))
        constraints = jnp.where(is_particular, constraints, 0) - wanted + outputs[:, states:]
        return put(families, index, family), outputs[:, :states], constraints, finite & panel.is_finite

    def backward(_: jax.Array, family: jax.Array, member: jax.Array) -> tuple[jax.Array, jax.Array]:
        chosen = family[:columns] + product(member, family[columns:])
        return jnp.concatenate([chosen, family[columns:]]), chosen[:, size:]

    start = jnp.pad(first_basis, ((columns, 0), (0, 0)))
    families = jnp.zeros((mesh.capacity, columns + states, size + states), scale.dtype)
    families, _, constraints, finite = mesh.fold(forward, (families, start, jnp.zeros_like(start), jnp.bool_(True)))
    member = solve_small(constraints[columns:].T, -constraints[:columns])
    return mesh.rewrite(backward, families, member, reverse=True)[0][:, :columns, :size], finite


def solve_transposed(operator: Operator, scale: jax.Array, rhs: jax.Array) -> jax.Array:
    """The transpose of `solve`, step by step, for `rhs` of shape (capacity, columns, size).

    Panels are factorised twice, as their factors would take far more memory than anything else.
    """
    layout, mesh, size, states = operator.layout, operator.mesh, operator.layout.size, operator.layout.state_size
    scale = _centred(scale)
    columns, first_basis = rhs.shape[1], _first_basis(operator, scale)
    scale = jnp.concatenate([layout.spread(scale), jnp.ones(states, rhs.dtype)])[None]

    def extend(index: jax.Array, summary: jax.Array) -> tuple[Factors, jax.Array, jax.Array]:
        """A summary holds, for each basis solution so far, its end state, its constraints and its product with rhs."""
        panel = operator.panel(index)
        factors = _join(layout, panel, scale[0, :size], summary[:, :states])
        basis = _orthonormalise(factors.solve(jnp.zeros((0, size), rhs.dtype)), 0)
        products = jnp.concatenate([pick(rhs, index).T, summary[:, 2 * states :]])
        return factors, basis, jnp.hstack([_outputs(layout, panel, summary[:, states : 2 * states]), products])

    def forward(index: jax.Array, carry: Any) -> Any:
        summaries, summary = carry
        _, basis, outputs = extend(index, summary)
        return put(summaries, index, summary), product(basis * scale, outputs)

    def backward(step: jax.Array, carry: Any) -> Any:
        result, links = carry
        index = mesh.count - 1 - step
        factors, basis, outputs = extend(index, pick(summaries, index))
        pull = product(jnp.hstack([links, -multipliers, jnp.eye(columns, dtype=rhs.dtype)]), outputs.T) * scale
        rows = factors.solve_transposed(pull - product(product(pull, basis.T), basis))
        own = jnp.hstack([rows[:, :-states], jnp.where(index == 0, multipliers, rows[:, -states:])])
        return put(result, index, own), rows[:, -states:]

    start = jnp.pad(first_basis, ((0, 0), (0, states + columns)))
    summaries, last = mesh.fold(forward, (jnp.zeros((mesh.capacity, *start.shape), rhs.dtype), start))
    multipliers = solve_small(last[:, states : 2 * states].T, last[:, 2 * states :].T, transposed=True)
    return mesh.fold(backward, (jnp.zeros_like(rhs), jnp.zeros_like(multipliers)))[0]


def _centred(scale: jax.Array) -> jax.Array:
    """Only ratios matter. With these, nothing underflows where a solution has yet to grow by 300 decades."""
    return scale * lax.rsqrt(scale[0])


def _first_basis(operator: Operator, scale: jax.Array) -> jax.Array:
    """Before the first panel the state is free."""
    layout = operator.layout
    natural = take(scale, layout.value_of) * layout.to_physical(operator.mesh.length)
    return jnp.eye(layout.state_size, dtype=natural.dtype) * take(natural, layout.is_state)[None]


def _join(layout: Layout, panel: Panel, scale: jax.Array, arriving: jax.Array) -> Factors:
    """Factorise the panel's rows. Its unknowns are its own, then the weights of the basis so far."""
    rows = collocation.rows(layout, panel.local_slopes, panel.viscosity)
    own = jnp.concatenate([rows, _end_rows(layout, panel)[0]]) * scale[None]
    return factor(jnp.hstack([own, jnp.pad(-arriving.T, ((len(own) - len(arriving), 0), (0, 0)))]))


def _outputs(layout: Layout, panel: Panel, constraints: jax.Array) -> jax.Array:
    """The matrix from those unknowns to the state at the right end and to the constraints so far."""
    own = jnp.concatenate([_end_rows(layout, panel)[1], panel.constraint_rows]).T
    return jnp.concatenate([own, jnp.pad(constraints, ((0, 0), (len(constraints), 0)))])


def _end_rows(layout: Layout, panel: Panel) -> jax.Array:
    """The state at the panel's two ends: shape (2, state_size, size)."""
    factors = take(panel.to_physical, layout.is_state)
    return layout.end_rows.astype(factors.dtype) * factors[None, :, None]


def _orthonormalise(family: jax.Array, particular: int) -> jax.Array:
    """Make the basis orthonormal and the particular solutions orthogonal to it.

    Pivoting has left the basis well conditioned, so its Gram matrix is safe; and unlike reflections, this mixes only
    whole vectors, so the tiny derivatives of a tiny panel keep their digits.
    """
    gram = product(family, family[particular:].T)
    whiten = _inverse_root(gram[particular:])
    mixing = jnp.concatenate([-product(product(gram[:particular], whiten.T), whiten), whiten])
    is_particular = (jnp.arange(len(family)) < particular)[:, None]
    return jnp.where(is_particular, family, 0) + product(mixing, family[particular:])


def _inverse_root(gram: jax.Array) -> jax.Array:
    """The inverse of the Cholesky factor; in closed form, which saves LAPACK's kernels, for up to two vectors."""
    first = lax.rsqrt(gram[0, 0])
    if len(gram) == 1:
        return first[None, None]
    if len(gram) == 2:
        second = lax.rsqrt(gram[0, 0] * (gram[0, 0] * gram[1, 1] - gram[1, 0] ** 2))
        return jnp.array([[first, 0], [-gram[1, 0] * second, gram[0, 0] * second]], gram.dtype)
    root = lax.linalg.cholesky(gram, symmetrize_input=False)
    return lax.linalg.triangular_solve(root, jnp.eye(len(gram), dtype=gram.dtype), left_side=True, lower=True)
