"""The loop of a fit: descend to a stationary point, test whether it is a minimum, and if not restart from below it.

Gauss–Newton omits the second derivatives of the model, so it takes every stationary point for a minimum. The test has
two stages. Both work in `Quadratic.basis`, in which the Gauss–Newton curvature is 1 in every direction.

1. Lanczos's method finds the lowest eigenvalues of the true Hessian. Each product with the Hessian is a *probe*: a
   finite difference of the Jacobian, which needs no second derivative of the model.
2. Along each direction of low curvature, a *walk* goes out on a ray in growing strides until the loss rises. It judges
   by values, so it also leaves a point that second derivatives cannot tell from a minimum, as of p**3 or -p**4.

The model may hold a whole solver, which would be compiled again for a second call site. So each iteration of the loop
makes one expansion, for whichever stage is under way.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback
from jax.numpy.linalg import norm

from jaxrsc._arguments import import_tqdm
from jaxrsc._fitting.matrices import nonzero
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import (
    NEGLIGIBLE_ERRORS,
    Search,
    approximate,
    expand_inside,
    firmly_held,
    loss_error,
    model_error,
    random_direction,
)

if TYPE_CHECKING:
    from tqdm import tqdm

# A curvature below this does not prove a minimum, since it is also positive just short of an inflection.
_SOFT = 0.5
# Errors mix the eigenvectors with less curvature than this at random, so the diagonals between them are walked too.
_FLAT = 1e-2
# Probing ends once a direction of negative curvature could have at most this share in the first probe, relative to an
# average direction. So this is about the chance to miss one. With small residuals it takes two or three probes.
_MISSED_SHARE = 1e-5
# Lanczos's method finds the ends of a spectrum first, so this many probes locate a strongly negative curvature.
_ENOUGH_DIRECTIONS = 64
# This many probes prove a minimum whose curvatures differ a thousandfold. Gauss–Newton would not converge to a worse.
_MOST_DIRECTIONS = 256
# A probe's length in standard errors is eps to this power, so that neither rounding nor the third derivative shows.
_LENGTH_POWER = 0.25
_MIN_LENGTH_IN_EPS = 100  # It must also be long enough to survive the rounding of the parameters.
# If the Jacobian changes by more than this fraction along a probe, or the model fails, it is shortened and reversed.
_MAX_BEND, _SHORTEN, _MAX_SHORTENINGS = 0.1, -1 / 64, 10
_MAX_WALKED = 4  # This many of the softest directions are walked. With their diagonals, that is up to 80 rays.
_TURN = 0.1  # A diagonal ray may turn downhill by this many radians at each stride, to find a narrow way down.
_STRIDE = 4.0  # Each point of a walk is this many times as far out as the last.
_EXACT_IN_EPS = 10  # Residuals this small are rounding errors. The loss is then zero, which is surely a minimum.

_HANDLE = jax.ShapeDtypeStruct((), np.int32)
_handles = itertools.count()
_open_bars: dict[int, "tqdm"] = {}

_State = TypeVar("_State", bound="_OptimizerState")


# --- The progress bar ---


@dataclass(frozen=True)
class Progress:
    """A tqdm bar that is driven from inside a compiled loop. Unless it is `shown`, it adds no callback.

    Each run opens its own bar and passes its handle from call to call, which keeps the calls in order.
    """

    shown: bool
    total: int

    def open(self) -> Array:
        return io_callback(_open, _HANDLE, self.total) if self.shown else jnp.int32(0)

    def show(self, handle: Array, steps: Array, loss: Array) -> Array:
        return io_callback(_show, _HANDLE, handle, steps, loss) if self.shown else handle

    def close(self, handle: Array) -> None:
        if self.shown:
            io_callback(_close, None, handle)


def _open(total: Array) -> np.int32:
    handle = next(_handles)
    _open_bars[handle] = import_tqdm()(total=int(total), desc="fit", unit="step")
    return np.int32(handle)


def _show(handle: Array, steps: Array, loss: Array) -> Array:
    bar = _open_bars[int(handle)]
    bar.set_postfix_str(f"loss={float(loss):.6g}", refresh=False)
    bar.update(int(steps > 0))  # Step 0 only evaluates a start.
    return handle


def _close(handle: Array) -> None:
    bar = _open_bars.pop(int(handle))
    bar.total = bar.n  # A fit that stops early is finished, not interrupted.
    bar.close()


# --- The true curvature, by Lanczos's method ---


class _Sample(NamedTuple):
    """An evaluation of the loss beside a stationary point."""

    point: Expansion
    finite: Array
    fall: Array  # How much lower the loss is than at the stationary point.
    step: Array  # (P,): The step from the stationary point.


class _Curvature(NamedTuple):
    """The state of Lanczos's method on half the Hessian, with room for M directions. Those not yet probed are zero."""

    directions: Array  # (M, K): The orthonormal Lanczos vectors, as rows.
    projected: Array  # (M, M): The lower triangle of half the Hessian on them, padded with the identity.
    values: Array  # (M,): Its eigenvalues, in ascending order.
    vectors: Array  # (M, K): Its eigenvectors in `Quadratic.basis`, as rows.
    probed: Array  # How many directions have been probed.
    log_betas: Array  # The sum of log(beta), where beta is the norm of a product's part outside the Krylov space.
    shortenings: Array  # How often the present probe has been shortened.
    most_shortenings: Array  # The largest such count of any probe.
    is_exhausted: Array  # Whether the room ran out before the probes had settled anything.
    done: Array


