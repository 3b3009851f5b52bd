"""Tables 1 to 4 of Kui Du, "Preconditioning rectangular spectral collocation". Its figures are in brackets.

Each N compiles anew, so name a largest one for a quicker run: python paper_tables.py 256
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import gmres

import jaxrsc

jax.config.update("jax_enable_x64", True)
largest = int(sys.argv[1]) if len(sys.argv) > 1 else 1024
sizes = [N for N in (128, 256, 512, 1024) if largest >= N]  # the paper's N, which is n + order - 1
settings = {"rtol": 1e-10, "restart": 40, "maxiter": 25}  # the paper's GMRES, for up to 1000 iterations
a0s = {"2x": lambda x: 2 * x, "-sin x": lambda x: -jnp.sin(x)}
constraints = {"u(-1) + u(1)": lambda u: [u(-1.0) + u(1.0)], "the integral of u": lambda u: [u.integral()]}
table_1 = {  # the condition numbers of RSC for each N, and of P-RSC for all
    ("2x", "u(-1) + u(1)"): ([6.86e4, 3.87e5, 2.19e6, 1.24e7], 3.19),
    ("2x", "the integral of u"): ([3.37e4, 1.91e5, 1.08e6, 6.10e6], 2.54),
    ("-sin x", "u(-1) + u(1)"): ([3.04e4, 1.72e5, 9.68e5, 5.47e6], 1.95),
    ("-sin x", "the integral of u"): ([4.07e4, 2.29e5, 1.30e6, 7.32e6], 1.95),
}
tables_2_to_4 = {  # for each eps: the condition numbers, errors and iterations of RSC, then of P-RSC
    1.0: [([1.95e8, 4.39e9, 9.94e10, 2.25e12], [8.41e-10, 9.23e-9, 7.84e-8, 2.49e-6], [">1000"] * 4),
          ([2.73] * 4, [6.66e-16, 6.66e-16, 8.88e-16, 1.11e-15], [8] * 4)],
    0.1: [([6.74e7, 1.50e9, 3.35e10, 7.55e11], [2.65e-10, 5.95e-10, 4.12e-9, 1.69e-7], [">1000"] * 4),
          ([511] * 4, [1.14e-14, 1.62e-14, 1.58e-14, 1.49e-14], [16] * 4)],
    0.01: [([4.47e7, 9.77e8, 2.16e10, 4.84e11], [2.23e-10, 2.20e-9, 7.95e-9, 4.69e-7], [">1000"] * 4),
           ([3.70e5] * 4, [3.11e-13, 1.04e-12, 1.34e-12, 5.35e-13], [64, 65, 67, 67])],
}  # fmt: skip


def build(scheme, coefficients, constraints, n, condition):
    system = jaxrsc.build_system(coefficients, 0, constraints, n=n, preconditioned=scheme == "P-RSC")
    size = n if scheme == "P-RSC" else None  # the paper's P-RSC system leaves out the constraints' rows
    matrix, rhs = np.asarray(system.matrix())[:size, :size], np.asarray(system.rhs)[:size]
    found = np.linalg.cond(matrix)
    assert abs(found / condition - 1) < 0.01
    return system, matrix, rhs, f"{scheme:>5}  condition {found:8.3g} [{condition:8.3g}]"


for (a0, constraint), (plain, preconditioned) in table_1.items():
    print(f"\nTable 1: u' + a_0 u = f with a_0 = {a0}, given {constraint}")
    for N, condition in zip(sizes, plain, strict=False):
        pairs = [("RSC", condition), ("P-RSC", preconditioned)]
        print(f"N = {N:4}", *(build(s, [a0s[a0], 1], constraints[constraint], N, c)[-1] for s, c in pairs), sep="  ")

for number, (eps, schemes) in enumerate(tables_2_to_4.items(), 2):
    print(f"\nTable {number}: eps u'' - x u' - u = 0 with eps = {eps}, solved by u = exp((x^2 - 1) / (2 eps))")
    t, weights = np.polynomial.legendre.leggauss(200)
    area = weights @ np.exp((t**2 - 1) / (2 * eps))
    for scheme, columns in zip(["RSC", "P-RSC"], schemes, strict=True):
        for N, condition, error, iterations in zip(sizes, *columns, strict=False):
            problem = [-1, lambda x: -x, eps], lambda u, area=area: [u(-1.0) - u(1.0), u.integral() - area]
            system, matrix, rhs, row = build(scheme, *problem, N - 1, condition)
            u = system.function(np.pad(np.linalg.solve(matrix, rhs), (0, N + 1 - len(rhs))))
            x, steps = -np.cos(np.pi * np.arange(N + 1) / N), []
            found = np.max(np.abs(np.asarray(u(x)) - np.exp((x**2 - 1) / (2 * eps))))
            _, stalled = gmres(matrix, rhs, callback=steps.append, callback_type="pr_norm", **settings)
            count = ">1000" if stalled else len(steps)
            print(f"N = {N:4}  {row}  error {found:.2e} [{error:.2e}]  iterations {count:>5} [{iterations:>5}]")
            assert found < 100 * error and (stalled if scheme == "RSC" else len(steps) < 1.25 * iterations)
