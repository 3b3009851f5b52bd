"""Trace and check a problem as the user states it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._arguments.domain import Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Problem
from jaxrsc._statement.constraints import trace_constraints
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.degree import Degree, output_degrees
from jaxrsc._tracing.flat_roots import with_flat_roots
from jaxrsc._tracing.modes import has_users_modes, without_users_modes
from jaxrsc._tracing.pointwise import check_derivatives, guard_domain, trace_pointwise
from jaxrsc._tracing.program import Program

NAMES = ("equation", "constraints")  # what errors call the two functions


class _Derivatives(tuple):  # type: ignore[type-arg]
    """u, u', u'', ... at one point. An array would clamp an index past the order without a word."""

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, int) and k >= len(self):
            raise ValueError(f"`equation` uses u[{k}], but `order` is {len(self) - 1}. u[k] is the k-th derivative.")
        return jnp.stack(super().__getitem__(k)) if isinstance(k, slice) else super().__getitem__(k)

    def __call__(self, *_: Any) -> None:
        raise TypeError("In `equation`, u is not a function: write u[0] for its value at x and u[k] for a derivative.")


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


def state_problem(
    equation: Callable[..., Any],
    constraints: Callable[..., Any],
    packing: Packing,
    domain: Domain,
    n: int,
    *,
    samples: tuple[Any, ...] = (),
    continued: bool = False,
    names: tuple[str, str] = NAMES,
) -> Problem:
    """Trace `equation(x, u, parameters, samples, homotopy)` and `constraints(u, parameters, homotopy)`."""

    def like(shape: tuple[int, ...], dtype: np.dtype = packing.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    def at_point(derivatives: list[Any], parameters: Any, x: jax.Array, data: Any, homotopy: Any) -> list[jax.Array]:
        u = packing.present([_Derivatives(own) for own in derivatives])
        try:
            return _as_residuals(equation(x, u, parameters, data, homotopy), packing)
        except (IndexError, TypeError, ValueError) as error:
            if "_Derivatives" in str(error):
                raise TypeError("In `equation`, u lists the derivatives: write u[0] for the value itself.") from error
            if "`" not in str(error) and packing.shapes == ((),):
                error.add_note("In `equation`, each u[k] is a scalar. For a vector, give a `guess` of its shape.")
            raise

    derivatives = [[like(shape)] * (order + 1) for order, shape in zip(packing.orders, packing.shapes, strict=True)]
    parameters = packing.parameter_tree.unflatten([like(shape) for shape in packing.parameter_shapes])
    real = like((), packing.real_dtype)
    homotopy, data = real if continued else None, tuple(like((), array.dtype) for array in samples)
    traced_equation = trace_pointwise(names[0], at_point, derivatives, parameters, real, data, homotopy)
    traced_constraints, readings = trace_constraints(names[1], constraints, packing, domain, parameters, homotopy)

    count = len(packing.parameter_shapes)
    unknowns = sum(map(len, derivatives)) + count  # the flat arguments before x
    check_derivatives(names[0], traced_equation, unknowns)
    domain = domain._replace(finite=guard_domain(names[0], traced_equation, unknowns, domain.finite))
    in_unknowns = output_degrees(traced_equation.graph, range(unknowns))
    in_readings = output_degrees(traced_constraints.graph, range(len(readings) + count))
    _check_order(traced_equation, packing)
    residuals = len(traced_constraints.graph.outputs[0])
    is_linear = max(in_unknowns + in_readings) <= Degree.AFFINE and not any(in_readings[residuals:])
    return Problem(
        equation=with_flat_roots(traced_equation, range(unknowns)),
        constraints=traced_constraints,
        domain=domain.leaves(packing.real_dtype),
        samples=samples,
        homotopy=np.ones((), packing.real_dtype) if continued else None,
        inflation=None,
        packing=packing,
        n=n,
        readings=readings,
        infinite=domain.infinite,
        is_fixed=tuple(not isinstance(point, jax.core.Tracer) for point in domain.finite),
        is_linear=is_linear,
    )


def _check_order(equation: Program, packing: Packing) -> None:
    for highest, order in zip(np.cumsum(np.add(packing.orders, 1)).tolist(), packing.orders, strict=True):
        if not any(output_degrees(equation.graph, range(highest - 1, highest))):
            raise ValueError(
                f"`order` says {order}, but `equation` never uses that derivative. Lower `order` to match."
            )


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
        *jax.tree.leaves(extra, is_leaf=lambda x: isinstance(x, Program)),
    ]
    dtype = dtype_of(inputs, [program for program in programs if isinstance(program, Program)])
    return stated if dtype == packing.dtype and not is_trial else state(dataclasses.replace(packing, dtype=dtype))


def _as_residuals(returned: Any, packing: Packing) -> list[jax.Array]:
    count = len(packing.orders)
    if returned is None:
        raise TypeError("`equation` must return its residual, but returned None.")
    if packing.is_tuple and not ((isinstance(returned, tuple | list) or jnp.ndim(returned)) and len(returned) == count):
        raise ValueError(f"`equation` must return a tuple of {count} residuals, one for each entry of `order`.")
    residuals = [as_array(part) for part in (returned if packing.is_tuple else [returned])]
    for residual, shape in zip(residuals, packing.shapes, strict=True):
        if residual.dtype == bool:
            raise TypeError("`equation` must return a residual, such as u[2] - f, not a comparison, such as u[2] == f.")
        if residual.shape != shape:
            raise ValueError(
                f"`equation` must return a residual of the unknown's shape {shape}, but returned shape "
                f"{residual.shape}. The shape of `guess` sets that of the unknown."
            )
    return residuals
