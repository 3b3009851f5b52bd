"""Warm solves, gradients and batches."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrsc
from benchmarks import problems, shooting
from benchmarks.measure import cheapest, ratio, seconds, verified, warm
from benchmarks.problems import ACCURACY, BRATU, LINEAR, SCIPY_TOLERANCES, reaction

BATCH, TERMS = 1024, 32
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

    eager = verified(lambda: np.asarray(problems.layer()), np.tanh(0.5), 1e-9)
    yield "a nonlinear layer, without jit: in jitted solves", ratio(eager, warm(problems.layer, 1e-4))

    large = verified(
        warm(lambda w: problems.ripple(w, LARGE_N), LARGE_WAVENUMBER), problems.ripple_exact(LARGE_WAVENUMBER), 1e-7
    )
    yield (
        "linear, n = 2^20: in rffts of that length",
        ratio(large, warm(jnp.fft.rfft, np.random.default_rng(0).normal(size=LARGE_N))),
    )


def numpy_programs():
    """The same program, with only `solve_bvp` changed."""
    for name, program, exact in [("linear", problems.scipy_linear, LINEAR), ("Bratu", problems.scipy_bratu, BRATU)]:
        for tol in (1e-6, 1e-10):
            theirs, ours = verified(program(tol), exact, tol), verified(program(tol, jaxrsc.solve_bvp), exact, tol)
            yield f"{name}, tol = {tol:g}: milliseconds", 1e3 * seconds(ours)
            yield f"{name}, tol = {tol:g}: times faster than SciPy", ratio(theirs, ours)
            loosest = cheapest(program, 10.0 ** -np.arange(2, 13), exact, tol)
            yield f"{name}, tol = {tol:g}: than SciPy at its loosest with that error", ratio(loosest, ours)


def _series(c):
    return lambda x: jnp.cos(jnp.arccos(jnp.clip(x, -1, 1)) * np.arange(TERMS)) @ c


def gradient():
    coefficients = np.zeros(TERMS)
    coefficients[[0, 2]] = -1.5, -0.5  # the usual a(x)
    fields = coefficients + np.random.default_rng(0).normal(size=(256, TERMS)) * 0.5 ** np.arange(TERMS)

    def solve(c):
        return problems.linear(_series(c), n=48)

    def shoot(c):
        return shooting.linear(_series(c))

    def slope(function, argument):
        return warm(jax.grad(lambda c: (function(c) ** 2).sum()), argument)

    theirs = slope(shoot, coefficients)
    ours = verified(slope(solve, coefficients), theirs(), 1e-6)
    yield "in 32 coefficients, n = 48: times faster than diffrax", ratio(theirs, ours)
    yield "in 32 coefficients, n = 48: in solves", ratio(ours, verified(warm(solve, coefficients), LINEAR, ACCURACY))
    theirs = slope(jax.vmap(shoot), fields)
    ours = verified(slope(jax.vmap(solve), fields), theirs(), 1e-9)
    yield "the same for 256 equations: times faster than diffrax", ratio(theirs, ours)

    scales = np.linspace(0.2, 5, BATCH)
    theirs = slope(jax.vmap(lambda scale: shooting.linear(reaction(scale))), scales)
    ours = verified(slope(jax.vmap(_linear()), scales), theirs(), 1e-9)
    yield f"in one number, {BATCH} equations, adaptive: times faster than diffrax", ratio(theirs, ours)
    yield "the same with one hard member: times slower", ratio(slope(jax.vmap(_linear()), _one_hard(scales)), ours)


def _one_hard(scales):
    return np.r_[scales[1:], 1e5]  # which has two layers


def batch():
    single = warm(_linear(n=32), 1.0)
    loads = np.tile(problems.load(jaxrsc.chebyshev_points(32, kind=1)), (BATCH, 1))
    call = warm(jax.vmap(lambda f: problems.linear(reaction(), f, n=32)), loads)
    yield f"{BATCH} right-hand sides: in single solves", ratio(verified(call, LINEAR, ACCURACY), single)

    yield from _equations(
        "linear",
        np.linspace(0.2, 5, BATCH),
        lambda scale, n: problems.linear(reaction(scale), n=n),
        32,
        lambda scale, tol: shooting.linear(reaction(scale), tol),
        has_fixed_steps=True,
    )
    scales, adaptive = np.linspace(0.2, 5, BATCH), jax.vmap(_linear())
    mixed = warm(adaptive, _one_hard(scales))
    yield "the same with one hard member: times slower", ratio(mixed, warm(adaptive, scales))
    yield from _equations(
        "Bratu", np.linspace(0.1, 3, BATCH), lambda lam, n: problems.bratu(lam, n=n), 24, shooting.bratu
    )


def _equations(name, parameters, solve, n, shoot, has_fixed_steps=False):
    """Every member is another equation, and diffrax is batched too. Its tightest tolerance gives the reference."""

    def batched(function, setting):
        return warm(jax.vmap(lambda parameter: function(parameter, setting)), parameters)

    exact = batched(shoot, shooting.TOLERANCES[-1])()
    shots = [cheapest(lambda tol: batched(shoot, tol), shooting.TOLERANCES, exact, ACCURACY)]
    shots += [verified(batched(shoot, None), exact, ACCURACY)] if has_fixed_steps else []
    theirs = min(shots, key=seconds)
    for label, points in [(f"n = {n}", n), ("adaptive", None)]:
        ours = verified(batched(solve, points), exact, ACCURACY)
        yield f"{BATCH} equations, {name}, {label}: milliseconds", 1e3 * seconds(ours)
        yield f"{BATCH} equations, {name}, {label}: times faster than diffrax", ratio(theirs, ours)
