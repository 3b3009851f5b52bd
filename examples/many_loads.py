"""Solve u'' - u = cos(w x), u(-1) = u(1) = 0, for 1024 frequencies w in one call.

Only the right-hand side is batched, so all the solves share one matrix and its factorisation.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
frequencies, x = np.linspace(0, 20, 1024), np.linspace(-1, 1, 101)


def solve(w):
    return jaxrsc.solve_linear([-1, 0, 1], lambda x: jnp.cos(w * x), lambda u: [u(-1.0), u(1.0)], n=64)


batch = jax.jit(jax.vmap(solve))(frequencies)
values = batch(x)  # shape (1024, 101): the batch's axis comes first

w = frequencies[:, None]
exact = (np.cos(w) * np.cosh(x) / np.cosh(1) - np.cos(w * x)) / (1 + w**2)
error = np.max(np.abs(values - exact))
print(batch)
print(f"largest error {error:.1e}")
assert batch.success.all() and error < 1e-12
