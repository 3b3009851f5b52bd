"""`Point` and `Branch`, and what they say about how they ended."""

import dataclasses
import enum
import itertools
import numbers
from typing import Any

import jax
import numpy as np

from jaxrsc._results.solution import ADVICE, Judged, Solution, SolveError
from jaxrsc._results.spans import Spans
from jaxrsc._results.status import Status
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.control import has_values
from jaxrsc._tracing.modes import in_own_modes

_SAME_ULPS = 16  # a value this near to a point's parameter is that point's
_NO_FOLD = (
    "No fold was found near `guess`. There may be none at these `args`, as past a cusp, or the singular point may be "
    "a branch point. `follow` finds the folds of a branch, and any of them makes a good `guess`."
)
_BLURRED = "Rounding blurs the place of this branch point by more than `tol`. Loosen `tol`, or use float64."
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


class Ending(enum.IntEnum):
    """The numbers are stored."""

    LEFT = 0
    STOPPED = 1
    CLOSED = 2
    FAILED = 3
    NEVER_BEGUN = 4


_ENDINGS = {
    Ending.LEFT: "The branch reached the end of `within`, at {}.",
    Ending.STOPPED: "`stop` ended the branch, at {}.",
    Ending.CLOSED: "The branch is closed: it came back to its start, at {}.",
    Ending.FAILED: "The branch goes no further than {}.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Point(Judged, Stored):
    """A solution on a branch, as an immutable pytree. `fold` returns one, and a `Branch` holds many.

    Attributes:
        parameter: The value of `args[0]` there.
        solution: The `Solution` there.

    >>> point = jaxrsc.fold(lambda x, u, lam: u[2] + lam * jnp.exp(u[0]), lambda u, lam: [u(0.0), u(1.0)],
    ...                     order=2, domain=(0, 1), args=(3.0,), guess=lambda x: jnp.sin(np.pi * x))
    >>> round(float(point.parameter), 9), round(float(point.solution(0.5)), 9)
    (3.513830719, 1.186842169)
    """

    parameter: Any
    solution: Solution
    # The changes in `u`, `unknowns` and `parameter` along which `follow` leaves a fold or a branch point; then, for a
    # branch point, those along the branch that it was found on.
    _headings: tuple[Any, ...]
    _is_fold: bool = dataclasses.field(metadata={"static": True})
    _is_branch_point: bool = dataclasses.field(metadata={"static": True})

    @property
    def status(self) -> jax.Array:  # type: ignore[override]
        """A `Status` code, as an integer array."""
        return self.solution.status

    def _explain(self, index: tuple[int, ...]) -> str:
        is_lost = np.asarray(self.status)[index] in (Status.SINGULAR, Status.NOT_CONVERGED, Status.NO_SOLUTION)
        if self._is_branch_point:
            return _BLURRED
        if not self._is_fold:
            return self.solution._explain(index)
        return _NO_FOLD if is_lost else f"No fold was found. {self.solution._explain(index)}"

    def __repr__(self) -> str:
        if not has_values(self.parameter):
            return "Point(...)"
        kinds = "fold, " * self._is_fold + "branch point, " * self._is_branch_point
        value = np.array2string(np.asarray(self.parameter), precision=10, threshold=6)
        return f"Point({kinds}parameter={value}, solution={self.solution})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch(Judged, Stored):
    """The result of `follow`, as an immutable pytree.

    Attributes:
        points: A tuple of `Point`s in order along the branch, with its folds and branch points among them.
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
    _between: "Spans | Any" = dataclasses.field(metadata={"static": True})  # until it is stored, one that can solve

    @property
    def folds(self) -> tuple[Point, ...]:
        """The points at which the parameter turns back."""
        return tuple(point for point in self.points if point._is_fold)

    @property
    def branch_points(self) -> tuple[Point, ...]:
        """The points at which another branch crosses. As the `guess` of `follow`, each leads onto that."""
        return tuple(point for point in self.points if point._is_branch_point)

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
        is_repeated = self._ending == Ending.CLOSED and sides[0] == 0  # by the last point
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
        doubts = (f" At {float(point.parameter):.6g}: {point.message}" for point in self.points if not point.success)
        return ending + next(doubts, "")

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored.__reduce__(dataclasses.replace(self, _between=self._between and self._between.stored))

    def __repr__(self) -> str:
        if not has_values(self.status):
            return "Branch(...)"
        folds, crossings = (
            ", ".join(f"{float(point.parameter):.10g}" for point in own) for own in (self.folds, self.branch_points)
        )
        name = Status(int(self.status)).name
        return f"Branch({name}, {len(self.points)} points, folds=[{folds}], branch_points=[{crossings}])"
