"""`Point` and `Branch`, the messages that say how they ended, and interpolation along a branch.

`Hermite` interpolates the solution within a continuation step. A `Branch` finds a solution between two of its points
by solving the equation again. A pickle cannot hold the equation, so a stored branch has `Spans` in its place: the
solutions between each pair of points, as Chebyshev series. Both interpolants work on known values, in NumPy.
"""

import dataclasses
import enum
import itertools
import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxrsc._results.function import Function
from jaxrsc._results.solution import ADVICE, Judged, Solution, SolveError, Status
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.control import has_values, in_own_modes

_MOST_NODES = 5  # `Hermite` uses only the nearest nodes, which give a polynomial of degree 9.
_LEAST_GAP = 1e-3  # Between closer nodes, the errors in their values would decide the higher derivatives.
_GAP_SHARE = 0.1  # For the same reason, distant nodes must be apart by this share of their distance.
_REAL = 1e-6  # A root this near to the real interval counts, since rounding splits a double root by less.
_BISECTIONS = 60  # These narrow [-1, 1] down to rounding level.
_SAME_ULPS = 16  # A value this near to a point's parameter is taken to equal it.

_NO_FOLD = (
    "No fold was found near `guess`. There may be none at these `args`, as past a cusp, or the singular point may be "
    "a branch point. `follow` finds the folds of a branch, and any of them makes a good `guess`."
)
_INEXACT_CROSSING = "Rounding blurs the place of this branch point by more than `tol`. Loosen `tol`, or use float64."
_INEXACT_HOPF = (
    "The errors in the growth rates blur the place of this Hopf point by more than `tol`. Loosen `tol`, or use float64."
)
_UNCOUNTED = (
    "The growth rates that may be positive, and the next two, could not be found. Call `stability` at the last point "
    "or just beyond to see why, or leave `mass` out."
)
_CAUSES = {
    Status.NOT_CONVERGED: (
        "No step is short enough. The branch may end here, have a corner, or run into a singular point that is "
        "neither a fold nor a plain crossing."
    ),
    Status.NONFINITE: "The equation, the constraints or their derivatives are NaN or infinite just beyond.",
    Status.SINGULAR: (
        "The problem grows so nearly singular that rounding alone exceeds `tol`. Loosen `tol` or use float64. A "
        "symmetry, such as a free shift or phase, needs a constraint of its own and a multiplier in `unknowns`."
    ),
    Status.UNRESOLVED: (
        "The solution, or a mode that may bifurcate from it, needs more points. Raise `max_panels`, or `n` if you gave "
        "it, or loosen `tol`. If the solution blows up, end the branch with `stop`. If the equation jumps where the "
        "solution decides, make that a breakpoint: `domain` may be a function of `unknowns`."
    ),
    Status.NO_LIMIT: ADVICE[Status.NO_LIMIT],
    Status.BAD_DOMAIN: "The points of `domain` meet, or a constraint reads the solution outside it.",
    Status.STEP_LIMIT: "It took `max_steps`. Raise that, or end the branch with `stop` or a narrower `within`.",
    Status.INTERRUPTED: "It was interrupted. To go on, give its last point's `parameter` and `solution` to `follow`.",
}


# --- Hermite interpolation ---


