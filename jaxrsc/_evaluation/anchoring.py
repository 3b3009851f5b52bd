"""Give a problem's breakpoints the velocities of the jumps that lie on them: see `anchors`."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrsc._evaluation.problem import Problem
from jaxrsc._series.anchors import anchored
from jaxrsc._tracing.arrays import uneven
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.leaves import frozen
from jaxrsc._tracing.program import Program
from jaxrsc._tracing.smoothness import may_jump
from jaxrsc._tracing.switches import Switches, has_switches, switches


def with_anchored_domain(problem: Problem, terms: Sequence[Program] = ()) -> Problem:
    """`terms` are the functions of x that the problem will hold as samples."""
    is_inner = np.array([problem.infinite[0], *[True] * (len(problem.is_fixed) - 2), problem.infinite[1]])
    if len(problem.is_fixed) == 1:  # Its one breakpoint is inner only on the whole line.
        is_inner = np.array([is_inner.all()])
    is_free = is_inner & ~np.array(problem.is_fixed)
    if not is_free.any() or problem.moving_domain is not None:
        return problem
    anything = jnp.asarray(uneven(np.arange(problem.layout.parameters)), problem.dtype)
    terms = [term for term in (*terms, *problem.sites(anything)[1]) if term and has_switches(term.graph, 0)]
    if not (terms or _equation_switches(problem)):
        return problem
    found_at = Partial(_switches, dataclasses.replace(problem, domain=(), samples=()), terms)
    domain = anchored(tuple(is_free.tolist()), problem.domain, *_reach_and_pins(frozen(problem)), found_at)
    return dataclasses.replace(problem, domain=domain)


@stage
def _reach_and_pins(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """A jump counts as on a breakpoint if no collocation point lies between them. An interface pins a breakpoint."""
    widths = jnp.pad(jnp.diff(problem.breakpoints), 1, constant_values=jnp.inf)
    reach = jnp.minimum(widths[:-1], widths[1:]) * float(1 - np.cos(np.pi / (2 * problem.n))) / 2
    is_pinned = jnp.zeros(len(reach), bool)
    for own in problem.interfaces:
        is_pinned = is_pinned.at[own.indices + (not problem.infinite[0])].set(True)
    rounding = jnp.finfo(reach.dtype).eps ** 0.5 * abs(problem.breakpoints)
    return jnp.where(jnp.isfinite(reach), reach, rounding), is_pinned


def _equation_switches(problem: Problem) -> bool:
    graph, place = problem.equation.graph, len(problem.unknown)
    return may_jump(graph, range(place, place + 1)) and has_switches(graph, place)


def _switches(problem: Problem, terms: list[Program], x: jax.Array) -> Switches:
    """The unknowns get irregular values, so that no switch which depends on them is zero at a breakpoint."""
    found = [switches(term, 0, x) for term in terms]
    if _equation_switches(problem):
        jet = jnp.asarray(uneven(1 + np.arange(problem.layout.jet_size)), problem.dtype)
        found.append(switches(problem.equation, len(problem.unknown), problem.along(lambda _: jet).arguments_at(x)))
    return [own for jumps, _ in found for own in jumps], [own for _, kinks in found for own in kinks]
