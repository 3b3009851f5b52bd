"""First calls and peak memory, each in a new process: `python -m benchmarks.resources CASE` runs one."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp

from benchmarks import problems
from benchmarks.measure import warm

REPEATS = 3


def _run(case, **environment):
    command = [sys.executable, "-m", __spec__.name, case]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | environment).stdout
    return tuple(map(float, output.split()))


def first_calls():
    def median(case, **environment):
        return statistics.median(_run(case, **environment)[0] for _ in range(REPEATS))

    for peer, cases in [
        ("diffrax linear", ["linear, n = 32", "linear, adaptive"]),
        ("diffrax Bratu", ["Bratu, n = 24", "Bratu, adaptive"]),
    ]:
        theirs = median(peer)
        for case in cases:
            yield f"{case}: seconds", (ours := median(case))
            yield f"{case}: over diffrax's", ours / theirs
    with tempfile.TemporaryDirectory() as cache:
        _run("Bratu, adaptive", JAX_COMPILATION_CACHE_DIR=cache)
        yield (
            "Bratu, adaptive, from the persistent cache: seconds",
            median("Bratu, adaptive", JAX_COMPILATION_CACHE_DIR=cache),
        )


def memory():
    ours = _run("Bratu, adaptive")[1]
    yield "Bratu, adaptive: peak of the process, GB", ours
    yield "Bratu, adaptive: over diffrax's", ours / _run("diffrax Bratu")[1]
    yield "Bratu, adaptive: over SciPy's, with JAX imported", ours / _run("SciPy Bratu")[1]
    elapsed, peak = _run("linear, n = 2^20")
    yield "linear, n = 2^20: peak of the process, GB", peak
    yield "linear, n = 2^20: first call, seconds", elapsed


def _measure(case):
    if case.startswith("diffrax"):
        from benchmarks import shooting  # only here, so that it adds nothing to the others' memory
    cases = {
        "linear, n = 32": lambda: warm(lambda s: problems.linear(problems.reaction(s), n=32), 1.0),
        "linear, adaptive": lambda: warm(lambda s: problems.linear(problems.reaction(s)), 1.0),
        "linear, n = 2^20": lambda: warm(lambda w: problems.ripple(w, 2**20), 9e5),
        "Bratu, n = 24": lambda: warm(lambda lam: problems.bratu(lam, n=24), 2.0),
        "Bratu, adaptive": lambda: warm(problems.bratu, 2.0),
        "diffrax linear": lambda: warm(lambda s: shooting.linear(problems.reaction(s)), 1.0),
        "diffrax Bratu": lambda: warm(lambda lam: shooting.bratu(lam, 1e-12), 2.0),
        "SciPy Bratu": problems.scipy_bratu(1e-8),
    }
    jax.config.update("jax_enable_x64", True)
    warm(jnp.linalg.inv, jnp.eye(2))  # starts the backend, which is nobody's cost
    start = time.perf_counter()
    cases[case]()
    print(time.perf_counter() - start, _peak_gigabytes())


def _peak_gigabytes():
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    with open("/proc/self/status") as status:  # on Linux, ru_maxrss would include the parent's peak
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9


if __name__ == "__main__":
    _measure(sys.argv[1])
