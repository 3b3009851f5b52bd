"""Keep Newton's method from leaping over a pole of the equations, such as c = -K in c / (K + c).

Beyond a pole there may be a root that solves the equations and means nothing. A divisor that changes its sign along a
step shows where a pole may be. Bisection finds that place, and the size of the residual there tells a pole from a
removable singularity, such as u = 0 in sin(u) / u.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._discrete import collocation
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._problem.linearisation import locate_sites, site_jets
from jaxrsc._problem.problem import Problem
from jaxrsc._tracing.analysis import divisor, factors, has_factors
from jaxrsc._tracing.arrays import pick
from jaxrsc._tracing.control import stage

# It evaluates a problem's functions at shares of the step, of shape (points,), and returns shape (rows, points).
_Along = Callable[[Problem, jax.Array], jax.Array]

_APPROACH = 0.9  # A step goes this share of the way to the nearest pole.
_HALVINGS = 0.75  # Bisection finds this share of the bits of a float.
_BLOW_UP = 10  # Beside a pole, the residual is this many times larger than at the step's two ends.


def may_have_poles(problem: Problem) -> bool:
    return not problem.is_untraced and any(_with_divisors(problem))


@stage
def crosses_divisor(problem: Problem, mesh: Mesh, start: jax.Array, end: jax.Array) -> jax.Array:
    """Tell whether a divisor changes its sign from `start` to `end`. This is the quick test for a possible pole."""
    return _over_all(lambda *line: jnp.where(_flips(*line).any(), 0, 1), problem, mesh, start, end) < 1


def safe_share(problem: Problem, mesh: Mesh, start: jax.Array, end: jax.Array) -> jax.Array:
    """Return the share of the step from `start` to `end` that stops short of every pole, or 1 if there is none."""
    return _over_all(_short_of_pole, problem, mesh, start, end)


def _with_divisors(problem: Problem) -> tuple[bool, bool]:
    """Tell whether the equation has divisors that depend on the unknowns, and whether the constraints have."""
    return (
        has_factors(divisor, problem.equation.graph, problem.unknown),
        has_factors(divisor, problem.constraints.graph, problem.read),
    )


def _over_all(
    test: Callable[..., jax.Array], problem: Problem, mesh: Mesh, start: jax.Array, end: jax.Array
) -> jax.Array:
    """Return the least of `test(along, problem, divisors, points)` over the panels and the constraints."""
    layout, (in_equation, in_constraints), least = problem.layout, _with_divisors(problem), jnp.ones((), problem.dtype)
    divisors = dataclasses.replace(
        problem,
        equation=functools.partial(factors, divisor, problem.equation, problem.unknown),  # type: ignore[arg-type]
        constraints=lambda *arguments: (factors(divisor, problem.constraints, problem.read, *arguments),),  # type: ignore[arg-type]
    )

    def on_panel(index: Index, least: jax.Array) -> jax.Array:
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


def _flips(along: _Along, problem: Problem, divisors: Problem, points: int, shares: jax.Array | int = 1) -> jax.Array:
    """Flag the points at which some divisor changes its sign within these `shares` of the step."""
    before, after = (jnp.sign(along(divisors, jnp.full(points, share, problem.dtype))) for share in (0, shares))
    return (before * after < 0).any(axis=0)


def _short_of_pole(along: _Along, problem: Problem, divisors: Problem, points: int) -> jax.Array:
    flips, start = functools.partial(_flips, along, problem, divisors, points), jnp.zeros(points, problem.dtype)

    def halve(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, width = bracket
        return jnp.where(flips(low + width / 2), low, low + width / 2), width / 2

    crosses = flips()
    halvings = crosses.any() * int(_HALVINGS * jnp.finfo(problem.dtype).nmant)
    low, width = lax.fori_loop(0, halvings, halve, (start, jnp.ones((), problem.dtype)))
    # The residual is taken one width further back, since a halving may have hit 0 / 0.
    near, first, last = abs(jax.vmap(functools.partial(along, problem))(jnp.stack([low - width, start, start + 1])))
    is_pole = crosses & (near > _BLOW_UP * jnp.fmax(first, last).max(axis=1, keepdims=True)).any(axis=0)
    return jnp.where(is_pole, _APPROACH * low, 1).min()
