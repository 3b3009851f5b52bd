"""Trace the user's constraints and interface conditions.

The constraints receive an `Unknown` in place of each solution function. Every use of it, such as u(x, k) or
u.integral(weight), is a `Reading` that a `_Tape` records, so the constraints become a function of the few numbers that
they read. The integral of a nonlinear function of the solution becomes a further unknown, the *running integral* W,
with W' = integrand and W = 0 at the left end. Its value is read at the right end.

The user may also call u under a `grad`, `vmap` or the like of their own. A position that is a tracer of such an inner
transformation cannot be recorded. The constraints are then traced again with each such reading deferred: it is bound as
a primitive, whose derivative is a reading of the next derivative of u, and is recorded only after the inner
transformations have been applied.
"""

import collections
import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching
from jax.typing import ArrayLike

from jaxrsc._arguments import ROUNDING_ULPS, Domain, check_count, parse_side
from jaxrsc._problem.problem import Interfaces, Jet, Packing, Reading, value_shape
from jaxrsc._results.function import trace_weight
from jaxrsc._statement.divergence import Written
from jaxrsc._statement.equation import (
    Blanks,
    Chart,
    ChartAt,
    InterfacesLike,
    Statement,
    explaining_misuse,
    shown_to,
    uses_highest,
)
from jaxrsc._tracing.analysis import Degree, output_degrees
from jaxrsc._tracing.arrays import as_array, first_axes
from jaxrsc._tracing.control import call_in_users_modes, in_own_modes, is_traced, library_for
from jaxrsc._tracing.jaxprs import intercepting, pruned
from jaxrsc._tracing.program import Graph, Program, check_derivatives, trace_pointwise

_INTEGRAND = -1  # As `Reading.function`, this marks the integral of a function of all the unknowns.
_HIDDEN = (
    "`constraints` may not use u at a traced position, or with a traced weight, inside a while_loop, a long scan or a "
    "function with a custom rule. Read u outside it; u takes an array of points."
)
_LACKS_HIGHEST = (
    " Residual {} of `equation` has no highest derivative, as a flow's continuity equation has none. So it must also "
    "be imposed at one end, beside the physical conditions."
)

# A function that makes a reading. Its second argument depends on the kind of reading: it is the array of positions,
# the weight of an integral (a `Program` or None), or the integrand (a `Program`).
_Read = Callable[[Reading, Any], jax.Array]
_StatedJets = Callable[[jax.Array, int, Jet], Jet]  # It is `Written.jets`, at the present parameters.
_Where = jax.Array | np.ndarray | Program | None


# --- Deferred readings ---


def _deferred(packing: Packing, reading: Reading, where: Any) -> jax.Array:
    """Bind a reading as a primitive, which `_answering` will make later."""
    weight = where.graph if isinstance(where, Program) else None
    operands = where.constants if weight else () if where is None else (where,)
    return _bind(*operands, packing=packing, reading=reading, weight=weight)


def _answering(read: _Read, function: Callable[[], list[jax.Array]]) -> list[jax.Array]:
    """Return `function()`, with `read` making each deferred reading that the result depends on."""

    def answer(eqn: JaxprEqn, *operands: jax.Array) -> jax.Array:
        weight = eqn.params["weight"]
        return read(eqn.params["reading"], Program(operands, weight) if weight else next(iter(operands), None))

    # Drop the unused readings: the value that `grad` discards might be that of a function with no limit at infinity.
    return intercepting(_primitive, answer, _HIDDEN, jax.make_jaxpr(pruned(function))())


def _abstract_eval(*_: object, packing: Packing, reading: Reading, weight: Any) -> jax.core.ShapedArray:
    shape = weight.outputs.shape if reading.function == _INTEGRAND else value_shape(packing, reading)
    return jax.core.ShapedArray(shape, packing.dtype)


