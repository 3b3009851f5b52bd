"""Growth rates, alone and along branches. The oracles are closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import BRATU_FOLD, bratu, unit_ends
from scipy.linalg import eigvals
from scipy.optimize import brentq

import jaxrsc
from jaxrsc import Status
from jaxrsc._branches import hopf
from jaxrsc._problem.pencil import pencil_of
from jaxrsc._statement.perturbation import parse_mass, perturbed, steady_from
from jaxrsc._statement.posing import pose

UNIT = {"order": 2, "domain": (0.0, 1.0)}
SQUARES = (np.pi * np.arange(1, 4)) ** 2


def heat(x, u, lam):
    return u[2] + lam * jnp.exp(u[0])


def bratu_rate(lam):
    """The potential is 2 a^2 sech^2(a y), with y = x - 1/2. So the even mode is q cos(q y) - a tanh(a y) sin(q y)."""
    a = brentq(lambda a: 2 * a - np.sqrt(2 * lam) * np.cosh(a / 2), 0, 2.3, xtol=1e-15)
    return -(brentq(lambda q: q * np.cos(q / 2) - a * np.tanh(a / 2) * np.sin(q / 2), 0.1, np.pi, xtol=1e-15) ** 2)


def test_a_rate_and_its_gradient_through_the_solution():
    def rate(lam, mass):
        return jaxrsc.stability(heat, unit_ends, bratu(lam), args=(lam,), mass=mass, k=1, **UNIT).values[0].real

    value, slopes = jax.value_and_grad(rate, (0, 1))(2.0, 4.0)
    assert_allclose([value, slopes[1]], [bratu_rate(2) / 4, -bratu_rate(2) / 16], rtol=1e-10)
    assert_allclose(slopes[0], (bratu_rate(2.0001) - bratu_rate(1.9999)) / 8e-4, rtol=1e-7)


def test_a_trace_turns_bad_input_into_failures():
    def rates(solution, mass):
        return jaxrsc.stability(heat, unit_ends, solution, args=(2.0,), mass=mass, k=1, n=24, strict=False, **UNIT)

    longer = jaxrsc.solve(heat, lambda u, _: [u(0.0), u(1.1)], args=(2.0,), order=2, domain=(0.0, 1.1))
    members = bratu(2.0), bratu(2.0), bratu(5.0, strict=False), longer
    found = jax.jit(jax.vmap(rates))(jax.tree.map(lambda *own: jnp.stack(own), *members), jnp.array([1.0, -1, 1, 1]))
    assert found.status.tolist() == [Status.SUCCESS, Status.ILL_POSED, Status.NONFINITE, Status.BAD_DOMAIN]
    assert_allclose(found.values[:, 0].real, [bratu_rate(2), np.nan, np.nan, np.nan])
    assert "sign" in found.message


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"mass": -1.0}, ValueError, "sign"),
        ({"mass": 0}, ValueError, "other than 0"),
        ({"mass": [1.0, 2.0]}, ValueError, "one for each component"),
        ({"mass": 1j}, ValueError, "real"),
        ({"mass": jnp.exp}, ValueError, "varies"),
        ({"order": 4}, ValueError, "is of order 2"),
        ({"shape": (2,)}, ValueError, "another shape"),
        ({"domain": (0.0, 2.0)}, ValueError, "another domain"),
        ({"solution": jnp.sin}, TypeError, "must be the Solution"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        jaxrsc.stability(heat, unit_ends, **{"solution": bratu(2.0), "args": (2.0,), "k": 1, **UNIT} | change)


def test_a_failed_solution_is_refused():
    with pytest.raises(ValueError, match="failed"):
        jaxrsc.stability(heat, unit_ends, bratu(5.0, strict=False), args=(5.0,), **UNIT)


def coupled(x, u, second, zeroth):
    return second @ u[2] + zeroth @ u[0]


def test_systems():
    def rates(second, zeroth, **options):
        problem = {"args": (np.array(second, float), np.array(zeroth, float)), "n": 24, **UNIT}
        rest = jaxrsc.solve(coupled, unit_ends, shape=(2,), **problem)
        return jaxrsc.stability(coupled, unit_ends, rest, k=3, **problem, **options).values

    assert_allclose(rates([[1, 0], [0, -1]], [[0, -1], [-50, 1]], mass=[2, 0]), (-SQUARES - 50 / (1 + SQUARES)) / 2)
    with pytest.raises(ValueError, match="sign"):
        rates([[1, 0], [0, -1e-4]], np.eye(2))
    waves = [[0, -1], [1, 0]], -np.eye(2)  # Schrödinger's equation, damped
    with pytest.raises(ValueError, match="near"):
        rates(*waves)
    assert_allclose(rates(*waves, near=0.5j), np.array([1j, -1j, 4j]) * np.pi**2 - 1)
    assert_allclose(rates(np.eye(2), np.diag([0, 100]), near=-SQUARES[0]), [100 - SQUARES[2], *-SQUARES[:2]])


def test_rates_that_pile_up_behind_the_first():
    """The second component does not diffuse. With q = (j pi)^2 - 10, the rates solve (lam + q) (lam + 1) + 4 = 0."""
    problem = lambda x, u: (u[0][2] + 10 * u[0][0] - u[1][0], 4 * u[0][0] - u[1][0]), lambda u: unit_ends(u[0])
    stated = {"order": (2, 0), "domain": (0.0, 1.0)}
    found = jaxrsc.stability(*problem, jaxrsc.solve(*problem, **stated), k=2, **stated).values
    assert_allclose(found, np.roots([1, SQUARES[0] - 9, SQUARES[0] - 6]), rtol=1e-10)


# --- The eigenproblem alone, by a dense solver ---


def dense_rates(equation, constraints, k, mass=1.0, **problem):
    """The rates from the pencil's matrices, which spares compiling the eigensolver for each shape."""
    solution, stated = jaxrsc.solve(equation, constraints, **problem), {"interfaces": None, "shape": None, "args": ()}
    stated |= problem | {"guess": solution, "unknowns": solution.unknowns}
    posed = pose(equation, constraints, **stated).problem
    linear = perturbed(posed, steady_from(posed, solution), parse_mass(mass, posed.packing))
    pencil = pencil_of(linear, linear.fixed_mesh)
    size = linear.panels * linear.layout.size
    units = np.eye(size, dtype=complex).reshape(size, linear.panels, -1).swapaxes(0, 1)
    first, second = np.asarray(pencil.images(units)).swapaxes(1, 2).reshape(2, size, size)
    values = eigvals(first, -second)
    values = values[abs(values) < 1e3]
    return solution, values[np.argsort(-values.real - 1e-6 * values.imag)][:k]


