"""The weight of the penalty that makes the data most probable (MacKay, Bayesian interpolation, 1992).

The weighted penalty is taken for -2 log of a Gaussian prior, and the model is linearised. The generalised SVD of J and
the stiffness then splits the problem into independent *modes*. In mode i the data have s_i^2 times the curvature of the
prior, and miss the prior's mean by d_i. Modes in which the prior is flat only use up one datum each, which leaves n.
If the weight is multiplied by t, then up to a constant

    -2 log evidence = Q / sigma^2 + sum_i log(1 + s_i^2 / t),    Q = rest + sum_i d_i^2 t / (t + s_i^2),

where `rest` is the misfit that no mode can change. An unknown sigma^2 is best at Q / n, and the first term is then
n log Q. This is cheap to search over all t. A nonlinear model is fitted with the best weight and linearised again,
until the weight settles.

The evidence sees no bounds, except those that fix a parameter. Under a robust loss it widens the sigma of an outlier
until the residual is `loss_scale`. Both choices keep it continuous, so that there is a weight to settle on.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsc._fitting.errors import MIN_FREEDOM, whitening
from jaxrsc._fitting.matrices import all_finite, column_norms, hessian_and_gradient, nonzero, solve_symmetric, unused
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import Search, approximate, expand_inside
from jaxrsc._tracing.control import repeat

# The prior is flat in a mode whose curvature is within the first of these multiples of its rounding error. If a mode
# lies between the two, the curvatures fade into rounding with no gap, and the flat modes cannot be counted.
_FLAT_IN_EPS, _CURVED_IN_EPS = 0.5, 8
_NOISE_IN_EPS = 10  # A mode's response or a misfit that is this small is a rounding error.
# A penalty is quadratic if its Hessian changes by less than eps to this power, which allows for a solve inside it.
_QUADRATIC_POWER = 0.4
# The search for t ends where the prior has this many times the data's curvature in every mode, and so decides alone.
_OVERWHELMING = 1e4
_GRID = 256  # That puts the values of log t under 0.5 apart. Each term of the evidence varies on a scale of 1.
_BISECTIONS = 40  # These narrow a cell of the grid to 1e-12.
_MIN_PEAK = 1e-6  # A peak of -2 log evidence must stand out from both ends of the grid by this much, and by rounding.
# While the weight seems to run off, the fit is made this factor short of the end, where it is better conditioned.
_SHORT_OF_END = 100.0
# The weight has settled if its logarithm would change by less than the first number. Rounding or a loose optimiser may
# prevent that, so the second is enough once the change has stopped falling. Its standard error is rarely below 0.1.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-7, 2e-2
_TOLERANCE_IN_EPS = 1000  # This tolerance is the larger one in float32.
# A linearisation far from the data is poor, and a weak prior then makes a narrow, curved valley. So each round's weight
# is at least the one at which the misfit is predicted to fall by another factor of this size.
_MISFIT_PER_ROUND = 1e-3
_SECANT_RANGE = 0.1, 4.0  # The secant method may scale the change of the weight's logarithm by a factor in this range.
# Round k may take k times this many steps, so that a poor early weight does not use them all up.
_STEPS_PER_ROUND = 10
_MAX_ROUNDS = 30  # Each round lowers the misfit a thousandfold or is a secant step, so few are needed.


class Choice(enum.IntEnum):
    """How the choice of a weight ended. The numbers are stored in pickles."""

    MADE = 0  # This also stands for a given weight, and for a fit that failed for another reason.
    ZERO = 1
    INFINITE = 2
    UNDETERMINED = 3
    IMPRECISE = 4
    NOT_GAUSSIAN = 5


class Prior(NamedTuple):
    """What `evidence_slope` needs to know of the modes at the optimum."""

    basis: Array  # (P, P): A `whitening` of the parameters that are not fixed.
    flat: Array  # (N, K): The flat modes' effects on the residuals as orthonormal columns, and zeros for the others.
    shift: Array  # (P,): The step from the prior's mean to the optimum of the linearised problem.


class _Modes(NamedTuple):
    """The linearised problem, with t = 1 at `balance` times the present weight."""

    balance: Array
    ratios: Array  # (K,): s^2, or zero for a flat mode.
    squares: Array  # (K,): d^2, or zero for a flat mode.
    rest: Array
    freedom: Array  # n
    rounding: Array  # The rounding error of Q.
    flaw: Array  # The `Choice` IMPRECISE or NOT_GAUSSIAN if the modes show that, and else MADE.
    flat: Array  # This and `shift` are as in `Prior`.
    shift: Array


class _Round(NamedTuple):
    """The state before a fit at one weight."""

    x: Array
    weight: Array
    expected: Array  # The `Choice` that led to this weight.
    least: Array  # The least misfit that the next weight may aim at.
    change: Array  # The change in log(weight) that the last round asked for, or NaN if that is no guide.
    stride: Array  # The change that was made.
    number: Array
    history: Array
    steps: Array
    bar: Array


def choose_weight(
    objective: Objective,
    minimise: Callable[[Objective, Array, Array, Array], Search],
    start: Array,
    max_steps: int,
    bar: Array,
    *,
    can_pause: bool,
) -> tuple[Search, Array, Array, Prior]:
    """Return the search at the best weight, that weight, a `Choice` and the prior. If none is best, it has failed.

    `minimise(objective, start, limit, bar)` fits at one weight. Unless it `can_pause`, each fit is run to its end.
    """
    one = jnp.ones((), start.dtype)
    unweighted, bounds = objective.with_weight(one), objective.bounds
    if bounds is None:
        first = unweighted.expand(start)
    else:
        first = expand_inside(unweighted, bounds, unweighted.blank(start), start, jnp.bool(False))

    def fit_once(state: _Round) -> tuple[_Round, tuple[Search, Array, Array, _Modes], Array]:
        left, weighted = max_steps - state.steps, objective.with_weight(state.weight)
        limit = jnp.minimum(left, _STEPS_PER_ROUND * state.number) if can_pause else left
        search = minimise(weighted, state.x, limit, state.bar)
        is_earlier = jnp.arange(max_steps + 1) < state.steps
        history = jnp.where(is_earlier, state.history, jnp.roll(search.history, state.steps))
        steps, has_ended = state.steps + search.steps, search.converged | (search.steps < limit)

        modes = _modes(weighted, search.best)
        change, choice = _best_change(objective, modes)
        floor = _change_for_misfit(objective, modes, state.least)
        has_stalled = (jnp.abs(change) <= _LOOSE_TOLERANCE) & (2 * jnp.abs(change) >= jnp.abs(state.change))
        is_small = jnp.abs(change) <= max(_TOLERANCE, _TOLERANCE_IN_EPS * objective.eps)
        runs_off = (choice == state.expected) & (change >= floor)
        has_settled = has_ended & jnp.where(choice == Choice.MADE, is_small | has_stalled, runs_off)

        is_usable, is_last = search.best.finite, state.number >= _MAX_ROUNDS
        is_gaussian = _is_quadratic(weighted, search.best, modes.shift)
        ending = jnp.select(
            [~is_usable, ~is_gaussian, modes.flaw != Choice.MADE, has_settled, is_last],
            [Choice.MADE, Choice.NOT_GAUSSIAN, modes.flaw, choice, Choice.UNDETERMINED],
        ).astype(jnp.int32)
        converged = search.converged & has_settled & (ending == Choice.MADE)
        done = has_settled | ~is_usable | (ending != Choice.MADE) | (steps >= max_steps)

        guide = jnp.where(search.converged & (choice == Choice.MADE), change, jnp.nan)
        secant = state.stride / (state.change - guide)
        stride = change * jnp.where(secant > 0, jnp.clip(secant, *_SECANT_RANGE), 1)
        stride = jnp.maximum(stride, floor)
        weight, least, number = state.weight * jnp.exp(stride), _MISFIT_PER_ROUND * state.least, state.number + 1
        after = _Round(search.best.x, weight, choice, least, guide, stride, number, history, steps, search.bar)
        search = search._replace(history=history, steps=steps, converged=converged)
        return after, (search, state.weight, ending, modes), done

    modes, least = _modes(unweighted, first), _MISFIT_PER_ROUND * jnp.sum(_as_least_squares(first).residual ** 2)
    change, choice = _best_change(objective, modes)
    weight = jnp.exp(jnp.maximum(change, _change_for_misfit(objective, modes, least)))
    history, least = jnp.full(max_steps + 1, jnp.inf, start.dtype), _MISFIT_PER_ROUND * least
    state = _Round(start, weight, choice, least, jnp.nan * one, one, jnp.int32(1), history, jnp.int32(0), bar)
    search, weight, ending, modes = repeat(fit_once, state)[1]
    quadratic = search.quadratic if bounds is None else approximate(objective, search.best, bounds.low == bounds.high)
    return search, weight, ending, Prior(quadratic.basis, modes.flat, modes.shift)


def _stiffness(point: Expansion) -> Array:
    assert point.stiffness is not None
    return point.stiffness


def _is_quadratic(objective: Objective, point: Expansion, shift: Array) -> Array:
    """Test whether the stiffness is the same halfway to the prior's mean, which lies at `point.x - shift`."""
    halfway = point.x - jnp.where(jnp.isfinite(shift), shift, 0) / 2
    halfway = halfway if objective.bounds is None else objective.bounds.clip(halfway)
    change = hessian_and_gradient(objective.penalise, halfway)[0] / 2 - _stiffness(point)
    scale = jnp.sqrt(jnp.abs(_stiffness(point).diagonal()))
    return jnp.all(jnp.abs(change) <= objective.eps**_QUADRATIC_POWER * scale[:, None] * scale[None, :])


