"""Support for a `fun` and a `bc` that are written in NumPy, and so can be sampled but not traced.

`try_tracing` and `uses_jax` find out whether the functions are written in JAX, in NumPy, or in code that suits both.
`NumPyFunctions` presents NumPy functions to the solver as an `Evaluator` on flat real vectors. Its Jacobians come from
`fun_jac` and `bc_jac`, or from central differences.

`find_breakpoints` samples `fun` in x to decide where panels should end, judging each interval by the *tail* of a short
Chebyshev series: its last few coefficients. A *knot* is a point at which the function is not smooth, such as a node
of a table. A narrow feature gets panels of its own, which shrink towards it until it fills enough of one for the
solver's own samples to meet it.
"""

import contextlib
import functools
import types
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from jaxrsc._discrete.jumps import OFF_CENTRE
from jaxrsc._tracing.arrays import uneven
from jaxrsc._tracing.control import is_compiling, without_users_modes
from jaxrsc._tracing.program import Program, trace_pointwise

_Rows = Callable[[np.ndarray], np.ndarray]  # It takes points of shape (m,) to values of shape (rows, m).
_Checked = TypeVar("_Checked", jax.Array, np.ndarray)
_Result = TypeVar("_Result")
State = tuple[np.ndarray, np.ndarray]  # The values of y at one point, and of p.
UsersFunction = Callable[..., ArrayLike]
# For each name, a function to trace and the shapes of its arguments.
Calls = dict[str, tuple[Callable[..., jax.Array], list[jax.ShapeDtypeStruct]]]

# The search for knots.
_POINTS = 17  # The samples on an interval. They include its ends, so that no kink hides beside one.
_TAIL = 3  # The coefficients in a tail, so that both an even and an odd one count.
_INSIDE = 1e-12  # The ends are sampled this far inside, since the function may jump or be singular on them.
_NOISE_ULPS = 1e3  # A smaller tail, relative to the function's size, is rounding.
_CONTRAST = 100  # Across a knot, the tail is this many times larger than on either side.
_NARROW = 1e-7  # A function that is still rough on this share of the domain has a kink there, or worse.
_APART = 1e-6  # Knots that are closer than this share of the domain count as one.
_MOST_ROUGH = 2**13  # More rough intervals than this mean noise, or a table too long to give each piece a panel.
_MOST_CUTS = 60  # So many bisections reach the spacing of floats.
_SLOPE_ULPS = 8  # This much rounding in x, times the function's slope, is noise too.
_UNDERFLOW = 1e-280  # A smaller value may have lost digits to underflow while it was computed.
_PLACES = chebyshev.chebpts2(_POINTS) * (1 - _INSIDE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_PLACES, _POINTS - 1)).T

# The search for narrow features.
_CELLS = 256  # Their samples are at most 0.04% of the domain apart. The solver itself meets what one cell resolves.
# SciPy samples each interval of `x` at the five Lobatto points, of which the last is the next interval's first.
_LOBATTO = np.array([0, 1 - (3 / 7) ** 0.5, 1, 1 + (3 / 7) ** 0.5]) / 2
_UNRESOLVED = 1e-4  # A cubic spline or a power of x leaves a smaller tail, relative to its variation on an interval.
_FAINT = (1e-11, 1e-7, 1e-3)  # The least relative height of a feature. The next is tried if one finds only noise.
_MOST_UNRESOLVED = 2**11  # More unresolved intervals than this at once mean noise.
_FINEST, _FINEST_ULPS = 1e-13, 1e3  # What is unresolved on this share of the domain, or these ulps of x, is singular.
_GRADING = 32  # The ratio of the scales at which a feature is enclosed, well below the solver's samples on a panel.
_OFF_GUESS = 0.01  # The relative shift from the guess, since a tabulated coefficient would not show at y = 0.

# Finite differences.
_EPS = np.finfo(float).eps
_STEP = _EPS ** (1 / 3)  # At this relative step, a central difference's truncation error matches its rounding error.
MOST_CONDITION = 1e9  # That rounding error, 4e-11, makes a singular problem's condition look little worse than this.
_SMALL = 1e-3  # A larger variable's step keeps enough digits beside terms of size 1.
_DIFFERENCE_ULPS = 8  # A longer step is trusted if it agrees with the short one to this multiple of its rounding.

