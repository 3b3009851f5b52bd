"""Problems with closed forms, shared by the tests."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxrsc

UNIT = (0.0, 1.0)
X = np.linspace(-1, 1, 41)
SOLVERS = {"default": None, "plain gmres": jaxrsc.GMRES(coarse=0), "two-level gmres": jaxrsc.GMRES(coarse=8)}


def ends(u, *_):
    return [u(-1.0), u(1.0)]


def unit_ends(u, *_):
    return [u(0.0), u(1.0)]


def at_rest(u):
    return [u(0.0), u(0.0, 1)]


def crowded(*places):
    """Points of [0, 1] that crowd towards its ends and the given places."""
    near = np.geomspace(1e-12, 1, 120)
    return np.clip(
        np.concatenate([np.linspace(0, 1, 801), *(p + s * near for p in (0, 1, *places) for s in (-1, 1))]), 0, 1
    )


def relative_error(computed, exact):
    return float(np.abs(computed - exact).max() / np.abs(exact).max())


def bratu(lam, **options):
    return jaxrsc.solve(
        lambda x, u, lam: u[2] + lam * jnp.exp(u[0]), unit_ends, order=2, domain=UNIT, args=(lam,), **options
    )


def bratu_peak(lam, theta=1.0):
    """u(1/2), from the root of theta = sqrt(2 lam) cosh(theta / 4) that is nearest the given one."""
    for _ in range(20):
        theta -= (theta - jnp.sqrt(2 * lam) * jnp.cosh(theta / 4)) / (1 - jnp.sqrt(lam / 8) * jnp.sinh(theta / 4))
    return 2 * jnp.log(jnp.cosh(theta / 4))


def bratu_lam(peak):
    return 8 * np.arccosh(np.exp(peak / 2)) ** 2 * np.exp(-peak)


_AT_FOLD = 2 * np.log(np.cosh(brentq(lambda s: s * np.tanh(s) - 1, 1, 2, xtol=1e-15)))
BRATU_FOLD = bratu_lam(_AT_FOLD), _AT_FOLD  # lam, and u(1/2)


def ignition(x, u, lam, eps, unit, lam_unit):
    """Bratu's equation if eps is zero."""
    return u[2] / unit + lam / lam_unit * jnp.exp(u[0] / (unit + eps * u[0]))
