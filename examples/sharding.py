"""Gradients and fits in a batch that is sharded over four devices, here the cores of one CPU."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxrsc

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
sensors, rates = np.linspace(-0.9, 0.9, 7), np.linspace(1, 5, 1000)


def model(k):  # u'' = k^2 u,  u(-1) = u(1) = 1
    return jaxrsc.solve_linear([-k * k, 0, 1], 0, lambda u: [u(-1.0) - 1, u(1.0) - 1], n=24)(sensors)


def member(k):
    slope = jax.grad(lambda k: model(k)[3])(k)  # of u(0) = 1 / cosh k
    fitted = jaxrsc.fit(model, 2.0, jnp.cosh(k * sensors) / jnp.cosh(k)).params
    return slope, fitted


sharding = NamedSharding(Mesh(jax.devices(), ("batch",)), PartitionSpec("batch"))
slopes, fitted = jax.jit(jax.vmap(member))(jax.device_put(rates, sharding))

errors = np.abs(np.array([slopes, fitted]) - [-np.tanh(rates) / np.cosh(rates), rates]).max(axis=1)
print("members on each device:", [len(shard.data) for shard in fitted.addressable_shards])
print(f"error of the gradients {errors[0]:.1e}, of the fits {errors[1]:.1e}")
assert errors.max() < 1e-6