def test_a_travelling_wave_of_the_ginzburg_landau_equation():
    b, c, q, square = 1 + 0.7j, 1 - 0.4j, 2 * np.pi, 20.0

    def wave(x):
        return square**0.5 * jnp.exp(1j * q * x)

    def equation(x, u):  # The forcing fixes the phase, and lowers every rate by 1.
        return b * u[2] + (b * q * q + c * (square - abs(u[0]) ** 2)) * u[0] + wave(x) - u[0]

    def sidebands(j):
        rows = np.array([[b * (j * j + 2 * j) * q * q + c * square, c * square]] * 2)
        rows[1] = np.conj([c * square, b * (j * j - 2 * j) * q * q + c * square])
        return -1 - np.linalg.eigvals(rows)

    _, found = dense_rates(equation, lambda u: [u(0.0) - u(1.0), u(0.0, 1) - u(1.0, 1)], 5, guess=wave, n=36, **UNIT)
    exact = np.concatenate([sidebands(j) for j in range(-3, 4)])
    assert_allclose(found, exact[np.argsort(-exact.real - 1e-6 * exact.imag)][:5], rtol=1e-9)


def test_a_flux_and_an_integral_that_enter_nonlinearly():
    # About u = x, the equation is v_t = v'' - 2 v. The last constraint is that the integral of x v is zero.
    def equation(x, u):
        return (jaxrsc.diff(x + u[1] ** 2) ** 2 - 1) / 4 + jnp.exp(2 * x - 2 * u[0]) - 1

    def constraints(u):
        return [u(0.0), jaxrsc.integrate(lambda x, v: v[0] ** 2, u) ** 3 - 1 / 27]

    _, found = dense_rates(equation, constraints, 1, guess=lambda x: x, n=24, **UNIT)
    assert_allclose(found, -(brentq(lambda q: np.tan(q) - q, 4, 4.6) ** 2) - 2, rtol=1e-9)


def test_a_free_boundary():
    # At a fixed x the change vanishes at both ends, since u' is zero at the one that moves.
    _, found = dense_rates(
        lambda x, u, end: u[2] - 1,
        lambda u, end: [u(0.0) - 2, u(end), u(end, 1)],
        3,
        order=2,
        domain=lambda end: (0.0, end),
        guess=lambda x: (2.1 - x) ** 2 / 2,
        unknowns=2.1,
        n=24,
    )
    assert_allclose(found, -SQUARES / 4, rtol=1e-9)


