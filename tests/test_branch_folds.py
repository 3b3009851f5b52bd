"""`fold`. It shares compiled stages with `follow`, whose tests come next."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import BRATU_FOLD, ignition, unit_ends
from scipy.optimize import brentq

import jaxrsc
from jaxrsc import Status

ON_UNIT = {"order": 2, "domain": (0, 1)}


def hump(height):
    return lambda x: height * jnp.sin(np.pi * x)


def ignition_limit(lam=3.0, eps=0.0, unit=1.0, lam_unit=1.0, **options):
    return jaxrsc.fold(ignition, unit_ends, args=(lam, eps, unit, lam_unit), **ON_UNIT, **options)


@pytest.mark.parametrize(("unit", "lam_unit"), [(1.0, 1.0), (1e-9, 1e12), (1e9, 1e-12)])
@pytest.mark.parametrize(("lam", "height"), [(3.0, 1.0), (0.0, 0.0), (0.01, 8.0)])
def test_bratus_fold_from_any_guess_in_any_units(unit, lam_unit, lam, height):
    point = ignition_limit(lam * lam_unit, 0.0, unit, lam_unit, guess=hump(height * unit))
    assert_allclose([point.parameter / lam_unit, point.solution(0.5) / unit], BRATU_FOLD, rtol=1e-10)


def test_it_finds_the_nearer_of_two_folds():
    """`follow` finds folds in another way, so each is the other's oracle."""
    branch = jaxrsc.follow(ignition, unit_ends, args=(1.0, 0.2, 1.0, 1.0), within=(1, 6), **ON_UNIT)
    first, second = (float(point.solution(0.5)) for point in branch.folds)
    for point in branch.points:
        if not first * 1.5 < (height := point.solution(0.5)) < second / 2:
            found = pickle.loads(pickle.dumps(ignition_limit(eps=0.2, guess=point)))
            assert_allclose(found.solution(0.5), first if height < second / 2 else second, rtol=1e-9)
    assert ignition_limit(eps=0.24, guess=branch.folds[1]).solution(0.5) > 5  # past the inflection, so still the second
    onward = jaxrsc.follow(
        ignition, unit_ends, args=(1.0, 0.2, 1.0, 1.0), within=(1, 6), guess=found, direction=-1, **ON_UNIT
    )
    assert_allclose([point.solution(0.5) for point in onward.folds], [first], rtol=1e-9)


def test_a_batch_of_limits_has_two_derivatives_and_its_own_failures():
    def limit(width, eps):
        def equation(x, u, lam):
            return ignition(x, u, lam, eps, 1.0, 1.0)

        options = {"order": 2, "domain": (0, width), "args": (3.0,), "guess": hump(1.0), "n": 24}
        return jaxrsc.fold(equation, lambda u, lam: [u(0.0), u(width)], **options).parameter

    def with_derivatives(width, eps):
        return jax.jvp(lambda own: jax.value_and_grad(limit)(own, eps), (width,), (1.0,))

    widths = np.array([0.9, 1.1, 1.0])
    (values, slopes), (_, bends) = jax.jit(jax.vmap(with_derivatives))(widths, np.array([0, 0, 0.3]))
    exact = BRATU_FOLD[0] * np.array([widths**-2, -2 * widths**-3, 6 * widths**-4]) * [[1, 1, np.nan]]
    assert_allclose([values, slopes, bends], exact, rtol=1e-8)


def test_the_limit_rises_with_eps_as_the_mode_foretells():
    """d lam / d eps = lam * the mean of u^2 with the weight v exp(u); Bratu's u and v are known at the fold."""
    x, weights = np.polynomial.legendre.leggauss(40)
    s = np.arccosh(np.exp(BRATU_FOLD[1] / 2)) * x
    u, v = BRATU_FOLD[1] - 2 * np.log(np.cosh(s)), 1 - s * np.tanh(s)
    exact = BRATU_FOLD[0] * np.average(u**2, weights=weights * v * np.exp(u))
    assert_allclose(jax.grad(lambda eps: ignition_limit(eps=eps, guess=hump(1.0)).parameter)(0.0), exact, rtol=1e-9)


