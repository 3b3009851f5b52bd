"""Measure a Newton step and its probes: the sizes, the errors and the verdict. This is the one failure policy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrsc._base._arrays import largest, smallest, take
from jaxrsc._base._status import Status
from jaxrsc._discrete._layout import Layout
from jaxrsc._discrete._operator import Operator
from jaxrsc._iterate._method import first_that_holds
from jaxrsc._iterate._probes import Yardstick, component_values, with_floor
from jaxrsc._iterate._survey import Survey
from jaxrsc._linalg._linear import Solved
from jaxrsc._series import _quadrature
from jaxrsc._series._mesh import Mesh

GROSS_ERROR = 1e-3  # above this a solution is not even roughly resolved
NEGLIGIBLE = 0.6  # a component below eps to this power of its yardstick counts as zero
_NOISE_ULPS = 8  # rounding noise stays below this many times the probe's response, in units of machine epsilon
_TYPICAL_ULPS = 0.25  # and is typically this many, since the probe adds up errors that in truth partly cancel
_LIFT = 1e-3  # a component this much smaller than the terms that drive it is measured against those instead
_NOISE_CAP = 0.4  # a tail above eps to this power is never put down to noise
_NULL_SENSITIVITY = 0.45  # one below eps to this power of the solution is cancellation noise, and counts as zero
_NULL_YARDSTICK = 100  # times the solution's


class Assessment(NamedTuple):
    yardstick: Yardstick
    step: jax.Array  # (jet_size,): the size of the Newton step
    surprise: jax.Array  # (jet_size,): its distance from the expected one
    noise: jax.Array  # (jet_size,): what rounding alone would make it
    vanishes: jax.Array  # (jet_size,): whether the step cancels the component
    condition: jax.Array
    local_error: jax.Array  # relative, as are all errors below
    global_error: jax.Array
    panel_errors: jax.Array  # (capacity,): what splitting each panel can mend
    tails: jax.Array  # (capacity, 1 + probed, jet_size): of the solution, then of each sensitivity
    sensitivity_sizes: jax.Array  # (probed, jet_size)
    sensitivity_errors: jax.Array  # (capacity, probed)

    @property
    def rounding_error(self) -> jax.Array:
        return _TYPICAL_ULPS * jnp.finfo(self.condition.dtype).eps * self.condition

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(jnp.maximum(self.local_error, self.global_error), self.rounding_error)


def assess(operator: Operator, survey: Survey, before: Yardstick) -> Assessment:
    """`before` is the yardstick that the probes were made with."""
    old, new, step, surprise, sensitivities, responses, tails, noise_tails = survey
    layout, mesh, eps = operator.layout, operator.mesh, jnp.finfo(new.dtype).eps

    # The probes were sized by the iterate, so they are judged against it.
    assumed = component_values(layout, old) + before.stand_in
    ratios = component_values(layout, responses[0]) / assumed
    condition = largest(ratios)
    if not layout.is_scalar:
        condition = jnp.fmin(
            condition, largest(component_values(layout, responses[2]) / (assumed * before.amplification))
        )
    yardstick = _yardstick(layout, mesh, old, new, jnp.where(before.is_known, responses[0] / condition, 0), ratios)
    size, values = yardstick.size, layout.degree == 0

    rounding = _NOISE_ULPS * eps * (size[0] / assumed[0] if operator.z is None else before.is_known)
    noise = jnp.minimum(rounding * noise_tails / size[None], eps**_NOISE_CAP)
    own = tails[:, 0] / size[None]
    weights = _weight_errors(operator)

    sensitivity_sizes = _sensitivity_sizes(layout, mesh, sensitivities, size, component_values(layout, new))
    wanted = layout.is_state if mesh.padded else values
    sensitivity_errors = _largest(tails[:, 1:] / sensitivity_sizes[None] - noise[:, None], wanted[None, None])
    errors = jnp.maximum(_largest(own - noise, wanted[None]), weights)
    # A derivative may be singular at a breakpoint. Anywhere else, the narrowest panel is hiding a pole.
    is_break = largest(mesh.edges[:, None] == operator.problem.breakpoints[None])
    at_poles = jnp.where(mesh.splittable() | is_break[:-1] | is_break[1:], 0, errors) if mesh.padded else 0
    return Assessment(
        yardstick=yardstick,
        step=step,
        surprise=surprise,
        noise=rounding * responses[0],
        vanishes=component_values(layout, new) < eps**NEGLIGIBLE * component_values(layout, old),
        condition=condition,
        local_error=largest(jnp.maximum(jnp.maximum(_largest(own, values[None]), weights), at_poles)),
        global_error=_largest(responses[1] / size, values),
        panel_errors=jnp.where(mesh.splittable(), errors, 0),
        tails=tails,
        sensitivity_sizes=sensitivity_sizes,
        sensitivity_errors=sensitivity_errors,
    )


def verdict(solved: Solved, seen: Assessment, converged: Any, tol: jax.Array) -> jax.Array:
    # A mesh that resolves nothing can be nearly singular on its own account.
    is_singular = ~(seen.rounding_error <= tol) & ~(seen.local_error > GROSS_ERROR)
    return first_that_holds(
        [
            (~solved.is_finite, Status.NONFINITE),
            (is_singular, Status.SINGULAR),
            (~jnp.isfinite(solved.defect), Status.NOT_CONVERGED),
            (~converged & ~(seen.local_error > GROSS_ERROR), Status.NOT_CONVERGED),
            (~(seen.error <= tol) | ~converged, Status.UNRESOLVED),
        ],
        Status.SUCCESS,
    )


def _largest(errors: jax.Array, wanted: Any) -> jax.Array:
    return jnp.maximum(largest(jnp.where(wanted, errors, 0)), 0)


def _yardstick(
    layout: Layout, mesh: Mesh, old: jax.Array, new: jax.Array, natural: jax.Array, ratios: jax.Array
) -> Yardstick:
    """`natural` is the size that the terms of the equations would give each entry, were nothing to cancel."""
    eps, sizes = jnp.finfo(new.dtype).eps, jnp.maximum(old, new)
    values = component_values(layout, sizes)
    least = smallest(jnp.where(values > 0, values, jnp.inf))
    stand_in = jnp.where(values > 0, 0, jnp.where(jnp.isinf(least), 1, eps * least))
    floor, amplification = values + stand_in, jnp.ones_like(values)
    if not layout.is_scalar:
        lift = jnp.where(layout.is_parameter, 1, _LIFT).astype(new.dtype) * component_values(layout, natural)
        floor = jnp.fmax(floor, lift)
        amplification = jnp.fmax(ratios / smallest(jnp.where(ratios > 0, ratios, jnp.inf)), 1)
    size = with_floor(layout, sizes, floor, mesh.length)
    return Yardstick(jnp.stack([size, stand_in, amplification, values / floor]))


def _sensitivity_sizes(layout: Layout, mesh: Mesh, sizes: jax.Array, size: jax.Array, values: jax.Array) -> jax.Array:
    """Each sensitivity is measured against the solution's yardstick, rescaled to its own largest component."""
    yard = take(size, layout.value_of)
    ratio = largest(take(sizes, layout.value_of) / yard[None])[:, None]
    info, share = jnp.finfo(sizes.dtype), largest(values / yard)
    is_null = ratio <= info.eps**_NULL_SENSITIVITY * share
    # A null one may only have missed a narrow feature, so it keeps a yardstick: one that is too large for noise.
    null_size = size[None] * jnp.maximum(_NULL_YARDSTICK * share, info.tiny**0.25)
    return jnp.where(is_null, null_size, with_floor(layout, sizes, ratio * yard[None], mesh.length))


def _weight_errors(operator: Operator) -> jax.Array:
    """Each panel's error in the integrals of the constraints' weight functions."""
    mesh, weights = operator.mesh, [weight for weight in operator.weights if weight is not None]
    if not weights:
        return jnp.zeros(mesh.capacity, operator.problem.dtype)

    def on_panel(left: jax.Array, right: jax.Array) -> jax.Array:
        return jnp.array([_quadrature.weight_error(weight, left, right, operator.layout.terms) for weight in weights])

    errors, sizes = jnp.moveaxis(mesh.map(on_panel), -1, 0)
    whole = sizes.sum(axis=0, keepdims=True)
    return largest(jnp.where(whole > 0, errors / whole, 0))
