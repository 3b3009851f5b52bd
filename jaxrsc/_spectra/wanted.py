"""Order the eigenvalues, pick the wanted ones from a projection's Ritz values, and place the shift among them.

The wanted values are the first k from the finite end of the spectrum, or else the k nearest to a centre. A search finds
`GUARDS` more, which are called guards.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._tracing.arrays import choose, pick

GUARDS = 3  # Extra values show the last wanted one's neighbours, and the rest of a triple value that k cuts.
_TILT = 0.55  # A bias of eps to this power outweighs rounding, so a conjugate or opposite pair has a fixed order.
_INFINITE_ULPS = 1e3  # A theta within this many ulps of zero, relative to the largest, is an infinite eigenvalue.
_DEEPER = 1.5  # An unresolved mode's value may lie this many times further from the shift than its well's floor.
_FAR = 3  # A value is far off beyond this many times the radius, about the shift, that holds `count` values.
# The error in a value near zero is relative to these fractions of the gap to its third neighbour, and of the mean gap.
_NEAR_ZERO = 0.1, 1e-3

_OFF_CENTRE = 0.37  # The shift is this fraction of the values' spacing from `near`, which may itself be an eigenvalue.
_BEFORE_MIDDLE = 0.47  # From an end, the shift lies this fraction of the spread before the middle value.
# The spread is the distance from the middle value to the last. If the first value is far out, the spread is raised to
# the larger of these fractions of the distance to it, but by a factor of `_MANY` at most. It is never below the smaller
# fraction, or the first value would be lost in rounding.
_FAR_OUT, _MANY = (1e-7, 1e-2), 1e3
_LEAST_SPREAD = 1e-4  # The spread shrinks by no more than this factor in a round, even if the values are all equal.
_VARIED = 0.14  # The spread varies by this fraction from round to round, in case the shift has met an eigenvalue.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wanted:
    """Which eigenvalues to find, and in what order."""

    centre: jax.Array | np.ndarray  # The user's `near`, or zero.
    direction: Any  # Where the spectrum runs off: 1, -1, 1j or -1j; 0 if both ways or unknown; None before `survey`.
    k: int = dataclasses.field(metadata={"static": True})
    is_near: bool = dataclasses.field(metadata={"static": True})

    @property
    def count(self) -> int:
        return self.k + GUARDS

    @property
    def is_from_an_end(self) -> jax.Array:
        return (self.direction != 0) & (not self.is_near)

    def along(self, values: jax.Array) -> jax.Array:
        """Return each value's coordinate in the direction in which the spectrum runs off."""
        return (values * jnp.conj(self.direction)).real

    def first_of(self, values: jax.Array) -> jax.Array:
        """Return the value that lies furthest towards the finite end, ignoring NaN."""
        return pick(values.ravel(), jnp.argmin(jnp.nan_to_num(self.along(values.ravel()), nan=jnp.inf)))

    def distance(self, values: jax.Array) -> jax.Array:
        return abs(values - self.centre)

    def rank(self, values: jax.Array) -> jax.Array:
        """Return a key that sorts the wanted values first. Ties go to the larger imaginary part, then real part."""
        tilt, offsets = jnp.finfo(values.dtype).eps ** _TILT, values - self.centre
        leaning = tilt * (offsets.imag + offsets.real / np.pi)
        return jnp.where(self.is_from_an_end, self.along(values), self.distance(values)) - leaning


class Shift(NamedTuple):
    """The eigenvalue lam becomes theta = spread / (lam - point), so that those near the point are the largest."""

    point: jax.Array
    spread: jax.Array  # It is real, and about the distance to the wanted values.


def choose_wanted(
    wanted: Wanted,
    shift: Shift,
    theta: jax.Array,
    is_sound: ArrayLike,
    is_rough: jax.Array,
    onset: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Return the indices of the wanted Ritz values, and their eigenvalues, which are complex, or NaN if too few.

    Collocation can make spurious eigenvalues beyond the finite end, which run away as the mesh is refined. A value is
    dropped as spurious if it is far off, its mode is rough, and it lies before the `onset` or far to the side. The
    onset is the first local value (see `dispersion`); without one, the first two conditions are enough.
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
    """Convert eigenvectors to `dtype`, as Re v + Im v if that is real.

    Rounding may turn a double real eigenvalue into a conjugate pair. The sum keeps its two vectors independent.
    """
    return vectors if dtype.kind == "c" else vectors.real + vectors.imag


def scales_of(values: jax.Array, shift: Shift) -> jax.Array:
    """Return the size against which the error in each value is measured: |lam|, with a floor set by the gaps."""
    offsets = abs(values - values[0])
    mean = jnp.where(jnp.isfinite(offsets), offsets, 0).max() / len(values)
    mean = jnp.where(mean <= jnp.finfo(values.dtype).eps ** 0.5 * shift.spread, shift.spread, mean)  # All are equal.
    onward = abs(jnp.pad(values[GUARDS:], (0, GUARDS), constant_values=jnp.nan) - values)
    return jnp.fmax(abs(values), jnp.fmax(_NEAR_ZERO[0] * jnp.fmin(onward, GUARDS * mean), _NEAR_ZERO[1] * mean))


def off_centre(wanted: Wanted, spacing: jax.Array) -> jax.Array:
    """Return a point for the shift that is near the centre, but not on it."""
    return wanted.centre + _OFF_CENTRE * spacing * jnp.where(wanted.direction == 0, 1, -wanted.direction)


def next_shift(wanted: Wanted, values: jax.Array, shift: Shift, rounds: jax.Array | np.int32) -> Shift:
    """Return the next round's shift. It follows the later half of the values, as the first may be far out alone."""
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
