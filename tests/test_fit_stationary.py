"""A stationary point of the loss that is no minimum is left, and a minimum is kept."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxrsc import Status, fit

X = np.linspace(-3, 3, 61)


def peak(centre):
    return jnp.exp(-((X - centre) ** 2))


TWO_PEAKS = np.asarray(peak(-1.5) + peak(1.5))


@pytest.fixture(scope="module")
def centre():
    return optimize.brentq(jax.jit(jax.grad(lambda c: jnp.sum((peak(c) - TWO_PEAKS) ** 2))), 1, 2, xtol=1e-14)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["default", "adam"])
def test_a_maximum_is_left(optimizer, centre):
    result = fit(peak, 0.0, TWO_PEAKS, optimizer=optimizer)
    assert result.success
    assert_allclose(abs(result.params), centre, rtol=1e-5)
    assert_allclose(result.history[0], np.sum((peak(0.0) - TWO_PEAKS) ** 2))
    assert (np.diff(result.history) <= 0).all() and result.history[-1] == result.loss


def test_a_maximum_with_no_step_left_is_a_failure():
    result = fit(peak, 0.0, TWO_PEAKS, max_steps=0)
    assert result.status == Status.NOT_CONVERGED and "no minimum" in result.message


def test_a_ridge_is_left_in_any_units_and_in_float32(centre):
    def run(units):
        x, data = np.array([X, TWO_PEAKS])  # JAX remembers the precision in which it first saw an array

        def model(p):
            return units[2] * p[0] / units[0] * jnp.exp(-((x - p[1] / units[1]) ** 2))

        return fit(model, jnp.array([5.0, 0]) * units[:2], units[2] * data)

    units = np.array([[1, 1, 1], [1e-9, 1e9, 1e-12], [1e8, 1e-8, 1e12]])
    best = optimize.least_squares(lambda p: p[0] * np.exp(-((X - p[1]) ** 2)) - TWO_PEAKS, [1, centre], ftol=1e-15).x
    for x64 in (True, False):
        with jax.enable_x64(x64):
            result = jax.jit(jax.vmap(run))(units)
        assert result.success.all()
        assert_allclose(np.abs(result.params) / units[:, :2], [best] * 3, rtol=1e-4)


def landscape(height):
    """A model of zero data whose loss is `100 + height(p)`, and whose Jacobian has full rank."""
    return lambda p: jnp.append(p, jnp.sqrt(100 + height(p) - p @ p))


POWERS = np.array([[2, 0], [0, 2], [3, 0], [4, 0], [0, 4], [2, 1], [2, 2], [1, 2], [6, 0], [0, 6]])
# The coefficients of those powers of (x, y), and the lowest value. Each is stationary at zero.
POLYNOMIALS = {
    "saddle": ([-1, 1, 0, 1, 0, 0, 0, 0, 0, 0], -1 / 4),
    "shallow saddle": ([-1e-3, 1, 0, 1, 0, 0, 0, 0, 0, 0], -1e-6 / 4),
    "maximum": ([-1, -1, 0, 1, 1, 0, 0, 0, 0, 0], -1 / 2),
    "inflection": ([0, 1, 1, 1, 0, 0, 0, 0, 0, 0], -27 / 256),
    "mirrored inflection": ([0, 1, -1, 1, 0, 0, 0, 0, 0, 0], -27 / 256),
    "flat saddle": ([0, 1, 0, -1, 0, 0, 0, 0, 1, 0], -4 / 27),
    "curved valley": ([0, 1, 0, 2, 0, -3, 0, 0, 0.25, 0], -1 / 27),
    "down on the diagonals": ([0, 0, 0, 1, 1, 0, -3, 0, 0.5, 0.5], -4 / 27),
    "soft minimum": ([0.05, 1, 0, 0, 0, 0, 0, 0, 0, 0], 0),
    "flat minimum": ([0, 0, 0, 1, 1, 0, 0, 0, 0, 0], 0),
}


@pytest.mark.parametrize("name", POLYNOMIALS)
@pytest.mark.parametrize("angle", [0.0, 0.4, 2.0])
@pytest.mark.parametrize("as_penalty", [False, True], ids=["model", "penalty"])
def test_degenerate_points(name, angle, as_penalty):
    coefficients, lowest = POLYNOMIALS[name]
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def height(p, xp=jnp):
        x, y = turn @ p
        return xp.stack([x ** int(i) * y ** int(j) for i, j in POWERS]) @ np.array(coefficients, float)

    if as_penalty:
        result = fit(lambda p: p, np.zeros(2), np.zeros(2), penalty=lambda p: height(p) - p @ p, max_steps=5000)
    else:
        result = fit(landscape(height), np.zeros(2), np.zeros(3), max_steps=5000)
    if as_penalty and not any(coefficients[:2]) and result.status == Status.SINGULAR:
        return  # it cancels all of the data's curvature, which leaves no finite error
    assert result.success
    assert_allclose(height(np.asarray(result.params), np), lowest, rtol=1e-3)
    assert lowest or result.steps == 0


def test_an_inflection_that_an_optimiser_creeps_up_to_is_passed():
    model = landscape(lambda p: jnp.sum(p**3 + p**4))
    result = fit(model, np.array([0.3]), np.zeros(2), optimizer=optax.lbfgs())
    assert result.success
    assert_allclose(result.params, -0.75, rtol=1e-4)


def test_one_way_down_among_many_parameters():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(100, 100)))[0]
    curvatures = np.append(-0.2, np.linspace(0.1, 1.9, 99))
    model = landscape(lambda p: curvatures @ (turn @ p) ** 2 + (turn[0] @ p) ** 4)
    result = fit(model, np.zeros(100), np.zeros(101))
    assert result.success
    assert_allclose(result.loss - 100, -0.01, rtol=1e-6)


@pytest.mark.parametrize(("slope", "depth"), [(1e-8, 1.0), (1e-4, 1e-6)])
def test_a_maximum_with_a_small_slope_or_small_residuals(slope, depth):
    result = fit(lambda p: jnp.array([slope * p, p**2, 1]), 0.0, [0, depth, 1])
    assert result.success
    assert_allclose(result.params**2, depth - slope**2 / 2, rtol=1e-6)


def test_no_second_derivative_is_needed(centre):
    bell = jax.custom_vjp(lambda s: jnp.exp(-(s**2)))

    def backward(s, cotangent):  # whose own derivative is NaN
        return (-2 * s * jnp.exp(-(s**2)) * cotangent + jnp.sqrt(s - s),)

    bell.defvjp(lambda s: (bell(s), s), backward)
    result = fit(lambda c: bell(X - c), 0.0, TWO_PEAKS)
    assert result.success
    assert_allclose(abs(result.params), centre, rtol=1e-6)


def test_noise_neither_hides_a_maximum_nor_spoils_a_soft_minimum():
    def run(curvature, phase):
        def model(p):
            noise = 1e-8 * jax.lax.stop_gradient(jnp.sin(1e13 * p[0] + phase * np.arange(1, 3)))
            return landscape(lambda p: curvature * p @ p + (p @ p) ** 2)(p) + noise

        return fit(model, np.zeros(1), np.zeros(2))

    phases = np.arange(1.0, 21)
    for curvature, best in [(-0.18, 0.3), (0.2, 0)]:
        result = jax.vmap(run, (None, 0))(curvature, phases)
        assert result.success.all()
        assert_allclose(np.abs(result.params), best, atol=1e-4)


def test_a_minimum_on_the_edge_of_the_models_range_is_kept():
    for side in (1.0, -1.0):
        result = fit(lambda p, side=side: jnp.where(side * p >= 0, p, jnp.nan) * np.ones(2), 0.0, [1, -1])
        assert result.success and result.params == 0


CALLS = []


@jax.jit
def counted_fit(design, data):
    def model(p):
        jax.debug.callback(CALLS.append, 0)
        return jnp.exp(design @ p)

    return fit(model, np.zeros(12), data)


@pytest.mark.parametrize(("noise", "most_looks"), [(0.0, 0), (1e-3, 3)])
def test_a_good_fit_costs_few_looks_however_many_parameters(noise, most_looks):
    design = np.cos(np.outer(X + 3, np.arange(12)) / 2)
    CALLS.clear()
    result = counted_fit(design, np.exp(design.sum(axis=1) / 10) + noise * np.sin(np.arange(61.0) ** 2))
    jax.effects_barrier()
    assert result.success and 0 < len(CALLS) <= result.steps + 1 + most_looks


def test_a_way_down_that_many_stiff_directions_hide():
    curvatures = np.append(-0.1, np.geomspace(0.6, 1e5, 99))
    result = fit(landscape(lambda p: curvatures @ p**2 + p[0] ** 4), np.zeros(100), np.zeros(101))
    assert result.loss - 100 < -0.001  # The way on is slow, and may take all the steps.
    assert not result.success or np.isclose(result.loss - 100, -0.0025, rtol=1e-6)


def test_more_flat_directions_than_are_followed_are_no_success():
    quartics = np.append(-0.01, np.ones(7))
    result = fit(landscape(lambda p: quartics @ p**4 + p[0] ** 6), np.zeros(8), np.zeros(9))
    assert not result.success or result.loss < 100