def _unprobed(search: Search) -> _Curvature:
    size, dtype = search.quadratic.factor.offset.size, search.best.x.dtype
    room, none = min(size, _MOST_DIRECTIONS), jnp.int32(0)
    return _Curvature(
        directions=jnp.zeros((room, size), dtype).at[0].set(random_direction(size).astype(dtype)),
        projected=jnp.eye(room, dtype=dtype),
        values=jnp.ones(room, dtype),
        vectors=jnp.zeros((room, size), dtype),
        probed=none,
        log_betas=jnp.zeros((), dtype),
        shortenings=none,
        most_shortenings=none,
        is_exhausted=jnp.bool(False),
        done=jnp.bool(False),
    )


def _probed_hessian(curvature: _Curvature) -> Array:
    """Return half the Hessian, of shape (K, K). Outside the probed directions it is Gauss–Newton's, the identity."""
    vectors = curvature.vectors
    return jnp.eye(vectors.shape[1], dtype=vectors.dtype) + vectors.T @ ((curvature.values - 1)[:, None] * vectors)


def _probe_length(objective: Objective, search: Search, shortenings: Array) -> Array:
    """Return the signed length of a probe that has been shortened this many times."""
    scatter, size = search.quadratic.scatter, nonzero(search.quadratic.size)
    first = jnp.maximum(objective.eps**_LENGTH_POWER * scatter, _MIN_LENGTH_IN_EPS * objective.eps * size)
    return first * jnp.asarray(_SHORTEN ** np.arange(_MAX_SHORTENINGS + 1), first.dtype)[shortenings]


def _next_probe(objective: Objective, search: Search, curvature: _Curvature) -> Array:
    return _probe_length(objective, search, curvature.shortenings) * curvature.directions[curvature.probed]


def _record_probe(objective: Objective, search: Search, curvature: _Curvature, sample: _Sample) -> _Curvature:
    """Return the state after the sample at `_next_probe`, which extends the Krylov space or shortens the probe."""
    length = _probe_length(objective, search, curvature.shortenings)
    image, bend = _hessian_times(search, sample, curvature.directions[curvature.probed], length)

    def shorten() -> _Curvature:
        count = curvature.shortenings + 1
        return curvature._replace(shortenings=count, most_shortenings=jnp.maximum(curvature.most_shortenings, count))

    again = ~(sample.finite & (bend <= _MAX_BEND * jnp.abs(length))) & (curvature.shortenings < _MAX_SHORTENINGS)
    # Where the model fails on either side, the direction counts as flat, and is judged by the loss along it.
    return lax.cond(again, shorten, lambda: _extend(curvature, jnp.where(sample.finite, image, 0)))


