"""A problem whose functions JAX cannot trace. They are called from Python, between two stages."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxrsc._evaluation.problem import Problem
from jaxrsc._series import chebyshev


class Evaluator(Protocol):
    """On NumPy arrays. Jets have shape (jet_size, points)."""

    def values(self, x: np.ndarray, jets: np.ndarray) -> np.ndarray:
        """The equations' residuals: shape (components, points)."""

    def slopes(self, x: np.ndarray, jets: np.ndarray, by_differences: bool) -> np.ndarray:
        """Their derivatives: shape (components, jet_size, points)."""

    def constraints(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their residuals at the jets at the two ends, and their derivatives: shape (state_size, jet_size, 2)."""


@dataclasses.dataclass(frozen=True)
class Untraced(Problem):
    """It has no programs. A stage sees all of it but the evaluator, so is compiled once for each shape."""

    evaluator: Evaluator = None  # type: ignore[assignment]  # inside a stage there is none
    detuning: float = 0  # the slopes in the state are too large by this share: see `detuning`

    def sites(self, parameters: jax.Array) -> tuple[jax.Array, list[Any]]:
        return jnp.stack([self.breakpoints[0], self.breakpoints[-1]]), []

    def jets_at(self, t: tuple[float, ...], edges: np.ndarray, z: Any) -> tuple[np.ndarray, np.ndarray]:
        """x and the jets at the same places `t` of some panels: shapes (panels, places), (jet_size, panels, places)."""
        layout, half_widths = self.layout, (edges[1:, None] - edges[:-1, None]) / 2
        blocks = [
            (form @ _table(order, layout.n, t)).reshape(len(z), -1, len(t))
            for form, (order, *_) in zip(layout.forms(z), layout.blocks, strict=True)
        ]
        local = np.concatenate([*blocks, layout.parameters_in(z)[..., None].repeat(len(t), axis=2)], axis=1)
        x = np.minimum(edges[:-1, None] + half_widths * (1 + np.array(t)), edges[1:, None])
        return x, local.swapaxes(0, 1) / half_widths ** layout.degree[:, None, None]

    def tables(self, x: np.ndarray, jets: np.ndarray, rows: int, *, for_check: bool = False) -> list[np.ndarray]:
        """The values and the slopes there, each with the panel as its first axis, padded to this many `rows`.

        A check also gets the drift, and does not rely on the user's Jacobian.
        """
        is_state, points = self.layout.is_state[:, None], x.shape[1]
        inflation = np.where(is_state, 1, 1 if self.inflation is None else float(self.inflation))
        x, jets = x.ravel(), jets.reshape(len(jets), -1) * inflation
        values, slopes = self.evaluator.values(x, jets), self.evaluator.slopes(x, jets, for_check)
        found = [values, slopes * (inflation + self.detuning * is_state)]
        if for_check:
            inward = x + np.finfo(x.dtype).eps ** 0.5 * (self.breakpoints[[0, -1]].mean() - x)
            drift = (self.evaluator.values(inward, jets) - values) / (inward - x)
            found.append(np.where(np.isfinite(drift), drift, 0))
        return [padded(np.moveaxis(own.reshape(*own.shape[:-1], -1, points), -2, 0), rows) for own in found]


def padded(array: np.ndarray, rows: int) -> np.ndarray:
    if len(array) == rows:
        return array
    table = np.zeros((rows, *array.shape[1:]), array.dtype)
    table[: len(array)] = array
    return table


@functools.lru_cache(maxsize=16)
def _table(order: int, n: int, t: tuple[float, ...]) -> np.ndarray:
    """From an integral form to each of its derivatives at each place."""
    terms = n + order
    table = chebyshev.derivative_table(terms, order, terms) @ chebyshev.basis_table(np.array(t), terms)
    return table.reshape(terms, -1)


_FIELDS = {
    is_static: [own.name for own in dataclasses.fields(Problem) if own.metadata.get("static", False) == is_static]
    for is_static in (False, True)
}
jax.tree_util.register_dataclass(Untraced, _FIELDS[False], _FIELDS[True], drop_fields=["evaluator", "detuning"])
