"""The iterative solver on one panel: GMRES on the matrix-free system, with a two-level preconditioner.

`jax.scipy.sparse.linalg.gmres` reports success whatever happens, returns zero for NaN input, treats norms below machine
epsilon as zero, and never reorthogonalises. So it, or a solver of the user's, is only the inner step of iterative
refinement (Higham, Accuracy and Stability of Numerical Algorithms, chapter 12),

    x <- x + |r| solve(r / |r|),    r = b - A x,

and only that true residual is believed. The preconditioner is applied here, on the right, since JAX does not transpose
its own `M`.

For the high modes, the preconditioner inverts the leading coefficient alone, as the paper's does. For the lowest modes,
the constants and the constraints, it solves the whole problem, factorised on a subset of the collocation points.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jax.tree_util import Partial

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.decay import value_magnitudes
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.operator import Panel
from jaxrsc._linalg.factors import lu_factor, regularise, small_inverse
from jaxrsc._linalg.solvers import GMRES, coarse_modes, cycle_length
from jaxrsc._tracing.arrays import choose, pad, product, take, total
from jaxrsc._tracing.batching import in_turn
from jaxrsc._tracing.control import is_traced, repeat, stage

Map = Callable[[jax.Array], jax.Array]

_TARGET_ULPS = 32  # The default relative residual, in units of machine epsilon.
_FLOOR_ULPS = 64  # A residual this small, beside the terms that sum to it, is rounding error.
_STRICTER = 8  # A user's solver may stop at any accuracy, so both of those limits are this many times lower for it.
_HIGHEST_FLOOR = 1e-3  # A larger residual never counts as rounding: such large terms come from a singular matrix.
_NO_PROGRESS = 0.99  # A cycle that leaves this share of the residual will not do better when it is repeated.
_CYCLE_MARGIN = 0.25  # A cycle aims at this share of the target, since its own estimate of the residual is optimistic.
_FEWEST_DIAGNOSTIC_MODES = 64  # Whatever the preconditioner, singularity is judged on at least this many modes.


# --- Guarded iteration ---


def norm(vector: jax.Array) -> jax.Array:
    """Return the 2-norm, safe from overflow and underflow."""
    largest = abs(vector).max()
    return jnp.where(largest == 0, 0, largest * jnp.linalg.norm(vector / largest))


class Iteration(NamedTuple):
    """A system and how to iterate on it. Its maps are `Partial`s, so that it is a pytree."""

    matvec: Map
    precondition: Map
    magnitude: Map  # It bounds the norm of the terms that `matvec` adds up.
    settings: GMRES
    trusts_preconditioner: bool = False  # Whether the preconditioner's answer is a better start than zero.
    solver: Map | None = None  # The user's solver, which takes the place of a cycle of GMRES.


class _State(NamedTuple):
    x: jax.Array
    residual: jax.Array
    left: jax.Array  # The norm of the residual.
    cycles: jax.Array


@in_turn  # JAX's gmres calls LAPACK, as the user's solver may, so `vmap` must loop over the batch.
def guarded_solve(iteration: Iteration, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the solution and its *defect*: the relative residual, but 0 if that is rounding and inf on failure."""
    start, size = _start(rhs)
    state, defect = repeat(lambda state: _cycle(iteration, start.residual, state), start)
    return _rescaled(state.x, size), defect


@stage
def _start(rhs: jax.Array) -> tuple[_State, jax.Array]:
    size = norm(rhs)
    return _State(jnp.zeros_like(rhs), rhs / jnp.where(size == 0, 1, size), jnp.sign(size), jnp.int32(0)), size


