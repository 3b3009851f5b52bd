"""Give Newton's method the part of a fold's Jacobian that automatic differentiation leaves out at a kink.

The extended problem holds G = F_u(u) v. If F has a kink where a *switch* g(u, x) is zero, G jumps there by some [G].
The jump moves with u, so dG/du has the term [G] delta(g) dg/du. It is all the curvature that a piecewise linear
equation has, and without it that Jacobian is singular at the fold.

Each collocation point stands for the cell between two Chebyshev points of the second kind. In a cell across which g
changes its sign, the term is taken as (G_right - G_left) / (g_right - g_left) dg/du, which has the same integral.
Only the Jacobian changes, so the solution does not.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import chebyshev
from jaxrsc._problem.problem import Problem, Samples
from jaxrsc._tracing.analysis import may_jump, switches
from jaxrsc._tracing.arrays import product
from jaxrsc._tracing.program import trace


def with_moving_kinks(problem: Problem) -> Problem:
    """Return the problem to linearise for a Newton step."""
    is_kinked = problem.packing.is_extended and may_jump(problem.equation.graph, problem.unknown)
    return _Kinked(*(getattr(problem, own.name) for own in dataclasses.fields(Problem))) if is_kinked else problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Kinked(Problem):
    def partials(self, x: jax.Array, jets: jax.Array, samples: Samples = ()) -> list[jax.Array]:
        partials = super().partials(x, jets, samples)
        if len(x) != self.n or not jax.eval_shape(self._switches, x[0], jets[:, 0]).size:  # They are not the nodes.
            return partials
        table = chebyshev.basis_table(-np.cos(np.pi * np.arange(self.n + 1) / self.n), self.n).astype(x.dtype)
        edges = product(chebyshev.to_series(jnp.vstack([x[None], jets])), table)
        is_own = np.repeat(np.r_[own_components(self), False], [*np.add(self.layout.orders, 1), self.layout.parameters])
        sides = [(own[0], jnp.where(is_own[:, None], own[1:], jets)) for own in (edges[:, :-1], edges[:, 1:])]
        left, right = (jax.vmap(self._switches, (0, 1))(*side) for side in sides)
        jump = self.values(*sides[1]) - self.values(*sides[0])
        gradients = jax.vmap(jax.jacfwd(self._switches, 1), (0, 1))(x, jets) / (right - left)[..., None]
        flips = (left > 0) != (right > 0)
        is_first = flips & (jnp.cumsum(flips, axis=1) == 1)  # One kink may have several switches.
        delta = jump[:, None] * jnp.where(is_first[..., None], gradients, 0).sum(axis=1).T[None]
        missing = self.layout.grouped(jnp.where(jnp.isfinite(delta), delta, 0), 1)
        return [own + more for own, more in zip(partials, missing, strict=True)]

    def _switches(self, x: jax.Array, jet: jax.Array) -> jax.Array:
        """Return all the switches that depend on the jet, as one vector."""
        jumps, kinks = switches(trace("equation", lambda jet: self.values(x[None], jet[:, None]), jet), 0, jet)
        return jnp.concatenate([jnp.zeros(0, x.dtype), *(own.ravel().astype(x.dtype) for own in (*kinks, *jumps))])


def own_components(problem: Problem) -> np.ndarray:
    """Return which components are not variations."""
    packing = problem.packing
    is_own = np.repeat([True, False] * 3, np.repeat(packing.kinds, 2) // 2)
    return packing.by_component(is_own if packing.is_extended else np.ones(len(packing.orders), bool))