class Hermite(NamedTuple):
    """A curve that interpolates values and slopes at a few nodes. Their places must be of the order of 1."""

    places: np.ndarray  # (nodes,)
    values: np.ndarray  # (nodes, ...)
    slopes: np.ndarray  # The derivatives of the values with respect to the place.

    def __call__(self, place: float, derivative: int = 0) -> np.ndarray:
        return self._taylor(place, derivative + 1)[derivative] * math.factorial(derivative)

    def part(self, panel: int, entry: int) -> "Hermite":
        """Return the scalar curve of one unknown on one panel."""
        return Hermite(self.places, self.values[:, panel, entry], self.slopes[:, panel, entry])

    def through(self, place: float, value: np.ndarray, slope: np.ndarray) -> "Hermite":
        """Return the curve with one more node."""
        return Hermite(*(np.concatenate([own, [new]]) for own, new in zip(self, (place, value, slope), strict=True)))

    def reaches(self, level: float, low: float, high: float, near: float, derivative: int = 0) -> float:
        """Return where in [low, high] a scalar curve, or a derivative of it, has this level or comes closest to it.

        Of several such places, the one nearest to `near` is returned.
        """
        for _ in range(2):  # The second pass uses the nodes that are nearest to the first answer.
            series = np.polynomial.polynomial.polyder(self._taylor(near, 2 * _MOST_NODES), derivative)
            series[0] -= level
            roots = np.roots(series[::-1])
            offsets = np.r_[np.clip(roots.real, low - near, high - near), low - near, high - near]
            is_root = np.r_[abs(roots - offsets[:-2]) < _REAL, False, False]
            misses = abs(np.polynomial.polynomial.polyval(offsets, series))
            near += float(offsets[np.argmin(np.where(is_root, abs(offsets), np.inf) if is_root.any() else misses)])
        return near

    def _taylor(self, place: float, terms: int) -> np.ndarray:
        """Return the first Taylor coefficients about `place`, by Newton's divided differences on doubled nodes."""
        used = self._nearest(place)
        x = [float(self.places[node]) - place for node in used for _ in range(2)]
        table = [self.values[node].astype(np.result_type(self.values, float)) for node in used for _ in range(2)]
        for step in range(1, len(x)):
            for i in reversed(range(step, len(x))):
                gap = x[i] - x[i - step]
                table[i] = (table[i] - table[i - 1]) / gap if gap else self.slopes[used[i // 2]]
        series = [0 * table[0]] * terms
        for node, difference in zip(x[::-1], table[::-1], strict=True):
            series = [lower - node * own for lower, own in zip([difference, *series], series, strict=False)]
        return np.array(series)

    def _nearest(self, place: float) -> list[int]:
        """Return the nodes to use at `place`, nearest first, without any that is too close to one already chosen."""
        chosen: list[int] = []
        distances = abs(self.places - place).tolist()
        for node in sorted(range(len(distances)), key=distances.__getitem__):
            gap = max(_LEAST_GAP, _GAP_SHARE * min(distances[node], 1))
            if all(abs(self.places[node] - self.places[other]) > gap for other in chosen):
                chosen.append(node)
        return chosen[:_MOST_NODES]


# --- A stored branch between its points ---


def series_through(values: np.ndarray) -> np.ndarray:
    """Return the Chebyshev series through values at the points of the first kind, along the first axis."""
    return np.tensordot(
        np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(len(values)), len(values) - 1)), values, 1
    )


def span_through(parameters: list[float], solutions: list[Solution], **measures: float) -> dict[str, object]:
    """Return one of the `Spans`, from solutions on one mesh at the Chebyshev points of the first kind."""

    def live(solution: Solution) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        count, functions = solution._functions[0]._panels(), jax.device_get(solution._functions)
        return [u._forms[:count] for u in functions], functions[0]._edges[: count + 1], functions[0]._anchors

    samples = [(value, own.unknowns, *live(own)) for value, own in zip(parameters, solutions, strict=True)]
    series = jax.tree.map(lambda *values: series_through(np.stack(values)), *samples)
    return {"series": series, **measures}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spans(Stored):
    """The solutions between the points of a stored branch. Each span, from one point to the next, is a dict.

    series: The Chebyshev series of the parameter, the unknowns, each function's forms, the edges and the anchors.
    error: The relative error of the series.
    speed: The relative change in the solution for a unit change in the series' variable.
    scale: The size to which the parameter's error is relative.
    """

    spans: tuple[dict[str, Any], ...]
    tol: float

    @property
    def stored(self) -> "Spans":
        return self

    def solution_at(self, index: int, value: float, like: Solution) -> Solution:
        """Return the solution at parameter `value` in the span after point `index`. `like` is the one at its end."""
        span = self.spans[index]
        parameter, *series = jax.device_get(span["series"])
        place, step = 0.0, np.sign(parameter[1]) / 2
        for _ in range(_BISECTIONS):
            place, step = place + step * np.sign(value - chebyshev.chebval(place, parameter)), step / 2
        unknowns, forms, edges, anchors = jax.tree.map(lambda own: np.asarray(chebyshev.chebval(place, own)), series)
        # Near a fold, a small error in the parameter goes with a large one in the solution.
        slope = max(abs(chebyshev.chebval(place, chebyshev.chebder(parameter))), np.finfo(float).tiny ** 0.5)
        error = span["error"] * max(1, span["speed"] * span["scale"] / slope)

        def rebuilt(u: Function, own: np.ndarray) -> Function:
            spare = max(len(u._forms) - len(own), 0)
            own = np.pad(own, [(0, spare)] + [(0, 0)] * (own.ndim - 1))
            found: dict[str, Any] = {"_forms": own, "_edges": np.pad(edges, (0, spare), "edge"), "_anchors": anchors}
            found["_count"] = np.asarray(len(edges) - 1)
            return dataclasses.replace(u, **found)

        functions = tuple(map(rebuilt, like._functions, forms))
        found = dataclasses.replace(
            like,
            u=functions if isinstance(like.u, tuple) else functions[0],
            unknowns=unknowns,
            status=jax.device_put(int(Status.SUCCESS if error <= self.tol else Status.SINGULAR)),
            error_estimate=jax.device_put(min(error, 1)),
        )
        return jax.tree.map(
            lambda new, old: jax.device_put(np.asarray(new, old.dtype)), found, jax.tree.map(np.asarray, like)
        )


