"""`solve`: nonlinear problems, systems and unknown parameters."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import UNIT, bratu, crowded, relative_error, unit_ends
from scipy.optimize import newton

import jaxrsc
from jaxrsc import Status
from jaxrsc._statement.posing import pose

X = np.linspace(0, 1, 11)


def exact_peak(lam, start=0.25):
    """Bratu's u(1/2) and its two derivatives in lam, by the root of lam = 8 s^2 / cosh(s)^2 that is near `start`."""
    s = newton(lambda s: s - np.sqrt(lam / 8) * np.cosh(s), start + 0 * lam, tol=1e-13)
    t = np.tanh(s)
    rate = 2 * lam * (1 / s - t)  # of lam in s
    bend = rate**2 / lam - 2 * lam * (1 / s**2 + 1 - t * t)
    return 2 * np.log(np.cosh(s)), 2 * t / rate, 2 * (1 - t * t - t * bend / rate) / rate**2


@pytest.mark.parametrize("n", [24, None])
def test_bratu_to_second_order(n):
    def jet(lam):
        return jax.jvp(jax.value_and_grad(lambda lam: bratu(lam, n=n)(0.5)), (lam,), (1.0,))

    lams = np.array([1.0, 3.0])
    peak, first, second = exact_peak(lams)
    assert_allclose(jax.jit(jax.vmap(jet))(lams), [[peak, first], [first, second]], rtol=1e-9)


def test_newton_with_gmres():
    assert_allclose(bratu(2.0, n=600)(0.5), exact_peak(2.0)[0], rtol=1e-12)


def test_several_pieces_are_factorised_whatever_the_solver():
    options = {"order": 2, "domain": (0, 0.3, 1), "n": 8, "solver": jaxrsc.GMRES(coarse=0, restart=1, max_restarts=1)}
    assert_allclose(jaxrsc.solve(lambda x, u: u[2] - 6 * x, unit_ends, **options)(X), X**3 - X, atol=1e-14)


def test_a_pole_is_not_crossed():
    """Michaelis–Menten uptake: Newton's first step lands beyond u = -0.01. Its first integral is the oracle."""
    sol = jaxrsc.solve(
        lambda x, u: u[2] - 1e3 * u[0] / (0.01 + u[0]), lambda u: [u(0.0, 1), u(1.0) - 1], order=2, domain=UNIT, guess=1
    )
    assert_allclose(sol(1.0, 1) ** 2 / 2, 1e3 * (1 - 0.01 * np.log(101)), rtol=1e-9)


@pytest.mark.parametrize(("acceptors", "length"), [(1e26, 2e-6), (1e23, 3e-4)])
def test_an_iterate_that_overflows_is_tamed(acceptors, length):
    """A p-n junction, with its potential in thermal voltages. Its first integral gives the field in the middle."""
    donors, intrinsic, charge = 1e22, 1e16, 6e-8
    left, right = np.arcsinh(np.array([-acceptors, donors]) / (2 * intrinsic))
    sol = jaxrsc.solve(
        lambda x, u: u[2] + charge * (jnp.where(x < 0, -acceptors, donors) - 2 * intrinsic * jnp.sinh(u[0])),
        lambda u: [u(-length) - left, u(length) - right],
        order=2,
        domain=(-length, 0, length),
    )

    def energy(u, doping):
        return 2 * intrinsic * np.cosh(u) - doping * u

    middle = (energy(left, -acceptors) - energy(right, donors)) / (donors + acceptors)
    assert_allclose(sol(0.0, 1) ** 2 / 2, charge * (energy(middle, donors) - energy(right, donors)), rtol=1e-9)


def test_a_guess_that_looks_like_values_on_a_grid_is_warned_of():
    def statement(rates, **options):  # tracing it is enough
        options |= {"order": 2, "domain": UNIT, "guess": X, "n": 8, "interfaces": None, "unknowns": None, "args": ()}
        return pose(lambda x, u: u[2] - rates * u[0], unit_ends, **{"shape": None} | options)

    with pytest.warns(UserWarning, match=r"jnp.interp.*shape=\(11,\)"):
        statement(1.0)
    with warnings.catch_warnings(action="error"):
        statement(X), statement(1.0, shape=11)


def test_a_solution_says_where_its_methods_are():
    with pytest.raises(AttributeError, match=r"sol\.u\.integral"):
        bratu(1.0).integral()


def test_a_large_batch_finishes_every_time():
    lam, slopes = np.linspace(0.1, 3.0, 1024), jax.jit(jax.vmap(jax.grad(lambda s: bratu(s, n=40)(0.5))))
    # Two independent batches at once are what could deadlock batched LAPACK calls.
    both = jax.jit(lambda a: [slopes(a), slopes(a[::-1])])
    expected = exact_peak(lam)[1]
    for _ in range(5):
        assert_allclose(both(lam), [expected, expected[::-1]], rtol=1e-9)


def test_the_guess_picks_the_branch():
    upper = bratu(2.0, guess=lambda x: 3 * jnp.sin(jnp.pi * x))
    assert_allclose(upper(0.5), exact_peak(2.0, 2.25)[0], rtol=1e-10)
    assert_allclose(bratu(2.1, guess=upper)(0.5), exact_peak(2.1, 2.25)[0], rtol=1e-10)


