"""`diff`, and the system of lower order that an equation in divergence form becomes.

No expression under `diff` is differentiated. It becomes a further unknown, the *flux* q, and the order of u drops by 1:

    -diff(a u') = f    becomes    -q' = f,   q = a u'.

The state that links the panels is then (u, q), so the flux is continuous wherever `a` jumps. This is the *mixed form*
of the equation. The step is repeated for a `diff` inside another, until none is left.

A *term* is the derivative E_j' of an *operand* E_j. Each `diff` is one, and so is u^(m) once the order of u is below m.
If a residual holds as many terms as it has entries, their operands are the flux. If it holds more, it must be a sum
G + sum_j c_j E_j' with smooth factors c_j, and the product rule gives it one flux:

    G + q' - sum_j c_j' E_j = 0,   q = sum_j c_j E_j.

So in eps u'' - diff(v u), it is eps u' - v u that stays continuous.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxrsc._arguments import ROUNDING_ULPS, Domain
from jaxrsc._linalg.factors import small_inverse
from jaxrsc._problem.problem import Jet, Packing
from jaxrsc._tracing.analysis import Degree, has_switches, output_degrees
from jaxrsc._tracing.arrays import product
from jaxrsc._tracing.control import in_own_modes
from jaxrsc._tracing.jaxprs import aval_of, intercepting, pruned
from jaxrsc._tracing.program import Graph, Program, trace

_Value = TypeVar("_Value")  # A pytree of arrays.
_Arrays = list[jax.Array]
_Parts = tuple[_Arrays, _Arrays]  # The residuals, and the operand of each term.

_MOST_FLUXES = 2  # Each unit of order may take a flux, and that flux another if its residual has gained a term.

_OUTSIDE = (
    "`diff` can stand only in an `equation`. In `constraints` or `interfaces`, write the expression with u(x, k) or "
    "left[k]; for the derivative of a result, call sol(x, 1)."
)
_HIDDEN = "`equation` may not call `diff` inside a while_loop, a long scan or a function with a custom rule."
_NO_FLUX = (
    "`equation` has several derivatives, among them a `diff`, that make no single flux. They must be added up, with "
    "smooth factors that hold no derivative just below them. Put them under one `diff`, as in "
    "diff(a * u[1] - v * u[0]), or write out one whose expression is smooth."
)


# --- The primitive ---


@in_own_modes
def diff(expression: ArrayLike) -> jax.Array:
    """The derivative in x of `expression`, inside an equation. It has the shape of the expression.

    The expression may be nonlinear in `u`, and may have jumps and kinks in x. It is never differentiated symbolically,
    and it is what stays continuous at a breakpoint or an undeclared jump. `order` and the constraints are those of the
    equation written out. If a residual adds up several derivatives, their sum is one flux, which stays continuous.

    >>> sol = jaxrsc.solve(lambda x, u: jaxrsc.diff(jnp.where(x < 0.5, 1.0, 10.0) * u[1]),  # (a u')' = 0
    ...                    lambda u: [u(0.0), u(1.0) - 1], order=2, domain=(0, 0.5, 1))
    >>> round(float(sol(0.5)), 10)
    0.9090909091
    """
    if callable(expression):
        raise TypeError("`diff` takes an expression inside an equation, such as diff(a(x) * u[1]) or diff(u[0]).")
    return _primitive.bind(jnp.asarray(expression) * 1.0)


def refuse_diff(program: Program) -> None:
    """Raise a TypeError if a function that is no equation calls `diff`."""
    if _primitive.name in program.graph.fingerprint.primitives:
        _refuse()


def _refuse(*_: object) -> NoReturn:
    raise TypeError(_OUTSIDE)


_primitive = Primitive("diff")
_primitive.def_abstract_eval(lambda operand: operand)
_primitive.def_impl(_refuse)
mlir.register_lowering(_primitive, _refuse)
ad.defjvp(_primitive, lambda change, _: _primitive.bind(change))
ad.primitive_transposes[_primitive] = _refuse
batching.primitive_batchers[_primitive] = lambda operands, axes: (_primitive.bind(*operands), axes[0])


# --- The mixed form ---


class _System(NamedTuple):
    """The equations on their way to the mixed form."""

    parts: Program  # (jets, terms, x, other arguments) -> `_Parts`. A term that a flux has replaced is ignored.
    packing: Packing
    terms: list[jax.ShapeDtypeStruct]
    others: Sequence[jax.core.ShapedArray]

    @staticmethod
    def traced(
        parts: Callable[..., object],
        packing: Packing,
        terms: list[jax.ShapeDtypeStruct],
        others: Sequence[jax.core.ShapedArray],
    ) -> "_System":
        x = jax.ShapeDtypeStruct((), packing.real_dtype)
        program = trace("equation", pruned(parts), packing.blank_jet(), terms, x, others, repair=True)
        return _System(program, packing, terms, others)

    @property
    def term_places(self) -> range:
        """Which of the flat arguments are the terms. The jets come before them, and x after."""
        first = sum(self.packing.orders) + len(self.packing.orders)
        return range(first, first + len(self.terms))

    def uses(self, places: Sequence[int]) -> np.ndarray:
        """Return which of the flat results depend on each of these flat arguments: shape (places, results)."""
        return np.array([output_degrees(self.parts.graph, range(place, place + 1)) for place in places], bool)

    def terms_in(self, row: int) -> list[int]:
        return np.flatnonzero(self.uses(self.term_places)[:, row]).tolist()


def in_mixed_form(equation: Program, packing: Packing) -> tuple[Program, Packing]:
    """Return an equation without `diff`, and its packing, which has the fluxes. Each flux adds a last residual."""
    if _primitive.name not in equation.graph.fingerprint.primitives:
        return equation, packing
    mixed, packing = _mixed(equation.graph, packing)
    return Program((*mixed.constants, *equation.constants), mixed.graph), packing


@functools.lru_cache(maxsize=256)
def _mixed(graph: Graph, packing: Packing) -> tuple[Program, Packing]:
    """Do the work of `in_mixed_form` once for each structure. The user's constants are yet to be appended."""
    system, parameters = _with_terms(graph, packing), len(packing.parameter_shapes)
    _check_orders(system)
    rows = list(range(len(packing.orders)))  # This is the residual that determines each function.
    while lowered := [i for i, row in enumerate(rows) if system.terms_in(row)]:
        i, new = lowered[0], len(rows)
        if not system.packing.orders[i] or len(system.packing.fluxes) >= _MOST_FLUXES * sum(packing.orders):
            raise ValueError(_NO_FLUX)
        system = _with_flux(_lowered(system, i), i, rows[i])
        rows[i], rows[new:] = new, [rows[i]]

    def residuals(constants: _Arrays, jets: Jet, found: _Arrays, x: jax.Array, rest: _Arrays) -> _Arrays:
        return system.parts(jets, _zeros(system.terms), x, [*constants, *found, *rest])[0]

    constants, rest = system.others[: graph.constants], system.others[graph.constants :]
    x = jax.ShapeDtypeStruct((), packing.real_dtype)
    blanks = constants, system.packing.blank_jet(), rest[:parameters], x, rest[parameters:]
    own = trace("equation", pruned(residuals), *blanks, repair=True)
    whole = {"constants": own.graph.constants + graph.constants, "array_dtypes": graph.array_dtypes}
    return Program(own.constants, dataclasses.replace(own.graph, **whole)), system.packing  # type: ignore[arg-type]


