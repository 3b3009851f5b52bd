"""Blasius's boundary layer on the half line: 2 f''' + f f'' = 0 with f(0) = f'(0) = 0 and f'(inf) = 1."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import jaxrsc

jax.config.update("jax_enable_x64", True)
sol = jaxrsc.solve(
    lambda x, f: 2 * f[3] + f[0] * f[2],
    lambda f: [f(0.0), f(0.0, 1), f(jnp.inf, 1) - 1],
    order=3,
    domain=(0, jnp.inf),
    guess=lambda x: x - 1 + jnp.exp(-x),
)

# If g solves the equation, so does c g(c x). So one initial value problem gives the wall shear independently.
g = solve_ivp(lambda x, g: [g[1], g[2], -g[0] * g[2] / 2], (0, 20), [0, 0, 1], "DOP853", rtol=1e-13, atol=1e-15)
error = abs(sol(0.0, 2) - g.y[1, -1] ** -1.5)
print(f"wall shear f''(0) = {sol(0.0, 2):.12f}, error {error:.1e}")
print(f"displacement thickness {100 - sol(100.0):.8f}")
assert error < 1e-9

x = np.linspace(0, 8, 201)
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for k, label in enumerate(["stream function f", "velocity f'", "shear f''"]):
    ax.plot(x, sol(x, k), label=label)
ax.set(xlabel="scaled distance from the wall", ylim=(0, 2), title="Blasius's boundary layer")
ax.legend()
plt.savefig("blasius.png", dpi=100)
