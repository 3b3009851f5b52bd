"""Order the eigenvalues, say which of them count as equal, and place the shift among the wanted ones.

The wanted values are the first k from the finite end of the spectrum, or else the k nearest to a centre. A search finds
`GUARDS` more, which are called guards.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._tracing.arrays import choose, pick

GUARDS = 3  # Extra values show the last wanted one's neighbours, and the rest of a triple value that k cuts.
_TILT = 0.55  # A bias of eps to this power outweighs rounding, so a conjugate or opposite pair has a fixed order.
_CLUSTERED = 0.46  # Within eps to this power, rounding mixes two values' modes too much for their derivatives.
# The error in a value near zero is relative to these fractions of the gap to its third neighbour, and of the mean gap.
NEAR_ZERO = 0.1, 1e-3

_OFF_CENTRE = 0.37  # The shift is this fraction of the values' spacing from a value, or from `near`, which may be one.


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


def are_within(values: jax.Array, distances: jax.Array) -> jax.Array:
    """Return, for each two values, whether they are nearer than the larger of their `distances`."""
    is_near = abs(values[:, None] - values[None]) <= jnp.maximum(distances[:, None], distances[None])
    return is_near | np.eye(len(values), dtype=bool)


def cluster_radii(scales: jax.Array) -> jax.Array:
    return jnp.finfo(scales.dtype).eps ** _CLUSTERED * scales


def as_real(vectors: jax.Array, dtype: np.dtype) -> jax.Array:
    """Convert eigenvectors to `dtype`, as Re v + Im v if that is real.

    Rounding may turn a double real eigenvalue into a conjugate pair. The sum keeps its two vectors independent.
    """
    return vectors if dtype.kind == "c" else vectors.real + vectors.imag


def scales_of(values: jax.Array, unit: jax.Array) -> jax.Array:
    """Return the size against which the error in each value is measured: |lam|, with a floor set by the gaps after it.

    Those before it do not count, as the first value may be far out alone. `unit` stands in if there are no gaps.
    """
    offsets = jnp.triu(abs(values[None] - values[:, None]))
    mean = jnp.where(jnp.isfinite(offsets), offsets, 0).max(axis=1) / len(values)
    mean = jnp.where(mean <= jnp.finfo(values.dtype).eps ** 0.5 * unit, unit, mean)
    onward = abs(jnp.pad(values[GUARDS:], (0, GUARDS), constant_values=jnp.nan) - values)
    return jnp.fmax(abs(values), jnp.fmax(NEAR_ZERO[0] * jnp.fmin(onward, GUARDS * mean), NEAR_ZERO[1] * mean))


def off_centre(wanted: Wanted, spacing: jax.Array) -> jax.Array:
    """Return a point for the shift that is near the centre, but not on it."""
    return wanted.centre + _OFF_CENTRE * spacing * jnp.where(wanted.direction == 0, 1, -wanted.direction)


def next_shift(wanted: Wanted, values: jax.Array, shift: Shift) -> Shift:
    """Return the shift for a finer mesh. From an end it lies amid the values, in the wider of two gaps between them."""
    middle = values[(wanted.k - 1) // 2 :][:3]
    gaps = jnp.diff(middle)
    amid = pick(middle[:-1] + _OFF_CENTRE * gaps, jnp.argmax(abs(gaps)))
    reach = jnp.nanmax(abs(values[(wanted.k - 1) // 2 :] - jnp.where(wanted.is_from_an_end, amid, wanted.centre)))
    point = jnp.where(wanted.is_from_an_end, amid, off_centre(wanted, reach / wanted.count))
    moved = Shift(point if jnp.iscomplexobj(values) else point.real, reach)
    return choose(reach > cluster_radii(shift.spread) + cluster_radii(abs(point)), moved, shift)
