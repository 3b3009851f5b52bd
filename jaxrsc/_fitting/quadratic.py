"""The Gauss–Newton model of the loss about a point, and the steps that it gives in a trust region and within bounds.

Half the Hessian is approximated by R^T R = J^T J + stiffness. The model is kept as a factor of that matrix and its
inverse, which show how far away the optimum is and which directions the data determine. The length of a step d is
|R d|, the change in the weighted predictions, so it does not depend on the parameters' units.

The factor is Cholesky's, which costs a twentieth of an SVD. It squares the condition number and cannot show a rank, so
the SVD of R takes its place where the matrix is nearly singular, and where there are too few parameters to gain.

Bounds are handled by an active set: a parameter is *held* while a bound keeps it from moving downhill. The user's
functions are never evaluated outside the bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.linalg import norm
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxrsc._fitting.matrices import FEW_PARAMETERS, column_norms, nonzero, triangular_factors
from jaxrsc._fitting.objective import Bounds, Expansion, Objective
from jaxrsc._tracing.arrays import choose

# A point this many standard errors from the optimum is the optimum for every statistical purpose.
NEGLIGIBLE_ERRORS = 1e-3
# Singular values below this fraction of the largest are within the error of a solve's derivatives, so count as zero.
_RANK_CUTOFF = 1e-10
_RANK_CUTOFF_IN_EPS = 100  # This cutoff is the larger one in float32.
# Cholesky's factor is used if rounding changes no curvature by more than this fraction. A step then gains two digits.
_MAX_DEFECT = 1e-2
_POWER_STEPS = 3  # The power method needs only one step for a matrix that is singular but for rounding.
# The eigenvalues of a matrix of order P have errors of up to P eps times the largest, but hardly ever this many eps.
_MAX_EIGENVALUE_ERROR = 64
# A model's own error may reach eps to this power: 5e-7 in float64 and 2e-3 in float32, above the solver's defaults.
_MODEL_ERROR_POWER = 0.4
# The damping need only bring the step near the radius, which Newton's method does in about three iterations.
_RADIUS_SLACK, _MAX_DAMPING_ITERATIONS = 1.1, 30
# These bound the error of an optimum. With large residuals a step may cover only a twentieth of the way to it, and a
# model makes more than one rounding error.
_ERROR_IN_STEPS, _ERROR_IN_EPS = 20, 10
# A point beside a bound at zero is eps from it, or eps^2, and so on. This many powers suit parameters in any unit.
_MAX_NUDGES = 4


class Factor(NamedTuple):
    """A factor of R^T R with unit diagonal, in K directions. Those that are held or not determined are zero."""

    root: Array  # (K, P): root^T root is the matrix.
    inverse: Array  # (P, K): The pseudo-inverse of `root`.
    offset: Array  # (K,): Half the gradient of the loss, in `Quadratic.basis`.
    kept: Array  # (K,): A mask of the directions that are not zero.
    defect: Array  # The relative error of Cholesky's factor in the weakest direction, or NaN if the SVD was taken.


class Quadratic(NamedTuple):
    """The model `|root @ (norms * step) + offset|**2` of the loss after a step, up to a constant."""

    norms: Array  # (P,): The norms of the columns of R.
    factor: Factor
    scatter: Array  # The root mean square of psi(r), which estimates the noise.
    size: Array  # The size of the terms that make up the residuals, whose rounding error is eps times this.
    held: Array | None  # (P,): The active set, which has no part in the factor. None without bounds.

    @staticmethod
    def blank(point: Expansion, held: Array | None) -> "Quadratic":
        """Return zeros of the right shapes, to start a loop with."""
        count = min(point.jacobian.shape) if point.stiffness is None else point.x.size
        root, zero = jnp.zeros((count, point.x.size), point.x.dtype), jnp.zeros((), point.x.dtype)
        return Quadratic(root[0], Factor(root, root.T, root[:, 0], jnp.zeros(count, bool), zero), zero, zero, held)

    @property
    def is_determined(self) -> Array:
        """Test whether the data determine every parameter that is not held."""
        return self.factor.kept.sum() == (self.norms.size if self.held is None else jnp.sum(~self.held))

    @property
    def distance(self) -> Array:
        """Return the length |R d| of the Gauss–Newton step d. Divided by `scatter`, it is in standard errors."""
        return norm(self.factor.offset)

    @property
    def basis(self) -> Array:
        """Return B, of shape (P, K), such that R B has orthonormal columns on the determined directions."""
        return self.factor.inverse / nonzero(self.norms)[:, None]

    @property
    def reach(self) -> Array:
        """Return how far each parameter can move in a step of length 1: the norms of the rows of `basis`."""
        return norm(self.factor.inverse, axis=1) / nonzero(self.norms)

    @property
    def full_step(self) -> Array:
        return self.step_to(-self.factor.offset)

    def step_to(self, coordinates: Array) -> Array:
        """Return `basis @ coordinates`, without forming the matrix."""
        return self.factor.inverse @ coordinates / nonzero(self.norms)

    def in_basis(self, gradient: Array) -> Array:
        """Return `gradient @ basis`, without forming the matrix."""
        return gradient / nonzero(self.norms) @ self.factor.inverse

    def gain(self, step: Array) -> Array:
        """Return the reduction in the loss that the model predicts for `step`."""
        change = self.factor.root @ (self.norms * step)
        return -change @ (2 * self.factor.offset + change)


class Search(NamedTuple):
    """The best point that an optimiser has found, and what is known of it. Losses are in the objective's unit."""

    best: Expansion
    quadratic: Quadratic
    history: Array
    steps: Array
    converged: Array
    bar: Array  # The handle of the progress bar.
    hessian: Array | None = None  # (K, K): For a robust loss, half the true Hessian in `quadratic.basis`, as probed.
    is_doubtful: Array | np.bool = np.False_  # Whether the probes and walks left it open that this is no minimum.