def test_a_source_at_an_interface():
    def source(i, left, right):
        return [left[0] - right[0], right[1] - left[1] + jnp.exp(left[0])]

    solution, found = dense_rates(lambda x, u: u[2], unit_ends, 1, order=2, domain=(0, 0.4, 1), interfaces=source, n=24)
    gain = np.exp(solution(0.4))
    assert_allclose(found, -(brentq(lambda q: q / np.tan(0.4 * q) + q / np.tan(0.6 * q) - gain, 1, 4) ** 2), rtol=1e-9)


# --- Along branches ---


def test_bratus_branch_loses_stability_at_its_fold(compilations):
    def diagram(low):
        return jaxrsc.follow(heat, unit_ends, args=(low,), within=(low, 10), mass=1.0, **UNIT)

    branch = diagram(1.0)
    assert branch.success and not branch.hopf_points and "hopf_points=[]" in repr(branch)
    assert all(point.unstable == (point.solution(0.5) > BRATU_FOLD[1] + 1e-6) for point in branch.points)
    before = len(compilations)
    assert diagram(2.0).success and len(compilations) == before
    assert abs(jaxrsc.stability(heat, unit_ends, branch.folds[0], k=1, **UNIT).values[0]) < 1e-9
    with pytest.raises(ValueError, match="sign"):
        jaxrsc.follow(heat, unit_ends, args=(1.0,), within=(1, 10), mass=-1.0, **UNIT)


def spirals(growth, diffusion, within=(0, 1), **options):
    """With g a quadratic in the parameter p, the rates are g - diffusion j^2 +- 2i, for j = 0, 1, ..."""

    def equation(x, u, p, growth, diffusion):
        return diffusion / np.pi**2 * u[2] + jnp.polyval(growth, p) * u[0] + 2 * jnp.array([-u[0][1], u[0][0]])

    options |= {"args": (float(within[0]), np.array(growth, float), diffusion), "within": within, "shape": (2,)}
    return jaxrsc.follow(equation, lambda u, *_: [u(0.0, 1), u(1.0, 1)], mass=1.0, tol=1e-8, **UNIT, **options)


@pytest.mark.parametrize(
    ("growth", "diffusion", "places", "last"),
    [
        (-np.poly([0.4311, 0.4331]), 1.0, [0.4311, 0.4331], 0),  # A pair crosses and returns within one step,
        (-np.poly([0.4321 + 1e-3j, 0.4321 - 1e-3j]).real, 1.0, [], 0),  # or just fails to.
        ([0, 1, -0.9905], 1e-3, 0.9905 + 1e-3 * np.arange(4) ** 2, 8),  # Four cross in one step, and k must grow.
        ([0, 1, -1], 1.0, [1], 0),  # A step ends on the Hopf point.
        ([0, 0.5, 0], 1.0, [], 2),  # The branch starts on one.
        ([0, 0, 0], 1.0, [], 0),  # A pair is neutral throughout.
    ],
)
def test_hopf_points(growth, diffusion, places, last):
    branch = spirals(growth, diffusion)
    assert branch.success and branch.points[-1].unstable == last
    assert_allclose([point.parameter for point in branch.hopf_points], places, rtol=1e-8)
    assert_allclose([point.frequency for point in branch.hopf_points], 2, rtol=1e-8)
    for point in branch.points:
        assert point.unstable == 2 * (np.polyval(growth, point.parameter) - diffusion * np.arange(9) ** 2 > 1e-8).sum()


def test_hopf_points_are_shown_and_stored():
    branch = spirals(-np.poly([0.4311, 0.4331]), 1.0, (0.4, 0.9), stop=lambda point: point.parameter > 0.44)
    branch = pickle.loads(pickle.dumps(branch))
    assert "hopf_points=[0.431" in repr(branch) and len(branch.at(0.4315)) == len(branch.at(0.4311)) == 1
    assert all(words in repr(branch.hopf_points[0]) for words in ("Hopf point", "unstable=0", "frequency="))
    *curves, marks = jaxrsc.plot_branch(branch).lines
    assert [curve.get_linestyle() for curve in curves] == ["-", "--", "-"] and marks.get_label() == "Hopf point"
    assert_allclose([curves[1].get_xdata()[[0, -1]], marks.get_xdata()], [[0.4311, 0.4331]] * 2)


def test_a_branch_fails_where_its_modes_cannot_be_counted(monkeypatch):
    monkeypatch.setattr(hopf, "_MOST_RATES", 8)
    branch = spirals([0, 1, -0.9905], 1e-3)
    assert not branch.success and "cannot be counted" in branch.message and branch.points[-1].unstable == 0
