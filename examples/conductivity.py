"""Recover a(x) in -(a u')' = f from noisy sensors under four loads. The data choose how smooth it is."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_simpson

import jaxrsc

jax.config.update("jax_enable_x64", True)
x, waves, noise = np.linspace(-1, 1, 401), np.array([1.0, 2.0, 3.5, 5.0]), 0.01
sensors, truth = x[10::20], 1 + 1.5 * np.exp(-20 * (x - 0.3) ** 2) - 0.5 * np.exp(-12 * (x + 0.45) ** 2)


def by_quadrature(k):  # under f = k^2 cos(k x + k), the flux a u' is a constant less k sin(k x + k)
    resistance, drop = cumulative_simpson([1 / truth, k * np.sin(k * x + k) / truth], x=x, initial=0)
    return (drop[-1] / resistance[-1] * resistance - drop)[10::20]


def model(c):  # c holds the Chebyshev coefficients of log a
    def equation(x, u, k):
        return jaxrsc.diff(jnp.exp(jaxrsc.chebyshev_series(c)(x)) * u[1]) + k * k * jnp.cos(k * x + k)

    return jax.vmap(lambda k: jaxrsc.solve(equation, lambda u, k: [u(-1.0), u(1.0)], order=2, args=(k,), n=64))(waves)


def bending(c):  # the prior: log a curves little
    return jnp.sum(jnp.diff(jaxrsc.chebyshev_series(c)(x), 2) ** 2)


data = np.random.default_rng(0).normal([by_quadrature(k) for k in waves], noise)
result = jaxrsc.fit(
    lambda c: model(c)(sensors), np.zeros(20), data, sigma=noise, penalty=bending, penalty_weight="evidence"
)
a, errors = result.propagate(lambda c: jnp.exp(jaxrsc.chebyshev_series(c)(x)))
error, inside = np.median(np.abs(a / truth - 1)), np.mean(np.abs(a - truth) < 1.96 * errors)
print(f"weight {result.penalty_weight:.2g}; median error in a {error:.1%}; the 95% band holds {inside:.0%} of it")
assert result.success and error < 0.03 and inside > 0.85

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(sensors, (data + result.residuals).T, color="0.7")
left.plot(sensors, data.T, ".", label=[f"k = {k:g}" for k in waves])
left.set(xlabel="x", ylabel="u", title="Sensors and the fitted model")
right.fill_between(x, a - 1.96 * errors, a + 1.96 * errors, alpha=0.4, label="95% band")
right.plot(x, truth, "k--", label="truth")
right.set(xlabel="x", ylabel="a", title="The recovered conductivity")
left.legend()
right.legend()
plt.savefig("conductivity.png", dpi=100)
