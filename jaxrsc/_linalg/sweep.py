"""The direct solver on many panels, linear in their number for any constraints.

Going left to right, it keeps the family of all solutions of the equation so far: a particular one for each
right-hand side and an orthonormal basis of the homogeneous ones. Each panel extends the family, and stores how the
old basis follows from the new. Those maps never grow, which is what keeps growing and decaying modes apart. The
constraints then pick one member, and a pass back recovers it.

If a constraint sits where a mode has yet to grow by many decades, the other modes hide that one from it. So *initial*
constraints, which read the first panel alone, are imposed there; each leaves an empty vector in the basis. If a mode
is hidden from the others, the sweep is made again with each panel measured against the iterate's size there, in which
units that mode does not grow.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._discrete.operator import Load, Operator, Panel
from jaxrsc._discrete.sizes import component_sizes, magnitudes
from jaxrsc._linalg.lu import Factors, factor, small_inverse, solve_small
from jaxrsc._tracing.arrays import largest, pick, product, put, take, total

_HIDDEN = 0.7  # a mode is hidden if the constraints see less than eps to this power of it
_SMALL = 1e-3  # of a component's largest value; it is taken over a whole panel, so it may be far above the site's own


def solve(operator: Operator, scale: jax.Array, load: Load) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The solutions, of shape (capacity, columns, size); whether the problem's numbers were finite; and whether a
    mode was hidden at first.

    `scale` has the typical size of each entry of the jet, which makes pivoting independent of units.
    """
    layout, mesh, size, states = operator.layout, operator.mesh, operator.layout.size, operator.layout.state_size

    @jax.jit  # so that counting the columns does not trace it twice
    def build(index: jax.Array) -> tuple[Panel, jax.Array]:
        panel = operator.panel(index)
        return panel, load(operator, panel)

    loads = jax.eval_shape(build, jnp.int32(0))[1]
    columns, dtype = len(loads), loads.dtype
    is_particular = (jnp.arange(columns + states) < columns)[:, None]

    def forward(is_local: jax.Array, index: jax.Array, carry: Any) -> Any:
        families, arriving, constraints, finite = carry
        (panel, rhs), units = build(index), layout.spread(_units(operator, scale, is_local, index))
        own_links = jnp.where(_is_deferred(operator, index)[None], 0, rhs[:, -states:])
        factors = _join(operator, panel, units, arriving[columns:])
        family = _orthonormalise(factors.solve(jnp.hstack([rhs[:, :-states], own_links + arriving[:columns]])), columns)
        family = family * jnp.concatenate([units, jnp.ones(states, dtype)])[None]
        outputs = product(family, _outputs(operator, panel, constraints[columns:]))
        wanted = jnp.pad(rhs[:, -states:] - own_links, ((0, states), (0, 0)))
        constraints = jnp.where(is_particular, constraints, 0) - wanted + outputs[:, states:]
        return put(families, index, family), outputs[:, :states], constraints, finite & panel.is_finite

    def backward(_: jax.Array, family: jax.Array, member: jax.Array) -> tuple[jax.Array, jax.Array]:
        chosen = family[:columns] + product(member, family[columns:])
        return jnp.concatenate([chosen, family[columns:]]), chosen[:, size:]

    def sweep(is_local: jax.Array, earlier: Any) -> Any:
        start = jnp.pad(_first_basis(operator, dtype), ((columns, 0), (0, 0)))
        first = earlier[0], start[:, :states], start[:, states:], jnp.bool_(True)
        families, _, constraints, finite = mesh.fold(functools.partial(forward, is_local), first)
        return (families, constraints, finite), constraints[columns:]

    families = jnp.zeros((mesh.capacity, columns + states, size + states), dtype)
    blank = families, jnp.zeros((columns + states, states), dtype), jnp.bool_(True)
    (families, constraints, finite), _, was_hidden = _until_seen(operator, scale, sweep, blank)
    member = solve_small(constraints[columns:].T, -constraints[:columns])
    return mesh.rewrite(backward, families, member, reverse=True)[0][:, :columns, :size], finite, was_hidden


