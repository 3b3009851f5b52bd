"""A boundary layer a millionth of the domain wide, on panels that the solver picks.

eps u'' + u' = -2x - 2 eps, with u(0) = u(1) = 0.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
eps = 1e-6
sol = jaxrsc.solve_linear([0, 1, eps], lambda x: -2 * x - 2 * eps, lambda u: [u(0.0), u(1.0)], domain=(0, 1))

x = np.geomspace(eps / 100, 1, 1000)
error = np.max(np.abs(sol(x) - (1 - x**2 - np.exp(-x / eps))))
print(sol)
print(f"largest error {error:.1e}")
assert error < 1e-10

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
jaxrsc.plot_solution(sol, left).set(xscale="log", xlim=(eps / 100, 1), title="The solution and its panels")
jaxrsc.plot_coefficients(sol, right).set_title("The series on each panel")
plt.savefig("boundary_layer.png", dpi=100)
