"""Which eigenvalues are wanted, and which of a projection's Ritz values those are."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.layout import Layout
from jaxrsc._tracing.arrays import pick

GUARDS = 3  # values found beyond those wanted: they show the last one's neighbours, and the rest of a cut triplet
_TILT = 0.55  # eps to this power outweighs rounding, so that a conjugate or opposite pair always comes in one order
_INFINITE_ULPS = 1e3  # a Ritz value within this of zero, beside the largest, stands for an infinite eigenvalue
_FAR = 3  # times the distance from the shift that holds as many values as are sought
_ROUGH = 1e-3  # of a mode's energy: with more in its top third, it is made by the grid
_LEAST_SCALE = 0.1  # of the mean spacing: the error in a value nearer to zero is relative to that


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


def choose(wanted: Wanted, shift: Shift, theta: jax.Array, is_sound: Any, is_rough: Any) -> tuple[jax.Array, jax.Array]:
    """The places of the wanted Ritz values, and their eigenvalues: complex, and NaN if there are too few.

    Collocation can make eigenvalues beyond the finite end, which run away as the mesh is refined. They are far off,
    and rough. A true one is not both on a mesh that passes the checks in `hidden`.
    """
    spare = (0, max(wanted.count - len(theta), 0))
    sizes = jnp.where(is_sound, abs(theta), 0)
    last = lax.top_k(jnp.pad(sizes, spare), wanted.count)[0][-1]
    counts = (sizes > _INFINITE_ULPS * jnp.finfo(sizes.dtype).eps * sizes.max()) & ~(is_rough & (_FAR * sizes < last))
    values = jnp.where(counts, shift.point + shift.spread / theta, jnp.nan)
    ranks = jnp.pad(jnp.where(counts, -wanted.rank(values), -jnp.inf), spare, constant_values=-jnp.inf)
    places = lax.top_k(ranks, wanted.count)[1]
    return jnp.minimum(places, len(theta) - 1), pick(jnp.pad(values, spare, constant_values=jnp.nan), places)


def are_rough(layout: Layout, vectors: jax.Array) -> jax.Array:
    """Each row of `vectors` holds the unknowns of one panel after another."""
    blank = np.zeros(layout.size, bool)
    for form in layout.forms(blank):  # type: ignore[arg-type]
        form[..., -(layout.n // 3 or 1) :] = True  # type: ignore[index]
    energy = (vectors * vectors.conj()).real
    return jnp.where(np.resize(blank, vectors.shape[1])[None], energy, 0).sum(axis=1) > _ROUGH * energy.sum(axis=1)


def as_real(vectors: jax.Array, dtype: np.dtype) -> jax.Array:
    """Rounding may turn a double real eigenvalue into a conjugate pair. This keeps its two vectors independent."""
    return vectors if dtype.kind == "c" else vectors.real + vectors.imag


def scales_of(values: jax.Array, shift: Shift) -> jax.Array:
    """What the error in each value is relative to."""
    offsets = abs(values - values[0])
    spacing = jnp.where(jnp.isfinite(offsets), offsets, 0).max() / len(values)
    is_one_value = spacing <= jnp.finfo(values.dtype).eps ** 0.5 * shift.spread
    return jnp.fmax(abs(values), _LEAST_SCALE * jnp.where(is_one_value, shift.spread, spacing))
