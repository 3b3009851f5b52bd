"""`solve` with solutions to `avoid`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import bratu, bratu_lam, bratu_peak, unit_ends
from scipy.special import ellipk

import jaxrsc
from jaxrsc import Status

ON_UNIT = {"order": 2, "domain": (0, 1)}
PANELS = 16  # more than are used; the default's padding would be half the time of a search in vain


def every_solution(solve):
    found = []
    while (solution := solve(avoid=found, strict=False, max_panels=PANELS)).success:
        found.append(solution)
    assert solution.status == Status.NO_OTHER and "`avoid`" in solution.message
    return found


@pytest.mark.parametrize("lam", [0.1, 1.0, 3.51])
def test_both_of_bratus_solutions_and_no_third(lam):
    found = every_solution(lambda **options: bratu(lam, **options))
    assert_allclose([sol(0.5) for sol in found], [bratu_peak(lam), bratu_peak(lam, 20.0)], rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_every_shape_of_a_column_from_the_straight_one(unit):
    def equation(x, u):
        return u[2] / unit + 50 * jnp.sin(u[0] / unit)

    found = every_solution(lambda **options: jaxrsc.solve(equation, unit_ends, **ON_UNIT, **options))
    slopes = np.sort([sol(0.0, 1) / unit for sol in found])
    assert_allclose(slopes, -slopes[::-1], atol=1e-9)
    assert_allclose(np.sqrt(50) / (2 * ellipk(slopes[:2] ** 2 / 200)), [1, 2], rtol=1e-8)  # the number of lobes


def test_solutions_that_differ_in_their_free_boundary():
    options = {"order": 2, "domain": lambda end: (0, end), "unknowns": 1.0, "n": 8}
    found = every_solution(
        lambda **rest: jaxrsc.solve(
            lambda x, u, end: u[2] + 1, lambda u, end: [u(0.0), u(0.0, 1) - 2, u(end) - 1], **options, **rest
        )
    )
    assert_allclose(sorted(sol.unknowns for sol in found), 2 + np.sqrt(2) * np.array([-1, 1]), rtol=1e-10)


def test_the_other_solution_has_the_plain_problems_derivative_in_a_batch():
    def upper(lam):
        return bratu(lam, n=40, avoid=[bratu(lam, n=40)])(0.5)

    lams = np.array([2.0, 3.0])
    peaks = np.asarray(bratu_peak(lams, 12.0))
    exact = peaks, 1e-20 / bratu_lam(peaks + 1e-20j).imag  # by a complex step
    assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(upper)))(lams), exact, rtol=1e-8)


def test_a_failure_among_those_avoided_counts_for_nothing():
    solve = functools.partial(bratu, max_panels=PANELS)
    lower, failure = solve(1.0), solve(5.0, strict=False)
    assert_allclose(solve(1.0, avoid=[failure])(0.5), bratu_peak(1.0), rtol=1e-10)
    assert_allclose(solve(1.0, avoid=[failure, lower])(0.5), bratu_peak(1.0, 11.0), rtol=1e-10)


def test_what_cannot_be_avoided():
    with pytest.raises(TypeError, match="`avoid`"):
        bratu(1.0, avoid=[jnp.sin])
    with pytest.raises(ValueError, match="same problem"):
        jaxrsc.solve(lambda x, u: u[2], unit_ends, shape=(2,), avoid=[bratu(1.0)], **ON_UNIT)
    with pytest.raises(ValueError, match="same problem"):
        jaxrsc.solve(lambda x, u: u[2], unit_ends, order=2, domain=(0, 2), avoid=[bratu(1.0)])
