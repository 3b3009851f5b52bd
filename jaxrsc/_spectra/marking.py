"""Which panels of an eigenproblem to split, and where."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxrsc._discrete.layout import Layout
from jaxrsc._refinement import remesh
from jaxrsc._refinement.cuts import best_cut
from jaxrsc._refinement.marking import stands_out
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra.verdict import Evidence, Judgement, are_outer
from jaxrsc._spectra.wanted import as_real
from jaxrsc._tracing.arrays import largest, pick

_PANELS_BEFORE_SINGULAR = 16  # steep growth looks ill conditioned until panels are short


def split(
    layout: Layout, breakpoints: jax.Array, evidence: Evidence, judged: Judgement, is_blind: Any, is_trusted: jax.Array
) -> Mesh:
    """If the search `is_blind`, only for a pair that `is_trusted`."""
    mesh, status = judged.found.mesh, judged.found.status
    errors = jnp.where(is_trusted[None] | ~is_blind, judged.panel_errors, 0).max(axis=1)
    # A mode that leans on a cut-off is not yet the one to resolve.
    is_open = largest(evidence.is_cut_short | evidence.lies_ahead)
    waits = functools.reduce(jnp.logical_or, (are_outer(mesh, breakpoints, s) & evidence.lies_ahead[s] for s in (0, 1)))
    marked = stands_out(errors, 1) & (judged.is_coarse | ~is_open)
    lags = stands_out(judged.lagging, 1) & (status == Status.SUCCESS)
    is_doubtful = (status == Status.SINGULAR) | (status == Status.NOT_REAL) | (status == Status.NOT_CONVERGED)
    is_halved = evidence.too_long | (is_doubtful & ~marked.any() & (mesh.count < _PANELS_BEFORE_SINGULAR))
    is_between_nodes = evidence.accuracy.tails.max(axis=1) < evidence.accuracy.defects.max(axis=1) / layout.n

    def cut(index: Any) -> jax.Array:
        guide = pick(pick(judged.found.right, index), jnp.argmax(pick(judged.panel_errors, index)))
        if evidence.sensitivities is not None:
            series = layout.by_order(pick(evidence.sensitivities.guides, index))
            forms = [jnp.pad(own, ((0, 0), (order, 0))) for order, own in series]
            guide = jnp.where(pick(lags, index), layout.join(forms, guide[:0]), guide)
        share = best_cut(layout, as_real(guide, mesh.edges.dtype), judged.found.units, mesh.walls(index, breakpoints))
        return jnp.where(pick(is_halved | (is_between_nodes & marked), index), 0.5, share)

    may_split = mesh.splittable() | (mesh.is_last_beside(breakpoints) & mesh.may_deepen(max(layout.orders)))
    return remesh.split(mesh, (marked | ((lags | is_halved) & ~is_blind)) & may_split & ~waits, cut)
