"""Spectra against closed forms and independent oracles. Most have k = 3, so that they share their compiled stages."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxrsc
from jaxrsc import Status
from jaxrsc._tracing.analysis import output_powers
from jaxrsc._tracing.program import trace

PI, INF, FIRST = np.pi, np.inf, np.arange(1, 4)
PANELS = 48  # more than are used; the default's padding takes time


def fixed_at(a, b):
    return lambda u, lam: [u(a), u(b)]


def levels(potential, domain, max_panels=PANELS, **options):
    def equation(x, u, lam):
        return -u[2] + (potential(x) - lam) * u[0]

    constraints = fixed_at(domain[0], domain[-1])
    return jaxrsc.eigs(equation, constraints, order=2, domain=domain, k=3, max_panels=max_panels, **options)


def string(constraints=None, length=PI, k=3, **options):
    constraints, options = constraints or fixed_at(0.0, length), {"max_panels": PANELS, **options}
    return jaxrsc.eigs(lambda x, u, lam: u[2] + lam * u[0], constraints, order=2, domain=(0, length), k=k, **options)


def ring(q, tension=1.0, k=5):
    return jaxrsc.eigs(
        lambda x, u, lam: tension * u[2] + (lam - 2 * q * jnp.cos(2 * x)) * u[0],
        lambda u, lam: [u(0.0) - u(2 * PI), u(0.0, 1) - u(2 * PI, 1)],
        order=2,
        domain=(0, 2 * PI),
        k=k,
        n=40,
    )


def damped(rate, **options):
    def equation(x, u, s):
        return u[2] - (s**2 + 2 * rate * s) * u[0]

    return jaxrsc.eigs(equation, fixed_at(0.0, PI), order=2, domain=(0, PI), k=3, n=24, **options)


def zeros_of(function, grid):
    signs = np.sign([function(x) for x in grid])
    return np.array([optimize.brentq(function, *grid[i : i + 2], xtol=1e-15) for i in np.flatnonzero(np.diff(signs))])


def wells(*shapes):
    """Each (strength, place, width) has the levels -((strength - j) / width)^2, by Pöschl and Teller."""
    first, second = (*shapes, (0.0, 0.0, 1.0))[:2]
    return lambda x: sum(
        -s * (s + 1) / (width * jnp.cosh((x - place) / width)) ** 2 for s, place, width in (first, second)
    )


@given(st.floats(-12, 12), st.floats(-30, 30), st.sampled_from([-1, 1]), st.floats(-5, 5))
def test_a_string_in_any_units_runs_from_its_finite_end(length, tension, sign, offset):
    length, tension = 10.0**length, sign * 10.0**tension
    unit = tension * (PI / length) ** 2
    spectrum = jaxrsc.eigs(
        lambda x, u, lam: tension * u[2] + (lam - offset * unit) * u[0],
        fixed_at(0.0, length),
        order=2,
        domain=(0, length),
        k=3,
    )
    assert_allclose(spectrum.values / unit, FIRST**2 + offset, atol=1e-10)
    x = np.linspace(0, length, 7)
    assert_allclose(spectrum.mode(1)(x) * np.sqrt(length / 2), np.sin(2 * PI * x / length), atol=1e-10)
    with pytest.raises(IndexError):
        spectrum.mode(len(spectrum.values))


@pytest.mark.parametrize(
    ("potential", "expected"),
    [
        (wells((3.5, 0.0, 1.0)), -((3.5 - np.arange(3)) ** 2)),
        (wells((3.5, 0.0, 1e-10)), -((3.5e10 - 1e10 * np.arange(3)) ** 2)),
        (wells((2.001, 0.0, 1.0)), -((2.001 - np.arange(3)) ** 2)),
        (wells((2.5, 0.0, 1.0), (4.0, 200.0, 1.0)), [-16, -9, -6.25]),
        (wells((1.5, -15.0, 1.0), (1.5, 15.0, 1.0)), [-2.25, -2.25, -0.25]),
    ],
    ids=["plain", "tiny", "weakly bound", "a deeper one far off", "two alike"],
)
def test_no_bound_state_is_missed(potential, expected):
    found = levels(potential, (-INF, INF)).values
    assert_allclose(found[:2], expected[:2], rtol=1e-10)
    assert_allclose(found[2], expected[2], rtol=1e-5 if expected[0] == expected[1] else 1e-9)  # they tunnel


def test_a_deep_narrow_well_beside_a_weakly_bound_state():
    """Its mode is unresolved in the panels around it, and far from the shift, as a spurious one is."""
    found = levels(wells((1.2, 12.0, 1.0), (1.0, -9.0, 0.06)), (-INF, INF), tol=1e-8).values
    assert_allclose(found, [-1 / 0.06**2, -1.44, -0.04], rtol=1e-4)


def test_more_bound_states_than_there_are():
    spectrum = levels(wells((1.5, 0.0, 1.0)), (-INF, INF), strict=False)
    assert spectrum.status == Status.NO_LIMIT and "fewer than `k`" in spectrum.message
    assert_allclose(spectrum.values[:2], [-2.25, -0.25])


def test_a_point_in_the_continuous_spectrum_is_refused_before_any_refinement():
    def near(point):
        return levels(wells((3.5, 0.0, 1.0)), (-INF, INF), near=point, max_panels=None, strict=False)

    inside = near(30.0)
    assert inside.status == Status.NO_LIMIT and "`near`" in inside.message and len(inside.mode(0).edges) < 9
    assert_allclose(near(-7.0).values, [-6.25, -2.25, -12.25], rtol=1e-10)


def test_hydrogen_and_its_modes():
    spectrum = levels(lambda r: -2 / r, (0, INF))
    r = np.array([0.1, 1.0, 30.0, 1e9])
    assert_allclose(spectrum.values, -1 / FIRST**2, rtol=1e-10)
    assert_allclose(spectrum.mode(0)(r), 2 * r * np.exp(-r), atol=1e-10)


def test_a_narrow_well_where_the_other_modes_vanish():
    def potential(x):
        return 1e4 * jnp.minimum(x * x, 1) + wells((1.0, 2.3, 1 / 150))(x)

    assert_allclose(levels(potential, (-1, 1, 4)).values, [1e4 - 150**2, 100, 300], rtol=1e-10)


def test_a_well_between_the_nodes_behind_a_barrier():
    """One long panel sees it, but the first short ones do not; and a loose `tol` does not feel it from afar."""
    potential = wells((2.0, 2.09, 0.05))
    found = levels(
        lambda x: potential(x) + 400 * jnp.exp(-((x / 0.4) ** 2)) + 30 * (1 + jnp.tanh(5 * x)), (-4, 4), tol=1e-4
    )
    assert_allclose(found.values[:2], [60 - 40**2, 60 - 20**2], rtol=1e-4)


def test_a_singular_mode():
    roots = zeros_of(lambda x: special.jv(1.3, x), np.linspace(1, 12, 50))
    assert_allclose(levels(lambda r: (1.3**2 - 0.25) / r**2, (0, 1)).values, roots**2, rtol=1e-10)


@pytest.mark.parametrize(
    ("robin", "mass", "bound"),
    [(25.0, 0.0, -625), (200.0, 0.0, -4e4), (1e5, 0.0, -1e10), (1e12, 0.0, -1e24), (0.0, 1e-3, -1e6)],
)
def test_a_mode_that_a_condition_binds(robin, mass, bound):
    spectrum = string(lambda u, lam: [u(0.0, 1) + (robin - mass * lam) * u(0.0), u(1.0)], length=1.0)
    roots = zeros_of(lambda w: w * np.cos(w) - (robin - mass * w * w) * np.sin(w), np.linspace(1, 7, 50))
    assert_allclose(spectrum.values, [bound, *roots**2], rtol=1e-10)


def test_with_n_only_a_condition_that_can_bind_is_a_failure():
    def held(robin):
        return string(lambda u, lam: [u(0.0), u(1.0, 1) + robin * u(1.0)], length=1.0, n=24, strict=False)

    assert held(-1e9).status == Status.UNRESOLVED
    for robin in (100.0, 1e30):
        roots = zeros_of(lambda w, h=robin: w * np.cos(w) / h + np.sin(w), np.linspace(1, 10, 50))
        assert held(robin).success
        assert_allclose(held(robin).values, roots**2, rtol=1e-9)


def test_a_condition_binds_a_mode_of_a_first_order_system():
    spectrum = jaxrsc.eigs(
        lambda x, u, lam: u[1] + jnp.array([-u[0][1], lam * u[0][0]]),
        lambda u, lam: [u(0.0)[1] + 3e6 * u(0.0)[0], u(1.0)[0]],
        order=1,
        shape=2,
        domain=(0, 1),
        k=1,
        max_panels=PANELS,
    )
    assert_allclose(spectrum.values, -9e12, rtol=1e-10)


def test_a_distant_well_that_a_polynomial_makes():
    """Each well is harmonic to a millionth, and the tilt lowers the far one by 1."""
    found = levels(lambda x: (x * (x - 1000)) ** 2 - x / 1000, (-INF, INF)).values
    assert_allclose(found, [999, 1000, 2999], rtol=1e-7)


def test_jumps_get_an_edge_each():
    def mismatch(energy):
        k, q = np.sqrt(energy), np.sqrt(200 - energy)
        return k / np.tan(0.4 * k) + q / np.tanh(0.6 * q)

    def lowest(height, place):
        return levels(lambda x: jnp.where(x > place, height, 0.0), (0, 1))

    spectrum = lowest(200.0, 0.4)
    assert_allclose(spectrum.values[0], optimize.brentq(mismatch, 20, 60, xtol=1e-14), rtol=1e-10)
    assert_allclose(spectrum.mode(0).edges, [0, 0.4, 1], rtol=1e-14)
    assert np.isnan(jax.jvp(lambda place: lowest(200.0, place).values[0], (0.4,), (1.0,))[1])


def test_a_narrow_well_in_one_component_of_a_system():
    """The narrow well's level is that of Pöschl and Teller, since the rest of its potential is constant."""

    def equation(x, u, lam):
        second = 1e4 + wells((0.05, 0.777, 2e-4))(x)
        return -u[2] + (jnp.array([1e4 * x * x, second]) - lam) * u[0]

    spectrum = jaxrsc.eigs(equation, fixed_at(-1.0, 1.0), order=2, shape=2, k=2, tol=1e-7, max_panels=PANELS)
    assert_allclose(spectrum.values, [1e4 - 250**2, 100], rtol=1e-7)


