"""A few of the manufactured problems that `make sweep` runs by the thousand."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import sweep
from benchmarks.manufactured import FAMILIES


@pytest.mark.parametrize("family", ["singular loads", "growth beside a plateau"])
def test_values_and_gradients_are_the_chosen_ones(family):
    cases = [sweep.draw(family, index) for index in range(3)]
    assert [sweep.outcome(case, sweep.errors(family, case)) for case in cases] == [sweep.SOLVED] * 3


@pytest.mark.parametrize("index", [5, 12, 18])
def test_components_whose_units_are_far_apart(index):
    family, case = FAMILIES["growth in systems"], sweep.draw("growth in systems", index)
    sol = sweep.solve(family, case, case.numbers)
    found = np.array(sol(case.start + case.numbers["length"])) / case.units[:-1]
    assert sol.success
    assert_allclose(found, family.solution(1.0, case.numbers), rtol=100 * case.tol)


@pytest.mark.parametrize(("name", "first", "decades"), [("chains on pieces", 350, 5), ("chains, given n", 100, 0.965)])
def test_the_noise_of_lockstep_fails_no_member(name, first, decades):
    """In float32, with units that are a few decades apart."""
    cases = [sweep.draw(name, index, decades, 1e-4) for index in range(first, first + 50)]
    with jax.enable_x64(False):
        batch = jax.tree.map(lambda *own: np.array(own, "float32"), *cases)
        measured = np.transpose(jax.jit(jax.vmap(lambda case: sweep.errors(name, case)))(batch))
    assert set(map(sweep.outcome, cases, measured)) == {sweep.SOLVED}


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