def initial_search(objective: Objective, start: Array, max_steps: int, bar: Array) -> Search:
    """Return the state before step 0, which is the iteration that evaluates `start`."""
    blank, history = objective.blank(start), jnp.full(max_steps + 1, jnp.inf, start.dtype)
    quadratic = Quadratic.blank(blank, None if objective.bounds is None else jnp.zeros(start.shape, bool))
    return Search(blank, quadratic, history, jnp.int32(-1), jnp.bool(False), bar)


def approximate(
    objective: Objective, point: Expansion, held: Array | None = None, caution: Array | None = None
) -> Quadratic:
    """Return the model about `point`, which must be finite or blank. For `caution`, see `convex_curvatures`."""
    rows, stiffness = point.stiffened(point.jacobian, caution), point.stiffness
    norms = column_norms(rows)
    if stiffness is not None:
        norms = jnp.hypot(norms, jnp.sqrt(jnp.diagonal(stiffness).clip(0)))
    scale = nonzero(norms)
    if stiffness is not None:
        stiffness = stiffness / scale[:, None] / scale[None, :]
    # An outlier's row is tiny and its residual huge, so a robust loss is given by its gradient alone.
    residual, pull = (point.residual, point.pull) if point.robust is None else (0 * point.residual, point.half_gradient)
    factor = _factorise(objective, rows / scale[None, :], residual, stiffness, pull / scale, held)
    misfit = norm(point.influence)
    size = objective.data_norm(point) + misfit + norm(norms * point.x)
    return Quadratic(norms, factor, misfit / jnp.sqrt(objective.count), size, held)


def _with_pinned(objective: Objective, quadratic: Quadratic, pinned: Array, step: Array) -> Quadratic:
    """Return the model in the other parameters, once the `pinned` ones have made their part of `step`."""
    root = quadratic.factor.root
    offset = quadratic.factor.offset + root @ jnp.where(pinned, quadratic.norms * step, 0)
    factor = _factorise(objective, root, offset, None, jnp.zeros_like(step), pinned)
    return quadratic._replace(factor=factor, held=pinned)


