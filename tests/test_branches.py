"""`follow`, against closed forms. Equations take their numbers as arguments, so that few are compiled."""

import dataclasses
import pickle
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import BRATU_FOLD, bratu, bratu_lam, bratu_peak, ignition, unit_ends
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ellipk, jv

import jaxrsc
from jaxrsc import Status

ON_UNIT = {"order": 2, "domain": (0, 1)}


def parameters(points):
    return [point.parameter for point in points]


def follow_ignition(start=0.5, eps=0.0, unit=1.0, lam_unit=1.0, **options):
    options = {"within": (0.5, 10), **ON_UNIT, **options}
    return jaxrsc.follow(ignition, unit_ends, args=(start, eps, unit, lam_unit), **options)


def follow_column(start=1.0, *, load=(0.0, 1.0, 0.0), rest=0.0, flaw=0.0, square=0.0, unit=1.0, **options):
    """u'' + P(lam) sin(u - rest) + flaw - square (u - rest)^2 = 0, where P has the coefficients `load`."""

    def equation(x, u, lam):
        angle = u[0] / unit - rest
        return u[2] / unit + (load[0] + lam * (load[1] + lam * load[2])) * jnp.sin(angle) + flaw - square * angle**2

    options = {"guess": rest * unit, **ON_UNIT, **options}
    return jaxrsc.follow(
        equation, lambda u, lam: [u(0.0) - rest * unit, u(1.0) - rest * unit], args=(start,), **options
    )


def buckled_angle(load):
    return brentq(lambda angle: 4 * ellipk(np.sin(angle / 2) ** 2) ** 2 - load, 1e-9, 3, xtol=1e-15)


def follow_curve(terms, start, slope, offset=0.0, **options):
    """The plane curve sum of terms[i, j] a^i lam^j = 0, as a problem whose solution is u = (a + offset) x."""
    table = np.zeros((7, 7))
    table[: len(terms), : len(terms[0])] = terms

    def constraints(u, lam):
        return [
            u(0.0),
            jnp.stack([(u(1.0) - offset) ** i for i in range(7)]) @ table @ jnp.stack([lam**j for j in range(7)]),
        ]

    options = {"guess": lambda x: (slope + offset) * x, "within": (-2, 2), **ON_UNIT, **options}
    return jaxrsc.follow(lambda x, u, lam: u[2], constraints, args=(start,), **options)


CIRCLE = [[-1, 0, 1], [0, 0, 0], [1, 0, 0]]


def test_bratus_diagram():
    branch = follow_ignition()
    assert branch.success and "end of `within`" in branch.message and not branch.branch_points
    heights = np.array([point.solution(0.5) for point in branch.points])
    assert_allclose(parameters(branch.points), bratu_lam(heights), rtol=1e-10)
    assert (np.diff(heights) > 0).all() and parameters(branch.points)[:: len(heights) - 1] == [0.5, 0.5]
    assert np.hypot(np.diff(heights) / np.ptp(heights), np.diff(parameters(branch.points)) / 3).max() < 0.25
    (fold,) = branch.folds
    assert_allclose([fold.parameter, fold.solution(0.5)], BRATU_FOLD, rtol=1e-10)
    assert_allclose([sol(0.5) for sol in branch.at(1.0)], [bratu_peak(1.0), bratu_peak(1.0, 11.0)], rtol=1e-10)
    assert [len(branch.at(value)) for value in (0.4, 0.5, fold.parameter - 1e-7, fold.parameter, 4)] == [0, 2, 2, 1, 0]
    assert "fold, parameter=3.5138307191" in repr(fold) and "folds=[3.513830719]" in repr(branch)


def test_a_point_is_a_guess():
    upper = follow_ignition().points[-1]
    assert_allclose(bratu(0.6, guess=upper, n=60)(0.5), bratu_peak(0.6, 13.0), rtol=1e-10)


