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


def directly(system):
    return system.function(jnp.linalg.solve(system.matrix(), system.rhs))


def test_a_constraint_on_a_real_part_gives_a_real_system():
    system = jaxrsc.build_system([1j, 1], 0, lambda u: [u(0.0) + 2 * u(0.0).real - 3 - 1j], n=16)
    assert system.rhs.shape == (34,)
    assert_allclose(directly(system)(X), (1 + 1j) * np.exp(-1j * X))


def test_layers_have_the_gradient_of_their_resistances():
    def flux(p):  # The conductivity is 1, and then k from x = c on.
        k, c = p
        layers = {"domain": (0, c, 1), "interfaces": lambda i, a, b: [b[0] - a[0], k * b[1] - a[1]]}
        return directly(jaxrsc.build_system([0, 0, 1], 0, lambda u: [u(0.0), u(1.0) - 1], n=4, **layers))(0.0, 1)

    assert_allclose(jax.jit(jax.grad(flux))(np.array([5.0, 0.3])), np.array([0.7 / 25, -0.8]) / 0.44**2, rtol=1e-12)


def in_units(a, b, length, n, at=None):
    """Linearise a problem whose solution is u = a exp(x / length) and the algebraic w = b exp(2 x / length)."""

    def equation(x, unknowns):
        (u, _, curvature), (w,) = unknowns
        return length**2 * curvature / a * (u / a) - w / b, 1e7 * (w / b - (u / a) * jnp.exp(x / length))

    def constraints(unknowns):
        u, w = unknowns
        return [w(0.0) - b, (length * u(length, 1) / a) ** 2 - np.e**2]

    at = at or (lambda x: a * (1 + 2 * x / length), b)
    return jaxrsc.linearize(equation, constraints, order=(2, 0), n=n, domain=(0, 0.4 * length, length), at=at)


@pytest.mark.parametrize("units", [(1e-9, 1e9, 1e-5), (1e9, 1e-9, 1e6)])
def test_newtons_steps_for_a_system_are_well_conditioned_in_any_units(units):
    u, x = None, np.linspace(0, 1, 9)
    for _ in range(7):
        system = in_units(*units, 12, u)
        u = system.function(gmres(system.matvec, system.rhs, tol=1e-13, solve_method="incremental")[0])
    for found in (u, jaxrsc.solve_system(system, solver=gmres).u):
        values = [own(units[2] * x) / unit for own, unit in zip(found, units, strict=False)]
        assert_allclose(values, [np.exp(x), np.exp(2 * x)], rtol=1e-11)
    coarse, fine = (np.linalg.cond(in_units(*units, n).matrix()) for n in (12, 96))
    assert fine < 1.05 * coarse < 100


def test_a_flux_condition_in_divergence_form_keeps_the_condition_number_level():
    def linearised(at, n):  # (u u')' = 0 has the solution sqrt(1 + x).
        problem = lambda x, u: jaxrsc.diff(u[0] * u[1]), lambda u: [u(0.0) - 1, u(1.0, 1) - 8**-0.5]
        return jaxrsc.linearize(*problem, order=2, n=n, domain=(0, 0.4, 1), at=at)

    u = 1.0
    for _ in range(6):
        u = directly(linearised(u, 16))
    assert_allclose(u(0.7), np.sqrt(1.7), rtol=1e-12)
    assert np.linalg.cond(linearised(u, 128).matrix()) < 1.05 * np.linalg.cond(linearised(u, 16).matrix()) < 100


def test_conditions_on_a_displacement_give_the_stress_its_unit():
    def bar(x, u):  # A steel bar in SI units, under its own weight, and on a foundation too soft to matter.
        return jnp.array([u[1][0] - u[0][1] / 2e11, u[1][1] - u[0][0] + 8e4])

    system = jaxrsc.linearize(bar, lambda u: [u(-1.0)[0], u(1.0)[0]], order=1, shape=(2,), n=4)
    assert np.linalg.cond(system.matrix()) < 30
    assert_allclose(directly(system)(0.5), [1.5e-7, -4e4], rtol=1e-10)


