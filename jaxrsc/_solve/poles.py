"""Keep Newton's method from leaping over a pole of the equations, such as c = -K in c / (K + c).

Beyond it there may be a root that solves the equations and means nothing. A divisor that changes its sign along a step
shows where a pole may be, and the residual's size there whether it is one, unlike u = 0 in sin(u) / u.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._problem.linearisation import locate_sites, site_jets
from jaxrsc._problem.problem import Problem
from jaxrsc._tracing.analysis import divisor, factors, has_factors
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.control import stage

Along = Callable[[Problem, jax.Array], jax.Array]  # from shares of the step, (points,), to values, (rows, points)

_APPROACH = 0.9  # of the way to the nearest pole
_HALVINGS = 0.75  # times the bits of a float
_BLOW_UP = 10  # times the residual at the step's two ends


def may_have_poles(problem: Problem) -> bool:
    return not problem.is_untraced and any(_with_divisors(problem))


@stage
def crosses_divisor(problem: Problem, mesh: Mesh, start: jax.Array, end: jax.Array) -> jax.Array:
    """The quick test: whether a step may cross a pole."""
    return _over_all(lambda *line: jnp.where(_flips(*line).any(), 0, 1), problem, mesh, start, end) < 1


def safe_share(problem: Problem, mesh: Mesh, start: jax.Array, end: jax.Array) -> jax.Array:
    """How much of a step to take."""
    return _over_all(_short_of_pole, problem, mesh, start, end)


def _with_divisors(problem: Problem) -> tuple[bool, bool]:
    """Whether the equation has any that depend on the unknowns, and whether the constraints have."""
    return (
        has_factors(divisor, problem.equation.graph, problem.unknown),
        has_factors(divisor, problem.constraints.graph, problem.read),
    )


def _over_all(test: Callable[..., jax.Array], problem: Problem, mesh: Mesh, start: jax.Array, end: jax.Array) -> Any:
    """The least of `test(along, problem, divisors, points)` on each panel and on the constraints."""
    layout, (in_equation, in_constraints), least = problem.layout, _with_divisors(problem), jnp.ones((), problem.dtype)
    divisors: Any = dataclasses.replace(
        problem,
        equation=functools.partial(factors, divisor, problem.equation, problem.unknown),  # type: ignore[arg-type]
        constraints=lambda *arguments: (factors(divisor, problem.constraints, problem.read, *arguments),),  # type: ignore[arg-type]
    )

    def on_panel(index: Any, least: jax.Array) -> jax.Array:
        (x, first), (_, last) = (collocation.at_nodes(layout, *mesh.ends(index), pick(z, index)) for z in (start, end))

        def along(functions: Problem, shares: jax.Array) -> jax.Array:
            return functions.values(x, first + shares[None] * (last - first))

        return jnp.minimum(least, test(along, problem, divisors, problem.n))

    if in_constraints:
        sites = locate_sites(problem, mesh, layout.parameters_in(start[0]))
        ends = [(site_jets(problem, mesh, z, sites), layout.parameters_in(z[0])) for z in (start, end)]

        def along(functions: Problem, shares: jax.Array) -> jax.Array:
            return functions.constraints_at(*jax.tree.map(lambda a, b: a + shares[0] * (b - a), *ends))[:, None]

        least = jnp.minimum(least, test(along, problem, divisors, 1))
    return mesh.fold(on_panel, least) if in_equation else least


def _flips(along: Along, problem: Problem, divisors: Problem, points: int, shares: Any = 1) -> jax.Array:
    before, after = (jnp.sign(along(divisors, jnp.full(points, share, problem.dtype))) for share in (0, shares))
    return (before * after < 0).any(axis=0)


def _short_of_pole(along: Along, problem: Problem, divisors: Problem, points: int) -> jax.Array:
    flips, start = functools.partial(_flips, along, problem, divisors, points), jnp.zeros(points, problem.dtype)

    def halve(_: Any, bracket: Any) -> Any:
        low, width = bracket
        return jnp.where(flips(low + width / 2), low, low + width / 2), width / 2

    crosses = flips()
    halvings = crosses.any() * int(_HALVINGS * jnp.finfo(problem.dtype).nmant)
    low, width = lax.fori_loop(0, halvings, halve, (start, jnp.ones((), problem.dtype)))
    # One width further back, since a halving may have hit 0 / 0.
    near, first, last = abs(jax.vmap(functools.partial(along, problem))(jnp.stack([low - width, start, start + 1])))
    is_pole = crosses & (near > _BLOW_UP * jnp.fmax(first, last).max(axis=1, keepdims=True)).any(axis=0)
    return jnp.where(is_pole, _APPROACH * low, 1).min()
