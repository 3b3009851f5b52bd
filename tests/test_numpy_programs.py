"""`solve_bvp` on functions as SciPy's users write them, against closed forms and SciPy itself."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrsc
from jaxrsc._scipy.numpy_functions import find_breakpoints, find_knots

X, ZEROS = np.linspace(0, 1, 5), np.zeros((2, 5))


def pinned(ya, yb):
    return np.array([ya[0], yb[0]])


def forced(load):
    def fun(x, y):
        assert (np.diff(x) >= 0).all() and 0 <= x[0] <= x[-1] <= 1
        rates = np.empty_like(y)
        rates[0], rates[1] = y[1], load(x, y[0])
        return rates

    return fun


BRATU = forced(lambda x, u: [-math.exp(value) for value in u])


def test_the_result_is_scipys_in_64_bits_whatever_the_mode():
    with jax.enable_x64(False):
        ours = pickle.loads(pickle.dumps(jaxrsc.solve_bvp(BRATU, pinned, X, ZEROS, tol=1e-9, max_nodes=np.inf)))
    theirs = scipy.integrate.solve_bvp(BRATU, pinned, X, ZEROS, tol=1e-9)
    assert set(ours) == set(theirs) and type(ours.status) is int and ours.success is True
    assert ours.y[0, 0] == ours.y[0, -1] == 0
    for use in (lambda s: s([-1e-3, 0.3, 1.001]), lambda s: s.derivative()(X), lambda s: s.integrate(0.9, 0.2)):
        assert_allclose(use(ours.sol), use(theirs.sol), atol=1e-9)


def test_functions_that_suit_jax_too_get_64_bits():
    with jax.enable_x64(False):
        result = jaxrsc.solve_bvp(lambda x, y: [y[1], y[0]], lambda a, b: [a[0] - 1, a[1] - 1], X, ZEROS, tol=1e-9)
        assert_allclose([result.y[0, -1], result.sol(1.0)[0]], np.e, rtol=1e-13)


def test_a_new_equation_or_mesh_compiles_nothing(compilations):
    jaxrsc.solve_bvp(BRATU, pinned, X, ZEROS)
    before, x = len(compilations), np.linspace(0, 1, 9)
    result = jaxrsc.solve_bvp(forced(lambda x, u: 6 * x), pinned, x, np.zeros((2, 9)))
    assert len(compilations) == before
    assert_allclose(result.sol(x)[0], x**3 - x, atol=1e-12)


def test_a_complex_problem_with_a_parameter_a_singular_term_and_its_jacobians():
    """y = (1 + i) sin(pi x) / (pi x), with p = pi."""
    calls = []

    def fun_jac(x, y, p):
        calls.append(x)
        return np.array([[0, 1], [-(p[0] ** 2), 0]])[..., None] + 0 * x, np.array([[0 * x], [-2 * p[0] * y[0]]])

    def bc_jac(ya, yb, p):
        return [[0, 1], [0, 0], [1, 0]], [[0, 0], [1, 0], [0, 0]], np.zeros((3, 1))

    for jacobians in ({}, {"fun_jac": fun_jac, "bc_jac": bc_jac}):
        result = jaxrsc.solve_bvp(
            lambda x, y, p: np.vstack([y[1], -(p[0] ** 2) * y[0]]),
            lambda ya, yb, p: np.array([ya[1], yb[0], ya[0] - 1 - 1j]),
            X,
            (1 + 1j) * np.array([1 - X, -X]),
            p=[3],
            S=[[0, 0], [0, -2]],
            **jacobians,
        )
        assert_allclose([*result.p, result.sol(0.5)[0]], [np.pi, (1 + 1j) * 2 / np.pi], rtol=1e-6)
    assert calls


@pytest.mark.parametrize("mesh", [np.linspace(0, 1, 200), X], ids=["on its nodes", "on others"])
def test_a_noisy_table(mesh):
    nodes = np.linspace(0, 1, 200)
    load = scipy.interpolate.make_interp_spline(nodes, np.random.default_rng(0).normal(size=200), k=1)
    result = jaxrsc.solve_bvp(forced(lambda x, u: load(x)), pinned, mesh, np.zeros((2, len(mesh))), tol=1e-8)
    twice = load.antiderivative(2)
    assert result.success
    assert_allclose(result.sol(X)[0], twice(X) - X * twice(1), atol=1e-12)


@given(st.lists(st.integers(1, 999), min_size=1, max_size=20, unique=True), st.booleans())
def test_every_kink_and_jump_is_found_once(thousandths, jumps):
    knots = np.sort(thousandths) / 1000

    def rows(x):
        beyond = x[:, None] - knots
        return (np.sin(5 * x) + (beyond > 0 if jumps else np.maximum(beyond, 0)).sum(axis=1))[None]

    assert_allclose(find_knots(rows, X), knots, atol=1e-8)


def test_integers_are_not_rounded_to_32_bits():
    big = 20_000_001
    with jax.enable_x64(False):
        result = jaxrsc.solve_bvp(
            lambda x, y: np.vstack([y[1], 0 * x]), lambda a, b: [a[0], b[1] - 1], [big, big + 10], [[0, 0], [0, 0]]
        )
    assert_allclose(result.y[0, -1], 10)


def test_arrays_of_objects_are_numbers():
    result = jaxrsc.solve_bvp(
        lambda x, y: np.vstack([y[1], -np.frompyfunc(math.exp, 1, 1)(y[0])]),
        lambda a, b: pinned(a, b).astype(object),
        X,
        ZEROS.astype(object),
        bc_jac=lambda a, b: np.array([[[1, 0], [0, 0]], [[0, 0], [1, 0]]], object),
    )
    assert_allclose(result.sol(0.5)[0], 0.1405392144)


def test_the_spline_has_each_root_once():
    sol = pickle.loads(pickle.dumps(jaxrsc.solve_bvp(forced(lambda x, u: 2 + 0 * x), pinned, X, ZEROS).sol))  # x^2 - x
    assert isinstance(sol, scipy.interpolate.PPoly) and b"jaxrsc._" not in pickle.dumps(sol)
    for found, exact in [
        (sol.roots(extrapolate=False), [[0, 1], [0.5]]),
        (sol.solve(-0.25, extrapolate=False), [[0.5], [0.375]]),
        (sol.derivative().roots(extrapolate=False), [[0.5], []]),
        ([own[abs(own) < 9] for own in sol.solve(2)], [[-1, 2], [1.5]]),
    ]:
        for ours, theirs in zip(found, exact, strict=True):
            assert_allclose(ours, np.array(theirs, float), atol=1e-7, strict=True)
    sol.c[-1] += 0.21
    assert_allclose(sol.roots(extrapolate=False)[0], [0.3, 0.7])


SHAPES = {"Gaussian": lambda s: np.exp(-s * s) / np.pi**0.5, "box": lambda s: (abs(s) < 1) / 2}


@pytest.mark.parametrize(
    ("shape", "width", "mesh"),
    [("box", 1e-6, np.union1d(X, 0.7513 + np.linspace(-5e-6, 5e-6, 30))), ("Gaussian", 1e-4, X)],
    ids=["clustered", "unaided"],
)
def test_a_narrow_source(shape, width, mesh):
    """Far from a unit source at c, the solution is the Green's function, x (1 - c)."""
    fun = forced(lambda x, u: -SHAPES[shape]((x - 0.7513) / width) / width)
    result = jaxrsc.solve_bvp(fun, pinned, mesh, np.zeros((2, len(mesh))))
    assert result.success
    assert_allclose(result.sol(0.5)[0], 0.5 * 0.2487, rtol=1e-6)


