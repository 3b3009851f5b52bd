"""The choices that shape a solve. They are static: each combination is compiled apart."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jaxrsc._linalg.solvers import Solver
from jaxrsc._tracing.derivatives import Twins


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """All that Newton's method and its checks are compiled for, beside the shapes."""

    solver: Solver
    is_linear: bool
    is_adaptive: bool  # Whether the mesh is refined.
    is_adapted: bool  # Whether refinement chooses the mesh, now or in an earlier solve. Its checks are then closer.
    most_condition: float | None = None  # with slopes that are not exact, a problem beyond this may well be singular


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Differentiated:
    leaves: tuple[int, ...]  # the places of those of the problem's leaves that are being differentiated
    times: int = 1  # how often
    twins: Twins = ()

    def fields(self, problem: Any) -> list[str]:
        """The name of the problem's field that each of those leaves is in."""
        return [path[0].name for path in self._paths(problem)]

    def stays(self, problem: Any) -> np.ndarray:
        """Which of the problem's breakpoints are not being differentiated."""
        moving = [path[1].idx for path in self._paths(problem) if path[0].name == "domain"]
        return np.array(problem.is_fixed) | ~np.isin(np.arange(len(problem.domain)), moving)

    def _paths(self, problem: Any) -> list[Any]:
        paths = jax.tree_util.tree_leaves_with_path(problem)
        return [paths[place][0] for place in self.leaves]


Watch = Callable[..., None]  # told the mesh and the error after each Newton step, which may be traced


def keep_quiet(*_: Any, **__: Any) -> None:
    pass


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    method: Method
    max_panels: int | None  # None when `n` or `mesh` fixes the mesh
    strict: bool
    reuses_mesh: bool = False  # Whether `mesh` was given. There is then no homotopy.
    twins: Twins = ()  # among the problem's leaves
    differentiated: Differentiated | None = None
    watch: Watch = dataclasses.field(default=keep_quiet, compare=False)

    def differentiating(self, places: Collection[int]) -> "Options":
        """For a search inside a derivative rule, in which the leaves at these places move."""
        earlier = self.differentiated
        leaves = tuple(sorted({*places, *(earlier.leaves if earlier else ())}))
        twins = tuple(pair for pair in self.twins if {*pair} <= {*leaves})
        wrt = Differentiated(leaves, earlier.times + 1 if earlier else 1, twins)
        return dataclasses.replace(self, differentiated=wrt) if places else self

    def watching(self, progress: Any, goal: float) -> "Options":
        """Have the watcher told where on the homotopy the steps are."""
        return dataclasses.replace(self, watch=functools.partial(self.watch, progress=progress, goal=goal))
