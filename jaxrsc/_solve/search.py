"""The order in which a solution is sought, for one problem and for a batch.

    search                     on the first mesh, from the guess, by full Newton steps; a batch goes in lockstep
      and where that fails, member by member:
      solve_from               in other ways, for an equation with poles or fractional powers
        follow_homotopy        through easier problems
          adapt                solve, estimate, mark and split, until `tol` is met
            newton             evaluate, solve, diagnose and damp, until converged

With solutions to avoid, deflation proposes the starts.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._linalg.inverse import chunk_length, suits_lockstep
from jaxrsc._linalg.solvers import Direct, Lockstep
from jaxrsc._problem.problem import Problem
from jaxrsc._results.either import uninitialised
from jaxrsc._solve import between_nodes
from jaxrsc._solve.adapt import checked
from jaxrsc._solve.deflation import search_elsewhere
from jaxrsc._solve.guess import Guess, completed, first_iterate, on_fixed_mesh
from jaxrsc._solve.homotopy import solve_from
from jaxrsc._solve.inspection import finished
from jaxrsc._solve.newton import Aim, undamped_newton
from jaxrsc._solve.options import Options
from jaxrsc._solve.single_step import takes_single_step
from jaxrsc._solve.status import Outcome
from jaxrsc._tracing.arrays import Array, choose
from jaxrsc._tracing.batching import Batch, batched_by, where_needed
from jaxrsc._tracing.control import bounded_jit, is_compiling, is_known, is_traced, stage

_FIRST_NUMBERS = 2**21  # Outside a trace, the arrays of a Newton step are first padded to about 16 MB,
_FIRST_PANELS = 16, 504  # within these bounds on the panels. The upper one is the default for a small problem.


def search(options: Options, problem: Problem, guess: Guess, tol: Array) -> Outcome:
    """Solve the problem from the guess, with every check."""
    arguments = options, problem, guess, tol
    if guess.avoided:
        return search_elsewhere(*arguments)
    if takes_single_step(problem) and not options.method.is_adaptive:  # This has no loop, so `vmap` needs no rule.
        return (_compiled_in_full if is_traced(arguments) else _in_full)(*arguments)
    may_need_more = options.method.is_adaptive or not problem.is_linear
    if may_need_more and problem.is_one_interval and _may_start_plainly(options, problem):
        # Most problems are smooth, and then touch neither a padded array nor the homotopy.
        first = _batched_on_first_mesh(*arguments)
        if is_traced(first.fault):
            return _either(first, _in_full_if(~first.is_solved, arguments, ()))
        if first.is_solved:
            return first
    return _batched_in_full(*arguments) if is_traced(arguments) else _with_short_arrays_first(*arguments)


def _may_start_plainly(options: Options, problem: Problem) -> bool:
    return isinstance(options.method.solver, Direct) and (problem.is_linear or problem.homotopy is None)


def _on_first_mesh(options: Options, problem: Problem, guess: Guess, tol: Array) -> Outcome:
    """Succeed only if no panel is split and each step is shorter than the last. `_in_full` would take those steps."""
    start, suits_guess = on_fixed_mesh(problem.layout, guess, problem.fixed_mesh)
    outcome = undamped_newton(options.method, problem, completed(problem, start), tol, options.watch)
    if is_known(~outcome.is_solved):  # The full search follows, so the other checks need not even be compiled.
        return outcome
    # One stage compiles sooner than three. But NumPy runs between stages, and sensitivities have stages to share.
    is_one_stage = options.differentiated is None and not problem.is_untraced
    return (_concluded_at_once if is_one_stage else _concluded)(options, problem, outcome, suits_guess, tol)


def _concluded(options: Options, problem: Problem, outcome: Outcome, suits_guess: jax.Array, tol: Array) -> Outcome:
    outcome = checked(options, problem, outcome, Aim(tol))
    return finished(options, problem, outcome, suits_guess if options.method.is_adaptive else None)


def _in_full(options: Options, problem: Problem, guess: Guess, tol: Array) -> Outcome:
    outcome = solve_from(options, problem, first_iterate(problem, guess, options.max_panels), tol, guess.is_given)
    return finished(options, problem, outcome)


def _with_short_arrays_first(options: Options, problem: Problem, guess: Guess, tol: Array) -> Outcome:
    """Outside a trace, use a `max_panels` that is far more than most problems need only after a failure."""
    layout, breakpoints = problem.layout, len(problem.is_fixed)
    panels = int(np.clip(_FIRST_NUMBERS // (layout.size * layout.jet_size), *_FIRST_PANELS)) + 4 * breakpoints
    if (options.max_panels or 0) >= 2 * panels and guess.edges is None and not is_compiling():
        outcome = _in_full(dataclasses.replace(options, max_panels=panels), problem, guess, tol)
        if outcome.has_derivatives:  # A failure has none.
            return outcome
    return _in_full(options, problem, guess, tol)


def _stand_in(shapes: Outcome) -> Outcome:
    """Fill the place of a search that was not needed, without writing its padded arrays."""
    outcome = jax.tree.map(jnp.zeros_like, shapes)
    mesh, z, _ = outcome.iterate
    mesh = dataclasses.replace(mesh, edges=uninitialised(mesh.edges))
    return outcome._replace(iterate=outcome.iterate._replace(mesh=mesh, z=uninitialised(z)))


@stage
def _either(first: Outcome, second: Outcome) -> Outcome:
    """Choose the first if it is a success. If their shapes differ, keep both iterates."""
    if not second.iterate.mesh.padded:
        return choose(first.is_solved, first, second)
    verdict = choose(first.is_solved, first._replace(iterate=None), second._replace(iterate=None))
    return verdict._replace(iterate=second.iterate, smooth=(first.is_solved, first.iterate))


def _first_mesh_for_batch(members: Batch) -> Outcome:
    return _together(_on_first_mesh, members) if _suits_lockstep(members) else members.in_turn(_on_first_mesh)


def _in_full_for_batch(members: Batch) -> Outcome:
    """On fixed panels the members go together, and only those that need damping or a homotopy go one by one.

    On one panel any failure is tried again alone, since the noise of lockstep in float32 can pass for roughness there.
    """
    options, problem, *_ = members.shapes()
    if options.method.is_adaptive or not isinstance(options.method.solver, Direct):
        return members.in_turn(_in_full)
    if problem.panels > 1 and (problem.is_linear or options.reuses_mesh):
        return _together(_in_full, members)
    if not (_may_start_plainly(options, problem) and _suits_lockstep(members)):
        return members.in_turn(_in_full)
    first = _together(_on_first_mesh, members)
    return members.in_turn_where(~first.is_solved, _in_full, first)


def _chunk_length(problem: Problem) -> int:
    """Count the members that are solved at once. Their Jacobians, on all panels or between nodes, take most memory."""
    layout = problem.layout
    points = max(between_nodes.POINTS, problem.panels * layout.n)
    return chunk_length(points * layout.components * layout.jet_size)


def _suits_lockstep(members: Batch) -> bool:
    problem = members.shapes()[1]
    return suits_lockstep(problem.layout, problem.panels, min(members.size, _chunk_length(problem)))


def _together(solve: Callable[[Options, Problem, Guess, Array], Outcome], members: Batch) -> Outcome:
    """Map `solve` over members that are on one device, so that their linear solves go in lockstep."""
    options, problem, *_ = members.shapes()
    options = dataclasses.replace(options, method=dataclasses.replace(options.method, solver=Lockstep()))
    length = _chunk_length(problem)
    return members.in_chunks(lambda chunk: chunk.together(lambda _, *rest: solve(options, *rest)), length)


_concluded_at_once = stage(_concluded)
_compiled_in_full = bounded_jit(_in_full)
_batched_on_first_mesh = batched_by(lambda batch: batch.on_each_device(_first_mesh_for_batch), _on_first_mesh)
_batched_in_full = batched_by(lambda batch: batch.on_each_device(_in_full_for_batch), _in_full)
_in_full_if = where_needed(lambda arguments, _: _in_full(*arguments), _stand_in)