def test_a_second_branch_compiles_nothing(compilations):
    follow_ignition().at(1.0)
    before = len(compilations)
    assert len(follow_ignition(1.0, 0.1, within=(1, 5)).at(2.0)) == 2 and len(compilations) == before


@settings(max_examples=8)
@given(st.integers(-15, 15), st.integers(-15, 15), st.sampled_from([0.0, 1e-6, 1.0]), st.sampled_from([4, 1e5, np.inf]))
def test_no_unit_and_no_range_matters(decades, lam_decades, start, high):
    unit, lam_unit = 10.0**decades, 10.0**lam_decades
    options = {"within": (0, high * lam_unit), "stop": lambda point: point.solution(0.5) > 3 * unit}
    branch = follow_ignition(start * lam_unit, 0.0, unit, lam_unit, **options)
    assert branch.success and "`stop`" in branch.message and len(branch.points) < 120
    assert_allclose([[p.parameter / lam_unit, p.solution(0.5) / unit] for p in branch.folds], [BRATU_FOLD], rtol=1e-10)


@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-6, 0, -1e-6])
def test_close_folds_are_found_and_an_inflection_is_none(gap):
    """lam = 5 + (a - 3)^3 - gap (a - 3)."""
    terms = [[3 * gap - 22, -1], [27 - gap, 0], [-9, 0], [1, 0]]
    branch = follow_curve(terms, -3.0, 1.0, within=(-3, 20))
    places = 3 + np.sqrt(gap / 3) * np.array([-1, 1]) if gap > 0 else []
    assert branch.success and not branch.branch_points
    assert_allclose([point.solution(1.0) for point in branch.folds], places, rtol=1e-9)


@settings(max_examples=40)
@given(
    st.lists(st.integers(-40, 40), min_size=2, max_size=5, unique=True),
    st.sampled_from([0.0, 5.0, 300.0]),
    st.integers(0, 3),
)
def test_every_fold_of_a_polynomial(twentieths, offset, decades):
    """An offset makes the solution's motion look small, and a wide range lets the steps grow."""
    places = np.sort(twentieths) / 20
    lam = np.polynomial.Polynomial.fromroots(places).integ()
    reach = 1.1 * 10**decades * max(abs(lam(np.linspace(-2.5, 2.5))))
    terms = np.stack([lam.coef, -np.eye(len(lam.coef))[0]], axis=1)
    options = {"within": (-reach, reach), "direction": int(np.sign(lam.deriv()(-2.5)))}
    branch = follow_curve(terms, lam(-2.5), -2.5, offset, stop=lambda p: p.solution(1.0) > offset + 2.2, **options)
    assert branch.success and not branch.branch_points
    assert_allclose([point.solution(1.0) - offset for point in branch.folds], places, atol=1e-7)


@pytest.mark.parametrize("offset", [1e5, -1e6])
def test_a_large_offset_hides_no_fold(offset):
    """lam = a^3 - 3 a."""
    branch = follow_curve([[0, -1], [-3, 0], [0, 0], [1, 0]], -18.0, -3.0, offset, within=(-18, 18))
    assert branch.success and len(branch.points) < 100
    assert_allclose(parameters(branch.folds), [2, -2], rtol=1e-8)


def follow_switch(centre, width, *, gain=0.0, load=0.0):
    """The `gain` puts a narrow switch in a constraint. Without one, u = 0, and `load` has a narrow peak in lam."""

    def equation(x, u, lam):
        return u[2] + load * (1 + 1 / (1 + ((lam - centre) / width) ** 2)) * jnp.sin(u[0])

    def constraints(u, lam):
        return [u(0.0), u(1.0) - gain * width * jnp.tanh((u(1.0) - centre) / width) - float(gain > 0) * lam]

    return jaxrsc.follow(equation, constraints, args=(0.0,), within=(0, 10), **ON_UNIT)


@pytest.mark.parametrize(("centre", "width"), [(3.7, 0.1), (8.31, 1e-3), (0.77, 1e-6)])
def test_a_small_hysteresis_loop(centre, width):
    branch, half = follow_switch(centre, width, gain=2.0), width * (np.sqrt(2) - np.arcsinh(1))
    assert branch.success and len(branch.at(centre)) == 3
    assert_allclose(parameters(branch.folds), [centre + half, centre - half], rtol=1e-10)