def test_values_far_to_the_side():
    """The two wells of i sin(2 pi x) are harmonic: lam = +-i V + (1 -+ i) pi sqrt(V) - pi^2 / 4, to order V^-1/2."""
    spectrum = jaxrsc.eigs(
        lambda x, u, lam: -u[2] + (1e6j * jnp.sin(2 * PI * x) - lam) * u[0],
        fixed_at(0.0, 1.0),
        order=2,
        domain=(0, 0.5, 1),
        k=2,
        max_panels=PANELS,
    )
    upper = 1e6j + (1 - 1j) * PI * 1e3 - PI**2 / 4
    assert_allclose(spectrum.values, [upper, upper.conjugate()], rtol=0, atol=0.01)


@pytest.mark.parametrize("speed", [40.0, 100.0])
def test_modes_that_convection_makes_grow_by_many_decades(speed):
    def equation(x, u, lam):
        return u[2] - speed * u[1] + lam * u[0]

    spectrum = jaxrsc.eigs(equation, fixed_at(0.0, 1.0), order=2, domain=(0, 1), k=3, max_panels=PANELS)
    assert_allclose(spectrum.values, speed**2 / 4 + (PI * FIRST) ** 2, rtol=1e-10)


def test_more_copies_of_a_value_than_a_block_holds():
    """Six deep wells have one lowest level, to rounding. It and the next are Mathieu's a_0 and a_1."""
    spectrum = jaxrsc.eigs(
        lambda x, u, lam: -u[2] + (1000 * jnp.sin(x) ** 2 - lam) * u[0],
        fixed_at(-PI / 2, 5.5 * PI),
        order=2,
        domain=(-PI / 2, 5.5 * PI),
        k=7,
        max_panels=PANELS,
    )
    assert_allclose(spectrum.values, 500 + special.mathieu_a([0] * 6 + [1], 250), rtol=1e-9)


