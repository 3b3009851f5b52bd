"""Plots of solutions, spectra, branches and fits. They need matplotlib, which is an optional dependency."""

import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxrsc._fitting.fit import Fit
from jaxrsc._results.branch import Branch
from jaxrsc._results.function import Function
from jaxrsc._results.solution import Solution, Status
from jaxrsc._results.spectrum import Spectrum
from jaxrsc._tracing.control import is_traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLES_PER_TERM = 4  # This many for each Chebyshev coefficient draw a panel's fastest wave smoothly.
_MIN_SAMPLES, _MAX_SAMPLES = 400, 20_000  # The totals: about a figure's width in pixels, and far more than it can show.
# On an infinite domain, the view ends where the solution is this near its limit, relative to its range: a line's width.
_SETTLED = 1e-2
_MARGIN = 0.5  # This share of the view's width is added on an infinite side, to show that the solution has settled.
_TIE = 0.99  # Sampling may make one of two equal peaks seem smaller by this factor.
_MOST_MODES = 6  # More curves cannot be told apart.

_Plottable = Solution | Function | tuple[Function, ...] | Spectrum


def plot_solution(solution: _Plottable, ax: "Axes | None" = None) -> "Axes":
    """Draw a `Solution` or `Function` on `ax` (by default in a new figure), with faint lines between its panels.

    There is a curve for each component, and a dashed one for each imaginary part. On an infinite domain the view
    ends soon after the solution settles. Of a `Spectrum` it draws the first six modes; `mode(i)` gives any other.

    >>> ax = jaxrsc.plot_solution(jaxrsc.chebyshev_series([0.0, 0.0, 1.0], (0.0, 2.0)))
    >>> ax.get_xlabel()
    'x'
    """
    functions = _functions(solution)
    ax = _axes(ax)
    first = functions[0][1]
    edges = np.asarray(first.edges, float)
    x = _sample_points(edges, first.coefficients.shape[1])
    if not np.isfinite(first.domain).all():
        low, high = _view(x, [u for _, u in functions])
        edges = np.concatenate([[low], edges[(edges > low) & (edges < high)], [high]])
        x = _sample_points(edges, first.coefficients.shape[1])
    for name, u in functions:
        for label, values in _components(name, np.asarray(u(x)), axes=1):
            if np.iscomplexobj(values):
                (line,) = ax.plot(x, values.real, label=f"Re {label}")
                ax.plot(x, values.imag, "--", color=line.get_color(), label=f"Im {label}")
            else:
                ax.plot(x, values, label=label)
    if len(edges) > 2:
        ax.vlines(edges[1:-1], 0, 1, transform=ax.get_xaxis_transform(), colors="0.85", linewidths=0.6, zorder=0)
    return _finish(ax, "x", "u")


def plot_coefficients(solution: _Plottable, ax: "Axes | None" = None) -> "Axes":
    """Draw the size of the Chebyshev coefficients of a `Solution` or `Function` against their degree.

    There is a curve for each component on each panel. Those of a resolved solution fall to its tolerance.

    >>> jaxrsc.plot_coefficients(jaxrsc.chebyshev_series([1.0, 0.1, 0.01])).get_yscale()
    'log'
    """
    functions = _functions(solution)
    ax = _axes(ax)
    for name, u in functions:
        for label, sizes in _components(name, np.abs(u.coefficients), axes=2):
            sizes = np.where(sizes > 0, sizes, np.nan)  # A logarithmic axis cannot show zero.
            style: dict[str, Any] = {"marker": ".", "markersize": 4, "linewidth": 0.8, "alpha": 0.7}
            (line,) = ax.plot(sizes[0], label=label, **style)
            ax.plot(sizes[1:].T, color=line.get_color(), **style)
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _finish(ax, "degree", "|Chebyshev coefficient|")


