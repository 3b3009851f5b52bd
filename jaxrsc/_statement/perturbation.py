"""State the stability of a steady state as an eigenproblem.

Let U solve F(u) = 0, and put u = U + v exp(lam t) into M du/dt = F(u). To first order in v,

    F'(U) v - lam M v = 0,

and the constraints and interface conditions are linearised likewise. Fluxes, running integrals and unknown numbers are
perturbed too, with no mass. F need not be analytic, so the real and imaginary parts of a complex unknown are perturbed
independently, along a new last axis.

If the domain moves, v is the change at a fixed s, which is the solver's coordinate. The change at a fixed x, which the
mass multiplies, is then v - (dU/dx) dx.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._problem.problem import Interfaces, Jet, Packing, Problem, blank_readings, value_shape
from jaxrsc._results.function import Function
from jaxrsc._results.reading import antiderivative_of, integral_of
from jaxrsc._results.solution import Solution
from jaxrsc._statement.equation import Blanks, Chart
from jaxrsc._tracing.arrays import first_axes, last_axes
from jaxrsc._tracing.control import is_traced, library_for, stage
from jaxrsc._tracing.derivatives import frozen
from jaxrsc._tracing.jaxprs import pruned
from jaxrsc._tracing.program import Program, trace_pointwise

MassLike = ArrayLike | Sequence["MassLike"]
Masses = list[jax.Array | np.ndarray]  # One for each of the user's functions, of its shape or a scalar.

_SIDES = {-1: "left", 0: None, 1: "right"}
_HIDDEN = 1.5  # A change of eps to this power is lost in rounding, even beside a small function.
_FLAT = 8  # A bump (1 - t^2) to this power joins its neighbours so smoothly that no mesh need share its edges.


def parse_mass(mass: MassLike, packing: Packing) -> Masses:
    """Check `mass` against the shapes of the user's functions."""
    shapes, library = packing.shapes[: packing.stated], library_for(mass)
    try:
        each = list(mass) if packing.is_tuple and np.iterable(mass) else [mass] * len(shapes)  # type: ignore[arg-type]
        masses = [library.asarray(own) for own in each]
    except (TypeError, ValueError):
        masses = []
    if len(masses) != len(shapes) or any(
        own.shape not in ((), shape) or own.dtype.kind not in "iuf" + packing.dtype.kind
        for own, shape in zip(masses, shapes, strict=True)
    ):
        raise ValueError(
            "`mass` must be one number, or one for each component of the unknown, whose shape is "
            f"{packing.present(shapes)}; not {mass!r}. It is real unless the unknown is complex. For a mass that "
            "varies or is a matrix, solve `equation` for du/dt."
        )
    if not is_traced(masses) and not 0 < sum(abs(own).sum() for own in masses) < np.inf:
        raise ValueError(f"`mass` must be finite, and other than 0 for some component, not {mass!r}.")
    return [own.astype(packing.dtype) for own in masses]


# --- The steady state ---


class Steady(NamedTuple):
    """A solution of a problem, in the solver's coordinate."""

    functions: list[Function]  # All those of the packing: the user's, the fluxes and the running integrals.
    unknowns: object
    free: jax.Array | None = None  # The parameter of a branch, which is not perturbed.
    changes: tuple[tuple[jax.Array, ...], ...] = ()  # If the functions are traced, these hold their derivatives.

    def differentiable(self, problem: Problem) -> "Steady":
        """Return the same functions with their derivatives, on panels that move with the problem's breakpoints."""
        functions = self.functions
        if not all(problem.is_fixed):
            edges = functions[0]._mesh.following(points := jnp.asarray(problem.breakpoints)).edges
            functions = [dataclasses.replace(u, _edges=edges, _anchors=points[np.array([0, -1])]) for u in functions]
        if self.changes:
            functions = [
                dataclasses.replace(u, _forms=u._forms + change / _magnification(u) + zero * direction)
                for u, (change, zero, direction) in zip(functions, self.changes, strict=True)
            ]
        return Steady(functions, self.unknowns, self.free)

    def parameters(self, unknowns: object) -> object:
        return unknowns if self.free is None else (unknowns, self.free)

    def jets(self, packing: Packing, x: jax.Array, side: int = 0) -> Jet:
        pairs = zip(self.functions, packing.orders, strict=True)
        return [[u(x, k, _SIDES[side]).astype(packing.dtype) for k in range(order + 1)] for u, order in pairs]