@pytest.mark.parametrize(("rate", "domain"), [(1.0, (0, 1)), (1e7, (0, 0.5, 1))])
def test_a_number_in_the_eigenvector(rate, domain):
    """The field drives h but does not feel it, so h has a mode of its own, in which the field vanishes."""
    spectrum = jaxrsc.eigs(
        lambda x, c, lam, p: c[2] - lam * c[0],
        lambda c, lam, p: [c(0.0), c(1.0, 1), (rate - lam) * p["h"] - c(1.0)],
        order=2,
        domain=domain,
        unknowns={"h": 0.0},
        k=3,
        max_panels=PANELS,
    )
    assert_allclose(spectrum.values, [rate, -(PI**2) / 4, -9 * PI**2 / 4], rtol=1e-10)
    assert_allclose([spectrum.unknowns(0)["h"], spectrum.mode(0)(1.0)], [1, 0], atol=1e-8)
    assert_allclose(spectrum.unknowns(1)["h"], np.sqrt(2) / (rate + PI**2 / 4), rtol=1e-8)


def test_a_flow_is_told_which_constraint_it_lacks():
    def stokes(z, fields, lam):
        u, w, p = fields
        return u[2] - lam * u[0] + p[0], w[2] - lam * w[0] - p[1], w[1] + u[0]

    with pytest.raises(ValueError, match="Residual 2 of `equation` has no highest derivative"):
        jaxrsc.eigs(stokes, lambda fields, lam: [own(z) for own in fields[:2] for z in (-1.0, 1.0)], order=(2, 2, 1))