@pytest.mark.parametrize(("centre", "width"), [(1.54, 0.2), (6.02, 1e-3), (4.4, 1e-6)])
def test_a_brief_instability_that_the_branch_does_not_feel(centre, width):
    branch, half = follow_switch(centre, width, load=5.1), width * np.sqrt(1 / (np.pi**2 / 5.1 - 1) - 1)
    assert branch.success
    assert_allclose(parameters(branch.branch_points), [centre - half, centre + half], rtol=1e-10)


def test_a_small_loop_at_an_interface():
    """u is linear on each side, so lam = a - 2 width tanh((a - 3.7) / width), where a = u(1)."""

    def source(i, left, right, lam):
        return [right[0] - left[0], right[1] - left[1] + 4e-3 * jnp.tanh((left[0] - 3.7) / 1e-3)]

    options = {"order": 2, "domain": (0, 1, 2), "interfaces": source, "args": (0.0,), "within": (0, 10), "n": 6}
    branch = jaxrsc.follow(lambda x, u, lam: u[2], lambda u, lam: [u(0.0), u(2.0) - 2 * lam], **options)
    assert_allclose(parameters(branch.folds), 3.7 + 1e-3 * (np.sqrt(2) - np.arcsinh(1)) * np.array([1, -1]), rtol=1e-10)


def test_a_small_loop_where_the_peak_of_a_profile_meets_a_switch():
    """With the energy integral, half the length is the integral of du / sqrt(2 (V(peak) - V(u))) from 0 to the peak."""
    centre, width, height = 4.38, 1e-3, 6.0

    def equation(x, u, lam):
        return u[2] + 8 * lam + height * jax.nn.sigmoid((u[0] - centre) / width)

    def half_length(lam, peak):
        def integrand(t):  # u = peak - t^2
            switched = np.logaddexp(0, (peak - centre) / width) - np.logaddexp(0, (peak - t * t - centre) / width)
            return 2 * t / np.sqrt(16 * lam * t * t + 2 * height * width * switched)

        return quad(integrand, 0, np.sqrt(peak), points=[0.1, 0.3, 0.5], epsabs=1e-12, epsrel=1e-12)[0]

    def extreme(sign, *bounds):
        def signed_lam(peak):
            return -sign * brentq(lambda lam: half_length(lam, peak) - 0.5, 3, 5, xtol=1e-13)

        return -sign * minimize_scalar(signed_lam, bounds=centre + np.array(bounds), options={"xatol": 1e-8}).fun

    options = {"args": (0.0,), "within": (0, 50), "stop": lambda point: point.solution(0.5) > centre + 0.1}
    branch = jaxrsc.follow(equation, unit_ends, **options, **ON_UNIT)
    assert_allclose(parameters(branch.folds), [extreme(1, -0.02, 0), extreme(-1, 0.005, 0.5)], rtol=1e-9)


def test_faint_folds_of_a_spiral_whose_core_narrows():
    def equation(r, u, lam):
        return u[2] + 2 * u[1] / r + lam * jnp.exp(u[0])

    options = {"args": (0.0,), "within": (0, 5), "stop": lambda point: point.solution(0.0) > 27, **ON_UNIT}
    branch = jaxrsc.follow(equation, lambda u, lam: [u(0.0, 1), u(1.0)], **options)
    swings = np.array(parameters(branch.folds)) - 2
    assert branch.success and len(swings) == 6 and len(branch.points[-1].solution.u.edges) > 3
    # Near the singular solution, each half turn shrinks the spiral by the factor that linearising gives.
    assert_allclose(swings[-1] / swings[-2], -np.exp(-np.pi / np.sqrt(7)), rtol=5e-3)
    assert_allclose([point.solution(1.0, 1) for point in branch.folds], -2, rtol=1e-9)  # by the scaling symmetry


