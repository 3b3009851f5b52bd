"""The direct solver on plain arrays, against NumPy's dense solve of the same matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose

from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._discrete.operator import Blocks, Matrix
from jaxrsc._linalg import factors, inverse, lockstep
from jaxrsc._linalg.factors import Units

SCALAR, SYSTEM = Layout(6, (2,), 0, 1), Layout(5, (2, 1, 0), 1, 1)


def random_blocks(layout, panels, seed, dtype=float):
    """The first constraint is initial, and the others read every panel."""
    rng, count, states = np.random.default_rng(seed), layout.components, layout.state_size

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)

    jets = 0.2 * normal(panels, count, layout.jet_size, layout.n)
    jets[:, np.arange(count), layout.highest] += 2
    constraints = normal(panels, states, layout.size)
    constraints[1:, 0] = 0
    links = layout.end_rows[None] + 0.05 * normal(panels, 2, states, layout.size) if panels > 1 else None
    return Blocks([jets[:, :, group] for group in layout.groups], None, constraints, links)


def as_matrix(layout, table, used=None):
    panels = len(table.constraints)
    is_initial = jnp.arange(layout.state_size) == 0 if panels > 1 else None
    return Matrix.of_table(layout, Mesh(jnp.arange(panels + 1.0), used), jax.tree.map(jnp.asarray, table), is_initial)


def written_out(layout, table):
    """The whole matrix, with the collocation rows made by NumPy's own Chebyshev arithmetic."""
    panels, states, n = len(table.constraints), layout.state_size, layout.n
    nodes, series = chebyshev.chebpts1(n), np.asarray(layout.series(jnp.eye(layout.size)))
    jets = chebyshev.chebval(nodes, series.transpose(2, 1, 0))
    whole = np.zeros((panels, layout.size, panels, layout.size), table.constraints.dtype)
    for p in range(panels):
        terms = zip(table.coefficients, layout.groups, strict=True)
        rows = sum(np.einsum("cex,ezx->cxz", own[p], jets[group]) for own, group in terms)
        whole[p, :-states, p], whole[0, -states:, p] = rows.reshape(-1, layout.size), table.constraints[p]
        if p:
            whole[p, -states:, p], whole[p, -states:, p - 1] = table.links[p, 0], -table.links[p - 1, 1]
    return whole.reshape(panels * layout.size, -1)


def flat(vectors):
    """From (capacity, count, size) to the columns of a matrix."""
    return np.asarray(vectors).transpose(0, 2, 1).reshape(-1, vectors.shape[1])


def assert_solves(whole, found, rhs, accuracy=1e-10):
    expected = np.linalg.solve(whole, flat(rhs))
    assert_allclose(flat(found), expected, atol=accuracy * abs(expected).max())


@pytest.mark.parametrize(
    ("layout", "panels", "dtype", "most_stored"),
    [(SCALAR, 1, float, None), (SCALAR, 7, complex, None), (SYSTEM, 4, float, None), (SYSTEM, 4, float, 0)],
)
def test_one_factorisation_solves_with_the_matrix_and_its_transpose(layout, panels, dtype, most_stored, monkeypatch):
    if most_stored is not None:
        monkeypatch.setattr(factors, "_MOST_STORED", most_stored)
    table = random_blocks(layout, panels, 0, dtype)
    rhs = np.random.default_rng(1).normal(size=(panels, 3, layout.size)).astype(dtype)
    units = Units(np.geomspace(0.1, 10, layout.jet_size))
    found = jax.jit(lambda matrix: factors.factor(matrix, units))(as_matrix(layout, table))
    solve = jax.jit(lambda found, rhs: (found.solve(rhs), found.solve_transposed(rhs)))
    whole, (forward, transposed) = written_out(layout, table), solve(found, rhs)
    assert_solves(whole, forward, rhs)
    assert_solves(whole.T, transposed, rhs)
    assert most_stored is None or found.steps.lu is None


