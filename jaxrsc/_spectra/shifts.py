"""Where to put the shift, once some values are known."""

import jax
import jax.numpy as jnp

from jaxrsc._spectra.wanted import Shift, Wanted
from jaxrsc._tracing.arrays import choose

_OFF_CENTRE = 0.37  # of the values' spacing, as `near` may well be an eigenvalue itself
_BEFORE_MIDDLE = 0.47  # of the way from the middle value to the last: the shift is this far on the other side
# Where the first value is far out, that way counts as the larger of these shares of the way to it, unless that is many
# times its own length. It never counts as less than the smaller, or the first value would be lost in rounding.
_FAR_OUT, _MANY = (1e-7, 1e-2), 1e3
_LEAST_SPREAD = 1e-4  # of the last one, should all values be nearly equal
_VARIED = 0.14  # from round to round, in case the shift has met an eigenvalue


def off_centre(wanted: Wanted, spacing: jax.Array) -> jax.Array:
    return wanted.centre + _OFF_CENTRE * spacing * jnp.where(wanted.direction == 0, 1, -wanted.direction)


def next_shift(wanted: Wanted, values: jax.Array, shift: Shift, rounds: jax.Array) -> Shift:
    """From the later half of the values, since the first may be far out on its own."""
    middle, last = values[wanted.count // 2 - 1], values[-1]
    varied = 1 + _VARIED * jnp.sin(rounds.astype(shift.spread.dtype))
    later, first = abs(last - middle), abs(middle - values[0])
    later = jnp.maximum(jnp.clip(_FAR_OUT[1] * first, later, _MANY * later), _FAR_OUT[0] * first)
    reach = jnp.where(wanted.is_from_an_end, later, wanted.distance(last))
    spread = jnp.maximum(reach, _LEAST_SPREAD * shift.spread) * varied
    from_end = middle - wanted.direction * _BEFORE_MIDDLE * spread
    point = jnp.where(wanted.is_from_an_end, from_end, off_centre(wanted, spread / wanted.count))
    moved = Shift(point if jnp.iscomplexobj(values) else point.real, spread)
    stays = Shift(shift.point + _OFF_CENTRE * varied * shift.spread / wanted.count, shift.spread)
    return choose(jnp.isfinite(spread), moved, stays)
