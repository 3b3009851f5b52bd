"""One way in to the three linear solvers: dense on one panel, GMRES on one panel, and a sweep over many."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrsc import _sweep
from jaxrsc._batching import as_columns
from jaxrsc._factor import Factors, factor
from jaxrsc._krylov import Krylov
from jaxrsc._layout import Layout
from jaxrsc._mesh import Mesh, pick
from jaxrsc._operator import Load, Operator, Panel
from jaxrsc._solvers import GMRES, Solver, coarse_modes

_REFINEMENT_CHECK = 0.4  # a correction above eps to this power, relatively, shows that the first solve was unsound


class Solved(NamedTuple):
    store: jax.Array  # the solutions are at [panel, column, :size]
    is_finite: jax.Array  # whether the problem's own numbers were
    defect: jax.Array  # the relative residual left by GMRES; infinite if it did not converge


def workspace(layout: Layout, mesh: Mesh, columns: int) -> jax.Array:
    if mesh.capacity > 1:
        return _sweep.workspace(layout, mesh, columns)
    return jnp.zeros((1, columns, layout.size), mesh.edges.dtype)


def solve(operator: Operator, solver: Solver, exact: Load, rough: Load | None, store: jax.Array | None) -> Solved:
    """Solve for the columns of `exact`, then for those of `rough`, of which only the size matters."""

    def both(panel: Panel) -> jax.Array:
        return exact(panel) if rough is None else jnp.concatenate([exact(panel), rough(panel)])

    no_defect = jnp.zeros((), operator.problem.dtype)
    if store is not None and operator.mesh.capacity > 1:
        return Solved(*_sweep.solve(operator, both, store), no_defect)
    panel = operator.panel(0)
    if not _iterates(operator, solver):
        factors, scale = _dense(operator, panel), operator.column_scale[None]
        if store is None and rough is not None:  # apart, so that a batch of right-hand sides shares the probes too
            columns = jnp.concatenate([factors.solve(exact(panel)), factors.solve(rough(panel))])
        else:
            columns = factors.solve(both(panel))
        return Solved((columns * scale)[None], panel.is_finite, no_defect)
    assert isinstance(solver, GMRES)
    krylov = Krylov(operator, panel, solver)
    columns, defects = lax.map(krylov.solve, exact(panel))
    if rough is not None:
        columns = jnp.concatenate([columns, krylov.estimate(rough(panel))])
    return Solved(columns[None], panel.is_finite, defects[0])


def invert(
    operator: Operator, solver: Solver, matvec: Callable[[jax.Array], jax.Array], rhs: jax.Array, *, transposed: bool
) -> jax.Array:
    """Solve `matvec(x) = rhs` for a derivative, with `rhs` shaped like the unknowns. A failure gives NaN."""
    if operator.mesh.capacity > 1:
        return _refined(functools.partial(as_columns(_sweep_transposed if transposed else _sweep_forward), operator), matvec, rhs, operator, transposed)
    panel = operator.panel(0)
    if _iterates(operator, solver):
        assert isinstance(solver, GMRES)
        krylov = Krylov(operator, panel, solver)
        solution, defect = (krylov.solve_transposed if transposed else krylov.solve)(rhs[0])
        return jnp.where(jnp.isfinite(defect), solution, jnp.nan)[None]
    factors, scale = _dense(operator, panel), operator.column_scale[None]
    return factors.solve_transposed(rhs * scale) if transposed else factors.solve(rhs) * scale


def _iterates(operator: Operator, solver: Solver) -> bool:
    return coarse_modes(solver, operator.layout) < operator.layout.n


def _dense(operator: Operator, panel: Panel) -> Factors:
    matrix = jnp.concatenate([operator.collocation_rows(panel), operator.constraint_rows(panel)])
    return factor(matrix * operator.column_scale[None])


def _sweep_forward(operator: Operator, rhs: jax.Array) -> jax.Array:
    by_panel = rhs.swapaxes(0, 1)
    store, _ = _sweep.solve(operator, lambda panel: pick(by_panel, panel.index), _sweep.workspace(operator.layout, operator.mesh, len(rhs)))
    return store[:, : len(rhs), : rhs.shape[-1]].swapaxes(0, 1)


def _sweep_transposed(operator: Operator, rhs: jax.Array) -> jax.Array:
    return _sweep.solve_transposed(operator, rhs.swapaxes(0, 1)).swapaxes(0, 1)


def _refined(
    sweep: Callable[[jax.Array], jax.Array],
    matvec: Callable[[jax.Array], jax.Array],
    rhs: jax.Array,
    operator: Operator,
    transposed: bool,
) -> jax.Array:
    """Solve, then solve for the residual: that mends the digits lost across panels of unlike sizes, and checks."""

    def improve(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        change = sweep((rhs - matvec(state[0]))[None])[0]
        return state[0] + change, change

    solution, change = lax.fori_loop(0, 2, improve, (jnp.zeros_like(rhs), jnp.zeros_like(rhs)))
    units = 1 if transposed else operator.column_scale[None]
    is_sound = abs(change / units).max() <= jnp.finfo(rhs.dtype).eps ** _REFINEMENT_CHECK * abs(solution / units).max()
    return jnp.where(is_sound, solution, jnp.nan)
