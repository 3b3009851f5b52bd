"""`eigs`: the eigenvalues and modes of a linear problem."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxrsc._arguments import Domain, check_count, parse_domain
from jaxrsc._linalg.solvers import Direct
from jaxrsc._problem.pencil import degree_of
from jaxrsc._problem.problem import Packing, Problem
from jaxrsc._results.solution import Status
from jaxrsc._results.spectrum import Spectrum
from jaxrsc._solve.options import Options
from jaxrsc._spectra.derivative import spectrum_of
from jaxrsc._spectra.projection import dimension
from jaxrsc._spectra.wanted import Wanted
from jaxrsc._statement.equation import InterfacesLike, Statement
from jaxrsc._statement.mesh import Earlier, MeshLike, read_mesh
from jaxrsc._statement.options import (
    FEWEST_DEFAULT_PANELS,
    ShapeLike,
    check_args,
    check_n,
    check_signatures,
    choose_options,
    choose_tol,
    first_panels,
    parse_orders,
    parse_shapes,
    points_per_panel,
)
from jaxrsc._statement.posing import (
    DomainLike,
    check_structure,
    dtype_of,
    flatten_unknowns,
    refuse_sources,
    state_problem,
    with_settled_dtype,
)
from jaxrsc._tracing.arrays import as_array
from jaxrsc._tracing.control import call_in_users_modes, in_own_modes, is_traced, library_for
from jaxrsc._tracing.program import blaming_closures
from jaxrsc._verbs.run import raise_if_failed

MOST_VALUES = 500  # Their Krylov spaces have 900 dimensions, and each visit to a shift then takes seconds.
# The default and the largest size of the Krylov bases, their images and their solutions, in numbers.
_DEFAULT_BASIS, _MOST_BASIS = 2**26, 2**30
# Even an unused panel costs time. With `near`, which may ask for a far higher mode, the default is that of `solve`.
_USUAL_PANELS = 256


@in_own_modes
def eigs(
    equation: Callable[..., object],
    constraints: Callable[..., object],
    *,
    order: int | tuple[int, ...],
    domain: DomainLike = (-1.0, 1.0),
    k: int = 6,
    near: ArrayLike | None = None,
    args: Sequence[object] = (),
    interfaces: InterfacesLike | None = None,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    n: int | None = None,
    tol: ArrayLike | None = None,
    max_panels: int | None = None,
    strict: bool = True,
    mesh: MeshLike | None = None,
    unknowns: object = None,
) -> Spectrum:
    """Find `lam` and `u` with `equation(x, u, lam, *args) = 0` and `constraints(u, lam, *args) = 0`.

    Both are linear and homogeneous in `u`, and of degree at most 2 in `lam`. They are written as for `solve`, and so
    are `order`, `domain`, `interfaces`, `shape`, `max_panels`, `strict` and `mesh`.

    Args:
        k: How many eigenvalues, at most 500. A multiple one counts as often as it is.
        near: Find those nearest to this number, nearest first. By default, those at the finite end of the spectrum,
            from that end on; or nearest to zero, if it runs off both ways.
        dtype: `complex`, if a real problem has eigenvalues that are not. By default it follows the problem and `near`.
        n: Collocation points on each piece of the domain. Without it, panels are chosen to meet `tol`.
        tol: The error allowed in each value and each mode, relative to its size: by default 1e-10 (1e-4 in float32),
            or 1e-3 with `n` or `mesh`.
        unknowns: Numbers that belong to the eigenvector, as any pytree that gives their shapes. The functions take them
            after `lam`, and each takes one more constraint.

    >>> well = jaxrsc.eigs(lambda x, u, lam: -u[2] + (x * x - lam) * u[0], lambda u, lam: [u(-8.0), u(8.0)],
    ...                    order=2, domain=(-8, 8), k=3)
    >>> well.values.round(9).tolist()
    [1.0, 3.0, 5.0]
    """
    orders, is_tuple = parse_orders(order)
    check_count("k", k, 1, MOST_VALUES)
    check_n(n)
    check_args(args)
    numbers, tree = flatten_unknowns(unknowns)
    names = ["lam", *["p"] * (unknowns is not None), *(f"args[{i}]" for i in range(len(args)))]
    check_signatures(equation, constraints, interfaces, names)
    parsed, hints = parse_domain(domain), [parse_near(near), _parse_dtype(dtype)]
    if earlier := read_mesh(mesh, n):
        earlier.check(parsed)

    def rest(found: object, lam: jax.Array) -> tuple[object, ...]:
        return (lam, *args) if unknowns is None else (lam, found, *args)

    statement = Statement(
        equation=lambda x, u, found, _, lam: call_in_users_modes(equation, x, u, *rest(found, lam)),
        constraints=constraints,
        interfaces=interfaces,
        rest=rest,
        is_continued=True,
    )
    shapes = parse_shapes(shape, len(orders), is_tuple) or ((),) * len(orders)
    points = earlier.n if earlier else points_per_panel(n, sum(map(math.prod, shapes)))
    packing = Packing(orders, shapes, is_tuple, tree, tuple(map(np.shape, numbers)), dtype_of([]), is_analytic=True)
    problem, _ = with_settled_dtype(
        lambda own: (state_problem(statement, own, parsed, points, mesh=earlier), None),
        packing,
        [args, parsed.finite, hints],
    )
    check_structure(problem)
    if dtype is not None and np.dtype(dtype).kind != problem.packing.dtype.kind:
        raise ValueError("`dtype` is real, but the problem or `near` is complex. Leave it out.")

    wanted = wanted_of(problem, k, hints[0])
    options = eigen_options(problem, parsed, wanted, n, max_panels, strict, earlier)
    with blaming_closures({"equation": problem.equation, "constraints": problem.constraints}):
        spectrum, last_mesh = spectrum_of(options, problem, wanted, as_array(choose_tol(tol, options, problem.dtype)))
    if not is_traced(spectrum.status) and int(spectrum.status) == Status.INHOMOGENEOUS:
        refuse_sources(problem, last_mesh)
    return raise_if_failed(spectrum, strict)


def parse_near(near: ArrayLike | None) -> ArrayLike | None:
    if near is None or (isinstance(near, jax.core.Tracer) and not near.shape):
        return near
    if np.ndim(near) or np.asarray(near).dtype.kind not in "iufc" or not np.isfinite(near):
        raise ValueError(f"`near` must be one finite number, not {near!r}. For several, use `jax.vmap`.")
    return near


def _parse_dtype(dtype: DTypeLike | None) -> ArrayLike | None:
    """Return a zero of this dtype, for `dtype_of`. Python's `complex` and `float` leave the precision open."""
    if dtype is None or dtype is complex or dtype is float:
        return None if dtype is None else dtype()
    try:
        parsed = np.dtype(dtype)
    except TypeError:
        parsed = np.dtype(object)
    if parsed.kind not in "fc":
        raise TypeError(f"`dtype` must be float or complex, or such a type of NumPy's, not {dtype!r}.")
    return np.zeros((), parsed)


