"""First calls and peak memory, each in a new process: `python -m benchmarks.resources CASE` runs one."""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial

import jax
import jax.numpy as jnp

import jaxrsc
from benchmarks import ice, problems
from benchmarks.measure import warm

REPEATS = 3
CASES = ["notebook", "linear", "layer", "linear, n = 32, jit", "Bratu, n = 24, jit", "linear, jit", "Bratu, jit"]
CASES += ["NumPy Bratu, tol = 1e-6", "NumPy Bratu, tol = 1e-10", "2 layers", "200 layers"]
CASES += ["10 eigenvalues", "10 eigenvalues, n = 72, jit", "10 eigenvalues, jit", "10 eigenvalues on the whole line"]
CASES += ["diagrams", "a fold", "a fold, jit", "fits", "a fit, adaptive"]
SEQUENCES = {
    "notebook": ["Bratu", "then another equation", "then Bratu's gradient"],
    "diagrams": ["Bratu's diagram", "then a column's"],
    "fits": ["a fit, n = 32", "then of another model"],
}


def _run(case, **environment):
    """The seconds that each of its calls took, and the process's peak in gigabytes."""
    command = [sys.executable, "-m", __spec__.name, case]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | environment).stdout
    return json.loads(output)


def _medians(cases, **environment):
    runs = [{name: s for case in cases for name, s in _run(case, **environment)[0].items()} for _ in range(REPEATS)]
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def first_calls():
    times = _medians(["diffrax Bratu", "diffrax linear", "diffrax fit", *CASES])
    cache = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    with tempfile.TemporaryDirectory() as cache["JAX_COMPILATION_CACHE_DIR"]:
        _run("Bratu, jit", **cache)
        times["Bratu, jit, from the persistent cache"] = _medians(["Bratu, jit"], **cache)["Bratu, jit"]
    for name, seconds in times.items():
        yield f"{name}: seconds", seconds
        peer = "fit" if "fit" in name or "model" in name else "Bratu"
        yield f"{name}: over diffrax's {peer}", seconds / times[f"diffrax {peer}"]


def dispatch():
    """JAX reads this setting once, so each value needs a process."""
    for setting in (True, False):
        program = (
            f"import jax; jax.config.update('jax_cpu_enable_async_dispatch', {setting}); "
            "from benchmarks.measure import seconds, warm; from benchmarks.problems import linear, reaction; "
            "print(seconds(warm(lambda s: linear(reaction(s), n=32), 1.0)))"
        )
        found = subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"JAX_ENABLE_X64": "1"})
        yield f"linear, n = 32, with jax_cpu_enable_async_dispatch {setting}: microseconds", 1e6 * float(found)


def memory():
    peers = {"diffrax's": _run("diffrax Bratu")[1], "SciPy's, with JAX imported": _run("SciPy Bratu")[1]}
    for case in ("Bratu", "Bratu, jit"):
        yield f"{case}: peak of the process, GB", (ours := _run(case)[1])
        for peer, theirs in peers.items():
            yield f"{case}: over {peer}", ours / theirs
    times, peak = _run("linear, n = 2^20")
    yield "linear, n = 2^20: peak of the process, GB", peak
    yield "linear, n = 2^20: first call, seconds", times["linear, n = 2^20"]


def _measure(case):
    if case.startswith("diffrax"):
        from benchmarks import shooting  # only here, so that it adds nothing to the others' memory
    calls = {
        "Bratu": lambda: problems.bratu(2.0),
        "then another equation": problems.pendulum,
        "then Bratu's gradient": lambda: jax.grad(lambda lam: problems.bratu(lam)[50])(2.0),
        "linear": lambda: problems.linear(problems.reaction()),
        "layer": problems.layer,
        "linear, n = 32, jit": lambda: warm(lambda s: problems.linear(problems.reaction(s), n=32), 1.0),
        "linear, jit": lambda: warm(lambda s: problems.linear(problems.reaction(s)), 1.0),
        "linear, n = 2^20": lambda: warm(lambda w: problems.ripple(w, 2**20), 9e5),
        "Bratu, n = 24, jit": lambda: warm(lambda lam: problems.bratu(lam, n=24), 2.0),
        "Bratu, jit": lambda: warm(problems.bratu, 2.0),
        "diffrax linear": lambda: warm(lambda s: shooting.linear(problems.reaction(s)), 1.0),
        "diffrax Bratu": lambda: warm(lambda lam: shooting.bratu(lam, 1e-12), 2.0),
        "NumPy Bratu, tol = 1e-6": problems.scipy_bratu(1e-6, jaxrsc.solve_bvp),
        "NumPy Bratu, tol = 1e-10": problems.scipy_bratu(1e-10, jaxrsc.solve_bvp),
        "2 layers": lambda: problems.wall(2),
        "200 layers": lambda: problems.wall(200),
        "10 eigenvalues": lambda: problems.coffey_evans(20.0, 10),
        "10 eigenvalues, n = 72, jit": lambda: warm(lambda beta: problems.coffey_evans(beta, 10, n=72), 20.0),
        "10 eigenvalues, jit": lambda: warm(lambda beta: problems.coffey_evans(beta, 10), 20.0),
        "10 eigenvalues on the whole line": problems.oscillator,
        "Bratu's diagram": problems.bratu_diagram,
        "then a column's": problems.column_loads,
        "a fold": lambda: problems.bratu_fold(1.0),
        "a fold, jit": lambda: warm(problems.bratu_fold, 1.0),
        "a fit, n = 32": lambda: jaxrsc.fit(ice.model, ice.START, ice.measurements()),
        "then of another model": lambda: jaxrsc.fit(
            lambda p: ice.model(p, jnp.exp(p[0])), ice.START, ice.measurements()
        ),
        "a fit, adaptive": lambda: jaxrsc.fit(partial(ice.model, n=None), ice.START, ice.measurements()),
        "diffrax fit": lambda: warm(partial(shooting.fit, partial(shooting.ice_model, tol=1e-8)), ice.measurements()),
        "SciPy Bratu": problems.scipy_bratu(1e-8),
    }
    jax.config.update("jax_enable_x64", True)
    warm(jnp.linalg.inv, jnp.eye(2))  # starts the backend, which is nobody's cost
    times = {}
    for name in SEQUENCES.get(case, [case]):
        start = time.perf_counter()
        jax.block_until_ready(calls[name]())
        times[name] = time.perf_counter() - start
    print(json.dumps([times, _peak_gigabytes()]))


def _peak_gigabytes():
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    with open("/proc/self/status") as status:  # on Linux, ru_maxrss would include the parent's peak
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9


if __name__ == "__main__":
    _measure(sys.argv[1])
