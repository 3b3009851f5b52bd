"""Table 1 of Kui Du, "Preconditioning rectangular spectral collocation": the condition number of u' + a_0 u = f.

Its figures are in brackets. Each N compiles anew, so name a largest one for a quicker run: python paper_table_1.py 256
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
sizes = [N for N in (128, 256, 512, 1024) if int((sys.argv[1:] or [1024])[0]) >= N]
a0s = {"2x": lambda x: 2 * x, "-sin x": lambda x: -jnp.sin(x)}
constraints = {"u(-1) + u(1)": lambda u: [u(-1.0) + u(1.0)], "the integral of u": lambda u: [u.integral()]}
table = {
    ("2x", "u(-1) + u(1)"): {"RSC": [6.86e4, 3.87e5, 2.19e6, 1.24e7], "P-RSC": [3.19] * 4},
    ("2x", "the integral of u"): {"RSC": [3.37e4, 1.91e5, 1.08e6, 6.10e6], "P-RSC": [2.54] * 4},
    ("-sin x", "u(-1) + u(1)"): {"RSC": [3.04e4, 1.72e5, 9.68e5, 5.47e6], "P-RSC": [1.95] * 4},
    ("-sin x", "the integral of u"): {"RSC": [4.07e4, 2.29e5, 1.30e6, 7.32e6], "P-RSC": [1.95] * 4},
}


def condition(a0, constraint, N, preconditioned):
    system = jaxrsc.build_system([a0s[a0], 1], 0, constraints[constraint], n=N, preconditioned=preconditioned)
    size = N if preconditioned else None  # the paper's P-RSC system leaves out the constraint's row
    return np.linalg.cond(np.asarray(system.matrix())[:size, :size])


_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for i, ((a0, constraint), schemes) in enumerate(table.items()):
    print(f"a_0 = {a0}, given {constraint}, for N = {sizes}")
    for scheme, published in schemes.items():
        found = [condition(a0, constraint, N, scheme == "P-RSC") for N in sizes]
        error = np.max(np.abs(np.divide(found, published[: len(sizes)]) - 1))
        print(f"{scheme:>7}", *map("{:8.3g} [{:8.3g}]".format, found, published), f" off by {error:.2%}")
        assert error < 0.01
        ax.loglog(sizes, found, ".-", color="C0" if scheme == "RSC" else "C1", label=None if i else scheme)
ax.set(xlabel="N", ylabel="condition number", title="Four problems, with and without the preconditioner")
ax.set_xticks(sizes, map(str, sizes))
ax.set_xticks([], minor=True)
ax.legend()
plt.savefig("paper_table_1.png", dpi=100)
