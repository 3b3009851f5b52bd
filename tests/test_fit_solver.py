"""`fit` around real solves, against closed-form solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxrsc
from jaxrsc import fit

SENSORS = np.linspace(0.05, 0.95, 19)
NOISE = 0.01 * np.random.default_rng(0).normal(size=19)


def fin(p):
    """u'' = k^2 (u - air), with u(0) = base and an insulated tip."""
    k, air, base = p
    return jaxrsc.solve_linear(
        [-(k**2), 0, 1], -(k**2) * air, lambda u: [u(0.0) - base, u(1.0, 1)], domain=(0, 1), n=24
    )(SENSORS)


def exact_fin(p):
    k, air, base = p
    return air + (base - air) * np.cosh(k * (1 - SENSORS)) / np.cosh(k)


START, DATA = np.array([2.0, 15.0, 70.0]), exact_fin([3, 20, 80]) + 10 * NOISE


def test_three_parameters_take_a_handful_of_solves():
    result = fit(fin, START, DATA)
    best = least_squares(lambda p: exact_fin(p) - DATA, START, jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert result.success and result.steps <= 7
    assert_allclose(result.params, best.x, rtol=1e-6)
    assert_allclose(result.covariance, np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / 16, rtol=1e-5)


def test_a_second_fit_around_a_solve_compiles_nothing(compilations):
    fit(fin, START, DATA)
    before = len(compilations)
    result = fit(lambda p: fin(p), START + 1, DATA + 1)
    assert len(compilations) == before and result.success


def test_the_derivative_of_a_fit_passes_through_the_solve():
    def rate(data):
        return fit(fin, START, data).params[0]

    difference = (rate(DATA + NOISE) - rate(DATA - NOISE)) / 2
    assert_allclose(jax.jit(jax.grad(rate))(DATA) @ NOISE, difference, rtol=1e-4)


def test_a_batch_in_float32():
    with jax.enable_x64(False):
        truths = np.array([[3.0, 20, 80], [1.5, 10, 90]])
        result = jax.vmap(lambda data: fit(fin, START, data))(np.stack([exact_fin(p) for p in truths]))
    assert result.success.all()
    assert_allclose(result.params, truths, rtol=1e-3)


def test_optax_around_a_solve():
    result = fit(lambda k: fin((k, 20, 80)), 2.0, exact_fin((3, 20, 80)), optimizer=optax.adam(0.1))
    assert result.success
    assert_allclose(result.params, 3, rtol=1e-6)


def test_steps_past_the_fold_of_bratus_problem_are_backed_away_from():
    def bratu(heat):  # has no solution above 3.5138
        return jaxrsc.solve(
            lambda x, u: u[2] + heat * jnp.exp(u[0]), lambda u: [u(0.0), u(1.0)], order=2, domain=(0, 1), n=24
        )(SENSORS)

    theta = 4.2
    result = fit(bratu, 1.0, -2 * np.log(np.cosh((SENSORS - 0.5) * theta / 2) / np.cosh(theta / 4)))
    assert result.success and result.history[1] == result.history[0]
    assert_allclose(result.params, theta**2 / 2 / np.cosh(theta / 4) ** 2, rtol=1e-8)


def test_a_failed_solve_at_the_start_gives_its_cause():
    with pytest.raises(ValueError, match="`model` fails at `initial`") as caught:
        fit(fin, np.array([1e4, 15, 70]), DATA)
    assert isinstance(caught.value.__cause__, jaxrsc.SolveError)


def test_a_solution_is_not_a_prediction():
    with pytest.raises(TypeError, match=r"solution\(sensors\)"):
        fit(lambda c: jaxrsc.chebyshev_series(c), np.zeros(3), DATA)
