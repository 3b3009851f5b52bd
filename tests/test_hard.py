"""Steep growth, poles, exponentials and dead cores; and what a failure says of its error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import UNIT, relative_error, unit_ends
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxrsc


def growing(rate):
    def start(u):
        return [u(0.0) - 1, u(0.0, 1) - rate]

    return jaxrsc.solve_linear([-(rate**2), 0, 1], 0, start, domain=UNIT, strict=False)


@settings(max_examples=8)
@given(st.floats(50, 680))
def test_growth_until_the_numbers_overflow(rate):
    sol = growing(rate)
    assert sol.success
    assert_allclose(sol(1.0), np.exp(rate), rtol=1e-9)


@pytest.mark.parametrize("rate", [120.0, 400.0, -400.0])
def test_growth_beside_a_mode_that_stays_level(rate):
    start = float(rate < 0)
    sol = jaxrsc.solve_linear([0, -rate, 1], 0, lambda u: [u(start) - 1, u(start, 1) - rate], domain=UNIT)
    x = np.linspace(0, 1, 11)
    assert_allclose(sol(x), np.exp(rate * (x - start)), rtol=1e-9)


@pytest.mark.parametrize(("rate", "tol"), [(100.0, 1e-6), (441.0, 7e-9), (-266.0, 2e-6), (-560.0, 1e-10)])
def test_growth_beside_components_that_stay_small(rate, tol):
    start, sign = float(rate < 0), np.sign(rate)

    def equation(x, u):
        return u[1] - sign * jnp.array([abs(rate) * u[0][0] + u[0][1], 5 * u[0][2], -5 * u[0][1]])

    sol = jaxrsc.solve(
        equation, lambda u: u(start) - np.array([1, 0, 1]), order=1, domain=UNIT, guess=np.zeros(3), tol=tol
    )
    assert_allclose(sol(1 - start), [np.exp(abs(rate)) * (1 + 5 / (rate**2 + 25)), np.sin(5), np.cos(5)], rtol=10 * tol)


@pytest.mark.parametrize(("rate", "tol"), [(143.7, 1.5e-8), (200.8, 1.5e-10), (380.8, 1e-4)])
def test_growth_at_fourth_order(rate, tol):
    def start(u):
        return [u(0.0) - 2, u(0.0, 1), u(0.0, 2), u(0.0, 3)]

    sol = jaxrsc.solve_linear([-(rate**4), 0, 0, 0, 1], 0, start, domain=(-1, 0), tol=tol)
    assert_allclose(sol(-1.0), np.cosh(rate) + np.cos(rate), rtol=3 * tol)


def test_growth_past_that_is_a_failure():
    assert not growing(750.0).success


@pytest.mark.parametrize("n", [None, 32])
@pytest.mark.parametrize("rate", [100.0, 300.0])
def test_growth_that_the_data_barely_excite_is_singular(rate, n):
    """The solution is cos(x), to which a change of the data by rounding adds 1e27 or more."""

    def solve(rate):
        def load(x):
            return -rate * jnp.cos(x) - jnp.sin(x)

        return jaxrsc.solve_linear([-rate, 1], load, lambda u: [u(0.0) - 1], domain=UNIT, n=n, strict=False)

    assert solve(rate).status == jaxrsc.Status.SINGULAR
    assert_allclose(solve(-rate)(1.0), np.cos(1), rtol=1e-9)


def test_few_points_show_a_growing_mode_beside_a_much_faster_one():
    """Both components are cos(x), whether the slower mode grows or decays."""

    @jax.jit
    def status(fast, slow):
        def equation(x, u):
            first, second = u[0] - jnp.cos(x)
            return u[1] + jnp.sin(x) - jnp.array([second - fast * first, slow * second + 0.3 * first])

        return jaxrsc.solve(equation, lambda u: u(0.0) - 1, order=1, shape=(2,), domain=UNIT, n=8).status

    for fast, slow in [(160.0, 69.0), (1165068.0, 156.0), (52255.0, 1806.0)]:
        assert (status(fast, slow), status(fast, -slow)) == (jaxrsc.Status.SINGULAR, jaxrsc.Status.SUCCESS)


def test_nonlinear_growth():
    def rate(x, u):
        return 150 * u + 1 / (1 + u**2)

    sol = jaxrsc.solve(lambda x, u: u[1] - rate(x, u[0]), lambda u: u(0.0) - 1, order=1, domain=UNIT, guess=1.0)
    assert_allclose(sol(1.0), solve_ivp(rate, UNIT, [1.0], "DOP853", rtol=1e-12, atol=0).y[0, -1], rtol=1e-9)


def uptake(half_saturation):
    def equation(r, c):
        return c[2] + 2 / r * c[1] - 20 * c[0] / (half_saturation + c[0])

    return jaxrsc.solve(equation, lambda c: [c(0.0, 1), c(1.0) - 1], order=2, domain=UNIT, guess=1.0)


@functools.cache
def uptake_by_shooting(half_saturation):
    """The slope at the surface."""

    def surface(log_centre):
        def rates(r, y):
            return [y[1], 20 * y[0] / (half_saturation + y[0]) - 2 / r * y[1]]

        return solve_ivp(rates, (1e-9, 1), [np.exp(log_centre), 0], "DOP853", rtol=1e-11, atol=1e-40).y[:, -1]

    return surface(brentq(lambda log_centre: surface(log_centre)[0] - 1, -70, 0))[1]


@pytest.mark.parametrize("half_saturation", [0.1, 1e-2, 2e-3])
def test_concentrations_stay_on_their_side_of_a_pole(half_saturation):
    sol = uptake(half_saturation)
    assert sol(np.linspace(0, 1, 101)).min() > -1e-10
    assert_allclose(sol(1.0, 1), uptake_by_shooting(half_saturation), rtol=1e-7)


def test_a_good_guess_does_not_end_on_the_trivial_solution():
    """A laser, whose dark state is a solution too."""

    def equation(z, y):
        gain = 100 * y[0][0] / (1 + y[0][1] + y[0][2])
        return y[1] - jnp.array([-5 * y[0][0], gain * y[0][1], -gain * y[0][2]])

    def mirrors(y):
        return [y(0.0)[0] - 1, y(0.0)[1] - y(0.0)[2], y(1.0)[2] - 0.04 * y(1.0)[1]]

    sol = jaxrsc.solve(equation, mirrors, order=1, domain=UNIT, guess=np.array([1.0, 19, 19]))
    assert_allclose(sol(1.0)[1], (20 * (1 - np.exp(-5)) + np.log(0.2)) / 0.96, rtol=1e-8)


def test_a_pole_is_shunned_under_jit_too():
    assert_allclose(jax.jit(lambda k: uptake(k)(1.0, 1))(1e-2), uptake_by_shooting(1e-2), rtol=1e-7)


def test_a_pole_is_crossed_if_the_only_solution_lies_beyond():
    sol = jaxrsc.solve(lambda x, u: u[1] - 1 / u[0], lambda u: u(0.0) + 1, order=1, domain=UNIT, guess=1.0)
    assert_allclose(sol(1.0), -np.sqrt(3))


@pytest.mark.parametrize("steepness", [10.0, 80.0, 400.0])
def test_exponential_conditions(steepness):
    def conditions(u):
        return [u(0.0), u(1.0, 1) - jnp.sinh(steepness * (1 - u(1.0)))]

    sol = jaxrsc.solve(lambda x, u: u[2], conditions, order=2, domain=UNIT)
    assert_allclose(sol(1.0), brentq(lambda s: np.arcsinh(s) - steepness * (1 - s), 0, 1), rtol=1e-9)


@settings(max_examples=10)
@given(st.floats(10, 100), st.floats(-8, 0), st.floats(0.1, 1.5))
def test_an_electrode_at_each_end(steepness, decades, voltage):
    def conditions(u):
        return [
            u(0.0, 1) - 1e-3 * jnp.sinh(steepness * u(0.0)),
            u(1.0, 1) - 10**decades * jnp.sinh(steepness * (voltage - u(1.0))),
        ]

    def shortfall(current):
        return voltage - current - (np.arcsinh(current / 1e-3) + np.arcsinh(current / 10**decades)) / steepness

    sol = jaxrsc.solve(lambda x, u: u[2], conditions, order=2, domain=UNIT)
    assert_allclose(sol(0.5, 1), brentq(shortfall, 0, voltage, xtol=1e-30), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("order", "core"), [(0.5, 0.5), (0.5, 0.2), (0.3, 0.6), (0.75, 0.4)])
def test_a_dead_core(order, core):
    power = 2 / (1 - order)
    rate = power * (power - 1) / (1 - core) ** 2

    def equation(x, u):
        return u[2] - rate * jnp.maximum(u[0], 0) ** order

    sol = jaxrsc.solve(equation, lambda u: [u(0.0, 1), u(1.0) - 1], order=2, domain=UNIT, guess=1.0, tol=1e-6)
    x = np.linspace(0, 1, 41)
    assert_allclose(sol(x), np.maximum((x - core) / (1 - core), 0) ** power, atol=1e-5)


def test_the_derivative_in_the_rate_of_a_dead_core():
    def value(rate):
        def equation(x, u):
            return u[2] - rate * jnp.sqrt(jax.nn.relu(u[0]))

        return jaxrsc.solve(equation, lambda u: [u(0.0, 1), u(1.0) - 1], order=2, domain=UNIT, guess=1.0, tol=1e-6)(
            0.75
        )

    assert_allclose(jax.grad(value)(48.0), -1 / 384, rtol=1e-4)  # of (1 - sqrt(rate / 12) / 4)^4


@pytest.mark.parametrize("options", [{"n": 12}, {"max_panels": 2}, {"max_panels": 6}])
@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-6])
def test_a_failure_does_not_understate_its_error(width, options):
    def load(x):
        return -(1 + 0 * x) / -np.expm1(-1 / width)

    sol = jaxrsc.solve_linear([0, 1, width], load, unit_ends, domain=UNIT, strict=False, tol=1e-12, **options)
    x = np.concatenate([np.linspace(0, 1, 201), width * np.linspace(0, 10, 51)])
    exact = (np.expm1(-x / width) / np.expm1(-1 / width) - x) / -np.expm1(-1 / width)
    assert abs(sol(x) - exact).max() <= 10 * max(sol.error_estimate, 1e-13)


@given(st.floats(0.05, 0.95), st.floats(-3, 1))
def test_nor_does_a_kink_between_given_points(place, decades):
    def load(x):
        return 2 + 10**decades * 6 * abs(x - place)

    def exact(x):
        return x * x + 10**decades * abs(x - place) ** 3

    def conditions(u):
        return [u(0.0) - exact(0.0), u(1.0) - exact(1.0)]

    sol, x = jaxrsc.solve_linear([0, 0, 1], load, conditions, domain=UNIT, n=48, strict=False), np.linspace(0, 1, 101)
    assert 0.01 < relative_error(sol(x), exact(x)) / sol.error_estimate < 10


def test_nor_does_the_cut_off_of_a_half_line():
    def conditions(u):
        return [u(0.0) - 1, u(jnp.inf)]

    sol = jaxrsc.solve_linear(
        [lambda x: -2 / (1 + x) ** 2, 0, 1], 0, conditions, domain=(0, jnp.inf), tol=1e-2, max_panels=8
    )
    x = np.geomspace(1e-3, 1e12, 200)
    assert 0.1 < relative_error(sol(x), 1 / (1 + x)) / sol.error_estimate < 10


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"n": 30}])
def test_nor_does_growth_that_a_panel_is_too_long_to_show(options):
    def load(x):
        return -jnp.exp(440 * x) * (880 * jnp.sin(x) + jnp.cos(x))

    def start(u):
        return [u(0.0) - 3, u(0.0, 1) - 1320]

    sol = jaxrsc.solve_linear([-(440.0**2), 0, 1], load, start, domain=UNIT, strict=False, **options)
    assert sol.success == ("tol" in options)
    assert relative_error(sol(1.0), np.exp(440) * (2 + np.cos(1))) <= 10 * sol.error_estimate


def test_nor_does_a_newton_iteration_that_stalls():
    """The cycloid through (1, 1) starts as x^(2/3)."""

    def conditions(u):
        return [u(0.0), u(1.0) - 1]

    def equation(x, u):
        return 2 * u[0] * u[2] + 1 + u[1] ** 2

    sol = jaxrsc.solve(equation, conditions, order=2, domain=UNIT, guess=lambda x: x, tol=1e-6, strict=False)
    last = brentq(lambda t: t - np.sin(t) - 1 + np.cos(t), 1, 4)
    t = np.linspace(0.1, last, 20)
    x, y = (t - np.sin(t)) / (1 - np.cos(last)), (1 - np.cos(t)) / (1 - np.cos(last))
    assert abs(sol(np.minimum(x, 1)) - y).max() <= 10 * max(sol.error_estimate, 1e-6)
