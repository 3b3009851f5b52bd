"""Families of problems whose load is manufactured from a chosen solution, so that values and gradients are known.

Each is written in a unit coordinate s for unknowns of unit size, and is solved in units drawn at random.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


def _values_at_ends(v, p):
    return [v(0, 0.0, 0), v(0, 1.0, 0)]


class Family(NamedTuple):
    ranges: dict  # of each number in `p`; it is drawn evenly in its logarithm if the range is positive
    solution: Callable  # (s, p) -> each unknown's value
    operator: Callable  # (s, v, p) -> each equation's left side; v[i][k] is derivative k of unknown i
    conditions: Callable = _values_at_ends  # (v, p) -> what is prescribed; v(i, s, k) reads an unknown
    orders: tuple = (2,)
    ends: tuple = (0.0, 1.0)
    n: int | None = None
    flux: Callable | None = None  # (s, v, p) -> an expression whose derivative is added to the first equation


def _at_the_start(v, p):
    return [v(0, 0.0, 0), v(0, 0.0, 1)]


def _cubic_reaction(s, v, p):
    return [p["width"] ** 2 * v[0][2] - v[0][0] - v[0][0] ** 3]


def _screened(s, v, p):
    return [v[0][2] - (1 + s) * v[0][0]]


def _far_values(v, p):
    return [v(0, 0.0, 0), v(0, np.inf, 0)]


FAMILIES = {
    "convection layers": Family(
        {"width": (1e-7, 0.1), "k": (1, 20)},
        lambda s, p: [jnp.exp(-s / p["width"]) + jnp.sin(p["k"] * s)],
        lambda s, v, p: [p["width"] * v[0][2] + (1 + s) * v[0][1] - v[0][0]],
    ),
    "nonlinear layers": Family(
        {"width": (1e-5, 0.1), "height": (-2, 2)},
        lambda s, p: [jnp.exp(-s / p["width"]) + p["height"] * jnp.exp((s - 1) / p["width"]) + jnp.cos(3 * s)],
        _cubic_reaction,
    ),
    "fronts": Family(
        {"width": (1e-4, 0.1), "place": (0.1, 0.9)},
        lambda s, p: [jnp.tanh((s - p["place"]) / p["width"]) + s / 2],
        _cubic_reaction,
    ),
    "waves": Family(
        {"k": (1, 2000), "phase": (-3, 3)},
        lambda s, p: [jnp.sin(p["k"] * s + p["phase"]) + s * s],
        lambda s, v, p: [v[0][2] + p["k"] ** 2 * v[0][0]],
        _at_the_start,
    ),
    "complex waves": Family(
        {"k": (1, 300), "chirp": (-0.3, 0.3)},
        lambda s, p: [jnp.exp(1j * p["k"] * s * (1 + p["chirp"] * s))],
        lambda s, v, p: [v[0][2] + p["k"] ** 2 * (1 + s) * v[0][0]],
        lambda v, p: [v(0, 0.0, 0), v(0, 1.0, 1) - 1j * p["k"] * v(0, 1.0, 0)],
    ),
    "growth": Family(
        {"rate": (1, 450), "k": (0.1, 50)},
        lambda s, p: [jnp.exp(p["rate"] * s) * (2 + jnp.cos(p["k"] * s))],
        lambda s, v, p: [v[0][2] - p["rate"] ** 2 * v[0][0]],
        _at_the_start,
    ),
    "growth beside a plateau": Family(
        {"rate": (1, 400), "k": (0.1, 50)},
        lambda s, p: [jnp.exp(p["rate"] * s) * (2 + jnp.cos(p["k"] * s)) + 1],
        lambda s, v, p: [v[0][2] - p["rate"] * v[0][1]],
        _at_the_start,
    ),
    "growth in systems": Family(
        {"rate": (1, 400), "k": (0.1, 20)},
        lambda s, p: [jnp.exp(p["rate"] * s) * (2 + jnp.cos(p["k"] * s)), jnp.cos(p["k"] * s)],
        lambda s, v, p: [v[0][1] - p["rate"] * v[0][0] - v[1][0], v[1][2] + p["k"] ** 2 * (1 + s) * v[1][0]],
        lambda v, p: [v(0, 0.0, 0), v(1, 0.0, 0), v(1, 0.0, 1)],
        orders=(1, 2),
    ),
    "singular loads": Family(
        {"power": (1.1, 2.9), "k": (0.5, 5)},
        lambda s, p: [s ** p["power"] + jnp.cos(p["k"] * s)],
        _screened,
    ),
    "singular coefficients": Family(
        {"power": (0.8, 4), "slope": (-1, 1)},
        lambda s, p: [s ** p["power"] * (1 + p["slope"] * s)],
        lambda s, v, p: [s * s * v[0][2] + s * v[0][1] - p["power"] ** 2 * v[0][0]],
    ),
    "spheres": Family(
        {"width": (0.01, 1), "height": (0.1, 3)},
        lambda s, p: [p["height"] / (1 + (s / p["width"]) ** 2)],
        lambda s, v, p: [v[0][2] + 2 / s * v[0][1] - jnp.sinh(v[0][0])],
        lambda v, p: [v(0, 0.0, 1), v(0, 1.0, 0)],
    ),
    "half lines": Family(
        {"k": (0.1, 10), "level": (-1, 1)},
        lambda s, p: [p["level"] + jnp.exp(-s) * jnp.cos(p["k"] * s)],
        lambda s, v, p: [v[0][2] - v[0][0] - v[0][0] ** 3],
        _far_values,
        ends=(0.0, np.inf),
    ),
    "algebraic tails": Family(
        {"power": (1, 4), "rate": (1, 3)},
        lambda s, p: [(1 + s) ** -p["power"]],
        lambda s, v, p: [v[0][2] - (p["rate"] / (1 + s)) ** 2 * v[0][0]],
        _far_values,
        ends=(0.0, np.inf),
    ),
    "systems": Family(
        {"width": (1e-3, 1), "k": (1, 20)},
        lambda s, p: [jnp.exp(-s / p["width"]) + s, jnp.sin(p["k"] * s)],
        lambda s, v, p: [p["width"] ** 2 * v[0][2] - v[0][0] + v[1][0], v[1][1] + v[0][0] + v[1][0] ** 3],
        lambda v, p: [v(0, 0.0, 0), v(0, 1.0, 1), v(1, 0.0, 0)],
        orders=(2, 1),
    ),
    "beams": Family(
        {"width": (1e-3, 1), "k": (1, 10)},
        lambda s, p: [jnp.exp(-s / p["width"]) * jnp.cos(s / p["width"]) + jnp.sin(p["k"] * s)],
        lambda s, v, p: [p["width"] ** 4 * v[0][4] + 4 * v[0][0]],
        lambda v, p: [v(0, 0.0, 0), v(0, 0.0, 1), v(0, 1.0, 0), v(0, 1.0, 2)],
        orders=(4,),
    ),
    "undeclared kinks": Family(
        {"place": (0.02, 0.98), "height": (1e-3, 10)},
        lambda s, p: [p["height"] * abs(s - p["place"]) ** 3 + jnp.cos(2 * s)],
        _screened,
    ),
    "divergence form": Family(
        {"width": (1e-4, 1), "contrast": (-4, 4), "k": (1, 10)},
        lambda s, p: [jnp.exp(-s / p["width"]) + jnp.sin(p["k"] * s)],
        lambda s, v, p: [-v[0][0]],
        lambda v, p: [v(0, 0.0, 0), (1 + v(0, 1.0, 0) ** 2) * v(0, 1.0, 1)],
        flux=lambda s, v, p: p["width"] ** 2 * jnp.exp(p["contrast"] * s * s) * (1 + v[0][0] ** 2) * v[0][1],
    ),
    "given n": Family(
        {"width": (0.03, 1), "k": (1, 30)},
        lambda s, p: [jnp.exp(-s / p["width"]) + jnp.sin(p["k"] * s)],
        _cubic_reaction,
        n=56,
    ),
}

_CHAIN = Family(
    {"rate": (0.5, 3), "k": (1, 5)},
    lambda s, p: [jnp.exp(-p["rate"] * s), jnp.sin(p["k"] * s), 1 + s * s],
    lambda s, v, p: [v[0][1] + p["rate"] * v[0][0], v[1][1] - v[0][0] + 2 * v[1][0], v[2][1] - p["k"] * v[1][0]],
    lambda v, p: [v(0, 0.0, 0), v(1, 0.0, 0), v(2, 1.0, 0)],
    orders=(1, 1, 1),
)
_COUPLED = FAMILIES["systems"]._replace(ranges={"width": (0.3, 1), "k": (1, 4)})

# Smooth systems, which a batch solves in lockstep.
BATCH_FAMILIES = {
    "chains": _CHAIN,
    "chains, given n": _CHAIN._replace(n=24),
    "coupled pairs": _COUPLED,
    "coupled pairs, given n": _COUPLED._replace(n=24),
    "chains on pieces": _CHAIN._replace(n=16, ends=(0.0, 0.25, 0.5, 1.0)),
    "coupled pairs on pieces": _COUPLED._replace(n=16, ends=(0.0, 0.25, 0.5, 1.0)),
}

# Families whose features stay in place, so that one mesh serves members that are a few percent apart.
MESH_FAMILIES = {
    f"{name}, on a mesh": FAMILIES[name] for name in ("nonlinear layers", "growth", "half lines", "systems")
}
