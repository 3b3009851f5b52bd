"""Estimate the condition number and the errors of an iterate, from probes that are solved beside each Newton step.

A *probe* is an extra right-hand side r that imitates a source of error. Its *response* J^-1 r shows how far the problem
amplifies that error. With the partial derivatives a_k = dF/du^(k), and m the order, the probes are:

0. Rounding. Each row is perturbed by the size of its own terms, sum_k |a_k| |u^(k)|, times an irregular factor. The
   ratio |response| / |u| is the condition number of the problem itself, whatever its units and resolution.
1. Truncation. The equation is perturbed by |a_m| times the defect that the unresolved modes leave in u^(m), and
   a condition that reads u^(m) by its error there. The response is the global error.
2. For a system, rounding again, with each component weighted by its last response. This step of the power method tells
   a component that rounding swamps because it is zero from one that the problem leaves undetermined.

`probe_rhs` builds the probes, `measure_step` measures the step and the responses, and `diagnose` finds

    error = max(local error, global error, eps * condition / 4),

where the local error is the largest *tail*: the truncation error that a panel's last Chebyshev coefficients imply. Each
entry of the jet is measured against its own scale, so every error is relative and no unit matters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import decay
from jaxrsc._discrete.decay import (
    component_sizes,
    hidden_at_ends,
    magnitudes,
    smooth_defect,
    value_magnitudes,
    with_floor,
)
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._discrete.operator import Operator, Panel
from jaxrsc._solve.options import Method
from jaxrsc._tracing.arrays import Array, keeping_nan, largest, pick, put, smallest, take, total, uneven

NEGLIGIBLE = 0.6  # A component below eps to this power of its scale counts as zero.
_LIFT = 1e-3  # A component's scale is at least this share of the terms that drive it, as it may be zero but for noise.
_CROWDED = 32  # Where the outer collocation points share a float, a singularity shows about this much too weakly.
_NOISE_ULPS = 8  # Rounding noise stays below this many times eps times the response to the rounding probe.
_TYPICAL_ULPS = 0.25  # It is typically this many, since the probe adds up errors that in truth partly cancel.
_NOISE_CAP = 0.4  # A tail above eps to this power is never put down to noise.
# Suspected aliasing raises the estimate no higher than this. A faint wave can pass for a kink, and the suspicion alone
# should fail no solve at the default `tol`.
_MOST_SUSPECTED = 9e-4


# --- Scales ---


class Scales(NamedTuple):
    """What each entry of the jet is measured against. The parts share one array, as they always move together."""

    parts: jax.Array  # (4, jet_size)

    @property
    def size(self) -> jax.Array:
        return self.parts[0]

    @property
    def stand_in(self) -> jax.Array:
        """The size to assume for a component that is exactly zero; zero for the others."""
        return self.parts[1]

    @property
    def amplification(self) -> jax.Array:
        """Each component's relative response to rounding, over that of the least affected component."""
        return self.parts[2]

    @property
    def share(self) -> jax.Array:
        """Each component's own size, over `size`."""
        return self.parts[3]

    @property
    def is_known(self) -> jax.Array:
        """False until a first step has shown the units."""
        return self.share[0] >= 0


def unknown_scales(layout: Layout, length: jax.Array) -> Scales:
    """Return the scales to use before a first step: those of functions of size 1 that vary over the whole domain."""
    ones = jnp.ones(layout.jet_size, length.dtype)
    return Scales(jnp.stack([layout.to_physical(length / 2), ones, ones, -ones]))


def scales_of(
    layout: Layout,
    length: jax.Array,
    sizes: jax.Array,
    natural: jax.Array | None = None,
    ratios: jax.Array | None = None,
) -> Scales:
    """Return the scales for a jet whose entries have these `sizes`.

    For a system, `natural` is the size that the terms of the equations would give each entry if nothing cancelled, and
    `ratios` is each entry's relative response to rounding.
    """
    eps, values = jnp.finfo(sizes.dtype).eps, component_sizes(layout, sizes)
    least = smallest(jnp.where(values > 0, values, jnp.inf))
    stand_in = jnp.where(values > 0, 0, jnp.where(jnp.isinf(least), 1, eps * least))
    floor, amplification = values + stand_in, jnp.ones_like(values)
    if not layout.is_scalar and natural is not None and ratios is not None:
        lift = jnp.where(layout.is_parameter, 1, _LIFT).astype(sizes.dtype) * component_sizes(layout, natural)
        floor = jnp.fmax(floor, lift)
        amplification = jnp.fmax(ratios / smallest(jnp.where(ratios > 0, ratios, jnp.inf)), 1)
    return Scales(jnp.stack([with_floor(layout, sizes, floor, length), stand_in, amplification, values / floor]))


