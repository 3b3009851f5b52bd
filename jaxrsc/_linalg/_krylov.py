"""The iterative solver on one panel: GMRES on the matrix-free system, under a two-level preconditioner.

High modes see only the leading coefficient, which is the paper's preconditioner. The lowest modes, the constants and
the constraints see the whole problem, through a factorisation of it on a subset of the collocation points.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._base._arrays import pad, product, take, total
from jaxrsc._discrete._operator import Operator, Panel
from jaxrsc._linalg._factor import factor, regularise, small_inverse
from jaxrsc._linalg._gmres import guarded_gmres, norm
from jaxrsc._linalg._solvers import GMRES, coarse_modes, cycle_length
from jaxrsc._series import _chebyshev, _transform

_FEWEST_DIAGNOSTIC_MODES = 64  # whatever the preconditioner, singularity is judged on at least this many


class CoarseLevel:
    """The problem on its lowest modes."""

    def __init__(self, operator: Operator, panel: Panel, constraint_rows: jax.Array, modes: int) -> None:
        self.fine, self.layout = operator.layout, dataclasses.replace(operator.layout, n=modes)
        # A subset of the nodes needs no new samples, and stays close to the Chebyshev points of its size.
        self.points = ((np.arange(modes) + 0.5) * self.fine.n / max(modes, 1)).astype(int)
        t = np.sin((2 * self.points + 1 - self.fine.n) * (np.pi / (2 * self.fine.n)))
        self.basis = _chebyshev.basis_table(t, self.layout.terms)
        self.scale = self.layout.spread(operator.scale)[None]
        matrix = self.truncate(constraint_rows) * self.scale
        if modes:
            rows = self.layout.assemble(panel.local_slopes[..., self.points], self._table)
            matrix = jnp.concatenate([rows * self.scale, matrix])
        self.factors = factor(
            matrix if modes else regularise(matrix, abs(constraint_rows * operator.column_scale[None]).max(axis=1))
        )

    def _table(self, order: int) -> np.ndarray:
        table = _chebyshev.derivative_table(self.layout.n + order, order, self.layout.terms) @ self.basis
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
        """The subset's rows of right-hand sides of shape (columns, size)."""
        rows = (self.fine.n * np.arange(self.fine.components)[:, None] + self.points).ravel()
        return jnp.hstack([rhs[:, rows], rhs[:, -self.fine.state_size :]])

    def solve(self, rhs: jax.Array) -> jax.Array:
        """Linear in `rhs` in a way that JAX can transpose."""
        solution = lax.custom_linear_solve(
            lambda unused: unused,  # never differentiated, so the matrix itself is not needed
            rhs,
            lambda _, rows: self.factors.solve(rows),
            lambda _, rows: self.factors.solve_transposed(rows),
        )
        return solution * self.scale


class Krylov:
    """Solves with one panel's operator or its transpose."""

    def __init__(self, operator: Operator, panel: Panel, settings: GMRES) -> None:
        self.layout = layout = operator.layout
        self.settings, self.slopes = settings, panel.local_slopes
        self.constraint_rows, self.columns = operator.constraint_rows(panel), operator.column_scale
        self.coarse = self.diagnostic = CoarseLevel(
            operator, panel, self.constraint_rows, coarse_modes(settings, layout)
        )
        if self.coarse.layout.n < _FEWEST_DIAGNOSTIC_MODES:
            modes = min(layout.n, _FEWEST_DIAGNOSTIC_MODES)
            self.diagnostic = CoarseLevel(operator, panel, self.constraint_rows, modes)

        # Rows are scaled so that a solution of typical size has terms of about unit norm, in any units.
        typical = take(operator.scale, layout.value_of)
        equations = (abs(self.slopes) * typical[None, :, None]).max(axis=-1).sum(axis=-1) * np.sqrt(layout.n).item()
        links = abs(self.constraint_rows * self.columns[None]).max(axis=1)
        rows = jnp.concatenate([jnp.repeat(equations, layout.n), links])
        self.rows = jnp.where(rows > 0, rows, 1)

        self.leading = take(self.slopes, layout.highest, axis=1)
        inverse = small_inverse(self.leading)
        self.inverse = jnp.where(jnp.isfinite(inverse), inverse, 0)

    def _matvec(self, z: jax.Array) -> jax.Array:
        jets = _transform.to_values(self.layout.series(z), self.layout.n)
        rows = total(self.slopes * jets[None], axis=1)
        return jnp.concatenate([rows.ravel(), product(self.constraint_rows, z)]) / self.rows

    def _precondition(self, rhs: jax.Array) -> jax.Array:
        layout, coarse = self.layout, self.coarse
        rhs, modes = rhs * self.rows, coarse.layout.n
        values = rhs[: -layout.state_size].reshape(layout.components, layout.n)
        series = _transform.to_series(total(self.inverse * values[None], axis=1))
        forms = [jnp.pad(own[:, modes:], ((0, 0), (order + modes, 0))) for order, own in layout.by_order(series)]
        high = layout.join(forms, jnp.zeros(layout.parameters, rhs.dtype))
        smooth = product(series[:, :modes], coarse.basis[:modes].astype(rhs.dtype))
        rows = (self.leading[..., coarse.points] * smooth[None]).sum(axis=1)
        links = rhs[-layout.state_size :] - product(self.constraint_rows, high)
        return high + coarse.extend(coarse.solve(jnp.concatenate([rows.ravel(), links])[None])[0])

    def _iterate(self, matvec: Any, precondition: Any, rhs: jax.Array, magnitude: Any) -> tuple[jax.Array, jax.Array]:
        return guarded_gmres(
            matvec,
            precondition,
            rhs,
            magnitude=magnitude,
            tol=self.settings.tol,
            restart=cycle_length(self.settings, self.layout.size),
            max_restarts=self.settings.max_restarts,
            trust_preconditioner=self.coarse.layout.n > 0,
        )

    def solve(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The solution for one right-hand side, and its defect as `guarded_gmres` gives it."""

        def magnitude(z: jax.Array) -> jax.Array:
            sizes = jax.vmap(norm)(self.layout.series(z))  # about the root mean square values
            rows = total(abs(self.slopes) * sizes[None, :, None], axis=1).ravel()
            return norm(jnp.concatenate([rows, product(abs(self.constraint_rows), abs(z))]) / self.rows)

        return self._iterate(self._matvec, self._precondition, rhs / self.rows, magnitude)

    def solve_transposed(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        matvec, precondition = (jax.linear_transpose(f, rhs) for f in (self._matvec, self._precondition))

        def magnitude(y: jax.Array) -> jax.Array:
            links = abs(y / self.rows)[-self.layout.state_size :]
            return norm(y) + norm(product(links, abs(self.constraint_rows)) * self.columns)

        y, defect = self._iterate(
            lambda y: matvec(y)[0] * self.columns,
            lambda c: precondition(c / self.columns)[0],
            rhs * self.columns,
            magnitude,
        )
        return y / self.rows, defect

    def estimate(self, rhs: jax.Array) -> jax.Array:
        """Rough solutions, from the lowest modes alone, for right-hand sides of shape (columns, size)."""
        return self.diagnostic.extend(self.diagnostic.solve(self.diagnostic.restrict(rhs)))
