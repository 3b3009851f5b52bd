"""Eigenvalues of Mathieu's equation, u'' + (a - 2 q cos 2x) u = 0 with u(0) = u(pi) = 0, and their slopes in q."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import mathieu_b

import jaxrsc

jax.config.update("jax_enable_x64", True)
orders, h = np.arange(1, 4), 1e-4


def eigenvalues(q):
    spectrum = jaxrsc.eigs(
        lambda x, u, a: u[2] + (a - 2 * q * jnp.cos(2 * x)) * u[0],
        lambda u, a: [u(0.0), u(np.pi)],
        order=2,
        domain=(0, np.pi),
        k=len(orders),
    )
    return spectrum.values, spectrum


_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
near = np.array([-0.6, 0.6])
for q in np.linspace(0.5, 5, 4):
    _, slopes, spectrum = jax.jvp(eigenvalues, (q,), (1.0,), has_aux=True)
    differences = (mathieu_b(orders, q + h) - mathieu_b(orders, q - h)) / (2 * h)
    errors = abs(spectrum.values - mathieu_b(orders, q)).max(), abs(slopes - differences).max()
    print(f"q = {q}: a = {spectrum.values}, error {errors[0]:.1e}; da/dq = {slopes}, error {errors[1]:.1e}")
    assert errors[0] < 1e-10 and errors[1] < 1e-8
    found = right.plot(q + near, spectrum.values[None] + np.outer(near, slopes), "C3-", [q] * 3, spectrum.values, "k.")

jaxrsc.plot_solution(spectrum, left).set_title(f"The modes at q = {q}")
fine = np.linspace(0, 5.6, 100)
exact = right.plot(fine, mathieu_b(orders, fine[:, None]), color="0.7", zorder=0)
right.set(xlabel="q", ylabel="a", title="The eigenvalues and their slopes")
right.legend([found[-1], found[0], exact[0]], ["eigs", "tangent from jax.jvp", "SciPy's mathieu_b"])
plt.savefig("eigenvalue.png", dpi=100)
