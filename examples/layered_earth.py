"""Find the resistivities and thicknesses of a layered earth from its magnetotelluric sounding curve, in SI units."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
hertz, truth = np.geomspace(0.01, 300, 25), np.array([100.0, 10, 1000, 500, 1500])  # three in ohm m, and two in m
induction = 2j * np.pi * hertz * 4e-7 * np.pi  # i omega mu


def sounding(logs, s):  # E'' = s E / resistivity, decaying in the last layer; gives the log of the apparent resistivity
    k2, edges = s * jnp.exp(-logs[:3]), jnp.r_[0, jnp.cumsum(jnp.exp(logs[3:]))]
    E = jaxrsc.solve(
        lambda z, E: E[2] - jnp.where(z < edges[1], k2[0], k2[1]) * E[0],
        lambda E: [E(0.0) - 1, E(edges[2], 1) + jnp.sqrt(k2[2]) * E(edges[2])],
        order=2, domain=edges, n=24,
    )
    return jnp.log(s / E(0.0, 1) ** 2)


slope = np.sqrt(induction / truth[2])  # the data come from the exact recursion for -E'/E, from the bottom up
for resistivity, thickness in (truth[[1, 4]], truth[[0, 3]]):
    k = np.sqrt(induction / resistivity)
    slope = k * (slope + k * np.tanh(k * thickness)) / (k + slope * np.tanh(k * thickness))
data = np.log(induction / slope**2) + np.random.default_rng(0).normal(0, 0.03, (25, 2)) @ [1, 1j]

start = np.log([50, 50, 50, 1000, 1000])  # a uniform earth
result = jaxrsc.fit(lambda logs: jax.vmap(sounding, (None, 0))(logs, induction), start, data, sigma=0.03)
found, errors = result.propagate(jnp.exp)
for value, error, exact, unit in zip(found, errors, truth, 3 * ["ohm m"] + 2 * ["m"], strict=True):
    print(f"{value:7.1f} +- {error:4.1f} {unit}; the truth is {exact:g}")
    assert result.success and abs(value - exact) < min(3 * error, 0.1 * exact)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.loglog(1 / hertz, np.exp((data + result.residuals).real), color="0.7")
left.loglog(1 / hertz, np.exp(data.real), ".")
left.set(xlabel="period (s)", ylabel="apparent resistivity (Ω m)", title="The sounding and the fitted model")
for p, style, label in (found, "C0", "fit"), (truth, "k--", "truth"):
    right.semilogx(np.repeat(p[:3], 2), np.r_[0, np.repeat(np.cumsum(p[3:]), 2), 3000], style, label=label)
right.set(xlabel="resistivity (Ω m)", ylabel="depth (m)", ylim=(3000, 0), title="The layers")
right.legend()
plt.savefig("layered_earth.png", dpi=100)