def _zeros(blanks: list[jax.ShapeDtypeStruct]) -> _Arrays:
    return [jnp.zeros(blank.shape, blank.dtype) for blank in blanks]


def _with_terms(graph: Graph, packing: Packing) -> _System:
    """Make the result of each `diff` an argument, and its operand a result."""
    avals, first = [aval_of(variable) for variable in graph.jaxpr.invars], graph.constants
    after_jets = first + sum(packing.orders) + len(packing.orders)
    at_x = after_jets + len(packing.parameter_shapes)
    others = [*avals[:first], *avals[after_jets:at_x], *avals[at_x + 1 :]]

    def parts(jets: Jet, terms: _Arrays | None, x: jax.Array, others: _Arrays) -> _Parts:
        operands: _Arrays = []

        def answer(_: JaxprEqn, operand: jax.Array) -> jax.Array:
            operands.append(operand)
            return operand if terms is None else terms[len(operands) - 1]

        split = first + len(packing.parameter_shapes)
        inputs = *others[:first], *itertools.chain(*jets), *others[first:split], x, *others[split:]
        return intercepting(_primitive, answer, _HIDDEN, graph.jaxpr, *inputs), operands

    _, operands = jax.eval_shape(parts, packing.blank_jet(), None, avals[at_x], others)
    return _System.traced(parts, packing, [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in operands], others)


