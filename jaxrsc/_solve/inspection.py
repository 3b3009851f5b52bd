"""The last checks on the result of a search, and the form in which it is handed on.

One check is that the domain is valid. The other looks for a jump, in the equation or in a weight, that the
differentiated numbers or the solution itself can move. Automatic differentiation misses that motion, so derivatives are
then NaN. A breakpoint that is differentiated takes the mesh along with its jump, and nothing is lost: see
`jumps.anchored`. The derivative of a kink is a jump, so a derivative of order k also searches the k - 1 before it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrsc._discrete import collocation
from jaxrsc._discrete.jumps import LEAST_JUMP, carried, is_rough, jump_moves
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._problem.problem import Problem
from jaxrsc._results.solution import Status
from jaxrsc._solve.kinks import own_components
from jaxrsc._solve.options import Differentiated, Options
from jaxrsc._solve.status import Count, Fault, Flag, Iterate, Outcome, believed_error, without_checks
from jaxrsc._tracing.analysis import may_jump
from jaxrsc._tracing.arrays import pick, smallest, uneven
from jaxrsc._tracing.control import is_traced, stage
from jaxrsc._tracing.derivatives import generic_direction, split_leaves
from jaxrsc._tracing.program import Program

_COLLAPSED = 1e-4  # An iteration that stalls with a piece at this share of its first width wanted its ends to cross.
# A jump must exceed this many ulps of the equation's largest terms anywhere, since the rows of a narrow panel may hold
# nothing but rounding.
_NOISE_ULPS = 1e4


@stage
def inspected(
    wrt: Differentiated | None, problem: Problem, outcome: Outcome, suits_guess: jax.Array | None = None
) -> Outcome:
    """Check the domain, look for moving jumps, and drop what only the search needed.

    `suits_guess` is false if the guess has detail that the mesh lost, so that this may not be the solution meant.
    """
    mesh, z, _ = iterate = outcome.iterate
    faults: dict[Fault, Flag] = {Fault.BAD_DOMAIN: ~has_proper_domain(problem, mesh, z, outcome.status)}
    if suits_guess is not None:
        faults[Fault.ASTRAY] = ~suits_guess
    if problem.packing.is_extended:  # The very place of a fold depends on the Jacobian.
        faults[Fault.MISSED] = has_wrong_partials(problem, iterate)
    outcome = outcome.flagged(faults)
    has_derivatives = outcome.has_derivatives & outcome.is_solved
    if wrt is not None:
        has_derivatives &= ~has_moving_jump(wrt, problem, iterate)
    return Outcome(
        iterate,
        outcome.fault,
        believed_error(outcome.status, outcome.error),
        outcome.steps,
        has_derivatives=has_derivatives,
        is_growing=outcome.is_growing,
        progress=jnp.asarray(outcome.progress, z.dtype),
    )


def finished(options: Options, problem: Problem, outcome: Outcome, suits_guess: jax.Array | None = None) -> Outcome:
    """Inspect the outcome, and turn a strict failure into NaN if it cannot be raised, as its status is traced."""
    if options.method.is_checked:
        outcome = inspected(options.differentiated, problem, outcome, suits_guess)
    else:
        outcome = without_checks(inspected(None, problem, outcome))
    if not (options.strict and is_traced(outcome.fault)):
        return outcome
    z = outcome.iterate.z
    z *= jnp.where(outcome.is_solved, 1, jnp.nan).astype(z.dtype)
    return outcome._replace(iterate=outcome.iterate._replace(z=z))


def has_proper_domain(problem: Problem, mesh: Mesh, z: jax.Array, status: Count) -> jax.Array:
    """Check the breakpoints and the constraints' positions, which could not be checked earlier if they were traced."""
    positions, _ = problem.sites(parameters := problem.layout.parameters_in(z[0]))
    widths = jnp.diff(problem.breakpoints)
    if problem.moving_domain is not None:  # A NaN here is the fault of a failed iteration, not of the domain.
        least = jnp.where(status == Status.NOT_CONVERGED, _COLLAPSED * widths, 0)
        widths = jnp.where(jnp.diff(problem.users_breakpoints(parameters)) <= least, 0, widths)
    tests = (widths > 0) & (widths < jnp.inf), mesh.contains(positions, problem.infinite), np.ones(1, bool)
    return smallest(jnp.concatenate(tests))


@stage
def has_wrong_partials(problem: Problem, iterate: Iterate) -> Flag:
    """Tell whether the user's equation has a jump that moves with the solution, which its Jacobian leaves out."""
    # The equation of a variation jumps at a mere kink, so it is left out.
    return has_moving_jump(Differentiated(()), problem, iterate, own_components(problem))


