"""Bounds and robust losses in `fit`, against SciPy and closed forms. The cases of one model share a compilation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from jaxrsc import Status, fit
from jaxrsc._fitting.objective import RobustLoss

T = np.linspace(0, 4, 40)
TRUTH = np.array([4.0, 1.5, 0.5])
SEEN = []


def decay(p, xp=jnp):
    """NaN for a negative p[0], and infinitely steep at zero."""
    return xp.sqrt(p[0]) * xp.exp(-p[1] * T) + p[2]


def watched(p):
    jax.debug.callback(lambda p: SEEN.append(np.array(p)), p)
    return decay(p)


EXACT = decay(TRUTH, np)
NOISY = EXACT + 0.02 * np.sin(np.arange(40.0) ** 2)
SPIKED = NOISY + 1.5 * (np.arange(40) % 13 == 5)


def scipy_fit(data, bounds=(0, inf), **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return optimize.least_squares(
        lambda p: decay(p, np) - data, np.clip(TRUTH, *bounds), "cs", bounds, **tight, **options
    )


@jax.jit
def bounded_fit(start, data, bounds):
    return fit(watched, start, data, bounds=bounds)


def watched_fit(start, data, low, high, run=bounded_fit):
    SEEN.clear()
    result = run(np.array(start, float), data, (np.full(3, low, float), np.full(3, high, float)))
    jax.effects_barrier()
    assert np.all((np.array(SEEN) >= low) & (np.array(SEEN) <= high)) and result.success
    return result


@pytest.mark.parametrize(
    ("start", "low", "high", "held"),
    [
        ([1, 1, 1], 0, inf, []),
        ([0, 0, 0], 0, inf, []),
        ([1, 1, 1], 0, [inf, 1.2, inf], [1]),
        ([1, 2, 1], [0, 1.7, 0.6], [3, inf, inf], [0, 1, 2]),
        ([9, 1.2, 1], [0, 0, 0.55], [9, 1.2, 1], [1, 2]),
    ],
)
def test_bounds_match_scipy_and_errors_hold_the_bounded_fixed(start, low, high, held):
    result = watched_fit(start, NOISY, low, high)
    peer = scipy_fit(NOISY, (low, high))
    assert_allclose(result.params, peer.x, rtol=1e-6)
    assert_array_equal(np.flatnonzero(peer.active_mask), np.flatnonzero(np.isnan(result.standard_errors)))
    free = np.delete(np.arange(3), held)
    covariance = 2 * peer.cost / (40 - len(free)) * np.linalg.inv(peer.jac[:, free].T @ peer.jac[:, free])
    assert_allclose(np.asarray(result.covariance)[np.ix_(free, free)], covariance, rtol=1e-5)
    assert ("on a bound" in str(pickle.loads(pickle.dumps(result))).lower()) == bool(held)


def test_an_optimum_exactly_on_its_bounds():
    assert_allclose(watched_fit([1, 2, 1], EXACT, [0, 1.5, 0.5], [4, inf, inf]).params, TRUTH)


def test_equal_bounds_fix_a_parameter_and_a_steep_bound_can_hold_one():
    result = watched_fit([1, 1.5, 1], -EXACT, [0, 1.5, -inf], [inf, 1.5, inf])
    assert_allclose(result.params, [0, 1.5, -EXACT.mean()])
    assert_allclose(result.standard_errors, [nan, nan, stats.sem(EXACT)])


def test_a_line_search_stays_within_the_bounds():
    def run(start, data, bounds):
        return fit(watched, start, data, bounds=bounds, loss="cauchy", optimizer=optax.lbfgs())

    bounds = 0, [inf, 1.2, inf]
    result = watched_fit([0, 1, 1], SPIKED, *bounds, run)
    assert_allclose(result.params, scipy_fit(SPIKED, bounds, loss="cauchy").x, rtol=1e-4)


def saddle(p):
    """Against zero data the loss is 100 + x^2 + y^2 - 4xy, which falls from zero only where x and y agree in sign."""
    return jnp.append(p, jnp.sqrt(100 - 4 * p[0] * p[1]))


def test_a_saddle_in_a_corner_is_left_if_there_is_a_way_down_and_bounds_round_inwards():
    def corner(low, high):
        return fit(saddle, np.zeros(2, np.float32), np.zeros(3), bounds=(low, high))

    left, kept = corner(0, 1.2), corner([0, -1], [1, 0])
    assert left.success and kept.success and not kept.params.any()
    assert_array_equal(left.params, np.nextafter(np.float32(1.2), np.float32(0)))


@pytest.mark.parametrize(
    ("name", "rho"),
    [
        ("soft_l1", lambda z: 2 * (jnp.sqrt(1 + z) - 1)),
        ("huber", lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1)),
        ("cauchy", jnp.log1p),
    ],
)
def test_the_terms_of_a_loss_and_their_derivatives(name, rho):
    @jax.jit
    def both(r):
        loss, half = RobustLoss(jnp.asarray(2.0), name), jax.grad(lambda r: 2 * rho((r / 2) ** 2))
        ours = loss.terms(r), loss.weights(r) * r, loss.curvatures(r), jax.vmap(jax.grad(loss.terms))(r) / 2
        return ours, (4 * rho((r / 2) ** 2), jax.vmap(half)(r), jax.vmap(jax.grad(half))(r), jax.vmap(half)(r))

    assert_allclose(*both(np.array([-50, -2.1, -0.5, 0, 1e-3, 1.9, 7])), atol=1e-13)


@jax.jit
def robust_fits(starts, data, scale):
    return jax.vmap(lambda p, d: fit(decay, p, d, loss="soft_l1", loss_scale=scale))(starts, data)


RUNS = 1000


@pytest.mark.parametrize("scale", [1e-4, 0.05, 1e9])
def test_a_robust_fit_matches_scipy_from_far_out_and_beside_a_vast_outlier(scale):
    starts, data = np.ones((RUNS, 3)), np.full((RUNS, 40), nan)  # the rest of the batch ends at once
    starts[1, 2], data[:3], data[2, 5] = 1e6, SPIKED, 1e30 if scale < 1 else SPIKED[5]
    result = robust_fits(starts, data, scale)
    peer = scipy_fit(SPIKED, **({"loss": "soft_l1", "f_scale": scale} if scale < 1 else {}))
    assert result.success[:3].all()
    assert_allclose(result.params[:2], [peer.x] * 2, rtol=1e-6)
    assert_allclose(result.params[2], peer.x, rtol=1e-3)
    assert_allclose(result.loss[0], 2 * peer.cost)


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("scale", [0.01, 0.5, 1.5])
def test_robust_errors_cover_the_truth(share, scale):
    random = np.random.default_rng(0)
    noise = random.normal(size=(RUNS, 40)) * np.where(random.random((RUNS, 40)) < share, 30, 1)
    result = robust_fits(np.tile(TRUTH, (RUNS, 1)), EXACT + 0.02 * noise, 0.02 * scale)
    covered = np.abs(np.asarray(result.params) - TRUTH) < stats.t.ppf(0.975, 37) * np.asarray(result.standard_errors)
    assert result.success.all()
    assert_allclose(covered.mean(axis=0), 0.955, atol=0.025)


@jax.jit
def cauchy_lines(data):
    return jax.vmap(lambda y: fit(lambda p: p[0] + p[1] * T, np.zeros(2), y, loss="cauchy"))(data)


@pytest.mark.parametrize(("noise", "has_errors"), [(0.01, True), (1, True), (2, True), (10, False), (1e4, False)])
def test_cauchy_errors_match_the_scatter_or_are_nan(noise, has_errors):
    result = jax.device_get(cauchy_lines(noise * (1 + 2 * T + np.random.default_rng(0).normal(size=(200, 40)))))
    expected = result.params.std(axis=0) if has_errors else nan
    assert_allclose(np.median(result.standard_errors, axis=0), expected, rtol=0.2)
    first = jax.tree.map(lambda leaf: leaf[0], result)
    assert first.success and ("loss_scale" in first.message) != has_errors


@jax.jit
def located(data, high):
    """Huber's centre of `data` as p[0] + p[1], where a penalty pushes p[1] up; with derivatives of p and an error."""

    def solve(data, high):
        options = {"bounds": (-inf, high), "loss": "huber", "sigma": 1.0, "penalty": lambda p: (p[1] - 2) ** 2}
        result = fit(lambda p: jnp.full(6, p[0] + p[1]), np.array([-0.3, 0.0]), data, **options)
        return jnp.append(result.params, result.standard_errors[0]), result

    return jax.jacrev(solve, (0, 1), has_aux=True)(data, high)


