"""Run the general search only for the problems, or members of a batch, that one panel did not solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._checks.answer import Answer
from jaxrsc._evaluation.problem import Problem
from jaxrsc._method import Options
from jaxrsc._refinement.first_iterate import Guess
from jaxrsc._results.status import Status
from jaxrsc._tracing.arrays import choose
from jaxrsc._tracing.batching import BatchRule, batched_by, where_needed
from jaxrsc._tracing.control import is_compiling, is_traced, stage
from jaxrsc._tracing.uninitialised import uninitialised

Search = Callable[[Options, Problem, Guess, Any], Answer]

_FIRST_NUMBERS, _FIRST_PANELS = 2**21, (16, 504)  # about 16 MB a step, and the default for a small problem


def as_fallback(general: Search, on_batch: BatchRule) -> Callable[..., Answer]:
    """`wrapped(smooth, *arguments)` is `smooth` where that is a success, and else `general(*arguments)`.

    A batch without any `smooth` answers goes to `on_batch`.
    """
    for_all, for_some = batched_by(on_batch, general), where_needed(lambda arguments, _: general(*arguments), _stand_in)

    def wrapped(smooth: Answer | None, *arguments: Any) -> Answer:
        if smooth is not None and is_traced(smooth.status):
            return _either(smooth, for_some(smooth.status != Status.SUCCESS, arguments, ()))
        if smooth is not None and int(smooth.status) == Status.SUCCESS:
            return smooth
        return for_all(*arguments) if is_traced(arguments) else _with_short_arrays_first(general, *arguments)

    return wrapped


def _with_short_arrays_first(general: Search, options: Options, problem: Problem, guess: Guess, tol: Any) -> Answer:
    """Outside a trace, a `max_panels` that is far more than most problems need is used only after a failure."""
    layout, breakpoints = problem.layout, len(problem.is_fixed)
    panels = int(np.clip(_FIRST_NUMBERS // (layout.size * layout.jet_size), *_FIRST_PANELS)) + 4 * breakpoints
    if (options.max_panels or 0) >= 2 * panels and guess.edges is None and not is_compiling():
        answer = general(dataclasses.replace(options, max_panels=panels), problem, guess, tol)
        if answer.has_derivatives:  # which a failure has not
            return answer
    return general(options, problem, guess, tol)


def _stand_in(shapes: Answer) -> Answer:
    """For a search that was not needed."""
    answer = jax.tree.map(jnp.zeros_like, shapes)
    mesh, z, _ = answer.iterate
    mesh = dataclasses.replace(mesh, edges=uninitialised(mesh.edges))
    return answer._replace(iterate=answer.iterate._replace(mesh=mesh, z=uninitialised(z)))


@stage
def _either(smooth: Answer, general: Answer) -> Answer:
    """The first if it is a success."""
    is_smooth = smooth.status == Status.SUCCESS
    if not general.iterate.mesh.padded:
        return choose(is_smooth, smooth, general)
    verdict = choose(is_smooth, smooth._replace(iterate=None), general._replace(iterate=None))
    return verdict._replace(iterate=general.iterate, smooth=(is_smooth, smooth.iterate))