def solve_transposed(operator: Operator, scale: jax.Array, rhs: jax.Array) -> jax.Array:
    """The transpose of `solve`, step by step, for `rhs` of shape (capacity, columns, size).

    Panels are factorised twice, as their factors would take far more memory than anything else.
    """
    layout, mesh, size, states = operator.layout, operator.mesh, operator.layout.size, operator.layout.state_size
    columns = rhs.shape[1]

    def extend(is_local: jax.Array, index: jax.Array, summary: jax.Array) -> Any:
        """A summary holds, for each basis solution so far, its end state, its constraints and its product with rhs."""
        panel, units = operator.panel(index), layout.spread(_units(operator, scale, is_local, index))
        factors = _join(operator, panel, units, summary[:, :states])
        basis = _orthonormalise(factors.solve(jnp.zeros((0, size), rhs.dtype)), 0)
        products = jnp.concatenate([pick(rhs, index).T, summary[:, 2 * states :]])
        outputs = jnp.hstack([_outputs(operator, panel, summary[:, states : 2 * states]), products])
        return factors, basis, outputs, jnp.concatenate([units, jnp.ones(states, rhs.dtype)])[None]

    def forward(is_local: jax.Array, index: jax.Array, carry: Any) -> Any:
        summaries, summary = carry
        _, basis, outputs, units = extend(is_local, index, summary)
        return put(summaries, index, summary), product(basis * units, outputs)

    def backward(step: jax.Array, carry: Any) -> Any:
        result, links = carry
        index = mesh.count - 1 - step
        factors, basis, outputs, units = extend(is_local, index, pick(summaries, index))
        pull = product(jnp.hstack([links, -multipliers, jnp.eye(columns, dtype=rhs.dtype)]), outputs.T) * units
        rows = factors.solve_transposed(pull - product(product(pull, basis.T), basis.conj()))
        own_links = jnp.where(_is_deferred(operator, index)[None], multipliers, rows[:, -states:])
        return put(result, index, jnp.hstack([rows[:, :-states], own_links])), rows[:, -states:]

    def sweep(is_local: jax.Array, earlier: Any) -> Any:
        start = jnp.pad(_first_basis(operator, rhs.dtype), ((0, 0), (0, columns)))
        summaries, last = mesh.fold(functools.partial(forward, is_local), (earlier[0], start))
        return (summaries, last), last[:, states : 2 * states]

    blank = jnp.zeros((states, 2 * states + columns), rhs.dtype)
    summaries = jnp.zeros((mesh.capacity, *blank.shape), rhs.dtype)
    (summaries, last), is_local, _ = _until_seen(operator, scale, sweep, (summaries, blank))
    multipliers = solve_small(last[:, states : 2 * states].T, last[:, 2 * states :].T, transposed=True)
    return mesh.fold(backward, (jnp.zeros_like(rhs), jnp.zeros_like(multipliers)))[0]


def _until_seen(operator: Operator, scale: jax.Array, sweep: Callable[..., Any], blank: Any) -> tuple[Any, Any, Any]:
    """What a sweep found, whether it took local units, and whether a mode was hidden without them.

    `sweep(is_local, earlier)` also returns the basis's constraints. If those become dependent only in local units, as
    they do at a singular end, a third sweep does without.
    """
    if operator.z is None:  # there are no local units to take
        return sweep(jnp.bool_(False), blank)[0], jnp.bool_(False), jnp.bool_(False)
    layout = operator.layout
    natural = take(_centred(scale, scale), layout.value_of) * layout.to_physical(operator.mesh.length)
    # A constraint that sees far less than this sees only noise.
    nominal = jnp.where(operator.is_initial, 0, total(operator.constraint_terms[1] * natural[None]))
    most = jnp.finfo(scale.dtype).eps ** -_HIDDEN

    def once(state: Any) -> Any:
        earlier, sweeps, was_dependent, was_hidden, _ = state
        found, seen = sweep(sweeps == 1, earlier)
        own = largest(abs(seen), axis=0)
        gains = largest(abs(small_inverse(seen / own[None])))  # from each constraint to the basis
        is_dependent = ~(largest(gains) < most)
        is_hidden = was_hidden | ~(largest(gains * jnp.maximum(nominal / own, 1)) < most)
        again = jnp.where(sweeps == 0, is_hidden & has_grown, (sweeps == 1) & is_dependent & ~was_dependent)
        return found, sweeps + 1, is_dependent, is_hidden, again

    has_grown, no = _outgrows_constraints(operator, scale), jnp.bool_(False)
    found, sweeps, _, was_hidden, _ = lax.while_loop(lambda state: state[4], once, (blank, jnp.int32(0), no, no, ~no))
    return found, sweeps == 2, was_hidden