SAMPLE = np.array([-9, 0.1, 0.2, 0.6, 7, nan])


def test_derivatives_in_the_data_and_the_bounds():
    (by_data, by_high), result = located(SAMPLE, np.array([inf, 1.0]))
    assert_allclose(result.params, [-0.7, 1])
    assert_allclose(by_data, np.outer([1, 0, 0], [0, 1, 1, 1, 0, 0]) / 3, atol=1e-8)
    assert_allclose(by_high, [[0, -1], [0, 1], [0, 0]], atol=1e-8)
    # Three residuals of Gaussian noise, clipped at 1, and two outliers.
    inside = 2 * stats.norm.cdf(1) - 1
    variance = 3 * (1 - 2 * stats.norm.pdf(1)) + 2
    assert_allclose(result.standard_errors, [np.sqrt(variance) / (3 * inside), nan], rtol=1e-3)


@pytest.mark.parametrize(
    ("data", "high", "status"),
    [
        (SAMPLE, [inf, 2], Status.SUCCESS),
        (SAMPLE, [inf, 2 + 1e-15], Status.SUCCESS),
        ([-1, 0, 0, 0.5, 0.5, nan], [inf, 1], Status.SUCCESS),
        ([-9, -8, -7, 7, 8, 9], [inf, 1], Status.SINGULAR),
        ([2, 2, 2, 8, 8, 8], [inf, 1], Status.SINGULAR),
        (SAMPLE, [inf, -1], Status.NONFINITE),
        (SAMPLE, [nan, 1], Status.NONFINITE),
    ],
    ids=["on a bound", "just inside", "on a corner", "level", "edge of level", "start outside", "NaN bound"],
)
def test_derivatives_are_nan_at_a_kink_and_after_a_failure(data, high, status):
    (by_data, by_high), result = located(np.array(data, float), np.array(high, float))
    assert result.status == status
    assert np.isnan(by_data[0, 1]) and np.isnan(by_high[1, 1])


