"""Interval arithmetic on a traced function (Moore, Kearfott and Cloud, Introduction to Interval Analysis, 2009).

Any number of samples can miss a narrow feature, but an enclosure over a cell that holds the feature cannot. Each rule
here names the points of its operands' intervals at which an operation can be extreme, and takes the least and the
greatest result. An operation with no rule is known only by its values at the cell's ends. Nothing is rounded outward,
since the enclosures only say where to look.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxrsc._tracing.analysis import (
    COMPARISONS,
    KINKS,
    LINEAR,
    PIECEWISE,
    ROUNDINGS,
    called_by,
    is_opaque_call,
    is_smooth_step,
    varying_steps,
)
from jaxrsc._tracing.jaxprs import Atom, aval_of, bare, file_in_jax, interpret, scan_counts
from jaxrsc._tracing.program import Graph, Program
from jaxrsc._tracing.repairs import NEEDS_REPAIR, apply_repaired

_LOOK_UPS = frozenset({"gather", "dynamic_slice"})
_EXPONENTIALS = frozenset({"exp", "exp2", "expm1"})
# A narrow feature is made by one of these operations, by a division or by a high power. We call those *sharp*.
_SHARP = {"tanh", "logistic", "erf", "erfc", "atan", "atan2", "tan", "pow", "rsqrt", "sign", "rem", "eq", "ne"}
_SHARP |= {"reduce_max", "reduce_min"} | COMPARISONS | ROUNDINGS | KINKS | _EXPONENTIALS
# These have an extremum or a pole where an operand is zero.
_TURNING = frozenset({"abs", "square", "integer_pow", "cosh", "pow", "sqrt", "rsqrt", "log", "div"})
# These map bounds to bounds, which is far less to compile than a search among candidates.
_MONOTONE = LINEAR - {"conj", "fft", "convert_element_type"}
_RISING = _EXPONENTIALS | {"tanh", "logistic", "erf", "atan", "sinh", "max", "min"}
_LOW_POWERS = range(9)  # These are not sharp: the peak of cos(x)^8 is still a fifth of its period wide.
# A larger matrix, or vector of kinks, is taken for a neural network's, whose intervals would grow with each layer.
_FEW_ENTRIES = 16
_TABLE_ENTRIES = 256  # A cell samples this many entries of a table, so that the cells cover all of a table of 16,000.


class Enclosure(NamedTuple):
    """A quantity's values at the two ends of a cell, and its bounds there. Complex bounds hold for each part alone."""

    left: jax.Array
    right: jax.Array
    low: jax.Array
    high: jax.Array


Value = Enclosure | jax.Array  # A plain array is constant over the cell.


def hull(left: jax.Array, right: jax.Array, *others: jax.Array) -> Enclosure:
    """Return the enclosure of the values at a cell's ends and of any others, ignoring NaN."""
    if not (jnp.issubdtype(left.dtype, jnp.number) or left.dtype == bool):
        return Enclosure(left, right, left, right)
    # If the values were compared pair by pair, XLA would compute them again for each use of a bound.
    values = jnp.stack([left, right, *others])
    low, high = (_by_parts(functools.partial(extreme, axis=0))(values) for extreme in (jnp.nanmin, jnp.nanmax))
    return Enclosure(left, right, low, high)


@functools.lru_cache(maxsize=256)
def may_be_narrow(graph: Graph, variables: range, smooth: range) -> bool:
    """Return whether the function can have a narrow feature as the flat arguments numbered `variables` change.

    The exponential of an affine function can be narrow only at an end of the interval. It is ignored if it is affine in
    the arguments numbered `smooth`.
    """
    affine: set[Atom] = {graph.jaxpr.invars[graph.constants + i] for i in smooth}
    for eqn, varies in varying_steps(graph, variables):
        name = eqn.primitive.name
        is_affine = all(atom in affine for atom, own in zip(eqn.invars, varies, strict=True) if own)
        is_scaling = name in ("mul", "div") and not _is_sharp(eqn, varies) and not all(varies)
        if is_affine and (name in LINEAR or is_scaling):
            affine.update(eqn.outvars)
        if name in ("scan", "cond") or (_is_sharp(eqn, varies) and not (is_affine and name in _EXPONENTIALS)):
            return True
    return False


