import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.sparse.linalg import gmres
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from problems import X, ends
from scipy.special import dawsn

import jaxrsc

seeds = st.integers(0, 2**32 - 1)


def scattered(generator, count):
    return np.linspace(-1, 1, count) * 0.9 + generator.uniform(-0.4, 0.4, count) / count


@pytest.mark.parametrize("n", [1, 2, 301])
def test_points_match_numpy(n):
    assert_allclose(jaxrsc.chebyshev_points(n, kind=1), np.polynomial.chebyshev.chebpts1(n), atol=1e-15)
    assert_allclose(jaxrsc.chebyshev_points(n + 1, domain=(1, 5)), 3 + 2 * np.polynomial.chebyshev.chebpts2(n + 1))


def test_weights_do_not_overflow():
    expected = (-1.0) ** np.arange(1501)
    expected[[0, -1]] /= 2
    assert_allclose(jaxrsc.barycentric_weights(jaxrsc.chebyshev_points(1501)), expected, rtol=1e-9)


@given(seeds, st.integers(0, 3))
def test_differentiation_is_exact_on_polynomials(seed, order):
    generator = np.random.default_rng(seed)
    x, p = scattered(generator, 8), Polynomial(generator.normal(size=8))
    y = np.append(generator.uniform(-1, 1, 4), x[3])
    assert_allclose(jaxrsc.differentiation_matrix(x, y, order) @ p(x), p.deriv(order)(y), atol=1e-9)


def test_resampling_is_differentiable_at_a_node():
    x = np.array([-1.0, 0.0, 0.5, 1.0])
    assert_allclose(jax.grad(lambda y: (jaxrsc.resampling_matrix(x, y[None]) @ x**3)[0])(jnp.array(0.5)), 0.75)


@given(seeds)
def test_integration_matrix_solves_the_birkhoff_problem(seed):
    generator = np.random.default_rng(seed)
    x, y, p = scattered(generator, 9), scattered(generator, 6), Polynomial(generator.normal(size=9))
    place = generator.uniform(0.1, 0.9)
    data = [*p.deriv(3)(y), p(-1), p.deriv(2)(place), p.integ(lbnd=-1)(1)]
    for k in (0, 1):
        matrix = jaxrsc.integration_matrix(x, y, lambda u: [u(-1.0), u(place, 2), u.integral()], derivative=k)
        assert_allclose(matrix @ np.array(data), p.deriv(k)(x), atol=1e-9)


def test_integration_matrix_says_when_it_does_not_exist():
    with pytest.raises(ValueError, match="does not exist"):
        jaxrsc.integration_matrix(np.linspace(-1, 1, 6), np.linspace(-1, 1, 4), lambda u: [u(-1, 1), u(1, 1)])


def example_2(eps, **options):
    area = 2 * np.sqrt(2 * eps) * dawsn(1 / np.sqrt(2 * eps))
    return jaxrsc.build_system(
        [-1, lambda x: -x, eps], 0, lambda u: [u(-1.0) - u(1.0), u.integral() - area], n=127, **options
    )


@pytest.mark.parametrize(
    ("eps", "plain", "preconditioned"), [(1, 1.95e8, 2.73), (0.1, 6.74e7, 511), (0.01, 4.47e7, 3.70e5)]
)
def test_the_papers_tables(eps, plain, preconditioned):
    assert_allclose(np.linalg.cond(example_2(eps, preconditioned=False).matrix()), plain, rtol=0.01)
    assert_allclose(np.linalg.cond(example_2(eps).matrix()[:127, :127]), preconditioned, rtol=0.01)
    assert_allclose(jaxrsc.solve_system(example_2(eps))(X), np.exp((X * X - 1) / (2 * eps)), atol=1e-11, rtol=0)


def test_the_plain_system_owns_up_to_its_error():
    system = example_2(1.0, preconditioned=False)
    sol = jaxrsc.solve_system(system)
    assert np.abs(sol(X) - np.exp((X * X - 1) / 2)).max() <= 3 * sol.error_estimate < 1e-6
    stalled = jaxrsc.solve_system(system, solver=jaxrsc.GMRES(max_restarts=2), strict=False)
    assert stalled.status == jaxrsc.Status.NOT_CONVERGED


@pytest.mark.parametrize(
    ("n", "constraints"),
    [
        (24, lambda u: [u(0.0, 1) - 1j, u(2.0, 1) - 1j * np.exp(2j)]),
        (301, lambda u: [u(0.0) - 1, u(2.0, 1) - 1j * u(2.0)]),
    ],
    ids=["neumann", "matrix-free"],
)
def test_a_jitted_complex_system_feeds_bare_gmres(n, constraints):
    system = jax.jit(lambda a: jaxrsc.build_system([a, 0, 1], 0, constraints, n=n, domain=(0, 2)))(1.0)
    v, _ = gmres(system.matvec, system.rhs, tol=1e-13, solve_method="incremental")
    assert_allclose(system.function(v)(X + 1), np.exp(1j * (X + 1)), atol=1e-10)
    assert_allclose(system.matrix() @ v, system.matvec(v), atol=1e-12)


