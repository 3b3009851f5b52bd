"""Which eigenvalues are wanted, and which of a projection's Ritz values those are."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._tracing.arrays import choose, pick

# ----------------------------------------------------------------------------------------------------------------------
# Which eigenvalues are wanted, and which of a projection's Ritz values those are.


GUARDS = 3  # values found beyond those wanted: they show the last one's neighbours, and the rest of a cut triplet
_TILT = 0.55  # eps to this power outweighs rounding, so that a conjugate or opposite pair always comes in one order
_INFINITE_ULPS = 1e3  # a Ritz value within this of zero, beside the largest, stands for an infinite eigenvalue
_DEEPER = 1.5  # an unresolved mode's value may lie this much further from the shift than its well's floor
_FAR = 3  # times the distance from the shift that holds as many values as are sought
# The error in a value near zero is relative to these shares of the way to its third neighbour, and of the mean spacing.
_NEAR_ZERO = 0.1, 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wanted:
    centre: Any  # `near`, or zero
    direction: Any  # 1, -1, 1j or -1j: where the spectrum runs off; 0 if both ways, or if that is not known
    k: int = dataclasses.field(metadata={"static": True})
    is_near: bool = dataclasses.field(metadata={"static": True})

    @property
    def count(self) -> int:
        return self.k + GUARDS

    @property
    def is_from_an_end(self) -> Any:
        return (self.direction != 0) & (not self.is_near)

    def along(self, values: jax.Array) -> jax.Array:
        return (values * jnp.conj(self.direction)).real

    def first_of(self, values: jax.Array) -> jax.Array:
        """The one furthest towards the finite end, NaN aside."""
        return pick(values.ravel(), jnp.argmin(jnp.nan_to_num(self.along(values.ravel()), nan=jnp.inf)))

    def distance(self, values: jax.Array) -> jax.Array:
        return abs(values - self.centre)

    def rank(self, values: jax.Array) -> jax.Array:
        """The least is wanted first. Of two that tie, that is the upper one, or else the right one."""
        tilt, offsets = jnp.finfo(values.dtype).eps ** _TILT, values - self.centre
        leaning = tilt * (offsets.imag + offsets.real / np.pi)
        return jnp.where(self.is_from_an_end, self.along(values), self.distance(values)) - leaning


class Shift(NamedTuple):
    """The eigenvalue lam becomes theta = spread / (lam - point), so that those near the point are the largest."""

    point: jax.Array
    spread: jax.Array  # about the distance to the wanted values; real


def choose_wanted(
    wanted: Wanted, shift: Shift, theta: jax.Array, is_sound: Any, is_rough: Any, onset: Any = None
) -> tuple[jax.Array, jax.Array]:
    """The places of the wanted Ritz values, and their eigenvalues: complex, and NaN if there are too few.

    Collocation can make eigenvalues beyond the finite end, which run away as the mesh is refined. They are far off,
    rough, and before or far beside the `onset`: the first local value, which by default is at the shift.
    """
    spare = (0, max(wanted.count - len(theta), 0))
    sizes = jnp.where(is_sound, abs(theta), 0)
    last = lax.top_k(jnp.pad(sizes, spare), wanted.count)[0][-1]
    if onset is not None:
        offsets, depth = shift.spread / theta * jnp.conj(wanted.direction), wanted.along(shift.point - onset)
        is_rough &= ~((offsets.real >= -_DEEPER * depth) & (abs(offsets.imag) * last <= _FAR * shift.spread))
    counts = (sizes > _INFINITE_ULPS * jnp.finfo(sizes.dtype).eps * sizes.max()) & ~(is_rough & (_FAR * sizes < last))
    values = jnp.where(counts, shift.point + shift.spread / theta, jnp.nan)
    ranks = jnp.pad(jnp.where(counts, -wanted.rank(values), -jnp.inf), spare, constant_values=-jnp.inf)
    places = lax.top_k(ranks, wanted.count)[1]
    return jnp.minimum(places, len(theta) - 1), pick(jnp.pad(values, spare, constant_values=jnp.nan), places)


def as_real(vectors: jax.Array, dtype: np.dtype) -> jax.Array:
    """Rounding may turn a double real eigenvalue into a conjugate pair. This keeps its two vectors independent."""
    return vectors if dtype.kind == "c" else vectors.real + vectors.imag


def scales_of(values: jax.Array, shift: Shift) -> jax.Array:
    """What the error in each value is relative to."""
    offsets = abs(values - values[0])
    mean = jnp.where(jnp.isfinite(offsets), offsets, 0).max() / len(values)
    mean = jnp.where(mean <= jnp.finfo(values.dtype).eps ** 0.5 * shift.spread, shift.spread, mean)  # all may be one
    onward = abs(jnp.pad(values[GUARDS:], (0, GUARDS), constant_values=jnp.nan) - values)
    return jnp.fmax(abs(values), jnp.fmax(_NEAR_ZERO[0] * jnp.fmin(onward, GUARDS * mean), _NEAR_ZERO[1] * mean))


# ----------------------------------------------------------------------------------------------------------------------
# Where to put the shift, once some values are known.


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