@functools.lru_cache(maxsize=256)
def shapes_features(graph: Graph, constants: frozenset[int]) -> bool:
    """Return whether any of these constants of a function of x reaches an operation that `sharp_steps` may enclose."""
    reached = varying_steps(graph, frozenset(place - graph.constants for place in constants))
    watched = _SHARP | _LOOK_UPS | {"div", "integer_pow"}
    return any(eqn.primitive.name in watched or not is_smooth_step(eqn, varies) for eqn, varies in reached)


def sharp_steps(program: Program, *arguments: Value) -> list[Enclosure]:
    """Enclose the result of each operation that can make a narrow feature, given the program's flat arguments."""
    watched: list[Enclosure] = []
    interpret(functools.partial(_step, watched), program.graph.jaxpr, *program.constants, *arguments)
    return watched


def _is_sharp(eqn: JaxprEqn, varies: list[bool]) -> bool:
    name = eqn.primitive.name
    if name == "div" or name in _LOOK_UPS:
        return any(varies[1:])
    if name == "convert_element_type":
        return eqn.params["new_dtype"].kind in "iu"
    return eqn.params["y"] not in _LOW_POWERS if name == "integer_pow" else name in _SHARP


def _step(watched: list[Enclosure], eqn: JaxprEqn, *operands: Value) -> Sequence[Value]:
    """Enclose the results of one equation, and append to `watched` the enclosures that may show a narrow feature."""
    name, title, varies = eqn.primitive.name, eqn.params.get("name"), [isinstance(own, Enclosure) for own in operands]
    run = functools.partial(interpret, functools.partial(_step, watched))
    if not eqn.outvars:  # Skip the user's debug prints.
        return []
    if not any(varies):
        return apply_repaired(eqn, *operands)
    if name == "scan":
        return _through_scan(watched, eqn, operands)
    if name == "cond":
        return _through_cond(operands[0], [run(branch, *operands[1:]) for branch in eqn.params["branches"]])
    if title == "_interp" and not any(varies[1:3]):
        x, knots, values = map(_as_enclosure, operands[:3])
        slopes = jnp.diff(values.left) / jnp.diff(knots.left).astype(values.left.dtype)
        watched.append(_over_table(knots.left, slopes, x))
    elif title == PIECEWISE and not any(varies[:-1]):  # A solution has narrow panels at its narrow features.
        edges = _as_enclosure(operands[1]).left
        watched.append(_over_table(edges, 1 / jnp.diff(edges), _as_enclosure(operands[-1])))
    elif (called := called_by(eqn)) is not None and title != "searchsorted" and not is_opaque_call(eqn):
        if not (file_in_jax(bare(called)).startswith("_src/nn") and _size(eqn.outvars[0]) > _FEW_ENTRIES):
            return run(called, *operands)
        watched += (results := _from_candidates(eqn, operands, _corners(operands)))
        return results
    results = _enclosed(eqn, operands)
    if _is_sharp(eqn, varies):
        watched += results
    if name in KINKS and results[0].left.size <= _FEW_ENTRIES:  # Kinks that are close together can add up to a hat.
        first, *others = operands
        watched += [_binary(lambda a, b: a.real > b.real, first, other) for other in others or [jnp.zeros(())]]
    return results