def test_a_closed_branch():
    branch = follow_curve(CIRCLE, 0.0, 1.0)
    assert branch.success and "closed" in branch.message and abs(branch.points[-1].parameter) < 1e-12
    assert_allclose(parameters(branch.folds), [1, -1], rtol=1e-10)
    for value in (0.0, 0.6):
        assert_allclose([sol(1.0) for sol in branch.at(value)], np.sqrt(1 - value**2) * np.array([1, -1]), rtol=1e-10)
    again = follow_curve(CIRCLE, 0.0, None, guess=branch.folds[0], within=(-1, 1), direction=-1)
    assert "closed" in again.message and again.points[1].solution(1.0) < 0
    assert_allclose(parameters(again.folds), [-1, 1], rtol=1e-10)


@pytest.mark.parametrize("gap", [1e-2, 1e-3])
def test_it_keeps_to_the_middle_of_three_close_circles(gap):
    def constraints(u, lam):
        radius = u(1.0) ** 2 + lam**2 - 1
        return [u(0.0), radius * (radius - gap) * (radius + gap)]

    branch = jaxrsc.follow(
        lambda x, u, lam: u[2], constraints, args=(0.0,), within=(-2, 2), guess=lambda x: x, **ON_UNIT
    )
    assert "closed" in branch.message and not branch.branch_points
    assert_allclose([np.hypot(point.parameter, point.solution(1.0)) for point in branch.points], 1, rtol=1e-10)


def test_a_figure_of_eight_is_not_closed_where_it_crosses_itself():
    terms = [[0, 0, -1, 0, 1], [0] * 5, [1, 0, 0, 0, 0]]
    branch = follow_curve(terms, 0.5, 0.5)
    for own in (branch, follow_curve(terms, 0.5, None, guess=branch.branch_points[0])):
        assert "closed" in own.message
        assert_allclose(parameters(own.folds), [1, -1], rtol=1e-10)
        assert_allclose(parameters(own.branch_points), [0, 0], atol=1e-10)


@pytest.mark.parametrize(("start", "within", "direction"), [(-1e3, (-1e3, 2e3), 1), (1e4, (8e3, 1e4), -1)])
def test_every_buckling_load_is_found_though_the_branch_shows_none(start, within, direction):
    branch, loads = follow_column(start, within=within, direction=direction), (np.pi * np.arange(1, 40)) ** 2
    assert branch.success and not branch.folds
    assert_allclose(
        parameters(branch.branch_points), [a for a in loads if within[0] < a < within[1]][::direction], 1e-10
    )


@pytest.mark.parametrize(("width", "centre"), [(0.012, 0.41), (0.003, 0.57)])
def test_the_mode_of_a_narrow_well_that_the_branch_does_not_feel(width, centre):
    """The ground state of Pöschl and Teller's well, with the ends too far away to matter."""
    power = 60 * width

    def equation(x, u, lam):
        return u[2] + (lam + power * (power + 1) / (width * jnp.cosh((x - centre) / width)) ** 2) * u[0] - u[0] ** 3

    branch = jaxrsc.follow(equation, unit_ends, args=(-9000.0,), within=(-9000, -100), **ON_UNIT)
    assert_allclose(parameters(branch.branch_points), [-3600], rtol=1e-10)


@pytest.mark.parametrize(("drag", "m"), [(1.0, 1.0), (1.0, 0.0), (0.0, 1.5)])
def test_a_disc_with_its_singular_centre(drag, m):
    """The modes are Bessel functions of order m, times a power of r."""

    def equation(r, u, lam):
        return u[2] + drag * u[1] / r + (lam + ((1 - drag) ** 2 / 4 - m * m) / r**2) * u[0] - u[0] ** 3

    def constraints(u, lam):
        return [(m > 0) * u(0.0) + (m == 0) * u(0.0, 1), u(1.0)]

    branch = jaxrsc.follow(equation, constraints, args=(1.0,), within=(1, 25), **ON_UNIT)
    assert branch.success
    assert_allclose(parameters(branch.branch_points), [brentq(lambda k: jv(m, k), 2, 5, xtol=1e-15) ** 2], rtol=1e-10)


