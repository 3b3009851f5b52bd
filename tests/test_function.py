import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose
from scipy.special import erf

import jaxrsc


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 7, 400]), st.floats(-5, 5), st.floats(0.1, 10))
def test_a_series_agrees_with_numpy(seed, terms, left, width):
    coefficients, domain = np.random.default_rng(seed).normal(size=terms), (left, left + width)
    ours, theirs, x = (
        jaxrsc.chebyshev_series(coefficients, domain),
        Chebyshev(coefficients, domain),
        np.linspace(*domain, 9),
    )
    for k in range(3):
        assert_allclose(ours(x, k), theirs.deriv(k)(x), atol=1e-8 * np.abs(theirs.deriv(k)(x)).max())
    assert_allclose(ours.integral(), theirs.integ(lbnd=left)(left + width), atol=1e-10)


@pytest.mark.parametrize("terms", [6, 300])
def test_autodiff_in_x_holds_at_the_ends(terms):
    coefficients = 1 / np.arange(1, terms + 1) ** 2
    curvature = jax.vmap(jax.hessian(jaxrsc.chebyshev_series(coefficients)))(jnp.array([-1.0, 0.3, 1.0]))
    assert_allclose(curvature, Chebyshev(coefficients).deriv(2)([-1.0, 0.3, 1.0]), rtol=1e-9)


def test_shapes_and_the_outside():
    u = jaxrsc.chebyshev_series(np.ones((3, 2)), (0, 0.3))
    assert u(np.zeros((4, 5))).shape == (4, 5, 2)
    assert_allclose(u(0.1 + 0.2), [3, 3])  # an ulp outside
    assert np.isnan(u([-0.01, 0.31, np.nan])).all()
    assert np.isnan(jax.grad(lambda x: u(x)[0])(0.4))


def test_weighted_integrals_are_right_or_nan():
    u = jaxrsc.chebyshev_series([1.0])
    assert_allclose(u.integral(lambda x: jnp.exp(-400 * x * x)), np.sqrt(np.pi) / 20 * erf(20), rtol=1e-12)
    assert_allclose(u.integral(lambda x: jnp.exp(50j * x)), np.sin(50) / 25, atol=1e-13)
    assert np.isnan(u.integral(lambda x: jnp.where(x < 0.3, 1.0, 0.0)))


def test_a_batch_is_called_directly():
    batch = jax.vmap(jaxrsc.chebyshev_series)(jnp.eye(3))
    assert_allclose(batch([0.5, 1.0]), [[1, 1], [0.5, 1], [-0.5, 1]], atol=1e-15)
    assert_allclose(batch.integral(), [2, 0, -2 / 3], atol=1e-15)
    assert repr(batch) == "Function(float64, batch of shape (3,))"


def test_a_series_can_be_donated():
    u = jax.jit(lambda u: jax.tree.map(jnp.copy, u), donate_argnums=0)(jaxrsc.chebyshev_series(jnp.ones(3)))
    assert_allclose(u(1.0), 3)
