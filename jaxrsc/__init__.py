"""Fast, differentiable ODE boundary value problems in JAX."""

from jaxrsc._base._status import Status
from jaxrsc._base._storage import _restore as _restore
from jaxrsc._entry._barycentric import barycentric_weights, chebyshev_points, differentiation_matrix, resampling_matrix
from jaxrsc._entry._scipy import solve_bvp
from jaxrsc._entry._solution import Solution, SolveError
from jaxrsc._entry._solve import solve
from jaxrsc._entry._solve_linear import solve_linear
from jaxrsc._entry._system import System, build_system, integration_matrix, solve_system
from jaxrsc._fitting._fit import Fit, fit
from jaxrsc._linalg._solvers import GMRES, Direct
from jaxrsc._plot import plot_coefficients, plot_history, plot_solution
from jaxrsc._series._function import Function, chebyshev_series

__all__ = [
    "GMRES",
    "Direct",
    "Fit",
    "Function",
    "Solution",
    "SolveError",
    "Status",
    "System",
    "barycentric_weights",
    "build_system",
    "chebyshev_points",
    "chebyshev_series",
    "differentiation_matrix",
    "fit",
    "integration_matrix",
    "plot_coefficients",
    "plot_history",
    "plot_solution",
    "resampling_matrix",
    "solve",
    "solve_bvp",
    "solve_linear",
    "solve_system",
]
