"""Check that batches shard: `python sharded_batches.py`, or with `PORT RANK` as one of two processes."""

import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxrsc

IS_DISTRIBUTED = len(sys.argv) > 1
gc.disable()  # tracing makes millions of lasting objects
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 1 if IS_DISTRIBUTED else 4)
if IS_DISTRIBUTED:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

RATES, SENSORS = np.linspace(1.0, 8.0, 64), np.linspace(0.1, 0.9, 5)  # enough for each device to go in lockstep


def profile(k, x, **options):
    return jaxrsc.solve_linear([-k * k, 0, 1], 0, lambda u: [u(0.0) - 1, u(1.0)], domain=(0, 1), **options)(x)


def exact(k, x, xp=np):
    return xp.sinh(k * (1 - x)) / xp.sinh(k)


def exact_slope(k, x):
    return exact(k, x) * ((1 - x) / np.tanh(k * (1 - x)) - 1 / np.tanh(k))


def gradient(k):
    return jax.grad(profile)(k, 0.5, n=24)


def fitted(k):
    return jaxrsc.fit(lambda p: profile(p, SENSORS, n=24), 2.0, exact(k, SENSORS, jnp)).params


def adaptive(k):
    """The steepest members need several panels."""
    return jnp.stack(jax.value_and_grad(profile)(k * k, 0.1))


def nested(k):
    return jax.vmap(lambda share: profile(share * k, 0.5, n=24))(SENSORS)


def closures(k):
    """The equation, the guess and the domain each have the axes of `k`."""

    def equation(x, u):
        return u[1] - jnp.where(x < k, jaxrsc.chebyshev_series(k * jnp.ones(2), (0, 9))(x), 0)

    return jaxrsc.solve(equation, lambda u: u(0.0), order=1, domain=(0, k), guess=lambda x: k * x, n=4)(k)


EXPECTED = {
    closures: lambda k: k**3 / 9,
    gradient: lambda k: exact_slope(k, 0.5),
    fitted: lambda k: k,
    adaptive: lambda k: [exact(k * k, 0.1), exact_slope(k * k, 0.1)],
    nested: lambda k: exact(SENSORS * k, 0.5),
}
CASES = [(gradient, AxisType.Auto), (fitted, AxisType.Auto)]
if not IS_DISTRIBUTED:
    CASES += [(gradient, AxisType.Explicit), (adaptive, AxisType.Explicit), (nested, AxisType.Auto)]
    CASES += [(closures, AxisType.Explicit)]

for function, kind in CASES:
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (kind,))
    rates = jax.make_array_from_callback(RATES.shape, NamedSharding(mesh, PartitionSpec("batch")), RATES.__getitem__)
    with jax.set_mesh(mesh if function is closures else None):
        compiled = jax.jit(jax.vmap(function)).lower(rates).compile()
    assert "all-gather" not in compiled.as_text(), (function.__name__, kind)
    expected = np.array([EXPECTED[function](k) for k in RATES])
    for shard in compiled(rates).addressable_shards:
        assert len(shard.data) == len(RATES) // jax.device_count()
        np.testing.assert_allclose(shard.data, expected[shard.index], rtol=1e-7)
    print(function.__name__, kind.name, "sharded", flush=True)