def test_gradients_in_every_coefficient_go_through_bare_gmres_for_a_batch_of_loads():
    """Changing a_k by da_k changes u as the load -da_k u^(k) would."""
    y, waves = np.asarray(jaxrsc.chebyshev_points(32, kind=1)), np.pi * np.arange(1, 4)[:, None]
    coefficients = np.stack([-3 + y, np.sin(y), 2 + y**2])
    jets = np.stack([np.sin(waves * y), waves * np.cos(waves * y), -(waves**2) * np.sin(waves * y)])

    @jax.jit
    def solve(coefficients, load):
        system = jaxrsc.build_system(list(coefficients), load, ends, n=32)
        return system.function(gmres(system.matvec, system.rhs, tol=1e-13, solve_method="incremental")[0])(X)

    values, pull = jax.vjp(jax.vmap(solve, (None, 0)), coefficients, (coefficients[:, None] * jets).sum(axis=0))
    assert_allclose(values, np.sin(waves * X), atol=1e-10)
    in_coefficients, in_loads = pull(values)
    assert_allclose(in_coefficients, -(jets * in_loads[None]).sum(axis=1), atol=1e-10)
    assert_allclose(((coefficients[:, None] * jets).sum(axis=0) * in_loads).sum(), (values**2).sum(), rtol=1e-9)


def hanging(p, **options):
    """Solve a u'' - k u = f with u = 0 at both ends of (-h, h), for p = (k, f, a, h), and return the `Solution`."""
    k, f, a, h = p
    system = jaxrsc.build_system([-k, 0, a], f, lambda u: [u(-h), u(h)], n=32, domain=(-h, h))
    return jaxrsc.solve_system(system, **options)


def hanging_middle(p):
    k, f, a, h = p
    return f / k * (1 / jnp.cosh(h * jnp.sqrt(k / a)) - 1)


def test_gmres_as_the_solver_is_right_at_any_scale():
    """The last member is steel in SI units. Each member's cotangent has a scale of its own as well."""
    batch = np.array([[3, 0, 1, 1], [3, 1e-30, 1, 1], [3, 1e30, 1, 1], [3, 1, 2, 1e-3], [6e11, 1e4, 2e11, 0.5]])
    cotangents = np.array([1, 1e30, 1e-30, 1e20, 1])

    def both_ways(middle):
        values, pull = jax.vjp(jax.vmap(middle), batch)
        return values, pull(cotangents)[0]

    program = jax.jit(lambda: both_ways(lambda p: hanging(p, solver=gmres)(0.0))).lower()
    assert not has_batched_lapack(program)
    (values, slopes), (exact, exact_slopes) = program.compile()(), jax.jit(lambda: both_ways(hanging_middle))()
    assert_allclose(values, exact, rtol=1e-9)
    # The closed form's slope in k cancels on the short interval.
    assert_allclose(np.delete(slopes, 12), np.delete(exact_slopes, 12), rtol=1e-8)


def has_batched_lapack(program):
    """Whether a lowered program calls LAPACK, or a triangular solve, on a stack of matrices."""
    return re.search(r"(lapack_|triangular_solve).*tensor<(\d+x){3}", program.as_text()) is not None


def densely(matvec, rhs):
    return jnp.linalg.solve(jax.vmap(matvec, out_axes=1)(jnp.eye(len(rhs), dtype=rhs.dtype)), rhs)


def test_second_derivatives_through_a_solver():
    p = np.array([3.0, 1e-12, 2.0, 0.7])
    found = jax.jit(jax.hessian(lambda p: hanging(p, solver=gmres)(0.0)))(p)
    assert_allclose(found, jax.jit(jax.hessian(hanging_middle))(p), rtol=1e-8)


def test_the_second_derivative_in_a_load_is_zero():
    assert jax.jit(jax.grad(jax.grad(lambda f: hanging((3.0, f, 2.0, 0.7), solver=densely)(0.0))))(1.0) == 0


def test_a_failing_solver_is_a_failure_for_derivatives_too():
    """At a load of zero the value needs no solver, so that only the derivative fails."""

    @jax.jit
    def run(load, share):
        def middle(f):
            sol = hanging((3.0, f, 1.0, 1.0), solver=lambda *system: (share * densely(*system), 0), strict=False)
            return sol(0.0), sol.status

        return jax.value_and_grad(middle, has_aux=True)(load)

    exact = hanging_middle((3.0, 1.0, 1.0, 1.0))
    (value, status), slope = run(1.0, 0.9)  # Refinement makes up for a rough solver.
    assert status == jaxrsc.Status.SUCCESS
    assert_allclose([value, slope], exact, rtol=1e-12)
    for share in (0.0, -1.0, np.nan):
        for load, expected in [(1.0, jaxrsc.Status.NOT_CONVERGED), (0.0, jaxrsc.Status.SUCCESS)]:
            (_, status), slope = run(load, share)
            assert status == expected and np.isnan(slope)