def test_where_there_is_no_fold_it_fails():
    with pytest.raises(jaxrsc.SolveError, match="No fold"):
        ignition_limit(5.0, 0.3, guess=hump(5.0))
    for height, square in [(0.0, 0.0), (0.5, 0.0), (0.5, 1.0)]:  # a branch point is no fold

        def equation(x, u, lam, square=square):
            return u[2] + lam * jnp.sin(u[0]) - square * u[0] ** 2

        point = jaxrsc.fold(equation, unit_ends, args=(np.pi**2,), guess=hump(height), strict=False, n=60, **ON_UNIT)
        assert not point.success or abs(point.parameter - np.pi**2) > 0.1


def test_a_jump_that_moves_with_the_solution_is_refused():
    def equation(x, u, lam):
        return u[2] + lam * jnp.exp(u[0]) * (1 + 0.01 * (u[0] > 0.5))

    options = {"args": (3.0,), "guess": hump(1.0), "n": 60, "strict": False, **ON_UNIT}
    assert jaxrsc.fold(equation, unit_ends, **options).status == Status.UNRESOLVED
    branch = jaxrsc.follow(equation, unit_ends, within=(1, 4), **{**options, "args": (1.0,), "guess": None})
    assert branch.status == Status.UNRESOLVED and "jumps" in branch.message and not branch.folds


def test_a_kink_makes_the_only_curvature():
    """Above 1 / 2, u - 3 / 10 is a cosine, and below it u is a parabola. That gives lam as a function of the peak."""

    def equation(x, u, lam):
        return u[2] + lam * (1 + 5 * jnp.maximum(u[0] - 0.5, 0))

    def lam_at(peak):
        angle = np.arccos(0.2 / (peak - 0.3))
        slope = np.sqrt(5) * (peak - 0.3) * np.sin(angle)
        return 4 * (angle / np.sqrt(5) + np.sqrt(slope**2 + 1) - slope) ** 2

    peak = brentq(lambda peak: lam_at(peak + 1e-30j).imag, 0.501, 1, xtol=1e-15)
    options = {"args": (4.06,), "within": (4.06, 5), "guess": lambda x: 2.04 * x * (1 - x), **ON_UNIT}
    (followed,) = jaxrsc.follow(equation, unit_ends, **options).folds
    for point in followed, jaxrsc.fold(equation, unit_ends, args=(0.0,), guess=followed, **ON_UNIT):
        assert_allclose([point.parameter, point.solution(0.5)], [lam_at(peak), peak], rtol=3e-10)


def test_unknowns_that_move_a_reading_and_a_weight():
    """u = 2 x - x^2 / 2 has the integral 16 / 3, so lam = u(p) - p^2, which is greatest at p = 2 / 3."""

    def constraints(u, p, lam):
        return [u(0.0), u(0.0, 1) - 2, u(p) - u.integral(lambda x: p**2 + 0 * x) * 3 / 16 - lam]

    options = {
        "order": 2,
        "domain": (0, 4),
        "unknowns": 0.5,
        "args": (0.5,),
        "guess": lambda x: 2 * x - x**2 / 2,
        "n": 8,
    }
    point = jaxrsc.fold(lambda x, u, p, lam: u[2] + 1, constraints, **options)
    assert_allclose([point.parameter, point.solution.unknowns], [2 / 3, 2 / 3], rtol=1e-10)


def test_interfaces_an_integral_and_a_vector():
    """Two sources of lam exp(u), and a second component that is the square integral of the first."""
    sources = [
        lambda i, a, b, lam, c=c: [b[0] - a[0], b[1] - a[1] + c * lam * jnp.exp(a[0]) * np.array([1, 0])]
        for c in (1.0, 1.0)
    ]

    def constraints(u, lam):
        return [u(0.0)[0], u(1.0)[0], u(0.0, 1)[1], u(0.0)[1] - jaxrsc.integrate(lambda x, u: u[0][0] ** 2, u)]

    options = {"order": 2, "domain": (0, 1 / 3, 2 / 3, 1), "shape": (2,), "interfaces": sources, "args": (1.0,), "n": 6}
    point = jaxrsc.fold(lambda x, u, lam: u[2], constraints, guess=hump(1.0), **options)
    assert_allclose([point.parameter, *point.solution(0.5)], [3 / np.e, 1, 5 / 9], rtol=1e-10)
