import os
import platform
import sys
from importlib.metadata import version

import jax

from benchmarks import branches, cash_mazzia, comparisons, curves, fitting, panels, resources, spectra

SECTIONS = {
    "solves": comparisons.solves,
    "dispatch": resources.dispatch,
    "numpy": comparisons.numpy_programs,
    "gradient": comparisons.gradient,
    "batch": comparisons.batch,
    "panels": panels.rows,
    "fit": fitting.rows,
    "spectra": spectra.rows,
    "branches": branches.rows,
    "first-call": resources.first_calls,
    "memory": resources.memory,
    "cash-mazzia": cash_mazzia.rows,
    "accuracy": curves.accuracy,
    "scaling": curves.scaling,
}

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)  # Waking another thread takes longer than a small solve.
if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"No such section: {', '.join(unknown)}. Choose from {', '.join(SECTIONS)}.")
versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "scipy", "diffrax"))
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}")
for name in sys.argv[1:] or SECTIONS:
    print(f"\n{name}")
    for label, figure in SECTIONS[name]():
        print(f"  {label:72}{figure:10.3g}", flush=True)
    jax.clear_caches()
