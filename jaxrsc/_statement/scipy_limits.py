"""SciPy's `tol`, `bc_tol` and `max_nodes`, in the solver's terms."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrsc._arguments.counts import check_count

_NODES_PER_PANEL = 8  # a panel does the work of far more of SciPy's nodes, so `max_nodes` never bites earlier here
_MOST_PANELS = 2048
_MOST_NODES = 2**30  # stands in for infinity
_TIGHTENING = 1e-3  # SciPy's `tol` bounds a residual, which is larger than the error that ours bounds
_TIGHTEST = 0.72  # the tolerance passed on stays above eps to this power
_LOWEST_TOL_ULPS = 100  # as in SciPy
_MOST_SHORT_PANELS = 2**14
_ROUGH_TIGHTENING = 0.1  # in place of the usual one, for data that are too rough for that
_RESULT_NODES = 257  # enough to plot a solution and to start the next from it


class Limits(NamedTuple):
    error: float
    max_panels: int
    rough_error: float  # these two are for a second try, on short panels
    max_short_panels: int
    bc_tol: Any
    result_nodes: int


def limits_of(tol: float, bc_tol: Any, max_nodes: Any, dtype: Any) -> Limits:
    max_nodes = int(min(max_nodes, _MOST_NODES)) if isinstance(max_nodes, float) else max_nodes
    check_count("max_nodes", max_nodes, 1)
    eps = float(np.finfo(dtype).eps)
    if tol < _LOWEST_TOL_ULPS * eps:
        tol = _LOWEST_TOL_ULPS * eps
        warnings.warn(f"`tol` is too low for this precision, and is raised to {tol:.2e}.", stacklevel=4)
    return Limits(
        error=max(min(tol, 1) * _TIGHTENING, eps**_TIGHTEST),
        max_panels=int(np.clip(max_nodes // _NODES_PER_PANEL, 1, _MOST_PANELS)),
        rough_error=min(tol, 1) * _ROUGH_TIGHTENING,
        max_short_panels=int(min(max_nodes, _MOST_SHORT_PANELS)),
        bc_tol=tol if bc_tol is None else bc_tol,
        result_nodes=int(min(max_nodes, _RESULT_NODES)),
    )


@contextlib.contextmanager
def blaming_size() -> Iterator[None]:
    """Reword the solver's refusal of a problem that is too large, which names arguments that `solve_bvp` has not."""
    try:
        yield
    except ValueError as error:
        if "`max_panels`" not in str(error) and "unknowns a panel" not in str(error):
            raise
        raise ValueError(
            "The problem needs too much memory. Lower `max_nodes`, give `y` fewer rows, or shorten a table in `fun`."
        ) from None
