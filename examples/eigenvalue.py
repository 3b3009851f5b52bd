"""An eigenvalue of Mathieu's equation, u'' + (a - 2 q cos 2x) u = 0 with u(0) = u(pi) = 0, and its derivative in q."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import mathieu_b

import jaxrsc

jax.config.update("jax_enable_x64", True)
mode, qs = 3, np.linspace(0.5, 5, 4)


def eigenvalue(q):
    sol = jaxrsc.solve(
        lambda x, u, a: u[2] + (a - 2 * q * jnp.cos(2 * x)) * u[0],
        lambda u, a: [u(0.0), u(np.pi), u(0.0, 1) - 1],  # the third fixes the scale, and pays for the unknown a
        order=2,
        domain=(0, np.pi),
        guess=lambda x: jnp.sin(mode * x) / mode,  # the guesses pick the mode
        unknowns=mode**2,
        n=48,
    )
    return sol.unknowns, sol


_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
x, near, h = np.linspace(0, np.pi, 201), np.array([-0.6, 0.6]), 1e-4
for q in qs:
    (a, sol), slope = jax.value_and_grad(eigenvalue, has_aux=True)(q)
    errors = abs(a - mathieu_b(mode, q)), abs(slope - (mathieu_b(mode, q + h) - mathieu_b(mode, q - h)) / (2 * h))
    print(f"q = {q}: a = {a:.10f}, error {errors[0]:.1e}; da/dq = {slope:.8f}, error {errors[1]:.1e}")
    assert errors[0] < 1e-10 and errors[1] < 1e-8
    left.plot(x, sol(x), label=f"q = {q}")
    right.plot(q + near, a + slope * near, "-", q, a, "k.")

fine = np.linspace(0, 5.6, 100)
left.set(xlabel="x", ylabel="u", title="The third mode")
right.plot(fine, mathieu_b(mode, fine), color="0.7", zorder=0, label="SciPy's mathieu_b")
right.set(xlabel="q", ylabel="a", title="Its eigenvalue, with tangents from jax.grad")
left.legend()
right.legend()
plt.savefig("eigenvalue.png", dpi=120)