def wanted_of(problem: Problem, k: int, near: ArrayLike | None) -> Wanted:
    """Ask for the k values nearest to `near` or, without it, the first k."""
    centre = library_for(near).asarray(0 if near is None else near, problem.packing.dtype)
    return Wanted(centre, None, int(k), near is not None)


def eigen_options(
    problem: Problem,
    domain: Domain,
    wanted: Wanted,
    n: int | None,
    max_panels: int | None,
    strict: bool,
    mesh: Earlier | None,
) -> Options:
    """Choose options as for `solve`, and check that the mesh has k eigenvalues and the Krylov basis fits in memory."""
    options = choose_options(problem, domain, n, Direct(), max_panels, strict, mesh)
    width = problem.layout.size * degree_of(problem)
    per_panel = 6 * width * dimension(wanted, is_small=False)
    if options.max_panels is None:
        if wanted.k > (most := problem.panels * (width - problem.layout.state_size)):
            name, mend = ("`mesh`", "Adapt again") if mesh else ("`n`", "Raise `n`")
            raise ValueError(f"With this {name} there are at most {most} eigenvalues. {mend}, or lower `k`.")
    elif max_panels is None:
        usual = min(options.max_panels if wanted.is_near else _USUAL_PANELS, _DEFAULT_BASIS // per_panel)
        options = dataclasses.replace(
            options, max_panels=max(usual, 4 * first_panels(domain), FEWEST_DEFAULT_PANELS)
        )
    if (panels := options.max_panels or problem.panels) * per_panel > _MOST_BASIS:
        raise ValueError(
            f"{panels} panels of this size need too much memory for {wanted.k} eigenvalues. Lower `k`, or lower "
            f"`max_panels` to {_MOST_BASIS // per_panel}."
        )
    return options