def _factorise(
    objective: Objective, rows: Array, residual: Array, stiffness: Array | None, pull: Array, held: Array | None
) -> Factor:
    """Factorise the model |rows @ d + residual|^2 + d @ stiffness @ d + 2 pull @ d, in which `held` entries are 0."""
    free = jnp.ones(pull.size, bool) if held is None else ~held

    def by_svd() -> Factor:
        matrix = rows if stiffness is None else jnp.concatenate([rows, _convex_root(stiffness)])
        left, values, axes = jnp.linalg.svd(jnp.where(free[None, :], matrix, 0), full_matrices=False)
        kept = values > max(_RANK_CUTOFF, _RANK_CUTOFF_IN_EPS * objective.eps) * values[0]
        axes = jnp.where(kept[:, None] & free[None, :], axes, 0)  # Rounding must not move a parameter off its bound.
        inverse = axes.T / jnp.where(kept, values, 1)[None, :]
        offset = jnp.where(kept, residual @ left[: residual.size], 0) + pull @ inverse
        return Factor(values[:, None] * axes, inverse, offset, kept, jnp.full_like(values[0], jnp.nan))

    if pull.size <= FEW_PARAMETERS or (stiffness is None and len(rows) < pull.size):
        return by_svd()
    matrix, inside = rows.T @ rows + (0 if stiffness is None else stiffness), free[:, None] & free[None, :]
    factors = triangular_factors(jnp.where(inside, matrix, jnp.eye(pull.size, dtype=pull.dtype)))
    root, inverse = (jnp.where(inside, part.T, 0) for part in factors)
    # The power method finds the direction of least curvature, which is scaled so that the factor gives it 1.
    weakest = jnp.asarray(random_direction(pull.size), pull.dtype)
    for _ in range(_POWER_STEPS):
        image = weakest @ inverse
        weakest = inverse @ (image / nonzero(norm(image)))
    # Rounding changes the matrix by about eps, or by more where it sums many rows, which the true curvature then shows.
    curvature = jnp.sum((rows @ weakest) ** 2) + (0 if stiffness is None else weakest @ stiffness @ weakest)
    defect = jnp.maximum(objective.eps * weakest @ weakest, jnp.abs(curvature - 1) * free.any())
    factor = Factor(root, inverse, (residual @ rows + pull) @ inverse, free, defect)
    # A point that is not finite is never used, so it is spared the SVD.
    return lax.cond((defect <= _MAX_DEFECT) | ~jnp.isfinite(jnp.trace(matrix)), lambda: factor, by_svd)


def random_direction(size: int) -> np.ndarray:
    """Return a fixed unit vector that shares no symmetry with any problem."""
    direction = np.random.default_rng(0).normal(size=size)
    return direction / np.linalg.norm(direction)


def step_within(quadratic: Quadratic, scale: Array, radius: Array) -> Array:
    """Return the step that minimises the model subject to `|scale * step| <= radius`.

    If the Gauss–Newton step is too long, this solves (R^T R + damping * diag(scale)^2) step = -gradient / 2, with
    the damping that brings it near the radius. Compare Moré (1978). The unknown below is z = -scale * step / radius.
    """
    factor, full, ratios = quadratic.factor, quadratic.full_step, quadratic.norms / nonzero(scale)

    def by_svd() -> Array:
        left, values, axes = jnp.linalg.svd(factor.root * ratios[None, :], full_matrices=False)
        # Work in units of the largest singular value, so that nothing overflows.
        target = factor.offset @ left / (values[0] * radius)
        values = values / values[0]
        target, values = choose(values > jnp.finfo(values.dtype).eps, (target, values), (0, 1))

        def solve(damping: Array) -> tuple[Array, Array]:
            z = values * target / (values**2 + damping)
            return z, jnp.sum((z / norm(z)) ** 2 / (values**2 + damping))

        return _damped(solve, jnp.max(jnp.abs(values * target) - values**2, initial=0)) @ axes

    def by_cholesky() -> Array:
        rows = factor.root * ratios[None, :]
        matrix, target = rows.T @ rows, factor.offset @ rows / radius

        def solve(damping: Array) -> tuple[Array, Array]:
            lower = jnp.linalg.cholesky(matrix + damping * jnp.eye(len(rows), dtype=rows.dtype), symmetrize_input=False)
            z = cho_solve((lower, True), target)
            return z, jnp.sum(solve_triangular(lower, z / norm(z), lower=True) ** 2)

        length = norm(scale * full)  # The first step of Newton's method, from no damping, needs no new factor.
        return _damped(solve, (length / radius - 1) / jnp.sum(quadratic.in_basis(scale * (scale * full / length)) ** 2))

    def damped() -> Array:
        is_svd = full.size <= FEW_PARAMETERS or factor.kept.size < full.size
        return -radius * (by_svd() if is_svd else lax.cond(factor.defect >= 0, by_cholesky, by_svd)) / nonzero(scale)

    return lax.cond(norm(scale * full) <= _RADIUS_SLACK * radius, lambda: full, damped)


