"""Check the plain arguments of the public functions, and choose `n`, `tol`, `solver` and `max_panels` by default."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._arguments import Domain, accepts, check_count
from jaxrsc._linalg.solvers import GMRES, Direct, Solver, coarse_modes, cycle_length
from jaxrsc._problem.problem import Problem, Shape
from jaxrsc._solve.guess import FIRST_FAR_PANELS
from jaxrsc._solve.options import Method, Options
from jaxrsc._solve.status import GROSS_ERROR
from jaxrsc._statement.mesh import Earlier

MOST_POINTS = 2**24  # The limit for all components together. So many points take about 15 GB.
MOST_DENSE = 8192  # The most unknowns in a stored matrix. Each copy of it then takes 0.5 GB.
_MOST_PANELS = 2**16  # These two limits are far above real use, so a larger number is a mistake.
MOST_ORDER = 12
_MOST_WORKSPACE = 2**29  # So many numbers take 4 GB in float64.
_DEFAULT_WORKSPACE = 2**25  # A large system gets fewer panels by default, to stay below this many numbers.
# The default `max_panels`. Even an unused panel costs time, and problems with fast waves are mostly linear.
_LINEAR_PANELS, _NONLINEAR_PANELS = 512, 256
FEWEST_DEFAULT_PANELS = 32
_DEFAULT_TOL = {64: 1e-10, 32: 1e-4}  # The key is the number of bits in a float.

ShapeLike = int | Sequence[int | Sequence[int]]  # One shape, or one for each unknown function.


def check_n(n: object) -> None:
    if n is not None:
        check_count("n", n, 1, MOST_POINTS)


def points_per_panel(n: int | None, components: int, is_followed: bool = False) -> int:
    """Return `n`, or its default for a system with this many components.

    XLA's overhead dominates the cost of a small panel, so it may as well have many points, whereas the cost of a large
    one grows as n^3. Along a branch, a step on one panel costs a fifth of a step on two, so a panel gets more points
    still.
    """
    if n is None and is_followed and components <= 2:
        return 60 if components == 1 else 44
    return int(n) if n is not None else 30 if components <= 2 else 24 if components <= 8 else 16


def is_adapted(n: int | None, domain: Domain, mesh: Earlier | None) -> bool:
    """Return whether refinement chooses the panels, now or in the solve that gave `mesh`."""
    return mesh.is_adapted if mesh else n is None or any(domain.infinite)


def choose_options(
    problem: Problem,
    domain: Domain,
    n: int | None,
    solver: object,
    max_panels: int | None,
    strict: bool,
    mesh: Earlier | None = None,
    check: bool = True,
) -> Options:
    """Choose the linear solver and the most panels, and check that the problem will fit in memory."""
    layout, adapted = problem.layout, is_adapted(n, domain, mesh)
    adaptive = adapted and mesh is None
    if adaptive and not check:
        raise ValueError(
            "`check=False` needs `mesh`, or `n` on a finite domain: without the checks, no panels can be chosen."
        )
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
    least = first_panels(domain)
    if max_panels is not None:
        check_count("max_panels", max_panels, least if adaptive else 1, _MOST_PANELS)
    else:
        usual = _LINEAR_PANELS if problem.is_linear else _NONLINEAR_PANELS
        max_panels = max(4 * least, min(max(_DEFAULT_WORKSPACE // per_panel, FEWEST_DEFAULT_PANELS), usual))
    panels = max_panels if adaptive else problem.panels
    if panels > 1 and panels * per_panel > _MOST_WORKSPACE:
        raise ValueError(
            f"{panels} panels of this size need too much memory. Lower `max_panels` to {_MOST_WORKSPACE // per_panel}."
        )
    method = Method(solver, problem.is_linear, adaptive, adapted, bool(check))
    return Options(method, int(max_panels) if adaptive else None, bool(strict), reuses_mesh=mesh is not None)


def _check_sizes(problem: Problem, solver: Solver, modes: int) -> None:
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


def first_panels(domain: Domain) -> int:
    """Count the panels that an adaptive solve starts with."""
    return domain.pieces + (FIRST_FAR_PANELS - 1) * sum(domain.infinite)


def choose_tol(tol: Any, options: Options, dtype: np.dtype) -> jax.Array | np.ndarray:
    """Return the user's `tol`, checked, or the default, as a scalar array. A fixed mesh has a looser default."""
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


def parse_orders(order: int | tuple[int, ...]) -> tuple[tuple[int, ...], bool]:
    """Return the order of each unknown function, and whether `order` was a tuple."""
    orders, is_tuple = (tuple(order), True) if isinstance(order, tuple | list) else ((order,), False)
    for entry in orders or [None]:
        check_count("order", entry, 0 if len(orders) > 1 else 1, MOST_ORDER)
    if not any(orders):
        raise ValueError(f"`order` must be at least 1 for some unknown, not {order!r}: 0 is for an algebraic one.")
    return tuple(map(int, orders)), is_tuple


def parse_shapes(shape: ShapeLike | None, count: int, is_tuple: bool) -> tuple[Shape, ...]:
    """Return the shape of each unknown function, or () if the guess is to decide. One shape serves for all."""
    if shape is None:
        return ()
    if not (is_tuple and isinstance(shape, tuple | list) and any(isinstance(own, tuple | list) for own in shape)):
        return (_one_shape(shape),) * count
    if len(shape) != count:
        raise ValueError(f"`shape` must have {count} entries, one for each entry of `order`, not {len(shape)}.")
    return tuple(map(_one_shape, shape))


def _one_shape(shape: object) -> Shape:
    sizes = (shape,) if isinstance(shape, numbers.Integral) else shape
    if not isinstance(sizes, tuple | list):
        raise TypeError(f"`shape` must be a tuple of Python integers, such as (3,), not {shape!r}.")
    for size in sizes:
        check_count("shape", size, 1)
    return tuple(map(int, sizes))


def check_args(args: object) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as (eps,), not {args!r}.")


def check_signatures(equation: object, constraints: object, interfaces: object, rest: list[str]) -> None:
    """Check that the user's functions accept their arguments. `rest` names those that follow u."""
    check_signature("equation", equation, ["x", "u", *rest])
    check_signature("constraints", constraints, ["u", *rest])
    for function in filter(callable, interfaces if isinstance(interfaces, list | tuple) else [interfaces]):
        check_signature("interfaces", function, ["i", "left", "right", *rest])


def check_signature(name: str, function: object, arguments: list[str]) -> None:
    if not accepts(function, arguments):
        given = "the eigenvalue, " * ("lam" in arguments) + "`unknowns`, if there are any,"
        raise TypeError(
            f"`{name}` must be a function that can be called as {name}({', '.join(arguments)}). "
            f"All the functions get {given} and all of `args`."
        )


def check_parameter(args: Sequence[object]) -> None:
    """Check that args[0], the parameter of a branch, is one finite real number."""
    check_args(args)
    if not len(args):
        raise ValueError("`args` must begin with the parameter's first value, as in args=(1.0,), but is empty.")
    value = args[0] if isinstance(args[0], jax.core.Tracer) else np.asarray(args[0])
    if value.ndim or value.dtype.kind not in "iuf" or not (isinstance(value, jax.core.Tracer) or np.isfinite(value)):
        raise ValueError(f"`args[0]` is the parameter, and must be one finite real number, not {args[0]!r}.")