def _enclosed(eqn: JaxprEqn, operands: Sequence[Value]) -> list[Enclosure]:
    """Enclose the results of one operation by the rule for its primitive."""
    name, first, rest = eqn.primitive.name, _as_enclosure(operands[0]), operands[1:]
    if name in _MONOTONE or (name in _RISING and first.low.dtype.kind == "f"):
        sides = [*map(_as_enclosure, operands)]
        if name in ("sub", "neg"):
            sides[-1] = sides[-1]._replace(low=sides[-1].high, high=sides[-1].low)
        fields = (apply_repaired(eqn, *own) for own in zip(*sides, strict=True))
        return [Enclosure(*own) for own in zip(*fields, strict=True)]
    is_nesting = any(jaxprs_in_params(eqn.params)) and eqn.params.get("name") != "searchsorted"
    if (is_nesting and not name.startswith("scatter")) or name in NEEDS_REPAIR:
        return _from_candidates(eqn, operands, [])
    if name in _LOOK_UPS and any(isinstance(own, Enclosure) for own in rest):
        return _looked_up(eqn, operands)
    if name in ("mul", "dot_general") and eqn.invars[0] is eqn.invars[1]:
        far, near = jnp.where(abs(first.low) > abs(first.high), first.low, first.high), _nearest(first, 0)
        return _from_candidates(eqn, operands, [[far, far], [near, near]])
    if name == "dot_general":
        return _product(eqn, operands)
    corners = _corners(operands)
    if name in ("eq", "ne") and all(isinstance(own, Enclosure) for own in operands) and first.low.dtype.kind in "fc":
        # Two floats that vary are equal at single points or, as in a test for NaN, throughout.
        return [_as_enclosure(_from_candidates(eqn, operands, [])[0].left)]
    if name in ("eq", "ne"):
        one, other = map(_as_enclosure, operands)
        corners.append([_nearest(one, other.low), _nearest(other, _nearest(one, other.low))])
    elif name == "rem":
        period = _as_enclosure(rest[0]).high
        turns = _binary(lambda a, b: lax.div(a, b).astype(int), *operands)
        wraps = turns.low != turns.high
        (own,) = _from_candidates(eqn, operands, corners)
        return [hull(*own, *(jnp.where(wraps, end, own.low) for end in (0, jnp.sign(own.low + own.high) * period)))]
    elif name in ("sin", "cos") and first.low.dtype.kind == "f":
        phase = np.pi / 2 * (name == "sin")
        turn = jnp.ceil((first.low - phase) / np.pi) * np.pi + phase
        corners += [[_nearest(first, turn)], [_nearest(first, turn + np.pi)]]
    elif name in _TURNING and isinstance(turning := operands[-1 if name == "div" else 0], Enclosure):
        tiny = jnp.finfo(turning.low.dtype).tiny if turning.low.dtype.kind in "fc" else 0
        for corner, zero in zip(corners[:2], (-tiny, tiny), strict=True):
            turn = _nearest(turning, zero)
            corners.append([turn if own is turning else at for own, at in zip(operands, corner, strict=True)])
    return _from_candidates(eqn, operands, corners)


def _from_candidates(eqn: JaxprEqn, operands: Sequence[Value], candidates: list[list[jax.Array]]) -> list[Enclosure]:
    """Enclose an operation's results at the cell's ends and at each list of operands in `candidates`."""
    ends = [[_as_enclosure(own)[side] for own in operands] for side in (0, 1)]
    return [hull(*values) for values in zip(*(apply_repaired(eqn, *own) for own in ends + candidates), strict=True)]


def _corners(operands: Sequence[Value]) -> list[list[jax.Array]]:
    """Return the lists of operands at the corners of their box of intervals.

    An operation takes its extremes there if it is monotone in its first operand, and in all the others together.
    """
    first, *rest = map(_as_enclosure, operands)
    lows, highs = [own.low for own in rest], [own.high for own in rest]
    corners = [[first.low, *lows], [first.high, *highs]]
    is_crossed = isinstance(operands[0], Enclosure) and any(isinstance(own, Enclosure) for own in operands[1:])
    return [*corners, [first.low, *highs], [first.high, *lows]] if is_crossed else corners


def _binary(function: Callable[[jax.Array, jax.Array], jax.Array], first: Value, second: Value) -> Enclosure:
    ends = list(zip(_as_enclosure(first), _as_enclosure(second), strict=True))[:2]
    return hull(*(function(*own) for own in (*ends, *_corners([first, second]))))


def _product(eqn: JaxprEqn, operands: Sequence[Value]) -> list[Enclosure]:
    """Enclose a matrix product. With midpoints m and radii r, its radius is |m_a| r_b + r_a (|m_b| + r_b)."""
    if max(map(_size, eqn.invars)) > _FEW_ENTRIES:
        return _from_candidates(eqn, operands, [])
    (a, a_radius), (b, b_radius) = (
        (((own.high + own.low) / 2).astype(own.low.dtype), ((own.high - own.low) / 2).astype(own.low.dtype))
        for own in map(_as_enclosure, operands)
    )
    pairs = (a, b), (abs(a).astype(a.dtype), b_radius), (a_radius, abs(b) + b_radius)
    middle, *radii = (apply_repaired(eqn, *pair)[0] for pair in pairs)
    return [hull(*_from_candidates(eqn, operands, [])[0], middle - sum(radii), middle + sum(radii))]


