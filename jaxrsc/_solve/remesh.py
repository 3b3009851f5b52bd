"""Split, merge and append panels, and carry an iterate to the new mesh."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrsc._discrete import chebyshev, collocation
from jaxrsc._discrete.layout import Layout
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._solve.status import Iterate
from jaxrsc._tracing.arrays import pick, put, smallest, take, total
from jaxrsc._tracing.control import stage

_ONE_SIDED = 0.8  # Coefficients whose signs agree, or alternate, to this degree come from a feature at one end.
_SLOW_DECAY = 1e-3  # With less decay than this, the feature is much thinner than the panel.
_NEAR_CUT, _FAR_CUT = 1 / 4, 1 / 8  # These cuts reach a layer in a half, or a third, of bisection's rounds.
_WALL_CUT = 1 / 32  # At a breakpoint the feature is surely a layer, and no error that leaked from the next panel.
_MERGE_RATIO = 16  # A panel this much narrower than its neighbour holds something that the pair could not.
# A solution is continued from this share of the last panel inside the cut-off. That keeps the sign of a tail which the
# cut-off pins to zero.
_INSET = 0.01
_LARGE = 1e-4  # A component below this share of its size is not growing, whatever its slope.


def best_cut(layout: Layout, z: jax.Array, scale: jax.Array, is_wall: jax.Array) -> jax.Array:
    """Return where to split a panel, as a share of its width. `is_wall` tells which of its ends are breakpoints.

    A layer at the right end gives the high Chebyshev coefficients one sign, and one at the left end makes them
    alternate. The cut is then near that end, and otherwise in the middle.
    """
    n = layout.n
    upper = (layout.highest_series(z) / take(scale, layout.value_of[layout.highest])[:, None])[:, n // 2 :]
    signs = ((-1.0) ** np.arange(n - n // 2)).astype(z.dtype)[None]
    whole, right, left = total(abs(jnp.stack([abs(upper), upper, upper * signs]).sum(axis=-1)))
    near = jnp.where(
        total(total(abs(upper[:, -4:]))) > _SLOW_DECAY * whole, jnp.where(is_wall, _WALL_CUT, _FAR_CUT), _NEAR_CUT
    )
    return jnp.where(
        left > _ONE_SIDED * whole, near[0], jnp.where(right > _ONE_SIDED * whole, 1 - near[1], 0.5)
    ).astype(z.dtype)


def split(mesh: Mesh, marked: jax.Array, cut: Callable[[Index], jax.Array]) -> Mesh:
    """Cut each marked panel at the share `cut(panel)` of its width, while there is room."""

    def emit(index: Index, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        edges, written = carry
        left, right = mesh.ends(index)
        divides = pick(marked, index) & (written + mesh.count - index < mesh.capacity)
        edges = put(edges, written + 1, jnp.where(divides, left + cut(index) * (right - left), right))
        written += 1 + divides.astype(written.dtype)
        return put(edges, written, right), written

    edges, written = mesh.fold(emit, (mesh.edges, jnp.int32(0)))
    return Mesh(edges, written)


def merge(mesh: Mesh, is_slack: jax.Array, breakpoints: jax.Array) -> Mesh:
    """Join pairs of neighbours that both have resolution to spare."""

    def emit(index: Index, carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        edges, written, is_open = carry
        left, right = mesh.ends(index)
        ratio = (right - left) / (left - pick(edges, jnp.maximum(written - 1, 0)))
        joins = is_open & pick(is_slack, index) & (jnp.maximum(ratio, 1 / ratio) < _MERGE_RATIO)
        joins &= smallest(left != breakpoints)
        written += (~joins).astype(written.dtype)
        return put(edges, written, right), written, pick(is_slack, index) & ~joins

    edges, written, _ = mesh.fold(emit, (mesh.edges, jnp.int32(0), jnp.bool_(False)))
    return Mesh(jnp.where(jnp.arange(len(edges)) > written, mesh.edges[-1], edges), written)


def append(mesh: Mesh, side: int, edge: jax.Array, wanted: jax.Array) -> Mesh:
    """Add a panel out to `edge` on the left (0) or right (1), if wanted and there is room."""
    wanted &= mesh.count < mesh.capacity
    if side == 0:
        edges = jnp.concatenate([edge[None], mesh.edges[:-1]])
    else:
        edges = jnp.where(jnp.arange(len(mesh.edges)) > mesh.count, edge, mesh.edges)
    return Mesh(jnp.where(wanted, edges, mesh.edges), mesh.count + wanted.astype(jnp.int32))


@stage(static="is_infinite")
def transfer(layout: Layout, iterate: Iterate, new: Mesh, is_infinite: bool, kept: jax.Array | float = 1) -> Iterate:
    """Interpolate the iterate on the new mesh. If that differs from the old one, also multiply it by `kept`."""
    old, z, size = iterate.mesh, iterate.z, iterate.scales.size

    def resample(left: jax.Array, right: jax.Array, _: object) -> jax.Array:
        half_width = (right - left) / 2
        x = left + half_width * (1 + chebyshev.nodes(layout.n, z.dtype))
        jets = jets_beyond(layout, old, z, size, x) if is_infinite else collocation.jets_at(layout, old, z, x)
        # The constants of the integral form are the mean values of the lower derivatives.
        series = chebyshev.to_series(jets.T / layout.to_physical(half_width)[:, None])
        forms = []
        for order, count, _, entries in layout.blocks:
            own = series[entries].reshape(count, order + 1, layout.n)
            forms.append(jnp.concatenate([own[:, :order, 0], own[:, order]], axis=1))
        return layout.join(forms, layout.parameters_in(z[0]))

    def move(index: Index, moved: jax.Array) -> jax.Array:
        left, right = new.ends(index)
        source = jnp.argmax(old.edges == left).astype(jnp.int32)
        is_same = (pick(old.edges, source) == left) & (pick(old.edges, source + 1) == right)
        row = lax.cond(is_same, lambda _l, _r, own: own, resample, left, right, pick(z, source))
        return put(moved, index, kept * row)

    return Iterate(new, new.fold(move, z, when=(old.edges != new.edges).any()), iterate.scales)


def jets_beyond(layout: Layout, mesh: Mesh, z: jax.Array, size: jax.Array, x: jax.Array) -> jax.Array:
    """Return `jets_at`, continued past the mesh: linearly where a component is still growing, else as a constant."""
    first, last = mesh.edges[0] + _INSET * mesh.width(0), mesh.edges[-1] - _INSET * mesh.width(mesh.count - 1)
    inside = jnp.where(x < mesh.edges[0], first, jnp.where(x > mesh.edges[-1], last, x))
    jets, past = collocation.jets_at(layout, mesh, z, inside), (x - inside)[:, None]
    values, degree = take(jets, layout.value_of), layout.degree[None]
    slopes = take(jets, layout.slope_of)
    grows = (slopes * jnp.sign(past) * mesh.length / values > 0.5) & (layout.slope_of != layout.value_of)[None]
    slopes = jnp.where(grows & (abs(values) > _LARGE * take(size, layout.value_of)[None]), slopes, 0)
    return jnp.where(past == 0, jets, jnp.where(degree == 0, values + past * slopes, jnp.where(degree == 1, slopes, 0)))
