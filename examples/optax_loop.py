"""Recover a_0(x) in u'' + a_0(x) u = f from values of u, with a plain optax loop."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxrsc

jax.config.update("jax_enable_x64", True)
sensors, edge = np.linspace(-0.95, 0.95, 40), 2 + np.cos(2)


def load(x):  # makes u = 2 + cos 2x if a_0 = -3 + sin 2x
    return -4 * jnp.cos(2 * x) + (-3 + jnp.sin(2 * x)) * (2 + jnp.cos(2 * x))


@jax.jit  # so that the line search shares its trace
def loss(c):  # of the Chebyshev coefficients of a_0
    a0 = jaxrsc.chebyshev_series(c)
    sol = jaxrsc.solve_linear([a0, 0, 1], load, lambda u: [u(-1.0) - edge, u(1.0) - edge], n=32)
    return jnp.mean((sol(sensors) - 2 - np.cos(2 * sensors)) ** 2)


optimizer, c, losses = optax.lbfgs(memory_size=30), jnp.zeros(8).at[0].set(-1.0), []  # from a_0 = -1
state, update = optimizer.init(c), jax.jit(optimizer.update, static_argnames="value_fn")
for _ in range(100):
    value, gradient = jax.value_and_grad(loss)(c)
    updates, state = update(gradient, state, c, value=value, grad=gradient, value_fn=loss)
    c = optax.apply_updates(c, updates)
    losses.append(value)

x = np.linspace(-1, 1, 201)
a0, truth = jaxrsc.chebyshev_series(c)(x), -3 + np.sin(2 * x)
error = np.max(np.abs(a0 - truth))
print(f"mean square misfit {losses[-1]:.1e}; largest error in a_0 {error:.1e}")
assert error < 1e-3

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(x, a0, label="recovered")
left.plot(x, truth, "k--", label="truth")
left.set(xlabel="x", ylabel="$a_0$", title="The coefficient")
left.legend()
right.semilogy(losses)
right.set(xlabel="step", ylabel="mean square misfit", title="Convergence")
plt.savefig("optax_loop.png", dpi=100)
