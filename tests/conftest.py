import gc
import os
import subprocess
import sys

import jax
import pytest
from hypothesis import settings

# Compiling is nearly all of the suite's time, so LLVM's optimiser is off, and XLA's older, quicker code generator is on
# if it is still there: an unknown flag ends the process. Set XLA_FLAGS to nothing for the defaults.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
    )
    if subprocess.run([sys.executable, "-c", "import jax; jax.devices()"], capture_output=True, timeout=120).returncode:
        os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of lasting objects, which the collector would go over again and again; and nothing here reads
# the source lines in compiled code.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

_MOST_KEPT = 600
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: _compilations.append(fun_name) if "backend_compile" in event else None
)


@pytest.fixture
def compilations():
    """Grows by a name whenever XLA compiles."""
    return _compilations


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Modules share the stages that they compile, but a process can map only so much code."""
    yield
    if len(_compilations) > _MOST_KEPT:
        jax.clear_caches()
        gc.collect()
        _compilations.clear()