def test_a_narrow_sink_that_is_idle_at_the_guess():
    """With u = 1 at both ends, u'' = delta(x - c) (u - 0.5) has u(c) = 1 - 0.5 G / (1 + G), where G = c (1 - c)."""
    fun = forced(lambda x, u: SHAPES["Gaussian"]((x - 0.7513) / 1e-7) / 1e-7 * np.maximum(u - 0.5, 0))
    mesh, green = np.union1d(X, 0.7513 + np.linspace(-5e-7, 5e-7, 30)), 0.7513 * 0.2487
    result = jaxrsc.solve_bvp(fun, lambda a, b: pinned(a, b) - 1, mesh, np.zeros((2, len(mesh))))
    assert result.success
    assert_allclose(result.sol(0.7513)[0], 1 - 0.5 * green / (1 + green), rtol=1e-6)


@given(st.sampled_from(sorted(SHAPES)), st.floats(0.01, 0.99), st.floats(-9, -4), st.sampled_from([1, 7, 200]))
def test_a_feature_that_x_meets_fills_much_of_a_panel(shape, place, decades, points):
    width = 10.0**decades
    x = np.union1d(X, place + width * np.linspace(-4, 4, points + 2)[1:-1])
    edges = find_breakpoints(lambda x: (np.sin(x) + SHAPES[shape]((x - place) / width) / width)[None], x)
    right = np.searchsorted(edges, place)
    assert 0 < right < len(edges) < 20 and edges[right] - edges[right - 1] < 500 * width


