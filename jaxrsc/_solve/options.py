"""The choices that shape a solve. They are static, so each combination is compiled separately."""

import dataclasses
import functools
from collections.abc import Callable, Collection

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrsc._linalg.solvers import Solver
from jaxrsc._problem.problem import Problem
from jaxrsc._tracing.analysis import solved_series
from jaxrsc._tracing.derivatives import Twins

Watch = Callable[..., None]  # It is called with the mesh and the error, which may be traced, after each Newton step.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """All that Newton's method and its checks are compiled for, beside the shapes."""

    solver: Solver
    is_linear: bool
    is_adaptive: bool  # Whether the mesh is refined.
    is_adapted: bool  # Whether refinement chooses the mesh, now or in an earlier solve. Its checks are then closer.
    is_checked: bool = True  # If not, a solution of the discrete equations is a success, whatever its error.
    most_condition: float | None = None  # With an inexact Jacobian, a larger condition number counts as singular.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Differentiated:
    """What is being differentiated."""

    leaves: tuple[int, ...]  # The places of the differentiated leaves among all the problem's leaves.
    times: int = 1  # The order of the derivative.
    twins: Twins = ()  # Those of `Options.twins` that are being differentiated.

    def fields(self, problem: Problem) -> list[str]:
        """Return the name of the problem's field that holds each differentiated leaf.

        It is "series" for the coefficients of an earlier solution in the equation, if they are no more than its own.
        """
        shapes = {i: np.shape(problem.equation.constants[i]) for i in solved_series(problem.equation.graph)}
        most = problem.n + max(problem.packing.stated_orders)
        series = [i for i, shape in shapes.items() if shape[0] <= problem.panels and shape[-1] <= most]
        paths = self._paths(problem)
        return ["series" if own[0].name == "equation" and own[-1].idx in series else own[0].name for own in paths]

    def stays(self, problem: Problem) -> np.ndarray:
        """Flag the problem's breakpoints that are not being differentiated."""
        moving = [path[1].idx for path in self._paths(problem) if path[0].name == "domain"]
        return np.array(problem.is_fixed) | ~np.isin(np.arange(len(problem.domain)), moving)

    def _paths(self, problem: Problem) -> list[jax.tree_util.KeyPath]:
        paths = jax.tree_util.tree_leaves_with_path(problem)
        return [paths[place][0] for place in self.leaves]


def _keep_quiet(*_: object, **__: object) -> None:
    pass


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    method: Method
    max_panels: int | None  # It is None when `n` or `mesh` fixes the mesh.
    strict: bool
    reuses_mesh: bool = False  # Whether `mesh` was given. There is then no homotopy.
    twins: Twins = ()  # The pairs of the problem's leaves that hold the same traced number.
    differentiated: Differentiated | None = None
    watch: Watch = dataclasses.field(default=_keep_quiet, compare=False)

    def differentiating(self, places: Collection[int]) -> "Options":
        """Return the options for a search inside a derivative rule, in which the leaves at these places move."""
        earlier = self.differentiated
        leaves = tuple(sorted({*places, *(earlier.leaves if earlier else ())}))
        twins = tuple(pair for pair in self.twins if {*pair} <= {*leaves})
        wrt = Differentiated(leaves, earlier.times + 1 if earlier else 1, twins)
        return dataclasses.replace(self, differentiated=wrt) if places else self

    def watching(self, progress: ArrayLike, goal: float) -> "Options":
        """Return options whose `watch` is also told where on the homotopy the steps are."""
        return dataclasses.replace(self, watch=functools.partial(self.watch, progress=progress, goal=goal))