def _as_least_squares(point: Expansion) -> Expansion:
    """Return the expansion with no robust loss, but with each outlier's row scaled to a residual of `loss_scale`."""
    if point.robust is None:
        return point
    shares = 1 / jnp.maximum(jnp.abs(point.residual) / point.robust.scale, 1)
    return point._replace(residual=shares * point.residual, jacobian=shares[:, None] * point.jacobian, robust=None)


def _modes(objective: Objective, point: Expansion) -> _Modes:
    """Return the modes about `point`, from the SVD of J in a basis in which J^T J + balance * stiffness is I.

    With the stiffness scaled to a unit diagonal, the balance is the trace of J^T J. The two matrices then have norms of
    about the same size, so that neither is lost in the other's rounding.
    """
    eps, bounds = objective.eps, objective.bounds
    rounding = (_NOISE_IN_EPS * eps * objective.data_norm(point)) ** 2
    point, fixed = _as_least_squares(point), None if bounds is None else bounds.low == bounds.high
    diagonal = _stiffness(point).diagonal()
    is_penalised = diagonal > 0 if fixed is None else (diagonal > 0) & ~fixed
    quotients = jnp.where(is_penalised, column_norms(point.jacobian) / jnp.sqrt(diagonal), 0)
    balance = nonzero(quotients @ quotients)
    stiffness, pull = balance * _stiffness(point), balance * point.pull
    point = point._replace(stiffness=stiffness, pull=pull)
    basis = whitening(point, approximate(objective, point, fixed))

    left, responses, right = jnp.linalg.svd(point.jacobian @ basis, full_matrices=False)
    vectors = basis @ right.T
    # These are 1 - responses^2, but without the cancellation.
    curvatures = jnp.sum(vectors * (stiffness @ vectors), axis=0)
    sizes = jnp.abs(stiffness) @ jnp.abs(vectors)
    error = eps * (1 + jnp.sum(jnp.abs(vectors) * sizes, axis=0))
    is_firm = responses**2 > 1 / 2
    is_flat = is_firm & (curvatures <= _FLAT_IN_EPS * error)
    is_active = ~is_flat & (responses > _NOISE_IN_EPS * eps)
    parts, slopes, divisors = point.residual @ left, pull @ vectors, jnp.where(is_active, curvatures, jnp.inf)
    misses = jnp.where(is_flat, 0, parts - responses * slopes / divisors)

    # A Gaussian prior has no negative curvature, and no slope where it is flat.
    is_tilted = jnp.abs(slopes) > eps**_QUADRATIC_POWER * (jnp.abs(pull) @ jnp.abs(vectors) + jnp.abs(point.x) @ sizes)
    is_tilted &= jnp.abs(slopes) > eps**_QUADRATIC_POWER * jnp.linalg.norm(slopes / jnp.sqrt(jnp.abs(divisors)))
    is_improper = jnp.any(is_flat & (is_tilted | (curvatures < -_NOISE_IN_EPS * error))) | ~all_finite(basis)
    is_blurred = jnp.any(is_firm & ~is_flat & (curvatures <= _CURVED_IN_EPS * error))
    return _Modes(
        balance=balance,
        ratios=responses**2 / divisors,
        squares=misses**2,
        rest=jnp.sum((point.residual - left @ parts) ** 2),
        freedom=objective.count - is_flat.sum().astype(balance.dtype),
        rounding=rounding,
        flaw=jnp.select([is_improper, is_blurred], [Choice.NOT_GAUSSIAN, Choice.IMPRECISE]).astype(jnp.int32),
        flat=jnp.where(is_flat[None, :], left, 0),
        shift=-vectors @ (responses * misses / (responses**2 + divisors / balance)),
    )


