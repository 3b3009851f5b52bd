"""SciPy's programs may have a continuum of solutions, such as a mode whose size nothing fixes, and expect one of them.

SciPy's own discretisation error lifts such a resonance. Here slopes that are slightly off do so: Newton's method still
converges, to a solution near the guess, and only if there is one.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxrsc._checks.verdict import Iterate, Outcome
from jaxrsc._method import Options
from jaxrsc._newton.iteration import Aim
from jaxrsc._refinement.rounds import adapt

_DETUNING = 1e-4  # relative: far above the noise of a difference, and small enough for fast convergence
_NEARLY_SINGULAR = 1e6  # a condition number; with a lower one, the failure had another cause
_MOST_STEPS = 15  # with more, a resonance that has no solution could grow until its steps look small


def unless_resonant(options: Options, problem: Any, start: Iterate, aim: Aim, found: Outcome) -> Outcome:
    """What was `found` from `start`, or else a solution that is not isolated. The problem is `Untraced`."""
    if found.is_solved or float(found.condition) < _NEARLY_SINGULAR:
        return found
    detuned = dataclasses.replace(problem, detuning=_DETUNING)
    again = adapt(options, detuned, start, start.mesh, aim._replace(is_warm=np.True_))
    return again if again.is_solved and int(again.steps) <= _MOST_STEPS else found
