"""A tqdm bar driven from inside a compiled loop."""

import itertools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxrsc._arguments.extras import import_tqdm

_HANDLE = jax.ShapeDtypeStruct((), np.int32)
_handles = itertools.count()
_open_bars: dict[int, Any] = {}


@dataclass(frozen=True)
class Progress:
    """Each run opens its own bar and passes its handle from call to call, which keeps the calls in order.

    When not `shown`, it adds no callback to the compiled program.
    """

    shown: bool
    total: int

    def open(self) -> Array:
        return io_callback(_open, _HANDLE, self.total) if self.shown else jnp.int32(0)

    def show(self, handle: Array, steps: Array, loss: Array) -> Array:
        return io_callback(_show, _HANDLE, handle, steps, loss) if self.shown else handle

    def close(self, handle: Array) -> None:
        if self.shown:
            io_callback(_close, None, handle)


def _open(total: Any) -> np.int32:
    handle = next(_handles)
    _open_bars[handle] = import_tqdm()(total=int(total), desc="fit", unit="step")
    return np.int32(handle)


def _show(handle: Any, steps: Any, loss: Any) -> Any:
    bar = _open_bars[int(handle)]
    bar.set_postfix_str(f"loss={float(loss):.6g}", refresh=False)
    bar.update(int(steps) - bar.n)
    return handle


def _close(handle: Any) -> None:
    bar = _open_bars.pop(int(handle))
    bar.total = bar.n  # a fit that stops early is finished, not interrupted
    bar.close()
