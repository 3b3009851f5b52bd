import dataclasses
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import jaxrsc
from jaxrsc._scipy.result import explain

X = np.linspace(0, 1, 5)


def test_it_agrees_with_scipy_on_a_singular_eigenproblem():
    def problem(xp):
        return {
            "fun": lambda x, y, p: xp.vstack([y[1], -p[0] * y[0]]),
            "bc": lambda a, b, p: xp.array([a[0] - 1, a[1], b[0]]),
            "y": np.vstack([1 - X**2, -2 * X]),
            "p": [8],
            "S": [[0, 0], [0, -2]],
        }

    theirs = scipy.integrate.solve_bvp(x=X, tol=1e-9, max_nodes=10**5, **problem(np))
    ours = jaxrsc.solve_bvp(x=X, tol=1e-9, **problem(jnp))
    assert theirs.success and ours.success and ours["status"] == 0 and set(ours.keys()) == set(theirs.keys())
    assert ours.x[0] == 0 and ours.x[-1] == 1 and (np.diff(ours.x) > 0).all()
    assert_allclose(ours.y, theirs.sol(ours.x), atol=1e-8)
    assert_allclose(ours.yp, theirs.sol(ours.x, 1), atol=1e-7)
    assert_allclose(ours.sol(X[None], nu=1), theirs.sol(X[None], nu=1), atol=1e-7)
    assert ours.rms_residuals.shape == (len(ours.x) - 1,) and ours.rms_residuals.max() < 1e-9
    assert_allclose(ours.p, [np.pi**2], rtol=1e-10)


def test_a_complex_problem():
    result = jaxrsc.solve_bvp(
        lambda x, y: 2j * x[None] * y, lambda a, b: a + b - 1, X, np.zeros((1, 5), complex), tol=1e-8
    )
    assert result.success and result.p is None
    assert_allclose(result.y, np.exp(1j * result.x[None] ** 2) / (1 + np.exp(1j)), atol=1e-10)


def oscillator(a, left=1.0, **options):
    return jaxrsc.solve_bvp(
        lambda x, y: jnp.vstack([y[1], a * y[0]]),
        lambda ya, yb: jnp.array([ya[0] - left, yb[0] - 1]),
        X,
        np.zeros((2, 5)),
        **options,
    )


def test_its_gradient():
    slope = jax.jit(jax.grad(lambda a: oscillator(a).sol(0.5)[0]))(4.0)
    assert_allclose(slope, -np.tanh(1) / np.cosh(1) / 8, rtol=1e-8)


def test_the_result_is_a_mapping_with_an_interpolant_that_goes_on():
    result, x = oscillator(4.0), np.array([-1e-3, 0.4, 1.001])
    assert dict(result)["niter"] > 0 and {0: "solved"}[result.status] and result in {result}
    assert_allclose(result.sol(x)[0], np.cosh(2 * x - 1) / np.cosh(1), atol=1e-9)
    assert_allclose(result.sol.derivative()(X)[0], result.sol(X)[1], atol=1e-9)
    assert_allclose(result.sol.integrate(0, 1)[0], np.tanh(1), atol=1e-9)


def test_failures_are_scipys_codes(capsys):
    assert oscillator(-1e9).status == 1 and "max_nodes" in oscillator(-1e9).message
    assert oscillator(-(np.pi**2)).status == 2
    assert oscillator(4.0, bc_tol=-1.0).status == 3 and not capsys.readouterr().out
    oscillator(4.0, verbose=1)
    assert "Status 0" in capsys.readouterr().out


def test_advice_names_only_what_solve_bvp_takes():
    solution = oscillator(4.0)._solution
    for status in jaxrsc.Status:
        advice = explain(dataclasses.replace(solution, status=np.int32(status)), 3)
        assert set(re.findall(r"`(\w+)`", advice)) <= set(inspect.signature(jaxrsc.solve_bvp).parameters)
    with pytest.raises(ValueError, match="Lower `max_nodes`"):
        jaxrsc.solve_bvp(lambda x, y: np.sin(y), lambda a, b: a, X, np.zeros((600, 5)))


def test_a_domain_that_float32_cannot_hold_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32 cannot hold"):
        jaxrsc.solve_bvp(lambda x, y: jnp.sin(y), lambda a, b: a, [20_000_001, 20_000_013], [[0, 0]])


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"x": X[::-1]}, "`x`"),
        ({"x": X[None]}, "`x`"),
        ({"y": np.zeros(5)}, "`y`"),
        ({"y": np.zeros((2, 4))}, "`y`"),
        ({"p": [[1.0]]}, "`p`"),
        ({"S": np.eye(3)}, "`S`"),
        ({"verbose": 3}, "`verbose`"),
        ({"fun": lambda x, y: y[:1]}, "`fun`"),
        ({"bc": lambda a, b: a[:1]}, "`bc`"),
    ],
)
def test_bad_input(change, word):
    with pytest.raises(ValueError, match=word):
        jaxrsc.solve_bvp(**{"fun": lambda x, y: y, "bc": lambda a, b: a, "x": X, "y": np.zeros((2, 5))} | change)
