"""Transformations of a solve, three deep, agree with those of its closed form.

The suite takes a sample. `make compositions` takes all 343, of the problem that JAXRSC_EXHAUSTIVE names.
"""

import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose
from problems import UNIT

import jaxrsc


def pair(k):
    return jnp.stack([k, 0.9 * k])


def scanned(function):
    """The argument is carried, so that each solve depends on the one before."""
    return lambda k: lax.scan(lambda k, _: (k + 0.1 * (value := function(k)), value), k, length=2)[1].sum()


TRANSFORMS = {  # each takes a scalar function of a scalar to another
    "jit": jax.jit,
    "vmap": lambda f: lambda k: jax.vmap(f)(pair(k)) @ np.array([0.25, 0.75]),
    "grad": jax.grad,
    "jvp": lambda f: lambda k: jax.jvp(f, (k,), (k / 2,))[1],
    "map": lambda f: lambda k: lax.map(f, pair(k)) @ np.array([0.25, 0.75]),
    "scan": scanned,
    "checkpoint": jax.checkpoint,
}
COMPOSITIONS = list(itertools.product(TRANSFORMS, repeat=3))


def linear(k, n=14):
    """`k` moves a coefficient, a constraint, the domain and the point that is read, which is an end."""
    return jaxrsc.solve_linear([k, 1], 0, lambda u: u(0.0) - k, domain=(0, k), n=n)(k)


def nonlinear(k, n=20):
    return jaxrsc.solve(lambda x, u: u[1] + k * u[0] ** 2, lambda u: u(0.0) - 1, order=1, domain=UNIT, n=n)(0.5)


def layered(k):
    """It takes several panels, which move with the domain."""
    sol = jaxrsc.solve_linear([200 * k, 1], 0, lambda u: u(0.0) - 1, domain=(0, k))
    return sol(0.005) + sol.u.integral()


PROBLEMS = {
    "linear": (linear, lambda k: k * jnp.exp(-k * k)),
    "nonlinear": (nonlinear, lambda k: 1 / (1 + k / 2)),
    "adaptive": (layered, lambda k: jnp.exp(-k) + 1 / (200 * k)),
    "adaptive and nonlinear": (functools.partial(nonlinear, n=None), lambda k: 1 / (1 + k / 2)),
}


def check(problem, names):
    """The first name is the outermost."""
    found, exact = (functools.reduce(lambda f, name: TRANSFORMS[name](f), names[::-1], f) for f in PROBLEMS[problem])
    assert_allclose(found(0.8), jax.jit(exact)(0.8), rtol=1e-7, atol=1e-9)


if os.environ.get("JAXRSC_EXHAUSTIVE"):

    @pytest.mark.parametrize("names", COMPOSITIONS, ids="-".join)
    def test_every_composition(names):
        if COMPOSITIONS.index(names) % len(TRANSFORMS) == 0:
            jax.clear_caches()  # or compiled code would fill the memory
        check(os.environ["JAXRSC_EXHAUSTIVE"], names)


@settings(max_examples=6)
@given(st.sampled_from(COMPOSITIONS))
def test_a_sample_of_compositions(names):
    check("linear", names)


@pytest.mark.parametrize(("problem", "outer"), [("linear", "grad"), ("nonlinear", "jvp")])
def test_second_derivatives_through_a_loop(problem, outer):
    check(problem, (outer, "grad", "map"))


@pytest.mark.parametrize("x", [0.0, 1.0])
@pytest.mark.parametrize("terms", [3, 300])
def test_second_derivatives_in_x_through_a_loop(x, terms):
    u = jaxrsc.chebyshev_series(np.eye(terms)[2])
    assert_allclose(jax.hessian(lambda x: lax.map(u, x[None])[0])(x), 4)


def test_a_derivative_of_what_a_loop_held_constant():
    def slope(k):
        return jax.grad(lambda w: lax.map(lambda k: w * linear(k), k[None])[0])(1.0)

    assert_allclose(jax.grad(slope)(0.8), jax.grad(PROBLEMS["linear"][1])(0.8))