def steady_from(problem: Problem, solution: Solution) -> Steady:
    """Return the user's solution as a steady state. A moving domain must have been posed at its `unknowns`."""
    packing, functions = problem.packing, [dataclasses.replace(frozen(u), _forms=u._forms) for u in solution._functions]
    steady = Steady(functions, jax.tree.map(lambda own: jnp.asarray(own, packing.dtype), solution.unknowns))
    if packing.stated < len(packing.orders):
        functions = functions + _fluxes_and_integrals(problem, steady)
    if not is_traced([u._forms for u in functions]):
        return steady._replace(functions=functions)
    changes = tuple((*_hidden(u), _smooth_direction(frozen(u))) for u in functions)
    return steady._replace(functions=frozen(functions), changes=changes)


@stage
def _hidden(u: Function) -> tuple[jax.Array, jax.Array]:
    """Return zeros with the magnified derivatives of u's coefficients, and a zero whose derivative is zero.

    The eigensolver checks a derivative by changing each number that has one by about 1. Such a change in the
    coefficients would make u jump at every edge, as no derivative of a solution does. Magnified, they hide from that
    check, which sees the second zero multiply a `_smooth_direction` instead.
    """
    forms = jnp.where(first_axes(u._mesh.live, u._forms.ndim), u._forms, 0)
    change = (forms - lax.stop_gradient(forms)) * _magnification(u)
    return change, 0 * change.ravel()[0].real


def _magnification(u: Function) -> float:
    return float(jnp.finfo(u._forms.dtype).eps) ** -_HIDDEN