def _looked_up(eqn: JaxprEqn, operands: Sequence[Value]) -> list[Enclosure]:
    """Enclose a table's entries over the range of its index."""
    table, *indices = map(_as_enclosure, operands)

    def entries(share: jax.Array | np.ndarray) -> jax.Array:
        at = [own.low + jnp.round(share * (own.high - own.low)).astype(own.low.dtype) for own in indices]
        return jnp.stack([apply_repaired(eqn, bound, *at)[0] for bound in (table.low, table.high)])

    found = jax.vmap(entries)(np.linspace(0, 1, min(table.low.size, _TABLE_ENTRIES), dtype=np.float32))
    bounds = (_by_parts(functools.partial(extreme, axis=(0, 1)))(found) for extreme in (jnp.min, jnp.max))
    return [hull(*_from_candidates(eqn, operands, [])[0], *bounds)]


def _over_table(knots: jax.Array, heights: jax.Array, x: Enclosure) -> Enclosure:
    """Enclose the heights of those of a table's intervals that lie wholly in the cell, or hold its lower end."""
    low, high = x.low.reshape(-1, 1), x.high.reshape(-1, 1)
    starts, ends, heights = knots[None, :-1], knots[None, 1:], heights.real[None]
    first = jnp.where((starts <= low) & (low < ends), heights, 0).sum(axis=1)
    inside = jnp.where((low <= starts) & (starts < ends) & (ends <= high), heights, first[:, None])
    return hull(first, first, inside.min(axis=1), inside.max(axis=1))


def _through_cond(index: Value, branches: list[list[Value]]) -> list[Value]:
    """Enclose the results of all the branches that the index can select on the cell."""
    results = branches[0]
    for k, branch in enumerate(branches[1:], 1):
        reached = Enclosure(*(own >= k for own in _as_enclosure(index)))
        results = [_selected(reached, *map(_as_enclosure, pair)) for pair in zip(results, branch, strict=True)]
    return results


def _selected(flag: Enclosure, no: Enclosure, yes: Enclosure) -> Enclosure:
    ends = list(zip(flag, no, yes, strict=True))[:2]
    return hull(*(lax.select_n(*own) for own in (*ends, *_corners([flag, no, yes]))))


def _through_scan(watched: list[Enclosure], eqn: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
    first, count = scan_counts(eqn.params)

    def trip(carry: list[Enclosure], rows: Sequence[Value]) -> tuple[list[Enclosure], list[list[Value]]]:
        own: list[Enclosure] = []
        results = interpret(functools.partial(_step, own), eqn.params["jaxpr"], *operands[:first], *carry, *rows)
        return list(map(_as_enclosure, results[:count])), [results[count:], [*own]]

    start, rows = list(map(_as_enclosure, operands[first : first + count])), operands[first + count :]
    carry, each_trip = lax.scan(trip, start, rows, eqn.params["length"], eqn.params["reverse"])
    stacked, own = each_trip
    watched += map(_as_enclosure, own)
    return [*carry, *stacked]


def _size(atom: Atom) -> int:
    return aval_of(atom).size


def _as_enclosure(value: Value) -> Enclosure:
    return value if isinstance(value, Enclosure) else Enclosure(*[jnp.asarray(value)] * 4)


def _nearest(interval: Enclosure, point: jax.typing.ArrayLike) -> jax.Array:
    """Return the point of the interval that is nearest to `point`."""
    return _by_parts(jnp.clip)(jnp.asarray(point, interval.low.dtype), interval.low, interval.high)


def _by_parts(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Extend a function of real arrays to complex ones, by applying it to the real and imaginary parts in turn."""

    def wrapped(*arrays: jax.Array) -> jax.Array:
        if not jnp.iscomplexobj(arrays[0]):
            return function(*arrays)
        return lax.complex(function(*map(jnp.real, arrays)), function(*map(jnp.imag, arrays)))

    return wrapped
