"""The loop of a fit: descend to a stationary point, see whether it is a minimum, and if not go on from below it.

The model may hold a whole solver, which would be compiled again for a second call site. So each trip makes one
expansion, for whichever stage is under way.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback
from jax.numpy.linalg import norm

from jaxrsc._arguments import import_tqdm
from jaxrsc._fitting.objective import Expansion, Objective
from jaxrsc._fitting.quadratic import (
    NEGLIGIBLE_ERRORS,
    Search,
    approximate,
    expand_inside,
    firmly_held,
    loss_blur,
    model_error,
    nonzero,
)

# ----------------------------------------------------------------------------------------------------------------------
# A tqdm bar driven from inside a compiled loop.


_HANDLE = jax.ShapeDtypeStruct((), np.int32)
_handles = itertools.count()
_open_bars: dict[int, Any] = {}


@dataclass(frozen=True)
class Progress:
    """Each run opens its own bar and passes its handle from call to call, which keeps the calls in order.

    When not `shown`, it adds no callback to the compiled program.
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


def _open(total: Any) -> np.int32:
    handle = next(_handles)
    _open_bars[handle] = import_tqdm()(total=int(total), desc="fit", unit="step")
    return np.int32(handle)


def _show(handle: Any, steps: Any, loss: Any) -> Any:
    bar = _open_bars[int(handle)]
    bar.set_postfix_str(f"loss={float(loss):.6g}", refresh=False)
    bar.update(int(steps) - bar.n)
    return handle


def _close(handle: Any) -> None:
    bar = _open_bars.pop(int(handle))
    bar.total = bar.n  # a fit that stops early is finished, not interrupted
    bar.close()


# ----------------------------------------------------------------------------------------------------------------------
# The true curvature of the loss at a stationary point, by Lanczos's method on differences of the Jacobian.
#
# Gauss–Newton leaves out the model's own bend, so to it every stationary point is a minimum. Here directions are in
# `Quadratic.basis`, where it takes the curvature for 1 whichever way. A probe needs no second derivative of the model.


# Below this the curvature does not settle the matter: just short of an inflection it is positive too.
SOFT = 0.5
# Directions with less curvature than this are mixed at random by its error, so their diagonals are walked too.
FLAT = 1e-2
# Probing ends once a direction of negative curvature could have at most this share in the first probe, relative to an
# average direction. So this is about the chance to miss one. Small residuals get there in two or three probes.
MISSED_SHARE = 1e-5
# Lanczos's method finds the ends of a spectrum first, so this many probes give a steep way down well enough to walk.
ENOUGH_DIRECTIONS = 64
# A probe is eps to this power of a standard error long, so that neither rounding nor the third derivative shows,
LENGTH_POWER = 0.25
MIN_LENGTH_IN_EPS = 100  # but long enough to survive the rounding of the parameters.
# If the Jacobian changes by more than this share along it, or the model fails, it is shortened and turned round.
MAX_BEND, SHORTEN, MAX_SHORTENINGS = 0.1, -1 / 64, 10


class Look(NamedTuple):
    """The loss beside a stationary point."""

    point: Expansion
    finite: Array
    fall: Array  # in the loss, from the stationary point
    step: Array  # (P,), from there
    basis: Array  # (P, K), `Quadratic.basis` there


class Curvature(NamedTuple):
    """What the probes have shown so far. Directions that are not yet probed are zero."""

    directions: Array  # (K, K), orthonormal
    projected: Array  # (K, K), half the Hessian on them, in the lower triangle; 1 on the rest of the diagonal
    values: Array  # (K,), its eigenvalues, rising
    vectors: Array  # (K, K), and its eigenvectors
    probed: Array  # the number of directions so far
    log_leak: Array  # of the product of what each probe's image had outside the directions before it
    shortenings: Array  # of the present probe
    most_shortenings: Array  # of any
    done: Array


def unprobed(search: Search) -> Curvature:
    size, dtype = search.quadratic.values.size, search.best.x.dtype
    directions = np.zeros((size, size), dtype)
    first = np.random.default_rng(0).normal(size=size)  # shares no symmetry with the problem
    directions[0] = first / np.linalg.norm(first)
    none = jnp.int32(0)
    return Curvature(
        directions=jnp.asarray(directions),
        projected=jnp.asarray(np.eye(size, dtype=dtype)),
        values=jnp.ones(size, dtype),
        vectors=jnp.zeros((size, size), dtype),
        probed=none,
        log_leak=jnp.zeros((), dtype),
        shortenings=none,
        most_shortenings=none,
        done=jnp.bool(False),
    )


