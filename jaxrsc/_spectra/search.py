"""The algorithm for a spectrum. `search` runs it on one long panel, and if that fails on panels that it refines.

    forecast the spectrum         dispersion            from the equation with frozen coefficients
    find the first eigenpairs     slicing, projection   factorise at a shift and iterate; again wherever one may be left
    examine and judge them        verdict, hiding       their errors, and whether the mesh could hide a mode
    split panels                  _advance              and move the shift, and the cut-offs of infinite ends

`wanted` orders the values, and `derivative` differentiates what the search finds.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete.chebyshev import TABLE_LIMIT
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._problem.pencil import Pencil, degree_of, pencil_of
from jaxrsc._problem.problem import Problem
from jaxrsc._results.either import uninitialised
from jaxrsc._results.solution import Status
from jaxrsc._solve import far_field, remesh
from jaxrsc._solve.adapt import stands_out
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.remesh import best_cut
from jaxrsc._solve.status import Count
from jaxrsc._spectra.dispersion import Forecast, first_mesh, forecast
from jaxrsc._spectra.slicing import Pairs, Start, eigenpairs
from jaxrsc._spectra.verdict import Found, Observations, Ruling, are_outer, examine, judge
from jaxrsc._spectra.wanted import Shift, Wanted, as_real, next_shift
from jaxrsc._tracing.arrays import choose, largest, pick
from jaxrsc._tracing.batching import in_turn, where_needed
from jaxrsc._tracing.control import is_traced, repeat, stage

# The long panel has this many points for the coefficients, and this many for each value. A string's need pi / 2.
_SCALAR_POINTS, _SYSTEM_POINTS = (80, 1.44), (44, 2.0)
_MOST_TRIED = 420  # It is tried only if it has at most this many unknowns.

_PANELS_BEFORE_SINGULAR = 16  # Steep growth looks ill conditioned until the panels are short.
_MOST_ROUNDS = 80  # A narrow feature takes up to about 40 bisections.
# A cut-off moves out at most this often. After the first number of moves it is at 1e6 times the equation's length,
# and a mode that has still not left the continuous spectrum is bound by under 1e-11. The other moves are for its tail.
_MOST_EXTENSIONS = 8, 12
_MOST_HOPELESS = 4  # The search ends after this many rounds in a row in which rounding leaves no correct digit.
_SAME = 1e-3  # Values from two rounds that are this near, relatively, are the same eigenvalue.


# --- Choosing the panels to split ---


def _split_panels(layout: Layout, breakpoints: jax.Array, evidence: Observations, judged: Ruling) -> Mesh:
    """Return the mesh with its inadequate panels split."""
    mesh, status, errors = judged.found.mesh, judged.found.status, judged.panel_errors.max(axis=1)
    # A mode that reaches a cut-off will change when that moves, so it is resolved only roughly for now.
    is_open = largest(evidence.is_cut_short | evidence.lies_ahead)
    waits = functools.reduce(jnp.logical_or, (are_outer(mesh, breakpoints, s) & evidence.lies_ahead[s] for s in (0, 1)))
    marked = stands_out(errors, 1) & (judged.is_coarse | ~is_open)
    lags = stands_out(judged.lagging, 1) & (status == Status.SUCCESS)
    is_halved = evidence.too_long | (judged.is_doubtful & (mesh.count < _PANELS_BEFORE_SINGULAR))
    is_between_nodes = evidence.accuracy.tails.max(axis=1) < evidence.accuracy.defects.max(axis=1) / layout.n

    def cut(index: Index) -> jax.Array:
        guide = pick(pick(judged.found.right, index), jnp.argmax(pick(judged.panel_errors, index)))
        if evidence.sensitivities is not None:
            series = layout.by_order(pick(evidence.sensitivities.guides, index))
            forms = [jnp.pad(own, ((0, 0), (order, 0))) for order, own in series]
            guide = jnp.where(pick(lags, index), layout.join(forms, layout.parameters_in(guide)), guide)
        share = best_cut(layout, as_real(guide, mesh.edges.dtype), judged.found.units, mesh.walls(index, breakpoints))
        share = jnp.where(pick(is_halved | (is_between_nodes & marked), index), 0.5, share)
        return jnp.where(jnp.isnan(pick(evidence.cuts, index)), share, pick(evidence.cuts, index))

    may_split = mesh.splittable() | (mesh.is_last_beside(breakpoints) & mesh.may_deepen(max(layout.orders)))
    return remesh.split(mesh, (marked | lags | is_halved) & may_split & ~waits, cut)


# --- Rounds of refinement ---


class _State(NamedTuple):
    """What one round passes to the next."""

    mesh: Mesh
    start: Start  # Its shift and its least scale are NaN until there are values to go by.
    rounding: jax.Array  # The last round's rounding error, or NaN if its modes were too coarse to tell.
    rounds: Count = np.int32(0)
    extensions: Count = np.int32(0)
    hopeless: Count = np.int32(0)


def _run(options: Options, problem: Problem, wanted: Wanted, tol: jax.Array) -> Found:
    """Solve on the problem's own mesh or, given `max_panels`, refine until the tolerance is met or cannot be."""
    method, wrt = options.method, options.differentiated

    def one_round(state: _State) -> tuple[_State, Found, jax.Array]:
        pencil, known, start = _prepare(problem, wanted, state.mesh, state.start)
        pairs = eigenpairs(pencil, known, start, tol)
        evidence = examine(method, wrt, problem, pencil, known, pairs, tol)
        return _advance(method, pencil, problem.breakpoints, known, pairs, evidence, state._replace(start=start), tol)

    first = _State(*_first(problem, wanted, options.max_panels))
    return (one_round(first) if first.mesh.capacity == 1 else repeat(one_round, first))[1]