def _hessian_times(search: Search, sample: _Sample, direction: Array, length: Array) -> tuple[Array, Array]:
    """Return half the Hessian times `direction`, and an estimate of how far the probe departs from its tangent.

    Gauss–Newton neglects the term sum_i psi_i Hess(r_i), whose product with the step is about (J_new - J_old)^T psi.
    """
    old, new, quadratic = search.best, sample.point, search.quadratic
    change = new.jacobian - old.jacobian
    # The new residuals are not used, since their noise, divided by the length, could be of any size.
    neglected, bend = old.influence @ change, norm(old.stiffened(change @ sample.step))
    if old.stiffness is None and old.robust is None:
        return direction + quadratic.in_basis(neglected) / length, bend
    response = old.jacobian @ sample.step
    if old.robust is not None:
        response *= old.robust.curvatures(old.residual)
    total = response @ old.jacobian + neglected
    if old.stiffness is not None:
        remainder = new.pull - old.pull - old.stiffness @ (new.x - old.x)
        total, bend = total + old.stiffness @ sample.step + remainder, bend + jnp.abs(remainder @ sample.step / length)
    image = quadratic.in_basis(total) / length
    # A held parameter leaves a zero column in the basis, which must not pass for a flat direction.
    return (image if quadratic.held is None else jnp.where(quadratic.factor.kept, image, direction)), bend


def _extend(curvature: _Curvature, image: Array) -> _Curvature:
    """Return the state after one step of Lanczos's method. `image` is half the Hessian times the latest direction."""
    directions, count = curvature.directions, curvature.probed + 1
    rows = jnp.arange(len(directions))[:, None]
    inside = directions @ image
    outside = image - inside @ directions
    outside -= (directions @ outside) @ directions  # Orthogonalise twice, as there may be much cancellation.
    beta = norm(outside)

    projected = jnp.where(rows == curvature.probed, inside[None, :], curvature.projected)
    values, vectors = jnp.linalg.eigh(projected, UPLO="L", symmetrize_input=False)
    # An eigenvector whose value is not positive has at most the share prod(betas) / prod(values) in the first probe.
    log_betas = curvature.log_betas + jnp.log(beta)
    is_minimum = log_betas - jnp.log(values).sum() < math.log(_MISSED_SHARE / math.sqrt(image.size))
    done = jnp.where(count < _ENOUGH_DIRECTIONS, is_minimum & (values[0] >= _SOFT), is_minimum | (values[0] < -_SOFT))
    done |= (beta == 0) | (count == image.size)
    return curvature._replace(
        directions=jnp.where(rows == count, (outside / nonzero(beta))[None, :], directions),
        projected=projected,
        values=values,
        vectors=vectors.T @ directions,
        probed=count,
        log_betas=log_betas,
        shortenings=jnp.int32(0),
        is_exhausted=~done & (count == len(directions)),
        done=done | (count == len(directions)),
    )


# --- Walks along the directions of low curvature ---


class _RaySearch(NamedTuple):
    """The state of the search for a lower loss along rays from a stationary point."""

    ray: Array  # The index of the ray that is being walked.
    offset: Array  # (K,): The next point, relative to the stationary one, in `Quadratic.basis`.
    corrected: Array  # Whether that is the last point again, moved to the floor of its valley.
    lowest: Array  # The best parameters seen.
    fall: Array  # How much lower the loss is there. It stays zero until a reduction is beyond doubt.
    done: Array


def _unwalked(search: Search) -> _RaySearch:
    x, no = search.best.x, jnp.bool(False)
    offset = jnp.zeros_like(search.quadratic.factor.offset)
    return _RaySearch(jnp.int32(-1), offset, no, jnp.zeros_like(x), jnp.zeros_like(x[0]), no)


def _next_ray(objective: Objective, search: Search, curvature: _Curvature, walk: _RaySearch) -> _RaySearch:
    """Return the walk at the start of its next ray. It is done if no ray is left, or if the last one led down."""
    values, vectors = curvature.values[:_MAX_WALKED], curvature.vectors[:_MAX_WALKED]
    signs = np.array(sorted(itertools.product((1, -1, 0), repeat=len(values)), key=np.count_nonzero)[1:], values.dtype)
    limits = np.where(np.count_nonzero(signs, axis=1) == 1, _SOFT, _FLAT)[:, None]
    limits = np.where(signs, limits, np.inf).astype(values.dtype)
    rays = np.arange(len(signs), dtype=np.int32)
    ray = jnp.where((values[None, :] < limits).all(axis=1) & (rays > walk.ray), rays, len(rays)).min()
    offset = _probe_length(objective, search, curvature.most_shortenings) * (jnp.asarray(signs)[ray] @ vectors)
    return walk._replace(ray=ray, offset=offset, corrected=jnp.bool(False), done=(ray == len(rays)) | (walk.fall > 0))


