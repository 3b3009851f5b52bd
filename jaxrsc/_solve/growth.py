"""Find a mode that grows too fast for the mesh to show it.

On a panel that is far too long for a mode exp(rate x), collocation makes it neither grow nor decay. If the data hardly
excite the mode, the solution then looks resolved and well conditioned, whether or not the true one blows up. So the
equation is slowed down on such panels: each partial derivative a_k = dF/du^(k) becomes a_k / s^k, which multiplies
every rate by s < 1 and keeps its sign. The factor s then climbs a geometric sequence, the *ladder*, towards 1. From
rung to rung the condition number changes by a power of their ratio, unless the constraints fail to hold a mode that
grows: then it rises exponentially.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Index
from jaxrsc._discrete.operator import Operator
from jaxrsc._linalg.factors import small_inverse
from jaxrsc._solve.estimate import Scales
from jaxrsc._solve.status import Flag
from jaxrsc._tracing.arrays import largest, take, total
from jaxrsc._tracing.batching import batch_any

_MOST_FOLDS = 32  # n points show the most growth, exp(n), in a mode that makes n e-folds across them. This is ample.
# Fewer points show growth over a narrower range of rates. Each row has the least n to which it applies, the ratio of
# two rungs, and the factor by which the first rung lies below n e-folds.
_RUNGS = ((24, 8, 8), (12, 4, 4), (0, 2, 8))
_RISES = (50, 1e3)  # A rise in the condition number by exp(n / 3), clipped to these bounds, counts as growth.
_ONSET, _STEEP_RISE = 1.5, 6  # On the closest rungs, two rises in a row by these factors count as growth too.
_LAST_RUNG = 0.5  # With s = 1 a solve would show the problem's own condition number, which has been judged already.
_BALANCING_STEPS = 6  # Each step of the power method about halves the decades by which a system's bound is loose.


class Ladder(NamedTuple):
    """The members of a batch climb together, so that those which share a matrix also share it on each rung."""

    slowing: jax.Array | np.ndarray  # (capacity,): the factor s for the next solve, which is 1 off the ladder.
    steepness: jax.Array | np.ndarray  # (capacity,)
    folds: jax.Array | np.ndarray  # The e-folds of the fastest mode across a panel on this rung; 0 off the ladder.
    conditions: jax.Array | np.ndarray  # (2,): the condition numbers on the two rungs before.
    is_growing: Flag

    @property
    def is_climbing(self) -> jax.Array | np.ndarray:
        return self.folds > 0


def off_ladder(capacity: int, dtype: np.dtype) -> Ladder:
    ones = np.ones(capacity, dtype)
    return Ladder(ones, 0 * ones, np.zeros((), dtype), np.full(2, np.inf, dtype), np.False_)


def steepness(operator: Operator, scales: Scales, when: Flag | bool = True) -> jax.Array:
    """Bound the e-folds of the fastest mode across each panel, over n. Above 1, the panel is too long for it.

    The roots of det sum_k a_k rate^k = 0 are about max_b |a_(m-b) / a_m|^(1/b) at most, as in Fujiwara's bound for a
    polynomial. A system is first solved for its highest derivatives. Its rows are then summed with a weight for each
    component, and a few steps of the power method make the bound tight, whatever the units. The weights start as the
    components' sizes or, for one unknown and its fluxes, as 1, so that a batch of loads shares every rung's matrix.
    """
    layout, mesh = operator.layout, operator.mesh

    def on_panel(index: Index) -> jax.Array:
        partials = layout.localised(operator.evaluation(index).partials, mesh.width(index))
        leading, *lower = (layout.leading(partials, below) for below in range(max(layout.orders) + 1))
        if layout.is_scalar:  # For a complex unknown, these are sums over its two parts.
            terms = [total(abs(own[:1]), axis=1)[None] / total(abs(leading[:1]), axis=1)[None] for own in lower]
        else:
            terms = [abs(total(small_inverse(leading)[:, :, None] * own[None], axis=1)) for own in lower]

        def rates_for(weights: jax.Array) -> jax.Array:
            roots = (_root(total(own * weights[None], axis=1) / weights, below) for below, own in enumerate(terms, 1))
            return functools.reduce(jnp.maximum, roots)

        def balanced(_: jax.Array, weights: jax.Array) -> jax.Array:
            return weights * jnp.sqrt(jnp.maximum(rates_for(weights), 1))

        weights = jnp.ones_like(terms[0][0])
        if not layout.has_one_unit:
            weights *= take(scales.size, (layout.degree == 0) & ~layout.is_parameter)[:, None]
        if len(weights) > 1:
            weights = lax.fori_loop(0, _BALANCING_STEPS, balanced, weights)
        rates = largest(rates_for(weights), axis=0)
        # This is their mean over the panel, by the Gauss–Chebyshev rule. A zero of a_m on a node is left out.
        shares = (1 - chebyshev.nodes(layout.n, rates.dtype) ** 2) ** 0.5 * (math.pi / (2 * layout.n))
        return jnp.where(jnp.isfinite(rates), rates * shares, 0).sum() / layout.n

    found = mesh.stack(on_panel, when=when if mesh.capacity > 1 else True)
    return jnp.where(when & (found > 0), jnp.minimum(found, 1 / jnp.finfo(found.dtype).eps), 0)


def first_rung(n: int, steepness: jax.Array, is_wanted: Flag = np.True_) -> Ladder:
    """Start where no mode grows much, or stay off the ladder if no panel is too long."""
    is_needed = batch_any(is_wanted & (largest(steepness) > 1))
    folds = jnp.where(is_needed, min(n, _MOST_FOLDS) / _rungs(n)[1], 0).astype(steepness.dtype)
    return Ladder(_slowing(n, steepness, folds), steepness, folds, jnp.full(2, jnp.inf, folds.dtype), np.False_)


def next_rung(n: int, ladder: Ladder, condition: jax.Array, is_wanted: Flag = np.True_) -> Ladder:
    """Return the next rung, given the condition number of the solve with `ladder.slowing`."""
    rise = np.clip(math.exp(min(n, _MOST_FOLDS) / 3), *_RISES).item()
    before, last = jnp.maximum(ladder.conditions, 1)
    is_growing = ladder.is_growing | (~(condition <= rise * last) & jnp.isfinite(last))
    if (ratio := _rungs(n)[0]) == 2:  # So few points may never show that rise. A resonance rises steeply only once.
        is_growing |= (last > _ONSET * before) & (condition > _STEEP_RISE * last)
    goes_on = batch_any(is_wanted & ~is_growing & (ladder.slowing < _LAST_RUNG).any())
    folds, conditions = jnp.where(goes_on, ladder.folds * ratio, 0), jnp.stack([ladder.conditions[1], condition])
    return Ladder(_slowing(n, ladder.steepness, folds), ladder.steepness, folds, conditions, is_growing)


def _rungs(n: int) -> tuple[int, int]:
    return next((ratio, start) for least, ratio, start in _RUNGS if n >= least)


def _slowing(n: int, steepness: jax.Array | np.ndarray, folds: jax.Array) -> jax.Array:
    slowing = jnp.minimum(folds / (n * steepness), jnp.maximum(1 / steepness, _LAST_RUNG))
    return jnp.where((steepness > 1) & (folds > 0), slowing, 1)


def _root(ratio: jax.Array, degree: int) -> jax.Array:
    return jnp.sqrt(ratio) if degree == 2 else ratio ** (1 / degree)
