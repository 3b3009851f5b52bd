"""Defaults and limits for `n`, `tol`, `solver` and `max_panels`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._arguments import Domain, accepts, check_count
from jaxrsc._linalg.solvers import GMRES, Direct, coarse_modes, cycle_length
from jaxrsc._problem.problem import Problem, Shape
from jaxrsc._solve.guess import FIRST_FAR_PANELS
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.status import GROSS_ERROR
from jaxrsc._statement.mesh import Earlier

# ----------------------------------------------------------------------------------------------------------------------
# Defaults and limits for `n`, `tol`, `solver` and `max_panels`.


MOST_POINTS = 2**24  # of all components together; that many take about 15 GB
MOST_DENSE = 8192  # unknowns in a matrix that is stored; that many take 0.5 GB a copy
MOST_PANELS = 2**16
MOST_ORDER = 12
_MOST_WORKSPACE = 2**29  # numbers; 4 GB in float64
_DEFAULT_WORKSPACE = 2**25  # a large system gets fewer panels by default, to stay below this
_LINEAR_PANELS, _NONLINEAR_PANELS = 512, 256  # each costs time even unused, and fast waves are mostly linear
_FEWEST_DEFAULT_PANELS = 32
_DEFAULT_TOL = {64: 1e-10, 32: 1e-4}


def check_n(n: Any) -> None:
    if n is not None:
        check_count("n", n, 1, MOST_POINTS)


def points_per_panel(n: int | None, components: int, is_followed: bool = False) -> int:
    """XLA's overhead sets the cost of a small panel, so it may as well be long; a large one's grows as n^3.

    Along a branch, a step on one panel costs a fifth of one on two, so a panel is longer still.
    """
    if n is None and is_followed and components <= 2:
        return 60 if components == 1 else 44
    return int(n) if n is not None else 30 if components <= 2 else 24 if components <= 8 else 16


def is_adapted(n: int | None, domain: Domain, mesh: Earlier | None) -> bool:
    """Whether refinement chooses the panels, now or in the solve that gave `mesh`."""
    return mesh.is_adapted if mesh else n is None or any(domain.infinite)


def choose_options(
    problem: Problem,
    domain: Domain,
    n: int | None,
    solver: Any,
    max_panels: Any,
    strict: Any,
    mesh: Earlier | None = None,
) -> Options:
    layout, adapted = problem.layout, is_adapted(n, domain, mesh)
    adaptive = adapted and mesh is None
    solver = GMRES() if solver is None else solver
    if not isinstance(solver, Direct | GMRES):
        raise TypeError(
            f"`solver` must be jaxrsc.GMRES(...) or jaxrsc.Direct(), not {solver!r}. "
            "Only `solve_system` also takes a function, solver(matvec, rhs)."
        )
    modes = layout.n if adapted or domain.pieces > 1 else coarse_modes(solver, layout)
    solver = Direct() if modes == layout.n else solver
    _check_sizes(problem, solver, modes)

    per_panel = (layout.size + layout.state_size) * (layout.state_size + 4)
    least = domain.pieces + (FIRST_FAR_PANELS - 1) * sum(domain.infinite)
    if max_panels is not None:
        check_count("max_panels", max_panels, least if adaptive else 1, MOST_PANELS)
    else:
        usual = _LINEAR_PANELS if problem.is_linear else _NONLINEAR_PANELS
        max_panels = max(4 * least, min(max(_DEFAULT_WORKSPACE // per_panel, _FEWEST_DEFAULT_PANELS), usual))
    panels = max_panels if adaptive else problem.panels
    if panels > 1 and panels * per_panel > _MOST_WORKSPACE:
        raise ValueError(
            f"{panels} panels of this size need too much memory. Lower `max_panels` to {_MOST_WORKSPACE // per_panel}."
        )
    method = Method(solver, problem.is_linear, adaptive, adapted)
    return Options(method, int(max_panels) if adaptive else None, bool(strict), reuses_mesh=mesh is not None)


def _check_sizes(problem: Problem, solver: Direct | GMRES, modes: int) -> None:
    layout = problem.layout
    if modes * layout.components > MOST_DENSE:
        name, mend = ("coarse", "") if modes < layout.n else ("n", ", use GMRES on one piece, or leave `n` out")
        raise ValueError(
            f"A factorisation takes at most {MOST_DENSE} unknowns a panel, but `{name}` gives "
            f"{modes * layout.components}. Lower `{name}`{mend}."
        )
    if layout.n * layout.components**2 > MOST_POINTS * layout.parts:
        raise ValueError(
            f"`n` may be at most {MOST_POINTS * layout.parts // layout.components**2} for a system of this size."
        )
    if isinstance(solver, GMRES) and cycle_length(solver, layout.size) * layout.size > _MOST_WORKSPACE:
        raise ValueError(f"GMRES's `restart` may be at most {_MOST_WORKSPACE // layout.size} at this `n`.")


def choose_tol(tol: Any, options: Options, dtype: np.dtype) -> Any:
    info = np.finfo(dtype)
    if tol is None:
        return np.asarray(GROSS_ERROR if options.max_panels is None else _DEFAULT_TOL[info.bits], dtype)
    if isinstance(tol, jax.core.Tracer) and tol.shape == ():
        return jnp.asarray(tol, dtype)
    if not (isinstance(tol, numbers.Real) or getattr(tol, "shape", None) == ()) or not 0 < tol < 1:
        raise ValueError(f"`tol` must be a number between 0 and 1, not {tol!r}.")
    if tol < info.eps:
        mend = ' or call jax.config.update("jax_enable_x64", True)' if info.bits == 32 else ""
        raise ValueError(f"`tol` = {tol:g} is below the rounding error of {dtype}. Loosen it{mend}.")
    return np.asarray(tol, dtype)


# ----------------------------------------------------------------------------------------------------------------------
# Read the user's `order` and `shape`.


def parse_orders(order: Any) -> tuple[tuple[int, ...], bool]:
    """Each function's, and whether they came as a tuple."""
    is_tuple = isinstance(order, tuple | list)
    orders = tuple(order) if is_tuple else (order,)
    for entry in orders or [None]:
        check_count("order", entry, 0 if len(orders) > 1 else 1, MOST_ORDER)
    if not any(orders):
        raise ValueError(f"`order` must be at least 1 for some unknown, not {order!r}: 0 is for an algebraic one.")
    return tuple(map(int, orders)), is_tuple


