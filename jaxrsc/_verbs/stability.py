"""`stability`: the growth rates of small perturbations of a steady state, alone or at each point of a branch.

`_statement/perturbation.py` states the eigenproblem, and the solver of `eigs` solves it. This module first asks the
dispersion relation whether the rates have a right-hand end.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrsc._arguments import Domain, check_count
from jaxrsc._branches.curve import Setback
from jaxrsc._branches.hopf import Rates
from jaxrsc._discrete.mesh import Index, Mesh
from jaxrsc._problem.pencil import pencil_of
from jaxrsc._problem.problem import Problem
from jaxrsc._results.branch import Point
from jaxrsc._results.solution import ADVICE, Solution, Status
from jaxrsc._results.spectrum import Spectrum
from jaxrsc._solve.options import Options
from jaxrsc._solve.status import GROSS_ERROR, Iterate, first_that_holds
from jaxrsc._spectra.derivative import spectrum_of
from jaxrsc._spectra.dispersion import local_values, survey, thinned
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._statement.equation import InterfacesLike
from jaxrsc._statement.mesh import MeshLike, read_mesh
from jaxrsc._statement.options import ShapeLike, check_args, choose_tol, parse_orders, parse_shapes, points_per_panel
from jaxrsc._statement.perturbation import Masses, MassLike, cut_off, parse_mass, perturbed, steady_from, steady_on
from jaxrsc._statement.posing import DomainLike, pose
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.control import (
    in_current_precision,
    in_own_modes,
    is_known,
    is_traced,
    library_for,
    plainly,
    stage,
    tolerating_nans,
)
from jaxrsc._tracing.derivatives import frozen
from jaxrsc._verbs.eigs import MOST_VALUES, eigen_options, parse_near, wanted_of
from jaxrsc._verbs.run import raise_if_failed

_SAME_POINT = 1e-6  # The solution's breakpoints may be off by this share of the largest, as they are in float32.
_TIE = 0.6  # Rates whose real parts differ by less than eps to this power, relatively, keep their order.
_RUNS_OFF = 1.5  # A real part that grows by this factor each time that the wavenumber is quadrupled is unbounded.
_UPRIGHT = 0.25  # A real part below eps to this power of the modulus may be rounding error.
# Only the signs of most rates matter along a branch. A panel gets this many points for the coefficients, and this many
# for each mode. The modes of a string need pi / 2.
_FEW_POINTS, _POINTS_PER_MODE = 18, 2
_FEWEST_PANELS = 4  # Each number of panels is compiled anew, so it is rounded up to a power of two, from this one on.

_NO_END = (
    "The growth rates run off along the imaginary axis or close to it, as a wave's do, or else only pile up at finite "
    "values. So the least stable cannot be singled out. Give `stability` a `near`, for the rates nearest to that."
)


@in_own_modes
def stability(
    equation: Callable[..., object],
    constraints: Callable[..., object],
    solution: Solution | Point,
    *,
    order: int | tuple[int, ...],
    domain: DomainLike | Callable[..., DomainLike] = (-1.0, 1.0),
    args: Sequence[object] = (),
    mass: MassLike = 1.0,
    k: int = 6,
    near: ArrayLike | None = None,
    interfaces: InterfacesLike | None = None,
    shape: ShapeLike | None = None,
    n: int | None = None,
    tol: ArrayLike | None = None,
    max_panels: int | None = None,
    strict: bool = True,
    mesh: MeshLike | None = None,
) -> Spectrum:
    """Find the complex growth rates of `mass * du/dt = equation(x, u, *args)` about `solution`, least stable first.

    The functions, `order`, `domain`, `args` and `interfaces` must be those that gave `solution`. Its `unknowns` are
    perturbed too, with no mass. If it is complex, each mode has a last axis for the real and the imaginary part. The
    keywords that are not listed here are those of `eigs`.

    Args:
        solution: A `Solution`; or a `Point`, whose parameter then stands for `args[0]`.
        mass: One number, or one for each component; with a tuple `order`, an entry for each function. Some may be 0.
        k: How many rates.
        near: Find those nearest to this number. It is needed if they run off along the imaginary axis, as for a wave.

    >>> problem = lambda x, u: u[2] + 2 * u[0] - u[0] ** 3, lambda u: [u(0.0), u(np.pi)]
    >>> rest = jaxrsc.solve(*problem, order=2, domain=(0, np.pi))  # u = 0
    >>> jaxrsc.stability(*problem, rest, order=2, domain=(0, np.pi), k=3).values.real.round(9).tolist()
    [1.0, -2.0, -7.0]
    """
    check_count("k", k, 1, MOST_VALUES)
    check_args(args)
    if isinstance(solution, Point):
        args, solution = (solution.parameter, *args[1:]), solution.solution
    solution, near, earlier = _checked(solution, order, shape), parse_near(near), read_mesh(mesh, n)
    posed = pose(
        equation,
        constraints,
        order=order,
        domain=domain,
        interfaces=interfaces,
        shape=None,
        guess=solution,
        unknowns=solution.unknowns,
        args=args,
        n=n,
        mesh=earlier,
    )
    u, points = solution._functions[0], frozen(posed.problem.breakpoints)
    is_elsewhere = u._infinite != posed.domain.infinite or _differ(frozen(solution._breakpoints), points)
    if is_known(is_elsewhere):
        raise ValueError("`solution` is on another domain. Give the `domain` of its solve, with all the breakpoints.")
    masses = parse_mass(mass, posed.problem.packing)

    with posed.blaming_closures(), tolerating_nans():
        problem = perturbed(posed.problem, steady_from(posed.problem, solution), masses)
        wanted = wanted_of(problem, k, near)
        options = eigen_options(problem, posed.domain, wanted, n, max_panels, strict, earlier)
        tol, known = choose_tol(tol, options, problem.dtype), frozen((problem, u._mesh))
        with plainly(known):
            fault = _refuse_known(_fault_in_time(*known, wanted.is_near))
        spectrum, _ = spectrum_of(options, problem, wanted, as_array(tol))
        faults = solution.status, is_elsewhere, fault
        if wanted.is_near or is_traced(faults):
            spectrum = _concluded(spectrum, *faults, wanted.is_near)
    return raise_if_failed(spectrum, strict)


def _checked(solution: object, order: int | tuple[int, ...], shape: ShapeLike | None) -> Solution:
    """Check that the solution is one success, with the problem's orders and shapes."""
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be the Solution that `solve` returned, or a Point, not {solution!r}.")
    if np.ndim(solution.status):
        raise ValueError("`solution` is a batch. Pass it through `jax.vmap`.")
    if not is_traced(solution.status) and int(solution.status):
        raise ValueError(f"`solution` is of a solve that failed, so it is no steady state. {solution.message}")
    (orders, is_tuple), functions = parse_orders(order), solution._functions
    own, shapes = tuple(u._order for u in functions), tuple(u._forms.shape[1:-1] for u in functions)
    if (own, isinstance(solution.u, tuple)) != (orders, is_tuple):
        shown = own if isinstance(solution.u, tuple) else own[0]
        raise ValueError(f"`solution` is of order {shown}, but `order` is {order}. State the problem that it solves.")
    if parse_shapes(shape, len(orders), is_tuple) not in ((), shapes):
        raise ValueError(f"`solution` has another shape than `shape`, {shape}. State the problem that it solves.")
    return in_current_precision(solution)


