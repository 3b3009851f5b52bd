"""Write a sample of every stored kind to a new file: `python write_sample.py format_N.pickle`.

Names after the file's limit it to those, for a kind that is new in the current format.
"""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrsc

jax.config.update("jax_enable_x64", True)
x = np.linspace(0, 3, 7)
sample = {
    "solution": jaxrsc.solve(
        lambda x, u, p: (u[0][2] - u[1][0], u[1][1] + p["rate"] * u[1][0]),
        lambda u, p: [u[0](0.0), u[0](0.0, 1), u[0](jnp.inf, 1) - 1, u[1](0.0) - 1],
        order=(2, 1),
        domain=(0, jnp.inf),
        guess=(0, lambda x: jnp.exp(-2 * x)),
        unknowns={"rate": 2.0},
        max_panels=16,
    ),
    "function": jaxrsc.chebyshev_series([1, 2, 3j]),
    "fit": jaxrsc.fit(lambda p: p["slope"] * x, {"slope": 1.0}, 2 * x, sigma=0.1, max_steps=10),
    "bvp": jaxrsc.solve_bvp(lambda x, y: y, lambda a, b: a - 1, [0, 1], [[1, 1]], max_nodes=16),
    "failure": jaxrsc.SolveError(jaxrsc.solve_linear([1e5, 0, 1], 1, lambda u: [u(-1), u(1)], n=8, strict=False)),
    "spectrum": jaxrsc.eigs(
        lambda x, u, lam: (u[0][1] - u[1][0], u[1][1] + lam * u[0][0]),
        lambda u, lam: [u[0](0.0), u[0](np.pi)],
        order=(1, 1),
        domain=(0, np.pi),
        k=2,
        n=24,
    ),
    "branch": jaxrsc.follow(  # u = p x, where (p^2 + lam - 1) (p - 2 lam) = 0
        lambda x, u, p, lam: u[1] - p["slope"],
        lambda u, p, lam: [u(0.0), (u(1.0) ** 2 + lam - 1) * (u(1.0) - 2 * lam)],
        order=1,
        domain=(0, 1),
        guess=lambda x: -0.5 * x,
        unknowns={"slope": -0.5},
        args=(0.75,),
        within=(0.25, 2),
        n=3,
    ),
    "settings": [jaxrsc.GMRES(coarse=0), jaxrsc.Direct(), jaxrsc.Status.SINGULAR],
}
wall = [0, 0, 1], 2, lambda u: [u(-1.0), u(1.0)]  # x^2 - 1
first = jaxrsc.solve_linear(*wall, domain=(-1, 0, 1))
sample["on a mesh"] = jaxrsc.solve_linear(*wall, domain=(-1, 0.5, 1), mesh=first)
sample["without derivatives"] = jax.grad(  # The derivative moves a jump.
    lambda c: ((sol := jaxrsc.solve_linear([0, 0, 1], lambda x: 2 + 1e-3 * (x > c), wall[2], n=24))(0.0), sol),
    has_aux=True,
)(0.3)[1]
sample["with stability"] = jaxrsc.follow(  # The rates are lam - j^2 +- 2i, for j = 1, 2, ...
    lambda x, u, lam: u[2] + (lam + 2j) * u[0],
    lambda u, lam: [u(0.0), u(np.pi)],
    order=2,
    domain=(0, np.pi),
    args=(0.9,),
    within=(0.9, 2),
    mass=1.0,
    stop=lambda point: point.unstable,
    n=16,
)
sample["with unknowns"] = jaxrsc.eigs(  # u = sin(j x), and h = u'(0)
    lambda x, u, lam, h: u[2] + lam * u[0],
    lambda u, lam, h: [u(0.0), u(np.pi), u(0.0, 1) - h],
    order=2,
    domain=(0, np.pi),
    unknowns=0.0,
    k=2,
    n=24,
)
with open(sys.argv[1], "xb") as file:
    pickle.dump({name: sample[name] for name in sys.argv[2:] or sample}, file, protocol=4)
