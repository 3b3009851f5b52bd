"""SciPy's `fun` and `bc`, written in NumPy, as an `Evaluator` on the solver's flat real vectors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrsc._statement.knots import find_breakpoints
from jaxrsc._tracing.arrays import uneven

State = tuple[np.ndarray, np.ndarray]  # the values of y at one point, and of p

_EPS = np.finfo(float).eps
_STEP = _EPS ** (1 / 3)  # of a central difference, relative: its truncation then matches its rounding
MOST_CONDITION = 1e9  # that rounding, 4e-11, makes a singular problem look little worse than this
_SMALL = 1e-3  # a larger row keeps enough digits beside terms of size 1
_NOISE_ULPS = 8
_OFF_GUESS = 0.01  # relative: at a guess of zero, a tabulated coefficient would not show


def shaped(name: str, array: Any, shape: tuple[int, ...], note: str = "") -> Any:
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
    """y' = fun(x, y, p) + S y / (x - a). A *state* lists the real numbers of y, then of p."""

    def __init__(self, functions: dict[str, Any], S: Any, start: float, y: np.ndarray, parameters: int) -> None:
        self._functions, self._S, self._start, self._size, self._parameters = functions, S, start, len(y), parameters
        self._parts = 1 + np.iscomplexobj(y)
        self._components = self._size * self._parts
        jet = np.arange(2 * self._components + self._parts * parameters)
        self._is_state = (jet % 2 == 0) | (jet >= 2 * self._components)
        self.refusal: Exception | None = None  # the last error that a function raised at a trial step
        self._tangent: Any = None  # the arguments of `bc` where it was last differenced, its values and its slopes

    def call(self, name: str, *arguments: Any) -> np.ndarray:
        """`fun` or `bc`, whose last argument here is always p."""
        shape = arguments[1].shape if name == "fun" else (self._size + self._parameters,)
        return shaped(name, as_doubles(self._call(name, *arguments)), shape)

    def rates(self, x: np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        rates = self._attempt(y.shape, "fun", x, y, p)
        return rates if self._S is None else rates + self._S @ y / (x - self._start)

    def values(self, x: np.ndarray, jets: np.ndarray) -> np.ndarray:
        return jets[~self._is_state] - self._real(self.rates(x, *self._split(jets[self._is_state])))

    def slopes(self, x: np.ndarray, jets: np.ndarray, by_differences: bool) -> np.ndarray:
        state, slopes = jets[self._is_state], np.zeros((self._components, *jets.shape))
        if by_differences or self._functions["fun_jac"] is None:
            found = _differences(functools.partial(self._rates_of_versions, x), state)
        else:
            y, p = self._split(state)
            shapes = [(self._size, *y.shape), (self._size, len(p), len(x))]
            in_y, *in_p = self._jacobians("fun_jac", shapes, x, y, p)
            in_y = in_y if self._S is None else in_y + self._S[..., None] / (x - self._start)
            found = self._real_matrix(np.concatenate([in_y, *in_p], axis=1))
        slopes[:, self._is_state], slopes[:, ~self._is_state] = -found, np.eye(self._components)[..., None]
        return slopes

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
            if not self._is_on_tangent(both[:, 0], here):
                slopes = _differences(lambda stack: np.array([*map(residuals, stack)]), both)
                self._tangent = both[:, 0], here, slopes[..., 0]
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
            order = points.argsort(kind="stable")  # SciPy's points ascend
            shape, places = (self._size, len(points)), np.empty_like(order)
            places[order] = np.arange(len(order))
            rates = [self._attempt(shape, "fun", points[order], y[:, None].repeat(shape[1], 1), p) for y, p in states]
            return self._real(np.vstack(rates)).take(places, axis=1)

        return find_breakpoints(rows, x)

    def _rates_of_versions(self, x: np.ndarray, states: np.ndarray) -> np.ndarray:
        """For a stack of states. Those that share p go in one call, with each x repeated: a call costs the most."""
        count, own = len(states), self._components
        shares_p = (states[:, own:, 0] == states[0, own:, 0]).all(axis=1)
        if not shares_p.all():
            rates = np.empty((count, own, len(x)))
            rates[shares_p], rates[~shares_p] = (self._rates_of_versions(x, states[o]) for o in (shares_p, ~shares_p))
            return rates
        y, p = self._split(states.transpose(1, 2, 0).reshape(states.shape[1], -1))
        return self._real(self.rates(x.repeat(count), y, p)).reshape(own, -1, count).transpose(2, 0, 1)

    def _is_on_tangent(self, both: np.ndarray, residuals: np.ndarray) -> bool:
        """Whether `bc` has been affine since it was last differenced, as it mostly is."""
        if self._tangent is None:
            return False
        start, at_start, gains = self._tangent
        terms = abs(gains) @ abs(both - start)
        return bool((abs(at_start + gains @ (both - start) - residuals) <= _STEP**2 * terms).all())

    def _call(self, name: str, *arguments: Any) -> Any:
        copies = [np.array(own) for own in arguments[: None if self._parameters else -1]]  # it may write to them
        try:
            return self._functions[name](*copies)
        except Exception as error:
            error.add_note(f"It was raised by `{name}`, on arrays of shapes {[own.shape for own in copies]}.")
            raise

    def _attempt(self, shape: tuple[int, ...], name: str, *arguments: Any) -> np.ndarray:
        """Where it refuses a trial step, as a table does outside its range, it is NaN, and the step is shortened."""
        try:
            returned = self._call(name, *arguments)
        except (ArithmeticError, ValueError) as error:
            self.refusal, returned = error, np.full(shape, np.nan)
        return shaped(name, as_doubles(returned), shape)

    def _jacobians(self, name: str, shapes: list[Any], *arguments: Any) -> list[np.ndarray]:
        """The last of `shapes` is that of the one in p."""
        shapes, returned = shapes[: None if self._parameters else -1], self._call(name, *arguments)
        parts = [returned] if len(shapes) == 1 else list(returned)
        if len(parts) != len(shapes):
            raise ValueError(f"`{name}` must return {len(shapes)} arrays, of shapes {shapes}, not {len(parts)}.")
        return [shaped(name, as_doubles(part), shape) for part, shape in zip(parts, shapes, strict=True)]

    def _split(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._users(state[: self._components]), self._users(state[self._components :, 0])

    def _users(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._parts == 1 else rows[::2] + 1j * rows[1::2]

    def _real(self, rows: np.ndarray) -> np.ndarray:
        if self._parts == 1:
            # A real problem has left its range where it turns complex, as at the square root of a negative number.
            return np.where(rows.imag == 0, rows.real, np.nan) if np.iscomplexobj(rows) else rows
        return np.stack([rows.real, rows.imag], axis=1).reshape(-1, *rows.shape[1:])

    def _real_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """A complex one is that of an analytic function."""
        if self._parts == 1:
            return self._real(matrix)
        return self._real(np.stack([matrix, 1j * matrix], axis=2).reshape(len(matrix), -1, *matrix.shape[2:]))


def _differences(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """The derivatives in each row of a function of stacked versions of `rows`: shape (results, rows, points)."""

    def along(indices: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also their rounding. The row is the first axis."""
        shifts = np.eye(len(rows))[indices, :, None] * steps[:, None, None]
        upper, lower = function(rows + np.concatenate([shifts, -shifts])).reshape(2, len(indices), -1, rows.shape[1])
        widths = ((rows[indices] + steps[:, None]) - (rows[indices] - steps[:, None]))[:, None]
        found = (upper - lower) / widths
        if not np.isfinite(found).all():  # a step may have left the function's range on one side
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
        found[lost] = np.where(abs(longer - found[lost]) <= _NOISE_ULPS * rounding[lost], longer, found[lost])
    return found.swapaxes(0, 1)
