"""What a first call compiles, and that a solve is the same inside a trace and outside."""

import re
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm
from jax import lax
from numpy.testing import assert_allclose
from problems import UNIT, bratu, bratu_peak, unit_ends

import jaxrsc
from jaxrsc import Status


def front(eps, **options):
    """tanh(x / 2 eps): smooth for a large `eps`, a layer for a small one, and nonsense for NaN."""
    return jaxrsc.solve(
        lambda x, u: eps * u[2] + u[0] * u[1],
        lambda u: [u(0.0), u(1.0) - jnp.tanh(0.5 / eps)],
        order=2,
        domain=UNIT,
        **options,
    )


def test_another_equation_compiles_its_evaluation_alone(compilations):
    jaxrsc.chebyshev_series([1.0])(0.0)  # the very first stage also tries which options XLA has
    jax.clear_caches()
    start = len(compilations)
    bratu(2.0)(0.5)
    first, start = compilations[start:], len(compilations)
    value = jaxrsc.solve(  # 1 / (1 + x), with a Robin condition on another domain
        lambda x, u: u[2] - 2 * u[0] ** 3, lambda u: [u(1.0) - 0.5, u(2.0, 1) + u(2.0) / 3], order=2, domain=(1, 2)
    )(1.5)
    second = compilations[start:]
    assert_allclose(value, 0.4, rtol=1e-10)
    assert second == ["jit(_tabulated)", "jit(_concluded)"] and len(first) <= 9, (first, second)


def test_the_panels_are_compiled_when_first_needed_and_serve_other_equations(compilations):
    assert len(front(1.0).u.edges) == 2
    start = len(compilations)
    assert len(front(1e-3).u.edges) > 2
    first, start = compilations[start:], len(compilations)
    sol = jaxrsc.solve(  # the same front, written for u + 1
        lambda x, u: 1e-3 * u[2] + (u[0] - 1) * u[1], lambda u: [u(0.0) - 1, u(1.0) - 2], order=2, domain=UNIT
    )
    second = compilations[start:]
    assert_allclose(sol(1e-3), 1 + np.tanh(0.5), rtol=1e-9)
    assert "jit(_mark_and_split)" in first and not {"jit(_step)", "jit(_mark_and_split)"} & set(second)


def test_a_gradient_shares_the_evaluation_of_its_solve(compilations):
    def middle(load):
        return jaxrsc.solve(lambda x, u: u[2] + load + u[0] ** 5, unit_ends, order=2, domain=UNIT)(0.5)

    middle(1e-3)
    start = len(compilations)
    assert_allclose(jax.grad(middle)(1e-3), 1 / 8, rtol=1e-10)
    assert "jit(_forcing)" in compilations[start:] and "jit(_tabulated)" not in compilations[start:]


def test_a_panel_that_has_failed_is_checked_no_further(compilations):
    start = len(compilations)
    sol = jaxrsc.solve_linear([0, 1, 1e-4], lambda x: 3 * x**2 + 6e-4 * x, unit_ends, domain=UNIT)
    assert_allclose(sol(0.5), 1 / 8 - 1, rtol=1e-9)
    assert compilations[start:].count("jit(_from_programs)") == 1


@pytest.fixture(scope="module")
def traced_front():
    return jax.jit(lambda eps: front(eps, strict=False))


@pytest.mark.parametrize("eps", [1.0, 0.2, 1e-2, 1e-5, np.nan])
def test_a_trace_changes_neither_status_nor_answer(eps, traced_front):
    plain, traced, x = front(eps, strict=False), traced_front(eps), np.geomspace(1e-7, 1, 50)
    assert plain.status == traced.status == (Status.NONFINITE if np.isnan(eps) else Status.SUCCESS)
    assert jax.tree.all(jax.tree.map(lambda a, b: (a.shape, a.dtype) == (b.shape, b.dtype), plain, traced))
    if plain.success:
        assert_allclose([plain(x), traced(x)], [np.tanh(x / (2 * eps))] * 2, atol=1e-9)
        assert len(plain.u.edges) == len(traced.u.edges)


