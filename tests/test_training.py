"""What training loops and samplers need: `has_derivatives` and `check=False`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrsc
from jaxrsc import Status

UNIT = {"order": 2, "domain": (0, 1)}


def ends(u):
    return [u(0.0), u(1.0)]


def plume(log_peclet, build=jaxrsc.solve_linear, **options):
    coefficients = [2.0, 1, -jnp.exp(-log_peclet)]
    return build(coefficients, 0, lambda u: [u(0.0) - 1, u(1.0, 1)], domain=(0, 1), n=24, **options)


def exact_plume(log_peclet):
    slow, fast = (jnp.exp(log_peclet) * (1 + sign * jnp.sqrt(1 + 8 * jnp.exp(-log_peclet))) / 2 for sign in (-1, 1))
    echo = -slow / fast * jnp.exp(slow)
    return (jnp.exp(slow / 2) + echo * jnp.exp(-fast / 2)) / (1 + echo * jnp.exp(-fast))


def with_solution(solve):
    return jax.grad(lambda p: ((sol := solve(p))(0.5), sol), has_aux=True)


def test_a_derivative_is_refused_only_if_it_is_poor_and_the_solution_says_so():
    ps = np.linspace(3, 5.5, 26)
    slopes, sols = jax.vmap(with_solution(plume))(ps)
    errors = abs(jax.vmap(jax.grad(lambda p: plume(p, check=False)(0.5)))(ps) / jax.vmap(jax.grad(exact_plume))(ps) - 1)
    assert sols.success.all() and (sols.has_derivatives == np.isfinite(slopes)).all()
    assert errors[sols.has_derivatives].max() < 5e-3 and errors[~sols.has_derivatives].min() > 1e-3
    assert "are NaN" in sols.message and "Raise `n`" in sols.message
    assert plume(5.5).has_derivatives and plume(5.5).message == "Solved."


def test_a_linear_solve_says_that_a_jump_moves():
    def solve(joint):
        return jaxrsc.solve_linear([0, 0, 1], lambda x: 2 + 1e-3 * (x > joint), ends, domain=(0, 1), n=24)

    slopes, sols = jax.vmap(with_solution(solve))(np.array([0.3, 2.0]))
    assert_allclose(slopes, [np.nan, 0])
    assert sols.success.all() and sols.has_derivatives.tolist() == [False, True] and "index [0]" in sols.message


def test_a_fit_moves_a_breakpoint_with_its_jump():  # u(0) = -c^2 / 2 - (1 - c) c
    def top(c):
        load, cap = (lambda x: 1.0 * (x < c)), (lambda u: [u(0.0, 1), u(1.0)])
        return jaxrsc.solve_linear([0, 0, 1], load, cap, domain=(0, c, 1), n=4)(0.0)

    assert_allclose(jaxrsc.fit(top, 0.4, -0.375, sigma=0.01).params, 0.5, rtol=1e-6)


def test_a_spectrum_says_that_a_jump_moves():
    def lowest(joint):
        found = jaxrsc.eigs(
            lambda x, u, lam: u[2] + (lam - 0.01 * (x > joint)) * u[0], lambda u, lam: ends(u), k=1, n=24, **UNIT
        )
        return found.values[0], found

    slope, found = jax.grad(lowest, has_aux=True)(0.4)
    assert np.isnan(slope) and found.success and not found.has_derivatives and "jump" in found.message


def test_every_relu_network_has_a_gradient():
    def middle(net, **options):
        return jaxrsc.solve(lambda x, u: jax.nn.softplus(net(x)) * u[2] + 1, ends, n=32, **UNIT, **options)(0.5)

    def by_quadrature(net):
        x = (np.arange(20_000) + 0.5) / 20_000
        return jnp.mean(np.minimum(x, 1 - x) / 2 / jax.nn.softplus(jax.vmap(net)(x)))

    both = eqx.filter_jit(lambda net: [eqx.filter_grad(own)(net) for own in (middle, by_quadrature)])
    for seed in range(10):
        found, exact = both(eqx.nn.MLP("scalar", "scalar", 32, 2, key=jax.random.key(seed)))
        found, exact = (np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(own)]) for own in (found, exact))
        assert abs(found - exact).max() < 1e-2 * abs(exact).max()


@pytest.mark.parametrize("dt", [1e-4, 1.0])
def test_time_steps_have_derivatives(dt):
    def after_two(dt):  # They are Crank and Nicolson's.
        def step(u):
            return jaxrsc.solve(lambda x, v: v[0] - u(x) - dt * jaxrsc.diff(v[1] + u(x, 1)) / 2, ends, n=16, **UNIT).u

        like = jaxrsc.solve_linear([0, 0, 1], 0, ends, domain=(0, 1), n=16)
        return step(step(jaxrsc.interpolate(lambda x: jnp.sin(np.pi * x), like)))(0.5)

    exact = jax.grad(lambda dt: ((2 - np.pi**2 * dt) / (2 + np.pi**2 * dt)) ** 2)(dt)
    assert_allclose(jax.grad(after_two)(dt), exact, rtol=1e-9)


def test_unchecked_is_the_discrete_problem():
    def bare(p):
        system = plume(p, jaxrsc.build_system)
        return system.function(jnp.linalg.solve(system.matrix(), system.rhs))(0.5)

    slope, sol = with_solution(lambda p: plume(p, check=False))(9.0)
    assert_allclose([sol(0.5), slope], jax.value_and_grad(bare)(9.0), rtol=1e-8)
    assert sol.has_derivatives and np.isnan(sol.error_estimate) and not plume(9.0, strict=False).success


def test_unchecked_newton_converges_on_a_mesh_that_is_too_coarse():
    def bratu(lam):
        return jaxrsc.solve(lambda x, u: u[2] + lam * jnp.exp(u[0]), ends, n=1, check=False, strict=False, **UNIT)

    # With one node, u = 4 c x (1 - x), and 8 c = lam exp(c).
    slope, sol = with_solution(bratu)(4 / np.exp(0.5))
    assert_allclose([sol(0.5), slope], [0.5, np.exp(0.5) / 4], rtol=1e-11)
    assert bratu(4.0).status == Status.NOT_CONVERGED


def test_unchecked_failures():
    def status(rhs, constraints):
        return jaxrsc.solve_linear([0, 0, 1], rhs, constraints, domain=(0, 1), n=24, check=False, strict=False).status

    assert status(1.0, lambda u: [u(0.0, 1), u(1.0, 1)]) == Status.NOT_CONVERGED
    assert status(np.nan, ends) == Status.NONFINITE


@pytest.mark.parametrize("options", [{"domain": (0, 1)}, {"domain": (0, np.inf), "n": 16}])
def test_unchecked_needs_a_fixed_mesh(options):
    with pytest.raises(ValueError, match="`check=False` needs"):
        jaxrsc.solve_linear([0, 0, 1], 1, ends, check=False, **options)
