"""Check the parameter of a branch."""

from typing import Any

import jax
import numpy as np

from jaxrsc._statement.signatures import check_args


def check_parameter(args: Any) -> None:
    check_args(args)
    if not len(args):
        raise ValueError("`args` must begin with the parameter's first value, as in args=(1.0,), but is empty.")
    value = args[0] if isinstance(args[0], jax.core.Tracer) else np.asarray(args[0])
    if value.ndim or value.dtype.kind not in "iuf" or not (isinstance(value, jax.core.Tracer) or np.isfinite(value)):
        raise ValueError(f"`args[0]` is the parameter, and must be one finite real number, not {args[0]!r}.")
