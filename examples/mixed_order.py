"""Free convection at a hot vertical plate: a third-order equation coupled to a second-order one, written as they are.

f''' + 3 f f'' - 2 f'^2 + T = 0 and T'' + 3 Pr f T' = 0, where f' is the velocity and T the temperature.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_bvp

import jaxrsc

jax.config.update("jax_enable_x64", True)
prandtl, far = 0.72, 10.0


def equation(x, u):
    f, T = u
    return f[3] + 3 * f[0] * f[2] - 2 * f[1] ** 2 + T[0], T[2] + 3 * prandtl * f[0] * T[1]


def constraints(u):
    f, T = u
    return [f(0.0), f(0.0, 1), f(far, 1), T(0.0) - 1, T(far)]


sol = jaxrsc.solve(equation, constraints, order=(3, 2), domain=(0, far), guess=(0.5, lambda x: jnp.exp(-x)), n=64)
f, T = sol.u


def first_order(x, y):  # the same for SciPy, in y = (f, f', f'', T, T')
    return [y[1], y[2], 2 * y[1] ** 2 - 3 * y[0] * y[2] - y[3], y[4], -3 * prandtl * y[0] * y[4]]


x = np.linspace(0, far, 201)
start = [0.5 + 0 * x, 0 * x, 0 * x, np.exp(-x), -np.exp(-x)]
other = solve_bvp(first_order, lambda a, b: [a[0], a[1], b[1], a[3] - 1, b[3]], x, start, tol=1e-9, max_nodes=10**5)
error = np.max(np.abs(np.array([f(x), f(x, 1), f(x, 2), T(x), T(x, 1)]) - other.sol(x)))
print(f"at the wall f'' = {f(0.0, 2):.8f} and T' = {T(0.0, 1):.8f}; largest difference from SciPy {error:.1e}")
assert other.success and error < 1e-8

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(x, f(x, 1), label="velocity f'")
ax.plot(x, T(x), label="temperature T")
ax.set(xlabel="scaled distance from the plate", title=f"Free convection at Pr = {prandtl}")
ax.legend()
plt.savefig("mixed_order.png", dpi=100)