def test_a_black_holes_overtone_is_as_accurate_as_is_claimed():
    """Its left vector is singular at x = 0, which is infinity. The values are Leaver's (1985), to nine digits."""

    def lower(x, value, slope, omega):
        s = -4j * omega
        return (2 * x - 3 * x * x + s * (1 - 2 * x * x)) * slope - (6 - 3 * x + 2 * x * s + s * s * (1 + x)) * value

    spectrum = jaxrsc.eigs(
        lambda x, u, omega: x * x * (1 - x) * u[2] + lower(x, u[0], u[1], omega),
        lambda u, omega: [lower(x, u(x), u(x, 1), omega) for x in (0.0, 1.0)],
        order=2,
        domain=(0, 1),
        near=0.37 - 0.09j,
        k=2,
        n=30,
    )
    errors = abs(spectrum.values / np.array([0.373671684 - 0.088962316j, 0.346710997 - 0.273914875j]) - 1)
    assert 1e-8 < errors.max() <= spectrum.error_estimate < 1e-5


def test_a_panel_too_long_for_a_dense_matrix():
    assert_allclose(string(n=1100).values, FIRST**2, rtol=1e-10)


def test_many_layers():
    stiffness = 1.0 + 3 * (np.arange(20) % 2)

    def end_value(w):
        state = np.array([0, 1.0])
        for a in stiffness:
            q = w / np.sqrt(a)
            state = np.array([[np.cos(q), np.sin(q) / (a * q)], [-a * q * np.sin(q), np.cos(q)]]) @ state
        return state[0]

    table = jnp.asarray(stiffness)
    spectrum = jaxrsc.eigs(
        lambda x, u, lam: table[x.astype(int)] * u[2] + lam * u[0],
        fixed_at(0.0, 20.0),
        order=2,
        domain=np.arange(21),
        interfaces=lambda i, left, right, lam: [left[0] - right[0], table[i] * left[1] - table[i + 1] * right[1]],
        k=3,
        max_panels=PANELS,
    )
    assert_allclose(spectrum.values, zeros_of(end_value, np.linspace(0.1, 0.7, 50)) ** 2, rtol=1e-10)


