"""Trace the user's constraints into a function of the few numbers that they read from the solution."""

import collections
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, partial_eval

from jaxrsc._arguments import ROUNDING_ULPS, Domain, check_count, parse_side
from jaxrsc._problem.problem import Interfaces, Packing, Reading, value_shape
from jaxrsc._results.function import trace_weight
from jaxrsc._statement.equation import Blanks, Chart, ChartAt, Statement, explaining_misuse, shown_to
from jaxrsc._tracing.analysis import Degree, output_degrees
from jaxrsc._tracing.arrays import as_array, first_axes
from jaxrsc._tracing.control import call_in_users_modes, in_own_modes, is_traced, library_for
from jaxrsc._tracing.jaxprs import apply, bare, interpret, scan_counts, steps_in
from jaxrsc._tracing.program import Graph, Program, check_derivatives, trace_pointwise

# ----------------------------------------------------------------------------------------------------------------------
# Let `constraints` read the solution under `grad`, `vmap` and the like.
#
# A position that belongs to an inner transformation cannot be noted down. So each reading is then a primitive, whose
# derivative is the reading of the next derivative, and is answered only once the transformations have done their work.


Read = Callable[[Reading, Any], jax.Array]  # given the positions, or else the weight or the integrand

INTEGRAND = -1  # in place of a reading's function: it is the integral of a function of them all

_MOST_TRIPS = 256  # of a loop that is unrolled for its readings; one array of points is far quicker to compile


def deferred(packing: Packing, reading: Reading, where: Any) -> jax.Array:
    """A reading, for `answering` to find."""
    weight = where.graph if isinstance(where, Program) else None
    operands = where.constants if weight else () if where is None else (where,)
    return _bind(*operands, packing=packing, reading=reading, weight=weight)


def answering(read: Read, function: Callable[[], list[jax.Array]]) -> list[jax.Array]:
    """`function()`, with each of its deferred readings that is used made by `read`."""

    def step(eqn: Any, *operands: Any) -> list[Any]:
        if eqn.primitive is _primitive:
            weight = eqn.params["weight"]
            return [read(eqn.params["reading"], Program(operands, weight) if weight else next(iter(operands), None))]
        if not any(inner.primitive is _primitive for inner in steps_in([eqn])):
            return apply(eqn, *operands)
        return _inlined(functools.partial(interpret, step), eqn, *operands)

    closed = jax.make_jaxpr(function)()
    # The value that `grad` discards might be that of a function with no limit at infinity.
    used, _ = partial_eval.dce_jaxpr(bare(closed), True, instantiate=True)
    return interpret(step, closed.replace(jaxpr=used))


def _inlined(run: Callable[..., list[Any]], eqn: Any, *operands: Any) -> list[Any]:
    """A call, a branch or a loop as straight code, since the readings are made once and for all."""
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "remat2"):
        return run(params["jaxpr"], *operands)
    if name == "cond":
        results = [run(branch, *operands[1:]) for branch in params["branches"]]
        return [lax.select_n(operands[0], *choices) for choices in zip(*results, strict=True)]
    if name == "scan" and 0 < params["length"] <= _MOST_TRIPS:
        (first, count), direction = scan_counts(params), -1 if params["reverse"] else 1
        carry, rows = list(operands[first : first + count]), []
        for trip in range(params["length"])[::direction]:
            results = run(params["jaxpr"], *operands[:first], *carry, *(xs[trip] for xs in operands[first + count :]))
            carry = results[:count]
            rows.append(results[count:])
        return [*carry, *(jnp.stack(column) for column in zip(*rows[::direction], strict=True))]
    raise TypeError(
        "`constraints` may not use u at a traced position, or with a traced weight, inside a while_loop, a long scan "
        "or a function with a custom rule. Read u outside it; u takes an array of points."
    )


def _like(*_: Any, packing: Packing, reading: Reading, weight: Any) -> Any:
    shape = weight.outputs.shape if reading.function == INTEGRAND else value_shape(packing, reading)
    return jax.core.ShapedArray(shape, packing.dtype)


