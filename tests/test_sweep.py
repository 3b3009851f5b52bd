"""A few of the manufactured problems that `make sweep` runs by the thousand."""

import pytest

from benchmarks import sweep


@pytest.mark.parametrize("family", ["singular loads", "growth beside a plateau"])
def test_values_and_gradients_are_the_chosen_ones(family):
    cases = [sweep.draw(family, index) for index in range(3)]
    assert [sweep.outcome(case, sweep.errors(family, case)) for case in cases] == [sweep.SOLVED] * 3


@pytest.mark.parametrize(
    ("measured", "outcome"),
    [
        ((0, 1e-9, 1e-3, 0, 0, 0), sweep.FALSE_SUCCESS),
        ((0, 1e-9, 0, 0, 0, 0.1), sweep.FALSE_SUCCESS),
        ((4, 1e-5, 1e-2, 4, 1e-2, float("nan")), sweep.FALSE_SUCCESS),
        ((4, 1e-2, 1e-2, 4, 1e-2, float("nan")), sweep.FAILED),
        ((0, 1e-9, 0, 0, 0, float("nan")), sweep.FAILED),
    ],
)
def test_what_counts_as_a_false_success(measured, outcome):
    assert sweep.outcome(sweep.draw("waves", 0)._replace(tol=1e-8), measured) == outcome
