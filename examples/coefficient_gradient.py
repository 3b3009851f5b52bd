"""How the integral of u answers a change in each coefficient of a_2 u'' + a_1 u' + a_0 u = -1, u(-1) = u(1) = 0.

Each a_k(x) is a Chebyshev series, and one reverse pass differentiates in all their terms.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from numpy.polynomial import chebyshev, legendre

import jaxrsc

jax.config.update("jax_enable_x64", True)
terms, drift = 20, 3.0


def total(series):
    coefficients = [jaxrsc.chebyshev_series(c) for c in series]
    return jaxrsc.solve_linear(coefficients, -1, lambda u: [u(-1.0), u(1.0)], n=48).u.integral()


series = np.zeros((3, terms))
series[:, 0] = 0, drift, 1  # u'' + drift u' = -1
gradients = jax.grad(total)(series)


def exact(x, k):  # the k-th derivative of u
    line = [1 / np.tanh(drift) - x, -1, 0][k]
    return (line - (-drift) ** k * np.exp(-drift * x) / np.sinh(drift)) / drift


x, weights = legendre.leggauss(60)
basis = chebyshev.chebvander(x, terms - 1)
integrals = basis.T * weights  # of a function times each T_j
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for k, gradient in enumerate(gradients):
    # The total changes by the integral of density(x) times the change in a_k(x). The adjoint solution is u mirrored.
    density = exact(-x, 0) * exact(x, k)
    error = np.max(np.abs(gradient - integrals @ density))
    print(f"error in the gradient with respect to a_{k}(x): {error:.1e}")
    assert error < 1e-12
    ax.plot(x, density, color="0.7", label="exact" if k == 0 else None)
    ax.plot(x, basis @ np.linalg.solve(integrals @ basis, gradient), ".", label=f"$a_{k}$, from jax.grad")
ax.set(xlabel="x", ylabel="gradient per unit length", title="The sensitivity of the integral of u to $a_k(x)$")
ax.legend()
plt.savefig("coefficient_gradient.png", dpi=100)
