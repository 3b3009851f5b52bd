"""Tables 2 to 4 of Kui Du, "Preconditioning rectangular spectral collocation": eps u'' - x u' - u = 0, by GMRES.

Its figures are in brackets. Name a largest N for a quicker run: python paper_tables_2_to_4.py 256
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import gmres
from scipy.special import dawsn

import jaxrsc

jax.config.update("jax_enable_x64", True)
sizes = [N for N in (128, 256, 512, 1024) if int((sys.argv[1:] or [1024])[0]) >= N]  # the paper's N is n + 1
tables = {  # for each N: the condition number, the error and the iterations, of which 1000 mean a stall
    (1.0, "RSC"): ([1.95e8, 4.39e9, 9.94e10, 2.25e12], [8.41e-10, 9.23e-9, 7.84e-8, 2.49e-6], [1000] * 4),
    (1.0, "P-RSC"): ([2.73] * 4, [6.66e-16, 6.66e-16, 8.88e-16, 1.11e-15], [8] * 4),
    (0.1, "RSC"): ([6.74e7, 1.50e9, 3.35e10, 7.55e11], [2.65e-10, 5.95e-10, 4.12e-9, 1.69e-7], [1000] * 4),
    (0.1, "P-RSC"): ([511] * 4, [1.14e-14, 1.62e-14, 1.58e-14, 1.49e-14], [16] * 4),
    (0.01, "RSC"): ([4.47e7, 9.77e8, 2.16e10, 4.84e11], [2.23e-10, 2.20e-9, 7.95e-9, 4.69e-7], [1000] * 4),
    (0.01, "P-RSC"): ([3.70e5] * 4, [3.11e-13, 1.04e-12, 1.34e-12, 5.35e-13], [64, 65, 67, 67]),
}
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for i, ((eps, scheme), columns) in enumerate(tables.items()):
    area = np.sqrt(8 * eps) * dawsn((2 * eps) ** -0.5)  # under the solution, exp((x^2 - 1) / (2 eps))
    problem = [-1, lambda x: -x, eps], 0, lambda u, area=area: [u(-1.0) - u(1.0), u.integral() - area]
    for N, condition, error, iterations in zip(sizes, *columns, strict=False):
        system = jaxrsc.build_system(*problem, n=N - 1, preconditioned=scheme == "P-RSC")
        size = N - 1 if scheme == "P-RSC" else None  # the paper's P-RSC system leaves out the constraints' rows
        A, b = np.asarray(system.matrix())[:size, :size], np.asarray(system.rhs)[:size]
        u = system.function(np.pad(np.linalg.solve(A, b), (0, N + 1 - len(b))))
        x, steps, cond = -np.cos(np.pi * np.arange(N + 1) / N), [], np.linalg.cond(A)
        found = np.max(np.abs(np.asarray(u(x)) - np.exp((x**2 - 1) / (2 * eps))))
        _, stalled = gmres(A, b, rtol=1e-10, restart=40, maxiter=25, callback=steps.append, callback_type="pr_norm")
        print(f"eps = {eps:<4} {scheme:>5}  N = {N:4}  condition {cond:8.3g} [{condition:8.3g}]", end="  ")
        print(f"error {found:.2e} [{error:.2e}]  iterations {len(steps):4} [{iterations:4}]")
        assert abs(cond / condition - 1) < 0.01 and found < 100 * error
        assert stalled if scheme == "RSC" else len(steps) < 1.25 * iterations
    ax.loglog(range(1, len(steps) + 1), steps, "-" if i % 2 else "--", color=f"C{i // 2}", label=f"{scheme}, ε = {eps}")
ax.set(xlabel="iteration", ylabel="relative residual", title=f"GMRES at N = {N}; the three RSC curves coincide")
ax.legend(loc="lower right")
plt.savefig("paper_tables_2_to_4.png", dpi=100)
