"""Fit the Michaelis–Menten kinetics of oxygen uptake in a slab of tissue, in SI units.

D c'' = rate c / (half + c), with no flux at the centre and a known concentration at the surface.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
diffusivity, thickness = 2e-9, 3e-4  # m^2/s, m
surfaces, probes = np.array([0.05, 0.1, 0.2]), np.linspace(0, 0.95 * thickness, 12)  # mol/m^3, m
truth = {"rate": 8e-3, "half": 0.02}  # mol/(m^3 s), mol/m^3


def experiment(p, surface):
    return jaxrsc.solve(
        lambda x, c: diffusivity * c[2] - p["rate"] * c[0] / (p["half"] + c[0]),
        lambda c: [c(0.0, 1), c(thickness) - surface],
        order=2,
        domain=(0.0, thickness),
        n=32,
    )


data = np.random.default_rng(0).normal([experiment(truth, surface)(probes) for surface in surfaces], 1e-3)
start = {"rate": 3e-3, "half": 0.05}
result = jaxrsc.fit(lambda p: jax.lax.map(lambda surface: experiment(p, surface)(probes), surfaces), start, data)
print(result)
for name, value in truth.items():
    error = abs(result.params[name] - value)
    print(f"{name}: off by {error / value:.1%}, or {error / result.standard_errors[name]:.1f} standard errors")
    assert result.success and error < 0.1 * value and error < 3 * result.standard_errors[name]

x = np.linspace(0, thickness, 100)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(1e3 * x, np.transpose([experiment(result.params, surface)(x) for surface in surfaces]), color="0.7")
left.plot(1e3 * probes, data.T, ".", label=[f"{surface} at the surface" for surface in surfaces])
left.legend()
left.set(xlabel="distance from the centre (mm)", ylabel="oxygen (mol/m³)", title="Probes and the fitted model")
jaxrsc.plot_history(result, right).set_title("Convergence")
plt.savefig("fit_nonlinear.png", dpi=100)
