"""From an eigenproblem to a `Spectrum`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrsc._core.launch import launcher
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._results.function import Function
from jaxrsc._results.spectrum import Spectrum
from jaxrsc._results.status import Status
from jaxrsc._series.mesh import Mesh
from jaxrsc._spectra.derivative import differentiable_search, members
from jaxrsc._spectra.search import Outcome
from jaxrsc._spectra.verdict import Found
from jaxrsc._spectra.wanted import GUARDS, Wanted
from jaxrsc._tracing.arrays import choose, pad
from jaxrsc._tracing.control import is_traced, stage
from jaxrsc._tracing.leaves import frozen


@launcher
def spectrum_of(options: Options, problem: Problem, wanted: Wanted, tol: Any) -> tuple[Spectrum, Mesh]:
    """And its mesh. A strict failure is NaN if its status is traced."""
    outcome = differentiable_search(options, problem, wanted, tol)
    last: Any = outcome.on_many or outcome.on_one
    shapes = (
        problem.packing,
        problem.infinite,
        options.method.is_adapted,
        options.reuses_mesh,
        options.strict and is_traced(last.status),
    )
    return _present(problem.breakpoints, outcome, shapes), last.mesh


@stage(static="shapes", is_light=True)
def _present(breakpoints: jax.Array, outcome: Outcome, shapes: Any) -> Spectrum:
    parts = [found for found in outcome if found is not None]
    capacity, most_points = parts[-1].mesh.capacity, max(found.layout.n for found in parts)
    first, *others = (_as_spectrum(breakpoints, found, capacity, most_points, *shapes) for found in parts)
    return choose(first.status == Status.SUCCESS, first, *others) if others else first


def _as_spectrum(
    breakpoints: jax.Array,
    found: Found,
    capacity: int,
    most_points: int,
    packing: Any,
    infinite: Any,
    is_adaptive: bool,
    reuses_mesh: bool,
    blanks: bool,
) -> Spectrum:
    """Padded to this `capacity`, and to as many terms as a panel of `most_points` has."""
    values, z = members(found)
    values, z = values[:-GUARDS], z[:, :-GUARDS]
    if blanks:
        kept = jnp.where(found.status == Status.SUCCESS, 1, jnp.nan).astype(z.dtype)
        values, z = values * kept, z * kept
    mesh = found.mesh.following(breakpoints)
    edges = mesh.with_room(capacity).edges
    anchors, count = jnp.stack([breakpoints[0], breakpoints[-1]]), jnp.asarray(mesh.count, jnp.int32)
    functions = []
    for forms, order in zip(packing.unpack(z, found.layout.n), packing.orders, strict=True):
        forms = jnp.pad(pad(forms, most_points + order), [(0, capacity - mesh.capacity)] + [(0, 0)] * (forms.ndim - 1))
        level = jnp.zeros((2, *forms.shape[1:-1]), jnp.int8)
        functions.append(Function(forms, edges, count, anchors, level, order, capacity > 1 and is_adaptive, infinite))
    modes, breakpoints = packing.present(functions), jnp.array(frozen(breakpoints))
    return Spectrum(values, found.status, found.error, modes, breakpoints, is_adaptive, reuses_mesh)
