"""Trace and check the user's equation, and change variables if the domain moves.

Breakpoints that depend on the unknown parameters, or on the homotopy parameter, make a free-boundary problem. The
solver then stays on the initial domain, in a coordinate s of its own, and a `Chart` maps each piece linearly onto the
user's piece in x, so that d^k u/dx^k = (dx/ds)^-k d^k u/ds^k. The mesh thus moves with the breakpoints, and the rest of
the solver sees an ordinary problem with parameters.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._arguments import Domain
from jaxrsc._discrete.mesh import leaning
from jaxrsc._problem.problem import Jet, Packing, Reading, blank_readings
from jaxrsc._statement.divergence import in_mixed_form
from jaxrsc._tracing.analysis import output_degrees
from jaxrsc._tracing.arrays import as_array, first_axes, pick, strictly_between
from jaxrsc._tracing.control import call_in_users_modes
from jaxrsc._tracing.program import Program, trace_pointwise

NAMES = ("equation", "constraints")  # What error messages call the two functions.

InterfacesLike = Callable[..., object] | Sequence[Callable[..., object] | None]
# A function of the unknown parameters and the homotopy parameter. It returns None if the domain does not move.
ChartAt = Callable[[object, jax.Array | None], "Chart | None"]


class Statement(NamedTuple):
    """A problem as the user states it, before anything is traced."""

    equation: Callable[..., object]  # It takes (x, u, parameters, samples, homotopy).
    constraints: Callable[..., object]  # This and the next two are the user's own. Their last arguments are `rest`.
    interfaces: InterfacesLike | None = None
    moving_domain: Callable[..., Iterable[ArrayLike]] | None = None
    rest: Callable[..., tuple[object, ...]] = lambda parameters, homotopy: ()  # It returns the arguments after u.
    is_continued: bool = False  # Whether there is a homotopy parameter. In an eigenproblem, that is the eigenvalue.
    names: tuple[str, str] = NAMES
    is_free: bool = False  # Whether the last parameter is args[0], which varies along a branch and has no constraint.


class Blanks(NamedTuple):
    """The shapes and dtypes of the arguments at which the user's functions are traced."""

    derivatives: list[list[jax.ShapeDtypeStruct]]
    parameters: object  # A pytree of them, with the structure of the user's `unknowns`.
    x: jax.ShapeDtypeStruct
    homotopy: jax.ShapeDtypeStruct | None

    @classmethod
    def of(cls, packing: Packing, is_continued: bool) -> "Blanks":
        def like(shape: tuple[int, ...], dtype: np.dtype = packing.dtype) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        parameters = packing.parameter_tree.unflatten([like(shape) for shape in packing.parameter_shapes])
        homotopy = like((), packing.flat_dtype) if is_continued else None
        return cls(packing.blank_jet(), parameters, like((), packing.real_dtype), homotopy)

    @property
    def unknowns(self) -> int:
        """The number of flat arguments that the derivatives and the parameters make up."""
        return len(jax.tree.leaves((self.derivatives, self.parameters)))


# --- Moving domains ---


