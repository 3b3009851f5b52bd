"""`mesh=`, and batches on fixed panels. The expected values are closed forms."""

import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import BRATU_FOLD, UNIT, bratu, bratu_peak, unit_ends

import jaxrsc
from jaxrsc import Status
from jaxrsc._statement.mesh import _stretched

MEMBERS = 33  # Enough for lockstep on many panels.


def layer(eps, **options):
    """u = tanh(x / (2 eps))."""
    return jaxrsc.solve(
        lambda x, u: eps * u[2] + u[0] * u[1], lambda u: [u(0.0), u(1.0) - 1], order=2, domain=UNIT, **options
    )


@functools.cache
def first_layer():
    return layer(2e-3)


def test_members_near_and_far_from_the_mesh():
    """The last but one is resolved but unlike the rest, and the last is not resolved."""
    widths = np.r_[np.linspace(1.7e-3, 2.3e-3, MEMBERS - 2), 1e-2, 1e-6]
    first = first_layer()

    def read(eps):
        sol = layer(eps, mesh=first)
        return sol(0.003), sol

    (values, batch), slopes = jax.jit(jax.vmap(jax.value_and_grad(read, has_aux=True)))(widths)
    assert batch.success.tolist() == [True] * (MEMBERS - 1) + [False]
    assert_allclose(values[:-1], np.tanh(0.0015 / widths[:-1]), rtol=1e-9)
    assert_allclose(slopes[:-1], -0.0015 / widths[:-1] ** 2 / np.cosh(0.0015 / widths[:-1]) ** 2, rtol=1e-8)
    assert np.isnan([values[-1], slopes[-1]]).all() and "dapt again" in batch.message
    assert batch.u._forms.shape[1] == len(first.u.edges) - 1


def test_a_result_on_a_mesh_serves_as_one_and_the_guess_may_be_given():
    again = pickle.loads(pickle.dumps(layer(2.5e-3, mesh=first_layer())))
    last = layer(3e-3, mesh=again, guess=first_layer())
    assert_array_equal(last.u.edges, first_layer().u.edges)
    assert_allclose(last(0.003), np.tanh(0.5), rtol=1e-10)


def source(centre, width=1e-4, **options):
    """A narrow load of weight 1 on a string, so u(0.1) = 0.1 (1 - centre)."""

    def load(x):
        return jnp.exp(-(((x - centre) / width) ** 2)) / (width * np.pi**0.5)

    return jaxrsc.solve_linear([0, 0, -1], load, unit_ends, domain=UNIT, **options)


def test_a_list_resolves_each_and_a_source_elsewhere_is_noticed():
    both = [source(0.3), source(0.77)]
    assert_allclose([source(centre, mesh=both)(0.1) for centre in (0.3, 0.77)], [0.07, 0.023], rtol=1e-8)
    with pytest.raises(jaxrsc.SolveError, match=r"UNRESOLVED.*Adapt again"):
        source(0.55, mesh=both)


def test_the_panels_and_the_guess_move_with_an_interface():
    def front(c, **options):
        """u = tanh((x - c) / 0.01), pinned to zero at the interface."""
        return jaxrsc.solve(
            lambda x, u: 5e-5 * u[2] + u[0] - u[0] ** 3,
            lambda u: [u(0.0) + 1, u(1.0) - 1],
            interfaces=lambda i, left, right: [left[0], right[0]],
            order=2,
            domain=(0.0, c, 1.0),
            **options,
        )

    first = front(0.4, guess=lambda x: jnp.tanh((x - 0.4) / 0.02))
    found = jax.jit(jax.value_and_grad(lambda c: front(c, mesh=first)(0.605)))(0.6)
    assert_allclose(found, [np.tanh(0.5), -100 / np.cosh(0.5) ** 2], rtol=1e-6)


def decays(u):
    return [u(0.0) - 1, u(jnp.inf)]


def test_a_half_line_fails_once_its_cut_off_is_too_near():
    def tail(k, **options):
        return jaxrsc.solve_linear([-k * k, 0, 1], 0, decays, domain=(0, jnp.inf), **options)

    first = tail(1.0)
    batch = jax.jit(jax.vmap(lambda k: tail(k, mesh=first)))(np.array([1.2, 1e-3]))
    assert batch.status.tolist() == [Status.SUCCESS, Status.UNRESOLVED]
    assert_allclose([batch(2.0)[0], batch.u.integral()[0]], [np.exp(-2.4), 1 / 1.2], rtol=1e-9)


def test_one_panel_starts_from_its_own_branch_and_its_own_parameters():
    def upper(lam, **options):
        return jaxrsc.solve(
            lambda x, u, p: u[2] + lam * jnp.exp(u[0]),
            lambda u, p: [*unit_ends(u), p**2 - u(0.5)],
            order=2,
            domain=UNIT,
            **options,
        )

    first = upper(3.0, guess=lambda x: 8 * x * (1 - x), unknowns=-1.0, n=32)
    assert_allclose(upper(3.1, mesh=first, unknowns=1.0).unknowns, -np.sqrt(bratu_peak(3.1, 6.0)), rtol=1e-9)
    assert_allclose(bratu(2.0, mesh=bratu(1.0))(0.5), bratu_peak(2.0), rtol=1e-11)


def test_a_spectrum():
    def levels(w, **options):
        return jaxrsc.eigs(
            lambda x, u, lam: -u[2] + (w * w * x * x - lam) * u[0],
            lambda u, lam: [u(-jnp.inf), u(jnp.inf)],
            order=2,
            domain=(-jnp.inf, jnp.inf),
            k=3,
            **options,
        )

    first = levels(1.0)
    assert_allclose(levels(1.2, mesh=first).values, [1.2, 3.6, 6], rtol=1e-9)
    with pytest.raises(jaxrsc.SolveError, match=r"UNRESOLVED.*Adapt again"):
        levels(1e-3, mesh=first)


