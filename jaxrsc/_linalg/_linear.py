"""One way in to the three linear solvers: dense on one panel, GMRES on one panel, and a sweep over many."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc._base._arrays import pick, product
from jaxrsc._base._batching import as_columns
from jaxrsc._discrete._layout import Layout
from jaxrsc._discrete._operator import Load, Operator, Panel
from jaxrsc._linalg import _sweep
from jaxrsc._linalg._factor import factor
from jaxrsc._linalg._krylov import Krylov
from jaxrsc._linalg._solvers import GMRES, Solver, coarse_modes
from jaxrsc._series._mesh import Mesh

_REFINEMENT_CHECK = 0.4  # a correction above eps to this power, relatively, shows that the first solve was unsound


class Solved(NamedTuple):
    store: jax.Array  # the solutions are at [panel, column, :size]
    is_finite: jax.Array  # whether the problem's own numbers were
    defect: jax.Array  # the relative residual left by GMRES; infinite if it did not converge


def workspace(layout: Layout, mesh: Mesh, columns: int) -> jax.Array:
    if mesh.capacity > 1:
        return _sweep.workspace(layout, mesh, columns)
    return jnp.zeros((1, columns, layout.size), mesh.edges.dtype)


class OnePanel:
    """Solves on a single panel, for right-hand sides of shape (columns, size)."""

    def __init__(self, operator: Operator, panel: Panel, solver: Solver) -> None:
        self.krylov = None
        if isinstance(solver, GMRES) and coarse_modes(solver, operator.layout) < operator.layout.n:
            self.krylov = Krylov(operator, panel, solver)
        else:
            self.scale = operator.column_scale[None]
            self.matrix = jnp.concatenate([operator.collocation_rows(panel), operator.constraint_rows(panel)])
            self.factors = factor(self.matrix * self.scale)

    def estimate(self, rhs: jax.Array, *, transposed: bool = False) -> jax.Array:
        """Solutions of about the right size; from a factorisation, right but for rounding."""
        if self.krylov is not None:
            return self.krylov.estimate(rhs)
        return self.factors.solve_transposed(rhs * self.scale) if transposed else self.factors.solve(rhs) * self.scale

    def solve(self, rhs: jax.Array, *, transposed: bool = False) -> tuple[jax.Array, jax.Array]:
        """Accurate solutions, and the defect of each."""
        if self.krylov is not None:
            return lax.map(self.krylov.solve_transposed if transposed else self.krylov.solve, rhs)
        # One step of refinement makes the error in each row small beside that row's own terms.
        first = self.estimate(rhs, transposed=transposed)
        residual = rhs - product(first, self.matrix if transposed else self.matrix.T)
        return first + self.estimate(residual, transposed=transposed), jnp.zeros(len(rhs), rhs.dtype)


def solve(operator: Operator, solver: Solver, exact: Load, rough: Load, store: jax.Array) -> Solved:
    """For a Newton step: solve for the columns of `exact`, then for those of `rough`, whose size alone matters."""

    def both(panel: Panel) -> jax.Array:
        return jnp.concatenate([exact(panel), rough(panel)])

    no_defect = jnp.zeros((), operator.problem.dtype)
    if operator.mesh.capacity > 1:
        return Solved(*_sweep.solve(operator, both, store), no_defect)
    panel = operator.panel(0)
    inverse = OnePanel(operator, panel, solver)
    if inverse.krylov is None:  # the next step is its refinement
        return Solved(inverse.estimate(both(panel))[None], panel.is_finite, no_defect)
    columns, defects = inverse.solve(exact(panel))
    return Solved(jnp.concatenate([columns, inverse.estimate(rough(panel))])[None], panel.is_finite, defects[0])


def invert(
    operator: Operator, solver: Solver, matvec: Callable[[jax.Array], jax.Array], rhs: jax.Array, *, transposed: bool
) -> jax.Array:
    """Solve `matvec(x) = rhs` for a derivative, with `rhs` shaped like the unknowns. A failure gives NaN."""
    if operator.mesh.capacity == 1:
        solution, defect = OnePanel(operator, operator.panel(0), solver).solve(rhs, transposed=transposed)
        return jnp.where(jnp.isfinite(defect[0]), solution, jnp.nan)
    sweep = as_columns(_sweep_transposed if transposed else _sweep_forward)

    # The second solve, for the residual, mends the digits lost across panels of unlike sizes, and is the check.
    def improve(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        change = sweep(operator, (rhs - matvec(state[0]))[None])[0]
        return state[0] + change, change

    solution, change = lax.fori_loop(0, 2, improve, (jnp.zeros_like(rhs), jnp.zeros_like(rhs)))
    units = 1 if transposed else operator.column_scale[None]
    is_sound = abs(change / units).max() <= jnp.finfo(rhs.dtype).eps ** _REFINEMENT_CHECK * abs(solution / units).max()
    return jnp.where(is_sound, solution, jnp.nan)


def _sweep_forward(operator: Operator, rhs: jax.Array) -> jax.Array:
    by_panel = rhs.swapaxes(0, 1)
    store, _ = _sweep.solve(
        operator, lambda panel: pick(by_panel, panel.index), _sweep.workspace(operator.layout, operator.mesh, len(rhs))
    )
    return store[:, : len(rhs), : rhs.shape[-1]].swapaxes(0, 1)


def _sweep_transposed(operator: Operator, rhs: jax.Array) -> jax.Array:
    return _sweep.solve_transposed(operator, rhs.swapaxes(0, 1)).swapaxes(0, 1)
