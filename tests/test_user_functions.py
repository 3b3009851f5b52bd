"""What the user's functions may hold: transformations of u, custom rules, callbacks and loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from numpy.testing import assert_allclose
from problems import UNIT, bratu_peak, unit_ends

import jaxrsc


def parabola(condition):
    """x^2 + c x"""
    return jaxrsc.solve_linear([0, 0, 1], 2, lambda u: [u(0.0), condition(u)], domain=UNIT, n=24)


@pytest.mark.parametrize(
    "condition",  # each says that c = 3
    [
        lambda u: jax.grad(u)(1.0) - 5,
        lambda u: jax.jvp(u, (1.0,), (2.0,))[1] - 10,
        lambda u: jax.jacfwd(u)(1.0) + jax.grad(jax.grad(u))(0.5) - 7,
        lambda u: jax.hessian(lambda s: s * u(s / 2))(1.0) - 4.5,
        lambda u: jax.jit(jax.grad(u))(1.0) - 5,
        lambda u: jax.vmap(jax.grad(u))(jnp.array([0.0, 1.0])).sum() - 8,
        lambda u: lax.map(jax.grad(u), jnp.array([0.0, 1.0]))[1] - 5,
        lambda u: lax.scan(lambda total, x: (total + u(x), total), 0.0, jnp.array([0.5, 1.0]), reverse=True)[1][0] - 4,
        lambda u: lax.cond(False, u, jax.grad(u), 1.0) - 5,
        lambda u: jax.vmap(u, 1)(jnp.array([[0.0, 1.0]]))[1, 0] - 4,
        lambda u: jax.vmap(lambda k: u.integral(lambda x: k * x))(jnp.array([1.0, 3.0])).sum() - 5,
    ],
)
def test_transformations_of_u_in_constraints(condition):
    assert_allclose(parabola(condition)(1.0), 4)


def test_a_slope_at_a_traced_position_is_differentiated():
    def height(place):  # 2 place + c = 5
        return parabola(lambda u: jax.grad(u)(place) - 5)(1.0)

    assert_allclose(jax.value_and_grad(height)(0.5), [5, -2])


def test_a_traced_position_is_read_in_a_branch():
    def height(place):
        return parabola(lambda u: lax.cond(place > 0, lambda: u(place, 1) - 5, lambda: u(place)))(1.0)

    assert_allclose(jax.jit(height)(np.float64(0.5)), 5)


def test_the_jacobian_of_a_complex_vector_at_an_unknown_position():
    rates = np.array([1.0, 1j])

    def guess(x):
        return jnp.exp(rates * x)

    def constraints(u, place):
        return [u(0.0) - 1, jax.jacfwd(u)(place.real)[0] - 2 + 1j * place.imag]

    sol = jaxrsc.solve(
        lambda x, u, _: u[1] - rates * u[0], constraints, order=1, domain=UNIT, guess=guess, unknowns=0.5, n=12
    )
    assert_allclose(sol.unknowns, np.log(2), atol=1e-10)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (lambda u: jax.grad(jax.grad(jax.grad(u)))(1.0), "`constraints` differentiates u more often than its `order`"),
        (lambda u: jax.grad(lambda x: u(x, 2))(1.0), "more often"),
        (lambda u: jax.grad(u)(2.0), "outside the `domain`"),
        (lambda u: jax.grad(lambda k: u.integral(lambda x: k * x))(1.0), "`constraints` may not differentiate"),
        (lambda u: lax.map(u, jnp.ones(1000)).sum(), "`constraints` may not use u.*array of points"),
        (lambda u: lax.while_loop(lambda x: x < 1, u, 0.5), "`constraints` may not use u.*array of points"),
        (lambda u: jax.grad(u)(u(1.0)), "depends on the solution"),
    ],
)
def test_what_constraints_cannot_do_with_u(condition, message):
    with pytest.raises((TypeError, ValueError), match=message):
        parabola(condition)


def bare_exp(value, **options):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(value.shape, value.dtype), value, **options)


def io_exp(value):
    io_callback(lambda _: None, None, value, ordered=True)
    return io_callback(np.exp, jax.ShapeDtypeStruct(value.shape, value.dtype), value)


reverse_exp = jax.custom_vjp(jnp.exp)
reverse_exp.defvjp(lambda v: (reverse_exp(v),) * 2, lambda result, cotangent: (result * cotangent,))

ruled_exp = jax.custom_jvp(bare_exp)
ruled_exp.defjvp(lambda primals, tangents: (ruled_exp(*primals), ruled_exp(*primals) * tangents[0]))

opaque_exp = jax.custom_vjp(bare_exp)
opaque_exp.defvjp(lambda v: (bare_exp(v), v), lambda v, t: (jax.pure_callback(lambda v, t: np.exp(v) * t, t, v, t),))


def looped_exp(value):
    def add_term(state):
        k, term, total = state
        return k + 1, term * value / k, total + term * value / k

    return lax.while_loop(lambda state: state[0] < 30, add_term, (1, jnp.ones_like(value), jnp.ones_like(value)))[2]


EXPS = {
    "custom_vjp": reverse_exp,
    "callback with a rule": ruled_exp,
    "callback in reverse": opaque_exp,
    "while_loop": looped_exp,
    "nested": jax.jit(lambda v: lax.cond(v < 9, jax.checkpoint(reverse_exp), looped_exp, v)),
}


def bratu_with(exp, lam):
    def constraints(u):
        return [exp(u(0.0)) - 1, u(1.0)]

    return jaxrsc.solve(lambda x, u: u[2] + exp(u[0] + jnp.log(lam)), constraints, order=2, domain=UNIT, n=24)(0.5)


@pytest.fixture(scope="module")
def peak_and_slope():
    return jax.value_and_grad(bratu_peak)(1.5)


@pytest.mark.parametrize("name", EXPS)
def test_a_function_of_the_unknown(name, peak_and_slope):
    found = jax.value_and_grad(lambda lam: bratu_with(EXPS[name], lam))(1.5)
    assert_allclose(found, peak_and_slope, rtol=1e-8)


@pytest.mark.parametrize("name", ["custom_vjp", "callback with a rule", "while_loop"])
def test_second_derivatives_in_a_weight(name):
    one = jaxrsc.chebyshev_series([1.0], UNIT)
    found = jax.grad(jax.grad(lambda k: one.integral(lambda x: EXPS[name](k * x))))(1.0)
    assert_allclose(found, np.e - 2)


def test_a_complex_custom_vjp():
    sol = jaxrsc.solve(  # exp(-u) = 1 - i x
        lambda x, u: u[1] - 1j * reverse_exp(u[0]), lambda u: u(0.0), order=1, domain=UNIT, n=20
    )
    assert_allclose(sol(1.0), -np.log(1 - 1j), rtol=1e-9)


@pytest.mark.parametrize(
    ("exp", "n"), [(bare_exp, None), (io_exp, 12), (lambda x: bare_exp(x, vmap_method="expand_dims"), 12)]
)
def test_a_callback_of_x(exp, n):
    def value(a):
        return jaxrsc.solve_linear([0, 1], lambda x: a * exp(x), lambda u: u(0.0), domain=UNIT, n=n)(1.0)

    assert_allclose(jax.value_and_grad(value)(2.0), [2 * (np.e - 1), np.e - 1])


def test_a_callback_in_a_guess_and_in_a_weight():
    def integral(a):
        sol = jaxrsc.solve(
            lambda x, u: u[1] - u[0],
            lambda u: u.integral(bare_exp) - a,
            order=1,
            domain=UNIT,
            guess=lambda x: bare_exp(a * x),
            n=12,
        )
        return sol.u.integral(bare_exp)

    assert_allclose(jax.value_and_grad(integral)(2.0), [2, 1])


def by_scipy(fun, bc):
    return jaxrsc.solve_bvp(fun, bc, np.array(UNIT), np.zeros((1, 2))).y[0, -1]


def linear(coefficient=1, rhs=1, end=1.0, n=12):
    return jaxrsc.solve_linear([coefficient, 1], rhs, lambda u: u(0.0), domain=(0, end), n=n)


REFUSED = [
    ("equation", lambda a: bratu_with(bare_exp, a)),
    ("equation", lambda a: bratu_with(io_exp, a)),
    ("equation", lambda a: jaxrsc.solve(lambda x, u: u[2] - bare_exp(x), unit_ends, order=2, domain=(0, a))(0.5)),
    ("constraints", lambda a: parabola(lambda u: bare_exp(u(1.0)))(a)),
    ("constraints", lambda a: parabola(lambda u: u(1.0) - bare_exp(a))(1.0)),
    ("rhs", lambda a: linear(rhs=lambda x: bare_exp(a * x))(1.0)),
    ("rhs", jax.jit(lambda a: linear(rhs=lambda x: bare_exp(a * x))(1.0))),
    (r"coefficients\[0\]", lambda a: linear(bare_exp, end=a, n=None)(1.0)),
    ("weight", lambda a: linear().u.integral(lambda x: bare_exp(a * x))),
    ("fun", lambda a: by_scipy(lambda x, y: bare_exp(y), lambda ya, yb: ya - a)),
    ("bc", lambda a: by_scipy(lambda x, y: y, lambda ya, yb: bare_exp(ya) - a)),
]


@pytest.mark.parametrize(("name", "function"), REFUSED)
def test_a_missing_derivative_is_explained(name, function):
    with pytest.raises(TypeError, match=f"`{name}` passes .* callback.*custom_jvp"):
        jax.grad(function)(1.0)


def times(factor):
    product = jax.custom_vjp(lambda v: factor * v)
    product.defvjp(lambda v: (factor * v, None), lambda _, cotangent: (factor * cotangent,))
    return product


def test_a_rule_that_closes_over_a_traced_value_is_explained():
    with pytest.raises(TypeError, match=r"In `equation`, .* closes over .* as an argument"):
        jaxrsc.solve(lambda x, u: u[2] + times(x)(u[0]), unit_ends, order=2, domain=UNIT, n=24)
    with pytest.raises(TypeError, match=r"In `rhs`, .* closes over"):
        jax.grad(lambda a: linear(rhs=times(a))(1.0))(1.0)