def _differ(first: jax.Array, second: jax.Array) -> jax.Array | bool:
    first, second = map(library_for(first, second).asarray, (first, second))
    return first.shape != second.shape or ~(abs(first - second).max() <= _SAME_POINT * abs(second).max())


@stage(static="is_near")
def _fault_in_time(problem: Problem, mesh: Mesh, is_near: bool) -> jax.Array:
    """Return ILL_POSED if the rates run off to the right, and UNRESOLVED if a right-hand end is wanted but lacking.

    A problem is well posed only if the real parts of its local values are bounded above for all wavenumbers, which is
    Petrovsky's condition. Rounding hides the fastest branches of a system first, so each is judged at the shortest
    waves that still show it.
    """
    pencil, eps = pencil_of(problem, mesh), float(jnp.finfo(problem.dtype).eps)
    wavenumbers = (4.0 ** np.arange(np.log2(1 / eps) // 4 + 1)).astype(problem.dtype)

    def on_panel(index: Index) -> tuple[jax.Array, jax.Array]:
        partials = pencil.local_partials(index)
        local = local_values(pencil.layout, thinned(partials), wavenumbers)
        growth = lax.cummax(jnp.where(local.real > eps**_UPRIGHT * abs(local), local.real, 0), axis=2)
        is_shown = jnp.isfinite(local[:-1] + local[1:]).astype(jnp.int32)
        is_last = lax.cumsum(is_shown, reverse=True) * is_shown == 1
        runs_right = is_last & (growth[:-1] > 0) & (growth[1:] > _RUNS_OFF * growth[:-1])
        return runs_right.any(), ~jnp.isfinite(partials).all()

    runs_right, is_undefined = (own.any() for own in mesh.stack(on_panel))
    faults = [(is_undefined, Status.NONFINITE), (runs_right, Status.ILL_POSED)]
    if not is_near:
        wanted, _ = survey(pencil, Wanted(jnp.zeros((), pencil.dtype), None, 1, False))
        faults.append((wanted.direction != -1, Status.UNRESOLVED))
    return first_that_holds(faults, Status.SUCCESS)


def _refuse_known(fault: jax.Array) -> jax.Array:
    """Return the result of `_fault_in_time`, or raise if it is known to mean that the statement is at fault."""
    if not is_traced(fault) and int(fault) in (Status.ILL_POSED, Status.UNRESOLVED):
        raise ValueError(ADVICE[Status.ILL_POSED] if int(fault) == Status.ILL_POSED else _NO_END)
    return fault


@stage(static="is_near")
def _concluded(
    spectrum: Spectrum, solved: jax.Array, is_elsewhere: jax.Array, fault: jax.Array, is_near: bool
) -> Spectrum:
    """Put the least stable rates first, and make them a failure if a trace has hidden a fault in the arguments."""
    faults = [(solved != Status.SUCCESS, Status.NONFINITE), (is_elsewhere, Status.BAD_DOMAIN)]
    fault, values = first_that_holds(faults, fault), spectrum.values
    is_sound, places = fault == Status.SUCCESS, jnp.arange(len(values))
    kept = jnp.where(is_sound, 1, jnp.nan).astype(values.dtype)
    if is_near:
        slack = jnp.finfo(values.dtype).eps ** _TIE * abs(values).max() / len(values)
        places = jnp.argsort(frozen(slack * places.astype(slack.dtype) - values.real))
    functions = tuple(dataclasses.replace(u, _forms=u._forms[:, places] * kept) for u in spectrum._functions)
    return dataclasses.replace(
        spectrum,
        values=values[places] * kept,
        status=jnp.where(is_sound, spectrum.status, fault),
        error_estimate=jnp.where(is_sound, spectrum.error_estimate, jnp.inf),
        _modes=functions if isinstance(spectrum._modes, tuple) else functions[0],
        _unknowns=jax.tree.map(lambda own: own[places] * kept, spectrum._unknowns),
    )


# --- Along a branch ---


class Gauge(NamedTuple):
    """The source of the growth rates along a branch. The user's functions are not traced again for each point."""

    problem: Problem  # It has a free parameter.
    masses: Masses
    max_panels: int | None

    def check(self, iterate: Iterate) -> None:
        """Raise a ValueError if the growing modes cannot be counted at all."""
        _refuse_known(_about(self.problem, self.masses, *iterate[:2])[-1])

    def rates(self, iterate: Iterate, k: int, tol: float | None) -> Rates:
        """Return the first k rates, or raise `Setback`. With no `tol` they are rough, and on the iterate's own panels.

        A continuous spectrum has no k-th value. So an infinite domain is cut off where the iterate is, and only the
        rates that are then not clearly stable are found on the whole of it.
        """
        whole, finite, fault = _about(self.problem, self.masses, *iterate[:2])
        if int(fault):
            raise Setback(int(fault))
        if finite is None:
            return self._solve(whole, k, tol, iterate.mesh)
        rough = self._solve(finite, k, tol and GROSS_ERROR, iterate.mesh)._replace(error=GROSS_ERROR)
        if not (count := int(np.flatnonzero(rough.values.real >= -rough.margins(0)).max(initial=-1)) + 1):
            return rough
        first = self._solve(whole, count, tol or GROSS_ERROR, iterate.mesh)
        return first._replace(values=np.concatenate([first.values, rough.values[count:]]))

    def _solve(self, problem: Problem, k: int, tol: float | None, mesh: Mesh) -> Rates:
        domain = Domain(list(problem.breakpoints), problem.infinite)
        wanted = wanted_of(problem, k, None)
        if tol is None:
            panels = _rounded_up(mesh, problem.panels)
            n = _FEW_POINTS + _POINTS_PER_MODE * -(-k // (panels.capacity if panels else 1))
            problem = dataclasses.replace(problem, n=n, mesh=panels)
            options = eigen_options(problem, domain, wanted, n, None, False, None)
            method = dataclasses.replace(options.method, is_adapted=panels is not None)
            options = dataclasses.replace(options, method=method, reuses_mesh=panels is not None)
        else:
            options = eigen_options(problem, domain, wanted, None, self.max_panels, False, None)
        solve = _compiled_values if tol is None and problem.is_one_interval else _values
        values, status, error = solve(options, problem, wanted, np.asarray(tol or GROSS_ERROR, problem.dtype))
        if int(status):
            raise Setback(int(status))
        return Rates(np.asarray(values), float(error))


def _values(options: Options, problem: Problem, wanted: Wanted, tol: ArrayLike) -> tuple[jax.Array, ...]:
    spectrum, _ = spectrum_of(options, problem, wanted, as_array(tol))
    return spectrum.values, spectrum.status, spectrum.error_estimate


_compiled_values = stage(_values, is_hot=True)  # On one small panel, calling the stages one by one takes longer.


@stage
def _about(problem: Problem, masses: Masses, mesh: Mesh, z: jax.Array) -> tuple[Problem, Problem | None, jax.Array]:
    """Return the eigenproblem about `z`, the same with any infinite end cut off, and its `_fault_in_time`."""
    whole = perturbed(problem, steady_on(problem, mesh, z), masses)
    whole = dataclasses.replace(whole, n=points_per_panel(None, whole.layout.components))
    return whole, cut_off(whole, mesh) if any(problem.infinite) else None, _fault_in_time(whole, mesh, False)


def _rounded_up(mesh: Mesh, pieces: int) -> Mesh | None:
    """Halve the widest panels until their number is a power of two. Return None if there is one on each piece."""
    edges = np.asarray(mesh.edges)[: int(mesh.count) + 1]
    if len(edges) - 1 == pieces:
        return None
    while len(edges) - 1 < _FEWEST_PANELS or (len(edges) - 1).bit_count() > 1:
        widest = int(np.argmax(np.diff(edges)))
        edges = np.insert(edges, widest + 1, edges[widest : widest + 2].mean())
    return Mesh(jax.device_put(edges), is_reused=True)