_DEEPEST = 3  # `_behaviour` follows functions that call functions to this depth.

_UNTRACEABLE = (
    "`{}` cannot be traced by JAX, so this call cannot be made under jit, vmap or grad. Call it outside them, or write "
    "it with jax.numpy in place of numpy or math, and with jnp.where in place of `if`."
)


# --- Breakpoints from samples ---


def find_breakpoints(rows: _Rows, x: np.ndarray) -> np.ndarray:
    """Return the knots, and the edges of panels around each narrow feature that `x` or an even grid meets."""
    knots = find_knots(rows, x)
    edges = _around_features(rows, x, knots)
    if len(edges):  # A feature may have knots of its own, as a box has.
        finer = np.union1d(x, edges[np.diff(edges, prepend=x[0]) > _APART * (x[-1] - x[0])])
        if len(more := find_knots(rows, finer)) > len(knots):
            knots, edges = more, _around_features(rows, x, more)
    return np.union1d(knots, edges)


def lobatto_points(x: np.ndarray) -> np.ndarray:
    """Return the points at which SciPy first samples `fun`, in ascending order and without the right end."""
    return (x[:-1, None] + np.diff(x)[:, None] * _LOBATTO).ravel()


def find_knots(rows: _Rows, x: np.ndarray) -> np.ndarray:
    """Return the inner points of `x` at which some derivative jumps, and any kinks and jumps between the points."""
    tails, sizes = _tails(rows, x[:-1], x[1:])
    floor, knots = np.median(sizes, axis=1, keepdims=True), x[:0]
    if len(x) > 2:
        middles, beside = (x[:-1] + x[1:]) / 2, tails + _noise(sizes, floor)
        across, _ = _tails(rows, middles[:-1], middles[1:])
        knots = x[1:-1][(across > _CONTRAST * np.maximum(beside[:, :-1], beside[:, 1:])).any(axis=0)]
    is_rough = (tails > _noise(sizes, floor)).any(axis=0)
    if not is_rough.any():
        return knots
    known, gap = np.concatenate([x[:1], knots, x[-1:]]), _APART * (x[-1] - x[0])
    found = _bisect(rows, x[:-1][is_rough], x[1:][is_rough], floor, x[-1] - x[0])
    after = np.clip(np.searchsorted(known, found), 1, len(known) - 1)
    return np.union1d(knots, found[np.minimum(found - known[after - 1], known[after] - found) > gap])


