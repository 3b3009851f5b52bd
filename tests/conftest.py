import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Compiling is nearly all of the suite's time, so LLVM's optimiser and XLA's slowest passes are off. Its older, quicker
# code generator is on if it is still there: an unknown flag ends the process. Empty XLA_FLAGS give the defaults.
if "XLA_FLAGS" not in os.environ:
    _FLAGS = (
        "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    )
    os.environ["XLA_FLAGS"] = f"{_FLAGS} --xla_cpu_use_fusion_emitters=false"
    if subprocess.run([sys.executable, "-c", "import jax; jax.devices()"], capture_output=True, timeout=120).returncode:
        os.environ["XLA_FLAGS"] = _FLAGS
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The workers fill the cores already, so threads that wait for each other are a loss.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_cpu_enable_async_dispatch", False)
# Nothing here reads the source lines in compiled code, or looks for it on disk.
jax.config.update("jax_enable_compilation_cache", False)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A worker starts afresh past this many compilations, which take 5 GB, or maps of memory. Linux allows 65,530 of those,
# and XLA's newer code generator takes some for each kernel.
_MOST_KEPT, _MOST_MAPS, _MAPS = 2000, 25_000, Path("/proc/self/maps")
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: _compilations.append(fun_name) if "backend_compile" in event else None
)


def pytest_collection_modifyitems(items):
    """Each worker starts with half of the list, so the modules that share the solver's stages go together.

    The first of them needs empty caches.
    """
    apart = ("batches", "branch", "avoid", "default_flags", "eigs", "fit", "numpy", "sharding", "caches", "layers")
    items.sort(key=lambda item: (item.path.stem[5:].startswith(apart), item.path.stem != "test_seam"))


@pytest.fixture
def compilations():
    """Grows by a name whenever XLA compiles."""
    return _compilations


@pytest.fixture(autouse=True)
def _collect_once():
    """Tracing makes millions of lasting objects, which the collector would go over again and again."""
    gc.disable()
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Modules share the stages that they compile, until there are too many."""
    yield
    if len(_compilations) > _MOST_KEPT or (_MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS):
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
        _compilations.clear()
