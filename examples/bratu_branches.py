"""Both branches of Bratu's problem, u'' + lam exp(u) = 0 with u(0) = u(1) = 0, and the fold at which they meet."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)

branch = jaxrsc.follow(
    lambda x, u, lam: u[2] + lam * jnp.exp(u[0]),
    lambda u, lam: [u(0.0), u(1.0)],
    order=2,
    domain=(0, 1),
    args=(0.0,),
    within=(0, 10),
    stop=lambda point: point.solution(0.5) > 3.5,  # the upper branch grows without bound
)
print(branch)

lams, heights = np.transpose([(point.parameter, point.solution(0.5)) for point in branch.points])
error = np.max(np.abs(lams - 8 * np.arccosh(np.exp(heights / 2)) ** 2 * np.exp(-heights)))
slope_error = abs(branch.folds[0].solution(0.0, 1) - 4)  # at the fold, u'(0) is exactly 4
print(f"error in lam along the whole curve {error:.1e}; in the slope at the fold {slope_error:.1e}")
assert max(error, slope_error) < 1e-9

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
jaxrsc.plot_branch(branch, lambda sol: sol(0.5), right).set(xlabel="λ", ylabel="u(1/2)", title="The branch")
x = np.linspace(0, 1, 101)
for sol, color in zip(branch.at(2.0), ["C1", "C2"], strict=True):
    left.plot(x, sol(x), color=color)
    right.plot(2, sol(0.5), "D", color=color)
left.set(xlabel="x", ylabel="u", title="Two solutions at λ = 2")
plt.savefig("bratu_branches.png", dpi=100)
