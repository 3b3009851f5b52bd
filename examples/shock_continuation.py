"""A shock sharpened by continuation: eps u'' + u u' = u with u(0) = -1 and u(1) = 3/2.

As eps falls, u tends to x - 1 on the left and x + 1/2 on the right, joined by a tanh at x = 1/4.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)


def solve(eps):
    return jaxrsc.solve(
        lambda x, u, eps: eps * u[2] + u[0] * u[1] - u[0],
        lambda u, eps: [u(0.0) + 1, u(1.0) - 1.5],
        order=2,
        domain=(0, 1),
        args=(eps,),
        continue_from=(0.5,),
    )


_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for eps in [2e-2, 5e-3, 1e-5]:
    sol = solve(eps)
    x = np.union1d(np.linspace(0, 1, 401), 0.25 + eps * np.linspace(-12, 12, 401))
    limit = x - 0.25 + 0.75 * np.tanh(0.375 * (x - 0.25) / eps)  # matched asymptotics: right to order eps
    error = np.max(np.abs(sol(x) - limit))
    print(f"eps = {eps:g}: {len(sol.u.edges) - 1} panels, distance from the asymptotic solution {error:.1e}")
    assert error < 5 * eps
    left.plot(x, sol(x), label=f"ε = {eps:g}")
    right.stairs(np.diff(sol.u.edges), sol.u.edges, baseline=None)
left.set(xlabel="x", ylabel="u", title="The shock")
left.legend()
right.set(xlabel="x", ylabel="panel width", yscale="log", title="The panels close in on it")
plt.savefig("shock_continuation.png", dpi=100)