def probed_hessian(curvature: Curvature) -> Array:
    """(K, K). Where there was no probe, Gauss–Newton's stands."""
    vectors = curvature.vectors
    return jnp.eye(vectors.shape[1], dtype=vectors.dtype) + vectors.T @ ((curvature.values - 1)[:, None] * vectors)


def probe_length(objective: Objective, search: Search, shortenings: Array) -> Array:
    """With a sign."""
    scatter, size = search.quadratic.scatter, nonzero(search.quadratic.size)
    first = jnp.maximum(objective.eps**LENGTH_POWER * scatter, MIN_LENGTH_IN_EPS * objective.eps * size)
    return first * jnp.asarray(SHORTEN ** np.arange(MAX_SHORTENINGS + 1), first.dtype)[shortenings]


def next_probe(objective: Objective, search: Search, curvature: Curvature) -> Array:
    return probe_length(objective, search, curvature.shortenings) * curvature.directions[curvature.probed]


def record_probe(objective: Objective, search: Search, curvature: Curvature, look: Look) -> Curvature:
    """Take in the look at `next_probe`."""
    length = probe_length(objective, search, curvature.shortenings)
    image, bend = _hessian_times(search, look, curvature.directions[curvature.probed], length)

    def shorten() -> Curvature:
        count = curvature.shortenings + 1
        return curvature._replace(shortenings=count, most_shortenings=jnp.maximum(curvature.most_shortenings, count))

    again = ~(look.finite & (bend <= MAX_BEND * jnp.abs(length))) & (curvature.shortenings < MAX_SHORTENINGS)
    # Where the model fails on either side, the direction counts as flat, and is judged by the loss along it.
    return lax.cond(again, shorten, lambda: _extend(curvature, jnp.where(look.finite, image, 0)))


def _hessian_times(search: Search, look: Look, direction: Array, length: Array) -> tuple[Array, Array]:
    """Half the Hessian times `direction`, and about how far the probe bends away from its tangent."""
    old, new = search.best, look.point
    change = new.jacobian - old.jacobian
    # The new residuals stay out of it: their noise, divided by the length, could be of any size.
    neglected, bend = old.influence @ change, norm(old.stiffened(change @ look.step))
    if old.stiffness is None and old.robust is None:
        return direction + neglected @ look.basis / length, bend
    response = old.jacobian @ look.step
    if old.robust is not None:
        response *= old.robust.curvatures(old.residual)
    total = response @ old.jacobian + neglected
    if old.stiffness is not None:
        surprise = new.pull - old.pull - old.stiffness @ (new.x - old.x)
        total, bend = total + old.stiffness @ look.step + surprise, bend + jnp.abs(surprise @ look.step / length)
    image = total @ look.basis / length
    # A held parameter leaves a direction that leads nowhere, and must not pass for a flat one.
    return (image if search.quadratic.held is None else jnp.where(search.quadratic.values > 0, image, direction)), bend


def _extend(curvature: Curvature, image: Array) -> Curvature:
    """One step of Lanczos's method."""
    directions, count = curvature.directions, curvature.probed + 1
    rows = jnp.arange(len(directions))[:, None]
    inside = directions @ image
    outside = image - inside @ directions
    outside -= (directions @ outside) @ directions  # twice, as little may be left
    leak = norm(outside)

    projected = jnp.where(rows == curvature.probed, inside[None, :], curvature.projected)
    values, vectors = jnp.linalg.eigh(projected, UPLO="L", symmetrize_input=False)
    # An eigenvector whose value is not positive has at most the share prod(leaks) / prod(values) in the first probe.
    log_leak = curvature.log_leak + jnp.log(leak)
    is_minimum = log_leak - jnp.log(values).sum() < math.log(MISSED_SHARE / math.sqrt(image.size))
    settled = jnp.where(count < ENOUGH_DIRECTIONS, is_minimum & (values[0] >= SOFT), is_minimum | (values[0] < -SOFT))
    return curvature._replace(
        directions=jnp.where(rows == count, (outside / nonzero(leak))[None, :], directions),
        projected=projected,
        values=values,
        vectors=vectors.T @ directions,
        probed=count,
        log_leak=log_leak,
        shortenings=jnp.int32(0),
        done=settled | (leak == 0) | (count == len(directions)),
    )


# ----------------------------------------------------------------------------------------------------------------------
# The search for a lower loss beside a stationary point, along the directions in which its curvature is soft.
#
# A walk goes out along a ray in growing strides, until the loss rises. It judges by values, so it also leaves a point
# that second derivatives cannot tell from a minimum, as of p**3 or -p**4. Offsets are in `Quadratic.basis`.