@stage(static="capacity")
def _first(problem: Problem, wanted: Wanted, capacity: int | None) -> tuple[Mesh, Start, jax.Array]:
    mesh = problem.fixed_mesh if capacity is None else first_mesh(problem, wanted.count, capacity)
    unknown, units = jnp.full((), jnp.nan, problem.dtype), jnp.ones(problem.layout.jet_size, problem.dtype)
    shift, earlier = Shift(unknown.astype(problem.packing.dtype), unknown), jnp.full(wanted.count, unknown * 1j)
    return mesh, Start(shift, units, unknown, earlier, jnp.bool_(capacity in (None, 1)), jnp.bool_(False)), unknown


@stage
def _prepare(problem: Problem, wanted: Wanted, mesh: Mesh, start: Start) -> tuple[Pencil, Forecast, Start]:
    pencil = pencil_of(problem, mesh)
    known = forecast(problem, pencil, wanted, start.is_thorough)
    first = start._replace(shift=known.shift, least_scale=known.shift.spread / wanted.count**2)
    return pencil, known, choose(jnp.isnan(start.least_scale), first, start)


@stage
def _advance(
    method: Method,
    pencil: Pencil,
    breakpoints: jax.Array,
    known: Forecast,
    pairs: Pairs,
    evidence: Observations,
    state: _State,
    tol: jax.Array,
) -> tuple[_State, Found, jax.Array]:
    """Judge a round, and return the next state, the result so far, and whether to stop."""
    mesh, wanted, doubts, judged = state.mesh, known.wanted, pairs.doubts, judge(pencil, known, pairs, evidence, tol)
    found, is_sound = judged.found, evidence.fault == Status.SUCCESS
    tries_balanced = judged.is_doubtful & ~state.start.is_balanced
    start = state.start._replace(is_balanced=state.start.is_balanced | tries_balanced)
    if not mesh.padded:
        # If panels can be added, inaccurate derivatives are a failure. If cut-offs cannot move, no limit is known.
        is_short = (found.status == Status.SUCCESS) & (judged.lagging > 1).any() & method.is_adaptive
        found = _failing(found, is_short | ((found.status == Status.NO_LIMIT) & is_sound), Status.UNRESOLVED)
        return state._replace(start=start), found, ~tries_balanced

    may_extend = state.extensions < jnp.where(evidence.lies_ahead, *_MOST_EXTENSIONS)
    is_extended = (evidence.lies_ahead | (evidence.is_cut_short & ~judged.is_coarse)) & may_extend
    finer = far_field.extend(_split_panels(pencil.layout, breakpoints, evidence, judged), breakpoints, is_extended)
    is_same, units = finer.count == mesh.count, evidence.accuracy.units
    # A round that would be the last is repeated thoroughly, unless that could change nothing.
    is_hasty = (found.status == Status.SUCCESS) & ~start.is_thorough & (doubts.has_leads | (doubts.slack > 0))

    is_steady = (abs(pairs.ritz_values - start.earlier) <= _SAME * pairs.scales)[: wanted.k].all()
    is_noise = (judged.rounding > 1) | doubts.is_stuck | ~(judged.has_converged | is_steady)
    has_short_panels = (mesh.count >= _PANELS_BEFORE_SINGULAR) & is_sound
    hopeless = jnp.where(is_noise & has_short_panels & ~evidence.too_long.any(), state.hopeless + 1, 0)
    stays_singular = (found.status == Status.SINGULAR) & (judged.rounding > jnp.maximum(tol, state.rounding / 2))
    is_hopeless = (hopeless >= _MOST_HOPELESS) | (stays_singular & has_short_panels)
    following = _State(
        mesh=finer,
        start=start._replace(
            shift=next_shift(wanted, pairs.values, start.shift),
            units=jnp.where(jnp.isfinite(units).all(), units, start.units),
            least_scale=jnp.where(jnp.isfinite(pairs.values[0]), jnp.nanmin(pairs.scales), jnp.nan),
            earlier=pairs.ritz_values,
            is_thorough=start.is_thorough | (is_hasty & is_same),
        ),
        rounding=jnp.where(judged.is_coarse, jnp.nan, judged.rounding),
        rounds=state.rounds + 1,
        extensions=state.extensions + largest(is_extended),
        hopeless=hopeless,
    )
    found = _failing(_failing(found, is_hasty, Status.NOT_CONVERGED), is_hopeless, Status.SINGULAR)
    is_in_vain = ~is_sound | is_hopeless | largest((evidence.is_cut_short | evidence.lies_ahead) & ~may_extend)
    is_in_vain |= (found.status == Status.NOT_REAL) & is_steady
    return following, found, (is_same & ~is_hasty & ~tries_balanced) | is_in_vain | (following.rounds >= _MOST_ROUNDS)


