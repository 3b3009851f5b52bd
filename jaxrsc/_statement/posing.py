"""Turn the arguments of `solve`, `follow`, `fold` or `eigs` into a `Problem` and its first guess.

`pose` wraps the user's functions in a `Statement`, and traces the guess, which shows the shapes of the unknowns.
`state_problem` then traces the functions, checks them against each other and detects whether the problem is linear.
Only a trace reveals whether the functions are complex or close over another precision, so `with_settled_dtype` may do
all this twice.
"""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxrsc._arguments import Domain, parse_domain
from jaxrsc._discrete.mesh import Mesh
from jaxrsc._problem.pencil import PARTS, degree_of, powers_of_eigenvalue, programs_by_part, sources
from jaxrsc._problem.problem import Packing, Problem
from jaxrsc._results.branch import Point
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution
from jaxrsc._solve.guess import Avoided, Guess
from jaxrsc._statement.constraints import are_linear, trace_constraints, trace_interfaces
from jaxrsc._statement.divergence import Written
from jaxrsc._statement.equation import (
    NAMES,
    Blanks,
    Chart,
    InterfacesLike,
    Statement,
    check_order,
    trace_domain,
    trace_equation,
    with_integrands,
)
from jaxrsc._statement.mesh import Earlier
from jaxrsc._statement.options import (
    ShapeLike,
    check_args,
    check_n,
    check_signature,
    check_signatures,
    parse_orders,
    parse_shapes,
    points_per_panel,
)
from jaxrsc._tracing.analysis import BEYOND_QUADRATIC, Degree, output_degrees, output_powers, with_flat_roots
from jaxrsc._tracing.control import (
    call_in_users_modes,
    has_users_modes,
    has_x64,
    in_current_precision,
    is_traced,
    library_for,
    stage,
    without_users_modes,
)
from jaxrsc._tracing.derivatives import frozen
from jaxrsc._tracing.program import Program, blaming_closures, check_derivatives, guard_domain, trace