def _bind(*operands: Any, packing: Packing, reading: Reading, weight: Graph | None = None) -> jax.Array:
    return _primitive.bind(*operands, packing=packing, reading=reading, weight=weight)


@in_own_modes
def _jvp(operands: Any, changes: Any, *, packing: Packing, reading: Reading, **_: Any) -> tuple[jax.Array, jax.Array]:
    if reading.shape is None:
        raise TypeError(
            "`constraints` may not differentiate an integral in its weight or integrand. Integrate the derivative."
        )
    if reading.derivative == (order := packing.orders[reading.function]):
        raise ValueError(
            f"`constraints` differentiates u more often than its `order`, {order}. Use the equation to write that "
            "derivative in terms of lower ones."
        )
    slope = _bind(*operands, packing=packing, reading=reading._replace(derivative=reading.derivative + 1))
    change = first_axes(jnp.asarray(ad.instantiate_zeros(changes[0])), slope.ndim)
    return _bind(*operands, packing=packing, reading=reading), slope * change


def _batch(operands: Any, axes: Any, *, packing: Packing, reading: Reading, weight: Any) -> tuple[Any, int]:
    if reading.shape is not None:
        x = jnp.moveaxis(operands[0], axes[0], 0)
        return _bind(x, packing=packing, reading=reading._replace(shape=x.shape)), 0
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    members = ([own if axis is None else jnp.take(own, i, axis) for own, axis in pairs] for i in range(size))
    return jnp.stack([_bind(*own, packing=packing, reading=reading, weight=weight) for own in members]), 0


_primitive = Primitive("reading")
_primitive.def_abstract_eval(_like)
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch


# ----------------------------------------------------------------------------------------------------------------------
# What the constraints see in place of a `Function`.


@jax.tree_util.register_static  # so that it passes through the user's own `jit` or `checkpoint`
class Unknown:
    def __init__(self, read: Read, packing: Packing, index: int, chart: Chart | None) -> None:
        self._read, self._packing, self._index, self._chart = read, packing, index, chart

    @in_own_modes
    def __call__(self, x: Any, derivative: int = 0, side: str | None = None) -> jax.Array:
        check_count("derivative", derivative, 0, self._packing.orders[self._index])
        x = library_for(x).asarray(x, self._packing.real_dtype)
        reading = Reading(self._index, int(derivative), x.shape, parse_side(side))
        if self._chart is None:
            return self._read(reading, x)
        s, piece = self._chart.to_s(jnp.asarray(x), reading.side)
        return self._chart.in_x(piece, self._read(reading, s), reading.derivative)

    @in_own_modes
    def integral(self, weight: Callable[[jax.Array], Any] | None = None) -> jax.Array:
        parts: list[Any] = [None] if weight is None else trace_weight(weight, self._packing.real_dtype)
        real, *imaginary = (self._read(Reading(self._index, 0, None), self._in_s(part)) for part in parts)
        return real + 1j * imaginary[0] if imaginary else real

    def __getitem__(self, index: Any) -> Any:
        raise TypeError(
            "In `constraints`, u is a function: write u(x, k) for a derivative, and u(x)[i] for a component."
        )

    def _in_s(self, weight: Any) -> Any:
        if (chart := self._chart) is None:
            return weight

        def stretched(s: jax.Array) -> jax.Array:
            x, _, stretch = chart.at_point(s, [])
            return stretch if weight is None else stretch * weight(x)

        return trace_pointwise("weight", stretched, jax.ShapeDtypeStruct((), self._packing.real_dtype))


def integral_of_unknowns(integrand: Callable[[jax.Array, list[list[Any]]], jax.Array], u: list[Unknown]) -> jax.Array:
    """Of `integrand(x, the derivatives of each)`."""
    read, packing, chart = u[0]._read, u[0]._packing, u[0]._chart

    def at_point(x: jax.Array, derivatives: list[list[Any]]) -> jax.Array:
        own = [derivatives[unknown._index] for unknown in u]
        if chart is None:
            return integrand(x, own)
        x, own, stretch = chart.at_point(x, own)
        return stretch * integrand(x, own)

    blanks = Blanks.of(packing, False)
    program = trace_pointwise("integrand", at_point, blanks.x, blanks.derivatives)
    value = read(Reading(INTEGRAND, 0, None), program)
    return value if program.graph.outputs.dtype.kind == "c" else value.real