def plot_spectrum(spectrum: Spectrum, ax: "Axes | None" = None) -> "Axes":
    """Draw the eigenvalues in the complex plane. `plot_solution` draws the modes.

    >>> spectrum = jaxrsc.eigs(lambda x, u, lam: u[2] + lam * u[0], lambda u, lam: [u(-1.0), u(1.0)], order=2, k=3)
    >>> jaxrsc.plot_spectrum(spectrum).get_xlabel()
    'Re λ'
    """
    if not isinstance(spectrum, Spectrum):
        raise TypeError(f"`spectrum` must be the Spectrum that jaxrsc.eigs returns, not a {type(spectrum).__name__}.")
    _refuse_tracers("spectrum", spectrum)
    ax = _axes(ax)
    for values in np.reshape(spectrum.values, (-1, spectrum.values.shape[-1])):
        ax.plot(values.real, values.imag, "o", markersize=4)
    ax.grid(color="0.9")
    ax.set_axisbelow(True)
    return _finish(ax, "Re λ", "Im λ")


def plot_branch(
    branch: Branch, measure: Callable[[Solution], ArrayLike] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a bifurcation diagram: `measure(solution)` against the parameter, with its special points marked.

    `measure` gives one real number for a `Solution`. By default that is the value furthest from zero, of the first
    component. If the branch was followed with a `mass`, what is unstable is dashed. Draw several branches on one `ax`
    for the whole picture.

    >>> branch = jaxrsc.follow(lambda x, u, lam: u[2] + lam * jnp.exp(u[0]), lambda u, lam: [u(0.0), u(1.0)],
    ...                        order=2, domain=(0, 1), args=(2.0,), within=(2, 4))
    >>> jaxrsc.plot_branch(branch, lambda solution: solution(0.5)).get_xlabel()
    'parameter'
    """
    if not isinstance(branch, Branch):
        raise TypeError(f"`branch` must be the Branch that jaxrsc.follow returns, not a {type(branch).__name__}.")
    if measure is not None and not callable(measure):
        raise TypeError(f"`measure` must be a function of a Solution, not {measure!r}. Pass axes as `ax=`.")
    _refuse_tracers("branch", branch)
    heights = np.array([(measure or _extreme_value)(point.solution) for point in branch.points])
    if heights.ndim != 1 or heights.dtype.kind not in "iuf":
        raise ValueError("`measure` must return one real number, as in lambda solution: solution(0.5).")
    ax, parameters = _axes(ax), np.array([point.parameter for point in branch.points])
    grows, color = np.array([bool(point.unstable) for point in branch.points]), None
    is_dashed = grows[:-1] | grows[1:]  # Where stability changes, the point itself is neutral.
    for start, end in itertools.pairwise([0, *np.flatnonzero(np.diff(is_dashed)) + 1, len(is_dashed)]):
        dashes = "--" if is_dashed[start:end].any() else "-"
        color = ax.plot(parameters[start : end + 1], heights[start : end + 1], dashes, color=color)[0].get_color()
    kinds = {"fold": branch.folds, "branch point": branch.branch_points, "Hopf point": branch.hopf_points}
    for (label, special), marker in zip(kinds.items(), "os^", strict=True):
        if is_special := [i for i, point in enumerate(branch.points) if point in special]:
            label = "_" * (label in ax.get_legend_handles_labels()[1]) + label  # The legend skips a repeat.
            style: dict[str, Any] = {"color": "black", "markerfacecolor": "white" if marker == "s" else "black"}
            ax.plot(parameters[is_special], heights[is_special], marker, markersize=5, zorder=3, label=label, **style)
            ax.legend()
    return _finish(ax, "parameter", "measure" if measure else "extreme value of u")


def _extreme_value(solution: Solution) -> float:
    """Return the first component's value furthest from zero: its modulus if complex, and the first of equal peaks."""
    u = _functions(solution)[0][1]
    x = np.asarray(u.edges, float)
    x = np.interp(np.linspace(0, len(x) - 1, _MIN_SAMPLES + 1), np.arange(len(x)), x)
    values = np.asarray(u(x)).reshape(len(x), -1)[:, 0]
    sizes = np.abs(values)
    return sizes.max() * (1 if np.iscomplexobj(values) else np.sign(values[np.argmax(sizes >= _TIE * sizes.max())]))


def plot_history(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """Draw the lowest loss of a `Fit` against the step; for a batch, a curve for each member.

    >>> result = jaxrsc.fit(lambda k: jnp.exp(-k * jnp.arange(3)), 0.0, [1.0, 0.5, 0.3])
    >>> jaxrsc.plot_history(result).get_ylabel()
    'loss'
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` must be the Fit that jaxrsc.fit returns, not a {type(fit).__name__}.")
    _refuse_tracers("fit", fit)
    ax = _axes(ax)
    histories = np.reshape(fit.history, (-1, fit.history.shape[-1]))
    for history, steps in zip(histories, np.ravel(fit.steps), strict=True):
        ax.plot(history[: steps + 1], marker=".", markersize=4)
    if (histories > 0).any() and not (histories < 0).any():  # A penalty can make the loss negative.
        ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _finish(ax, "step", "loss")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend()
    return ax


def _refuse_tracers(name: str, tree: object) -> None:
    if is_traced(tree):
        raise TypeError(f"`{name}` is traced, so it has no values to plot. Plot it outside jit, vmap and grad.")


def _functions(solution: _Plottable) -> list[tuple[str, Function]]:
    """Return each `Function` in `solution`, with a name for the legend."""
    _refuse_tracers("solution", solution)
    if np.ndim(getattr(solution, "status", Status.SUCCESS)):
        raise ValueError("`solution` is a batch. Plot one member: jax.tree.map(lambda leaf: leaf[0], solution).")
    if isinstance(solution, Spectrum):
        modes = map(solution.mode, range(min(len(solution.values), _MOST_MODES)))
        return [(f"mode {i}{name[1:]}", u) for i, mode in enumerate(modes) for name, u in _functions(mode)]
    u: Any = getattr(solution, "u", solution)
    functions = [(f"u[{i}]", part) for i, part in enumerate(u)] if isinstance(u, tuple) else [("u", u)]
    if not functions or not all(hasattr(part, "edges") for _, part in functions):
        raise TypeError(f"`solution` must be a Solution or a Function, or a Spectrum, not a {type(solution).__name__}.")
    return functions


def _components(name: str, array: np.ndarray, axes: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a label and an array for each component. The component axes are those after the first `axes`."""
    for index in np.ndindex(array.shape[axes:]):
        yield f"{name}{list(index) or ''}", array[(..., *index)]


def _sample_points(edges: np.ndarray, terms: int) -> np.ndarray:
    """Return points to plot at. They cluster at the ends of each panel, where a series can have its finest detail."""
    panels = len(edges) - 1
    count = max(int(np.clip(_SAMPLES_PER_TERM * terms * panels, _MIN_SAMPLES, _MAX_SAMPLES)) // panels, 2)
    share = (1 - np.cos(np.pi * np.arange(count) / count)) / 2
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * share[None, :], edges[-1])


def _view(x: np.ndarray, functions: list[Function]) -> tuple[float, float]:
    """Return the part of an infinite domain, sampled at `x`, outside which the functions have settled."""
    domain = [float(end) for end in functions[0].domain]
    origin = next((end for end in domain if np.isfinite(end)), 0.0)

    def limit(end: int) -> float:
        if np.isfinite(domain[end]):
            return domain[end]
        for derivative in (0, 1):  # If every component grows without bound, their derivatives may still settle.
            values = np.concatenate([np.reshape(u(x, derivative), (len(x), -1)) for u in functions], axis=1)
            gaps = np.abs(values - values[end][None, :]).T
            moving = [x[gap > _SETTLED * gap.max()] for gap in gaps]
            last = [points[end] for points in moving if len(points)]
            settled = [point for point in last if abs(point - origin) < abs(x[end] - origin) / 2]
            if settled:
                return max(settled) if end else min(settled)
        return origin + (1 if end else -1)

    low, high = sorted((limit(0), limit(-1)))
    margin = _MARGIN * (high - low) or 1.0
    return max(low - margin, x[0]), min(high + margin, x[-1])
