"""Error against time, and time against size. The plots go to `docs/`."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxrsc
from benchmarks import problems, shooting
from benchmarks.measure import error, ratio, seconds, verified, warm
from benchmarks.problems import BRATU, LINEAR, UNIT, reaction

DOCS = Path(__file__).parent.parent / "docs"
TOLERANCES = [1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-13]


def _with_tolerances(solve, argument):
    compiled = jax.jit(solve)
    return [lambda tol=tol: jax.block_until_ready(compiled(argument, tol)) for tol in jnp.array(TOLERANCES)]


def _frontier(times, errors):
    """The settings that no other beats in both time and error, so that noise cannot turn a line back."""
    kept = []
    for time, own in sorted(zip(times, errors, strict=True)):
        kept += [(time, own)] if not kept or own < kept[-1][1] else []
    return zip(*kept, strict=True)


def accuracy():
    linear = {
        "jaxrsc, fixed n": [warm(lambda s, n=n: problems.linear(reaction(s), n=n), 1.0) for n in (14, 18, 22, 26, 32)],
        "jaxrsc, adaptive": _with_tolerances(lambda s, tol: problems.linear(reaction(s), tol=tol), 1.0),
        "diffrax": [warm(lambda s, tol=tol: shooting.linear(reaction(s), tol), 1.0) for tol in TOLERANCES],
        "SciPy": [problems.scipy_linear(tol) for tol in (1e-2, 1e-4, 1e-6, 1e-8, 1e-9)],
    }
    bratu = {
        "jaxrsc, fixed n": [warm(lambda lam, n=n: problems.bratu(lam, n=n), 2.0) for n in (8, 12, 16, 24)],
        "jaxrsc, adaptive": _with_tolerances(lambda lam, tol: problems.bratu(lam, tol=tol), 2.0),
        "diffrax": _with_tolerances(shooting.bratu, 2.0),
        "SciPy": [problems.scipy_bratu(tol) for tol in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)],
    }
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for ax, title, calls, exact in zip(
        figure.subplots(1, 2, sharey=True), ["Linear", "Bratu"], [linear, bratu], [LINEAR, BRATU], strict=True
    ):
        for name, ladder in calls.items():
            errors = [error(call, exact) for call in ladder]
            ax.loglog(*_frontier([1e3 * seconds(call) for call in ladder], errors), "o-", label=name)
            yield f"{title}, {name}: least error", min(errors)
        ax.set(title=title, xlabel="milliseconds")
    figure.axes[0].set_ylabel("relative error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(DOCS / "accuracy.png", dpi=90)


def _wave(k, max_panels):
    sol = jaxrsc.solve_linear([k * k, 0, 1], 0, lambda u: [u(0.0), u(0.0, 1) - k], domain=(0, 1), max_panels=max_panels)
    return sol(UNIT)


def _pieces(k, count):
    domain = np.linspace(0, 1, count + 1)
    return jaxrsc.solve_linear([k * k, 0, 1], 0, lambda u: [u(0.0), u(0.0, 1) - k], domain=domain, n=30)(UNIT)


def scaling():
    families = {  # size -> (function, argument, exact)
        "points": (
            [1024, 10240, 102400, 1024000],
            lambda n: (lambda w: problems.ripple(w, n), 0.8 * n, problems.ripple_exact(0.8 * n)),
        ),
        "panels": (
            [4, 40, 400, 4000],
            lambda count: (lambda k: _pieces(k, count), 10.0 * count, np.sin(10 * count * UNIT)),
        ),
        "batch": (
            [4, 40, 400, 4000],
            lambda size: (jax.vmap(lambda lam: problems.bratu(lam, n=24)), np.full(size, 2.0), BRATU),
        ),
    }
    figure = Figure(figsize=(9, 3), layout="constrained")
    for ax, (name, (sizes, case)) in zip(figure.subplots(1, 3), families.items(), strict=True):
        times, memory = [], []
        for function, argument, exact in map(case, sizes):
            compiled = jax.jit(function).lower(argument := jnp.asarray(argument)).compile()
            times.append(
                seconds(verified(lambda c=compiled, a=argument: jax.block_until_ready(c(a)), exact, 1e-7), rounds=3)
            )
            memory.append(
                compiled.memory_analysis().temp_size_in_bytes + compiled.memory_analysis().output_size_in_bytes
            )
        yield f"{name}, {sizes[-2]} to {sizes[-1]}: growth in time", times[-1] / times[-2]
        yield f"{name}, {sizes[-2]} to {sizes[-1]}: growth in memory", memory[-1] / memory[-2]
        ax.loglog(sizes, 1e3 * np.array(times), "o-", label="jaxrsc")
        ax.loglog(sizes, 1e3 * times[-1] * np.array(sizes) / sizes[-1], ":", color="grey", label="in proportion")
        ax.set_xlabel(name)
    figure.axes[0].set_ylabel("milliseconds")
    figure.axes[0].legend()
    figure.savefig(DOCS / "scaling.png", dpi=90)

    slow, fast = (verified(warm(lambda k: _wave(k, None), k), np.sin(k * UNIT), 1e-9) for k in (300.0, 3000.0))
    yield "adaptive, ten times the wavelengths: growth in time", ratio(fast, slow)
    for name, k in [("one panel", 3.0), ("several panels", 300.0)]:
        calls = (verified(warm(partial(_wave, max_panels=most), k), np.sin(k * UNIT), 1e-9) for most in (5120, 512))
        yield f"adaptive, {name}, ten times the unused max_panels: growth in time", ratio(*calls)
