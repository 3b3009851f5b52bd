import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxrsc

X = np.linspace(0, 1, 41)


def step(u, dt=0.01, domain=(0, 1), **options):
    """Take a backward Euler step of the heat equation."""
    return jaxrsc.solve_linear([1, 0, -dt], u, lambda u: [u(0.0), u(1.0)], domain=domain, **options).u


def form(u):
    return jax.tree.structure(u), [jax.typeof(leaf) for leaf in jax.tree.leaves(u)]


def test_it_starts_a_scan_of_time_steps():
    def last(dt, height):
        start = jaxrsc.interpolate(lambda x: height * jnp.sin(jnp.pi * x), like=step(0.0, dt, n=16))
        return lax.scan(lambda u, _: (step(u, dt, n=16), None), start, length=20)[0](0.5)

    def exact(dt, height):
        return height * (1 + np.pi**2 * dt) ** -20

    assert_allclose(*(jax.jit(jax.grad(f, (0, 1)))(0.002, 3.0) for f in (last, exact)), rtol=1e-9)


def test_a_jump_at_a_breakpoint_in_a_batch():
    likes = jax.tree.map(lambda *leaves: jnp.stack(leaves), *[step(0.0, domain=(0, 0.31, 1), n=16)] * 2)
    u = jaxrsc.interpolate(lambda x: jnp.where(x < 0.31, jnp.exp(x), -1), likes)
    assert form(u) == form(likes)
    assert_allclose(u(X), [np.where(X < 0.31, np.exp(X), -1)] * 2, atol=1e-13)


def test_a_tuple_of_a_complex_vector_and_a_scalar():
    like = jaxrsc.chebyshev_series(np.zeros((16, 2), complex), (0, 1)), jaxrsc.chebyshev_series(np.zeros(3), (0, 1))
    for f in [lambda x: (jnp.exp(jnp.array([1j, 2]) * x), 3), (lambda x: [jnp.exp(1j * x), jnp.exp(2 * x)], 3)]:
        u = jaxrsc.interpolate(f, like)
        assert form(u) == form(like)
        assert_allclose([*u[0](X).T, u[1](X)], [np.exp(1j * X), np.exp(2 * X), 3 + 0 * X], atol=1e-13)


def test_derivatives_survive_where_symmetry_makes_a_coefficient_zero():
    like = jaxrsc.chebyshev_series(np.zeros(16))
    assert_allclose(jax.grad(lambda p: jaxrsc.interpolate(lambda x: jnp.cos(x - p), like)(0.5))(0.0), np.sin(0.5))
    assert np.isnan(jax.grad(lambda p: jaxrsc.interpolate(lambda x: x + 1e-4 * (x > p), like).integral())(0.3))


def test_adaptive_panels_are_refined_for_the_function():
    def pulse(width):
        u = jaxrsc.interpolate(lambda x: jnp.exp(-(((x - 0.3217) / width) ** 2)), like)
        assert form(u) == form(like)
        return u.integral()

    like = step(0.0)
    assert_allclose(jax.jit(jax.value_and_grad(pulse))(1e-5), np.sqrt(np.pi) * np.array([1e-5, 1]), rtol=1e-8)
    assert_allclose(jaxrsc.interpolate(lambda x: x < 0.3217, like).integral(), 0.3217, rtol=1e-11)


def test_a_cut_off_moves_out_until_the_function_has_settled():
    like = jaxrsc.solve_linear([1, 1], 0, lambda u: [u(0.0) - 1], domain=(0, np.inf))
    x = np.array([0, 1, 50, 1e3, 1e7])
    for slope in (0.0, 2.0):
        u = jaxrsc.interpolate(lambda x, slope=slope: slope * x + jnp.exp(-x / 100), like)
        assert form(u) == form(like.u)
        assert_allclose(u(x), slope * x + np.exp(-x / 100), rtol=1e-7, atol=1e-7)
    assert_allclose(jaxrsc.interpolate(lambda x: 1 + jnp.exp(-((x - 5000) ** 2)), like)(5000.0), 2)
    with pytest.raises(ValueError, match="must settle"):
        jaxrsc.interpolate(jnp.sin, like)


@pytest.mark.parametrize(
    ("f", "error", "words"),
    [
        (lambda x: jnp.sin(60 * x), ValueError, "larger `n`"),
        (lambda x: 1 + 1e4 * jnp.exp(-(((x - 0.3217) / 1e-5) ** 2)), ValueError, "do not resolve"),
        (jnp.log, ValueError, "NaN"),
        (lambda x: 1j * x, TypeError, "`like` is real"),
        (lambda x: jnp.ones(2), ValueError, "shape"),
        (np.sin, TypeError, "`f` cannot be traced"),
    ],
)
def test_what_does_not_fit_is_refused(f, error, words):
    with pytest.raises(error, match=words):
        jaxrsc.interpolate(f, jaxrsc.chebyshev_series(np.zeros(16)))


def test_inside_a_trace_a_failure_is_nan_unless_tol_allows_it():
    like = jaxrsc.chebyshev_series(np.zeros(16))
    values = jax.vmap(lambda k: jaxrsc.interpolate(lambda x: jnp.sin(k * x), like)(0.5))(np.array([1.0, 60]))
    assert_allclose(values, [np.sin(0.5), np.nan])
    assert_allclose(jaxrsc.interpolate(jnp.abs, like, tol=0.1)(0.5), 0.5, atol=0.02)