def _around_features(rows: _Rows, x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return edges that enclose, at each scale, the intervals on which a series does not resolve the function."""
    walls, length = np.concatenate([x[:1], knots, x[-1:]]), x[-1] - x[0]
    cells = np.union1d(walls, x[0] + length * (np.arange(1, _CELLS) + OFF_CENTRE / 2) / _CELLS)
    lobatto = np.setdiff1d(lobatto_points(x), walls)
    seen = lobatto, rows(lobatto)
    found = next((own for faint in _FAINT if (own := _unresolved(rows, cells, walls, seen, faint)) is not None), None)
    if found is None or not found.size:
        return x[:0]
    scales = np.floor(np.log(length / _CELLS / (found[1] - found[0])).clip(0) / np.log(_GRADING))
    runs = [_merged(*found[:, scales == scale]) for scale in np.unique(scales)]
    return np.setdiff1d(np.hstack(runs), walls)


def _unresolved(
    rows: _Rows, cells: np.ndarray, walls: np.ndarray, seen: tuple[np.ndarray, np.ndarray], faint: float
) -> np.ndarray | None:
    """Bisect the cells until each is resolved, and return the ends of all that were not; None if they are too many.

    An interval is resolved if its series has a small tail, and agrees with the values already `seen` inside it.
    The `walls` are the knots and the ends of the domain. An interval that touches one is left out where the solver
    needs no help: at a singularity, and on a wide steep rise.
    """
    left, right, length = cells[:-1], cells[1:], cells[-1] - cells[0]
    values, (lobatto, known) = _sample(rows, left, right), seen
    sizes = abs(values[:, 1:-1]).max(axis=-1)
    sizes = np.sort(np.where(np.isfinite(sizes), sizes, 0))
    floor, usual = sizes.mean(axis=1, keepdims=True) + _UNDERFLOW, sizes[:, [sizes.shape[1] // 2]]
    found, singular = np.zeros((2, 0)), cells[:0]
    while len(left) <= max(_MOST_UNRESOLVED, len(cells)):
        series = values @ _TO_SERIES
        errors = abs(series[..., -_TAIL:]).max(axis=-1)
        owners = np.searchsorted(left, lobatto, "right") - 1
        is_inside = (owners >= 0) & (lobatto < right[owners])
        lobatto, known, owners = lobatto[is_inside], known[:, is_inside], owners[is_inside]
        places = 2 * (lobatto - left[owners]) / (right - left)[owners] - 1
        for row, own in enumerate(series):
            np.fmax.at(errors[row], owners, abs(_evaluate(own, owners, places) - known[row]))
        spreads = abs(series[..., 1:]).sum(axis=-1)
        is_rough = errors > np.maximum(_UNRESOLVED * spreads, faint * np.maximum(abs(series[..., 0]), floor))
        goes_on = is_rough.any(axis=0)
        if not goes_on.any():
            break

        steps = np.diff(values)
        is_monotone = (~is_rough | (steps >= 0).all(axis=-1) | (steps <= 0).all(axis=-1)).all(axis=0)
        is_steep = (~is_rough | (errors < spreads)).all(axis=0) & is_monotone & (right - left > _APART * length)
        is_finest = right - left < np.maximum(_FINEST * length, _FINEST_ULPS * np.spacing(abs(left)))
        has_area = (is_rough & (errors * (right - left) > faint * usual * length)).any(axis=0)
        is_kept = has_area & ~(is_steep & (np.isin(left, walls) | np.isin(right, walls)))
        found = np.hstack([found, np.stack([left, right])[:, is_kept]])
        singular = np.union1d(singular, ((left + right) / 2)[goes_on & is_finest])
        if not (goes_on := goes_on & ~is_finest).any():
            break
        left, right = _halved(left[goes_on], right[goes_on])
        values = _sample(rows, left, right)
    else:
        return None
    is_singular = np.searchsorted(singular, found[0]) < np.searchsorted(singular, found[1])
    return found[:, ~(is_singular & np.isin(found, walls).any(axis=0))]


def _evaluate(series: np.ndarray, owners: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Sum row `owners[i]` of `series` at `places[i]` by Clenshaw's recurrence, without copying it for each place."""
    last = before = np.zeros_like(places)
    for terms in series.T[:0:-1]:
        last, before = terms[owners] + 2 * places * last - before, last
    return series[owners, 0] + places * last - before


def _merged(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Join intervals that touch or overlap. The result has a row of left ends, and one of right ends."""
    left, right = np.sort(left), np.sort(right)
    is_apart = left[1:] > right[:-1]
    return np.stack([left[np.append(True, is_apart)], right[np.append(is_apart, True)]])


def _halved(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cuts = left + OFF_CENTRE * (right - left)
    return np.column_stack([left, cuts]).ravel(), np.column_stack([cuts, right]).ravel()


def _bisect(rows: _Rows, left: np.ndarray, right: np.ndarray, floor: np.ndarray, length: float) -> np.ndarray:
    """Bisect rough intervals until they are smooth or too short. Return a knot for each cluster of narrow ones."""
    narrow = [np.zeros((2, 0))]
    for _ in range(_MOST_CUTS):
        if not 0 < len(left) <= _MOST_ROUGH:
            break
        narrow.append(np.stack([(left + right) / 2, right - left])[:, right - left < _NARROW * length])
        left, right = _halved(left, right)
        tails, sizes = _tails(rows, left, right)
        has_floats = right - left > _POINTS * np.finfo(float).eps * np.maximum(abs(left), abs(right))
        goes_on = (tails > _noise(sizes, floor)).any(axis=0) & has_floats
        left, right = left[goes_on], right[goes_on]
    places, widths = (both := np.hstack(narrow))[:, both[0].argsort()]
    clusters = np.cumsum(np.diff(places, prepend=-np.inf) > _APART * length)
    order = np.lexsort((widths, clusters))
    return places[order][np.diff(clusters[order], prepend=0) > 0]


def _tails(rows: _Rows, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the tail of each row's series on each interval, and the row's size there: each (rows, intervals).

    The part of the tail that the rounding of x explains is subtracted. It uses the median slope, which ignores a jump.
    """
    tails, sizes = [], []
    for first in range(0, len(left), _MOST_ROUGH):  # In chunks, a long `x` takes little memory.
        low, high = left[first : first + _MOST_ROUGH], right[first : first + _MOST_ROUGH]
        values = _sample(rows, low, high)
        slopes = np.sort(abs(np.diff(values)) / np.diff(_PLACES))[..., _POINTS // 2] * 2 / (high - low)
        jitter = _SLOPE_ULPS * np.spacing(np.maximum(abs(low), abs(high))) * slopes
        tails.append((abs(values @ _TO_SERIES[:, -_TAIL:]).max(axis=-1) - jitter).clip(0))
        sizes.append(abs(values).max(axis=-1))
    return np.hstack(tails), np.hstack(sizes)


def _sample(rows: _Rows, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the values at each interval's Chebyshev points: shape (rows, intervals, points)."""
    points = left[:, None] + (right - left)[:, None] * (1 + _PLACES) / 2
    return rows(points.ravel()).reshape(-1, *points.shape)


def _noise(sizes: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return _NOISE_ULPS * np.finfo(float).eps * np.fmax(sizes, floor) + _UNDERFLOW


# --- The evaluator ---


def shaped(name: str, array: _Checked, shape: tuple[int, ...], note: str = "") -> _Checked:
    if array.shape != shape:
        raise ValueError(f"`{name}` must return shape {shape}{note}, but returned shape {array.shape}.")
    return array


def near_guess(y: np.ndarray, p: np.ndarray) -> State:
    """Return a state just off the middle of the guess, since a guess of zero would hide a term such as k(x) y."""
    guess, sizes = np.append(y[:, y.shape[1] // 2], p), np.append(abs(y).max(axis=1), abs(p))
    state = guess + _OFF_GUESS * np.where(sizes > 0, sizes, 1) * uneven(np.arange(len(guess)))
    return state[: len(y)], np.where(p == 0, state[len(y) :], p)


def as_doubles(value: ArrayLike) -> np.ndarray:
    """Convert to float64 or complex128. An array of objects, as `np.frompyfunc` returns, may hold either."""
    array = np.asarray(value)
    if array.dtype != object:
        return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    numbers = array.astype(complex)
    is_complex = numbers.imag.any() or any(isinstance(entry, complex) for entry in array.flat)
    return numbers if is_complex else numbers.real


class NumPyFunctions:
    """The `Evaluator` for y' = fun(x, y, p) + S y / (x - a) with bc(ya, yb, p) = 0.

    A *state* here lists the real numbers of y, then those of p. A complex number takes two adjacent rows.
    """

    def __init__(
        self, functions: Mapping[str, Any], S: np.ndarray | None, start: float, y: np.ndarray, parameters: int
    ) -> None:
        self._functions, self._S, self._start, self._size, self._parameters = functions, S, start, len(y), parameters
        self._parts = 1 + np.iscomplexobj(y)
        self._components = self._size * self._parts
        jet = np.arange(2 * self._components + self._parts * parameters)
        self._is_state = (jet % 2 == 0) | (jet >= 2 * self._components)
        self.refusal: Exception | None = None  # The last error that a function raised at a trial step.
        # The arguments at which `bc` was last differenced, its values there, and its Jacobian.
        self._tangent: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def call(self, name: str, *arguments: np.ndarray) -> np.ndarray:
        """Call `fun` or `bc`, and check the shape of its result. The last argument is always p, even if it is empty."""
        shape = arguments[1].shape if name == "fun" else (self._size + self._parameters,)
        return shaped(name, as_doubles(self._call(name, *arguments)), shape)

    def rates(self, x: np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the right-hand side, with its singular term."""
        rates = self._attempt(y.shape, "fun", x, y, p)
        return rates if self._S is None else rates + self._S @ y / (x - self._start)

    def values(self, x: np.ndarray, jets: np.ndarray) -> np.ndarray:
        return jets[~self._is_state] - self._real(self.rates(x, *self._split(jets[self._is_state])))

    def partials(self, x: np.ndarray, jets: np.ndarray, by_differences: bool) -> np.ndarray:
        state, partials = jets[self._is_state], np.zeros((self._components, *jets.shape))
        if by_differences or self._functions["fun_jac"] is None:
            found = _differences(functools.partial(self._rates_of_versions, x), state)
        else:
            y, p = self._split(state)
            shapes = [(self._size, *y.shape), (self._size, len(p), len(x))]
            in_y, *in_p = self._jacobians("fun_jac", shapes, x, y, p)
            in_y = in_y if self._S is None else in_y + self._S[..., None] / (x - self._start)
            found = self._real_matrix(np.concatenate([in_y, *in_p], axis=1))
        partials[:, self._is_state], partials[:, ~self._is_state] = -found, np.eye(self._components)[..., None]
        return partials

    def constraints(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, components, states = self._size + self._parameters, self._components, ends[self._is_state]

        def arguments(both: np.ndarray) -> tuple[np.ndarray, ...]:
            numbers, size = self._users(both[:, 0]), self._size
            return numbers[:size], numbers[size : 2 * size], numbers[2 * size :]

        def residuals(both: np.ndarray) -> np.ndarray:
            return self._real(self._attempt((count,), "bc", *arguments(both)))[:, None]

        both = np.concatenate([states[:components, 0], states[:components, 1], states[components:, 0]])[:, None]
        here = residuals(both)[:, 0]
        if self._functions["bc_jac"] is None:
            if self._tangent is None or not _is_on_tangent(*self._tangent, both[:, 0], here):
                partials = _differences(lambda stack: np.array([*map(residuals, stack)]), both)
                self._tangent = both[:, 0], here, partials[..., 0]
            found = self._tangent[2]
        else:
            shapes = [(count, self._size), (count, self._size), (count, self._parameters)]
            found = self._real_matrix(np.hstack(self._jacobians("bc_jac", shapes, *arguments(both))))
        gains, entries = np.zeros((len(found), *ends.shape)), np.flatnonzero(self._is_state)
        gains[:, entries, 0] = np.delete(found, np.s_[components : 2 * components], axis=1)
        gains[:, entries[:components], 1] = found[:, components : 2 * components]
        return here, gains

    def breakpoints(self, x: np.ndarray, states: list[State]) -> np.ndarray:
        """Find where panels must end for `fun` to be resolved in x, with y and p held at each of these states."""

        def rows(points: np.ndarray) -> np.ndarray:
            order = points.argsort(kind="stable")  # SciPy always passes ascending points.
            shape, places = (self._size, len(points)), np.empty_like(order)
            places[order] = np.arange(len(order))
            rates = [self._attempt(shape, "fun", points[order], y[:, None].repeat(shape[1], 1), p) for y, p in states]
            return self._real(np.vstack(rates)).take(places, axis=1)

        return find_breakpoints(rows, x)

    def _rates_of_versions(self, x: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the right-hand side for each of a stack of states.

        The overhead of a call is the main cost, so the states that share p go in one call, with each x repeated.
        """
        count, own = len(states), self._components
        shares_p = (states[:, own:, 0] == states[0, own:, 0]).all(axis=1)
        if not shares_p.all():
            rates = np.empty((count, own, len(x)))
            rates[shares_p], rates[~shares_p] = (self._rates_of_versions(x, states[o]) for o in (shares_p, ~shares_p))
            return rates
        y, p = self._split(states.transpose(1, 2, 0).reshape(states.shape[1], -1))
        return self._real(self.rates(x.repeat(count), y, p)).reshape(own, -1, count).transpose(2, 0, 1)

    def _call(self, name: str, *arguments: np.ndarray) -> Any:
        copies = [np.array(own) for own in arguments[: None if self._parameters else -1]]  # It may write to them.
        try:
            return self._functions[name](*copies)
        except Exception as error:
            error.add_note(f"It was raised by `{name}`, on arrays of shapes {[own.shape for own in copies]}.")
            raise

    def _attempt(self, shape: tuple[int, ...], name: str, *arguments: np.ndarray) -> np.ndarray:
        """Call a function at a trial step. If it raises, as a table does out of range, NaN shortens the step."""
        try:
            returned = self._call(name, *arguments)
        except (ArithmeticError, ValueError) as error:
            self.refusal, returned = error, np.full(shape, np.nan)
        return shaped(name, as_doubles(returned), shape)

    def _jacobians(self, name: str, shapes: Sequence[tuple[int, ...]], *arguments: np.ndarray) -> list[np.ndarray]:
        """Call `fun_jac` or `bc_jac`. The last of `shapes` is that of the Jacobian in p, which is absent without p."""
        shapes, returned = shapes[: None if self._parameters else -1], self._call(name, *arguments)
        parts = [returned] if len(shapes) == 1 else list(returned)
        if len(parts) != len(shapes):
            raise ValueError(f"`{name}` must return {len(shapes)} arrays, of shapes {shapes}, not {len(parts)}.")
        return [shaped(name, as_doubles(part), shape) for part, shape in zip(parts, shapes, strict=True)]

    def _split(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._users(state[: self._components]), self._users(state[self._components :, 0])

    def _users(self, rows: np.ndarray) -> np.ndarray:
        """Convert the solver's real rows to the user's numbers, which may be complex. `_real` converts them back."""
        return rows if self._parts == 1 else rows[::2] + 1j * rows[1::2]

    def _real(self, rows: np.ndarray) -> np.ndarray:
        if self._parts == 1:
            # A real problem is undefined where it turns complex, as at the square root of a negative number.
            return np.where(rows.imag == 0, rows.real, np.nan) if np.iscomplexobj(rows) else rows
        return np.stack([rows.real, rows.imag], axis=1).reshape(-1, *rows.shape[1:])

    def _real_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """Return a Jacobian in real rows and columns. A complex one is taken to be that of an analytic function."""
        if self._parts == 1:
            return self._real(matrix)
        return self._real(np.stack([matrix, 1j * matrix], axis=2).reshape(len(matrix), -1, *matrix.shape[2:]))


def _is_on_tangent(
    start: np.ndarray, at_start: np.ndarray, jacobian: np.ndarray, both: np.ndarray, residuals: np.ndarray
) -> bool:
    """Return whether `bc` has been affine from `start` to `both`, as it usually is, so that its Jacobian holds."""
    terms = abs(jacobian) @ abs(both - start)
    return bool((abs(at_start + jacobian @ (both - start) - residuals) <= _STEP**2 * terms).all())


def _differences(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Return the Jacobian of `function` in `rows` by central differences: shape (results, rows, points).

    `function` takes a stack of perturbed copies of `rows`, and returns a stack of results.
    """

    def along(indices: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the differences in the rows at `indices`, along the first axis, and their rounding errors."""
        shifts = np.eye(len(rows))[indices, :, None] * steps[:, None, None]
        upper, lower = function(rows + np.concatenate([shifts, -shifts])).reshape(2, len(indices), -1, rows.shape[1])
        widths = ((rows[indices] + steps[:, None]) - (rows[indices] - steps[:, None]))[:, None]
        found = (upper - lower) / widths
        if not np.isfinite(found).all():  # A step may have left the function's domain on one side.
            here = function(rows[None])
            one_sided = np.where(np.isfinite(upper), upper - here, here - lower) / (widths / 2)
            found = np.where(np.isfinite(found), found, one_sided)
        return found, _EPS * abs(upper) / widths

    sizes = abs(rows).max(axis=1)
    found, rounding = along(np.arange(len(rows)), _STEP * np.where(sizes > 0, sizes, 1))
    # A row that is all but zero has no scale of its own, and its step may be lost beside the other terms.
    (lost,) = np.nonzero((sizes > 0) & (sizes < _SMALL) & (rounding > _STEP * abs(found)).any(axis=(1, 2)))
    if len(lost):
        longer, _ = along(lost, np.full(len(lost), _STEP))
        found[lost] = np.where(abs(longer - found[lost]) <= _DIFFERENCE_ULPS * rounding[lost], longer, found[lost])
    return found.swapaxes(0, 1)


# --- JAX or NumPy? ---


class Obstacle(NamedTuple):
    """A function that JAX cannot trace, and the error that shows it."""

    name: str
    error: Exception


class _Escape(BaseException):
    """A wrapper that carries an error past JAX, whose tidying of it would take longer than a solve in NumPy."""

# The functions in which NumPy has refused a traced value. Tracing one again would take a sixth of a warm solve.
_known_to_be_numpy: weakref.WeakKeyDictionary[types.CodeType, set[object]] = weakref.WeakKeyDictionary()


def try_tracing(fun: UsersFunction, calls: Calls, has_tracers: bool) -> list[Program] | Obstacle:
    """Trace the `calls`, of which the first wraps `fun`. Return their programs, or the obstacle to tracing them.

    Under a trace there is no falling back on NumPy, so an obstacle is raised as an error.
    """
    is_plain, programs = not (has_tracers or is_compiling()), []
    refused = _known_to_be_numpy.setdefault(fun.__code__, set()) if isinstance(fun, types.FunctionType) else set()
    if is_plain and refused and _behaviour(fun) in refused:
        return Obstacle("fun", TypeError(_UNTRACEABLE.format("fun")))
    for name, (function, arguments) in calls.items():
        try:
            with without_users_modes():  # The dtype is not settled yet.
                programs.append(trace_pointwise(name, _escaping(function), *arguments))
        except _Escape as escape:
            (error,) = escape.args
            if name == "fun" and isinstance(error, jax.errors.TracerArrayConversionError):
                refused.add(_behaviour(fun))
            if is_plain:
                return Obstacle(name, error)
            is_assignment = isinstance(error, TypeError) and "immutable" in str(error)
            if is_assignment or isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                raise TypeError(_UNTRACEABLE.format(name)) from error
            raise error from None
    return programs


def _behaviour(value: object, depth: int = _DEEPEST) -> object:
    """Return a key for what may decide whether a function uses NumPy: the modules, functions and flags it refers to."""
    if not isinstance(value, types.FunctionType) or not depth:
        return value if isinstance(value, types.ModuleType | bool | str) else type(value)
    referred = [*map(value.__globals__.get, value.__code__.co_names), *(value.__defaults__ or ())]
    for cell in value.__closure__ or ():
        with contextlib.suppress(ValueError):  # The cell is empty.
            referred.append(cell.cell_contents)
    return id(value.__code__), tuple(_behaviour(own, depth - 1) for own in referred)


def _escaping(function: Callable[..., _Result]) -> Callable[..., _Result]:
    def wrapped(*arguments: object) -> _Result:
        try:
            return function(*arguments)
        except Exception as error:
            raise _Escape(error) from None

    return wrapped


@contextlib.contextmanager
def blaming(obstacle: Obstacle) -> Iterator[None]:
    """Where functions that could not be traced fail on NumPy's arrays too, report the error that says more."""
    try:
        yield
    except jax.errors.JAXTypeError as error:  # The functions close over a traced value.
        raise TypeError(_UNTRACEABLE.format(obstacle.name)) from error
    except AttributeError as error:
        raise obstacle.error if error.name == "at" else error from None


def uses_jax(name: str, function: UsersFunction, *arguments: np.ndarray) -> bool:
    """Return whether a traceable function needs JAX, or returns its arrays, when it is called on NumPy arrays.

    NumPy also refuses an index that is out of range, which JAX would clamp.
    """
    found: list[bool] = []

    def show() -> None:
        found.extend(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(function(*arguments)))

    try:
        with np.errstate(all="ignore"):
            jax.make_jaxpr(_escaping(show))()  # Inside a trace, JAX computes nothing.
    except _Escape as escape:
        (error,) = escape.args
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise IndexError(f"`{name}` reads a component that `y` or `p` does not have: {error}.") from error
        return True
    return any(found)
