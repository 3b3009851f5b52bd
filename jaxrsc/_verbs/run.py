"""Run the solver on a traced problem, present its outcome as a `Solution`, and show progress bars."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxrsc._arguments import import_tqdm
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._linalg.solvers import GMRES
from jaxrsc._problem.problem import Packing, Problem, breakpoints_of
from jaxrsc._results.branch import Point
from jaxrsc._results.either import Either
from jaxrsc._results.function import Function, from_either
from jaxrsc._results.solution import Judged, Solution, SolveError, Status
from jaxrsc._solve.derivative import differentiable_search, launcher
from jaxrsc._solve.guess import Guess
from jaxrsc._solve.options import Options
from jaxrsc._solve.status import Outcome, status_of
from jaxrsc._statement.equation import Chart
from jaxrsc._tracing.arrays import Array, choose
from jaxrsc._tracing.control import is_traced, stage
from jaxrsc._tracing.derivatives import frozen

_Result = TypeVar("_Result", bound=Judged)
_Shapes = tuple[Packing, int, tuple[bool, bool], int | None]  # The packing, n, the infinite ends and the most panels.


def run(options: Options, problem: Problem, guess: Guess, tol: Array) -> Solution:
    """Solve the problem. A strict failure gives NaN if its status is traced; otherwise call `raise_if_failed` next."""
    return _presented(problem, _launch(options, problem, guess, tol))


def solution_of(options: Options, problem: Problem, outcome: Outcome) -> Solution:
    """Present an outcome that is already at hand as the user's `Solution`."""
    return _presented(problem, _as_solution(options, problem, outcome))


def raise_if_failed(solution: _Result, strict: bool) -> _Result:
    if strict and not is_traced(solution.status) and int(solution.status) != Status.SUCCESS:
        raise SolveError(solution)
    return solution


def _run(options: Options, problem: Problem, guess: Guess, tol: Array) -> Solution:
    return _as_solution(options, problem, differentiable_search(options, problem, guess, tol))


_launch = launcher(_run)


def _presented(problem: Problem, solution: Solution) -> Solution:
    """Replace the list `solution.u` by one `Function` or a tuple of them, as the user's `order` asks."""
    functions = [from_either(u) if isinstance(u, Either) else u for u in solution.u]
    return dataclasses.replace(solution, u=problem.packing.present(functions))


def _as_solution(options: Options, problem: Problem, outcome: Outcome) -> Solution:
    """Return the outcome as a `Solution` whose `u` is still a list, for `_presented` to finish."""
    shapes = problem.packing, problem.n, problem.infinite, options.max_panels
    if problem.is_untraced or (options.reuses_mesh and options.method.is_adapted):
        shapes = *shapes[:-1], outcome.iterate.mesh.capacity  # The result holds just the solver's panels.
    (mesh, z, _), fault = outcome.iterate, outcome.fault
    functions: Sequence[Function | Either]
    functions, unknowns, breakpoints, status = unpack(problem.domain, mesh, z, outcome.is_growing, fault, shapes)
    if outcome.smooth is not None:
        is_smooth, (mesh, z, _) = outcome.smooth
        on_one, unknowns_on_one, *_ = unpack(problem.domain, mesh, z, None, fault, (*shapes[:-1], None))
        functions = [Either(is_smooth, *both) for both in zip(on_one, functions, strict=True)]
        unknowns = choose(is_smooth, unknowns_on_one, unknowns)
    if problem.moving_domain is not None:
        functions, breakpoints = _on_users_domain(problem, functions, unknowns, outcome.progress)
    has_derivatives = functools.reduce(lambda so_far, own: so_far & ~own, problem.refusals, outcome.has_derivatives)
    return Solution(
        u=functions,
        unknowns=unknowns,
        status=status,
        error_estimate=outcome.error,
        _resolves_derivatives=has_derivatives,
        _steps=outcome.steps,
        _progress=outcome.progress,
        _reached=None,
        _breakpoints=breakpoints,
        _reuses_mesh=options.reuses_mesh,
        _is_linear=problem.is_linear,
        _iterates=isinstance(options.method.solver, GMRES),
    )