@stage
def _cycle(iteration: Iteration, rhs: jax.Array, state: _State) -> tuple[_State, jax.Array, jax.Array]:
    """Take one step of refinement. Return the new state, its defect, and whether to stop."""
    settings, eps = iteration.settings, jnp.finfo(rhs.dtype).eps / (1 if iteration.solver is None else _STRICTER)
    target = _TARGET_ULPS * eps if settings.tol is None else settings.tol
    x = state.x + state.left * iteration.precondition(_correction(iteration, state, target))
    residual = rhs - iteration.matvec(x)
    left = norm(residual)
    # A step on a residual that is all rounding may spoil the answer, and is then taken back.
    is_spoiled = (state.left == 0) | (~(left <= state.left) & (state.cycles > 0))
    x, left = choose(is_spoiled, (state.x, state.left), (x, left))
    is_rounding = left <= jnp.minimum(_FLOOR_ULPS * eps * (1 + iteration.magnitude(x)), _HIGHEST_FLOOR)
    is_stuck = ((left > _NO_PROGRESS * state.left) & (state.cycles > 0)) | ((left > state.left / 2) & is_rounding)
    done = ~(left > target) | is_stuck | (state.cycles + 1 >= settings.max_restarts)
    defect = jnp.where(is_rounding, 0, jnp.where(left <= target, left, jnp.inf))
    return _State(x, residual, left, state.cycles + 1), defect, done


def _correction(iteration: Iteration, state: _State, target: float) -> jax.Array:
    """Solve roughly for the residual, scaled to unit norm."""
    unit, eps = state.residual / jnp.where(state.left == 0, 1, state.left), jnp.finfo(state.left.dtype).eps
    if iteration.solver is not None:
        return lax.cond(state.left > 0, iteration.solver, jnp.zeros_like, unit)
    return gmres(
        lambda y: iteration.matvec(iteration.precondition(y)),
        unit,
        # JAX applies the operator to the start even if that is zero, so the preconditioner's answer is free.
        x0=jnp.where(iteration.trusts_preconditioner & (state.cycles == 0), unit, 0),
        tol=jnp.clip(_CYCLE_MARGIN * target / state.left, eps**0.75, eps**0.25),
        restart=cycle_length(iteration.settings, len(unit)),
        maxiter=1,
        solve_method="incremental",
    )[0]


_rescaled = stage(jnp.multiply)