def test_the_bend_of_the_jacobian_does_not_blur_a_branch_point():
    branch = follow_column(0.0, load=(1.0, 0.0, 1.0), within=(0, 50), stop=lambda p: p.parameter > 4, tol=1e-13)
    assert branch.success
    assert_allclose(parameters(branch.branch_points), [np.sqrt(np.pi**2 - 1)], rtol=1e-13)


def test_two_close_branch_points_of_one_mode():
    branch = follow_column(0.0, load=np.pi**2 * np.array([1e-4, 2, -1]), within=(0, 2.3))
    assert_allclose(parameters(branch.branch_points), [0.99, 1.01], rtol=1e-10)


@pytest.mark.parametrize(("rest", "unit"), [(0.0, 1.0), (0.0, 1e-9), (0.0, 1e9), (1.0, 1.0)])
def test_both_sides_of_a_pitchfork(rest, unit):
    options = {"within": (1, 25), "rest": rest, "unit": unit}
    (point,) = follow_column(**options).branch_points
    for side in (1, -1):
        branch = follow_column(guess=pickle.loads(pickle.dumps(point)), direction=side, **options)
        assert branch.success and not branch.folds and not branch.branch_points
        for load in (9.8697, 20):
            assert_allclose(
                [sol(0.5) / unit - rest for sol in branch.at(load)], [side * buckled_angle(load)], rtol=1e-8
            )


def test_the_tip_of_a_pitchfork_is_no_fold_and_leads_back_to_the_straight_column():
    branch = follow_column(20.0, within=(1, 20), guess=lambda x: 2 * jnp.sin(np.pi * x), direction=-1)
    assert not branch.folds
    assert_allclose(parameters(branch.branch_points), [np.pi**2], rtol=1e-10)
    assert_allclose(branch.points[-1].solution(0.5), -buckled_angle(20), rtol=1e-10)
    straight = follow_column(within=(1, 20), guess=branch.branch_points[0], direction=-1)
    assert straight.success and straight.points[-1].parameter == 1 and straight.points[-1].solution(0.5) == 0


def test_direction_is_that_of_the_parameter_where_a_branch_crosses_at_a_slant():
    (point,) = follow_column(within=(8, 12), square=-1.0, start=8.0).branch_points
    ends = [follow_column(within=(8, 12), square=-1.0, guess=point, direction=side).points[-1] for side in (1, -1)]
    assert ends[0].parameter == 12 and ends[0].solution(0.5) < 0
    assert ends[1].solution(0.5) > 0


@pytest.mark.parametrize(("rest", "flaw", "n"), [(0.0, 1e-7, None), (1.0, 1e-7, None), (1.0, -1e-6, 60)])
def test_a_flawed_column_has_no_branch_point(rest, flaw, n):
    branch = follow_column(within=(1, 20), rest=rest, flaw=flaw, n=n)
    assert branch.success and not branch.branch_points and not branch.folds
    assert_allclose(branch.points[-1].solution(0.5) - rest, np.sign(flaw) * buckled_angle(20), rtol=1e-4)


def test_patterns_leave_a_uniform_state_past_its_fold():
    def equation(x, u, lam):
        return u[2] - u[0] + lam * jnp.exp(u[0])

    branch = jaxrsc.follow(
        equation, lambda u, lam: [u(0.0, 1), u(3.0, 1)], order=2, domain=(0, 3), args=(0.01,), within=(1e-3, 1)
    )
    levels = 1 + (np.pi * np.arange(3) / 3) ** 2
    found = [[point.parameter, point.solution(1.0)] for point in (*branch.folds, *branch.branch_points)]
    assert_allclose(found, np.transpose([levels * np.exp(-levels), levels]), rtol=1e-10)


