"""Solve, differentiate, fit and batch u'' - k^2 u = load with u(-1) = u(1) = 0, each against its exact answer."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
x = np.linspace(-1, 1, 21)


def solved(k, load):
    return jaxrsc.solve_linear([-(k**2), 0, 1], load, lambda u: [u(-1.0), u(1.0)], n=32)(x)


def exact(k, load):
    return load / k**2 * (jnp.cosh(k * x) / jnp.cosh(k) - 1)


def report(job, found, expected, limit):
    error = np.max(np.abs(found - expected)) / np.max(np.abs(expected))
    print(f"{job:<50} relative error {error:.1e}")
    assert error < limit


report("solve     u for k = 3 and load = 2", solved(3.0, 2.0), exact(3.0, 2.0), 1e-12)

gradient = jax.grad(lambda k: jnp.sum(solved(k, 2.0) ** 2))(3.0)
report("gradient  of the sum of u^2 in k", gradient, jax.grad(lambda k: jnp.sum(exact(k, 2.0) ** 2))(3.0), 1e-12)

result = jaxrsc.fit(lambda p: solved(p[0], p[1]), np.array([1.0, 1.0]), exact(3.0, 2.0))
assert result.success
report("fit       k and load to 21 values of u", result.params, np.array([3.0, 2.0]), 1e-6)

ks = np.linspace(1, 8, 1000)
report("batch     1000 values of k", jax.vmap(solved, (0, None))(ks, 2.0), exact(ks[:, None], 2.0), 1e-12)
