"""Interfaces, algebraic unknowns, nonlinear integrals, moving domains and shapes, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrsc
from jaxrsc import Status, integrate, solve, solve_linear

LAYERS = np.arange(4.0)


def wall(interfaces, **options):
    return solve_linear(
        [0, 0, 1], 0, lambda u: [u(0.0), u(3.0) - 1], domain=LAYERS, interfaces=interfaces, n=4, **options
    )


def conducting(k):
    return lambda i, left, right: [left[0] - right[0], k[i] * left[1] - k[i + 1] * right[1]]


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_the_flux_is_the_same_in_every_layer(decades):
    k = 10 ** np.array(decades)
    sol = wall(conducting(jnp.asarray(k)))
    assert_allclose(k * sol(LAYERS[1:], 1, side="left"), 1 / np.sum(1 / k), rtol=1e-9)
    assert_allclose(k * sol(LAYERS[:-1], 1, side="right"), 1 / np.sum(1 / k), rtol=1e-9)


def test_interfaces_may_need_a_plain_index_or_come_as_closures():
    k = [1.0, 2.0, 4.0]
    closures = [lambda i, a, b, j=j: conducting(k)(j, a, b) for j in range(2)]
    assert_allclose([wall(own)(0.0, 1) for own in (conducting(k), closures)], 1 / 1.75, rtol=1e-12)


def test_interface_conditions_that_repeat_are_singular():
    assert wall(lambda i, a, b: [a[0] - b[0], 2 * (a[0] - b[0])], strict=False).status == Status.SINGULAR


def test_a_point_load_moves_and_its_energy_with_it():
    def energy(c):
        load = [lambda i, left, right: [left[0] - right[0], right[1] - left[1] + 1], None]
        sol = solve_linear([0, 0, 1], 0, lambda u: [u(0.0), u(1.0)], domain=(0, c, 0.9, 1), interfaces=load, n=4)
        return integrate(lambda x, u: u[1] ** 2, sol.u)

    assert_allclose(jax.value_and_grad(energy)(0.3), [0.21, 0.4], rtol=1e-11)


def test_a_nonlinear_interface_in_the_far_field():  # a bound state of a point well whose depth is u(0)^2
    def well(i, left, right):
        return [left[0] - right[0], right[1] - left[1] + left[0] ** 3]

    line = (-jnp.inf, 0, jnp.inf)
    sol = solve(
        lambda x, u: u[2] - 4 * u[0],
        lambda u: [u(-jnp.inf), u(jnp.inf)],
        order=2,
        domain=line,
        interfaces=well,
        guess=lambda x: 3 * jnp.exp(-abs(x)),
    )
    assert_allclose(sol(np.array([-1, 0, 0.5])), 2 * np.exp([-2, 0, -1]), rtol=1e-9)


def test_an_algebraic_unknown_that_saturates():
    def reach(limit):
        def equation(x, u):
            return u[0][0] - jnp.clip(3 * x, -limit, limit), u[1][1] - u[0][0]

        return solve(equation, lambda u: [u[1](0.0)], order=(0, 1), domain=(0, 1))(1.0)[1]

    assert_allclose(jax.jvp(reach, (1.0,), (1.0,)), [5 / 6, 2 / 3], rtol=1e-9)


def test_vectors_of_mixed_orders_need_no_guess():
    def equation(x, u):
        return u[0][1] - u[1][0], u[1][0] - jnp.arange(2.0)

    sol = solve(equation, lambda u: u[0](0.0), order=(1, 0), shape=(2,), n=4)
    assert_allclose(sol(0.5), [[0, 0.5], [0, 1]], atol=1e-14)


def test_a_constraint_may_be_singular_where_its_integral_is_zero():
    def constraints(u):
        return 1 / integrate(lambda x, u: u[0] ** 2, u) - 3 / 7

    sol = solve(lambda x, u: u[1] - 1, constraints, order=1, domain=(0, 1), guess=1.3, n=8)
    assert_allclose(sol(0.0), 1, rtol=1e-12)


def test_every_statement_at_once():
    """Find a point load's place and the span, given two integrals and a one-sided slope for the load."""

    def constraints(u, p, area):
        y, (c, length, _) = u[0], p
        energy = integrate(lambda x, u: u[0][1] * u[1][0], u)
        return [y(0.0), y(length), y.integral(lambda x: x) - area, energy - 6, y(c, 1, side="left") - 2]

    def found(area):
        sol = solve(
            lambda x, u, p, area: (u[0][2], u[1][0] - u[0][1]),
            constraints,
            order=(2, 0),
            domain=lambda p, area: (0, p[0], p[1]),
            interfaces=lambda i, left, right, p, area: [left[0][0] - right[0][0], right[0][1] - left[0][1] + p[2]],
            unknowns=[0.9, 2.6, 3.0],
            guess=(lambda x: jnp.minimum(2 * x, 2.6 - x), lambda x: jnp.where(x < 0.9, 2, -1)),
            args=(area,),
            continue_from=(3.5,),
            n=4,
        )
        return jnp.array([*sol.unknowns, sol(2.0)[0], sol.u[0].domain[1]])

    assert_allclose(found(4.0), [1, 3, 3, 1, 3], rtol=1e-11)


