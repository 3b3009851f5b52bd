"""`Solution`, its `Status`, the advice that it gives after a failure, and `SolveError`."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrsc._results.function import Function
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.control import has_values


class Status(enum.IntEnum):
    """The outcome of a solve or a fit. The numbers never change, so they may be stored.

    >>> jaxrsc.solve_linear([0, 0, 1], 1, lambda u: [u(-1, 1), u(1, 1)], n=8, strict=False).status.item()
    2
    >>> jaxrsc.Status(2).name
    'SINGULAR'
    """

    __module__ = "jaxrsc"  # This keeps private module names out of pickles.

    SUCCESS = 0
    NONFINITE = 1
    SINGULAR = 2
    NOT_CONVERGED = 3
    UNRESOLVED = 4
    NO_SOLUTION = 5
    NO_LIMIT = 6
    BAD_DOMAIN = 7
    NOT_REAL = 8
    INHOMOGENEOUS = 9
    STEP_LIMIT = 10
    INTERRUPTED = 11
    NO_OTHER = 12
    ILL_POSED = 13

ADVICE = {
    Status.SUCCESS: "Solved.",
    Status.NONFINITE: (
        "The equation, the constraints or their derivatives in u are NaN or infinite. Check the coefficients and "
        "right-hand side across the domain. If the problem is nonlinear, give a `guess` at which it is defined; if it "
        "overflows easily, give a smooth one that is closer to the solution, or use `continue_from`."
    ),
    Status.SINGULAR: (
        "The problem is singular, or so nearly singular that rounding alone exceeds `tol`: it has no solution or a "
        "continuum of them. Look for a repeated or missing constraint, or a resonance. A free constant needs a "
        "constraint of its own and a multiplier in `unknowns`. If it is only ill conditioned, loosen `tol` or use "
        "float64; if it is nonlinear, try another `guess`."
    ),
    Status.NOT_CONVERGED: (
        "Newton's method stalled. Give a `guess` closer to the solution, or reach these `args` from easier ones with "
        "`continue_from`."
    ),
    Status.UNRESOLVED: (
        "The panels could not resolve the solution to `tol`. Raise `max_panels`, loosen `tol`, or put a breakpoint "
        "in `domain` at any jump or singularity. If the solution decides where that is, make `domain` a function of "
        "`unknowns`."
    ),
    Status.NO_SOLUTION: (
        "The solution was followed from easier problems until its branch turned back at a fold, so there is probably "
        "none here. Check the parameters; if you expect a solution on another branch, give a `guess` near it."
    ),
    Status.NO_LIMIT: (
        "The solution has no limit at infinity that can be reached: it keeps oscillating, grows faster than a line, "
        "cannot meet a constraint there, or settles more slowly than about x^(-1/3). Check the constraints at "
        "infinity, use a finite `domain`, or take log(x) for the variable."
    ),
    Status.BAD_DOMAIN: (
        "The `domain` does not ascend, or a constraint reads the solution outside it. Check the traced breakpoints "
        "and positions; an infinite end must be a plain `jnp.inf`, not a traced value. If `domain` is a function, "
        "its points met: try other `unknowns`, or other pieces."
    ),
    Status.NO_OTHER: (
        "No solution was found but those in `avoid`. That does not prove that there is none: try another `guess`, or "
        "`follow` a branch."
    ),
    Status.ILL_POSED: (
        "`mass * du/dt = equation` is ill posed in time: ever shorter waves grow ever faster, as with a negative "
        "diffusivity. Check the sign of each component of `equation` and of `mass`. For diffusion write u[2] + f, not "
        "-u[2] - f."
    ),
}
_TOO_FEW_POINTS = (
    "`n` points do not resolve the solution. Raise `n`, put a breakpoint in `domain` at any jump, or leave `n` out "
    "to have panels chosen for you."
)
ADAPT_AGAIN = (
    "The panels of `mesh` do not resolve this problem. Adapt again: solve it without `mesh`, and give that result as "
    "`mesh`, alone or in a list with the earlier ones."
)
_MESH_MAY_BE_AT_FAULT = " If the problem has moved far from the one that gave `mesh`, adapt again."
SINGLE_PRECISION = ' This ran in float32; for float64, first call jax.config.update("jax_enable_x64", True).'
_GMRES_STALLED = (
    "GMRES did not converge, or the function given as `solver` did not. Raise `coarse`, `restart` or `max_restarts` in "
    "`GMRES(...)`; have a function solve with the `matvec` that it is given, for longer; or pass `solver=Direct()`."
)
_UNCHECKED_FAILURE = " For a closer diagnosis, solve again without `check=False`."
_UNCHECKED_DERIVATIVES = " With `n` or `mesh`, `check=False` gives the derivatives of the discrete problem."


def why_no_derivatives(has_derivatives: jax.Array, is_adaptive: bool, reuses_mesh: bool) -> str:
    """Return the sentences that explain a success whose derivatives are NaN, or "" if they are not."""
    if not len(lacking := np.argwhere(~np.asarray(has_derivatives))):
        return ""
    whose = f"of {len(lacking)}, first at index {lacking[0].tolist()}, " * bool(lacking.size)
    mend = "Raise `max_panels`, or loosen `tol`" if is_adaptive else "Raise `n`, or leave it out"
    if reuses_mesh:
        mend = "Add the mesh of a differentiated solve to `mesh`"
    return (
        f" But the derivatives {whose}are NaN, as they are not resolved. {mend}. If a differentiated number moves a "
        "jump, put a breakpoint in `domain` that moves with it."
    )


class Judged:
    """A result with a `status`, or a batch of them."""

    status: jax.Array

    @property
    def success(self) -> jax.Array:
        return self.status == int(Status.SUCCESS)

    @property
    def message(self) -> str:
        """The cause of a failure and what to try."""
        if isinstance(self.status, jax.core.Tracer):
            return "The outcome is not known inside a trace: return `status` or the whole solution from it."
        failed = np.argwhere(np.asarray(self.status) != Status.SUCCESS)
        if not len(failed):
            return ADVICE[Status.SUCCESS] + self._caveat()
        index = tuple(failed[0].tolist())
        batch = (
            f"{len(failed)} of {self.status.size} solves failed. The first is at index {list(index)}. " if index else ""
        )
        return batch + self._explain(index)

    def _caveat(self) -> str:
        """Return what a success must add to its message."""
        return ""

    def _explain(self, index: tuple[int, ...]) -> str:
        """Return the message for the failed member at this index of the batch, which is () for a single result."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(Judged, Stored):
    """The result of a solve, as an immutable pytree.

    Attributes:
        u: A `Function`, or a tuple of them for a system of mixed orders.
        unknowns: The parameters that were found, shaped like their guess; None without any.
        status: A `Status` code, as an integer array.
        error_estimate: The estimated error, relative to each unknown's largest value. Infinite after a failure that
            leaves it unknown, and NaN with `check=False`.

    >>> sol = jaxrsc.solve_linear([0, 0, 1], 2, lambda u: [u(-1), u(1)], n=8)  # x^2 - 1
    >>> bool(sol.success), sol.message, round(float(sol(0.5, derivative=1)), 10)
    (True, 'Solved.', 1.0)
    """

    u: Any  # Whether it is a tuple depends on the problem, and a union would make every caller check.
    unknowns: Any
    status: jax.Array
    error_estimate: jax.Array
    _resolves_derivatives: jax.Array
    _steps: jax.Array  # How many steps Newton's method took.
    _progress: jax.Array  # The share of the way from `continue_from` to `args`; negative if the first solve failed.
    _reached: Sequence[jax.Array] | None  # The leaves of `args` there; None without `continue_from`.
    _breakpoints: jax.Array  # The finite breakpoints.
    _reuses_mesh: bool = dataclasses.field(metadata={"static": True})
    _is_linear: bool = dataclasses.field(metadata={"static": True})
    _iterates: bool = dataclasses.field(metadata={"static": True})  # Whether GMRES or the user's own solver ran.

    def __call__(self, x: ArrayLike, derivative: int = 0, side: str | None = None) -> Any:
        """`u(x, derivative, side)`; a tuple for a system of mixed orders."""
        if isinstance(self.u, tuple):
            return tuple(function(x, derivative, side) for function in self.u)
        return self.u(x, derivative, side)

    @property
    def has_derivatives(self) -> jax.Array:
        """False if the derivatives taken of this solve are NaN, because it failed or its mesh does not resolve them.

        `message` then says what to try. To see it under `grad`, return the solution with `has_aux=True`.

        >>> def middle(k):
        ...     sol = jaxrsc.solve_linear([-k, 0, 1], 1, lambda u: [u(-1), u(1)], n=16)
        ...     return sol(0.0), sol
        >>> slope, sol = jax.grad(middle, has_aux=True)(1.0)
        >>> bool(sol.has_derivatives)
        True
        """
        return self.success & self._resolves_derivatives

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if hasattr(type(self), name):  # A property raised the AttributeError itself, so let it do so again.
                return object.__getattribute__(self, name)
            mend = f"Write sol.u.{name}." if hasattr(Function, name) else "For its values, call it: sol(x)."
            raise AttributeError(f"A Solution has no attribute {name!r}. {mend}")

    def _caveat(self) -> str:
        advice = why_no_derivatives(self._resolves_derivatives, self._functions[0]._padded, self._reuses_mesh)
        return advice and advice + _UNCHECKED_DERIVATIVES

    def _explain(self, index: tuple[int, ...]) -> str:
        def own(array: jax.Array) -> np.ndarray:
            return np.asarray(array)[index]

        status = Status(int(own(self.status)))
        advice = ADVICE[status]
        if status == Status.UNRESOLVED:
            advice = ADAPT_AGAIN if self._reuses_mesh else advice if self._functions[0]._padded else _TOO_FEW_POINTS
            if np.isfinite(error := own(self.error_estimate)):
                advice += f" The estimated error is {error:.1e}."
        if status == Status.NOT_CONVERGED and self._is_linear:
            advice = _GMRES_STALLED if self._iterates else ADVICE[Status.SINGULAR]
        elif status == Status.NOT_CONVERGED and self._iterates:
            advice += " If GMRES is what stalled, raise its `coarse`."
        if status == Status.NOT_CONVERGED and self.unknowns is not None and not self._is_linear:
            advice += " Try other `unknowns` too. If `domain` is a function of them, its points may be bound to cross."
        if self._reuses_mesh and status in (Status.SINGULAR, Status.NOT_CONVERGED, Status.NONFINITE):
            advice += _MESH_MAY_BE_AT_FAULT
        if np.isnan(own(self.error_estimate)):
            advice += _UNCHECKED_FAILURE
        if self.error_estimate.dtype == np.float32 and status != Status.BAD_DOMAIN:
            advice += SINGLE_PRECISION
        if self._reached is None or status == Status.BAD_DOMAIN:
            return advice
        if own(self._progress) < 0:
            return f"The problem at `continue_from` itself failed. {advice}"
        values = ", ".join(np.array2string(own(leaf), precision=6, threshold=6) for leaf in self._reached)
        return f"Continuation came {own(self._progress):.1%} of the way, as far as args = ({values}). {advice}"

    @property
    def _functions(self) -> tuple[Function, ...]:
        return self.u if isinstance(self.u, tuple) else (self.u,)

    def __repr__(self) -> str:
        if not has_values(self.status):
            return f"Solution(u={self.u})"
        if self.status.ndim:
            return f"Solution({int(np.sum(self.success))} of {self.status.size} solved, u={self.u})"
        unknowns = "" if self.unknowns is None else f", unknowns={jax.tree.map(_brief, self.unknowns)}"
        return (
            f"Solution({Status(int(self.status)).name}, u={self.u}{unknowns}, error_estimate={self.error_estimate:.1e})"
        )


def _brief(leaf: jax.Array) -> object:
    """Return the values of a small array for printing, or else its dtype and shape."""
    if isinstance(leaf, jax.core.Tracer) or leaf.size > 4:
        return f"{leaf.dtype}{list(leaf.shape)}"
    return leaf.tolist()


class SolveError(RuntimeError):
    """A solve failed outside a trace. `solution` holds the last iterate, or the `Spectrum`, and its `status`.

    >>> try:
    ...     jaxrsc.solve_linear([1e5, 0, 1], 1, lambda u: [u(-1), u(1)], n=8)
    ... except jaxrsc.SolveError as error:
    ...     print(jaxrsc.Status(int(error.solution.status)).name)
    UNRESOLVED
    """

    __module__ = "jaxrsc"

    def __init__(self, solution: Judged) -> None:
        super().__init__(f"{Status(int(solution.status)).name}: {solution.message}")
        self.solution: Any = solution  # The caller knows which kind of result it asked for.

    def __reduce__(self) -> tuple[object, ...]:
        return SolveError, (self.solution,)
