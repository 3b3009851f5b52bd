"""Two problems with closed forms, as each solver would be given them. All return the solution at 101 points.

Linear: u'' - x u' + a(x) u = f on [-1, 1], with a = -(1 + x^2) and u = sin 5x + exp x.
Bratu: u'' + 2 exp u = 0 on [0, 1], with u = 0 at both ends.
"""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import jaxrsc

ACCURACY = 1e-10
X, UNIT = np.linspace(-1, 1, 101), np.linspace(0, 1, 101)
LINEAR = np.sin(5 * X) + np.exp(X)
_THETA = brentq(lambda theta: theta - 2 * np.cosh(theta / 4), 1, 4, xtol=1e-15)
BRATU = 2 * np.log(np.cosh(_THETA / 4) / np.cosh(_THETA * (UNIT - 0.5) / 2))
_AT_FOLD = brentq(lambda s: s * np.tanh(s) - 1, 1, 2, xtol=1e-15)
BRATU_FOLD = 8 * (_AT_FOLD / np.cosh(_AT_FOLD)) ** 2
SCIPY_TOLERANCES = np.geomspace(1e-3, 1e-10, 15)


def reaction(scale=1.0):
    return lambda x: -scale * (1 + x * x)


def load(x, xp=jnp):
    return -(26 + x * x) * xp.sin(5 * x) - 5 * x * xp.cos(5 * x) - x * (1 + x) * xp.exp(x)


def linear(a, f=load, **options):
    def ends(u):
        return [u(-1.0) - LINEAR[0], u(1.0) - LINEAR[-1]]

    return jaxrsc.solve_linear([a, lambda x: -x, 1.0], f, ends, **options)(X)


def bratu(lam, **options):
    return jaxrsc.solve(
        lambda x, u: u[2] + lam * jnp.exp(u[0]), lambda u: [u(0.0), u(1.0)], order=2, domain=(0.0, 1.0), **options
    )(UNIT)


def _branch(source, within, mass=None):
    """Of u'' + lam source(u) = 0, from the lower end of the range."""
    options = {"order": 2, "domain": (0, 1), "args": within[:1], "within": within, "mass": mass}
    return jaxrsc.follow(lambda x, u, lam: u[2] + lam * source(u[0]), lambda u, lam: [u(0.0), u(1.0)], **options)


def bratu_diagram(mass=None):
    """The fold's parameter, from the whole branch down to a seventh of that on either side."""
    return _branch(jnp.exp, (0.5, 10), mass).folds[0].parameter


def column_loads():
    return np.array([point.parameter for point in _branch(jnp.sin, (1.0, 100)).branch_points])


def bratu_fold(width):
    def equation(x, u, lam):
        return u[2] + lam * width**2 * jnp.exp(u[0])

    options = {"order": 2, "domain": (0, 1), "args": (3.0,), "guess": lambda x: jnp.sin(np.pi * x)}
    return jaxrsc.fold(equation, lambda u, lam: [u(0.0), u(1.0)], **options).parameter


def pendulum():
    """Of Bratu's order, with another equation and other constraints."""
    return jaxrsc.solve(lambda t, u: u[2] + jnp.sin(u[0]), lambda u: [u(0.0) - 1, u(0.0, 1)], order=2, domain=(0, 1))(
        UNIT
    )


def layer(width=1e-4):
    """A nonlinear problem that needs several panels: u = tanh(x / (2 width)), at x = width."""
    return jaxrsc.solve(
        lambda x, u: width * u[2] + u[0] * u[1], lambda u: [u(0.0), u(1.0) - 1], order=2, domain=(0, 1)
    )(width)


def ripple(w, n):
    """The linear problem's operator with u = exp x - sin(w x) / w^2, which needs about w points; u'' at two."""

    def u(x):
        return jnp.exp(x) - jnp.sin(w * x) / w**2

    def f(x):
        return (1 - x) * jnp.exp(x) + jnp.sin(w * x) + x * jnp.cos(w * x) / w + reaction()(x) * u(x)

    sol = jaxrsc.solve_linear([reaction(), lambda x: -x, 1.0], f, lambda v: [v(-1.0) - u(-1.0), v(1.0) - u(1.0)], n=n)
    return sol(X[[30, 80]], 2)


def ripple_exact(w):
    return np.exp(X[[30, 80]]) + np.sin(w * X[[30, 80]])


def wall(layers):
    k = jnp.asarray(1.0 + np.arange(layers) % 7)

    def joint(i, left, right):
        return [left[0] - right[0], k[i] * left[1] - k[i + 1] * right[1]]

    domain = np.linspace(0, 1, layers + 1)
    return jaxrsc.solve_linear([0, 0, 1], 0, lambda u: [u(0.0), u(1.0) - 1], domain=domain, interfaces=joint)(0.0, 1)


def _scipy(curvature, slopes, x, ends, tol, solve_bvp):
    """A SciPy program. It has exact Jacobians, which is SciPy's fastest way."""

    def jacobian(x, y):
        matrix = np.zeros((2, 2, len(x)))
        matrix[0, 1], (matrix[1, 0], matrix[1, 1]) = 1, slopes(x, y)
        return matrix

    first, last = np.array([[1.0, 0], [0, 0]]), np.array([[0.0, 0], [1, 0]])
    return solve_bvp(
        lambda x, y: np.vstack([y[1], curvature(x, y)]),
        lambda a, b: np.array([a[0], b[0]]) - ends,
        x[::10],
        np.zeros((2, 11)),
        fun_jac=jacobian,
        bc_jac=lambda a, b: (first, last),
        tol=tol,
        max_nodes=10**5,
    ).sol(x)[0]


def scipy_linear(tol, solve_bvp=solve_bvp):
    def curvature(x, y):
        return load(x, np) + x * y[1] + (1 + x * x) * y[0]

    return lambda: _scipy(curvature, lambda x, y: (1 + x * x, x), X, LINEAR[[0, -1]], tol, solve_bvp)


def scipy_bratu(tol, solve_bvp=solve_bvp):
    return lambda: _scipy(lambda x, y: -2 * np.exp(y[0]), lambda x, y: (-2 * np.exp(y[0]), 0), UNIT, 0, tol, solve_bvp)


def coffey_evans_potential(x, beta, xp=jnp):
    return (beta * xp.sin(2 * x)) ** 2 - 2 * beta * xp.cos(2 * x)


def _levels(potential, end, k, **options):
    def equation(x, u, lam):
        return -u[2] + (potential(x) - lam) * u[0]

    return jaxrsc.eigs(equation, lambda u, lam: [u(-end), u(end)], order=2, domain=(-end, end), k=k, **options).values


def coffey_evans(beta, k, **options):
    return _levels(lambda x: coffey_evans_potential(x, beta), np.pi / 2, k, **options)


def oscillator(stiffness=1.0):
    """Its levels are the odd numbers."""
    return _levels(lambda x: stiffness * x * x, np.inf, 10)
