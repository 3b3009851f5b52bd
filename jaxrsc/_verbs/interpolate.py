"""`interpolate`: a function of x as a `Function`, in the form of one that a solve returned.

On each panel it is the polynomial through the values at Chebyshev points of the first kind. None of those lies on an
edge, so a jump at a breakpoint does no harm. The polynomial is compared with the function at twice as many other
points, and beside any feature that is too narrow for both sets. Where the form has room for more panels, those that
fail are bisected, and a cut-off that the function has not settled by is moved outwards.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._discrete import chebyshev
from jaxrsc._discrete.features import CELLS, is_plain, term_of_x, unsampled, worst_near_features
from jaxrsc._discrete.jumps import Sampling, guarded
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._results.function import Function
from jaxrsc._results.reading import LEVEL, STRAIGHT
from jaxrsc._results.solution import Solution
from jaxrsc._solve.status import GROSS_ERROR
from jaxrsc._tracing.arrays import keeping_nan, uneven
from jaxrsc._tracing.control import (
    call_in_users_modes,
    in_current_precision,
    in_own_modes,
    is_traced,
    repeat,
    stage,
    tolerating_nans,
    with_automatic_axes,
)
from jaxrsc._tracing.derivatives import frozen
from jaxrsc._tracing.program import Program, trace_pointwise

_Entry = Callable[[jax.Array], object] | ArrayLike
_Functions = tuple[Function, ...]

_CHOP_ULPS = 4  # Smaller coefficients are noise, which differentiating would amplify.
_NOISE_ULPS = 64  # An error this small beside a function's largest component is rounding, whatever its own size.
_AIM = 0.7  # Refinement aims at a relative error of eps to this power, which is below the solver's default `tol`.
_MOST_ROUNDS = 100  # Half of these bisect a jump down to the spacing of floats. A cut-off stays within range.
_WORST_SHARE = 1e-3  # A round mends only the errors that are at least this share of the largest.
_FAR_POINTS = 4  # Past a cut-off, the function is read at this many points for each doubling of the distance.


@in_own_modes
def interpolate(
    f: _Entry | Sequence[_Entry], like: Function | Sequence[Function] | Solution, *, tol: float = GROSS_ERROR
) -> Function | _Functions:
    """The function `f` with the pytree structure, shapes and dtypes of `like`, so that it can start a `scan`.

    It has the panels of `like`. If those were chosen adaptively, they are refined for `f`, up to `max_panels`.

    Args:
        f: A function of one scalar `x`, or a constant. Its value has the shape of that of `like`, or is a scalar. For a
            tuple `like`, it returns a tuple or is one. It may jump at an edge of the panels.
        like: A `Function`, a tuple of them, or a `Solution`, which stands for its `u`. It may be a batch.
        tol: The error allowed, relative to each component's largest value. A larger one raises `ValueError`, or gives
            NaN inside a trace. With `jnp.inf`, nothing but NaN in `f` is refused.

    >>> like = jaxrsc.solve_linear([0, 0, 1], 0, lambda u: [u(0.0), u(1.0)], domain=(0, 1), n=16)
    >>> u = jaxrsc.interpolate(jnp.exp, like)
    >>> round(float(u(1.0, derivative=1)), 10), jax.tree.structure(u) == jax.tree.structure(like.u)
    (2.7182818285, True)
    """
    found = like.u if isinstance(like, Solution) else like
    is_tuple = isinstance(found, tuple | list)
    functions = tuple(found) if isinstance(found, tuple | list) else (found,)
    if not functions or not all(isinstance(u, Function) for u in functions):
        raise TypeError(f"`like` must be a Function, a tuple of them or a Solution, not {like!r}.")
    edges = [u._edges for u in functions]
    is_alike = len({(u._edges.shape, u._edges.dtype, u._padded, u._infinite) for u in functions}) == 1
    if not (is_alike and (is_traced(edges) or all(np.array_equal(own, edges[0]) for own in edges[1:]))):
        raise ValueError("The functions in `like` must have the same panels. Call `interpolate` for each of them.")
    if not (is_traced(tol) or (np.ndim(tol) == 0 and np.isrealobj(tol) and tol > 0)):
        raise ValueError(f"`tol` must be a positive number, not {tol!r}.")
    functions = in_current_precision(functions)
    with tolerating_nans():
        results, error = _interpolated(_trace(f, functions, is_tuple), functions, tol)
    if not is_traced(error, tol) and not (worst := np.max(np.asarray(error))) <= tol:
        raise ValueError(_explain(float(worst), functions[0]))
    return results if is_tuple else results[0]


def _trace(f: _Entry | Sequence[_Entry], like: _Functions, is_tuple: bool) -> Program:
    """Trace `f` into a function that returns one vector: all the components of all the functions."""

    def evaluated(entry: object, x: jax.Array) -> object:
        if isinstance(entry, tuple | list):
            return [evaluated(own, x) for own in entry]
        return call_in_users_modes(entry, x) if callable(entry) else entry

    def checked(entry: object, u: Function) -> jax.Array:
        try:
            value, shape = jnp.asarray(entry), _shape(u)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`f` must be a function of x that returns numbers, or a constant: {error}") from error
        if value.shape not in (shape, ()):
            raise ValueError(f"`f` must return a scalar or the shape {shape} that `like` does, not {value.shape}.")
        if jnp.iscomplexobj(value) and not jnp.iscomplexobj(u._forms):
            raise TypeError("`f` is complex, but `like` is real. Take `like` from a complex problem.")
        return jnp.broadcast_to(value.astype(u._forms.dtype), shape).ravel()

    def values(x: jax.Array) -> jax.Array:
        entries = evaluated(f, x)
        if not (is_tuple and isinstance(entries, tuple | list)):
            entries = [entries] * len(like)
        if len(entries) != len(like):
            raise ValueError(f"`f` must give {len(like)} entries, one for each function in `like`, not {len(entries)}.")
        return jnp.concatenate(list(map(checked, entries, like)))

    return trace_pointwise("f", values, jax.ShapeDtypeStruct((), like[0]._edges.dtype))


def _shape(u: Function) -> tuple[int, ...]:
    return u._forms.shape[u._count.ndim + 1 : -1]


def _explain(error: float, like: Function) -> str:
    if np.isnan(error):
        return "`f` is NaN or infinite somewhere in the domain of `like`."
    mend = "a larger `max_panels` and no `mesh`" if like._padded else "a larger `n` or none"
    settles = " At an infinite end, `f` must settle to a constant or a straight line." * any(like._infinite)
    return (
        f"The panels of `like` do not resolve `f`: the relative error is {error:.1e}. Take `like` from a solve with "
        f"{mend}, and with a breakpoint at any jump; or raise `tol`.{settles}"
    )


# --- One panel ---


def series_on(values: Callable[[jax.Array], jax.Array], left: jax.Array, right: jax.Array, terms: int) -> jax.Array:
    """Return the series that interpolates `values`, which maps points to an array of shape (components, points).

    Coefficients at the level of rounding are set to zero, but keep their derivatives: symmetry may make one vanish.
    """
    samples = values(left + (right - left) / 2 * (1 + chebyshev.nodes(terms, left.dtype)))
    series, known = chebyshev.to_series(samples), lax.stop_gradient(samples)
    noise = _CHOP_ULPS * jnp.finfo(left.dtype).eps * abs(known).max(axis=1, keepdims=True)
    return series - lax.stop_gradient(jnp.where(abs(series) < noise, series, 0))


# --- The whole domain ---


class _Survey(NamedTuple):
    """The relative errors of the interpolant on a mesh."""

    panels: jax.Array  # (capacity,)
    ends: jax.Array  # (2,): past each cut-off. It is zero at a finite end.
    is_straight: jax.Array  # (2, components): whether a line continues the function there better than a constant.

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(self.panels.max(), self.ends.max())


@stage
@with_automatic_axes
def _interpolated(f: Program, like: _Functions, tol: ArrayLike) -> tuple[_Functions, jax.Array]:
    """Return the interpolants, which are NaN if their error exceeds `tol`, and that error."""
    first = like[0]
    if first._count.ndim:
        return jax.vmap(lambda member: _interpolated(f, member, tol))(like)
    mesh = first._mesh
    if mesh.padded:
        mesh, survey = _refined(*frozen((f, like)))
        mesh = mesh.following(first._edges)
    else:
        survey = _survey(*frozen((f, like, mesh)))
    is_sound = (survey.error <= tol) & jnp.stack([u._edges == first._edges for u in like]).all()
    factor = jnp.where(is_sound, 1, jnp.nan).astype(mesh.edges.dtype)
    forms = mesh.map(lambda left, right: _forms_on(f, like, left, right))
    sampling = Sampling((False,) * len(mesh.edges), max(u._forms.shape[-1] for u in like), None)
    factor, _ = guarded(factor, _merged(f, mesh.edges.dtype), mesh.edges, sampling)  # A moving jump has no derivative.

    def finished(u: Function, own: jax.Array, is_straight: jax.Array) -> Function:
        degrees = jnp.where(is_straight.T.reshape(u._far_degrees.shape), STRAIGHT, LEVEL).astype(u._far_degrees.dtype)
        count = jnp.asarray(mesh.count, u._count.dtype)
        return dataclasses.replace(u, _forms=own * factor, _edges=mesh.edges, _count=count, _far_degrees=degrees)

    return tuple(map(finished, like, forms, _by_function(like, survey.is_straight.T))), survey.error


def _merged(f: Program, dtype: np.dtype) -> Program:
    """Return a real scalar function that jumps wherever a component of `f` does."""

    def merged(x: jax.Array) -> jax.Array:
        values = f(x)
        return ((values.real + np.sqrt(2).item() * values.imag) * uneven(np.arange(len(values))).astype(dtype)).sum()

    return trace_pointwise("f", merged, jax.ShapeDtypeStruct((), dtype))


def _by_function(like: _Functions, array: jax.Array) -> list[jax.Array]:
    """Cut an array with a row for each component into the rows of each function."""
    return jnp.split(array, np.cumsum([int(np.prod(_shape(u))) for u in like])[:-1])


def _forms_on(f: Program, like: _Functions, left: jax.Array, right: jax.Array) -> list[jax.Array]:
    """Return each function's integral forms on one panel."""
    whole = series_on(jax.vmap(f, out_axes=1), left, right, max(u._forms.shape[-1] for u in like))

    def form_of(u: Function, series: jax.Array) -> jax.Array:
        series = series if jnp.iscomplexobj(u._forms) else series.real
        return chebyshev.raised(series, 0, u._order)[:, : u._forms.shape[-1]].reshape(u._forms.shape[1:])

    return list(map(form_of, like, _by_function(like, whole)))


