"""Eigenvalues of Schrödinger's equation beside pyslise, a C++ code that is made for it."""

import math

import jax
import numpy as np

from benchmarks import problems
from benchmarks.measure import ratio, seconds, verified, warm
from benchmarks.problems import ACCURACY

BETA, PEER_TOLERANCE = 20.0, 1e-9
PEER_CUT_OFF = 9.0  # it takes no infinite domain; the tenth level of the oscillator is right to rounding with this


def _peer(potential, end, k):
    import pyslise  # only here, so that the other sections run where it has no wheel

    def call():
        problem = pyslise.Pyslise(potential, -end, end, PEER_TOLERANCE)
        return np.array([value for _, value in problem.eigenvaluesByIndex(0, k, (0, 1), (0, 1))])

    return call


def rows():
    for k, n in [(10, 72), (10, None), (50, None)]:
        name = f"{k} values, {f'n = {n}' if n else 'adaptive'}"
        peer = _peer(lambda x: problems.coffey_evans_potential(x, BETA, math), np.pi / 2, k)
        ours = verified(warm(lambda beta, k=k, n=n: problems.coffey_evans(beta, k, n=n), BETA), peer(), ACCURACY)
        yield f"{name}: milliseconds", 1e3 * seconds(ours)
        yield f"{name}: over pyslise's time", ratio(ours, peer)
        if (k, n) == (10, None):
            gradient = warm(jax.grad(lambda beta: problems.coffey_evans(beta, 10).sum()), BETA)
            yield f"{name}: a gradient, in solves", ratio(gradient, ours)

    exact = np.arange(1, 20, 2)
    ours = verified(warm(problems.oscillator, 1.0), exact, ACCURACY)
    yield "10 values on the whole line: milliseconds", 1e3 * seconds(ours)
    peer = verified(_peer(lambda x: x * x, PEER_CUT_OFF, 10), exact, ACCURACY)
    yield "10 values on the whole line: over pyslise's time", ratio(ours, peer)
