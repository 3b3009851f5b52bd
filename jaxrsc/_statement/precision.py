"""Find a problem's dtype from its inputs and its functions."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Problem
from jaxrsc._tracing.modes import has_users_modes, without_users_modes
from jaxrsc._tracing.program import Program


def dtype_of(inputs: Iterable[Any], programs: Iterable[Program] = ()) -> np.dtype:
    """Complex if anything is, and 32-bit if every input that has a precision of its own is."""
    dtypes, is_complex = set(), False
    for leaf in jax.tree.leaves(list(inputs)):
        is_complex |= isinstance(leaf, complex)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact):
            is_complex |= leaf.dtype.kind == "c"
            dtypes |= set() if getattr(leaf, "weak_type", False) else {leaf.dtype}
    for program in programs:
        is_complex |= any(output.dtype.kind == "c" for output in jax.tree.leaves(program.graph.outputs))
        dtypes |= {dtype for dtype in program.graph.array_dtypes if jnp.issubdtype(dtype, jnp.inexact)}
    is_single = bool(dtypes) and all(jnp.finfo(dtype).bits <= 32 for dtype in dtypes)
    wanted = (np.complex64 if is_single else np.complex128) if is_complex else (np.float32 if is_single else np.float64)
    return np.dtype(jax.dtypes.canonicalize_dtype(wanted))


def with_settled_dtype(
    state: Callable[[Packing], tuple[Problem, Any]], packing: Packing, inputs: list[Any]
) -> tuple[Problem, Any]:
    """Call `state`, and again if tracing shows that the functions are complex or close over another precision."""
    packing = dataclasses.replace(packing, dtype=dtype_of(inputs))
    is_trial = has_users_modes()  # strict promotion would refuse the very mixtures that show the dtype
    with without_users_modes() if is_trial else contextlib.nullcontext():
        problem, extra = stated = state(packing)
    programs = [
        problem.equation,
        problem.constraints,
        *(own.conditions for own in problem.interfaces),
        *jax.tree.leaves(extra, is_leaf=lambda x: isinstance(x, Program)),
    ]
    dtype = dtype_of(inputs, [program for program in programs if isinstance(program, Program)])
    return stated if dtype == packing.dtype and not is_trial else state(dataclasses.replace(packing, dtype=dtype))