def _survey(f: Program, like: _Functions, mesh: Mesh) -> _Survey:
    dtype, terms, values = mesh.edges.dtype, max(u._forms.shape[-1] for u in like), jax.vmap(f, out_axes=1)

    def on_panel(index: Index) -> jax.Array:
        left, right = mesh.ends(index)
        exact = values(left + (right - left) / 2 * (1 + chebyshev.nodes(2 * terms, dtype)))
        pairs = zip(like, _forms_on(f, like, left, right), strict=True)
        series = (chebyshev.derivative(form, u._order, 0).reshape(-1, form.shape[-1]) for u, form in pairs)
        found = jnp.concatenate([chebyshev.to_values(own, 2 * terms) for own in series])
        gaps = abs(found - exact)
        errors, sizes = keeping_nan(gaps.max(axis=1), gaps), abs(exact).max(axis=1)
        missed = jnp.zeros((2, len(sizes)), dtype) if is_plain(f) else unsampled(term_of_x(f), f, (left, right), terms)
        return jnp.stack([errors, sizes, missed[0], abs(exact).mean(axis=1) * (right - left)])

    errors, sizes, missed, masses = mesh.stack(on_panel).swapaxes(0, 1)
    sizes = sizes.max(axis=0)
    largest = jnp.concatenate([jnp.full_like(own, own.max()) for own in _by_function(like, sizes)])
    noise = _NOISE_ULPS * jnp.finfo(dtype).eps * largest

    def relative(error: jax.Array, size: jax.Array) -> jax.Array:
        return jnp.where(error == 0, 0, error / jnp.maximum(size[None], error))

    # Two errors count by their integrals, beside that of |f|: what the samples miss of a narrow feature, and that of a
    # panel which has closed in on a jump.
    errors, is_wide = jnp.maximum(errors - noise[None], 0), mesh.splittable()[:, None]
    missed += jnp.where(is_wide, 0, errors * jnp.diff(mesh.edges)[:, None])
    errors = jnp.maximum(relative(jnp.where(is_wide, errors, 0), sizes), relative(missed, masses.sum(axis=0)))
    misses = jnp.zeros((2, 2, len(sizes)), dtype)
    for side in np.flatnonzero(like[0]._infinite).tolist():
        far = _misses_past(f, like[0]._anchors[side], mesh.edges[-side], terms)
        misses = misses.at[:, side].set(relative(jnp.maximum(far - noise[None], 0), sizes))
    is_straight = (misses[0] > jnp.finfo(dtype).eps ** _AIM) & (misses[1] < GROSS_ERROR * misses[0])
    return _Survey(errors.max(axis=1), jnp.where(is_straight, misses[1], misses[0]).max(axis=1), is_straight)


