"""What the equation says about its spectrum, with its coefficients frozen at each x.

A wave exp(i xi t) in a panel's own coordinate then has *local values* of lam. Short waves show where the spectrum runs
off, and long ones about where it begins.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.pencil import Pencil
from jaxrsc._linalg.lu import lu_factor
from jaxrsc._spectra.shifts import off_centre
from jaxrsc._spectra.wanted import Shift, Wanted
from jaxrsc._tracing.arrays import contract, first_axes, pick

_LOST = 0.45  # a branch that is larger than the least by eps to minus this power is lost in rounding
_SHORT_WAVES = 0.16, 0.5  # wavenumbers of eps to minus these powers; the first serves where the second loses a branch
_MOVES = 1.3  # a branch that changes by less than this factor as the wavenumber doubles is bounded
_LEAST_COSINE = 0.2  # between an axis and each way in which the spectrum runs off, if that axis is to order it
_LONGEST_WAVE = 0.1  # as good as none, at which some equations have no local value
_SYSTEM_POINTS = 8  # on a panel, where each takes a small eigenvalue problem
_BEYOND_END = 0.137  # of the wanted values' extent: near enough to separate them, and far enough to keep their digits
_AXES = np.array([1, -1, 1j, -1j])


def has_closed_form(slopes: jax.Array) -> bool:
    return slopes.shape[:2] == (2, 1)


def local_values(layout: Layout, slopes: jax.Array, wavenumbers: Any) -> jax.Array:
    """From `local_slopes_at` some points: shape (wavenumbers, points, branches), ascending in size. NaN is none."""
    orders = np.repeat(layout.orders, np.add(layout.orders, 1))[None]
    sizes, turns = abs(wavenumbers)[:, None], jnp.where(wavenumbers[:, None] < 0, -1, 1) ** layout.degree[None]
    # Each component is divided by its highest power, which changes no value and lets none overflow.
    powers = jnp.where(sizes > 1, layout.degree[None] - orders, layout.degree[None]).astype(sizes.dtype)
    waves = (sizes**powers * turns) * (1j**layout.degree)[None].astype(np.result_type(sizes.dtype, np.complex64))
    if has_closed_form(slopes):
        symbols = (slopes[:, 0, None] * waves[None, :, :, None]).sum(axis=2)
        values = (-symbols[0] / symbols[1])[..., None]
    else:
        owners = (layout.value_of[:, None] == layout.value_of[layout.highest][None]).astype(waves.dtype)
        symbols = contract("dejx,wj,jc->wxdec", slopes.astype(waves.dtype), waves, owners)
        values = lax.map(_roots, symbols.reshape(-1, *symbols.shape[2:])).reshape(*symbols.shape[:2], -1)
    return jnp.where(jnp.isfinite(values), values, jnp.nan)


def _roots(symbol: jax.Array) -> jax.Array:
    """Where a small matrix polynomial is singular."""
    size, inverse = symbol.shape[1], lu_factor(symbol[0])
    companion = jnp.concatenate([inverse.solve(-own.T) for own in symbol[1:]])
    companion = jnp.hstack([companion, jnp.eye(len(companion), len(companion) - size, dtype=symbol.dtype)])
    inverses = jnp.linalg.eigvals(companion)
    inverses = inverses[jnp.argsort(-abs(inverses))]
    return jnp.where(abs(inverses) > jnp.finfo(symbol.dtype).eps ** _LOST * abs(inverses[0]), 1 / inverses, jnp.nan)


def survey(pencil: Pencil, wanted: Wanted) -> tuple[Wanted, Shift]:
    """The direction in which the spectrum runs off, and a first shift."""
    layout, mesh = pencil.layout, pencil.mesh
    real = mesh.edges.dtype
    short = np.outer(float(jnp.finfo(real).eps) ** -np.array(_SHORT_WAVES), [1, 2])
    short = np.stack([short, -short] if pencil.dtype.kind == "c" else [short], axis=-1).astype(real)

    def on_panel(index: Any) -> Any:
        half_width = mesh.width(index) / 2
        slopes = pencil.local_slopes(index)
        few = slopes[..., :: -(-layout.n // _SYSTEM_POINTS)]
        long = np.array([np.pi, np.pi * wanted.count], real) * half_width / mesh.length
        lowest, highest = local_values(layout, slopes if has_closed_form(slopes) else few, long)
        far = local_values(layout, few, jnp.asarray(short.ravel()))
        return _cosines(far.reshape(*short.shape, *far.shape[1:])), lowest, abs(highest - lowest)[:, 0]

    cosines, lowest, extents = mesh.stack(on_panel)
    cosines = jnp.where(mesh.live[:, None], cosines, jnp.inf).min(axis=0)
    is_axis = (cosines > _LEAST_COSINE) & (cosines < jnp.inf) & ((_AXES.imag == 0) | (pencil.dtype.kind == "c"))
    direction = jnp.where(is_axis.any(), pick(jnp.asarray(_AXES, lowest.dtype), jnp.argmax(is_axis)), 0)
    wanted = dataclasses.replace(wanted, direction=direction)

    counts = mesh.live[:, None] & (extents > 0)
    extent = jnp.exp(jnp.where(counts, jnp.log(extents), 0).sum() / counts.sum().astype(real))
    extent = jnp.where(counts.any(), extent, _constraints_unit(pencil))
    end = wanted.first_of(jnp.where(first_axes(mesh.live, 3), lowest, jnp.nan))
    is_end = wanted.is_from_an_end & jnp.isfinite(end)
    point = jnp.where(is_end, end - direction * _BEYOND_END * extent, off_centre(wanted, extent / wanted.count**2))
    return wanted, Shift(point if pencil.dtype.kind == "c" else point.real, extent)


def onset(pencil: Pencil, wanted: Wanted) -> jax.Array:
    """The first local value at any node."""
    longest = np.array([_LONGEST_WAVE], pencil.mesh.edges.dtype)
    firsts = pencil.mesh.stack(
        lambda index: wanted.first_of(local_values(pencil.layout, pencil.local_slopes(index), longest))
    )
    return wanted.first_of(jnp.where(pencil.mesh.live, firsts, jnp.nan))


def _cosines(values: jax.Array) -> jax.Array:
    """For each axis, its least cosine with a way in which a branch moves; infinite if none does.

    The axes of `values` are: shortness, doubling, sign, points, branches.
    """
    found = jnp.isfinite(values[:, 0]).sum(axis=-1, keepdims=True)
    first, doubled = jnp.where((found[0] > found[1])[None], values[0], values[1])
    growth = abs(doubled / first)
    ways = jnp.where(growth > _MOVES, 1, jnp.where(growth < 1 / _MOVES, -1, jnp.nan)) * doubled / abs(doubled)
    cosines = (ways.reshape(1, -1) * _AXES.conj()[:, None].astype(values.dtype)).real
    return jnp.where(jnp.isnan(cosines), jnp.inf, cosines).min(axis=1).astype(growth.dtype)


def _constraints_unit(pencil: Pencil) -> jax.Array:
    """The size of an eigenvalue that only the constraints hold."""
    sizes = abs(pencil.constraint_rows[..., : max(pencil.layout.orders)]).max(axis=(0, 3))
    ratios = jnp.where((sizes[0] > 0) & (sizes[1] > 0), sizes[0] / sizes[1], 0).max()
    return jnp.where(ratios > 0, ratios, 1)
