"""The optimum and the errors of `fit`, on closed-form models, against SciPy and linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxrsc import Status, fit

T = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(size=40)
TRUTH = np.array([2.0, 1.5, 0.5])
START = np.array([1.0, 1.0, 0.0])
EXACT = 2 * np.exp(-1.5 * T) + 0.5
DATA = EXACT + 0.02 * NOISE
DESIGN = np.vander(T / 4, 4)


def decay(p):
    return p[0] * jnp.exp(-p[1] * T) + p[2]


def scipy_fit(model, start, data):
    """The optimum and its covariance."""

    @jax.jit
    def both(p):
        return model(p) - data, jax.jacfwd(model)(p)

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    best = optimize.least_squares(lambda p: both(p)[0], start, lambda p: both(p)[1], x_scale="jac", **tight)
    variance = 2 * best.cost / (len(data) - len(start))
    return best.x, variance * np.linalg.inv(best.jac.T @ best.jac)


@pytest.fixture(scope="module")
def reference():
    return scipy_fit(decay, START, DATA)


@pytest.mark.parametrize("start", [START, np.zeros(3), np.array([1e-12, 1, 0]), np.array([1e4, 5.0, -300.0])])
def test_the_optimum_and_errors_match_scipy(start, reference):
    result = fit(decay, start, DATA)
    assert result.success
    assert_allclose(result.params, reference[0], rtol=1e-6)
    assert_allclose(result.covariance, reference[1], rtol=1e-5)
    assert_allclose(result.standard_errors, np.sqrt(np.diag(reference[1])), rtol=1e-5)
    assert_allclose(result.loss, np.sum((decay(result.params) - DATA) ** 2), rtol=1e-12)


def test_a_fair_start_takes_a_handful_of_steps_and_they_are_recorded():
    result = fit(decay, START, DATA)
    assert result.steps <= 6
    assert result.history.shape == (501,)
    assert_allclose(result.history[0], np.sum((decay(START) - DATA) ** 2))
    assert (np.diff(result.history) <= 0).all() and (result.history[result.steps :] == result.loss).all()


@given(powers=st.lists(st.integers(-100, 100), min_size=4, max_size=4))
def test_units_do_not_matter(powers, reference):
    units, data_unit = 10.0 ** np.array(powers[:3]), 10.0 ** powers[3]
    result = fit(lambda p: data_unit * decay(p / units), START * units, data_unit * DATA)
    assert result.success and result.steps <= 6
    assert_allclose(result.params / units, reference[0], rtol=1e-6)
    assert_allclose(result.standard_errors / units, np.sqrt(np.diag(reference[1])), rtol=1e-5)


@given(seed=st.integers(0, 2**32 - 1), missing=st.sets(st.integers(0, 39), max_size=25))
def test_weighted_linear_fits_with_gaps_match_lstsq(seed, missing):
    random = np.random.default_rng(seed)
    design, data, sigma = random.normal(size=(40, 4)), random.normal(size=40), 10 ** random.uniform(-2, 2, 40)
    data[list(missing)] = sigma[list(missing)] = np.nan
    seen = ~np.isnan(data)
    weighted = (design / sigma[:, None])[seen]
    result = fit(lambda p: design @ p, 1e3 * random.normal(size=4), data, sigma=sigma)
    assert result.success
    assert_allclose(result.params, np.linalg.lstsq(weighted, (data / sigma)[seen])[0], rtol=1e-6)
    assert_allclose(result.covariance, np.linalg.inv(weighted.T @ weighted), rtol=1e-7)


def test_exact_data_are_met_to_rounding():
    result = fit(decay, START, EXACT - 0.5)
    assert result.success
    assert_allclose(result.params, [2, 1.5, 0], atol=1e-13)


def meyer(p):
    return p[0] * jnp.exp(p[1] / (np.arange(50, 130, 5) + p[2]))


HARD = {
    "curved valley": (lambda p: jnp.array([10 * (p[1] - p[0] ** 2), 1 - p[0], p[1]]), [-1.2, 1], np.array([0, 0, 1.1])),
    "ill conditioned": (meyer, [0.02, 4000, 250], np.round(np.exp(6181 / (np.arange(50, 130, 5) + 345)) / 178)),
    "plateau beside the path": (
        lambda p: p[0] * (1 - jnp.exp(-p[1] * (1 + T))),
        [1, 1],
        200 - 200 / 2 ** (1 + T) + NOISE,
    ),
    "large residuals": (lambda p: jnp.exp(p[0] * np.arange(1, 4)), [1], np.array([2.0, 4, -8])),
    "a date": (
        lambda p: p[1] * jnp.exp(-((1e9 + T - p[0]) ** 2)),
        [1e9 + 1.5, 1],
        np.exp(-((T - 2) ** 2)) + NOISE / 50,
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_problems(name):
    model, start, data = HARD[name]
    result = fit(model, np.array(start), data)
    best, covariance = scipy_fit(model, np.array(start, float), data)
    assert result.success
    assert_allclose(result.params, best, rtol=1e-6)
    assert (np.abs(result.params - best) < 1e-3 * np.sqrt(np.diag(covariance))).all()


def test_a_model_with_its_own_rounding_noise_converges():
    result = fit(lambda p: decay(p) + 1e-10 * jax.lax.stop_gradient(jnp.sin(1e15 * p.sum() * T)), START, EXACT)
    assert result.success and result.steps < 10
    assert_allclose(result.params, TRUTH, rtol=1e-8)


def test_failed_steps_are_backed_away_from():
    def model(p):  # NaN below zero, which is where the first step lands
        return jnp.sqrt(p) * T

    result = fit(model, 9.0, 0.05 * T)
    assert result.success and result.history[1] == result.history[0]
    assert_allclose(result.params, 0.0025, rtol=1e-9)

    beyond = fit(model, 9.0, -T)
    assert beyond.status == Status.NOT_CONVERGED and "no step lowers" in beyond.message
    assert 0 <= beyond.params < 1e-6


def test_a_search_pinned_against_a_failing_region_gets_free(reference):
    def walled(p):
        return decay(p) * jnp.where(p[1] > 1.3, 1, jnp.nan)

    starts = np.random.default_rng(0).uniform([0.1, 1.3, -2], [6, 6, 3], (50, 3))
    result = jax.vmap(lambda start: fit(walled, start, DATA))(starts)
    assert result.success.all()
    assert_allclose(result.params, [reference[0]] * 50, rtol=1e-6)


def test_a_step_with_a_good_value_but_no_derivative_is_not_taken():
    result = fit(lambda p: p * T + 0 * jnp.sqrt(jnp.maximum(p - 1, 0)), 3.0, 0.5 * T)
    assert result.status == Status.NOT_CONVERGED and result.params >= 1


def test_running_out_of_steps_is_reported():
    result = fit(decay, START, DATA, max_steps=2)
    assert result.status == Status.NOT_CONVERGED and result.steps == 2 and "max_steps" in result.message
    assert result.loss == result.history.min() < result.history[0]


def test_unidentifiable_parameters_are_named_and_the_rest_keep_their_errors(reference):
    def model(p):
        return decay([p["height"], p["rates"][0] + 3 * p["rates"][1], p["floor"]])

    result = fit(model, {"height": 1, "rates": np.array([0.4, 0.2]), "floor": 0, "unused": 7}, DATA)
    errors = result.standard_errors
    assert result.status == Status.SINGULAR
    assert "rates[0], rates[1], unused" in result.message and "height" not in result.message
    assert np.isinf(errors["rates"]).all() and np.isinf(errors["unused"]) and result.params["unused"] == 7
    assert_allclose(result.params["rates"] @ np.array([1, 3]), reference[0][1], rtol=1e-6)
    assert_allclose([errors["height"], errors["floor"]], np.sqrt(np.diag(reference[1]))[::2], rtol=1e-5)


def test_a_stationary_start_is_no_success():
    assert fit(lambda p: p[0] * jnp.sin(p[1] * T), np.zeros(2), np.sin(T)).status == Status.SINGULAR


def test_too_few_data():
    def line(p):
        return p[0] + p[1] * T[:2]

    just_enough = fit(line, np.zeros(2), [1.0, 2.0])
    assert just_enough.success and np.isnan(just_enough.standard_errors).all() and "sigma" in just_enough.message
    short = fit(line, np.zeros(2), [1.0, np.nan])
    assert short.status == Status.SINGULAR and np.isinf(short.standard_errors[1])


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_a_quadratic_penalty_is_ridge_regression(sigma):
    weights, centre = np.array([0, 1e-3, 1, 30]), np.array([0, 1, -1, 2])
    result = fit(lambda p: DESIGN @ p, np.zeros(4), DATA, sigma=sigma, penalty=lambda p: weights @ (p - centre) ** 2)
    design, data = DESIGN / (sigma or 1), DATA / (sigma or 1)
    inverse = np.linalg.inv(design.T @ design + np.diag(weights))
    best = inverse @ (design.T @ data + weights * centre)
    misfit = np.sum((design @ best - data) ** 2)
    variance = 1 if sigma else misfit / (40 - np.trace(design @ inverse @ design.T))
    assert result.success
    assert_allclose(result.params, best, rtol=1e-8)
    assert_allclose(result.loss, misfit + weights @ (best - centre) ** 2)
    assert_allclose(result.covariance, variance * inverse, rtol=1e-7)


def test_a_concave_penalty_widens_the_errors():
    result = fit(lambda p: p * T, 0.0, 3 * T, sigma=10.0, penalty=lambda p: jnp.log(1 + p**2))
    information = T @ T / 100
    best = optimize.brentq(lambda p: information * (p - 3) + p / (1 + p**2), 2, 3, xtol=1e-14)
    assert result.success
    assert_allclose(result.params, best, rtol=1e-6)
    assert_allclose(result.covariance, 1 / (information + (1 - best**2) / (1 + best**2) ** 2), rtol=1e-6)


def test_complex_data_and_parameters():
    data = (1 + 2j) * np.exp(1.3j * T) + 0.02 * (NOISE + 1j * NOISE[::-1])

    def parts(p):
        wave = (p[0] + 1j * p[1]) * jnp.exp(1j * p[2] * T)
        return jnp.concatenate([wave.real, wave.imag])

    result = fit(lambda p: p[0] * jnp.exp(1j * p[1] * T), (1j, 1.0), data)
    best, covariance = scipy_fit(parts, [0.0, 1.0, 1.0], np.concatenate([data.real, data.imag]))
    errors = np.sqrt(np.diag(covariance))
    assert_allclose(result.params, [best[0] + 1j * best[1], best[2]], rtol=1e-6)
    assert_allclose(result.standard_errors, [errors[0] + 1j * errors[1], errors[2]], rtol=1e-5)
    assert_allclose(result.covariance, covariance, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_95_percent_intervals_cover_the_truth(sigma):
    trials = 4000
    data = EXACT + 0.02 * np.random.default_rng(1).normal(size=(trials, 40))
    result = jax.jit(jax.vmap(lambda d: fit(decay, START, d, sigma=sigma, max_steps=30)))(data)
    assert result.success.all()
    width = stats.norm.ppf(0.975) if sigma else stats.t.ppf(0.975, 40 - 3)
    covered = np.abs(np.asarray(result.params) - TRUTH) < width * np.asarray(result.standard_errors)
    assert_allclose(covered.mean(axis=0), 0.95, atol=3 * np.sqrt(0.95 * 0.05 / trials))


def test_float32(reference):
    with jax.enable_x64(False):
        result = fit(lambda p: 1e-25 * decay(p), START, 1e-25 * DATA)  # whose squares underflow
        pair = fit(lambda p: decay([p[0], p[1] + 3 * p[2], 0.5]), START, DATA)
    assert result.success and result.params.dtype == result.covariance.dtype == np.float32
    assert_allclose(result.params, reference[0], rtol=1e-5)
    assert_allclose(result.standard_errors, np.sqrt(np.diag(reference[1])), rtol=1e-3)
    assert np.isinf(pair.standard_errors).tolist() == [False, True, True]


def test_float32_parameters_stay_so_beside_float64_data(reference):
    result = fit(decay, START.astype(np.float32), DATA)
    assert result.success and result.params.dtype == np.float32
    assert_allclose(result.params, reference[0], rtol=1e-5)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimizers_stop_by_themselves(optimizer, reference):
    result = fit(decay, START, DATA, optimizer=optimizer, max_steps=3000)
    assert result.success and result.steps < 1500
    assert_allclose(result.params, reference[0], rtol=1e-5)
    assert_allclose(result.covariance, reference[1], rtol=1e-3)
    assert (np.diff(result.history) <= 0).all() and result.history[-1] == result.loss


def test_optax_gets_the_gradient_of_the_stated_loss_and_the_best_point_is_kept():
    def descend(rate):
        return fit(lambda p: p["z"] * T, {"z": 0j}, (30 + 40j) * T, optimizer=optax.sgd(rate), max_steps=1)

    assert_allclose(descend(1e-3).params["z"], 2e-3 * (T @ T) * (30 + 40j))
    overshot = descend(1.0)
    assert overshot.status == Status.NOT_CONVERGED and overshot.params["z"] == 0


def test_optax_backs_away_from_failed_steps():
    result = fit(lambda p: jnp.sqrt(p) * T, 1.0, 0.5 * T, optimizer=optax.adam(1.5), max_steps=3000)
    assert result.history[1] == result.history[0] and result.success
    assert_allclose(result.params, 0.25, rtol=1e-5)


def test_very_many_parameters_get_no_jacobian_and_no_claim_of_success():
    data = np.linspace(1, 2, 8193)
    result = fit(jnp.exp, np.zeros(8193), data, max_steps=30)
    assert_allclose(result.params, np.log(data), atol=1e-6)
    assert result.status == Status.NOT_CONVERGED and "not tested" in result.message
    assert np.isnan(result.standard_errors).all() and result.covariance.shape == (0, 0)
    assert np.isnan(result.propagate(jnp.sum)[1]) and np.abs(result.residuals).max() < 1e-5


def test_a_model_with_only_a_reverse_mode():
    @jax.custom_vjp
    def exponential(p):
        return jnp.exp(p)

    exponential.defvjp(lambda p: (jnp.exp(p), jnp.exp(p)), lambda value, cotangent: (value * cotangent,))
    assert_allclose(fit(lambda p: exponential(p) * T, 0.0, 2 * T).params, np.log(2))
