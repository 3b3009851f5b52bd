"""Batches that are long enough to go in lockstep: right values and derivatives, and no member affects another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import UNIT, bratu, bratu_peak, unit_ends

import jaxrsc
from jaxrsc import Status
from jaxrsc._results import either
from jaxrsc._tracing.batching import linear_where_needed

MEMBERS = 20


@pytest.fixture(autouse=True, scope="module")
def _uninitialised_memory_is_nan():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(either, "_untouched", lambda like: jnp.full(like.shape, jnp.nan, like.dtype))
        yield


def string(a, **options):
    """u'' + a u = 1 with fixed ends: resonant at a = pi^2, and with layers for a large negative a."""
    return jaxrsc.solve_linear([a, 0, 1], 1, unit_ends, domain=UNIT, **options)


def string_middle(a):
    """u(1/2), and its slope in a."""
    k = np.sqrt(a + 0j)
    value = (1 - 1 / np.cos(k / 2)) / a
    return value.real, -(value + np.tan(k / 2) / (4 * k * np.cos(k / 2))).real / a


def bratu_middle(lam):
    """u(1/2) = 2 log cosh s, where lam = 8 (s / cosh s)^2, and its two derivatives in lam."""
    value = np.asarray(bratu_peak(lam))
    s = np.arccosh(np.exp(value / 2))
    q = s * np.tanh(s)
    slope = q / (lam * (1 - q))
    return value, slope, (q + lam / 8) / (2 * lam**2 * (1 - q) ** 3) - slope / lam


def middles(solve, **options):
    """A batch's values and slopes at 1/2, and its statuses."""

    def middle(parameter):
        sol = solve(parameter, **options)
        return sol(0.5), sol.status

    compiled = jax.jit(jax.vmap(jax.value_and_grad(middle, has_aux=True)))

    def call(parameters):
        (values, statuses), slopes = jax.device_get(compiled(parameters))
        return values, slopes, statuses

    return call


@pytest.fixture(scope="module", params=[24, None], ids=["n=24", "adaptive"])
def strings(request):
    return request.param, middles(string, n=request.param)


@pytest.fixture(scope="module", params=[24, None], ids=["n=24", "adaptive"])
def ignitions(request):
    return request.param, middles(bratu, n=request.param)


def check(found, exact, parameters, is_solved):
    values, slopes, _ = found
    expected = np.array(exact(np.where(is_solved, parameters, 1.0)))[:2, is_solved]
    assert_allclose((values[is_solved], slopes[is_solved]), expected, rtol=2e-8)
    assert np.isnan(values[~is_solved]).all() and np.isnan(slopes[~is_solved]).all()


@settings(max_examples=15)
@given(seed=st.integers(0, 2**31), odd_ones=st.integers(0, 8))
def test_each_linear_member_has_its_own_status(strings, seed, odd_ones):
    (n, solve), rng = strings, np.random.default_rng(seed)
    steep = Status.SUCCESS if n is None else Status.UNRESOLVED
    kinds = [(np.pi**2, Status.SINGULAR), (4 * np.pi**2, Status.SINGULAR), (-1e5, steep), (60.0, Status.SUCCESS)]
    kinds += [(np.nan, Status.NONFINITE), (np.inf, Status.NONFINITE), (np.pi**2 * (1 + 1e-3), Status.SUCCESS)]
    a, statuses = rng.uniform(-30, 8, MEMBERS), np.zeros(MEMBERS, int)
    for place in rng.permutation(MEMBERS)[:odd_ones]:
        a[place], statuses[place] = kinds[rng.integers(len(kinds))]
    found = solve(a)
    assert_array_equal(found[2], statuses)
    check(found, string_middle, a, statuses == Status.SUCCESS)


@pytest.mark.parametrize("spread", [1e-15, 1e-3])
def test_a_batch_whose_typical_member_is_singular(strings, spread):
    a = np.pi**2 * (1 + spread * np.linspace(-1, 1, MEMBERS))
    values, _, statuses = strings[1](a)
    if spread < 1e-12:
        assert (statuses == Status.SINGULAR).all()
    else:
        assert_allclose(values, string_middle(a)[0], rtol=1e-8)


