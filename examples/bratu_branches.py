"""Both branches of Bratu's problem, u'' + lam exp(u) = 0 with u(0) = u(1) = 0.

Below the fold each lam has two solutions, and `guess` picks one. To go round the fold, fix the height u(1/2) and let
lam be an unknown.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import jaxrsc

jax.config.update("jax_enable_x64", True)
settings, x = {"order": 2, "domain": (0, 1), "n": 48}, np.linspace(0, 1, 101)


def equation(x, u, lam):
    return u[2] + lam * jnp.exp(u[0])


def near(height):
    return lambda x: 4 * height * x * (1 - x)


def exact_lam(height):
    return 8 * np.arccosh(np.exp(height / 2)) ** 2 * np.exp(-height)


def lam_at(height):
    def constraints(u, lam):
        return [u(0.0), u(1.0), u(0.5) - height]

    return jaxrsc.solve(equation, constraints, guess=near(height), unknowns=1.0, **settings).unknowns


_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for branch, height, bracket in [("lower", 0.0, (0, 1)), ("upper", 3.0, (2, 6))]:
    sol = jaxrsc.solve(equation, lambda u, lam: [u(0.0), u(1.0)], args=(2.0,), guess=near(height), **settings)
    error = abs(sol(0.5) - brentq(lambda height: exact_lam(height) - 2, *bracket, xtol=1e-14))
    print(f"{branch} branch at lam = 2: u(1/2) = {sol(0.5):.10f}, error {error:.1e}")
    assert error < 1e-10
    left.plot(x, sol(x), label=branch)
    right.plot(2, sol(0.5), "o", zorder=3)

heights = np.linspace(0.02, 5, 100)
lams = jax.vmap(lam_at)(heights)
error = np.max(np.abs(lams - exact_lam(heights)))
print(f"error in lam along the whole curve {error:.1e}")
assert error < 1e-9

left.set(xlabel="x", ylabel="u", title="Two solutions at λ = 2")
left.legend()
right.plot(lams, heights, color="0.4")
right.set(xlabel="λ", ylabel="u(1/2)", title="The branches meet at a fold")
plt.savefig("bratu_branches.png", dpi=120)
