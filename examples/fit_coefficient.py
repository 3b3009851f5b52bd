"""Recover a_0(x) in u'' + a_0(x) u = load from noisy sensors, with an error band."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
sensors, loads, noise, degrees = np.linspace(-0.95, 0.95, 40), np.array([-20.0, 0.0, 20.0]), 0.003, np.arange(14)


def truth(x):
    return -4 + 2 * jnp.exp(-6 * (x - 0.2) ** 2)


def readings(a0):  # one experiment for each load
    batch = jax.vmap(lambda load: jaxrsc.solve_linear([a0, 0, 1], load, lambda u: [u(-1.0) - 1, u(1.0)], n=32))(loads)
    return batch(sensors)


def roughness(c):  # expects the coefficient of degree k to be about 5 / 1.6^k in size
    return jnp.sum((c * 1.6**degrees / 5) ** 2)


data = readings(truth) + noise * np.random.default_rng(0).normal(size=(len(loads), len(sensors)))
start = np.zeros(len(degrees))
result = jaxrsc.fit(lambda c: readings(jaxrsc.chebyshev_series(c)), start, data, sigma=noise, penalty=roughness)

x = np.linspace(-1, 1, 201)
a0 = jaxrsc.chebyshev_series(result.params)(x)
slopes = jax.jacfwd(lambda c: jaxrsc.chebyshev_series(c)(x))(result.params)
band = 1.96 * np.sqrt(np.einsum("xi,ij,xj->x", slopes, result.covariance, slopes))
error = np.abs(a0 - truth(x))
print(result)
print(f"error in a_0: median {np.median(error):.1e}; inside the 95% band at {np.mean(error < band):.0%} of the points")
assert result.success and np.median(error) < 0.05 and np.mean(error < band) > 0.8

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(sensors, readings(jaxrsc.chebyshev_series(result.params)).T, color="0.7")
left.plot(sensors, data.T, ".", label=[f"load {load:g}" for load in loads])
left.set(xlabel="x", ylabel="u", title="Sensors and the fitted model")
right.fill_between(x, a0 - band, a0 + band, alpha=0.3, label="95% band")
right.plot(x, a0, label="fit")
right.plot(x, truth(x), "k--", label="truth")
right.set(xlabel="x", ylabel="$a_0$", title="The recovered coefficient")
left.legend(loc="center", bbox_to_anchor=(0.5, 0.72))
right.legend()
plt.savefig("fit_coefficient.png", dpi=100)
