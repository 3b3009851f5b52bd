"""Automatic resolution, and the honesty of its error estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import UNIT, at_rest, crowded, relative_error, unit_ends
from scipy import special

import jaxrsc
from jaxrsc import Status


def check(sol, exact, *places, tol=1e-10):
    x = crowded(*places)
    assert sol.error_estimate <= tol
    assert relative_error(sol(x), exact(x)) <= 10 * sol.error_estimate + 1e-12


def general(a0=0.0, a1=0.0, slope=0.0, centre=0.0, a2=1.0, *, rhs=0.0, values=(0.0, 1.0), **options):
    """a0 u + (a1 + slope (x - centre)) u' + a2 u'' = rhs: one compilation for many kinds of solution."""
    coefficients = [a0, lambda x: a1 + slope * (x - centre), a2]
    return jaxrsc.solve_linear(
        coefficients, rhs, lambda u: [u(0.0) - values[0], u(1.0) - values[1]], domain=UNIT, **options
    )


def test_a_smooth_problem_takes_one_panel():
    sol = general(a0=-1.0)
    check(sol, lambda x: np.sinh(x) / np.sinh(1))
    assert len(sol.u.edges) == 2


@given(st.floats(-9, -2), st.sampled_from([1e-4, 1e-7, 1e-10]))
def test_boundary_layers(decades, tol):
    width = 10.0**decades
    check(general(a1=1.0, a2=width, tol=tol), lambda x: -np.expm1(-x / width), tol=tol)
    check(general(a1=-1.0, a2=width, tol=tol), lambda x: np.exp((x - 1) / width), tol=tol)
    both = general(a0=-1.0, a2=width**2, values=(1.0, 1.0), tol=tol)
    check(both, lambda x: np.exp(-x / width) + np.exp((x - 1) / width), tol=tol)


@given(st.floats(-9, -2), st.floats(0.1, 0.9))
def test_interior_layers(decades, centre):
    width = 10.0**decades
    sol = general(slope=2.0, centre=centre, a2=width**2, values=(-1.0, 1.0))
    check(sol, lambda x: special.erf((x - centre) / width), centre)


@pytest.mark.parametrize("k", [30.0, 1000.0])
def test_fast_oscillation(k):
    check(general(a0=k * k, values=(0.0, float(np.sin(k)))), lambda x: np.sin(k * x))


@pytest.mark.parametrize(("mode", "right"), [(1, 0.0), (1, 1.0), (10, 0.0), (10, 1.0)])
def test_resonance_is_singular(mode, right):
    assert general(a0=(mode * np.pi) ** 2, values=(0.0, right), strict=False).status == Status.SINGULAR


def test_running_out_of_panels():
    with pytest.raises(jaxrsc.SolveError, match="max_panels"):
        general(a0=1e10)


def step_load(first, last, height=1.0):
    return jaxrsc.solve_linear(
        [0, 0, 1], lambda x: jnp.where((x > first) & (x < last), height, 0.0), at_rest, domain=UNIT
    )


@given(st.floats(0.001, 0.99), st.sampled_from([0.002, 1.0]))
def test_undeclared_jumps_and_narrow_sources(first, width):
    sol = step_load(first, first + width)
    check(sol, lambda x: (np.maximum(x - first, 0) ** 2 - np.maximum(x - first - width, 0) ** 2) / 2, first)


@pytest.mark.parametrize("place", [0.5, 0.5 + 1e-7, 0.2501])
def test_a_jump_at_or_beside_a_panels_edge(place):
    check(step_load(place, 2.0), lambda x: np.maximum(x - place, 0) ** 2 / 2, place)


@given(st.floats(0.01, 0.99))
def test_a_pole_inside_the_domain_is_a_failure(place):
    assert not jaxrsc.solve_linear([0, 0, 1], lambda x: 1 / (x - place), unit_ends, domain=UNIT, strict=False).success


def test_a_moving_jump_has_no_derivative():
    assert np.isnan(jax.grad(lambda place: step_load(place, 2.0)(1.0))(0.3))


def test_kinks_and_jumps_that_stay_put_keep_their_derivatives():
    def end(kink, height):
        def load(x):
            return jnp.maximum(x - kink, 0) + jnp.where(x > 0.6, height, 0)

        return jaxrsc.solve_linear([0, 0, 1], load, at_rest, domain=UNIT)(1.0)

    assert_allclose(jax.grad(end, (0, 1))(0.3, 2.0), [-(0.7**2) / 2, 0.4**2 / 2], rtol=1e-7)


