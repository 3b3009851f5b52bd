"""The plots draw the right numbers, on the axes that they are given."""

import sys

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrsc
from jaxrsc import fit
from jaxrsc._plot import plot_coefficients, plot_history, plot_solution

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def curves(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


def test_a_solution_with_its_panels():
    solution = jaxrsc.solve_linear([0, 1, 1e-3], 0, lambda u: [u(0.0) - 1, u(1.0)], domain=(0, 1))
    given = plt.subplots()[1]
    assert plot_solution(solution, given) is given
    x, y = curves(given)["u"]
    assert (x[0], x[-1]) == (0, 1) and np.abs(np.diff(y)).max() < 0.05  # the layer is drawn smoothly
    assert_allclose(y, np.exp(-1e3 * x), atol=1e-8)
    assert_allclose([segment[0, 0] for segment in given.collections[0].get_segments()], solution.u.edges[1:-1])
    assert len(plot_coefficients(solution).lines) == len(solution.u.edges) - 1 > 1


def test_a_complex_function():
    drawn = curves(plot_solution(jaxrsc.chebyshev_series([1j, 2.0])))
    assert_allclose(drawn["Re u"][1], 2 * drawn["Re u"][0], atol=1e-14)
    assert_allclose(drawn["Im u"][1], 1)


def test_a_system_of_mixed_orders_with_a_vector_unknown():
    solution = jaxrsc.solve(
        lambda x, u: (u[0][2] - 2, u[1][1] - jnp.array([1.0, 2.0])),
        lambda u: [u[0](0.0), u[0](0.0, 1), *u[1](0.0)],
        order=(2, 1),
        guess=(0.0, np.zeros(2)),
        n=6,
    )
    ax = plot_solution(solution)
    x = curves(ax)["u[0]"][0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["u[0]", "u[1][0]", "u[1][1]"]
    assert_allclose([y for _, y in curves(ax).values()], [x**2, x, 2 * x], atol=1e-12)
    assert len(plot_coefficients(solution).lines) == 3


def test_an_infinite_domain_shows_where_the_solution_lives():
    solution = jaxrsc.solve_linear([-1, 0, 100], 0, lambda u: [u(0.0) - 1, u(np.inf)], domain=(0, np.inf))
    x, y = curves(plot_solution(solution))["u"]
    assert x[0] == 0 and 30 < x[-1] < 100
    assert_allclose(y, np.exp(-x / 10), atol=1e-8)


def test_coefficients():
    ax = plot_coefficients(jaxrsc.chebyshev_series([1.0, -0.1, 0.0, 1e-3]))
    assert ax.get_yscale() == "log"
    assert_allclose(curves(ax)["u"][1][:4], [1, 0.1, np.nan, 1e-3])


def test_the_history_of_a_batch_stops_at_each_members_last_step():
    fits = [fit(lambda k: jnp.exp(-k * np.arange(3.0)), 0.0, data) for data in ([1, 0.5, 0.3], [1, 0.9, 0.8])]
    result = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
    for line, history, steps in zip(plot_history(result).lines, result.history, result.steps, strict=True):
        assert_allclose(line.get_ydata(), history[: steps + 1])
    assert len(plot_history(fits[0]).lines) == 1


def test_what_cannot_be_plotted():
    with pytest.raises(TypeError, match="Solution or a Function"):
        plot_solution(np.ones(3))
    with pytest.raises(TypeError, match="must be the Fit"):
        plot_history(np.ones(3))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda c: plot_solution(jaxrsc.chebyshev_series(c)))(np.ones(3))
    batch = jax.vmap(lambda f: jaxrsc.solve_linear([0, 1], f, lambda u: [u(0.0)], n=4))(np.ones(2))
    with pytest.raises(ValueError, match="batch"):
        plot_solution(batch)


def test_a_missing_matplotlib_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_solution(jaxrsc.chebyshev_series([1.0]))
