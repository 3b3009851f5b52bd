"""Solve u'' - u = cos(w x), u(-1) = u(1) = 0, for 1024 frequencies w in one call.

Only the right-hand side is batched, so all the solves share one matrix and its factorisation.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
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
error = np.max(np.abs(values - exact), axis=1)
print(batch)
print(f"largest error {error.max():.1e}")
assert batch.success.all() and error.max() < 1e-12

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
image = left.contourf(frequencies, x, (values * (1 + w**2)).T, np.linspace(-2, 2, 9), cmap="RdBu_r")
figure.colorbar(image, label="(1 + w²) u")
left.set(xlabel="frequency w", ylabel="x", title="1024 solutions")
right.semilogy(frequencies, error, ".", markersize=2)
right.set(xlabel="frequency w", ylabel="largest error", title="The error of each")
plt.savefig("many_loads.png", dpi=100)
