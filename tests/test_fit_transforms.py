"""`fit` under jit, vmap and differentiation, and what it compiles."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxrsc import Status, fit
from jaxrsc._fitting import optimum

T = np.linspace(0, 4, 20)
DATA = 2 * np.exp(-1.5 * T) + 0.2 * np.cos(5 * T)  # large residuals, so that Gauss–Newton's Hessian would not do
START = np.ones(2)


def decay(p):
    return p[0] * jnp.exp(-p[1] * T)


def test_a_bad_member_of_a_batch_fails_alone():
    data = np.stack([DATA, DATA, np.nan * DATA, DATA, DATA + np.inf, 2 * DATA])
    sigma = np.array([1, -1, 1, 1, 1, 1.0])
    starts = np.ones((6, 2))
    starts[3] = np.nan
    result = jax.vmap(lambda p, d, s: fit(decay, p, d, sigma=s))(starts, data, sigma)
    assert result.status.tolist() == [Status.SUCCESS, *[Status.NONFINITE] * 4, Status.SUCCESS]
    assert np.isnan(result.params[1:5]).all() and np.isnan(result.standard_errors[1:5]).all()
    assert_allclose(result.params[5], result.params[0] * np.array([2, 1]), rtol=1e-6)
    assert "4 of 6" in result.message and "[1]" in result.message
    assert repr(result) == str(result) == "Fit(batch=(6,), 2 of 6 succeeded)"


def test_nested_batches_of_closed_over_values():
    def rate(stretch, height):
        return fit(lambda k: height * jnp.exp(-k * stretch * T), 1.0, height * np.exp(-T)).params

    stretches = np.array([0.5, 1.0, 2.0])
    rates = jax.vmap(jax.vmap(rate, (0, None)), (None, 0))(stretches, np.array([1.0, 5.0]))
    assert_allclose(rates, [1 / stretches] * 2)


@pytest.mark.parametrize("make_optimizer", [lambda rate: None, optax.adam], ids=["default", "adam"])
def test_new_functions_and_numbers_compile_nothing_and_are_not_stale(make_optimizer, compilations):
    def slope(gain, rate):
        options = {"penalty": lambda p: gain * p**2, "optimizer": make_optimizer(rate), "max_steps": 2000}
        return fit(lambda p: gain * p * T, 0.0, (gain + 1) * T, sigma=gain, **options)

    slope(2.0, 0.1)
    before = len(compilations)
    result = slope(3.0, 0.05)
    assert len(compilations) == before
    assert_allclose(result.params, 4 / 3 * (T @ T) / (T @ T + 3), rtol=1e-6)


def test_the_default_path_holds_the_model_once_and_no_callback():
    program = str(jax.make_jaxpr(lambda data: fit(lambda p: jnp.arctan(p * T), 1.0, data))(DATA))
    assert program.count(" atan ") == 1 and "callback" not in program


def test_derivatives_match_finite_differences():
    def summary(inputs):
        shift, power, strength = inputs

        def model(p):
            return p[0] * jnp.exp(-p[1] * T * power) + 0.01 * (T - 2) ** 2.0

        result = fit(model, START, DATA + shift * T, penalty=lambda p: strength * jnp.log(1 + p @ p))
        return (jnp.concatenate([result.params, result.standard_errors, result.covariance[0], result.loss[None]]),) * 2

    at, slopes_and_values = np.array([0.01, 1.1, 0.05]), jax.jit(jax.jacrev(summary, has_aux=True))
    differences = [np.subtract(slopes_and_values(at + h)[1], slopes_and_values(at - h)[1]) for h in 1e-3 * np.eye(3)]
    assert_allclose(slopes_and_values(at)[0], np.transpose(differences) / 2e-3, rtol=2e-3, atol=1e-5)


def test_first_and_second_derivatives_match_a_closed_form():
    def fitted(data):
        return fit(lambda p: jnp.exp(p) * T, 0.0, data).params

    slope = T / (T @ DATA)  # of log(T @ data / (T @ T))
    assert_allclose(jax.jvp(fitted, (DATA,), (T,))[1], slope @ T, rtol=1e-6)
    assert_allclose(jax.jit(jax.hessian(fitted))(DATA), -np.outer(slope, slope), rtol=1e-6, atol=1e-12)


def test_derivatives_skip_missing_values_and_are_nan_for_a_failed_fit():
    def fitted(data, sigma, start, gain):
        return fit(lambda p: gain * p * T, start, data, sigma=sigma).params

    data, sigma = np.where(T < 1, np.nan, DATA), np.where(T < 1, np.nan, 0.1)
    derivatives = jax.jit(jax.vmap(jax.grad(fitted, (0, 1, 2)), (None, None, None, 0)))
    by_data, by_sigma, by_start = derivatives(data, sigma, 1.0, np.array([1.0, 0.0]))
    seen = np.where(T < 1, 0, T)
    best = seen @ DATA / (seen @ seen)
    assert_allclose(by_data[0], seen / (seen @ seen))
    assert_allclose(by_sigma[0], -20 * seen * (DATA - best * T) / (seen @ seen))
    assert by_start[0] == 0
    assert np.isnan(by_data[1, -1]) and np.isnan(by_start[1])


def test_a_batch_of_derivatives_has_precise_products_and_no_batched_lapack_call():
    matrix = np.array([[2.0, 1.0], [1.0, 3.0]])

    def model(p):  # It equals p * [1, 1, 1/2, 1/2], from a batch of two linear systems.
        return jax.vmap(lambda k: jnp.linalg.solve(k * matrix / p, matrix @ jnp.ones(2)))(jnp.array([1.0, 2.0])).ravel()

    data = np.array([[1, 1, 0.5, 0.6], [2, 2, 1, 0.9], [3, 3.1, 1.5, 1.5]])
    lowered = jax.jit(jax.vmap(jax.grad(lambda y: fit(model, 1.0, y).params))).lower(data)
    lines = lowered.as_text().splitlines()
    products, calls = ([line for line in lines if word in line] for word in ("dot_general", "@lapack_"))
    assert products and all("HIGHEST" in line for line in products)
    assert not any(re.search(r"tensor<\d+x\d+x\d+", line) for line in calls)
    assert_allclose(lowered.compile()(data), [[0.4, 0.4, 0.2, 0.2]] * 3, rtol=1e-6)


def test_float32_derivatives_do_not_depend_on_the_units():
    def slope(data):
        return fit(lambda p: p * T, 0.0, data).params

    with jax.enable_x64(False):
        both = jax.jit(lambda data: (jax.grad(slope)(data), jax.jacfwd(slope)(data)))
        for unit in (1e-25, 1e-19, 1e25):
            assert_allclose(both(unit * DATA), [T / (T @ T)] * 2, rtol=1e-4)


def test_a_very_large_fit_refuses_derivatives():
    with pytest.raises(ValueError, match="cannot be differentiated"):
        jax.grad(lambda data: fit(jnp.exp, np.zeros(8193), data, optimizer=optax.sgd(0.1)).loss)(np.ones(8193))


def logarithm(s, **options):
    return fit(lambda p: jnp.exp(p) * T, np.log(2.0), s * T, **options).params  # at s = 2, it takes no step


def mapped(function):
    return lambda s: jax.lax.map(function, jnp.stack([s, s])).mean()


def looped(function):
    def body(i, total, s):
        return total + jax.lax.cond(i > 0, jax.checkpoint(function), jnp.zeros_like, s)

    return lambda s: jax.lax.fori_loop(0, 2, lambda i, total: body(i, total, s), 0.0)


@pytest.mark.parametrize(
    ("outer", "inner", "loop"),
    [(jax.jacfwd, jax.grad, mapped), (jax.grad, jax.grad, looped), (jax.grad, jax.jacfwd, mapped)],
)
def test_second_derivatives_through_a_loop(outer, inner, loop):
    assert_allclose(jax.jit(outer(inner(loop(logarithm))))(2.0), -1 / 4)


def test_a_rule_that_a_loop_strips_is_an_error_and_no_zero():
    """Newer versions of JAX keep the rule."""
    with contextlib.suppress(NotImplementedError, ValueError):
        assert_allclose(jax.jacfwd(jax.grad(mapped(lambda s: logarithm(s, progress=True))))(2.0), -1 / 4)


@pytest.mark.parametrize(
    "mode", [jax.disable_jit, lambda: jax.numpy_dtype_promotion("strict")], ids=["no jit", "strict"]
)
def test_debugging_modes(mode):
    with mode():
        assert "SUCCESS" in str(fit(lambda p: jnp.exp(p) * T, 0, 2 * T))
        assert_allclose(jax.jit(jax.grad(logarithm))(3.0), 1 / 3)


def test_precision_may_be_toggled():
    results = []
    for x64 in (True, False, True):
        with jax.enable_x64(x64):
            results.append(fit(lambda p: jnp.exp(p) * T, 0, 2 * T))
            assert results[-1].params.dtype == (np.float64 if x64 else np.float32)
            assert all(result.success and "0.69314" in str(result) for result in results)


def test_a_custom_vjp_in_the_model_and_the_penalty_has_derivatives():
    exponential = jax.custom_vjp(lambda p: jnp.exp(p))
    exponential.defvjp(lambda p: (exponential(p),) * 2, lambda value, cotangent: (value * cotangent,))

    def fitted(s):
        return fit(lambda p: jax.jit(exponential)(p) * T, 0.0, s * T, penalty=lambda p: exponential(2 * p)).params

    assert_allclose(jax.value_and_grad(fitted)(2.0), [np.log(2 * (T @ T) / (T @ T + 1)), 1 / 2], rtol=1e-6)


def host_exponential(p):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(p.shape, p.dtype), p)


def test_a_callback_works_with_a_rule_and_is_explained_without():
    ruled = jax.custom_jvp(host_exponential)
    ruled.defjvps(lambda change, value, _: change * value)
    assert_allclose(fit(lambda p: ruled(p) * T, 0.0, 2 * T).params, np.log(2))
    with pytest.raises(TypeError, match=r"`model`.*custom_jvp"):
        fit(lambda p: host_exponential(p) * T, 0.0, 2 * T)
    with pytest.raises(TypeError, match=r"`penalty`.*custom_jvp"):
        fit(lambda p: p * T, 0.0, 2 * T, penalty=host_exponential)


@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": (0.0, 2.5)}, {"loss": "huber", "sigma": 0.1}, {"optimizer": optax.adam(0.1), "max_steps": 2000}],
    ids=["plain", "bounds", "huber", "adam"],
)
def test_fits_in_lockstep_are_those_alone(options, monkeypatch):
    """This is the path of an accelerator. The batch is too small for LAPACK to use threads."""

    def fitted(data):
        result = fit(decay, START, data, **options)
        return result.status, result.params, result.standard_errors

    data = np.stack([DATA, np.nan * DATA, 2 * DATA, 0.3 * np.exp(-0.2 * T) + 0.01 * np.sin(7 * T)])
    alone = jax.lax.map(fitted, data)
    monkeypatch.setattr(optimum, "is_on_cpu", lambda: False)
    statuses, params, errors = jax.jit(jax.vmap(fitted))(data)
    assert statuses.tolist() == alone[0].tolist() == [Status.SUCCESS, Status.NONFINITE, *[Status.SUCCESS] * 2]
    assert_allclose((params, errors), alone[1:], rtol=1e-5)