def test_a_fold_starts_from_an_earlier_one():
    def limit(scale, **options):
        def equation(x, u, lam):
            return u[2] + lam * scale * jnp.exp(u[0])

        return jaxrsc.fold(equation, unit_ends, order=2, domain=UNIT, args=(3.0,), **options)

    first = limit(1.0, guess=lambda x: 4 * x * (1 - x))
    assert_allclose(limit(1.1, mesh=first).parameter, BRATU_FOLD[0] / 1.1, rtol=1e-10)


def test_loads_on_many_cells_share_one_factorisation():
    edges, waves = np.linspace(0, 1, 6), np.arange(1.0, 9)

    def end(w):
        """-(a u')' = cos(w x), with a = i + 1 on cell i."""
        return jaxrsc.solve_linear(
            [0, 0, lambda x: -1 - jnp.floor(5 * x)],
            lambda x: jnp.cos(w * x),
            lambda u: [u(0.0, 1), u(1.0)],
            interfaces=lambda i, left, right: [left[0] - right[0], (i + 1) * left[1] - (i + 2) * right[1]],
            domain=edges,
            n=12,
        )(0.0)

    lowered = jax.jit(jax.vmap(end)).lower(waves)
    exact = -np.diff(np.cos(waves[:, None] * edges[None])) @ (1 / np.arange(1, 6)) / waves**2
    assert_allclose(lowered.compile()(waves), exact, rtol=1e-9)
    substitutions = [line for line in lowered.as_text().splitlines() if "trsm" in line or "triangular" in line]
    assert any(f"x{3 * len(waves)}xf64>" in line for line in substitutions)  # Each load brings a step and two probes.


def test_growth_is_judged_for_each_member():
    """u = cos(x). A rate of 40 amplifies rounding too much, and one of 300 is too fast for the points to show."""
    rates = np.r_[np.linspace(-300, -200, MEMBERS - 4), 5, 10, 40, 300]

    def solve(rate):
        def load(x):
            return -rate * jnp.cos(x) - jnp.sin(x)

        return jaxrsc.solve_linear([-rate, 1], load, lambda u: [u(0.0) - 1], domain=(0, 0.5, 1), n=32)

    batch = jax.jit(jax.vmap(solve))(rates)
    assert batch.success.tolist() == [True] * (MEMBERS - 2) + [False] * 2
    assert_allclose(batch(1.0)[:-2], np.cos(1), rtol=1e-9)


def test_a_member_that_needs_damping_takes_its_turn():
    """u = log(1 + s x). For a large s, full Newton steps overshoot the arctangent's root."""
    slopes = np.r_[np.linspace(0.2, 0.5, MEMBERS - 1), 6.0]

    def middle(s):
        return jaxrsc.solve(
            lambda x, u: u[2] + u[1] ** 2,
            lambda u: [u(0.0), jnp.arctan(u(1.0) - jnp.log1p(s))],
            order=2,
            domain=(0, 0.2, 1),
            n=24,
        )(0.5)

    assert_allclose(jax.jit(jax.vmap(middle))(slopes), np.log1p(slopes / 2), rtol=1e-9)


@given(st.floats(-3, 3), st.floats(0.1, 5), st.integers(0, 2**16))
def test_stretching_keeps_the_order_and_leaves_a_still_piece_alone(start, length, seed):
    old, new = np.array([0.0, 1.0, 2.5]), np.array([-3.5 + start - length, 1.0, 2.5])
    edges = np.union1d(np.random.default_rng(seed).uniform(-1, 4, 20), old)
    moved = _stretched(edges, old, new)
    assert (np.diff(moved) > 0).all() and np.isin(new, moved).all()
    assert_array_equal(moved[edges >= 1], edges[edges >= 1])
    assert_allclose(moved[edges < 1], np.interp(edges, [-1, 0, 1], [new[0] - 1, new[0], 1])[edges < 1], atol=1e-12)


def test_a_solution_stored_in_format_2_serves_as_a_mesh():
    stored = pickle.loads((Path(__file__).parent / "stored" / "format_2.pickle").read_bytes())["solution"]
    tail = jaxrsc.solve_linear([-1, 0, 1], 0, decays, domain=(0, jnp.inf), mesh=stored)
    assert_allclose(tail(1.0), np.exp(-1), rtol=1e-9)


def line(domain=UNIT, **options):
    return jaxrsc.solve_linear([0, 1], 1, lambda u: [u(0.0)], domain=domain, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layer(0.1, mesh=first_layer(), n=8), "together with `n`"),
        (lambda: layer(0.1, mesh=first_layer(), continue_from=()), "together with `continue_from`"),
        (lambda: line(mesh=first_layer().u), "must be an earlier Solution"),
        (lambda: line(mesh=[]), "must be an earlier Solution"),
        (lambda: line((0, 0.5, 1), mesh=first_layer()), "1 piece"),
        (lambda: line((0, np.inf), mesh=first_layer()), "infinite at the same ends"),
        (lambda: line(mesh=source(0.3, n=8, strict=False)), "failed"),
        (lambda: line(mesh=jax.tree.map(lambda own: np.asarray(own)[None], first_layer())), "is a batch"),
        (lambda: jax.jit(lambda first: line(mesh=first))(first_layer()), "outside the trace"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
