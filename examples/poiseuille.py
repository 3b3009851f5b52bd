"""The least Reynolds number at which a wave grows in plane Poiseuille flow, from the Orr–Sommerfeld equation.

There the growth rate and its slope in the wavenumber are both zero.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import root

import jaxrsc

jax.config.update("jax_enable_x64", True)


def waves(alpha, reynolds):  # the eigenvalue is the wave speed c
    def equation(y, v, c):
        viscous = v[4] - 2 * alpha**2 * v[2] + alpha**4 * v[0]
        return viscous - 1j * alpha * reynolds * ((1 - y * y - c) * (v[2] - alpha**2 * v[0]) + 2 * v[0])

    return jaxrsc.eigs(equation, lambda v, c: [v(-1.0), v(-1.0, 1), v(1.0), v(1.0, 1)], order=4, k=30, n=100)


def growth(point):  # the rate and its slope, and the spectrum
    spectrum, slopes = jax.jvp(lambda alpha: waves(alpha, point[1]), (point[0],), (1.0,))
    return (spectrum.values[0].imag, slopes.values[0].imag), spectrum


onset = root(lambda point: growth(point)[0], [1.0, 6000.0], tol=1e-7, options={"eps": 1e-10}).x
error = np.max(np.abs(onset / [1.02056, 5772.22] - 1))  # Orszag (1971)
print(f"wavenumber {onset[0]:.7f}, Reynolds number {onset[1]:.4f}; relative distance from Orszag's {error:.1e}")
assert error < 2e-5

_, spectrum = growth(onset)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
jaxrsc.plot_spectrum(spectrum, left).set(xlabel="Re c", ylabel="Im c", title=f"Wave speeds at Re = {onset[1]:.2f}")
left.annotate("  about to grow", (spectrum.values[0].real, 0), va="center")
jaxrsc.plot_solution(spectrum.mode(0), right).set(xlabel="y", ylabel="v", title="That wave, across the channel")
right.legend(["Re v", "Im v"])
plt.savefig("poiseuille.png", dpi=100)
