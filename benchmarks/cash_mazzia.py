"""Scalar problems of Cash and Mazzia's test set for boundary value solvers, each at three values of eps.

A run counts if both solvers succeed from a zero guess and agree to 1e-8, which verifies both. SciPy gets the loosest
tolerance at which they do.
"""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy import pi
from scipy.integrate import solve_bvp

import jaxrsc
from benchmarks.measure import ratio

ACCURACY, MOST_NODES = 1e-8, 50_000
UNIT, BOTH = (0.0, 1.0), (-1.0, 1.0)
THIN, ROOT, STEEP = (1e-1, 1e-3, 1e-6), (1e-2, 1e-5, 1e-8), (1e-1, 1e-3, 1e-5)


class Problem(NamedTuple):
    """lead(x, eps) u^(m) = rest(x, u, eps), with the first m / 2 derivatives given at each end."""

    domain: tuple
    rest: Callable
    ends: Callable
    eps: tuple
    lead: Callable = lambda x, e: e


def problems(xp):
    def load(x, e):
        return (1 + e * pi**2) * xp.cos(pi * x)

    def slope(x, u):
        return x * (u[1] + pi * xp.sin(pi * x))

    def corner(t, e):
        return 1 + e * (xp.logaddexp(t / e, -t / e) - np.log(2))

    def reaction(*ends):
        return Problem(BOTH, lambda x, u, e: u[0] - load(x, e), lambda e: ends, ROOT)

    def shock(*ends):
        return Problem(UNIT, lambda x, u, e: u[0] * (1 - u[1]), lambda e: ends, STEEP)

    return {
        1: Problem(UNIT, lambda x, u, e: u[0], lambda e: (1, 0), ROOT),
        2: Problem(UNIT, lambda x, u, e: u[1], lambda e: (1, 0), THIN),
        4: Problem(
            BOTH, lambda x, u, e: (1 + e) * u[0] - u[1], lambda e: (1 + np.exp(-2), 1 + xp.exp(-2 - 2 / e)), THIN
        ),
        5: Problem(BOTH, lambda x, u, e: slope(x, u) + u[0] - load(x, e), lambda e: (-1, -1), THIN),
        6: Problem(BOTH, lambda x, u, e: -e * pi**2 * xp.cos(pi * x) - slope(x, u), lambda e: (-2, 0), ROOT),
        8: Problem(UNIT, lambda x, u, e: -u[1], lambda e: (1, 2), THIN),
        9: Problem(
            BOTH,
            lambda x, u, e: -4 * x * u[1] - 2 * u[0],
            lambda e: (1 / (1 + e),) * 2,
            (1e-2, 1e-4, 1e-6),
            lambda x, e: e + x * x,
        ),
        11: reaction(-1, -1),
        12: reaction(-1, 0),
        14: reaction(0, 0),
        16: Problem(
            UNIT, lambda x, u, e: -(pi**2) / (4 * e) * u[0], lambda e: (0, xp.sin(pi / (2 * e))), (0.11, 0.03, 0.003)
        ),
        18: Problem(UNIT, lambda x, u, e: -u[1], lambda e: (1, xp.exp(-1 / e)), THIN),
        19: Problem(
            UNIT,
            lambda x, u, e: pi / 2 * xp.sin(pi * x / 2) * xp.exp(2 * u[0]) - xp.exp(u[0]) * u[1],
            lambda e: (0, 0),
            STEEP,
        ),
        20: Problem(UNIT, lambda x, u, e: 1 - u[1] ** 2, lambda e: (corner(0.745, e), corner(0.255, e)), STEEP),
        21: Problem(
            UNIT, lambda x, u, e: u[0] + u[0] ** 2 - xp.exp(-2 * x / e**0.5), lambda e: (1, xp.exp(-(e**-0.5))), ROOT
        ),
        23: Problem(UNIT, lambda x, u, e: xp.sinh(u[0] / e), lambda e: (0, 1), (0.2, 0.1, 0.05)),
        25: shock(-1 / 3, 1 / 3),
        26: shock(1, -1 / 3),
        28: shock(1, 1.5),
        29: shock(0, 1.5),
        32: Problem(UNIT, lambda x, u, e: u[1] * u[2] - u[0] * u[3], lambda e: (0, 0, 1, 0), (1e-2, 1e-3, 1e-4)),
    }


def _ours(problem, eps):
    order = len(problem.ends(eps))
    places = [(x, k) for x in problem.domain for k in range(order // 2)]
    return jaxrsc.solve(
        lambda x, u: problem.lead(x, eps) * u[order] - problem.rest(x, u, eps),
        lambda u: [u(*place) - value for place, value in zip(places, problem.ends(eps), strict=True)],
        order=order,
        domain=problem.domain,
        strict=False,
    )


def _scipy(problem, eps, tol):
    ends = np.array(problem.ends(eps), float)
    half = len(ends) // 2
    with np.errstate(all="ignore"):
        return solve_bvp(
            lambda x, y: np.vstack([*y[1:], problem.rest(x, y, eps) / problem.lead(x, eps)]),
            lambda a, b: np.concatenate([a[:half], b[:half]]) - ends,
            np.linspace(*problem.domain, 11),
            np.zeros((len(ends), 11)),
            tol=tol,
            max_nodes=MOST_NODES,
        )


def _loosest_tolerance(problem, eps, sol):
    edges = sol.u.edges
    x = np.interp(np.linspace(0, len(edges) - 1, 2001), np.arange(len(edges)), edges)
    values = np.asarray(sol(x))
    for tol in np.geomspace(1e-3, 1e-10, 8):
        result = _scipy(problem, eps, tol)
        if not result.success:
            break
        if np.abs(result.sol(x)[0] - values).max() <= ACCURACY * np.abs(values).max():
            return tol
    return None


def rows():
    ratios, solved, runs = [], 0, 0
    for ours, theirs in zip(problems(jnp).values(), problems(np).values(), strict=True):
        solve = jax.jit(lambda eps, ours=ours: _ours(ours, eps))
        for eps in ours.eps:
            sol = solve(eps)
            solved, runs = solved + bool(sol.success), runs + 1
            if sol.success and (tol := _loosest_tolerance(theirs, eps, sol)):
                calls = (
                    (lambda t=theirs, e=eps, tol=tol: _scipy(t, e, tol)),
                    (lambda s=solve, e=eps: jax.block_until_ready(s(e))),
                )
                ratios.append(ratio(*calls, rounds=3))
        jax.clear_caches()
    yield "runs", runs
    yield "that jaxrsc solves", solved
    yield "that both solve", len(ratios)
    yield "times faster than SciPy: geometric mean", statistics.geometric_mean(ratios)
    yield "times faster than SciPy: least", min(ratios)
    yield "times faster than SciPy: most", max(ratios)