@pytest.mark.parametrize("x", [X, np.linspace(0, 1, 3000), np.r_[0, np.geomspace(1e-6, 1, 50)]])
def test_an_ordinary_function_gets_no_panels(x):
    for own in (lambda x: np.sin(100 * x), lambda x: np.exp(-1e4 * (x - 0.3) ** 2), np.sqrt, lambda x: 1 / (x + 1e-6)):
        assert find_breakpoints(lambda x, own=own: own(x)[None], x).size == 0


def test_a_continuum_gives_a_solution_but_a_resonance_does_not():
    mode = np.array([np.sin(np.pi * X), np.pi * np.cos(np.pi * X)])
    result = jaxrsc.solve_bvp(forced(lambda x, u: -(np.pi**2) * u), pinned, X, mode)
    assert result.success and 0.5 < result.sol(0.5)[0] < 2
    assert_allclose(result.sol(X), result.sol(0.5)[0] * mode, atol=1e-6)
    for load in (1, 1e-9):
        assert not jaxrsc.solve_bvp(forced(lambda x, u, load=load: load - np.pi**2 * u), pinned, X, ZEROS).success


def test_a_table_that_refuses_the_solution_is_heard():
    table = scipy.interpolate.interp1d([-0.01, 0.01], [1.0, 1.0])
    with pytest.raises(ValueError, match="interpolation range"):
        jaxrsc.solve_bvp(forced(lambda x, u: table(u)), pinned, X, ZEROS)


def test_the_same_code_may_be_numpy_and_then_jax():
    def program(xp):
        return jaxrsc.solve_bvp(lambda x, y: xp.vstack([y[1], y[0]]), lambda a, b: [a[0] - 1, a[1] - 1], X, ZEROS)

    assert [isinstance(program(xp).y, jax.Array) for xp in (np, np, jnp)] == [False, False, True]


def test_it_says_that_it_cannot_be_traced():
    def middle(load):
        return jaxrsc.solve_bvp(lambda x, y: np.vstack([y[1], load + x]), pinned, X, ZEROS).y[0, 9]

    for transformed in (jax.jit(middle), jax.grad(middle), jax.jit(lambda _: middle(1.0))):
        with pytest.raises(TypeError, match="`fun` cannot be traced"):
            transformed(1.0)


@pytest.mark.parametrize("xp", [np, jnp])
def test_errors_name_the_function(xp):
    with pytest.raises(IndexError, match="`fun`"):
        jaxrsc.solve_bvp(lambda x, y: xp.vstack([y[1], y[2]]), lambda a, b: xp.array([a[0], b[0]]), X, ZEROS)
    with pytest.raises(IndexError, match="`bc`"):
        jaxrsc.solve_bvp(lambda x, y: xp.vstack([y[1], y[0]]), lambda a, b: xp.array([a[0], b[2]]), X, ZEROS)
    with pytest.raises(ValueError, match="`bc` must return shape"):
        jaxrsc.solve_bvp(lambda x, y: xp.vstack([y[1], y[0]]), lambda a, b: xp.array([a[0]]), X, ZEROS)
