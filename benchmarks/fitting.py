"""Warm fits of the three parameters in `ice.py`: to one experiment, and to many at once."""

import contextlib
import functools

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxrsc
from benchmarks import ice, shooting
from benchmarks.measure import cheapest, ratio, seconds, verified, warm

EXPERIMENTS = 256


def _ours(model, data):
    return jaxrsc.fit(model, ice.START, data).params


def _beside_diffrax(name, fitted, data, best):
    """`fitted(fit, model, data)` gives the parameters. Both fits must reach the `best`."""

    def call(fit, model):
        return warm(lambda measured: fitted(fit, model, measured) / best, data)

    def shot(method, tol):
        return call(shooting.fit, functools.partial(shooting.ice_model, tol=tol, method=method))

    ones = np.ones_like(best)
    ours = verified(call(_ours, ice.model), ones, ice.ACCURACY)
    shots = []
    for method in shooting.FIT_METHODS:
        with contextlib.suppress(AssertionError):  # a method that never reaches the accuracy is no peer
            shots.append(cheapest(functools.partial(shot, method), shooting.FIT_TOLERANCES, ones, ice.ACCURACY))
    theirs = min(shots, key=seconds)
    yield f"{name}: milliseconds", 1e3 * seconds(ours)
    yield f"{name}: times faster than optimistix around diffrax", ratio(theirs, ours)
    return ours


def rows():
    data = ice.measurements()
    best = ice.optimum(data)

    def scipy_fit(tol):
        return lambda: least_squares(lambda p: ice.scipy_model(p, tol) - data, ice.START, x_scale="jac").x / best

    ours = yield from _beside_diffrax("one experiment", lambda fit, model, data: fit(model, data), data, best)
    theirs = cheapest(scipy_fit, np.geomspace(1e-3, 1e-10, 15), np.ones(3), ice.ACCURACY)
    yield "one experiment: times faster than least_squares around solve_bvp", ratio(theirs, ours)
    yield "the same without jit", ratio(theirs, lambda: np.asarray(_ours(ice.model, data)))

    sites = np.linspace(0.5, 2, EXPERIMENTS)
    data = ice.measurements(sites[:, None])

    def jointly(fit, model, data):
        return fit(lambda p: jax.vmap(lambda site: model(p, site))(sites), data)

    def apart(fit, model, data):
        return jax.vmap(lambda site, own: fit(lambda p: model(p, site), own))(sites, data)

    yield from _beside_diffrax(
        f"one fit to {EXPERIMENTS} experiments", jointly, data, ice.optimum(data, sites[:, None])
    )
    yield from _beside_diffrax(
        f"a fit to each of {EXPERIMENTS}", apart, data, np.array([*map(ice.optimum, data, sites)])
    )
