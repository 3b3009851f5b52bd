"""Project, polish, examine, then split panels or move the shift, until the tolerance is met."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.verdict import first_that_holds
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.pencil import Pencil
from jaxrsc._evaluation.eigenproblem import pencil_of
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._refinement import far_field, remesh
from jaxrsc._refinement.cuts import best_cut
from jaxrsc._refinement.marking import stands_out
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra import dispersion, krylov
from jaxrsc._spectra.first_mesh import first_mesh
from jaxrsc._spectra.pairs import Pairs, are_within, cluster_radii, polished
from jaxrsc._spectra.verdict import Evidence, Found, Judgement, are_outer, examine, judge
from jaxrsc._spectra.wanted import Shift, Wanted, as_real
from jaxrsc._tracing.arrays import choose, largest, pick
from jaxrsc._tracing.control import repeat, stage

_MOST_ROUNDS = 80  # a jump takes about 40 bisections
# Of a cut-off. After the first many it is at 1e6 times the equation's own length, and a mode that has still not left the
# continuous spectrum is bound by under 1e-11. The rest are for its tail.
_MOST_EXTENSIONS = 8, 12
_MOST_RETRIES = 4  # on one mesh, each with another shift and a larger space
_MOST_HOPELESS = 5  # rounds in a row on which rounding leaves the values no correct digit
_SAME = 1e-3  # relatively: values this near on two meshes are the same ones
_FAR_OUT = 0.01, 1e3  # the shift keeps this share of the way to the first value, up to this many times the later ones'

_PANELS_BEFORE_SINGULAR = 16  # steep growth looks ill conditioned until panels are short
_BEFORE_MIDDLE = 0.47  # of the way from the middle value to the last: the shift is this far on the other side
_LEAST_SPREAD = 1e-4  # of the last one, should all values be nearly equal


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


_pencil, _survey = stage(pencil_of, is_light=True), stage(dispersion.survey, is_light=True)


def refine(options: Options, problem: Problem, wanted: Wanted, tol: Any) -> Found:
    mesh, *rest = _start(problem, wanted, options.max_panels)
    wanted, shift = _survey(_pencil(problem, mesh), wanted)

    def one_round(state: _State) -> Any:
        pencil = _pencil(problem, state.mesh)
        ritz = krylov.project(pencil, wanted, state.shift, state.units, state.dimension)
        pairs = polished(pencil, ritz, state.shift, state.units)
        evidence = examine(options.method, options.differentiated, problem, pencil, wanted, pairs, tol)
        return _advance(pencil, problem.breakpoints, wanted, ritz.values, pairs, evidence, state, tol)

    return repeat(one_round, _State(mesh, shift, *rest))[1]


@stage(static="capacity", is_light=True)
def _start(problem: Problem, wanted: Wanted, capacity: int | None) -> tuple[Any, ...]:
    mesh, is_graded = (Mesh(problem.breakpoints), False) if capacity is None else first_mesh(problem, wanted.count, capacity)
    # A mode that a condition binds lies so far from the shift that only the whole matrix shows it.
    dimension = jnp.where(is_graded, krylov.most_dimension(wanted), krylov.first_dimension(wanted))
    units, earlier = jnp.ones(problem.layout.jet_size, problem.dtype), jnp.zeros(wanted.count, problem.dtype) * 1j
    return mesh, units, dimension.astype(jnp.int32), earlier, jnp.zeros(wanted.count, bool)


@stage(is_light=True)
def _advance(
    pencil: Pencil, breakpoints: jax.Array, wanted: Wanted, values: jax.Array, pairs: Pairs, evidence: Evidence, state: _State, tol: Any
) -> tuple[_State, Found, jax.Array]:
    mesh, is_whole = state.mesh, krylov.is_whole(pencil, state.dimension)
    judged = judge(mesh, wanted, pairs, evidence, tol)
    copies = are_within(pairs.values, cluster_radii(pairs.scales)).sum(axis=0).max()
    lead = wanted.along(state.shift.point - evidence.unseen)
    looks_further = ~is_whole & wanted.is_from_an_end & (lead > state.shift.spread) & (state.retries == 0)
    may_lack = ~is_whole & ((copies >= krylov.BLOCK) | ~jnp.isfinite(pairs.values[: wanted.k]).all()) | looks_further
    has_slipped = state.is_sure & (wanted.rank(values) > wanted.rank(state.earlier) + _SAME * pairs.scales)
    has_slipped &= np.arange(wanted.count) < wanted.k
    may_lack |= has_slipped.any()
    is_steady = (abs(values - state.earlier) <= _SAME * pairs.scales)[: wanted.k].all()
    is_complex = (judged.found.status == Status.NOT_REAL) & is_steady
    is_doubted = may_lack & ((judged.found.status == Status.SUCCESS) | (judged.found.status == Status.NO_SOLUTION))
    is_lost = may_lack | ~judged.has_converged
    is_blind = is_lost & ~is_whole  # what it found then says nothing of the mesh

    finer, extensions, is_open = mesh, state.extensions, evidence.is_cut_short | evidence.lies_ahead
    most_extensions = jnp.where(evidence.lies_ahead, *_MOST_EXTENSIONS)
    if mesh.padded:
        finer = _split(pencil.layout, breakpoints, pairs, evidence, judged, is_blind)
        is_extended = evidence.lies_ahead | (evidence.is_cut_short & ~judged.is_coarse & ~is_blind)
        is_extended &= extensions < most_extensions
        finer, extensions = far_field.extend(finer, breakpoints, is_extended), extensions + largest(is_extended)
    is_same = finer.count == mesh.count
    is_noise = (judged.rounding > 1) | (is_whole & ~judged.has_converged & ~is_steady)
    hopeless = jnp.where(is_noise & ~evidence.too_long.any(), state.hopeless + 1, 0)
    is_unbound = largest(is_open & (state.extensions >= most_extensions))
    failures = [
        (evidence.fault != Status.SUCCESS, evidence.fault),
        (hopeless >= _MOST_HOPELESS, Status.SINGULAR),
        (is_doubted, Status.NOT_CONVERGED),
    ]
    status = first_that_holds(failures, judged.found.status)
    tries_again = (is_lost | (status == Status.NO_SOLUTION)) & (state.retries < _MOST_RETRIES)
    is_in_vain = (evidence.fault != Status.SUCCESS) | (hopeless >= _MOST_HOPELESS) | is_unbound | is_complex

    shift = _next_shift(wanted, pairs.values, state.shift, state.rounds)
    further = evidence.unseen if pencil.dtype.kind == "c" else evidence.unseen.real
    errors = jnp.maximum(evidence.accuracy.tails.max(axis=0), evidence.accuracy.value_errors)
    is_sure = pairs.is_trusted & (errors < _SAME**2) & evidence.have_decayed
    following = _State(
        mesh=finer,
        shift=choose(looks_further, Shift(further, lead), shift),
        units=jnp.where(jnp.isfinite(evidence.accuracy.units).all(), evidence.accuracy.units, state.units),
        dimension=jnp.minimum(state.dimension * (1 + (is_blind & (state.retries > 0))), krylov.most_dimension(wanted)),
        earlier=jnp.where(has_slipped.any(), state.earlier, values),
        is_sure=jnp.where(has_slipped.any(), state.is_sure, is_sure),
        rounds=state.rounds + 1,
        extensions=extensions,
        retries=jnp.where(is_same, state.retries + 1, 0),
        hopeless=hopeless,
    )
    is_success = status == Status.SUCCESS
    found = judged.found._replace(
        status=status,
        error=jnp.where(status == judged.found.status, judged.found.error, jnp.inf),
        has_derivatives=judged.found.has_derivatives & is_success,
    )
    return following, found, (is_same & ~tries_again) | is_in_vain | (following.rounds >= _MOST_ROUNDS)


def _split(layout: Layout, breakpoints: jax.Array, pairs: Pairs, evidence: Evidence, judged: Judgement, is_blind: Any) -> Mesh:
    mesh, status, errors = judged.found.mesh, judged.found.status, judged.panel_errors.max(axis=1)
    # A mode that leans on a cut-off is not yet the one to resolve.
    is_open = largest(evidence.is_cut_short | evidence.lies_ahead)
    waits = functools.reduce(jnp.logical_or, (are_outer(mesh, breakpoints, s) & evidence.lies_ahead[s] for s in (0, 1)))
    marked = stands_out(errors, 1) & (judged.is_coarse | ~is_open)
    lags = stands_out(judged.lagging, 1) & (status == Status.SUCCESS)
    is_doubtful = (status == Status.SINGULAR) | (status == Status.NOT_REAL) | (status == Status.NOT_CONVERGED)
    is_halved = evidence.too_long | (is_doubtful & ~marked.any() & (mesh.count < _PANELS_BEFORE_SINGULAR))
    is_smooth = evidence.accuracy.tails.max(axis=1) < evidence.accuracy.defects.max(axis=1) / layout.n

    def cut(index: Any) -> jax.Array:
        guide = pick(pick(pairs.right, index), jnp.argmax(pick(judged.panel_errors, index)))
        if evidence.sensitivities is not None:
            series = layout.by_order(pick(evidence.sensitivities.guides, index))
            forms = [jnp.pad(own, ((0, 0), (order, 0))) for order, own in series]
            guide = jnp.where(pick(lags, index), layout.join(forms, guide[:0]), guide)
        share = best_cut(layout, as_real(guide, mesh.edges.dtype), judged.found.units, mesh.walls(index, breakpoints))
        return jnp.where(pick(is_halved | (is_smooth & marked), index), 0.5, share)

    may_split = mesh.splittable() | (mesh.is_last_beside(breakpoints) & mesh.may_deepen(max(layout.orders)))
    return remesh.split(mesh, (marked | lags | is_halved) & may_split & ~(waits | is_blind), cut)


def _next_shift(wanted: Wanted, values: jax.Array, shift: Shift, rounds: jax.Array) -> Shift:
    """From the later half of the values, since the first may be far out on its own."""
    middle, last = values[wanted.count // 2 - 1], values[-1]
    varied = 1 + jnp.sin(rounds.astype(shift.spread.dtype)) / 7  # in case it has met an eigenvalue
    later = abs(last - middle)
    later = jnp.clip(_FAR_OUT[0] * abs(middle - values[0]), later, _FAR_OUT[1] * later)
    reach = jnp.where(wanted.is_from_an_end, later, wanted.distance(last))
    spread = jnp.maximum(reach, _LEAST_SPREAD * shift.spread) * varied
    from_end = middle - wanted.direction * _BEFORE_MIDDLE * spread
    point = jnp.where(wanted.is_from_an_end, from_end, dispersion.off_centre(wanted, spread / wanted.count))
    moved = Shift(point if jnp.iscomplexobj(values) else point.real, spread)
    stays = Shift(shift.point + (varied - 0.8) * shift.spread / wanted.count, shift.spread)
    return choose(jnp.isfinite(spread), moved, stays)
