"""A traced result that is on one panel or on many, before it is known which."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._tracing.batching import batch_maximum
from jaxrsc._tracing.leaves import frozen_unless


class Either(NamedTuple):
    """Two `Function`s. The one that does not count may be NaN, or even uninitialised."""

    is_smooth: jax.Array
    smooth: Any  # on one panel
    padded: Any

    def read(self, read: Callable[..., jax.Array], other: Any) -> jax.Array:
        """`read(u, other)`. While all members of a batch are smooth, nothing padded is touched."""

        def from_both() -> jax.Array:
            smooth = read(*frozen_unless(self.is_smooth, (self.smooth, other)))
            return jnp.where(self.is_smooth, smooth, read(*frozen_unless(~self.is_smooth, (self.padded, other))))

        is_anyone_padded = batch_maximum((~self.is_smooth).astype(jnp.int32)) > 0
        return lax.cond(is_anyone_padded, from_both, lambda: read(self.smooth, other))

    def merged(self) -> Any:
        """As one padded `Function`."""
        is_smooth, smooth, padded = self
        spare = [(0, len(padded._forms) - 1)] + [(0, 0)] * (padded._forms.ndim - 1)
        edges = jnp.where(np.arange(len(padded._edges)) == 0, smooth._edges[0], smooth._edges[1])
        return dataclasses.replace(
            padded,
            _forms=jnp.where(is_smooth, jnp.pad(smooth._forms, spare), padded._forms),
            _edges=jnp.where(is_smooth, edges, padded._edges),
            _count=jnp.where(is_smooth, 1, padded._count),
        )
