"""A traced result that is on one panel or on many, before it is known which."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._tracing.batching import batch_any, where_needed
from jaxrsc._tracing.leaves import frozen_unless, moving_leaves, split_leaves
from jaxrsc._tracing.modes import in_own_modes
from jaxrsc._tracing.uninitialised import ignoring

Read = Callable[..., jax.Array]


class Either(NamedTuple):
    """Two `Function`s. The one that does not count may be NaN, or even uninitialised."""

    is_smooth: jax.Array
    smooth: Any  # on one panel
    padded: Any

    def read(self, read: Read, other: Any) -> jax.Array:
        """`read(u, other)`. While all members of a batch are smooth, nothing padded is read."""
        # Differentiating a `scan` strips the custom rules from its body, but for those inside a checkpoint.
        return jax.checkpoint(functools.partial(_read, read), prevent_cse=False)(self, other)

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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _read(read: Read, u: Either, other: Any) -> jax.Array:
    """The members on many panels take turns, so that a few do not slow the rest."""
    return jnp.where(u.is_smooth, read(u.smooth, other), where_needed(read)(~u.is_smooth, u.padded, other))


@functools.partial(_read.defjvp, symbolic_zeros=True)
@in_own_modes
def _read_jvp(read: Read, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Taking turns has no reverse mode, so for a derivative all members read both, if any must."""
    changes = moving_leaves(tangents)
    here, rebuild = split_leaves(primals, tuple(changes))

    def from_smooth(u: Either, other: Any) -> jax.Array:
        return ignoring(u.padded._forms, read(u.smooth, other))

    def from_both(u: Either, other: Any) -> jax.Array:
        smooth = read(*frozen_unless(u.is_smooth, (u.smooth, other)))
        return jnp.where(u.is_smooth, smooth, read(*frozen_unless(~u.is_smooth, (u.padded, other))))

    def together(u: Either, other: Any) -> jax.Array:
        is_anyone_padded = batch_any(~u.is_smooth)
        # Without the checkpoint, the smooth branch would clear room for all that the other keeps for reverse mode.
        lean = jax.checkpoint(from_both, prevent_cse=False)
        return lax.cond(is_anyone_padded, lean, from_smooth, u, other)

    return jax.jvp(lambda moved: together(*rebuild(moved)), (here,), (list(changes.values()),))
