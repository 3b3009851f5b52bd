import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose
from problems import X

import jaxrsc

PROGRAM = [sys.executable, str(Path(__file__).parent / "programs" / "sharded_batches.py")]


def test_on_four_devices():
    run = subprocess.run(PROGRAM, check=True, stdout=subprocess.PIPE, text=True, timeout=350)
    assert run.stdout.count("sharded") == 6


def test_on_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    processes = [subprocess.Popen([*PROGRAM, port, rank], stdout=subprocess.PIPE, text=True) for rank in "01"]
    try:
        assert [process.communicate(timeout=300)[0].count("sharded") for process in processes] == [2, 2]
        assert [process.returncode for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


def fitted(k):
    return jaxrsc.fit(lambda p: k * p * X, 2.0, X, penalty=lambda p: k * p * p, sigma=1.0).params


def through_a_system(k):
    system = jaxrsc.build_system([-k, 1], 0, lambda u: [u(0.0) - 1], domain=(0, 1), n=16)
    return jaxrsc.solve_system(system)(1.0)


@pytest.mark.parametrize(("member", "exact"), [(fitted, lambda k: X @ X / (k * X @ X + 1)), (through_a_system, np.exp)])
def test_explicit_axes(member, exact):
    with jax.set_mesh(jax.make_mesh((1,), ("batch",), (AxisType.Explicit,))):
        found = jax.jit(jax.vmap(member))(jax.device_put(np.array([1.0, 2.0]), PartitionSpec("batch")))
    assert_allclose(found, [exact(1.0), exact(2.0)], rtol=1e-7)


def with_a_loop(k):
    def equation(x, u):
        return u[1] - jax.lax.fori_loop(0, 2, lambda _, total: total + k, 0 * k)

    return jaxrsc.solve(equation, lambda u: u(-1.0), order=1, n=4)(1.0)


def with_a_line_search(k):
    return jaxrsc.fit(lambda p: p * X, 2.0, k * X, optimizer=optax.lbfgs()).params


@pytest.mark.parametrize(("member", "exact"), [(with_a_loop, [4, 8]), (with_a_line_search, [1, 2])])
def test_what_explicit_axes_rule_out_is_said_with_a_mend(member, exact):
    with jax.set_mesh(jax.make_mesh((1,), ("batch",), (AxisType.Explicit,))):
        with pytest.raises(TypeError, match=r"Auto`.*set_mesh\(None\)"):
            jax.jit(jax.vmap(member))(jax.device_put(np.array([1.0, 2.0]), PartitionSpec("batch")))
        with jax.set_mesh(None):
            assert_allclose(jax.jit(jax.vmap(member))(np.array([1.0, 2.0])), exact, rtol=1e-6)