@stage(static="shapes")
def unpack(
    domain: tuple[Array, ...], mesh: Mesh, z: jax.Array, is_growing: jax.Array | None, fault: jax.Array, shapes: _Shapes
) -> tuple[list[Function], object, jax.Array, jax.Array]:
    """Return the user's functions, parameters, breakpoints and status, in shapes that do not depend on refinement."""
    (packing, n, infinite, max_panels), breakpoints = shapes, breakpoints_of(domain)
    mesh, spare = mesh.following(breakpoints), (max_panels or mesh.capacity) - mesh.capacity
    edges = mesh.with_room(mesh.capacity + spare).edges
    forms = packing.stated_forms(jnp.pad(z, ((0, spare), (0, 0))) if spare else z, n)
    anchors, count = jnp.stack([breakpoints[0], breakpoints[-1]]), jnp.asarray(mesh.count, jnp.int32)
    is_growing = jnp.zeros((2, packing.layout(n).jet_size)) if is_growing is None else is_growing
    is_padded, growing = max_panels is not None, packing.unpack(is_growing.astype(z.dtype), 1)
    functions = [
        Function(form, edges, count, anchors, (flags[..., 0] != 0).astype(jnp.int8), order, is_padded, infinite)
        for form, flags, order in zip(forms, growing, packing.stated_orders, strict=False)
    ]
    unknowns = packing.unpack_parameters(z[0])
    return functions, unknowns, jnp.array(frozen(breakpoints)), jnp.asarray(status_of(fault))


@stage
def _on_users_domain(
    problem: Problem, functions: Sequence[Function | Either], unknowns: object, progress: jax.Array
) -> tuple[list[Function | Either], jax.Array]:
    """Return the functions and breakpoints in x, not s. The coefficients are local to a panel, so only edges move."""
    program: Any = problem.moving_domain
    moved = program(unknowns, None if problem.homotopy is None else jnp.maximum(progress, 0))
    chart = Chart(problem.breakpoints, moved, problem.infinite)

    def placed(u: Function) -> Function:
        edges = chart.to_x(jnp.where(jnp.isfinite(u._edges), u._edges, 0))  # They may be uninitialised.
        return dataclasses.replace(u, _edges=edges, _anchors=jnp.stack([moved[0], moved[-1]]))

    return [
        u._replace(smooth=placed(u.smooth), padded=placed(u.padded)) if isinstance(u, Either) else placed(u)
        for u in functions
    ], frozen(moved)


# --- Progress bars ---


@contextlib.contextmanager
def with_bar(options: Options, shown: bool) -> Iterator[Options]:
    """Yield options that report each Newton step to a bar. It opens at the first, so none appears inside a trace."""
    if not shown:
        yield options
        return
    tqdm = import_tqdm()
    bars: list[Any] = []  # tqdm is optional, so its type cannot be named.

    def watch(mesh: Mesh, error: jax.Array, progress: jax.Array | None = None, goal: float = 0) -> None:
        if is_traced(error):
            return
        if not bars:
            bars.append(tqdm(unit=" steps"))
        bars[0].set_description_str(_stage_label(mesh, progress, goal), refresh=False)
        bars[0].set_postfix_str(f"panels={int(mesh.count)}, error={float(error):.1e}", refresh=False)
        bars[0].update()

    try:
        yield dataclasses.replace(options, watch=watch)
    finally:
        for bar in bars:
            bar.close()


def _stage_label(mesh: Mesh, progress: jax.Array | None, goal: float) -> str:
    if progress is not None and float(progress) < 0:
        return f"homotopy, highest derivatives times {10 ** -float(progress):.2g}"
    if progress is not None and goal:
        return f"continuation, {float(progress):.0%}"
    return "refinement" if mesh.padded else "Newton"


@contextlib.contextmanager
def branch_bar(shown: bool) -> Iterator[Callable[[Point], None]]:
    """Yield a function that reports each new point of a branch to a bar."""
    if not shown:
        yield lambda _: None
        return
    found = {"folds": 0, "branch points": 0}

    def show(point: Point) -> None:
        found["folds"] += point._is_fold
        found["branch points"] += point._is_branch_point
        if point.frequency is not None:
            found["Hopf points"] = found.get("Hopf points", 0) + 1
        bar.set_description_str(f"parameter {float(point.parameter):.6g}", refresh=False)
        bar.set_postfix({"panels": len(point.solution._functions[0].edges) - 1, **found}, refresh=False)
        bar.update()

    with import_tqdm()(unit=" points") as bar:
        yield show