# ----------------------------------------------------------------------------------------------------------------------
# Trace the user's constraints into a function of the few numbers that they read from the solution.


class _InsideTransformation(Exception):
    """A reading was given something traced, which may not outlive the transformation that it was made in."""


class _Tape:
    """Notes each reading, and answers it from `values` where they have its shape, else with zeros."""

    def __init__(self, packing: Packing, domain: Domain, values: list[jax.Array]) -> None:
        self.packing, self.domain, self.values = packing, domain, values
        self.readings: list[Reading] = []
        self.positions: list[Any] = []
        self.weights: list[Program | None] = []
        self.integrands: list[Program] = []
        self._trace = get_opaque_trace_state()

    def read(self, reading: Reading, where: Any) -> jax.Array:
        """`where` is the positions, or for an integral its weight or its integrand."""
        if reading.function == INTEGRAND:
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
        """Its value at the left (0) or right (1) end."""
        x = (2 * end - 1) * np.inf if self.domain.infinite[end] else self.domain.finite[-end]
        x = library_for(x).asarray(x, self.packing.real_dtype)
        return self.read(Reading(self.packing.stated + index, 0, ()), x)

    def read_if_safe(self, reading: Reading, where: Any) -> jax.Array:
        if is_traced(where) and get_opaque_trace_state() != self._trace:
            raise _InsideTransformation
        return self.read(reading, where)

    def read_later(self, reading: Reading, where: Any) -> jax.Array:
        return deferred(self.packing, reading, where) if is_traced(where) else self.read(reading, where)


def trace_constraints(
    statement: Statement, packing: Packing, domain: Domain, blanks: Blanks, chart_at: ChartAt
) -> tuple[Program, tuple[Reading, ...], Packing]:
    """`Problem.constraints`, what they read, and the packing with their running integrals."""
    name, count = statement.names[1], packing.constraint_count - statement.is_free
    tapes: list[tuple[tuple[Reading, ...], Packing]] = []

    def record(values: Any, parameters: Any, homotopy: Any) -> Any:
        def residuals_by(read: Read) -> list[jax.Array]:
            chart = chart_at(parameters, homotopy)
            u = packing.present([Unknown(read, packing, i, chart) for i in range(len(packing.orders))])
            returned = call_in_users_modes(statement.constraints, u, *statement.rest(parameters, homotopy))
            each = "each unit of order and each unknown parameter"
            return as_residuals("constraints", returned, count, each)

        tape, residuals = _Tape(packing, domain, values), None
        with contextlib.suppress(_InsideTransformation):
            residuals = residuals_by(tape.read_if_safe)
        if residuals is None:  # the slower way, which costs a further trace
            tape = _Tape(packing, domain, values)
            residuals = answering(tape.read, lambda: residuals_by(tape.read_later))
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


def as_residuals(name: str, returned: Any, wanted: int, each: str) -> list[jax.Array]:
    residuals = [as_array(leaf) for leaf in jax.tree.leaves(returned)]
    if any(residual.dtype == bool for residual in residuals):
        raise TypeError(f"`{name}` must return residuals, such as u(0.0) - 1, not comparisons, such as u(0.0) == 1.")
    if (count := sum(residual.size for residual in residuals)) != wanted:
        raise ValueError(f"`{name}` must return {wanted} residuals, one for {each}, but returned {count}.")
    return residuals


def _check_inside(x: np.ndarray, domain: Domain) -> None:
    first, last = domain.known_ends()
    slack = (
        ROUNDING_ULPS * np.finfo(x.dtype).eps * max((abs(end) for end in (first, last) if np.isfinite(end)), default=0)
    )
    if not ((x >= first - slack) & (x <= last + slack)).all():
        raise ValueError(f"`constraints` reads the solution at {x}, outside the `domain` [{first:g}, {last:g}].")


# ----------------------------------------------------------------------------------------------------------------------
# Trace the user's conditions at the inner breakpoints.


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
