"""A three-parameter fit: steady temperature in an ice sheet, on simulated measurements."""

import time

import numpy as np
from scipy.integrate import solve_bvp
from scipy.optimize import least_squares
from scipy.special import erf

import jaxrsc
from benchmarks.measure import cheapest, ratio, seconds, verified, warm

THICKNESS, DIFFUSIVITY, CONDUCTIVITY = 300.0, 42.0, 2.35
DEPTHS = np.linspace(130, 299, 25)
TRUTH, START = np.array([0.3, 0.06, -24.0]), np.array([0.2, 0.05, -20.0])  # accumulation, heat flux, surface
ACCURACY = 1e-6  # of each parameter


def closed_form(p):
    width = np.sqrt(2 * DIFFUSIVITY * THICKNESS / p[0])
    rise = erf(THICKNESS / width) - erf((THICKNESS - DEPTHS) / width)
    return p[2] + p[1] / CONDUCTIVITY * width * np.sqrt(np.pi) / 2 * rise


def our_model(p):
    return jaxrsc.solve_linear(
        [0.0, lambda z: p[0] * (z / THICKNESS - 1), DIFFUSIVITY],
        0.0,
        lambda t: [t(0.0) - p[2], CONDUCTIVITY * t(THICKNESS, 1) - p[1]],
        domain=(0.0, THICKNESS),
        n=32,
    )(DEPTHS)


def scipy_model(p, tol):
    return solve_bvp(
        lambda z, y: np.vstack([y[1], p[0] * (1 - z / THICKNESS) * y[1] / DIFFUSIVITY]),
        lambda top, bed: np.array([top[0] - p[2], CONDUCTIVITY * bed[1] - p[1]]),
        np.linspace(0, THICKNESS, 11),
        np.zeros((2, 11)),
        tol=tol,
    ).sol(DEPTHS)[0]


def rows():
    data = closed_form(TRUTH) + 0.01 * np.random.default_rng(0).normal(size=len(DEPTHS))
    best = least_squares(lambda p: closed_form(p) - data, START, jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x

    def scipy_fit(tol):
        return lambda: least_squares(lambda p: scipy_model(p, tol) - data, START, x_scale="jac").x / best

    start = time.perf_counter()
    ours = warm(lambda measured: jaxrsc.fit(our_model, START, measured).params / best, data)
    yield "first call, seconds", time.perf_counter() - start
    theirs = cheapest(scipy_fit, np.geomspace(1e-3, 1e-10, 15), np.ones(3), ACCURACY)
    yield "warm, microseconds", 1e6 * seconds(verified(ours, np.ones(3), ACCURACY))
    yield "times faster than least_squares around solve_bvp", ratio(theirs, ours)
    yield "the same without jit", ratio(theirs, lambda: np.asarray(jaxrsc.fit(our_model, START, data).params))
