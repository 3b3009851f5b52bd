"""Warm solves, gradients and batches."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrsc
from benchmarks import problems, shooting
from benchmarks.measure import cheapest, ratio, seconds, verified, warm
from benchmarks.problems import ACCURACY, BRATU, LINEAR, SCIPY_TOLERANCES, reaction

BATCH = 1024
LARGE_N, LARGE_WAVENUMBER = 2**20, 9e5


def _linear(**options):
    return lambda scale: problems.linear(reaction(scale), **options)


def _shooting_linear(tol):
    return warm(lambda scale: shooting.linear(reaction(scale), tol), 1.0)


def solves():
    shots = [_shooting_linear(None), cheapest(_shooting_linear, shooting.TOLERANCES, LINEAR, ACCURACY)]
    linear_peers = {
        "SciPy": cheapest(problems.scipy_linear, SCIPY_TOLERANCES, LINEAR, ACCURACY),
        "diffrax": verified(min(shots, key=seconds), LINEAR, ACCURACY),
    }
    bratu_peers = {
        "SciPy": cheapest(problems.scipy_bratu, SCIPY_TOLERANCES, BRATU, ACCURACY),
        "diffrax": cheapest(
            lambda tol: warm(lambda lam: shooting.bratu(lam, tol), 2.0), shooting.TOLERANCES, BRATU, ACCURACY
        ),
    }
    for name, solve, argument, exact, peers in [
        ("linear, n = 32", _linear(n=32), 1.0, LINEAR, linear_peers),
        ("linear, adaptive", _linear(), 1.0, LINEAR, linear_peers),
        ("Bratu, n = 24", lambda lam: problems.bratu(lam, n=24), 2.0, BRATU, bratu_peers),
        ("Bratu, adaptive", problems.bratu, 2.0, BRATU, bratu_peers),
    ]:
        ours = verified(warm(solve, argument), exact, ACCURACY)
        eager = verified(lambda solve=solve, argument=argument: np.asarray(solve(argument)), exact, ACCURACY)
        yield f"{name}: microseconds", 1e6 * seconds(ours)
        for peer, call in peers.items():
            yield f"{name}: times faster than {peer}", ratio(call, ours)
        yield f"{name}, without jit: times faster than SciPy", ratio(peers["SciPy"], eager)

    large = verified(
        warm(lambda w: problems.ripple(w, LARGE_N), LARGE_WAVENUMBER), problems.ripple_exact(LARGE_WAVENUMBER), 1e-7
    )
    yield (
        "linear, n = 2^20: in rffts of that length",
        ratio(large, warm(jnp.fft.rfft, np.random.default_rng(0).normal(size=LARGE_N))),
    )


def gradient():
    coefficients = np.zeros(32)
    coefficients[[0, 2]] = -1.5, -0.5  # the usual a(x)

    def series(c):
        return lambda x: jnp.cos(jnp.arccos(jnp.clip(x, -1, 1)) * np.arange(32)) @ c

    def solve(c):
        return problems.linear(series(c), n=48)

    theirs = warm(jax.grad(lambda c: (shooting.linear(series(c)) ** 2).sum()), coefficients)
    ours = verified(warm(jax.grad(lambda c: (solve(c) ** 2).sum()), coefficients), theirs(), 1e-6)
    yield "in 32 coefficients, n = 48: times faster than diffrax", ratio(theirs, ours)
    yield "in 32 coefficients, n = 48: in solves", ratio(ours, verified(warm(solve, coefficients), LINEAR, ACCURACY))


def batch():
    single = warm(_linear(n=32), 1.0)
    loads = np.tile(problems.load(jaxrsc.chebyshev_points(32, kind=1)), (BATCH, 1))
    for name, solver in [("default", None), ("Direct()", jaxrsc.Direct())]:
        call = warm(jax.vmap(lambda f, solver=solver: problems.linear(reaction(), f, n=32, solver=solver)), loads)
        yield f"{BATCH} right-hand sides, {name}: in single solves", ratio(verified(call, LINEAR, ACCURACY), single)

    scales = np.ones(BATCH)
    ours = verified(warm(jax.vmap(_linear(n=32)), scales), LINEAR, ACCURACY)
    theirs = verified(warm(jax.vmap(lambda scale: shooting.linear(reaction(scale))), scales), LINEAR, ACCURACY)
    yield f"{BATCH} coefficients: in single solves", ratio(ours, single)
    yield f"{BATCH} coefficients: times faster than diffrax", ratio(theirs, ours)