def parse_shapes(shape: Any, count: int, is_tuple: bool) -> tuple[Shape, ...]:
    """Each function's, or none at all if the guess is to show them. One shape serves all functions."""
    if shape is None:
        return ()
    if not (is_tuple and isinstance(shape, tuple | list) and any(isinstance(own, tuple | list) for own in shape)):
        return (_one_shape(shape),) * count
    if len(shape) != count:
        raise ValueError(f"`shape` must have {count} entries, one for each entry of `order`, not {len(shape)}.")
    return tuple(map(_one_shape, shape))


def _one_shape(shape: Any) -> Shape:
    sizes = (shape,) if isinstance(shape, numbers.Integral) else shape
    if not isinstance(sizes, tuple | list):
        raise TypeError(f"`shape` must be a tuple of Python integers, such as (3,), not {shape!r}.")
    for size in sizes:
        check_count("shape", size, 1)
    return tuple(map(int, sizes))


# ----------------------------------------------------------------------------------------------------------------------
# Check that the user's functions take what they will be given.


def check_args(args: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as (eps,), not {args!r}.")


def check_signatures(equation: Any, constraints: Any, interfaces: Any, rest: list[str]) -> None:
    """`rest` names what follows u."""
    check_signature("equation", equation, ["x", "u", *rest])
    check_signature("constraints", constraints, ["u", *rest])
    for function in filter(callable, interfaces if isinstance(interfaces, list | tuple) else [interfaces]):
        check_signature("interfaces", function, ["i", "left", "right", *rest])


def check_signature(name: str, function: Any, arguments: list[str]) -> None:
    if not accepts(function, arguments):
        given = "the eigenvalue" if "lam" in arguments else "`unknowns`, if there are any,"
        raise TypeError(
            f"`{name}` must be a function that can be called as {name}({', '.join(arguments)}). "
            f"All the functions get {given} and all of `args`."
        )


# ----------------------------------------------------------------------------------------------------------------------
# Check the parameter of a branch.


def check_parameter(args: Any) -> None:
    check_args(args)
    if not len(args):
        raise ValueError("`args` must begin with the parameter's first value, as in args=(1.0,), but is empty.")
    value = args[0] if isinstance(args[0], jax.core.Tracer) else np.asarray(args[0])
    if value.ndim or value.dtype.kind not in "iuf" or not (isinstance(value, jax.core.Tracer) or np.isfinite(value)):
        raise ValueError(f"`args[0]` is the parameter, and must be one finite real number, not {args[0]!r}.")