# --- The two-level preconditioner ---


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _CoarseLevel:
    """The problem restricted to its lowest modes, and factorised."""

    fine: Layout  # That of the whole problem.
    layout: Layout
    scale: jax.Array  # (1, size): the size of each unknown, by which the matrix's columns were multiplied.
    factors: Any  # An `LU`, or None while `_coarse_level` is still assembling the matrix.

    @property
    def points(self) -> np.ndarray:
        """The indices of a subset of the nodes. It needs no new samples, and is close to a set of Chebyshev points."""
        return ((np.arange(self.layout.n) + 0.5) * self.fine.n / max(self.layout.n, 1)).astype(int)

    @property
    def basis(self) -> np.ndarray:
        t = np.sin((2 * self.points + 1 - self.fine.n) * (np.pi / (2 * self.fine.n)))
        return chebyshev.basis_table(t, self.layout.terms)

    def table(self, order: int) -> np.ndarray:
        table = chebyshev.derivative_table(self.layout.n + order, order, self.layout.terms) @ self.basis
        return table.transpose(1, 2, 0).astype(self.scale.dtype)

    def truncate(self, z: jax.Array) -> jax.Array:
        dropped = self.fine.n - self.layout.n
        forms = [form[..., : form.shape[-1] - dropped] for form in self.fine.forms(z)]
        return self.layout.join(forms, self.fine.parameters_in(z))

    def extend(self, z: jax.Array) -> jax.Array:
        added = self.fine.n - self.layout.n
        forms = [pad(form, form.shape[-1] + added) for form in self.layout.forms(z)]
        return self.fine.join(forms, self.layout.parameters_in(z))

    def restrict(self, rhs: jax.Array) -> jax.Array:
        """Take the subset's rows from right-hand sides of shape (columns, size)."""
        rows = (self.fine.n * np.arange(self.fine.components)[:, None] + self.points).ravel()
        return jnp.hstack([rhs[:, rows], rhs[:, -self.fine.state_size :]])

    def solve(self, rhs: jax.Array) -> jax.Array:
        # It is never differentiated, so the matrix itself is not needed.
        return self.factors.solve_linearly(lambda unused: unused, rhs) * self.scale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TwoLevel:
    """Solves with one panel's operator or its transpose, for right-hand sides of shape (columns, size)."""

    layout: Layout
    settings: GMRES
    partials: list[jax.Array]  # The partial derivatives dF/du^(k), in the panel's own coordinate.
    constraint_rows: jax.Array
    row_scales: jax.Array  # One for each equation and each constraint.
    scale: jax.Array
    inverse_leading: jax.Array  # The inverse of the leading coefficient at each point.
    coarse: _CoarseLevel
    diagnostic: _CoarseLevel | None  # It judges singularity, if `coarse` has too few modes for that.

    def estimate(self, rhs: jax.Array) -> jax.Array:
        """Return rough solutions, from the lowest modes alone."""
        level = self.diagnostic or self.coarse
        return level.extend(level.solve(level.restrict(rhs)))

    def sizes_of(self, estimates: jax.Array) -> jax.Array:
        """Return the `value_magnitudes` of such estimates, at the cost of the few modes that they have."""
        level = self.diagnostic or self.coarse
        return value_magnitudes(level.layout, level.truncate(estimates))

    def solve(self, rhs: jax.Array, *_: object, transposed: bool = False, **__: object) -> tuple[jax.Array, jax.Array]:
        """Return the solutions and their defects. The accuracy is that of `settings`, whatever else is passed."""
        solve = self._solve_transposed if transposed else self._solve
        if is_traced(self, rhs):
            return lax.map(solve, rhs)
        return jax.tree.map(lambda *rows: jnp.stack(rows), *map(solve, rhs))

    def _solve(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._iterate(rhs / self._rows, TwoLevel._matvec, TwoLevel._precondition, TwoLevel._magnitude)

    def _solve_transposed(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        maps = TwoLevel._vecmat, TwoLevel._precondition_transposed, TwoLevel._magnitude_transposed
        y, defect = self._iterate(rhs * self._columns, *maps)
        return y / self._rows, defect

    def _iterate(self, rhs: jax.Array, *maps: Callable[..., jax.Array]) -> tuple[jax.Array, jax.Array]:
        matvec, precondition, magnitude = (Partial(function, self) for function in maps)
        return guarded_solve(Iteration(matvec, precondition, magnitude, self.settings, self.coarse.layout.n > 0), rhs)

    @property
    def _rows(self) -> jax.Array:
        equations, links = jnp.split(self.row_scales, [self.layout.components])
        return jnp.concatenate([jnp.repeat(equations, self.layout.n), links])

    @property
    def _columns(self) -> jax.Array:
        return self.layout.spread(self.scale)

    def _matvec(self, z: jax.Array) -> jax.Array:
        # Taking one derivative at a time saves memory and time at a million points.
        layout = self.layout
        groups = [
            chebyshev.to_values(chebyshev.derivative(form, order, k), layout.n)
            for form, (order, *_) in zip(layout.forms(z), layout.blocks, strict=True)
            for k in range(order + 1)
        ]
        groups += [layout.parameters_in(z)[:, None]] * bool(layout.parameters)
        rows = sum(total(partial * own[None], axis=1) for partial, own in zip(self.partials, groups, strict=True))
        return jnp.concatenate([jnp.ravel(rows), product(self.constraint_rows, z)]) / self._rows

    def _precondition(self, rhs: jax.Array) -> jax.Array:
        """Find the high modes from the leading coefficient, then solve the coarse problem for what remains."""
        layout, coarse = self.layout, self.coarse
        rhs, modes = rhs * self._rows, coarse.layout.n
        values = rhs[: -layout.state_size].reshape(layout.components, layout.n)
        series = chebyshev.to_series(total(self.inverse_leading * values[None], axis=1))
        forms = [jnp.pad(own[:, modes:], ((0, 0), (order + modes, 0))) for order, own in layout.by_order(series)]
        high = layout.join(forms, jnp.zeros(layout.parameters, rhs.dtype))
        smooth = product(series[:, :modes], coarse.basis[:modes].astype(rhs.dtype))
        rows = (layout.leading(self.partials)[..., coarse.points] * smooth[None]).sum(axis=1)
        links = rhs[-layout.state_size :] - product(self.constraint_rows, high)
        return high + coarse.extend(coarse.solve(jnp.concatenate([rows.ravel(), links])[None])[0])

    def _magnitude(self, z: jax.Array) -> jax.Array:
        sizes = jax.vmap(norm)(self.layout.series(z))  # These are about the root mean square values.
        rows = self.layout.apply([abs(partial) for partial in self.partials], sizes[:, None]).ravel()
        return norm(jnp.concatenate([rows, product(abs(self.constraint_rows), abs(z))]) / self._rows)

    def _vecmat(self, y: jax.Array) -> jax.Array:
        return jax.linear_transpose(self._matvec, y)(y)[0] * self._columns

    def _precondition_transposed(self, rhs: jax.Array) -> jax.Array:
        return jax.linear_transpose(self._precondition, rhs)(rhs / self._columns)[0]

    def _magnitude_transposed(self, y: jax.Array) -> jax.Array:
        links = abs(y / self._rows)[-self.layout.state_size :]
        return norm(y) + norm(product(links, abs(self.constraint_rows)) * self._columns)


def two_level(settings: GMRES, layout: Layout, panel: Panel, scale: jax.Array) -> TwoLevel:
    """Scale the rows of a panel's system, and factorise its preconditioner."""
    partials, modes = panel.local_partials, coarse_modes(settings, layout)
    # Rows are scaled so that a solution of typical size has terms of about unit norm, in any units.
    # The barrier keeps XLA from reducing a long constant coefficient while it compiles, which takes seconds.
    largest = [abs(partial).max(axis=-1, keepdims=True) for partial in lax.optimization_barrier(partials)]
    equations = layout.apply(largest, take(scale, layout.value_of)[:, None])[:, 0] * np.sqrt(layout.n).item()
    links = abs(panel.constraint_rows * layout.spread(scale)[None]).max(axis=1)
    rows, inverse = jnp.concatenate([equations, links]), small_inverse(layout.leading(partials))
    diagnostic_modes = min(layout.n, _FEWEST_DIAGNOSTIC_MODES)
    return TwoLevel(
        layout=layout,
        settings=settings,
        partials=partials,
        constraint_rows=panel.constraint_rows,
        row_scales=jnp.where(rows > 0, rows, 1),
        scale=scale,
        inverse_leading=jnp.where(jnp.isfinite(inverse), inverse, 0),
        coarse=_coarse_level(layout, panel, scale, links, modes),
        diagnostic=_coarse_level(layout, panel, scale, links, diagnostic_modes) if modes < diagnostic_modes else None,
    )


def _coarse_level(fine: Layout, panel: Panel, scale: jax.Array, link_sizes: jax.Array, modes: int) -> _CoarseLevel:
    layout = dataclasses.replace(fine, n=modes)
    level = _CoarseLevel(fine, layout, layout.spread(scale)[None], None)
    links = level.truncate(panel.constraint_rows) * level.scale
    if not modes:
        return dataclasses.replace(level, factors=lu_factor(regularise(links, link_sizes)))
    rows = layout.assemble([partial[..., level.points] for partial in panel.local_partials], level.table)
    return dataclasses.replace(level, factors=lu_factor(jnp.concatenate([rows * level.scale, links])))
