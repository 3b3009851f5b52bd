"""Learn how a conductivity depends on the temperature, in (k(T) T')' = -6, as an Equinox network trained by optax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxrsc

jax.config.update("jax_enable_x64", True)
sensors, levels, steps = np.linspace(0.02, 1, 50), np.linspace(-1, 1, 401), 1000
truth, integral = 1 + 1 / (1 + 4 * levels**2), levels + np.arctan(2 * levels) / 2  # k, and the integral of k dT
exact = np.interp(integral[0] + 6 * sensors - 3 * sensors**2, integral, levels)  # by Kirchhoff's transform
data = np.random.default_rng(0).normal(exact, 0.001)


def readings(k, check=True):
    return jaxrsc.solve(
        lambda x, T: jaxrsc.diff(k(T[0]) * T[1]) + 6,
        lambda T: [T(0.0) + 1, T(1.0, 1)],
        order=2, domain=(0, 1), n=32, check=check,
    )(sensors)


@eqx.filter_jit
def step(k, state):  # unchecked while it trains
    loss, gradient = eqx.filter_value_and_grad(lambda k: jnp.mean((readings(k, check=False) - data) ** 2))(k)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(k, updates), state, loss


k = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, final_activation=jnp.exp, key=jax.random.key(0))
optimizer = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.05, steps), b1=0.95, b2=0.99), 5)
state, losses = optimizer.init(eqx.filter(k, eqx.is_array)), np.zeros(steps)
for i in range(steps):
    k, state, losses[i] = step(k, state)
misfit, learned = np.sqrt(np.mean((readings(k) - data) ** 2)), jax.vmap(k)(levels)  # and checked once it is trained
error = np.sqrt(np.mean((learned - truth) ** 2))
print(f"root mean square misfit {misfit:.1e}, and error in k {error:.1e}")
assert misfit < 0.005 and error < 0.06

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(levels, learned, levels, truth, "k--")
left.set(xlabel="T", ylabel="k", title="The learned conductivity")
left.legend(["network", "truth"])
right.semilogy(losses)
right.set(xlabel="step", ylabel="mean square misfit", title="Training")
plt.savefig("neural_conductivity.png", dpi=100)
