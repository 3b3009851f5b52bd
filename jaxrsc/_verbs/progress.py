"""The bars that `solve` and `follow` show on request."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from jaxrsc._arguments.extras import import_tqdm
from jaxrsc._method import Options
from jaxrsc._results.branch import Point
from jaxrsc._series.mesh import Mesh
from jaxrsc._tracing.control import is_traced


@contextlib.contextmanager
def with_bar(options: Options, shown: bool) -> Iterator[Options]:
    """Options that report each Newton step. The bar opens at the first, so none appears inside a trace."""
    if not shown:
        yield options
        return
    tqdm = import_tqdm()
    bars: list[Any] = []

    def watch(mesh: Mesh, error: Any, progress: Any = None, goal: float = 0) -> None:
        if is_traced(error):
            return
        if not bars:
            bars.append(tqdm(unit=" steps"))
        bars[0].set_description_str(_stage(mesh, progress, goal), refresh=False)
        bars[0].set_postfix_str(f"panels={int(mesh.count)}, error={float(error):.1e}", refresh=False)
        bars[0].update()

    try:
        yield dataclasses.replace(options, watch=watch)
    finally:
        for bar in bars:
            bar.close()


def _stage(mesh: Mesh, progress: Any, goal: float) -> str:
    if progress is not None and float(progress) < 0:
        return f"homotopy, highest derivatives times {10 ** -float(progress):.2g}"
    if goal:
        return f"continuation, {float(progress):.0%}"
    return "refinement" if mesh.padded else "Newton"


@contextlib.contextmanager
def branch_bar(shown: bool) -> Iterator[Callable[[Point], None]]:
    """A function to tell of each new point of a branch."""
    if not shown:
        yield lambda _: None
        return
    found = {"folds": 0, "branch points": 0}

    def show(point: Point) -> None:
        found["folds"] += point._is_fold
        found["branch points"] += point._is_branch_point
        bar.set_description_str(f"parameter {float(point.parameter):.6g}", refresh=False)
        bar.set_postfix({"panels": len(point.solution._functions[0].edges) - 1, **found}, refresh=False)
        bar.update()

    with import_tqdm()(unit=" points") as bar:
        yield show
