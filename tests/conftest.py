import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Compiling is nearly all of the suite's time, so LLVM's optimiser is off, and XLA's older, quicker code generator is on
# if it is still there: an unknown flag ends the process. Set XLA_FLAGS to nothing for the defaults.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    )
    if subprocess.run([sys.executable, "-c", "import jax; jax.devices()"], capture_output=True, timeout=120).returncode:
        os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The workers fill the cores already, so threads that wait for each other are a loss.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_cpu_enable_async_dispatch", False)
# Nothing here reads the source lines in compiled code.
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 50_000  # Linux allows a process 65,530
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: _compilations.append(fun_name) if "backend_compile" in event else None
)


@pytest.fixture
def compilations():
    """Grows by a name whenever XLA compiles."""
    return _compilations


@pytest.fixture(autouse=True)
def _keep_compiled_code():
    """Tests share the stages that they compile, for as long as the process can map more code.

    Tracing makes millions of lasting objects, so the collector goes over each of them just once.
    """
    gc.disable()
    before = len(_compilations)
    yield
    if len(_compilations) > before and _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        gc.unfreeze()
    gc.collect()
    gc.freeze()
