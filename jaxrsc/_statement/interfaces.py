"""Trace the user's conditions at the inner breakpoints."""

import collections
from typing import Any

import jax
import numpy as np

from jaxrsc._arguments.domain import Domain
from jaxrsc._evaluation.packing import Packing
from jaxrsc._evaluation.problem import Interfaces
from jaxrsc._statement.chart import ChartAt
from jaxrsc._statement.constraints import as_residuals
from jaxrsc._statement.derivatives import explaining_misuse, shown_to
from jaxrsc._statement.statement import Blanks, Statement
from jaxrsc._tracing.control import library_for
from jaxrsc._tracing.degree import Degree, output_degrees
from jaxrsc._tracing.modes import call_in_users_modes
from jaxrsc._tracing.pointwise import check_derivatives, trace_pointwise
from jaxrsc._tracing.program import Program


def trace_interfaces(
    statement: Statement, packing: Packing, domain: Domain, blanks: Blanks, chart_at: ChartAt
) -> tuple[Interfaces, ...]:
    """A function is traced once for all its breakpoints, if it can be; those that trace alike are compiled once."""
    if statement.interfaces is None and statement.moving_domain is None:
        return ()
    index = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    arguments = index, blanks.derivatives, blanks.derivatives, blanks.parameters, blanks.homotopy

    def trace(function: Any, known: int | None) -> Program:
        def conditions(i: jax.Array, left: Any, right: Any, parameters: Any, homotopy: Any) -> list[jax.Array]:
            if (chart := chart_at(parameters, homotopy)) is not None:
                left, right = chart.derivatives_on(i, left), chart.derivatives_on(i + 1, right)
            if function is None:
                return [
                    b - a for one, two in zip(left, right, strict=True) for a, b in zip(one[:-1], two, strict=False)
                ]
            sides = (packing.present(shown_to("interfaces", own)) for own in (left, right))
            with explaining_misuse("interfaces"):
                rest = statement.rest(parameters, homotopy)
                returned = call_in_users_modes(function, i if known is None else known, *sides, *rest)
            return as_residuals("interfaces", returned, packing.interface_count, "each unit of order")

        program = trace_pointwise("interfaces", conditions, *arguments)
        check_derivatives("interfaces", program, _unknowns(blanks).stop)
        return program

    alike = collections.defaultdict(list)
    for function, indices in _by_function(statement.interfaces, domain.inner):
        if function is None and statement.moving_domain is None:
            continue
        try:
            traced = [(trace(function, None if len(indices) > 1 else indices[0]), indices)]
        except TypeError:  # it may need a Python integer, to index a list with
            traced = [(trace(function, i), [i]) for i in indices]
        for program, own in traced:
            alike[program.graph].append((program, own))
    return tuple(_joined(members, index.dtype) for members in alike.values())


def are_linear(interfaces: tuple[Interfaces, ...], blanks: Blanks) -> bool:
    return all(max(output_degrees(own.conditions.graph, _unknowns(blanks))) <= Degree.AFFINE for own in interfaces)


def _unknowns(blanks: Blanks) -> range:
    """Which of the conditions' flat arguments they are."""
    return range(1, 1 + sum(map(len, blanks.derivatives)) + blanks.unknowns)


def _by_function(interfaces: Any, count: int) -> list[tuple[Any, list[int]]]:
    """Each distinct function, or None, with the breakpoints at which it holds."""
    if callable(interfaces) and not count:
        raise ValueError("`interfaces` hold at the inner breakpoints of `domain`, which has none. Write (a, c, b).")
    listed = [interfaces] * count if interfaces is None or callable(interfaces) else interfaces
    if not isinstance(listed, list | tuple) or not all(own is None or callable(own) for own in listed):
        raise TypeError(f"`interfaces` must be a function, or a list of functions and None, not {interfaces!r}.")
    if len(listed) != count:
        raise ValueError(
            f"`interfaces` must have {count} entries, one for each inner breakpoint of `domain`, not {len(listed)}. "
            "Write None where the solution is continuous."
        )
    found: dict[int, tuple[Any, list[int]]] = {}
    for i, function in enumerate(listed):
        found.setdefault(id(function), (function, []))[1].append(i)
    return list(found.values())


def _joined(members: list[tuple[Program, list[int]]], dtype: np.dtype) -> Interfaces:
    indices = np.concatenate([own for _, own in members]).astype(dtype)
    if len(members) == 1:
        return Interfaces(members[0][0], indices, is_stacked=False)
    programs = [program for program, own in members for _ in own]
    stacked = jax.tree.map(lambda *numbers: library_for(numbers).stack(numbers), *programs)
    return Interfaces(stacked, indices, is_stacked=True)
