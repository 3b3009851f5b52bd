"""`Spectrum`, the advice that it gives after a failure, and the normalisation of its modes."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxrsc._discrete import chebyshev
from jaxrsc._results.function import Function
from jaxrsc._results.solution import ADAPT_AGAIN, ADVICE, SINGLE_PRECISION, Judged, Status, why_no_derivatives
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.arrays import product, uneven
from jaxrsc._tracing.control import has_values, in_current_precision, in_own_modes, stage, with_automatic_axes

_MOST_ROWS = 20  # The repr of a longer spectrum leaves out the middle.
_NEGLIGIBLE = 0.5  # A mode's functions may be noise if they are below eps to this power, relative to its unknowns.

_ADVICE = {
    Status.NONFINITE: "A coefficient is NaN or infinite. Check them across the domain, and far out if it is infinite.",
    Status.SINGULAR: (
        "These eigenvalues are so ill conditioned that rounding alone exceeds `tol`. Ask for fewer, loosen `tol`, use "
        "float64, or take a fast growth out of u by a change of variable. If no `tol` will do, the operator has no "
        "eigenvalues (as when all constraints are at one end), or a defective one, or a constraint is repeated."
    ),
    Status.NOT_CONVERGED: (
        "The eigenvalues could not be told from their neighbours: they are crowded, ill conditioned, or not there at "
        "all. Lower `k`, give `near`, or loosen `tol`. If some may be complex, pass `dtype=complex`."
    ),
    Status.UNRESOLVED: (
        "The panels could not resolve the modes to `tol`. Lower `k`, raise `max_panels`, loosen `tol`, or put a "
        "breakpoint in `domain` at any jump or singularity. If the spectrum has no finite end, give `near`."
    ),
    Status.NO_SOLUTION: (
        "The problem has fewer than `k` eigenvalues, or else every number is one. Lower `k`, and look for a repeated "
        "constraint."
    ),
    Status.NO_LIMIT: (
        "Not all of these modes decay at infinity: there are fewer than `k` bound states before the continuous "
        "spectrum, or `near` lies in that; it is 0 by default if the spectrum has no finite end, as when lam is "
        "squared. Lower `k`, give another `near`, or use a finite `domain`."
    ),
    Status.BAD_DOMAIN: ADVICE[Status.BAD_DOMAIN].partition(" If `domain`")[0],
    Status.ILL_POSED: ADVICE[Status.ILL_POSED],
    Status.NOT_REAL: "Some of these eigenvalues are not real. Pass `dtype=complex`, or give `near` to find others.",
    Status.INHOMOGENEOUS: "The equation, a constraint or an interface is not zero at u = 0. Drop the terms without u.",
}
_TOO_FEW_POINTS = "`n` points do not resolve the modes. Raise `n`, lower `k`, or leave `n` out to have panels chosen."


def _mode_of(modes: tuple[Function, ...], unknowns: object, index: jax.Array) -> tuple[tuple[Function, ...], object]:
    """Return one mode and its unknowns, normalised. In both, the first axis of the values is that of the modes."""
    if modes[0]._count.ndim:
        return jax.vmap(_mode_of, (0, 0, None))(modes, unknowns, index)
    unknowns = jax.tree.map(lambda own: lax.dynamic_index_in_dim(own, index, keepdims=False), unknowns)
    chosen = [
        dataclasses.replace(
            u,
            _forms=lax.dynamic_index_in_dim(u._forms, index, 1, keepdims=False),
            _far_degrees=u._far_degrees[:, 0],
        )
        for u in modes
    ]
    # JAX clamps an index that is out of range. A float holds any kind of integer without wrapping around.
    count, place = modes[0]._forms.shape[1], index.astype(np.float32)
    factor = _normaliser(chosen)
    if len(flat := ravel_pytree(unknowns)[0]):
        lead = (flat / uneven(np.arange(len(flat))).astype(flat.dtype)).sum()
        is_alone = ~(abs(factor) * jnp.linalg.norm(flat) < jnp.finfo(flat.dtype).eps ** -_NEGLIGIBLE)
        flat, lead = (jnp.where(is_alone, own, 1) for own in (flat, lead))
        factor = jnp.where(is_alone, abs(lead) / lead / jnp.linalg.norm(flat), factor)
    factor *= jnp.where((place >= -count) & (place < count), 1, jnp.nan).astype(factor.dtype)
    functions = tuple(dataclasses.replace(u, _forms=u._forms * factor) for u in chosen)
    return functions, jax.tree.map(lambda own: own * factor, unknowns)


_compiled_mode_of = stage(with_automatic_axes(_mode_of))


def _normaliser(functions: list[Function]) -> jax.Array:
    """Return the factor that makes a mode's square integral 1 and its first lobe positive.

    The phase must vary smoothly with the mode, whatever the mesh. So the factor cancels the phase of the integral of
    u |u|^2 (1 - m)^2, where m is the share of the square integral to the left of x. For a system, the first u is a
    fixed combination of the components.
    """
    mesh, points = functions[0]._mesh, 2 * max(u._forms.shape[-1] for u in functions)
    weights = chebyshev.fejer_weights(points, mesh.edges.dtype)
    size = lax.stop_gradient(jnp.stack([abs(u._forms[..., 0]).max() + abs(u._forms).max() for u in functions]).max())

    def moments(left: jax.Array, right: jax.Array, forms: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        series = [chebyshev.derivative(form / size, u._order, 0) for form, u in zip(forms, functions, strict=True)]
        values = jnp.concatenate([chebyshev.to_values(own, points).reshape(-1, points) for own in series])
        density = (values * values.conj()).real.sum(axis=0) * (right - left) / mesh.length
        primitive = chebyshev.derivative(jnp.pad(chebyshev.to_series(density), (1, 0)), 1, 0)
        so_far = chebyshev.to_values(primitive, points) - (primitive[::2].sum() - primitive[1::2].sum())
        mixed = product(1 / uneven(np.arange(len(values))).astype(values.dtype), values) * density * weights
        return (density * weights).sum(), jnp.stack([(mixed * so_far**power).sum() for power in range(3)])

    squares, lobes = mesh.map(moments, [u._forms for u in functions])
    remaining = lax.cumsum(squares, reverse=True)
    phase = (remaining**2 * lobes[:, 0] - 2 * remaining * lobes[:, 1] + lobes[:, 2]).sum()
    turn = phase.conj() / abs(phase) if jnp.iscomplexobj(phase) else jnp.where(phase < 0, -1, 1)
    return turn * lax.rsqrt(remaining[0] * mesh.length / 2) / size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Judged, Stored):
    """The result of `eigs`, as an immutable pytree.

    Attributes:
        values: The eigenvalues, of shape (k,).
        status: A `Status` code, as an integer array.
        error_estimate: The largest estimated error in a value or a mode, relative to its size. Infinite after a
            failure that leaves it unknown.

    >>> spectrum = jaxrsc.eigs(lambda x, u, lam: u[2] + lam * u[0], lambda u, lam: [u(0.0), u(np.pi)],
    ...                        order=2, domain=(0, np.pi), k=3)
    >>> spectrum.values.round(9).tolist(), round(float(spectrum.mode(0)(np.pi / 2)) ** 2 * np.pi, 9)
    ([1.0, 4.0, 9.0], 2.0)
    """

    values: jax.Array
    status: jax.Array
    error_estimate: jax.Array
    _resolves_derivatives: jax.Array
    _modes: Function | tuple[Function, ...]  # They are not normalised, and their values have a first axis for the mode.
    _unknowns: object  # The modes' unknown numbers, as a pytree with that first axis, or None.
    _breakpoints: jax.Array  # The finite breakpoints.
    _is_adaptive: bool = dataclasses.field(metadata={"static": True})  # Whether refinement chose the panels.
    _reuses_mesh: bool = dataclasses.field(metadata={"static": True})

    @in_own_modes
    def mode(self, i: int | np.integer | jax.Array) -> Any:
        """The eigenfunction of `values[i]`: a `Function`, or a tuple of them for a system of mixed orders.

        Its square integral is 1 and its first lobe is positive. Those of a multiple value are orthogonal.
        An `i` that is out of range raises `IndexError` or, if it is traced, gives NaN.
        """
        found, _ = self._normalised(i)
        return found if isinstance(self._modes, tuple) else found[0]

    @in_own_modes
    def unknowns(self, i: int | np.integer | jax.Array) -> Any:
        """The numbers that belong to `mode(i)`, shaped like the `unknowns` that were given; None without any.

        If the mode's functions vanish, the squares of these sum to 1 instead.
        """
        return self._normalised(i)[1]

    def _normalised(self, i: int | np.integer | jax.Array) -> tuple[tuple[Function, ...], object]:
        count = self.values.shape[-1]
        if not isinstance(i, numbers.Integral) and (
            np.shape(i) or getattr(i, "dtype", np.dtype(float)).kind not in "iu"
        ):
            raise TypeError(f"`i` must be one integer, not {i!r}. For several, use `jax.vmap`.")
        if not isinstance(i, jax.core.Tracer) and not -count <= int(i) < count:
            raise IndexError(f"`i` is {i}, but there are {count} modes. Raise `k`.")
        index = i if isinstance(i, jax.Array) else np.int32(i)
        return _compiled_mode_of(*in_current_precision((self._functions, self._unknowns)), index)

    @property
    def has_derivatives(self) -> jax.Array:
        """As for a `Solution`. A multiple eigenvalue may still lack derivatives of its own."""
        return self.success & self._resolves_derivatives

    @property
    def _functions(self) -> tuple[Function, ...]:
        return self._modes if isinstance(self._modes, tuple) else (self._modes,)

    def _caveat(self) -> str:
        return why_no_derivatives(self._resolves_derivatives, self._is_adaptive, self._reuses_mesh)

    def _explain(self, index: tuple[int, ...]) -> str:
        status, error = Status(int(np.asarray(self.status)[index])), np.asarray(self.error_estimate)[index]
        advice = _TOO_FEW_POINTS if status == Status.UNRESOLVED and not self._is_adaptive else _ADVICE[status]
        if self._reuses_mesh and status == Status.UNRESOLVED:
            advice = ADAPT_AGAIN
        advice += f" The estimated error is {error:.1e}." * bool(np.isfinite(error))
        return advice + SINGLE_PRECISION * (error.dtype == np.float32)

    def __repr__(self) -> str:
        if not has_values(self.status):
            return "Spectrum(...)"
        count = self.values.shape[-1]
        if self.status.ndim:
            return f"Spectrum({int(np.sum(self.success))} of {self.status.size} solved, k={count})"
        head = f"Spectrum({Status(int(self.status)).name}, k={count}, error_estimate={self.error_estimate:.1e})"
        if isinstance(self.values, jax.core.Tracer):
            return head
        digits = np.finfo(self.values.dtype).precision * 3 // 4 + 1
        rows = [f"{i:5}  {_formatted(value, digits)}" for i, value in enumerate(np.asarray(self.values))]
        if count > _MOST_ROWS:
            rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = ["  ..."]
        return "\n".join([head, "    i   value", *rows])


def _formatted(value: np.inexact, digits: int) -> str:
    real = f"{value.real: #.{digits}g}"
    return f"{real:{digits + 7}} {value.imag:+#.{digits}g}j" if np.iscomplexobj(value) else real