def test_new_args_compile_nothing_and_no_solution_is_said(compilations):
    assert bratu(3.0).success and not bratu(4.0, strict=False).success  # each stage is compiled when first reached
    bratu(3.0)(0.5)
    before = len(compilations)
    assert_allclose(bratu(3.5)(0.5), exact_peak(3.5)[0], rtol=1e-9)
    with pytest.raises(jaxrsc.SolveError, match="fold") as caught:
        bratu(5.0)
    assert len(compilations) == before
    assert caught.value.solution.status == Status.NO_SOLUTION


def test_a_changed_variable_is_never_stale():
    def equation(x, u):
        return u[2] + load

    for load in (8.0, 16.0):
        assert_allclose(jaxrsc.solve(equation, unit_ends, order=2, domain=UNIT, n=24)(0.5), load / 8)


def test_a_changed_derivative_rule_is_never_stale():
    def middle(load):
        return jaxrsc.solve(lambda x, u: u[2] + identity(load), unit_ends, order=2, domain=UNIT, n=24)(0.5)

    for factor in (1.0, 3.0):
        identity = jax.custom_jvp(lambda value: value)
        identity.defjvps(lambda change, *_, factor=factor: factor * change)
        assert_allclose(jax.grad(middle)(1.0), factor / 8)


def test_sixty_components():
    rates = np.linspace(-2, 2, 60)
    sol = jaxrsc.solve(
        lambda x, u: u[1] - rates * u[0], lambda u: u(0.0) + u(1.0) - 1, order=1, domain=UNIT, guess=np.zeros(60)
    )
    assert_allclose(sol(X), np.exp(np.outer(X, rates)) / (1 + np.exp(rates)), rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"n": 40, "solver": jaxrsc.GMRES(coarse=6)}], ids=["adaptive", "gmres"])
def test_mixed_orders_in_wild_units(options):
    def equation(x, u):
        f, g = u
        return g[1] - 1e25 * f[1], f[2] - 1e-25 * g[0]  # listed in the other order, too

    sol = jaxrsc.solve(
        equation,
        lambda u: [u[0](0.0) - 1e-10, u[0](0.0, 1) - 1e-10, u[1](1.0) - np.e * 1e15],
        order=(2, 1),
        domain=UNIT,
        **options,
    )
    assert_allclose(sol(X), [1e-10 * np.exp(X), 1e15 * np.exp(X)], rtol=1e-10)


def test_an_eigenvalue_in_si_units_and_its_derivative():
    stiffness = 2 * 9.1094e-31 / 1.0546e-34**2

    def energy(width):
        return jaxrsc.solve(
            lambda x, u, p: u[2] + stiffness * p["energy"] * u[0],
            lambda u, p: [u(0.0), u(width), u(0.0, 1) - 1],
            order=2,
            domain=(0.0, width),
            guess=lambda x: x * (1 - x / width),
            unknowns={"energy": 1e-17},
        ).unknowns["energy"]

    exact = (np.pi / 5e-11) ** 2 / stiffness
    assert_allclose(jax.value_and_grad(energy)(5e-11), [exact, -2 * exact / 5e-11], rtol=1e-9)


def test_a_free_boundary_and_a_multiplier_that_is_zero():
    sol = jaxrsc.solve(
        lambda x, u, p: u[2] - 2 + p[1],
        lambda u, p: [u(0.0) - 0.25, u(p[0]), u(p[0], 1), u(1.0) - 0.25],
        order=2,
        domain=UNIT,
        n=8,
        unknowns=[0.7, 0],
        guess=lambda x: (x - 0.6) ** 2,
    )
    assert_allclose(sol.unknowns, [0.5, 0], atol=1e-12)


def test_a_complex_equation_need_not_be_analytic():
    sol = jaxrsc.solve(
        lambda x, u: u[2] + abs(u[0]) ** 2 * u[0],
        lambda u: [u(0.0) - 1, u(1.0) ** 2 - np.exp(2j)],
        order=2,
        domain=UNIT,
        guess=1,
        n=20,
    )
    assert_allclose(sol(X), np.exp(1j * X), atol=1e-12)


@pytest.mark.parametrize("n", [8, None])
def test_the_derivative_in_a_breakpoint(n):
    def flux(c):
        return jaxrsc.solve(
            lambda x, u: (jnp.where(x < c, 1.0, 4.0) * u[0][1] - u[1][0], u[1][1]),
            lambda u: [u[0](0.0), u[0](1.0) - 1],
            order=(1, 1),
            domain=(0.0, c, 1.0),
            n=n,
        )(0.1)[1]

    assert_allclose(jax.value_and_grad(flux)(0.4), [4 / 2.2, -12 / 2.2**2], rtol=1e-10)


def corner_layer(eps, **options):
    def exact(x, eps, xp=jnp):
        return eps * xp.logaddexp((x - 0.7) / eps, (0.7 - x) / eps)

    sol = jaxrsc.solve(
        lambda x, u, e: e * u[2] + u[1] ** 2 - 1,
        lambda u, e: [u(0.0) - exact(0.0, e), u(1.0) - exact(1.0, e)],
        order=2,
        domain=UNIT,
        args=(eps,),
        **options,
    )
    return sol, exact(crowded(0.7), eps, np)