def _record_stride(
    objective: Objective, search: Search, curvature: _Curvature, walk: _RaySearch, sample: _Sample
) -> tuple[_RaySearch, Array]:
    """Return the walk after the sample at `walk.offset`, and whether the ray ends there."""
    old, quadratic = search.best, search.quadratic
    before, after = quadratic.factor.offset, quadratic.in_basis(sample.point.half_gradient)
    noise = model_error(objective, quadratic._replace(size=objective.data_norm(old) + norm(old.influence)))
    fall, length = sample.fall, norm(walk.offset)

    # A reduction that the model's noise could fake must be confirmed by the trapezoidal rule on the gradient.
    by_gradient = -(before + after) @ walk.offset
    if objective.bounds is not None:  # The bounds may have cut the stride short.
        by_gradient = -(old.half_gradient + sample.point.half_gradient) @ (sample.point.x - old.x)
    certain = jnp.maximum(jnp.minimum(fall, by_gradient), fall - loss_error(objective, old, noise))
    negligible = jnp.where(curvature.values[0] < 0, 0, (NEGLIGIBLE_ERRORS * quadratic.scatter) ** 2)
    rounding = loss_error(objective, old, 2 * objective.eps * quadratic.size)
    lower = sample.finite & (fall > walk.fall + rounding) & (certain > negligible)

    rises = (fall < walk.fall) & ((after @ walk.offset > noise * length) | (walk.fall > 0) & (fall < 0))
    far = ~(length < nonzero(quadratic.size + jnp.sqrt(jnp.abs(old.penalty)))) | (length == 0)
    # The way down may be a curved valley, which a straight ray leaves.
    correction = _stiff_step(curvature, after - before) + _turn(curvature, walk, after - before)
    offset = jnp.where(walk.corrected, _STRIDE * walk.offset, walk.offset - correction)
    return walk._replace(
        offset=offset,
        corrected=~walk.corrected,
        lowest=jnp.where(lower, sample.point.x, walk.lowest),
        fall=jnp.where(lower, fall, walk.fall),
    ), ~sample.finite | (walk.corrected & (rises | far))


def _stiff_step(curvature: _Curvature, half_gradient: Array) -> Array:
    """Return minus Newton's step in all but the soft directions."""
    inverse = jnp.where(curvature.values < _SOFT, 0, 1 / curvature.values)
    return half_gradient + ((inverse - 1) * (curvature.vectors @ half_gradient)) @ curvature.vectors


def _turn(curvature: _Curvature, walk: _RaySearch, half_gradient: Array) -> Array:
    """Return an uphill step across a diagonal ray, within the flat directions. It is zero for any other ray."""
    gradient = jnp.where(curvature.values < _FLAT, curvature.vectors @ half_gradient, 0) @ curvature.vectors
    length = nonzero(norm(walk.offset))
    across = gradient - (gradient @ walk.offset / length) * (walk.offset / length)
    is_diagonal = walk.ray >= 2 * min(len(curvature.values), _MAX_WALKED)
    return jnp.where(is_diagonal, _TURN * length * across / nonzero(norm(gradient)), 0)


# --- The loop ---


class _OptimizerState(Protocol):
    @property
    def search(self) -> Search: ...
    @property
    def done(self) -> Array: ...
    def _replace(self, *, search: Search = ..., done: Array = ...) -> Self: ...


class Iteration(NamedTuple, Generic[_State]):
    """An optimiser that descends to a stationary point, as three functions of its state."""

    propose: Callable[[_State], tuple[_State, Array]]  # Returns the point to expand next. A done state is kept.
    absorb: Callable[[_State, Expansion], _State]  # Takes in the expansion at that point.
    restart: Callable[[_State, Array], _State]  # Starts again from a point that is lower than the best.