def test_near_a_high_value_and_on_one():
    assert_allclose(string(near=500**2 - 10, max_panels=None).values, [500**2, 499**2, 501**2], rtol=1e-12)
    assert_allclose(string(near=25, max_panels=None).values, [25, 16, 36], rtol=1e-12)


def test_a_cantilever_and_a_column_have_no_spurious_values():
    def beam(k, ends):
        def constraints(u, lam):
            return [u(0.0), u(0.0, 1), *(u(1.0, j) for j in ends)]

        return jaxrsc.eigs(lambda x, u, lam: u[4] - lam * u[k], constraints, order=4, domain=(0, 1), k=3).values

    roots = zeros_of(lambda w: np.cos(w) * np.cosh(w) + 1, np.linspace(1, 9, 50))
    assert_allclose(beam(0, (2, 3)), roots**4, rtol=1e-10)
    (middle,) = zeros_of(lambda w: np.tan(w) - w, np.linspace(4, 4.6, 5))
    assert_allclose(beam(2, (0, 1)), -4 * np.array([PI, middle, 2 * PI]) ** 2, rtol=1e-10)


def test_a_complex_operator_on_the_whole_line():
    spectrum = levels(lambda x: 1j * x * x, (-INF, INF), max_panels=None)
    assert_allclose(spectrum.values, np.sqrt(1j) * (2 * FIRST - 1), rtol=1e-10)


def test_a_system_whose_least_stable_values_are_far_from_the_axis():
    coupling = jnp.array([[12.0, 300, 0], [-300, 12, 0], [0, 0, 0]])
    spectrum = jaxrsc.eigs(
        lambda x, u, lam: u[2] + coupling @ u[0] - lam * u[0],
        fixed_at(0.0, PI),
        order=2,
        shape=3,
        domain=(0, PI),
        k=3,
        dtype=complex,
    )
    assert_allclose(spectrum.values, [11 + 300j, 11 - 300j, 8 + 300j], rtol=1e-10)


def test_a_damped_string():
    assert_allclose(damped(0.5, dtype=complex).values, -0.5 + 1j * np.sqrt([0.75, 0.75, 3.75]) * [1, -1, 1], rtol=1e-10)
    with pytest.raises(jaxrsc.SolveError, match="dtype=complex"):
        damped(0.5)
    assert not damped(1.0, dtype=complex, tol=1e-10, strict=False).success  # critical damping is defective


def test_a_double_value_has_orthogonal_modes():
    spectrum = ring(0.0)
    x = np.linspace(0, 2 * PI, 16, endpoint=False)
    modes = np.array([spectrum.mode(i)(x) for i in range(5)])
    assert_allclose(spectrum.values, [0, 1, 1, 4, 4], atol=1e-10)
    assert_allclose(modes @ modes.T * 2 * PI / 16, np.eye(5), atol=1e-10)


def test_derivatives_in_a_cluster():
    """From the series of Mathieu's values: -q^2 / 2; 1 -+ q - q^2 / 8; 4 - q^2 / 12 and 4 + 5 q^2 / 12."""

    def parts(q):
        values = ring(q).values
        return jnp.stack([values[0], values[1] + values[2], values[3] + values[4], values[1]])

    assert_allclose(jax.jacrev(parts)(0.0), [0, 0, 0, np.nan], atol=1e-10)
    assert_allclose(jax.jacrev(lambda tension: ring(0.0, tension).values)(2.0), [0, 1, 1, 4, 4], atol=1e-10)
    assert_allclose(jax.hessian(parts)(0.0), [-1, -0.5, 2 / 3, np.nan], rtol=1e-9)