@settings(max_examples=10)
@given(seed=st.integers(0, 2**31), odd_ones=st.integers(0, 6))
def test_each_nonlinear_member_has_its_own_status(ignitions, seed, odd_ones):
    rng, kinds = np.random.default_rng(seed), [(5.0, Status.NO_SOLUTION), (np.nan, Status.NONFINITE), (3.51, 0)]
    lams, statuses = rng.uniform(0.01, 3.4, MEMBERS), np.zeros(MEMBERS, int)
    for place in rng.permutation(MEMBERS)[:odd_ones]:
        lams[place], statuses[place] = kinds[rng.integers(len(kinds))]
    found = ignitions[1](lams)
    assert_array_equal(found[2], statuses)
    check(found, bratu_middle, lams, statuses == Status.SUCCESS)


def test_a_hard_member_takes_its_panels_alone():
    a = np.linspace(-9, -1, MEMBERS)
    a[7] = -1e5
    batch = jax.vmap(string)(a)
    members = jax.device_get(batch)
    panels = [len(jax.tree.map(lambda leaf, i=i: leaf[i], members).u.edges) - 1 for i in range(MEMBERS)]
    assert [count > 1 for count in panels] == [i == 7 for i in range(MEMBERS)]
    assert_allclose(batch(0.5), string_middle(a)[0], rtol=1e-9)


def test_unused_panels_reach_no_gradient_in_the_domain():
    def end(length):
        return jaxrsc.solve_linear([1, 1], 0, lambda u: [u(0.0) - 1], domain=(0, length), max_panels=2**14)(length / 10)

    slopes = jax.jit(jax.grad(lambda lengths: jnp.log(jax.vmap(end)(lengths)).sum()))
    for longest in (2.0, 60.0):  # the second needs panels
        assert_allclose(slopes(np.r_[np.linspace(0.5, 1, MEMBERS), longest]), -0.1, rtol=1e-7)


def test_a_batch_read_at_a_batch_of_points_is_not_copied_for_each():
    a, x = np.r_[np.linspace(-9, -1, MEMBERS), -1e5], np.linspace(0, 1, 201)
    table = jax.jit(jax.vmap(lambda x, a: jax.vmap(lambda a: string(a)(x))(a), (0, None))).lower(x, a).compile()
    assert table.memory_analysis().temp_size_in_bytes < 5e7
    assert_allclose(table(x, a)[100], string_middle(a)[0], rtol=1e-9)


def test_second_derivatives_in_nested_batches():
    curvature, lams = jax.grad(jax.grad(lambda lam: bratu(lam, n=24)(0.5))), np.linspace(0.1, 3, 36).reshape(6, 6)
    assert_allclose(jax.jit(jax.vmap(jax.vmap(curvature)))(lams), bratu_middle(lams)[2], rtol=1e-8)


@pytest.mark.parametrize("is_needed", [True, False])
def test_the_rule_for_many_panels_has_a_second_gradient_when_its_cotangent_is_constant(is_needed):
    """As `jit(grad(grad(...)))` of an adaptive solution's value has."""
    slope, cube = linear_where_needed(lambda x, change: 3 * x * x * change), jax.custom_jvp(lambda x, _: x**3)
    cube.defjvp(lambda primals, tangents: (cube(*primals), slope(primals[1], primals[0], tangents[0])))
    assert jax.jit(jax.grad(jax.grad(cube)))(2.0, is_needed) == 12 * is_needed


def test_a_complex_equation_whose_constraints_vary():
    def wave(k, place):  # it leaves at 1, and is 1 at `place`
        return jaxrsc.solve_linear(
            [k * k, 0, 1], 0, lambda u: [u(place) - 1, u(1.0, 1) - 1j * k * u(1.0)], domain=UNIT, n=24
        )(0.9).real

    k, place = np.linspace(2, 6, 20), np.linspace(0, 0.5, 20)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(wave, (0, 1))))(k, place)
    phase = k * (0.9 - place)
    assert_allclose([values, *slopes], [np.cos(phase), (place - 0.9) * np.sin(phase), k * np.sin(phase)], atol=1e-10)


