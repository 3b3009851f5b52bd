"""Is a spectrum a success, and if not, why?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.answer import has_proper_domain
from jaxrsc._checks.sensitivities import sensitivity_aim, sensitivity_limit
from jaxrsc._checks.verdict import GROSS_ERROR, believed_error, first_that_holds
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.pencil import Pencil
from jaxrsc._evaluation.eigenproblem import sources
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Differentiated, Method
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra import hidden
from jaxrsc._spectra.accuracy import Accuracy, measure
from jaxrsc._spectra.continuum import is_in_continuum
from jaxrsc._spectra.pairs import Pairs, cluster_radii
from jaxrsc._spectra.sensitivities import Sensitivities, probe
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._tracing.arrays import largest
from jaxrsc._tracing.control import stage

_NOISE = 10  # times the rounding error: a smaller defect is no reason to split a panel
_SHORT_OF = 0.3  # of its distance behind the last wanted value: the error allowed in a guard
_OUT_OF_REACH = 0.5  # one that is allowed this much, relatively, need not be resolved at all
_PLAINLY_COMPLEX = 100  # times a mode's tail: discretisation alone leaves no such imaginary part


class Found(NamedTuple):
    """A search's result. The first `k` pairs are the wanted ones."""

    layout: Layout
    mesh: Mesh
    block: jax.Array  # the values, as a diagonal matrix; its derivatives couple those of a cluster
    vectors: jax.Array  # right, then left; flat and in one array, which XLA passes out of a branch without a copy
    scales: jax.Array
    units: jax.Array
    status: jax.Array
    error: jax.Array
    has_derivatives: Any
    clusters: Any  # these two are as in `Sensitivities`, if the search is differentiated
    is_smooth: Any

    @property
    def right(self) -> jax.Array:
        return self._by_side()[0]

    @property
    def left(self) -> jax.Array:
        return self._by_side()[1]

    def _by_side(self) -> jax.Array:
        return self.vectors.reshape(2, self.mesh.capacity, len(self.scales), self.layout.size)


class Evidence(NamedTuple):
    """All that takes the user's functions."""

    accuracy: Accuracy
    sensitivities: Sensitivities | None
    too_long: jax.Array  # (capacity,)
    unseen: jax.Array  # about the first value that any well holds
    is_cut_short: jax.Array  # (2,): whether the modes, or the constraints, reach each end's cut-off
    lies_ahead: jax.Array  # (2,): whether a wanted mode could lie past it
    have_decayed: jax.Array  # (count,): whether each mode is quiet well before the cut-offs
    fault: jax.Array  # a status that no mesh would mend, or SUCCESS


class Judgement(NamedTuple):
    found: Found
    panel_errors: jax.Array  # (capacity, count): what splitting could mend, over what is allowed
    lagging: jax.Array  # (capacity,): likewise for the derivatives
    is_coarse: jax.Array  # whether some mode is not even roughly resolved
    has_converged: jax.Array  # whether the pairs are those of the discrete problem
    rounding: jax.Array


@stage
def examine(
    method: Method, wrt: Differentiated | None, problem: Problem, pencil: Pencil, wanted: Wanted, pairs: Pairs, tol: Any
) -> Evidence:
    mesh, accuracy = pencil.mesh, measure(problem, pencil, pairs)
    at_nodes = jnp.pad(accuracy.amplitudes[..., : wanted.k].max(axis=-1), ((0, 0), (1, 1)))
    is_quiet = jnp.maximum(jnp.maximum(at_nodes[:, :-2], at_nodes[:, 2:]), at_nodes[:, 1:-1]) < hidden.QUIET
    amplitudes = at_nodes.max(axis=1)
    too_long, unseen = hidden.inspect_panels(problem, pencil, wanted, pairs.values, is_quiet)
    ends = [
        _inspect_end(problem, mesh, wanted, pairs, amplitudes > tol, side)
        if problem.infinite[side]
        else np.zeros(2, bool)
        for side in (0, 1)
    ]
    is_cut_short, lies_ahead = jnp.stack(ends, axis=1)
    numbers = [leaf for leaf in (*pencil.slopes, pencil.constraint_rows, pencil.gains) if leaf is not None]
    blank = jnp.zeros((1, pencil.layout.size), problem.dtype)
    faults = [
        (~has_proper_domain(problem, mesh, blank, jnp.int32(Status.SUCCESS)), Status.BAD_DOMAIN),
        (sources(problem, mesh).any(), Status.INHOMOGENEOUS),
        (~jnp.stack([jnp.isfinite(leaf).all() for leaf in numbers]).all(), Status.NONFINITE),
    ]
    faults += [
        (is_in_continuum(problem, mesh, wanted, side), Status.NO_LIMIT) for side in (0, 1) if problem.infinite[side]
    ]
    found = None if wrt is None else probe(method, wrt, problem, mesh, pairs, accuracy.value_errors, tol)
    outer = [are_outer(mesh, problem.breakpoints, side) for side in np.flatnonzero(problem.infinite).tolist()]
    is_felt = [(own[:, None] & (accuracy.amplitudes.max(axis=1) > hidden.QUIET)).any(axis=0) for own in outer]
    return Evidence(
        accuracy=accuracy,
        sensitivities=found,
        too_long=too_long,
        unseen=unseen,
        is_cut_short=is_cut_short,
        lies_ahead=lies_ahead,
        have_decayed=~jnp.stack([np.zeros(wanted.count, bool), *is_felt]).any(axis=0),
        fault=first_that_holds(faults, Status.SUCCESS),
    )