_MOST_AVOIDED = 256  # Each solution to avoid is interpolated, and compared with the iterate at every step.
_SAME_END = 1e-6  # The relative tolerance for the ends of an avoided solution's domain, which may be in float32.
_FEWEST_SAMPLES = 10  # A shorter vector as `guess` may well be meant to start several copies of one equation.
_SAMPLES_ARE_COMPONENTS = (
    "`guess` is taken as a constant of {0} components, so this solves {0} copies of one equation. For values on a "
    "grid, write guess=lambda x: jnp.interp(x, grid, values). If copies are meant, pass shape=({0},)."
)
# These primitives may couple the components of a vector, and yet accept a scalar.
_MIXING = frozenset({"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "dot_general", "cumsum", "rev", "slice"})

DomainLike = Sequence[ArrayLike] | jax.Array | np.ndarray
GuessLike = ArrayLike | Callable[[jax.Array], object] | Solution | Point | Sequence["GuessLike"] | None
AvoidLike = Solution | Point | Sequence[Solution | Point] | None
_Ends = tuple[float | jax.Array, float | jax.Array] | jax.Array | np.ndarray
_Extra = TypeVar("_Extra")


# --- The guess ---


def _may_be_samples(guess: object) -> TypeGuard[jax.Array | np.ndarray]:
    """Return whether the guess looks like values on a grid, as SciPy takes. A constant vector just shows a shape."""
    if not isinstance(guess, np.ndarray | jax.Array) or is_traced(guess):
        return False
    return guess.ndim == 1 and len(guess) >= _FEWEST_SAMPLES and len(np.unique(guess)) > 1


def zero_guess(packing: Packing, parameters: list[ArrayLike]) -> Guess:
    packing = dataclasses.replace(packing, shapes=packing.shapes or ((),) * len(packing.orders))
    return Guess(_zeros(packing.stated, packing.real_dtype, has_x64()), parameters, None, packing, True, is_given=False)


def _trace_guess(guess: GuessLike, packing: Packing, domain: Domain, parameters: list[ArrayLike]) -> Guess:
    """Trace the guess into a function of x. If `packing` has no shapes yet, the result's has those of the guess."""
    if guess is None:
        return zero_guess(packing, parameters)
    count, is_tuple, dtype = len(packing.orders), packing.is_tuple, packing.real_dtype
    guess = guess.solution if isinstance(guess, Point) else guess
    guess = guess.u if isinstance(guess, Solution) else guess
    guess = in_current_precision(guess)

    def evaluate(entry: object, x: jax.Array) -> Any:
        if isinstance(entry, Function):
            return entry(_earlier_position(entry, domain, x))
        return call_in_users_modes(entry, x) if callable(entry) else 0.0 if entry is None else entry

    def values(x: jax.Array) -> list[jax.Array]:
        entries = evaluate(guess, x)
        if not is_tuple:
            is_listed = isinstance(entries, tuple | list)
            entries = [[evaluate(entry, x) for entry in entries] if is_listed else entries]
        elif not isinstance(entries, tuple | list) and jnp.ndim(entries) == 0:
            entries = [entries] * count
        if len(entries) != count:
            raise ValueError(f"`guess` must have {count} entries, one for each entry of `order`, not {len(entries)}.")
        try:
            return [jnp.asarray(value) for value in [evaluate(entry, x) for entry in entries]]
        except TypeError as error:
            if isinstance(error, jax.errors.JAXTypeError):
                raise
            raise TypeError(f"`guess` must be a number, an array, a function of x or a Solution: {error}") from error

    functions: Program = trace("guess", values, jax.ShapeDtypeStruct((), dtype), repair=True)
    if any(output.size == 0 for output in functions.graph.outputs):
        raise ValueError("`guess` must have at least one component.")
    earlier = guess[0] if isinstance(guess, tuple) and guess else guess
    edges = _edges_from(earlier, domain) if isinstance(earlier, Function) and earlier._padded else None
    shown = tuple(output.shape for output in functions.graph.outputs)
    for own, wanted in zip(shown, packing.shapes, strict=False):
        if own not in (wanted, ()):
            raise ValueError(f"`guess` has shape {own}, but `shape` says {wanted}. Make them agree, or leave one out.")
    packing = dataclasses.replace(packing, shapes=packing.shapes or shown)
    return Guess(functions, parameters, edges, packing, not any(output_degrees(functions.graph, range(1))))


@functools.lru_cache(maxsize=16)
def _zeros(count: int, dtype: np.dtype, has_x64: bool) -> Program:
    """Trace the zero guess. `has_x64` is part of the cache's key, as a trace is valid only in its own mode."""
    return trace("guess", lambda _: [0.0] * count, jax.ShapeDtypeStruct((), dtype))


def _stretch(x: jax.Array, source: _Ends, target: _Ends) -> jax.Array:
    """Map x linearly from one interval onto another. If either is one point, as on a half-line, only shift it."""
    is_interval = (source[1] > source[0]) & (target[1] > target[0])
    ratio = jnp.where(is_interval, (target[1] - target[0]) / jnp.where(is_interval, source[1] - source[0], 1), 1)
    return jnp.where((source[0] == target[0]) & (ratio == 1), x, target[0] + (x - source[0]) * ratio)


def _earlier_position(earlier: Function, domain: Domain, x: jax.Array) -> jax.Array:
    """Return where to evaluate an earlier solution, stretched to the new domain or held constant beyond its own."""
    first, last = earlier.domain
    if earlier._infinite == domain.infinite:
        x = _stretch(x, (domain.finite[0], domain.finite[-1]), earlier._anchors)
    return jnp.clip(x, first, last)


def _edges_from(earlier: Function, domain: Domain) -> jax.Array:
    """Return the panel edges of an earlier solution, stretched to the new domain if the same ends are infinite."""
    if earlier._infinite != domain.infinite:
        return earlier._edges
    return _stretch(earlier._edges, earlier._anchors, (domain.finite[0], domain.finite[-1]))


# --- The problem ---


def dtype_of(inputs: Iterable[object], programs: Iterable[Program] = ()) -> np.dtype:
    """Return a dtype that is complex if any input is, and 32-bit if every input with a precision of its own is."""
    dtypes, is_complex = set(), False
    for leaf in jax.tree.leaves(list(inputs)):
        is_complex |= isinstance(leaf, complex)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact):
            is_complex |= leaf.dtype.kind == "c"
            dtypes |= set() if getattr(leaf, "weak_type", False) else {leaf.dtype}
    for program in programs:
        is_complex |= any(output.dtype.kind == "c" for output in jax.tree.leaves(program.graph.outputs))
        dtypes |= {dtype for dtype in program.graph.array_dtypes if jnp.issubdtype(dtype, jnp.inexact)}
    is_single = bool(dtypes) and all(jnp.finfo(dtype).bits <= 32 for dtype in dtypes)
    wanted = (np.complex64 if is_single else np.complex128) if is_complex else (np.float32 if is_single else np.float64)
    return np.dtype(jax.dtypes.canonicalize_dtype(wanted))


def with_settled_dtype(
    state: Callable[[Packing], tuple[Problem, _Extra]], packing: Packing, inputs: list[object]
) -> tuple[Problem, _Extra]:
    """Return `state(packing)`, called again if the trace shows the functions to be complex or of another precision."""
    packing = dataclasses.replace(packing, dtype=dtype_of(inputs))
    is_trial = has_users_modes()  # Strict promotion would refuse the very mixtures that reveal the dtype.
    with without_users_modes() if is_trial else contextlib.nullcontext():
        problem, extra = stated = state(packing)
    programs = [
        problem.equation,
        problem.constraints,
        *(own.conditions for own in problem.interfaces),
        *jax.tree.leaves(extra, is_leaf=lambda x: isinstance(x, Program)),
    ]
    dtype = dtype_of(inputs, [program for program in programs if isinstance(program, Program)])
    return stated if dtype == packing.dtype and not is_trial else state(dataclasses.replace(packing, dtype=dtype))


def state_problem(
    statement: Statement,
    packing: Packing,
    domain: Domain,
    n: int,
    samples: tuple[jax.ShapeDtypeStruct, ...] = (),
    mesh: Earlier | None = None,
) -> Problem:
    """Trace and check the statement's functions. The packing gains any fluxes and running integrals that they need."""
    data = tuple(jax.ShapeDtypeStruct((), array.dtype) for array in samples)
    moving_domain, chart_at = trace_domain(statement, domain, Blanks.of(packing, statement.is_continued))
    equation, packing = trace_equation(statement, packing, data, chart_at)
    blanks, written = Blanks.of(packing, statement.is_continued), Written(equation, packing, domain)
    constraints, readings, whole = trace_constraints(statement, written, blanks, chart_at)
    interfaces = trace_interfaces(statement, written, blanks, chart_at)
    check_derivatives(statement.names[0], equation, blanks.unknowns)
    check_order(equation, packing)

    is_linear = are_linear(interfaces, blanks)
    if whole.integrals:
        blanks = Blanks.of(whole, statement.is_continued)
        equation = with_integrands(equation, constraints, readings, whole, blanks, data)
        check_derivatives("integrand", equation, blanks.unknowns)
    unknowns, residuals = range(blanks.unknowns), len(constraints.graph.outputs[0])
    in_readings = output_degrees(constraints.graph, range(len(readings) + len(packing.parameter_shapes)))
    is_linear &= max(output_degrees(equation.graph, unknowns) + in_readings) <= Degree.AFFINE
    domain = domain._replace(finite=guard_domain(statement.names[0], equation, len(unknowns), domain.finite))
    return Problem(
        equation=with_flat_roots(equation, unknowns),
        constraints=constraints,
        domain=domain.leaves(packing.real_dtype),
        samples=samples,  # type: ignore[arg-type]  # These shapes stand in until the terms are sampled.
        homotopy=np.ones((), packing.flat_dtype) if statement.is_continued else None,
        inflation=None,
        packing=whole,
        n=n,
        readings=readings,
        infinite=domain.infinite,
        is_fixed=tuple(not isinstance(point, jax.core.Tracer) for point in domain.finite),
        is_linear=is_linear and not any(in_readings[residuals:]) and not statement.is_free,
        interfaces=interfaces,
        moving_domain=moving_domain,
        mesh=mesh.mesh_on(domain, packing.real_dtype) if mesh else None,
    )


@dataclasses.dataclass(frozen=True)
class Renamed:
    """An `equation` from another entry point, with the names that errors should use for it and the constraints."""

    equation: Callable[..., object]
    names: tuple[str, str]

    def __call__(self, *arguments: object) -> object:
        return self.equation(*arguments)


class Posed(NamedTuple):
    """A traced problem and its guess, with the initial domain and the statement that they came from."""

    problem: Problem
    guess: Guess
    domain: Domain
    statement: Statement

    def blaming_closures(self) -> contextlib.AbstractContextManager[None]:
        programs = self.problem.equation, self.problem.constraints
        return blaming_closures(dict(zip(self.statement.names, programs, strict=True)))


def pose(
    equation: Callable[..., object],
    constraints: Callable[..., object],
    *,
    order: int | tuple[int, ...],
    domain: DomainLike | Callable[..., DomainLike],
    interfaces: InterfacesLike | None,
    shape: ShapeLike | None,
    guess: GuessLike,
    unknowns: object,
    args: Sequence[Any],
    n: int | None,
    continue_from: Sequence[object] | None = None,
    mesh: Earlier | None = None,
    is_free: bool = False,
    is_followed: bool = False,
) -> Posed:
    """Check and trace the arguments that `solve`, `follow` and `fold` share.

    With `is_free`, args[0] is an unknown too: the problem's parameters are the pair (unknowns, args[0]), and it is one
    constraint short. `is_followed` selects the default `n` for a branch.
    """
    orders, is_tuple = parse_orders(order)
    check_n(n)
    if mesh and guess is None:
        unknowns = mesh.unknowns_like(unknowns)
    args_at, first = args_along(args, continue_from), (unknowns, args[0]) if is_free else unknowns
    parameters, parameter_tree = flatten_unknowns(first)

    extra = ["p"] * (unknowns is not None) + [f"args[{i}]" for i in range(len(args))]
    check_signatures(equation, constraints, interfaces, extra)
    if callable(domain):
        check_signature("domain", domain, extra)

    def rest(found: Any, homotopy: jax.Array | None) -> tuple[object, ...]:
        found, given = (found[0], (found[1].real, *args[1:])) if is_free else (found, args_at(homotopy))
        return given if unknowns is None else (found, *given)

    statement = Statement(
        equation=lambda x, u, found, _, homotopy: call_in_users_modes(equation, x, u, *rest(found, homotopy)),
        constraints=constraints,
        interfaces=interfaces,
        moving_domain=domain if callable(domain) and (parameters or continue_from is not None) else None,
        rest=rest,
        is_continued=continue_from is not None,
        names=equation.names if isinstance(equation, Renamed) else NAMES,
        is_free=is_free,
    )
    parsed = _first_domain(statement, domain, first)
    if mesh:
        mesh.check(parsed)
        n, guess = mesh.n, mesh.guess_on(parsed) if guess is None else guess

    def state(packing: Packing) -> tuple[Problem, Guess]:
        start = _trace_guess(guess, packing, parsed, parameters)
        points = points_per_panel(n, packing.parts * sum(map(math.prod, start.packing.shapes)), is_followed)
        problem = state_problem(statement, start.packing, parsed, points, mesh=mesh)
        return problem, dataclasses.replace(start, packing=problem.packing)

    shapes, parameter_shapes = parse_shapes(shape, len(orders), is_tuple), tuple(np.shape(leaf) for leaf in parameters)
    packing = Packing(orders, shapes, is_tuple, parameter_tree, parameter_shapes, dtype_of([]))
    problem, start = with_settled_dtype(state, packing, [args, parameters, parsed.finite])
    if shape is None and _may_be_samples(guess) and _suits_a_scalar(statement, problem, parsed):
        warnings.warn(_SAMPLES_ARE_COMPONENTS.format(len(guess)), stacklevel=4)
    return Posed(problem, start, parsed, statement)


def _suits_a_scalar(statement: Statement, problem: Problem, domain: Domain) -> bool:
    """Return whether the problem also traces for a scalar unknown, so that its components are uncoupled copies."""
    packing = problem.packing
    if len(packing.orders) > 1 or packing.is_tuple or problem.equation.graph.fingerprint.primitives & _MIXING:
        return False
    try:
        state_problem(statement, dataclasses.replace(packing, shapes=((),)), domain, problem.n)
    except (IndexError, TypeError, ValueError):
        return False
    return True


def _first_domain(statement: Statement, domain: DomainLike | Callable[..., DomainLike], unknowns: object) -> Domain:
    """Return the domain. One that moves is evaluated at the guess, and then serves only as the solver's coordinate."""
    if not callable(domain):
        return parse_domain(domain)
    first = call_in_users_modes(domain, *statement.rest(unknowns, 0.0))
    return parse_domain(first if statement.moving_domain is None else frozen(first))


def flatten_unknowns(unknowns: object) -> tuple[list[ArrayLike], PyTreeDef]:
    leaves, tree = jax.tree.flatten(unknowns)
    if strangers := [leaf for leaf in leaves if not is_number(leaf)]:
        raise TypeError(f"`unknowns` must be a pytree of numbers or arrays, but holds {strangers[0]!r}.")
    return leaves, tree


def is_number(leaf: object) -> bool:
    return isinstance(leaf, int | float | complex | np.number | np.ndarray | jax.Array) and not isinstance(leaf, bool)


def args_along(args: Sequence[object], easier: Sequence[object] | None) -> Callable[..., tuple[object, ...]]:
    """Return the arguments as a function of the homotopy parameter t, from `easier` at t = 0 to `args` at t = 1.

    A real number that keeps its sign moves geometrically, as a (b / a)^t, and any other linearly, as a + t (b - a).
    Derivatives with respect to `args` pass only at t >= 1.
    """
    check_args(args)
    if easier is None:
        return lambda _: tuple(args)
    tree: Any
    ends, tree = jax.tree.flatten(tuple(args))
    starts, easier_tree = jax.tree.flatten(tuple(easier) if isinstance(easier, list) else easier)
    if tree != easier_tree or any(np.shape(a) not in (np.shape(b), ()) for a, b in zip(starts, ends, strict=True)):
        raise ValueError(f"`continue_from` must be a tuple shaped like `args`, not {easier!r}.")

    def between(start: ArrayLike, end: ArrayLike, homotopy: jax.Array) -> ArrayLike:
        if not is_number(end) or (isinstance(start, int) and isinstance(end, int) and start == end):
            return end
        first, last = (lax.stop_gradient(jnp.asarray(value) * jnp.ones_like(homotopy)) for value in (start, end))
        on_the_way = first + homotopy * (last - first)
        if not jnp.iscomplexobj(on_the_way):
            is_geometric = jnp.sign(first) * jnp.sign(last) > 0
            log_ratio = jnp.log(jnp.where(is_geometric, abs(last), 1)) - jnp.log(jnp.where(is_geometric, abs(first), 1))
            on_the_way = jnp.where(is_geometric, first * jnp.exp(homotopy * log_ratio), on_the_way)
        return jnp.where(homotopy >= 1, end, on_the_way)

    return lambda homotopy: tree.unflatten([between(a, b, homotopy) for a, b in zip(starts, ends, strict=True)])


# --- Solutions to avoid ---


def with_avoided(posed: Posed, avoid: AvoidLike) -> Guess:
    """Return the guess, with the solutions in `avoid` attached to it for deflation."""
    listed = [] if avoid is None else [avoid] if isinstance(avoid, Solution | Point) else avoid
    if not isinstance(listed, list | tuple) or not all(isinstance(own, Solution | Point) for own in listed):
        raise TypeError(f"`avoid` must be a list of the Solutions that `solve` returned, not {avoid!r}.")
    if len(listed) > _MOST_AVOIDED:
        raise ValueError(f"`avoid` may hold at most {_MOST_AVOIDED} solutions, not {len(listed)}.")
    avoided = tuple(_as_avoided(posed, own.solution if isinstance(own, Point) else own) for own in listed)
    return dataclasses.replace(posed.guess, avoided=avoided) if avoided else posed.guess


def _as_avoided(posed: Posed, solution: Solution) -> Avoided:
    """Check that a solution belongs to this problem, and return it as a function that the solver can interpolate."""
    problem, solution = posed.problem, in_current_precision(solution)
    packing, functions, parameters = problem.packing, solution._functions, jax.tree.leaves(solution.unknowns)
    if np.ndim(solution.status):
        raise ValueError("`avoid` holds a batch of solutions. List its members, or pass it through `vmap`.")
    shapes = tuple(u._forms.shape[1:-1] for u in functions), tuple(map(np.shape, parameters))
    is_alike = shapes == (packing.shapes[: packing.stated], packing.parameter_shapes)
    is_alike &= functions[0]._infinite == problem.infinite
    is_alike &= packing.dtype.kind == "c" or not jnp.iscomplexobj(functions[0]._forms)
    if problem.moving_domain is None and not is_traced(problem.domain, functions[0]._anchors):
        is_alike &= np.allclose(functions[0]._anchors, problem.breakpoints[[0, -1]], rtol=_SAME_END, atol=0)
    if not is_alike:
        raise ValueError("`avoid` must hold solutions of this same problem, with its `shape`, `unknowns` and `domain`.")
    chart = None
    if problem.moving_domain is not None:
        chart = problem.breakpoints, problem.moving_domain(solution.unknowns, problem.homotopy)
    values = jax.tree_util.Partial(_values, functions, chart)
    edges = None if chart or not functions[0]._padded else functions[0]._edges
    library, error = library_for(solution.status), solution.error_estimate  # An unchecked solve leaves it NaN.
    error = library.where(library.isnan(error), library.where(solution.success, 0, np.inf).astype(error.dtype), error)
    return Avoided(Guess(values, parameters, edges, packing, False), error)


def _values(
    functions: tuple[Function, ...], chart: tuple[jax.Array, jax.Array] | None, x: jax.Array
) -> list[jax.Array]:
    """Evaluate the functions at x, which is in the solver's coordinate if the domain moves."""
    if chart is not None:
        x = Chart(chart[0], chart[1], functions[0]._infinite).to_x(x)
    return [u(jnp.clip(x, *u.domain).astype(u._edges.dtype)) for u in functions]


# --- Eigenproblems ---


def check_structure(problem: Problem) -> None:
    """Raise unless the problem is linear in u, and a polynomial of degree 1 or 2 in the eigenvalue."""
    for name, program in programs_by_part(problem):
        arguments = len(program.graph.jaxpr.invars) - program.graph.constants
        in_u = {PARTS[0]: problem.unknown, PARTS[1]: problem.read, PARTS[2]: range(1, arguments - 1)}[name]
        if max(output_powers(program.graph, in_u)) > 1:
            raise ValueError(
                f"`{name}` must be linear in u and any `unknowns`, with no conjugate, real part or modulus of them. "
                "For a steady state use `stability`, or find one nonlinear eigenvalue with `solve`."
            )
        if max(powers_of_eigenvalue(program)) >= BEYOND_QUADRATIC:
            raise ValueError(
                f"`{name}` must be a polynomial in lam of degree at most 2, written with lam**2 or lam * lam. Give "
                "a quotient such as u(1.0) / (1 - lam) a name of its own: a number in `unknowns`, with its definition "
                "as a constraint, or in the equation a function whose `order` is 0. Multiplying through by the "
                "denominator could add a false eigenvalue. Or find one eigenvalue with `solve` and `unknowns`."
            )
    residuals, positions, weights, _ = (len(jax.tree.leaves(own)) for own in problem.constraints.graph.outputs)
    in_unknowns = output_powers(problem.constraints.graph, problem.read)
    for name, powers in ("lam", powers_of_eigenvalue(problem.constraints)), ("`unknowns`", in_unknowns):
        if any(powers[residuals : residuals + positions + weights]):
            raise ValueError(
                f"In `constraints`, a position or a weight depends on {name}. Keep that outside the reading, as a "
                "factor or a term."
            )
    if not degree_of(problem):
        raise ValueError("Neither `equation` nor `constraints` uses lam, the eigenvalue, which comes after u.")


def refuse_sources(problem: Problem, mesh: Mesh) -> None:
    """Raise an error that names the inhomogeneous part. Only values can show one, so this follows the search."""
    name = PARTS[int(np.argmax(_sources(problem, mesh)))]
    raise ValueError(
        f"`{name}` must be homogeneous, but is not zero at u = 0. Drop the terms without u, or use `solve` for the "
        "response to them."
    )


_sources = stage(sources)