def test_singular_coefficients_and_turning_points():
    bessel = jaxrsc.solve_linear(
        [1600, lambda x: 1 / x, 1], 0, lambda u: [u(0.0, 1), u(1.0) - special.j0(40)], domain=UNIT
    )
    check(bessel, lambda x: special.j0(40 * x))
    airy = jaxrsc.solve_linear(
        [lambda x: 0.3 - x, 0, 1e-6], 0, lambda u: [u(0.0) - special.airy(-30)[0], u(1.0)], domain=UNIT
    )
    check(airy, lambda x: special.airy(100 * (x - 0.3))[0])


def test_steep_growth_and_an_infinite_slope():
    def solve(rate, load):
        return jaxrsc.solve_linear([-rate, 1], lambda x: load / jnp.sqrt(x), lambda u: [u(0.0) - 1], domain=UNIT)

    check(solve(30.0, 0.0), lambda x: np.exp(30 * x))
    check(solve(0.0, 0.5), lambda x: 1 + np.sqrt(x))


def test_a_layer_in_a_first_order_system():
    sol = jaxrsc.solve(
        lambda x, u: [u[1][0] - u[0][1], 1e-14 * u[1][1] - u[0][0]],
        lambda u: [u(0.0)[0] - 1, u(1.0)[0]],
        order=1,
        domain=UNIT,
        guess=np.zeros(2),
    )
    assert relative_error(sol(crowded())[:, 0], np.exp(-1e7 * crowded())) < 1e-10


def test_global_constraints_with_a_rough_weight():
    def constraints(u):
        return [u(0.0) - u(1.0), u.integral(lambda x: jnp.where(x < 0.3, 1.0, 0.0)) + u(0.5) - 1e-3]

    sol = jaxrsc.solve_linear([-1, 0, 1e-6], 0, constraints, domain=UNIT)
    assert relative_error(sol(crowded()), np.exp(-1e3 * crowded()) + np.exp(1e3 * (crowded() - 1))) < 1e-9


def test_many_panels_stay_stable_where_elimination_would_not():
    """The example of S. J. Wright (1993), on which partial pivoting grows without bound."""
    matrix = np.array([[-1 / 6, 1], [1, -1 / 6]])

    def middle(level):
        return jaxrsc.solve(
            lambda x, u: u[1] - matrix @ (u[0] - level),
            lambda u: u(0.0) + u(60.0) - 2 * level,
            order=1,
            domain=np.linspace(0, 60, 201),
            n=8,
            guess=np.zeros(2),
        )(30.1)[0]

    assert_allclose(jax.value_and_grad(middle)(2.0), [2, 1], rtol=1e-11)


def test_derivatives_of_thin_layers_in_a_batch():
    eps = jnp.array([1e-2, 1e-5, 1e-9, np.nan])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda e: general(a1=1.0, a2=e)(0.0, 1))))(eps)
    assert_allclose(value, 1 / eps, rtol=1e-8)
    assert_allclose(slope, -1 / eps**2, rtol=1e-7)


def test_sensitivities_sharper_than_the_solution():
    """The solution is zero. Its derivatives in the load have a layer, and in the bump a feature, that it lacks."""

    def output(p):
        def bump(x):
            return jnp.exp(-(((x - 0.3) / 2e-3) ** 2))

        return jaxrsc.solve_linear(
            [lambda x: -p[1] * bump(x), 0, 1], lambda x: p[0] + p[2] * bump(1 - x), at_rest, domain=UNIT
        )(1.0)

    area = 2e-3 * np.sqrt(np.pi)
    mixed = area * (0.7 * 0.3**2 + 2e-6 * (0.7 - 0.6)) / 2  # the integral of (1 - x) bump(x) x^2 / 2
    assert_allclose(jax.grad(output)(jnp.zeros(3)), [0.5, 0, 0.3 * area], rtol=1e-8)
    assert_allclose(jax.hessian(output)(jnp.zeros(3))[0, 1], mixed, rtol=1e-7)
    layered = jax.grad(lambda f: jaxrsc.solve_linear([-1, 0, 1e-8], f, unit_ends, domain=UNIT)(1e-4))(0.0)
    assert_allclose(layered, np.expm1(-1), rtol=1e-9)


def test_an_undeclared_kink_meets_the_tolerance_wherever_it_lies():
    """Aliasing can all but cancel the last coefficients on the kink's panel."""
    x = np.linspace(0, 1, 41)
    for c in np.random.default_rng(0).uniform(0.1, 0.9, 40):
        sol = jaxrsc.solve(lambda x, u, c=c: u[2] + 6 * abs(x - c), lambda u: [u(0.0), u(1.0)], order=2, domain=(0, 1))
        exact = (1 - x) * c**3 + x * (1 - c) ** 3 - abs(x - c) ** 3
        assert_allclose(sol(x), exact, rtol=0, atol=1e-10 * exact.max())
