"""A short program runs on its caller's thread, by a callback that must cost it nothing else."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax import lax
from jax.interpreters import mlir
from numpy.testing import assert_allclose

import jaxrsc


def end(k):
    return jaxrsc.solve_linear([k, 1], 0, lambda u: [u(0.0) - 1], domain=(0, 1), n=14)(1.0)


@pytest.fixture
def callbacks(monkeypatch):
    """Grows whenever a program is given a callback."""
    added, add = [], mlir.ModuleContext.add_host_callback
    monkeypatch.setattr(mlir.ModuleContext, "add_host_callback", lambda *both: added.append(add(*both)))
    return added


@pytest.mark.parametrize(
    ("function", "is_short"),
    [
        (jax.vmap(end), True),
        (jax.vmap(jax.grad(end)), True),
        (lambda rates: lax.map(end, rates), False),  # may run for long, and must hear Ctrl-C
    ],
    ids=["solve", "gradient", "loop"],
)
def test_only_a_program_without_a_loop_of_solves_has_the_callback(function, is_short, callbacks):
    jax.jit(function).lower(np.ones(2))
    assert bool(callbacks) == is_short


def test_an_exported_program_has_none(callbacks):
    exported = jax.export.export(jax.jit(end))(1.0)
    assert not callbacks
    assert_allclose(exported.call(2.0), np.exp(-2), rtol=1e-10)


def test_the_persistent_cache_keeps_a_solve(tmp_path):
    program = "import jax, test_dispatch; jax.jit(test_dispatch.end)(2.0)"
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", program], check=True, cwd=os.path.dirname(__file__), env=os.environ | cache)
    assert list(tmp_path.glob("jit_end-*"))