class Chart(NamedTuple):
    """The piecewise linear map between the solver's coordinate s and the user's x."""

    fixed: jax.Array | np.ndarray  # The finite breakpoints in s.
    moved: jax.Array  # The same breakpoints in x.
    infinite: tuple[bool, bool]

    def to_x(self, s: jax.Array) -> jax.Array:
        piece = self._piece(self.fixed, s)
        return self._mapped(self.fixed, self.moved, piece, self.stretch(piece), s)

    def to_s(self, x: jax.Array, side: int) -> tuple[jax.Array, jax.Array]:
        """Return s and the index of its piece. An x within rounding of a breakpoint maps exactly onto it."""
        is_finite = jnp.isfinite(x)
        piece = self._piece(self.moved, leaning(x, side or 1))
        s = self._mapped(self.moved, self.fixed, piece, self._shrinkage(piece), jnp.where(is_finite, x, 0), snaps=True)
        return jnp.where(is_finite, s, lax.stop_gradient(x)), piece

    def at_point(self, s: jax.Array, derivatives: Jet) -> tuple[jax.Array, Jet, jax.Array]:
        """Return x, the derivatives in x, and dx/ds. x avoids the breakpoints, where the equation may be singular."""
        return through_chart(self.fixed, self.moved, self.infinite, s, derivatives)

    def derivatives_on(self, piece: jax.Array, derivatives: Jet) -> Jet:
        return [[self.in_x(piece, value, k) for k, value in enumerate(own)] for own in derivatives]

    def in_x(self, piece: jax.Array, value: jax.Array, k: int) -> jax.Array:
        """Convert a k-th derivative in s to one in x."""
        return value * first_axes(self._shrinkage(piece) ** k, value.ndim) if k else value

    def stretch(self, piece: jax.Array) -> jax.Array:
        """Return dx/ds. It is NaN once breakpoints have crossed, which makes Newton's method shorten its step."""
        ratios = jnp.diff(self.moved) / jnp.diff(self.fixed)
        ratios *= jnp.where(ratios > 0, 1, np.nan).astype(ratios.dtype)
        return pick(jnp.pad(ratios, tuple(map(int, self.infinite)), constant_values=1), piece)

    def _shrinkage(self, piece: jax.Array) -> jax.Array:
        """Return ds/dx. It is not written as a division, which would be watched as a possible pole of the equation."""
        return lax.exp(-lax.log(self.stretch(piece)))

    def _piece(self, breakpoints: jax.Array | np.ndarray, points: jax.Array) -> jax.Array:
        inner = breakpoints[int(not self.infinite[0]) : len(breakpoints) - (not self.infinite[1])]
        return (inner[None] <= points.reshape(-1, 1)).sum(axis=1, dtype=jnp.int32).reshape(points.shape)

    def _mapped(
        self,
        source: ArrayLike,
        target: ArrayLike,
        piece: jax.Array,
        slope: jax.Array,
        points: jax.Array,
        snaps: bool = False,
    ) -> jax.Array:
        """Map each point, measured from the nearer end of its piece so that a thin layer there keeps its digits."""
        source, target = jnp.asarray(source), jnp.asarray(target)
        first, last = (jnp.clip(piece + end - int(self.infinite[0]), 0, len(source) - 1) for end in (0, 1))
        nearer = jnp.where(points - pick(source, first) <= pick(source, last) - points, first, last)
        offset = points - pick(source, nearer)
        if snaps:
            offset -= lax.stop_gradient(jnp.where(abs(offset) <= leaning(points, 1) - points, offset, 0))
        return pick(target, nearer) + offset * slope


@functools.partial(jax.jit, static_argnums=2)
def through_chart(
    fixed: jax.Array, moved: jax.Array, infinite: tuple[bool, bool], s: jax.Array, derivatives: Jet
) -> tuple[jax.Array, Jet, jax.Array]:
    """Implement `Chart.at_point`. `analysis` lists this name as smooth: it has no jump or spike within a piece."""
    chart = Chart(fixed, moved, infinite)
    piece, ends = chart._piece(fixed, s), jnp.pad(moved, tuple(map(int, infinite)), constant_values=(-np.inf, np.inf))
    x = strictly_between(chart.to_x(s), pick(ends, piece), pick(ends, piece + 1))
    return x, chart.derivatives_on(piece, derivatives), chart.stretch(piece)


def trace_domain(statement: Statement, domain: Domain, blanks: Blanks) -> tuple[Program | None, ChartAt]:
    """Return `Problem.moving_domain`, and the chart from the initial `domain` as a function of the parameters."""
    function, dtype, (left, right) = statement.moving_domain, blanks.x.dtype, domain.infinite
    if function is None or domain.has_stand_in:
        return None, lambda *_: None

    def breakpoints(parameters: object, homotopy: jax.Array | None) -> jax.Array:
        points = list(call_in_users_modes(function, *statement.rest(parameters, homotopy)))
        return jnp.stack([jnp.real(point).astype(dtype) for point in points[left : len(points) - right]])

    program = trace_pointwise("domain", breakpoints, blanks.parameters, blanks.homotopy)
    return program, lambda *arguments: Chart(domain.array(dtype), program(*arguments), domain.infinite)


