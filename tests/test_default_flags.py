"""The other tests compile without LLVM's optimiser, which users do not."""

import os
import subprocess
import sys
from pathlib import Path

PROGRAM = [sys.executable, str(Path(__file__).parent / "programs" / "entry_points.py")]


def test_each_entry_point():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    run = subprocess.run(PROGRAM, capture_output=True, text=True, timeout=350, env=environment)
    assert (run.returncode, run.stdout) == (0, "all agree\n"), run.stderr
