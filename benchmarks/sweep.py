"""Does the promise hold? `python -m benchmarks.sweep [problems of each family] [family ...]`.

A problem is *solved* if it succeeds, with and without `grad`, and its values and gradient are right. It is a *false
success* if a success has wrong values, a finite gradient is wrong, or a failure understates its error. The batch
families are solved under `vmap`, in both precisions, with other units for each member. The mesh families are
solved under `vmap` too, with `mesh` from a nearby problem.
"""

import collections
import functools
import sys
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrsc
from benchmarks.manufactured import BATCH_FAMILIES, FAMILIES, MESH_FAMILIES

PROBLEMS = 400  # of each family
VALUE_SLACK, GRADIENT_SLACK = 10, 1000  # times `tol`, relative to the largest value, or the largest sensitivity
WORST_GRADIENT = 1e-2  # whatever `tol` is
DECADES = 20  # each unit lies between 10 to minus and plus this power
MEMBERS = 50  # of a batch
PRECISIONS = {"float64": (DECADES, 1e-10), "float32": (5, 1e-4)}  # the most decades of a unit, and the least `tol`
MESHES, SPREAD, MESH_TOL = 2, 0.05, 1e-6  # for each family; how far its members' numbers lie from a mesh's; their `tol`
SOLVED, FAILED, FALSE_SUCCESS = OUTCOMES = "solved", "failed", "false success"

_ALL = FAMILIES | BATCH_FAMILIES | MESH_FAMILIES
_NEAR = np.geomspace(1e-9, 1, 100)
_FINITE = np.concatenate([np.linspace(0, 1, 499)[1:], _NEAR, 1 - _NEAR[:-1]])
_INFINITE = np.concatenate([np.linspace(0, 30, 499)[1:], _NEAR, 1 / _NEAR[1:]])
_FAR = 1e30  # stands in for infinity in a chosen solution


class Case(NamedTuple):
    numbers: dict  # the family's, and "length": all are differentiated
    start: float  # of the domain
    units: np.ndarray  # of each unknown, then of the equations
    tol: float
    weights: np.ndarray  # on the values, in the sum that is differentiated


def draw(name, index, decades=DECADES, least_tol=1e-10):
    family, random = _ALL[name], np.random.default_rng([zlib.crc32(name.encode()), index])

    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high))) if low > 0 else random.uniform(low, high)

    numbers = {key: between(*limits) for key, limits in family.ranges.items()}
    length, *units = 10 ** random.uniform(-decades, decades, len(family.orders) + 2)
    # Away from zero, floats are too sparse for the thinnest layers.
    start = length * random.choice([0, random.uniform(-2, 2)]) * (numbers.get("width", 1) > 1e-4)
    tol = between(least_tol, 1e-3)
    return Case(numbers | {"length": length}, start, np.array(units), tol, random.random(len(_FINITE)))


def _jets(family, s, p):
    """Each derivative of each unknown of the chosen solution."""
    jets = []
    for i, order in enumerate(family.orders):
        levels = [lambda s, i=i: family.solution(s, p)[i]]
        for _ in range(order):
            levels.append(jax.jacfwd(levels[-1]))
        jets.append(levels)
    return lambda i, k: jets[i][k](s)


def solve(family, case, p, mesh=None):
    length, start, units = p["length"], case.start, case.units

    def equation(x, u):
        s = (x - start) / length
        found = [[own[k] / units[i] * length**k for k in range(len(own))] for i, own in enumerate(u)]

        def chosen(s):
            return [[_jets(family, s, p)(i, k) for k in range(len(own))] for i, own in enumerate(u)]

        sides = zip(family.operator(s, found, p), family.operator(s, chosen(s), p), strict=True)
        residuals = [left - right for left, right in sides]
        if family.flux is not None:
            load = jax.jacfwd(lambda s: family.flux(s, chosen(s), p))(s)
            residuals[0] += length * jaxrsc.diff(family.flux(s, found, p)) - load
        return tuple(units[-1] * residual for residual in residuals)

    def place(s):
        return s if np.isinf(s) else start + length * s if s else start

    def constraints(u):
        found = family.conditions(lambda i, s, k: u[i](place(s), k) / units[i] * length**k, p)
        chosen = family.conditions(lambda i, s, k: _jets(family, min(s, _FAR), p)(i, k), p)
        return [left - right for left, right in zip(found, chosen, strict=True)]

    domain = tuple(map(place, family.ends))
    return jaxrsc.solve(
        equation, constraints, order=family.orders, domain=domain, n=family.n, tol=case.tol, strict=False, mesh=mesh
    )