def sizes_to_judge_by(scales: Scales) -> jax.Array:
    """Return `scales.size`, made tiny if the solution is zero everywhere: any source it misses is a gross error."""
    return scales.size * jnp.where(largest(scales.share) == 0, jnp.finfo(scales.size.dtype).tiny ** 0.5, 1)


def scales_at(operator: Operator) -> Scales:
    """Return scales from the iterate alone. A component that is zero shows no unit, so it is given the size 1."""
    layout, mesh = operator.layout, operator.mesh
    own = scales_of(layout, mesh.length, mesh.stack(lambda index: operator.evaluation(index).sizes).max(axis=0))
    return Scales(jnp.where(own.stand_in[None] > 0, unknown_scales(layout, mesh.length).parts, own.parts))


# --- Probes ---


def probe_rhs(scales: Scales, operator: Operator, panel: Panel) -> jax.Array:
    """Return one panel's rows of the probes, with shape (probes, size).

    Without an iterate, the rounding probe is for a solution of size 1, and the truncation probe for a defect of 1.
    """
    layout, length, dtype = operator.layout, operator.mesh.length, scales.parts.dtype
    weights = jnp.ones((1, layout.jet_size), dtype)
    if not layout.is_scalar:
        weights = jnp.concatenate([weights, scales.amplification[None]])

    sizes = with_floor(layout, panel.sizes, component_sizes(layout, panel.sizes) + scales.stand_in, length)
    partials = [abs(partial) for partial in panel.partials]
    rows = layout.apply(partials, (sizes[None] * weights)[..., None]).reshape(len(weights), -1)
    own, per_unit = operator.link_terms(panel)
    terms = own + per_unit * (scales.stand_in * layout.to_physical(length / 2))[None]
    links = total(terms[None] * weights[:, None])
    rounding = jnp.hstack([rows, links]) * _scatter(layout.size, dtype)[None]

    defect = take(panel.to_physical, layout.highest)
    if operator.z is not None:
        defect *= smooth_defect(layout, pick(operator.z, panel.index))
    if operator.z is not None and operator.mesh.is_adapted:
        left, right = operator.mesh.ends(panel.index)
        is_crowded = right - left < layout.n**2 * jnp.finfo(dtype).eps * jnp.maximum(abs(left), abs(right))
        defect *= jnp.where(is_crowded, _CROWDED, hidden_at_ends(layout, pick(operator.z, panel.index)))
    truncation = total(layout.leading(partials) * defect[None, :, None], axis=1).ravel()
    if (misread := operator.misreadings) is None:
        truncation = jnp.pad(truncation, (0, layout.state_size))
    else:
        in_links = total(jnp.where((misread.owners == panel.index)[:, None], misread.links, 0), axis=0)
        truncation = jnp.concatenate([truncation, in_links])
    rhs = jnp.concatenate([rounding[:1], truncation[None], rounding[1:]])
    if operator.mesh.capacity == 1:
        return rhs
    # Each panel gets its own weight. Equal panels that each flip the sign of a growing solution would otherwise cancel
    # each other's responses exactly.
    return rhs * pick(jnp.asarray(uneven(np.arange(operator.mesh.capacity)) / 1.5, dtype), panel.index)


def _scatter(size: int, dtype: np.dtype) -> jax.Array:
    """Return irregular numbers in (0, 2). Their mean excites the smooth modes, and their scatter all the others."""
    index = np.arange(size, dtype=np.uint32) if size <= 2**12 else lax.iota(jnp.uint32, size)
    mixed = (index + np.uint32(1)) * np.uint32(2654435761)  # Knuth's multiplicative hash, applied twice.
    mixed = (mixed ^ (mixed >> np.uint32(15))) * np.uint32(2654435761)
    return (mixed >> np.uint32(8)).astype(dtype) * dtype.type(2.0**-23)  # type: ignore[return-value]


# --- Measurements ---