def test_the_condition_number_is_level_at_a_singular_end():
    def condition(n):
        problem = lambda x, u: x * u[2] + 2 * u[1] + x * u[0] ** 5, lambda u: [u(0.0, 1), u(1.0) - 0.9]
        return np.linalg.cond(jaxrsc.linearize(*problem, order=2, n=n, domain=(0, 1), at=1.0).matrix())

    assert condition(128) < 1.05 * condition(16) < 10


def test_an_unconverged_step_is_newtons_and_so_is_its_gradient():
    """The solution is u = s x, and Newton's method for the constraint is s <- (s + square / s) / 2."""

    def slope(p):
        square, start, c = p
        system = jaxrsc.linearize(
            lambda x, u: u[2],
            lambda u: [u(0.0), (2 * jaxrsc.integrate(lambda x, u: u[0], u)) ** 2 - square],
            order=2,
            n=4,
            domain=(0, c, 1),
            at=lambda x: start * x,
        )
        return directly(system)(0.5, 1)

    value, gradient = jax.jit(jax.value_and_grad(slope))(np.array([2.0, 3.0, 0.3]))
    assert_allclose([value, *gradient], [11 / 6, 1 / 6, 7 / 18, 0], atol=1e-12)


def test_a_nonlinear_interface_in_a_scan_with_a_conjugate():
    def right_end(z):  # u = z to the left of the breakpoint, and the root of w |w|^2 = z to the right.
        def linearised(u):
            joint = {"domain": (-1, 0, 1), "interfaces": lambda i, a, b: [b[0] * abs(b[0]) ** 2 - a[0]]}
            return jaxrsc.linearize(lambda x, u: u[1], lambda u: [u(-1.0) - z], order=1, n=4, at=u, **joint)

        first = directly(linearised(z))
        return jax.lax.scan(lambda u, _: (directly(linearised(u)), None), first, length=8)[0](1.0)

    exact = jax.jvp(lambda z: z / abs(z) ** (2 / 3), (1 + 2j,), (1j,))
    assert_allclose(jax.jit(lambda z: jax.jvp(right_end, (z,), (1j,)))(1 + 2j), exact, rtol=1e-12)


def test_a_checked_step_has_derivatives_in_the_coefficients_of_its_iterate():
    """At the constant c, the step for u'' = exp(u) solves u'' - e^c u = e^c (1 - c)."""

    def middle(c):
        at = jaxrsc.chebyshev_series(jnp.pad(c[None], (0, 20)))
        return jaxrsc.solve_system(jaxrsc.linearize(lambda x, u: u[2] - jnp.exp(u[0]), ends, order=2, n=20, at=at))(0.0)

    exact = jax.grad(lambda c: hanging_middle((jnp.exp(c), jnp.exp(c) * (1 - c), 1.0, 1.0)))
    assert_allclose(jax.jit(jax.grad(middle))(2.0), exact(2.0), rtol=1e-10)


def test_a_tiny_uncoupled_component_keeps_its_gradient():
    def total(loads):
        system = jaxrsc.linearize(lambda x, u: u[2] - k * u[0] - loads, ends, order=2, n=24, shape=(2,))
        return jaxrsc.solve_system(system, solver=gmres)(0.0).sum()

    k = np.array([1.0, 30])
    assert_allclose(jax.jit(jax.grad(total))(np.array([1, 1e-30])), (1 / np.cosh(k**0.5) - 1) / k, rtol=1e-10)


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
        (lambda: jaxrsc.build_system([0, 0, 1], 0, ends, n=8, domain=(-1, 0, 1), preconditioned=False), "breakpoints"),
        (lambda: jaxrsc.build_system([0, 0, 1], 0, ends, n=8, domain=(-1, np.inf)), "finite `domain`"),
        (lambda: jaxrsc.linearize(lambda x, u: u[2], ends, order=2, n=8, at=np.ones(3), shape=2), "`at` has shape"),
        (lambda: jaxrsc.linearize(lambda x, u: u[2], ends, order=2, n=8, domain=np.linspace(-1, 1, 9999)), "fewer"),
    ],
)
def test_bad_input(call, word):
    with pytest.raises(ValueError, match=word):
        call()
