"""Learn a_0(x) in u'' + a_0(x) u = 10 as a small neural network, with a plain optax loop."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxrsc

jax.config.update("jax_enable_x64", True)
sensors, width, steps, random = np.linspace(-0.95, 0.95, 40), 16, 4000, np.random.default_rng(0)


def network(w, x):  # of one scalar x
    return w["out"] @ jnp.tanh(w["slope"] * x + w["shift"]) + w["bias"]


def readings(a0):
    return jaxrsc.solve_linear([a0, 0, 1], 10, lambda u: [u(-1.0) + 1, u(1.0) + 2], n=32)(sensors)


data = readings(truth := lambda x: -3 + 1.5 * jnp.sin(3 * x)) + 1e-3 * random.normal(size=sensors.shape)
weights = {"slope": 2 * random.normal(size=width), "shift": random.normal(size=width)}
weights |= {"out": np.zeros(width), "bias": 0.0}
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps), b1=0.97, b2=0.99)


def step(carry, _):
    w, state = carry
    loss, gradient = jax.value_and_grad(lambda w: jnp.mean((readings(lambda x: network(w, x)) - data) ** 2))(w)
    updates, state = optimizer.update(gradient, state)
    return (optax.apply_updates(w, updates), state), loss


(weights, _), losses = jax.lax.scan(step, (weights, optimizer.init(weights)), length=steps)
x = np.linspace(-0.9, 0.9, 181)  # the ends, where u is fixed, say little about a_0
learned = jax.vmap(network, (None, 0))(weights, x)
error = np.sqrt(np.mean((learned - truth(x)) ** 2))
print(f"loss {losses[-1]:.1e}; root mean square error in a_0 {error:.1e}")
assert error < 0.1

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(x, learned, label="network")
left.plot(x, truth(x), "k--", label="truth")
left.set(xlabel="x", ylabel="$a_0$", title="The learned coefficient")
left.legend()
right.semilogy(losses)
right.set(xlabel="step", ylabel="mean square misfit", title="Training")
plt.savefig("neural_coefficient.png", dpi=100)
