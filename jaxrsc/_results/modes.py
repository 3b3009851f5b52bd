"""One mode of a spectrum, with its size and its phase fixed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._results.function import Function
from jaxrsc._series import chebyshev, transform
from jaxrsc._tracing.arrays import product, uneven
from jaxrsc._tracing.control import stage
from jaxrsc._tracing.explicit_axes import with_automatic_axes


def _mode_of(modes: tuple[Function, ...], index: Any) -> tuple[Function, ...]:
    """`modes` has a function for each unknown, whose values have a first axis for the modes."""
    if modes[0]._count.ndim:
        return jax.vmap(_mode_of, (0, None))(modes, index)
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
    factor *= jnp.where((place >= -count) & (place < count), 1, jnp.nan).astype(factor.dtype)
    return tuple(dataclasses.replace(u, _forms=u._forms * factor) for u in chosen)


mode_of = stage(with_automatic_axes(_mode_of), is_light=True)


def _normaliser(functions: list[Function]) -> jax.Array:
    """It makes the square integral 1, and the first lobe positive.

    The phase must vary smoothly with the mode, whatever the mesh. So it is that of the integral of u |u|^2 (1 - m)^2,
    where m is the share of the square integral to the left of x.
    """
    mesh, points = functions[0]._mesh, 2 * max(u._forms.shape[-1] for u in functions)
    weights = transform.fejer_weights(points, mesh.edges.dtype)
    size = lax.stop_gradient(jnp.stack([abs(u._forms[..., 0]).max() + abs(u._forms).max() for u in functions]).max())

    def moments(left: jax.Array, right: jax.Array, forms: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        series = [chebyshev.derivative(form / size, u._order, 0) for form, u in zip(forms, functions, strict=True)]
        values = jnp.concatenate([transform.to_values(own, points).reshape(-1, points) for own in series])
        density = (values * values.conj()).real.sum(axis=0) * (right - left) / mesh.length
        primitive = chebyshev.derivative(jnp.pad(transform.to_series(density), (1, 0)), 1, 0)
        so_far = transform.to_values(primitive, points) - (primitive[::2].sum() - primitive[1::2].sum())
        mixed = product(1 / uneven(np.arange(len(values))).astype(values.dtype), values) * density * weights
        return (density * weights).sum(), jnp.stack([(mixed * so_far**power).sum() for power in range(3)])

    squares, lobes = mesh.map(moments, [u._forms for u in functions])
    remaining = lax.cumsum(squares, reverse=True)
    phase = (remaining**2 * lobes[:, 0] - 2 * remaining * lobes[:, 1] + lobes[:, 2]).sum()
    turn = phase.conj() / abs(phase) if jnp.iscomplexobj(phase) else jnp.where(phase < 0, -1, 1)
    return turn * lax.rsqrt(remaining[0] * mesh.length / 2) / size
