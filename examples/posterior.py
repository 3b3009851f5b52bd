"""Sample the mixing D and the decay rate k of a tracer in a stream, D c'' - c' = k c, with NumPyro's NUTS."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro.distributions import LogUniform, Normal
from numpyro.infer import MCMC, NUTS

import jaxrsc

jax.config.update("jax_enable_x64", True)
sensors, noise, ranges = np.linspace(-1, 1, 10), 0.02, {"D": (0.05, 2.0), "k": (0.5, 2.0)}


def tracer(D, k, check=True):  # a unit flux enters at -1
    return jaxrsc.solve_linear([-k, -1, D], 0, lambda c: [c(-1.0) - D * c(-1.0, 1) - 1, c(1.0, 1)], n=32, check=check)


def exact(D, k):
    up, down = ((1 + sign * np.sqrt(1 + 4 * D * k)) / (2 * D) for sign in (1, -1))
    shape = up * np.exp(down * (sensors + 1)) - down * np.exp(2 * down + up * (sensors - 1))
    return shape / (D * up**2 - D * down**2 * np.exp(2 * (down - up)))


def model(data):  # no checks here: NUTS would take a refusal for a divergence
    D, k = (numpyro.sample(name, LogUniform(*limits)) for name, limits in ranges.items())
    numpyro.sample("c", Normal(tracer(D, k, check=False)(sensors), noise), obs=data)


data = np.random.default_rng(0).normal(exact(0.3, 1.0), noise)
mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False)
mcmc.run(jax.random.key(0), data)
draws = mcmc.get_samples()
assert not mcmc.get_extra_fields()["diverging"].any()
assert jax.jit(jax.vmap(lambda D, k: tracer(D, k).success))(draws["D"], draws["k"]).all()  # the checks, on every draw

grid = np.meshgrid(*(np.geomspace(*limits, 300) for limits in ranges.values()))  # on which the prior is uniform
density = np.exp(-0.5 * np.sum(((exact(*np.expand_dims(grid, -1)) - data) / noise) ** 2, axis=-1))
for name, values in zip(ranges, grid, strict=True):
    mean, found = np.average(values, weights=density), draws[name]
    spread = np.average((values - mean) ** 2, weights=density) ** 0.5
    print(f"{name} = {found.mean():.3f} +- {found.std():.3f}; on a grid, {mean:.3f} +- {spread:.3f}")
    assert abs(found.mean() - mean) < 0.25 * spread and abs(found.std() / spread - 1) < 0.2

_, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(draws["D"], draws["k"], ".", markersize=3)
axes.set(xlabel="D", ylabel="k", xlim=axes.get_xlim(), ylim=axes.get_ylim(), title="Draws, on the exact posterior")
axes.contour(*grid, density / grid[0] / grid[1], levels=4, colors="k", linewidths=1)
plt.savefig("posterior.png", dpi=100)