def errors(name, case, mesh=None):
    """The status, estimate and error of a plain solve; then the status and errors of a differentiated one."""
    family, numbers = _ALL[name], case.numbers
    x = case.start + numbers["length"] * (_INFINITE if np.isinf(family.ends[-1]) else _FINITE)

    def chosen(p):
        return jnp.stack(family.solution((x - case.start) / p["length"], p))

    def found(p):
        sol = solve(family, case, p, mesh)
        return jnp.stack(sol(x)) / case.units[:-1, None], sol

    exact = chosen(numbers)
    sizes = abs(exact).max(axis=1, keepdims=True)

    def summed(values):
        return ((values.real + values.imag) / sizes * case.weights[None]).mean()

    def loss(p):
        values, sol = found(p)
        return summed(values), (values, sol.status)

    plain, sol = found(numbers)
    gradient, (values, status) = jax.grad(loss, has_aux=True)(numbers)
    misses = [
        abs(gradient[key] - summed(change)) / jnp.maximum((abs(change) / sizes).max(), 1 / unit)
        for key, change in jax.jacfwd(chosen)(numbers).items()
        for unit in [numbers[key] if key in ("length", "width") else 1]
    ]
    first, second = ((abs(own - exact) / sizes).max() for own in (plain, values))
    return sol.status, sol.error_estimate, first, status, second, jnp.stack(misses).max()


def outcome(case, measured):
    status, estimate, error, second_status, second_error, gradient_error = map(float, measured)
    allowed = VALUE_SLACK * case.tol
    is_wrong = not error <= allowed if status == 0 else not (np.isinf(estimate) or error <= VALUE_SLACK * estimate)
    is_wrong |= second_status == 0 and not second_error <= allowed
    if is_wrong or gradient_error > min(GRADIENT_SLACK * case.tol, WORST_GRADIENT):
        return FALSE_SUCCESS
    return FAILED if status or second_status or np.isnan(gradient_error) else SOLVED


def one_by_one(name, problems):
    """Each case, with its `errors`."""
    measure = jax.jit(functools.partial(errors, name))
    return ((case, measure(case)) for case in (draw(name, index) for index in range(problems)))


def in_batches(name, problems, precision):
    """The same, under `vmap`. From batch to batch, the members' units lie further apart."""
    measure, (most, least_tol) = jax.jit(jax.vmap(functools.partial(errors, name))), PRECISIONS[precision]
    starts = range(0, problems, MEMBERS)
    for start, decades in zip(starts, np.geomspace(0.5, most, len(starts)), strict=True):
        cases = [draw(name, start + member, decades, least_tol) for member in range(MEMBERS)]
        with jax.enable_x64(precision == "float64"):
            measured = measure(jax.tree.map(lambda *own: np.array(own, precision), *cases))
        yield from zip(cases, np.transpose(measured), strict=True)


def on_meshes(name, problems):
    """The same, in batches that each have one mesh."""
    random = np.random.default_rng(0)
    for index in range(MESHES):
        first = draw(name, index)._replace(tol=1e-10)
        mesh, cases = solve(_ALL[name], first, first.numbers), []
        for _ in range(problems // MESHES):
            numbers = {key: value * (1 + random.uniform(-SPREAD, SPREAD)) for key, value in first.numbers.items()}
            cases.append(first._replace(numbers=numbers, tol=MESH_TOL))
        measure = jax.jit(jax.vmap(functools.partial(errors, name, mesh=mesh)))
        yield from zip(cases, np.transpose(measure(jax.tree.map(lambda *own: np.array(own), *cases))), strict=True)


def runs(name, problems):
    if name in MESH_FAMILIES:
        return {name: on_meshes(name, problems)}
    if name in FAMILIES:
        return {name: one_by_one(name, problems)}
    return {f"{name}, {precision}": in_batches(name, problems, precision) for precision in PRECISIONS}


def main(problems=PROBLEMS, *names):
    jax.config.update("jax_enable_x64", True)
    totals = collections.Counter()
    for label, run in (pair for name in names or _ALL for pair in runs(name, int(problems)).items()):
        counts = collections.Counter()
        for index, (case, measured) in enumerate(run):
            counts[result := outcome(case, measured)] += 1
            if result != SOLVED:
                figures = " ".join(f"{float(figure):.2g}" for figure in measured)
                print(f"  {result}: {label} {index}, tol {case.tol:.1e}: {figures}", flush=True)
        print(f"{label:32}", ", ".join(f"{counts[kind]} {kind}" for kind in OUTCOMES), flush=True)
        totals += counts
        jax.clear_caches()
    print(f"{'all':32}", ", ".join(f"{totals[kind]} {kind}" for kind in OUTCOMES))
    return totals[FALSE_SUCCESS] > 0 or totals[SOLVED] < 0.99 * totals.total()


if __name__ == "__main__":
    sys.exit(int(main(*sys.argv[1:])))
