"""Trace and check the user's equation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Reading, blank_readings
from jaxrsc._statement.chart import ChartAt
from jaxrsc._statement.derivatives import explaining_misuse, shown_to
from jaxrsc._statement.statement import Blanks, Statement
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.degree import output_degrees
from jaxrsc._tracing.pointwise import trace_pointwise
from jaxrsc._tracing.program import Program


def trace_equation(statement: Statement, packing: Packing, blanks: Blanks, data: Any, chart_at: ChartAt) -> Program:
    """As `Problem.equation` has it. `data` has the shapes of one point's samples."""

    def at_point(derivatives: list[Any], parameters: Any, x: jax.Array, data: Any, homotopy: Any) -> list[jax.Array]:
        if (chart := chart_at(parameters, homotopy)) is not None:
            x, derivatives, stretch = chart.at_point(x, derivatives)
        u = packing.present(shown_to("equation", derivatives))
        try:
            with explaining_misuse("equation"):
                residuals = _as_residuals(statement.equation(x, u, parameters, data, homotopy), packing)
        except (IndexError, TypeError, ValueError) as error:
            if "`" not in str(error) and packing.shapes == ((),):
                error.add_note("In `equation`, each u[k] is a scalar. For a vector, give its `shape` or a `guess`.")
            raise
        if chart is None:
            return residuals
        # So the length multiplies the forcing, as in u' = T f(u), and Newton's method can find it from a flat guess.
        return [residual * stretch**order for residual, order in zip(residuals, packing.orders, strict=True)]

    derivatives, parameters, x, homotopy = blanks
    return trace_pointwise(statement.names[0], at_point, derivatives, parameters, x, data, homotopy)


def with_integrands(
    equation: Program, constraints: Program, readings: tuple[Reading, ...], packing: Packing, blanks: Blanks, data: Any
) -> Program:
    """Add W' = integrand for each running integral W, which the mesh then resolves like any other unknown."""

    def at_point(derivatives: list[Any], parameters: Any, x: jax.Array, data: Any, homotopy: Any) -> list[jax.Array]:
        stated, running = derivatives[: packing.stated], derivatives[packing.stated :]
        *_, integrands = constraints(blank_readings(packing, readings), parameters, homotopy)
        added = [slope - integrand(x, stated) for (_, slope), integrand in zip(running, integrands, strict=True)]
        return [*equation(stated, parameters, x, data, homotopy), *added]

    derivatives, parameters, x, homotopy = blanks
    return trace_pointwise("integrand", at_point, derivatives, parameters, x, data, homotopy)


def check_order(equation: Program, packing: Packing) -> None:
    places = np.cumsum(np.add(packing.orders, 1)).tolist()
    is_used = np.array([output_degrees(equation.graph, range(end - 1, end)) for end in places], bool)
    if 0 in packing.orders and not _can_be_solved_for(is_used, packing):
        raise ValueError(
            "`equation` does not fix an unknown whose `order` is 0: with the highest derivatives of the others, it "
            "must be determined at each x. Differentiate the algebraic equation until it is, or eliminate that unknown."
        )
    for order, own in zip(packing.orders, is_used, strict=True):
        if not own.any():
            raise ValueError(
                f"`order` says {order}, but `equation` never uses that derivative. Lower `order` to match."
            )


def _can_be_solved_for(is_used: np.ndarray, packing: Packing) -> bool:
    """Whether a matrix with this pattern of blocks is regular, but for a coincidence."""
    sizes = [int(np.prod(shape)) for shape in packing.shapes]
    pattern = is_used.repeat(sizes, axis=0).repeat(sizes, axis=1)
    return np.linalg.matrix_rank(pattern * np.random.default_rng(0).normal(size=pattern.shape)) == len(pattern)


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
                f"{residual.shape}. Say the unknown's with `shape`, or show it with `guess`."
            )
    return residuals