def test_two_derivatives_of_a_value_and_a_mode_in_the_domain():
    def measure(length):
        spectrum = string(length=length, n=24)
        return spectrum.values[1] + spectrum.mode(1)(0.3)

    def exact(length):
        return (2 * PI / length) ** 2 + jnp.sqrt(2 / length) * jnp.sin(2 * PI * 0.3 / length)

    lengths = jnp.array([1.0, 2.0])
    assert_allclose(*(jax.jit(jax.vmap(jax.hessian(f)))(lengths) for f in (measure, exact)), rtol=1e-9)


def test_subspace_iteration_on_one_panel_misses_nothing():
    """With a mode that a condition binds, with none, and with one too far out for it."""

    def values(robin):
        return string(lambda u, lam: [u(0.0, 1) + robin * u(0.0), u(1.0)], length=1.0, n=96).values

    robins = np.array([25.0, 5.0, -3.0, 100.0])
    for robin, found in zip(robins, jax.jit(jax.vmap(values))(robins), strict=True):
        waves = zeros_of(lambda w, h=robin: w * np.cos(w) - h * np.sin(w), np.linspace(1, 10, 50))
        bound = zeros_of(lambda w, h=robin: w - h * np.tanh(w), np.linspace(1, 101, 50))
        assert_allclose(found, [*-(bound**2), *waves**2][:3], rtol=1e-9)


def test_a_traced_batch_on_one_panel_on_many_and_failed():
    def ground(stiffness):  # its energy is sqrt(stiffness), and its density at the centre sqrt(energy / pi)
        spectrum = levels(lambda x: stiffness * x * x, (-9, 9), max_panels=32)
        return spectrum.values[0] + spectrum.mode(0)(0.0) ** 2

    stiffness = np.array([1.0, 1e6, np.nan])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ground)))(stiffness)
    assert_allclose(values, stiffness**0.5 + stiffness**0.25 / np.sqrt(PI), rtol=1e-10)
    assert_allclose(slopes, stiffness**-0.5 / 2 + stiffness**-0.75 / (4 * np.sqrt(PI)), rtol=1e-8)


def test_the_gradient_of_a_complex_search_can_be_traced():
    def lowest(stiffness):
        return levels(lambda x: stiffness * x * x, (-9, 9), dtype=complex).values[0].real

    assert jax.eval_shape(jax.jit(jax.grad(lowest)), 1.0).shape == ()


def test_a_derivative_is_never_wrong_for_want_of_points():
    def energy(height):
        return levels(lambda x: height * jnp.exp(-(((x - 1) / 0.003) ** 2)), (0, PI), n=24).values[0]

    assert np.isnan(jax.grad(energy)(0.0))
    assert np.isnan(jax.grad(lambda c: levels(lambda x: 1e-3 * (x > c), (0, PI), n=24).values[0])(1.0))


def test_an_operator_without_eigenvalues():
    with pytest.raises(jaxrsc.SolveError):
        string(lambda u, lam: [u(0.0), u(0.0, 1)])


def test_fewer_values_than_asked_for():
    def steklov(k):
        def constraints(u, lam):
            return [u(-1.0, 1) + lam * u(-1.0), u(1.0, 1) - lam * u(1.0)]

        return jaxrsc.eigs(lambda x, u, lam: u[2] - u[0], constraints, order=2, k=k, n=24, strict=False)

    assert steklov(2).success
    spectrum = steklov(3)
    assert spectrum.status == Status.NO_SOLUTION
    assert_allclose(spectrum.values, [np.tanh(1), 1 / np.tanh(1), np.nan])


def by_parts(z, first, second):
    return jax.lax.complex(first * z.real, second * z.imag)


