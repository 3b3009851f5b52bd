"""Derivatives in x and in the domain at ends and breakpoints, and solutions that are singular there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrsc


def decaying(domain, sign, n=None):
    """exp(-sign x), which is given at the end where it is largest."""
    near, far = (domain[0], domain[-1])[::sign]
    return jaxrsc.solve_linear(
        [-1, 0, 1],
        0,
        lambda u: [u(near) - jnp.exp(-sign * near), u(far, 1) + sign * u(far)],
        domain=domain,
        n=n,
    )


def to_second_order(function, at):
    (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(function), (at,), (1.0,))
    return value, slope, curvature


@pytest.mark.parametrize(
    ("domain", "sign", "n"),
    [
        ((0.0, 1.0), 1, 20),
        ((0.0, 0.3, 1.0), 1, 20),
        ((0.0, 0.3, 40.0), 1, None),
        ((0.0, 0.3, np.inf), 1, None),
        ((-np.inf, -0.3, 0.0), -1, None),
    ],
)
def test_derivatives_in_x(domain, sign, n):
    sol, x = decaying(domain, sign, n), np.array(domain)
    found = jax.jit(jax.vmap(lambda x: to_second_order(sol, x)))(x)
    assert_allclose(found, np.outer([1, -sign, 1], np.exp(-sign * x)), atol=1e-9)


@pytest.mark.parametrize(("far", "sign", "n"), [(1.0, 1, 20), (-np.inf, -1, 30)])
def test_derivatives_in_the_domain(far, sign, n):
    """The solution is the same on every domain, so at a moving end it changes as it does in x."""

    def values(a):
        sol = decaying((a, a + 0.25 * sign, far)[::sign], sign, n)
        return sol(jnp.stack([a, a + 0.25 * sign, 0.7 * sign, far])).sum()

    moving = np.exp(-0.1 * sign) * (1 + np.exp(-0.25))
    exact = moving + np.exp(-0.7) + np.exp(-sign * far), -sign * moving, moving
    assert_allclose(to_second_order(values, 0.1), exact, rtol=1e-8)


def test_a_far_value_that_the_equation_shares():
    def value(level):
        def conditions(u):
            return [u(0.0), u(jnp.inf) - level]

        return jaxrsc.solve_linear([-1, 0, 1], lambda x: -level, conditions, domain=(0, jnp.inf))(1.0)

    assert_allclose(jax.grad(value)(2.0), 1 - np.exp(-1), rtol=1e-9)


def cusp(start, length, tol=None):
    """((x - start) / length)^1.3, whose second derivative is infinite at the start."""

    def load(x):
        return 1.3 * 0.3 * ((x - start) / length) ** -0.7 / length**2

    domain = tuple(sorted([start, start + length])) if isinstance(start, float) else (start, start + length)
    return jaxrsc.solve_linear([0, 0, 1], load, lambda u: [u(start), u(start + length) - 1], domain=domain, tol=tol)


@pytest.mark.parametrize(("start", "length"), [(1.0, 1.0), (-7.0, 0.5), (100.0, 3.0), (2.0, -1.0)])
def test_an_integrable_load_at_any_end(start, length):
    assert_allclose(cusp(start, length)(start + length / 2), 0.5**1.3, rtol=1e-9)


@pytest.mark.parametrize("tol", [1e-10, 2e-4, 9e-4])
def test_a_singularity_that_moves_with_its_end(tol):
    assert_allclose(jax.grad(lambda a: cusp(a, 1.0, tol)(1.5))(1.0), -1.3 * 0.5**0.3, rtol=10 * tol)


@pytest.mark.parametrize(("start", "power"), [(0.0, 0.28), (0.0, 0.5), (0.0, 1.0), (0.0, 2.5), (-1.0, 0.9)])
def test_the_derivative_in_an_exponent(start, power):
    def middle(a):
        coefficients = [-a * a, lambda x: x - start, lambda x: (x - start) ** 2]
        sol = jaxrsc.solve_linear(coefficients, 0, lambda u: [u(start), u(start + 1) - 1], domain=(start, start + 1))
        return sol(start + 0.5)

    assert_allclose(jax.value_and_grad(middle)(power), 0.5**power * np.array([1, np.log(0.5)]), rtol=1e-7)
