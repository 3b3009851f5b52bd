"""The algorithm for a spectrum. `search` runs it.

    find the finite end, and a shift    dispersion    from the equation with frozen coefficients
    try one long panel                  _one_attempt  the dense matrix, then every check
    else, until `tol` is met:           _run_rounds
      shift and invert                  projection    the whole matrix, or a block Krylov space
      polish each pair                  projection    inverse iteration, which also finds the left vectors
      examine and judge the pairs       verdict       their errors, and whether a mode could have been missed
      split panels, move the shift      _advance      and move the cut-offs of infinite ends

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
from jaxrsc._solve.options import Differentiated, Method, Options
from jaxrsc._solve.remesh import best_cut
from jaxrsc._solve.status import Count, first_that_holds
from jaxrsc._spectra import dispersion
from jaxrsc._spectra.dispersion import STEEP, boundary_rates, first_mesh
from jaxrsc._spectra.projection import (
    BLOCK,
    Pairs,
    are_within,
    cluster_radii,
    finds_all,
    first_dimension,
    most_dimension,
    polished,
    project_by_krylov,
    project_densely,
)
from jaxrsc._spectra.verdict import Found, Observations, Ruling, are_outer, examine, judge
from jaxrsc._spectra.wanted import Shift, Wanted, as_real, next_shift
from jaxrsc._tracing.arrays import choose, largest, pick
from jaxrsc._tracing.batching import in_turn, where_needed
from jaxrsc._tracing.control import is_traced, repeat, stage

# The long panel has this many points for the coefficients, and this many for each value. A string's need pi / 2.
_SCALAR_POINTS, _SYSTEM_POINTS = (80, 1.44), (44, 2.0)
_MOST_TRIED, _MOST_GIVEN = 420, 1024  # It has at most this many unknowns: if we choose n, and if the user does.
_STEEPEST = 1 / 40  # A mode that decays at a rate above this times n^2 is not even roughly resolved.

_PANELS_BEFORE_SINGULAR = 16  # Steep growth looks ill conditioned until the panels are short.
_MOST_ROUNDS = 80  # A jump takes about 40 bisections.
# A cut-off moves out at most this often. After the first number of moves it is at 1e6 times the equation's length,
# and a mode that has still not left the continuous spectrum is bound by under 1e-11. The other moves are for its tail.
_MOST_EXTENSIONS = 8, 12
_MOST_RETRIES = 4  # Each retry on the same mesh has another shift, and may have a larger Krylov space.
_MOST_HOPELESS = 5  # The search ends after this many rounds in a row in which rounding leaves no correct digit.
_SAME = 1e-3  # Values from two rounds that are this near, relatively, are the same eigenvalue.
_SURE = 1e-6  # A value with a smaller relative error surely exists, so later rounds must find it again.


# --- Choosing the panels to split ---


def _split_panels(
    layout: Layout,
    breakpoints: jax.Array,
    evidence: Observations,
    judged: Ruling,
    is_blind: jax.Array,
    is_trusted: jax.Array,
) -> Mesh:
    """Return the mesh with its inadequate panels split.

    If the search `is_blind`, its Krylov space may have missed values, so only the errors of trusted pairs count.
    """
    mesh, status = judged.found.mesh, judged.found.status
    errors = jnp.where(is_trusted[None] | ~is_blind, judged.panel_errors, 0).max(axis=1)
    # A mode that reaches a cut-off will change when that moves, so it is resolved only roughly for now.
    is_open = largest(evidence.is_cut_short | evidence.lies_ahead)
    waits = functools.reduce(jnp.logical_or, (are_outer(mesh, breakpoints, s) & evidence.lies_ahead[s] for s in (0, 1)))
    marked = stands_out(errors, 1) & (judged.is_coarse | ~is_open)
    lags = stands_out(judged.lagging, 1) & (status == Status.SUCCESS)
    is_doubtful = (status == Status.SINGULAR) | (status == Status.NOT_REAL) | (status == Status.NOT_CONVERGED)
    is_halved = evidence.too_long | (is_doubtful & ~marked.any() & (mesh.count < _PANELS_BEFORE_SINGULAR))
    is_between_nodes = evidence.accuracy.tails.max(axis=1) < evidence.accuracy.defects.max(axis=1) / layout.n

    def cut(index: Index) -> jax.Array:
        guide = pick(pick(judged.found.right, index), jnp.argmax(pick(judged.panel_errors, index)))
        if evidence.sensitivities is not None:
            series = layout.by_order(pick(evidence.sensitivities.guides, index))
            forms = [jnp.pad(own, ((0, 0), (order, 0))) for order, own in series]
            guide = jnp.where(pick(lags, index), layout.join(forms, layout.parameters_in(guide)), guide)
        share = best_cut(layout, as_real(guide, mesh.edges.dtype), judged.found.units, mesh.walls(index, breakpoints))
        return jnp.where(pick(is_halved | (is_between_nodes & marked), index), 0.5, share)

    may_split = mesh.splittable() | (mesh.is_last_beside(breakpoints) & mesh.may_deepen(max(layout.orders)))
    return remesh.split(mesh, (marked | ((lags | is_halved) & ~is_blind)) & may_split & ~waits, cut)


# --- Rounds of refinement ---


class _State(NamedTuple):
    """What one round passes to the next."""

    mesh: Mesh
    shift: Shift
    units: jax.Array  # (jet_size,)
    dimension: jax.Array  # The dimension of the Krylov space.
    earlier: jax.Array  # The last round's Ritz values.
    is_sure: jax.Array  # Which of them surely exist: they were trusted and accurate, and had decayed by the cut-offs.
    rounds: Count = np.int32(0)
    extensions: Count = np.int32(0)
    retries: Count = np.int32(0)
    hopeless: Count = np.int32(0)


class _Doubts(NamedTuple):
    """Reasons to doubt that the projection found the first values of the discrete problem."""

    looks_further: jax.Array  # There may be earlier values, far from the shift.
    has_slipped: jax.Array  # (count,): which of the values that an earlier round was sure of are gone.
    may_lack: jax.Array  # Values may be missing, for those reasons or because the Krylov space is too small.
    is_steady: jax.Array  # The values are those of the last round.


_survey = stage(dispersion.survey)


def _run_rounds(options: Options, problem: Problem, wanted: Wanted, tol: jax.Array) -> Found:
    """Project, polish, examine, then split panels or move the shift, until the tolerance is met or cannot be."""
    mesh, *rest = _start(problem, wanted, options.max_panels)
    wanted, shift = _survey(pencil_of(problem, mesh), wanted)

    def one_round(state: _State) -> tuple[_State, Found, jax.Array]:
        pencil = pencil_of(problem, state.mesh)
        ritz = project_by_krylov(pencil, wanted, state.shift, state.units, state.dimension)
        pairs = polished(pencil, ritz, state.shift, state.units)
        evidence = examine(options.method, options.differentiated, problem, pencil, wanted, pairs, tol)
        return _advance(pencil, problem.breakpoints, wanted, ritz.values, pairs, evidence, state, tol)

    return repeat(one_round, _State(mesh, shift, *rest))[1]


@stage(static="capacity")
def _start(
    problem: Problem, wanted: Wanted, capacity: int | None
) -> tuple[Mesh, jax.Array, jax.Array, jax.Array, jax.Array]:
    """Return the first mesh, and the fields of the first `_State` that follow the shift."""
    mesh, is_graded = problem.fixed_mesh, jnp.bool_(False)
    if mesh.is_reused:
        shares = jnp.diff(mesh.edges)[:, None] / mesh.length
        is_graded = (boundary_rates(problem, pencil_of(problem, mesh)) > STEEP * shares).any()
    if capacity is not None:
        mesh, is_graded = first_mesh(problem, wanted.count, capacity)
    # A mode that a condition binds lies so far from the shift that only the whole matrix shows it.
    dimension = jnp.where(is_graded, most_dimension(wanted), first_dimension(wanted))
    units, earlier = jnp.ones(problem.layout.jet_size, problem.dtype), jnp.zeros(wanted.count, problem.dtype) * 1j
    return mesh, units, dimension.astype(jnp.int32), earlier, jnp.zeros(wanted.count, bool)


@stage
def _advance(
    pencil: Pencil,
    breakpoints: jax.Array,
    wanted: Wanted,
    values: jax.Array,
    pairs: Pairs,
    evidence: Observations,
    state: _State,
    tol: jax.Array,
) -> tuple[_State, Found, jax.Array]:
    """Judge a round, and return the next state, the result so far, and whether to stop.

    `values` are the Ritz values, with their imaginary parts.
    """
    mesh, is_whole, most = state.mesh, finds_all(pencil, state.dimension), most_dimension(wanted)
    judged = judge(pencil, wanted, pairs, evidence, tol)
    doubts = _doubts(wanted, values, pairs, evidence, state, is_whole)
    is_lost = doubts.may_lack | ~judged.has_converged
    is_blind = is_lost & ~is_whole  # What was found then says nothing about the mesh.

    finer, may_extend = mesh, state.extensions < jnp.where(evidence.lies_ahead, *_MOST_EXTENSIONS)
    turns_whole = is_blind & finds_all(pencil, most)
    is_extended = (evidence.lies_ahead & ~turns_whole) | (evidence.is_cut_short & ~judged.is_coarse & ~is_blind)
    is_extended &= may_extend
    if mesh.padded:
        finer = _split_panels(pencil.layout, breakpoints, evidence, judged, is_blind, pairs.is_trusted)
        finer = far_field.extend(finer, breakpoints, is_extended)
    is_same = finer.count == mesh.count
    is_noise = (judged.rounding > 1) | (is_whole & ~(judged.has_converged | doubts.is_steady))
    errors = jnp.maximum(evidence.accuracy.tails.max(axis=0), evidence.accuracy.value_errors)
    further = Shift(
        evidence.unseen if pencil.dtype.kind == "c" else evidence.unseen.real, _lead(wanted, evidence, state)
    )
    following = _State(
        mesh=finer,
        shift=choose(doubts.looks_further, further, next_shift(wanted, pairs.values, state.shift, state.rounds)),
        units=jnp.where(jnp.isfinite(evidence.accuracy.units).all(), evidence.accuracy.units, state.units),
        dimension=jnp.where(
            turns_whole, most, jnp.minimum(state.dimension * (1 + (is_blind & (state.retries > 0))), most)
        ),
        earlier=jnp.where(doubts.has_slipped, state.earlier, values),
        is_sure=doubts.has_slipped | (pairs.is_trusted & (errors < _SURE) & evidence.have_decayed),
        rounds=state.rounds + 1,
        extensions=state.extensions + largest(is_extended),
        retries=jnp.where(is_same, state.retries + 1, 0),
        hopeless=jnp.where(is_noise & ~evidence.too_long.any(), state.hopeless + 1, 0),
    )

    found = _with_doubts(judged.found, evidence, doubts, following.hopeless >= _MOST_HOPELESS)
    tries_again = (is_lost | (found.status == Status.NO_SOLUTION)) & (state.retries < _MOST_RETRIES)
    is_in_vain = (evidence.fault != Status.SUCCESS) | (following.hopeless >= _MOST_HOPELESS)
    is_in_vain |= largest((evidence.is_cut_short | evidence.lies_ahead) & ~may_extend)
    is_in_vain |= (found.status == Status.NOT_REAL) & doubts.is_steady
    if mesh.is_reused:  # Its cut-offs cannot move out, so nothing is known of the limit.
        is_cut_short = (found.status == Status.NO_LIMIT) & (evidence.fault == Status.SUCCESS)
        found = found._replace(status=jnp.where(is_cut_short, jnp.int32(Status.UNRESOLVED), found.status))
    return following, found, (is_same & ~tries_again) | is_in_vain | (following.rounds >= _MOST_ROUNDS)


def _doubts(
    wanted: Wanted, values: jax.Array, pairs: Pairs, evidence: Observations, state: _State, is_whole: jax.Array
) -> _Doubts:
    k, slack = wanted.k, _SAME * pairs.scales
    is_out_of_reach = wanted.is_from_an_end & (_lead(wanted, evidence, state) > state.shift.spread)
    is_out_of_reach &= wanted.along(values[0] - evidence.unseen) > 0
    looks_further = ~is_whole & is_out_of_reach & (state.retries == 0)
    is_still_there = (abs(values[:, None] - state.earlier[None]) <= slack[:, None]).any(axis=0)
    has_slipped = state.is_sure & ~is_still_there & ~(wanted.rank(state.earlier) > wanted.rank(values[k - 1]))
    copies = are_within(pairs.values, cluster_radii(pairs.scales)).sum(axis=0).max()
    is_too_small = ~is_whole & ((copies >= BLOCK) | ~jnp.isfinite(values[:k]).all())
    is_steady = ((abs(values - state.earlier) <= slack) | (jnp.isnan(values) & jnp.isnan(state.earlier)))[:k].all()
    return _Doubts(looks_further, has_slipped, looks_further | has_slipped.any() | is_too_small, is_steady)


def _lead(wanted: Wanted, evidence: Observations, state: _State) -> jax.Array:
    """Return how far before the shift the value of an unseen mode could lie."""
    return wanted.along(state.shift.point - evidence.unseen)


def _with_doubts(found: Found, evidence: Observations, doubts: _Doubts, is_hopeless: jax.Array | np.bool_) -> Found:
    """Return `found`, with a failing status if values may be missing or rounding has left no correct digit."""
    is_doubted = doubts.may_lack & ((found.status == Status.SUCCESS) | (found.status == Status.NO_SOLUTION))
    is_singular = is_hopeless & (evidence.fault == Status.SUCCESS)
    status = first_that_holds([(is_singular, Status.SINGULAR), (is_doubted, Status.NOT_CONVERGED)], found.status)
    return found._replace(
        status=status,
        error=jnp.where(status == found.status, found.error, jnp.inf),
        has_derivatives=found.has_derivatives & (status == Status.SUCCESS),
    )


# --- The search, and its first attempt ---


class Candidates(NamedTuple):
    """The results on one long panel and on many panels. Outside a trace, one of them is None.

    The first counts if it is a success, or if there is no other.
    """

    on_one: Found | None
    on_many: Found | None


def search(options: Options, problem: Problem, wanted: Wanted, tol: jax.Array) -> Candidates:
    """Try one long panel, and refine if that fails and the mesh is ours to choose."""
    long = _on_long_panel(options, problem, wanted)
    if long is None:
        return Candidates(None, _refine(options, problem, wanted, tol))
    first = _attempt(options.method, options.differentiated, long, wanted, tol)
    if not options.method.is_adaptive:
        return Candidates(first, None)
    if is_traced(first):
        return Candidates(first, _refine_if(first.status != Status.SUCCESS, (options, problem, wanted, tol), ()))
    if int(first.status) == Status.SUCCESS:
        return Candidates(first, None)
    return Candidates(None, _refine(options, problem, wanted, tol))


def _on_long_panel(options: Options, problem: Problem, wanted: Wanted) -> Problem | None:
    """Return the problem with the n of the first attempt, or None if that attempt is not worth making."""
    width = problem.layout.components * degree_of(problem)
    if not problem.is_one_interval:
        return None
    if not options.method.is_adaptive:
        return problem if problem.n * width <= _MOST_GIVEN else None
    least, each = _SCALAR_POINTS if problem.layout.components == 1 else _SYSTEM_POINTS
    n = least + 8 * -int(-each * wanted.k // 8)  # Rounding up to eights keeps the compiled sizes few.
    fits = n * width <= _MOST_TRIED and n + max(problem.layout.orders) <= TABLE_LIMIT
    return dataclasses.replace(problem, n=n) if fits else None


def _one_attempt(method: Method, wrt: Differentiated | None, problem: Problem, wanted: Wanted, tol: jax.Array) -> Found:
    pencil, rate = _evaluate(problem)
    # Only a real scalar equation is sure to have its first values nearest to a shift before them.
    is_plain = problem.layout.components == degree_of(problem) == 1 and problem.packing.dtype.kind != "c"
    is_plain = is_plain and is_traced(pencil)  # Outside a trace, it takes longer to compile than it ever saves.
    wanted, pairs = _solve(pencil, wanted, rate, is_plain and not wanted.is_near, wrt is not None)
    evidence = examine(method, wrt, problem, pencil, wanted, pairs, tol)
    return _conclude(method, pencil, wanted, pairs, evidence, rate, tol)


@stage
def _evaluate(problem: Problem) -> tuple[Pencil, jax.Array]:
    pencil = pencil_of(problem, Mesh(problem.breakpoints))
    return pencil, boundary_rates(problem, pencil).max()


@stage(static=("is_plain", "is_differentiated"))
def _solve(
    pencil: Pencil, wanted: Wanted, rate: jax.Array, is_plain: bool, is_differentiated: bool
) -> tuple[Wanted, Pairs]:
    wanted, shift = dispersion.survey(pencil, wanted)
    ritz = project_densely(pencil, wanted, shift, is_plain and rate <= STEEP, is_differentiated)
    return wanted, polished(pencil, ritz, shift, None)


@stage
def _conclude(
    method: Method,
    pencil: Pencil,
    wanted: Wanted,
    pairs: Pairs,
    evidence: Observations,
    rate: jax.Array,
    tol: jax.Array,
) -> Found:
    """Judge the attempt on one panel. If refinement is possible, inaccurate derivatives make it a failure too."""
    is_steep = wanted.is_from_an_end & (rate > max(STEEP, _STEEPEST * pencil.layout.n**2))
    judged = judge(pencil, wanted, pairs, evidence._replace(too_long=evidence.too_long | is_steep), tol)
    if not method.is_adaptive:
        return judged.found
    lags = (judged.found.status == Status.SUCCESS) & (judged.lagging > 1).any()
    return judged.found._replace(status=jnp.where(lags, jnp.int32(Status.UNRESOLVED), judged.found.status))


def _placeholder(shapes: Found) -> Found:
    """Return a result with these shapes, in place of a search that was not needed."""
    found = jax.tree.map(jnp.zeros_like, shapes)
    return found._replace(vectors=uninitialised(found.vectors))


_attempt, _refine = in_turn(_one_attempt), in_turn(_run_rounds)
_refine_if = where_needed(lambda arguments, _: _run_rounds(*arguments), _placeholder)