@stage
def _smooth_direction(u: Function) -> jax.Array:
    """Return the coefficients of u plus a bump on each panel. That is about as hard to resolve as a derivative of u."""
    forms, n = jnp.where(first_axes(u._mesh.live, u._forms.ndim), u._forms, 0), u._forms.shape[-1] - u._order
    bump = chebyshev.to_series((1 - jnp.asarray(chebyshev.nodes(n, u._edges.dtype)) ** 2) ** min(_FLAT, (n - 1) // 2))
    sizes = abs(forms).max(axis=(0, -1), keepdims=True)
    shares = first_axes(jnp.diff(u._edges) / u._mesh.length, forms.ndim) ** max(u._order - 1, 1)
    return forms + jnp.where(sizes > 0, sizes, 1) * shares * last_axes(chebyshev.raised(bump, 0, u._order), forms.ndim)


@stage
def _fluxes_and_integrals(problem: Problem, steady: Steady) -> list[Function]:
    """Interpolate the functions that a `Solution` lacks, from their residuals q - Q and W' - integrand.

    Each starts as zero. The Q of one flux may hold another flux, so the residuals are subtracted once for each.
    """
    steady = steady.differentiable(problem)
    packing, like = problem.packing, steady.functions[0]
    n, count = like._forms.shape[-1] - like._order, len(packing.fluxes)

    def residuals(known: Steady, left: jax.Array, right: jax.Array) -> list[jax.Array]:
        def at(s: jax.Array) -> list[jax.Array]:
            found = problem.equation(known.jets(packing, s), known.unknowns, s)
            _, stretch = _in_x(problem, known.unknowns, s)
            rows = range(packing.stated, len(found))
            return [found[i] / stretch ** (packing.orders[i] * (i < packing.joined)) for i in rows]

        nodes = left + (right - left) / 2 * (1 + chebyshev.nodes(n, left.dtype))
        return [chebyshev.to_series(own) for own in jax.vmap(at, out_axes=-1)(nodes)]

    def function(series: jax.Array) -> Function:
        return dataclasses.replace(like, _forms=series, _far_degrees=_level(series), _order=0)

    blanks = [jnp.zeros((len(like._forms), *shape, n), packing.dtype) for shape in packing.shapes[packing.stated :]]
    fluxes, integrands = blanks[:count], []
    for _ in range(count + bool(packing.integrals)):
        known = steady._replace(functions=[*steady.functions, *map(function, fluxes + blanks[count:])])
        found = like._mesh.map(functools.partial(residuals, known))
        fluxes, integrands = list(map(jnp.subtract, fluxes, found)), found[count:]
    integrals = [antiderivative_of(function(-own)) for own in integrands]
    return [*map(function, fluxes), *(dataclasses.replace(u, _far_degrees=_level(u._forms)) for u in integrals)]


def steady_on(problem: Problem, mesh: Mesh, z: jax.Array) -> Steady:
    """Return the unknowns `z` of a problem with a free parameter as a steady state."""
    packing, anchors = problem.packing, problem.breakpoints[np.array([0, -1])]
    functions = [
        Function(forms, mesh.edges, jnp.int32(mesh.count), anchors, _level(forms), order, mesh.padded, problem.infinite)
        for forms, order in zip(packing.unpack(z, problem.n), packing.orders, strict=True)
    ]
    return Steady(functions, *packing.unpack_parameters(z[0]))


def _level(forms: jax.Array) -> jax.Array:
    """Return the `_far_degrees` of a function that is constant past its cut-offs."""
    return jnp.zeros((2, *forms.shape[1:-1]), jnp.int8)


def _in_x(problem: Problem, parameters: object, s: jax.Array) -> tuple[jax.Array, ArrayLike]:
    """Return x and dx/ds."""
    if problem.moving_domain is None:
        return s, 1.0
    x, _, stretch = Chart(problem.breakpoints, problem.moving_domain(parameters), problem.infinite).at_point(s, [])
    return x, stretch


# --- The eigenproblem ---


def perturbed(problem: Problem, steady: Steady, masses: Masses) -> Problem:
    """Return the eigenproblem for the growth rates lam. It is differentiable in all three arguments."""
    last = (2,) * (problem.packing.parts - 1)
    numbers, tree = jax.tree.flatten(steady.unknowns)
    packing = dataclasses.replace(
        problem.packing,
        shapes=tuple(shape + last for shape in problem.packing.shapes),
        parameter_tree=tree,
        parameter_shapes=tuple(own.shape + last for own in numbers),
        dtype=np.result_type(problem.dtype, np.complex64),
        is_analytic=True,
    )
    jets, unknowns, x, lam = Blanks.of(packing, True)
    values = [jax.ShapeDtypeStruct(value_shape(packing, reading), packing.dtype) for reading in problem.readings]

    def traced(name: str, function: Callable[..., object], *blanks: object) -> Program:
        about = pruned(lambda *arguments: function(problem, steady.differentiable(problem), *arguments))
        return trace_pointwise(name, about, *blanks)

    def joined(own: Interfaces) -> Interfaces:
        def conditions(program: Program) -> Program:
            sides, index = jets[: packing.joined], jax.ShapeDtypeStruct((), own.indices.dtype)
            return traced("interfaces", functools.partial(_conditions, program), index, sides, sides, unknowns, lam)

        each = jax.vmap(conditions, axis_size=len(own.indices)) if own.is_stacked else conditions
        return dataclasses.replace(own, conditions=each(own.conditions))

    return dataclasses.replace(
        problem,
        equation=traced("equation", functools.partial(_equation, masses), jets, unknowns, x, lam),
        constraints=traced("constraints", _constraints, values, unknowns, lam),
        interfaces=tuple(map(joined, problem.interfaces)),
        homotopy=np.ones((), packing.dtype),
        packing=packing,
        is_linear=True,
        moving_domain=None,
    )


def _linearised(
    packing: Packing, function: Callable[..., list[jax.Array]], at: tuple[object, ...], changes: tuple[object, ...]
) -> list[jax.Array]:
    """Return J v = J Re v + i J Im v, for the real Jacobian J of `function` and the complex `changes` v."""
    _, linear = jax.linearize(lambda *own: [jnp.asarray(part, packing.dtype) for part in function(*own)], *at)

    def along(part: Callable[[jax.Array], jax.Array]) -> list[jax.Array]:
        if packing.parts == 1:
            return linear(*jax.tree.map(part, changes))
        found = linear(*jax.tree.map(lambda v: lax.complex(part(v[..., 0]), part(v[..., 1])), changes))
        return [jnp.stack([own.real, own.imag], axis=-1) for own in found]

    return list(map(lax.complex, along(jnp.real), along(jnp.imag)))


def _equation(
    masses: Masses, problem: Problem, steady: Steady, v: Jet, change: object, s: jax.Array, lam: jax.Array
) -> list[jax.Array]:
    packing, (_, stretch) = problem.packing, _in_x(problem, steady.parameters(steady.unknowns), s)

    def terms(jets: Jet, unknowns: object) -> list[jax.Array]:
        """Return the residuals, and then what lam multiplies in those of the user's functions."""
        parameters, values = steady.parameters(unknowns), [jet[0] for jet in jets]
        if problem.moving_domain is not None:  # The equation is scaled as in `trace_equation`.
            x, each = _in_x(problem, parameters, s)[0], zip(values, steady.functions, packing.orders, strict=True)
            values = [(own - u(s, 1) / stretch * x) * stretch**order for own, u, order in each]
        return [*problem.equation(jets, parameters, s), *map(jnp.multiply, masses, values)]

    found = _linearised(packing, terms, (steady.jets(packing, s), steady.unknowns), (v, change))
    residuals, inertias = found[: len(v)], found[len(v) :]
    return [own - lam * inertia for own, inertia in zip(residuals, inertias, strict=False)] + residuals[len(masses) :]


def _constraints(
    problem: Problem, steady: Steady, values: list[jax.Array], change: object, _: jax.Array
) -> tuple[Sequence[object], ...]:
    """Return what `Problem.constraints` does. Unknowns that move a point or a weight change its reading of U too."""
    packing, blank = problem.packing, blank_readings(problem.packing, problem.readings)

    def residuals(values: list[jax.Array], unknowns: object) -> list[jax.Array]:
        parameters, read = steady.parameters(unknowns), []
        positions, weights = map(iter, problem.constraints(blank, parameters)[1:3])
        for (i, derivative, shape, side), value in zip(problem.readings, values, strict=True):
            if shape is None:
                own = integral_of(steady.functions[i], (weight := next(weights)) and [weight])
            else:
                own = steady.functions[i](next(positions), derivative, _SIDES[side])
            read.append(value + own.astype(packing.dtype))
        return problem.constraints(read, parameters)[0]

    _, positions, weights, _ = problem.constraints(blank, steady.parameters(steady.unknowns))
    return _linearised(packing, residuals, (blank, steady.unknowns), (values, change)), positions, weights, []


def _conditions(
    stated: Program,
    problem: Problem,
    steady: Steady,
    index: jax.Array,
    left: Jet,
    right: Jet,
    change: object,
    _: jax.Array,
) -> list[jax.Array]:
    def residuals(left: Jet, right: Jet, unknowns: object) -> list[jax.Array]:
        return stated(index, left, right, steady.parameters(unknowns))

    packing, x = problem.packing, jnp.asarray(problem.breakpoints)[index + (not problem.infinite[0])]
    sides = (steady.jets(packing, x, side)[: packing.joined] for side in (-1, 1))
    return _linearised(packing, residuals, (*sides, steady.unknowns), (left, right, change))


def cut_off(problem: Problem, mesh: Mesh) -> Problem:
    """Return an eigenproblem on the finite part of an infinite domain that a mesh covers."""
    (left, right), ends = problem.infinite, (mesh.edges[0], mesh.edges[-1])
    _, unknowns, _, lam = Blanks.of(problem.packing, True)

    def constraints(*arguments: object) -> tuple[Sequence[object], ...]:
        residuals, positions, *rest = problem.constraints(*arguments)
        return residuals, [jnp.clip(own, *ends) for own in positions], *rest

    blank = blank_readings(problem.packing, problem.readings)
    points = [*ends[:1] * left, *problem.breakpoints, *ends[1:] * right]
    return dataclasses.replace(
        problem,
        constraints=trace_pointwise("constraints", constraints, blank, unknowns, lam),
        domain=(jnp.stack(points)[:, None],),
        infinite=(False, False),
        is_fixed=(True,) * len(points),
    )