def _bind(*operands: ArrayLike, packing: Packing, reading: Reading, weight: Graph | None = None) -> jax.Array:
    return _primitive.bind(*operands, packing=packing, reading=reading, weight=weight)


@in_own_modes
def _jvp(
    operands: Sequence[jax.Array], changes: Sequence[jax.Array], *, packing: Packing, reading: Reading, **_: object
) -> tuple[jax.Array, jax.Array]:
    """Differentiate a reading with respect to its position: d u^(k)(x) = u^(k+1)(x) dx."""
    if reading.shape is None:
        raise TypeError(
            "`constraints` may not differentiate an integral in its weight or integrand. Integrate the derivative."
        )
    if reading.derivative == (order := packing.orders[reading.function]):
        raise ValueError(
            f"`constraints` differentiates u more often than its `order`, {order}. Use the equation to write that "
            "derivative in terms of lower ones."
        )
    derivative = _bind(*operands, packing=packing, reading=reading._replace(derivative=reading.derivative + 1))
    change = first_axes(jnp.asarray(ad.instantiate_zeros(changes[0])), derivative.ndim)
    return _bind(*operands, packing=packing, reading=reading), derivative * change


def _batch(
    operands: Sequence[jax.Array],
    axes: Sequence[Any],
    *,
    packing: Packing,
    reading: Reading,
    weight: Graph | None,
) -> tuple[jax.Array, int]:
    """Read a batch of positions as one larger array, and a batch of integrals one by one."""
    if reading.shape is not None:
        x = jnp.moveaxis(operands[0], axes[0], 0)
        return _bind(x, packing=packing, reading=reading._replace(shape=x.shape)), 0
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    members = ([own if axis is None else jnp.take(own, i, axis) for own, axis in pairs] for i in range(size))
    return jnp.stack([_bind(*own, packing=packing, reading=reading, weight=weight) for own in members]), 0


_primitive = Primitive("reading")
_primitive.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch


# --- Constraints ---


@jax.tree_util.register_static  # This lets it pass through the user's own `jit` or `checkpoint`.
class Unknown:
    """What the constraints receive in place of a `Function`. It passes each use of the solution on to `read`."""

    def __init__(self, read: _Read, packing: Packing, index: int, chart: Chart | None, stated: _StatedJets) -> None:
        self._read, self._packing, self._index, self._chart, self._stated = read, packing, index, chart, stated

    @in_own_modes
    def __call__(self, x: ArrayLike | Sequence[ArrayLike], derivative: int = 0, side: str | None = None) -> jax.Array:
        check_count("derivative", derivative, 0, self._packing.stated_orders[self._index])
        points = library_for(x).asarray(x, self._packing.real_dtype)
        reading = Reading(self._index, int(derivative), points.shape, parse_side(side))
        read = self._read if derivative <= self._packing.orders[self._index] else self._from_fluxes
        if self._chart is None:
            return read(reading, points)
        s, piece = self._chart.to_s(jnp.asarray(points), reading.side)
        return self._chart.in_x(piece, read(reading, s), reading.derivative)

    def _from_fluxes(self, reading: Reading, points: jax.Array) -> jax.Array:
        """Read a derivative that the mixed form lacks, by reading all that it has."""
        jets = [
            [self._read(reading._replace(function=i, derivative=k), points) for k in range(order + 1)]
            for i, order in enumerate(self._packing.orders)
        ]

        def at_point(x: jax.Array, jets: Jet) -> jax.Array:
            return self._stated(x, reading.side or 1, jets)[reading.function][reading.derivative]

        for _ in points.shape:
            at_point = jax.vmap(at_point)
        return pruned(at_point)(jnp.asarray(points), jets)

    @in_own_modes
    def integral(self, weight: Callable[[jax.Array], ArrayLike] | None = None) -> jax.Array:
        parts: Sequence[Program | None] = [None] if weight is None else trace_weight(weight, self._packing.real_dtype)
        real, *imaginary = (self._read(Reading(self._index, 0, None), self._in_s(part)) for part in parts)
        return real + 1j * imaginary[0] if imaginary else real

    def __getitem__(self, index: object) -> NoReturn:
        raise TypeError(
            "In `constraints`, u is a function: write u(x, k) for a derivative, and u(x)[i] for a component."
        )

    def _in_s(self, weight: Program | None) -> Program | None:
        """Return the weight in the solver's coordinate, w(x(s)) dx/ds."""
        if (chart := self._chart) is None:
            return weight

        def stretched(s: jax.Array) -> jax.Array:
            x, _, stretch = chart.at_point(s, [])
            return stretch if weight is None else stretch * weight(x)

        return trace_pointwise("weight", stretched, jax.ShapeDtypeStruct((), self._packing.real_dtype))


