"""A feature that lies between the samples is solved for, or with `n` is a failure. It is never left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose
from problems import UNIT, unit_ends

import jaxrsc
from jaxrsc._tracing.enclosures import hull, sharp_steps
from jaxrsc._tracing.program import trace

BUMPS = {  # each has an area of 1
    "bell": lambda s: jnp.exp(-s * s) / np.sqrt(np.pi),
    "box": lambda s: jnp.where(abs(s) < 1, 0.5, 0),
    "hat": lambda s: jnp.maximum(1 - abs(s), 0),
    "two ramps": lambda s: (jnp.tanh(s + 1) - jnp.tanh(s - 1)) / 4,
    "table": lambda s: jnp.interp(s, np.array([-1.0, 0, 1]), np.array([0.0, 1, 0])),
    "branch": lambda s: lax.cond(s * s < 1, lambda: 0.5, lambda: 0.0),
}


def sag(load, **options):
    """-u'' = load. A point load at c > 1/2 gives u(1/2) = (1 - c) / 2."""
    return jaxrsc.solve_linear([0, 0, -1], load, unit_ends, domain=UNIT, **options)


@given(st.floats(0.55, 0.95), st.floats(-7, -3))
def test_a_narrow_source_anywhere(place, decades):
    width = 10.0**decades
    assert_allclose(sag(lambda x: BUMPS["bell"]((x - place) / width) / width)(0.5), (1 - place) / 2, rtol=1e-7)


def test_a_narrow_box():
    assert_allclose(sag(lambda x: BUMPS["box"]((x - 0.7513) / 1e-6) / 1e-6)(0.5), 0.2487 / 2, rtol=1e-7)


@pytest.mark.parametrize("name", BUMPS)
def test_given_points_do_not_resolve_it(name):
    sol = sag(lambda x: 1 + BUMPS[name]((x - 0.7513) / 1e-4) / 1e-4, n=64, strict=False)
    assert sol.status == jaxrsc.Status.UNRESOLVED


def test_one_that_is_too_faint_to_matter_is_no_failure():
    assert_allclose(sag(lambda x: 1 + 1e-3 * BUMPS["bell"]((x - 0.7513) / 1e-6), n=64)(0.5), 1 / 8)


def test_but_the_derivative_in_its_height_is_lost():
    assert np.isnan(jax.grad(lambda h: sag(lambda x: 1 + h * BUMPS["bell"]((x - 0.7513) / 1e-4), n=64)(0.5))(0.0))


def test_a_source_far_out_on_a_half_line():
    def equation(x, u):
        return u[2] - u[0] + 2 * BUMPS["bell"]((x - 3000) / 0.01) / 0.01

    sol = jaxrsc.solve(equation, lambda u: [u(0.0) - 1, u(np.inf)], order=2, domain=(0, np.inf))
    assert_allclose(sol(3001.0), np.exp(0.01**2 / 4 - 1), rtol=1e-7)


ENCLOSED = {name: bump for name, bump in BUMPS.items() if name != "table"}  # A table is known by its knots.
ENCLOSED |= {"wave": lambda s: jnp.sin(3 * s) * s, "saw": lambda s: s % 0.7, "peak": lambda s: 1 / (0.1 + s**2)}


@pytest.mark.parametrize("name", ENCLOSED)
def test_an_enclosure_holds_every_sample(name):
    program = trace("function", lambda s: jnp.tanh(ENCLOSED[name](s)), jax.ShapeDtypeStruct((), float))
    starts, stops = np.sort(np.random.default_rng(0).uniform(-3, 3, (2, 50)), axis=0)
    found = jax.jit(jax.vmap(lambda *ends: sharp_steps(program, hull(*ends))[-1]))(starts, stops)
    samples = jax.jit(jax.vmap(jax.vmap(program)))(np.linspace(starts, stops, 200))
    assert (found.low <= samples.min(axis=0) + 1e-14).all() and (samples.max(axis=0) - 1e-14 <= found.high).all()