def test_a_failure_has_no_derivative_even_where_the_solver_could_find_one():
    def stalled(f):
        system = jaxrsc.build_system([-3.0, 0, 1], f, ends, n=32, preconditioned=False)
        return jaxrsc.solve_system(system, solver=jaxrsc.GMRES(restart=2, max_restarts=1), strict=False)(0.0)

    value, slope = jax.jit(lambda f: jax.jvp(stalled, (f,), (f,)))(1.0)
    assert np.isfinite(value) and np.isnan(slope)


def test_a_complex_system_with_gmres_as_the_solver():
    def wave(k):  # u = exp(i k x)
        system = jaxrsc.build_system([k * k, 0, 1], 0, lambda u: [u(0.0) - 1, u(1.0, 1) - 1j * k * u(1.0)], n=32)
        return jaxrsc.solve_system(system, solver=functools.partial(gmres, solve_method="incremental"))(0.5).imag

    assert_allclose(jax.jit(jax.value_and_grad(wave))(2.0), [np.sin(1), np.cos(1) / 2], rtol=1e-10)


def test_a_constraint_on_a_real_part_gives_no_complex_system():
    system = jaxrsc.build_system([1j, 1], 0, lambda u: [u(0.0) + 2 * u(0.0).real - 1], n=16)
    assert np.isnan(system.rhs).any()


@pytest.mark.parametrize(
    ("solver", "error", "words"),
    [
        (lambda matvec, rhs: rhs[1:], ValueError, "like `rhs`"),
        (lambda matvec, rhs: None, TypeError, "must return v"),
        (lambda matvec, rhs: np.asarray(rhs), TypeError, "cannot be traced"),
        (lambda matvec, rhs: 0 * rhs, jaxrsc.SolveError, "given as `solver`"),
    ],
)
def test_a_bad_solver(solver, error, words):
    with pytest.raises(error, match=words):
        hanging((3.0, 1.0, 1.0, 1.0), solver=solver)


@pytest.mark.parametrize(("preconditioned", "coarse"), [(True, 0), (True, 8), (False, 0)])
def test_our_gmres_does_not_batch_lapack(preconditioned, coarse):
    def middle(k):
        system = jaxrsc.build_system([-k, 0, 1], 1.0, ends, n=32, preconditioned=preconditioned)
        return jaxrsc.solve_system(system, solver=jaxrsc.GMRES(coarse=coarse))(0.0)

    assert not has_batched_lapack(jax.jit(jax.vmap(jax.value_and_grad(middle))).lower(np.arange(1.0, 4.0)))


def test_a_batch_of_integration_matrices_is_differentiable_and_does_not_batch_lapack():
    def end(y):  # The line through (y_i, y_i^2) has the integral -2 y_0 y_1.
        return jaxrsc.integration_matrix(np.array([-1.0, 0.0, 1.0]), y, lambda u: [u(-1.0)])[-1, :2] @ y**2

    ys = np.array([[-0.5, 0.3], [0.1, 0.8], [-0.9, 0.6]])
    program = jax.jit(jax.vmap(jax.value_and_grad(end))).lower(ys)
    assert not has_batched_lapack(program)
    assert has_batched_lapack(jax.jit(jnp.linalg.inv).lower(np.ones((3, 2, 2))))
    values, slopes = program.compile()(ys)
    assert_allclose(values, -2 * ys.prod(axis=1))
    assert_allclose(slopes, -2 * ys[:, ::-1])


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: jaxrsc.chebyshev_points(0), "`n`"),
        (lambda: jaxrsc.chebyshev_points(4, kind=3), "`kind`"),
        (lambda: jaxrsc.resampling_matrix([0, 0, 1], [0.5]), "distinct"),
        (lambda: jaxrsc.barycentric_weights(np.arange(10**5)), "`x`"),
        (lambda: jaxrsc.integration_matrix([0, 1], [0, 1], ends), "more points"),
        (lambda: jaxrsc.build_system([0, 0, 1], 0, ends, n=10**6, preconditioned=False), "`n`"),
        (lambda: jaxrsc.build_system([0, 0, 1], 0, ends, n=8, domain=(-1, 0, 1)), "`domain`"),
    ],
)
def test_bad_input(call, word):
    with pytest.raises(ValueError, match=word):
        call()