# --- The solution at one point, as the user sees it ---


class Derivatives(tuple):  # type: ignore[type-arg]
    """The tuple (u, u', u'', ...) that the user's functions see. An array would silently clamp too high an index."""

    reader: str  # What error messages call the function that receives the tuple.

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, int) and k >= len(self):
            raise ValueError(
                f"`{self.reader}` uses u[{k}], but `order` is {len(self) - 1}. u[k] is the k-th derivative."
            )
        return jnp.stack(super().__getitem__(k)) if isinstance(k, slice) else super().__getitem__(k)

    def __mul__(self, _: object) -> NoReturn:
        raise TypeError(_not_a_value(self.reader))

    __rmul__ = __mul__

    def __call__(self, *_: object) -> NoReturn:
        raise TypeError(
            f"In `{self.reader}`, u is not a function: write u[0] for its value at x and u[k] for a derivative."
        )


def _labelled(reader: str, values: Iterable[jax.Array]) -> Derivatives:
    derivatives = Derivatives(values)
    derivatives.reader = reader
    return derivatives


# Being a pytree, `Derivatives` can pass through the user's own `jit`, `checkpoint` or `grad`.
jax.tree_util.register_pytree_node(Derivatives, lambda u: (tuple(u), u.reader), _labelled)


def shown_to(reader: str, derivatives: Jet) -> list[Derivatives]:
    """Wrap the derivatives of each unknown for the user's function that is named `reader`."""
    return [_labelled(reader, own) for own in derivatives]


@contextlib.contextmanager
def explaining_misuse(reader: str) -> Iterator[None]:
    """Replace the obscure error that comes of writing u for u[0] by one that says so."""
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        if Derivatives.__name__ in str(error):
            raise TypeError(_not_a_value(reader)) from error
        raise


def _not_a_value(reader: str) -> str:
    return f"In `{reader}`, u lists the derivatives: write u[0] for the value itself."


# --- The equation ---


def trace_equation(
    statement: Statement, packing: Packing, data: tuple[jax.ShapeDtypeStruct, ...], chart_at: ChartAt
) -> tuple[Program, Packing]:
    """Return `Problem.equation`, and the packing with any fluxes. `data` holds the shapes of a point's samples."""

    def traced(at_point: Callable[..., list[jax.Array]], packing: Packing) -> Program:
        derivatives, parameters, x, homotopy = Blanks.of(packing, statement.is_continued)
        return trace_pointwise(statement.names[0], at_point, derivatives, parameters, x, data, homotopy)

    def in_x(
        derivatives: Jet, parameters: object, x: jax.Array, data: tuple[jax.Array, ...], homotopy: jax.Array | None
    ) -> list[jax.Array]:
        u = packing.present(shown_to("equation", derivatives))
        try:
            with explaining_misuse("equation"):
                return _as_residuals(statement.equation(x, u, parameters, data, homotopy), packing)
        except (IndexError, TypeError, ValueError) as error:
            if "`" not in str(error) and packing.shapes == ((),):
                error.add_note("In `equation`, each u[k] is a scalar. For a vector, give its `shape` or a `guess`.")
            raise

    def in_s(
        derivatives: Jet, parameters: object, s: jax.Array, data: tuple[jax.Array, ...], homotopy: jax.Array | None
    ) -> list[jax.Array]:
        if (chart := chart_at(parameters, homotopy)) is None:
            return equation(derivatives, parameters, s, data, homotopy)
        x, derivatives, stretch = chart.at_point(s, derivatives)
        # Scaled so, the length T multiplies the forcing, as in u' = T f(u), and Newton's method can find it from a
        # constant guess.
        residuals = zip(equation(derivatives, parameters, x, data, homotopy), mixed.orders, strict=True)
        return [residual * stretch**order for residual, order in residuals]

    equation, mixed = in_mixed_form(traced(in_x, packing), packing)
    return equation if statement.moving_domain is None else traced(in_s, mixed), mixed