def _grid(objective: Objective, modes: _Modes) -> Array:
    """Return values of log t, from where the prior is lost in rounding to where it decides alone."""
    lowest, highest = 2 * math.log(_NOISE_IN_EPS * objective.eps), jnp.log(_OVERWHELMING * nonzero(modes.ratios.max()))
    return jnp.linspace(lowest, highest, _GRID, dtype=highest.dtype)


def _change_for_misfit(objective: Objective, modes: _Modes, misfit: Array) -> Array:
    """Return the largest change in log(weight) that keeps the linearised misfit below `misfit`, or else -inf."""
    grid = _grid(objective, modes)
    misfits = modes.rest + (1 + jnp.exp(-grid)[:, None] * modes.ratios[None, :]) ** -2 @ modes.squares
    is_below = (misfits < misfit) & (grid < grid[-1] - math.log(_OVERWHELMING))
    return jnp.where(is_below, grid, -jnp.inf).max() + jnp.log(modes.balance)


def _best_change(objective: Objective, modes: _Modes) -> tuple[Array, Array]:
    """Return the change in log(weight) to the highest peak of the evidence, or towards an end, and a `Choice`."""

    def evaluate(log_t: Array) -> tuple[Array, Array, Array]:
        """Return -2 log evidence, its derivative in log t, and whether the noise level stands above rounding."""
        ratios = modes.ratios * jnp.exp(-log_t)
        terms, shares = modes.squares / (1 + ratios), ratios / (1 + ratios)
        total, volume = modes.rest + terms.sum(), jnp.log1p(ratios).sum()
        if objective.noise_is_known:
            cost, energy = objective.in_user_units(total), objective.in_user_units(terms @ shares)
            return cost + volume, energy - shares.sum(), jnp.bool(True)
        cost = modes.freedom * jnp.log(total / (modes.rest + modes.squares.sum()))
        has_noise = (total > modes.rounding) & (modes.freedom - shares.sum() > MIN_FREEDOM)
        return cost + volume, modes.freedom * (terms @ shares) / total - shares.sum(), has_noise

    grid = _grid(objective, modes)
    costs, slopes, is_valid = jax.vmap(evaluate)(grid)
    peaks = jnp.where(is_valid[:-1] & (slopes[:-1] < 0) & (slopes[1:] >= 0), costs[:-1], jnp.inf)
    cell, bottom = jnp.argmin(peaks), jnp.argmax(is_valid)

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_below = evaluate(middle)[1] < 0
        return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

    log_t = lax.fori_loop(0, _BISECTIONS, bisect, (grid[cell], grid[cell + 1]))[0]
    peak, end = jnp.where(jnp.isfinite(peaks[cell]), evaluate(log_t)[0], jnp.inf), jnp.minimum(costs[bottom], costs[-1])
    margin = _MIN_PEAK + _NOISE_IN_EPS * objective.eps * (jnp.abs(end) + modes.freedom)
    is_level = ~is_valid.any() | ~(jnp.abs(jnp.where(is_valid, slopes, 0)).max() > objective.eps**_QUADRATIC_POWER)
    cases = [is_level, peak < end - margin, costs[-1] <= costs[bottom]]
    choice = jnp.select(cases, [Choice.UNDETERMINED, Choice.MADE, Choice.INFINITE], Choice.ZERO)
    # A weight below sqrt(eps) of the balance would leave the fit nearly singular.
    weakest = jnp.maximum(grid[bottom], math.log(objective.eps) / 2)
    log_t = jnp.select(cases, [0, log_t, grid[-1] - math.log(_SHORT_OF_END)], weakest)
    return log_t + jnp.log(modes.balance), choice.astype(jnp.int32)