def _inspect_end(
    problem: Problem, mesh: Mesh, wanted: Wanted, pairs: Pairs, is_felt: jax.Array, side: int
) -> jax.Array:
    anchor, (positions, _) = problem.breakpoints[-side], problem.sites(jnp.zeros(0, problem.dtype))
    is_read = jnp.isfinite(positions) & (2 * (positions - anchor) / (mesh.edges[-side] - anchor) > 1)
    is_cut_short = (are_outer(mesh, problem.breakpoints, side) & is_felt).any() | is_read.any()
    return jnp.stack([is_cut_short, hidden.are_allowed_ahead(problem, mesh, wanted, pairs.values, side)])


def are_outer(mesh: Mesh, breakpoints: jax.Array, side: int) -> jax.Array:
    """Which panels lie mostly in the outer half of the way to an infinite end's cut-off."""
    anchor = breakpoints[-side]
    return (mesh.edges[1:] + mesh.edges[:-1] - 2 * anchor) / (mesh.edges[-side] - anchor) > 1


def judge(pencil: Pencil, wanted: Wanted, pairs: Pairs, evidence: Evidence, tol: jax.Array) -> Judgement:
    mesh, accuracy, probed, k = pencil.mesh, evidence.accuracy, evidence.sensitivities, wanted.k
    is_wanted, exists = np.arange(wanted.count) < k, jnp.isfinite(pairs.values)

    def worst(errors: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(errors[:k]), jnp.inf, errors[:k]).max()

    # A guard need only be resolved well enough to be sure that it comes after the wanted values.
    ranks = wanted.rank(pairs.values)
    allowed = jnp.where(is_wanted, tol, jnp.fmax(_SHORT_OF * (ranks - ranks[k - 1]) / pairs.scales, tol))
    matters = is_wanted | (exists & (allowed < _OUT_OF_REACH))
    tails = jnp.where(matters[None], accuracy.tails, 0)
    defects = jnp.where(
        (is_wanted | (matters & pairs.is_trusted))[None] & (accuracy.defects > _NOISE * accuracy.rounding[None]),
        accuracy.defects,
        0,
    )
    shares = defects / jnp.maximum(defects.max(axis=0, keepdims=True), jnp.finfo(tol.dtype).tiny)
    panel_errors = jnp.maximum(tails, shares * defects.sum(axis=0, keepdims=True)) / allowed[None]

    tail, rounding = worst(accuracy.tails.max(axis=0)), worst(accuracy.rounding)
    error = jnp.maximum(tail, worst(accuracy.value_errors))
    is_coarse, is_real = tail > GROSS_ERROR, worst(pairs.imaginary) <= cluster_radii(jnp.ones_like(tol))
    has_converged = pairs.is_trusted[:k].all() & (worst(accuracy.residual) <= jnp.maximum(tol, _NOISE * rounding))
    is_short = (panel_errors > 1).any() | evidence.too_long.any()
    failures = [
        (evidence.fault != Status.SUCCESS, evidence.fault),
        (~exists[:k].all(), Status.NO_SOLUTION),
        ((evidence.is_cut_short | evidence.lies_ahead).any(), Status.NO_LIMIT),
        (~is_real & ~is_coarse & (worst(pairs.imaginary) > _PLAINLY_COMPLEX * tail), Status.NOT_REAL),
        (~(rounding <= tol) & ~is_coarse, Status.SINGULAR),
        (~has_converged & ~is_coarse, Status.NOT_CONVERGED),
        (is_short | ~is_real, Status.UNRESOLVED),
        (~(error <= tol), Status.SINGULAR),
    ]
    status = first_that_holds(failures, Status.SUCCESS)

    lagging, has_derivatives = jnp.zeros(mesh.capacity, tol.dtype), status == Status.SUCCESS
    if probed is not None:
        lagging = largest(probed.errors[:, :k]) / sensitivity_aim(tol)
        has_derivatives &= (worst(probed.errors.max(axis=0)) <= sensitivity_limit(tol)) & ~probed.has_moving_jump
    found = Found(
        layout=pencil.layout,
        mesh=mesh,
        block=jnp.diag(pairs.values),
        vectors=jnp.stack([pairs.right, pairs.left]).ravel(),
        scales=pairs.scales,
        units=accuracy.units,
        status=status,
        error=believed_error(status, error),
        has_derivatives=has_derivatives,
        clusters=np.eye(wanted.count, dtype=bool) if probed is None else probed.clusters,
        is_smooth=np.ones(wanted.count, bool) if probed is None else probed.is_smooth,
    )
    return Judgement(found, panel_errors, lagging, is_coarse, has_converged, rounding)
