"""Equations in divergence form. Expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import i0

import jaxrsc
from jaxrsc import diff

UNIT, X = {"order": 2, "domain": (0, 1)}, np.linspace(0, 1, 21)
IN_SERIES = np.minimum(X, 0.4 + (X - 0.4) / 10) / 0.46  # The temperature across two layers.


def rising(u, *_):
    return [u(0.0), u(1.0) - 1]


def ends(u, *_):
    return [u(0.0), u(1.0)]


def layered(x, ratio=10.0, joint=0.4):
    return jnp.where(x < joint, 1.0, ratio)


def test_the_flux_is_continuous_at_an_undeclared_jump():
    sol = jaxrsc.solve(lambda x, u: diff(layered(x) * u[1]), rising, **UNIT)
    assert_allclose(sol(X), IN_SERIES, atol=1e-9)
    assert_allclose(jaxrsc.integrate(lambda x, u: layered(x) * u[1] ** 2, sol.u), 1 / 0.46, rtol=1e-8)


@given(st.floats(-8, 8), st.floats(0.01, 0.99), st.floats(-15, 15), st.floats(-9, 9))
def test_two_layers_in_any_units(decades, joint, unit, length):
    ratio, unit, length = 10**decades, 10**unit, 10**length
    sol = jaxrsc.solve(
        lambda x, u: diff(unit * layered(x / length, ratio, joint) * u[1]),
        lambda u: [u(0.0), u(length) - 1],
        order=2,
        domain=(0, joint * length, length),
        n=4,
    )
    assert_allclose(sol(joint * length), joint / (joint + (1 - joint) / ratio), atol=1e-12)


def test_derivatives_in_a_layer_and_in_its_place():
    def probe(p):
        options = {"order": 2, "domain": (0, p[1], 1), "n": 4}
        return jaxrsc.solve(lambda x, u: diff(layered(x, *p) * u[1]), rising, **options)(0.2)

    p = jnp.array([10.0, 0.4])
    assert_allclose(jax.grad(probe)(p), jax.grad(lambda p: 0.2 / (p[1] + (1 - p[1]) / p[0]))(p), rtol=1e-10)


@pytest.mark.parametrize(
    "equation",
    [
        lambda x, u: diff(jnp.array([layered(x), 1]) * u[1]),
        lambda x, u: [diff(layered(x) * u[1][0]) / layered(x), diff(u[1][1])],
        lambda x, u: jnp.array([diff(layered(x) * u[1][0]), u[2][1]]),
        lambda x, u: jax.jit(jax.vmap(lambda a, slope: diff(a * slope)))(jnp.array([layered(x), 1]), u[1]),
    ],
)
def test_ways_to_write_a_system(equation):
    sol = jaxrsc.solve(equation, rising, order=2, domain=(0, 0.4, 1), shape=2, n=4)
    assert_allclose(sol(X), np.stack([IN_SERIES, X], axis=1), atol=1e-13)


def test_a_sum_of_derivatives_is_one_flux():
    sol = jaxrsc.solve(lambda x, u: u[2] - diff(layered(x, -2.0) * u[0]), lambda u: [u(0.0) - 1, u(0.0, 1) - 1], **UNIT)
    assert_allclose(sol(X), np.exp(np.minimum(X, 1.2 - 2 * X)), rtol=1e-9)


def test_a_sum_with_factors_that_vary():  # u = x^2
    def equation(r, u):
        return diff(r * u[1]) / r + jnp.cos(r) * diff(r * u[0]) - 4 - 3 * r * r * jnp.cos(r)

    assert_allclose(jaxrsc.solve(equation, lambda u: [u(0.0, 1), u(1.0) - 1], **UNIT)(X), X * X, atol=1e-10)


def test_an_unknown_that_jumps():  # Only the product of the diffusivity and u is continuous.
    def equation(x, u):
        return diff(diff(layered(x, 3.0) * u[0])) + diff(u[0])

    sol, x = jaxrsc.solve(equation, lambda u: [u(0.0) - 1, 3 * u(1.0, 1) + u(1.0)], **UNIT), X[1::2]
    assert_allclose(sol(x), np.exp(-np.minimum(x, 0.4 + (x - 0.4) / 3)) / layered(x, 3.0), rtol=1e-9)


def test_a_derivative_that_another_equation_has_lowered():
    sol = jaxrsc.solve(
        lambda x, w: (diff((1 + x) * w[0][1]) + w[1][2] - 3, diff(w[1][1]) - 2),
        lambda w: [*rising(w[0]), *rising(w[1])],
        order=(2, 2),
        domain=(0, 1),
        n=4,
    )
    assert_allclose(sol(X), [X, X * X], atol=1e-13)


def test_a_shock_from_a_cold_start():
    sol = jaxrsc.solve(lambda x, u: diff(1e-4 * u[1] + u[0] ** 2 / 2), rising, **UNIT)
    assert_allclose(sol(X / 1000), np.tanh(5 * X), atol=1e-9)


def test_a_coefficient_that_vanishes_at_an_end():
    sol = jaxrsc.solve(lambda r, u: diff(r * u[1]) / r - 4 * u[0], lambda u: [u(0.0, 1), u(1.0) - 1], **UNIT)
    assert_allclose(sol(X), i0(2 * X) / i0(2), rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_growing_mode_that_nothing_excites_is_singular(unit):  # u = x, but the least error grows by exp(10,000)
    sol = jaxrsc.solve(
        lambda x, u: diff(1e-4 * unit * u[1]) - unit * (u[1] - 1),
        lambda u: [u(0.0), u(0.0, 1) - 1],
        n=24,
        strict=False,
        **UNIT,
    )
    assert sol.status == jaxrsc.Status.SINGULAR


def test_conditions_on_derivatives_above_the_flux():  # A tapered cantilever has a point load at its middle.
    sol = jaxrsc.solve(
        lambda x, w: diff(diff((2 - x) * w[2])),
        lambda w: [w(0.0), w(0.0, 1), w(1.0, 2), w(1.0, 3)],
        order=4,
        domain=(0, 0.5, 1),
        interfaces=lambda i, a, b: [b[0] - a[0], b[1] - a[1], b[2] - a[2], 1.5 * (b[3] - a[3]) - 1],
        n=16,
    )
    assert_allclose(sol(1.0), quad(lambda x: (1 - x) * (0.5 - x) / (2 - x), 0, 0.5)[0], rtol=1e-11)


@pytest.mark.parametrize("power", [0.5, 1.5, 2.5])
def test_a_flux_condition_beside_a_rough_coefficient(power):
    def solve(**options):
        return jaxrsc.solve(lambda x, u: diff(u[1] / (1 + x**power)), lambda u: [u(1.0), u(0.0, 1) - 1], **options)

    exact, coarse = X - 1 + (X ** (power + 1) - 1) / (power + 1), solve(n=30, strict=False, **UNIT)
    assert_allclose(solve(**UNIT)(X), exact, atol=2e-10)
    assert abs(coarse(X) - exact).max() < 2 * coarse.error_estimate


def test_a_condition_on_the_highest_derivative_is_checked_without_diff():
    sol = jaxrsc.solve(lambda x, u: u[2] - u[0] - 3.75 * x**0.5 + x**2.5, lambda u: [u(1.0) - 1, u(0.0, 2)], **UNIT)
    assert_allclose(sol(X), X**2.5, atol=2e-10)


def test_eigenvalues_count_the_error_of_a_flux_condition():  # u = sin(k (s(1) - s)), with s = x + x^2.5 / 2.5
    def equation(x, u, lam):
        return diff(u[1] / (1 + x**1.5)) + lam * (1 + x**1.5) * u[0]

    found = jaxrsc.eigs(equation, lambda u, lam: [u(1.0), u(0.0, 1) - u(0.0)], k=1, n=16, **UNIT)
    exact = brentq(lambda k: k * np.cos(1.4 * k) + np.sin(1.4 * k), 1.2, 2.2) ** 2
    assert found.error_estimate / 10 < abs(found.values[0] / exact - 1) < 2 * found.error_estimate


def test_a_branch_and_its_fold_in_a_factor_of_the_flux():
    def equation(x, u, lam):
        return diff(u[1]) / lam + jnp.exp(u[0])

    branch = jaxrsc.follow(equation, ends, args=(1.0,), within=(1, 10), n=24, **UNIT)
    again = jaxrsc.fold(equation, ends, args=(3.0,), guess=lambda x: jnp.sin(np.pi * x), n=24, **UNIT)
    assert_allclose([branch.folds[0].parameter, again.parameter], 3.513830719125, rtol=1e-9)


def test_loads_of_any_size_share_one_matrix():
    def middle(load):
        options = {"order": 2, "domain": (0, 0.4, 1), "n": 4}
        return jaxrsc.solve(lambda x, u: diff(layered(x) * u[1]) - load, lambda u: [u(0.0, 1), u(1.0)], **options)(0.4)

    loads = np.array([0, 1e-30, 1, 1e30])
    assert_allclose(jax.vmap(middle)(loads), -0.042 * loads, rtol=1e-12)


@pytest.mark.parametrize(
    ("equation", "order", "words"),
    [
        (lambda x, u: diff(u[1]), 1, "has order 2"),
        (lambda x, u: diff(u[1]), 3, "has order 2"),
        (lambda x, u: layered(x) * u[2] + diff(u[0]), 2, "under one `diff`"),
        (lambda x, u: u[2] * diff(u[0]), 2, "under one `diff`"),
    ],
)
def test_an_equation_without_a_mixed_form_is_refused(equation, order, words):
    with pytest.raises(ValueError, match=words):
        jaxrsc.solve(equation, ends, order=order, domain=(0, 1))


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: diff(1.0),
        lambda: jax.jit(lambda x: diff(x))(1.0),
        lambda: jaxrsc.solve(lambda x, u: u[2], lambda u: [diff(u(0.0)), u(1.0)], **UNIT),
        lambda: jaxrsc.solve_linear([0, lambda x: diff(x)], 1, lambda u: [u(0.0)]),
    ],
)
def test_diff_outside_an_equation_is_refused(misuse):
    with pytest.raises(TypeError, match="only in an `equation`"):
        misuse()
