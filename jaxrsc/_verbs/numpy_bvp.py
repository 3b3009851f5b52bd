"""`solve_bvp` for functions written in NumPy: the same search, with another evaluator, and SciPy's own result types."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrsc._arguments.domain import Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.untraced import Untraced
from jaxrsc._refinement.first_iterate import Guess
from jaxrsc._results.piecewise import SplineSource
from jaxrsc._results.solution import Solution
from jaxrsc._results.status import Status
from jaxrsc._statement.knots import witnesses_of
from jaxrsc._statement.numpy_functions import MOST_CONDITION, NumPyFunctions, State, as_doubles, near_guess
from jaxrsc._statement.options import choose_options, points_per_panel
from jaxrsc._statement.scipy_limits import Limits
from jaxrsc._tracing.arrays import Array
from jaxrsc._verbs.bvp_result import explain, rms_residuals, status_code
from jaxrsc._verbs.run import run

if TYPE_CHECKING:
    from jaxrsc._results.spline import Spline

_SHORT_PANEL = 8  # points, on each piece of a table; SciPy's intervals have 3
_FEW_KNOTS = 16  # with more, the panels are short
_GUESS_COLUMNS = 512  # the guess is padded to a multiple of this, so that a new mesh compiles nothing
_MOST_SOLVES = 4  # each new solution may wake a feature that was idle at the last, but seldom more than once
_SUSPECTS = 8  # a state is taken from each of so many stretches of `x`, so that one large residual hides no other


def solve_in_numpy(functions: dict[str, Any], arrays: Any, limits: Limits) -> Any:
    """`arrays` are x, y, p and S."""
    from scipy.optimize import OptimizeResult  # importing it takes a third of a second

    x, y, p, S = arrays
    x, y, p = as_doubles(x), as_doubles(y), as_doubles([] if p is None else p)
    S = None if S is None else as_doubles(S)
    y = y.astype(np.result_type(y, p, 0 if S is None else S))
    first = NumPyFunctions(functions, S, x[0], y, len(p))
    dtype = np.result_type(y, first.call("fun", x, y, p.astype(y.dtype)), first.call("bc", *y.T[[0, -1]], p))
    y, p = y.astype(dtype), p.astype(dtype)
    evaluator = NumPyFunctions(functions, S, x[0], y, len(p))

    with np.errstate(all="ignore"), jax.enable_x64(True):  # a SciPy program knows nothing of JAX's default
        solution, sol = _solve_with_features(evaluator, x, y, p, limits)
        edges = solution.u.edges
        parts = math.ceil((max(len(x), limits.result_nodes) - 1) / (len(edges) - 1))
        nodes = np.unique(np.linspace(edges[:-1], edges[1:], parts + 1))
        found, y = p if solution.unknowns is None else np.array(solution.unknowns), sol(nodes)
        rms = rms_residuals(np, nodes, lambda points: (sol(points, 1), evaluator.rates(points, sol(points), found)))
        is_met = abs(evaluator.call("bc", y[:, 0], y[:, -1], found)).max() <= limits.bc_tol
    status = int(status_code(np, solution.status, is_met))
    return OptimizeResult(
        sol=sol,
        p=found if len(found) else None,
        x=nodes,
        y=y,
        yp=sol(nodes, 1),
        rms_residuals=rms,
        niter=int(solution._steps),
        status=status,
        message=explain(solution, status),
        success=status == 0,
    )


def _solve_with_features(
    evaluator: NumPyFunctions, x: np.ndarray, y: np.ndarray, p: np.ndarray, limits: Limits
) -> tuple[Solution, "Spline"]:
    """Solve on panels that end at the features of `fun`, and again if the solution shows some that the guess hid.

    A narrow term such as k(x) max(y - 1, 0) is zero near a guess of zero, so only a solution can reveal it.
    """
    states, previous = [near_guess(y, p)], None
    inner = evaluator.breakpoints(x, states)
    for _ in range(_MOST_SOLVES):
        solution = _solve(evaluator, Domain([x[0], *inner, x[-1]], (False, False)), x, y, p, limits)
        sol = SplineSource(solution.u)()
        values = sol(x)
        allowed = max(limits.error, limits.rough_error) * abs(sol.c[-1]).max(axis=0)[:, None]
        if solution.status != Status.SUCCESS or (previous is not None and (abs(values - previous) <= allowed).all()):
            return solution, sol
        found = p if solution.unknowns is None else solution.unknowns
        suspects = _suspects(evaluator, np.setdiff1d(witnesses_of(x), [x[0], *inner]), sol, found, limits.error)
        if not suspects or np.array_equal(more := evaluator.breakpoints(x, states + suspects), inner):
            return solution, sol
        states, inner, previous = states + suspects, more, values
    failure: dict[str, Array] = {"status": np.int32(Status.UNRESOLVED), "error_estimate": np.float64(np.inf)}
    return dataclasses.replace(solution, **failure), sol


def _suspects(evaluator: NumPyFunctions, points: np.ndarray, sol: "Spline", p: np.ndarray, error: float) -> list[State]:
    """Return the solution's states at a few of the points where it does not satisfy the equation.

    With r = y' - fun(x, y) and h the spacing of the points, those are where |r| h > error * max |y| in some component.
    """
    y, sizes = sol(points), abs(sol.c[-1]).max(axis=0)[:, None]
    areas = abs(sol(points, 1) - evaluator.rates(points, y, p)) * np.gradient(points)
    excess = np.nan_to_num(areas / (error * sizes)).max(axis=0)
    stretches = np.array_split(np.arange(len(points)), min(_SUSPECTS, len(points)))
    worst = [stretch[excess[stretch].argmax()] for stretch in stretches]
    return [(y[:, i], p) for i in worst if excess[i] > 1]


def _solve(
    evaluator: NumPyFunctions, domain: Domain, x: np.ndarray, y: np.ndarray, p: np.ndarray, limits: Limits
) -> Solution:
    """Solve on this domain, and if it cannot be resolved, again on short panels. The result holds NumPy arrays."""
    search, evaluator.refusal = functools.partial(_search, evaluator, domain, x, y, p), None
    solution = search(_SHORT_PANEL if domain.inner > _FEW_KNOTS else None, limits.error, limits.max_panels)
    if int(solution.status) == Status.UNRESOLVED and limits.rough_error > limits.error:
        solution = search(_SHORT_PANEL, limits.rough_error, limits.max_short_panels)
    solution = jax.tree.map(np.asarray, solution)
    if solution.status != Status.SUCCESS and evaluator.refusal is not None:
        raise evaluator.refusal
    return solution


def _search(
    evaluator: NumPyFunctions, domain: Domain, x: Any, y: Any, p: Any, n: int | None, tol: float, panels: int
) -> Solution:
    """With this many `panels`, and one more for each knot."""
    parameters = [p] if len(p) else []
    tree = jax.tree.structure(p if len(p) else None)
    packing = Packing((1,), ((len(y),),), False, tree, tuple(own.shape for own in parameters), y.dtype)
    problem = Untraced(
        equation=None,  # type: ignore[arg-type]
        constraints=None,  # type: ignore[arg-type]
        domain=domain.leaves(float),
        samples=(),
        homotopy=None,
        inflation=None,
        packing=packing,
        n=points_per_panel(n, packing.parts * len(y)),
        readings=(),
        infinite=domain.infinite,
        is_fixed=(True,) * len(domain.finite),
        is_linear=False,
        evaluator=evaluator,
    )
    options = choose_options(problem, domain, None, None, panels + domain.inner, False)
    options = dataclasses.replace(options, method=dataclasses.replace(options.method, most_condition=MOST_CONDITION))
    return run(options, problem, _guess(x, y, packing, parameters), np.asarray(tol))


def _guess(x: np.ndarray, y: np.ndarray, packing: Packing, parameters: list[Any]) -> Guess:
    is_constant = bool((y == y[:, :1]).all())
    padded = np.minimum(np.arange(2 if is_constant else len(x) + -len(x) % _GUESS_COLUMNS), len(x) - 1)
    return Guess(Partial(interpolated, x[padded], y[:, padded]), parameters, None, packing, is_constant)


def interpolated(x: jax.Array, y: jax.Array, point: jax.Array) -> list[jax.Array]:
    """SciPy's guess between its nodes, as `Guess.functions` has it."""
    return [jax.vmap(lambda row: jnp.interp(point, x, row))(y)]