def _outgrows_constraints(operator: Operator, scale: jax.Array) -> jax.Array:
    """Whether some component of the iterate is small wherever a constraint reads it, the initial ones aside."""
    terms, gains = operator.constraint_terms
    shares = largest(jnp.where((gains > 0) & ~operator.is_initial[:, None], terms / (gains * scale[None]), -1), axis=0)
    owner = operator.layout.value_of
    shares = jnp.where(owner[:, None] == owner[None], shares[None], -1).max(axis=1)
    return ((shares >= 0) & (shares < _SMALL)).any()


def _units(operator: Operator, scale: jax.Array, is_local: jax.Array, index: Any) -> jax.Array:
    """What a panel's jet is measured against."""
    if operator.z is None:
        return _centred(scale, scale)
    own = component_sizes(operator.layout, magnitudes(operator.layout, pick(operator.z, index)))
    return _centred(jnp.where(is_local & (own > 0), own, scale), scale)


def _centred(units: jax.Array, scale: jax.Array) -> jax.Array:
    """Only the ratios of units matter; with these, nothing underflows in 300 decades."""
    return units * lax.rsqrt(scale[0])


def _is_deferred(operator: Operator, index: Any) -> jax.Array:
    """Which of a panel's last rows are constraints that wait for the end of the sweep."""
    return (index == 0) & ~operator.is_initial


def _first_basis(operator: Operator, dtype: Any) -> jax.Array:
    """Its states, then its constraints. The first panel's rows drop the vectors of deferred constraints."""
    is_initial = operator.is_initial.astype(dtype)
    return jnp.hstack([jnp.diag(1 - is_initial), jnp.diag(is_initial)])


def _join(operator: Operator, panel: Panel, scale: jax.Array, arriving: jax.Array) -> Factors:
    """Factorise the panel's rows. Its unknowns are its own, then the weights of the basis so far."""
    layout, initial_rows = operator.layout, jnp.where(operator.is_initial[:, None], panel.constraint_rows, 0)
    links = jnp.where(panel.index == 0, initial_rows, operator.link_rows(panel)[0])
    own = jnp.concatenate([collocation.rows(layout, panel.local_slopes, panel.viscosity), links]) * scale[None]
    return factor(jnp.hstack([own, jnp.pad(-arriving.T, ((len(own) - len(arriving), 0), (0, 0)))]))


def _outputs(operator: Operator, panel: Panel, constraints: jax.Array) -> jax.Array:
    """The matrix from those unknowns to what arrives at the next link rows, and to the constraints so far."""
    deferred_rows = jnp.where(operator.is_initial[:, None], 0, panel.constraint_rows)
    own = jnp.concatenate([operator.link_rows(panel)[1], deferred_rows]).T
    return jnp.concatenate([own, jnp.pad(constraints, ((0, 0), (len(constraints), 0)))])


def _orthonormalise(family: jax.Array, particular: int) -> jax.Array:
    """Make the basis orthonormal and the particular solutions orthogonal to it.

    Pivoting has left the basis well conditioned, so its Gram matrix is safe; and unlike reflections, this mixes only
    whole vectors, so the tiny derivatives of a tiny panel keep their digits.
    """
    gram = product(family, family[particular:].conj().T)
    whiten = _inverse_root(gram[particular:])
    mixing = jnp.concatenate([-product(product(gram[:particular], whiten.conj().T), whiten), whiten])
    is_particular = (jnp.arange(len(family)) < particular)[:, None]
    return jnp.where(is_particular, family, 0) + product(mixing, family[particular:])


def _inverse_root(gram: jax.Array) -> jax.Array:
    """The inverse of the Cholesky factor; in closed form, which saves LAPACK's kernels, for up to two vectors."""
    first = lax.rsqrt(gram[0, 0])
    if len(gram) == 1:
        return first[None, None]
    if len(gram) == 2:
        second = lax.rsqrt(gram[0, 0] * (gram[0, 0] * gram[1, 1] - gram[1, 0] * gram[1, 0].conj()))
        return jnp.array([[first, 0], [-gram[1, 0] * second, gram[0, 0] * second]], gram.dtype)
    root = lax.linalg.cholesky(gram, symmetrize_input=False)
    return lax.linalg.triangular_solve(root, jnp.eye(len(gram), dtype=gram.dtype), left_side=True, lower=True)
