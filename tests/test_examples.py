"""Every example runs, and passes its own checks."""

import runpy
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
NEED_A_PROCESS = {"sharding.py"}  # it sets the number of devices, which JAX allows only before its first use
ARGUMENTS = {"paper_tables.py": ["128"]}  # each further size costs as much to compile again


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if path.name in NEED_A_PROCESS:
        subprocess.run([sys.executable, path], check=True, timeout=300)
        return
    monkeypatch.setattr(sys, "argv", [str(path), *ARGUMENTS.get(path.name, [])])
    plt.switch_backend("Agg")
    try:
        with jax.numpy_rank_promotion("allow"):
            runpy.run_path(str(path), run_name="__main__")
        has_plot = bool(plt.get_fignums())
    finally:
        plt.close("all")
    assert capsys.readouterr().out
    assert [file.name for file in tmp_path.iterdir()] == ([f"{path.stem}.png"] if has_plot else [])
