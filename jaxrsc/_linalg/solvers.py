"""The user's choice of linear solver."""

import dataclasses
import numbers

import jax

from jaxrsc._arguments import check_count
from jaxrsc._discrete.layout import Layout

_DEFAULT_MODES = 256  # This many modes resolve about 80 wavelengths, and are factorised in about a millisecond.
_COARSE_UNKNOWNS = 2048  # A system gets fewer modes, to keep the coarse matrix this small,
_FEWEST_DEFAULT_MODES = 32  # but never fewer than this.
_DEFAULT_RESTART = 40  # This is the paper's value.
_KRYLOV_NUMBERS = 2**23  # JAX reads the whole Krylov basis at each step, so cycles are cut to keep it this small,
_SHORTEST_RESTART = 6  # but never to fewer steps than this.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Direct:
    """Solve by factorisation: dense on one panel, and linear in the number of panels on many.

    >>> sol = jaxrsc.solve_linear([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8, solver=jaxrsc.Direct())
    >>> round(float(sol(0.0)), 10)
    -1.0
    """

    __module__ = "jaxrsc"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GMRES:
    """Solve one panel's system with `jax.scipy.sparse.linalg.gmres`, matrix-free at large `n`.

    Several panels are always factorised, as by `Direct()`, whatever these settings are.

    Args:
        tol: The relative residual to reach. By default, rounding level.
        restart: Iterations in a cycle. By default 40, falling to 6 as `n` grows from 200,000 to a million.
        max_restarts: The most cycles.
        coarse: How many of the lowest modes the preconditioner solves for exactly; 0 is the paper's plain method.
            By default 256, or fewer for a system of more than 8 components. Once it reaches `n` the preconditioner
            is the inverse, and nothing is left to iterate on.

    >>> sol = jaxrsc.solve_linear([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8, solver=jaxrsc.GMRES(coarse=0))
    >>> round(float(sol(0.0)), 10)
    -1.0
    """

    __module__ = "jaxrsc"

    tol: float | None = None
    restart: int | None = None
    max_restarts: int = 50
    coarse: int | None = None

    def __post_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and 0 < self.tol < 1):
            raise ValueError(f"GMRES's `tol` must be a Python number between 0 and 1, not {self.tol!r}.")
        check_count("max_restarts", self.max_restarts, 1)
        if self.restart is not None:
            check_count("restart", self.restart, 1)
        if self.coarse is not None:
            check_count("coarse", self.coarse, 0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lockstep(Direct):
    """`Direct`, for a batch that has been shared out among the devices and cut into chunks already."""


Solver = Direct | GMRES


def coarse_modes(solver: Solver, layout: Layout) -> int:
    """Return how many modes of each component are factorised. With all `n` of them, the solve is direct."""
    if isinstance(solver, Direct):
        return layout.n
    default = min(_DEFAULT_MODES, max(_FEWEST_DEFAULT_MODES, _COARSE_UNKNOWNS // layout.components))
    return min(layout.n, default if solver.coarse is None else solver.coarse)


def cycle_length(solver: GMRES, size: int) -> int:
    """Return the number of GMRES iterations between restarts, for a system of `size` unknowns."""
    default = min(_DEFAULT_RESTART, max(_SHORTEST_RESTART, _KRYLOV_NUMBERS // size - 1))
    return min(size, solver.restart or default)
