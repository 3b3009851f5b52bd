"""Read the user's `mesh`: earlier results, on whose panels a problem is to be solved again."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxrsc._arguments import ROUNDING_ULPS, Domain
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._results.branch import Point
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution
from jaxrsc._results.spectrum import Spectrum
from jaxrsc._tracing.control import is_traced, library_for
from jaxrsc._tracing.derivatives import frozen

_Result = Solution | Spectrum | Point
MeshLike = _Result | list[_Result] | tuple[_Result, ...]


class _Panels(NamedTuple):
    """The mesh of one result, as NumPy arrays."""

    edges: np.ndarray
    breakpoints: np.ndarray  # The finite ones, each of which is among the edges.
    infinite: tuple[bool, bool]
    n: int
    is_adapted: bool  # Whether the solver chose the panels. If not, there is one on each piece.


class Earlier(NamedTuple):
    """The earlier results that were given as `mesh`. The first also supplies the default guess."""

    first: _Result
    panels: list[_Panels]

    @property
    def n(self) -> int:
        return max(own.n for own in self.panels)

    @property
    def is_adapted(self) -> bool:
        return any(own.is_adapted for own in self.panels)

    def check(self, domain: Domain) -> None:
        for own in self.panels:
            pieces = len(own.breakpoints) - 1 + sum(own.infinite)
            if own.infinite != domain.infinite:
                raise ValueError("`mesh` and `domain` must be infinite at the same ends. Adapt again on this `domain`.")
            if pieces != domain.pieces:
                raise ValueError(
                    f"`mesh` is of a domain in {pieces} piece(s), but `domain` has {domain.pieces}. Adapt again with "
                    "as many breakpoints."
                )

    def mesh_on(self, domain: Domain, dtype: np.dtype) -> Mesh | None:
        """Return the panels of all the results, stretched to the domain; or None for one panel on each piece."""
        breakpoints = self.panels[0].breakpoints.astype(dtype)
        edges = np.unique(np.concatenate([_stretched(own.edges, own.breakpoints, breakpoints) for own in self.panels]))
        if len(self.panels) > 1:  # Stretching leaves edges that differ only by rounding.
            is_apart = np.diff(edges, prepend=-np.inf) > ROUNDING_ULPS * np.finfo(dtype).eps * abs(edges)
            edges = _with_breakpoints(edges[is_apart], breakpoints)
        if not self.is_adapted or len(edges) == 2:
            return None
        moved = _stretched(edges, breakpoints, frozen(domain.array(dtype)))  # Known edges stay in NumPy.
        return Mesh(moved, is_reused=True)  # type: ignore[arg-type]

    def guess_on(self, domain: Domain) -> Function | tuple[Function, ...] | None:
        """Return the first solution, stretched to the domain. A spectrum gives no guess."""
        if isinstance(self.first, Spectrum):
            return None
        solution, own = _solution_of(self.first), self.panels[0]
        breakpoints = frozen(domain.array(jax.dtypes.canonicalize_dtype(own.edges.dtype)))
        edges, anchors = _stretched(own.edges, own.breakpoints, breakpoints), breakpoints[np.array([0, -1])]

        def stretched(u: Function) -> Function:
            forms = np.asarray(u._forms)[: len(edges) - 1]
            return dataclasses.replace(u, _forms=forms, _edges=edges, _anchors=anchors)  # type: ignore[arg-type]

        functions = tuple(map(stretched, solution._functions))
        return functions if isinstance(solution.u, tuple) else functions[0]

    def unknowns_like(self, unknowns: object) -> object:
        """Return the parameters of the first solution, if they are shaped like the given ones."""
        found = None if isinstance(self.first, Spectrum) else _solution_of(self.first).unknowns
        return found if jax.tree.map(np.shape, found) == jax.tree.map(np.shape, unknowns) else unknowns


def read_mesh(mesh: MeshLike | None, n: int | None, continue_from: object = None) -> Earlier | None:
    """Check the `mesh` argument, and return its results with their panels; or None if it was not given."""
    if mesh is None:
        return None
    if n is not None or continue_from is not None:
        other = "`n`" if n is not None else "`continue_from`"
        raise ValueError(f"`mesh` cannot be given together with {other}. Leave one of them out.")
    results = list(mesh) if isinstance(mesh, list | tuple) else [mesh]
    if not results or not all(isinstance(own, _Result) for own in results):
        raise TypeError(f"`mesh` must be an earlier Solution, Spectrum or Point, or a list of them, not {mesh!r}.")
    if is_traced(results := frozen(results)):
        raise TypeError(
            "`mesh` must be known outside the trace, since it sets the shapes. Adapt before `jit` or `vmap`, and let "
            "the function close over the result."
        )
    for own in results:
        if np.ndim(own.status):
            raise ValueError("`mesh` is a batch. Give one, jax.tree.map(lambda a: a[i], batch), or a list of members.")
        if int(own.status):
            raise ValueError(f"`mesh` is the result of a solve that failed, so it resolves nothing. {own.message}")
    return Earlier(results[0], [_panels_of(own) for own in results])


def _solution_of(result: Solution | Point) -> Solution:
    return result.solution if isinstance(result, Point) else result


def _panels_of(result: _Result) -> _Panels:
    source = result if isinstance(result, Spectrum) else _solution_of(result)
    u = source._functions[0]
    count, terms = int(u._count), u._forms.shape[-1]
    is_adapted = source._is_adaptive if isinstance(source, Spectrum) else u._padded
    if isinstance(source, Spectrum) and is_adapted:  # A traced spectrum pads its series to fit one long panel.
        terms = int(np.flatnonzero(np.asarray(u._forms)[:count].reshape(-1, terms).any(axis=0))[-1]) + 1
    edges, breakpoints = np.asarray(u._edges)[: count + 1], np.asarray(source._breakpoints)
    return _Panels(_with_breakpoints(edges, breakpoints), breakpoints, u._infinite, terms - u._order, is_adapted)


def _with_breakpoints(edges: np.ndarray, breakpoints: np.ndarray) -> np.ndarray:
    """Put each breakpoint in the place of the nearest edge, from which it may differ by rounding."""
    edges = edges.copy()
    edges[_nearest(edges, breakpoints)] = breakpoints
    return edges


def _nearest(ascending: np.ndarray, points: np.ndarray) -> np.ndarray:
    right = np.searchsorted(ascending, points).clip(max=len(ascending) - 1)
    left = (right - 1).clip(min=0)
    return np.where(points - ascending[left] < ascending[right] - points, left, right)


def _stretched(edges: np.ndarray, old: np.ndarray, new: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """Move the edges in proportion between the breakpoints, and those beyond them along with the outermost.

    Each edge is measured from its nearest breakpoint, so that thin panels there keep their widths. On a piece whose
    ends stay, the edges stay to the last bit, since they may hold a jump between them.
    """
    near = _nearest(old, edges)
    offsets = edges - old[near]
    far = (near + np.sign(offsets).astype(int)).clip(0, len(old) - 1)
    shares = np.divide(offsets, old[far] - old[near], out=np.zeros_like(offsets), where=far != near)
    moves, offsets, shares = new - old.astype(new.dtype), offsets.astype(new.dtype), shares.astype(new.dtype)
    carried = library_for(new).where(moves[near] == 0, edges.astype(new.dtype), new[near] + offsets)
    return carried + (moves[far] - moves[near]) * shares