def has_moving_jump(wrt: Differentiated, problem: Problem, iterate: Iterate, watched: np.ndarray | bool = True) -> Flag:
    """Tell whether a weight, or a `watched` row of the equation, has a jump that moves with `wrt` or the solution."""
    (mesh, z, scales), layout, eps = iterate, problem.layout, jnp.finfo(problem.dtype).eps
    weights = _weights(problem, layout.parameters_in(z[0]))
    in_equation = may_jump(problem.equation.graph, problem.varying)
    if not (in_equation or any(may_jump(weight.graph, range(1)) for weight in weights)):
        return np.False_
    leaves, _ = split_leaves(problem, wrt.leaves)
    is_fixed = wrt.stays(problem)
    # An algebraic unknown may set off a jump or, unless it is held fixed, hide one. So both versions are tried.
    versions = 1 + layout.is_algebraic.any()

    def equations(problem: Problem, size: jax.Array, numbers: list[jax.Array], point: jax.Array) -> jax.Array:
        directions = [size * uneven(np.arange(len(size))).astype(size.dtype), *generic_direction(numbers[1:])]
        function = functools.partial(values, problem, size, point=point)
        for _ in range(wrt.times - 1):
            function = functools.partial(_with_derivative, function, directions)
        return function(numbers)

    def values(problem: Problem, size: jax.Array, numbers: list[jax.Array], point: jax.Array) -> jax.Array:
        moved = split_leaves(problem, wrt.leaves)[1](numbers[1:])
        jet = point[1:] + jnp.where(layout.is_converging, numbers[0] - size, 0)
        x = point[0] if is_fixed.all() else carried(point[0], problem.breakpoints, moved.breakpoints, is_fixed)
        found = [weight(x)[None].astype(x.dtype) for weight in _weights(moved, jet[len(jet) - layout.parameters :])]
        jets = [jet, jnp.where(layout.is_algebraic, size, jet)][:versions]
        return jnp.concatenate(
            [*(watched * moved.values(x[None], own[:, None])[:, 0] for own in jets if in_equation), *found]
        )

    def on_panel(index: Index, found: jax.Array) -> jax.Array:
        following = jnp.minimum(index + 1, mesh.count - 1)
        own, ahead = (collocation.at_nodes(layout, *mesh.ends(i), pick(z, i)) for i in (index, following))
        x, jets = (
            jnp.concatenate([mine, next_one[..., :1]], axis=-1) for mine, next_one in zip(own, ahead, strict=True)
        )
        # The residual vanishes on both sides of a jump. With the highest derivatives held fixed, it jumps.
        sizes = abs(own[1]).max(axis=1, keepdims=True)
        at_rest = sizes * uneven(np.arange(len(jets))).astype(x.dtype)[:, None]
        jets = jnp.where(layout.is_converging[:, None], jets, at_rest)
        floor = jnp.zeros(len(weights), x.dtype)
        if in_equation:
            partials = [abs(partial) for partial in problem.partials(*own)]
            terms = layout.apply(partials, eps**LEAST_JUMP * sizes + _NOISE_ULPS * eps * scales.size[:, None])
            floor = jnp.concatenate([*[jnp.where(jnp.isfinite(terms), terms, 0).max(axis=1)] * versions, floor])
        floor = jnp.tile(floor, 2 ** (wrt.times - 1))
        goes_along = ((mesh.ends(index)[1] == problem.breakpoints) & ~is_fixed).any()
        rows = Partial(equations, problem, scales.size)
        numbers, points = [scales.size, *leaves], jnp.vstack([x[None], jets]).T
        inside = is_rough(jax.vmap(functools.partial(rows, numbers), out_axes=1)(points[:-1])).any()
        is_searched = jnp.where(np.arange(problem.n) < problem.n - 1, inside, (following > index) & ~goes_along)
        return found | jump_moves(rows, numbers, points, is_searched, floor)

    return mesh.fold(on_panel, jnp.bool_(False))


def _with_derivative(
    function: Callable[[list[jax.Array]], jax.Array], directions: list[jax.Array], numbers: list[jax.Array]
) -> jax.Array:
    return jnp.concatenate(jax.jvp(function, (numbers,), (directions,)))


def _weights(problem: Problem, parameters: jax.Array) -> list[Program]:
    return [weight for weight in problem.sites(parameters)[1] if weight is not None]