def integral_of_unknowns(integrand: Callable[[jax.Array, Jet], jax.Array], u: list[Unknown]) -> jax.Array:
    """Return the integral of `integrand(x, derivatives of each u)` over the domain, inside the constraints."""
    read, packing, chart = u[0]._read, u[0]._packing, u[0]._chart

    def at_point(x: jax.Array, derivatives: Jet) -> jax.Array:
        stated = u[0]._stated(x, 0, derivatives)
        own = [stated[unknown._index] for unknown in u]
        if chart is None:
            return integrand(x, own)
        x, own, stretch = chart.at_point(x, own)
        return stretch * integrand(x, own)

    blanks = Blanks.of(packing, False)
    program = trace_pointwise("integrand", _without_unused(packing, at_point), blanks.x, blanks.derivatives)
    value = read(Reading(_INTEGRAND, 0, None), program)
    return value if program.graph.outputs.dtype.kind == "c" else value.real


def _without_unused(packing: Packing, function: Callable[..., object]) -> Callable[..., object]:
    """Drop what `Written.jets` computes in vain. Without fluxes there is nothing to drop, and a trace is saved."""
    return pruned(function) if packing.fluxes else function


class _InsideTransformation(Exception):
    """A reading was given a tracer of an inner transformation, which must not outlive that transformation."""


class _Tape:
    """A record of the readings. It answers the i-th with `values[i]` if that has the right shape, else with zeros."""

    def __init__(self, packing: Packing, domain: Domain, values: list[jax.Array]) -> None:
        self.packing, self.domain, self.values = packing, domain, values
        self.readings: list[Reading] = []
        self.positions: list[jax.Array | np.ndarray] = []
        self.weights: list[Program | None] = []
        self.integrands: list[Program] = []
        self._trace = get_opaque_trace_state()

    def read(self, reading: Reading, where: Any) -> jax.Array:
        """Record a reading and return its value. `where` is as for `_Read`."""
        if reading.function == _INTEGRAND:
            self.integrands.append(where)
            self.packing = self.packing.with_integral(where.graph.outputs.shape)
            return self.running_integral(len(self.integrands) - 1, 1)
        if reading.shape is not None and not is_traced(where):
            _check_inside(np.asarray(where), self.domain)
        (self.weights if reading.shape is None else self.positions).append(where)
        index, shape = len(self.readings), value_shape(self.packing, reading)
        self.readings.append(reading)
        is_foreseen = index < len(self.values) and self.values[index].shape == shape
        return self.values[index] if is_foreseen else jnp.zeros(shape, self.packing.dtype)

    def running_integral(self, index: int, end: int) -> jax.Array:
        """Read a running integral at the left (0) or right (1) end of the domain."""
        x = (2 * end - 1) * np.inf if self.domain.infinite[end] else self.domain.finite[-end]
        x = library_for(x).asarray(x, self.packing.real_dtype)
        return self.read(Reading(self.packing.joined + index, 0, ()), x)

    def read_if_safe(self, reading: Reading, where: _Where) -> jax.Array:
        if is_traced(where) and get_opaque_trace_state() != self._trace:
            raise _InsideTransformation
        return self.read(reading, where)

    def read_later(self, reading: Reading, where: _Where) -> jax.Array:
        return _deferred(self.packing, reading, where) if is_traced(where) else self.read(reading, where)


