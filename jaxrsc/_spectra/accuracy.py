"""How far the discrete eigenpairs are from the true ones.

A residual r moves an eigenvalue by the integral of y r, where y is the left vector. So each estimate takes in the
value's condition number, and none depends on units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._checks import between_nodes
from jaxrsc._discrete import collocation, decay
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.pencil import Pencil, dots, each, pairing, polynomial, slope_at
from jaxrsc._evaluation.eigenproblem import constraints_of, local_slopes_at, missed_slopes
from jaxrsc._evaluation.problem import Problem
from jaxrsc._series import chebyshev, transform
from jaxrsc._spectra.pairs import Pairs
from jaxrsc._spectra.wanted import GUARDS
from jaxrsc._tracing.arrays import contract, largest, pick, take

_MOMENTS = 3  # of the residual; with fewer, symmetry could hide it
_TYPICAL_ULPS = 0.5  # of the sum of the terms' sizes
_LIFT = 1e-3  # a component this much smaller than the mode's largest may be mere noise, and is measured against that


class Accuracy(NamedTuple):
    """All are relative, and have a last axis for the pairs."""

    tails: jax.Array  # (capacity, ...): the truncation error in the mode
    defects: jax.Array  # (capacity, ...): what the residual between the nodes does to the value
    amplitudes: jax.Array  # (capacity, n, ...): of the mode, at each node
    rounding: jax.Array
    residual: jax.Array  # what the residual at the nodes could do to the pair
    units: jax.Array  # (jet_size,): the size of each entry's component, over all modes

    @property
    def value_errors(self) -> jax.Array:
        return jnp.maximum(self.defects.sum(axis=0), jnp.maximum(self.rounding, self.residual))


def measure(problem: Problem, pencil: Pencil, pairs: Pairs) -> Accuracy:
    layout, mesh = pencil.layout, pencil.mesh
    images, is_value = pencil.images(pairs.right), layout.degree == 0
    values = _best_fitting(pairs, images)

    def on_panel(index: Any) -> Any:
        z, y = pick(pairs.right, index), abs(pick(pairs.left, index))
        jets = abs(collocation.local_jets(layout, z))
        sizes = jets.max(axis=-1)
        moments = residual_moments(problem, mesh.ends(index), mesh.walls(index, problem.breakpoints), z, values)
        misses = abs(moments).sum(axis=-1)
        if problem.may_be_narrow(at_ends=False):
            misses += missed_loads(missed_slopes(problem, mesh.ends(index), lambda own: own(problem)), sizes, values)
        defects = (mean_density(layout, y) * misses).sum(axis=-1)
        rounding = (y * polynomial(pencil.term_sizes(index, sizes), abs(values)[:, None])).sum(axis=-1)
        return take(jets, is_value, 1), take(decay.tails(layout, abs(z)), is_value), defects, rounding

    at_nodes, tails, defects, rounding = mesh.stack(on_panel)
    read = polynomial(pencil.constraint_sizes(pairs.right), abs(values)[:, None])
    rounding = rounding.sum(axis=0) + (abs(pairs.left[0, :, -layout.state_size :]) * read).sum(axis=-1)
    own = at_nodes.max(axis=(0, 3))
    peaks = jnp.maximum(largest(own), jnp.finfo(own.dtype).tiny)[:, None]
    against = jnp.maximum(own, _LIFT * peaks)[None]
    weight_errors = constraints_of(problem, mesh).weight_errors()
    defects = defects / pairs.scales[None] + (0 if weight_errors is None else weight_errors[:, None])
    residuals = polynomial(images, each(values))
    shares = jnp.fmax((own / peaks).max(axis=0), jnp.finfo(own.dtype).eps ** 2)
    return Accuracy(
        tails=largest(tails / against),
        defects=defects,
        amplitudes=largest(at_nodes / against[..., None], 2).swapaxes(1, 2),
        rounding=_TYPICAL_ULPS * jnp.finfo(own.dtype).eps * rounding / pairs.scales,
        residual=_effects(pairs, values, residuals, peaks[:, 0], rounding / pairs.scales),
        units=take(shares, np.cumsum(is_value) - 1),
    )


def _best_fitting(pairs: Pairs, images: jax.Array) -> jax.Array:
    """The values that leave the least residuals. At any other, a value's error would be amplified a second time."""
    values = jnp.where(jnp.isfinite(pairs.values), pairs.values, 0)
    slopes, residuals = (abs(pairs.left) * own(images, each(values)) for own in (slope_at, polynomial))
    changes = dots(slopes.conj(), residuals) / dots(slopes.conj(), slopes)
    return values - jnp.where(jnp.isfinite(changes), changes, 0)


