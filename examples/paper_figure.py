"""Figure 1 of Kui Du, "Preconditioning rectangular spectral collocation": an oscillatory solution by RSC and P-RSC.

u' + 2x u = 100 sin(2000 x^2), with u(-1) + u(1) given. Name sizes for a quicker run: python paper_figure.py 2200
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.sparse.linalg import gmres
from scipy.special import erfi

import jaxrsc

jax.config.update("jax_enable_x64", True)
sizes, x = [int(n) for n in sys.argv[1:]] or [2000, 2100, 2200], np.linspace(-1, 1, 8001)


def exact(x):  # 100 exp(-x^2) times the integral of exp(t^2) sin(2000 t^2) from -1 to x
    root = np.sqrt(1 + 2000j)
    return 100 * np.exp(-(x**2)) * (np.sqrt(np.pi) / (2 * root) * (erfi(root * x) + erfi(root))).imag


def solve(n, preconditioned):
    problem = [lambda x: 2 * x, 1], lambda x: 100 * jnp.sin(2000 * x**2), lambda u: [u(-1.0) + u(1.0) - exact(1.0)]
    system = jaxrsc.build_system(*problem, n=n, preconditioned=preconditioned)
    if not preconditioned:  # GMRES stalls on RSC
        return np.asarray(system.function(np.linalg.solve(system.matrix(), system.rhs))(x))
    return np.asarray(jaxrsc.solve_system(system, solver=gmres, strict=False)(x))  # the smaller sizes are unresolved


_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(x, exact(x), color="0.6", linewidth=0.5, label="exact")
for scheme, marker, start in [("RSC", "o", 0), ("P-RSC", "x", 40)]:
    solutions = [solve(n, preconditioned=scheme == "P-RSC") for n in sizes]
    errors = [np.max(np.abs(u - exact(x))) for u in solutions]
    print(f"{scheme:>5} errors:", ", ".join(f"{error:.1e} at N = {n}" for n, error in zip(sizes, errors, strict=True)))
    assert errors[-1] < 1e-9
    left.plot(x[start::80], solutions[-1][start::80], marker, markersize=4, fillstyle="none", label=scheme)
    right.semilogy(sizes, errors, marker + "-", fillstyle="none", label=scheme)
left.set(xlabel="x", ylabel="u", title=f"(a) The solutions at N = {sizes[-1]}")
right.set(xlabel="N", xticks=sizes, ylabel="largest error", title="(b) Their errors")
left.legend()
right.legend()
plt.savefig("paper_figure.png", dpi=100)
