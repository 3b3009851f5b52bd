"""Project, polish, examine, then split panels or move the shift, until the tolerance is met."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.verdict import first_that_holds
from jaxrsc._discrete.pencil import Pencil
from jaxrsc._evaluation.eigenproblem import pencil_of
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._refinement import far_field
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra import dispersion, krylov, marking
from jaxrsc._spectra.first_mesh import first_mesh
from jaxrsc._spectra.hidden import STEEP, boundary_rates
from jaxrsc._spectra.pairs import Pairs, are_within, cluster_radii, polished
from jaxrsc._spectra.shifts import next_shift
from jaxrsc._spectra.verdict import Evidence, Found, examine, judge
from jaxrsc._spectra.wanted import Shift, Wanted
from jaxrsc._tracing.arrays import choose, largest
from jaxrsc._tracing.control import repeat, stage

_MOST_ROUNDS = 80  # a jump takes about 40 bisections
# Of a cut-off. After the first number of them it is at 1e6 times the equation's own length, and a mode that has still
# not left the continuous spectrum is bound by under 1e-11. The rest are for its tail.
_MOST_EXTENSIONS = 8, 12
_MOST_RETRIES = 4  # on one mesh, each with another shift and a larger space
_MOST_HOPELESS = 5  # rounds in a row on which rounding leaves the values no correct digit
_SAME, _SURE = 1e-3, 1e-6  # relatively: values this near on two meshes are the same; one with this error is there


class _State(NamedTuple):
    mesh: Mesh
    shift: Shift
    units: jax.Array  # (jet_size,)
    dimension: jax.Array  # of a Krylov space
    earlier: jax.Array  # the last round's Ritz values
    is_sure: jax.Array  # which of them were right, and roughly resolved
    rounds: Any = np.int32(0)
    extensions: Any = np.int32(0)
    retries: Any = np.int32(0)
    hopeless: Any = np.int32(0)


class _Doubts(NamedTuple):
    """Whether the projection found the mesh's own first values."""

    looks_further: jax.Array  # there may be earlier ones, far from the shift
    has_slipped: jax.Array  # (count,): which of those that an earlier round was sure of are gone
    may_lack: jax.Array  # for those reasons, or for too small a Krylov space
    is_steady: jax.Array  # they are those of the last round


_survey = stage(dispersion.survey, is_light=True)


def refine(options: Options, problem: Problem, wanted: Wanted, tol: Any) -> Found:
    mesh, *rest = _start(problem, wanted, options.max_panels)
    wanted, shift = _survey(pencil_of(problem, mesh), wanted)

    def one_round(state: _State) -> Any:
        pencil = pencil_of(problem, state.mesh)
        ritz = krylov.project(pencil, wanted, state.shift, state.units, state.dimension)
        pairs = polished(pencil, ritz, state.shift, state.units)
        evidence = examine(options.method, options.differentiated, problem, pencil, wanted, pairs, tol)
        return _advance(pencil, problem.breakpoints, wanted, ritz.values, pairs, evidence, state, tol)

    return repeat(one_round, _State(mesh, shift, *rest))[1]


@stage(static="capacity", is_light=True)
def _start(problem: Problem, wanted: Wanted, capacity: int | None) -> tuple[Any, ...]:
    mesh, is_graded = problem.fixed_mesh, jnp.bool_(False)
    if mesh.is_reused:
        shares = jnp.diff(mesh.edges)[:, None] / mesh.length
        is_graded = (boundary_rates(problem, pencil_of(problem, mesh)) > STEEP * shares).any()
    if capacity is not None:
        mesh, is_graded = first_mesh(problem, wanted.count, capacity)
    # A mode that a condition binds lies so far from the shift that only the whole matrix shows it.
    dimension = jnp.where(is_graded, krylov.most_dimension(wanted), krylov.first_dimension(wanted))
    units, earlier = jnp.ones(problem.layout.jet_size, problem.dtype), jnp.zeros(wanted.count, problem.dtype) * 1j
    return mesh, units, dimension.astype(jnp.int32), earlier, jnp.zeros(wanted.count, bool)


@stage(is_light=True)
def _advance(
    pencil: Pencil,
    breakpoints: jax.Array,
    wanted: Wanted,
    values: jax.Array,
    pairs: Pairs,
    evidence: Evidence,
    state: _State,
    tol: Any,
) -> tuple[_State, Found, jax.Array]:
    """`values` are the Ritz values, with their imaginary parts."""
    mesh, is_whole, most = state.mesh, krylov.is_whole(pencil, state.dimension), krylov.most_dimension(wanted)
    judged = judge(pencil, wanted, pairs, evidence, tol)
    doubts = _doubts(wanted, values, pairs, evidence, state, is_whole)
    is_lost = doubts.may_lack | ~judged.has_converged
    is_blind = is_lost & ~is_whole  # what it found then says nothing of the mesh

    finer, may_extend = mesh, state.extensions < jnp.where(evidence.lies_ahead, *_MOST_EXTENSIONS)
    turns_whole = is_blind & krylov.is_whole(pencil, most)
    is_extended = (evidence.lies_ahead & ~turns_whole) | (evidence.is_cut_short & ~judged.is_coarse & ~is_blind)
    is_extended &= may_extend
    if mesh.padded:
        finer = marking.split(pencil.layout, breakpoints, evidence, judged, is_blind, pairs.is_trusted)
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
    wanted: Wanted, values: jax.Array, pairs: Pairs, evidence: Evidence, state: _State, is_whole: Any
) -> _Doubts:
    k, slack = wanted.k, _SAME * pairs.scales
    is_out_of_reach = wanted.is_from_an_end & (_lead(wanted, evidence, state) > state.shift.spread)
    is_out_of_reach &= wanted.along(values[0] - evidence.unseen) > 0
    looks_further = ~is_whole & is_out_of_reach & (state.retries == 0)
    is_still_there = (abs(values[:, None] - state.earlier[None]) <= slack[:, None]).any(axis=0)
    has_slipped = state.is_sure & ~is_still_there & ~(wanted.rank(state.earlier) > wanted.rank(values[k - 1]))
    copies = are_within(pairs.values, cluster_radii(pairs.scales)).sum(axis=0).max()
    is_too_small = ~is_whole & ((copies >= krylov.BLOCK) | ~jnp.isfinite(values[:k]).all())
    is_steady = ((abs(values - state.earlier) <= slack) | (jnp.isnan(values) & jnp.isnan(state.earlier)))[:k].all()
    return _Doubts(looks_further, has_slipped, looks_further | has_slipped.any() | is_too_small, is_steady)


def _lead(wanted: Wanted, evidence: Evidence, state: _State) -> jax.Array:
    """How far before the shift an unseen mode could be."""
    return wanted.along(state.shift.point - evidence.unseen)


def _with_doubts(found: Found, evidence: Evidence, doubts: _Doubts, is_hopeless: jax.Array) -> Found:
    is_doubted = doubts.may_lack & ((found.status == Status.SUCCESS) | (found.status == Status.NO_SOLUTION))
    is_singular = is_hopeless & (evidence.fault == Status.SUCCESS)
    status = first_that_holds([(is_singular, Status.SINGULAR), (is_doubted, Status.NOT_CONVERGED)], found.status)
    return found._replace(
        status=status,
        error=jnp.where(status == found.status, found.error, jnp.inf),
        has_derivatives=found.has_derivatives & (status == Status.SUCCESS),
    )
