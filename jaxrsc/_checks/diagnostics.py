"""Turn measurements into a condition number and relative errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._checks.measurements import Measurements
from jaxrsc._checks.scales import NEGLIGIBLE, Scales, scales_of
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Operator
from jaxrsc._discrete.sizes import component_sizes
from jaxrsc._method import Method
from jaxrsc._tracing.arrays import keeping_nan, largest, total

_NOISE_ULPS = 8  # rounding noise stays below this many times the probe's response, in units of machine epsilon
_TYPICAL_ULPS = 0.25  # and is typically this many, since the probe adds up errors that in truth partly cancel
_NOISE_CAP = 0.4  # a tail above eps to this power is never put down to noise
_MOST_SUSPECTED = 9e-4  # a faint wave can pass for a kink, so that suspicion fails no solve at the default `tol`


class Diagnostics(NamedTuple):
    scales: Scales
    step: jax.Array  # (jet_size,): the size of the Newton step
    surprise: jax.Array  # (jet_size,): its distance from the expected one
    change: jax.Array  # (jet_size,): and from the last one
    noise: jax.Array  # (jet_size,): what rounding alone would make it
    vanishes: jax.Array  # (jet_size,): whether the step cancels the component
    condition: jax.Array
    local_error: jax.Array  # relative, as are all errors below
    global_error: jax.Array
    panel_errors: jax.Array  # (capacity,): what splitting each panel can mend
    tails: jax.Array  # (capacity, jet_size)
    noise_tails: jax.Array  # (capacity, jet_size): relative tails that rounding alone would give

    @property
    def rounding_error(self) -> jax.Array:
        return _TYPICAL_ULPS * jnp.finfo(self.condition.dtype).eps * self.condition

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(jnp.maximum(self.local_error, self.global_error), self.rounding_error)


def diagnose(method: Method, operator: Operator, measured: Measurements, before: Scales) -> Diagnostics:
    """`before` are the scales that the probes were made with."""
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

    rounding = _NOISE_ULPS * eps * (size[0] / assumed[0] if operator.z is None else before.is_known)
    noise_tails = jnp.minimum(rounding * measured.noise_tails / size[None], eps**_NOISE_CAP)
    tails = measured.tails / size[None]
    errors, local_errors = worst_tail(method, layout, tails - noise_tails), _largest(tails, is_value[None])
    if operator.weight_errors is not None:
        errors, local_errors = (jnp.maximum(own, operator.weight_errors) for own in (errors, local_errors))
    mendable = jnp.where(mesh.splittable(), errors, 0)
    if mesh.is_adapted:  # A derivative may be singular at a breakpoint. Elsewhere, the narrowest panel hides a pole.
        is_singular = mesh.is_last_beside(operator.breakpoints)
        mendable = jnp.where(is_singular & mesh.may_deepen(max(layout.orders)), local_errors, mendable)
        local_errors = jnp.maximum(local_errors, jnp.where(mesh.splittable() | is_singular, 0, errors))
    local_error = keeping_nan(largest(local_errors), total(measured.tails))
    global_error = _largest(responses[1] / size, is_value)
    if not method.is_adaptive:
        global_error = jnp.maximum(global_error, jnp.minimum(global_error * measured.aliasing, _MOST_SUSPECTED))
    # A mode that grows too fast for a panel grows too little on it, in the probes as in the solution.
    is_unsure = condition * local_error > 1
    if method.most_condition is not None:
        condition = jnp.where(condition > method.most_condition, jnp.maximum(condition, 1 / eps), condition)
    return Diagnostics(
        scales=scales,
        step=measured.step,
        surprise=measured.surprise,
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
    """A mesh that the solver picks must resolve the whole state; the user's own, only the values."""
    wanted = layout.is_converging if method.is_adapted else layout.degree == 0
    return _largest(tails, wanted.reshape((1,) * (tails.ndim - 1) + wanted.shape))


def _largest(errors: jax.Array, wanted: Any) -> jax.Array:
    return jnp.maximum(largest(jnp.where(wanted, errors, 0)), 0)