def _check_orders(system: _System) -> None:
    """Raise unless each function has the order that it would have with every `diff` written out."""
    packing, in_terms, start = system.packing, system.uses(system.term_places), 0
    count = len(packing.orders)
    for order in packing.orders:
        is_used = system.uses(range(start, start := start + order + 1))
        reached = np.where(is_used, np.arange(order + 1)[:, None], -np.inf).max(axis=0)  # The order of each result.
        for term, is_in in enumerate(in_terms):  # An inner `diff` comes before the one around it.
            reached = np.where(is_in, np.maximum(reached, reached[count + term] + 1), reached)
        if (written := reached[:count].max()) != order and written >= 0:
            raise ValueError(
                f"`order` says {order}, but with each `diff` written out, `equation` has order {written:.0f}. "
                "For example, diff(a * u[1]) takes order=2."
            )


def _lowered(system: _System, i: int) -> _System:
    """Lower the order of function i by one, so that its highest derivative becomes the last term."""

    def parts(jets: Jet, terms: _Arrays, x: jax.Array, others: _Arrays) -> _Parts:
        whole = [[*own, terms[-1]] if j == i else own for j, own in enumerate(jets)]
        residuals, operands = system.parts(whole, terms[:-1], x, others)
        return residuals, [*operands, jets[i][-1]]

    orders = tuple(order - (j == i) for j, order in enumerate(system.packing.orders))
    terms = [*system.terms, system.packing.blank_jet()[i][0]]
    return _System.traced(parts, dataclasses.replace(system.packing, orders=orders), terms, system.others)


def _with_flux(system: _System, i: int, row: int) -> _System:
    """Give function i a flux that replaces the terms in one residual, and append the residual that defines it."""
    own, shape = system.terms_in(row), system.packing.shapes[i]
    sizes = [math.prod(system.terms[term].shape) for term in own]

    def with_own(terms: _Arrays, values: Sequence[jax.Array]) -> _Arrays:
        replaced = dict(zip(own, values, strict=True))
        return [replaced.get(term, value) for term, value in enumerate(terms)]

    def of_operands(jets: Jet, terms: _Arrays, x: jax.Array, others: _Arrays) -> _Parts:
        flux, slope = jets[-1]
        pairs = zip(jnp.split(slope.ravel(), np.cumsum(sizes)[:-1]), (terms[term] for term in own), strict=True)
        slopes = [(a if jnp.iscomplexobj(b) else a.real).reshape(b.shape).astype(b.dtype) for a, b in pairs]
        residuals, operands = system.parts(jets[:-1], with_own(terms, slopes), x, others)
        return [*residuals, flux - jnp.concatenate([operands[term].ravel() for term in own]).reshape(shape)], operands

    def weighted(jets: Jet, operands: _Arrays, x: jax.Array, others: _Arrays) -> tuple[jax.Array, jax.Array]:
        """Return G, and the sum of c_j E_j."""
        zeros = _zeros(system.terms)
        primals, tangents = ([values[term] for term in own] for values in (zeros, operands))
        return jax.jvp(lambda d: system.parts(jets, with_own(zeros, d), x, others)[0][row], (primals,), (tangents,))

    def of_sum(jets: Jet, terms: _Arrays, x: jax.Array, others: _Arrays) -> _Parts:
        *jets, (flux, slope) = jets
        residuals, operands = system.parts(jets, terms, x, others)

        def at(x: jax.Array, states: Jet) -> tuple[jax.Array, jax.Array]:
            return weighted([[*state, jet[-1]] for state, jet in zip(states, jets, strict=True)], operands, x, others)

        (rest, total), (_, of_factors) = _along(at, x, jets)
        residuals[row] = rest + slope - of_factors
        return [*residuals, flux - total], operands

    if is_sum := sum(sizes) != math.prod(shape):
        _check_factors(system, row, system.traced(lambda *arguments: weighted(*arguments)[1], *system[1:]))
    return _System.traced(of_sum if is_sum else of_operands, system.packing.with_flux(i), system.terms, system.others)