def with_integrands(
    equation: Program,
    constraints: Program,
    readings: tuple[Reading, ...],
    packing: Packing,
    blanks: Blanks,
    data: tuple[jax.ShapeDtypeStruct, ...],
) -> Program:
    """Append W' = integrand for each running integral W, which the mesh then resolves like any other unknown."""

    def at_point(
        derivatives: Jet, parameters: object, x: jax.Array, data: tuple[jax.Array, ...], homotopy: jax.Array | None
    ) -> list[jax.Array]:
        joined, running = derivatives[: packing.joined], derivatives[packing.joined :]
        *_, integrands = constraints(blank_readings(packing, readings), parameters, homotopy)
        added = [rate - integrand(x, joined) for (_, rate), integrand in zip(running, integrands, strict=True)]
        return [*equation(joined, parameters, x, data, homotopy), *added]

    derivatives, parameters, x, homotopy = blanks
    return trace_pointwise("integrand", at_point, derivatives, parameters, x, data, homotopy)


def uses_highest(equation: Program, packing: Packing) -> np.ndarray:
    """Return whether the highest derivative of each unknown (a row) appears in each residual (a column)."""
    places = np.cumsum(np.add(packing.orders, 1)).tolist()
    return np.array([output_degrees(equation.graph, range(end - 1, end)) for end in places], bool)


def check_order(equation: Program, packing: Packing) -> None:
    """Raise unless the equation uses the highest derivative of each unknown, and determines any algebraic one."""
    is_used = uses_highest(equation, packing)
    if packing.fluxes and not _can_be_solved_for(is_used, packing):
        raise ValueError(
            "With `diff`, the residuals of `equation` must come in the order of the unknowns, each with the highest "
            "derivative of its own. Reorder them, and check `order`."
        )
    if 0 in packing.orders and not _can_be_solved_for(is_used, packing):
        raise ValueError(
            "`equation` does not fix an unknown whose `order` is 0: with the highest derivatives of the others, it "
            "must be determined at each x. Differentiate the algebraic equation until it is, or eliminate that unknown."
        )
    for order, own in zip(packing.orders, is_used, strict=True):
        if not own.any():
            raise ValueError(
                f"`order` says {order}, but `equation` never uses that derivative. Lower `order` to match."
            )


def _can_be_solved_for(is_used: np.ndarray, packing: Packing) -> bool:
    """Return whether a generic matrix with this pattern of nonzero blocks is nonsingular, by testing a random one."""
    sizes = [int(np.prod(shape)) for shape in packing.shapes]
    pattern = is_used.repeat(sizes, axis=0).repeat(sizes, axis=1)
    return np.linalg.matrix_rank(pattern * np.random.default_rng(0).normal(size=pattern.shape)) == len(pattern)


def _as_residuals(returned: Any, packing: Packing) -> list[jax.Array]:
    count = len(packing.orders)
    if returned is None:
        raise TypeError("`equation` must return its residual, but returned None.")
    if packing.is_tuple and not ((isinstance(returned, tuple | list) or jnp.ndim(returned)) and len(returned) == count):
        raise ValueError(f"`equation` must return a tuple of {count} residuals, one for each entry of `order`.")
    residuals = [as_array(part) for part in (returned if packing.is_tuple else [returned])]
    for residual, shape in zip(residuals, packing.shapes, strict=True):
        if residual.dtype == bool:
            raise TypeError("`equation` must return a residual, such as u[2] - f, not a comparison, such as u[2] == f.")
        if residual.shape != shape:
            raise ValueError(
                f"`equation` must return a residual of the unknown's shape {shape}, but returned shape "
                f"{residual.shape}. Say the unknown's with `shape`, or show it with `guess`."
            )
    return residuals
