import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from scipy.special import erf

import jaxrsc

HALF_LINE = (0.0, inf)
X = np.concatenate([[0], np.geomspace(1e-3, 1e6, 50)])


def decaying(a0, growth, a2, **options):
    coefficients = [a0, 0.0, lambda x: a2 * (1 + growth * x) ** 2]
    return jaxrsc.solve_linear(coefficients, 0, lambda u: [u(0.0) - 1, u(inf)], domain=HALF_LINE, **options)


@pytest.mark.parametrize("length", [1e-9, 1.0, 1e7])
def test_exponential_tails_in_any_units(length):
    sol = decaying(-1.0, 0.0, length**2)
    assert_allclose(sol(length * X), np.exp(-X), atol=1e-10)
    assert_allclose(sol.u.integral(), length, rtol=1e-9)


@pytest.mark.parametrize(("power", "area"), [(0.5, np.nan), (1.0, np.nan), (1.5, 2.0), (3.0, 0.5)])
def test_algebraic_tails(power, area):
    sol = decaying(-power * (power + 1), 1.0, 1.0)
    assert_allclose(sol(X), (1 + X) ** -power, atol=1e-10)
    assert_allclose(sol.u.integral(), area, rtol=1e-8)


@pytest.mark.parametrize("a0", [1.0, 0.0], ids=["oscillation", "straight line"])
def test_no_limit_is_a_failure(a0):
    with pytest.raises(jaxrsc.SolveError, match="no limit"):
        decaying(a0, 0.0, 1.0)


def test_blasius_grows_linearly():
    def shear(speed):
        sol = jaxrsc.solve(
            lambda x, f: f[3] + f[0] * f[2] / 2,
            lambda f: [f(0.0), f(0.0, 1), f(inf, 1) - speed],
            order=3,
            domain=HALF_LINE,
        )
        return sol(0.0, 2), sol

    (value, sol), slope = jax.value_and_grad(shear, has_aux=True)(1.0)
    assert_allclose([value, slope / 1.5], 0.332057336215196, rtol=1e-10)  # Boyd's (1999) value; it scales as speed^1.5
    assert_allclose(sol([1e4, inf]), [1e4 - 1.7207876575205, inf], rtol=1e-10)
    assert_allclose([sol(inf, 1), sol(inf, 2)], [1, 0], atol=1e-12)


def test_thomas_fermi_has_a_singular_end_and_a_nonlinear_tail():
    sol = jaxrsc.solve(
        lambda x, u: u[2] - u[0] ** 1.5 / jnp.sqrt(x),
        lambda u: [u(0.0) - 1, u(inf)],
        order=2,
        domain=HALF_LINE,
        guess=lambda x: 1 / (1 + x),
    )
    assert_allclose(sol(0.0, 1), -1.588071022611375, rtol=1e-8)  # Boyd's (2013) value


def test_an_eigenvalue_on_the_whole_line():
    sol = jaxrsc.solve(
        lambda x, u, p: u[2] + (p - x * x) * u[0],
        lambda u, p: [u(-inf), u(inf), u.integral() - 1],
        order=2,
        domain=(-inf, inf),
        unknowns=1.3,
        guess=lambda x: 0.5 / (1 + x**4),
    )
    assert_allclose(sol.unknowns, 1, rtol=1e-10)
    assert_allclose(sol(-X), np.exp(-X * X / 2) / np.sqrt(2 * np.pi), atol=1e-10)


def test_a_distant_source_is_found():
    sol = jaxrsc.solve_linear([0, 1], lambda x: jnp.exp(-((x + 100) ** 2)), lambda u: [u(-inf)], domain=(-inf, 0))
    assert_allclose(sol(-X), np.sqrt(np.pi) / 2 * (1 + erf(100 - X)), atol=1e-10)
