"""Bifurcation diagrams and folds, in units of one of SciPy's solves of Bratu's problem."""

import jax
import numpy as np

from benchmarks import problems
from benchmarks.measure import cheapest, ratio, seconds, verified, warm
from benchmarks.problems import ACCURACY, BRATU, BRATU_FOLD, SCIPY_TOLERANCES


def rows():
    peer = cheapest(problems.scipy_bratu, SCIPY_TOLERANCES, BRATU, ACCURACY)
    for name, call, exact in [
        ("Bratu's diagram and its fold", problems.bratu_diagram, BRATU_FOLD),
        ("a column's first three buckling loads", problems.column_loads, (np.pi * np.arange(1, 4)) ** 2),
        ("a fold, jit", warm(problems.bratu_fold, 1.0), BRATU_FOLD),
        ("its gradient, jit", warm(jax.grad(problems.bratu_fold), 1.0), -2 * BRATU_FOLD),
    ]:
        ours = verified(call, exact, ACCURACY)
        yield f"{name}: milliseconds", 1e3 * seconds(ours)
        yield f"{name}: in SciPy's solves", ratio(ours, peer)
    with_stability = verified(lambda: problems.bratu_diagram(mass=1.0), BRATU_FOLD, ACCURACY)
    yield "Bratu's diagram with its stability, over without", ratio(with_stability, problems.bratu_diagram)