def test_dead_panels_are_never_read():
    table = random_blocks(SYSTEM, 6, 2)
    live, rhs = jax.tree.map(lambda own: own[:4].copy(), table), np.ones((6, 2, SYSTEM.size))
    for own in (*jax.tree.leaves(table), rhs):
        own[4:] = np.nan

    @jax.jit
    def everything(matrix, rhs):
        found = factors.factor(matrix, Units(jnp.ones(SYSTEM.jet_size)))
        return found.solve(rhs), found.solve_transposed(rhs), matrix.apply(rhs), matrix.apply_transposed(rhs)

    whole = written_out(SYSTEM, live)
    results = [own[:4] for own in everything(as_matrix(SYSTEM, table, jnp.int32(4)), rhs)]
    assert_solves(whole, results[0], rhs[:4])
    assert_solves(whole.T, results[1], rhs[:4])
    assert_allclose([flat(results[2]), flat(results[3])], [whole @ flat(rhs[:4]), whole.T @ flat(rhs[:4])], atol=1e-12)


@given(st.integers(0, 2**32), st.sampled_from([(1, 1), (8, 8), (9, 7), (34, 32)]), st.sampled_from([1, 2, 99]))
def test_the_permutation_is_that_of_the_swaps(seed, shape, reach):
    """Swaps with the very next row make the longest chains."""
    (size, count), rng = shape, np.random.default_rng(seed)
    pivots = np.minimum(np.arange(count) + rng.integers(reach == 1, reach + 1, count), size - 1).astype(np.int32)
    order = np.arange(size)
    for step, pivot in enumerate(pivots):
        order[[step, pivot]] = order[[pivot, step]]
    assert jax.jit(factors._places, static_argnums=1)(pivots, size).tolist() == np.argsort(order).tolist()


def nearby(layout, panels, members):
    """Members that differ from each other by a few percent in every block."""
    base, rng = random_blocks(layout, panels, 3), np.random.default_rng(4)
    return jax.tree.map(lambda own: own[None] * (1 + 0.02 * rng.normal(size=(members, *own.shape))), base)


@pytest.mark.parametrize(("layout", "panels"), [(SCALAR, 5), (SYSTEM, 3), (SYSTEM, 1)])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_typical_factors_serve_all_members_but_a_singular_one(layout, panels, transposed):
    tables, rhs = nearby(layout, panels, 6), np.random.default_rng(5).normal(size=(6, 2, panels, layout.size))
    tables.constraints[5, :, 1] = tables.constraints[5, :, 0]
    is_initial = np.arange(layout.state_size)[None] == 0 if panels > 1 else None
    matrix = Matrix.of_table(layout, Mesh(jnp.arange(panels + 1.0)[None]), tables, is_initial)
    solve = jax.jit(lockstep.solve, static_argnames=("refined", "transposed"))
    found, _, is_sound = solve(
        matrix, Units(np.ones((1, layout.jet_size))), rhs, np.array([1e-11]), refined=True, transposed=transposed
    )
    assert is_sound.tolist() == [True] * 5 + [False]
    for member in range(5):
        whole = written_out(layout, jax.tree.map(lambda own, member=member: own[member], tables))
        assert_solves(whole.T if transposed else whole, found[member].swapaxes(0, 1), rhs[member].swapaxes(0, 1), 1e-9)


@pytest.mark.parametrize("is_on_cpu", [True, False])
def test_a_member_that_is_unlike_the_rest_gets_factors_of_its_own(is_on_cpu, monkeypatch):
    """An outer `vmap` over right-hand sides adds columns. The batch is too small for LAPACK to use threads."""
    monkeypatch.setattr(inverse, "is_on_cpu", lambda: is_on_cpu)
    members = 32 + is_on_cpu  # The two cases must not share a trace.
    tables, rhs = nearby(SCALAR, 3, members), np.random.default_rng(6).normal(size=(2, 1, 3, SCALAR.size))
    for own, other in zip(*map(jax.tree.leaves, (tables, random_blocks(SCALAR, 3, 7))), strict=True):
        own[9] = other * np.random.default_rng(8).lognormal(size=other.shape, sigma=3)

    def solve(table, rhs):
        solver = inverse.Inverse(as_matrix(SCALAR, table), Units(jnp.ones(SCALAR.jet_size)), False)
        return solver.solve(rhs, 1e-12).solutions

    found = jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0)))(tables, rhs)
    for member in (0, 9):
        whole = written_out(SCALAR, jax.tree.map(lambda own, member=member: own[member], tables))
        assert_solves(whole, found[:, member, 0].swapaxes(0, 1), rhs[:, 0].swapaxes(0, 1), 1e-8)