# --- Points and branches ---


class Ending(enum.IntEnum):
    """Why a branch ended. The numbers are pickled, so they must not change."""

    LEFT = 0
    STOPPED = 1
    CLOSED = 2
    FAILED = 3
    NEVER_BEGUN = 4
    UNCOUNTED = 5

_ENDINGS = {
    Ending.LEFT: "The branch reached the end of `within`, at {}.",
    Ending.STOPPED: "`stop` ended the branch, at {}.",
    Ending.CLOSED: "The branch is closed: it came back to its start, at {}.",
    Ending.FAILED: "The branch goes no further than {}.",
    Ending.UNCOUNTED: "The growing modes cannot be counted past {}.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Point(Judged, Stored):
    """A solution on a branch, as an immutable pytree. `fold` returns one, and a `Branch` holds many.

    Attributes:
        parameter: The value of `args[0]` there.
        solution: The `Solution` there.
        unstable: The number of growing modes, without any that is neutral; None unless `follow` was given a `mass`.
        frequency: At a Hopf point, the angular frequency of the pair that crosses; otherwise None.

    >>> point = jaxrsc.fold(lambda x, u, lam: u[2] + lam * jnp.exp(u[0]), lambda u, lam: [u(0.0), u(1.0)],
    ...                     order=2, domain=(0, 1), args=(3.0,), guess=lambda x: jnp.sin(np.pi * x))
    >>> round(float(point.parameter), 9), round(float(point.solution(0.5)), 9)
    (3.513830719, 1.186842169)
    """

    parameter: jax.Array | np.floating
    solution: Solution
    # Tangents, each as the changes in (u, unknowns, parameter). `follow` leaves a fold or a branch point along the
    # first. A branch point also has a second, along the branch that it was found on.
    _headings: tuple[tuple[object, ...], ...]
    _is_fold: bool = dataclasses.field(metadata={"static": True})
    _is_branch_point: bool = dataclasses.field(metadata={"static": True})
    unstable: int | None = None
    frequency: jax.Array | np.floating | None = None

    @property
    def status(self) -> jax.Array:  # type: ignore[override]
        """A `Status` code, as an integer array."""
        return self.solution.status

    def _caveat(self) -> str:
        return self.solution._caveat()

    def _explain(self, index: tuple[int, ...]) -> str:
        is_lost = np.asarray(self.status)[index] in (Status.SINGULAR, Status.NOT_CONVERGED, Status.NO_SOLUTION)
        if self._is_branch_point:
            return _INEXACT_CROSSING
        if self.frequency is not None:
            return _INEXACT_HOPF
        if not self._is_fold:
            return self.solution._explain(index)
        return _NO_FOLD if is_lost else f"No fold was found. {self.solution._explain(index)}"

    def __repr__(self) -> str:
        if not has_values(self.parameter):
            return "Point(...)"
        kinds = "fold, " * self._is_fold + "branch point, " * self._is_branch_point
        kinds += "Hopf point, " * (self.frequency is not None)
        numbers = {"parameter": self.parameter, "unstable": self.unstable, "frequency": self.frequency}
        shown = "".join(
            f"{name}={np.array2string(np.asarray(own), precision=10, threshold=6)}, "
            for name, own in numbers.items()
            if isinstance(own, int) or has_values(own)
        )
        return f"Point({kinds}{shown}solution={self.solution})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch(Judged, Stored):
    """The result of `follow`, as an immutable pytree.

    Attributes:
        points: A tuple of `Point`s in order along the branch, with its folds, branch points and Hopf points among them.
        status: A `Status` code, as an integer array: `SUCCESS` if the branch left `within`, closed or met `stop`.

    >>> branch = jaxrsc.follow(lambda x, u, lam: u[2] + lam * jnp.exp(u[0]), lambda u, lam: [u(0.0), u(1.0)],
    ...                        order=2, domain=(0, 1), args=(2.0,), within=(2, 4))
    >>> branch.message, len(branch.folds), len(branch.branch_points)
    ('The branch reached the end of `within`, at 2.', 1, 0)
    >>> [round(float(solution(0.5)), 6) for solution in branch.at(3.0)]
    [0.640147, 1.975267]
    """

    points: tuple[Point, ...]
    status: jax.Array
    _ending: int = dataclasses.field(metadata={"static": True})
    _is_strict: bool = dataclasses.field(metadata={"static": True})
    _between: Any = dataclasses.field(metadata={"static": True})  # `Between`, `Spans` if stored, None if never begun.

    @property
    def folds(self) -> tuple[Point, ...]:
        """The points at which the parameter turns back."""
        return tuple(point for point in self.points if point._is_fold)

    @property
    def branch_points(self) -> tuple[Point, ...]:
        """The points at which another branch crosses. As the `guess` of `follow`, each leads onto that."""
        return tuple(point for point in self.points if point._is_branch_point)

    @property
    def hopf_points(self) -> tuple[Point, ...]:
        """The points at which a complex pair of growth rates crosses the axis. They are sought only with a `mass`."""
        return tuple(point for point in self.points if point.frequency is not None)

    @in_own_modes
    def at(self, value: float) -> tuple[Solution, ...]:
        """Every solution on the branch whose parameter is `value`, in order. It works outside a trace only.

        For derivatives, give one as the `guess` of `solve`.
        """
        if isinstance(value, jax.core.Tracer):
            raise TypeError("`value` is traced, but the number of solutions depends on it. Call `at` outside a trace.")
        if not isinstance(value, numbers.Real) and (np.shape(value) or np.asarray(value).dtype.kind not in "iuf"):
            raise TypeError(f"`value` must be one real number, not {value!r}.")
        if self._ending == Ending.NEVER_BEGUN:
            return ()
        value, parameters = float(value), np.array([point.parameter for point in self.points])
        gaps = parameters - value
        sides = np.where(abs(gaps) <= _SAME_ULPS * np.finfo(parameters.dtype).eps * abs(parameters), 0, np.sign(gaps))
        found = [self.points[0].solution] * int(sides[0] == 0)
        is_repeated = self._ending == Ending.CLOSED and sides[0] == 0  # The last point of a loop repeats the first.
        for index, (before, after) in enumerate(itertools.pairwise(sides[: len(sides) - is_repeated])):
            if after == 0:
                found.append(self.points[index + 1].solution)
            elif before * after < 0:
                found.append(self._between.solution_at(index, value, self.points[index + 1].solution))
        for solution in found:
            if self._is_strict and not solution.success:
                raise SolveError(solution)
        return tuple(found)

    @property
    def message(self) -> str:
        """Why the branch ended and, if it could not go on, what to try."""
        if isinstance(self.status, jax.core.Tracer):
            return super().message
        if self._ending == Ending.NEVER_BEGUN:
            return f"There is no solution to start from. {self.points[0].message}"
        ending = _ENDINGS[Ending(self._ending)].format(f"{float(self.points[-1].parameter):.10g}")
        if self._ending == Ending.LEFT and len(self.points) == 1:
            return f"{ending} That is where it began: to follow it inwards, pass the other `direction`."
        if self._ending == Ending.FAILED:
            return f"{ending} {_CAUSES[Status(int(self.status))]}"
        if self._ending == Ending.UNCOUNTED:
            return f"{ending} {ADVICE[Status.ILL_POSED] if int(self.status) == Status.ILL_POSED else _UNCOUNTED}"
        doubts = (f" At {float(point.parameter):.6g}: {point.message}" for point in self.points if not point.success)
        return ending + next(doubts, "")

    def __reduce__(self) -> tuple[object, ...]:
        return Stored.__reduce__(dataclasses.replace(self, _between=self._between and self._between.stored))

    def __repr__(self) -> str:
        if not has_values(self.status):
            return "Branch(...)"
        kinds = ["folds", "branch_points"] + ["hopf_points"] * (self.points[0].unstable is not None)
        lists = (", ".join(f"{float(point.parameter):.10g}" for point in getattr(self, kind)) for kind in kinds)
        shown = "".join(f", {kind}=[{own}]" for kind, own in zip(kinds, lists, strict=True))
        return f"Branch({Status(int(self.status)).name}, {len(self.points)} points{shown})"