def test_a_complex_number_may_be_scaled_part_by_part():
    """As newer versions of JAX do whenever the other number is real."""

    def powers(z, r):
        parts = [(r * z.real, r * z.imag), (r - z.real, -z.imag), (z.real / r, z.imag / r), (z.real + r, z.imag)]
        parts += [(r - z.real, z.imag), (r / z.real, r / z.imag), (z.imag, z.real), (r * z.real, z.imag / r)]
        return [2 * z * z, (r - z / 3) * r, *(jax.lax.complex(*pair) for pair in parts)]

    assert output_powers(trace("f", powers, 1j, 1.0).graph, range(1)) == (2, 1, 1, 1, 1, 1, 3, 3, 3, 3)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (lambda u, lam: lam * u[0] + 1, {}, "`equation` must be homogeneous"),
        (
            lambda u, lam: lam * u[0],
            {"constraints": lambda u, lam: [u(0.0) - 1, u(1.0)]},
            "`constraints` must be homog",
        ),
        (lambda u, lam: lam * u[0] ** 2, {}, "`equation` must be linear in u"),
        (lambda u, lam: 1j * lam * u[0].conj(), {}, "`equation` must be linear in u"),
        (lambda u, lam: 1j * lam * by_parts(u[0], 2.0, 3.0), {}, "`equation` must be linear in u"),
        (lambda u, lam: 1j * lam * by_parts(u[0], 2.0, -2.0), {}, "`equation` must be linear in u"),
        (lambda u, lam: lam**3 * u[0], {}, "degree at most 2"),
        (lambda u, lam: u[0] / lam, {}, "degree at most 2"),
        (lambda u, lam: lam * u[0], {"constraints": lambda u, lam: [u(0.0), u(lam)]}, "`constraints`"),
        (lambda u, lam: u[0], {}, "uses lam"),
        (lambda u, lam: lam * u[0], {"k": 501}, "`k`"),
        (lambda u, lam: lam * u[0], {"k": 25}, "Raise `n`"),
        (lambda u, lam: lam * u[0], {"near": [1, 2]}, "`near`"),
        (lambda u, lam: lam * u[0], {"near": 1j, "dtype": float}, "`dtype`"),
    ],
)
def test_refusals(term, options, message):
    options = {"constraints": fixed_at(0.0, 1.0), "order": 2, "domain": (0, 1), "k": 3, "n": 24} | options
    with pytest.raises(ValueError, match=message):
        jaxrsc.eigs(lambda x, u, lam: u[2] + term(u, lam), **options)


def test_a_spectrum_prints_pickles_and_plots():
    spectrum = pickle.loads(pickle.dumps(string(n=24)))
    assert [line.split() for line in repr(spectrum).splitlines()[1:3]] == [["i", "value"], ["0", "1.00000000000"]]
    with pytest.raises(IndexError, match="Raise `k`"):
        spectrum.mode(3)
    plt.switch_backend("Agg")
    assert_allclose(jaxrsc.plot_spectrum(spectrum).lines[0].get_data(), [FIRST**2, [0, 0, 0]])
    x, y = jaxrsc.plot_solution(spectrum).lines[2].get_data()
    assert_allclose(y, np.sqrt(2 / PI) * np.sin(3 * x), atol=1e-9)
    plt.close("all")


def with_a_spring(stiffness, **options):
    """A string with a narrow spring."""

    def equation(x, u, lam):
        return u[2] + (lam - stiffness * jnp.exp(-(((x - 0.7513) / 1e-4) ** 2)) / (1e-4 * np.sqrt(PI))) * u[0]

    return jaxrsc.eigs(equation, lambda u, lam: [u(0.0), u(1.0)], order=2, domain=(0, 1), k=1, **options)


def test_a_feature_between_the_nodes():
    slope = 2 * np.sin(0.7513 * PI) ** 2
    assert_allclose(with_a_spring(1e-3, tol=1e-6).values, PI**2 + 1e-3 * slope, rtol=1e-6)
    assert with_a_spring(1.0, n=24, strict=False).status == Status.UNRESOLVED
    assert np.isnan(jax.grad(lambda stiffness: with_a_spring(stiffness, n=24).values[0])(0.0))


def test_a_second_derivative_through_a_moving_kink_is_lost():
    def lowest(c):
        def equation(x, u, lam):
            return u[2] + (lam - 0.01 * abs(x - c)) * u[0]

        return jaxrsc.eigs(equation, lambda u, lam: [u(0.0), u(1.0)], order=2, domain=(0, 1), k=1, n=24).values[0]

    assert np.isnan(jax.jacfwd(jax.jacfwd(lowest))(0.37))
