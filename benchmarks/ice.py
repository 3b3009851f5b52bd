"""A model to fit: steady temperature in an ice sheet, from its accumulation, its heat flux and its surface's warmth.

An *experiment* is one borehole, whose site multiplies the accumulation by a known factor.
"""

import numpy as np
from scipy.integrate import solve_bvp
from scipy.optimize import least_squares
from scipy.special import erf

import jaxrsc

THICKNESS, DIFFUSIVITY, CONDUCTIVITY = 300.0, 42.0, 2.35
DEPTHS = np.linspace(130, 299, 25)
TRUTH, START = np.array([0.3, 0.06, -24.0]), np.array([0.2, 0.05, -20.0])
ACCURACY = 1e-6  # of each parameter
NOISE = 0.01


def closed_form(p, site=1.0):
    width = np.sqrt(2 * DIFFUSIVITY * THICKNESS / (p[0] * site))
    rise = erf(THICKNESS / width) - erf((THICKNESS - DEPTHS) / width)
    return p[2] + p[1] / CONDUCTIVITY * width * np.sqrt(np.pi) / 2 * rise


def measurements(site=1.0):
    """Simulated, with a row for each of a column of sites."""
    exact = closed_form(TRUTH, site)
    return exact + NOISE * np.random.default_rng(0).normal(size=exact.shape)


def optimum(data, site=1.0):
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    return least_squares(lambda p: (closed_form(p, site) - data).ravel(), START, jac="3-point", **tight).x


def model(p, site=1.0, n=32):
    return jaxrsc.solve_linear(
        [0.0, lambda z: p[0] * site * (z / THICKNESS - 1), DIFFUSIVITY],
        0.0,
        lambda t: [t(0.0) - p[2], CONDUCTIVITY * t(THICKNESS, 1) - p[1]],
        domain=(0.0, THICKNESS),
        n=n,
    )(DEPTHS)


def scipy_model(p, tol):
    return solve_bvp(
        lambda z, y: np.vstack([y[1], p[0] * (1 - z / THICKNESS) * y[1] / DIFFUSIVITY]),
        lambda top, bed: np.array([top[0] - p[2], CONDUCTIVITY * bed[1] - p[1]]),
        np.linspace(0, THICKNESS, 11),
        np.zeros((2, 11)),
        tol=tol,
    ).sol(DEPTHS)[0]
