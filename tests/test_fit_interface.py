"""What `fit` accepts and refuses, and how a `Fit` prints and is stored."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxrsc import fit

X = np.arange(4.0)
Y = np.array([1.1, 2.9, 5.1, 6.9])
GAPPED = [1, 3, None, 7]


def line(p):
    return p[0] + p[1] * X


@pytest.mark.parametrize(
    "data",
    [
        [1, 3, 5, 7],
        GAPPED,
        pd.Series([1.0, 3, np.nan, 7], index=[9, 8, 7, 6]),
        pd.Series(GAPPED, dtype="Int64"),
        np.ma.masked_equal([1, 3, -999, 7], -999),
    ],
    ids=["list", "None", "pandas", "nullable", "masked"],
)
def test_kinds_of_data(data):
    assert_allclose(fit(line, np.array([0, 0]), data).params, [1, 2])


def test_a_list_stays_a_pytree_unless_the_model_needs_an_array():
    assert isinstance(fit(line, [0, 0], Y).params, list)
    assert_allclose(fit(lambda p: p @ np.stack([X**0, X]), [0, 0], Y).params, [1.06, 1.96])


def test_experiments_of_different_sizes():
    def model(p):
        return {"near": p * X, "far": p * jnp.ones(2)}

    result = fit(model, 0, {"near": list(2 * X), "far": [3, np.nan]}, sigma={"near": 1, "far": [0.5, 0.5]})
    assert_allclose(result.params, (2 * 14 + 3 * 4) / (14 + 4))
    assert_allclose(result.standard_errors, 18**-0.5)


def test_a_list_of_predictions_takes_an_array_and_a_dict_a_table():
    assert_allclose(fit(lambda p: [p, 2 * p], 0, np.array([3, 6])).params, 3)
    assert_allclose(fit(lambda p: {"a": p * X, "b": p + X}, 0, pd.DataFrame({"b": 3 + X, "a": 3 * X})).params, 3)


@pytest.mark.parametrize("sigma", [np.array([1, 2, 3, 4]), np.array([[1], [2]])])
def test_sigma_is_shared_along_an_axis(sigma):
    result = fit(lambda p: jnp.full((2, 4), p), 0, np.ones((2, 4)), sigma=sigma)
    assert_allclose(result.standard_errors, np.sum(np.ones((2, 4)) / sigma**2) ** -0.5)


def test_the_model_may_be_nan_where_data_are_missing():
    assert_allclose(fit(lambda p: jnp.log(p * (X - 0.5)), 1, [np.nan, *np.log(2 * X[1:] - 1)]).params, 2)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"data": Y[:, None]}, ValueError, r"`data` has shape \(4, 1\).*\(4,\)"),
        ({"data": 1.0}, ValueError, "`data` has shape"),
        ({"data": np.nan * Y}, ValueError, "no finite value"),
        ({"data": [1, 2, np.inf, 4]}, ValueError, "infinity"),
        ({"model": lambda p: line(p) * 1j}, TypeError, "`data` is real, but `model` predicts complex"),
        ({"data": [1j, 2, None, 4]}, TypeError, "`data` is complex, but `model` predicts real"),
        ({"model": lambda p: {"a": line(p), "b": p * 1j}, "data": {"a": Y, "b": Y[:2]}}, TypeError, "'b'.* is real"),
        ({"data": list("abcd")}, TypeError, "`data` must hold numbers"),
        ({"model": lambda p: {"y": line(p)}}, ValueError, "`data` must have the structure"),
        ({"sigma": 0}, ValueError, "`sigma` must be positive"),
        ({"sigma": [1, 1, -1, 1]}, ValueError, "`sigma` must be positive"),
        ({"sigma": np.nan}, ValueError, "`sigma` must be positive"),
        ({"sigma": 1j}, ValueError, "`sigma` must be real"),
        ({"sigma": np.ones((4, 1))}, ValueError, "`sigma` has shape"),
        ({"model": lambda p: p[0] * np.eye(4), "data": np.eye(4), "sigma": Y}, ValueError, "just one way"),
        ({"initial": {}}, ValueError, "no parameters"),
        ({"initial": [0, np.nan]}, ValueError, "`initial` holds NaN"),
        ({"initial": ["a", 1]}, TypeError, "`initial` must hold numbers"),
        ({"model": Y}, TypeError, "`model` must be a function"),
        ({"model": lambda p: None}, TypeError, "`model` must return"),
        ({"model": lambda p: np.exp(p[0]) * X}, TypeError, "jax.numpy"),
        ({"model": lambda p: jnp.log(line(p))}, ValueError, "`model` fails at `initial`"),
        ({"model": lambda p: jnp.log(line(p)), "optimizer": optax.sgd(1)}, ValueError, "`model` fails at `initial`"),
        ({"model": lambda p: jnp.sqrt(line(p))}, ValueError, "derivative of `model`"),
        ({"penalty": 0.1}, TypeError, "`penalty` must be a function"),
        ({"penalty": lambda p: p**2}, ValueError, "one real number"),
        ({"penalty": lambda p: 1 / p[0]}, ValueError, "`penalty` is not finite"),
        ({"optimizer": optax.adam}, TypeError, "optax optimiser"),
        ({"model": lambda a, b: a * b}, TypeError, "`model` must take one argument"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"max_steps": 1e3}, TypeError, "max_steps"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        fit(**{"model": line, "initial": np.zeros(2), "data": Y} | change)


def test_printing():
    result = fit(line, np.zeros(2), Y)
    assert repr(result) == f"Fit(SUCCESS, parameters=2, loss=0.032, steps={result.steps})"
    assert [row.split() for row in str(result).splitlines()[2:]] == [
        ["params[0]", "1.06", "0.11"],
        ["params[1]", "1.96", "0.057"],
    ]
    assert str(jax.tree.map(np.shape, result)).startswith("Fit(")
    assert jax.jit(lambda traced: str(traced).startswith("Fit(") and "inside a trace" in traced.message)(result)


def test_a_long_table_is_cut_and_a_failure_is_explained():
    lines = str(fit(lambda p: p["w"].sum() * X, {"w": np.zeros((5, 6))}, Y)).splitlines()
    assert lines[2].startswith("w[0, 0]") and lines[-2] == "... and 10 more" and "and 22 more" in lines[-1]


def test_pickling():
    result = fit(line, np.zeros(2), Y)
    stored = pickle.dumps(result)
    assert b"jaxrsc._" not in stored
    assert str(pickle.loads(stored)) == str(result)
    assert_allclose(pickle.loads(stored).covariance, result.covariance)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)], ids=["default", "adam"])
def test_progress_shows_the_loss_on_every_run(optimizer, capsys):
    run = jax.jit(lambda data: fit(line, np.zeros(2), data, optimizer=optimizer, progress=True))
    for gain, loss in [(1, "loss=0.032"), (2, "loss=0.128")]:
        result = run(gain * Y)
        jax.effects_barrier()
        shown = capsys.readouterr().err
        assert loss in shown and f"{result.steps}/{result.steps}" in shown


def test_progress_under_vmap_and_grad(capsys):
    slope = jax.vmap(jax.grad(lambda data: fit(lambda p: p * X, 0.0, data, progress=True).params))(np.stack([Y, -Y]))
    jax.effects_barrier()
    assert_allclose(slope, [X / 14] * 2)
    assert "loss=" in capsys.readouterr().err


def test_progress_says_how_to_install_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        fit(line, np.zeros(2), Y, progress=True)