def test_a_nonlinear_system_in_wild_units_with_an_unknown():
    def solve(length, size):  # w = size sin(pi x / length), and s is the integral of its square
        sol = jaxrsc.solve(
            lambda x, u, load: (u[0][2] + load * u[0][0], u[1][1] - u[0][0] ** 2),
            lambda u, load: [u[0](0.0), u[0](length), u[1](0.0), u[1](length) - size**2 * length / 2],
            order=(2, 1),
            domain=(0, length),
            guess=(lambda x: 4 * size * x / length * (1 - x / length), lambda x: size**2 * x / 2),
            unknowns=9 / length**2,
            n=20,
        )
        return sol.unknowns * length**2, sol.u[0](length / 2) / size

    loads, peaks = jax.jit(jax.vmap(solve))(np.geomspace(1e-3, 1e3, 20), np.geomspace(1e8, 1e-8, 20))
    assert_allclose([loads / np.pi**2, peaks], 1, rtol=1e-10)


def test_float32():
    a = np.linspace(-20, 5, MEMBERS, dtype=np.float32)
    with jax.enable_x64(False):
        values, slopes, statuses = middles(string, n=24)(a)
    assert values.dtype == np.float32 and not statuses.any()
    assert_allclose((values, slopes), string_middle(a.astype(float)), rtol=1e-4)


def test_ten_thousand_members_finish_every_time():
    solve, lams = jax.jit(jax.vmap(lambda lam: bratu(lam)(0.5))), np.linspace(0.01, 3.5, 10_000)
    lams[::997] = np.nan
    assert_allclose([solve(lams) for _ in range(5)], [bratu_peak(lams)] * 5, rtol=1e-8)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_jacobians_of_a_batch_whose_columns_take_turns(jacobian):
    def profile(p):  # p[1] exp(-p[0] x)
        return jaxrsc.solve_linear([p[0], 1], 0, lambda u: [u(0.0) - p[1]], domain=UNIT, n=20)(x)

    x, rates = np.array([0.2, 0.5, 1.0]), np.linspace(1, 3, 256)
    found = jax.jit(jax.vmap(jacobian(profile)))(np.stack([rates, np.full(256, 2.0)], axis=1))
    assert_allclose(found, np.exp(-np.outer(rates, x))[..., None] * np.stack([-2 * x, np.ones(3)], axis=1), rtol=1e-9)


@pytest.mark.parametrize(("is_double", "c"), [(False, np.logspace(-4, 4, 32)), (True, np.r_[np.ones(31), 1e-24])])
def test_a_component_that_is_far_smaller_in_one_member(is_double, c):
    def second(k, c):  # a' = -k a,  b' = c a - 2 b
        def equation(x, u):
            return u[1] - jnp.array([-k * u[0][0], c * u[0][0] - 2 * u[0][1]])

        sol = jaxrsc.solve(equation, lambda u: u(0.0) - np.array([1, 0]), order=1, shape=(2,), domain=UNIT, n=12)
        return sol(1.0)[1]

    k = np.linspace(0.5, 1.5, 32)
    value = (np.exp(-k) - np.exp(-2)) / (2 - k)
    with jax.enable_x64(is_double):
        found = jax.vmap(jax.value_and_grad(second))(k, c)
    assert_allclose(found, [c * value, c * (value - np.exp(-k)) / (2 - k)], rtol=1e-8 if is_double else 1e-3)


def test_float32_derivatives_of_components_whose_sizes_differ_by_decades_between_members():
    def second(k, c):  # a' = -k a,  b' = c a - 2 b
        def equation(x, u):
            return u[1] - jnp.array([-k * u[0][0], c * u[0][0] - 2 * u[0][1]])

        sol = jaxrsc.solve(equation, lambda u: u(0.0) - np.array([1, 0]), order=1, shape=(2,), domain=UNIT, n=16)
        return sol(1.0)[1]

    k, c = np.linspace(0.5, 1.5, 64), np.logspace(-4, 4, 64)
    with jax.enable_x64(False):
        slopes = jax.vmap(jax.grad(second))(k, c)
    assert_allclose(slopes, c * ((np.exp(-k) - np.exp(-2)) / (2 - k) - np.exp(-k)) / (2 - k), rtol=2e-5)