def evidence_slope(objective: Objective, point: Expansion, prior: Prior) -> Array:
    """Return the derivative of -2 log evidence in log(weight), as a smooth function of `point`.

    It is MacKay's E / sigma^2 - gamma. Here gamma counts the modes that the data decide and the prior is not flat in,
    and E = p^T S^+ p is the penalty above its least value, where S is the stiffness and p the pull. For any y,
    E = 2 y^T p - y^T S y + (p - S y)^T S^+ (p - S y). With y = S^+ p, the ill-conditioned last term is of second order.
    """
    point, basis, y = _as_least_squares(point), prior.basis, prior.shift
    stiffness, response = _stiffness(point), point.jacobian @ basis
    curvature, identity = basis.T @ stiffness @ basis + unused(basis), jnp.eye(len(basis), dtype=basis.dtype)
    inverse = solve_symmetric(response.T @ response + curvature, identity)
    step = -inverse @ (point.residual @ response + point.pull @ basis)  # It is zero, but for bounds and outliers.
    pull, flat = point.pull + stiffness @ (basis @ step), response.T @ prior.flat
    remainder = (pull - stiffness @ y) @ basis
    energy = y @ (2 * pull - stiffness @ y) + remainder @ solve_symmetric(curvature + flat @ flat.T, remainder)
    flats = prior.flat.any(axis=0).sum().astype(basis.dtype)
    decided = jnp.sum(response @ inverse * response) - flats
    if objective.noise_is_known:
        return objective.in_user_units(energy) - decided
    misfit = point.residual + response @ step
    return (objective.count - flats) * energy / (misfit @ misfit + energy) - decided
