"""The paper's pseudospectral integration matrix."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._arguments.counts import check_count
from jaxrsc._arguments.domain import parse_domain
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg.lu import dense_inverse, small_inverse
from jaxrsc._paper.barycentric import as_points
from jaxrsc._paper.constraints import on_forms, weights_and_targets
from jaxrsc._series import chebyshev
from jaxrsc._statement.linear import state_linear
from jaxrsc._statement.options import MOST_ORDER
from jaxrsc._tracing.arrays import product
from jaxrsc._tracing.caches import bounded_jit
from jaxrsc._tracing.modes import in_own_modes

_SINGULAR_ULPS = 1e3  # constraints that fix a polynomial no better than this many ulps do not fix it


@in_own_modes
def integration_matrix(x: Any, y: Any, constraints: Callable[..., Any], derivative: int = 0) -> jax.Array:
    """The paper's pseudospectral integration matrix B on [-1, 1], of order m = len(x) - len(y).

    It takes a polynomial's m-th derivative at the points `y`, then the values of the m `constraints`, to the
    polynomial's values (or those of a derivative) at `x`: shape (len(x), len(x)). It does not exist unless the
    constraints fix a polynomial of degree below m; that is an error, or NaN inside a trace.

    >>> jaxrsc.integration_matrix([-1, 1], [0], lambda u: [u(-1)]).round(12).tolist()
    [[0.0, 1.0], [2.0, 1.0]]
    """
    x, y = as_points("x", x, distinct=False), as_points("y", y, distinct=True)
    order = len(x) - len(y)
    if not 1 <= order <= MOST_ORDER:
        raise ValueError(f"`x` must have 1 to {MOST_ORDER} more points than `y`, one for each constraint, not {order}.")
    check_count("derivative", derivative, 0)
    one = np.ones((), x.dtype)
    problem, _ = state_linear([0] * order + [one], 0, constraints, parse_domain((-1.0, 1.0)), len(y))
    matrix, exists = _integration_matrix(problem, x, y, int(derivative))
    if not isinstance(exists, jax.core.Tracer) and not exists:
        raise ValueError(
            f"These `constraints` do not fix a polynomial of degree below {order}, so the integration matrix does not "
            "exist. `build_system` and `solve_linear` do not need it to."
        )
    return matrix


@functools.partial(bounded_jit, static_argnums=3)
def _integration_matrix(problem: Problem, x: jax.Array, y: jax.Array, derivative: int) -> tuple[jax.Array, jax.Array]:
    rows, order = on_forms(weights_and_targets(problem)[0]), len(x) - len(y)
    lagrange = dense_inverse(chebyshev.basis(y, len(y)))  # the paper's beta
    inverse = small_inverse(rows[:, :order])
    constants = product(inverse, jnp.hstack([-product(rows[:, order:], lagrange), jnp.eye(order, dtype=rows.dtype)]))
    forms = jnp.vstack([constants, jnp.pad(lagrange, ((0, 0), (0, order)))]).T
    condition = abs(inverse * abs(rows).max(axis=1)[None]).max()
    exists = condition * _SINGULAR_ULPS * jnp.finfo(x.dtype).eps < 1
    matrix = chebyshev.evaluate(chebyshev.derivative(forms, order, derivative), x)
    return matrix * jnp.where(exists, 1, jnp.nan).astype(x.dtype), exists