MAX_WALKED = 4  # of the softest directions; with the diagonals that is up to 80 rays
TURN = 0.1  # radians; so far a diagonal ray may turn downhill at each stride, to find a narrow way down
STRIDE = 4.0  # each point of a walk is this many times as far out as the last


class RaySearch(NamedTuple):
    ray: Array  # which one is being walked
    offset: Array  # of the next point
    corrected: Array  # whether that is the last point, moved to the floor of its valley
    lowest: Array  # the best parameters seen
    fall: Array  # in the loss, down to them; zero until one is beyond doubt
    done: Array


def unwalked(search: Search) -> RaySearch:
    x, no = search.best.x, jnp.bool(False)
    return RaySearch(jnp.int32(-1), jnp.zeros_like(search.quadratic.values), no, jnp.zeros_like(x), jnp.zeros_like(x[0]), no)


def next_ray(objective: Objective, search: Search, curvature: Curvature, walk: RaySearch) -> RaySearch:
    """The walk is done when no ray is left, or the last one led down."""
    values, vectors = curvature.values[:MAX_WALKED], curvature.vectors[:MAX_WALKED]
    signs = np.array(sorted(itertools.product((1, -1, 0), repeat=len(values)), key=np.count_nonzero)[1:], values.dtype)
    limits = np.where(np.count_nonzero(signs, axis=1) == 1, SOFT, FLAT)[:, None]
    limits = np.where(signs, limits, np.inf).astype(values.dtype)
    rays = np.arange(len(signs), dtype=np.int32)
    ray = jnp.where((values[None, :] < limits).all(axis=1) & (rays > walk.ray), rays, len(rays)).min()
    offset = probe_length(objective, search, curvature.most_shortenings) * (jnp.asarray(signs)[ray] @ vectors)
    return walk._replace(ray=ray, offset=offset, corrected=jnp.bool(False), done=(ray == len(rays)) | (walk.fall > 0))


def record_stride(
    objective: Objective, search: Search, curvature: Curvature, walk: RaySearch, look: Look
) -> tuple[RaySearch, Array]:
    """Take in the look at `walk.offset`. Also returns whether the ray ends there."""
    old, quadratic = search.best, search.quadratic
    before, after = quadratic.offset, look.point.half_gradient @ look.basis
    noise = model_error(objective, quadratic._replace(size=objective.data_norm(old) + norm(old.influence)))
    fall, length = look.fall, norm(walk.offset)

    # A fall that the model's noise could fake must be borne out by the slopes.
    by_slopes = -(before + after) @ walk.offset
    if objective.bounds is not None:  # they may have cut the stride short
        by_slopes = -(old.half_gradient + look.point.half_gradient) @ (look.point.x - old.x)
    certain = jnp.maximum(jnp.minimum(fall, by_slopes), fall - loss_blur(objective, old, noise))
    negligible = jnp.where(curvature.values[0] < 0, 0, (NEGLIGIBLE_ERRORS * quadratic.scatter) ** 2)
    rounding = loss_blur(objective, old, 2 * objective.eps * quadratic.size)
    lower = look.finite & (fall > walk.fall + rounding) & (certain > negligible)

    rises = (fall < walk.fall) & ((after @ walk.offset > noise * length) | (walk.fall > 0) & (fall < 0))
    far = ~(length < nonzero(quadratic.size + jnp.sqrt(jnp.abs(old.penalty)))) | (length == 0)
    # The way down may be a curved valley, which a straight ray leaves.
    correction = _stiff_step(curvature, after - before) + _turn(curvature, walk, after - before)
    offset = jnp.where(walk.corrected, STRIDE * walk.offset, walk.offset - correction)
    return walk._replace(
        offset=offset,
        corrected=~walk.corrected,
        lowest=jnp.where(lower, look.point.x, walk.lowest),
        fall=jnp.where(lower, fall, walk.fall),
    ), ~look.finite | (walk.corrected & (rises | far))


def _stiff_step(curvature: Curvature, half_gradient: Array) -> Array:
    """Newton's step, backwards, in all but the soft directions."""
    inverse = jnp.where(curvature.values < SOFT, 0, 1 / curvature.values)
    return half_gradient + ((inverse - 1) * (curvature.vectors @ half_gradient)) @ curvature.vectors


def _turn(curvature: Curvature, walk: RaySearch, half_gradient: Array) -> Array:
    """A step uphill, across a diagonal ray and within the flat directions."""
    slope = jnp.where(curvature.values < FLAT, curvature.vectors @ half_gradient, 0) @ curvature.vectors
    length = nonzero(norm(walk.offset))
    across = slope - (slope @ walk.offset / length) * (walk.offset / length)
    is_diagonal = walk.ray >= 2 * min(len(curvature.values), MAX_WALKED)
    return jnp.where(is_diagonal, TURN * length * across / nonzero(norm(slope)), 0)


