"""Find a mode that grows too fast for the mesh to show it.

On a panel that is far too long for a mode exp(rate x), collocation makes it neither grow nor decay. If the data hardly
excite the mode, the solution then looks resolved and well conditioned, whether or not the true one blows up. So the
equation is slowed down on such panels: each slope a_k becomes a_k / s^k, which multiplies every rate by s < 1 and keeps
its sign. The factor s then climbs a *ladder* towards 1. From rung to rung the condition number changes by a power of
their ratio, unless the constraints fail to hold a mode that grows: then it rises exponentially.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.operator import Operator
from jaxrsc._solve.estimate import Scales
from jaxrsc._tracing.arrays import Array, largest, take, total
from jaxrsc._tracing.batching import batch_any

_MOST_FOLDS = 32  # n points show the most growth, exp(n), in a mode that makes n e-folds across them; this is ample
# Fewer points show growth over a narrower range of rates. From each number of points on, these are the ratio of two
# rungs, and how many times below n e-folds the first one lies.
_RUNGS = ((24, 8, 8), (12, 4, 4), (0, 2, 8))
_ONSET, _STEEP_RISE = 1.5, 6  # on the closest rungs, two rises in a row by these factors count as growth too
_LAST_RUNG = 0.5  # the whole rates would show the problem's own condition number, which has been judged already
_RISES = (50, 1e3)  # bounds on the rise that counts as growth, which is otherwise exp(n / 3)
_BALANCING_STEPS = 3


class Ladder(NamedTuple):
    """The members of a batch climb together, so that those which share a matrix also share it on each rung."""

    slowing: Array  # (capacity,): the factor s for the next solve, which is 1 off the ladder
    steepness: Array  # (capacity,)
    folds: Array  # that the fastest mode makes across a panel on this rung; 0 off the ladder
    conditions: Array  # (2,): on the two rungs before
    is_growing: Array

    @property
    def is_climbing(self) -> Array:
        return self.folds > 0


def off_ladder(capacity: int, dtype: np.dtype) -> Ladder:
    ones = np.ones(capacity, dtype)
    return Ladder(ones, 0 * ones, np.zeros((), dtype), np.full(2, np.inf, dtype), np.False_)


def steepness(operator: Operator, scales: Scales, when: Array | bool = True) -> jax.Array:
    """Bound the e-folds of the fastest mode across each panel, over n. Above 1, the panel is too long for it.

    The roots of det sum_k a_k rate^k = 0 are about max_b |a_(m-b) / a_m|^(1/b) at most, as in Fujiwara's bound for a
    polynomial. A system's rows are summed with a weight for each component. These start as its size, and a few steps
    of the power method make the bound tight, whatever the units.
    """
    layout, mesh = operator.layout, operator.mesh

    def on_panel(index: jax.Array) -> jax.Array:
        partials = layout.localised(operator.evaluation(index).partials, mesh.width(index))
        terms = [abs(layout.leading(partials, below)) for below in range(max(layout.orders) + 1)]

        def rates_for(weights: Array) -> tuple[jax.Array, jax.Array]:
            leading, *lower = (total(own * weights[None], axis=1) for own in terms)
            leading = jnp.where(leading > 0, leading, jnp.inf)
            roots = (_root(own / leading, below) for below, own in enumerate(lower, 1))
            return functools.reduce(jnp.maximum, roots, jnp.zeros_like(leading)), leading

        weights: Array = np.ones((layout.components, 1), scales.size.dtype)
        if not layout.is_scalar:
            weights = take(scales.size, (layout.degree == 0) & ~layout.is_parameter)[:, None]
            for _ in range(_BALANCING_STEPS):
                rates, leading = rates_for(weights)
                weights *= jnp.sqrt(jnp.maximum(weights * total(terms[0] * (rates / leading)[:, None], axis=0), 1))
        rates = largest(rates_for(weights)[0], axis=0)
        return (rates * chebyshev.fejer_weights(layout.n, rates.dtype)).sum() / (2 * layout.n)

    found = mesh.stack(on_panel, when=when if mesh.padded else True)
    return jnp.where(when & (found > 0), jnp.minimum(found, 1 / jnp.finfo(found.dtype).eps), 0)


def first_rung(n: int, steepness: jax.Array, is_wanted: Array = np.True_) -> Ladder:
    """Start where no mode grows much, or stay off the ladder if no panel is too long."""
    is_needed = batch_any(is_wanted & (largest(steepness) > 1))
    folds = jnp.where(is_needed, min(n, _MOST_FOLDS) / _rungs(n)[1], 0).astype(steepness.dtype)
    return Ladder(_slowing(n, steepness, folds), steepness, folds, jnp.full(2, jnp.inf, folds.dtype), np.False_)


def next_rung(n: int, ladder: Ladder, condition: jax.Array, is_wanted: Array = np.True_) -> Ladder:
    """Go on from a solve with `ladder.slowing`, which had this condition number."""
    rise = np.clip(math.exp(min(n, _MOST_FOLDS) / 3), *_RISES).item()
    before, last = jnp.maximum(ladder.conditions, 1)
    is_growing = ladder.is_growing | (~(condition <= rise * last) & jnp.isfinite(last))
    if (ratio := _rungs(n)[0]) == 2:  # So few points may peak below that rise. A resonance rises steeply only once.
        is_growing |= (last > _ONSET * before) & (condition > _STEEP_RISE * last)
    goes_on = batch_any(is_wanted & ~is_growing & (ladder.slowing < _LAST_RUNG).any())
    folds, conditions = jnp.where(goes_on, ladder.folds * ratio, 0), jnp.stack([ladder.conditions[1], condition])
    return Ladder(_slowing(n, ladder.steepness, folds), ladder.steepness, folds, conditions, is_growing)


def _rungs(n: int) -> tuple[int, int]:
    return next((ratio, start) for least, ratio, start in _RUNGS if n >= least)


def _slowing(n: int, steepness: jax.Array, folds: jax.Array) -> jax.Array:
    slowing = jnp.minimum(folds / (n * steepness), jnp.maximum(1 / steepness, _LAST_RUNG))
    return jnp.where((steepness > 1) & (folds > 0), slowing, 1)


def _root(ratio: jax.Array, degree: int) -> jax.Array:
    return jnp.sqrt(ratio) if degree == 2 else ratio ** (1 / degree)
