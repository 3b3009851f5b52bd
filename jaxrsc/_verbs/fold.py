"""`fold`: where a branch turns back, as a function of the other arguments.

The fold solves an extended problem, in the solution, the parameter and a null vector of the Jacobian, that
`_branches/fold.py` builds. The ordinary solver solves and differentiates that problem.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxrsc._branches.fold import approach_fold, extended
from jaxrsc._linalg.solvers import Solver
from jaxrsc._results.branch import Point
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution
from jaxrsc._statement.equation import InterfacesLike
from jaxrsc._statement.mesh import MeshLike, read_mesh
from jaxrsc._statement.options import ShapeLike, check_parameter, choose_options, choose_tol
from jaxrsc._statement.posing import DomainLike, GuessLike, pose
from jaxrsc._tracing.control import in_own_modes
from jaxrsc._verbs.run import raise_if_failed, run, with_bar


@in_own_modes
def fold(
    equation: Callable[..., object],
    constraints: Callable[..., object],
    *,
    order: int | tuple[int, ...],
    domain: DomainLike | Callable[..., DomainLike] = (-1.0, 1.0),
    args: Sequence[object],
    guess: GuessLike = None,
    interfaces: InterfacesLike | None = None,
    shape: ShapeLike | None = None,
    unknowns: object = None,
    n: int | None = None,
    tol: ArrayLike | None = None,
    solver: Solver | None = None,
    max_panels: int | None = None,
    strict: bool = True,
    progress: bool = False,
    mesh: MeshLike | None = None,
) -> Point:
    """Find the value of `args[0]` at which the branch near `guess` turns back, and the solution there.

    Both have derivatives in the other `args`, and in whatever the functions close over. The keywords that are not
    listed here are `solve`'s.

    Args:
        args: A guess at the parameter, a real number; then any further arguments.
        guess: What `solve` takes; or a `Point`, which is then the guess at the parameter and at `unknowns` too.
            Without one, `mesh` serves in its place.

    >>> def limit(width):
    ...     return jaxrsc.fold(lambda x, u, lam: u[2] + lam * width**2 * jnp.exp(u[0]), lambda u, lam: [u(0.0), u(1.0)],
    ...                        order=2, domain=(0, 1), args=(3.0,), guess=lambda x: jnp.sin(np.pi * x)).parameter
    >>> round(float(limit(1.0)), 9), round(float(jax.grad(limit)(1.0)), 9)
    (3.513830719, -7.027661438)
    """
    check_parameter(args)
    earlier = read_mesh(mesh, n)
    if guess is None and earlier and isinstance(earlier.first, Point):
        args = (earlier.first.parameter, *args[1:])
    if isinstance(guess, Point):
        args, unknowns, guess = (guess.parameter, *args[1:]), guess.solution.unknowns, guess.solution
    stated: dict[str, Any] = {"order": order, "domain": domain, "interfaces": interfaces, "shape": shape, "n": n}
    posed = pose(equation, constraints, guess=guess, unknowns=unknowns, args=args, mesh=earlier, is_free=True, **stated)
    with posed.blaming_closures():
        problem, packing = extended(posed.problem), posed.problem.packing
        chosen = choose_options(problem, posed.domain, n, solver, max_panels, strict, earlier)
        start, section = approach_fold(chosen, posed.problem, problem, posed.guess, _is_smooth(guess))
        with with_bar(chosen, progress) as options:
            tol = choose_tol(tol, options, problem.dtype)
            both = run(options, dataclasses.replace(problem, section=section), start, tol)
    change, (found, parameter) = both.unknowns
    solution = dataclasses.replace(both, u=packing.present(both.u[: packing.stated]), unknowns=found)
    heading = packing.present(both.u[packing.stated :]), change, 0.0
    return raise_if_failed(Point(parameter.real, solution, (heading,), True, False), strict)


def _is_smooth(guess: GuessLike) -> bool:
    """Return True unless the guess is an earlier result that needed more than one panel."""
    functions = jax.tree.leaves(
        guess.u if isinstance(guess, Solution) else guess, is_leaf=lambda u: isinstance(u, Function)
    )
    return all(not u._padded or u._is_on_one_panel() for u in functions if isinstance(u, Function))
