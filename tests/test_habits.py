"""What people do with any JAX function can be done with a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose
from problems import UNIT, unit_ends

import jaxrsc
from jaxrsc._results.either import uninitialised
from jaxrsc._tracing import control


def middle(equation, n=8):
    return jaxrsc.solve(equation, unit_ends, order=2, domain=UNIT, n=n)(0.5)


def steps(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for nested in jaxprs_in_params(eqn.params):
            yield from steps(nested)


@pytest.mark.parametrize(
    "equation",
    [
        jax.jit(lambda x, u: u[2] + 8),
        jax.checkpoint(lambda x, u: u[2] + 8),
        lambda x, u: u[2] + jax.grad(lambda u: 8 * u[0])(u)[0],
    ],
    ids=["jit", "checkpoint", "grad"],
)
def test_a_transformed_equation(equation):
    assert_allclose(middle(equation), 1)


def test_the_hessian_of_what_is_linear():
    def sag(a):
        return jaxrsc.solve_linear([0, 0, 1], lambda x: a * x, unit_ends, domain=UNIT, n=8)(0.5)

    assert abs(jax.hessian(sag)(1.0)) < 1e-14


def test_a_solve_holds_no_callback_that_would_make_its_program_synchronous():
    def end(k):
        return jaxrsc.solve_linear([k, 1], 0, lambda u: [u(0.0) - 1], domain=UNIT, n=14)(1.0)

    compiled = jax.jit(end).lower(2.0).compile()
    assert "callback" not in compiled.as_text()
    loaded = serialize_executable.deserialize_and_load(*serialize_executable.serialize(compiled))
    assert_allclose(loaded(2.0), np.exp(-2))


def test_nor_does_the_room_for_more_panels():
    room = jax.jit(lambda x: uninitialised(np.empty(2**18)).at[0].set(x)).lower(1.0).compile()
    assert serialize_executable.serialize(room)[0] and room(2.0)[0] == 2


def test_linear_algebra_in_an_equation_takes_one_matrix_at_a_time():
    """Two of jaxlib's batched calls can wait for each other."""

    def sag(a):
        return middle(lambda x, u: u[2] + jnp.linalg.solve(a * np.eye(3) + x * np.eye(3, k=1), np.eye(3)[0])[0])

    lowered = jax.jit(jax.value_and_grad(sag)).lower(0.5)
    calls = [line for line in lowered.as_text().splitlines() if "@lapack_" in line and "3x3xf64" in line]
    assert calls and not any("x3x3xf64" in line for line in calls)
    assert_allclose(lowered.compile()(0.5), [0.25, -0.5])


def test_an_eigenproblem_may_print_its_unknown():
    def equation(x, u, lam):
        jax.debug.print("{}", u[0])
        return u[2] + lam * u[0]

    spectrum = jaxrsc.eigs(equation, lambda u, lam: unit_ends(u), order=2, domain=UNIT, n=16, k=1)
    assert_allclose(spectrum.values, np.pi**2, rtol=1e-9)


@pytest.mark.parametrize("n", [8, None])
def test_an_equation_may_close_over_a_random_key(n):
    key = jax.random.key(0)
    load = jax.random.uniform(key, (3,))[np.array([0, 2])].sum()
    value = middle(lambda x, u: u[2] + 8 * jax.random.uniform(key, (3,))[jnp.array([0, 2])].sum(), n)
    assert_allclose(value, load, rtol=1e-10)


def test_a_debug_print_is_not_unrolled_over_the_points():
    def equation(x, u):
        jax.debug.print("{}", x)
        return u[2] + 8

    def prints(n):
        traced = jax.make_jaxpr(lambda: middle(equation, n))()
        return sum(eqn.primitive.name.startswith("debug_") for eqn in steps(traced.jaxpr))

    assert prints(8) == prints(16) > 0


def test_the_users_products_have_full_precision():
    traced = jax.make_jaxpr(lambda a: middle(lambda x, u: u[2] + a @ (x * a)))(np.ones(3))
    products = [eqn for eqn in steps(traced.jaxpr) if eqn.primitive.name == "dot_general"]
    assert products and all("HIGHEST" in str(eqn.params["precision"]) for eqn in products)


def test_a_series_can_be_donated():
    doubled = jax.jit(lambda u: jax.tree.map(lambda leaf: leaf + 0, u), donate_argnums=0)
    assert_allclose(doubled(jaxrsc.chebyshev_series(jnp.ones(3)))(1.0), 3)


@pytest.mark.parametrize(
    ("equation", "constraints"),
    [
        (lambda x, u: u[1] - 1, lambda u: [u(0.0)[0], u(1.0)[2]]),
        (lambda x, u: u[1] - u[0][2], lambda u: u(0.0)),
        (lambda x, u: u[1] - u[0][np.array([1, 2])], lambda u: u(0.0)),
        (lambda x, u: u[1].at[2].add(1), lambda u: u(0.0)),
    ],
)
def test_a_component_that_does_not_exist(equation, constraints):
    with pytest.raises(IndexError, match="index 2"):
        jaxrsc.solve(equation, constraints, order=1, shape=(2,), domain=UNIT)


def test_code_for_old_equations_is_let_go(monkeypatch, compilations):
    def solve(power):
        count = len(compilations)
        assert_allclose(middle(lambda x, u: u[2] + 8 + 0 * x**power), 1)
        return len(compilations) - count

    solve(2)
    assert solve(2) == 0
    with monkeypatch.context() as patch:
        patch.setattr(control, "MOST_PROGRAMS", 1)
        solve(3)
    assert 0 < solve(2) < 5  # the solver's own stages are kept