def _damped(solve: Callable[[Array], tuple[Array, Array]], damping: Array) -> Array:
    """Raise the damping until |z| is nearly 1, and return z. `solve(damping)` gives z and -d log|z| / d damping.

    This is Newton's method on 1 / |z|, which is nearly linear in the damping. It never overshoots.
    """

    def improve(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        z, rate = solve(carry[1])
        return z, carry[1] + (norm(z) - 1) / rate, carry[2] + 1

    def too_long(carry: tuple[Array, Array, int]) -> Array:
        return (norm(carry[0]) > _RADIUS_SLACK) & (carry[2] <= _MAX_DAMPING_ITERATIONS)

    return lax.while_loop(too_long, improve, (jnp.full_like(jax.eval_shape(solve, damping)[0], jnp.inf), damping, 0))[0]


def model_error(objective: Objective, quadratic: Quadratic) -> Array:
    """Return the largest error in the predictions that may be put down to inexact arithmetic."""
    return objective.eps**_MODEL_ERROR_POWER * quadratic.size


def loss_error(objective: Objective, point: Expansion, error: Array) -> Array:
    """Return the error in the loss at `point`, given the `error` in the predictions."""
    total = 2 * jnp.linalg.norm(point.influence) * error + 4 * objective.eps * jnp.abs(point.penalty)
    # `error` leaves out the size of the outliers, whose terms are rounded all the same.
    return total if point.robust is None else total + 4 * objective.eps * (point.loss - point.penalty)


def optimum_error(objective: Objective, quadratic: Quadratic) -> Array:
    """Return how far the exact optimum may be from a point that passed the test of convergence."""
    return _ERROR_IN_STEPS * quadratic.distance + _ERROR_IN_EPS * objective.eps * quadratic.size


def _convex_root(matrix: Array) -> Array:
    """Return a factor F such that F^T F is the symmetric `matrix` without its negative curvature."""
    scale = nonzero(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
    values, vectors = jnp.linalg.eigh(matrix / scale[:, None] / scale[None, :])
    # The square root of a rounding error would be large enough to pass for information.
    rounding = min(len(values), _MAX_EIGENVALUE_ERROR) * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return jnp.sqrt(jnp.where(values > rounding, values, 0))[:, None] * vectors.T * scale[None, :]


# --- The active set, and steps within the bounds ---


def approximate_free(objective: Objective, point: Expansion, caution: Array | None = None) -> Quadratic:
    """Return the model in the free parameters. Its `distance` is zero if and only if the KKT conditions hold.

    Held parameters are released until the Lagrange multipliers of all that remain have the right sign.
    """
    if objective.bounds is None:
        return approximate(objective, point, caution=caution)
    bounds = objective.bounds

    def release(carry: tuple[Quadratic, Array, Array]) -> tuple[Quadratic, Array, Array]:
        held = carry[1]
        quadratic = approximate(objective, point, held, caution)
        still = held & bounds.hold(point.x, _multipliers(point, quadratic, caution))
        return quadratic, still, (still != held).any()

    pressed = bounds.hold(point.x, point.half_gradient)
    start = Quadratic.blank(point, pressed), pressed, jnp.bool(True)
    return lax.while_loop(lambda carry: carry[2], release, start)[0]


def firmly_held(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """Return a mask of the held parameters whose multipliers exceed what the error of the optimum could explain."""
    assert objective.bounds is not None and quadratic.held is not None
    shared = _curvature_times(point, quadratic.basis) / nonzero(quadratic.norms)[:, None]
    own_effect = quadratic.norms * jnp.sqrt((1 - jnp.sum(shared**2, axis=1)).clip(0))  # No free parameter mimics this.
    rounding = _ERROR_IN_EPS * objective.eps * (norm(point.influence) * quadratic.norms + jnp.abs(point.pull))
    margin = optimum_error(objective, quadratic) * own_effect + rounding
    return quadratic.held & objective.bounds.hold(point.x, _multipliers(point, quadratic), margin)


def grazes_bound(objective: Objective, point: Expansion, quadratic: Quadratic) -> Array:
    """Test whether a free parameter is on a bound, to within the error of the optimum, which then has a kink."""
    assert objective.bounds is not None and quadratic.held is not None
    gap = objective.bounds.gap(point.x)
    return jnp.any(~quadratic.held & (gap <= optimum_error(objective, quadratic) * quadratic.reach))


def step_inside(
    objective: Objective, bounds: Bounds, point: Expansion, quadratic: Quadratic, scale: Array, radius: Array
) -> Array:
    """Return the point that `step_within` leads to if each parameter that meets a bound stops there exactly."""
    assert quadratic.held is not None
    start, pressed = point.x, bounds.hold(point.x, point.half_gradient)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, pinned, _ = carry
        step = step_within(_with_pinned(objective, quadratic, pinned, x - start), scale, radius)
        target = jnp.where(pinned, x, start + step)
        clipped, crosses = bounds.clip(target), (target < bounds.low) | (target > bounds.high)
        shares = jnp.where(crosses, (clipped - x) / (target - x), 1)
        first = crosses & (shares == shares.min())
        # A parameter whose descent leads inwards may be blocked only through its coupling to one that is pressed
        # outwards, so the pressed ones are pinned first.
        first &= pressed | ~(first & pressed).any()
        stopped = jnp.where(first, clipped, bounds.clip(x + shares.min() * (target - x)))
        all_at_once = ~first.any() | (quadratic.gain(clipped - start) > quadratic.gain(stopped - start))
        return jnp.where(all_at_once, clipped, stopped), pinned | jnp.where(all_at_once, crosses, first), first.any()

    return lax.while_loop(lambda carry: carry[2], advance, (start, quadratic.held, jnp.bool(True)))[0]


def _multipliers(point: Expansion, quadratic: Quadratic, caution: Array | None = None) -> Array:
    """Return the Lagrange multipliers: half the gradient after the free parameters' step, which may flip its sign."""
    return point.half_gradient + _curvature_times(point, quadratic.full_step, caution)


def _curvature_times(point: Expansion, steps: Array, caution: Array | None = None) -> Array:
    """Return (J^T J + stiffness) @ steps, with the rows of J weighted for a robust loss."""
    rows = point.stiffened(point.jacobian, caution)
    return rows.T @ (rows @ steps) + (0 if point.stiffness is None else point.stiffness @ steps)


# --- Expansions at a bound: each is a loop around one call of the model, which is thus compiled once ---


def expand_inside(objective: Objective, bounds: Bounds, centre: Expansion, x: Array, mirrors: Array) -> Expansion:
    """Return the expansion at the clipped `x` or, if `mirrors` is true, at `x` itself to first order about `centre`.

    In the second case, the part of the step that leaves the bounds is taken backwards, and its effect is subtracted.
    """
    clipped = bounds.clip(x)
    points = jnp.stack([clipped, centre.x - (x - clipped)])

    def evaluate(index: Array, ahead: Expansion) -> Expansion:
        new = _expand_on_bound(objective, bounds, points[index])
        return choose(index == 0, new, jax.tree.map(lambda a, c, behind: a + (c - behind), ahead, centre, new))

    return lax.fori_loop(0, jnp.where(mirrors & (x != clipped).any(), 2, 1), evaluate, objective.blank(x))


def _expand_on_bound(objective: Objective, bounds: Bounds, x: Array) -> Expansion:
    """Return the expansion at `x`. Derivatives that fail on a bound, as sqrt's do at 0, are taken just inside it."""
    inwards = (x == bounds.low).astype(x.dtype) - (x == bounds.high).astype(x.dtype)
    powers = np.maximum(objective.eps ** np.arange(1.0, _MAX_NUDGES + 1), np.finfo(x.dtype).tiny ** 0.5)
    nudges = jnp.asarray(np.append(0, powers), x.dtype)

    def evaluate(carry: tuple[Array, Expansion]) -> tuple[Array, Expansion]:
        tries, exact = carry
        beside = bounds.clip(x + inwards * jnp.where(x == 0, nudges[tries], objective.eps * jnp.abs(x)))
        y = jnp.where(tries == 0, x, beside)
        new = lax.cond(bounds.contain(y) & jnp.isfinite(y).all(), objective.expand, objective.blank, y)
        change = norm(new.weighted(new.residual - exact.residual))
        is_close = change <= objective.eps**_MODEL_ERROR_POWER * (objective.data_norm(new) + norm(new.influence))
        mended = new._replace(x=x, deviation=exact.deviation, residual=exact.residual, penalty=exact.penalty)
        return tries + 1, choose(tries == 0, new, choose(is_close, mended, exact))

    def goes_on(carry: tuple[Array, Expansion]) -> Array:
        tries, point = carry
        return (tries == 0) | (tries <= _MAX_NUDGES) & jnp.isfinite(point.loss) & ~point.finite & (inwards != 0).any()

    return lax.while_loop(goes_on, evaluate, (jnp.int32(0), objective.blank(x)))[1]
