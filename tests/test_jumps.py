"""A derivative that moves a jump is NaN, however the jump was written. All others are right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import UNIT, unit_ends

import jaxrsc


def sag(load, **options):
    """u(1/2), where u'' = load."""
    return jaxrsc.solve_linear([0, 0, 1], load, unit_ends, **({"domain": UNIT} | options))(0.5)


def slope_of_a_kink(x, c):
    return jax.grad(lambda x: jnp.maximum(x, c))(x)


STEPS = {  # each rises by 1 at c
    "searchsorted": lambda x, c: jnp.searchsorted(c[None], x),
    "a cast": lambda x, c: (x - c + 1).astype(int),
    "a quotient": lambda x, c: abs(x - c) / (x - c) / 2,
    "an angle": lambda x, c: -jnp.arctan2(c - x, -1.0) / (2 * np.pi),
    "a slope": slope_of_a_kink,
}


@pytest.mark.parametrize("name", STEPS)
def test_however_it_is_written(name):
    value, slope = jax.value_and_grad(lambda c: sag(lambda x: 1 + 1e-3 * STEPS[name](x, c), n=64))(jnp.array(0.4))
    assert np.isfinite(value) and np.isnan(slope)


@jax.jit
def on_a_slope(place, height):
    def middle(c, h):
        return sag(lambda x: 3 * x + jnp.where(x > c, h, 0), n=64)

    return jax.grad(middle, 0)(place, height), jax.grad(middle, 1)(place, height)


@given(st.floats(0.02, 0.48), st.floats(-6, -2))
def test_however_small_it_is_beside_a_slope(place, decades):
    in_place, in_height = on_a_slope(place, 10.0**decades)
    assert np.isnan(in_place)
    assert_allclose(in_height, place**2 / 4 - 1 / 8, atol=5e-3)


def test_each_member_of_a_compiled_batch_is_judged_alone():
    def middle(place, height):
        return sag(lambda x: 1 + jnp.where(x > place, height, 0), n=64)

    total = jax.jit(lambda *both: jax.vmap(middle)(*both).sum())
    slopes = jax.grad(total)(np.array([0.4, 2.0]), np.full(2, 1e-3))
    assert np.isnan(slopes[0]) and slopes[1] == 0


def test_a_kink_may_move():
    slope = jax.grad(lambda c: sag(lambda x: jnp.maximum(x - c, 0), n=64))(0.4)
    assert_allclose(slope, 0.085, rtol=3e-2)


def test_a_steep_ramp_may_move():
    slope = jax.grad(lambda c: sag(lambda x: jax.nn.sigmoid((x - c) / 1e-5)))(0.4)
    assert_allclose(slope, 0.2, rtol=1e-7)


@pytest.mark.parametrize("n", [8, None])
def test_a_breakpoint_takes_its_jump_along(n):
    slope = jax.grad(lambda c: sag(lambda x: jnp.where(x > c, 1.0, 0), domain=(0, c, 1), n=n))(0.4)
    assert_allclose(slope, 0.2)


def test_in_forward_mode_too_with_a_plain_number_for_a_tangent():
    _, slope = jax.jvp(lambda c: sag(lambda x: jnp.where(x > c, 1.0, 0), domain=(0, c, 1), n=8), (0.4,), (1.0,))
    assert_allclose(slope, 0.2)


def test_a_breakpoint_that_is_not_differentiated_does_not():
    def middle(c, length, place):
        return sag(lambda x: jnp.where(x > c, 1.0, 0), domain=(0, place, length), n=8)

    assert np.isnan(jax.jit(jax.grad(middle, (0, 1)))(0.4, 1.0, 0.4)[0])


def test_a_jump_that_the_solution_moves():
    def top(a):
        def equation(x, u):
            return u[2] + a + jnp.where(u[0] > 0.3, 1, 0)

        return jaxrsc.solve(equation, lambda u: [u(0.0), u(1.0, 1)], order=2, domain=UNIT, tol=1e-6)(1.0)

    value, slope = jax.value_and_grad(top)(1.0)
    assert_allclose(value, 0.3 + (1 - (2 - np.sqrt(2.2)) / 3) ** 2, rtol=1e-5)
    assert np.isnan(slope)


def test_a_jump_in_the_weight_of_an_integral():
    u = jaxrsc.chebyshev_series([1.0])
    assert np.isnan(jax.grad(lambda c: u.integral(lambda x: 1 + jnp.where(x > c, 1e-7, 0)))(0.1))
    assert_allclose(jax.grad(lambda h: u.integral(lambda x: 1 + jnp.where(x > 0.1, h, 0)))(1e-9), 0.9, atol=0.1)


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f))], ids=["reverse", "forward"])
def test_the_second_derivative_through_a_moving_kink_is_lost(second):
    assert np.isnan(second(lambda c: sag(lambda x: abs(x - c), n=64))(0.4))


def test_in_an_integral_too():
    one = jaxrsc.chebyshev_series([1.0], UNIT)
    assert np.isnan(jax.hessian(lambda c: jaxrsc.integrate(lambda x, u: u[0] * abs(x - c), one))(0.37))


def test_a_breakpoint_takes_its_kink_along():
    assert_allclose(jax.hessian(lambda c: sag(lambda x: abs(x - c), domain=(0, c, 1), n=8))(0.4), -0.4)


def test_a_fixed_jump_stays_though_its_breakpoint_moves():
    def middle(place):
        return sag(lambda x: jnp.where(x > 0.4, 1.0, 0), domain=(0, place, 1), n=8)

    assert abs(jax.grad(middle)(0.4)) < 1e-14


def test_breakpoints_in_one_array_move_apart():
    def middle(c):
        return sag(lambda x: 1.0 * (x > c) + 1.0 * (x > 0.3), domain=jnp.array([0, 0.3, c, 1]), n=8)

    assert_allclose(jax.grad(middle)(0.4), 0.2)
