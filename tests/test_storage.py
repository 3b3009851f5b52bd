import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import ends

import jaxrsc

X = np.linspace(0, 3, 7)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_each_format_still_opens(version):
    """`stored/write_sample.py` wrote the files. They must never be written again: a new format gets a new file."""
    stored = pickle.loads((Path(__file__).parent / "stored" / f"format_{version}.pickle").read_bytes())
    sol = stored["solution"]
    assert sol.success and sol.message == "Solved." and sol.error_estimate < 1e-10
    assert_allclose(sol(X), [X - 1 + np.exp(-X), np.exp(-X)], atol=1e-10)
    assert_allclose([sol.unknowns["rate"], sol.u[0](1e9), sol.u[1].integral()], [1, 1e9 - 1, 1], rtol=1e-9)
    assert_allclose(sol.u[0].derivative().antiderivative()(1e9), 1e9 - 1, rtol=1e-9)
    assert_allclose(jax.jit(lambda u: u(0.5, 1))(stored["function"]), 2 + 6j)
    assert stored["fit"].success and "slope" in str(stored["fit"])
    assert_allclose(
        [stored["fit"].params["slope"], stored["fit"].standard_errors["slope"]], [2, 0.1 / np.linalg.norm(X)]
    )
    assert stored["fit"].penalty_weight == 1 and sol.has_derivatives
    if version < 4:
        assert stored["fit"].residuals is None
    else:
        assert_allclose(stored["fit"].residuals, np.zeros(7), atol=1e-12)
        assert stored["without derivatives"].success and not stored["without derivatives"].has_derivatives
    assert_allclose(stored["fit"].propagate(lambda p: 3 * p["slope"]), [6, 0.3 / np.linalg.norm(X)])
    assert_allclose(stored["bvp"].sol(X / 3), [np.exp(X / 3)], rtol=1e-6)
    assert stored["failure"].solution.status == jaxrsc.Status.UNRESOLVED and "Raise `n`" in str(stored["failure"])
    assert stored["settings"] == [jaxrsc.GMRES(coarse=0), jaxrsc.Direct(), jaxrsc.Status.SINGULAR]


def test_a_batch_of_fits_in_format_3_propagates_its_covariances():
    covariance = np.array([[[4, -1e-9], [-1e-9, 1e-18]], [[9, np.nan], [np.nan, np.nan]]])
    errors, counts = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)), np.zeros(2, np.int32)
    fields = {"params": np.ones((2, 2)), "standard_errors": errors, "covariance": covariance, "loss": np.ones(2)}
    fits = jaxrsc._restore("Fit", 3, fields | {"history": np.ones((2, 1)), "steps": counts, "status": counts})
    fits = pickle.loads(pickle.dumps(fits))
    assert fits.penalty_weight.tolist() == [1, 1]
    assert_allclose(fits.propagate(lambda p: p[0] + 1e9 * p[1])[1], [np.sqrt(4 - 2 + 1), 3])


def test_a_stored_solution_keeps_its_breakpoints():
    stored = pickle.loads((Path(__file__).parent / "stored" / "format_3.pickle").read_bytes())["on a mesh"]
    again = jaxrsc.solve_linear([0, 0, 1], 4, ends, domain=(-1, -0.25, 1), mesh=stored)
    assert_allclose([stored(0.5), again(0.5), *again.u.edges], [-0.75, -1.5, -1, -0.25, 1])


@pytest.mark.parametrize("name", ["format_2_spectrum", "format_3", "format_4", "format_5"])
def test_a_stored_spectrum_still_opens(name):
    spectrum = pickle.loads((Path(__file__).parent / "stored" / f"{name}.pickle").read_bytes())["spectrum"]
    assert spectrum.has_derivatives and "4.0000" in repr(spectrum) and spectrum.unknowns(0) is None
    assert_allclose(spectrum.values, [1, 4])
    assert_allclose([u(X) for u in spectrum.mode(0)], np.array([np.sin(X), np.cos(X)]) / np.sqrt(np.pi), atol=1e-10)


def test_a_stored_branch_still_opens():
    branch = pickle.loads((Path(__file__).parent / "stored" / "format_2_branch.pickle").read_bytes())["branch"]
    assert branch.success and "end of `within`, at 0.25" in branch.message
    (fold,), (crossing,) = branch.folds, branch.branch_points
    assert fold.unstable is None and fold.frequency is None and not branch.hopf_points
    assert_allclose([fold.parameter, crossing.parameter], [1, (np.sqrt(17) - 1) / 8])
    assert_allclose([[sol(0.5), sol.unknowns["slope"]] for sol in branch.at(0.84)], [[-0.2, -0.4], [0.2, 0.4]])
    other = jaxrsc.follow(
        lambda x, u, p, lam: u[1] - p["slope"],
        lambda u, p, lam: [u(0.0), (u(1.0) ** 2 + lam - 1) * (u(1.0) - 2 * lam)],
        order=1, domain=(0, 1), guess=crossing, args=(0.0,), within=(0, 1), n=3,
    )  # fmt: skip
    assert_allclose(other.points[-1].solution(1.0), 2)


def test_format_5_keeps_stability_and_a_modes_unknowns():
    stored = pickle.loads((Path(__file__).parent / "stored" / "format_5.pickle").read_bytes())
    branch, spectrum = stored["with stability"], stored["with unknowns"]
    (hopf,) = branch.hopf_points
    assert (branch.points[0].unstable, branch.points[-1].unstable) == (0, 2)
    assert_allclose([hopf.parameter, hopf.frequency], [1, 2], rtol=1e-3)
    assert_allclose(spectrum.unknowns(1), 2 * np.sqrt(2 / np.pi))


def test_pickles_name_no_private_module():
    sol = jaxrsc.solve_linear([0, 0, 1], 2, ends, n=8)
    stored = pickle.loads((Path(__file__).parent / "stored" / "format_2_branch.pickle").read_bytes())
    data = pickle.dumps((sol, stored))
    names = [argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)]
    assert {name for name in names if name.startswith("jax")} == {"jaxrsc"}
    assert_allclose(pickle.loads(data)[0](0.5), -0.75)


def test_a_newer_format_is_refused():
    restore, (kind, version, fields) = jaxrsc.chebyshev_series([1.0]).__reduce__()
    with pytest.raises(ValueError, match="Upgrade"):
        restore(kind, version + 1, fields)


def test_results_pass_through_scan_and_print_briefly():
    _, sols = jax.lax.scan(
        lambda _, f: (None, jaxrsc.solve_linear([0, 0, 1], f, ends, n=8)), None, np.array([2, np.nan])
    )
    assert_allclose(sols(0.0), [-1, np.nan])
    assert repr(sols) == "Solution(1 of 2 solved, u=Function(float64, batch of shape (2,)))"
    first = repr(jax.tree.map(lambda leaf: leaf[0], sols))
    assert first.startswith("Solution(SUCCESS, u=Function(float64 on [-1, 1], 1 panel of 10 terms), error_estimate=")