class _Measurements(NamedTuple):
    """The sizes of jets in x, in the symbols of `newton`. The last axis of each has length jet_size."""

    old: jax.Array  # The iterate z.
    new: jax.Array  # z + d_new
    step: jax.Array  # d_new
    deviation: jax.Array  # d_new - (1 - lambda) d
    change: jax.Array  # d_new - d
    responses: jax.Array  # (probes, jet_size)
    tails: jax.Array  # (capacity, jet_size): the tails of z + d_new.
    noise_tails: jax.Array  # (capacity, jet_size): the tails of the response to the rounding probe.
    aliasing: jax.Array | int  # See `hidden_by_aliasing`. It is 1 on an adapted mesh, where `adapt` allows for it.


def sizes_and_tails(
    layout: Layout, mesh: Mesh, rows: Callable[[Index], jax.Array], count: int, tailed: int
) -> tuple[jax.Array, ...]:
    """Measure `count` functions, whose unknowns on each panel are `rows(panel)`.

    Returns their sizes, (count, jet_size), and the tails of the first `tailed`, (capacity, tailed, jet_size).
    """

    def on_panel(index: Index, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        own, factors = rows(index), layout.to_physical(mesh.width(index) / 2)[None]
        sizes = jnp.maximum(carry[0], magnitudes(layout, own) * factors)
        return sizes, put(carry[1], index, decay.tails(layout, own[:tailed]) * factors)

    shapes = (count, layout.jet_size), (mesh.capacity, tailed, layout.jet_size)
    return mesh.fold(on_panel, tuple(jnp.zeros(shape, mesh.edges.dtype) for shape in shapes))


def measure_step(operator: Operator, solutions: jax.Array, last: tuple[jax.Array, Array]) -> _Measurements:
    """Measure `solutions`, which holds d_new and then the responses on each panel. `last` is (d, lambda)."""
    iterate: Any = operator.z  # It is None only for `measure_only_step`.

    def rows(index: Index) -> jax.Array:
        own, z = pick(solutions, index), pick(iterate, index)[None]
        misses = [own[:1] - share * pick(last[0], index)[None] for share in (1 - last[1], 1)]
        return jnp.concatenate([z + own[:1], own[1:], z, own[:1], *misses])

    columns = solutions.shape[1]
    sizes, tails = sizes_and_tails(operator.layout, operator.mesh, rows, columns + 4, 2)
    return _Measurements(
        old=sizes[columns],
        new=sizes[0],
        step=sizes[columns + 1],
        deviation=sizes[-2],
        change=sizes[-1],
        responses=sizes[1:columns],
        tails=tails[:, 0],
        noise_tails=tails[:, 1],
        aliasing=1 if operator.mesh.is_adapted else decay.hidden_by_aliasing(operator.layout, iterate),
    )


def measure_only_step(
    operator: Operator, z: jax.Array, responses: jax.Array, noise_tails: jax.Array, *, derivatives: bool
) -> _Measurements:
    """Measure the solution `z` of a single step from zero on one panel, and its `derivatives` only on request.

    `responses` and `noise_tails` are in the panel's local coordinate, and belong to probes of unit size.
    """
    layout = operator.layout
    factors = layout.to_physical(operator.mesh.length / 2)[None]
    (size,) = (magnitudes if derivatives else value_magnitudes)(layout, z) * factors
    rounding, truncation = responses * factors
    tails, noise_tails = decay.tails(layout, z) * factors, noise_tails * factors
    both = jnp.stack([rounding, truncation * largest(decay.smooth_defect(layout, z[0]))])
    aliasing = decay.hidden_by_aliasing(layout, z)
    return _Measurements(jnp.zeros_like(size), size, size, size, size, both, tails, noise_tails, aliasing)


# --- Errors ---


class Diagnostics(NamedTuple):
    """What one Newton step shows of the iterate and the problem."""

    scales: Scales
    step: jax.Array  # (jet_size,): these three are as in `_Measurements`.
    deviation: jax.Array
    change: jax.Array
    noise: jax.Array  # (jet_size,): how large rounding alone could make the step.
    vanishes: jax.Array  # (jet_size,): whether the step cancels the component.
    condition: jax.Array
    local_error: jax.Array  # The largest tail of a value. This and the next two errors are relative.
    global_error: jax.Array  # The response to the truncation probe.
    panel_errors: jax.Array  # (capacity,): the error above the noise that splitting each panel can mend.
    tails: jax.Array  # (capacity, jet_size)
    noise_tails: jax.Array  # (capacity, jet_size): the relative tails that rounding alone would give.

    @property
    def rounding_error(self) -> jax.Array:
        return _TYPICAL_ULPS * jnp.finfo(self.condition.dtype).eps * self.condition

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(jnp.maximum(self.local_error, self.global_error), self.rounding_error)


def diagnose(method: Method, operator: Operator, measured: _Measurements, before: Scales) -> Diagnostics:
    """Turn measurements into a condition number and relative errors. The probes were made with the scales `before`."""
    layout, mesh, responses, eps = operator.layout, operator.mesh, measured.responses, jnp.finfo(measured.new.dtype).eps

    # The probes were sized by the iterate, so they are judged against it.
    assumed = component_sizes(layout, measured.old) + before.stand_in
    ratios = component_sizes(layout, responses[0]) / assumed
    condition = largest(ratios)
    if not layout.is_scalar:
        second_ratios = component_sizes(layout, responses[2]) / (assumed * before.amplification)
        condition = jnp.fmin(condition, largest(second_ratios))
    natural = jnp.where(before.is_known, responses[0] / condition, 0)
    scales = scales_of(layout, mesh.length, jnp.maximum(measured.old, measured.new), natural, ratios)
    size, is_value = scales.size, layout.degree == 0

    # Splitting a panel can mend only the part of its tail that stands above the rounding noise.
    rounding = _NOISE_ULPS * eps * (size[0] / assumed[0] if operator.z is None else before.is_known)
    noise_tails = jnp.minimum(rounding * measured.noise_tails / size[None], eps**_NOISE_CAP)
    tails = measured.tails / size[None]
    errors, local_errors = worst_tail(method, layout, tails - noise_tails), _largest(tails, is_value[None])
    if operator.weight_errors is not None:
        errors, local_errors = (jnp.maximum(own, operator.weight_errors) for own in (errors, local_errors))
    global_error = _largest(responses[1] / size, is_value)
    if (misread := operator.misreadings) is not None:  # A large error in u' is harmless where it carries no flux.
        errors = errors.at[misread.panels].max(jnp.minimum(largest(misread.errors / size[None]), global_error))
    mendable = jnp.where(mesh.splittable(), errors, 0)
    if mesh.is_adapted:  # A derivative may be singular at a breakpoint. Elsewhere, the narrowest panel hides a pole.
        is_singular = mesh.is_last_beside(operator.breakpoints)
        mendable = jnp.where(is_singular & mesh.may_deepen(max(layout.orders)), local_errors, mendable)
        local_errors = jnp.maximum(local_errors, jnp.where(mesh.splittable() | is_singular, 0, errors))
    local_error = keeping_nan(largest(local_errors), total(measured.tails))
    if not method.is_adaptive:
        global_error = jnp.maximum(global_error, jnp.minimum(global_error * measured.aliasing, _MOST_SUSPECTED))
    # The estimates are of first order, and beyond this they are not believed: a mode that grows too fast for a panel
    # grows too little on it, in the probes as in the solution.
    is_unsure = condition * local_error > 1
    if not method.is_checked:
        local_error, global_error, is_unsure, mendable = map(jnp.zeros_like, (condition, condition, is_unsure, errors))
    if method.most_condition is not None:
        condition = jnp.where(condition > method.most_condition, jnp.maximum(condition, 1 / eps), condition)
    return Diagnostics(
        scales=scales,
        step=measured.step,
        deviation=measured.deviation,
        change=measured.change,
        noise=rounding * responses[0],
        vanishes=component_sizes(layout, measured.new) < eps**NEGLIGIBLE * component_sizes(layout, measured.old),
        condition=condition,
        local_error=local_error,
        global_error=jnp.maximum(global_error, is_unsure.astype(size.dtype)),
        panel_errors=mendable,
        tails=measured.tails,
        noise_tails=noise_tails,
    )


def worst_tail(method: Method, layout: Layout, tails: jax.Array) -> jax.Array:
    """Return the largest tail that counts: of the whole state on an adapted mesh, and otherwise of the values alone."""
    wanted = layout.is_converging if method.is_adapted else layout.degree == 0
    return _largest(tails, wanted.reshape((1,) * (tails.ndim - 1) + wanted.shape))


def _largest(errors: jax.Array, wanted: np.ndarray) -> jax.Array:
    return jnp.maximum(largest(jnp.where(wanted, errors, 0)), 0)