def depth(supply, **options):
    def constraints(u, s):
        return [u(0.0) - supply, u(s), u(s, 1)]

    return solve(lambda x, u, s: u[2] - 1, constraints, order=2, domain=lambda s: (0, s), unknowns=1.0, **options)


def test_a_free_boundary_and_the_derivatives_of_its_solution():
    assert_allclose(jax.value_and_grad(lambda supply: depth(supply, n=4)(1.0))(2.0), [1 / 2, 1 / 2], rtol=1e-11)
    assert_allclose(depth(2e6, n=4).unknowns, 2e3, rtol=1e-11)
    assert not depth(-2.0, n=4, strict=False).success


def test_points_that_must_cross_are_a_failure_that_says_so():  # it is too fast to stop by braking last
    sol = solve(
        lambda t, x, p: x[2] - jnp.where(t < p[0], -1, 1),
        lambda x, p: [x(0.0) - 0.1, x(0.0, 1) + 2, x(p[1]), x(p[1], 1)],
        order=2,
        domain=lambda p: (0, p[0], p[1]),
        unknowns=[1.0, 3.0],
        n=4,
        strict=False,
    )
    assert not sol.success and "If `domain` is a function" in sol.message


PARABOLA = jaxrsc.chebyshev_series([0.5, 0.0, -0.5])  # 1 - x^2


@pytest.mark.parametrize(
    ("integrand", "exact"),
    [
        (lambda x, u: jnp.array([abs(u[0] - 0.75), u[0] > 0.75, (1 + x) ** -0.25]), [0.5, 1, 2**2.75 / 3]),
        (lambda x, u: jnp.array([1 / (x - 0.3), 1 / u[0], (u[0] - 1 + x * x) ** 2]), [np.nan, np.nan, 0]),
    ],
)
def test_rough_integrands_are_right_or_nan(integrand, exact):
    assert_allclose(integrate(integrand, PARABOLA), exact, atol=1e-9)


def test_an_integral_has_a_derivative_at_a_kink_but_none_at_a_jump():
    assert_allclose(jax.grad(lambda c: integrate(lambda x, u: jnp.maximum(u[0], c), PARABOLA))(0.75), 1, rtol=1e-9)
    on_edge = wall(None).u
    assert np.isnan(jax.jvp(lambda c: integrate(lambda x, u: jnp.where(x < c, u[0], 0), on_edge), (1.0,), (1.0,))[1])
    assert np.isnan(jax.jvp(lambda c: integrate(lambda x, u: jnp.where(x < c, u[0], 0), on_edge), (1.5,), (1.0,))[1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"interfaces": lambda i, a, b: [a[0]]}, "`interfaces` must return 2"),
        ({"interfaces": [None, None]}, "`interfaces` must have 1"),
        ({"interfaces": 3}, "`interfaces` must be a function"),
        ({"interfaces": lambda a, b: a}, r"interfaces\(i, left, right\)"),
        ({"interfaces": lambda i, a, b: [a[3], b[0]]}, r"`interfaces` uses u\[3\]"),
        ({"interfaces": lambda i, a, b: [a[0], b[0]], "domain": (0, 1)}, "inner breakpoints"),
        ({"domain": lambda p: (0, p)}, r"domain\(\)"),
        ({"shape": (2,), "guess": np.ones(3)}, "`shape` says"),
        ({"shape": 1.5}, "`shape`"),
        ({"order": (0, 0)}, "`order`"),
        ({"constraints": lambda u: [u(0.0), u(0.5, side="up")]}, "`side`"),
        ({"constraints": lambda u: [u(0.0), integrate(lambda x, v: v[0] * u(1.0), u)]}, "in `unknowns`"),
        ({"constraints": lambda u: [u(0.0), integrate(lambda x, v: v[0], 1.0)]}, "`u` must be"),
    ],
)
def test_bad_statements(change, words):
    problem = {"equation": lambda x, u: u[2], "constraints": lambda u: [u(0.0), u(1.0)], "order": 2}
    with pytest.raises((TypeError, ValueError), match=words):
        solve(**problem | {"domain": (0, 0.5, 1)} | change)


def test_an_algebraic_unknown_must_be_fixed_by_the_equations():
    with pytest.raises(ValueError, match="does not fix"):
        solve(lambda x, u: (u[0][2] - u[1][0], u[0][0] - x), lambda u: [u[0](0.0), u[0](1.0)], order=(2, 0))


def test_a_linear_solve_refuses_a_nonlinear_interface():
    with pytest.raises(ValueError, match="`interfaces` must be affine"):
        wall(lambda i, a, b: [a[0] - b[0], a[1] * b[1]])
