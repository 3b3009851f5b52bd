"""Find D in T_t = D T_xx from three thermometers on an insulated rod. Each time step is a boundary value problem."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
length, width, truth, dt, noise = 0.1, 0.02, 1.2e-5, 2.0, 0.2  # m, m, m^2/s, s, K
sensors, times = np.array([0.0, 0.03, 0.06]), dt * np.arange(1, 61)


def exact(x, t):  # a hot end spreads as a Gaussian, which the far end reflects
    spread = width**2 + 4 * truth * t
    return sum(50 * width / spread**0.5 * jnp.exp(-((x - 2 * j * length) ** 2) / spread) for j in (-1, 0, 1))


def insulated(T):
    return [T(0.0, 1), T(length, 1)]


def model(D):
    def implicit(rhs):  # T - D dt/2 T'' = rhs
        return jaxrsc.solve_linear([1, 0, -D * dt / 2], rhs, insulated, domain=(0, length), n=32).u

    def step(T, _):  # Crank and Nicolson's
        new = implicit(lambda x: T(x) + D * dt / 2 * T(x, 2))
        return new, new(sensors)

    start = jaxrsc.interpolate(lambda x: exact(x, 0.0), like=implicit(0.0))
    return jax.lax.scan(step, start, length=len(times))[1]


data = np.random.default_rng(0).normal(exact(*np.meshgrid(sensors, times)), noise)
result = jaxrsc.fit(model, 5e-6, data, sigma=noise, bounds=(1e-6, 1e-4))
error = abs(result.params - truth)
print(f"D = {result.params:.4g} +- {result.standard_errors:.1g} m^2/s, off by {error / truth:.2%}")
assert result.success and error < 0.01 * truth and error < 3 * result.standard_errors

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(times, data + result.residuals, color="0.7")
left.plot(times, data, ".", markersize=4, label=[f"at {100 * x:g} cm" for x in sensors])
left.set(xlabel="time (s)", ylabel="temperature rise (K)", title="Thermometers and the fitted model")
left.legend()
right.axhspan(-1.96 * noise, 1.96 * noise, color="0.9")
right.plot(times, result.residuals, ".")
right.set(xlabel="time (s)", ylabel="model − data (K)", title="Residuals, in the noise's 95% band")
plt.savefig("diffusivity.png", dpi=100)
