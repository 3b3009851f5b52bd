"""What a stored `Branch` has in place of its equation: the solutions between its points, as Chebyshev series."""

import dataclasses
from typing import Any

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxrsc._results.solution import Solution
from jaxrsc._results.status import Status
from jaxrsc._results.storage import Stored

_BISECTIONS = 60  # of [-1, 1], down to rounding


def series_through(values: np.ndarray) -> np.ndarray:
    """From values at the Chebyshev points of the first kind, along the first axis."""
    return np.tensordot(
        np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(len(values)), len(values) - 1)), values, 1
    )


def span_through(parameters: list[float], solutions: list[Solution], **measures: float) -> dict[str, Any]:
    """From solutions on one mesh, at the Chebyshev points of the first kind. `Spans` describes the `measures`."""

    def live(solution: Solution) -> Any:
        count, functions = solution._functions[0]._panels(), jax.device_get(solution._functions)
        return [u._forms[:count] for u in functions], functions[0]._edges[: count + 1], functions[0]._anchors

    samples = [(value, own.unknowns, *live(own)) for value, own in zip(parameters, solutions, strict=True)]
    series = jax.tree.map(lambda *values: series_through(np.stack(values)), *samples)
    return {"series": series, **measures}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spans(Stored):
    """Each span, from one point to the next, is a dict.

    Its `series` are of the parameter, the unknowns, each function's forms, the edges and the anchors. Its `error` is
    relative, as is its `speed`: the change in the solution, for a unit of the series' variable. `scale` is what the
    parameter's error is relative to.
    """

    spans: tuple[dict[str, Any], ...]
    tol: float

    @property
    def stored(self) -> "Spans":
        return self

    def solution_at(self, index: int, value: float, like: Solution) -> Solution:
        """In the span after the point with this `index`, which ends at a solution `like` it."""
        span = self.spans[index]
        parameter, *series = jax.device_get(span["series"])
        place, step = 0.0, np.sign(parameter[1]) / 2
        for _ in range(_BISECTIONS):
            place, step = place + step * np.sign(value - chebyshev.chebval(place, parameter)), step / 2
        unknowns, forms, edges, anchors = jax.tree.map(lambda own: np.asarray(chebyshev.chebval(place, own)), series)
        # Near a fold, a small error in the parameter goes with a large one in the solution.
        slope = max(abs(chebyshev.chebval(place, chebyshev.chebder(parameter))), np.finfo(float).tiny ** 0.5)
        error = span["error"] * max(1, span["speed"] * span["scale"] / slope)

        def rebuilt(u: Any, own: np.ndarray) -> Any:
            spare = max(len(u._forms) - len(own), 0)
            own = np.pad(own, [(0, spare)] + [(0, 0)] * (own.ndim - 1))
            found = {"_forms": own, "_edges": np.pad(edges, (0, spare), "edge"), "_anchors": anchors}
            return dataclasses.replace(u, **found, _count=np.asarray(len(edges) - 1))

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