# ----------------------------------------------------------------------------------------------------------------------
# The loop of a fit: descend to a stationary point, see whether it is a minimum, and if not go on from below it.
#
# The model may hold a whole solver, which would be compiled again for a second call site. So each trip makes one
# expansion, for whichever stage is under way.


EXACT_IN_EPS = 10  # residuals this small are rounding errors, and no loss is lower than none


class Steps(NamedTuple):
    """A way to a stationary point. Its state has the fields `search` and `done`."""

    propose: Callable[[Any], tuple[Any, Array]]  # where to expand the loss next; it leaves a state that is done alone
    absorb: Callable[[Any, Expansion], Any]  # the expansion there
    restart: Callable[[Any, Array], Any]  # from a point that is lower than the best


_Carry = tuple[Any, Curvature, RaySearch]


def minimise(objective: Objective, method: Steps, state: Any, max_steps: int) -> Any:
    """The method's last state. The looks around a stationary point are not steps, but the move away from it is one."""
    uninspected = unprobed(state.search), unwalked(state.search)

    def advance(carry: _Carry) -> _Carry:
        state, curvature, walk = carry
        state, proposed = method.propose(state)
        search, basis = state.search, state.search.quadratic.basis
        step = basis @ jnp.where(curvature.done, walk.offset, next_probe(objective, search, curvature))
        x = jnp.where(state.done, search.best.x + step, proposed)
        if objective.bounds is None:
            # Without a branch, XLA hoists a solve's constants out of the loop, and then factorises equal matrices anew.
            new = lax.cond(jnp.isfinite(x).all(), objective.expand, objective.blank, x)
        else:
            new = expand_inside(objective, objective.bounds, search.best, x, mirrors=state.done & ~curvature.done)

        def inspect() -> _Carry:
            look = Look(new, new.finite, search.best.loss - new.loss, step, basis)
            probed, walked = _record(objective, search, curvature, walk, look)
            return lax.cond(walked.done & (walked.fall > 0), leave, lambda _: (state, probed, walked), walked.lowest)

        def leave(x: Array) -> _Carry:
            moving = state._replace(search=search._replace(converged=jnp.bool(False)), done=search.steps >= max_steps)
            return method.restart(moving, x), *uninspected

        return lax.cond(state.done, inspect, lambda: (_loosened(objective, method.absorb(state, new)), curvature, walk))

    def goes_on(carry: _Carry) -> Array:
        state, _, walk = carry
        return ~state.done | (_is_in_doubt(objective, state.search) & ~walk.done)

    state, curvature, _ = lax.while_loop(goes_on, advance, (state, *uninspected))
    hessian = None if objective.robust is None else probed_hessian(curvature)
    is_too_flat = jnp.sum(curvature.values < FLAT) > MAX_WALKED
    return state._replace(search=state.search._replace(hessian=hessian, is_too_flat=is_too_flat))


def _loosened(objective: Objective, state: Any) -> Any:
    """Once it is done, free the parameters that merely rest on their bounds: the loss may curve down from there."""
    if objective.bounds is None:
        return state
    point, quadratic = state.search.best, state.search.quadratic
    quadratic = lax.cond(
        state.done, lambda: approximate(objective, point, firmly_held(objective, point, quadratic)), lambda: quadratic
    )
    return state._replace(search=state.search._replace(quadratic=quadratic))


def _record(
    objective: Objective, search: Search, curvature: Curvature, walk: RaySearch, look: Look
) -> tuple[Curvature, RaySearch]:
    """First the curvature is probed, and then any soft directions are walked."""

    def probe() -> tuple[Curvature, RaySearch, Array]:
        probed = record_probe(objective, search, curvature, look)
        return probed, walk, probed.done

    def stride() -> tuple[Curvature, RaySearch, Array]:
        return curvature, *record_stride(objective, search, curvature, walk, look)

    probed, walked, turns = lax.cond(curvature.done, stride, probe)
    return probed, lax.cond(turns, lambda: next_ray(objective, search, probed, walked), lambda: walked)


def _is_in_doubt(objective: Objective, search: Search) -> Array:
    """Whether the search is about to claim a minimum that may be none. A flat direction is a failure anyway."""
    quadratic = search.quadratic
    claimed = search.converged & quadratic.is_determined
    if quadratic.held is not None:
        claimed &= ~quadratic.held.all()
    if objective.penalty is not None:
        return claimed
    misfit = quadratic.scatter * jnp.sqrt(objective.count) if objective.robust is None else jnp.sqrt(search.best.loss)
    return claimed & (misfit > EXACT_IN_EPS * objective.eps * quadratic.size)