def test_a_result_from_outside_a_trace_can_start_a_scan():
    def step(earlier, lam):
        sol = bratu(lam, guess=earlier)
        return sol, sol(0.5)

    lams = np.array([2.0, 3.0, 3.4])
    assert_allclose(lax.scan(step, bratu(1.0), lams)[1], [bratu_peak(lam) for lam in lams.tolist()], rtol=1e-9)


def test_unused_panels_are_zero_and_exportable():
    """So many are left uninitialised inside the trace."""
    solve = jax.jit(lambda k: jaxrsc.solve_linear([k, 1], 0, lambda u: [u(0.0) - 1], domain=UNIT, max_panels=2**16))
    for k in (1.0, 1e4, 2.0):
        jnp.full(2**21, jnp.nan).block_until_ready()  # soils the memory that the next call may get
        sol = solve(k)
        assert_allclose(sol(1 / max(k, 2)), np.exp(-k / max(k, 2)), rtol=1e-9)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(sol))
        assert (len(sol.u.edges) > 2) == (k > 2)
    assert "callback" not in jax.export.export(jax.jit(lambda k: solve(k)(1.0)))(1.0).mlir_module()


def test_a_result_read_in_a_scan_has_mixed_derivatives():
    def slope(k):  # in w, of the sum of w exp(-k x)
        sol = jaxrsc.solve_linear([k, 1], 0, lambda u: [u(0.0) - 1], domain=UNIT)
        return jax.grad(lambda w: lax.map(lambda point: w * sol(point), x).sum())(1.0)

    x = np.linspace(0, 1, 5)
    assert_allclose(jax.jit(jax.grad(slope))(2.0), -(x * np.exp(-2 * x)).sum(), rtol=1e-9)


@pytest.mark.parametrize("n", [None, 24])
def test_an_empty_batch(n):
    values, slopes = jax.vmap(jax.value_and_grad(lambda lam: bratu(lam, n=n)(0.5)))(np.zeros(0))
    assert values.shape == slopes.shape == (0,)


def test_short_arrays_are_given_up_when_the_panels_run_out():
    k = 1.5e4
    sol = jaxrsc.solve_linear(
        [k * k, 0, 1], 0, lambda u: [u(0.0), u(0.0, 1) - k], domain=UNIT, max_panels=4096, tol=1e-8
    )
    assert len(sol.u.edges) > 600
    assert_allclose(sol(0.9), np.sin(0.9 * k), atol=1e-7)


def test_debugging_for_nans_sees_only_the_result():
    with jax.debug_nans(True):
        assert_allclose(front(1e-3)(1e-3), np.tanh(0.5), rtol=1e-9)


def test_the_bar_shows_the_stage_the_panels_and_the_error(capsys):
    assert_allclose(front(1e-3, progress=True)(1e-3), np.tanh(0.5), rtol=1e-9)
    assert re.search(r"refinement.*panels=\d+, error=\d\.\de-\d+", capsys.readouterr().err)
    bratu(3.0, continue_from=(1.0,), n=24, progress=True)
    assert "continuation, 100%" in capsys.readouterr().err


def test_no_bar_unless_asked_for_outside_a_trace(capsys):
    front(1.0)
    jax.eval_shape(lambda lam: bratu(lam, n=24, progress=True), 1.0)
    jax.eval_shape(lambda: bratu(1.0, n=24, progress=True))
    assert not capsys.readouterr().err


def test_an_interrupt_stops_a_solve_between_its_steps(monkeypatch):
    steps, update = [], tqdm.tqdm.update

    def press_ctrl_c_at_the_third(bar):
        steps.append(update(bar))
        if len(steps) == 3:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(tqdm.tqdm, "update", press_ctrl_c_at_the_third)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            front(1e-5, progress=True)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(steps) == 3
    assert_allclose(front(1e-5)(1e-5), np.tanh(0.5), rtol=1e-9)