def _failing(found: Found, holds: jax.Array, status: Status) -> Found:
    """Return `found`, with this failing status if the condition `holds`."""
    return found._replace(
        status=jnp.where(holds, jnp.int32(status), found.status),
        error=jnp.where(holds, jnp.inf, found.error),
        has_derivatives=found.has_derivatives & ~holds,
    )


# --- The search, and its first attempt ---


class Candidates(NamedTuple):
    """The results on one long panel and on any other mesh. Outside a trace, one of them is None.

    The first counts if it is a success, or if there is no other.
    """

    on_one: Found | None
    on_many: Found | None


def search(options: Options, problem: Problem, wanted: Wanted, tol: jax.Array) -> Candidates:
    """Try one long panel, and refine if that fails and the mesh is ours to choose."""
    if not (long := _on_long_panel(options, problem, wanted)):
        return Candidates(None, _in_turn(options, problem, wanted, tol))
    first = _in_turn(dataclasses.replace(options, max_panels=None), long, wanted, tol)
    if is_traced(first):
        return Candidates(first, _refine_if(first.status != Status.SUCCESS, (options, problem, wanted, tol), ()))
    if int(first.status) == Status.SUCCESS:
        return Candidates(first, None)
    return Candidates(None, _in_turn(options, problem, wanted, tol))


def _on_long_panel(options: Options, problem: Problem, wanted: Wanted) -> Problem | None:
    """Return the problem with the n of the first attempt, or None if that is not worth making, as across a jump."""
    width = problem.layout.components * degree_of(problem)
    if not (options.method.is_adaptive and problem.is_one_interval) or problem.may_switch:
        return None
    least, each = _SCALAR_POINTS if problem.layout.components == 1 else _SYSTEM_POINTS
    n = least + 8 * -int(-each * wanted.k // 8)  # Rounding up to eights keeps the compiled sizes few.
    fits = n * width <= _MOST_TRIED and n + max(problem.layout.orders) <= TABLE_LIMIT
    return dataclasses.replace(problem, n=n) if fits else None


def _placeholder(shapes: Found) -> Found:
    """Return a result with these shapes, in place of a search that was not needed."""
    found = jax.tree.map(jnp.zeros_like, shapes)
    return found._replace(vectors=uninitialised(found.vectors))


_in_turn = in_turn(_run)
_refine_if = where_needed(lambda arguments, _: _run(*arguments), _placeholder)