def _effects(
    pairs: Pairs, values: jax.Array, residuals: jax.Array, peaks: jax.Array, conditions: jax.Array
) -> jax.Array:
    """A residual mixes a mode with the others that were found, and, far more weakly, with those further off."""
    apart = jnp.maximum(
        jnp.where(pairs.is_trusted[:, None], abs(values[:, None] - values[None]), 0), pairs.scales[None]
    )
    # Modes that are worse conditioned are nearly parallel, so their large shares cancel.
    weights = peaks[:, None] / peaks[None] * jnp.fmin(conditions[None] / conditions[:, None], 1)
    near = (abs(pairing(pairs.left, residuals)) * weights / apart)[:-GUARDS].max(axis=0)
    return jnp.maximum(near, dots(abs(pairs.left), abs(residuals)) / apart.max(axis=0))


def mean_density(layout: Layout, y: jax.Array) -> jax.Array:
    """The mean size of left vectors, as functions on [-1, 1]: shape (count, components)."""
    return abs(on_equations(layout, y)).sum(axis=-1) / 2


def on_equations(layout: Layout, rows: jax.Array) -> jax.Array:
    """The collocation rows among a panel's: shape (..., components, n)."""
    return rows[..., : layout.components * layout.n].reshape(*rows.shape[:-1], layout.components, layout.n)


def residual_moments(problem: Problem, ends: Any, walls: jax.Array, z: jax.Array, values: jax.Array) -> jax.Array:
    """The integrals of A(lam) z against the first Chebyshev polynomials: shape (count, components, moments)."""
    layout = problem.layout
    t, tests = test_functions(layout, walls, problem.dtype)
    slopes = local_slopes_at(problem, ends[0], ends[1], t)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)  # rounding may put a point on a singular end
    slopes, tests = lax.optimization_barrier((slopes, tests))  # or XLA evaluates them again for each moment
    on_series = against_basis(slopes[:, :, None] * tests[None, None, :, None], layout.terms)
    return polynomial(contract("demjt,kjt->dkem", on_series, layout.series(z)), values[:, None, None])


def missed_loads(missed: jax.Array, sizes: jax.Array, values: jax.Array) -> jax.Array:
    """Bound the integral of A(lam) z in the `missed_slopes`, for jets of these `sizes`: shape (count, components)."""
    return polynomial(contract("dej,kj->dke", missed, sizes), abs(values)[:, None])


def test_functions(layout: Layout, walls: jax.Array, dtype: np.dtype) -> tuple[Any, jax.Array]:
    """Points in [-1, 1], and their weights for each moment.

    A coefficient may be singular at a breakpoint, where it would magnify rounding. So they fade past the outer nodes.
    """
    points = max(between_nodes.POINTS, 1 << (2 * layout.terms).bit_length())
    t, margin = jnp.asarray(chebyshev.nodes(points, dtype)), float(1 - np.cos(np.pi / (2 * layout.n)))
    window = jnp.minimum(jnp.where(jnp.where(t < 0, walls[0], walls[1]), (1 - abs(t)) / margin, 1), 1)
    return t, jnp.stack([t**0, t, 2 * t * t - 1][:_MOMENTS]) * (window * transform.fejer_weights(points, dtype))[None]


def against_basis(weights: jax.Array, terms: int) -> jax.Array:
    """The weighted sum of each Chebyshev polynomial over first-kind points, which are along the last axis."""
    like = jax.ShapeDtypeStruct((*weights.shape[:-1], terms), weights.dtype)
    return jax.linear_transpose(lambda series: transform.to_values(series, weights.shape[-1]), like)(weights)[0]