_Carry = tuple[_State, _Curvature, _RaySearch]


def minimise(objective: Objective, method: Iteration[_State], state: _State, limit: Array | int) -> _State:
    """Return the optimiser's last state. Probes and walks do not count as steps, but a restart counts as one."""
    uninspected = _unprobed(state.search), _unwalked(state.search)

    def advance(carry: _Carry[_State]) -> _Carry[_State]:
        state, curvature, walk = carry
        state, proposed = method.propose(state)
        search = state.search
        offset = jnp.where(curvature.done, walk.offset, _next_probe(objective, search, curvature))
        step = search.quadratic.step_to(offset)
        x = jnp.where(state.done, search.best.x + step, proposed)
        if objective.bounds is None:
            # Without a branch, XLA hoists a solve's constants out of the loop, and then factorises equal matrices anew.
            new = lax.cond(jnp.isfinite(x).all(), objective.expand, objective.blank, x)
        else:
            new = expand_inside(objective, objective.bounds, search.best, x, mirrors=state.done & ~curvature.done)

        def inspect() -> _Carry[_State]:
            sample = _Sample(new, new.finite, search.best.loss - new.loss, step)
            probed, walked = _record(objective, search, curvature, walk, sample)
            return lax.cond(walked.done & (walked.fall > 0), leave, lambda _: (state, probed, walked), walked.lowest)

        def leave(x: Array) -> _Carry[_State]:
            moving = state._replace(search=search._replace(converged=jnp.bool(False)), done=search.steps >= limit)
            return method.restart(moving, x), *uninspected

        return lax.cond(state.done, inspect, lambda: (_released(objective, method.absorb(state, new)), curvature, walk))

    def goes_on(carry: _Carry[_State]) -> Array:
        state, _, walk = carry
        return ~state.done | (_needs_test(objective, state.search) & ~walk.done)

    state, curvature, _ = lax.while_loop(goes_on, advance, (state, *uninspected))
    hessian, is_doubtful = None, curvature.is_exhausted | (jnp.sum(curvature.values < _FLAT) > _MAX_WALKED)
    if objective.robust is not None:  # Beside a vast outlier's term, rounding hides the way down from a maximum.
        hessian, is_doubtful = _probed_hessian(curvature), is_doubtful | ~(curvature.values[0] > -_FLAT)
    return state._replace(search=state.search._replace(hessian=hessian, is_doubtful=is_doubtful))


def _released(objective: Objective, state: _State) -> _State:
    """Return the state with weakly active bounds released once it is done, as the loss may curve down from them."""
    if objective.bounds is None:
        return state
    point, quadratic = state.search.best, state.search.quadratic
    quadratic = lax.cond(
        state.done, lambda: approximate(objective, point, firmly_held(objective, point, quadratic)), lambda: quadratic
    )
    return state._replace(search=state.search._replace(quadratic=quadratic))


def _record(
    objective: Objective, search: Search, curvature: _Curvature, walk: _RaySearch, sample: _Sample
) -> tuple[_Curvature, _RaySearch]:
    """Pass a sample to the stage under way, and return both states. The walks begin when the probes are done."""

    def probe() -> tuple[_Curvature, _RaySearch, Array]:
        probed = _record_probe(objective, search, curvature, sample)
        return probed, walk, probed.done

    def stride() -> tuple[_Curvature, _RaySearch, Array]:
        return curvature, *_record_stride(objective, search, curvature, walk, sample)

    probed, walked, turns = lax.cond(curvature.done, stride, probe)
    return probed, lax.cond(turns, lambda: _next_ray(objective, search, probed, walked), lambda: walked)


def _needs_test(objective: Objective, search: Search) -> Array:
    """Test whether the search would claim a minimum that may be none. A rank-deficient fit fails in any case."""
    quadratic = search.quadratic
    claimed = search.converged & quadratic.is_determined
    if quadratic.held is not None:
        claimed &= ~quadratic.held.all()
    if objective.penalty is not None:
        return claimed
    misfit = quadratic.scatter * jnp.sqrt(objective.count) if objective.robust is None else jnp.sqrt(search.best.loss)
    return claimed & (misfit > _EXACT_IN_EPS * objective.eps * quadratic.size)
