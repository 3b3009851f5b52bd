"""Call each entry point as users do: in a new process, at XLA's default flags."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxrsc

gc.disable()  # tracing makes millions of lasting objects
jax.config.update("jax_enable_x64", True)
X = np.linspace(0, 1, 11)


def decay(k):
    return [[-k * k, 0, 1], 0, lambda u: [u(0.0) - 1, u(1.0, 1) + k * u(1.0)]]


def profile(k):
    return jaxrsc.solve_linear(*decay(k), domain=(0, 1), n=24)(X)


def front(eps):
    return jaxrsc.solve(
        lambda x, u: eps * u[2] + u[0] * u[1], lambda u: [u(0.0), u(1.0) - jnp.tanh(0.5 / eps)], order=2, domain=(0, 1)
    )(eps * X)


rates = np.linspace(1, 5, 32)
slopes = jax.jit(jax.vmap(jax.jacrev(profile)))(rates)
assert_allclose(slopes, -X * np.exp(-np.outer(rates, X)), atol=1e-11)
assert_allclose([front(1.0), front(1e-4)], [np.tanh(X / 2)] * 2, atol=1e-9)
assert_allclose(jax.jit(jax.vmap(front))(np.geomspace(1e-3, 1, 16)), [np.tanh(X / 2)] * 16, atol=1e-9)
assert_allclose(jaxrsc.solve_system(jaxrsc.build_system(*decay(2.0), domain=(0, 1), n=300))(X), np.exp(-2 * X))
assert_allclose(jaxrsc.fit(profile, 1.0, np.exp(-3 * X)).params, 3.0)
result = jaxrsc.solve_bvp(lambda x, y: -2 * y, lambda a, b: a - 1, X, np.zeros((1, len(X))), tol=1e-9)
assert_allclose(result.sol(X)[0], np.exp(-2 * X), rtol=1e-8)
print("all agree")
