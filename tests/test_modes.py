"""Every entry point under the modes that people debug with, and with 64-bit mode turned on and off."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import UNIT, bratu, bratu_peak, unit_ends

import jaxrsc


@contextlib.contextmanager
def both():
    with jax.disable_jit(), jax.numpy_dtype_promotion("strict"):
        yield


def strict():
    return jax.numpy_dtype_promotion("strict")


def hanging(k, **options):
    """cosh(k x) / cosh(k)"""
    return jaxrsc.solve_linear([-k * k, 0, 1], 0, lambda u: [u(-1.0) - 1, u(1.0) - 1], **options)


def sech(k):
    return 1 / jnp.cosh(k)


def turning(k):
    rate = jax.lax.complex(0 * k, k)
    return jaxrsc.solve(lambda x, u: u[1] - rate * u[0], lambda u: u(0.0) - 1, order=1, domain=UNIT, n=32)(1.0).real


def by_scipy(k):
    def fun(x, y):
        return jnp.vstack([y[1], k * k * y[0]])

    x = np.linspace(-1, 1, 3)
    return jaxrsc.solve_bvp(fun, lambda a, b: jnp.array([a[0], b[0]]) - 1, x, np.ones((2, 3), int)).sol(0.0)[0]


def by_system(k, **options):
    return jaxrsc.build_system([-k * k, 0, 1], 0, lambda u: [u(-1.0) - 1, u(1.0) - 1], n=16, **options)


def by_matrix(k):
    system = by_system(k)
    return system.function(jnp.linalg.solve(system.matrix(), system.rhs))(0.0)


def by_builders(k):
    x = jaxrsc.chebyshev_points(3, domain=(0, k))
    area = jaxrsc.integration_matrix([-1, 1], [0], lambda u: [u(-1)])[1, 0]
    return area * (jaxrsc.differentiation_matrix(x, x) @ x**2)[2] * jaxrsc.barycentric_weights(x)[0]


def decaying(k):
    return jaxrsc.solve_linear([k, 1], 0, lambda u: [u(0) - 1], domain=(0, jnp.inf))(1)


def by_calculus(k):
    u = jaxrsc.chebyshev_series(jnp.stack([-k, 4 + 0 * k]))  # 4 x - k
    return u.roots(size=1)[0] + u.antiderivative().argmin() + u.derivative().max()


CASES = {
    "calculus": (by_calculus, lambda k: k / 2 + 4),
    "fixed": (lambda k: hanging(k, n=32)(0), sech),
    "nonlinear": (lambda k: bratu(k, n=16)(0.5), bratu_peak),
    "continued": (lambda k: bratu(k, n=16, continue_from=(1,))(0.5), bratu_peak),
    "adaptive": (lambda k: hanging(k).u.integral(lambda x: 1), lambda k: 2 * jnp.tanh(k) / k),
    "complex": (turning, jnp.cos),
    "half line": (decaying, lambda k: jnp.exp(-k)),
    "scipy": (by_scipy, sech),
    "system": (lambda k: jaxrsc.solve_system(by_system(k))(0.0), sech),
    "plain system": (lambda k: jaxrsc.solve_system(by_system(k, preconditioned=False))(0.0), sech),
    "matrix": (by_matrix, sech),
    "builders": (by_builders, lambda k: 2 * k),
    "series": (lambda k: jaxrsc.chebyshev_series([0, 0, 1], (0, k))(1), lambda k: 2 * (2 / k - 1) ** 2 - 1),
}
TRANSFORMS = {
    "grad": jax.grad,
    "vmap": lambda f: lambda k: jax.vmap(f)(jnp.stack([k, k]))[1],
    "grad of jit": lambda f: jax.grad(jax.jit(f)),  # its rules run after the entry point has returned
    "vmap of jit": lambda f: lambda k: jax.vmap(jax.jit(f))(jnp.stack([k, k]))[1],
}


@pytest.mark.parametrize("name", CASES)
def test_without_jit_and_with_strict_promotion(name):
    found, exact = CASES[name]
    with both():
        value = found(1.5)
    assert_allclose(value, exact(1.5), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "transform", "mode"),
    [
        ("fixed", "grad", both),
        ("fixed", "vmap", both),
        ("fixed", "grad of jit", strict),
        ("complex", "grad", both),
        ("adaptive", "grad", both),
        ("nonlinear", "vmap of jit", strict),
        ("series", "grad of jit", strict),
        ("calculus", "grad of jit", strict),
    ],
)
def test_transformed_in_those_modes(name, transform, mode):
    found, exact = CASES[name]
    with mode():
        value = TRANSFORMS[transform](found)(1.5)
    assert_allclose(value, (jax.grad(exact) if "grad" in transform else exact)(1.5), rtol=1e-6)


def test_the_modes_compile_nothing_anew_and_are_left_as_they_were(compilations):
    hanging(1.0, n=32)(0.0)
    start = len(compilations)
    with both():
        hanging(2.0, n=32)(0.0)
        assert jax.config.jax_disable_jit and jax.config.jax_numpy_dtype_promotion == "strict"
    assert not compilations[start:]


def test_strict_promotion_still_holds_in_the_users_functions():
    with strict(), pytest.raises(jax.dtypes.TypePromotionError):
        jaxrsc.solve(lambda x, u: u[2] - jnp.int32(1), unit_ends, order=2, domain=UNIT, n=16)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["fixed", "nonlinear", "series", "builders"])
def test_precision_follows_the_mode(name):
    found, exact = CASES[name]
    for has_x64 in (True, False, True):
        with jax.enable_x64(has_x64):
            value = found(1.5)
        assert value.dtype == (np.float64 if has_x64 else np.float32)
        assert_allclose(value, exact(1.5), rtol=1e-9 if has_x64 else 1e-4)


@pytest.mark.parametrize("made_with_x64", [True, False])
def test_a_result_is_used_in_the_other_precision(made_with_x64):
    with jax.enable_x64(made_with_x64):
        sol, system = hanging(1.5), by_system(1.5)
    with jax.enable_x64(not made_with_x64), warnings.catch_warnings(action="error"):
        values = [
            sol(0.0),
            jax.jit(lambda sol: sol(0.0))(sol),
            jax.grad(sol)(1.0) / (1.5 * np.sinh(1.5).item()),
            sol.u.integral(lambda x: 0.75 / np.sinh(1.5).item()),
            np.polynomial.chebyshev.chebval(0, sol.u.coefficients[0]),
            jaxrsc.solve(lambda x, u: u[2] - 2.25 * u[0], lambda u: u([-1, 1]) - 1, order=2, guess=sol, n=32)(0.0),
            jaxrsc.solve_system(system)(0.0),
            system.function(np.linalg.solve(system.matrix(), system.rhs))(0.0),
        ]
    assert_allclose(values, sech(1.5), rtol=1e-4)