@pytest.mark.parametrize("split", [0.0, 1e-7, 1e-2])
def test_a_system_with_two_branch_points_that_all_but_coincide(split):
    def equation(x, u, lam):
        return u[2] + lam * u[0] * jnp.array([1, 1 + split]) - u[0] ** 3

    branch = jaxrsc.follow(equation, unit_ends, shape=(2,), args=(1.0,), within=(1, 20), **ON_UNIT)
    assert_allclose(parameters(branch.branch_points), sorted({np.pi**2 / (1 + split), np.pi**2}), rtol=1e-10)


def test_bound_states_on_the_whole_line():
    def follow(**options):
        return jaxrsc.follow(
            lambda x, u, lam: u[2] + (lam + 6 / jnp.cosh(x) ** 2) * u[0] - u[0] ** 3,
            lambda u, lam: [u(-np.inf), u(np.inf)],
            order=2, domain=(-np.inf, np.inf), args=(-6.0,), within=(-6, -0.5), **options,
        )  # fmt: skip

    trivial = follow()
    assert_allclose(parameters(trivial.branch_points), [-4, -1], rtol=1e-10)
    (soliton,), x = follow(guess=trivial.branch_points[0]).at(-1.0), np.linspace(-9, 9, 7)
    assert_allclose(soliton(x), 2 / np.cosh(x), atol=1e-9)


def test_unknowns_a_moving_domain_and_an_interface():
    """A point source in the middle of a domain that grows with the temperature there."""

    def interface(i, left, right, length, lam):
        return [right[0] - left[0], right[1] - left[1] + lam * jnp.exp(left[0]) / length]

    branch = jaxrsc.follow(
        lambda x, u, length, lam: u[2],
        lambda u, length, lam: [u(0.0), u(length), length - 1 - u(length / 2)],
        order=2, domain=lambda length, lam: (0, length / 2, length), interfaces=interface, unknowns=1.0,
        args=(0.1,), within=(0.1, 5), max_panels=8,
    )  # fmt: skip
    (fold,) = branch.folds  # lam = 4 u exp(-u) at the source
    assert_allclose([fold.parameter, fold.solution.unknowns, fold.solution(1.0)], [4 / np.e, 2, 1], rtol=1e-10)
    for own in (branch, pickle.loads(pickle.dumps(branch))):
        heights = np.array([sol(sol.unknowns / 2) for sol in own.at(1.0)])
        assert_allclose(4 * heights * np.exp(-heights), [1, 1], rtol=1e-10)
        assert_allclose([sol.u.domain[1] for sol in own.at(1.0)], 1 + heights, rtol=1e-10)


def test_complex_values_in_single_precision():
    def equation(x, u, lam):
        return u[2] + 1j * lam * jnp.exp(u[0].imag)

    branch = jaxrsc.follow(equation, unit_ends, args=(np.float32(1),), within=(1, 5), n=20, **ON_UNIT)
    (fold,) = branch.folds
    assert fold.parameter.dtype == np.float32 and fold.solution(0.5).dtype == np.complex64
    assert_allclose([fold.parameter, fold.solution(0.5) / 1j], BRATU_FOLD, rtol=1e-4)


def test_it_passes_a_corner_and_stops_where_the_equation_ends():
    def equation(x, u, lam):
        return u[2] + abs(lam) + jnp.sqrt(1 - lam)

    branch = jaxrsc.follow(equation, unit_ends, args=(-1.0,), within=(-1, 2), **ON_UNIT)
    assert not branch.success and "goes no further than" in branch.message and not branch.folds
    assert_allclose(branch.points[-1].parameter, 1, rtol=1e-6)
    assert_allclose([sol(0.5) for sol in branch.at(0.75)], [1.25 / 8], rtol=1e-10)
    assert jaxrsc.follow(equation, unit_ends, args=(-1.0,), within=(-1, 0.999), **ON_UNIT).success