START = {"a": np.ones(2), "b": 1.0}


@pytest.mark.parametrize(
    ("initial", "options", "words"),
    [
        (START, {"bounds": (0, 1, 2)}, "`bounds` must be a pair"),
        (START, {"bounds": (0, {"a": [2, 0.5], "b": inf})}, r"`initial\['a'\]\[1\]` is 1.0, above.*`bounds`.*widen"),
        (START, {"bounds": (2, inf)}, "below its low"),
        (START, {"bounds": (2, 0)}, "`bounds` has low > high"),
        (START, {"bounds": ({"a": 0}, 2)}, "`bounds`, low does not have the structure"),
        (START, {"bounds": (0, {"a": np.ones(3), "b": 2})}, "`bounds`, high has shape"),
        (START, {"bounds": (nan, 2)}, "`bounds`, low holds NaN.*inf"),
        ({"a": np.ones(2), "b": 1j}, {"bounds": (0, 2)}, "`bounds`.*complex.*two real"),
        (START, {"loss": "l1"}, "`loss` must be one of.*'huber'"),
        (START, {"loss_scale": 0}, "`loss_scale` must be"),
        (START, {"loss_scale": [1, 2]}, "`loss_scale` must be"),
    ],
)
def test_bad_options_are_explained(initial, options, words):
    with pytest.raises(ValueError, match=words):
        fit(lambda p: (p["a"] * p["b"]).real, initial, np.ones(2), **options)


def test_options_that_change_nothing_add_nothing():
    def program(**options):
        return str(jax.make_jaxpr(lambda data: fit(decay, TRUTH, data, **options))(NOISY))

    assert program(bounds=(-inf, inf), loss_scale=3.0) == program()