def trace_constraints(
    statement: Statement, written: Written, blanks: Blanks, chart_at: ChartAt
) -> tuple[Program, tuple[Reading, ...], Packing]:
    """Return `Problem.constraints`, its readings, and the packing extended by any running integrals."""
    _, packing, domain = written
    name, count = statement.names[1], packing.constraint_count - statement.is_free
    tapes: list[tuple[tuple[Reading, ...], Packing]] = []

    def record(values: list[jax.Array], parameters: object, homotopy: jax.Array | None) -> tuple[Sequence[_Where], ...]:
        def residuals_by(read: _Read) -> list[jax.Array]:
            chart, stated = chart_at(parameters, homotopy), functools.partial(written.jets, parameters, homotopy)
            u = packing.present([Unknown(read, packing, i, chart, stated) for i in range(packing.stated)])
            returned = call_in_users_modes(statement.constraints, u, *statement.rest(parameters, homotopy))
            each = "each unit of order and each unknown parameter"
            return _as_residuals("constraints", returned, count, each, written)

        tape, residuals = _Tape(packing, domain, values), None
        with contextlib.suppress(_InsideTransformation):
            residuals = residuals_by(tape.read_if_safe)
        if residuals is None:  # Defer the readings, at the cost of a further trace.
            tape = _Tape(packing, domain, values)
            residuals = _answering(tape.read, lambda: residuals_by(tape.read_later))
        residuals += [tape.running_integral(i, 0) for i in range(len(tape.integrands))]
        tapes[:] = [(tuple(tape.readings), tape.packing)]
        return residuals, tape.positions, tape.weights, tape.integrands

    def trace_with(shapes: list[tuple[int, ...]]) -> Program:
        values = [jax.ShapeDtypeStruct(shape, packing.dtype) for shape in shapes]
        return trace_pointwise(name, record, values, blanks.parameters, blanks.homotopy)

    # The readings are known only after a trace. Guessing the commonest case, a scalar for each constraint, saves one.
    guessed: list[tuple[int, ...]] = [()] * count
    program = trace_with(guessed)
    ((readings, whole),) = tapes
    if (shapes := [value_shape(whole, reading) for reading in readings]) != guessed:
        program = trace_with(shapes)
    if not readings:
        raise ValueError("`constraints` never uses the solution. Return residuals such as [u(0.0) - 1, u(1.0, 1)].")
    if any(output_degrees(program.graph, range(len(readings)))[len(program.graph.outputs[0]) :]):
        raise ValueError(
            "In `constraints`, a position, a weight or a number in an integrand depends on the solution. Give it a "
            "parameter in `unknowns`. For a nonlinear term, write jaxrsc.integrate(lambda x, u: ..., u)."
        )
    check_derivatives(name, program, len(readings) + len(packing.parameter_shapes))
    return program, readings, whole


def _as_residuals(name: str, returned: object, wanted: int, each: str, written: Written) -> list[jax.Array]:
    """Flatten what the user's function returned, and check that it holds `wanted` numbers."""
    residuals = [as_array(leaf) for leaf in jax.tree.leaves(returned)]
    if any(residual.dtype == bool for residual in residuals):
        raise TypeError(f"`{name}` must return residuals, such as u(0.0) - 1, not comparisons, such as u(0.0) == 1.")
    if (count := sum(residual.size for residual in residuals)) != wanted:
        lower = np.flatnonzero(~uses_highest(written.equation, written.packing).any(axis=0))
        advice = "".join(_LACKS_HIGHEST.format(place) for place in lower if count < wanted)
        raise ValueError(f"`{name}` must return {wanted} residuals, one for {each}, but returned {count}.{advice}")
    return residuals