def _misses_past(f: Program, anchor: jax.Array, cut_off: jax.Array, terms: int) -> jax.Array:
    """Return the errors of a constant and of a straight line past a cut-off, with shape (2, components).

    The line's error is divided by the distance, as its size grows with that. A value that overflows to NaN is ignored.
    """
    multiples = 2 ** (np.arange(CELLS * _FAR_POINTS + 1, dtype=anchor.dtype) / _FAR_POINTS)
    points = anchor + (cut_off - anchor) * multiples
    start, following = jax.vmap(f)(points[: _FAR_POINTS + 1 : _FAR_POINTS])[:, None]

    def misses(x: jax.Array, *_: jax.Array) -> jax.Array:
        rises, past = jax.vmap(f)(x) - start, ((x - cut_off) / (cut_off - anchor))[:, None]
        found = abs(jnp.stack([rises, (rises - (following - start) * past) / jnp.maximum(past, 1)]))
        return jnp.fmax(found, 0).max(axis=1)

    if is_plain(f):
        return misses(points)
    cells = jnp.sort(points[::_FAR_POINTS])
    return jnp.maximum(misses(points), worst_near_features(term_of_x(f), cells, terms, misses))


def _refined(f: Program, like: _Functions) -> tuple[Mesh, _Survey]:
    """Bisect the panels, and double the distances to the cut-offs, until `f` is resolved or there is no more room."""
    first = like[0]
    aim = jnp.finfo(first._edges.dtype).eps ** _AIM

    def step(state: tuple[Mesh, jax.Array]) -> tuple[tuple[Mesh, jax.Array], _Survey, jax.Array]:
        mesh, rounds = state
        survey, ends = _survey(f, like, mesh), mesh.edges[:: mesh.capacity]
        errors = jnp.concatenate([jnp.where(mesh.splittable(), survey.panels, 0), survey.ends])
        # The worst go first, so that the room is not spent on a function's rounding noise while a gross error remains.
        marked = (errors > jnp.maximum(aim, _WORST_SHARE * errors.max())) & (rounds < _MOST_ROUNDS)
        marked &= jnp.cumsum(marked) <= mesh.capacity - mesh.count
        added = jnp.concatenate([(mesh.edges[:-1] + mesh.edges[1:]) / 2, 2 * ends - first._anchors])
        live = jnp.where(np.arange(len(mesh.edges)) <= mesh.count, mesh.edges, jnp.inf)
        edges = jnp.sort(jnp.concatenate([live, jnp.where(marked, added, jnp.inf)]))[: len(live)]
        count = mesh.count + marked.sum(dtype=jnp.int32)
        return (Mesh(jnp.minimum(edges, edges[count]), count), rounds + 1), survey, ~marked.any()

    (mesh, _), survey = repeat(step, (first._mesh, jnp.int32(0)))
    return mesh, survey
