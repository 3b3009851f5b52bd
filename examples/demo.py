"""Each of the four verbs on a problem whose answer is known, with a gradient, a batch and JAX's own gmres."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
x, ks, unit = jnp.linspace(-0.9, 0.9, 10), jnp.linspace(1, 8, 1000), {"order": 2, "domain": (0, 1)}


def report(job, found, exact, limit=1e-10):
    print(f"{job:<56} error {(error := np.max(np.abs(found - exact))):.1e}")
    assert error < limit


def decay(k, solver=None):  # u'' = k^2 u,  u(-1) = u(1) = 1
    system = jaxrsc.build_system([-k * k, 0, 1], 0, lambda u: [u(-1.0) - 1, u(1.0) - 1], n=32)
    return jaxrsc.solve_system(system, solver=solver)


shock = jaxrsc.solve(lambda x, u: u[2] / 200 + u[0] * u[1], lambda u: [u(0.0), u(1.0) - 1], **unit)
report("solve   u'' / 200 + u u' = 0, which has a layer", shock(x**2), np.tanh(100 * x**2))
slope = jax.grad(lambda k: decay(k, solver=jax.scipy.sparse.linalg.gmres)(0.0))(3.0)
report("grad    of u(0) in k through gmres, where u'' = k^2 u", slope, -np.tanh(3) / np.cosh(3))
report("vmap    u(0) for 1000 values of k", jax.vmap(decay)(ks)(0.0), 1 / np.cosh(ks))
string = jaxrsc.eigs(lambda x, u, lam: u[2] + lam * u[0], lambda u, lam: [u(0.0), u(1.0)], k=3, **unit)
report("eigs    the first three of u'' + lam u = 0", string.values, (np.pi * np.arange(1, 4)) ** 2)
bratu = lambda x, u, lam: u[2] + lam * jnp.exp(u[0]), lambda u, lam: [u(0.0), u(1.0)]
branch = jaxrsc.follow(*bratu, args=(1.0,), within=(1, 10), **unit)
report("follow  u'' + lam exp u = 0 to its fold, where u'(0) = 4", branch.folds[0].solution(0.0, 1), 4, 1e-9)
data = jnp.cosh(3 * x) / np.cosh(3) + 0.02 * np.random.default_rng(0).normal(size=10)
result = jaxrsc.fit(lambda k: decay(k)(x), 1.0, data, sigma=0.02)
report(f"fit     k = 3 +- {result.standard_errors:.2f} from 10 noisy values", result.params, 3, 0.2)

_, axes = plt.subplots(1, 4, figsize=(11, 2.8), layout="constrained")
jaxrsc.plot_solution(shock, axes[0]).set(title="solve: a layer and its panels", xlim=(-0.01, 0.25))
jaxrsc.plot_solution(string, axes[1]).set(title="eigs: modes of a string")
axes[1].get_legend().remove()
jaxrsc.plot_branch(branch, lambda sol: sol(0.5), axes[2]).set(title="follow: round a fold", xlabel="λ", ylabel="u(1/2)")
jaxrsc.plot_solution(decay(result.params), axes[3]).plot(x, data, "k.")
axes[3].set(title=f"fit: k = {result.params:.2f} ± {result.standard_errors:.2f}")
plt.savefig("demo.png", dpi=100)