def _check_factors(system: _System, row: int, total: _System) -> None:
    """Raise unless a residual is affine in its terms, with smooth factors c_j that depend on x and the state alone."""
    places, highest = system.term_places, (np.cumsum(np.add(system.packing.orders, 1)) - 1).tolist()
    is_affine = output_degrees(system.parts.graph, places)[row] <= Degree.AFFINE
    is_rough = any(has_switches(total.parts.graph, place) for place in (*range(places.start), places.stop))
    if not is_affine or is_rough or total.uses(highest).any():
        raise ValueError(_NO_FLUX)


def _along(function: Callable[[jax.Array, Jet], _Value], x: jax.Array, jets: Jet) -> tuple[_Value, _Value]:
    """Return `function(x, all but the last derivative of each jet)`, and its total derivative in x."""
    return jax.jvp(function, (x, [jet[:-1] for jet in jets]), (jnp.ones_like(x), [jet[1:] for jet in jets]))


# --- The derivatives that the mixed form lacks ---


class Written(NamedTuple):
    """A source of the user's derivatives up to `order`, for the constraints and interfaces that read them."""

    equation: Program  # As in `Problem`, without the running integrals.
    packing: Packing
    domain: Domain

    def jets(self, parameters: object, homotopy: jax.Array | None, x: jax.Array, side: int, jets: Jet) -> Jet:
        """Return the user's jets on one side of x, from those of the mixed form.

        The residuals F vanish everywhere, so d^k F/dx^k = 0, which is linear in the derivatives that are next in turn.
        A coefficient is thus differentiated, but only at x, and only if the caller uses what is added here.
        """
        if not (packing := self.packing).fluxes:
            return jets
        x = self._beside(x, side)
        values = dataclasses.replace(packing, orders=(0,) * len(packing.orders))
        units = np.eye(values.layout(1).components, dtype=packing.flat_dtype)

        def extended(jets: Jet, flat: jax.Array) -> Jet:
            return [[*jet, last[..., 0]] for jet, last in zip(jets, values.unpack(flat, 1), strict=True)]

        def derivative(k: int, x: jax.Array, jets: Jet) -> jax.Array:
            if k == 0:
                return packing.pack(self.equation(jets, parameters, x, (), homotopy))
            return _along(functools.partial(derivative, k - 1), x, jets)[1]

        def with_next(k: int, jets: Jet) -> Jet:
            rest, linear = jax.linearize(lambda flat: derivative(k, x, extended(jets, flat)), 0 * units[0])
            return extended(jets, -product(small_inverse(jax.vmap(linear, out_axes=1)(units)), rest))

        for k in range(max(map(packing.fluxes.count, range(packing.stated)))):
            jets = with_next(k + 1, jets)
        return [jet[: order + 1] for jet, order in zip(jets, packing.stated_orders, strict=False)]

    def _beside(self, x: jax.Array, side: int) -> jax.Array:
        """Move x past its rounding error, to this side or else into the domain."""
        if not side:
            return x
        points = self.domain.array(x.dtype)
        step = jax.lax.stop_gradient(ROUNDING_ULPS * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(points)))
        is_first, is_last = (sign * (x - points[-end]) >= -step for end, sign in enumerate((-1, 1)))
        inward = jnp.where(is_first & (not self.domain.infinite[0]), 1, side)
        inward = jnp.where(is_last & (not self.domain.infinite[1]), -1, inward)
        return x + inward.astype(x.dtype) * jnp.maximum(step, jnp.finfo(x.dtype).tiny)
