"""Warm fits of the three parameters in `ice.py`: to one experiment, and to many at once. And of 1000 cells."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares

import jaxrsc
from benchmarks import ice, shooting
from benchmarks.measure import cheapest, ratio, seconds, verified, warm

EXPERIMENTS = 256
CELLS = 1000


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


def _gauss_newton(residual, penalty, start):
    """Full steps until they are negligible, with no trust region, no test of the minimum and no errors."""

    def step(state):
        x = state[0]
        jacobian = jax.jacrev(residual)(x)
        matrix = jacobian.T @ jacobian + jax.hessian(penalty)(x) / 2
        change = cho_solve(cho_factor(matrix), residual(x) @ jacobian + jax.grad(penalty)(x) / 2)
        return x - change, jnp.abs(change).max()

    return jax.lax.while_loop(lambda state: state[1] > 1e-8, step, (start, jnp.inf))[0]


def _cells():
    """The conductivity of each cell in -(a u')' = 1, from u at 40 sensors, under a smoothness prior."""
    x, start = (np.arange(CELLS) + 0.5) / CELLS, np.zeros(CELLS)
    truth = np.sin(6 * x) / 2

    def model(logs):
        resistance, moment = jnp.cumsum(jnp.exp(-logs)) / CELLS, jnp.cumsum(x * jnp.exp(-logs)) / CELLS
        return (moment[-1] * resistance / resistance[-1] - moment)[12::25]

    def penalty(logs):
        return CELLS * jnp.sum(jnp.diff(logs - truth) ** 2) + jnp.mean((logs - truth) ** 2)

    ours = warm(lambda data: jaxrsc.fit(model, start, data, sigma=1e-3, penalty=penalty).params, model(truth))
    plain = warm(lambda data: _gauss_newton(lambda m: (model(m) - data) / 1e-3, penalty, start), model(truth))
    yield f"{CELLS} cells: milliseconds", 1e3 * seconds(verified(ours, truth, 1e-6))
    yield f"{CELLS} cells: times slower than a plain Gauss–Newton loop", ratio(ours, verified(plain, truth, 1e-6))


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
    yield from _cells()
