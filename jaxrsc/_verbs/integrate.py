"""`integrate`: the integral of any function of a solution, or of the unknown in the constraints."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrsc._refinement.adaptive_quadrature import adaptive_integral, derivative_count
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution
from jaxrsc._statement.derivatives import explaining_misuse, shown_to
from jaxrsc._statement.unknown import Unknown, integral_of_unknowns
from jaxrsc._tracing.modes import call_in_users_modes, in_current_precision, in_own_modes
from jaxrsc._tracing.pointwise import trace_pointwise


@in_own_modes
def integrate(integrand: Callable[..., Any], u: Any) -> jax.Array:
    """The integral of `integrand(x, u)` over the whole domain.

    On a result it is NaN if it diverges or cannot be resolved, and so is a derivative that moves a jump in it.

    Args:
        integrand: Written like an equation: `x` is one scalar, and `u[k]` is the k-th derivative there, up to the
            order (the second for a `chebyshev_series`). It returns a number or an array, whose shape is the result's.
        u: What the constraints receive, or `sol.u`: one function, or a tuple of them.

    >>> sol = jaxrsc.solve_linear([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8)  # x^2 - 1
    >>> round(float(jaxrsc.integrate(lambda x, u: jnp.sqrt(1 + u[1] ** 2), sol.u)), 10)  # its length
    2.9578857151
    """
    if not callable(integrand):
        raise TypeError(f"`integrand` must be a function such as lambda x, u: u[0] ** 2, not {integrand!r}.")
    u = u.u if isinstance(u, Solution) else u
    functions = list(u) if (is_tuple := isinstance(u, tuple | list)) else [u]

    def at_point(x: jax.Array, derivatives: list[list[Any]]) -> jax.Array:
        shown = shown_to("integrand", derivatives)
        with explaining_misuse("integrand"):
            value = jnp.asarray(call_in_users_modes(integrand, x, tuple(shown) if is_tuple else shown[0]))
        return value if value.dtype.kind in "fc" else value.astype(x.dtype)

    if functions and all(isinstance(own, Unknown) for own in functions):
        return integral_of_unknowns(at_point, functions)
    if not functions or not all(isinstance(own, Function) for own in functions):
        raise TypeError(f"`u` must be what the constraints receive, or `sol.u`, not {u!r}.")
    functions = in_current_precision(functions)
    derivatives = [
        [jax.ShapeDtypeStruct(own._forms.shape[own._count.ndim + 1 : -1], own._forms.dtype)] * derivative_count(own)
        for own in functions
    ]
    x = jax.ShapeDtypeStruct((), functions[0]._edges.dtype)
    return adaptive_integral(trace_pointwise("integrand", at_point, x, derivatives), functions)
