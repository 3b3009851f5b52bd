"""Solve, differentiate, fit and batch u'' - k^2 u = load with u(-1) = u(1) = 0, each against its exact answer.

Then the same in the paper's own shape: its linear system, solved by JAX's `gmres` and fitted by optax.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.sparse.linalg import gmres

import jaxrsc

jax.config.update("jax_enable_x64", True)
x = np.linspace(-1, 1, 21)


def solved(k, load):
    return jaxrsc.solve_linear([-(k**2), 0, 1], load, lambda u: [u(-1.0), u(1.0)], n=32)(x)


def exact(k, load):
    return load / k**2 * (jnp.cosh(k * x) / jnp.cosh(k) - 1)


def report(job, found, expected, limit):
    error = np.max(np.abs(found - expected)) / np.max(np.abs(expected))
    print(f"{job:<60} relative error {error:.1e}")
    assert error < limit


report("solve     u for k = 3 and load = 2", solved(3.0, 2.0), exact(3.0, 2.0), 1e-12)

gradient = jax.grad(lambda k: jnp.sum(solved(k, 2.0) ** 2))(3.0)
report("gradient  of the sum of u^2 in k", gradient, jax.grad(lambda k: jnp.sum(exact(k, 2.0) ** 2))(3.0), 1e-12)

result = jaxrsc.fit(lambda p: solved(p[0], p[1]), np.array([1.0, 1.0]), exact(3.0, 2.0))
assert result.success
report("fit       k and load to 21 values of u", result.params, np.array([3.0, 2.0]), 1e-6)

ks = np.linspace(1, 8, 1000)
report("batch     1000 values of k", jax.vmap(solved, (0, None))(ks, 2.0), exact(ks[:, None], 2.0), 1e-12)


@jax.jit
def response(c, load):
    """u'' + a_0(x) u = load, where a_0 has the Chebyshev coefficients `c`."""
    system = jaxrsc.build_system([jaxrsc.chebyshev_series(c), 0, 1], load, lambda u: [u(-1.0), u(1.0)], n=48)
    v, _ = gmres(system.matvec, system.rhs, tol=1e-13, solve_method="incremental")
    return system.function(v)(x)


y, waves = jaxrsc.chebyshev_points(48, kind=1), np.pi * np.arange(1, 5)[:, None]
loads = (-3 + y + (2 * y**2 - 1) / 2 - waves**2) * np.sin(waves * y)  # they make u = sin(waves x)
responses, truth, data = jax.vmap(response, (None, 0)), np.array([-3.0, 1.0, 0.5]), np.sin(waves * x)
report("gmres     on the P-RSC system, for 4 right-hand sides", responses(truth, loads), data, 1e-10)

gradient = jax.jit(jax.grad(lambda c: jnp.sum((responses(c, loads) - data) ** 2)))
optimizer, c = optax.adam(0.3), jnp.zeros(3)
state = optimizer.init(c)
for _ in range(500):
    updates, state = optimizer.update(gradient(c), state)
    c = optax.apply_updates(c, updates)
report("optax     finds a_0(x) by gradients through gmres", c, truth, 1e-6)