def test_it_says_why_it_cannot_go_on():
    short = follow_ignition(max_steps=3)
    assert short.status == Status.STEP_LIMIT and "`max_steps`" in short.message and len(short.points) == 4
    blown = follow_ignition(within=(0, 5), n=60, tol=1e-10)
    assert blown.status == Status.UNRESOLVED and "`n`" in blown.message
    (fold,) = follow_ignition(n=60).folds  # with `n`, `tol` is loose, but a fold is still placed as well as can be
    assert_allclose([fold.solution(0.5), blown.folds[0].solution(0.5)], BRATU_FOLD[1], rtol=1e-10)
    outwards = follow_ignition(direction=-1)
    assert len(outwards.points) == 1 and "other `direction`" in outwards.message


def test_an_interrupt_keeps_the_points_and_the_bar_counts_them(capsys):
    def press_ctrl_c(point):
        if point.solution(0.5) > 1.5:
            raise KeyboardInterrupt

    branch = follow_ignition(stop=press_ctrl_c, progress=True)
    assert branch.status == Status.INTERRUPTED and "interrupted" in branch.message and len(branch.folds) == 1
    assert_allclose([sol(0.5) for sol in branch.at(1.0)], [bratu_peak(1.0)], rtol=1e-10)
    assert re.search(rf"parameter 3.* {len(branch.points) - 1} points.*folds=1", capsys.readouterr().err)


def test_without_a_first_solution_it_fails_as_solve_does():
    with pytest.raises(jaxrsc.SolveError):
        follow_ignition(5.0)
    branch = pickle.loads(pickle.dumps(follow_ignition(5.0, strict=False)))
    assert not branch.success and "no solution to start from" in branch.message and branch.at(5.0) == ()


def test_a_stored_branch_still_gives_the_solutions_between_its_points():
    branch = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: leaf, follow_ignition())))
    for value in (0.7, 2.0, 3.51):
        assert_allclose(bratu_lam(np.array([sol(0.5) for sol in branch.at(value)])), [value] * 2, rtol=1e-11)
    with pytest.raises(jaxrsc.SolveError):  # so near a fold, an interpolant cannot vouch for `tol`
        branch.at(BRATU_FOLD[0] - 1e-10)
    assert not dataclasses.replace(branch, _is_strict=False).at(BRATU_FOLD[0] - 1e-10)[0].success


def test_the_diagram_marks_the_special_points():
    plt.switch_backend("Agg")
    straight, ax = follow_column(within=(1, 25)), plt.subplots()[1]
    buckled = follow_column(within=(1, 25), guess=straight.branch_points[0], direction=-1)
    for branch in (straight, straight, buckled):
        assert jaxrsc.plot_branch(branch, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["branch point"]
    assert_allclose(ax.lines[1].get_xydata(), [[np.pi**2, 0]], rtol=1e-9)
    assert_allclose(ax.lines[-1].get_xydata()[-1], [25, -buckled_angle(25)], rtol=1e-9)
    marks = jaxrsc.plot_branch(follow_ignition(), lambda sol: sol(0.5)).lines[1]
    assert_allclose(marks.get_xydata(), [BRATU_FOLD], rtol=1e-9)
    with pytest.raises(ValueError, match="one real number"):
        jaxrsc.plot_branch(straight, lambda sol: sol(np.zeros(2)))
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 0.1}, "outside `within`"),
        ({"start": 1j}, r"`args\[0\]`"),
        ({"start": np.ones(2)}, r"`args\[0\]`"),
        ({"within": (3, 1)}, "`within` must"),
        ({"within": 3}, "`within` must"),
        ({"direction": 0}, "`direction`"),
        ({"max_steps": 10**6}, "`max_steps`"),
        ({"stop": True}, "`stop`"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        follow_ignition(**options)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda a: jax.vmap(f)(a[None])])
def test_it_refuses_a_trace(transform):
    for function in (follow_ignition, lambda a: follow_ignition(eps=a), lambda a: follow_column(flaw=a, within=(1, 2))):
        with pytest.raises(TypeError, match="outside jit"):
            transform(function)(jnp.asarray(0.6))
