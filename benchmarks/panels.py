"""Work on many panels, checked against closed forms: layers beside SciPy, a medium in cells, and a layered earth."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_bvp

import jaxrsc
from benchmarks.measure import cheapest, ratio, seconds, verified, warm

ACCURACY = 1e-8
WIDTH, THIN_WIDTH, MEMBERS = 2e-3, 1e-4, 256
DEPTHS = np.linspace(0, 10, 11)  # in widths of the layer
CELLS, LOADS, FREQUENCIES = 100, 8, 25
SCIPY_TOLERANCES = 10.0 ** -np.arange(3, 11)


def _timed(name, function, argument, exact):
    """Yield the rows of a job, and return its warm call."""
    start = time.perf_counter()
    call = warm(function, argument)
    yield f"{name}: first call, seconds", time.perf_counter() - start
    yield f"{name}: milliseconds", 1e3 * seconds(verified(call, np.asarray(exact), ACCURACY))
    return call


def layer(width, **options):
    """width u'' + u u' = 0, whose solution is tanh(x / (2 width))."""
    return jaxrsc.solve(
        lambda x, u: width * u[2] + u[0] * u[1], lambda u: [u(0.0), u(1.0) - 1], order=2, domain=(0, 1), **options
    )


def scipy_layer(width, tol, start=None):
    """It gets exact Jacobians, and starts from an earlier solution or from the exact one, as it fails from a ramp."""
    x = np.r_[0, np.geomspace(width / 4, 1, 100)] if start is None else start.x
    exact = np.tanh(x / (2 * width))
    y = np.stack([exact, (1 - exact**2) / (2 * width)]) if start is None else start.y
    return solve_bvp(
        lambda x, y: np.stack([y[1], -y[0] * y[1] / width]),
        lambda left, right: np.array([left[0], right[0] - 1]),
        x,
        y,
        fun_jac=lambda x, y: np.array([[0 * x, 1 + 0 * x], [-y[1] / width, -y[0] / width]]),
        tol=tol,
        max_nodes=10**5,
    )


def layers():
    first, widths = layer(WIDTH), WIDTH * np.linspace(0.9, 1.1, MEMBERS)
    exact = np.tanh(WIDTH * DEPTHS[None] / (2 * widths[:, None]))

    def scipy_batch(tol):
        start = scipy_layer(WIDTH, tol)
        return lambda: np.stack([scipy_layer(width, tol, start).sol(WIDTH * DEPTHS)[0] for width in widths])

    name, batch = f"{MEMBERS} layers on one mesh", jax.vmap(lambda width: layer(width, mesh=first)(WIDTH * DEPTHS))
    ours = yield from _timed(name, batch, widths, exact)
    yield f"{name}: times faster than SciPy", ratio(cheapest(scipy_batch, SCIPY_TOLERANCES, exact, ACCURACY), ours)

    def value(width):
        return layer(width, mesh=first)(WIDTH)

    name, slope = "a layer's gradient on that mesh", jax.grad(lambda width: jnp.tanh(WIDTH / (2 * width)))
    ours = yield from _timed(name, jax.grad(value), widths[-1], slope(widths[-1]))
    yield f"{name}: in solves", ratio(ours, warm(value, widths[-1]))

    def scipy_cold(tol):
        return lambda: scipy_layer(THIN_WIDTH, tol).sol(THIN_WIDTH * DEPTHS)[0]

    name, exact = "a layer from a zero guess, adaptive", np.tanh(DEPTHS / 2)
    ours = yield from _timed(name, lambda width: layer(width)(THIN_WIDTH * DEPTHS), THIN_WIDTH, exact)
    yield f"{name}: times faster than SciPy", ratio(cheapest(scipy_cold, SCIPY_TOLERANCES, exact, ACCURACY), ours)


def cells():
    """(a u')' = sin(k x), with no flux at x = 0 and u(0) = 0, where a is constant on each cell."""
    edges, sensors = np.linspace(0, 1, CELLS + 1), np.linspace(0.05, 1, 20)
    wavenumbers = np.arange(1.0, LOADS + 1)

    def solved(a, k):
        return jaxrsc.solve_linear(
            [0, 0, lambda x: a[jnp.minimum((CELLS * x).astype(int), CELLS - 1)]],
            lambda x: jnp.sin(k * x),
            lambda u: [u(0.0), u(0.0, 1)],
            interfaces=lambda i, left, right: [right[0] - left[0], a[i + 1] * right[1] - a[i] * left[1]],
            domain=edges,
            n=6,
        )(sensors)

    def closed_form(a, k):
        reached = np.minimum(edges[None], sensors[:, None])
        return jnp.diff(reached / k - jnp.sin(k * reached) / k**2) @ (1 / a)

    ours, exact = (lambda a, f=f: jax.vmap(f, (None, 0))(a, wavenumbers) for f in (solved, closed_form))
    a = jnp.exp(np.random.default_rng(0).normal(size=CELLS))
    single = warm(lambda a: solved(a, 1.0), a)
    for name, transform in [(f"{LOADS} loads on {CELLS} cells", lambda f: f), ("their Jacobian", jax.jacfwd)]:
        call = yield from _timed(name, transform(ours), a, transform(exact)(a))
        yield f"{name}: in solves for one load", ratio(call, single)


def sounding():
    """E'' = i w s E in three layers over a half space. The parameters are four conductivities and three depths."""

    def solved(p, w):
        rates, edges = jnp.sqrt(1j * w * p[:4]), jnp.concatenate([np.zeros(1), p[4:]])
        return jaxrsc.solve_linear(
            [lambda z: -(rates[(z > p[4]).astype(int) + (z > p[5])] ** 2), 0, 1],
            0,
            lambda field: [field(0.0) - 1, field(p[6], 1) + rates[3] * field(p[6])],
            domain=edges,
            n=24,
        )(0.0, 1)

    def closed_form(p, w):
        """The field and its slope, carried up through each layer."""
        rates, thicknesses = jnp.sqrt(1j * w * p[:4]), jnp.diff(p[4:], prepend=0)
        field, slope = 1, -rates[3]
        for rate, thickness in zip(rates[2::-1], thicknesses[::-1], strict=True):
            cosh, sinh = jnp.cosh(rate * thickness), jnp.sinh(rate * thickness)
            field, slope = cosh * field - sinh * slope / rate, cosh * slope - rate * sinh * field
        return slope / field

    frequencies, p = np.geomspace(1e-3, 30, FREQUENCIES), jnp.array([0.1, 1, 0.01, 0.3, 0.5, 1.5, 9.5])
    ours, exact = (lambda p, f=f: jnp.log(jax.vmap(f, (None, 0))(p, frequencies)) for f in (solved, closed_form))
    name = f"a sounding's Jacobian at {FREQUENCIES} frequencies"
    call = yield from _timed(name, jax.jacfwd(ours), p, jax.jacfwd(exact)(p))
    yield f"{name}: in soundings", ratio(call, warm(ours, p))


def rows():
    for section in (layers, cells, sounding):
        yield from section()
