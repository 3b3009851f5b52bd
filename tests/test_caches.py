"""No cache returns what an earlier function computed, and a new number compiles nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.custom_batching import custom_vmap
from numpy.testing import assert_allclose
from problems import UNIT, bratu, unit_ends

import jaxrsc
from jaxrsc._tracing.program import trace

X = jax.ShapeDtypeStruct((), np.float64)


def sag(load, n=8):
    """An eighth of a constant load."""
    return jaxrsc.solve(lambda x, u: u[2] + load(x), unit_ends, order=2, domain=UNIT, n=n)(0.5)


@jax.jit
def run(program, x):
    return program(x)


def cached(function):
    """The function as a stage sees it: compiled once for each graph."""
    return lambda x: run(trace("function", function, X), x)


def with_slope(slope):
    """The identity, but for its derivative, which is `slope(x)`."""
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (identity(*primals), slope(*primals) * tangents[0]))
    return identity


def with_pullback(slope):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, x), lambda x, cotangent: (slope(x) * cotangent,))
    return identity


def in_custom_vmap(f):
    wrapped = custom_vmap(f)
    wrapped.def_vmap(lambda size, batched, x: ((jax.vmap(f) if batched[0] else f)(x), batched[0]))
    return wrapped


def in_custom_jvp(f):
    wrapped = jax.custom_jvp(lambda x: x)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(f, primals, tangents))
    return wrapped


NESTS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "cond": lambda f: lambda x: lax.cond(x > 0, f, lambda x: x, x),
    "switch": lambda f: lambda x: lax.switch((x > 0) * 2, [jnp.sin, lambda x: 7 * x, f], x),
    "scan": lambda f: lambda x: lax.scan(lambda carry, _: (f(carry), None), x, length=1)[0],
    "map": lambda f: lambda x: lax.map(f, x[None])[0],
    "while": lambda f: lambda x: lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, f(s[1])), (0, x))[1],
    "fori_loop": lambda f: lambda x: lax.fori_loop(0, 1, lambda _, x: f(x), x),
    "piecewise": lambda f: lambda x: jnp.piecewise(x, [x > 0], [f, 0.0]),
    "deep": lambda f: jax.jit(NESTS["cond"](NESTS["scan"](jax.checkpoint(jax.jit(f))))),
}
CUSTOM_NESTS = {
    "custom_vmap": in_custom_vmap,
    "custom_jvp": in_custom_jvp,
    "custom_root": lambda f: lambda x: lax.custom_root(lambda y: y - f(x), x, lambda _, y: y, lambda g, y: y / g(1.0)),
    "linear solve": lambda f: lambda x: lax.custom_linear_solve(lambda y: y / f(x), 1.0, lambda _, b: b * x),
}


@pytest.mark.parametrize("nest", NESTS | CUSTOM_NESTS)
def test_an_edited_rule_in(nest):
    for scale in (1.0, 3.0, 1.0):
        function = (NESTS | CUSTOM_NESTS)[nest](with_slope(lambda _, scale=scale: scale))
        assert_allclose(jax.jacfwd(cached(function))(2.0), scale)


@pytest.mark.parametrize("custom", [with_slope, with_pullback])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_rule_that_differs_only_at_some_order(custom, order):
    for scale in (1.0, 3.0):
        function = lambda _, scale=scale: scale  # noqa: E731
        for _ in range(order):
            function = custom(function)
        derivative = cached(jax.jit(function))
        for _ in range(order):
            derivative = jax.grad(derivative)
        assert_allclose(derivative(2.0), scale)


def test_edited_rules_through_a_solve_and_a_solve_inside_it():
    for scale in (1.0, 3.0):
        rule = jax.jit(with_slope(lambda _, scale=scale: scale))
        assert_allclose(jax.grad(lambda a, rule=rule: sag(lambda x: rule(a)))(1.0), scale / 8)
        assert_allclose(jax.grad(cached(lambda a, rule=rule: sag(lambda x: rule(a))))(1.0), scale / 8)


def test_an_edited_batching_rule_or_tangent_solve():
    for scale in (1.0, 3.0):
        batched = custom_vmap(lambda x: x)
        batched.def_vmap(lambda size, flags, x, scale=scale: (scale * x, True))
        assert_allclose(jax.vmap(cached(batched))(np.ones(2)), scale)

        def root(x, scale=scale):
            return lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda _, y: scale * y)

        assert_allclose(jax.grad(cached(root))(1.0), scale)


@pytest.mark.parametrize("custom", [with_slope, with_pullback])
def test_what_an_earlier_rule_refers_to_may_change(custom):
    table = np.full(3, 5.0)
    cached(custom(lambda x: (x * table).mean()))(1.0)  # its rule is not compiled yet
    table[:] = 7
    other = np.full(3, 5.0)
    assert_allclose(jax.grad(cached(custom(lambda x: (x * other).mean())))(1.0), 5)


@pytest.mark.parametrize("nest", ["jit", "cond", "scan"])
def test_an_array_that_is_written_to(nest):
    table = np.ones(3)
    for value in (1.0, 2.0):
        table[:] = value
        assert_allclose(cached(NESTS[nest](lambda x: (x * table).sum()))(1.0), 3 * value)


def test_a_system_keeps_the_numbers_that_it_was_built_with():
    load, targets = np.full(8, -8.0), np.zeros(2)
    system = jaxrsc.build_system([0, 0, 1], load, lambda u: u(np.array(UNIT)) - targets, domain=UNIT, n=8)
    load[:], targets[:] = 0, 5
    assert_allclose(jaxrsc.solve_system(system)(0.5), 1)


def test_another_callback():
    def times(scale):
        return lambda x: jax.pure_callback(lambda x: scale * np.asarray(x), X, x)

    assert_allclose([cached(times(scale))(1.0) for scale in (1.0, 3.0)], [1, 3])


@pytest.mark.parametrize("nest", NESTS)
def test_a_new_number_in(nest):
    programs = [trace("function", NESTS[nest](lambda x, k=k: k * x + (np.full(2, k) * x).sum()), X) for k in (2.0, 3.0)]
    assert programs[0].graph is programs[1].graph
    assert_allclose([run(program, 1.0) for program in programs], [6, 9])


def test_a_new_number_in_a_branch_of_an_equation(compilations):
    for k in (1.0, 2.0):
        start = len(compilations)
        value = sag(lambda x, k=k: lax.cond(x < 2, lambda: k, lambda: 0.0))
        assert_allclose(value, k / 8)
    assert not compilations[start:]


@pytest.mark.parametrize(
    "function",
    [
        lambda k, x: k * jax.nn.relu(x) + jax.nn.softplus(x),
        lambda k, x: k * with_pullback(jnp.cos)(x),
        lambda k, x: k * jax.pure_callback(lambda x: np.sin(x), X, x),
        lambda k, x: jaxrsc.chebyshev_series([1.0, k])(x),
        lambda k, x: bratu(k * x, n=8)(0.5),
        lambda k, x: jax.vmap(jax.grad(lambda lam: bratu(lam, n=8)(0.5)))(jnp.stack([k * x, x])),
    ],
)
def test_the_same_function_has_the_same_graph(function):
    first, second = (trace("function", lambda x, k=k: function(k, x), X) for k in (2.0, 3.0))
    assert first.graph is second.graph


def test_the_literals_of_jaxs_own_functions_stay_where_they_can_be_folded():
    assert not trace("function", lambda x: jnp.sinc(x) + jnp.arcsinh(x) + jnp.heaviside(x, x), X).constants