def _check_inside(x: np.ndarray, domain: Domain) -> None:
    first, last = domain.known_ends()
    slack = (
        ROUNDING_ULPS * np.finfo(x.dtype).eps * max((abs(end) for end in (first, last) if np.isfinite(end)), default=0)
    )
    if not ((x >= first - slack) & (x <= last + slack)).all():
        raise ValueError(f"`constraints` reads the solution at {x}, outside the `domain` [{first:g}, {last:g}].")


# --- Interface conditions ---


def trace_interfaces(
    statement: Statement, written: Written, blanks: Blanks, chart_at: ChartAt
) -> tuple[Interfaces, ...]:
    """Trace the conditions at the inner breakpoints, in groups of the same structure that are each compiled once.

    A function is traced once for all its breakpoints if it accepts a traced index. If the domain moves, even plain
    continuity must be traced, because it holds for the derivatives in x and not for those in s.
    """
    if statement.interfaces is None and statement.moving_domain is None:
        return ()
    (_, packing, domain), index = written, jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    arguments = index, blanks.derivatives, blanks.derivatives, blanks.parameters, blanks.homotopy

    def trace(function: Callable[..., object] | None, known: int | None) -> Program:
        def conditions(
            i: jax.Array, left: Jet, right: Jet, parameters: object, homotopy: jax.Array | None
        ) -> list[jax.Array]:
            if function is not None and packing.fluxes:
                x = jnp.asarray(domain.array(packing.real_dtype))[i + (not domain.infinite[0])]
                left, right = (written.jets(parameters, homotopy, x, *own) for own in ((-1, left), (1, right)))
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
            return _as_residuals("interfaces", returned, packing.interface_count, "each unit of order", written)

        program = trace_pointwise("interfaces", _without_unused(packing, conditions), *arguments)
        check_derivatives("interfaces", program, _unknowns(blanks).stop)
        return program

    alike = collections.defaultdict(list)
    for function, indices in _by_function(statement.interfaces, domain.inner):
        if function is None and statement.moving_domain is None:
            continue
        try:
            traced = [(trace(function, None if len(indices) > 1 else indices[0]), indices)]
        except TypeError:  # The function may need a Python integer, to index a list.
            traced = [(trace(function, i), [i]) for i in indices]
        for program, own in traced:
            alike[program.graph].append((program, own))
    return tuple(_joined(members, index.dtype) for members in alike.values())


def are_linear(interfaces: tuple[Interfaces, ...], blanks: Blanks) -> bool:
    return all(max(output_degrees(own.conditions.graph, _unknowns(blanks))) <= Degree.AFFINE for own in interfaces)


def _unknowns(blanks: Blanks) -> range:
    """Return the indices of the unknowns among the flat arguments of an interface's conditions."""
    return range(1, 1 + sum(map(len, blanks.derivatives)) + blanks.unknowns)


def _by_function(interfaces: InterfacesLike | None, count: int) -> list[tuple[Callable[..., object] | None, list[int]]]:
    """Return each distinct function, or None for continuity, with the breakpoints at which it holds."""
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
    found: dict[int, tuple[Callable[..., object] | None, list[int]]] = {}
    for i, function in enumerate(listed):
        found.setdefault(id(function), (function, []))[1].append(i)
    return list(found.values())


def _joined(members: list[tuple[Program, list[int]]], dtype: np.dtype) -> Interfaces:
    """Merge programs that share a graph. If there are several, stack their constants, one row for each breakpoint."""
    indices = np.concatenate([own for _, own in members]).astype(dtype)
    if len(members) == 1:
        return Interfaces(members[0][0], indices, is_stacked=False)
    programs = [program for program, own in members for _ in own]
    stacked = jax.tree.map(lambda *numbers: library_for(numbers).stack(numbers), *programs)
    return Interfaces(stacked, indices, is_stacked=True)
