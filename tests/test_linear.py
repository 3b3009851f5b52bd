"""`solve_linear` with `n`."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import SOLVERS, X, ends, relative_error

import jaxrsc
from jaxrsc import Status


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize(("order", "n"), [(1, 32), (3, 37), (6, 48), (4, 1001)])
def test_every_derivative_is_accurate(order, n):
    def wave(x, k, xp=np):
        return 2.0**k * xp.cos(2 * x + 1 + k * np.pi / 2)

    a = [lambda x, k=k: jnp.sin(x + k) / 2 for k in range(order)] + [jnp.exp]
    places = [((-1.0) ** i, i // 2) for i in range(order)]
    sol = jaxrsc.solve_linear(
        a,
        lambda x: sum(a[k](x) * wave(x, k, jnp) for k in range(order + 1)),
        lambda u: [u(x, k) - wave(x, k) for x, k in places],
        n=n,
    )
    for k in range(order + 1):
        assert relative_error(sol(X, k), wave(X, k)) < 1e-11


def test_constraints_of_every_kind(solver):
    """One traced mixture covers Dirichlet, Robin, Neumann, periodic, interior and integral constraints."""

    def readings(u):
        return jnp.stack([u(-1.0), u(1.0), u(-1.0, 1), u(1.0, 1), u(0.25), u.integral(lambda x: jnp.cos(jnp.pi * x))])

    exact = np.array([-1, -1, 0, 0, np.sqrt(0.5), 1])
    for rows in (
        [[1, 0, 0, 0, 0, 0], [0, 2, 0, 1, 0, 0]],
        [[0, 0, 1, 0, 0, 0], [0, 0, 0, 1e12, 0, 0]],
        [[1, -1, 0, 0, 0, 0], [0, 0, 1, -1, 0, 0]],
        [[0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 1]],
        [[0, 1e-13, 0, 1, 0, 0], [0, 0, 1, 0, 0, 0]],
    ):
        sol = jaxrsc.solve_linear(
            [-1, 0, 1],
            lambda x: -(1 + jnp.pi**2) * jnp.cos(jnp.pi * x),
            lambda u, rows=rows: np.array(rows, float) @ (readings(u) - exact),
            n=32,
            solver=solver,
        )
        assert_allclose(sol(X), np.cos(np.pi * X), atol=1e-11)


@given(st.floats(-12, 12), st.floats(-100, 100), st.floats(-50, 50), st.sampled_from(list(SOLVERS)))
def test_units_do_not_matter(length, size, equation, solver):
    length, size, equation = 10.0**length, 10.0**size, 10.0**equation
    sol = jaxrsc.solve_linear(
        [-equation, 0.0, equation * length**2],
        0.0,
        lambda u: [u(0.0) - size, u(length, 1)],
        domain=(0.0, length),
        n=32,
        solver=SOLVERS[solver],
    )
    assert_allclose(sol(length / 2), size * np.cosh(0.5) / np.cosh(1), rtol=1e-12)


def test_complex_through_a_constraint(solver):
    sol = jaxrsc.solve_linear([4, 0, 1], 0, lambda u: [u(-1.0) - 1, u(1.0, 1) - 2j * u(1.0)], n=32, solver=solver)
    assert_allclose(sol(X), np.exp(2j * (X + 1)), atol=1e-12)


def test_samples_series_and_lists():
    y = jaxrsc.chebyshev_points(32, kind=1, domain=(0, 2))
    sol = jaxrsc.solve_linear(
        [jaxrsc.chebyshev_series([1, 1], (0, 2)), 1], y.tolist(), lambda u: u(0), domain=[0, 2], n=32
    )
    assert_allclose(sol(X + 1), 1 - np.exp(-((X + 1) ** 2) / 2), atol=1e-13)


def test_the_second_level_rescues_an_oscillatory_problem():
    def solve(solver):
        return jaxrsc.solve_linear(
            [1e4, 0, 1], 0, lambda u: [u(0.0), u(1.0) - np.sin(100)], n=2048, solver=solver, strict=False
        )

    assert_allclose(solve(None)(X), np.sin(100 * X), atol=1e-9)
    stalled = solve(jaxrsc.GMRES(coarse=0, restart=10, max_restarts=3))
    assert stalled.status == Status.NOT_CONVERGED and "GMRES" in stalled.message


def with_two_derivatives(function, outer):
    """One program for the value, the gradient, and the `outer` derivative of that."""

    def gradient(point):
        value, slope = jax.value_and_grad(function)(point)
        return slope, (value, slope)

    return jax.jit(outer(gradient, has_aux=True))


@pytest.mark.parametrize("solver", ["default", "two-level gmres"])
def test_second_derivatives_in_everything(solver):
    def output(t):
        sol = jaxrsc.solve_linear(
            [lambda x: -t[0] * jnp.cosh(x), t[1], 1.0],
            lambda x: jnp.cos(t[2] * x),
            lambda u: [u(0.0, 1) - t[3] * u(0.0), u(t[4]) + u.integral(lambda x: x * t[1]) - t[5]],
            domain=(0.0, t[6]),
            n=24,
            solver=SOLVERS[solver],
        )
        return sol(t[7]) + sol(0.0, 2) + sol.u.integral()

    point, step = np.array([1.0, 0.7, 2.0, 0.5, 0.9, 1.0, 1.5, 0.4]), 1e-5 * np.eye(8)
    jet = with_two_derivatives(output, jax.jacfwd)
    hessian, (_, gradient) = jet(point)
    differences = np.array([np.hstack(jet(point + h)[1]) - np.hstack(jet(point - h)[1]) for h in step]) / 2e-5
    assert_allclose(gradient, differences[:, 0], atol=1e-7)
    assert_allclose(hessian, differences[:, 1:], atol=1e-6)


def test_reverse_over_reverse_with_a_complex_coefficient():
    jet = with_two_derivatives(lambda k: abs(jaxrsc.solve_linear([k * (1 + 1j), 0, 1], 1, ends, n=16)(0.2)), jax.grad)
    second, (_, first) = jet(1.3)
    assert_allclose([first, second], np.subtract(jet(1.3 + 1e-5)[1], jet(1.3 - 1e-5)[1]) / 2e-5, atol=1e-7, rtol=1e-7)


@functools.cache
def weighted_middles(solver):
    """For a batch of u'' + a u = f: weight * u(0), the status, and the derivatives in a and f."""

    def middle(a, f, weight):
        sol = jaxrsc.solve_linear([a, 0, 1], f, ends, n=32, solver=solver)
        return weight * sol(0.0), sol.status

    return jax.jit(jax.vmap(jax.value_and_grad(middle, (0, 1), has_aux=True)))


def test_gradients_at_any_scale(solver):
    loads, weights = np.array([(1.0, 1e-20), (0.0, 1.0), (1e12, 1e9), (1.0, 0.0)]).T
    _, (_, slopes) = weighted_middles(solver)(-np.ones(4), loads, weights)
    assert_allclose(slopes, weights * (1 / np.cosh(1) - 1), rtol=1e-11)


def test_an_unresolved_sensitivity_is_nan():
    value, slope = jax.value_and_grad(lambda f: jaxrsc.solve_linear([1e5, 0, 1], f, ends, n=32)(0.0))(0.0)
    assert value == 0 and np.isnan(slope)


def test_a_failed_member_spoils_no_other(solver):
    (value, status), (slope, _) = weighted_middles(solver)(np.array([1, np.nan, np.pi**2 / 4, 1]), *np.ones((2, 4)))
    assert status.tolist() == [Status.SUCCESS, Status.NONFINITE, Status.SINGULAR, Status.SUCCESS]
    sound = np.array([1, np.nan, np.nan, 1])
    assert_allclose(value, sound * (1 - 1 / np.cos(1)))
    assert_allclose(slope, sound * (1 / np.cos(1) - 1 - np.tan(1) / np.cos(1) / 2))


def test_a_batch_of_loads_shares_one_factorisation():
    batch = jax.jit(jax.vmap(lambda f: jaxrsc.solve_linear([-1, 0, 1], f, ends, n=32)(0.0)))
    loads = np.arange(100.0)
    assert_allclose(batch(loads), loads * (1 / np.cosh(1) - 1), atol=1e-12)
    program = batch.lower(loads).as_text()
    assert program.count("getrf") == 1 and "100x34x34" not in program


@pytest.mark.parametrize(
    ("a", "f", "constraints", "status", "advice"),
    [
        ([0, 0, 1], lambda x: jnp.cos(jnp.pi * x), lambda u: [u(-1.0, 1), u(1.0, 1)], Status.SINGULAR, "constraint"),
        ([np.pi**2, 0, 1], 0, ends, Status.SINGULAR, "resonance"),
        ([-1, 0, 1], 1, lambda u: [u(1.0), 3 * u(1.0)], Status.SINGULAR, "repeated"),
        ([-1, 0, 1], jnp.sqrt, ends, Status.NONFINITE, "NaN"),
        ([1e5, 0, 1], 1, ends, Status.UNRESOLVED, "`n`"),
        ([0, 0, 1], lambda x: jnp.sign(x - 0.3), ends, Status.UNRESOLVED, "breakpoint"),
    ],
)
def test_failures_name_their_cause(a, f, constraints, status, advice):
    with pytest.raises(jaxrsc.SolveError, match=advice) as caught:
        jaxrsc.solve_linear(a, f, constraints, n=32)
    assert caught.value.solution.status == status


@given(st.floats(1, 60), st.floats(0, 1))
def test_a_success_is_within_its_estimate(k, phase):
    def exact(x):
        return np.sin(k * x + phase)

    sol = jaxrsc.solve_linear(
        [-1, 0, 1],
        lambda x: -(1 + k * k) * jnp.sin(k * x + phase),
        lambda u: [u(-1.0) - exact(-1), u(1.0) - exact(1)],
        n=32,
        strict=False,
    )
    assert sol.success == (sol.error_estimate <= 1e-3)
    assert not sol.success or relative_error(sol(X), exact(X)) <= 10 * sol.error_estimate + 1e-13


def test_traced_positions_outside_the_domain_fail():
    solve = jax.vmap(lambda b, c: jaxrsc.solve_linear([0, 1], 1, lambda u: [u(c)], domain=(0.0, b), n=8))
    sol = solve(jnp.array([1.0, 1.0, -1.0]), jnp.array([0.5, 2.0, 0.0]))
    assert sol.status.tolist() == [Status.SUCCESS, Status.BAD_DOMAIN, Status.BAD_DOMAIN]
    assert sol.message.startswith("2 of 3 solves failed")


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"constraints": lambda u: [u(-1.0)]}, "must return 2 residuals"),
        ({"constraints": lambda u: [u(-1.0) * u(1.0), u(1.0)]}, "affine"),
        ({"constraints": lambda u: [abs(u(-1.0)), u(1.0)]}, "affine"),
        ({"constraints": lambda u: [u(-1.0), u(2.0)]}, "`domain`"),
        ({"constraints": lambda u: [u(-1.0) == 0, u(1.0)]}, "comparisons"),
        ({"constraints": lambda u: [u(u(0.0)), u(1.0)]}, "position"),
        ({"constraints": lambda u: [u(0.0, 3), u(1.0)]}, "`derivative`"),
        ({"constraints": [0, 0]}, "`constraints`"),
        ({"coefficients": [1.0]}, "`coefficients`"),
        ({"coefficients": [1, 1, 0]}, "`coefficients`"),
        ({"coefficients": [lambda x: jnp.ones(2), 0, 1]}, r"`coefficients\[0\]`"),
        ({"domain": (1, -1)}, "`domain`"),
        ({"domain": 3}, "`domain`"),
        ({"rhs": np.ones(7)}, "`rhs`"),
        ({"rhs": np.ones(16), "n": None}, "`rhs`"),
        ({"rhs": np.sin}, "jax.numpy"),
        ({"rhs": lambda x: 1 if x > 0 else 0}, "jnp.where"),
        ({"n": 0}, "`n`"),
        ({"n": 2.5}, "`n`"),
        ({"n": 10**11}, "`n`"),
        ({"n": 10**5, "solver": jaxrsc.Direct()}, "`n`"),
        ({"tol": -1}, "`tol`"),
        ({"tol": 1e-20}, "`tol`"),
        ({"solver": "gmres"}, "`solver`"),
        ({"n": None, "max_panels": 10**9}, "`max_panels`"),
    ],
)
def test_bad_input_names_the_argument(change, word):
    with pytest.raises((ValueError, TypeError), match=word):
        jaxrsc.solve_linear(**{"coefficients": [-1, 0, 1], "rhs": 1, "constraints": ends, "n": 16} | change)


def test_new_lambdas_compile_nothing_and_are_never_stale(compilations):
    def run(c):
        return jaxrsc.solve_linear([0, 0, 1], lambda x: c * x, lambda u: [u(-1.0) - c, u(1.0) - c], n=32)(0.5)

    run(1.0)
    before = len(compilations)
    assert_allclose(run(2.0), 2 - 1 / 8)
    assert len(compilations) == before


def test_precision_follows_the_inputs():
    single = jnp.float32(2)
    assert jaxrsc.solve_linear([lambda x: -single, 0, 1], 1, ends, n=32)(0.0).dtype == jnp.float32
    assert "jax_enable_x64" in jaxrsc.solve_linear([lambda x: -single, 0, 1], np.nan, ends, n=32, strict=False).message
    assert jaxrsc.solve_linear([-single, 0, 1], np.ones(32), ends, n=32)(0.0).dtype == jnp.float64


def test_float32_mode_and_a_quiet_import():
    program = """
import gc; gc.disable()
import jax, numpy as np
settings = dict(jax.config.values)
import jaxrsc
assert settings.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 1)  # refused once any computation has run
def middle(a, **options):
    return jaxrsc.solve_linear([-a, 0, 1], 1, lambda u: [u(-1), u(1)], **options)(0)
exact = (1 / np.cosh(2**0.5) - 1) / 2
slope = -exact / 2 - np.tanh(2**0.5) / np.cosh(2**0.5) / 32**0.5
assert middle(2.0, n=600).dtype == np.float32 and abs(float(middle(2.0, n=600)) / exact - 1) < 1e-5
assert abs(float(jax.grad(middle)(2.0, n=32)) / slope - 1) < 1e-4
layer = jaxrsc.solve(lambda x, u: 1e-3 * u[2] + u[0] * u[1], lambda u: [u(0), u(1) - 1], order=2, domain=(0, 1))
assert abs(float(layer(1e-3)) - np.tanh(0.5)) < 1e-4
"""
    modes = {"JAX_ENABLE_X64": "0", "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0"}
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True, env=os.environ | modes)