@pytest.mark.parametrize("options", [{}, {"continue_from": (0.1,)}], ids=["cold", "continued"])
def test_a_thin_nonlinear_layer(options):
    sol, exact = corner_layer(1e-5, **options)
    assert relative_error(sol(crowded(0.7)), exact) < 1e-10


def test_continuation_says_how_far_it_came_and_differentiates_at_its_end():
    def peak(lam):
        sol = bratu(lam, continue_from=(0.1,), n=24)
        return sol(0.5), sol

    (_, sol), slope = jax.vmap(jax.value_and_grad(peak, has_aux=True))(np.array([3.4, 5.0]))
    assert_allclose(slope, [exact_peak(3.4)[1], np.nan], rtol=1e-8)
    assert sol.status.tolist() == [Status.SUCCESS, Status.NO_SOLUTION]
    assert "args = (3.51" in sol.message  # the fold is at 3.51383


def test_each_failure_has_its_status():
    def status(c, guess):
        def equation(x, u):
            return u[2] + c[0] * u[1] ** 2 + c[1] * jnp.log(u[0])

        def constraints(u):
            return [u(0.0, 1) - 1, c[2] * (u(1.0, 1) - 0.5) + c[3] * (u(1.0) ** 2 + 1)]

        return jaxrsc.solve(equation, constraints, order=2, domain=UNIT, guess=guess, n=24, strict=False).status

    assert status([1.0, 0.0, 1.0, 0.0], 1.0) == Status.SINGULAR  # log(1 + x) plus any constant
    assert status([0.0, 1.0, 1.0, 0.0], -1.0) == Status.NONFINITE
    assert status([0.0, 0.0, 0.0, 1.0], 100.0) == Status.NOT_CONVERGED


def test_a_guess_at_which_the_jacobian_is_singular():
    sol = jaxrsc.solve(
        lambda x, u: u[0] * u[2] + u[1] ** 2 + 1, lambda u: [u(0.0) - 1, u(1.0) - 1], order=2, domain=UNIT, n=24
    )
    assert_allclose(sol(X), np.sqrt(1 + X - X * X), rtol=1e-11)


@pytest.mark.parametrize("entry", ["solve", "solve_linear"])
def test_with_n_a_jump_may_change_its_height_but_not_its_place(entry):
    def middle(place, height):
        def load(x):
            return 1 + jnp.where(x < place, height, 0.0)

        if entry == "solve":
            return jaxrsc.solve(lambda x, u: u[2] - load(x), unit_ends, order=2, domain=UNIT, n=200)(0.5)
        return jaxrsc.solve_linear([0, 0, 1], load, unit_ends, domain=UNIT, n=200)(0.5)

    value, slope = jax.value_and_grad(middle)(0.3, 0.01)
    assert np.isfinite(value) and np.isnan(slope)
    assert_allclose(jax.grad(lambda height: middle(0.3, height))(0.01), -(0.3**2) / 4, rtol=0.03)


def test_convergence_to_zero():
    sol = jaxrsc.solve(lambda x, u: u[2] - u[0] - u[0] ** 3, unit_ends, order=2, domain=UNIT, guess=1, n=24)
    assert not sol(X).any()


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"order": 0}, "`order`"),
        ({"order": 1, "constraints": lambda u: [u(0.0)]}, r"u\[2\]"),
        ({"equation": lambda x, u: [u[2], u[0]]}, r"shape \(\)"),
        ({"equation": lambda x, u: u(x)}, "not a function"),
        ({"equation": lambda x, u: u[2] + np.exp(u[0])}, "jax.numpy"),
        ({"constraints": lambda u: [u[0], u[1]]}, "is a function"),
        ({"order": (2, 2), "equation": lambda x, u: u[0][2]}, "tuple of 2"),
        ({"order": (2, 2), "guess": (0, 0, 0)}, "`guess`"),
        ({"guess": "zero"}, "`guess`"),
        ({"unknowns": 1.0, "equation": lambda x, u, p: u[2]}, "must return 3"),
        ({"args": 1.0}, "`args`"),
        ({"args": (1.0,), "equation": lambda x, u, a: u[2], "constraints": lambda u: []}, r"constraints\(u, args"),
        ({"equation": lambda x, u: u[2] + jnp.exp(u)}, r"u\[0\]"),
        ({"equation": lambda x, u: u[2] + 0.5 * u}, r"u\[0\]"),
        ({"equation": lambda x, u: u[2] + np.eye(2) @ u[0]}, "`guess`"),
        ({"equation": lambda x, u: u[1]}, "never uses"),
        ({"continue_from": (1.0,)}, "`continue_from`"),
    ],
)
def test_bad_input_names_the_argument(change, word):
    with pytest.raises((ValueError, TypeError), match=word):
        jaxrsc.solve(**{"equation": lambda x, u: u[2], "constraints": unit_ends, "order": 2, "domain": UNIT} | change)
