"""Fast, differentiable ODE boundary value problems in JAX."""

from jaxrsc._fitting.fit import Fit, fit
from jaxrsc._linalg.solvers import GMRES, Direct
from jaxrsc._paper.matrices import (
    barycentric_weights,
    chebyshev_points,
    differentiation_matrix,
    integration_matrix,
    resampling_matrix,
)
from jaxrsc._paper.solve_system import solve_system
from jaxrsc._paper.system import System, build_system, linearize
from jaxrsc._plot import plot_branch, plot_coefficients, plot_history, plot_solution, plot_spectrum
from jaxrsc._results.branch import Branch, Point
from jaxrsc._results.function import Function, chebyshev_series
from jaxrsc._results.solution import Solution, SolveError, Status
from jaxrsc._results.spectrum import Spectrum
from jaxrsc._results.storage import _restore as _restore
from jaxrsc._scipy.solve_bvp import solve_bvp
from jaxrsc._statement.divergence import diff
from jaxrsc._verbs.eigs import eigs
from jaxrsc._verbs.fold import fold
from jaxrsc._verbs.follow import follow
from jaxrsc._verbs.integrate import integrate
from jaxrsc._verbs.interpolate import interpolate
from jaxrsc._verbs.solve import solve, solve_linear
from jaxrsc._verbs.stability import stability

__all__ = [
    "GMRES",
    "Branch",
    "Direct",
    "Fit",
    "Function",
    "Point",
    "Solution",
    "SolveError",
    "Spectrum",
    "Status",
    "System",
    "barycentric_weights",
    "build_system",
    "chebyshev_points",
    "chebyshev_series",
    "diff",
    "differentiation_matrix",
    "eigs",
    "fit",
    "fold",
    "follow",
    "integrate",
    "integration_matrix",
    "interpolate",
    "linearize",
    "plot_branch",
    "plot_coefficients",
    "plot_history",
    "plot_solution",
    "plot_spectrum",
    "resampling_matrix",
    "solve",
    "solve_bvp",
    "solve_linear",
    "solve_system",
    "stability",
]
