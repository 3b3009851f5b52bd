"""Fits of a whole function: many parameters, the weight by evidence, bands and correlated noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from jaxrsc import Status, fit

P, N, SIGMA = 40, 30, 1e-3
X, SENSORS = (np.arange(P) + 0.5) / P, np.linspace(0, 1, N)
BLUR = np.exp(-(((SENSORS[:, None] - X) / 0.08) ** 2)) / P
SLOPES = np.sqrt(P) * np.diff(np.eye(P), axis=0)
NOISE = np.random.default_rng(0).normal(size=N)
DATA = BLUR @ np.sin(6 * X) + SIGMA * NOISE
START = np.zeros(P)


def roughness(m):
    return P * jnp.sum(jnp.diff(m) ** 2)


def blurred(data, bend=0.0, sigma=SIGMA, penalty=roughness, penalty_weight="evidence", **options):
    def model(m):
        return BLUR @ (m + bend * m**2)

    return fit(model, START, data, sigma=sigma, penalty=penalty, penalty_weight=penalty_weight, **options)


def best_weight(design, data, sigma=SIGMA, slopes=SLOPES):
    """The restricted likelihood's maximum, from the data's own covariance with the flat directions projected out."""
    contrasts = linalg.null_space((design @ linalg.null_space(slopes)).T).T
    signal, seen = contrasts @ design @ np.linalg.pinv(slopes), contrasts @ data

    def cost(log_weight):
        covariance = (sigma or 1) ** 2 * np.eye(len(seen)) + signal @ signal.T / np.exp(log_weight)
        misfit = seen @ np.linalg.solve(covariance, seen)
        return np.linalg.slogdet(covariance)[1] + (misfit if sigma else len(seen) * np.log(misfit))

    return np.exp(optimize.minimize_scalar(cost, bounds=(-20, 5), options={"xatol": 1e-8}).x)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_the_evidence_picks_the_most_probable_weight(sigma):
    data, seen = np.where(np.arange(N) == 4, np.nan, DATA), np.arange(N) != 4
    result, weight = blurred(data, sigma=sigma), best_weight(BLUR[seen], DATA[seen], sigma)
    design = BLUR[seen] / (sigma or 1)
    best = np.linalg.solve(design.T @ design + weight * SLOPES.T @ SLOPES, design.T @ DATA[seen] / (sigma or 1))
    assert result.success
    assert_allclose(result.penalty_weight, weight, rtol=1e-5)
    assert_allclose(result.params, best, atol=1e-6)
    assert_allclose(result.residuals, BLUR @ best - data, atol=1e-8)


def test_a_nonlinear_model_gets_the_weight_of_its_linearisation():
    result = blurred(DATA, bend=0.1)
    jacobian = BLUR * (1 + 0.2 * np.asarray(result.params))
    assert result.success
    assert_allclose(result.penalty_weight, best_weight(jacobian, jacobian @ result.params - result.residuals), 1e-5)


@pytest.mark.parametrize(
    ("data", "sigma", "cause"),
    [
        (BLUR.sum(axis=1) + 0.3 * SIGMA * NOISE, SIGMA, "runs off to infinity"),
        (BLUR @ np.sin(6 * X), None, "runs off to zero"),
        (BLUR.sum(axis=1), None, "do not determine"),
    ],
)
def test_a_weight_that_cannot_be_chosen_says_why(data, sigma, cause):
    result = blurred(data, sigma=sigma)
    assert result.status == Status.NOT_CONVERGED and cause in result.message
    assert np.abs(result.residuals).max() < 2 * SIGMA


def test_only_a_gaussian_prior_has_evidence_and_its_constant_does_not_count():
    def shifted(quartic, tilt):
        return blurred(DATA, penalty=lambda m: roughness(m) + 7 + jnp.sum(quartic * m**4 + tilt * m))

    assert_allclose(shifted(0.0, 0.0).penalty_weight, best_weight(BLUR, DATA), rtol=1e-5)
    for terms in (1.0, 0.0), (0.0, 1.0):
        with pytest.raises(ValueError, match="Gaussian prior"):
            shifted(*terms)


def test_the_evidence_passes_over_bounds_and_outliers():
    result = blurred(DATA + (np.arange(N) == 7), bounds=(-0.9, 2), loss="cauchy", loss_scale=3.0)
    assert result.success and result.params.min() == -0.9
    assert_allclose(result.penalty_weight, best_weight(np.delete(BLUR, 7, 0), np.delete(DATA, 7)), rtol=0.05)


def test_the_evidence_in_float32_with_a_line_search():
    with jax.enable_x64(False):
        result = blurred(DATA, optimizer=optax.lbfgs())
    assert result.success and result.penalty_weight.dtype == np.float32
    assert_allclose(result.penalty_weight, best_weight(BLUR, DATA), rtol=2e-3)


def test_derivatives_include_the_change_of_the_weight():
    def summary(s):
        result = blurred(DATA + s * SIGMA * NOISE[::-1], bend=s / 4, penalty=lambda m: roughness(m - s * X**2))
        return jnp.stack([result.penalty_weight, result.params[3], result.propagate(jnp.sum)[1], result.residuals[0]])

    both = jax.jit(lambda s: jax.jvp(summary, (s,), (1.0,)))
    assert_allclose(both(0.3)[1], (both(0.301)[0] - both(0.299)[0]) / 0.002, rtol=1e-4)


def test_the_95_percent_band_covers_truths_drawn_from_the_prior():
    random = np.random.default_rng(1)
    truths = np.cumsum(random.normal(size=(200, P)), axis=1) / np.sqrt(P)
    fits = jax.vmap(blurred)(truths @ BLUR.T + SIGMA * random.normal(size=(200, N)))
    values, errors = fits.propagate(lambda m: m)
    assert fits.success.all()
    assert 0.90 < np.mean(np.abs(values - truths) < 1.96 * errors) < 0.98


def test_many_parameters_in_either_mode_and_factorisation():
    """The Jacobian comes in several chunks, and the model is NaN where the first value is missing."""
    design = np.exp(-(((SENSORS[:, None] - np.linspace(0, 1, 301)) / 0.08) ** 2)) / 301

    def fitted(data, weight):
        def model(m):
            return design @ m + 0 * jnp.sqrt(jnp.where(jnp.isnan(data), -1, 1) * (1 + m @ m))

        return fit(model, np.zeros(301), data, sigma=SIGMA, penalty=lambda m: m @ m, penalty_weight=weight)

    for first in (0, 1):
        result, rows = fitted(np.where(np.arange(N) < first, np.nan, DATA), 2.0), design[first:] / SIGMA
        covariance = np.linalg.inv(rows.T @ rows + 2 * np.eye(301))
        assert result.success and result.penalty_weight == 2
        assert_allclose(result.params, covariance @ rows.T @ DATA[first:] / SIGMA, atol=1e-9)
        assert_allclose(result.covariance, covariance, atol=1e-10)
    unweighted = fitted(DATA, 0.0)
    assert unweighted.status == Status.SINGULAR and np.isinf(unweighted.standard_errors).all()


def test_propagated_errors_do_not_cancel_and_know_of_bounds_and_redundancy():
    def model(p):
        return p["line"][0] + p["line"][1] * (1e8 + SENSORS) + p["held"] * SENSORS**2

    start = {"line": np.zeros(2), "held": 0, "idle": 0}
    bounds = {"line": -np.inf, "held": 0, "idle": -np.inf}, np.inf
    result = fit(model, start, -(SENSORS**2), sigma=1, bounds=bounds)
    values, errors = result.propagate(lambda p: (1j * model(p), p["held"], p["idle"] + p["line"][1], 3))
    offsets = SENSORS - 0.5
    assert_allclose(values[0], 1j * np.polyval(np.polyfit(SENSORS, -(SENSORS**2), 1), SENSORS), atol=1e-5)
    assert_allclose(errors[0], 1j * np.sqrt(1 / N + offsets**2 / (offsets @ offsets)), rtol=1e-5)
    assert_allclose([*errors[1:], values[3]], [np.nan, np.inf, 0, 3])


def test_correlated_noise_with_a_gap_is_generalised_least_squares():
    design, seen = np.vander(SENSORS, 3), np.arange(N) != 5
    data = np.where(seen, DATA + 1j * NOISE, np.nan)

    def covariance(length):
        return np.outer(1 + SENSORS, 1 + SENSORS) * jnp.exp(-np.abs(SENSORS[:, None] - SENSORS) / length)

    def fitted(length, weight):
        options = {"sigma": covariance(length), "penalty": lambda p: jnp.vdot(p, p).real, "penalty_weight": weight}
        result = fit(lambda p: design @ p, np.zeros(3, complex), data, **options)
        return jnp.concatenate([result.params, result.standard_errors, result.residuals[seen]])

    def exact(length, weight):
        weighted = jnp.linalg.solve(covariance(length)[seen][:, seen], design[seen]).T
        inverse = jnp.linalg.inv(weighted @ design[seen] + weight * np.eye(3))
        best = inverse @ weighted @ data[seen]
        return jnp.concatenate([best, (1 + 1j) * jnp.sqrt(jnp.diag(inverse)), design[seen] @ best - data[seen]])

    ours, theirs = (jax.jit(functools.partial(jax.jvp, f)) for f in (fitted, exact))
    assert_allclose(ours((0.3, 2.0), (1.0, 3.0)), theirs((0.3, 2.0), (1.0, 3.0)), rtol=1e-8)
    for bad in (-0.3, 2.0), (0.3, -2.0):
        assert np.isnan(ours(bad, (1.0, 3.0))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": None}, "needs a `penalty`"),
        ({"penalty_weight": "gcv"}, "`penalty_weight` must be"),
        ({"penalty_weight": -1}, "`penalty_weight` must be"),
        ({"sigma": np.ones((N, N))}, "not positive definite"),
        ({"sigma": -np.eye(N)}, "not positive definite"),
        ({"sigma": np.tri(N)}, "not symmetric"),
    ],
)
def test_bad_input_is_refused_before_anything_is_compiled(options, message, compilations):
    before = len(compilations)
    with pytest.raises(ValueError, match=message):
        blurred(DATA, **options)
    assert len(compilations) == before
