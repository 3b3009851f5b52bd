"""Run a search on a fixed mesh for the members of a batch together, so that their linear solves go in lockstep."""

import dataclasses
from collections.abc import Callable

from jaxrsc._checks import between_nodes
from jaxrsc._checks.answer import Answer
from jaxrsc._evaluation.problem import Problem
from jaxrsc._linalg import direct
from jaxrsc._linalg.solvers import Lockstep
from jaxrsc._tracing.batch import Batch


def chunk_length(problem: Problem) -> int:
    """How many members are searched at once. Their Jacobians take the most memory, on all panels or between nodes."""
    layout = problem.layout
    points = max(between_nodes.POINTS, problem.panels * layout.n)
    return direct.chunk_length(points * layout.components * layout.jet_size)


def suits_lockstep(members: Batch) -> bool:
    problem = members.shapes()[1]
    return direct.suits_lockstep(problem.layout, problem.panels, min(members.size, chunk_length(problem)))


def together(search: Callable[..., Answer | None], members: Batch) -> Answer:
    """`members` holds the arguments of `search`, and is on one device."""
    options, problem, *_ = members.shapes()
    options = dataclasses.replace(options, method=dataclasses.replace(options.method, solver=Lockstep()))
    length = chunk_length(problem)
    return members.in_chunks(lambda chunk: chunk.together(lambda _, *rest: search(options, *rest)), length)
