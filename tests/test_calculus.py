"""Derivatives, antiderivatives, roots and peaks of a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose, assert_array_equal
from problems import UNIT

import jaxrsc

SEEDS = st.integers(0, 2**32 - 1)


def polynomial(roots, scale=1.0):
    """All have the same number of terms, and so compile once."""
    coefficients = Chebyshev.fromroots(roots).coef
    return jaxrsc.chebyshev_series(scale * np.pad(coefficients, (0, 9 - len(coefficients))))


def ringing(k, decay=1.0):
    """exp(-decay x) sin(k x)."""
    return jaxrsc.solve_linear([decay**2 + k * k, 2 * decay, 1], 0, lambda u: [u(0.0), u(0.0, 1) - k], domain=UNIT).u


def layer(width):
    """exp(-x / width)."""
    return jaxrsc.solve_linear([-1.0, 0.0, width**2], 0, lambda u: [u(0.0) - 1, u(1.0, 1)], domain=UNIT).u


@given(SEEDS, st.sampled_from([9, 70]))
def test_a_series_agrees_with_numpy(seed, terms):
    coefficients, domain = np.random.default_rng(seed).normal(size=terms), (2, 5)
    ours, theirs, x = (
        jaxrsc.chebyshev_series(coefficients, domain),
        Chebyshev(coefficients, domain),
        np.linspace(2, 5, 7),
    )
    assert_allclose(ours.derivative(2)(x), theirs.deriv(2)(x), rtol=1e-8)
    assert_allclose(ours.antiderivative()(x), theirs.integ(lbnd=2)(x), atol=1e-11)

    def real_roots(series):
        roots = series.roots()
        return roots.real[(abs(roots.imag) < 1e-9) & (abs(roots.real - 3.5) <= 1.5)]

    assert_allclose(ours.roots(0.5), real_roots(theirs - 0.5), atol=1e-9)
    candidates = np.r_[domain, real_roots(theirs.deriv())]
    heights = theirs(candidates)
    assert_allclose([ours.argmax(), ours.argmin()], candidates[[heights.argmax(), heights.argmin()]], atol=1e-9)
    assert_allclose([ours.max(), ours.min()], [heights.max(), heights.min()], rtol=1e-10)


@given(st.floats(-0.9, 0.9), st.integers(2, 4), st.floats(-30, 30))
def test_close_roots_are_told_apart(place, count, decades):
    roots = place + 10.0 ** (-10 / count) * np.arange(count)
    assert_allclose(polynomial(roots, 10.0**decades).roots(), roots, atol=0.01 * (roots[1] - roots[0]))


@pytest.mark.parametrize("roots", [[0.3, 0.3], [-1, -1, 0.2, 0.2, 1], [0.1] * 3, [0.1] * 4 + [0.7]])
def test_a_multiple_root_counts_once(roots):
    assert_allclose(polynomial(roots).roots(), np.unique(roots), atol=1e-3)


@given(st.integers(1, 31))
def test_no_root_is_missed_or_doubled_at_an_edge(waves):
    """Panels are halved, so many roots and peaks fall on their edges."""
    u = ringing(2 * np.pi * waves, decay=0.0)
    assert_allclose(u.roots(), np.linspace(0, 1, 2 * waves + 1), atol=1e-10)
    assert_allclose(u.derivative().roots(), (np.arange(2 * waves) + 0.5) / (2 * waves), atol=1e-10)
    assert_allclose(u.derivative(2).roots(), np.linspace(0, 1, 2 * waves + 1), atol=1e-8)


@given(st.floats(-7, -2))
def test_the_noise_beyond_a_layer_has_no_roots(decades):
    u = layer(width := 10.0**decades)
    assert u.roots().size == u.derivative().roots().size == 0
    assert_allclose(u.roots(0.5), [width * np.log(2)], rtol=1e-8)
    assert_allclose([u.argmax(), u.max(), u.antiderivative()(1.0) / width], [0, 1, 1], rtol=1e-8)


@pytest.mark.parametrize("rate", [*range(20, 70, 3), 200])
def test_a_tail_or_a_valley_that_only_decays_has_no_root(rate):
    """The ends of the tails, and the bottom of the valley, pass through the noise as the rate grows."""

    def solved(left, right):
        constraints = lambda u: [u(0.0) - left, u(1.0) - right]  # noqa: E731
        return jaxrsc.solve_linear([-1.0, 0.0, rate**-2], 0, constraints, domain=UNIT).u

    for ends in [(1.0, np.exp(-rate)), (np.exp(-rate), 1.0), (1.0, 1.0)]:
        assert solved(*ends).roots().size == 0
    if rate == 20:  # the slope at the end is 8e-8, which can still be seen
        assert_array_equal(solved(1.0, 0.0).roots(), [1.0])


@pytest.mark.parametrize("multiplicity", [1, 2, 3, 4, 6])
def test_a_true_root_at_an_end_is_no_tail(multiplicity):
    for end in (-1, 1):
        assert_array_equal(polynomial([end] * multiplicity).roots(), [end])


def test_a_result_without_nan_passes_debug_nans():
    flat = polynomial([0.5], scale=0.0)
    with jax.debug_nans(True):
        assert_allclose(polynomial([-0.5, 0.5]).roots(), [-0.5, 0.5])
        assert_allclose(layer(1e-3).roots(0.5), [1e-3 * np.log(2)])
        assert flat.max() == flat.antiderivative()(0.3) == flat.integral() == 0


def test_a_thin_layer_does_not_hide_the_roots_of_the_slope():
    sol = jaxrsc.solve_linear([0.0, 1.0, 1e-9], lambda x: jnp.cos(9 * x), lambda u: [u(0.0) - 1, u(1.0)], domain=UNIT)
    assert_allclose(sol.u.derivative().roots()[1:], np.pi * np.array([1, 3, 5]) / 18, atol=1e-5)


def test_a_long_series_with_many_roots():
    roots = jaxrsc.chebyshev_series(np.eye(1, 1001, 1000)[0]).roots()
    assert_allclose(roots, jaxrsc.chebyshev_points(1000, kind=1), atol=1e-14)


def test_size_cuts_or_pads():
    u = polynomial([-0.5, 0.0, 0.5])
    assert_allclose(u.roots(size=2), [-0.5, 0], atol=1e-14)
    assert_allclose(u.roots(size=4), [-0.5, 0, 0.5, np.nan], atol=1e-14)
    assert u.roots(9.0).shape == (0,)


def test_derivatives_of_roots_and_peaks_to_second_order():
    def found(a):  # a - (x - a)^2 on (-1, 2 a)
        parabola = jaxrsc.solve_linear([0, 0, 1], -2, lambda u: [u(a) - a, u(a, 1)], domain=(-1, 2 * a), n=4).u
        return jnp.append(parabola.roots(a / 4, size=3)[:2], jnp.stack([parabola.argmax(), parabola.max()]))

    bends, slopes = jax.jacfwd(lambda a: (jax.jacrev(found)(a),) * 2, has_aux=True)(a := 1.5)
    offsets = np.sqrt(3 * a / 4) * np.array([-1, 1, 0, 0])  # of all four from a
    assert_allclose([slopes, bends], [1 + offsets / (2 * a), -offsets / (4 * a * a)], atol=1e-10)


def test_a_kink_and_a_jump_move_with_their_breakpoint():
    def found(c):
        def slope(x):
            return jnp.where(x < c, 1.0, -2.0)

        roof = jaxrsc.solve_linear([0, 1], slope, lambda u: u(0.0), domain=(0, c, 1), n=8).u
        steps = roof.derivative()
        return jnp.stack([roof.argmax(), roof.max(), roof.min(), steps.roots(size=1)[0], steps.max()])

    assert_allclose(jax.jvp(found, (0.4,), (1.0,)), [[0.4, 0.4, -0.8, 0.4, 1], [1, 1, 3, 1, 0]], atol=1e-12)


def test_a_smooth_peak_and_a_root_leave_the_edge_that_they_lie_on():
    def found(a):  # (1 - x^2) / 2 + a x
        u = jaxrsc.solve_linear([0, 1], lambda x: a - x, lambda u: u(0.0) - 0.5, domain=(-1, 0, 1), n=8).u
        return jnp.stack([u.argmax(), u.derivative().roots(size=1)[0]])

    assert_allclose(jax.jvp(found, (0.0,), (1.0,)), [[0, 0], [1, 1]], atol=1e-12)


def test_a_derivative_that_does_not_exist_is_nan():
    assert np.isnan(jax.grad(lambda level: polynomial([0.3, 0.3]).roots(level, size=1)[0])(0.0))

    def tilted(slope):
        return jaxrsc.chebyshev_series(jnp.array([1, slope, 0]))

    assert np.isnan(jax.grad(lambda slope: tilted(slope * np.nan).roots(size=1)[0])(1.0))
    assert_array_equal(tilted(np.nan).roots(), [np.nan])


def test_many_panels_in_a_compiled_batch():
    def found(k):
        u = ringing(k)
        return u.max() + u.roots(size=4)[3]

    def exact(k):
        peak = jnp.arctan(k) / k
        return jnp.exp(-peak) * jnp.sin(k * peak) + 3 * np.pi / k

    ks = np.array([10.0, 90.0])
    assert_allclose(*(jax.jit(jax.vmap(jax.value_and_grad(f)))(ks) for f in (found, exact)), rtol=1e-8)


def test_a_peak_and_a_crossing_can_be_fitted():
    def model(p):  # p[0] - (x - p[1])^2
        u = jaxrsc.chebyshev_series(jnp.stack([p[0] - p[1] ** 2 - 0.5, 2 * p[1], -0.5]))
        return jnp.stack([u.argmax(), u.roots(size=2)[1]])

    assert_allclose(jaxrsc.fit(model, np.array([0.1, 0.0]), np.array([0.2, 0.7])).params, [0.25, 0.2])


def test_a_batch_of_vectors():
    batch = jax.vmap(jaxrsc.chebyshev_series)(np.array([[[0, 1.0], [1, 0], [0, -1]], [[1, 0], [-2, 3], [0, 0]]]))
    assert_allclose(batch.argmax(), [[1, 0], [-1, 1]], atol=1e-14)
    assert_allclose(batch.min(), [[-1, 0], [-1, -3]], atol=1e-14)
    assert_allclose(batch.antiderivative().derivative()(0.3), batch(0.3))


def test_a_half_line():
    sol = jaxrsc.solve_linear([0, 1, 1], 1, lambda u: [u(0.0), u(0.0, 1)], domain=(0, np.inf))
    ramp, x = sol.u, np.array([0.5, 3, 1e6])  # x - 1 + exp(-x)
    rise, decay = ramp.derivative(), ramp.derivative(2)
    assert_allclose(rise.antiderivative()(x), x - 1 + np.exp(-x), rtol=1e-9)
    assert_allclose(decay.antiderivative()(x), 1 - np.exp(-x), rtol=1e-8)
    assert_allclose(ramp.antiderivative()(x), [0.625 - np.exp(-0.5), 2.5 - np.exp(-3), np.nan], rtol=1e-8)
    assert_allclose(ramp.roots(1e9), [1e9 + 1], rtol=1e-9)
    assert decay.roots().size == 0
    assert_allclose(
        [ramp.max(), ramp.argmax(), rise.max(), rise.argmax(), ramp.argmin()], [np.inf, np.inf, 1, np.inf, 0]
    )


def test_an_antiderivative_from_minus_infinity():
    sol = jaxrsc.solve_linear([0, -1, 1], 0, lambda u: [u(0.0) - 2, u(0.0, 1) - 1], domain=(-np.inf, 0))  # 1 + exp(x)
    assert np.isnan(sol.u.antiderivative()(-1.0))
    assert_allclose(sol.u.derivative().antiderivative()([-np.inf, -1]), [0, np.exp(-1)], atol=1e-9)


def test_a_mode_that_does_not_exist_is_nan():
    modes = jaxrsc.chebyshev_series(np.eye(2))  # 1 and x
    judged = np.int32(0), np.float64(0), np.True_
    spectrum = jaxrsc.Spectrum(np.array([0.0, 2.0]), *judged, modes, None, np.ones(2), False, False)
    found = jax.vmap(lambda i: spectrum.mode(i)(-1.0))(np.array([-3, -2, 1, 2]))
    assert_allclose(found, [np.nan, 0.5**0.5, 1.5**0.5, np.nan])


def test_single_precision():
    u = jaxrsc.solve_linear([np.float32(100), 0, 1], 0, lambda u: [u(0.0), u(0.0, 1) - 10], domain=UNIT, n=24).u
    roots, peak = u.roots(), u.antiderivative().max()
    assert roots.dtype == peak.dtype == np.float32
    assert_allclose([*roots, peak], [*(np.pi * np.arange(4) / 10), 0.2], atol=1e-5)


def test_bad_input():
    u = polynomial([0.5])
    with pytest.raises(ValueError, match="needs `size`"):
        jax.jit(lambda: u.roots())()
    with pytest.raises(ValueError, match="`level` must be one real number"):
        u.roots([0.0, 1.0])
    with pytest.raises(ValueError, match="scalar function"):
        jaxrsc.chebyshev_series(np.ones((3, 2))).roots()
    with pytest.raises(TypeError, match="`argmin` needs a real function"):
        jaxrsc.chebyshev_series([1j]).argmin()
    with pytest.raises(ValueError, match="`k`"):
        u.derivative(-1)
